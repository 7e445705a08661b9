"""What counts as a difference between a run and its rerun."""

import copy
import math

import nbformat
import numpy as np
import pytest

from oprisk_lib.model.study import Study
from oprisk_lib.runs.audit.compare import Comparison, Tolerances

FINDING = {"id": "few-losses", "level": "warning", "message": "It rests on 120 losses."}
RESULTS = {"capital": {"car": 5.0, "mean": None}, "amounts": [1.0, 2.0], "findings": [FINDING]}


def compare(stored, rerun, **options):
    comparison = Comparison(**options)
    comparison.fields("f", stored, rerun)
    return comparison


def named(comparison):
    return [difference.field for difference in comparison.differences]


@pytest.mark.parametrize(
    ("change", "field", "is_allowed_in_other_code"),
    [
        ({"more": 1}, "more", True),
        ({"findings": [{"id": "new"}, FINDING]}, "findings[new]", True),
        ({"findings": [FINDING | {"message": "120 only."}]}, "findings[few-losses].message", True),
        ({"findings": [FINDING | {"level": "note"}]}, "findings[few-losses].level", False),
        ({"findings": []}, "findings[few-losses]", False),
        ({"capital": {"car": 5.0}}, "capital.mean", False),
        ({"capital": {"car": 5.0, "mean": 0.0}}, "capital.mean", False),
        ({"amounts": [1.0, 2.0, 3.0]}, "amounts[2]", False),
        ({"amounts": [True, 2.0]}, "amounts[0]", False),
    ],
)
def test_other_code_may_only_add_and_reword(change, field, is_allowed_in_other_code):
    assert named(compare(RESULTS, RESULTS | change)) == [field]
    other = compare(RESULTS, RESULTS | change, same_code=False)
    assert named(other) == ([] if is_allowed_in_other_code else [field])
    assert len(other.new + other.not_compared) == is_allowed_in_other_code


def test_key_that_a_whole_list_gains_is_listed_once():
    stored, rerun = ({"cells": [{"name": n, **more} for n in "ab"]} for more in ({}, {"x": 1}))
    assert compare(stored, rerun, same_code=False).new == ["f: cells[].x"]


def nested(path, value):
    for key in reversed(path.split(".")):
        value = {key: value}
    return value


@pytest.mark.parametrize(
    ("path", "rerun", "within", "beyond"),
    [
        ("data.total", 1e9, 1e9 + 900, 1e9 + 1100),
        ("data.events", 10**9, 10**9, 10**9 + 1),
        ("capital.car", 1e9, 1.0001e9, 1.0003e9),
        ("capital.car", 0.01, 0.010001, 0.010003),  # A bank that counts in billions.
        ("units.severity.sigma", 2.0, 2.0003, 2.0005),
        ("allocation.car", 0.01, 0.01001, 0.01003),
        ("sensitivity.cases.car", 5e7, 5.009e7, 5.011e7),
        ("sensitivity.interval.low", 3e7, 3.1e7, 3.2e7),
        ("sensitivity.interval.unsettled", 3, 6, 8),
        ("validation.car.difference", 3e-5, 1e-3, 3e-3),
        ("candidates.candidate.tests.KS.p_value", 0.003, 0.004, 0.02),
        ("candidates.candidate.tests.KS.p_value", 0.5, 0.57, 0.58),
        ("candidates.candidate.fit.standard_errors.mu", 40.0, 40.3, 40.5),
        ("capital.expected_loss", math.inf, math.inf, 1e308),
        ("capital.expected_loss", math.nan, math.nan, 1.0),
    ],
)
def test_each_figure_is_judged_by_its_own_error(path, rerun, within, beyond):
    tolerances = Tolerances(interval=0.05)
    for stored, differences in ((within, []), (beyond, [path])):
        both = nested(path, stored), nested(path, rerun)
        assert named(compare(*both, tolerances=tolerances)) == differences


def test_a_small_difference_of_large_amounts_keeps_their_error():
    stored, rerun = ({"cell": {"car": 5e8, "unexpected_loss": one}} for one in (2.0e4, 2.1e4))
    assert named(compare(stored, rerun, tolerances=Tolerances())) == []


@pytest.mark.parametrize("engine", ["fft", "monte_carlo"])
@pytest.mark.parametrize("car", [1e-3, 0.7, 5e7, 1e12])
@pytest.mark.parametrize("factor", [0.995, 1.005])
def test_a_capital_altered_by_half_a_percent_is_always_caught(engine, car, factor):
    def results(car):
        figures = {"car": car, "adjusted_car": car}
        parts = {"allocation": [figures], "levels": [figures], "dependence": {"methods": [figures]}}
        interval = {"low": 1e-9, "high": 1e99}
        return {
            "capital": figures | {"engine": engine},
            "sensitivity": {"interval": interval},
        } | parts

    study = Study(data={"file": "none"}, sensitivity={"replicates": 39}, simulation={"years": 100})
    tolerances = Tolerances.of(results(car), study)
    assert len(compare(results(factor * car), results(car), tolerances=tolerances).differences) == 8


def test_a_printed_figure_may_move_only_as_the_value_behind_it_did():
    both = (nested("sensitivity.interval.low", value) for value in (29.87e6, 30.41e6))
    comparison = compare(*both, tolerances=Tolerances(interval=0.05))
    comparison.lines("n", ["It runs from EUR 29.9m."], ["It runs from EUR 30.4m."])
    assert comparison.differences == []
    comparison.lines("n", ["It runs from EUR 29.6m."], ["It runs from EUR 30.4m."])
    comparison.lines("n", ["It runs to EUR 29.9m."], ["It runs from EUR 30.4m."])
    assert named(comparison) == ["text", "text"]


@pytest.mark.parametrize(("stored_p", "is_excused"), [(0.011, True), (0.4, False)])
def test_a_verdict_may_turn_only_on_a_p_value_within_its_error(stored_p, is_excused):
    def fits(p_value):
        objections = ["fails"] * (p_value <= 0.01)
        candidate = {"name": "burr3", "fit": {"flaw": None}, "objections": objections}
        candidate["tests"] = {"AD": {"p_value": p_value}}
        return {"candidates": [{"unit": "Retail", "candidate": candidate}]}

    comparison = Comparison(Tolerances())
    comparison.candidates("f", fits(stored_p), fits(0.01))
    comparison.lines("n", ["Burr III Passes"], ["Burr III Rejected"])
    assert (not comparison.differences, bool(comparison.not_compared)) == (is_excused, is_excused)
    comparison.lines("n", ["Gamma Passes"], ["Gamma Rejected"])
    assert comparison.differences[-1].stored == "Gamma Passes"


def test_last_bit_of_any_number_is_found():
    rng = np.random.default_rng(0)
    stored = {"cells": [{"name": i % 7, "at": rng.normal(size=3).tolist()} for i in range(20)]}
    for cell, place in np.ndindex(20, 3):
        rerun = copy.deepcopy(stored)
        values = rerun["cells"][cell]["at"]
        values[place] = math.nextafter(values[place], math.inf)
        (difference,) = compare(stored, rerun).differences
        assert difference.rerun == values[place] != difference.stored


def notebook(*columns, **tables):
    """With no `columns`, it is as the first release stored it."""
    more = {"columns": [{"kind": "number"} | column for column in columns]} if columns else {}
    outputs = [
        {"metadata": {"oprisk_table": {"caption": caption, "rows": rows} | more}}
        for caption, rows in tables.items()
    ]
    return nbformat.from_dict({"cells": [{"outputs": outputs}]})


def test_tables_are_matched_by_caption_row_and_heading():
    stored = notebook(
        Fits=[["Distribution", "AIC"], ["Gamma", 1.0], ["Lomax", 2.0]], Old=[["x"], [1.0]]
    )
    rerun = notebook(
        Fits=[["Distribution", "BIC", "AIC"], ["Lomax", 0.0, 2.5], ["Gamma", 0.0, 1.0]]
    )
    comparison = Comparison()
    comparison.tables("n", "severity", stored, rerun)
    assert sorted(named(comparison)) == [
        "Fits / Gamma / BIC",
        "Fits / Lomax / AIC",
        "Fits / Lomax / BIC",
        "Old / row / x",
    ]


@pytest.mark.parametrize(
    ("chapter", "column", "rerun", "within", "beyond"),
    [
        ("eda", {"kind": "amount"}, 1000.5, 1000.5005, 1000.502),
        ("severity", {"error": "p_value"}, 0.28, 0.285, 0.36),
        ("severity", {"error": "standard_error"}, 48.92, 48.93, 50.1),
        ("severity", {"kind": "count"}, 20_521.0, 20_521.0, 20_522.0),
        ("sensitivity", {"error": "interval"}, 3.01e7 + 0.5, 3.1e7, 3.2e7),
        ("summary", {"kind": "amount"}, 5e7 + 0.5, 5.001e7, 5.025e7),
    ],
)
def test_a_table_is_judged_column_by_column(chapter, column, rerun, within, beyond):
    for stored, differs in ((within, False), (beyond, True)):
        comparison = Comparison(Tolerances(interval=0.05))
        comparison.tables(
            "n", chapter, *(notebook(column, T=[["Heading"], [one]]) for one in (stored, rerun))
        )
        assert bool(comparison.differences) == differs


@pytest.mark.parametrize(
    ("stored_columns", "rerun_column", "differs"),
    [
        ([{"error": "p_value"}], {}, True),
        ([], {"error": "p_value"}, False),
    ],
)
def test_a_columns_error_is_the_reruns(stored_columns, rerun_column, differs):
    stored = notebook(*stored_columns, T=[["AD p"], [0.285]])
    comparison = Comparison(Tolerances())
    comparison.tables("n", "severity", stored, notebook(rerun_column, T=[["AD p"], [0.28]]))
    assert bool(comparison.differences) == differs


def test_table_that_cannot_be_read_is_a_difference():
    comparison = Comparison()
    comparison.tables("n", "severity", notebook(Fits=7), notebook(Fits=[["AIC"], [1.0]]))
    assert [difference.file for difference in comparison.differences] == ["n"]
