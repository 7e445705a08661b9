"""A run as its notebooks see it: the study, and the results that they hand on."""

import json
import re
import sys
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, catalogue, worst_first
from oprisk_lib.formats import Money, listing
from oprisk_lib.lda import LDA, FittedModel
from oprisk_lib.lda.result import Findings, Result
from oprisk_lib.lda.selections import Selections
from oprisk_lib.losses import LossHistory
from oprisk_lib.model.overrides import Override
from oprisk_lib.model.plan import Plan, make_plan
from oprisk_lib.model.study import Study, read_study
from oprisk_lib.model.workings import Workings
from oprisk_lib.report import say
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
        place = draft.find_workplace(str(study_file), str(run_folder))
        notebook = _find_notebook(place, chapter)
        withdrawn = draft.withdrawn_items(place, notebook.parent if notebook else place.notebooks)
        self._open(place, notebook, withdrawn)
        if place.notice:
            print(place.notice)
        if gone := sorted(set(withdrawn.values()) - {self._handover.notebook}):
            print(f"Left out, as its code has been removed: what {listing(gone, 12)} saved.")
        if notebook and not is_running(self.folder) and not caller.continues(notebook):
            self._handover.begin_chapter()

    @classmethod
    def _finished(cls, folder: Path) -> Self:
        """All that the chapters of a run have saved, whatever notebook may be asking."""
        run, study = object.__new__(cls), read_study(folder / STUDY)[0]
        run._open(draft.Workplace(study, folder, folder / NOTEBOOKS), None, ())
        return run

    def _open(
        self, place: draft.Workplace, notebook: Path | None, withdrawn: Iterable[str]
    ) -> None:
        self._place, self._read = place, set[str]()
        self.study: Study = WatchedStudy.of(place.study, self._read)
        self.folder = place.folder
        name = notebook.name if notebook else None
        self._handover = Handover(self.folder, fingerprint(place.study), name, withdrawn)
        source = draft.hash_notebook(notebook) if notebook and not is_running(self.folder) else ""
        self._adoption = Adoption(
            self._handover, lambda: self.plan, self.workers, self._read, source
        )

    def brief(self) -> str:
        return f"Run in {self.folder}"

    def card(self) -> Card:
        return Card(self.brief(), {"Results of": ", ".join(self.chapters) or "no chapter yet"})

    @cached_property
    def lda(self) -> LDA:
        """The study's choices, on the losses that the first chapter handed on."""
        return LDA._of(self.plan, self.workers)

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
            `LDA`, which hands on its losses.

        Raises
        ------
        InputError
            If the run's figures would then come from two models: its losses or choices are not
            the run's, it drops an override, or capital has already been computed from another.
        """
        if isinstance(model, LDA):
            require_same_choices(model.study, self.study)
            if not self._handover.may_give("losses"):
                raise InputError(
                    "The first chapter has handed on its losses. Adopt a fitted model here, as in "
                    "run.adopt(run.fitted.scaled(...))."
                )
            self._save_history(model._plan.history, "losses")
            if external := model._plan.external:
                self._save_history(external, "external")
            self._check_study(model._plan)
        elif isinstance(model, FittedModel):
            self._require_ours(model._work)
            self._announce(self._adoption.give(model), model)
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
            self._require_ours(results._work)
            # Scaling comes after the fits, and changes none of them.
            kinds = ["forcing"] if isinstance(results, Selections) else ["forcing", "scaling"]
            self._adoption.require_handed_on(results._work.overrides, kinds)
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
        found, is_overridden = [], self._handover.overrides(self._handover.notebook)
        for name in self.chapters:
            own = [Finding(**item) for item in self.load(name)["findings"]]
            if name in _FITTING and is_overridden:  # Another distribution may since be forced.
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
    def plan(self) -> Plan:
        plan = make_plan(self.study, self.history, self.external)
        self._check_study(plan)
        return plan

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

    def _announce(self, new: list[Override], model: FittedModel) -> None:
        notebook = self._handover.notebook
        if (
            not notebook or chapter_name(Path(notebook)) != "simulation"
        ):  # That one prints them all.
            for override in new:
                say(override.describe())
        if new and not notebook:
            print(
                "This code is not known to be a chapter, so its override holds here alone. To hand "
                "it on, save it among the chapters under a name like 03b_overlay.ipynb, or say "
                'which chapter it is, as in Run(chapter="03b_overlay").'
            )
        if model.overrides and not is_running(self.folder):
            print(f"In force here: {model.describe_overrides()}")

    def _check_study(self, plan: Plan) -> None:
        """As `oprisk run` does before its first chapter. It counts as no reading of the study."""
        if not is_run(self.folder):
            replace(plan, study=self._place.study).check_all()

    def _require_folder(self) -> None:
        """Only handing on the losses makes a new folder, so that a mistyped name makes none."""
        if self._place.is_named:
            draft.require_folder(self.folder)

    def _require_ours(self, work: Workings) -> None:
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


def _find_notebook(place: draft.Workplace, chapter: str) -> Path | None:
    stated = place.notebooks / f"{chapter.removesuffix('.ipynb')}.ipynb"
    if chapter and not (Path(chapter).name == chapter and stated.match(CHAPTER_FILES)):
        raise InputError(f"'{chapter}' is not a chapter's name. Give one like 03b_overlay.")
    folders = [place.notebooks, (place.sealed or place.folder) / NOTEBOOKS]
    return caller.find_notebook(folders) or (stated if chapter else None)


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
