"""Reusing an earlier run, on stand-in chapters that run in this process."""

import json
import shutil
from contextlib import chdir
from unittest.mock import MagicMock

import nbformat
import pytest
from typer.testing import CliRunner

from oprisk_lib.cli import app
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.runs import chapters, execution, kernel, manifest, pipeline
from oprisk_lib.runs.folder import PRODUCTS
from oprisk_lib.runs.manifest import hash_folder

START = "from oprisk_lib.runs.run import Run\nrun = Run()\n"
pytestmark = pytest.mark.xdist_group("resume")
CODE = {
    "01_eda": "from oprisk_lib.data import load_losses\n"
    "run._save_history(load_losses(run.study.data))\n"
    "run.study.cells\n"
    "run.save('eda', {})",
    "02_severity": "run.save('severity', {'mean': run.history.events['amount'].mean()})",
    "03_frequency": "run.save('frequency', {'period': run.study.frequency.period})",
    "04_simulation": "assert run.study.simulation.seed != 13\n"
    "run.save('simulation', run.load('severity') | {'seed': run.study.simulation.seed})",
    "05_validation": "run.study.report.entity",
    "06_allocation": "run.save('allocation', run.load('simulation'))",
    "09_summary": "",
}
ALL = [name[3:] for name in CODE]


def write(path, code, tags=()):
    cell = nbformat.v4.new_code_cell(START + code, metadata={"tags": list(tags)})
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), path)
    return path


@pytest.fixture
def run(tmp_path, monkeypatch, write_losses):
    """Gives the chapters that `oprisk run` executed, and keeps its messages in `run.said`."""
    standard = tmp_path / "standard"
    standard.mkdir()
    notebooks = [write(standard / f"{name}.ipynb", code) for name, code in CODE.items()]
    shutil.copytree(standard, tmp_path / "notebooks")
    write_losses(tmp_path / "losses.csv", range(1000, 1060))
    (tmp_path / "study.yml").write_text("data: {file: losses.csv}")
    executed = []

    def execute(notebook, folder, **_):
        executed.append(chapters.chapter_name(notebook))
        (folder / "notebooks").mkdir(exist_ok=True)
        content = nbformat.read(shutil.copy(notebook, folder / "notebooks"), 4)
        with chdir(folder):
            try:
                exec(content.cells[0].source, {})
            except AssertionError:
                raise RunError("The chapter failed.") from None
        return content

    def write_figures(folder):
        for name in PRODUCTS[1:]:
            (folder / name).write_text("{}")
        capital = {"car": 1.0, "prudent_car": 1.5, "adjusted_car": 1.0, "level": 0.999}
        return {"capital": capital, "data": {"currency": None}, "findings": []}

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(chapters, "find_chapters", lambda: notebooks)
    monkeypatch.setattr(execution, "execute", execute)
    monkeypatch.setattr(kernel, "Kernel", MagicMock())
    monkeypatch.setattr(pipeline, "write_figures", write_figures)
    monkeypatch.setattr(pipeline, "write_documents", lambda *_: None)

    def run(*arguments, source="study.yml"):
        executed.clear()
        done = CliRunner().invoke(app, ["run", source, *arguments], catch_exceptions=False)
        run.said = done.stderr
        return list(executed)

    return run


def read(path):
    return json.loads(path.read_text("utf-8"))


@pytest.mark.parametrize("start", ["simulation", "4", "04", "notebooks/04_simulation.ipynb"])
def test_chapters_before_the_one_named_are_reused(run, tmp_path, start):
    assert run("--out=a") == ALL
    assert run("--out=b", "--from", start, "--set=simulation.seed=2") == ALL[3:]
    assert read(tmp_path / "b/chapters/allocation.json")["seed"] == 2
    assert read(tmp_path / "b/manifest.json")["reused"] == {
        "digest": read(tmp_path / "a/manifest.json")["digest"],
        "notebooks": ["01_eda.ipynb", "02_severity.ipynb", "03_frequency.ipynb"],
    }
    shutil.rmtree(tmp_path / "a")
    assert run("--out=c", "--from=allocation", "--set=simulation.seed=2") == ALL[5:]


@pytest.mark.parametrize(
    ("setting", "again", "reason"),
    [
        ("simulation.threads=1", [], "allocation, reused"),
        # The first chapter's results come out the same. One that saves nothing may read anything.
        ("cells.fewest_losses=5", ["eda", "validation"], "changed under cells"),
        ("report.entity=Other", ["validation"], "changed under report"),
        ("frequency.period=month", ALL[2:-1], "an earlier chapter's results have changed"),
        ("data.threshold=1010", ALL[:-1], "changed under data"),
    ],
)
def test_a_chapter_whose_inputs_changed_runs_again_and_says_why(run, setting, again, reason):
    run("--out=a")
    assert run("--reuse=a", f"--set={setting}") == [*again, "summary"]
    assert reason in run.said


def test_one_changed_digit_in_the_losses_is_seen(run, tmp_path):
    run("--out=a")
    (tmp_path / "losses.csv").write_text((tmp_path / "losses.csv").read_text()[:-2] + "8\n")
    assert run("--from=summary") == ALL


@pytest.mark.parametrize("edit", [{"code": "pass"}, {"tags": ["optional"]}])
def test_an_edited_chapter_runs_again(run, tmp_path, edit):
    run("--out=a")
    write(tmp_path / "notebooks/06_allocation.ipynb", **{"code": CODE["06_allocation"]} | edit)
    assert run("--reuse=a") == ["allocation", "summary"]
    assert "its notebook has changed" in run.said
    assert "06_allocation.ipynb is edited" in run.said


def test_a_copy_of_a_chapter_cannot_replace_its_results(run, tmp_path):
    write(tmp_path / "notebooks/06b_trial.ipynb", "run.save('allocation', {'car': 0})")
    with pytest.raises(InputError, match="saved its results as 'allocation' too"):
        run()


def test_no_command_writes_into_a_finished_run(run, tmp_path, monkeypatch):
    run("--out=a")
    sealed = hash_folder(tmp_path / "a")
    monkeypatch.chdir(tmp_path / "a")
    assert run("--from=summary") == ["summary"]
    assert len(list(tmp_path.glob("study-*/manifest.json"))) == 1
    for command in (["run", "study.yml"], ["init", "inputs/losses.csv"]):
        with pytest.raises(InputError, match="in the finished run"):
            CliRunner().invoke(app, [*command, "--out=again"], catch_exceptions=False)
    assert hash_folder(tmp_path / "a") == sealed


def test_a_quants_chapter_is_taken_to_read_the_whole_study(run, tmp_path):
    write(tmp_path / "notebooks/12_stress.ipynb", "run.save('stress', {})\nrun.study.capital")
    assert run("--out=a") == [*ALL[:-1], "stress", "summary"]
    assert read(tmp_path / "a/manifest.json")["notebooks"] == {"12_stress.ipynb": "added"}
    assert "stress" not in run("--reuse=a")
    assert "stress" in run("--reuse=a", "--set=capital.level=0.99")


def test_other_library_code_reuses_nothing(run, monkeypatch):
    run("--out=a")
    monkeypatch.setattr(manifest, "hash_library", lambda: "other")
    assert run("--from=summary") == ALL
    assert "changed in code.library" in run.said


def test_a_failed_run_is_resumed_but_not_what_was_changed_in_it(run, tmp_path):
    with pytest.raises(RunError):
        run("--out=a", "--set=simulation.seed=13")
    (failed,) = tmp_path.glob("a.failed-*")
    assert run("--out=a", "--from=summary") == ALL[3:]
    (failed / "chapters/severity.json").write_text('{"mean": 1, "findings": []}')
    assert run("--reuse", str(failed)) == ["severity", *ALL[3:]]
    assert "chapters/severity.json has changed" in run.said


def test_a_finished_run_that_was_altered_is_refused(run, tmp_path):
    run("--out=a")
    (tmp_path / "a/provenance/ledger.json").write_text('{"source": "study.yml"}')
    with pytest.raises(InputError, match=r"ledger\.json is changed"):
        run("--from=simulation")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--from=simulaton", "Did you mean 'simulation'"),
        ("--from=simulation", "No earlier run of study.yml"),
        ("--reuse=notebooks", "nothing in it can be reused"),
        ("--notebooks=absent", "no folder absent"),
    ],
)
def test_bad_requests_are_refused(run, argument, message):
    with pytest.raises(InputError, match=message):
        run(argument)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda folder: (folder / "02_severity.ipynb").unlink(), "no notebook for severity"),
        (lambda folder: write(folder / "12_eda.ipynb", ""), "01_eda.ipynb and 12_eda.ipynb"),
        (lambda folder: (folder / "12_new.ipynb").write_text("[]"), "12_new.ipynb is not a note"),
        (lambda folder: (folder / "12_new.ipynb").write_text("<<<"), "12_new.ipynb is not valid"),
    ],
)
def test_notebooks_that_make_no_report_are_refused(run, tmp_path, change, message):
    change(tmp_path / "notebooks")
    with pytest.raises(InputError, match=message):
        run()
    assert not (tmp_path / "reports").exists()


def test_a_notebook_that_is_no_chapter_is_named(run, tmp_path):
    write(tmp_path / "notebooks/stress.ipynb", "")
    assert run() == ALL
    assert "Not a chapter: stress.ipynb" in run.said


def test_a_runs_own_notebooks_are_executed_only_on_request(run, tmp_path):
    write(tmp_path / "notebooks/12_stress.ipynb", "")
    run("--out=a")
    assert run(source="a/study.yml") == ALL
    assert "standard notebooks" in run.said
    assert "stress" in run("--notebooks=a/notebooks", source="a/study.yml")
    assert not (tmp_path / "a/notebooks/.latest-run.json").exists()


def test_a_notebook_saved_in_mid_run_does_not_enter_it(run, tmp_path):
    later = tmp_path / "notebooks/06_allocation.ipynb"
    write(tmp_path / "notebooks/01b_editor.ipynb", f"open({str(later)!r}, 'w').close()")
    assert run()[-2:] == ["allocation", "summary"]
