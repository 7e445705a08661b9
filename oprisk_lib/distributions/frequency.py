"""Distributions of the number of losses in one period. A year is the sum of independent periods."""

from abc import abstractmethod
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field
from scipy import special

from oprisk_lib import formats
from oprisk_lib.distributions.base import Array, in_brief
from oprisk_lib.distributions.parameters import Count, NonNegative, Positive, Probability
from oprisk_lib.representation import Card, Shown

Counts = NDArray[np.int64]
Complex = NDArray[np.complex128]

FREQUENCIES: dict[str, type["Frequency"]] = {}


class Frequency(Shown):
    """The distribution of the number N of losses in one period.

    Methods that take `periods` describe the sum of that many independent periods. It must be a
    whole number unless the family is infinitely `divisible`. Subclassing registers the family in
    `FREQUENCIES`, unless it is declared with `fitted=False`.
    """

    family: ClassVar[str]
    title: ClassVar[str]
    divisible: ClassVar[bool]

    def __init_subclass__(
        cls, family: str, title: str, divisible: bool = True, fitted: bool = True
    ) -> None:
        super().__init_subclass__()
        cls.family = family
        cls.title = title
        cls.divisible = divisible
        if fitted:
            FREQUENCIES[family] = cls

    @abstractmethod
    def mean(self) -> float:
        """E[N], for one period."""

    @abstractmethod
    def variance(self) -> float:
        """Var(N), for one period."""

    @abstractmethod
    def logpmf(self, k: ArrayLike) -> Array:
        """log P(N = k) at the whole numbers `k`."""

    @abstractmethod
    def sf(self, k: ArrayLike) -> Array:
        """P(N > k) at the whole numbers `k` >= 0."""

    @abstractmethod
    def pgf(self, shift: Complex, periods: float) -> Complex:
        """The probability generating function E[z^N] over `periods`, at z = 1 + `shift`.

        The argument is z - 1 because z itself would lose the digits that matter near 1.
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int, periods: float = 1) -> Counts:
        """Draw `size` counts from `rng`, each the total of `periods` periods."""

    def before_thinning(self, share: float) -> "Frequency | None":
        """The frequency that becomes this one when each loss is kept with probability `share`.

        Its mean is this one's divided by `share`. Returns None if the family has no such member.
        """
        return None

    def spec(self) -> dict[str, Any]:
        """A dictionary in model-file form, which `frequency_from_spec` reads."""
        return {"family": self.family} | asdict(self)  # type: ignore[call-overload]

    def brief(self) -> str:
        return in_brief(self.spec())

    def card(self) -> Card:
        moments = {"Mean": formats.number(self.mean()), "Variance": formats.number(self.variance())}
        return Card("Frequency: the losses in one period", {"Distribution": self.brief()} | moments)


@dataclass(frozen=True)
class Poisson(Frequency, family="poisson", title="Poisson"):
    """P(N = k) = exp(-rate) rate^k / k!."""

    rate: NonNegative

    def mean(self) -> float:
        return self.rate

    def variance(self) -> float:
        return self.rate

    def logpmf(self, k: ArrayLike) -> Array:
        return special.xlogy(k, self.rate) - self.rate - special.gammaln(np.add(k, 1))

    def sf(self, k: ArrayLike) -> Array:
        return special.gammainc(np.add(k, 1), self.rate)

    def pgf(self, shift: Complex, periods: float) -> Complex:
        return np.exp(self.rate * periods * shift)

    def sample(self, rng: np.random.Generator, size: int, periods: float = 1) -> Counts:
        return rng.poisson(self.rate * periods, size)

    def before_thinning(self, share: float) -> Frequency:
        return Poisson(self.rate / share)


@dataclass(frozen=True)
class NegativeBinomial(Frequency, family="negative_binomial", title="negative binomial"):
    """P(N = k) = C(k + size - 1, k) p^size (1 - p)^k. The mean is size (1 - p) / p."""

    size: Positive
    p: Probability

    def mean(self) -> float:
        return self.size * (1 - self.p) / self.p

    def variance(self) -> float:
        return self.mean() / self.p

    def logpmf(self, k: ArrayLike) -> Array:
        ways = -special.betaln(self.size, np.add(k, 1)) - np.log(np.add(k, self.size))
        return ways + self.size * np.log(self.p) + special.xlog1py(k, -self.p)

    def sf(self, k: ArrayLike) -> Array:
        return special.betainc(np.add(k, 1), self.size, 1 - self.p)

    def pgf(self, shift: Complex, periods: float) -> Complex:
        return np.exp(-self.size * periods * special.log1p(-shift * (1 - self.p) / self.p))

    def sample(self, rng: np.random.Generator, size: int, periods: float = 1) -> Counts:
        return rng.negative_binomial(self.size * periods, self.p, size)

    def before_thinning(self, share: float) -> Frequency:
        return NegativeBinomial(self.size, self.size / (self.size + self.mean() / share))


@dataclass(frozen=True)
class Geometric(NegativeBinomial, family="geometric", title="geometric"):
    """The negative binomial of size 1: P(N = k) = p (1 - p)^k."""

    size: ClassVar[float] = 1.0  # type: ignore[misc]
    p: Probability

    @classmethod
    def with_mean(cls, mean: float) -> "Geometric":
        """The geometric distribution that has this `mean`."""
        return cls(p=1 / (1 + mean))  # type: ignore[call-arg]

    def before_thinning(self, share: float) -> Frequency:
        return Geometric.with_mean(self.mean() / share)


@dataclass(frozen=True)
class Binomial(Frequency, family="binomial", title="binomial", divisible=False):
    """P(N = k) = C(n, k) p^k (1 - p)^(n - k)."""

    n: Annotated[Count, Field(ge=1)]
    p: Probability

    def mean(self) -> float:
        return self.n * self.p

    def variance(self) -> float:
        return self.mean() * (1 - self.p)

    def logpmf(self, k: ArrayLike) -> Array:
        rest = np.maximum(np.subtract(self.n, k), 0)
        ways = -special.betaln(rest + 1, np.add(k, 1)) - np.log(self.n + 1)
        mass = ways + special.xlogy(k, self.p) + special.xlog1py(rest, -self.p)
        return np.where(np.less_equal(k, self.n), mass, -np.inf)

    def sf(self, k: ArrayLike) -> Array:
        rest = np.subtract(self.n, k)
        return np.where(rest > 0, special.betainc(np.add(k, 1), np.maximum(rest, 1), self.p), 0)

    def pgf(self, shift: Complex, periods: float) -> Complex:
        with np.errstate(divide="ignore", invalid="ignore"):  # A certain loss beyond the grid.
            return np.nan_to_num(np.exp(self.n * periods * special.log1p(self.p * shift)))

    def sample(self, rng: np.random.Generator, size: int, periods: float = 1) -> Counts:
        return rng.binomial(self.n * int(periods), self.p, size)

    def before_thinning(self, share: float) -> Frequency | None:
        return Binomial(self.n, self.p / share) if self.p <= share else None


@dataclass(frozen=True)
class EmpiricalCounts(Frequency, family="empirical", title="empirical", divisible=False):
    """Each observed count with equal probability."""

    counts: Annotated[list[Count], Field(min_length=1)]

    @cached_property
    def _sorted(self) -> Counts:
        return np.sort(self.counts)

    def mean(self) -> float:
        return float(self._sorted.mean())

    def variance(self) -> float:
        return float(self._sorted.var())

    def logpmf(self, k: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(np.subtract(k, 1)) - self.sf(k))

    def sf(self, k: ArrayLike) -> Array:
        return 1 - np.searchsorted(self._sorted, np.asarray(k), side="right") / len(self.counts)

    def pgf(self, shift: Complex, periods: float) -> Complex:
        values, repeats = np.unique(self._sorted, return_counts=True)
        z = 1 + shift
        # |pgf(z)| <= pgf(|z|), so most of a busy unit's transform is known to vanish.
        moduli = np.linspace(0, 1, 1025)
        bound = (moduli[:, None] ** values @ repeats / len(self.counts)) ** periods
        alive = np.abs(z) >= moduli[max(int(np.searchsorted(bound, 1e-24)) - 1, 0)]
        z = z[alive]
        total = np.zeros(alive.sum(), complex)
        for gap, repeat in zip(np.diff(values, prepend=0)[::-1], repeats[::-1], strict=True):
            total += repeat
            total *= z if gap == 1 else z ** int(gap)
        transform = np.zeros_like(shift)
        transform[alive] = (total / len(self.counts)) ** int(periods)
        return transform

    def sample(self, rng: np.random.Generator, size: int, periods: float = 1) -> Counts:
        totals = np.zeros(size, np.int64)
        for _ in range(int(periods)):
            totals += rng.choice(self._sorted, size)
        return totals


@dataclass(frozen=True)
class Multiplied(Frequency, family="multiplied", title="multiplied", divisible=False, fitted=False):
    """`factor` times one count from `base`.

    Its variance is `factor` times that of the sum of `factor` independent counts.
    """

    base: Frequency
    factor: int

    def mean(self) -> float:
        return self.factor * self.base.mean()

    def variance(self) -> float:
        return self.factor**2 * self.base.variance()

    def logpmf(self, k: ArrayLike) -> Array:
        count, rest = np.divmod(k, self.factor)
        return np.where(rest == 0, self.base.logpmf(count), -np.inf)

    def sf(self, k: ArrayLike) -> Array:
        return self.base.sf(np.floor_divide(k, self.factor))

    def pgf(self, shift: Complex, periods: float) -> Complex:
        """(1 + shift)^factor - 1 is built by squaring, without ever adding the 1."""
        power = np.zeros_like(shift)
        for digit in f"{self.factor:b}":
            power = power * (2 + power)
            if digit == "1":
                power = power + shift + power * shift
        return self.base.pgf(power, periods)

    def sample(self, rng: np.random.Generator, size: int, periods: float = 1) -> Counts:
        return self.factor * self.base.sample(rng, size, periods)

    def spec(self) -> dict[str, Any]:
        return {"family": self.family, "factor": int(self.factor), "law": self.base.spec()}
