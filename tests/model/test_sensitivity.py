"""The interval for capital, the refitted cases and the stresses."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from oprisk_lib.aggregation import Model, Unit, fft, total
from oprisk_lib.aggregation.coarse_fft import CoarseCapital, exact_quantile
from oprisk_lib.aggregation.dependence import Dependence
from oprisk_lib.data.cells import Group
from oprisk_lib.data.counts import count_losses
from oprisk_lib.distributions import (
    Empirical,
    EmpiricalCounts,
    GeneralisedPareto,
    Lognormal,
    Mixture,
    Pareto,
    Poisson,
    Splice,
    Truncated,
)
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.fitting import fit_severity
from oprisk_lib.fitting.refit import Bootstrap, Estimator
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.fitting.units import External, UnitOfMeasure
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import Driver, Stretched, Variants
from oprisk_lib.model.challengers import Challenger, capital_under, challenger_capital
from oprisk_lib.model.interval import capital_interval, centred_percentiles
from oprisk_lib.model.stages import ChosenSeverity, Stage, UnitBuilder, UnitFit
from oprisk_lib.model.study import SensitivitySettings
from oprisk_lib.schema import validate

START, END, LEVEL, MONEY = dt.date(2015, 1, 1), dt.date(2019, 12, 31), 0.999, Money("EUR")
FEW = SensitivitySettings(replicates=39)


def drawn(law, size, seed=0):
    return np.sort(law.isf(1 - np.random.default_rng(seed).random(size)))


def fit_of(amounts, family="lognormal", threshold=0.0, name="a", law=None, **severity):
    days = np.random.default_rng(1).integers(0, (END - START).days + 1, len(amounts))
    losses = pd.DataFrame({"date": pd.Timestamp(START) + pd.to_timedelta(days, "D")})
    counts = count_losses(losses["date"], START, END, "month").to_numpy()
    unit = UnitOfMeasure(
        group=Group(name, ()),
        losses=losses.assign(amount=amounts),
        threshold=threshold,
        severity=SeveritySettings(method="cascade", **severity),
        frequency=FrequencySettings(trend="none", year_variance="none"),
        fit_tests=FitTests(),
        period="month",
        counted_from=START,
        counts=counts,
        external=None,
    )
    law = law or fit_severity(amounts, family, threshold).distribution
    return UnitFit(unit, Poisson(counts.mean()), ChosenSeverity(law, family))


def variants(*every, scores=None, extra=()):
    builder = UnitBuilder(scores or {}, "severity")
    model = Model((*map(builder.unit_from, every), *extra), Dependence("sum"))
    fitted = Stage(model, {fit.unit.name: fit for fit in every}, builder)
    gauge = CoarseCapital(model, LEVEL, total.estimate(model, LEVEL, 1e-3).var.value)
    return Variants(fitted, gauge, START, END, MONEY)


def capital_in(grid):
    return grid.map(lambda case: case.car).to_numpy()


def plainly(amounts, years):
    """Capital from the closed-form fits, by the FFT engine."""
    law = Lognormal(np.log(amounts).mean(), np.log(amounts).std())
    return exact_quantile(Model((Unit("a", Poisson(len(amounts) / years), law),)), LEVEL)


@pytest.mark.parametrize("size", [60, 450_000])
def test_refitted_parameters_scatter_as_theory_says(size):
    law = Lognormal(7.0, 2.0)
    laws = Bootstrap(800, np.random.default_rng(0)).severities(law, drawn(law, size), 0)
    means = np.array([one.mu - 7 for one in laws]) * np.sqrt(size) / 2
    squares = size * np.array([one.sigma / 2 for one in laws]) ** 2
    assert stats.kstest(means, "norm").pvalue > 0.001
    assert stats.kstest(squares, stats.chi2(size - 1).cdf).pvalue > 0.001


def test_a_large_mixture_is_refitted_without_bias_and_with_its_standard_errors():
    truth = Truncated(Mixture((0.55, 0.45), (Lognormal(6.4, 0.9), Lognormal(7.9, 1.9))), 100.0)
    sample = drawn(truth, 100_000)
    fit = fit_severity(sample, "mixture", 100)
    laws = Bootstrap(200, np.random.default_rng(0)).severities(fit.distribution, sample, 100)
    sigmas = np.array([law.base.components[1].sigma for law in laws])
    error = fit.standard_errors["sigma 2"]
    assert abs(sigmas.mean() - fit.estimates["sigma 2"]) < 4 * error / np.sqrt(200)
    assert sigmas.std() == pytest.approx(error, rel=0.2)


def test_many_observed_losses_are_resampled_with_the_variance_of_their_mean():
    sample = drawn(Lognormal(0, 1.5), 20_000)
    laws = Bootstrap(800, np.random.default_rng(0)).severities(Empirical(sample), sample, 0)
    errors = (np.array([law.mean() for law in laws]) - sample.mean()) / stats.sem(sample)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.15)
    assert laws[0].sf(laws[0].isf(0.1)) == pytest.approx(0.1, abs=0.002)


def test_merging_a_large_body_leaves_capital_as_it_is():
    sample = drawn(Lognormal(7, 1.5), 20_000)
    law = Splice(Empirical(sample), GeneralisedPareto(0.3, sample[-1], sample[-1]), 1e-3)
    unit = fit_of(sample).unit
    whole = fft.estimate(Model((Unit("a", Poisson(50), law, 12),)), LEVEL).var.value
    assert capital_under(unit, [law], Poisson(50), LEVEL) == pytest.approx([whole], rel=1e-3)


def test_interval_agrees_with_the_delta_method():
    size = 3000
    fit = fit_of(drawn(Lognormal(7, 1.8), size))
    one = variants(fit)
    found = capital_interval(one.stage, one.capital_of, SensitivitySettings(replicates=999))
    mu, sigma = fit.severity.distribution.mu, fit.severity.distribution.sigma

    def log_capital(rate, spread):
        unit = Unit("a", Poisson(size / 5 * rate), Lognormal(mu, sigma * spread))
        return np.log(fft.estimate(Model((unit,)), LEVEL).var.value)

    slopes = (np.array([log_capital(1.01, 1), log_capital(1, 1.01)]) - log_capital(1, 1)) / 0.01
    error = np.sqrt((sigma**2 + slopes[0] ** 2 + slopes[1] ** 2 / 2) / size)
    ends = np.log([found.low, found.high]) - np.log(one.capital_of.car)
    # An end of 999 replicates has a standard error of 5% of its distance.
    assert ends == pytest.approx([-1.645 * error, 1.645 * error], rel=0.15)
    assert (found.failed, found.unsettled) == (0, 0)
    assert found.grid_error < 0.005


def test_interval_scales_with_the_currency_and_keeps_infinite_means():
    amounts = drawn(GeneralisedPareto(1.2, 1.0, 1.0), 20)
    found = []
    for unit in (1, 1e6):
        one = variants(fit_of(unit * amounts, "gpd", unit))
        found.append(capital_interval(one.stage, one.capital_of, FEW))
    assert np.isfinite(found[0].figures).all()
    assert found[1].figures == pytest.approx(1e6 * found[0].figures, rel=1e-3)


def test_a_failed_replicate_widens_the_interval_and_is_reported():
    figures = np.arange(1.0, 200)
    assert centred_percentiles(figures, 200, 0.9) == (20, 380, 2)
    figures[98:101] = np.nan
    assert centred_percentiles(figures, 100, 0.9) == (7, 193, 1)

    class Failing(CoarseCapital):
        def __call__(self, variant):
            raise RunError("No grid.")

    one = variants(fit_of(drawn(Lognormal(7, 1), 50)))
    found = capital_interval(one.stage, Failing(one.stage.model, LEVEL, 1.0), FEW)
    assert (found.low, found.high, found.failed, found.reasons) == (0, np.inf, 39, ["No grid."])


@pytest.mark.parametrize("method", ["sum", "independent", "square_root", "student_t"])
def test_gauge_follows_the_full_engines_under_each_dependence(method):
    units = Unit("a", Poisson(30), Lognormal(7, 2.0)), Unit("b", Poisson(300), Lognormal(7, 1.4))
    matrix = np.array([[1, 0.4], [0.4, 1]])
    model = Model(units, Dependence.of(method, "ab", matrix, years=400_000))
    gauge = CoarseCapital(model, LEVEL, total.estimate(model, LEVEL).var.value)
    assert gauge(model) == pytest.approx(gauge.car)
    for sigma in (1.7, 2.4):
        variant = model.changing(units[0], severity=Lognormal(7, sigma))
        # The copula's quantile has a standard error of about 2% itself.
        gap = 0.06 if method == "student_t" else 0.005
        assert gauge(variant) == pytest.approx(total.estimate(variant, LEVEL).var.value, rel=gap)


def test_cases_equal_a_plain_refit():
    amounts = drawn(Lognormal(7, 1.8), 400)
    fit = fit_of(amounts)
    one = variants(fit)
    years = fit.unit.losses["date"].dt.year
    wanted = [plainly(amounts[:-count], 5) for count in (1, 3, 5)]
    wanted += [plainly(np.append(amounts[:-1], 2 * amounts[-1]), 5)]
    wanted += [plainly(amounts[years > 2015], 4), plainly(amounts[years > 2016], 3)]
    wanted += [plainly(amounts[years < 2019], 4)]
    found = [case.car for case in one.largest_losses() + one.windows()]
    assert found == pytest.approx(wanted, rel=0.005)

    kept = amounts[amounts >= np.median(amounts)]
    law = fit_severity(kept, "lognormal", np.median(amounts)).distribution
    raised = exact_quantile(Model((Unit("a", Poisson(len(kept) / 5), law),)), LEVEL)
    assert one.collection_thresholds()[1].car == pytest.approx(raised, rel=0.01)


def test_a_case_that_cannot_be_computed_says_why():
    few, many = fit_of(drawn(Lognormal(12, 1), 12)), fit_of(drawn(Lognormal(7, 1), 99), name="b")
    case = variants(few).largest_losses()[2]
    assert np.isnan(case.car)
    assert "(7) are too few" in case.note
    case = variants(few, many).windows()[1]
    assert case.car > 0
    assert case.note.startswith("1 unit not refitted. a: ")
    assert "separate tail" in variants(few).tail_thresholds()[0].note


def test_a_shared_tail_is_refitted_to_the_pool_and_stays_shared():
    samples = [drawn(Pareto(1.5, 1.0), 300, seed) for seed in (1, 2)]
    pooled = np.sort(np.concatenate(samples))

    def spliced(samples, joint):
        both = np.concatenate(samples)
        tail = fit_severity(both[both > joint], "gpd", joint).distribution
        laws = (Splice(Empirical(x[x <= joint]), tail, np.mean(x > joint)) for x in samples)
        return variants(*(
            fit_of(x, "empirical+gpd", 1.0, name, law, shared_tail=True)
            for x, name, law in zip(samples, "ab", laws, strict=True)
        ))  # fmt: skip

    one = spliced(samples, pooled[-101:-99].mean())
    doubled = [np.where(x == pooled[-1], 2 * x, x) for x in samples]
    wanted = spliced(doubled, pooled[-101:-99].mean()), spliced(samples, pooled[-51:-49].mean())
    found = one.largest_losses()[-1], one.tail_thresholds()[1]
    assert [case.car for case in found] == pytest.approx(
        [w.capital_of.car for w in wanted], rel=0.01
    )
    assert capital_interval(one.stage, one.capital_of, FEW).fits == 39


def test_basis_blend_score_and_scenario_stay_in_place():
    fit = fit_of(
        drawn(Truncated(Lognormal(7, 1.5), 500.0), 800), threshold=500.0, basis="ground_up"
    )
    outside = drawn(Truncated(Lognormal(9, 2), 2e4), 200)
    unit = replace(fit.unit, external=External(outside, 2e4, 0.3))
    external = ChosenSeverity(fit_severity(outside, "lognormal", 2e4).distribution, "lognormal")
    scenario = Unit("flood", Poisson(0.1), Lognormal(13, 1), adds_to="a")
    one = variants(replace(fit, unit=unit, external=external), scores={"a": 1.1}, extra=[scenario])
    assert one.stage.model.units[0].losses_per_year > 1.2 * 800 / 5
    same = one.refitted(Driver.WINDOW, "The same losses", replace)
    assert same.car == pytest.approx(one.capital_of.car, rel=1e-3)
    found = capital_interval(one.stage, one.capital_of, FEW)
    assert (found.fits, found.centring) == (78, pytest.approx(1, abs=0.2))


def test_a_refit_by_least_squares_stays_one():
    amounts = drawn(Pareto(1.5, 1.0), 200)
    (law,) = Estimator().severities(Lognormal(0, 1), amounts, 0, least_squares=True)
    line = stats.linregress(stats.norm.ppf((np.arange(200) + 0.5) / 200), np.log(amounts))
    assert (law.mu, law.sigma) == pytest.approx((line.intercept, line.slope), rel=2e-3)


def test_rival_laws_move_the_total_by_their_unit_s_change():
    amounts = drawn(Lognormal(7, 1.5), 300)
    fit = fit_of(amounts)
    one = variants(fit, fit_of(amounts, name="b"))
    options = [("own", fit.severity.distribution, True), ("wide", Lognormal(7, 2), True)]
    options += [("rejected", Lognormal(7, 3), False)]
    listed = [Challenger(t, law.spec(), "", ok, t == "own") for t, law, ok in options]
    table = challenger_capital(fit.unit, listed, fit.frequency, LEVEL)
    own, wide, _ = table["car"]
    totals = one.total_by_challenger("a", table).to_numpy()
    assert totals == pytest.approx([2 * own, own + wide, np.nan], rel=0.005, nan_ok=True)
    ends = one.extreme_severities(dict.fromkeys("ab", table))
    assert [case.car for case in ends] == pytest.approx([2 * own, 2 * wide], rel=0.005)


def test_stresses_change_the_parameters_that_they_name():
    one = variants(fit_of(drawn(Lognormal(7, 1.5), 101)))
    sizes = one.stress_grid([0.5], Driver.SIZE, [0.2])
    unit = one.stage.model.units[0]
    busier = exact_quantile(Model((replace(unit, periods_per_year=18),)), LEVEL)
    wanted = np.outer([one.capital_of.car, busier], [1, 1.2])
    assert capital_in(sizes) == pytest.approx(wanted, rel=0.005)

    amounts = np.array([1.0, 5, 1e3])
    assert Stretched(Lognormal(0, 2), 1, 1.1).sf(amounts) == pytest.approx(
        Lognormal(0, 2.2).sf(amounts)
    )
    assert Stretched(Pareto(1.2, 1.0), 1, 1.1).mean() == pytest.approx(12, rel=1e-4)
    assert Stretched(Pareto(1.2, 1.0), 1, 1.3).mean() == np.inf


@pytest.mark.parametrize("counts", [[0, 60], [10, 11]])
def test_a_stress_on_counts_with_no_rate_holds_no_change_of_law(counts):
    fit = replace(fit_of(drawn(Lognormal(7, 0.5), 400)), frequency=EmpiricalCounts(counts))
    one = variants(fit)
    grid = one.stress_grid([-0.1, 0.001], Driver.SIZE, [0.2])
    # Each loss is kept with a chance of 90%, on a thousand periods of each count.
    kept = [stats.binom.ppf((np.arange(1000) + 0.5) / 1000, count, 0.9) for count in counts]
    fewer = variants(replace(fit, frequency=EmpiricalCounts(np.ravel(kept).astype(int))))
    figures = capital_in(grid)
    assert figures[2] == pytest.approx(figures[1], rel=0.002)
    assert figures[0] == pytest.approx(fewer.capital_of.car * np.array([1, 1.2]), rel=0.025)


def test_too_few_replicates_are_refused():
    with pytest.raises(InputError, match="at least 399"):
        validate(SensitivitySettings, {"confidence": 0.99})
