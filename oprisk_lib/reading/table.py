"""A table as it was read from any format, with the log of its reading and its unreadable cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType, Level
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.dialect import Dialect
from oprisk_lib.reading.text import BLANKS, DASHES, ERRORS, caseless, mentions, quote, tidy, words

# These are far above real use. They turn a file that would exhaust the memory into an error.
LIMITS = {
    "rows": 20_000_000,
    "columns": 2_000,
    "cells": 400_000_000,
    "bytes": 4 * 2**30,
    "cells in a sheet": 50_000_000,
    "bytes when unpacked": 2**30,
    "bytes of JSON": 2**29,
    "characters in a label": 2_000,
}

_PADDING = " \t\r\n\0\u00a0\u202f\u200b\ufeff"
_SAMPLE_SIZE = 60
# The label in a `ReadingLog` of anything in a file that changes what its rows or amounts mean.
ADJUSTMENT = "Taken into account"

BAD_ROW_TYPES = {"file": "str", "line": "int64", "column": "str", "value": "str", "problem": "str"}
_BAD_ROWS_SHOWN = 50


def check_limit(name: str, measure: str, size: int) -> None:
    """Raise `InputError` if the `size` of the file `name` is over `LIMITS[measure]`."""
    if size > LIMITS[measure]:
        raise InputError(
            f"{name} is too large: {size:,} {measure}, where the limit is {LIMITS[measure]:,}. "
            "Export only the rows and columns that the study needs, as CSV or Parquet."
        )


def check_label_length(what: str, length: int, remedy: str = "Shorten it.") -> None:
    """Raise `InputError` if the label that `what` describes is too long."""
    limit = LIMITS["characters in a label"]
    if length > limit:
        raise InputError(
            f"{what} has {length:,} characters, where the limit is {limit:,}. {remedy}"
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    """Raise `InputError` if the table `name` has too many rows, columns or cells."""
    check_limit(name, "rows", rows)
    check_limit(name, "columns", columns)
    check_limit(name, "cells", rows * columns)


class OpenQuestionError(InputError):
    """The file can be read in more than one way. Setting `key` to one of `choices` settles it."""

    def __init__(self, message: str, key: str, choices: Sequence[object]) -> None:
        super().__init__(message)
        self.key = key
        self.choices = list(choices)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Let it pass between processes, which would otherwise call it with the message alone."""
        return type(self), (str(self), self.key, self.choices)


@dataclass
class ReadingLog:
    """How a file was read, and what a validator should know about it.

    `section` is the study's section for the file, such as "data" or "external.rates". Messages
    name their settings under it. `reading` holds pairs such as ("Separator", "comma").
    """

    section: str = "data"
    reading: list[tuple[str, str]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def record(self, label: str, value: str) -> None:
        """Add a line to `reading`."""
        self.reading.append((label, value))

    def record_adjustment(self, what: str) -> None:
        """Record, once, something that changed the meaning of rows or amounts."""
        if (ADJUSTMENT, what) not in self.reading:
            self.record(ADJUSTMENT, what)

    def report(
        self,
        kind: FindingType,
        message: str,
        level: Level | None = None,
        advice: str | None = None,
        **fields: str,
    ) -> None:
        """Add a finding. The arguments are those of `Finding.of`; {section} is filled in."""
        self.add(Finding.of(kind, message, level, None, advice, section=self.section, **fields))

    def add(self, finding: Finding) -> None:
        """Keep a finding."""
        self.findings.append(finding)

    def merge(self, other: "ReadingLog") -> None:
        """Append the lines and findings of another log, such as that of one table."""
        self.reading += other.reading
        for finding in other.findings:
            self.add(finding)


@dataclass(frozen=True)
class Source:
    """A file to read.

    `key` is the study's section for it, and `dialect` that section's settings.
    """

    path: Path
    key: str
    dialect: Dialect
    is_series: bool = False  # In a dated series, periods may head the columns.

    @property
    def name(self) -> str:
        """The file's name, safe to print."""
        return tidy(self.path.name.encode(errors="replace").decode())


class Heading(NamedTuple):
    """A column's `name`: its `header_cell`, with what the rows above and below add to it.

    `notes` are the cells of those rows, such as a group or a unit.
    """

    name: str
    header_cell: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class RawColumn:
    """A column of a file, before its cells are interpreted.

    Attributes
    ----------
    name, header_cell, notes
        As in `Heading`.
    text
        Every cell as text, which is empty for an empty cell.
    typed
        Marks the cells stored as numbers, whose text has a decimal point in any locale.
    shown
        In a workbook, the unit that each cell's format displays, such as '%' or 'JPY'.
    copied
        In a workbook, marks the cells that repeat the top cell of a merged range.
    stored
        The values, if the whole column is typed as numbers or days. They are then used as they
        are, and `text` serves only to recognise the column and to quote its cells.
    """

    name: str
    text: pd.Series
    typed: np.ndarray | bool = False
    header_cell: str = ""
    notes: tuple[str, ...] = ()
    shown: pd.Series | None = None
    copied: np.ndarray | None = None

    stored: np.ndarray | None = None

    @property
    def caption(self) -> str:
        """The column's name, followed by its notes."""
        return " ".join([self.name, *(note for note in self.notes if note not in self.name)])

    @cached_property
    def blank(self) -> np.ndarray:
        """Marks the cells that are empty, or say so as 'n/a' does."""
        spellings = {form(blank) for blank in BLANKS for form in (str, str.upper, str.title)}
        return self.text.isin(spellings | {"NaN", "NaT"}).to_numpy()

    @cached_property
    def error(self) -> np.ndarray:
        """Marks the cells that hold a failed formula, such as '#REF!'."""
        found = self.text.str.startswith(("#", "Err:")).to_numpy(dtype=bool, copy=True)
        found[found] = matches(self.text[found], ERRORS)
        return found

    @cached_property
    def dash(self) -> np.ndarray:
        """Marks the cells that hold only a dash."""
        return self.text.isin(DASHES).to_numpy()

    @cached_property
    def sample(self) -> list[str]:
        """Up to 60 cells that are neither blank nor a dash, spread from top to bottom."""
        filled = np.flatnonzero(~self.blank & ~self.dash)
        return self.text.iloc[filled[:: len(filled) // _SAMPLE_SIZE + 1]].tolist()

    def mentions(self, *topics: str) -> bool:
        """Whether the column's name has a word for any of the topics; see `text.mentions`."""
        return mentions(self.name, *topics)

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether at least half of the `sample` passes the test."""
        return 2 * sum(bool(test(cell)) for cell in self.sample) >= max(len(self.sample), 1)


@dataclass(eq=False)
class RawTable:
    """The rows under a header, in any format.

    Attributes
    ----------
    name
        The file's name, with the sheet's in a workbook.
    lines
        The line of the file on which each row starts.
    bad_field_count
        For a row with too many or too few fields, their number. It is 0 for any other.
    titles
        The texts above and below the table.
    short
        Marks the rows that leave out empty last fields.
    from_1904
        Whether the workbook counts days from 1904.
    used
        The columns that are used without having a role, as parts of a date or in a filter.
    """

    source: Source
    name: str
    columns: list[RawColumn]
    lines: np.ndarray
    bad_field_count: np.ndarray

    log: ReadingLog
    titles: list[str] = field(default_factory=list)
    short: np.ndarray | None = None
    from_1904: bool = False
    used: list[RawColumn] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, position: int) -> list[str]:
        """The cells of the row at this position, counted from 0."""
        return [column.text.iat[position] for column in self.columns]

    def is_short(self, position: int) -> bool:
        """Whether the row at this position leaves out empty last fields."""
        return self.short is not None and bool(self.short[position])

    def column(self, name: str, key: str) -> RawColumn:
        """The column called `name`, in any case and spacing.

        `key` is the setting that names it, for the `InputError` if there is no such column.
        """
        for form in (tidy, caseless, lambda text: words(text).replace(" ", "")):
            found = [column for column in self.columns if form(column.name) == form(name)]
            found = found or [
                column for column in self.columns if form(column.header_cell) == form(name)
            ]
            if len(found) == 1:
                return found[0]
        raise InputError(
            f"{self.name} has no column {quote(name)}, which {key} names. {self.column_names()}"
        )

    def column_names(self) -> str:
        """A sentence that lists the columns, for a message."""
        return f"Its columns are {listing((quote(column.name) for column in self.columns), 40)}."

    def locate(self, column: RawColumn) -> str:
        """The opening of a message about a column: "Column 'Loss' of losses.csv"."""
        return f"Column {quote(column.name)} of {self.name}"

    def examples(self, column: RawColumn, where: np.ndarray) -> str:
        """The first three cells that `where` marks, with their lines, for a message."""
        return ", ".join(
            f"{quote(column.text.iat[row])} (line {self.lines[row]})"
            for row in np.flatnonzero(where)[:3]
        )


def not_a_table(source: Source, kind: str) -> InputError:
    """The error for a file that holds something else, such as 'a PDF document'."""
    return InputError(
        f"{source.name} is not a table: it holds {kind}. Point {source.key}.file at an export in "
        "CSV, xlsx, xls, ods, Parquet or JSON."
    )


def make_columns(
    file: str, headings: Sequence[Heading | str], columns: Sequence[RawColumn]
) -> list[RawColumn]:
    """Give the `columns` of `file` their `headings`, made distinct, and trim their cells.

    A column with neither name nor content is left out.
    """
    made: dict[str, RawColumn] = {}
    for position, (given, column) in enumerate(zip(headings, columns, strict=True), 1):
        heading = Heading(tidy(given), tidy(given)) if isinstance(given, str) else given
        check_label_length(f"The name of column {position} of {file}", len(heading.name))
        text = column.text.str.strip(_PADDING)
        name = heading.name or f"column {position}"
        while name in made:
            name = f"{name} (column {position})"
        if heading.name or (text != "").any():
            notes = (*heading.notes, *column.notes)
            made[name] = replace(
                column, name=name, text=text, header_cell=heading.header_cell, notes=notes
            )
    return list(made.values())


def matches(text: pd.Series, pattern: str) -> np.ndarray:
    """Marks the cells that the regular expression matches in full."""
    if text.empty:  # pandas would parse the pattern all the same.
        return np.zeros(0, bool)
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, copy=True)


def map_distinct(text: pd.Series, function: Callable[[str], str]) -> pd.Series:
    """Apply a Python function to a long column, calling it once for each distinct text."""
    codes, distinct = pd.factorize(text)
    results = pd.array([function(cell) for cell in distinct], dtype="str")
    return pd.Series(results.take(codes), index=text.index)


class Problems:
    """The unreadable cells of one table, gathered so that they can be listed together.

    `rows` marks the rows that have any.
    """

    def __init__(self, table: RawTable) -> None:
        self.table = table
        self._found: list[tuple[np.ndarray, RawColumn | None, str]] = []
        self.rows = np.zeros(len(table), dtype=bool)
        self.add(table.bad_field_count > 0, None, "a separator too many or too few")

    def add(self, where: np.ndarray, column: RawColumn | None, problem: str) -> None:
        """Record the `problem` in the rows that `where` marks.

        Without a `column`, it is the row's.
        """
        # With a field too many or too few the cells are shifted, and their faults would mislead.
        where = where & (self.table.bad_field_count == 0) if column else where
        if where.any():
            self._found.append((where, column, problem))
            self.rows |= where

    def frames(self, among: np.ndarray) -> list[pd.DataFrame]:
        """The problems in the rows that `among` marks, as one frame in a list, or no frame.

        The frame has the columns of `BAD_ROW_TYPES`, and is in order of line.
        """
        frames = [
            self._frame(np.flatnonzero(where & among), column, problem)
            for where, column, problem in self._found
            if (where & among).any()
        ]
        return [pd.concat(frames).sort_values("line", kind="stable")] if frames else []

    def stop_if_any(self, among: np.ndarray, remedy: str) -> None:
        """Raise an `InputError` that lists the problems in the rows that `among` marks."""
        frames = self.frames(among)
        if frames:
            raise InputError(list_unreadable(frames, remedy))

    def _frame(self, rows: np.ndarray, column: RawColumn | None, problem: str) -> pd.DataFrame:
        # A whole row is never quoted, as it would show columns that the study does not use.
        if column:
            values = map_distinct(column.text.iloc[rows].str.slice(0, 80), tidy).to_numpy()
        else:
            counts = self.table.bad_field_count[rows]
            values = np.char.add(counts.astype(str), np.where(counts == 1, " field", " fields"))
        cells_by_name = {
            "file": self.table.name,
            "line": self.table.lines[rows],
            "column": column.name if column else "",
            "value": values,
            "problem": problem,
        }
        return pd.DataFrame(cells_by_name).astype(BAD_ROW_TYPES)


def list_unreadable(frames: Sequence[pd.DataFrame], remedy: str) -> str:
    """A message with the first 50 problems in `Problems.frames`, and then the `remedy`."""
    bad = pd.concat(frames)
    lines = [
        f"  {file}, line {line}{f', column {quote(column)}' if column else ''}: "
        f"{quote(value)}: {problem}"
        for file, line, column, value, problem in bad.head(_BAD_ROWS_SHOWN).to_numpy()
    ]
    if len(bad) > len(lines):
        lines.append(f"  and {len(bad) - len(lines):,} more")
    rows = len(bad[["file", "line"]].drop_duplicates())
    return "\n".join([f"{plural(rows, 'row')} cannot be read:", *lines, remedy])
