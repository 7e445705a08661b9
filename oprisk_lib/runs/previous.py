"""The run that a study names as `previous_run`, and the extract of it that the new run keeps."""

import shutil
from pathlib import Path

from oprisk_lib.errors import concerning
from oprisk_lib.model.migration import tell
from oprisk_lib.model.study import Study
from oprisk_lib.runs.folder import HANDOVER, MANIFEST, MODEL, RESULTS, STUDY
from oprisk_lib.runs.snapshot import Snapshot
from oprisk_lib.runs.stored import StoredRun

_READ = (STUDY, RESULTS, MODEL, f"{HANDOVER}/simulation.json")
_HISTORIES = (f"{HANDOVER}/losses/", f"{HANDOVER}/external/")


def check_previous(study: Study) -> None:
    """Refuse a `previous_run` that could not be compared, before any notebook starts."""
    if study.previous_run:
        with concerning("previous_run"):
            previous = open_previous(study.previous_run)
            Snapshot.of_stored(previous)
        tell([f"previous_run: {notice}" for notice in previous.notices])


def open_previous(folder: Path) -> StoredRun:
    """A whole run, or the extract in another's inputs. Either must match its manifest."""
    run = StoredRun(folder)
    run.require_sound([STUDY])
    needed = _needed(run)
    is_extract = run.hashes.keys() <= set(needed)
    run.require_sound(needed if is_extract else run.faults)
    return run


def copy_previous(folder: Path, extract: Path) -> None:
    """Its own previous run is left behind, so a chain of runs does not grow."""
    run = open_previous(folder)
    for name in (MANIFEST, *_needed(run)):
        (extract / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(run.path(name), extract / name)


def _needed(run: StoredRun) -> list[str]:
    """Scenarios and an exposure are read in forming the units."""
    sections = run.study.scenarios, run.study.frequency.exposure
    inputs = [run.name_of(one.file) for one in sections if one and one.file]
    names = (*_READ, *inputs)
    return [name for name in run.manifest.files if name in names or name.startswith(_HISTORIES)]
