"""Dates that are piled on the edges of periods, among others that are real."""

import numpy as np
import pandas as pd
import pytest

from oprisk_lib import read_losses
from oprisk_lib.data.counts import counting_period

EDGES = {
    "YE": "year",
    "BYE": "year",
    "YS": "year",
    "BYS": "year",
    "QE": "quarter",
    "BQE": "quarter",
    "QS": "quarter",
    "ME": "month",
    "BME": "month",
    "MS": "month",
    "BMS": "month",
}
DECADE = ("2015-01-01", "2024-12-31")


def real(size, window=DECADE, seed=1):
    """Synthetic losses on any day of the window."""
    rng = np.random.default_rng(seed)
    days = np.sort(rng.choice(pd.date_range(*window), size))
    return pd.DataFrame({"date": days, "amount": rng.lognormal(8, 1, size)})


def booked(table, edge, chosen):
    """The table with the `chosen` rows moved to the first or last (working) day of their period."""
    starts = table["date"].dt.to_period(EDGES[edge][0].upper()).dt.start_time
    moved = starts + 0 * pd.tseries.frequencies.to_offset(edge)
    return table.assign(date=table["date"].mask(chosen, moved))


def reading(table, **data):
    losses = read_losses(table, **data)
    assert len(losses) == len(table)
    level = next((one.level for one in losses.findings if one.id == "coarse-dates"), None)
    return (str(losses.start), str(losses.end)), losses.finest_period, level


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize(("size", "real_rows"), [(2500, 1), (2500, 200), (400, 4)])
def test_a_few_real_dates_do_not_refine_the_dating(edge, size, real_rows):
    table = real(size)
    chosen = ~table.index.isin(table.sample(real_rows, random_state=1).index)
    window, period, level = reading(booked(table, edge, chosen))
    assert (window, period) == (DECADE, EDGES[edge]) and level


@pytest.mark.parametrize("edge", ["YE", "YS", "BYE"])
@pytest.mark.parametrize("years", [[2015], [2015, 2016, 2017], [2015, 2019]])
@pytest.mark.parametrize("size", [250, 2500])
def test_legacy_years_keep_the_window_of_the_real_dates(edge, years, size):
    table = real(size, ("2015-01-01", "2024-06-30"))
    legacy = booked(table, edge, table["date"].dt.year.isin(years))
    assert reading(legacy) == (reading(table)[0], "year", "warning")
    assert {one.id for one in read_losses(legacy).findings} == {"coarse-dates", "window-inferred"}


def test_legacy_years_before_monthly_bookings():
    table = booked(real(2500, ("2015-01-01", "2024-06-30")), "MS", np.ones(2500, bool))
    legacy = booked(table, "YE", table["date"].dt.year < 2017)
    assert reading(legacy)[:2] == (("2015-01-01", "2024-06-30"), "year")


def test_legacy_years_that_are_written_as_years():
    table = real(2500, ("2015-01-01", "2024-06-30"))
    dates = table["date"].astype(str)
    legacy = table.assign(date=dates.mask(dates < "2017", dates.str[:4]))
    expected = (("2015-01-01", "2024-06-30"), "year", "warning")
    assert reading(legacy) == reading(legacy, end="2024-06-30") == expected


def test_financial_years_with_one_real_date():
    table = real(2500, ("2015-04-01", "2024-03-31"))
    table.loc[table.index != 900, "date"] += pd.offsets.YearEnd(0, month=3)
    assert reading(table)[:2] == (("2015-04-01", "2024-03-31"), "year")
    losses = read_losses(table)
    assert losses.year_end == 3
    assert "financial-year-dates" in {one.id for one in losses.findings}


def test_the_order_of_rows_does_not_move_the_years():
    table = real(14, ("2015-02-01", "2019-01-31"))
    table["date"] += pd.offsets.QuarterEnd(0, startingMonth=1)
    orders = [read_losses(table.iloc[np.roll(table.index, shift)]) for shift in range(6)]
    assert len({(losses.start, losses.end, losses.year_end) for losses in orders}) == 1


@pytest.mark.parametrize("real_rows", [0, 1])
def test_closing_dates_overrule_a_shorter_period(real_rows):
    table = booked(real(400), "ME", np.arange(400) >= real_rows)
    assert counting_period(read_losses(table), "week") == "month"


@pytest.mark.parametrize(("edge", "share"), [("ME", 0.4), ("QE", 0.3), ("YE", 0.3), ("YS", 0.2)])
@pytest.mark.parametrize("size", [100, 400, 5000])
def test_an_ordinary_excess_of_bookings_leaves_the_days(edge, share, size):
    for seed in range(3):
        chosen = np.random.default_rng(seed).random(size) < share
        assert reading(booked(real(size, seed=seed + 10), edge, chosen))[1:] == ("day", None)


@pytest.mark.parametrize("day", ["2019-05-14", "2019-05-31", "2019-12-31"])
def test_an_incident_of_many_rows_leaves_the_days(day):
    table = real(300)
    with_incident = pd.concat([table, real(900, (day, day))])
    assert reading(with_incident)[1:] == ("day", None)


def test_an_incident_of_many_rows_hides_no_piles():
    table = booked(real(300), "YS", np.ones(300, bool))
    assert reading(pd.concat([table, real(900, ("2024-05-14",) * 2)]))[:2] == (DECADE, "year")


@pytest.mark.parametrize("window", [("2014-12-26", "2024-12-31"), ("2015-01-01", "2025-01-04")])
def test_a_history_that_just_crosses_a_year_end_is_not_widened_by_a_year(window):
    assert reading(real(20_000, window))[1:] == ("day", None)


def test_a_history_of_month_ends_may_begin_in_december():
    table = booked(real(5000, ("2014-12-01", "2024-12-31")), "ME", np.arange(5000) != 900)
    assert reading(table)[:2] == (("2014-12-01", "2024-12-31"), "month")


def test_what_a_study_states_keeps_working():
    table = real(2500)
    legacy = booked(table, "YE", table["date"].dt.year < 2017)
    assert counting_period(read_losses(legacy), "week") == "year"
    assert reading(legacy, dated_to="day")[1:] == ("day", None)
    assert reading(legacy, dated_to="month")[1] == "month"
    steps = [{"amount": 0}, {"from": "2022-07-01", "amount": 1}]
    assert reading(legacy, threshold=steps, end="2024-12-31")[0] == DECADE
