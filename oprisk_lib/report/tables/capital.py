"""Tables about capital, its validation and its allocation."""

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital import RiskMeasures
from oprisk_lib.capital.allocation import MEASURES
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.data.describe import cell_title
from oprisk_lib.formats import Money
from oprisk_lib.report.table import Table
from oprisk_lib.report.tables.data import MOST_ROWS, year_labels
from oprisk_lib.validation.outcomes import above_appetite

_TITLES = MEASURE_TITLES | {
    "car_by_shortfall": "Capital by shortfall",
    "adjusted_car": "Adjusted capital",
}


def validation(comparison: pd.DataFrame, money: Money) -> Table:
    frame = comparison[["parametric", "empirical", "difference"]].rename(columns=str.capitalize)
    frame.insert(0, "Measure", comparison.index.map(MEASURE_TITLES))
    verdicts = comparison["passes"].map({True: "Passes", False: "Fails"})
    frame["Verdict"] = verdicts.where(comparison["parametric"].notna(), "Undefined")
    write, unit = money.estimates(frame["Empirical"].median(), 4)
    writers = dict.fromkeys(["Parametric", "Empirical"], write)
    return Table(frame, writers | {"Difference": formats.change}, f"Amounts in {unit}.")


def observed_years(years: pd.DataFrame, figures: RiskMeasures, money: Money) -> Table:
    write, unit = money.column(years["total"].max())
    frame = pd.DataFrame(
        {
            "Year": year_labels(years),
            "Total loss": years["total"],
            "Model percentile": years["percentile"],
            "Above appetite": above_appetite(years, figures),
            "Above capital": years["total"] > figures.car,
        }
    )
    writers = {"Total loss": write, "Model percentile": formats.share}
    part = " A part year has no percentile." * (not years["complete"].all())
    return Table(frame, writers, f"Amounts in {unit}.{part}")


def amounts(table: pd.DataFrame, heading: str, money: Money, total: bool = True) -> Table:
    """Measures by cell, business line or event type, for those that have any."""
    frame = table[table.fillna(0).any(axis=1)]
    frame.index = [cell_title(name) if isinstance(name, tuple) else name for name in frame.index]
    write, unit = money.column(frame["car"].sum() or frame["expected_loss"].sum())
    if len(frame) > MOST_ROWS:
        kept = frame["car"].rank(method="first", ascending=False) < MOST_ROWS
        rest = frame[~kept].sum(skipna=False).to_frame(f"The other {(~kept).sum():,} together")
        frame = pd.concat([frame[kept], rest.T])
    if total:
        frame = pd.concat([frame, frame.sum(skipna=False).to_frame("Total").T])
    frame = frame.rename(columns=_TITLES).rename_axis(heading).reset_index()
    note = f"Amounts in {unit}" + ("; they add up exactly before rounding." if total else ".")
    return Table(frame, dict.fromkeys(_TITLES.values(), write), note, [-1] if total else [])


def totals(allocation: pd.DataFrame, axis: str, money: Money) -> Table:
    """The allocation added up by "business_line" or "event_type"."""
    sums = allocation.filter([*MEASURES, "adjusted_car"]).groupby(axis, sort=False).sum(min_count=1)
    return amounts(sums, axis.replace("_", " ").capitalize(), money)


def ranking(ranked: pd.DataFrame, money: Money, most: int = MOST_ROWS) -> Table:
    """`ranked` is the result of `allocation.rank_by_expected_loss`."""
    write, unit = money.column(ranked["expected_loss"].sum())
    frame = pd.DataFrame(
        {
            "Rank": np.arange(1, len(ranked) + 1),
            "Cell": list(map(cell_title, ranked.index)),
            "Expected loss": ranked["expected_loss"].to_numpy(),
            "Share of budget": ranked["share"].to_numpy(),
            "Cumulative": ranked["share"].cumsum().to_numpy(),
        }
    )
    writers = dict.fromkeys(["Share of budget", "Cumulative"], formats.share)
    note = f"Amounts in {unit}." + f" Only the first {most} are listed." * (len(frame) > most)
    return Table(frame.head(most), writers | {"Expected loss": write}, note)
