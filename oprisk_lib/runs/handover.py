"""What chapters hand each other, kept with its basis so that nothing out of date is used."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.model.study import Study
from oprisk_lib.runs.digest import hash_content, hash_file, hash_folder
from oprisk_lib.runs.folder import BASES, HANDOVER, MANIFEST, is_running

HISTORIES = {"losses": ("data",), "external": ("data", "external")}  # With the sections they read.

FITS, OVERRIDES = "model/fits", "model/overrides"  # The run's one fitted model.

Fingerprint = dict[str, str]

COVER = "cover"  # The keys of `report` that no standard chapter computes with.
_COVER_KEYS = ("title", "entity", "date", "docx", "commentary")
_SECTIONS = frozenset(Study.model_fields)


class Handover:
    """An item is a chapter's JSON file, the folder of a loss history, or a part of the model.

    Its basis has a hash of each section of the study, and of each item, that was read to make it.
    """

    def __init__(self, folder: Path, study: Fingerprint) -> None:
        self._folder, self._study = folder, study
        self._taken, self._given = dict[str, str](), set[str]()
        for part in (HANDOVER, BASES):
            (folder / part).mkdir(parents=True, exist_ok=True)

    @property
    def is_running(self) -> bool:
        return is_running(self._folder)

    def has(self, item: str) -> bool:
        return self.path(item).exists()

    def may_give(self, item: str) -> bool:
        """Whether writing the item would replace no other chapter's in a run."""
        return not (self.is_running and self.has(item)) or item in self._given

    def rest_on(self, item: str) -> None:
        """Let what is saved from now on depend on the item as it stands, be it absent."""
        self._taken[item] = self._hash(item)

    def path(self, item: str) -> Path:
        return self._folder / HANDOVER / (item if item in HISTORIES else f"{item}.json")

    @property
    def chapters(self) -> list[str]:
        return sorted(path.stem for path in (self._folder / HANDOVER).glob("*.json"))

    def take(self, item: str) -> Path:
        """Where the item is, if it is there and up to date."""
        if not self.path(item).exists():
            raise InputError(
                f"The {_maker(item)} chapter has left no results yet. "
                + (
                    "Number the notebook that needs them so that it comes after that chapter."
                    if self.is_running
                    else "Make a run with `oprisk run STUDY`, or `make report` for the example, "
                    "and start this notebook again. Or run the chapters before it, in order."
                )
            )
        if reason := self.why_outdated(item):
            raise InputError(
                f"{reason} "
                + (
                    "Let each notebook save under a name of its own."
                    if self.is_running
                    else "Run the chapters again from that one, or make a new run with "
                    "`oprisk run STUDY`."
                )
            )
        found = self._hash(item)
        if self._taken.setdefault(item, found) != found:
            raise InputError(
                f"The {_maker(item)} chapter's results have changed since this notebook first "
                "read them. Run it again from the top."
            )
        return self.path(item)

    def give(self, item: str) -> Path:
        """Where to write the item. In a run, another chapter's may be amended, but not replaced."""
        if not self.may_give(item) and item not in self._taken:
            raise InputError(
                f"An earlier notebook has saved its results as '{item}' too. Save these under "
                "another name, or take a stray copy of a chapter out of the notebooks' folder."
            )
        self._given.add(item)
        for part in (HANDOVER, BASES):
            (self._folder / part / item).parent.mkdir(exist_ok=True)
        return self.path(item)

    def note_basis(self, item: str, sections: Iterable[str]) -> None:
        """Call it once the item is written."""
        study, items = {name: self._study[name] for name in sections}, dict(self._taken)
        if items.pop(item, None):  # An amended item rests on all that the first did.
            earlier, self._taken[item] = self._basis(item), self._hash(item)
            study, items = earlier["study"] | study, earlier["items"] | items
        basis = json.dumps({"study": study, "items": items}, indent=2, sort_keys=True)
        (self._folder / BASES / f"{item}.json").write_text(basis, encoding="utf-8")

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
            if self._hash(other) != known:
                if other == OVERRIDES:
                    return f"{results}: the model's overrides have changed since."
                return f"{results}: those of the {_maker(other)} chapter have changed since."
        return None

    def _basis(self, item: str) -> dict[str, dict[str, str]]:
        path = self._folder / BASES / f"{item}.json"
        return json.loads(path.read_bytes()) if path.exists() else {"study": {}, "items": {}}

    def _hash(self, item: str) -> str:
        path = self.path(item)
        return hash_file(path) if path.is_file() else hash_content(hash_folder(path))


def _maker(item: str) -> str:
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
