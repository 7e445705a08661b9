"""Which notebooks are a report's chapters, and the order in which they run and print."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from oprisk_lib.errors import InputError, RunError
from oprisk_lib.files import read_yaml
from oprisk_lib.formats import listing
from oprisk_lib.model.study import is_study
from oprisk_lib.released.editions import EDITIONS
from oprisk_lib.runs.folder import NOTEBOOKS, is_run

PACKAGE = Path(__file__).resolve().parents[1]
CHAPTER_FILES = "[0-9][0-9]*_*.ipynb"
SUMMARY = "summary"
EARLIER = "an earlier standard version"
REQUIRED = ("eda", "severity", "frequency", "simulation", "validation", "allocation", SUMMARY)
CLOSING = ("limits", "appendix", SUMMARY)  # They speak of all the others, and so run last.


def find_chapters() -> list[Path]:
    """The standard chapters: those in the installed package, else the checkout's."""
    for folder in (PACKAGE / NOTEBOOKS, PACKAGE.parent / NOTEBOOKS):
        if chapters := in_run_order(folder.glob(CHAPTER_FILES)):
            return chapters
    raise RunError("The report's notebooks are missing. Install oprisk again.")


def own_folder(source: Path) -> Path | None:
    """The copy of the notebooks beside a study, if it has one.

    Those of a run folder are somebody else's code, and are executed only on request.
    """
    folder = source.parent / NOTEBOOKS
    if not is_study(source) or is_run(source.parent):
        return None
    is_ours = any(b"oprisk_lib" in path.read_bytes() for path in folder.glob(CHAPTER_FILES))
    return folder if is_ours else None


def editable_folder(own: Path | None) -> Path | None:
    """The notebooks that a quant would open next: their own, or their checkout's."""
    if own:
        return None if is_run(own.resolve().parent) else own
    checkout = PACKAGE.parent
    is_checkout = (checkout / "pyproject.toml").exists() and (checkout / NOTEBOOKS).is_dir()
    return checkout / NOTEBOOKS if is_checkout and Path.cwd().is_relative_to(checkout) else None


def chapters_in(folder: Path) -> list[Path]:
    """The chapters of a quant's own folder, which must make a whole report."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Give --notebooks one that holds chapters.")
    chapters = in_run_order(folder.glob(CHAPTER_FILES))
    names = Counter(map(chapter_name, chapters))
    if missing := [name for name in REQUIRED if name not in names]:
        raise InputError(
            f"{folder} has no notebook for {listing(missing, len(REQUIRED))}, which a report "
            f"needs. The standard ones are in {find_chapters()[0].parent}: copy them from there."
        )
    if twins := [path.name for path in chapters if names[chapter_name(path)] > 1]:
        raise InputError(f"In {folder}, {listing(twins)} share a chapter's name. Rename one.")
    return chapters


def chapter_name(notebook: Path) -> str:
    return notebook.stem.partition("_")[2] or notebook.stem


def in_run_order(notebooks: Iterable[Path]) -> list[Path]:
    """By the number, then any letter after it: 08, 08b, 09."""
    return sorted(
        notebooks, key=lambda path: (_closing_place(chapter_name(path)), path.name.split("_"))
    )


def _closing_place(name: str) -> int:
    return CLOSING.index(name) if name in CLOSING else -1


def read_notebook(path: Path) -> dict[str, Any]:
    content = read_yaml(path, "notebook")
    if not isinstance(content, dict) or content.get("nbformat") != 4 or "cells" not in content:
        raise InputError(f"{path} is not a notebook of format 4. Save it again in JupyterLab.")
    return content


def edits(notebooks: Mapping[str, Any]) -> dict[str, str]:
    """Each file that is `edited`, `added`, `removed` or `EARLIER`, against the standard ones."""
    standard = {path.name: hash_cells(read_notebook(path)) for path in find_chapters()}
    found = {name: hash_cells(notebook) for name, notebook in notebooks.items()}
    # Copies of an earlier edition have not lost the chapters that came after it.
    edition = max(standard, *EDITIONS, key=lambda one: len(one.items() & found.items()))
    changes = dict.fromkeys(edition.keys() - found.keys(), "removed")
    for name, notebook in notebooks.items():
        if found[name] != standard.get(name):
            change = "edited" if name in standard or name in edition else "added"
            changes[name] = EARLIER if is_earlier_standard(name, notebook) else change
    return dict(sorted(changes.items()))


def own_edits(notebooks: Mapping[str, Any]) -> dict[str, dict[str, str | None]]:
    """What a run's digest covers: the `change` and `sha256` of each that no release had."""
    hashes = {name: hash_cells(notebook) for name, notebook in notebooks.items()}
    return {
        name: {"change": change, "sha256": hashes.get(name)}
        for name, change in edits(notebooks).items()
        if change != EARLIER
    }


def is_earlier_standard(name: str, notebook: Mapping[str, Any]) -> bool:
    return hash_cells(notebook) in (edition.get(name) for edition in EDITIONS)


def hash_cells(notebook: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(cell_contents(notebook)).encode()).hexdigest()


def are_of_format_1(notebooks: Iterable[Path]) -> bool:
    """Edited or not, the chapters of format 1 fit their distributions without `Run.adopt`."""
    return any(
        not any("adopt(" in source for _, source, _ in cell_contents(read_notebook(path)))
        for path in notebooks
        if chapter_name(path) == "severity"
    )


def cell_contents(notebook: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Each cell's kind and source, then its tags and pictures, which decide what is printed too."""
    return [
        (cell["cell_type"], "".join(cell["source"]), _trimmings(cell))
        for cell in written_cells(notebook)
    ]


def _trimmings(cell: Mapping[str, Any]) -> str:
    pictures = {
        name: {kind: "".join(content) for kind, content in forms.items()}
        for name, forms in cell.get("attachments", {}).items()
    }
    return json.dumps([cell["metadata"].get("tags", []), pictures], sort_keys=True)


def written_cells(notebook: Mapping[str, Any]) -> list[Any]:
    """All but the one that papermill adds."""
    cells = notebook["cells"]
    return [cell for cell in cells if "injected-parameters" not in cell["metadata"].get("tags", ())]
