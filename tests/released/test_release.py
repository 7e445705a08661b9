"""What users stored with a release opens whole, can be compared, and can be run again.

Each archive is a sealed run on synthetic losses, made by the release in its name. Do not make one
anew to pass a test: users have runs like it. The bottom-up run of format 2 has an override in a
chapter of its own, a unit that names its own families, and `indexed_threshold: highest`.
"""

import json
import shutil
import tarfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import Mock

import nbformat
import pytest
from rich.console import Console

from oprisk_lib import LDA, Run
from oprisk_lib.aggregation import total
from oprisk_lib.data.cells import UnitSettings
from oprisk_lib.errors import RunError
from oprisk_lib.files import read_yaml, write_yaml
from oprisk_lib.model.study import load_study
from oprisk_lib.runs import pipeline
from oprisk_lib.runs.audit.verify import verify
from oprisk_lib.runs.chapters import (
    OUTDATED,
    brought_up_to_date,
    chapters_in,
    find_chapters,
    written_cells,
)
from oprisk_lib.runs.manifest import hash_file, hash_folder
from oprisk_lib.runs.stored import open_run

HERE = Path(__file__).parent
RUNS = sorted(path.name.removesuffix("-run.tar.xz") for path in HERE.glob("*-run.tar.xz"))


def read(path):
    return json.loads(path.read_text("utf-8"))


def said(done):
    return " ".join(f"{done.stdout} {done.stderr}".split())


@pytest.fixture
def unpacked(tmp_path):
    def unpack(name):
        with tarfile.open(HERE / f"{name}-run.tar.xz") as archive:
            for member in filter(tarfile.TarInfo.isfile, archive):
                path = tmp_path / name / member.name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.extractfile(member).read())
        return tmp_path / name

    return unpack


def project_of(run, folder):
    """The study and the copies of the chapters that the run was made from."""
    shutil.copytree(run / "inputs", folder)
    (folder / "notebooks").mkdir()
    for path in run.glob("notebooks/*.ipynb"):
        notebook = nbformat.read(path, 4)
        notebook.cells = written_cells(notebook)
        nbformat.write(notebook, folder / "notebooks" / path.name)
    return next(folder.glob("*.yml"))


def add_text(path):
    notebook = nbformat.read(path, 4)
    notebook.cells[0].source += " Our own words."
    nbformat.write(notebook, path)


def reseal(run, name):
    manifest = read(run / "manifest.json")
    manifest["files"][name] = hash_file(run / name)
    (run / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("name", RUNS)
def test_a_released_run_opens_whole_and_its_model_gives_its_capital(unpacked, name):
    run = open_run(str(unpacked(name)))
    capital = run.results["capital"]
    assert run.manifest.code["version"] == "0.1.0" and run.faults == {}
    assert len(run.history.events) == run.results["data"]["events"]
    band = total.estimate(run.model, capital["level"]).var
    assert band.low < capital["car"] < band.high
    assert run.chapter("simulation")["measures"]["car"] == capital["car"]
    assert all(run.notebook(file).cells for file in run.notebook_files)


def test_the_study_of_a_released_run_says_what_it_used(unpacked, capsys):
    first = open_run(unpacked("format-1-bottom-up")).study
    assert (first.severity.method, first.data.accept, first.external.accept) == (
        "cascade",
        "all",
        "all",
    )
    assert (first.frequency.trend, first.frequency.year_variance) == ("none", "none")
    second = open_run(unpacked("format-2-bottom-up"))
    assert (second.study.severity.method, second.study.frequency.trend) == ("weighed", "auto")
    assert (second.study.units.fewest_losses, second.study.units.sparse) == (100, "merge")
    assert second.study.units.overrides["Retail Banking"].severity["method"] == "cascade"
    assert "indexed_threshold: highest is withdrawn" in capsys.readouterr().err
    top_down = open_run(unpacked("format-2-top-down"))
    assert top_down.notices == [] and top_down.study.units == UnitSettings()


@pytest.mark.parametrize("name", ["format-1-top-down", "format-1-bottom-up"])
def test_a_released_runs_own_study_gives_its_capital(unpacked, name):
    run = unpacked(name)
    capital = LDA.from_study(run / "study.yml").fit().capital()
    stored = read(run / "results.json")["capital"]
    assert capital.car == pytest.approx(stored["car"], rel=2e-4)


def test_a_setting_on_a_released_runs_study_changes_that_alone(unpacked):
    study = unpacked("format-1-top-down") / "study.yml"
    overlaid = load_study(study, ["overrides=[{severity: 1.2, reason: Open cases}]"])
    assert overlaid.model_copy(update={"overrides": []}) == load_study(study)
    study = unpacked("format-2-top-down") / "study.yml"
    assert load_study(study, ["severity={fewest_tail_losses: 30}"]).severity.is_averaged


def test_a_released_run_verifies(oprisk, unpacked):
    done = oprisk("verify", unpacked("format-1-top-down"), "--json")
    outcome = json.loads(done.stdout)
    assert (done.returncode, outcome["differences"]) == (0, [])
    assert outcome["numbers"] > 700 and outcome["capital_gap"] < 1e-5
    assert any(one.startswith("report.pdf: its text") for one in outcome["not_compared"])


def test_a_run_whose_figures_have_moved_is_given_the_move_and_the_version(oprisk, unpacked):
    """Format 1 left out an event that began before the window and has a posting inside it."""
    done = oprisk("verify", unpacked("format-1-late-posting"))
    assert done.returncode == 1 and "data.events is 150 in the run, and 151" in done.stdout
    assert "The largest gap in capital is +6.65%" in done.stdout
    assert "install oprisk 0.1.0, whose code has the SHA-256 676656b05fc6" in done.stdout
    assert "676656b05fc6" in (HERE.parents[1] / "CHANGELOG.md").read_text("utf-8")


def test_a_run_of_a_method_since_replaced_is_intact_but_different(oprisk, unpacked):
    """Format 2 tested for a trend, and binned the tail in another way."""
    run = unpacked("format-2-top-down")
    done = oprisk("verify", run, "--json")
    outcome = json.loads(done.stdout)
    today = LDA.from_study(run / "study.yml").fit().capital().car
    assert done.returncode == 1 and open_run(run).faults == {}
    (car,) = (one for one in outcome["capital"] if one["measure"] == "car")
    assert car["stored"] == read(run / "results.json")["capital"]["car"]
    assert car["rerun"] == pytest.approx(today) and abs(car["change"]) < 0.2
    assert {"model.yml", "rerun"}.isdisjoint(
        one["file"] for one in outcome["differences"] if not one["field"]
    )


def test_a_released_override_is_rerun_among_todays_chapters(oprisk, unpacked):
    done = oprisk("verify", unpacked("format-2-bottom-up"), "--run-notebooks", "--json")
    outcome = json.loads(done.stdout)
    fields = [one["field"] for one in outcome["differences"]]
    assert "data.events" in fields and not any(one.startswith("overrides") for one in fields)
    assert "rerun" not in {one["file"] for one in outcome["differences"]}
    assert "highest is withdrawn" in " ".join(outcome["notices"])


def test_an_altered_page_or_model_of_a_released_run_is_caught_with_no_rerun(unpacked, monkeypatch):
    run = unpacked("format-1-top-down")
    page = run / "report.html"
    added = "<div>Capital at risk is EUR 4.20m</div></main>"
    page.write_text(page.read_text("utf-8").replace("</main>", added), "utf-8")
    model = read_yaml(run / "model.yml", "model")
    unit = model["units"][0]
    unit["severity"] = {"family": "affine", "factor": 1.005, "shift": 0, "law": unit["severity"]}
    write_yaml(run / "model.yml", model)
    for name in ("report.html", "model.yml"):
        reseal(run, name)
    monkeypatch.setattr(pipeline, "run_chapters", Mock(side_effect=RunError("left out")))
    found = verify(run, Console(quiet=True)).comparison.differences
    assert [(one.file, one.field) for one in found] == [
        ("model.yml", ""),
        ("rerun", ""),
        ("report.html", "capital.car"),
    ]


@pytest.mark.parametrize("pair", list(zip(RUNS, RUNS[1:] + RUNS[:1], strict=True)), ids=" to ".join)
def test_released_runs_can_be_compared(oprisk, unpacked, pair):
    runs = list(map(unpacked, pair))
    bridges = json.loads(oprisk("diff", *runs, "--json").stdout)["bridge"]
    for measure, bridge in bridges.items():
        before, after = (read(run / "results.json")["capital"][measure] for run in runs)
        assert (bridge["before"], bridge["after"]) == (before, after)
        assert sum(step["change"] for step in bridge["steps"]) == pytest.approx(after - before)
    assert oprisk("diff", *runs).returncode == 0


@pytest.mark.parametrize("name", ["format-1-late-posting", "format-2-bottom-up"])
def test_a_released_study_runs_with_its_run_as_the_previous_one(oprisk, unpacked, tmp_path, name):
    old, new = unpacked(name), tmp_path / "new"
    sealed = hash_folder(old)
    done = oprisk("run", old / "study.yml", "--out", new, "--set=previous_run=.")
    assert done.returncode == 0 and "CHANGELOG.md" in done.stderr, done.stderr
    movement = read(new / "results.json")["movement"]
    assert movement["before"]["car"] == read(old / "results.json")["capital"]["car"]
    assert hash_folder(old) == sealed and open_run(new).notices == []
    steps = {step["name"]: step["change"] for step in movement["bridge"]["car"]["steps"]}
    if name == "format-2-bottom-up":  # The standard chapters were used, and they have no override.
        assert "leaves out the override in 03b_overlay.ipynb" in said(done)
        assert "highest is withdrawn" in done.stderr and steps["overrides"] < -3e6
    else:
        assert movement["settings"] == [] and "overrides" not in steps


def test_a_chapter_works_on_a_released_run_and_replaces_its_override(unpacked, tmp_path):
    old = unpacked("format-2-bottom-up")
    car = read(old / "results.json")["capital"]["car"]
    with chdir(tmp_path):
        later = Run(run_folder=old, chapter="12_stress")
        assert later.load("simulation")["measures"]["car"] == car
        (override,), with_override = later.fitted.overrides, later.fitted.capital().car
        plain = Run(run_folder=old, chapter="03b_overlay").fitted
        assert plain.overrides == ()
        overlaid = plain.scaled(1.5, reason=override.reason, unit=override.units or None)
        assert with_override == pytest.approx(overlaid.capital().car, rel=2e-4)


def test_edited_copies_of_format_1_are_refused_with_the_remedy_and_then_upgraded(
    oprisk, unpacked, tmp_path
):
    study = project_of(unpacked("format-1-top-down"), tmp_path / "project")
    notebooks = study.parent / "notebooks"
    add_text(notebooks / "01_eda.ipynb")
    shutil.copy(find_chapters()[5], notebooks / "12_ours.ipynb")
    (notebooks / "04_simulation.ipynb").rename(notebooks / "04c_simulation.ipynb")
    (notebooks / "08_regulatory.ipynb").unlink()
    before = hash_folder(notebooks)
    refused = oprisk("run", study, "--out", tmp_path / "new")
    assert refused.returncode == 2 and f"oprisk init {study} --upgrade" in said(refused)

    done = oprisk("init", study, "--upgrade")
    assert done.returncode == 0 and "Left alone: 12_ours.ipynb" in done.stderr
    ours = before.pop("12_ours.ipynb")
    assert hash_folder(notebooks / "before-upgrade") == before
    standard = {path.name.replace("04_", "04c_"): hash_file(path) for path in find_chapters()}
    assert hash_folder(notebooks, but=("before-upgrade",)) == standard | {"12_ours.ipynb": ours}
    assert "up to date" in oprisk("init", "--upgrade", cwd=study.parent).stderr

    (notebooks / "01_eda.ipynb").write_text("Damaged")
    assert oprisk("init", study, "--out", study.parent, "--upgrade").returncode == 0
    assert (notebooks / "before-upgrade-2" / "01_eda.ipynb").read_text() == "Damaged"
    assert hash_folder(notebooks / "before-upgrade") == before


def test_an_upgrade_needs_copies_and_never_changes_a_run(oprisk, unpacked, tmp_path):
    run = unpacked("format-2-top-down")
    sealed = hash_folder(run)
    for place, words in (
        (tmp_path, "no copies"),
        (run / "study.yml", "never changed"),
        (run / "notebooks", "never changed"),
        (tmp_path / "absent.yml", "There is no"),
    ):
        done = oprisk("init", place, "--upgrade")
        assert (done.returncode, words in said(done)) == (2, True)
    assert hash_folder(run) == sealed


@pytest.mark.parametrize("name", ["format-1-top-down", "format-2-top-down"])
def test_unedited_copies_give_way_to_todays_chapters(unpacked, tmp_path, name):
    study = project_of(unpacked(name), tmp_path / "project")
    assert brought_up_to_date(chapters_in(study.parent / "notebooks")) == find_chapters()


def test_a_stored_study_says_that_it_had_no_second_population(unpacked):
    priors = LDA.from_study(unpacked("format-2-top-down") / "study.yml").study.severity.priors
    assert (priors.lawsuits.weight, priors.pareto.within) == (0, 1.7)


def test_a_project_of_the_last_release_runs_and_its_edited_copy_is_declared(
    oprisk, unpacked, tmp_path
):
    old, new = unpacked("format-2-top-down"), tmp_path / "new"
    study = project_of(old, tmp_path / "project")
    add_text(study.parent / "notebooks" / "07_sensitivity.ipynb")
    before = hash_folder(study.parent)
    done = oprisk("run", study, "--out", new)
    assert done.returncode == 0 and "--upgrade" in done.stderr, done.stderr
    assert read(new / "manifest.json")["notebooks"] == {"07_sensitivity.ipynb": OUTDATED}
    assert hash_folder(study.parent).items() >= before.items()
    today = LDA.from_study(study).fit().capital().car
    assert read(new / "results.json")["capital"]["car"] == pytest.approx(today, rel=2e-4)
