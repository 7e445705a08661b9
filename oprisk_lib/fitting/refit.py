"""Refitting a selected distribution, in the same form, to other losses or to bootstrap samples."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit

from oprisk_lib.distributions import (
    Affine,
    Array,
    Counts,
    Empirical,
    EmpiricalCounts,
    Family,
    Frequency,
    Mixture,
    Poisson,
    Severity,
    Smoothed,
    Splice,
    Truncated,
)
from oprisk_lib.distributions.empirical import MOST_ATOMS, Atoms, merged
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import newton
from oprisk_lib.fitting.averaging import severity_of
from oprisk_lib.fitting.frequency import ESTIMATORS, fit_frequency
from oprisk_lib.fitting.goodness import AMOUNTS_AT_ONCE
from oprisk_lib.fitting.likelihood import Likelihood, all_amounts, as_fitted, likelihood_of
from oprisk_lib.fitting.newton import Objective
from oprisk_lib.fitting.posterior import SeverityPosterior, joint_curves
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.settings import OBSERVED
from oprisk_lib.fitting.severity import fit_between, fit_moments, fit_observed, moment_gaps
from oprisk_lib.fitting.splice import binomial_size, share_of_amounts, tail_share

FEWEST_TO_REFIT = 10
BINS = 512
REPLICATE_BINS = 256

STEPS = 60
# Predicted gains in log-likelihood: where a search stops, and the most that counts as converged.
CLOSE = 1e-4
CONVERGED = 1e-2

NODE_GAP = 0.25  # In log odds.
MOST_DRAWN = 100  # A larger sample is drawn as a count at each node.


class Estimator:
    """Refits distributions to new data, keeping their families and splice points.

    Each method returns a list, which has one item here and one for each replicate in `Bootstrap`,
    so that the same code can refit a model in either way. They raise `InputError` if the data allow
    no such fit.
    """

    draws = False

    def frequencies(self, frequency: Frequency, counts: Counts) -> list[Frequency]:
        """The family of `frequency` fitted to `counts`, or its Poisson limit if none fits."""
        return [fit_frequency(counts, frequency.family).distribution]

    def rates(self, rate: Rate | None) -> list[Rate | None]:
        """The unit's fitted `rate`, as it is."""
        return [rate]

    def severities(
        self,
        severity: Severity,
        losses: Amounts,
        threshold: float,
        tails: list[Severity] | None = None,
        least_squares: bool = False,
        by_amount: bool = False,
        moments: bool = False,
    ) -> list[Severity]:
        """Refit the form of `severity`.

        Parameters
        ----------
        severity
            The selected severity. A splice keeps its splice point.
        losses, threshold
            The data, and their collection threshold.
        tails
            Tails that were refitted on pooled losses, to use with their splice point.
        least_squares, moments
            Whether the severity was fitted in one of these ways, and not by likelihood.
        by_amount
            Whether a splice's tail weight is its share of the money, and not of the number of
            losses.
        """
        sample = Sample.of(losses, threshold)
        if moments:
            return self._by_moments(severity, sample, threshold)
        if not isinstance(severity, Splice):
            return tails or self._piece(severity, sample, threshold, np.inf, least_squares)
        body, tail = severity.components
        splice_point = max(splice_point_of(tails[0] if tails else tail), threshold)
        lower, upper = sample.split(splice_point)
        if not len(lower):
            return tails or self._piece(tail, upper, splice_point, np.inf)
        bodies = self._piece(body, lower, threshold, splice_point)
        tails = tails or self._piece(tail, upper, splice_point, np.inf)
        weights = self._weights(severity, sample, splice_point, by_amount and len(upper) > 0)
        return list(map(_spliced, bodies, tails, weights))

    def tails(
        self, tail: Severity, sample: Sample, threshold: float, size: float = 1
    ) -> list[Severity]:
        """Refit a `tail` to the losses in `sample` above its splice point, or above `threshold`.

        A `size` other than 1 moves the splice point so that the tail has that many times the
        losses.
        """
        splice_point = max(splice_point_of(tail), threshold)
        if size != 1:
            under = len(sample.exact) - round(size * len(sample.split(splice_point)[1].exact))
            splice_point = float(sample.exact[under - 1 : under + 1].mean())
        return self._piece(tail, sample.split(splice_point)[1], splice_point, np.inf)

    def _piece(
        self,
        severity: Severity,
        sample: Sample,
        threshold: float,
        upper: float,
        least_squares: bool = False,
    ) -> list[Severity]:
        return [_refit(severity, sample, threshold, upper, least_squares)]

    def _by_moments(self, severity: Severity, sample: Sample, threshold: float) -> list[Severity]:
        if len(sample) < FEWEST_TO_REFIT or not np.ptp(sample.amounts):
            raise too_few(sample)
        return [fit_moments(sample, severity.spec()["family"], threshold).distribution]

    def _weights(
        self, severity: Splice, sample: Sample, splice_point: float, by_amount: bool
    ) -> list[float]:
        if by_amount:
            return [share_of_amounts(all_amounts(sample), splice_point)]
        return [tail_share(sample, splice_point)]


@dataclass
class Bootstrap(Estimator):
    """The parametric bootstrap: refits to `count` samples drawn from the distribution itself.

    Each sample is as large as the data given. `fits` counts the searches, and `unsettled` those
    that did not converge and keep their best point. Model-averaged severities are drawn from their
    posterior or, if `given_form`, from the tail model with the highest weight.
    """

    count: int
    rng: np.random.Generator
    given_form: bool = False
    fits: int = field(default=0, init=False)
    unsettled: int = field(default=0, init=False)

    draws = True

    def frequencies(self, frequency: Frequency, counts: Counts) -> list[Frequency]:
        def refit(drawn: Counts) -> Frequency:
            if not drawn.any():
                return Poisson(0.0)
            if isinstance(frequency, EmpiricalCounts):
                return EmpiricalCounts(drawn.tolist())
            return ESTIMATORS[frequency.family](drawn)[0]

        return [refit(frequency.sample(self.rng, len(counts))) for _ in range(self.count)]

    def rates(self, rate: Rate | None) -> list[Rate | None]:
        return [*rate.draws(self.count, self.rng)] if rate else [None] * self.count

    def posterior_draws(self, units: list[SeverityPosterior]) -> list[list[Severity]]:
        """For each of the posteriors `units`, `count` jointly drawn severities in random order."""
        drawn = [one.highest_weight() for one in units] if self.given_form else units
        order = self.rng.permutation(self.count)
        every = joint_curves(drawn, self.count, self.rng)
        return [list(map(severity_of, curves[order])) for curves in every]

    def _weights(
        self, severity: Splice, sample: Sample, splice_point: float, by_amount: bool
    ) -> list[float]:
        size = binomial_size(sample, splice_point)
        if by_amount:
            resamples = (self.rng.choice(sample.completed, size) for _ in range(self.count))
            weights = np.array([share_of_amounts(amounts, splice_point) for amounts in resamples])
        else:
            weights = self.rng.binomial(size, severity.weights[1], self.count) / size
        return np.clip(weights, 0.5 / size, 1 - 0.5 / size).tolist()

    def _piece(
        self,
        severity: Severity,
        sample: Sample,
        threshold: float,
        upper: float,
        least_squares: bool = False,
    ) -> list[Severity]:
        if isinstance(severity, Affine):  # Monteiro's tail, which is fitted to whole amounts.
            whole = self._piece(severity.base, Sample.of(sample.completed), 0, upper)
            return [Affine(one, shift=severity.shift) for one in whole]
        if isinstance(severity, Empirical | Smoothed):
            return self._observed(
                severity,
                len(severity.amounts) if sample.truncation is None else sample.effective_size,
            )
        sample = as_fitted(sample, threshold, least_squares)
        likelihood = likelihood_of(
            severity.spec()["family"], sample, threshold, upper, least_squares
        )
        return self._searched(severity, likelihood, len(sample))

    def _by_moments(self, severity: Severity, sample: Sample, threshold: float) -> list[Severity]:
        amounts = sample.completed
        gaps = moment_gaps(severity.spec()["family"], amounts, threshold)
        return self._searched(
            severity, gaps, len(amounts) if sample.truncation is None else sample.effective_size
        )

    def _searched(self, severity: Severity, likelihood: Likelihood, size: int) -> list[Severity]:
        refits: list[Severity] = []
        is_plain = likelihood.truncation is None and likelihood.limits is None
        drawn = likelihood.least_squares or size <= MOST_DRAWN or not is_plain
        most = max(AMOUNTS_AT_ONCE // size, 1) if drawn else 200
        for done in range(0, self.count, most):
            count = min(most, self.count - done)
            resample = self._drawn if drawn else self._counted
            objective = resample(severity, likelihood, count, size)
            points, converged = _search_from(severity, likelihood, objective, count, size)
            self.fits += count
            self.unsettled += int(count - converged.sum())
            refits += map(likelihood.distribution, points)
        return refits

    def _drawn(
        self, severity: Severity, likelihood: Likelihood, count: int, size: int
    ) -> Objective:
        if likelihood.truncation is not None:
            samples, _ = likelihood.draw(severity, self.rng, count, size)
        else:
            samples = _inside(severity.isf(1 - self.rng.random((count, size))), likelihood)
        samples, censored = likelihood.censor(samples, self.rng)
        return likelihood.objective_of_draws(samples, REPLICATE_BINS, censored)

    def _counted(
        self, severity: Severity, likelihood: Likelihood, count: int, size: int
    ) -> Objective:
        """The objective for samples drawn as multinomial counts on a fixed grid of quantiles.

        Samples of any size then cost the same. The quantiles are even in log odds and weighted by
        the logistic density. That is the trapezoid rule, which gives the mean and variance of a
        smooth score almost exactly.
        """
        reach = np.log(size) + 6
        survival = expit(np.arange(-reach, reach, NODE_GAP))
        chances = survival * (1 - survival)
        nodes = _inside(severity.isf(survival), likelihood)
        shares = self.rng.multinomial(size, chances / chances.sum(), count) / size

        def misfit(trial: Severity, rows: NDArray[np.intp]) -> Array:
            weights = shares[rows, None]
            return -np.sum(np.where(weights > 0, trial.logpdf(nodes), 0) * weights, axis=-1)

        return likelihood.penalised(misfit)

    def _observed(self, severity: Empirical | Smoothed, size: int) -> list[Severity]:
        """The losses resampled. Many are first merged into atoms."""
        if size <= MOST_ATOMS:
            samples = self.rng.choice(severity.amounts, (self.count, size))
            if isinstance(severity, Smoothed):
                return [
                    Smoothed(amounts, severity.threshold, severity.upper) for amounts in samples
                ]
            return list(map(Empirical, samples))
        atoms = merged(severity.amounts)
        repeats = self.rng.multinomial(size, atoms.chances, self.count)
        return [Atoms(atoms.amounts, row / size) for row in repeats]


def _refit(
    severity: Severity, sample: Sample, threshold: float, upper: float, least_squares: bool = False
) -> Severity:
    """From the old parameters; from the usual starts if that search does not settle."""
    if isinstance(severity, Affine):  # Monteiro's tail, which is fitted to whole amounts.
        return Affine(
            _refit(severity.base, Sample.of(all_amounts(sample)), 0.0, upper),
            shift=threshold,
        )
    family = severity.spec()["family"]
    if family in OBSERVED and len(sample):
        return fit_observed(sample, family, threshold, upper).distribution
    if len(sample.exact) < FEWEST_TO_REFIT or not np.ptp(sample.exact):
        raise too_few(sample)
    sample = as_fitted(sample, threshold, least_squares)
    likelihood = likelihood_of(family, sample, threshold, upper, least_squares)
    objective = likelihood.objective(sample.amounts[None], BINS, sample.is_censored[None])
    (point,), (converged,) = _search_from(severity, likelihood, objective, 1, len(sample))
    if converged:
        return likelihood.distribution(newton.refine(objective, point, *likelihood.bounds)[0])
    fit = fit_between(sample, family, threshold, upper, least_squares)
    if fit.flaw and fit.flaw.fatal:
        raise InputError(f"The new fit {fit.flaw.value}.")
    return fit.distribution


def too_few(amounts: Sample) -> InputError:
    """The error to raise when the `amounts` cannot support a refit."""
    return InputError(f"The losses left ({len(amounts)}) are too few, or too alike, for a fit.")


def _point_of(severity: Severity, likelihood: Likelihood) -> Array:
    """The coordinates of the parametric `severity`, or the nearest that lie within the bounds."""
    bare = severity.base if isinstance(severity, Truncated) else severity
    values = bare.spec()
    if isinstance(bare, Mixture):
        numbered = enumerate(values["components"], start=1)
        values = {f"{name} {i}": value for i, part in numbered for name, value in part.items()}

    def solve(name: str) -> float:
        kind = likelihood.coordinates[name]

        def gap(place: float) -> float:
            return kind.natural(place, likelihood.typical) - values[name]

        if gap(kind.low) >= 0:
            return kind.low
        return brentq(gap, kind.low, kind.high) if gap(kind.high) > 0 else kind.high

    return np.array(list(map(solve, likelihood.coordinates)), float)


def _search_from(
    severity: Severity, likelihood: Likelihood, objective: newton.Objective, count: int, size: int
) -> tuple[Array, NDArray[np.bool_]]:
    """Minimise `objective` for `count` samples of `size` losses, starting at `severity`.

    Returns the best point for each, and whether its search converged.
    """
    starts = np.tile(_point_of(severity, likelihood), (count, 1))
    tolerance = CLOSE / size if count > 1 else 1e-13  # A lone fit can afford every digit.
    minima = newton.minimise(objective, starts, *likelihood.bounds, tolerance, STEPS)
    sound = [not likelihood.collapsed(point, size) for point in minima.points]
    left = minima.values if likelihood.is_exact else minima.gains
    return minima.points, (size * left <= CONVERGED) & sound


def splice_point_of(tail: Severity) -> float:
    """The splice point above which `tail` was fitted, exactly."""
    if isinstance(tail, Affine):
        return tail.shift
    return tail.start if isinstance(tail, Family) else tail.spec()["threshold"]


def _inside(amounts: Array, likelihood: Likelihood) -> Array:
    """A quantile that underflows or overflows has no density."""
    return np.clip(amounts, 1e-100 * likelihood.typical, 1e100 * likelihood.typical)


def _spliced(body: Severity, tail: Severity, weight: float) -> Severity:
    if 0 < weight < 1:
        return Splice(body, tail, weight)
    return tail if weight else body
