"""The models of an annual level, against plain Monte Carlo integration of the same posterior."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from oprisk_lib.fitting.forecast import COUNT_PRIORS, SIZE_PRIORS
from oprisk_lib.fitting.levels import UNSETTLED_SIGMA, fit_levels


def fitted(counts, expected=None, priors=COUNT_PRIORS, **more):
    expected = np.ones(len(counts)) if expected is None else expected
    times = np.arange(-len(counts), 1.0)
    return fit_levels(np.append(counts, 0.0), np.append(expected, 0), times, priors, **more)


def paths(model, years, size, rng):
    """Paths of f less its intercept, drawn step by step. The last column is the coming year."""

    def normals(sd):
        return sd * rng.standard_normal((size, years))

    slopes = model["slope"] * rng.standard_normal((size, 1))
    bends = normals(model["bend"])
    bends[:, -2:] = 0  # The slope into the coming year is that into the last.
    slopes = slopes + np.cumsum(bends[:, ::-1], axis=1)[:, ::-1]
    unsettled = normals(UNSETTLED_SIGMA) * (np.arange(years) < model["unsettled"])
    is_lower = (np.cumsum(unsettled[:, ::-1], axis=1) >= 0).all(axis=1)
    steps = slopes + normals(model["drift"]) + unsettled
    shocks = model["shock"] * rng.standard_normal((size, years + 1))
    return (np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1) + shocks)[is_lower]


@pytest.mark.parametrize("counts", [[12, 9, 15, 24, 21], [4, 0, 6, 3], [40, 44, 38, 41]])
def test_the_posterior_is_that_of_simulated_paths(counts):
    """Under a flat prior the intercept integrates out, and leaves a multinomial likelihood."""
    rng = np.random.default_rng(0)
    levels = fitted(counts)
    evidence, means = [], []
    for row in range(len(levels.weights)):
        model = {name: values[row] for name, values in levels.models.items()}
        f = paths(model, len(counts), 20_000, rng)
        total = logsumexp(f[:, :-1], axis=1)
        logs = (f[:, :-1] - total[:, None]) @ counts
        evidence.append(logsumexp(logs) + np.log(model["probability"] / len(logs)))
        means.append(softmax(logs) @ (f[:, -1] - total) + np.log(sum(counts)))
    weights = softmax(evidence)
    assert np.abs(weights - levels.weights).sum() < 0.05
    assert levels.weights @ levels.predicted[:, -1] == pytest.approx(weights @ means, abs=0.02)
    assert levels.weights @ levels.annual_variance == pytest.approx(
        weights @ levels.annual_variance, rel=0.05
    )


def test_the_steady_model_gives_the_mean_and_its_poisson_error():
    counts, exposure = np.array([30, 45, 80]), np.array([1.0, 1.5, 3])
    levels = fitted(counts, exposure)
    assert levels.annual_variance[0] == levels.models["slope"][0] == 0
    assert np.exp(levels.predicted[0, -1]) == pytest.approx(counts.sum() / exposure.sum())
    assert levels.predicted_variance[0, -1] == pytest.approx(1 / counts.sum(), rel=1e-3)


def test_a_past_year_is_predicted_as_if_it_had_been_left_out():
    counts = np.array([210, 260, 240, 330, 300, 350.0])
    levels = fitted(counts)
    without = fitted(np.where(np.arange(6) == 3, 0, counts), np.arange(6) != 3)
    likely = levels.weights > 0.01
    assert levels.predicted[likely, 3] == pytest.approx(without.predicted[likely, 3], abs=0.005)
    assert levels.predicted_variance[likely, 3] == pytest.approx(
        without.predicted_variance[likely, 3], rel=0.05
    )


@pytest.mark.parametrize("priors", [COUNT_PRIORS, SIZE_PRIORS])
@pytest.mark.parametrize("years", [1, 2, 3, 20])
def test_the_prior_probabilities_add_up(priors, years):
    for has_covariate in (False, True):
        assert priors.models(years, has_covariate)["probability"].sum() == pytest.approx(1)


def test_the_forecast_is_calibrated_on_paths_from_its_own_prior():
    rng = np.random.default_rng(0)
    models = SIZE_PRIORS.models(8, False)
    places = []
    for row in rng.choice(len(models["probability"]), 300, p=models["probability"]):
        (f,) = paths({name: values[row] for name, values in models.items()}, 8, 1, rng)
        f += np.log(100)
        levels = fitted(rng.poisson(np.exp(f[:-1])), priors=SIZE_PRIORS)
        errors = np.sqrt(levels.predicted_variance[:, -1])
        places.append(levels.weights @ stats.norm.cdf(f[-1], levels.predicted[:, -1], errors))
    assert stats.kstest(places, "uniform").pvalue > 0.01


def test_any_counts_give_a_finite_posterior():
    rng = np.random.default_rng(0)
    for _ in range(60):
        years = rng.integers(1, 21)
        counts = rng.poisson(np.exp(rng.normal(rng.uniform(-2, 9), rng.uniform(0, 3), years)))
        counts = counts * (rng.random(years) > 0.2) + (np.arange(years) == rng.integers(years))
        levels = fitted(counts)
        assert levels.weights.sum() == pytest.approx(1)
        assert np.isfinite([levels.predicted, levels.predicted_variance, levels.path]).all()
