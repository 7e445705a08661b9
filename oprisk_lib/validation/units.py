"""What a validator should know about the units of measure."""

from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, day, headed, listing, plural
from oprisk_lib.losses import LossHistory
from oprisk_lib.losses.cells import in_cells
from oprisk_lib.losses.groups import UnitSettings
from oprisk_lib.validation.history import THIN_HISTORY, YEARS_WANTED

FAR_APART = 2.0


def unit_findings(units: list[UnitOfMeasure], settings: UnitSettings) -> list[Finding]:
    """For the fitted `units` of a bottom-up study."""
    found = []
    if merged := [unit for unit in units if unit.group.merged]:
        groups = [name for unit in merged for name in unit.group.merged]
        named = [name for name in groups if name in settings.groups]
        found.append(
            Finding(
                "units-merged",
                "warning" if named or len(units) == 1 else "note",
                f"{plural(len(groups), 'group')} had under {settings.fewest_losses:,} losses, or "
                f"none in the periods counted, and went into {listing(u.name for u in merged)}."
                + f" Among them are groups that the study names: {listing(named)}."
                * bool(named),
                "Check that the losses pooled are alike, or choose the units in the setting "
                "units.groups.",
            )
        )
    for unit in units:
        if (size := len(unit.losses)) < THIN_HISTORY:
            thin = Finding(
                "thin-unit",
                "serious" if size < THIN_HISTORY / 4 else "warning",
                headed(
                    unit.name,
                    f"the laws rest on {size} losses. With so few, the tests of fit "
                    "reject almost nothing and the tail is mostly assumption.",
                ),
                "Raise the setting units.fewest_losses, share a tail, or add external losses.",
            )
            found += about(unit.name, [thin])
    return found


def override_findings(settings: UnitSettings, bottom_up: bool) -> list[Finding]:
    if not bottom_up:
        if settings == UnitSettings():
            return []
        message = "The study defines units of measure, which have no effect in a top-down model."
        return [
            Finding("units-unused", "warning", message, "To use them, set approach to bottom_up.")
        ]
    return [
        Finding(
            "unit-override",
            "warning",
            f"{name}: the study departs from its general choices for this unit.",
            f"Have the override approved. It sets {listing(override.choices, 12)}.",
            name,
        )
        for name, override in settings.overrides.items()
        if override.choices
    ]


def window_findings(unit: UnitOfMeasure, history: LossHistory, money: Money) -> list[Finding]:
    """Where the unit's laws rest on less than all its losses, or on a year that is not a sum."""
    found, events = [], history.events
    if unit.threshold > history.threshold:
        under = events["amount"][in_cells(events, unit.group.cells)].drop(unit.losses.index)
        found.append(
            Finding(
                "unit-threshold",
                "warning",
                headed(
                    unit.name,
                    f"its own threshold of {money.exact(unit.threshold)} leaves "
                    f"{plural(len(under), 'recorded loss')}, of {money(under.sum())} in all, out "
                    "of the fit.",
                ),
                "To cover them, set severity.basis to ground_up. Otherwise show that they are "
                "immaterial.",
            )
        )
    if unit.counted_from > history.start:
        years = ((history.end - unit.counted_from).days + 1) / 365.25
        found.append(
            Finding(
                "frequency-window",
                "warning" if years < YEARS_WANTED - 0.01 else "note",
                headed(
                    unit.name,
                    f"losses are counted over the {years:.1f} years from {day(unit.counted_from)}, "
                    f"while their sizes are taken from {day(history.start)} on.",
                ),
                "Say why the earlier counts no longer apply, while the earlier sizes do.",
            )
        )
    if unit.frequency.year != "independent_periods" and unit.period != "year":
        what = "rate" if unit.frequency.year == "scaled_period" else "count"
        found.append(
            Finding(
                "scaled-period",
                "warning",
                headed(
                    unit.name,
                    f"one {unit.period}'s {what} is stretched over the whole year, so a "
                    f"busy {unit.period} makes a busy year. Against a sum of independent "
                    f"{unit.period}s, that widens any overdispersed count and raises capital.",
                ),
                "Set frequency.year to independent_periods, except to reproduce Monteiro's method.",
            )
        )
    return about(unit.name, found)


def approach_findings(top_down: float, independent: float, money: Money) -> list[Finding]:
    """The capital of all losses as one unit, and of independent units, should be alike."""
    least, most = sorted([top_down, independent])
    if most <= FAR_APART * least:
        return []
    return [
        Finding(
            "approaches-disagree",
            "serious" if most > FAR_APART**2 * least else "warning",
            f"On the same history, the top-down model gives {money(top_down)} and independent "
            f"units give {money(independent)}. Dependence explains none of that gap: it lies in "
            "the laws, whose tails the data do not settle.",
            "Find the units that make the difference, and compare their rival laws.",
        )
    ]
