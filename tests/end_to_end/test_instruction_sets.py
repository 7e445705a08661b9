"""An honest run verifies on another processor, and an altered capital does not.

NumPy is told to leave out some vector instructions, which changes the last bits of every
exponential. X86_V3 is among them, so that this holds on a processor without AVX-512 too.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.lib.introspect import opt_func_info

from oprisk_lib.runs.manifest import hash_folder, run_digest

DATA = Path(__file__).parents[2] / "data"
IN_USE = {one["current"] for kinds in opt_func_info().values() for one in kinds.values()}
WITHOUT = {
    "X86_V4": "X86_V4,AVX512_ICL,AVX512_SPR",
    "X86_V3": "X86_V3,X86_V4,AVX512_ICL,AVX512_SPR",
}
pytestmark = [
    pytest.mark.xdist_group("instruction sets"),
    pytest.mark.skipif("X86_V3" not in IN_USE, reason="NumPy uses no x86 instructions to turn off"),
]
CAPITALS = """
import json, sys
from oprisk_lib import LDA
models = [LDA.from_study(study).fit() for study in sys.argv[1:]]
print(json.dumps([[m.capital().car, m.interval().low, m.interval().high] for m in models]))
"""


@pytest.fixture
def without(monkeypatch):
    """It reaches new processes only."""
    return lambda level: monkeypatch.setenv("NPY_DISABLE_CPU_FEATURES", WITHOUT[level])


def test_the_examples_converge_whatever_the_instructions(without):
    def figures():
        command = [sys.executable, "-c", CAPITALS, DATA / "study.yml", DATA / "bottom-up.yml"]
        return np.array(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))

    best = figures()
    for level in IN_USE & WITHOUT.keys():
        without(level)
        assert figures() == pytest.approx(best, rel=1e-6), level


def made_without(oprisk, folder, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NPY_DISABLE_CPU_FEATURES", WITHOUT["X86_V3"])
        done = oprisk(
            "run", *arguments, "--set=simulation.years=20000", "--out", folder, alone=True
        )
    assert done.returncode == 0, done.stderr
    return folder


def check_verifies(oprisk, run):
    outcome = json.loads(oprisk("verify", run, "--json").stdout)
    assert outcome["differences"] == []
    assert outcome["verdict"] == "within_tolerance" and outcome["capital_gap"] < 1e-6
    assert [one["name"] for one in outcome["environment"]] == ["processor"]
    assert outcome["same_code"] and outcome["numbers"] > 5000


def test_the_example_verifies_elsewhere_but_not_with_half_a_percent_more(oprisk, tmp_path):
    run = made_without(oprisk, tmp_path / "run", DATA / "study.yml")
    check_verifies(oprisk, run)

    forged = shutil.copytree(run, tmp_path / "forged")
    results, manifest = (
        json.loads((run / f"{n}.json").read_bytes()) for n in ("results", "manifest")
    )
    results["capital"]["car"] *= 1.005
    (forged / "results.json").write_text(json.dumps(results))
    manifest["files"] = hash_folder(forged, but=("manifest.json",))
    manifest["digest"] = run_digest(forged, manifest["files"])
    (forged / "manifest.json").write_text(json.dumps(manifest))
    done = oprisk("verify", forged)
    assert done.returncode == 1 and "results.json: capital.car is" in done.stdout
    assert "The largest gap in capital is -0.498%" in done.stdout


def test_the_danish_losses_verify_elsewhere(oprisk, shared_data, tmp_path):
    """Several of their candidates lie on a ridge, where a search is at its most sensitive."""
    check_verifies(oprisk, made_without(oprisk, tmp_path / "run", shared_data / "danish-fire.csv"))
