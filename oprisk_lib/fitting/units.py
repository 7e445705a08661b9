"""A unit of measure, ready to be fitted: its losses, and the choices that apply to it."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.distributions import Array, Counts, Severity
from oprisk_lib.errors import concerning
from oprisk_lib.fitting.candidates import Tails, search_tails, severity_candidates
from oprisk_lib.fitting.pooling import Sample, WeighedTails, weigh_together
from oprisk_lib.fitting.selection import Selection, select
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.losses.groups import Group
from oprisk_lib.representation import Card, Shown
from oprisk_lib.workers import Workers

_TAIL_CHOICES = {"tails", "tail_threshold", "fewest_tail_losses", "tail_form"}


@dataclass(frozen=True, eq=False)
class External:
    """The external losses that bear on a unit. With too few, their `weight` is zero."""

    amounts: Array = field(repr=False)
    threshold: float
    weight: float


@dataclass(frozen=True, eq=False)
class UnitOfMeasure(Shown):
    """`losses` are those from the unit's `threshold` up, and `counts` those of complete periods."""

    group: Group
    losses: pd.DataFrame
    threshold: float
    severity: SeveritySettings
    frequency: FrequencySettings
    fit_tests: FitTests
    period: str
    counted_from: dt.date
    counts: Counts
    external: External | None

    @property
    def name(self) -> str:
        return self.group.name

    @property
    def amounts(self) -> Array:
        return self.losses["amount"].to_numpy()

    def brief(self) -> str:
        return f"Unit of measure {self.name}: {formats.plural(len(self.losses), 'loss')}"

    def card(self) -> Card:
        facts = {
            "Total": formats.amount(self.amounts.sum()),
            "Largest": formats.amount(self.losses["amount"].max()),
            "Threshold": formats.amount(self.threshold),
            "Counted": f"{formats.plural(len(self.counts), self.period)} from {self.counted_from}",
        }
        if self.external:
            size, weight = len(self.external.amounts), self.external.weight
            facts["External losses"] = f"{size:,}, with a weight of {weight:g}"
        return Card(self.brief(), facts)


@dataclass(frozen=True, eq=False)
class TailPool:
    """The losses to which the tail of each of `units` is fitted."""

    title: str
    units: list[UnitOfMeasure]

    @property
    def amounts(self) -> Array:
        """From the highest of the units' thresholds, above which all are complete."""
        pooled = np.concatenate([unit.amounts for unit in self.units])
        return pooled[pooled >= max(unit.threshold for unit in self.units)]

    def search(self, workers: Workers | None = None) -> Tails:
        first = self.units[0]
        return search_tails(self.amounts, first.severity, first.fit_tests, workers)


def tail_pools(units: Iterable[UnitOfMeasure]) -> list[TailPool]:
    """A pool for each unit, but one for all that share a tail and make the same choices for it."""
    members: dict[tuple[bool, str], list[UnitOfMeasure]] = {}
    for unit in units:
        shares = unit.severity.shared_tail
        key = unit.severity.model_dump_json(include=_TAIL_CHOICES) if shares else unit.name
        members.setdefault((shares, key), []).append(unit)
    return [
        TailPool(first.name + f" and {len(others)} more, pooled" * bool(others), [first, *others])
        for first, *others in members.values()
    ]


def weigh_units(units: Iterable[UnitOfMeasure]) -> dict[str, WeighedTails]:
    """The tails of those `units` that weigh them. Each can learn from the losses of all."""
    every = list(units)
    if not (priors := {unit.name: unit.severity.priors for unit in every if unit.severity.weighs}):
        return {}
    samples = {unit.name: Sample(np.sort(unit.amounts), unit.threshold) for unit in every}
    return weigh_together(samples, priors)


def select_external(
    unit: UnitOfMeasure, own_tails: Tails, workers: Workers | None = None
) -> Selection[Severity]:
    """A distribution for the unit's external losses, by the cascade that serves for its own."""
    assert unit.external
    amounts, threshold = unit.external.amounts, unit.external.threshold
    settings, tests = external_settings(unit, own_tails), unit.fit_tests
    tails = own_tails if settings.shared_tail else search_tails(amounts, settings, tests, workers)
    candidates = severity_candidates(amounts, threshold, tails, settings, tests, workers)
    with concerning(f"{unit.name}, external losses"):
        return select(candidates, settings.force, settings.reason)


def external_settings(unit: UnitOfMeasure, own_tails: Tails) -> SeveritySettings:
    """The unit's choices for severity, as they apply to its external losses.

    A tail that is shared, or fixed, is kept if it begins above the external threshold.
    """
    assert unit.external
    threshold, settings = unit.external.threshold, unit.severity
    starts = [
        tail.threshold
        for tried in own_tails.values()
        for tail in tried
        if not tail.objections or tried[-1].objections  # If none fits, any of them may be joined.
    ]
    shared = settings.shared_tail and min(starts, default=0) > threshold
    fixed = settings.tail_threshold if (settings.tail_threshold or 0) > threshold else None
    changes = {"basis": "above_threshold", "shared_tail": shared, "tail_threshold": fixed}
    return settings.model_copy(update=changes)
