"""What the coming year's count adds to capital, and what a validator should know about it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, fft
from oprisk_lib.data.counts import PERIODS_PER_YEAR
from oprisk_lib.findings import Finding, Level
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, headed
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.rivals import TOLERANCE
from oprisk_lib.model.stages import UnitBuilder, UnitFit

FAR_FROM_RECENT = 1.5
MANY_HIDDEN, MOST_HIDDEN = 1, 10  # For each loss recorded.
ROUGH, VERY_ROUGH = 0.15, 0.5  # Standard errors of the log of the share that is recorded.
UNITS_SHORT = 0.9

Figures = dict[str, float]


def rate_figures(fit: UnitFit, builder: UnitBuilder, level: float) -> Figures:
    """Yearly counts, the two tests, and the unit's capital by itself as each part is added.

    Capital is NaN where the model follows neither a trend nor a difference between years.
    """
    unit, severity = fit.unit, fit.own.law
    rate, periods = unit.fitted_rate, PERIODS_PER_YEAR[unit.period]

    def capital(variant: Rate) -> float:
        if not (rate.moves or rate.spread):
            return np.nan
        model = Model((builder.unit_from(replace(fit, rate=variant)),))
        return fft.estimate(model, level, TOLERANCE).var.value

    plain, has_exposure = rate.without(trend=True, spread=True), unit.exposure is not None
    return {
        "recorded": periods * float(unit.counts.mean()),
        "average": periods * plain.coming(severity),
        "recent": periods * rate.recent(severity),
        "coming": periods * rate.coming(severity),
        "growth": np.nan if has_exposure else float(np.expm1(rate.slope)),
        "elasticity": 1 + rate.slope if has_exposure else np.nan,
        "trend_p_value": rate.trend_p_value,
        "years_p_value": rate.shown.years_p_value,
        "spread": rate.spread,
        "car_at_average": capital(plain),
        "car_with_trend": capital(rate.without(spread=True)),
        "car": capital(rate),
    }


def on_trend(unit: UnitOfMeasure, figures: Figures, money: Money) -> str:
    """What was chosen for the mean of the coming year's count, and what that adds."""
    rate, p_value = unit.fitted_rate, f"p-value {formats.p_value(figures['trend_p_value'])}"
    coming, average, recent = (
        formats.number(figures[key], 3) for key in ("coming", "average", "recent")
    )
    if not rate.moves:
        why = f"the counts show no trend ({p_value})"
        if unit.frequency.trend == "none":
            why = "the study follows no trend in the counts"
        elif np.isnan(rate.trend_p_value):
            why = "the window is too short to show a trend"
        return f"{why}, so the coming year has their average rate of {coming} losses."
    if settings := unit.frequency.exposure:
        how = "in proportion to the exposure"
        if rate.followed.sloped:
            how = (
                f"as the exposure to the power {figures['elasticity']:.2f}, since they are not in "
            )
            how += f"proportion to it ({p_value})"
        last = formats.number(
            float(unit.exposure.iloc[-1]) if unit.exposure is not None else np.nan
        )
        text = (
            f"the counts are taken to move {how}. It is planned at "
            f"{formats.number(settings.planned)}, from {last} at the end of the window."
        )
    else:
        text = (
            f"the counts {'fall' if rate.falls else 'rise'} by "
            f"{formats.share(abs(figures['growth']))} a year ({p_value}). The model "
            f"{'stays at the recent level' if rate.falls else 'carries the rise on'}."
        )
    return (
        f"{text} The coming year has {coming} losses, against {recent} in the last twelve months "
        f"and {average} on average. "
        + _move(figures["car_at_average"], figures["car_with_trend"], money)
    )


def on_years(unit: UnitOfMeasure, figures: Figures, money: Money) -> str:
    """What was chosen for its variance, and what that adds."""
    p_value = f"p-value {formats.p_value(figures['years_p_value'])}"
    if figures["spread"]:
        return (
            f"the years differ more than independent {unit.period}s allow ({p_value}), so a year's "
            f"rate varies by {figures['spread']:.0%} in the model. "
            + _move(figures["car_with_trend"], figures["car"], money)
        )
    if not unit.frequency.tests_years:
        return "the study adds no variance for differences between years."
    if unit.period == "year":
        return "losses are counted by the year, so their distribution has the years' own variance."
    if np.isnan(figures["years_p_value"]):
        return "the window has too few whole years to show how they differ."
    return f"the years differ no more than independent {unit.period}s allow ({p_value})."


def on_thresholds(unit: UnitOfMeasure, figures: Figures, money: Money) -> str:
    if not (recording := unit.fitted_rate.periods.recording):
        return ""
    hidden = 1 - figures["recorded"] / figures["average"]
    return (
        f"the threshold ran from {money.exact(unit.threshold)} to "
        f"{money.exact(recording.thresholds[-1])}. The model is of the losses above the lowest, of "
        f"which an estimated {formats.share(hidden)} went unrecorded."
    )


def rate_findings(unit: UnitOfMeasure, figures: Figures, money: Money) -> Iterator[Finding]:
    rate = unit.fitted_rate
    if rate.moves:
        ratio = figures["coming"] / (figures["recent"] or figures["coming"])
        # A few losses in the last year say little of the recent level.
        is_far = abs(np.log(ratio)) > np.log(FAR_FROM_RECENT) + 2 / np.sqrt(figures["recent"] + 1)
        yield Finding.of(
            "rate-raised" if figures["coming"] >= figures["average"] else "rate-lowered",
            headed(unit.name, on_trend(unit, figures, money)),
            "serious" if is_far else "warning",
        )
    if rate.spread:
        yield Finding.of("years-differ", headed(unit.name, on_years(unit, figures, money)))
    if recording := rate.periods.recording:
        hidden = figures["average"] / figures["recorded"] - 1
        variances = recording.mean(unit.sample.log_variance, unit.sample.survival)
        error = np.sqrt(variances.mean())
        doubt: Level = "warning" if hidden > MANY_HIDDEN or error > ROUGH else "note"
        yield Finding.of(
            "unrecorded-losses",
            headed(unit.name, on_thresholds(unit, figures, money)),
            "serious" if hidden > MOST_HIDDEN or error > VERY_ROUGH else doubt,
        )


def missed_trend(lda: LDA) -> Iterator[Finding]:
    """Each of many sparse units can be too small to show a rise that all of them share."""
    rate = lda.whole.rate if lda.bottom_up else None
    if not (rate and rate.moves):
        return

    def over_average(own: Rate | None) -> float:
        return own.coming() / own.without(trend=True).coming() if own else 1.0

    units = list(lda.units_of_measure.values())
    sizes = [unit.counts.mean() * PERIODS_PER_YEAR[unit.period] for unit in units]
    apart = float(np.average([over_average(unit.rate) for unit in units], weights=sizes))
    if apart < UNITS_SHORT * (together := over_average(rate)):
        yield Finding.of(
            "trend-missed-by-units",
            f"Taken together, the losses would come at {together:.2f} times their average rate in "
            f"the coming year. Taken unit by unit, as in the model, the factor is {apart:.2f}.",
        )


def _move(before: float, after: float, money: Money) -> str:
    change = f" ({formats.change(after / before - 1)})" if before else ""
    return f"That takes their capital from {money(before, 3)} to {money(after, 3)}{change}."
