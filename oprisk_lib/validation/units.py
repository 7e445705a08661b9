"""What a validator should know about the units of measure."""

from oprisk_lib.chapters.eda.units import YEARS_WANTED
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import in_cells
from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, day, headed, plural

FAR_APART = 2.0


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
