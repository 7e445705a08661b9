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
    hazard_at,
    median_of,
    observed_curves,
    perturbed_hazards,
    quasi_normals,
    systematic_sample,
)
from oprisk_lib.fitting.fit import Fit
from oprisk_lib.fitting.goodness import LARGEST, largest_losses
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.selection import Candidate, objections_to
from oprisk_lib.fitting.settings import WEIGHED, FitTests
from oprisk_lib.fitting.tail_families import Priors
from oprisk_lib.fitting.tails import PARAMETERS, Tail

# Curves, each coded as the index of its source times DRAWS, plus its rank within that source.
Picks = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class TailSource:
    """One component of a unit's posterior: the `average` for the pooled losses of `units`.

    It describes the unit's losses from the amount `start` up, and has this posterior `weight`. A
    `start` of 0 marks the component for the unit's losses alone.
    """

    units: tuple[str, ...]
    average: ModelAverage
    start: float
    weight: float
    is_external: bool = False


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
        After updating by experts, the resampled, equally likely curves, from light to heavy.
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

    def resampled(self, picks: Picks, reference: ModelAverage | None) -> "SeverityPosterior":
        """The posterior that consists of the curves `picks`, ranked with those of `reference`."""
        shares = np.bincount(picks // DRAWS, minlength=len(self.sources)) / len(picks)
        sources = [replace(s, weight=float(w)) for s, w in zip(self.sources, shares, strict=True)]
        return SeverityPosterior(self.recorded, sources, self.without_experts, picks, reference)

    @property
    def sample(self) -> Array:
        """The sorted losses, with those imputed that a higher threshold left unrecorded."""
        return self.recorded.completed

    @cached_property
    def distribution(self) -> Tabulated:
        """The severity that the model uses: the pointwise posterior median."""
        first = self.sources[0]
        if self.picks is None and len(self.sources) == 1 and not first.start:
            return first.average.median
        return median_of(self.even_curves, np.full(DRAWS, 1 / DRAWS))

    @cached_property
    def infinite_mean(self) -> float:
        """The posterior probability that the mean is infinite."""
        return float(np.mean(far_shapes(self.even_curves) >= 1))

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
            places = [i for i, one in enumerate(self.sources) if one.average is average]
            weights = sum(self.sources[i].weight for i in places) * average.weights
            if self.picks is not None:
                ranks = self.picks[np.isin(self.picks // DRAWS, places)] % DRAWS
                weights = np.bincount(average.origins[ranks], minlength=len(weights)) / DRAWS
            for tail, weight in zip(average.tails, weights, strict=True):
                yield average, tail, float(weight)

    def among(self, is_kept: Callable[[Tail], bool]) -> "SeverityPosterior":
        """The posterior conditional on the tail models for which `is_kept` is true."""
        if self.picks is not None:
            averages = [source.average for source in self.sources]
            every = [is_kept(one.tails[origin]) for one in averages for origin in one.origins]
            picks = self.picks[np.array(every)[self.picks]]
            return self.resampled(picks[np.arange(DRAWS) * len(picks) // DRAWS], self.reference)
        sources = []
        for source in self.sources:
            kept = np.array(list(map(is_kept, source.average.tails)))
            weight = source.weight * source.average.weights[kept].sum()
            if weight:
                sources.append(replace(source, average=source.average.among(kept), weight=weight))
        total = sum(one.weight for one in sources)
        return replace(self, sources=[replace(one, weight=one.weight / total) for one in sources])

    def highest_weight(self) -> "SeverityPosterior":
        """The posterior conditional on the one tail model with the highest weight."""
        _, best, _ = max(self.tails(), key=lambda one: one[2])
        return self.among(lambda tail: tail is best)

    @cached_property
    def even_curves(self) -> Array:
        """`DRAWS` equally likely curves: a systematic sample of the posterior."""
        if self.picks is not None:
            return self.curves(self.picks)
        chosen, places = systematic_sample(self.weights)
        return self.curves(chosen * DRAWS + np.minimum(places * DRAWS, DRAWS - 1).astype(np.intp))

    def curves(self, picks: Picks) -> Array:
        """The curves `picks`, with each pooled one spliced to the unit's smaller losses."""
        chosen, ranks = np.divmod(picks, DRAWS)
        curves = np.empty((len(chosen), len(HAZARDS)))
        for index in np.unique(chosen):
            source = self.sources[index]
            rows = chosen == index
            theirs = source.average.curves[ranks[rows]]
            if source.start:
                theirs = _spliced(self.recorded, theirs, source.start, ranks[rows])
            curves[rows] = theirs
        return curves

    @property
    def weights(self) -> Array:
        """The posterior weight of each of the `sources`."""
        return np.array([source.weight for source in self.sources])

    @property
    def pooled_weight(self) -> float:
        """The posterior weight of the sources that pool other units' losses."""
        return sum((one.weight for one in self.sources if one.start and not one.is_external), 0.0)

    @property
    def external_weight(self) -> float:
        """The posterior weight of the sources that pool external losses."""
        return sum((one.weight for one in self.sources if one.is_external), 0.0)


def unpooled_posterior(amounts: Amounts, priors: Priors) -> SeverityPosterior:
    """The severity posterior for `amounts` under these `priors`, with no pooling."""
    sample = Sample.of(amounts)
    return SeverityPosterior(sample, [TailSource((), average_tails(sample, priors), 0, 1)])


def joint_picks(units: Sequence[SeverityPosterior], rng: np.random.Generator) -> list[Picks]:
    """Joint draws of `DRAWS` curves for each of the `units`.

    Units that pool with one group get the same rank in it, as they share its estimation error.
    """
    ranks: dict[ModelAverage, NDArray[np.intp]] = {}
    picks = []
    for unit in units:
        for average in (
            [unit.reference] if unit.reference else [one.average for one in unit.sources]
        ):
            if average not in ranks:
                ranks[average] = rng.permutation(DRAWS)
        if unit.reference and unit.picks is not None:
            picks.append(unit.picks[ranks[unit.reference]])
            continue
        chosen = np.searchsorted(np.cumsum(unit.weights)[:-1], rng.random(DRAWS))
        by_source = np.array([ranks[source.average] for source in unit.sources])
        picks.append(chosen * DRAWS + by_source[chosen, np.arange(DRAWS)])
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


def _spliced(sample: Sample, curves: Array, start: float, ranks: NDArray[np.intp]) -> Array:
    """Splice each of the `curves`, conditional on reaching `start`, to the `sample` below it."""
    splice_hazard = hazard_at(sample, start)
    normals = quasi_normals()[ranks, PARAMETERS:]
    hazards = perturbed_hazards(sample, np.full(len(curves), splice_hazard), normals)
    reached = np.array([np.interp(np.log(start) - 1e-9, curve, HAZARDS) for curve in curves])
    wanted = reached[:, None] + hazards - splice_hazard
    left = np.clip(HAZARDS.searchsorted(wanted) - 1, 0, len(HAZARDS) - 2)
    low, high = (np.take_along_axis(curves, left + step, axis=1) for step in (0, 1))
    above = low + (high - low) * (wanted - HAZARDS[left]) / np.diff(HAZARDS)[left]
    joined = np.where(hazards >= splice_hazard, above, observed_curves(sample.completed, hazards))
    return np.maximum.accumulate(joined, axis=1)
