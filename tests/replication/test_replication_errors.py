"""The errors that the replication allows a paper, against closed forms and plain simulation."""

import math

import numpy as np
import pytest
from scipy import stats

from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.distributions import NegativeBinomial, Poisson
from oprisk_lib.distributions.families import Gamma, Weibull
from oprisk_lib.errors import InputError
from oprisk_lib.replication import Paper, Value, annual_loss, derive, moments, nudged, read, total


@pytest.mark.parametrize(
    ("text", "number", "rounding"),
    [
        ("1,190", 1190, 0.5),
        ("1,610.8", 1610.8, 0.05),
        ("75.20", 75.2, 0.005),
        ("2.23e6", 2_230_000, 5000),
        ("113,94", 113.94, 0.005),
        ("3,782,24", 3782.24, 0.005),
    ],
)
def test_a_printed_number_is_good_to_half_its_last_digit(text, number, rounding):
    assert (read(text).number, read(text).rounding_error) == pytest.approx((number, rounding))


def test_sampling_errors_add_in_squares_rounding_in_full_and_shared_ones_cancel():
    first, second = Value(10, {"a": 3}, {"x": 0.5}), Value(20, {"b": 4}, {"y": -0.25})
    both = total([first, second])
    assert (both.number, both.standard_error, both.rounding_error) == pytest.approx((30, 5, 0.75))
    rest = derive(lambda whole, part: whole - part, both, first)
    assert (rest.standard_error, rest.rounding_error) == pytest.approx((4, 0.25))


@pytest.mark.parametrize("shape", [0.3, 0.75, 2])
def test_moments_match_scipy(shape):
    mean, variance, *rest = stats.weibull_min(shape, scale=7).stats("mvsk")
    assert moments(Weibull(shape, 7)) == pytest.approx([mean, variance**0.5, *rest], rel=1e-6)


def test_standard_errors_are_the_scatter_of_repeated_simulations():
    rng, repeats, years = np.random.default_rng(1), 1000, 4000
    model = Model((Unit("unit", NegativeBinomial(2, 0.3), Gamma(0.5, 100), 4),))
    losses = rng.gamma(0.5 * rng.negative_binomial(8, 0.3, (repeats, years)), 100)
    simulated = [losses.mean(axis=1), *np.quantile(losses, [0.8, 0.95], axis=1)]
    year = annual_loss(model, (0.8, 0.95), years)
    for formula in (
        lambda mean, low, high: mean,
        lambda mean, low, high: high,
        lambda mean, low, high: low - mean,
        lambda mean, low, high: low / high,
    ):
        ours, draws = derive(formula, year.mean, *year.quantiles.values()), formula(*simulated)
        # Three standard errors of a standard deviation.
        assert ours.standard_error == pytest.approx(draws.std(), rel=3 / math.sqrt(2 * repeats))


def test_a_rounded_scale_moves_every_measure_in_proportion():
    def build(scale):
        return Model((Unit("unit", Poisson(20), Weibull(0.7, scale)),))

    year = annual_loss(build(50), (0.99,), 10_000, nudged(build, {"scale": "50"}))
    for value in (year.mean, year.quantiles[0.99]):
        assert value.rounding_error == pytest.approx(0.01 * value.number, rel=1e-3)


@pytest.mark.parametrize(
    ("ours", "with_cause", "verdict", "causes"),
    [
        (106.4, 100, "agrees", 0),
        (106.6, 93.6, "explained", 1),
        (106.6, 93.4, "unexplained", 1),
    ],
)
def test_rule_is_three_standard_errors_plus_rounding(ours, with_cause, verdict, causes):
    paper = Paper("paper", "A paper")
    for _ in range(2):  # As when a cell is run again.
        attempt = paper.cause("cause", "A cause."), Value(with_cause, {"run": 2})
        paper.compare("Table 1", "figure", "100", Value(ours, {"run": 2}), attempt)
    (found,) = paper.comparisons()
    assert (found.verdict, [cause.letter for cause in found.causes]) == (verdict, ["A"] * causes)


@pytest.mark.parametrize("ours", [math.nan, Value(1, {"run": math.inf})])
def test_a_value_that_is_not_finite_never_agrees(ours):
    with pytest.raises(InputError, match="Table 1, figure"):
        Paper("paper", "A paper").compare("Table 1", "figure", "100", ours)
