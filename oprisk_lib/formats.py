"""Writing numbers, dates, lists and untrusted text for a reader."""

import datetime as dt
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

Format = Callable[[float], str]

MISSING = "–"
ALL_LOSSES = "All losses"  # The name of a top-down model's one unit.
SUFFIXES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))
SCALE_NAMES = ("", "thousands of ", "millions of ", "billions of ")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# Spelt out here, as the standard library's names follow the machine's language.
_MONTHS = (
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
)
_CONTROL_CHARACTER = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n)"  # These steer a terminal.
    r"|[\u2028\u2029]"  # These end a line of YAML.
    r"|[\u202a-\u202e\u2066-\u2069]"  # These reverse the text after them.
    r"|[\ud800-\udfff\ufffe\uffff]"  # These are invalid in UTF-8 or in XML.
)


def printable(text: str, replacement: str | None = None) -> str:
    """Make text from a user's file safe for a terminal or a document.

    Each control character becomes `replacement`, or by default its escape sequence in Python.
    Tabs and line breaks are kept.
    """
    if replacement is None:
        return _CONTROL_CHARACTER.sub(lambda found: ascii(found[0])[1:-1], text)
    return _CONTROL_CHARACTER.sub(replacement, text)


def number(value: float, digits: int = 4) -> str:
    """Write `digits` significant digits: 1234.56 gives '1,235', and 3.2e-9 gives '3.200×10⁻⁹'."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "infinite"
    if value == round(value) and abs(value) < 10**digits:
        return count(value)
    scientific = f"{value:.{digits - 1}e}"
    mantissa, exponent = scientific.split("e")
    if -5 < int(exponent) < 10:
        decimals = max(digits - 1 - int(exponent), 0)
        return _minus(f"{float(scientific):,.{decimals}f}")
    return times_ten(mantissa, int(exponent))


def times_ten(mantissa: str, exponent: int) -> str:
    """Write scientific notation: '3.2' and -9 give '3.2×10⁻⁹'."""
    return f"{_minus(mantissa)}×10{str(exponent).translate(_SUPERSCRIPTS)}"


def amount(value: float, digits: int = 4) -> str:
    """As `number`, in millions (m), billions (bn) or trillions (tn) where it is that large."""
    rounded = abs(float(f"{value:.{digits - 1}e}"))
    for size, suffix in SUFFIXES:
        if size <= rounded < 1e15:
            return number(value / size, digits) + suffix
    return number(value, digits)


def fixed(value: float, decimals: int = 2) -> str:
    """Write a fixed number of decimals: 1234.5 gives '1,234.50'."""
    return _minus(f"{value:z,.{decimals}f}") if math.isfinite(value) else number(value)


def in_full(value: float) -> str:
    """Write an amount to the cent, so that it can be reconciled with a file or a study."""
    return fixed(value).removesuffix(".00") if abs(value) >= 1 else _minus(f"{value:z.3g}")


def like(typical: float, digits: int = 3) -> Format:
    """Return a format for a column, with the decimals that give a `typical` value its `digits`.

    A value that would round to zero is written as a bound, such as '<0.01'.
    """
    decimals = max(digits - 1 - _power(typical), 0)

    def write(value: float) -> str:
        if 0 < abs(value) < 10.0**-decimals / 2:
            return ("<" if value > 0 else ">−") + fixed(10.0**-decimals, decimals)
        return fixed(value, decimals) if value else "0"

    return write


def count(value: float) -> str:
    """Write a whole number: 1234 gives '1,234'."""
    return fixed(value, 0)


def share(value: float) -> str:
    """Write a fraction as a percentage, never rounded to 0% or 100%: 0.1654 gives '16.5%'."""
    if not math.isfinite(value):
        return MISSING
    if 0.9995 <= value < 1 - 1e-9:
        return ">99.9%"
    return "<0.1%" if 0 < value < 0.0005 else _minus(f"{value:z,.1%}")


def change(value: float, decimals: int = 1) -> str:
    """Write a relative change with its sign: 0.02 gives '+2.0%'."""
    if not math.isfinite(value):
        return MISSING
    rounded = round(100 * value, decimals)
    return _minus(f"{rounded:+,.{decimals}f}%") if rounded else f"{0:.{decimals}f}%"


def level(value: float) -> str:
    """Write a confidence level with all its digits: 0.9997 gives '99.97%'."""
    return f"{100 * value:.6g}%"


def p_value(value: float) -> str:
    """Write a p-value to three decimals, or as '<0.001'."""
    return "<0.001" if value < 0.001 else fixed(value, 3)


def day(date: dt.date) -> str:
    """Write a date as '30 June 2019'."""
    return f"{date.day}\N{NO-BREAK SPACE}{month_name(date.month)} {date.year}"


def month(iso: str) -> str:
    """Write a month: '2019-06' gives 'June 2019'."""
    year, number = iso.split("-")
    return f"{month_name(int(number))} {year}"


def month_name(number: int) -> str:
    """Return the English name of a month, where January is 1."""
    return _MONTHS[number - 1]


def plural(quantity: int, noun: str) -> str:
    """Write a count with its noun: '1 loss', '1,200 losses'."""
    if quantity != 1:
        noun += "es" if noun.endswith("s") else "s"
    return f"{quantity:,} {noun}"


def part_of(part: int, whole: int, noun: str) -> str:
    """Write a count out of a total: '3 of the 4 measures', 'all 4 measures', 'both measures'."""
    if whole == 1:
        return f"the only {noun}" if part else f"no {noun}"
    if part == whole:
        return f"all {plural(whole, noun)}".replace("all 2 ", "both ")
    return f"{count(part) if part else 'none'} of the {plural(whole, noun)}"


def listing(words: Iterable[str], most: int = 6) -> str:
    """Join words as 'a, b and c'. A long list has the first `most`, and then 'and 5 more'."""
    words = list(words)
    if len(words) > most + 1:
        words[most:] = [f"{len(words) - most} more"]
    # A comma or an "and" within a name must not be mistaken for the list's separator.
    separator = "; " if any(", " in word for word in words) else ", "
    is_ambiguous = separator == "; " or any(" and " in word for word in words)
    last_separator = f"{separator}and " if is_ambiguous else " and "
    return last_separator.join(filter(None, [separator.join(words[:-1]), *words[-1:]]))


def numbered_repeats(names: Iterable[str]) -> list[str]:
    """Make names distinct by numbering those that recur: 'Flood', 'Flood #2'."""
    seen = Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return distinct


def sentence_case(text: str) -> str:
    """Capitalise the first letter, and leave the others as they are."""
    return text[:1].upper() + text[1:]


def with_full_stop(text: str) -> str:
    """End a caption with a full stop, unless it is empty or ends a sentence already."""
    return text if not text or text.endswith((".", "?", "!")) else f"{text}."


def headed(unit: str, text: str) -> str:
    """Put the name of a unit of measure before a sentence or caption, unless it is the only one."""
    return sentence_case(text) if unit == ALL_LOSSES else f"{unit}: {text}"


@dataclass(frozen=True)
class Amounts:
    """The format of a column of money that is printed in multiples of `scale`, such as 1,000."""

    scale: int
    write: Format

    def __call__(self, value: float) -> str:
        return self.write(value / self.scale)


@dataclass(frozen=True)
class Money:
    """A format for amounts: `Money("EUR")(40_330_000)` gives 'EUR 40.33m'.

    `currency` is None if the study does not state it.
    """

    currency: str | None = None

    def __call__(self, value: float, digits: int = 4) -> str:
        if self.currency and (1 <= abs(value) < 10 or 100 <= abs(value) < 1000):
            digits = min(digits, 3)  # Whole euros or cents, and not tenths of either.
        return self._prefix(value) + amount(value, digits)

    def exact(self, value: float) -> str:
        """Write an amount to the cent: 'EUR 40,330,211.50'."""
        return self._prefix(value) + in_full(value)

    @property
    def unit(self) -> str:
        """The words that complete 'Amounts in ...'."""
        return self.currency or "the loss file's unit"

    def column(self, largest: float) -> tuple[Format, str]:
        """Choose one scale for amounts up to `largest`, which a reader will compare or add up.

        Returns the format, and the scale's name, such as 'thousands of EUR'.
        """
        thousands = min(max((_power(largest) - 4) // 3, 0), 3)
        size = 1000**thousands
        return Amounts(size, like(largest / size, 5)), SCALE_NAMES[thousands] + self.unit

    def estimates(self, typical: float, digits: int = 3) -> tuple[Format, str]:
        """As `column`, for estimates of about `typical` size that deserve only `digits` digits."""
        thousands = sum(_power(typical) >= start for start in (4, 6, 10))
        size = 1000**thousands
        return Amounts(size, partial(number, digits=digits)), SCALE_NAMES[thousands] + self.unit

    def _prefix(self, value: float) -> str:
        if self.currency and math.isfinite(value):
            return f"{self.currency}\N{NO-BREAK SPACE}"
        return ""


def _power(value: float) -> int:
    return math.floor(math.log10(value)) if 0 < value < math.inf else 0


def _minus(text: str) -> str:
    return text.replace("-", "−")
