"""What users have from the release of format 1 keeps working: runs, notebooks and programs."""

import ast
import datetime as dt
import json
import re
import shutil
import tarfile
from importlib import import_module
from pathlib import Path
from unittest.mock import Mock

import nbformat
import pytest
from pypdf import PdfReader
from rich.console import Console

from oprisk_lib.audit.verify import verify
from oprisk_lib.errors import RunError
from oprisk_lib.losses import load_losses
from oprisk_lib.model.study import load_study
from oprisk_lib.released.corrections import CORRECTIONS, corrections_since
from oprisk_lib.released.moves import MODULES
from oprisk_lib.runs import pipeline
from oprisk_lib.runs.chapters import EARLIER, own_edits
from oprisk_lib.runs.digest import hash_file

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
STUDIES = {"top-down": "study.yml", "bottom-up": "bottom-up.yml"}
RELEASED_METHODS = (
    *("format=2", "severity.method=cascade", "data.indexed_threshold=highest"),
    *("frequency.trend=none", "frequency.year_variance=none"),
)


def read(path):
    return json.loads(path.read_text("utf-8"))


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (HERE / page).read_text("utf-8"), re.S)


def unpacked(name, folder):
    with tarfile.open(HERE / f"{name}-run.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            path = folder / name / member.name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.extractfile(member).read())
    return folder / name


def project(run, folder):
    """The run's study beside the release's notebooks, as `oprisk init` left them."""
    shutil.copytree(run / "inputs", folder)
    shutil.copytree(HERE / "notebooks", folder / "notebooks")
    return next(folder.glob("*.yml"))


def edit(notebook, old, new):
    content = nbformat.read(notebook, 4)
    (cell,) = (cell for cell in content.cells if old in cell.source)
    cell.source = cell.source.replace(old, new)
    nbformat.write(content, notebook)


@pytest.mark.parametrize("name", STUDIES)
def test_a_released_run_verifies(oprisk, tmp_path, name):
    done = oprisk("verify", unpacked(name, tmp_path), "--json")
    outcome = json.loads(done.stdout)
    corrected = ["scenario-allocation"] * (name == "bottom-up")
    assert (done.returncode, list(outcome["corrections"])) == (bool(corrected), corrected)
    for one in outcome["differences"]:
        assert corrected, one
        assert "06_allocation" in one["file"] or one["field"].startswith("allocation[Retail"), one
    assert outcome["numbers"] > 1000
    assert any(one.startswith("report.pdf: its text") for one in outcome["not_compared"])


def test_a_released_run_with_a_second_capital_on_its_page_is_different(tmp_path, monkeypatch):
    page = (run := unpacked("top-down", tmp_path)) / "report.html"
    added = "<div>Capital at risk is EUR 4.20m</div></main>"
    page.write_text(page.read_text("utf-8").replace("</main>", added), "utf-8")
    manifest = read(run / "manifest.json")
    manifest["files"]["report.html"] = hash_file(page)
    (run / "manifest.json").write_text(json.dumps(manifest))
    monkeypatch.setattr(pipeline, "run_chapters", Mock(side_effect=RunError("left out")))
    found = verify(run, Console(quiet=True)).comparison.differences
    assert [(one.file, one.field) for one in found] == [
        ("rerun", ""),
        ("report.html", "capital.car"),
    ]


def test_untouched_copies_of_the_released_notebooks_are_not_edits():
    copies = {path.name: read(path) for path in HERE.glob("notebooks/*.ipynb")}
    assert own_edits(copies) == {}
    del copies["10_limits.ipynb"]
    assert own_edits(copies) == {"10_limits.ipynb": {"change": "removed", "sha256": None}}


def test_a_run_that_a_correction_touches_is_different_and_is_told_why(oprisk, tmp_path):
    """It has an event with postings in 2013 and 2016, and insurance on it."""
    done = oprisk("verify", run := unpacked("corrected", tmp_path))
    assert done.returncode == 1 and "Different" in done.stdout
    named = [
        name for name, one in CORRECTIONS.items() if f"{name}: {one.description}" in done.stdout
    ]
    assert named == ["late-postings", "loss-component"]
    assert oprisk("diff", run, run).returncode == 0


def test_a_correction_is_named_only_for_a_run_that_it_touches_and_that_preceded_it(tmp_path):
    study = load_study(unpacked("corrected", tmp_path) / "study.yml")

    def named(known=(), **data):
        changed = study.model_copy(update={"data": study.data.model_copy(update=data)})
        return list(corrections_since(list(known), changed, load_losses(changed.data)))

    assert named(known=["late-postings"]) == ["loss-component"]
    assert named(start=dt.date(2013, 1, 1)) == ["loss-component"]
    assert named(exclude={"event_id": ["SYN-LATE"]}) == []


def test_the_pivots_correction_is_named_only_across_thresholds(tmp_path):
    path = unpacked("bottom-up", tmp_path) / "study.yml"

    def named(*settings):
        study = load_study(path, ["scenarios=null", *settings])
        return list(corrections_since([], study, load_losses(study.data)))

    assert named("units.sparse=pivot") == ["pivot-thresholds"]
    assert named("units.sparse=pivot", "external.threshold=1000") == named() == []


def test_released_runs_can_be_compared(oprisk, tmp_path):
    runs = [unpacked(name, tmp_path) for name in STUDIES]
    bridge = json.loads(oprisk("diff", *runs, "--json").stdout)["bridge"]["car"]
    before, after = (read(run / "results.json")["capital"]["car"] for run in runs)
    assert (bridge["before"], bridge["after"]) == (before, after)
    assert sum(step["change"] for step in bridge["steps"]) == pytest.approx(after - before)


@pytest.mark.parametrize("name", STUDIES)
def test_released_notebooks_give_the_released_figures(oprisk, tmp_path, name):
    released, new = unpacked(name, tmp_path), tmp_path / "new"
    study = project(released, tmp_path / "project")
    (stress,) = blocks("notebooks.md", "python")
    cells = [nbformat.v4.new_markdown_cell("# Stress"), nbformat.v4.new_code_cell(stress)]
    nbformat.write(
        nbformat.v4.new_notebook(cells=cells), study.parent / "notebooks/12_stress.ipynb"
    )
    as_format_2 = [f"--set={one}" for one in RELEASED_METHODS if name == "top-down"]
    done = oprisk("run", study, "--out", new, *as_format_2)
    assert done.returncode == 0, done.stderr

    def is_corrected(cell):
        return name == "bottom-up" and cell["business_line"] == "Retail Banking"

    if name == "bottom-up":  # As today's notebooks charge the cell of the scenario on top.
        charges = [c["car"] for c in read(new / "results.json")["allocation"] if is_corrected(c)]
        assert pytest.approx(3_739_288, rel=1e-4) in charges

    def figures(run):
        results = read(run / "results.json")
        doubts = results["sensitivity"]
        return [
            *(results["capital"][key] for key in ("car", "adjusted_car", "expected_shortfall")),
            *(doubts["interval"][end] for end in ("low", "high")),
            *(case["car"] or 0 for case in doubts["cases"]),
            *(cell["car"] for cell in results["allocation"] if not is_corrected(cell)),
            *(one["q99"] for one in results["backtest"]["forecasts"]),
        ]

    assert figures(new) == pytest.approx(figures(released), rel=1e-6)
    assert read(new / "results.json")["stressed_car"] == pytest.approx(1.2 * figures(new)[0])
    assert set(read(new / "manifest.json")["notebooks"].values()) == {EARLIER, "added"}
    text = " ".join(" ".join(p.extract_text() for p in PdfReader(new / "report.pdf").pages).split())
    said = " ".join(done.stderr.split())
    assert (
        EARLIER in text.lower()
        and EARLIER in said
        and "oprisk init" in said
        and "edited" not in said
    )


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("format=2", "severity.method"),
        ("frequency.trend=auto", "frequency.trend"),
        ("data.threshold=[{amount: 100}, {from: 2015, amount: 500}]", "steps"),
    ],
)
def test_released_notebooks_say_what_they_cannot_follow(oprisk, tmp_path, setting, named):
    study = project(unpacked("top-down", tmp_path), tmp_path / "project")
    done = oprisk("run", study, "--out", tmp_path / "new", f"--set={setting}")
    said = " ".join(done.stderr.split())
    assert done.returncode == 2 and EARLIER in said and "oprisk init" in said and named in said


def test_an_edit_that_gave_a_report_of_two_models_stops_the_run(oprisk, tmp_path):
    study = project(unpacked("top-down", tmp_path), tmp_path / "project")
    doubling = (
        "from dataclasses import replace\n"
        "from oprisk_lib.distributions import Affine\n"
        "model = replace(model, units=tuple(\n"
        "    replace(u, severity=Affine(u.severity, 2)) for u in run.model.units))\n"
    )
    notebook = study.parent / "notebooks" / "04_simulation.ipynb"
    start = "study, model, money = run.study, run.model, run.money\n"
    edit(notebook, start, start + doubling)
    done = oprisk("run", study, "--out", tmp_path / "new")
    assert (done.returncode, "two models" in " ".join(done.stderr.split())) == (2, True)


def test_every_name_that_the_released_notebooks_import_is_there():
    names = {
        (node.module, alias.name)
        for path in HERE.glob("notebooks/*.ipynb")
        for cell in nbformat.read(path, 4).cells
        if cell.cell_type == "code"
        for node in ast.walk(ast.parse(cell.source))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("oprisk_lib")
        for alias in node.names
    }
    assert len(names) > 100
    for module, name in names:
        exec(f"from {module} import {name}", {})
    assert all(import_module(f"oprisk_lib.{old}") for old in MODULES)


def test_the_released_manual_prints_what_it_did(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    names = {}
    for code, shown in zip(blocks("python.md", "python"), blocks("python.md", "text"), strict=True):
        exec(code, names)
        printed = capsys.readouterr().out
        assert (
            printed.split()
            == re.sub(r"\blaw\b", "distribution", shown).replace("Law", "Distribution").split()
        )
