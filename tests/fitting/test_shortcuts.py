"""The bootstrap's quick ways give what the plain ones do."""

import numpy as np
import pytest
from scipy import stats

from oprisk_lib.fitting import goodness, newton
from oprisk_lib.fitting.distances import DISTANCES, distances
from oprisk_lib.fitting.likelihood import interpolate, likelihood_of
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import FitTests
from oprisk_lib.fitting.severity import fit_between, log_likelihood


def test_interpolation_on_an_even_grid_is_numpys():
    grid = np.linspace(-20, 40, 6001)
    x = np.append(np.random.default_rng(0).normal(0, 20, 100_000), [-np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(interpolate(x, grid, grid**3), np.interp(x, grid, grid**3))


@pytest.mark.parametrize("threshold", [0, 100])
def test_gamma_replicates_have_scipys_survival(threshold):
    amounts = np.geomspace(100, 1e5, 300)[None]
    likelihood = likelihood_of("gamma", amounts[0], threshold, np.inf)
    points = np.array([[-7, 3], [-7, -1], [-2, 0], [0, -2], [3, -3]], float)
    shape, scale = likelihood.parameters(points).values()
    distribution = stats.gamma(shape, scale=scale)
    expected = distribution.logsf(amounts) - distribution.logsf(threshold)
    np.testing.assert_allclose(likelihood.logsf(points, amounts), expected, 1e-9, 1e-10)


@pytest.mark.parametrize("statistic", ["ks", "ad"])
def test_a_true_distribution_is_seldom_as_far_off_as_the_bound_allows(statistic):
    uniforms = np.sort(np.random.default_rng(0).random((20_000, goodness.FEWEST_FOR_BOUNDS)))
    falling = -np.sort(-distances(np.log1p(-uniforms), [statistic])[:, 0])
    for rank in (10, 100, 1000):
        bound = np.exp(DISTANCES[statistic].log_chance(falling[rank - 1], uniforms.shape[1]))
        assert stats.poisson.sf(rank - 1, bound * len(falling)) > 1e-3


@pytest.mark.parametrize(
    ("family", "options", "is_spared"),
    [
        ("exponential", {}, True),
        ("gamma", {}, True),
        ("gamma", {"statistics": ["ks", "kuiper"]}, False),
        ("gamma", {"effective_size": 400}, False),
        ("weibull", {}, False),
        ("lognormal", {}, False),
    ],
)
def test_replicates_are_spared_only_where_they_would_change_nothing(
    family, options, is_spared, monkeypatch
):
    amounts, tests = np.random.default_rng(0).lognormal(8, 2, 1500), FitTests(**options)
    fit, drawn, draw = fit_between(amounts, family, 0), [], goodness._severity_replicates
    monkeypatch.setattr(goodness, "_severity_replicates", lambda *x: drawn.append(x) or draw(*x))
    quick = goodness.judge_severity(fit, amounts, tests)
    assert bool(drawn) != is_spared
    monkeypatch.setattr(goodness, "NEGLIGIBLE", 0)
    assert goodness.judge_severity(fit, amounts, tests) == quick and drawn


@pytest.mark.parametrize("family", ["lognormal", "gamma", "burr12", "gpd"])
@pytest.mark.parametrize("steps", [[100], [100, 1000, 10_000]])
def test_condensed_thresholds_move_a_fit_by_a_sliver_of_its_error(family, steps):
    rng = np.random.default_rng(0)
    amounts = rng.lognormal(8, 2, 8000)
    own = rng.choice(steps, 8000) * rng.choice(np.linspace(1, 1.4, 100), 8000)
    sample = Sample.of(amounts[amounts > own], 100, own[amounts > own])
    fit = fit_between(sample, family, 100)
    quicker = fit.likelihood.with_fewer_thresholds(goodness.THRESHOLD_BINS)
    assert len(np.unique(quicker.truncation)) <= 2 * goodness.THRESHOLD_BINS
    objective = quicker.objective(sample.amounts[None], 2048)
    (point,) = newton.minimise(objective, fit.point[None], *quicker.bounds, 1e-13, 50).points
    # A move of one standard error would cost a half.
    assert fit.loglik - log_likelihood(quicker.distribution(point), sample) < 1e-3
