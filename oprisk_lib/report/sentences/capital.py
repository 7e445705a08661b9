"""Sentences on correlations, insurance and the units' shares, built from the results."""

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation import Model
from oprisk_lib.aggregation.conversion import factor, loss_correlations
from oprisk_lib.aggregation.correlation import Correlations
from oprisk_lib.aggregation.settings import Basis
from oprisk_lib.capital import RiskMeasures
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.contributions import METHOD_TITLES, UnitShares
from oprisk_lib.capital.insurance import Relief
from oprisk_lib.capital.settings import AllocationMethod
from oprisk_lib.distributions import Array
from oprisk_lib.formats import Money

_ESTIMATORS = {"pearson": "Pearson's coefficient", "kendall": "Kendall's τ, as sin(πτ/2),"}


def source(used: Correlations, on: Basis) -> str:
    """Where the correlations come from, and how large they are."""
    size = _extent(used.pairs)
    quarters = formats.plural(used.quarters, "complete quarter")
    if not used.estimator:
        return f"The correlations are given by the study, and {size}."
    if len(used.unmeasured) == len(used.names):
        return f"No correlation can be estimated from these {quarters}, so all are set to 1."
    figures = "numbers of losses" if on == "counts" else "total losses"
    return (
        f"The correlations are estimated by {_ESTIMATORS[used.estimator]} from the {figures} of "
        f"{quarters}. They {size}."
    )


def _extent(pairs: Array) -> str:
    extent = pairs.min(), pairs.mean(), pairs.max()
    low, mean, high = (formats.fixed(round(float(value), 2)) for value in extent)
    return f"are all {low}" if low == high else f"run from {low} to {high}, with a mean of {mean}"


def conversion(model: Model, counts: Correlations) -> str:
    """What the correlations of `counts` come to between annual losses."""
    matrix = loss_correlations(model, counts.matrix)
    text = (
        "The square-root formula needs correlations of annual losses. With independent sizes, "
        f"those of the counts give ones that {_extent(matrix[np.triu_indices(len(matrix), 1)])}."
    )
    if wild := [name for name, part in model.parts().items() if np.isnan(factor(part))]:
        text += (
            f" The variance is infinite for {formats.listing(wild, 4)}, so the prudent bound is "
            "taken there: no reduction, and no negative correlation."
        )
    return text


def repair(used: Correlations) -> str:
    if not used.repair:
        return "The matrix needed no repair."
    moves = np.abs(used.matrix - used.raw)[np.triu_indices(len(used.names), 1)]
    return (
        "The matrix was not positive semi-definite, and is replaced by the nearest that is. That "
        f"moved a correlation by {formats.number(moves.mean(), 2)} on average, and at most by "
        f"{formats.number(used.repair, 2)}."
    )


def relief(found: Relief, adjustments: Adjustments, money: Money) -> str:
    value, low, high = map(money, found.amount)
    how = "That is computed without simulation."
    if found.years:
        how = f"That comes from the same {found.years:,} simulated years gross and net"
        how += f", with a 95% interval of {low} to {high}." if low != high else "."
    binds = "binds" if adjustments.relief < found.amount.value else "does not bind"
    return (
        f"The policies would lower capital by {value}. {how} The cap on relief {binds}, and "
        f"capital net of insurance is {money(adjustments.net)}."
    )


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


def tolerance(measures: RiskMeasures) -> str:
    """González's ratio. It means nothing if capacity is zero, or under the appetite."""
    if measures.risk_tolerance <= 0:
        return "Risk capacity does not exceed risk appetite, so there is no risk tolerance."
    share = formats.share(measures.risk_tolerance / measures.risk_capacity)
    return f"Risk tolerance is {share} of risk capacity: that much of it lies beyond the appetite."
