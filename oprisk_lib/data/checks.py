"""Checks on losses that can be read, but may not be what they seem."""

import re

import numpy as np
import pandas as pd

from oprisk_lib.data.columns import ColumnRoles, holds_numbers, is_share, names_scale
from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.taxonomy import TAXONOMIES, UNASSIGNED
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing, plural, share
from oprisk_lib.reading.dates import Dates
from oprisk_lib.reading.numbers import Numbers, currency_in, factor_of
from oprisk_lib.reading.records import ERROR_CELLS
from oprisk_lib.reading.table import RawColumn, RawTable, matches
from oprisk_lib.reading.text import (
    YES,
    caseless,
    could_be_money,
    mentions,
    money_role,
    names_insurance,
    quote,
)

OWN_BUSINESS_LINES = FindingType(
    "own-business-lines",
    topic="reading",
    levels=["note"],
    when="Some business lines are not Basel's.",
    advice="To report them under Basel's names, map them in the setting {section}.business_lines.",
)
OWN_EVENT_TYPES = FindingType(
    "own-event-types",
    topic="reading",
    levels=["note"],
    when="Some event types are not Basel's.",
    advice="To report them under Basel's names, map them in the setting {section}.event_types.",
)
UNASSIGNED_BUSINESS_LINE = FindingType(
    "unassigned-business-line",
    topic="reading",
    levels=["note"],
    when="Some losses have no business line.",
    advice="Assign them in the source system.",
)
UNASSIGNED_EVENT_TYPE = FindingType(
    "unassigned-event-type",
    topic="reading",
    levels=["note"],
    when="Some losses have no event type.",
    advice="Assign them in the source system.",
)
AMOUNT_IN_DOUBT = FindingType(
    "amount-in-doubt",
    topic="reading",
    levels=["serious", "note"],
    when="The loss is taken from a column such as 'Value', beside one that looks more like money.",
    advice="Set {section}.columns.amount to the right one.",
    effect="either",
    assumption="complete data",
    summary="The amounts may have been taken from the wrong column.",
    priority=170,
    stops_reading=True,
)
MARKED_ROWS = FindingType(
    "marked-rows",
    topic="reading",
    levels=["serious", "note"],
    when="A column marks rows as duplicate, cancelled or deleted.",
    advice="To leave them out, set {section}.exclude to {rule}.",
    effect="high",
    assumption="complete data",
    summary="Rows marked as duplicate or cancelled are counted as losses.",
    priority=180,
    stops_reading=True,
)
ROWS_ARE_SUMS = FindingType(
    "rows-are-sums",
    topic="reading",
    levels=["serious", "note"],
    when="Each row counts or totals several losses.",
    advice=(
        "A severity needs single losses. Point {section}.file at an export with a row for each."
    ),
    effect="either",
    assumption="complete data",
    summary="Each row seems to add up several losses, but is taken as one.",
    priority=190,
    stops_reading=True,
)
MIXED_SCALES = FindingType(
    "mixed-scales",
    topic="reading",
    levels=["serious", "note"],
    when="Columns or rows seem to differ in scale.",
    advice=(
        "Set {section}.columns.scale to a column that gives each row's scale, or export all "
        "amounts in one unit."
    ),
    effect="either",
    assumption="complete data",
    summary="The amounts may not all be on one scale, such as thousands.",
    priority=250,
    stops_reading=True,
)

PERCENTAGES = FindingType(
    "percentages",
    topic="reading",
    levels=["serious", "note"],
    when="The loss, or a recovery that is not deducted, is a percentage.",
    advice=(
        "Set {section}.columns.{role} to the column to use. A recovery in % is taken as a share "
        "of the loss."
    ),
    effect="either",
    assumption="complete data",
    summary="Some amounts seem to be percentages, and not money.",
    priority=240,
    stops_reading=True,
)
SPREADSHEET_ROW_LIMIT = FindingType(
    "spreadsheet-row-limit",
    topic="reading",
    levels=["warning"],
    when="The table is as long as a spreadsheet allows.",
    advice="Check that the export was not cut short.",
    effect="low",
    assumption="complete data",
    summary="The loss file may have been cut short by a spreadsheet.",
    priority=300,
)
AMOUNT_COLUMN_INFERRED = FindingType(
    "amount-column-inferred",
    topic="reading",
    levels=["note"],
    when="The column of amounts was chosen for want of another.",
    advice="Confirm it in the setting {section}.columns.amount.",
)
NO_RECOVERIES = FindingType(
    "no-recoveries",
    topic="reading",
    levels=["note"],
    when="The losses are gross, with no column of recoveries.",
    advice="If a column holds recoveries, name it in the setting {section}.columns.recovery.",
)
RECOVERY_DATE_UNUSED = FindingType(
    "recovery-date-unused",
    topic="reading",
    levels=["note"],
    when="A column seems to date the recoveries, and the study does not name it.",
    advice="If it is the day on which they were booked, name it as {section}.columns.{role}.",
)
EVENTS_IN_PART = FindingType(
    "events-in-part",
    topic="reading",
    levels=["warning"],
    when="Some postings of an event are left out, and the rest count.",
    advice="Check that the rest of each event is meant to count as a loss.",
    effect="low",
    articles=["29(f)"],
    assumption="complete data",
)
DUPLICATE_ROWS = FindingType(
    "duplicate-rows",
    topic="reading",
    levels=["note", "warning"],
    when=(
        "Rows repeat an earlier one, and are kept; a warning over 1%, with an event id, or across"
        " files."
    ),
    advice="Remove those that were exported twice: they raise capital.",
    effect="high",
    assumption="complete data",
)


NO_LOSS = 1e-15  # An amount this far under the largest stands for "no loss".
_SPREADSHEET_ROWS = (65_536, 1_048_576)

_NON_BASEL_LABELS = {"business_line": OWN_BUSINESS_LINES, "event_type": OWN_EVENT_TYPES}
_MISSING_LABELS = {"business_line": UNASSIGNED_BUSINESS_LINE, "event_type": UNASSIGNED_EVENT_TYPE}


def check_ambiguities(roles: ColumnRoles, losses: Numbers, dates: Dates, kept: np.ndarray) -> None:
    """Report what speaks against reading each row as one loss, such as a 'Cancelled' flag.

    Only the `kept` rows are judged, so a filter that leaves the others out settles the matter.
    """
    _check_error_cells(roles, kept)
    _check_amount_choice(roles)
    _check_marked_rows(roles, kept & (losses.values != 0))
    _check_sums(roles, dates, kept)
    _check_unused_scale(roles, kept)
    _check_percentages(roles, losses, kept)


def _check_error_cells(roles: ColumnRoles, kept: np.ndarray) -> None:
    """Where an empty cell has a meaning, a failed formula must not pass for one."""
    for role in ("recovery", "insurance_recovery", "provision", "event_id"):
        column = roles.assigned.get(role)
        if column and (column.error & kept).any():
            message = (
                f"{roles.table.locate(column)} has failed formulas, which "
                f"read as empty cells: {roles.table.examples(column, column.error & kept)}."
            )
            roles.table.log.report(ERROR_CELLS, message, role=role)


def _check_amount_choice(roles: ColumnRoles) -> None:
    """The bare word 'value' is a weaker sign of money than a currency."""
    loss = roles.loss_column()
    is_plain = loss.mentions("loss", "gross", "net") or _is_priced(loss)
    if is_plain or roles.stated_loss:
        return

    def is_alternative(column: RawColumn) -> bool:
        has_claim = column.mentions("harm") or (
            _is_priced(column) and not loss.mentions("plain amount")
        )
        is_weaker = loss.mentions("plain amount") and not _is_priced(column)
        return has_claim and not is_weaker and could_be_money(column.name) and holds_numbers(column)

    for alternative in roles.candidates(is_alternative)[:1]:
        message = (
            f"{quote(loss.name)} was taken as the loss in {roles.table.name}, but "
            f"{quote(alternative.name)} looks more like money."
        )
        roles.table.log.report(AMOUNT_IN_DOUBT, message)


def _is_priced(column: RawColumn) -> bool:
    return any(map(currency_in, [column.caption, *column.sample[:5]]))


def _check_marked_rows(roles: ColumnRoles, kept: np.ndarray) -> None:
    for column in roles.headed("void", "status"):
        if column.mentions("not the loss"):
            continue
        cells = column.text[kept].unique()[:1000].tolist()
        if column.mentions("void of"):  # 'Duplicate of' holds another row's id.
            marks = column.text[kept & ~column.blank & ~column.dash].unique().tolist()
            marks = [cell for cell in marks if cell != "0"]
        else:
            is_flag = column.mentions("void") and not column.mentions("not a flag")
            marks = [
                c for c in cells if mentions(c, "bare void") or (is_flag and caseless(c) in YES)
            ]
        if marks:
            rows = kept & column.text.isin(marks).to_numpy()
            message = (
                f"{roles.table.locate(column)} marks "
                f"{plural(int(rows.sum()), 'row')} as repeated or cancelled: "
                f"{roles.table.examples(column, rows)}."
            )
            rule = f"{{{quote(column.name)}: [{', '.join(map(quote, marks[:10]))}]}}"
            roles.table.log.report(MARKED_ROWS, message, rule=rule)


def _check_sums(roles: ColumnRoles, dates: Dates, kept: np.ndarray) -> None:
    table = roles.table
    loss = roles.loss_column()
    is_coarse = bool(dates.months[kept].all())
    is_total = loss.mentions("sum")

    def counts_losses(column: RawColumn) -> bool:
        """A single loss may have several claims, so a bare count needs another sign."""
        name = re.sub(r"^#", "number ", column.name)
        is_serial = mentions(name, "serial") and (column.sample[:1] == ["1"] or kept.sum() > 30)
        if mentions(name, "other losses") or (is_serial and column.text[kept].is_unique):
            return False
        return mentions(name, "count of losses") or (
            mentions(name, "count") and (is_coarse or is_total)
        )

    for column in roles.candidates(counts_losses):
        several = kept & matches(column.text, r"([2-9]|[1-9][0-9][0-9,]*)(\.0)?")
        if several.any():
            message = (
                f"{table.locate(column)} counts several losses in one row: "
                f"{table.examples(column, several)}."
            )
            roles.table.log.report(ROWS_ARE_SUMS, message)
            return
    if is_total and is_coarse and 12 <= kept.sum() == len(np.unique(dates.days[kept])):
        message = f"{table.name} has one {quote(loss.name)} for each period, and not each loss."
        roles.table.log.report(ROWS_ARE_SUMS, message)


def _check_unused_scale(roles: ColumnRoles, kept: np.ndarray) -> None:
    """Letters, factors and powers of ten, which could as well be something else."""
    if roles.names["scale"] is not None or "scale" in roles.assigned:
        return
    lettered = [column for column in roles.after_loss() if {"k", "K"} & {*column.sample}]
    for column in roles.candidates(lambda one: names_scale(one) or one in lettered):
        cells = {cell.removesuffix(".0") for cell in column.text[kept & ~column.blank].unique()}
        are_factors = all(re.fullmatch(r"0|1([,.' ]?000)*", c) or factor_of(c) for c in cells)
        are_scales = are_factors or cells <= {*"0369"}
        if len(cells) > 1 and are_scales and cells != {"0", "1"}:
            message = (
                f"{roles.table.locate(column)} seems to give each amount a "
                f"scale: {roles.table.examples(column, kept & ~column.blank)}."
            )
            roles.table.log.report(MIXED_SCALES, message)


def _check_percentages(roles: ColumnRoles, losses: Numbers, kept: np.ndarray) -> None:
    table = roles.table
    loss = roles.loss_column()
    if loss.shown is not None and (loss.shown[kept] == "%").any():
        message = f"The cells of {quote(loss.name)} in {table.name} show %, and not money."
        roles.table.log.report(PERCENTAGES, message, role="amount")
    recovery = roles.assigned.get("recovery")
    if recovery and _holds_fractions(recovery, losses, kept):
        message = (
            f"{table.locate(recovery)} is never over 1, and was deducted as "
            "money. If it holds shares, add % to its heading."
        )
        roles.table.log.report(PERCENTAGES, message, role="recovery")
    is_net = "amount" in roles.assigned and roles.assigned["amount"].mentions("net")
    if is_net or "recovery" in roles.assigned or roles.names["recovery"] is False:
        return
    for column in roles.candidates(
        lambda column: column.mentions("recovery") and is_share(column.name)
    ):
        if not column.mentions("insurance", "not received", "cost of recovery"):
            message = (
                f"{table.locate(column)} gives recoveries as a share or %, and is not deducted."
            )
            roles.table.log.report(PERCENTAGES, message, role="recovery")


def _holds_fractions(column: RawColumn, losses: Numbers, kept: np.ndarray) -> bool:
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
        f"{table}, {'lines' if len(lines) > 1 else 'line'} {', '.join(map(str, lines))}"
        for table, lines in rows.head(3).groupby("table")["line"]
    )
    return shown + (" and others" if len(rows) > 3 else "")


def check_table(roles: ColumnRoles, settings: DataSettings) -> None:
    """Report a table that may be cut off, a guessed amount, and recoveries that go unused."""
    table = roles.table
    assigned = roles.assigned
    amount = roles.loss_column().name
    if table.lines[-1] in _SPREADSHEET_ROWS:
        message = f"{table.name} ends on line {table.lines[-1]:,}, where a spreadsheet runs out."
        table.log.report(SPREADSHEET_ROW_LIMIT, message)
    if not roles.stated_loss and money_role(amount) is None:
        message = f"{quote(amount)} was taken as the loss: {table.name} has no other likely column."
        table.log.report(AMOUNT_COLUMN_INFERRED, message)
    if not {"amount", "recovery"} & set(assigned) and settings.columns.recovery is None:
        message = f"{table.name} shows no recoveries, so the losses in {quote(amount)} stay gross."
        table.log.report(NO_RECOVERIES, message)
    for column in roles.headed("date"):
        part = "insurance" if names_insurance(column.name) else "recovery"
        is_wanted = {"recovery", "insurance_recovery"} & set(
            assigned
        ) and f"{part}_date" not in assigned
        if is_wanted and column.mentions(part):
            message = (
                f"{table.locate(column)} is not used, so Basel III's annual "
                "losses take each recovery in the year of its row."
            )
            table.log.report(RECOVERY_DATE_UNUSED, message, role=f"{part}_date")


def check_whole_events(table: RawTable, ids: pd.Series, kept: np.ndarray, lost: np.ndarray) -> None:
    """Report events that have postings both among the `kept` rows and the `lost` ones."""
    if not lost.any():
        return
    split = sorted({*ids[lost]} & {*ids[kept]})
    if split:
        message = (
            f"Only some postings are modelled for {plural(len(split), 'event')} of {table.name}, "
            f"as {listing(map(quote, split[:5]))}: the others are filtered out or unreadable."
        )
        table.log.report(EVENTS_IN_PART, message)


def report_exclusion(
    rows: pd.DataFrame,
    where: np.ndarray | pd.Series,
    account: Account,
    finding: FindingType,
    kind: str,
) -> None:
    """Report the `rows` that `where` marks as left out for their `kind` of date.

    It is serious if they are over 5% by number or by amount.
    """
    if not where.any():
        return
    excluded = rows[where]
    weight = excluded["amount"].abs().sum() / (rows["amount"].abs().sum() or 1)
    dates = listing(np.unique(excluded["date"].to_numpy().astype("M8[D]")).astype(str), 3)
    total = account.money.exact(excluded["amount"].sum())
    total += "" if account.money.currency else " as written in the file"
    account.report(
        finding,
        f"The model leaves out {plural(len(excluded), 'row')} with a {kind} date ({dates}), for "
        f"{total}, or {share(weight)} of the amount ({places(excluded)}).",
        "serious" if max(weight, where.mean()) > 0.05 else "warning",
    )


def check_duplicates(postings: pd.DataFrame, account: Account) -> None:
    """Report identical postings. They are kept, as they can be separate losses."""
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
    account.report(
        DUPLICATE_ROWS,
        f"The same date, amount and {'event id' if has_id else 'cell'} as in an earlier row recur "
        f"in {plural(len(repeats), 'row')} ({share(portion)}), for "
        f"{account.money(repeats['amount'].sum())} in all ({places(repeats)}). The model keeps "
        "every row."
        + (f" Of these, {across_tables:,} repeat a row of another file." if across_tables else ""),
        "warning" if has_id or across_tables or portion > 0.01 else "note",
    )


def check_labels(events: pd.DataFrame, settings: DataSettings, account: Account) -> None:
    """Report business lines and event types that are missing, or are not Basel's."""
    for role, mapping in settings.category_mappings.items():
        noun = role.replace("_", " ")
        counts = events[role].value_counts()
        chosen = {caseless(label) for label in mapping.values()}
        unmapped = [
            label
            for label in sorted(counts.index)
            if not TAXONOMIES[role].is_standard(label) and caseless(label) not in chosen
        ]
        if unmapped:
            account.report(
                _NON_BASEL_LABELS[role],
                f"{noun.capitalize()}s that are not Basel's were kept as they are, for "
                f"{plural(int(counts[unmapped].sum()), 'loss')}: "
                f"{listing(map(quote, unmapped), 10)}.",
            )
        if UNASSIGNED in counts and len(counts) > 1:
            account.report(
                _MISSING_LABELS[role],
                f"No {noun} is given for {plural(int(counts[UNASSIGNED]), 'loss')}. They are "
                f"modelled, and their capital is shown under {UNASSIGNED}.",
            )
