"""Fits and tests of fit on right-censored synthetic losses, against scipy and plain formulas."""

import numpy as np
import pandas as pd
import pytest
from generators import tails as truth
from scipy import optimize, stats

from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.distributions import Lognormal
from oprisk_lib.fitting.bins import Bins, loglik
from oprisk_lib.fitting.candidates import search_tails, severity_candidates
from oprisk_lib.fitting.goodness import AD, judge_severity, largest_losses
from oprisk_lib.fitting.posterior import unpooled_posterior
from oprisk_lib.fitting.refit import Bootstrap, Estimator
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.selection import select
from oprisk_lib.fitting.settings import FitTests, SeveritySettings
from oprisk_lib.fitting.severity import fit_between
from oprisk_lib.fitting.splice import hill, tail_share
from oprisk_lib.fitting.tail_families import Priors

LIMIT = 250_000
TRUE = stats.lognorm(1.8, scale=np.exp(9.9))
QUICK = FitTests(significance=0.05, replicates=19)


def censored_sample(size=600, seed=0, spread=0.0, truncated=False):
    """Each limit is the common one times a factor from exp(-`spread`) to exp(`spread`)."""
    rng = np.random.default_rng(seed)
    truncation = rng.choice([1e3, 1e4], size) if truncated else np.zeros(size)
    amounts = TRUE.isf(TRUE.sf(truncation) * rng.random(size))
    limits = LIMIT * np.exp(spread * rng.uniform(-1, 1, size))
    recorded = np.minimum(amounts, limits)
    return Sample.of(recorded, truncation.min(), truncation, censored=amounts > limits)


def for_scipy(sample):
    return stats.CensoredData.right_censored(sample.amounts, sample.censored)


def test_the_survival_function_is_kaplan_and_meier_s():
    sample = censored_sample(spread=2.5)
    amounts = np.geomspace(1e3, 1e6, 30)
    expected = stats.ecdf(for_scipy(sample)).sf.evaluate(amounts)
    assert sample.survival(amounts) == pytest.approx((600 * expected + 1) / 601)
    assert np.mean(sample.completed > amounts[:, None], axis=1) == pytest.approx(expected, abs=1e-3)
    assert tail_share(sample, amounts[24]) == pytest.approx(expected[24])
    assert sample.split(amounts[24])[0].weights.sum() == pytest.approx(600 * (1 - expected[24]))


def test_the_limits_are_estimated_from_the_losses_that_reach_them():
    assert np.all(censored_sample().limits == LIMIT)
    expected = LIMIT * np.exp(np.linspace(-0.95, 0.95, 20))
    assert censored_sample(20_000, spread=1).limits == pytest.approx(expected, rel=0.1)
    pooled = Sample.pooled([censored_sample(6000), Sample.of(TRUE.rvs(size=6000, random_state=1))])
    assert np.mean(pooled.limits == np.inf) == pytest.approx(0.5, abs=0.06)
    assert pooled.survival(1e6) == pytest.approx(TRUE.sf(1e6), rel=0.2)


@pytest.mark.parametrize("size", [300, 12_000])
def test_the_maximum_likelihood_fit_is_scipy_s(size):
    sample = censored_sample(size, spread=1)
    sigma, _, median = stats.lognorm.fit(for_scipy(sample), floc=0)
    fit = fit_between(sample, "lognormal", 0)
    assert fit.estimates == pytest.approx({"mu": np.log(median), "sigma": sigma}, rel=1e-4)
    shape, _, scale = stats.weibull_min.fit(for_scipy(sample), floc=0)
    fit = fit_between(sample, "weibull", 0)
    assert fit.estimates == pytest.approx({"shape": shape, "scale": scale}, rel=1e-4)


def test_a_fit_that_is_truncated_too_maximises_the_plain_likelihood():
    sample = censored_sample(spread=0.3, truncated=True)

    def cost(point):
        law = stats.lognorm(point[1], scale=np.exp(point[0]))
        each = np.where(sample.censored, law.logsf(sample.amounts), law.logpdf(sample.amounts))
        return -np.sum(each - law.logsf(sample.truncation))

    best = optimize.minimize(cost, [9, 2], method="Nelder-Mead", options={"xatol": 1e-6})
    fit = fit_between(sample, "lognormal", 1e3)
    assert list(fit.estimates.values()) == pytest.approx(best.x, rel=1e-5)
    assert fit.loglik == pytest.approx(-best.fun)
    (refit,) = Estimator().severities(Lognormal(9, 2), sample, 1e3)
    assert refit.sf(1e6) == pytest.approx(fit.distribution.sf(1e6), rel=1e-4)


def test_the_bootstrap_has_the_standard_error_of_a_censored_fit():
    amounts = TRUE.rvs(size=600, random_state=0)
    sample = Sample.of(np.minimum(amounts, 2e4), censored=amounts > 2e4)
    fit = fit_between(sample, "lognormal", 0)
    refits = Bootstrap(400, np.random.default_rng(0)).severities(fit.distribution, sample, 0)
    sigmas = [one.spec()["sigma"] for one in refits]
    assert np.std(sigmas) == pytest.approx(fit.standard_errors["sigma"], rel=0.12)
    assert np.std(sigmas) > 1.3 * fit_between(amounts, "lognormal", 0).standard_errors["sigma"]


@pytest.mark.parametrize("options", [{}, {"spread": 0.3, "truncated": True}])
def test_the_tests_of_fit_keep_their_size(options):
    p_values = []
    for seed in range(40):
        sample = censored_sample(200, seed, **options)
        fit = fit_between(sample, "lognormal", sample.threshold)
        outcomes = judge_severity(fit, sample, QUICK.model_copy(update={"seed": seed}))
        p_values.append([outcome.p_value for outcome in outcomes.values()])
    assert np.mean(p_values, axis=0)[:2] == pytest.approx(0.5, abs=0.14)  # Three standard errors.
    assert np.all(np.sum(np.array(p_values) <= 0.05, axis=0) <= 6)


def test_the_tests_of_fit_still_reject_a_wrong_distribution():
    sample = censored_sample()
    assert judge_severity(fit_between(sample, "gamma", 0), sample, QUICK)[AD].p_value <= 0.05
    light, heavy = (largest_losses(Lognormal(9.9, sigma), sample) for sigma in (1.4, 2.6))
    assert light.statistic < 1 < heavy.statistic
    assert max(light.p_value, heavy.p_value) < 0.001


@pytest.mark.parametrize("spread", [0, 0.2, 3])
def test_the_bins_give_the_censored_estimate_of_a_pareto_tail(spread):
    rng = np.random.default_rng(0)
    amounts = 1e4 * np.exp(rng.exponential(1.3, 3000))
    limits = LIMIT * np.exp(spread * rng.uniform(-1, 1, 3000))
    sample = Sample.of(np.minimum(amounts, limits), 1e4, censored=amounts > limits)
    bins = Bins.of(sample)
    for row in (0, 5):
        tail = sample.split(bins.thresholds[row].amount)[1]
        exact = np.log(tail.amounts / tail.threshold).sum() / len(tail.exact)
        shapes = exact * np.linspace(0.5, 1.5, 1001)
        scores = loglik(bins.edges[row] / shapes[:, None], bins.counts[row], bins.survivors)
        assert shapes[scores.argmax()] == pytest.approx(exact, rel=0.02)
        assert bins.thresholds[row].hazard == pytest.approx(
            -np.log(sample.survival(tail.threshold)), abs=0.02
        )
    assert hill(sample).values[0] == pytest.approx(1.3, rel=0.08)


def test_one_more_censored_loss_is_no_cliff():
    amounts = np.sort(TRUE.rvs(size=600, random_state=0))

    def far_loss(censored, exact=()):
        recorded = np.concatenate([amounts[amounts < 1.5e6], [1.5e6] * censored, exact])
        sample = Sample.of(recorded, censored=recorded == 1.5e6)
        return unpooled_posterior(sample, Priors()).distribution.isf(1 / 60_000)

    steps = np.diff(np.log([far_loss(censored) for censored in range(13)]))
    assert np.all((steps[1:] > steps[:-1] / 1.5) & (steps[1:] < steps[:-1] * 1.5))
    # The first counts for no more than an exact loss of some size that it may have had.
    assert far_loss(0, [1.6e6]) < far_loss(1) < far_loss(0, [1e7])


def test_methods_that_need_every_amount_have_no_fit():
    sample = censored_sample()
    options = {"families": ["lognormal"], "least_squares": ["lognormal"], "moments": ["gamma"]}
    cascade = ["empirical", "single", "empirical_body"]
    settings = SeveritySettings(**options, cascade=cascade, tails=["gpd"], tail_weight="amount")
    tails = search_tails(sample, settings, QUICK)
    candidates = severity_candidates(sample, 0, tails, settings, QUICK)
    assert [one.name for one in candidates if one.fit] == ["empirical", "lognormal"]
    assert select(candidates).chosen.name == "lognormal"
    with pytest.raises(InputError, match="some are censored"):
        select(candidates, "gamma_moments", "A paper's method")
    with pytest.raises(InputError, match="some are censored"):
        Estimator().severities(Lognormal(9, 2), sample, 0, least_squares=True)


def test_a_splice_is_fitted_to_censored_losses():
    sample = censored_sample(5000, spread=0.2)
    settings = SeveritySettings(cascade=["splice"], tails=["lognormal"])
    tails = search_tails(sample, settings, QUICK)
    (splice,) = severity_candidates(sample, 0, tails, settings, QUICK)
    assert splice.fit.distribution.sf(1e6) == pytest.approx(TRUE.sf(1e6), rel=0.3)
    assert 0 < splice.fit.loglik - fit_between(sample, "lognormal", 0).loglik + 2 < 10


def test_the_backtest_forecasts_the_totals_as_they_are_recorded():
    rng = np.random.default_rng(0)
    table = truth.dated(np.minimum(TRUE.rvs(size=1500, random_state=rng), LIMIT), rng)
    losses = read_losses(table, start=truth.START, end=truth.END, censored_at=LIMIT)
    fitted = LDA(losses, severity={"force": "lognormal", "reason": "It is true"}).fit()
    forecasts = pd.DataFrame(fitted.backtest()._record()["forecasts"])
    assert forecasts["total"].sum() == pytest.approx(forecasts["q50"].sum(), rel=0.1)
