"""Partial pooling: a unit borrows from other units' losses as far as the data show them alike.

The units are clustered into groups whose large losses look alike, and each group's pooled losses
get a model average of their own. A unit's severity posterior is then a mixture of the average for
its losses alone and those of the groups. External losses that are used as evidence are one more
group.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from oprisk_lib.distributions import Array, Severity, Tabulated
from oprisk_lib.fitting.fit import Fit
from oprisk_lib.fitting.goodness import LARGEST, largest_losses
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.selection import Candidate, objections_to
from oprisk_lib.fitting.settings import WEIGHED, FitTests
from oprisk_lib.fitting.tail_families import Priors
from oprisk_lib.fitting.tail_fits import Tail
from oprisk_lib.fitting.weighing import (
    DEPTHS,
    DRAWS,
    ModelAverage,
    average_tails,
    far_amounts,
    far_shapes,
    hazard_at,
    median_of,
    observed_curves,
    perturbed_hazards,
    systematic_sample,
)

# For two unlike units, the difference in the log odds of their hazards is a Gaussian process. It
# has this standard deviation, and this correlation length in cumulative hazard.
DIFFERENCE = 0.4
SPAN = 2.0
# Given that two units are alike, the prior probability that this holds for losses of every size.
ALIKE_THROUGHOUT = 0.7
FEWEST_COMPARED = 20
LEAST_WEIGHT = 0.02
EXTERNAL_ODDS = 1.0  # The prior odds that external losses are like the unit's.
FEWEST_BESIDE_EXTERNAL = 5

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
class WeighedTails:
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
    leader
        After updating by experts, the model average whose ranks `picks` follow in joint draws.
    """

    recorded: Sample = field(repr=False)
    sources: list[TailSource]
    before: "WeighedTails | None" = None
    picks: Picks | None = field(default=None, repr=False)
    reference: ModelAverage | None = None

    @property
    def without_experts(self) -> "WeighedTails":
        """The posterior before any updating by experts."""
        return self.before if self.before and self.picks is not None else self

    @property
    def internal(self) -> "WeighedTails":
        """The posterior from the bank's internal losses alone."""
        return self.before.internal if self.before else self

    def resampled(self, picks: Picks, reference: ModelAverage | None) -> "WeighedTails":
        """The posterior that consists of the curves `picks`, ranked with those of `reference`."""
        shares = np.bincount(picks // DRAWS, minlength=len(self.sources)) / len(picks)
        sources = [replace(s, weight=float(w)) for s, w in zip(self.sources, shares, strict=True)]
        return WeighedTails(self.recorded, sources, self.without_experts, picks, reference)

    @property
    def sample(self) -> Array:
        """The sorted losses, with those imputed that a higher threshold left unrecorded."""
        return self.recorded.completed

    @cached_property
    def distribution(self) -> Tabulated:
        """The severity that the model uses: the pointwise posterior median."""
        return median_of(self.even_curves)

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

    def among(self, is_kept: Callable[[Tail], bool]) -> "WeighedTails":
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

    def highest_weight(self) -> "WeighedTails":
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
        curves = np.empty((len(chosen), len(DEPTHS)))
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


def weigh_alone(amounts: Amounts, priors: Priors) -> WeighedTails:
    """The severity posterior for `amounts` under these `priors`, with no pooling."""
    sample = Sample.of(amounts)
    return WeighedTails(sample, [TailSource((), average_tails(sample, priors), 0, 1)])


def weigh_together(
    samples: Mapping[str, Sample],
    priors: Mapping[str, Priors],
    external: Mapping[str, Sample] | None = None,
) -> dict[str, WeighedTails]:
    """The partially pooled severity posterior of each unit that has `priors`, by name.

    `samples` has the losses of every unit that can be pooled with. `external` has the external
    losses of the units that use them as evidence.
    """

    @cache
    def pooled(names: tuple[str, ...]) -> Sample:
        return Sample.pooled([samples[name] for name in names])

    @cache
    def averaged(names: tuple[str, ...], tail_priors: Priors) -> ModelAverage:
        return average_tails(pooled(names), tail_priors)

    def odds(name: str, groups: list[tuple[str, ...]]) -> list[list[tuple[float, float]]]:
        """For each group, the starts from which the unit may be like it, with their log odds.

        The prior odds grow with the group's size: the more alike the other units are, the likelier
        it is that this one is too.
        """
        others = [tuple(one for one in group if one != name) for group in groups]
        count = sum(map(bool, others))
        return [
            _pooling_odds(samples[name], pooled(group), len(group) / count) if group else []
            for group in others
        ]

    groups: list[tuple[str, ...]] = []
    for name in sorted(samples, key=lambda name: -len(samples[name])):
        totals = [logsumexp([-np.inf, *(log for _, log in one)]) for one in odds(name, groups)]
        if max(totals, default=0) > 0:
            groups[int(np.argmax(totals))] += (name,)
        else:
            groups.append((name,))

    def posterior(name: str, external_losses: Sample | None = None) -> WeighedTails:
        options: list[tuple[tuple[str, ...], float, float]] = [((name,), 0, 0)]
        for group, found in zip(groups, odds(name, groups), strict=True):
            options += [(group, start, log_odds) for start, log_odds in found]
        if external_losses:
            # The odds are against all the internal options together, however many there are.
            internal = logsumexp([log_odds for _, _, log_odds in options])
            found = _pooling_odds(
                samples[name], external_losses, EXTERNAL_ODDS, FEWEST_BESIDE_EXTERNAL
            )
            options += [((), start, internal + log_odds) for start, log_odds in found]
        weights = softmax([log_odds for _, _, log_odds in options])
        weights[weights < min(LEAST_WEIGHT, weights.max())] = 0

        @cache
        def average_of(group: tuple[str, ...]) -> ModelAverage:
            if external_losses and not group:
                return average_tails(Sample.pooled([samples[name], external_losses]), priors[name])
            return averaged(group, priors[name])

        sources = [
            TailSource(group, average_of(group), start, float(weight / weights.sum()), not group)
            for (group, start, _), weight in zip(options, weights, strict=True)
            if weight
        ]
        return WeighedTails(samples[name], sources, posterior(name) if external_losses else None)

    return {name: posterior(name, (external or {}).get(name)) for name in priors}


def joint_picks(units: Sequence[WeighedTails], rng: np.random.Generator) -> list[Picks]:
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
    units: Sequence[WeighedTails], count: int, rng: np.random.Generator
) -> list[Array]:
    """`count` jointly drawn curves for each of the `units`.

    Many more are drawn, and those kept are evenly spaced in the sum of the units' `far_amounts`.
    The ends of an interval then hardly depend on the random numbers.
    """
    drawn = list(map(WeighedTails.curves, units, joint_picks(units, rng)))
    sizes = logsumexp(list(map(far_amounts, drawn, (len(one.sample) for one in units))), axis=0)
    kept = np.argsort(sizes, kind="stable")[np.arange(1, count + 1) * DRAWS // (count + 1)]
    return [curves[kept] for curves in drawn]


def _pooling_odds(
    sample: Sample, other: Sample, prior: float, fewest: int = FEWEST_COMPARED // 2
) -> list[tuple[float, float]]:
    """Amounts from which two samples may share a distribution, each with its posterior log odds.

    `prior` is the prior odds. In each of many bins, the Mantel-Haenszel score compares the two
    samples' hazards. If the distributions are the same, the scores are independent standard
    normals. If not, neighbouring scores are correlated.
    """
    floor = max(sample.threshold, other.threshold)
    both = [one.amounts[one.amounts.searchsorted(floor) :] for one in (sample, other)]
    if len(both[0]) < fewest or len(both[1]) < FEWEST_COMPARED:
        return []
    marks = [one[-np.geomspace(1, len(one), 25).round().astype(np.intp)] for one in both]
    edges = np.unique(np.concatenate(marks))
    # Losses that reach each edge: amounts that differ by rounding alone count as equal.
    lower = edges * (1 - 1e-9)
    (at_risk, sample_stops), (others, other_stops) = (
        one.risk_sets(lower) for one in (sample, other)
    )
    reach = at_risk + others
    stops = sample_stops + other_stops
    share = at_risk / np.maximum(reach, 1)
    variances = stops * share * (1 - share) * (reach - stops) / np.maximum(reach - 1, 1)
    errors = np.sqrt(variances)
    scores = (sample_stops - stops * share) / np.where(variances > 0, errors, 1)

    ours, theirs = (
        len(one.completed) - one.completed.searchsorted(lower) for one in (sample, other)
    )
    fewer = np.minimum(ours / ours[0], theirs / theirs[0])
    hazards = -np.log(np.maximum(fewer, 1e-12))
    covariance = DIFFERENCE**2 * np.exp(-np.abs(hazards - hazards[:, None]) / SPAN)
    factor = np.linalg.cholesky(np.eye(len(edges)) + errors * covariance * errors[:, None])
    whitened = solve_triangular(factor, scores, lower=True)
    unlike = (scores**2 - whitened**2) / 2 - np.log(np.diag(factor))
    unlike_from = np.cumsum(unlike[::-1])[::-1]

    quarterings = np.searchsorted(-ours, -ours[0] / 4.0 ** np.arange(1, 12))
    enough = np.flatnonzero(np.minimum(at_risk, others) >= FEWEST_COMPARED)
    later = np.intersect1d(quarterings, enough[1:])
    shares = {int(at): (1 - ALIKE_THROUGHOUT) / len(later) for at in later}
    shares = {0: 1 - sum(shares.values())} | shares
    starts = np.append(max(floor, np.finfo(float).tiny), edges[1:] * (1 - 1e-9))
    return [
        (float(starts[at]), np.log(prior * one) - unlike_from[at]) for at, one in shares.items()
    ]


def _spliced(sample: Sample, curves: Array, start: float, ranks: NDArray[np.intp]) -> Array:
    """Splice each of the `curves`, conditional on reaching `start`, to the `sample` below it."""
    splice_hazard = hazard_at(sample, start)
    hazards = perturbed_hazards(sample, np.full(len(curves), splice_hazard), ranks)
    reached = np.array([np.interp(np.log(start) - 1e-9, curve, DEPTHS) for curve in curves])
    wanted = reached[:, None] + hazards - splice_hazard
    left = np.clip(DEPTHS.searchsorted(wanted) - 1, 0, len(DEPTHS) - 2)
    low, high = (np.take_along_axis(curves, left + step, axis=1) for step in (0, 1))
    above = low + (high - low) * (wanted - DEPTHS[left]) / np.diff(DEPTHS)[left]
    joined = np.where(hazards >= splice_hazard, above, observed_curves(sample.completed, hazards))
    return np.maximum.accumulate(joined, axis=1)
