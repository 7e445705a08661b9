"""Each chapter starts afresh, and nothing that its user has configured reaches it."""

import json
import os
import subprocess
import sys
from contextlib import closing

import nbformat
import pytest
from rich.console import Console

from oprisk_lib.errors import RunError
from oprisk_lib.runs import chapters, pipeline
from oprisk_lib.runs.execution import execute
from oprisk_lib.runs.kernels import Kernels
from oprisk_lib.runs.manifest import Environment
from oprisk_lib.runs.resume import Bookkeeper
from oprisk_lib.runs.schedule import next_group

PROBE = """
import sys, warnings
import matplotlib, numpy, pandas
changed = [
    name for name in ("figure.facecolor", "axes.facecolor", "text.color", "figure.dpi")
    if matplotlib.rcParams[name] != matplotlib.rcParamsDefault[name]
]
warnings.warn("Not an error")
print(changed, "intruder" in globals(), sum.__module__, __debug__, matplotlib.get_backend())
print(pandas.options.display.max_columns, hasattr(numpy, "left_behind"), get_ipython().cache_size)
numpy.left_behind = True
"""
UNTOUCHED = "[] False builtins True module://matplotlib_inline.backend_inline\n20 False 1000\n"

RENDER = """
import hashlib, pathlib, sys, zipfile, nbformat
from oprisk_lib.report.documents.render import Cover, write_report
cells = [nbformat.v4.new_markdown_cell("# Summary\\n\\nSee p. 3, e.g. Dr. No.")]
write_report(pathlib.Path(), Cover("Title", "", {}), [nbformat.v4.new_notebook(cells=cells)], True)
word = zipfile.ZipFile("report.docx").read("word/document.xml")
print(hashlib.sha256(pathlib.Path("report.html").read_bytes() + word).hexdigest())
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def chapter(folder, code, name="01_probe"):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    return write(folder / f"{name}.ipynb", nbformat.writes(notebook))


def printed(notebook):
    outputs = notebook.cells[-1].outputs
    return "".join(output.text for output in outputs if output.get("name") == "stdout")


@pytest.fixture
def preferences(tmp_path):
    """The variables of a user who has set everything, and who works in `tmp_path`."""
    code = "from numpy import *\nintruder = 1\n"
    dark = "figure.facecolor: black\naxes.facecolor: black\ntext.color: white\nnonsense: 1\n"
    write(tmp_path / "ipython/profile_default/startup/00-mine.py", code)
    settings = "c.InteractiveShellApp.exec_lines = ['intruder = 1']\n"
    settings += "c.InteractiveShell.cache_size = 7\n"
    for folder in (tmp_path, tmp_path / "ipython/profile_default"):
        write(folder / "ipython_config.py", settings)
        write(folder / "ipython_kernel_config.py", settings)
    for folder in ("", "named", "config/matplotlib"):
        write(tmp_path / folder / "matplotlibrc", dark)
    write(tmp_path / "data/pandoc/abbreviations", "See\n")
    write(tmp_path / "data/pandoc/init.lua", "error('mine')")
    return {
        "IPYTHONDIR": str(tmp_path / "ipython"),
        "PYTHONSTARTUP": str(write(tmp_path / "start.py", code)),
        "PYTHONOPTIMIZE": "1",
        "PYTHONWARNINGS": "error::UserWarning",
        "MATPLOTLIBRC": str(tmp_path / "named"),
        "MPLBACKEND": "no such backend",
        "XDG_CONFIG_HOME": str(tmp_path / "config"),
        "XDG_DATA_HOME": str(tmp_path / "data"),
    }


@pytest.mark.parametrize("count", [1, 3], ids=["started", "forked"])
def test_no_preference_or_earlier_chapter_reaches_one(tmp_path, monkeypatch, preferences, count):
    monkeypatch.chdir(tmp_path)
    for name, value in preferences.items():
        monkeypatch.setenv(name, value)
    with closing(Kernels(tmp_path, count)) as kernels:
        for _ in range(count):
            assert printed(execute(chapter(tmp_path, PROBE), tmp_path, {}, kernels)) == UNTOUCHED


def test_no_preference_reaches_the_rendering(tmp_path, preferences):
    (plain := tmp_path / "plain").mkdir()
    del preferences["PYTHONOPTIMIZE"]  # It would only compile every library again.
    command, outputs = [sys.executable, "-c", RENDER], []
    for folder, variables in ((plain, {}), (tmp_path, preferences)):
        done = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        outputs.append(done.stdout)
    assert outputs[0] == outputs[1]


def test_forks_draw_their_own_numbers_and_the_death_of_one_is_seen(tmp_path):
    draw = chapter(tmp_path, "import numpy; print(numpy.random.rand())")
    with closing(Kernels(tmp_path, 3)) as kernels:
        assert len({printed(execute(draw, tmp_path, {}, kernels)) for _ in range(2)}) == 2
        with pytest.raises(RunError, match="Python process died"):
            execute(chapter(tmp_path, "import os; os._exit(1)"), tmp_path, {}, kernels)


def test_only_untouched_neighbours_run_side_by_side(tmp_path):
    standard = chapters.find_chapters()
    names = [chapters.chapter_name(path) for path in standard]
    first, second, third, fourth, *later = standard[names.index("validation") :]
    assert next_group(standard) == standard[:4]
    assert next_group([first, second, third, fourth, *later]) == [first, second, third, fourth]
    edited, own = chapter(tmp_path, "", third.stem), chapter(tmp_path, "", "05b_mine")
    assert next_group([first, second, edited, fourth]) == [first, second]
    assert next_group([edited, fourth]) == [edited]
    assert next_group([first, own, second]) == [first]


on_forks = pytest.mark.skipif(sys.platform != "linux", reason="only forks run side by side")
WAIT = "for _ in range(6000):\n    if (here / '{}.json').exists(): break\n    time.sleep(0.01)\n"


@pytest.fixture
def run_as_standard(tmp_path, monkeypatch):
    """Runs chapters, each a list of cells, until one fails. Gives the files that each wrote."""

    def run(code, error, folder="run"):
        start = "import pathlib, time\nhere = pathlib.Path('chapters')\nhere.mkdir(exist_ok=True)"
        notebooks = [chapter(tmp_path / "own", start, name) for name in code]
        for path, cells in zip(notebooks, code.values(), strict=True):
            content = nbformat.read(path, 4)
            content.cells += map(nbformat.v4.new_code_cell, cells)
            nbformat.write(content, path)
        monkeypatch.setattr(chapters, "find_chapters", lambda: notebooks)
        settings = "data: {file: a.csv}\nsimulation: {threads: 2}"
        study = write(tmp_path / folder / "study.yml", settings)
        pipeline.note_environment(study.parent, Environment())
        books = Bookkeeper(study.parent, study, {}, Environment())
        with pytest.raises(RunError, match=error):
            pipeline.run_chapters(notebooks, study.parent, Console(quiet=True), books)
        ledger = study.parent / "provenance/ledger.json"
        entries = json.loads(ledger.read_bytes())["chapters"] if ledger.exists() else {}
        return {name: list(entry["wrote"]) for name, entry in entries.items()}

    return run


@on_forks
def test_chapters_side_by_side_keep_their_own_books_and_end_together(run_as_standard):
    code = {
        "01_eda": [],
        "05_validation": [WAIT.format("sensitivity"), "(here / 'sensitivity.json').read_text()"],
        "06_allocation": ["(here / 'allocation.json').touch()"],
        "07_sensitivity": ["(here / 'sensitivity.json').touch()", WAIT.format("regulatory"), "1/0"],
        "08_regulatory": ["(here / 'regulatory.json').touch(); time.sleep(10**6)"],
    }
    assert run_as_standard(code, r"sensitivity chapter failed.*ZeroDivisionError") == {
        "01_eda.ipynb": ["notebooks/01_eda.ipynb"],
        "05_validation.ipynb": ["notebooks/05_validation.ipynb"],
        "06_allocation.ipynb": ["chapters/allocation.json", "notebooks/06_allocation.ipynb"],
    }


@on_forks
def test_a_chapter_starts_once_the_cell_that_adopts_its_input_has_ended(run_as_standard):
    slowly = "file.parent.mkdir(); file.touch(); time.sleep(0.5); file.write_text('whole')"
    losses, fits = "file = here / 'losses/all'\n", "file = here / 'model/fits.json'\n"
    whole = "assert file.read_text() == 'whole'"
    code = {
        "01_eda": [losses + slowly, WAIT.format("model/fits"), fits + "assert file.exists()"],
        "02_severity": [losses + whole, fits + slowly, WAIT.format("simulation")],
        "03_frequency": [fits + whole, "(here / 'simulation.json').read_text()"],
        "04_simulation": [fits + whole, "(here / 'simulation.json').touch(); 1 / 0"],
    }
    assert run_as_standard(code, r"simulation chapter failed.*ZeroDivisionError") == {
        "01_eda.ipynb": ["chapters/losses/all", "notebooks/01_eda.ipynb"],
        "02_severity.ipynb": ["chapters/model/fits.json", "notebooks/02_severity.ipynb"],
        "03_frequency.ipynb": ["notebooks/03_frequency.ipynb"],
    }


@on_forks
def test_a_second_run_of_one_process_does_not_write_where_the_first_did(run_as_standard, tmp_path):
    """The chapter that starts first ends first, and so papermill puts its folders back askew."""
    code = {
        "05_validation": [WAIT.format("sensitivity"), "(here / 'validation.json').touch()"],
        "07_sensitivity": [
            "(here / 'sensitivity.json').touch()",
            WAIT.format("validation") + "time.sleep(0.5); 1 / 0",
        ],
    }
    for name in ("first", "second"):
        run_as_standard(code, "sensitivity chapter failed.*ZeroDivisionError", name)
        (tmp_path / name).rename(tmp_path / f"{name} moved")


@on_forks
def test_no_chapter_starts_if_the_one_that_it_waits_for_fails(run_as_standard, tmp_path):
    code = {"01_eda": ["1 / 0"], "02_severity": [], "03_frequency": []}
    assert run_as_standard(code, "eda chapter failed") == {}
    assert [path.name for path in tmp_path.glob("run/notebooks/*")] == ["01_eda.ipynb"]
