"""The run that a study names as `previous_run`, and the extract of it that the new run keeps."""

import shutil
from pathlib import Path

from oprisk_lib.runs.folder import HANDOVER, MANIFEST, MODEL, RESULTS, STUDY
from oprisk_lib.runs.stored import StoredRun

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
