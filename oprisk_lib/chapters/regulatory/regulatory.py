"""The figure of each regulatory approach, beside the model's capital."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital import basel
from oprisk_lib.capital.basel import APPROACHES, BETAS
from oprisk_lib.chapters.regulatory.basel_three import BaselThreeSection, loss_component_findings
from oprisk_lib.chapters.regulatory.income import income_findings
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Money
from oprisk_lib.report import Column, Table, style
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


class Regulatory(BaselThreeSection):
    """The regulatory formulas, for comparison only.

    It is false if the study gives no income figures, and its tables and sentences then raise
    `InputError`. Its methods on the income table and on Basel III come from the base classes.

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

    def describe(self) -> str:
        """Return sentences that set the regulatory figures beside the model's."""
        text = basel.headline(self._capital, self._model_capital, self._money)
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
            The `capital` by `approach`: "model", and then each formula that could be computed.
        """
        capital = {"model": self._model_capital} | self._capital
        # The report has a row for every formula, including those that the frame lacks.
        rows = [
            {
                "approach": self._model_title,
                "standing": "Internal estimate",
                "capital": self._model_capital,
            }
        ]
        for name, approach in APPROACHES.items():
            figure = capital.get(name, math.nan)
            rows.append(
                {
                    "approach": approach.title,
                    "standing": approach.standing,
                    "capital": figure,
                    "assets": math.nan if name == "floor" else basel.ASSETS_PER_CAPITAL * figure,
                    "ratio": self._model_capital / figure if figure else math.nan,
                }
            )
        numbers = pd.Series(capital).rename_axis("approach").to_frame("capital")
        write, scale = self._money.column(numbers["capital"].max())
        note = f"Amounts in {scale}."
        if self._obstacles:
            note += " A dash for capital marks a figure that was not computed."
        return Table(
            numbers.assign(standing="", assets=math.nan, ratio=math.nan),
            columns={
                "approach": "Figure",
                "standing": "Standing",
                "capital": Column("Capital", write),
                "assets": Column("Risk-weighted assets", write),
                "ratio": Column("Model as a share of it", formats.share),
            },
            note=note,
            strong=[0],
            shown=[],
            totals=rows,
            print_only=["standing", "assets", "ratio"],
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
        figures = basel.published(
            self._income, self._capital, self._basel_three, self._model_capital
        )
        if self._annual_losses:
            figures["annual_losses"] = self._annual_losses[1].reset_index().to_dict("records")
        return {"published": {"regulatory": figures}}


def model_findings(capital: float, level: float, floor: float, money: Money) -> Iterator[Finding]:
    """Report a model whose `level` is not Basel II's, or whose `capital` is under the `floor`."""
    if level != basel.REGULATORY_LEVEL:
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
