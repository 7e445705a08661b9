"""Tables about capital, its validation and its allocation."""

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital import RiskMeasures
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.formats import Money
from oprisk_lib.report.table import Table
from oprisk_lib.report.tables.data import year_labels
from oprisk_lib.validation.outcomes import above_appetite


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
