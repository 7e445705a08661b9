"""A notebook that is run by hand finds the latest run, never changes it, and uses nothing stale."""

import json
import pickle
import shutil
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest

from oprisk_lib.data import load_losses
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.model.study import load_study
from oprisk_lib.runs.draft import note_latest
from oprisk_lib.runs.inputs import copy_inputs
from oprisk_lib.runs.manifest import Environment, hash_folder, write_manifest
from oprisk_lib.runs.pipeline import note_environment
from oprisk_lib.runs.run import Run
from oprisk_lib.runs.store import WatchedStudy, changed_sections, fingerprint

STUDY = "data: {file: losses.csv}\n"
NOTEBOOKS = {"eda": "01_eda", "severity": "02_severity", "simulation": "04_simulation"}


@pytest.fixture
def project(tmp_path, write_losses, monkeypatch):
    project = tmp_path / "my {bank} é"
    (project / "notebooks").mkdir(parents=True)
    write_losses(project / "losses.csv", range(1000, 1060))
    (project / "study.yml").write_text(STUDY)
    monkeypatch.chdir(project / "notebooks")
    return project


def chapter(name, *parameters, result=1):
    """Stand-ins that read what the real ones do, in kind."""
    run = Run(*parameters, chapter=NOTEBOOKS[name])
    if name == "eda":
        run._save_history(load_losses(run.study.data))
    elif name == "severity":
        _ = run.history, run.study.severity
    else:
        _ = run.load("severity"), run.study.capital
    run.save(name, {"result": result}, [Finding(name, "note", "Seen.", "Nothing.")])


def seal(project, *settings, name="first"):
    folder, source = project.parent / name, project / "study.yml"
    copy_inputs(load_study(source, settings), source, folder)
    note_environment(folder, Environment())
    for one in ("eda", "severity", "simulation"):
        chapter(one, folder / "study.yml", folder)
    write_manifest(folder, {})
    note_latest(project / "notebooks", folder, source, settings)
    return folder


def test_with_no_run_a_later_chapter_says_what_to_do_and_the_first_one_works(project, capsys):
    with pytest.raises(InputError, match=r"no results yet.*`oprisk run STUDY`"):
        chapter("severity")
    assert "no run yet" in capsys.readouterr().out
    chapter("eda")
    assert len(Run().history.events) == 60


def test_with_no_study_either_it_names_the_parameter(project):
    (project / "study.yml").unlink()
    with pytest.raises(InputError, match=r"no run yet.*study_file"):
        Run()


@pytest.mark.parametrize("started_in", [".", "notebooks"])
def test_it_works_on_a_copy_of_the_latest_run(project, monkeypatch, capsys, started_in):
    seal(project, name="older")
    sealed = seal(project, "capital.level=0.99")
    before = hash_folder(sealed)
    monkeypatch.chdir(project / started_in)
    assert (Run().study.capital.level, Run().load("simulation")["result"]) == (0.99, 1)
    assert "--set capital.level=0.99" in capsys.readouterr().out
    chapter("simulation", result=2)
    assert Run().load("simulation")["result"] == 2
    assert "Changed there since: simulation" in capsys.readouterr().out
    assert Run().folder.parent == project / "reports" / "drafts"
    assert hash_folder(sealed) == before
    shutil.rmtree(Run().folder)
    assert Run().load("simulation")["result"] == 1


@pytest.mark.parametrize(
    ("started_in", "parameters"),
    [
        ("elsewhere", ("", "../first")),
        ("elsewhere", ("../first/study.yml", "")),
        ("elsewhere", ("../first/study.yml", "../first")),
        ("first", ("study.yml", ".")),
        ("first", ()),
        ("first/notebooks", ()),
        ("first/notebooks", ("study.yml", ".")),
    ],
)
def test_a_finished_run_is_never_written_to(project, monkeypatch, started_in, parameters):
    sealed = seal(project)
    shutil.rmtree(project)
    here = sealed.parent / started_in
    here.mkdir(exist_ok=True)
    monkeypatch.chdir(here)
    before = hash_folder(sealed), sorted(sealed.rglob("*"))
    chapter("simulation", *parameters, result=2)
    assert (hash_folder(sealed), sorted(sealed.rglob("*"))) == before


def test_the_partial_notebook_of_a_failed_run_works_where_it_lies(project, monkeypatch):
    failed = seal(project)
    (failed / "manifest.json").unlink()
    (failed / "notebooks").mkdir()
    monkeypatch.chdir(failed / "notebooks")
    chapter("simulation", "study.yml", ".", result=2)
    assert Run("", failed).load("simulation")["result"] == 2


def test_a_study_named_from_elsewhere_finds_its_latest_run(project, monkeypatch):
    seal(project, "capital.level=0.99")
    monkeypatch.chdir(project.parent)
    run = Run(f"{project.name}/study.yml")
    assert (run.study.capital.level, run.load("simulation")["result"]) == (0.99, 1)
    assert run.folder.resolve().parent == project / "reports" / "drafts"


def test_notebooks_in_a_folder_of_another_name_find_their_run(project, monkeypatch):
    seal(project)
    monkeypatch.chdir(project)
    monkeypatch.chdir((project / "notebooks").rename(project / "mine"))
    assert Run().load("simulation")["result"] == 1


def test_a_folder_of_ones_own_and_another_library_are_announced(project, capsys):
    seal(project)  # Its manifest names no library.
    chapter("eda", "", "work")
    assert Run("", "work").chapters == ["eda"]
    assert "Working in work." in capsys.readouterr().out
    Run()
    assert "The library has changed" in capsys.readouterr().out


def test_an_open_notebook_does_not_mix_old_results_with_new(project):
    seal(project)
    left_open = Run()
    left_open.load("severity")
    chapter("severity", result=2)
    with pytest.raises(InputError, match="again from the top"):
        left_open.load("severity")


def test_two_chapters_cannot_publish_one_key(project):
    Run().save("mild", {"published": {"stressed": 1}})
    with pytest.raises(InputError, match="mild and harsh chapters both publish 'stressed'"):
        Run().save("harsh", {"published": {"stressed": 2}})
    with pytest.raises(InputError, match="publishes 'capital', which would replace"):
        Run().save("harsh", {"published": {"capital": 2}})


@pytest.mark.parametrize(
    ("setting", "file"),
    [
        ("data.price_index.file=side.csv", "side.csv"),
        ("external={file: side.csv, threshold: 1, weight: 0.5}", "side.csv"),
        ("scenarios.file=side.csv", "side.csv"),
        ("regulatory.file=side.csv", "side.csv"),
        ("previous_run=.", "manifest.json"),
    ],
)
def test_every_file_that_a_study_names_is_watched(project, setting, file):
    study, prints = load_study(project / "study.yml", [setting]), []
    for content in ("1", "2"):
        (project / file).write_text(content)
        prints.append(fingerprint(study))
    (section,) = changed_sections(*prints)
    assert setting.startswith(section)


def test_the_order_of_a_mapping_is_part_of_the_study(project):
    groups = "{A: [BL1], B: [BL2]}", "{B: [BL2], A: [BL1]}"
    studies = (load_study(project / "study.yml", [f"units.groups={one}"]) for one in groups)
    assert len({fingerprint(study)["units"] for study in studies}) == 2


def test_a_study_is_written_with_forward_slashes_on_windows(project):
    study = load_study(project / "study.yml")
    on_windows = study.with_paths(lambda path: PureWindowsPath("inputs", path.name))
    assert on_windows.spec()["data"]["file"] == "inputs/losses.csv"


def test_a_folder_in_a_finished_run_is_refused(project):
    with pytest.raises(InputError, match="in the finished run"):
        Run("", seal(project) / "chapters")


def test_an_altered_run_is_not_copied(project):
    (seal(project) / "chapters" / "severity.json").write_text("{}")
    with pytest.raises(InputError, match=r"severity\.json is changed"):
        Run()


def test_a_project_can_be_moved_with_its_runs(project, monkeypatch):
    seal(project, name=f"{project.name}/reports/first")
    monkeypatch.chdir(project.rename(project.with_name("moved")))
    assert Run().load("severity")["result"] == 1


def test_a_deleted_run_is_named(project, capsys):
    shutil.rmtree(seal(project))
    assert Run().chapters == []
    assert "first, is gone" in capsys.readouterr().out


def test_another_study_does_not_see_the_latest_run(project):
    seal(project)
    (project / "other.yml").write_text(STUDY)
    assert Run(project / "other.yml").chapters == []


def test_a_changed_setting_outdates_the_chapters_that_read_it_and_those_after(project, capsys):
    seal(project)
    (project / "study.yml").write_text(STUDY + "severity: {families: [gamma]}")
    assert len(Run().history.events) == 60
    with pytest.raises(InputError, match=r"severity chapter's .* under severity"):
        Run().load("simulation")
    assert [finding.id for finding in Run().findings()] == ["eda"]
    assert "Left out until they run again: severity and simulation" in capsys.readouterr().err
    chapter("severity", result=2)
    with pytest.raises(InputError, match=r"simulation chapter's .* of the severity chapter"):
        Run().load("simulation")
    chapter("simulation")
    assert len(Run().findings()) == 3


def test_a_changed_loss_outdates_everything(project, write_losses):
    seal(project)
    write_losses(project / "losses.csv", range(1001, 1061))
    with pytest.raises(InputError, match=r"eda chapter's .* under data"):
        Run().load("simulation")


def test_threads_the_cover_and_unread_sections_outdate_nothing(project):
    seal(project)
    more = "report: {entity: Other}\nsimulation: {threads: 1}\nsensitivity: {replicates: 39}"
    (project / "study.yml").write_text(STUDY + more)
    assert Run().chapters == ["eda", "severity", "simulation"]


def test_the_day_that_a_run_fixed_is_kept(project):
    sealed = seal(project, "data.as_of=2030-01-01")
    note_latest(project / "notebooks", sealed, project / "study.yml", [])
    assert len(Run().history.events) == 60


def test_a_chapter_sees_only_what_the_chapters_before_it_saved(project):
    seal(project)
    assert Run(chapter="03b_between").chapters == ["eda", "severity"]
    for name in ("03b_between", "04_simulation"):
        with pytest.raises(InputError, match="sees only those of the chapters before it"):
            Run(chapter=name).load("simulation")
    assert Run(chapter="12_later").load("simulation")["result"] == 1


def test_a_chapter_that_is_run_again_loses_what_it_saved_before(project):
    seal(project)
    Run(chapter="12_stress").save("stress", {"sizes": np.arange(2)})
    assert Run(chapter="09_summary").load("stress")["sizes"] == [0, 1]
    Run(chapter="12_stress")
    assert "stress" not in Run(chapter="09_summary").chapters


def test_a_chapter_cannot_replace_an_earlier_ones_results(project):
    seal(project)
    run = Run(chapter="12_stress")
    with pytest.raises(InputError, match=r"04_simulation\.ipynb has saved its results as"):
        run.save("simulation", run.load("simulation") | {"result": 2})
    assert Run().load("simulation")["result"] == 1


@pytest.mark.parametrize(
    "use",
    [
        lambda run: run.fitted,
        lambda run: run.lda,
        lambda run: run.load("eda"),
        lambda run: run.findings(),
        lambda run: run.save("stress", {}),
    ],
)
@pytest.mark.parametrize("started_in", ["notebooks", ".."])
def test_a_mistyped_run_folder_creates_no_folder(project, monkeypatch, use, started_in):
    seal(project)
    monkeypatch.chdir(project / started_in)
    before = sorted(project.parent.rglob("*"))
    with pytest.raises(InputError, match="There is no folder frist"):
        use(Run(run_folder="frist", chapter="12_stress"))
    assert sorted(project.parent.rglob("*")) == before


@pytest.mark.parametrize("name", ["overlay", "../03_x", "3_x"])
def test_a_name_that_no_chapter_can_have_is_refused(project, name):
    with pytest.raises(InputError, match="not a chapter's name"):
        Run(chapter=name)


@pytest.mark.parametrize(
    ("name", "results", "message"),
    [("../x", {}, "Choose a name"), ("losses", {}, "Choose a name"), ("x", {"a": Path()}, "Path")],
)
def test_what_cannot_be_saved_is_refused(project, name, results, message):
    with pytest.raises(InputError, match=message):
        Run().save(name, results)


@pytest.mark.parametrize(
    "use",
    [
        repr,
        dict,
        pickle.dumps,
        lambda study: study.model_dump(),
        lambda study: json.loads(study.model_dump_json()),
        lambda study: study.model_copy(),
        lambda study: study.with_paths(Path),
    ],
)
def test_any_use_of_the_whole_study_counts_as_reading_all_of_it(project, use):
    study, read = load_study(project / "study.yml"), set()
    watched = WatchedStudy.of(study, read)
    assert (watched.capital, read) == (study.capital, {"capital"})
    use(watched)
    assert read == set(fingerprint(study))
