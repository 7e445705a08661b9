"""The chapter on allocation: its tables, plots and findings."""

import numpy as np
import pandas as pd
import pytest
from chapter_losses import QUICK, RETAIL, TRADING, ids, read, table, two_lines
from readable_figures import assert_legible

from oprisk_lib import LDA
from oprisk_lib.chapters.allocation import cell_findings, share_heat_map
from oprisk_lib.report.display import bundle
from oprisk_lib.report.grid import Grid


@pytest.fixture(scope="module")
def losses():
    return two_lines()


@pytest.fixture(scope="module")
def fitted(losses):
    return LDA(losses, **QUICK).fit()


def test_a_leading_cell_is_drawn_as_a_simulation_of_its_weeks_gives_it(fitted):
    allocation, events = fitted.allocation(), fitted.losses.events
    figure, cell = allocation.plot_leading_cells(), allocation.by_cell()["car"].idxmax()
    assert len(figure.axes) == 4 and figure.axes[0].get_title("left").startswith(cell[0])
    own = events.groupby(["business_line", "event_type"]).get_group(cell)
    weeks = np.bincount((own["date"] - pd.Timestamp("2015-01-01")).dt.days // 7, minlength=312)
    rng = np.random.default_rng(4)
    counts = rng.choice(weeks, (40_000, 52)).sum(axis=1)
    years = np.bincount(np.repeat(range(40_000), counts), rng.choice(own["amount"], counts.sum()))
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    simulated = np.histogram(np.log10(years), edges)[0] / len(years)
    assert heights == pytest.approx(simulated, abs=0.005) and heights.sum() > 0.995
    marks = [10 ** line.get_xdata()[0] for line in figure.axes[0].lines]
    alone = allocation.cells_alone().loc[cell, ["car", "risk_appetite", "expected_loss"]]
    assert marks == pytest.approx(alone.tolist())


def test_cells_of_one_loss_are_drawn():
    lines = [RETAIL] * 99 + [TRADING]
    losses = read(table(np.random.default_rng(5).lognormal(8, 1, 100), business_line=lines))
    figure = LDA(losses, **QUICK).fit().allocation().plot_leading_cells()
    heights = figure.axes[1].patches[0].get_data().values
    assert heights.sum() == pytest.approx(1 - (311 / 312) ** 52, abs=1e-3)
    assert "no loss in 84.6% of years" in " ".join(bundle(figure)[0]["text/html"].split())


def test_cell_allocated_less_than_its_expected_loss_is_named():
    cells = pd.MultiIndex.from_tuples(
        [("Retail Banking", "Internal Fraud"), ("Other", "Unassigned")]
    )
    table = pd.DataFrame({"car": [9, 9], "risk_appetite": [6, 6], "expected_loss": [5, 5]}, cells)
    assert cell_findings(table) == []
    negative, appetite = cell_findings(table.assign(expected_loss=[10, 7]))
    assert "unexpected loss: Retail Banking / Internal Fraud." in negative.message
    assert "In 2 cells" in appetite.message
    assert ids([negative, appetite]) == {"negative-unexpected-loss", "appetite-under-expected-loss"}


def test_what_does_not_apply_is_left_out():
    bare = read(table(np.random.default_rng(6).lognormal(8, 1, 200)))
    allocation = LDA(bare, frequency={"period": "year"}, **QUICK).fit().allocation()
    assert allocation.plot_leading_cells() is None
    assert allocation.by_unit() is None and allocation.ranking() is None


def test_many_cells_are_cut_short_in_print_only():
    rng = np.random.default_rng(7)
    lines = rng.choice([f"Line {letter}" for letter in "ABCDEFGHI"], 900)
    types = rng.choice([f"Kind {letter}" for letter in "ABCDEFGHI"], 900)
    losses = read(table(rng.lognormal(8, 1, 900), business_line=lines, event_type=types))
    fitted = LDA(losses, **QUICK).fit()
    cells = fitted.allocation().by_cell()
    printed = cells.printed().to_frame().set_index("Cell")["Capital at risk"]
    assert (len(cells), printed.index[-2:].tolist()) == (81, ["The other 2 together", "Total"])
    assert printed.iloc[:-1].sum() == printed["Total"] == fitted.capital().car
    assert "Only the first 80" in fitted.allocation().ranking().printed().note


def test_no_unexpected_loss_is_printed_if_the_mean_is_infinite():
    rng = np.random.default_rng(8)
    losses = read(table(1000 * rng.pareto(0.7, 400), business_line=RETAIL, event_type="ET2"))
    choices = QUICK | {"severity": {"force": "lomax", "reason": "Known"}}
    printed = LDA(losses, **choices).fit().allocation().by_business_line().printed().to_frame()
    assert printed["Unexpected loss"].isna().all()


def test_no_label_is_clipped_or_overprinted_with_many_units_or_long_names():
    labels = [f"{n} A CATEGORY WITH A VERY LONG NAME OF THE BANK'S OWN MAKING" for n in range(20)]
    cells = pd.MultiIndex.from_product([labels, labels], names=["business_line", "event_type"])
    amounts = pd.Series(np.arange(1.0, len(cells) + 1), cells, name="amount")
    assert_legible(share_heat_map(Grid.of(amounts.reset_index()), amounts))
