"""Which column has which role: as the study says, else by its name, else by its content."""

import re
from collections.abc import Callable, Sequence

from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.taxonomy import TAXONOMIES, UNASSIGNED
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing
from oprisk_lib.reading.currencies import (
    CODES,
    COMMON_CODES,
    are_common_currencies,
    are_currencies,
    currency_code,
    currency_in_heading,
    listed_currency,
)
from oprisk_lib.reading.dates import date_kind, is_financial_year, whole_date
from oprisk_lib.reading.numbers import factor_of, looks_like_number
from oprisk_lib.reading.table import OpenQuestionError, RawColumn, RawTable
from oprisk_lib.reading.text import could_be_money, mentions, money_role, names_insurance, quote
from oprisk_lib.schema import Section

CURRENCIES_UNREAD = FindingType(
    "currencies-unread",
    topic="reading",
    levels=["serious", "note"],
    when="A column seems to hold rare currencies, and there are no rates.",
    advice=(
        "Set {section}.currency, and give the rates in {section}.rates or {section}.fixed_rates. "
        "If they are no currencies, set {section}.columns.currency to false."
    ),
    effect="either",
    summary="Amounts in several currencies may have been added up as one.",
    priority=870,
    stops_reading=True,
)
DATE_COLUMN_EMPTY = FindingType(
    "date-column-empty",
    topic="reading",
    levels=["warning"],
    when="The preferred column of dates is empty, and another is used.",
    advice=(
        "Export the {basis} dates, or confirm this choice in the setting {section}.columns.date."
    ),
)


LOSS_ROLES = ("amount", "gross")
MONEY_ROLES = (*LOSS_ROLES, "recovery", "insurance_recovery", "provision")

ColumnTest = Callable[[RawColumn], object]


def headed(*topics: str) -> ColumnTest:
    """The test that a column's name mentions any of the topics."""
    return lambda column: column.mentions(*topics)


def named_columns(names: Section) -> list[str]:
    """The column names that a study's `columns:` section states."""
    return [name for name in dict(names).values() if name]


class ColumnRoles:
    """Gives each role at most one column of a table, and each column at most one role.

    `names` is the study's `columns:` section, whose keys are the roles. `assigned` has the column
    of each role so far, and `stated` the roles that the study named.
    """

    def __init__(self, table: RawTable, names: Section) -> None:
        self.table = table
        self.names = dict(names)
        self.assigned: dict[str, RawColumn] = {}
        for role, name in self.names.items():
            if not name:
                continue
            column = table.column(name, self.key(role))
            for other, taken in self.assigned.items():
                if taken is column and {other, role} != set(LOSS_ROLES):
                    raise InputError(
                        f"{self.key(other)} and {self.key(role)} both name {quote(name)}. "
                        "Remove one of them."
                    )
            self.assigned[role] = column
        self.stated = set(self.assigned)

    @property
    def stated_loss(self) -> set[str]:
        """Those of "amount" and "gross" that the study names."""
        return self.stated.intersection(LOSS_ROLES)

    def key(self, role: str) -> str:
        """The setting that names a role's column, such as data.columns.date."""
        return f"{self.table.source.key}.columns.{role}"

    def loss_column(self) -> RawColumn:
        """The column of the amount, or else that of the gross loss."""
        return self.assigned.get("amount") or self.assigned["gross"]

    def after_loss(self) -> list[RawColumn]:
        """The column to the right of the loss, in a list that is empty if there is none."""
        return self.table.columns[self.table.columns.index(self.loss_column()) + 1 :][:1]

    def unassigned(self) -> list[RawColumn]:
        """The columns that have no role yet."""
        return [column for column in self.table.columns if column not in self.assigned.values()]

    def candidates(self, *tests: ColumnTest) -> list[RawColumn]:
        """The columns that pass the first of the `tests` that any column passes.

        Empty columns, and those that have a role, are not tried.
        """
        free = self.unassigned()
        for test in tests:
            found = [column for column in free if test(column) and column.sample]
            if found:
                return found
        return []

    def headed(self, *topics: str) -> list[RawColumn]:
        """The candidates whose name mentions any of the topics."""
        return self.candidates(headed(*topics))

    def detect(self, role: str, *tests: ColumnTest) -> None:
        """Give an open role to the one candidate for the `tests`. Several are an error."""
        if role in self.assigned or self.names[role] is False:
            return
        found = self.candidates(*tests)
        if len(found) > 1:
            raise self.ask(role, found)
        if found:
            self.assigned[role] = found[0]

    def require(self, role: str, *tests: ColumnTest) -> RawColumn:
        """As `detect`, but it returns the column, and no candidate is an error too."""
        self.detect(role, *tests)
        if role not in self.assigned:
            raise OpenQuestionError(
                f"No column of {self.table.name} is recognised as the {role}, with values in it. "
                f"{self.table.column_names()} Set {self.key(role)} to the right one.",
                self.key(role),
                [column.name for column in self.unassigned()],
            )
        return self.assigned[role]

    def ask(self, role: str, columns: Sequence[RawColumn]) -> OpenQuestionError:
        """The error that asks which of several `columns` has the role."""
        shown = (f"{quote(column.name)} (such as {quote(column.sample[0])})" for column in columns)
        return OpenQuestionError(
            f"More than one column of {self.table.name} could be the {role.replace('_', ' ')}: "
            f"{listing(shown, 10)}. Set {self.key(role)} to the right one.",
            self.key(role),
            [column.name for column in columns],
        )

    def reading(self) -> list[tuple[str, str]]:
        """Lines for the log, such as ("Date column", "Booked on")."""
        return [
            (column_label(role), self.assigned[role].name)
            for role in self.names
            if role in self.assigned
        ]


def column_label(role: str) -> str:
    """The label under which the log names the column of a `role`, such as "Date column"."""
    return f"{role.replace('_', ' ').capitalize()} column"


def holds_numbers(column: RawColumn) -> bool:
    """Whether most cells are numbers."""
    return column.mostly(looks_like_number)


def holds_currencies(column: RawColumn) -> bool:
    """Whether most cells are common currencies."""
    return are_common_currencies(column.sample)


def holds_days(column: RawColumn) -> bool:
    """Whether the cells are single days, and not longer periods."""
    if column.mentions("date"):  # Then serials and 20190630 are dates too, but 2019 is no day.
        return any(date_kind(cell) and len(cell) > 4 for cell in column.sample)
    return column.mostly(lambda cell: date_kind(cell) == "day")


def _holds_financial_years(column: RawColumn) -> bool:
    is_named = column.mentions("period") or column.name.upper() == "FY"
    return column.mostly(lambda cell: (is_named or len(cell) != 5) and is_financial_year(cell))


def holds_periods(column: RawColumn) -> bool:
    """Whether most cells are months, quarters or half-years."""
    return column.mostly(lambda cell: date_kind(cell) == "period")


def holds_named_dates(column: RawColumn) -> bool:
    """Whether its name speaks of a date or period, and most cells can be one, as 2019 can."""
    return column.mentions("date", "period") and column.mostly(date_kind)


def _may_hold_dates(column: RawColumn) -> bool:
    return column.mentions("date") or _holds_financial_years(column)


# From the strongest sign of a date to the weakest.
DATE_TESTS = (holds_days, holds_periods, holds_named_dates, _may_hold_dates)


def _has_money_role(role: str) -> ColumnTest:
    def has_a_number(column: RawColumn) -> bool:
        if any(map(looks_like_number, column.sample)):
            return True
        # One figure among a thousand remarks is money all the same.
        with_digits = column.text[column.text.str.contains("[0-9]")].head(1000)
        return any(map(looks_like_number, with_digits))

    return lambda column: money_role(column.name) == role and has_a_number(column)


def is_share(heading: str) -> bool:
    """Whether a heading speaks of a percentage or a ratio."""
    return "%" in heading or mentions(heading, "share")


def _is_reference_or_count(column: RawColumn) -> bool:
    coded = [cell for cell in column.sample if re.fullmatch(r"[^\W\d]+[-/ ]?\d[-/\w]*", cell)]
    is_coded = 5 * sum(not looks_like_number(cell) for cell in coded) >= len(column.sample)
    return is_coded or "#" in column.name or column.mentions("count of losses")


def _could_be_amount(column: RawColumn) -> bool:
    unnamed = money_role(column.name) is None and not column.mentions("period", "some id")
    return unnamed and could_be_money(column.name) and holds_numbers(column)


def score_as_losses(table: RawTable, settings: DataSettings) -> int:
    """How likely a sheet is to hold the losses: 0 if it cannot, and at most 4.

    A column named as an amount counts most, and then dates that are single days.
    """
    try:
        roles = ColumnRoles(table, settings.columns)
    except InputError:
        return 0
    named = [column for role, column in roles.assigned.items() if role in LOSS_ROLES]
    named = named or roles.candidates(_has_money_role("amount"), _has_money_role("gross"))
    amounts = named or roles.candidates(_could_be_amount)

    def is_dated(*tests: ColumnTest) -> bool:
        return "date" in roles.assigned or bool({*roles.candidates(*tests)} - {*amounts})

    if not amounts or not is_dated(*DATE_TESTS):
        return 0
    return (3 if named else 1) + is_dated(holds_days)


def assign_loss_columns(table: RawTable, settings: DataSettings) -> ColumnRoles:
    """Find the column for each role in a table of losses.

    Raises `OpenQuestionError` if the date or the amount has no column, or a role has several.
    """
    roles = ColumnRoles(table, settings.columns)
    _assign_date(roles, settings)
    for role in TAXONOMIES:
        _assign_category(roles, role)
    _assign_money(roles)
    _assign_scale(roles)
    # Beside 'Loss (EUR)', a currency column tells what the loss was before it was converted.
    if currency_in_heading(roles.loss_column().name) not in CODES:
        roles.detect("currency", _is_named_currency, holds_currencies)
        _assign_rare_currencies(roles, settings)
    if "country" in (*settings.include, *settings.exclude):
        roles.detect("country", headed("country"))
    if any(entry.entity for entry in (*settings.steps, *settings.coverage)):
        roles.require("entity", headed("entity"))
    _assign_event_id(roles)
    return roles


def _assign_rare_currencies(roles: ColumnRoles, settings: DataSettings) -> None:
    """Rare codes under an unknown heading are taken for currencies once the study has rates."""
    if "currency" in roles.assigned or roles.names["currency"] is False:
        return
    found = roles.candidates(lambda column: are_currencies(column.sample, column.name))
    if settings.rates or settings.fixed_rates:
        roles.detect("currency", found.__contains__)
        return
    for column in found:
        codes = sorted(CODES & {*map(currency_code, column.text.unique())})
        if len({*codes, listed_currency(settings.currency or codes[0])}) > 1:
            message = (
                f"{roles.table.locate(column)} holds {listing(codes, 12)}, "
                "and currencies cannot be added without rates."
            )
            roles.table.log.report(CURRENCIES_UNREAD, message)


def _is_named_currency(column: RawColumn) -> bool:
    """'Loss in local currency' holds amounts; 'Currency code' may hold ISO's three digits."""
    if not column.mentions("currency"):
        return False
    is_coded = all(len(cell) == 3 for cell in column.sample) and not money_role(column.name)
    return is_coded or not holds_numbers(column)


def _assign_date(roles: ColumnRoles, settings: DataSettings) -> None:
    basis = settings.date_basis or "accounting"

    def dates(*tests: ColumnTest) -> list[RawColumn]:
        """By the first test that finds a date of the loss, not of a recovery or of the export."""
        for test in tests:
            found = roles.candidates(test)
            found = [
                column
                for column in found
                if not column.mentions("recovery", "insurance", "other date")
            ]
            if found:
                return found
        return []

    def is_on_basis(column: RawColumn) -> bool:
        # "Event discovery date" is not the date of the event.
        other_bases = ("accounting", "detection") if basis == "occurrence" else ()
        return column.mentions(basis) and not column.mentions(*other_bases)

    dated = dates(*DATE_TESTS) or [
        column for column in roles.candidates(*DATE_TESTS) if column.mentions("other date")
    ]
    on_basis = [column for column in dated if is_on_basis(column)]
    if not on_basis:
        periods = dates(holds_periods, holds_named_dates)
        coarser = [column for column in periods if is_on_basis(column)]
        if settings.date_basis:
            on_basis = coarser
        elif all(column.mentions("occurrence", "detection") for column in dated):
            dated += coarser  # A day on another basis, or a period on the usual one: ask.
        if not on_basis and all(column.mentions("update") for column in dated):
            dated += [column for column in periods if column not in dated]
    if settings.date_basis and not on_basis and "date" not in roles.assigned:
        raise InputError(
            f"No column of {roles.table.name} is named as the {basis} date, which "
            f"{settings.section}.date_basis asks for. {roles.table.column_names()} Set "
            f"{settings.section}.columns.date."
        )
    if any(column.mentions("bare date") for column in dated):
        dated = [column for column in dated if not column.mentions("valuation")]
    roles.require("date", lambda column: column in on_basis, lambda column: column in dated)
    roles.assigned["date"] = whole_date(roles.table, roles.assigned["date"])
    empty = [
        column
        for column in roles.table.columns
        if is_on_basis(column) and column.mentions("date") and not column.sample
    ]
    if empty and not on_basis and "date" not in roles.stated:
        roles.table.log.report(
            DATE_COLUMN_EMPTY,
            f"{roles.table.name}: {quote(empty[0].name)} is empty, so the losses are dated "
            f"by {quote(roles.assigned['date'].name)}.",
            basis=basis,
        )


def _assign_category(roles: ColumnRoles, role: str) -> None:
    def is_basel(cell: str) -> bool:
        return TAXONOMIES[role].recognise(cell, numbers=False) not in (None, UNASSIGNED)

    def is_named(column: RawColumn) -> bool:
        return column.mentions(role) and not column.mentions("sublevel")

    def holds_basel(column: RawColumn) -> bool:
        # Two letters alone prove nothing: AM may be a time of day, and PS a country.
        return column.mostly(lambda cell: len(cell) > 2 and is_basel(cell))

    named = roles.candidates(is_named)
    labelled = [column for column in named if holds_basel(column)]
    if len(labelled) > 1:  # A column of codes beside one of names says the same thing twice.
        readings = {tuple(map(TAXONOMIES[role].recognise, column.sample)) for column in labelled}
        labelled = labelled[:1] if len(readings) == 1 else labelled
    numbered = [column for column in named if column.mostly(TAXONOMIES[role].recognise)]
    roles.detect(role, lambda column: column in (labelled or numbered), is_named, holds_basel)


def _assign_money(roles: ColumnRoles) -> None:
    assigned = roles.assigned
    named = assigned.get("amount")
    if "gross" in assigned:
        is_gross = named is assigned["gross"]
    else:
        is_gross = named is not None and money_role(named.name) == "gross"
    if is_gross:
        assigned["gross"] = assigned.pop("amount")
        roles.stated = set(assigned) & {*roles.stated, "gross"}
    for role in ("recovery", "insurance_recovery", "provision"):
        roles.detect(role, _has_money_role(role))
    for cost in roles.headed("cost of recovery"):
        is_money = holds_numbers(cost) and not is_share(cost.name)
        if cost.mentions("recovery") and is_money and "recovery" not in assigned:
            roles.table.log.record_adjustment(f"{quote(cost.name)} as no recovery")

    def is_net(column: RawColumn) -> object:
        return (
            column.mentions("net")
            and not names_insurance(column.name)
            and _has_money_role("amount")(column)
        )

    def is_part_recovered(column: RawColumn) -> bool:
        return money_role(column.name) == "recovery" and column.mostly(
            lambda cell: cell.endswith("%")
        )

    if not any(column.mentions("net") for column in roles.table.columns):
        roles.detect("recovery", is_part_recovered)
    if roles.stated_loss:
        # The study has chosen the amount; its counterpart, if plain to see, serves as a check.
        for role, test in (("gross", _has_money_role("gross")), ("amount", is_net)):
            if len(roles.candidates(test)) == 1:
                roles.detect(role, test)
        return
    amounts = roles.candidates(_has_money_role("amount"))
    grosses = roles.candidates(_has_money_role("gross"))
    amounts = [column for column in amounts if not _is_reference_or_count(column)] or amounts
    nets = roles.candidates(is_net)
    if len(grosses) > 1 or (grosses and amounts and not nets and "recovery" not in assigned):
        raise roles.ask("amount", amounts + grosses)
    roles.detect("gross", _has_money_role("gross"))
    if "gross" in assigned:
        roles.detect("amount", is_net, _has_money_role("amount"))
    else:
        # A column headed only 'EUR' has as good a claim as one headed 'Severity'.
        amounts += roles.candidates(
            lambda column: currency_code(column.name) in COMMON_CODES and _could_be_amount(column)
        )
        roles.require("amount", lambda column: column in amounts, _could_be_amount)


def names_scale(column: RawColumn) -> bool:
    """Whether the name speaks of a scale or unit, other than a business unit."""
    return column.mentions("scale") and not column.mentions("office")


def _assign_scale(roles: ColumnRoles) -> None:
    """Find a column that gives each row's scale, as K or M, preferably just after the loss."""
    loss = roles.loss_column()
    following = roles.after_loss()

    def holds_scales(column: RawColumn) -> bool:
        is_near = names_scale(column) or column in following
        scales = [cell for cell in column.sample if factor_of(cell) or cell in CODES]
        if not is_near or len(scales) < 0.8 * len(column.sample):
            return False
        cells = column.text[~column.blank].unique()[:20]
        factors = {factor_of(cell) for cell in cells}
        # Under a separate heading, the letters B and M could be any initials.
        is_plain = (
            not column.header_cell
            or loss.header_cell in column.header_cell
            or max(map(len, cells), default=0) > 2
        )
        is_confirmed = names_scale(column) or (is_plain and len(factors - {None}) > 1)
        varies = len(factors) > 1 or bool(column.blank.any())
        return is_confirmed and varies and factors != {None}

    roles.detect("scale", lambda column: column in following and holds_scales(column), holds_scales)


def _assign_event_id(roles: ColumnRoles) -> None:
    roles.detect("event_id", headed("event_id"))
    if "event_id" in roles.assigned or roles.names["event_id"] is False:
        return
    for column in roles.headed("some id"):
        if column.mentions("event_type", "date"):
            continue
        repeated = column.text.duplicated(keep=False).to_numpy() & ~column.blank
        repeated &= column.text.str.contains("[1-9]").to_numpy()
        if repeated.any():
            raise OpenQuestionError(
                f"{roles.table.locate(column)} repeats values: "
                f"{roles.table.examples(column, repeated)}. Set "
                f"{roles.table.source.key}.columns.event_id to it if such rows are postings of "
                "one loss, or to false if they are separate losses.",
                f"{roles.table.source.key}.columns.event_id",
                [column.name, False],
            )
