"""From distributions fitted above the threshold to a unit that is simulated."""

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
    """Either the recorded losses with their own frequency, or all losses with it scaled up.

    The two halves change together, so a conditional distribution never meets a scaled frequency.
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
        frequency, severity = scaled, severity.base
    return Unit(name, frequency, severity, PERIODS_PER_YEAR[period])


def model_unit(
    unit: UnitOfMeasure,
    frequency: Frequency,
    severity: Severity,
    recorded: bool = False,
    rate: Rate | None = None,
) -> Unit:
    """The unit on its own basis and year; or, if `recorded`, above its threshold.

    Unless periods are alike, the unit's rate, or the one given, sets the mean of the `frequency`.
    """
    if rate := rate or unit.rate:
        frequency = with_mean(frequency, rate.coming(severity))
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
    """All its periods share a factor of that coefficient of variation.

    The year's count is the negative binomial of the right mean and variance, which is exact for
    Poisson periods and a gamma factor.
    """
    if not spread:
        return unit
    mean = unit.losses_per_year
    excess = unit.frequency.variance() * unit.periods_per_year - mean
    variance = mean + excess * (1 + spread**2) + (spread * mean) ** 2
    return replace(unit, frequency=with_moments(mean, variance), periods_per_year=1)


def with_mean(law: Frequency, mean: float) -> Frequency:
    return with_rate(law, mean / law.mean()) if law.mean() else Poisson(mean)


def has_rate(law: Frequency, factor: float) -> bool:
    """Whether the distribution keeps its form at `factor` times its rate."""
    if isinstance(law, Multiplied):
        return has_rate(law.base, factor)
    return factor == 1 or law.before_thinning(1 / factor) is not None


def require_rate(unit: Unit, factor: float, setting: str) -> None:
    """Another family in its place could move capital by more than the factor does, either way."""
    if not has_rate(unit.frequency, factor):
        raise InputError(
            f"{unit.name}: {setting} multiplies the rate of losses by {factor:.4g}, which its "
            "distribution of counts cannot do. Set frequency.force to poisson or "
            "negative_binomial, or leave that setting out."
        )


def with_rate(law: Frequency, factor: float) -> Frequency:
    """The frequency at `factor` times its rate; if it has none, one with those moments."""
    if isinstance(law, Multiplied):
        return Multiplied(with_rate(law.base, factor), law.factor)
    mean, excess = factor * law.mean(), factor**2 * (law.variance() - law.mean())
    return law.before_thinning(1 / factor) or with_moments(mean, mean + excess)


def with_moments(mean: float, variance: float) -> Frequency:
    """The negative binomial of that mean and variance; the Poisson if the variance is no larger."""
    if variance - mean > 1e-6 * mean:
        return NegativeBinomial(mean**2 / (variance - mean), mean / variance)
    return Poisson(mean)
