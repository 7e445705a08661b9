"""The summary, the limits and the appendices, on results that are written by hand."""

import datetime as dt
import math
import re
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest
from pypdf import PdfReader

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital import RiskMeasures
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.data import load_losses
from oprisk_lib.data.describe import CELL
from oprisk_lib.data.taxonomy import UNASSIGNED
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.findings import Finding, catalogue, tally
from oprisk_lib.formats import ALL_LOSSES, Money
from oprisk_lib.model import cases
from oprisk_lib.model.study import Study
from oprisk_lib.report import display
from oprisk_lib.report.documents.page import Cover
from oprisk_lib.report.documents.render import write_report
from oprisk_lib.report.sentences import plain_findings, summary
from oprisk_lib.report.sentences.effects import Effects
from oprisk_lib.report.sentences.plain_findings import plain_words
from oprisk_lib.report.tables import appendix, limits
from oprisk_lib.report.tables.limits import Premise
from oprisk_lib.runs.digest import CIRCUMSTANCES
from oprisk_lib.runs.run import Run
from oprisk_lib.schema import validate
from oprisk_lib.validation import assumptions
from oprisk_lib.validation import sensitivity as trust

ROOT = Path(__file__).parents[2]
EUR = Money("EUR")
LONG = "WHOLESALE PAYMENTS AND MONEY MARKET WORKOUT " * 4
LINES, TYPES = ([f"{n} {LONG}".strip() for n in range(count)] for count in (8, 7))
STUDY = """
approach: bottom_up
data: {file: losses.csv, currency: EUR, price_index: {file: prices.csv}}
units: {by: cell, fewest_losses: 10}
external: {file: losses.csv, threshold: 0, weight: 0.5, fewest_losses: 10}
scenarios: {table: [{name: a, frequency: 1, typical_loss: 1e5, worst_case: 1e7}]}
capital: {rating: AAA}
"""


def source_of(*patterns):
    return "".join(path.read_text("utf-8") for one in patterns for path in ROOT.glob(one))


def sensitivity(**ranges):
    """`ranges` are named as the constants for their drivers are."""
    drivers = vars(cases) | vars(trust)
    rows = [asdict(trust.Range(drivers[name], *ends)) for name, ends in ranges.items()]
    return {"interval": {"confidence": 0.9}, "ranges": rows}


@pytest.fixture(scope="module")
def crowded(tmp_path_factory, write_losses):
    """A draft of 56 units with long labels, which has everything that the summary can mention."""
    folder = tmp_path_factory.mktemp("crowded")
    labels = {"business_line": np.repeat(LINES, 7 * 12), "event_type": TYPES * 8 * 12}
    write_losses(folder / "losses.csv", np.random.default_rng(0).lognormal(8, 1, 672), **labels)
    months = pd.period_range("2015-01", "2020-12", freq="M")
    pd.DataFrame({"month": months, "index": 100.0}).to_csv(folder / "prices.csv", index=False)
    (folder / "study.yml").write_text(STUDY)
    run = Run(str(folder / "study.yml"), str(folder / "draft"))
    history = load_losses(run.study.data)
    run._save_history(history)
    run._save_history(history, "external")
    run.save("eda", {})

    car, cells = 56 * 8.888e9, history.events[CELL].drop_duplicates()
    units = tuple(Unit(name, Poisson(2), Lognormal(8, 1)) for name in run.lda.units_of_measure)
    workings = SimpleNamespace(
        study=run.study,
        lda=run.lda,
        level=run.study.capital.level,
        model=Model(units),
        measures=RiskMeasures(car, car / 3, car / 3, car / 3),
        adjustments=Adjustments(car, scored=car, offered=1e9, cap=0.2, provided=1e9),
        overrides=["An overlay"],
    )
    run.save("simulation", {"published": {"top_down": [{"car": car / 2}]}})
    # Reversed, so that the first cell is in neither the first line nor the first type.
    run.save("allocation", {"cells": cells[::-1].assign(car=car / 56).to_dict("records")})
    ranges = {"PARAMETERS": (car / 2, car * 1.5), "LAW": (car / 2, car * 1.7)}
    before, after = {"car": car / 30, "level": 0.9995}, {"car": car, "level": 0.9997}
    doubts = sensitivity(**ranges, DEPENDENCE=(car / 4, car * 2))
    doubts["interval"] |= {"low": car / 2, "high": car * 1.5}
    published = {
        "sensitivity": doubts,
        "regulatory": {"capital": {"basel_three": car, "crr3": car}},
        "movement": {"before": before, "after": after, "bridge": {"car": {}}},
    }
    for chapter, content in published.items():
        run.save(chapter, {"published": {chapter: content}})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "fitted", workings)
        yield run


def summary_pages(run, findings, folder, monkeypatch):
    """The text of each page that the summary takes in the PDF."""
    run.save("validation", {}, findings)
    notebook, names = nbformat.read(ROOT / "notebooks" / "09_summary.ipynb", 4), {}
    parameters = {"study_file": str(run.folder.parent / "study.yml"), "run_folder": str(run.folder)}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):

        def keep(data, metadata=None, raw=True, outputs=cell.outputs):
            outputs.append(nbformat.v4.new_output("display_data", data, metadata=metadata or {}))

        monkeypatch.setattr(display, "display", keep)
        exec(cell.source, names)
        names |= parameters
    write_report(folder, Cover("Operational risk capital", "A synthetic bank", {}), [notebook])
    pages = [
        " ".join(page.extract_text().split()) for page in PdfReader(folder / "report.pdf").pages
    ]
    return [page for page in pages[1:] if "Contents" not in page]


@pytest.mark.parametrize(
    "worst",
    [
        [Finding(f"own-{n}", "serious", f"{n} {LONG * 3}", "") for n in range(30)],
        [
            Finding(f"own-{n}", "serious", f"{n} {LONG[: 190 if n < 4 else 95]}".lower(), "")
            for n in range(30)
        ],
        [Finding(name, "serious", LONG, "", unit) for name in plain_words() for unit in LINES],
    ],
    ids=["longest rows", "most rows", "every kind in every unit"],
)
def test_the_fullest_summary_is_one_page(crowded, worst, tmp_path, monkeypatch):
    others = [Finding("infinite-mean-rival", "warning", "", ""), Finding("a", "note", "", "")] * 15
    assert len(crowded.lda.units_of_measure) == 56
    (page,) = summary_pages(crowded, worst + others, tmp_path, monkeypatch)
    expected = (
        *("Since the previous run the figure has risen", "it was then set at one year in 2,000"),
        *("Do not rely on it", "Adjusted capital", "EU formula", "other banks", "It depends most"),
        *("More extreme models", "not in parts", "By both at once", "not shown here"),
        *("at the 99.97% confidence level", "headline figure, and is before scores", "in 56 parts"),
    )
    assert [words for words in expected if words not in page] == []
    assert f"{len(worst)} serious findings, 15 warnings and 15 notes" in page


def test_summary_does_without_findings_and_optional_chapters(crowded, tmp_path, monkeypatch):
    monkeypatch.setattr(Run, "chapters", ["allocation", "eda", "simulation", "validation"])
    (page,) = summary_pages(crowded, [], tmp_path, monkeypatch)
    assert "How uncertain it is has not been measured" in page
    assert "The checks raised no findings." in page
    assert not re.search("previous run|formula|register|Do not rely", page)


def test_every_finding_is_told_or_counted_and_the_serious_come_first():
    findings = [
        Finding("trend", "warning", "", "", "A"),
        Finding("trend", "warning", "", "", "B"),
        Finding("trend", "note", "", "", "C"),
        Finding("unit-override", "warning", "A: frequency.period = month.", "", "A"),
        Finding("dominant-loss", "warning", "It is 41.5% of the total. The tail leans on it.", ""),
        Finding("infinite-mean", "serious", "", "", ALL_LOSSES),
        Finding("a-quants-own", "serious", "Our check fails. It has a p-value.", ""),
    ]
    digest = plain_findings.digest(findings)
    assert digest.table.printed().to_frame().to_numpy().tolist() == [
        ["Serious", "Our check fails."],
        ["Serious", plain_words()["infinite-mean"]],
        ["Warning", "It is 41.5% of the total."],
        ["Warning", plain_words()["trend"] + " This concerns “A” and 1 other."],
    ]
    assert tally(digest.rest) == "1 warning and 1 note"


def test_no_warning_is_told_while_a_serious_finding_is_not():
    serious = [Finding(f"own-{n}", "serious", f"{n} {LONG}", "") for n in range(9)]
    digest = plain_findings.digest([Finding("trend", "warning", "", ""), *serious])
    assert set(digest.table.printed().to_frame()["Level"]) == {"Serious"}
    assert len(digest.table.printed().to_frame()) + len(digest.rest) == 10


def told(results, *findings, units=1):
    effects = Effects(100.0, units, results)
    rows = (
        plain_findings.digest(findings, effects).table.printed().to_frame()["Effect on the figure"]
    )
    return plain_findings.verdict(findings, effects), list(rows)


@pytest.mark.parametrize(
    ("name", "results", "effect"),
    [
        ("priors-matter", {cases.PRIORS: [80, 160]}, "Either way: −20% to +60% under other"),
        ("model-choice", {cases.LAW: [100, 250]}, "May be too low: 0.0% to +150% across"),
        ("diversified-capital", {trust.DEPENDENCE: [90, 130]}, "May be too low: +30% with"),
        ("low-level", {trust.LEVEL: [50, math.nan]}, "May be too low; size not measured."),
        ("priors-matter", {}, "Either way; size not measured."),
        ("external-lowers-capital", {}, "Already lowered: −25%."),
        ("model-override", {}, "Already raised: +100%."),
        ("capital-under-worst-year", {}, "May be too low: +5.0% to cover that year."),
        ("approaches-disagree", {}, "Either way: −60% as one whole"),
        ("tail-misfit", {}, "May be too high; size not measured."),
        ("unexpected-loss-only", {}, "No effect."),
    ],
)
def test_an_effect_has_the_size_that_the_run_measured_or_none(name, results, effect):
    found = [{"driver": key, "car": car} for key, cars in results.items() for car in cars]
    steps = {"internal": 80, "external": 60, "scenarios": 50, "overrides": 100}
    known = {
        "sensitivity": {"cases": found},
        "stages": steps,
        "worst_year": 105,
        "top_down": [{"car": 32}, {"car": 80}],
    }
    assert told(known, Finding(name, "warning", "Words.", ""))[1][0].startswith(effect)


def test_a_warning_without_plain_words_is_told_last():
    findings = [Finding("own", "warning", "A: ours.", "", "A"), Finding("trend", "warning", "", "")]
    rows = plain_findings.digest(findings, Effects(1, 1, {})).table.printed().to_frame()
    assert rows.iloc[1].tolist() == ["Warning", "A: ours.", "Not measured."]


def test_a_large_effect_leads_the_table_and_qualifies_the_verdict():
    tests = [
        {"unit": "A", "test": "trend", "move": 0.62},
        {"unit": "B", "test": "trend", "move": 9},
    ]
    lesser = [Finding(name, "warning", "Words.", "") for name in list(plain_words())[5:25]]
    trend = Finding("trend", "warning", "", "", "A")
    verdict, effects = told({"assumptions": tests}, *lesser, trend)
    assert verdict.startswith("None is serious, but") and "the figure by as much as 62%" in verdict
    assert effects[0] == "May be too low: +62% at the latest rate of losses."
    verdict, effects = told({"assumptions": tests}, trend, units=2)
    assert "a part's capital" in verdict and "+62% for the part concerned" in effects[0]


@pytest.mark.parametrize(
    ("follows", "is_sudden", "name", "direction", "ends"),
    [
        (False, True, "trend", "low", (0.6, 0.9)),  # The latest rate is 1.8 times the average.
        (True, False, "rate-raised", "raised", (0.4, 0.8)),  # The coming one is 1.55 times it.
        (
            True,
            True,
            "years-differ",
            "raised",
            (0.8, 4),
        ),  # A rare year is no quieter than the last.
    ],
)
def test_counts_that_tripled_are_given_a_direction_and_a_size(
    follows, is_sudden, name, direction, ends
):
    """With losses of nearly one size, capital moves about as the count does."""
    rng, days = np.random.default_rng(0), np.arange("2011-01", "2020-01", dtype="datetime64[D]")
    late = days >= np.datetime64("2017-01") if is_sudden else np.linspace(0, 1, len(days))
    dates = np.repeat(days, rng.poisson(0.5 + late))
    table = pd.DataFrame({"date": dates, "amount": rng.lognormal(7, 0.1, len(dates))})
    choices = {
        "severity": {"force": "lognormal", "reason": "True"},
        "fit_tests": {"replicates": 99},
    }
    alike = None if follows else {"trend": "none", "year_variance": "none"}
    fitted = LDA(read_losses(table), frequency=alike, **choices).fit()
    if not follows:
        checks = fitted.validation()._checks
        results = {"assumptions": assumptions.published(checks)}
        found = assumptions.findings(ALL_LOSSES, checks[ALL_LOSSES])
    else:
        results, found = fitted.frequency._record()["published"], fitted.frequency.findings()
    (rise,) = (one for one in found if one.id == name)
    effects = Effects(fitted.capital().car, 1, results)
    effect = effects([rise])
    assert effect.direction == direction and ends[0] < effect.move < ends[1]
    assert f"{effect.move:.0%}" in plain_findings.verdict([rise], effects)
    assert plain_findings.digest([rise], effects).table.printed().to_frame().iloc[0, -1] == str(
        effect
    )


def test_serious_findings_have_plain_words():
    serious = {name for name, entry in catalogue().items() if "serious" in entry.levels}
    assert len(serious) > 15
    assert serious - set(plain_words()) == set()
    jargon = "quantile|severity|frequency|tail|distribution|p-value|copula|parameter|_"
    assert [text for text in plain_words().values() if re.search(jargon, text)] == []


@pytest.mark.parametrize(
    ("ranges", "said", "unsaid"),
    [
        (
            {"PARAMETERS": (8, 12), "LAW": (10, 30)},
            "it runs from EUR 10 to EUR 30.",
            "depends most",
        ),
        ({"PARAMETERS": (8, 12), "LAW": (10, 10)}, "could not be measured", "it runs"),
        ({"PARAMETERS": (8, 12), "LEVEL": (1, 99)}, "from EUR 8 to EUR 12, with 90%", "99"),
        ({"PARAMETERS": (8, 12), "LARGEST": (2, 10)}, "most on a few very large losses", "others"),
        ({"PARAMETERS": (0, math.inf)}, "no upper limit", "infinite"),
        ({"PARAMETERS": (10, 10)}, "given no range", "confidence"),
    ],
)
def test_doubts_follow_the_ranges(ranges, said, unsaid):
    text = summary.doubts(sensitivity(**ranges), EUR).replace("\N{NO-BREAK SPACE}", " ")
    assert said in text
    assert unsaid not in text


def test_change_since_the_previous_run():
    def change(before, after, bridge=True):
        runs = {"before": {"car": before, "level": 0.999}, "after": {"car": after, "level": 0.999}}
        return summary.change(runs | {"bridge": bridge}, Money())

    assert change(2e6, 1.5e6).endswith("has fallen from 2m (−25.0%).")
    assert change(0, 5).endswith("has risen from 0.")
    assert change(5, 5).endswith("has not changed.")
    assert change(5.00001, 5.00002).endswith("has barely moved.")
    assert "another currency" in change(5, 7, bridge=None)


def test_concentration_names_only_what_the_labels_allow(crowded):
    def said(capital):
        return summary.concentration(pd.Series(capital).rename_axis(CELL), crowded.history)

    first, second = (LINES[0], TYPES[0]), (LINES[0], TYPES[1])
    assert re.fullmatch(
        r".* to 1 WHOLE.*… \(75.0%\) by type of event\.", said({first: 1, second: 3})
    )
    third = (LINES[1], TYPES[0])
    assert said({first: 6, second: 2, third: 2}).endswith("in that line alone takes 60.0%.")
    assert re.search(r"both at once, .* 1 WHOLE.* \(40.0%\)", said({first: 3, second: 3, third: 4}))
    assert "no business line (60.0%)" in said({first: 2, (UNASSIGNED, TYPES[0]): 3})
    assert "not labelled" in said({(UNASSIGNED, UNASSIGNED): 1, first: 0})
    assert "no capital" in said({first: 0})
    assert said({("a", "b"): 1}) == "All of the capital goes to the scenarios for a / b."


def test_an_assumption_takes_its_worst_finding_and_untested_is_not_passed():
    checks = [
        {"test": "trend", "p_value": 0.001, "failed": True},
        {"test": "trend", "p_value": 0.5, "failed": False},
        {"test": "size-trend", "p_value": math.nan, "failed": False},
    ]
    assumed = [
        Premise("a", "Severity", ids="thin-tail infinite-mean"),
        Premise("b", "Frequency", "Seen.", "few-periods"),
        limits.tested("c", checks, "trend"),
        limits.tested("d", checks, "size-trend"),
    ]
    raised = [("thin-tail", "warning"), ("infinite-mean", "serious"), ("trend", "note")]
    table = limits.premises(assumed, [Finding(*one, "", "") for one in raised])
    assert table.printed().to_frame().to_numpy().tolist() == [
        ["a", "Severity", "Serious", "See infinite-mean, thin-tail."],
        ["b", "Frequency", "No finding", "Seen."],
        ["c", "Validation", "Note", "It fails 1 of the 2 tests. See trend."],
        ["d", "Nowhere", "Not tested", "The data allow no test."],
    ]


def test_settings_mark_what_differs_and_tell_nothing_of_the_machine():
    given = {
        "data": {"file": "/home/private/losses.csv", "as_of": dt.date(2031, 1, 1), "threshold": 0},
        "severity": {"tails": [], "tail_threshold": 123456.789},
        "dependence": {"correlation": {"units": ["a", "b"], "matrix": [[1, 0.25], [0.25, 1]]}},
        "regulatory": {"file": "income.csv", "last_year": 2018},
        "report": {"entity": "word " * 400},
        "simulation": {"threads": 77, "scheduler": "tcp://private", "seed": 2},
    }
    study = validate(Study, given)
    table, unset = (make(study, CIRCUMSTANCES) for make in (appendix.settings, appendix.unset))
    rows = {key: rest for key, *rest in table.printed().to_frame().to_numpy()}
    assert rows["data.file"] == ["losses.csv", "not set"]
    assert rows["data.threshold"] == ["0", ""]
    assert rows["simulation.seed"] == ["2", "1"]
    assert rows["severity.tails"] == ["not set", "gpd, lognormal"]
    assert rows["severity.tail_threshold"][0] == "123,456.789"
    assert rows["regulatory.last_year"][0] == "2018"
    assert rows["dependence.correlation.matrix: 2"][0] == "0.25, 1"
    assert " ".join(table.printed().to_frame()["Value"]).count("word") == 400
    assert table.printed().to_frame()["Value"].str.len().max() <= appendix.LONGEST_VALUE
    assert "simulation.seed" in set(
        table.printed().to_frame()["Setting"][sorted(table.printed().strong)]
    )
    assert "data.threshold" not in set(
        table.printed().to_frame()["Setting"][sorted(table.printed().strong)]
    )
    assert dict(unset.printed().to_frame().to_numpy())["simulation"] == "precision"
    printed = table.printed().to_frame().to_csv() + unset.printed().to_frame().to_csv()
    assert not re.search("private|threads|scheduler|as_of|2031|None", printed)


def test_reconciliation_leads_from_the_file_to_the_units(tmp_path, write_losses):
    write_losses(tmp_path / "losses.csv", range(1, 101), business_line=["BL3", "BL4"] * 50)
    (tmp_path / "study.yml").write_text(
        "{approach: bottom_up, data: {file: losses.csv, threshold: 11},"
        " units: {by: business_line, fewest_losses: 10, overrides: {BL4: {threshold: 21}}}}"
    )
    run = Run(str(tmp_path / "study.yml"), str(tmp_path / "draft"))
    run._save_history(load_losses(run.study.data))
    run.save("eda", {})
    balances = appendix.balances(run.history).printed().to_frame()
    assert balances[["Rows", "Amount"]].to_numpy().tolist() == [[100, 5050], [90, 4995], [90, 4995]]
    placed = (
        appendix.into_units(run.history, run.lda.units_of_measure, run.lda.fitted_units)
        .printed()
        .to_frame()
    )
    assert placed[["Unit", "Losses", "Amount"]].to_numpy().tolist() == [
        ["Retail Banking", 45, sum(range(11, 100, 2))],
        ["Commercial Banking", 40, sum(range(22, 101, 2))],
        ["Under a unit's own threshold", 5, sum(range(12, 21, 2))],
        ["Total", 90, 4995],
    ]
    # A scenario that stands in for a unit may take its rate from the same losses.
    replaced = (
        appendix.into_units(run.history, run.lda.units_of_measure, fitted=()).printed().to_frame()
    )
    assert replaced.iloc[:, 1:].equals(placed.iloc[:, 1:])
