"""Fitting a severity above its threshold, by maximum likelihood, least squares or moments."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.special import expit

from oprisk_lib import formats
from oprisk_lib.distributions import FAMILIES, Array, Empirical, Severity, Smoothed
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import newton
from oprisk_lib.fitting.fit import Fit, Flaw
from oprisk_lib.fitting.likelihood import Likelihood, as_fitted, likelihood_of
from oprisk_lib.fitting.newton import Objective
from oprisk_lib.fitting.sample import Amounts, Marks, Sample
from oprisk_lib.fitting.settings import OBSERVED, check_moments
from oprisk_lib.schema import suggest

FEWEST_AMOUNTS = 3
BINS = 2048


@dataclass(frozen=True, kw_only=True)
class ParametricFit(Fit[Severity]):
    """A fit that keeps its `likelihood` and optimal `point`, from which a bootstrap restarts."""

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
    known = [*FAMILIES, "mixture", *OBSERVED]
    if family not in known:
        raise InputError(
            f"'{family}' is not a known severity distribution. {suggest(family, known)}"
        )
    sample = _sample(amounts, threshold)
    if family in OBSERVED:
        return fit_observed(sample, family, threshold)
    return fit_between(sample, family, threshold)


def fit_observed(
    sample: Amounts, family: str, threshold: float, upper: float = np.inf
) -> Fit[Severity]:
    """The "empirical" or "smoothed" distribution of a `sample` from `threshold` to `upper`."""
    sample = Sample.of(sample, threshold)
    amounts = sample.completed
    severity = Smoothed(amounts, threshold, upper) if family == "smoothed" else Empirical(amounts)
    return Fit(severity, np.nan, len(sample))


def fit_between(
    losses: Amounts,
    family: str,
    threshold: float,
    upper: float = np.inf,
    least_squares: bool = False,
) -> ParametricFit:
    """Fit a `family` to `losses`, conditional on lying from `threshold` to `upper`.

    Runs Newton's method from several starts, and sets the fit's `flaw` from how the best search
    ended. A fit by `least_squares` has no likelihood and no standard errors.
    """
    losses = as_fitted(losses, threshold, least_squares)
    likelihood = likelihood_of(family, losses, threshold, upper, least_squares)
    size = len(losses)
    sample = losses.amounts
    objective = likelihood.objective(sample[None], BINS, losses.is_censored[None])
    starts = likelihood.best_starts(objective, sample)
    for steps in (300, 3):  # The second search only checks convergence, in the standard order.
        minima = newton.minimise(objective, starts, *likelihood.bounds, 1e-13, steps)
        starts = likelihood.in_standard_order(minima.points)

    collapsed = np.array([likelihood.collapsed(point, size) for point in minima.points])
    unconverged = size * minima.gains > 1e-2
    # Starts that reach the same height are tied, and among them one that has converged is best.
    behind = np.round(size * (minima.values - np.min(minima.values, initial=1e300)), 2)
    best = np.lexsort((minima.values, unconverged, behind, collapsed))[0]
    point, hessian = newton.refine(objective, minima.points[best], *likelihood.bounds)
    severity = likelihood.distribution(point)

    covariance = _covariance(hessian, size)
    flaw = None
    if unconverged[best]:
        flaw = Flaw.NOT_CONVERGED
    if collapsed[best]:
        flaw = Flaw.COLLAPSED
    if not flaw and np.any(np.abs(point - np.array(likelihood.bounds)) <= newton.EDGE):
        flaw = Flaw.ON_BOUND
    if flaw:
        covariance[:] = np.nan
    elif _on_ridge(covariance):
        flaw = Flaw.ON_RIDGE

    estimates = likelihood.estimates(point)
    standard_errors = {} if least_squares else _standard_errors(likelihood, point, covariance)
    return ParametricFit(
        severity,
        np.nan if least_squares else log_likelihood(severity, losses),
        size,
        estimates,
        dict.fromkeys(estimates, np.nan) | standard_errors,
        flaw,
        likelihood=likelihood,
        point=point,
    )


def log_likelihood(severity: Severity, sample: Sample) -> float:
    """The log-likelihood of `sample` under `severity`, each loss conditional on its threshold."""
    reached = 0.0 if sample.truncation is None else severity.logsf(sample.truncation).sum()
    passed = severity.logsf(sample.amounts[sample.is_censored]).sum()
    return float(severity.logpdf(sample.exact).sum() + passed - reached)


def _sample(amounts: ArrayLike, threshold: float) -> Array:
    amounts = np.asarray(amounts, float).ravel()
    if not 0 <= threshold < np.inf:
        raise InputError(f"The threshold is {threshold}. Give zero or a positive amount.")
    unknown = np.sum(~np.isfinite(amounts))
    if unknown:
        raise InputError(
            f"Amounts are missing or infinite: {unknown:,} of {len(amounts):,}. Correct or remove "
            "them."
        )
    empty = np.sum(amounts <= 0)
    if threshold == 0 and empty:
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


def _standard_errors(likelihood: Likelihood, point: Array, covariance: Array) -> dict[str, float]:
    """By the delta method, from the `covariance` of the coordinates."""
    here = likelihood.parameters(point)
    nudged = likelihood.parameters(point + 1e-6)
    return {
        name: float((nudged[name] - here[name]) / 1e-6 * np.sqrt(variance))
        for name, variance in zip(here, np.diag(covariance), strict=True)
    }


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


MATCHED = 1e-6  # The largest relative gap in a moment that counts as none.

# The trapezoid rule on quantiles even in log odds, out to a survival of 1e-30.
_LOG_ODDS = np.arange(-24, 69.5, 0.5)
_SURVIVAL = expit(-_LOG_ODDS)
_CHANCES = _SURVIVAL * expit(_LOG_ODDS) / np.sum(_SURVIVAL * expit(_LOG_ODDS))


class MomentGaps(Likelihood):
    """Squared errors in the log mean and, for a second parameter, the log standard deviation."""

    is_exact = True

    def gaps(self, severity: Severity, targets: Array) -> Array:
        """The log ratios of the moments of `severity` to the `targets`, one for each parameter."""
        return (_log_moments(severity) - np.log(targets))[..., : len(self.coordinates)]

    def aiming_at(self, targets: Array) -> Objective:
        """The objective for `targets` that have a mean and a standard deviation in each row."""
        return self.penalised(
            lambda severity, rows: np.sum(
                self.gaps(severity, targets[rows % len(targets), None]) ** 2, -1
            )
        )

    def objective(self, samples: Array, bins: int, censored: Marks | None = None) -> Objective:
        return self.aiming_at(np.stack([samples.mean(axis=1), samples.std(axis=1)], axis=-1))


def moment_gaps(family: str, amounts: Array, threshold: float) -> MomentGaps:
    """The moment objective of a `family`, for sorted `amounts` left-truncated at `threshold`."""
    typical = float(np.median(amounts))
    smallest = float(amounts[0])
    return MomentGaps(family, typical, threshold, np.inf, smallest, least_squares=True)


def fit_moments(losses: Amounts, family: str, threshold: float) -> ParametricFit:
    """Fit a `family` so that its moments above `threshold` match those of the `losses`.

    The fit has no likelihood and no standard errors. Raises `InputError` if no parameters match.
    """
    amounts = as_fitted(losses, threshold, least_squares=True).amounts
    space = moment_gaps(family, amounts, threshold)
    point = _solve(space, float(amounts.mean()), float(amounts.std()))
    estimates = space.estimates(point)
    return ParametricFit(
        space.distribution(point),
        loglik=np.nan,
        size=len(amounts),
        estimates=estimates,
        standard_errors=dict.fromkeys(estimates, np.nan),
        likelihood=space,
        point=point,
    )


def severity_with_moments(family: str, mean: float, deviation: float) -> Severity:
    """The member of `family` with this `mean` and, given two parameters, standard `deviation`."""
    space = moment_gaps(family, np.array([mean]), 0.0)
    return space.distribution(_solve(space, mean, deviation))


@np.errstate(all="ignore")  # A trial may have no such moment; it then counts as infinitely far.
def _solve(space: MomentGaps, mean: float, deviation: float) -> Array:
    check_moments(space.family)
    targets = np.array([mean, deviation])
    objective = space.aiming_at(targets[None])
    starts = space.best_starts(objective, targets)
    minima = newton.minimise(objective, starts, *space.bounds, 1e-13, 300)

    def gaps(point: Array) -> Array:
        return space.gaps(space.distribution(point), targets)

    point = minima.points[minima.values.argmin()]
    if np.isfinite(gaps(point)).all():
        # Newton's differences are too coarse where a variance is close to infinite.
        point = optimize.least_squares(gaps, point, bounds=space.bounds, xtol=1e-14, gtol=None).x
    if np.all(np.abs(gaps(point)) < MATCHED):
        return point
    wanted = [
        f"mean of {formats.amount(mean)}",
        f"standard deviation of {formats.amount(deviation)}",
    ]
    above = f" above {formats.amount(space.threshold)}" if space.threshold else ""
    raise InputError(
        f"No {FAMILIES[space.family].title} distribution{above} has the losses' "
        f"{formats.listing(wanted[: len(point)])}, within the range of its parameters. Fit it by "
        "likelihood, or take another family."
    )


def _log_moments(severity: Severity) -> Array:
    """The logs of the mean and standard deviation, along a last axis."""
    amounts = severity.isf(_SURVIVAL)
    mean = _expectation(amounts)
    return np.log(np.concatenate([mean, _expectation((amounts - mean) ** 2) ** 0.5], axis=-1))


def _expectation(values: Array) -> Array:
    """Beyond the last node the terms of a power tail are a geometric series, which may diverge."""
    terms = values * _CHANCES
    last = terms[..., -1:]
    ratio = terms[..., -1:] / terms[..., -2:-1]
    rest = np.where(ratio < 1, last * ratio / (1 - ratio), np.inf)
    return terms.sum(axis=-1, keepdims=True) + rest
