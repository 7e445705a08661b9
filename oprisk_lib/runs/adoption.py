"""The overrides that chapters adopt: which are in force at a cell, and which may be added there.

In JupyterLab cells run again and out of order. Each override is therefore kept with the cell that
adopted it, so that a notebook shows what it would if it were run from the top.
"""

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from oprisk_lib.errors import InputError
from oprisk_lib.model.overrides import Override, override_from_spec
from oprisk_lib.runs.caller import Cell, cells_below, current_cell
from oprisk_lib.runs.chapters import hash_notebook, read_notebook, runs_after
from oprisk_lib.runs.folder import is_running
from oprisk_lib.runs.store import Store, overrides_of

TWO_MODELS = "This run's figures would come from two models"
_SIMULATION = "04_simulation.ipynb"
_NO_CELL = Cell()


@dataclass(frozen=True)
class Adopted:
    """An override, with the notebook and cell that adopted it. One of the study has neither."""

    override: Override
    notebook: str | None = None
    cell: Cell = _NO_CELL

    @property
    def place(self) -> str:
        """Where it was made, for a message."""
        if not self.notebook:
            return "the study's overrides"
        return f"In [{self.cell.count}] of {self.notebook}" if self.cell.count else self.notebook


class OverrideLog:
    """The overrides of a run, as the chapter in the file `notebook` sees and adds to them.

    `stated` are the study's overrides. `sections` is the growing set of the sections of the study
    that the chapter has read.
    """

    def __init__(
        self,
        store: Store,
        notebook: Path | None,
        stated: Iterable[Override],
        sections: set[str],
    ) -> None:
        self._store = store
        self._notebook = notebook
        self._stated = [Adopted(override) for override in stated]
        self._sections = sections
        self._unsaved: list[Adopted] = []  # Those of code that is no chapter.
        # Cells by their ids in an editor. For each that read the model, the adopting cells that it
        # saw when it first ran, and those that it saw only when it ran again.
        self._first_seen: dict[str | None, set[str | None]] = {}
        self._seen_later: dict[str | None, set[str | None]] = {}
        self._saving_cell: str | None = None

    def in_force(self) -> list[Adopted]:
        """The overrides of the study, of earlier chapters, and of the cells up to this one."""
        below = cells_below(self._notebook, current_cell().id)
        saved = [
            one
            for one in self._saved()
            if one.notebook != self._store.notebook or one.cell.id not in below
        ]
        return saved + self._unsaved

    def read(self) -> tuple[Override, ...]:
        """The overrides in force, for a cell that is about to use the model."""
        self._withdraw_this_cell()
        in_force = self.in_force()
        reader = current_cell().id
        seen = {one.cell.id for one in in_force if one.notebook == self._store.notebook}
        first_seen = self._first_seen.setdefault(reader, seen)
        self._seen_later.setdefault(reader, set()).update(seen - first_seen)
        return tuple(one.override for one in in_force)

    def additions(self, overrides: tuple[Override, ...], is_unchanged: bool) -> list[Override]:
        """Those of a model's `overrides` that are not yet in force, if this cell may adopt them.

        A model `is_unchanged` if it is one that `Run.fitted` gave. It takes no override away.
        """
        withdrawn = self._withdraw_this_cell()
        in_force = self.in_force()
        known = [one.override for one in in_force]
        if is_unchanged and all(override in known for override in overrides):
            return []
        new = _beyond(overrides, in_force)
        is_built_on = withdrawn and new[: len(withdrawn)] == withdrawn and len(new) > len(withdrawn)
        if is_built_on or self._may_feed_back():
            raise InputError(
                "This model may be built on the override that this cell adopted when it last ran. "
                "Run the notebook again from the top."
            )
        if new and self._follows_simulation():
            raise InputError(
                f"{TWO_MODELS}: the simulation chapter computes capital before this cell adopts "
                "another model. Put the override in the study's overrides, or adopt it before "
                "that chapter, in a notebook named like 03b_overlay.ipynb."
            )
        return new

    def add(self, new: list[Override]) -> None:
        """Record that the current cell has adopted these `additions`."""
        if new:
            notebook = self._store.notebook or "this notebook"
            added = [Adopted(override, notebook, current_cell()) for override in new]
            self._replace(self._of_this_notebook() + added)

    def require_adopted(self, overrides: Iterable[Override], kinds: Collection[str]) -> None:
        """Stop unless a result's overrides of these `kinds` are those that later chapters get."""
        self._withdraw_this_cell()
        self._saving_cell = current_cell().id
        adopted = [one for one in self._saved() if one.override.kind in kinds]
        used = [override for override in overrides if override.kind in kinds]
        missing = [one for one in adopted if one.override not in used]
        if missing:
            raise InputError(
                f"{TWO_MODELS}: these results leave out the override from {missing[0].place}. "
                "Adopt it before the cell that computes them, and take them from run.fitted."
            )
        if len(used) > len(adopted):
            raise InputError(
                f"{TWO_MODELS}: these results have an override that no chapter has adopted. Give "
                "their model to run.adopt first."
            )

    def _follows_simulation(self) -> bool:
        """Whether capital is computed before the current cell."""
        store = self._store
        if not store.notebook:
            return False
        simulation = store.basis("simulation").notebook or _SIMULATION
        cell = current_cell().id
        if simulation == store.notebook and cell:
            # In an editor, the results that this makes out of date can be saved again.
            return cell in cells_below(self._notebook, self._saving_cell)
        is_later = runs_after(store.notebook, simulation)
        return store.has("simulation") or (is_later and not is_running(store.folder))

    def _may_feed_back(self) -> bool:
        """Whether a cell has seen this one's override, and is not known to be below it."""
        cell = current_cell().id
        readers = {reader for reader, seen in self._seen_later.items() if cell in seen}
        return bool(cell and readers - {cell, *cells_below(self._notebook, cell)})

    def _withdraw_this_cell(self) -> list[Override]:
        """A cell that is run again gives up the overrides that it adopted last time."""
        cell = current_cell()
        adopted = self._of_this_notebook()
        stale = [one for one in adopted if cell.id and one.cell != cell and one.cell.id == cell.id]
        if stale:
            self._replace([one for one in adopted if one not in stale])
        return [one.override for one in stale]

    def _saved(self) -> list[Adopted]:
        items = self._store.overrides(self._store.notebook)
        return self._stated + [one for item in items for one in self._load(item)]

    def _of_this_notebook(self) -> list[Adopted]:
        if not self._notebook:
            return self._unsaved
        item = overrides_of(self._notebook.name)
        return self._load(item) if self._store.has(item) else []

    def _load(self, item: str) -> list[Adopted]:
        self._store.require_up_to_date(item)
        notebook = self._store.basis(item).notebook
        return [
            Adopted(override_from_spec(one["override"]), notebook, Cell(**one["cell"]))
            for one in self._store.peek(item)["adopted"]
        ]

    def _replace(self, adopted: list[Adopted]) -> None:
        """Make these the overrides of this notebook."""
        if not self._notebook:
            self._unsaved = adopted
            return
        item = overrides_of(self._notebook.name)
        if not adopted:
            self._store.remove(item)
            return
        specs = [{"override": one.override.model_dump(), "cell": vars(one.cell)} for one in adopted]
        # By the source, a later chapter tells code that was removed from code not yet saved.
        source: str | None = ""
        if not is_running(self._store.folder):
            is_saved = self._notebook.is_file()
            source = hash_notebook(read_notebook(self._notebook)) if is_saved else None
        self._store.write(item, json.dumps({"adopted": specs, "source": source}), self._sections)


def _beyond(overrides: Iterable[Override], in_force: list[Adopted]) -> list[Override]:
    """A model may add overrides to those in force, but neither drop one nor apply one twice."""
    new = list(overrides)
    for one in in_force:
        if one.override not in new:
            raise InputError(
                f"{TWO_MODELS}: this model drops the override from {one.place}. "
                f"{one.override.describe()} Build on run.fitted, or remove that override."
            )
        new.remove(one.override)
    for one in in_force:
        if one.override in new:
            raise InputError(
                f"This model repeats the override from {one.place}, which would then apply "
                f"twice. {one.override.describe()} Remove one of the two."
            )
    return new
