"""An income table in any of its layouts, as a list of figures with their labels and years.

Years run across or down. Where they run down, either each column is an item, or a column names the
item of each row.
"""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.errors import InputError
from oprisk_lib.reading.dates import parse_year_end
from oprisk_lib.reading.layout import STATISTIC, footnotes, repeated_headers
from oprisk_lib.reading.numbers import SCALE, currency_in, is_unit, read_numbers, scales_in, spaced
from oprisk_lib.reading.records import is_remark
from oprisk_lib.reading.table import Problems, RawColumn, RawTable, matches
from oprisk_lib.reading.text import quote, tidy, words

GROSS_INCOME = "gross_income"
IGNORE = "ignore"
ITEMS = {
    "interest_income": "Interest income",
    "interest_expense": "Interest expense",
    "interest_earning_assets": "Interest-earning assets",
    "dividend_income": "Dividend income",
    "fee_income": "Fee income",
    "fee_expense": "Fee expense",
    "other_operating_income": "Other operating income",
    "other_operating_expense": "Other operating expense",
    "trading_book": "Trading book profit or loss",
    "banking_book": "Banking book profit or loss",
}

_GROSS = r"""(gross income|gi|relevant indicator|ingresos brutos|margen bruto|indicador relevante
    |produit net bancaire|bruttoertrag|receita bruta|produto bancario)"""
_FEES = r"(fees?|commissions?|fees? (and )?commissions?)"
_IN = r"(income|revenues?|received|receivable)"
_OUT = r"(expenses?|costs?|charges|paid|payable)"
_RESULT = r"(net )?(p (and )?l|pnl|pl|results?|profit (or |and )?loss|gains? (or |and )?loss(es)?)"
_SPELLINGS = {
    GROSS_INCOME: rf"(annual )?{_GROSS}( total)?",
    "interest_income": rf"""interest ((and )?(similar|lease) )?{_IN}|ingresos por intereses
        |receitas? de juros|produits d interets|zinsertrae?ge?""",
    "interest_expense": rf"""interest ((and )?(similar|lease) )?{_OUT}|gastos por intereses
        |despesas? (de|com) juros|charges d interets|zinsaufw(and|endungen)""",
    "interest_earning_assets": r"(interest (earning|bearing)|earning) assets|iea|asset component",
    "dividend_income": rf"dividends?( {_IN})?|(ingresos por )?dividendos|dividende[sn]",
    "fee_income": rf"""{_FEES} {_IN}|ingresos por comisiones|comisiones percibidas
        |comissoes recebidas|produits de commissions|provisionsertrae?ge?""",
    "fee_expense": rf"""{_FEES} {_OUT}|gastos por comisiones|comisiones pagadas|comissoes pagas
        |charges de commissions|provisionsaufw(and|endungen)""",
    "other_operating_income": rf"""other operating {_IN}|otros ingresos de explotacion
        |autres produits d exploitation|sonstige betriebliche ertrae?ge""",
    "other_operating_expense": rf"""other operating {_OUT}|otros gastos de explotacion
        |autres charges d exploitation|sonstige betriebliche aufwendungen""",
    **{
        f"{book}_book": rf"({_RESULT} ((on|of|from) )?(the )?|net )?{book} book( {_RESULT})?"
        for book in ("trading", "banking")
    },
    # Subtotals, which are worked out again from their parts.
    IGNORE: rf"""net (interest|{_FEES}) income|ildc|sc|fc|bi|business indicator( bi)?
        |(interest leases? (and )?dividends?|services?|financial) component( ildc| sc| fc)?""",
}
_PATTERNS = {name: re.compile(re.sub(r"\n *", "", text)) for name, text in _SPELLINGS.items()}

# What may stand around the year or date in a heading, as in 'Year ended 31 March 2018, audited'.
_AROUND_A_YEAR = re.compile(
    r"^(fy(?! \d\d$)|cy|financial year|year end(ed)?|year|as at|actual) "
    r"| (a|actual|audited|restated|00 00 00)$"
)

_NO_YEAR = "not a year such as 2018, FY2018 or 31/12/2018"

Meaning = Callable[[str], str | None]


@lru_cache(maxsize=4096)
def meaning(label: str) -> str | None:
    """What a label names: a key of `ITEMS`, `GROSS_INCOME`, `IGNORE`, a business line or None."""
    plain = re.sub(r"^(\d+ |less |plus |total |of which )+", "", plain_label(label))
    for name, pattern in _PATTERNS.items():
        if pattern.fullmatch(plain):
            return name
    line = _PATTERNS[GROSS_INCOME].sub("", plain_label(label).removeprefix("of which ")).strip()
    # A lone digit is more often a row's number than a line's.
    return TAXONOMIES["business_line"].recognise(line) if re.search(r"[^\d ]", line) else None


def is_line(name: str | None) -> bool:
    """Whether a result of `meaning` is a business line."""
    return name is not None and name not in (*ITEMS, GROSS_INCOME, IGNORE)


@lru_cache(maxsize=4096)
def plain_label(label: str) -> str:
    """The label's words in lower case, without its scale and currency."""
    plain = SCALE.sub("#", words(spaced(label)))
    code = currency_in(label).lower()
    if code:
        plain = re.sub(rf"\b{re.escape(code)}\b", "#", plain)
    return " ".join(re.sub(r"(\b(in|en|em) )?#( (of|de|d|euros?|#)(?!\w))*", "", plain).split())


def year_of(label: str) -> tuple[int, int | None] | None:
    """The year and month in which the financial year ends, as `parse_year_end` gives them."""
    plain = plain_label(re.sub(r"^(\d{4})[.,]0+$", r"\1", label))
    text = _AROUND_A_YEAR.sub("", plain)
    # In 'Year ended December 31' the number is the month's last day. 'Dec 31' alone may be a year.
    if re.fullmatch(r"(?!fy)[a-z]+ (2[89]|3[01])", text) and len(plain) > len("dec 31"):
        return None
    # Numbers such as 10.11 and 2018.5 are figures, and not months.
    if not re.search(r"[a-z]|\b(19|20)\d\d\b", text) or re.fullmatch(r"\d{4} \d", text):
        return None
    return parse_year_end(re.sub(r"(?<=\d) (?=\d)", "/", text))


@cache
def year_headings() -> tuple[str, ...]:
    """Years and year ends, which the search for the header would otherwise take for data."""
    forms = ("%Y", "%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%d %B %Y", "%b-%y")
    ends = [
        dt.date(year, month, calendar.monthrange(year, month)[1])
        for year in range(1995, 2050)
        for month in (3, 6, 9, 12)
    ]
    split = [f"{end.year - 1}{mark}{end:%y}" for end in ends for mark in "/-"]
    return (*{end.strftime(form) for end in ends for form in forms}, *set(split))


@dataclass(frozen=True)
class Entry:
    """One figure of the table. `value` is NaN for an empty cell.

    `year` and `month` are those of `year_of`. `scales` are written on its row or column, and
    `place` says where it is, for messages.
    """

    label: str
    year: int
    month: int | None
    value: float
    scales: frozenset[str]
    place: str


@dataclass(frozen=True)
class IncomeTable:
    """All the figures, with the `scales` and `currencies` written for the table as a whole.

    `unread` names the columns that were passed over.
    """

    entries: list[Entry]
    scales: set[str]
    currencies: set[str]
    unread: list[str]


def read_income_table(table: RawTable, known: Meaning) -> IncomeTable:
    """Find the table's layout and list its figures. `known` gives a label's meaning."""
    across = [column for column in table.columns if year_of(column.name)]
    others = [column for column in table.columns if column not in across]
    # A column called 'Description' may be the one that names the items.
    others = [
        column for column in others if not is_remark(column.name) or _names_items(known, column)
    ]
    when = None if across else _year_column(table, others)
    # Rows that name an item come with years across, or with one column of amounts.
    labels = [
        column
        for column in others
        if column is not when and {*map(known, column.sample)} - {None, IGNORE}
    ]
    rest = [
        column
        for column in others
        if column is not when and column not in labels and not _holds_units(column)
    ]
    if across and not labels:
        labels = rest[:1]
        rest = rest[1:]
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
    read = read_numbers(table, values, data & (table.bad_field_count == 0))
    for numbers in read:
        problems.add(numbers.unreadable, numbers.column, "not a number")
    if when:
        problems.add(~_has_year(when, len(table)), when, _NO_YEAR)
    problems.stop_if_any(data, "Correct or remove them in regulatory.file.")

    entries = []
    for row in np.flatnonzero(data).tolist():
        row_labels = [names[row], *filter(is_unit, rows[row])]
        for numbers in read:
            heading = numbers.column.name
            year = year_of(when.text.iat[row] if when else heading)
            assert year is not None
            entries.append(
                Entry(
                    names[row] if labels else heading,
                    *year,
                    float(numbers.values[row]),
                    frozenset().union(*map(scales_in, (heading, *row_labels))),
                    f"line {table.lines[row]}, column {quote(heading)}",
                )
            )
    captions = [column.name for column in (*labels, *filter(None, [when]))]
    captions += [cell for row in np.flatnonzero(~data) for cell in rows[row] if is_unit(cell)]
    texts = [*captions, *names, *(column.name for column in values)]
    texts += [cell for cells in rows for cell in cells if is_unit(cell)]
    currencies = {*map(currency_in, texts)}.union(*(numbers.currency[data] for numbers in read))
    unread = [column.name for column in rest if column not in values]
    return IncomeTable(entries, set().union(*map(scales_in, captions)), currencies, unread)


def _has_year(column: RawColumn | None, rows: int) -> np.ndarray:
    if column is None:
        return np.zeros(rows, dtype=bool)
    return np.array([year_of(cell) is not None for cell in column.text])


def _names_items(known: Meaning, column: RawColumn) -> bool:
    return 2 * sum(known(cell) is not None for cell in column.sample) > len(column.text)


def _holds_units(column: RawColumn) -> bool:
    return bool(column.sample) and all(map(is_unit, column.sample))


def _year_column(table: RawTable, columns: Sequence[RawColumn]) -> RawColumn:
    """The column named for a year or a date; failing that, the first, if it holds years."""
    named = [
        column
        for column in columns
        if not meaning(column.name) and (column.mentions("period", "date") or column is columns[0])
    ]
    for column in named:
        if any(map(year_of, column.sample)):
            return column
    raise InputError(
        f"{table.name} has no years. Head its columns with years such as 2018, or give it a "
        f"column 'Year'; check also regulatory.header_line. {table.column_names()}"
    )


def _amount_column(
    table: RawTable, columns: Sequence[RawColumn], known: Meaning
) -> list[RawColumn]:
    found = [
        column
        for column in columns
        if known(column.name) == GROSS_INCOME
        or re.fullmatch("amounts?|values?|figures?|income|", plain_label(column.name))
    ]
    if len(found) != 1 or any(known(column.name) for column in columns if column not in found):
        raise InputError(
            f"{table.name} names an item or a business line on each row, so it needs one column "
            f"of figures, called 'Amount' or 'Gross income'. {table.column_names()}"
        )
    return found
