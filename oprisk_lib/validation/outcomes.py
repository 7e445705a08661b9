"""The model's measures against the empirical ones, the years observed, and the cells."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.capital import CapitalSettings, RiskMeasures
from oprisk_lib.capital.allocation import MEASURES, SHARE_TOLERANCE
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.findings import Finding, Level
from oprisk_lib.formats import Money
from oprisk_lib.workers import Workers

MATERIAL_GAP = 0.05
FAR_BEYOND = 20


def against_empirical(parametric: RiskMeasures, empirical: RiskMeasures) -> pd.DataFrame:
    """González's test: a measure `passes` if it is at least its empirical counterpart."""
    both = {"parametric": parametric.as_dict(), "empirical": empirical.as_dict()}
    table = pd.DataFrame(both).loc[MEASURES]
    table["difference"] = (table["parametric"] - table["empirical"]) / table["empirical"].abs()
    slack = (
        2 * fft.TOLERANCE * np.array([1, 1, 0, 1]) * empirical.car + 1e-9 * table["empirical"].abs()
    )
    table["passes"] = table["parametric"] >= table["empirical"] - slack
    return table


def empirical_findings(comparison: pd.DataFrame) -> list[Finding]:
    failed = comparison[~comparison["passes"]].dropna(subset="parametric")
    if failed.empty:
        return []
    gaps = -failed["difference"]
    level: Level = "warning" if gaps.max() > MATERIAL_GAP or "car" in gaps else "note"
    if gaps.get("car", 0) > MATERIAL_GAP:
        level = "serious"
    named = (
        f"{MEASURE_TITLES[name].lower()} by {formats.share(gap)}" for name, gap in gaps.items()
    )
    return [
        Finding.of(
            "below-empirical",
            "The validation fails, as the model falls short of its empirical counterpart: "
            f"{formats.listing(named)}.",
            level,
        )
    ]


def units_against_empirical(
    model: Model, observed: dict[str, Unit], level: float, workers: Workers | None = None
) -> pd.DataFrame:
    """Each unit's `car` and `expected_loss`, beside those of its `observed` counts and amounts."""

    parts = model.parts()  # Several scenarios can stand in for one unit.

    def row(unit: Unit) -> dict[str, float]:
        fitted, raw = (
            fft.estimate(one, level, SHARE_TOLERANCE)
            for one in (parts[unit.name], Model((observed[unit.name],)))
        )
        return {
            "car": fitted.var.value,
            "empirical_car": raw.var.value,
            "expected_loss": fitted.expected_loss.value,
            "empirical_expected_loss": raw.expected_loss.value,
        }

    units = [unit for unit in model.units if unit.name in observed]
    return pd.DataFrame((workers or Workers()).map(row, units), [unit.name for unit in units])


def unit_findings(by_unit: pd.DataFrame, money: Money) -> list[Finding]:
    short = by_unit[by_unit["car"] < (1 - MATERIAL_GAP) * by_unit["empirical_car"]]
    return [
        Finding.of(
            "unit-below-empirical",
            f"{name}: its capital of {money(row['car'])} is under the "
            f"{money(row['empirical_car'])} that its own losses give when drawn again.",
            unit=str(name),
        )
        for name, row in short.iterrows()
    ]


def against_years(model: Model, years: pd.DataFrame) -> pd.DataFrame:
    """`years`, with the model's `percentile` at the total of each that is complete."""
    percentiles = fft.cdf(model, years["total"])
    return years.assign(percentile=np.where(years["complete"], percentiles, np.nan))


def above_appetite(years: pd.DataFrame, measures: RiskMeasures) -> pd.Series:
    """Years that were each placed at their own rate come with their own verdict."""
    return years.get("above_appetite", years["total"] > measures.risk_appetite)


def year_findings(
    years: pd.DataFrame, measures: RiskMeasures, settings: CapitalSettings, money: Money
) -> list[Finding]:
    """A part year can exceed capital, but only complete years are counted against the appetite."""
    found, totals = [], years["total"]
    worst = f"the worst year observed ({money(totals.max())} in {totals.idxmax()})"
    if totals.max() > measures.car:
        found.append(
            Finding.of(
                "capital-under-worst-year",
                f"Capital of {money(measures.car)} would not have covered {worst}.",
            )
        )
    elif measures.car > FAR_BEYOND * totals.max() and years["complete"].any():
        found.append(
            Finding.of(
                "capital-far-beyond-experience",
                f"Capital is {formats.number(measures.car / totals.max(), 2)} times {worst}, so "
                "it comes from the form of the tail and hardly from the data.",
            )
        )
    complete = years[years["complete"]]
    above = int(above_appetite(complete, measures).sum())
    chance = bdtrc(above - 1, len(complete), 1 - settings.appetite_level) if above else 1.0
    if chance < 0.05 and above > 1:
        found.append(
            Finding.of(
                "appetite-exceeded",
                f"{above} of {len(complete)} complete years exceed the risk appetite. Under the "
                f"model, so many have a chance of {formats.share(chance)}.",
            )
        )
    if len(complete) and complete["percentile"].max() ** len(complete) < 0.01:
        found.append(
            Finding.of(
                "years-below-model",
                f"No complete year rose above the model's "
                f"{formats.share(complete['percentile'].max())} quantile, which has a chance "
                "under 1% if the model is right. It overstates an ordinary year.",
            )
        )
    return found
