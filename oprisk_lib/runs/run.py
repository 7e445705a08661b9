"""A run as its notebooks see it: the study, and the results that they hand on."""

import json
import re
import sys
from collections.abc import Iterable
from copy import copy
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from oprisk_lib.chapters.selections import Selections
from oprisk_lib.data import LossHistory
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, catalogue, worst_first
from oprisk_lib.formats import Money, listing
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.overrides import Override
from oprisk_lib.model.study import Study, read_study
from oprisk_lib.report import say
from oprisk_lib.report.result import Findings, Result
from oprisk_lib.representation import Card, Shown
from oprisk_lib.runs import caller, draft
from oprisk_lib.runs.adoption import (
    TWO_MODELS,
    Adoption,
    require_same_choices,
    require_same_losses,
)
from oprisk_lib.runs.chapters import CHAPTER_FILES, chapter_name, find_chapters
from oprisk_lib.runs.folder import ENVIRONMENT, NOTEBOOKS, PROGRESS, STUDY, is_run, is_running
from oprisk_lib.runs.handover import FITS, HISTORIES, Handover, WatchedStudy, fingerprint
from oprisk_lib.runs.manifest import Environment, this_environment
from oprisk_lib.runs.progress import post
from oprisk_lib.workers import Workers

_FITTING = ("severity", "frequency")
_OF_THE_MODEL = (*_FITTING, "simulation", "validation", "allocation")
# The keys of results.json that no chapter publishes.
_RESERVED = {
    "format",
    "data",
    "capital",
    "units",
    "engines",
    "validation",
    "allocation",
    "findings",
}


class Run(Shown):
    """A run as a chapter sees it: the study, the one fitted model, and earlier chapters' results.

    Making it begins the chapter afresh, without whatever the chapter saved or adopted before.

    Parameters
    ----------
    study_file, run_folder
        A chapter's two parameters. Without them it is the run that is executing the notebook, or
        else the latest run. A finished run is never written to: its results are copied to a draft.
    chapter
        The notebook's name, such as "03b_overlay". It is needed only where neither Jupyter nor
        papermill shows which chapter is running. Code that is no chapter sees every result.

    Examples
    --------
    In a chapter of its own, such as 03b_overlay.ipynb::

        run = Run()
        run.adopt(run.fitted.scaled(severity=2, reason="Overlay"))
    """

    def __init__(self, study_file: str = "", run_folder: str = "", *, chapter: str = "") -> None:
        if chapter and not (
            Path(chapter).name == chapter and _file_of(chapter).match(CHAPTER_FILES)
        ):
            raise InputError(f"'{chapter}' is not a chapter's name. Give one like 03b_overlay.")
        self._open(draft.find_workplace(str(study_file), str(run_folder)))
        self._stated = self._place.notebooks / _file_of(chapter) if chapter else None
        if self._place.notice:
            print(self._place.notice)
        # A notebook that is known only by its cells is best told apart when it first uses the run.
        if chapter or caller.given_notebook():
            _ = self._handover

    @classmethod
    def _finished(cls, folder: Path) -> Self:
        """All that the chapters of a run have saved, whatever notebook may be asking."""
        run = object.__new__(cls)
        run._open(draft.Workplace(read_study(folder / STUDY)[0], folder, folder / NOTEBOOKS))
        run._notebook = None
        return run

    def _open(self, place: draft.Workplace) -> None:
        self._place, self._read = place, set[str]()
        self.study: Study = WatchedStudy.of(place.study, self._read)
        self.folder = place.folder

    @cached_property
    def _notebook(self) -> Path | None:
        """The chapter that is being executed, if it is one."""
        place, given = self._place, caller.given_notebook()
        if given:
            return given if given.match(CHAPTER_FILES) else self._stated
        own = (place.sealed or place.folder) / NOTEBOOKS
        matches = caller.matching_chapters([place.notebooks, own])
        if len(matches) > 1 and not self._stated:
            raise InputError(
                f"This could be {listing([path.name for path in matches], 5)}, whose cells so far "
                f'are the same. Say which it is, as in Run(chapter="{matches[0].stem}").'
            )
        return matches[0] if len(matches) == 1 else self._stated

    @cached_property
    def _handover(self) -> Handover:
        place, notebook = self._place, self._notebook
        withdrawn = draft.withdrawn_items(place, notebook.parent if notebook else place.notebooks)
        name = notebook.name if notebook else None
        if gone := sorted(set(withdrawn.values()) - {name}):
            print(f"Left out, as its code has been removed: what {listing(gone, 12)} saved.")
        handover = Handover(self.folder, fingerprint(place.study), name, withdrawn)
        if notebook and not handover.is_running and caller.begins(notebook, self.folder):
            handover.begin_chapter()
        return handover

    @cached_property
    def _adoption(self) -> Adoption:
        return Adoption(self._handover, self._notebook, lambda: self.lda, self._read)

    def brief(self) -> str:
        return f"Run in {self.folder}"

    def card(self) -> Card:
        return Card(self.brief(), {"Results of": ", ".join(self.chapters) or "no chapter yet"})

    @cached_property
    def lda(self) -> LDA:
        """The study's choices, on the losses that the first chapter handed on."""
        lda = LDA.of(self.study, self.history, self.external, self.workers)
        self._check_study(lda)
        return lda

    @property
    def fitted(self) -> FittedModel:
        """The model with the overrides of the study, and those adopted up to this cell."""
        self._require_folder()
        return self._adoption.take()

    def adopt(self, model: FittedModel | LDA) -> None:
        """Make this the model that every later chapter uses, and print any new override.

        Parameters
        ----------
        model
            `run.fitted` with overrides, or a new fit of `run.lda`. In the first chapter it is an
            `LDA`, which hands on its losses. A model that `run.fitted` gave, unchanged, adds no
            override and takes none away.

        Raises
        ------
        InputError
            If the run's figures would then come from two models: its losses or choices are not
            the run's, it drops an override, or capital has already been computed from another.
        """
        if isinstance(model, LDA):
            if not self._place.may_be_new:
                self._require_folder()
            require_same_choices(model.study, self.study)
            if not self._handover.may_give("losses"):
                raise InputError(
                    "The first chapter has handed on its losses. Adopt a fitted model here, as in "
                    "run.adopt(run.fitted.scaled(...))."
                )
            self._save_history(model.history, "losses")
            if external := model.external_history:
                self._save_history(external, "external")
            self._check_study(model)
        elif isinstance(model, FittedModel):
            self._require_ours(model)
            self._announce(self._adoption.give(model))
        else:
            raise InputError(
                f"run.adopt takes a fitted model, not {type(model).__name__}. Give it one such as "
                'run.fitted.scaled(severity=2, reason="...").'
            )

    def save(
        self, chapter: str, results: dict[str, Any] | Result, findings: Iterable[Finding] = ()
    ) -> None:
        """Hand a chapter's results on. Call it last.

        Parameters
        ----------
        chapter
            The name that `load` will take.
        results
            Numbers, texts, and lists and dicts of them. What is under the key "published" joins
            `results.json`. A standard chapter gives a result of the adopted model.
        findings
            They join the run's register.
        """
        if chapter in HISTORIES or not re.fullmatch(r"\w[\w -]*", chapter):
            raise InputError(
                f"Results cannot be saved as '{chapter}'. Choose a name of letters and digits, "
                f"other than {' or '.join(HISTORIES)}."
            )
        self._require_folder()
        if isinstance(results, Result):
            self._require_ours(results._fitted)
            # Scaling comes after the fits, and changes none of them.
            kinds = ["forcing"] if isinstance(results, Selections) else ["forcing", "scaling"]
            self._adoption.require_handed_on(results._fitted.overrides, kinds)
            findings = [*results.findings(), *findings]
            results = results._record()
        elif chapter in _OF_THE_MODEL and self._handover.has(FITS):
            raise InputError(
                f"{TWO_MODELS} if '{chapter}' held anything but a result of the adopted model. "
                "Save your own figures under another name."
            )
        self._require_own_keys(chapter, results.get("published", {}))
        found = results.get("findings", []) + [asdict(finding) for finding in findings]
        content = json.dumps(results | {"findings": found}, default=_as_plain)
        self._handover.give(chapter, self._read).write_text(content, encoding="utf-8")

    def load(self, chapter: str) -> dict[str, Any]:
        """What an earlier chapter saved, unless the study or a chapter before it has changed."""
        return json.loads(self._take(chapter).read_bytes())

    @property
    def chapters(self) -> list[str]:
        """The earlier ones that have saved results; in a draft, results that are up to date."""
        self._require_folder()
        names = list(filter(self._handover.has, self._handover.saved))
        if is_run(self.folder):
            return names
        if outdated := list(filter(self._handover.why_outdated, names)):
            print(f"Left out until they run again: {listing(outdated, 12)}.", file=sys.stderr)
        return [name for name in names if name not in outdated]

    @property
    def published(self) -> dict[str, Any]:
        """What the chapters so far have saved for results.json."""
        published, owners = dict[str, Any](), dict[str, str]()
        for chapter in self.chapters:
            for key, value in self.load(chapter).get("published", {}).items():
                if owners.setdefault(key, chapter) != chapter:
                    raise _published_twice(key, owners[key], chapter)
                published[key] = value
        return published

    def findings(self) -> Findings:
        """The findings of every chapter so far, worst first."""
        found, adopted = [], self._handover.overrides(self._handover.notebook)
        for name in self.chapters:
            own = [Finding(**item) for item in self.load(name)["findings"]]
            if name in _FITTING and adopted:  # Another distribution may since be forced.
                own = [one for one in own if one.id not in catalogue()]
                own += getattr(self.fitted, name).findings()
            found += own
        return Findings(worst_first(found))

    @cached_property
    def history(self) -> LossHistory:
        return LossHistory.load(self._take("losses"))

    @cached_property
    def external(self) -> LossHistory | None:
        return LossHistory.load(self._take("external")) if self.study.external else None

    @cached_property
    def environment(self) -> Environment:
        """With what the run is made; outside `oprisk run`, what is installed here."""
        if (noted := self.folder / ENVIRONMENT).exists():
            return Environment.model_validate_json(noted.read_bytes())
        return this_environment(find_chapters())

    @property
    def money(self) -> Money:
        return Money(self.history.currency)

    def workers(self, task: str) -> Workers:
        """The study's threads or cluster, reporting progress on `task` to the terminal."""
        simulation, log = self._place.study.simulation, self.folder / PROGRESS
        return Workers(
            simulation.threads,
            simulation.scheduler,
            progress=lambda done, total: post(log, "advance", done, total, task),
            notify=lambda notice: post(log, "notify", notice),
        )

    def _save_history(self, history: LossHistory, name: str = "losses") -> None:
        history.save(self._handover.give(name, HISTORIES[name]))

    def _take(self, item: str) -> Path:
        self._require_folder()
        return self._handover.take(item)

    def _announce(self, new: list[Override]) -> None:
        notebook = self._handover.notebook
        # The simulation chapter prints every override itself.
        if not notebook or chapter_name(Path(notebook)) != "simulation":
            for override in new:
                say(override.describe())
        if new and not notebook:
            print(
                "This code is not known to be a chapter, so its override holds here alone. To hand "
                "it on, save it among the chapters under a name like 03b_overlay.ipynb, or say "
                'which chapter it is, as in Run(chapter="03b_overlay").'
            )
        if not is_running(self.folder) and (in_force := self._adoption.in_force()):
            print("In force here:", *(one.override.describe() for one in in_force))

    def _check_study(self, lda: LDA) -> None:
        """As `oprisk run` does before its first chapter. It counts as no reading of the study."""
        if not is_run(self.folder):
            unwatched = copy(lda)
            vars(unwatched)["study"] = self._place.study
            unwatched.check_all()

    def _require_folder(self) -> None:
        """Only handing on the losses makes a new folder, so that a mistyped name makes none."""
        if self._place.is_named:
            draft.require_folder(self.folder)

    def _require_ours(self, work: FittedModel) -> None:
        require_same_choices(work.study, self.study)
        require_same_losses(work, self.history)

    def _require_own_keys(self, chapter: str, published: Iterable[str]) -> None:
        if reserved := sorted(_RESERVED.intersection(published)):
            raise InputError(
                f"A chapter publishes '{reserved[0]}', which would replace the figures of that "
                "name in results.json. Publish it under another name."
            )
        if is_running(self.folder):  # Others may be saving now. They are compared at the end.
            return
        for other in self._handover.saved:
            theirs = json.loads(self._handover.path(other).read_bytes()).get("published", {})
            if other != chapter and (shared := sorted(theirs.keys() & published)):
                raise _published_twice(shared[0], other, chapter)


def _file_of(chapter: str) -> Path:
    return Path(f"{chapter.removesuffix('.ipynb')}.ipynb")


def _published_twice(key: str, first: str, second: str) -> InputError:
    return InputError(
        f"The {first} and {second} chapters both publish '{key}'. Publish one of the two under "
        "another name."
    )


def _as_plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(
        f"A {type(value).__name__} cannot be saved. Give numbers, texts, lists and dicts of them."
    )
