"""A run's manifest: when and with what it was made, and hashes of its files and its code."""

import datetime as dt
import hashlib
import json
import os
import platform
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from numpy.lib.introspect import opt_func_info
from pydantic import ConfigDict, Field

from oprisk_lib.files import read_yaml
from oprisk_lib.model.study import Study
from oprisk_lib.runs.chapters import PACKAGE, cell_contents, read_notebooks
from oprisk_lib.runs.folder import (
    EDITS,
    ENVIRONMENT,
    INPUTS,
    MANIFEST,
    NOTEBOOKS,
    RESULTS,
    STUDY,
    write_json,
)
from oprisk_lib.schema import Section, validate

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


RUN_FORMAT = 1

# Each makes a numerical library use other instructions than the processor's best.
_PROCESSOR_OVERRIDES = (
    "OPENBLAS_CORETYPE",
    "MKL_CBWR",
    "NUMBA_CPU_NAME",
    "NUMBA_CPU_FEATURES",
    "GLIBC_TUNABLES",
)


class Environment(Section):
    """Everything but the study and its inputs that can move a figure."""

    model_config = ConfigDict(extra="ignore")

    code: dict[str, str] = Field(default={})
    python: str = ""
    platform: str = ""
    processor: str = ""
    packages: dict[str, str] = Field(default={})
    notebooks: dict[str, str] = Field(default={})  # As `chapters.edits` gives them.

    @classmethod
    def noted_in(cls, folder: Path) -> Self:
        """The environment that the run in `folder` recorded before its first chapter."""
        return validate(cls, read_yaml(folder / ENVIRONMENT, "file"))

    def facts(self) -> dict[str, str]:
        """Each thing that could differ, by a flat name such as "packages.numpy"."""
        facts = {"python": self.python, "platform": self.platform, "processor": self.processor}
        facts |= {f"code.{name}": value for name, value in self.code.items()}
        return facts | {f"packages.{name}": value for name, value in self.packages.items()}

    def differences(self, now: "Environment", with_chapters: bool) -> list[str]:
        """The names of the facts that differ `now`. The notebooks count only `with_chapters`."""
        old, new = self.facts(), now.facts()
        names = (name for name in new | old if old.get(name, "") != new.get(name, ""))
        return [name for name in names if with_chapters or name != "code.chapters"]


class Manifest(Environment):
    """A run's manifest.json. The earliest runs have no `digest`, `code` or `processor`."""

    format: int
    files: dict[str, str]
    digest: str | None = None
    started: str = ""
    finished: str = ""
    seeds: dict[str, int] = Field(default={})
    reused: dict[str, Any] | None = None
    warnings: dict[str, list[str]] = Field(default={})


def this_environment(notebooks: list[Path]) -> Environment:
    """The environment of this process, for a run of those `notebooks`."""
    packages = _packages(*sys.path)
    code = {
        "version": packages.get("oprisk", "not installed"),
        "library": hash_library(),
        "chapters": hash_chapters(read_notebooks(notebooks)),
    }
    return Environment(
        code=code,
        python=platform.python_version(),
        platform=platform.platform(),
        processor=_processor(),
        packages=dict(sorted(packages.items())),
    )


def seeds(study: Study) -> dict[str, int]:
    """The seed of each section of the study that has one."""
    return {name: section.seed for name, section in study if hasattr(section, "seed")}


def now() -> str:
    """The time in UTC, as a manifest writes it."""
    return dt.datetime.now(dt.UTC).isoformat(timespec="seconds")


def write_manifest(folder: Path, facts: dict[str, Any]) -> None:
    """Write the `facts`, with a hash of every file in the run. Call it last."""
    manifest = {"format": RUN_FORMAT, "finished": now(), **facts, "files": hash_folder(folder)}
    write_json(folder / MANIFEST, manifest)


@cache
def _packages(*path: str) -> dict[str, str]:
    """Of two installations of a package, the first on the path is the one in use."""
    found = [package.metadata for package in metadata.distributions(path=list(path))]
    return {one["Name"].lower(): one["Version"] for one in reversed(found) if "Name" in one}


def _processor() -> str:
    """Its model and the vector instructions in use, which decide the last bits of exp and log."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text(encoding="utf-8").splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    targets = {one["current"] for kinds in opt_func_info().values() for one in kinds.values()}
    forced = [f"{name}={os.environ[name]}" for name in _PROCESSOR_OVERRIDES if name in os.environ]
    return ", ".join([next(names, platform.machine()), *sorted(targets), *forced])
