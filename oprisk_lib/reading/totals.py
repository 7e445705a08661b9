"""Rows that add up others. A loss must never be taken for one."""

import re

import numpy as np

from oprisk_lib.findings import Finding
from oprisk_lib.formats import in_full
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.numbers import Numbers, looks_like_number
from oprisk_lib.reading.table import Column, Table, matches
from oprisk_lib.reading.text import DASHES, quote

_WORD = (
    r"(?:grand |gran |sub[- ]?|sous[- ])?(?:total(?:s|es)?|totaux|totais)"
    r"(?:[ _](?:g[eé]n[eé]ral|geral))?|sum|suma|soma|somme|Σ|∑|(?:zwischen|end)?summe"
    r"|(?:ins)?gesamt(?:ergebnis|betrag|summe|verlust|schaden)?"
)
TOTAL_WORD = rf"(?i:[*= ]*(?:{_WORD})[*=: ]*)"
_PHRASE = rf"{TOTAL_WORD}|(?i:(?:.* )?(?:{_WORD})(?:[ :].*)?)"
STATISTIC = (
    r"(?i:[*= ]*(?:average|avg|mean|median|count|number|no(?=\.? of )"
    r"|min(?:imum)?|max(?:imum)?|largest|smallest"
    r"|st(?:andar)?d\.? ?dev\w*|variance|durchschnitt|mittelwert|anzahl|m[eé]dia(?:na|ne)?|promedio"
    r"|recuento|cuenta|contagem|m[aá]ximo|m[ií]nimo|moyenne|nombre|records|rows)"
    r"(?:\.? (?:of |de |der )?(?:loss(?:es)?|amounts?|events?|rows|records|cases|p[eé]rdidas?"
    r"|pertes?|verluste?))?[*=:. ]*)"
)
_MISTYPED_DATE = r"[0-9]+[-/. ]\w+[-/. ][0-9]+.*|[0-9]{8}"


def total_rows(
    table: Table, date: Column, amounts: Numbers, undated: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """The totals among `data`. A label must stand in the date's place, or the sum bear it out."""
    totals = np.zeros(len(table), dtype=bool)
    statistics = _statistics(table, date, undated, data)
    data = data & ~statistics
    if data.sum() < 2 or (not (data & undated).any() and not _ends_in_total(table, data)):
        return statistics
    last = np.flatnonzero(data)[-1]
    values = np.nan_to_num(amounts.values)
    declared, phrase, word = totals.copy(), totals.copy(), totals.copy()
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
    bare = _only_figures(table, dateless & ~labelled & ~amounts.column.blank) & (data.sum() > 2)

    running = np.cumsum(values * (data & ~labelled & ~bare))
    rows = np.flatnonzero(labelled | bare)
    rounding = 0.005 * np.sqrt(len(table)) + 0.005
    # A row can be a subtotal, a running total, or the total wherever it stands.
    for expected in (np.diff(running[rows], prepend=0), running[rows], running[-1]):
        totals[rows] |= np.isclose(values[rows], expected, rtol=1e-9, atol=rounding)
    totals &= ~amounts.column.blank
    totals |= amounts.column.blank & (declared | (word & dateless))

    if (totals & bare)[:last].any():
        table.reread("subtotals without a label")
    if totals[last] and not (labelled[last] and dateless[last]):
        message = (
            f"Line {table.lines[last]} of {table.name} was left out as a total: its amount, "
            f"{in_full(values[last])}, is the sum of rows above it."
        )
        table.findings.append(Finding.of("total-row-inferred", message))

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
        table.findings.append(Finding.of("total-row-differs", message))
    return totals | differs | statistics


def _ends_in_total(table: Table, data: np.ndarray) -> bool:
    return any(re.fullmatch(TOTAL_WORD, cell) for cell in table.row(np.flatnonzero(data)[-1]))


def _statistics(table: Table, date: Column, undated: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Averages, counts and the like: named in the date's place, or anywhere under the last date."""
    found = np.zeros(len(table), dtype=bool)
    suspects = data & undated
    at_foot = np.arange(len(table)) > np.flatnonzero(data & ~undated).max(initial=0)
    for column in table.columns if suspects.any() else ():
        among = suspects
        if column is not date:  # A rating or a name that losses have too, as 'Max', is no label.
            among = suspects & at_foot & date.blank
            among &= among.any() and ~column.text.isin(column.text[~at_foot].unique()).to_numpy()
        found[among] |= matches(column.text[among], STATISTIC)
    if found.any():
        table.reread("rows of statistics")
    return found


def _only_figures(table: Table, among: np.ndarray) -> np.ndarray:
    """A label that is merged over a group's rows, or that is its title, does not count."""
    found = among.copy()
    for column in table.columns if among.any() else ():
        cells = column.text[found]
        is_own = True if column.copied is None else ~column.copied[found]
        texts = [cell for cell in cells.unique() if not looks_like_number(cell)]
        found[found] = ~(cells.isin({*texts} - {"", *DASHES}).to_numpy() & is_own)
    return found


def _opens_as_total(table: Table, row: int) -> bool:
    """As 'Total losses' or 'Total 2021' do, but not 'Total outage'."""
    first = next(cell for cell in table.row(row) if cell)
    found = re.fullmatch(rf"(?is)(?:{_WORD})\b(.*)", first)
    if not found:
        return False
    return says(found[1], "bare loss", "amount") or not re.match(r"\s*[^\W\d]{4}", found[1])
