"""Which column plays which part: as the study says, else by name, else by content."""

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
from oprisk_lib.reading.table import Column, OpenQuestionError, Table
from oprisk_lib.reading.text import could_be_money, money_role, names_insurance, quote, says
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


MONEY_ROLES = ("amount", "gross", "recovery", "insurance_recovery", "provision")

Test = Callable[[Column], object]


def named_columns(names: Section) -> list[str]:
    return [name for name in dict(names).values() if name]


class Casting:
    """Gives each role at most one column of a table, and each column at most one role."""

    def __init__(self, table: Table, names: Section) -> None:
        self.table = table
        self.names = dict(names)
        self.cast: dict[str, Column] = {}
        for role, name in self.names.items():
            if name:
                column = table.column(name, self.key(role))
                for other in (other for other, taken in self.cast.items() if taken is column):
                    if {other, role} != {"amount", "gross"}:
                        raise InputError(
                            f"{self.key(other)} and {self.key(role)} both name {quote(name)}. "
                            "Remove one of them."
                        )
                self.cast[role] = column
        self.stated = set(self.cast)

    def key(self, role: str) -> str:
        return f"{self.table.source.key}.columns.{role}"

    def loss_column(self) -> Column:
        return self.cast.get("amount") or self.cast["gross"]

    def after_loss(self) -> list[Column]:
        return self.table.columns[self.table.columns.index(self.loss_column()) + 1 :][:1]

    def candidates(self, *tests: Test) -> list[Column]:
        """The free columns with content that pass the first test that any passes."""
        free = [column for column in self.table.columns if column not in self.cast.values()]
        for test in tests:
            if found := [column for column in free if test(column) and column.sample]:
                return found
        return []

    def detect(self, role: str, *tests: Test) -> None:
        if role in self.cast or self.names[role] is False:
            return
        found = self.candidates(*tests)
        if len(found) > 1:
            raise self.ask(role, found)
        if found:
            self.cast[role] = found[0]

    def require(self, role: str, *tests: Test) -> Column:
        self.detect(role, *tests)
        if role not in self.cast:
            raise OpenQuestionError(
                f"No column of {self.table.name} is recognised as the {role}, with values in it. "
                f"{self.table.column_names()} Set {self.key(role)} to the right one.",
                self.key(role),
                [column.name for column in self.table.columns if column not in self.cast.values()],
            )
        return self.cast[role]

    def join_date_parts(self) -> None:
        self.cast["date"] = whole_date(self.table, self.cast["date"])

    def ask(self, role: str, columns: Sequence[Column]) -> OpenQuestionError:
        shown = (f"{quote(column.name)} (such as {quote(column.sample[0])})" for column in columns)
        return OpenQuestionError(
            f"More than one column of {self.table.name} could be the {role.replace('_', ' ')}: "
            f"{listing(shown, 10)}. Set {self.key(role)} to the right one.",
            self.key(role),
            [column.name for column in columns],
        )

    def reading(self) -> list[tuple[str, str]]:
        return [
            (f"{role.replace('_', ' ').capitalize()} column", self.cast[role].name)
            for role in self.names
            if role in self.cast
        ]


def _mostly(column: Column, test: Callable[[str], object]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in column.sample) >= max(len(column.sample), 1)


def holds_numbers(column: Column) -> bool:
    return _mostly(column, looks_like_number)


def holds_currencies(column: Column) -> bool:
    return are_common_currencies(column.sample)


def holds_days(column: Column) -> bool:
    if says(column.name, "date"):  # Then serials and 20190630 are dates too, but 2019 is no day.
        return any(date_kind(cell) and len(cell) > 4 for cell in column.sample)
    return _mostly(column, lambda cell: date_kind(cell) == "day")


def _holds_financial_years(column: Column) -> bool:
    is_named = says(column.name, "period") or column.name.upper() == "FY"
    return _mostly(column, lambda cell: (is_named or len(cell) != 5) and is_financial_year(cell))


DATE_TESTS: tuple[Test, ...] = (
    holds_days,
    lambda column: _mostly(column, lambda cell: date_kind(cell) == "period"),
    lambda column: says(column.name, "date", "period") and _mostly(column, date_kind),
    lambda column: says(column.name, "date") or _holds_financial_years(column),
)


def _plays(role: str) -> Test:
    def has_a_number(column: Column) -> bool:
        # One figure among a thousand remarks is money all the same.
        with_digits = column.text[column.text.str.contains("[0-9]")].head(1000)
        return any(map(looks_like_number, [*column.sample, *with_digits]))

    return lambda column: money_role(column.name) == role and has_a_number(column)


def is_share(heading: str) -> bool:
    return "%" in heading or says(heading, "share")


def _is_reference_or_count(column: Column) -> bool:
    coded = [cell for cell in column.sample if re.fullmatch(r"[^\W\d]+[-/ ]?\d[-/\w]*", cell)]
    is_coded = 5 * sum(not looks_like_number(cell) for cell in coded) >= len(column.sample)
    return is_coded or "#" in column.name or says(column.name, "count of losses")


def _could_be_amount(column: Column) -> bool:
    unnamed = money_role(column.name) is None and not says(column.name, "period", "some id")
    return unnamed and could_be_money(column.name) and holds_numbers(column)


def merit_as_losses(table: Table, settings: DataSettings) -> int:
    """Above zero if a sheet could hold the losses. A named amount counts most, then days."""
    try:
        casting = Casting(table, settings.columns)
    except InputError:
        return 0
    named = [column for role, column in casting.cast.items() if role in ("amount", "gross")]
    named = named or casting.candidates(_plays("amount"), _plays("gross"))
    amounts = named or casting.candidates(_could_be_amount)

    def is_dated(*tests: Test) -> bool:
        return "date" in casting.cast or bool({*casting.candidates(*tests)} - {*amounts})

    if not amounts or not is_dated(*DATE_TESTS):
        return 0
    return 1 + is_dated(holds_days) + 2 * bool(named)


def cast_losses(table: Table, settings: DataSettings) -> Casting:
    casting = Casting(table, settings.columns)
    _cast_date(casting, settings)
    for role in TAXONOMIES:
        _cast_category(casting, role)
    _cast_money(casting)
    _cast_scale(casting)
    # Beside 'Loss (EUR)', a currency column tells what the loss was before it was converted.
    if currency_in_heading(casting.loss_column().name) not in CODES:
        casting.detect("currency", _is_named_currency, holds_currencies)
        _cast_rare_currencies(casting, settings)
    if "country" in (*settings.include, *settings.exclude):
        casting.detect("country", lambda column: says(column.name, "country"))
    if any(step.entity for step in settings.steps):
        casting.require("entity", lambda column: says(column.name, "entity"))
    _cast_event_id(casting)
    return casting


def _cast_rare_currencies(casting: Casting, settings: DataSettings) -> None:
    """Rare codes under an unknown heading are taken for currencies once the study has rates."""
    if "currency" in casting.cast or casting.names["currency"] is False:
        return
    found = casting.candidates(lambda column: are_currencies(column.sample, column.name))
    if settings.rates or settings.fixed_rates:
        casting.detect("currency", found.__contains__)
        return
    for column in found:
        codes = sorted(CODES & {*map(currency_code, column.text.unique())})
        if len({*codes, listed_currency(settings.currency or codes[0])}) > 1:
            message = (
                f"Column {quote(column.name)} of {casting.table.name} holds {listing(codes, 12)}, "
                "and currencies cannot be added without rates."
            )
            casting.table.log.report(CURRENCIES_UNREAD, message)


def _is_named_currency(column: Column) -> bool:
    """'Loss in local currency' holds amounts; 'Currency code' may hold ISO's three digits."""
    if not says(column.name, "currency"):
        return False
    is_coded = all(len(cell) == 3 for cell in column.sample) and not money_role(column.name)
    return is_coded or not holds_numbers(column)


def _cast_date(casting: Casting, settings: DataSettings) -> None:
    basis = settings.date_basis or "accounting"

    def dates(*tests: Test) -> list[Column]:
        """By the first test that finds a date of the loss, not of a recovery or of the export."""
        for test in tests:
            found = casting.candidates(test)
            others = ("recovery", "insurance", "other date")
            if found := [column for column in found if not says(column.name, *others)]:
                return found
        return []

    def is_on_basis(column: Column) -> bool:
        # "Event discovery date" is not the date of the event.
        rivals = ("accounting", "detection") if basis == "occurrence" else ()
        return says(column.name, basis) and not says(column.name, *rivals)

    dated = dates(*DATE_TESTS) or [
        column for column in casting.candidates(*DATE_TESTS) if says(column.name, "other date")
    ]
    on_basis = [column for column in dated if is_on_basis(column)]
    if not on_basis:
        coarser = [column for column in dates(*DATE_TESTS[1:3]) if is_on_basis(column)]
        if settings.date_basis:
            on_basis = coarser
        elif all(says(column.name, "occurrence", "detection") for column in dated):
            dated += coarser  # A day on another basis, or a period on the usual one: ask.
    if not on_basis and all(says(column.name, "update") for column in dated):
        dated += [column for column in dates(*DATE_TESTS[1:3]) if column not in dated]
    if settings.date_basis and not on_basis and "date" not in casting.cast:
        raise InputError(
            f"No column of {casting.table.name} is named as the {basis} date, which "
            f"{settings.section}.date_basis asks for. {casting.table.column_names()} Set "
            f"{settings.section}.columns.date."
        )
    if any(says(column.name, "bare date") for column in dated):
        dated = [column for column in dated if not says(column.name, "valuation")]
    casting.require("date", lambda column: column in on_basis, lambda column: column in dated)
    casting.join_date_parts()
    empty = [
        c for c in casting.table.columns if is_on_basis(c) and says(c.name, "date") and not c.sample
    ]
    if empty and not on_basis and "date" not in casting.stated:
        casting.table.log.report(
            DATE_COLUMN_EMPTY,
            f"{casting.table.name}: {quote(empty[0].name)} is empty, so the losses are dated "
            f"by {quote(casting.cast['date'].name)}.",
            basis=basis,
        )


def _cast_category(casting: Casting, role: str) -> None:
    def is_basel(cell: str) -> bool:
        return TAXONOMIES[role].recognise(cell, numbers=False) not in (None, UNASSIGNED)

    def is_named(column: Column) -> bool:
        return says(column.name, role) and not says(column.name, "sublevel")

    def holds_basel(column: Column) -> bool:
        # Two letters alone prove nothing: AM may be a time of day, and PS a country.
        return _mostly(column, lambda cell: len(cell) > 2 and is_basel(cell))

    named = casting.candidates(is_named)
    labelled = [column for column in named if holds_basel(column)]
    if len(labelled) > 1:  # A column of codes beside one of names says the same thing twice.
        readings = {tuple(map(TAXONOMIES[role].recognise, column.sample)) for column in labelled}
        labelled = labelled[:1] if len(readings) == 1 else labelled
    numbered = [column for column in named if _mostly(column, TAXONOMIES[role].recognise)]
    casting.detect(role, lambda column: column in (labelled or numbered), is_named, holds_basel)


def _cast_money(casting: Casting) -> None:
    cast = casting.cast
    named = cast.get("amount")
    if named and named is cast.get("gross", named if money_role(named.name) == "gross" else None):
        cast["gross"] = cast.pop("amount")
        casting.stated = set(cast) & {*casting.stated, "gross"}
    for role in ("recovery", "insurance_recovery", "provision"):
        casting.detect(role, _plays(role))
    for cost in casting.candidates(lambda column: says(column.name, "cost of recovery")):
        is_money = holds_numbers(cost) and not is_share(cost.name)
        if says(cost.name, "recovery") and is_money and "recovery" not in cast:
            casting.table.log.record_adjustment(f"{quote(cost.name)} as no recovery")

    def is_net(column: Column) -> object:
        return (
            says(column.name, "net")
            and not names_insurance(column.name)
            and _plays("amount")(column)
        )

    def is_part_recovered(column: Column) -> bool:
        return money_role(column.name) == "recovery" and _mostly(column, lambda c: c.endswith("%"))

    if not any(says(column.name, "net") for column in casting.table.columns):
        casting.detect("recovery", is_part_recovered)
    if {"amount", "gross"} & casting.stated:
        # The study has chosen the amount; its counterpart, if plain to see, serves as a check.
        for role, test in (("gross", _plays("gross")), ("amount", is_net)):
            if len(casting.candidates(test)) == 1:
                casting.detect(role, test)
        return
    amounts, grosses = casting.candidates(_plays("amount")), casting.candidates(_plays("gross"))
    amounts = [column for column in amounts if not _is_reference_or_count(column)] or amounts
    nets = casting.candidates(is_net)
    if len(grosses) > 1 or (grosses and amounts and not nets and "recovery" not in cast):
        raise casting.ask("amount", amounts + grosses)
    casting.detect("gross", _plays("gross"))
    if "gross" in cast:
        casting.detect("amount", is_net, _plays("amount"))
    else:
        # A column headed only 'EUR' has as good a claim as one headed 'Severity'.
        amounts += casting.candidates(
            lambda column: currency_code(column.name) in COMMON_CODES and _could_be_amount(column)
        )
        casting.require("amount", lambda column: column in amounts, _could_be_amount)


def names_scale(column: Column) -> bool:
    return says(column.name, "scale") and not says(column.name, "office")


def _cast_scale(casting: Casting) -> None:
    """A column that gives each row a scale of its own, as K or M, nearest after the loss."""
    loss, following = casting.loss_column(), casting.after_loss()

    def holds_scales(column: Column) -> bool:
        is_near = names_scale(column) or column in following
        scales = [cell for cell in column.sample if factor_of(cell) or cell in CODES]
        if not is_near or len(scales) < 0.8 * len(column.sample):
            return False
        cells = column.text[~column.blank].unique()[:20]
        factors = {factor_of(cell) for cell in cells}
        # Under a heading of their own, the letters B and M may be anything's initials.
        is_plain = not column.own or loss.own in column.own or max(map(len, cells), default=0) > 2
        is_borne_out = names_scale(column) or (is_plain and len(factors - {None}) > 1)
        varies = len(factors) > 1 or bool(column.blank.any())
        return is_borne_out and varies and factors != {None}

    casting.detect("scale", lambda one: one in following and holds_scales(one), holds_scales)


def _cast_event_id(casting: Casting) -> None:
    casting.detect("event_id", lambda column: says(column.name, "event_id"))
    if "event_id" in casting.cast or casting.names["event_id"] is False:
        return
    for column in casting.candidates(lambda column: says(column.name, "some id")):
        if says(column.name, "event_type", "date"):
            continue
        repeated = column.text.duplicated(keep=False).to_numpy() & ~column.blank
        repeated &= column.text.str.contains("[1-9]").to_numpy()
        if repeated.any():
            raise OpenQuestionError(
                f"Column {quote(column.name)} of {casting.table.name} repeats values: "
                f"{casting.table.examples(column, repeated)}. Set "
                f"{casting.table.source.key}.columns.event_id to it if such rows are postings of "
                "one loss, or to false if they are separate losses.",
                f"{casting.table.source.key}.columns.event_id",
                [column.name, False],
            )
