"""The steps to the adjusted capital: each source of data, expected loss, scores and insurance."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital import insurance
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.chapters.common import SIMULATION_ADVICE
from oprisk_lib.chapters.effects import of_stage
from oprisk_lib.chapters.simulation.engines import NUMERICAL_ERROR, WIDE_SIMULATION_BAND
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Money
from oprisk_lib.report import Column, Table
from oprisk_lib.report.result import Result

EXTERNAL_LOWERS_CAPITAL = FindingType(
    "external-lowers-capital",
    topic="sources",
    levels=["warning"],
    when="External losses lower capital by 2%.",
    advice="Show that those banks are comparable, or give their losses no weight in those units.",
    effect="lowered",
    measure=of_stage("external"),
    articles=["20(c)"],
    assumption="external losses",
    summary="Other banks' losses lower the figure.",
    priority=650,
)
INSURANCE_CAPPED = FindingType(
    "insurance-capped",
    topic="capital",
    levels=["note"],
    when="`insurance.cap` limits the relief.",
    advice="More cover would not lower the capital reported here.",
    effect="none",
    assumption="insurance",
)
UNEXPECTED_LOSS_ONLY = FindingType(
    "unexpected-loss-only",
    topic="capital",
    levels=["warning", "serious"],
    when=(
        "`capital.basis` is `unexpected_loss`. Serious if expected loss is infinite or takes all "
        "of capital."
    ),
    advice="Show that the expected loss is provided for, or set capital.basis to total.",
    effect="none",
    articles=["33(a), (c)"],
    assumption="provisions",
    summary=(
        "Adjusted capital leaves out the expected loss where it can, which must then be covered "
        "otherwise."
    ),
    priority=620,
)


MATERIAL_FALL = 0.02
LAYER_TITLES = {"per_loss": "Each loss", "per_year": "The year"}


class StepsSection(Result):
    """The methods of `AnnualLoss` on insurance, and on the steps to the adjusted capital."""

    def policies(self) -> Table | None:
        """Return the layers of the insurance policies, in the order in which they pay.

        Returns
        -------
        Table or None
            A row for each layer: its `policy`, the `units` covered, whether it `applies_to` each
            loss ("per_loss") or the year ("per_year"), its `deductible`, its `limit` (NaN if it has
            none) and the `haircut`. None if the study has no insurance.
        """
        rows = []
        for cover in self._fitted.policies:
            policy = cover.policy
            for applies_to in LAYER_TITLES:
                layer = getattr(policy, applies_to)
                if layer:
                    rows.append(
                        {
                            "policy": policy.name,
                            "units": formats.listing(policy.units or ["All"]),
                            "applies_to": applies_to,
                            "deductible": layer.deductible,
                            "limit": layer.limit or np.nan,
                            "haircut": policy.haircut,
                        }
                    )
        if not rows:
            return None
        numbers = pd.DataFrame(rows)
        note = f"Amounts in {self._money.unit}."
        if numbers["limit"].hasnans:
            note += " A dash means no limit."
        return Table(
            numbers,
            columns={
                "policy": "Policy",
                "units": "Units",
                "applies_to": Column("Applies to", label=LAYER_TITLES.__getitem__),
                "deductible": Column("Deductible", formats.in_full, kind="amount"),
                "limit": Column("Limit", formats.in_full, kind="amount"),
                "haircut": Column("Haircut", formats.level),
            },
            note=note,
        )

    def insurance(self) -> Table | None:
        """Return capital gross and net of insurance, and the relief between them.

        Returns
        -------
        Table or None
            An `amount` for each `figure`: the `uncapped` relief, the limits `uncapped_low` and
            `uncapped_high` of its numerical error, `gross` capital, the `relief` recognised, and
            `net` capital. None if the study has no insurance.
        """
        relief = self._fitted.relief
        if not relief:
            return None
        adjustments = self._fitted.adjustments
        amounts = insurance.record(relief, adjustments)

        numbers = pd.Series(amounts).rename_axis("figure").to_frame("amount")

        earlier = []
        if adjustments.deducted:
            earlier.append("expected loss")
        if adjustments.scored is not None:
            earlier.append("the scores")
        after = f", after {formats.listing(earlier)}" if earlier else ""
        # The report omits the numerical error, and has a row for the cap.
        printed = {
            f"Capital gross of insurance{after}": amounts["gross"],
            "Relief that the policies would give": amounts["uncapped"],
            f"Cap on relief, {formats.level(adjustments.cap)} of gross": adjustments.cap
            * adjustments.gross,
            "Relief recognised": amounts["relief"],
            "Capital net of insurance": amounts["net"],
        }
        write, scale = self._money.column(adjustments.gross)
        return Table(
            numbers,
            columns={"figure": "Figure", "amount": Column("Amount", write)},
            note=f"Amounts in {scale}.",
            strong=[-1],
            shown=[],
            totals=[{"figure": title, "amount": amount} for title, amount in printed.items()],
        )

    def describe_insurance(self) -> str:
        """Return sentences on the relief and its cap. Empty if the study has no insurance."""
        relief = self._fitted.relief
        if not relief:
            return ""
        adjustments = self._fitted.adjustments
        value, low, high = map(self._money, relief.amount)
        how = "That is computed without simulation."
        if relief.years:
            how = f"That comes from the same {relief.years:,} simulated years gross and net"
            how += f", with a 95% interval of {low} to {high}." if low != high else "."
        binds = "binds" if adjustments.relief < relief.amount.value else "does not bind"
        return (
            f"The policies would lower capital by {value}. {how} The cap on relief {binds}, and "
            f"capital net of insurance is {self._money(adjustments.net)}."
        )

    def steps(self) -> Table | None:
        """Return capital as each source of data, override and adjustment is added.

        Returns
        -------
        Table or None
            Indexed by the step's `title`: capital after it, `car`. None if there is only one step.
        """
        if len(self._fitted.steps) == 1:
            return None
        numbers = pd.DataFrame(self._fitted.steps).set_index("title")
        before = numbers["car"].shift()
        numbers["change"] = numbers["car"] - before
        numbers["relative_change"] = numbers["change"] / before.where(before > 0)
        stages = len(self._fitted.capital_by_stage)
        adjusted = ", and the last is the adjusted capital" if len(numbers) > stages else ""
        write, scale = self._money.column(numbers["car"].max())
        return Table(
            numbers,
            columns={
                "title": Column("Step", label=formats.sentence_case),
                "car": Column("Capital", write),
                "change": Column("Change", write),
                "relative_change": Column("Relative change", formats.change),
            },
            note=f"Amounts in {scale}. The row in bold is capital at risk{adjusted}.",
            strong=[stages - 1],
            print_only=["change", "relative_change"],
        )

    @property
    def steps_are_simulated(self) -> bool:
        """Whether the table of steps compares several models that are simulated under a copula."""
        return len(self._fitted.stages) > 1 and self._fitted.model.dependence.is_copula


def stage_findings(capital_by_stage: Mapping[str, float], money: Money) -> list[Finding]:
    """Report external losses that lower capital, given the capital after each stage by its id."""
    if "external" not in capital_by_stage:
        return []
    before = next(iter(capital_by_stage.values()))
    after = capital_by_stage["external"]
    if after >= (1 - MATERIAL_FALL) * before:
        return []
    message = (
        f"The external losses lower capital from {money(before)} to {money(after)}, as "
        "their tail is lighter than that fitted to the bank's own."
    )
    return [Finding.of(EXTERNAL_LOWERS_CAPITAL, message)]


def step_findings(
    adjustments: Adjustments, relief: insurance.Relief | None, money: Money
) -> list[Finding]:
    """Report insurance relief that is capped or imprecise, and any deduction of expected loss."""
    found = []
    if relief:
        offered = relief.amount
        cap = adjustments.cap * adjustments.gross
        if offered.value > cap:
            base = "the requirement after expected loss" if adjustments.deducted else "it"
            message = (
                f"The policies would lower capital by {money(offered.value)}, but relief is "
                f"capped at {formats.level(adjustments.cap)} of {base}, which is {money(cap)}."
            )
            found.append(Finding.of(INSURANCE_CAPPED, message))
        if min(offered.high, cap) - offered.low > WIDE_SIMULATION_BAND * adjustments.requirement:
            message = (
                f"Insurance relief is placed only between {money(offered.low)} and "
                f"{money(offered.high)}, before the cap."
            )
            found.append(Finding.of(NUMERICAL_ERROR, message, advice=SIMULATION_ADVICE))
    if adjustments.provided is not None:
        found.append(_provisions_finding(adjustments.provided, adjustments.car, money))
    return found


def _provisions_finding(mean: float, car: float, money: Money) -> Finding:
    if np.isinf(mean):
        text = "The expected loss is infinite, so no provision can cover it and none is taken off."
    elif mean >= car:
        text = f"The expected loss of {money(mean)} takes up all of capital, and leaves none."
    else:
        text = (
            f"The adjusted capital leaves out the expected loss of {money(mean)}. It is enough "
            "only if provisions or prices cover that amount every year."
        )
    return Finding.of(UNEXPECTED_LOSS_ONLY, text, "warning" if mean < car else "serious")
