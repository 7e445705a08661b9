"""Comparing a printed figure with ours, allowing for the paper's rounding and sampling error."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from string import ascii_uppercase
from typing import Any

from oprisk_lib.errors import InputError

Effects = Mapping[Hashable, float]

NUDGE = 1e-6  # The relative step of a numerical derivative.


@dataclass(frozen=True)
class Value:
    """A number, and how far each source of error moves it.

    The `sampling` sources are independent with unit variance; a `rounding` source is anywhere
    between -1 and 1. Two values that share a source move together.
    """

    number: float
    sampling: Effects = field(default_factory=dict)
    rounding: Effects = field(default_factory=dict)

    @property
    def standard_error(self) -> float:
        """The standard deviation that sampling gives the number."""
        return math.hypot(*self.sampling.values())

    @property
    def rounding_error(self) -> float:
        """The most that rounding can move the number."""
        return sum(map(abs, self.rounding.values()))


def read(text: str, unit: float | None = None) -> Value:
    """A printed number, good to half its last digit, or to half the `unit` it was rounded to.

    A comma before the last two digits cannot mark thousands, so it is read as a decimal mark.
    """
    digits = Decimal(re.sub(r",(\d\d)$", r".\1", text).replace(",", ""))
    last_digit = unit or 10.0 ** int(digits.as_tuple().exponent)
    return Value(float(digits), rounding={object(): last_digit / 2})


def derive(formula: Callable[..., float], *values: Value) -> Value:
    """`formula` of the numbers, with their errors carried through to first order."""
    numbers = [value.number for value in values]
    sampling = defaultdict[Hashable, float](float)
    rounding = defaultdict[Hashable, float](float)
    for place, value in enumerate(values):
        step = NUDGE * (abs(value.number) or 1)
        up, down = (
            formula(*numbers[:place], value.number + move, *numbers[place + 1 :])
            for move in (step, -step)
        )
        slope = float(up - down) / (2 * step)
        for effects, combined in ((value.sampling, sampling), (value.rounding, rounding)):
            for source, effect in effects.items():
                combined[source] += slope * effect
    return Value(float(formula(*numbers)), dict(sampling), dict(rounding))


def total(values: Iterable[Value]) -> Value:
    """The sum of the `values`, with their errors."""
    return derive(lambda *numbers: math.fsum(numbers), *values)


STANDARD_ERRORS = 3
RESULTS_FORMAT = 1


class Verdict(StrEnum):
    """How a printed figure compares with ours."""

    AGREES = "agrees"
    EXPLAINED = "explained"
    INPUT = "input"  # The figure set one of our assumptions, so its agreement proves nothing.
    UNEXPLAINED = "unexplained"


@dataclass(frozen=True)
class Cause:
    """A reason why printed figures differ from ours, marked in the tables by its `letter`."""

    id: str
    letter: str
    text: str


@dataclass(frozen=True)
class Gap:
    """A printed figure against one computed value."""

    printed: Value
    computed: Value

    @property
    def difference(self) -> float:
        """The printed number less the computed one."""
        return self.printed.number - self.computed.number

    @property
    def rounding_error(self) -> float:
        """The most that rounding can contribute to the difference."""
        return self.printed.rounding_error + self.computed.rounding_error

    @property
    def standard_errors(self) -> float:
        """The part of the difference that rounding cannot account for, in standard errors."""
        # The last term keeps floating point from deciding a difference of exactly half a digit.
        beyond = abs(self.difference) - self.rounding_error - 1e-12 * abs(self.printed.number)
        if beyond <= 0:
            return 0.0
        return beyond / self.computed.standard_error if self.computed.standard_error else math.inf

    @property
    def is_within_error(self) -> bool:
        """Whether the difference is within rounding plus three standard errors."""
        return self.standard_errors <= STANDARD_ERRORS

    def record(self) -> dict[str, Any]:
        """The computed value and its errors, as results.json has them."""
        return {
            "value": self.computed.number,
            "difference": self.difference,
            "standard_error": self.computed.standard_error,
            "rounding_error": self.rounding_error,
        }


@dataclass(frozen=True)
class FigureComparison:
    """One printed `figure` of a paper's `table`, with the `text` that it is printed as.

    `ours` follows the paper as written, and `with_causes` is computed again with the `causes`.
    """

    table: str
    figure: str
    text: str
    ours: Gap
    causes: tuple[Cause, ...] = ()
    with_causes: Gap | None = None
    is_input: bool = False

    @property
    def name(self) -> str:
        """The table and the figure, which identify it within a paper."""
        return f"{self.table}, {self.figure}"

    @property
    def closest(self) -> Gap:
        """The gap that decides the verdict."""
        return self.with_causes or self.ours

    @property
    def verdict(self) -> Verdict:
        """Whether the figure agrees, is explained by a cause, is an input, or is unexplained."""
        if not self.closest.is_within_error:
            return Verdict.UNEXPLAINED
        if self.is_input:
            return Verdict.INPUT
        return Verdict.EXPLAINED if self.causes else Verdict.AGREES

    def record(self) -> dict[str, Any]:
        """The comparison as results.json has it."""
        return {
            "table": self.table,
            "figure": self.figure,
            "printed_text": self.text,
            "printed": self.ours.printed.number,
            "ours": self.ours.record(),
            "causes": [cause.id for cause in self.causes],
            "with_causes": self.with_causes.record() if self.with_causes else None,
            "verdict": self.verdict.value,
        }


@dataclass
class Paper:
    """A paper's comparisons. To make one again, as a rerun cell does, replaces it."""

    id: str
    title: str
    causes: dict[str, Cause] = field(default_factory=dict)
    _comparisons: dict[str, FigureComparison] = field(default_factory=dict)

    def cause(self, id: str, text: str) -> Cause:
        """Declare a cause with this `id` and explanation, and return it with its letter."""
        place = [*self.causes, id].index(id)
        self.causes[id] = Cause(id, ascii_uppercase[place], text)
        return self.causes[id]

    def compare(
        self,
        table: str,
        figure: str,
        text: str,
        ours: Value | float,
        *attempts: tuple[Cause | tuple[Cause, ...], Value | float],
        unit: float | None = None,
        is_input: bool = False,
    ) -> None:
        """Record the comparison of a printed `text` with `ours`, under its `table` and `figure`.

        Each of the `attempts` is one or more causes and the value that they give. They are tried in
        turn while the difference is beyond the paper's error, and the last one tried is recorded.
        `unit` is what the figure was rounded to, if not its last digit. `is_input` marks a figure
        that set one of our assumptions.
        """
        printed = read(text, unit)

        def gap(value: Value | float) -> Gap:
            computed = value if isinstance(value, Value) else Value(float(value))
            if not math.isfinite(computed.number + computed.standard_error):
                raise InputError(f"Our value for {table}, {figure} is not finite. Check its model.")
            return Gap(printed, computed)

        found = FigureComparison(table, figure, text, gap(ours), is_input=is_input)
        for causes, value in attempts:
            if not found.closest.is_within_error:
                named = (causes,) if isinstance(causes, Cause) else causes
                found = FigureComparison(
                    table, figure, text, found.ours, named, gap(value), is_input
                )
        self._comparisons[found.name] = found

    def comparisons(self, table: str | None = None) -> list[FigureComparison]:
        """The comparisons of one `table`, or of all."""
        return [one for one in self._comparisons.values() if table in (None, one.table)]

    def having(self, verdict: Verdict) -> list[FigureComparison]:
        """The comparisons with this `verdict`."""
        return [one for one in self.comparisons() if one.verdict == verdict]

    def explained_by(self, cause: Cause) -> list[FigureComparison]:
        """The explained comparisons that involve this `cause`."""
        return [one for one in self.having(Verdict.EXPLAINED) if cause in one.causes]

    def record(self) -> dict[str, Any]:
        """The paper's entry in results.json."""
        return {
            "id": self.id,
            "title": self.title,
            "causes": {cause.id: cause.text for cause in self.causes.values()},
            "comparisons": [one.record() for one in self.comparisons()],
        }


def results(papers: Iterable[Paper], evidence: dict[str, Any]) -> dict[str, Any]:
    """The content of the replication's results.json."""
    papers = list(papers)
    return {
        "format": RESULTS_FORMAT,
        "standard_errors_allowed": STANDARD_ERRORS,
        "verdicts": {v.value: sum(len(paper.having(v)) for paper in papers) for v in Verdict},
        "papers": [paper.record() for paper in papers],
        "evidence": evidence,
    }
