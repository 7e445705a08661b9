"""From a row's gross, recovery, provision and net amounts to its loss, each checked by the rest."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from oprisk_lib.data.columns import Casting
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.formats import plural
from oprisk_lib.reading.bad_rows import Problems
from oprisk_lib.reading.headings import names_insurance, says
from oprisk_lib.reading.numbers import Numbers
from oprisk_lib.reading.table import Column, OpenQuestionError
from oprisk_lib.reading.text import quote, words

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
                "recoveries-of-both-signs",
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
                f"negative: {self.table.examples(numbers.column, negative)}. Set data.sign to "
                "negative if losses are booked so, or to positive if these are gains.",
                "data.sign",
                ["negative", "positive"],
            )
        if self.settings.sign == "negative":
            self.table.reading.append(("Sign", "losses are booked as negative amounts"))
            return -1
        return 1

    def _inflow(self, role: str) -> np.ndarray:
        """Money that came back, as positive amounts whichever sign the column books it with."""
        values = np.nan_to_num(self._values(role))
        negative, positive = values[self.live] < 0, values[self.live] > 0
        if (negative.sum(), -values[self.live].sum()) > (positive.sum(), 0):
            self.table.reading.append(("Sign", f"{quote(self.cast[role].name)} is booked negative"))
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
            "recoveries-include-insurance",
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
            f"{quote(column.name)}: {examples}. Set data.provisions to included, or to "
            "additional if they are to be added.",
            "data.provisions",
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
                f"data.columns.recovery to {quote(recoveries.name)} to deduct them, or to false if "
                "the amount is net already.",
                "data.columns.recovery",
                [recoveries.name, False],
            )
        return self._from_gross(self.net)

    def _insurance_in_net(self) -> np.ndarray:
        """What to add back to a net amount that nothing in the file can check."""
        name = self.cast["amount"].name
        after_insurance = names_insurance(name)
        if after_insurance and self._in_use(self.insurance):
            self.table.reading.append(("Insurance", "added back to the net amount"))
            return self.insurance
        if after_insurance or (self._in_use(self.insurance) and not says(name, "insurance")):
            self._warn_of_insurance(f"{quote(name)} may be net of it")
        return self.zeros

    def _warn_of_insurance(self, doubt: str) -> None:
        self._warn(
            "net-may-deduct-insurance",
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
            self.table.reading.append(("Insurance", "added back to the net amount"))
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
                "alone, as data.columns.amount)"
            )
            self.problems.add(differs, net, problem)
        elif differs.any():
            self._warn(
                "amounts-disagree",
                f"In {plural(int(differs.sum()), 'row')}, {quote(net.name)} is not "
                f"{quote(gross.name)} less recoveries: {self.table.examples(net, differs)}. "
                f"The losses follow {quote(self.cast[min(self.chosen)].name)}, as the study asks.",
            )

    def _warn(self, id: str, message: str) -> None:
        self.table.findings.append(Finding.of(id, f"{self.table.name}: {message}"))


def refuse_misleading_signs(casting: Casting, amounts: np.ndarray, linked: np.ndarray) -> None:
    """`amounts` are positive for losses, and zero in the rows that need no check."""

    def refuse(column: Column, labels: list[str], among: np.ndarray, what: str, fix: str) -> None:
        rows = among & column.text.isin(labels).to_numpy()
        if rows.any():
            raise InputError(
                f"Column {quote(column.name)} of {casting.table.name} marks {what}: "
                f"{casting.table.examples(column, rows)}. Export them {fix}, or leave them out "
                "with data.exclude."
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
