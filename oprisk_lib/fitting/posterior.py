"""The posterior of one unit's severity, as a mixture of model averages, and joint draws from it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from oprisk_lib.distributions import Array, Severity, Tabulated
from oprisk_lib.fitting.averaging import (
    DRAWS,
    HAZARDS,
    ModelAverage,
    average_tails,
    far_amounts,
    far_shapes,
    median_of,
    observed_curves,
    perturbed_hazards,
    quasi_normals,
    severity_of,
    systematic_sample,
)
from oprisk_lib.fitting.fit import Fit
from oprisk_lib.fitting.goodness import LARGEST, largest_losses
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.selection import Candidate, objections_to
from oprisk_lib.fitting.settings import WEIGHED, FitTests
from oprisk_lib.fitting.tail_families import LAWSUITS, Priors
from oprisk_lib.fitting.tails import PARAMETERS, Tail

# Curves of a posterior, by their positions when those of all its sources are put end to end.
Picks = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class TailSource:
    """One component of a unit's posterior: the model `average` for the losses of `units`.

    Attributes
    ----------
    weight
        Its posterior weight.
    start, hazard
        The amount from which it describes the unit's losses, and the unit's cumulative hazard
        there. A `start` of 0 marks the average of the unit's own losses.
    updated
        The weights of the average's curves, if further evidence has changed them.
    """

    units: tuple[str, ...]
    average: ModelAverage
    weight: float = 1.0
    start: float = 0.0
    hazard: float = 0.0
    updated: Array | None = field(default=None, repr=False)
    is_external: bool = False

    @property
    def curves(self) -> Array:
        """The average's curves, from light to heavy."""
        return self.average.drawn[0]

    @property
    def origins(self) -> NDArray[np.intp]:
        """For each of the `curves`, the index of its tail in the average."""
        return self.average.drawn[1]

    @property
    def curve_weights(self) -> Array:
        """The weights of the `curves`, which add up to 1."""
        return self.average.drawn[2] if self.updated is None else self.updated

    @property
    def tail_weights(self) -> Array:
        """The weights of the average's tails, which add up to 1."""
        if self.updated is None:
            return self.average.weights
        return np.bincount(self.origins, self.updated, len(self.average.tails)).astype(float)

    @property
    def lawsuit_weight(self) -> float:
        """The weight of its tails that have a second population."""
        is_lawsuits = [tail.family == LAWSUITS for tail in self.average.tails]
        return float(self.tail_weights[is_lawsuits].sum())

    @property
    def median(self) -> Tabulated:
        """The pointwise median of the `curves`."""
        return self.average.median if self.updated is None else median_of(self.curves, self.updated)

    def given(self, likelihoods: Array) -> "TailSource":
        """Updated by the `likelihoods` of its curves. Its weight is multiplied by their mean."""
        weights = self.curve_weights * likelihoods
        total = weights.sum()
        return replace(self, weight=self.weight * total, updated=weights / (total or 1))

    def among(self, is_kept: Callable[[Tail], bool]) -> "TailSource":
        """Conditional on the tails for which `is_kept` is true, with the weight of those."""
        kept = np.array(list(map(is_kept, self.average.tails)))
        share = self.average.weights[kept].sum()
        if self.updated is not None or not share:
            return self.given(kept[self.origins].astype(float))
        return replace(self, average=self.average.among(kept), weight=self.weight * share)

    def spliced(self, sample: Sample, curves: Array, normals: Array | None = None) -> Array:
        """Join each of the `curves`, given that it reaches `start`, to the unit's `sample` below.

        `normals` give the sample's own distribution its sampling error, with a row for each curve.
        """
        if not self.start:
            return curves
        hazards = np.tile(HAZARDS, (len(curves), 1))
        if normals is not None:
            hazards = perturbed_hazards(sample, np.full(len(curves), self.hazard), normals)
        log_start = np.log(self.start)
        wanted = hazards_of(curves, np.array([log_start - 1e-9])) + hazards - self.hazard
        left = np.clip(HAZARDS.searchsorted(wanted) - 1, 0, len(HAZARDS) - 2)
        low, high = (np.take_along_axis(curves, left + step, axis=1) for step in (0, 1))
        above = low + (high - low) * (wanted - HAZARDS[left]) / np.diff(HAZARDS)[left]
        below = np.minimum(observed_curves(sample.completed, hazards), log_start)
        joined = np.where(hazards > self.hazard, np.maximum(above, log_start), below)
        return np.maximum.accumulate(joined, axis=1)


@dataclass(frozen=True, eq=False)
class SeverityPosterior:
    """The posterior distribution of one unit's severity.

    Attributes
    ----------
    recorded
        The unit's losses.
    sources
        The components of the posterior, whose weights add up to 1.
    before
        The posterior without the experts' estimates or, if there are none, without external losses.
    picks
        After updating by experts, equally likely curves for joint draws, from light to heavy.
    reference
        After updating by experts, the model average whose ranks `picks` follow in joint draws.
    """

    recorded: Sample = field(repr=False)
    sources: list[TailSource]
    before: "SeverityPosterior | None" = None
    picks: Picks | None = field(default=None, repr=False)
    reference: ModelAverage | None = None

    @property
    def without_experts(self) -> "SeverityPosterior":
        """The posterior before any updating by experts."""
        return self.before if self.before and self.picks is not None else self

    @property
    def internal(self) -> "SeverityPosterior":
        """The posterior from the bank's internal losses alone."""
        return self.before.internal if self.before else self

    def given(self, likelihoods: Array) -> "SeverityPosterior":
        """The posterior updated by the `likelihoods` of all its curves, in the order of `Picks`."""
        parts = np.split(likelihoods, self._firsts[1:-1])
        return replace(self, sources=normalised(list(map(TailSource.given, self.sources, parts))))

    @property
    def sample(self) -> Array:
        """The sorted losses, with those imputed that a higher threshold left unrecorded."""
        return self.recorded.completed

    @cached_property
    def distribution(self) -> Tabulated:
        """The severity that the model uses.

        Each source gives its pointwise posterior median. Their quantiles are averaged in logs, with
        the sources' weights as credibility weights, so that the result moves smoothly with those.
        """
        curve = np.zeros(len(HAZARDS))
        shape = 0.0
        for source in self.sources:
            if source.weight:
                median = source.median
                if source.weight == 1 and not source.start:
                    return median
                spliced = source.spliced(self.recorded, np.log(median.amounts)[None])
                curve += source.weight * spliced[0]
                shape += source.weight * median.shape
        return severity_of(curve, shape)

    @cached_property
    def infinite_mean(self) -> float:
        """The posterior probability that the mean is infinite."""
        shapes = np.concatenate([far_shapes(source.curves) for source in self.sources])
        return float(self.curve_weights[shapes >= 1].sum())

    def candidate(self, tests: FitTests) -> Candidate[Severity]:
        """The median as a `Candidate`. Its body is the data, so only the largest losses test it."""
        outcomes = {LARGEST: largest_losses(self.distribution, self.recorded)}
        fit: Fit[Severity] = Fit(self.distribution, np.nan, len(self.recorded))
        return Candidate(
            WEIGHED, WEIGHED, fit, objections_to(fit, outcomes, tests.significance), outcomes
        )

    def tails(self) -> Iterator[tuple[ModelAverage, Tail, float]]:
        """Each tail model, as (its model average, the tail, its total posterior weight)."""
        for average in dict.fromkeys(source.average for source in self.sources):
            weights = [s.weight * s.tail_weights for s in self.sources if s.average is average]
            for tail, weight in zip(average.tails, np.sum(weights, axis=0), strict=True):
                yield average, tail, float(weight)

    def among(self, is_kept: Callable[[Tail], bool]) -> "SeverityPosterior":
        """The posterior conditional on the tail models for which `is_kept` is true."""
        sources = normalised([source.among(is_kept) for source in self.sources])
        kept = replace(self, sources=sources)
        if self.picks is None:
            return kept
        picks = self.picks[kept.curve_weights[self.picks] > 0]
        if not len(picks):
            return replace(kept, picks=systematic_sample(kept.curve_weights)[0])
        return replace(kept, picks=picks[np.arange(DRAWS) * len(picks) // DRAWS])

    def highest_weight(self) -> "SeverityPosterior":
        """The posterior conditional on the one tail model with the highest weight."""
        _, best, _ = max(self.tails(), key=lambda one: one[2])
        return self.among(lambda tail: tail is best)

    @cached_property
    def even_curves(self) -> Array:
        """`DRAWS` equally likely curves: a systematic sample of the posterior."""
        if self.picks is not None:
            return self.curves(self.picks)
        return self.curves(systematic_sample(self.curve_weights)[0])

    def curves(self, picks: Picks) -> Array:
        """The curves `picks`, with each borrowed one spliced to the unit's smaller losses."""
        chosen = self._firsts.searchsorted(picks, side="right") - 1
        curves = np.empty((len(picks), len(HAZARDS)))
        for index in np.unique(chosen):
            source = self.sources[index]
            ranks = picks[chosen == index] - self._firsts[index]
            normals = quasi_normals()[ranks % DRAWS, PARAMETERS:]
            curves[chosen == index] = source.spliced(self.recorded, source.curves[ranks], normals)
        return curves

    def picks_at(self, choices: Array, places: Sequence[Array]) -> Picks:
        """A curve for each draw of uniform numbers.

        `choices` select the sources. `places` has, for each source, the quantiles within it.
        """
        weights = np.array([source.weight for source in self.sources])
        chosen = np.searchsorted(np.cumsum(weights)[:-1], choices)
        ranks = [
            np.searchsorted(np.cumsum(source.curve_weights)[:-1], place)
            for source, place in zip(self.sources, places, strict=True)
        ]
        return self._firsts[chosen] + np.array(ranks)[chosen, np.arange(len(choices))]

    @property
    def curve_weights(self) -> Array:
        """The posterior weight of every curve, in the order of `Picks`."""
        return np.concatenate([source.weight * source.curve_weights for source in self.sources])

    @property
    def lawsuit_weight(self) -> float:
        """The posterior weight of the tails that have a second population."""
        return sum(source.weight * source.lawsuit_weight for source in self.sources)

    @property
    def pooled_weight(self) -> float:
        """The posterior weight of the sources that borrow other units' losses."""
        return sum((one.weight for one in self.sources if one.start and not one.is_external), 0.0)

    @property
    def external_weight(self) -> float:
        """The posterior weight of the sources that pool external losses."""
        return sum((one.weight for one in self.sources if one.is_external), 0.0)

    @cached_property
    def _firsts(self) -> Picks:
        """The position of each source's first curve, and then the number of all curves."""
        return np.cumsum([0, *(len(source.curves) for source in self.sources)])


def normalised(sources: Sequence[TailSource]) -> list[TailSource]:
    """The `sources`, with their weights scaled to add up to 1."""
    total = sum(source.weight for source in sources)
    return [replace(source, weight=float(source.weight / total)) for source in sources]


def hazards_of(curves: Array, log_amounts: Array) -> Array:
    """The cumulative hazard of each of the `curves` (rows) at the `log_amounts` (columns)."""
    passed = np.column_stack([np.sum(curves <= amount, axis=1) for amount in log_amounts])
    left = np.clip(passed - 1, 0, len(HAZARDS) - 2)
    low, high = (np.take_along_axis(curves, left + step, axis=1) for step in (0, 1))
    fractions = np.clip((log_amounts - low) / np.maximum(high - low, 1e-12), 0, 1)
    return HAZARDS[left] + fractions * np.diff(HAZARDS)[left]


def unpooled_posterior(amounts: Amounts, priors: Priors) -> SeverityPosterior:
    """The severity posterior for `amounts` under these `priors`, with no pooling."""
    sample = Sample.of(amounts)
    return SeverityPosterior(sample, [TailSource((), average_tails(sample, priors))])


def joint_picks(units: Sequence[SeverityPosterior], rng: np.random.Generator) -> list[Picks]:
    """Joint draws of `DRAWS` curves for each of the `units`.

    Units that use one model average get the same rank in it, as they share its estimation error.
    One number selects the source of every unit, so that all take the bank's pool together.
    """
    ranks: dict[ModelAverage, NDArray[np.intp]] = {}
    choices = rng.spawn(1)[0].random(DRAWS)
    picks = []
    for unit in units:
        averages = [unit.reference] if unit.reference else [one.average for one in unit.sources]
        for average in averages:
            if average not in ranks:
                ranks[average] = rng.permutation(DRAWS)
        if unit.reference and unit.picks is not None:
            picks.append(unit.picks[ranks[unit.reference]])
        else:
            places = [(ranks[average] + 0.5) / DRAWS for average in averages]
            picks.append(unit.picks_at(choices, places))
    return picks


def joint_curves(
    units: Sequence[SeverityPosterior], count: int, rng: np.random.Generator
) -> list[Array]:
    """`count` jointly drawn curves for each of the `units`.

    Many more are drawn, and those kept are evenly spaced in the sum of the units' `far_amounts`.
    The ends of an interval then hardly depend on the random numbers.
    """
    drawn = list(map(SeverityPosterior.curves, units, joint_picks(units, rng)))
    sizes = logsumexp(list(map(far_amounts, drawn, (len(one.sample) for one in units))), axis=0)
    kept = np.argsort(sizes, kind="stable")[np.arange(1, count + 1) * DRAWS // (count + 1)]
    return [curves[kept] for curves in drawn]
