"""Tables that lead from the units to the adjusted capital, and back to the units."""

import numpy as np
import pandas as pd

from oprisk_lib.capital.contributions import METHOD_TITLES, UnitShares
from oprisk_lib.capital.settings import AllocationMethod
from oprisk_lib.formats import Money
from oprisk_lib.report.table import Table


def unit_shares(shares: UnitShares, method: AllocationMethod, money: Money) -> Table:
    used = shares.usable(method)
    frame = pd.concat([shares.alone["car"].rename("Capital alone"), shares.capital], axis=1)
    frame = frame.sort_values(used, ascending=False, kind="stable").rename(columns=METHOD_TITLES)
    frame = pd.concat([frame, frame.sum(skipna=False).to_frame("Total").T])
    write, unit = money.column(frame["Capital alone"].iloc[-1] or shares.capital[used].sum())
    note = f"Amounts in {unit}; under each method they add up to capital exactly before rounding."
    if shares.error is not None:
        frame["Euler's error"] = [*shares.error[frame.index[:-1]], np.nan]
        note += " The error is half the width of a 95% interval."
    writers = dict.fromkeys(frame.columns, write)
    return Table(frame.rename_axis("Unit").reset_index(), writers, note, [-1])


def scenario_shares(table: pd.DataFrame, money: Money) -> Table:
    """`table` is the result of `Split.table`."""
    frame = table.reset_index()
    frame["unit"] = frame["unit"].where(frame["unit"] != frame["part"], "The unit's own")
    titles = ["Unit", "Losses", "Capital alone", "Allocated"]
    write, unit = money.column(table.max(axis=None))
    note = f"Amounts in {unit}. A scenario's share goes to its own cell."
    return Table(frame.set_axis(titles, axis=1), dict.fromkeys(titles[2:], write), note)
