"""Netting each row's gross, recovery, provision and net amounts to its loss."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from oprisk_lib.data.columns import ColumnRoles
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import plural
from oprisk_lib.reading.numbers import Numbers
from oprisk_lib.reading.table import OpenQuestionError, Problems, RawColumn
from oprisk_lib.reading.text import mentions, names_insurance, quote, words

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
        is_recovery_implied = "recovery" not in self.numbers and self.chosen != {"gross"}
        if is_recovery_implied:
            # What the net falls short by is a recovery that the file does not list.
            if differs.any():
                insured = self._insurance_in_net()
            differs &= gap < 0
        elif insured is self.insurance:
            self.table.log.record("Insurance", "added back to the net amount")
        if self.chosen == {"amount"} or is_recovery_implied:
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
