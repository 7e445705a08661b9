"""Dependence between units: the correlations, capital by each method, and the top-down model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Dependence, Model, formulas, total
from oprisk_lib.aggregation.dependence import FEWEST_QUARTERS, Correlations
from oprisk_lib.aggregation.settings import Basis
from oprisk_lib.capital import diversification
from oprisk_lib.chapters.common import (
    SIMULATION_ADVICE,
    TAIL_DEPENDENCE_ADVICE,
    TAIL_DEPENDENCE_SUMMARY,
)
from oprisk_lib.chapters.effects import OF_DEPENDENCE, Effect, RunFigures, either_way, relative_move
from oprisk_lib.chapters.simulation.engines import NUMERICAL_ERROR, WIDE_SIMULATION_BAND
from oprisk_lib.distributions import Array
from oprisk_lib.findings import Finding, FindingType, Level
from oprisk_lib.formats import Money
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _move_to_top_down(figures: RunFigures, findings: Sequence[Finding]) -> Effect | None:
    rows = figures.published.get("top_down", ())
    if len(rows) < 2:
        return None
    top_down, bottom_up, *_ = rows
    move = relative_move(bottom_up["car"], top_down["car"])
    return Effect.of([move], "as one whole, on these losses")


CORRELATION_REPAIRED = FindingType(
    "correlation-repaired",
    topic="capital",
    levels=["note", "warning"],
    when="The correlation matrix was not positive semi-definite.",
    advice="If the move is large, set dependence.correlation to one number, or merge units.",
    articles=["34(a), (b), (h)"],
    assumption="correlations",
)
CORRELATION_THIN = FindingType(
    "correlation-thin",
    topic="capital",
    levels=["note", "warning"],
    when="There are under 20 quarters, no more quarters than units, or a unit with no estimate.",
    advice="Set dependence.correlation to a prudent figure, or rely on the sum of quantiles.",
    articles=["34(a), (b), (h)"],
    assumption="correlations",
)
SUPERADDITIVE = FindingType(
    "superadditive",
    topic="capital",
    levels=["warning", "serious"],
    when=(
        "A method gives more than the sum of quantiles. Serious if the sum is the headline and is"
        " exceeded by over 5%."
    ),
    advice=(
        "Do not call the sum prudent. Review the heaviest tails, and consider the highest of the "
        "figures."
    ),
    effect="low",
    measure=OF_DEPENDENCE,
    articles=["34(a), (b), (h)"],
    assumption="dependence",
    summary="Adding up the parts of the business may understate the risk of the whole.",
    priority=490,
)
DIVERSIFIED_CAPITAL = FindingType(
    "diversified-capital",
    topic="capital",
    levels=["warning"],
    when="The headline is under the sum of quantiles.",
    advice="Defend the dependence on business grounds, or set dependence.method to sum.",
    effect="low",
    measure=OF_DEPENDENCE,
    articles=["34(a), (b), (h)"],
    assumption="dependence",
    summary="The figure takes credit for bad years not striking everywhere at once.",
    priority=500,
)
GAUSSIAN_COPULA = FindingType(
    "gaussian-copula",
    topic="capital",
    levels=["warning"],
    when="The headline is a Gaussian copula.",
    advice=TAIL_DEPENDENCE_ADVICE,
    effect="low",
    measure=OF_DEPENDENCE,
    articles=["34(f), (g)"],
    assumption="dependence",
    summary=TAIL_DEPENDENCE_SUMMARY,
    priority=510,
)
APPROACHES_DISAGREE = FindingType(
    "approaches-disagree",
    topic="units",
    levels=["warning", "serious"],
    when=(
        "Top-down capital and that of independent units differ by a factor of two; serious from "
        "four."
    ),
    advice="Find the units that make the difference, and compare their rival distributions.",
    effect="either",
    measure=either_way(_move_to_top_down),
    articles=["30(c)"],
    assumption="like losses",
    summary="Modelling the business as a whole and in parts gives very different figures.",
    priority=460,
)


ENOUGH_QUARTERS = 20
ALARM_WIDTH = 1.7  # The width of a 99.9% interval over that of a 95% one.
MATERIAL_GAP = 0.05
FAR_APART = 2.0  # The factor between top-down and bottom-up capital that is reported.

MOST_ANNOTATED = 14  # A heat map of more units has a colour bar in place of the values.
CLEARLY_NEGATIVE = 0.05

ESTIMATORS = {"pearson": "Pearson's coefficient", "kendall": "Kendall's τ, as sin(πτ/2),"}


class DependenceSection(Result):
    """The methods of `AnnualLoss` on how the units are joined.

    For a model of one unit, the correlations and the comparison of methods are None.
    """

    def correlations(self) -> pd.DataFrame | None:
        """Return the correlation matrix after any repair, with the units on both axes."""
        used = self._correlations
        return pd.DataFrame(used.matrix.copy(), used.names, used.names) if used else None

    def loss_correlations(self) -> pd.DataFrame | None:
        """Return the correlations of annual losses that those of the counts imply.

        The units are on both axes. It is None unless the study sets `dependence.on: counts`.
        """
        used = self._correlations
        if not used or self._fitted.study.dependence.on != "counts":
            return None
        matrix = formulas.loss_correlations(self._fitted.model, used.matrix)
        return pd.DataFrame(matrix, used.names, used.names)

    def plot_correlations(self) -> Figure | None:
        """Plot the correlations as a heat map. Returns None if they are all equal."""
        used = self._correlations
        if not used or used.pairs.min() == used.pairs.max():
            return None
        return correlation_heat_map(used.names, used.matrix)

    def describe_dependence(self) -> str:
        """Return sentences on how the units are joined, and where the correlations come from."""
        fitted = self._fitted
        settings = fitted.study.dependence
        used = self._correlations
        if not used:
            if settings.method == "sum":
                return ""
            return (
                "This model has only one unit, so the study's choice of dependence has no effect."
            )
        dependence = fitted.model.dependence
        with_losses = len(fitted.lda.units_of_measure)
        without_losses = len(fitted.parts) - with_losses
        kinds = ""
        if without_losses:
            kinds = f" ({with_losses} with losses, {without_losses} of scenarios alone)"
        sentences = [
            f"The study joins its {len(fitted.parts)} units{kinds} by {dependence.phrase}.",
            _describe_source(used, settings.on),
            _describe_repair(used),
        ]
        if settings.on == "counts":
            sentences.append(_describe_conversion(fitted.model, used))
        if not dependence.has_correlations:
            sentences.append("The correlations bear only on the methods shown for comparison.")
        if fitted.lda.history.finest_period == "year" and used.estimator:
            sentences.append(
                "The losses are dated only to the year, so they cannot be placed in quarters."
            )
        return " ".join(sentences)

    @property
    def joined_by(self) -> str:
        """The end of a caption for several units, such as ", by the sum of quantiles"."""
        return f", by {self._fitted.model.dependence.phrase}" if self._correlations else ""

    def by_dependence(self) -> Table | None:
        """Return capital under each way of joining the units.

        Returns
        -------
        Table or None
            Indexed by `title`: the `method` and what it acts `on`, whether it is the `headline`,
            the `years` simulated, which are 0 for the FFT, `car`, the `low` and `high` limits of
            its numerical error, and the `diversification` ratio.
        """
        methods = self._fitted.capital_by_dependence
        if methods is None:
            return None
        write, scale = self._money.column(methods["car"].max())
        return Table(
            methods.assign(years_simulated=methods["years"].replace(0, np.nan)).set_index("title"),
            columns={
                "title": Column("Method", label=formats.sentence_case),
                "years_simulated": Column("Years simulated", formats.count),
                "car": Column("Capital at risk", write),
                "low": Column("Low", write),
                "high": Column("High", write),
                "diversification": Column("Diversification", formats.share),
            },
            note=(
                f"Amounts in {scale}. The study's method is in bold, and one with no years "
                "simulated is computed by the FFT. Low and high bound the numerical error, with "
                "95% confidence where years are simulated."
            ),
            strong=np.flatnonzero(methods["headline"]),
            print_only=["years_simulated"],
        )

    def describe_methods(self) -> str:
        """Return sentences on the range of capital across the methods. Empty for one unit."""
        methods = self._fitted.capital_by_dependence
        used = self._correlations
        if methods is None or not used:
            return ""
        text = (
            f"Capital runs from {self._money(methods['car'].min())} to "
            f"{self._money(methods['car'].max())} by the choice of method alone. The t copula has "
            f"{self._fitted.study.dependence.degrees_of_freedom:g} degrees of freedom."
        )
        if used.estimator and len(used.unmeasured) < len(used.names):
            text += " Each copula takes the correlations estimated on its own basis."
        return text

    def against_top_down(self) -> Table | None:
        """Return a bottom-up model beside all losses as one unit, both on the internal history.

        Returns
        -------
        Table or None
            Indexed by `title`: `losses_per_year`, `expected_loss`, `car`, and the relative
            `difference` of that from the top-down figure. None for a top-down study.
        """
        if self._approaches is None:
            return None
        write, scale = self._money.column(self._approaches["car"].max())
        return Table(
            self._approaches.set_index("title"),
            columns={
                "title": "Model",
                "losses_per_year": "Losses a year",
                "expected_loss": Column("Expected loss", write),
                "car": Column("Capital at risk", write),
                "difference": Column("Against top-down", formats.change),
            },
            note=f"Amounts in {scale}.",
            strong=[1],
        )

    def describe_top_down(self) -> str:
        """Return a sentence with the capital of both approaches. Empty for a top-down study."""
        if self._approaches is None:
            return ""
        top, bottom = map(self._money, self._approaches["car"].iloc[:2])
        return f"On that history, top-down capital is {top} and bottom-up capital {bottom}."

    @property
    def _correlations(self) -> Correlations | None:
        fitted = self._fitted
        return fitted.correlations[fitted.study.dependence.on] if len(fitted.parts) > 1 else None

    @cached_property
    def _approaches(self) -> pd.DataFrame | None:
        fitted = self._fitted
        if not fitted.top_down:
            return None
        bottom_up = fitted.stages["internal"].model.under(fitted.model.dependence)
        known = fitted.estimate(fitted.level) if len(fitted.stages) == 1 else None
        return diversification.against_top_down(
            fitted.top_down, bottom_up, fitted.level, known, fitted.workers("simulating")
        )

    def _dependence_findings(self) -> Iterator[Finding]:
        fitted = self._fitted
        if self._correlations:
            yield from correlation_findings(self._correlations, fitted.model.dependence)
            yield from method_findings(
                fitted.capital_by_dependence, fitted.study.simulation.precision, self._money
            )
        if self._approaches is not None:
            independent = total.estimate(fitted.stages["internal"].model, fitted.level).var.value
            yield from approach_findings(self._approaches["car"].iloc[0], independent, self._money)


def correlation_heat_map(names: list[str], matrix: Array) -> Figure:
    """Plot the lower triangle of a correlation matrix. A column has the number of its row."""
    size = len(names)
    is_annotated = size <= MOST_ANNOTATED
    height = 0.7 + 0.26 * size if is_annotated else min(1.8 + 0.11 * size, 8)
    figure, axes = style.new_figure(height)
    triangle = np.where(np.tri(size, dtype=bool), matrix, np.nan)
    mesh = axes.pcolormesh(triangle, cmap="RdBu", vmin=-1, vmax=1, rasterized=size > 30)
    middles = np.arange(size) + 0.5
    labels = [f"{style.wrapped(name, 60, 1)}  {n}" for n, name in enumerate(names, start=1)]
    stride = math.ceil(size / 20)
    axes.set_xticks(middles[::stride], range(1, size + 1, stride))
    axes.set_yticks(middles, labels, size=7 if is_annotated else 6)
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if is_annotated:
        for row, column in zip(*np.tril_indices(size), strict=True):
            value = matrix[row, column]
            colour = "white" if abs(value) > 0.6 else "black"
            text = formats.fixed(round(value, 2))
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", size=6, color=colour)
    else:
        # Printed in grey, red and blue look alike.
        rows, columns = np.nonzero(triangle < -CLEARLY_NEGATIVE)
        axes.plot(columns + 0.5, rows + 0.5, "_", color="black", ms=min(130 / size, 4), mew=0.5)
        figure.colorbar(
            mesh,
            location="bottom",
            shrink=0.7,
            aspect=40,
            pad=0.01,
            label=f"Correlation; a dash marks those under {formats.fixed(-CLEARLY_NEGATIVE)}",
            ticks=[-1, -0.5, 0, 0.5, 1],
        )
    return figure


def _describe_source(used: Correlations, on: Basis) -> str:
    if not used.estimator:
        return f"The correlations are given by the study, and {_describe_range(used.pairs)}."
    quarters = formats.plural(used.quarters, "complete quarter")
    if len(used.unmeasured) == len(used.names):
        return f"No correlation can be estimated from these {quarters}, so all are set to 1."
    figures = "numbers of losses" if on == "counts" else "total losses"
    return (
        f"The correlations are estimated by {ESTIMATORS[used.estimator]} from the {figures} of "
        f"{quarters}. They {_describe_range(used.pairs)}."
    )


def _describe_range(pairs: Array) -> str:
    low, mean, high = map(formats.fixed, (pairs.min(), pairs.mean(), pairs.max()))
    return f"are all {low}" if low == high else f"run from {low} to {high}, with a mean of {mean}"


def _describe_repair(used: Correlations) -> str:
    if not used.repair:
        return "The matrix needed no repair."
    moves = np.abs(used.matrix - used.raw)[np.triu_indices(len(used.names), 1)]
    return (
        "The matrix was not positive semi-definite, and is replaced by the nearest that is. That "
        f"moved a correlation by {formats.number(moves.mean(), 2)} on average, and at most by "
        f"{formats.number(used.repair, 2)}."
    )


def _describe_conversion(model: Model, of_counts: Correlations) -> str:
    matrix = formulas.loss_correlations(model, of_counts.matrix)
    pairs = matrix[np.triu_indices(len(matrix), 1)]
    text = (
        "The square-root formula needs correlations of annual losses. With independent sizes, "
        f"those of the counts give ones that {_describe_range(pairs)}."
    )
    infinite = [name for name, part in model.parts().items() if np.isnan(formulas.factor(part))]
    if infinite:
        text += (
            f" The variance is infinite for {formats.listing(infinite, 4)}, so the prudent bound "
            "is taken there: no reduction, and no negative correlation."
        )
    return text


def correlation_findings(used: Correlations, dependence: Dependence) -> list[Finding]:
    """Report correlations that needed repair, or that rest on little data.

    Findings on estimated correlations are notes if the study's `dependence` does not use them.
    """
    found = []
    level: Level = "warning" if dependence.has_correlations else "note"
    unused = "" if dependence.has_correlations else " The headline figure does not use them."
    if used.repair:
        origin = "estimated" if used.estimator else "given"
        message = (
            f"The correlations {origin} cannot all hold at once. The nearest consistent set is "
            f"used, which moves one by as much as {formats.number(used.repair, 2)}.{unused}"
        )
        found.append(
            Finding.of(CORRELATION_REPAIRED, message, level if used.estimator else "warning")
        )
    weaknesses = "; and ".join(_weaknesses(used))
    if weaknesses:
        message = f"The data say little about the correlations: {weaknesses}.{unused}"
        found.append(Finding.of(CORRELATION_THIN, message, level))
    return found


def _weaknesses(used: Correlations) -> list[str]:
    """A clause for each way in which the data are too thin for the estimates."""
    if not used.estimator:
        return []
    quarters = formats.plural(used.quarters, "complete quarter")
    if used.quarters < FEWEST_QUARTERS:
        return [
            f"an estimate needs {FEWEST_QUARTERS} quarters, and with {quarters} all are set to 1"
        ]
    measured = len(used.names) - len(used.unmeasured)
    if not measured:
        return ["no two units vary from quarter to quarter, so all are set to 1"]
    clauses = []
    if used.quarters < ENOUGH_QUARTERS or used.quarters <= measured:
        clauses.append(
            f"those of {measured} units rest on {quarters}, so chance alone can move one by "
            f"{formats.fixed(2 / (used.quarters - 1) ** 0.5, 1)}"
        )
    if used.unmeasured:
        clauses.append(
            f"there is no quarterly figure that varies for {formats.listing(used.unmeasured, 4)}, "
            f"whose correlations are set to {formats.fixed(used.stand_in)}"
        )
    return clauses


def method_findings(methods: pd.DataFrame, precision: float | None, money: Money) -> list[Finding]:
    """Report what the study's method of joining units assumes, and how it stands to the sum.

    `methods` is the result of `diversification.side_by_side`, and `precision` is the study's
    `simulation.precision`.
    """
    found = []
    headline = methods[methods["headline"]].iloc[0]
    summed = methods[methods["method"] == "sum"].iloc[0]
    least = methods["car"] - ALARM_WIDTH * (methods["car"] - methods["low"])
    above = methods[least > summed["high"] * (1 + 1e-9)].sort_values("car", ascending=False)
    if len(above):
        is_understated = above["car"].iloc[0] > (1 + MATERIAL_GAP) * headline["car"]
        figures = (f"{row.title} ({money(row.car)})" for row in above.itertuples())
        message = (
            f"The sum of the units' quantiles, {money(summed['car'])}, is no upper bound here. "
            f"These are higher: {formats.listing(figures, most=3)}. Very heavy tails and "
            "very rare losses do this."
        )
        level: Level = "serious" if is_understated and headline["method"] == "sum" else "warning"
        found.append(Finding.of(SUPERADDITIVE, message, level))
    if headline["method"] != "sum" and headline["car"] < summed["low"]:
        message = (
            f"Capital ({headline['title']}) is {formats.share(headline['diversification'])} "
            f"under the sum of the units' quantiles, {money(summed['car'])}. A few years of "
            "data cannot confirm how units move together in so rare a year."
        )
        found.append(Finding.of(DIVERSIFIED_CAPITAL, message))
    if headline["method"] == "gaussian":
        message = (
            "Capital rests on a Gaussian copula, under which extreme years do not tend to "
            "coincide. Article 34 of Regulation (EU) 2018/959 rules out such a structure."
        )
        found.append(Finding.of(GAUSSIAN_COPULA, message))
    widest = 2 * (precision or WIDE_SIMULATION_BAND) * headline["car"]
    if headline["years"] and headline["high"] - headline["low"] > widest:
        message = (
            f"The copula's simulation places capital only between {money(headline['low'])} "
            f"and {money(headline['high'])}."
        )
        found.append(Finding.of(NUMERICAL_ERROR, message, advice=SIMULATION_ADVICE))
    return found


def approach_findings(top_down: float, independent: float, money: Money) -> list[Finding]:
    """Report a wide gap between the capital of all losses as one unit and of independent units."""
    lower, higher = sorted([top_down, independent])
    if higher <= FAR_APART * lower:
        return []
    message = (
        f"On the same history, the top-down model gives {money(top_down)} and independent "
        f"units give {money(independent)}. Dependence explains none of that gap: it lies in "
        "the distributions, whose tails the data do not settle."
    )
    level: Level = "serious" if higher > FAR_APART**2 * lower else "warning"
    return [Finding.of(APPROACHES_DISAGREE, message, level)]
