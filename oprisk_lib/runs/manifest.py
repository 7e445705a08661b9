"""A run's manifest: when and with what it was made, and the SHA-256 of every file in it."""

import datetime as dt
import os
import platform
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from numpy.lib.introspect import opt_func_info
from pydantic import ConfigDict, Field

from oprisk_lib.files import read_yaml
from oprisk_lib.model.study import Study
from oprisk_lib.runs.chapters import read_notebooks
from oprisk_lib.runs.digest import hash_chapters, hash_folder, hash_library
from oprisk_lib.runs.folder import ENVIRONMENT, MANIFEST, write_json
from oprisk_lib.schema import Section, validate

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
