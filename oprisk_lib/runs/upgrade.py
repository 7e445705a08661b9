"""A study's copies of the standard chapters, once oprisk itself has been upgraded."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from oprisk_lib.errors import InputError, RunError
from oprisk_lib.formats import listing
from oprisk_lib.runs import chapters
from oprisk_lib.runs.chapters import CHAPTER_FILES, cell_contents, chapter_name, read_notebook
from oprisk_lib.runs.folder import NOTEBOOKS, sealed_around

_SET_ASIDE = "before-upgrade"


def advice(notebooks: list[Path], source: Path) -> str:
    """What to do about any of the study's `notebooks` that another version copied, if anything."""
    edits = chapters.edits(chapters.read_notebooks(notebooks))
    outdated = [path for path in notebooks if edits.get(path.name) == chapters.OUTDATED]
    if not outdated:
        return ""
    version = chapters.version_of(read_notebook(outdated[0])) or "0.1"
    folder = outdated[0].parent
    where = source if folder.resolve().parent == source.resolve().parent else folder
    remedy = f"Run `oprisk init {where} --upgrade`."
    if sealed_around(folder):
        remedy = "Copy their folder out of the run, and run `oprisk init THE-COPY --upgrade`."
    return (
        f"These chapters are outdated copies, from oprisk {version}: "
        f"{listing([path.name for path in outdated], 2)}. {remedy} It replaces them, keeps the old "
        "ones for you to carry over any edits, and leaves added chapters alone."
    )


@contextmanager
def explaining_failure(advice: str) -> Iterator[None]:
    """Add any `advice` to a failure, as an outdated chapter may call what the library now lacks."""
    try:
        yield
    except RunError as error:
        if not advice:
            raise
        refusal = InputError(f"{error}\n{advice}")
        for note in getattr(error, "__notes__", []):
            refusal.add_note(note)
        raise refusal from None


def upgrade_notebooks(project: Path) -> str:
    """Bring the standard chapters of a study's folder up to date, and say what was done.

    A copy that was renumbered keeps its number, and so its place among the added chapters.
    """
    folder = project if any(project.glob(CHAPTER_FILES)) else project / NOTEBOOKS
    copies = {chapter_name(path): path for path in sorted(folder.glob(CHAPTER_FILES))}
    standard = {chapter_name(path): path for path in chapters.find_chapters()}
    if copies.keys().isdisjoint(standard):
        raise InputError(
            f"{folder} has no copies of the standard chapters to upgrade. Name the study that has "
            "them, or make them with: oprisk init STUDY --out ITS-FOLDER"
        )
    old = [
        copies[name]
        for name, path in standard.items()
        if name in copies and not _is_same(copies[name], path)
    ]
    missing = [folder / path.name for name, path in standard.items() if name not in copies]
    lines = []
    if old:
        overriding = [name for name in chapters.adopting_overrides(folder) if folder / name in old]
        names = (f"{_SET_ASIDE}-{number}" if number > 1 else _SET_ASIDE for number in count(1))
        aside = next(folder / name for name in names if not (folder / name).exists())
        aside.mkdir()
        for path in old:
            shutil.copy2(path, aside)
        lines.append(
            f"Replaced {len(old)} of the standard chapters in {folder}. The old copies are in "
            f"{aside}: carry over any edits from there."
        )
        if overriding:
            lines.append(
                f"The override in the old {listing(overriding, 5)} no longer applies. Put it in "
                "the study's overrides, or carry it over."
            )
    for path in (*old, *missing):
        shutil.copyfile(standard[chapter_name(path)], path)
    if missing:
        lines.append(f"Added {listing([path.name for path in missing], 12)}.")
    if not lines:
        lines.append(f"The standard chapters in {folder} are up to date.")
    added = [path.name for name, path in copies.items() if name not in standard]
    if added:
        lines.append(f"Left alone: {listing(added, 12)}.")
    return "\n".join(lines)


def _is_same(copy: Path, standard: Path) -> bool:
    try:
        ours, theirs = read_notebook(copy), read_notebook(standard)
    except InputError:  # A damaged copy is replaced too.
        return False
    return cell_contents(ours) == cell_contents(theirs) and not chapters.is_outdated(ours, theirs)
