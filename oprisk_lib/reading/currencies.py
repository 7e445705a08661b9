"""Currencies as files write them: codes, signs and names, and the labels of exchange rates."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

from iso_4217 import Currency

from oprisk_lib.reading.text import tidy, words

_MAJOR_CODES = """AUD BRL CAD CHF CLP CNY CZK DKK EUR GBP HKD HUF INR JPY KRW MXN NOK NZD PLN SEK
    SGD USD ZAR"""
_OTHER_CODES = """AED AOA ARS BDT BGN BHD BOB COP CRC DOP DZD EGP GEL GHS GTQ HRK IDR ILS ISK JOD
    KES KWD KZT LKR MAD MUR MYR MZN NGN OMR PAB PEN PHP PKR PYG QAR RON RSD RUB SAR THB TND TRY TWD
    UAH UYU VES VND XAF XOF"""
# These are known in any case of letters. The rest of ISO's list needs capitals, or company.
COMMON_CODES = frozenset(f"{_MAJOR_CODES} {_OTHER_CODES}".split())
# XXX and XTS stand for no currency. Markets write CNH for the yuan outside China.
CODES = frozenset({*Currency.__members__, "CNH"} - {"XXX", "XTS"})
CURRENT_CODES = frozenset(one.name for one in Currency if one.entities) & CODES
# Codes that are also words, names, countries or everyday abbreviations.
_WORDS = """ALL AMD BAD BAM BEL BOB BOP BRB BRN BTN CHE COP CUP CVE CYP ESA ESP GEL GRD KGS MAD MKD
    MOP MTL NIC PEN PES PHP RON RUB SAR SIT SLE SOS STD SUR SVC TOP TRY USS YUM"""
WORD_CODES = frozenset(_WORDS.split())
_RARE_WORDS = WORD_CODES - COMMON_CODES

_SIGNS = {
    "€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "US$": "USD", "R$": "BRL", "C$": "CAD",
    "A$": "AUD", "HK$": "HKD", "₹": "INR", "₩": "KRW", "₽": "RUB", "₺": "TRY", "ZŁ": "PLN",
    "KČ": "CZK", "FR": "CHF", "SFR": "CHF", "￥": "¥",
}  # fmt: skip
# These stay as written unless the row or the study says which currency is meant.
SHARED_SIGNS = {
    "$": ("USD", "CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN", "ARS", "CLP", "COP", "UYU"),
    "¥": ("JPY", "CNY"),
    "KR": ("DKK", "NOK", "SEK", "ISK"),
}
NUMERIC_CODES = {f"{Currency[code].number:03}": code for code in CURRENT_CODES}
_LONGEST_FIRST = sorted({*COMMON_CODES, *_SIGNS, *SHARED_SIGNS}, key=lambda s: (-len(s), s))
# '10 ALL' is an amount, and 'TOP 10' is not.
_RARE = (
    f"(?-i:{'|'.join(sorted(CODES - COMMON_CODES - _RARE_WORDS))}"
    f"| (?:{'|'.join(sorted(_RARE_WORDS))})$)"
)
CURRENCY_PATTERN = "|".join([_RARE, r"S?FR\.", r"KR\.", *map(re.escape, _LONGEST_FIRST)])
_SIGN_PATTERNS = {r"U\.?S\.? ?\$|U\.S\. [Dd]ollars?": " USD ", "€": " EUR ", "£": " GBP "}
_SHORT_NAMES = {"sterling": "GBP", "yen": "JPY", "renminbi": "CNY", "zloty": "PLN", "forint": "HUF"}
_PER = {"per", "pro", "je", "por", "par", "pour", "fur", "za"}
_AGAINST = {*_PER, "1", "one", "against", "vs", "base", "basis", "contre", "frente", "gegenuber"}
_LINKS = {"the", "currency", "to", "a", "al", "l", "dem", "="}


def currency_code(text: str) -> str:
    """The ISO code for a sign or name such as '€'. Other text comes back in capitals."""
    upper = tidy(text).upper().removesuffix(".")
    return _SIGNS.get(upper, upper)


def listed_currency(text: str) -> str:
    """As `currency_code`, but ISO's numbers count too. Use it where a currency is expected."""
    return NUMERIC_CODES.get(text) or currency_code(text)


def are_common_currencies(cells: Sequence[str]) -> bool:
    """Whether most cells are codes of common currencies.

    'TRY' throughout is the lira, but 'Try', or 'TRY' beside 'TOP', is a word.
    """
    common = [cell for cell in cells if currency_code(cell) in COMMON_CODES]
    if 2 * len(common) < max(len(cells), 1):
        return False
    is_plain = len(common) == len(cells) and all(map(str.isupper, common))
    return is_plain or not {*map(currency_code, common)} <= WORD_CODES


def are_currencies(cells: Sequence[str], heading: str = "") -> bool:
    """Whether the cells are currency codes, common or rare.

    Rare codes could be any initials. So nearly every cell must be one, and they must vary or have
    'ISO' in their `heading`.
    """
    codes = [code for code in map(currency_code, cells) if code in CODES]
    is_confirmed = len(set(codes)) > 1 or "iso" in words(heading).split()
    are_rare = len(codes) >= 0.8 * len(cells) and is_confirmed and not {*codes} <= WORD_CODES
    return are_rare or are_common_currencies(cells)


def distinct_currencies(marks: set[str]) -> set[str]:
    """The marks without the blank, or a sign such as '$' that may be one of the others."""
    return marks - {"", *(sign for sign, codes in SHARED_SIGNS.items() if marks & set(codes))}


def currency_in_heading(heading: str) -> str:
    """'EUR' for 'Loss (€)' or 'loss_eur'; '' if the heading names no single currency."""
    found = {currency_code(sign) for sign in re.findall(r"[€£]|(?:US|R|C|A|HK)?\$", heading)}
    found |= set(words(heading).upper().split()) & set(_MAJOR_CODES.split())
    # Rarer codes are also words, so they count only in capitals and brackets.
    found |= set(re.findall(r"[(\[]([A-Z]{3})[)\]]", heading)) & (CODES - _RARE_WORDS)
    return found.pop() if len(found) == 1 else ""


def _by_letters(text: str) -> dict[str, str]:
    return dict(entry.split(":") for entry in text.split())


# The letters for a currency in FRED's DEXUSEU, and in the Bank of England's XUDLUSS.
_FRED = _by_letters("""US:USD EU:EUR UK:GBP JP:JPY CH:CNY SZ:CHF CA:CAD AL:AUD NZ:NZD MX:MXN BZ:BRL
    IN:INR KO:KRW HK:HKD SI:SGD SD:SEK NO:NOK DN:DKK SF:ZAR TA:TWD TH:THB MA:MYR SL:LKR""")
_BANK_OF_ENGLAND = _by_letters("""US:USD ER:EUR GB:GBP JY:JPY SF:CHF CD:CAD AD:AUD DK:DKK NK:NOK
    SK:SEK HD:HKD ND:NZD SG:SGD ZR:ZAR S:GBP D:USD""")
_SERIES_CODES = (  # Each gives the first currency for one of the second.
    (r"\b[ABDHMQ]\.([A-Z]{3})\.([A-Z]{3})\.", {code: code for code in CODES}),
    (r"\b[AD]?EX([A-Z]{2})([A-Z]{2})(?![A-Z])", _FRED),
    (r"\bXU[ADMQ][AL]([A-Z]{2})([SD])\b", _BANK_OF_ENGLAND),
)


@dataclass(frozen=True)
class Pair:
    """The currencies that a series of rates names.

    If `is_sure`, a value is the price of the first of the two `codes` in the second. `lots` has the
    currencies that are quoted by the hundred or so, as in '100 JPY'. `per` divides the value, as in
    'per 100 units'.
    """

    codes: tuple[str, ...] = ()
    is_sure: bool = False
    lots: dict[str, int] = field(default_factory=dict)
    per: int = 1


def read_pair(label: str, known: Collection[str] = ()) -> Pair:
    """What a heading or label, such as 'EUR/USD' or 'DEXUSEU', says of a series of rates.

    The `known` currencies, those of the losses, are recognised in any case and even if they are
    words.
    """
    whole = listed_currency(label)
    if whole in known or whole in CODES:
        return Pair((whole,))
    for pattern, letters in _SERIES_CODES:
        found = re.search(pattern, label)
        if found and {*found.groups()} <= letters.keys():
            return Pair((letters[found[2]], letters[found[1]]), True)
    tokens = _tokens(label, known)
    codes = tuple(dict.fromkeys(token for token in tokens if token.isupper()))
    lots = {}
    per = 1
    for before, token, after in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
        if re.fullmatch("10{1,6}", token) and before != "=":
            if after in codes or before in codes:
                lots[after if after in codes else before] = int(token)
            elif before in _PER or after.startswith(("unit", "unid", "einheit")):
                per = int(token)
    if len(codes) != 2:
        return Pair(codes, False, lots, per)
    between = tokens[tokens.index(codes[0]) + 1 : tokens.index(codes[1])]
    is_turned = bool({*between[-2:]} & {*_PER, "into"}) or between == ["to", "one"]
    return Pair(codes[::-1] if is_turned else codes, is_turned or "=" in between, lots, per)


def base_in(title: str) -> str:
    """'EUR' for 'Rates against the euro' or '1 EUR ='; empty if it names no one base."""
    tokens = [token for token in _tokens(title, ()) if token not in _LINKS]
    codes = {token for token in tokens if token.isupper()}
    after = {token for before, token in pairwise(tokens) if before in _AGAINST}
    return codes.pop() if len(codes) == 1 and codes <= after else ""


def country_currency(country: str) -> str:
    """The currency that a country, given by its three-letter code, issues today; else ''."""
    from babel.core import get_global

    territory = "EU" if country == "EMU" else get_global("territory_aliases").get(country, [""])[0]
    used = get_global("territory_currencies").get(territory, [])
    issued = [code for code, _, end, is_tender in used if is_tender and not end]
    return next((code for code in issued if code[:2] == territory), "")


def _tokens(label: str, known: Collection[str]) -> list[str]:
    """Its words and numbers in lower case, with each currency as its code in capitals."""
    label = re.sub(r"(?<=\d)[,.' ](?=000\b)", "", label[:300])
    for sign, code in _SIGN_PATTERNS.items():
        label = re.sub(sign, code, label)
    raw = re.findall(r"[^\W\d_]+|\d+|=", label)

    def is_code(text: str, is_plain: bool) -> bool:
        is_listed = text.upper() in CODES if is_plain else text in CODES - WORD_CODES
        return is_listed or (text.upper() in known and (text.isupper() or len(raw) < 4))

    tokens: list[str] = []
    is_plain = len(raw) <= 2 and all(len(one) == 3 or one.isdecimal() for one in raw)
    for one in raw:
        joined = re.fullmatch(r"(?:FX)?([A-Z]{3})([A-Z]{3})", one.upper())
        if joined and all(is_code(half, False) for half in joined.groups()):
            tokens += joined.groups()
        else:
            tokens.append(one.upper() if is_code(one, is_plain) else words(one.lower()) or one)
    if not any(map(str.islower, tokens)):
        return tokens
    for length in (4, 3, 2, 1):
        for start in reversed(range(len(tokens) - length + 1)):
            code = _names().get(" ".join(tokens[start : start + length]), "")
            if code:
                tokens[start : start + length] = [code]
    return tokens


@cache
def _names() -> dict[str, str]:
    """Today's currencies by name, as 'swiss francs' or 'schweizer franken'."""
    from babel.numbers import get_currency_name

    names = {
        words(get_currency_name(code, count, language).lower()): code
        for language in ("pt", "fr", "es", "de", "en")
        for code in sorted(CURRENT_CODES)
        for count in (None, 1, 2)
    }
    # A name of one word, such as 'real' or 'sol', may be any other word.
    return {n: code for n, code in names.items() if " " in n or code == "EUR"} | _SHORT_NAMES
