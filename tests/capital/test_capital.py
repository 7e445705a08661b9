"""Counts, risk measures, the ground-up basis and the allocation."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oprisk_lib import InputError
from oprisk_lib.capital import CapitalSettings, RiskMeasures, allocate, build_unit, cell_measures
from oprisk_lib.capital.allocation import apportion
from oprisk_lib.data import DataSettings, load_losses
from oprisk_lib.data.counts import count_every_loss, count_losses
from oprisk_lib.distributions import Empirical, EmpiricalCounts, Lognormal, Poisson, truncate
from oprisk_lib.schema import validate

DATES = pd.Series(
    pd.to_datetime(["2019-12-30", "2020-01-01", "2020-01-06", "2020-03-31", "2021-01-02"])
)
WINDOW = dt.date(2019, 12, 30), dt.date(2021, 1, 2)


@pytest.mark.parametrize(
    ("period", "periods", "first_counts", "total"),
    [
        ("day", 370, [1, 0, 1], 5),
        ("week", 52, [2, 1, 0], 4),
        ("month", 12, [2, 0, 1], 3),
        ("quarter", 4, [3, 0, 0], 3),
        ("year", 1, [3], 3),
    ],
)
def test_counts_cover_complete_periods_empty_ones_included(period, periods, first_counts, total):
    counts = count_losses(DATES, *WINDOW, period)
    assert (len(counts), counts.tolist()[:3], counts.sum()) == (periods, first_counts, total)
    assert count_every_loss(DATES, *WINDOW, period).sum() == 5


def test_rating_sets_the_level():
    levels = [CapitalSettings(rating=rating).level for rating in ("BBB", "A", "AA", "AAA")]
    assert levels == [0.9975, 0.999, 0.9995, 0.9997]
    with pytest.raises(InputError, match="only one of rating and level"):
        validate(CapitalSettings, {"rating": "AA", "level": 0.999})


def test_derived_measures_are_those_of_gonzalez_table_9():
    measures = RiskMeasures(926_586_457, 649_253_228, 550_609_631, 1e9)
    assert measures.unexpected_loss == 375_976_826
    assert round(measures.risk_tolerance / measures.risk_capacity, 2) == 0.30


def test_ground_up_scales_frequency_and_drops_the_truncation_together():
    recorded = truncate(Lognormal(0, 1), 1)  # Half of all losses.
    above, ground_up = (
        build_unit("unit", Poisson(2), recorded, "week", basis, 1)
        for basis in ("above_threshold", "ground_up")
    )
    assert (above.losses_per_year, above.severity) == (104, recorded)
    assert (ground_up.losses_per_year, ground_up.severity) == (pytest.approx(208), Lognormal(0, 1))
    for distributions in ((Poisson(2), Empirical([1, 2])), (EmpiricalCounts([1, 2]), recorded)):
        with pytest.raises(InputError, match="above_threshold"):
            build_unit("unit", *distributions, "week", "ground_up", 1)


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-9, 1e15), st.lists(st.floats(0, 1e12), max_size=60), st.randoms())
def test_parts_add_up_exactly_in_any_order(total, weights, random):
    weights = np.array([*weights, 1.0])
    parts = apportion(total, weights).tolist()
    assert parts == pytest.approx(total * weights / weights.sum(), abs=1e-13 * total)
    random.shuffle(parts)
    assert np.cumsum(parts)[-1] == total


def test_cell_measures_match_plain_resampling(tmp_path, write_losses):
    rng = np.random.default_rng(0)
    lines = rng.choice(["BL3", "BL4", "Treasury"], 300, p=[0.8, 0.15, 0.05])
    file = write_losses(
        tmp_path / "l.csv", rng.lognormal(6, 1.5, 300), business_line=lines, event_type="ET7"
    )
    history = load_losses(DataSettings(file=file, start="2015", end="2020"))
    table = cell_measures(history, "month", CapitalSettings(level=0.99))
    assert (len(table), table.any(axis=1).sum()) == (57, 3)
    for cell, losses in history.events.groupby(["business_line", "event_type"]):
        months = np.bincount(
            (losses["date"].dt.year - 2015) * 12 + losses["date"].dt.month - 1, minlength=72
        )
        counts = rng.choice(months, (100_000, 12)).sum(axis=1)
        years = np.repeat(np.arange(100_000), counts)
        totals = np.bincount(years, rng.choice(losses["amount"], len(years)), 100_000)
        for name, level in (("car", 0.99), ("risk_appetite", 0.95)):
            reach = 4 * np.sqrt(level * (1 - level) / 100_000)
            low, high = np.quantile(totals, [level - reach, level + reach])
            assert low * 0.999 <= table.loc[cell, name] <= high * 1.001
        assert table.loc[cell, "expected_loss"] == pytest.approx(losses["amount"].sum() / 6)


STAND_ALONE = pd.DataFrame(
    {
        "car": [30, 10, 0],
        "risk_appetite": [0, 0, 0],
        "expected_loss": [1, 4, 0],
        "expected_shortfall": [45, 5, 0],
    }
)


def test_each_measure_is_shared_by_its_own_proportions():
    table = allocate(RiskMeasures(100, 80, 50, 150), STAND_ALONE)
    assert table.round(9).to_dict("list") == {
        "car": [75, 25, 0],
        "risk_appetite": [72, 8, 0],  # No cell has one, so by shortfall.
        "expected_loss": [10, 40, 0],
        "unexpected_loss": [65, -15, 0],
        "car_by_shortfall": [90, 10, 0],
    }


def test_infinite_expected_loss_leaves_empty_cells_at_zero():
    table = allocate(RiskMeasures(100, 80, np.inf, np.inf), STAND_ALONE)
    assert table["expected_loss"].tolist() == [np.inf, np.inf, 0]
    assert table["unexpected_loss"].isna().tolist() == [True, True, False]
