"""A table of any format, as columns of text that remember their lines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.formats import listing
from oprisk_lib.reading.dialect import Dialect
from oprisk_lib.reading.text import BLANKS, DASHES, caseless, quote, tidy, words

_PADDING = " \t\r\n\0\u00a0\u202f\u200b\ufeff"
_SAMPLE_SIZE = 60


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

    @property
    def name(self) -> str:
        return tidy(self.path.name.encode(errors="replace").decode())


@dataclass(frozen=True, eq=False)
class Column:
    """`typed` marks the cells stored as numbers, whose text has a decimal point in any locale."""

    name: str
    text: pd.Series
    typed: np.ndarray | bool = False

    @cached_property
    def blank(self) -> np.ndarray:
        spellings = {form(blank) for blank in BLANKS for form in (str, str.upper, str.title)}
        return self.text.isin(spellings | {"NaN", "NaT"}).to_numpy()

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
    """The rows under a header. `misshapen` is the count of fields where that is wrong, else 0."""

    source: Source
    name: str
    columns: list[Column]
    lines: np.ndarray
    misshapen: np.ndarray
    reading: list[tuple[str, str]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, position: int) -> list[str]:
        return [column.text.iat[position] for column in self.columns]

    def column(self, name: str, key: str) -> Column:
        """The column that the study's `key` names, in whatever case and spacing."""
        for form in (tidy, caseless, lambda text: words(text).replace(" ", "")):
            found = [column for column in self.columns if form(column.name) == form(name)]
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
    names: Sequence[str],
    cells: Sequence[pd.Series],
    typed: Sequence[np.ndarray | bool] | None = None,
) -> list[Column]:
    """Trimmed columns with distinct names; those with neither name nor content are left out."""
    columns: dict[str, Column] = {}
    for position, (heading, raw) in enumerate(zip(names, cells, strict=True)):
        text = raw.str.strip(_PADDING)
        name = tidy(heading) or f"column {position + 1}"
        while name in columns:
            name = f"{name} (column {position + 1})"
        if tidy(heading) or (text != "").any():
            columns[name] = Column(name, text, typed[position] if typed else False)
    return list(columns.values())


def matches(text: pd.Series, pattern: str) -> np.ndarray:
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, copy=True)


def respell(text: pd.Series, spelling: Callable[[str], str]) -> pd.Series:
    """Apply a Python function to a long column, once for each distinct text."""
    codes, distinct = pd.factorize(text)
    respelled = pd.array([spelling(one) for one in distinct], dtype="str")
    return pd.Series(respelled.take(codes), index=text.index)
