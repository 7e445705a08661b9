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
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.scores import adjust_unit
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
    """What a unit's distributions are about: the losses of its `cells` and of no `others`.

    `scope` stands for the threshold and basis, which say which of those losses count.
    """

    cells: frozenset[Cell] = frozenset()
    others: frozenset[Cell] = frozenset()
    scope: Hashable = None


Footings = Mapping[str, Footing]


@dataclass(frozen=True)
class Position:
    """What a run reported, and from what. Only the units fitted to losses have `footings`.

    `factors` gives those of its overrides on a unit's size and number of losses, if it has any.
    """

    model: Model
    level: float
    adjustments: Adjustments
    footings: dict[str, Footing]
    factors: Callable[[Unit], tuple[float, float]] | None = None


@dataclass(frozen=True)
class Bridge:
    before: float
    after: float
    steps: dict[str, float]

    @classmethod
    def settled(cls, before: float, after: float, steps: dict[str, float]) -> "Bridge":
        """The steps go on a grid on which their sums are exact, and the least takes what is left.

        A step of zero stays zero.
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
        return math.fsum(self.steps.values())

    def as_dict(self) -> dict[str, Any]:
        titles = TITLES | ADJUSTMENT_TITLES
        steps = [{"name": n, "title": titles[n], "change": size} for n, size in self.steps.items()]
        return {"before": self.before, "after": self.after, "change": self.change, "steps": steps}


def bridges(
    before: Position, after: Position, workers: Workers | None = None
) -> tuple[Bridge, Bridge]:
    """For capital at risk, and for the adjusted capital.

    A step for distributions that covers no unit is left out, as a zero would say that nothing
    changed.
    """
    after = replace(after, model=with_laws_of(before.model, after.model))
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
    """Each model is computed once. A run's own keeps its reported figure, if that comes back."""

    def __init__(self, reported: Iterable[Position], workers: Workers | None) -> None:
        self._workers, self._known = workers, dict[Hashable, float]()
        self._models: list[Model] = []  # Kept alive, or a later one could take their `identity`.
        for position in reported:
            key, car = (identity(position.model), position.level), position.adjustments.car
            is_new, computed = key not in self._known, self(position.model, position.level)
            if is_new and math.isclose(computed, car, rel_tol=SAME_FIGURE):
                self._known[key] = car

    def __call__(self, model: Model, level: float) -> float:
        if not model.units:
            return 0.0
        key = identity(model), level
        if key not in self._known:
            self._models.append(model)
            self._known[key] = total.estimate(model, level, workers=self._workers).var.value
        return self._known[key]


def _walk(start: Position, end: Position, capital: _Capital) -> dict[str, float]:
    """The engine's step is whatever parts the reported figures from the two ends of the walk."""
    steps, scaled = {"dependence": 0.0}, start.model
    first = last = capital(scaled, start.level)
    if start.factors or end.factors:
        scaled = _with_overrides_of(start, end)
        last = capital(scaled, start.level)
        steps["overrides"] = last - first
    for name, model in crossing(scaled, start.footings, end.model, end.footings):
        figure = capital(model, start.level)
        steps[name] = steps.get(name, 0.0) + (figure - last)
        last = figure
    arrived = capital(model, end.level)
    steps["level"] = arrived - last
    steps["engine"] = (end.adjustments.car - arrived) - (start.adjustments.car - first)
    return steps


def _with_overrides_of(start: Position, end: Position) -> Model:
    """The first model, with the second's factors in place of its own."""
    targets, units = {unit.name: unit for unit in end.model.units}, []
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
        factor, severity = factor * severity.factor, severity.base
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
    """Fitted in both, with no cell moved in or out. A cell's first loss regroups nothing."""
    return [
        name
        for name, footing in old.items()
        if name in new
        and footing.cells.isdisjoint(new[name].others)
        and footing.others.isdisjoint(new[name].cells)
    ]


def with_laws_of(first: Model, second: Model) -> Model:
    """`second`, with a distribution that `first` has too as the same object, for `identity`."""
    earlier, units = {unit.name: unit for unit in first.units}, []
    for unit in second.units:
        twin = earlier.get(unit.name, unit)
        laws = {part: getattr(twin, part) for part in ("frequency", "severity")}
        same = {f: law for f, law in laws.items() if law.spec() == getattr(unit, f).spec()}
        units.append(replace(unit, **same))
    return replace(second, units=tuple(units))


def identity(model: Model) -> Hashable:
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


def crossing(start: Model, old: Footings, end: Model, new: Footings) -> Iterator[tuple[str, Model]]:
    """Each model on the way, after the name of the step that leads to it.

    Units keep their order, and a copula its years and seed, so that its draws stay the same.
    """
    targets, shared = {unit.name: unit for unit in end.units}, shared_units(old, new)
    # One threshold's count with another's sizes describes no losses, so the two move as one.
    together = [
        unit.name
        for unit in start.units
        if unit.name in shared
        and old[unit.name].scope != new[unit.name].scope
        and unit.severity is not targets[unit.name].severity
        and unit.losses_per_year != targets[unit.name].losses_per_year
    ]
    model, counts = start, ["frequency", "periods_per_year"]
    if apart := [name for name in shared if name not in together]:
        yield "frequency", (model := _taking(model, targets, apart, counts))
        yield "severity", (model := _taking(model, targets, apart, ["severity"]))
    if together:
        yield "threshold", (model := _taking(model, targets, together, [*counts, "severity"]))
    yield from _regrouping(model, end)


def _taking(model: Model, targets: dict[str, Unit], names: list[str], fields: list[str]) -> Model:
    for unit in model.units:
        if unit.name in names:
            changes = {part: getattr(targets[unit.name], part) for part in fields}
            model = model.changing(unit, **changes)
    return model


def _regrouping(start: Model, end: Model) -> Iterator[tuple[str, Model]]:
    """Correlations are known only for a run's own parts, so parts go first and come last."""
    parts, ours, theirs = end.parts(), start.dependence, end.dependence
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
