"""Laying cells out as business lines down and event types across."""

from dataclasses import dataclass

import pandas as pd

from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES, UNASSIGNED, short_label

MOST_ROWS, MOST_COLUMNS = 14, 9
OTHERS, ALL = "All others", "All"


@dataclass(frozen=True)
class Grid:
    """Where each label goes. A bank's own smallest categories share a row or column if need be."""

    rows: dict[str, str]
    columns: dict[str, str]

    @classmethod
    def of(cls, events: pd.DataFrame) -> "Grid":
        return cls(
            _places(events, "business_line", BUSINESS_LINES, MOST_ROWS),
            _places(events, "event_type", EVENT_TYPES, MOST_COLUMNS),
        )

    @property
    def row_titles(self) -> list[str]:
        return list(dict.fromkeys(self.rows.values()))

    @property
    def codes(self) -> dict[str, str]:
        """A short heading for each column: ET1 to ET7, and C1 onwards for other categories."""
        titles = list(dict.fromkeys(self.columns.values()))
        own = [title for title in titles if title not in (*EVENT_TYPES, ALL)]
        return {t: f"C{own.index(t) + 1}" if t in own else short_label(t) for t in titles}

    @property
    def key(self) -> str:
        key = "; ".join(f"{code}: {title}" for title, code in self.codes.items())
        return f"{key}." * self.has_types

    @property
    def has_lines(self) -> bool:
        return list(self.rows) != [UNASSIGNED]

    @property
    def has_types(self) -> bool:
        return list(self.columns) != [UNASSIGNED]

    @property
    def has_cells(self) -> bool:
        return self.has_lines or self.has_types

    def place(self, table: pd.DataFrame) -> list[pd.Series]:
        """The row and column of each record that has a business line and an event type."""
        columns = {label: self.codes[title] for label, title in self.columns.items()}
        return [table["business_line"].map(self.rows), table["event_type"].map(columns)]

    def matrix(self, by_cell: pd.Series) -> pd.DataFrame:
        """Values indexed by cell, added up into the grid."""
        table = by_cell.rename("value").reset_index()
        sums = table.groupby(self.place(table))["value"].sum().unstack(fill_value=0)
        return sums.reindex(index=self.row_titles, columns=list(self.codes.values()), fill_value=0)


def _places(events: pd.DataFrame, axis: str, basel: tuple[str, ...], most: int) -> dict[str, str]:
    used = events.groupby(axis)["amount"].sum().sort_values(ascending=False).index
    if list(used) == [UNASSIGNED]:
        return {UNASSIGNED: ALL}
    labels = list(basel) if used.isin(basel).any() else []
    labels += [label for label in used if label not in basel]
    kept = len(labels) if len(labels) <= most else most - 1
    return {label: label if place < kept else OTHERS for place, label in enumerate(labels)}
