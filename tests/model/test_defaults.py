"""Every study gets today's defaults, and is told where it says something that has changed."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from oprisk_lib import LDA, read_losses
from oprisk_lib.files import parse_value
from oprisk_lib.model.study import load_study, read_study

CHANGELOG = (Path(__file__).parents[2] / "CHANGELOG.md").read_text("utf-8")


@pytest.fixture
def study(tmp_path):
    def write(text):
        (tmp_path / "study.yml").write_text(f"data:\n  file: losses.csv\n{text}")
        return tmp_path / "study.yml"

    return write


@pytest.fixture
def growing(tmp_path):
    """Synthetic losses whose number grows by 15% a year."""
    rng, days = np.random.default_rng(1), np.arange("2014-01", "2024-01", dtype="datetime64[D]")
    dates = np.repeat(days, rng.poisson(0.1 * 1.15 ** (np.arange(len(days)) / 365)))
    table = pd.DataFrame({"date": dates, "amount": rng.lognormal(9, 1.5, len(dates)).round(2)})
    table.to_csv(tmp_path / "losses.csv", index=False)
    return table


def test_the_format_selects_no_method(study, capsys):
    plain = load_study(study(""))
    assert load_study(study("format: 2")) == plain and capsys.readouterr().err == ""
    assert load_study(study("format: 1")) == plain
    (line,) = capsys.readouterr().err.splitlines()
    assert "format: 1" in line and "CHANGELOG.md" in line
    assert plain.severity.is_averaged and plain.data.accept == []
    assert (plain.frequency.trend, plain.frequency.year_variance) == ("auto", "auto")


def test_growing_counts_give_one_capital_however_the_study_is_given(study, growing, oprisk):
    def fit(source):
        done = oprisk("fit", source, "--json", "--set=sensitivity.replicates=39")
        return json.loads(done.stdout)

    unstated = fit(study(""))
    (forecast,) = unstated["coming_year"]
    assert forecast["coming"] > 1.2 * forecast["average"]
    assert fit(study("format: 1")) == fit(study("").with_name("losses.csv")) == unstated
    in_python = LDA(read_losses(growing), format=1).fit().capital().car
    assert in_python == pytest.approx(unstated["capital"]["car"], rel=1e-6)


@pytest.mark.parametrize("heading", ["", "format: 1"])
def test_a_cancelled_row_stops_every_study(study, growing, oprisk, heading):
    status = ["Cancelled"] + ["Closed"] * (len(growing) - 1)
    growing.assign(status=status).to_csv(study("").with_name("losses.csv"), index=False)
    done = oprisk("fit", study(heading))
    assert (done.returncode, "'Cancelled'" in done.stderr) == (2, True)


def test_the_changelogs_keys_give_the_earlier_methods(study):
    lines = re.search("```yaml\n(.*?)```", CHANGELOG, re.S)[1].splitlines()
    keys = dict(line.partition("  #")[0].split(": ", 1) for line in lines)
    settings = [
        f"{section}.{key}={value}"
        for section, text in keys.items()
        for key, value in parse_value(text).items()
    ]
    earlier, notices = read_study(study(""), settings)
    assert (earlier.severity.is_averaged, earlier.data.accept, notices) == (False, "all", [])
    assert (earlier.frequency.trend, earlier.frequency.years_vary) == ("none", False)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("severity: {families: [lognormal]}", "severity.families"),
        ("severity: {tail_threshold: 1e5, smooth: true}", "severity.tail_threshold"),
        ("units: {overrides: {Fraud: {severity: {tails: [gpd]}}}}", "Fraud.severity.tails"),
        ("severity: {families: [lognormal], method: weighed}", None),
        ("severity: {families: [lognormal], force: lognormal, reason: r}", None),
        ("severity: {tails: [gpd, lognormal], fewest_tail_losses: 30}", None),
    ],
)
def test_a_key_that_used_to_select_the_cascade_is_told(study, text, named):
    read, notices = read_study(study(text))
    assert read.severity.method == "weighed"
    assert [named in notice for notice in notices] == ([True] if named else [])


def test_a_units_own_families_leave_its_tails_weighed(growing):
    losses = read_losses(growing.assign(business_line=np.resize(["BL3", "BL4"], len(growing))))
    units = {"by": "business_line", "overrides": {"BL3": {"severity": {"families": ["gamma"]}}}}
    capital = [
        LDA(losses, approach="bottom_up", units=chosen).fit().capital().car
        for chosen in (units, {"by": "business_line"})
    ]
    assert capital[0] == capital[1]


@pytest.mark.parametrize(("value", "is_told"), [("highest", True), ("own", False)])
def test_a_withdrawn_value_still_opens_and_is_told(study, growing, capsys, value, is_told):
    assert load_study(study(f"  indexed_threshold: {value}")) == load_study(study(""))
    assert len(read_losses(growing, indexed_threshold=value)) == len(growing)
    assert capsys.readouterr().err.count("highest is withdrawn") == 2 * is_told
