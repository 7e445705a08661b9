"""Checking a finished run: its hashes, then a rerun from the folder alone."""

import math
import re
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

from oprisk_lib.aggregation import total
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.files import read_yaml
from oprisk_lib.formats import listing
from oprisk_lib.model.migration import CHANGELOG
from oprisk_lib.model.study import Study
from oprisk_lib.report.documents import WORD, WORKBOOK
from oprisk_lib.runs import chapters, pipeline
from oprisk_lib.runs.audit import documents
from oprisk_lib.runs.audit.compare import Comparison, Difference
from oprisk_lib.runs.audit.documents import DOCUMENTS
from oprisk_lib.runs.audit.printed import (
    MOVEMENT,
    Notebooks,
    Texts,
    check_headlines,
    compare_documents,
)
from oprisk_lib.runs.audit.tolerances import FINE_GRID, Tolerances
from oprisk_lib.runs.chapters import cell_contents, read_notebook, written_cells
from oprisk_lib.runs.digest import (
    hash_chapters,
    hash_folder,
    named_inputs,
    run_digest,
)
from oprisk_lib.runs.folder import (
    EDITS,
    ENVIRONMENT,
    HANDOVER,
    INPUTS,
    MANIFEST,
    MODEL,
    NOTEBOOKS,
    PROVENANCE,
    RESULTS,
    STUDY,
)
from oprisk_lib.runs.handover import FITS
from oprisk_lib.runs.inputs import copy_inputs
from oprisk_lib.runs.manifest import Environment, this_environment
from oprisk_lib.runs.stored import OutsideRunError, StoredRun
from oprisk_lib.schema import validate


@dataclass
class Verification:
    """`environment` has what differs from the run's, and `notebooks` how its notebooks do.

    `capital` has capital at risk and the adjusted capital, each in the run and in the rerun.
    `hash_only` are the files of which nothing but the hash was checked. `notices` say what an
    earlier version, or an edited chapter, means for the verdict.
    """

    files: int
    ran_own_notebooks: bool
    digest: str | None = None
    environment: list[dict[str, str | None]] = field(default_factory=list)
    notebooks: dict[str, str] = field(default_factory=dict)
    capital: list[dict[str, Any]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    hash_only: list[str] = field(default_factory=list)
    comparison: Comparison = field(default_factory=Comparison)

    @property
    def verdict(self) -> str:
        if self.comparison.differences:
            return "different"
        return "within_tolerance" if self.comparison.largest_gap else "identical"

    @property
    def capital_gap(self) -> float | None:
        """The largest relative gap in capital between the run and its rerun, if there was one."""
        return max((abs(one["change"]) for one in self.capital), default=None)

    def as_dict(self) -> dict[str, Any]:
        comparison = self.comparison
        own = {name: value for name, value in vars(self).items() if name != "comparison"}
        return {
            "verdict": self.verdict,
            "differences": list(map(asdict, comparison.differences)),
            "not_compared": comparison.not_compared,
            "new": comparison.new,
            "same_code": comparison.same_code,
            "numbers": comparison.numbers,
            "tolerance": comparison.tolerances.capital if comparison.tolerances else 0.0,
            "largest_gap": comparison.largest_gap,
            "capital_gap": self.capital_gap,
        } | own


def verify(folder: Path, console: Console, own_notebooks: bool = False) -> Verification:
    """Rerun the installed notebooks, or with `own_notebooks` the run's, and compare."""
    run = StoredRun(folder)
    outcome = Verification(len(run.manifest.files), own_notebooks)
    comparison = outcome.comparison
    comparison.differences += [Difference(name, state) for name, state in run.faults.items()]
    if Path(tempfile.gettempdir()).resolve().is_relative_to(folder.resolve()):
        raise InputError(f"The rerun would be made inside {folder}. Set TMPDIR to another folder.")

    study, stored, texts = None, {}, {}
    with _noting(comparison, STUDY):
        study = run.study
    for name in sorted(run.hashes.keys() & run.notebook_files):
        with _noting(comparison, name):
            stored[Path(name).name] = run.notebook(name)
    for name in DOCUMENTS:
        if name in run.hashes and name not in run.faults:
            with _noting(comparison, name):
                texts[name] = documents.text_lines(run.path(name))
    installed = chapters.find_chapters()
    outcome.notebooks = _changed_notebooks(stored, installed)
    if study:
        _check_seal(run, stored, texts, outcome)
    noted, unlike = _weigh_environment(run, installed, texts, outcome)
    same_library = "code.library" not in unlike
    is_tolerant = bool(outcome.environment) and not comparison.differences
    edits = _check_edits(run, stored, same_library, outcome)
    if same_library:
        noted = noted.model_copy(update={"notebooks": chapters.edits(stored)})
    comparison.same_code = same_library and (own_notebooks or not outcome.notebooks)

    executed: pipeline.Executed = {}
    if study:
        outcome.notices += run.notices
        if not same_library:
            with _noting(comparison, MODEL):
                _check_model(run, study, comparison)
        with tempfile.TemporaryDirectory(prefix="oprisk-verify") as name:
            scratch = Path(name, "run")
            with _noting(comparison, "rerun", "failed"):
                notebooks = installed
                if own_notebooks:
                    notebooks = [path for path in installed if path.name not in edits]
                    notebooks += _unpack(run, stored, edits, Path(name))
                executed = _rerun(run, study, noted, notebooks, scratch, console)
                results = read_yaml(scratch / RESULTS, "file")
                if is_tolerant:
                    comparison.tolerances = Tolerances.of(results, study)
                outcome.capital = _capital_moves(run, results)
                _compare(run, stored, scratch, executed, comparison)
                pipeline.note_edits(scratch, edits)
                compare_documents(run, stored, texts, scratch, executed, unlike, comparison)
                _list_the_rest(run, scratch, outcome)
    if not executed:
        comparison.not_compared.append("Every figure and text, as there was no rerun")
    if RESULTS in run.hashes and RESULTS not in run.faults:
        ran = edits if outcome.ran_own_notebooks else {}
        check_headlines(run.results, stored, texts, executed, ran, comparison)
    if edits and not own_notebooks:
        outcome.notices.append(
            f"The rerun left out the run's own changes to the chapters ({listing(edits, 3)}), "
            "which may be why figures differ. If you trust them, add --run-notebooks."
        )
    elif comparison.differences and not same_library:
        outcome.notices.append(_how_to_repeat(run.manifest.code))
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


def _check_seal(run: StoredRun, stored: Notebooks, texts: Texts, outcome: Verification) -> None:
    """What still gives an alteration away when the manifest's file hashes were rewritten."""
    manifest, differences = run.manifest, outcome.comparison.differences
    if RESULTS in run.hashes:
        outcome.digest = run_digest(run.folder, run.hashes)
    if run.study.report.docx and WORD not in {*run.hashes, *run.faults}:
        differences.append(Difference(WORD, "missing"))
    if run.faults:
        return
    if manifest.digest not in (None, outcome.digest):
        problem = "does not match the inputs, study and results"
        differences.append(Difference(MANIFEST, problem, "digest", manifest.digest, outcome.digest))
    else:
        for name, lines in texts.items():
            printed = re.search("Digest:?([0-9a-f]{64})", _unbroken(lines))
            is_due = manifest.digest and name != WORKBOOK  # The earliest workbooks have none.
            if printed[1] != outcome.digest if printed else is_due:
                differences.append(Difference(name, "does not have the run's digest on its cover"))
    sealed, found = manifest.code.get("chapters"), hash_chapters(stored)
    if sealed not in (None, found):
        problem = "does not match the run's notebooks"
        differences.append(Difference(MANIFEST, problem, "code.chapters", sealed, found))


def _unbroken(lines: list[str]) -> str:
    """To look for a hash in, wherever the lines break."""
    return "".join(lines).replace(" ", "")


def _weigh_environment(
    run: StoredRun, installed: list[Path], texts: Texts, outcome: Verification
) -> tuple[Environment, set[str]]:
    """Name what differs from the run's environment.

    Returns the environment that its chapters were given, and the facts that every record in the run
    has otherwise than here. The manifest's word alone turns no comparison off.
    """
    here, comparison = this_environment(installed), outcome.comparison
    names = run.manifest.differences(here, with_chapters=not outcome.ran_own_notebooks)
    then, now = run.manifest.facts(), here.facts()
    outcome.environment = [
        {"name": name, "stored": then.get(name) or None, "rerun": now.get(name)} for name in names
    ]
    noted = validate(Environment, run.manifest.model_dump())
    if ENVIRONMENT in run.hashes:
        with _noting(comparison, ENVIRONMENT):
            noted = validate(Environment, run.read(ENVIRONMENT))
    unlike = {*names} & {*noted.differences(here, with_chapters=False)}
    if any(here.code["library"] in _unbroken(lines) for lines in texts.values()):
        unlike.discard("code.library")
    if "code.library" not in unlike:
        noted = noted.model_copy(update={"code": noted.code | {"library": here.code["library"]}})
    return noted, unlike


def _check_edits(
    run: StoredRun, stored: Notebooks, same_library: bool, outcome: Verification
) -> dict[str, Any]:
    """The run's edits, as its notebooks show them. Its digest must cover them."""
    comparison, edits, declared = outcome.comparison, chapters.own_edits(stored), {}
    if EDITS in run.hashes:
        with _noting(comparison, EDITS):
            declared = run.read(EDITS)
    declared = declared if isinstance(declared, dict) else {}
    if not same_library and any(one["change"] == chapters.OUTDATED for one in edits.values()):
        # That version's standard chapters are not here, so only the run can say which it edited.
        listed = run.manifest.notebooks.items()
        own = {*declared, *(name for name, how in listed if how in ("edited", "removed"))}
        edits = {
            name: edit
            for name, edit in edits.items()
            if name in own or edit["change"] in ("edited", "added")
        }
    for name, edit in edits.items():
        file, change = f"{NOTEBOOKS}/{name}", edit["change"]
        stated = declared.get(name)
        is_covered = isinstance(stated, dict) and stated.get("sha256") == edit["sha256"]
        if file in run.faults:
            continue
        if not is_covered and (same_library or name in declared):
            problem = f"is {change} against the installed chapters, but the digest does not say so"
            comparison.differences.append(Difference(file, problem))
        elif not outcome.ran_own_notebooks:
            problem = f"is {change}, so the run verifies only with --run-notebooks"
            comparison.differences.append(Difference(file, problem))
        elif not is_covered:
            comparison.not_compared.append(f"{file}: its edits, which the digest does not cover")
    return edits


def _check_model(run: StoredRun, study: Study, comparison: Comparison) -> None:
    """A stored model gives its capital with today's engines, whatever has changed in the fits."""
    capital = _capital_of(run)
    if MODEL in run.faults or capital.get("engine") != "fft":
        return
    car = total.estimate(run.model, study.capital.level).var
    allowed = max(car.high - car.low, FINE_GRID * car.value)
    if not abs(capital.get("car", math.nan) - car.value) <= allowed:
        problem = "does not give the run's capital"
        comparison.differences.append(Difference(MODEL, problem, "", capital.get("car"), car.value))


def _capital_of(run: StoredRun) -> dict[str, Any]:
    """The stored figures of capital, as far as an altered run still has them."""
    try:
        capital = run.results["capital"]
        kinds = {"engine": str, "car": float, "adjusted_car": float}
        return {key: kind(capital[key]) for key, kind in kinds.items() if key in capital}
    except (InputError, KeyError, TypeError, ValueError):
        return {}


def _capital_moves(run: StoredRun, rerun: dict[str, Any]) -> list[dict[str, Any]]:
    stored, moves = _capital_of(run), []
    for measure in ("car", "adjusted_car"):
        if stored.get(measure) and measure in rerun["capital"]:
            then, now = stored[measure], rerun["capital"][measure]
            moves.append(
                {"measure": measure, "stored": then, "rerun": now, "change": now / then - 1}
            )
    return moves


def _how_to_repeat(code: dict[str, str]) -> str:
    version = f"oprisk {code['version']}" if code.get("version") else "the first version of oprisk"
    if code.get("library"):
        version += f", whose code has the SHA-256 {code['library'][:12]}…"
    return (
        f"Other code made this run, and only that code can repeat it exactly: install {version}. "
        f"{CHANGELOG} says what has changed since."
    )


def _changed_notebooks(stored: dict[str, NotebookNode], installed: list[Path]) -> dict[str, str]:
    standard = {path.name: read_notebook(path) for path in installed}
    ours = {name: cell_contents(notebook) for name, notebook in standard.items()}
    changed = dict.fromkeys(ours.keys() - stored.keys(), "is installed, but not in the run")
    for name, notebook in stored.items():
        cells = cell_contents(notebook)
        if name not in ours:
            changed[name] = "is in the run, but not installed"
        elif cells != ours[name] and chapters.is_outdated(notebook, standard[name]):
            changed[name] = f"is {chapters.OUTDATED}"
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


def _unpack(run: StoredRun, stored: Notebooks, edits: dict[str, Any], folder: Path) -> list[Path]:
    """The edited notebooks as they were written, with no output that could pass for the rerun's."""
    stored = {name: notebook for name, notebook in stored.items() if name in edits}
    if altered := [name for name in run.notebook_files if name in run.faults]:
        raise RunError(f"a notebook that is not as it was sealed is never run: {listing(altered)}.")
    for name, notebook in stored.items():
        blank = nbformat.from_dict(notebook | {"cells": written_cells(notebook)})
        for cell in blank.cells:
            cell.update({"outputs": []} if cell.cell_type == "code" else {})
        nbformat.write(blank, folder / name)
    return [folder / name for name in stored]


def _rerun(
    run: StoredRun,
    study: Study,
    noted: Environment,
    notebooks: list[Path],
    scratch: Path,
    console: Console,
) -> pipeline.Executed:
    # The stored study must not choose a host to connect to, nor how many threads to start.
    here = study.simulation.model_copy(update={"scheduler": None, "threads": None})
    study = study.model_copy(update={"simulation": here})
    copy_inputs(study.with_paths(run.sealed_input), None, scratch)
    pipeline.note_environment(scratch, noted)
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
    handed = [name for name in made if name.startswith(f"{HANDOVER}/")]
    if not comparison.same_code:  # These are the code's own business, and change with it.
        handed, stored = [], {}
        comparison.not_compared += [
            f"{HANDOVER}/: what the chapters handed on to each other",
            f"{NOTEBOOKS}/: the values in their tables",
        ]
    rough = bool(comparison.tolerances and run.study.previous_run)
    if rough:
        handed = [name for name in handed if name != f"{HANDOVER}/{MOVEMENT}.json"]
        comparison.not_compared.append(
            f"The {MOVEMENT} chapter's tables, and its lists of the units and cells that moved"
        )
    fits = f"{HANDOVER}/{FITS}.json"
    if fits in handed and fits in run.hashes:
        with _noting(comparison, fits):
            comparison.candidates(fits, run.read(fits), read_yaml(scratch / fits, "file"))
    # The tables come before the findings, whose sentences quote them.
    for name, notebook in stored.items():
        chapter = chapters.chapter_name(Path(name))
        if not (rough and chapter == MOVEMENT):
            rerun = executed.get(chapter, NotebookNode(cells=[]))
            comparison.tables(f"{NOTEBOOKS}/{name}", chapter, notebook, rerun)
    for name in (RESULTS, MODEL, *handed):
        if name not in run.hashes or name == fits:
            continue
        with _noting(comparison, name):
            if not name.endswith(".parquet"):
                contents = [run.read(name), read_yaml(scratch / name, "file")]
                steady = rough and name == RESULTS
                comparison.fields(name, *(map(_steadied, contents) if steady else contents))
            elif comparison.tolerances and run.hashes[name] != made[name]:
                comparison.columns(name, run.path(name), scratch / name)
    # A reader looks for the results first.
    comparison.differences.sort(key=lambda one: bool(one.field) and one.file != RESULTS)

    # With the same code on the same platform, there is no excuse for any other byte or word.
    if comparison.same_code and not comparison.tolerances and not comparison.differences:
        for name in (RESULTS, MODEL, *handed):
            if run.hashes.get(name) != made[name]:
                comparison.differences.append(Difference(name, "is not what the rerun wrote"))


def _list_the_rest(run: StoredRun, scratch: Path, outcome: Verification) -> None:
    """Sealed files that no comparison reads. One that the rerun does not make has no place."""
    comparison, made = outcome.comparison, hash_folder(scratch)
    is_standard = comparison.same_code and EDITS not in run.hashes
    read = {STUDY, RESULTS, MODEL, EDITS, *DOCUMENTS, *run.notebook_files}
    for name in sorted(run.hashes.keys() - read - named_inputs(run.folder, run.hashes).keys()):
        folder = name.partition("/")[0]
        if name not in made and folder not in (INPUTS, PROVENANCE) and is_standard:
            comparison.differences.append(Difference(name, "is not a file that the rerun makes"))
        elif name == ENVIRONMENT or (folder != HANDOVER and run.hashes[name] != made.get(name)):
            outcome.hash_only.append(name)
