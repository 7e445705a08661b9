"""The tables that docs/python.md lists. Programs rely on their index and columns."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from oprisk_lib import LDA, read_losses
from oprisk_lib.data.synthetic import synthetic_income

MANUAL = Path(__file__).parents[2] / "docs" / "python.md"
RETAIL, TRADING = "Retail Banking", "Trading and Sales"

# For each result and method: the names of the index, a colon, and the columns in order. A star
# marks a column of labels, such as names or dates. All others hold numbers or booleans.
TABLES = {
    "": {
        "summary": "measure: amount",
    },
    "lda": {
        "units": "unit: losses, total, largest, fitted",
    },
    "losses": {
        "reconciliation": ": step*, rows, amount",
        "statistics": (
            ": smallest, first_quartile, median, third_quartile, 99th_percentile, largest, "
            "mean, standard_deviation, skewness, excess_kurtosis"
        ),
        "statistics_by_event_type": (
            "event_type: losses, smallest, largest, mean, median, mode, standard_deviation, "
            "coefficient_of_variation, skewness, excess_kurtosis, 5%, 25%, 75%, 90%, 95%, 99%, "
            "99.9%"
        ),
        "largest": (
            ": date*, amount, nominal, business_line*, event_type*, event_id*, threshold, group*"
        ),
        "by_year": "year: losses, total, largest, complete",
        "threshold_steps": ": group*, start*, nominal, lowest, highest, losses",
        "earlier_events": "event_id: date*, nominal, began*, before",
        "counts_by_cell": "business_line: ET1, ET2, ET3, ET4, ET5, ET6, ET7",
        "totals_by_cell": "business_line: ET1, ET2, ET3, ET4, ET5, ET6, ET7",
    },
    "severity": {
        "candidates": "candidate: loglik, aic, bic, mean, selected",
        "tests": "candidate, part: ks, ks_p_value, ad, ad_p_value, largest, largest_p_value",
        "verdicts": "candidate: stage*, selected, verdict*",
        "parameters": "unit, candidate, parameter: estimate, standard_error",
        "by_unit": "unit: candidate*, lowest_p_value, fitted_mean, observed_mean",
        "external": (
            "unit: internal_losses, external_losses, use*, weight, mean_before, mean_after"
        ),
    },
    "severity.tails": {
        "priors": "family: weight, shape, within, near_pareto",
        "by_family": "family: prior, weight, threshold, shape, car",
        "by_threshold": ": family*, threshold, losses, shape, weight, mixed, car",
        "against_data": "rank: amount, observed, expected, low, high",
        "by_unit": "unit: losses, others, leans_on*, alike_from, infinite_mean, unpooled_car, car",
    },
    "frequency": {
        "candidates": "candidate: loglik, aic, bic, mean, selected",
        "tests": "candidate, part: ad, ad_p_value, dispersion, dispersion_p_value",
        "verdicts": "candidate: stage*, selected, verdict*",
        "chi_squared": "unit, distribution: classes, degrees_of_freedom, statistic, p_value",
        "annual_counts": (
            "unit: per_period, threshold_factor, periods_per_year, mean, standard_deviation"
        ),
        "scenarios": (
            "scenario: frequency, typical_loss, typical*, worst_case, worst_case_level, "
            "once_in, use*"
        ),
        "scores": ": score, asks, applied",
    },
    "frequency.coming_year": {
        "by_unit": (
            "unit: recorded, average, recent, coming, low, high, modelled, growth, elasticity, "
            "spread, car_at_average, car_with_trend, car"
        ),
        "priors": "series, feature: size*, prior, posterior",
    },
    "evidence()": {
        "scenarios": "scenario: worst_case, once_in, model, seen, calibrated",
        "experts": (
            "scenario: once_in, stated, within, before, low, high, after, p_value, car_before, "
            "car_after"
        ),
        "elements": "model: car, low, high",
    },
    "annual_loss()": {
        "measures": "measure: amount",
        "levels": (
            "level: car, low, high, expected_loss, unexpected_loss, expected_share, "
            "unexpected_share"
        ),
        "correlations": ": Trading and Sales, Retail Banking",
        "loss_correlations": ": Trading and Sales, Retail Banking",
        "by_dependence": "title: method*, on*, headline, years, car, low, high, diversification",
        "against_top_down": "title: losses_per_year, expected_loss, car, difference",
        "insurance": "figure: amount",
        "steps": "title: car",
        "engines": "measure, engine: value, low, high, agrees*",
    },
    "validation()": {
        "against_empirical": ": parametric, empirical, difference, passes",
        "years": "year: losses, total, largest, complete, percentile, above_appetite",
        "assumptions": "test: statistic, p_value, failed, move",
    },
    "backtest()": {
        "forecasts": "horizon, origin: units, total, left_out, percentile, q05, q50, q95, q99",
        "coverage": (
            "horizon, level: forecasts, expected, exceeded, p_many, p_few, fails_from, power"
        ),
    },
    "allocation()": {
        "by_unit": "unit: stand_alone, matched_shortfall, euler, alone",
        "by_scenario": "part, unit: alone, allocated",
        "by_cell": (
            "business_line, event_type: car, risk_appetite, expected_loss, unexpected_loss, "
            "car_by_shortfall, adjusted_car"
        ),
        "by_business_line": (
            "business_line: car, risk_appetite, expected_loss, unexpected_loss, adjusted_car"
        ),
        "by_event_type": (
            "event_type: car, risk_appetite, expected_loss, unexpected_loss, adjusted_car"
        ),
        "ranking": "business_line, event_type: expected_loss, share",
    },
    "sensitivity()": {
        "intervals": ": low, high",
        "judgements": "title: driver*, car, note*",
        "rivals": "title: verdict*, plausible, chosen, car, expected_loss, total",
        "refitted_cases": "title: driver*, car, note*",
        "size_stresses": "rate: -0.2, -0.1, 0.0, 0.1, 0.2",
        "tail_stresses": "rate: -0.1, -0.05, 0.0, 0.05, 0.1",
        "caps_and_scenarios": "title: driver*, car, note*",
        "ranges": "driver: low, high",
    },
    "regulatory()": {
        "comparison": "approach: capital",
        "by_business_line": "business_line: model, standardised, ratio",
        "basel_three": "step: amount, factor",
        "loss_component": (
            "year: events, gross, recovery, insurance, net, earlier, excluded_events, excluded,"
            " total"
        ),
    },
}
TAKE_A_UNIT = {
    "priors",
    "candidates",
    "tests",
    "verdicts",
    "by_family",
    "by_threshold",
    "against_data",
    "assumptions",
    "rivals",
}


def draw_losses(seed, size):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "event_id": [f"E{number}" for number in range(size)],
            "date": pd.Timestamp("2013") + pd.to_timedelta(rng.integers(0, 2190, size), unit="D"),
            "amount": 1000 + rng.lognormal(9, 1.5, size),
            "business_line": rng.choice([RETAIL, TRADING], size),
            "event_type": rng.choice(["ET1", "ET2"], size),
        }
    )


@pytest.fixture(scope="module")
def fitted():
    """A small model to which every table applies."""
    table = draw_losses(1, 700)
    earlier_posting = table.head(1).assign(date=pd.Timestamp("2012-06-01"))
    losses = read_losses(
        pd.concat([table, earlier_posting], ignore_index=True),
        threshold=[{"amount": 1000}, {"amount": 2000, "from": "2016-01-01"}],
        start=2013,
        end=2018,
        currency="EUR",
    )
    scenario = {"worst_case": 5e6, "once_in": 50}
    return LDA(
        losses,
        approach="bottom_up",
        units={"by": "business_line"},
        external={"file": draw_losses(2, 300), "threshold": 1000},
        scenarios={
            "table": [
                scenario
                | {
                    "name": "Outage",
                    "business_line": RETAIL,
                    "frequency": 0.5,
                    "typical_loss": 2e5,
                },
                scenario | {"name": "Workshop", "use": "evidence", "within": 3},
            ]
        },
        environment={"scores": {RETAIL: 4}},
        dependence={"on": "counts"},
        insurance={"policies": [{"name": "Crime", "per_year": {"limit": 1e6}}]},
        regulatory={"file": pd.read_csv(io.StringIO(synthetic_income()))},
        fit_tests={"replicates": 99},
        sensitivity={"replicates": 39},
        simulation={"years": 20_000},
    ).fit()


def table_of(fitted, result, method):
    subject = fitted
    for name in filter(None, result.split(".")):
        subject = getattr(subject, name.removesuffix("()"))
        if name.endswith("()"):
            subject = subject()
    compute = getattr(subject, method)
    return compute(RETAIL) if method in TAKE_A_UNIT else compute()


def layout(table):
    columns = [
        str(name) if values.dtype.kind in "biuf" else f"{name}*" for name, values in table.items()
    ]
    return f"{', '.join(filter(None, table.index.names))}: {', '.join(columns)}"


@pytest.mark.parametrize(
    ("result", "method"), [(result, method) for result in TABLES for method in TABLES[result]]
)
def test_a_table_has_its_columns_and_they_are_numbers(fitted, result, method):
    assert layout(table_of(fitted, result, method)) == TABLES[result][method]


def test_every_table_in_the_manual_is_pinned():
    rows = MANUAL.read_text().split("| result | main tables | plots |\n")[1].split("\n\n")[0]
    for row in rows.splitlines()[1:]:
        result, tables = (re.findall("`(.+?)`", cell) for cell in row.split("|")[1:3])
        assert list(TABLES[result[0]]) == tables


def test_totals_are_printed_and_not_counted_twice(fitted):
    total = fitted.losses.events["amount"].sum()
    by_cell = fitted.losses.totals_by_cell()
    assert by_cell.to_numpy().sum() == pytest.approx(total)
    assert by_cell.printed().rows[-1][-1] == pytest.approx(total)


def test_sums_of_cells_are_in_the_order_of_the_cells(fitted):
    allocation = fitted.allocation()
    sums = allocation.by_cell().groupby("event_type", sort=False)["car"].sum()
    assert allocation.by_event_type()["car"].equals(sums)


def test_insurance_has_a_row_for_each_figure_that_a_run_stores(fitted):
    figures = ["uncapped", "uncapped_low", "uncapped_high", "gross", "relief", "net"]
    assert fitted.annual_loss().insurance().index.tolist() == figures
