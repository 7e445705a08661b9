"""Units learning from each other: each leans on the others as far as the data show them alike.

The units are sorted into groups whose large losses look alike, and each group's pooled losses are
weighed too. A unit's severity then weighs its own tails against those of each group. Its external
losses, if they are evidence, are one more group.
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
    Weighing,
    blurred_depths,
    depths_at,
    far_amounts,
    far_shapes,
    median_of,
    observed_curves,
    spread_evenly,
    weigh,
)

# Two unlike units differ by this standard deviation in the log odds of stopping at an amount, and
# the difference changes over this span of depths.
DIFFERENCE, SPAN = 0.4, 2.0
ALIKE_THROUGHOUT = 0.7  # The prior share of that, against being alike in the larger losses alone.
FEWEST_COMPARED = 20
LEAST_WEIGHT = 0.02
EXTERNAL_ODDS = 1.0  # That external losses are like the unit's own, before the two are compared.
FEWEST_BESIDE_EXTERNAL = 5

Picks = NDArray[np.intp]  # Curves, each as its source's place times DRAWS, plus its rank there.


@dataclass(frozen=True, eq=False)
class Source:
    """The pooled losses of `units`, with their `weight` for one unit's losses from `start` up.

    A `start` of 0 marks the unit's own losses alone.
    """

    units: tuple[str, ...]
    weighing: Weighing
    start: float
    weight: float
    is_external: bool = False


@dataclass(frozen=True, eq=False)
class WeighedTails:
    """All that is believed of one unit's severity: its `recorded` losses, and its `sources`.

    Once experts are heard, `picks` are the curves that are equally likely, from light to heavy.
    They rise and fall with those of the `leader`. `before` is what was believed without the
    experts, or else without the external losses.
    """

    recorded: Sample = field(repr=False)
    sources: list[Source]
    before: "WeighedTails | None" = None
    picks: Picks | None = field(default=None, repr=False)
    leader: Weighing | None = None

    @property
    def without_experts(self) -> "WeighedTails":
        return self.before if self.before and self.picks is not None else self

    @property
    def internal(self) -> "WeighedTails":
        """From the bank's own losses alone."""
        return self.before.internal if self.before else self

    def narrowed(self, picks: Picks, leader: Weighing | None) -> "WeighedTails":
        shares = np.bincount(picks // DRAWS, minlength=len(self.sources)) / len(picks)
        sources = [replace(s, weight=float(w)) for s, w in zip(self.sources, shares, strict=True)]
        return WeighedTails(self.recorded, sources, self.without_experts, picks, leader)

    @property
    def sample(self) -> Array:
        """The sorted losses, with those that a higher threshold hid."""
        return self.recorded.completed

    @cached_property
    def distribution(self) -> Tabulated:
        """The median of all the tails."""
        return median_of(self.even_curves)

    @cached_property
    def infinite_mean(self) -> float:
        """The weight of the tails that have no finite mean."""
        return float(np.mean(far_shapes(self.even_curves) >= 1))

    def candidate(self, tests: FitTests) -> Candidate[Severity]:
        """Its body is the data, so only the largest losses can test it."""
        outcomes = {LARGEST: largest_losses(self.distribution, self.recorded)}
        fit: Fit[Severity] = Fit(self.distribution, np.nan, len(self.recorded))
        return Candidate(
            WEIGHED, WEIGHED, fit, objections_to(fit, outcomes, tests.significance), outcomes
        )

    def tails(self) -> Iterator[tuple[Weighing, Tail, float]]:
        """Each tail with its weight, however many sources it reaches the unit through."""
        for weighing in dict.fromkeys(source.weighing for source in self.sources):
            places = [i for i, one in enumerate(self.sources) if one.weighing is weighing]
            weights = sum(self.sources[i].weight for i in places) * weighing.weights
            if self.picks is not None:
                ranks = self.picks[np.isin(self.picks // DRAWS, places)] % DRAWS
                weights = np.bincount(weighing.origins[ranks], minlength=len(weights)) / DRAWS
            for tail, weight in zip(weighing.tails, weights, strict=True):
                yield weighing, tail, float(weight)

    def among(self, is_kept: Callable[[Tail], bool]) -> "WeighedTails":
        """As if the other tails had been ruled out."""
        if self.picks is not None:
            weighings = [source.weighing for source in self.sources]
            every = [is_kept(one.tails[origin]) for one in weighings for origin in one.origins]
            picks = self.picks[np.array(every)[self.picks]]
            return self.narrowed(picks[np.arange(DRAWS) * len(picks) // DRAWS], self.leader)
        sources = []
        for source in self.sources:
            kept = np.array(list(map(is_kept, source.weighing.tails)))
            if weight := source.weight * source.weighing.weights[kept].sum():
                sources.append(replace(source, weighing=source.weighing.among(kept), weight=weight))
        total = sum(one.weight for one in sources)
        return replace(self, sources=[replace(one, weight=one.weight / total) for one in sources])

    def leading(self) -> "WeighedTails":
        """As if the one tail of the greatest weight were known to be right."""
        _, best, _ = max(self.tails(), key=lambda one: one[2])
        return self.among(lambda tail: tail is best)

    @cached_property
    def even_curves(self) -> Array:
        """Equally likely curves, spread evenly over each source's."""
        if self.picks is not None:
            return self.curves(self.picks)
        chosen, places = spread_evenly(self.weights)
        return self.curves(chosen * DRAWS + np.minimum(places * DRAWS, DRAWS - 1).astype(np.intp))

    def curves(self, picks: Picks) -> Array:
        """Each source's curve is laid on the unit's own smaller losses."""
        chosen, ranks = np.divmod(picks, DRAWS)
        curves = np.empty((len(chosen), len(DEPTHS)))
        for index in np.unique(chosen):
            source, rows = self.sources[index], chosen == index
            theirs = source.weighing.curves[ranks[rows]]
            if source.start:
                theirs = _joined(self.recorded, theirs, source.start, ranks[rows])
            curves[rows] = theirs
        return curves

    @property
    def weights(self) -> Array:
        return np.array([source.weight for source in self.sources])

    @property
    def pooled_weight(self) -> float:
        """The weight of the tails of losses that are pooled with other units'."""
        return sum((one.weight for one in self.sources if one.start and not one.is_external), 0.0)

    @property
    def external_weight(self) -> float:
        """The weight of the tails of losses that are pooled with external ones."""
        return sum((one.weight for one in self.sources if one.is_external), 0.0)


def weigh_alone(amounts: Amounts, priors: Priors) -> WeighedTails:
    sample = Sample.of(amounts)
    return WeighedTails(sample, [Source((), weigh(sample, priors), 0, 1)])


def weigh_together(
    samples: Mapping[str, Sample],
    priors: Mapping[str, Priors],
    external: Mapping[str, Sample] | None = None,
) -> dict[str, WeighedTails]:
    """For each unit that has `priors`. Other units' losses, and `external` ones, are evidence."""

    @cache
    def pooled(names: tuple[str, ...]) -> Sample:
        return Sample.pooled([samples[name] for name in names])

    @cache
    def weighed(names: tuple[str, ...], beliefs: Priors) -> Weighing:
        return weigh(pooled(names), beliefs)

    def odds(name: str, groups: list[tuple[str, ...]]) -> list[list[tuple[float, float]]]:
        """The more the other units are alike among themselves, the likelier this one is too."""
        others = [tuple(one for one in group if one != name) for group in groups]
        count = sum(map(bool, others))
        return [
            _likeness(samples[name], pooled(group), len(group) / count) if group else []
            for group in others
        ]

    groups = list[tuple[str, ...]]()
    for name in sorted(samples, key=lambda name: -len(samples[name])):
        totals = [logsumexp([-np.inf, *(log for _, log in one)]) for one in odds(name, groups)]
        if max(totals, default=0) > 0:
            groups[int(np.argmax(totals))] += (name,)
        else:
            groups.append((name,))

    def believed(name: str, outside: Sample | None = None) -> WeighedTails:
        options: list[tuple[tuple[str, ...], float, float]] = [((name,), 0, 0)]
        for group, found in zip(groups, odds(name, groups), strict=True):
            options += [(group, start, log_odds) for start, log_odds in found]
        if outside:
            # The odds are against all the internal options together, however many there are.
            internal = logsumexp([log_odds for _, _, log_odds in options])
            found = _likeness(samples[name], outside, EXTERNAL_ODDS, FEWEST_BESIDE_EXTERNAL)
            options += [((), start, internal + log_odds) for start, log_odds in found]
        weights = softmax([log_odds for _, _, log_odds in options])
        weights[weights < min(LEAST_WEIGHT, weights.max())] = 0

        @cache
        def weighing(group: tuple[str, ...]) -> Weighing:
            if outside and not group:
                return weigh(Sample.pooled([samples[name], outside]), priors[name])
            return weighed(group, priors[name])

        sources = [
            Source(group, weighing(group), start, float(weight / weights.sum()), not group)
            for (group, start, _), weight in zip(options, weights, strict=True)
            if weight
        ]
        return WeighedTails(samples[name], sources, believed(name) if outside else None)

    return {name: believed(name, (external or {}).get(name)) for name in priors}


def joint_picks(units: Sequence[WeighedTails], rng: np.random.Generator) -> list[Picks]:
    """Equally likely curves of each. Units that lean on one group are wrong about it together."""
    ranks: dict[Weighing, NDArray[np.intp]] = {}
    picks = []
    for unit in units:
        for weighing in [unit.leader] if unit.leader else [one.weighing for one in unit.sources]:
            if weighing not in ranks:
                ranks[weighing] = rng.permutation(DRAWS)
        if unit.leader and unit.picks is not None:
            picks.append(unit.picks[ranks[unit.leader]])
            continue
        chosen = np.searchsorted(np.cumsum(unit.weights)[:-1], rng.random(DRAWS))
        own = np.array([ranks[source.weighing] for source in unit.sources])
        picks.append(chosen * DRAWS + own[chosen, np.arange(DRAWS)])
    return picks


def joint_curves(
    units: Sequence[WeighedTails], count: int, rng: np.random.Generator
) -> list[Array]:
    """`count` curves for each unit, drawn together.

    Many more are drawn, and those kept are spread evenly in the sum of the units' far
    amounts. So the ends of an interval hardly depend on the random numbers.
    """
    drawn = list(map(WeighedTails.curves, units, joint_picks(units, rng)))
    sizes = logsumexp(list(map(far_amounts, drawn, (len(one.sample) for one in units))), axis=0)
    kept = np.argsort(sizes, kind="stable")[np.arange(1, count + 1) * DRAWS // (count + 1)]
    return [curves[kept] for curves in drawn]


def _likeness(
    own: Sample, other: Sample, prior: float, fewest: int = FEWEST_COMPARED // 2
) -> list[tuple[float, float]]:
    """Amounts from which the two may be alike, each with its log odds against being unlike.

    In each of many bins, Mantel and Haenszel's score says whether the unit's losses stop there more
    often than the others'. If the two are unlike, neighbouring scores lean the same way.
    """
    floor = max(own.threshold, other.threshold)
    both = [one.amounts[one.amounts.searchsorted(floor) :] for one in (own, other)]
    if len(both[0]) < fewest or len(both[1]) < FEWEST_COMPARED:
        return []
    marks = [one[-np.geomspace(1, len(one), 25).round().astype(np.intp)] for one in both]
    edges = np.unique(np.concatenate(marks))
    # Losses that reach each edge: amounts that differ by rounding alone count as equal.
    lower = edges * (1 - 1e-9)
    (at_risk, own_stops), (others, other_stops) = (one.risk_sets(lower) for one in (own, other))
    reach, stops = at_risk + others, own_stops + other_stops
    share = at_risk / np.maximum(reach, 1)
    variances = stops * share * (1 - share) * (reach - stops) / np.maximum(reach - 1, 1)
    errors = np.sqrt(variances)
    scores = (own_stops - stops * share) / np.where(variances > 0, errors, 1)

    ours, theirs = (len(one.completed) - one.completed.searchsorted(lower) for one in (own, other))
    fewer = np.minimum(ours / ours[0], theirs / theirs[0])
    depths = -np.log(np.maximum(fewer, 1e-12))
    alike = DIFFERENCE**2 * np.exp(-np.abs(depths - depths[:, None]) / SPAN)
    factor = np.linalg.cholesky(np.eye(len(edges)) + errors * alike * errors[:, None])
    surprises = solve_triangular(factor, scores, lower=True)
    unlike = (scores**2 - surprises**2) / 2 - np.log(np.diag(factor))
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


def _joined(sample: Sample, curves: Array, start: float, ranks: NDArray[np.intp]) -> Array:
    """The sample's own losses under `start`, and each curve given that it reaches that amount."""
    joint = depths_at(sample, start)
    depths = blurred_depths(sample, np.full(len(curves), joint), ranks)
    reached = np.array([np.interp(np.log(start) - 1e-9, curve, DEPTHS) for curve in curves])
    wanted = reached[:, None] + depths - joint
    left = np.clip(DEPTHS.searchsorted(wanted) - 1, 0, len(DEPTHS) - 2)
    low, high = (np.take_along_axis(curves, left + step, axis=1) for step in (0, 1))
    above = low + (high - low) * (wanted - DEPTHS[left]) / np.diff(DEPTHS)[left]
    joined = np.where(depths >= joint, above, observed_curves(sample.completed, depths))
    return np.maximum.accumulate(joined, axis=1)
