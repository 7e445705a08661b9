"""The rows under a header that are not data: repeated headers, titles of groups and notes."""

import re

import numpy as np
import pandas as pd

from oprisk_lib.reading.dates import date_kind
from oprisk_lib.reading.header import HEAD_ROWS, is_value
from oprisk_lib.reading.numbers import looks_like_number
from oprisk_lib.reading.table import Column, Table, matches
from oprisk_lib.reading.text import tidy

_RULE = r"[-=_:+ ]{3,}"
_REMARK = re.compile(r"(?i)\D*:|source|note|fuente|fonte|quelle|(generated|exported) (on|at|by)")


def repeated_headers(table: Table) -> np.ndarray:
    """Where paged or joined exports print the column names again, or a rule under them."""
    named = [column for column in table.columns if column.own]
    hits = np.zeros(len(table), dtype=int)
    for position, column in enumerate(named[:3]):
        # Two of the first three must match, so the last is needed only where another does.
        among = hits > 0 if position == min(len(named), 3) - 1 else slice(None)
        text = column.text[among]
        hits[among] += (text == column.own).to_numpy() | matches(text, _RULE)
    rows = hits >= 2
    for row in np.flatnonzero(rows).tolist():  # A loss may have dashes for its first fields.
        cells = zip(table.row(row), table.columns, strict=True)
        rows[row] = not any(is_value(cell) and cell != column.own for cell, column in cells)
    return rows


def footnotes(table: Table) -> np.ndarray:
    """The rows at the foot that hold a remark, and neither a date nor a number."""
    notes = np.zeros(len(table), dtype=bool)
    for position in reversed(range(max(len(table) - HEAD_ROWS, 0), len(table))):
        cells = [cell for cell in table.row(position) if cell]
        if len(cells) == 2 and _REMARK.fullmatch(cells[0]) and not looks_like_number(cells[1]):
            cells = cells[:1]  # A caption and its text, as in 'Exported on:', '2021-04-01'.
        is_remark = len(cells) == 1 or table.misshapen[position] or table.is_short(position)
        # A lone word with digits is more likely an event id, of a row that was cut short.
        if not is_remark or any(is_value(cell) or _is_code(cell) for cell in cells):
            break
        notes[position] = True
    return notes


def _is_code(cell: str) -> bool:
    return re.fullmatch(r"\S*\d\S*", cell) is not None


def group_titles(table: Table, among: np.ndarray) -> np.ndarray:
    """The rows that hold only a title for those below, where the table begins with one."""
    first, *others = table.columns
    rows = np.flatnonzero(among)
    if len(rows) < 2 or any(table.row(rows[0])[1:]):
        return np.zeros(len(table), dtype=bool)
    titles = among & np.all([(column.text == "").to_numpy() for column in others], axis=0)
    for row in np.flatnonzero(titles).tolist():
        cell = first.text.iat[row]
        is_period = date_kind(cell) == "period" or re.fullmatch(r"(19|20)\d\d|BL ?\d|ET ?\d", cell)
        titles[row] = bool(is_period) or not (is_value(cell) or _is_code(cell))
    return titles & titles[rows[0]] & (among & ~titles).any()


def group_column(table: Table, titles: np.ndarray) -> Column:
    """Each row's title. Titles such as 'Unit: North' give a column 'Unit' that holds 'North'."""
    said = table.columns[0].text[titles]
    parts = said.str.partition(":")
    is_captioned = parts[0].nunique() == 1 and (parts[2] != "").all()
    text = (parts[2].str.strip() if is_captioned else said).reindex(range(len(table))).ffill()
    name = tidy(parts[0].iloc[0]) if is_captioned else "Group title"
    name += " (title)" * any(column.name == name for column in table.columns)
    return Column(name, pd.Series(text.fillna(""), dtype="str"), copied=~titles)


def set_aside(table: Table, groups: bool = True) -> dict[str, np.ndarray]:
    """The rows that are not data, by kind. What they say stays with the table.

    Notes join its `titles`, and the titles of any `groups` become a column.
    """
    rows = {"repeated_header": repeated_headers(table), "footnote": footnotes(table)}
    table.titles += [" ".join(table.row(at)) for at in np.flatnonzero(rows["footnote"]).tolist()]
    rows["group_title"] = group_titles(table, ~rows["repeated_header"] & ~rows["footnote"] & groups)
    if rows["group_title"].any():
        table.titles += table.columns[0].text[rows["group_title"]].unique()[:HEAD_ROWS].tolist()
        table.columns.append(group_column(table, rows["group_title"]))
        table.reread("titles of groups")
    return rows
