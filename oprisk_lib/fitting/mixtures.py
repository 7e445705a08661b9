"""Tails that are a mixture of two lognormals.

A bank's largest losses are often a few lawsuits and fines: a rare population of their own, far
above the routine losses. A single family takes them for the start of a very heavy tail. The form
`LAWSUITS` has a second lognormal for them. In a large sample the reverse can be estimated too: a
lognormal tail with a lighter one mixed in, so that the small losses also inform it.

A mixture has five coordinates: the log sigma and the log slope of the first lognormal, the log odds
of the second, and the second's median, as a log excess, and log sigma. Its posterior is taken to be
normal about the mode, which is Laplace's approximation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, log_ndtr, xlog1py

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.bins import Bins, loglik
from oprisk_lib.fitting.tail_families import LAWSUITS, TAIL_FAMILIES, Prior, Priors
from oprisk_lib.fitting.tails import PARAMETERS, Tail

Indices = NDArray[np.intp]

SIGMA, SLOPE, ODDS, MEDIAN, SECOND_SIGMA = range(PARAMETERS)
LOGNORMAL = TAIL_FAMILIES["lognormal"]

# The prior on the number of lawsuits in the sample is an even mixture of lognormals with these
# medians. Each is fitted by itself, as the posterior can have modes at both two and twenty.
LAWSUIT_COUNTS = 3 * 2.4 ** np.arange(6)
LAWSUIT_COUNT_WIDTH = 0.4
RARE = (0.06, 0.12)  # The prior weight fades out between these shares of a tail's losses.
ROUTINE = Prior(weight=0, shape=1.55, within=1.3)  # On the sigma of the routine losses.
# The lawsuits' median, as a multiple of the amount that as many routine losses exceed. Its log has
# a Cauchy prior, as one fine can be a thousand times any other loss.
SEPARATION = 12.0
SEPARATION_SCALE = 0.65

LIGHTER_SIZES = (8_000, 12_000)  # The lighter lognormal fades in between these sample sizes.
LIGHTER_WIDTHS = np.array([1.5, 3, 0.7])  # Of the priors about 0 on its three coordinates.

DIFFERENCE = 1e-5
MOST_STEPS = 30
LONGEST_STEP = 0.6
CONVERGED = 1e-4  # The gain in log posterior that one more step predicts.
HOPELESS = 30.0  # A log posterior this far under the best is not searched further.


@dataclass(frozen=True, eq=False)
class MixedTail(Tail):
    """A mixture whose coordinates have the posterior mean `centre` and this `covariance`."""

    centre: Array = field(repr=False)
    covariance: Array = field(repr=False)

    @property
    def shape(self) -> float:
        """The sigma of the population that makes the largest losses."""
        return float(np.exp(self.centre[SECOND_SIGMA if self.family == LAWSUITS else SIGMA]))

    @property
    def routine(self) -> Tail:
        if self.family != LAWSUITS:
            return self
        centre = np.where(np.arange(PARAMETERS) == ODDS, -np.inf, self.centre)
        return replace(self, family="lognormal", centre=centre)

    @property
    def second_count(self) -> float:
        """The expected number of the sample's losses that are of the second population."""
        return float(self.threshold.losses * expit(self.centre[ODDS]))

    @property
    def second_median(self) -> float:
        """The median loss of the second population."""
        return float(self.threshold.amount * np.exp(self.centre[MEDIAN]))

    def excesses(self, hazards: Array, normals: Array) -> Array:
        points = _bounded(self.centre + normals @ np.linalg.cholesky(self.covariance).T)
        point = points.T[..., None]
        reach = np.maximum(
            LOGNORMAL.excess(hazards[:, -1:], np.exp(point[SLOPE]), np.exp(point[SIGMA])),
            np.maximum(point[MEDIAN], 0) + 8 * np.exp(point[SECOND_SIGMA]),
        )
        grid = reach * np.linspace(0, 1, 150) ** 1.5
        return np.array(list(map(np.interp, hazards, _hazard(grid, points), grid)))


def mixed_tails(bins: Bins, priors: Priors) -> list[Tail]:
    """The mixtures that have some weight in `priors`."""
    tails: list[Tail] = []
    if priors.lawsuits.weight:
        tails += _with_lawsuits(bins, priors.lawsuits)
    if priors.lognormal.weight:
        tails += _with_lighter(bins, priors.lognormal)
    return tails


def _with_lawsuits(bins: Bins, prior: Prior) -> list[MixedTail]:
    """A tail for each of `LAWSUIT_COUNTS`, above each threshold where so many would be rare."""
    shares = LAWSUIT_COUNTS / bins.counts.sum(axis=1, keepdims=True)
    shares[0, 0] = min(shares[0, 0], RARE[0])  # Even a small sample can have one.
    factors = np.interp(shares, RARE, [1, 0]) * bins.prior_factors[:, None] / len(LAWSUIT_COUNTS)
    rows, counts = np.nonzero(factors)
    log_odds = np.log(shares[rows, counts])

    def residuals(points: Array, fits: Indices) -> Array:
        sigma, _, odds, median, second_sigma = np.moveaxis(points, -1, 0)
        distance = (median - _routine_excess(points) - np.log(SEPARATION)) / SEPARATION_SCALE
        each = [
            ROUTINE.residual(sigma),
            (odds - log_odds[fits]) / LAWSUIT_COUNT_WIDTH,
            np.sign(distance) * np.sqrt(2 * np.log1p(distance**2)),
            prior.residual(second_sigma),
        ]
        return np.stack(each, axis=-1)

    starts = np.empty((len(rows), PARAMETERS))
    starts[:, SIGMA] = np.log(ROUTINE.shape)
    starts[:, SLOPE] = -np.log(bins.mean_excesses[rows])
    starts[:, ODDS] = log_odds
    starts[:, SECOND_SIGMA] = np.log(prior.shape)
    ranks = np.cumsum(bins.counts[0, ::-1])
    edges = np.interp(LAWSUIT_COUNTS / 2, ranks, bins.edges[0, -2::-1])
    starts[:, MEDIAN] = edges[counts] - bins.edges[0, rows]
    if bins.survivors[-1]:  # The largest losses are censored, so they show no starting point.
        starts[:, MEDIAN] = _routine_excess(starts) + np.log(SEPARATION)
    centres, covariances, evidence = _modes(bins, rows, starts, residuals)

    # As in a plain tail, the slope is maximised over, and the rest are integrated out.
    others = np.delete(np.delete(covariances, SLOPE, axis=1), SLOPE, axis=2)
    widths = ROUTINE.scale * LAWSUIT_COUNT_WIDTH * prior.scale
    widths *= SEPARATION_SCALE * np.sqrt(np.pi / 2)  # That of a normal with the Cauchy's peak.
    evidence += np.linalg.slogdet(others)[1] / 2 - np.log(widths)
    found = zip(rows, factors[rows, counts], evidence, centres, covariances, strict=True)
    return [MixedTail(LAWSUITS, bins.thresholds[row], *rest) for row, *rest in found]


def _routine_excess(points: Array) -> Array:
    """The log excess that as many routine losses exceed as there are lawsuits."""
    sigma, slope, odds = (points[..., index] for index in (SIGMA, SLOPE, ODDS))
    return LOGNORMAL.excess(-log_expit(odds), np.exp(slope), np.exp(sigma))


def _with_lighter(bins: Bins, prior: Prior) -> list[MixedTail]:
    """The tail above the lowest threshold, with up to the prior weight of all the thresholds.

    A small sample seldom determines it.
    """
    size = bins.thresholds[0].losses * np.exp(bins.thresholds[0].hazard)
    factor = float(np.interp(size, LIGHTER_SIZES, [0, 1]) ** 2 * bins.prior_factors.sum())
    if not factor:
        return []

    def residuals(points: Array, _: Indices) -> Array:
        lighter = points[..., ODDS:] / LIGHTER_WIDTHS
        return np.append(prior.residual(points[..., :SLOPE]), lighter, axis=-1)

    typical = np.log(bins.mean_excesses[0])
    start = np.array([[typical + 0.3, -typical - 0.8, 0, np.exp(typical) / 2, typical - 0.6]])
    (centre,), (covariance,), (evidence,) = _modes(bins, np.zeros(1, np.intp), start, residuals)
    # The lighter lognormal stands in for bins of the body, so its parameters cost 1 each too.
    evidence += np.log(np.sqrt(covariance[SIGMA, SIGMA]) / prior.scale) - len(LIGHTER_WIDTHS)
    return [MixedTail("lognormal", bins.thresholds[0], factor, evidence, centre, covariance)]


def _hazard(y: Array, points: Array) -> Array:
    """The cumulative hazard of the mixtures at `points`, at their rows of log excesses `y`."""
    sigma, slope, odds, median, second_sigma = np.moveaxis(points, -1, 0)[..., None]
    first = -LOGNORMAL.hazard(y, np.exp(slope), np.exp(sigma))
    spread = np.exp(second_sigma)
    second = log_ndtr((median - y) / spread) - log_ndtr(median / spread)
    return -np.logaddexp(log_expit(-odds) + first, log_expit(odds) + second)


def _bounded(points: Array) -> Array:
    """The `points`, with each sigma in the lognormal's range and the rest short of overflow."""
    assert LOGNORMAL.shapes
    low, high = np.log(LOGNORMAL.shapes)
    return np.clip(points, [low, -10, -100, -100, low], [high, 30, 30, 100, high])


def _modes(
    bins: Bins, rows: Indices, starts: Array, prior: Callable[[Array, Indices], Array]
) -> tuple[Array, Array, Array]:
    """Fit a mixture above the threshold in each of `rows`, by the Gauss-Newton method.

    `prior` maps points, and the indices of their fits, to residuals whose squares add up to minus
    twice the log prior. Returns the modes, their covariances and the log posterior there.
    """
    edges, counts = bins.edges[rows], bins.counts[rows]
    at_risk = np.where(np.arange(counts.shape[1]) >= rows[:, None], counts + bins.survivors, 0)
    moves = np.vstack([np.zeros(PARAMETERS), DIFFERENCE * np.eye(PARAMETERS)])[:, None]
    points = _bounded(starts)
    curvatures = np.empty((len(rows), PARAMETERS, PARAMETERS))
    costs = np.empty(len(rows))
    fits = np.arange(len(rows))
    for _ in range(MOST_STEPS):
        if not len(fits):
            break
        trials = points[fits] + moves
        deviances = _deviances(_hazard(edges[fits], trials), counts[fits], at_risk[fits])
        residuals = np.append(deviances, prior(trials, fits), axis=-1)
        slopes = np.moveaxis((residuals[1:] - residuals[0]) / DIFFERENCE, 0, 1)
        curvatures[fits] = slopes @ slopes.swapaxes(1, 2) + 0.01 * np.eye(PARAMETERS)
        costs[fits] = np.sum(residuals[0] ** 2, axis=1) / 2
        gradients = slopes @ residuals[0, ..., None]
        steps = np.linalg.solve(curvatures[fits], gradients)[..., 0]
        gains = np.sum(steps * gradients[..., 0], axis=1) / 2
        # Full steps can circle round the mode of a model that fits badly.
        lengths = np.hypot(1.2, np.linalg.norm(steps, axis=1, keepdims=True) / LONGEST_STEP)
        points[fits] = _bounded(points[fits] - steps / lengths)
        fits = fits[(gains > CONVERGED) & (costs[fits] - 3 * gains < costs.min() + HOPELESS)]

    heights = loglik(_hazard(edges, points), counts, bins.survivors) + bins.body_scores[rows]
    heights -= np.sum(prior(points, np.arange(len(rows))) ** 2, axis=-1) / 2
    return points, np.linalg.inv(curvatures), heights


def _deviances(hazards: Array, counts: Array, at_risk: Array) -> Array:
    """The bins' binomial deviance residuals, if their edges have these cumulative `hazards`."""
    increments = np.diff(hazards)
    stopping = -at_risk * np.expm1(-increments)
    passing = at_risk * np.exp(-increments)
    squares = _deviance(counts, stopping) + _deviance(at_risk - counts, passing)
    return np.sign(counts - stopping) * np.sqrt(squares)


def _deviance(seen: Array, expected: Array) -> Array:
    """2 (x log(x / m) - x + m), in a form that keeps its digits where x is close to m."""
    excess = seen - expected
    relative = np.maximum(excess / np.maximum(expected, 1e-200), -1)
    return 2 * np.maximum(xlog1py(seen, relative) - excess, 0)
