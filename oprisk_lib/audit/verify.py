"""Checking a finished run: its hashes, then a rerun from the folder alone."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from difflib import SequenceMatcher
from itertools import accumulate
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode
from rich.console import Console

from oprisk_lib.audit.compare import Comparison, Difference
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.files import read_yaml
from oprisk_lib.formats import listing
from oprisk_lib.losses import LossHistory
from oprisk_lib.model.study import Study
from oprisk_lib.released.corrections import corrections_since
from oprisk_lib.report.documents import PAGE
from oprisk_lib.report.documents.page import assemble, printed_lines
from oprisk_lib.runs import chapters, pipeline
from oprisk_lib.runs.chapters import cell_contents, read_notebook, written_cells
from oprisk_lib.runs.digest import (
    hash_chapters,
    hash_folder,
    run_digest,
)
from oprisk_lib.runs.folder import (
    ENVIRONMENT,
    HANDOVER,
    MANIFEST,
    MODEL,
    NOTEBOOKS,
    RESULTS,
    STUDY,
)
from oprisk_lib.runs.inputs import copy_inputs
from oprisk_lib.runs.manifest import Environment, this_environment
from oprisk_lib.runs.stored import OutsideRunError, StoredRun
from oprisk_lib.schema import validate

TOLERANCE = 1e-6  # Only for an unaltered run in another environment.
MOVEMENT = "movement"


@dataclass
class Verification:
    """`environment` has what differs from the run's, and `notebooks` how its notebooks do.

    `corrections` are those, made since the run, that touch it and so may explain its differences.
    """

    files: int
    ran_own_notebooks: bool
    digest: str | None = None
    environment: list[dict[str, str | None]] = field(default_factory=list)
    notebooks: dict[str, str] = field(default_factory=dict)
    corrections: dict[str, str] = field(default_factory=dict)
    comparison: Comparison = field(default_factory=Comparison)

    @property
    def verdict(self) -> str:
        if self.comparison.differences:
            return "different"
        return "within_tolerance" if self.comparison.largest_gap else "identical"

    def as_dict(self) -> dict[str, Any]:
        content = asdict(self)
        return {"verdict": self.verdict} | content.pop("comparison") | content


def verify(folder: Path, console: Console, own_notebooks: bool = False) -> Verification:
    """Rerun the installed notebooks, or with `own_notebooks` the run's, and compare."""
    run = StoredRun(folder)
    outcome = Verification(len(run.manifest.files), own_notebooks)
    comparison = outcome.comparison
    comparison.differences += [Difference(name, state) for name, state in run.faults.items()]
    if Path(tempfile.gettempdir()).resolve().is_relative_to(folder.resolve()):
        raise InputError(f"The rerun would be made inside {folder}. Set TMPDIR to another folder.")

    study, stored = None, {}
    with _noting(comparison, STUDY):
        study = run.study
    for name in run.hashes.keys() & run.notebook_files:
        with _noting(comparison, name):
            stored[Path(name).name] = run.notebook(name)
    stored = dict(sorted(stored.items()))
    installed = chapters.find_chapters()
    outcome.notebooks = _changed_notebooks(stored, installed)
    if study:
        _check_seal(run, stored, outcome)
    _weigh_environment(run, installed, outcome)

    if study:
        with tempfile.TemporaryDirectory(prefix="oprisk-verify") as name:
            scratch = Path(name, "run")
            with _noting(comparison, "rerun", "failed"):
                notebooks = _unpack(run, stored, Path(name)) if own_notebooks else installed
                executed = _rerun(run, study, notebooks, scratch, console)
                _compare(run, stored, scratch, executed, comparison)
                if comparison.differences and not comparison.same_code:
                    history = LossHistory.load(scratch / HANDOVER / "losses")
                    outcome.corrections = corrections_since(
                        run.manifest.corrections, study, history
                    )
    return outcome


@contextmanager
def _noting(comparison: Comparison, file: str, problem: str = "unreadable") -> Iterator[None]:
    """What an altered run breaks is a difference to report with the others."""
    try:
        yield
    except OutsideRunError:
        raise
    except (InputError, RunError) as error:
        comparison.differences.append(Difference(file, f"{problem}: {error}"))


def _check_seal(run: StoredRun, stored: dict[str, NotebookNode], outcome: Verification) -> None:
    """What still gives an alteration away when the manifest's file hashes were rewritten."""
    manifest, differences = run.manifest, outcome.comparison.differences
    if RESULTS in run.hashes:
        outcome.digest = run_digest(run.folder, run.hashes)
    if run.faults:
        return
    if manifest.digest not in (None, outcome.digest):
        problem = "does not match the inputs, study and results"
        differences.append(Difference(MANIFEST, problem, "digest", manifest.digest, outcome.digest))
    elif manifest.digest and manifest.digest.encode() not in run.path(PAGE).read_bytes():
        differences.append(Difference(PAGE, "does not have the run's digest on its cover"))
    sealed, found = manifest.code.get("chapters"), hash_chapters(stored)
    if sealed not in (None, found):
        problem = "does not match the run's notebooks"
        differences.append(Difference(MANIFEST, problem, "code.chapters", sealed, found))


def _weigh_environment(run: StoredRun, installed: list[Path], outcome: Verification) -> None:
    """Name what differs from the run's environment, and allow for it."""
    here = this_environment(installed)
    names = run.manifest.differences(here, with_chapters=not outcome.ran_own_notebooks)
    then, now = run.manifest.facts(), here.facts()
    outcome.environment = [
        {"name": name, "stored": then.get(name) or None, "rerun": now.get(name)} for name in names
    ]
    comparison = outcome.comparison
    comparison.same_code = not {"code.library", "code.chapters"} & set(names)
    comparison.tolerance = TOLERANCE if names and not comparison.differences else 0.0


def _changed_notebooks(stored: dict[str, NotebookNode], installed: list[Path]) -> dict[str, str]:
    ours = {path.name: cell_contents(read_notebook(path)) for path in installed}
    changed = dict.fromkeys(ours.keys() - stored.keys(), "is installed, but not in the run")
    for name, notebook in stored.items():
        cells = cell_contents(notebook)
        if name not in ours:
            changed[name] = "is in the run, but not installed"
        elif cells != ours[name] and chapters.is_earlier_standard(name, notebook):
            changed[name] = f"is {chapters.EARLIER}"
        elif cells != ours[name]:
            steps = SequenceMatcher(None, cells, ours[name], autojunk=False).get_opcodes()
            spans = (range(start, end) for kind, start, end, *_ in steps if kind != "equal")
            own = [str(index + 1) for span in spans for index in span]
            changed[name] = (
                f"differs from the installed one in cell{'s' * (len(own) > 1)} {listing(own, 10)}"
                if own
                else "lacks cells of the installed one"
            )
    return dict(sorted(changed.items()))


def _unpack(run: StoredRun, stored: dict[str, NotebookNode], folder: Path) -> list[Path]:
    """The run's notebooks as they were written, with no output that could pass for the rerun's."""
    if altered := [name for name in run.notebook_files if name in run.faults]:
        raise RunError(f"a notebook that is not as it was sealed is never run: {listing(altered)}.")
    for name, notebook in stored.items():
        blank = nbformat.from_dict(notebook | {"cells": written_cells(notebook)})
        for cell in blank.cells:
            cell.update({"outputs": []} if cell.cell_type == "code" else {})
        nbformat.write(blank, folder / name)
    return [folder / name for name in stored]


def _rerun(
    run: StoredRun, study: Study, notebooks: list[Path], scratch: Path, console: Console
) -> pipeline.Executed:
    # The stored study must not choose a host to connect to, nor how many threads to start.
    here = study.simulation.model_copy(update={"scheduler": None, "threads": None})
    study = study.model_copy(update={"simulation": here})
    copy_inputs(study.with_paths(run.sealed_input), None, scratch)
    noted = run.read(ENVIRONMENT) if ENVIRONMENT in run.hashes else run.manifest.model_dump()
    pipeline.note_environment(scratch, validate(Environment, noted))
    executed = pipeline.run_chapters(notebooks, scratch, console)
    pipeline.write_figures(scratch)
    return executed


def _steadied(results: Any) -> Any:
    """The results, with each step of the bridge as the capital that it leads to.

    A step is a small difference of large figures, and keeps their error. Likewise a unit or cell
    that had not moved at all will, if its last bits do.
    """
    try:
        movement, reached = results[MOVEMENT], {}
        for kind, bridge in (movement["bridge"] or {}).items():
            steps = {step["name"]: step["change"] for step in bridge["steps"]}
            figures = accumulate(steps.values(), initial=bridge["before"])
            ends = {"after": bridge["after"], "change": bridge["before"] + bridge["change"]}
            reached[kind] = dict(zip(["before", *steps], figures, strict=True)) | ends
        steady = {key: movement[key] for key in movement if key not in ("units", "allocation")}
    except (KeyError, TypeError, AttributeError):
        return results  # It is compared as it stands.
    return results | {MOVEMENT: steady | {"bridge": reached}}


def _compare(
    run: StoredRun,
    stored: dict[str, NotebookNode],
    scratch: Path,
    executed: pipeline.Executed,
    comparison: Comparison,
) -> None:
    made = hash_folder(scratch)
    # What chapters hand each other is the code's own business, and changes with it.
    handed = [name for name in made if name.startswith(f"{HANDOVER}/") and comparison.same_code]
    if not comparison.same_code:
        comparison.not_compared.append(f"{HANDOVER}/: what the chapters handed on to each other")
    rough = bool(comparison.tolerance and run.study.previous_run)
    if rough:
        handed = [name for name in handed if name != f"{HANDOVER}/{MOVEMENT}.json"]
        comparison.not_compared.append(
            f"The {MOVEMENT} chapter's tables, and its lists of the units and cells that moved"
        )
    for name in (RESULTS, MODEL, *handed):
        if name not in run.hashes:
            continue
        with _noting(comparison, name):
            if not name.endswith(".parquet"):
                contents = [run.read(name), read_yaml(scratch / name, "file")]
                steady = rough and name == RESULTS
                comparison.fields(name, *(map(_steadied, contents) if steady else contents))
            elif comparison.tolerance and run.hashes[name] != made[name]:
                comparison.columns(name, run.path(name), scratch / name)
    for name, notebook in stored.items():
        chapter = chapters.chapter_name(Path(name))
        if not (rough and chapter == MOVEMENT):
            comparison.tables(f"{NOTEBOOKS}/{name}", notebook, executed.get(chapter))

    # With the same code on the same platform, there is no excuse for any other byte or word.
    if comparison.same_code and not comparison.tolerance and not comparison.differences:
        for name in (RESULTS, MODEL, *handed):
            if run.hashes.get(name) != made[name]:
                comparison.differences.append(Difference(name, "is not what the rerun wrote"))
    if comparison.same_code and not comparison.largest_gap and not comparison.differences:
        cover = pipeline.cover_of(scratch, run_digest(run.folder, run.hashes))
        page = assemble(cover, pipeline.in_print_order(executed))
        sealed = run.path(PAGE).read_text(encoding="utf-8", errors="replace")
        comparison.lines(PAGE, printed_lines(sealed), printed_lines(page))
    elif not comparison.differences:
        comparison.not_compared.append(f"{PAGE}: its text, which only its hash vouches for")
