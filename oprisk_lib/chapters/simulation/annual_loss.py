"""The risk measures of a year's total loss, its distribution, and capital at several levels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import fft
from oprisk_lib.capital import RiskMeasures, diversification, insurance
from oprisk_lib.capital.measures import MEASURE_TITLES, by_unit
from oprisk_lib.chapters.choices import override_findings
from oprisk_lib.chapters.common import log_label
from oprisk_lib.chapters.simulation.dependence import DependenceSection
from oprisk_lib.chapters.simulation.engines import EnginesSection, engine_findings
from oprisk_lib.chapters.simulation.reliance import reliance_findings
from oprisk_lib.chapters.simulation.steps import StepsSection, stage_findings, step_findings
from oprisk_lib.findings import Finding
from oprisk_lib.formats import Money
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.report import Column, Table, style
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The measures that the plot marks with a line.
MARKED = ("car", "risk_appetite", "expected_loss", "expected_shortfall")
# Those that it draws as a span up to capital, each with the measure at which the span starts.
SPANS = {
    "risk_tolerance": "risk_appetite",
    "unexpected_loss": "expected_loss",
    "risk_capacity": None,
}

PRUDENT_TITLE = "Prudent capital"

RATIO_COLUMNS = {
    "expected_share": Column("EL/CaR", formats.share),
    "unexpected_share": Column("UL/CaR", formats.share),
}


@dataclass(frozen=True)
class Capital(RiskMeasures):
    """The risk measures of the coming year's loss.

    Attributes
    ----------
    car
        Capital at risk: the value at risk, or quantile, at `level`.
    risk_appetite
        The quantile at the lower `capital.appetite_level`.
    expected_loss, unexpected_loss
        The mean, and capital at risk less the mean.
    expected_shortfall
        The mean loss of the years beyond capital at risk.
    """

    _fitted: FittedModel = field(compare=False)

    @property
    def level(self) -> float:
        """The confidence level of capital at risk."""
        return self._fitted.level

    @property
    def prudent_car(self) -> float:
        """Capital at risk with a margin for estimation error, and before the same adjustments.

        It is the quantile at `level` of the predictive distribution, which averages over the
        models that the evidence allows. It is computed when it is first asked for.
        """
        return self._fitted.prudent_car

    @property
    def adjusted_car(self) -> float:
        """Capital at risk after any deduction of expected loss, scores on capital and insurance."""
        return self._fitted.adjustments.adjusted_car

    def as_dict(self) -> dict[str, float]:
        """Return every measure, and the prudent and adjusted capital, by attribute name."""
        more = {"prudent_car": self.prudent_car, "adjusted_car": self.adjusted_car}
        return self._fitted.measures.as_dict() | more

    def brief(self) -> str:
        return f"Capital at risk at {formats.level(self.level)}: {self._fitted.money(self.car)}"

    def card(self) -> Card:
        titles = {"prudent_car": PRUDENT_TITLE, "adjusted_car": "Adjusted capital"}
        more = [
            {"Measure": title, "Attribute": name, "Amount": formats.amount(getattr(self, name))}
            for name, title in titles.items()
        ]
        return Card(self.brief(), {}, [*super().card().rows, *more])


class AnnualLoss(DependenceSection, StepsSection, EnginesSection):
    """The distribution of a year's total loss, and the steps from it to the adjusted capital.

    Its methods on dependence, on insurance and the other steps, and on the engines come from the
    base classes, each in the module of that subject.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> losses = read_losses(example_table(), threshold=10_000)
    >>> annual = LDA(losses, capital={"more_levels": [0.99]}).fit().annual_loss()
    >>> annual.levels().index.tolist()
    [0.99, 0.999]
    """

    def measures(self) -> Table:
        """Return the risk measures, as an `amount` for each `measure`."""
        fitted = self._fitted
        measures = fitted.measures
        assert measures.car <= measures.expected_shortfall or fitted.engine == "monte_carlo"
        # The square-root formula is no distribution's quantile, so it need not rise with the level.
        is_ordered = 0 <= measures.risk_appetite <= measures.car * (1 + 2 * fft.TOLERANCE)
        assert is_ordered or fitted.model.dependence.method == "square_root"

        settings = fitted.study.capital
        rating = f", as for a target rating of {settings.rating}" if settings.rating else ""
        meanings = {
            "car": _quantile_in_words(settings.level) + rating,
            "prudent_car": "The same with a margin for estimation error",
            "risk_appetite": _quantile_in_words(settings.appetite_level),
            "expected_loss": "The mean annual loss",
            "unexpected_loss": "Capital at risk less expected loss",
            "expected_shortfall": "The mean loss of the years beyond capital at risk",
            "risk_capacity": "The most that the entity can bear, taken to be its capital at risk",
            "risk_tolerance": "Risk capacity less risk appetite",
        }
        amounts = measures.as_dict() | {"prudent_car": fitted.prudent_car}
        titles = MEASURE_TITLES | {"prudent_car": PRUDENT_TITLE}
        numbers = pd.DataFrame({"amount": amounts, "meaning": meanings})
        write, scale = self._money.estimates(measures.car, 4)
        return Table(
            numbers.rename_axis("measure"),
            columns={
                "measure": Column("Measure", label=titles.__getitem__),
                "amount": Column("Amount", write),
                "meaning": "Meaning",
            },
            note=f"Amounts in {scale}.",
            strong=[0],
            shown=numbers.index.get_indexer(meanings.keys()),
            print_only=["meaning"],
        )

    def describe_tolerance(self) -> str:
        """Return a sentence on González's ratio of risk tolerance to risk capacity."""
        return tolerance_sentence(self._fitted.measures)

    def plot_distribution(self) -> Figure | None:
        """Plot the simulated years with each measure marked.

        Returns None under the square-root formula, which gives no distribution.
        """
        fitted = self._fitted
        if fitted.model.dependence.method == "square_root":
            return None
        figure, (spans, axes) = style.new_figure(3.1, 2, sharex=True, height_ratios=[1, 3.6])
        values = fitted.measures.as_dict()
        marks = {name: values[name] for name in MARKED if 0 < values[name] < np.inf}
        totals = fitted.simulation.totals
        positive = totals[totals > 0]
        mildest, median = np.quantile(positive, [0.001, 0.5]) if len(positive) else (1, 1)
        ends = [*marks.values(), mildest, median]
        logarithmic = max(ends) > 8 * median
        to_axis = np.log10 if logarithmic else np.asarray
        low, high = to_axis([min(ends), max(ends)])
        margin = 0.05 * ((high - low) or high or 1)
        start = low - margin if logarithmic else max(low - margin, 0)
        edges = np.linspace(start, high + margin, 161)
        bins = np.maximum(10**edges if logarithmic else edges, 1e-9 * min(ends))

        shares = np.histogram(positive, bins)[0] / fitted.simulation.years
        axes.stairs(shares, edges, fill=True, color=style.FILL, label="Simulated years")
        if fitted.model.is_independent:
            middles = (edges[1:] + edges[:-1]) / 2
            curve = np.diff(fft.cdf(fitted.model, bins))
            axes.plot(middles, curve, color=style.GREY, linewidth=0.9, label="FFT")
        places = {name: to_axis(value) for name, value in marks.items()}
        for name, line in zip(MARKED, style.LINES, strict=False):
            if name in marks:
                label = f"{MEASURE_TITLES[name]}: {self._money(marks[name])}"
                axes.axvline(places[name], label=label, **line)
        axes.set(xlim=edges[[0, -1]], ylim=0)
        style.share_axis(axes.yaxis, "Share of years in each bin")
        if logarithmic:
            style.log_axis(axes.xaxis, log_label("Annual loss", self._money))
        else:
            style.amount_axis(axes.xaxis, style.in_money("Annual loss", self._money))
        style.legend(figure, axes, 3)
        _draw_spans(spans, values, places, edges[0], self._money)
        return figure

    def levels(self) -> Table | None:
        """Return capital at each of `capital.more_levels`, or at the usual ones for several units.

        Returns
        -------
        Table or None
            Indexed by `level`: `car`, the `low` and `high` limits of its numerical error,
            `expected_loss`, `unexpected_loss`, and those two as `expected_share` and
            `unexpected_share` of capital. None for one unit with no further levels.
        """
        levels = self._fitted.capital_by_level
        if levels is None:
            return None
        write, scale = self._money.column(levels["car"].max())
        return Table(
            levels.set_index("level"),
            columns={
                "level": Column("Level", formats.level),
                "car": Column("CaR", write),
                "low": Column("Low", write),
                "high": Column("High", write),
                "expected_loss": Column("EL", write),
                "unexpected_loss": Column("UL", write),
                **RATIO_COLUMNS,
            },
            note=f"Amounts in {scale}. Low and high bound the numerical error of capital at risk.",
            strong=np.flatnonzero(levels["level"] == self._fitted.level),
        )

    def levels_by_unit(self) -> Table | None:
        """Return the same for each unit by itself, or None for a model of one unit.

        Returns
        -------
        Table or None
            Indexed by `unit` and `level`, with the columns of `levels`. The report prints one row
            for each unit, with the levels across.
        """
        if self._stand_alone is None:
            return None
        level = self._fitted.level
        numbers = self._stand_alone.set_index(["unit", "level"])
        quantiles = numbers["car"].unstack()
        names = {at: f"car_at_{at}" for at in quantiles}
        numbers = numbers.join(quantiles.rename(columns=names), on="unit")
        printed = numbers.xs(level, level="level", drop_level=False)
        printed = printed.sort_values("car", ascending=False, kind="stable")

        total = printed.sum().to_dict()
        has_ratios = total["car"] > 0 and np.isfinite(total["expected_loss"])
        total["expected_share"] = total["expected_loss"] / total["car"] if has_ratios else np.nan
        total["unexpected_share"] = 1 - total["expected_share"]
        write, scale = self._money.column(total["car"] or quantiles.max(axis=None))
        return Table(
            numbers,
            columns={
                "unit": "Unit",
                "expected_loss": Column("EL", write),
                **{name: Column(formats.level(at), write) for at, name in names.items()},
                **RATIO_COLUMNS,
            },
            note=f"Amounts in {scale}, by the FFT. The two ratios are at {formats.level(level)}.",
            strong=[-1],
            totals=[total | {"unit": "Sum of the units"}],
            shown=numbers.index.get_indexer(printed.index),
            print_only=list(names.values()),
        )

    def brief(self) -> str:
        return f"Annual loss of {formats.plural(len(self._fitted.parts), 'unit')}{self.joined_by}"

    def card(self) -> Card:
        return Card(self.brief(), {}, self._fitted.measures.card().rows)

    @cached_property
    def _stand_alone(self) -> pd.DataFrame | None:
        fitted = self._fitted
        if len(fitted.parts) == 1:
            return None
        return by_unit(fitted.model, fitted.study.capital.table_levels(len(fitted.parts)))

    def _findings(self) -> Iterator[Finding]:
        fitted = self._fitted
        yield from override_findings(fitted.overrides)
        yield from reliance_findings(fitted)
        yield from self._dependence_findings()
        yield from step_findings(fitted.adjustments, fitted.relief, self._money)
        yield from stage_findings(fitted.capital_by_stage, self._money)
        yield from engine_findings(self._comparisons, fitted.study.simulation, self._money)

    def _record(self) -> dict[str, Any]:
        fitted = self._fitted
        published = fitted.published_overrides()
        if self._correlations:
            published["dependence"] = diversification.record(
                fitted.capital_by_dependence, self._correlations
            )
        tables = {
            "levels": fitted.capital_by_level,
            "stand_alone": self._stand_alone,
            "top_down": self._approaches,
        }
        for key, table in tables.items():
            if table is not None:
                published[key] = table.to_dict("records")
        if fitted.relief:
            published["insurance"] = insurance.record(fitted.relief, fitted.adjustments)
        engines = [row.record() for row in self._comparisons]
        return fitted.record() | {"engines": engines, "published": published}


def tolerance_sentence(measures: RiskMeasures) -> str:
    """Return risk tolerance as a share of risk capacity, or say that there is none."""
    if measures.risk_tolerance <= 0:
        return "Risk capacity does not exceed risk appetite, so there is no risk tolerance."
    share = formats.share(measures.risk_tolerance / measures.risk_capacity)
    return f"Risk tolerance is {share} of risk capacity: that much of it lies beyond the appetite."


def _quantile_in_words(level: float) -> str:
    years = formats.count(1 / (1 - level))
    return f"The {formats.level(level)} quantile: one year in {years}, if the model is exact"


def _draw_spans(
    axes: Axes, values: dict[str, float], places: dict[Any, Any], left_edge: float, money: Money
) -> None:
    """Draw each of `SPANS` above the histogram. `places` has the marked measures' positions."""
    for height, (name, starts_at) in enumerate(SPANS.items()):
        if "car" in places and values[name] > 0:
            ends = [places.get(starts_at, left_edge), places["car"]]
            axes.plot(ends, [height, height], color=style.GREY, marker="|", markersize=4)
            text = f"{MEASURE_TITLES[name]}: {money(values[name])} "
            axes.text(places["car"], height + 0.12, text, ha="right", va="bottom", size=7)
    axes.set_ylim(-0.3, 2.9)
    axes.set_axis_off()
