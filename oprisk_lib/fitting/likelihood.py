"""The truncated likelihood of a severity family, in the coordinates that a fit searches."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, get_type_hints

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, gammainc, logit

from oprisk_lib.distributions import (
    FAMILIES,
    Array,
    Lognormal,
    Mixture,
    Pareto,
    Severity,
    Truncated,
    truncate,
)
from oprisk_lib.distributions.families import Gamma, LogGamma
from oprisk_lib.distributions.parameters import LOG_SCALE, SHAPE, WEIGHT, Coordinate
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.newton import Objective, evaluate
from oprisk_lib.fitting.sample import Amounts, Marks, Sample

STARTS = 9
NEEDS_AMOUNTS = "needs the full amount of every loss, and some are censored"
# A mixture's likelihood grows without limit as a component closes on one amount.
COMPONENT_SPREAD = replace(SHAPE, low=np.log(0.01))

# Maps a distribution that has a row of parameters for each of some samples, and the indices of
# those samples, to the value to minimise for each.
Misfit = Callable[[Severity, NDArray[np.intp]], Array]


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of a `family`, conditional on threshold <= X <= upper.

    A point is a vector with one coordinate for each parameter: see `Coordinate`. Methods that take
    `points` accept one, or an array with the coordinates along its last axis.

    Attributes
    ----------
    typical, smallest
        The median loss, to which scales are relative, and the smallest loss.
    least_squares
        Whether to minimise the squared errors of the log quantiles in place of the likelihood.
    truncation
        Each loss's left-truncation point, or None if that is `threshold` for all.
    limits
        Equally likely amounts at which a loss is censored, or None if none is.
    """

    family: str
    typical: float
    threshold: float
    upper: float
    smallest: float
    least_squares: bool = False
    truncation: Array | None = field(default=None, repr=False, compare=False)
    limits: Array | None = field(default=None, repr=False, compare=False)

    is_exact: ClassVar[bool] = False  # Whether a fit must bring the misfit to zero.

    @property
    def starts_at_smallest(self) -> bool:
        """With no threshold for its scale, a Pareto distribution takes the smallest loss."""
        return self.family == Pareto.family and self.threshold == 0

    @cached_property
    def coordinates(self) -> dict[str, Coordinate]:
        """The search coordinate of each fitted parameter, from the family's type annotations."""
        hints = get_type_hints(FAMILIES[self.family], include_extras=True)
        return {
            name: mark
            for name, hint in hints.items()
            for mark in getattr(hint, "__metadata__", ())
            if isinstance(mark, Coordinate)
        }

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds of the coordinates."""
        low, high = np.array([(c.low, c.high) for c in self.coordinates.values()], float).T
        return low, high

    def parameters(self, points: Array) -> dict[str, Any]:
        """The parameters at `points`, by name. For many, they broadcast against rows of amounts."""
        columns = points if points.ndim == 1 else np.moveaxis(points, -1, 0)[..., None]
        return {
            name: coordinate.natural(column, self.typical)
            for (name, coordinate), column in zip(self.coordinates.items(), columns, strict=True)
        }

    def untruncated(self, points: Array) -> Severity:
        """The distribution at `points`, before truncation."""
        family = FAMILIES[self.family]
        parameters = self.parameters(points)
        if family.starts_at:
            parameters[family.starts_at] = (
                self.smallest if self.starts_at_smallest else self.threshold
            )
        return family(**parameters)

    def distribution(self, points: Array) -> Severity:
        """The truncated distribution at `points`."""
        return truncate(self.untruncated(points), self.threshold, self.upper)

    def logsf(self, points: Array, amounts: Array) -> Array:
        """The log survival at `amounts` under `points`, to the ten digits that replicates need."""
        return self.distribution(points).logsf(amounts)

    def starts(self, amounts: Array) -> Array:
        """The points from which a fit to the sorted `amounts` may start, one in each row."""
        return np.array(list(product(*(c.starts for c in self.coordinates.values()))), float)

    def best_starts(self, objective: Objective, amounts: Array) -> Array:
        """Those of the `starts` for these `amounts` at which the `objective` is lowest."""
        starts = self.starts(amounts)
        values = evaluate(objective, starts[None], np.array([0]))[0]
        return starts[np.argsort(values, kind="stable")[:STARTS]]

    def estimates(self, point: Array) -> dict[str, float]:
        """The parameters that a fit reports at `point`, with any that the smallest loss sets."""
        estimates = {name: float(value) for name, value in self.parameters(point).items()}
        if self.starts_at_smallest:
            estimates["scale"] = self.smallest
        return estimates

    def in_standard_order(self, points: Array) -> Array:
        """The `points`, with the components of any mixture in the order that is reported."""
        return points

    def collapsed(self, point: Array, size: int) -> bool:
        """Whether `point` owes its likelihood to a spike on a few of the `size` losses."""
        return False

    def objective(self, samples: Array, bins: int, censored: Marks | None = None) -> Objective:
        """The function that a fit minimises, for each row of sorted `samples`.

        A single row serves every start. Long samples are condensed to so many `bins`. `censored`
        marks the amounts that are lower bounds.
        """
        if self.least_squares:
            misfit = _quantile_misfit(samples, bins)
        else:
            misfit = _log_loss(samples, bins, censored)
        return self.penalised(lambda severity, rows: misfit(severity, rows % len(samples)))

    def penalised(self, misfit: Misfit) -> Objective:
        """`misfit` as an objective, with the terms for the losses' truncation points added.

        It is infinite at points where the truncated distribution cannot be computed.
        """
        limits, repeats = np.unique(
            [] if self.truncation is None else self.truncation,
            return_counts=True,
        )

        def mean_loss(points: Array, rows: NDArray[np.intp]) -> Array:
            severity = self.distribution(points)
            loss = misfit(severity, rows)
            if len(limits):
                loss = loss + np.sum(severity.logsf(limits) * (repeats / repeats.sum()), axis=-1)
            if isinstance(severity, Truncated):
                # A range with next to no probability cannot be inverted in floating point.
                least = np.maximum(severity.base.logsf(self.threshold) - 14, -500)
                loss = np.where((severity.log_mass > least)[..., 0], loss, np.inf)
            return loss if self.least_squares else loss - np.log(self.typical)

        return mean_loss

    def with_fewer_thresholds(self, bins: int) -> "Likelihood":
        """A faster approximation, with many truncation points condensed to so many `bins`."""
        if self.truncation is None or self.upper < np.inf or not self.truncation.min():
            return self  # The likelihood is too steep near those ends.
        if len(np.unique(self.truncation)) <= 2 * bins:
            return self
        (nodes,), (weights,) = _condense(np.sort(self.truncation)[None], bins)
        return replace(
            self,
            truncation=np.repeat(nodes, np.rint(2 * len(self.truncation) * weights).astype(int)),
        )

    def draw(
        self, severity: Severity, rng: np.random.Generator, count: int, size: int
    ) -> tuple[Array, Array]:
        """Draw `count` rows of `size` losses from `severity`, left-truncated as the data are.

        Returns them with each column's truncation point. Those are evenly spaced quantiles of
        `truncation`.
        """
        assert self.truncation is not None
        truncation = np.sort(self.truncation)[
            ((np.arange(size) + 0.5) * len(self.truncation) / size).astype(np.intp)
        ]
        log_odds = np.linspace(-20, 40, 6001)
        logs = np.log(np.clip(severity.isf(expit(-log_odds)) / self.typical, 1e-100, 1e100))
        survival = severity.sf(truncation) * (1 - rng.random((count, size)))
        amounts = self.typical * np.exp(interpolate(-logit(survival), log_odds, logs))
        return np.clip(amounts, truncation, self.upper), truncation

    def censor(self, samples: Array, rng: np.random.Generator) -> tuple[Array, Marks | None]:
        """The drawn `samples` as the `limits` would let them be recorded, and which are at one."""
        if self.limits is None:
            return samples, None
        limits = rng.choice(self.limits, samples.shape)
        return np.minimum(samples, limits), samples > limits

    def objective_of_draws(self, samples: Array, bins: int, censored: Marks | None) -> Objective:
        """As `objective`, for `samples` in any order."""
        if censored is None:
            return self.objective(np.sort(samples), bins)
        order = np.argsort(samples)
        rows = np.arange(len(samples))[:, None]
        return self.objective(samples[rows, order], bins, censored[rows, order])


class MixtureLikelihood(Likelihood):
    """A mixture of two lognormals. The weight is the first one's share before truncation."""

    @cached_property
    def coordinates(self) -> dict[str, Coordinate]:
        component = {"mu": LOG_SCALE, "sigma": COMPONENT_SPREAD}
        numbered = {f"{name} {i}": kind for i in (1, 2) for name, kind in component.items()}
        return {"weight 1": WEIGHT} | numbered

    def untruncated(self, points: Array) -> Mixture:
        weight, mu_1, sigma_1, mu_2, sigma_2 = self.parameters(points).values()
        return Mixture((weight, 1 - weight), (Lognormal(mu_1, sigma_1), Lognormal(mu_2, sigma_2)))

    def starts(self, amounts: Array) -> Array:
        """Small losses against large at several splits, and a narrow component in a wide one."""
        logs = np.log(amounts / self.typical)
        spread = logs.std()

        def component(part: Array) -> list[float]:
            return [part.mean(), np.log(max(part.std(), spread / 5))]

        starts = []
        for share in (0.1, 0.3, 0.5, 0.8, 0.95):
            small, large = np.split(logs, [int(np.clip(share * len(logs), 1, len(logs) - 1))])
            starts.append([logit(share), *component(small), *component(large)])
        for narrow, wide in ((0, 0), (-0.7, 0), (0.7, 0), (0, -1)):
            starts.append([0, narrow * spread, np.log(spread / 2), wide * spread, np.log(spread)])
        return np.array(starts)

    def in_standard_order(self, points: Array) -> Array:
        """The component of smaller losses comes first."""
        swapped = points[:, [0, 3, 4, 1, 2]] * [-1, 1, 1, 1, 1]
        return np.where(points[:, [1]] > points[:, [3]], swapped, points)

    def collapsed(self, point: Array, size: int) -> bool:
        mixture = self.untruncated(point)
        masses = np.array(mixture.weights) * [
            severity.sf(self.threshold) - severity.sf(self.upper) for severity in mixture.components
        ]
        too_narrow = min(point[2], point[4]) <= COMPONENT_SPREAD.low + 1e-6
        return bool(too_narrow or size * masses.min() < 3 * masses.sum())


class GammaLikelihood(Likelihood):
    """A truncated gamma's shape often nears zero, where `gammaincc` is twenty times as slow."""

    def logsf(self, points: Array, amounts: Array) -> Array:
        shape, scale = self.parameters(points).values()
        if self.upper < np.inf:
            return super().logsf(points, amounts)
        shape, z = np.broadcast_arrays(shape, np.maximum(amounts, self.threshold) / scale)
        above = 1 - gammainc(shape, z)
        inexact = (above < 1e-5) | (above > 0.5)
        with np.errstate(divide="ignore"):
            logs = np.log(above)
        logs[inexact] = Gamma(shape[inexact], 1.0).logsf(z[inexact])
        return np.minimum(logs - self.untruncated(points).logsf(self.threshold), 0)


class LogGammaLikelihood(Likelihood):
    """The scale is the lower end of the support, so the smallest losses matter most."""

    def starts(self, amounts: Array) -> Array:
        """Scales under the smallest loss, each with the gamma that has the logs' moments."""
        logs = np.log(amounts / self.typical)
        scales = logs.min() - logs.std() * np.array([0.01, 0.1, 0.3, 1, 2, 4, 8])
        means = logs.mean() - scales
        matched = np.column_stack(
            [np.log(means**2 / logs.var()), np.log(means / logs.var()), scales]
        )
        # Those ignore the threshold. At a shape of 1 the losses above it are Pareto.
        paretos = [[0, -np.log(logs.mean() - logs.min()), scale] for scale in scales[[2, 4]]]
        return np.vstack([matched, paretos])

    def collapsed(self, point: Array, size: int) -> bool:
        """Under a shape of 1, the likelihood has no limit as the scale nears the smallest loss."""
        shape, _, scale = self.parameters(point).values()
        return bool(shape < 1 and scale > self.smallest * (1 - 1e-3))

    def objective(self, samples: Array, bins: int, censored: Marks | None = None) -> Objective:
        """The smallest losses stay out of the bins, or the scale could pass them."""
        if self.least_squares or samples.shape[1] <= 2 * bins:
            return super().objective(samples, bins, censored)
        share = bins / samples.shape[1]
        small, rest = (
            _log_loss(samples[:, part], bins, None if censored is None else censored[:, part])
            for part in (slice(bins), slice(bins, None))
        )

        def misfit(severity: Severity, rows: NDArray[np.intp]) -> Array:
            rows = rows % len(samples)
            return share * small(severity, rows) + (1 - share) * rest(severity, rows)

        return self.penalised(misfit)


_SPECIAL = {
    "mixture": MixtureLikelihood,
    Gamma.family: GammaLikelihood,
    LogGamma.family: LogGammaLikelihood,
}


def interpolate(x: Array, grid: Array, values: Array) -> Array:
    """`np.interp` on an evenly spaced `grid`, which need not be searched."""
    x = np.clip(x, grid[0], grid[-1])
    slopes = np.append(np.diff(values) / np.diff(grid), 0)
    with np.errstate(invalid="ignore"):  # NaN gets any place, and stays NaN.
        places = ((x - grid[0]) * ((len(grid) - 1) / (grid[-1] - grid[0]))).astype(np.intp)
    x -= grid.take(places, mode="clip")
    x *= slopes.take(places, mode="clip")
    x += values.take(places, mode="clip")
    return x


def likelihood_of(
    family: str, amounts: Amounts, threshold: float, upper: float, least_squares: bool = False
) -> Likelihood:
    """The `Likelihood` of a `family` for `amounts` that lie from `threshold` to `upper`."""
    kind = _SPECIAL.get(family, Likelihood)
    sample = Sample.of(amounts)
    typical = float(np.median(sample.amounts))
    smallest = float(sample.amounts[0])
    limits = None if sample.censored is None else sample.limits
    return kind(
        family, typical, threshold, upper, smallest, least_squares, sample.truncation, limits
    )


def as_fitted(amounts: Amounts, threshold: float, least_squares: bool) -> Sample:
    """The `amounts` as the `Sample` that a fit uses.

    Sample quantiles cannot be conditioned on different truncation points, so `least_squares` takes
    the sample with its unrecorded losses imputed.
    """
    sample = Sample.of(amounts, threshold)
    return Sample.of(all_amounts(sample), threshold) if least_squares else sample


def all_amounts(sample: Sample) -> Array:
    """The completed `sample`, for a method that needs the amount of every loss."""
    if sample.censored is not None:
        raise InputError(f"The severity's method {NEEDS_AMOUNTS}. Fit it by maximum likelihood.")
    return sample.completed


def _log_loss(samples: Array, bins: int, censored: Marks | None = None) -> Misfit:
    """The mean negative log-likelihood of each row. A `censored` loss has its survival in it."""
    nodes, weights = _condense(samples, bins, None if censored is None else ~censored)

    def of_exact(severity: Severity, rows: NDArray[np.intp]) -> Array:
        return -np.sum(severity.logpdf(nodes[rows, None]) * weights[rows, None], axis=-1)

    if censored is None or not censored.any():
        return of_exact
    columns = censored.any(axis=0)
    limits, shares = _condense(samples[:, columns], bins // 4, censored[:, columns])
    shares = shares * columns.mean()
    return lambda severity, rows: (
        of_exact(severity, rows)
        - np.sum(severity.logsf(limits[rows, None]) * shares[rows, None], axis=-1)
    )


def _condense(samples: Array, bins: int, kept: Marks | None = None) -> tuple[Array, Array]:
    """Weighted amounts that stand for each sorted row in a likelihood.

    Each bin becomes two amounts with its logs' mean and variance, which is exact for a lognormal
    and right to third order in the bin's width for any smooth distribution. Bins are narrow both in
    amount and in rank. Amounts that are not `kept` get no weight.
    """
    count, size = samples.shape
    if size <= 2 * bins:
        return samples, np.full(samples.shape, 1 / size) if kept is None else kept / size
    logs = np.log(samples)
    logs -= logs[:, :1]
    by_amount = (logs * ((bins // 2 - 1e-9) / np.maximum(logs[:, -1:], 1e-300))).astype(np.intp)
    by_rank = np.arange(size) * (bins // 2) // size
    index = (by_amount + by_rank + bins * np.arange(count)[:, None]).ravel()
    logs = logs.ravel()
    if kept is not None:
        index, logs = index[kept.ravel()], logs[kept.ravel()]
    members, first, second = (
        np.bincount(index, power, count * bins).reshape(count, bins)
        for power in (None, logs, logs**2)
    )
    mean = first / np.maximum(members, 1)
    spread = np.sqrt(np.maximum(second / np.maximum(members, 1) - mean**2, 0))
    nodes = samples[:, :1] * np.exp(np.hstack([mean - spread, mean + spread]))
    return np.clip(nodes, samples[:, :1], samples[:, -1:]), np.tile(members / (2 * size), 2)


def _quantile_misfit(samples: Array, bins: int) -> Misfit:
    """The mean squared error of the log quantiles, for each row of sorted `samples`.

    The i-th of n losses is the quantile at (i - 1/2) / n. The error is divided by twice the
    variance of the logs, so that its curvature is about that of a mean log-likelihood. A long
    sample is averaged over `bins` of rank. They are even in log odds, against which log quantiles
    are nearly linear, and hold single losses at both ends.
    """
    logs = np.log(samples)
    size = samples.shape[1]
    log_odds = logit((np.arange(size) + 0.5) / size)
    firsts = np.arange(size)
    if size > bins:
        edges = np.linspace(log_odds[0], log_odds[-1], bins, endpoint=False)
        firsts = np.unique(np.searchsorted(log_odds, edges))
    members = np.diff(firsts, append=size)
    survival = expit(-np.add.reduceat(log_odds, firsts) / members)
    targets = np.add.reduceat(logs, firsts, axis=1) / members
    weights = members / (2 * size * logs.var(axis=1, keepdims=True))

    def misfit(severity: Severity, rows: NDArray[np.intp]) -> Array:
        gaps = np.log(severity.isf(survival)) - targets[rows, None]
        return np.sum(gaps**2 * weights[rows, None], axis=-1)

    return misfit
