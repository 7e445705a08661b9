"""Goodness-of-fit statistics of a sorted sample, from the log survival function at each loss.

Each takes one sample, or one in each row. Probabilities that round to 0 or 1 are clipped, so that
every statistic stays finite.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from oprisk_lib.distributions import Array, Severity


@dataclass(frozen=True)
class Distance:
    """A statistic that measures how far a sample is from a distribution.

    Attributes
    ----------
    name
        The test's name in the report.
    measure
        Computes it from the log survival, the cdf and the plotting positions (i - 1/2) / n.
    summed
        Whether it is a sum over the losses, and so grows with their number for the same misfit.
    log_chance
        Given a distance and a sample size, an upper bound on the log probability that a large
        sample lies that far from its true distribution.
    """

    name: str
    measure: Callable[[Array, Array, Array], Array]
    summed: bool
    log_chance: Callable[[float, int], float] = lambda distance, size: 0.0


def _kolmogorov(_: Array, cdf: Array, ranks: Array) -> Array:
    return np.abs(cdf - ranks).max(axis=-1) + 0.5 / len(ranks)


def _kuiper(_: Array, cdf: Array, ranks: Array) -> Array:
    return np.ptp(cdf - ranks, axis=-1) + 1 / len(ranks)


def _cramer(_: Array, cdf: Array, ranks: Array) -> Array:
    return np.sum((cdf - ranks) ** 2, axis=-1) + 1 / (12 * len(ranks))


def _anderson(logsf: Array, cdf: Array, ranks: Array) -> Array:
    logcdf = np.log(np.where(cdf > 0, cdf, 0.5 / len(ranks)))
    terms = ranks * logcdf + (1 - ranks) * np.maximum(logsf, -1e4)
    return -len(ranks) - 2 * terms.sum(axis=-1)


def _upper_anderson(logsf: Array, _: Array, ranks: Array) -> Array:
    """Chernobai, Rachev and Fabozzi's quadratic form: squared gaps over squared survival."""
    logsf = np.maximum(logsf, -600)
    return 2 * np.sum(logsf + (1 - ranks) * np.exp(-logsf), axis=-1)


# The bounds are Dvoretzky, Kiefer and Wolfowitz's, and the exponent of the limiting distribution.
DISTANCES = {
    "ks": Distance(
        "Kolmogorov-Smirnov",
        _kolmogorov,
        summed=False,
        log_chance=lambda distance, size: np.log(2) - 2 * size * distance**2,
    ),
    "ad": Distance(
        "Anderson-Darling",
        _anderson,
        summed=True,
        log_chance=lambda distance, size: -distance,
    ),
    "cvm": Distance("Cramér-von Mises", _cramer, summed=True),
    "kuiper": Distance("Kuiper", _kuiper, summed=False),
    "ad_upper": Distance("upper-tail Anderson-Darling", _upper_anderson, summed=True),
}


def distances(logsf: Array, statistics: Iterable[str] = ("ks", "ad")) -> Array:
    """The named `statistics` for each row of `logsf`, stacked along a new last axis."""
    size = logsf.shape[-1]
    ranks = (np.arange(size) + 0.5) / size
    cdf = -np.expm1(logsf)
    return np.stack([DISTANCES[key].measure(logsf, cdf, ranks) for key in statistics], axis=-1)


def probability_pairs(sample: Array, severity: Severity, points: int = 200) -> tuple[Array, Array]:
    """The coordinates of a P-P plot: the fitted and the empirical cdf of a sorted `sample`.

    They are taken at up to `points` evenly spaced ranks.
    """
    ranks = np.linspace(0, len(sample) - 1, min(points, len(sample))).round().astype(int)
    return severity.cdf(sample[ranks]), (ranks + 0.5) / len(sample)
