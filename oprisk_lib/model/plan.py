"""What a study models: its units of measure, and where its scenarios and scores belong."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Dependence, Model
from oprisk_lib.aggregation.correlation import Resolver, given_matrix
from oprisk_lib.aggregation.settings import DependenceSettings, SimulationSettings
from oprisk_lib.capital import cell_measures
from oprisk_lib.capital.basel import require_excluded_events
from oprisk_lib.capital.contributions import Split, crowded, split_scenarios
from oprisk_lib.capital.policies import covers
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.capital.scores import cell_factors
from oprisk_lib.capital.settings import AllocationSettings, InsuranceSettings
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import Cell, cells_named, in_cells
from oprisk_lib.data.counts import counting_period, require_enough
from oprisk_lib.data.describe import CELL, all_cells, cell_title
from oprisk_lib.data.external import load_external
from oprisk_lib.data.groups import Group, UnitOverride, merge_sparse, sort_cells
from oprisk_lib.data.income import read_income
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.evidence import View
from oprisk_lib.fitting.settings import Cap
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import ALL_LOSSES, listing, plural
from oprisk_lib.model import scenarios
from oprisk_lib.model.overrides import Scaling
from oprisk_lib.model.study import Study
from oprisk_lib.model.units import define_unit
from oprisk_lib.reading.text import caseless
from oprisk_lib.representation import Card, Shown
from oprisk_lib.schema import MOST_UNITS, suggest
from oprisk_lib.workers import Workers

FEWEST_TO_FIT = 10


@dataclass(frozen=True, eq=False)
class Plan(Shown):
    """`units` have losses, the costliest first; `whole` is all losses as one unit.

    `unpivoted` gives the reason why each sparse group that was to have a pivot scenario has none.
    """

    study: Study
    history: LossHistory
    whole: UnitOfMeasure
    units: dict[str, UnitOfMeasure]
    scenarios: list[Placed]
    unpivoted: dict[str, str]
    external: LossHistory | None = None
    overrides: dict[str, UnitOverride] = field(default_factory=dict)

    def brief(self) -> str:
        scenarios = plural(len(self.scenarios) + len(self.views), "scenario")
        return f"Plan of {plural(len(self.units), 'unit')} and {scenarios}"

    def card(self) -> Card:
        fitted = self.fitted
        rows = [
            {
                "Unit": name,
                "Losses": f"{len(unit.losses):,}",
                "Distributions": "fitted" if name in fitted else "from a scenario",
            }
            for name, unit in self.units.items()
        ]
        return Card(self.brief(), {}, rows)

    @property
    def fitted(self) -> dict[str, UnitOfMeasure]:
        """The units that are fitted to their losses, as no scenario stands in for them."""
        replaced = {placed.part for placed in self.scenarios if placed.stands_in}
        return {name: unit for name, unit in self.units.items() if name not in replaced}

    @property
    def bottom_up(self) -> bool:
        return self.study.approach == "bottom_up"

    @property
    def detailed(self) -> list[str]:
        """The fitted units that the report shows in full."""
        return list(self.fitted)[: self.study.report.detailed_units]

    @property
    def views(self) -> list[View]:
        """The scenarios that are evidence. The others are in `scenarios`."""
        return list(dict.fromkeys(view for unit in self.units.values() for view in unit.views))

    def having(self, views: list[View]) -> "Plan":
        units = scenarios.with_views(self.units, views)
        return replace(self, units=units, whole=self.whole if self.bottom_up else units[ALL_LOSSES])

    @property
    def uses_external(self) -> bool:
        """Whether external losses reach the model: in a fitted distribution, or through a pivot."""
        offered = [unit.external for unit in self.fitted.values() if unit.external]
        is_fitted = any(one.weight or one.is_evidence for one in offered)
        return is_fitted or any(placed.pivot for placed in self.scenarios)

    @property
    def caps(self) -> dict[str, Cap]:
        """The cap on a single loss in each part of the model that has one."""
        general = dict.fromkeys(self.cells, self.study.severity.cap)
        every = general | {name: unit.severity.cap for name, unit in self.units.items()}
        return {name: cap for name, cap in every.items() if cap}

    @property
    def common_window(self) -> tuple[dt.date, dt.date]:
        """The days on which every unit's losses are counted, so that units can be compared."""
        return max(unit.counted_from for unit in self.units.values()), self.history.end

    @property
    def period(self) -> str:
        """The study's counting period, which a unit may override."""
        return counting_period(self.history, self.study.frequency.period)

    @property
    def counted_from(self) -> dt.date:
        return self.study.frequency.start or self.history.start

    def on(self, history: LossHistory) -> "Plan":
        """The same units, scenarios and choices, with other losses in them."""
        if len({history.currency, self.history.currency} - {None}) > 1:
            raise InputError(
                f"The model is in {self.history.currency}, and these losses in {history.currency}. "
                f"Read them with currency={self.history.currency!r} and a rate of exchange."
            )
        outside = _external_of(self.study, history)
        everywhere = tuple(dict.fromkeys([*self.whole.group.cells, *all_cells(history.events)]))

        def again(group: Group, external: LossHistory | None) -> UnitOfMeasure:
            return define_unit(group, self.study, history, external, self.overrides.get(group.name))

        whole = again(Group(ALL_LOSSES, everywhere), None if self.bottom_up else outside)
        units = {ALL_LOSSES: whole}
        if self.bottom_up:
            units = {name: again(unit.group, outside) for name, unit in self.units.items()}
            taken = [cell for unit in units.values() for cell in unit.group.cells]
            strays = history.events[~in_cells(history.events, taken)][CELL].drop_duplicates()
            empty = [name for name, unit in units.items() if unit.losses.empty]
            if len(strays) or empty:
                cells = listing(map(cell_title, strays.to_numpy()), 3)
                raise InputError(
                    (f"No unit holds the losses of {cells}. " if cells else "")
                    + (f"There are no losses for {listing(empty, 3)}. " if empty else "")
                    + "To form the units again, refit with reselect=True."
                )
        plan = replace(self, history=history, whole=whole, units=units, external=outside)
        return plan.having(self.views)

    def measure_cells(self, workers: Workers, with_scenarios: bool = True) -> pd.DataFrame:
        """What each cell would need by itself."""
        view = self.history, self.period, self.study.capital, workers
        return cell_measures(*view, self.counted_from, self.scenarios if with_scenarios else ())

    def split(self, model: Model, workers: Workers) -> Split | None:
        """None unless a scenario on top has other cells to share capital with."""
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
        """Refuse, before any fit, bad overrides, choices for capital or income figures."""
        study = self.study
        _ = self.stated_overrides
        choices = study.dependence, study.allocation, study.insurance, study.simulation
        is_split = bool(crowded(self.scenarios, self.cells))
        check_capital_settings(self.cells, *choices, self.parts_named, is_split)
        if study.regulatory:
            read_income(study.regulatory, self.history.currency)
            require_excluded_events(self.history, study.regulatory)

    @cached_property
    def cells(self) -> dict[str, list[Cell]]:
        """For each part of the model, its cells that have losses or a scenario."""
        cells = {
            name: list(map(tuple, unit.losses[CELL].drop_duplicates().to_numpy()))
            for name, unit in self.units.items()
        }
        for placed in self.scenarios:
            if not placed.stands_in and placed.cell not in cells.setdefault(placed.part, []):
                cells[placed.part].append(placed.cell)
        return cells

    def cells_of(self, name: str, where: str) -> list[Cell]:
        """The cells of a unit, a business line or an event type."""
        if part := _among(name, self.cells):
            return self.cells[part]
        known = [*all_cells(self.history.events), *(placed.cell for placed in self.scenarios)]
        return cells_named(name, list(dict.fromkeys(known)), where)

    def parts_named(self, names: Iterable[str], where: str) -> list[str]:
        """The parts that `names` are, or that their cells make up."""
        parts, cells = set(), set[Cell]()
        for name in names:
            if part := _among(name, self.cells):
                parts.add(part)
                continue
            try:
                named = set(self.cells_of(name, where))
            except InputError:
                named = set()
            if not any(named & set(own) for own in self.cells.values()):
                raise InputError(
                    f"{where} names '{name}', which is no unit of this model. "
                    + suggest(name, self.cells)
                )
            cells |= named
        for part, own in self.cells.items():
            left = [cell for cell in own if cell not in cells]
            if not left:
                parts.add(part)
            elif len(left) < len(own) and part not in parts:
                raise InputError(
                    f"{where} names only a part of the unit '{part}', which also holds "
                    f"{listing(map(cell_title, left), 3)}. Name the whole unit, or give those "
                    "cells a unit of their own with approach: bottom_up and units.groups."
                )
        return [part for part in self.cells if part in parts]

    def override_scope(self, names: Iterable[str], where: str) -> tuple[str, ...]:
        """The `units` of an override for these names. A model of one part needs none."""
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
        if not (settings := self.study.environment):
            return {}
        return cell_factors(settings, lambda name: self.cells_of(name, "environment.scores"))

    @cached_property
    def unit_factors(self) -> dict[str, float]:
        """For each unit of the model, the mean of its cells' factors over its losses."""
        by_count = self.study.environment and self.study.environment.adjusts == "frequency"
        factors = {one.unit.name: self.factors.get(one.cell, 1.0) for one in self.scenarios}
        for name, unit in self.units.items():
            weights = unit.losses.groupby(CELL)["amount"].agg("size" if by_count else "sum")
            changes = [self.factors.get(cell, 1.0) - 1 for cell in weights.index]
            factors[name] = 1 + float(np.average(changes, weights=weights))
        return factors


def plan_for(study: Study, history: LossHistory) -> Plan:
    """As `make_plan`, with the external losses that the study names."""
    return make_plan(study, history, _external_of(study, history))


def _external_of(study: Study, history: LossHistory) -> LossHistory | None:
    """They are read in the money of `history`, which is first checked to be enough for a model."""
    require_enough(history, counting_period(history, study.frequency.period))
    return load_external(study.external, study.data, history) if study.external else None


def make_plan(study: Study, history: LossHistory, external: LossHistory | None) -> Plan:
    """Raises `InputError` for whatever in the study does not match its data."""
    cells = list(all_cells(history.events))
    whole = define_unit(Group(ALL_LOSSES, tuple(cells)), study, history, None)
    located = scenarios.locate_scenarios(study, history)
    if study.approach == "top_down":
        if external:  # Every external loss bears on the one unit, whatever its labels.
            everywhere = tuple(dict.fromkeys([*cells, *all_cells(external.events)]))
            whole = define_unit(Group(ALL_LOSSES, everywhere), study, history, external)
        units = {ALL_LOSSES: whole}
        plan = Plan(
            study, history, whole, units, scenarios.place(located, units, history), {}, external
        )
    else:
        plan = _bottom_up(study, history, external, whole, located)
    for unit in [whole, *plan.fitted.values()]:
        _require_enough(unit)
        if unit.external_evidence and not unit.severity.weighs:
            raise InputError(
                f"The external losses are evidence, but the tails of '{unit.name}' are not "
                "weighed. Give external.weight or the unit's external_weight, from 0 to 1, or set "
                "severity.method to weighed and force no severity."
            )
    plan = plan.having(scenarios.views_on(located, plan.units, plan.scenarios))
    _ = plan.factors  # So that a score for an unknown name is refused now.
    return plan


def _bottom_up(
    study: Study,
    history: LossHistory,
    external: LossHistory | None,
    whole: UnitOfMeasure,
    located: list[scenarios.Located],
) -> Plan:
    settings = study.units
    groups = sort_cells(whole.group.cells, settings)
    places = history.events.groupby(CELL, observed=True).indices
    rows = {g.name: sorted(chain(*(places.get(cell, ()) for cell in g.cells))) for g in groups}
    if (number := sum(map(bool, rows.values()))) > MOST_UNITS:
        raise InputError(
            f"units.by: {settings.sorted_by} sorts the losses into {number:,} groups, where the "
            f"limit is {MOST_UNITS:,}. Check data.columns.business_line and event_type, map their "
            "labels to fewer in data.business_lines or data.event_types, or change units.by."
        )
    for group in groups:
        if group.name in settings.groups and not rows[group.name]:
            raise InputError(
                f"units.groups.{group.name} holds no losses. Remove it; a scenario for its cells "
                "will form a unit of its own."
            )
    defined = (define_unit(g, study, history, external, rows=rows[g.name]) for g in groups)
    alone = {unit.name: unit for unit in defined if len(unit.losses)}
    replaced = scenarios.replaced_by_scenarios(located, alone)
    sparse = [
        unit
        for name, unit in alone.items()
        if name not in replaced
        and (len(unit.losses) < settings.fewest_losses or not unit.counts.any())
    ]
    pivots, unpivoted = list[scenarios.Located](), dict[str, str]()
    if settings.sparse == "pivot":
        pivots, unpivoted = scenarios.pivot_scenarios(sparse, alone, study)
        replaced |= {one.scenario.name for one in pivots}

    def size(group: Group) -> int:
        members = [alone[name] for name in group.merged or [group.name]]
        counted = any(unit.counts.any() for unit in members)
        return sum(len(unit.losses) for unit in members) * counted

    rest = [unit.group for name, unit in alone.items() if name not in replaced]
    final = [alone[name].group for name in alone if name in replaced]
    final += merge_sparse(rest, size, settings.fewest_losses)
    overrides = {}
    for given, override in settings.overrides.items():
        name = _among(given, [ALL_LOSSES]) or _override_target(given, final, whole)
        if name in overrides:
            raise InputError(f"units.overrides names the unit '{name}' twice. Join the two.")
        if name in replaced:
            raise InputError(
                f"units.overrides names '{given}', whose distributions come from a scenario and "
                "are not fitted. Remove the override, or change the scenario."
            )
        overrides[name] = override
    units = [define_unit(g, study, history, external, overrides.get(g.name)) for g in final]
    named = {unit.name: unit for unit in sorted(units, key=lambda unit: -unit.amounts.sum())}
    if len(named) < len(units) or ALL_LOSSES in named:
        raise InputError(
            f"Two units would share a name, among: {listing([ALL_LOSSES, *named], 60)}. "
            "Rename the group in units.groups."
        )
    placed = scenarios.place([*pivots, *located], named, history)
    whole = define_unit(whole.group, study, history, None, overrides.get(ALL_LOSSES))
    return Plan(study, history, whole, named, placed, unpivoted, external, overrides)


def _override_target(given: str, groups: list[Group], whole: UnitOfMeasure) -> str:
    """The unit of that name, or the one that consists of just those cells."""
    names = [group.name for group in groups]
    if name := _among(given, names):
        return name
    try:
        cells = cells_named(given, whole.group.cells, "")
    except InputError:
        cells = []
    wanted = in_cells(whole.losses, cells)
    for group in groups:
        members = in_cells(whole.losses, group.cells)
        if (members == wanted).all():
            return group.name
        if _among(given, group.merged) or (wanted.any() and members[wanted].all()):
            raise InputError(
                f"units.overrides names '{given}', which is only a part of the unit "
                f"'{group.name}'. Override that unit, or change units.groups or "
                "units.fewest_losses."
            )
    raise InputError(f"units.overrides names '{given}', which is no unit. {suggest(given, names)}")


def _among(name: str, names: Iterable[str]) -> str | None:
    return next((other for other in names if caseless(other) == caseless(name)), None)


def _require_enough(unit: UnitOfMeasure) -> None:
    nominal = unit.losses["nominal"]
    if len(nominal) < FEWEST_TO_FIT or nominal.nunique() == 1 or not unit.counts.any():
        raise InputError(
            f"The unit '{unit.name}' cannot be fitted: it has {plural(len(nominal), 'loss')} of "
            f"{plural(nominal.nunique(), 'different amount')}, and {unit.counts.sum():,} in the "
            f"periods counted from {unit.counted_from}. Group it with others in units.groups, "
            "lower its threshold or give an earlier frequency.start."
        )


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
