"""From a study to a finished run folder: check the inputs, execute the chapters, render, seal.

`replicate` makes the folder of the replication report by the same steps, from one notebook.
"""

import json
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell
from rich.console import Console

from oprisk_lib import formats
from oprisk_lib.errors import RunError
from oprisk_lib.files import read_yaml, write_yaml
from oprisk_lib.model.results import headline_results
from oprisk_lib.model.study import Study, read_study
from oprisk_lib.runs import chapters, execution, manifest
from oprisk_lib.runs.folder import (
    EDITS,
    ENVIRONMENT,
    MODEL,
    PROGRESS,
    REPLICATION,
    RESULTS,
    STUDY,
    building,
    check_free,
    write_json,
)
from oprisk_lib.runs.inputs import check_commentary, check_inputs, copy_inputs
from oprisk_lib.runs.kernel import Kernel
from oprisk_lib.runs.manifest import hash_folder, run_digest
from oprisk_lib.runs.progress import Task
from oprisk_lib.runs.resume import EarlierRun, Ledger
from oprisk_lib.runs.run import Run
from oprisk_lib.runs.store import Store, fingerprint

Executed = dict[str, NotebookNode]  # By chapter name, in the order of running.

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
    """Make the run folder `out` for a study, and return the content of its results.json.

    Parameters
    ----------
    study, source
        The study, and the study file or loss file that it was loaded from.
    console
        Where progress is shown.
    notebooks
        The chapters. By default they are the standard ones.
    earlier
        A run from which to reuse the chapters that are unchanged.
    kernel
        For the standard chapters, if the caller has started one ahead.
    """
    check_free(out)
    with _copied(notebooks or chapters.find_chapters()) as notebooks:
        with Task(f"Reading {source.name}", console):
            check_commentary(study, notebooks)
            study = check_inputs(study)
            pa.default_memory_pool().release_unused()  # The chapters will need the room.
        started = manifest.now()
        edits = chapters.own_edits(chapters.read_notebooks(notebooks))
        changes = {name: edit["change"] for name, edit in edits.items()}
        for name, change in changes.items():
            if change != chapters.OUTDATED:
                console.print(f"  Not standard: {name} is {change}")
        environment = manifest.this_environment(notebooks).model_copy(update={"notebooks": changes})

        with building(out) as folder:
            copy_inputs(study, source, folder)
            note_environment(folder, environment)
            ledger = Ledger(source=source.name)
            executed = run_chapters(notebooks, folder, console, ledger, earlier, kernel)
            with Task("Rendering the report", console):
                results = write_figures(folder)
                note_edits(folder, edits)
                digest = run_digest(folder, hash_folder(folder))
                write_documents(folder, digest, executed, study.report.docx)
            warnings = {name: execution.printed_warnings(one) for name, one in executed.items()}
            facts = {
                "started": started,
                "digest": digest,
                "seeds": manifest.seeds(study),
                "warnings": {name: texts for name, texts in warnings.items() if texts},
                "reused": earlier and {"digest": earlier.digest, "notebooks": earlier.reused},
            }
            manifest.write_manifest(folder, facts | environment.model_dump())
    return results


@contextmanager
def _copied(notebooks: list[Path]) -> Iterator[list[Path]]:
    """Temporary copies, as a quant may go on editing the notebooks while they run."""
    chapters.read_notebooks(notebooks)  # A damaged one is refused under its real path.
    with tempfile.TemporaryDirectory(prefix="oprisk") as scratch:
        yield [shutil.copyfile(path, Path(scratch, path.name)) for path in notebooks]


def note_environment(folder: Path, environment: manifest.Environment) -> None:
    """Record it for the chapters to print. A rerun on another machine is given the run's."""
    write_json(folder / ENVIRONMENT, environment.model_dump())


def note_edits(folder: Path, edits: dict[str, Any]) -> None:
    """Record any `chapters.own_edits`, for the digest to cover and the documents to declare."""
    if edits:
        write_json(folder / EDITS, edits)


def run_chapters(
    notebooks: list[Path],
    folder: Path,
    console: Console,
    ledger: Ledger | None = None,
    earlier: EarlierRun | None = None,
    kernel: Kernel | None = None,
) -> Executed:
    """Execute the notebooks in order on the study in `folder`, or copy them from an `earlier` run.

    The standard chapters share a `kernel`, which is started here unless it is given, and is ended
    here. An edited or added chapter gets a fresh one. Each is entered in any `ledger`.
    """
    folder = folder.resolve()
    notebooks = chapters.in_run_order(notebooks)
    edited = chapters.edits(chapters.read_notebooks(notebooks))
    offered = earlier.offers(notebooks) if earlier else []
    store = Store(folder, fingerprint(read_study(folder / STUDY)[0]))
    executed = Executed()

    def execute(notebook: Path, title: str) -> NotebookNode:
        if earlier and notebook in offered:
            obstacle = earlier.why_not_reuse(notebook, store)
            if not obstacle:
                console.print(f"{title}, reused")
                return earlier.reuse(notebook, folder)
            title += f", not reused as {obstacle}"
        with Task(title, console) as task, task.following(folder / PROGRESS):
            shared = None if notebook.name in edited else kernel
            return execution.execute(notebook, folder, kernel=shared)

    # The kernel ends first, so that after Ctrl-C no cell goes on writing to the folder.
    with ThreadPoolExecutor(1) as converter, kernel or Kernel() as kernel:
        for number, notebook in enumerate(notebooks, start=1):
            name = chapters.chapter_name(notebook)
            is_edited = notebook.name in edited
            with ledger.recording(notebook, store, is_edited) if ledger else nullcontext():
                executed[name] = execute(notebook, f"Chapter {number} of {len(notebooks)}: {name}")
            for text in execution.printed_warnings(executed[name]):
                console.print(f"Warning from the {name} chapter: {text}")
            converter.submit(_convert_ahead, executed[name])
    return executed


def _convert_ahead(notebook: NotebookNode) -> None:
    """Prepare a chapter's part of the report while the kernel works on the next."""
    # The documents' libraries are slow to load, and the first chapter need not wait for them.
    from oprisk_lib.report.documents.page import rehearse

    rehearse(notebook)


def write_figures(folder: Path) -> dict[str, Any]:
    """Write results.json and model.yml from what the chapters saved, and return the former."""
    run = Run._finished(folder)
    results = gather_results(run)
    write_yaml(folder / MODEL, run.load("simulation")["model"])
    write_json(folder / RESULTS, results)
    return results


def gather_results(run: Run) -> dict[str, Any]:
    """The content of results.json, from what the run's chapters saved."""
    simulation = run.load("simulation")
    return {
        **headline_results(run.history, run.study, simulation),
        "engines": simulation["engines"],
        "validation": run.load("validation")["measures"],
        "allocation": run.load("allocation")["cells"],
        **run.published,
        "findings": [asdict(finding) for finding in run.findings()],
    }


def write_documents(folder: Path, digest: str, executed: Executed, docx: bool) -> None:
    """Render the executed chapters into the run's HTML, PDF, workbook and, if asked, Word file."""
    from oprisk_lib.report.documents.page import Cover
    from oprisk_lib.report.documents.render import write_report

    if chapters.SUMMARY not in executed:
        raise RunError(f"The notebooks have no {chapters.SUMMARY} chapter. Restore it.")
    summary = executed[chapters.SUMMARY]
    others = [notebook for name, notebook in executed.items() if name != chapters.SUMMARY]
    run = Run._finished(folder)
    facts = _cover_facts(run)
    # Edits are declared here and not in a chapter, which could be edited to keep quiet.
    if (folder / EDITS).exists():
        summary = NotebookNode(summary, cells=[new_markdown_cell(EDITED), *summary.cells])
        facts["Edited chapters"] = formats.listing(
            name if edit["change"] == "edited" else f"{name} ({edit['change']})"
            for name, edit in read_yaml(folder / EDITS, "file").items()
        )
    cover = Cover(run.study.report.title, run.study.report.entity or "", facts, digest)
    write_report(folder, cover, [summary, *others], docx)


def _cover_facts(run: Run) -> dict[str, str]:
    study, history = run.study, run.history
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


_SUMMARY_TAG = "summary"  # From the cell with this tag on, the notebook is printed first.


def replicate(out: Path, console: Console) -> dict[str, Any]:
    """Render the replication report into `out`, and return the content of results.json."""
    from oprisk_lib.report.documents.page import Cover
    from oprisk_lib.report.documents.render import write_report

    check_free(out)
    started = manifest.now()
    notebook = chapters.find_chapters()[0].with_name(REPLICATION)
    if not notebook.is_file():
        raise RunError(f"{notebook} is missing. Install oprisk again.")
    environment = manifest.this_environment([notebook])
    with building(out) as folder:
        with Task("Recomputing the papers' figures", console):
            executed = execution.execute(notebook, folder, {"run_folder": "."})
        warnings = execution.printed_warnings(executed)
        for text in warnings:
            console.print(f"Warning from the replication: {text}")
        with Task("Rendering the report", console):
            content = json.loads((folder / RESULTS).read_text(encoding="utf-8"))
            papers = {
                "Papers": "; ".join(paper["title"] for paper in content["papers"]),
                "Figures compared": str(sum(content["verdicts"].values())),
            }
            subtitle = "Their printed figures beside oprisk's"
            cover = Cover("Replication of five papers", subtitle, papers)
            write_report(folder, cover, _summary_and_rest(executed))
        facts = {"started": started, "warnings": {notebook.stem: warnings} if warnings else {}}
        manifest.write_manifest(folder, facts | environment.model_dump())
    return content


def _summary_and_rest(notebook: NotebookNode) -> list[NotebookNode]:
    tagged = [_SUMMARY_TAG in cell.metadata.get("tags", ()) for cell in notebook.cells]
    if not any(tagged):
        raise RunError(
            f"No cell of {REPLICATION} is tagged '{_SUMMARY_TAG}'. Tag the summary's heading."
        )
    start = tagged.index(True)
    parts = notebook.cells[start:], notebook.cells[:start]
    return [NotebookNode(notebook, cells=cells) for cells in parts]
