"""The summary page, on results that are written by hand."""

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
from readable_figures import assert_legible

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital import RiskMeasures
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.chapters.effects import RunFigures
from oprisk_lib.chapters.summary.main_findings import MainFindings, plain_words
from oprisk_lib.chapters.summary.summary import (
    describe_change,
    describe_concentration,
    forecast_sentence,
    overview,
    uncertainty_sentences,
)
from oprisk_lib.data import load_losses
from oprisk_lib.data.describe import CELL, cell_title
from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES, UNASSIGNED
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.findings import Finding, catalogue, tally
from oprisk_lib.formats import ALL_LOSSES, Money
from oprisk_lib.model.cases import CAP_LIFTED, Driver, Range
from oprisk_lib.report import display
from oprisk_lib.report.documents.page import Cover
from oprisk_lib.report.documents.render import write_report
from oprisk_lib.runs.run import Run

ROOT = Path(__file__).parents[2]
EUR = Money("EUR")
LONG = "WHOLESALE PAYMENTS AND MONEY MARKET WORKOUT " * 4
LINES, TYPES = ([f"{n} {LONG}".strip() for n in range(count)] for count in (8, 7))
CELL_TITLES = [cell_title((line, kind)) for line in BUSINESS_LINES for kind in EVENT_TYPES]
STUDY = """
approach: bottom_up
data: {file: losses.csv, currency: EUR, price_index: {file: prices.csv}}
units: {by: cell, fewest_losses: 10}
external: {file: losses.csv, threshold: 0, weight: 0.5, fewest_losses: 10}
scenarios: {table: [{name: a, frequency: 1, typical_loss: 1e5, worst_case: 1e7}]}
capital: {rating: AAA}
"""


def sensitivity(**ranges):
    """`ranges` are named as their drivers are."""
    rows = [asdict(Range(Driver[name], *ends)) for name, ends in ranges.items()]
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
    fitted = SimpleNamespace(
        study=run.study,
        lda=run.lda,
        level=run.study.capital.level,
        model=Model(units),
        measures=RiskMeasures(car, car / 3, car / 3, car / 3),
        adjustments=Adjustments(car, scored=car, offered=1e9, cap=0.2, provided=1e9),
        prudent_car=1.4 * car,
        overrides=["An overlay"],
    )
    run.save("simulation", {"published": {"top_down": [{"car": car / 2}]}})
    # Reversed, so that the first cell is in neither the first line nor the first type.
    run.save("allocation", {"cells": cells[::-1].assign(car=car / 56).to_dict("records")})
    ranges = {"PARAMETERS": (car / 2, car * 1.5), "SEVERITY": (car / 2, car * 1.7)}
    before, after = {"car": car / 30, "level": 0.9995}, {"car": car, "level": 0.9997}
    doubts = sensitivity(**ranges, DEPENDENCE=(car / 4, car * 2))
    doubts["cases"] = [
        {"driver": Driver.CAP, "title": CAP_LIFTED, "car": 2 * car},
        {"driver": Driver.SCENARIOS, "title": f"Without the scenario “{LONG}”", "car": car / 3},
    ]
    doubts["interval"] |= {"low": car / 2, "high": car * 1.5}
    published = {
        "sensitivity": doubts,
        "regulatory": {"capital": {"basel_three": car, "crr3": car}},
        "movement": {"before": before, "after": after, "bridge": {"car": {}}},
    }
    for chapter, content in published.items():
        run.save(chapter, {"published": {chapter: content}})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "fitted", fitted)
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
        *("Prudent capital of", "Without the cap", "Without the scenario"),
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
    main = MainFindings(findings, RunFigures(car=1))
    assert main.table().printed().to_frame()[["Level", "Finding"]].to_numpy().tolist() == [
        ["Serious", "Our check fails."],
        ["Serious", plain_words()["infinite-mean"]],
        ["Warning", "It is 41.5% of the total."],
        ["Warning", plain_words()["trend"] + " This concerns “A” and 1 other."],
        ["Warning", "A: frequency.period = month."],
    ]
    assert tally(main.left_out) == "1 note"


def test_no_warning_is_told_while_a_serious_finding_is_not():
    serious = [Finding(f"own-{n}", "serious", f"{n} {LONG}", "") for n in range(9)]
    main = MainFindings([Finding("trend", "warning", "", ""), *serious], RunFigures(car=1))
    assert set(main.table()["level"]) == {"serious"}
    assert len(main.table()) + len(main.left_out) == 10


def told(figures, *findings):
    main = MainFindings(findings, figures)
    return main.verdict(), main.table()["effect"].tolist()


@pytest.mark.parametrize(
    ("name", "results", "effect"),
    [
        ("priors-matter", {Driver.PRIORS: [80, 160]}, "Either way: −20% to +60% under other"),
        ("model-choice", {Driver.SEVERITY: [100, 250]}, "May be too low: 0.0% to +150% across"),
        ("diversified-capital", {Driver.DEPENDENCE: [90, 130]}, "May be too low: +30% with"),
        ("low-level", {Driver.LEVEL: [50, math.nan]}, "May be too low; size not measured."),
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
    published = {"sensitivity": {"cases": found}, "top_down": [{"car": 32}, {"car": 80}]}
    figures = RunFigures(car=100.0, published=published, stages=steps, worst_year=105)
    assert told(figures, Finding(name, "warning", "Words.", ""))[1][0].startswith(effect)


def test_a_warning_without_plain_words_is_told_last():
    findings = [Finding("own", "warning", "A: ours.", "", "A"), Finding("trend", "warning", "", "")]
    rows = MainFindings(findings, RunFigures(car=1)).table().printed().to_frame()
    assert rows.iloc[1].tolist() == ["Warning", "A: ours.", "Not measured."]


def test_a_large_effect_leads_the_table_and_qualifies_the_verdict():
    tests = [
        {"unit": "A", "test": "trend", "move": 0.62},
        {"unit": "B", "test": "trend", "move": 9},
    ]
    lesser = [Finding(name, "warning", "Words.", "") for name in list(plain_words())[5:25]]
    trend = Finding("trend", "warning", "", "", "A")
    verdict, effects = told(RunFigures(100.0, 1, {"assumptions": tests}), *lesser, trend)
    assert verdict.startswith("None is serious, but") and "the figure by as much as 62%" in verdict
    assert effects[0] == "May be too low: +62% at the latest rate of losses."
    verdict, effects = told(RunFigures(100.0, 2, {"assumptions": tests}), trend)
    assert "a part's capital" in verdict and "+62% for the part concerned" in effects[0]


def tripled(**frequency):
    """Counts that triple for the last third. The losses are of nearly one size."""
    rng, days = np.random.default_rng(0), np.arange("2011-01", "2020-01", dtype="datetime64[D]")
    dates = np.repeat(days, rng.poisson(0.5 + (days >= np.datetime64("2017-01"))))
    table = pd.DataFrame({"date": dates, "amount": rng.lognormal(7, 0.1, len(dates))})
    severity = {"force": "lognormal", "reason": "True"}
    tests = {"replicates": 99}
    return LDA(read_losses(table), frequency=frequency, severity=severity, fit_tests=tests).fit()


def test_a_rise_that_the_model_ignores_is_given_a_direction_and_a_size():
    fitted = tripled(trend="none", year_variance="none")
    (rise,) = (one for one in fitted.validation().findings() if one.id == "trend")
    figures = RunFigures(fitted.capital().car, 1, fitted.validation()._record()["published"])
    effect = figures.effect([rise])
    # The latest rate is 1.8 times the average.
    assert effect.direction == "low" and 0.6 < effect.move < 0.9
    verdict, effects = told(figures, rise)
    assert f"{effect.move:.0%}" in verdict
    assert effects == [str(effect)]


def test_the_summary_says_what_the_forecast_adds():
    fitted = tripled()
    average = tripled(trend="none", year_variance="none", families=["poisson", "empirical"])
    plain = average.forced(frequency="poisson", reason="As the forecast has it").capital().car
    sentence = forecast_sentence(fitted.results()["coming_year"])
    added = float(re.search(r"adds ([\d.]+)% to", sentence)[1]) / 100
    assert 1 + added == pytest.approx(fitted.capital().car / plain, rel=0.01)
    assert forecast_sentence([]) == ""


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
            {"PARAMETERS": (8, 12), "SEVERITY": (10, 30)},
            "it runs from EUR 10 to EUR 30.",
            "depends most",
        ),
        ({"PARAMETERS": (8, 12), "SEVERITY": (10, 10)}, "could not be measured", "it runs"),
        ({"PARAMETERS": (8, 12), "LEVEL": (1, 99)}, "from EUR 8 to EUR 12, with 90%", "99"),
        (
            {"PARAMETERS": (8, 12), "LARGEST_LOSSES": (2, 10)},
            "most on a few very large losses",
            "others",
        ),
        ({"PARAMETERS": (0, math.inf)}, "no upper limit", "infinite"),
        ({"PARAMETERS": (10, 10)}, "given no range", "confidence"),
    ],
)
def test_doubts_follow_the_ranges(ranges, said, unsaid):
    text = uncertainty_sentences(sensitivity(**ranges), EUR).replace("\N{NO-BREAK SPACE}", " ")
    assert said in text
    assert unsaid not in text


def test_change_since_the_previous_run():
    def change(before, after, bridge=True):
        runs = {"before": {"car": before, "level": 0.999}, "after": {"car": after, "level": 0.999}}
        return describe_change(runs | {"bridge": bridge}, Money())

    assert change(2e6, 1.5e6).endswith("has fallen from 2m (−25.0%).")
    assert change(0, 5).endswith("has risen from 0.")
    assert change(5, 5).endswith("has not changed.")
    assert change(5.00001, 5.00002).endswith("has barely moved.")
    assert "another currency" in change(5, 7, bridge=None)


def test_concentration_names_only_what_the_labels_allow(crowded):
    def said(capital):
        return describe_concentration(pd.Series(capital).rename_axis(CELL), crowded.history)

    first, second = (LINES[0], TYPES[0]), (LINES[0], TYPES[1])
    assert re.fullmatch(
        r".* to 1 WHOLE.*… \(75.0%\) by type of event\.", said({first: 1, second: 3})
    )
    third = (LINES[1], TYPES[0])
    assert said({first: 6, second: 2, third: 2}).endswith("in that line alone takes 60.0%.")
    assert re.search(r"both at once, .* 1 WHOLE.* \(40.0%\)", said({first: 3, second: 3, third: 4}))
    assert "no business line (60.0%)" in said({first: 2, (UNASSIGNED, TYPES[0]): 3})
    assert "not labelled" in said({(UNASSIGNED, UNASSIGNED): 1, first: 0})
    assert "75.0%, goes to scenarios" in said({first: 1, (UNASSIGNED, UNASSIGNED): 3})
    assert "no capital" in said({first: 0})
    assert said({("a", "b"): 1}) == "All of the capital goes to the scenarios for a / b."


def drawn(count=40, interval=(3.9e9, math.inf), names=CELL_TITLES):
    totals = np.geomspace(1e6, 1e9, count)
    years = pd.DataFrame({"total": totals, "complete": True}, range(2020 - count, 2020))
    shares = pd.Series(1 / len(names), sorted(names, key=len, reverse=True))
    ends = interval and {"low": interval[0], "high": interval[1], "confidence": 0.9}
    return overview(years, 4e9, ends, shares, EUR, 6e9, is_compact=count > 30)


def test_the_overview_draws_the_years_capital_its_interval_and_shares_that_add_up():
    left, right = drawn(3, (2e9, 9e9)).axes
    *years, interval = left.patches
    assert [bar.get_height() for bar in years] == pytest.approx([1e6, 10**7.5, 1e9])
    assert (interval.get_y(), interval.get_height()) == (2e9, 7e9)
    assert [line.get_ydata() for line in left.lines] == [4e9, 6e9]
    assert sum(bar.get_width() for bar in right.patches) == pytest.approx(1)
    assert len(drawn(interval=None, names=CELL_TITLES[:1]).axes) == 1


def test_no_label_is_clipped_or_overprinted_with_many_units_or_long_names():
    assert_legible(drawn())
    assert_legible(drawn(2, (0, 1e13), [name.upper() * 2 for name in CELL_TITLES]))
