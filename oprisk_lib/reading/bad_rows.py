"""The cells of a table that cannot be read, gathered so that they can be listed together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oprisk_lib.formats import plural
from oprisk_lib.reading.table import Column, Table, respell
from oprisk_lib.reading.text import quote, tidy

BAD_ROW_TYPES = {"file": "str", "line": "int64", "column": "str", "value": "str", "problem": "str"}
_BAD_ROWS_SHOWN = 50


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
