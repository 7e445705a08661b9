"""Chapter 10: the model as adopted, what it assumes, and the register of findings."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.allocation import METHOD_TITLES
from oprisk_lib.chapters.common import between_or_upwards, in_words, three_digits
from oprisk_lib.chapters.effects import Effect, RunFigures
from oprisk_lib.chapters.evidence import further_sources
from oprisk_lib.chapters.selections import format_estimates
from oprisk_lib.chapters.severity.caps import describe_caps
from oprisk_lib.chapters.severity.severity import INFINITE_MEAN_RIVAL
from oprisk_lib.chapters.summary.summary import KeyFigure, key_figure_table
from oprisk_lib.data.describe import by_year, years_covered
from oprisk_lib.findings import Finding, catalogue, tally, worst_first
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.model.cases import Driver
from oprisk_lib.model.challengers import is_plausible
from oprisk_lib.report import Column, Table
from oprisk_lib.runs.run import Run


@dataclass(frozen=True)
class Assumption:
    """Something that must be true for the model's figure to hold.

    Attributes
    ----------
    text
        The assumption, in one sentence.
    chapter
        The title of the chapter that tests it. It is empty if nothing in the run does.
    evidence
        What the run shows about it.
    ids
        Those of the findings that bear on it.
    """

    text: str
    chapter: str = ""
    evidence: str = ""
    ids: Collection[str] = ()


class Limits:
    """The assumptions and limits of a `run`. Its `findings` are those of every chapter so far."""

    def __init__(self, run: Run) -> None:
        self.findings = run.findings()
        self._run = run
        self._fitted = run.fitted
        self._money = run.money
        self._published = run.published
        self._figures = RunFigures.of(run)

    # The model adopted.

    def describe_model(self) -> str:
        """Return a paragraph on the approach, and the sources of information that it uses."""
        lda, money = self._fitted.lda, self._money
        sources = further_sources(lda)
        used = [source for source, is_used in sources.items() if is_used]
        text = (
            "Capital is estimated by the loss distribution approach, "
            f"{lda.study.approach.replace('_', '-')}, from "
            f"{formats.listing(['internal losses', *used]) if used else 'internal losses alone'}. "
            f"The modelled rate is {formats.number(self._fitted.model.losses_per_year, 3)} losses "
            "a year."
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

    def model(self) -> Table:
        """Return each `aspect` of the model, such as its threshold, with what was `adopted`."""
        fitted, lda, history = self._fitted, self._fitted.lda, self._fitted.lda.history
        adopted = {
            "Measure": f"The {formats.level(fitted.level)} quantile of one year's total loss",
            "Losses": f"{len(history.events):,}, from {formats.day(history.start)} to "
            f"{formats.day(history.end)}, net of recoveries but not of insurance",
            "Threshold": self._threshold(),
            "Prices": "Of each loss's own date",
        }
        if history.reference_month:
            adopted["Prices"] = f"Of {formats.month(history.reference_month)}"
        if len(lda.units_of_measure) == 1:
            for unit in lda.fitted_units.values():
                adopted["Severity"] = _with_parameters(fitted.fits.severity(unit))
                adopted |= self._frequency(unit)
        allowances = _rate_allowances(lda.fitted_units.values())
        if allowances:
            adopted["The coming year"] = f"Allows for {allowances}"
        for number, cap in enumerate(describe_caps(lda).values(), start=1):
            adopted[f"Cap {number}"] = cap
        for number, override in enumerate(fitted.overrides, start=1):
            adopted[f"Override {number}"] = override.describe()
        if len(fitted.parts) > 1:
            dependence = fitted.model.dependence
            method = METHOD_TITLES[self._published["unit_allocation"]["method"]]
            adopted["Dependence"] = f"{len(fitted.parts)} units, joined by {dependence.phrase}"
            adopted["Allocation to units"] = formats.sentence_case(method)
        is_fft = fitted.engine == "fft"
        adopted["Computation"] = "Fast Fourier transform" if is_fft else "Monte Carlo"
        return Table(
            pd.DataFrame(adopted.items(), columns=["aspect", "adopted"]).set_index("aspect"),
            columns={"aspect": "Aspect", "adopted": "As adopted"},
        )

    def _threshold(self) -> str:
        lda, history = self._fitted.lda, self._fitted.lda.history
        text = "No threshold"
        if history.threshold:
            text = f"Losses count from {self._money.exact(history.threshold)} up"
            if any(unit.severity.basis == "ground_up" for unit in lda.fitted_units.values()):
                text += "; the model adds the losses under it"
        if history.thresholds is not None:
            highest = self._money.exact(history.highest_threshold)
            text += f"; some were recorded only from a higher one, up to {highest}"
        return text

    def _frequency(self, unit: UnitOfMeasure) -> dict[str, str]:
        """The rows of `model` on the count."""
        if not unit.rate:
            return {
                f"Count in a {unit.period}": _with_parameters(self._fitted.fits.frequency(unit))
            }
        # The rate sets the mean, in place of the fitted parameters.
        mean = unit.rate.coming(self._fitted.unit_fits[unit.name].severity.distribution)
        text = f"{self._frequency_title(unit)}, with a mean of {formats.number(mean)}"
        if unit.rate.spread:
            text += f" and a spread of {formats.share(unit.rate.spread)} in the rate"
        return {"Count in a year": text}

    def _frequency_title(self, unit: UnitOfMeasure) -> str:
        if unit.frequency.uses_periods:
            return f"{_title(self._fitted.fits.frequency(unit))} by {unit.period}"
        return "Negative binomial, from the forecast"

    def capital(self) -> Table:
        """Return capital at risk and any adjusted capital, by `measure`: `amount` and `meaning`."""
        headline = KeyFigure("Capital at risk", self._fitted.measures.car, "The model's figure")
        return key_figure_table(headline, self._fitted.adjustments, [], self._money)

    def units(self) -> Table | None:
        """Return each `unit` with its `severity`, `frequency` and `losses_per_year`.

        None if the model has only one unit.
        """
        fitted = self._fitted
        if len(fitted.model.units) == 1:
            return None
        rows = []
        for unit in fitted.model.units:
            severity = frequency = "From a scenario"
            losses = fitted.lda.fitted_units.get(unit.name)
            if losses:
                severity = _title(fitted.fits.severity(losses))
                frequency = self._frequency_title(losses)
            rows.append((unit.name, severity, frequency, unit.losses_per_year))
        notes = []
        if len(rows) > len(fitted.parts):
            notes.append("A scenario on top of a unit has its own row.")
        if fitted.builder.adjusts == "frequency":
            notes.append("The rates are after the business-environment scores.")
        columns: dict[str, Column | str] = {
            "unit": "Unit",
            "severity": "Severity",
            "frequency": "Frequency",
            "losses_per_year": Column("Modelled rate", three_digits),
        }
        frame = pd.DataFrame(rows, columns=list(columns)).set_index("unit")
        return Table(frame, columns=columns, note=" ".join(notes))

    # What the figure assumes.

    def assumptions(self, more: Iterable[Assumption] = ()) -> Table:
        """Return the assumptions that this run rests on, followed by any `more` that a bank adds.

        By `assumption`: the `chapter` that tests it, the `outcome` and the `evidence`. The outcome
        is the level of the worst finding on it, or else "no_finding" or "not_tested".
        """
        assumptions = list(self._on_data())
        if self._fitted.lda.fitted_units:
            assumptions += [*self._on_severity(), *self._on_frequency(), self._on_parameters()]
        assumptions += [*self._on_total(), *self._on_judgements(), *more]
        return assumption_table(assumptions, self.findings)

    def _on_data(self) -> Iterator[Assumption]:
        history, units = self._fitted.lda.history, self._fitted.lda.fitted_units.values()
        amounts = history.events["amount"]
        yield Assumption(
            "Every loss is in the file, with the right amount, date and labels.",
            evidence="Each row of the file is accounted for, but a loss that is missing from it "
            "cannot be seen.",
            ids=_findings_on("complete data"),
        )
        yield Assumption(
            "The history is long and rich enough to show the risk.",
            "The loss data",
            f"It has {len(amounts):,} losses in {years_covered(history):.1f} years, and the "
            f"largest is {formats.share(amounts.max() / amounts.sum())} of the total.",
            _findings_on("enough history"),
        )
        bases = {unit.severity.basis for unit in units if unit.threshold}
        if "above_threshold" in bases:
            yield Assumption(
                "Losses under the threshold add nothing to capital.",
                evidence="They are left out of the model, which lowers every measure.",
                ids=_findings_on("threshold"),
            )
        if any(unit.thresholds_differ for unit in units):
            yield Assumption(
                "Losses have the same sizes whichever threshold they were recorded under.",
                evidence="The small losses that a higher threshold hid are estimated from the "
                "others.",
                ids=_findings_on("like thresholds"),
            )
        if "ground_up" in bases:
            yield Assumption(
                "The severity distribution also holds under the threshold.",
                evidence="The model adds losses there, of which it has seen none.",
                ids=_findings_on("ground up"),
            )

    def _on_severity(self) -> Iterator[Assumption]:
        fitted, money = self._fitted, self._money
        yield Assumption(
            "The severity distribution describes the losses seen.",
            "Severity",
            self._goodness_of_fit(),
            _findings_on("severity"),
        )

        ranges = {
            row["driver"]: (row["low"], row["high"])
            for row in self._published.get("sensitivity", {}).get("ranges", [])
        }
        chapter = evidence = ""
        if Driver.SEVERITY in ranges:
            low, high = ranges[Driver.SEVERITY]
            evidence = (
                "No accepted rival gives another figure, so this doubt could not be measured."
            )
            if low < high:
                chapter = "Sensitivity"
                ends = between_or_upwards(low, high, money)
                evidence = f"The distributions not rejected give capital {ends}."
            if any(finding.id == INFINITE_MEAN_RIVAL.id for finding in self.findings):
                evidence += (
                    " Distributions with an infinite mean pass the tests too, and are not counted."
                )
        if fitted.averages_tails:
            evidence = "The interval covers the doubt among the tails weighed, and no others."
        yield Assumption(
            "It also holds for losses larger than any seen.",
            chapter,
            evidence,
            _findings_on("far tail"),
        )
        if Driver.PRIORS in ranges:
            low, high = ranges[Driver.PRIORS]
            yield Assumption(
                "The priors on the tails are reasonable.",
                "Sensitivity",
                f"Other priors give capital {between_or_upwards(low, high, money)}.",
                _findings_on("priors"),
            )

    def _goodness_of_fit(self) -> str:
        fitted = self._fitted
        if fitted.averages_tails:
            return (
                "Weighed tails are tested against the largest losses, and follow the smaller ones."
            )
        units = fitted.lda.fitted_units.values()
        passed = sum(is_plausible(fitted.fits.severity(unit).chosen) for unit in units)
        if len(units) == 1:
            verb = "passes" if passed else "does not pass"
            return f"The distribution selected {verb} every test."
        share = formats.part_of(passed, len(units), "unit")
        return f"The distribution selected passes every test in {share}."

    def _on_frequency(self) -> Iterator[Assumption]:
        fitted, units = self._fitted, self._fitted.lda.fitted_units.values()
        selected = dict.fromkeys(
            fitted.fits.frequency(unit).chosen.title
            for unit in units
            if unit.frequency.uses_periods
        )
        if selected:
            yield Assumption(
                "The frequency distribution describes the counts seen.",
                "Frequency",
                f"Selected: {formats.listing(selected)}.",
                _findings_on("frequency"),
            )
        steady_counts = "Counts have no trend or season, and one period says nothing of the next."
        allowances = _rate_allowances(units)
        if allowances:
            steady_counts = "Beyond that, counts have no trend or season, and are independent."
            yield Assumption(
                "Losses will go on changing from year to year as they have done.",
                "Frequency",
                f"The forecast allows for {allowances}. Its priors are a judgement.",
            )
        indexing = "though they are not indexed"
        if fitted.lda.history.reference_month:
            indexing = "once restated by the price index"
        texts = {
            "steady counts": steady_counts,
            "steady sizes": f"Sizes have no trend, {indexing}.",
            "independent sizes": "The size of a loss does not depend on the number of losses.",
        }
        for name, text in texts.items():
            yield tested_assumption(text, self._published["assumptions"], _findings_on(name))

    def _on_parameters(self) -> Assumption:
        chapter = evidence = ""
        interval = self._published.get("sensitivity", {}).get("interval")
        if interval:
            chapter = "Sensitivity"
            evidence = (
                f"The {formats.level(interval['confidence'])} interval for capital runs "
                f"{between_or_upwards(interval['low'], interval['high'], self._money)}."
            )
        return Assumption(
            "The fitted parameters are close to the true ones.",
            chapter,
            evidence,
            _findings_on("parameters"),
        )

    def _on_total(self) -> Iterator[Assumption]:
        fitted, dependence = self._fitted, self._fitted.model.dependence
        passes = [row["passes"] for row in self._run.load("validation")["measures"].values()]
        yield Assumption(
            "The model is at least as prudent as the raw data.",
            "Validation",
            f"The total passes on {formats.part_of(sum(passes), len(passes), 'measure')} compared.",
            _findings_on("prudence"),
        )
        coverage = self._published["backtest"]["coverage"]
        yield Assumption(
            "The coming year will be like the years observed.",
            "Validation" if coverage else "",
            _backtest_outcome(coverage),
            _findings_on("forecast"),
        )
        agree = all(row["agrees"] is not False for row in self._run.load("simulation")["engines"])
        yield Assumption(
            "Capital is computed accurately from the model.",
            "Simulation and capital",
            f"The engines {'agree within' if agree else 'disagree beyond'} their stated errors"
            f"{', for independent units' if dependence.is_copula else ''}.",
            _findings_on("computation"),
        )
        text = (
            "All losses are alike enough to share one distribution, and their mix will not change."
        )
        evidence = "No bottom-up model is fitted for comparison."
        if fitted.lda.bottom_up:
            text = "The losses of a unit are alike enough to share one distribution."
            evidence = "Top-down and bottom-up capital are compared, which tests neither."
        yield Assumption(text, evidence=evidence, ids=_findings_on("like losses"))
        if len(fitted.parts) > 1:
            capital = [row["car"] for row in self._published["dependence"]["methods"]]
            ends = between_or_upwards(min(capital), max(capital), self._money)
            ids = _findings_on("dependence")
            if dependence.has_correlations:
                ids += _findings_on("correlations")
            yield Assumption(
                f"The units can be joined by {dependence.phrase}.",
                "Simulation and capital",
                f"The methods compared give capital {ends}.",
                ids,
            )

    def _on_judgements(self) -> Iterator[Assumption]:
        """What the study brings from outside the loss file, and takes as given."""
        fitted, money = self._fitted, self._money
        lda, study, adjustments = fitted.lda, fitted.study, fitted.adjustments
        if lda.uses_external and lda.external_history:
            evidence = f"The study supplies {len(lda.external_history.events):,} external losses."
            if any(unit.external_evidence for unit in lda.fitted_units.values()):
                evidence += " Their weight follows from a comparison with the bank's own."
            yield Assumption(
                "Other banks' large losses could happen here, at the weight and scale given.",
                evidence=evidence,
                ids=_findings_on("external losses"),
            )
        if lda.scenarios or lda.expert_estimates:
            counts = [formats.plural(len(lda.scenarios) + len(lda.expert_estimates), "scenario")]
            if lda.expert_estimates:
                counts.append(f"{len(lda.expert_estimates)} as evidence")
            replacing = sum(scenario.stands_in for scenario in lda.scenarios)
            if replacing:
                counts.append(f"{replacing} in place of recorded losses")
            yield Assumption(
                "The scenarios are realistic, and count no loss twice.",
                evidence=f"The model has {', '.join(counts)}.",
                ids=_findings_on("scenarios"),
            )
        if study.environment:
            yield Assumption(
                "The business-environment scores measure a real change in risk.",
                evidence=f"They adjust the {study.environment.adjusts} by at most "
                f"{formats.level(study.environment.cap)}.",
                ids=_findings_on("scores"),
            )
        if fitted.builder.scalings:
            overrides = formats.plural(len(fitted.builder.scalings), "override")
            yield Assumption(
                "The overrides describe the coming year better than the fit alone.",
                evidence=f"The model is scaled by {overrides}.",
                ids=_findings_on("overrides"),
            )
        if study.insurance:
            relief = money(adjustments.relief)
            yield Assumption(
                "The policies are eligible, and would pay on the losses modelled.",
                evidence=f"The adjusted capital is after their relief of {relief}.",
                ids=_findings_on("insurance"),
            )
        if adjustments.deducted:
            yield Assumption(
                "Provisions or prices cover the expected loss.",
                evidence=f"The adjusted capital is after deducting {money(adjustments.deducted)}.",
                ids=_findings_on("provisions"),
            )

    # The limits.

    def describe_horizon(self) -> str:
        """Return a warning that capital's return period exceeds the history, if it does."""
        history = self._fitted.lda.history
        return_period = 1 / (1 - self._fitted.level)
        years = years_covered(history)
        if return_period <= years:
            return ""
        return (
            f"Capital is the loss of one year in {formats.count(return_period)}, and the history "
            f"covers {years:.1f} years. Its worst year cost "
            f"{self._money(by_year(history)['total'].max())}. No test on so short a history can "
            "confirm capital: that far out, the figure comes from the form of the distributions."
        )

    # The register of findings, and the sign-off.

    def describe_findings(self) -> str:
        """Return a sentence that counts the findings, if there are any."""
        return f"This run has {tally(self.findings)}." if self.findings else ""

    def effects(self, findings: Sequence[Finding]) -> Effect:
        """Return the effect on capital of findings of one kind and level, for `show_findings`."""
        return self._figures.effect(findings)

    def register(self) -> Table | None:
        """Return a row for every finding: its `id`, `level`, `message`, `advice` and `unit`.

        The printed register joins the findings that many units share. None if the model has one
        part, so that it joins none, or if there are no findings.
        """
        if len(self._fitted.parts) == 1 or not self.findings:
            return None
        return Table(
            self.findings.to_frame().fillna({"unit": ""}),
            columns={
                "level": Column("Level", label=str.capitalize),
                "id": "Reference",
                "unit": "Unit",
                "message": "Finding",
                "advice": "What to do",
            },
        )

    def sign_off(self, roles: Iterable[str], meaning: str) -> Table:
        """Return a form with a row for each of the `roles`, and a note of its `meaning`."""
        return Table(
            pd.DataFrame({"role": list(roles), "name": "", "date": "", "signature": ""}),
            columns={"role": "Role", "name": "Name", "date": "Date", "signature": "Signature"},
            note=meaning,
            blank=True,
        )


def assumption_table(assumptions: Iterable[Assumption], findings: Iterable[Finding]) -> Table:
    """Return the table of `Limits.assumptions`, given the run's `findings`."""
    findings = worst_first(findings)
    rows = []
    for assumption in assumptions:
        outcome = "no_finding" if assumption.chapter else "not_tested"
        evidence = assumption.evidence
        raised = [finding for finding in findings if finding.id in assumption.ids]
        if raised:
            outcome = raised[0].level
            evidence += f" See {', '.join(dict.fromkeys(finding.id for finding in raised))}."
        rows.append((assumption.text, assumption.chapter, outcome, evidence.strip()))
    frame = pd.DataFrame(rows, columns=["assumption", "chapter", "outcome", "evidence"])
    return Table(
        frame.set_index("assumption"),
        columns={
            "assumption": "Assumption",
            "chapter": Column("Tested in", label=lambda chapter: chapter or "Nowhere"),
            "outcome": Column("Outcome", label=in_words),
            "evidence": "Evidence",
        },
        note="The outcome is the level of the worst finding; the names are those of the register.",
        strong=frame.index[frame["outcome"] == "serious"],
    )


def tested_assumption(
    text: str, tests: Iterable[Mapping[str, Any]], ids: Collection[str]
) -> Assumption:
    """Return an assumption with the outcome of those `tests` that have these `ids`.

    `tests` are the rows of `assumptions` in `results.json`.
    """
    made = [test for test in tests if test["test"] in ids and not math.isnan(test["p_value"])]
    if not made:
        return Assumption(text, evidence="The data allow no test.")
    failed = sum(test["failed"] for test in made)
    share = formats.part_of(failed or len(made), len(made), "test")
    return Assumption(text, "Validation", f"It {'fails' if failed else 'passes'} {share}.", ids)


def _findings_on(assumption: str) -> list[str]:
    """The ids of the findings whose declarations name this `assumption`."""
    return [name for name, kind in catalogue().items() if kind.assumption == assumption]


def _backtest_outcome(coverage: Sequence[Mapping[str, Any]]) -> str:
    """How the forecasts of the shortest horizon did, at the level nearest to 95%."""
    if not coverage:
        return "No forecast could be tested."
    row = min(coverage, key=lambda row: (abs(row["level"] - 0.95), -row["forecasts"]))
    return (
        f"Losses exceeded the forecast's {formats.level(row['level'])} quantile in "
        f"{formats.part_of(row['exceeded'], row['forecasts'], row['horizon'])}, against "
        f"{formats.number(row['expected'], 2)} expected."
    )


def _title(selection: Selection[Any]) -> str:
    return formats.sentence_case(selection.chosen.title)


def _with_parameters(selection: Selection[Any]) -> str:
    estimates = format_estimates(selection.fit, errors=False)
    return f"{_title(selection)}: {estimates}" if estimates else _title(selection)


def _rate_allowances(units: Iterable[UnitOfMeasure]) -> str:
    """List what the units' rates for the coming year allow for. It is empty if nothing."""
    rates = [unit.rate for unit in units if unit.rate]
    allowances = {
        "drift and trend in the number and size of losses": any(rate.follows for rate in rates),
        "the planned size of the business": any(rate.totals.exposure is not None for rate in rates),
        "good and bad years": any(rate.varies for rate in rates),
    }
    return formats.listing(allowance for allowance, is_made in allowances.items() if is_made)
