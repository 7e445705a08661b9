"""Prudent capital: capital at risk with a margin for estimation error."""

import numpy as np
import pandas as pd
import pytest
from generators import tails as truth
from scipy import optimize, stats

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import Dependence, Model, Unit, fft
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.model.interval import prudent_capital

SEVERITY = truth.survival(truth.LAWS["lognormal"])
FORCED = {"force": "lognormal", "reason": "It is the truth"}
FLOOD = {"name": "Flood", "frequency": 0.1, "typical_loss": 3e6, "worst_case": 25e7, "once_in": 100}


def history(size, seed=0):
    rng = np.random.default_rng([seed, size])
    table = truth.dated(truth.amounts(SEVERITY, size, rng), rng)
    return table.assign(event_type=rng.choice(["ET1", "ET2"], size))


def fit(table, **choices):
    losses = read_losses(table, threshold=truth.THRESHOLD, start=truth.START, end=truth.END)
    return LDA(losses, fit_tests={"replicates": 99}, **choices).fit()


def margin(fitted):
    return fitted.capital().prudent_car / fitted.capital().car


def unit(name, mu):
    return Unit(name, Poisson(5), Lognormal(mu, 2))


def test_the_predictive_quantile_is_exceeded_as_often_as_the_level_allows_on_average():
    shifts = 0.4 * stats.norm.ppf((np.arange(41) + 0.5) / 41)
    model = Model((unit("A", 10),))
    car = fft.estimate(model, 0.999).var.value
    found = CoarseCapital(model, 0.999, car).predictive(
        [Model((unit("A", 10 + s),)) for s in shifts]
    )

    # A shift in mu only rescales the annual loss, so one distribution gives all the chances.
    def surplus(amount):
        return fft.cdf(model, amount / np.exp(shifts), 2**14).mean() - 0.999

    assert found == pytest.approx(optimize.brentq(surplus, car, 3 * car, rtol=1e-5), rel=0.005)
    assert found > 1.1 * car


@pytest.mark.parametrize("method", ["independent", "sum", "square_root", "gaussian"])
def test_replicates_that_are_all_twice_as_large_double_capital_under_any_dependence(method):
    dependence = Dependence.of(method, "AB", np.array([[1, 0.5], [0.5, 1]]))
    model = Model((unit("A", 10), unit("B", 9)), dependence)
    doubled = Model((unit("A", 10 + np.log(2)), unit("B", 9 + np.log(2))), dependence)
    found = CoarseCapital(model, 0.999, 5e7).predictive([doubled] * 5)
    # The square-root formula keeps the model's own expected losses, which are slight here.
    assert found == pytest.approx(1e8, rel=0.01)


@pytest.mark.parametrize("severity", [{}, FORCED], ids=["averaged", "forced"])
def test_it_is_exceeded_as_rarely_as_the_level_says_where_capital_at_risk_is_not(severity):
    figures = []
    for seed in range(40):
        fitted = fit(history(150, seed), severity=severity)
        prudent = prudent_capital(fitted.final_stage, fitted.coarse_capital, count=127)
        figures.append((fitted.capital().car, prudent))
    car, prudent = truth.exceedances(SEVERITY, 15, figures).mean(axis=0)
    assert prudent < 0.0015
    assert prudent < 0.65 * car


@pytest.mark.parametrize("severity", [{}, FORCED], ids=["averaged", "forced"])
def test_the_margin_shrinks_with_more_losses(severity):
    few, many = (margin(fit(history(size), severity=severity)) for size in (150, 5000))
    assert 1 < many < few


def test_the_margin_shrinks_with_an_expert_or_a_like_consortium():
    table = history(150)
    rare = np.interp(np.log(1500), -np.log(SEVERITY), truth.GRID)
    expert = {"name": "E", "use": "evidence", "worst_case": rare, "once_in": 100, "within": 2}
    external = {"file": history(5000), "threshold": truth.THRESHOLD}
    alone = margin(fit(table))
    assert margin(fit(table, scenarios={"table": [expert]})) < alone
    assert margin(fit(table, external=external)) < alone


def test_it_is_computed_only_on_request_and_no_setting_of_the_interval_moves_it():
    fitted = fit(history(1000))
    assert fitted.capital().car
    assert "prudent_car" not in vars(fitted)
    other = fit(history(1000), sensitivity={"seed": 7, "replicates": 39})
    assert other.results()["capital"]["prudent_car"] == fitted.capital().prudent_car


@pytest.mark.parametrize("severity", [{}, FORCED], ids=["averaged", "forced"])
def test_it_hardly_moves_with_other_draws_or_one_more_loss(severity):
    table = history(300)
    fitted = fit(table, severity=severity)
    ordinary = table.sort_values("amount").iloc[[150]]
    others = [
        prudent_capital(fitted.final_stage, fitted.coarse_capital, seed=5),
        prudent_capital(fitted.final_stage, fitted.coarse_capital, count=511),
        fit(pd.concat([table, ordinary]), severity=severity).capital().prudent_car,
    ]
    assert others == pytest.approx([fitted.capital().prudent_car] * 3, rel=0.05)


def test_it_follows_an_override_and_is_before_insurance():
    fitted = fit(history(300), scenarios={"table": [FLOOD]})
    prudent = fitted.capital().prudent_car
    scaled = fitted.scaled(severity=3, reason="Overlay")
    assert scaled.capital().prudent_car == pytest.approx(3 * prudent, rel=1e-3)
    insurance = {"policies": [{"name": "All", "per_year": {"limit": 1e7}}]}
    insured = fit(history(300), scenarios={"table": [FLOOD]}, insurance=insurance)
    assert insured.capital().prudent_car == prudent


def test_a_cap_bounds_it():
    cap = {"amount": 5e7, "reason": "All our assets"}
    capital = fit(history(150), severity={"cap": cap}, scenarios={"table": [FLOOD]}).capital()
    assert capital.car <= capital.prudent_car < 2.5 * 5e7


UNITS = {"approach": "bottom_up", "units": {"by": "event_type"}}


@pytest.mark.parametrize(
    "choices",
    [
        {"severity": {"method": "cascade", "families": ["lognormal", "weibull"]}},
        {"severity": {"force": "empirical+gpd", "reason": "Policy"}},
        {"severity": {"force": "empirical", "reason": "Policy"}},
        {"severity": FORCED | {"basis": "ground_up"}},
        {"capital": {"level": 0.99999}},
        {"capital": {"level": 0.5, "appetite_level": 0.5}},
        {"simulation": {"headline": "monte_carlo", "years": 20_000}},
        UNITS | {"environment": {"adjusts": "severity", "scores": {"ET1": 5}}},
        UNITS | {"dependence": {"method": "square_root", "correlation": -0.3}},
        UNITS | {"dependence": {"method": "student_t"}, "simulation": {"years": 20_000}},
    ],
    ids=str,
)
def test_it_lies_between_capital_at_risk_and_a_modest_multiple(choices):
    assert 1 <= margin(fit(history(1000), **choices)) < 4
