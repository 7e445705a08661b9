"""The tail models: every family above every threshold, each with its marginal likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtr, softmax

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.bins import Bins, Threshold, loglik
from oprisk_lib.fitting.tail_families import (
    PLAIN_FAMILIES,
    TAIL_FAMILIES,
    Prior,
    Priors,
    TailFamily,
)

SHAPES = 15  # Points in the grid of shapes.
GRID_REACH = 5.0  # A narrowed grid spans this many posterior standard deviations on either side.
MOST_NARROWINGS = 5
FAR_BELOW = 9.0  # A log posterior this far under the maximum is negligible.
STEP = 0.03  # The finite difference in log slope.

AMPLE_TAIL = 60  # A tail of fewer losses has less prior weight, as each of them moves it far.
PARAMETERS = 5  # The most that a tail has, which is a mixture's.


@dataclass(frozen=True, eq=False)
class Tail(ABC):
    """A tail model: one `family` above a `threshold`.

    `prior_factor` scales its prior weight, and `evidence` is its log marginal likelihood.
    """

    family: str
    threshold: Threshold
    prior_factor: float
    evidence: float

    def prior_weight(self, priors: Priors) -> float:
        """Its prior weight under `priors`, relative to the other tails of its sample."""
        ample = min(self.threshold.losses / AMPLE_TAIL, 1)
        return float(getattr(priors, self.family).weight * self.prior_factor * ample)

    @property
    def routine(self) -> "Tail":
        """The tail without any second population of large losses."""
        return self

    @property
    @abstractmethod
    def shape(self) -> float:
        """The posterior median of the shape."""

    @abstractmethod
    def excesses(self, hazards: Array, normals: Array) -> Array:
        """The log excess at each row of cumulative `hazards`, under a posterior draw for each.

        A draw is set by its row of `PARAMETERS` standard `normals`, the first for the shape.
        """


@dataclass(frozen=True, eq=False)
class PlainTail(Tail):
    """A tail of one of the `PLAIN_FAMILIES`, with its posterior on a grid of `log_shapes`.

    `cumulative` is the posterior distribution function on that grid. Given a shape, the log slope
    is normal, with means `log_slopes` and standard deviations `spreads`.
    """

    log_shapes: Array = field(repr=False)
    cumulative: Array = field(repr=False)
    log_slopes: Array = field(repr=False)
    spreads: Array = field(repr=False)

    def parameters(self, places: Array, normals: Array) -> tuple[Array, Array]:
        """The slopes and shapes at these posterior quantiles `places` and standard `normals`."""
        log_shapes, centres, spreads = (
            np.interp(places, self.cumulative, values)
            for values in (self.log_shapes, self.log_slopes, self.spreads)
        )
        slopes = np.exp(centres + spreads * normals)
        return slopes, np.exp(log_shapes) if TAIL_FAMILIES[self.family].shapes else 1 / slopes

    @property
    def shape(self) -> float:
        return float(self.parameters(np.array(0.5), np.array(0.0))[1])

    def excesses(self, hazards: Array, normals: Array) -> Array:
        slopes, shapes = self.parameters(ndtr(normals[:, 0]), normals[:, 1])
        return TAIL_FAMILIES[self.family].excess(hazards, slopes[:, None], shapes[:, None])


def plain_tails(bins: Bins, priors: Priors) -> list[Tail]:
    """Each of the `PLAIN_FAMILIES` that has some weight in `priors`, above each threshold."""
    chosen = {name: prior for name, prior in priors if prior.weight and name in PLAIN_FAMILIES}
    return [tail for name, prior in chosen.items() for tail in _fitted(name, prior, bins)]


def _fitted(name: str, prior: Prior, bins: Bins) -> Iterator[Tail]:
    """The family above each threshold. The grid of shapes is narrowed to the posterior's range."""
    family = TAIL_FAMILIES[name]
    count = len(bins.thresholds)
    # A family with no free shape gets two equal heights, one apart, so its integral is its value.
    grid = np.log(np.geomspace(*family.shapes, SHAPES)) if family.shapes else np.arange(2.0)
    log_shapes = np.tile(grid, (count, 1))
    log_slopes = np.tile(-np.log(bins.mean_excesses)[:, None], len(grid))
    heights, spreads = np.empty((2, *log_shapes.shape))
    rows = np.arange(count)
    for narrowings in range(MOST_NARROWINGS + 1):
        found = _best_slopes(family, prior, bins, rows, log_shapes[rows], log_slopes[rows])
        log_slopes[rows], spreads[rows], heights[rows] = found
        chances = softmax(heights, axis=1)
        means = np.sum(chances * log_shapes, axis=1)
        errors = np.sqrt(np.sum(chances * (log_shapes - means[:, None]) ** 2, axis=1))
        spacings = log_shapes[:, 1] - log_shapes[:, 0]
        scores = heights.max(axis=1) + bins.body_scores
        # The first grid is always narrowed, as the result would jump where that began.
        is_coarse = (spacings > errors) | (narrowings == 0)
        rows = np.flatnonzero(is_coarse & (scores > scores.max() - 5 * FAR_BELOW))
        if not (family.shapes and len(rows) and narrowings < MOST_NARROWINGS):
            break
        reaches = np.hypot(GRID_REACH * errors, spacings)
        for row in rows.tolist():
            low, high = means[row] - reaches[row], means[row] + reaches[row]
            closer = np.linspace(max(low, grid[0]), min(high, grid[-1]), len(grid))
            log_slopes[row] = np.interp(closer, log_shapes[row], log_slopes[row])
            log_shapes[row] = closer

    widths = np.diff(log_shapes) / 2
    slices = np.logaddexp(heights[:, :-1], heights[:, 1:]) + np.log(widths)
    evidence = logsumexp(slices, axis=1)
    cumulative = np.pad(np.cumsum(np.exp(slices - evidence[:, None]), axis=1), ((0, 0), (1, 0)))
    for row in range(count):
        yield PlainTail(
            family=name,
            threshold=bins.thresholds[row],
            prior_factor=float(bins.prior_factors[row]),
            evidence=float(evidence[row] + bins.body_scores[row]),
            log_shapes=log_shapes[row],
            cumulative=cumulative[row],
            log_slopes=log_slopes[row],
            spreads=spreads[row],
        )


def _best_slopes(
    family: TailFamily,
    prior: Prior,
    bins: Bins,
    rows: NDArray[np.intp],
    log_shapes: Array,
    log_slopes: Array,
) -> tuple[Array, Array, Array]:
    """Each shape's best log slope, by Newton's method, with its error and the log posterior."""
    edges = bins.edges[rows, None]
    counts = bins.counts[rows, None]
    shapes = np.exp(log_shapes)[..., None]
    for _ in range(25):
        trials = log_slopes + STEP * np.array([-1, 0, 1])[:, None, None]
        hazards = family.hazard(edges, np.exp(trials)[..., None], shapes)
        log_prior = prior.log_density(log_shapes if family.shapes else -trials)
        below, here, above = np.fmax(loglik(hazards, counts, bins.survivors) + log_prior, -1e300)
        curvature = np.maximum((2 * here - below - above) / STEP**2, 0.5)
        steps = (above - below) / (2 * STEP) / curvature
        log_slopes = log_slopes + np.clip(steps, -1.5, 1.5)
        gains = curvature * steps**2 / 2
        hopeful = here + 3 * gains > here.max(axis=1, keepdims=True) - 2 * FAR_BELOW
        if not (gains[hopeful & (here > -1e12)] > 0.01).any():
            break
    return log_slopes, curvature**-0.5, here + prior.log_bonus(log_slopes, log_shapes)
