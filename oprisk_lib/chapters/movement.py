"""Chapter 8b: the change since the previous run. `oprisk diff` prints the same tables."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import three_digits
from oprisk_lib.data.describe import cell_title
from oprisk_lib.errors import InputError
from oprisk_lib.formats import Format, Money
from oprisk_lib.report import Column, Table, style
from oprisk_lib.runs.audit.diff import compare
from oprisk_lib.runs.run import Run
from oprisk_lib.runs.snapshot import Snapshot
from oprisk_lib.runs.stored import open_previous

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIDES = ("before", "after")
MOST_DIFFERENCES = 12
LONGEST_VALUE = 60
LARGEST_OF_A_KIND = 2

# Each kind of changed loss, in a word and in full.
_KINDS_OF_LOSS = {
    "added_outside_window": ("Added", "Added, outside the old window"),
    "added": ("Added", "Added, within the old window"),
    "removed_outside_window": ("Removed", "Removed, outside the new window"),
    "removed": ("Removed", "Removed, within the new window"),
    "restated": ("Restated", "Restated"),
    "reclassified": ("Moved", "Moved to another cell"),
}


class Changes:
    """The tables and sentences on what differs between two runs.

    Parameters
    ----------
    changes
        The comparison, as `oprisk diff --json` gives it.
    elsewhere
        Where a reader finds the rows that a long table leaves out.
    """

    def __init__(self, changes: dict[str, Any], elsewhere: str) -> None:
        self.changes = changes
        self._elsewhere = elsewhere

    # Why capital moved.

    def describe(self) -> str:
        """Return a paragraph on the move in capital at risk, and its largest steps."""
        before, after, money = self.changes["before"], self.changes["after"], self._money
        bridges = self.changes["bridge"]
        if not bridges:
            return (
                f"Capital at risk was {Money(before['currency'])(before['car'])} in the previous "
                "run. As that is another currency, the change is not measured."
            )
        text = [f"Since the previous run, capital at risk {_move(bridges['car'], money)}."]
        steps = [step for step in bridges["car"]["steps"] if step["change"]]
        steps.sort(key=lambda step: -abs(step["change"]))
        if len(steps) == 1:
            text.append(f"All of the change is in one step: {steps[0]['title'].lower()}.")
        elif steps:
            largest = formats.listing(
                f"{step['title'].lower()} ({'up' if step['change'] > 0 else 'down'} "
                f"{money(abs(step['change']))})"
                for step in steps[:2]
            )
            text.append(f"The {'largest steps' if len(steps) > 2 else 'steps'} are {largest}.")
        if before["level"] != after["level"]:
            then, now = formats.level(before["level"]), formats.level(after["level"])
            text.append(f"The confidence level went from {then} to {now}.")
        if self._is_adjusted:
            text.append(f"The adjusted capital {_move(bridges['adjusted_car'], money)}.")
        return " ".join(text)

    def bridge(self) -> Table | None:
        """Return the steps from the previous run's capital to this one's.

        By `step`, between the rows "Before" and "After": the move in `car`, and that move
        `relative` to the previous capital. If either run has adjustments, `adjusted_car` has the
        move in the adjusted capital. None if the runs differ in currency.
        """
        if not self.changes["bridge"]:
            return None
        measures = ["car", "adjusted_car"] if self._is_adjusted else ["car"]
        amounts = {}
        for measure in measures:
            bridge = self.changes["bridge"][measure]
            amounts[measure] = {
                "Before": bridge["before"],
                **{step["title"]: step["change"] for step in bridge["steps"]},
                "All steps": bridge["change"],
                "After": bridge["after"],
            }
        # The adjusted capital has every step of capital at risk, and others.
        numbers = pd.DataFrame(amounts).reindex(amounts[measures[-1]]).rename_axis("step")
        write, scale = self._common_scale(numbers)
        numbers["relative"] = numbers["car"].iloc[1:-1] / (
            self.changes["before"]["car"] or math.nan
        )
        columns = {
            "step": Column("Step"),
            "car": Column("Capital at risk", write),
            "relative": Column("Relative change", formats.change),
        }
        if self._is_adjusted:
            columns["adjusted_car"] = Column("Adjusted capital", write)
        note = f"Amounts in {scale}; the steps add up exactly before rounding."
        return Table(numbers, columns=columns, note=note, strong=[0, -1])

    def plot_bridge(self) -> Figure | None:
        """Draw the steps of capital at risk as a waterfall. None if the currencies differ."""
        bridges = self.changes["bridge"]
        return waterfall(bridges["car"], self._money) if bridges else None

    def caveats(self) -> list[str]:
        """Return a sentence on each thing that limits the comparison."""
        return [caveat["message"] for caveat in self.changes["caveats"]]

    # The two runs.

    def overview(self) -> Table:
        """Return the two runs side by side, by `run`: "before" and "after".

        The columns are the `currency`, `car` and its `level`, the number of `events`, their
        `total`, the collection `threshold`, and the number of rows `excluded`.
        """
        runs = [self.changes[side] for side in SIDES]
        numbers = pd.DataFrame(
            runs,
            index=pd.Index(SIDES, name="run"),
            columns=["currency", "car", "level", "events", "total", "threshold"],
        )
        numbers["currency"] = numbers["currency"].fillna(formats.MISSING)
        numbers["excluded"] = [sum(run["excluded"].values()) for run in runs]
        then, now = map(_window, runs)
        since = "It is unchanged." if then == now else f"It is now {now}."
        return Table(
            numbers,
            columns={
                "run": Column("Run", label=str.capitalize),
                "currency": "Currency",
                "car": Column("Capital", formats.amount, kind="amount"),
                "level": Column("Level", formats.level),
                "events": "Losses",
                "total": Column("Total loss", formats.amount, kind="amount"),
                "threshold": Column("Threshold", formats.in_full, kind="amount"),
                "excluded": "Excluded",
            },
            note=f"The window was {then}. {since} The last column counts the rows left out.",
        )

    def describe_digest(self) -> str:
        """Return a sentence that identifies the previous run. It is empty if that has no digest."""
        digest = self.changes["before"]["digest"]
        return f"The previous run's digest is {digest}." if digest else ""

    # What changed.

    def details(self) -> dict[str, Table]:
        """Return a table for each kind of thing that differs, by its caption.

        Each has a row for each difference, and prints only the first 12.
        """
        tables = {
            "Input files that differ": self._files(),
            "Losses that differ": self._losses(),
            "The largest losses of each kind": self._largest_losses(),
            "Settings that differ": self._settings(),
            "Units whose model differs": self._units(),
            "Distributions replaced": self._distributions(),
            "Findings that differ": self._findings(),
            "The largest moves in allocated capital": self._allocation(),
        }
        return {caption: table for caption, table in tables.items() if table is not None}

    def _files(self) -> Table | None:
        columns = {"name": Column("File"), "status": Column("Status", label=str.capitalize)}
        return self._detail(self.changes["files"], columns)

    def _losses(self) -> Table | None:
        losses = self.changes["losses"]
        if not losses:
            return None
        rows = [losses[kind] | {"kind": kind} for kind in _KINDS_OF_LOSS if losses[kind]["events"]]
        write, scale = self._common_scale(pd.DataFrame(rows, columns=["change"]))
        columns = {
            "kind": Column("Kind", label=lambda kind: _KINDS_OF_LOSS[kind][1]),
            "events": Column("Losses"),
            "change": Column("Change", write),
        }
        unchanged = formats.plural(losses["unchanged"], "other loss")
        note = f"Amounts in {scale}, before indexing. No change was found in {unchanged}."
        return self._detail(rows, columns, note)

    def _largest_losses(self) -> Table | None:
        """Some of each kind, or a new year's losses would hide every restatement."""
        losses = self.changes["losses"]
        if not losses:
            return None
        rows = [
            loss | {"kind": kind, "event_id": loss["event_id"] or "", "cell": _cell(loss)}
            for kind in _KINDS_OF_LOSS
            for loss in losses[kind]["largest"][:LARGEST_OF_A_KIND]
        ]
        write, scale = self._common_scale(pd.DataFrame(rows, columns=SIDES))
        columns = {
            "kind": Column("Kind", label=lambda kind: _KINDS_OF_LOSS[kind][0]),
            "event_id": Column("Event"),
            "date": Column("Date"),
            "cell": Column("Cell"),
            "before": Column("Before", write),
            "after": Column("After", write),
        }
        if not any(row["event_id"] for row in rows):
            del columns["event_id"]
        return self._detail(rows, columns, f"Amounts in {scale}, before indexing.")

    def _settings(self) -> Table | None:
        rows = [
            {"key": row["key"], "before": _setting(row["before"]), "after": _setting(row["after"])}
            for row in self.changes["settings"]
        ]
        return self._detail(rows, {"key": "Key", "before": "Before", "after": "After"})

    def _units(self) -> Table | None:
        rows = [
            unit[side] | {"unit": unit["name"], "run": side}
            for unit in self.changes["units"]
            for side in SIDES
            if unit[side]
        ]

        columns = {
            "unit": Column("Unit"),
            "run": Column("Run", label=str.capitalize),
            "losses_per_year": Column("Losses a year", three_digits),
            "mean_loss": Column("Mean loss", three_digits, kind="amount"),
            "car": Column("Capital alone", three_digits, kind="amount"),
        }
        note = (
            f"Amounts in {self._money.unit}, at each run's own level and prices. The units that "
            "moved capital most come first, and one with a single row was added or removed."
        )
        return self._detail(rows, columns, note)

    def _distributions(self) -> Table | None:
        rows = [
            {"unit": unit["name"], "part": part} | {side: unit[side][part] for side in SIDES}
            for unit in self.changes["units"]
            for part in ("frequency", "severity")
            if unit["before"] and unit["after"] and unit["before"][part] != unit["after"][part]
        ]
        columns = {
            "unit": Column("Unit"),
            "part": Column("Part", label=str.capitalize),
            "before": Column("Before"),
            "after": Column("After"),
        }
        return self._detail(rows, columns)

    def _findings(self) -> Table | None:
        """A change that many units share takes one row."""
        groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for finding in self.changes["findings"]:
            levels = " to ".join(finding[side] for side in SIDES if finding[side])
            change = f"{finding['status'].capitalize()}: {levels}"
            groups.setdefault((change, finding["id"]), []).append(finding)
        rows = []
        for (change, finding_id), (first, *others) in groups.items():
            message = first["message"]
            if others:
                units = formats.listing((other["unit"] or "the whole" for other in others), 2)
                message += f" Likewise for {units}."
            rows.append({"change": change, "id": finding_id, "message": message})
        columns = {"change": "Change", "id": "Reference", "message": "Finding"}
        return self._detail(rows, columns, "One that is gone has the earlier run's wording.")

    def _allocation(self) -> Table | None:
        rows = [row | {"cell": _cell(row)} for row in self.changes["allocation"] or []]
        write, scale = self._common_scale(pd.DataFrame(rows, columns=[*SIDES, "change"]))
        columns = {
            "cell": Column("Cell"),
            "before": Column("Before", write),
            "after": Column("After", write),
            "change": Column("Change", write),
        }
        return self._detail(rows, columns, f"Amounts in {scale}.")

    def _detail(
        self, rows: Sequence[Mapping[str, Any]], columns: Mapping[str, Column | str], note: str = ""
    ) -> Table | None:
        """A table of the `columns` of some rows, which prints only the first. None if no rows."""
        if not rows:
            return None
        if len(rows) > MOST_DIFFERENCES:
            note += (
                f" Only {MOST_DIFFERENCES} of {len(rows):,} rows are shown; {self._elsewhere} has "
                "all."
            )
        return Table(
            pd.DataFrame(rows, columns=list(columns)),
            columns=columns,
            note=note.strip(),
            shown=range(min(len(rows), MOST_DIFFERENCES)),
        )

    @property
    def _money(self) -> Money:
        return Money(self.changes["after"]["currency"] or self.changes["before"]["currency"])

    @property
    def _is_adjusted(self) -> bool:
        runs = (self.changes[side] for side in SIDES)
        return any(run["adjusted_car"] != run["car"] for run in runs)

    def _common_scale(self, amounts: pd.DataFrame) -> tuple[Format, str]:
        return self._money.column(amounts.astype(float).abs().max().max())


class Movement(Changes):
    """The change from the study's `previous_run` to this `run`. It is false if none is named."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._elsewhere = "results.json"

    def __bool__(self) -> bool:
        return self._run.study.previous_run is not None

    @cached_property
    def changes(self) -> dict[str, Any]:  # type: ignore[override]
        """All that differs, as `oprisk diff --json` gives it."""
        previous = self._run.study.previous_run
        if not previous:
            raise InputError("There is no run to compare with. Name one in previous_run.")
        before = Snapshot.of_stored(open_previous(previous))
        return compare(before, Snapshot.of_draft(self._run), self._run.workers("bridging"))


def waterfall(bridge: Mapping[str, Any], money: Money) -> Figure:
    """Draw a bridge's steps that are not zero. The axis starts at 0, so that none looks larger."""
    steps = [step for step in bridge["steps"] if step["change"]]
    moves = np.array([step["change"] for step in steps])
    levels = bridge["before"] + np.cumsum([0, *moves])
    heights = [bridge["before"], *moves, bridge["after"]]
    bottoms = np.array([0, *levels[:-1], 0])
    positions = np.arange(len(heights))
    looks = [
        style.DARK,
        *(style.STRIPED if move > 0 else style.LIGHT for move in moves),
        style.DARK,
    ]
    figure, axes = style.new_figure(2.9)
    for x, height, bottom, look in zip(positions, heights, bottoms, looks, strict=True):
        axes.bar(x, height, 0.6, bottom, **look)
    axes.hlines(levels, positions[:-1] - 0.3, positions[1:] + 0.3, color=style.GREY, linewidth=0.5)

    tops = np.maximum(bottoms, bottoms + heights)
    for x, height, top in zip(positions, heights, tops, strict=True):
        sign = "+" if 0 < x <= len(steps) and height > 0 else ""
        text = sign + formats.amount(height)
        axes.annotate(text, (x, top), (0, 3), textcoords="offset points", ha="center", size=7)
    labels = ["Previous run", *(step["title"] for step in steps), "This run"]
    axes.set_xticks(positions, [style.wrapped(label, 11, 3) for label in labels])
    axes.tick_params(axis="x", length=0)
    axes.set_ylim(min(levels.min(), 0), 1.1 * tops.max() or 1)
    style.amount_axis(axes.yaxis, style.in_money("Capital at risk", money))
    return figure


def _move(bridge: Mapping[str, Any], money: Money) -> str:
    before, after, change = bridge["before"], bridge["after"], bridge["change"]
    if not change:
        return f"is unchanged at {money(after)}"
    relative = f" ({formats.change(change / before)})" if before else ""
    verb = "risen" if change > 0 else "fallen"
    return f"has {verb} by {money(abs(change))}{relative}, from {money(before)} to {money(after)}"


def _window(run: Mapping[str, Any]) -> str:
    start, end = (formats.day(pd.Timestamp(run[edge])) for edge in ("start", "end"))
    month = run["reference_month"]
    return f"{start} to {end}" + (f", in the prices of {formats.month(month)}" if month else "")


def _setting(value: Any) -> str:
    if value is None:
        return "not set"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    if isinstance(value, float):
        text = text.removesuffix(".0")
    return text if len(text) <= LONGEST_VALUE else text[: LONGEST_VALUE - 1] + "…"


def _cell(row: Mapping[str, Any]) -> str:
    return cell_title((row["business_line"], row["event_type"]))
