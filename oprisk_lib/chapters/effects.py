"""Which way a finding bears on capital, and by how much where the run has measured that.

A finding's declaration names its measure, as in `FindingType(..., measure=of_stage("cap"))`. A
measure is any function of the run's figures and of the findings that share a row of the register.
It returns an `Effect`, or None if the run lacks the figures. It computes no capital itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from oprisk_lib import formats
from oprisk_lib.data.describe import by_year
from oprisk_lib.findings import Direction, Finding, catalogue
from oprisk_lib.model.cases import LARGEST_DOUBLED, WITHOUT_LARGEST, Driver

if TYPE_CHECKING:
    from oprisk_lib.runs.run import Run

MATERIAL = 0.1  # A smaller move does not raise a finding's rank in the summary.
NEGLIGIBLE = 0.0005

_DIRECTIONS = {
    "low": "May be too low",
    "high": "May be too high",
    "either": "Either way",
    "raised": "Already raised",
    "lowered": "Already lowered",
}


@dataclass(frozen=True)
class Effect:
    """A finding's effect on capital. `str` gives it as the report prints it.

    Attributes
    ----------
    direction
        As `FindingType.effect`. None if it is unknown.
    moves
        The relative changes in capital that were measured, if any were.
    how
        Words that follow those figures, such as "across its interval".
    of_parts
        The moves are in the capital of some units, and not in the total.
    """

    direction: Direction | None
    moves: Sequence[float] = ()
    how: str = ""
    of_parts: bool = False

    @classmethod
    def of(
        cls, moves: Iterable[float], how: str = "", applied: bool = False, of_parts: bool = False
    ) -> Effect | None:
        """Return the effect of some relative `moves`, or None if none of them is finite.

        A move that is `applied` is already in the figure. Any other is one that could be made.
        """
        known = [move for move in moves if math.isfinite(move)]
        if not known:
            return None
        direction: Direction = "either"
        if max(map(abs, known)) < NEGLIGIBLE:
            direction = "none"
        elif min(known) >= 0:
            direction = "raised" if applied else "low"
        elif max(known) <= 0:
            direction = "lowered" if applied else "high"
        return cls(direction, known, how, of_parts)

    @property
    def move(self) -> float:
        """The move that is largest in size, or 0 if none was measured."""
        return max(self.moves, key=abs, default=0.0)

    def __str__(self) -> str:
        if self.direction == "none":
            return "Under 0.1%." if self.moves else "No effect."
        if self.direction is None:
            return "Not measured."
        if not self.moves:
            return f"{_DIRECTIONS[self.direction]}; size not measured."
        ends = (min(self.moves), max(self.moves))
        percentages = (formats.change(end, 0 if abs(end) >= 0.095 else 1) for end in ends)
        text = f"{_DIRECTIONS[self.direction]}: {' to '.join(dict.fromkeys(percentages))}"
        if self.of_parts:
            text += f" for the {'parts' if len(self.moves) > 1 else 'part'} concerned"
        return f"{text} {self.how}." if self.how else f"{text}."


@dataclass(frozen=True)
class RunFigures:
    """The figures of a run that a measure can read.

    Attributes
    ----------
    car
        Capital at risk.
    units
        The number of units in the model.
    published
        What the chapters so far have saved for `results.json`.
    stages
        Capital as each source of information is added, by the stage's id.
    empirical
        The `parametric` and `empirical` capital, and whether the model `passes` the comparison.
    worst_year
        The total loss of the worst year on record.
    """

    car: float
    units: int = 1
    published: Mapping[str, Any] = field(default_factory=dict)
    stages: Mapping[str, float] = field(default_factory=dict)
    empirical: Mapping[str, Any] | None = None
    worst_year: float = math.nan

    @classmethod
    def of(cls, run: Run) -> RunFigures:
        """Return the figures of a run whose simulation and validation chapters have run."""
        fitted = run.fitted
        return cls(
            car=fitted.measures.car,
            units=len(fitted.model.units),
            published=run.published,
            stages=run.load("simulation").get("stages", {}),
            empirical=run.load("validation").get("measures", {}).get("car"),
            worst_year=by_year(fitted.lda.history)["total"].max(),
        )

    def effect(self, findings: Sequence[Finding]) -> Effect:
        """Return the effect of findings of one kind and level, such as those of several units."""
        kind = catalogue().get(findings[0].id)
        if kind is None:  # It is from a chapter that the bank added.
            return Effect(None)
        measured = kind.measure(self, findings) if kind.measure else None
        return measured or Effect(kind.effect)

    def importance(self, findings: Sequence[Finding]) -> float:
        """Return the size of their effect for ranking: 0 unless it is material.

        A move in one unit's capital is divided by the number of units.
        """
        effect = self.effect(findings)
        if abs(effect.move) < MATERIAL:
            return 0.0
        return abs(effect.move) / (self.units if effect.of_parts else 1)

    def rows_for(self, key: str, findings: Sequence[Finding]) -> list[Mapping[str, Any]]:
        """Return the rows under a `key` of `results.json` that are about the findings' units."""
        units = {finding.unit for finding in findings}
        return [row for row in self.published.get(key, ()) if row["unit"] in units]


Measure = Callable[[RunFigures, Sequence[Finding]], Effect | None]


def relative_move(before: float, after: float) -> float:
    """Return the relative change from `before` to `after`, or NaN if `before` is 0."""
    return after / before - 1 if before else math.nan


def of_stage(stage: str, how: str = "") -> Measure:
    """Measure the move that a stage of the model has made, given its id, such as "cap"."""

    def measure(figures: RunFigures, findings: Sequence[Finding]) -> Effect | None:
        moves = [
            relative_move(figures.stages[before], figures.stages[after])
            for before, after in pairwise(figures.stages)
            if after == stage
        ]
        return Effect.of(moves, how, applied=True)

    return measure


def of_cases(
    driver: Driver, how: str, only: Collection[str] = (), upwards_only: bool = False
) -> Measure:
    """Measure the moves in the sensitivity cases of a `driver`, or `only` in those named."""

    def measure(figures: RunFigures, findings: Sequence[Finding]) -> Effect | None:
        cases = figures.published.get("sensitivity", {}).get("cases", ())
        moves = [
            relative_move(figures.car, case["car"])
            for case in cases
            if case["driver"] == driver and (not only or case["title"] in only)
        ]
        return Effect.of((move for move in moves if move > 0 or not upwards_only), how)

    return measure


def of_assumption(how: str) -> Measure:
    """Measure the move if the model allowed for a failed assumption. Its test has the same id."""

    def measure(figures: RunFigures, findings: Sequence[Finding]) -> Effect | None:
        tests = figures.rows_for("assumptions", findings)
        moves = [test["move"] for test in tests if test["test"] == findings[0].id]
        return Effect.of(moves, how, of_parts=figures.units > 1)

    return measure


def either_way(measure: Measure) -> Measure:
    """Keep a measure's size and drop its direction, where neither figure corrects the other."""

    def undirected(figures: RunFigures, findings: Sequence[Finding]) -> Effect | None:
        effect = measure(figures, findings)
        if effect and effect.direction != "none":
            return replace(effect, direction="either")
        return effect

    return undirected


def too_low_if_serious(figures: RunFigures, findings: Sequence[Finding]) -> Effect:
    """A measure for a tail that is too light if the finding is serious, and otherwise too heavy."""
    return Effect("low" if findings[0].level == "serious" else "high")


OF_ONE_LOSS = of_cases(
    Driver.LARGEST_LOSSES,
    "without the largest loss, or with it doubled",
    only=(WITHOUT_LARGEST, LARGEST_DOUBLED),
)
OF_CHALLENGERS = of_cases(Driver.SEVERITY, "across the models that fit")
OF_DEPENDENCE = of_cases(
    Driver.DEPENDENCE, "with the parts joined in other ways", upwards_only=True
)
