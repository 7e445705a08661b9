"""Which notebooks are a report's chapters, and the order in which they run and print."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from oprisk_lib.errors import InputError, RunError
from oprisk_lib.files import read_yaml
from oprisk_lib.formats import listing
from oprisk_lib.model.study import is_study
from oprisk_lib.runs.folder import NOTEBOOKS, is_run

PACKAGE = Path(__file__).resolve().parents[1]
CHAPTER_FILES = "[0-9][0-9]*_*.ipynb"
SUMMARY = "summary"
OUTDATED = "from an earlier version"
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
    return sorted(notebooks, key=place_in_run)


def place_in_run(notebook: Path) -> tuple[int, list[str]]:
    """By the number, then any letter after it: 08, 08b, 09. The closing chapters come last."""
    name = chapter_name(notebook)
    return CLOSING.index(name) if name in CLOSING else -1, notebook.stem.split("_")


def runs_after(notebook: str | None, other: str | None) -> bool:
    """By their file names. Code that is no chapter, and so has none, is in no order."""
    return bool(notebook and other and place_in_run(Path(notebook)) > place_in_run(Path(other)))


def read_notebook(path: Path) -> dict[str, Any]:
    content = read_yaml(path, "notebook")
    if not isinstance(content, dict) or content.get("nbformat") != 4 or "cells" not in content:
        raise InputError(f"{path} is not a notebook of format 4. Save it again in JupyterLab.")
    return content


def edits(notebooks: Mapping[str, Any]) -> dict[str, str]:
    """Each file that is `edited`, `added`, `removed` or `OUTDATED`, against the standard ones."""
    standard = {path.name: read_notebook(path) for path in find_chapters()}
    changes = dict.fromkeys(standard.keys() - notebooks.keys(), "removed")
    for name, notebook in notebooks.items():
        if name not in standard:
            changes[name] = "added"
        elif hash_cells(notebook) != hash_cells(standard[name]):
            changes[name] = OUTDATED if is_outdated(notebook, standard[name]) else "edited"
    return dict(sorted(changes.items()))


def own_edits(notebooks: Mapping[str, Any]) -> dict[str, dict[str, str | None]]:
    """What a run's digest covers: the `change` and `sha256` of each that is not standard."""
    hashes = {name: hash_cells(notebook) for name, notebook in notebooks.items()}
    return {
        name: {"change": change, "sha256": hashes.get(name)}
        for name, change in edits(notebooks).items()
    }


def is_outdated(notebook: Mapping[str, Any], standard: Mapping[str, Any]) -> bool:
    return version_of(notebook) != version_of(standard)


def version_of(notebook: Mapping[str, Any]) -> str | None:
    """The version of oprisk that a standard chapter came from. Version 0.1 recorded none."""
    record = notebook.get("metadata", {}).get("oprisk")
    return record.get("version") if isinstance(record, dict) else None


def code_of(notebook: Mapping[str, Any]) -> str:
    """Its code cells without their comments, to be searched."""
    sources = (source for kind, source, _ in cell_contents(notebook) if kind == "code")
    return re.sub(r"(?m)(^|\s)#.*", "", "\n".join(sources))


def adopting_overrides(folder: Path) -> list[str]:
    """The chapters in the folder whose code makes an override and adopts a model."""
    names = []
    for path in sorted(folder.glob(CHAPTER_FILES)):
        with suppress(InputError):  # It is for `oprisk run` to refuse a damaged notebook.
            code = code_of(read_notebook(path))
            if ".adopt(" in code and (".scaled(" in code or ".forced(" in code):
                names.append(path.name)
    return names


def hash_notebook(path: Path) -> str | None:
    return hash_cells(read_notebook(path)) if path.is_file() else None


def hash_cells(notebook: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(cell_contents(notebook)).encode()).hexdigest()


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
