"""Reading a finished run. Nothing here writes to it, runs its code or leaves its folder."""

import os
import shutil
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from oprisk_lib.aggregation import Model
from oprisk_lib.aggregation.model import MODEL_FORMAT
from oprisk_lib.data import LossHistory
from oprisk_lib.errors import InputError
from oprisk_lib.files import check_format, read_yaml
from oprisk_lib.formats import listing
from oprisk_lib.model.migration import STUDY_FORMAT, migrate_adjustments, tell
from oprisk_lib.model.results import RESULTS_FORMAT
from oprisk_lib.model.study import Study, read_study
from oprisk_lib.runs.chapters import CHAPTER_FILES
from oprisk_lib.runs.folder import HANDOVER, MANIFEST, MODEL, NOTEBOOKS, PRODUCTS, RESULTS, STUDY
from oprisk_lib.runs.manifest import RUN_FORMAT, Manifest, hash_file
from oprisk_lib.schema import validate

if TYPE_CHECKING:
    from nbformat import NotebookNode

_FORMATS = {STUDY: STUDY_FORMAT, RESULTS: RESULTS_FORMAT, MODEL: MODEL_FORMAT}
_UNSOUND = ("changed", "missing")


class OutsideRunError(InputError):
    """A path that a stored run names leads out of its folder."""

    def __init__(self, folder: Path, name: object) -> None:
        super().__init__(
            f"{name} leads out of the run {folder}, so it is not read. A run holds all its own "
            "files: get a whole copy, with no links in it."
        )


def open_run(folder: str | os.PathLike[str]) -> "StoredRun":
    """Open the finished run in `folder`, and refuse it unless its files are as they were sealed.

    The result has its `manifest`, `study`, `results`, `model` and `history`. Files that were added
    since are never read. If an earlier version made it, the migration's notices are printed to
    standard error.
    """
    run = StoredRun(Path(folder).expanduser())
    run.require_sound(run.faults)
    tell([f"{folder}: {notice}" for notice in run.notices])
    return run


class StoredRun:
    """A run of a known format, which may have been altered. `open_run` refuses one that was."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._root = folder.resolve()
        if not self.path(MANIFEST).is_file():
            raise InputError(
                f"{folder} is not a finished run: it has no {MANIFEST}. Give a folder that "
                "oprisk run made."
            )
        content = read_yaml(self.path(MANIFEST), "manifest")
        check_format(content, RUN_FORMAT, f"The run {folder}")
        try:
            self.manifest = validate(Manifest, content)
        except InputError as error:
            raise InputError(f"The {MANIFEST} in {folder} is not a run's. {error}") from None
        if {STUDY, MODEL}.isdisjoint(self.manifest.files):
            raise InputError(
                f"{folder} is not the run of a study: its {MANIFEST} lists no {STUDY}. Give a "
                "folder that oprisk run made. To check a replication, run oprisk replicate again."
            )
        for name in self.manifest.files:
            self.path(name)
        for name in _FORMATS.keys() - self.faults.keys():
            self.read(name)

    def path(self, name: str) -> Path:
        """Where a file of the run is; one that leads out of the folder is refused."""
        if "\0" in name or Path(name).anchor or ".." in Path(name).parts:
            raise OutsideRunError(self.folder, name)
        if not Path(os.path.realpath(self._root / name)).is_relative_to(self._root):
            raise OutsideRunError(self.folder, name)
        return self._root / name

    @cached_property
    def hashes(self) -> dict[str, str]:
        """The hashes of the sealed files as they are now. Links and devices are not opened."""
        return {
            name: hash_file(path)
            for name, path in self._entries.items()
            if name in self.manifest.files and path.is_file() and not path.is_symlink()
        }

    @cached_property
    def faults(self) -> dict[str, str]:
        """Each file that is `changed`, `missing` or `added`, by name."""
        sealed = self.manifest.files
        faults = {}
        for name in sorted({*sealed, *self._entries, *PRODUCTS, STUDY} - {MANIFEST}):
            if name not in self._entries:
                faults[name] = "missing"
            elif name not in sealed:
                faults[name] = "added"
            elif self.hashes.get(name) != sealed[name]:
                faults[name] = "changed"
        return faults

    def require_sound(self, names: Iterable[str]) -> None:
        """Raise `InputError` if any of the files with these `names` is changed or missing."""
        states = {name: self.faults.get(name) for name in names}
        faults = [f"{name} is {state}" for name, state in states.items() if state in _UNSOUND]
        if faults:
            raise InputError(
                f"The run {self.folder} is not as it was sealed: {listing(faults, 5)}. "
                "Get a sound copy; oprisk verify shows what differs."
            )

    def read(self, name: str) -> Any:
        """The content of a sealed JSON or YAML file."""
        content = read_yaml(self._sealed(name), "file")
        if name in _FORMATS:
            check_format(content, _FORMATS[name], f"The {name} of {self.folder}")
        return content

    @cached_property
    def study(self) -> Study:
        """Its study, with paths to the copies of the inputs and keys for the methods it used."""

        def inside(path: Path) -> Path:
            if not path.is_relative_to(self._root):
                raise OutsideRunError(self.folder, path)
            return self.path(path.relative_to(self._root).as_posix())

        return self._migrated_study[0].with_paths(inside)

    @property
    def notices(self) -> list[str]:
        """What the migration added to the study, and what it stated that has been withdrawn."""
        return self._migrated_study[1]

    @cached_property
    def _migrated_study(self) -> tuple[Study, list[str]]:
        self.read(STUDY)
        return read_study(self._root / STUDY)

    @cached_property
    def results(self) -> dict[str, Any]:
        """The content of its results.json."""
        return self.read(RESULTS)

    @cached_property
    def model(self) -> Model:
        """The model in its model.yml."""
        return Model.from_spec(self.read(MODEL), fitted=True)

    @cached_property
    def history(self) -> LossHistory:
        """The bank's losses, as they were modelled."""
        return self.saved_history("losses")

    def saved_history(self, kind: str) -> LossHistory:
        """The modelled losses of a `kind`: "losses" for the bank's, or "external"."""
        saved = f"{HANDOVER}/{kind}"
        for name in self._entries:
            if name.startswith(f"{saved}/"):
                self.path(name)
                if name.endswith(".parquet"):  # A history reads whichever tables are there.
                    self._sealed(name)
        return LossHistory.load(self._sealed(f"{saved}/history.json").parent)

    def chapter(self, name: str) -> dict[str, Any]:
        """What the chapter saved, as `Run.load` gives it."""
        saved = self.read(f"{HANDOVER}/{name}.json")
        if name == "simulation" and "adjustments" in saved:
            saved["adjustments"] = migrate_adjustments(saved["adjustments"])
        return saved

    @property
    def notebook_files(self) -> list[str]:
        """The names of its executed chapters, such as "notebooks/01_eda.ipynb"."""
        paths = map(PurePosixPath, sorted(self.manifest.files))
        in_folder = (path for path in paths if str(path.parent) == NOTEBOOKS)
        return [str(path) for path in in_folder if path.match(CHAPTER_FILES)]

    def notebook(self, name: str) -> "NotebookNode":
        """The executed notebook with one of the names in `notebook_files`."""
        import nbformat  # It takes over a second to load, and most readers of a run do without.

        content = self.read(name)
        is_version_4 = isinstance(content, dict) and content.get("nbformat") == 4
        if not is_version_4 or next(nbformat.validator.iter_validate(content), None):
            raise InputError(f"{name} in {self.folder} is not a notebook. Get a sound copy.")
        return nbformat.v4.to_notebook(content)

    def name_of(self, path: Path) -> str:
        """A path of `study`, as the manifest writes it."""
        return path.relative_to(self._root).as_posix()

    def sealed_input(self, path: Path) -> Path:
        """A path of `study`, once it is known to hold a sealed file or a folder of them."""
        name = self.name_of(path)
        inside = [other for other in self._entries if other.startswith(f"{name}/")]
        for file in inside or [name]:
            self._sealed(file)
        return path

    def _sealed(self, name: str) -> Path:
        if name not in self.hashes:
            raise InputError(f"The run {self.folder} has no sealed file {name}. Get a sound copy.")
        return self._root / name

    @cached_property
    def _entries(self) -> dict[str, Path]:
        return {path.relative_to(self._root).as_posix(): path for path in _walk(self._root)}


def _walk(folder: Path) -> Iterator[Path]:
    """Everything but folders, without following a link."""
    for path in folder.iterdir():
        yield from _walk(path) if not path.is_symlink() and path.is_dir() else [path]


# The run that a study names as `previous_run`, of which the new run keeps an extract.

_COMPARED = (STUDY, RESULTS, MODEL, f"{HANDOVER}/simulation.json")
_HISTORY_FOLDERS = (f"{HANDOVER}/losses/", f"{HANDOVER}/external/")


def open_previous(folder: Path) -> StoredRun:
    """Open a whole run, or the extract in another's inputs. Either must match its manifest."""
    run = StoredRun(folder)
    run.require_sound([STUDY])
    needed = _needed(run)
    is_extract = run.hashes.keys() <= set(needed)
    run.require_sound(needed if is_extract else run.faults)
    return run


def copy_previous(folder: Path, extract: Path) -> None:
    """Copy what a comparison reads of the run in `folder` to the new folder `extract`.

    The run before that one is left behind, so that a chain of runs does not grow.
    """
    run = open_previous(folder)
    for name in (MANIFEST, *_needed(run)):
        (extract / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(run.path(name), extract / name)


def _needed(run: StoredRun) -> list[str]:
    """Scenarios and an exposure are read in forming the units."""
    sections = run.study.scenarios, run.study.frequency.exposure
    inputs = [run.name_of(one.file) for one in sections if one and one.file]
    names = (*_COMPARED, *inputs)
    files = run.manifest.files
    return [name for name in files if name in names or name.startswith(_HISTORY_FOLDERS)]
