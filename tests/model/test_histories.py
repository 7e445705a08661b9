"""Synthetic histories that change over time, against the capital that is known to be true."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from generators import processes
from scipy import stats

from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.distributions import Lognormal, NegativeBinomial, Poisson, Truncated

DAYS = pd.date_range("2015-01-01", "2024-12-31")
AGE = (DAYS[-1] - DAYS).days.to_numpy() / 365.25 + 0.5  # From the middle of the coming year.
SEVERITY, RATE = Truncated(Lognormal(9, 1.1), 10_000), 600
DATA = {"start": 2015, "end": 2024, "threshold": 10_000}
QUICK = {"fit_tests": {"replicates": 99}, "sensitivity": {"replicates": 99}}
ALIKE = {"trend": "none", "year_variance": "none"}
KNOWN = QUICK | {"severity": {"force": "lognormal", "reason": "It is known"}}


def truth(rate=RATE, spread=0.0):
    counts = NegativeBinomial(spread**-2, 1 / (1 + spread**2 * rate)) if spread else Poisson(rate)
    return fft.estimate(Model((Unit("truth", counts, SEVERITY),)), 0.999).var.value


def table(rng, level=1.0):
    dates = DAYS.repeat(rng.poisson(RATE * level / 365.25, len(DAYS)))
    return pd.DataFrame({"date": dates, "amount": SEVERITY.isf(1 - rng.random(len(dates)))})


def stepped(rng, before=40_000, after=10_000, on="2021-01-01", level=1.0):
    rows, steps = table(rng, level), [{"amount": before}, {"from": on, "amount": after}]
    return rows[rows["amount"] >= np.where(rows["date"] < on, before, after)], {"threshold": steps}


def inflated(rng):
    months = pd.period_range("2015-01", "2024-12", freq="M")
    index, rows = pd.Series(1.12 ** (np.arange(-119, 1) / 12), months), table(rng)
    rows["amount"] *= index[rows["date"].dt.to_period("M")].to_numpy()
    prices = pd.DataFrame({"month": months.astype(str), "index": 100 * index.to_numpy()})
    return rows[rows["amount"] >= 10_000], {"price_index": {"file": prices}}


def by_line(rng):
    rows = table(rng)
    rows["business_line"] = rng.choice(["BL3", "BL4"], len(rows))
    steps = [{"amount": 10_000}, {"business_line": "BL4", "amount": 30_000}]
    return rows[(rows["business_line"] == "BL3") | (rows["amount"] >= 30_000)], {"threshold": steps}


def growing(rng, yearly=0.1):
    return table(rng, (1 + yearly) ** -AGE), {}


def bad_years(rng, spread=0.4):
    return table(rng, rng.gamma(spread**-2, spread**2, 10)[DAYS.year - 2015]), {}


def lda(process, seed=0, data=None, **choices):
    rows, own = process(np.random.default_rng(seed))
    return LDA(read_losses(rows, **DATA | own | (data or {})), **choices)


def coming(fitted):
    return fitted.frequency.coming_year.by_unit().iloc[0]


def found(result):
    return {finding.id: finding for finding in result.findings()}


@pytest.mark.parametrize(
    ("process", "spread", "within"),
    [
        (stepped, 0, 0.05),
        (lambda rng: stepped(rng, 10_000, 25_000, "2019-01-01"), 0, 0.05),
        (inflated, 0, 0.05),
        (by_line, 0, 0.05),
        (growing, 0, 0.1),
        (bad_years, 0.4, 0.2),
        (lambda rng: (table(rng), {}), 0, 0.03),
    ],
    ids=["lowered", "raised", "inflation", "lines", "growth", "bad years", "steady"],
)
def test_capital_is_near_the_truth_if_the_form_is_known(process, spread, within):
    capital = [lda(process, seed, **KNOWN).fit().capital().car for seed in range(5)]
    assert np.median(capital) == pytest.approx(truth(spread=spread), rel=within)


def test_growth_is_followed_across_a_change_of_threshold():
    """The early years have few losses, which leaves room for a spread. So this is of the level."""
    fits = (
        lda(lambda rng: stepped(rng, level=1.1**-AGE), seed, **KNOWN).fit() for seed in range(5)
    )
    levels = [coming(fitted)["car_with_trend"] for fitted in fits]
    assert np.median(levels) == pytest.approx(truth(), rel=0.05)


@cache
def ratio_to_truth(process, seed, **arguments):
    rows, data, capital = process(np.random.default_rng(seed), **arguments)
    return LDA(read_losses(rows, **data)).fit().capital().car / capital


@pytest.mark.parametrize(
    ("process", "arguments", "within"),
    [
        (processes.steady, {}, 0.08),
        (processes.growth, {"yearly": 0.1}, 0.12),
        (processes.bad_years, {"spread": 0.4}, 0.15),
        (processes.drifting, {"step": 0.2}, 0.12),
        (processes.sizes_grow, {"yearly": 0.15}, 0.2),
        (processes.bad_years_in_size, {"spread": 0.25}, 0.15),
    ],
)
def test_default_capital_is_near_the_truth(process, arguments, within):
    ratios = [ratio_to_truth(process, seed, **arguments) for seed in range(15)]
    assert np.median(ratios) == pytest.approx(1, abs=within)


@pytest.mark.parametrize(
    ("process", "arguments"),
    [
        (processes.small_losses_move, {"yearly": -0.3}),
        (processes.small_losses_move, {"yearly": 0.4}),
        (processes.burst, {"rows": 900}),
    ],
)
def test_small_losses_do_not_rule_capital(process, arguments):
    ratios = [
        ratio_to_truth(process, seed, **arguments) / ratio_to_truth(processes.large_only, seed)
        for seed in range(15)
    ]
    assert np.median(ratios) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("yearly", "small"), [(-0.3, 300 * 0.7**10), (0.4, 300)])
def test_the_count_and_the_large_losses_are_both_forecast_fairly(yearly, small):
    counts, large = [], []
    for seed in range(9):
        rows, data, _ = processes.small_losses_move(np.random.default_rng(seed), yearly)
        fitted = LDA(read_losses(rows, **data)).fit()
        (unit,) = fitted.model.units
        counts.append(coming(fitted)["coming"])
        large.append(unit.losses_per_year * unit.severity.mean() / 1e6)
    # A fall that levels off is carried on too far, but by less than one year's Poisson error.
    assert np.median(counts) == pytest.approx(25 + small, rel=0.1, abs=np.sqrt(25 + small))
    money = 25 * np.exp(13 + 0.8**2 / 2) + small * SEVERITY.mean()
    assert np.median(large) == pytest.approx(money / 1e6, rel=0.15)


REAL_COUNTS = Path(__file__).parents[3] / "shared" / "data" / "eu-bank-loss-counts.csv"


@pytest.mark.skipif(not REAL_COUNTS.exists(), reason="The banks' counts are in ../shared/data.")
def test_forecasts_of_real_banks_counts_are_calibrated():
    percentiles = np.array(
        [
            fft.cdf(LDA(read_losses(rows, **data)).fit().model, [next_total])[0]
            for rows, data, next_total in processes.real_counts(REAL_COUNTS)
        ]
    )
    assert 0.85 <= np.mean(np.abs(percentiles - 0.5) <= 0.45) <= 0.95
    assert np.mean(percentiles > 0.999) < 0.02


def with_counts(yearly, seed=0):
    """A history that has exactly these counts in its last years."""
    rng = np.random.default_rng(seed)
    years = range(2025 - len(yearly), 2025)
    dates = np.concatenate(
        [rng.choice(DAYS[DAYS.year == year], n) for year, n in zip(years, yearly, strict=True)]
    )
    return pd.DataFrame({"date": dates, "amount": SEVERITY.isf(1 - rng.random(len(dates)))})


def fit(rows, data=None, **choices):
    return LDA(read_losses(rows, **DATA | (data or {})), **choices).fit()


@pytest.mark.parametrize("years", [1, 2])
def test_no_ordinary_loss_in_a_surge_moves_capital_by_five_percent(years):
    """Median losses are added one by one to the last `years`, until their count has doubled."""
    rows = with_counts([15] * 10)
    dates = DAYS[-1 - np.arange(15 * years) % years * 366]
    surge = pd.DataFrame({"date": dates, "amount": rows["amount"].median() + np.arange(len(dates))})
    capital = [fit(pd.concat([rows, surge[:n]])).capital().car for n in range(len(surge) + 1)]
    assert np.abs(np.diff(np.log(capital))).max() < np.log(1.05)


def moved_by_one_loss(rows, date):
    more = pd.DataFrame({"date": pd.to_datetime([date]), "amount": 20_000.0})
    before, after = (fit(one, **KNOWN).capital().car for one in (rows, pd.concat([rows, more])))
    return abs(after / before - 1)


@pytest.mark.parametrize(
    ("yearly", "date"),
    [
        ([20] * 8 + [3, 4], "2024-06-15"),
        ([25] * 6 + [0] * 4, "2024-06-15"),
        ([22] * 7 + [1, 0, 0], "2023-06-15"),
        ([0] * 7 + [56, 67, 50], "2018-06-15"),
        ([50] * 7 + [1, 40, 50], "2022-06-15"),
        ([250] * 8 + [3, 2], "2024-06-15"),
        ([200] * 9 + [3], "2024-06-15"),
        *(([300] * 8 + [few] * 2, "2024-06-15") for few in (6, 12, 18, 22, 26, 32)),
        ([200] * 5 + [19] + [200] * 4, "2020-06-15"),
        ([0, 1, 0, 0, 1, 0, 0, 1, 0, 200], "2023-06-15"),
        ([1, 2, 1, 0, 3, 1, 2, 1, 3, 200], "2023-06-15"),
    ],
)
def test_nor_does_one_in_a_year_with_next_to_no_losses(yearly, date):
    assert moved_by_one_loss(with_counts(yearly), date) < 0.05


def test_nor_does_any_of_the_strays_in_a_gap_within_a_year():
    rows = table(np.random.default_rng(2)).query("date < '2020-03' or date >= '2020-09'")
    assert fit(rows, **KNOWN).capital().car == pytest.approx(truth(), rel=0.05)
    for date in ("06-01", "04-15", "07-15", "05-08", "03-22"):
        assert moved_by_one_loss(rows, f"2020-{date}") < 0.05
        stray = pd.DataFrame({"date": pd.to_datetime([f"2020-{date}"]), "amount": 20_000.0})
        rows = pd.concat([rows, stray])


def test_a_backlog_that_was_booked_late_is_no_gap():
    rows = table(np.random.default_rng(2), 0.4)
    dates = rows["date"].mask(
        rows["date"].between("2024-03", "2024-08"), pd.Timestamp("2024-08-08")
    )
    assert fit(rows.assign(date=dates)).capital().car == pytest.approx(
        fit(rows).capital().car, rel=0.01
    )


def test_a_lasting_fall_to_a_third_is_followed():
    assert coming(fit(with_counts([300] * 7 + [100] * 3)))["coming"] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("before", [300, 2000])
def test_a_deep_fall_is_followed_if_its_years_have_more_than_strays(before):
    row = coming(fit(with_counts([before] * 8 + [before // 10] * 2)))
    assert row["low"] < before / 10 < row["coming"] < before / 5


def test_the_report_says_when_low_years_get_less_weight():
    fitted = fit(with_counts([300] * 8 + [8] * 2))
    assert "less weight to 2 years" in fitted.frequency.coming_year.describe()


def with_burst(day, amount=10_500, size=900):
    rows = with_counts([32, 39, 37, 30, 41, 38, 38, 38, 32, 40])
    rows["amount"] *= 10
    dates = pd.Timestamp(day) + pd.to_timedelta(np.arange(size) % 3, "D")
    burst = pd.DataFrame({"date": dates, "amount": amount + np.arange(size, dtype=float)})
    return pd.concat([rows, burst], ignore_index=True)


@pytest.mark.parametrize("day", ["2015-02-01", "2020-03-12", "2024-11-05", "2024-12-29"])
def test_a_burst_of_rows_is_not_forecast_as_a_count_whenever_it_came(day):
    fitted = fit(with_burst(day))
    row = coming(fitted)
    assert row["coming"] == pytest.approx(36.5, rel=0.1)
    assert 20 < row["low"] < 30 and 41 < row["high"] < 56
    assert "came in a burst" in fitted.frequency.coming_year.describe()
    midway = fit(with_burst("2019-06-05")).capital().car
    assert fitted.capital().car == pytest.approx(midway, rel=0.03)


def test_a_burst_is_alike_if_it_is_booked_at_the_months_end():
    rows = with_burst("2024-11-05")
    booked = rows.assign(date=BOOKINGS["month end"](rows["date"]))
    assert fit(booked).capital().car == pytest.approx(fit(rows).capital().car, rel=0.02)


def test_a_costly_burst_stays_in_the_money():
    rows = with_burst("2020-03-12", 50_000)
    capital, years = fit(rows).capital(), rows.groupby(rows["date"].dt.year)["amount"].sum()
    assert capital.expected_loss == pytest.approx(years.mean(), rel=0.1)
    assert capital.car > 0.9 * years.max() > 4 * years.median()


def test_no_row_of_a_growing_burst_moves_the_forecast_by_five_percent():
    units = (
        lda(lambda _, n=n: (with_burst("2024-11-05", size=n), {})).whole for n in range(15, 70)
    )
    rates = [unit.rate for unit in units]
    bad_year = [one.coming() * one.totals.mean_amount * (1 + 3 * one.spread) for one in rates]
    assert np.abs(np.diff(np.log(bad_year))).max() < np.log(1.05)


def test_counts_that_triple_in_the_last_year_are_followed_and_covered():
    row = coming(fit(with_counts([205] * 9 + [620])))
    assert 2 * 205 < row["coming"] < 620 < row["high"]


@pytest.mark.parametrize("first", [[0, 0, 0, 0], [0, 0, 1, 50], [5, 20, 150, 400]])
def test_a_record_that_began_late_gives_the_capital_of_its_settled_years(first):
    rows = with_counts([*first, 590, 615, 570, 630, 600, 595])
    settled = fit(rows, {"start": 2019}).capital().car
    assert fit(rows).capital().car == pytest.approx(settled, rel=0.05)


def test_an_early_bad_year_is_not_passed_over_as_unsettled():
    assert coming(fit(with_counts([100, 400] + [100] * 8)))["spread"] > 0.35


@pytest.mark.parametrize(
    ("stray", "end"), [("2025-11-20", None), ("2026-06-15", None), (None, 2025), (None, 2026)]
)
def test_an_empty_end_of_the_window_is_not_taken_for_a_collapse(stray, end):
    rows = table(np.random.default_rng(2), 0.33)
    clean = fit(rows).capital()
    late = pd.DataFrame({"date": pd.to_datetime([stray]), "amount": 20_000.0}).dropna()
    fitted = fit(pd.concat([rows, late]), {"end": end, "as_of": "2027-01-01"})
    assert fitted.capital().expected_loss == pytest.approx(clean.expected_loss, rel=0.03)
    assert fitted.capital().car == pytest.approx(clean.car, rel=0.1)
    assert "gap-in-history" in found(fitted)
    assert fitted.frequency.coming_year.plot() and fitted.backtest().is_tested


def test_a_season_with_no_bookings_is_no_gap():
    rows = table(np.random.default_rng(2), 0.4 * (DAYS.month > 6))
    assert fit(rows).model.losses_per_year == pytest.approx(len(rows) / 10, rel=0.05)


def test_a_stray_loss_before_the_record_began_moves_little():
    rows = with_counts([1, 0, 0, 1, 0, 0, 1, 0, 0, 226])
    stray = pd.DataFrame({"date": pd.to_datetime(["2023-05-05"]), "amount": 20_000.0})
    assert fit(pd.concat([rows, stray])).capital().car == pytest.approx(
        fit(rows).capital().car, rel=0.05
    )


@pytest.mark.parametrize(
    ("day", "data"),
    [("01-01", {"end": "2024-03-31"}), ("12-31", {"end": "2024-11-30"}), ("03-31", {})],
)
def test_a_window_that_cuts_the_year_that_a_date_stands_for_counts_whole_years(day, data):
    rows = table(np.random.default_rng(2), 0.4)
    dates = pd.to_datetime(rows["date"].dt.strftime(f"%Y-{day}"))
    booked = fit(rows.assign(date=dates), data).capital()
    assert booked.expected_loss == pytest.approx(0.4 * RATE * SEVERITY.mean(), rel=0.05)
    assert booked.car == pytest.approx(fit(rows).capital().car, rel=0.05)


def at_year_end(dates):
    return dates + pd.offsets.YearEnd(0)


BOOKINGS = {
    "year end": at_year_end,
    "year end, but for one row": lambda dates: at_year_end(dates).where(dates.index != 900, dates),
    "month end": lambda dates: dates + pd.offsets.MonthEnd(0),
    "legacy years by their end": lambda dates: at_year_end(dates).where(dates < "2019", dates),
    "legacy years by their start": lambda dates: dates.dt.to_period("Y").dt.start_time.where(
        dates < "2019", dates
    ),
}


@pytest.mark.parametrize("booking", BOOKINGS.values(), ids=BOOKINGS)
def test_the_day_of_booking_does_not_matter(booking):
    rows = table(np.random.default_rng(3), 0.4)
    real, booked = (fit(rows.assign(date=dates)) for dates in (rows["date"], booking(rows["date"])))
    assert booked.capital().car == pytest.approx(real.capital().car, rel=1e-6)
    assert booked.capital().expected_loss == pytest.approx(real.capital().expected_loss, rel=1e-6)
    assert "below-empirical" not in {
        one.id for one in booked.validation().findings() if one.level == "serious"
    }


@pytest.mark.parametrize("booking", BOOKINGS.values(), ids=BOOKINGS)
@pytest.mark.parametrize("yearly", [[205] * 9 + [620], [900, 700, 500] + [200] * 7])
def test_nor_is_a_busy_years_batch_taken_for_a_burst(booking, yearly):
    rows = with_counts(yearly)
    booked = fit(rows.assign(date=booking(rows["date"])))
    assert booked.capital().car == pytest.approx(fit(rows).capital().car, rel=1e-6)


@pytest.mark.parametrize("name", ["month end", "legacy years by their end"])
def test_nor_does_it_matter_if_the_window_ends_in_june(name):
    rows = table(np.random.default_rng(3), 0.4).query("date < '2024-07'")
    june = {"end": "2024-06-30"}
    booked = fit(rows.assign(date=BOOKINGS[name](rows["date"])), june)
    assert booked.capital().car == pytest.approx(fit(rows, june).capital().car, rel=0.04)


def test_nor_does_one_lines_day_of_booking_move_the_allocation():
    rng = np.random.default_rng(3)
    rows = table(rng, 0.4)
    rows["business_line"] = rng.choice(["BL3", "BL4"], len(rows))
    dates = at_year_end(rows["date"]).where(rows["business_line"] == "BL3", rows["date"])
    real, booked = (fit(one).allocation() for one in (rows, rows.assign(date=dates)))
    expected = real.by_business_line()["car"].to_dict()
    assert booked.by_business_line()["car"].to_dict() == pytest.approx(expected, rel=1e-6)


def test_a_rise_is_followed_and_can_be_turned_off():
    fitted = lda(growing, **KNOWN).fit()
    row = coming(fitted)
    assert (row["growth"], row["coming"] / RATE) == pytest.approx((0.1, 1), abs=0.05)
    assert row["car"] == pytest.approx(fitted.capital().car, rel=2e-3)
    assert fitted.results()["coming_year"][0]["coming"] == row["coming"]
    assert not {"trend", "serial-correlation"} & set(found(fitted.validation()))
    trends = fitted.frequency.coming_year.priors().loc["count"].filter(like="trend", axis=0)
    assert trends["prior"].sum() == pytest.approx(0.35) and trends["posterior"].sum() > 0.9

    level_only = lda(growing, **KNOWN, frequency={"year_variance": "none"}).fit()
    assert level_only.capital().car == pytest.approx(row["car_with_trend"], rel=0.01)
    no_trend = lda(growing, **KNOWN, frequency={"trend": "none"}).fit()
    assert no_trend.model.losses_per_year == pytest.approx(row["recorded"])
    assert coming(no_trend)["spread"] == row["spread"]  # The trend does not come back as a spread.
    alike = lda(growing, **KNOWN, frequency=ALIKE).fit()
    assert alike.model.units[0].periods_per_year == 52
    assert alike.model.losses_per_year == pytest.approx(52 * alike.lda.whole.counts.mean())
    assert alike.frequency.coming_year.priors() is None and "coming_year" not in alike.results()
    assert "trend" in found(alike.validation())


def test_a_fall_is_followed():
    rates = [lda(lambda rng: growing(rng, -0.1), seed).whole.losses_per_year for seed in range(5)]
    assert np.median(rates) == pytest.approx(RATE, rel=0.05)


def test_the_annual_count_carries_the_variance_of_the_years():
    fitted = lda(bad_years, **KNOWN).fit()
    logs = np.log(fitted.losses.by_year()["losses"])
    (unit,), row = fitted.model.units, coming(fitted)
    assert row["spread"] == pytest.approx(logs.std(), rel=0.15)
    mean = unit.losses_per_year
    assert unit.periods_per_year == 1
    assert unit.frequency.variance() == pytest.approx(mean + (row["spread"] * mean) ** 2)
    assert fitted.interval().high > 1.3 * fitted.capital().car > 2 * row["car_with_trend"]
    off = lda(bad_years, **KNOWN, frequency={"year_variance": "none"}).fit()
    assert off.model.units[0].periods_per_year == 52 and not coming(off)["spread"]


def test_a_forced_frequency_counts_only_where_it_varies_more_than_the_forecast():
    fitted = lda(bad_years, **KNOWN).fit()
    poisson = fitted.forced(frequency="poisson", reason="Policy")
    assert poisson.capital().car == pytest.approx(fitted.capital().car, rel=1e-6)
    steady = lda(lambda rng: (table(rng), {}), **KNOWN).fit()
    (unit,) = steady.forced(frequency="geometric", reason="Policy").model.units
    weekly = unit.losses_per_year / 52
    assert unit.frequency.variance() == pytest.approx(52 * weekly * (1 + weekly))


def test_capital_under_an_observed_year_is_a_finding_of_the_fit():
    rows = with_counts([30] * 10)
    rows.loc[5, "amount"] = 1e9
    fitted = fit(rows, **KNOWN)
    assert found(fitted)["capital-under-worst-year"].level == "serious"
    assert "capital-under-worst-year" in {one["id"] for one in fitted.results()["findings"]}


def test_each_past_year_is_placed_in_a_forecast_from_the_others():
    """Placed in a path that was fitted to it, a drifting year would always lie near the median."""
    percentiles = []
    for seed in range(8):
        rows, data, _ = processes.drifting(np.random.default_rng(seed), 0.2)
        percentiles += fit(rows, data, **KNOWN).validation().years()["percentile"].tolist()
    assert stats.kstest(percentiles, "uniform").pvalue > 0.01


def group(rng, level=1.0):
    """A bank of 400 losses a year that sold a line of 200 in 2021 and bought one of 170 in 2023."""
    core = table(rng, level * 400 / RATE).assign(entity="Bank", business_line="BL3")
    sold = table(rng, level * 200 / RATE).assign(entity="Bank", business_line="BL7")
    bought = table(rng, level * 170 / RATE).assign(entity="Leasing", business_line="BL4")
    rows = pd.concat([core, sold[sold["date"] < "2021-07"], bought[bought["date"] >= "2023"]])
    coverage = [{"entity": "Leasing", "from": 2023}, {"business_line": "BL7", "to": "2021-06-30"}]
    return rows, {"coverage": coverage}


@pytest.mark.parametrize("level", [1.0, 1.1**-AGE], ids=["steady", "growing"])
def test_segments_count_for_the_time_that_they_were_recorded(level):
    rows = [coming(lda(lambda rng: group(rng, level), seed, **KNOWN).fit()) for seed in range(5)]
    assert np.median([row["coming"] for row in rows]) == pytest.approx(570, rel=0.03)
    assert np.median([row["car"] for row in rows]) == pytest.approx(truth(570), rel=0.1)


def test_coverage_holds_without_the_forecast_too():
    fitted = lda(group, **KNOWN, frequency=ALIKE).fit()
    assert fitted.model.losses_per_year == pytest.approx(570, rel=0.04)
    assert fitted.capital().car == pytest.approx(truth(570), rel=0.05)


@pytest.mark.parametrize("frequency", [{}, ALIKE], ids=["forecast", "average"])
def test_a_segment_brings_and_takes_the_size_of_its_losses(frequency):
    def process(rng):
        rows, data = group(rng)
        rows["amount"] *= rows["business_line"].map({"BL3": 1, "BL7": 20, "BL4": 1.3})
        return rows, data

    fitted = lda(process, **QUICK, frequency=frequency).fit()
    assert coming(fitted)["coming"] == pytest.approx(570, rel=0.04)
    expected = (400 + 1.3 * 170) * SEVERITY.mean()
    assert fitted.capital().expected_loss == pytest.approx(expected, rel=0.05)
    assert fitted.capital().car < 1.5 * expected


@pytest.mark.parametrize(
    "settings",
    [QUICK, QUICK | {"frequency": ALIKE}, QUICK | {"severity": {"method": "cascade"}}],
    ids=["forecast", "average", "cascade"],
)
def test_a_bought_segment_brings_its_own_tail(settings):
    """Unweighted, its two years of ten would give the model a fifth of its large losses."""
    heavy = stats.lognorm(1.3, scale=np.exp(12.5))

    def process(rng):
        core = table(rng, 200 / RATE).assign(entity="Bank")
        bought = table(rng, 40 / RATE).assign(entity="Bought").query("date >= '2023'")
        bought["amount"] = heavy.rvs(len(bought), random_state=rng)
        return pd.concat([core, bought]), {"coverage": [{"entity": "Bought", "from": 2023}]}

    units = [lda(process, seed, **settings).fit().model.units[0] for seed in range(5)]
    large = [unit.losses_per_year * unit.severity.sf(1e6) for unit in units]
    assert np.median(large) == pytest.approx(40 * heavy.sf(1e6), rel=0.25)


def test_a_unit_that_has_ended_is_left_out_of_the_model():
    fitted = lda(group, approach="bottom_up", units={"by": "business_line"}, **QUICK).fit()
    rates = {unit.name: unit.losses_per_year for unit in fitted.model.units}
    assert rates == pytest.approx({"Retail Banking": 400, "Commercial Banking": 170}, rel=0.1)
    lines = fitted.allocation().by_business_line()["car"]
    assert lines.get("Asset Management", 0) == 0
    assert lines.sum() == pytest.approx(fitted.capital().car)
    assert fitted.refit(fitted.losses).capital().car == pytest.approx(fitted.capital().car)


def test_missing_years_are_left_out():
    def process(rng):
        rows = table(rng)
        coverage = [{"to": 2017}, {"from": "2020-07-01"}]
        return rows[~rows["date"].between("2018", "2020-06-30")], {"coverage": coverage}

    fits = [lda(process, seed, **KNOWN).fit() for seed in range(5)]
    assert np.median([one.capital().car for one in fits]) == pytest.approx(truth(), rel=0.05)
    assert fits[0].frequency.coming_year.plot()


def test_the_checks_follow_the_coverage():
    fitted = lda(group, **KNOWN).fit()
    validation = fitted.validation()
    assert not validation.assumptions()["failed"][["trend", "serial-correlation"]].any()
    assert 0.25 < validation.years()["percentile"].mean() < 0.75
    percentiles = fitted.backtest().forecasts()["percentile"]
    assert 0.35 < percentiles.mean() < 0.65 and percentiles.between(0.001, 0.999).all()


@pytest.mark.parametrize(("process", "spread"), [(growing, 0), (stepped, 0), (bad_years, 0.4)])
def test_the_interval_holds_the_truth(process, spread):
    ends = [lda(process, seed, **KNOWN).fit().interval() for seed in range(10, 22)]
    assert sum(one.low < truth(spread=spread) < one.high for one in ends) >= 8


INCOME = dict(zip(range(2015, 2025), [4, 5, 7, 9, 6, 5, 7, 10, 12, 10], strict=True))


@pytest.mark.parametrize("power", [1, 0.5])
def test_counts_follow_an_exposure_to_its_planned_value(power):
    def process(rng):
        return table(rng, (DAYS.year.map(INCOME).to_numpy() / 13) ** power), {}

    series = pd.DataFrame({"year": list(INCOME), "income": list(INCOME.values())})
    for source in ({"values": INCOME}, {"file": series}):
        fitted = lda(process, **QUICK, frequency={"exposure": source | {"planned": 13}}).fit()
        assert fitted.model.losses_per_year == pytest.approx(RATE, rel=0.06)
        assert coming(fitted)["elasticity"] == pytest.approx(power, abs=0.1)
    assert "backtest-failed" not in found(fitted.backtest())
    assert fitted.forced(frequency="poisson", reason="x").model.losses_per_year == pytest.approx(
        fitted.model.losses_per_year
    )


def test_what_is_found_in_an_exposure_file_is_reported(tmp_path):
    file = tmp_path / "income.xlsx"
    with pd.ExcelWriter(file, engine="xlsxwriter") as book:
        pd.Series(INCOME, name="income").rename_axis("year").to_excel(book)
        book.sheets["Sheet1"].set_row(2, options={"hidden": True})
    fitted = lda(growing, **QUICK, frequency={"exposure": {"file": file, "planned": 13}}).fit()
    assert "hidden-rows" in found(fitted.frequency.coming_year)


def test_an_exposure_that_never_moved_is_followed_in_proportion():
    exposure = {"values": dict.fromkeys(INCOME, 10), "planned": 20}
    fitted = lda(lambda rng: (table(rng), {}), **QUICK, frequency={"exposure": exposure}).fit()
    assert fitted.model.losses_per_year == pytest.approx(2 * RATE, rel=0.03)


def test_counts_that_fall_as_the_exposure_rises_are_not_forecast_to_rise():
    exposure = {"values": {year: 1.1**year for year in range(2015, 2025)}, "planned": 1.1**2025}
    fitted = lda(lambda rng: growing(rng, -0.1), **QUICK, frequency={"exposure": exposure}).fit()
    assert coming(fitted)["coming"] == pytest.approx(RATE, rel=0.1)


@pytest.mark.parametrize(
    ("frequency", "words"),
    [
        ({"exposure": {"values": {2015: 1}, "planned": 2}}, "no value for 2016"),
        ({"exposure": {"values": INCOME}}, "planned is missing"),
        ({"exposure": {"planned": 2}}, "either values"),
        ({"exposure": {"values": {"first": 1}, "planned": 2}}, "calendar year"),
        ({"exposure": {"values": INCOME, "planned": 2}, "trend": "none"}, "no effect"),
    ],
)
def test_a_bad_exposure_is_refused(frequency, words):
    with pytest.raises(InputError, match=words):
        lda(growing, frequency=frequency)


def test_the_checks_allow_for_steps_and_growth():
    fitted = lda(lambda rng: stepped(rng, level=0.5 * 1.1**-AGE), 1, **QUICK).fit()
    validation = fitted.validation()
    assert not validation.assumptions()["failed"].any()
    assert validation.against_empirical()["difference"].abs()[1:3].max() < 0.05
    assert 0.25 < validation.years()["percentile"].mean() < 0.75
    assert 0.35 < fitted.backtest().forecasts()["percentile"].mean() < 0.75
    cases = fitted.sensitivity().refitted_cases().query("driver == 'Window'")["car"]
    assert (cases / fitted.capital().car).between(0.8, 1.15).all()
    assert found(fitted.frequency)["unrecorded-losses"].level == "note"
    assert fitted.losses.threshold_steps()["losses"].sum() == len(fitted.losses)
    assert fitted.losses.plot_thresholds() and fitted.frequency.coming_year.plot()


def test_an_unstated_step_is_not_taken_for_shrinking_losses():
    data = {"threshold": 10_000, "accept": "all"}
    alike = lda(stepped, data=data, frequency=ALIKE, **KNOWN).fit().validation()
    assert "size-trend" not in found(alike)
    assert "Disregard that move" in found(alike)["trend"].message


def test_a_unit_starts_at_its_own_lowest_threshold():
    fitted = lda(by_line, approach="bottom_up", units={"by": "business_line"}, **QUICK).fit()
    starts = {unit.name: float(unit.severity.isf(1.0)) for unit in fitted.model.units}
    assert starts == pytest.approx({"Retail Banking": 1e4, "Commercial Banking": 3e4}, rel=0.01)
    assert not {"unit-threshold", "unrecorded-losses"} & set(found(fitted))


def test_capital_scales_with_the_currency_unit():
    def in_cents(rng):
        rows, data = stepped(rng, level=1.1**-AGE)
        steps = [step | {"amount": 100 * step["amount"]} for step in data["threshold"]]
        return rows.assign(amount=100 * rows["amount"]), {"threshold": steps}

    plain = lda(lambda rng: stepped(rng, level=1.1**-AGE), **QUICK).fit().capital().car
    assert lda(in_cents, **QUICK).fit().capital().car == pytest.approx(100 * plain, rel=1e-6)
