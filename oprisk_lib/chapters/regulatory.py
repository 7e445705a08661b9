"""Chapter 8: the Basel formulas on the bank's income, beside the model's capital."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital import basel, regulatory
from oprisk_lib.capital.basel import BETAS, BaselThree
from oprisk_lib.capital.regulatory import APPROACHES, Approach, span
from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import years_covered
from oprisk_lib.data.income import Income, RegulatorySettings
from oprisk_lib.data.income_table import ITEMS
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Money
from oprisk_lib.reading.text import quote
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
LOSS_COMPONENT_YEARS = FindingType(
    "loss-component-years",
    topic="regulatory",
    levels=["note", "warning"],
    when="There are fewer than ten complete years.",
    advice="Lengthen the window if the data allow.",
    effect="none",
)
LOSS_COMPONENT_EVENTS_EXCLUDED = FindingType(
    "loss-component-events-excluded",
    topic="regulatory",
    levels=["warning"],
    when="`regulatory.exclusions` leaves events out of the annual losses.",
    advice=(
        "Check that the supervisor has permitted each exclusion. The capital model keeps these "
        "events."
    ),
    effect="none",
)
LOSS_COMPONENT_THRESHOLD = FindingType(
    "loss-component-threshold",
    topic="regulatory",
    levels=["warning"],
    when="The history is complete only above Basel's threshold.",
    advice="Supply the smaller losses and lower the setting data.threshold.",
    effect="none",
)
LOSS_COMPONENT_EXCLUSIONS = FindingType(
    "loss-component-exclusions",
    topic="regulatory",
    levels=["warning"],
    when="Rows of the loss file were filtered out or unreadable.",
    advice="Check that the losses cover the same entity as the income figures.",
    effect="none",
)
LOSS_COMPONENT_INSURANCE = FindingType(
    "loss-component-insurance",
    topic="regulatory",
    levels=["note"],
    when=(
        "The multiplier uses the losses, and the file shows no insurance, or some has no rate of "
        "exchange."
    ),
    advice="Allow for this when comparing with a figure reported to the supervisor.",
)
REGULATORY_LEVEL = FindingType(
    "regulatory-level",
    topic="regulatory",
    levels=["note"],
    when="`capital.level` is not 0.999.",
    advice="Set capital.level to 0.999 for a like comparison with the formulas.",
)
UNDER_FLOOR = FindingType(
    "under-floor",
    topic="regulatory",
    levels=["note"],
    when="The model's figure is under the floor.",
    advice="The floor is not in force, but be ready to explain why the model asks for less.",
)


# The plausible ratios. Each range spans a factor of about a thousand, so that a figure in the wrong
# scale falls outside it.
LOSSES_TO_INCOME = (3e-4, 0.3)
INTEREST_TO_ASSETS = (1e-3, 1.0)

NO_INCOME = "The formulas need the bank's income. Name a table in regulatory.file."
INCOME_TOTALS = {"gross_income": "Gross income", "standardised": "Sum of β × gross income"}
STEP_TITLES = {
    "ildc": "Interest, leases and dividends (ILDC)",
    "sc": "Services (SC)",
    "fc": "Financial (FC)",
    "bi": "Business indicator (BI)",
    "bic": "Business indicator component (BIC)",
    "lc": "Loss component (LC)",
    "ilm": "Internal loss multiplier (ILM)",
    "capital": "BIC × ILM",
}


class Regulatory(Result):
    """The regulatory formulas, for comparison only.

    It is false if the study gives no income figures, and its tables and sentences then raise
    `InputError`.

    Examples
    --------
    After `oprisk example --out data`:

    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> losses = read_losses(example_table(), threshold=10_000, currency="EUR")
    >>> fitted = LDA(losses, regulatory={"file": "data/synthetic-income.csv"}).fit()
    >>> fitted.regulatory().comparison().index.tolist()
    ['model', 'basic_indicator', 'standardised', 'floor', 'basel_three', 'crr3']
    """

    def __bool__(self) -> bool:
        return self._fitted.study.regulatory is not None

    def describe_years(self) -> str:
        """Return a sentence that names the years of income."""
        return f"The formulas use the financial years {span(self._income.years)}."

    # Basel II.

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

    def describe_basic_indicator(self) -> str:
        """Return a sentence with the basic indicator approach's figure, or why there is none."""
        reason = self._obstacles.get("basic_indicator")
        if reason:
            return f"The basic indicator approach gives no figure: {reason}."
        positive = formats.plural(int((self._income.gross > 0).sum()), "year")
        return (
            f"The basic indicator approach gives {self._money(self._capital['basic_indicator'])}, "
            f"from {positive} of positive gross income."
        )

    def describe_standardised(self) -> str:
        """Return sentences with Basel II's standardised figure, or why there is none."""
        reason = self._obstacles.get("standardised")
        if reason:
            return f"The standardised approach gives no figure: {reason}."
        text = f"The standardised approach gives {self._money(self._capital['standardised'])}."
        unlisted = [line for line in BETAS if line not in self._income.by_line]
        if unlisted:
            names = formats.listing(unlisted, 8)
            text += f" Lines that are not in the table are taken to earn nothing: {names}."
        return text

    # Basel III and CRR3.

    def indicator_items(self) -> Table | None:
        """Return the business indicator's inputs, by `item` and with a column for each year.

        Returns None if the income table has none of them.
        """
        items = self._income.items
        if items.isna().all(axis=None):
            return None
        # The assets are far larger than the rest, which their scale would round away.
        largest = items.drop("interest_earning_assets").abs().max(axis=None)
        years, note = self._year_columns(items, largest)
        return Table(
            items.rename_axis("item"),
            columns={"item": Column("Item", label=ITEMS.__getitem__), **years},
            note=note,
        )

    def basel_three(self) -> Table | None:
        """Return the steps from the business indicator to capital under Basel III.

        Returns
        -------
        Table or None
            Indexed by `step`: ildc, sc, fc, bi, bic, lc, ilm and capital. Each has an `amount`,
            but for the multiplier, which has a `factor`, and a `meaning`. None if the income table
            lacks an item.
        """
        result = self._basel_three
        if not result:
            return None
        indicator = result.indicator
        cap = "is capped at" if indicator.is_capped else "is within"
        years = result.losses.index.tolist()
        period = f"15 times the mean loss of {span(years)}" if years else "No year is complete"
        rows = [
            ("ildc", indicator.ildc, None, f"Net interest {cap} 2.25% of assets"),
            ("sc", indicator.sc, None, "Fees and other operating items"),
            ("fc", indicator.fc, None, "Trading and banking books"),
            ("bi", indicator.total, None, f"Their sum, in bucket {result.bucket}"),
            ("bic", result.bic, None, "The capital under CRR3"),
            ("lc", result.lc, None, period),
            ("ilm", None, result.ilm, "Set to 1" if result.why_one else "From LC and BIC"),
            ("capital", result.capital, None, "The capital under Basel III"),
        ]
        numbers = pd.DataFrame(rows, columns=["step", "amount", "factor", "meaning"])
        write, scale = self._money.column(indicator.total)
        return Table(
            numbers.set_index("step"),
            columns={
                "step": Column("Step", label=STEP_TITLES.__getitem__),
                "amount": Column("Amount", write),
                "factor": Column("Factor", formats.like(1, 4)),
                "meaning": "Meaning",
            },
            note=f"Amounts in {scale}.",
            strong=[4, -1],
        )

    def describe_basel_three(self) -> str:
        """Return sentences on the euro rate and the multiplier, or why there is no figure."""
        result = self._basel_three
        if not result:
            return f"Basel III and CRR3 give no figure: {self._obstacles['basel_three']}."
        text = []
        if self._money.currency != "EUR":
            text.append(f"The limits in euros are converted at {result.euro_rate:g} to the euro.")
        if result.why_one:
            text.append(f"The multiplier is set to 1, as {result.why_one}.")
            if result.formula_ilm > 0:
                text.append(f"By the formula it would be {formats.fixed(result.formula_ilm, 3)}.")
        return " ".join(text)

    def loss_component(self) -> Table | None:
        """Return the annual losses of Basel III's loss component, by the year of booking.

        Returns
        -------
        Table or None
            Indexed by `year`: the number of `events`, their `gross` amount, `recovery`, `insurance`
            and `net` amount, the part of that from `earlier` events, the `excluded_events` and
            their amount `excluded`, and the `total` that is left. None without a complete year or a
            rate for the euro.
        """
        if not self._annual_losses:
            return None
        _, years = self._annual_losses
        if years.empty:
            return None
        write, scale = self._money.column(years["gross"].abs().max())
        columns = {
            "year": Column("Year", label=str),
            "events": Column("Number of losses"),
            "gross": Column("Gross", write),
            "recovery": Column("Recovered", write),
            "insurance": Column("Insurance", write),
        }
        if years["excluded_events"].any():
            columns["net"] = Column("Net", write)
            columns["excluded_events"] = Column("Number excluded")
            columns["excluded"] = Column("Excluded", write)
        columns["total"] = Column("Total", write)
        columns["earlier"] = Column("Of earlier events", write)
        note = (
            f"Amounts in {scale}, not indexed, by the year of booking. The total is net of all "
            "recoveries and any exclusions. The last column is the net amount booked on events "
            "that began in an earlier year."
        )
        return Table(years, columns=columns, note=note)

    @property
    def loss_threshold(self) -> str:
        """The amount from which Basel III counts losses, written for a caption."""
        return self._money(self._annual_losses[0]) if self._annual_losses else ""

    def describe_exclusions(self) -> str:
        """Return a sentence on each event that the study excludes from the annual losses."""
        excluded = self._settings.exclusions.items()
        return " ".join(f"Event “{event}” is excluded: “{why}”." for event, why in excluded)

    # Beside the model.

    def describe(self) -> str:
        """Return sentences that set the regulatory figures beside the model's."""
        text = regulatory.headline(self._capital, self._model_capital, self._money)
        if self._is_adjusted:
            text += (
                " This chapter takes its adjusted capital; its capital at risk is "
                f"{self._money(self._fitted.measures.car)}."
            )
        return text

    def comparison(self) -> Table:
        """Return the model's adjusted capital beside that of each formula.

        Returns
        -------
        Table
            Indexed by `approach`: `capital`, `risk_weighted_assets`, the model's capital as a
            `ratio` to it, and its legal `standing`. A formula that could not be computed has NaN.
        """
        capital = pd.Series(self._capital, dtype=float)
        figures = pd.DataFrame(
            {
                "capital": pd.Series({"model": self._model_capital} | self._capital),
                "risk_weighted_assets": basel.ASSETS_PER_CAPITAL
                * capital.drop("floor", errors="ignore"),
                "ratio": self._model_capital / capital[capital != 0],
            },
            index=pd.Index(["model", *self._capital, *self._obstacles], name="approach"),
        )
        approaches = {"model": Approach(self._model_title, "Internal estimate")} | APPROACHES
        figures["standing"] = [approaches[name].standing for name in figures.index]
        write, scale = self._money.column(figures["capital"].max())
        note = f"Amounts in {scale}."
        if self._obstacles:
            note += " A dash for capital marks a figure that was not computed."
        return Table(
            figures,
            columns={
                "approach": Column("Figure", label=lambda name: approaches[name].title),
                "standing": "Standing",
                "capital": Column("Capital", write),
                "risk_weighted_assets": Column("Risk-weighted assets", write),
                "ratio": Column("Model as a share of it", formats.share),
            },
            note=note,
            strong=[0],
            shown=figures.index.get_indexer(approaches.keys()),
        )

    def plot_comparison(self) -> Figure | None:
        """Plot the same figures as bars. Returns None if no formula could be computed."""
        if not self._capital:
            return None
        current: dict[str, float] = {}
        past: dict[str, float] = {}
        for name, approach in APPROACHES.items():
            if name in self._capital:
                group = current if approach.is_current else past
                group[approach.title] = self._capital[name]
        groups = [
            ("Internal estimate", style.STRIPED, {self._model_title: self._model_capital}),
            ("Current rules", style.DARK, current),
            ("Not in force", style.LIGHT, past),
        ]
        figure, axes = style.new_figure(1.2 + 0.3 * len(self._capital))
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
        for label, look, capital in groups:
            if capital:
                bars = axes.barh(list(capital), list(capital.values()), 0.6, label=label, **look)
                amounts = list(map(self._money, capital.values()))
                axes.bar_label(bars, amounts, padding=4, size=7, bbox=backing)
        axes.axvline(self._model_capital, color=style.RED, linestyle=":", zorder=0)
        axes.invert_yaxis()
        axes.margins(x=0.16)
        axes.tick_params(axis="y", length=0)
        style.amount_axis(axes.xaxis, style.in_money("Capital", self._money))
        style.legend(figure, axes)
        return figure

    def by_business_line(self) -> Table | None:
        """Return each business line's allocated capital beside its Basel II standardised charge.

        Returns
        -------
        Table or None
            Indexed by `business_line`: its share of the `model`'s adjusted capital, its
            `standardised` charge, and their `ratio`. None unless the losses and the income have a
            line in common.
        """
        if "standardised" in self._obstacles:
            return None
        charges = pd.Series(basel.charges_by_line(self._income.by_line))
        allocated = self._fitted.allocation().by_business_line()["adjusted_car"]
        if allocated.index.intersection(charges.index).empty:
            return None
        lines = pd.DataFrame({"model": allocated, "standardised": charges}).fillna({"model": 0})
        lines = lines.sort_values("model", ascending=False, kind="stable")
        lines["ratio"] = lines["model"] / lines["standardised"].where(lines["standardised"] > 0)
        model = lines["model"].sum()
        charge = lines["standardised"].sum()
        total = {
            "business_line": "Total",
            "model": model,
            "standardised": charge,
            "ratio": model / charge if charge else math.nan,
        }
        write, scale = self._money.column(max(model, charge))
        note = f"Amounts in {scale}."
        if lines["standardised"].hasnans:
            note += " A dash for the charge marks a line that the income table lacks."
        return Table(
            lines.rename_axis("business_line"),
            columns={
                "business_line": "Business line",
                "model": Column(self._model_title, write),
                "standardised": Column("Standardised charge", write),
                "ratio": Column("Model as a share of it", formats.share),
            },
            note=note,
            strong=[-1],
            totals=[total],
        )

    def brief(self) -> str:
        return "Regulatory formulas" if self else "No regulatory formulas: no income is given"

    def card(self) -> Card:
        capital = self._capital if self else {}
        facts = {APPROACHES[name].title: self._money(figure) for name, figure in capital.items()}
        return Card(self.brief(), facts)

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
        return regulatory.obstacles(self._income)

    @cached_property
    def _annual_losses(self) -> tuple[float, pd.DataFrame] | None:
        """The threshold and the losses above it. They need no income, only a rate for the euro."""
        if self._income.euro_rate is None:
            return None
        return basel.annual_losses(self._income, self._fitted.lda.history, self._settings)

    @cached_property
    def _basel_three(self) -> BaselThree | None:
        if "basel_three" in self._obstacles:
            return None
        return BaselThree.of(self._income, self._fitted.lda.history, self._settings)

    @cached_property
    def _capital(self) -> dict[str, float]:
        """The figure of each approach that has one."""
        capital = {}
        if "basic_indicator" not in self._obstacles:
            capital["basic_indicator"] = basel.basic_indicator(self._income.gross.tolist())
        if "standardised" not in self._obstacles:
            capital["standardised"] = basel.standardised(self._income.by_line)
            capital["floor"] = basel.MODEL_FLOOR * capital["standardised"]
        if self._basel_three:
            capital["basel_three"] = self._basel_three.capital
            capital["crr3"] = self._basel_three.bic
        return capital

    @property
    def _model_capital(self) -> float:
        return self._fitted.adjustments.adjusted_car

    @property
    def _is_adjusted(self) -> bool:
        return self._model_capital != self._fitted.measures.car

    @property
    def _model_title(self) -> str:
        adjusted = ", adjusted" if self._is_adjusted else ""
        return f"This model at {formats.level(self._fitted.level)}{adjusted}"

    def _findings(self) -> Iterator[Finding]:
        if not self:
            return
        history = self._fitted.lda.history
        yield from self._income.findings
        yield from income_findings(self._income, history, self._basel_three)
        if self._basel_three:
            yield from loss_component_findings(self._basel_three, history)
        floor = self._capital.get("floor", 0)
        yield from model_findings(self._model_capital, self._fitted.level, floor, self._money)

    def _record(self) -> dict[str, Any]:
        if not self:
            return {}
        figures = regulatory.published(
            self._income, self._capital, self._basel_three, self._model_capital
        )
        if self._annual_losses:
            figures["annual_losses"] = self._annual_losses[1].reset_index().to_dict("records")
        return {"published": {"regulatory": figures}}


def income_findings(
    income: Income, history: LossHistory, basel_three: BaselThree | None
) -> Iterator[Finding]:
    """Report what the income table lacks, and a scale or years that do not suit the losses."""
    money = Money(history.currency)
    obstacles = regulatory.obstacles(income)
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

    years = basel.complete_years(history, income.year_end)
    end = history.end
    last = years[-1] if years else end.year + (end.month > income.year_end) - 1
    if income.years[-1] != last:
        yield Finding.of(
            INCOME_YEARS,
            f"The income figures are for {span(income.years)}, but the last financial year to end "
            f"by the close of the loss window, {formats.day(end)}, is {last}.",
        )


def loss_component_findings(result: BaselThree, history: LossHistory) -> Iterator[Finding]:
    """Report each way in which the loss history falls short of what Basel III asks for."""
    money = Money(history.currency)
    years = len(result.losses)
    if result.multiplier_allowed and result.bucket > 1 and years < basel.LOSS_YEARS:
        too_few = years < basel.FEWEST_LOSS_YEARS
        effect = "The multiplier is set to 1." if too_few else "Five or more serve in transition."
        if too_few and result.formula_ilm > 1:
            effect += f" By the formula it would be {formats.fixed(result.formula_ilm, 3)}."
        yield Finding.of(
            LOSS_COMPONENT_YEARS,
            f"Basel III's loss component asks for ten years of losses, and the window has "
            f"{formats.plural(years, 'complete year')}. {effect}",
            "warning" if too_few else "note",
        )
    if result.exclusions:
        events = (f"{quote(event)} (“{why}”)" for event, why in result.exclusions.items())
        yield Finding.of(
            LOSS_COMPONENT_EVENTS_EXCLUDED,
            f"The study excludes {formats.listing(events, 20)} from the annual losses, which "
            f"takes {money(result.losses['excluded'].sum())} off their total.",
        )
    if result.why_one:  # The losses then have no effect on capital.
        return

    steps = history.thresholds
    collected = history.nominal_threshold if steps is None else steps["nominal"].max()
    if history.bookings is None:  # Only the losses above the indexed threshold are known.
        deflator = (history.events["nominal"] / history.events["amount"]).max()
        collected = max(collected, history.threshold * deflator)
    if collected > result.threshold * (1 + 1e-9):
        yield Finding.of(
            LOSS_COMPONENT_THRESHOLD,
            f"Basel III counts losses from {money(result.threshold)}, but the history is complete "
            f"only from {money(collected)}. The loss component and the capital are understated by "
            "any that were not recorded.",
        )
    left_out = sum(history.excluded.get(step, 0) for step in ("filtered", "bad_row"))
    if left_out:
        yield Finding.of(
            LOSS_COMPONENT_EXCLUSIONS,
            f"Basel III's loss component omits {formats.plural(left_out, 'row')} that the study "
            "filters out or cannot read.",
        )
    claims = pd.Series() if history.bookings is None else history.bookings["insurance"]
    unconverted = int(claims.isna().sum())
    if unconverted or not claims.any():
        lack = "the file shows none"
        if unconverted:
            lack = f"{formats.plural(unconverted, 'such payment')} had no rate of exchange"
        yield Finding.of(
            LOSS_COMPONENT_INSURANCE,
            f"Basel III's loss component is net of insurance recoveries, and {lack}. The "
            f"multiplier of {formats.fixed(result.ilm, 3)} is too high if any are missing.",
        )


def model_findings(capital: float, level: float, floor: float, money: Money) -> Iterator[Finding]:
    """Report a model whose `level` is not Basel II's, or whose `capital` is under the `floor`."""
    if level != regulatory.REGULATORY_LEVEL:
        yield Finding.of(
            REGULATORY_LEVEL,
            f"The model's figure is at {formats.level(level)}, not at the 99.9% that Basel II set "
            "for internal models.",
        )
    if capital < floor:
        yield Finding.of(
            UNDER_FLOOR,
            f"The model's {money(capital)} is under {money(floor)}, the floor of 75% of "
            "the Basel II standardised figure that was proposed in 2001.",
        )
