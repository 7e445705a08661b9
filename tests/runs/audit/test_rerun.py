"""A real run of format 1, made by an earlier state of the code, must keep opening and verifying.

reference/format-1-run.zip is a run on 120 synthetic losses and one dated 2091. To keep it small,
its figures and embedded font were taken out, its PDF was cut to the cover and summary, and it was
sealed again. Do not make it anew to pass a test: users have runs like it.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import chdir, nullcontext
from pathlib import Path

import nbformat
import pytest
from rich.console import Console

from oprisk_lib.report import display
from oprisk_lib.runs import execution, pipeline
from oprisk_lib.runs.audit.verify import verify
from oprisk_lib.runs.manifest import hash_folder, run_digest
from oprisk_lib.runs.stored import open_run

pytestmark = pytest.mark.xdist_group("rerun")

# Without the kernels' fixed environment, and in 2095, when the loss of 2091 is no longer to come.
PLAIN_RERUN = """
import datetime, json, os, sys
from pathlib import Path
from oprisk_lib.data import window
from oprisk_lib.runs import chapters, execution, pipeline
from oprisk_lib.runs.inputs import copy_inputs
from oprisk_lib.model.study import load_study

window.today = lambda: datetime.date(2095, 1, 1)
source, folder = map(Path, sys.argv[1:])
copy_inputs(load_study(source, ["simulation.threads=3"]), source, folder)
os.chdir(folder)
for notebook in chapters.find_chapters():
    names = {}
    for cell in json.loads(notebook.read_bytes())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
            names |= execution.CHAPTER_PARAMETERS
pipeline.write_figures(Path())
"""


def execute_here(notebook, folder, **_):
    """In place of a kernel for each chapter, whose imports would take most of the time."""
    executed, names, outputs = nbformat.read(notebook, 4), {}, []
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setattr(display, "display", lambda data, raw, **more: outputs.append(more))
        for cell in executed.cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
                names |= execution.CHAPTER_PARAMETERS
    return nbformat.from_dict({"cells": [{"outputs": outputs}]})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-1")
    shutil.unpack_archive(Path(__file__).parents[2] / "reference" / "format-1-run.zip", folder)
    return folder


@pytest.fixture(scope="module")
def verified(folder, tmp_path_factory):
    """The outcome, and a copy of the rerun's scratch folder."""
    kept, write_figures = tmp_path_factory.mktemp("kept") / "run", pipeline.write_figures

    def write_and_keep(scratch):
        write_figures(scratch)
        shutil.copytree(scratch, kept)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "write_figures", write_and_keep)
        patch.setattr(execution, "execute", execute_here)
        patch.setattr(pipeline, "Kernel", nullcontext)
        patch.setattr("oprisk_lib.runs.manifest.hash_library", lambda: "later than the run's")
        return verify(folder, Console(quiet=True)), kept


def test_it_opens_whole(folder):
    run = open_run(folder)
    assert (run.manifest.format, run.faults) == (1, {})
    assert run_digest(folder, run.hashes) == run.manifest.digest
    assert run.study.data.files == [folder / "inputs" / "synthetic-losses.csv"]
    assert len(run.history.events) == run.results["data"]["events"] == 120
    assert run.model.expected_loss() == pytest.approx(run.results["capital"]["expected_loss"])
    assert run.chapter("simulation")["measures"]["car"] == run.results["capital"]["car"]
    assert len([run.notebook(name) for name in run.notebook_files]) >= 7
    for name in ("manifest.json", "study.yml", *run.notebook_files):
        assert not re.search(r'"/\w+/|: /\w|://', run.path(name).read_text("utf-8")), name


def count_numbers(content):
    if isinstance(content, dict | list):
        return sum(map(count_numbers, content.values() if isinstance(content, dict) else content))
    return type(content) in (int, float)


def test_todays_code_reproduces_its_figures(folder, verified):
    outcome, _ = verified
    assert outcome.comparison.differences == []
    run = open_run(folder)
    assert outcome.capital[0]["stored"] == run.results["capital"]["car"]
    assert outcome.comparison.numbers == count_numbers([run.results, run.read("model.yml")])


def test_bytes_and_digest_are_the_same_on_other_threads_locale_zone_and_day(
    folder, verified, tmp_path
):
    setting = {"LC_ALL": "C", "PYTHONUTF8": "0", "TZ": "AAA-13", "PYTHONHASHSEED": "7"}
    setting |= {"OPENBLAS_NUM_THREADS": "3", "MPLBACKEND": "agg", "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, "-c", PLAIN_RERUN, folder / "study.yml", tmp_path / "other"]
    done = subprocess.run(command, env=os.environ | setting, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    first, second = verified[1], tmp_path / "other"
    for name in ("results.json", "model.yml"):
        assert (first / name).read_bytes() == (second / name).read_bytes()
    assert run_digest(first, hash_folder(first)) == run_digest(second, hash_folder(second))
    results = json.loads((second / "results.json").read_bytes())
    assert results["data"]["excluded"] == {"future_date": 1}
