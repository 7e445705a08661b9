"""Checks on capital: the engines against each other, the dependence, and what is taken off."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Band, Dependence, Estimate, Model, single_loss, total
from oprisk_lib.aggregation.correlation import FEWEST_QUARTERS, Correlations
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.contributions import METHOD_TITLES, UnitShares
from oprisk_lib.capital.insurance import Relief
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.capital.settings import AllocationMethod
from oprisk_lib.findings import Finding, Level
from oprisk_lib.formats import Money

if TYPE_CHECKING:  # The engines load the compiler, which a fit does not need.
    from oprisk_lib.aggregation.monte_carlo import Simulated

# Several figures are compared, and a 95% interval would raise a false alarm in one run in six.
ALARM_CONFIDENCE = 0.999
WIDE_BAND = 5e-4
WIDE_INTERVAL = 0.05

# For each engine, its figure and the limits within which the FFT's must lie, if it has any.
Others = dict[str, tuple[Band, Band | None]]

ENOUGH_QUARTERS = 20
ALARM = 1.7  # A 99.9% interval's width over that of a 95% one.
MATERIAL_GAP = 0.05


@dataclass(frozen=True)
class Comparison:
    """One engine's figure beside the FFT's. `agrees` is None where no error bound can decide."""

    measure: str
    engine: str
    figure: Band
    difference: float
    agrees: bool | None

    def as_dict(self) -> dict[str, Any]:
        names = {"measure": self.measure, "engine": self.engine}
        return names | self.figure._asdict() | {"agrees": self.agrees}


def reconcile(model: Model, exact: list[Estimate], simulation: "Simulated") -> list[Comparison]:
    """Set each engine beside `exact`, the FFT's estimates at the capital and appetite levels."""
    from oprisk_lib.aggregation import panjer

    rows = []
    for measure, estimate in zip(("car", "risk_appetite"), exact, strict=True):
        level = estimate.level
        alarm = simulation.estimate(level, ALARM_CONFIDENCE).var
        others: Others = {"Monte Carlo": (simulation.estimate(level).var, alarm)}
        if not panjer.obstacle(model):
            recursion = panjer.estimate(model, level).var
            others["Panjer"] = recursion, recursion
        if measure == "car":
            for title, corrected in (("Single loss", False), ("Single loss plus mean", True)):
                engine = partial(single_loss.estimate, mean_corrected=corrected)
                others[title] = total.by_engine(engine, model, level).var, None
        rows += _compare(measure, estimate.var, others)

    top = exact[0]
    sampled, alarms = (simulation.estimate(top.level, c) for c in (0.95, ALARM_CONFIDENCE))
    judged = _means_are_normal(model, simulation.years, top.level)
    for measure in ("expected_loss", "expected_shortfall"):
        figures = getattr(sampled, measure), getattr(alarms, measure) if judged else None
        rows += _compare(measure, getattr(top, measure), {"Monte Carlo": figures})
    return rows


def _compare(measure: str, reference: Band, others: Others) -> list[Comparison]:
    rows = [Comparison(MEASURE_TITLES[measure], "FFT", reference, np.nan, None)]
    for engine, (figure, limits) in others.items():
        difference = figure.value / reference.value - 1 if 0 < reference.value < np.inf else np.nan
        agrees = None
        if limits:
            agrees = bool(limits.low <= reference.high and reference.low <= limits.high)
        rows.append(Comparison(MEASURE_TITLES[measure], engine, figure, difference, agrees))
    return rows


def _means_are_normal(model: Model, years: int, level: float) -> bool:
    """Whether the tail is light enough, where the largest draws fall, to trust a standard error."""
    for unit in (unit for unit in model.units if unit.losses_per_year):
        rarest = min(1 / (years * unit.losses_per_year), 0.1)
        far, further = unit.severity.isf([rarest, rarest / 10])
        if np.log10(further / far) > 1 / 3:  # Locally, no third moment.
            return False
    return bool(np.isfinite(model.expected_loss()) and years * (1 - level) >= 500)


def engine_findings(
    comparisons: list[Comparison], settings: SimulationSettings, money: Money
) -> list[Finding]:
    found = []
    if apart := [row for row in comparisons if row.agrees is False]:
        gaps = (
            f"{row.measure.lower()} by {row.engine} ({formats.change(row.difference, 2)})"
            for row in apart
        )
        found.append(
            Finding.of(
                "engines-disagree",
                "These figures differ from the FFT's by more than the stated errors allow: "
                f"{formats.listing(gaps)}.",
            )
        )
    interval = WIDE_INTERVAL if settings.headline == "monte_carlo" else np.inf
    for engine, limit in (("FFT", WIDE_BAND), ("Monte Carlo", settings.precision or interval)):
        capital = next(row.figure for row in comparisons if row.engine == engine)
        if capital.precision > limit:
            found.append(
                Finding.of(
                    "numerical-error",
                    f"The {engine} engine places capital only between {money(capital.low)} and "
                    f"{money(capital.high)}.",
                )
            )
    return found


def method_findings(methods: pd.DataFrame, precision: float | None, money: Money) -> list[Finding]:
    """`methods` is the result of `diversification.side_by_side`."""
    found, headline = [], methods[methods["headline"]].iloc[0]
    summed = methods[methods["method"] == "sum"].iloc[0]
    least = methods["car"] - ALARM * (methods["car"] - methods["low"])
    above = methods[least > summed["high"] * (1 + 1e-9)].sort_values("car", ascending=False)
    if len(above):
        understated = above["car"].iloc[0] > (1 + MATERIAL_GAP) * headline["car"]
        figures = (f"{row.title} ({money(row.car)})" for row in above.itertuples())
        found.append(
            Finding.of(
                "superadditive",
                f"The sum of the units' quantiles, {money(summed['car'])}, is no upper bound here. "
                f"These are higher: {formats.listing(figures, most=3)}. Very heavy tails and "
                "very rare losses do this.",
                "serious" if understated and headline["method"] == "sum" else "warning",
            )
        )
    if headline["method"] != "sum" and headline["car"] < summed["low"]:
        found.append(
            Finding.of(
                "diversified-capital",
                f"Capital ({headline['title']}) is {formats.share(headline['diversification'])} "
                f"under the sum of the units' quantiles, {money(summed['car'])}. A few years of "
                "data cannot confirm how units move together in so rare a year.",
            )
        )
    if headline["method"] == "gaussian":
        found.append(
            Finding.of(
                "gaussian-copula",
                "Capital rests on a Gaussian copula, under which extreme years do not tend to "
                "coincide. Article 34 of Regulation (EU) 2018/959 rules out such a structure.",
            )
        )
    wide = headline["high"] - headline["low"] > 2 * (precision or WIDE_INTERVAL) * headline["car"]
    if headline["years"] and wide:
        found.append(
            Finding.of(
                "numerical-error",
                f"The copula's simulation places capital only between {money(headline['low'])} "
                f"and {money(headline['high'])}.",
                advice="Raise the setting simulation.years.",
            )
        )
    return found


def correlation_findings(used: Correlations, dependence: Dependence) -> list[Finding]:
    """They are notes if the headline figure does not use the correlations."""
    found = []
    level: Level = "warning" if dependence.has_correlations else "note"
    effect = "" if dependence.has_correlations else " The headline figure does not use them."
    origin = "estimated" if used.estimator else "given"
    if used.repair:
        found.append(
            Finding.of(
                "correlation-repaired",
                f"The correlations {origin} cannot all hold at once. The nearest consistent set is "
                "used, which moves one by as much as "
                f"{formats.number(used.repair, 2)}.{effect}",
                level if used.estimator else "warning",
            )
        )
    if doubts := _doubts(used):
        found.append(
            Finding.of(
                "correlation-thin",
                f"The data say little about the correlations: {'; and '.join(doubts)}.{effect}",
                level,
            )
        )
    return found


def _doubts(used: Correlations) -> list[str]:
    if not used.estimator:
        return []
    quarters, measured = formats.plural(used.quarters, "complete quarter"), len(used.names)
    if used.quarters < FEWEST_QUARTERS:
        return [
            f"an estimate needs {FEWEST_QUARTERS} quarters, and with {quarters} all are set to 1"
        ]
    measured -= len(used.unmeasured)
    if not measured:
        return ["no two units vary from quarter to quarter, so all are set to 1"]
    doubts = []
    if used.quarters < ENOUGH_QUARTERS or used.quarters <= measured:
        doubts.append(
            f"those of {measured} units rest on {quarters}, so chance alone can move one by "
            f"{formats.fixed(2 / (used.quarters - 1) ** 0.5, 1)}"
        )
    if used.unmeasured:
        doubts.append(
            f"there is no quarterly figure that varies for {formats.listing(used.unmeasured, 4)}, "
            f"whose correlations are set to {formats.fixed(used.stand_in)}"
        )
    return doubts


def step_findings(adjustments: Adjustments, relief: Relief | None, money: Money) -> list[Finding]:
    found, most = [], adjustments.cap * adjustments.gross
    if relief and relief.amount.value > most:
        base = "the requirement after expected loss" if adjustments.deducted else "it"
        found.append(
            Finding.of(
                "insurance-capped",
                f"The policies would lower capital by {money(relief.amount.value)}, but relief is "
                f"capped at {formats.level(adjustments.cap)} of {base}, which is {money(most)}.",
            )
        )
    if (
        relief
        and min(relief.amount.high, most) - relief.amount.low
        > WIDE_INTERVAL * adjustments.requirement
    ):
        found.append(
            Finding.of(
                "numerical-error",
                f"Insurance relief is placed only between {money(relief.amount.low)} and "
                f"{money(relief.amount.high)}, before the cap.",
                advice="Raise the setting simulation.years.",
            )
        )
    if adjustments.provided is not None:
        found.append(_on_provisions(adjustments, adjustments.provided, money))
    return found


def _on_provisions(adjustments: Adjustments, mean: float, money: Money) -> Finding:
    if np.isinf(mean):
        text = "The expected loss is infinite, so no provision can cover it and none is taken off."
    elif mean >= adjustments.car:
        text = f"The expected loss of {money(mean)} takes up all of capital, and leaves none."
    else:
        text = (
            f"The adjusted capital leaves out the expected loss of {money(mean)}. It is enough "
            "only if provisions or prices cover that amount every year."
        )
    return Finding.of(
        "unexpected-loss-only", text, "warning" if mean < adjustments.car else "serious"
    )


def share_findings(shares: UnitShares, method: AllocationMethod) -> list[Finding]:
    if shares.usable(method) == method:
        return []
    return [
        Finding.of(
            "allocation-undefined",
            f"The allocation asked for ({METHOD_TITLES[method]}) has no answer for this model, so "
            "capital is shared by stand-alone shares.",
        )
    ]
