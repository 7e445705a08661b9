"""Correlations of counts as those of annual losses, against closed forms and a simulation."""

import numpy as np
import pytest

from oprisk_lib import LDA, example_table, read_losses
from oprisk_lib.aggregation import Dependence, Model, Unit, formulas, total
from oprisk_lib.aggregation.formulas import second_moment
from oprisk_lib.capital import CapitalSettings, risk_measures
from oprisk_lib.capital.allocation import unit_shares
from oprisk_lib.distributions import Capped, Empirical, Lognormal, NegativeBinomial, Poisson
from oprisk_lib.distributions.families import Gamma, Lomax


def on_counts(rho, *units):
    names = [unit.name for unit in units if not unit.adds_to]
    return Model(units, Dependence.of("square_root", names, [[1, rho], [rho, 1]], on="counts"))


@pytest.mark.parametrize(
    ("severity", "expected"),
    [
        (Lognormal(10, 0.1), np.exp(20.02)),
        (Lognormal(8, 4), np.exp(48)),
        (Gamma(shape=0.3, scale=5), 0.3 * 1.3 * 25),
        (Lomax(shape=2.1, scale=1e4), 2e8 / 1.1 / 0.1),
        (Lomax(shape=2, scale=1e4), np.inf),
        (Lomax(shape=0.8, scale=1e4), np.inf),
        (Capped(Lomax(shape=1, scale=1), 99), 2 * (99 - np.log(100))),
        (Empirical([1.0, 2, 9]), 86 / 3),
    ],
)
def test_second_moments(severity, expected):
    assert second_moment(severity) == pytest.approx(expected, rel=1e-5)


def test_poisson_lognormal_capital_has_the_closed_form():
    model = on_counts(
        0.5, Unit("a", Poisson(3), Lognormal(8, 1), 12), Unit("b", Poisson(9), Lognormal(9, 0.5))
    )
    rho = 0.5 * np.exp(-(1 + 0.25) / 2)
    means = np.array([36 * np.exp(8.5), 9 * np.exp(9.125)])
    a, b = [one.var.value for one in total.stand_alone(model, 0.999).values()] - means
    spread = np.sqrt(a * a + b * b + 2 * rho * a * b)
    for same in (model, Model.from_spec(model.spec())):
        assert total.estimate(same, 0.999).var.value == pytest.approx(means.sum() + spread)
    shares = unit_shares(model, risk_measures(model, CapitalSettings()), CapitalSettings())
    assert shares.capital["euler"]["a"] == pytest.approx(means[0] + a * (a + rho * b) / spread)


def test_overdispersed_counts_and_a_scenario_against_a_simulation():
    """Two Poisson rates share a gamma factor, which makes each count negative binomial."""
    rng, years = np.random.default_rng(0), 1_000_000
    counts = rng.poisson(np.outer([6, 20], rng.gamma(2, 1 / 2, years)))
    a, b = rng.gamma(0.5 * counts[0], 4), rng.gamma(2 * counts[1], 1)
    a += rng.gamma(3 * rng.poisson(0.2, years), 8)
    model = on_counts(
        np.corrcoef(counts)[0, 1],
        Unit("a", NegativeBinomial(2 / 4, 2 / 8), Gamma(shape=0.5, scale=4), 4),
        Unit("b", NegativeBinomial(2, 2 / 22), Gamma(shape=2, scale=1)),
        Unit("scenario", Poisson(0.2), Gamma(shape=3, scale=8), adds_to="a"),
    )
    assert formulas.correlations(model)[0, 1] == pytest.approx(np.corrcoef(a, b)[0, 1], abs=0.004)


@pytest.mark.parametrize(("rho", "expected"), [(0.5, 0.5 * np.exp(-0.5)), (-0.5, 0)])
@pytest.mark.parametrize("shape", [0.9, 1.8])
def test_an_infinite_variance_takes_the_prudent_bound(shape, rho, expected):
    wild = Unit("a", Poisson(3), Lomax(shape=shape, scale=1))
    model = on_counts(rho, wild, Unit("b", Poisson(9), Lognormal(0, 1)))
    assert formulas.correlations(model)[0, 1] == pytest.approx(expected)


def test_a_study_converts_them_and_says_so():
    annual = (
        LDA(
            read_losses(example_table(), threshold=10_000),
            approach="bottom_up",
            units={"by": "business_line"},
            severity={"force": "lognormal", "reason": "It is quick."},
            dependence={"method": "square_root", "on": "counts", "correlation": 0.5},
        )
        .fit()
        .annual_loss()
    )
    assert annual.correlations().iloc[0, 1] == 0.5 > annual.loss_correlations().iloc[0, 1] > 0
    assert "needs correlations of annual losses" in annual.describe_dependence()
