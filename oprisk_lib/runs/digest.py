"""SHA-256 of a file, of the code, and of what a run computed from what."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from oprisk_lib.files import read_yaml
from oprisk_lib.runs.chapters import PACKAGE, cell_contents
from oprisk_lib.runs.folder import EDITS, INPUTS, NOTEBOOKS, RESULTS, STUDY

# Keys of a study's sections that say where, when and into what it was run. Only the last can
# change a figure, and whatever it changes is in the results.
CIRCUMSTANCES = ("threads", "scheduler", "docx", "as_of")


def hash_file(path: Path) -> str:
    """The SHA-256 of the file's bytes."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def hash_folder(folder: Path, but: tuple[str, ...] = ()) -> dict[str, str]:
    """The hash of each file by its relative path, `but` for those files and folders."""
    names = (path.relative_to(folder) for path in sorted(filter(Path.is_file, folder.rglob("*"))))
    kept = (name for name in names if not any(map(name.is_relative_to, but)))
    return {name.as_posix(): hash_file(folder / name) for name in kept}


def run_digest(folder: Path, files: Mapping[str, str]) -> str:
    """One hash of the study, the inputs that it names, the results and any edits to the chapters.

    `files` has the hashes of the files in the run `folder`. Its study.yml is taken as written,
    since the defaults of a later release must not move the digest. The study as first given is
    left out, so that a run of that study.yml has the same digest.
    """
    study = {
        name: {key: value for key, value in section.items() if key not in CIRCUMSTANCES}
        if isinstance(section, dict)
        else section
        for name, section in read_yaml(folder / STUDY, "study").items()
    }
    inputs = named_inputs(folder, files)
    edits = {"edits": files[EDITS]} if EDITS in files else {}
    return hash_content({"inputs": inputs, "results": files[RESULTS], "study": study} | edits)


def named_inputs(folder: Path, files: Mapping[str, str]) -> dict[str, str]:
    """Those of `files` that the run's study names."""
    texts = _texts(read_yaml(folder / STUDY, "study"))
    named = {Path(text) for text in texts if text.startswith(f"{INPUTS}/")}
    return {name: files[name] for name in files if named & {Path(name), *Path(name).parents}}


def hash_library() -> str:
    """One hash of the library's source and templates, whatever their line endings."""
    sources = {
        path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8")
        for pattern in ("**/*.py", "**/*.toml", "**/templates/[!.]*")
        for path in PACKAGE.glob(pattern)
        if path.is_file() and not any(map(_is_no_source, path.relative_to(PACKAGE).parts))
    }
    return hash_content(sources)


def hash_chapters(notebooks: Mapping[str, Any]) -> str:
    """A manifest's `code.chapters`: one hash of the cells' sources, for notebooks by file name.

    Stored runs are checked against it, so its form cannot follow `hash_notebook`.
    """
    cells = {name: cell_contents(notebook) for name, notebook in notebooks.items()}
    return hash_content({name: [cell[:2] for cell in cells[name]] for name in cells})


def _is_no_source(part: str) -> bool:
    return part.startswith(".") or part == NOTEBOOKS


def _texts(content: object) -> Iterator[str]:
    if isinstance(content, str):
        yield content
    elif isinstance(content, dict | list):
        for member in content.values() if isinstance(content, dict) else content:
            yield from _texts(member)


def hash_content(content: object) -> str:
    """The SHA-256 of a value in JSON's types, whatever the order of its keys."""
    # Whole numbers are read as floats, as a study may write the same setting as 1 or as 1.0.
    plain = json.loads(json.dumps(content), parse_int=lambda text: _as_float(int(text)))
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _as_float(number: int) -> float:
    return float(number) if abs(number) < 2**53 else number
