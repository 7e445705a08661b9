"""Each chapter starts afresh, and nothing that its user has configured reaches it."""

import os
import subprocess
import sys

import nbformat
import pytest
from rich.console import Console

from oprisk_lib.errors import RunError
from oprisk_lib.runs import chapters, pipeline
from oprisk_lib.runs.execution import execute, printed_warnings
from oprisk_lib.runs.kernel import Kernel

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

LEAVES_TRACES = """
import os, warnings, matplotlib
print("trace" in globals(), len(In) > 2, matplotlib.rcParams["lines.markersize"], os.getpid())
print(os.path.basename(os.getcwd()))
trace = matplotlib.rcParams["lines.markersize"] = 99
warnings.warn_explicit("Seen again", UserWarning, "a.py", 1, registry=vars(os).setdefault("_", {}))
os.chdir("..")
"""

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


def test_no_preference_reaches_a_chapter(tmp_path, monkeypatch, preferences):
    monkeypatch.chdir(tmp_path)
    for name, value in preferences.items():
        monkeypatch.setenv(name, value)
    assert printed(execute(chapter(tmp_path, PROBE), tmp_path)) == UNTOUCHED


def test_no_preference_reaches_the_rendering(tmp_path, preferences):
    plain = tmp_path / "plain"
    plain.mkdir()
    del preferences["PYTHONOPTIMIZE"]  # It would only compile every library again.
    command, outputs = [sys.executable, "-c", RENDER], []
    for folder, variables in ((plain, {}), (tmp_path, preferences)):
        done = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        outputs.append(done.stdout)
    assert outputs[0] == outputs[1]


@pytest.fixture
def run_in_order(tmp_path, monkeypatch):
    """Executes chapters given by name and code. Those named in `edited` are not the standard."""

    def run(code, edited=()):
        notebooks = [chapter(tmp_path / "ours", code[name], name) for name in code]
        standard = [
            chapter(tmp_path / "standard", "" if name in edited else code[name], name)
            for name in code
        ]
        monkeypatch.setattr(chapters, "find_chapters", lambda: standard)
        write(tmp_path / "run/study.yml", "data: {file: losses.csv}")
        return pipeline.run_chapters(notebooks, tmp_path / "run", Console(quiet=True))

    return run


def test_standard_chapters_share_a_kernel_but_each_begins_afresh(run_in_order):
    first, second = run_in_order({"01_first": LEAVES_TRACES, "02_second": LEAVES_TRACES}).values()
    assert printed(first).startswith("False False 6.0")
    assert printed(second) == printed(first)  # It includes the id of the process.
    for notebook in (first, second):
        assert notebook.cells[0].execution_count == 1
        assert "Seen again" in printed_warnings(notebook)[0]


def test_an_edited_chapter_neither_sees_nor_leaves_anything_in_the_shared_kernel(run_in_order):
    code = dict.fromkeys(["01_edited", "02_standard", "03_edited_too"], PROBE)
    executed = run_in_order(code, edited=["01_edited", "03_edited_too"])
    assert list(map(printed, executed.values())) == [UNTOUCHED] * 3


def test_no_chapter_starts_after_the_shared_kernel_has_died(run_in_order, tmp_path):
    code = {"01_first": "", "02_dying": "import os; os._exit(1)", "03_last": ""}
    with pytest.raises(RunError, match="dying chapter's Python process died"):
        run_in_order(code)
    assert {path.stem for path in tmp_path.glob("run/notebooks/*")} == {"01_first", "02_dying"}


def test_a_kernel_that_dies_before_or_between_chapters_is_reported(tmp_path):
    notebook = chapter(tmp_path, "")
    with Kernel() as kernel:
        kernel.manager.provisioner.process.kill()
        with pytest.raises(RunError, match="has died"):
            execute(notebook, tmp_path, kernel=kernel)
    with Kernel() as kernel:
        execute(notebook, tmp_path, kernel=kernel)
        kernel.manager.provisioner.process.kill()
        with pytest.raises(RunError, match="died at the start of 01_probe"):
            execute(notebook, tmp_path, kernel=kernel)
