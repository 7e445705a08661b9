"""Whole runs, from a loss file to the pages."""

import hashlib
import json
import re
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from bs4 import BeautifulSoup
from pypdf import PdfReader
from python_calamine import CalamineWorkbook

from oprisk_lib import LDA
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.data.synthetic import SMALL_BANK
from oprisk_lib.distributions import NegativeBinomial, truncate
from oprisk_lib.model.study import load_study
from oprisk_lib.report.display import TABLE_VALUES

STUDY = Path(__file__).parents[2] / "data" / "study.yml"
MEASURES = ["car", "risk_appetite", "expected_loss", "unexpected_loss"]
QUICK = ["simulation.years=20000", "sensitivity.replicates=39", "fit_tests.replicates=99"]
BOTTOM_UP = ["approach=bottom_up", "report.detailed_units=1", *QUICK]
on_the_example = pytest.mark.xdist_group("installed")

CODE = re.compile(
    r"\b(nan|NaN|inf|True|False|None(?! (is|can))|dtype|np\.\w+|\w+Warning|Traceback)\b"
    r"|\b(mu|sigma)( \d)? =|All losses:|\d[eE][-+−]?\d|\{\w+\}|\['"
)
KEY = re.compile(r"\b[a-z]+_[a-z_]+\b|\b[a-z]{4,}\.(?!csv|xlsx|json|yml)[a-z]{3,}\b")
NUMBER = re.compile(r"([A-Z]{3}\s)?[-+−]?[\d,.]+(%|m|bn)?")
# Columns that quote the study or a file, and those whose figures are labels.
QUOTING = {"What to do", "As read"}
LABELS = {"Year", "Case", "As read"}


def traces_of_code(folder):
    """In the body chapters: Python's words, study keys outside advice, and numbers as text."""
    notebooks = (nbformat.read(path, 4) for path in sorted(folder.glob("notebooks/0[1-8]*")))
    outputs = [out for book in notebooks for cell in book.cells for out in cell.get("outputs", [])]
    assert outputs
    return [trace for output in outputs for trace in traces_in(output)]


def traces_in(output):
    if "text/html" not in output.get("data", {}):
        return [f"raw output: {output}"]
    page = BeautifulSoup(output["data"]["text/html"], "html.parser")
    headings, *rows = output["metadata"].get(TABLE_VALUES, {}).get("rows", [[]])
    cells = [pair for row in rows for pair in zip(headings, row, strict=True)]
    texts = [(heading, value) for heading, value in cells if isinstance(value, str)]
    prose = [tag.get_text(" ") for tag in page.select("p, caption, figcaption, th")]
    prose += [text for heading, text in texts if heading not in QUOTING]
    return [
        *(found[0] for found in CODE.finditer(page.get_text(" "))),
        *(found[0] for text in prose for found in KEY.finditer(text)),
        *(text for heading, text in texts if heading not in LABELS and NUMBER.fullmatch(text)),
    ]


@pytest.mark.parametrize(
    ("html", "rows", "traces"),
    [
        ("<p>Capital is EUR 40.33m; see results.xlsx.</p>", [[]], []),
        ("<p>The expected_loss is nan.</p>", [[]], ["nan", "expected_loss"]),
        ("<p>All losses: mu 1 = 3e-9</p>", [[]], ["All losses:", "mu 1 =", "3e-9"]),
        ("", [["Finding", "What to do"], ["data.start", "Set data.end."]], ["data.start"]),
        ("", [["Year", "Share", "Total"], ["2019", "12%", 1.5]], ["12%"]),
    ],
)
def test_the_scan_of_every_report_finds_what_it_looks_for(html, rows, traces):
    output = {"data": {"text/html": html}, "metadata": {TABLE_VALUES: {"rows": rows}}}
    assert traces_in(output) == traces


def checked(done, folder):
    """A run, after what must hold for every one."""
    assert done.returncode == 0, done.stderr
    results = json.loads((folder / "results.json").read_text("utf-8"), parse_constant=pytest.fail)
    page = BeautifulSoup((folder / "report.html").read_text("utf-8"), "html.parser")
    for code in page.select("details.code"):
        code.decompose()
    pages = [" ".join(p.extract_text().split()) for p in PdfReader(folder / "report.pdf").pages]
    assert "Warning from" not in done.stderr
    assert not re.search(r"\b(nan|NaN|inf|None\b(?! is)|dtype)\b", page.main.get_text(" "))
    assert traces_of_code(folder) == []
    assert sum(cell["car"] for cell in results["allocation"]) == results["capital"]["car"]
    findings = {finding["id"]: finding for finding in results["findings"]}
    assert "engines-disagree" not in findings
    return SimpleNamespace(
        folder=folder, results=results, findings=findings, page=page, pages=pages, log=done.stderr
    )


def check_fit(oprisk, results, source, *settings):
    """`oprisk fit` and Python give the report's figures."""
    options = (f"--set={setting}" for setting in settings)
    fit = json.loads(oprisk("fit", source, "--json", *options, alone=True).stdout)
    assert fit["capital"] == results["capital"]
    assert fit["sensitivity"]["interval"] == results["sensitivity"]["interval"]
    fitted = LDA.from_study(load_study(source, settings)).fit()
    ours = fitted.capital().car, fitted.interval().high
    assert ours == pytest.approx((fit["capital"]["car"], fit["sensitivity"]["interval"]["high"]))


@pytest.fixture
def report(oprisk, tmp_path):
    def make(source, *settings, with_fit=False):
        folder = tmp_path / "runs" / "café {1} run"
        options = (f"--set={setting}" for setting in settings)
        run = checked(oprisk("run", source, "--out", folder, *options), folder)
        assert list(folder.parent.iterdir()) == [folder]
        if with_fit:
            check_fit(oprisk, run.results, source, *settings)
        return run

    return make


@pytest.fixture(scope="module")
def example(newcomer):
    """The README's first report."""
    newcomer.types("oprisk", "example", "--out", "bank")
    done = newcomer.types("oprisk", "run", "bank/study.yml")
    return checked(done, next(newcomer.folder.glob("reports/study-*"), None))


@on_the_example
def test_the_example_needs_no_report_for_its_figures(example, oprisk):
    check_fit(oprisk, example.results, STUDY)


@on_the_example
def test_run_folder_is_complete_and_sealed(example):
    folder = example.folder
    chapters = sorted(path.name for path in STUDY.parents[1].glob("notebooks/[0-9]*.ipynb"))
    assert sorted(path.name for path in folder.glob("notebooks/*")) == chapters
    for name in ("study.yml", "synthetic-losses.csv", "synthetic-prices.csv"):
        assert (folder / "inputs" / name).read_bytes() == STUDY.with_name(name).read_bytes()
    files = {p.relative_to(folder).as_posix(): p for p in folder.rglob("*") if p.is_file()}
    manifest = json.loads(files.pop("manifest.json").read_text("utf-8"))
    assert manifest["files"] == {
        n: hashlib.sha256(p.read_bytes()).hexdigest() for n, p in files.items()
    }
    assert f"Chapter 4 of {len(chapters)}: simulation" in example.log


@on_the_example
def test_results_and_manifest_have_the_keys_of_the_manual(example, absent_keys):
    assert absent_keys(example.results) == {
        *("dependence", "levels", "stand_alone", "top_down", "unit_allocation", "units.adds_to"),
        *("evidence", "weighing.external", "sensitivity.elements", "insurance", "regulatory"),
        *("overrides", "movement", "weighing.car", "weighing.unpooled_car"),
    }
    manifest = json.loads((example.folder / "manifest.json").read_bytes())
    assert absent_keys(manifest, "manifest.json") <= {"reused"}


@on_the_example
def test_example_finds_its_own_truth(example):
    (unit,), capital = example.results["units"], example.results["capital"]
    assert (unit["severity"]["family"], unit["frequency"]["family"]) == (
        "tabulated",
        "negative_binomial",
    )
    threshold, count = example.results["data"]["threshold"], SMALL_BANK.weekly_count
    mean = count.mean() * SMALL_BANK.severity.sf(threshold)
    recorded = NegativeBinomial(count.size, count.size / (count.size + mean))
    truth = fft.estimate(
        Model((Unit("bank", recorded, truncate(SMALL_BANK.severity, threshold), 52),)), 0.999
    )
    # Fits to other histories of this size scatter by about 4% and 13%.
    assert capital["expected_loss"] == pytest.approx(truth.expected_loss.value, rel=0.12)
    doubts = example.results["sensitivity"]
    (cascade,) = (case["car"] for case in doubts["cases"] if case["driver"] == "Method")
    assert cascade == pytest.approx(truth.var.value, rel=0.3)
    assert doubts["interval"]["low"] < truth.var.value < doubts["interval"]["high"]
    assert "Allowing for both, the true figure could be anywhere" in example.pages[1]
    assert all(finding["level"] != "serious" for finding in example.findings.values())
    assert "environment-scores" not in example.findings


@on_the_example
def test_allocation_adds_up_exactly_over_56_cells(example):
    cells = example.results["allocation"]
    assert len(cells) == 56
    for name in MEASURES:
        assert sum(cell[name] for cell in cells) == pytest.approx(
            example.results["capital"][name], rel=1e-15
        )


@on_the_example
def test_model_file_gives_the_reported_capital(example, oprisk):
    figures = json.loads(oprisk("capital", example.folder / "model.yml", "--json").stdout)
    assert figures["var"] == pytest.approx(example.results["capital"]["car"], rel=1e-12)


@on_the_example
def test_both_reports_open_with_the_summary_and_its_figure(example):
    titles = [heading.get_text() for heading in example.page.select("h1")]
    assert titles[:3] == ["Summary", "1 The loss data", "2 Severity"]
    headings = " ".join(heading.get_text() for heading in example.page.select("h1, h2"))
    assert not re.search("Regulatory|External|Scenarios|Insurance|[Uu]nit|previous run", headings)
    figure = f"EUR {example.results['capital']['car'] / 1e6:.2f}m"
    assert figure in " ".join(example.page.main.select("p")[0].get_text().split())
    assert "synthetic" in example.pages[0]
    assert f"Summary Capital at risk is {figure}" in example.pages[1]
    for label in example.page.select("caption b, figcaption b"):
        assert label.get_text() in " ".join(example.pages)
    assert "import " not in " ".join(example.pages)


@on_the_example
def test_the_body_is_short_and_no_page_of_it_is_nearly_blank(example):
    last = next(n for n, page in enumerate(example.pages) if "Approving body" in page)
    assert last < 25
    assert min(map(len, example.pages[3:last])) > 1200
    assert "Figure 1." in example.pages[1] and "Contents" in example.pages[2]
    assert "The checks raise no findings" not in " ".join(example.pages)
    effects = [row.select("td")[-1].text for row in example.page.select("table")[1].tbody("tr")]
    interval, car = example.results["sensitivity"]["interval"], example.results["capital"]["car"]
    assert any(f"to {interval['high'] / car - 1:+.0%}" in effect for effect in effects)


@on_the_example
def test_html_needs_nothing_from_outside(example):
    assert not example.page.select("script, iframe, object")
    links = [tag.get("src") or tag["href"] for tag in example.page.select("[src], [href]")]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert example.page.select("math")


@on_the_example
def test_workbook_holds_each_table_as_numbers(example):
    workbook = CalamineWorkbook.from_path(str(example.folder / "results.xlsx"))
    tables = [name for name in workbook.sheet_names if name.startswith("Table")]
    assert len(tables) == len(example.page.select("table"))
    annexes = example.page.main.get_text().count("An annex in results.xlsx")
    assert len(workbook.sheet_names) == 1 + len(tables) + annexes
    title, amount, _ = workbook.get_sheet_by_name("Table 1").to_python()[2]
    assert (title, amount) == ("Capital at risk", pytest.approx(example.results["capital"]["car"]))


def test_bottom_up_example_uses_every_source_and_adds_up(report, oprisk, absent_keys):
    """With fewer distributions and years than the study's own, to be quick."""
    run = report(
        STUDY.with_name("bottom-up.yml"),
        "severity={families: [lognormal], tails: [lognormal], cascade: [single, empirical_body]}",
        "severity.method=weighed",
        "fit_tests.effective_size=500",
        *BOTTOM_UP,
        with_fit=True,
    )
    results, capital = run.results, run.results["capital"]
    alone = [row for row in results["stand_alone"] if row["level"] == 0.999]
    assert len(alone) == 10
    assert sum(row["car"] for row in alone) == pytest.approx(capital["car"], rel=1e-12)
    figures = json.loads(oprisk("capital", run.folder / "model.yml", "--json").stdout)
    assert figures["var"] == pytest.approx(capital["car"], rel=1e-12)
    assert absent_keys(results) == {"overrides", "movement"}
    assert absent_keys(figures, "capital") == set()
    assert len(results["dependence"]["methods"]) == 7
    assert [step["title"].split()[1] for step in capital["steps"]] == [
        *("losses,", "external", "scenarios", "scenarios", "scores", "insurance")
    ]
    # The policy pays at most 15m a year, less its haircut of 30%.
    assert 0 < capital["car"] - capital["adjusted_car"] <= 0.7 * 15e6 * (1 + 1e-9)
    assert sum(cell["adjusted_car"] for cell in results["allocation"]) == capital["adjusted_car"]
    assert {"unit-override", "scenario-replaces-history", "environment-scores"} <= set(run.findings)
    assert "regulatory" in results
    assert "not in parts, the recorded losses alone give EUR" in run.pages[1]
    assert "risk is the headline figure, and is before insurance." in run.pages[1]
    assert "and a top-down model of the same losses gives" in " ".join(run.pages)


def test_awkward_labels_and_a_forced_infinite_mean(report, tmp_path, write_losses):
    labels = [
        "<script>alert(1)</script>",
        "$x$",
        "#import",
        "[red]",
        "=SUM(A1)",
        "{=A1}",
        "*a*--'b'",
        "= h",
        '-1 "a" \\',
        "x" * 70,
    ]
    rng = np.random.default_rng(0)
    file = write_losses(
        tmp_path / "losses.csv",
        100 * rng.pareto(0.8, 240),
        business_line=rng.choice(labels, 240),
        event_type=rng.choice(labels, 240),
        customer="Never Printed Ltd",
    )
    run = report(
        file,
        "severity.force=lomax",
        "severity.reason=<b>$policy$</b>",
        "severity.families=[lomax, gamma]",
        "frequency.period=quarter",
        "capital.rating=AA",
        "simulation={years: 50000, headline: monte_carlo}",
        "report.entity=#A & <B>",
    )
    capital, printed = (
        run.results["capital"],
        "".join(run.pages).replace(" ", "").replace("\u200b", ""),
    )
    assert (capital["expected_loss"], capital["level"], capital["engine"]) == (
        None,
        0.9995,
        "monte_carlo",
    )
    assert {"infinite-mean", "forced-severity"} <= set(run.findings)
    assert not run.page.select("script")
    for text in [*labels, "<b>$policy$</b>", "#A & <B>"]:
        assert text in run.page.get_text()
        assert text.replace(" ", "") in printed
    workbook = CalamineWorkbook.from_path(str(run.folder / "results.xlsx"))
    cells = {
        c
        for name in workbook.sheet_names
        for row in workbook.get_sheet_by_name(name).to_python()
        for c in row
    }
    assert set(labels) <= cells
    assert "Never Printed" not in run.page.get_text() + str(cells)


def test_danish_fire(report, shared_data):
    steady = "frequency.trend=none", "frequency.year_variance=none"  # As the textbook has it.
    run = report(shared_data / "danish-fire.csv", "data.threshold=1", *steady, with_fit=True)
    data, capital = run.results["data"], run.results["capital"]
    assert (data["events"], round(data["total"], 2)) == (2167, 7335.49)
    assert capital["expected_loss"] == pytest.approx(666.9, rel=0.1)
    # One loss in a thousand years of 197, for Pareto tails of index 2 and 1.35 above 10.
    low, high = (667 + 10 * (1000 * 109 / 11) ** (1 / index) for index in (2, 1.35))
    assert low < capital["car"] < high
    # The textbook model, a generalised Pareto above 10, gives 2,037, and the release gave 6,346.
    doubts = run.results["sensitivity"]
    assert doubts["interval"]["low"] < 2037 < doubts["interval"]["high"]
    (cascade,) = (case["car"] for case in doubts["cases"] if case["driver"] == "Method")
    assert cascade == pytest.approx(6346, rel=2e-3)
    # The benchmark has 108 tail losses, and the textbook model 109.
    row = run.page.find("td", string=re.compile("largest 5%")).find_next_sibling()
    assert int(row.get_text().replace(",", "")) == pytest.approx(2037, rel=0.05)


@pytest.mark.parametrize(
    ("file", "settings", "events", "weakness", "words"),
    [
        (
            "pipeline-incidents.csv",
            [
                "data.columns={date: LOCAL_DATETIME, amount: TOTAL_COST, event_type: CAUSE}",
                *BOTTOM_UP,
            ],
            1289,
            "dominant-loss",
            "64% of the total",
        ),
        (
            "italian-motor.csv",
            ["data.threshold=500000", *QUICK],
            383,
            "losses-under-threshold",
            "74 of 457",
        ),
        ("basel-cells-2010.csv", BOTTOM_UP, 572, "short-history", "only one year"),
    ],
    ids=["pipeline", "italian", "basel"],
)
def test_real_file_has_its_weakness_on_the_summary_page(
    report, shared_data, file, settings, events, weakness, words
):
    run = report(shared_data / file, *settings)
    assert run.results["data"]["events"] == events
    assert words in run.findings[weakness]["message"]
    assert words in run.pages[1]
    assert (len(run.results["units"]) > 1) == (BOTTOM_UP[0] in settings)
