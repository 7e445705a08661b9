"""The record kept while losses are read: where each row went, and what a validator should know."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.findings import READERS, Finding, Level, catalogue
from oprisk_lib.formats import Money, listing, plural
from oprisk_lib.reading.bad_rows import BAD_ROW_TYPES
from oprisk_lib.reading.table import REREAD, OpenQuestionError

# The ledger's steps in their order, each with what to look at if it leaves no loss.
STEPS = {
    "repeated_header": ("Repeated header rows", ""),
    "footnote": ("Notes under the table", ""),
    "group_title": ("Titles of groups", ""),
    "total_row": ("Total rows", ""),
    "filtered": ("Left out by the filters", "data.include and data.exclude"),
    "bad_row": ("Unreadable rows", "data.columns, data.dayfirst and data.decimal"),
    "running_totals": ("Earlier totals of an event", ""),
    "placeholder_date": ("Placeholder dates", "data.columns.date"),
    "future_date": ("Dates in the future", "data.columns.date"),
    "outside_window": ("Outside the window", "data.start and data.end"),
    "conversion": ("Conversion to the reporting currency", ""),
    "provisions": ("Provisions added", ""),
    "recoveries": ("Recoveries", ""),
    "merged_postings": ("Postings merged into their event", ""),
    "non_positive": ("Zero or negative net losses", "data.sign and data.columns"),
    "placeholder_amount": ("Placeholders for no loss", ""),
    "stray_date": ("Dates far from all others", "data.start and data.end"),
    "under_threshold": ("Under the threshold", "data.threshold"),
    "indexing": ("Indexing to the reference month", ""),
}
MERGED = ("running_totals", "merged_postings")  # These rows are part of a loss, and not left out.


@dataclass
class Account:
    """`columns` holds the names that were found, by role, for the starter study.

    `money` has no currency until the postings are converted to one. `accept` is the study's, and
    `ignored` has the columns that play no part.
    """

    rows_read: int = 0
    amount_read: float = 0.0
    changes: dict[str, tuple[int, float]] = field(default_factory=dict)
    problems: list[pd.DataFrame] = field(default_factory=list)
    reading: list[tuple[str, str]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    money: Money = field(default_factory=Money)
    accept: Collection[str] = "all"
    ignored: list[str] = field(default_factory=list)

    def change(self, step: str, rows: int = 0, amount: float = 0.0) -> None:
        if rows or amount:
            rows_so_far, amount_so_far = self.changes.get(step, (0, 0.0))
            self.changes[step] = (rows_so_far + int(rows), amount_so_far + float(amount))

    def drop(self, rows: pd.DataFrame, where: np.ndarray | pd.Series, step: str) -> pd.DataFrame:
        """The other rows; those dropped are entered in the ledger."""
        if not where.any():
            return rows
        self.change(step, -where.sum(), -rows["amount"][where].sum())
        kept = rows[~where]
        if kept.empty:
            raise self.nothing_left()
        return kept

    def find(self, id: str, message: str, level: Level | None = None, advice: str = "") -> None:
        self.add([Finding.of(id, message, level, advice=advice)])

    def add(self, findings: Iterable[Finding]) -> None:
        """Keep the findings, but stop at a doubt that the study has not accepted."""
        for finding in findings:
            if self.accept == "all" or not catalogue(READERS)[finding.id].stops_reading:
                self.findings.append(finding)
            elif finding.id in self.accept:
                advice = "The study accepts this reading, in data.accept."
                self.findings.append(replace(finding, level="note", advice=advice))
            else:
                accepted = [*self.accept, finding.id]
                raise OpenQuestionError(
                    f"{finding.message} {finding.advice} To read the file as it stands, set "
                    f"data.accept to [{', '.join(accepted)}].",
                    "data.accept",
                    [accepted],
                )

    def reread(self, what: str) -> None:
        if (REREAD, what) not in self.reading:
            self.reading.append((REREAD, what))

    def excluded(self) -> dict[str, int]:
        rows = {step: -self.changes[step][0] for step in STEPS if step in self.changes}
        return {step: count for step, count in rows.items() if count}

    def ledger(self, amounts: pd.Series) -> pd.DataFrame:
        steps = [(STEPS[step][0], *self.changes[step]) for step in STEPS if step in self.changes]
        first = ("Rows read", self.rows_read, self.amount_read)
        last = ("Losses modelled", len(amounts), float(amounts.sum()))
        return pd.DataFrame([first, *steps, last], columns=["step", "rows", "amount"])

    def bad_rows(self) -> pd.DataFrame:
        none = pd.DataFrame(columns=list(BAD_ROW_TYPES)).astype(BAD_ROW_TYPES)
        return pd.concat([none, *self.problems], ignore_index=True)

    def nothing_left(self) -> InputError:
        excluded = self.excluded()
        went = "; ".join(f"{STEPS[step][0].lower()}: {rows:,}" for step, rows in excluded.items())
        keys = listing(dict.fromkeys(STEPS[step][1] for step in excluded if STEPS[step][1]))
        return InputError(
            f"No loss is left of the {plural(self.rows_read, 'row')} read ({went}). "
            f"Check {keys or 'data.file'}."
        )
