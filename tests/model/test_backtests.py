"""Rolling-origin backtests: their forecasts, what they may know, and the test of coverage."""

import datetime as dt
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from synthetic_histories import SIZES, draw_history

from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.chapters.validation.backtest import (
    backtest_findings,
    describe_scope,
    forecast_plot,
    power_sentences,
)
from oprisk_lib.data.cells import Group
from oprisk_lib.distributions import (
    EmpiricalCounts,
    GeneralisedPareto,
    Lognormal,
    NegativeBinomial,
    Pareto,
    Poisson,
    Splice,
    Truncated,
)
from oprisk_lib.distributions.families import Gamma
from oprisk_lib.files import strict_json
from oprisk_lib.formats import Money
from oprisk_lib.model import backtests
from oprisk_lib.model.backtests import (
    Forecasts,
    Subject,
    _refitted,
    backtest,
    origins,
    place,
    subjects_of,
)
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.study import Study
from oprisk_lib.workers import Workers

COUNTS = NegativeBinomial(10, 2 / 3)
HISTORY = draw_history(0, years=4)
AMOUNTS = ["total", "q05", "q50", "q95", "q99"]


def subject(history, counts=COUNTS, sizes=SIZES, name="unit", shared=False, **frequency):
    alike = {"trend": "none", "year_variance": "none"}
    severity = {"method": "cascade", "shared_tail": shared}
    study = Study(data={"file": "none"}, frequency=alike | frequency, severity=severity)
    unit = replace(LDA.of(study, history, None).whole, group=Group(name, ()))
    return subjects_of({name: unit}, Model((Unit(name, counts, sizes),)), {name: counts})[0]


def severity_in_2013(*subjects):
    return _refitted(subjects, pd.Timestamp("2013"))[0].severity.distribution


def run(history, *laws, **frequency):
    return backtest([subject(history, *laws, **frequency)], history)


def found(result):
    tests = backtests.coverage(result, 0.999, 0.01)
    return {finding.id: finding for finding in backtest_findings(result, tests, 0.01)}


def with_amounts(history, amounts):
    return replace(history, events=history.events.assign(amount=amounts))


@pytest.fixture(scope="module")
def plain():
    return run(HISTORY)


@pytest.mark.parametrize("rate", [0.3, 8, 20_000])
def test_an_outcome_is_placed_as_the_poisson_gamma_series_places_it(rate):
    n = np.arange(max(int(rate - 10 * rate**0.5), 1), int(rate + 10 * rate**0.5 + 20))

    def cdf(x):
        return np.exp(-rate) + stats.poisson.pmf(n, rate) @ stats.gamma.cdf(x, 2 * n, scale=50)

    model = Model((Unit("unit", Poisson(rate), Gamma(2, 50)),))
    for level in (0.8, 0.95, 0.9999):
        total = optimize.brentq(lambda x, level=level: cdf(x) - level, 1e-9, 1e8)
        placed = place(model, total)
        assert 1 - placed["percentile"] == pytest.approx(
            1 - level, rel=0.05 if level > 0.99 else 0.02
        )
    assert cdf(placed["q99"]) == pytest.approx(0.99, abs=3e-4)
    assert place(model, 0)["percentile"] == 0
    assert (placed["q50"] == 0) == (rate < np.log(2))


def test_a_forecast_is_that_of_the_closed_form_fit_to_the_past_alone():
    result = run(HISTORY, Poisson(1), Lognormal(0, 1))
    rows, events = result.table.set_index(["horizon", "origin"]), HISTORY.events
    assert rows.groupby("horizon").size().to_dict() == {"quarter": 8, "year": 2}
    for horizon, first, last in (
        ("quarter", "2013-04-01", "2013-06-30"),
        ("year", "2014", "2014-12-31"),
    ):
        first, last, start = map(pd.Timestamp, (first, last, HISTORY.start))
        logs, weeks = np.log(events["amount"][events["date"] < first]), (first - start).days // 7
        weekly = (events["date"] < start + pd.Timedelta(weeks=weeks)).sum() / weeks
        count = Poisson(weekly * ((last - first).days + 1) / 7)
        total = events["amount"][events["date"].between(first, last)].sum()
        model = Model((Unit("unit", count, Lognormal(logs.mean(), logs.std(ddof=0))),))
        for name, value in (place(model, total) | {"total": total}).items():
            assert rows.loc[(horizon, first), name] == pytest.approx(value, rel=2e-3)


def test_later_losses_move_no_earlier_forecast(plain):
    cut, events = pd.Timestamp("2014-01-01"), HISTORY.events
    later = run(with_amounts(HISTORY, events["amount"] * np.where(events["date"] >= cut, 50, 1)))
    early = plain.table["origin"] <= cut
    assert later.table["q95"][early].tolist() == plain.table["q95"][early].tolist()
    assert (later.table["q95"][~early] > plain.table["q95"][~early]).all()


def test_forecasts_scale_with_the_currency_and_ignore_the_thread_count(plain):
    history = with_amounts(HISTORY, HISTORY.events["amount"] * 1000)
    own = subject(history, sizes=Lognormal(8 + np.log(1000), 1.5))
    scaled = backtest([own], history, Workers(threads=3)).table
    assert scaled[AMOUNTS].to_numpy() == pytest.approx(1000 * plain.table[AMOUNTS].to_numpy(), 1e-4)
    assert scaled["percentile"].tolist() == pytest.approx(plain.table["percentile"], abs=1e-4)


def test_a_law_of_whole_periods_covers_the_part_week_too(plain):
    drawn = run(HISTORY, EmpiricalCounts([1])).table
    assert drawn["q50"].tolist() == pytest.approx(plain.table["q50"], rel=0.004)


def test_a_stretched_year_widens_the_forecast_of_a_year_alone(plain):
    ratio = run(HISTORY, year="scaled_period").table["q95"] / plain.table["q95"]
    yearly = plain.table["horizon"] == "year"
    assert (ratio[yearly] > 1.1).all()
    assert (ratio[~yearly] == 1).all()


def test_units_join_as_their_data_allow_and_a_scenario_is_not_refitted(plain):
    late = subject(HISTORY, Poisson(1), name="late", period="month", start="2013").data
    scenario = Unit("scenario", Poisson(260), SIZES)
    whole = subject(HISTORY, name="whole").data
    model = Model((Unit("whole", COUNTS, SIZES), Unit("late", Poisson(1), SIZES), scenario))
    data = {"whole": whole, "late": late, "scenario": subject(HISTORY).data}
    result = backtest(subjects_of(data, model, {"whole": COUNTS, "late": Poisson(1)}), HISTORY)
    rows, alone = result.table, plain.table
    joined = rows["origin"] >= "2014"
    assert rows["units"].tolist() == (2 + joined).tolist()
    assert rows["total"].tolist() == pytest.approx(rows["units"] * alone["total"])
    assert rows["left_out"].tolist() == pytest.approx(~joined * alone["total"])
    assert rows["q50"].tolist() == pytest.approx(rows["units"] * alone["q50"], rel=0.15)
    assert "left out of a forecast and its outcome 5 times" in describe_scope(result)
    only = backtest([Subject(whole, scenario)], HISTORY)
    assert "scenarios stand in for every unit" in found(only)["no-backtest"].message


def test_a_shared_tail_is_refitted_to_the_pooled_past():
    joint = 2e4
    law = Splice(Truncated(SIZES, 0, joint), GeneralisedPareto(0.3, 1e4, joint), 0.1)
    events = HISTORY.events
    heavy = with_amounts(HISTORY, events["amount"] * np.where(events["amount"] > joint, 5, 1))
    late = with_amounts(HISTORY, events["amount"] * np.where(events["date"] >= "2014-10", 5, 1))
    own = subject(HISTORY, sizes=law, shared=True)

    def top(*others):
        pool = [own, *(subject(one, sizes=law, name="other", shared=True) for one in others)]
        fits = (_refitted(pool, origin)[0] for origin in origins(HISTORY)["quarter"])
        return np.array([fit.severity.distribution.isf(0.001) for fit in fits])

    alone = top()
    assert top(late) == pytest.approx(alone, rel=1e-3)  # The same past, twice over.
    assert (top(heavy) > 1.5 * alone).all()


def test_a_tail_with_no_body_is_refitted_above_its_joint_and_to_its_pool():
    joint, amounts = 2e4, HISTORY.events["amount"]
    law = GeneralisedPareto(0.3, 1e4, joint)
    own = subject(with_amounts(HISTORY, joint + amounts), sizes=law, shared=True)
    other = subject(with_amounts(HISTORY, 5 * amounts), name="other", shared=True)
    for sharing in ([own], [own, other]):
        pool = pd.concat(one.data.losses for one in sharing)
        known = pool["amount"][(pool["date"] < "2013") & (pool["amount"] > joint)]
        shape, _, scale = stats.genpareto.fit(known, 0.3, floc=joint, scale=1e4)
        sizes = severity_in_2013(*sharing)
        chances = [0.9, 0.1, 0.001]
        wanted = stats.genpareto.isf(chances, shape, joint, scale)
        assert sizes.isf(chances) == pytest.approx(wanted, rel=1e-3)


def test_a_pareto_law_keeps_its_joint_only_if_it_is_a_shared_tail():
    joint, amounts = 2e4, HISTORY.events["amount"]
    history, law = with_amounts(HISTORY, joint + amounts), Pareto(2, joint)
    other = subject(with_amounts(HISTORY, 5 * amounts), name="other", shared=True)
    for units in ([subject(history, sizes=law)], [subject(history, sizes=law, shared=True), other]):
        pool = pd.concat(one.data.losses for one in units)
        known = pool["amount"][(pool["date"] < "2013") & (pool["amount"] > joint)]
        scale = joint if len(units) > 1 else known.min()
        sizes = severity_in_2013(*units)
        hill = 1 / np.log(known / scale).mean()
        assert (sizes.shape, sizes.scale) == pytest.approx((hill, scale), rel=1e-5)


def test_a_short_or_coarse_history_says_why_it_has_no_test():
    short = run(draw_history(0, years=2))
    assert "too short" in found(short)["no-backtest"].message
    assert "No quarter is forecast" in describe_scope(short)
    yearly = run(replace(HISTORY, finest_period="year"))
    assert yearly.obstacles == {"quarter": "the losses are dated only to the year"}
    assert yearly.table["origin"].tolist() == [pd.Timestamp("2014")]
    assert "no forecast for 1 other period, with too short a record" in describe_scope(yearly)
    assert "counts by the year" in run(HISTORY, period="year").obstacles["quarter"]
    assert "under 20 earlier losses" in run(draw_history(0, weekly=0.09, years=4)).obstacles["year"]
    for result in (short, yearly):
        content = backtests.published(result, backtests.coverage(result, 0.999, 0.01))
        assert json.loads(strict_json(content))["not_tested"] == result.obstacles


def test_origins_end_with_the_last_complete_quarter():
    starts = origins(replace(HISTORY, start=dt.date(2011, 2, 15), end=dt.date(2015, 8, 20)))
    assert [f"{day:%Y-%m}" for day in starts["year"]] == ["2013-07", "2014-07"]
    assert [f"{day:%Y-%m}" for day in starts["quarter"][::8]] == ["2013-04", "2015-04"]
    assert len(origins(replace(HISTORY, start=dt.date(1950, 1, 1)))["quarter"]) == 48


def test_coverage_is_the_exact_binomial_test():
    percentiles = [0.2] * 14 + [0.7] * 8 + [0.96] * 3 + [0.995]
    rows = pd.DataFrame({"horizon": "quarter", "percentile": percentiles, "q50": 1.0})
    tests = backtests.coverage(Forecasts(rows, {}, {}, {}), 0.999, 0.01)
    assert tests["exceeded"].tolist() == [12, 4, 4, 1, 0]
    for row in tests.itertuples():
        many, few = (
            stats.binomtest(row.exceeded, 26, 1 - row.level, side) for side in ("greater", "less")
        )
        assert (row.p_many, row.p_few) == pytest.approx((many.pvalue, few.pvalue))
        assert row.fails_from == stats.binom.isf(0.01, 26, 1 - row.level) + 1
    power = 1 - 0.995**26 - 26 * 0.005 * 0.995**25  # Two exceedances are needed at 99.9%.
    assert f"{power:.1%} at 99.9%. So a pass says little" in power_sentences(tests, 0.999)


def test_a_wrong_model_fails_and_a_sound_one_passes(plain):
    assert found(plain) == {}
    rising = run(draw_history(0, "backtest-failed", 20, years=6))
    assert {name: one.level for name, one in found(rising).items()} == {
        "backtest-failed": "serious"
    }
    assert list(found(run(draw_history(0, "backtest-overstates", 20, years=6)))) == [
        "backtest-overstates"
    ]
    marked = forecast_plot(rising, Money()).axes[0].lines[1].get_ydata()
    assert len(marked) == (rising.by_horizon()["quarter"]["percentile"] > 0.95).sum()
