"""The model against the empirical measures and the years observed."""

import math

import numpy as np
import pandas as pd
import pytest
from chapter_losses import ids
from readable_figures import assert_legible
from synthetic_histories import draw_history

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital import CapitalSettings, RiskMeasures, empirical_unit, risk_measures
from oprisk_lib.chapters.validation.validation import (
    compare_measures,
    compare_units,
    empirical_findings,
    place_years,
    unit_findings,
    year_findings,
    years_plot,
)
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.distributions.families import LogLogistic, Weibull
from oprisk_lib.formats import Money
from oprisk_lib.workers import Workers

CAPITAL, MONEY = CapitalSettings(), Money("EUR")
MODEL = Model((Unit("unit", Poisson(2), Lognormal(0, 1), 52),))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_unit_whose_law_misses_its_largest_loss_is_found(rng):
    amounts, weekly = rng.lognormal(0, 1, 600), rng.poisson(2, 300)

    def found(amounts):
        observed = {"unit": empirical_unit("unit", amounts, weekly, "week")}
        return ids(unit_findings(compare_units(MODEL, observed, 0.999, Workers()), MONEY))

    assert found(amounts / amounts.mean()) == set()
    assert found([*amounts, 500]) == {"unit-below-empirical"}


@pytest.mark.parametrize(
    ("parametric", "verdicts", "levels"),
    [
        (RiskMeasures(926.6, 649.3, 550.6, 1000), [True] * 4, []),  # González, table 10.
        (RiskMeasures(694.9, 614.5, 539.0, 720), [True] * 4, []),
        (RiskMeasures(926.6, 649.3, 530, 1000), [True, True, False, True], ["note"]),
        (RiskMeasures(600, 580, 540, 700), [False, False, True, False], ["serious"]),
    ],
)
def test_verdicts_against_the_empirical_measures(parametric, verdicts, levels):
    comparison = compare_measures(parametric, RiskMeasures(694.9, 614.5, 539.0, 720))
    assert comparison["passes"].tolist() == verdicts
    found = empirical_findings(comparison)
    assert [(f.id, f.level) for f in found] == [("below-empirical", level) for level in levels]


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ([150, 170, 190, 165, 180], set()),
        ([150, 170, 900, 165, 180], {"capital-under-worst-year"}),
        ([230, 235, 240, 165, 180], {"appetite-exceeded"}),
        ([100, 110, 120, 90, 100], {"years-below-model"}),
        ([1, 2, 3, 2, 1], {"years-below-model", "capital-far-beyond-experience"}),
    ],
)
def test_findings_on_the_years_observed(totals, expected):
    measures = risk_measures(MODEL, CAPITAL)
    years = place_years(
        pd.DataFrame({"total": totals, "complete": True}), MODEL, measures.risk_appetite
    )
    assert ids(year_findings(years, measures.car, CAPITAL.appetite_level, MONEY)) == expected


@pytest.mark.parametrize(
    ("seed", "weekly", "truth"),
    [(1, 2, Lognormal(8, 1.5)), (2, 10, Weibull(0.6, 1e3)), (3, 4, LogLogistic(2, 1e3))],
)
def test_a_well_specified_history_raises_no_serious_finding(seed, weekly, truth):
    events = draw_history(seed, weekly=weekly, years=6, sizes=truth).events
    few = {
        "method": "cascade",
        "families": ["lognormal", "weibull", "loglogistic"],
        "cascade": ["single", "empirical"],
    }
    losses = read_losses(events[["date", "amount"]], start=2011, end=2016)
    fitted = LDA(losses, severity=few).fit()
    found = [*fitted.findings(), *fitted.validation().findings()]
    assert type(fitted.severity.distribution()) is type(truth)
    assert [finding for finding in found if finding.level == "serious"] == []


def test_no_label_is_clipped_or_overprinted_with_many_years():
    years = pd.DataFrame({"total": np.geomspace(1e6, 1e9, 40), "complete": True}, range(1980, 2020))
    years.loc[2019, "complete"] = False
    assert_legible(years_plot(years, RiskMeasures(4e9, 2e8, math.inf, math.inf), 4e9, MONEY))
