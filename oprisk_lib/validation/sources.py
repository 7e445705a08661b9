"""What a validator should know about external losses, scenarios and scores."""

from collections.abc import Mapping

from oprisk_lib.findings import Finding
from oprisk_lib.formats import Money

MATERIAL_FALL = 0.02


def stage_findings(staged: Mapping[str, float], money: Money) -> list[Finding]:
    """`staged` is capital as each source of information is added."""
    (_, before), *later = staged.items()
    if not later or later[0][0] != "external" or later[0][1] >= (1 - MATERIAL_FALL) * before:
        return []
    return [
        Finding.of(
            "external-lowers-capital",
            f"The external losses lower capital from {money(before)} to {money(later[0][1])}, as "
            "their tail is lighter than that fitted to the bank's own.",
        )
    ]
