"""The tests of the model's assumptions: their level, their power and their figures."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from synthetic_histories import draw_history

from oprisk_lib import read_losses
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.chapters.validation.assumptions import assumption_findings, describe_false_alarms
from oprisk_lib.data.counts import PERIODS_PER_YEAR
from oprisk_lib.distributions import Lognormal, NegativeBinomial, Poisson
from oprisk_lib.model import assumptions
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.study import Study

SEVERITY = Lognormal(0, 1)
IDS = ["serial-correlation", "trend", "seasonality", "size-trend", "count-size-dependence"]


def measured(history, **sections):
    alike = {"trend": "none", "year_variance": "none"}  # So that the faults are left to be found.
    sections["frequency"] = alike | sections.get("frequency", {})
    return LDA.of(Study(data={"file": "none"}, **sections), history, None).whole


BASE = measured(draw_history(0))


def on_counts(data, price_all=True):
    unit = Unit("unit", Poisson(data.counts.mean()), SEVERITY, PERIODS_PER_YEAR[data.period])
    return assumptions.check_counts(unit, data, 0.999, price_all)


def given(observed, period="week", price_all=True):
    return on_counts(replace(BASE, counts=np.asarray(observed), period=period), price_all)


def every_check(data):
    return on_counts(data, price_all=False) + assumptions.check_sizes(data)


def capital(law):
    return fft.estimate(Model((Unit("unit", law, SEVERITY),)), 0.999, 1e-3).var.value


@pytest.mark.parametrize(("weekly", "period"), [(0.2, "week"), (30, "month")])
def test_p_values_are_uniform_on_sound_histories(weekly, period):
    choices = {"frequency": {"period": period}, "fit_tests": {"replicates": 99}}
    histories = (draw_history(seed, weekly=weekly, years=4) for seed in range(30))
    checks = [every_check(measured(one, **choices)) for one in histories]
    for name, column in zip(IDS, zip(*checks, strict=True), strict=True):
        p_values = [check.p_value for check in column if not check.obstacle]
        assert len(p_values) >= 25
        assert stats.kstest(p_values, "uniform").pvalue > 0.001, name
    alarms = [finding for own in checks for finding in assumption_findings("unit", own)]
    assert len(alarms) <= stats.binom.isf(0.001, 5 * len(checks), 0.01)


@pytest.mark.parametrize("fault", IDS)
def test_each_fault_raises_its_finding(fault):
    for seed in range(2):
        found = assumption_findings("unit", every_check(measured(draw_history(seed, fault, 10))))
        assert fault in [finding.id for finding in found]


def test_dependent_counts_are_priced():
    # Each quarter's weeks share a rate of variance 100. In a year that starts at random, weeks
    # k apart share one with probability 1 - k / 13.
    rng = np.random.default_rng(0)
    serial, *_ = given(rng.poisson(np.repeat(rng.gamma(4, 5, 800), 13)))
    lags = np.arange(1, 13)
    excess = 100 * (52 + 2 * np.sum((52 - lags) * (1 - lags / 13)))
    dependent, independent = (
        capital(NegativeBinomial(1040**2 / e, 1040 / (1040 + e))) for e in (excess, 100 * 52)
    )
    assert serial.failed
    assert serial.move == pytest.approx(dependent / independent - 1, rel=0.2)  # 800 quarters.


def test_batch_bookings_make_a_year_steadier_and_yearly_counts_have_no_lag_to_price():
    assert given(np.tile([0, 0, 0, 80], 130))[0].move < 0
    serial, _, seasons = given(np.arange(10, 130, 10), "year")
    assert serial.move == pytest.approx(0, abs=1e-9)
    assert "by quarter or finer" in seasons.obstacle
    assert "two years" in given(np.arange(60))[2].obstacle


def test_seasons_are_priced_as_a_poisson_year_and_a_short_month_is_no_season():
    rng = np.random.default_rng(0)
    seasons = given(rng.poisson(np.tile([20, 20, 20, 100], 50)), "quarter")[2]
    as_modelled = NegativeBinomial(160**2 / 4800, 160 / 4960)  # Rates of variance 1,200.
    assert seasons.move == pytest.approx(capital(Poisson(160)) / capital(as_modelled) - 1, rel=0.05)
    days = pd.date_range("2011", periods=96, freq="MS").days_in_month
    assert not given(rng.poisson(100 * days), "month", price_all=False)[2].failed
    assert not any(check.failed for check in given(np.full(96, 7), "month"))


def test_rank_tests_match_scipy_and_the_textbook_partial_correlation():
    data = measured(draw_history(1, "size-trend", 20))
    trend, busy = assumptions.check_sizes(data)
    days = (data.losses["date"] - pd.Timestamp(data.counted_from)).dt.days.to_numpy()
    assert (trend.statistic, trend.p_value) == pytest.approx(stats.spearmanr(days, data.amounts))
    assert trend.move == pytest.approx(2**0.5 - 1, abs=0.12)  # Three standard errors.
    inside = days // 7 < len(data.counts)
    columns = data.amounts[inside], data.counts[days[inside] // 7], days[inside]
    inverse = np.linalg.inv(stats.spearmanr(np.column_stack(columns)).statistic)
    assert busy.statistic == pytest.approx(-inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1]))


def test_a_steady_trend_in_both_counts_and_sizes_is_no_dependence_between_them():
    history = draw_history(0, "trend", 30)
    events = history.events
    events["amount"] *= 3 ** ((events["date"] - events["date"].min()).dt.days / 2922)
    weeks = (events["date"] - pd.Timestamp(history.start)).dt.days // 7
    assert stats.spearmanr(events["amount"], np.bincount(weeks)[weeks]).pvalue < 1e-6
    trend, busy = assumptions.check_sizes(measured(history))
    assert (trend.failed, busy.failed) == (True, False)


def test_false_alarms_are_counted_over_the_tests_that_could_be_made():
    passed, failed = (assumptions.Check("trend", 0, 0.5, verdict) for verdict in (False, True))
    impossible = assumptions.Check("seasonality", obstacle="it needs more")
    every = {str(n): [failed if n < 3 else passed, impossible] for n in range(200)}
    text = describe_false_alarms(every, dict.fromkeys(every, 0.01))
    assert text.startswith("Of 200 tests, 3 failed.")
    assert "false alarms to expect here is 2." in text
    assert f"{stats.binom.sf(2, 200, 0.01):.1%}" in text


def test_a_unit_that_fails_a_test_is_in_bold_among_the_others():
    lines = {
        "Retail Banking": ("", 20),
        "Trading and Sales": ("trend", 10),
        "Agency Services": ("", 3),
    }
    table = pd.concat(
        draw_history(0, fault, weekly, years=4).events.assign(business_line=line)
        for line, (fault, weekly) in lines.items()
    )
    fitted = LDA(
        read_losses(table[["date", "amount", "business_line"]], start=2011, end=2014),
        approach="bottom_up",
        units={"by": "business_line"},
        severity={"force": "lognormal", "reason": "Known"},
        frequency={"trend": "none", "year_variance": "none"},
        report={"detailed_units": 1},
    ).fit()
    others = fitted.validation().other_units()
    assert others.index.tolist() == ["Trading and Sales", "Agency Services"]
    assert others.loc["Trading and Sales", "trend"] <= 0.01
    assert others.printed().strong == {0}
    assert fitted.validation().assumptions("Trading and Sales").loc["trend", "failed"]
