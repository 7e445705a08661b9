"""Sorting a study's losses into units of measure, each with the choices that apply to it."""

import datetime as dt
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import (
    Group,
    UnitOverride,
    cells_named,
    in_cells,
    merge_sparse,
    sort_cells,
)
from oprisk_lib.data.censoring import censored_at_cap
from oprisk_lib.data.counts import FEWEST_PERIODS, count_losses, counting_period
from oprisk_lib.data.describe import CELL, all_cells, cell_title
from oprisk_lib.data.external import losses_like
from oprisk_lib.data.history import Account
from oprisk_lib.data.recorded import continuing, coverage_of, in_recorded_time
from oprisk_lib.data.series import ExposureSettings, read_exposure
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.experts import ExpertEstimate
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import FrequencySettings
from oprisk_lib.fitting.units import FEWEST_TO_FIT, External, UnitOfMeasure, can_be_fitted
from oprisk_lib.formats import ALL_LOSSES, listing, plural
from oprisk_lib.model import scenarios
from oprisk_lib.model.study import Study
from oprisk_lib.reading.text import caseless
from oprisk_lib.schema import MOST_UNITS, Section, suggest, validate

S = TypeVar("S", bound=Section)
Units = dict[str, UnitOfMeasure]
Exposure = tuple[pd.Series | None, tuple[Finding, ...]]

MOST_SHUFFLED = 100_000_000  # Counts in all the replicates of a test.


class Sorted(NamedTuple):
    """What an `LDA` keeps of the sorting. The fields are explained there."""

    whole: UnitOfMeasure
    units_of_measure: Units
    scenarios: list[Placed]
    unpivoted: dict[str, str]
    unit_overrides: dict[str, UnitOverride]


@dataclass(frozen=True)
class UnitSorter:
    """Forms the units of one study from one history, and from any external losses."""

    study: Study
    history: LossHistory
    external: LossHistory | None
    _exposures: dict[dt.date, Exposure] = field(default_factory=dict)

    def sort(self) -> Sorted:
        """The units and scenarios. Raises `InputError` where the study does not match its data."""
        whole = self.unit(self._all_losses(), with_external=False)
        located = scenarios.locate(self.study, self.history)
        if self.study.approach == "bottom_up":
            found = self._bottom_up(whole, located)
        else:
            if self.external:  # Every external loss bears on the one unit, whatever its labels.
                whole = self.unit(self._all_losses(all_cells(self.external.events)))
            units = {ALL_LOSSES: whole}
            found = Sorted(whole, units, scenarios.place(located, units, self.history), {}, {})
        fitted = scenarios.fitted_units(found.units_of_measure, found.scenarios)
        require_fittable([whole])
        require_fittable(fitted.values())
        estimates = scenarios.as_expert_estimates(located, found.units_of_measure, found.scenarios)
        return _with_expert_estimates(found, estimates)

    def sort_like(self, earlier: Sorted) -> Sorted:
        """The units and scenarios of an `earlier` sorting, with this history's losses in them."""
        overrides = earlier.unit_overrides
        cells = (*earlier.whole.group.cells, *all_cells(self.history.events))
        is_top_down = self.study.approach == "top_down"
        whole = self.unit(
            Group(ALL_LOSSES, tuple(dict.fromkeys(cells))),
            overrides.get(ALL_LOSSES),
            with_external=is_top_down,
        )
        units = {ALL_LOSSES: whole}
        if not is_top_down:
            units = {
                name: self.unit(unit.group, overrides.get(name))
                for name, unit in earlier.units_of_measure.items()
            }
            _require_same_units(units, continuing(self.history.events, self.history.coverage))
        found = earlier._replace(whole=whole, units_of_measure=units)
        return _with_expert_estimates(found, scenarios.expert_estimates(earlier.units_of_measure))

    def unit(
        self,
        group: Group,
        override: UnitOverride | None = None,
        rows: Sequence[int] | None = None,
        with_external: bool = True,
    ) -> UnitOfMeasure:
        """The group's losses under the study's choices and its own `override` of them.

        Those of segments that have ended are left out, as the coming year will have none like them.
        `rows` are the positions of its losses, if they are already known.
        """
        study, history = self.study, self.history
        where = f"units.overrides.{group.name}." if override else ""
        override = override or UnitOverride()
        threshold = history.threshold if override.threshold is None else override.threshold
        if threshold < history.threshold:
            raise InputError(
                f"{where}threshold is {threshold:,.10g}, but the losses are complete only from "
                f"{history.threshold:,.10g} in reference money. Give at least that."
            )
        events = history.events
        events = events[in_cells(events, group.cells)] if rows is None else events.iloc[rows]
        losses = continuing(events[events["amount"] >= threshold], history.coverage)
        schedule = history.thresholds
        if schedule is not None and len(losses):
            schedule = schedule[schedule["group"].isin(losses["group"].unique())]
            threshold = max(threshold, float(schedule["amount"].min()))

        frequency = _frequency_settings(study.frequency, override.frequency, f"{where}frequency")
        period = counting_period(history, frequency.period)
        start = counting_start(history, frequency, f"{where}frequency")
        # The papers' method takes the window as it is stated.
        coverage = coverage_of(losses, history, without_gaps=frequency.is_forecast)
        if coverage is not None and "segment" not in losses:
            losses = losses.assign(segment=ALL_LOSSES)
        dates = in_recorded_time(losses, coverage)["date"]
        counts = count_losses(dates, start, history.end, period, history.year_end)
        if len(counts) < FEWEST_PERIODS:
            raise InputError(
                f"From {start} to {history.end} there are under {FEWEST_PERIODS} complete "
                f"{period}s. Give an earlier {where}frequency.start or a shorter "
                f"{where}frequency.period."
            )
        external = None
        if with_external and self.external:
            external = self._external_losses(group, threshold, override.external_weight)
        elif override.external_weight is not None:
            raise InputError(
                f"{where}external_weight needs external losses. Add the external section."
            )
        severity = _overridden(study.severity, override.severity, f"{where}severity")
        if severity.cap:
            losses = censored_at_cap(losses, severity.cap.amount)
        tests = _overridden(study.fit_tests, override.fit_tests, f"{where}fit_tests")
        if tests.replicates * len(counts) > MOST_SHUFFLED:
            raise InputError(
                f"{tests.replicates:,} replicates of {len(counts):,} {period}s are too many to "
                f"keep in memory. Lower {where}fit_tests.replicates to "
                f"{MOST_SHUFFLED // len(counts):,} or fewer, or give a longer "
                f"{where}frequency.period."
            )
        exposure, exposure_findings = self._exposure(frequency.exposure, start)
        return UnitOfMeasure(
            group,
            losses,
            threshold,
            severity,
            frequency,
            tests,
            period,
            start,
            counts.to_numpy(),
            external,
            schedule,
            exposure,
            pd.Timestamp(history.end) + pd.Timedelta(days=1),
            year_end=history.year_end,
            exposure_findings=exposure_findings,
            coverage=coverage,
            pool=override.pool is not False,
        )

    def _all_losses(self, more_cells: Iterable[tuple[str, str]] = ()) -> Group:
        cells = dict.fromkeys([*all_cells(self.history.events), *more_cells])
        return Group(ALL_LOSSES, tuple(cells))

    def _external_losses(self, group: Group, threshold: float, weight: float | None) -> External:
        settings = self.study.external
        assert settings and self.external
        limit = max(self.external.threshold, threshold)
        theirs = losses_like(self.external, group.cells, self.history)
        sample = Sample.of_losses(theirs[theirs["amount"] >= limit], limit)
        if weight is None:
            weight = settings.weight
        if len(sample.exact) < settings.fewest_losses or np.ptp(sample.exact) == 0:
            weight = 0.0
        return External(
            sample.amounts, limit, weight or 0.0, sample.truncation, weight is None, sample.censored
        )

    def _exposure(self, settings: ExposureSettings | None, start: dt.date) -> Exposure:
        """Only the study's exposure can be in a file, which units with one window read once."""
        if not settings:
            return None, ()
        if settings.file and start in self._exposures:
            return self._exposures[start]
        account = Account()
        window = pd.Timestamp(start), pd.Timestamp(self.history.end)
        exposure = read_exposure(settings, *window, account), tuple(account.findings)
        if settings.file:
            self._exposures[start] = exposure
        return exposure

    def _bottom_up(self, whole: UnitOfMeasure, located: list[Placed]) -> Sorted:
        settings = self.study.units
        needed = settings.losses_needed(self.study.severity.is_averaged)
        alone = self._each_group(whole)
        replaced = scenarios.replaced_by_scenarios(located, alone)
        pivots: list[Placed] = []
        unpivoted: dict[str, str] = {}
        if settings.sparse == "pivot":
            sparse = [
                unit
                for name, unit in alone.items()
                if name not in replaced and (len(unit.losses) < needed or not unit.counts.any())
            ]
            pivots, unpivoted = scenarios.pivot_scenarios(sparse, alone, self.study)
            replaced |= {one.scenario.name for one in pivots}

        def size(group: Group) -> int:
            members = [alone[name] for name in group.merged or [group.name]]
            if not any(unit.counts.any() for unit in members):
                return 0
            return sum(len(unit.losses) for unit in members)

        rest = [unit.group for name, unit in alone.items() if name not in replaced]
        groups = [unit.group for name, unit in alone.items() if name in replaced]
        groups += merge_sparse(rest, size, needed)
        overrides = self._overrides_by_unit(groups, whole, replaced)
        units = [self.unit(group, overrides.get(group.name)) for group in groups]
        named = {unit.name: unit for unit in sorted(units, key=lambda unit: -unit.amounts.sum())}
        if len(named) < len(units) or ALL_LOSSES in named:
            raise InputError(
                f"Two units would share a name, among: {listing([ALL_LOSSES, *named], 60)}. "
                "Rename the group in units.groups."
            )
        placed = scenarios.place([*pivots, *located], named, self.history)
        whole = self.unit(whole.group, overrides.get(ALL_LOSSES), with_external=False)
        return Sorted(whole, named, placed, unpivoted, overrides)

    def _each_group(self, whole: UnitOfMeasure) -> Units:
        """A unit for each group that has losses and has not ended, before any is merged."""
        settings = self.study.units
        groups = sort_cells(whole.group.cells, settings)
        rows_of_cell = self.history.events.groupby(CELL, observed=True).indices
        rows = {
            group.name: sorted(chain(*(rows_of_cell.get(cell, ()) for cell in group.cells)))
            for group in groups
        }
        number = sum(map(bool, rows.values()))
        if number > MOST_UNITS:
            raise InputError(
                f"units.by: {settings.sorted_by} sorts the losses into {number:,} groups, where "
                f"the limit is {MOST_UNITS:,}. Check data.columns.business_line and event_type, "
                "map their labels to fewer in data.business_lines or data.event_types, or change "
                "units.by."
            )
        for group in groups:
            if group.name in settings.groups and not rows[group.name]:
                raise InputError(
                    f"units.groups.{group.name} holds no losses. Remove it; a scenario for its "
                    "cells will form a unit of its own."
                )
        units = (self.unit(group, rows=rows[group.name]) for group in groups)
        return {unit.name: unit for unit in units if len(unit.losses)}

    def _overrides_by_unit(
        self, groups: list[Group], whole: UnitOfMeasure, replaced: set[str]
    ) -> dict[str, UnitOverride]:
        overrides = {}
        for given, override in self.study.units.overrides.items():
            name = name_among(given, [ALL_LOSSES]) or _override_target(given, groups, whole)
            if name in overrides:
                raise InputError(f"units.overrides names the unit '{name}' twice. Join the two.")
            if name in replaced:
                raise InputError(
                    f"units.overrides names '{given}', whose distributions come from a scenario "
                    "and are not fitted. Remove the override, or change the scenario."
                )
            overrides[name] = override
        return overrides


def _with_expert_estimates(found: Sorted, estimates: list[ExpertEstimate]) -> Sorted:
    """The same units, each with those of the `estimates` that are about it."""
    units = dict(found.units_of_measure)
    for name, unit in units.items():
        about_it = tuple(one for one in estimates if name in one.units)
        if about_it:
            units[name] = replace(unit, expert_estimates=about_it)
    return found._replace(whole=units.get(ALL_LOSSES, found.whole), units_of_measure=units)


def _override_target(given: str, groups: list[Group], whole: UnitOfMeasure) -> str:
    """The unit of that name, or the one that consists of just those cells."""
    names = [group.name for group in groups]
    name = name_among(given, names)
    if name:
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
        if name_among(given, group.merged) or (wanted.any() and members[wanted].all()):
            raise InputError(
                f"units.overrides names '{given}', which is only a part of the unit "
                f"'{group.name}'. Override that unit, or change units.groups or "
                "units.fewest_losses."
            )
    raise InputError(f"units.overrides names '{given}', which is no unit. {suggest(given, names)}")


def name_among(name: str, names: Iterable[str]) -> str | None:
    """The one of `names` that a user's `name` means, whatever its case."""
    return next((other for other in names if caseless(other) == caseless(name)), None)


def require_fittable(units: Collection[UnitOfMeasure]) -> None:
    """Raise `InputError` for any of a model's `units` that can have no distributions."""
    has_pool = can_be_fitted(*(unit for unit in units if unit.pool))
    for unit in units:
        _require_fittable(unit, can_borrow=unit.borrows and has_pool)


def _require_fittable(unit: UnitOfMeasure, can_borrow: bool) -> None:
    if not (unit.counts.any() and (can_borrow or can_be_fitted(unit))):
        nominal = unit.losses["nominal"]
        remedy = (
            "Group it with others in units.groups, lower its threshold or give an earlier "
            "frequency.start."
        )
        if unit.counts.any() and not unit.pool:
            remedy = (
                f"With pool: false it needs {FEWEST_TO_FIT} losses, not all of one amount. Remove "
                "that setting, group it with others in units.groups, or replace it by a scenario."
            )
        elif unit.counts.any() and unit.borrows:
            remedy = (
                f"It would borrow a tail, but the pooled units need {FEWEST_TO_FIT} losses in all, "
                "not all of one amount. Remove another unit's pool: false, or group it with one."
            )
        elif unit.counts.any() and not unit.severity.is_averaged:
            remedy = (
                f"A forced severity or the cascade needs {FEWEST_TO_FIT} losses, not all of one "
                "amount. Merge small units with units.sparse: merge, or lower its threshold."
            )
        raise InputError(
            f"The unit '{unit.name}' cannot be fitted: it has {plural(len(nominal), 'loss')} of "
            f"{plural(nominal.nunique(), 'different amount')}, and {unit.counts.sum():,} in the "
            f"periods counted from {unit.counted_from}. {remedy}"
        )
    if unit.external_evidence and not unit.severity.is_averaged:
        raise InputError(
            f"The external losses are evidence, but the tails of '{unit.name}' are not "
            "weighed. Give external.weight or the unit's external_weight, from 0 to 1, or set "
            "severity.method to weighed and force no severity."
        )


def _require_same_units(units: Units, events: pd.DataFrame) -> None:
    """After a refit, every loss must be in a unit and every unit must have a loss."""
    taken = [cell for unit in units.values() for cell in unit.group.cells]
    strays = events[~in_cells(events, taken)][CELL].drop_duplicates()
    empty = [name for name, unit in units.items() if unit.losses.empty]
    faults = []
    if len(strays):
        cells = listing(map(cell_title, strays.to_numpy()), 3)
        faults.append(f"No unit holds the losses of {cells}.")
    if empty:
        faults.append(f"There are no losses for {listing(empty, 3)}.")
    if faults:
        raise InputError(" ".join([*faults, "To form the units again, refit with reselect=True."]))


def _frequency_settings(
    general: FrequencySettings, changes: dict[str, Any], where: str
) -> FrequencySettings:
    if changes.get("exposure"):
        if "file" in changes["exposure"]:
            raise InputError(f"{where}.exposure cannot name a file. Give its values by year.")
        changes = {"trend": "auto"} | changes
    return _overridden(general, changes, where)


def counting_start(history: LossHistory, settings: FrequencySettings, where: str) -> dt.date:
    """The first day of the frequency's window."""
    start = settings.start or history.start
    if not history.start <= start <= history.end:
        raise InputError(
            f"{where}.start is {start}, outside the data's window from {history.start} to "
            f"{history.end}. Give a day within it."
        )
    return start


def _overridden(base: S, changes: dict[str, Any], where: str) -> S:
    # The reason for one forced distribution is no reason for another.
    inherited = base.model_dump(exclude={"reason"} if "force" in changes else None)
    if isinstance(base, FrequencySettings):  # As it is, for its file may be a DataFrame.
        inherited["exposure"] = None if changes.get("trend") == "none" else base.exposure
    if isinstance(changes.get("priors"), dict) and "priors" in inherited:
        changes = changes | {"priors": _merged(inherited["priors"], changes["priors"])}
    return validate(type(base), inherited | changes, where) if changes else base


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}
