"""The appendices: the settings, the inputs, the reconciliation and the regulation's points."""

import datetime as dt
import hashlib
import re
from pathlib import Path
from types import SimpleNamespace
from typing import get_args

import pytest
from pydantic import BaseModel

from oprisk_lib import LDA, Run
from oprisk_lib.chapters.appendix import Appendix
from oprisk_lib.chapters.appendix.appendix import LONGEST_VALUE
from oprisk_lib.chapters.appendix.articles import REQUIREMENTS, checked_table
from oprisk_lib.findings import Finding, catalogue
from oprisk_lib.model.study import Study
from oprisk_lib.schema import validate


def appendix_of(study):
    """For the tables that need only the study, whose files then need not be loss files."""
    return Appendix(SimpleNamespace(study=validate(Study, study), findings=list))


def test_settings_mark_what_differs_and_tell_nothing_of_the_machine():
    given = {
        "data": {"file": "/home/private/losses.csv", "as_of": dt.date(2031, 1, 1), "threshold": 0},
        "severity": {"tails": [], "tail_threshold": 123456.789},
        "dependence": {"correlation": {"units": ["a", "b"], "matrix": [[1, 0.25], [0.25, 1]]}},
        "regulatory": {"file": "income.csv", "last_year": 2018},
        "report": {"entity": "word " * 400},
        "simulation": {"threads": 77, "scheduler": "tcp://private", "seed": 2},
    }
    table, unset = appendix_of(given).settings(), appendix_of(given).unset_keys()
    rows = {key: rest for key, *rest in table.itertuples()}
    assert rows["data.file"] == ["losses.csv", "not set"]
    assert rows["data.threshold"] == ["0", ""]
    assert rows["simulation.seed"] == ["2", "1"]
    assert rows["severity.tails"] == ["not set", "gpd, lognormal"]
    assert rows["severity.tail_threshold"][0] == "123,456.789"
    assert rows["regulatory.last_year"][0] == "2018"
    assert rows["dependence.correlation.matrix: 2"][0] == "0.25, 1"
    assert " ".join(table["value"]).count("word") == 400
    assert table["value"].str.len().max() <= LONGEST_VALUE
    bold = set(table.index[sorted(table.printed().strong)])
    assert "simulation.seed" in bold and "data.threshold" not in bold
    assert unset.loc["simulation", "keys"] == "precision"
    printed = table.printed().html() + unset.printed().html()
    assert not re.search("private|threads|scheduler|as_of|2031|None", printed)


def keys_of_files(annotation, key=""):
    """Every key of a study that can hold a path, from the types of its sections."""
    if annotation is Path:
        return {key}
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        inner = [
            keys_of_files(field.annotation, f"{key}.{name}".lstrip("."))
            for name, field in annotation.model_fields.items()
        ]
    else:
        inner = [keys_of_files(member, key) for member in get_args(annotation)]
    return set().union(*inner)


def test_every_file_that_a_study_can_name_is_among_the_inputs(tmp_path):
    def file(name):
        (tmp_path / name).write_text(name)
        return {"file": tmp_path / name}

    file("results.json")
    study = {
        "previous_run": tmp_path,
        "report": {"commentary": file("words.md")},
        "data": {
            "file": [file("old.csv")["file"], file("new.csv")["file"]],
            "currency": "EUR",
            "price_index": file("prices.csv"),
            "rates": file("rates.csv"),
        },
        "external": file("external.csv")
        | {
            "threshold": 0,
            "currency": "EUR",
            "price_index": file("their-prices.csv"),
            "rates": file("their-rates.csv"),
        },
        "scenarios": file("scenarios.csv"),
        "frequency": {"exposure": file("exposure.csv") | {"planned": 1}},
        "regulatory": file("income.csv"),
    }
    inputs = appendix_of(study).input_files()
    assert set(inputs.index) == keys_of_files(Study)
    assert sorted(inputs["file"]) == sorted(path.name for path in tmp_path.iterdir())
    for name, digest in inputs.itertuples(index=False):
        assert digest == hashlib.sha256(name.encode()).hexdigest()
    titles = inputs.printed().to_frame().set_index("File")["Input"]
    assert titles["exposure.csv"] == "Exposure"
    assert set(titles).isdisjoint(inputs.index)  # Each has a title, and not only its key.


@pytest.mark.parametrize("is_replaced", [False, True])
def test_reconciliation_leads_from_the_file_to_the_units(tmp_path, write_losses, is_replaced):
    """A scenario that stands in for a unit may take its rate from the same losses."""
    write_losses(tmp_path / "losses.csv", range(1, 101), business_line=["BL3", "BL4"] * 50)
    study = """
approach: bottom_up
data: {file: losses.csv, threshold: 11}
units: {by: business_line, fewest_losses: 10, overrides: {BL4: {threshold: 21}}}
"""
    if is_replaced:
        study += """scenarios:
  table: [{name: a, business_line: BL3, use: instead, typical_loss: 50, worst_case: 1000}]
"""
    (tmp_path / "study.yml").write_text(study)
    run = Run(str(tmp_path / "study.yml"), str(tmp_path / "draft"))
    run.adopt(LDA.from_study(run.study))
    run.save("eda", {})
    balances = Appendix(run).balances()
    assert balances[["rows", "amount"]].to_numpy().tolist() == [[100, 5050], [90, 4995], [90, 4995]]
    placed = Appendix(run).into_units().printed().to_frame()
    retail = "Retail Banking (a scenario stands in)" if is_replaced else "Retail Banking"
    assert placed.to_numpy().tolist() == [
        [retail, 45, sum(range(11, 100, 2)), 45],
        ["Commercial Banking", 40, sum(range(22, 101, 2)), 40],
        ["Under a unit's own threshold", 5, sum(range(12, 21, 2)), 0],
        ["Total", 90, 4995, 85],
    ]


def test_the_map_has_every_point_of_the_regulation_once_and_the_manual_agrees():
    last_points = dict(zip((20, 25, 26, *range(29, 36)), "degkdligid", strict=True))
    assert {one.article for one in REQUIREMENTS} == set(last_points)
    manual = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    for article, last in last_points.items():
        requirements = [one for one in REQUIREMENTS if one.article == article]
        points = "".join(sorted(point for one in requirements for point in one.points))
        assert points == "abcdefghijkl".partition(last)[0] + last
        listed = re.search(rf"^\| {article}, [a-z ]+\|(.*)\|$", manual, re.MULTILINE)[1].split("|")
        for standing, cell in zip(("Met", "Partly", ""), listed, strict=True):
            rows = [one for one in requirements if one.check.partition(".")[0] == standing]
            assert re.findall(r"\w", cell) == sorted("".join(one.points for one in rows))


def test_the_appendix_names_real_articles_and_gives_the_worst_level_of_each():
    articles = {article for kind in catalogue().values() for article in kind.articles}
    assert articles <= {one.label for one in REQUIREMENTS}
    assert all(one.check for one in REQUIREMENTS if one.ids)
    assert {one.check.partition(".")[0] for one in REQUIREMENTS} == {"Met", "Partly", ""}

    raised = [("thin-unit", "warning"), ("few-losses", "warning"), ("thin-unit", "serious")]
    findings = [Finding(name, level, "", "") for name, level in raised]
    outcome = checked_table(findings, {"33(a), (c)": "Does not apply."})["outcome"]
    assert outcome["29(c)"] == "Serious: thin-unit. Warning: few-losses."
    assert (outcome["29(b)"], outcome["33(a), (c)"]) == ("No finding.", "Does not apply.")
    assert outcome["29(k)"] == "–"  # No check can raise a finding on it.
    unchecked = appendix_of({"data": {"file": "losses.csv"}}).unchecked()
    assert len(outcome) + len(unchecked) == len(REQUIREMENTS)
