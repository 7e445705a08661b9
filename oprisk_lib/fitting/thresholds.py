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
FEWEST_PEAKS = 5
FEWEST_FITTED = 10


@dataclass(frozen=True)
class ThresholdRow:
    """One candidate splice point, at a `percentile` of the losses.

    `law` splices an empirical body to a tail of `family`, with parameters `estimates`.
    """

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
    """A row for each tail family and each percentile of `amounts` that leaves enough losses.

    The splices take their form of body, weight and tail from `settings`, and are not tested. The
    collection `threshold` matters only to a smoothed body, which stays above it.
    """
    sample = Sample.of(amounts, threshold)
    rows = []
    unshared = settings.model_copy(update={"shared_tail": False})
    for family in dict.fromkeys(settings.tails):
        for percentile in PERCENTILES if len(sample) else ():
            splice_point = float(np.percentile(sample.completed, percentile))
            if not usable(sample.amounts, splice_point, settings):
                continue
            lower, upper = sample.split(splice_point)
            body = fit_observed(lower, settings.observed, threshold, splice_point)
            fit = join(sample, body, fit_between(upper, family, splice_point), upper, unshared)
            estimates = {name.removeprefix("tail "): value for name, value in fit.estimates.items()}
            rows.append(
                ThresholdRow(
                    family=family,
                    percentile=percentile,
                    threshold=estimates.pop("threshold"),
                    body_losses=len(lower),
                    tail_losses=len(upper),
                    tail_weight=estimates.pop("weight"),
                    estimates=estimates,
                    flaw=fit.flaw,
                    law=fit.distribution,
                )
            )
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
    """The mean excess E[X - u | X > u] of the `amounts`, at up to `points` thresholds u.

    It is linear in u for a generalised Pareto tail. The band is normal on the log scale, and too
    narrow if the variance is infinite.
    """
    largest, thresholds, counts = _peaks(amounts, FEWEST_PEAKS, points)
    mean = np.cumsum(largest)[counts - 1] / counts
    variance = np.maximum(np.cumsum(largest**2)[counts - 1] / counts - mean**2, 0)
    excess = mean - thresholds
    factor = np.exp(-ndtri(OUTSIDE) * np.sqrt(variance / (counts - 1)) / excess)
    return Curve(thresholds, counts, excess, excess / factor, excess * factor)


def hill(amounts: ArrayLike, points: int = 150) -> Curve:
    """Hill's estimator, the mean of log(X / u) above u, at up to `points` thresholds u.

    It estimates the shape of a power tail. The band is exact for a Pareto tail, where the sum of
    those logs is gamma.
    """
    largest, thresholds, counts = _peaks(amounts, FEWEST_PEAKS, points)
    total = np.cumsum(np.log(largest))[counts - 1] - counts * np.log(thresholds)
    low, high = (total / gammaincinv(counts, chance) for chance in (1 - OUTSIDE, OUTSIDE))
    return Curve(thresholds, counts, total / counts, low, high)


def shape_stability(amounts: ArrayLike, points: int = 20) -> Curve:
    """The generalised Pareto shape fitted to the `amounts` above up to `points` thresholds.

    It is constant where that distribution holds. The value is NaN where the fit failed, and the
    band where there is no standard error.
    """
    largest, thresholds, counts = _peaks(amounts, FEWEST_FITTED, points)
    shapes, errors = np.full((2, len(counts)), np.nan)
    for index, (threshold, count) in enumerate(zip(thresholds, counts, strict=True)):
        fit = fit_between(largest[:count][::-1], "gpd", threshold)
        if not (fit.flaw and fit.flaw.fatal):
            shapes[index] = fit.estimates["shape"]
            errors[index] = fit.standard_errors["shape"]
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
