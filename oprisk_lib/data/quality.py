"""Findings on data that can be read, but may not be what it seems."""

import numpy as np
import pandas as pd

from oprisk_lib.data.account import Account
from oprisk_lib.data.columns import Casting
from oprisk_lib.data.filters import category_mappings
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.taxonomy import TAXONOMIES, UNASSIGNED
from oprisk_lib.findings import Finding
from oprisk_lib.formats import listing, plural, share
from oprisk_lib.reading.headings import money_role, names_insurance, says
from oprisk_lib.reading.table import Table
from oprisk_lib.reading.text import caseless, quote

NO_LOSS = 1e-15  # An amount this far under the largest stands for "no loss".
_SPREADSHEET_ROWS = (65_536, 1_048_576)


def places(rows: pd.DataFrame) -> str:
    """Where the first few rows are: 'losses.csv, lines 4, 9, 12 and others'."""
    shown = "; ".join(
        f"{table}, line{'s' * (len(lines) > 1)} {', '.join(map(str, lines))}"
        for table, lines in rows.head(3).groupby("table")["line"]
    )
    return shown + (" and others" if len(rows) > 3 else "")


def check_table(casting: Casting, settings: DataSettings) -> None:
    table, cast = casting.table, casting.cast
    amount = casting.loss_column().name
    if table.lines[-1] in _SPREADSHEET_ROWS:
        message = f"{table.name} ends on line {table.lines[-1]:,}, where a spreadsheet runs out."
        table.findings.append(Finding.of("spreadsheet-row-limit", message))
    if not {"amount", "gross"} & casting.stated and money_role(amount) is None:
        message = f"{quote(amount)} was taken as the loss: {table.name} has no other likely column."
        table.findings.append(Finding.of("amount-column-inferred", message))
    if not {"amount", "recovery"} & set(cast) and settings.columns.recovery is None:
        message = f"{table.name} shows no recoveries, so the losses in {quote(amount)} stay gross."
        table.findings.append(Finding.of("no-recoveries", message))
    for column in casting.candidates(lambda one: says(one.name, "date")):
        part = "insurance" if names_insurance(column.name) else "recovery"
        is_wanted = {"recovery", "insurance_recovery"} & set(cast) and f"{part}_date" not in cast
        if is_wanted and says(column.name, part):
            message = (
                f"Column {quote(column.name)} of {table.name} is not used, so Basel III's annual "
                "losses take each recovery in the year of its row."
            )
            table.findings.append(Finding.of("recovery-date-unused", message, role=f"{part}_date"))


def check_whole_events(table: Table, ids: pd.Series, kept: np.ndarray, lost: np.ndarray) -> None:
    """Filters and unreadable rows take out postings, not events."""
    if lost.any() and (split := sorted({*ids[lost]} & {*ids[kept]})):
        message = (
            f"Only some postings are modelled for {plural(len(split), 'event')} of {table.name}, "
            f"as {listing(map(quote, split[:5]))}: the others are filtered out or unreadable."
        )
        table.findings.append(Finding.of("events-in-part", message))


def report_exclusion(
    rows: pd.DataFrame, where: np.ndarray | pd.Series, account: Account, id: str, kind: str
) -> None:
    """Rows left out for their `kind` of date. It is serious if they carry weight."""
    if not where.any():
        return
    excluded = rows[where]
    weight = excluded["amount"].abs().sum() / (rows["amount"].abs().sum() or 1)
    dates = listing(np.unique(excluded["date"].to_numpy().astype("M8[D]")).astype(str), 3)
    total = account.money.exact(excluded["amount"].sum())
    total += "" if account.money.currency else " as written in the file"
    account.find(
        id,
        f"The model leaves out {plural(len(excluded), 'row')} with a {kind} date ({dates}), for "
        f"{total}, or {share(weight)} of the amount ({places(excluded)}).",
        "serious" if max(weight, where.mean()) > 0.05 else "warning",
    )


def check_duplicates(postings: pd.DataFrame, account: Account) -> None:
    """Identical rows can be separate losses, so they are reported and kept."""
    fields = ["date", "amount", "recovery", "provision", "currency", "event_id", *TAXONOMIES]
    # Comparing text is slow, so only rows that share a date and an amount are compared in full.
    digests = pd.util.hash_pandas_object(postings[["date", "amount"]], index=False)
    suspects = postings[digests.duplicated(keep=False)]
    suspects = suspects[(suspects["amount"].abs() > NO_LOSS * postings["amount"].max())]
    repeats = suspects[suspects.duplicated(fields)]
    if repeats.empty:
        return
    portion = len(repeats) / len(postings)
    across_tables = len(repeats) - suspects.duplicated([*fields, "table"]).sum()
    has_id = (repeats["event_id"] != "").any()
    account.find(
        "duplicate-rows",
        f"The same date, amount and {'event id' if has_id else 'cell'} as in an earlier row recur "
        f"in {plural(len(repeats), 'row')} ({share(portion)}), for "
        f"{account.money(repeats['amount'].sum())} in all ({places(repeats)}). The model keeps "
        "every row."
        + (f" Of these, {across_tables:,} repeat a row of another file." if across_tables else ""),
        "warning" if has_id or across_tables or portion > 0.01 else "note",
    )


def check_labels(events: pd.DataFrame, settings: DataSettings, account: Account) -> None:
    for role, mapping in category_mappings(settings).items():
        noun, counts = role.replace("_", " "), events[role].value_counts()
        chosen = {caseless(label) for label in mapping.values()}
        own = [
            label
            for label in sorted(counts.index)
            if not TAXONOMIES[role].is_standard(label) and caseless(label) not in chosen
        ]
        if own:
            account.find(
                f"own-{role.replace('_', '-')}s",
                f"{noun.capitalize()}s that are not Basel's were kept as they are, for "
                f"{plural(int(counts[own].sum()), 'loss')}: {listing(map(quote, own), 10)}.",
            )
        if UNASSIGNED in counts and len(counts) > 1:
            account.find(
                f"unassigned-{role.replace('_', '-')}",
                f"No {noun} is given for {plural(int(counts[UNASSIGNED]), 'loss')}. They are "
                f"modelled, and their capital is shown under {UNASSIGNED}.",
            )
