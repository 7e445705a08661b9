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

# For each earlier release, how `hash_notebook` begins for each of its standard chapters.
_RELEASED = {
    "0.1.0, format 1": (
        "58c1f4873e25 2bafa8dadec9 5da78563d32e 21e69af7a0eb ebfc2d867dd2 5157ead2b449 "
        "cb7c5d595bc8 3939ecf0fd85 261082d1436f 1877be664d44 60f5c2c95bd1 2363f53b56be "
    ),
    "0.1.0, format 2": (
        "e3b7342574c9 e26212fe1555 d5b9fe8a0894 f7f61159c9a4 66f6ed71870c 5935e71d3159 "
        "f9fb65cc8ffd 32d56dd8c2cb 547b7caa2822 b1a552dc5f5e ee309e5888b9 13ff4453875c "
    ),
}


def brought_up_to_date(notebooks: list[Path]) -> list[Path]:
    """The `notebooks`, with today's chapter for each unedited copy from an earlier release."""
    standard = {path.name: path for path in chapters.find_chapters()}
    released = " ".join(_RELEASED.values()).split()

    def current(path: Path) -> Path:
        is_released = chapters.hash_notebook(read_notebook(path))[:12] in released
        return standard.get(path.name, path) if is_released else path

    return list(map(current, notebooks))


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
