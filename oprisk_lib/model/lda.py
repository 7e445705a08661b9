"""Losses and the choices for modelling them, sorted into units before anything is fitted."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Dependence, Model
from oprisk_lib.aggregation.dependence import Resolver, given_matrix
from oprisk_lib.aggregation.settings import DependenceSettings, SimulationSettings
from oprisk_lib.capital import cell_measures
from oprisk_lib.capital.adjustments import cell_factors
from oprisk_lib.capital.allocation import Split, crowded, split_scenarios
from oprisk_lib.capital.basel import require_excluded_events
from oprisk_lib.capital.policies import covers
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.capital.settings import AllocationSettings, InsuranceSettings
from oprisk_lib.data import LossHistory, load_losses
from oprisk_lib.data.cells import Cell, UnitOverride, cells_named
from oprisk_lib.data.censoring import limit_question, unexplained
from oprisk_lib.data.counts import counting_period, require_enough
from oprisk_lib.data.describe import CELL, all_cells, cell_title
from oprisk_lib.data.external import load_external
from oprisk_lib.data.income import Income, read_income
from oprisk_lib.data.recorded import coming_weights
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Findings
from oprisk_lib.fitting.experts import ExpertEstimate
from oprisk_lib.fitting.settings import Cap
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import listing
from oprisk_lib.model.fits import Fits
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.model.migration import migrate_study, tell
from oprisk_lib.model.overrides import Forcing, Scaling
from oprisk_lib.model.scenarios import expert_estimates, fitted_units, require_plausible
from oprisk_lib.model.study import Study, load_study
from oprisk_lib.model.units import Sorted, UnitSorter, name_among, require_fittable
from oprisk_lib.representation import Card, Shown
from oprisk_lib.schema import suggest, validate
from oprisk_lib.workers import Workers

if TYPE_CHECKING:
    from oprisk_lib.chapters.eda import Losses

WorkersFor = Callable[[str], Workers]  # It takes the name of a task, for reporting progress.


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

    study: Study
    history: LossHistory
    external_history: LossHistory | None
    whole: UnitOfMeasure  # All losses as one unit.
    units_of_measure: dict[str, UnitOfMeasure]  # Those that have losses, the costliest first.
    scenarios: list[Placed]  # Those with losses of their own; the others are `expert_estimates`.
    unpivoted: dict[str, str]  # Why each sparse group that wanted a pivot scenario has none.
    unit_overrides: dict[str, UnitOverride]
    fits: Fits  # The candidate distributions fitted so far, which every model of it shares.

    def __init__(self, losses: Losses, /, **choices: Any) -> None:
        losses = _as_read(losses, "LDA")
        if "data" in choices:
            raise InputError("The keys of `data` belong to read_losses. Give them there.")
        given, notices = migrate_study({k: one for k, one in choices.items() if one is not None})
        study = validate(Study, {"data": losses.settings} | given)
        tell(notices)
        vars(self).update(vars(LDA.of(study, losses, read_external(study, losses))))
        self.check_all()

    @classmethod
    def from_study(cls, study: str | PathLike[str] | Study, losses: Losses | None = None) -> LDA:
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
        history = load_losses(choices.data) if losses is None else _as_read(losses, "LDA")
        lda = cls.of(choices, history, read_external(choices, history))
        # A run has checked its study, and a chapter that read all of it could never be reused.
        if choices is not study:
            lda.check_all()
        return lda

    @classmethod
    def of(
        cls,
        study: Study,
        history: LossHistory,
        external: LossHistory | None = None,
        workers: WorkersFor | None = None,
        like: LDA | None = None,
    ) -> LDA:
        """The study's choices on the losses of a `history`, with any `external` losses.

        The units are formed afresh, unless they are to be `like` those of another. By default the
        `workers` are the threads or the cluster that the study names.
        """

        def as_the_study_says(task: str) -> Workers:
            return Workers(study.simulation.threads, study.simulation.scheduler)

        sorter = UnitSorter(study, history, external)
        if like:
            found = sorter.sort_like(Sorted(*(getattr(like, name) for name in Sorted._fields)))
        else:
            found = sorter.sort()
        fits = Fits(
            fitted_units(found.units_of_measure, found.scenarios),
            found.whole if study.approach == "bottom_up" else None,
            workers or as_the_study_says,
        )
        lda = object.__new__(cls)
        vars(lda).update(
            found._asdict(), study=study, history=history, external_history=external, fits=fits
        )
        _ = lda.factors  # So that a score for an unknown name is refused now.
        return lda

    def fit(self) -> FittedModel:
        """Fit a severity and a frequency for each unit, and apply the study's `overrides`.

        Only what the model depends on is fitted now. The other candidates, capital and
        every check are computed when they are asked for.

        Raises
        ------
        InputError
            If no candidate can be selected for a unit.
        """
        return FittedModel(self, self.stated_overrides)

    # What the first chapter shows.

    @property
    def losses(self) -> Losses:
        """A copy of the losses, with the tables and plots that describe them."""
        from oprisk_lib.chapters.eda import Losses

        return Losses.of(self.history, self.study.data)

    @property
    def external(self) -> Losses | None:
        """Other banks' losses, in this bank's currency and prices. None if the study has none."""
        from oprisk_lib.chapters.eda import Losses

        if not (self.external_history and self.study.external):
            return None
        return Losses.of(self.external_history, self.study.external)

    def units(self) -> pd.DataFrame:
        """The units of measure, the costliest first.

        Returns
        -------
        DataFrame
            By unit: the number of `losses`, their `total` and the `largest`, and whether the unit
            is `fitted`, as it is unless a scenario stands in for it.
        """
        from oprisk_lib.chapters.eda import Units

        return Units(self).table()

    def findings(self) -> Findings:
        """What a validator should know about the data and the units, as a list of findings."""
        from oprisk_lib.chapters.eda import Units

        return Units(self).findings()

    def brief(self) -> str:
        approach = self.study.approach.replace("_", "-").capitalize()
        text = f"{approach} LDA of {formats.plural(len(self.history.events), 'loss')}"
        if self.bottom_up:
            text += f" in {formats.plural(len(self.units_of_measure), 'unit')}"
        return text

    def card(self) -> Card:
        facts = {
            "Window": f"{self.history.start} to {self.history.end}",
            "Confidence level": formats.level(self.study.capital.level),
            "Scenarios": str(len(self.scenarios) + len(self.expert_estimates)),
        }
        fitted = self.fitted_units
        rows = [
            {
                "Unit": name,
                "Losses": f"{len(unit.losses):,}",
                "Distributions": "fitted" if name in fitted else "from a scenario",
            }
            for name, unit in self.units_of_measure.items()
        ]
        return Card(self.brief(), facts, rows)

    # The same choices, changed in one respect.

    def on(self, losses: Losses, reselect: bool = False) -> LDA:
        """The same choices on other `losses`. The units are kept, unless `reselect` is true."""
        losses = _as_read(losses, "refit")
        if not reselect and len({losses.currency, self.history.currency} - {None}) > 1:
            raise InputError(
                f"The model is in {self.history.currency}, and these losses in {losses.currency}. "
                f"Read them with currency={self.history.currency!r} and a rate of exchange."
            )
        study = self.study.model_copy(update={"data": losses.settings})
        external = read_external(study, losses)
        lda = LDA.of(study, losses, external, self.fits.workers, like=None if reselect else self)
        lda._check_limits()
        return lda

    def forced(self, forcing: Forcing) -> LDA:
        """The same, with the settings by which a study would make this `forcing`."""
        units = {name: forcing.apply(unit) for name, unit in self.units_of_measure.items()}
        forced = self.altered(units_of_measure=units, whole=forcing.apply(self.whole))
        require_fittable(forced.fitted_units.values())
        return forced

    def altered(self, **attributes: object) -> LDA:
        """A shallow copy with those `attributes` replaced, and its units not formed again."""
        other = copy(self)
        vars(other).update(attributes)
        return other

    # The choices as they bear on the units.

    @property
    def bottom_up(self) -> bool:
        """Whether the losses are modelled in units of measure, and not as one whole."""
        return self.study.approach == "bottom_up"

    @property
    def money(self) -> formats.Money:
        """Writes an amount in the losses' currency."""
        return formats.Money(self.history.currency)

    @cached_property
    def income(self) -> Income | None:
        """The income table of the study's `regulatory` section, if it has one."""
        settings = self.study.regulatory
        return read_income(settings, self.history.currency) if settings else None

    @property
    def fitted_units(self) -> dict[str, UnitOfMeasure]:
        """The units that are fitted to their losses, as no scenario stands in for them."""
        return fitted_units(self.units_of_measure, self.scenarios)

    @property
    def detailed_units(self) -> list[str]:
        """The fitted units that the report shows in full."""
        return list(self.fitted_units)[: self.study.report.detailed_units]

    @property
    def expert_estimates(self) -> list[ExpertEstimate]:
        """The scenarios that are evidence. The others are in `scenarios`."""
        return expert_estimates(self.units_of_measure)

    @property
    def uses_external(self) -> bool:
        """Whether external losses reach the model: in a fitted distribution, or through a pivot."""
        offered = [unit.external for unit in self.fitted_units.values() if unit.external]
        is_fitted = any(one.weight or one.is_evidence for one in offered)
        return is_fitted or any(placed.pivot for placed in self.scenarios)

    @property
    def is_censored(self) -> bool:
        """Whether a unit with no cap has losses that are recorded at a limit, as lower bounds."""
        uncapped = (unit for name, unit in self.fitted_units.items() if name not in self.caps)
        return any(unit.weighted_sample.censored is not None for unit in uncapped)

    @property
    def caps(self) -> dict[str, Cap]:
        """The cap on a single loss in each part of the model that has one."""
        general = dict.fromkeys(self.cells, self.study.severity.cap)
        every = general | {name: unit.severity.cap for name, unit in self.units_of_measure.items()}
        return {name: cap for name, cap in every.items() if cap}

    @property
    def common_window(self) -> tuple[dt.date, dt.date]:
        """The days on which every unit's losses are counted, so that units can be compared."""
        return max(unit.counted_from for unit in self.units_of_measure.values()), self.history.end

    @property
    def cell_period(self) -> str | None:
        """The period whose counts a cell resamples. None if periods do not enter capital either."""
        settings = self.study.frequency
        return counting_period(self.history, settings.period) if settings.uses_periods else None

    @property
    def counted_from(self) -> dt.date:
        """The first day on which losses are counted, unless a unit overrides it."""
        return self.study.frequency.start or self.history.start

    def measure_cells(self, workers: Workers, with_scenarios: bool = True) -> pd.DataFrame:
        """Each cell's risk measures by itself, `with_scenarios` or without, from the `workers`."""
        return cell_measures(
            self.history,
            self.cell_period,
            self.study.capital,
            workers,
            self.counted_from,
            self.scenarios if with_scenarios else (),
        )

    def split(self, model: Model, workers: Workers) -> Split | None:
        """How each part of the `model` shares its capital with its scenarios, from the `workers`.

        None unless a scenario on top has other cells to share capital with.
        """
        if not crowded(self.scenarios, self.cells):
            return None
        observed = self.measure_cells(workers, with_scenarios=False)
        return split_scenarios(model, self.scenarios, self.cells, observed, self.study.capital)

    @property
    def capital_factors(self) -> pd.Series | None:
        """Each cell's business-environment factor, if the scores adjust capital."""
        if not self.study.environment or self.study.environment.adjusts != "capital":
            return None
        cells = [*all_cells(self.history.events), *chain(*self.cells.values())]
        return pd.Series({cell: self.factors.get(cell, 1.0) for cell in cells}).rename_axis(CELL)

    def check_all(self) -> None:
        """Refuse, before any fit, unexplained limits, or bad overrides, scenarios or choices."""
        study = self.study
        self._check_limits()
        _ = self.stated_overrides
        require_plausible(self.scenarios, self.caps, study.capital.level, self.money)
        check_capital_settings(
            self.cells,
            study.dependence,
            study.allocation,
            study.insurance,
            study.simulation,
            named=self.parts_named,
            is_split=bool(crowded(self.scenarios, self.cells)),
        )
        if study.regulatory:
            _ = self.income
            require_excluded_events(self.history, study.regulatory)

    def _check_limits(self) -> None:
        """Stop at amounts that pile up at a maximum, unless the study says what the maximum is."""
        caps = {name: cap.amount for name, cap in self.caps.items()}
        units = self.fitted_units
        piles = {name: unexplained(unit.losses, caps.get(name)) for name, unit in units.items()}
        names = [name for name, piled in piles.items() if len(piled)]
        if names:
            key, losses = "severity.cap", self.history.events
            if len(names) == 1 and len(self.cells) > 1:
                key = f"units.overrides.{names[0]}.severity.cap"
                losses = units[names[0]].losses
            piled = pd.concat([piles[name] for name in names])
            raise limit_question(piled, losses, self.study.data, key, self.money)
        if self.external_history and self.study.external:
            events = self.external_history.events
            cap = self.study.severity.cap
            piled = unexplained(events, cap.amount if cap else None)
            if len(piled):
                settings = self.study.external
                raise limit_question(piled, events, settings, "severity.cap", self.money)

    @cached_property
    def cells(self) -> dict[str, list[Cell]]:
        """For each part of the model, its cells that have losses or a scenario."""
        cells = {
            name: list(map(tuple, unit.losses[CELL].drop_duplicates().to_numpy()))
            for name, unit in self.units_of_measure.items()
        }
        for placed in self.scenarios:
            if not placed.stands_in and placed.cell not in cells.setdefault(placed.part, []):
                cells[placed.part].append(placed.cell)
        return cells

    def cells_of(self, name: str, where: str) -> list[Cell]:
        """The cells of the unit, business line or event type with this `name`.

        `where` is the setting that gave the name, for an error to cite.
        """
        part = name_among(name, self.cells)
        if part:
            return self.cells[part]
        known = [*all_cells(self.history.events), *(placed.cell for placed in self.scenarios)]
        return cells_named(name, list(dict.fromkeys(known)), where)

    def parts_named(self, names: Iterable[str], where: str) -> list[str]:
        """The parts that `names` are, or that their cells make up. `where` is their setting."""
        parts, cells = set(), set[Cell]()
        for name in names:
            part = name_among(name, self.cells)
            if part:
                parts.add(part)
                continue
            try:
                named = set(self.cells_of(name, where))
            except InputError:
                named = set()
            if not any(named & set(of_part) for of_part in self.cells.values()):
                raise InputError(
                    f"{where} names '{name}', which is no unit of this model. "
                    + suggest(name, self.cells)
                )
            cells |= named
        for part, of_part in self.cells.items():
            left = [cell for cell in of_part if cell not in cells]
            if not left:
                parts.add(part)
            elif len(left) < len(of_part) and part not in parts:
                raise InputError(
                    f"{where} names only a part of the unit '{part}', which also holds "
                    f"{listing(map(cell_title, left), 3)}. Name the whole unit, or give those "
                    "cells a unit of their own with approach: bottom_up and units.groups."
                )
        return [part for part in self.cells if part in parts]

    def override_scope(self, names: Iterable[str], where: str) -> tuple[str, ...]:
        """The parts for an override of the `names` in the setting `where`; none if there is one."""
        parts = self.parts_named(names, where)
        return () if len(self.cells) == 1 else tuple(parts)

    @cached_property
    def stated_overrides(self) -> tuple[Scaling, ...]:
        """The study's `overrides`, each with the parts of the model that it names."""
        return tuple(
            Scaling(
                severity=stated.severity,
                frequency=stated.frequency,
                reason=stated.reason,
                units=self.override_scope(stated.unit or (), f"overrides.{place}.unit"),
            )
            for place, stated in enumerate(self.study.overrides)
        )

    @cached_property
    def factors(self) -> dict[Cell, float]:
        """The business-environment factor of each cell that has a score."""
        settings = self.study.environment
        if not settings:
            return {}
        return cell_factors(settings, lambda name: self.cells_of(name, "environment.scores"))

    @cached_property
    def unit_factors(self) -> dict[str, float]:
        """For each unit, the mean of its cells' factors over the coming year's losses."""
        by_count = self.study.environment and self.study.environment.adjusts == "frequency"
        factors = {one.unit.name: self.factors.get(one.cell, 1.0) for one in self.scenarios}
        for name, unit in self.units_of_measure.items():
            coming = coming_weights(self.history, unit.losses)
            losses = unit.losses.assign(
                weight=coming if by_count else coming * unit.losses["amount"]
            )
            weights = losses.groupby(CELL)["weight"].sum()
            changes = [self.factors.get(cell, 1.0) - 1 for cell in weights.index]
            factors[name] = 1 + float(np.average(changes, weights=weights))
        return factors


def read_external(study: Study, history: LossHistory) -> LossHistory | None:
    """The study's external losses in the money of `history`, which must be enough for a model."""
    require_enough(history, counting_period(history, study.frequency.period))
    return load_external(study.external, study.data, history) if study.external else None


def _as_read(losses: object, taker: str) -> Losses:
    from oprisk_lib.chapters.eda.losses import require_losses

    return require_losses(losses, taker)


def check_capital_settings(
    parts: Iterable[str],
    dependence: DependenceSettings,
    allocation: AllocationSettings,
    insurance: InsuranceSettings | None,
    simulation: SimulationSettings,
    named: Resolver | None = None,
    is_split: bool = False,
) -> None:
    """`named` turns what a user wrote into parts; without it, only their own names will do."""
    names = list(parts)
    if insurance:
        covers(insurance, names, named)
    if len(names) == 1:
        if allocation.method != "stand_alone" and not is_split:
            raise InputError(
                f"allocation.method {allocation.method} shares capital among units, and this model "
                "has only one. Use stand_alone, or a bottom-up study with several units."
            )
        return
    if not isinstance(dependence.correlation, str):
        given_matrix(dependence.correlation, names, named)
    if Dependence(dependence.method).is_formula:
        simulation.check_room(len(names))
