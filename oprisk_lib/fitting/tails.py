"""The tail models: every family above every threshold, each with its marginal likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.special import log_expit, log_ndtr, logsumexp, ndtr, softmax, xlog1py

from oprisk_lib.distributions import Array
from oprisk_lib.fitting import newton
from oprisk_lib.fitting.bins import Bins, Threshold, loglik
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES, Prior, Priors, TailFamily

SHAPES = 15  # Points in the grid of shapes.
GRID_REACH = 5.0  # A narrowed grid spans this many posterior standard deviations on either side.
MOST_NARROWINGS = 5
FAR_BELOW = 9.0  # A log posterior this far under the maximum is negligible.
STEP = 0.03  # The finite difference in log slope.

PARAMETERS = 5  # The most that a tail has, which is the mixture's.
MIXTURE_SIZES = (8_000, 12_000)  # The mixture's prior weight fades in between these sample sizes.
LARGE_ERROR = 0.5  # In a mixture's coordinates. Beyond it, the posterior is far from normal.


@dataclass(frozen=True, eq=False)
class Tail(ABC):
    """A tail model: one `family` above a `threshold`.

    Its prior weight is `prior_factor` times its family's. `evidence` is its log marginal
    likelihood.
    """

    family: str
    threshold: Threshold
    prior_factor: float
    evidence: float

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
    """A tail of one of the `TAIL_FAMILIES`, with its posterior on a grid of `log_shapes`.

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


@dataclass(frozen=True, eq=False)
class MixedTail(Tail):
    """A lognormal tail with a lighter lognormal mixed in, so that small losses can inform it too.

    The posterior of the coordinates of `_mixed_hazard` is normal, with mean `centre` and this
    Cholesky `factor` of its covariance.
    """

    centre: Array = field(repr=False)
    factor: Array = field(repr=False)

    @property
    def shape(self) -> float:
        return float(np.exp(self.centre[0]))

    def excesses(self, hazards: Array, normals: Array) -> Array:
        points = self.centre + normals @ self.factor.T
        grid = self.shape * 25 * np.linspace(0, 1, 300) ** 2
        on_grid = _mixed_hazard(grid, points.T[..., None])
        return np.array([np.interp(*pair, grid) for pair in zip(hazards, on_grid, strict=True)])


def fit_tails(sample: Sample, priors: Priors) -> list[Tail]:
    """The tail models of `sample`, for every family that has some weight in `priors`."""
    bins = Bins.of(sample)
    with np.errstate(all="ignore"):  # A shape that is far off overflows, and gets no weight.
        tails = [tail for name, one in priors if one.weight for tail in _fitted(name, one, bins)]
        # The mixture is slow to fit, and a smaller sample seldom determines it.
        presence = float(np.interp(len(sample), MIXTURE_SIZES, [0, 1])) ** 2
        if priors.lognormal.weight and presence:
            tails += _mixed(priors.lognormal, bins, presence)
    return tails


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


def _mixed_hazard(y: Array, point: Array) -> Array:
    """The cumulative hazard of a mixture of two lognormals at the log excesses `y`.

    `point` has each component's log sigma and z-score at the threshold, then the log odds of the
    first.
    """

    def log_survival(log_sigma: Array, z: Array) -> Array:
        return log_ndtr(-z - y / np.exp(log_sigma)) - log_ndtr(-z)

    heavy, light = log_survival(point[0], point[1]), log_survival(point[2], point[3])
    return -np.logaddexp(log_expit(point[4]) + heavy, log_expit(-point[4]) + light)


def _mixed(prior: Prior, bins: Bins, presence: float) -> Iterator[Tail]:
    """The mixture above the lowest threshold, with up to `presence` times all their prior weight.

    That weight fades out as the losses cease to determine both components.
    """
    edges = bins.edges[0]
    counts = bins.counts[0]
    at_risk = counts + bins.survivors

    def deviances(points: Array) -> Array:
        """Their squares add up to minus twice the log-likelihood, but for a constant."""
        increments = np.diff(_mixed_hazard(edges, np.moveaxis(points, -1, 0)[..., None]))
        stopping = -at_risk * np.expm1(-increments)
        passing = at_risk * np.exp(-increments)
        squares = _deviance(counts, stopping) + _deviance(at_risk - counts, passing)
        return np.sign(counts - stopping) * np.sqrt(squares)

    def cost(points: Array, rows: NDArray[np.intp]) -> Array:
        return np.sum(deviances(points) ** 2, axis=-1) / 2

    def jacobian(point: Array) -> Array:
        moves = newton.WIDE_DIFFERENCE * np.eye(len(point))
        ahead, behind = deviances(point + np.array([moves, -moves]))
        return (ahead - behind).T / (2 * newton.WIDE_DIFFERENCE)

    typical = np.log(bins.mean_excesses[0])
    starts = ([typical + up, -0.5, typical - down, -1, 0] for up, down in ((0, 0.8), (0.4, 0.4)))
    fits = [least_squares(deviances, start, jacobian, max_nfev=100) for start in starts]
    best = min(fits, key=lambda fit: fit.cost)
    if not best.success or np.linalg.norm(best.jac, -2) < 1 / (2 * LARGE_ERROR):
        return  # Its prior weight would be under a millionth.
    wider_first = best.x if best.x[0] > best.x[2] else np.append(best.x[[2, 3, 0, 1]], -best.x[4])
    # The curves are ranked, so an error in the sixth digit here would reorder them.
    unbounded = np.full(len(best.x), np.inf)
    centre, _ = newton.refine(cost, wider_first, -unbounded, unbounded)
    slopes = jacobian(centre)
    covariance = np.linalg.inv(slopes.T @ slopes)
    largest_error = np.sqrt(np.linalg.eigvalsh(covariance)[-1])
    presence *= np.exp(-((largest_error / LARGE_ERROR) ** 4))
    factor = np.linalg.cholesky(covariance)
    over_shapes = prior.log_density(centre[0]) + np.log(np.sqrt(2 * np.pi) * factor[0, 0])
    # It has three parameters more than a plain tail, and each costs 1, as in the AIC.
    evidence = loglik(_mixed_hazard(edges, centre), counts, bins.survivors) + over_shapes - 3
    prior_factor = float(presence * bins.prior_factors.sum())
    yield MixedTail("lognormal", bins.thresholds[0], prior_factor, float(evidence), centre, factor)


def _deviance(seen: Array, expected: Array) -> Array:
    """2 (x log(x / m) - x + m), in a form that keeps its digits where x is close to m."""
    excess = seen - expected
    relative = np.maximum(excess / np.maximum(expected, 1e-300), -1)
    return 2 * np.maximum(xlog1py(seen, relative) - excess, 0)
