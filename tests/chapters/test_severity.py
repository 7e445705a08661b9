"""The severity chapter: its tables, plots and findings."""

import math

import numpy as np
import pandas as pd
import pytest
from chapter_losses import ids, read, table
from readable_figures import assert_legible
from scipy import stats

from oprisk_lib import LDA
from oprisk_lib.chapters.selections import format_estimates, parameter_heading
from oprisk_lib.chapters.severity.severity import rounding_findings, severity_findings
from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES
from oprisk_lib.distributions import Lognormal
from oprisk_lib.fitting import Fit, search_tails, select, severity_candidates
from oprisk_lib.fitting.settings import FitTests, SeveritySettings
from oprisk_lib.formats import Money

TESTS = FitTests()
KNOWN = {"force": "lognormal", "reason": "Known"}
QUICK = {"fit_tests": {"replicates": 99}, "frequency": {"force": "poisson", "reason": "Known"}}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def severity_ids(amounts, tests=TESTS, **given):
    settings = SeveritySettings(
        **{"method": "cascade", "families": ["lomax"], "cascade": ["single", "empirical"]} | given
    )
    candidates = severity_candidates(
        amounts, 0, search_tails(amounts, settings, tests), settings, tests
    )
    selection = select(candidates, settings.force, settings.reason)
    return ids(severity_findings("unit", selection, tests, Money()))


def test_severity_findings(rng):
    sound, wild = rng.pareto(2.5, 600), rng.pareto(0.6, 600)
    forced = {"force": "lomax", "reason": "policy"}
    assert severity_ids(sound) == set()
    assert severity_ids(sound, FitTests(effective_size=100)) == {"capped-sample-size"}
    assert severity_ids(wild) == {"empirical-severity", "infinite-mean-rival"}
    assert severity_ids(wild, **forced) == {"forced-severity", "infinite-mean"}
    assert "ill-identified-severity" in severity_ids(rng.uniform(1, 2, 300), **forced)
    assert "thin-tail" in severity_ids(sound[:80], cascade=["empirical_body"], tails=["gpd"])


def test_rounded_amounts_are_found(rng):
    amounts = rng.lognormal(7, 1, 1000)
    assert list(rounding_findings("unit", amounts.round(2))) == []
    assert ids(rounding_findings("unit", amounts.round(-2))) == {"repeated-amounts"}


def test_parameters_have_symbols_and_stop_where_their_errors_do():
    estimates = {"weight 1": 0.58331, "mu 1": 6.39612, "tail sigma": 1.5, "scale": 23_721.0}
    errors = dict(zip(estimates, [0.062, 0.014, math.nan, 1104], strict=True))
    text = format_estimates(Fit(Lognormal(0, 1), 0, 9, estimates, errors))
    assert " ".join(text.split()) == (
        "w = 0.583 (0.062); μ₁ = 6.396 (0.014); tail σ = 1.500; scale = 23,700 (1,100)"
    )
    assert [parameter_heading("sigma"), parameter_heading("shape")] == ["σ", "Shape"]


def test_distant_external_losses_are_reported(rng):
    losses = read(table(rng.lognormal(8, 1, 300)))
    few = KNOWN | {"families": ["lognormal"], "cascade": ["single"]}

    def found(threshold):
        amounts = threshold * rng.lognormal(0, 1, 100)
        external = {"file": table(amounts), "threshold": threshold, "weight": 0.5}
        fitted = LDA(losses, severity=few, external=external, **QUICK).fit()
        return ids(fitted.severity.findings()) & {"external-overlap", "external-unused"}

    assert found(1e3) == set()
    assert found(1e9) == {"external-overlap"}


def test_the_tables_of_candidates_hold_numbers(rng):
    amounts = rng.lognormal(8, 1, 400)
    few = {
        "method": "cascade",
        "families": ["lognormal"],
        "tails": ["gpd"],
        "cascade": ["single", "empirical_body"],
    }
    severity = LDA(read(table(amounts)), severity=few, **QUICK).fit().severity
    logs = np.log(amounts)

    mu = severity.parameters().loc["All losses", "lognormal", "mu"]
    assert mu["estimate"] == pytest.approx(logs.mean(), rel=1e-5)
    assert mu["standard_error"] == pytest.approx(logs.std() / 20, rel=1e-3)
    tests = severity.tests()
    assert tests.index.tolist() == [("lognormal", "whole"), ("empirical+gpd", "tail")]
    twin = stats.lognorm(logs.std(), scale=np.exp(logs.mean()))
    assert tests["ks"].iloc[0] == pytest.approx(stats.kstest(amounts, twin.cdf).statistic, rel=1e-3)
    marked = [column.heading for column in tests.printed().columns if column.error == "p_value"]
    assert marked == ["KS p", "AD p", "Largest losses p"]
    (tried,) = severity.thresholds().values()
    assert tried["losses"].tolist() == [np.sum(amounts > x) for x in tried["threshold"]]


def test_a_table_says_so_if_no_candidate_could_be_tested(rng):
    only = {"method": "cascade", "cascade": ["empirical"]}
    tests = LDA(read(table(rng.lognormal(8, 1, 99))), severity=only, **QUICK).fit().severity.tests()
    assert tests.empty
    assert tests.printed().rows == [["No distribution could be tested"]]


def test_no_label_is_clipped_or_overprinted_with_many_units_or_long_names():
    cells = pd.MultiIndex.from_product([BUSINESS_LINES, EVENT_TYPES]).repeat(300)
    rows = table(
        np.tile(Lognormal(9, 2).isf(np.linspace(0.001, 0.999, 300)), 56),
        business_line=cells.get_level_values(0),
        event_type=cells.get_level_values(1),
    )
    fitted = LDA(read(rows), approach="bottom_up", severity=KNOWN, **QUICK).fit()
    pages = fitted.severity.plot_unit_tails()
    assert [len(page.axes) for page in pages] == [14] * 4
    assert_legible(pages[0])
