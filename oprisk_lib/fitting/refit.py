"""The form of a distribution that was selected, fitted to other losses or to samples of itself."""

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
from oprisk_lib.distributions.atoms import MOST_ATOMS, Atoms, merged
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import newton
from oprisk_lib.fitting.frequency import ESTIMATORS, fit_frequency
from oprisk_lib.fitting.goodness import AMOUNTS_AT_ONCE
from oprisk_lib.fitting.likelihood import Likelihood, as_fitted, likelihood_of
from oprisk_lib.fitting.moments import fit_moments, moment_gaps
from oprisk_lib.fitting.newton import Objective
from oprisk_lib.fitting.pooling import WeighedTails, joint_curves
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.settings import OBSERVED
from oprisk_lib.fitting.severity import fit_between, fit_observed
from oprisk_lib.fitting.splice import share_of_amounts, tail_share, trials
from oprisk_lib.fitting.weighing import severity_of

FEWEST_TO_REFIT = 10
BINS = 512

STEPS = 60
CLOSE, SETTLED = 1e-4, 1e-2  # Gains in log-likelihood: the one aimed for, and the most accepted.

NODE_GAP = 0.25  # In log odds.
MOST_DRAWN = 100  # A larger sample is drawn as a count at each node.


class Estimator:
    """Fits a distribution's form to the losses that it is given.

    Each method gives a list, of one distribution here and of many where the losses are drawn.
    It raises `InputError` if the losses allow no such fit.
    """

    draws = False

    def frequencies(self, law: Frequency, counts: Counts) -> list[Frequency]:
        """A family that these counts cannot have gives way to its Poisson limit."""
        return [fit_frequency(counts, law.family).distribution]

    def rates(self, rate: Rate | None) -> list[Rate | None]:
        return [rate]

    def severities(
        self,
        law: Severity,
        losses: Amounts,
        threshold: float,
        tails: list[Severity] | None = None,
        least_squares: bool = False,
        by_amount: bool = False,
        moments: bool = False,
    ) -> list[Severity]:
        """For `losses` from `threshold` up.

        A splice keeps its joint, unless it is given `tails` that were fitted elsewhere. Its tail
        is weighted by count, or `by_amount`.
        """
        sample = Sample.of(losses, threshold)
        if moments:
            return self._by_moments(law, sample, threshold)
        if not isinstance(law, Splice):
            return tails or self._piece(law, sample, threshold, np.inf, least_squares)
        body, tail = law.components
        joint = max(joint_of(tails[0] if tails else tail), threshold)
        lower, upper = sample.split(joint)
        if not len(lower):
            return tails or self._piece(tail, upper, joint, np.inf)
        bodies = self._piece(body, lower, threshold, joint)
        tails = tails or self._piece(tail, upper, joint, np.inf)
        weights = self._weights(law, sample, joint, by_amount and len(upper) > 0)
        return list(map(_joined, bodies, tails, weights))

    def tails(
        self, tail: Severity, sample: Sample, threshold: float, size: float = 1
    ) -> list[Severity]:
        """Above the tail's joint, or above the one that gives it `size` times as many losses."""
        joint = max(joint_of(tail), threshold)
        if size != 1:
            under = len(sample) - round(size * len(sample.split(joint)[1]))
            joint = float(sample.amounts[under - 1 : under + 1].mean())
        return self._piece(tail, sample.split(joint)[1], joint, np.inf)

    def _piece(
        self,
        law: Severity,
        sample: Sample,
        threshold: float,
        upper: float,
        least_squares: bool = False,
    ) -> list[Severity]:
        return [_refit(law, sample, threshold, upper, least_squares)]

    def _by_moments(self, law: Severity, sample: Sample, threshold: float) -> list[Severity]:
        if len(sample) < FEWEST_TO_REFIT or not np.ptp(sample.amounts):
            raise too_few(sample)
        return [fit_moments(sample, law.spec()["family"], threshold).distribution]

    def _weights(self, law: Splice, sample: Sample, joint: float, by_amount: bool) -> list[float]:
        if by_amount:
            return [share_of_amounts(sample.completed, joint)]
        return [tail_share(sample, joint)]


@dataclass
class Bootstrap(Estimator):
    """Fits it to `count` samples drawn from the distribution itself, each as large as that given.

    The `unsettled` of its `fits` keep the best point found. Weighed tails are drawn by their
    weights or, for a `given_form`, from the one of the greatest weight.
    """

    count: int
    rng: np.random.Generator
    given_form: bool = False
    fits: int = field(default=0, init=False)
    unsettled: int = field(default=0, init=False)

    draws = True

    def frequencies(self, law: Frequency, counts: Counts) -> list[Frequency]:
        def refit(drawn: Counts) -> Frequency:
            if not drawn.any():
                return Poisson(0.0)
            if isinstance(law, EmpiricalCounts):
                return EmpiricalCounts(drawn.tolist())
            return ESTIMATORS[law.family](drawn)[0]

        return [refit(law.sample(self.rng, len(counts))) for _ in range(self.count)]

    def rates(self, rate: Rate | None) -> list[Rate | None]:
        return [*rate.draws(self.count, self.rng)] if rate else [None] * self.count

    def weighed(self, units: list[WeighedTails]) -> list[list[Severity]]:
        """For each of the `units`, severities drawn from its tails, in a random order."""
        drawn = [one.leading() for one in units] if self.given_form else units
        order = self.rng.permutation(self.count)
        every = joint_curves(drawn, self.count, self.rng)
        return [list(map(severity_of, curves[order])) for curves in every]

    def _weights(self, law: Splice, sample: Sample, joint: float, by_amount: bool) -> list[float]:
        size = trials(sample, joint)
        if by_amount:
            resamples = (self.rng.choice(sample.completed, size) for _ in range(self.count))
            weights = np.array([share_of_amounts(amounts, joint) for amounts in resamples])
        else:
            weights = self.rng.binomial(size, law.weights[1], self.count) / size
        return np.clip(weights, 0.5 / size, 1 - 0.5 / size).tolist()

    def _piece(
        self,
        law: Severity,
        sample: Sample,
        threshold: float,
        upper: float,
        least_squares: bool = False,
    ) -> list[Severity]:
        if isinstance(law, Affine):  # Monteiro's tail, which is fitted to whole amounts.
            whole = self._piece(law.base, Sample.of(sample.completed), 0, upper)
            return [Affine(one, shift=law.shift) for one in whole]
        if isinstance(law, Empirical | Smoothed):
            return self._observed(
                law, len(law.amounts) if sample.own is None else sample.effective_size
            )
        sample = as_fitted(sample, threshold, least_squares)
        likelihood = likelihood_of(law.spec()["family"], sample, threshold, upper, least_squares)
        return self._searched(law, likelihood, len(sample))

    def _by_moments(self, law: Severity, sample: Sample, threshold: float) -> list[Severity]:
        amounts = sample.completed
        gaps = moment_gaps(law.spec()["family"], amounts, threshold)
        return self._searched(
            law, gaps, len(amounts) if sample.own is None else sample.effective_size
        )

    def _searched(self, law: Severity, likelihood: Likelihood, size: int) -> list[Severity]:
        laws = list[Severity]()
        drawn = likelihood.least_squares or size <= MOST_DRAWN or likelihood.own is not None
        most = max(AMOUNTS_AT_ONCE // size, 1) if drawn else 200
        for done in range(0, self.count, most):
            count = min(most, self.count - done)
            objective = (self._drawn if drawn else self._counted)(law, likelihood, count, size)
            points, settled = search_from(law, likelihood, objective, count, size)
            self.fits += count
            self.unsettled += int(count - settled.sum())
            laws += map(likelihood.law, points)
        return laws

    def _drawn(self, law: Severity, likelihood: Likelihood, count: int, size: int) -> Objective:
        if likelihood.own is not None:
            return likelihood.objective(
                np.sort(likelihood.draw(law, self.rng, count, size)[0]), 256
            )
        survival = np.sort(1 - self.rng.random((count, size)))[:, ::-1]
        return likelihood.objective(_inside(law.isf(survival), likelihood), 256)

    def _counted(self, law: Severity, likelihood: Likelihood, count: int, size: int) -> Objective:
        """Samples of any size cost the same, as they fall on quantiles even in log odds.

        Weighted by the logistic density these are the trapezoid rule, which gives the mean and
        variance of a smooth score almost exactly.
        """
        reach = np.log(size) + 6
        survival = expit(np.arange(-reach, reach, NODE_GAP))
        chances, nodes = survival * (1 - survival), _inside(law.isf(survival), likelihood)
        shares = self.rng.multinomial(size, chances / chances.sum(), count) / size
        return likelihood.penalised(
            lambda trial, rows: (
                -np.sum(
                    np.where(shares[rows, None] > 0, trial.logpdf(nodes), 0) * shares[rows, None],
                    -1,
                )
            )
        )

    def _observed(self, law: Empirical | Smoothed, size: int) -> list[Severity]:
        """The losses resampled. Many are first merged into atoms."""
        if size <= MOST_ATOMS:
            samples = self.rng.choice(law.amounts, (self.count, size))
            if isinstance(law, Smoothed):
                return [Smoothed(amounts, law.threshold, law.upper) for amounts in samples]
            return list(map(Empirical, samples))
        atoms = merged(law.amounts)
        repeats = self.rng.multinomial(size, atoms.chances, self.count)
        return [Atoms(atoms.amounts, row / size) for row in repeats]


def _refit(
    law: Severity, sample: Sample, threshold: float, upper: float, least_squares: bool = False
) -> Severity:
    """From the old parameters; from the usual starts if that search does not settle."""
    if isinstance(law, Affine):  # Monteiro's tail, which is fitted to whole amounts.
        return Affine(_refit(law.base, Sample.of(sample.completed), 0.0, upper), shift=threshold)
    family = law.spec()["family"]
    if family in OBSERVED and len(sample):
        return fit_observed(sample, family, threshold, upper).distribution
    if len(sample) < FEWEST_TO_REFIT or not np.ptp(sample.amounts):
        raise too_few(sample)
    sample = as_fitted(sample, threshold, least_squares)
    likelihood = likelihood_of(family, sample, threshold, upper, least_squares)
    objective = likelihood.objective(sample.amounts[None], BINS)
    (point,), (settled,) = search_from(law, likelihood, objective, 1, len(sample))
    if settled:
        return likelihood.law(newton.refine(objective, point, *likelihood.bounds)[0])
    fit = fit_between(sample, family, threshold, upper, least_squares)
    if fit.flaw and fit.flaw.fatal:
        raise InputError(f"The new fit {fit.flaw.value}.")
    return fit.distribution


def too_few(amounts: Sample) -> InputError:
    return InputError(f"The losses left ({len(amounts)}) are too few, or too alike, for a fit.")


def point_of(law: Severity, likelihood: Likelihood) -> Array:
    """The coordinates of a parametric distribution, or the nearest that lie within the bounds."""
    bare = law.base if isinstance(law, Truncated) else law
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


def search_from(
    law: Severity, likelihood: Likelihood, objective: newton.Objective, count: int, size: int
) -> tuple[Array, NDArray[np.bool_]]:
    """The best point for each of `count` samples of `size` losses, and whether it has settled."""
    starts = np.tile(point_of(law, likelihood), (count, 1))
    tolerance = CLOSE / size if count > 1 else 1e-13  # A lone fit can afford every digit.
    minima = newton.minimise(objective, starts, *likelihood.bounds, tolerance, STEPS)
    sound = [not likelihood.collapsed(point, size) for point in minima.points]
    left = minima.values if likelihood.is_exact else minima.gains
    return minima.points, (size * left <= SETTLED) & sound


def joint_of(tail: Severity) -> float:
    """The amount above which a tail was fitted, to the last digit."""
    if isinstance(tail, Affine):
        return tail.shift
    return tail.start if isinstance(tail, Family) else tail.spec()["threshold"]


def _inside(amounts: Array, likelihood: Likelihood) -> Array:
    """A quantile that underflows or overflows has no density."""
    return np.clip(amounts, 1e-100 * likelihood.typical, 1e100 * likelihood.typical)


def _joined(body: Severity, tail: Severity, weight: float) -> Severity:
    return Splice(body, tail, weight) if 0 < weight < 1 else tail if weight else body
