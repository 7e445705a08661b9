"""The families of tail that are weighed, and the priors on them.

Above a threshold u, each is written for y = log(x / u) and the depth -log P(X > x | X > u). Its
`slope` is that of the depth at u, which the data fix well. Its `shape` says how the slope changes
further out, which they do not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import log_ndtr, ndtri_exp

from oprisk_lib.distributions import Array
from oprisk_lib.schema import Section

FREEDOM, NINE_IN_TEN = 6, 1.943  # A prior is Student's t, so that clear data can overrule it.
SHIFT, FLAT = 1.25, 1000.0
NEAR_PARETO = 0.3  # In the log of slope times shape, which is 0 for a Pareto tail.

_Z = np.linspace(-8, 60, 6801)
_LOG_NORMAL_SLOPES = -(_Z**2) / 2 - np.log(2 * np.pi) / 2 - log_ndtr(-_Z)

Formula = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class TailFamily:
    """`depth(y, slope, shape)` and its inverse `excess(depth, slope, shape)`.

    The shape lies between the two `shapes`. With none, it is 1 / slope.
    """

    title: str
    shape_name: str
    depth: Formula
    excess: Formula
    shapes: tuple[float, float] | None
    source: str
    rises_with_shape: bool = True


def _normal_at(slope: Array, sigma: Array) -> Array:
    """How many standard deviations the threshold lies above the lognormal's median."""
    return np.interp(np.log(slope * sigma), _LOG_NORMAL_SLOPES, _Z)


def _lognormal_depth(y: Array, slope: Array, sigma: Array) -> Array:
    z = _normal_at(slope, sigma)
    return log_ndtr(-z) - log_ndtr(-z - y / sigma)


def _lognormal_excess(depth: Array, slope: Array, sigma: Array) -> Array:
    z = _normal_at(slope, sigma)
    return sigma * (-ndtri_exp(log_ndtr(-z) - depth) - z)


TAIL_FAMILIES = {
    "weibull": TailFamily(
        "Weibull",
        "k",
        lambda y, slope, k: slope / k * np.expm1(np.minimum(k * y, 300)),
        lambda depth, slope, k: np.log1p(depth * k / slope) / k,
        (0.05, 30),
        "No published figure. It is wide, to admit light tails.",
        rises_with_shape=False,
    ),
    "lognormal": TailFamily(
        "lognormal",
        "σ",
        _lognormal_depth,
        _lognormal_excess,
        (0.05, 8),
        "González (2020) finds 2.34 for a bank's larger losses.",
    ),
    "gpd": TailFamily(
        "generalised Pareto",
        "k",
        lambda y, slope, k: np.log1p(k * slope * np.expm1(y)) / k,
        lambda depth, slope, k: np.log1p(np.expm1(k * depth) / (k * slope)),
        (0.02, 3),
        "De Fontnouvelle and others (2003) find 0.64 to 0.66 in vendors' data.",
    ),
    "pareto": TailFamily(
        "Pareto",
        "k",
        lambda y, slope, _: y * slope,
        lambda depth, slope, _: depth / slope,
        None,
        "Moscadelli (2004) finds 0.85 to 1.39 for 89 banks pooled.",
    ),
}


class Prior(Section):
    """A family's `weight` before the data, and its `shape`.

    Nine times in ten, the true shape is taken to be `within` this factor of that.
    """

    weight: float = Field(ge=0, le=1000)
    shape: float = Field(ge=0.01, le=100)
    within: float = Field(ge=1.05, le=FLAT)

    def log_density(self, log_shape: Array) -> Array:
        """Up to a constant that all priors share."""
        scale = np.log(self.within) / NINE_IN_TEN
        distance = (log_shape - np.log(self.shape)) / scale
        return -(FREEDOM + 1) / 2 * np.log1p(distance**2 / FREEDOM) - np.log(scale)

    def log_bonus(self, log_slope: Array, log_shape: Array) -> Array:
        """What the prior adds for a slope that suits the shape."""
        return np.zeros_like(log_slope)


class GpdPrior(Prior):
    """A heavy tail tends to a Pareto, so one that nearly is gets up to `near_pareto` times more."""

    near_pareto: float = Field(ge=1, le=1000)

    def log_bonus(self, log_slope: Array, log_shape: Array) -> Array:
        nearness = np.exp(-(((log_slope + log_shape) / NEAR_PARETO) ** 2) / 2)
        return np.log(self.near_pareto) * nearness


class Priors(Section):
    """A judgement. A study can change any one figure, and the others keep their defaults."""

    weibull: Prior = Prior(weight=0.07, shape=0.35, within=3)
    lognormal: Prior = Prior(weight=0.45, shape=2.5, within=1.35)
    gpd: GpdPrior = GpdPrior(weight=0.3, shape=0.6, within=1.4, near_pareto=8)
    pareto: Prior = Prior(weight=0.18, shape=1, within=1.7)

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return given | {
            name: field.default.model_dump() | given[name]
            for name, field in cls.model_fields.items()
            if isinstance(given.get(name), dict)
        }

    @model_validator(mode="after")
    def _leave_a_family(self) -> Self:
        if not any(prior.weight for _, prior in self):
            raise ValueError("every family has a weight of 0. Give at least one some weight.")
        return self

    def flat(self) -> "Priors":
        """Every family in use is as likely as the next, and so is nearly every shape."""
        even = self._changed(lambda _, prior: {"weight": float(prior.weight > 0), "within": FLAT})
        return even.model_copy(update={"gpd": even.gpd.model_copy(update={"near_pareto": 1.0})})

    def heavier(self, factor: float) -> "Priors":
        """Each shape is moved by `factor` towards a heavier tail."""
        return self._changed(
            lambda family, prior: {
                "shape": prior.shape * (factor if family.rises_with_shape else 1 / factor)
            }
        )

    def _changed(self, change: Callable[[TailFamily, Prior], dict[str, float]]) -> "Priors":
        changed = {n: prior.model_copy(update=change(TAIL_FAMILIES[n], prior)) for n, prior in self}
        return self.model_copy(update=changed)
