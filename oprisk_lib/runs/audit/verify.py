"""Checking a finished run: its hashes, then a rerun from the folder alone."""

import math
import re
import tempfile
from collections.abc import Iterable, Iterator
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
from oprisk_lib.report.documents import PDF, WORD, WORKBOOK
from oprisk_lib.runs import chapters, pipeline
from oprisk_lib.runs.audit import documents, headlines
from oprisk_lib.runs.audit.compare import FINE_GRID, Comparison, Difference, Tolerances
from oprisk_lib.runs.audit.documents import DOCUMENTS
from oprisk_lib.runs.execution import printed_warnings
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
from oprisk_lib.runs.inputs import copy_inputs
from oprisk_lib.runs.manifest import (
    Environment,
    hash_chapters,
    hash_folder,
    named_inputs,
    run_digest,
    this_environment,
)
from oprisk_lib.runs.store import FITS
from oprisk_lib.runs.stored import OutsideRunError, StoredRun
from oprisk_lib.schema import validate

MOVEMENT = "movement"
# With other versions of these, the same report can break its lines elsewhere.
TYPESETTERS = {"packages.typst", "packages.pypandoc-binary", "packages.pypandoc_binary"}


@dataclass
class Verification:
    """What `verify` found.

    Attributes
    ----------
    files
        The number of sealed files.
    ran_own_notebooks
        Whether the run's edited notebooks were executed in place of the installed ones.
    environment, notebooks
        How the run's environment and notebooks differ from those here.
    capital
        Capital at risk and the adjusted capital, each in the run and in the rerun.
    notices
        What an earlier version, or an edited chapter, means for the verdict.
    hash_only
        The files of which nothing but the hash was checked.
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
        """One of 'identical', 'within_tolerance' and 'different'."""
        if self.comparison.differences:
            return "different"
        return "within_tolerance" if self.comparison.largest_gap else "identical"

    @property
    def capital_gap(self) -> float | None:
        """The largest relative gap in capital between the run and its rerun, if there was one."""
        return max((abs(move["change"]) for move in self.capital), default=None)

    def as_dict(self) -> dict[str, Any]:
        """Return what `oprisk verify --json` prints."""
        comparison = self.comparison
        attributes = {name: value for name, value in vars(self).items() if name != "comparison"}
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
        } | attributes


def verify(folder: Path, console: Console, run_notebooks: bool = False) -> Verification:
    """Check the run in `folder`, rerun it with progress on `console`, and compare the two.

    The rerun executes the installed notebooks. With `run_notebooks`, it executes those that the
    run edited or added, which can do anything.
    """
    run = StoredRun(folder)
    if Path(tempfile.gettempdir()).resolve().is_relative_to(folder.resolve()):
        raise InputError(f"The rerun would be made inside {folder}. Set TMPDIR to another folder.")
    return _Verifier(run, run_notebooks).verify(console)


class _Verifier:
    """The steps of `verify`, and what they share."""

    def __init__(self, run: StoredRun, run_notebooks: bool) -> None:
        self.run = run
        self.run_notebooks = run_notebooks
        self.outcome = Verification(len(run.manifest.files), run_notebooks)
        self.comparison = self.outcome.comparison
        self.installed = chapters.find_chapters()
        self.stored: dict[str, NotebookNode] = {}  # The run's notebooks, by file name.
        self.texts: dict[str, list[str]] = {}  # The lines of each of the run's documents.
        self.edits: dict[str, Any] = {}  # How the run's notebooks differ from the standard ones.
        self.changed_facts: set[str] = set()  # Of the environment, by all of the run's records.
        self.executed: pipeline.Executed = {}  # The rerun's notebooks, by chapter.

    @property
    def same_library(self) -> bool:
        return "code.library" not in self.changed_facts

    def verify(self, console: Console) -> Verification:
        run, outcome, comparison = self.run, self.outcome, self.comparison
        has_study = self._read_run()
        outcome.notebooks = _changed_notebooks(self.stored, self.installed)
        if has_study:
            self._check_seal()
        environment = self._compare_environment()
        # A run that was altered gets no tolerance.
        is_tolerant = bool(outcome.environment) and not comparison.differences
        self._check_edits()
        comparison.same_code = self.same_library and (self.run_notebooks or not outcome.notebooks)

        if has_study:
            outcome.notices += run.notices
            if not self.same_library:
                with self._reporting(MODEL):
                    self._check_model()
            with (
                tempfile.TemporaryDirectory(prefix="oprisk-verify") as scratch,
                self._reporting("rerun", "failed"),
            ):
                folder = self._rerun(environment, Path(scratch), console)
                results = read_yaml(folder / RESULTS, "file")
                if is_tolerant:
                    comparison.tolerances = Tolerances.of(results, run.study)
                outcome.capital = _capital_moves(_stored_capital(run), results["capital"])
                self._compare_figures(folder)
                pipeline.note_edits(folder, self.edits)
                self._compare_what_is_shown(folder)
                self._list_other_files(folder)
        if not self.executed:
            comparison.not_compared.append("Every figure and text, as there was no rerun")
        if self._is_sound(RESULTS):
            self._check_headlines()

        if self.edits and not self.run_notebooks:
            outcome.notices.append(
                "The rerun left out the run's own changes to the chapters "
                f"({listing(self.edits, 3)}), which may be why figures differ. If you trust them, "
                "add --run-notebooks."
            )
        elif comparison.differences and not self.same_library:
            outcome.notices.append(_how_to_repeat(run.manifest.code))
        return outcome

    def _differ(self, file: str, problem: str, *details: Any) -> None:
        self.comparison.differences.append(Difference(file, problem, *details))

    @contextmanager
    def _reporting(self, file: str, problem: str = "unreadable") -> Iterator[None]:
        """Whatever an altered run breaks is a difference, to report with the others."""
        try:
            yield
        except OutsideRunError:
            raise
        except (InputError, RunError) as error:
            self._differ(file, f"{problem}: {error}")

    def _is_sound(self, name: str) -> bool:
        return name in self.run.hashes and name not in self.run.faults

    # The run by itself

    def _read_run(self) -> bool:
        """Read the notebooks and the documents. Returns whether the study can be read."""
        run = self.run
        for name, state in run.faults.items():
            self._differ(name, state)
        study = None
        with self._reporting(STUDY):
            study = run.study
        for name in sorted(run.hashes.keys() & run.notebook_files):
            with self._reporting(name):
                self.stored[Path(name).name] = run.notebook(name)
        for name in filter(self._is_sound, DOCUMENTS):
            with self._reporting(name):
                self.texts[name] = documents.text_lines(run.path(name))
        return study is not None

    def _check_seal(self) -> None:
        """Check what gives an alteration away even if the manifest's file hashes were rewritten."""
        run, manifest = self.run, self.run.manifest
        digest = run_digest(run.folder, run.hashes) if RESULTS in run.hashes else None
        self.outcome.digest = digest
        if run.study.report.docx and WORD not in {*run.hashes, *run.faults}:
            self._differ(WORD, "missing")
        if run.faults:
            return
        if manifest.digest not in (None, digest):
            problem = "does not match the inputs, study and results"
            self._differ(MANIFEST, problem, "digest", manifest.digest, digest)
        else:
            for name, lines in self.texts.items():
                printed = re.search("Digest:?([0-9a-f]{64})", _unbroken(lines))
                is_required = manifest.digest and name != WORKBOOK  # The first workbooks have none.
                if (printed and printed[1] != digest) or (is_required and not printed):
                    self._differ(name, "does not have the run's digest on its cover")
        sealed = manifest.code.get("chapters")
        found = hash_chapters(self.stored)
        if sealed not in (None, found):
            problem = "does not match the run's notebooks"
            self._differ(MANIFEST, problem, "code.chapters", sealed, found)

    def _compare_environment(self) -> Environment:
        """Name what differs from the run's environment, and return that which its chapters print.

        The manifest's word alone turns no comparison off: a fact counts as changed only if every
        record in the run has it otherwise than here.
        """
        run = self.run
        here = this_environment(self.installed)
        names = run.manifest.differences(here, with_chapters=not self.run_notebooks)
        then, now = run.manifest.facts(), here.facts()
        self.outcome.environment = [
            {"name": name, "stored": then.get(name) or None, "rerun": now.get(name)}
            for name in names
        ]
        recorded = validate(Environment, run.manifest.model_dump())
        if ENVIRONMENT in run.hashes:
            with self._reporting(ENVIRONMENT):
                recorded = validate(Environment, run.read(ENVIRONMENT))
        self.changed_facts = set(names) & set(recorded.differences(here, with_chapters=False))
        library = here.code["library"]
        if any(library in _unbroken(lines) for lines in self.texts.values()):
            self.changed_facts.discard("code.library")
        if not self.same_library:
            return recorded
        code = recorded.code | {"library": library}
        return recorded.model_copy(update={"code": code, "notebooks": chapters.edits(self.stored)})

    def _check_edits(self) -> None:
        """Find the run's edits from its notebooks, and check that its digest covers them."""
        run = self.run
        edits = chapters.own_edits(self.stored)
        declared = {}
        if EDITS in run.hashes:
            with self._reporting(EDITS):
                declared = run.read(EDITS)
        if not isinstance(declared, dict):
            declared = {}
        is_outdated = any(edit["change"] == chapters.OUTDATED for edit in edits.values())
        if is_outdated and not self.same_library:
            # That version's standard chapters are not here, so only the run can say what it edited.
            listed = run.manifest.notebooks.items()
            admitted = {*declared, *(name for name, how in listed if how in ("edited", "removed"))}
            edits = {
                name: edit
                for name, edit in edits.items()
                if name in admitted or edit["change"] in ("edited", "added")
            }
        self.edits = edits
        for name, edit in edits.items():
            file = f"{NOTEBOOKS}/{name}"
            if file in run.faults:
                continue
            change = edit["change"]
            stated = declared.get(name)
            is_covered = isinstance(stated, dict) and stated.get("sha256") == edit["sha256"]
            if not is_covered and (self.same_library or name in declared):
                problem = "against the installed chapters, but the digest does not say so"
                self._differ(file, f"is {change} {problem}")
            elif not self.run_notebooks:
                self._differ(file, f"is {change}, so the run verifies only with --run-notebooks")
            elif not is_covered:
                self._skip(f"{file}: its edits, which the digest does not cover")

    def _check_model(self) -> None:
        """A stored model gives its capital with today's engines, even if the fits have changed."""
        capital = _stored_capital(self.run)
        if MODEL in self.run.faults or capital.get("engine") != "fft":
            return
        car = total.estimate(self.run.model, self.run.study.capital.level).var
        allowed = max(car.high - car.low, FINE_GRID * car.value)
        if not abs(capital.get("car", math.nan) - car.value) <= allowed:
            problem = "does not give the run's capital"
            self._differ(MODEL, problem, "", capital.get("car"), car.value)

    # The run against its rerun

    def _skip(self, what: str) -> None:
        self.comparison.not_compared.append(what)

    def _rerun(self, environment: Environment, scratch: Path, console: Console) -> Path:
        """Run the study again in a folder under `scratch`, and return that folder."""
        notebooks = self.installed
        if self.run_notebooks:
            notebooks = [path for path in notebooks if path.name not in self.edits]
            notebooks += self._unpack_edited(scratch)
        # The stored study must not choose a host to connect to, nor how many threads to start.
        study = self.run.study
        local = study.simulation.model_copy(update={"scheduler": None, "threads": None})
        study = study.model_copy(update={"simulation": local})
        folder = scratch / "run"
        copy_inputs(study.with_paths(self.run.sealed_input), None, folder)
        pipeline.note_environment(folder, environment)
        executed = pipeline.run_chapters(notebooks, folder, console)
        pipeline.write_figures(folder)
        self.executed = executed
        return folder

    def _unpack_edited(self, scratch: Path) -> list[Path]:
        """Write the edited notebooks without their outputs, which could pass for the rerun's."""
        altered = [name for name in self.run.notebook_files if name in self.run.faults]
        if altered:
            raise RunError(
                f"a notebook that is not as it was sealed is never run: {listing(altered)}."
            )
        names = [name for name in self.stored if name in self.edits]
        for name in names:
            notebook = self.stored[name]
            blank = nbformat.from_dict(notebook | {"cells": chapters.written_cells(notebook)})
            for cell in blank.cells:
                if cell.cell_type == "code":
                    cell.outputs = []
            nbformat.write(blank, scratch / name)
        return [scratch / name for name in names]

    def _compare_figures(self, folder: Path) -> None:
        """Compare the results, the model, what the chapters saved, and their tables."""
        run, comparison = self.run, self.comparison
        made = hash_folder(folder)
        saved = [name for name in made if name.startswith(f"{HANDOVER}/")]
        notebooks = self.stored
        if not comparison.same_code:  # These are internal to the code, and change with it.
            saved = []
            notebooks = {}
            self._skip(f"{HANDOVER}/: what the chapters handed on to each other")
            self._skip(f"{NOTEBOOKS}/: the values in their tables")
        skips_movement = bool(comparison.tolerances and run.study.previous_run)
        if skips_movement:
            saved = [name for name in saved if name != f"{HANDOVER}/{MOVEMENT}.json"]
            self._skip(
                f"The {MOVEMENT} chapter's tables, and its lists of the units and cells that moved"
            )

        # The candidates come first, then the tables, and then the findings that quote both.
        fits = f"{HANDOVER}/{FITS}.json"
        if fits in saved and fits in run.hashes:
            with self._reporting(fits):
                comparison.candidates(fits, run.read(fits), read_yaml(folder / fits, "file"))
        for name, notebook in notebooks.items():
            chapter = _chapter(name)
            if not (skips_movement and chapter == MOVEMENT):
                rerun = self.executed.get(chapter, NotebookNode(cells=[]))
                comparison.tables(f"{NOTEBOOKS}/{name}", chapter, notebook, rerun)
        files = [RESULTS, MODEL, *saved]
        for name in files:
            if name not in run.hashes or name == fits:
                continue
            with self._reporting(name):
                if not name.endswith(".parquet"):
                    old, new = run.read(name), read_yaml(folder / name, "file")
                    if skips_movement and name == RESULTS:
                        old, new = with_cumulative_bridge(old), with_cumulative_bridge(new)
                    comparison.fields(name, old, new)
                elif comparison.tolerances and run.hashes[name] != made[name]:
                    comparison.columns(name, run.path(name), folder / name)
        # A reader looks for the results first.
        comparison.differences.sort(key=lambda one: bool(one.field) and one.file != RESULTS)

        # The same code on the same platform must write the same bytes.
        if comparison.same_code and not comparison.tolerances and not comparison.differences:
            for name in files:
                if run.hashes.get(name) != made[name]:
                    self._differ(name, "is not what the rerun wrote")

    def _compare_what_is_shown(self, folder: Path) -> None:
        """Compare the text and pictures of the notebooks and documents, if they can be the same."""
        if self.comparison.differences:
            obstacle = "the run differs already"
        elif not self.comparison.same_code:
            obstacle = "other code made the run"
        else:
            self._compare_notebooks()
            self._compare_documents(folder)
            return
        for name in (*self.texts, f"{NOTEBOOKS}/"):
            self._skip_text(name, obstacle)

    def _skip_text(self, name: str, obstacle: str) -> None:
        self._skip(f"{name}: its text and pictures, but for the headline figures, as {obstacle}")

    def _compare_notebooks(self) -> None:
        has_moved = bool(self.comparison.largest_gap)
        # A quant's chart may be drawn from unseeded random numbers.
        must_match = not self.changed_facts and not has_moved and EDITS not in self.run.hashes
        for name, stored in self.stored.items():
            file = f"{NOTEBOOKS}/{name}"
            if _chapter(name) == MOVEMENT and self.run.study.previous_run and has_moved:
                self._skip(f"{file}: its text, but for the headline figures")
                continue
            rerun = self.executed[_chapter(name)]
            self.comparison.lines(file, documents.shown_lines(stored), documents.shown_lines(rerun))
            old, new = documents.output_hashes(stored), documents.output_hashes(rerun)
            self._compare_look(file, old, new, must_match)

    def _compare_documents(self, folder: Path) -> None:
        run, comparison = self.run, self.comparison
        notebooks = self.executed
        if comparison.not_compared or comparison.largest_gap:
            # The rerun's notebooks only nearly agree, and so would give other documents.
            stored = {_chapter(name): notebook for name, notebook in self.stored.items()}
            notebooks = {chapter: stored[chapter] for chapter in self.executed}
        digest = run_digest(run.folder, run.hashes)
        pipeline.write_documents(folder, digest, notebooks, WORD in self.texts)
        for name, lines in self.texts.items():
            rerun = documents.text_lines(folder / name)
            if lines == rerun:
                old, new = documents.appearance(run.path(name)), documents.appearance(folder / name)
                self._compare_look(name, old, new, must_match=not self.changed_facts)
            elif name in (PDF, WORD) and self.changed_facts & TYPESETTERS:
                self._skip_text(name, "other packages typeset it")
            else:
                exact = Comparison(differences=comparison.differences)
                exact.lines(name, lines, rerun)

    def _compare_look(
        self, file: str, stored: dict[str, str], rerun: dict[str, str], must_match: bool
    ) -> None:
        parts = [part for part in stored | rerun if stored.get(part) != rerun.get(part)]
        if parts and must_match:
            self._differ(file, f"does not look as the rerun's does: {listing(parts, 5)}")
        elif parts:
            self._skip(f"{file}: its pictures and layout, which vary here")

    def _list_other_files(self, folder: Path) -> None:
        """List the sealed files that no comparison reads. One that is foreign is a difference."""
        run = self.run
        made = hash_folder(folder)
        is_standard = self.comparison.same_code and EDITS not in run.hashes
        checked = {STUDY, RESULTS, MODEL, EDITS, *DOCUMENTS, *run.notebook_files}
        checked.update(named_inputs(run.folder, run.hashes))
        for name in sorted(run.hashes.keys() - checked):
            top = name.partition("/")[0]
            if name not in made and top not in (INPUTS, PROVENANCE) and is_standard:
                self._differ(name, "is not a file that the rerun makes")
            elif name == ENVIRONMENT or (top != HANDOVER and run.hashes[name] != made.get(name)):
                self.outcome.hash_only.append(name)

    # The run's documents against its results

    def _check_headlines(self) -> None:
        """Check each headline figure against results.json, whatever code made the run."""
        results, differences = self.run.results, self.comparison.differences
        edited = set(map(_chapter, self.edits)) if self.run_notebooks else set()
        order = sorted(self.executed, key=lambda chapter: chapter != chapters.SUMMARY)
        shown = {chapter: documents.shown_lines(self.executed[chapter]) for chapter in order}

        def in_rerun(names: Iterable[str]) -> list[headlines.Statement]:
            return headlines.statements([line for name in names for line in shown[name]], results)

        # An edited chapter may give capital under its own stress, but not on the summary page.
        trusted = in_rerun(chapter for chapter in order if chapter not in edited)
        in_edited = in_rerun(edited.intersection(order) - {chapters.SUMMARY})
        trusted += [one for one in in_edited if not one.is_unqualified]
        must_state_capital = headlines.states_capital(in_rerun(order))
        for name, lines in self.texts.items():
            stated = headlines.statements(lines, results)
            differences += headlines.contradictions(name, stated, results, trusted)
            if must_state_capital and not headlines.states_capital(stated):
                self._differ(name, "does not state capital at risk")
        for name, notebook in self.stored.items():
            lines = documents.shown_lines(notebook) + printed_warnings(notebook)
            stated = headlines.statements(lines, results)
            if _chapter(name) != chapters.SUMMARY:
                stated = [one for one in stated if not (one.is_row and one.is_headline)]
            differences += headlines.contradictions(f"{NOTEBOOKS}/{name}", stated, results, trusted)


def with_cumulative_bridge(results: Any) -> Any:
    """Return the `results` with each step of the bridge as the capital that it leads to.

    A step is a small difference of large figures, so it cannot keep their relative tolerance. The
    lists of units and cells that moved are left out, as a change in the last bits adds to them.
    """
    try:
        movement = results[MOVEMENT]
        bridges = {}
        for measure, bridge in (movement["bridge"] or {}).items():
            steps = {step["name"]: step["change"] for step in bridge["steps"]}
            figures = accumulate(steps.values(), initial=bridge["before"])
            ends = {"after": bridge["after"], "change": bridge["before"] + bridge["change"]}
            bridges[measure] = dict(zip(["before", *steps], figures, strict=True)) | ends
        kept = {key: movement[key] for key in movement if key not in ("units", "allocation")}
    except (KeyError, TypeError, AttributeError):
        return results  # They have no bridge, or were altered, and are compared as they stand.
    return results | {MOVEMENT: kept | {"bridge": bridges}}


def _chapter(file: str) -> str:
    return chapters.chapter_name(Path(file))


def _unbroken(lines: list[str]) -> str:
    """The text without spaces, to find a hash in wherever the lines break."""
    return "".join(lines).replace(" ", "")


def _stored_capital(run: StoredRun) -> dict[str, Any]:
    """The stored figures of capital, as far as an altered run still has them."""
    try:
        capital = run.results["capital"]
        kinds = {"engine": str, "car": float, "adjusted_car": float}
        return {key: kind(capital[key]) for key, kind in kinds.items() if key in capital}
    except (InputError, KeyError, TypeError, ValueError):
        return {}


def _capital_moves(stored: dict[str, Any], rerun: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {
            "measure": measure,
            "stored": stored[measure],
            "rerun": rerun[measure],
            "change": rerun[measure] / stored[measure] - 1,
        }
        for measure in ("car", "adjusted_car")
        if stored.get(measure) and measure in rerun
    ]


def _how_to_repeat(code: dict[str, str]) -> str:
    version = f"oprisk {code['version']}" if code.get("version") else "the first version of oprisk"
    if code.get("library"):
        version += f", whose code has the SHA-256 {code['library'][:12]}…"
    return (
        f"Other code made this run, and only that code can repeat it exactly: install {version}. "
        f"{CHANGELOG} says what has changed since."
    )


def _changed_notebooks(stored: dict[str, NotebookNode], installed: list[Path]) -> dict[str, str]:
    """How each of the run's notebooks differs from the installed one, by file name."""
    standard = {path.name: path for path in installed}
    changed = {}
    for name, change in chapters.edits(stored).items():
        if change == "removed":
            changed[name] = "is installed, but not in the run"
        elif change == "added":
            changed[name] = "is in the run, but not installed"
        elif change == chapters.OUTDATED:
            changed[name] = f"is {change}"
        else:
            changed[name] = _edited_cells(stored[name], chapters.read_notebook(standard[name]))
    return changed


def _edited_cells(notebook: chapters.Notebook, standard: chapters.Notebook) -> str:
    """A clause that says in which cells an edited notebook differs from the `standard` one."""
    cells = chapters.cell_contents(notebook)
    standard_cells = chapters.cell_contents(standard)
    steps = SequenceMatcher(None, cells, standard_cells, autojunk=False).get_opcodes()
    spans = (range(start, end) for kind, start, end, *_ in steps if kind != "equal")
    numbers = [str(index + 1) for span in spans for index in span]
    if not numbers:
        return "lacks cells of the installed one"
    noun = "cells" if len(numbers) > 1 else "cell"
    return f"differs from the installed one in {noun} {listing(numbers, 10)}"
