"""Insurance against closed forms and a plain loop, and the steps to the adjusted capital."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from oprisk_lib import InputError
from oprisk_lib.aggregation import Band, Dependence, Model, Unit, total
from oprisk_lib.aggregation.settings import DependenceSettings, SimulationSettings
from oprisk_lib.capital.adjustments import Adjustments, adjusted_cells
from oprisk_lib.capital.insurance import Relief, relief
from oprisk_lib.capital.insured_years import InsuredYears, simulated_relief
from oprisk_lib.capital.policies import Ramped, covers, per_loss, recovered
from oprisk_lib.capital.settings import AllocationSettings, InsuranceSettings
from oprisk_lib.chapters.simulation.steps import step_findings
from oprisk_lib.distributions import Binomial, Lognormal, Poisson
from oprisk_lib.distributions.families import Gamma, Lomax
from oprisk_lib.formats import Money
from oprisk_lib.model.lda import check_capital_settings
from oprisk_lib.model.migration import migrate_adjustments
from oprisk_lib.schema import validate
from oprisk_lib.workers import Workers

LEVEL, YEARS = 0.99, SimulationSettings(years=100_000)
BANK = Model((Unit("a", Poisson(5), Lognormal(0, 1)), Unit("b", Poisson(2), Lognormal(1, 1))))
HALF = np.array([[1, 0.5], [0.5, 1]])
DEPENDENCES = [
    Dependence("independent"),
    Dependence("sum"),
    Dependence.of("square_root", "ab", HALF),
    Dependence.of("student_t", "ab", HALF, years=100_000),
    Dependence.of("gaussian", "ab", HALF, on="counts", years=100_000),
]
each_dependence = pytest.mark.parametrize("dependence", DEPENDENCES, ids=lambda d: d.method)


def layer(deductible, limit=None):
    return {"deductible": deductible, "limit": limit}


def policies(*terms, names=("a", "b")):
    listed = [{"name": f"policy {index}"} | given for index, given in enumerate(terms)]
    return covers(validate(InsuranceSettings, {"policies": listed}, "insurance"), list(names), None)


def relief_of(model, *terms):
    car = total.estimate(model, LEVEL).var.value
    return relief(model, policies(*terms, names=model.parts()), car, LEVEL, YEARS)


def test_layers_have_their_known_means():
    claims, retained = per_loss(policies({"per_loss": layer(2, 3), "haircut": 0.25}), 0)
    exponential, paid = Gamma(shape=1, scale=1), np.exp(-2) - np.exp(-5)
    assert Ramped(exponential, claims[0]).mean() == pytest.approx(paid)
    assert Ramped(exponential, retained).mean() == pytest.approx(1 - 0.75 * paid)
    assert Ramped(Lomax(1, 1), claims[0]).mean() == pytest.approx(np.log(6 / 3))
    assert Ramped(Lomax(1, 1), retained).mean() == np.inf


def test_overlapping_cover_pays_as_a_plain_loop_does_and_never_more_than_the_loss():
    rng, losses = np.random.default_rng(0), np.linspace(0, 40, 161)
    for _ in range(200):
        terms = [layer(int(d), int(w) or None) for d, w in rng.integers(0, 9, (3, 2))]
        left, plain = losses, []
        for one in sorted(terms, key=lambda one: -one["deductible"]):
            plain.append(np.clip(left - one["deductible"], 0, one["limit"]))
            left = left - plain[-1]
        claims, retained = per_loss(policies(*({"per_loss": one} for one in terms)), 0)
        assert retained(losses) == pytest.approx(left)
        assert all(ramp(losses) == pytest.approx(plain[place]) for place, ramp in claims.items())
        annual = policies(*({"per_year": one} for one in terms))
        paid = recovered(np.outer([0.25, 0.75], losses), {}, annual).sum(axis=0)
        assert paid == pytest.approx(losses - left)
        assert left.min() >= 0


def test_a_tower_pays_as_written_whatever_its_order():
    _, retained = per_loss(policies({"per_loss": layer(1, 4)}, {"per_loss": layer(5, 10)}), 0)
    assert retained([0.5, 3, 12, 20]).tolist() == [0.5, 1, 1, 6]


def test_top_down_relief_on_one_loss_a_year_is_the_layer_at_its_quantile():
    model = Model((Unit("a", Binomial(1, 1.0), Lognormal(0, 1)),))
    truth = 0.8 * (stats.lognorm(1).ppf(LEVEL) - 8)
    for key in ("per_loss", "per_year"):
        found = relief_of(model, {key: layer(8, 5), "haircut": 0.2})
        assert (found.amount.value, found.years) == (pytest.approx(truth, rel=1e-3), 0)
    found = relief_of(model, {"per_loss": layer(3), "per_year": layer(5, 5), "haircut": 0.2})
    assert abs(found.amount.value - truth) < 2 * (found.amount.high - found.amount.value) < 0.7
    assert relief_of(model, {"per_loss": layer(50, 5)}).amount.value == pytest.approx(0, abs=1e-3)
    assert relief_of(model, {"per_loss": layer(0)}).amount.value == pytest.approx(10.24, rel=0.04)


@each_dependence
def test_simulated_relief_matches_the_model_of_net_losses(dependence):
    model, cover = BANK.under(dependence), policies({"per_loss": layer(5, 15), "units": "b"})
    unit = model.units[1]
    net = model.changing(unit, severity=Ramped(unit.severity, per_loss(cover, 1)[1]))
    truth = total.estimate(model, LEVEL).var.value - total.estimate(net, LEVEL).var.value
    found = simulated_relief(model, cover, LEVEL, YEARS, Workers())
    reach = (3 if dependence.is_copula else 2) * (found.high - found.value)
    assert abs(found.value - truth) < reach < 0.25 * truth


@each_dependence
def test_a_shared_annual_limit_counts_once(dependence):
    model, terms = BANK.under(dependence), {"per_year": layer(5, 4), "haircut": 0.5}
    assert relief_of(model, terms).amount.value == pytest.approx(2)
    found = simulated_relief(model, policies(terms), LEVEL, YEARS, Workers()).value
    # The square-root formula diversifies a unit's recovery as it does its loss.
    assert found == pytest.approx(2, rel=0.1 if dependence.method == "square_root" else 0.02)


def test_both_kinds_of_terms_match_a_plain_simulation_on_any_threads():
    rng, years = np.random.default_rng(0), 400_000
    gross, claims = np.zeros((2, years)), np.zeros(years)
    for row, rate in enumerate((5, 2)):
        owners = np.repeat(np.arange(years), rng.poisson(rate, years))
        losses = rng.lognormal(row, 1, len(owners))
        gross[row] = np.bincount(owners, losses, years)
        claims += np.bincount(owners, np.clip(losses - 4, 0, 10), years)
    net = gross.sum(axis=0) - 0.9 * np.clip(claims - 3, 0, 12)
    plain = np.quantile(gross.sum(axis=0), LEVEL) - np.quantile(net, LEVEL)
    cover = policies({"per_loss": layer(4, 10), "per_year": layer(3, 12), "haircut": 0.1})
    one, two = (simulated_relief(BANK, cover, LEVEL, YEARS, Workers(n)) for n in (1, 2))
    assert one == two
    assert abs(one.value - plain) < 2 * (one.high - one.value) < 0.15 * plain


def test_reordered_years_keep_each_loss_with_its_claim_and_follow_the_copula():
    model = Model(tuple(Unit(n, Binomial(1, 1.0), Lognormal(0, 1)) for n in "ab"), DEPENDENCES[3])
    gross, paid = InsuredYears.of(model, policies({"per_loss": layer(1, 2)})).draw(1, 0, 20_000)
    assert paid == pytest.approx(np.clip(gross - 1, 0, 2), abs=0.01)
    assert stats.kendalltau(*gross).statistic == pytest.approx(1 / 3, abs=0.02)


def test_steps_cap_relief_and_take_off_expected_loss():
    steps = Adjustments(100, scored=110, offered=30, cap=0.2, provided=8)
    assert [row["car"] for row in steps.steps({"History": 90, "Model": 100})] == [
        90,
        100,
        92,
        pytest.approx(101.2),
        pytest.approx(80.96),
    ]
    found = step_findings(steps, Relief(Band.around(30)), Money())
    assert [finding.id for finding in found] == ["insurance-capped", "unexpected-loss-only"]
    for band, raised in ((Band.around(10), []), (Band(10, 1, 19), ["numerical-error"])):
        found = step_findings(Adjustments(100, offered=10, cap=0.2), Relief(band), Money())
        assert [finding.id for finding in found] == raised
    plain = Adjustments(100)
    assert (plain.adjusted_car, len(plain.steps({"Model": 100}))) == (100, 1)
    assert step_findings(plain, None, Money()) == []
    for mean, left in ((np.inf, 100), (150, 0)):
        wild = Adjustments(100, provided=mean)
        assert (wild.adjusted_car, step_findings(wild, None, Money())[0].level) == (left, "serious")


CAR, UNEXPECTED = 1_836_877, 548_278
INSURED = Adjustments(CAR, offered=1e6, cap=0.2, provided=CAR - UNEXPECTED)


@pytest.mark.parametrize(
    ("provided", "required"),
    [(CAR - UNEXPECTED, UNEXPECTED), (None, CAR), (np.inf, CAR), (2 * CAR, 0)],
)
def test_the_cap_and_the_scores_are_shares_of_the_requirement(provided, required):
    steps = replace(INSURED, provided=provided)
    assert steps.adjusted_car == pytest.approx(0.8 * required)
    assert replace(steps, scored=0.9 * CAR).adjusted_car == pytest.approx(0.8 * 0.9 * required)


def test_the_capped_unexpected_loss_is_reported():
    assert INSURED.adjusted_car == pytest.approx(438_623, abs=1)  # The inputs are rounded.
    capped, provided = step_findings(INSURED, Relief(Band.around(1e6)), Money())
    assert Money()(0.2 * UNEXPECTED) in capped.message and provided.level == "warning"


def test_a_cell_with_no_unexpected_loss_cannot_take_scores_past_their_cap():
    cells = pd.MultiIndex.from_product([["line"], ["x", "y"]])
    table = pd.DataFrame({"car": [20.0, 80], "expected_loss": [50.0, 40]}, cells)
    steps = Adjustments(100, provided=90).with_scores(table, pd.Series([1.1, 0.9], cells))
    assert steps.adjusted_car == pytest.approx(9)


def test_an_earlier_run_keeps_its_figure():
    now = asdict(INSURED)
    then = {name: value for name, value in now.items() if name != "factor"}
    assert Adjustments(**migrate_adjustments(then)).adjusted_car == pytest.approx(180_903, abs=1)
    assert migrate_adjustments(now) == now


@pytest.mark.parametrize("seed", range(20))
def test_migrated_adjustments_give_what_format_1_reported(seed):
    """It took scores and insurance on the whole quantile, and deducted expected loss last."""
    scored, offered, provided = np.random.default_rng(seed).uniform([90, 0, 5], [110, 40, 95])
    old = {"car": 100.0, "scored": scored, "offered": offered, "cap": 0.2, "provided": provided}
    relief = min(offered, 0.2 * scored)
    steps = Adjustments(**migrate_adjustments(old))
    assert steps.relief == pytest.approx(relief)
    assert steps.adjusted_car == pytest.approx(max(scored - relief - provided, 0), abs=1e-9)


def test_each_cell_bears_its_own_adjustments():
    cells = pd.MultiIndex.from_product([["line"], ["x", "y", "z"]])
    table = pd.DataFrame({"car": [50.0, 50, 0], "expected_loss": [2.0, 6, 0]}, cells)
    factors = pd.Series([1.2], cells[:1])
    steps = Adjustments(100, offered=30, cap=0.2, provided=8).with_scores(table, factors)
    assert steps.gross == pytest.approx(1.2 * 48 + 44)
    adjusted = adjusted_cells(table, steps, factors, [cells[1]])
    assert adjusted.tolist() == pytest.approx([1.2 * 48, 44 - 0.2 * 101.6, 0])
    assert adjusted.sum() == steps.adjusted_car
    assert adjusted_cells(table, Adjustments(100, provided=150), None, []).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"cap": 0.3}, "insurance.cap is 0.3"),
        ({"policies": [{"name": "p"}]}, "'p' has no terms"),
        ({"policies": [{"name": "p", "per_loss": layer(-1)}]}, "per_loss.deductible is -1"),
        ({"policies": [{"name": "p", "per_year": {}, "haircut": 20}]}, "haircut is 20"),
        ({"policies": [{"name": "p", "per_year": {}}] * 2}, "two policies are named 'p'"),
        ({"policies": [{"name": "p", "per_year": {}, "units": "c"}]}, "0.units: 'c' is not a unit"),
    ],
)
def test_impossible_policies_are_refused_by_name(content, message):
    with pytest.raises(InputError, match=message):
        check_capital_settings(
            "ab",
            DependenceSettings(),
            AllocationSettings(),
            validate(InsuranceSettings, content, "insurance"),
            YEARS,
        )
