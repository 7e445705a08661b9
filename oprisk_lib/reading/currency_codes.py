"""Currencies as files write them: ISO 4217 codes, signs and a few names."""

import re
from collections.abc import Sequence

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


def currency_code(text: str) -> str:
    upper = tidy(text).upper().removesuffix(".")
    return _SIGNS.get(upper, upper)


def listed_currency(text: str) -> str:
    """As `currency_code`, where a currency is expected, so that ISO's three digits name one."""
    return NUMERIC_CODES.get(text) or currency_code(text)


def are_common_currencies(cells: Sequence[str]) -> bool:
    """Whether most are. 'TRY' throughout is the lira; 'Try', or 'TRY' beside 'TOP', is a word."""
    common = [cell for cell in cells if currency_code(cell) in COMMON_CODES]
    if 2 * len(common) < max(len(cells), 1):
        return False
    is_plain = len(common) == len(cells) and all(map(str.isupper, common))
    return is_plain or not {*map(currency_code, common)} <= WORD_CODES


def are_currencies(cells: Sequence[str], heading: str = "") -> bool:
    """Rare codes may be anything's initials, so nearly every cell must be one, and not the same."""
    codes = [code for code in map(currency_code, cells) if code in CODES]
    is_borne_out = len(set(codes)) > 1 or "iso" in words(heading).split()
    are_rare = len(codes) >= 0.8 * len(cells) and is_borne_out and not {*codes} <= WORD_CODES
    return are_rare or are_common_currencies(cells)


def distinct_currencies(marks: set[str]) -> set[str]:
    """Without the blank, and without a sign such as '$' that may stand for one of the others."""
    return marks - {"", *(sign for sign, codes in SHARED_SIGNS.items() if marks & set(codes))}


def currency_in_heading(heading: str) -> str:
    """'EUR' for 'Loss (€)' or 'loss_eur'; empty where the heading names no single currency."""
    found = {currency_code(sign) for sign in re.findall(r"[€£]|(?:US|R|C|A|HK)?\$", heading)}
    found |= set(words(heading).upper().split()) & set(_MAJOR_CODES.split())
    # Rarer codes are also words, so they count only in capitals and brackets.
    found |= set(re.findall(r"[(\[]([A-Z]{3})[)\]]", heading)) & (CODES - _RARE_WORDS)
    return found.pop() if len(found) == 1 else ""
