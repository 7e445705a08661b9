"""Weighing every family of tail, above every threshold, on one sample of losses.

The losses are sorted into bins by rank. A tail has to explain the bins above its threshold. Under
it, the bins are fitted freely at a price of one parameter each, as in the AIC. So every tail is
scored on the same data, and all can be compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtri, softmax

from oprisk_lib.distributions import Array, Tabulated
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES, Prior, Priors, TailFamily

LARGEST_TAIL, SMALLEST_TAIL = 0.9, 15  # A share of the losses, and a number of them.
TOP_RANKS = (1, 2, 3, 5, 7, 10)
TIE = 1e-9
TEMPER = 2 / 3  # The power of the evidence. Every family is wrong, so none should take all.

SHAPES, FAR_BELOW, STEP = 15, 9.0, 0.03  # Points of a grid; a log density; one in log slope.
DRAWS = 1024

# A curve is the log of the amount at each of these depths, -log P(X > x), down to 1e-13.
DEPTHS = np.cumsum(np.append(0, np.linspace(0.05, 0.62, 89)))


@dataclass(frozen=True, eq=False)
class Tail:
    """One family above the `threshold` that `losses` exceed, with the posterior of its shape.

    At each of the `log_shapes`, `cumulative` is the posterior's distribution function, and the log
    of the slope is normal around `log_slopes` with a standard deviation of `spreads`.
    """

    family: str
    threshold: float
    losses: int
    evidence: float
    log_shapes: Array = field(repr=False)
    cumulative: Array = field(repr=False)
    log_slopes: Array = field(repr=False)
    spreads: Array = field(repr=False)

    def parameters(self, places: Array, normals: Array) -> tuple[Array, Array]:
        """The slopes and shapes at these `places` in the posterior, from 0 to 1."""
        log_shapes, centres, spreads = (
            np.interp(places, self.cumulative, values)
            for values in (self.log_shapes, self.log_slopes, self.spreads)
        )
        slopes = np.exp(centres + spreads * normals)
        return slopes, np.exp(log_shapes) if TAIL_FAMILIES[self.family].shapes else 1 / slopes

    @property
    def shape(self) -> float:
        """The posterior's median."""
        return float(self.parameters(np.array(0.5), np.array(0.0))[1])


@dataclass(frozen=True, eq=False)
class Weighing:
    """The `tails` of a sorted `sample`, and their `weights`, which add up to 1."""

    sample: Array = field(repr=False)
    tails: list[Tail]
    weights: Array

    def among(self, kept: NDArray[np.bool_]) -> "Weighing":
        """As if the other tails had been ruled out."""
        return replace(self, weights=self.weights * kept / self.weights[kept].sum())

    @cached_property
    def curves(self) -> Array:
        """Equally likely curves, from the lightest to the heaviest. No random number is used."""
        places, ends = (np.arange(DRAWS) + 0.5) / DRAWS, np.cumsum(self.weights)
        chosen = np.searchsorted(ends, places)
        starts = np.log([len(self.sample) / tail.losses for tail in self.tails])
        depths = blurred_depths(len(self.sample), starts[chosen])
        curves = observed_curves(self.sample, depths)
        for index in np.unique(chosen):
            tail, rows = self.tails[index], chosen == index
            within = 1 - (ends[index] - places[rows]) / self.weights[index]
            slopes, shapes = tail.parameters(within, even_normals()[rows, 0])
            beyond = depths[rows] - starts[index]
            excess = TAIL_FAMILIES[tail.family].excess(
                np.maximum(beyond, 0), slopes[:, None], shapes[:, None]
            )
            curves[rows] = np.where(beyond > 0, np.log(tail.threshold) + excess, curves[rows])
        curves = np.maximum.accumulate(curves, axis=1)
        return curves[np.argsort(far_amounts(curves, len(self.sample)), kind="stable")]


def weigh(sample: Array, priors: Priors) -> Weighing:
    """`sample` is sorted, and has at least two different amounts."""
    bins = _Bins.of(sample)
    with np.errstate(all="ignore"):  # A shape that is far off overflows, and gets no weight.
        tails = [tail for name, one in priors if one.weight for tail in _fitted(name, one, bins)]
    odds = [TEMPER * one.evidence + np.log(getattr(priors, one.family).weight) for one in tails]
    return Weighing(sample, tails, softmax(odds))


def median_of(curves: Array) -> Tabulated:
    """Each amount gets the median of the chances that the curves give it."""
    return severity_of(np.median(curves, axis=0), float(np.median(far_shapes(curves))))


def severity_of(curve: Array, shape: float | None = None) -> Tabulated:
    shape = float(far_shapes(curve)) if shape is None else shape
    return Tabulated(np.exp(np.minimum(curve, 600)), np.exp(-DEPTHS), max(shape, 1e-9))


def far_amounts(curves: Array, size: int) -> Array:
    """The loss on each curve that is a hundred times rarer than the largest of `size`."""
    return curves[:, DEPTHS[:-1].searchsorted(np.log(100 * size))]


def far_shapes(curves: Array) -> Array:
    """The Pareto shape that each curve ends with. From 1 up, its mean is infinite."""
    return (curves[..., -1] - curves[..., -2]) / (DEPTHS[-1] - DEPTHS[-2])


def observed_curves(sample: Array, depths: Array) -> Array:
    """The log of the sorted `sample`'s own quantile at each depth."""
    size = len(sample)
    return np.interp(depths, np.log(size / (np.arange(size, 0, -1) - 0.5)), np.log(sample))


def blurred_depths(size: int, ends: Array) -> Array:
    """For each of `ends`, the `DEPTHS` with the sampling error that `size` losses leave down to it.

    The error of a step is that of the number of losses in it, as in Nelson and Aalen's estimate.
    """
    steps = np.maximum(np.diff(np.minimum(DEPTHS, ends[:, None]), axis=1), 1e-12)
    variances = np.log1p(np.exp(DEPTHS[:-1]) / (size * steps))
    errors = steps * np.expm1(np.sqrt(variances) * even_normals()[: len(ends), 1:] - variances / 2)
    return DEPTHS + np.pad(np.cumsum(errors, axis=1), ((0, 0), (1, 0)))


@cache
def even_normals() -> Array:
    """Standard normal numbers, a row for each curve, spread evenly by the roots of the primes."""
    primes = [n for n in range(2, 500) if all(n % d for d in range(2, n))][: len(DEPTHS)]
    return ndtri((np.arange(DRAWS)[:, None] + 0.5) * np.sqrt(primes) % 1)


@dataclass(frozen=True)
class _Bins:
    """For each threshold: its amount, the losses above it, and the score of the bins under it.

    A row of `edges` has the bins' ends as log excesses over that threshold, and a row of `counts`
    the losses in each. The last bin is narrow, and holds the largest loss.
    """

    thresholds: Array
    sizes: NDArray[np.intp]
    body_scores: Array
    edges: Array
    counts: Array
    mean_excesses: Array

    @classmethod
    def of(cls, sample: Array) -> "_Bins":
        falling, size = sample[::-1], len(sample)
        logs = np.log(falling)
        gaps = np.flatnonzero(-np.diff(logs) > TIE) + 1  # No edge may part equal amounts.
        if not len(gaps):
            raise InputError("All the losses are of one amount, so they have no tail to weigh.")

        def nearest_gaps(ranks: Array) -> NDArray[np.intp]:
            between = np.sqrt(gaps[:-1]) * np.sqrt(gaps[1:])
            return np.unique(gaps[between.searchsorted(ranks)])[::-1]

        most = LARGEST_TAIL * size
        halvings = max(np.log2(most / SMALLEST_TAIL), 0)
        wanted = np.geomspace(most, min(SMALLEST_TAIL, most), round(2 * halvings) + 1)
        sizes, ranks = nearest_gaps(wanted), nearest_gaps(np.append(wanted, TOP_RANKS))
        ranks = np.unique(np.append(ranks[ranks <= sizes[0]], gaps[0]))[::-1]
        amounts = (falling[ranks - 1] + falling[ranks]) / 2
        width = min(0.005, (logs[0] - np.log(amounts[-1])) / 2)
        edges = np.append(np.log(amounts), [logs[0] - width, logs[0] + width])
        counts = np.append(-np.diff(ranks), [0, gaps[0]])

        first = np.flatnonzero(np.isin(ranks, sizes))
        free = np.append(size - ranks[0], -np.diff(ranks))
        bodies = np.cumsum(free * np.log(free / size) - 1) + ranks * np.log(ranks / size)
        return cls(
            amounts[first],
            sizes,
            bodies[first],
            np.maximum(edges - edges[first, None], 0),
            counts * (np.arange(len(counts)) >= first[:, None]),
            np.cumsum(logs - logs[0])[sizes - 1] / sizes + logs[0] - edges[first],
        )


def _fitted(name: str, prior: Prior, bins: _Bins) -> Iterator[Tail]:
    """The family above each threshold. A grid of shapes closes in until it spans the posterior."""
    family, count = TAIL_FAMILIES[name], len(bins.sizes)
    # A family with no shape of its own gets two equal points, one apart: its integral is its value.
    grid = np.log(np.geomspace(*family.shapes, SHAPES)) if family.shapes else np.arange(2.0)
    log_shapes = np.tile(grid, (count, 1))
    log_slopes = np.tile(-np.log(bins.mean_excesses)[:, None], len(grid))
    heights, spreads = np.empty((2, *log_shapes.shape))
    rows = np.arange(count)
    for rounds_left in range(5, -1, -1):
        found = _best_slopes(family, prior, bins, rows, log_shapes[rows], log_slopes[rows])
        log_slopes[rows], spreads[rows], heights[rows] = found
        tops = heights.max(axis=1)
        near, scores = heights > tops[:, None] - FAR_BELOW, tops + bins.body_scores
        is_coarse = (2 * near.sum(axis=1) < len(grid)) & (scores > scores.max() - 5 * FAR_BELOW)
        if not (len(rows := np.flatnonzero(is_coarse)) and rounds_left):
            break
        for row in rows.tolist():
            first, last = np.flatnonzero(near[row])[[0, -1]]
            spanned = log_shapes[row, max(first - 1, 0) : last + 2]
            closer = np.linspace(spanned[0], spanned[-1], len(grid))
            log_slopes[row] = np.interp(closer, log_shapes[row], log_slopes[row])
            log_shapes[row] = closer

    widths = np.diff(log_shapes) / 2
    slices = np.logaddexp(heights[:, :-1], heights[:, 1:]) + np.log(widths)
    evidence = logsumexp(slices, axis=1)
    cumulative = np.pad(np.cumsum(np.exp(slices - evidence[:, None]), axis=1), ((0, 0), (1, 0)))
    for row in range(count):
        place = float(bins.thresholds[row]), int(bins.sizes[row])
        posterior = log_shapes[row], cumulative[row], log_slopes[row], spreads[row]
        yield Tail(name, *place, float(evidence[row] + bins.body_scores[row]), *posterior)


def _best_slopes(
    family: TailFamily,
    prior: Prior,
    bins: _Bins,
    rows: NDArray[np.intp],
    log_shapes: Array,
    log_slopes: Array,
) -> tuple[Array, Array, Array]:
    """Each shape's best log slope, by Newton's method, with its error and the log posterior."""
    edges, counts = bins.edges[rows, None], bins.counts[rows, None]
    shapes = np.exp(log_shapes)[..., None]
    for _ in range(25):
        trials = log_slopes + STEP * np.array([-1, 0, 1])[:, None, None]
        depths = family.depth(edges, np.exp(trials)[..., None], shapes)
        log_chances = np.log(-np.expm1(-np.maximum(np.diff(depths), 1e-300))) - depths[..., :-1]
        log_prior = prior.log_density(log_shapes if family.shapes else -trials)
        below, here, above = np.fmax((counts * log_chances).sum(axis=-1) + log_prior, -1e300)
        curvature = np.maximum((2 * here - below - above) / STEP**2, 0.5)
        steps = (above - below) / (2 * STEP) / curvature
        log_slopes = log_slopes + np.clip(steps, -1.5, 1.5)
        gains = curvature * steps**2 / 2
        hopeful = here + 3 * gains > here.max(axis=1, keepdims=True) - 2 * FAR_BELOW
        if not (gains[hopeful & (here > -1e12)] > 0.01).any():
            break
    return log_slopes, curvature**-0.5, here + prior.log_bonus(log_slopes, log_shapes)
