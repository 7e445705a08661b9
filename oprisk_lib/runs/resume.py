"""A ledger of what each chapter read and wrote, by which a later run can reuse its results."""

import json
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from pydantic import Field

from oprisk_lib.errors import InputError
from oprisk_lib.files import read_yaml, strict_json
from oprisk_lib.formats import listing
from oprisk_lib.runs.chapters import CLOSING, cell_contents, chapter_name, read_notebook
from oprisk_lib.runs.digest import hash_content, hash_file, hash_folder
from oprisk_lib.runs.folder import (
    BASES,
    ENVIRONMENT,
    INPUTS,
    LEDGER,
    NOTEBOOKS,
    PROGRESS,
    PROVENANCE,
    STUDY,
    is_sealed,
)
from oprisk_lib.runs.handover import Fingerprint, changed_sections
from oprisk_lib.runs.manifest import Environment
from oprisk_lib.runs.stored import open_run
from oprisk_lib.schema import Section, suggest, validate

_NOT_RESULTS = (NOTEBOOKS, PROVENANCE)


class Entry(Section):
    """Hashes of a chapter's source, the sections it read, the results before it, and its files."""

    source: str
    study: Fingerprint
    before: str
    wrote: dict[str, str]


class Ledger(Section):
    """`source` is the name of the study or loss file."""

    source: str
    chapters: dict[str, Entry] = Field(default={})


class EarlierRun:
    """A run, finished or not, whose chapters before `start` are on offer."""

    def __init__(self, folder: Path, start: str | None = None) -> None:
        if not (folder / LEDGER).is_file():
            raise InputError(
                f"{folder} has no {LEDGER}, so nothing in it can be reused. Give --reuse the "
                "folder of a finished or failed run, or run every chapter."
            )
        self.folder, self.start = folder, start
        self.digest = open_run(folder).manifest.digest if is_sealed(folder) else None
        self.ledger = validate(Ledger, read_yaml(folder / LEDGER, "ledger"), LEDGER)
        self.environment = validate(Environment, read_yaml(folder / ENVIRONMENT, "file"))


def newest_run(source: Path, folders: Iterable[Path]) -> Path:
    """Of those that were made from a study or loss file of this name."""
    times = {}
    for folder in folders:
        with suppress(OSError, ValueError, KeyError, TypeError):  # Not every folder is a run.
            if json.loads((folder / LEDGER).read_bytes())["source"] == source.name:
                times[folder] = (folder / LEDGER).stat().st_mtime_ns
    if not times:
        raise InputError(
            f"No earlier run of {source.name} was found to resume from. Name one with --reuse RUN, "
            "or leave out --from."
        )
    return max(times, key=times.__getitem__)


def chapter_called(text: str, notebooks: list[Path]) -> str:
    """The chapter that a name, a number or a notebook's file stands for."""
    for notebook in notebooks:
        number, name = notebook.name.partition("_")[0], chapter_name(notebook)
        if Path(text).name in (name, number, number.lstrip("0"), notebook.stem, notebook.name):
            return name
    names = map(chapter_name, notebooks)
    raise InputError(f"--from {text} names no chapter. {suggest(text, names)}")


class Bookkeeper:
    """Keeps the ledger of the run in `folder`, and brings in what an `earlier` run can give."""

    def __init__(
        self,
        folder: Path,
        source: Path,
        study: Fingerprint,
        environment: Environment,
        earlier: EarlierRun | None = None,
    ) -> None:
        self._folder, self._study, self._environment = folder, study, environment
        self._ledger, self._earlier = Ledger(source=source.name, chapters={}), earlier
        self._files: dict[str, str] = {}
        self.reused: list[str] = []

    def is_on_offer(self, notebook: Path) -> bool:
        """Ask it of each chapter in turn."""
        if self._earlier and chapter_name(notebook) in (self._earlier.start, *CLOSING):
            self._earlier = None
        return self._earlier is not None

    def why_not_reuse(self, notebook: Path) -> str | None:
        assert self._earlier
        entry = self._earlier.ledger.chapters.get(notebook.name)
        if other := self._earlier.environment.differences(self._environment, with_chapters=False):
            return f"the environment has changed in {listing(other, 3)}"
        if not entry:
            return "the earlier run has no results of it"
        if entry.source != _hash_source(notebook):
            return "its notebook has changed"
        if sections := changed_sections(entry.study, self._study):
            return f"the study or its files have changed under {listing(sections, 5)}"
        if entry.before != self._results_so_far():
            return "an earlier chapter's results have changed"
        for name, known in entry.wrote.items():
            path, root = self._earlier.folder / name, self._earlier.folder.resolve()
            is_inside = ".." not in Path(name).parts and not Path(name).anchor
            if not (is_inside and path.resolve().is_relative_to(root) and path.is_file()):
                return f"the earlier run lacks {name}"
            if hash_file(path) != known:
                return f"{name} has changed in the earlier run"
        return None

    def reuse(self, notebook: Path) -> NotebookNode:
        """Copy the chapter's files, and return its notebook as it was executed."""
        assert self._earlier
        entry = self._earlier.ledger.chapters[notebook.name]
        for name in entry.wrote:
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self._earlier.folder / name, self._folder / name)
        self._files |= entry.wrote
        self._enter(notebook, entry)
        self.reused.append(notebook.name)
        return nbformat.read(self._folder / NOTEBOOKS / notebook.name, 4)

    def record(self, notebook: Path) -> None:
        """Call it after each chapter that is executed."""
        before, known = self._results_so_far(), self._files
        self._files = hash_folder(self._folder, but=(INPUTS, STUDY, PROGRESS, ENVIRONMENT, LEDGER))
        wrote = {name: found for name, found in self._files.items() if known.get(name) != found}
        if known.keys() <= self._files.keys():  # Reusing a chapter could not repeat a deletion.
            study = self._read_by(notebook, wrote)
            source = _hash_source(notebook)
            self._enter(notebook, Entry(source=source, study=study, before=before, wrote=wrote))

    def _read_by(self, notebook: Path, wrote: Iterable[str]) -> Fingerprint:
        """Only a standard chapter is known to read the study through `Run` and before it saves."""
        bases = [self._folder / name for name in wrote if name.startswith(f"{BASES}/")]
        if not bases or notebook.name in self._environment.notebooks:
            return self._study
        read = (json.loads(path.read_bytes())["study"] for path in bases)
        return {section: known for study in read for section, known in study.items()}

    def _results_so_far(self) -> str:
        names = (name for name in self._files if Path(name).parts[0] not in _NOT_RESULTS)
        return hash_content({name: self._files[name] for name in names})

    def _enter(self, notebook: Path, entry: Entry) -> None:
        self._ledger.chapters[notebook.name] = entry
        # A run that is killed while it writes must still leave a ledger.
        saving = (self._folder / LEDGER).with_suffix(".saving")
        saving.write_text(strict_json(self._ledger.model_dump()), encoding="utf-8")
        saving.replace(self._folder / LEDGER)


def _hash_source(notebook: Path) -> str:
    return hash_content(cell_contents(read_notebook(notebook)))
