"""Whatever counts or averages over time follows `data.coverage`. The histories are synthetic."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation.dependence import estimated
from oprisk_lib.aggregation.settings import DependenceSettings
from oprisk_lib.capital import CapitalSettings, basel, cell_measures, diversification
from oprisk_lib.chapters.regulatory.basel_three import loss_component_findings
from oprisk_lib.data import describe
from oprisk_lib.data.income import RegulatorySettings, read_income
from oprisk_lib.data.synthetic import synthetic_income

RETAIL, LEASING, SOLD = "Retail Banking", "Commercial Banking", "Asset Management"
DEALS = [{"business_line": LEASING, "from": "2022-07"}, {"business_line": SOLD, "to": "2021-06"}]
GAP = [{"to": 2017}, {"from": 2020}]
QUICK = {"fit_tests": {"replicates": 99}, "severity": {"force": "lognormal", "reason": "Known"}}


def part(rng, line, rate, first="2015-01-01", last="2024-12-31", **labels):
    days = pd.date_range(first, last)
    dates = days.repeat(rng.poisson(rate / 365.25, len(days)))
    amounts = rng.lognormal(11, 0.3, len(dates))
    return pd.DataFrame({"date": dates, "amount": amounts, "business_line": line, **labels})


def read(parts, coverage):
    table = pd.concat(parts)
    if GAP[0] in coverage:
        table = table[~table["date"].dt.year.isin([2018, 2019])]
    return read_losses(table, start=2015, end=2024, coverage=coverage, currency="EUR")


def bank(coverage):
    rng = np.random.default_rng(0)
    parts = [
        part(rng, RETAIL, 200),
        part(rng, LEASING, 200, first="2022-07-01"),
        part(rng, SOLD, 200, last="2021-06-30"),
    ]
    return read(parts, coverage)


@pytest.fixture(scope="module")
def losses():
    return bank(DEALS + GAP)


@pytest.mark.parametrize("period", ["week", "quarter", "year"])
def test_a_cell_counts_at_its_rate_while_recorded(period, losses):
    means = cell_measures(losses, period, CapitalSettings())["expected_loss"].groupby(level=0).sum()
    totals = losses.events.groupby("business_line")["amount"].sum()
    assert means[RETAIL] == pytest.approx(totals[RETAIL] / 8, rel=0.02)
    assert means[LEASING] == pytest.approx(totals[LEASING] / 2.5, rel=0.02)
    assert means[SOLD] == 0


def test_a_cell_adds_up_the_segments_that_continue():
    rng = np.random.default_rng(1)
    parts = [
        part(rng, RETAIL, 100, entity="Bank"),
        part(rng, RETAIL, 300, first="2023-01-01", entity="New"),
        part(rng, RETAIL, 500, last="2019-12-31", entity="Old"),
    ]
    history = read(parts, [{"entity": "New", "from": 2023}, {"entity": "Old", "to": 2019}])
    measures = cell_measures(history, "month", CapitalSettings(), counted_from=dt.date(2015, 1, 1))
    yearly = parts[0]["amount"].sum() / 10 + parts[1]["amount"].sum() / 2
    assert measures["expected_loss"].sum() == pytest.approx(yearly, rel=0.001)


def test_an_ended_line_gets_no_capital(losses):
    allocation = LDA(losses, **QUICK).fit().allocation()
    capital = allocation.by_business_line()["car"]
    assert SOLD not in capital
    assert capital[LEASING] == pytest.approx(capital[RETAIL], rel=0.15)
    assert SOLD in allocation.describe_cells()
    assert len(allocation.plot_leading_cells().axes) == 2


def test_an_ended_line_does_not_score_for_the_coming_year():
    scores = {RETAIL: 0, LEASING: 0, SOLD: 1}
    lda = LDA(bank(DEALS))
    vars(lda)["factors"] = {(line, "Unassigned"): 1 + score for line, score in scores.items()}
    assert list(lda.unit_factors.values()) == [1]


def mean_correlation(history, coverage, on):
    units = dict(list(history.events.groupby("business_line")))
    window = history.start, history.end
    settings = DependenceSettings()
    found = diversification.correlations(settings, list(units), units, window, coverage=coverage)
    return found[on].raw[np.triu_indices(len(units), 1)].mean()


@pytest.mark.parametrize("on", ["counts", "annual_losses"])
@pytest.mark.parametrize("coverage", [GAP, [{"entity": "New", "from": 2020}]])
def test_what_independent_units_share_of_the_coverage_is_no_correlation(coverage, on):
    rng = np.random.default_rng(2)
    lines = [f"Line {letter}" for letter in "ABCDEFGH"]
    parts = [part(rng, line, 60, entity="Bank") for line in lines]
    if coverage != GAP:
        parts += [part(rng, line, 60, first="2020-01-01", entity="New") for line in lines]
    history = read(parts, coverage)
    assert mean_correlation(history, None, on) > 0.4
    # The mean of 28 correlations, each from 32 or more quarters, has a standard error under 0.04.
    assert mean_correlation(history, history.coverage, on) == pytest.approx(0, abs=0.12)


def test_two_units_are_compared_in_the_quarters_that_both_recorded():
    rng = np.random.default_rng(3)
    series = rng.normal(size=(3, 30)) + rng.normal(size=30)
    strata = np.zeros((3, 30))
    strata[1, :18] = strata[2, 20:] = np.nan
    tau = kendalltau(series[0, 18:], series[1, 18:]).statistic
    kendall = estimated(series, list("abc"), "kendall", strata)
    assert kendall.raw[0, 1] == pytest.approx(np.sin(np.pi / 2 * tau))
    pearson = estimated(series, list("abc"), "pearson", strata).raw
    assert pearson[0, 2] == pytest.approx(np.corrcoef(series[0, :20], series[2, :20])[0, 1])
    assert pearson[1, 2] == pytest.approx((pearson[0, 1] + pearson[0, 2]) / 2)


def test_the_loss_component_averages_the_recorded_years_and_keeps_a_sold_line(losses, tmp_path):
    file = tmp_path / "income.csv"
    file.write_text(synthetic_income())
    settings = RegulatorySettings(file=file)
    result = basel.BaselThree.of(read_income(settings, "EUR"), losses, settings)
    assert basel.span(result.losses.index.tolist()) == "2015 to 2017 and 2020 to 2024"
    amounts = losses.events["amount"]
    assert result.lc == pytest.approx(15 * amounts[amounts >= 20_000].sum() / 8)

    found = {one.id: one.message for one in loss_component_findings(result, losses)}
    assert "2018 and 2019" in found["loss-component-years"]
    late = amounts[(amounts >= 20_000) & (losses.events["business_line"] == LEASING)].sum()
    recorded_days, missing_days = 915, 2008
    whole = basel.loss_multiplier(
        result.lc + 15 * late * missing_days / recorded_days / 8, result.bic
    )
    assert f"{whole:.3f}" in found["loss-component-coverage"]
    assert LEASING in found["loss-component-coverage"]
    assert SOLD not in found["loss-component-coverage"]


def test_the_data_chapter_tells_missing_time_from_time_without_losses(losses):
    years = losses.by_year()
    assert years.index[~years["complete"]].tolist() == [2018, 2019]
    assert describe.years_covered(losses) == pytest.approx(8, abs=0.01)
    yearly = describe.sufficiency(losses, ["business_line"], 1)["per_year"]
    assert yearly.tolist() == pytest.approx([200] * 3, rel=0.15)
    counts = losses.plot_over_time("year").axes[0].lines[0].get_ydata()
    assert np.flatnonzero(np.isnan(counts)).tolist() == [3, 4]
    for axes in losses.plot_counts_by_line("quarter").axes[:3]:
        assert axes.patches[0].get_data().values[0] == 0  # No quarter has close to no losses.


def test_the_table_of_spans_accounts_for_every_loss(losses):
    spans = losses.recorded_spans()
    assert spans["losses"].sum() == len(losses)
    sold = spans[spans["segment"] == SOLD]
    assert sold["last"].dt.strftime("%Y-%m-%d").tolist() == ["2017-12-31", "2021-06-30"]
    assert not sold["continues"].any()
    assert bank([]).recorded_spans() is None
