"""The method of moments, against closed forms, SciPy's integrals and known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from oprisk_lib import LDA, InputError, fit_severity, read_losses
from oprisk_lib.distributions import Lognormal, truncate
from oprisk_lib.distributions.families import Gamma, Lomax
from oprisk_lib.fitting import select, severity_candidates
from oprisk_lib.fitting.goodness import AD, judge_severity
from oprisk_lib.fitting.refit import Bootstrap, Estimator
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import FitTests, SeveritySettings
from oprisk_lib.fitting.severity import fit_moments, severity_with_moments
from oprisk_lib.schema import validate

THRESHOLD = 500.0
QUICK = FitTests(significance=0.05, replicates=19)
# Each family as SciPy has it, and parameters with at least four moments.
TWINS = {
    "lognormal": (lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)), (7, 0.7)),
    "loglogistic": (lambda shape, scale: stats.fisk(shape, scale=scale), (6, 700)),
    "weibull": (lambda shape, scale: stats.weibull_min(shape, scale=scale), (0.8, 1000)),
    "gamma": (lambda shape, scale: stats.gamma(shape, scale=scale), (2, 600)),
    "lomax": (lambda shape, scale: stats.lomax(shape, scale=scale), (6, 5000)),
    "gpd": (lambda shape, scale: stats.genpareto(shape, THRESHOLD, scale), (0.15, 900)),
    "gumbel": (stats.gumbel_r, (800, 400)),
    "exponential": (lambda scale: stats.expon(scale=scale), (900,)),
    "pareto": (lambda shape: stats.pareto(shape, scale=THRESHOLD), (5,)),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def above(twin, rng, size):
    return twin.isf(twin.sf(THRESHOLD) * (1 - rng.random(size)))


@pytest.mark.parametrize("mean", [1e-3, 1e7])
@pytest.mark.parametrize("ratio", [1.2, 14])  # At 14, a power tail's variance is nearly infinite.
def test_closed_forms(mean, ratio):
    sigma2, xi = np.log1p(ratio**2), (1 - ratio**-2) / 2
    for family, expected in {
        "lognormal": {"mu": np.log(mean) - sigma2 / 2, "sigma": sigma2**0.5},
        "gamma": {"shape": ratio**-2, "scale": mean * ratio**2},
        "gpd": {"shape": xi, "scale": mean * (1 - xi)},
        "lomax": {"shape": 1 / xi, "scale": mean * (1 / xi - 1)},
    }.items():
        distribution = severity_with_moments(family, mean, mean * ratio)
        assert {name: getattr(distribution, name) for name in expected} == pytest.approx(
            expected, rel=1e-6
        )


@pytest.mark.parametrize("family", TWINS)
def test_moments_above_the_threshold_are_the_losses_and_the_truth_is_recovered(family, rng):
    twin, truth = TWINS[family]
    amounts = above(twin(*truth), rng, 200_000)
    found = list(fit_moments(amounts, family, THRESHOLD).estimates.values())
    fitted = twin(*found)
    for order in range(1, len(truth) + 1):
        moment = integrate.quad(
            lambda y, k=order: np.exp((k + 1) * y) * fitted.pdf(np.exp(y)), np.log(THRESHOLD), 15
        )[0]
        assert moment / fitted.sf(THRESHOLD) == pytest.approx(np.mean(amounts**order), rel=1e-6)
    # Twenty parts of the sample give the standard error.
    parts = [fit_moments(part, family, THRESHOLD) for part in amounts.reshape(20, -1)]
    errors = np.std([list(part.estimates.values()) for part in parts], axis=0, ddof=1) / 20**0.5
    assert np.all(np.abs(np.subtract(found, truth)) < 4 * errors)


def test_pareto_with_no_threshold_starts_at_the_smallest_loss(rng):
    amounts = 100 * (1 + rng.pareto(3, 300))
    shape = amounts.mean() / (amounts.mean() - amounts.min())
    assert fit_moments(amounts, "pareto", 0).estimates == pytest.approx(
        {"shape": shape, "scale": amounts.min()}
    )


def test_thresholds_of_their_own_are_allowed_for(rng):
    amounts, own = rng.exponential(1000, 40_000), np.tile([THRESHOLD, 1500], 20_000)
    sample = Sample.of(amounts[amounts >= own], THRESHOLD, own[amounts >= own])
    assert sample.amounts.mean() - THRESHOLD > 1200
    scale = fit_moments(sample, "exponential", THRESHOLD).estimates["scale"]
    assert scale == pytest.approx(1000, abs=4 * 1000 / sample.effective_size**0.5)


@pytest.mark.parametrize(("family", "sigma"), [("lomax", 0.3), ("gumbel", 1.5)])
def test_a_family_that_cannot_match_has_no_fit_even_if_forced(family, sigma, rng):
    amounts = rng.lognormal(7, sigma, 300)
    with pytest.raises(InputError, match=r"has the losses' mean of .* Fit it by likelihood"):
        fit_moments(amounts, family, 0)
    settings = SeveritySettings(families=["lognormal"], moments=[family], cascade=["single"])
    candidates = severity_candidates(amounts, 0, {}, settings, QUICK)
    with pytest.raises(InputError, match="by moments: no parameters in its range match"):
        select(candidates, f"{family}_moments", "to see it")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"moments": ["log_t"]}, "'log_t' cannot be fitted by moments.*choose from lognormal"),
        ({"moments": ["gama"]}, "Did you mean 'gamma'"),
        ({"moments": ["gamma"], "cascade": ["mixture"]}, "Add 'single'"),
        ({"moments": ["gamma"], "shared_tail": True}, "Remove one of the two"),
    ],
)
def test_a_study_that_cannot_use_moments_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        validate(SeveritySettings, given)


def test_p_values_are_uniform_under_the_truth(rng):
    p_values = []
    for seed in range(60):
        amounts = above(stats.weibull_min(0.8, scale=1000), rng, 100)
        tests = QUICK.model_copy(update={"seed": seed})
        outcomes = judge_severity(fit_moments(amounts, "weibull", THRESHOLD), amounts, tests)
        p_values.append(outcomes[AD].p_value)
    assert np.mean(p_values) == pytest.approx(0.52, abs=3 * (1 / 12 / 60) ** 0.5)


def test_refits_and_the_bootstrap_stay_by_moments(rng):
    amounts = rng.gamma(0.5, 1000, 2000)
    (distribution,) = Estimator().severities(Gamma(1, 1), amounts, 0, moments=True)
    assert distribution.shape == pytest.approx(amounts.mean() ** 2 / amounts.var())
    bootstrap = Bootstrap(300, rng)
    shapes = [one.shape for one in bootstrap.severities(distribution, amounts, 0, moments=True)]
    # The delta method's error, which is over twice that of the likelihood's estimate.
    error = np.sqrt(2 * distribution.shape * (distribution.shape + 1) / len(amounts))
    assert np.std(shapes) == pytest.approx(error, rel=0.15)
    assert bootstrap.unsettled == 0


def test_bootstrap_counts_the_samples_that_have_no_match(rng):
    distribution, bootstrap = Lomax(20, 1000), Bootstrap(200, rng)
    bootstrap.severities(distribution, np.arange(1.0, 51), 0, moments=True)
    samples = stats.lomax(20).rvs((5000, 50), random_state=rng)
    share = np.mean(samples.std(axis=1) < samples.mean(axis=1))
    assert bootstrap.unsettled / 200 == pytest.approx(share, abs=3 * (0.25 / 200) ** 0.5)


def test_moments_understate_a_heavy_tail(rng):
    samples, truth = rng.lognormal(7, 2, (100, 1000)), Lognormal(7, 2).isf(1e-4)
    by_moments, by_likelihood = (
        np.median([fit(one, "lognormal", 0).distribution.isf(1e-4) for one in samples]) / truth
        for fit in (fit_moments, fit_severity)
    )
    assert (by_moments, by_likelihood) == pytest.approx((0.59, 0.99), abs=0.005)  # In the manual.


def test_a_model_forced_to_moments_keeps_them_in_its_refits(rng):
    amounts = truncate(Gamma(2, 600), THRESHOLD).isf(1 - rng.random(400))
    dates = rng.choice(pd.date_range("2015-01-01", "2024-12-31"), len(amounts))
    table = pd.DataFrame({"date": dates, "amount": amounts})
    losses = read_losses(table, threshold=THRESHOLD, start=2015, end=2024)
    severity = {"moments": ["gamma"], "force": "gamma_moments", "reason": "To see it"}
    fitted = LDA(losses, severity=severity, sensitivity={"replicates": 39}).fit()
    assert fitted.model.units[0].severity.mean() == pytest.approx(amounts.mean())
    assert fitted.interval().low < fitted.capital().car < fitted.interval().high
    later = table[table["date"] >= "2020"]
    again = fitted.refit(read_losses(later, threshold=THRESHOLD, start=2020, end=2024))
    expected = fit_moments(later["amount"], "gamma", THRESHOLD).distribution
    assert again.model.units[0].severity.isf(1e-4) == pytest.approx(expected.isf(1e-4))
