"""The one model of a run: how a chapter hands it on, and how the next gets it back."""

import json
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oprisk_lib.data import LossHistory
from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.model.fits import Fits
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.overrides import Override, override_from_spec
from oprisk_lib.model.study import Study
from oprisk_lib.runs.caller import Cell, cells_below, current_cell
from oprisk_lib.runs.chapters import hash_notebook, runs_after
from oprisk_lib.runs.handover import FITS, Handover, overrides_of

TWO_MODELS = "This run's figures would come from two models"
SIMULATION = "04_simulation.ipynb"
NO_CELL = Cell()


@dataclass(frozen=True)
class Adopted:
    """An override, with the notebook and cell that adopted it. One of the study has neither."""

    override: Override
    notebook: str | None = None
    cell: Cell = NO_CELL

    @property
    def place(self) -> str:
        if not self.notebook:
            return "the study's overrides"
        return f"In [{self.cell.count}] of {self.notebook}" if self.cell.count else self.notebook


class Adoption:
    """A run keeps the candidates that were fitted, and each chapter's overrides.

    The model follows from those and the study. `sections` are those of the study that have been
    read so far.
    """

    def __init__(
        self,
        handover: Handover,
        notebook: Path | None,
        lda: Callable[[], LDA],
        sections: set[str],
    ) -> None:
        self._handover, self._notebook = handover, notebook
        self._lda, self._sections = lda, sections
        self._restored: Fits | None = None
        self._current: FittedModel | None = None
        self._taken: list[FittedModel] = []
        self._unsaved: list[Adopted] = []  # Those of code that is no chapter.
        self._simulated: dict[str, Any] = {}
        # Cells by their ids in an editor. For each that read the model, the adopting cells that it
        # saw when it first ran, and those that it saw only when it ran again.
        self._first_seen: dict[str | None, set[str | None]] = {}
        self._seen_later: dict[str | None, set[str | None]] = {}
        self._saving_cell: str | None = None

    def take(self) -> FittedModel:
        """The model with the overrides of the study, earlier chapters and the cells above."""
        self._withdraw_this_cell()
        lda = self._current._unforced if self._current else self._restore()
        in_force = self.in_force()
        self._note_reading(in_force)
        overrides = tuple(one.override for one in in_force)
        if not self._current or self._current.overrides != overrides:
            self._current = FittedModel(lda, overrides)
            if saved := self._recall():
                self._current.restore(saved)
        if self._current not in self._taken:
            self._taken.append(self._current)
        return self._current

    def give(self, model: FittedModel) -> list[Override]:
        """Hand the model on, and return the overrides that are new."""
        handover, withdrawn = self._handover, self._withdraw_this_cell()
        in_force = self.in_force()
        overrides = [one.override for one in in_force]
        if model in self._taken and all(one in overrides for one in model.overrides):
            return []
        new = _added_by(model, in_force)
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
        fits = model.fits
        if fits is not self._restored and handover.may_give(FITS):
            content = json.dumps({"candidates": fits.spec()}, default=lambda array: array.tolist())
            handover.give(FITS, self._sections).write_text(content, encoding="utf-8")
        if new:
            notebook, cell = handover.notebook or "this notebook", current_cell()
            self._keep([*self._own(), *(Adopted(one, notebook, cell) for one in new)])
        self._current = model
        return new

    def require_handed_on(self, overrides: Iterable[Override], kinds: Collection[str]) -> None:
        """Stop unless a result's overrides of these `kinds` are those that later chapters get."""
        self._withdraw_this_cell()
        self._saving_cell = current_cell().id
        adopted = [one for one in self._saved() if one.override.kind in kinds]
        shown = [one for one in overrides if one.kind in kinds]
        if missing := [one for one in adopted if one.override not in shown]:
            raise InputError(
                f"{TWO_MODELS}: these results leave out the override from {missing[0].place}. "
                "Adopt it before the cell that computes them, and take them from run.fitted."
            )
        if len(shown) > len(adopted):
            raise InputError(
                f"{TWO_MODELS}: these results have an override that no chapter has adopted. Give "
                "their model to run.adopt first."
            )

    def _restore(self) -> LDA:
        if self._handover.has("severity") and not self._handover.has(FITS):
            raise InputError(
                "The severity chapter has handed on no fitted model: it is from an earlier "
                "version, or no longer calls run.adopt. Run `oprisk init STUDY --upgrade`, and "
                "then make a new run."
            )
        known = json.loads(self._handover.take(FITS).read_bytes())
        self._restored = self._lda().fits
        self._restored.restore(known["candidates"])
        return self._lda()

    def _follows_simulation(self) -> bool:
        handover = self._handover
        if not handover.notebook:
            return False
        simulation = handover.owner("simulation") or SIMULATION
        if simulation == handover.notebook and (cell := current_cell().id):
            # In an editor, the results that this makes out of date can be saved again.
            return cell in self._below(self._saving_cell)
        is_later = runs_after(handover.notebook, simulation)
        return handover.has("simulation") or (is_later and not handover.is_running)

    def _note_reading(self, in_force: list[Adopted]) -> None:
        cell = current_cell().id
        own = {one.cell.id for one in in_force if one.notebook == self._handover.notebook}
        first = self._first_seen.setdefault(cell, own)
        self._seen_later.setdefault(cell, set()).update(own - first)

    def _may_feed_back(self) -> bool:
        """Whether a cell has seen this one's override, and is not known to be below it."""
        cell = current_cell().id
        readers = {reader for reader, seen in self._seen_later.items() if cell in seen}
        return bool(cell and readers - {cell, *self._below(cell)})

    def _below(self, cell: str | None) -> list[str | None]:
        return cells_below(self._notebook, cell) if self._notebook else []

    def _withdraw_this_cell(self) -> list[Override]:
        """A cell that is run again gives up the overrides that it adopted last time."""
        cell, own = current_cell(), self._own()
        stale = [one for one in own if cell.id and one.cell != cell and one.cell.id == cell.id]
        if stale:
            self._keep([one for one in own if one not in stale])
        return [one.override for one in stale]

    def in_force(self) -> list[Adopted]:
        """The overrides that apply at the current cell."""
        below, notebook = self._below(current_cell().id), self._handover.notebook
        saved = [
            one for one in self._saved() if one.notebook != notebook or one.cell.id not in below
        ]
        return saved + self._unsaved

    def _saved(self) -> list[Adopted]:
        adopted = list(map(Adopted, self._lda().stated_overrides))
        for item in self._handover.overrides(self._handover.notebook):
            adopted += self._read(item)
        return adopted

    def _own(self) -> list[Adopted]:
        if not self._handover.notebook:
            return self._unsaved
        item = overrides_of(self._handover.notebook)
        return self._read(item) if self._handover.has(item) else []

    def _read(self, item: str) -> list[Adopted]:
        self._handover.require_up_to_date(item)
        record = json.loads(self._handover.path(item).read_bytes())
        notebook = self._handover.owner(item)
        return [
            Adopted(override_from_spec(one["override"]), notebook, Cell(**one["cell"]))
            for one in record["adopted"]
        ]

    def _keep(self, own: list[Adopted]) -> None:
        if not self._notebook:
            self._unsaved = own
            return
        item = overrides_of(self._notebook.name)
        if not own:
            self._handover.remove(item)
            return
        adopted = [{"override": one.override.model_dump(), "cell": vars(one.cell)} for one in own]
        # By it a later chapter tells code that was removed from code that is not yet saved.
        source = hash_notebook(self._notebook) if not self._handover.is_running else ""
        content = json.dumps({"adopted": adopted, "source": source})
        self._handover.give(item, self._sections).write_text(content, encoding="utf-8")

    def _recall(self) -> dict[str, Any]:
        """What an earlier chapter saved of capital. What this one saves may be another model's.

        By hand, capital is always computed, as the library itself may be what has changed.
        """
        handover = self._handover
        is_earlier = handover.has("simulation") and not handover.may_give("simulation")
        if not self._simulated and handover.is_running and is_earlier:
            self._simulated = json.loads(handover.take("simulation").read_bytes())
        return self._simulated if "band" in self._simulated else {}


def _added_by(model: FittedModel, in_force: list[Adopted]) -> list[Override]:
    """A model may add overrides, but neither drop one nor apply one twice."""
    new = list(model.overrides)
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


def require_same_choices(theirs: Study, ours: Study) -> None:
    """The run prints, stores and verifies its own study."""
    if theirs is ours:
        return
    names = [name for name in Study.model_fields if name not in ("data", "format", "report")]
    given, own = (study.with_paths(lambda path: path.resolve()) for study in (theirs, ours))
    if other := [name for name in names if getattr(given, name) != getattr(own, name)]:
        raise InputError(
            f"This model's choices under {listing(other, 4)} are not the study's, so the run's "
            "figures would come from two models. Change the study, or start from run.lda or "
            "run.fitted and use scaled(...) or forced(...)."
        )


def require_same_losses(work: FittedModel, ours: LossHistory) -> None:
    theirs = work.lda.history
    facts = ("start", "end", "threshold", "currency", "reference_month")
    is_same = theirs is ours or (
        theirs.events.equals(ours.events)
        and all(getattr(theirs, name) == getattr(ours, name) for name in facts)
    )
    if work.fits.kept or not is_same:
        raise InputError(
            "This model is a refit, or is of other losses than the first chapter handed on, so the "
            "run's figures would come from two models. Change the losses in the study or in that "
            "chapter."
        )
