"""How a tail changes as its threshold rises: Monteiro's table, and peaks over threshold."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv, ndtri

from oprisk_lib.distributions import Array, Counts, Severity
from oprisk_lib.fitting.fit import Flaw
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.settings import SeveritySettings
from oprisk_lib.fitting.severity import fit_between, fit_observed
from oprisk_lib.fitting.splice import join, usable

PERCENTILES = (50, 60, 70, 80, *range(90, 100))

OUTSIDE = 0.025  # The chance left out on each side of a band.
FEWEST_PEAKS, FEWEST_FITTED = 5, 10


@dataclass(frozen=True)
class ThresholdRow:
    """`law` joins an empirical body to a tail of `family`, whose parameters are `estimates`."""

    family: str
    percentile: int
    threshold: float
    body_losses: int
    tail_losses: int
    tail_weight: float
    estimates: dict[str, float]
    flaw: Flaw | None
    law: Severity


def threshold_table(
    amounts: Amounts, settings: SeveritySettings, threshold: float = 0.0
) -> list[ThresholdRow]:
    """A row for each tail family and each percentile that leaves enough losses. Nothing is tested.

    The distributions take the study's form of body, weight and tail. The collection `threshold`
    matters only to a smoothed body, which stays above it.
    """
    sample, rows = Sample.of(amounts, threshold), []
    own = settings.model_copy(update={"shared_tail": False})
    for family in dict.fromkeys(settings.tails):
        for percentile in PERCENTILES if len(sample) else ():
            joint = float(np.percentile(sample.completed, percentile))
            if not usable(sample.amounts, joint, settings):
                continue
            lower, upper = sample.split(joint)
            body = fit_observed(lower, settings.observed, threshold, joint)
            fit = join(sample, body, fit_between(upper, family, joint), upper, own)
            estimates = {name.removeprefix("tail "): value for name, value in fit.estimates.items()}
            place = family, percentile, estimates.pop("threshold"), len(lower), len(upper)
            weight = estimates.pop("weight")
            rows.append(ThresholdRow(*place, weight, estimates, fit.flaw, fit.distribution))
    return rows


@dataclass(frozen=True)
class Curve:
    """A measure of the `counts` losses above each of `thresholds`, with a pointwise 95% band."""

    thresholds: Array
    counts: Counts
    values: Array
    low: Array
    high: Array


def mean_excess(amounts: ArrayLike, points: int = 150) -> Curve:
    """E[X - u | X > u], which is a straight line in u for a generalised Pareto tail.

    The band is normal on the log scale, and too narrow if the variance is infinite.
    """
    largest, thresholds, counts = _peaks(amounts, FEWEST_PEAKS, points)
    mean = np.cumsum(largest)[counts - 1] / counts
    variance = np.maximum(np.cumsum(largest**2)[counts - 1] / counts - mean**2, 0)
    excess = mean - thresholds
    factor = np.exp(-ndtri(OUTSIDE) * np.sqrt(variance / (counts - 1)) / excess)
    return Curve(thresholds, counts, excess, excess / factor, excess * factor)


def hill(amounts: ArrayLike, points: int = 150) -> Curve:
    """The mean of log(X / u) above u, which estimates the shape of a tail that is a power.

    The band is exact for a Pareto tail, where the sum of those logs is gamma.
    """
    largest, thresholds, counts = _peaks(amounts, FEWEST_PEAKS, points)
    total = np.cumsum(np.log(largest))[counts - 1] - counts * np.log(thresholds)
    low, high = (total / gammaincinv(counts, chance) for chance in (1 - OUTSIDE, OUTSIDE))
    return Curve(thresholds, counts, total / counts, low, high)


def shape_stability(amounts: ArrayLike, points: int = 20) -> Curve:
    """The generalised Pareto's fitted shape, which is level where that distribution holds.

    There is no value where the fit failed, and no band where it has no standard error.
    """
    largest, thresholds, counts = _peaks(amounts, FEWEST_FITTED, points)
    shapes, errors = np.full((2, len(counts)), np.nan)
    for index, (threshold, count) in enumerate(zip(thresholds, counts, strict=True)):
        fit = fit_between(largest[:count][::-1], "gpd", threshold)
        if not (fit.flaw and fit.flaw.fatal):
            shapes[index], errors[index] = fit.estimates["shape"], fit.standard_errors["shape"]
    margin = -ndtri(OUTSIDE) * errors
    return Curve(thresholds, counts, shapes, shapes - margin, shapes + margin)


def _peaks(amounts: ArrayLike, fewest: int, points: int) -> tuple[Array, Array, Counts]:
    """The losses from the largest down, rising thresholds among them, and the number above each.

    That number runs from half the losses to `fewest`. Too few losses give no threshold.
    """
    sample = np.sort(np.asarray(amounts, float))
    size = len(sample)
    most = min(max(size // 2, 2 * fewest), size - 1)
    wanted = np.geomspace(fewest, most, points).round() if most >= fewest else np.empty(0)
    thresholds = np.unique(sample[size - 1 - wanted.astype(int)])
    counts = size - np.searchsorted(sample, thresholds, side="right")
    return sample[::-1], thresholds[counts >= fewest], counts[counts >= fewest]
