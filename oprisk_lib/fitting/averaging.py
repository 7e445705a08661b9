"""Bayesian model averaging over the tail models of a sample, and pooling between units.

The posterior is represented by equally likely curves. A curve is a quantile function: the log of
the amount at each of a fixed grid of cumulative hazards, -log P(X > x).

By partial pooling, a unit borrows from other units' losses as far as the data show them alike. The
units are clustered into groups whose large losses look alike, and each group's pooled losses get a
model average of their own. A unit's severity posterior is then a mixture of the average for its
losses alone and those of the groups. External losses that are used as evidence are one more group.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, ndtri, softmax

from oprisk_lib.distributions import Array, Severity, Tabulated
from oprisk_lib.fitting.fit import Fit
from oprisk_lib.fitting.goodness import LARGEST, largest_losses
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.selection import Candidate, objections_to
from oprisk_lib.fitting.settings import WEIGHED, FitTests
from oprisk_lib.fitting.tails import PARAMETERS, TAIL_FAMILIES, Priors, Tail, fit_tails

TEMPERING = 2 / 3  # The power on the marginal likelihood: no family is exactly true.
DRAWS = 1024
STRIDE = 31  # Rows of `quasi_normals` between the first draws of one tail and the next.
MIDDLE = 0.1  # The median is smoothed over this share of the posterior.

# The cumulative hazards at which curves are tabulated, out to a survival of 1e-13.
HAZARDS = np.cumsum(np.append(0, np.linspace(0.05, 0.62, 89)))


@dataclass(frozen=True, eq=False)
class ModelAverage:
    """The tail models `tails` of a `sample`, with posterior `weights` that add up to 1."""

    sample: Sample = field(repr=False)
    tails: list[Tail]
    weights: Array

    def among(self, kept: NDArray[np.bool_]) -> "ModelAverage":
        """The average conditional on the tails for which `kept` is true."""
        return replace(self, weights=self.weights * kept / self.weights[kept].sum())

    @cached_property
    def curves(self) -> Array:
        """`DRAWS` equally likely curves, from the lightest to the heaviest. They are not random."""
        curves, _, weights = self._drawn
        return curves[systematic_sample(weights)[0]]

    @cached_property
    def origins(self) -> NDArray[np.intp]:
        """For each of the `curves`, the index of the tail that it was drawn from."""
        _, origins, weights = self._drawn
        return origins[systematic_sample(weights)[0]]

    @property
    def median(self) -> Tabulated:
        """The pointwise posterior median, which is a continuous function of the losses."""
        curves, _, weights = self._drawn
        return median_of(curves, weights)

    @cached_property
    def _drawn(self) -> tuple[Array, NDArray[np.intp], Array]:
        """About `DRAWS` curves from light to heavy, with the index of each one's tail and a weight.

        Each tail has its own fixed sequence of antithetic pairs of draws. It takes as many as its
        weight earns, and the last pair counts in part. A change in the weights therefore replaces
        no draw, which would move the median by the sampling error.
        """
        pairs = self.weights * DRAWS / 2
        counts = 2 * np.ceil(pairs - 1e-3).astype(np.intp)
        origins = np.repeat(np.arange(len(counts)), counts)
        turns, is_mirrored = np.divmod(np.concatenate(list(map(np.arange, counts))), 2)
        weights = np.minimum(pairs[origins] - turns, 1)
        rows = (np.array(list(map(_first_row, self.tails)))[origins] + turns) % DRAWS
        normals = quasi_normals()[rows] * (1 - 2 * is_mirrored[:, None])

        starts = np.array([tail.threshold.hazard for tail in self.tails])
        hazards = perturbed_hazards(self.sample, starts[origins], normals[:, PARAMETERS:])
        curves = observed_curves(self.sample.completed, hazards)
        for index in np.flatnonzero(counts):
            tail = self.tails[index]
            own = origins == index
            beyond = hazards[own] - starts[index]
            excess = tail.excesses(np.maximum(beyond, 0), normals[own, :PARAMETERS])
            curves[own] = np.where(beyond > 0, np.log(tail.threshold.amount) + excess, curves[own])
        curves = np.maximum.accumulate(curves, axis=1)
        rising = np.argsort(far_amounts(curves, len(self.sample.completed)), kind="stable")
        return curves[rising], origins[rising], weights[rising] / weights.sum()


def _first_row(tail: Tail) -> int:
    """Where the draws of `tail` start in `quasi_normals`, whichever other tails there are."""
    families = list(TAIL_FAMILIES)
    return STRIDE * (len(families) * tail.threshold.number + families.index(tail.family))


def average_tails(amounts: Amounts, priors: Priors) -> ModelAverage:
    """Fit every tail model to the `amounts`, which must not all be equal, and average them.

    A model's posterior weight is proportional to its family's weight in `priors`, times its
    marginal likelihood to the power `TEMPERING`.
    """
    sample = Sample.of(amounts)
    tails = fit_tails(sample, priors)
    prior_weights = [getattr(priors, one.family).weight * one.prior_factor for one in tails]
    evidence = np.array([one.evidence for one in tails])
    return ModelAverage(sample, tails, softmax(TEMPERING * evidence + np.log(prior_weights)))


def systematic_sample(weights: Array) -> tuple[NDArray[np.intp], Array]:
    """A systematic sample of size `DRAWS` from the probabilities `weights`.

    Returns each draw's index in `weights`, and its position within that weight, from 0 to 1.
    """
    places = (np.arange(DRAWS) + 0.5) / DRAWS
    ends = np.cumsum(weights)
    chosen = np.searchsorted(ends, places)
    return chosen, 1 - (ends[chosen] - places) / weights[chosen]


def median_of(curves: Array, weights: Array) -> Tabulated:
    """The severity whose quantiles are the pointwise medians of the `curves` with these `weights`.

    Each is the mean of the `MIDDLE` of the posterior, so that it does not hang on one curve.
    """
    order = np.argsort(curves.T)
    low, high = (1 - MIDDLE) / 2, (1 + MIDDLE) / 2
    shares = np.diff(np.clip(np.cumsum(weights[order], axis=1), low, high), prepend=low) / MIDDLE
    curve = np.sum(shares * np.take_along_axis(curves.T, order, axis=1), axis=1)
    shape = np.quantile(far_shapes(curves), 0.5, weights=weights, method="inverted_cdf")
    return severity_of(np.maximum.accumulate(curve), float(shape))


def severity_of(curve: Array, shape: float | None = None) -> Tabulated:
    """The severity of one `curve`. It ends in a Pareto tail of `shape`, or of `far_shapes`."""
    shape = float(far_shapes(curve)) if shape is None else shape
    return Tabulated(np.exp(np.minimum(curve, 600)), np.exp(-HAZARDS), max(shape, 1e-9))


def far_amounts(curves: Array, size: int) -> Array:
    """The log amount on each curve that is a hundred times rarer than the largest of `size`."""
    return curves[:, HAZARDS[:-1].searchsorted(np.log(100 * size))]


def far_shapes(curves: Array) -> Array:
    """The Pareto shape at the end of each curve. From 1 up, the curve's mean is infinite."""
    return (curves[..., -1] - curves[..., -2]) / (HAZARDS[-1] - HAZARDS[-2])


def observed_curves(sample: Array, hazards: Array) -> Array:
    """The log of the sorted `sample`'s empirical quantile at each of the cumulative `hazards`."""
    size = len(sample)
    return np.interp(hazards, np.log(size / (np.arange(size, 0, -1) - 0.5)), np.log(sample))


def hazard_at(sample: Sample, amounts: Array | float) -> Array:
    """The empirical cumulative hazard of `sample` at the `amounts`."""
    size = len(sample.completed)
    return np.log(size / (size - sample.completed.searchsorted(amounts)))


def perturbed_hazards(sample: Sample, ends: Array, normals: Array) -> Array:
    """For each of `ends`, the grid `HAZARDS` with the empirical hazard's sampling error up to it.

    Each increment gets a lognormal error with the variance of the Nelson-Aalen estimator. `normals`
    has a row of standard normals for each end, and a column for each increment.
    """
    middles = np.exp(observed_curves(sample.completed, (HAZARDS[1:] + HAZARDS[:-1]) / 2))
    size = len(sample.completed) / np.interp(middles, sample.amounts, sample.weights)
    few, kinds = np.unique(ends, return_inverse=True)
    steps = np.maximum(np.diff(np.minimum(HAZARDS, few[:, None]), axis=1), 1e-12)
    variances = np.log1p(np.exp(HAZARDS[:-1]) / (size * steps))
    errors = steps[kinds] * np.expm1(np.sqrt(variances)[kinds] * normals - (variances / 2)[kinds])
    return HAZARDS + np.pad(np.cumsum(errors, axis=1), ((0, 0), (1, 0)))


@cache
def quasi_normals() -> Array:
    """Quasi-random standard normals, a row for each curve, from the square roots of the primes.

    The first columns are for a tail's parameters, and the rest for the increments of `HAZARDS`.
    """
    primes = [n for n in range(2, 500) if all(n % d for d in range(2, n))]
    primes = primes[: PARAMETERS + len(HAZARDS) - 1]
    return ndtri((np.arange(DRAWS)[:, None] + 0.5) * np.sqrt(primes) % 1)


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


def pooled_posteriors(
    samples: Mapping[str, Sample],
    priors: Mapping[str, Priors],
    external: Mapping[str, Sample] | None = None,
) -> dict[str, SeverityPosterior]:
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

    def posterior(name: str, external_losses: Sample | None = None) -> SeverityPosterior:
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
        return SeverityPosterior(
            samples[name], sources, posterior(name) if external_losses else None
        )

    return {name: posterior(name, (external or {}).get(name)) for name in priors}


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
    normals = quasi_normals()[ranks, PARAMETERS:]
    hazards = perturbed_hazards(sample, np.full(len(curves), splice_hazard), normals)
    reached = np.array([np.interp(np.log(start) - 1e-9, curve, HAZARDS) for curve in curves])
    wanted = reached[:, None] + hazards - splice_hazard
    left = np.clip(HAZARDS.searchsorted(wanted) - 1, 0, len(HAZARDS) - 2)
    low, high = (np.take_along_axis(curves, left + step, axis=1) for step in (0, 1))
    above = low + (high - low) * (wanted - HAZARDS[left]) / np.diff(HAZARDS)[left]
    joined = np.where(hazards >= splice_hazard, above, observed_curves(sample.completed, hazards))
    return np.maximum.accumulate(joined, axis=1)
