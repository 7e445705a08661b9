"""What the unused columns of a loss table say against reading each row as one loss."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from oprisk_lib.data.columns import Casting, holds_numbers, is_share, names_scale
from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.taxonomy import TAXONOMIES, UNASSIGNED
from oprisk_lib.findings import Finding
from oprisk_lib.formats import listing, plural, share
from oprisk_lib.reading.dates import Dates
from oprisk_lib.reading.numbers import Numbers, currency_in, factor_of
from oprisk_lib.reading.table import Column, Table, matches
from oprisk_lib.reading.text import (
    YES,
    caseless,
    could_be_money,
    money_role,
    names_insurance,
    quote,
    says,
)

NO_LOSS = 1e-15  # An amount this far under the largest stands for "no loss".
_SPREADSHEET_ROWS = (65_536, 1_048_576)


def table_doubts(
    casting: Casting, losses: Numbers, dates: Dates, kept: np.ndarray
) -> Iterator[Finding]:
    """Judged by the `kept` rows, so that a filter which leaves the others out settles it."""
    yield from _error_cells(casting, kept)
    yield from _better_amount(casting)
    yield from _marked_rows(casting, kept & (losses.values != 0))
    yield from _sums(casting, dates, kept)
    yield from _unused_scale(casting, kept)
    yield from _percentages(casting, losses, kept)


def _error_cells(casting: Casting, kept: np.ndarray) -> Iterator[Finding]:
    """Where an empty cell has a meaning, a failed formula must not pass for one."""
    for role in ("recovery", "insurance_recovery", "provision", "event_id"):
        if (column := casting.cast.get(role)) and (rows := column.error & kept).any():
            message = (
                f"Column {quote(column.name)} of {casting.table.name} has failed formulas, which "
                f"read as empty cells: {casting.table.examples(column, rows)}."
            )
            yield Finding.of("error-cells", message, role=role)


def _better_amount(casting: Casting) -> Iterator[Finding]:
    """The bare word 'value' is a weaker sign of money than a currency."""
    loss = casting.loss_column()
    is_plain = says(loss.name, "loss", "gross", "net") or _is_priced(loss)
    if is_plain or {"amount", "gross"} & casting.stated:
        return

    def is_rival(column: Column) -> bool:
        has_claim = says(column.name, "harm") or (
            _is_priced(column) and not says(loss.name, "plain amount")
        )
        is_weaker = says(loss.name, "plain amount") and not _is_priced(column)
        return has_claim and not is_weaker and could_be_money(column.name) and holds_numbers(column)

    for rival in casting.candidates(is_rival)[:1]:
        message = (
            f"{quote(loss.name)} was taken as the loss in {casting.table.name}, but "
            f"{quote(rival.name)} looks more like money."
        )
        yield Finding.of("amount-in-doubt", message)


def _is_priced(column: Column) -> bool:
    return any(map(currency_in, [column.caption, *column.sample[:5]]))


def _marked_rows(casting: Casting, kept: np.ndarray) -> Iterator[Finding]:
    for column in casting.candidates(lambda one: says(one.name, "void", "status")):
        if says(column.name, "not the loss"):
            continue
        cells = column.text[kept].unique()[:1000].tolist()
        if says(column.name, "void of"):  # 'Duplicate of' holds another row's id.
            marks = column.text[kept & ~column.blank & ~column.dash].unique().tolist()
            marks = [cell for cell in marks if cell != "0"]
        else:
            is_flag = says(column.name, "void") and not says(column.name, "not a flag")
            marks = [c for c in cells if says(c, "bare void") or (is_flag and caseless(c) in YES)]
        if marks:
            rows = kept & column.text.isin(marks).to_numpy()
            message = (
                f"Column {quote(column.name)} of {casting.table.name} marks "
                f"{plural(int(rows.sum()), 'row')} as repeated or cancelled: "
                f"{casting.table.examples(column, rows)}."
            )
            rule = f"{{{quote(column.name)}: [{', '.join(map(quote, marks[:10]))}]}}"
            yield Finding.of("marked-rows", message, rule=rule)


def _sums(casting: Casting, dates: Dates, kept: np.ndarray) -> Iterator[Finding]:
    table, loss = casting.table, casting.loss_column()
    is_coarse = bool(dates.months[kept].all())
    is_total = says(loss.name, "sum")

    def counts_losses(column: Column) -> bool:
        """A single loss may have several claims, so a bare count needs another sign."""
        name = re.sub(r"^#", "number ", column.name)
        is_serial = says(name, "serial") and (column.sample[:1] == ["1"] or kept.sum() > 30)
        if says(name, "other losses") or (is_serial and column.text[kept].is_unique):
            return False
        return says(name, "count of losses") or (says(name, "count") and (is_coarse or is_total))

    for column in casting.candidates(counts_losses):
        several = kept & matches(column.text, r"([2-9]|[1-9][0-9][0-9,]*)(\.0)?")
        if several.any():
            message = (
                f"Column {quote(column.name)} of {table.name} counts several losses in one row: "
                f"{table.examples(column, several)}."
            )
            yield Finding.of("rows-are-sums", message)
            return
    if is_total and is_coarse and 12 <= kept.sum() == len(np.unique(dates.days[kept])):
        message = f"{table.name} has one {quote(loss.name)} for each period, and not each loss."
        yield Finding.of("rows-are-sums", message)


def _unused_scale(casting: Casting, kept: np.ndarray) -> Iterator[Finding]:
    """Letters, factors and powers of ten, which could as well be something else."""
    if casting.names["scale"] is not None or "scale" in casting.cast:
        return
    lettered = [one for one in casting.after_loss() if {"k", "K"} & {*one.sample}]
    for column in casting.candidates(lambda one: names_scale(one) or one in lettered):
        cells = {cell.removesuffix(".0") for cell in column.text[kept & ~column.blank].unique()}
        are_factors = all(re.fullmatch(r"0|1([,.' ]?000)*", c) or factor_of(c) for c in cells)
        are_scales = are_factors or cells <= {*"0369"}
        if len(cells) > 1 and are_scales and cells != {"0", "1"}:
            message = (
                f"Column {quote(column.name)} of {casting.table.name} seems to give each amount a "
                f"scale: {casting.table.examples(column, kept & ~column.blank)}."
            )
            yield Finding.of("mixed-scales", message)


def _percentages(casting: Casting, losses: Numbers, kept: np.ndarray) -> Iterator[Finding]:
    table, loss = casting.table, casting.loss_column()
    if loss.shown is not None and (loss.shown[kept] == "%").any():
        message = f"The cells of {quote(loss.name)} in {table.name} show %, and not money."
        yield Finding.of("percentages", message, role="amount")
    if (recovery := casting.cast.get("recovery")) and _holds_fractions(recovery, losses, kept):
        message = (
            f"Column {quote(recovery.name)} of {table.name} is never over 1, and was deducted as "
            "money. If it holds shares, add % to its heading."
        )
        yield Finding.of("percentages", message, role="recovery")
    is_net = "amount" in casting.cast and says(casting.cast["amount"].name, "net")
    if is_net or "recovery" in casting.cast or casting.names["recovery"] is False:
        return
    for column in casting.candidates(lambda one: says(one.name, "recovery") and is_share(one.name)):
        if not says(column.name, "insurance", "not received", "cost of recovery"):
            message = (
                f"Column {quote(column.name)} of {table.name} gives recoveries as a share or %, "
                "and is not deducted."
            )
            yield Finding.of("percentages", message, role="recovery")


def _holds_fractions(column: Column, losses: Numbers, kept: np.ndarray) -> bool:
    fraction = r"0[.,]0*[1-9][0-9]*"
    if column.shown is not None or is_share(column.name) or max(column.sample, default="") >= "2":
        return False
    parts = kept & matches(column.text, fraction)
    whole = matches(column.text, r"[01]([.,]00?)?") | column.blank | column.dash
    is_all = parts.any() and (parts | whole)[kept].all()
    return bool(is_all and np.median(abs(losses.values[parts])) > 100)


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
    for role, mapping in settings.category_mappings.items():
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
