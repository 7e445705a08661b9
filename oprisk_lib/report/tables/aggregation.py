"""Tables that lead from the units to the adjusted capital, and back to the units."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.contributions import METHOD_TITLES, UnitShares
from oprisk_lib.capital.settings import AllocationMethod
from oprisk_lib.formats import Money, sentence_case
from oprisk_lib.report.table import Table

if TYPE_CHECKING:
    from oprisk_lib.capital.policies import Cover

_RATIOS = {"expected_share": "EL/CaR", "unexpected_share": "UL/CaR"}


def methods(table: pd.DataFrame, money: Money) -> Table:
    """`table` is the result of `diversification.side_by_side`."""
    write, unit = money.column(table["car"].max())
    frame = pd.DataFrame(
        {
            "Method": table["title"].map(sentence_case),
            "Years simulated": table["years"].where(table["years"] > 0),
            "Capital at risk": table["car"],
            "Low": table["low"],
            "High": table["high"],
            "Diversification": table["diversification"],
        }
    )
    writers = dict.fromkeys(frame.columns[2:5], write) | {"Diversification": formats.share}
    writers["Years simulated"] = formats.count
    note = (
        f"Amounts in {unit}. The study's method is in bold, and one with no years simulated is "
        "computed by the FFT. Low and high bound the numerical error, with 95% confidence where "
        "years are simulated."
    )
    return Table(frame, writers, note, np.flatnonzero(table["headline"]))


def levels(table: pd.DataFrame, level: float, money: Money) -> Table:
    """`table` is the result of `levels.in_total`."""
    amounts = {"car": "CaR", "low": "Low", "high": "High"}
    amounts |= {"expected_loss": "EL", "unexpected_loss": "UL"}
    titles = {"level": "Level"} | amounts | _RATIOS
    write, unit = money.column(table["car"].max())
    writers = dict.fromkeys(amounts.values(), write) | {"Level": formats.level}
    writers |= dict.fromkeys(_RATIOS.values(), formats.share)
    note = f"Amounts in {unit}. Low and high bound the numerical error of capital at risk."
    frame = table[list(titles)].rename(columns=titles)
    return Table(frame, writers, note, np.flatnonzero(table["level"] == level))


def levels_by_unit(table: pd.DataFrame, level: float, money: Money) -> Table:
    """`table` is the result of `levels.by_unit`. The largest units come first."""
    own = table[table["level"] == level].set_index("unit")
    own = own.sort_values("car", ascending=False, kind="stable")
    quantiles = table.pivot(index="unit", columns="level", values="car").loc[own.index]
    frame = pd.concat([own["expected_loss"].rename("EL"), quantiles], axis=1)
    frame = pd.concat([frame, frame.sum().to_frame("Sum of the units").T])
    expected = frame["EL"] / frame[level].where(frame[level] > 0)
    write, unit = money.column(frame[level].iloc[-1] or quantiles.max(axis=None))
    frame.columns = pd.Index(["EL", *map(formats.level, quantiles.columns)])
    writers = dict.fromkeys(frame.columns, write) | dict.fromkeys(_RATIOS.values(), formats.share)
    expected = expected.where(np.isfinite(expected))
    frame = frame.assign(**{"EL/CaR": expected, "UL/CaR": 1 - expected})
    note = f"Amounts in {unit}, by the FFT. The two ratios are at {formats.level(level)}."
    return Table(frame.rename_axis("Unit").reset_index(), writers, note, [-1])


def top_down(table: pd.DataFrame, money: Money) -> Table:
    """`table` is the result of `diversification.against_top_down`."""
    write, unit = money.column(table["car"].max())
    titles = ["Model", "Losses a year", "Expected loss", "Capital at risk", "Against top-down"]
    writers = dict.fromkeys(titles[2:4], write) | {titles[4]: formats.change}
    return Table(table.set_axis(titles, axis=1), writers, f"Amounts in {unit}.", [1])


def policies(covers: list["Cover"], money: Money) -> Table:
    """A row for each layer of each policy."""
    rows = [
        (policy.name, units, basis, layer.deductible, layer.limit or np.nan, policy.haircut)
        for policy in (cover.policy for cover in covers)
        for units in [formats.listing(policy.units or ["All"])]
        for basis, layer in (("Each loss", policy.per_loss), ("The year", policy.per_year))
        if layer
    ]
    columns = ["Policy", "Units", "Applies to", "Deductible", "Limit", "Haircut"]
    frame = pd.DataFrame(rows, columns=columns)
    writers = dict.fromkeys(columns[3:5], formats.in_full) | {"Haircut": formats.level}
    note = f"Amounts in {money.unit}." + " A dash means no limit." * frame["Limit"].hasnans
    return Table(frame, writers, note)


def gross_and_net(adjustments: Adjustments, money: Money) -> Table:
    earlier = {"expected loss": adjustments.deducted, "the scores": adjustments.scored is not None}
    taken = formats.listing(step for step, is_taken in earlier.items() if is_taken)
    after = f", after {taken}" if taken else ""
    rows = {
        f"Capital gross of insurance{after}": adjustments.gross,
        "Relief that the policies would give": adjustments.offered,
        f"Cap on relief, {formats.level(adjustments.cap)} of gross": (
            adjustments.cap * adjustments.gross
        ),
        "Relief recognised": adjustments.relief,
        "Capital net of insurance": adjustments.net,
    }
    write, unit = money.column(adjustments.gross)
    frame = pd.DataFrame(rows.items(), columns=["Figure", "Amount"])
    return Table(frame, {"Amount": write}, f"Amounts in {unit}.", [-1])


def steps(rows: list[dict[str, Any]], stages: int, money: Money) -> Table:
    """`rows` are the result of `Adjustments.steps`, and the first `stages` lead to the model."""
    capital = pd.Series([row["car"] for row in rows])
    frame = pd.DataFrame(
        {
            "Step": [sentence_case(row["title"]) for row in rows],
            "Capital": capital,
            "Change": capital.diff(),
            "Relative change": capital.diff() / capital.shift().where(capital.shift() > 0),
        }
    )
    write, unit = money.column(capital.max())
    writers = {"Capital": write, "Change": write, "Relative change": formats.change}
    adjusted = ", and the last is the adjusted capital" * (len(rows) > stages)
    note = f"Amounts in {unit}. The row in bold is capital at risk{adjusted}."
    return Table(frame, writers, note, [stages - 1])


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
