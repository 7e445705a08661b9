"""A table of any format, as columns of text that remember their lines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.formats import listing
from oprisk_lib.reading import limits
from oprisk_lib.reading.dialect import Dialect
from oprisk_lib.reading.text import BLANKS, DASHES, ERRORS, caseless, quote, tidy, words

_PADDING = " \t\r\n\0\u00a0\u202f\u200b\ufeff"
_SAMPLE_SIZE = 60
# The label, in a reading, of anything in a file that changes what its rows or amounts mean.
REREAD = "Taken into account"


class OpenQuestionError(InputError):
    """The file can be read in more than one way. Setting `key` to one of `choices` settles it."""

    def __init__(self, message: str, key: str, choices: Sequence[object]) -> None:
        super().__init__(message)
        self.key = key
        self.choices = list(choices)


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
    reading: list[tuple[str, str]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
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

    def reread(self, what: str) -> None:
        if (REREAD, what) not in self.reading:
            self.reading.append((REREAD, what))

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


def make_columns(
    file: str, headings: Sequence[Heading | str], columns: Sequence[Column]
) -> list[Column]:
    """The columns, trimmed and with distinct names. Those without name or content are left out."""
    made: dict[str, Column] = {}
    for position, (given, column) in enumerate(zip(headings, columns, strict=True), 1):
        heading = Heading(tidy(given), tidy(given)) if isinstance(given, str) else given
        limits.enforce_label(f"The name of column {position} of {file}", len(heading.name))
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
