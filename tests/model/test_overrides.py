"""An override is in force exactly where the study or the code of a notebook says so.

The notebooks run in real kernels: through `oprisk run`, under papermill, and as JupyterLab runs
them, which names the notebook to its kernel and sends each cell's id.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell
from small_study import STUDY, results, start_study, write_chapter

from oprisk_lib import LDA, InputError, Run, read_losses
from oprisk_lib.files import read_yaml
from oprisk_lib.model.study import load_study

pytestmark = pytest.mark.xdist_group("overrides")
OPENING = "from oprisk_lib import Run\n\nrun = Run()"
OVERLAY = 'run.adopt(run.fitted.scaled(severity=1.5, reason="Overlay for the new product"))'
MISTYPED = OVERLAY.replace("new product", "nwe product")
CAPITAL = "print('capital', run.fitted.capital().car)"


def capital_in(text):
    return [float(figure) for figure in re.findall(r"capital ([\d.]+)", text)]


def add_cell(path, under, source):
    notebook = nbformat.read(path, 4)
    (place,) = (n for n, cell in enumerate(notebook.cells) if under in cell.source)
    notebook.cells.insert(place + 1, new_code_cell(source))
    nbformat.write(notebook, path)


@pytest.fixture(scope="module")
def bank(oprisk, write_losses, tmp_path_factory):
    """A study with its notebooks, and a run of them with no override."""
    home = tmp_path_factory.mktemp("bank")
    done = oprisk("run", start_study(home, oprisk, write_losses), "--out", home / "first")
    assert done.returncode == 0, done.stderr
    return home


@pytest.fixture
def project(bank, tmp_path):
    home = shutil.copytree(bank, tmp_path / "project")
    car = results(home / "first")["capital"]["car"]
    return SimpleNamespace(
        home=home,
        study=home / "study.yml",
        notebooks=home / "notebooks",
        times=lambda *factors: pytest.approx([factor * car for factor in factors], rel=1e-3),
    )


def chapter_four(project):
    """The capital that the simulation chapter would now start from."""
    with chdir(project.notebooks):
        return [Run(chapter="04_simulation").fitted.capital().car]


@contextmanager
def in_jupyterlab(notebook):
    """Gives a function that runs one cell, by its id, and returns what it printed or raised."""
    manager = KernelManager()
    manager.start_kernel(cwd=notebook.parent, env=os.environ | {"JPY_SESSION_NAME": str(notebook)})
    client = manager.client()

    def run(cell_id, source):
        content = {"code": source, "silent": False, "store_history": True}
        request = client.session.msg("execute_request", content, metadata={"cellId": cell_id})
        client.shell_channel.send(request)
        printed = []
        while True:
            message = client.get_iopub_msg(timeout=300)
            if message["parent_header"].get("msg_id") == request["header"]["msg_id"]:
                reply = message["content"]
                if reply.get("execution_state") == "idle":
                    return "".join(printed)
                printed.append(reply.get("text") or reply.get("evalue") or "")

    try:
        client.start_channels()
        client.wait_for_ready(300)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_a_cell_under_the_one_that_names_the_model_moves_capital(project, oprisk):
    add_cell(project.notebooks / "04_simulation.ipynb", "fitted = run.fitted", OVERLAY)
    first, second = project.home / "first", project.home / "second"
    done = oprisk("run", project.study, "--out", second, "--reuse", first)
    assert done.returncode == 0, done.stderr
    assert [results(second)["capital"]["car"]] == project.times(1.5)

    changes = json.loads(oprisk("diff", first, second, "--json").stdout)
    steps = {step["name"]: step["change"] for step in changes["bridge"]["car"]["steps"]}
    assert [steps.pop("overrides")] == project.times(0.5) and not any(steps.values())
    assert {"key": "overrides.1.severity", "before": None, "after": 1.5} in changes["settings"]

    # The run has the override. The chapter, run again without it, has not.
    assert chapter_four(project) == project.times(1)


@pytest.mark.parametrize(
    ("chapter", "under", "code", "cell"),
    [
        ("04_simulation", "annual = run.fitted", OVERLAY, "In [6] of 04_simulation.ipynb"),
        (
            "03_frequency",
            "fitted = run.fitted",
            f"{OVERLAY}\nfitted = fitted.scaled(frequency=2, reason='More')",
            "In [5] of 03_freq",
        ),
    ],
)
def test_an_override_that_would_be_dropped_stops_the_run_and_names_its_cell(
    project, oprisk, chapter, under, code, cell
):
    add_cell(project.notebooks / f"{chapter}.ipynb", under, code)
    done = oprisk("run", project.study, "--reuse", project.home / "first", cwd=project.home)
    assert done.returncode == 2 and f"the override from {cell}" in " ".join(done.stderr.split())


@pytest.mark.parametrize("chapter", ["03_frequency", "04_simulation"])
def test_a_cell_that_changes_the_model_named_above_it_moves_capital(project, monkeypatch, chapter):
    notebook = project.notebooks / f"{chapter}.ipynb"
    add_cell(notebook, "fitted = run.fitted", 'fitted = fitted.scaled(severity=1.5, reason="r")')
    monkeypatch.setenv("MPLBACKEND", "agg")
    with chdir(project.notebooks):
        names = {}
        for cell in nbformat.read(notebook, 4).cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
        assert [Run().fitted.capital().car] == project.times(1.5)


def test_in_jupyterlab_a_chapter_means_what_its_cells_now_say(project):
    notebook = write_chapter(project.notebooks / "03b_overlay.ipynb", OPENING, MISTYPED)
    with in_jupyterlab(notebook) as run:

        def capital():
            return capital_in(run("last", CAPITAL))

        run("opening", OPENING), run("overlay", MISTYPED)
        assert capital() == chapter_four(project) == project.times(1.5)
        run("overlay", OVERLAY)  # That cell alone.
        assert capital() == chapter_four(project) == project.times(1.5)
        run("opening", OPENING), run("overlay", MISTYPED)  # From the top.
        assert capital() == project.times(1.5)
        run("second", 'run.adopt(run.fitted.scaled(severity=2, reason="Another"))')
        assert capital() == chapter_four(project) == project.times(3)
        assert "would then apply twice" in run("third", MISTYPED)

        run("opening", OPENING)
        assert capital() == chapter_four(project) == project.times(1)

        # The model is made in one cell and adopted in the next, and only those two are run again.
        for reason in ("Mistyped", "Corrected"):
            run("make", f"model = run.fitted.scaled(severity=1.5, reason='{reason}')")
            said = run("adopt", "run.adopt(model)")
        assert "again from the top" in said and chapter_four(project) == project.times(1)


def test_in_jupyterlab_a_computed_factor_does_not_feed_on_its_own_override(project):
    def floor(times):
        target = times * results(project.home / "first")["capital"]["car"]
        return f"factor = {target} / run.fitted.capital().car  # Run() is above."

    adopt = 'run.adopt(run.fitted.scaled(severity=factor, reason="A floor"))'
    notebook = write_chapter(project.notebooks / "03b_overlay.ipynb", OPENING, floor(1.4), adopt)
    ids = [cell.id for cell in nbformat.read(notebook, 4).cells[1:]]
    with in_jupyterlab(notebook) as run:
        run(ids[0], OPENING)
        for times in (1.4, 1.7):
            run(ids[1], floor(times)), run(ids[2], adopt)
            assert chapter_four(project) == project.times(times)

        run(ids[0], OPENING)  # The order of cells that are not yet saved cannot be known.
        for times in (1.4, 1.7):
            run("compute", floor(times))
            said = run("adopt", adopt)
        assert "again from the top" in said and chapter_four(project) == project.times(1)


def test_in_jupyterlab_chapter_four_takes_a_corrected_overlay_after_it_has_saved(project):
    notebook = project.notebooks / "04_simulation.ipynb"
    add_cell(notebook, "fitted = run.fitted", MISTYPED)
    cells = [cell for cell in nbformat.read(notebook, 4).cells if cell.cell_type == "code"]
    place = [cell.source for cell in cells].index(MISTYPED)
    with in_jupyterlab(notebook) as run, chdir(project.notebooks):
        for cell in cells:
            run(cell.id, cell.source)
        assert "Overlay for the new product" in run(cells[place].id, OVERLAY)
        with pytest.raises(InputError, match="overrides have changed"):
            Run().load("simulation")
        for cell in cells[place + 1 :]:
            run(cell.id, cell.source)
        assert [Run().load("simulation")["measures"]["car"]] == project.times(1.5)


def test_a_copy_of_a_chapter_under_another_name_leaves_its_override_alone(project):
    notebook = write_chapter(project.notebooks / "03b_overlay.ipynb", OPENING, OVERLAY)
    with chdir(project.notebooks):
        exec(OVERLAY, {"run": Run(chapter=notebook.stem)})
    opening, overlay = nbformat.read(notebook, 4).cells[1:]
    with in_jupyterlab(shutil.copy(notebook, notebook.with_name("whatif.ipynb"))) as run:
        run(opening.id, OPENING)
        assert "holds here alone" in run(overlay.id, MISTYPED)
    assert chapter_four(project) == project.times(1.5)


def test_a_notebook_that_was_renamed_in_jupyterlab_is_known_by_its_cells(project):
    notebook = write_chapter(project.notebooks / "03b_overlay.ipynb", f"{OPENING}\n{OVERLAY}")
    cell = nbformat.read(notebook, 4).cells[1]
    with in_jupyterlab(notebook.with_name("Untitled.ipynb")) as run:
        assert "holds here alone" in run("scratch", cell.source)
        assert chapter_four(project) == project.times(1)
        assert "holds here alone" not in run(cell.id, cell.source)
        assert chapter_four(project) == project.times(1.5)


@pytest.mark.parametrize("removal", ["the notebook", "its code"])
def test_an_overlay_that_is_deleted_is_no_longer_in_force(project, capsys, removal):
    notebook = write_chapter(project.notebooks / "03b_overlay.ipynb", OPENING, OVERLAY)
    with chdir(project.notebooks):
        run = Run(chapter=notebook.stem)
        exec(OVERLAY)
    assert chapter_four(project) == project.times(1.5) and run.fitted.overrides
    notebook.unlink() if removal == "the notebook" else write_chapter(notebook, f"# {OVERLAY}")
    assert chapter_four(project) == project.times(1)
    assert "Left out, as its code has been removed: what 03b" in capsys.readouterr().out


def test_each_call_of_papermill_starts_from_the_run(project, oprisk, tmp_path):
    code = [
        'study_file = ""\nrun_folder = ""\nfactor = 2  # The others go to Run(...).',
        f"from oprisk_lib import Run\nrun = Run(study_file, run_folder)\n{CAPITAL}",
        f"run.adopt(run.fitted.scaled(severity=factor, reason=f'Times {{factor}}'))\n{CAPITAL}",
        f"{OPENING.replace('()', '(study_file, run_folder)')}\n{CAPITAL}",  # It loses nothing.
    ]
    notebook = write_chapter(project.notebooks / "03b_overlay.ipynb", *code)
    second = project.home / "second"
    done = oprisk("run", project.study, "--out", second, "--reuse", project.home / "first")
    assert [results(second)["capital"]["car"]] == project.times(2), done.stderr
    write_chapter(notebook, code[0], code[1] + "\n# Edited since the run.", *code[2:])
    for factor in (1.5, 1.2):
        parameters = ["-p", "run_folder", second, "-p", "factor", str(factor)]
        command = [sys.executable, "-m", "papermill", notebook, "out.ipynb", *parameters]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        outputs = [
            o for c in nbformat.read(tmp_path / "out.ipynb", 4).cells for o in c.get("outputs", ())
        ]
        printed = "".join(output.get("text", "") for output in outputs)
        assert capital_in(printed) == project.times(1, factor, factor)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # nbclient leaves its event loop open.
def test_a_chapter_that_a_program_executes_is_known_by_its_cells(project):
    def execute(name, *sources):
        notebook = nbformat.read(write_chapter(project.notebooks / name, OPENING, *sources), 4)
        NotebookClient(notebook, resources={"metadata": {"path": project.notebooks}}).execute()
        return capital_in("".join(one.get("text", "") for one in notebook.cells[-1].outputs))

    write_chapter(project.notebooks / "12_stress.ipynb", OPENING, "run.fitted")
    for code in (MISTYPED, OVERLAY):
        assert execute("03b_overlay.ipynb", code, CAPITAL) == project.times(1.5)
    assert execute("look.ipynb", CAPITAL) == chapter_four(project) == project.times(1.5)
    with pytest.raises(CellExecutionError, match=r"could be 03b_overlay\.ipynb and 03c_twin"):
        execute("03c_twin.ipynb", OVERLAY)


def test_the_first_chapter_makes_no_folder_for_a_mistyped_run(project):
    with chdir(project.home):
        for study, is_made in (("", False), ("study.yml", True)):
            run = Run(study, "frist", chapter="01_eda")
            with suppress(InputError):
                run.adopt(LDA.from_study(run.study))
            assert Path("frist").exists() == is_made


@pytest.mark.parametrize(
    ("chapter", "setting", "mistake", "words"),
    [
        ("04b_late", "", lambda run: exec(OVERLAY), "before this cell adopts another model"),
        ("12_stress", "", lambda run: exec(OVERLAY), "before this cell adopts another model"),
        ("03b_overlay", "", lambda run: run.adopt(run.lda), "first chapter has handed on"),
        (
            "03b_overlay",
            "",
            lambda run: run.load("simulation"),
            "only those of the chapters before",
        ),
        ("12_stress", "", lambda run: run.save("regulatory", {}), "has saved its results as"),
        (
            "12_stress",
            "",
            lambda run: run.save("x", {"published": {"backtest": 1}}),
            "both publish",
        ),
        ("02_severity", "allocation: {method: euler}", lambda run: run.lda, "has only one"),
    ],
)
def test_what_oprisk_run_would_refuse_is_refused_by_hand(project, chapter, setting, mistake, words):
    project.study.write_text(STUDY + setting)
    with chdir(project.notebooks), pytest.raises(InputError, match=words):
        mistake(Run(chapter=chapter))


def test_fit_says_that_it_leaves_out_a_chapters_override(project, oprisk):
    assert "leaves out" not in oprisk("fit", project.study).stderr
    write_chapter(project.notebooks / "03b_overlay.ipynb", OPENING, OVERLAY)
    plain, as_json = oprisk("fit", project.study), oprisk("fit", project.study, "--json")
    for text in (plain.stdout, as_json.stderr):
        assert "leaves out the override in 03b_overlay.ipynb" in text
    assert [json.loads(as_json.stdout)["capital"]["car"]] == project.times(1)


def test_a_study_holds_overrides_and_its_cap_holds_too(project, oprisk):
    first, second = project.home / "first", project.home / "second"
    cap = results(first)["capital"]["car"] / 2
    project.study.write_text(STUDY + "overrides:\n  - {severity: 1.2, reason: Open cases}\n")
    fit = json.loads(oprisk("fit", project.study, "--json").stdout)
    assert [fit["capital"]["car"]] == project.times(1.2)

    capped = f"--set=severity.cap={{amount: {cap}, reason: A limit by contract}}"
    done = oprisk("run", project.study, "--out", second, capped)
    assert done.returncode == 0 and "Open cases" in done.stdout, done.stderr
    (unit,) = read_yaml(second / "model.yml", "model")["units"]
    assert (unit["severity"]["cap"], unit["severity"]["law"]["factor"]) == (cap, 1.2)
    assert results(second)["overrides"] == fit["overrides"]
    assert "Open cases" in (second / "report.html").read_text("utf-8")

    with chdir(project.notebooks), pytest.raises(InputError, match="from the study's overrides"):
        run = Run(chapter="03b_overlay")
        run.adopt(run.fitted.scaled(severity=1.2, reason="Open cases"))


@pytest.fixture(scope="module")
def two_lines(write_losses, tmp_path_factory):
    amounts = np.random.default_rng(3).lognormal(8, 2, 600)
    path = tmp_path_factory.mktemp("lines") / "losses.csv"
    losses = read_losses(write_losses(path, amounts, business_line=["BL3", "BL4"] * 300))

    def fit(**choices):
        return LDA(losses, approach="bottom_up", units={"by": "business_line"}, **choices).fit()

    return fit


def test_a_studys_override_is_that_of_python(two_lines):
    stated = two_lines(overrides=[{"frequency": 2, "severity": 1.1, "unit": "BL4", "reason": "r"}])
    by_hand = two_lines().scaled(1.1, 2, unit="Commercial Banking", reason="r")
    assert stated.overrides == by_hand.overrides
    assert stated.capital().car == by_hand.capital().car


@pytest.mark.parametrize("factor", [0.5, 1.2, 40])
def test_no_override_or_stress_lifts_a_cap(two_lines, factor):
    def capped(amount):
        return two_lines(severity={"cap": {"amount": amount, "reason": "r"}})

    scaled = capped(2e6).scaled(severity=factor, reason="r")
    assert [unit.severity.isf(0) for unit in scaled.model.units] == [2e6, 2e6]
    # min(f X, c) is f min(X, c / f).
    car = scaled.capital().car
    assert car == pytest.approx(factor * capped(2e6 / factor).capital().car, rel=1e-3)
    stressed = scaled.sensitivity()._size_grid.loc[0.0, 0.2].car
    assert stressed == pytest.approx(scaled.scaled(1.2, reason="s").capital().car, rel=5e-3)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("{severity: 1.2}", "overrides.0.reason is missing"),
        ("{severity: 1.2, reason: ' '}", "an override needs one"),
        ("{reason: r}", "it scales nothing"),
        ("{severity: 0, reason: r}", "overrides.0.severity is 0"),
        ("{severity: true, reason: r}", "give a number"),
        ("{severity: 20%, reason: r}", "overrides.0.severity is '20%'"),
        ("{severity: 1.2, units: BL3, reason: r}", "Did you mean 'unit'"),
        ("{severity: 1.2, unit: Litigation, reason: r}", "'Litigation', which is no unit"),
    ],
)
def test_a_bad_override_is_refused_before_any_fit(bank, oprisk, override, words):
    done = oprisk("check", bank / "study.yml", f"--set=overrides=[{override}]")
    assert (done.returncode, words in " ".join(done.stderr.split())) == (2, True)


def test_the_manuals_override_is_one(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "notebooks.md").read_text("utf-8")
    (tmp_path / "study.yml").write_text(STUDY + re.search("```yaml\n(.*?)```", page, re.S)[1])
    (override,) = load_study(tmp_path / "study.yml").overrides
    assert (override.severity, override.unit) == (1.2, ["Retail Banking"])
