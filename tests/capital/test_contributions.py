"""Sharing capital among units, against closed forms."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from oprisk_lib import InputError
from oprisk_lib.aggregation import Dependence, Model, Unit
from oprisk_lib.aggregation.settings import DependenceSettings, SimulationSettings
from oprisk_lib.capital import CapitalSettings, cell_measures, risk_measures
from oprisk_lib.capital.allocation import to_cells, unit_shares
from oprisk_lib.capital.settings import AllocationSettings
from oprisk_lib.chapters.allocation import share_findings
from oprisk_lib.data import DataSettings, load_losses
from oprisk_lib.distributions import Binomial, Lognormal, Poisson
from oprisk_lib.distributions.families import Gamma, Lomax
from oprisk_lib.model.lda import check_capital_settings

ONCE, SETTINGS = Binomial(1, 1.0), CapitalSettings(level=0.99)
SHAPES = np.array([1.0, 3, 6])
GAMMAS = Model(tuple(Unit(f"{shape}", ONCE, Gamma(shape=shape, scale=1)) for shape in SHAPES))


def shared(model):
    measures = risk_measures(model, SETTINGS)
    shares = unit_shares(model, measures, SETTINGS)
    for method in shares.capital.dropna(axis=1):
        assert sum(shares.capital[method]) == sum(shares.capital[method][::-1]) == measures.car
    return measures, shares


def gamma_shortfall(shape, level):
    return shape * stats.gamma.sf(stats.gamma.ppf(level, shape), shape + 1) / (1 - level)


def test_independent_gammas_share_as_their_closed_forms_say():
    measures, shares = shared(GAMMAS)
    level = optimize.brentq(lambda p: gamma_shortfall(10, p) - measures.car, 0.5, 0.99)
    assert shares.matched_level == pytest.approx(level, abs=2e-5)
    truth = {
        "stand_alone": stats.gamma.ppf(0.99, SHAPES),
        "matched_shortfall": gamma_shortfall(SHAPES, level),
        "euler": SHAPES,  # Given their sum, gammas of one scale are Dirichlet.
    }
    for method, weights in truth.items():
        expected = measures.car * weights / weights.sum()
        assert shares.capital[method].to_numpy() == pytest.approx(expected, rel=2e-4)
    assert shares.error is None


def test_simulated_euler_holds_the_truth_within_its_stated_error():
    dependence = Dependence.of("gaussian", GAMMAS.parts(), np.eye(3), years=200_000)
    measures, shares = shared(GAMMAS.under(dependence))
    miss = (shares.capital["euler"] - measures.car * SHAPES / 10).abs()
    assert (miss < 2 * shares.error).all()
    # Each share is beta, and 2,000 years are used.
    spread = stats.beta(SHAPES, 10 - SHAPES).std() * measures.car / np.sqrt(2000)
    assert shares.error.to_numpy() == pytest.approx(1.96 * spread, rel=0.1)
    assert shares.matched_level == pytest.approx(shared(GAMMAS)[1].matched_level, abs=0.002)


def test_euler_under_a_formula_is_its_derivative():
    summed = shared(GAMMAS.under(Dependence("sum")))[1].capital
    assert summed["euler"].to_numpy() == pytest.approx(stats.gamma.ppf(0.99, SHAPES), rel=2e-4)
    matrix = np.array([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]])
    model = GAMMAS.under(Dependence.of("square_root", GAMMAS.parts(), matrix))

    def capital(sizes):
        unexpected = sizes * (stats.gamma.ppf(0.99, SHAPES) - SHAPES)
        return sizes @ SHAPES + np.sqrt(unexpected @ matrix @ unexpected)

    slopes = optimize.approx_fprime(np.ones(3), capital)
    assert shared(model)[1].capital["euler"].to_numpy() == pytest.approx(slopes, rel=2e-4)


def test_negative_contribution_is_raised_to_zero():
    model = Model((Unit("a", Poisson(0.05), Lognormal(0, 1)), GAMMAS.units[2]))
    opposed = Dependence.of("square_root", model.parts(), [[1, -0.9], [-0.9, 1]])
    _, shares = shared(model.under(opposed))
    assert (shares.floored, shares.capital.loc["a", "euler"]) == (["a"], 0)


def test_units_too_rare_to_need_capital_alone_still_share_it():
    rare = Model(tuple(Unit(name, Poisson(0.008), Lognormal(0, 1)) for name in "ab"))
    measures, shares = shared(rare)
    assert shares.capital.to_numpy() == pytest.approx(measures.car / 2)
    assert not shares.alone["car"].any()
    measures, shares = shared(rare.under(Dependence("sum")))
    assert (measures.car, shares.capital["stand_alone"].tolist()) == (0, [0, 0])


def test_units_pass_their_shares_to_cells_even_with_an_infinite_mean():
    model = Model((GAMMAS.units[1], Unit("scenario", ONCE, Lomax(1, 1))), Dependence("sum"))
    measures, shares = shared(model)
    assert shares.capital.isna().all().tolist() == [False, True, False]
    assert share_findings([shares], "matched_shortfall")[0].id == "allocation-undefined"
    assert share_findings([shares], "euler") == []
    index = pd.MultiIndex.from_product(
        [["line"], list("xyz")], names=["business_line", "event_type"]
    )
    own = {"car": [3, 1, 0], "risk_appetite": 0, "expected_loss": [1, 2, 0]}
    stand_alone = pd.DataFrame(own | {"expected_shortfall": [4, 4, 0]}, index, dtype=float)
    cells = {"3.0": list(index), "scenario": [("new", "x")]}
    table = to_cells(measures, shares, "matched_shortfall", cells, stand_alone)
    car, appetite = stats.gamma.ppf([0.99, 0.95], 3)
    assert table["car"].tolist() == pytest.approx([0.75 * car, 0.25 * car, 0, 99], rel=2e-4)
    assert table["risk_appetite"].tolist() == pytest.approx([appetite / 2] * 2 + [0, 19], rel=2e-4)
    assert table["expected_loss"].tolist() == pytest.approx([1, 2, 0, np.inf])
    assert table["unexpected_loss"].isna().tolist() == [False, False, False, True]
    assert (table["car"].sum(), table.index[-1]) == (measures.car, ("new", "x"))


def test_cells_count_only_the_losses_of_the_frequency_window(tmp_path, write_losses):
    lines = ["BL1"] * 20 + ["BL2"] * 100  # The first all fall before 2018.
    file = write_losses(tmp_path / "l.csv", np.full(120, 5.0), business_line=lines)
    history = load_losses(DataSettings(file=file, start="2015", end="2020"))
    table = cell_measures(history, "month", SETTINGS, counted_from=dt.date(2018, 1, 1))
    means = table["expected_loss"][table["expected_loss"] > 0]
    assert means.tolist() == [pytest.approx(5 * (history.events["date"] >= "2018").sum() / 3)]


def test_settings_that_cannot_work_are_refused_before_the_run():
    def check(parts, method="stand_alone", years=1000, **dependence):
        settings = DependenceSettings(**dependence), AllocationSettings(method=method)
        check_capital_settings(parts, *settings, None, SimulationSettings(years=years))

    with pytest.raises(InputError, match="euler shares capital among units"):
        check("a", "euler")
    with pytest.raises(InputError, match="'c' is not a unit"):
        check("ab", correlation={"pairs": [["a", "c", 0.1]]})
    with pytest.raises(InputError, match="100,000,000 or fewer"):
        check("ab", years=150_000_000)
