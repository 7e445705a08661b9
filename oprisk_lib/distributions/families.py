"""Parametric severities. A class added here can be fitted, simulated and named in a study.

Parameters may be arrays that broadcast against the amounts, which lets a fit try many at once.
"""

from abc import abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from oprisk_lib.distributions.base import Array, Severity, log1mexp
from oprisk_lib.distributions.parameters import (
    Location,
    LogScale,
    NonNegative,
    Positive,
    Scale,
    Shape,
    TailShape,
)

FAMILIES: dict[str, type["Family"]] = {}

# Replaces a quantile that would overflow. It is beyond any grid, yet safe to add up.
BEYOND_RANGE = 1e290

# Zero and infinity are proper values at the ends of a distribution's support.
_at_limits = np.errstate(divide="ignore", over="ignore")


class Family(Severity):
    """A parametric family. A subclass is a dataclass of its parameters, with four formulas.

    The formulas are the abstract methods below. They receive arrays, and must stay accurate down to
    a survival probability of 1e-30. Subclassing registers the family in `FAMILIES`.
    """

    family: ClassVar[str]
    title: ClassVar[str]
    by_default: ClassVar[bool]  # Whether a study that names no families tries it.
    # The parameter that is the distribution's least amount, if any. A fit sets it to the threshold.
    starts_at: ClassVar[str | None] = None

    def __init_subclass__(cls, family: str, title: str, by_default: bool = False) -> None:
        super().__init_subclass__()
        cls.family = family
        cls.title = title
        cls.by_default = by_default
        FAMILIES[family] = cls

    @abstractmethod
    def _logpdf(self, x: Array) -> Array:
        """The log density, for x > 0."""

    @abstractmethod
    def _logsf(self, x: Array) -> Array:
        """log P(X > x), for x >= 0."""

    @abstractmethod
    def _isf(self, q: Array) -> Array:
        """The amount that is exceeded with probability q."""

    @abstractmethod
    def _mean_above(self, x: Array) -> Any:
        """E[X; X > x], for a single x >= 0."""

    @property
    def start(self) -> float:
        """The lower end of the distribution's support."""
        return getattr(self, self.starts_at) if self.starts_at else 0.0

    @_at_limits
    def logpdf(self, x: ArrayLike) -> Array:
        x = np.asarray(x, float)
        if np.all(x > 0):  # True in every fit, which is spared the cost of masking.
            return self._logpdf(x)
        return np.where(x > 0, self._logpdf(np.where(x > 0, x, 1.0)), -np.inf)

    @_at_limits
    def logsf(self, x: ArrayLike) -> Array:
        return self._logsf(np.maximum(x, 0.0))

    @_at_limits
    def isf(self, q: ArrayLike) -> Array:
        return self._isf(np.asarray(q, float))

    @_at_limits
    def mean_above(self, x: float) -> float:
        return float(self._mean_above(np.asarray(x, float)))

    def spec(self) -> dict[str, Any]:
        parameters = asdict(self)  # type: ignore[call-overload]
        return {"family": self.family} | {key: float(value) for key, value in parameters.items()}


@dataclass(frozen=True)
class Lognormal(Family, family="lognormal", title="lognormal", by_default=True):
    """log X is normal with mean `mu` and standard deviation `sigma`."""

    mu: LogScale
    sigma: Shape

    def _logpdf(self, x: Array) -> Array:
        log_x = np.log(x)
        z = (log_x - self.mu) / self.sigma
        return -z * z / 2 - log_x - np.log(self.sigma * np.sqrt(2 * np.pi))

    def _logsf(self, x: Array) -> Array:
        return special.log_ndtr((self.mu - np.log(x)) / self.sigma)

    def _isf(self, q: Array) -> Array:
        return np.exp(self.mu - self.sigma * special.ndtri(q))

    def _mean_above(self, x: Array) -> Any:
        share = special.log_ndtr((self.mu - np.log(x)) / self.sigma + self.sigma)
        return np.exp(self.mu + self.sigma**2 / 2 + share)


@dataclass(frozen=True)
class LogLogistic(Family, family="loglogistic", title="log-logistic", by_default=True):
    """P(X > x) = 1 / (1 + (x / scale)^shape)."""

    shape: Shape
    scale: Scale

    def _logpdf(self, x: Array) -> Array:
        return Burr12(self.shape, 1.0, self.scale)._logpdf(x)

    def _logsf(self, x: Array) -> Array:
        return Burr12(self.shape, 1.0, self.scale)._logsf(x)

    def _isf(self, q: Array) -> Array:
        return self.scale * np.exp(-special.logit(q) / self.shape)

    def _mean_above(self, x: Array) -> Any:
        return Burr12(self.shape, 1.0, self.scale)._mean_above(x)


@dataclass(frozen=True)
class Burr3(Family, family="burr3", title="Burr III", by_default=True):
    """P(X <= x) = (1 + (x / scale)^-c)^-d, as scipy's `burr`."""

    c: Shape
    d: Shape
    scale: Scale

    def _logpdf(self, x: Array) -> Array:
        y = -self.c * np.log(x / self.scale)
        return np.log(self.c * self.d) - np.log(x) + y - (self.d + 1) * _softplus(y)

    def _logsf(self, x: Array) -> Array:
        return log1mexp(-self.d * _softplus(-self.c * np.log(x / self.scale)))

    def _isf(self, q: Array) -> Array:
        return self.scale * np.exp(-_log_expm1(-np.log1p(-q) / self.d) / self.c)

    def _mean_above(self, x: Array) -> Any:
        y = self.c * np.log(x / self.scale)
        return self.scale * self.d * _upper_beta(self.d + 1 / self.c, 1 - 1 / self.c, y)


@dataclass(frozen=True)
class Burr12(Family, family="burr12", title="Burr XII", by_default=True):
    """P(X > x) = (1 + (x / scale)^c)^-d, as scipy's `burr12`."""

    c: Shape
    d: Shape
    scale: Scale

    def _logpdf(self, x: Array) -> Array:
        y = self.c * np.log(x / self.scale)
        return np.log(self.c * self.d) - np.log(x) + y - (self.d + 1) * _softplus(y)

    def _logsf(self, x: Array) -> Array:
        return -self.d * _softplus(self.c * np.log(x / self.scale))

    def _isf(self, q: Array) -> Array:
        return self.scale * np.exp(_log_expm1(-np.log(q) / self.d) / self.c)

    def _mean_above(self, x: Array) -> Any:
        y = self.c * np.log(x / self.scale)
        return self.scale * self.d * _upper_beta(1 + 1 / self.c, self.d - 1 / self.c, y)


@dataclass(frozen=True)
class BetaPrime(Family, family="beta_prime", title="beta prime", by_default=True):
    """X / (X + scale) is beta with shapes `a` and `b`."""

    a: Shape
    b: Shape
    scale: Scale

    def _logpdf(self, x: Array) -> Array:
        y = np.log(x / self.scale)
        bend = np.log1p(np.exp(-np.abs(y)))  # The costly part of both softplus(-y) and softplus(y).
        kernel = -self.a * (np.maximum(-y, 0) + bend) - self.b * (np.maximum(y, 0) + bend)
        return kernel - np.log(x) - special.betaln(self.a, self.b)

    def _logsf(self, x: Array) -> Array:
        return _log_beta_sf(self.a, self.b, np.log(x / self.scale))

    def _isf(self, q: Array) -> Array:
        share = special.betainccinv(self.a, self.b, q)
        rest = special.betaincinv(self.b, self.a, q)
        return self.scale * share / rest

    def _mean_above(self, x: Array) -> Any:
        y = np.log(x / self.scale)
        log_total = special.betaln(self.a, self.b)
        return self.scale * _upper_beta(self.a + 1, self.b - 1, y, log_total)


@dataclass(frozen=True)
class Weibull(Family, family="weibull", title="Weibull", by_default=True):
    """P(X > x) = exp(-(x / scale)^shape)."""

    shape: Shape
    scale: Scale

    def _logpdf(self, x: Array) -> Array:
        y = self.shape * np.log(x / self.scale)
        return np.log(self.shape) - np.log(x) + y - np.exp(y)

    def _logsf(self, x: Array) -> Array:
        return -((x / self.scale) ** self.shape)

    def _isf(self, q: Array) -> Array:
        return self.scale * np.abs(np.log(q)) ** (1 / self.shape)

    def _mean_above(self, x: Array) -> Any:
        order = 1 + 1 / self.shape
        log_share = np.log(special.gammaincc(order, -self._logsf(x)))
        return self.scale * np.exp(special.gammaln(order) + log_share)


@dataclass(frozen=True)
class Gamma(Family, family="gamma", title="gamma", by_default=True):
    """The density is proportional to x^(shape - 1) exp(-x / scale)."""

    shape: Shape
    scale: Scale

    def _logpdf(self, x: Array) -> Array:
        z = x / self.scale
        return self.shape * np.log(z) - z - np.log(x) - special.gammaln(self.shape)

    def _logsf(self, x: Array) -> Array:
        shape, z = np.broadcast_arrays(self.shape, x / self.scale)
        below = special.gammainc(shape, z)
        logs = np.array(np.log1p(-below))
        far = below >= 0.5
        logs[far] = np.log(special.gammaincc(shape[far], z[far]))
        return logs

    def _isf(self, q: Array) -> Array:
        return self.scale * special.gammainccinv(self.shape, q)

    def _mean_above(self, x: Array) -> Any:
        return self.scale * self.shape * special.gammaincc(self.shape + 1, x / self.scale)


@dataclass(frozen=True)
class Lomax(Family, family="lomax", title="Lomax", by_default=True):
    """P(X > x) = (1 + x / scale)^-shape."""

    shape: Shape
    scale: Scale

    def _logpdf(self, x: Array) -> Array:
        return np.log(self.shape / self.scale) - (self.shape + 1) * np.log1p(x / self.scale)

    def _logsf(self, x: Array) -> Array:
        return -self.shape * np.log1p(x / self.scale)

    def _isf(self, q: Array) -> Array:
        return self.scale * np.expm1(-np.log(q) / self.shape)

    def _mean_above(self, x: Array) -> Any:
        return Burr12(1.0, self.shape, self.scale)._mean_above(x)


@dataclass(frozen=True)
class GeneralisedPareto(Family, family="gpd", title="generalised Pareto", by_default=True):
    """P(X > x) = (1 + shape (x - threshold) / scale)^(-1 / shape); exponential at shape 0."""

    shape: TailShape
    scale: Scale
    threshold: NonNegative = 0.0

    starts_at = "threshold"

    def _logpdf(self, x: Array) -> Array:
        logsf = self._logsf(x)
        inside = (x >= self.threshold) & np.isfinite(logsf)
        density = (1 + self.shape) * np.where(inside, logsf, 0) - np.log(self.scale)
        return np.where(inside, density, -np.inf)

    def _logsf(self, x: Array) -> Array:
        z = np.maximum(x - self.threshold, 0) / self.scale
        shape = np.where(self.shape == 0, 1e-100, self.shape)
        return -np.log1p(np.maximum(shape * z, -1)) / shape

    def _isf(self, q: Array) -> Array:
        return self.threshold - self.scale * special.boxcox(q, -self.shape)

    def _mean_above(self, x: Array) -> Any:
        if self.shape >= 1:
            return np.inf
        x = np.maximum(x, self.threshold)
        mean_excess = (self.scale + self.shape * (x - self.threshold)) / (1 - self.shape)
        return self.sf(x) * (x + mean_excess)


@dataclass(frozen=True)
class Exponential(Family, family="exponential", title="exponential"):
    """P(X > x) = exp(-x / scale)."""

    scale: Scale

    def _logpdf(self, x: Array) -> Array:
        return -x / self.scale - np.log(self.scale)

    def _logsf(self, x: Array) -> Array:
        return -x / self.scale

    def _isf(self, q: Array) -> Array:
        return self.scale * np.abs(np.log(q))

    def _mean_above(self, x: Array) -> Any:
        return self.sf(x) * (x + self.scale)


@dataclass(frozen=True)
class Gumbel(Family, family="gumbel", title="Gumbel"):
    """P(X <= x) = exp(-exp(-(x - location) / scale)), given that X is positive."""

    location: Location
    scale: Scale

    def _log_above(self, x: Any) -> Array:
        """log P(X > x) without that condition. Far out, the distribution is exponential."""
        z = (x - self.location) / self.scale
        return np.where(z > 36, -z, log1mexp(-np.exp(-z)))

    def _logpdf(self, x: Array) -> Array:
        z = (x - self.location) / self.scale
        return -z - np.exp(-z) - (np.log(self.scale) + self._log_above(0.0))

    def _logsf(self, x: Array) -> Array:
        return self._log_above(x) - self._log_above(0.0)

    def _isf(self, q: Array) -> Array:
        log_q = np.log(q) + self._log_above(0.0)
        z = np.where(log_q < -36, -log_q, -np.log(np.abs(log1mexp(log_q))))
        return np.maximum(self.location + self.scale * z, 0)

    def _mean_above(self, x: Array) -> Any:
        """The mean excess is an exponential integral. Far out, its series avoids cancellation."""
        z = (x - self.location) / self.scale
        t = np.exp(-z)
        if t < 1e-4:
            excess = 1 + t / 4 + t**2 / 72
        else:
            excess = (special.exp1(t) - z + np.euler_gamma) / -np.expm1(-t)
        return self.sf(x) * (x + self.scale * excess)


@dataclass(frozen=True)
class Pareto(Family, family="pareto", title="Pareto type I"):
    """P(X > x) = (x / scale)^-shape from `scale` up. A fit takes the scale from the data."""

    shape: Shape
    scale: Positive

    starts_at = "scale"

    def _logpdf(self, x: Array) -> Array:
        return np.where(x >= self.scale, np.log(self.shape / x) + self._logsf(x), -np.inf)

    def _logsf(self, x: Array) -> Array:
        return -self.shape * np.log(np.maximum(x / self.scale, 1))

    def _isf(self, q: Array) -> Array:
        return self.scale * q ** (-1 / self.shape)

    def _mean_above(self, x: Array) -> Any:
        if self.shape <= 1:
            return np.inf
        return self.sf(x) * np.maximum(x, self.scale) * self.shape / (self.shape - 1)


@dataclass(frozen=True)
class LogT(Family, family="log_t", title="log-t"):
    """(log X - mu) / sigma is Student's t with `df` degrees of freedom. The mean is infinite."""

    mu: LogScale
    sigma: Shape
    df: Shape

    def _logpdf(self, x: Array) -> Array:
        log_x = np.log(x)
        kernel = -(self.df + 1) / 2 * np.log1p(((log_x - self.mu) / self.sigma) ** 2 / self.df)
        total = special.betaln(self.df / 2, 0.5) + np.log(self.sigma * np.sqrt(self.df))
        return kernel - total - log_x

    def _logsf(self, x: Array) -> Array:
        z = (np.log(x) - self.mu) / self.sigma
        nearer = special.stdtr(self.df, -np.abs(z))
        return np.where(z < 0, np.log1p(-nearer), np.log(nearer))

    def _isf(self, q: Array) -> Array:
        distance = np.abs(special.stdtrit(self.df, np.minimum(q, 1 - q)))
        amounts = np.exp(self.mu + self.sigma * np.where(q < 0.5, distance, -distance))
        return np.where(q > 0, np.minimum(amounts, BEYOND_RANGE), np.inf)

    def _mean_above(self, x: Array) -> Any:
        return np.inf

    def knots(self) -> Array:
        """Adds a geometric grid, as the far quantiles are too widely spaced for the quadrature."""
        return np.concatenate([super().knots(), np.exp(self.mu + np.arange(-40, 100, 0.05))])


@dataclass(frozen=True)
class LogGamma(Family, family="log_gamma", title="log-gamma"):
    """log(X / scale) is gamma with this `shape` and `rate`. The mean needs a rate over 1.

    Textbooks have a scale of 1. A fit estimates it, so as not to depend on the currency unit.
    """

    shape: Shape
    rate: Shape
    scale: Scale = 1.0

    def _excess(self, x: Array) -> Array:
        return np.maximum(np.log(x / self.scale), 0)

    def _logpdf(self, x: Array) -> Array:
        inside = x > self.scale
        of_log = Gamma(self.shape, 1 / self.rate)._logpdf(np.where(inside, self._excess(x), 1))
        return np.where(inside, of_log - np.log(x), -np.inf)

    def _logsf(self, x: Array) -> Array:
        return Gamma(self.shape, 1 / self.rate)._logsf(self._excess(x))

    def _isf(self, q: Array) -> Array:
        amounts = self.scale * np.exp(Gamma(self.shape, 1 / self.rate)._isf(q))
        return np.where(q > 0, np.minimum(amounts, BEYOND_RANGE), np.inf)

    def _mean_above(self, x: Array) -> Any:
        if self.rate <= 1:
            return np.inf
        log_share = Gamma(self.shape, 1 / (self.rate - 1))._logsf(self._excess(x))
        return self.scale * np.exp(log_share - self.shape * np.log1p(-1 / self.rate))


def _softplus(y: Array) -> Array:
    """log(1 + exp(y)), several times quicker than `np.logaddexp`."""
    return np.maximum(y, 0) + np.log1p(np.exp(-np.abs(y)))


def _log_expm1(y: Array) -> Array:
    return y + log1mexp(-np.abs(y))


def _log_beta_sf(a: Any, b: Any, y: Array) -> Array:
    """log P(B > expit(y)) for a beta variable B, from whichever end is nearer."""
    left = y < np.log(a / b)
    nearer = special.betainc(
        np.where(left, a, b), np.where(left, b, a), special.expit(np.where(left, y, -y))
    )
    return np.where(left, np.log1p(-nearer), np.log(nearer))


def _upper_beta(a: float, b: float, y: Array, log_divisor: float = 0.0) -> Any:
    """The integral of t^(a-1) (1-t)^(b-1) from expit(y) to 1, which diverges unless b > 0."""
    if b <= 0:
        return np.inf
    if y > 700:  # 1 - expit(y) underflows, and the first term of the series is exact.
        return np.exp(-b * y - log_divisor) / b
    if y < -700:  # So does expit(y), though with a small `a` much of the integral lies under it.
        return np.exp(special.betaln(a, b) - log_divisor) - np.exp(a * y - log_divisor) / a
    return np.exp(special.betaln(a, b) - log_divisor + _log_beta_sf(a, b, y))
