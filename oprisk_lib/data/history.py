"""The losses to be modelled, and the account of how they were obtained from the rows read."""

import datetime as dt
import json
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from oprisk_lib import formats
from oprisk_lib.errors import InputError
from oprisk_lib.findings import READERS, Finding, catalogue
from oprisk_lib.formats import Money, listing, plural
from oprisk_lib.reading.dates import Period
from oprisk_lib.reading.table import BAD_ROW_TYPES, OpenQuestionError, ReadingLog
from oprisk_lib.representation import Card, Shown

_TABLES = ("events", "ledger", "bad_rows", "thresholds", "coverage", "gaps", "bookings")

# The ledger's steps in their order, each with the settings to check if it leaves no loss.
# {0} is the study's section.
STEPS = {
    "repeated_header": ("Repeated header rows", ""),
    "footnote": ("Notes under the table", ""),
    "group_title": ("Titles of groups", ""),
    "total_row": ("Total rows", ""),
    "filtered": ("Left out by the filters", "{0}.include and {0}.exclude"),
    "bad_row": ("Unreadable rows", "{0}.columns, {0}.dayfirst and {0}.decimal"),
    "running_totals": ("Earlier totals of an event", ""),
    "placeholder_date": ("Placeholder dates", "{0}.columns.date"),
    "future_date": ("Dates in the future", "{0}.columns.date"),
    "outside_window": ("Outside the window", "{0}.start and {0}.end"),
    "conversion": ("Conversion to the reporting currency", ""),
    "provisions": ("Provisions added", ""),
    "recoveries": ("Recoveries", ""),
    "merged_postings": ("Postings merged into their event", ""),
    "non_positive": ("Zero or negative net losses", "{0}.sign and {0}.columns"),
    "placeholder_amount": ("Placeholders for no loss", ""),
    "outside_coverage": ("Outside the coverage", "{0}.coverage"),
    "stray_date": ("Dates far from all others", "{0}.start and {0}.end"),
    "under_threshold": ("Under the threshold", "{0}.threshold"),
    "indexing": ("Indexing to the reference month", ""),
}
MERGED = ("running_totals", "merged_postings")  # These rows are part of a loss, and not left out.


@dataclass(frozen=True, eq=False)
class LossHistory(Shown):
    """Every loss from `start` to `end`, inclusive, that is at or above its threshold.

    `events` has a row for each loss, in order of date: `date`, `amount`, `nominal`,
    `business_line`, `event_type` and `event_id`. `amount` and `threshold` are in the money of
    `reference_month`; `nominal` and `nominal_threshold` are the same before indexing.

    Where the threshold is not one amount, `threshold` is the lowest. Each event then has a
    `threshold` and `group`, and `thresholds` has each group's `amount` from each `start`.
    `bookings` has the postings in nominal money, whether or not their event is modelled.

    Where amounts are recorded at a limit, each event says whether it is `censored`: see
    `censoring.mark_censored`.

    Where the study states a coverage, each event has a `segment`, and `coverage` has a row for each
    span in which a `segment` was recorded: its `start`, its `end` (the day after the last), and
    whether the segment `continues` into the coming year.

    `gaps` has the `start` and `end` of any time in the window whose losses cannot be counted: a
    stretch that is too empty for chance, or only a part of the period that a date stands for.

    `ledger` leads from the rows read to the losses modelled in signed `rows` and `amount`, and
    `excluded` gives its rows by reason. `reading` says how the files were read. `year_end` is the
    last month of the years by which losses are counted: 12, unless they are dated to others.
    """

    events: pd.DataFrame
    start: dt.date
    end: dt.date
    threshold: float
    nominal_threshold: float
    reference_month: str | None
    currency: str | None
    finest_period: Period
    ledger: pd.DataFrame
    excluded: dict[str, int]
    bad_rows: pd.DataFrame
    reading: list[tuple[str, str]]
    findings: list[Finding]
    thresholds: pd.DataFrame | None = field(default=None, kw_only=True)
    coverage: pd.DataFrame | None = field(default=None, kw_only=True)
    gaps: pd.DataFrame | None = field(default=None, kw_only=True)
    bookings: pd.DataFrame | None = field(default=None, kw_only=True)
    year_end: int = field(default=12, kw_only=True)

    def summary(self) -> dict[str, Any]:
        """The totals, window, reading and findings, in JSON's types."""
        by_cell = self.events.groupby(["business_line", "event_type"])["amount"]
        return {
            "events": len(self.events),
            "total": float(self.events["amount"].sum()),
            "first_date": self.events["date"].min().date().isoformat(),
            "last_date": self.events["date"].max().date().isoformat(),
            "cells": by_cell.agg(events="size", total="sum").reset_index().to_dict("records"),
            **self._facts(),
        }

    @property
    def highest_threshold(self) -> float:
        """The amount from which the record is complete throughout, in reference money."""
        if self.thresholds is None:  # Losses that are scaled by size have thresholds but no steps.
            return float(np.max(self.events.get("threshold", self.threshold)))
        return float(self.thresholds["amount"].max())

    def brief(self) -> str:
        """One line with the number of losses and the window."""
        return f"History of {formats.plural(len(self.events), 'loss')}, {self.start} to {self.end}"

    def card(self) -> Card:
        """The main figures and the ledger, for display."""
        money = formats.Money(self.currency)
        amounts = self.events["amount"]
        facts = {
            "Total": money(amounts.sum()),
            "Median": money(amounts.median()),
            "Largest": money(amounts.max()),
            "Threshold": " to ".join(map(money, sorted({self.threshold, self.highest_threshold}))),
            "Prices": f"of {self.reference_month}" if self.reference_month else "nominal",
            "Findings": ", ".join(dict.fromkeys(found.id for found in self.findings)) or "none",
        }
        rows = [
            {"Step": step, "Rows": formats.count(rows), "Amount": formats.fixed(amount)}
            for step, rows, amount in self.ledger.to_numpy()
        ]
        return Card(self.brief(), facts, rows)

    def save(self, folder: Path) -> None:
        """Write the history into `folder`, as history.json and a Parquet file for each table."""
        folder.mkdir(parents=True, exist_ok=True)
        for name in _TABLES:
            path = folder / f"{name}.parquet"
            path.unlink(missing_ok=True)
            table = getattr(self, name)
            if table is not None:
                table.to_parquet(path, index=False)
        facts = json.dumps(self._facts(), indent=2, allow_nan=False)
        (folder / "history.json").write_text(facts, encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read a history that `save` wrote into `folder`."""
        facts = json.loads((folder / "history.json").read_text(encoding="utf-8"))
        paths = {name: folder / f"{name}.parquet" for name in _TABLES}
        facts |= {name: pd.read_parquet(path) for name, path in paths.items() if path.exists()}
        pa.default_memory_pool().release_unused()  # Arrow would keep its scratch space.
        facts |= {name: dt.date.fromisoformat(facts[name]) for name in ("start", "end")}
        facts["reading"] = [tuple(line) for line in facts["reading"]]
        facts["findings"] = [Finding(**finding) for finding in facts["findings"]]
        return cls(**facts)

    def _facts(self) -> dict[str, Any]:
        names = [one.name for one in fields(LossHistory) if one.name not in _TABLES]
        return {name: getattr(self, name) for name in names} | {
            "start": self.start.isoformat(),
            "end": self.end.isoformat(),
            "reading": [list(line) for line in self.reading],
            "findings": [asdict(finding) for finding in self.findings],
        }


@dataclass
class Account(ReadingLog):
    """The log of reading a loss history, with a ledger of where each row went.

    Attributes
    ----------
    changes
        For each key of `STEPS`, the signed change in rows and in amount.
    problems
        The unreadable cells of each table.
    columns
        The column names that were found, by role.
    money
        Formats amounts. It has no currency until the postings are converted to one.
    accept
        The ids of the ambiguities that do not stop the reading, or "all".
    ignored
        The columns that were not used.
    entity_column
        The column in which entities were checked, if the study would have to name it.
    """

    rows_read: int = 0
    amount_read: float = 0.0
    changes: dict[str, tuple[int, float]] = field(default_factory=dict)
    problems: list[pd.DataFrame] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    money: Money = field(default_factory=Money)
    accept: Collection[str] = "all"
    ignored: list[str] = field(default_factory=list)
    entity_column: str | None = None

    def change(self, step: str, rows: int = 0, amount: float = 0.0) -> None:
        """Add a signed number of `rows` and an `amount` to a step of the ledger."""
        if rows or amount:
            rows_so_far, amount_so_far = self.changes.get(step, (0, 0.0))
            self.changes[step] = (rows_so_far + int(rows), amount_so_far + float(amount))

    def drop(self, rows: pd.DataFrame, where: np.ndarray | pd.Series, step: str) -> pd.DataFrame:
        """The `rows` without those that `where` marks, which are entered under the `step`."""
        if not where.any():
            return rows
        self.change(step, -where.sum(), -rows["amount"][where].sum())
        kept = rows[~where]
        if kept.empty:
            raise self.nothing_left()
        return kept

    def add(self, finding: Finding) -> None:
        """Keep a finding, but stop at an ambiguity that the study has not accepted."""
        if self.accept == "all" or not catalogue(READERS)[finding.id].stops_reading:
            self.findings.append(finding)
        elif finding.id in self.accept:
            advice = f"The study accepts this reading, in {self.section}.accept."
            self.findings.append(replace(finding, level="note", advice=advice))
        else:
            accepted = [*self.accept, finding.id]
            raise OpenQuestionError(
                f"{finding.message} {finding.advice} To read the file as it stands, set "
                f"{self.section}.accept to [{', '.join(accepted)}].",
                f"{self.section}.accept",
                [accepted],
            )

    def excluded(self) -> dict[str, int]:
        """The number of rows that each step removed."""
        rows = {step: -self.changes[step][0] for step in STEPS if step in self.changes}
        return {step: count for step, count in rows.items() if count}

    def ledger(self, amounts: pd.Series) -> pd.DataFrame:
        """The steps from the rows read to the modelled `amounts`, in `rows` and `amount`."""
        steps = [(STEPS[step][0], *self.changes[step]) for step in STEPS if step in self.changes]
        first = ("Rows read", self.rows_read, self.amount_read)
        last = ("Losses modelled", len(amounts), float(amounts.sum()))
        return pd.DataFrame([first, *steps, last], columns=["step", "rows", "amount"])

    def bad_rows(self) -> pd.DataFrame:
        """The unreadable cells of all tables, in one frame."""
        none = pd.DataFrame(columns=list(BAD_ROW_TYPES)).astype(BAD_ROW_TYPES)
        return pd.concat([none, *self.problems], ignore_index=True)

    def nothing_left(self) -> InputError:
        """The error to raise if every row was excluded. It says where they went."""
        excluded = self.excluded()
        went = "; ".join(f"{STEPS[step][0].lower()}: {rows:,}" for step, rows in excluded.items())
        keys = listing(dict.fromkeys(STEPS[step][1] for step in excluded if STEPS[step][1]))
        check = (keys or "{0}.file").format(self.section)
        return InputError(
            f"No loss is left of the {plural(self.rows_read, 'row')} read ({went}). Check {check}."
        )
