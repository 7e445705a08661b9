"""Where the table lies among titles, repeated headers and footnotes."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from oprisk_lib.errors import InputError
from oprisk_lib.reading.dates import date_kind
from oprisk_lib.reading.headings import is_familiar
from oprisk_lib.reading.numbers import looks_like_number
from oprisk_lib.reading.table import Source, Table, matches
from oprisk_lib.reading.text import caseless, quote

HEAD_ROWS = 100  # The header is sought among this many rows that are not empty.

_RULE = r"[-=_:+ ]{3,}"
_REMARK = re.compile(r"(?i)\D*:|source|note|fuente|fonte|quelle|(generated|exported) (on|at|by)")

Row = tuple[int, list[str]]  # The line on which it starts, and its cells.


class Header(NamedTuple):
    """The greater `merit` is the likelier header."""

    merit: tuple[int, ...]
    line: int
    names: list[str]


def _is_value(cell: str) -> bool:
    return looks_like_number(cell) or date_kind(cell) is not None


def find_header(head: Sequence[Row], source: Source, named: Collection[str]) -> Header | None:
    """The row that best names the columns, given the names that the study expects."""
    expected = {caseless(name) for name in named}
    values = [sum(map(_is_value, cells[:100])) for _, cells in head]
    candidates = []
    for position, (line, cells) in enumerate(head):
        filled = [cell for cell in cells if cell.strip()]
        if source.dialect.header_line:
            if line != source.dialect.header_line:
                continue
        elif len(filled) < 2 or (values[position] and not _values_are_names(filled, expected)):
            continue
        familiar = sum(caseless(cell) in expected or is_familiar(cell) for cell in filled)
        values_below = sum(values[position + 1 : position + 2])
        merit = (min(values_below, 2), familiar, len(filled))
        # Two familiar names outweigh an unreadable first row.
        candidates.append(Header((familiar >= 2, *merit), line, cells))
    return max(candidates, key=lambda header: header.merit, default=None)


def _values_are_names(cells: Sequence[str], expected: Collection[str]) -> bool:
    """A column may be called 2019, if the study says so or familiar names stand beside it."""
    values = [cell for cell in cells if _is_value(cell) and caseless(cell) not in expected]
    periods = all(re.fullmatch(r"\d{4}", v.strip()) or date_kind(v) == "period" for v in values)
    return not values or (periods and sum(map(is_familiar, cells)) >= 2)


def check_titles(head: Sequence[Row], header: Header, source: Source) -> list[tuple[str, str]]:
    """Refuse to pass over rows of data as if they were titles; return the reading."""
    titles = [row for row in head if row[0] < header.line]
    first = next((cells for line, cells in head if line > header.line), [])
    shape = [_is_value(cell) for cell in first]
    for line, cells in titles:
        if not source.dialect.header_line and sum(shape) > 1 and [*map(_is_value, cells)] == shape:
            raise InputError(
                f"Line {line} of {source.name} looks like data, but lies above the column names on "
                f"line {header.line}: {quote(' '.join(cells))}. Keep one table to a file or "
                f"sheet, or set {source.key}.header_line to pass over what is above it."
            )
    return [("Header", f"line {header.line}; what is above it is not read")] if titles else []


def no_header(source: Source, head: Sequence[Row]) -> InputError:
    if not head:
        return InputError(f"{source.name} is empty. Export it again, or check {source.key}.file.")
    line, cells = head[0]
    return InputError(
        f"{source.name} is not a table with a row of two or more column names; line {line} is "
        f"{quote(' '.join(cells))}. Add a header such as 'date,amount', or check "
        f"{source.key}.file, {source.key}.separator and {source.key}.header_line."
    )


def repeated_headers(table: Table) -> np.ndarray:
    """Where paged or joined exports print the column names again, or a rule under them."""
    named = [column for column in table.columns if not column.name.startswith("column ")]
    same = [
        (column.text == column.name).to_numpy() | matches(column.text, _RULE)
        for column in named[:3]
    ]
    rows = np.sum(same, axis=0) >= 2 if same else np.zeros(len(table), dtype=bool)
    for row in np.flatnonzero(rows).tolist():  # A loss may have dashes for its first fields.
        cells = zip(table.row(row), table.columns, strict=True)
        rows[row] = not any(_is_value(cell) and cell != column.name for cell, column in cells)
    return rows


def footnotes(table: Table) -> np.ndarray:
    """The rows at the foot that hold a remark, and neither a date nor a number."""
    notes = np.zeros(len(table), dtype=bool)
    for position in reversed(range(max(len(table) - HEAD_ROWS, 0), len(table))):
        cells = [cell for cell in table.row(position) if cell]
        if len(cells) == 2 and _REMARK.fullmatch(cells[0]) and not looks_like_number(cells[1]):
            cells = cells[:1]  # A caption and its text, as in 'Exported on:', '2021-04-01'.
        is_remark = len(cells) == 1 or table.misshapen[position]
        # A lone word with digits is more likely an event id, of a row that was cut short.
        if not is_remark or any(
            _is_value(cell) or re.fullmatch(r"\S*\d\S*", cell) for cell in cells
        ):
            break
        notes[position] = True
    return notes
