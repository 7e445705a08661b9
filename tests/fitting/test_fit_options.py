"""The optional families, least squares, further tests of fit and the rule for frequency."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from oprisk_lib import LDA, InputError, fit_severity, read_losses
from oprisk_lib.chapters.frequency.frequency import frequency_findings
from oprisk_lib.distributions import Lognormal, severity_from_spec
from oprisk_lib.fitting import frequency_candidates, select, severity_candidates
from oprisk_lib.fitting.candidates import choose_frequency
from oprisk_lib.fitting.distances import DISTANCES, distances, probability_pairs
from oprisk_lib.fitting.fit import Flaw
from oprisk_lib.fitting.goodness import AD, judge_severity
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.fitting.severity import fit_between
from oprisk_lib.schema import validate

QUICK = {"significance": 0.05, "replicates": 19}
ALL = {"statistics": list(DISTANCES)}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_optional_families_are_not_tried_unless_named():
    assert len(SeveritySettings().families) == 9
    optional = {"exponential", "gumbel", "pareto", "log_t", "log_gamma"}
    assert not optional & set(SeveritySettings().candidates)


def test_exponential_has_its_closed_form(rng):
    excesses = rng.exponential(700, 300)
    fit = fit_severity(200 + excesses, "exponential", 200)
    assert fit.params == pytest.approx({"scale": excesses.mean()})


@pytest.mark.parametrize("threshold", [0, 90])
def test_pareto_starts_at_the_threshold_or_the_smallest_loss(threshold, rng):
    amounts = 100 * (1 + rng.pareto(1.5, 300))
    fit, scale = fit_severity(amounts, "pareto", threshold), threshold or amounts.min()
    shape = 1 / np.log(amounts / scale).mean()
    assert fit.params == pytest.approx({"shape": shape, "scale": scale})
    assert fit.loglik == pytest.approx(stats.pareto(shape, scale=scale).logpdf(amounts).sum())
    assert ("scale" in fit.estimates) == (threshold == 0)


def test_gumbel_and_log_t_match_scipy(rng):
    amounts = rng.gumbel(5000, 700, 500)
    assert list(fit_severity(amounts, "gumbel").params.values()) == pytest.approx(
        stats.gumbel_r.fit(amounts)
    )
    logs = 7 + 1.5 * rng.standard_t(5, 500)
    df, mu, sigma = stats.t.fit(logs)  # Its simplex search stops at about four digits.
    fit = fit_severity(np.exp(logs), "log_t")
    assert fit.params == pytest.approx({"mu": mu, "sigma": sigma, "df": df}, rel=1e-3)


def test_log_gamma_of_the_textbooks_has_their_mean():
    distribution = severity_from_spec({"family": "log_gamma", "shape": 8, "rate": 1.5})
    assert (distribution.mean(), distribution.sf(1.0), distribution.pdf(1.0)) == pytest.approx(
        (3**8, 1, 0)
    )


@pytest.mark.parametrize("size", [500, 6000])  # The larger is fitted on bins.
def test_log_gamma_is_scipys_gamma_of_the_logs(size, rng):
    logs = 4 + rng.gamma(3, 1 / 1.4, size)
    shape, start, spread = stats.gamma.fit(logs)
    fit = fit_severity(np.exp(logs), "log_gamma")
    expected = {"shape": shape, "rate": 1 / spread, "scale": np.exp(start)}
    assert fit.params == pytest.approx(expected, rel=1e-3)


def test_log_gamma_above_a_threshold_matches_scipy(rng):
    logs = 4 + rng.gamma(4, 1 / 1.4, 4000)
    logs = logs[logs >= 5.2]

    def loss(point):
        twin = stats.gamma(point[0], np.log(point[2]), 1 / point[1])
        return np.sum(twin.logsf(5.2) - twin.logpdf(logs))

    truth = [4, 1.4, np.exp(4)]
    fit = fit_severity(np.exp(logs), "log_gamma", np.exp(5.2))
    found = np.array(list(fit.params.values()))
    assert found == pytest.approx(optimize.fmin(loss, truth, disp=False), rel=1e-3)
    assert np.all(abs(found - truth) < 4 * np.array(list(fit.standard_errors.values())))


@pytest.mark.parametrize("shape", [0.2, 0.7])
def test_log_gamma_whose_likelihood_has_no_maximum_is_rejected(shape, rng):
    assert fit_severity(100 * np.exp(rng.gamma(shape, 0.7, 300)), "log_gamma").flaw.fatal


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_truncated_gumbel_recovers_the_truth_in_any_unit(unit, rng):
    amounts = rng.gumbel(300, 700, 2000)
    fit, kept = fit_severity(unit * amounts, "gumbel", unit * 100), amounts[amounts >= 100]
    slow = optimize.fmin(
        lambda p: np.sum(stats.gumbel_r.logsf(100, *p) - stats.gumbel_r.logpdf(kept, *p)),
        [300, 700],
        disp=False,
    )
    assert list(fit.params.values()) == pytest.approx(unit * slow, rel=1e-5)
    for name, value in {"location": 300, "scale": 700}.items():
        assert abs(fit.params[name] - unit * value) < 4 * fit.standard_errors[name]


def test_least_squares_lognormal_is_the_regression_line_of_the_q_q_plot(rng):
    sample = np.sort(rng.lognormal(7, 2, 300))
    fit = fit_between(sample, "lognormal", 0, least_squares=True)
    sigma, mu = np.polyfit(stats.norm.ppf((np.arange(300) + 0.5) / 300), np.log(sample), 1)
    assert fit.params == pytest.approx({"mu": mu, "sigma": sigma})
    assert np.isnan([fit.bic, *fit.standard_errors.values()]).all()


@pytest.mark.parametrize("size", [300, 2500])  # The larger is fitted on bins.
def test_least_squares_log_t_above_a_threshold_matches_scipy(size, rng):
    logs = 7.7 + 1.9 * rng.standard_t(7, size)
    logs = np.sort(logs[logs >= 5])
    survival = 1 - (np.arange(len(logs)) + 0.5) / len(logs)

    def gaps(point):
        distribution = stats.t(point[2], point[0], point[1])
        return distribution.isf(survival * distribution.sf(5)) - logs

    slow = optimize.least_squares(gaps, [7.7, 1.9, 7], xtol=1e-12, ftol=1e-12).x
    fit = fit_between(np.exp(logs), "log_t", np.exp(5), least_squares=True)
    assert list(fit.params.values()) == pytest.approx(slow, rel=1e-4)


def test_log_t_is_never_selected_and_least_squares_has_no_bic_to_win_on(rng):
    settings = SeveritySettings(
        families=["log_t", "lognormal"], least_squares=["lognormal"], cascade=["single"]
    )
    distributions = severity_candidates(
        rng.lognormal(7, 1, 100), 0, {}, settings, FitTests(**QUICK)
    )
    assert select(distributions).verdicts == {
        "log_t": "Rejected: infinite mean",
        "lognormal": "Selected",
        "lognormal_least_squares": "Passes, but it has no BIC",
    }
    assert select(distributions, "log_t", "a stress").distribution.mean() == np.inf
    assert select(distributions[2:]).chosen.title == "lognormal by least squares"
    object.__setattr__(distributions[1].fit, "flaw", Flaw.ON_RIDGE)
    assert select(distributions).chosen.name == "lognormal"


def test_distances_match_scipy_and_their_definitions(rng):
    u = np.sort(rng.beta(1.2, 0.9, 25))
    measured = dict(zip(DISTANCES, distances(np.log1p(-u), DISTANCES), strict=True))
    gaps = [stats.kstest(u, "uniform", alternative=side).statistic for side in ("less", "greater")]
    edges = np.concatenate([[0], u, [1]])
    upper = sum(
        integrate.quad(lambda v, i=i: (i / 25 - v) ** 2 / (1 - v) ** 2, *edges[i : i + 2])[0]
        for i in range(26)
    )
    assert measured["kuiper"] == pytest.approx(sum(gaps))
    assert measured["cvm"] == pytest.approx(stats.cramervonmises(u, "uniform").statistic)
    assert measured["ad_upper"] == pytest.approx(25 * upper)
    assert np.isfinite(distances(np.array([0, -1, -np.inf]), DISTANCES)).all()


@pytest.mark.parametrize(
    ("family", "threshold", "least_squares"),
    [("exponential", 10, False), ("pareto", 0, False), ("pareto", 10, True)],
)
def test_every_statistic_rejects_a_true_distribution_as_often_as_its_level(
    family, threshold, least_squares, rng
):
    p_values = []
    for seed in range(150):
        excesses = np.sort(rng.exponential(0.7, 15))
        sample = 10 * (np.exp(excesses) if family == "pareto" else 1 + excesses)
        fit = fit_between(sample, family, threshold, least_squares=least_squares)
        outcomes = judge_severity(fit, sample, FitTests(replicates=99, seed=seed, **ALL))
        p_values.append([outcomes[kind.name].p_value for kind in DISTANCES.values()])
    for level in (0.05, 0.5):
        least, most = stats.binom(150, level).interval(0.9999)
        assert all(least <= rejected <= most for rejected in np.sum(np.array(p_values) <= level, 0))


def test_cap_judges_a_misfit_as_a_sample_of_the_capped_size_would():
    def p_values(size):
        """Of losses that lie exactly on the quantiles of a wrong distribution."""
        sample = stats.gamma(1.5).ppf((np.arange(size) + 0.5) / size)
        tests = FitTests(effective_size=60, replicates=999, **ALL)
        outcomes = judge_severity(fit_severity(sample, "exponential"), sample, tests)
        return np.array([outcomes[kind.name].p_value for kind in DISTANCES.values()])

    assert p_values(30_000) == pytest.approx(p_values(3000), abs=0.02)
    assert (p_values(30_000) > 0.05).all()


def test_only_the_statistics_named_are_run_and_shown(rng):
    settings = SeveritySettings(families=["exponential"], cascade=["single"])
    tests = FitTests(statistics=["kuiper", "cvm", "ad_upper"], **QUICK)
    amounts = rng.lognormal(0, 2, 300)
    (distribution,) = severity_candidates(amounts, 0, {}, settings, tests)
    assert AD not in distribution.tests
    assert (
        "the Kuiper, Cramér-von Mises and upper-tail Anderson-Darling tests"
        in distribution.objections[0]
    )
    dates = pd.date_range("2015-01-01", periods=300, freq="5D")
    losses = read_losses(pd.DataFrame({"date": dates, "amount": amounts}))
    fitted = LDA(losses, severity=settings, fit_tests=tests).fit()
    assert fitted.severity.tests().printed().headings[1:-1] == [
        "V",
        "V p",
        "CvM",
        "CvM p",
        "ADup",
        "ADup p",
    ]


def test_p_p_plot_of_a_distribution_at_its_own_quantiles_is_the_diagonal():
    shares = (np.arange(1000) + 0.5) / 1000
    fitted, observed = probability_pairs(stats.lognorm(2).ppf(shares), Lognormal(0, 2), 50)
    assert fitted == pytest.approx(observed)
    assert (len(observed), observed[0], observed[-1]) == (50, shares[0], shares[-1])


def by_rule(counts, **choices):
    settings = FrequencySettings(rule="variance_to_mean", **choices)
    counts = np.array(counts)
    return choose_frequency(
        frequency_candidates(counts, settings, FitTests(**QUICK)), counts, settings
    )


def test_rule_takes_the_sample_variance_and_poisson_on_the_line():
    counts = [0, 2, 4]  # The variance is 4 with n - 1, and 2.67 with n.
    assert by_rule(counts).chosen.name == "poisson"
    selection = by_rule(counts, critical_ratio=1.9)
    assert selection.chosen.name == "negative_binomial"
    assert "2 times the mean, above the critical ratio of 1.9" in selection.ruled_because
    assert selection.verdicts["poisson"].startswith("Ruled out")
    assert selection.forced_because is None
    with pytest.raises(InputError, match="one period have no variance"):
        by_rule([5])


def test_rule_keeps_a_distribution_that_the_tests_reject_and_says_so():
    counts = stats.nbinom(20, 0.6).ppf(np.arange(0.5, 300) / 300).astype(int)  # A ratio of 1.67.
    ruled = by_rule(counts)
    assert ruled.chosen.name == "poisson"
    assert [f.id for f in frequency_findings("U", ruled, "week")] == ["frequency-rule-rejected"]
    forced = by_rule(counts, force="negative_binomial", reason="it fits")
    assert forced.verdicts["poisson"].endswith("overruled by the study")
    assert [f.id for f in frequency_findings("U", forced, "week")] == ["forced-frequency"]
    tested = select(frequency_candidates(counts, FrequencySettings(), FitTests(**QUICK)))
    assert tested.chosen.name == "negative_binomial"


@pytest.mark.parametrize(("start", "month"), [(2015, 1), ("2015-07", 7), (dt.date(2015, 3, 1), 3)])
def test_counting_starts_on_the_first_day_of_a_year_or_month(start, month):
    assert FrequencySettings(start=start).start == dt.date(2015, month, 1)


@pytest.mark.parametrize(
    ("section", "content", "message"),
    [
        (FitTests, {"statistics": ["kuipers"]}, "Did you mean 'kuiper'"),
        (FitTests, {"statistics": []}, "at least 1"),
        (FrequencySettings, {"start": "last year"}, "start: write a date as"),
        (FrequencySettings, {"rule": "variance_to_mean", "families": ["poisson"]}, "Name both"),
        (SeveritySettings, {"least_squares": ["gamma"], "cascade": ["mixture"]}, "Add 'single'"),
        (
            SeveritySettings,
            {"method": "cascade", "shared_tail": True, "basis": "ground_up"},
            "shared_tail is for a",
        ),
        (SeveritySettings, {"tail_form": "shifted", "cascade": ["single"]}, "Add 'splice'"),
        (SeveritySettings, {"shared_tail": True, "tails": []}, "no distribution is left"),
    ],
)
def test_impossible_choice_is_refused_by_name(section, content, message):
    with pytest.raises(InputError, match=message):
        validate(section, content)
