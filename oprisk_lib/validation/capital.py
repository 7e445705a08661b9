"""Checks on capital: the engines against each other, the dependence, and what is taken off."""

from oprisk_lib.capital.contributions import METHOD_TITLES, UnitShares
from oprisk_lib.capital.settings import AllocationMethod
from oprisk_lib.findings import Finding

# Several figures are compared, and a 95% interval would raise a false alarm in one run in six.

# For each engine, its figure and the limits within which the FFT's must lie, if it has any.


def share_findings(shares: UnitShares, method: AllocationMethod) -> list[Finding]:
    if shares.usable(method) == method:
        return []
    return [
        Finding.of(
            "allocation-undefined",
            f"The allocation asked for ({METHOD_TITLES[method]}) has no answer for this model, so "
            "capital is shared by stand-alone shares.",
        )
    ]
