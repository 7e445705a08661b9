"""The Basel formulas on the bank's income, beside the model's capital."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital import regulatory
from oprisk_lib.capital.basel import (
    BETAS,
    MODEL_FLOOR,
    BaselThree,
    annual_losses,
    basic_indicator,
    charges_by_line,
    standardised,
)
from oprisk_lib.chapters.allocation import Allocation
from oprisk_lib.data.income import Income, RegulatorySettings, read_income
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.result import Result
from oprisk_lib.report.tables import regulatory as tables
from oprisk_lib.representation import Card
from oprisk_lib.validation.regulatory import regulatory_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Regulatory(Result):
    """The regulatory formulas, for comparison only. It is false if the study gives no income.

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

    def comparison(self) -> pd.DataFrame:
        """The `capital` of the model, after its adjustments, and of each formula that has one."""
        figures = pd.Series({"model": self._model} | self._capital)
        printed = tables.comparison(self._capital, self._model, self._title, self._money)
        return ResultFrame(printed, figures.rename_axis("approach").to_frame("capital"))

    def plot_comparison(self) -> "Figure | None":
        """The same as bars."""
        if not self._capital:
            return None
        return figures.capital.comparison(self._capital, self._model, self._title, self._money)

    def by_business_line(self) -> pd.DataFrame | None:
        """Each line's share of the `model`'s capital, its `standardised` charge, and their `ratio`.

        None unless the losses and the income have a business line in common.
        """
        if "standardised" in self._absent:
            return None
        charges = pd.Series(charges_by_line(self._income.by_line))
        model = self._fitted.result(Allocation).by_business_line()["adjusted_car"]
        if model.index.intersection(charges.index).empty:
            return None
        lines = pd.DataFrame({"model": model, "standardised": charges}).fillna({"model": 0})
        lines = lines.sort_values("model", ascending=False, kind="stable")
        lines["ratio"] = lines["model"] / lines["standardised"].where(lines["standardised"] > 0)
        printed = tables.by_line(lines, self._title, self._money)
        return ResultFrame(printed, lines.rename_axis("business_line"))

    def gross_income(self) -> pd.DataFrame | None:
        """Each year's gross income, by business line where the table has them."""
        income = self._income
        is_given = income.gross.notna().any() or len(income.lines)
        return ResultFrame(tables.gross_income(income, self._money)) if is_given else None

    def indicator_items(self) -> pd.DataFrame | None:
        """The items of the business indicator, by year."""
        items = self._income.items
        is_given = items.notna().any().any()
        return ResultFrame(tables.items(self._income, self._money), items) if is_given else None

    def basel_three(self) -> pd.DataFrame | None:
        """The steps from the business indicator to capital under Basel III."""
        return ResultFrame(tables.steps(self._current, self._money)) if self._current else None

    def loss_component(self) -> pd.DataFrame | None:
        """Annual losses by year of booking: `events`, `gross`, recoveries and the net `total`."""
        if not (self._annual and len(years := self._annual[1])):
            return None
        return ResultFrame(tables.annual_losses(years, self._money), years)

    @property
    def loss_threshold(self) -> str:
        """For a caption: the amount from which Basel III counts losses."""
        return self._money(self._annual[0]) if self._annual else ""

    def describe_exclusions(self) -> str:
        excluded = self._settings.exclusions.items()
        return " ".join(f"Event “{event}” is excluded: “{why}”." for event, why in excluded)

    def describe_years(self) -> str:
        return f"The formulas use the financial years {regulatory.span(self._income.years)}."

    def describe_basic_indicator(self) -> str:
        if reason := self._absent.get("basic_indicator"):
            return f"The basic indicator approach gives no figure: {reason}."
        positive = formats.plural(int((self._income.gross > 0).sum()), "year")
        return (
            f"The basic indicator approach gives {self._money(self._capital['basic_indicator'])}, "
            f"from {positive} of positive gross income."
        )

    def describe_standardised(self) -> str:
        if reason := self._absent.get("standardised"):
            return f"The standardised approach gives no figure: {reason}."
        text = f"The standardised approach gives {self._money(self._capital['standardised'])}."
        if unlisted := [line for line in BETAS if line not in self._income.by_line]:
            names = formats.listing(unlisted, 8)
            text += f" Lines that are not in the table are taken to earn nothing: {names}."
        return text

    def describe_basel_three(self) -> str:
        if not (current := self._current):
            return f"Basel III and CRR3 give no figure: {self._absent['basel_three']}."
        text = []
        if self._money.currency != "EUR":
            text.append(f"The limits in euros are converted at {current.euro_rate:g} to the euro.")
        if current.why_one:
            text.append(f"The multiplier is set to 1, as {current.why_one}.")
            if current.formula_ilm > 0:
                text.append(f"By the formula it would be {formats.fixed(current.formula_ilm, 3)}.")
        return " ".join(text)

    def describe(self) -> str:
        text, car = regulatory.headline(self._capital, self._model, self._money), self._car
        if self._model != car:
            text += (
                " This chapter takes its adjusted capital; its capital at risk is "
                f"{self._money(car)}."
            )
        return text

    def brief(self) -> str:
        return "Regulatory formulas" if self else "No regulatory formulas: no income is given"

    def card(self) -> Card:
        capital = self._capital if self else {}
        titles = {regulatory.APPROACHES[name].title: figure for name, figure in capital.items()}
        return Card(self.brief(), {title: self._money(one) for title, one in titles.items()})

    @property
    def _settings(self) -> RegulatorySettings:
        if not (settings := self._fitted.study.regulatory):
            raise InputError(
                "The formulas need the bank's income. Name a table in regulatory.file."
            )
        return settings

    @cached_property
    def _income(self) -> Income:
        return read_income(self._settings, self._money.currency)

    @property
    def _absent(self) -> dict[str, str]:
        return regulatory.obstacles(self._income)

    @cached_property
    def _annual(self) -> tuple[float, pd.DataFrame] | None:
        """It needs no item of income, only a rate for the euro."""
        if self._income.euro_rate is None:
            return None
        return annual_losses(self._income, self._fitted.lda.history, self._settings)

    @cached_property
    def _current(self) -> BaselThree | None:
        if "basel_three" in self._absent:
            return None
        return BaselThree.of(self._income, self._fitted.lda.history, self._settings)

    @cached_property
    def _capital(self) -> dict[str, float]:
        capital = {}
        if "basic_indicator" not in self._absent:
            capital["basic_indicator"] = basic_indicator(self._income.gross.tolist())
        if "standardised" not in self._absent:
            capital["standardised"] = standardised(self._income.by_line)
            capital["floor"] = MODEL_FLOOR * capital["standardised"]
        if self._current:
            capital |= {"basel_three": self._current.capital, "crr3": self._current.bic}
        return capital

    @property
    def _car(self) -> float:
        return self._fitted.measures.car

    @property
    def _model(self) -> float:
        return self._fitted.adjustments.adjusted_car

    @property
    def _title(self) -> str:
        adjusted = ", adjusted" if self._model != self._car else ""
        return f"This model at {formats.level(self._fitted.level)}{adjusted}"

    def _findings(self) -> list[Finding]:
        if not self:
            return []
        inputs = self._income, self._fitted.lda.history, self._current
        return regulatory_findings(*inputs, self._capital, self._model, self._fitted.level)

    def _record(self) -> dict[str, Any]:
        if not self:
            return {}
        figures = regulatory.published(self._income, self._capital, self._current, self._model)
        if self._annual:
            figures["annual_losses"] = self._annual[1].reset_index().to_dict("records")
        return {"published": {"regulatory": figures}}
