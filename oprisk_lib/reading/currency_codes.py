"""Currencies as files write them: ISO 4217 codes, signs and a few names."""

import re

from oprisk_lib.reading.text import tidy, words

_MAJOR_CODES = """AUD BRL CAD CHF CLP CNY CZK DKK EUR GBP HKD HUF INR JPY KRW MXN NOK NZD PLN SEK
    SGD USD ZAR"""
_OTHER_CODES = """AED AOA ARS BDT BGN BHD BOB COP CRC DOP DZD EGP GEL GHS GTQ HRK IDR ILS ISK JOD
    KES KWD KZT LKR MAD MUR MYR MZN NGN OMR PAB PEN PHP PKR PYG QAR RON RSD RUB SAR THB TND TRY TWD
    UAH UYU VES VND XAF XOF"""
CODES = frozenset(f"{_MAJOR_CODES} {_OTHER_CODES}".split())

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
NUMERIC_CODES = {
    "978": "EUR", "840": "USD", "826": "GBP", "756": "CHF", "392": "JPY", "986": "BRL",
    "484": "MXN", "124": "CAD",
}  # fmt: skip
_LONGEST_FIRST = sorted({*CODES, *_SIGNS, *SHARED_SIGNS}, key=lambda sign: (-len(sign), sign))
CURRENCY_PATTERN = "|".join([r"S?FR\.", r"KR\.", *map(re.escape, _LONGEST_FIRST)])


def currency_code(text: str) -> str:
    upper = tidy(text).upper().removesuffix(".")
    return _SIGNS.get(upper, upper)


def currency_in_heading(heading: str) -> str:
    """'EUR' for 'Loss (€)' or 'loss_eur'; empty where the heading names no single currency."""
    found = {currency_code(sign) for sign in re.findall(r"[€£]|(?:US|R|C|A|HK)?\$", heading)}
    found |= set(words(heading).upper().split()) & set(_MAJOR_CODES.split())
    # Rarer codes are also words, so they count only in capitals and brackets.
    found |= set(re.findall(r"[(\[]([A-Z]{3})[)\]]", heading)) & CODES
    return found.pop() if len(found) == 1 else ""
