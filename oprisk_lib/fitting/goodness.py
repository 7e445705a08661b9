"""Tests of fit. All but chi-squared allow for estimated parameters by the parametric bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, betainc, chdtrc, expit

from oprisk_lib.distributions import Array, Counts, Frequency, Severity, Truncated
from oprisk_lib.fitting import newton
from oprisk_lib.fitting.distances import DISTANCES, distances
from oprisk_lib.fitting.fit import Fit
from oprisk_lib.fitting.frequency import ESTIMATORS
from oprisk_lib.fitting.likelihood import as_fitted
from oprisk_lib.fitting.sample import Amounts, Marks, Sample
from oprisk_lib.fitting.settings import FitTests
from oprisk_lib.fitting.severity import ParametricFit

KS = DISTANCES["ks"].name
AD = DISTANCES["ad"].name
LARGEST = "largest losses"
DISPERSION = "dispersion"
RANKS = (1, 3, 10, 30)
BOOTSTRAP_BINS = 96
THRESHOLD_BINS = 12
AMOUNTS_AT_ONCE = 500_000
HOPELESS = 1.5  # A statistic this many times the largest replicate needs no more replicates.
FEWEST_FOR_BOUNDS = 500
NEGLIGIBLE = 1e-4
GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples fill an interval evenly, in no order.


@dataclass(frozen=True)
class Outcome:
    """One test's statistic on the whole sample, and its p-value."""

    statistic: float
    p_value: float


def judge_severity(fit: ParametricFit, losses: Amounts, tests: FitTests) -> dict[str, Outcome]:
    """Run the `tests` on a `fit` to these `losses`, and return the outcomes by test name.

    The statistics are measured on every loss. The bootstrap samples have at most
    `tests.effective_size` losses, and a statistic that is a sum over losses is scaled to that size.
    They are censored as the losses are, and a censored loss adds no distance beyond its amount.
    Unless the fit has an upper limit, the test of the largest losses is added.
    """
    sample = as_fitted(losses, fit.likelihood.threshold, fit.likelihood.least_squares)
    size = min(len(sample), tests.effective_size)
    kinds = [DISTANCES[key] for key in tests.statistics]
    observed = distances(_conditional_logsf(fit, sample), tests.statistics)
    scaled = observed * [size / len(sample) if kind.summed else 1 for kind in kinds]
    if _is_out_of_reach(fit, scaled, size, tests):
        p_values = [1 / (1 + tests.replicates)] * len(kinds)
    else:
        p_values = _p_values(scaled, _severity_replicates(fit, size, tests.statistics), tests)
    results = zip(kinds, observed.tolist(), p_values, strict=True)
    outcomes = {kind.name: Outcome(statistic, p_value) for kind, statistic, p_value in results}
    if fit.likelihood.upper == np.inf:
        outcomes[LARGEST] = largest_losses(fit.distribution, sample)
    return outcomes


def _is_out_of_reach(fit: ParametricFit, scaled: Array, size: int, tests: FitTests) -> bool:
    """Whether tail bounds show that no replicate would come near the observed statistics.

    The bounds are for a sample against its true distribution. Refitted by maximum likelihood, a
    large sample comes closer still. A refit by quantiles or moments need not.
    """
    if size < FEWEST_FOR_BOUNDS or fit.likelihood.least_squares or fit.likelihood.is_exact:
        return False

    def unreached(distances: Array) -> list[bool]:
        pairs = zip(tests.statistics, distances, strict=True)
        chances = (np.exp(DISTANCES[key].log_chance(distance, size)) for key, distance in pairs)
        return [tests.replicates * chance < NEGLIGIBLE for chance in chances]

    return all(unreached(scaled)) and any(unreached(scaled / HOPELESS))


def _conditional_logsf(fit: ParametricFit, sample: Sample) -> Array:
    """Each loss's log survival, conditional on its truncation point, in descending order."""
    severity = fit.distribution
    limits = (fit.likelihood.threshold, fit.likelihood.upper)
    censored = sample.is_censored
    if sample.truncation is None:
        logs = [_spread_logsf(severity, sample.exact, limits)]
    else:
        starts = sample.truncation[~censored]
        logs = [
            _spread_logsf(
                Truncated(severity, start), sample.exact[starts == start], (start, limits[1])
            )
            for start in np.unique(starts)
        ]
    passed = severity.logsf(sample.amounts[censored]) - severity.logsf(sample.thresholds[censored])
    return -np.sort(-np.concatenate([*logs, passed + _beyond_limits(len(passed))]))


def _beyond_limits(count: int) -> Array:
    """What to add to the log survival of so many censored losses, to spread them evenly beyond.

    Past a common limit, the sample then follows the distribution as closely as their number allows.
    """
    return np.log((np.argsort(np.arange(count) * GOLDEN_RATIO % 1) + 0.5) / count)


def _spread_logsf(severity: Severity, sample: Array, limits: tuple[float, float]) -> Array:
    """Log survival, with equal amounts, and any on a limit of the fit, taken to be rounded.

    They are spread evenly over the probability within half the gap to the nearest other amount.
    Rounding then costs a true distribution nothing, while a spike among other amounts stays a
    spike.
    """
    values, repeats = np.unique(sample, return_counts=True)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    rounded = (repeats > 1) | np.isin(values, limits)
    centres = values[rounded]
    half = np.minimum(gaps[:-1], gaps[1:])[rounded] / 2
    above = severity.sf(centres + half)
    logsf = severity.logsf(sample)
    survival = _spread(above, severity.sf(centres - half) - above, repeats[rounded])
    logsf[np.repeat(rounded, repeats)] = np.log(survival)
    return logsf


def _spread(above: Array, step: Array, repeats: Counts) -> Array:
    """Survival probabilities for each value's `repeats`, evenly over its `step` of probability."""
    place = np.repeat(repeats.cumsum(), repeats) - np.arange(repeats.sum()) - 0.5
    survival = np.repeat(above, repeats) + np.repeat(step / repeats, repeats) * place
    return np.clip(survival, 1e-300, 1 - 1e-15)


def largest_losses(severity: Severity, losses: Amounts) -> Outcome:
    """Test whether the 1st, 3rd, 10th and 30th largest `losses` are plausible under `severity`.

    The survival probability at the k-th largest of n losses is Beta(k, n + 1 - k). The test is
    two-sided, with Bonferroni's correction. Its statistic is for the most surprising of those
    losses: the number expected beyond it, divided by its rank. Under 1, the tail is too light.

    Only exact amounts have these ranks. If the largest amount is censored, the number of losses
    that reach it is tested too.
    """
    sample = Sample.of(losses)
    size = len(sample)
    exact = np.flatnonzero(~sample.is_censored[::-1]) + 1
    ranks = exact[[rank - 1 for rank in RANKS if rank <= min(max(size / 10, 1), len(exact))]]
    if sample.is_censored[-1]:
        ranks = np.append(
            ranks, np.sum(sample.is_censored & (sample.amounts == sample.amounts[-1]))
        )
    survival = sample.share_beyond(severity, sample.amounts[-ranks])
    too_light = betainc(ranks, size + 1 - ranks, survival)
    too_heavy = 1 - too_light
    if sample.is_censored[-1]:  # A count has some probability of being just as it is.
        too_heavy[-1] = bdtr(ranks[-1], size, survival[-1])
    chances = np.minimum(too_light, too_heavy)
    worst = chances.argmin()
    p_value = min(2 * len(ranks) * chances[worst], 1)
    return Outcome(float(size * survival[worst] / ranks[worst]), float(p_value))


def judge_frequency(fit: Fit[Frequency], counts: Counts, tests: FitTests) -> dict[str, Outcome]:
    """Test a `fit` to the `counts` by Anderson-Darling and by their variance ratio.

    Returns the two outcomes by test name, with bootstrap p-values as `tests` specifies.
    """
    frequency = fit.distribution

    def replicates(rng: np.random.Generator, number: int) -> Array:
        samples = frequency.sample(rng, number * len(counts)).reshape(number, -1)
        refit = ESTIMATORS[frequency.family]
        return np.array(
            [_count_distances(refit(row)[0], row) if row.any() else (0, 0) for row in samples]
        )

    observed = _count_distances(frequency, counts)
    anderson, dispersion = _p_values(np.array(observed), replicates, tests)
    ratio = _variance_ratio(frequency, counts)
    return {AD: Outcome(observed[0], anderson), DISPERSION: Outcome(ratio, dispersion)}


def _count_distances(frequency: Frequency, counts: Counts) -> tuple[float, float]:
    """Tied counts are spread evenly over their step of the distribution function."""
    values, repeats = np.unique(counts, return_counts=True)
    logsf = np.log(_spread(frequency.sf(values), np.exp(frequency.logpmf(values)), repeats))
    # The cube root of a variance ratio is nearly symmetric, so one distance serves both sides.
    return float(distances(logsf, ["ad"])[0]), abs(
        _variance_ratio(frequency, counts) ** (1 / 3) - 1
    )


def _variance_ratio(frequency: Frequency, counts: Counts) -> float:
    return float(counts.var() / frequency.variance()) if frequency.variance() else 1.0


Replicates = Callable[[np.random.Generator, int], Array]


def p_value_among(null: Array, observed: Array) -> Array:
    """The Monte Carlo p-value of `observed` among the replicates `null`: (1 + r) / (1 + n).

    r of the n replicates are at least as large. One that is NaN is not among them, so it can only
    count against the distribution.
    """
    return (1 + np.sum(null >= observed * (1 - 1e-9), axis=0)) / (1 + len(null))


def _p_values(observed: Array, replicates: Replicates, tests: FitTests) -> list[float]:
    """Bootstrap p-values, with five times the replicates if the verdict is close."""
    rng = np.random.default_rng(tests.seed)

    null = replicates(rng, tests.replicates)
    hopeless = np.any(observed > HOPELESS * np.fmax.reduce(null))
    if not hopeless and np.any(p_value_among(null, observed) <= 5 * tests.significance):
        null = np.vstack([null, replicates(rng, 4 * (tests.replicates + 1))])
    return p_value_among(null, observed).tolist()


def _severity_replicates(fit: ParametricFit, size: int, statistics: list[str]) -> Replicates:
    """Draw samples from the fitted distribution, refit each as it was fitted, and measure it."""
    likelihood = fit.likelihood
    log_odds = np.linspace(-20, 20, 4001)
    quantiles = fit.distribution.isf(expit(-log_odds)) / likelihood.typical
    log_quantiles = np.log(np.clip(quantiles, 1e-100, 1e100))
    quicker = likelihood.with_fewer_thresholds(THRESHOLD_BINS)

    def draw(rng: np.random.Generator, number: int) -> Array:
        # Sums of exponentials give uniform order statistics without sorting.
        sums = rng.standard_exponential((number, size + 1)).cumsum(axis=1)
        if likelihood.starts_at_smallest:
            # Refitting the scale to the smallest loss comes to drawing the others above it.
            sums -= sums[:, :1] * (1 - 1e-12)
        odds = sums[:, :-1] / (sums[:, -1:] - sums[:, :-1])
        samples = likelihood.typical * np.exp(np.interp(np.log(odds), log_odds, log_quantiles))
        samples = np.clip(samples, likelihood.threshold, likelihood.upper)
        if likelihood.starts_at_smallest:
            samples[:, 0] = likelihood.smallest
        return samples

    def refitted(samples: Array, censored: Marks | None) -> Array:
        objective = quicker.objective_of_draws(samples, BOOTSTRAP_BINS, censored)
        starts = np.tile(fit.point, (len(samples), 1))
        return newton.minimise(objective, starts, *likelihood.bounds, 1e-3 / size, steps=40).points

    def batch(rng: np.random.Generator, number: int) -> Array:
        if likelihood.truncation is None:
            samples, truncation = draw(rng, number), None
        else:
            samples, truncation = likelihood.draw(fit.distribution, rng, number, size)
        samples, censored = likelihood.censor(samples, rng)
        logsf = partial(likelihood.logsf, refitted(samples, censored))
        logs = logsf(samples)
        if truncation is not None:
            starts, places = np.unique(truncation, return_inverse=True)
            with np.errstate(invalid="ignore"):  # A refit may end under a threshold.
                logs = np.minimum(logs - logsf(starts)[:, places], 0)
        if censored is not None:
            for row, marks in enumerate(censored):
                passed = -np.sort(-logs[row, marks])
                logs[row, marks] = passed + _beyond_limits(len(passed))
        return distances(-np.sort(-logs), statistics)

    def replicates(rng: np.random.Generator, number: int) -> Array:
        most = int(np.clip(AMOUNTS_AT_ONCE / size, 1, 200))
        sizes = [min(most, number - done) for done in range(0, number, most)]
        return np.vstack([batch(rng, count) for count in sizes])

    return replicates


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
