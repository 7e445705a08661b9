"""The weights of the tails of one sample, and the curves of amounts that they stand for."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, softmax

from oprisk_lib.distributions import Array, Tabulated
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.tail_families import Priors
from oprisk_lib.fitting.tail_fits import MixedTail, Tail, fit_tails

TEMPER = 2 / 3  # The power of the evidence. Every family is wrong, so none should take all.
DRAWS = 1024

# A curve is the log of the amount at each of these depths, -log P(X > x), down to 1e-13.
DEPTHS = np.cumsum(np.append(0, np.linspace(0.05, 0.62, 89)))


@dataclass(frozen=True, eq=False)
class Weighing:
    """The `tails` of a `sample`, and their `weights`, which add up to 1."""

    sample: Sample = field(repr=False)
    tails: list[Tail]
    weights: Array

    def among(self, kept: NDArray[np.bool_]) -> "Weighing":
        """As if the other tails had been ruled out."""
        return replace(self, weights=self.weights * kept / self.weights[kept].sum())

    @property
    def curves(self) -> Array:
        """Equally likely curves, from the lightest to the heaviest. No random number is used."""
        return self._drawn[0]

    @property
    def origins(self) -> NDArray[np.intp]:
        """For each of the `curves`, the place of its tail among the `tails`."""
        return self._drawn[1]

    @cached_property
    def _drawn(self) -> tuple[Array, NDArray[np.intp]]:
        chosen, places = spread_evenly(self.weights)
        starts = depths_at(self.sample, np.array([tail.threshold for tail in self.tails]))
        depths = blurred_depths(self.sample, starts[chosen])
        curves = observed_curves(self.sample.completed, depths)
        for index in np.unique(chosen):
            tail, rows = self.tails[index], chosen == index
            beyond = depths[rows] - starts[index]
            excess = tail.excesses(np.maximum(beyond, 0), places[rows], even_normals()[rows])
            curves[rows] = np.where(beyond > 0, np.log(tail.threshold) + excess, curves[rows])
        curves = np.maximum.accumulate(curves, axis=1)
        rising = np.argsort(far_amounts(curves, len(self.sample.completed)), kind="stable")
        return curves[rising], chosen[rising]


def weigh(amounts: Amounts, priors: Priors) -> Weighing:
    """There must be at least two different amounts."""
    sample = Sample.of(amounts)
    tails = fit_tails(sample, priors)
    # Each threshold has its family's prior weight. The mixture has only one, so gets that of all.
    thresholds = len({one.threshold for one in tails})
    before = [
        getattr(priors, one.family).weight * (thresholds if isinstance(one, MixedTail) else 1)
        for one in tails
    ]
    evidence = np.array([one.evidence for one in tails])
    return Weighing(sample, tails, softmax(TEMPER * evidence + np.log(before)))


def spread_evenly(weights: Array) -> tuple[NDArray[np.intp], Array]:
    """For each draw, the weight that it falls to, and its place within that one, from 0 to 1."""
    places, ends = (np.arange(DRAWS) + 0.5) / DRAWS, np.cumsum(weights)
    chosen = np.searchsorted(ends, places)
    return chosen, 1 - (ends[chosen] - places) / weights[chosen]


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


def depths_at(sample: Sample, amounts: Array | float) -> Array:
    """Minus the log of the share of the losses that reach each amount."""
    size = len(sample.completed)
    return np.log(size / (size - sample.completed.searchsorted(amounts)))


def blurred_depths(sample: Sample, ends: Array, rows: NDArray[np.intp] | None = None) -> Array:
    """For each of `ends`, the `DEPTHS` with the sampling error that the losses leave down to it.

    The error of a step is that of the number of losses in it, as in Nelson and Aalen's estimate.
    The same `rows` always have the same errors.
    """
    middles = np.exp(observed_curves(sample.completed, (DEPTHS[1:] + DEPTHS[:-1]) / 2))
    size = len(sample.completed) / np.interp(middles, sample.amounts, sample.weights)
    few, kinds = np.unique(ends, return_inverse=True)
    steps = np.maximum(np.diff(np.minimum(DEPTHS, few[:, None]), axis=1), 1e-12)
    variances = np.log1p(np.exp(DEPTHS[:-1]) / (size * steps))
    normals = even_normals()[np.arange(len(ends)) if rows is None else rows, 1:]
    errors = steps[kinds] * np.expm1(np.sqrt(variances)[kinds] * normals - (variances / 2)[kinds])
    return DEPTHS + np.pad(np.cumsum(errors, axis=1), ((0, 0), (1, 0)))


@cache
def even_normals() -> Array:
    """Standard normal numbers, a row for each curve, spread evenly by the roots of the primes."""
    primes = [n for n in range(2, 500) if all(n % d for d in range(2, n))][: len(DEPTHS)]
    return ndtri((np.arange(DRAWS)[:, None] + 0.5) * np.sqrt(primes) % 1)
