"""Comparing runs, on altered copies of the real run of format 1."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from rich.console import Console
from typer.testing import CliRunner

from oprisk_lib.aggregation import Model, total
from oprisk_lib.chapters.movement import Changes
from oprisk_lib.cli import app
from oprisk_lib.cli.audit import print_changes
from oprisk_lib.data import LossHistory
from oprisk_lib.errors import InputError
from oprisk_lib.files import read_yaml, write_yaml
from oprisk_lib.model.study import load_study
from oprisk_lib.report import display
from oprisk_lib.runs import chapters
from oprisk_lib.runs.audit.compare import Comparison, Tolerances
from oprisk_lib.runs.audit.diff import compare, diff_runs, loss_changes
from oprisk_lib.runs.audit.verify import verify, with_cumulative_bridge
from oprisk_lib.runs.inputs import check_inputs, check_previous, copy_inputs
from oprisk_lib.runs.manifest import hash_folder, run_digest
from oprisk_lib.runs.snapshot import Snapshot
from oprisk_lib.runs.stored import open_run

ROOT = Path(__file__).parents[3]
EXTRACT = "inputs/previous-run"


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "reference" / "format-1-run.zip", tmp_path / "old")
    return tmp_path / "old"


@pytest.fixture
def new(old):
    return shutil.copytree(old, old.with_name("new"))


def edit(path, change):
    content = read_yaml(path, "file")
    change(content)
    if path.suffix == ".json":
        path.write_text(json.dumps(content), "utf-8")
    else:
        write_yaml(path, content)


def seal(run):
    files = hash_folder(run)
    del files["manifest.json"]
    edit(run / "manifest.json", lambda one: one.update(files=files, digest=run_digest(run, files)))
    return run


def change_history(run, **changes):
    folder = run / "chapters" / "losses"
    replace(LossHistory.load(folder), **changes).save(folder)


def refit(run, rate=5.0, factor=1.0):
    """As if the rate had been another, and every amount `factor` times as large."""
    model = read_yaml(run / "model.yml", "model")
    model["units"][0]["frequency"]["rate"] = rate
    model["units"][0]["severity"]["mu"] += math.log(factor)
    write_yaml(run / "model.yml", model)
    car = total.estimate(Model.from_spec(model), 0.999).var.value
    edit(run / "results.json", lambda results: results["capital"].update(car=car))
    return seal(run)


def steps(changes):
    return {
        one["name"]: one["change"] for one in changes["bridge"]["car"]["steps"] if one["change"]
    }


def caveats(changes):
    return [caveat["id"] for caveat in changes["caveats"]]


def command(*arguments):
    return CliRunner().invoke(app, ["diff", *map(str, arguments)], catch_exceptions=False)


def test_a_run_against_itself_has_no_change_and_is_not_written_to(old):
    files, done = hash_folder(old), command(old, old, "--json")
    changes = json.loads(done.stdout)
    assert (done.exit_code, steps(changes), changes["losses"]["unchanged"]) == (0, {}, 120)
    lists = ("caveats", "files", "settings", "units", "findings", "allocation", "environment")
    assert not any(changes[key] for key in lists)
    assert "unchanged at 274,500" in command(old, old).stdout
    assert hash_folder(old) == files


def test_amounts_times_1_1(old, new, absent_keys):
    changes = diff_runs(old, refit(new, factor=1.1))
    assert steps(changes) == pytest.approx({"severity": 0.1 * changes["before"]["car"]}, rel=1e-6)
    assert absent_keys(changes, "diff") == set()
    (unit,) = changes["units"]
    assert [one["key"] for one in unit["parameters"]] == ["severity.mu"]
    assert unit["after"]["mean_loss"] == pytest.approx(1.1 * unit["before"]["mean_loss"])
    assert Changes(changes, "").describe() == (
        "Since the previous run, capital at risk has risen by 27,450 (+10.0%), from 274,500 to "
        "301,900. All of the change is in one step: severity."
    )


def test_files_settings_findings_and_allocation(old, new, absent_keys):
    def alter(results):
        future, few = results["findings"]
        results["findings"] = [few | {"level": "serious"}, future | {"unit": "All losses"}]
        results["allocation"][0]["car"] += 5
        results["allocation"][-1]["car"] -= 7

    edit(new / "results.json", alter)
    edit(new / "study.yml", lambda study: study["simulation"].update(seed=7, threads=3))
    edit(new / "study.yml", lambda study: study.update(units={"groups": {}}))
    with (new / "inputs" / "synthetic-losses.csv").open("a") as file:
        file.write("\n")
    done = command(old, seal(new), "--json")
    changes = json.loads(done.stdout)
    assert done.exit_code == 0
    assert absent_keys(changes, "diff") == set()
    assert changes["settings"] == [{"key": "simulation.seed", "before": 1, "after": 7}]
    assert [(one["name"], one["status"]) for one in changes["files"]] == [
        ("synthetic-losses.csv", "changed")
    ]
    assert {(one["id"], one["unit"], one["status"]) for one in changes["findings"]} == {
        ("few-losses", None, "changed"),
        ("future-dates", None, "gone"),
        ("future-dates", "All losses", "new"),
    }
    assert changes["findings"][0]["after"] == "serious"
    assert [one["change"] for one in changes["allocation"]] == [-7, 5]


def test_each_kind_of_change_in_the_losses(old):
    before = open_run(old).history
    events = before.events.copy()
    events.loc[10, "nominal"] += 500
    events.loc[20, "business_line"] = "Retail Banking"
    events.loc[40, "nominal"] *= 1 + 2e-16
    later = events.loc[[50]].assign(date=pd.Timestamp("2021-03-01"), nominal=9e4)
    events = pd.concat([events.drop([0, 30]), events.loc[[60]], later], ignore_index=True)
    after = replace(before, events=events, start=before.events["date"][1].date())
    found, amounts = loss_changes(before, after), before.events["nominal"]
    assert found.pop("unchanged") == 116
    assert {kind: one["events"] for kind, one in found.items()} == dict.fromkeys(found, 1)
    assert {kind: one["change"] for kind, one in found.items()} == pytest.approx(
        {
            "added_outside_window": 9e4,
            "added": amounts[60],
            "removed_outside_window": -amounts[0],
            "removed": -amounts[30],
            "restated": 500,
            "reclassified": 0,
        }
    )
    assert found["restated"]["largest"][0]["before"] == amounts[10]


def test_two_currencies_have_no_bridge(old, new):
    change_history(old, currency="HRK")
    assert caveats(diff_runs(seal(old), new)) == ["currency-unstated"]
    change_history(new, currency="EUR", reference_month="2020-12")
    changes = diff_runs(old, refit(new, factor=0.13))
    assert (changes["bridge"], changes["losses"], changes["allocation"]) == (None, None, None)
    assert caveats(changes) == ["currency"]
    assert "the change is not measured" in " ".join(command(old, new).stdout.split())


def test_a_new_threshold_is_one_step_but_one_indexed_to_a_later_month_is_not(old, new):
    change_history(old, nominal_threshold=100.0, threshold=100.0, reference_month="2019-12")
    change_history(new, nominal_threshold=100.0, threshold=110.0, reference_month="2020-12")
    changes = diff_runs(seal(old), refit(new, rate=4.0, factor=1.1))
    assert (list(steps(changes)), caveats(changes)) == (["frequency", "severity"], ["prices"])
    change_history(new, nominal_threshold=110.0, reference_month="2019-12")
    changes = diff_runs(old, seal(new))
    assert (list(steps(changes)), caveats(changes)) == (["threshold"], ["threshold"])


def test_what_could_mislead_is_said(old, new):
    def alter(model):
        severity = {"family": "lomax", "shape": 0.9, "scale": 10}
        model["units"][0].update(name="Retail", severity=severity)

    edit(new / "model.yml", alter)
    edit(new / "study.yml", lambda study: study["simulation"].update(headline="monte_carlo"))
    edit(new / "study.yml", lambda study: study["capital"].update(level=0.99))
    changes = json.loads(command(old, seal(new), "--json").stdout)
    assert caveats(changes) == ["no-shared-unit", "level", "simulated", "infinite-mean"]
    assert {one["status"] for one in changes["units"]} == {"added", "removed"}
    assert "level went from 99.9% to 99%" in Changes(changes, "").describe()


def test_56_units_with_odd_names_fit_a_terminal(old, new, capsys, monkeypatch):
    changes = diff_runs(old, refit(new, rate=6.0))
    names = [f"Trading and Sales / Damage to Physical Assets {n}\x1b[2J\n\u202e" for n in range(56)]
    changes["units"] = [changes["units"][0] | {"name": name} for name in names]
    finding = {"id": "thin-unit", "status": "new", "before": None, "after": "note"}
    changes["findings"] = [finding | {"unit": name, "message": name} for name in names]
    monkeypatch.setenv("COLUMNS", "80")
    print_changes(changes)
    lines = capsys.readouterr().out.split("\n")
    assert all(line.isprintable() and len(line) <= 80 for line in lines)
    assert len(lines) < 90
    assert "Only 12 of 112 rows" in " ".join(lines)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda run: (run / "manifest.json").unlink(), "not a finished run"),
        (lambda run: edit(run / "manifest.json", lambda one: one.update(format=2)), "format 2"),
        (lambda run: (run / "report.pdf").write_text("x"), "report.pdf is changed"),
        (lambda run: (run / "report.pdf").unlink(), "report.pdf is missing"),
        (lambda run: edit(run / "manifest.json", lambda one: one.update(digest="0")), "digest"),
        (lambda run: (edit(run / "results.json", dict.popitem), seal(run)), "as oprisk writes"),
    ],
)
def test_an_unsound_run_is_refused(old, new, spoil, words):
    spoil(new)
    with pytest.raises(InputError, match=words):
        command(old, new)
    with pytest.raises(InputError, match=f"previous_run: .*{words}"):
        check_inputs(load_study(old / "study.yml", ["previous_run=../new"]))


def follow(previous, folder):
    """A copy of the run, which names the run as its previous one."""
    shutil.copytree(previous, folder, ignore=shutil.ignore_patterns("inputs"))
    copy_inputs(load_study(previous / "study.yml", ["previous_run=."]), None, folder)
    return seal(folder)


def test_the_extract_stands_alone_is_in_the_digest_and_does_not_nest(old, tmp_path):
    second = follow(old, tmp_path / "second")
    third = follow(second, tmp_path / "third")
    shutil.rmtree(old)
    extract = hash_folder(second / EXTRACT)
    assert extract.keys() == hash_folder(third / EXTRACT).keys()
    assert not any(name.endswith((".ipynb", ".pdf", ".csv")) for name in extract)
    changes = diff_runs(second, third)
    assert changes["files"] == changes["settings"] == []

    run = open_run(second)
    copy_inputs(run.study.with_paths(run.sealed_input), None, tmp_path / "rerun")
    assert hash_folder(tmp_path / "rerun" / EXTRACT) == extract
    edit(second / EXTRACT / "results.json", lambda results: results["capital"].update(car=1.0))
    assert run_digest(second, hash_folder(second)) != run.manifest.digest
    with pytest.raises(InputError, match=r"results\.json is changed"):
        check_previous(run.study)


def run_chapter(folder, monkeypatch):
    shown, names = [], {}
    monkeypatch.setattr(display, "display", lambda data, **_: shown.append(data["text/plain"]))
    for cell in nbformat.read(ROOT / "notebooks" / "08b_movement.ipynb", 4).cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
            names |= {"study_file": str(folder / "study.yml"), "run_folder": str(folder)}
    return shown, names


def test_the_chapter_shows_nothing_without_a_previous_run(old, monkeypatch):
    (old / "manifest.json").unlink(missing_ok=True)
    shown, names = run_chapter(old, monkeypatch)
    assert (shown, "changes" in names) == ([], False)


def test_the_chapter_publishes_what_diff_finds(old, tmp_path, monkeypatch):
    draft = refit(follow(seal(old), tmp_path / "draft"), rate=6.0, factor=0.9)
    expected, model = diff_runs(old, draft), read_yaml(draft / "model.yml", "model")
    saved = {"model": model, "adjustments": {"car": expected["after"]["car"]}}
    edit(draft / "chapters" / "simulation.json", lambda content: content.update(saved))
    (draft / "manifest.json").unlink()
    shutil.rmtree(old)
    shown, _ = run_chapter(draft, monkeypatch)
    saved = read_yaml(draft / "chapters" / "movement.json", "file")
    del expected["environment"]
    expected["after"]["digest"] = None
    assert saved["published"]["movement"] == expected
    assert shown[0] == Changes(expected, "").describe()
    assert "The move in capital at risk" in shown


def test_verify_allows_a_small_step_the_error_of_the_capital(old, new):
    before = Snapshot.of_stored(open_run(old))

    def results(factor):
        after = Snapshot.of_stored(open_run(refit(new, factor=factor)))
        return with_cumulative_bridge({"movement": compare(before, after) | {"after": None}})

    stored, drifted, wrong = results(1.001), results(1 + 1e-5), results(1.005)
    for rerun, differs in ((drifted, False), (wrong, True)):
        comparison = Comparison(Tolerances())
        comparison.fields("results.json", stored, rerun)
        assert bool(comparison.differences) == differs


@pytest.mark.parametrize("key", ["before", "after", "change"])
def test_verify_compares_the_ends_and_the_total_of_the_bridge(key):
    bridge = {"before": 5.0, "after": 7.0, "change": 2.0, "steps": [{"name": "a", "change": 2.0}]}
    both = ({"movement": {"bridge": {"car": one}}} for one in (bridge, bridge | {key: 1.0}))
    comparison = Comparison(Tolerances())
    comparison.fields("results.json", *map(with_cumulative_bridge, both))
    assert comparison.differences[0].field == f"movement.bridge.car.{key}"


def test_merged_postings_are_not_counted_as_excluded(old, new):
    change_history(new, excluded={"merged_postings": 40, "running_totals": 5, "filtered": 3})
    changes = diff_runs(old, seal(new))
    assert changes["after"]["excluded"] == {"filtered": 3}
    assert Changes(changes, "").overview().printed().to_frame()["Excluded"].tolist() == [1, 3]


def test_every_point_of_a_scenario_is_compared(old, new):
    for run, first in ((old, 2e6), (new, 3e6)):
        points = [{"worst_case": first, "once_in": 20}, {"worst_case": 2e7, "once_in": 100}]
        table = [
            {"name": "Flood", "frequency": 0.5, "typical_loss": 1e5, **point} for point in points
        ]
        edit(run / "study.yml", lambda study, table=table: study.update(scenarios={"table": table}))
    assert diff_runs(seal(old), seal(new))["settings"] == [
        {"key": "scenarios.table.Flood.worst_case", "before": 2e6, "after": 3e6}
    ]


def test_a_replication_is_neither_verified_nor_compared(old, tmp_path):
    folder = tmp_path / "replication"
    folder.mkdir()
    (folder / "results.json").write_text("{}")
    (folder / "manifest.json").write_text(json.dumps({"format": 1, "files": hash_folder(folder)}))
    for attempt in (lambda: verify(folder, Console(quiet=True)), lambda: command(old, folder)):
        with pytest.raises(InputError, match="run oprisk replicate again"):
            attempt()
    assert chapters.chapter_name(Path("replication.ipynb")) == "replication"
