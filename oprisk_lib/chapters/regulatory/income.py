"""The income figures that the formulas start from, and the checks on them."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital import basel
from oprisk_lib.capital.basel import APPROACHES, BETAS, BaselThree, span
from oprisk_lib.chapters.common import UNNAMED_INDEX
from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import years_covered
from oprisk_lib.data.income import Income, RegulatorySettings
from oprisk_lib.data.income_table import ITEMS
from oprisk_lib.data.window import financial_year
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Money
from oprisk_lib.report import Column, Table
from oprisk_lib.report.result import Result

FORMULA_NOT_COMPUTED = FindingType(
    "formula-not-computed",
    topic="regulatory",
    levels=["note"],
    when="The table or the study does not allow a figure.",
    advice=(
        "Supply what is missing, if the figure is wanted. Write 0 for an item that is nil; a rate"
        " for the euro goes in the setting regulatory.euro_rate."
    ),
)
INCOME_OUTSIDE_LINES = FindingType(
    "income-outside-lines",
    topic="regulatory",
    levels=["note"],
    when="Some gross income is in none of the eight lines.",
    advice="Map it to the eight lines, in the table or in the setting regulatory.labels.",
)
INCOME_SCALE = FindingType(
    "income-scale",
    topic="regulatory",
    levels=["warning"],
    when=(
        "Mean annual losses are under 0.03% or over 30% of gross income, or failing that of the "
        "business indicator."
    ),
    advice=(
        "Check the setting regulatory.scale, and that the loss file is in units of the same "
        "currency."
    ),
    effect="none",
)
ASSETS_SCALE = FindingType(
    "assets-scale",
    topic="regulatory",
    levels=["warning"],
    when="Interest income is under 0.1% or over 100% of interest-earning assets.",
    advice="State the assets on the same scale as the other figures.",
    effect="none",
)
INCOME_YEARS = FindingType(
    "income-years",
    topic="regulatory",
    levels=["warning"],
    when="The last income year is not the last financial year to end in the loss window.",
    advice=(
        "Compare figures of one date: update the table, or set regulatory.last_year or data.end."
    ),
    effect="none",
)

# The plausible ratios. Each range spans a factor of about a thousand, so that a figure in the wrong
# scale falls outside it.
LOSSES_TO_INCOME = (3e-4, 0.3)
INTEREST_TO_ASSETS = (1e-3, 1.0)

NO_INCOME = "The formulas need the bank's income. Name a table in regulatory.file."
INCOME_TOTALS = {"gross_income": "Gross income", "standardised": "Sum of β × gross income"}


class IncomeSection(Result):
    """The methods of `Regulatory` on the income table."""

    def describe_years(self) -> str:
        """Return a sentence that names the years of income."""
        return f"The formulas use the financial years {span(self._income.years)}."

    def gross_income(self) -> Table | None:
        """Return each year's gross income, by business line where the income table has them.

        Returns
        -------
        Table or None
            A column for each year, and each line's `beta` if there are lines. The rows are the
            lines, then "gross_income" for the total, and the "standardised" charge if there is one.
            None if the table gives no gross income.
        """
        income = self._income
        lines = len(income.lines)
        if not lines and income.gross.isna().all():
            return None
        numbers = income.lines.rename_axis("business_line")
        numbers.loc["gross_income"] = income.gross
        if "standardised" not in income.missing:
            numbers.loc["standardised"] = basel.yearly_charges(income.by_line)
        years, note = self._year_columns(numbers, numbers.abs().max(axis=None))
        columns = {
            "business_line": Column("Business line", label=lambda row: INCOME_TOTALS.get(row, row))
        }
        if lines:
            numbers["beta"] = numbers.index.map(BETAS).astype(float)
            columns["beta"] = Column("β", formats.level)
        return Table(numbers, columns=columns | years, note=note, strong=range(lines, len(numbers)))

    def indicator_items(self) -> Table | None:
        """Return the business indicator's inputs, with a row for each and a column for each year.

        Returns None if the income table has none of them.
        """
        items = self._income.items
        if items.isna().all(axis=None):
            return None
        # The assets are far larger than the rest, which their scale would round away.
        largest = items.drop("interest_earning_assets").abs().max(axis=None)
        years, note = self._year_columns(items, largest)
        return Table(
            items,
            columns={UNNAMED_INDEX: Column("Item", label=ITEMS.__getitem__), **years},
            note=note,
        )

    def _year_columns(self, amounts: pd.DataFrame, largest: float) -> tuple[dict[Any, Column], str]:
        """How to print `amounts` that have a column for each year, and the table's note."""
        write, scale = self._money.column(largest)
        note = f"Amounts in {scale}."
        if amounts.isna().any(axis=None):
            note += " A dash marks a missing figure."
        return {year: Column(str(year), write) for year in amounts}, note

    @property
    def _settings(self) -> RegulatorySettings:
        if not self._fitted.study.regulatory:
            raise InputError(NO_INCOME)
        return self._fitted.study.regulatory

    @property
    def _income(self) -> Income:
        if not self._fitted.lda.income:
            raise InputError(NO_INCOME)
        return self._fitted.lda.income

    @property
    def _obstacles(self) -> dict[str, str]:
        return basel.obstacles(self._income)


def income_findings(
    income: Income, history: LossHistory, basel_three: BaselThree | None
) -> Iterator[Finding]:
    """Report what the income table lacks, and a scale or years that do not suit the losses."""
    money = Money(history.currency)
    obstacles = basel.obstacles(income)
    for reason in dict.fromkeys(obstacles.values()):
        titles = [
            APPROACHES[name].title
            for name, why in obstacles.items()
            if why == reason and name != "floor"
        ]
        yield Finding.of(
            FORMULA_NOT_COMPUTED, f"There is no figure for the {formats.listing(titles)}: {reason}."
        )
    outside = [line for line in income.lines.index if line not in BETAS]
    if outside and "standardised" not in obstacles:
        yield Finding.of(
            INCOME_OUTSIDE_LINES,
            f"Gross income under {formats.listing(outside)} is in none of Basel's eight lines. It "
            "is charged at 18%, or credited at 12% where negative.",
        )

    yearly_loss = history.events["nominal"].sum() / years_covered(history)
    measure = "gross income"
    size = income.gross.abs().mean()
    if basel_three and not size > 0:
        measure = "a business indicator"
        size = basel_three.indicator.total
    low, high = LOSSES_TO_INCOME
    if size > 0 and not low <= yearly_loss / size <= high:
        yield Finding.of(
            INCOME_SCALE,
            f"Losses average {money(yearly_loss)} a year against {measure} of {money(size)}. The "
            "two may be on different scales, or for different entities.",
        )
    interest, assets = income.items.loc[["interest_income", "interest_earning_assets"]].mean(axis=1)
    low, high = INTEREST_TO_ASSETS
    if basel_three and interest > 0 and not low * assets <= interest <= high * assets:
        yield Finding.of(
            ASSETS_SCALE,
            f"Interest income of {money(interest)} a year is implausible on interest-earning "
            f"assets of {money(assets)}, which cap the business indicator's interest.",
        )

    years = basel.window_years(history, income.year_end)
    end = history.end
    last = years[-1] if years else financial_year(end, income.year_end) - 1
    if income.years[-1] != last:
        yield Finding.of(
            INCOME_YEARS,
            f"The income figures are for {span(income.years)}, but the last financial year to end "
            f"by the close of the loss window, {formats.day(end)}, is {last}.",
        )
