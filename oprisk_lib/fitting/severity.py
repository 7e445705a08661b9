"""Fitting a severity distribution by maximum likelihood, conditional on the threshold."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.distributions import FAMILIES, Array, Empirical, Severity, Smoothed
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import newton
from oprisk_lib.fitting.fit import Fit, Flaw
from oprisk_lib.fitting.likelihood import Likelihood, as_fitted, likelihood_of
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.settings import OBSERVED
from oprisk_lib.schema import suggest

FEWEST_AMOUNTS = 3
BINS = 2048
STARTS = 9


@dataclass(frozen=True, kw_only=True)
class ParametricFit(Fit[Severity]):
    """Also keeps where the search ended, from which a bootstrap restarts it."""

    likelihood: Likelihood = field(repr=False)
    point: Array = field(repr=False)


def fit_severity(amounts: ArrayLike, family: str, threshold: float = 0) -> Fit[Severity]:
    """Fit one distribution to amounts by maximum likelihood, conditional on a threshold.

    Parameters
    ----------
    amounts
        The losses. Those under the threshold are not used.
    family
        A distribution of a model file, "mixture" (two lognormals), "empirical" or "smoothed".
    threshold
        The two Pareto distributions start here. Every other starts at zero and is truncated here.

    Returns
    -------
    Fit
        With `distribution`, `params`, `standard_errors` and `bic`. Look at its `flaw` before
        trusting them.

    Examples
    --------
    >>> round(fit_severity([1, 10, 100, 1000, 10_000], "lognormal").params["mu"], 3)
    4.605
    """
    if family not in (known := [*FAMILIES, "mixture", *OBSERVED]):
        raise InputError(
            f"'{family}' is not a known severity distribution. {suggest(family, known)}"
        )
    sample = _sample(amounts, threshold)
    return (fit_observed if family in OBSERVED else fit_between)(sample, family, threshold)


def fit_observed(
    sample: Amounts, family: str, threshold: float, upper: float = np.inf
) -> Fit[Severity]:
    """The losses themselves as a distribution, "empirical" or "smoothed"."""
    amounts = (sample := Sample.of(sample, threshold)).completed
    law = Smoothed(amounts, threshold, upper) if family == "smoothed" else Empirical(amounts)
    return Fit(law, np.nan, len(sample))


def fit_between(
    losses: Amounts,
    family: str,
    threshold: float,
    upper: float = np.inf,
    least_squares: bool = False,
) -> ParametricFit:
    """Fit to `losses` that lie from `threshold` to `upper`, from several starts.

    A fit by `least_squares` has no likelihood to compare and no standard errors.
    """
    losses = as_fitted(losses, threshold, least_squares)
    likelihood, size = likelihood_of(family, losses, threshold, upper, least_squares), len(losses)
    sample = losses.amounts
    objective = likelihood.objective(sample[None], BINS)
    starts = likelihood.starts(sample)
    promise = newton.evaluate(objective, starts[None], np.array([0]))[0]
    starts = starts[np.argsort(promise, kind="stable")[:STARTS]]
    for steps in (300, 3):  # The second search only measures the curvature in the final order.
        minima = newton.minimise(objective, starts, *likelihood.bounds, 1e-13, steps)
        starts = likelihood.in_standard_order(minima.points)

    collapsed = np.array([likelihood.collapsed(point, size) for point in minima.points])
    unsettled = size * minima.gains > 1e-2
    # Starts that reach the same height are tied, and among them one that has settled is best.
    behind = np.round(size * (minima.values - np.min(minima.values, initial=1e300)), 2)
    best = np.lexsort((minima.values, unsettled, behind, collapsed))[0]
    point, hessian = newton.refine(objective, minima.points[best], *likelihood.bounds)
    law = likelihood.law(point)

    covariance = _covariance(hessian, size)
    flaw = None
    if unsettled[best]:
        flaw = Flaw.NOT_CONVERGED
    if collapsed[best]:
        flaw = Flaw.COLLAPSED
    if not flaw and np.any(np.abs(point - np.array(likelihood.bounds)) <= newton.EDGE):
        flaw = Flaw.ON_BOUND
    if flaw:
        covariance[:] = np.nan
    elif _on_ridge(covariance):
        flaw = Flaw.ON_RIDGE

    estimates = {name: float(value) for name, value in likelihood.parameters(point).items()}
    nudged = np.array(list(likelihood.parameters(point + 1e-6).values()))
    errors = (nudged - list(estimates.values())) / 1e-6 * np.sqrt(np.diag(covariance))
    standard_errors = {} if least_squares else dict(zip(estimates, errors.tolist(), strict=True))
    if likelihood.starts_at_smallest:
        estimates["scale"] = likelihood.smallest
    return ParametricFit(
        law,
        np.nan if least_squares else log_likelihood(law, losses),
        size,
        estimates,
        dict.fromkeys(estimates, np.nan) | standard_errors,
        flaw,
        likelihood=likelihood,
        point=point,
    )


def log_likelihood(law: Severity, sample: Sample) -> float:
    """Of each loss, given that it reached its own threshold."""
    reached = 0.0 if sample.own is None else law.logsf(sample.own).sum()
    return float(law.logpdf(sample.amounts).sum() - reached)


def _sample(amounts: ArrayLike, threshold: float) -> Array:
    amounts = np.asarray(amounts, float).ravel()
    if not 0 <= threshold < np.inf:
        raise InputError(f"The threshold is {threshold}. Give zero or a positive amount.")
    if unknown := np.sum(~np.isfinite(amounts)):
        raise InputError(
            f"Amounts are missing or infinite: {unknown:,} of {len(amounts):,}. Correct or remove "
            "them."
        )
    if threshold == 0 and (empty := np.sum(amounts <= 0)):
        raise InputError(
            f"Amounts are zero or negative: {empty:,} of {len(amounts):,}. No severity "
            "distribution allows that. Remove them, or give a positive threshold."
        )
    sample = np.sort(amounts[amounts >= threshold])
    if len(sample) < FEWEST_AMOUNTS:
        raise InputError(
            f"{len(sample)} amounts reach the threshold of {threshold:g}, and a fit needs at "
            f"least {FEWEST_AMOUNTS}. Lower the threshold or add losses."
        )
    if sample[0] == sample[-1]:
        raise InputError(
            f"All {len(sample)} amounts are {sample[0]:g}, so they have no spread to fit. "
            "Check that these are the loss amounts."
        )
    return sample


def _covariance(hessian: Array, size: int) -> Array:
    """The inverse of the observed information; NaN where a direction is flat."""
    if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > newton.FLATTEST:
        return np.linalg.inv(size * hessian)
    return np.full_like(hessian, np.nan)


def _on_ridge(covariance: Array) -> bool:
    """Coordinates are logs, so an error of 0.5 is a factor of 1.6 either way."""
    errors = np.sqrt(np.diag(covariance))
    if not errors.max() < 3:
        return True
    correlations = np.triu(covariance / np.outer(errors, errors), 1)
    return bool(errors.max() > 0.5 and np.abs(correlations).max() > 0.95)
