"""The ledger of what each chapter read and wrote, by which a later run reuses its results."""

import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import nbformat
from pydantic import Field, PrivateAttr

from oprisk_lib.errors import InputError
from oprisk_lib.files import read_yaml
from oprisk_lib.formats import listing
from oprisk_lib.runs.chapters import CLOSING, chapter_name, hash_notebook, read_notebook
from oprisk_lib.runs.folder import (
    BASES,
    ENVIRONMENT,
    INPUTS,
    LEDGER,
    NOTEBOOKS,
    PROGRESS,
    STUDY,
    is_sealed,
    write_json,
)
from oprisk_lib.runs.manifest import Environment, hash_file, hash_folder
from oprisk_lib.runs.store import Basis, Store
from oprisk_lib.runs.stored import open_run
from oprisk_lib.schema import Section, validate


class LedgerEntry(Basis):
    """The basis of a whole chapter, with hashes of its `source` and of the files that it wrote.

    Its code may read the run folder directly, so it rests on all that was there `before` it.
    """

    before: str
    source: str
    wrote: dict[str, str]


class Ledger(Section):
    """An entry for each chapter, by its file name. `source` names the study or loss file."""

    source: str
    chapters: dict[str, LedgerEntry] = Field(default={})
    _files: dict[str, str] = PrivateAttr(default_factory=dict)  # What the chapters so far wrote.

    @contextmanager
    def recording(self, notebook: Path, store: Store, is_edited: bool) -> Iterator[None]:
        """Enter the chapter that the block executes, or copies, in the run of that `store`."""
        folder = store.folder
        before = store.hash_all_results()
        yield
        old_files = self._files
        files = hash_folder(folder, but=(INPUTS, STUDY, PROGRESS, ENVIRONMENT, LEDGER))
        self._files = files
        if old_files.keys() - files.keys():  # Reusing the chapter could not repeat a deletion.
            return
        wrote = {name: found for name, found in files.items() if old_files.get(name) != found}
        # Only a standard chapter is known to read the study through `Run`, and before it saves.
        saved = [basis for item, basis in store.bases().items() if f"{BASES}/{item}.json" in wrote]
        study = store.study
        if saved and not is_edited:
            study = {name: known for basis in saved for name, known in basis.study.items()}
        self.chapters[notebook.name] = LedgerEntry(
            source=hash_notebook(read_notebook(notebook)),
            study=study,
            before=before,
            wrote=wrote,
        )
        # A run that is killed while it writes must still leave a ledger.
        temporary = (folder / LEDGER).with_suffix(".saving")
        write_json(temporary, self.model_dump(exclude_defaults=True))
        temporary.replace(folder / LEDGER)


class EarlierRun:
    """The run in `folder`, finished or not, as a source of chapters for a new one.

    Only chapters before the one named `start` are offered. `reused` lists those that were copied.
    """

    def __init__(self, folder: Path, start: str | None = None) -> None:
        if not (folder / LEDGER).is_file():
            raise InputError(
                f"{folder} has no {LEDGER}, so nothing in it can be reused. Give --reuse the "
                "folder of a finished or failed run, or run every chapter."
            )
        self.folder = folder
        self.start = start
        self.reused: list[str] = []
        self.digest = open_run(folder).manifest.digest if is_sealed(folder) else None
        self._ledger = validate(Ledger, read_yaml(folder / LEDGER, "ledger"), LEDGER)
        self._environment = Environment.noted_in(folder)

    def offers(self, notebooks: list[Path]) -> list[Path]:
        """Of `notebooks` in the order of running, those before `start` and the closing ones."""
        for place, notebook in enumerate(notebooks):
            if chapter_name(notebook) in (self.start, *CLOSING):
                return notebooks[:place]
        return notebooks

    def why_not_reuse(self, notebook: Path, store: Store) -> str | None:
        """A clause on why the new run of that `store` must execute the chapter, if it must."""
        environment = Environment.noted_in(store.folder)
        changed = self._environment.differences(environment, with_chapters=False)
        if changed:
            return f"the environment has changed in {listing(changed, 3)}"
        entry = self._ledger.chapters.get(notebook.name)
        if not entry:
            return "the earlier run has no results of it"
        if entry.source != hash_notebook(read_notebook(notebook)):
            return "its notebook has changed"
        return store.change_since(entry) or self._damage(entry)

    def reuse(self, notebook: Path, folder: Path) -> nbformat.NotebookNode:
        """Copy the chapter's files to the new run's `folder`, and return its executed notebook."""
        for name in self._ledger.chapters[notebook.name].wrote:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.folder / name, folder / name)
        self.reused.append(notebook.name)
        return nbformat.read(folder / NOTEBOOKS / notebook.name, 4)

    def _damage(self, entry: LedgerEntry) -> str | None:
        root = self.folder.resolve()
        for name, known in entry.wrote.items():
            path = self.folder / name
            is_plain = ".." not in Path(name).parts and not Path(name).anchor
            if not (is_plain and path.resolve().is_relative_to(root) and path.is_file()):
                return f"the earlier run lacks {name}"
            if hash_file(path) != known:
                return f"{name} has changed in the earlier run"
        return None


def newest_run(source: Path, folders: Iterable[Path]) -> Path:
    """The newest of the `folders` that holds a run of a study or loss file named like `source`."""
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
