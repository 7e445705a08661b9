"""Fitting a distribution of counts by maximum likelihood."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from oprisk_lib.distributions import (
    FREQUENCIES,
    Binomial,
    Counts,
    EmpiricalCounts,
    Frequency,
    Geometric,
    NegativeBinomial,
    Poisson,
)
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.fit import Fit, Flaw
from oprisk_lib.schema import suggest

LARGEST = 1e3  # The largest size or n that is searched, as a multiple of the counts.
POISSON_LIMIT = 1e7  # The size or n that stands for infinity, as a multiple of the mean count.


def fit_frequency(counts: ArrayLike, family: str) -> Fit[Frequency]:
    """Fit one distribution to numbers of losses by maximum likelihood.

    Parameters
    ----------
    counts
        The number in each of several equal periods, those with none included.
    family
        "poisson", "negative_binomial", "binomial", "geometric" or "empirical".

    Returns
    -------
    Fit
        A binomial has no fit to overdispersed counts, nor a negative binomial to underdispersed
        ones: the result is then their Poisson limit, and its `flaw` says so.

    Examples
    --------
    >>> fit_frequency([3, 0, 4, 1], "poisson").params
    {'rate': 2.0}
    """
    if family not in FREQUENCIES:
        raise InputError(
            f"'{family}' is not a known count distribution. {suggest(family, FREQUENCIES)}"
        )
    sample = _sample(counts)
    if family == "empirical":
        return Fit(EmpiricalCounts(sample.tolist()), np.nan, len(sample))
    frequency, flaw = ESTIMATORS[family](sample)
    estimates = {name: value for name, value in frequency.spec().items() if name != "family"}
    errors = dict.fromkeys(estimates, np.nan) | (
        {} if flaw else _standard_errors(frequency, sample)
    )
    return Fit(
        frequency, float(frequency.logpmf(sample).sum()), len(sample), estimates, errors, flaw
    )


def _sample(counts: ArrayLike) -> Counts:
    values = np.asarray(counts, float).ravel()
    wrong = np.sum(~(np.isfinite(values) & (values >= 0) & (values == np.round(values))))
    if wrong:
        raise InputError(f"{wrong} counts are not whole numbers from zero up. Correct them.")
    if not values.any():
        raise InputError("The counts hold no loss, so there is no frequency to fit. Add periods.")
    return values.astype(np.int64)


def _negative_binomial(sample: Counts) -> tuple[Frequency, Flaw | None]:
    """The fitted mean is the sample's, which leaves one equation for the size."""
    mean = float(sample.mean())
    values, repeats = np.unique(sample, return_counts=True)

    def score(log_size: float) -> float:
        size = np.exp(log_size)
        gain = (digamma(values + size) - digamma(size)) @ repeats / len(sample)
        return float(gain - np.log1p(mean / size))

    top = np.log(LARGEST * max(mean, 1))
    if sample.var() > mean and score(top) < 0:
        size = float(np.exp(brentq(score, -30, top)))
        flaw = None
    else:
        size = POISSON_LIMIT * mean
        flaw = Flaw.UNDERDISPERSED
    return NegativeBinomial(size, size / (size + mean)), flaw


def _binomial(sample: Counts) -> tuple[Frequency, Flaw | None]:
    mean = float(sample.mean())
    values, repeats = np.unique(sample, return_counts=True)
    least = int(values[-1])
    top = LARGEST * int(values[-1])

    def score(n: float) -> float:
        gain = (digamma(n + 1) - digamma(n + 1 - values)) @ repeats / len(sample)
        return float(gain + np.log1p(-mean / n))

    if sample.var() >= mean or score(top) > 0:
        n = int(np.ceil(POISSON_LIMIT * mean))
        return Binomial(n, mean / n), Flaw.OVERDISPERSED
    root = least if mean == least or score(least) <= 0 else int(brentq(score, least, top))
    neighbours = [Binomial(n, mean / n) for n in (root, root + 1)]
    return max(neighbours, key=lambda frequency: frequency.logpmf(values) @ repeats), None


ESTIMATORS: dict[str, Callable[[Counts], tuple[Frequency, Flaw | None]]] = {
    "poisson": lambda sample: (Poisson(float(sample.mean())), None),
    "binomial": _binomial,
    "negative_binomial": _negative_binomial,
    "geometric": lambda sample: (Geometric.with_mean(float(sample.mean())), None),
}


def _standard_errors(frequency: Frequency, sample: Counts) -> dict[str, float]:
    """From the observed information, in which the mean and the size are orthogonal."""
    mean = frequency.mean()
    mean_error = float(np.sqrt(frequency.variance() / len(sample)))
    match frequency:
        case Geometric(p=p):
            return {"p": p**2 * mean_error}
        case NegativeBinomial(size=size, p=p):
            information = polygamma(1, size) - polygamma(1, sample + size) - (1 - p) / size
            size_error = float(information.sum() ** -0.5) if information.sum() > 0 else np.nan
            p_error = np.hypot(mean * size_error, size * mean_error) / (size + mean) ** 2
            return {"size": size_error, "p": float(p_error)}
        case Poisson():
            return {"rate": mean_error}
    return {}  # A binomial's n is a whole number, outside the theory of standard errors.
