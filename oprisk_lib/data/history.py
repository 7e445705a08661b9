"""The losses to be modelled, with the record of how they were obtained."""

import datetime as dt
import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from oprisk_lib import formats
from oprisk_lib.findings import Finding
from oprisk_lib.reading.dates import Period
from oprisk_lib.representation import Card, Shown

_TABLES = ("events", "ledger", "bad_rows", "thresholds", "bookings")


@dataclass(frozen=True, eq=False)
class LossHistory(Shown):
    """Every loss from `start` to `end`, inclusive, that is at or above its threshold.

    `events` has a row for each loss, in order of date: `date`, `amount`, `nominal`,
    `business_line`, `event_type` and `event_id`. `amount` and `threshold` are in the money of
    `reference_month`; `nominal` and `nominal_threshold` are the same before indexing.

    Where the threshold is not one amount, `threshold` is the lowest. Each event then has its own
    `threshold` and `group`, and `thresholds` has each group's `amount` from each `start`.
    `bookings` has the postings in nominal money, whether or not their event is modelled.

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
    bookings: pd.DataFrame | None = field(default=None, kw_only=True)
    year_end: int = field(default=12, kw_only=True)

    def summary(self) -> dict[str, Any]:
        """The history in brief, in JSON's types."""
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
        return f"History of {formats.plural(len(self.events), 'loss')}, {self.start} to {self.end}"

    def card(self) -> Card:
        money, amounts = formats.Money(self.currency), self.events["amount"]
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
        folder.mkdir(parents=True, exist_ok=True)
        for name in _TABLES:
            path = folder / f"{name}.parquet"
            path.unlink(missing_ok=True)
            if (table := getattr(self, name)) is not None:
                table.to_parquet(path, index=False)
        facts = json.dumps(self._facts(), indent=2, allow_nan=False)
        (folder / "history.json").write_text(facts, encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> Self:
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
