"""Which rows of a table are data.

Above the data are titles and the header, which may have rows of groups and units. Among and below
it are repeated headers, titles of groups, totals and notes.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import in_full
from oprisk_lib.reading.dates import date_kind
from oprisk_lib.reading.numbers import Numbers, is_unit, looks_like_number
from oprisk_lib.reading.table import Heading, RawColumn, RawTable, ReadingLog, Source, matches
from oprisk_lib.reading.text import DASHES, caseless, is_familiar, mentions, money_role, quote, tidy

TOTAL_ROW_INFERRED = FindingType(
    "total-row-inferred",
    topic="reading",
    levels=["note"],
    when="A row is taken for the total of the others.",
    advice="If it is a loss, give it a date and no label such as 'Total'.",
)
TOTAL_ROW_DIFFERS = FindingType(
    "total-row-differs",
    topic="reading",
    levels=["warning"],
    when="A total is not the sum of the rows above it.",
    advice="Check that the export is complete.",
)


HEAD_ROWS = 100  # The header is sought among this many rows that are not empty.

_MEASURE = re.compile(r"(?i)(in |en )?[(\[]?(in |en )?(%|per ?cent)[)\]]?|.{0,30}\d ?= ?100\)?")
_LAYOUT = re.compile(
    r"(?i)[(\[].*[)\]]|[ymdtja]{1,4}([-/. ][ymdtja]{1,4}){1,2}( hh.*)?|y{4}(mm)?(dd)?"
    r"|date(time)?|text|string|number|numeric|decimal|float\d*|int(eger|\d*)|currency"
    r"|(in |per )?(years?|days?)"
)
# What a row above the names can say that changes the meaning of a column under it.
_QUALIFIERS = (
    "insurance", "recovery", "provision", "gross", "net", "not received", "cumulative",
    "accounting", "detection", "occurrence",
)  # fmt: skip

Row = tuple[int, list[str]]  # The line on which it starts, and its cells.

_RULE = r"[-=_:+ ]{3,}"
_REMARK = re.compile(r"(?i)\D*:|source|note|fuente|fonte|quelle|(generated|exported) (on|at|by)")

_TOTAL = (
    r"(?:grand |gran |sub[- ]?|sous[- ])?(?:total(?:s|es)?|totaux|totais)"
    r"(?:[ _](?:g[eé]n[eé]ral|geral))?|sum|suma|soma|somme|Σ|∑|(?:zwischen|end)?summe"
    r"|(?:ins)?gesamt(?:ergebnis|betrag|summe|verlust|schaden)?"
)
TOTAL_WORD = rf"(?i:[*= ]*(?:{_TOTAL})[*=: ]*)"
_PHRASE = rf"{TOTAL_WORD}|(?i:(?:.* )?(?:{_TOTAL})(?:[ :].*)?)"
STATISTIC = (
    r"(?i:[*= ]*(?:average|avg|mean|median|count|number|no(?=\.? of )"
    r"|min(?:imum)?|max(?:imum)?|largest|smallest"
    r"|st(?:andar)?d\.? ?dev\w*|variance|durchschnitt|mittelwert|anzahl|m[eé]dia(?:na|ne)?|promedio"
    r"|recuento|cuenta|contagem|m[aá]ximo|m[ií]nimo|moyenne|nombre|records|rows)"
    r"(?:\.? (?:of |de |der )?(?:loss(?:es)?|amounts?|events?|rows|records|cases|p[eé]rdidas?"
    r"|pertes?|verluste?))?[*=:. ]*)"
)
_MISTYPED_DATE = r"[0-9]+[-/. ]\w+[-/. ][0-9]+.*|[0-9]{8}"


class HeaderCandidate(NamedTuple):
    """A row that may name the columns. The one with the highest `score` is taken."""

    score: tuple[int, ...]
    line: int
    names: list[str]


@dataclass
class Header:
    """The columns' `headings` and the `titles` above them. The data begin below line `last`."""

    headings: list[Heading]
    last: int
    titles: list[str]


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date, and so unlikely to be a column's name."""
    is_number = looks_like_number(cell) and not re.fullmatch(r"\D+000\D*", cell)  # Not '€000'.
    return is_number or date_kind(cell) is not None


def _is_measure(cell: str) -> bool:
    return not is_value(cell) and (is_unit(cell) or _MEASURE.fullmatch(cell) is not None)


def _describes(cell: str) -> bool:
    """Whether the cell tells how a column's values are written, as 'EUR' or 'dd/mm/yyyy' do."""
    return _is_measure(cell) or (not is_value(cell) and _LAYOUT.fullmatch(cell) is not None)


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def best_row(head: Sequence[Row], source: Source, named: Collection[str]) -> HeaderCandidate | None:
    """The row of `head` that best names the columns, or None if none can.

    `named` are the column names that the study expects.
    """
    if source.dialect.header_line == 0:
        width = max((len(cells) for _, cells in head), default=0)
        return HeaderCandidate((width,), 0, [""] * width) if width > 1 else None
    expected = {caseless(name) for name in named}
    values = [sum(map(is_value, cells[:100])) for _, cells in head]
    candidates = []

    def lots(cells: Sequence[str]) -> set[str]:  # A column of rates may be headed '100 JPY'.
        found = (cell for cell in cells if re.fullmatch(r"10* ?[A-Z]{3}", cell))
        return {*map(caseless, found)} if source.is_series else set()

    for position, (line, cells) in enumerate(head):
        filled = _filled(cells)
        if source.dialect.header_line:
            if line != source.dialect.header_line:
                continue
        elif source.is_series and _heads_periods(cells, head[position + 1 : position + 30]):
            return HeaderCandidate((2, len(filled)), line, cells)
        elif len(filled) < 2 or (
            values[position] and not _values_are_names(filled, expected | lots(filled))
        ):
            continue
        familiar = sum(caseless(cell) in expected or is_familiar(cell) for cell in filled)
        below = position + 1
        if below + 1 < len(head) and all(map(_describes, _filled(head[below][1]))):
            below += 1
        score = (min(sum(values[below : below + 1]), 2), familiar, len(filled))
        # Two familiar names outweigh an unreadable first row.
        candidates.append(HeaderCandidate((familiar >= 2, *score), line, cells))
    if source.is_series and not source.dialect.header_line and head and min(values[:3]) > 1:
        # A bare list of dates and values.
        candidates.append(HeaderCandidate((-1, values[0]), 0, [""] * len(head[0][1])))
    return max(candidates, key=lambda candidate: candidate.score, default=None)


def _heads_periods(cells: Sequence[str], below: Sequence[Row]) -> bool:
    """Whether the row is labels and then a run of periods, with figures under them."""
    values = {at: cell.strip() for at, cell in enumerate(cells[:100]) if is_value(cell.strip())}
    periods = [cell for cell in values.values() if date_kind(cell) in ("day", "period")]
    numbers = [int(cell) for cell in values.values() if cell.isdecimal()]
    is_run = (abs(np.diff(numbers)) == 1).all() and (
        numbers[:12] == [*range(1, 13)] or all(1900 < number < 2100 for number in numbers)
    )
    if 0 in values or len(periods) + len(numbers) < max(len(values), 2):
        return False
    under = [row[at].strip() for _, row in below for at in values if at < len(row)]
    first = next((cell for cell in under if re.search(r"\w\w|\d", cell)), "")
    is_figure = re.match(r"[-+]?\d", first) and date_kind(first) not in ("day", "period")
    return bool(is_figure and (is_run or len(periods) > len(numbers)))


def _values_are_names(cells: Sequence[str], expected: Collection[str]) -> bool:
    """Whether the numbers and dates in a row, such as 2019, are column names.

    They are if the study expects them, if they stand beside familiar names, or if they form a run
    of periods.
    """
    values = [cell for cell in cells if is_value(cell) and caseless(cell) not in expected]
    years = [int(value) for value in values if re.fullmatch(r"\d{4}", value)]
    kinds = [date_kind(value) for value in values]
    if len(years) + kinds.count("period") == len(values) and sum(map(is_familiar, cells)) >= 2:
        return True
    is_dated = len(years) + kinds.count("period") + kinds.count("day") == len(values)
    in_turn = (abs(np.diff(years)) == 1).all() and (len(years) >= 3 or len(values) - len(years) > 2)
    return not values or (is_dated and in_turn and len(set(values)) == len(values))


def read_header(
    head: Sequence[Row], best: HeaderCandidate, source: Source, log: ReadingLog
) -> Header:
    """The header on the row `best`, with any groups above it and parts or units below it.

    Its place is recorded in the `log`, unless it is the first row.
    """
    above = [row for row in head if row[0] < best.line]
    below = [row for row in head if row[0] > best.line]
    names = [tidy(name) for name in best.names]
    valued = [
        any(is_value(cell) for cell in column)
        for column in zip_longest(*(cells for _, cells in below[:20]), fillvalue="")
    ]
    lower = list(takewhile(lambda row: _is_lower_row(row[1], names, valued), below[:3]))
    lower = lower if best.line else []
    upper = above[-1:] if above and _is_upper_row(above[-1], best, source.is_series) else []
    body = [cells for _, cells in below[len(lower) :]]
    _refuse_data_above(above[: len(above) - len(upper)], body, best.line, source)

    rows = [[*map(tidy, cells[: len(names)])] for _, cells in (*upper, *lower)]
    rows = [row + [""] * (len(names) - len(row)) for row in rows]
    groups, parts = (rows[0], rows[1:]) if upper else ([""] * len(names), rows)
    headings = _headings(groups, names, parts)
    titles = [" ".join(_filled(cells)) for _, cells in above]
    header = Header(headings, lower[-1][0] if lower else best.line, titles)
    if lower or any(heading.name != heading.header_cell for heading in headings):
        first = upper[0][0] if upper else best.line
        log.record("Header", f"lines {first} to {header.last}")
        log.record_adjustment("a header of several rows")
    elif above:
        log.record("Header", f"line {best.line}")
    return header


def _is_upper_row(row: Row, best: HeaderCandidate, may_be_years: bool) -> bool:
    """Whether the row groups the columns. A title in the corner does not."""
    line, cells = row
    filled = _filled(cells)
    width = len(best.names)
    corner = next((at for at, name in enumerate(best.names) if name.strip()), 0)
    if may_be_years and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in _filled(cells[1:])):
        filled = _filled(cells[:1])
    if line != best.line - 1 or any(map(is_value, filled)) or not _filled(cells[corner + 1 :]):
        return False
    if cells[0].strip().endswith(":") or (len(filled) == 1 and mentions(filled[0], "title")):
        return False
    return len(filled) <= 1 or not cells[0].strip() or (len(cells) == width and width > 2)


def _is_lower_row(cells: list[str], names: list[str], valued: list[bool]) -> bool:
    """Whether a row under the names gives units or parts, and is no row of data."""
    if any(map(is_value, cells)) or [*map(tidy, cells)] == names:
        return False
    over_values = [
        (tidy(cell), name)
        for cell, name, has_values in zip(cells, names, valued, strict=False)
        if has_values and cell.strip()
    ]
    spanned = any(not name or names.count(name) > 1 for _, name in over_values)
    lone_title = len(_filled(cells)) == 1 and bool(cells[0].strip())
    if not over_values or lone_title:
        return False
    return all(
        _describes(cell) or (spanned and (is_familiar(cell) or mentions(cell, *_QUALIFIERS)))
        for cell, _ in over_values
    ) or (spanned and len(over_values) > 1 and all(len(cell) < 40 for cell, _ in over_values))


def _spread(groups: list[str], under: list[str]) -> list[str]:
    """A group's name holds for the blanks to its right, as far as columns stand under them."""
    spread = []
    current = ""
    for group, name in zip(groups, under, strict=True):
        if group or not name:
            current = group
        spread.append(current)
    return spread


def _headings(groups: list[str], names: list[str], parts: list[list[str]]) -> list[Heading]:
    columns = [[row[at] for row in parts if row[at]] for at in range(len(names))]
    subnames = [" ".join(cell for cell in cells if not _describes(cell)) for cells in columns]
    spread_names = _spread(names, subnames)
    headings = []
    for at, group in enumerate(_spread(groups, names)):
        name = tidy(f"{spread_names[at]} {subnames[at]}")
        is_ungrouped_amount = not groups[at] and money_role(name) in ("amount", "gross")
        qualifies = mentions(group, *_QUALIFIERS) and not (
            is_ungrouped_amount and mentions(name, "loss")
        )
        is_bare = not name or names.count(name) > 1
        is_bare |= mentions(group, "loss") and not is_familiar(name) and bool(groups[at])
        if (is_bare or qualifies) and caseless(group) not in caseless(name):
            name = tidy(f"{group} {name}")
        units = [cell for cell in (groups[at], *columns[at]) if _is_measure(cell)]
        name += "".join(f" ({unit.strip('()[]')})" for unit in units if unit not in name)
        headings.append(Heading(name.strip(), names[at], tuple(_filled([group, *columns[at]]))))
    return headings


def _refuse_data_above(
    above: Sequence[Row], below: Sequence[list[str]], line: int, source: Source
) -> None:
    """Rows of data must not be passed over as if they were titles."""
    shape = [is_value(cell) for cell in below[0]] if below else []
    for title_line, cells in above:
        if not source.dialect.header_line and sum(shape) > 1 and [*map(is_value, cells)] == shape:
            raise InputError(
                f"Line {title_line} of {source.name} looks like data, but lies above the column "
                f"names on line {line}: {quote(' '.join(cells))}. Keep one table to a file or "
                f"sheet, or set {source.key}.header_line to pass over what is above it."
            )


def no_header(source: Source, head: Sequence[Row]) -> InputError:
    """The error for a file whose first rows, `head`, hold no header."""
    if not head:
        return InputError(f"{source.name} is empty. Export it again, or check {source.key}.file.")
    line, cells = head[0]
    return InputError(
        f"{source.name} is not a table with a row of two or more column names; line {line} is "
        f"{quote(' '.join(cells))}. Add a header such as 'date,amount', or set "
        f"{source.key}.header_line to 0 if there is none. Check also {source.key}.file and "
        f"{source.key}.separator."
    )


def repeated_headers(table: RawTable) -> np.ndarray:
    """Marks the rows where a paged or joined export repeats its header, or draws a rule."""
    named = [column for column in table.columns if column.header_cell]
    hits = np.zeros(len(table), dtype=int)
    for position, column in enumerate(named[:3]):
        # Two of the first three must match, so the last is needed only where another does.
        among = hits > 0 if position == min(len(named), 3) - 1 else slice(None)
        text = column.text[among]
        hits[among] += (text == column.header_cell).to_numpy() | matches(text, _RULE)
    rows = hits >= 2
    for row in np.flatnonzero(rows).tolist():  # A loss may have dashes for its first fields.
        cells = zip(table.row(row), table.columns, strict=True)
        rows[row] = not any(is_value(cell) and cell != column.header_cell for cell, column in cells)
    return rows


def footnotes(table: RawTable) -> np.ndarray:
    """Marks the rows at the foot that hold a remark, and neither a date nor a number."""
    notes = np.zeros(len(table), dtype=bool)
    for position in reversed(range(max(len(table) - HEAD_ROWS, 0), len(table))):
        cells = [cell for cell in table.row(position) if cell]
        if len(cells) == 2 and _REMARK.fullmatch(cells[0]) and not looks_like_number(cells[1]):
            cells = cells[:1]  # A caption and its text, as in 'Exported on:', '2021-04-01'.
        is_remark = len(cells) == 1 or table.bad_field_count[position] or table.is_short(position)
        # A lone word with digits is more likely an event id, of a row that was cut short.
        if not is_remark or any(is_value(cell) or _is_code(cell) for cell in cells):
            break
        notes[position] = True
    return notes


def _is_code(cell: str) -> bool:
    return re.fullmatch(r"\S*\d\S*", cell) is not None


def _group_titles(table: RawTable, among: np.ndarray) -> np.ndarray:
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


def _group_column(table: RawTable, titles: np.ndarray) -> RawColumn:
    """Each row's title. Titles such as 'Unit: North' give a column 'Unit' that holds 'North'."""
    said = table.columns[0].text[titles]
    parts = said.str.partition(":")
    is_captioned = parts[0].nunique() == 1 and (parts[2] != "").all()
    text = (parts[2].str.strip() if is_captioned else said).reindex(range(len(table))).ffill()
    name = tidy(parts[0].iloc[0]) if is_captioned else "Group title"
    if any(column.name == name for column in table.columns):
        name += " (title)"
    return RawColumn(name, pd.Series(text.fillna(""), dtype="str"), copied=~titles)


def set_aside(table: RawTable, groups: bool = True) -> dict[str, np.ndarray]:
    """Masks of the rows that are not data: `repeated_header`, `footnote` and `group_title`.

    The table is changed to keep what they say. Notes join its `titles`, and the titles of groups,
    if `groups` allows any, become a column.
    """
    rows = {"repeated_header": repeated_headers(table), "footnote": footnotes(table)}
    table.titles += [" ".join(table.row(at)) for at in np.flatnonzero(rows["footnote"]).tolist()]
    rows["group_title"] = _group_titles(
        table, ~rows["repeated_header"] & ~rows["footnote"] & groups
    )
    if rows["group_title"].any():
        table.titles += table.columns[0].text[rows["group_title"]].unique()[:HEAD_ROWS].tolist()
        table.columns.append(_group_column(table, rows["group_title"]))
        table.log.record_adjustment("titles of groups")
    return rows


def total_rows(
    table: RawTable, date: RawColumn, amounts: Numbers, undated: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Marks the totals, subtotals and statistics among the rows that `data` marks.

    A loss must never be taken for a total. So a row is one only if a label stands in the place of
    its `date`, or if its amount is the sum of other rows. `undated` marks the rows without a
    readable date.
    """
    totals = np.zeros(len(table), dtype=bool)
    statistics = _statistics(table, date, undated, data)
    data = data & ~statistics
    if data.sum() < 2 or (not (data & undated).any() and not _ends_in_total(table, data)):
        return statistics
    last = np.flatnonzero(data)[-1]
    values = np.nan_to_num(amounts.values)
    declared = totals.copy()
    phrase = totals.copy()
    word = totals.copy()
    declared[data & undated] = matches(date.text[data & undated], _PHRASE)
    # A mistyped date shows that its row is a loss, whatever the description says.
    dateless = data & undated
    dateless[dateless] = declared[dateless] | ~matches(date.text[dateless], _MISTYPED_DATE)
    suspects = dateless.copy()
    suspects[last] |= not undated[last] and data.sum() > 2
    for column in table.columns:
        phrase[suspects] |= matches(column.text[suspects], _PHRASE)
        word[suspects] |= matches(column.text[suspects], TOTAL_WORD)
    labelled = word | (phrase & dateless)
    bare = _hold_only_figures(table, dateless & ~labelled & ~amounts.column.blank) & (
        data.sum() > 2
    )

    running = np.cumsum(values * (data & ~labelled & ~bare))
    rows = np.flatnonzero(labelled | bare)
    rounding = 0.005 * np.sqrt(len(table)) + 0.005
    # A row can be a subtotal, a running total, or the total wherever it stands.
    for expected in (np.diff(running[rows], prepend=0), running[rows], running[-1]):
        totals[rows] |= np.isclose(values[rows], expected, rtol=1e-9, atol=rounding)
    totals &= ~amounts.column.blank
    totals |= amounts.column.blank & (declared | (word & dateless))

    if (totals & bare)[:last].any():
        table.log.record_adjustment("subtotals without a label")
    if totals[last] and not (labelled[last] and dateless[last]):
        message = (
            f"Line {table.lines[last]} of {table.name} was left out as a total: its amount, "
            f"{in_full(values[last])}, is the sum of rows above it."
        )
        table.log.report(TOTAL_ROW_INFERRED, message)

    differs = declared & ~totals
    if dateless[last] and not totals[last]:
        differs[last] |= word[last] or _opens_as_total(table, last)
    if differs.any():
        row = np.flatnonzero(differs)[-1]
        message = (
            f"The total on line {table.lines[row]} of {table.name} is "
            f"{quote(amounts.column.text.iat[row])}, but the readable rows above it add up to "
            f"{in_full(running[row])}."
        )
        table.log.report(TOTAL_ROW_DIFFERS, message)
    return totals | differs | statistics


def _ends_in_total(table: RawTable, data: np.ndarray) -> bool:
    return any(re.fullmatch(TOTAL_WORD, cell) for cell in table.row(np.flatnonzero(data)[-1]))


def _statistics(
    table: RawTable, date: RawColumn, undated: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Averages, counts and the like: named in the date's place, or anywhere under the last date."""
    found = np.zeros(len(table), dtype=bool)
    suspects = data & undated
    if not suspects.any():
        return found
    at_foot = np.arange(len(table)) > np.flatnonzero(data & ~undated).max(initial=0)
    for column in table.columns:
        among = suspects
        if column is not date:  # A rating or a name that losses have too, as 'Max', is no label.
            among = suspects & at_foot & date.blank
            among &= among.any() and ~column.text.isin(column.text[~at_foot].unique()).to_numpy()
        found[among] |= matches(column.text[among], STATISTIC)
    if found.any():
        table.log.record_adjustment("rows of statistics")
    return found


def _hold_only_figures(table: RawTable, among: np.ndarray) -> np.ndarray:
    """Marks the rows without a label. One merged over a group's rows does not count."""
    found = among.copy()
    if not found.any():
        return found
    for column in table.columns:
        cells = column.text[found]
        is_original = True if column.copied is None else ~column.copied[found]
        texts = [cell for cell in cells.unique() if not looks_like_number(cell)]
        found[found] = ~(cells.isin({*texts} - {"", *DASHES}).to_numpy() & is_original)
    return found


def _opens_as_total(table: RawTable, row: int) -> bool:
    """Whether the row begins like 'Total losses' or 'Total 2021', and not 'Total outage'."""
    first = next(cell for cell in table.row(row) if cell)
    found = re.fullmatch(rf"(?is)(?:{_TOTAL})\b(.*)", first)
    if not found:
        return False
    return mentions(found[1], "bare loss", "amount") or not re.match(r"\s*[^\W\d]{4}", found[1])
