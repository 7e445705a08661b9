"""Numbers as ledgers write them, and the words for their scale, such as 'EUR thousands'.

The decimal mark is decided once for a table.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd

from oprisk_lib.reading.currencies import (
    CODES,
    COMMON_CODES,
    CURRENCY_PATTERN,
    SHARED_SIGNS,
    currency_code,
    currency_in_heading,
)
from oprisk_lib.reading.table import OpenQuestionError, RawColumn, RawTable, map_distinct, matches
from oprisk_lib.reading.text import DASHES, mentions, quote, words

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

_LARGEST = 1e100  # Past this, sums and squares overflow; no amount of money comes near.
_CURRENCY = f"(?i:{CURRENCY_PATTERN})"
_DIGITS = r"[.,]?[0-9](?:[0-9.,' ]*[0-9.,])?(?:[eE][-+]?[0-9]+)?"
_SIGNED = rf"[-+]? *{_DIGITS}|{_DIGITS} *[-+]|\( *{_DIGITS} *\)"
_SUFFIXED = re.compile(rf"([0-9])[ \u00a0]?({SUFFIX})")
_RESPELLINGS = {
    "[\u00a0\u202f\u2009]": " ",
    "[’‘´`]": "'",
    "[−–—]": "-",
    r"([0-9][.,])--?( ?[^-0-9]*)$": r"\1\2",  # 1.250,- is a whole amount, not a negative one.
}


def spaced(text: str) -> str:
    """Separate a scale from its currency: 'EURbn' gives 'EUR bn', and the German 'T€' 'k €'."""
    text = re.sub(rf"(?i)\b({_CODE})(bn|mn|mm|m|k)\b", r"\1 \2", text)
    text = re.sub(r"(?i)\b([kmt])(?=€|(?:eur|usd|gbp|chf|sek|nok|dkk|pln)\b)", r"\1 ", text)
    return re.sub(r"\bT (?=€|[A-Z]{3}\b)", "k ", text)


def scales_in(text: str) -> set[str]:
    """The keys of `SCALES` that a heading or title mentions."""
    plain = words(spaced(_NO_SCALE.sub(" ", _A_THOUSAND.sub(r"\1 ", text[:500]))))
    return {str(found.lastgroup) for found in SCALE.finditer(plain)}


@lru_cache(maxsize=1024)
def factor_of(text: str) -> float | None:
    """1000 for 'k' or 'EUR thousands'; None if the text is no unit of scale."""
    text = "bn" if text in ("b", "B") else text
    scales = scales_in(text)
    return SCALES[scales.pop()] if len(scales) == 1 and is_unit(text) else None


def currency_in(text: str) -> str:
    """The one currency that a text such as 'Loss (EURm)' names; else ''."""
    return currency_in_heading(spaced(text))


def currency_shown(unit: str) -> str:
    """The currency in what a cell's format shows beside its number."""
    code = currency_code(unit)
    return code if code in CODES or code in SHARED_SIGNS else currency_in(unit)


def scales_in_title(title: str) -> set[str]:
    """As `scales_in`, but a lone letter, as in 'Annex K', counts only beside a currency."""
    parts = [part.strip("()[],;:.") for part in title[:500].split()]
    pairs = [pair for pair in map(" ".join, pairwise(parts)) if currency_in(pair) and is_unit(pair)]
    rest = title if is_unit(title) else re.sub(r"(?<![\w€$£])[^\W\d](?![\w€$£])(?! ?\d)", "", title)
    return scales_in(rest).union(*map(scales_in, pairs))


def titled_currency(titles: Sequence[str]) -> str:
    """The one currency that titles such as 'All amounts in USD' state; else empty."""
    stating = (
        title for title in titles if is_unit(title) or mentions(title, "currency", "in unit")
    )
    stated = set(map(currency_in, stating)) - {""}
    return stated.pop() if len(stated) == 1 else ""


def is_unit(text: str) -> bool:
    """Whether the text says nothing but a scale or a currency, as 'Amounts in EUR m' does."""
    if len(text) > 80 or re.fullmatch(r"[\d.,]+", text):
        return False
    rest = _UNIT_WORDS.sub("", SCALE.sub("", words(spaced(_A_THOUSAND.sub(r"\1 ", text)))))
    return not rest.strip() and bool(scales_in(text) or currency_in(text))


def _grammar(decimal: str, thousands: str) -> str:
    grouped = [f"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in (thousands, " ", "'")]
    indian = f"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    plain = f"(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"{plain}|(?:{'|'.join([*grouped, indian])})(?:[{decimal}][0-9]*)?"


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers. `values` is NaN where a cell is blank or `unreadable`.

    `currency` is the one that each cell names, and `is_scaled` marks those written as '1.2m' or
    '350k'.
    """

    column: RawColumn
    values: np.ndarray
    unreadable: np.ndarray
    currency: pd.Series
    is_scaled: np.ndarray


@lru_cache(maxsize=4096)  # The search for a header asks again for each separator and row.
def looks_like_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark, with any sign or currency."""
    if not re.search("[0-9]", text):
        return False
    bare = re.sub(_CURRENCY, "", _SUFFIXED.sub(r"\1", text[:80])).strip()
    for old, new in _RESPELLINGS.items():
        bare = re.sub(old, new, bare)
    return re.fullmatch(_SIGNED, bare) is not None


def read_numbers(
    table: RawTable,
    columns: Sequence[RawColumn],
    informative: np.ndarray,
    any_scale: bool = False,
    suffixes: bool = False,
) -> list[Numbers]:
    """Read `columns` that share a decimal mark, and return the `Numbers` of each.

    Only the rows marked in `informative` help to decide the mark. With `any_scale`, an ambiguous
    mark is accepted if it multiplies every value by the same thousand. With `suffixes`, '1.2m' is
    1,200,000. Raises `OpenQuestionError` if the cells do not settle the mark.
    """
    stored = {column: _stored_numbers(column) for column in columns}
    written = {column: _Spelling.of(column, suffixes) for column in columns if not stored[column]}
    stated = table.source.dialect.decimal
    decimal = stated or _decide_mark(table, list(written.values()), informative, any_scale)
    if decimal:
        table.log.record("Decimal mark", "point" if decimal == "." else "comma")
    return [stored[column] or written[column].read(decimal or ".") for column in columns]


def _stored_numbers(column: RawColumn) -> Numbers | None:
    """The column's values, if its source stores them as numbers."""
    if column.stored is None or column.stored.dtype.kind != "f":
        return None
    unreadable = abs(column.stored) > _LARGEST
    values = np.where(unreadable, np.nan, column.stored)
    no_currency = pd.Series("", index=column.text.index, dtype="str")
    return Numbers(column, values, unreadable, no_currency, np.zeros(len(values), dtype=bool))


@dataclass(frozen=True)
class _Spelling:
    """A column's cells, split into sign, currency and digits.

    `fits` marks, for each decimal mark, the cells that are valid under it. Most cells are `plain`,
    as 1250 or 12,50 are, and need none of the slower patterns.
    """

    column: RawColumn
    digits: pd.Series
    negative: np.ndarray
    currency: pd.Series
    fits: dict[str, np.ndarray]
    factors: np.ndarray
    plain: np.ndarray

    @classmethod
    def of(cls, column: RawColumn, suffixes: bool) -> "_Spelling":
        digits = column.text
        negative = np.zeros(len(digits), dtype=bool)
        currency = pd.Series("", index=digits.index, dtype="str")
        plain = matches(digits, "[0-9]+(?:[.,][0-9]{1,2})?")
        decorated = ~plain & ~column.blank
        decorated[decorated] = ~matches(digits[decorated], "[0-9.,]*")
        factors = np.ones(len(digits))
        if decorated.any():
            digits = digits.copy()
            scaled = digits.str.contains(f"[0-9][ \u00a0]?{SUFFIX}")
            if suffixes and scaled.any():
                factors[scaled] = digits[scaled].str.extract(_SUFFIXED)[1].map(factor_of)
                digits[scaled] = digits[scaled].str.replace(_SUFFIXED, r"\1", n=1, regex=True)
            digits[decorated], negative[decorated], currency[decorated] = _split_sign_and_currency(
                digits[decorated]
            )
        fits = {}
        for mark, other in (".,", ",."):
            fits[mark] = plain & ~digits.str.contains(other, regex=False).to_numpy()
            fits[mark][~plain] = matches(digits[~plain], _GRAMMARS[mark])
        return cls(column, digits, negative, currency, fits, factors, plain)

    def read(self, decimal: str) -> Numbers:
        typed = np.broadcast_to(self.column.typed, len(self.digits))
        values = np.full(len(self.digits), np.nan)
        for mark, rows in ((".", typed), (decimal, ~typed)):
            rows = rows & self.fits[mark]
            bare = self.digits[rows]
            if not self.plain[rows].all():
                bare = bare.str.replace(f"[^0-9eE+{mark}-]", "", regex=True)
            values[rows] = bare.str.replace(",", ".").astype("float64[pyarrow]").to_numpy(float)
        values[values > _LARGEST] = np.nan
        is_scaled = self.factors != 1
        values[is_scaled] = (values[is_scaled] * self.factors[is_scaled]).round(6)
        values[self.negative] *= -1
        unreadable = np.isnan(values) & ~self.column.blank
        return Numbers(self.column, values, unreadable, self.currency, is_scaled)


def _split_sign_and_currency(text: pd.Series) -> tuple[pd.Series, np.ndarray, pd.Series]:
    """The digits, whether negative, and the currency. Digits are empty if it is no number."""
    for old, new in _RESPELLINGS.items():
        text = text.str.replace(old, new, regex=True)
    # A currency stands once, before or after the digits and never among them.
    priced = matches(text, f"[-+( ]*{_CURRENCY}[-+()0-9.,' ]*|[-+()0-9.,' ]*{_CURRENCY}[-) ]*")
    currency = map_distinct(text.str.strip("-+()0123456789.,' ").where(priced, ""), currency_code)
    bare = text.mask(priced, text.str.replace(_CURRENCY, "", regex=True)).str.strip()
    bare = bare.mask(bare.isin(DASHES), "0")
    digits = bare.str.strip("-+() ").where(matches(bare, _SIGNED), "")
    return digits, matches(bare, r"[-(].*|.*-"), currency


def _decide_mark(
    table: RawTable, spelled: Sequence[_Spelling], informative: np.ndarray, any_scale: bool
) -> str | None:
    """The only decimal mark that fits; None if no cell depends on it."""
    evidence: dict[str, str] = {}
    proofs = Counter[str]()
    ambiguous = Counter[str]()
    for spelling in spelled:
        written = informative & ~np.asarray(spelling.column.typed)
        point = spelling.fits["."] & written
        comma = spelling.fits[","] & written
        either = point & comma & ~spelling.plain
        either[either] = matches(spelling.digits[either], ".*[.,].*")
        only = {".": point & ~comma, ",": comma & ~point}
        for kind, rows in (only | {"either": either}).items():
            if rows.any() and kind not in evidence:
                name = quote(spelling.column.name)
                evidence[kind] = f"{table.examples(spelling.column, rows)} in column {name}"
        for mark, proof in only.items():
            proofs[mark] += proof.sum()
            ambiguous[mark] += spelling.digits[either].str.contains(mark, regex=False).sum()
            numbers = informative & (spelling.fits["."] | spelling.fits[","])
            if any_scale and ambiguous[mark] == numbers.sum():
                return mark

    key = f"{table.source.key}.decimal"
    if "." in evidence and "," in evidence:
        cause = f"mixes decimal points, as {evidence['.']}, with commas, as {evidence[',']}"
    # One 12.5 among hundreds like 1.250 may be a slip, and must not divide them all by a thousand.
    elif list(evidence) == ["either"] or any(0 < 100 * proofs[m] < ambiguous[m] for m in ".,"):
        cause = f"does not show whether the mark is decimal or thousands: {evidence['either']}"
    else:
        return next((mark for mark in ".," if mark in evidence), None)
    raise OpenQuestionError(
        f"{table.name} {cause}. Set {key} to '.' if a thousand and a half is written 1,000.50, "
        "or to ',' if it is written 1.000,50.",
        key,
        [".", ","],
    )
