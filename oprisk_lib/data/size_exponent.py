"""How losses grow with the size of a bank, from losses that were reported only above a threshold.

A regression of log loss on log size is biased towards zero, as a small bank reports only its
largest losses. This is the log-rank estimate for truncated regression, which assumes no family.
"""

from typing import NamedTuple

import numpy as np

from oprisk_lib.distributions import Array, Counts
from oprisk_lib.errors import InputError

LOWEST, HIGHEST = -0.5, 1.5
_TRIED = np.linspace(LOWEST, HIGHEST, 101)
_Z95 = 1.959964
_APART = 1e4  # More than any two logs differ by, so that no loss is ranked in another's cell.


class Exponent(NamedTuple):
    """The estimate and its 95% interval."""

    value: float
    low: float
    high: float

    @property
    def standard_error(self) -> float:
        return (self.high - self.low) / (2 * _Z95)


def fit_exponent(amounts: Array, thresholds: Array, sizes: Array, cells: Counts) -> Exponent:
    """The exponent at which scaled losses no longer depend on size, within each of the `cells`.

    The interval holds the exponents around it that the test does not reject.
    """
    logs = np.log(np.maximum([thresholds, amounts], np.finfo(float).tiny)) + _APART * cells
    log_sizes = np.log(sizes / np.median(sizes))
    scaled = (logs - exponent * log_sizes for exponent in _TRIED)
    scores = np.array([_score(entries, exits, log_sizes) for entries, exits in scaled])
    rejected = np.flatnonzero(np.abs(scores) > _Z95)
    turns = np.flatnonzero(np.diff(np.sign(scores[rejected])))
    if len(turns) != 1:
        raise InputError(
            f"The external losses do not determine an exponent of size between {LOWEST:g} and "
            f"{HIGHEST:g}. They are too few, their banks too alike in size, or their tail too "
            "near a Pareto's, which looks the same at every scale. State external.size_exponent."
        )
    between = slice(rejected[turns[0]], rejected[turns[0] + 1] + 1)
    # Sorting irons out the score's small steps back, so that it passes each level once.
    rising = np.sort(scores[between] * np.sign(scores[between][-1]))
    return Exponent(*np.interp([0, -_Z95, _Z95], rising, _TRIED[between]).tolist())


def _score(entries: Array, exits: Array, log_sizes: Array) -> float:
    """Standard normal if losses do not depend on size.

    Each loss's bank is set against those of the losses that reach it, and that would have been
    reported at its amount.
    """
    by_entry, by_exit = np.argsort(entries), np.argsort(exits)
    entered = entries[by_entry].searchsorted(exits[by_exit], side="right")
    left = exits[by_exit].searchsorted(exits[by_exit], side="left")

    def mean_at_risk(values: Array) -> Array:
        come, gone = (np.append(0, np.cumsum(values[order])) for order in (by_entry, by_exit))
        return (come[entered] - gone[left]) / (entered - left)

    means = mean_at_risk(log_sizes)
    variance = np.sum(mean_at_risk(log_sizes**2) - means**2)
    # Where no two sizes meet, only rounding is left of it.
    return float(np.sum(log_sizes[by_exit] - means) / np.sqrt(variance)) if variance > 1e-4 else 0.0
