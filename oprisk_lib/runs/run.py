"""A run as its notebooks see it: the study, and the results that they hand on."""

import datetime as dt
import json
import re
import sys
from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Model
from oprisk_lib.capital.contributions import Holdings
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, catalogue, worst_first
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, listing
from oprisk_lib.lda import LDA, FittedModel
from oprisk_lib.lda.result import Findings, Result
from oprisk_lib.lda.selections import Selections
from oprisk_lib.losses import LossHistory
from oprisk_lib.losses.cells import Cell
from oprisk_lib.model.overrides import Override
from oprisk_lib.model.plan import Plan, make_plan
from oprisk_lib.model.study import Study
from oprisk_lib.model.workings import Workings
from oprisk_lib.released.adjustments import restated
from oprisk_lib.released.editions import require_released_methods
from oprisk_lib.released.notebooks import handed_on, require_adopted
from oprisk_lib.report import say
from oprisk_lib.representation import Card, Shown
from oprisk_lib.runs.adoption import Adoption, require_same_choices, require_same_losses
from oprisk_lib.runs.chapters import find_chapters
from oprisk_lib.runs.draft import find_workplace
from oprisk_lib.runs.folder import ENVIRONMENT, PROGRESS, is_run
from oprisk_lib.runs.handover import HISTORIES, OVERRIDES, Handover, WatchedStudy, fingerprint
from oprisk_lib.runs.manifest import Environment, this_environment
from oprisk_lib.runs.progress import post
from oprisk_lib.workers import Workers

# They take the fitted model as it is, overrides and all. So none may change once they have run.
_FIGURES = ("simulation", "validation", "allocation", "sensitivity", "regulatory", "movement")
_FITTING = ("severity", "frequency")


class Run(Shown):
    """A run as a chapter sees it: the study, the one fitted model, and the results so far.

    Parameters
    ----------
    study_file, run_folder
        A chapter's two parameters. Without them it is the run that is executing the notebook, or
        else the latest run. A finished run is never written to: its results are copied to a draft.

    Examples
    --------
    In a chapter of its own, such as 03b_overlay.ipynb::

        run = Run()
        run.adopt(run.fitted.scaled(severity=2, reason="Overlay"))
    """

    def __init__(self, study_file: str = "", run_folder: str = "") -> None:
        place = find_workplace(str(study_file), str(run_folder))
        if place.notice:
            print(place.notice)
        self._read, self._simulation = set[str](), place.study.simulation
        self.study: Study = WatchedStudy.of(place.study, self._read)
        self.folder = place.folder
        self._handover = Handover(self.folder, fingerprint(place.study))
        self._adoption = Adoption(self._handover)
        self._handed_on: tuple[Override, ...] | None = None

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
        """The model that was last adopted, with its overrides."""
        return self._adoption.take(lambda: self.plan, self.workers)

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
            the run's, or capital has already been computed from another.
        """
        if isinstance(model, LDA):
            require_same_choices(model.study, self.study)
            if not self._handover.may_give("losses"):
                raise InputError(
                    "The first chapter has handed on its losses. Adopt a fitted model here, as in "
                    "run.adopt(run.fitted.scaled(...))."
                )
            self.save_history(model._plan.history)
            if external := model._plan.external:
                self.save_history(external, "external")
        elif isinstance(model, FittedModel):
            self._require_ours(model._work)
            for override in self._adoption.give(model, self._read):
                say(override.describe())
            self._handed_on = model.overrides
            if not self._handover.is_running and self.fitted.overrides:
                print(f"In force in this draft: {self.fitted.describe_overrides()}")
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
        if isinstance(results, Result):
            self._require_adopted(results)
            findings = [*results.findings(), *findings]
            results = results._record()
        elif chapter in (*_FITTING, *_FIGURES) and self._adoption.exists:
            plain = json.loads(json.dumps(results, default=_as_plain))
            require_adopted(chapter, plain, self.fitted._work, not self._handover.has(chapter))
        elif chapter == "severity" and "units" in results:
            require_released_methods(self.study)
        if chapter == "simulation" and "insurance" in results.get("published", {}):
            results = restated(results, self.money)
        if chapter in _FIGURES and self._adoption.exists:
            self._handover.rest_on(OVERRIDES)
        found = results.get("findings", []) + [asdict(finding) for finding in findings]
        content = json.dumps(results | {"findings": found}, default=_as_plain)
        self._handover.give(chapter).write_text(content, encoding="utf-8")
        self._handover.note_basis(chapter, self._read)

    def load(self, chapter: str) -> dict[str, Any]:
        """What a chapter saved, unless the study or an earlier chapter has changed since."""
        saved = self._saved(chapter)
        if chapter in _FITTING and self._adoption.exists:
            saved |= handed_on(chapter, self.fitted._work)
        return saved

    def _saved(self, chapter: str) -> dict[str, Any]:
        return json.loads(self._handover.take(chapter).read_bytes())

    def _require_ours(self, work: Workings) -> None:
        require_same_choices(work.study, self.study)
        require_same_losses(work, self.history)

    def _require_adopted(self, result: Result) -> None:
        self._require_ours(result._work)
        adopted = self.fitted.overrides if self._handed_on is None else self._handed_on
        shown = result._work.overrides
        if isinstance(result, Selections):  # Scaling comes after the fits, and changes none.
            adopted, shown = (
                tuple(o for o in both if o.kind == "forcing") for both in (adopted, shown)
            )
        if shown != adopted:
            raise InputError(
                "This run's figures would come from two models: this chapter shows the results of "
                "one, and another is adopted. Make the override in the cell that first names the "
                "model, and give that model to run.adopt before the simulation chapter saves."
            )

    @property
    def chapters(self) -> list[str]:
        """Those that have saved their results; in a draft, those whose results are up to date."""
        names = self._handover.chapters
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
            for key, value in self._saved(chapter).get("published", {}).items():
                if owners.setdefault(key, chapter) != chapter:
                    raise InputError(
                        f"The {owners[key]} and {chapter} chapters both publish '{key}'. Publish "
                        "one of the two under another name."
                    )
                published[key] = value
        return published

    def findings(self) -> Findings:
        """The findings of every chapter so far, worst first."""
        found = []
        for name in self.chapters:
            own = [Finding(**item) for item in self._saved(name)["findings"]]
            if name in _FITTING and self._handover.has(OVERRIDES):  # Another may since be forced.
                own = [one for one in own if one.id not in catalogue()]
                own += getattr(self.fitted, name).findings()
            found += own
        return Findings(worst_first(found))

    def save_history(self, history: LossHistory, name: str = "losses") -> None:
        """The bank's own `losses`, or the `external` ones."""
        history.save(self._handover.give(name))
        self._handover.note_basis(name, HISTORIES[name])

    @cached_property
    def history(self) -> LossHistory:
        return LossHistory.load(self._handover.take("losses"))

    @cached_property
    def external(self) -> LossHistory | None:
        return LossHistory.load(self._handover.take("external")) if self.study.external else None

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.study, self.history, self.external)

    @property
    def units(self) -> dict[str, UnitOfMeasure]:
        """Each unit of measure that has losses, by its name."""
        return self.plan.units

    @property
    def cells(self) -> dict[str, list[Cell]]:
        plan = self.plan
        return Holdings(plan.cells, lambda: plan.split(self.model, self.workers("measuring cells")))

    def parts_named(self, names: Iterable[str], where: str) -> list[str]:
        return self.plan.parts_named(names, where)

    @property
    def period(self) -> str:
        return self.plan.period

    @property
    def counted_from(self) -> dt.date:
        return self.plan.counted_from

    def measure_cells(self) -> pd.DataFrame:
        return self.plan.measure_cells(self.workers("measuring cells"))

    @property
    def capital_factors(self) -> pd.Series | None:
        return self.plan.capital_factors

    @property
    def stages(self) -> dict[str, Model]:
        """The model as each source of information is added, with its units still independent."""
        return dict(self.fitted._work.stages if self._adoption.exists else self._saved_stages)

    @cached_property
    def _saved_stages(self) -> dict[str, Model]:
        stages = self.load("frequency")["stages"]
        return {title: Model.from_spec(spec, fitted=True) for title, spec in stages.items()}

    @property
    def model(self) -> Model:
        """The last stage. `fitted.model` has the dependence too."""
        return list(self.stages.values())[-1]

    @cached_property
    def recorded_model(self) -> Model:
        """The model of the losses that the bank records, to set its data against."""
        return Model.from_spec(self.load("frequency")["recorded"], fitted=True)

    @cached_property
    def top_down_model(self) -> Model | None:
        """All losses as one unit, for a bottom-up study to be compared with."""
        spec = self.load("frequency")["top_down"]
        return Model.from_spec(spec, fitted=True) if spec else None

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
        simulation, log = self._simulation, self.folder / PROGRESS
        return Workers(
            simulation.threads,
            simulation.scheduler,
            progress=lambda done, total: post(log, "advance", done, total, task),
            notify=lambda notice: post(log, "notify", notice),
        )


def _as_plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(
        f"A {type(value).__name__} cannot be saved. Give numbers, texts, lists and dicts of them."
    )
