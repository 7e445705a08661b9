"""Noticing amounts of money that were typed where a model file wants their logarithms."""

import math
from typing import Any

from oprisk_lib.distributions.parameters import LOG_SCALE, SHAPE
from oprisk_lib.errors import InputError

# No currency has such losses. One loss in a thousand lies so many deviations up the log scale.
_LOG_OF_ABSURD, _DEVIATIONS = math.log(1e18), 3.09
_OTHERWISE = "If losses are that large, state every amount in thousands or millions."


def check_log_scale(spec: dict[str, Any], where: str, upper: float = math.inf) -> None:
    """For a severity as a user wrote it, and all those inside it. Other faults are passed over."""
    numbers = {k: x for k, x in spec.items() if type(x) in (int, float) and abs(x) < 1e300}
    positive = {key: x for key, x in numbers.items() if x > 0}
    upper = min(upper, positive.get("upper", math.inf))
    if spec.get("family") in ("lognormal", "log_t") and "mu" in numbers and "sigma" in positive:
        _check_mu(numbers["mu"], numbers["sigma"], upper, where)
    if spec.get("family") == "log_gamma" and {"shape", "rate"} <= positive.keys():
        log_size = math.log(positive.get("scale", 1)) + positive["shape"] / positive["rate"]
        if log_size > _LOG_OF_ABSURD and upper == math.inf:
            raise InputError(
                f"{where}: shape and rate describe the logarithm of a loss, so a typical loss "
                f"would be {_power(log_size)}. If they describe the loss itself, write family: "
                f"gamma with scale: {1 / positive['rate']:.6g}. {_OTHERWISE}"
            )
    inner = dict(spec)
    if isinstance(components := spec.get("components"), list):
        inner |= {f"components.{index}": one for index, one in enumerate(components)}
    for key, part in inner.items():
        if isinstance(part, dict):
            check_log_scale(part, f"{where}.{key}", upper)


def _check_mu(mu: float, sigma: float, upper: float, where: str) -> None:
    log_size = mu + _DEVIATIONS * sigma
    # Under an upper limit, a fit may itself go as far as the bounds of its search.
    could_be_fitted = mu <= math.log(upper) + LOG_SCALE.high and sigma <= math.exp(SHAPE.high) + 1
    if log_size <= _LOG_OF_ABSURD or (upper < math.inf and could_be_fitted):
        return
    remedy = "Give the mean and standard deviation of ln(loss)."
    if mu > 0:
        variance = 2 * math.log(math.hypot(1, sigma / mu))
        remedy = (
            f"For a lognormal with a mean of {mu:,.10g} and a standard deviation of {sigma:,.10g} "
            f"in money, write mu: {math.log(mu) - variance / 2:.6g} and sigma: "
            f"{math.sqrt(variance):.6g}."
        )
    if mu > _LOG_OF_ABSURD and sigma < 5:
        remedy += f" If only mu is money, and is the median, write mu: {math.log(mu):.6g}."
    elif 0 < mu < _LOG_OF_ABSURD < sigma:
        variance = math.log(0.5 + math.hypot(0.5, sigma / math.exp(mu)))
        remedy += f" If only sigma is money, write sigma: {math.sqrt(variance):.6g}."
    raise InputError(
        f"{where} has mu: {mu:.10g} and sigma: {sigma:.10g}, but these are on the log scale: mu is "
        f"the natural logarithm of the median loss. As written, one loss in a thousand would be "
        f"over {_power(log_size)}. {remedy} {_OTHERWISE}"
    )


def _power(log_size: float) -> str:
    return f"10^{log_size // math.log(10):.6g}"
