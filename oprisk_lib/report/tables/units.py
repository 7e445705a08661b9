"""Tables with a row for each unit of measure."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.data.describe import cell_title
from oprisk_lib.distributions import Frequency
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.selection import title_of
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, sentence_case
from oprisk_lib.report.table import Table
from oprisk_lib.report.tables.fits import parameter_columns, parameters

Units = Mapping[str, UnitOfMeasure]


def _law(name: str, selection: Selection) -> dict[str, object]:
    outcomes = [*selection.chosen.tests.values(), *selection.chosen.body_tests.values()]
    return {
        "Unit": name,
        "Distribution": sentence_case(selection.chosen.title)
        + " (forced)" * bool(selection.forced_because),
        "Estimates": parameters(selection.fit, errors=False) or formats.MISSING,
        "Lowest p": min((outcome.p_value for outcome in outcomes), default=np.nan),
    }


def frequencies(selections: Mapping[str, Selection[Frequency]], units: Units) -> Table:
    rows = []
    for name, selection in selections.items():
        unit = units[name]
        ratio = unit.restated_counts.var(ddof=1) / unit.restated_counts.mean()
        facts = {"Period": unit.period, "Periods": len(unit.counts), "Variance / mean": ratio}
        rows.append(_law(name, selection) | facts)
    writers = {"Lowest p": formats.p_value, "Variance / mean": formats.fixed}
    return Table(pd.DataFrame(rows), writers, "The last row is the top-down comparison.")


def coming_year(figures: pd.DataFrame) -> Table:
    """`figures` has a row of `rates.rate_figures` for each unit."""
    titles = {"average": "Average", "recent": "Last year", "coming": "Coming year"}
    writers: dict[str, formats.Format] = dict.fromkeys(
        titles.values(), formats.like(figures["coming"].min())
    )
    titles |= {"trend_p_value": "Trend p", "years_p_value": "Years p", "spread": "Years vary by"}
    writers |= {
        "Trend p": formats.p_value,
        "Years p": formats.p_value,
        "Years vary by": formats.share,
    }
    frame = figures[[*titles]].rename(columns=titles)
    note = "Counts are for a year, and include any losses that a higher threshold hid."
    if figures["car"].notna().any():
        frame["Trend adds"] = figures["car_with_trend"] / figures["car_at_average"] - 1
        frame["Years add"] = figures["car"] / figures["car_with_trend"] - 1
        writers |= dict.fromkeys(["Trend adds", "Years add"], formats.change)
        note += " The last two columns are changes in the unit's capital by itself."
    return Table(frame.rename_axis("Unit").reset_index(), writers, note)


def scenarios(placed: list[Placed], money: Money) -> Table:
    frame = pd.DataFrame(
        {
            "Scenario": one.scenario.name,
            "Losses a year": one.rate,
            "Typical loss": one.scenario.typical_loss,
            "Read as": one.scenario.typical,
            "Worst case": one.scenario.worst_case,
            "At level": one.scenario.worst_case_level or np.nan,
            "Once in years": 1 / one.points[-1].rate,
            "Use": _use(one),
        }
        for one in placed
    )
    writers = dict.fromkeys(
        ["Typical loss", "Worst case"], formats.like(frame["Typical loss"].min())
    )
    writers |= dict.fromkeys(["Losses a year", "Once in years"], lambda x: formats.number(x, 3))
    if frame["At level"].isna().all():
        del frame["At level"]
    return Table(frame, writers | {"At level": formats.level}, f"Amounts in {money.unit}.")


def scenario_laws(placed: list[Placed], money: Money) -> Table:
    rows = []
    for one in placed:
        spec = one.unit.severity.spec()
        law = sentence_case(title_of(spec.pop("family")))
        rows.append({"Scenario": one.scenario.name, "Distribution": law} | parameter_columns(spec))
    frame = pd.DataFrame(rows)
    frame["Expected loss a year"] = [one.unit.expected_loss() for one in placed]
    return Table(frame, note=f"Amounts in {money.unit}.")


def _use(placed: Placed) -> str:
    if placed.stands_in:
        return "By the pivot" if placed.pivot else f"Instead of {placed.part}"
    if placed.leads:
        return f"Alone in {cell_title(placed.cell)}"
    return f"On top of {placed.part}"


def scores(table: pd.DataFrame) -> Table:
    """`table` is the result of `scores.score_table`."""
    names = {"score": "Score", "asks": "Change before the cap", "applied": "Change applied"}
    frame = table.rename(columns=names).rename_axis("Scored").reset_index()
    changes = dict.fromkeys([names["asks"], names["applied"]], formats.change)
    return Table(frame, changes | {"Score": "{:g}".format})


def validation(by_unit: pd.DataFrame, money: Money) -> Table:
    """`by_unit` is the result of `outcomes.units_against_empirical`."""
    titles = ["Capital", "Empirical capital", "Expected loss", "Empirical expected loss"]
    frame = by_unit.set_axis(titles, axis=1).rename_axis("Unit").reset_index()
    write, scale = money.estimates(frame["Capital"].median())
    note = f"Amounts in {scale}, before any blend, scores or scenarios on top."
    return Table(frame, dict.fromkeys(titles, write), note)
