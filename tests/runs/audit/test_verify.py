"""Verifying a run, on a stand-in notebook that takes a moment. test_rerun.py has the real ones."""

import datetime as dt
import hashlib
import io
import json
import os
import re
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from pypdf import PdfReader, PdfWriter
from pypdf.annotations import Rectangle
from rich.console import Console
from typer.testing import CliRunner

from oprisk_lib.cli import app
from oprisk_lib.data import load_losses, window
from oprisk_lib.errors import InputError
from oprisk_lib.files import read_yaml, write_yaml
from oprisk_lib.model.study import load_study
from oprisk_lib.report.documents.page import Cover
from oprisk_lib.report.documents.pdf import write_pdf
from oprisk_lib.report.documents.word import write_word
from oprisk_lib.report.documents.workbook import write_workbook
from oprisk_lib.runs import chapters, execution, pipeline
from oprisk_lib.runs.audit import documents
from oprisk_lib.runs.audit.verify import verify
from oprisk_lib.runs.inputs import check_inputs, copy_inputs
from oprisk_lib.runs.manifest import hash_file, hash_folder, hash_library, run_digest
from oprisk_lib.runs.stored import open_run

pytestmark = [pytest.mark.xdist_group("verify"), pytest.mark.usefixtures("shared_kernel")]
needs_links = pytest.mark.skipif(sys.platform == "win32", reason="makes links and pipes")

NOTEBOOK = "notebooks/09_summary.ipynb"
CODE = """\
import csv, json, os, pathlib
study = pathlib.Path(study_file).read_text()
assert "scheduler: null" in " ".join(study.split())
with open("inputs/losses.csv") as file:
    total = sum(float(row["amount"]) for row in csv.DictReader(file))
car = 3 * total * (1 + float(os.environ.get("DRIFT", 0)))
unit = {
    "frequency": {"family": "poisson", "rate": 12.5},
    "severity": {"family": "gamma", "shape": 2.0, "scale": 4.0},
}
os.mkdir("chapters")
pathlib.Path("chapters/eda.json").write_text(json.dumps({"car": car}))
pathlib.Path("chapters/simulation.json").write_text(json.dumps({"model": {"units": [unit]}}))
table = {"caption": "Totals", "rows": [["Year", "Loss"], ["All", total]]}
page = {"text/html": f"<p>Capital at risk is {car:,.0f}.</p><p>The total is {total:,.0f}.</p>"}
display(page, metadata={"oprisk_table": table}, raw=True)
row = f"<tr><td>Capital at risk</td><td>{car:,.0f}</td></tr>"
display({"text/html": f"<table>{row}</table>"}, raw=True)
"""


def write_notebook(path, code):
    cells = [nbformat.v4.new_code_cell(c) for c in ("study_file = ''\nrun_folder = ''", code)]
    cells[0].metadata.tags = ["parameters"]
    cells.insert(0, nbformat.v4.new_markdown_cell("# Summary"))
    path.parent.mkdir(exist_ok=True)
    notebook = nbformat.v4.new_notebook(cells=cells, metadata={"language_info": {"name": "python"}})
    nbformat.write(notebook, path)
    return path


def gather(run):
    """In place of the real one, which needs every chapter."""
    history = load_losses(run.study.data)
    run._save_history(history)
    return {"format": 1, "excluded": history.excluded, "capital": run.load("eda")}


def make(source, out, *settings):
    pipeline.run_study(load_study(source, settings), source, out, Console(file=io.StringIO()))
    return out


@pytest.fixture(scope="module")
def sealed(tmp_path_factory, write_losses):
    """A run of 2026 with a loss dated 2031, whose original inputs are gone."""
    home = tmp_path_factory.mktemp("home")
    given, notebook = home / "given", write_notebook(home / NOTEBOOK, CODE)
    given.mkdir()
    with write_losses(given / "losses.csv", range(1000, 1060)).open("a") as file:
        file.write("2031-05-05,7777\n")
    (given / "bank.yml").write_text("{data: {file: losses.csv}, report: {docx: true}}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chapters, "find_chapters", lambda: [notebook])
        patch.setattr(pipeline, "gather_results", gather)
        patch.setattr(window, "today", lambda: dt.date(2026, 6, 30))
        folder = make(given / "bank.yml", home / "run")
        shutil.rmtree(given)
        patch.setattr(window, "today", lambda: dt.date(2040, 1, 1))
        yield folder


@pytest.fixture
def run(sealed, tmp_path):
    return shutil.copytree(sealed, tmp_path / "moved {1} café")


@pytest.fixture
def no_rerun(monkeypatch):
    """For faults that are found before any notebook runs."""

    def refuse(*_):
        raise InputError("left out")

    monkeypatch.setattr(pipeline, "run_chapters", refuse)


def command(*arguments):
    return CliRunner().invoke(app, ["verify", *map(str, arguments)], catch_exceptions=False)


def check(run, **options):
    return verify(run, Console(file=io.StringIO()), **options)


def differences(outcome):
    found = outcome.comparison.differences
    return {(d.file, d.field): (d.stored, d.rerun) if d.field else d.problem for d in found}


def replace(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def replace_in_zip(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))


def edit_manifest(run, change):
    manifest = json.loads((run / "manifest.json").read_text("utf-8"))
    change(manifest)
    (run / "manifest.json").write_text(json.dumps(manifest), "utf-8")


def rehash(run, with_digest=False):
    """What someone who knows the format would do to hide an edit."""
    files = hash_folder(run)
    del files["manifest.json"]
    edit_manifest(run, lambda manifest: manifest.update(files=files))
    if with_digest:
        new = run_digest(run, files)
        reprint(run, documents.DOCUMENTS, open_run(run).manifest.digest, new)
        edit_manifest(run, lambda manifest: manifest.update(digest=new))
        rehash(run)


def reprint(run, names, old, new):
    """Those documents as the product itself would print them, with other words."""
    page = (run / "report.html").read_text("utf-8")
    assert old in page
    page, own = page.replace(old, new), open_run(run).manifest.digest
    cover = Cover("Operational risk capital", "", {}, own.replace(old, new))
    if "report.html" in names:
        (run / "report.html").write_text(page, "utf-8")
    if "report.pdf" in names:
        write_pdf(run / "report.pdf", page, cover)
    if "report.docx" in names:
        write_word(run / "report.docx", page, cover)
    if "results.xlsx" in names:
        write_workbook(run / "results.xlsx", page, cover, [])


def claim_other_code(run):
    """In every record that the run has of it."""
    for name in ("manifest.json", "provenance/environment.json"):
        replace(run / name, hash_library(), "0" * 64)


def test_moved_read_only_run_is_identical_years_later_and_untouched(run, absent_keys):
    def state():
        return {
            path: (path.stat().st_mtime_ns, path.is_file() and hash_file(path))
            for path in (run.parent, run, *run.rglob("*"))
        }

    for path in (run, *run.rglob("*")):
        path.chmod(0o555)
    before = state()
    done = command(run, "--json")
    report = json.loads(done.stdout)
    assert (done.exit_code, report["verdict"]) == (0, "identical")
    assert report["digest"] == open_run(run).manifest.digest
    assert absent_keys(report, "verify") == set()
    assert report["numbers"] > 5
    assert not any(report[key] for key in ("environment", "notebooks", "new", "not_compared"))
    assert (report["capital_gap"], report["tolerance"], report["notices"]) == (0, 0, [])
    assert {"inputs/bank.yml", "provenance/environment.json"} <= set(report["hash_only"])
    assert state() == before


def test_digest_is_on_both_covers_and_the_manifest_names_the_code(sealed):
    manifest = open_run(sealed).manifest
    assert f">{manifest.digest}</dd>" in (sealed / "report.html").read_text("utf-8")
    assert manifest.digest in PdfReader(sealed / "report.pdf").pages[0].extract_text()
    assert set(manifest.code) == {"version", "library", "chapters"}
    assert {"simulation": 1, "fit_tests": 1}.items() <= manifest.seeds.items()
    for file in filter(Path.is_file, sealed.rglob("*")):
        assert os.fsencode(sealed.parent) not in file.read_bytes(), file.name


def test_run_of_a_runs_own_study_has_its_digest_and_bytes(sealed, tmp_path):
    again = open_run(make(sealed / "study.yml", tmp_path / "again", "simulation.threads=3"))
    assert again.manifest.digest == open_run(sealed).manifest.digest
    assert again.results["excluded"] == {"future_date": 1}
    assert again.path("results.json").read_bytes() == (sealed / "results.json").read_bytes()


@pytest.mark.parametrize(
    ("file", "old", "new", "moves"),
    [
        ("inputs/losses.csv", "1003", "1004", True),
        ("results.json", "208641.0", "208642.0", True),
        ("study.yml", "level: 0.999", "level: 0.998", True),
        ("study.yml", "threshold: 0.0", "threshold: 0  # as before", False),
        ("study.yml", "scheduler: null", "scheduler: elsewhere", False),
        ("study.yml", "2026-06-30", "2026-07-01", False),
    ],
)
def test_what_moves_the_digest(run, file, old, new, moves):
    before = open_run(run).manifest.digest
    replace(run / file, old, new)
    assert (run_digest(run, hash_folder(run)) != before) == moves


def test_digest_covers_the_banks_own_words(sealed, tmp_path):
    (words := tmp_path / "words.md").write_text("# Purpose\n\nTo set limits.")
    study = load_study(sealed / "study.yml", [f"report.commentary={words}"])
    copy_inputs(study, None, run := tmp_path / "run")
    shutil.copy(sealed / "results.json", run)
    before = run_digest(run, hash_folder(run))
    replace(run / "inputs/words.md", "set limits", "pay dividends")
    assert run_digest(run, hash_folder(run)) != before


def test_library_hash_follows_the_source_and_nothing_else(tmp_path, monkeypatch):
    def hash_with(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
        return hash_library()

    monkeypatch.setattr("oprisk_lib.runs.manifest.PACKAGE", tmp_path)
    first = hash_with("runs/a.py", b"x = 1\n")
    assert hash_with("runs/a.py", b"x = 1\r\n") == first
    assert hash_with("runs/__pycache__/a.pyc", b"\xff") == first
    assert hash_with("runs/.ipynb_checkpoints/a.py", b"x = 0") == first
    assert first != hash_with("runs/a.py", b"x = 2\n") != hash_with("report/templates/a.typ", b"")


def test_one_changed_digit_in_an_input_is_named_with_its_effect(run):
    replace(run / "inputs/losses.csv", "1003", "1004")
    done = command(run)
    assert done.exit_code == 1
    assert "inputs/losses.csv: changed" in done.stdout
    assert "capital.car is 208641.0 in the run, and 208644.0 in the rerun" in done.stdout


def test_changed_figures_are_named_though_hashes_and_digest_were_rewritten(run):
    replace(run / "results.json", "208641.0", "208641.00000000003")
    replace(run / "model.yml", "12.5", "12.6")
    replace(run / NOTEBOOK, "69547.0", "69548.0")
    rehash(run, with_digest=True)
    assert differences(check(run)) == {
        ("results.json", "capital.car"): (208641.00000000003, 208641.0),
        ("model.yml", "units[0].frequency.rate"): (12.6, 12.5),
        (NOTEBOOK, "Totals / All / Loss"): (69548.0, 69547.0),
    }


def test_changed_sentence_in_the_report_is_named_though_hashes_were_rewritten(run):
    replace(run / "report.html", "is 69,547", "is 59,547")
    rehash(run)
    assert differences(check(run)) == {
        ("report.html", "text"): ("The total is 59,547.", "The total is 69,547.")
    }


@pytest.mark.usefixtures("no_rerun")
def test_changed_missing_and_added_files_are_named(run):
    (run / "report.pdf").write_bytes(b"%PDF")
    (run / "chapters/eda.json").unlink()
    (run / "inputs/.hidden").write_text("")
    (run / "results.xlsx").unlink()
    edit_manifest(run, lambda manifest: manifest["files"].pop("results.xlsx"))
    assert {file: state for (file, _), state in differences(check(run)).items()} == {
        "report.pdf": "changed",
        "chapters/eda.json": "missing",
        "inputs/.hidden": "added",
        "results.xlsx": "missing",
        "rerun": "failed: left out",
    }
    with pytest.raises(InputError, match=r"eda\.json is missing, report\.pdf is changed"):
        open_run(run)


@pytest.mark.usefixtures("no_rerun")
@pytest.mark.parametrize("name", ["study.yml", "inputs/losses.csv", NOTEBOOK])
@pytest.mark.parametrize("content", [None, b"", b"[1]", b"\xff{"])
def test_ruined_file_is_a_difference_and_no_crash(run, name, content):
    (run / name).unlink() if content is None else (run / name).write_bytes(content)
    assert differences(check(run))[name, ""].startswith(("changed", "missing", "unreadable"))


@pytest.mark.usefixtures("no_rerun")
def test_rewritten_file_hashes_leave_the_digest_and_the_chapters_hash_behind(run):
    replace(run / "study.yml", "level: 0.999", "level: 0.998")
    replace(run / NOTEBOOK, "# Summary", "# In brief")
    rehash(run)
    found = differences(check(run))
    assert {("manifest.json", "digest"), ("manifest.json", "code.chapters")} <= set(found)


@pytest.mark.parametrize(
    ("drift", "is_elsewhere", "status", "words"),
    [
        (1e-9, True, 0, "The largest gap in capital is +0.0000001%"),
        (1e-4, True, 0, "The largest gap in capital is +0.01%"),
        (5e-4, True, 1, "capital.car is 208641.0 in the run"),
        (1e-9, False, 1, "capital.car is 208641.0 in the run"),
    ],
)
def test_tolerance_needs_another_environment(run, monkeypatch, drift, is_elsewhere, status, words):
    monkeypatch.setenv("DRIFT", str(drift))
    if is_elsewhere:
        edit_manifest(run, lambda manifest: manifest["packages"].update(numpy="1.0"))
    done = command(run)
    assert (done.exit_code, words in done.stdout) == (status, True)
    assert ("packages.numpy: 1.0 in the run" in done.stdout) == is_elsewhere


@pytest.mark.parametrize(("factor", "verdict"), [(1 + 1e-9, "within_tolerance"), (2, "different")])
def test_saved_losses_are_compared_in_another_environment(run, factor, verdict):
    name = "chapters/losses/events.parquet"
    events = pd.read_parquet(run / name)
    events.loc[3, "amount"] *= factor
    events.to_parquet(run / name, index=False)
    edit_manifest(run, lambda manifest: manifest["packages"].update(numpy="1.0"))
    rehash(run)
    outcome = check(run)
    assert outcome.verdict == verdict
    assert list(differences(outcome)) == [(name, "amount[3]")] * (verdict == "different")


@pytest.fixture(scope="module")
def edited(sealed):
    """A run of the same study, whose one notebook has a new sentence and leaves a trace."""
    home = sealed.parent / "edited"
    home.mkdir()
    more = f"print('The board agrees.')\nopen({str(home / 'trace')!r}, 'w').close()"
    source, notebooks = sealed / "study.yml", [write_notebook(home / NOTEBOOK, CODE + more)]
    pipeline.run_study(load_study(source), source, home / "run", Console(quiet=True), notebooks)
    return home / "run"


def test_edits_are_in_the_digest_and_on_each_cover_and_summary(sealed, edited):
    assert (edited / "results.json").read_bytes() == (sealed / "results.json").read_bytes()
    assert open_run(edited).manifest.digest != open_run(sealed).manifest.digest
    for name in documents.DOCUMENTS:
        text = " ".join(documents.text_lines(edited / name))
        assert re.search("Edited chapters:? 09_summary.ipynb", text), name
        assert name == "results.xlsx" or "Summary Chapters of this report were edited" in text
        assert "edited" not in " ".join(documents.text_lines(sealed / name)).lower()


def test_edited_run_verifies_only_when_its_notebooks_are_run_on_request(edited):
    (trace := edited.parent / "trace").unlink(missing_ok=True)
    default = command(edited)
    assert (default.exit_code, trace.exists()) == (1, False)
    assert "09_summary.ipynb differs from the installed one in cell 3" in default.stdout
    assert "is edited, so the run verifies only with --run-notebooks" in default.stdout
    assert "The rerun left out the run's own changes" in default.stdout
    own = command(edited, "--run-notebooks")
    assert (own.exit_code, trace.exists()) == (0, True)
    assert "own notebooks were executed" in own.stdout and "Not compared" not in own.stdout


@pytest.mark.usefixtures("no_rerun")
@pytest.mark.parametrize("own", [False, True])
def test_edits_cannot_be_hidden_behind_the_genuine_digest(sealed, edited, tmp_path, own):
    run = shutil.copytree(edited, tmp_path / "run")
    (run / "provenance/edits.json").unlink()
    genuine = open_run(sealed).manifest.digest
    edit_manifest(run, lambda manifest: manifest.update(notebooks={}, digest=genuine, code={}))
    rehash(run)
    assert "the digest does not say so" in differences(check(run, run_notebooks=own))[NOTEBOOK, ""]


@pytest.mark.usefixtures("no_rerun")
def test_an_added_chapter_is_named_whatever_code_the_run_claims(run):
    write_notebook(run / "notebooks/12_own.ipynb", "")
    claim_other_code(run)
    rehash(run)
    assert "only with --run-notebooks" in differences(check(run))["notebooks/12_own.ipynb", ""]


def test_summary_with_a_second_capital_fails_even_when_its_notebook_is_run(sealed, tmp_path):
    notebook = write_notebook(tmp_path / NOTEBOOK, CODE + "print('Capital at risk is EUR 4.20m')")
    source, run = sealed / "study.yml", tmp_path / "run"
    pipeline.run_study(load_study(source), source, run, Console(quiet=True), [notebook])
    done = command(run, "--run-notebooks")
    assert done.exit_code == 1
    for name in ("report.html", "report.pdf", "report.docx", NOTEBOOK):
        assert (
            f'{name} says "Capital at risk is EUR 4.20m", but capital.car is 208641' in done.stdout
        )


def test_text_of_each_document_is_compared_though_the_manifest_claims_other_code(run):
    reprint(run, ["report.pdf", "report.docx"], "The total is", "The approved total is")
    replace_in_zip(run / "results.xlsx", b"Figures are stored", b"Approved figures are stored")
    replace(run / "report.html", "</main>", "<aside>Approved</aside></main>")
    replace(run / "manifest.json", hash_library(), "0" * 64)
    rehash(run)
    found = check(run).comparison.differences
    assert {one.file for one in found if "pproved" in str(one.stored)} == {*documents.DOCUMENTS}


def test_what_changes_only_the_look_of_a_document_is_a_difference(run):
    replace(run / "report.html", "</style>", "p { display: none }</style>")
    replace_in_zip(run / "report.docx", b"<w:r>", b"<w:r><w:rPr><w:vanish/></w:rPr>")
    replace_in_zip(run / "results.xlsx", b'formatCode="', b'formatCode="0,,;')
    covered = PdfWriter(clone_from=run / "report.pdf")
    covered.add_annotation(1, Rectangle((0, 0, 595, 800), interior_color="ffffff"))
    covered.write(run / "report.pdf")
    shutil.copy(run / "report.pdf", run / "final.pdf")
    rehash(run)
    found = differences(check(run))
    assert found.pop(("final.pdf", "")) == "is not a file that the rerun makes"
    assert {file for (file, _), problem in found.items() if "not look" in problem} == {
        *documents.DOCUMENTS
    }


@pytest.mark.usefixtures("no_rerun")
@pytest.mark.parametrize("layout", [{}, {"digest": None, "code": {}}], ids=["today's", "earliest"])
def test_headline_figures_are_checked_whatever_a_run_says_of_its_code(run, layout):
    reprint(run, documents.DOCUMENTS, "208,641", "108,641")
    replace(run / NOTEBOOK, "208,641", "108,641")
    claim_other_code(run)
    edit_manifest(run, lambda manifest: manifest.update(layout))
    rehash(run)
    found = differences(check(run))
    named = {file for file, field in found if field == "capital.car"}
    assert named == {*documents.DOCUMENTS, NOTEBOOK}


def test_document_that_states_no_capital_is_a_difference(run):
    reprint(run, ["report.pdf"], "Capital at risk", "The cushion")
    claim_other_code(run)
    rehash(run)
    assert differences(check(run)) == {("report.pdf", ""): "does not state capital at risk"}


def test_verdict_on_a_run_of_other_code_says_what_was_not_compared(run):
    claim_other_code(run)
    rehash(run)
    done = command(run)
    assert (done.exit_code, "in what could be compared" in done.stdout) == (0, True)
    for name in (*documents.DOCUMENTS, "notebooks/"):
        assert f"{name}: its text and pictures, but for the headline" in done.stdout


def test_changed_output_of_a_stored_notebook_is_named_though_a_figure_was_nudged(run):
    replace(run / NOTEBOOK, "total is 69,547", "total is 59,547")
    replace(run / NOTEBOOK, "69547.0", "69547.00001")  # Which is within the tolerance.
    edit_manifest(run, lambda manifest: manifest["packages"].update(numpy="1.0"))
    rehash(run)
    found = differences(check(run))
    assert found[NOTEBOOK, "text"] == ("The total is 59,547.", "The total is 69,547.")


@pytest.mark.usefixtures("no_rerun")
@pytest.mark.parametrize("name", documents.DOCUMENTS)
@pytest.mark.parametrize("content", [None, b"", b"PK\x03\x04%PDF"])
def test_deleted_or_ruined_document_is_a_difference_with_its_hash_corrected(run, name, content):
    (run / name).unlink() if content is None else (run / name).write_bytes(content)
    rehash(run)
    assert (name, "") in differences(check(run))


def test_notebook_altered_after_sealing_is_not_run_even_on_request(run, tmp_path):
    write_notebook(run / NOTEBOOK, f"open({str(tmp_path / 'trace')!r}, 'w').close()")
    assert "never run" in differences(check(run, run_notebooks=True))["rerun", ""]
    assert not (tmp_path / "trace").exists()


def test_stored_scheduler_is_not_used(run):
    # The stand-in notebook fails if its study has a scheduler. This one is no address.
    replace(run / "study.yml", "scheduler: null", "scheduler: no such scheduler")
    rehash(run)
    assert check(run).verdict == "identical"


@pytest.mark.parametrize("where", ["study", "manifest"])
@pytest.mark.parametrize("path", ["../other.csv", "inputs/../../other.csv", "{}/other.csv"])
def test_path_out_of_the_run_is_refused(run, tmp_path, where, path):
    path = path.format(tmp_path)
    shutil.copy(run / "inputs/losses.csv", tmp_path / "other.csv")
    if where == "study":
        study = read_yaml(run / "study.yml", "study")
        study["data"]["price_index"] = {"file": path}
        write_yaml(run / "study.yml", study)
        rehash(run)
    else:
        edit_manifest(run, lambda manifest: manifest["files"].update({path: "0"}))
    with pytest.raises(InputError, match=r"other\.csv leads out of the run"):
        check(run)


@needs_links
@pytest.mark.parametrize("name", ["inputs/losses.csv", "inputs", "manifest.json"])
def test_link_out_of_the_run_is_refused(run, tmp_path, name):
    (run / name).rename(tmp_path / "outside")
    (run / name).symlink_to(tmp_path / "outside")
    with pytest.raises(InputError, match="leads out of the run"):
        check(run)


@needs_links
def test_added_link_and_a_pipe_are_named_and_never_opened(run, tmp_path):
    (run / "more").symlink_to(tmp_path)
    (run / "inputs/losses.csv").unlink()
    os.mkfifo(run / "inputs/losses.csv")
    found = differences(check(run))
    assert (found["more", ""], found["inputs/losses.csv", ""]) == ("added", "changed")


def test_scratch_folder_inside_the_run_is_refused(run, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(run / "inputs"))
    with pytest.raises(InputError, match="Set TMPDIR"):
        check(run)


@pytest.mark.parametrize("name", ["manifest.json", "study.yml", "results.json", "model.yml"])
def test_newer_format_is_refused_before_its_keys_are(run, name):
    (run / name).write_text('{"format": 3, "files": 7, "unknown": 1}')
    if name != "manifest.json":
        sha256 = hashlib.sha256((run / name).read_bytes()).hexdigest()
        edit_manifest(run, lambda manifest: manifest["files"].update({name: sha256}))
    for read in (check, open_run):
        with pytest.raises(InputError, match=r"has format 3, .* Upgrade oprisk to open it\.$"):
            read(run)


@pytest.mark.parametrize(
    "manifest",
    [None, "", "[]", '{"name": "an app"}', '{"format": "x"}', '{"format": 1, "files": {}}'],
)
def test_what_is_not_a_run_is_bad_input(tmp_path, manifest):
    if manifest is not None:
        (tmp_path / "manifest.json").write_text(manifest)
    with pytest.raises(InputError, match=r"manifest|format"):
        check(tmp_path)


def test_day_is_recorded_only_where_it_matters(sealed):
    data = open_run(sealed).study.data
    assert data.as_of == dt.date(2026, 6, 30)
    unstated = data.model_copy(update={"as_of": None})
    assert window.stop_the_clock(unstated, load_losses(unstated).findings).as_of is None
    open_ended = unstated.model_copy(update={"end": dt.date(2041, 1, 1)})
    pinned = window.stop_the_clock(open_ended, load_losses(open_ended).findings)
    assert pinned.as_of == window.today()


def test_day_is_recorded_for_external_losses_too(sealed):
    external = "external={file: inputs/losses.csv, threshold: 0, weight: 0.1, end: 2041}"
    study = load_study(sealed / "study.yml", [external, "data.as_of=null"])
    fixed = check_inputs(study)
    assert (fixed.data.as_of, fixed.external.as_of) == (None, window.today())


def test_kernel_has_one_blas_thread_hash_seed_and_time_zone(tmp_path, monkeypatch):
    # OpenBLAS splits a dot product this long among its threads, which moves the last bits.
    code = (
        "import time, numpy; x = numpy.random.default_rng(0).normal(size=(5, 200_000))\n"
        "print([row @ row for row in x], hash('a'), time.ctime(0), open(__import__('os').devnull))"
    )
    notebook, printed = write_notebook(tmp_path / "01_probe.ipynb", code), []
    for number, zone, locale in (("1", "UTC", "C.UTF-8"), ("2", "AAA-13", "C")):
        names = {"OPENBLAS_NUM_THREADS": number, "PYTHONHASHSEED": number, "PYTHONUTF8": "0"}
        for name, value in (names | {"TZ": zone, "LC_ALL": locale}).items():
            monkeypatch.setenv(name, value)
        printed.append(execution.execute(notebook, tmp_path).cells[-1].outputs[0].text)
    assert printed[0] == printed[1]
