"""What counts as a difference between a run and its rerun."""

import copy
import math

import nbformat
import numpy as np
import pytest

from oprisk_lib.audit.compare import Comparison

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
        ({"findings": [FINDING | {"message": "12 only."}]}, "findings[few-losses].message", False),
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


@pytest.mark.parametrize(
    ("stored", "rerun", "agree"),
    [
        ("It moves by +5.0%.", "It moves by −5.0%.", False),
        ("It is EUR 1.2m.", "It is EUR 1.2bn.", False),
        ("It is 3.1e−5.", "It is 3.1e5.", False),
        ("By −5.0% to 1.2m in 2019-06.", "In 2019-06, 3 units move −5.0%, to 1.2m.", True),
    ],
)
def test_a_reworded_finding_keeps_the_sign_and_scale_of_its_figures(stored, rerun, agree):
    both = ({"finding": {"message": text}} for text in (stored, rerun))
    assert (not compare(*both, same_code=False).differences) == agree


def test_key_that_a_whole_list_gains_is_listed_once():
    stored, rerun = ({"cells": [{"name": n, **more} for n in "ab"]} for more in ({}, {"x": 1}))
    assert compare(stored, rerun, same_code=False).new == ["f: cells[].x"]


@pytest.mark.parametrize(
    ("stored", "rerun", "agree"),
    [
        (1e9, 1e9 + 900, True),
        (1e9, 1e9 + 1100, False),
        (3.2177e-5, 3.2173e-5, True),
        (1e-3, 1.002e-3, False),
        (10**9, 10**9 + 1, False),
        (0, 1e-16, True),
        (math.inf, math.inf, True),
        (math.inf, 1e308, False),
        (math.nan, math.nan, True),
        (math.nan, 1.0, False),
    ],
)
def test_tolerance_is_relative_from_one_up_and_never_for_counts(stored, rerun, agree):
    assert (not compare(stored, rerun, tolerance=1e-6).differences) == agree


def test_last_bit_of_any_number_is_found():
    rng = np.random.default_rng(0)
    stored = {"cells": [{"name": i % 7, "at": rng.normal(size=3).tolist()} for i in range(20)]}
    for cell, place in np.ndindex(20, 3):
        rerun = copy.deepcopy(stored)
        values = rerun["cells"][cell]["at"]
        values[place] = math.nextafter(values[place], math.inf)
        (difference,) = compare(stored, rerun).differences
        assert difference.rerun == values[place] != difference.stored


def notebook(**tables):
    outputs = [
        {"metadata": {"oprisk_table": {"caption": caption, "rows": rows}}}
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
    same, other = Comparison(), Comparison(same_code=False)
    for comparison in (same, other):
        comparison.tables("n", stored, rerun)
    assert named(same) == ["Fits / Gamma / BIC", "Fits / Lomax / AIC", "Fits / Lomax / BIC", "Old"]
    assert (named(other), other.not_compared) == (["Fits / Lomax / AIC"], ["n: Old"])


def test_table_that_cannot_be_read_is_a_difference():
    comparison = Comparison(same_code=False)
    comparison.tables("n", notebook(Fits=7), notebook(Fits=[["AIC"], [1.0]]))
    assert [difference.file for difference in comparison.differences] == ["n"]
