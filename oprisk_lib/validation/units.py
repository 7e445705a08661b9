"""What a validator should know about the units of measure."""

from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import in_cells
from oprisk_lib.data.groups import UnitSettings
from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, day, headed, listing, plural
from oprisk_lib.model.lda import LDA
from oprisk_lib.validation.history import THIN_HISTORY, YEARS_WANTED
from oprisk_lib.validation.history import findings as history_findings

FAR_APART = 2.0


def plan_findings(lda: LDA) -> list[Finding]:
    """All that is known before any fit: on the losses, the external ones and the units."""
    found = history_findings(lda.history) + (
        lda.external_history.findings if lda.external_history else []
    )
    if lda.bottom_up:
        found += unit_findings(list(lda.fitted_units.values()), lda.study.units)
    return found + override_findings(lda.study.units, lda.bottom_up)


def unit_findings(units: list[UnitOfMeasure], settings: UnitSettings) -> list[Finding]:
    """For the fitted `units` of a bottom-up study."""
    found = []
    if merged := [unit for unit in units if unit.group.merged]:
        groups = [name for unit in merged for name in unit.group.merged]
        named = [name for name in groups if name in settings.groups]
        found.append(
            Finding.of(
                "units-merged",
                f"{plural(len(groups), 'group')} had under {settings.fewest_losses:,} losses, or "
                f"none in the periods counted, and went into {listing(u.name for u in merged)}."
                + f" Among them are groups that the study names: {listing(named)}."
                * bool(named),
                "warning" if named or len(units) == 1 else "note",
            )
        )
    for unit in units:
        if (size := len(unit.losses)) < THIN_HISTORY:
            thin = Finding.of(
                "thin-unit",
                headed(
                    unit.name,
                    f"the distributions rest on {size} losses. With so few, the tests of fit "
                    "reject almost nothing and the tail is mostly assumption.",
                ),
                "serious" if size < THIN_HISTORY / 4 else "warning",
            )
            found += about(unit.name, [thin])
    return found


def override_findings(settings: UnitSettings, bottom_up: bool) -> list[Finding]:
    if not bottom_up:
        if settings == UnitSettings():
            return []
        message = "The study defines units of measure, which have no effect in a top-down model."
        return [Finding.of("units-unused", message)]
    return [
        Finding.of(
            "unit-override",
            f"{name}: the study departs from its general choices for this unit.",
            unit=name,
            choices=listing(override.choices, 12),
        )
        for name, override in settings.overrides.items()
        if override.choices
    ]


def window_findings(unit: UnitOfMeasure, history: LossHistory, money: Money) -> list[Finding]:
    """Where the unit's fits rest on less than all its losses, or on a year that is not a sum."""
    found, events = [], history.events
    lowest = history.threshold if unit.schedule is None else unit.schedule["amount"].min()
    if unit.threshold > lowest:
        under = events["amount"][in_cells(events, unit.group.cells)].drop(unit.losses.index)
        found.append(
            Finding.of(
                "unit-threshold",
                headed(
                    unit.name,
                    f"its own threshold of {money.exact(unit.threshold)} leaves "
                    f"{plural(len(under), 'recorded loss')}, of {money(under.sum())} in all, out "
                    "of the fit.",
                ),
            )
        )
    if unit.counted_from > history.start:
        years = ((history.end - unit.counted_from).days + 1) / 365.25
        found.append(
            Finding.of(
                "frequency-window",
                headed(
                    unit.name,
                    f"losses are counted over the {years:.1f} years from {day(unit.counted_from)}, "
                    f"while their sizes are taken from {day(history.start)} on.",
                ),
                "warning" if years < YEARS_WANTED - 0.01 else "note",
            )
        )
    if unit.frequency.year != "independent_periods" and unit.period != "year":
        what = "rate" if unit.frequency.year == "scaled_period" else "count"
        found.append(
            Finding.of(
                "scaled-period",
                headed(
                    unit.name,
                    f"one {unit.period}'s {what} is stretched over the whole year, so a "
                    f"busy {unit.period} makes a busy year. Against a sum of independent "
                    f"{unit.period}s, that widens any overdispersed count and raises capital.",
                ),
            )
        )
    return about(unit.name, found)


def approach_findings(top_down: float, independent: float, money: Money) -> list[Finding]:
    """The capital of all losses as one unit, and of independent units, should be alike."""
    least, most = sorted([top_down, independent])
    if most <= FAR_APART * least:
        return []
    return [
        Finding.of(
            "approaches-disagree",
            f"On the same history, the top-down model gives {money(top_down)} and independent "
            f"units give {money(independent)}. Dependence explains none of that gap: it lies in "
            "the distributions, whose tails the data do not settle.",
            "serious" if most > FAR_APART**2 * least else "warning",
        )
    ]
