"""The table of assumptions in the chapter on limits."""

import math

from oprisk_lib.chapters import limits
from oprisk_lib.chapters.limits import Assumption
from oprisk_lib.findings import Finding


def test_an_assumption_takes_its_worst_finding_and_untested_is_not_passed():
    checks = [
        {"test": "trend", "p_value": 0.001, "failed": True},
        {"test": "trend", "p_value": 0.5, "failed": False},
        {"test": "size-trend", "p_value": math.nan, "failed": False},
    ]
    assumed = [
        Assumption("a", "Severity", ids=["thin-tail", "infinite-mean"]),
        Assumption("b", "Frequency", "Seen.", ["few-periods"]),
        limits.tested_assumption("c", checks, ["trend"]),
        limits.tested_assumption("d", checks, ["size-trend"]),
    ]
    raised = [("thin-tail", "warning"), ("infinite-mean", "serious"), ("trend", "note")]
    table = limits.assumption_table(assumed, [Finding(*one, "", "") for one in raised])
    assert table["outcome"].tolist() == ["serious", "no_finding", "note", "not_tested"]
    assert table.printed().to_frame().to_numpy().tolist() == [
        ["a", "Severity", "Serious", "See infinite-mean, thin-tail."],
        ["b", "Frequency", "No finding", "Seen."],
        ["c", "Validation", "Note", "It fails 1 of the 2 tests. See trend."],
        ["d", "Nowhere", "Not tested", "The data allow no test."],
    ]
