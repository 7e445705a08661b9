"""Numbers as ledgers write them. The decimal mark is decided once for a table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from oprisk_lib.reading.currency_codes import CURRENCY_PATTERN, currency_code
from oprisk_lib.reading.scales import SUFFIX, factor_of
from oprisk_lib.reading.table import Column, OpenQuestionError, Table, matches, respell
from oprisk_lib.reading.text import DASHES, quote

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


def _grammar(decimal: str, thousands: str) -> str:
    grouped = [f"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in (thousands, " ", "'")]
    indian = f"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    plain = f"(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"{plain}|(?:{'|'.join([*grouped, indian])})(?:[{decimal}][0-9]*)?"


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True)
class Numbers:
    """`values` is NaN where a cell is blank or `unreadable`; `currency` is the cell's own sign.

    `is_scaled` marks the cells written as '1.2m' or '350k'.
    """

    column: Column
    values: np.ndarray
    unreadable: np.ndarray
    currency: pd.Series
    is_scaled: np.ndarray


@lru_cache(maxsize=4096)  # The search for a header asks again for each separator and row.
def looks_like_number(text: str) -> bool:
    if not re.search("[0-9]", text):
        return False
    bare = re.sub(_CURRENCY, "", _SUFFIXED.sub(r"\1", text[:80])).strip()
    for old, new in _RESPELLINGS.items():
        bare = re.sub(old, new, bare)
    return re.fullmatch(_SIGNED, bare) is not None


def read_numbers(
    table: Table,
    columns: Sequence[Column],
    counts: np.ndarray,
    any_scale: bool = False,
    suffixes: bool = False,
) -> list[Numbers]:
    """Read columns that share a decimal mark, which only the rows in `counts` help to decide.

    With `any_scale`, a doubt is harmless if it multiplies every value by the same thousand. With
    `suffixes`, '1.2m' is 1,200,000.
    """
    spelled = [_Spelling.of(column, suffixes) for column in columns]
    decimal = table.source.dialect.decimal or _decide_mark(table, spelled, counts, any_scale)
    if decimal:
        table.reading.append(("Decimal mark", "point" if decimal == "." else "comma"))
    return [spelling.read(decimal or ".") for spelling in spelled]


@dataclass(frozen=True)
class _Spelling:
    """A column's cells, split into sign, currency and digits. `fits` is by decimal mark.

    Most cells are `plain`, as 1250 or 12,50 are, and need none of the slower patterns.
    """

    column: Column
    digits: pd.Series
    negative: np.ndarray
    currency: pd.Series
    fits: dict[str, np.ndarray]
    factors: np.ndarray
    plain: np.ndarray

    @classmethod
    def of(cls, column: Column, suffixes: bool) -> "_Spelling":
        digits = column.text
        negative = np.zeros(len(digits), dtype=bool)
        currency = pd.Series("", index=digits.index, dtype="str")
        plain = matches(digits, "[0-9]+(?:[.,][0-9]{1,2})?")
        dressed = ~plain & ~column.blank
        dressed[dressed] = ~matches(digits[dressed], "[0-9.,]*")
        factors = np.ones(len(digits))
        if dressed.any():
            digits = digits.copy()
            if suffixes and (scaled := digits.str.contains(f"[0-9][ \u00a0]?{SUFFIX}")).any():
                factors[scaled] = digits[scaled].str.extract(_SUFFIXED)[1].map(factor_of)
                digits[scaled] = digits[scaled].str.replace(_SUFFIXED, r"\1", n=1, regex=True)
            digits[dressed], negative[dressed], currency[dressed] = _undress(digits[dressed])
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


def _undress(text: pd.Series) -> tuple[pd.Series, np.ndarray, pd.Series]:
    """The digits, whether negative, and the currency. Digits are empty if it is no number."""
    for old, new in _RESPELLINGS.items():
        text = text.str.replace(old, new, regex=True)
    # A currency stands once, before or after the digits and never among them.
    priced = matches(text, f"[-+( ]*{_CURRENCY}[-+()0-9.,' ]*|[-+()0-9.,' ]*{_CURRENCY}[-) ]*")
    currency = respell(text.str.strip("-+()0123456789.,' ").where(priced, ""), currency_code)
    bare = text.mask(priced, text.str.replace(_CURRENCY, "", regex=True)).str.strip()
    bare = bare.mask(bare.isin(DASHES), "0")
    digits = bare.str.strip("-+() ").where(matches(bare, _SIGNED), "")
    return digits, matches(bare, r"[-(].*|.*-"), currency


def _decide_mark(
    table: Table, spelled: Sequence[_Spelling], counts: np.ndarray, any_scale: bool
) -> str | None:
    """The only decimal mark that fits; None if no cell depends on it."""
    evidence: dict[str, str] = {}
    proofs, doubts = Counter[str](), Counter[str]()
    for spelling in spelled:
        written = counts & ~np.asarray(spelling.column.typed)
        point, comma = spelling.fits["."] & written, spelling.fits[","] & written
        doubt = point & comma & ~spelling.plain
        doubt[doubt] = matches(spelling.digits[doubt], ".*[.,].*")
        for kind, rows in ((".", point & ~comma), (",", comma & ~point), ("doubt", doubt)):
            if rows.any() and kind not in evidence:
                name = quote(spelling.column.name)
                evidence[kind] = f"{table.examples(spelling.column, rows)} in column {name}"
        for mark, proof in ((".", point & ~comma), (",", comma & ~point)):
            proofs[mark] += proof.sum()
            doubts[mark] += spelling.digits[doubt].str.contains(mark, regex=False).sum()
            numbers = counts & (spelling.fits["."] | spelling.fits[","])
            if any_scale and doubts[mark] == numbers.sum():
                return mark

    key = f"{table.source.key}.decimal"
    if "." in evidence and "," in evidence:
        cause = f"mixes decimal points, as {evidence['.']}, with commas, as {evidence[',']}"
    # One 12.5 among hundreds like 1.250 may be a slip, and must not divide them all by a thousand.
    elif list(evidence) == ["doubt"] or any(0 < 100 * proofs[m] < doubts[m] for m in ".,"):
        cause = f"does not show whether the mark is decimal or thousands: {evidence['doubt']}"
    else:
        return next((mark for mark in ".," if mark in evidence), None)
    raise OpenQuestionError(
        f"{table.name} {cause}. Set {key} to '.' if a thousand and a half is written 1,000.50, "
        "or to ',' if it is written 1.000,50.",
        key,
        [".", ","],
    )
