"""The model against the data that it was fitted to: the empirical measures and the years seen."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.capital import RiskMeasures, empirical_unit, risk_measures
from oprisk_lib.capital.allocation import MEASURES, SHARE_TOLERANCE
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.chapters.choices import study_findings
from oprisk_lib.chapters.common import UNNAMED_INDEX, log_label, year_column
from oprisk_lib.chapters.effects import Effect, RunFigures, relative_move
from oprisk_lib.chapters.validation.assumptions import AssumptionsSection
from oprisk_lib.chapters.validation.backtest import Backtest
from oprisk_lib.data.describe import by_year
from oprisk_lib.distributions import Empirical, Poisson
from oprisk_lib.findings import Finding, FindingType, Level
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money
from oprisk_lib.model.backtests import at_least, percentile_in_sample
from oprisk_lib.report import Column, Table, style
from oprisk_lib.representation import Card
from oprisk_lib.workers import Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _move_to_empirical(figures: RunFigures, findings: Sequence[Finding]) -> Effect | None:
    capital = figures.empirical
    if not capital:
        return None
    if capital["passes"]:
        return Effect("none")
    move = relative_move(capital["parametric"], capital["empirical"])
    return Effect.of([move], "on the past losses alone")


def _move_to_worst_year(figures: RunFigures, findings: Sequence[Finding]) -> Effect | None:
    return Effect.of([relative_move(figures.car, figures.worst_year)], "to cover that year")


BELOW_EMPIRICAL = FindingType(
    "below-empirical",
    topic="validation",
    levels=["note", "warning", "serious"],
    when=(
        "A measure is under its empirical counterpart. Serious if capital is, by 5%; a note if "
        "only others are, by less."
    ),
    advice=(
        "A sound model can fail by chance after a few large losses. Check the tail plot, and do "
        "not tune the model to pass."
    ),
    effect="low",
    measure=_move_to_empirical,
    articles=["31(j), (k)"],
    assumption="prudence",
    summary="On at least one measure the model gives less than the past losses alone.",
    priority=390,
)
UNIT_BELOW_EMPIRICAL = FindingType(
    "unit-below-empirical",
    topic="validation",
    levels=["warning"],
    when="A unit's capital is over 5% under its empirical counterpart.",
    advice=(
        "Look for large losses that its distribution, or the scenario in its place, does not reach."
    ),
    effect="low",
    articles=["31(j), (k)"],
    assumption="prudence",
    summary="For a part of the business the model gives less than its past losses.",
    priority=790,
)
CAPITAL_UNDER_WORST_YEAR = FindingType(
    "capital-under-worst-year",
    topic="validation",
    levels=["serious"],
    when="Capital is under the worst year.",
    advice="The tail is too light, or that year is not comparable. Review its largest losses.",
    effect="low",
    measure=_move_to_worst_year,
    articles=["32(h)"],
    assumption="prudence",
    summary="",
    priority=30,
)
CAPITAL_FAR_BEYOND_EXPERIENCE = FindingType(
    "capital-far-beyond-experience",
    topic="validation",
    levels=["warning"],
    when="Capital is over 20 times the worst year.",
    advice="Ask whether the entity could lose so much, and compare the rival distributions.",
    effect="high",
    articles=["32(h)"],
    assumption="far tail",
    summary="The figure is far above any year on record.",
    priority=680,
)
APPETITE_EXCEEDED = FindingType(
    "appetite-exceeded",
    topic="validation",
    levels=["warning"],
    when="The observed years are too high for the model, at 5%.",
    advice="Look for a trend, or for years in which losses cluster.",
    effect="low",
    articles=["31(j), (k)"],
    assumption="prudence",
    summary="Past years exceeded the risk appetite more often than the model allows.",
    priority=400,
)
YEARS_BELOW_MODEL = FindingType(
    "years-below-model",
    topic="validation",
    levels=["warning"],
    when="The observed years are too low for the model, at 1%.",
    advice="Compare the fitted and observed mean loss. The tail may be too heavy.",
    effect="high",
    articles=["31(j), (k)"],
    assumption="forecast",
)


MATERIAL_GAP = 0.05
FAR_BEYOND = 20  # Times the worst year.
MARKED = ("car", "risk_appetite", "expected_loss")  # In the plot of the years.


class Validation(AssumptionsSection):
    """Checks of the model of the recorded losses, with its overrides and its units independent.

    Its methods on the model's assumptions come from the base class.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> list(fitted.validation().against_empirical().columns)
    ['parametric', 'empirical', 'difference', 'passes']
    """

    @cached_property
    def backtest(self) -> Backtest:
        """Forecasts from refits to the past, against the losses that followed."""
        return Backtest(self._fitted)

    def describe_model(self) -> str:
        """Return sentences on how the model tested here differs from the study's, if it does."""
        if self._is_headline:
            return ""
        lda = self._fitted.lda
        independent = ", with independent units" if len(self._model.units) > 1 else ""
        text = (
            "The data can test only the distributions that describe them. So the model here is "
            f"that of the recorded losses{independent}, and its capital is "
            f"{self._money(self._measures.car)}."
        )
        averaged = (fit for fit in self._fitted.unit_fits.values() if fit.severity.tails)
        if any(fit.severity.tails_take_external or fit.unit.expert_estimates for fit in averaged):
            text += " Its tails keep the evidence of any external losses and experts."
        if lda.fitted_units != lda.units_of_measure:
            text += " It keeps the scenarios that stand in for a unit's losses."
        if self._fitted.builder.scalings:
            text += " It keeps the overrides."
        return text

    # Against the empirical model, which resamples the observed counts and amounts.

    def against_empirical(self) -> Table:
        """Return each risk measure beside that of the observed counts and amounts, resampled.

        Returns
        -------
        Table
            A row for each measure, such as "car": the `parametric` and `empirical` figures, their
            relative `difference`, and whether the measure `passes`.
        """
        numbers = self._comparison.copy()
        verdicts = numbers["passes"].map({True: "passes", False: "fails"})
        numbers["verdict"] = verdicts.where(numbers["parametric"].notna(), "undefined")
        write, scale = self._money.estimates(numbers["empirical"].median(), 4)
        return Table(
            numbers,
            columns={
                UNNAMED_INDEX: Column("Measure", label=MEASURE_TITLES.__getitem__),
                "parametric": Column("Parametric", write),
                "empirical": Column("Empirical", write),
                "difference": Column("Difference", formats.change),
                "verdict": Column("Verdict", label=str.capitalize),
            },
            note=f"Amounts in {scale}.",
            print_only=["verdict"],
        )

    def units_against_empirical(self) -> Table | None:
        """Return the same comparison for each unit of a bottom-up model.

        Returns
        -------
        Table or None
            A row for each unit: `car`, `empirical_car`, `expected_loss` and
            `empirical_expected_loss`. None for a top-down study.
        """
        if self._unit_comparison is None:
            return None
        write, scale = self._money.estimates(self._unit_comparison["car"].median())
        return Table(
            self._unit_comparison,
            columns={
                UNNAMED_INDEX: "Unit",
                "car": Column("Capital", write),
                "empirical_car": Column("Empirical capital", write),
                "expected_loss": Column("Expected loss", write),
                "empirical_expected_loss": Column("Empirical expected loss", write),
            },
            note=f"Amounts in {scale}, before any blend, scores or scenarios on top.",
        )

    def describe_empirical(self) -> str:
        """Return sentences on how many measures pass against the empirical ones."""
        passes = self._comparison["passes"]
        text = f"The model passes on {formats.part_of(passes.sum(), len(passes), 'measure')}."
        if any(unit.rate for unit in self._fitted.lda.units_of_measure.values()):
            text += (
                " The empirical counts follow the same forecast as the model's, and the empirical "
                "losses start at the lowest threshold."
            )
        return text

    # Against the years observed.

    def years(self) -> Table:
        """Return each year's total loss, placed in the model's distribution.

        Returns
        -------
        Table
            Indexed by `year`: the number of `losses`, their `total` and the `largest`, whether the
            year is `complete`, its `percentile` if it is, and whether the total is
            `above_appetite`.
        """
        years = self._years

        write, scale = self._money.column(years["total"].max())
        note = f"Amounts in {scale}."
        if not years["complete"].all():
            note += " A part year has no percentile."
        return Table(
            years.assign(above_capital=years["total"] > self._yardsticks.car).rename_axis("year"),
            columns={
                "year": year_column(years),
                "total": Column("Total loss", write),
                "percentile": Column("Model percentile", formats.share),
                "above_appetite": "Above appetite",
                "above_capital": "Above capital",
            },
            note=note,
            print_only=["above_capital"],
        )

    def plot_years(self) -> Figure:
        """Plot each year's total loss against the risk measures."""
        return years_plot(self._years, self._yardsticks, self._empirical.car, self._money)

    def describe_years(self) -> str:
        """Return sentences on the years above the risk appetite, and on the worst year."""
        years = self._years
        complete = years[years["complete"]]
        text = "The window holds no complete year, so this test can say almost nothing."
        if len(complete):
            above = complete["above_appetite"].sum()
            level = max(self._fitted.study.capital.appetite_level, self._model.chance_of_no_loss())
            text = (
                f"Of {formats.plural(len(complete), 'complete year')}, {above or 'none'} "
                "exceeded the risk appetite, where the model expects "
                f"{formats.number(len(complete) * (1 - level), 2)}."
            )
        if self._rates_vary:
            text += (
                " Each year is judged at the rate that the other years give for it, while the "
                "plot's lines are those of the coming year."
            )
        coverage = self._fitted.lda.history.coverage
        if coverage is not None and not coverage["continues"].all():
            text += " The totals leave out the segments that have ended."
        worst = years.loc[years["total"].idxmax()]
        capital = self._yardsticks.car
        text += (
            f" The study's capital of {self._money(capital)} is "
            f"{formats.number(capital / worst['total'], 3)} times the worst "
            f"{'year' if worst['complete'] else 'part year'}."
        )
        if self._fitted.lda.is_censored:
            text += (
                " The totals are lower bounds, as some amounts are recorded at a limit. Each year "
                "is placed in a model that is censored alike, but capital is not censored."
            )
        if self._yardsticks != self._fitted.measures:
            text += " The other measures here are those of this chapter's model."
        return text

    def brief(self) -> str:
        return f"Validation of {formats.plural(len(self._model.units), 'unit')}"

    def card(self) -> Card:
        facts = {
            "Against the empirical measures": self.describe_empirical(),
            "Against the years observed": self.describe_years(),
            "Assumptions": self.describe_assumptions(),
        }
        return Card(self.brief(), facts)

    @cached_property
    def _model(self) -> Model:
        return Model(tuple(map(self._fitted.builder.scaled, self._fitted.recorded.units)))

    @cached_property
    def _is_headline(self) -> bool:
        """Whether the model tested here is the one that gives the study's capital."""
        return len(self._model.units) == 1 and self._model.spec() == self._fitted.independent.spec()

    @cached_property
    def _measures(self) -> RiskMeasures:
        if self._is_headline:
            return self._fitted.measures
        return risk_measures(self._model, self._fitted.study.capital)

    @property
    def _yardsticks(self) -> RiskMeasures:
        """What the years are set against: the study's capital, and this model's other measures."""
        return replace(self._measures, car=self._fitted.measures.car)

    @cached_property
    def _empirical_units(self) -> dict[str, Unit]:
        units = self._fitted.lda.units_of_measure.items()
        return {name: _resampled(unit) for name, unit in units if unit.counts.any()}

    @cached_property
    def _empirical(self) -> RiskMeasures:
        model = Model(tuple(self._empirical_units.values()))
        return risk_measures(model, self._fitted.study.capital)

    @cached_property
    def _comparison(self) -> pd.DataFrame:
        return compare_measures(self._measures, self._empirical)

    @cached_property
    def _unit_comparison(self) -> pd.DataFrame | None:
        fitted = self._fitted
        if not fitted.lda.bottom_up:
            return None
        workers = fitted.workers("units")
        return compare_units(self._model, self._empirical_units, fitted.level, workers)

    @property
    def _rates_vary(self) -> bool:
        return any(unit.rate for unit in self._fitted.lda.fitted_units.values())

    @cached_property
    def _years(self) -> pd.DataFrame:
        lda = self._fitted.lda
        losses = pd.concat(unit.losses for unit in lda.units_of_measure.values())
        counted = losses[losses["date"] >= pd.Timestamp(lda.counted_from)]
        years = by_year(replace(lda.history, events=counted, start=lda.counted_from))
        if lda.history.coverage is not None:  # A year that was not recorded has no total.
            years = years[years["complete"] | (years["losses"] > 0)].copy()
        if not self._rates_vary:
            return place_years(years, self._model, self._measures.risk_appetite)
        percentiles = {
            year: percentile_in_sample(self.backtest._subjects, self._fitted.builder, year)
            for year in years.index[years["complete"]]
        }
        years["percentile"] = pd.Series(percentiles, dtype=float)
        return years.assign(above_appetite=years["percentile"] > lda.study.capital.appetite_level)

    def _year_findings(self) -> Iterator[Finding]:
        """These need no refit, so `FittedModel.findings` has them too."""
        fitted = self._fitted
        appetite_level = fitted.study.capital.appetite_level
        return year_findings(
            self._years, fitted.measures.car, appetite_level, self._money, fitted.lda.is_censored
        )

    def _findings(self) -> Iterator[Finding]:
        fitted = self._fitted
        yield from empirical_findings(self._comparison)
        if self._unit_comparison is not None:
            yield from unit_findings(self._unit_comparison, self._money)
        yield from self._year_findings()
        yield from self.backtest.findings()
        yield from self._assumption_findings()
        yield from study_findings(fitted.lda)

    def _record(self) -> dict[str, Any]:
        tests = [
            {"unit": unit} | check.record()
            for unit, checks in self._checks.items()
            for check in checks
        ]
        return {
            "measures": self._comparison.to_dict("index"),
            "published": {"backtest": self.backtest._record(), "assumptions": tests},
        }


def _resampled(unit: UnitOfMeasure) -> Unit:
    """The unit's empirical model. Where its periods do not set capital, nor do they here."""
    amounts = replace(unit.sample, censored=None).completed  # Censored amounts are lower bounds.
    if unit.frequency.uses_periods:
        return empirical_unit(unit.name, amounts, unit.restated_counts, unit.period)
    return model_unit(unit, Poisson(1.0), Empirical(amounts), recorded=True)


def compare_measures(parametric: RiskMeasures, empirical: RiskMeasures) -> pd.DataFrame:
    """Apply González's test: a measure `passes` if it is at least its empirical counterpart."""
    both = {"parametric": parametric.as_dict(), "empirical": empirical.as_dict()}
    table = pd.DataFrame(both).loc[MEASURES]
    table["difference"] = (table["parametric"] - table["empirical"]) / table["empirical"].abs()
    # The expected loss is analytic, and the other measures have the error of two grids.
    grid_error = np.where(table.index == "expected_loss", 0, 2 * fft.TOLERANCE * empirical.car)
    slack = grid_error + 1e-9 * table["empirical"].abs()
    table["passes"] = table["parametric"] >= table["empirical"] - slack
    return table


def empirical_findings(comparison: pd.DataFrame) -> Iterator[Finding]:
    """Report the measures that fail, given the result of `compare_measures`."""
    failed = comparison[~comparison["passes"]].dropna(subset="parametric")
    if failed.empty:
        return
    gaps = -failed["difference"]
    level: Level = "warning" if gaps.max() > MATERIAL_GAP or "car" in gaps else "note"
    if gaps.get("car", 0) > MATERIAL_GAP:
        level = "serious"
    named = (
        f"{MEASURE_TITLES[name].lower()} by {formats.share(gap)}" for name, gap in gaps.items()
    )
    yield Finding.of(
        BELOW_EMPIRICAL,
        "The validation fails, as the model falls short of its empirical counterpart: "
        f"{formats.listing(named)}.",
        level,
    )


def compare_units(
    model: Model, empirical: dict[str, Unit], level: float, workers: Workers
) -> pd.DataFrame:
    """Return each unit's capital and expected loss, beside those of its `empirical` counterpart."""
    parts = model.parts()  # Several scenarios can stand in for one unit.

    def row(name: str) -> dict[str, float]:
        fitted = fft.estimate(parts[name], level, SHARE_TOLERANCE)
        observed = fft.estimate(Model((empirical[name],)), level, SHARE_TOLERANCE)
        return {
            "car": fitted.var.value,
            "empirical_car": observed.var.value,
            "expected_loss": fitted.expected_loss.value,
            "empirical_expected_loss": observed.expected_loss.value,
        }

    names = [unit.name for unit in model.units if unit.name in empirical]
    return pd.DataFrame(workers.map(row, names), names)


def unit_findings(comparison: pd.DataFrame, money: Money) -> Iterator[Finding]:
    """Report each unit whose capital falls short, given the result of `compare_units`."""
    for unit in comparison.itertuples():
        if unit.car < (1 - MATERIAL_GAP) * unit.empirical_car:
            yield Finding.of(
                UNIT_BELOW_EMPIRICAL,
                f"{unit.Index}: its capital of {money(unit.car)} is under the "
                f"{money(unit.empirical_car)} that its own losses give when drawn again.",
                unit=unit.Index,
            )


def place_years(years: pd.DataFrame, model: Model, risk_appetite: float) -> pd.DataFrame:
    """Add each complete year's `percentile` in the model, and whether it is `above_appetite`."""
    return years.assign(
        percentile=np.where(years["complete"], fft.cdf(model, years["total"]), np.nan),
        above_appetite=years["total"] > risk_appetite,
    )


def years_plot(
    years: pd.DataFrame, measures: RiskMeasures, empirical_car: float, money: Money
) -> Figure:
    """Plot the years' totals, on a log scale if the measures' lines would flatten them."""
    figure, axes = style.new_figure(2.3)
    lines = {MEASURE_TITLES[name]: getattr(measures, name) for name in MARKED}
    lines["Empirical capital at risk"] = empirical_car
    totals = years["total"].to_numpy()
    complete = years["complete"].to_numpy()
    drawn = np.array([*totals, *filter(np.isfinite, lines.values())])
    logarithmic = drawn.min() > 0 and drawn.max() > 5 * np.median(totals)
    to_axis = np.log10 if logarithmic else np.asarray
    for label, among, fill in (("Year", complete, style.NAVY), ("Part year", ~complete, "white")):
        if among.any():
            axes.plot(
                np.flatnonzero(among),
                to_axis(totals[among]),
                "o",
                color=style.NAVY,
                mfc=fill,
                ms=5,
                label=label,
                zorder=3,
            )
    for (title, value), line in zip(lines.items(), style.LINES, strict=False):
        if np.isfinite(value):
            axes.axhline(to_axis(value), label=title, **line)
    stride = math.ceil(len(years) / 16)
    axes.set_xticks(range(0, len(years), stride), years.index[::stride])
    axes.set_xlim(-1, len(years))
    if logarithmic:
        style.log_axis(axes.yaxis, log_label("Annual loss", money))
    else:
        axes.set_ylim(-0.02 * drawn.max(), 1.05 * drawn.max())
        style.amount_axis(axes.yaxis, style.in_money("Annual loss", money))
    style.legend(figure, axes, 6)
    return figure


def year_findings(
    years: pd.DataFrame,
    capital: float,
    appetite_level: float,
    money: Money,
    is_censored: bool = False,
) -> Iterator[Finding]:
    """Report years that are implausibly high or low, given the result of `place_years`.

    A part year can exceed capital, but only complete years are counted against the appetite.
    """
    totals = years["total"]
    complete = years[years["complete"]]
    bound = "at least " if is_censored else ""
    worst = f"the worst year observed ({bound}{money(totals.max())} in {totals.idxmax()})"
    if totals.max() > capital:
        yield Finding.of(
            CAPITAL_UNDER_WORST_YEAR, f"Capital of {money(capital)} would not have covered {worst}."
        )
    elif capital > FAR_BEYOND * totals.max() and len(complete):
        yield Finding.of(
            CAPITAL_FAR_BEYOND_EXPERIENCE,
            f"Capital is {formats.number(capital / totals.max(), 2)} times {worst}, so "
            "it comes from the form of the tail and hardly from the data.",
        )
    above = int(complete["above_appetite"].sum())
    chance = at_least(above, len(complete), 1 - appetite_level)
    if above > 1 and chance < 0.05:
        yield Finding.of(
            APPETITE_EXCEEDED,
            f"{above} of {len(complete)} complete years exceed the risk appetite. Under the "
            f"model, so many have a chance of {formats.share(chance)}.",
        )
    highest = complete["percentile"].max()
    if len(complete) and highest ** len(complete) < 0.01:
        yield Finding.of(
            YEARS_BELOW_MODEL,
            f"No complete year rose above the model's {formats.share(highest)} quantile, which "
            "has a chance under 1% if the model is right. It overstates an ordinary year.",
        )
