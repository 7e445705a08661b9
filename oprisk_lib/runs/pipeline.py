"""From a study to a finished run folder."""

import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell
from rich.console import Console

from oprisk_lib import formats
from oprisk_lib.data import LossHistory
from oprisk_lib.data.external import load_external
from oprisk_lib.data.window import stop_the_clock
from oprisk_lib.errors import RunError
from oprisk_lib.files import read_yaml, strict_json, write_yaml
from oprisk_lib.model.study import Study, read_study
from oprisk_lib.runs import chapters, execution, manifest, results
from oprisk_lib.runs.digest import hash_folder, run_digest
from oprisk_lib.runs.folder import (
    EDITS,
    ENVIRONMENT,
    MODEL,
    PROGRESS,
    RESULTS,
    STUDY,
    building,
    check_free,
)
from oprisk_lib.runs.handover import fingerprint
from oprisk_lib.runs.inputs import check_commentary, check_inputs, copy_inputs
from oprisk_lib.runs.kernel import Kernel
from oprisk_lib.runs.progress import Step
from oprisk_lib.runs.resume import Bookkeeper, EarlierRun
from oprisk_lib.runs.run import Run

if TYPE_CHECKING:  # The documents' libraries are slow to load, and the first chapter need not wait.
    from oprisk_lib.report.documents.page import Cover

Executed = dict[str, NotebookNode]

EDITED = "**Chapters of this report were edited,** and need a review of their own. See the cover."


def run_study(
    study: Study,
    source: Path,
    out: Path,
    console: Console,
    notebooks: list[Path] | None = None,
    earlier: EarlierRun | None = None,
    kernel: Kernel | None = None,
) -> dict[str, Any]:
    """Run the chapters, render the report into `out`, and return the content of results.json.

    `notebooks` are the standard ones unless given. What is unchanged of an `earlier` run is reused.
    """
    check_free(out)
    with _held_still(notebooks or chapters.find_chapters()) as notebooks:
        with Step(f"Reading {source.name}", console):
            check_commentary(study, notebooks)
            study = fixed_in_time(study, check_inputs(study))
            pa.default_memory_pool().release_unused()  # The chapters will need the room.
        started, environment = manifest.now(), _environment(notebooks, console)
        with building(out) as folder:
            copy_inputs(study, source, folder)
            note_environment(folder, environment)
            as_copied = fingerprint(read_study(folder / STUDY)[0])
            books = Bookkeeper(folder, source, as_copied, environment, earlier)
            executed = run_chapters(notebooks, folder, console, books, kernel)
            with Step("Rendering the report", console):
                content = write_figures(folder)
                written = {path.name: chapters.read_notebook(path) for path in notebooks}
                note_edits(folder, chapters.own_edits(written))
                digest = run_digest(folder, hash_folder(folder))
                write_documents(folder, digest, executed, study.report.docx)
            warnings = {name: execution.printed_warnings(one) for name, one in executed.items()}
            facts = {
                "started": started,
                "digest": digest,
                "seeds": manifest.seeds(study),
                "warnings": {name: texts for name, texts in warnings.items() if texts},
                "reused": earlier and {"digest": earlier.digest, "notebooks": books.reused},
            }
            manifest.write_manifest(folder, facts | environment.model_dump())
    return content


@contextmanager
def _held_still(notebooks: list[Path]) -> Iterator[list[Path]]:
    """Copies, as a quant may go on editing the notebooks while they run."""
    for notebook in notebooks:
        chapters.read_notebook(notebook)
    with tempfile.TemporaryDirectory(prefix="oprisk") as scratch:
        yield [shutil.copyfile(path, Path(scratch, path.name)) for path in notebooks]


def _environment(notebooks: list[Path], console: Console) -> manifest.Environment:
    edits = chapters.edits({path.name: chapters.read_notebook(path) for path in notebooks})
    for name, change in edits.items():
        if change != chapters.OUTDATED:
            console.print(f"  Not standard: {name} is {change}")
    return manifest.this_environment(notebooks).model_copy(update={"notebooks": edits})


def fixed_in_time(study: Study, history: LossHistory) -> Study:
    """The study with today's date written into it, wherever a later day would read it otherwise."""
    fixed = {"data": stop_the_clock(study.data, history.findings)}
    if study.external:
        findings = load_external(study.external, study.data, history).findings
        fixed["external"] = stop_the_clock(study.external, findings)
    return study.model_copy(update=fixed)


def note_environment(folder: Path, environment: manifest.Environment) -> None:
    """For the chapters to print. A rerun on another machine is given the run's own."""
    (folder / ENVIRONMENT).parent.mkdir(exist_ok=True)
    (folder / ENVIRONMENT).write_text(strict_json(environment.model_dump()), encoding="utf-8")


def note_edits(folder: Path, edits: dict[str, Any]) -> None:
    """For the digest to cover, and the documents to declare."""
    if edits:
        (folder / EDITS).write_text(strict_json(edits), encoding="utf-8", newline="\n")


def run_chapters(
    notebooks: list[Path],
    folder: Path,
    console: Console,
    books: Bookkeeper | None = None,
    kernel: Kernel | None = None,
) -> Executed:
    """Execute the notebooks in order on the study in `folder`, and return them by chapter name.

    The standard chapters share a `kernel`, which is started here unless it is given. An edited or
    added chapter gets a fresh one.
    """
    folder, executed = folder.resolve(), Executed()
    edited = chapters.edits({path.name: chapters.read_notebook(path) for path in notebooks})
    with ExitStack() as stack:
        # While the kernel computes, this process converts the finished chapters for the report.
        converter = stack.enter_context(ThreadPoolExecutor(1))
        page = converter.submit(import_module, "oprisk_lib.report.documents.page")
        for number, notebook in enumerate(chapters.in_run_order(notebooks), start=1):
            name = chapters.chapter_name(notebook)
            title = f"Chapter {number} of {len(notebooks)}: {name}"
            is_on_offer = books and books.is_on_offer(notebook)
            obstacle = books.why_not_reuse(notebook) if books and is_on_offer else None
            if books and is_on_offer and not obstacle:
                console.print(f"{title}, reused")
                executed[name] = books.reuse(notebook)
            else:
                if obstacle:
                    title += f", not reused as {obstacle}"
                shared = None
                if notebook.name not in edited:
                    shared = kernel = kernel or stack.enter_context(Kernel())
                with Step(title, console) as step, step.following(folder / PROGRESS):
                    executed[name] = execution.execute(notebook, folder, kernel=shared)
                if books:
                    books.record(notebook)
            for text in execution.printed_warnings(executed[name]):
                console.print(f"Warning from the {name} chapter: {text}")
            if name not in chapters.CLOSING:
                converter.submit(lambda done: page.result().rehearse(done), executed[name])
    return executed


def write_figures(folder: Path) -> dict[str, Any]:
    """Write results.json and model.yml from what the chapters saved, and return the former."""
    run = Run._finished(folder)
    content = results.gather(run)
    write_yaml(folder / MODEL, run.load("simulation")["model"])
    (folder / RESULTS).write_text(strict_json(content), encoding="utf-8", newline="\n")
    return content


def write_documents(folder: Path, digest: str, executed: Executed, docx: bool) -> None:
    """Edits are declared here and not in a chapter, which could be edited to keep quiet."""
    from oprisk_lib.report.documents.render import write_report

    summary, *others = in_print_order(executed)
    if (folder / EDITS).exists():
        summary = NotebookNode(summary, cells=[new_markdown_cell(EDITED), *summary.cells])
    write_report(folder, cover_of(folder, digest), [summary, *others], docx)


def in_print_order(executed: Executed) -> list[NotebookNode]:
    if chapters.SUMMARY not in executed:
        raise RunError(f"The notebooks have no {chapters.SUMMARY} chapter. Restore it.")
    return [executed[name] for name in sorted(executed, key=lambda name: name != chapters.SUMMARY)]


def cover_of(folder: Path, digest: str) -> "Cover":
    from oprisk_lib.report.documents.page import Cover

    run = Run._finished(folder)
    report, facts = run.study.report, _facts(run.study, run.history)
    if (folder / EDITS).exists():
        edits = read_yaml(folder / EDITS, "file")
        facts["Edited chapters"] = formats.listing(
            name + f" ({edit['change']})" * (edit["change"] != "edited")
            for name, edit in edits.items()
        )
    return Cover(report.title, report.entity or "", facts, digest)


def _facts(study: Study, history: LossHistory) -> dict[str, str]:
    facts = {
        "Reporting date": formats.day(study.report.date or history.end),
        "Currency": history.currency or "Not stated; amounts are as in the loss file",
    }
    if history.reference_month:
        facts["Prices of"] = formats.month(history.reference_month)
    return facts | {
        "Approach": f"Loss distribution approach, {study.approach.replace('_', '-')}",
        "Loss data": ", ".join(path.name for path in study.data.files),
        "Observation window": f"{formats.day(history.start)} to {formats.day(history.end)}",
    }
