"""Which statements in a document contradict results.json."""

import pytest

from oprisk_lib.runs.audit.compare import Comparison, read_figure
from oprisk_lib.runs.audit.headlines import contradictions, statements

RESULTS = {
    "data": {"currency": "EUR"},
    "capital": {"car": 11_090_412.5, "risk_appetite": 4_201_000.0, "expected_loss": None},
    "sensitivity": {"interval": {"low": 8.12e6, "high": 19.4e6}, "cases": [{"car": 22.18e6}]},
}


def wrong(text, rerun=""):
    stated, honest = (statements(one.split("\n"), RESULTS) for one in (text, rerun))
    return [one.field for one in contradictions("report.pdf", stated, RESULTS, honest)]


@pytest.mark.parametrize(
    "text",
    [
        "Capital at risk is EUR 11.09m at the 99.9% confidence level.",
        "Capital at risk is about €11 million.",
        "Capital at risk is 11,090,000, in the loss file's unit,",
        "Capital at risk 11,090 The 99.9% quantile\nCapital at risk 7,512 Of another model",
        "Capital at risk FFT 11.1",
        "Capital is 9.61 times the worst year. Capital at risk is 12% up.",
        "Capital at risk is EUR 2.5m higher than last year.",
        "With twice the losses, capital at risk is EUR 22.2m.",
        "Retail: its capital of EUR 3m is small.",
        "anywhere from EUR 8.12m to EUR 19.4m, with 90% confidence",
    ],
)
def test_true_statement_passes(text):
    assert wrong(text) == []


@pytest.mark.parametrize(
    ("text", "field"),
    [
        ("Capital at risk is EUR 11.09m. Capital at risk is EUR 4.20m.", "capital.car"),
        ("Capital at\nrisk is EUR\n11.08m", "capital.car"),
        ("Capital at risk is EUR 11.09bn", "capital.car"),
        ("Capital at risk is USD 11.09m", "capital.car"),
        ("Capital at risk is EUR 10m", "capital.car"),
        ("Capital at risk is EUR 22.18m", "capital.car"),  # Though a stress gives that.
        ("The capital at risk (99.9%): 4.2 million", "capital.car"),
        ("In truth, capital at risk is only EUR 4.20m", "capital.car"),
        ("Capital is EUR 4.20m", "capital.car"),
        ("CAPITAL AT RISK\nEUR 4.20m", "capital.car"),
        ("Capital at risk EUR 11.09m\nCapital at risk EUR 4.20m", "capital.car"),
        ("Capital at risk 4200000.0 Exceeded at most", "capital.car"),
        ("Risk appetite EUR 11.09m", "capital.risk_appetite"),
        ("Expected loss is EUR 3m", "capital.expected_loss"),
        ("from EUR 8.12m to EUR 12.4m, with 90% confidence", "sensitivity.interval.high"),
    ],
)
def test_false_statement_is_named(text, field):
    assert wrong(text) == [field]


def test_rerun_excuses_another_figure_but_never_a_second_capital_at_risk():
    own_funds, second = "Capital is EUR 500m.", "Capital at risk is EUR 4.20m."
    assert (wrong(own_funds, own_funds), wrong(second, second)) == ([], ["capital.car"])


@pytest.mark.parametrize(
    ("text", "value", "step"),
    [("EUR 4.20m", 4.2e6, 1e4), ("274,500", 274_500, 100), ("−1.5×10⁻³", -0.0015, 1e-4)],
)
def test_figure_is_read_with_its_last_digit(text, value, step):
    assert read_figure(text) == (value, step)


@pytest.mark.parametrize(
    ("gap", "rerun", "differs"),
    [(0, "A 11.10m", True), (1e-9, "A 11.10m", False), (1e-9, "A 11.11m", True)],
)
def test_last_digit_may_differ_only_where_a_number_did(gap, rerun, differs):
    comparison = Comparison(largest_gap=gap)
    comparison.lines("report.pdf", ["A 11.09m", "B 2"], ["B 2", rerun])
    assert bool(comparison.differences) is differs
