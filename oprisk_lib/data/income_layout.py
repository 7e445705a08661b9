"""An income table in any of its layouts, as a list of figures that remember their place.

Years run across or down. Where they run down, either each column is an item, or a column names
the item of each row.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from oprisk_lib.data.income_labels import (
    GROSS_INCOME,
    IGNORE,
    bare,
    is_line,
    meaning,
    year_of,
)
from oprisk_lib.errors import InputError
from oprisk_lib.reading.bad_rows import Problems, list_unreadable
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.layout import footnotes, repeated_headers
from oprisk_lib.reading.numbers import read_numbers
from oprisk_lib.reading.records import is_remark
from oprisk_lib.reading.scales import currency_in, is_unit, scales_in
from oprisk_lib.reading.table import Column, Table, matches
from oprisk_lib.reading.text import quote, tidy
from oprisk_lib.reading.totals import STATISTIC

_NO_YEAR = "not a year such as 2018, FY2018 or 31/12/2018"

Meaning = Callable[[str], str | None]


@dataclass(frozen=True)
class Entry:
    """`value` is NaN for an empty cell. `scales` are those written on its row or column."""

    label: str
    year: int
    month: int | None
    value: float
    scales: frozenset[str]
    place: str


@dataclass(frozen=True)
class Sheet:
    """`scales` are those written for the table as a whole; `unread` are columns passed over."""

    entries: list[Entry]
    scales: set[str]
    currencies: set[str]
    unread: list[str]


def read_sheet(table: Table, known: Meaning) -> Sheet:
    across = [column for column in table.columns if year_of(column.name)]
    others = [c for c in table.columns if c not in across]
    # A column called 'Description' may be the one that names the items.
    others = [c for c in others if not is_remark(c.name) or _mostly(known, c)]
    when = None if across else _year_column(table, others)
    # Rows that name their own item come with years across, or with one column of amounts.
    labels = [c for c in others if c is not when and {*map(known, c.sample)} - {None, IGNORE}]
    rest = [c for c in others if c is not when and c not in labels and not _holds_units(c)]
    if across and not labels:
        labels, rest = rest[:1], rest[1:]
    values = across or (_amount_column(table, rest, known) if labels else rest)

    rows = [[cell for cell in table.row(position) if cell] for position in range(len(table))]
    names = [
        tidy(" ".join(column.text.iat[row] for column in labels if not column.blank[row]))
        for row in range(len(table))
    ]
    unit_rows = np.array([bool(cells) and all(map(is_unit, cells)) for cells in rows])
    lone = np.array([len(cells) == 1 for cells in rows])
    # A business line or a year without figures is missing. It is not a heading or a footnote.
    kept = [is_line(known(name)) for name in names] | _has_year(when, len(table))
    unit_rows |= matches(table.columns[0].text, STATISTIC)
    data = ~repeated_headers(table) & ~unit_rows & (~(lone | footnotes(table)) | kept)

    problems = Problems(table)
    read = read_numbers(table, values, data & (table.misshapen == 0))
    for numbers in read:
        problems.add(numbers.unreadable, numbers.column, "not a number")
    if when:
        problems.add(~_has_year(when, len(table)), when, _NO_YEAR)
    if frames := problems.frames(data):
        raise InputError(list_unreadable(frames, "Correct or remove them in regulatory.file."))

    entries = []
    for row in np.flatnonzero(data).tolist():
        own = [names[row], *filter(is_unit, rows[row])]
        for numbers in read:
            heading = numbers.column.name
            year = year_of(when.text.iat[row] if when else heading)
            assert year is not None
            entries.append(
                Entry(
                    names[row] if labels else heading,
                    *year,
                    float(numbers.values[row]),
                    frozenset().union(*map(scales_in, (heading, *own))),
                    f"line {table.lines[row]}, column {quote(heading)}",
                )
            )
    captions = [column.name for column in (*labels, *filter(None, [when]))]
    captions += [cell for row in np.flatnonzero(~data) for cell in rows[row] if is_unit(cell)]
    texts = [*captions, *names, *(column.name for column in values)]
    texts += [cell for cells in rows for cell in cells if is_unit(cell)]
    currencies = {*map(currency_in, texts)}.union(*(n.currency[data] for n in read))
    unread = [column.name for column in rest if column not in values]
    return Sheet(entries, set().union(*map(scales_in, captions)), currencies, unread)


def _has_year(column: Column | None, rows: int) -> np.ndarray:
    if column is None:
        return np.zeros(rows, dtype=bool)
    return np.array([year_of(cell) is not None for cell in column.text])


def _mostly(known: Meaning, column: Column) -> bool:
    return 2 * sum(known(cell) is not None for cell in column.sample) > len(column.text)


def _holds_units(column: Column) -> bool:
    return bool(column.sample) and all(map(is_unit, column.sample))


def _year_column(table: Table, columns: Sequence[Column]) -> Column:
    """The column named for a year or a date; failing that, the first, if it holds years."""
    named = [
        column
        for column in columns
        if not meaning(column.name)
        and (says(column.name, "period", "date") or column is columns[0])
    ]
    for column in named:
        if any(map(year_of, column.sample)):
            return column
    raise InputError(
        f"{table.name} has no years. Head its columns with years such as 2018, or give it a "
        f"column 'Year'; check also regulatory.header_line. {table.column_names()}"
    )


def _amount_column(table: Table, columns: Sequence[Column], known: Meaning) -> list[Column]:
    found = [
        column
        for column in columns
        if known(column.name) == GROSS_INCOME
        or re.fullmatch("amounts?|values?|figures?|income|", bare(column.name))
    ]
    if len(found) != 1 or any(known(column.name) for column in columns if column not in found):
        raise InputError(
            f"{table.name} names an item or a business line on each row, so it needs one column "
            f"of figures, called 'Amount' or 'Gross income'. {table.column_names()}"
        )
    return found
