"""A sparse unit's severity from external losses, through a pivot (Jöhnemark 2012, section 4.3).

The pivot is another unit that has enough internal losses. The sparse unit's quantiles are assumed
to be in the same ratio to the pivot's in this bank as at other banks.
"""

import numpy as np

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.severity import fit_between

FEWEST_SHARED = 10  # The pivot's internal losses that must reach the external threshold.


def by_pivot(internal_pivot: Array, external_pivot: Array, external: Array, level: float) -> Array:
    """The unit's median and `level` quantile, where all samples have the bank's threshold.

    Each is that of the unit's `external` losses, times the ratio of the pivot's internal quantile
    to its external one.
    """
    levels = [0.5, level]
    product = np.quantile(internal_pivot, levels) * np.quantile(external, levels)
    return product / np.quantile(external_pivot, levels)


def across_thresholds(
    internal_pivot: Sample, external_pivot: Sample, internal: Sample, external: Sample, level: float
) -> Array:
    """As `by_pivot`, where the external losses have a higher threshold than the `internal` ones.

    Quantiles from different thresholds cannot be compared. So the pivots are compared above the
    external threshold only, and the log excesses of the unit's `external` losses are scaled by the
    result. A lognormal is fitted to those and to the unit's internal losses, which alone reach down
    to its threshold.
    """
    stretch = _stretch(internal_pivot, external_pivot)
    floors = external.thresholds
    stretched = floors * (external.amounts / floors) ** stretch
    both = Sample.of(
        np.append(internal.amounts, stretched),
        internal.threshold,
        np.append(internal.thresholds, floors),
    )
    return fit_between(both, "lognormal", internal.threshold).distribution.ppf(
        np.array([0.5, level])
    )


def _stretch(internal: Sample, external: Sample) -> float:
    """The ratio of the mean log excesses, shrunk towards 1 by as much as chance would explain."""
    start = external.threshold
    if not start:
        return 1.0
    logs = [np.log(one.completed[one.completed >= start] / start) for one in (internal, external)]
    gap = np.log(logs[0].mean() / logs[1].mean())
    noise = sum(one.var(ddof=1) / (len(one) * one.mean() ** 2) for one in logs)
    return float(np.exp(gap - noise / gap)) if gap**2 > noise else 1.0
