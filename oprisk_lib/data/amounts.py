"""A table's columns of money: reading them as numbers, and netting each row to its loss."""

import re
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from oprisk_lib.data.checks import MIXED_SCALES
from oprisk_lib.data.columns import LOSS_ROLES, MONEY_ROLES, ColumnRoles, is_share, names_scale
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.numbers import (
    Numbers,
    currency_in,
    currency_shown,
    factor_of,
    read_numbers,
    scales_in,
    scales_in_title,
    titled_currency,
)
from oprisk_lib.reading.table import OpenQuestionError, Problems, RawColumn, map_distinct
from oprisk_lib.reading.text import mentions, names_insurance, quote, words

AMOUNTS_IN_MULTIPLES = FindingType(
    "amounts-in-multiples",
    topic="reading",
    levels=["warning"],
    when=(
        "A heading, title or format speaks of thousands or millions. Amounts are read as written."
    ),
    advice="Check that all files use this unit, and read the report's amounts in it.",
    effect="low",
    assumption="complete data",
    summary="The amounts may be in thousands or millions, and so may the figure.",
    priority=160,
)
RECOVERIES_OF_BOTH_SIGNS = FindingType(
    "recoveries-of-both-signs",
    topic="reading",
    levels=["warning"],
    when="Some recoveries have the opposite sign to the rest.",
    advice="If they are not reversals, give all recoveries one sign.",
)
RECOVERIES_INCLUDE_INSURANCE = FindingType(
    "recoveries-include-insurance",
    topic="reading",
    levels=["warning"],
    when="Recoveries are taken to include insurance, which is added back.",
    advice="If it does not, set {section}.columns.insurance_recovery to false.",
    articles=["29(b)"],
    assumption="complete data",
)
NET_MAY_DEDUCT_INSURANCE = FindingType(
    "net-may-deduct-insurance",
    topic="reading",
    levels=["warning"],
    when="The net amount may be after insurance.",
    advice="Give the gross loss, insurance and other recoveries in columns of their own.",
    effect="low",
    articles=["29(b)"],
    assumption="complete data",
)
AMOUNTS_DISAGREE = FindingType(
    "amounts-disagree",
    topic="reading",
    levels=["warning"],
    when="The net amount is not the gross less recoveries.",
    advice="Reconcile the columns in the source system.",
)


_DEBITS = {"d", "dr", "debit", "debe", "debito", "s", "soll"}
_CREDITS = {"c", "cr", "credit", "haber", "credito", "h", "haben"}
_AS_LOSSES = "that have the sign of a loss and would be counted as one"


def read_amounts(
    roles: ColumnRoles, informative: np.ndarray, problems: Problems
) -> dict[str, Numbers]:
    """The `Numbers` of each role that holds money, with row scales and shares applied.

    Only the rows marked in `informative` show the table's conventions, such as its decimal mark.
    Faulty cells are added to `problems`.
    """
    table = roles.table
    assigned = roles.assigned
    present = [role for role in (*MONEY_ROLES, "size") if role in assigned]
    bare = [
        assigned[role] if role in (*LOSS_ROLES, "size") else _without_percent(assigned[role])
        for role in present
    ]
    read = read_numbers(table, bare, informative, suffixes=True)
    numbers = {
        role: replace(one, column=assigned[role]) for role, one in zip(present, read, strict=True)
    }
    money = [role for role in present if role != "size"]
    shares = {role: _shares(numbers[role], informative) for role in money if role not in LOSS_ROLES}
    for role in money:
        column = assigned[role]
        values = numbers[role].values
        is_scaled = numbers[role].is_scaled
        if column.copied is not None:  # An amount merged over several rows is there once.
            values[column.copied] = 0
        factors = _row_factors(roles, column, ~np.isnan(values) & (values != 0), problems)
        values *= np.where(shares.get(role, False), 1, factors)
        if is_scaled.any():
            table.log.record_adjustment("thousands and millions written after an amount")
            problems.add(
                is_scaled & (bool(_scales(column)) | (factors != 1)), column, "scaled twice"
            )
    loss = (numbers.get("gross") or numbers["amount"]).values
    for role, is_part in shares.items():
        if is_part.any():
            numbers[role].values[is_part] *= loss[is_part]
            table.log.record_adjustment(f"{quote(assigned[role].name)} as a share of the loss")
    _check_scales(roles, [assigned[role] for role in money])
    return numbers


def _without_percent(column: RawColumn) -> RawColumn:
    return replace(column, text=column.text.str.removesuffix("%").str.rstrip())


def _shares(numbers: Numbers, informative: np.ndarray) -> np.ndarray:
    """Marks the values that are shares of the loss, and turns them into fractions in place."""
    column = numbers.column
    values = numbers.values
    written = column.text.str.endswith("%").to_numpy()
    shown = np.zeros_like(written) if column.shown is None else (column.shown == "%").to_numpy()
    headed = is_share(column.name) & ~written & ~shown & ~np.isnan(values)
    largest = abs(values[headed & informative]).max(initial=0)
    headed &= largest <= 100  # Else it is money, as in 'Recovery at closing rate'.
    values[written | (headed & (largest > 1))] /= 100
    return written | shown | headed


def _scales(column: RawColumn) -> set[str]:
    return scales_in(column.caption) - {"units"}


def _row_factors(
    roles: ColumnRoles, column: RawColumn, has_amount: np.ndarray, problems: Problems
) -> np.ndarray | float:
    """What each amount is to be multiplied by, where rows differ in their scale."""
    table = roles.table
    stated = roles.assigned.get("scale")
    adjacent = roles.candidates(
        lambda other: other is _beside(roles, column) and _holds_scales(other)
    )
    scale = next(iter(adjacent), stated)
    if scale:
        cells = scale.text.mask(scale.blank | scale.dash, "")
        factors = cells.map(_factors(cells.unique().tolist())).to_numpy(float)
        problems.add(np.isnan(factors) & has_amount, scale, "not a scale such as k, m or 1000")
        table.used.append(scale)
        table.log.record_adjustment(f"the scale of each row, in {quote(scale.name)}")
        return np.nan_to_num(factors, nan=1)
    if column.shown is None:
        return 1.0
    by_format = {unit: factor_of(unit) or 1.0 for unit in column.shown[has_amount].unique()}
    if len(set(by_format.values())) < 2:
        return 1.0
    table.log.record_adjustment("thousands and millions in the formats of cells")
    return column.shown.map(by_format).fillna(1).to_numpy(float)


def _beside(roles: ColumnRoles, column: RawColumn) -> RawColumn | None:
    """'Recovery exp' goes with 'Recovery', where 'Loss exp' is the scale of the table."""
    if "scale" not in roles.assigned or column is roles.loss_column():
        return None
    stem = words(column.name)
    others = (one for one in roles.table.columns if one is not column)
    return next((column for column in others if words(column.name).startswith(stem)), None)


def _factors(cells: list[str]) -> dict[str, float]:
    """Words, factors such as 1000, or powers of ten if no number is over 12."""
    whole = (re.fullmatch(r"(\d{1,13}|1(?:[,.' ]000){1,4})(\.0)?", cell) for cell in cells)
    found = (one for one in whole if one and not factor_of(one[0]))
    numbers = {one[0]: int(re.sub(r"\D", "", one[1])) for one in found}
    are_powers = max(numbers.values(), default=0) <= 12 and not {*numbers.values()} <= {1, 10}
    factors = {cell: factor_of(cell) or np.nan for cell in cells} | {"": 1.0}
    for cell, number in numbers.items():
        is_factor = str(number).rstrip("0") == "1" and number <= 1e12
        factors[cell] = 10.0**number if are_powers else number if is_factor else np.nan
    return factors


def _holds_scales(column: RawColumn) -> bool:
    return any(map(factor_of, column.sample))


def _check_scales(roles: ColumnRoles, columns: list[RawColumn]) -> None:
    """A scale for the whole table is reported and not applied. Two scales cannot both hold."""
    table = roles.table
    loss = roles.loss_column()
    places = {f"Column {quote(loss.name)}": _scales(loss)}
    places |= {f"The text {quote(title)}": scales_in_title(title) for title in table.titles}
    for column in roles.candidates(names_scale):
        if column.text[~column.blank].nunique() == 1 and _holds_scales(column):
            places[f"Column {quote(column.name)}"] = scales_in(column.sample[0])
    places = {place: scales for place, scales in places.items() if scales - {"units"}}
    vague = [f"The text {quote(one)}" for one in table.titles if mentions(one, "other multiple")]
    if loss.mentions("multiple", "other multiple"):
        vague.append(f"Column {quote(loss.name)}")
    if places or vague:
        message = (
            f"{[*places, *vague][0]} of {table.name} speaks of "
            "thousands or millions. The amounts were read as written, so the threshold and every "
            "result are in that unit."
        )
        table.log.report(AMOUNTS_IN_MULTIPLES, message)
    # 'Recovery (EUR)' states its unit, and a bare 'Recovery' follows the loss.
    with_unit = [column for column in columns if _scales(column) or currency_in(column.caption)]
    if len({frozenset(_scales(one)) for one in with_unit}) > 1:
        names = listing(quote(column.caption) for column in with_unit)
        message = f"The amounts of {table.name} seem to differ in scale: {names}."
        table.log.report(MIXED_SCALES, message)


def shown_currencies(roles: ColumnRoles) -> pd.Series | str:
    """The currency that each loss's format shows, or else the one that a title states."""
    shown = roles.loss_column().shown
    titled = titled_currency(roles.table.titles)
    return (
        titled
        if shown is None
        else map_distinct(shown, lambda unit: currency_shown(unit) or titled)
    )


@dataclass(frozen=True)
class Parts:
    """The loss of each row is `booked + provision - recovery`."""

    booked: np.ndarray
    provision: np.ndarray
    recovery: np.ndarray


class Netting:
    """Works out each row's loss from its gross, recovery, provision and net amounts.

    Each is checked against the others. Only the `live` rows, which are wanted and readable, show
    the table's conventions, such as its signs.
    """

    def __init__(
        self,
        roles: ColumnRoles,
        numbers: dict[str, Numbers],
        settings: DataSettings,
        problems: Problems,
        wanted: np.ndarray,
    ) -> None:
        self.table = roles.table
        self.assigned = roles.assigned
        self.numbers = numbers
        self.settings = settings
        self.problems = problems
        self.chosen = roles.stated_loss
        self.live = wanted & ~problems.rows
        self.zeros = np.zeros(len(self.table))
        sign = self._sign()
        self.gross = sign * self._values("gross")
        self.net = sign * self._values("amount")
        self.provision = sign * np.nan_to_num(self._values("provision"))
        self.insurance = self._inflow("insurance_recovery")
        self.recovery = self._recovery_without_insurance()

    def lone_amounts(self) -> np.ndarray:
        """The amounts of the live rows that have no recovery beside them; elsewhere zero."""
        amounts = np.nan_to_num(np.where(np.isnan(self.gross), self.net, self.gross))
        return amounts * (self.live & (self.recovery == 0) & (self.insurance == 0))

    def parts(self, linked: np.ndarray) -> Parts:
        """The parts of each row's loss.

        A row that is `linked` to others of its event may hold a recovery alone.
        """
        no_loss = np.isnan(self.gross) & np.isnan(self.net)
        excused = linked & ((self.recovery != 0) | (self.insurance != 0))
        if self.settings.provisions == "additional":
            excused |= self.provision != 0
        unreadable = np.any([numbers.unreadable for numbers in self.numbers.values()], axis=0)
        main = self.numbers.get("amount") or self.numbers["gross"]
        self.problems.add(no_loss & ~excused & ~unreadable, main.column, "no amount")
        if "gross" in self.numbers and "amount" in self.numbers:
            return self._from_both()
        adding = self.live & ~linked & (self.recovery < 0) & np.isnan(self.net)
        if adding.any():
            self._warn(
                RECOVERIES_OF_BOTH_SIGNS,
                "Recoveries with the opposite sign to the rest were added to their loss: "
                f"{self.table.examples(self.assigned['recovery'], adding)}.",
            )
        if "gross" in self.numbers:
            return self._from_gross(self.gross)
        return self._from_amount()

    def _values(self, role: str) -> np.ndarray:
        return self.numbers[role].values if role in self.numbers else self.zeros + np.nan

    def _in_use(self, values: np.ndarray) -> bool:
        return bool((values[self.live] != 0).any())

    def _sign(self) -> int:
        numbers = self.numbers.get("gross") or self.numbers["amount"]
        negative = (numbers.values < 0) & self.live
        if self.settings.sign is None and _mostly_negative(numbers.values[self.live]):
            raise OpenQuestionError(
                f"Most amounts in column {quote(numbers.column.name)} of {self.table.name} are "
                f"negative: {self.table.examples(numbers.column, negative)}. Set "
                f"{self.settings.section}.sign to negative if losses are booked so, or to positive "
                "if these are gains.",
                f"{self.settings.section}.sign",
                ["negative", "positive"],
            )
        if self.settings.sign == "negative":
            self.table.log.record("Sign", "losses are booked as negative amounts")
            return -1
        return 1

    def _inflow(self, role: str) -> np.ndarray:
        """Money that came back, as positive amounts whichever sign the column books it with."""
        values = np.nan_to_num(self._values(role))
        if _mostly_negative(values[self.live]):
            self.table.log.record("Sign", f"{quote(self.assigned[role].name)} is booked negative")
            return -values
        return values

    def _recovery_without_insurance(self) -> np.ndarray:
        recovery = self._inflow("recovery")
        if not self._in_use(recovery):
            return recovery
        if not self._in_use(self.insurance):
            if self.assigned["recovery"].mentions("with insurance"):
                self._warn_of_insurance(f"{quote(self.assigned['recovery'].name)} includes it")
            return recovery
        whole = self.assigned["recovery"].name
        part = self.assigned["insurance_recovery"].name
        includes = mentions(whole, "whole") or mentions(part, "part")
        if not includes or (recovery < self.insurance)[self.live].any():
            return recovery
        self._warn(
            RECOVERIES_INCLUDE_INSURANCE,
            f"{quote(whole)} was taken to include {quote(part)}, which was therefore added back.",
        )
        return recovery - self.insurance

    def _from_gross(self, gross: np.ndarray) -> Parts:
        if self.settings.provisions is None and self._in_use(self.provision):
            raise self._ask_provisions()
        added = self.provision if self.settings.provisions == "additional" else self.zeros
        return Parts(np.nan_to_num(gross), added, self.recovery)

    def _ask_provisions(self) -> OpenQuestionError:
        column = self.assigned["provision"]
        examples = self.table.examples(column, self.live & (self.provision != 0))
        return OpenQuestionError(
            f"{self.table.name} does not show whether its losses include the provisions in column "
            f"{quote(column.name)}: {examples}. Set {self.settings.section}.provisions to "
            "included, or to additional if they are to be added.",
            f"{self.settings.section}.provisions",
            ["included", "additional"],
        )

    def _from_amount(self) -> Parts:
        column = self.assigned["amount"]
        if column.mentions("net"):
            added = self.provision if self.settings.provisions == "additional" else self.zeros
            recovery = np.where(np.isnan(self.net), self.recovery, -self._insurance_in_net())
            return Parts(np.nan_to_num(self.net), added, recovery)
        if self._in_use(self.recovery) and not self.settings.columns.recovery:
            recoveries = self.assigned["recovery"]
            raise OpenQuestionError(
                f"{self.table.name} does not show whether {quote(column.name)} is before or after "
                f"the recoveries in {quote(recoveries.name)}: "
                f"{self.table.examples(recoveries, self.live & (self.recovery != 0))}. Set "
                f"{self.settings.section}.columns.recovery to {quote(recoveries.name)} to deduct "
                "them, or to false if the amount is net already.",
                f"{self.settings.section}.columns.recovery",
                [recoveries.name, False],
            )
        return self._from_gross(self.net)

    def _insurance_in_net(self) -> np.ndarray:
        """What to add back to a net amount that nothing in the file can check."""
        name = self.assigned["amount"].name
        after_insurance = names_insurance(name)
        if after_insurance and self._in_use(self.insurance):
            self.table.log.record("Insurance", "added back to the net amount")
            return self.insurance
        if after_insurance or (self._in_use(self.insurance) and not mentions(name, "insurance")):
            self._warn_of_insurance(f"{quote(name)} may be net of it")
        return self.zeros

    def _warn_of_insurance(self, cause: str) -> None:
        self._warn(
            NET_MAY_DEDUCT_INSURANCE,
            f"Losses are modelled before insurance, but {cause}.",
        )

    def _from_both(self) -> Parts:
        """The gross less recoveries, unless the net is chosen or is all that shows them."""
        gross = np.nan_to_num(self.gross)
        has_gross = ~np.isnan(self.gross)
        both = self.live & has_gross & ~np.isnan(self.net)
        added, insured, slack = self._formula(both)
        gap = gross + added - self.recovery - insured - self.net
        differs = both & (abs(gap) > slack)
        recovery = self.recovery
        if "recovery" not in self.numbers and self.chosen != {"gross"}:
            # What the net falls short by is a recovery that the file does not list.
            if differs.any():
                insured = self._insurance_in_net()
            differs &= gap < 0
        elif insured is self.insurance:
            self.table.log.record("Insurance", "added back to the net amount")
        if self.chosen == {"amount"} or not (
            "recovery" in self.numbers or self.chosen == {"gross"}
        ):
            recovery = np.where(both, gross + added - insured - self.net, recovery)
        self._report(differs)

        if self.settings.provisions == "additional":
            added = self.provision
        net_only = ~has_gross & ~np.isnan(self.net)
        booked = np.where(net_only, self.net + insured, gross)
        return Parts(booked, added * ~net_only, recovery * ~net_only)

    def _formula(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How the net was calculated in most `rows`.

        Returns the provision that it adds, the insurance that it deducts, and the rounding to
        allow.
        """
        figures = (self.gross, self.net, self.recovery)
        in_whole_units = all((values[rows] % 1 == 0).all() for values in figures)
        size = abs(self.gross) + abs(self.recovery)
        slack = np.minimum(2 if in_whole_units else 0.02, 0.002 * size) + 1e-9 * size
        additions = [self.zeros]
        if self.settings.provisions != "included":
            additions.append(self.provision)

        def misses(formula: tuple[np.ndarray, np.ndarray]) -> int:
            gap = self.gross + formula[0] - self.recovery - formula[1] - self.net
            return int((rows & (abs(gap) > slack)).sum())

        return *min(product(additions, (self.zeros, self.insurance)), key=misses), slack

    def _report(self, differs: np.ndarray) -> None:
        net = self.assigned["amount"]
        gross = self.assigned["gross"]
        if len(self.chosen) != 1:
            problem = (
                f"not {quote(gross.name)} less recoveries (to rely on one of the two, name it "
                f"alone, as {self.settings.section}.columns.amount)"
            )
            self.problems.add(differs, net, problem)
        elif differs.any():
            self._warn(
                AMOUNTS_DISAGREE,
                f"In {plural(int(differs.sum()), 'row')}, {quote(net.name)} is not "
                f"{quote(gross.name)} less recoveries: {self.table.examples(net, differs)}. The "
                f"losses follow {quote(self.assigned[min(self.chosen)].name)}, as the study asks.",
            )

    def _warn(self, kind: FindingType, message: str) -> None:
        self.table.log.report(kind, f"{self.table.name}: {message}")


def _mostly_negative(values: np.ndarray) -> bool:
    """Whether more values are negative than positive. Their sum breaks a tie."""
    excess = (values < 0).sum() - (values > 0).sum()
    return bool(excess > 0 or (excess == 0 and np.nansum(values) < 0))


def refuse_misleading_signs(roles: ColumnRoles, amounts: np.ndarray, linked: np.ndarray) -> None:
    """Raise `InputError` if a row is labelled as a recovery or credit, but signed as a loss.

    `amounts` are positive for losses, and zero in the rows that need no check. `linked` marks the
    rows that share their event with others.
    """

    def refuse(
        column: RawColumn, labels: list[str], among: np.ndarray, what: str, fix: str
    ) -> None:
        rows = among & column.text.isin(labels).to_numpy()
        if rows.any():
            raise InputError(
                f"{roles.table.locate(column)} marks {what}: "
                f"{roles.table.examples(column, rows)}. Export them {fix}, or leave them out "
                f"with {roles.table.source.key}.exclude."
            )

    for column in roles.headed("kind", "side"):
        labels = column.text[amounts != 0].unique()[:100].tolist()
        recoveries = [label for label in labels if mentions(label, "recovery")]
        insurance = [label for label in recoveries if names_insurance(label)]
        among = linked
        # 'Insurance' or 'Recovery' could be a product or a department, but not beside 'Loss'.
        if any(mentions(label, "bare loss") for label in labels):
            insurance += [label for label in labels if mentions(label, "bare insurance")]
            among = amounts != 0
        what = "insurance recoveries, which must not change the loss"
        refuse(column, insurance, among & (amounts != 0), what, "in a column of their own")
        fix = "with the opposite sign or in a column of their own"
        refuse(column, recoveries, among & (amounts > 0), f"recoveries {_AS_LOSSES}", fix)

        adding = column.text[amounts > 0].unique()[:100]
        if column.mentions("side") and any(words(label) in _DEBITS for label in adding):
            credits = [label for label in adding if words(label) in _CREDITS]
            refuse(column, credits, amounts > 0, f"credits {_AS_LOSSES}", fix)
