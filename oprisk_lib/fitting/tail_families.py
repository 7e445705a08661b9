"""The families of tails, and their priors.

Above a threshold u, each family is written as the cumulative hazard H = -log P(X > x | X > u), a
function of the log excess y = log(x / u). Its `slope` is dH/dy at u, which the data determine well.
Its `shape` says how that slope changes further out, which they do not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import log_ndtr, ndtri_exp

from oprisk_lib.distributions import Array
from oprisk_lib.schema import Section

FREEDOM = 6  # The prior on a log shape is Student's t, so that clear data can overrule it.
NINE_IN_TEN = 1.943  # The 95% quantile of that t distribution.
PEAK = 0.3827  # Its density at 0.
SHIFT = 1.25  # The factor by which the sensitivity cases move the prior shapes.
FLAT = 1000.0  # The `within` of a prior that is nearly flat.
NEAR_PARETO = 0.3  # In the log of slope times shape, which is 0 for a Pareto tail.

_Z = np.linspace(-8, 60, 6801)
_LOG_NORMAL_SLOPES = -(_Z**2) / 2 - np.log(2 * np.pi) / 2 - log_ndtr(-_Z)

Formula = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class TailFamily:
    """The formulas of one family of tails.

    Attributes
    ----------
    hazard, excess
        The cumulative hazard H(y, slope, shape), and its inverse y(H, slope, shape).
    shapes
        The range of the shape. None if the family has no free shape, which is then 1 / slope.
    source
        The published figure behind the default prior.
    rises_with_shape
        Whether a larger shape is a heavier tail.
    """

    title: str
    shape_name: str
    hazard: Formula
    excess: Formula
    shapes: tuple[float, float] | None
    source: str
    rises_with_shape: bool = True


def _normal_at(slope: Array, sigma: Array) -> Array:
    """How many standard deviations the threshold lies above the lognormal's median."""
    return np.interp(np.log(slope * sigma), _LOG_NORMAL_SLOPES, _Z)


def _lognormal_hazard(y: Array, slope: Array, sigma: Array) -> Array:
    z = _normal_at(slope, sigma)
    return log_ndtr(-z) - log_ndtr(-z - y / sigma)


def _lognormal_excess(hazard: Array, slope: Array, sigma: Array) -> Array:
    z = _normal_at(slope, sigma)
    return sigma * (-ndtri_exp(log_ndtr(-z) - hazard) - z)


TAIL_FAMILIES = {
    "weibull": TailFamily(
        "Weibull",
        "k",
        lambda y, slope, k: slope / k * np.expm1(np.minimum(k * y, 300)),
        lambda hazard, slope, k: np.log1p(hazard * k / slope) / k,
        (0.05, 30),
        "No published figure. It is wide, to admit light tails.",
        rises_with_shape=False,
    ),
    "lognormal": TailFamily(
        "lognormal",
        "σ",
        _lognormal_hazard,
        _lognormal_excess,
        (0.05, 8),
        "González (2020) finds 2.34 for a bank's larger losses.",
    ),
    "gpd": TailFamily(
        "generalised Pareto",
        "k",
        lambda y, slope, k: np.log1p(k * slope * np.expm1(y)) / k,
        lambda hazard, slope, k: np.log1p(np.expm1(k * hazard) / (k * slope)),
        (0.02, 3),
        "De Fontnouvelle and others (2003) find 0.64 to 0.66 in vendors' data.",
    ),
    "pareto": TailFamily(
        "Pareto",
        "k",
        lambda y, slope, _: y * slope,
        lambda hazard, slope, _: hazard / slope,
        None,
        "Moscadelli (2004) finds 0.85 to 1.39 for 89 banks pooled.",
    ),
}
PLAIN_FAMILIES = tuple(TAIL_FAMILIES)

# A rare second population above the routine losses. It is lognormal, and `mixtures` fits it.
LAWSUITS = "lawsuits"
NOTABLE_LAWSUITS = 0.1  # From this posterior weight, the report describes it.
TAIL_FAMILIES[LAWSUITS] = replace(
    TAIL_FAMILIES["lognormal"],
    title="second population",
    source="No published figure. Nine in ten such losses lie within a factor of 5 of their median.",
)


class Prior(Section):
    """A family's prior `weight`, and the prior on its shape.

    The log of the shape is Student's t. It has a 90% probability of being `within` this factor of
    `shape`.
    """

    weight: float = Field(ge=0, le=1000)
    shape: float = Field(ge=0.01, le=100)
    within: float = Field(ge=1.05, le=FLAT)

    @property
    def scale(self) -> float:
        """The scale of that t distribution."""
        return float(np.log(self.within) / NINE_IN_TEN)

    def residual(self, log_shape: Array) -> Array:
        """The normal deviate at which the density has fallen as far as it has at `log_shape`."""
        distance = (log_shape - np.log(self.shape)) / self.scale
        return np.sign(distance) * np.sqrt((FREEDOM + 1) * np.log1p(distance**2 / FREEDOM))

    def log_density(self, log_shape: Array) -> Array:
        """The log prior density of `log_shape`."""
        return np.log(PEAK / self.scale) - self.residual(log_shape) ** 2 / 2

    def log_bonus(self, log_slope: Array, log_shape: Array) -> Array:
        """The log of any extra prior factor on this combination of slope and shape."""
        return np.zeros_like(log_slope)


class GpdPrior(Prior):
    """Heavy tails tend to a Pareto, so those near one get a factor of up to `near_pareto`."""

    near_pareto: float = Field(ge=1, le=1000)

    def log_bonus(self, log_slope: Array, log_shape: Array) -> Array:
        nearness = np.exp(-(((log_slope + log_shape) / NEAR_PARETO) ** 2) / 2)
        return np.log(self.near_pareto) * nearness


class Priors(Section):
    """The prior of each family. A study can change any figure, and the rest keep their defaults."""

    weibull: Prior = Prior(weight=0.12, shape=0.35, within=3)
    lognormal: Prior = Prior(weight=0.45, shape=2.5, within=1.35)
    gpd: GpdPrior = GpdPrior(weight=0.25, shape=0.6, within=1.3, near_pareto=8)
    pareto: Prior = Prior(weight=0.18, shape=0.95, within=1.3)
    lawsuits: Prior = Prior(weight=1, shape=1, within=1.7)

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
        if not any(getattr(self, name).weight for name in PLAIN_FAMILIES):
            raise ValueError(f"give some weight to at least one of {', '.join(PLAIN_FAMILIES)}.")
        return self

    def flat(self) -> "Priors":
        """Uninformative priors: equal weights on the families in use, and nearly flat shapes."""
        even = self._changed(lambda _, prior: {"weight": float(prior.weight > 0), "within": FLAT})
        return even.model_copy(update={"gpd": even.gpd.model_copy(update={"near_pareto": 1.0})})

    def heavier(self, factor: float) -> "Priors":
        """These priors with each shape moved by `factor` towards a heavier tail."""
        return self._changed(
            lambda family, prior: {
                "shape": prior.shape * (factor if family.rises_with_shape else 1 / factor)
            }
        )

    def without_lawsuits(self) -> "Priors":
        """These priors with no weight on a second population."""
        return self.model_copy(update={LAWSUITS: self.lawsuits.model_copy(update={"weight": 0.0})})

    def _changed(self, change: Callable[[TailFamily, Prior], dict[str, float]]) -> "Priors":
        changed = {n: prior.model_copy(update=change(TAIL_FAMILIES[n], prior)) for n, prior in self}
        return self.model_copy(update=changed)
