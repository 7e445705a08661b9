"""Numbers in words and tables, with no more digits than they deserve."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

Format = Callable[[float], str]

MISSING = "–"
ALL_LOSSES = "All losses"  # The name of a top-down model's one unit.
SUFFIXES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))
SCALE_NAMES = ("", "thousands of ", "millions of ", "billions of ")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# Spelt out here, as the standard library's names follow the machine's language.
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def number(value: float, digits: int = 4) -> str:
    """`digits` significant digits, with thousands marked."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "infinite"
    if value == round(value) and abs(value) < 10**digits:
        return count(value)
    scientific = f"{value:.{digits - 1}e}"
    mantissa, exponent = scientific.split("e")
    if -5 < int(exponent) < 10:
        return _minus(f"{float(scientific):,.{max(digits - 1 - int(exponent), 0)}f}")
    return times_ten(mantissa, int(exponent))


def times_ten(mantissa: str, exponent: int) -> str:
    return f"{_minus(mantissa)}×10{str(exponent).translate(_RAISED)}"


def amount(value: float, digits: int = 4) -> str:
    """As `number`, in millions (m), billions (bn) or trillions (tn) where it is that large."""
    rounded = abs(float(f"{value:.{digits - 1}e}"))
    for size, suffix in SUFFIXES:
        if size <= rounded < 1e15:
            return number(value / size, digits) + suffix
    return number(value, digits)


def fixed(value: float, decimals: int = 2) -> str:
    return _minus(f"{value:z,.{decimals}f}") if math.isfinite(value) else number(value)


def in_full(value: float) -> str:
    """To the cent, for an amount that must tie to a file or a study."""
    return fixed(value).removesuffix(".00") if abs(value) >= 1 else _minus(f"{value:z.3g}")


def like(typical: float, digits: int = 3) -> Format:
    """The same decimals for a whole column: those that give a `typical` value its `digits`."""
    decimals = max(digits - 1 - _power(typical), 0)

    def write(value: float) -> str:
        if 0 < abs(value) < 10.0**-decimals / 2:
            return ("<" if value > 0 else ">−") + fixed(10.0**-decimals, decimals)
        return fixed(value, decimals) if value else "0"

    return write


def count(value: float) -> str:
    return fixed(value, 0)


def share(value: float) -> str:
    if not math.isfinite(value):
        return MISSING
    if 0.9995 <= value < 1 - 1e-9:
        return ">99.9%"
    return "<0.1%" if 0 < value < 0.0005 else _minus(f"{value:z,.1%}")


def change(value: float, decimals: int = 1) -> str:
    if not math.isfinite(value):
        return MISSING
    rounded = round(100 * value, decimals)
    return _minus(f"{rounded:+,.{decimals}f}%") if rounded else f"{0:.{decimals}f}%"


def level(value: float) -> str:
    return f"{100 * value:.6g}%"


def numbered_repeats(names: Iterable[str]) -> list[str]:
    """The names made distinct: "Flood", "Flood #2"."""
    seen, distinct = Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return distinct


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else fixed(value, 3)


def day(date: dt.date) -> str:
    return f"{date.day}\N{NO-BREAK SPACE}{_MONTHS[date.month - 1]} {date.year}"


def month_name(number: int) -> str:
    return _MONTHS[number - 1]


def month(iso: str) -> str:
    """'2019-06' gives 'June 2019'."""
    year, place = iso.split("-")
    return f"{_MONTHS[int(place) - 1]} {year}"


def plural(quantity: int, noun: str) -> str:
    ending = "" if quantity == 1 else "es" if noun.endswith("s") else "s"
    return f"{quantity:,} {noun}{ending}"


def part_of(part: int, whole: int, noun: str) -> str:
    """Such as '3 of the 4 measures', 'all 4 measures' or 'none of the 4 measures'."""
    if whole == 1:
        return f"the only {noun}" if part else f"no {noun}"
    if part == whole:
        return f"all {plural(whole, noun)}".replace("all 2 ", "both ")
    return f"{count(part) if part else 'none'} of the {plural(whole, noun)}"


def listing(words: Iterable[str], most: int = 6) -> str:
    """Words as a list in a sentence, cut short after `most`."""
    words = list(words)
    if len(words) > most + 1:
        words[most:] = [f"{len(words) - most} more"]
    # A name can hold a comma or an "and" of its own, which must not pass for the list's.
    mark = "; " if any(", " in word for word in words) else ", "
    is_tangled = mark == "; " or any(" and " in word for word in words)
    last = f"{mark}and " if is_tangled else " and "
    return last.join(filter(None, [mark.join(words[:-1]), *words[-1:]]))


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def headed(unit: str, text: str) -> str:
    """A sentence or caption under its unit's name, which a top-down model has no need of."""
    return sentence_case(text) if unit == ALL_LOSSES else f"{unit}: {text}"


@dataclass(frozen=True)
class Amounts:
    """The kind of a column of money. It is printed in multiples of `scale`, such as thousands."""

    scale: int
    write: Format

    def __call__(self, value: float) -> str:
        return self.write(value / self.scale)


@dataclass(frozen=True)
class Money:
    """Writes amounts in a currency, where that is known."""

    currency: str | None = None

    def __call__(self, value: float, digits: int = 4) -> str:
        if self.currency and (1 <= abs(value) < 10 or 100 <= abs(value) < 1000):
            digits = min(digits, 3)  # Whole euros or cents, and not tenths of either.
        return self._sign(value) + amount(value, digits)

    def exact(self, value: float) -> str:
        return self._sign(value) + in_full(value)

    @property
    def unit(self) -> str:
        return self.currency or "the loss file's unit"

    def column(self, largest: float) -> tuple[Format, str]:
        """One scale for amounts up to `largest` that are compared or added, and its name."""
        thousands = min(max((_power(largest) - 4) // 3, 0), 3)
        size = 1000**thousands
        return Amounts(size, like(largest / size, 5)), SCALE_NAMES[thousands] + self.unit

    def estimates(self, typical: float, digits: int = 3) -> tuple[Format, str]:
        """The scale that suits a `typical` estimate, and its name. Each keeps only `digits`."""
        thousands = sum(_power(typical) >= start for start in (4, 6, 10))
        size = 1000**thousands
        return Amounts(size, partial(number, digits=digits)), SCALE_NAMES[thousands] + self.unit

    def _sign(self, value: float) -> str:
        known = self.currency and math.isfinite(value)
        return f"{self.currency}\N{NO-BREAK SPACE}" * bool(known)


def _power(value: float) -> int:
    return math.floor(math.log10(value)) if 0 < value < math.inf else 0


def _minus(text: str) -> str:
    return text.replace("-", "−")
