"""Bayesian model averaging over the tail models of one sample.

The posterior is represented by equally likely curves. A curve is a quantile function: the log of
the amount at each of a fixed grid of cumulative hazards, -log P(X > x).
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, softmax

from oprisk_lib.distributions import Array, Tabulated
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.tail_families import Priors
from oprisk_lib.fitting.tail_fits import MixedTail, Tail, fit_tails

TEMPERING = 2 / 3  # The power on the marginal likelihood: no family is exactly true.
DRAWS = 1024

# The cumulative hazards at which curves are tabulated, out to a survival of 1e-13.
DEPTHS = np.cumsum(np.append(0, np.linspace(0.05, 0.62, 89)))


@dataclass(frozen=True, eq=False)
class ModelAverage:
    """The tail models `tails` of a `sample`, with posterior `weights` that add up to 1."""

    sample: Sample = field(repr=False)
    tails: list[Tail]
    weights: Array

    def among(self, kept: NDArray[np.bool_]) -> "ModelAverage":
        """The average conditional on the tails for which `kept` is true."""
        return replace(self, weights=self.weights * kept / self.weights[kept].sum())

    @property
    def curves(self) -> Array:
        """`DRAWS` equally likely curves, from the lightest to the heaviest. They are not random."""
        return self._drawn[0]

    @property
    def origins(self) -> NDArray[np.intp]:
        """For each of the `curves`, the index of the tail that it was drawn from."""
        return self._drawn[1]

    @cached_property
    def _drawn(self) -> tuple[Array, NDArray[np.intp]]:
        chosen, places = systematic_sample(self.weights)
        starts = hazard_at(self.sample, np.array([tail.threshold for tail in self.tails]))
        hazards = perturbed_hazards(self.sample, starts[chosen])
        curves = observed_curves(self.sample.completed, hazards)
        for index in np.unique(chosen):
            tail = self.tails[index]
            rows = chosen == index
            beyond = hazards[rows] - starts[index]
            excess = tail.excesses(np.maximum(beyond, 0), places[rows], quasi_normals()[rows])
            curves[rows] = np.where(beyond > 0, np.log(tail.threshold) + excess, curves[rows])
        curves = np.maximum.accumulate(curves, axis=1)
        rising = np.argsort(far_amounts(curves, len(self.sample.completed)), kind="stable")
        return curves[rising], chosen[rising]


def average_tails(amounts: Amounts, priors: Priors) -> ModelAverage:
    """Fit every tail model to the `amounts`, which must not all be equal, and average them.

    A model's posterior weight is proportional to its family's weight in `priors`, times its
    marginal likelihood to the power `TEMPERING`.
    """
    sample = Sample.of(amounts)
    tails = fit_tails(sample, priors)
    # Each threshold has its family's prior weight. The mixture has only one, so gets that of all.
    thresholds = len({one.threshold for one in tails})
    prior_weights = [
        getattr(priors, one.family).weight * (thresholds if isinstance(one, MixedTail) else 1)
        for one in tails
    ]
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


def median_of(curves: Array) -> Tabulated:
    """The severity whose quantiles are the pointwise medians of the `curves`."""
    return severity_of(np.median(curves, axis=0), float(np.median(far_shapes(curves))))


def severity_of(curve: Array, shape: float | None = None) -> Tabulated:
    """The severity of one `curve`. It ends in a Pareto tail of `shape`, or of `far_shapes`."""
    shape = float(far_shapes(curve)) if shape is None else shape
    return Tabulated(np.exp(np.minimum(curve, 600)), np.exp(-DEPTHS), max(shape, 1e-9))


def far_amounts(curves: Array, size: int) -> Array:
    """The log amount on each curve that is a hundred times rarer than the largest of `size`."""
    return curves[:, DEPTHS[:-1].searchsorted(np.log(100 * size))]


def far_shapes(curves: Array) -> Array:
    """The Pareto shape at the end of each curve. From 1 up, the curve's mean is infinite."""
    return (curves[..., -1] - curves[..., -2]) / (DEPTHS[-1] - DEPTHS[-2])


def observed_curves(sample: Array, hazards: Array) -> Array:
    """The log of the sorted `sample`'s empirical quantile at each of the cumulative `hazards`."""
    size = len(sample)
    return np.interp(hazards, np.log(size / (np.arange(size, 0, -1) - 0.5)), np.log(sample))


def hazard_at(sample: Sample, amounts: Array | float) -> Array:
    """The empirical cumulative hazard of `sample` at the `amounts`."""
    size = len(sample.completed)
    return np.log(size / (size - sample.completed.searchsorted(amounts)))


def perturbed_hazards(sample: Sample, ends: Array, rows: NDArray[np.intp] | None = None) -> Array:
    """For each of `ends`, the grid `DEPTHS` with the empirical hazard's sampling error up to it.

    Each increment gets a lognormal error with the variance of the Nelson-Aalen estimator. `rows`
    selects the rows of `quasi_normals`, so the same rows always give the same errors.
    """
    middles = np.exp(observed_curves(sample.completed, (DEPTHS[1:] + DEPTHS[:-1]) / 2))
    size = len(sample.completed) / np.interp(middles, sample.amounts, sample.weights)
    few, kinds = np.unique(ends, return_inverse=True)
    steps = np.maximum(np.diff(np.minimum(DEPTHS, few[:, None]), axis=1), 1e-12)
    variances = np.log1p(np.exp(DEPTHS[:-1]) / (size * steps))
    normals = quasi_normals()[np.arange(len(ends)) if rows is None else rows, 1:]
    errors = steps[kinds] * np.expm1(np.sqrt(variances)[kinds] * normals - (variances / 2)[kinds])
    return DEPTHS + np.pad(np.cumsum(errors, axis=1), ((0, 0), (1, 0)))


@cache
def quasi_normals() -> Array:
    """Quasi-random standard normals, a row for each curve, from the square roots of the primes."""
    primes = [n for n in range(2, 500) if all(n % d for d in range(2, n))][: len(DEPTHS)]
    return ndtri((np.arange(DRAWS)[:, None] + 0.5) * np.sqrt(primes) % 1)
