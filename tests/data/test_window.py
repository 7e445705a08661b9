"""The observation window, odd dates, and findings on the history as a whole."""

import numpy as np
import pandas as pd
import pytest


def file_of(dates, amounts=None):
    if amounts is None:
        amounts = np.random.default_rng(0).lognormal(8, 2, len(dates))
    return pd.DataFrame({"date": dates, "amount": amounts}).to_csv(index=False)


def every(step, first, last):
    return pd.date_range(first, last, freq=step).strftime("%Y-%m-%d").tolist()


def window(history):
    return str(history.start), str(history.end)


WEEKLY = every("7D", "2015-01-10", "2019-12-20")


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (WEEKLY, ("2015-01-01", "2019-12-31")),
        (every("7D", "2015-03-10", "2019-06-20"), ("2015-03-01", "2019-06-30")),
        (every("D", "2015-01-04", "2015-03-20"), ("2015-01-01", "2015-03-20")),
        (every("D", "2010-01-07", "2019-12-20") * 2, ("2010-01-01", "2019-12-20")),
    ],
)
def test_inferred_window(dates, expected, read, findings):
    history = read(file_of(dates))
    assert window(history) == expected
    assert list(findings(history)) == ["window-inferred"]


def test_stated_window(read, findings):
    history = read(file_of(every("D", "2019-01-01", "2019-12-31")), start="2019-02", end="2019-02")
    assert (len(history.events), history.excluded) == (28, {"outside_window": 337})
    assert findings(history) == {}


@pytest.mark.parametrize(
    ("odd", "reason"),
    [
        *(
            ([date], "placeholder")
            for date in ("1900-01-01", "1899-12-30", "1970-01-01", "9999-12-31", "0001-01-01")
        ),
        (["0000-00-00", "00/00/0000", "0", "00:00:00", "2099-12-31"], "placeholder"),
        (["2031-05-05"], "future"),
        (["1921-05-05"], "stray"),
        (["2011-03-05"], "stray"),
        (["2025-05-05"], "stray"),
        (["1995-05-05", "2001-05-05", "2009-05-05", "2024-05-05"], "stray"),
        (["2000-01-01"] * 40, "stray"),
    ],
)
def test_odd_dates_do_not_stretch_the_window(odd, reason, read, findings):
    history = read(file_of([*odd, *WEEKLY]))
    assert window(history) == ("2015-01-01", "2019-12-31")
    assert history.excluded == {f"{reason}_date": len(odd)}
    assert findings(history)[f"{reason}-dates"].level != "note"


def test_a_stray_among_three(read):
    assert read(file_of(["1921-01-15", "2021-02-15", "2021-03-15"])).excluded == {"stray_date": 1}


@pytest.mark.parametrize(
    "dates",
    [
        ["2014-03-05", *WEEKLY],
        [*WEEKLY, "2021-11-05"],
        ["2015-03-02", *every("D", "2021-01-03", "2021-01-12")],
        ["2019-06-02", "2020-02-03", *every("14D", "2021-01-03", "2021-12-31")],
    ],
)
def test_a_loss_beyond_a_quiet_spell_is_kept(dates, read, findings):
    history = read(file_of(dates))
    assert (len(history.events), history.excluded) == (len(dates), {})
    assert "gap-in-history" in findings(history)


def test_a_stated_window_takes_odd_dates_in(read, findings):
    history = read(file_of(["2009-05-05", *WEEKLY, "2031-05-05"]), start=2009, end=2031)
    assert history.excluded == {}
    assert {"gap-in-history", "window-ends-in-future"} <= set(findings(history))


def test_a_missing_year_is_a_finding(read, findings):
    history = read(file_of([day for day in WEEKLY if not day.startswith("2017")]))
    assert "2017-01-01 to 2018-01-05" in findings(history)["gap-in-history"].message


def test_thin_early_years_are_a_finding(read, findings):
    history = read(file_of(every("30D", "2012-01-10", "2014-12-31") + WEEKLY * 4))
    assert "thin-first-years" in findings(history)


@pytest.mark.parametrize(("step", "period"), [("YS", "year"), ("QE", "quarter"), ("MS", "month")])
def test_dates_that_stand_for_periods(step, period, read):
    history = read(file_of(every(step, "2015-01-01", "2019-12-31") * 30))
    assert (history.finest_period, window(history)) == (period, ("2015-01-01", "2019-12-31"))
    assert history.excluded == {}


def test_bare_years(read, refusal, findings):
    assert "data.end" in refusal(file_of([2018, 2019]), end="2019-06-30")
    history = read(file_of([*WEEKLY, "2017"]))
    assert (history.finest_period, "coarse-dates" in findings(history)) == ("year", True)


def test_sound_histories_raise_no_alarm(read, findings):
    rng = np.random.default_rng(1)
    for size in [5, 12, 40, 150, 600, 3000] * 4:
        dates = np.datetime64("2012-01-01") + rng.integers(0, 3000, size)
        history = read(file_of(dates, rng.lognormal(8, rng.uniform(0.7, 2.5), size)))
        assert (history.excluded, list(findings(history))) == ({}, ["window-inferred"])


def test_truncation_above_the_stated_threshold(read, findings):
    amounts = np.random.default_rng(2).lognormal(8, 2, 20 * len(WEEKLY))
    text = file_of(WEEKLY, amounts[amounts > 10_000][: len(WEEKLY)])
    for threshold, flagged in {0: True, 5_000: True, 10_000: False}.items():
        assert ("looks-truncated" in findings(read(text, threshold=threshold))) == flagged


def test_identical_rows_are_reported_and_kept(read, findings):
    history = read(file_of(["2021-01-15"] * 3, [5, 5, 6]))
    assert history.events["amount"].tolist() == [5, 5, 6]
    assert "line 3" in findings(history)["duplicate-rows"].message


def test_placeholder_amounts(read):
    history = read(file_of(["2021-01-15"] * 4, [1e6, 1e-8, 1e-26, 0]))
    assert history.excluded == {"non_positive": 1, "placeholder_amount": 1}
