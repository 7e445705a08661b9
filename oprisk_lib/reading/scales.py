"""Words for the unit of an amount: thousands, millions and billions, and in what currency."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from oprisk_lib.reading.currency_codes import (
    CODES,
    COMMON_CODES,
    SHARED_SIGNS,
    currency_code,
    currency_in_heading,
)
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.text import words

SCALES = {"units": 1.0, "thousands": 1e3, "millions": 1e6, "billions": 1e9}

_CODE = f"(?:{'|'.join(sorted(COMMON_CODES)).lower()})"
# A thousand millions comes first, as its words hold the other two.
_SCALE_WORDS = {
    "billions": r"billions?|bn|bln|mrd|mds|milliard(?:s|en?)?|miles de millones|mil milhoes"
    r"|bilhoes",
    "millions": r"millions?|millionen|millon(?:es)?|milhoes|mio|mill|mln|mn|mm|m|000 000s?",
    "thousands": r"thousands?|thous|ths|tausend|tsd|miles|milhares|milliers|k|000 ?s?",
    "units": r"(?:in|whole) units",
}
# After an amount, as in '1.2m' or '350 k€'.
SUFFIX = r"(?i:k|mm?|mn|mio|mill|mln|mrd|mds|bn|bln|tsd|thousand|million(?:s|en)?|billion)\b\.?"
SCALE = re.compile("|".join(rf"\b(?P<{name}>{text})\b" for name, text in _SCALE_WORDS.items()))
_UNIT_WORDS = re.compile(rf"\b(?:{_CODE}|euros?|all|amounts|figures|are|in|en|em|of|de|d|x)\b")
_A_THOUSAND = re.compile(
    r"(?i)((?:\b(?:in|en|em|x)|[×(\[]|\b(?:unit|einheit):) ?(?:[€$£]|[A-Z]{3} )?)1[.,' ]?(?=000)"
)
# An amount, as in 'over 10,000' or 'from EUR 5m', and the layout of a date.
_NO_SCALE = re.compile(
    r"(?i)(?<![\w'])(?!(?:19|20)\d\d )[1-9][\d.,' ]*"
    r"(?:k|mm?|mn|mio|bn|thousand|million\w*|billion)\b"
    r"|(?<![\w'])[1-9]\d{0,2}(?:[.,' ]000)+|\w+[-/.:]mm\b|\bmm[-/.:]\w+|\b[ap]\.m\."
    r"|\bm\. (?-i:[A-Z][a-z])"
)


def spaced(text: str) -> str:
    """Parts a scale from its currency: 'EURbn' gives 'EUR bn', and the German 'T€' 'k €'."""
    text = re.sub(rf"(?i)\b({_CODE})(bn|mn|mm|m|k)\b", r"\1 \2", text)
    text = re.sub(r"(?i)\b([kmt])(?=€|(?:eur|usd|gbp|chf|sek|nok|dkk|pln)\b)", r"\1 ", text)
    return re.sub(r"\bT (?=€|[A-Z]{3}\b)", "k ", text)


def scales_in(text: str) -> set[str]:
    """The keys of `SCALES` that a heading or title speaks of."""
    plain = words(spaced(_NO_SCALE.sub(" ", _A_THOUSAND.sub(r"\1 ", text[:500]))))
    return {str(found.lastgroup) for found in SCALE.finditer(plain)}


@lru_cache(maxsize=1024)
def factor_of(text: str) -> float | None:
    """1000 for 'k' or 'EUR thousands'; None if the text is no unit of scale."""
    text = "bn" if text in ("b", "B") else text
    scales = scales_in(text)
    return SCALES[scales.pop()] if len(scales) == 1 and is_unit(text) else None


def currency_in(text: str) -> str:
    return currency_in_heading(spaced(text))


def currency_shown(unit: str) -> str:
    """The currency in what a cell's format shows beside its number."""
    code = currency_code(unit)
    return code if code in CODES or code in SHARED_SIGNS else currency_in(unit)


def scales_in_title(title: str) -> set[str]:
    """A letter alone, as in 'Annex K', is a scale only beside a currency."""
    parts = [part.strip("()[],;:.") for part in title[:500].split()]
    pairs = [pair for pair in map(" ".join, pairwise(parts)) if currency_in(pair) and is_unit(pair)]
    rest = title if is_unit(title) else re.sub(r"(?<![\w€$£])[^\W\d](?![\w€$£])(?! ?\d)", "", title)
    return scales_in(rest).union(*map(scales_in, pairs))


def titled_currency(titles: Sequence[str]) -> str:
    """The one currency that titles such as 'All amounts in USD' state; else empty."""
    stating = (title for title in titles if is_unit(title) or says(title, "currency", "in unit"))
    stated = set(map(currency_in, stating)) - {""}
    return stated.pop() if len(stated) == 1 else ""


def is_unit(text: str) -> bool:
    """Whether the text says nothing but a scale or a currency, as 'Amounts in EUR m' does."""
    if len(text) > 80 or re.fullmatch(r"[\d.,]+", text):
        return False
    rest = _UNIT_WORDS.sub("", SCALE.sub("", words(spaced(_A_THOUSAND.sub(r"\1 ", text)))))
    return not rest.strip() and bool(scales_in(text) or currency_in(text))
