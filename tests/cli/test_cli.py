"""The commands that need no notebook."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

DATA = Path(__file__).parents[2] / "data"
MODEL = """
units:
  - frequency: {family: poisson, rate: 1e2}
    severity: {family: lognormal, mu: 0, sigma: 2}
"""


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture
def model(tmp_path):
    def write(text=MODEL):
        (tmp_path / "model.yml").write_text(text)
        return tmp_path / "model.yml"

    return write


@pytest.mark.parametrize("engine", ["fft", "panjer", "monte_carlo"])
def test_capital_holds_the_published_value(oprisk, model, engine):
    figures = strict(oprisk("capital", model(), "--engine", engine, "--json").stdout)
    assert (figures["engine"], figures["level"]) == (engine, 0.999)
    assert figures["var_low"] <= 5853.06 <= figures["var_high"]
    assert (
        figures["expected_loss_low"] - 1e-9
        <= 100 * np.exp(2)
        <= figures["expected_loss_high"] + 1e-9
    )
    assert figures["expected_shortfall"] > figures["var"]


def test_approximation_is_marked_and_claims_no_band(oprisk, model):
    figures = strict(oprisk("capital", model(), "--engine", "single_loss", "--json").stdout)
    assert (figures["approximation"], figures["var_low"]) == (True, None)
    assert "an approximation" in oprisk("capital", model(), "--engine", "single_loss").stdout


def test_infinite_mean_is_null(oprisk, model):
    wild = model(MODEL.replace("lognormal, mu: 0, sigma: 2", "gpd, shape: 1, scale: 1"))
    figures = strict(oprisk("capital", wild, "--json").stdout)
    assert figures["expected_loss"] is figures["expected_shortfall"] is None


def test_check_reconciles_the_example(oprisk, absent_keys):
    summary = strict(oprisk("check", DATA / "study.yml", "--json").stdout)
    assert absent_keys(summary, "check") == {"units"}
    rows = len((DATA / "synthetic-losses.csv").read_text().splitlines()) - 1
    assert summary["events"] + sum(summary["excluded"].values()) == rows
    assert sum(cell["total"] for cell in summary["cells"]) == pytest.approx(summary["total"])
    assert f"{summary['events']:,}" in oprisk("check", DATA / "study.yml").stdout


def test_init_writes_a_study_that_reads_the_same_losses(oprisk, tmp_path):
    losses = DATA / "synthetic-losses.csv"
    assert oprisk("init", losses, "--out", tmp_path / "new").returncode == 0
    direct, started = (
        strict(oprisk("check", s, "--json").stdout) for s in (losses, tmp_path / "new/study.yml")
    )
    assert (started["events"], started["total"]) == (direct["events"], direct["total"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.csv"], "absent.csv"),
        (["run", DATA / "study.yml", "--set", "data.treshold=5"], "Did you mean 'threshold'"),
        (["run", DATA / "study.yml", "--set", "data.threshold=2e6"], "Too few losses"),
        (["run", DATA / "study.yml", "--out", DATA], "never overwritten"),
        (["capital", "absent.yml"], "Check the path"),
        (["capital", "absent.yml", "--level", "99.9"], "such as 0.999"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(oprisk, tmp_path, arguments, message):
    done = oprisk(*arguments, cwd=tmp_path, alone=True)
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert message in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_simulation_of_days_is_announced_and_can_be_stopped(model):
    command = [sys.executable, "-m", "oprisk_lib", "capital", model(MODEL.replace("1e2", "1e8"))]
    command += ["--engine", "monte_carlo", "--years", "100000000", "--threads", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "days" in process.stderr.readline() + process.stderr.readline()
            assert "%" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()


def test_check_prints_the_coverage(oprisk, absent_keys, tmp_path):
    file = tmp_path / "losses.csv"
    years = (2015, 2016, 2017, 2020, 2021)
    rows = (f"{year}-{n % 12 + 1}-{n + 1},{100 + 7 * n}\n" for year in years for n in range(24))
    file.write_text("date,amount\n" + "".join(rows))
    given = ("check", file, "--set", "data.coverage=[{from: 2018, to: 2019}]")
    assert "2015-01-01 to 2017-12-31, 72 losses, continues" in oprisk(*given).stdout
    summary = strict(oprisk(*given, "--json").stdout)
    assert absent_keys(summary, "check") == {"units"}
    assert [span["first"] for span in summary["coverage"]] == ["2015-01-01", "2020-01-01"]
