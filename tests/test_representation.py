"""What a quant sees of a distribution, a fit, a model or a result, at the prompt and in a cell."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from bs4 import BeautifulSoup
from IPython.core.formatters import DisplayFormatter
from synthetic_histories import draw_history

from oprisk_lib import LDA, fit_frequency, fit_severity, read_losses
from oprisk_lib.aggregation import Dependence, Model, Unit, fft, monte_carlo, single_loss
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.capital import CapitalSettings, risk_measures
from oprisk_lib.capital.allocation import unit_shares
from oprisk_lib.capital.policies import Ramp, Ramped
from oprisk_lib.data.cells import Group
from oprisk_lib.distributions import (
    Empirical,
    EmpiricalCounts,
    GeneralisedPareto,
    Lognormal,
    Poisson,
    Smoothed,
    Splice,
)
from oprisk_lib.distributions.empirical import merged
from oprisk_lib.findings import Finding
from oprisk_lib.fitting import search_tails, select, severity_candidates
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.fitting.units import External, UnitOfMeasure
from oprisk_lib.model.cases import Stretched
from oprisk_lib.model.interval import Interval
from oprisk_lib.representation import LONGEST_LINE, Card

HOSTILE = '<script>alert("$x$")</script> & \x1b[31m'
HISTORY = draw_history(0, years=3)
AMOUNTS = np.sort(HISTORY.events["amount"])
LAW = Lognormal(7, 2)
UNIT = Unit(HOSTILE, Poisson(3), LAW, 4)
NAMES = [f"Unit {number}" for number in range(56)]
JOINED = Dependence.of("student_t", NAMES, 0.3 + 0.7 * np.eye(56))
ONE, PAIR = Model((UNIT,)), Model((UNIT, replace(UNIT, name="B")), Dependence("sum"))


@cache
def selection():
    settings, tests = SeveritySettings(families=["gamma"], tails=["gpd"]), FitTests(replicates=99)
    tails = search_tails(AMOUNTS, settings, tests)
    return select(severity_candidates(AMOUNTS, 0, tails, settings, tests), "gamma", HOSTILE)


def unit_of_measure():
    choices = SeveritySettings(), FrequencySettings(), FitTests()
    counts = "week", HISTORY.start, np.ones(156, int)
    outside = External(AMOUNTS, 0, 0.2)
    return UnitOfMeasure(Group(HOSTILE, ()), HISTORY.events, 0, *choices, *counts, outside)


THINGS = {
    "law": lambda: LAW,
    "smoothed": lambda: Smoothed(AMOUNTS),
    "splice": lambda: Splice(Empirical(AMOUNTS), GeneralisedPareto(1.2, 1e5, 1e7), 0.01),
    "atoms": lambda: merged(AMOUNTS),
    "insured": lambda: Ramped(LAW, Ramp(np.array([0, 1e4]), np.array([1, 0.2]))),
    "stressed": lambda: Stretched(LAW, 1000, 1.1),
    "counts": lambda: EmpiricalCounts(list(range(500))),
    "fit": lambda: fit_severity(AMOUNTS, "lognormal", 1000),
    "mixture fit": lambda: fit_severity(AMOUNTS, "mixture"),
    "empirical fit": lambda: fit_severity(AMOUNTS, "empirical"),
    "count fit": lambda: fit_frequency([3, 9, 4, 0, 12], "negative_binomial"),
    "flawed fit": lambda: fit_frequency([3, 9, 4, 0, 12], "binomial"),
    "candidate": lambda: selection().candidates[1],
    "candidate with no fit": lambda: replace(selection().chosen, fit=None),
    "selection": selection,
    "unit of measure": unit_of_measure,
    "unit": lambda: UNIT,
    "model of one unit": lambda: ONE,
    "model": lambda: PAIR,
    "large model": lambda: Model(tuple(replace(UNIT, name=name) for name in NAMES), JOINED),
    "dependence": lambda: JOINED,
    "estimate": lambda: fft.estimate(ONE, 0.999),
    "approximation": lambda: single_loss.estimate(ONE, 0.999),
    "simulation": lambda: monte_carlo.simulate(ONE, 900, 1),
    "parts": lambda: monte_carlo.simulate_parts(PAIR, SimulationSettings(years=900), 0.99),
    "measures": lambda: risk_measures(ONE, CapitalSettings()),
    "interval": lambda: Interval(0.9, 1e6, np.inf, 1, AMOUNTS, [], 199, 0, np.nan),
    "shares": lambda: unit_shares(PAIR, risk_measures(PAIR, CapitalSettings()), CapitalSettings()),
    "backtest": lambda: (
        LDA(
            read_losses(HISTORY.events[["date", "amount"]]),
            severity={"force": "lognormal", "reason": "Known"},
        )
        .fit()
        .backtest()
    ),
    "history": lambda: replace(HISTORY, currency=HOSTILE),
    "finding": lambda: Finding("thin-tail", "warning", HOSTILE * 20, HOSTILE, HOSTILE),
}


def in_a_cell(thing):
    shown, _ = DisplayFormatter().format(thing)
    return shown["text/plain"], BeautifulSoup(shown["text/html"], "html.parser")


def rows(thing):
    lines = ([cell.text for cell in row] for row in in_a_cell(thing)[1]("tr"))
    return {label: cells for label, *cells in lines}


def figure(text):
    return float(text.replace(",", "").replace("−", "-"))


@pytest.mark.parametrize("name", THINGS)
def test_it_is_one_line_at_the_prompt_and_escaped_tables_in_a_cell(name):
    thing = THINGS[name]()
    line, page = in_a_cell(thing)
    assert line == repr(thing) and line.isprintable() and len(line) <= LONGEST_LINE + 2
    assert line.endswith("...>") == (name == "finding")
    tags = {tag.name for tag in page(True)}
    assert {"table"} <= tags <= {"div", "p", "b", "table", "thead", "tbody", "tr", "th", "td"}
    for text in (line, str(thing), page.get_text(" ")):
        assert not any(word in text for word in ("array(", "np.", "nan", "\x1b"))


def test_fit_shows_its_estimates_errors_likelihood_and_convergence():
    fit, logs = fit_severity(AMOUNTS, "lognormal"), np.log(AMOUNTS)
    shown, error = rows(fit), logs.std() / np.sqrt(len(logs))
    assert [*map(figure, shown["mu"])] == [round(logs.mean(), 5), float(f"{error:.2g}")]
    assert figure(*shown["Log-likelihood"]) == round(fit.loglik, 1)
    assert shown["The fit"] == ["converged"]
    assert f"{len(logs)} losses converged; mu={logs.mean():.6g} ± {error:.2g}," in repr(fit)


def test_flawed_fit_never_says_that_it_converged():
    fit = THINGS["flawed fit"]()
    for text in (repr(fit), str(fit), in_a_cell(fit)[1].text):
        assert fit.flaw.value in text and "converged" not in text


def test_law_reads_as_in_a_model_file_and_only_counts_its_amounts():
    assert repr(THINGS["splice"]()) == (
        f"<splice(tail_weight=0.01, body=empirical({len(AMOUNTS)} amounts), "
        "tail=gpd(shape=1.2, scale=100000, threshold=1e+07))>"
    )
    assert rows(THINGS["splice"]())["Mean"] == ["infinite"]
    assert figure(*rows(LAW)["50% quantile"]) == round(np.exp(7))


def test_model_and_selection_have_a_row_for_each_member():
    mixed = replace(UNIT, name="B", severity=THINGS["splice"](), adds_to="A")
    assert rows(Model((replace(UNIT, name="A"), mixed)))["B (adds to A)"] == [
        *("poisson", "splice(empirical, gpd)", "12", "infinite")
    ]
    assert set(NAMES) < set(rows(THINGS["large model"]()))
    shown = rows(selection())
    assert {name: shown[name][-1] for name in selection().verdicts} == selection().verdicts


def test_estimate_shows_its_band_or_that_it_has_none():
    model = Model((Unit("small", Poisson(3), Lognormal(0, 1)),))
    estimate = fft.estimate(model, 0.99)
    assert [*map(figure, rows(estimate)["var"])] == pytest.approx(estimate.var, rel=1e-5)
    assert "approximation" in str(single_loss.estimate(model, 0.99))
    assert "approximation" not in str(estimate)


def test_printed_card_lines_up_words_on_the_left_and_figures_on_the_right():
    table = [{"Name": "mu", "Value": "−1.5"}, {"Name": "sigma\nx", "Value": "1,000.0", "Note": "a"}]
    assert Card("Title", {"A": "b", "Long": "c"}, table).text().splitlines() == [
        "Title",
        "  A     b",
        "  Long  c",
        "",
        "  Name       Value  Note",
        "  mu          -1.5",
        "  sigma x  1,000.0  a",
    ]
