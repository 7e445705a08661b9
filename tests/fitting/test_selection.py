"""Tests of fit, and the cascade, on data of known truth."""

import numpy as np
import pytest
from scipy import stats

from oprisk_lib import InputError, fit_frequency, fit_severity
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.fitting import (
    Candidate,
    Fit,
    frequency_candidates,
    search_tails,
    select,
    severity_candidates,
)
from oprisk_lib.fitting.fit import Flaw
from oprisk_lib.fitting.goodness import (
    AD,
    DISPERSION,
    KS,
    distances,
    judge_frequency,
    judge_severity,
    largest_losses,
)
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings

FEW = {"families": ["lognormal", "weibull", "lomax"]}


def cascade(amounts, threshold=0, **choices):
    settings, tests = SeveritySettings(method="cascade", **choices), FitTests()
    tails = search_tails(amounts, settings, tests)
    candidates = severity_candidates(amounts, threshold, tails, settings, tests)
    return select(candidates, settings.force, settings.reason)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_distances_match_fitdistrplus_on_the_danish_file(danish):
    lognormal, lomax = (fit_severity(danish, family) for family in ("lognormal", "lomax"))
    measured = distances(lognormal.distribution.logsf(np.sort(danish)))
    assert measured == pytest.approx([0.1375, 87.1933], abs=5e-5)
    assert distances(lomax.distribution.logsf(np.sort(danish)))[0] == pytest.approx(
        0.3124, abs=5e-5
    )
    assert (round(lognormal.aic), round(lomax.aic)) == (8120, 9250)


def test_anderson_darling_stays_finite_with_losses_on_the_threshold(rng):
    sample = np.sort(np.append(10 + rng.lognormal(2, 1, 200), [10, 10, 10]))
    distribution = fit_severity(sample, "gpd", 10).distribution
    assert np.isfinite(distances(distribution.logsf(sample))).all()


def test_bootstrap_p_values_match_scipy(rng):
    sample = np.sort(rng.gamma(8, size=300))
    ours = judge_severity(fit_severity(sample, "lognormal"), sample, FitTests(replicates=3999))
    for name, statistic in ((KS, "ks"), (AD, "ad")):
        theirs = stats.goodness_of_fit(stats.norm, np.log(sample), statistic=statistic, rng=rng)
        p = theirs.pvalue
        assert abs(ours[name].p_value - p) < 4 * np.sqrt(p * (1 - p) * (1 / 4000 + 1 / 10_000))


def assert_uniform(p_values):
    """A true model's p-values are uniform; this check itself fails one time in a thousand."""
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


@pytest.mark.parametrize("family", ["lognormal", "gpd"])
def test_true_truncated_distribution_gets_uniform_p_values(family, rng):
    outcomes = []
    for seed in range(150):
        losses = rng.lognormal(3, 1.5, 400) if family == "lognormal" else 10 * rng.pareto(2, 1000)
        sample = np.sort(losses[losses >= 10])
        tests = FitTests(significance=0.02, replicates=99, seed=seed)
        outcomes.append(judge_severity(fit_severity(sample, family, 10), sample, tests))
    for name in (KS, AD):
        assert_uniform([outcome[name].p_value for outcome in outcomes])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_true_distribution_of_counts_gets_uniform_p_values(family, rng):
    outcomes = []
    for seed in range(100):
        counts = rng.poisson(2, 150) if family == "poisson" else rng.negative_binomial(3, 0.2, 150)
        tests = FitTests(significance=0.02, replicates=99, seed=seed)
        outcomes.append(judge_frequency(fit_frequency(counts, family), counts, tests))
    for name in (AD, DISPERSION):
        assert_uniform([outcome[name].p_value for outcome in outcomes])


def test_cap_on_the_sample_size_changes_p_values_but_not_distances(rng):
    sample = np.sort(np.exp(rng.standard_t(20, 100_000)))
    fit = fit_severity(sample, "lognormal")
    capped, strict = (
        judge_severity(fit, sample, FitTests(effective_size=n)) for n in (1000, 30_000)
    )
    assert capped[AD].statistic == strict[AD].statistic
    assert capped[AD].p_value > 0.01 >= strict[AD].p_value


def test_one_huge_loss_makes_a_distribution_implausible(rng):
    sample, distribution = np.sort(rng.lognormal(0, 1, 1000)), Lognormal(0, 1)
    assert largest_losses(distribution, sample).p_value > 0.01
    sample[-1] = np.exp(6)
    chance = 1 - stats.norm.cdf(6) ** 1000
    assert largest_losses(distribution, sample).p_value == pytest.approx(8 * chance)
    assert largest_losses(Lognormal(0, 3), sample).statistic > 1


def test_true_single_distribution_is_selected_and_the_rest_are_explained(rng):
    selection = cascade(rng.lognormal(7, 1.5, 1500))
    assert selection.chosen.name == "lognormal"
    assert selection.verdicts["gamma"].startswith("Rejected: fails the Kolmogorov-Smirnov and")
    assert selection.verdicts["empirical"].startswith("Not needed")
    assert len(selection.verdicts) == 15


def spliced(rng, size=4000):
    body = stats.truncnorm(-np.inf, 1.2, 5, 0.8).rvs(size, random_state=rng)
    return np.where(rng.random(size) < 0.1, np.exp(5.96) + 3000 * rng.pareto(3, size), np.exp(body))


def test_true_splice_is_recovered_with_its_weight_by_count(rng):
    amounts = spliced(rng)
    selection = cascade(amounts, tail_threshold=np.exp(5.96), **FEW)
    fit = selection.fit
    assert selection.chosen.stage == "splice"
    assert fit.estimates["tail weight"] == np.mean(amounts > np.exp(5.96))
    assert fit.loglik == pytest.approx(selection.distribution.logpdf(amounts).sum())
    assert abs(fit.estimates["body mu"] - 5) < 4 * fit.standard_errors["body mu"]


def test_threshold_search_keeps_the_most_losses_that_fit(rng):
    *failed, kept = search_tails(spliced(rng), SeveritySettings(tails=["gpd"]), FitTests())["gpd"]
    assert failed
    assert all(tail.objections and tail.fit.size > kept.fit.size for tail in failed)
    assert not kept.objections
    assert 250 <= kept.fit.size <= 450  # The true tail has about 400.


def test_rounded_small_losses_get_an_empirical_body(rng):
    amounts = np.append(rng.choice([25.0, 50, 100], 1500), 100 + 400 * rng.pareto(3, 500))
    assert cascade(amounts, **FEW).chosen.stage == "empirical_body"


def test_infinite_mean_is_shown_but_selected_only_by_force(rng):
    amounts, choices = (
        rng.pareto(0.7, 800),
        {"families": ["lomax"], "cascade": ["single", "empirical"]},
    )
    assert cascade(amounts, **choices).verdicts == {
        "lomax": "Rejected: infinite mean",
        "empirical": "Selected",
    }
    forced = cascade(amounts, **choices, force="lomax", reason="a stress")
    assert forced.distribution.mean() == np.inf
    assert forced.verdicts["lomax"] == "Forced by the study, though: infinite mean"
    with pytest.raises(
        InputError, match=r"No distribution can be selected.\n  Lomax: infinite mean"
    ):
        cascade(amounts, families=["lomax"], cascade=["single"])


def test_order_of_the_cascade_is_a_setting(rng):
    assert (
        cascade(rng.lognormal(7, 1, 300), cascade=["empirical", "single"], **FEW).chosen.name
        == "empirical"
    )


def test_choices_do_not_depend_on_the_currency_unit(rng):
    amounts = spliced(rng, 600)
    amounts = amounts[amounts >= 50]
    plain, scaled = cascade(amounts, 50), cascade(1000 * amounts, 50_000)
    assert scaled.verdicts == plain.verdicts
    assert scaled.distribution.isf(1e-5) == pytest.approx(
        1000 * plain.distribution.isf(1e-5), rel=1e-5
    )


def test_textbook_danish_model_gives_the_known_capital(danish):
    distribution = cascade(
        danish, 1, cascade=["empirical_body"], tails=["gpd"], tail_threshold=10
    ).distribution
    model = Model((Unit("fires", Poisson(197), distribution),))
    assert [round(fft.estimate(model, level).var.value) for level in (0.95, 0.999)] == [882, 2037]


@pytest.mark.parametrize(
    ("truth", "draw"),
    [
        ("poisson", lambda rng: rng.poisson(5, 400)),
        ("negative_binomial", lambda rng: rng.negative_binomial(4, 0.1, 400)),
        ("binomial", lambda rng: rng.binomial(12, 0.6, 400)),
        ("geometric", lambda rng: rng.geometric(0.1, 400) - 1),
        ("empirical", lambda rng: rng.choice([0, 40, 41], 400)),
    ],
)
def test_true_distribution_of_counts_is_selected(truth, draw, rng):
    assert (
        select(frequency_candidates(draw(rng), FrequencySettings(), FitTests())).chosen.name
        == truth
    )


@pytest.mark.parametrize("fixed", [False, True])
def test_true_body_passes_even_with_a_loss_on_the_tail_threshold(fixed, rng):
    amounts = rng.lognormal(7, 1, 300)
    choices = {"cascade": ["splice", "empirical"], "tails": ["lognormal"]}
    joint = float(np.sort(amounts)[200]) if fixed else None
    assert cascade(amounts, tail_threshold=joint, **choices).chosen.name == "lognormal+lognormal"


def test_rounding_does_not_reject_a_true_distribution_but_a_spike_does(rng):
    amounts = rng.lognormal(7, 2, 10_000)
    amounts = amounts[amounts >= 1000]
    choices = {"families": ["lognormal"], "cascade": ["single", "empirical"]}
    assert cascade(np.round(amounts, -2), 1000, **choices).chosen.name == "lognormal"
    assert (
        cascade(np.append(amounts, np.full(300, 2500)), 1000, **choices).chosen.name == "empirical"
    )


def test_ground_up_model_never_extends_an_ill_determined_fit(rng):
    amounts = 1000 * (1 + rng.pareto(1.4, 300))
    settings = SeveritySettings(
        method="cascade", basis="ground_up", cascade=["single", "empirical"]
    )
    for candidate in severity_candidates(amounts, 1000, {}, settings, FitTests()):
        if candidate.fit.flaw or candidate.name in ("gpd", "empirical"):
            assert "under the threshold" in candidate.objections[-1]


@pytest.mark.parametrize(("loglik", "chosen"), [(-99, "mixture"), (-101, "lognormal")])
def test_fit_on_a_ridge_yields_only_to_a_sound_fit_with_a_lower_bic(loglik, chosen):
    ridge = Candidate("lognormal", "single", Fit(Lognormal(0, 1), -100, 50, flaw=Flaw.ON_RIDGE), [])
    sound = Candidate("mixture", "mixture", Fit(Lognormal(0, 1), loglik, 50), [])
    last = Candidate("empirical", "empirical", Fit(Lognormal(0, 1), np.nan, 50), [])
    assert select([ridge, sound, last]).chosen.name == chosen
