"""Sentences on correlations, insurance and the units' shares, built from the results."""

import numpy as np

from oprisk_lib import formats
from oprisk_lib.capital import RiskMeasures
from oprisk_lib.capital.contributions import METHOD_TITLES, UnitShares
from oprisk_lib.capital.settings import AllocationMethod


def shares(found: UnitShares, method: AllocationMethod, measures: RiskMeasures) -> str:
    text = f"The allocation follows the column headed “{METHOD_TITLES[found.usable(method)]}”. "
    if np.isfinite(found.matched_level):
        level = formats.level(round(found.matched_level, 5))
        text += f"The total's expected shortfall equals capital at a level of {level}."
    elif np.isinf(measures.expected_loss):
        text += "No shortfall matches capital, as the mean is infinite."
    else:
        text += "No shortfall matches capital, as even the mean is above it."
    if found.floored:
        text += (
            f" Euler's contribution is negative for {formats.listing(found.floored, 4)}, and is "
            "raised to zero at the others' expense."
        )
    return text
