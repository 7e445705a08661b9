"""A run as its notebooks see it: the study, the one model, and the results that they hand on."""

import json
import re
import sys
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from oprisk_lib.data import LossHistory
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, Findings, catalogue, worst_first
from oprisk_lib.formats import Money, listing
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.overrides import Override
from oprisk_lib.model.study import Study, read_study
from oprisk_lib.report import say
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card, Shown
from oprisk_lib.runs import caller, draft
from oprisk_lib.runs.adoption import TWO_MODELS, OverrideLog
from oprisk_lib.runs.chapters import CHAPTER_FILES, chapter_name, find_chapters
from oprisk_lib.runs.folder import ENVIRONMENT, NOTEBOOKS, PROGRESS, STUDY, is_run, is_running
from oprisk_lib.runs.manifest import Environment, hash_content, this_environment
from oprisk_lib.runs.progress import post
from oprisk_lib.runs.store import FITS, HISTORIES, Store, WatchedStudy, fingerprint
from oprisk_lib.workers import Workers

_FITTING_CHAPTERS = ("severity", "frequency")
_MODEL_CHAPTERS = (*_FITTING_CHAPTERS, "simulation", "validation", "allocation")
# The keys of results.json that no chapter publishes.
_RESERVED_KEYS = {
    "format",
    "data",
    "capital",
    "units",
    "engines",
    "validation",
    "allocation",
    "findings",
}

# The chapters that share a kernel would each read the losses, form the units and average the tails.
# This work is kept by the content of what it is made from, so it can carry nothing else between
# them. It is used only while a run is executing: by hand, a notebook may have altered the objects.
_formed_units: dict[str, tuple[LDA, set[str]]] = {}


@lru_cache(maxsize=len(HISTORIES))
def _cached_history(folder: Path, content_hash: str) -> LossHistory:
    return LossHistory.load(folder)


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

    Attributes
    ----------
    study
        The choices. What the chapter saves goes out of date when a section that it read changes.
    folder
        Where results are read and saved: the run's folder, or a draft.

    Examples
    --------
    In a chapter of its own, such as 03b_overlay.ipynb::

        run = Run()
        run.adopt(run.fitted.scaled(severity=2, reason="Overlay"))
    """

    def __init__(self, study_file: str = "", run_folder: str = "", *, chapter: str = "") -> None:
        file = Path(f"{chapter.removesuffix('.ipynb')}.ipynb")
        if chapter and not (Path(chapter).name == chapter and file.match(CHAPTER_FILES)):
            raise InputError(f"'{chapter}' is not a chapter's name. Give one like 03b_overlay.")
        self._open(draft.find_workplace(str(study_file), str(run_folder)))
        self._stated_notebook = self._place.notebooks / file if chapter else None
        if self._place.notice:
            print(self._place.notice)
        # A notebook that is known only by its cells is best told apart when it first uses the run.
        if chapter or caller.given_notebook():
            _ = self._store

    @classmethod
    def _finished(cls, folder: Path) -> Self:
        """All that the chapters of a run have saved, whatever notebook may be asking."""
        run = object.__new__(cls)
        run._open(draft.Workplace(read_study(folder / STUDY)[0], folder, folder / NOTEBOOKS))
        run._notebook = None
        return run

    def _open(self, place: draft.Workplace) -> None:
        self._place = place
        self._sections_read: set[str] = set()
        self._model: FittedModel | None = None  # The last that was given out or adopted.
        self._models_given: list[FittedModel] = []
        self._has_restored_fits = False
        self.study: Study = WatchedStudy.of(place.study, self._sections_read)
        self.folder = place.folder

    def brief(self) -> str:
        """The run in one line, for its `repr`."""
        return f"Run in {self.folder}"

    def card(self) -> Card:
        """What a cell shows of the run: its folder, and the chapters whose results it sees."""
        return Card(self.brief(), {"Results of": ", ".join(self.chapters) or "no chapter yet"})

    # The losses and the model.

    @cached_property
    def history(self) -> LossHistory:
        """The bank's losses, as the first chapter handed them on."""
        return self._load_history("losses")

    @cached_property
    def external(self) -> LossHistory | None:
        """The external losses that the first chapter handed on. None if the study has none."""
        return self._load_history("external") if self.study.external else None

    @cached_property
    def lda(self) -> LDA:
        """The study's choices on those losses, before anything is fitted."""
        history, external = self.history, self.external
        if not is_running(self.folder):
            lda = LDA.of(self.study, history, external, self.workers)
            self._check_study(lda)
            return lda

        items = HISTORIES if external else ["losses"]
        key = hash_content([str(self.folder.resolve()), self._store.study, *map(self._use, items)])
        if key not in _formed_units:
            _formed_units.clear()
            sections: set[str] = set()
            study = WatchedStudy.of(self._place.study, sections)
            _formed_units[key] = LDA.of(study, history, external), sections
        shared, sections = _formed_units[key]
        self._sections_read |= sections
        # The candidates are not shared: a chapter gets those from the run folder, or fits them.
        fits = replace(shared.fits, workers=self.workers, known={}, kept={})
        return shared.altered(study=self.study, fits=fits)

    @property
    def fitted(self) -> FittedModel:
        """The run's model, with the overrides of the study and those adopted up to this cell.

        Raises
        ------
        InputError
            If no earlier chapter has adopted a fitted model, or that model is out of date.
        """
        self._require_folder()
        lda = self._model._unforced if self._model else self._restore_fits()
        overrides = self._overrides.read()
        if not self._model or self._model.overrides != overrides:
            self._model = FittedModel(lda, overrides)
            self._restore_capital(self._model)
        if self._model not in self._models_given:
            self._models_given.append(self._model)
        return self._model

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
            self._adopt_losses(model)
        elif isinstance(model, FittedModel):
            self._adopt_fitted(model)
        else:
            raise InputError(
                f"run.adopt takes a fitted model, not {type(model).__name__}. Give it one such as "
                'run.fitted.scaled(severity=2, reason="...").'
            )

    # The chapters' results.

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

        Raises
        ------
        InputError
            If another chapter has used the name or a published key, or the results are of another
            model than the adopted one.
        """
        if chapter in HISTORIES or not re.fullmatch(r"\w[\w -]*", chapter):
            raise InputError(
                f"Results cannot be saved as '{chapter}'. Choose a name of letters and digits, "
                f"other than {' or '.join(HISTORIES)}."
            )
        self._require_folder()
        if isinstance(results, Result):
            self._require_adopted(results)
            findings = [*results.findings(), *findings]
            results = results._record()
        elif chapter in _MODEL_CHAPTERS and self._store.has(FITS):
            raise InputError(
                f"{TWO_MODELS} if '{chapter}' held anything but a result of the adopted model. "
                "Save your own figures under another name."
            )
        self._require_free_keys(chapter, results.get("published", {}))
        found = results.get("findings", []) + [asdict(finding) for finding in findings]
        text = json.dumps(results | {"findings": found}, default=_as_plain)
        self._store.write(chapter, text, self._sections_read)

    def load(self, chapter: str) -> dict[str, Any]:
        """Read what an earlier chapter saved.

        Parameters
        ----------
        chapter
            The name that it gave to `save`, such as "simulation".

        Returns
        -------
        dict
            Its results in JSON's types, with its findings under "findings".

        Raises
        ------
        InputError
            If no earlier chapter saved under that name, or what it read has changed since.
        """
        self._require_folder()
        return self._store.read(chapter)

    @property
    def chapters(self) -> list[str]:
        """The names that `load` can take. In a draft, results that are out of date are left out."""
        self._require_folder()
        names = list(filter(self._store.has, self._store.results()))
        if is_run(self.folder):
            return names
        outdated = list(filter(self._store.why_outdated, names))
        if outdated:
            print(f"Left out until they run again: {listing(outdated, 12)}.", file=sys.stderr)
        return [name for name in names if name not in outdated]

    @property
    def published(self) -> dict[str, Any]:
        """What the chapters so far have saved for results.json, by its key there."""
        published: dict[str, Any] = {}
        for chapter in self.chapters:
            published |= self.load(chapter).get("published", {})
        return published

    def findings(self) -> Findings:
        """The findings of every chapter so far, as a list with the worst first."""
        has_overrides = bool(self._store.overrides(self._store.notebook))
        found = []
        for name in self.chapters:
            saved = [Finding(**item) for item in self.load(name)["findings"]]
            if name in _FITTING_CHAPTERS and has_overrides:
                # Another distribution may since be forced, so the standard checks are repeated.
                saved = [finding for finding in saved if finding.id not in catalogue()]
                saved += getattr(self.fitted, name).findings()
            found += saved
        return Findings(worst_first(found))

    # The circumstances.

    @cached_property
    def environment(self) -> Environment:
        """The code, packages and machine of the run. In a draft, those that are in use here."""
        if (self.folder / ENVIRONMENT).exists():
            return Environment.noted_in(self.folder)
        return this_environment(find_chapters())

    @property
    def money(self) -> Money:
        """A function that writes an amount in the losses' currency, as in `run.money(1.5e6)`."""
        return Money(self.history.currency)

    def workers(self, task: str) -> Workers:
        """The study's threads or cluster. The terminal shows their progress as that of `task`."""
        simulation = self._place.study.simulation
        log = self.folder / PROGRESS
        return Workers(
            simulation.threads,
            simulation.scheduler,
            progress=lambda done, total: post(log, "advance", done, total, task),
            notify=lambda notice: post(log, "notify", notice),
        )

    # This chapter's place in the run.

    @cached_property
    def _notebook(self) -> Path | None:
        """The chapter that is being executed, if it is one."""
        given = caller.given_notebook()
        if given:
            return given if given.match(CHAPTER_FILES) else self._stated_notebook
        executed_copies = (self._place.sealed or self.folder) / NOTEBOOKS
        matches = caller.matching_chapters([self._place.notebooks, executed_copies])
        if len(matches) > 1 and not self._stated_notebook:
            raise InputError(
                f"This could be {listing([path.name for path in matches], 5)}, whose cells so far "
                f'are the same. Say which it is, as in Run(chapter="{matches[0].stem}").'
            )
        return matches[0] if len(matches) == 1 else self._stated_notebook

    @cached_property
    def _store(self) -> Store:
        place, notebook = self._place, self._notebook
        name = notebook.name if notebook else None
        withdrawn = draft.withdrawn_items(place, notebook.parent if notebook else place.notebooks)
        removed = sorted(set(withdrawn.values()) - {name})
        if removed:
            print(f"Left out, as its code has been removed: what {listing(removed, 12)} saved.")
        store = Store(self.folder, fingerprint(place.study), name, withdrawn)
        if notebook and not is_running(self.folder) and caller.begins(notebook, self.folder):
            store.begin_chapter()
        return store

    @cached_property
    def _overrides(self) -> OverrideLog:
        stated = self.lda.stated_overrides
        return OverrideLog(self._store, self._notebook, stated, self._sections_read)

    # Handing the model on, and getting it back.

    def _adopt_losses(self, lda: LDA) -> None:
        if not self._place.may_be_new:
            self._require_folder()
        self._require_same_choices(lda.study)
        if not self._store.may_write("losses"):
            raise InputError(
                "The first chapter has handed on its losses. Adopt a fitted model here, as in "
                "run.adopt(run.fitted.scaled(...))."
            )
        self._save_history(lda.history)
        if lda.external_history:
            self._save_history(lda.external_history, "external")
        self._check_study(lda)

    def _save_history(self, history: LossHistory, item: str = "losses") -> None:
        history.save(self._store.claim(item, HISTORIES[item]))

    def _load_history(self, item: str) -> LossHistory:
        content_hash = self._use(item)
        if is_running(self.folder):
            return _cached_history(self._store.path(item).resolve(), content_hash)
        return LossHistory.load(self._store.path(item))

    def _use(self, item: str) -> str:
        self._require_folder()
        return self._store.use(item)

    def _adopt_fitted(self, model: FittedModel) -> None:
        """A run keeps the candidates and the overrides. The model follows from those."""
        self._require_ours(model)
        is_unchanged = model in self._models_given
        new = self._overrides.additions(model.overrides, is_unchanged)
        if new or not is_unchanged:
            is_restored = self._has_restored_fits and model.fits is self.lda.fits
            if not is_restored and self._store.may_write(FITS):
                text = json.dumps({"candidates": model.fits.spec()}, default=_as_plain)
                self._store.write(FITS, text, self._sections_read)
            self._overrides.add(new)
            self._model = model
        self._announce(new)

    def _restore_fits(self) -> LDA:
        if self._store.has("severity") and not self._store.has(FITS):
            raise InputError(
                "The severity chapter has handed on no fitted model: it is from an earlier "
                "version, or no longer calls run.adopt. Run `oprisk init STUDY --upgrade`, and "
                "then make a new run."
            )
        candidates = self._store.read(FITS)["candidates"]
        self.lda.fits.restore(candidates)
        self._has_restored_fits = True
        return self.lda

    def _restore_capital(self, model: FittedModel) -> None:
        """Give the model what an earlier chapter saved of capital, so as not to simulate again.

        What this chapter saves may be another model's. By hand, capital is always computed, as
        the library itself may be what has changed.
        """
        is_earlier = self._store.has("simulation") and not self._store.may_write("simulation")
        if is_earlier and is_running(self.folder):
            saved = self._store.read("simulation")
            if "band" in saved:
                model.restore(saved)

    def _announce(self, new: list[Override]) -> None:
        notebook = self._notebook
        # The simulation chapter prints every override itself.
        if not notebook or chapter_name(notebook) != "simulation":
            for override in new:
                say(override.describe())
        if new and not notebook:
            print(
                "This code is not known to be a chapter, so its override holds here alone. To hand "
                "it on, save it among the chapters under a name like 03b_overlay.ipynb, or say "
                'which chapter it is, as in Run(chapter="03b_overlay").'
            )
        in_force = [] if is_running(self.folder) else self._overrides.in_force()
        if in_force:
            print("In force here:", *(one.override.describe() for one in in_force))

    # Refusals.

    def _check_study(self, lda: LDA) -> None:
        """As `oprisk run` does before its first chapter. It counts as no reading of the study."""
        if not is_run(self.folder):
            lda.altered(study=self._place.study).check_all()

    def _require_folder(self) -> None:
        """Only handing on the losses makes a new folder, so that a mistyped name makes none."""
        if self._place.is_named:
            draft.require_folder(self.folder)

    def _require_adopted(self, result: Result) -> None:
        self._require_ours(result._fitted)
        # Scaling comes after the fits, and changes none of them.
        is_of_fits = result in (result._fitted.severity, result._fitted.frequency)
        kinds = ["forcing"] if is_of_fits else ["forcing", "scaling"]
        self._overrides.require_adopted(result._fitted.overrides, kinds)

    def _require_ours(self, model: FittedModel) -> None:
        """The model must be a fit of this run's losses, under its choices."""
        self._require_same_choices(model.study)
        theirs, ours = model.lda.history, self.history
        facts = ("start", "end", "threshold", "currency", "reference_month")
        is_same = theirs is ours or (
            theirs.events.equals(ours.events)
            and all(getattr(theirs, name) == getattr(ours, name) for name in facts)
        )
        if model.fits.kept or not is_same:
            raise InputError(
                "This model is a refit, or is of other losses than the first chapter handed on, so "
                "the run's figures would come from two models. Change the losses in the study or "
                "in that chapter."
            )

    def _require_same_choices(self, study: Study) -> None:
        """It is the run's study that is printed, stored and verified."""
        if study is self.study:
            return
        theirs = study.with_paths(lambda path: path.resolve())
        ours = self.study.with_paths(lambda path: path.resolve())
        names = [name for name in Study.model_fields if name not in ("data", "format", "report")]
        different = [name for name in names if getattr(theirs, name) != getattr(ours, name)]
        if different:
            raise InputError(
                f"This model's choices under {listing(different, 4)} are not the study's, so the "
                "run's figures would come from two models. Change the study, or start from run.lda "
                "or run.fitted and use scaled(...) or forced(...)."
            )

    def _require_free_keys(self, chapter: str, keys: Iterable[str]) -> None:
        """No key of results.json may be written twice."""
        reserved = sorted(_RESERVED_KEYS.intersection(keys))
        if reserved:
            raise InputError(
                f"A chapter publishes '{reserved[0]}', which would replace the figures of that "
                "name in results.json. Publish it under another name."
            )
        for other in self._store.results():
            shared = sorted(self._store.peek(other).get("published", {}).keys() & keys)
            if shared and other != chapter:
                raise InputError(
                    f"The {other} and {chapter} chapters both publish '{shared[0]}'. Publish one "
                    "of the two under another name."
                )


def _as_plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(
        f"A {type(value).__name__} cannot be saved. Give numbers, texts, lists and dicts of them."
    )
