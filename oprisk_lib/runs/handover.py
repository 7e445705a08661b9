"""What chapters hand each other, kept with its basis so that nothing out of date is used.

A chapter sees only what the chapters before it saved. Running it again replaces its own results.
"""

import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.model.study import Study
from oprisk_lib.runs.chapters import REQUIRED, chapter_name, place_in_run, runs_after
from oprisk_lib.runs.digest import hash_content, hash_file, hash_folder
from oprisk_lib.runs.folder import BASES, HANDOVER, MANIFEST, is_running

HISTORIES = {"losses": ("data",), "external": ("data", "external")}  # With the sections they read.

FITS = "model/fits"
OVERRIDES = "model/overrides"  # A folder, with an item for each chapter that adopts any.

Fingerprint = dict[str, str]

COVER = "cover"  # The keys of `report` that no standard chapter computes with.
_COVER_KEYS = ("title", "entity", "date", "docx", "commentary")
_SECTIONS = frozenset(Study.model_fields)


class Handover:
    """The items in `folder`, as the chapter with the file name `notebook` sees them.

    An item is a chapter's JSON file, the folder of a loss history, or a part of the model. Its
    basis names the notebook that saved it, and has a hash of each section of the study and of each
    item that was read to make it. Code that is no chapter has no `notebook`, and sees every item.
    The `withdrawn` items count as absent.
    """

    def __init__(
        self,
        folder: Path,
        study: Fingerprint,
        notebook: str | None = None,
        withdrawn: Iterable[str] = (),
    ) -> None:
        self.folder, self.notebook = folder, notebook
        self._study, self._absent = study, set(withdrawn)
        self._taken, self._given = dict[str, str](), set[str]()

    def begin_chapter(self) -> None:
        """Forget what this chapter saved when it last ran.

        The results of a required chapter stay for the later ones until they are replaced, so that
        a look at its first cells spoils no draft.
        """
        for item, basis in read_bases(self.folder).items():
            if self.notebook and basis.get("notebook") == self.notebook:
                if chapter_name(Path(self.notebook)) in REQUIRED and not is_overrides(item):
                    self._absent.add(item)
                else:
                    self.remove(item)

    @property
    def is_running(self) -> bool:
        return is_running(self.folder)

    def has(self, item: str) -> bool:
        return self._exists(item) and not runs_after(self.owner(item), self.notebook)

    def owner(self, item: str) -> str | None:
        return self._basis(item).get("notebook")

    def may_give(self, item: str) -> bool:
        """Whether writing the item would replace no earlier chapter's."""
        if not self._exists(item) or item in self._given:
            return True
        if self.notebook and self.owner(item):
            return not runs_after(self.notebook, self.owner(item))
        return not self.is_running

    def path(self, item: str) -> Path:
        return self.folder / HANDOVER / (item if item in HISTORIES else f"{item}.json")

    @property
    def saved(self) -> list[str]:
        """The names of all chapters' results, those of later chapters too."""
        names = (path.stem for path in (self.folder / HANDOVER).glob("*.json"))
        return sorted(filter(self._exists, names))

    def overrides(self, notebook: str | None) -> list[str]:
        """The items of overrides up to and including that notebook's, in the order of running."""
        paths = sorted((self.folder / HANDOVER / OVERRIDES).glob("*.json"), key=place_in_run)
        items = [overrides_of(path.name) for path in paths if not runs_after(path.name, notebook)]
        return list(filter(self._exists, items))

    def take(self, item: str) -> Path:
        """Where the item is, if it is there and up to date."""
        if not self.has(item):
            raise InputError(self._why_missing(item))
        self.require_up_to_date(item)
        if item not in self._given:
            found = self._hash(item)
            if self._taken.setdefault(item, found) != found:
                raise InputError(
                    f"The {_maker(item)} chapter's results have changed since this notebook first "
                    "read them. Run it again from the top."
                )
        return self.path(item)

    def require_up_to_date(self, item: str) -> None:
        if reason := self.why_outdated(item):
            raise InputError(
                f"{reason} Run the chapters again from that one, or make a new run with "
                "`oprisk run STUDY`."
            )

    def give(self, item: str, sections: Iterable[str]) -> Path:
        """Record the item's basis, and return where to write it."""
        if not self.may_give(item):
            raise InputError(
                f"{self.owner(item) or 'An earlier notebook'} has saved its results as '{item}' "
                "too. Save these under another name, or take a stray copy of a chapter out of the "
                "notebooks' folder."
            )
        notebook = self.notebook or self.owner(item)
        basis = {
            "notebook": notebook,
            "study": {name: self._study[name] for name in sections},
            "items": {name: known for name, known in self._taken.items() if name != item},
        }
        if item not in (*HISTORIES, FITS) and not is_overrides(item):
            basis["overrides"] = self.hash_overrides(notebook)
        write_basis(self.folder, item, basis)
        self.path(item).parent.mkdir(parents=True, exist_ok=True)
        self._given.add(item)
        self._absent.discard(item)
        return self.path(item)

    def remove(self, item: str) -> None:
        if self.path(item).is_dir():
            shutil.rmtree(self.path(item))
        self.path(item).unlink(missing_ok=True)
        (self.folder / BASES / f"{item}.json").unlink(missing_ok=True)

    def why_outdated(self, item: str, seen: set[str] | None = None) -> str | None:
        """A sentence on the earliest chapter that has to run again, if one has."""
        seen = {item} if seen is None else seen
        basis, results = self._basis(item), f"The {_maker(item)} chapter's results are out of date"
        for other in basis["items"]:
            if other not in seen:
                seen.add(other)
                if reason := self.why_outdated(other, seen):
                    return reason
        if sections := changed_sections(basis["study"], self._study):
            return f"{results}: the study or its files have changed under {listing(sections, 5)}."
        for other, known in basis["items"].items():
            if not self._exists(other) or self._hash(other) != known:
                return f"{results}: those of the {_maker(other)} chapter have changed since."
        if "overrides" in basis and basis["overrides"] != self.hash_overrides(basis["notebook"]):
            return f"{results}: the model's overrides have changed since."
        return None

    def hash_overrides(self, notebook: str | None) -> str:
        """Of those in force at the end of that notebook, whichever cells adopted them."""
        records = (json.loads(self.path(item).read_bytes()) for item in self.overrides(notebook))
        return hash_content([one["override"] for record in records for one in record["adopted"]])

    def _why_missing(self, item: str) -> str:
        is_later = self._exists(item) or (self.notebook and self.owner(item) == self.notebook)
        if is_later or self.is_running:
            return (
                f"The {_maker(item)} chapter has left no results yet: a chapter sees only those of "
                "the chapters before it. Number the notebook that needs them so that it comes "
                "after that chapter."
            )
        return (
            f"The {_maker(item)} chapter has left no results yet. Make a run with `oprisk run "
            "STUDY`, or `make report` for the example, and start this notebook again. Or run the "
            "chapters before it, in order."
        )

    def _exists(self, item: str) -> bool:
        return item not in self._absent and self.path(item).exists()

    def _basis(self, item: str) -> dict[str, Any]:
        path = self.folder / BASES / f"{item}.json"
        return json.loads(path.read_bytes()) if path.exists() else {"study": {}, "items": {}}

    def _hash(self, item: str) -> str:
        path = self.path(item)
        return hash_file(path) if path.is_file() else hash_content(hash_folder(path))


def overrides_of(notebook: str) -> str:
    """The item that holds the overrides which a notebook adopts."""
    return f"{OVERRIDES}/{Path(notebook).stem}"


def is_overrides(item: str) -> bool:
    return item.startswith(f"{OVERRIDES}/")


def read_bases(folder: Path) -> dict[str, dict[str, Any]]:
    return {
        path.relative_to(folder / BASES).with_suffix("").as_posix(): json.loads(path.read_bytes())
        for path in sorted((folder / BASES).rglob("*.json"))
    }


def write_basis(folder: Path, item: str, basis: Mapping[str, Any]) -> None:
    path = folder / BASES / f"{item}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(basis, indent=2, sort_keys=True), encoding="utf-8")


def _maker(item: str) -> str:
    if is_overrides(item):
        return chapter_name(Path(item))
    return "eda" if item in HISTORIES else "severity" if item == FITS else item


def fingerprint(study: Study) -> Fingerprint:
    """A hash of each section, and of the content of the files that it names."""
    content = study.with_paths(_by_content).spec()
    del content["simulation"]["threads"], content["simulation"]["scheduler"]
    content[COVER] = {key: content["report"].pop(key) for key in _COVER_KEYS}
    return {section: hash_content(_in_order(value)) for section, value in content.items()}


def changed_sections(then: Mapping[str, str], now: Fingerprint) -> list[str]:
    changed = (section for section in then if then[section] != now.get(section))
    return list(dict.fromkeys("report" if section == COVER else section for section in changed))


def _in_order(value: object) -> object:
    """The order of a mapping counts: merged groups, for one, are listed in the study's order."""
    return json.loads(json.dumps(value), object_pairs_hook=list)


def _by_content(path: Path) -> Path:
    """A missing file is for its reader to complain of."""
    if (path / MANIFEST).is_file():
        return Path(hash_file(path / MANIFEST))
    return Path(hash_file(path), path.name) if path.is_file() else Path(path.name)


class WatchedStudy(Study):
    """A study that notes which of its sections are read."""

    _read: set[str] = PrivateAttr(default_factory=set)

    @classmethod
    def of(cls, study: Study, read: set[str]) -> "WatchedStudy":
        watched = cls.model_construct(study.model_fields_set, **dict(study))
        watched._read = read
        return watched

    def __getattribute__(self, name: str) -> Any:
        # Whatever copies, dumps, prints or loops over a model goes through its __dict__.
        if name in _SECTIONS or name == "__dict__":
            private = getattr(self, "__pydantic_private__", None)
            if private:
                private["_read"].update([name] if name in _SECTIONS else [*_SECTIONS, COVER])
        return super().__getattribute__(name)
