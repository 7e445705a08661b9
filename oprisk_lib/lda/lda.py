"""Losses and the choices for modelling them, before anything is fitted."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data import describe
from oprisk_lib.errors import InputError
from oprisk_lib.lda.fitted import FittedModel
from oprisk_lib.lda.losses import Losses, read_losses, require_losses
from oprisk_lib.model.fits import Fits
from oprisk_lib.model.migration import migrate_study, tell
from oprisk_lib.model.plan import Plan, plan_for
from oprisk_lib.model.study import Study, load_study
from oprisk_lib.model.workings import Workings
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.grid import Grid
from oprisk_lib.report.result import Findings
from oprisk_lib.report.tables import data as tables
from oprisk_lib.report.tables import units as unit_tables
from oprisk_lib.representation import Card, Shown
from oprisk_lib.schema import validate
from oprisk_lib.validation.units import plan_findings
from oprisk_lib.workers import Workers


@dataclass(frozen=True, eq=False, init=False)
class LDA(Shown):
    """The loss distribution approach: losses, and the choices for modelling them.

    Parameters
    ----------
    losses
        The result of `read_losses`.
    **choices
        Any sections of a study but `data`, such as `approach`, `units`, `severity`, `frequency`,
        `external`, `scenarios`, `environment`, `overrides`, `dependence`, `insurance`,
        `allocation` and `capital`. A section has the study's keys, in a dict. Wherever a key takes
        a `file`, it takes a DataFrame too.

    Raises
    ------
    InputError
        For whatever a study with these choices would be refused for.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> losses = read_losses(example_table(), threshold=10_000)
    >>> lda = LDA(losses, approach="bottom_up", units={"by": "business_line"})
    >>> int(lda.units()["losses"].sum()) == len(losses)
    True
    >>> LDA(losses, capital={"level": 0.9995}).fit().study.capital.level
    0.9995
    """

    _fits: Fits

    def __init__(self, losses: Losses, /, **choices: Any) -> None:
        losses = require_losses(losses, "LDA")
        if "data" in choices:
            raise InputError("The keys of `data` belong to read_losses. Give them there.")
        given, notices = migrate_study({k: one for k, one in choices.items() if one is not None})
        study = validate(Study, {"data": losses.settings} | given)
        tell(notices)
        self._start(plan_for(study, losses))
        self._plan.check_all()

    @classmethod
    def from_study(cls, study: str | PathLike[str] | Study, losses: Losses | None = None) -> "LDA":
        """The losses and choices of a study.

        Parameters
        ----------
        study
            The path of a study file, or a chapter's `run.study`.
        losses
            Losses to use in place of those that the study names.

        Examples
        --------
        After `oprisk example --out data`:

        >>> LDA.from_study("data/bottom-up.yml")
        <Bottom-up LDA of 20,521 losses in 9 units>
        """
        if not isinstance(study, str | PathLike | Study):
            raise InputError(f"from_study takes the path of a study, not {type(study).__name__}.")
        choices = study if isinstance(study, Study) else load_study(Path(study).expanduser())
        losses = read_losses(choices.data) if losses is None else require_losses(losses, "LDA")
        plan = plan_for(choices, losses)
        # A run has checked its study, and a chapter that read all of it could never be reused.
        if choices is not study:
            plan.check_all()
        return cls._of(plan)

    @classmethod
    def _of(cls, plan: Plan, workers: Callable[[str], Workers] | None = None) -> "LDA":
        lda = object.__new__(cls)
        lda._start(plan, workers)
        return lda

    def _start(self, plan: Plan, workers: Callable[[str], Workers] | None = None) -> None:
        def as_the_study_says(task: str) -> Workers:
            return Workers(plan.study.simulation.threads, plan.study.simulation.scheduler)

        object.__setattr__(self, "_fits", Fits(plan, workers or as_the_study_says))

    def fit(self) -> FittedModel:
        """Fit a severity and a frequency for each unit, and apply the study's `overrides`.

        Only what the model depends on is fitted now. The other candidates, capital and
        every check are computed when they are asked for.

        Raises
        ------
        InputError
            If no candidate can be selected for a unit.
        """
        return FittedModel(Workings(self._fits, self._plan.stated_overrides))

    @property
    def study(self) -> Study:
        """Every choice, with its default filled in."""
        return self._plan.study

    @property
    def losses(self) -> Losses:
        return Losses.of(self._plan.history, self.study.data)

    @property
    def external(self) -> Losses | None:
        """Other banks' losses, in this bank's currency and prices."""
        history, settings = self._plan.external, self.study.external
        return Losses.of(history, settings) if history and settings else None

    @property
    def bottom_up(self) -> bool:
        return self._plan.bottom_up

    def units(self) -> pd.DataFrame:
        """The units of measure, the costliest first, and whether each is `fitted`."""
        plan = self._plan
        rows = {
            name: (len(unit.losses), unit.amounts.sum(), unit.amounts.max(), name in plan.fitted)
            for name, unit in plan.units.items()
        }
        numbers = pd.DataFrame(rows.values(), list(rows), ["losses", "total", "largest", "fitted"])
        printed = unit_tables.definition(plan.units, plan.fitted, self.losses._money)
        return ResultFrame(printed, numbers.rename_axis("unit"))

    def mergers(self) -> pd.DataFrame | None:
        """The sparse groups that each unit takes in."""
        units = self._plan.units
        is_merged = any(unit.group.merged for unit in units.values())
        return ResultFrame(unit_tables.mergers(units)) if is_merged else None

    def sufficiency_by_line(self) -> pd.DataFrame | None:
        """Each business line's losses, and whether they are `enough` to be modelled alone."""
        has_lines = Grid.of(self._plan.history.events).has_lines
        return self._sufficiency(["business_line"], "Business line") if has_lines else None

    def sufficiency_by_cell(self) -> pd.DataFrame | None:
        """The same for each cell that has losses."""
        has_types = Grid.of(self._plan.history.events).has_types
        return self._sufficiency(describe.CELL, "Cell") if has_types else None

    def findings(self) -> Findings:
        """What a validator should know about the data and the units."""
        return Findings(plan_findings(self._plan))

    def describe_external(self) -> str:
        if not (external := self.external) or not self.study.external:
            return ""
        scale, by_size = self.study.external.scale, self.study.external.own_size
        by = ["the size of their banks"] * bool(by_size) + [f"{scale:g}"] * (scale != 1)
        return (
            f"There are {len(external):,} external losses of "
            f"{external._money.exact(external.threshold)} and more, from "
            f"{formats.day(external.start)} to {formats.day(external.end)}. "
            + (
                f"The study has scaled them by {' and by '.join(by)}."
                if by
                else "They are not scaled."
            )
        )

    def describe_sufficiency(self) -> str:
        history, fewest = self._plan.history, self.study.cells.fewest_losses
        text = f"The study takes {fewest:,} losses as enough to model a group alone. "
        if not Grid.of(history.events).has_cells:
            return text + f"The one cell here has {len(history.events):,}."
        cells = describe.sufficiency(history, describe.CELL, fewest)
        covered = cells.loc[cells["enough"], "total"].sum() / cells["total"].sum()
        reach = formats.part_of(cells["enough"].sum(), len(cells), "cell")
        holding = f", holding {formats.share(covered)} of the total loss" if covered else ""
        return text + f"That is reached in {reach} with losses{holding}."

    def describe_units(self) -> str:
        rule, named, which = self.study.units, "", "Losses"
        how = f"by {rule.sorted_by.replace('_', ' ')}"
        if rule.groups:
            named = f"The study names {formats.plural(len(rule.groups), 'group')}. "
            which = "The other losses"
        return (
            f"{named}{which} are taken {'as one group' if rule.sorted_by == 'group' else how}, and "
            f"a group needs {rule.fewest_losses:,} losses. That gives "
            f"{formats.plural(len(self._plan.units), 'unit')}."
        )

    def describe_pivots(self) -> str:
        if self.study.units.sparse != "pivot":
            return ""
        left = formats.listing((f"{name} ({why})" for name, why in self._plan.unpivoted.items()), 3)
        return (
            "A sparse group is not merged if a scenario can be derived for it from the external "
            "losses." + (f" None can for {left}." if left else "")
        )

    def brief(self) -> str:
        plan, approach = self._plan, self.study.approach.replace("_", "-").capitalize()
        units = f" in {formats.plural(len(plan.units), 'unit')}" if plan.bottom_up else ""
        return f"{approach} LDA of {formats.plural(len(plan.history.events), 'loss')}{units}"

    def card(self) -> Card:
        facts = {
            "Window": f"{self._plan.history.start} to {self._plan.history.end}",
            "Confidence level": formats.level(self.study.capital.level),
            "Scenarios": str(len(self._plan.scenarios) + len(self._plan.views)),
        }
        return Card(self.brief(), facts, self._plan.card().rows)

    @property
    def _plan(self) -> Plan:
        return self._fits.plan

    def _sufficiency(self, by: list[str], heading: str) -> pd.DataFrame:
        groups = describe.sufficiency(self._plan.history, by, self.study.cells.fewest_losses)
        return ResultFrame(tables.sufficiency(groups, heading, self.losses._money), groups)
