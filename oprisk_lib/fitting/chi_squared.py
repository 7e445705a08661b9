"""Pearson's chi-squared test of a distribution of counts. It is a diagnostic only."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from oprisk_lib.distributions import Counts, Frequency

FEWEST_EXPECTED = 5
MOST_CLASSES = 20


class ChiSquared(NamedTuple):
    """The `statistic` and `p_value` are NaN if the classes leave no degree of freedom."""

    classes: int
    degrees_of_freedom: int
    statistic: float
    p_value: float


def chi_squared(counts: Counts, frequency: Frequency, fitted_parameters: int) -> ChiSquared:
    """Test the `counts` against a `frequency` that has this many `fitted_parameters`.

    Neighbouring counts are pooled, from zero up, until each class expects enough periods.
    """
    least = max(FEWEST_EXPECTED, len(counts) / MOST_CLASSES)
    starts = [0]
    reaching = [float(len(counts))]
    # No class need begin far beyond the data: the last one is open.
    for count, beyond in enumerate(len(counts) * frequency.sf(np.arange(2 * counts.max() + 10))):
        if min(reaching[-1] - beyond, beyond) >= least:
            starts.append(count + 1)
            reaching.append(beyond)
    expected = -np.diff(reaching, append=0)
    observed = np.histogram(counts, [*starts, np.inf])[0]
    freedom = len(starts) - 1 - fitted_parameters
    if freedom < 1:
        return ChiSquared(len(starts), 0, np.nan, np.nan)
    statistic = float(np.sum((observed - expected) ** 2 / expected))
    return ChiSquared(len(starts), freedom, statistic, float(chdtrc(freedom, statistic)))
