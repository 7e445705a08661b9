"""What chapters hand each other, stored with its basis so that nothing out of date is used.

An *item* is one thing that a chapter saves: its results, a loss history, the fitted candidates or
its overrides. A *basis* has hashes of what was read to make something. `Store.change_since`
compares a basis with the present. It is the one test of staleness, both for an item that a notebook
asks for and for a whole chapter that a resumed run would reuse.
"""

import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, PrivateAttr

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.model.study import Study
from oprisk_lib.runs.chapters import REQUIRED, chapter_name, place_in_run, runs_after
from oprisk_lib.runs.folder import (
    BASES,
    HANDOVER,
    INPUTS,
    MANIFEST,
    NOTEBOOKS,
    PROGRESS,
    PROVENANCE,
    STUDY,
    is_running,
)
from oprisk_lib.runs.manifest import hash_content, hash_file, hash_folder
from oprisk_lib.schema import Section

HISTORIES = {"losses": ("data",), "external": ("data", "external")}  # With the sections they read.
FITS = "model/fits"
OVERRIDES = "model/overrides"  # A folder, with an item for each chapter that adopts any.

Fingerprint = dict[str, str]  # A hash for each section of a study.

# No standard chapter computes with these keys of `report`, so they count as a separate section.
_COVER = "cover"
_COVER_KEYS = ("title", "entity", "date", "docx", "commentary")
_SECTIONS = frozenset(Study.model_fields)


class Basis(Section):
    """What an item or a chapter was made from, as hashes. None stands for "it does not matter"."""

    notebook: str | None = None  # The file name of the chapter that made it.
    study: Fingerprint = Field(default={})  # The sections that were read.
    items: dict[str, str] = Field(default={})  # The items that were read.
    overrides: str | None = None  # The overrides in force.
    before: str | None = None  # Every file of results that the earlier chapters left.


class Store:
    """The items in a run's `folder`, as one chapter sees them.

    `notebook` is the chapter's file name. It sees its own items and those of earlier chapters.
    Code that is no chapter has no `notebook`, and sees them all. `withdrawn` items count as absent.
    """

    def __init__(
        self,
        folder: Path,
        study: Fingerprint,
        notebook: str | None = None,
        withdrawn: Iterable[str] = (),
    ) -> None:
        self.folder = folder
        self.study = study
        self.notebook = notebook
        self._absent = set(withdrawn)
        self._read: dict[str, str] = {}
        self._written: set[str] = set()
        self._hashes: dict[str, str] = {}

    def begin_chapter(self) -> None:
        """Forget what this chapter saved when it last ran.

        The results of a required chapter stay for the later ones until they are replaced, so that
        a look at its first cells spoils no draft.
        """
        assert self.notebook
        is_required = chapter_name(Path(self.notebook)) in REQUIRED
        for item, basis in self.bases().items():
            if basis.notebook != self.notebook:
                continue
            if is_required and not is_overrides(item):
                self._absent.add(item)
            else:
                self.remove(item)

    # What is there.

    def path(self, item: str) -> Path:
        """Where the item is kept: a folder for a loss history, and else a JSON file."""
        return self.folder / HANDOVER / (item if item in HISTORIES else f"{item}.json")

    def has(self, item: str) -> bool:
        """Whether the item is there for this chapter to see. It may be out of date."""
        return self._exists(item) and not runs_after(self.basis(item).notebook, self.notebook)

    def results(self) -> list[str]:
        """The names under which chapters have saved results, later chapters included."""
        names = (path.stem for path in (self.folder / HANDOVER).glob("*.json"))
        return sorted(filter(self._exists, names))

    def overrides(self, notebook: str | None) -> list[str]:
        """The items of overrides up to and including that notebook's, in the order of running."""
        paths = sorted((self.folder / HANDOVER / OVERRIDES).glob("*.json"), key=place_in_run)
        items = [overrides_of(path.name) for path in paths if not runs_after(path.name, notebook)]
        return list(filter(self._exists, items))

    def basis(self, item: str) -> Basis:
        """What the item was made from. It is empty if nothing was recorded."""
        path = self._basis_path(item)
        return Basis.model_validate_json(path.read_bytes()) if path.exists() else Basis()

    def bases(self) -> dict[str, Basis]:
        """Every recorded basis, by its item."""
        root = self.folder / BASES
        paths = sorted(root.rglob("*.json"))
        items = (path.relative_to(root).with_suffix("").as_posix() for path in paths)
        return {item: self.basis(item) for item in items}

    # Reading.

    def peek(self, item: str) -> Any:
        """The content of a JSON item, with no check and no record that it was read."""
        return json.loads(self.path(item).read_bytes())

    def read(self, item: str) -> Any:
        """The content of a JSON item, as `use` allows it."""
        self.use(item)
        return self.peek(item)

    def use(self, item: str) -> str:
        """Record that the chapter reads the item, and return the item's hash.

        Raises `InputError` if it is missing, out of date, or has changed since it was first read.
        """
        if not self.has(item):
            raise InputError(self._why_missing(item))
        self.require_up_to_date(item)
        found = self._hash(item)
        if item not in self._written and self._read.setdefault(item, found) != found:
            raise InputError(
                f"The {_maker(item)} chapter's results have changed since this notebook first "
                "read them. Run it again from the top."
            )
        return found

    # Writing.

    def may_write(self, item: str) -> bool:
        """Whether writing the item would replace no earlier chapter's."""
        if not self._exists(item) or item in self._written:
            return True
        owner = self.basis(item).notebook
        if self.notebook and owner:
            return not runs_after(self.notebook, owner)
        return not is_running(self.folder)

    def write(self, item: str, text: str, sections: Iterable[str]) -> None:
        """Save the JSON `text` as an item that was made from those `sections` of the study."""
        self.claim(item, sections).write_text(text, encoding="utf-8")

    def claim(self, item: str, sections: Iterable[str]) -> Path:
        """Record the basis of an item that is about to be written, and return where to write it."""
        owner = self.basis(item).notebook
        if not self.may_write(item):
            raise InputError(
                f"{owner or 'An earlier notebook'} has saved its results as '{item}' "
                "too. Save these under another name, or take a stray copy of a chapter out of the "
                "notebooks' folder."
            )
        items = {name: known for name, known in self._read.items() if name != item}
        self.record_basis(item, self.notebook or owner, sections, items)
        self.path(item).parent.mkdir(parents=True, exist_ok=True)
        self._written.add(item)
        self._absent.discard(item)
        self._hashes.pop(item, None)
        return self.path(item)

    def record_basis(
        self,
        item: str,
        notebook: str | None,
        sections: Iterable[str],
        items: Mapping[str, str],
    ) -> None:
        """Note that `notebook` made the item from `sections` of the study and from `items`."""
        basis: dict[str, Any] = {
            "notebook": notebook,
            "study": {name: self.study[name] for name in sections},
            "items": items,
        }
        if depends_on_overrides(item):
            basis["overrides"] = self._hash_overrides(notebook)
        path = self._basis_path(item)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(basis, indent=2, sort_keys=True), encoding="utf-8")

    def remove(self, item: str) -> None:
        """Delete the item and its basis, if they are there."""
        if self.path(item).is_dir():
            shutil.rmtree(self.path(item))
        self.path(item).unlink(missing_ok=True)
        self._basis_path(item).unlink(missing_ok=True)

    # Staleness.

    def change_since(self, basis: Basis) -> str | None:
        """A clause that says what is no longer as the `basis` has it, or None if all is."""
        sections = changed_sections(basis.study, self.study)
        if sections:
            return f"the study or its files have changed under {listing(sections, 5)}"
        for item, known in basis.items.items():
            if not self._exists(item) or self._hash(item) != known:
                return f"those of the {_maker(item)} chapter have changed since"
        if basis.overrides and basis.overrides != self._hash_overrides(basis.notebook):
            return "the model's overrides have changed since"
        if basis.before and basis.before != self.hash_all_results():
            return "an earlier chapter's results have changed"
        return None

    def why_outdated(self, item: str, seen: set[str] | None = None) -> str | None:
        """A sentence on the earliest chapter that must run again for the item, if any must."""
        seen = seen or {item}
        basis = self.basis(item)
        for other in basis.items:
            if other not in seen:
                seen.add(other)
                reason = self.why_outdated(other, seen)
                if reason:
                    return reason
        change = self.change_since(basis)
        return change and f"The {_maker(item)} chapter's results are out of date: {change}."

    def require_up_to_date(self, item: str) -> None:
        """Raise `InputError`, with the chapter to run again, if the item is out of date."""
        reason = self.why_outdated(item)
        if reason:
            raise InputError(
                f"{reason} Run the chapters again from that one, or make a new run with "
                "`oprisk run STUDY`."
            )

    def hash_all_results(self) -> str:
        """One hash of every file that chapters have left for each other, item or not."""
        others = (INPUTS, STUDY, PROGRESS, NOTEBOOKS, PROVENANCE)
        return hash_content(hash_folder(self.folder, but=others))

    def _hash_overrides(self, notebook: str | None) -> str:
        """Of those in force at the end of that notebook, whichever cells adopted them."""
        records = map(self.peek, self.overrides(notebook))
        return hash_content([one["override"] for record in records for one in record["adopted"]])

    def _hash(self, item: str) -> str:
        # In a draft another notebook may change an item at any moment. In a run, none is at work.
        if item not in self._hashes or not is_running(self.folder):
            path = self.path(item)
            found = hash_file(path) if path.is_file() else hash_content(hash_folder(path))
            self._hashes[item] = found
        return self._hashes[item]

    def _why_missing(self, item: str) -> str:
        is_this_chapters = self.notebook and self.basis(item).notebook == self.notebook
        if self._exists(item) or is_this_chapters or is_running(self.folder):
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

    def _basis_path(self, item: str) -> Path:
        return self.folder / BASES / f"{item}.json"


def overrides_of(notebook: str) -> str:
    """The item that holds the overrides which a notebook adopts."""
    return f"{OVERRIDES}/{Path(notebook).stem}"


def is_overrides(item: str) -> bool:
    """Whether the item holds a chapter's overrides."""
    return item.startswith(f"{OVERRIDES}/")


def depends_on_overrides(item: str) -> bool:
    """A chapter's results do. The losses and the fits come before any override."""
    return item not in (*HISTORIES, FITS) and not is_overrides(item)


def _maker(item: str) -> str:
    """The name of the chapter that saves the item."""
    if is_overrides(item):
        return chapter_name(Path(item))
    if item in HISTORIES:
        return "eda"
    return "severity" if item == FITS else item


def fingerprint(study: Study) -> Fingerprint:
    """A hash of each section of the study, with the content of the files that it names."""
    content = study.with_paths(_named_by_content).spec()
    del content["simulation"]["threads"], content["simulation"]["scheduler"]
    content[_COVER] = {key: content["report"].pop(key) for key in _COVER_KEYS}
    # The order of a mapping counts: merged groups, for one, are listed in the study's order.
    return {
        section: hash_content(json.loads(json.dumps(value), object_pairs_hook=list))
        for section, value in content.items()
    }


def changed_sections(then: Fingerprint, now: Fingerprint) -> list[str]:
    """The sections of `then` that `now` has otherwise, by their names in a study file."""
    changed = (section for section in then if then[section] != now.get(section))
    return list(dict.fromkeys("report" if section == _COVER else section for section in changed))


def _named_by_content(path: Path) -> Path:
    """A missing file is for its reader to complain of."""
    if (path / MANIFEST).is_file():
        return Path(hash_file(path / MANIFEST))
    return Path(hash_file(path), path.name) if path.is_file() else Path(path.name)


class WatchedStudy(Study):
    """A study that notes which of its sections are read."""

    _read: set[str] = PrivateAttr(default_factory=set)

    @classmethod
    def of(cls, study: Study, read: set[str]) -> "WatchedStudy":
        """A copy of `study` that adds to `read` the name of each section that is used."""
        watched = cls.model_construct(study.model_fields_set, **dict(study))
        watched._read = read
        return watched

    def __getattribute__(self, name: str) -> Any:
        # Whatever copies, dumps, prints or loops over a model goes through its __dict__.
        if name in _SECTIONS or name == "__dict__":
            private = getattr(self, "__pydantic_private__", None)
            if private:
                private["_read"].update([name] if name in _SECTIONS else [*_SECTIONS, _COVER])
        return super().__getattribute__(name)
