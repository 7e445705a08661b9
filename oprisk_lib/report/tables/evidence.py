"""Tables of scenarios beside the history, and of what each element adds to capital."""

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.formats import Money
from oprisk_lib.report.table import Table

NEVER = 100_000  # Years. No model can tell apart longer spans.


def _years(years: float) -> str:
    return f"over {NEVER:,}" if years > NEVER else formats.number(years, 3)


def against_history(numbers: pd.DataFrame, years: float, money: Money) -> Table:
    titles = {
        "scenario": "Scenario",
        "worst_case": "Worst case",
        "calibrated": "As calibrated",
        "once_in": "Years, by the scenario",
        "model": "Years, by the history",
        "seen": "Times seen",
    }
    write, unit = money.column(numbers["worst_case"].max())
    note = (
        f"Amounts in {unit}. The years are those between losses of that size in the scenario's "
        "cells: as it has them, and as the distributions fitted to the bank's own losses do. A "
        f"dash marks cells with no such fit. The history is {formats.number(years, 3)} years long."
    )
    if not ((numbers["calibrated"] / numbers["worst_case"] - 1).abs() > 1e-6).any():
        del titles["calibrated"]
    writers = {"worst_case": write, "calibrated": write, "once_in": _years, "model": _years}
    frame = numbers[list(titles)].rename(columns=titles)
    return Table(frame, {titles[key]: writers[key] for key in writers if key in titles}, note)


def experts(numbers: pd.DataFrame, money: Money) -> Table:
    amounts = {"stated": "Expert", "before": "Data", "low": "From", "high": "To", "after": "Model"}
    titles = {"scenario": "Scenario", "once_in": "Once in years", "within": "Within"}
    titles |= amounts | {"p_value": "p"}
    write, unit = money.estimates(numbers["stated"].median())
    writers: dict[str, formats.Format] = dict.fromkeys(amounts.values(), write)
    writers |= {"Once in years": _years, "Within": "×{:g}".format, "p": formats.p_value}
    note = (
        f"Amounts in {unit}: the loss that is exceeded once in so many years, by the expert, by "
        "the data with their 90% interval, and by the model. A low p-value marks a conflict."
    )
    return Table(numbers[list(titles)].rename(columns=titles), writers, note)


def elements(numbers: pd.DataFrame, confidence: float, money: Money) -> Table:
    frame = numbers.set_axis(["Capital", "From", "To"], axis=1).rename_axis("Model").reset_index()
    write, unit = money.estimates(numbers["car"].iloc[-1])
    writers: dict[str, formats.Format] = dict.fromkeys(["Capital", "From", "To"], write)
    frame["To / from"] = (frame["To"] / frame["From"]).where(frame["From"] > 0)
    note = (
        f"Amounts in {unit}, before insurance, with the {formats.level(confidence)} interval. Each "
        "row has all that the rows above it have."
    )
    return Table(frame, writers | {"To / from": lambda x: formats.fixed(x, 1)}, note)
