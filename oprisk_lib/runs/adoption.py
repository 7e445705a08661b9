"""The one model of a run: how a chapter hands it on, and how the next gets it back."""

import json
from collections.abc import Callable, Iterable
from typing import Any

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.lda import FittedModel
from oprisk_lib.losses import LossHistory
from oprisk_lib.model.fits import Fits
from oprisk_lib.model.overrides import Override, override_from_spec
from oprisk_lib.model.plan import Plan
from oprisk_lib.model.study import Study
from oprisk_lib.model.workings import Workings
from oprisk_lib.released.editions import HOW_TO_UPGRADE
from oprisk_lib.runs.handover import FITS, OVERRIDES, Handover
from oprisk_lib.workers import Workers


class Adoption:
    """A run keeps the candidates that were fitted, and the overrides. The model follows from those.

    `current` is the model that this notebook last took or handed on.
    """

    def __init__(self, handover: Handover) -> None:
        self._handover, self._restored = handover, list[Fits]()
        self._simulated: dict[str, Any] = {}
        self.current: FittedModel | None = None

    @property
    def exists(self) -> bool:
        return self._handover.has(FITS) and not self._handover.why_outdated(FITS)

    def take(self, plan: Callable[[], Plan], workers: Callable[[str], Workers]) -> FittedModel:
        if self.current is None:
            if self._handover.has("severity") and not self._handover.has(FITS):
                raise InputError(
                    "The severity chapter has handed on no fitted model: it is of an earlier "
                    f"version, or no longer calls run.adopt. {HOW_TO_UPGRADE} Then make a new run."
                )
            known = json.loads(self._handover.take(FITS).read_bytes())
            self._restored.append(fits := Fits(plan(), workers))
            fits.restore(known["candidates"])
            self._hold(Workings(fits, tuple(self._stored()[0]), self._recall))
        assert self.current
        return self.current

    def give(self, model: FittedModel, sections: Iterable[str]) -> list[Override]:
        """Hand the model on, and return the overrides that are new."""
        handover, work = self._handover, model._work
        stored, with_fit = self._stored()
        overrides, is_new_fit = list(work.overrides), work.fits not in self._restored
        if is_new_fit and handover.may_give(FITS):
            content = json.dumps({"candidates": work.fits.spec()}, default=lambda x: x.tolist())
            handover.give(FITS).write_text(content, encoding="utf-8")
            handover.note_basis(FITS, sections)
            # By hand, running this chapter again must not undo what later chapters adopted.
            later = [one for one in stored[with_fit:] if one not in overrides]
            overrides, with_fit = overrides + later, len(overrides)
        if overrides != stored:
            if handover.is_running and handover.has("simulation"):
                raise InputError(
                    "This run's figures would come from two models: the simulation chapter has "
                    "computed capital, and this notebook then adopts another model. Adopt it "
                    "before that chapter, in a notebook named like 03b_overlay.ipynb."
                )
            specs = [one.model_dump() for one in overrides]
            content = json.dumps({"overrides": specs, "with_fit": min(with_fit, len(specs))})
            handover.path(OVERRIDES).write_text(content, encoding="utf-8")
        self._hold(
            work if overrides == list(work.overrides) else Workings(work.fits, (*overrides,))
        )
        return [one for one in work.overrides if one not in stored]

    def _hold(self, work: Workings) -> None:
        self.current = FittedModel(work, () if self._handover.is_running else work.overrides)

    def _stored(self) -> tuple[list[Override], int]:
        """The overrides, and how many of them were adopted together with the fit."""
        if not self._handover.has(OVERRIDES):
            return [], 0
        content = json.loads(self._handover.path(OVERRIDES).read_bytes())
        return list(map(override_from_spec, content["overrides"])), content["with_fit"]

    def _recall(self) -> dict[str, Any]:
        """What an earlier chapter saved of capital. What this one saves may be another model's.

        By hand, capital is always computed, as the library itself may be what has changed.
        """
        if not self._simulated and not self._handover.may_give("simulation"):
            self._simulated = json.loads(self._handover.take("simulation").read_bytes())
        return self._simulated if "band" in self._simulated else {}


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


def require_same_losses(work: Workings, ours: LossHistory) -> None:
    theirs = work.plan.history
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
