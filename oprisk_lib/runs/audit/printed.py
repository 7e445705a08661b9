"""Checking what a run shows its readers: against the rerun, and against results.json."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

from oprisk_lib.formats import listing
from oprisk_lib.report.documents import PDF, WORD
from oprisk_lib.runs import chapters, pipeline
from oprisk_lib.runs.audit import documents, headlines
from oprisk_lib.runs.audit.compare import Comparison, Difference
from oprisk_lib.runs.digest import run_digest
from oprisk_lib.runs.execution import printed_warnings
from oprisk_lib.runs.folder import EDITS, NOTEBOOKS
from oprisk_lib.runs.stored import StoredRun

Notebooks = dict[str, NotebookNode]  # By the name of the file.
Texts = dict[str, list[str]]  # The lines of each document.

MOVEMENT = "movement"
# With other versions of these, the same report can break its lines elsewhere.
TYPESETTERS = {"packages.typst", "packages.pypandoc-binary", "packages.pypandoc_binary"}


def compare_documents(
    run: StoredRun,
    stored: Notebooks,
    texts: Texts,
    scratch: Path,
    executed: pipeline.Executed,
    unlike: set[str],
    comparison: Comparison,
) -> None:
    """What the notebooks show, then the documents. `unlike` is how the environment differs."""
    obstacle = (
        "the run differs already"
        if comparison.differences
        else "other code made the run" * (not comparison.same_code)
    )
    if obstacle:
        comparison.not_compared += [
            f"{name}: its text and pictures, but for the headline figures, as {obstacle}"
            for name in (*texts, f"{NOTEBOOKS}/")
        ]
        return

    def look(file: str, theirs: dict[str, str], ours: dict[str, str], is_firm: bool) -> None:
        if not (parts := [part for part in theirs | ours if theirs.get(part) != ours.get(part)]):
            return
        if is_firm:
            problem = f"does not look as the rerun's does: {listing(parts, 5)}"
            comparison.differences.append(Difference(file, problem))
        else:
            comparison.not_compared.append(f"{file}: its pictures and layout, which vary here")

    sealed = {chapters.chapter_name(Path(name)): notebook for name, notebook in stored.items()}
    for name, notebook in stored.items():
        chapter = chapters.chapter_name(Path(name))
        file, both = f"{NOTEBOOKS}/{name}", (notebook, executed[chapter])
        if chapter == MOVEMENT and run.study.previous_run and comparison.largest_gap:
            comparison.not_compared.append(f"{file}: its text, but for the headline figures")
            continue
        comparison.lines(file, *map(documents.shown_lines, both))
        # A quant's own chart may be drawn from unseeded random numbers.
        is_firm = not unlike and not comparison.largest_gap and EDITS not in run.hashes
        look(file, documents.outputs(both[0]), documents.outputs(both[1]), is_firm)

    # Notebooks that agree with the rerun's only nearly would give other documents than its own.
    is_near = comparison.not_compared or comparison.largest_gap
    source = {chapter: sealed[chapter] for chapter in executed} if is_near else executed
    pipeline.write_documents(scratch, run_digest(run.folder, run.hashes), source, WORD in texts)
    for name, lines in texts.items():
        ours, known = documents.text_lines(scratch / name), len(comparison.differences)
        if lines != ours and name in (PDF, WORD) and unlike & TYPESETTERS:
            comparison.not_compared.append(
                f"{name}: its text and pictures, but for the headline figures, as other "
                "packages typeset it"
            )
            continue
        exact = Comparison(differences=comparison.differences)
        exact.lines(name, lines, ours)
        if len(comparison.differences) == known:
            looks = [documents.appearance(path) for path in (run.path(name), scratch / name)]
            look(name, looks[0], looks[1], not unlike)


def check_headlines(
    results: Any,
    stored: Notebooks,
    texts: Texts,
    executed: pipeline.Executed,
    edits: dict[str, Any],
    comparison: Comparison,
) -> None:
    """Whatever code made the run. `edits` are those among the `executed` notebooks."""
    edited = {chapters.chapter_name(Path(name)) for name in edits}
    order = sorted(executed, key=lambda chapter: chapter != chapters.SUMMARY)
    shown = {chapter: documents.shown_lines(executed[chapter]) for chapter in order}

    def said_in(names: Iterable[str]) -> list[headlines.Statement]:
        return headlines.statements([line for name in names for line in shown[name]], results)

    # An edited chapter may give capital under a stress of its own, but not on the summary page.
    honest = said_in(chapter for chapter in order if chapter not in edited)
    honest += [one for one in said_in(edited & {*order} - {chapters.SUMMARY}) if not one.is_plain]
    is_due = headlines.states_capital(said_in(order))
    for name, lines in texts.items():
        stated = headlines.statements(lines, results)
        comparison.differences += headlines.contradictions(name, stated, results, honest)
        if is_due and not headlines.states_capital(stated):
            comparison.differences.append(Difference(name, "does not state capital at risk"))
    for name, notebook in stored.items():
        lines = documents.shown_lines(notebook) + printed_warnings(notebook)
        stated = headlines.statements(lines, results)
        if chapters.chapter_name(Path(name)) != chapters.SUMMARY:
            stated = [one for one in stated if not (one.is_row and one.is_flat)]
        file = f"{NOTEBOOKS}/{name}"
        comparison.differences += headlines.contradictions(file, stated, results, honest)
