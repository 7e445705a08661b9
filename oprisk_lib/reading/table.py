"""Bounds on the size of a table, far above real use, that keep a refusal quick."""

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
from oprisk_lib.reading.text import BLANKS, DASHES, ERRORS, caseless, quote, tidy, words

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
    if size > LIMITS[measure]:
        raise InputError(
            f"{name} is too large: {size:,} {measure}, where the limit is {LIMITS[measure]:,}. "
            "Export only the rows and columns that the study needs, as CSV or Parquet."
        )


def check_label_length(what: str, length: int, remedy: str = "Shorten it.") -> None:
    if length > (limit := LIMITS["characters in a label"]):
        raise InputError(
            f"{what} has {length:,} characters, where the limit is {limit:,}. {remedy}"
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    check_limit(name, "rows", rows)
    check_limit(name, "columns", columns)
    check_limit(name, "cells", rows * columns)


class OpenQuestionError(InputError):
    """The file can be read in more than one way. Setting `key` to one of `choices` settles it."""

    def __init__(self, message: str, key: str, choices: Sequence[object]) -> None:
        super().__init__(message)
        self.key = key
        self.choices = list(choices)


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
    """A file, and the study's section `key` that says how it is written."""

    path: Path
    key: str
    dialect: Dialect
    is_series: bool = False  # Then periods may head the columns.

    @property
    def name(self) -> str:
        return tidy(self.path.name.encode(errors="replace").decode())


class Heading(NamedTuple):
    """`name` is the header row's `own` cell, with what the `notes` above and below add to it."""

    name: str
    own: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Column:
    """`typed` marks the cells stored as numbers, whose text has a decimal point in any locale.

    In a workbook, `shown` has the unit that each cell's format displays, and `copied` marks the
    cells that repeat the top one of a merged range.
    """

    name: str
    text: pd.Series
    typed: np.ndarray | bool = False
    own: str = ""
    notes: tuple[str, ...] = ()
    shown: pd.Series | None = None
    copied: np.ndarray | None = None

    stored: np.ndarray | None = None

    @property
    def caption(self) -> str:
        """All that the file says of the column."""
        return " ".join([self.name, *(note for note in self.notes if note not in self.name)])

    @cached_property
    def blank(self) -> np.ndarray:
        spellings = {form(blank) for blank in BLANKS for form in (str, str.upper, str.title)}
        return self.text.isin(spellings | {"NaN", "NaT"}).to_numpy()

    @cached_property
    def error(self) -> np.ndarray:
        found = self.text.str.startswith(("#", "Err:")).to_numpy(dtype=bool, copy=True)
        found[found] = matches(self.text[found], ERRORS)
        return found

    @cached_property
    def dash(self) -> np.ndarray:
        return self.text.isin(DASHES).to_numpy()

    @cached_property
    def sample(self) -> list[str]:
        """Some of the cells that say something, from top to bottom."""
        filled = np.flatnonzero(~self.blank & ~self.dash)
        return self.text.iloc[filled[:: len(filled) // _SAMPLE_SIZE + 1]].tolist()


@dataclass(eq=False)
class Table:
    """The rows under a header. `misshapen` is the count of fields where that is wrong, else 0.

    `titles` are the texts around the table. `short` marks the rows that leave out empty last
    fields, and `from_1904` is a workbook's way to count days. `used` are the columns that serve
    without a role of their own, as parts of a date or in a filter.
    """

    source: Source
    name: str
    columns: list[Column]
    lines: np.ndarray
    misshapen: np.ndarray

    log: ReadingLog
    titles: list[str] = field(default_factory=list)
    short: np.ndarray | None = None
    from_1904: bool = False
    used: list[Column] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, position: int) -> list[str]:
        return [column.text.iat[position] for column in self.columns]

    def is_short(self, position: int) -> bool:
        return self.short is not None and bool(self.short[position])

    def column(self, name: str, key: str) -> Column:
        """The column that the study's `key` names, in whatever case and spacing."""
        for form in (tidy, caseless, lambda text: words(text).replace(" ", "")):
            found = [column for column in self.columns if form(column.name) == form(name)]
            found = found or [column for column in self.columns if form(column.own) == form(name)]
            if len(found) == 1:
                return found[0]
        raise InputError(
            f"{self.name} has no column {quote(name)}, which {key} names. {self.column_names()}"
        )

    def column_names(self) -> str:
        return f"Its columns are {listing((quote(column.name) for column in self.columns), 40)}."

    def examples(self, column: Column, where: np.ndarray) -> str:
        return ", ".join(
            f"{quote(column.text.iat[row])} (line {self.lines[row]})"
            for row in np.flatnonzero(where)[:3]
        )


def not_a_table(source: Source, kind: str) -> InputError:
    return InputError(
        f"{source.name} is not a table: it holds {kind}. Point {source.key}.file at an export in "
        "CSV, xlsx, xls, ods, Parquet or JSON."
    )


def make_columns(
    file: str, headings: Sequence[Heading | str], columns: Sequence[Column]
) -> list[Column]:
    """The columns, trimmed and with distinct names. Those without name or content are left out."""
    made: dict[str, Column] = {}
    for position, (given, column) in enumerate(zip(headings, columns, strict=True), 1):
        heading = Heading(tidy(given), tidy(given)) if isinstance(given, str) else given
        check_label_length(f"The name of column {position} of {file}", len(heading.name))
        text = column.text.str.strip(_PADDING)
        name = heading.name or f"column {position}"
        while name in made:
            name = f"{name} (column {position})"
        if heading.name or (text != "").any():
            notes = (*heading.notes, *column.notes)
            made[name] = replace(column, name=name, text=text, own=heading.own, notes=notes)
    return list(made.values())


def matches(text: pd.Series, pattern: str) -> np.ndarray:
    if text.empty:  # pandas would parse the pattern all the same.
        return np.zeros(0, bool)
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, copy=True)


def respell(text: pd.Series, spelling: Callable[[str], str]) -> pd.Series:
    """Apply a Python function to a long column, once for each distinct text."""
    codes, distinct = pd.factorize(text)
    respelled = pd.array([spelling(one) for one in distinct], dtype="str")
    return pd.Series(respelled.take(codes), index=text.index)


class Problems:
    """The unreadable cells of one table, gathered so that they can be listed together."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._found: list[tuple[np.ndarray, Column | None, str]] = []
        self.rows = np.zeros(len(table), dtype=bool)
        self.add(table.misshapen > 0, None, "a separator too many or too few")

    def add(self, where: np.ndarray, column: Column | None, problem: str) -> None:
        # The cells of a misshapen row are out of place: their faults would only mislead.
        where = where & (self.table.misshapen == 0) if column else where
        if where.any():
            self._found.append((where, column, problem))
            self.rows |= where

    def frames(self, among: np.ndarray) -> list[pd.DataFrame]:
        frames = [
            self._frame(np.flatnonzero(where & among), column, problem)
            for where, column, problem in self._found
            if (where & among).any()
        ]
        return [pd.concat(frames).sort_values("line", kind="stable")] if frames else []

    def _frame(self, rows: np.ndarray, column: Column | None, problem: str) -> pd.DataFrame:
        # A misshapen row is not quoted, as it would show columns that the study does not use.
        if column:
            values = respell(column.text.iloc[rows].str.slice(0, 80), tidy).to_numpy()
        else:
            counts = self.table.misshapen[rows]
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
    """Every unreadable row, as far as a terminal can bear."""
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
