"""From the loss files to one frame of readable postings, with every other row accounted for."""

import filecmp
from itertools import combinations

import numpy as np
import pandas as pd

from oprisk_lib.data.amounts import read_amounts, shown_currencies
from oprisk_lib.data.checks import check_ambiguities, check_table, check_whole_events
from oprisk_lib.data.columns import (
    MONEY_ROLES,
    ColumnRoles,
    assign_loss_columns,
    named_columns,
    score_as_losses,
)
from oprisk_lib.data.currencies import row_currencies
from oprisk_lib.data.events import (
    as_movements,
    check_event_ids,
    check_running_totals,
    read_event_ids,
    valuation_column,
)
from oprisk_lib.data.history import Account
from oprisk_lib.data.inflation import check_nominal
from oprisk_lib.data.netting import Netting, refuse_misleading_signs
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import in_full, listing, plural, share
from oprisk_lib.reading.currencies import distinct_currencies, listed_currency
from oprisk_lib.reading.dates import read_dates
from oprisk_lib.reading.dialect import InMemory
from oprisk_lib.reading.files import read_tables
from oprisk_lib.reading.layout import set_aside, total_rows
from oprisk_lib.reading.numbers import Numbers
from oprisk_lib.reading.table import (
    OpenQuestionError,
    Problems,
    RawColumn,
    RawTable,
    Source,
    check_label_length,
    check_limit,
    list_unreadable,
    map_distinct,
)
from oprisk_lib.reading.text import NO, YES, caseless, quote

FILTER_MATCHES_NOTHING = FindingType(
    "filter-matches-nothing",
    topic="reading",
    levels=["warning"],
    when="A value under `data.exclude` is in no row.",
    advice="Check the spelling in the setting {section}.exclude.",
    effect="high",
)
CURRENCY_SHOWN = FindingType(
    "currency-shown",
    topic="reading",
    levels=["serious", "note"],
    when="Cell formats or titles show several currencies, or another than the study's.",
    advice=(
        "Set {section}.currency, and give the rates in {section}.rates or {section}.fixed_rates."
    ),
    effect="either",
    assumption="complete data",
    summary="The amounts may not all be in the currency of the report.",
    priority=260,
    stops_reading=True,
)
BAD_ROWS_EXCLUDED = FindingType(
    "bad-rows-excluded",
    topic="reading",
    levels=["warning", "serious"],
    when="Unreadable rows are left out; serious over 5%.",
    advice="Correct the rows that the report lists: capital leaves their losses out.",
    effect="low",
    articles=["29(f)"],
    assumption="complete data",
    summary="",
    priority=90,
)


class Filters:
    """Applies `data.include` and `data.exclude`, and notices values that no table holds."""

    def __init__(self, settings: DataSettings) -> None:
        self.rules = {"include": settings.include, "exclude": settings.exclude}
        self.section = settings.section
        self.mappings = settings.category_mappings
        self.matched: set[tuple[str, str, str]] = set()
        self.seen: dict[str, list[str]] = {}

    def dropped(self, roles: ColumnRoles) -> np.ndarray:
        """Marks the rows of one table that the filters leave out."""
        table = roles.table
        dropped = np.zeros(len(table), dtype=bool)
        for kind, rules in self.rules.items():
            for name, values in rules.items():
                column = roles.assigned.get(name) or table.column(name, f"{self.section}.{kind}")
                role = next(
                    (role for role in TAXONOMIES if roles.assigned.get(role) is column), None
                )
                table.used.append(column)
                cells = column.text.unique().tolist()
                self.seen.setdefault(name, []).extend(cells[:20])
                meaning = self._meanings([*cells, *values], role)
                present = {meaning[cell] for cell in cells}
                self.matched |= {(kind, name, one) for one in values if meaning[one] in present}
                listed = _holds(column, meaning, {meaning[value] for value in values})
                dropped |= ~listed if kind == "include" else listed
                verb = "is" if kind == "include" else "is not"
                table.log.record("Filter", f"{column.name} {verb} {' or '.join(values)}")
        # With a field too many or too few the cells are shifted, so the row is not filtered.
        return dropped & (table.bad_field_count == 0)

    def _meanings(self, texts: list[str], role: str | None) -> dict[str, str]:
        if role:
            labels = TAXONOMIES[role].standardise(texts, self.mappings[role])
            return {text: caseless(label) for text, label in labels.items()}
        plain = {text: caseless(text) for text in texts}
        # Yes and no match a flag however it is spelt. Other values are compared as they are.
        for truth, spellings in (("true", YES), ("false", NO)):
            if {*spellings[:2]} & {*plain.values()}:
                plain = {
                    text: truth if meaning in spellings else meaning
                    for text, meaning in plain.items()
                }
        return plain

    def check(self, account: Account) -> None:
        """Report values that no table held, once all are read. They may be misspelt."""
        for kind, rules in self.rules.items():
            for name, values in rules.items():
                missing = [value for value in values if (kind, name, value) not in self.matched]
                if not missing:
                    continue
                cause = f"No row has {listing(map(quote, missing))} in column {quote(name)}"
                if kind == "include":
                    held = listing(map(quote, dict.fromkeys(self.seen[name])), 15)
                    raise InputError(
                        f"{cause}, which holds {held}. Correct {account.section}.include."
                    )
                account.report(FILTER_MATCHES_NOTHING, f"{cause}.")


def read_postings(settings: DataSettings, account: Account) -> pd.DataFrame:
    """One row for each posting that is readable and wanted.

    The columns: `file`, `table` and `line`; `date` and the `months` that it spans; the `amount` as
    booked, the `provision` to add, the `recovery` to deduct and the `insurance` received;
    `currency` and `event_id`, empty if unknown; `business_line` and `event_type`; `entity` if every
    table has one; and `bank_size`, `recovery_date` and `insurance_date` if the study asks.
    """
    filters = Filters(settings)
    frames = []
    for path in settings.files:
        source = Source(path, settings.section, settings)
        named = named_columns(settings.columns)
        for table in read_tables(source, named, lambda sheet: score_as_losses(sheet, settings)):
            check_limit("The history", "rows", account.rows_read + len(table))
            frames.append(_read_table(table, settings, filters, account))
            account.record("File", table.name)
            account.merge(table.log)
    _refuse_copies(settings)
    filters.check(account)
    postings = pd.concat(frames, ignore_index=True)
    if not all("entity" in frame for frame in frames):
        postings = postings.drop(columns="entity", errors="ignore")
    _settle_bad_rows(settings, account, postings)
    postings = _with_shown_currencies(postings, settings, account)
    if settings.postings == "totals":
        if (postings["event_id"] == "").all():
            raise InputError(
                f"{settings.section}.postings: totals needs event ids. Set "
                f"{settings.section}.columns.event_id."
            )
        before = postings["amount"].sum()
        postings = as_movements(postings)
        account.change("running_totals", amount=postings["amount"].sum() - before)
    for role, mapping in settings.category_mappings.items():
        standard = TAXONOMIES[role].standardise(postings[role].unique(), mapping)
        postings[role] = map_distinct(postings[role], standard.__getitem__)
    if "entity" in postings:
        spellings = {caseless(label): label for label in postings["entity"].unique()[::-1]}
        postings["entity"] = map_distinct(
            postings["entity"], lambda label: spellings[caseless(label)]
        )
    return postings


def _read_table(
    table: RawTable, settings: DataSettings, filters: Filters, account: Account
) -> pd.DataFrame:
    """The postings of one file or sheet. Its other rows are entered in the account."""
    dropped = set_aside(table)
    data = ~np.any(list(dropped.values()), axis=0)
    roles = assign_loss_columns(table, settings)
    assigned = roles.assigned
    table.log.reading += roles.reading()
    account.columns = {role: assigned[role].name for role in roles.names if role in assigned}

    date = assigned["date"]
    aligned = data & (table.bad_field_count == 0)
    dates = read_dates(table, date, aligned, year_end=settings.year_end)
    problems = Problems(table)
    numbers = read_amounts(roles, aligned, problems)
    sizes = numbers.pop("size", None)
    amounts = list(numbers.values())
    undated = np.isnat(dates.days)
    dropped["total_row"] = total_rows(table, date, amounts[0], undated, data)
    data &= ~dropped["total_row"]
    dropped["filtered"] = filters.dropped(roles) & data
    wanted = data & ~dropped["filtered"]

    problems.add(undated & date.blank, date, "no date")
    problems.add(undated & ~date.blank, date, "not a date")
    for amount in amounts:
        problems.add(amount.unreadable, amount.column, "not a number")
    blank = pd.Series("", index=range(len(table)), dtype="str")
    ids = read_event_ids(roles, problems) if "event_id" in assigned else blank
    has_id = (ids != "").to_numpy()
    shared = has_id & ids.duplicated(keep=False).to_numpy() if has_id.any() else has_id
    # In a history of several tables, the rest of an event may be in another.
    is_one_of_several = max(len(settings.files), len(settings.sheet or [])) > 1
    linked = has_id if is_one_of_several else shared
    netting = Netting(roles, numbers, settings, problems, wanted)
    refuse_misleading_signs(roles, netting.lone_amounts(), linked)
    parts = netting.parts(linked)
    has_money = (parts.booked != 0) | (parts.provision != 0) | (parts.recovery != 0)
    postings = pd.DataFrame(
        {
            "table": table.name,
            "line": table.lines,
            "date": dates.days.astype("M8[us]"),
            "months": dates.months,
            "amount": np.where(aligned & data, parts.booked, 0.0),
            "provision": parts.provision,
            "recovery": parts.recovery,
            "insurance": netting.insurance,
            "currency": row_currencies(roles, amounts, settings, problems, wanted & has_money),
            "event_id": ids,
            **{role: _labels(assigned[role]) if role in assigned else blank for role in TAXONOMIES},
            "shown": blank if "currency" in assigned else shown_currencies(roles),
            "file": table.source.path.name,
        }
    )
    valuation = valuation_column(roles) if settings.postings == "totals" else None
    if valuation:
        assigned["valuation_date"] = valuation
        postings["valued"] = read_dates(table, valuation, aligned).days.astype("M8[us]")
        problems.add(postings["valued"].isna().to_numpy(), valuation, "not a date")
    if "entity" in assigned:
        postings["entity"] = assigned["entity"].text
    elif settings.columns.entity is not False:
        # No setting needs the entity, but the check for parts that start or stop looks at it.
        entities = roles.headed("entity")
        if entities:
            postings["entity"] = _labels(entities[0])
        if len(entities) > 1:
            account.entity_column = entities[0].name
    if sizes:
        postings["bank_size"] = _bank_sizes(sizes, wanted, problems)
    for role in ("recovery_date", "insurance_date"):
        if role in assigned:
            postings[role] = _optional_dates(assigned[role], aligned, problems)

    dropped["bad_row"] = wanted & problems.rows
    account.problems += problems.frames(wanted)
    account.rows_read += len(table)
    account.amount_read += float(postings["amount"].sum())
    for step, rows in dropped.items():
        account.change(step, -rows.sum(), -postings["amount"][rows].sum())
    kept = wanted & ~problems.rows
    postings = postings if kept.all() else postings[kept]

    _check_row_labels(roles, kept)
    check_table(roles, settings)
    if settings.price_index:
        check_nominal(table, roles.loss_column())
    check_whole_events(table, ids, kept & linked, data & ~kept & linked)
    check_ambiguities(roles, amounts[0], dates, kept)
    if (shared & kept).any():
        check_event_ids(roles, postings, shared & kept)
    if settings.postings is None:
        check_running_totals(roles, postings)
    used = [*assigned.values(), *table.used]
    account.ignored += [
        column.name for column in table.columns if column not in used and column.sample
    ]
    return postings


def _bank_sizes(sizes: Numbers, wanted: np.ndarray, problems: Problems) -> np.ndarray:
    problems.add(~(sizes.values > 0), sizes.column, "not a size above zero")
    currencies = sizes.currency[wanted & (sizes.currency != "")].unique()
    if len(currencies) > 1:
        raise InputError(
            f"The sizes in {problems.table.name} are in {listing(currencies)}. Give them all in "
            "one unit, as they are not converted."
        )
    return sizes.values


def _optional_dates(column: RawColumn, informative: np.ndarray, problems: Problems) -> np.ndarray:
    days = read_dates(problems.table, column, informative).days
    problems.add(np.isnat(days) & ~column.blank & ~column.dash, column, "not a date")
    return days.astype("M8[us]")


def _labels(column: RawColumn) -> pd.Series:
    return column.text.mask(column.error, "") if column.error.any() else column.text


def _check_row_labels(roles: ColumnRoles, kept: np.ndarray) -> None:
    for role, column in roles.assigned.items():
        if role in (*TAXONOMIES, "event_id", "entity", "currency") and kept.any():
            lengths = column.text.str.len().to_numpy() * kept
            place = f"Line {roles.table.lines[lengths.argmax()]} of {roles.table.name}"
            remedy = f"Shorten it, or set {roles.key(role)} to another column or to false."
            check_label_length(f"{place}, in {quote(column.name)},", lengths.max(), remedy)
        if column.copied is not None and column.header_cell and role not in MONEY_ROLES:
            roles.table.log.record_adjustment("merged cells")


def _with_shown_currencies(
    postings: pd.DataFrame, settings: DataSettings, account: Account
) -> pd.DataFrame:
    """Apply the currencies in formats and titles, if the study gives rates.

    Otherwise they are only reported, as they are often a spreadsheet's default.
    """
    shown = postings.pop("shown").where(postings["currency"] == "", "")
    found = {*shown[postings["amount"] != 0].unique()} - {""}
    if not found:
        return postings
    others = {*postings["currency"].unique(), listed_currency(settings.currency or "")}
    if len(distinct_currencies(found | others)) < 2:
        return postings
    if settings.rates or settings.fixed_rates:
        account.record_adjustment("the currencies that cells and titles show")
        return postings.assign(currency=shown.where(shown != "", postings["currency"]))
    account.report(
        CURRENCY_SHOWN,
        f"The cell formats or titles of {listing(postings['table'][shown != ''].unique())} show "
        f"{listing(sorted(found))}, and the amounts were not converted"
        + (f" to {settings.currency}." if settings.currency else "."),
    )
    return postings


def _refuse_copies(settings: DataSettings) -> None:
    for first, second in combinations(settings.files, 2):
        if isinstance(first, InMemory) and isinstance(second, InMemory):
            is_copy = first.frame.equals(second.frame)
        else:
            is_copy = first.is_file() and second.is_file() and filecmp.cmp(first, second, False)
        if is_copy:
            raise InputError(
                f"{first.name} and {second.name} are the same, so every loss would count twice. "
                f"Remove one from {settings.section}.file."
            )


def _settle_bad_rows(settings: DataSettings, account: Account, postings: pd.DataFrame) -> None:
    if account.problems and settings.bad_rows == "stop":
        remedy = (
            f"Correct them, or set {settings.section}.bad_rows to exclude to go on without them "
            "and have them listed in the report."
        )
        message = list_unreadable(account.problems, remedy)
        raise OpenQuestionError(message, f"{settings.section}.bad_rows", ["exclude"])
    if postings.empty:
        raise account.nothing_left()
    if account.problems:
        rows, amount = account.changes["bad_row"]
        portion = -rows / (len(postings) - rows)
        account.report(
            BAD_ROWS_EXCLUDED,
            f"The model leaves out {plural(-rows, 'row')} that cannot be read, {share(portion)} of "
            f"those wanted. The amounts in them that can be read add up to {in_full(-amount)} as "
            "written in the file.",
            "serious" if portion > 0.05 else "warning",
        )


def _holds(column: RawColumn, meaning: dict[str, str], wanted: set[str]) -> np.ndarray:
    return column.text.isin([text for text in meaning if meaning[text] in wanted]).to_numpy()
