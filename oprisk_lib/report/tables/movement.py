"""Tables of the change between two runs, for the report and the terminal alike."""

import json
import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data.describe import cell_title
from oprisk_lib.formats import Format, Money
from oprisk_lib.report.sentences.movement import Changes, is_adjusted, money_of
from oprisk_lib.report.table import Table

SIDES = ("before", "after")
LONGEST_VALUE, LARGEST_OF_A_KIND = 60, 2
_KINDS = {
    "added_outside_window": "Added, outside the old window",
    "added": "Added, within the old window",
    "removed_outside_window": "Removed, outside the new window",
    "removed": "Removed, within the new window",
    "restated": "Restated",
    "reclassified": "Moved to another cell",
}


def bridge(changes: Changes) -> Table:
    """With a column for the adjusted capital, if either run has adjustments."""
    shown = {"car": "Capital at risk", "adjusted_car": "Adjusted capital"}
    columns = {}
    for key in list(shown)[: 1 + is_adjusted(changes)]:
        one = changes["bridge"][key]
        steps = {step["title"]: step["change"] for step in one["steps"]}
        ends = {"All steps": one["change"], "After": one["after"]}
        columns[shown[key]] = {"Before": one["before"], **steps, **ends}
    frame = pd.DataFrame(columns).reindex(list(columns.values())[-1])
    write, unit = money_of(changes).column(frame.abs().max().max())
    start = changes["before"]["car"]
    shares = frame["Capital at risk"].iloc[1:-1] / (start or math.nan)
    frame.insert(1, "Relative change", shares)
    writers = dict.fromkeys(columns, write) | {"Relative change": formats.change}
    note = f"Amounts in {unit}; the steps add up exactly before rounding."
    return Table(frame.rename_axis("Step").reset_index(), writers, note, [0, -1])


def overview(changes: Changes) -> Table:
    runs = [changes[side] for side in SIDES]
    frame = pd.DataFrame(
        {
            "Run": side.capitalize(),
            "Currency": run["currency"] or formats.MISSING,
            "Capital": run["car"],
            "Level": run["level"],
            "Losses": run["events"],
            "Total loss": run["total"],
            "Threshold": run["threshold"],
            "Excluded": sum(run["excluded"].values()),
        }
        for side, run in zip(SIDES, runs, strict=True)
    )
    writers: dict[str, Format] = dict.fromkeys(["Capital", "Total loss"], formats.amount)
    writers |= {"Level": formats.level, "Threshold": formats.in_full}
    then, now = map(_window, runs)
    note = f"The window was {then}. " + ("It is unchanged." if then == now else f"It is now {now}.")
    return Table(frame, writers, f"{note} The last column counts the rows left out.")


def _window(run: dict[str, Any]) -> str:
    start, end = (formats.day(pd.Timestamp(run[edge])) for edge in ("start", "end"))
    month = run["reference_month"]
    return f"{start} to {end}" + (f", in the prices of {formats.month(month)}" if month else "")


def details(changes: Changes, most: int, elsewhere: str) -> dict[str, Table]:
    """By caption, the tables that have rows. `elsewhere` has those beyond the `most`."""
    money, losses = money_of(changes), changes["losses"]
    tables = {
        "Input files that differ": _files(changes["files"]),
        "Losses that differ": losses and _losses(losses, money),
        "The largest losses of each kind": losses and _largest(losses, money),
        "Settings that differ": values(changes["settings"], "key"),
        "Units whose model differs": _units(changes["units"], money),
        "Distributions replaced": _laws(changes["units"]),
        "Findings that differ": _findings(changes["findings"]),
        "The largest moves in allocated capital": _allocation(changes["allocation"] or [], money),
    }
    filled = {
        caption: table for caption, table in tables.items() if table is not None and len(table)
    }
    return {caption: cut(table, most, elsewhere) for caption, table in filled.items()}


def cut(table: Table, most: int, elsewhere: str) -> Table:
    if len(table) <= most:
        return table
    printed = table.printed()
    note = f"{printed.note} Only {most} of {len(table):,} rows are shown; {elsewhere} has all."
    return Table(table.head(most), table._layout.writers, note.strip())


def values(rows: list[dict[str, Any]], label: str) -> Table:
    lines = [(row[label], *(_value(row[side]) for side in SIDES)) for row in rows]
    return Table(pd.DataFrame(lines, columns=[label.capitalize(), "Before", "After"]))


def _value(value: Any) -> str:
    if value is None:
        return "not set"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    text = text.removesuffix(".0") if isinstance(value, float) else text
    return text if len(text) <= LONGEST_VALUE else text[: LONGEST_VALUE - 1] + "…"


def _files(rows: list[dict[str, Any]]) -> Table:
    lines = [(row["name"], row["status"].capitalize()) for row in rows]
    return Table(pd.DataFrame(lines, columns=["File", "Status"]))


def _losses(losses: dict[str, Any], money: Money) -> Table:
    rows = [(title, losses[k]["events"], losses[k]["change"]) for k, title in _KINDS.items()]
    frame = pd.DataFrame([row for row in rows if row[1]], columns=["Kind", "Losses", "Change"])
    writers, unit = _amounts(frame, ["Change"], money)
    unchanged = formats.plural(losses["unchanged"], "other loss")
    note = f"Amounts in {unit}, before indexing. No change was found in {unchanged}."
    return Table(frame, writers, note)


def _largest(losses: dict[str, Any], money: Money) -> Table:
    """Some of each kind, or a new year's losses would hide every restatement."""
    rows = [
        (title.split()[0].rstrip(","), row["date"], _cell(row), row["before"], row["after"])
        for kind, title in _KINDS.items()
        for row in losses[kind]["largest"][:LARGEST_OF_A_KIND]
    ]
    frame = pd.DataFrame(rows, columns=["Kind", "Date", "Cell", "Before", "After"])
    ids = [
        row["event_id"] for kind in _KINDS for row in losses[kind]["largest"][:LARGEST_OF_A_KIND]
    ]
    if any(ids):
        frame.insert(1, "Event", [event or "" for event in ids])
    writers, unit = _amounts(frame, ["Before", "After"], money)
    return Table(frame, writers, f"Amounts in {unit}, before indexing.")


def _units(rows: list[dict[str, Any]], money: Money) -> Table:
    titles = {"losses_per_year": "Losses a year", "mean_loss": "Mean loss", "car": "Capital alone"}
    lines = [
        (row["name"], side.capitalize(), *(row[side][key] for key in titles))
        for row in rows
        for side in SIDES
        if row[side]
    ]
    frame = pd.DataFrame(lines, columns=["Unit", "Run", *titles.values()])
    writers = dict.fromkeys(titles.values(), lambda value: formats.number(value, 3))
    note = (
        f"Amounts in {money.unit}, at each run's own level and prices. The units that moved "
        "capital most come first, and one with a single row was added or removed."
    )
    return Table(frame, writers, note)


def _laws(rows: list[dict[str, Any]]) -> Table:
    lines = [
        (row["name"], part.capitalize(), row["before"][part], row["after"][part])
        for row in rows
        for part in ("frequency", "severity")
        if row["before"] and row["after"] and row["before"][part] != row["after"][part]
    ]
    return Table(pd.DataFrame(lines, columns=["Unit", "Part", "Before", "After"]))


def _findings(rows: list[dict[str, Any]]) -> Table:
    """A change that many units share takes one row."""
    alike: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in rows:
        levels = " to ".join(filter(None, (row[side] for side in SIDES)))
        alike.setdefault((f"{row['status'].capitalize()}: {levels}", row["id"]), []).append(row)
    lines = []
    for key, (first, *others) in alike.items():
        names = formats.listing((row["unit"] or "the whole" for row in others), 2)
        lines.append((*key, first["message"] + f" Likewise for {names}." * bool(others)))
    frame = pd.DataFrame(lines, columns=["Change", "Reference", "Finding"])
    return Table(frame, note="One that is gone has the earlier run's wording.")


def _allocation(rows: list[dict[str, Any]], money: Money) -> Table:
    lines = [(_cell(row), row["before"], row["after"], row["change"]) for row in rows]
    frame = pd.DataFrame(lines, columns=["Cell", "Before", "After", "Change"])
    writers, unit = _amounts(frame, frame.columns[1:], money)
    return Table(frame, writers, f"Amounts in {unit}.")


def _cell(row: dict[str, Any]) -> str:
    return cell_title((row["business_line"], row["event_type"]))


def _amounts(
    frame: pd.DataFrame, columns: Iterable[str], money: Money
) -> tuple[dict[str, Format], str]:
    columns = list(columns)
    write, unit = money.column(frame[columns].astype(float).abs().max().max())
    return dict.fromkeys(columns, write), unit
