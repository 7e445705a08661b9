"""A run as its notebooks see it: the study, and the results that they hand on."""

import datetime as dt
import json
import re
import sys
from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Model
from oprisk_lib.capital import cell_measures
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, worst_first
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, listing
from oprisk_lib.losses import LossHistory
from oprisk_lib.losses.cells import Cell
from oprisk_lib.losses.counts import counting_period
from oprisk_lib.losses.describe import CELL, all_cells
from oprisk_lib.model.plan import Plan, make_plan
from oprisk_lib.model.study import Study
from oprisk_lib.representation import Card, Shown
from oprisk_lib.runs.chapters import find_chapters
from oprisk_lib.runs.draft import find_workplace
from oprisk_lib.runs.folder import ENVIRONMENT, PROGRESS, is_run
from oprisk_lib.runs.handover import HISTORIES, Handover, WatchedStudy, fingerprint
from oprisk_lib.runs.manifest import Environment, this_environment
from oprisk_lib.runs.progress import post
from oprisk_lib.workers import Workers


class Run(Shown):
    """Each chapter saves its results under its own name, and later chapters load them.

    Without arguments it works on the latest run. A finished run is never written to: its results
    are copied to a draft.
    """

    def __init__(self, study_file: str = "", run_folder: str = "") -> None:
        place = find_workplace(str(study_file), str(run_folder))
        if place.notice:
            print(place.notice)
        self._read, self._simulation = set[str](), place.study.simulation
        self.study: Study = WatchedStudy.of(place.study, self._read)
        self.folder = place.folder
        self._handover = Handover(self.folder, fingerprint(place.study))

    def brief(self) -> str:
        return f"Run in {self.folder}"

    def card(self) -> Card:
        return Card(self.brief(), {"Results of": ", ".join(self.chapters) or "no chapter yet"})

    def save(self, chapter: str, results: dict[str, Any], findings: Iterable[Finding] = ()) -> None:
        """Call it last. Infinite and undefined numbers are kept as they are."""
        if chapter in HISTORIES or not re.fullmatch(r"\w[\w -]*", chapter):
            raise InputError(
                f"Results cannot be saved as '{chapter}'. Choose a name of letters and digits, "
                f"other than {' or '.join(HISTORIES)}."
            )
        found = results.get("findings", []) + [asdict(finding) for finding in findings]
        content = json.dumps(results | {"findings": found}, default=_as_plain)
        self._handover.give(chapter).write_text(content, encoding="utf-8")
        self._handover.note_basis(chapter, self._read)

    def load(self, chapter: str) -> dict[str, Any]:
        """Results that the study or an earlier chapter has outdated are refused."""
        return json.loads(self._handover.take(chapter).read_bytes())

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
            for key, value in self.load(chapter).get("published", {}).items():
                if owners.setdefault(key, chapter) != chapter:
                    raise InputError(
                        f"The {owners[key]} and {chapter} chapters both publish '{key}'. Publish "
                        "one of the two under another name."
                    )
                published[key] = value
        return published

    def findings(self) -> list[Finding]:
        """The findings of every chapter so far, worst first."""
        found = (Finding(**item) for name in self.chapters for item in self.load(name)["findings"])
        return worst_first(found)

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
        return self.plan.cells

    def parts_named(self, names: Iterable[str], where: str) -> list[str]:
        return self.plan.parts_named(names, where)

    @property
    def period(self) -> str:
        """The study's counting period, which a unit may override."""
        return counting_period(self.history, self.study.frequency.period)

    @property
    def counted_from(self) -> dt.date:
        return self.study.frequency.start or self.history.start

    def measure_cells(self) -> pd.DataFrame:
        """What each cell would need by itself, by which a unit's capital is shared among them."""
        view = self.history, self.period, self.study.capital, self.workers("measuring cells")
        return cell_measures(*view, self.counted_from, self.plan.scenarios)

    @property
    def capital_factors(self) -> pd.Series | None:
        """Each cell's business-environment factor, if the scores adjust capital."""
        if not self.study.environment or self.study.environment.adjusts != "capital":
            return None
        cells = [*all_cells(self.history.events), *chain(*self.cells.values())]
        factors = {cell: self.plan.factors.get(cell, 1.0) for cell in cells}
        return pd.Series(factors).rename_axis(CELL)

    @cached_property
    def stages(self) -> dict[str, Model]:
        """The model as each source of information is added, with its units still independent."""
        stages = self.load("frequency")["stages"]
        return {title: Model.from_spec(spec) for title, spec in stages.items()}

    @property
    def model(self) -> Model:
        """The last stage. The simulation chapter saves it with its dependence."""
        return list(self.stages.values())[-1]

    @cached_property
    def recorded_model(self) -> Model:
        """The model of the losses that the bank records, to set its data against."""
        return Model.from_spec(self.load("frequency")["recorded"])

    @cached_property
    def top_down_model(self) -> Model | None:
        """All losses as one unit, for a bottom-up study to be compared with."""
        spec = self.load("frequency")["top_down"]
        return Model.from_spec(spec) if spec else None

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
