"""Reshaping a dated series, as its publisher lays it out, to one row for each observation."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.reading.dates import (
    date_kind,
    is_fiscal_year_column,
    join_periods,
    period_suffix,
    whole_date,
)
from oprisk_lib.reading.numbers import looks_like_number
from oprisk_lib.reading.table import RawColumn, RawTable, map_distinct, matches
from oprisk_lib.reading.text import DASHES, caseless, quote, words

MOST_OBSERVATIONS = 5_000_000  # In a table with its periods across.

_ROMAN = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]
_YEAR = r"(?:19|20)[0-9]{2}"
_MARK = r"\*+|[†‡¹²³]|[(\[](?:[A-Za-z]{1,2}|[0-9]|(?:prov|rev|est|prel)[a-z]*\.?)[)\]]"
# No flag is k, m or bn, which give a scale, or an l or O typed for a digit.
_FLAG = r"[bdefprsuv]{1,2}|[EPRV]| [A-JNP-SU-Z]| [a-jnp-su-z][a-jp-su-z]{0,2}"
_FLAGGED = rf"^(?:(?:{_MARK}|[epr]) ?)?([-+]?[0-9][0-9.,' ]*?)(?: ?(?:{_MARK}|{_FLAG}))?$"
_NOT_PUBLISHED = (
    rf"{'|'.join(DASHES)}|\.+|…|[xX/]|N[DC]|n\.d\.|:(?: ?@?[A-Za-z]{{1,3}})?|-? ?(?:{_MARK})"
)
_AVERAGE = (
    r"(?i:m?13|an01|ø|(?:annual|year(?:ly)?|jahres?|annuel|anual|av(?:era)?ge?|mean|media|média"
    r"|moyenne|promedio|durchschnitt|total)[^0-9]*)"
)


def take(table: RawTable, rows: np.ndarray) -> RawTable:
    """The table with only these rows, given as positions or as a mask."""
    columns = [_take_column(column, rows) for column in table.columns]
    lines = table.lines[rows]
    bad_field_count = table.bad_field_count[rows]
    return replace(table, columns=columns, lines=lines, bad_field_count=bad_field_count, short=None)


def _take_column(column: RawColumn, rows: np.ndarray) -> RawColumn:
    typed = np.broadcast_to(column.typed, len(column.text))[rows]
    text = column.text.iloc[rows].reset_index(drop=True)
    stored = None if column.stored is None else column.stored[rows]
    return replace(column, text=text, typed=typed, shown=None, copied=None, stored=stored)


def without_flags(column: RawColumn) -> RawColumn:
    """The column with '104.2 p' as '104.2', and marks for unpublished values blank."""
    if matches(column.text, r"(?:[0-9][0-9.,]*|N/A)?").all():
        return column
    text = column.text.mask(matches(column.text, _NOT_PUBLISHED), "")
    return replace(column, text=text.str.replace(_FLAGGED, r"\1", regex=True))


def holds_values(column: RawColumn) -> bool:
    """Whether most of the column's cells are numbers, with or without flags."""
    return without_flags(column).mostly(looks_like_number)


def holds_years(column: RawColumn) -> bool:
    """Whether over half of the column's cells are years."""
    cells = _plain_dates(column).sample
    return 2 * sum(bool(re.fullmatch(_YEAR, cell)) for cell in cells) > len(cells)


def without_preamble(table: RawTable) -> RawTable:
    """The table without rows such as 'Unit, Index' above its first period.

    The ONS writes such rows. What they say is added to each column's notes.
    """
    head = [table.row(at) for at in range(min(len(table), 30))]
    for place in range(min(len(table.columns), 5)):
        kinds = [date_kind(row[place]) for row in head]
        if head and 2 * sum(map(bool, kinds[-4:])) > len(kinds[-4:]):
            break
    else:
        return table
    count = next(
        (at for at, row in enumerate(head) if kinds[at] or re.search(r"\d", row[place])), 0
    )
    cells = [cell for row in head[:count] for cell in row]
    if not count or any(re.fullmatch(r"\d*[.,]\d+", cell) for cell in cells):
        return table
    is_lot = re.compile("10*").fullmatch
    if any(looks_like_number(cell) for cell in cells) and place:
        return table
    columns = []
    for at, column in enumerate(table.columns):
        said = [f"per {row[at]}" if is_lot(row[at]) else row[at] for row in head[:count]]
        notes = [note for note in said if at != place and re.search(r"[^\W\d]", note)]
        columns.append(replace(column, notes=(*column.notes, *notes)))
    return take(replace(table, columns=columns), np.arange(count, len(table)))


def split_keys(table: RawTable) -> RawTable:
    r"""Eurostat packs a row's labels into one field, under a heading such as 'unit,geo\TIME'."""
    first, *others = table.columns
    if not re.fullmatch(r"[\w,]+\\\w+", first.name):
        return table
    names = first.name.partition("\\")[0].split(",")
    parts = first.text.str.split(",", n=len(names) - 1, expand=True).fillna("").astype("str")
    keys = [RawColumn(name, parts[at]) for at, name in zip(parts, names, strict=False)]
    return replace(table, columns=[*keys, *others])


def selected(table: RawTable, select: Mapping[str, Sequence[str]]) -> RawTable:
    """The table with only the rows that have one of the values given for each column named."""

    def plain(label: str) -> str:  # YAML reads Norway's NO as false, and 01 as 1.
        return {"false": "no", "true": "yes"}.get(label, caseless(label).lstrip("0"))

    key = f"{table.source.key}.select"
    for name, values in select.items():
        column = table.column(name, key)
        rows = map_distinct(column.text, plain).isin([*map(plain, values)]).to_numpy()
        if not rows.any():
            raise InputError(
                f"{key} leaves no row of {table.name}. Its column {quote(column.name)} holds "
                f"{listing(map(quote, column.text.unique()), 20)}."
            )
        table = take(table, rows | (table.bad_field_count > 0))
        table.log.record("Rows", f"those with {listing(values)} as {column.name}")
    return table


def _part_of_year(label: str) -> str | None:
    """As `period_suffix`, with the publishers' Roman quarters, and '' for a year's average."""
    if re.fullmatch(_AVERAGE, label):
        return ""
    roman = re.fullmatch(r"(?:q )?(i{1,3}|iv)( (q|kw|quart\w*|trim\w*))?", words(label.lower()))
    if roman:
        return f"-Q{_ROMAN.index(roman[1].upper()) + 1}"
    return period_suffix(label)


def _holds_parts(column: RawColumn) -> bool:
    parts = [*map(_part_of_year, column.text[~column.blank].unique()[:40])]
    # A lone I and II may be half-years.
    is_clear = {*column.sample} != {"I", "II"}
    return is_clear and len({*parts} - {None, ""}) > 1 and 2 * parts.count(None) < len(parts)


def _plain_dates(dates: RawColumn) -> RawColumn:
    """Without their flags, and without the '.0' of a year that was taken for a number."""
    text = dates.text.str.replace(rf" ?(?:{_MARK})$|^({_YEAR})\.0$", r"\1", regex=True)
    return replace(dates, text=text)


def whole_period(table: RawTable, column: RawColumn) -> RawColumn:
    """The column of dates, with any column of months or quarters joined on.

    A year's average is dated by the year alone.
    """
    column = _plain_dates(column)
    if holds_years(column) and not is_fiscal_year_column(column):
        # Printed tables give the year only beside its first month.
        years = replace(column, text=column.text.mask(column.blank).ffill().fillna(""))
        parts = [other for other in table.columns if _holds_parts(other) or holds_months(other)]
        whole = whole_date(table, years)
        if whole is not years:
            column = whole
        elif parts:
            names = f"{quote(column.name)}, {quote(parts[0].name)}"
            table.log.record("Date", f"put together from {names}")
            column = RawColumn(
                column.name, join_periods(years.text, parts[0].text, suffix_of=_part_of_year)
            )
    averages = rf"^({_YEAR})(?:[- ]\??{_AVERAGE}|M13)$|^{_AVERAGE} ({_YEAR})$"
    return replace(column, text=column.text.str.replace(averages, r"\1\2", regex=True))


def holds_months(column: RawColumn) -> bool:
    """Whether the column holds the numbers 1 to 12, whatever its heading."""
    cells = {cell.removesuffix(".0").lstrip("0") for cell in column.text.unique()[:20]} - {"", "13"}
    return cells == {str(month) for month in range(1, 13)}


def _period(heading: str) -> str | None:
    """The heading, less a remark in brackets, if it is a day or a period."""
    bare = re.sub(r" ?(\*+|[(\[].*)$", "", heading)
    is_digits = re.fullmatch(rf"{_YEAR}(\d\d){{0,2}}", bare) and date_kind(bare)
    return bare if is_digits or date_kind(bare) in ("day", "period") else None


def _periods_across(table: RawTable) -> dict[RawColumn, str]:
    """The period that heads each column. A year above the months holds to its right."""
    periods = {}
    year = ""
    for column in table.columns:
        pieces = [*column.notes, column.header_cell]
        year = next((piece for piece in pieces if re.fullmatch(_YEAR, piece)), year)
        part = next((p for p in map(_part_of_year, pieces) if p is not None), None)
        period = (
            year + part
            if year and part is not None
            else _period(column.header_cell) or _period(column.name)
        )
        if period:
            periods[column] = period
    return periods


def periods_down(
    table: RawTable, named: Collection[str], topic: str
) -> tuple[RawTable, RawColumn | None]:
    """The table with its periods down a column, and its new column of values.

    If periods do not run across, the table comes back unchanged, with None. It does so too if the
    study has `named` one of the columns of periods. `topic` is what a column of values would be
    called, such as "rate".
    """
    across = _periods_across(table)
    years = None
    if len(across) < 2:
        is_numbered = {*map(str, range(1, 13))} <= {
            column.name.lstrip("0") for column in table.columns
        }
        prefix = "M" if is_numbered else ""
        parts = {column: _part_of_year(prefix + column.header_cell) for column in table.columns}
        across = {column: part for column, part in parts.items() if part}
        if {"I", "II", "XII"} <= {
            column.header_cell for column in table.columns
        }:  # Months, not quarters.
            across = {
                column: f"-{_ROMAN.index(column.header_cell) + 1:02}"
                for column in parts
                if column.header_cell in _ROMAN
            }
        years = next((column for column in table.columns if holds_years(column)), None)
        if not years or any(
            column.mentions(topic) and holds_values(column) for column in table.columns
        ):
            return table, None
    others = [column for column in table.columns if column not in across]
    is_named = {caseless(column.name) for column in across} & {*map(caseless, named)}
    is_dated = any(
        len({*map(_period, column.sample)} - {None}) > max(len(column.sample) / 2, 1)
        for column in others
        if not holds_years(column) and not column.mentions("update")
    )
    if len(across) < 2 or is_named or is_dated:
        return table, None
    if len(table) * len(across) > MOST_OBSERVATIONS:
        raise InputError(
            f"{table.name} holds over {MOST_OBSERVATIONS:,} observations. Choose the series with "
            f"{table.source.key}.select, as {{{others[0].name if others else 'COLUMN'}: VALUE}}."
        )

    rows = np.tile(np.arange(len(table)), len(across))
    periods = pd.Series(np.repeat([*across.values()], len(table)), dtype="str")
    down = years or next(filter(_holds_parts, others), None)
    if down:
        cells = _take_column(_plain_dates(down), rows).text
        periods = (
            cells + periods if years else join_periods(periods, cells, suffix_of=_part_of_year)
        )
    # What stands among the periods is a flag or an average, and no label of the series.
    labels = table.columns[: table.columns.index(next(iter(across)))]
    labels += [column for column in others[len(labels) :] if column.mentions("currency", "units")]
    long = take(replace(table, columns=[column for column in labels if column is not down]), rows)
    values = RawColumn(
        "value",
        pd.concat([column.text for column in across], ignore_index=True),
        np.concatenate([np.broadcast_to(column.typed, len(table)) for column in across]),
    )
    long.columns += [RawColumn(down.name if down else "time period", periods), values]
    long.log.record("Layout", f"periods across, in {len(across)} columns")
    return long, values
