"""Bayesian model averaging over the tail models of a sample.

The posterior is represented by equally likely curves. A curve is a quantile function: the log of
the amount at each of a fixed grid of cumulative hazards, -log P(X > x).
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, softmax

from oprisk_lib.distributions import Array, Tabulated
from oprisk_lib.fitting.bins import Bins
from oprisk_lib.fitting.mixtures import mixed_tails
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES, Priors
from oprisk_lib.fitting.tails import PARAMETERS, Tail, plain_tails

TEMPERING = 3 / 4  # The power on the marginal likelihood: no family is exactly true.
DRAWS = 1024
STRIDE = 31  # Rows of `quasi_normals` between the first draws of one tail and the next.
NEGLIGIBLE = 0.05  # Of a pair of draws. A tail that earns less is not worth the time.
MIDDLE = 0.5  # The median is smoothed over this share of the posterior.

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
    def routine(self) -> "ModelAverage":
        """The average for the routine losses: each tail without any second population."""
        return replace(self, tails=[tail.routine for tail in self.tails])

    @cached_property
    def median(self) -> Tabulated:
        """The pointwise posterior median, which is a continuous function of the losses."""
        curves, _, weights = self.drawn
        return median_of(curves, weights)

    @cached_property
    def drawn(self) -> tuple[Array, NDArray[np.intp], Array]:
        """About `DRAWS` curves from light to heavy, with the index of each one's tail and a weight.

        Each tail has its own fixed sequence of antithetic pairs of draws. It takes as many as its
        weight earns, and the last pair counts in part. A change in the weights therefore replaces
        no draw, which would move the median by the sampling error.
        """
        pairs = np.maximum(self.weights * DRAWS / 2 - NEGLIGIBLE, 0)
        counts = 2 * np.ceil(pairs).astype(np.intp)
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

    A model's posterior weight is proportional to its prior weight under `priors`, times its
    marginal likelihood to the power `TEMPERING`.
    """
    sample = Sample.of(amounts)
    bins = Bins.of(sample)
    with np.errstate(all="ignore"):  # A shape that is far off overflows, and gets no weight.
        tails = plain_tails(bins, priors) + mixed_tails(bins, priors)
    prior_weights = [one.prior_weight(priors) for one in tails]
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
