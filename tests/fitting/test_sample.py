"""Fits and tests of losses that each have a threshold of their own."""

import numpy as np
import pytest
from scipy import optimize, stats

from oprisk_lib.distributions import Lognormal, Truncated
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import search_tails, severity_candidates
from oprisk_lib.fitting.goodness import judge_severity
from oprisk_lib.fitting.pooling import pooled_posteriors
from oprisk_lib.fitting.posterior import unpooled_posterior
from oprisk_lib.fitting.refit import Bootstrap
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import FitTests, SeveritySettings
from oprisk_lib.fitting.severity import fit_between
from oprisk_lib.fitting.tail_families import Priors

LOWEST = 10.0
TRUTH = Truncated(Lognormal(3, 1.5), LOWEST)


def recorded(seed, size=4000, limits=(10, 10, 25, 60, 60, 60), distribution=TRUTH):
    """What is recorded of `size` losses above the lowest threshold."""
    rng = np.random.default_rng(seed)
    amounts, own = distribution.isf(1 - rng.random(size)), rng.choice(np.array(limits, float), size)
    return Sample.of(amounts[amounts >= own], LOWEST, own[amounts >= own])


def test_the_weights_are_those_of_the_product_limit_written_out():
    sample, survival = recorded(0, 300), [1.0]
    for amount in sample.amounts:
        at_risk = np.sum((sample.truncation <= amount) & (sample.amounts >= amount))
        survival.append(survival[-1] * at_risk / (at_risk + 1))
    assert sample.survival(sample.amounts) == pytest.approx(survival[:-1])
    assert (sample.weights[sample.amounts > 60] == 1).all() and sample.weights.min() > 1 - 1e-9


def test_the_completed_losses_are_as_many_as_there_were_and_as_doubtful_as_stated():
    samples = [recorded(seed, 600) for seed in range(400)]
    assert np.mean([len(one.completed) for one in samples]) == pytest.approx(600, rel=0.01)
    logs = np.log([one.survival(60.0) for one in samples])
    assert logs.mean() == pytest.approx(TRUTH.logsf(60), abs=0.02)
    assert logs.var() == pytest.approx(
        np.mean([one.log_variance(60.0) for one in samples]), rel=0.2
    )


def test_thresholds_with_nothing_in_common_are_refused():
    amounts = np.append(np.linspace(1, 2, 10_000), np.linspace(100, 200, 10_000))
    with pytest.raises(InputError, match="too few sizes in common"):
        Sample.of(amounts, 1, np.repeat([1.0, 100.0], 10_000))


@pytest.mark.parametrize("size", [400, 20_000])
def test_a_fit_is_the_conditional_maximum_that_scipy_finds(size):
    sample = recorded(1, size)

    def loss(point):
        distribution = stats.lognorm(point[1], scale=np.exp(point[0]))
        return (
            distribution.logsf(sample.truncation).sum() - distribution.logpdf(sample.amounts).sum()
        )

    best = optimize.minimize(
        loss, [3, 1.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}
    )
    fit = fit_between(sample, "lognormal", LOWEST)
    assert list(fit.estimates.values()) == pytest.approx(best.x, abs=2e-4)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)


def test_a_pareto_has_its_closed_form():
    sample = recorded(2)
    shape = fit_between(sample, "pareto", LOWEST).estimates["shape"]
    assert shape == pytest.approx(1 / np.log(sample.amounts / sample.truncation).mean(), rel=1e-6)


def test_the_tests_of_fit_keep_their_level_and_their_power():
    tests, p_values = FitTests(replicates=39, significance=0.025), []
    for sample in (recorded(seed, 500) for seed in range(40)):
        outcomes = judge_severity(fit_between(sample, "lognormal", LOWEST), sample, tests)
        p_values.append([outcome.p_value for outcome in outcomes.values()])
    for column in np.transpose(p_values)[:2]:
        assert stats.kstest(column, "uniform").pvalue > 0.01
    sample = recorded(0)
    wrong = judge_severity(fit_between(sample, "pareto", LOWEST), sample, tests)
    blind = judge_severity(fit_between(sample.amounts, "lognormal", LOWEST), sample.amounts, tests)
    assert all(max(o.p_value for o in list(one.values())[:2]) <= 0.025 for one in (wrong, blind))


def test_amounts_that_are_rounded_to_their_threshold_cost_a_true_distribution_nothing():
    exact = recorded(3, 3000, (10, 60))
    sample = Sample.of(np.round(exact.amounts), LOWEST, exact.truncation)
    outcomes = judge_severity(fit_between(sample, "lognormal", LOWEST), sample, FitTests())
    assert min(outcome.p_value for outcome in outcomes.values()) > 0.01


def test_every_form_of_candidate_recovers_the_distribution():
    sample, tests = recorded(4), FitTests(replicates=99)
    settings = SeveritySettings(families=["lognormal"], least_squares=["lognormal"], smooth=True)
    tails, amounts = search_tails(sample, settings, tests), np.array([20.0, 60, 200])
    for one in severity_candidates(sample, LOWEST, tails, settings, tests):
        assert one.fit.distribution.sf(amounts) == pytest.approx(TRUTH.sf(amounts), rel=0.12), (
            one.name
        )


def test_the_bootstrap_has_the_spread_of_new_samples():
    fits = [fit_between(recorded(seed, 1500), "lognormal", LOWEST) for seed in range(60)]
    distributions = Bootstrap(200, np.random.default_rng(1)).severities(
        TRUTH, recorded(0, 1500), LOWEST
    )
    new, drawn = (
        np.log([distribution.sf(60) for distribution in some])
        for some in ([f.distribution for f in fits], distributions)
    )
    assert drawn.mean() == pytest.approx(TRUTH.logsf(60), abs=0.02)
    assert drawn.std() == pytest.approx(new.std(), rel=0.25)


@pytest.mark.parametrize("size", [3000, 30_000])
def test_weighed_tails_are_those_of_the_losses_that_were_not_all_recorded(size):
    amounts, ratios = np.array([20.0, 60, 300, 3000]), []
    for seed in range(4):
        hidden, whole = (recorded(seed, size, limits) for limits in ((10, 25, 60, 300), (10,)))
        ours, theirs = (
            unpooled_posterior(one, Priors()).distribution.sf(amounts) for one in (hidden, whole)
        )
        ratios.append(ours / theirs)
    assert np.median(ratios, axis=0) == pytest.approx(1, abs=0.15)


def test_units_are_alike_whatever_their_thresholds():
    samples = {"a": recorded(5, 600, (10, 60, 60)), "b": recorded(6, 4000, (10,))}
    samples["c"] = recorded(7, 4000, (10, 60, 60), Truncated(Lognormal(3, 0.8), LOWEST))
    tails = pooled_posteriors(samples, dict.fromkeys(samples, Priors()))
    assert tails["a"].pooled_weight > 0.5 and tails["c"].pooled_weight < 0.05
    assert tails["a"].distribution.sf(60) == pytest.approx(TRUTH.sf(60), rel=0.15)


@pytest.mark.parametrize("threshold", [1, 3], ids=["one threshold", "two"])
def test_weights_give_a_briefly_recorded_segment_its_share(threshold):
    """Two Pareto segments have equal rates. The heavier one is recorded for a fifth of the time."""
    rng = np.random.default_rng(0)
    light, heavy = 1 + rng.pareto(1.5, 50_000), 1 + rng.pareto(1.5, 10_000)
    if threshold == 1:
        heavy **= 2
    heavy = heavy[heavy >= threshold]
    sizes = [len(light), len(heavy)]
    sample = Sample.of(
        np.append(light, heavy), 1, np.repeat([1.0, threshold], sizes), np.repeat([1.0, 5], sizes)
    )
    points = np.array([2.0, 5, 20])
    expected = (points**-1.5 + points ** (-0.75 if threshold == 1 else -1.5)) / 2
    for one in (sample, sample.balanced, Sample.of(sample.completed), Sample.pooled([sample] * 2)):
        assert one.survival(points) == pytest.approx(expected, rel=0.1)
    assert sample.balanced.mix is None and len(sample.balanced) < len(sample)
