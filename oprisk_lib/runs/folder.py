"""The run folder: built aside, then given its name in one step, so it is whole or absent."""

import datetime as dt
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from oprisk_lib.errors import InputError, RunError
from oprisk_lib.files import strict_json
from oprisk_lib.model.study import MANIFEST, STUDY
from oprisk_lib.report.documents import PAGE, PDF, WORD, WORKBOOK

# The layout of a run folder. The names of the study, the manifest and the reports are imported.
INPUTS = "inputs"
PREVIOUS = "previous-run"  # Among the inputs.
NOTEBOOKS = "notebooks"
REPLICATION = "replication.ipynb"
HANDOVER = "chapters"
RESULTS = "results.json"
MODEL = "model.yml"
PROGRESS = "progress.log"  # It is there only while a chapter is being executed.
PROVENANCE = "provenance"
ENVIRONMENT = f"{PROVENANCE}/environment.json"
LEDGER = f"{PROVENANCE}/ledger.json"
BASES = f"{PROVENANCE}/bases"
EDITS = f"{PROVENANCE}/edits.json"  # Only in a run whose chapters are not the standard ones.
PRODUCTS = (MANIFEST, RESULTS, MODEL, PAGE, PDF, WORKBOOK)


def write_json(path: Path, content: object) -> None:
    """Write a run's JSON file, with the same bytes on every platform."""
    path.parent.mkdir(exist_ok=True)
    path.write_text(strict_json(content), encoding="utf-8", newline="\n")


def is_sealed(folder: Path) -> bool:
    """Whether the folder is a finished run, of a study or of the replication."""
    # Other programs write a manifest.json too.
    marks = (folder / STUDY, folder / NOTEBOOKS / REPLICATION)
    return (folder / MANIFEST).is_file() and any(map(Path.is_file, marks))


def is_run(folder: Path) -> bool:
    """Whether `oprisk run` made the folder, be it finished or not."""
    return is_sealed(folder) or (folder / ENVIRONMENT).is_file()


def is_running(folder: Path) -> bool:
    """Whether `oprisk run` or `oprisk verify` is executing a chapter there."""
    return (folder / PROGRESS).is_file()


def sealed_around(path: Path) -> Path | None:
    """The finished run that `path` is, or lies in."""
    return next(filter(is_sealed, (path.resolve(), *path.resolve().parents)), None)


def reports_folder(project: Path = Path()) -> Path:
    """Where runs and drafts go. From inside a finished run, that is beside it."""
    sealed = sealed_around(project)
    return sealed.parent if sealed else project / "reports"


def default_folder(name: str) -> Path:
    """A folder for a run of the study `name`. Even two runs of one second get different ones."""
    return reports_folder() / f"{name}-{dt.datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


def check_unsealed(folder: Path, option: str = "--out") -> None:
    """Raise `InputError`, naming the `option` that gave it, if the folder is in a finished run."""
    sealed = sealed_around(folder)
    if sealed:
        raise InputError(
            f"{folder} is in the finished run {sealed}, which is never changed. "
            f"Give {option} another folder."
        )


def check_free(out: Path) -> None:
    """Raise `InputError` unless a new run may take the name `out`."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(
            f"{out} already exists and is not empty, and a run is never overwritten. "
            "Give --out a new folder."
        )
    if out.resolve() == Path.cwd():
        raise InputError("A run cannot replace the working folder. Give --out a new folder.")
    check_unsealed(out)


@contextmanager
def building(out: Path) -> Iterator[Path]:
    """A folder that becomes `out` if the block succeeds, and `<out>.failed-*` if it does not.

    A process that is killed outright leaves it as `<out>.unfinished-*`.
    """
    out = out.resolve()
    tag = secrets.token_hex(3)
    folder = out.with_name(f"{out.name}.unfinished-{tag}")
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError(
            f"No folder can be made at {out.parent}: {error.strerror}. Choose another --out."
        ) from None
    try:
        yield folder
        for path in (*folder.rglob("*"), folder):
            _flush(path)
        _seal(folder, out)
    except BaseException as error:
        if folder.exists():  # An interruption can come just after the seal.
            kept = _set_aside(folder, out.with_name(f"{out.name}.failed-{tag}"))
            error.add_note(f"No report was made. The work so far is in {kept}")
        raise
    _flush(out.parent)


def _flush(path: Path) -> None:
    """Without this, a power cut could leave a finished name on empty files.

    It is also where a network disk first says that it is full.
    """
    try:
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not path.is_dir():  # Not every system can flush a folder.
            raise


def _set_aside(folder: Path, failed: Path) -> Path:
    """The disk may be what failed, and a second error must not hide the first."""
    for name in (*PRODUCTS, WORD, PROGRESS):
        with suppress(OSError):
            (folder / name).unlink()
    try:
        return folder.rename(failed)
    except OSError:
        return folder


def _seal(folder: Path, out: Path) -> None:
    try:
        if out.is_dir():
            out.rmdir()  # Only if it is still empty.
        folder.rename(out)
    except OSError as error:
        raise RunError(
            f"The run cannot take the name {out}: {error.strerror}. "
            "Another run may have taken it; give --out a new folder."
        ) from None
