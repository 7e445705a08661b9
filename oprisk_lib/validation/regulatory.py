"""What limits the regulatory figures, and how the model stands against them."""

from collections.abc import Iterator, Mapping

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.basel import (
    BETAS,
    FEWEST_LOSS_YEARS,
    LOSS_YEARS,
    BaselThree,
    complete_years,
)
from oprisk_lib.capital.regulatory import APPROACHES, REGULATORY_LEVEL, obstacles, span
from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import years_covered
from oprisk_lib.data.income import Income
from oprisk_lib.findings import Finding
from oprisk_lib.formats import Money
from oprisk_lib.reading.text import quote

# Each range spans a factor of about a thousand, so a slip of one scale leaves it.
LOSSES_TO_INCOME = (3e-4, 0.3)
INTEREST_TO_ASSETS = (1e-3, 1.0)


def regulatory_findings(
    income: Income,
    history: LossHistory,
    current: BaselThree | None,
    capital: Mapping[str, float],
    model: float,
    level: float,
) -> list[Finding]:
    money = Money(history.currency)
    return [
        *income.findings,
        *_on_gaps(income),
        *_on_scale(income, history, current, money),
        *_on_years(income, history),
        *(_on_loss_component(current, history, money) if current else ()),
        *_on_model(capital, model, level, money),
    ]


def _on_gaps(income: Income) -> Iterator[Finding]:
    reasons = obstacles(income)
    for reason in dict.fromkeys(reasons.values()):
        names = [name for name in reasons if reasons[name] == reason and name != "floor"]
        yield Finding.of(
            "formula-not-computed",
            f"There is no figure for the {formats.listing(APPROACHES[n].title for n in names)}: "
            f"{reason}.",
        )
    outside = [line for line in income.lines.index if line not in BETAS]
    if outside and "standardised" not in reasons:
        yield Finding.of(
            "income-outside-lines",
            f"Gross income under {formats.listing(outside)} is in none of Basel's eight lines. It "
            "is charged at 18%, or credited at 12% where negative.",
        )


def _on_scale(
    income: Income, history: LossHistory, current: BaselThree | None, money: Money
) -> Iterator[Finding]:
    yearly = history.events["nominal"].sum() / years_covered(history)
    name, size = "gross income", income.gross.abs().mean()
    if current and not size > 0:
        name, size = "a business indicator", current.indicator.total
    low, high = LOSSES_TO_INCOME
    if size > 0 and not low <= yearly / size <= high:
        yield Finding.of(
            "income-scale",
            f"Losses average {money(yearly)} a year against {name} of {money(size)}. The two may "
            "be on different scales, or for different entities.",
        )
    interest, assets = income.items.loc[["interest_income", "interest_earning_assets"]].mean(axis=1)
    low, high = INTEREST_TO_ASSETS
    if current and interest > 0 and not low * assets <= interest <= high * assets:
        yield Finding.of(
            "assets-scale",
            f"Interest income of {money(interest)} a year is implausible on interest-earning "
            f"assets of {money(assets)}, which cap the business indicator's interest.",
        )


def _on_years(income: Income, history: LossHistory) -> Iterator[Finding]:
    years, end = complete_years(history, income.year_end), history.end
    last = years[-1] if years else end.year + (end.month > income.year_end) - 1
    if income.years[-1] != last:
        yield Finding.of(
            "income-years",
            f"The income figures are for {span(income.years)}, but the last financial year to end "
            f"by the close of the loss window, {formats.day(end)}, is {last}.",
        )


def _on_loss_component(
    current: BaselThree, history: LossHistory, money: Money
) -> Iterator[Finding]:
    years = len(current.losses)
    if current.multiplier_allowed and current.bucket > 1 and years < LOSS_YEARS:
        too_few = years < FEWEST_LOSS_YEARS
        effect = "The multiplier is set to 1." if too_few else "Five or more serve in transition."
        if too_few and current.formula_ilm > 1:
            effect += f" By the formula it would be {formats.fixed(current.formula_ilm, 3)}."
        yield Finding.of(
            "loss-component-years",
            f"Basel III's loss component asks for ten years of losses, and the window has "
            f"{formats.plural(years, 'complete year')}. {effect}",
            "warning" if too_few else "note",
        )
    if reasons := [f"{quote(event)} (“{why}”)" for event, why in current.exclusions.items()]:
        yield Finding.of(
            "loss-component-events-excluded",
            f"The study excludes {formats.listing(reasons, 20)} from the annual losses, which "
            f"takes {money(current.losses['excluded'].sum())} off their total.",
        )
    if current.why_one:
        return
    steps = history.thresholds
    collected = history.nominal_threshold if steps is None else steps["nominal"].max()
    if history.bookings is None:  # Only the losses above the indexed threshold are known.
        deflator = (history.events["nominal"] / history.events["amount"]).max()
        collected = max(collected, history.threshold * deflator)
    if collected > current.threshold * (1 + 1e-9):
        yield Finding.of(
            "loss-component-threshold",
            f"Basel III counts losses from {money(current.threshold)}, but the history is complete "
            f"only from {money(collected)}. The loss component and the capital are understated by "
            "any that were not recorded.",
        )
    if left_out := sum(history.excluded.get(step, 0) for step in ("filtered", "bad_row")):
        yield Finding.of(
            "loss-component-exclusions",
            f"Basel III's loss component omits {formats.plural(left_out, 'row')} that the study "
            "filters out or cannot read.",
        )
    claims = pd.Series() if history.bookings is None else history.bookings["insurance"]
    if claims.isna().any() or not claims.any():
        unknown = formats.plural(int(claims.isna().sum()), "such payment")
        lack = (
            f"{unknown} had no rate of exchange" if claims.isna().any() else "the file shows none"
        )
        yield Finding.of(
            "loss-component-insurance",
            f"Basel III's loss component is net of insurance recoveries, and {lack}. The "
            f"multiplier of {formats.fixed(current.ilm, 3)} is too high if any are missing.",
        )


def _on_model(
    capital: Mapping[str, float], model: float, level: float, money: Money
) -> Iterator[Finding]:
    if level != REGULATORY_LEVEL:
        yield Finding.of(
            "regulatory-level",
            f"The model's figure is at {formats.level(level)}, not at the 99.9% that Basel II set "
            "for internal models.",
        )
    if model < capital.get("floor", 0):
        yield Finding.of(
            "under-floor",
            f"The model's {money(model)} is under {money(capital['floor'])}, the floor of 75% of "
            "the Basel II standardised figure that was proposed in 2001.",
        )
