"""Tables about how far capital moves when it is challenged."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.formats import Format, Money, sentence_case
from oprisk_lib.model.cases import LAW, NO_TAIL, PRIORS, Case, driver_title
from oprisk_lib.model.rivals import not_rejected
from oprisk_lib.report.table import Table
from oprisk_lib.validation.sensitivity import DEPENDENCE, NUMERICAL, OVERALL, PARAMETERS, Range

_REMEDIES = {
    NUMERICAL: "More computing",
    PARAMETERS: "More losses",
    OVERALL: "Evidence on the far tail",
    PRIORS: "Evidence on the far tail",
    LAW: "Judgement, or evidence on the far tail",
    DEPENDENCE: "Judgement, or many more years",
}


def cases(found: Iterable[Case], car: float, money: Money) -> Table:
    frame = pd.DataFrame(
        {
            "What changes": driver_title(case.driver),
            "Case": case.title,
            "Capital": case.car,
            "Change": _change(case.car, car),
            "Note": case.note,
        }
        for case in found
        if case.note != NO_TAIL
    )
    if not frame["Note"].any():
        frame = frame.drop(columns="Note")
    write, unit = money.estimates(car)
    writers: dict[str, Format] = {"Capital": write, "Change": formats.change}
    return Table(frame, writers, f"Amounts in {unit}; the model gives {money(car, 3)}.")


def intervals(numbers: pd.DataFrame, car: float, money: Money) -> Table:
    frame = numbers.set_axis(["From", "To"], axis=1)
    frame.insert(0, "Doubt", [OVERALL, "Parameters alone, for the tail of the greatest weight"])
    write, unit = money.estimates(car)
    note = f"Amounts in {unit}; the model gives {money(car, 3)}."
    return Table(frame, dict.fromkeys(["From", "To"], write), note, strong=[0])


def stress_grid(grid: pd.DataFrame, across: str, money: Money) -> Table:
    """`grid` is a result of `stresses.stress_grid`."""
    frame = grid.map(lambda case: case.car)
    write, unit = money.estimates(frame.stack().median())
    frame.columns = [f"{across} {_step(x)}" if x else _step(x) for x in grid.columns]
    writers = dict.fromkeys(frame.columns, write) | {"Number of losses": _step}
    frame.insert(0, "Number of losses", grid.index)
    reasons = dict.fromkeys(case.note for case in grid.to_numpy().flat if case.note)
    note = " ".join([f"Amounts in {unit}.", *reasons])
    return Table(frame, writers, note, np.flatnonzero(grid.index == 0))


def sources(ranges: Iterable[Range], car: float, money: Money) -> Table:
    """The kinds of doubt, which are neither added up nor traded for each other."""
    by_driver, note = {one.driver: one for one in ranges}, ""
    if LAW in by_driver and by_driver[LAW].ratio == 1:
        by_driver[LAW] = Range(LAW, np.nan, np.nan)
        note = " A dash marks a doubt that could not be measured."
    rows = [
        {
            "Source": f"Model choice: {driver_title(driver).lower()}"
            if driver in (LAW, DEPENDENCE)
            else driver,
            "From": one.low,
            "To": one.high,
            "Down": _change(one.low, car),
            "Up": _change(one.high, car),
            "Narrowed by": remedy,
        }
        for driver, remedy in _REMEDIES.items()
        if (one := by_driver.get(driver))
    ]
    write, unit = money.estimates(car)
    writers = dict.fromkeys(["From", "To"], write)
    writers |= dict.fromkeys(
        ["Down", "Up"], lambda x: formats.change(x, 2 if 0 < abs(x) < 0.01 else 0)
    )
    note = f"Amounts in {unit}; the model gives {money(car, 3)}.{note}"
    return Table(pd.DataFrame(rows), writers, note)


def _step(stress: float) -> str:
    return formats.change(stress).replace(".0%", "%") if stress else "As fitted"


def _change(figure: float, car: float) -> float:
    return figure / car - 1 if car else np.nan


def rivals(table: pd.DataFrame, money: Money) -> Table:
    """`table` is a result of `rivals.rival_capital`, or several joined by unit.

    A `total` column is the whole model's capital.
    """
    columns = [c for c in ("title", "car", "expected_loss", "total", "verdict") if c in table]
    frame = table[columns].assign(title=table["title"].map(sentence_case))
    if frame.index.nlevels > 1:
        frame.insert(0, "Unit", frame.index.get_level_values(0))
    amounts = MEASURE_TITLES | {"total": "Total capital"}
    frame = frame.rename(columns=amounts | {"title": "Severity", "verdict": "Verdict"})
    write, unit = money.estimates(table.loc[table["chosen"], "car"].median())
    writers = dict.fromkeys(amounts.values(), write)
    return Table(frame, writers, f"Amounts in {unit}.", np.flatnonzero(table["chosen"]))


def ranges(rivals: Mapping[str, pd.DataFrame], money: Money) -> Table:
    """Each of `rivals` is a result of `rivals.rival_capital`."""
    rows = []
    for name, table in rivals.items():
        standing = not_rejected(table)
        least, most = standing.iloc[0], standing.iloc[-1]
        rows.append(
            {
                "Unit": name,
                "Selected": table.loc[table["chosen"], "car"].iloc[0],
                "Lowest": least["car"],
                "Distribution of the lowest": sentence_case(least["title"]),
                "Highest": most["car"],
                "Distribution of the highest": sentence_case(most["title"]),
            }
        )
    frame = pd.DataFrame(rows)
    write, unit = money.estimates(frame["Selected"].median())
    writers = dict.fromkeys(["Selected", "Lowest", "Highest"], write)
    return Table(frame, writers, f"Amounts in {unit}.")
