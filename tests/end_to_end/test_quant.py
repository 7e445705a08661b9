"""A quant's day with the real notebooks: start a study, edit, run, work by hand and resume."""

import ast
import json
import subprocess
import sys
from contextlib import chdir
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from pypdf import PdfReader

from oprisk_lib.runs.chapters import find_chapters
from oprisk_lib.runs.manifest import hash_folder
from oprisk_lib.runs.run import Run

pytestmark = pytest.mark.xdist_group("quant")
QUICK = ["simulation.years=20000", "sensitivity.replicates=39", "fit_tests.replicates=99"]
# The manual's commands take the same losses through every candidate.
QUICK += ["severity={method: weighed, families: [lomax], tails: [gpd], cascade: [empirical_body]}"]
STRESS = """\
from oprisk_lib.report import say
from oprisk_lib.runs.run import Run

run = Run()
doubled = 2 * run.load("simulation")["measures"]["car"]
say(f"Twice the capital is {run.money(doubled)}.")
run.save("stress", {"published": {"doubled": doubled}})
"""


def read(path):
    return json.loads(path.read_text("utf-8"))


@pytest.fixture(scope="module")
def day(oprisk, write_losses, tmp_path_factory):
    home = tmp_path_factory.mktemp("quant")
    project, amounts = home / "my {bank} é", np.random.default_rng(1).lognormal(8, 1.5, 600)
    assert oprisk("init", write_losses(home / "l.csv", amounts), "--out", project).returncode == 0
    severity = nbformat.read(project / "notebooks/02_severity.ipynb", 4)
    severity.cells[0].source += "\n\nThe policy prefers simple distributions."
    nbformat.write(severity, project / "notebooks/02_severity.ipynb")
    cells = [nbformat.v4.new_markdown_cell("# Our stress"), nbformat.v4.new_code_cell(STRESS)]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), project / "notebooks/12_stress.ipynb")

    def run(out, *more):
        settings = (f"--set={setting}" for setting in QUICK)
        done = oprisk("run", project / "study.yml", "--out", home / out, *settings, *more)
        assert done.returncode == 0, done.stderr
        assert "parameter" not in done.stderr  # The added chapter has no cell for them.
        return home / out

    first = run("first")
    more = "--set=report.date=2021-03-31", "--set=report.entity=Synthetic Bank", "--docx"
    latest = run("latest", "--from=simulation", "--set=simulation.seed=2", *more)
    return SimpleNamespace(project=project, first=first, latest=latest)


def test_edited_and_added_chapters_are_printed_and_recorded(day):
    text = " ".join(page.extract_text() for page in PdfReader(day.first / "report.pdf").pages)
    text, results = " ".join(text.split()), read(day.first / "results.json")
    assert "The policy prefers simple distributions." in text
    assert text.rindex("Twice the capital is") < text.rindex("Appendix A")
    assert results["doubled"] == 2 * results["capital"]["car"]
    assert read(day.first / "manifest.json")["notebooks"] == {
        "02_severity.ipynb": "edited",
        "12_stress.ipynb": "added",
    }


def test_reporting_date_and_word_report_come_on_request(day):
    covers = [PdfReader(f / "report.pdf").pages[0].extract_text() for f in (day.first, day.latest)]
    assert "Reporting date 31 December 2020" in " ".join(covers[0].split())
    assert "Reporting date 31 March 2021" in " ".join(covers[1].split())
    assert not (day.first / "report.docx").exists()
    assert "report.docx" in read(day.latest / "manifest.json")["files"]


def test_a_resumed_run_is_what_a_whole_rerun_gives(day, oprisk):
    # The edited chapter ran again, as it may have read anything.
    reused = read(day.latest / "manifest.json")["reused"]["notebooks"]
    assert reused == ["01_eda.ipynb", "03_frequency.ipynb"]
    outcome = json.loads(oprisk("verify", day.latest, "--run-notebooks", "--json").stdout)
    assert (outcome["verdict"], outcome["not_compared"]) == ("identical", [])


def test_each_chapter_runs_alone_on_the_latest_run(day, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    sealed = hash_folder(day.latest)
    with chdir(day.project / "notebooks"):
        for notebook in sorted(day.project.glob("notebooks/*.ipynb"), reverse=True):
            names = {}
            for cell in nbformat.read(notebook, 4).cells:
                if cell.cell_type == "code":
                    exec(cell.source, names)
        capital = Run().load("simulation")["measures"]["car"]
    assert capital == read(day.latest / "results.json")["capital"]["car"]
    assert hash_folder(day.latest) == sealed


def test_plain_papermill_takes_a_finished_run(day, tmp_path):
    sealed, notebook = hash_folder(day.first), day.project / "notebooks/03_frequency.ipynb"
    (tmp_path / "03.ipynb").write_bytes(notebook.read_bytes())  # papermill would read the braces.
    command = [sys.executable, "-m", "papermill", "03.ipynb", "out.ipynb"]
    subprocess.run([*command, "-p", "run_folder", day.first], cwd=tmp_path, check=True)
    assert "a copy of the results of" in (tmp_path / "out.ipynb").read_text("utf-8")
    assert hash_folder(day.first) == sealed


def test_init_adds_notebooks_to_a_study_but_replaces_no_edit(day, oprisk, tmp_path):
    (tmp_path / "bank.yml").write_text("data: {file: losses.csv}")
    assert oprisk("init", tmp_path / "bank.yml", "--out", tmp_path).returncode == 0
    assert len(list(tmp_path.glob("notebooks/*.ipynb"))) == len(find_chapters())
    again = oprisk("init", day.project / "study.yml", "--out", day.project)
    assert (again.returncode, "02_severity.ipynb exists" in again.stderr) == (2, True)


def test_a_name_that_the_terminal_cannot_show_is_no_crash(
    oprisk, write_losses, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = oprisk("check", write_losses(tmp_path / "łódź.csv", range(1000, 1060)), alone=True)
    assert (done.returncode, r"\u0142" in done.stdout) == (0, True)


def closing_saves(statements):
    if not statements:
        return 0
    last = statements[-1]
    if isinstance(last, ast.If):
        return closing_saves(last.body) + closing_saves(last.orelse)
    return int(ast.unparse(last).startswith("run.save("))


@pytest.mark.parametrize("notebook", find_chapters(), ids=lambda path: path.stem)
def test_a_standard_chapter_reads_nothing_unseen(notebook):
    """A run is resumed by what `Run` saw a chapter read before it saved."""
    _, *cells = (c.source for c in nbformat.read(notebook, 4).cells if c.cell_type == "code")
    code, opening = "\n".join(cells), f'Run(study_file, run_folder, chapter="{notebook.stem}")'
    assert code.count("study_file") == code.count(opening) == 1
    assert code.count("run.save(") == closing_saves(ast.parse(code).body)
