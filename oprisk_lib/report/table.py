"""A table: one DataFrame of numbers, with a heading and a kind for each printed column."""

import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.formats import Format
from oprisk_lib.representation import NO_FORMULAS, as_html, html_rows

Kind = Literal["text", "number", "count", "year", "amount", "share", "level", "change", "p_value"]
SamplingError = Literal["p_value", "standard_error", "interval"]

_KINDS: dict[Format, Kind] = {
    formats.count: "count",
    formats.share: "share",
    formats.level: "level",
    formats.change: "change",
    formats.p_value: "p_value",
}
# JupyterLab would centre a caption, and wrap it to the width of a narrow table.
_CAPTION_STYLE = "caption-side: top; padding: 0.4em 0; text-align: left; min-width: 24em"


@dataclass(frozen=True)
class Column:
    """How one column of a `Table` is printed.

    Parameters
    ----------
    heading
        The words at the top of the column.
    write
        Turns a number into text, such as `formats.share`. The workbook keeps the number.
    label
        Turns a value that is no quantity, such as an id or a cell, into the words that stand for
        it in the report and the workbook.
    kind
        What the numbers are, which decides their format in the workbook. It is needed only if
        `write` is neither a function of `formats`, nor a `Money` or one of its scales.
    error
        Marks a bootstrap p-value, a standard error or the end of an interval. `verify` allows each
        its own sampling error.
    """

    heading: str
    write: Format | None = None
    label: Callable[[Any], str] | None = None
    kind: Kind | None = None
    error: SamplingError | None = None

    @property
    def scale(self) -> int:
        """Amounts are printed in multiples of this."""
        return self.write.scale if isinstance(self.write, formats.Amounts) else 1

    @property
    def currency(self) -> str | None:
        """The currency that is printed before each amount, if one is."""
        money = getattr(self.write, "__self__", self.write)  # It may be the method `Money.exact`.
        return money.currency if isinstance(money, formats.Money) else None

    def text(self, value: Any) -> str:
        """Return one of the column's values as it is printed."""
        if isinstance(value, str):
            return value
        if pd.isna(value) is True:
            return formats.MISSING
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, Real):
            default = formats.count if isinstance(value, Integral) else formats.number
            return (self.write or default)(float(value))
        if isinstance(value, dt.date):
            return str(value).removesuffix(" 00:00:00")
        return str(value)


@dataclass(frozen=True)
class Printed:
    """A table as a document sets it: labels in words, totals added, and every column's kind known.

    `strong` has the positions of the rows in bold.
    """

    columns: list[Column]
    rows: list[list[Any]]
    note: str = ""
    strong: frozenset[int] = frozenset()
    blank: bool = False

    @property
    def headings(self) -> list[str]:
        """The words at the top of each column."""
        return [column.heading for column in self.columns]

    def texts(self) -> list[list[str]]:
        """Return the rows as they are printed, without the headings."""
        return [list(map(Column.text, self.columns, row)) for row in self.rows]

    def to_frame(self) -> pd.DataFrame:
        """Return the rows' values under the printed headings."""
        return pd.DataFrame(self.rows, columns=self.headings)

    def html(self, caption: str = "") -> str:
        """Return the table for a notebook and the report, under `caption` and its note."""
        caption = as_html(formats.with_full_stop(caption))
        if self.note:
            caption += f' <span class="note">{as_html(self.note)}</span>'
        right = [column.kind != "text" for column in self.columns]
        rows = html_rows([self.headings, *self.texts()], right, self.strong)
        opening = '<table class="blank">' if self.blank else "<table>"
        return (
            f'<div {NO_FORMULAS}>{opening}<caption style="{_CAPTION_STYLE}">{caption}</caption>'
            f"{rows}</table></div>"
        )

    def record(self, caption: str) -> dict[str, Any]:
        """Return the unrounded values, in JSON's types, which the workbook and `verify` read."""
        return {
            "caption": caption,
            "rows": [self.headings, *(list(map(_json_value, row)) for row in self.rows)],
            "columns": [
                {
                    "kind": column.kind,
                    "scale": column.scale,
                    "currency": column.currency,
                    "error": column.error,
                }
                for column in self.columns
            ],
        }


class Table(pd.DataFrame):
    """A DataFrame that also knows how the report prints it.

    A frame that is derived from a table, or a table that has been changed in place, is printed like
    any other DataFrame.

    Parameters
    ----------
    frame
        The numbers, which is what a caller computes with.
    formats
        A function for each column that needs one, such as `run.money`, to turn its numbers into
        text. Every column is printed under its own name, and the index is not printed.
    note
        Follows the caption, so that a table is never parted from its unit.
    strong
        The positions of the printed rows that are set in bold. The last is -1.
    blank
        True for a form to fill in by hand. Its empty cells stay empty and have room to write in.
    columns
        In place of `formats`: the columns and index levels to print, by name and in order. Each has
        a `Column`, or only its heading. A tuple of the index's names stands for the whole index.
    totals
        Rows to print under the others, each with values by column name. They are not in the frame.
    shown
        The positions of the rows to print, in order. By default all are printed.
    print_only
        Columns of `frame` that a caller does not get, such as the totals of its rows.

    Examples
    --------
    >>> from oprisk_lib import formats
    >>> numbers = pd.DataFrame({"unit": ["Retail", "Trading"], "share": [0.75, 0.25]})
    >>> table = Table(
    ...     numbers.set_index("unit"),
    ...     columns={"unit": "Unit", "share": Column("Share of capital", formats.share)},
    ...     totals=[{"unit": "Total", "share": 1.0}],
    ... )
    >>> float(table.loc["Retail", "share"])
    0.75
    >>> table.printed().texts()
    [['Retail', '75.0%'], ['Trading', '25.0%'], ['Total', '100.0%']]
    """

    _metadata = ["_layout"]  # noqa: RUF012

    def __init__(
        self,
        frame: pd.DataFrame,
        formats: Mapping[str, Format] | None = None,
        note: str = "",
        strong: Iterable[int] = (),
        blank: bool = False,
        *,
        columns: Mapping[Any, Column | str] | None = None,
        totals: Sequence[Mapping[Any, Any]] = (),
        shown: Iterable[int] | None = None,
        print_only: Sequence[Any] = (),
    ) -> None:
        super().__init__(frame.drop(columns=list(print_only)) if print_only else frame)
        self._layout = _Layout(
            original=pd.DataFrame(frame),
            writers=formats or {},
            columns=columns,
            totals=totals,
            shown=None if shown is None else list(shown),
            print_only=list(print_only),
            note=note,
            strong=list(strong),
            blank=blank,
        )

    def printed(self) -> Printed:
        """Return the table as the report sets it."""
        if self._is_changed():
            return as_table(pd.DataFrame(self)).printed()
        return self._layout.printed()

    def _is_changed(self) -> bool:
        original, print_only = self._layout.original, self._layout.print_only
        return not self.equals(original.drop(columns=print_only) if print_only else original)

    def _repr_html_(self) -> str | None:
        return super()._repr_html_() if self._is_changed() else self.printed().html()

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def __reduce__(self) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)


@dataclass(frozen=True)
class _Layout:
    """The arguments of a `Table`. `original` shares its memory until one of the two is changed."""

    original: pd.DataFrame
    writers: Mapping[str, Format]
    columns: Mapping[Any, Column | str] | None
    totals: Sequence[Mapping[Any, Any]]
    shown: list[int] | None
    print_only: list[Any]
    note: str
    strong: list[int]
    blank: bool

    def printed(self) -> Printed:
        columns = []
        cells = []
        for name, column, values in self._printed_columns():
            if column.label:
                values = pd.Series(map(column.label, values), dtype=object)
            elif self.blank and values.hasnans:
                values = values.astype(object).fillna("")
            columns.append(replace(column, kind=column.kind or _kind_of(column, values)))
            cells.append([*values.astype(object), *(total.get(name) for total in self.totals)])
        rows = [list(row) for row in zip(*cells, strict=True)]
        strong = frozenset(position % len(rows) for position in self.strong if rows)
        return Printed(columns, rows, self.note, strong, self.blank)

    def _printed_columns(self) -> Iterable[tuple[Any, Column, pd.Series]]:
        frame = self.original if self.shown is None else self.original.iloc[self.shown]
        if self.columns is None:
            for name, values in frame.items():
                column = Column(str(name), self.writers.get(name))
                # A user's frame declares no kinds, and 2019 must not be printed as 2,019.
                if column.heading.lower() == "year" and not column.write and _is_numeric(values):
                    column = replace(column, write="{:g}".format, kind="year")
                yield name, column, values
            return
        for name, given in self.columns.items():
            if name in frame:
                values = frame[name]
            elif name == tuple(frame.index.names):
                values = frame.index.to_flat_index().to_series()
            else:
                values = frame.index.to_frame()[name]
            yield name, Column(given) if isinstance(given, str) else given, values


def as_table(data: pd.DataFrame | pd.Series) -> Table:
    """Return any frame as a `Table`. Its index is printed, unless it only counts the rows."""
    if isinstance(data, Table):
        return data
    index = data.index
    if isinstance(data, pd.Series):
        data = data.to_frame("Value" if data.name is None else data.name)
    frame = data.set_axis([_label(name) for name in data.columns], axis="columns")
    if any(index.names) or not index.equals(pd.RangeIndex(len(index))):
        for place, name in enumerate(index.names):
            labels = [_label(one) for one in index.get_level_values(place)]
            frame.insert(place, _label(name or ""), labels, allow_duplicates=True)
    return Table(frame)


def _label(name: Any) -> str:
    if isinstance(name, tuple):
        return " / ".join(filter(None, map(_label, name)))
    return str(name) if isinstance(name, Real) and not pd.isna(name) else Column("").text(name)


def _kind_of(column: Column, values: pd.Series) -> Kind:
    if column.currency or isinstance(column.write, formats.Amounts | formats.Money):
        return "amount"
    if column.write:
        function = getattr(column.write, "func", column.write)  # It may be a `partial`.
        return next((kind for write, kind in _KINDS.items() if write is function), "number")
    if not _is_numeric(values):
        return "text"
    return "number" if values.dtype.kind == "f" else "count"


def _json_value(value: Any) -> float | str | None:
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return None if pd.isna(value) is True else Column("").text(value)


def _is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf"
