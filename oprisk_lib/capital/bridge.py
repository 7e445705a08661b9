"""The bridge from one run's capital to another's, in steps that add up exactly.

The model is changed one kind of thing at a time, and its capital computed after each. A step's size
depends on what changed before it, so it is the mean of two orders: that of `TITLES`, and its
reverse. The bridge back then has the same steps with the other sign.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from oprisk_lib.aggregation import Model, Unit, total
from oprisk_lib.aggregation.dependence import Dependence
from oprisk_lib.capital.adjustments import Adjustments, adjust_unit
from oprisk_lib.data.cells import Cell
from oprisk_lib.distributions import Affine, Capped, Severity
from oprisk_lib.workers import Workers

TITLES = {
    "overrides": "Overrides",
    "frequency": "Frequency",
    "severity": "Severity",
    "threshold": "Threshold or basis",
    "units": "Units and scenarios",
    "dependence": "Dependence",
    "level": "Confidence level",
    "engine": "Engine and sampling",
}
ADJUSTMENT_TITLES = {
    "scores": "Scores on capital",
    "insurance": "Insurance relief",
    "expected_loss": "Expected loss deducted",
}
SAME_FIGURE = 1e-6  # What reading a model back, or another processor, can do to its capital.


@dataclass(frozen=True)
class Footing:
    """Which losses a unit's distributions describe: those of its `cells`, and of no `others`.

    `scope` is any value that is equal for equal thresholds and bases.
    """

    cells: frozenset[Cell] = frozenset()
    others: frozenset[Cell] = frozenset()
    scope: Hashable = None


Footings = Mapping[str, Footing]


@dataclass(frozen=True)
class Position:
    """One end of a bridge: a run's `model`, confidence `level` and reported `adjustments`.

    Only the units that were fitted to losses have `footings`. If the run has overrides, `factors`
    gives their factors on a unit's severity and frequency.
    """

    model: Model
    level: float
    adjustments: Adjustments
    footings: dict[str, Footing]
    factors: Callable[[Unit], tuple[float, float]] | None = None


@dataclass(frozen=True)
class Bridge:
    """The `steps`, by name, that lead from the figure `before` to the figure `after`."""

    before: float
    after: float
    steps: dict[str, float]

    @classmethod
    def settled(cls, before: float, after: float, steps: dict[str, float]) -> "Bridge":
        """A bridge whose `steps` are rounded so that they add up exactly, in any order.

        The smallest step takes the rounding error. A step of zero stays zero.
        """
        sizes = steps.values()
        reach = max(sum(max(size, 0) for size in sizes), sum(max(-size, 0) for size in sizes))
        grid = math.ulp(reach * (1 + 1e-12))
        exact = {name: round(size / grid) * grid for name, size in steps.items()}
        least = min(steps, key=lambda name: abs(steps[name]) or math.inf)
        exact[least] += math.fsum([after - before, *(-size for size in exact.values())])
        return cls(before, after, exact)

    @property
    def change(self) -> float:
        """The sum of the steps."""
        return math.fsum(self.steps.values())

    def as_dict(self) -> dict[str, Any]:
        """The bridge as JSON has it, with a name, a title and a change for each step."""
        titles = TITLES | ADJUSTMENT_TITLES
        steps = [{"name": n, "title": titles[n], "change": size} for n, size in self.steps.items()]
        return {"before": self.before, "after": self.after, "change": self.change, "steps": steps}


def bridges(
    before: Position, after: Position, workers: Workers | None = None
) -> tuple[Bridge, Bridge]:
    """The bridges from `before` to `after`, for capital at risk and for the adjusted capital.

    A step for distributions that covers no unit is left out, as a zero would say that nothing
    changed.
    """
    after = replace(after, model=_sharing_distributions(before.model, after.model))
    capital = _Capital([before, after], workers)
    there, back = _walk(before, after, capital), _walk(after, before, capital)
    steps = {n: (there[n] - back[n]) / 2 for n in TITLES if n in there}
    old, new = before.adjustments, after.adjustments
    effects = zip(ADJUSTMENT_TITLES, _effects(old), _effects(new), strict=True)
    further = {name: now - then for name, then, now in effects}
    return (
        Bridge.settled(old.car, new.car, steps),
        Bridge.settled(old.adjusted_car, new.adjusted_car, steps | further),
    )


class _Capital:
    """Computes each model's capital once. A reported figure is kept if it is reproduced."""

    def __init__(self, reported: Iterable[Position], workers: Workers | None) -> None:
        self._workers = workers
        self._known: dict[Hashable, float] = {}
        self._models: list[Model] = []  # Kept alive, or a later one could take their `_identity`.
        for position in reported:
            key = (_identity(position.model), position.level)
            car = position.adjustments.car
            is_new = key not in self._known
            computed = self(position.model, position.level)
            if is_new and math.isclose(computed, car, rel_tol=SAME_FIGURE):
                self._known[key] = car

    def __call__(self, model: Model, level: float) -> float:
        if not model.units:
            return 0.0
        key = _identity(model), level
        if key not in self._known:
            self._models.append(model)
            self._known[key] = total.estimate(model, level, workers=self._workers).var.value
        return self._known[key]


def _walk(start: Position, end: Position, capital: _Capital) -> dict[str, float]:
    """The steps in one order. The engine's is what remains to reach the reported figures."""
    steps = {"dependence": 0.0}
    scaled = start.model
    first = last = capital(scaled, start.level)
    if start.factors or end.factors:
        scaled = _with_overrides_of(start, end)
        last = capital(scaled, start.level)
        steps["overrides"] = last - first
    for name, model in _intermediate_models(scaled, start.footings, end.model, end.footings):
        figure = capital(model, start.level)
        steps[name] = steps.get(name, 0.0) + (figure - last)
        last = figure
    arrived = capital(model, end.level)
    steps["level"] = arrived - last
    steps["engine"] = (end.adjustments.car - arrived) - (start.adjustments.car - first)
    return steps


def _with_overrides_of(start: Position, end: Position) -> Model:
    """The model of `start`, with the override factors of `end`."""
    targets = {unit.name: unit for unit in end.model.units}
    units = []
    for unit in start.model.units:
        old, new = (one.factors(unit) if one.factors else (1.0, 1.0) for one in (start, end))
        changed = adjust_unit(unit, new[1] / old[1], "frequency")
        changed = adjust_unit(changed, new[0] / old[0], "severity")
        # Where the overrides are all that changed, the later steps must be exactly zero.
        target = targets.get(unit.name, changed)
        if new != old and _is_close(_bare(changed.severity), _bare(target.severity)):
            changed = replace(changed, severity=target.severity)
        if new != old and _is_close(changed.frequency.spec(), target.frequency.spec()):
            changed = replace(changed, frequency=target.frequency)
        units.append(changed)
    return replace(start.model, units=tuple(units))


def _bare(severity: Severity) -> dict[str, Any]:
    """Its form in a model file, with successive factors multiplied together."""
    if isinstance(severity, Capped):
        return {"cap": severity.cap, "law": _bare(severity.base)}
    factor = 1.0
    while isinstance(severity, Affine) and not severity.shift:
        factor = factor * severity.factor
        severity = severity.base
    return {"factor": factor, "law": severity.spec()}


def _is_close(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_is_close(one[key], other[key]) for key in one)
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-12)
    return bool(one == other)


def _effects(adjustments: Adjustments) -> tuple[float, float, float]:
    return adjustments.gross - adjustments.requirement, -adjustments.relief, -adjustments.deducted


def shared_units(old: Footings, new: Footings) -> list[str]:
    """The names of the units that are fitted in both runs, with no cell moved in or out.

    A cell that has its first loss in one of the runs does not count as moved.
    """
    return [
        name
        for name, footing in old.items()
        if name in new
        and footing.cells.isdisjoint(new[name].others)
        and footing.others.isdisjoint(new[name].cells)
    ]


def _sharing_distributions(first: Model, second: Model) -> Model:
    """`second`, sharing the objects of any distributions that equal those of `first`."""
    earlier = {unit.name: unit for unit in first.units}
    units = []
    for unit in second.units:
        twin = earlier.get(unit.name, unit)
        if twin.frequency.spec() == unit.frequency.spec():
            unit = replace(unit, frequency=twin.frequency)
        if twin.severity.spec() == unit.severity.spec():
            unit = replace(unit, severity=twin.severity)
        units.append(unit)
    return replace(second, units=tuple(units))


def _identity(model: Model) -> Hashable:
    """Equal for models of equal capital. The order of units counts only for a copula's draws."""
    units = [
        (u.name, u.adds_to, id(u.frequency), u.periods_per_year, id(u.severity))
        for u in model.units
    ]
    if model.is_independent:
        return frozenset(units)
    if model.dependence.is_copula:
        return tuple(units), model.dependence
    return frozenset(units), _terms(model.dependence, model.parts())


def _intermediate_models(
    start: Model, old: Footings, end: Model, new: Footings
) -> Iterator[tuple[str, Model]]:
    """Each model on the way, after the name of the step that leads to it.

    Units keep their order, and a copula its years and seed, so that its draws stay the same.
    """
    targets = {unit.name: unit for unit in end.units}
    shared = shared_units(old, new)
    # One threshold's count with another's sizes describes no losses, so the two move as one.
    together = [
        unit.name
        for unit in start.units
        if unit.name in shared
        and old[unit.name].scope != new[unit.name].scope
        and unit.severity is not targets[unit.name].severity
        and unit.losses_per_year != targets[unit.name].losses_per_year
    ]
    model = start
    counts = ["frequency", "periods_per_year"]
    apart = [name for name in shared if name not in together]
    if apart:
        model = _taking(model, targets, apart, counts)
        yield "frequency", model
        model = _taking(model, targets, apart, ["severity"])
        yield "severity", model
    if together:
        model = _taking(model, targets, together, [*counts, "severity"])
        yield "threshold", model
    yield from _regrouping(model, end)


def _taking(model: Model, targets: dict[str, Unit], names: list[str], fields: list[str]) -> Model:
    for unit in model.units:
        if unit.name in names:
            changes = {part: getattr(targets[unit.name], part) for part in fields}
            model = model.changing(unit, **changes)
    return model


def _regrouping(start: Model, end: Model) -> Iterator[tuple[str, Model]]:
    """Each run has correlations only for its parts, so parts leave first and arrive last."""
    parts = end.parts()
    ours = start.dependence
    theirs = end.dependence
    kept = [name for name in start.parts() if name in parts]
    places = {unit.name: place for place, unit in enumerate(start.units)}
    units = tuple(sorted(end.units, key=lambda unit: places.get(unit.name, len(places))))
    if ours.is_copula and theirs.is_copula:
        theirs = replace(theirs, years=ours.years, seed=ours.seed)
    if theirs.has_correlations and set(ours.names) == set(theirs.names):
        matrix = theirs.matrix(ours.names).tolist()
        theirs = replace(theirs, names=ours.names, correlation=tuple(map(tuple, matrix)))

    counts = len(start.parts()), len(parts)
    new_method = _terms(ours) != _terms(theirs) if min(counts) > 1 else not kept
    if new_method and len(kept) < max(counts):
        # The parts kept may be too few to show a new method, so the units change under the sum.
        yield "dependence", start.under(Dependence("sum"))
        yield "units", Model(units, Dependence("sum"))
        yield "dependence", Model(units, theirs)
        return
    common = tuple(unit for unit in units if (unit.adds_to or unit.name) in kept)
    yield "units", Model(common, ours)
    if len(kept) > 1 and _terms(ours, kept) != _terms(theirs, kept):
        yield "dependence", Model(common, theirs)
    if len(kept) < len(parts):
        yield "units", Model(units, theirs)


def _terms(dependence: Dependence, parts: Iterable[str] = ()) -> Hashable:
    """The method, with the correlations of these parts."""
    return (
        dependence.method,
        dependence.has_correlations and dependence.on,
        dependence.method == "student_t" and dependence.degrees_of_freedom,
        dependence.has_correlations and tuple(dependence.matrix(sorted(parts)).flat),
    )
