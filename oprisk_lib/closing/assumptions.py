"""What a run's figure assumes, with the run's evidence on each assumption."""

from collections.abc import Iterator, Mapping
from typing import Any

from oprisk_lib import formats
from oprisk_lib.data.describe import years_covered
from oprisk_lib.findings import catalogue
from oprisk_lib.model.cases import Driver
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.model.rivals import challengers_of
from oprisk_lib.report.sentences.summary import rates_followed, span
from oprisk_lib.report.tables import limits as tables
from oprisk_lib.report.tables.limits import Premise
from oprisk_lib.runs.run import Run

Published = Mapping[str, Any]


def assumptions_of(run: Run) -> Iterator[Premise]:
    work, published = run.fitted, run.published
    yield from _of_data(work)
    if work.lda.fitted_units:
        set_aside = any(finding.id == "infinite-mean-rival" for finding in run.findings())
        yield from _of_distributions(work, published, set_aside)
    yield from _of_whole(work, published, run.load("validation"), run.load("simulation"))
    yield from _of_judgements(work)


def _ids(*assumptions: str) -> str:
    """Those of the findings that bear on them, from the catalogue."""
    return " ".join(name for name, kind in catalogue().items() if kind.assumption in assumptions)


def _of_data(work: FittedModel) -> Iterator[Premise]:
    history = work.lda.history
    amounts = history.events["amount"]
    yield Premise(
        "Every loss is in the file, with the right amount, date and labels.",
        evidence="Each row of the file is accounted for, but a loss that is missing from it "
        "cannot be seen.",
        ids=_ids("complete data"),
    )
    yield Premise(
        "The history is long and rich enough to show the risk.",
        "The loss data",
        f"It has {len(amounts):,} losses in {years_covered(history):.1f} years, and the largest is "
        f"{formats.share(amounts.max() / amounts.sum())} of the total.",
        _ids("enough history"),
    )
    bases = {unit.severity.basis for unit in work.lda.fitted_units.values() if unit.threshold}
    if "above_threshold" in bases:
        yield Premise(
            "Losses under the threshold add nothing to capital.",
            evidence="They are left out of the model, which lowers every measure.",
            ids=_ids("threshold"),
        )
    if any(unit.rate and unit.rate.periods.recording for unit in work.lda.fitted_units.values()):
        yield Premise(
            "Losses have the same sizes whichever threshold they were recorded under.",
            evidence="The small losses that a higher threshold hid are estimated from the others.",
            ids=_ids("like thresholds"),
        )
    if "ground_up" in bases:
        yield Premise(
            "The severity distribution also holds under the threshold.",
            evidence="The model adds losses there, of which it has seen none.",
            ids=_ids("ground up"),
        )


def _of_distributions(
    work: FittedModel, published: Published, set_aside: bool
) -> Iterator[Premise]:
    units, money = work.lda.fitted_units, work.money
    rivals = {
        name: {"rivals": list(map(vars, challengers_of(work.fits.severity(units[name]), None)))}
        for name in units
    }
    yield Premise(
        "The severity distribution describes the losses seen.",
        "Severity",
        "Weighed tails are tested against the largest losses, and follow the smaller ones."
        if work.averages_tails
        else tables.fits_passed(rivals),
        _ids("severity"),
    )

    sensitivity, chapter, evidence = published.get("sensitivity", {}), "", ""
    for row in (row for row in sensitivity.get("ranges", []) if row["driver"] == Driver.SEVERITY):
        evidence = "No accepted rival gives another figure, so this doubt could not be measured."
        if row["low"] < row["high"]:
            figures = span(row["low"], row["high"], money)
            chapter, evidence = (
                "Sensitivity",
                f"The distributions not rejected give capital {figures}.",
            )
        if set_aside:
            evidence += (
                " Distributions with an infinite mean pass the tests too, and are not counted."
            )
    if work.averages_tails:
        evidence = "The interval covers the doubt among the tails weighed, and no others."
    yield Premise(
        "It also holds for losses larger than any seen.", chapter, evidence, _ids("far tail")
    )
    for row in (row for row in sensitivity.get("ranges", []) if row["driver"] == Driver.PRIORS):
        evidence = f"Other priors give capital {span(row['low'], row['high'], money)}."
        yield Premise(
            "The priors on the tails are reasonable.", "Sensitivity", evidence, _ids("priors")
        )

    counted_by = dict.fromkeys(work.fits.frequency(unit).chosen.title for unit in units.values())
    yield Premise(
        "The frequency distribution describes the counts seen.",
        "Frequency",
        f"Selected: {formats.listing(counted_by)}.",
        _ids("frequency"),
    )
    indexed = "though they are not indexed"
    if work.lda.history.reference_month:
        indexed = "once restated by the price index"
    tested = {
        "steady counts": "Counts have no trend or season, and one period says nothing of the next.",
        "steady sizes": f"Sizes have no trend, {indexed}.",
        "independent sizes": "The size of a loss does not depend on the number of losses.",
    }
    if followed := rates_followed(units.values()):
        tested["steady counts"] = (
            "Beyond that, counts have no trend or season, and are independent."
        )
        evidence = f"The model allows for {followed}."
        text = "The rate of losses will go on as it has been fitted."
        yield Premise(text, "Frequency", evidence, _ids("coming rate"))
    for assumption, text in tested.items():
        yield tables.tested(text, published["assumptions"], _ids(assumption))

    chapter = evidence = ""
    if interval := sensitivity.get("interval"):
        ends, confidence = span(interval["low"], interval["high"], money), interval["confidence"]
        chapter = "Sensitivity"
        evidence = f"The {formats.level(confidence)} interval for capital runs {ends}."
    text = "The fitted parameters are close to the true ones."
    yield Premise(text, chapter, evidence, _ids("parameters"))


def _of_whole(
    work: FittedModel, published: Published, validation: Published, simulation: Published
) -> Iterator[Premise]:
    passes = [measure["passes"] for measure in validation["measures"].values()]
    yield Premise(
        "The model is at least as prudent as the raw data.",
        "Validation",
        f"The total passes on {formats.part_of(sum(passes), len(passes), 'measure')} compared.",
        _ids("prudence"),
    )
    yield Premise(
        "The coming year will be like the years observed.",
        "Validation" if published["backtest"]["coverage"] else "",
        tables.forecasts(published["backtest"]),
        _ids("forecast"),
    )
    dependence = work.model.dependence
    agree = all(row["agrees"] is not False for row in simulation["engines"])
    yield Premise(
        "Capital is computed accurately from the model.",
        "Simulation and capital",
        f"The engines {'agree within' if agree else 'disagree beyond'} their stated errors"
        f"{', for independent units' if dependence.is_copula else ''}.",
        _ids("computation"),
    )
    text = "All losses are alike enough to share one distribution, and their mix will not change."
    evidence = "No bottom-up model is fitted for comparison."
    if work.lda.bottom_up:
        text = "The losses of a unit are alike enough to share one distribution."
        evidence = "Top-down and bottom-up capital are compared, which tests neither."
    yield Premise(text, evidence=evidence, ids=_ids("like losses"))
    if len(work.parts) > 1:
        figures = [row["car"] for row in published["dependence"]["methods"]]
        yield Premise(
            f"The units can be joined by {dependence.phrase}.",
            "Simulation and capital",
            f"The methods compared give capital {span(min(figures), max(figures), work.money)}.",
            _ids("dependence", "correlations")
            if dependence.has_correlations
            else _ids("dependence"),
        )


def _of_judgements(work: FittedModel) -> Iterator[Premise]:
    """What the study brings from outside the loss file, and takes as given."""
    lda, study, steps, money = work.lda, work.study, work.adjustments, work.money
    if lda.uses_external and lda.external_history:
        yield Premise(
            "Other banks' large losses could happen here, at the weight and scale given.",
            evidence=f"The study supplies {len(lda.external_history.events):,} external losses."
            + " Their weight follows from a comparison with the bank's own."
            * any(unit.external_evidence for unit in lda.fitted_units.values()),
            ids=_ids("external losses"),
        )
    if count := len(lda.scenarios) + len(lda.views):
        in_place = sum(one.stands_in for one in lda.scenarios)
        yield Premise(
            "The scenarios are realistic, and count no loss twice.",
            evidence=f"The model has {formats.plural(count, 'scenario')}"
            f"{f', {len(lda.views)} as evidence' if lda.views else ''}"
            f"{f', {in_place} in place of recorded losses' if in_place else ''}.",
            ids=_ids("scenarios"),
        )
    if study.environment:
        yield Premise(
            "The business-environment scores measure a real change in risk.",
            evidence=f"They adjust the {study.environment.adjusts} by at most "
            f"{formats.level(study.environment.cap)}.",
            ids=_ids("scores"),
        )
    if scalings := work.builder.scalings:
        yield Premise(
            "The overrides describe the coming year better than the fit alone.",
            evidence=f"The model is scaled by {formats.plural(len(scalings), 'override')}.",
            ids=_ids("overrides"),
        )
    if study.insurance:
        yield Premise(
            "The policies are eligible, and would pay on the losses modelled.",
            evidence=f"The adjusted capital is after their relief of {money(steps.relief)}.",
            ids=_ids("insurance"),
        )
    if steps.deducted:
        yield Premise(
            "Provisions or prices cover the expected loss.",
            evidence=f"The adjusted capital is after deducting {money(steps.deducted)}.",
            ids=_ids("provisions"),
        )
