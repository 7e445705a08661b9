"""The chapter on the loss data: its tables, plots and findings."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from chapter_losses import QUICK, RETAIL, ids, read, table, two_lines
from scipy import stats

from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.chapters.eda import Units
from oprisk_lib.data import LossHistory
from oprisk_lib.data.counts import counting_period, require_enough
from oprisk_lib.report.display import bundle


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def losses():
    return two_lines()


@pytest.fixture
def history(tmp_path, write_losses):
    def load(amounts, years=6):
        file = write_losses(tmp_path / "losses.csv", amounts, years)
        return read_losses(file, start=2015, end=2014 + years)

    return load


def test_data_findings(history, rng):
    amounts = rng.lognormal(5, 1, 500)
    assert LDA(history(amounts, years=5)).findings() == []
    assert ids(LDA(history(amounts[:100])).findings()) == {"few-losses"}
    (short,) = LDA(history(amounts, years=1)).findings()
    assert (short.id, short.level) == ("short-history", "serious")
    assert "only one year" in short.message
    (dominant,) = LDA(history(np.append(amounts, 3 * amounts.sum()))).findings()
    assert (dominant.id, "75% of the total" in dominant.message) == ("dominant-loss", True)


def test_history_that_cannot_be_fitted_gets_its_own_message(history, rng):
    for amounts, years, period, message in (
        (rng.lognormal(5, 1, 10), 6, "week", "Too few losses"),
        (np.full(50, 25), 6, "week", "same amount"),
        (rng.lognormal(5, 1, 50), 2, "year", "shorter frequency.period"),
    ):
        with pytest.raises(InputError, match=message):
            require_enough(history(amounts, years), period)
    by_quarter = replace(history(rng.lognormal(5, 1, 50)), finest_period="quarter")
    assert counting_period(by_quarter, None) == "quarter"
    with pytest.raises(InputError, match="dated only to the quarter"):
        counting_period(by_quarter, "week")


def test_nothing_done_to_the_losses_reaches_a_fitted_model(rng):
    rows = table(rng.lognormal(8, 1, 300), event_id=np.arange(300) // 2).astype({"amount": object})
    rows.loc[0, "amount"] = "unknown"
    steps = [{"amount": 500}, {"from": "2017-01-01", "amount": 1000}]
    losses = read(rows, threshold=steps, bad_rows="exclude")
    untouched = read(rows, threshold=steps, bad_rows="exclude")
    fitted = LDA(losses, **QUICK).fit()

    parts = {part.name: getattr(untouched, part.name) for part in fields(LossHistory)}
    tables = [name for name, part in parts.items() if isinstance(part, pd.DataFrame)]
    collections = [name for name, part in parts.items() if isinstance(part, list | dict)]
    assert {"events", "ledger", "bad_rows", "thresholds", "bookings"} <= set(tables)
    assert {"excluded", "reading", "findings"} <= set(collections)
    assert all(len(parts[name]) for name in tables + collections)

    for handed_out in (losses, fitted.losses):
        for name in tables:
            frame = getattr(handed_out, name)
            frame.iloc[0] = frame.iloc[-1]
            frame["added"] = 1
        for name in collections:
            getattr(handed_out, name).clear()
    for name in tables:
        pd.testing.assert_frame_equal(getattr(fitted.losses, name), parts[name])
    for name in collections:
        assert getattr(fitted.losses, name) == parts[name]


def test_changing_a_table_leaves_the_losses_alone(losses):
    reconciliation = losses.reconciliation()
    reconciliation.loc[0, "rows"] = 0
    assert losses.ledger.loc[0, "rows"] == 900


def test_statistics_are_numbers(losses):
    amounts = losses.events["amount"]
    found = losses.statistics().iloc[0]
    assert found["99th_percentile"] == pytest.approx(np.percentile(amounts, 99))
    assert found["skewness"] == pytest.approx(stats.skew(amounts, bias=False))
    share = losses.largest(1).printed().to_frame()["Share of total"].item()
    assert share == pytest.approx(amounts.max() / amounts.sum())


def test_the_cells_add_up_to_their_totals(losses):
    counts = losses.counts_by_cell()
    printed = counts.printed().to_frame().set_index("Business line")["Total"]
    assert printed.drop("Total").to_dict() == counts.sum(axis=1).to_dict()
    assert printed[RETAIL] == (losses.events["business_line"] == RETAIL).sum()
    *_, last = counts.printed().rows
    assert (last[0], last[-1]) == ("Total", 900)
    assert losses.totals_by_cell().sum().sum() == pytest.approx(losses.events["amount"].sum())


def test_a_file_without_business_lines_has_one_row_and_no_total_of_it():
    losses = read(table([2.0, 1.0], event_type=["Kind A", "Kind B"]))
    assert losses.totals_by_cell().printed().rows == [["All", 2, 1, 3]]


def test_a_merged_unit_names_its_groups(losses):
    units = Units(LDA(losses, approach="bottom_up"))
    (groups,) = units.mergers()["merged"]
    assert len(groups) == units.table().printed().to_frame()["Groups merged"].sum()
    assert units.mergers().printed().rows[0][1] == "; ".join(groups)


def test_what_does_not_apply_is_left_out():
    bare = read(table(np.random.default_rng(6).lognormal(8, 1, 200)))
    assert bare.statistics_by_event_type() is None
    assert bare.counts_by_cell() is None
    assert bare.plot_sizes_by_cell() is None
    assert bare.plot_counts_by_line() is None
    assert Units(LDA(bare)).sufficiency_by_cell() is None


def test_statistics_by_event_type(losses):
    found, events = losses.statistics_by_event_type(), losses.events
    assert found.index[[0, 1, -1]].tolist() == ["Internal Fraud", "External Fraud", "All losses"]
    x = events["amount"][events["event_type"] == "External Fraud"].to_numpy()
    expected = {
        "losses": len(x),
        "median": np.median(x),
        "coefficient_of_variation": stats.variation(x, ddof=1),
        "skewness": stats.skew(x, bias=False),
        "excess_kurtosis": stats.kurtosis(x, bias=False),
        "99%": np.percentile(x, 99),
    }
    assert found.loc["External Fraud", list(expected)].to_dict() == pytest.approx(expected)
    assert found.loc["Internal Fraud", ["mode", "standard_deviation", "skewness"]].isna().all()
    assert found["losses"].iloc[:-1].sum() == found["losses"].iloc[-1] == 900


def test_many_event_types_are_cut_short_in_print_only():
    kinds = np.repeat([f"Kind {letter}" for letter in "ABCDEFGHIJKLMN"], 4)
    losses = read(table(np.full(56, 50.0), event_type=kinds))
    found = losses.statistics_by_event_type()
    assert (found["mode"] == 50).all() and found["skewness"].isna().all()
    brief, full = (
        losses.statistics_by_event_type(flag).printed().to_frame() for flag in (False, True)
    )
    assert (len(brief), len(full), brief.iloc[-1, 0]) == (11, 15, "All losses")


def test_quantiles_pair_the_losses_above_the_common_threshold():
    own = read(table([5.0, 50, 100, 200, 300, 400, 500]))
    both = own.against(read(table([1000.0, 150, 250, 350, 600]), threshold=100))
    assert (
        pytest.approx(np.array([[100, 200, 300, 400, 500], [150, 250, 350, 600, 1000]]))
        == both.quantiles().to_numpy().T
    )
    assert "median among these is 300, and the others' 350" in both.describe()
    assert len(both.plot().axes) == 2 and "100" in repr(both)


def test_like_losses_lie_on_the_diagonal_although_a_threshold_steps():
    own, external = map(table, np.random.default_rng(7).lognormal(9, 2, (2, 40_000)))
    steps = [{"amount": 1000}, {"from": "2017-01-01", "amount": 100_000}]
    both = read(own, threshold=steps).against(read(external, threshold=20_000))
    pairs = both.quantiles().loc[:0.9]
    assert pairs["own"].to_numpy() == pytest.approx(pairs["external"].to_numpy(), rel=0.12)
    assert "allow for" in both.describe() and bundle(both.plot())


def test_histories_that_do_not_overlap_have_no_quantiles():
    own, theirs = read(table([10.0, 20, 30])), table(np.arange(100.0, 200))
    both = own.against(read(theirs, threshold=100))
    assert both.quantiles() is None and "too few" in both.describe()
    assert len(both.plot().axes) == 1 and bundle(both.plot())
    with pytest.raises(InputError, match="differ in currency"):
        own.against(read(theirs, currency="EUR"))
