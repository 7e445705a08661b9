"""One run of `oprisk replicate`, whose every comparison is judged here again."""

import json
import math
from collections import Counter

import numpy as np
import pytest
from pypdf import PdfReader
from python_calamine import CalamineWorkbook
from rich.console import Console
from scipy import stats

from oprisk_lib.errors import InputError
from oprisk_lib.runs.pipeline import replicate

pytestmark = pytest.mark.xdist_group("installed")

FIGURES = {
    "gonzalez": {"Table 9": 4, "Table 10": 4},
    "jimenez_capital": {
        "Table 2": 8,
        "Table 3": 14,
        "Table 4": 24,
        "Table 5": 24,
        "Table 6": 44,
        "Appendix D": 30,
        "Appendix E": 30,
    },
    "jimenez_retail": {
        "Tables 7 to 12": 24,
        "Table 13": 21,
        "Table 14": 14,
        "Table 15": 42,
        "Table 16": 8,
    },
    "johnemark": {"Table 4.2": 5},
    "monteiro": {"Table 4.1": 12, "Table 4.9": 12, "Table 4.8": 80, "Table 4.14": 80},
}

UNEXPLAINED = {
    "jimenez_retail: Table 15, Employment, 90%",
    "jimenez_retail: Table 15, Employment, 95%",
    "jimenez_retail: Table 15, Clients, 90%",
    "jimenez_retail: Table 15, Clients, 95%",
    "jimenez_retail: Table 15, Processes, 90%",
    "jimenez_retail: Table 15, Total, 99%",
    "jimenez_retail: Table 15, reductions, Clients, 90%",
    "jimenez_retail: Table 15, reductions, Total, 90%",
    "jimenez_retail: Table 15, reductions, Total, 95%",
    "jimenez_retail: Table 15, reductions, Total, 99%",
    "monteiro: Table 4.8, run 4, EL7, 99%",
    "monteiro: Table 4.8, run 4, EL7, 99.9%",
    "monteiro: Table 4.8, run 4, EL7, 99.99%",
    "monteiro: Table 4.8, run 4, ELgr, 99%",
    "monteiro: Table 4.8, run 4, ELgr, 99.9%",
    "monteiro: Table 4.8, run 4, ELgr, 99.99%",
    "monteiro: Table 4.8, run 4, undiversified, 90%",
    "monteiro: Table 4.8, run 4, undiversified, 99%",
    "monteiro: Table 4.8, run 4, undiversified, 99.9%",
    "monteiro: Table 4.8, run 4, undiversified, 99.99%",
    "monteiro: Table 4.8, run 4, diversified, 90%",
    "monteiro: Table 4.8, run 4, diversified, 99.99%",
}

# How many figures each cause explains, so that none can quietly absorb a new difference.
EXPLAINED = {
    "gonzalez": {"short-year": 6},
    "jimenez_capital": {
        "cut-off": 2,
        "rounded-twice": 1,
        "text-scales": 10,
        "swapped-ratios": 2,
        "misplaced-comma": 2,
    },
    "jimenez_retail": {"total-without-clients": 2, "no-sign": 5, "rounded-twice": 2},
    "johnemark": {"cut-off": 1},
    "monteiro": {"optimiser": 2, "stretched-quarter": 116, "swapped-labels": 26},
}


@pytest.fixture(scope="module")
def folder(newcomer):
    done = newcomer.types("oprisk", "replicate")
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    (out,) = newcomer.folder.glob("reports/replication-*")
    assert f"unexplained {len(UNEXPLAINED)}" in done.stdout
    assert out.name in done.stdout
    return out


@pytest.fixture(scope="module")
def results(folder):
    return json.loads((folder / "results.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def figures(results):
    return {
        f"{paper['id']}: {one['table']}, {one['figure']}": one
        for paper in results["papers"]
        for one in paper["comparisons"]
    }


def test_results_have_the_keys_of_the_manual(results, absent_keys):
    assert absent_keys(results, "A replication") == set()


def meets_rule(figure, side):
    value = figure[side]
    allowed = 3 * value["standard_error"] + value["rounding_error"]
    return abs(figure["printed"] - value["value"]) <= allowed + 1e-12 * figure["printed"]


def test_every_table_is_compared_in_full(results):
    compared = {
        paper["id"]: Counter(one["table"].partition(",")[0] for one in paper["comparisons"])
        for paper in results["papers"]
    }
    assert compared == FIGURES


def test_each_figure_agrees_or_has_a_cause_or_is_named(figures):
    for name, figure in figures.items():
        assert meets_rule(figure, "ours") != bool(figure["causes"] or name in UNEXPLAINED), name
        deciding = "with_causes" if figure["causes"] else "ours"
        assert meets_rule(figure, deciding) != (name in UNEXPLAINED), name
    assert {name for name, one in figures.items() if one["verdict"] == "unexplained"} == UNEXPLAINED


def test_each_cause_explains_its_own_figures(results):
    for paper in results["papers"]:
        explained = [one for one in paper["comparisons"] if one["verdict"] == "explained"]
        assert Counter(id for one in explained for id in one["causes"]) == EXPLAINED[paper["id"]]


def test_only_the_expected_losses_that_set_an_assumption_are_inputs(figures):
    inputs = {name for name, one in figures.items() if one["verdict"] == "input"}
    monteiros = {name for name in figures if "run" in name and name.endswith(", EL")}
    assert inputs == monteiros | {f"gonzalez: Table {n}, expected loss" for n in (9, 10)}


def test_errors_are_neither_too_wide_nor_too_narrow(figures):
    """The appendices are some fifty separate simulations, so their scores should be normal."""
    values = [one["with_causes"] or one["ours"] for n, one in figures.items() if "Appendix" in n]
    scores = np.array([value["difference"] / value["standard_error"] for value in values])
    low, high = stats.chi2.interval(0.99, len(scores))
    assert low < np.sum(scores**2) < high


def test_gonzalez_is_of_48_weeks_and_of_no_rival_reading(results, figures):
    readings = results["evidence"]["gonzalez_readings"]
    assert [row["Reading"] for row in readings if row["Meets the rule"]] == ["48 weeks"]
    assert len(readings) == 5
    parts = [(0.427, 2.63587, 0.43235), (0.573, 3.09189, 1.01506)]
    loss = sum(w * stats.lognorm(s * math.log(10), scale=10**m).mean() for w, m, s in parts)
    week = loss * stats.nbinom(4.31144, 0.00418).mean()
    mean = figures["gonzalez: Table 9, expected loss"]
    assert mean["ours"]["value"] == pytest.approx(52 * week)
    assert mean["with_causes"]["value"] == pytest.approx(48 * week)


@pytest.mark.parametrize(
    ("unit", "mu", "sigma", "rate"),
    [("Employment", 7.1747, 1.908, 12.33), ("Clients", 6.952, 2.259, 5.33)],
)
def test_plain_simulation_sides_with_ours_on_the_sparse_units(figures, unit, mu, sigma, rate):
    rng, years = np.random.default_rng(1), 250_000
    year = np.repeat(np.arange(years), rng.poisson(rate, years))
    losses = np.bincount(year, rng.lognormal(mu, sigma, len(year)), years)
    for level in (90, 95):
        ours = figures[f"jimenez_retail: Table 15, {unit}, {level}%"]["ours"]
        error = 2 * ours["standard_error"]  # A quarter of the paper's years.
        assert np.percentile(losses, level) == pytest.approx(ours["value"], abs=3 * error)


def test_retail_totals_and_formulas(results, figures):
    sums = [row["Sum of rows"] for row in results["evidence"]["retail_totals"]]
    assert sums == [1_277_325, 1_484_241, 2_413_922]
    for name, printed in {"BIA": 64_897_000, "SA": 51_917_000}.items():
        assert round(figures[f"jimenez_retail: Table 16, {name}"]["ours"]["value"], -3) == printed


def test_retail_gamma_has_its_closed_form_and_the_distances_confirm_the_signs(results, figures):
    for parameter, value in {
        "shape": (147.84 / 1606.45) ** 2,
        "scale": 1606.45**2 / 147.84,
    }.items():
        ours = figures[f"jimenez_retail: Tables 7 to 12, Processes, gamma {parameter}"]["ours"]
        assert ours["value"] == pytest.approx(value)
    rows = results["evidence"]["retail_signs"]
    beyond = [row["Printed distance"] - round(row["Negative location"], 3) for row in rows]
    assert sorted(beyond) == pytest.approx(
        [0, 0, 0, 0, 0.01]
    )  # Systems has a larger gap further up.
    for row in rows:
        assert row["Positive location"] < row["Printed distance"] - 0.1


def test_the_optimiser_stops_where_r_does_and_widens_no_allowance(figures):
    """R 4.6.1's `optim`, with its defaults, on the sum of `dnbinom` from the moment estimates."""
    for name, mu in {"Table 4.1, ELgr": 137.7418888, "Table 4.9, ELgr1": 145.2769660}.items():
        stopped = figures[f"monteiro: {name}, mu"]["with_causes"]
        assert stopped["value"] == pytest.approx(mu, abs=1e-7)
        assert (stopped["standard_error"], stopped["rounding_error"]) == (0, 0.005)


def test_monteiros_year_has_four_times_the_mean_at_the_same_size(results):
    worst = {}
    for row in results["evidence"]["monteiro_readings"]:
        reading, *scores = row.values()
        worst[reading] = max(scores)
    assert worst.pop("Four times the mean, same size") < 3
    assert len(worst) == 2
    assert min(worst.values()) > 30


def test_monteiros_labels_are_impossible_as_printed(results):
    rows = results["evidence"]["monteiro_bodies"]
    assert {row["Unit"]: row["Printed row"] for row in rows if row["Possible"]} == {
        "EL7": "ELgr",
        "ELgr": "EL7",
        "ELgr1": "ELgr1",
        "ELgr2": "ELgr2",
    }


def test_monteiros_fourth_run_contradicts_his_other_three(results):
    assert min(abs(row["99%"]) for row in results["evidence"]["monteiro_fourth_run"]) > 5


def test_what_the_text_says_of_the_sound_form_holds(results):
    capitals = [row["First sum"] for row in results["evidence"]["monteiro_sound_form"]]
    assert len(capitals) == 4
    assert all(np.diff(capitals) < 0)
    for row in results["evidence"]["monteiro_years"]:
        assert row["Observed"] > row["Four independent quarters"]


def test_report_opens_with_a_summary_that_names_the_unexplained(folder):
    pdf = PdfReader(folder / "report.pdf")
    chapters = [entry.title for entry in pdf.outline if not isinstance(entry, list)]
    assert chapters[:2] == ["Summary", "Contents"]
    assert len(chapters) == 3 + len(FIGURES)
    summary = " ".join("".join(page.extract_text() for page in pdf.pages[1:3]).split())
    assert [name for name in UNEXPLAINED if name.partition(": ")[2] not in summary] == []
    page = (folder / "report.html").read_text("utf-8")
    assert page.count("<figure") == 3
    workbook = CalamineWorkbook.from_path(folder / "results.xlsx")
    assert len(workbook.sheet_names) == 1 + page.count("<table")
    manifest = json.loads((folder / "manifest.json").read_text("utf-8"))
    assert {"results.json", "notebooks/replication.ipynb"} <= set(manifest["files"])


def test_a_report_is_never_overwritten(folder):
    with pytest.raises(InputError, match="already exists"):
        replicate(folder, Console())
