"""The method of moments: a family whose mean and spread above the threshold are the losses'."""

import numpy as np
from scipy import optimize
from scipy.special import expit

from oprisk_lib import formats
from oprisk_lib.distributions import FAMILIES, Array, Severity
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import newton
from oprisk_lib.fitting.likelihood import Likelihood, as_fitted
from oprisk_lib.fitting.newton import Objective
from oprisk_lib.fitting.sample import Amounts
from oprisk_lib.fitting.settings import check_moments
from oprisk_lib.fitting.severity import STARTS, ParametricFit

MATCHED = 1e-6  # The largest relative gap in a moment that counts as none.

# The trapezoid rule on quantiles even in log odds, out to a survival of 1e-30.
_LOG_ODDS = np.arange(-24, 69.5, 0.5)
_SURVIVAL = expit(-_LOG_ODDS)
_CHANCES = _SURVIVAL * expit(_LOG_ODDS) / np.sum(_SURVIVAL * expit(_LOG_ODDS))


class MomentGaps(Likelihood):
    """Least squares on the logs of the mean and, for a second parameter, the standard deviation."""

    is_exact = True

    def gaps(self, law: Severity, targets: Array) -> Array:
        return (_log_moments(law) - np.log(targets))[..., : len(self.coordinates)]

    def aiming_at(self, targets: Array) -> Objective:
        """For each row of `targets`, a mean and a standard deviation, or for the only row."""
        return self.penalised(
            lambda law, rows: np.sum(self.gaps(law, targets[rows % len(targets), None]) ** 2, -1)
        )

    def objective(self, samples: Array, bins: int) -> Objective:
        return self.aiming_at(np.stack([samples.mean(axis=1), samples.std(axis=1)], axis=-1))


def moment_gaps(family: str, amounts: Array, threshold: float) -> MomentGaps:
    """For sorted `amounts`, all recorded from the `threshold`."""
    typical, smallest = float(np.median(amounts)), float(amounts[0])
    return MomentGaps(family, typical, threshold, np.inf, smallest, least_squares=True)


def fit_moments(losses: Amounts, family: str, threshold: float) -> ParametricFit:
    """The fit has no likelihood and no standard errors. With no match it raises `InputError`."""
    amounts = as_fitted(losses, threshold, least_squares=True).amounts
    space = moment_gaps(family, amounts, threshold)
    point = _solve(space, float(amounts.mean()), float(amounts.std()))
    estimates = {name: float(value) for name, value in space.parameters(point).items()}
    if space.starts_at_smallest:
        estimates["scale"] = space.smallest
    errors, law = dict.fromkeys(estimates, np.nan), space.law(point)
    return ParametricFit(
        law, np.nan, len(amounts), estimates, errors, likelihood=space, point=point
    )


def with_moments(family: str, mean: float, deviation: float) -> Severity:
    """The distribution with this mean and, given two parameters, this standard deviation."""
    space = moment_gaps(family, np.array([mean]), 0.0)
    return space.law(_solve(space, mean, deviation))


@np.errstate(all="ignore")  # A trial may have no such moment; it then counts as infinitely far.
def _solve(space: MomentGaps, mean: float, deviation: float) -> Array:
    check_moments(space.family)
    targets = np.array([mean, deviation])
    objective, starts = space.aiming_at(targets[None]), space.starts(targets)
    promise = newton.evaluate(objective, starts[None], np.array([0]))[0]
    starts = starts[np.argsort(promise, kind="stable")[:STARTS]]
    minima = newton.minimise(objective, starts, *space.bounds, 1e-13, 300)

    def gaps(point: Array) -> Array:
        return space.gaps(space.law(point), targets)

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


def _log_moments(law: Severity) -> Array:
    """The logs of the mean and standard deviation, along a last axis."""
    amounts = law.isf(_SURVIVAL)
    mean = _expectation(amounts)
    return np.log(np.concatenate([mean, _expectation((amounts - mean) ** 2) ** 0.5], axis=-1))


def _expectation(values: Array) -> Array:
    """Beyond the last node the terms of a power tail are a geometric series, which may diverge."""
    terms = values * _CHANCES
    last, ratio = terms[..., -1:], terms[..., -1:] / terms[..., -2:-1]
    rest = np.where(ratio < 1, last * ratio / (1 - ratio), np.inf)
    return terms.sum(axis=-1, keepdims=True) + rest
