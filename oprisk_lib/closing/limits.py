"""The model as adopted, what it assumes, and the register of findings."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.contributions import METHOD_TITLES
from oprisk_lib.closing.assumptions import assumptions_of
from oprisk_lib.data.describe import by_year, years_covered
from oprisk_lib.findings import tally
from oprisk_lib.fitting import Selection
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.sentences.effects import Effects
from oprisk_lib.report.sentences.summary import adjusted_rows, key_figures, rates_followed
from oprisk_lib.report.tables import fits as fit_tables
from oprisk_lib.report.tables import limits as tables
from oprisk_lib.runs.run import Run
from oprisk_lib.validation.weighing import cap_findings


def effects_of(run: Run) -> Effects:
    work = run.fitted
    results = run.published | {
        "stages": run.load("simulation").get("stages", {}),
        "empirical": run.load("validation").get("measures", {}).get("car"),
        "worst_year": by_year(work.lda.history)["total"].max(),
    }
    return Effects(work.measures.car, len(work.model.units), results)


class Limits:
    """`findings` are those of every chapter so far, the worst first. `effects` sizes them."""

    def __init__(self, run: Run) -> None:
        self._run, self._fitted, self._money = run, run.fitted, run.money
        self.findings, self._published = run.findings(), run.published
        self.effects = effects_of(run)

    def describe_model(self) -> str:
        lda, money = self._fitted.lda, self._money
        sources = {
            "external losses": lda.uses_external,
            "scenarios": lda.scenarios or lda.views,
            "business-environment scores": lda.study.environment,
        }
        used = [source for source, is_used in sources.items() if is_used]
        text = (
            "Capital is estimated by the loss distribution approach, "
            f"{lda.study.approach.replace('_', '-')}, from "
            f"{formats.listing(['internal losses', *used]) if used else 'internal losses alone'}. "
            f"The model expects {formats.number(self._fitted.model.losses_per_year, 3)} losses a "
            "year."
        )
        if "top_down" in self._published:
            top_down, bottom_up, *_ = self._published["top_down"]
            replaced = ""
            if lda.fitted_units != lda.units_of_measure:
                replaced = ", with scenarios in place of some or all of it"
            text += (
                f" On the internal history{replaced}, the units give {money(bottom_up['car'])}, "
                f"and a top-down model of the same losses gives {money(top_down['car'])}."
            )
        return text

    def model(self) -> pd.DataFrame:
        work, lda, history = self._fitted, self._fitted.lda, self._fitted.lda.history
        adopted = {
            "Measure": f"The {formats.level(work.level)} quantile of one year's total loss",
            "Losses": f"{len(history.events):,}, from {formats.day(history.start)} to "
            f"{formats.day(history.end)}, net of recoveries but not of insurance",
            "Threshold": "No threshold",
            "Prices": "Of each loss's own date",
        }
        if history.threshold:
            adopted["Threshold"] = f"Losses count from {self._money.exact(history.threshold)} up"
            if any(one.severity.basis == "ground_up" for one in lda.fitted_units.values()):
                adopted["Threshold"] += "; the model adds the losses under it"
        if history.thresholds is not None:
            highest = self._money.exact(history.highest_threshold)
            adopted["Threshold"] += f"; some were recorded only from a higher one, up to {highest}"
        if history.reference_month:
            adopted["Prices"] = f"Of {formats.month(history.reference_month)}"
        for unit in lda.fitted_units.values() if len(lda.units_of_measure) == 1 else ():
            adopted["Severity"] = _in_words(work.fits.severity(unit))
            adopted[f"Count in a {unit.period}"] = _in_words(counts := work.fits.frequency(unit))
            if unit.rate:  # It sets the mean, in place of the fitted parameters.
                mean = formats.number(unit.rate.coming(work.unit_fits[unit.name].own.law))
                title = formats.sentence_case(counts.chosen.title)
                adopted[f"Count in a {unit.period}"] = f"{title}, with a mean of {mean}"
        if followed := rates_followed(lda.fitted_units.values()):
            adopted["The coming year"] = f"Allows for {followed}"
        for number, cap in enumerate(cap_findings(lda, self._money), start=1):
            adopted[f"Cap {number}"] = cap.message
        for number, override in enumerate(work.overrides, start=1):
            adopted[f"Override {number}"] = override.describe()
        if len(work.parts) > 1:
            method = METHOD_TITLES[self._published["unit_allocation"]["method"]]
            adopted["Dependence"] = (
                f"{len(work.parts)} units, joined by {work.model.dependence.phrase}"
            )
            adopted["Allocation to units"] = formats.sentence_case(method)
        adopted["Computation"] = "Fast Fourier transform" if work.engine == "fft" else "Monte Carlo"
        return pd.DataFrame(adopted.items(), columns=["Aspect", "As adopted"])

    def units(self) -> pd.DataFrame | None:
        work = self._fitted
        if len(work.model.units) == 1:
            return None
        severities, frequencies = (
            {
                name: {"title": select(unit).chosen.title}
                for name, unit in work.lda.fitted_units.items()
            }
            for select in (work.fits.severity, work.fits.frequency)
        )
        is_scored = work.builder.adjusts == "frequency"
        return ResultFrame(tables.units(work.model, severities, frequencies, is_scored))

    def capital(self) -> pd.DataFrame:
        work = self._fitted
        rows = [("Capital at risk", work.measures.car, "The model's figure")]
        return ResultFrame(key_figures(rows + adjusted_rows(work.adjustments), self._money))

    def assumptions(self, more: Iterable[tables.Premise] = ()) -> pd.DataFrame:
        """Those that this run rests on, and any `more` of the bank's own."""
        return ResultFrame(tables.premises([*assumptions_of(self._run), *more], self.findings))

    def describe_horizon(self) -> str:
        history = self._fitted.lda.history
        horizon, years = 1 / (1 - self._fitted.level), years_covered(history)
        if horizon <= years:
            return ""
        return (
            f"Capital is the loss of one year in {formats.count(horizon)}, and the history covers "
            f"{years:.1f} years. Its worst year cost "
            f"{self._money(by_year(history)['total'].max())}. No test on so short a history can "
            "confirm capital: that far out, the figure comes from the form of the distributions."
        )

    def describe_currency(self) -> str:
        if self._money.currency:
            return ""
        return (
            "Neither the loss file nor the study states a currency. Amounts are in the file's own "
            "unit."
        )

    def describe_findings(self) -> str:
        return f"This run has {tally(self.findings)}." if self.findings else ""

    def register(self) -> pd.DataFrame | None:
        """Every finding in a row of its own. The printed register joins those of many units."""
        is_wanted = len(self._fitted.parts) > 1 and self.findings
        return ResultFrame(tables.register(self.findings)) if is_wanted else None

    def sign_off(self, roles: Iterable[str], meaning: str) -> pd.DataFrame:
        return ResultFrame(tables.sign_off(roles, meaning))


def _in_words(selection: Selection[Any]) -> str:
    title = formats.sentence_case(selection.chosen.title)
    return ": ".join(filter(None, [title, fit_tables.parameters(selection.fit, errors=False)]))
