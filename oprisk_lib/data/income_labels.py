"""What the labels of an income table say: the item or business line and the year."""

import calendar
import datetime as dt
import re
from functools import cache, lru_cache

from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.reading.scales import SCALE, currency_in, spaced
from oprisk_lib.reading.text import words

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
_IN, _OUT = r"(income|revenues?|received|receivable)", r"(expenses?|costs?|charges|paid|payable)"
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

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_YEAR = re.compile(
    r"(?:(?:fy|cy|year|financial year|year end(?:ed)?|as at|actual) )?"
    r"(?P<date>(?:\d\d? ){0,2}|(?:\d\d )?[a-z]{3,9} (?:\d\d )?)(?P<year>(?:19|20)\d\d)"
    r"(?: (?:a|actual|audited|restated))?"
)


@lru_cache(maxsize=4096)
def meaning(label: str) -> str | None:
    """The key of an item, the name of a business line, or None."""
    plain = re.sub(r"^(\d+ |less |plus |total |of which )+", "", bare(label))
    for name, pattern in _PATTERNS.items():
        if pattern.fullmatch(plain):
            return name
    line = _PATTERNS[GROSS_INCOME].sub("", bare(label).removeprefix("of which ")).strip()
    # A lone digit is more often a row's number than a line's.
    return TAXONOMIES["business_line"].recognise(line) if re.search(r"[^\d ]", line) else None


def is_line(name: str | None) -> bool:
    return name is not None and name not in (*ITEMS, GROSS_INCOME, IGNORE)


@lru_cache(maxsize=4096)
def bare(label: str) -> str:
    """The label's words, less its scale and currency."""
    plain = SCALE.sub("#", words(spaced(label)))
    if code := currency_in(label).lower():
        plain = re.sub(rf"\b{re.escape(code)}\b", "#", plain)
    return " ".join(re.sub(r"(\b(in|en|em) )?#( (of|de|d|euros?|#)(?!\w))*", "", plain).split())


def year_of(label: str) -> tuple[int, int | None] | None:
    """The calendar year in which the financial year ends, and the month if the label tells.

    The month of a split year such as 2017/18 is 0: not December, but otherwise unknown.
    """
    plain = bare(re.sub(r"^(\d{4})[.,]0+$", r"\1", label)).removesuffix(" 00 00 00")
    plain = re.sub(rf"^((?:\d\d )?(?:fy|{_MONTHS.replace(' ', '|')})) (\d\d)$", r"\1 20\2", plain)
    if found := re.fullmatch(r"((?:19|20)\d\d) (\d\d) \d\d", plain):
        return int(found[1]), int(found[2])
    if found := re.fullmatch(r"(?:fy )?((?:19|20)\d\d) (?:19|20)?(\d\d)", plain):
        following = int(found[1]) + 1
        if following % 100 == int(found[2]):
            return following, 0
        return (int(found[1]), int(found[2])) if int(found[2]) <= 12 else None
    if not (found := _YEAR.fullmatch(plain)):
        return None
    parts = found["date"].split()
    if not parts:
        return int(found["year"]), None
    names = [part[:3] for part in parts if part.isalpha()]
    if names and names[0] not in _MONTHS.split():
        return None
    # A year ends late in its month, so the smaller number is the month.
    month = _MONTHS.split().index(names[0]) + 1 if names else min(map(int, parts))
    return (int(found["year"]), month) if 1 <= month <= 12 else None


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
