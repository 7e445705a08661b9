"""A sparse unit's severity from external losses, by a pivot (Jöhnemark 2012, section 4.3).

The unit is taken to stand to the pivot in the bank as it does at other banks.
"""

import numpy as np

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.severity import fit_between

FEWEST_SHARED = 10  # Of the pivot's own losses from the external threshold up.


def by_pivot(own_pivot: Array, external_pivot: Array, external: Array, level: float) -> Array:
    """The unit's median and `level` quantile, if each sample is from the bank's own threshold."""
    own, theirs, wanted = (
        np.quantile(x, [0.5, level]) for x in (own_pivot, external_pivot, external)
    )
    return own * wanted / theirs


def across_thresholds(
    own_pivot: Sample, external_pivot: Sample, own: Sample, external: Sample, level: float
) -> Array:
    """The same, if the external losses begin at a higher threshold than the unit's `own`.

    Quantiles from different thresholds cannot be compared. So the pivots are compared above the
    external one alone, and the unit's external losses are stretched by the difference. A lognormal
    is fitted to them and to the unit's own losses, which alone reach down to its threshold.
    """
    stretch = _stretch(own_pivot, external_pivot)
    floors = external.thresholds
    stretched = floors * (external.amounts / floors) ** stretch
    both = Sample.of(
        np.append(own.amounts, stretched), own.threshold, np.append(own.thresholds, floors)
    )
    return fit_between(both, "lognormal", own.threshold).distribution.ppf(np.array([0.5, level]))


def _stretch(own: Sample, external: Sample) -> float:
    """The ratio of the mean log excesses, shrunk towards 1 by as much as chance would explain."""
    start = external.threshold
    if not start:
        return 1.0
    logs = [np.log(one.completed[one.completed >= start] / start) for one in (own, external)]
    gap = np.log(logs[0].mean() / logs[1].mean())
    noise = sum(one.var(ddof=1) / (len(one) * one.mean() ** 2) for one in logs)
    return float(np.exp(gap - noise / gap)) if gap**2 > noise else 1.0
