"""From the distributions that were fitted to a unit of measure, to a `Unit` of the model."""

from dataclasses import replace

import numpy as np

from oprisk_lib.aggregation import Unit
from oprisk_lib.data.counts import PERIODS_PER_YEAR
from oprisk_lib.distributions import (
    Frequency,
    Multiplied,
    NegativeBinomial,
    Poisson,
    Severity,
    Truncated,
)
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.fitting.units import UnitOfMeasure


def build_unit(
    name: str, frequency: Frequency, severity: Severity, period: str, basis: str, threshold: float
) -> Unit:
    """A unit from a `frequency` for each `period` and a `severity` above `threshold`.

    With a `basis` of "ground_up", the severity's truncation is removed and the frequency is scaled
    up to match, always together. Raises `InputError` if either cannot be done.
    """
    if basis == "ground_up" and threshold > 0:
        if not isinstance(severity, Truncated):
            raise InputError(
                f"{name}: the severity says nothing of losses under the threshold. Force a single "
                "distribution or the mixture, or set severity.basis to above_threshold."
            )
        scaled = frequency.before_thinning(float(np.exp(severity.log_mass)))
        if scaled is None:
            raise InputError(
                f"{name}: the {frequency.title} distribution of counts cannot be scaled up to "
                "losses of every size. Set frequency.force to poisson or negative_binomial, or "
                "severity.basis to above_threshold."
            )
        frequency = scaled
        severity = severity.base
    return Unit(name, frequency, severity, PERIODS_PER_YEAR[period])


def model_unit(
    unit: UnitOfMeasure,
    frequency: Frequency,
    severity: Severity,
    recorded: bool = False,
    rate: Rate | None = None,
) -> Unit:
    """The model's unit for the coming year, from a `unit`'s fitted `frequency` and `severity`.

    It takes the study's basis and form of year, but stays above the threshold if `recorded`. Any
    `rate`, by default the unit's, sets the mean of the frequency.
    """
    rate = rate or unit.rate
    if rate:
        frequency = with_mean(frequency, rate.coming(severity) / PERIODS_PER_YEAR[unit.period])
    basis = "above_threshold" if recorded else unit.severity.basis
    built = build_unit(unit.name, frequency, severity, unit.period, basis, unit.threshold)
    if unit.frequency.year == "independent_periods":
        return with_spread(built, rate.spread) if rate else built
    periods = int(built.periods_per_year)
    annual: Frequency = Multiplied(built.frequency, periods)
    if unit.frequency.year == "scaled_period":
        require_rate(built, periods, "frequency.year: scaled_period")
        annual = with_rate(built.frequency, periods)
    return replace(built, frequency=annual, periods_per_year=1)


def with_spread(unit: Unit, spread: float) -> Unit:
    """The `unit` with a gamma factor on its annual rate, of coefficient of variation `spread`.

    The year's count becomes negative binomial. The spread was measured on whole years, so it
    already holds any overdispersion of the periods, which counts only if it is the larger.
    """
    if not spread:
        return unit
    mean = unit.losses_per_year
    variance = max(unit.frequency.variance() * unit.periods_per_year, mean + (spread * mean) ** 2)
    return replace(unit, frequency=with_moments(mean, variance), periods_per_year=1)


def with_mean(frequency: Frequency, mean: float) -> Frequency:
    """The `frequency` rescaled by `with_rate` to have this `mean`."""
    return with_rate(frequency, mean / frequency.mean()) if frequency.mean() else Poisson(mean)


def has_rate(frequency: Frequency, factor: float) -> bool:
    """Whether `frequency` stays in its family at `factor` times its rate."""
    if isinstance(frequency, Multiplied):
        return has_rate(frequency.base, factor)
    return factor == 1 or frequency.before_thinning(1 / factor) is not None


def require_rate(unit: Unit, factor: float, setting: str) -> None:
    """Raise `InputError`, naming the `setting`, if `has_rate` is false for this `factor`.

    Substituting another family could move capital by more than the factor does, either way.
    """
    if not has_rate(unit.frequency, factor):
        raise InputError(
            f"{unit.name}: {setting} multiplies the rate of losses by {factor:.4g}, which its "
            "distribution of counts cannot do. Set frequency.force to poisson or "
            "negative_binomial, or leave that setting out."
        )


def with_rate(frequency: Frequency, factor: float) -> Frequency:
    """The `frequency` at `factor` times its rate.

    If its family has no such member, the result is `with_moments` for the mean and variance that
    the member would have.
    """
    if isinstance(frequency, Multiplied):
        return Multiplied(with_rate(frequency.base, factor), frequency.factor)
    mean = factor * frequency.mean()
    excess = factor**2 * (frequency.variance() - frequency.mean())
    return frequency.before_thinning(1 / factor) or with_moments(mean, mean + excess)


def with_moments(mean: float, variance: float) -> Frequency:
    """The negative binomial with this `mean` and `variance`, or Poisson if not overdispersed."""
    if variance - mean > 1e-6 * mean:
        return NegativeBinomial(mean**2 / (variance - mean), mean / variance)
    return Poisson(mean)
