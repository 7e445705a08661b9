"""The frequency chapter: its tables and findings."""

from dataclasses import replace

import numpy as np
import pytest
from chapter_losses import QUICK, ids, read, table
from scipy import stats

from oprisk_lib import LDA
from oprisk_lib.chapters.frequency.frequency import frequency_findings, ground_up_findings
from oprisk_lib.distributions import Poisson
from oprisk_lib.fitting import fit_frequency, frequency_candidates, select
from oprisk_lib.fitting.fit import Flaw
from oprisk_lib.fitting.goodness import chi_squared
from oprisk_lib.fitting.settings import FitTests, FrequencySettings
from oprisk_lib.report.display import bundle

TESTS = FitTests()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def losses():
    return read(table(np.random.default_rng(6).lognormal(8, 1, 200), business_line="BL1"))


def test_frequency_findings(rng):
    def found(observed):
        selection = select(frequency_candidates(observed, FrequencySettings(), TESTS))
        return ids(frequency_findings("unit", selection, "week"))

    assert found(rng.poisson(4, 200)) == set()
    assert found(rng.poisson(4, 10)) == {"few-periods"}
    assert found(rng.choice([0, 60], 200)) == {"empirical-frequency"}
    sound = select(frequency_candidates(rng.poisson(4, 200), FrequencySettings(), TESTS))
    on_ridge = replace(sound, fit=replace(sound.fit, flaw=Flaw.ON_RIDGE))
    assert ids(frequency_findings("unit", on_ridge, "week")) == {"ill-identified-frequency"}
    assert list(ground_up_findings("unit", 1)) == []
    (scaled,) = ground_up_findings("unit", 58)
    assert (scaled.id, "98.3% of all losses" in scaled.message) == ("ground-up", True)


def test_stretched_years_and_scores_are_reported(losses):
    def found(**choices):
        findings = LDA(losses, **QUICK, **choices).fit().frequency.findings()
        return {finding.id: finding.level for finding in findings}

    assert found() == {}
    assert list(found(frequency={"year": "scaled_period"})) == ["scaled-period"]
    assert found(environment={"scores": {"BL1": 4}}) == {"environment-scores": "note"}
    assert found(environment={"scores": {"BL1": 2}}) == {"environment-scores": "warning"}


def test_the_annual_count_is_that_of_its_weeks(losses):
    alike = {"trend": "none", "year_variance": "none"}
    counts = LDA(losses, frequency=alike, **QUICK).fit().frequency.annual_counts().loc["All losses"]
    assert counts["mean"] == pytest.approx(52 * counts["per_period"])
    assert counts["per_period"] == pytest.approx(200 / 312, rel=0.01)


def test_a_family_that_has_no_fit_is_printed_with_no_likelihood(losses):
    candidates = LDA(losses, **QUICK).fit().frequency.candidates()
    printed = candidates.printed().to_frame().set_index("Distribution")
    limits = printed[printed["Estimates (standard errors)"] == "–"]
    assert limits.index.tolist() in (["Binomial"], ["Negative binomial"])
    assert limits[["Log-likelihood", "AIC", "BIC"]].isna().all(axis=None)
    assert candidates.loc[["binomial", "negative_binomial"], "loglik"].notna().all()


def test_chi_squared_is_scipys_on_the_pooled_classes():
    counts = np.repeat(np.arange(8), [10, 30, 25, 20, 8, 4, 2, 1])
    poisson = stats.poisson(counts.mean())
    expected = 100 * np.append(poisson.pmf(range(5)), poisson.sf(4))
    theirs = stats.chisquare([10, 30, 25, 20, 8, 7], expected, ddof=1)
    assert chi_squared(counts, Poisson(counts.mean()), 1) == pytest.approx((6, 4, *theirs))
    assert np.isnan(chi_squared(counts[::15], Poisson(2), 1).p_value)


@pytest.mark.parametrize(
    ("drawn", "family", "least", "most"),
    [
        (stats.poisson(3), "poisson", 0.025, 0.08),
        (stats.poisson(900), "poisson", 0.025, 0.08),
        (stats.nbinom(5.9, 0.51), "negative_binomial", 0.025, 0.08),
        (stats.nbinom(5.9, 0.51), "poisson", 0.95, 1),
    ],
)
def test_chi_squared_rejects_as_often_as_it_should(drawn, family, least, most):
    def p_value(counts):
        fit = fit_frequency(counts, family)
        return chi_squared(counts, fit.distribution, len(fit.estimates)).p_value

    p_values = np.array([*map(p_value, drawn.rvs((600, 300), np.random.default_rng(2)))])
    assert least <= np.mean(p_values < 0.05) <= most


def test_chi_squared_takes_the_counts_that_were_fitted():
    rng = np.random.default_rng(3)
    rising = read(table(rng.lognormal(8, 1, 3000), np.log1p(9 * rng.random(3000)) / np.log(10)))
    steady = {"trend": "none", "year_variance": "none"}
    followed, ignored = (LDA(rising, frequency=one, **QUICK).fit() for one in ({}, steady))
    row = ("All losses", "Poisson"), "p_value"
    assert ignored.frequency.chi_squared().loc[row] < 1e-9
    assert followed.frequency.chi_squared().loc[row] > 0.01
    assert "<0.001 for the Poisson" in ignored.frequency.describe_chi_squared()


def test_what_does_not_apply_is_left_out(losses):
    frequency = LDA(losses, frequency={"period": "year"}, **QUICK).fit().frequency
    assert "too few classes" in frequency.describe_chi_squared()
    assert bundle(frequency.chi_squared())
    assert frequency.scenarios() is None
    assert frequency.scores() is None
