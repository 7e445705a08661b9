"""Finding the unit that each scenario adds to, stands in for or is evidence on."""

import math
from collections.abc import Mapping
from dataclasses import replace

from oprisk_lib import formats
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import ANY, cells_named, in_cells
from oprisk_lib.data.describe import CELL, all_cells, cell_title, years_covered
from oprisk_lib.data.taxonomy import UNASSIGNED
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.experts import ExpertEstimate
from oprisk_lib.fitting.scenarios import (
    FEWEST_SHARED,
    Scenario,
    ScenarioSettings,
    across_thresholds,
    by_pivot,
    read_scenarios,
)
from oprisk_lib.fitting.settings import Cap
from oprisk_lib.fitting.units import FEWEST_TO_FIT, UnitOfMeasure
from oprisk_lib.formats import Money, listing, plural
from oprisk_lib.model.study import Study

Units = dict[str, UnitOfMeasure]

UNSHARED = f"under {FEWEST_SHARED} of the pivot's own losses above the external threshold"
FARTHEST_UNCONFIRMED = 100  # Times a scenario's worst case.


def locate(study: Study, history: LossHistory) -> list[Placed]:
    """The study's scenarios, each with its cells. `place` then gives each its part of the model."""
    if not study.scenarios:
        return []
    cells = list(all_cells(history.events))
    located = []
    labelled = [(history.events[axis] != UNASSIGNED).any() for axis in CELL]
    for scenario in read_scenarios(study.scenarios, history.currency):
        if scenario.use == "instead" and study.approach == "top_down":
            raise InputError(
                f"The scenario '{scenario.name}' is to be used instead of a unit's losses, but a "
                "top-down model has only one unit. Use it on_top, or set approach: bottom_up."
            )
        given = scenario.business_line, scenario.event_type
        patterns = f"{given[0]} / {ANY}", f"{ANY} / {given[1]}"
        where = f"The scenario '{scenario.name}'"
        line, event_type = (
            cells_named(patterns[axis], cells, where)[0][axis] if given[axis] else UNASSIGNED
            for axis in (0, 1)
        )
        axes = [axis for axis in (0, 1) if given[axis] and labelled[axis]]
        reach = (c for c in cells if all(c[axis] == (line, event_type)[axis] for axis in axes))
        located.append(Placed(scenario, (line, event_type), reach=tuple(reach)))
    return located


def replaced_by_scenarios(located: list[Placed], units: Units) -> set[str]:
    """The `units` whose losses give way to a scenario. It must be about all of a unit's losses."""
    replaced = set()
    for one in located:
        if one.scenario.use != "instead":
            continue
        touched = [name for name, unit in units.items() if in_cells(unit.losses, one.reach).any()]
        if len(touched) > 1 or not all(in_cells(units[n].losses, one.reach).all() for n in touched):
            raise InputError(
                f"The scenario '{one.scenario.name}' is to be used instead of a unit's losses, but "
                f"{cell_title(one.cell)} is not one whole unit: it overlaps {listing(touched, 4)}. "
                "Give it a unit in units.groups, or use it on_top."
            )
        replaced |= set(touched)
    return replaced


def pivot_scenarios(
    sparse: list[UnitOfMeasure], units: Units, study: Study
) -> tuple[list[Placed], dict[str, str]]:
    """A scenario for each `sparse` unit that has enough external losses; for the rest, why not."""
    if not study.external:
        raise InputError("units.sparse: pivot needs external losses. Add the external section.")
    settings, fewest = study.scenarios or ScenarioSettings(), study.external.fewest_losses
    needed = study.units.losses_needed(study.severity.is_averaged)
    outside = {
        name: unit.external.sample
        for name, unit in units.items()
        if unit.external and len(unit.external.amounts) >= fewest
    }
    dense = [units[name] for name in outside if len(units[name].losses) >= needed]
    if not dense:
        raise InputError(
            f"No unit can be the pivot, as none has both {needed:,} losses of "
            f"its own and {fewest:,} external ones. Lower units.fewest_losses or "
            "external.fewest_losses, or set units.sparse: merge."
        )
    pivot = max(dense, key=lambda unit: len(unit.losses))
    located, reasons = [], {}
    for unit in sparse:
        if unit.name not in outside:
            reasons[unit.name] = f"under {fewest:,} external losses"
            continue
        theirs, wanted = outside[pivot.name], outside[unit.name]
        if any(sample.unresolved for sample in (pivot.sample, theirs, wanted)):
            reasons[unit.name] = "the largest losses that it would rest on are censored"
            continue
        level = settings.worst_case_level
        if theirs.threshold == pivot.threshold and wanted.threshold == unit.threshold:
            quantiles = by_pivot(pivot.sample.completed, theirs.completed, wanted.completed, level)
        elif (pivot.amounts > theirs.threshold).sum() >= FEWEST_SHARED:
            quantiles = across_thresholds(pivot.sample, theirs, unit.sample, wanted, level)
        else:
            reasons[unit.name] = UNSHARED
            continue
        median, worst = quantiles.tolist()
        if worst <= median:
            reasons[unit.name] = "an implied worst case under the typical loss"
            continue
        scenario = Scenario(
            name=unit.name, typical_loss=median, worst_case=worst, use="instead", typical="median"
        )
        cell = unit.losses.groupby(CELL)["amount"].sum().idxmax()
        located.append(
            Placed(settings.complete(scenario), cell, pivot=pivot.name, reach=unit.group.cells)
        )
    return located, reasons


def place(located: list[Placed], units: Units, history: LossHistory) -> list[Placed]:
    """A scenario joins the one unit that it is about; failing that, others of its cell."""
    placed: list[Placed] = []
    adding = (one for one in located if one.scenario.use != "evidence")
    for one in sorted(adding, key=lambda one: one.scenario.use != "instead"):
        scenario, instead = one.scenario, one.scenario.use == "instead"
        owner = _owner(one, units)
        if owner:
            part = owner.name
        elif one.cell == (UNASSIGNED, UNASSIGNED):
            part = "Scenarios"
        else:
            part = f"Scenarios: {cell_title(one.cell)}"
        first = all(other.part != part for other in placed)
        rate = scenario.frequency
        if rate is None and owner and first:
            # The frequency's window may have no losses, and the whole window then serves.
            rate = owner.expected_count or len(owner.losses) / years_covered(history)
        if rate is None:
            raise InputError(
                f"The scenario '{scenario.name}' has no frequency, and there are no losses of its "
                "own to take one from. Give its losses a year."
            )
        leads = first and (instead or not owner)
        stands_in = instead and owner is not None
        placed.append(replace(one, part=part, rate=rate, leads=leads, stands_in=stands_in))
        _ = placed[-1].unit  # So that one which cannot be calibrated is refused now.
    return placed


def require_plausible(
    placed: list[Placed], caps: Mapping[str, Cap], level: float, money: Money
) -> None:
    """Refuse scenarios whose capital is set by a loss far beyond any that they state.

    `caps` are by part.
    """
    faults = []
    for one in placed:
        scenario = one.scenario
        times = one.extrapolation(level, caps[one.part].amount if one.part in caps else math.inf)
        if scenario.confirmed or times <= FARTHEST_UNCONFIRMED:
            continue
        lighter = "family: lognormal with " if scenario.family != "lognormal" else ""
        remedies = [
            "set a lower severity.cap" if one.part in caps else "set severity.cap",
            "add a row with a rarer worst_case and its once_in",
        ]
        if lighter or scenario.typical != "mode":
            remedies.append(f"choose a lighter tail ({lighter}typical: mode)")
        remedies.append("give the scenario confirmed: true if such losses are meant")
        if one.pivot:
            remedies[1:] = ["set units.sparse: merge", "set scenarios.confirmed: true"]
        loss = times * scenario.worst_case
        years = formats.number(1 / one.points[-1].rate, 3)
        faults.append(
            f"The scenario '{scenario.name}' alone needs capital of about {money(loss, 3)} at "
            f"{formats.level(level)}, which is {times:,.0f} times its worst case. "
            f"That comes from extrapolating a {scenario.family} distribution through a "
            f"{scenario.typical} of {money(scenario.typical_loss or 0)} and "
            f"{money(scenario.worst_case)} once in {years} years. "
            f"Check those figures, and then {', '.join(remedies[:-1])}, or {remedies[-1]}."
        )
    if faults:
        raise InputError("\n".join(faults))


def _owner(one: Placed, units: Units) -> UnitOfMeasure | None:
    """The one unit that a scenario is about, if there is just one."""
    if one.scenario.use == "instead":
        owners = [unit for unit in units.values() if in_cells(unit.losses, one.reach).any()]
    elif len(units) == 1:
        owners = list(units.values())
    else:
        owners = [unit for unit in units.values() if set(one.reach) & set(unit.group.cells)]
    return owners[0] if len(owners) == 1 else None


def as_expert_estimates(
    located: list[Placed], units: Units, placed: list[Placed]
) -> list[ExpertEstimate]:
    """The scenarios that are evidence. Each must be about whole units that average their tails."""
    replaced = {one.part for one in placed if one.stands_in}
    estimates = []
    for one in located:
        scenario = one.scenario
        if scenario.use != "evidence":
            continue
        about = f"The scenario '{one.scenario.name}' is evidence on"
        inside = {name: in_cells(unit.losses, one.reach) for name, unit in units.items()}
        touched = [name for name in units if inside[name].any()]
        if not touched:
            raise InputError(
                f"{about} {cell_title(one.cell)}, which has no losses and so no tail to weigh. "
                "Give it a frequency and a typical loss, and use it on_top."
            )
        partly = [name for name in touched if not inside[name].all()]
        if partly:
            raise InputError(
                f"{about} {cell_title(one.cell)}, which is only a part of the unit '{partly[0]}'. "
                "Name no cell, to speak of the whole bank, or give those cells a unit of their own "
                "with approach: bottom_up and units.groups."
            )
        names = tuple(n for n in touched if n not in replaced and units[n].severity.is_averaged)
        if not names:
            raise InputError(
                f"{about} {listing(touched, 3)}, where no tails are weighed. Set severity.method "
                "to weighed, force no severity there, and use no scenario instead of its losses."
            )
        size = sum(len(units[name].losses) for name in names)
        if size < FEWEST_TO_FIT:
            raise InputError(
                f"{about} {listing(names, 3)}, with only {plural(size, 'loss')}. Evidence chooses "
                "among tails that those losses anchor, so it would have little effect. Give the "
                "scenario a frequency and a typical loss, and use it instead or on_top."
            )
        lowest = scenario.points[0]
        rate = sum(units[name].losses_per_year for name in names)
        if lowest.amount <= max(units[name].threshold for name in names) or lowest.rate >= rate:
            raise InputError(
                f"{about} the tail, but its worst case of {lowest.amount:,.10g} is not above the "
                "threshold, or is as frequent as any recorded loss. State a larger and rarer one."
            )
        assert scenario.within
        estimates.append(ExpertEstimate(scenario.name, names, scenario.points, scenario.within))
    return estimates


def expert_estimates(units: Units) -> list[ExpertEstimate]:
    """The scenarios that are evidence on these units, each once."""
    return list(dict.fromkeys(one for unit in units.values() for one in unit.expert_estimates))


def fitted_units(units: Units, placed: list[Placed]) -> Units:
    """Those for which no scenario stands in."""
    replaced = {one.part for one in placed if one.stands_in}
    return {name: unit for name, unit in units.items() if name not in replaced}
