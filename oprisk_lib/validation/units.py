"""What a validator should know about the units of measure."""

from oprisk_lib.findings import Finding
from oprisk_lib.formats import Money

FAR_APART = 2.0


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
