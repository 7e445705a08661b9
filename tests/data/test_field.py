"""Invented files, each with a fault that real exports have, and the result that is right."""

import json
import re
from pathlib import Path

import pytest

from oprisk_lib.data import load_losses
from oprisk_lib.errors import InputError
from oprisk_lib.model.study import load_study

FIELD = Path(__file__).parent / "field"
CASES = json.loads((FIELD / "expected.json").read_text(encoding="utf-8"))


def summary_of(case, *more):
    settings = [f"{key}={value}" for key, value in case["set"].items()]
    study = load_study(Path(case["file"]), [*settings, *more], FIELD)
    return load_losses(study.data).summary()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_field_file(case, monkeypatch):
    monkeypatch.chdir(FIELD)
    try:
        summary = summary_of(case)
    except InputError as error:
        assert "error_mentions" in case, error
        assert [part for part in case["error_mentions"] if part not in str(error)] == [], error
        return
    assert summary["total"] == pytest.approx(case.get("or_total") or case["total"], rel=1e-6)
    summary["cells"] = len(summary["cells"])
    for key in (case.keys() & summary.keys()) - {"total", "findings"}:
        assert summary[key] == case[key]
    assert set(case.get("findings", [])) <= {finding["id"] for finding in summary["findings"]}


@pytest.mark.parametrize(
    "case", [case for case in CASES if "error_mentions" in case], ids=lambda case: case["file"]
)
def test_a_refusal_names_a_setting_and_an_ambiguity_can_be_accepted(case, monkeypatch):
    monkeypatch.chdir(FIELD)
    try:
        summary_of(case)
    except InputError as error:
        assert re.search(r"\bdata\.\w+", str(error))
        # These are not ambiguous: the file cannot be read at all.
        if not case["file"].startswith(("year-first", "rate-heading", "index-many", "json")):
            found = summary_of(case, "data.accept=all")["findings"]
            assert "serious" in {finding["level"] for finding in found}
