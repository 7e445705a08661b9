"""A table's columns of money as numbers, with what their cells, formats and neighbours add."""

import re
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from oprisk_lib.data.checks import MIXED_SCALES
from oprisk_lib.data.columns import MONEY_ROLES, Casting, is_share, names_scale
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
from oprisk_lib.reading.table import Column, OpenQuestionError, Problems, respell
from oprisk_lib.reading.text import names_insurance, quote, says, words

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


_LOSS_ROLES = ("amount", "gross")

_DEBITS = {"d", "dr", "debit", "debe", "debito", "s", "soll"}
_CREDITS = {"c", "cr", "credit", "haber", "credito", "h", "haben"}
_AS_LOSSES = "that have the sign of a loss and would be counted as one"


def read_amounts(casting: Casting, counts: np.ndarray, problems: Problems) -> dict[str, Numbers]:
    """Each role's numbers in money. Only the rows in `counts` show the table's conventions."""
    table, cast = casting.table, casting.cast
    roles = [role for role in (*MONEY_ROLES, "size") if role in cast]
    bare = [
        cast[role] if role in (*_LOSS_ROLES, "size") else _without_percent(cast[role])
        for role in roles
    ]
    read = read_numbers(table, bare, counts, suffixes=True)
    numbers = {role: replace(one, column=cast[role]) for role, one in zip(roles, read, strict=True)}
    money = [role for role in roles if role != "size"]
    shares = {role: _shares(numbers[role], counts) for role in money if role not in _LOSS_ROLES}
    for role in money:
        column, values, is_scaled = cast[role], numbers[role].values, numbers[role].is_scaled
        if column.copied is not None:  # An amount merged over several rows is there once.
            values[column.copied] = 0
        factors = _row_factors(casting, column, ~np.isnan(values) & (values != 0), problems)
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
            table.log.record_adjustment(f"{quote(cast[role].name)} as a share of the loss")
    _check_scales(casting, [cast[role] for role in money])
    return numbers


def _without_percent(column: Column) -> Column:
    return replace(column, text=column.text.str.removesuffix("%").str.rstrip())


def _shares(numbers: Numbers, counts: np.ndarray) -> np.ndarray:
    """Which values are shares. These are turned into fractions."""
    column, values = numbers.column, numbers.values
    written = column.text.str.endswith("%").to_numpy()
    shown = written & False if column.shown is None else (column.shown == "%").to_numpy()
    headed = is_share(column.name) & ~written & ~shown & ~np.isnan(values)
    largest = abs(values[headed & counts]).max(initial=0)
    headed &= largest <= 100  # Else it is money, as in 'Recovery at closing rate'.
    values[written | (headed & (largest > 1))] /= 100
    return written | shown | headed


def _scales(column: Column) -> set[str]:
    return scales_in(column.caption) - {"units"}


def _row_factors(
    casting: Casting, column: Column, has_amount: np.ndarray, problems: Problems
) -> np.ndarray | float:
    """What each amount is to be multiplied by, where rows differ in their scale."""
    table, stated = casting.table, casting.cast.get("scale")
    own = casting.candidates(lambda one: one is _beside(casting, column) and holds_scales(one))
    if scale := next(iter(own), stated):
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


def _beside(casting: Casting, column: Column) -> Column | None:
    """'Recovery exp' goes with 'Recovery', where 'Loss exp' is the scale of the table."""
    if "scale" not in casting.cast or column is casting.loss_column():
        return None
    stem = words(column.name)
    others = (one for one in casting.table.columns if one is not column)
    return next((one for one in others if words(one.name).startswith(stem)), None)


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


def holds_scales(column: Column) -> bool:
    return any(map(factor_of, column.sample))


def _check_scales(casting: Casting, columns: list[Column]) -> None:
    """A scale for the whole table is reported and not applied. Two scales cannot both hold."""
    table, loss = casting.table, casting.loss_column()
    places = {f"Column {quote(loss.name)}": _scales(loss)}
    places |= {f"The text {quote(title)}": scales_in_title(title) for title in table.titles}
    for column in casting.candidates(names_scale):
        if column.text[~column.blank].nunique() == 1 and holds_scales(column):
            places[f"Column {quote(column.name)}"] = scales_in(column.sample[0])
    places = {place: scales for place, scales in places.items() if scales - {"units"}}
    vague = [f"The text {quote(one)}" for one in table.titles if says(one, "other multiple")]
    vague += [f"Column {quote(loss.name)}"] * says(loss.name, "multiple", "other multiple")
    if places or vague:
        message = (
            f"{[*places, *vague][0]} of {table.name} speaks of "
            "thousands or millions. The amounts were read as written, so the threshold and every "
            "result are in that unit."
        )
        table.log.report(AMOUNTS_IN_MULTIPLES, message)
    # 'Recovery (EUR)' states its unit, and a bare 'Recovery' follows the loss.
    with_unit = [one for one in columns if _scales(one) or currency_in(one.caption)]
    if len({frozenset(_scales(one)) for one in with_unit}) > 1:
        names = listing(quote(one.caption) for one in with_unit)
        message = f"The amounts of {table.name} seem to differ in scale: {names}."
        table.log.report(MIXED_SCALES, message)


def shown_currencies(casting: Casting) -> pd.Series | str:
    """The currency that each loss's format shows, or else the one that a title states."""
    shown, titled = casting.loss_column().shown, titled_currency(casting.table.titles)
    return titled if shown is None else respell(shown, lambda unit: currency_shown(unit) or titled)


@dataclass(frozen=True)
class Parts:
    """The loss of each row is `booked + provision - recovery`."""

    booked: np.ndarray
    provision: np.ndarray
    recovery: np.ndarray


class Netting:
    """Nets one table. Only its `live` rows, readable and wanted, show its conventions."""

    def __init__(
        self,
        casting: Casting,
        numbers: dict[str, Numbers],
        settings: DataSettings,
        problems: Problems,
        wanted: np.ndarray,
    ) -> None:
        self.table, self.cast, self.numbers = casting.table, casting.cast, numbers
        self.settings, self.problems = settings, problems
        self.chosen = casting.stated & {"amount", "gross"}
        self.live = wanted & ~problems.rows
        self.zeros = np.zeros(len(self.table))
        sign = self._sign()
        self.gross, self.net = sign * self._values("gross"), sign * self._values("amount")
        self.provision = sign * np.nan_to_num(self._values("provision"))
        self.insurance = self._inflow("insurance_recovery")
        self.recovery = self._recovery_without_insurance()

    def lone_amounts(self) -> np.ndarray:
        """The amounts of the live rows that have no recovery beside them; elsewhere zero."""
        amounts = np.nan_to_num(np.where(np.isnan(self.gross), self.net, self.gross))
        return amounts * (self.live & (self.recovery == 0) & (self.insurance == 0))

    def parts(self, linked: np.ndarray) -> Parts:
        """A row that is `linked` to others of its event may hold a recovery alone."""
        no_loss = np.isnan(self.gross) & np.isnan(self.net)
        excused = linked & ((self.recovery != 0) | (self.insurance != 0))
        if self.settings.provisions == "additional":
            excused |= self.provision != 0
        unreadable = np.any([numbers.unreadable for numbers in self.numbers.values()], axis=0)
        main = self.numbers.get("amount") or self.numbers["gross"]
        self.problems.add(no_loss & ~excused & ~unreadable, main.column, "no amount")
        if "gross" in self.numbers and "amount" in self.numbers:
            return self._from_both()
        if (adding := self.live & ~linked & (self.recovery < 0) & np.isnan(self.net)).any():
            self._warn(
                RECOVERIES_OF_BOTH_SIGNS,
                "Recoveries with the opposite sign to the rest were added to their loss: "
                f"{self.table.examples(self.cast['recovery'], adding)}.",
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
        negative, positive = (numbers.values < 0) & self.live, (numbers.values > 0) & self.live
        total = np.nansum(numbers.values[self.live])
        if self.settings.sign is None and (negative.sum(), 0) > (positive.sum(), total):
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
        negative, positive = values[self.live] < 0, values[self.live] > 0
        if (negative.sum(), -values[self.live].sum()) > (positive.sum(), 0):
            self.table.log.record("Sign", f"{quote(self.cast[role].name)} is booked negative")
            return -values
        return values

    def _recovery_without_insurance(self) -> np.ndarray:
        recovery = self._inflow("recovery")
        if not self._in_use(recovery):
            return recovery
        if not self._in_use(self.insurance):
            if says(self.cast["recovery"].name, "with insurance"):
                self._warn_of_insurance(f"{quote(self.cast['recovery'].name)} includes it")
            return recovery
        whole, part = self.cast["recovery"].name, self.cast["insurance_recovery"].name
        includes = says(whole, "whole") or says(part, "part")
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
        column = self.cast["provision"]
        examples = self.table.examples(column, self.live & (self.provision != 0))
        return OpenQuestionError(
            f"{self.table.name} does not show whether its losses include the provisions in column "
            f"{quote(column.name)}: {examples}. Set {self.settings.section}.provisions to "
            "included, or to additional if they are to be added.",
            f"{self.settings.section}.provisions",
            ["included", "additional"],
        )

    def _from_amount(self) -> Parts:
        column = self.cast["amount"]
        if says(column.name, "net"):
            added = self.provision if self.settings.provisions == "additional" else self.zeros
            recovery = np.where(np.isnan(self.net), self.recovery, -self._insurance_in_net())
            return Parts(np.nan_to_num(self.net), added, recovery)
        if self._in_use(self.recovery) and not self.settings.columns.recovery:
            recoveries = self.cast["recovery"]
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
        name = self.cast["amount"].name
        after_insurance = names_insurance(name)
        if after_insurance and self._in_use(self.insurance):
            self.table.log.record("Insurance", "added back to the net amount")
            return self.insurance
        if after_insurance or (self._in_use(self.insurance) and not says(name, "insurance")):
            self._warn_of_insurance(f"{quote(name)} may be net of it")
        return self.zeros

    def _warn_of_insurance(self, doubt: str) -> None:
        self._warn(
            NET_MAY_DEDUCT_INSURANCE,
            f"Losses are modelled before insurance, but {doubt}.",
        )

    def _from_both(self) -> Parts:
        """The gross less recoveries, unless the net is chosen or is all that shows them."""
        gross, has_gross = np.nan_to_num(self.gross), ~np.isnan(self.gross)
        both = self.live & has_gross & ~np.isnan(self.net)
        added, insured, slack = self._formula(both)
        gap = gross + added - self.recovery - insured - self.net
        differs, recovery = both & (abs(gap) > slack), self.recovery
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
        """The provision that most rows' net adds, the insurance it deducts, and its rounding."""
        figures = (self.gross, self.net, self.recovery)
        in_whole_units = all((values[rows] % 1 == 0).all() for values in figures)
        size = abs(self.gross) + abs(self.recovery)
        slack = np.minimum(2 if in_whole_units else 0.02, 0.002 * size) + 1e-9 * size
        additions = [self.zeros] + [self.provision] * (self.settings.provisions != "included")

        def misses(formula: tuple[np.ndarray, np.ndarray]) -> int:
            gap = self.gross + formula[0] - self.recovery - formula[1] - self.net
            return int((rows & (abs(gap) > slack)).sum())

        return *min(product(additions, (self.zeros, self.insurance)), key=misses), slack

    def _report(self, differs: np.ndarray) -> None:
        net, gross = self.cast["amount"], self.cast["gross"]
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
                f"{quote(gross.name)} less recoveries: {self.table.examples(net, differs)}. "
                f"The losses follow {quote(self.cast[min(self.chosen)].name)}, as the study asks.",
            )

    def _warn(self, kind: FindingType, message: str) -> None:
        self.table.log.report(kind, f"{self.table.name}: {message}")


def refuse_misleading_signs(casting: Casting, amounts: np.ndarray, linked: np.ndarray) -> None:
    """`amounts` are positive for losses, and zero in the rows that need no check."""

    def refuse(column: Column, labels: list[str], among: np.ndarray, what: str, fix: str) -> None:
        rows = among & column.text.isin(labels).to_numpy()
        if rows.any():
            raise InputError(
                f"Column {quote(column.name)} of {casting.table.name} marks {what}: "
                f"{casting.table.examples(column, rows)}. Export them {fix}, or leave them out "
                f"with {casting.table.source.key}.exclude."
            )

    for column in casting.candidates(lambda column: says(column.name, "kind", "side")):
        labels = column.text[amounts != 0].unique()[:100].tolist()
        recoveries = [label for label in labels if says(label, "recovery")]
        insurance = [label for label in recoveries if names_insurance(label)]
        among = linked
        # 'Insurance' or 'Recovery' could be a product or a department, but not beside 'Loss'.
        if any(says(label, "bare loss") for label in labels):
            insurance += [label for label in labels if says(label, "bare insurance")]
            among = amounts != 0
        what = "insurance recoveries, which must not change the loss"
        refuse(column, insurance, among & (amounts != 0), what, "in a column of their own")
        fix = "with the opposite sign or in a column of their own"
        refuse(column, recoveries, among & (amounts > 0), f"recoveries {_AS_LOSSES}", fix)

        adding = column.text[amounts > 0].unique()[:100]
        if says(column.name, "side") and any(words(label) in _DEBITS for label in adding):
            credits = [label for label in adding if words(label) in _CREDITS]
            refuse(column, credits, amounts > 0, f"credits {_AS_LOSSES}", fix)
