"""Which notebooks are a report's chapters, their order, their edits, and upgrading them."""

import hashlib
import json
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from oprisk_lib.errors import InputError, RunError
from oprisk_lib.files import read_yaml
from oprisk_lib.formats import listing
from oprisk_lib.model.study import is_study
from oprisk_lib.runs.folder import NOTEBOOKS, is_run, sealed_around
from oprisk_lib.schema import suggest

PACKAGE = Path(__file__).resolve().parents[1]
CHAPTER_FILES = "[0-9][0-9]*_*.ipynb"
SUMMARY = "summary"
OUTDATED = "from an earlier version"
REQUIRED = ("eda", "severity", "frequency", "simulation", "validation", "allocation", SUMMARY)
CLOSING = ("limits", "appendix", SUMMARY)  # They speak of all the others, and so run last.

Notebook = Mapping[str, Any]  # The JSON of a notebook's file.


# Finding the chapters.


def find_chapters() -> list[Path]:
    """The standard chapters, in order: those in the installed package, else the checkout's."""
    for folder in (PACKAGE / NOTEBOOKS, PACKAGE.parent / NOTEBOOKS):
        chapters = in_run_order(folder.glob(CHAPTER_FILES))
        if chapters:
            return chapters
    raise RunError("The report's notebooks are missing. Install oprisk again.")


def own_folder(source: Path) -> Path | None:
    """The folder of chapters beside the study `source`, if it has one.

    Those of a run folder are somebody else's code, and are executed only on request.
    """
    if not is_study(source) or is_run(source.parent):
        return None
    folder = source.parent / NOTEBOOKS
    is_ours = any(b"oprisk_lib" in path.read_bytes() for path in folder.glob(CHAPTER_FILES))
    return folder if is_ours else None


def editable_folder(chosen: Path | None) -> Path | None:
    """The notebooks that a quant would open next: the `chosen` folder, or their checkout's."""
    if chosen:
        return None if is_run(chosen.resolve().parent) else chosen
    checkout = PACKAGE.parent
    is_checkout = (checkout / "pyproject.toml").exists() and (checkout / NOTEBOOKS).is_dir()
    return checkout / NOTEBOOKS if is_checkout and Path.cwd().is_relative_to(checkout) else None


def chapters_in(folder: Path) -> list[Path]:
    """The chapters in a quant's folder, in order. They must make a whole report."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Give --notebooks one that holds chapters.")
    chapters = in_run_order(folder.glob(CHAPTER_FILES))
    names = Counter(map(chapter_name, chapters))
    missing = [name for name in REQUIRED if name not in names]
    if missing:
        raise InputError(
            f"{folder} has no notebook for {listing(missing, len(REQUIRED))}, which a report "
            f"needs. The standard ones are in {find_chapters()[0].parent}: copy them from there."
        )
    twins = [path.name for path in chapters if names[chapter_name(path)] > 1]
    if twins:
        raise InputError(f"In {folder}, {listing(twins)} share a chapter's name. Rename one.")
    return chapters


# Names and order.


def chapter_name(notebook: Path) -> str:
    """The file's name without its number, such as "severity" for 02_severity.ipynb."""
    return notebook.stem.partition("_")[2] or notebook.stem


def chapter_called(text: str, notebooks: list[Path]) -> str:
    """The name of the chapter that `--from` gives by its name, its number or its file."""
    for notebook in notebooks:
        number = notebook.name.partition("_")[0]
        name = chapter_name(notebook)
        if Path(text).name in (name, number, number.lstrip("0"), notebook.stem, notebook.name):
            return name
    names = map(chapter_name, notebooks)
    raise InputError(f"--from {text} names no chapter. {suggest(text, names)}")


def in_run_order(notebooks: Iterable[Path]) -> list[Path]:
    """The notebooks in the order in which they are executed."""
    return sorted(notebooks, key=place_in_run)


def place_in_run(notebook: Path) -> tuple[int, list[str]]:
    """A sort key: the number, then any letter after it. The closing chapters come last."""
    name = chapter_name(notebook)
    closing_place = CLOSING.index(name) if name in CLOSING else -1
    return closing_place, notebook.stem.split("_")


def runs_after(notebook: str | None, other: str | None) -> bool:
    """Compare two file names. Code that is no chapter, and so has none, is in no order."""
    return bool(notebook and other and place_in_run(Path(notebook)) > place_in_run(Path(other)))


# A notebook's content.


def read_notebook(path: Path) -> dict[str, Any]:
    """The JSON of a notebook. Raises `InputError` if the file is anything else."""
    content = read_yaml(path, "notebook")
    if not isinstance(content, dict) or content.get("nbformat") != 4 or "cells" not in content:
        raise InputError(f"{path} is not a notebook of format 4. Save it again in JupyterLab.")
    return content


def read_notebooks(paths: Iterable[Path]) -> dict[str, Notebook]:
    """The JSON of each notebook, by its file name."""
    return {path.name: read_notebook(path) for path in paths}


def written_cells(notebook: Notebook) -> list[Any]:
    """All its cells but the one that papermill adds."""
    cells = notebook["cells"]
    return [cell for cell in cells if "injected-parameters" not in cell["metadata"].get("tags", ())]


def cell_contents(notebook: Notebook) -> list[tuple[str, str, str]]:
    """Each cell's kind and source, then its tags and pictures, which decide what is printed too."""
    contents = []
    for cell in written_cells(notebook):
        pictures = {
            name: {kind: "".join(content) for kind, content in forms.items()}
            for name, forms in cell.get("attachments", {}).items()
        }
        extras = json.dumps([cell["metadata"].get("tags", []), pictures], sort_keys=True)
        contents.append((cell["cell_type"], "".join(cell["source"]), extras))
    return contents


def hash_notebook(notebook: Notebook) -> str:
    """The SHA-256 of its `cell_contents`, which is the same before and after it is executed."""
    return hashlib.sha256(json.dumps(cell_contents(notebook)).encode()).hexdigest()


def code_of(notebook: Notebook) -> str:
    """Its code cells without their comments, to be searched."""
    sources = (source for kind, source, _ in cell_contents(notebook) if kind == "code")
    return re.sub(r"(?m)(^|\s)#.*", "", "\n".join(sources))


def adopting_overrides(folder: Path) -> list[str]:
    """The file names of the folder's chapters whose code makes an override and adopts a model."""
    names = []
    for path in sorted(folder.glob(CHAPTER_FILES)):
        with suppress(InputError):  # It is for `oprisk run` to refuse a damaged notebook.
            code = code_of(read_notebook(path))
            if ".adopt(" in code and (".scaled(" in code or ".forced(" in code):
                names.append(path.name)
    return names


# Differences from the standard chapters.


def edits(notebooks: Mapping[str, Notebook]) -> dict[str, str]:
    """Each file name that is `edited`, `added`, `removed` or `OUTDATED`, against the standard."""
    standard = read_notebooks(find_chapters())
    changes = dict.fromkeys(standard.keys() - notebooks.keys(), "removed")
    for name, notebook in notebooks.items():
        if name not in standard:
            changes[name] = "added"
        elif cell_contents(notebook) != cell_contents(standard[name]):
            changes[name] = OUTDATED if is_outdated(notebook, standard[name]) else "edited"
    return dict(sorted(changes.items()))


def own_edits(notebooks: Mapping[str, Notebook]) -> dict[str, dict[str, str | None]]:
    """The `edits` as a run's digest covers them: each file's `change` and `sha256`."""
    hashes = {name: hash_notebook(notebook) for name, notebook in notebooks.items()}
    return {
        name: {"change": change, "sha256": hashes.get(name)}
        for name, change in edits(notebooks).items()
    }


def is_outdated(notebook: Notebook, standard: Notebook) -> bool:
    """Whether the notebook was copied from another version of oprisk than the `standard` one."""
    return version_of(notebook) != version_of(standard)


def version_of(notebook: Notebook) -> str | None:
    """The version of oprisk that a standard chapter came from. Version 0.1 recorded none."""
    record = notebook.get("metadata", {}).get("oprisk")
    return record.get("version") if isinstance(record, dict) else None


# Upgrading a study's copies of the standard chapters.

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
    standard = {path.name: path for path in find_chapters()}
    released = " ".join(_RELEASED.values()).split()

    def current(path: Path) -> Path:
        is_released = hash_notebook(read_notebook(path))[:12] in released
        return standard.get(path.name, path) if is_released else path

    return list(map(current, notebooks))


def advice(notebooks: list[Path], source: Path) -> str:
    """What to do about any of the study's `notebooks` that another version copied, if anything."""
    changes = edits(read_notebooks(notebooks))
    outdated = [path for path in notebooks if changes.get(path.name) == OUTDATED]
    if not outdated:
        return ""
    version = version_of(read_notebook(outdated[0])) or "0.1"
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
    standard = {chapter_name(path): path for path in find_chapters()}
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
        overriding = [name for name in adopting_overrides(folder) if folder / name in old]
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
    return cell_contents(ours) == cell_contents(theirs) and not is_outdated(ours, theirs)
