"""The matrix of Basel cells in tables and figures: business lines down, event types across."""

from dataclasses import dataclass
from typing import Self

import pandas as pd

from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES, UNASSIGNED, short_label

MOST_ROWS = 14
MOST_COLUMNS = 9
OTHERS = "All others"
ALL = "All"


@dataclass(frozen=True)
class Grid:
    """The title of the row for each business line, and of the column for each event type.

    If a bank has too many categories of its own for a page, the smallest share a row or column.
    """

    rows: dict[str, str]
    columns: dict[str, str]

    @classmethod
    def of(cls, events: pd.DataFrame) -> Self:
        """Lay out the cells of `events`, which has `business_line`, `event_type` and `amount`."""
        return cls(
            rows=_titles(events, "business_line", BUSINESS_LINES, MOST_ROWS),
            columns=_titles(events, "event_type", EVENT_TYPES, MOST_COLUMNS),
        )

    @property
    def row_titles(self) -> list[str]:
        """The rows, in order."""
        return list(dict.fromkeys(self.rows.values()))

    @property
    def codes(self) -> dict[str, str]:
        """A short heading for each column: ET1 to ET7, and C1 onwards for other categories."""
        titles = list(dict.fromkeys(self.columns.values()))
        custom = [title for title in titles if title not in (*EVENT_TYPES, ALL)]
        return {
            title: f"C{custom.index(title) + 1}" if title in custom else short_label(title)
            for title in titles
        }

    @property
    def key(self) -> str:
        """A sentence that spells out the `codes`. Empty if the losses have no event types."""
        if not self.has_types:
            return ""
        return "; ".join(f"{code}: {title}" for title, code in self.codes.items()) + "."

    @property
    def has_lines(self) -> bool:
        """Whether any loss has a business line."""
        return list(self.rows) != [UNASSIGNED]

    @property
    def has_types(self) -> bool:
        """Whether any loss has an event type."""
        return list(self.columns) != [UNASSIGNED]

    @property
    def has_cells(self) -> bool:
        """Whether any loss has a business line or an event type."""
        return self.has_lines or self.has_types

    def place(self, table: pd.DataFrame) -> list[pd.Series]:
        """Return the row title and the column code of each record of `table`, to group by."""
        columns = {label: self.codes[title] for label, title in self.columns.items()}
        return [table["business_line"].map(self.rows), table["event_type"].map(columns)]

    def matrix(self, by_cell: pd.Series) -> pd.DataFrame:
        """Add up values that are indexed by cell, into a frame of row titles by column codes."""
        table = by_cell.rename("value").reset_index()
        sums = table.groupby(self.place(table))["value"].sum().unstack(fill_value=0)
        return sums.reindex(index=self.row_titles, columns=list(self.codes.values()), fill_value=0)


def _titles(events: pd.DataFrame, axis: str, basel: tuple[str, ...], most: int) -> dict[str, str]:
    """All of Basel's labels if any is used, and then the bank's own, the costliest first."""
    used = events.groupby(axis)["amount"].sum().sort_values(ascending=False).index
    if list(used) == [UNASSIGNED]:
        return {UNASSIGNED: ALL}
    labels = list(basel) if used.isin(basel).any() else []
    labels += [label for label in used if label not in basel]
    kept = len(labels) if len(labels) <= most else most - 1
    return {label: label if place < kept else OTHERS for place, label in enumerate(labels)}
