"""The tail models: every family above every threshold, each with its marginal likelihood.

The losses are binned by rank. A tail model has to explain the bins above its threshold. The bins
under it are fitted freely, and pay for their degrees of freedom as in the AIC. Every model is
therefore scored on the same data, and all can be compared. The edges, the penalties and the prior
weights are all continuous in the data, so that one more loss cannot make the average jump.

Above a threshold u, each family is written as the cumulative hazard H = -log P(X > x | X > u), a
function of the log excess y = log(x / u). Its `slope` is dH/dy at u, which the data determine well.
Its `shape` says how that slope changes further out, which they do not.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy.optimize import least_squares
from scipy.special import log_expit, log_ndtr, logsumexp, ndtr, ndtri_exp, softmax, xlog1py, xlogy

from oprisk_lib.distributions import Array
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import newton
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.schema import Section

FREEDOM = 6  # The prior on a log shape is Student's t, so that clear data can overrule it.
NINE_IN_TEN = 1.943  # The 95% quantile of that t distribution.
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


class Prior(Section):
    """A family's prior `weight`, and the prior on its shape.

    The log of the shape is Student's t. It has a 90% probability of being `within` this factor of
    `shape`.
    """

    weight: float = Field(ge=0, le=1000)
    shape: float = Field(ge=0.01, le=100)
    within: float = Field(ge=1.05, le=FLAT)

    def log_density(self, log_shape: Array) -> Array:
        """The log prior density of `log_shape`, up to a constant that all priors share."""
        scale = np.log(self.within) / NINE_IN_TEN
        distance = (log_shape - np.log(self.shape)) / scale
        return -(FREEDOM + 1) / 2 * np.log1p(distance**2 / FREEDOM) - np.log(scale)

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

    def _changed(self, change: Callable[[TailFamily, Prior], dict[str, float]]) -> "Priors":
        changed = {n: prior.model_copy(update=change(TAIL_FAMILIES[n], prior)) for n, prior in self}
        return self.model_copy(update=changed)


LARGEST_TAIL = 0.9  # The share of the losses above the lowest threshold.
SMALLEST_TAIL = 15  # The number of losses above the highest.
TOP_RANKS = (1, 2, 3, 5, 7, 10)
WINDOW = 2.0  # An edge is a mean over this many times the square root of its rank on either side.
TIE = 1e-9

SHAPES = 15  # Points in the grid of shapes.
GRID_REACH = 5.0  # A narrowed grid spans this many posterior standard deviations on either side.
MOST_NARROWINGS = 5
FAR_BELOW = 9.0  # A log posterior this far under the maximum is negligible.
STEP = 0.03  # The finite difference in log slope.

PARAMETERS = 5  # The most that a tail has, which is the mixture's.
MIXTURE_SIZES = (8_000, 12_000)  # The mixture's prior weight fades in between these sample sizes.
LARGE_ERROR = 0.5  # In a mixture's coordinates. Beyond it, the posterior is far from normal.


@dataclass(frozen=True)
class Threshold:
    """An `amount` that so many `losses` exceed, and the empirical cumulative `hazard` there.

    `number` counts the thresholds from the highest, which is 0.
    """

    number: int
    amount: float
    losses: int
    hazard: float


@dataclass(frozen=True, eq=False)
class Tail(ABC):
    """A tail model: one `family` above a `threshold`.

    Its prior weight is `prior_factor` times its family's. `evidence` is its log marginal
    likelihood.
    """

    family: str
    threshold: Threshold
    prior_factor: float
    evidence: float

    @property
    @abstractmethod
    def shape(self) -> float:
        """The posterior median of the shape."""

    @abstractmethod
    def excesses(self, hazards: Array, normals: Array) -> Array:
        """The log excess at each row of cumulative `hazards`, under a posterior draw for each.

        A draw is set by its row of `PARAMETERS` standard `normals`, the first for the shape.
        """


@dataclass(frozen=True, eq=False)
class PlainTail(Tail):
    """A tail of one of the `TAIL_FAMILIES`, with its posterior on a grid of `log_shapes`.

    `cumulative` is the posterior distribution function on that grid. Given a shape, the log slope
    is normal, with means `log_slopes` and standard deviations `spreads`.
    """

    log_shapes: Array = field(repr=False)
    cumulative: Array = field(repr=False)
    log_slopes: Array = field(repr=False)
    spreads: Array = field(repr=False)

    def parameters(self, places: Array, normals: Array) -> tuple[Array, Array]:
        """The slopes and shapes at these posterior quantiles `places` and standard `normals`."""
        log_shapes, centres, spreads = (
            np.interp(places, self.cumulative, values)
            for values in (self.log_shapes, self.log_slopes, self.spreads)
        )
        slopes = np.exp(centres + spreads * normals)
        return slopes, np.exp(log_shapes) if TAIL_FAMILIES[self.family].shapes else 1 / slopes

    @property
    def shape(self) -> float:
        return float(self.parameters(np.array(0.5), np.array(0.0))[1])

    def excesses(self, hazards: Array, normals: Array) -> Array:
        slopes, shapes = self.parameters(ndtr(normals[:, 0]), normals[:, 1])
        return TAIL_FAMILIES[self.family].excess(hazards, slopes[:, None], shapes[:, None])


@dataclass(frozen=True, eq=False)
class MixedTail(Tail):
    """A lognormal tail with a lighter lognormal mixed in, so that small losses can inform it too.

    The posterior of the coordinates of `_mixed_hazard` is normal, with mean `centre` and this
    Cholesky `factor` of its covariance.
    """

    centre: Array = field(repr=False)
    factor: Array = field(repr=False)

    @property
    def shape(self) -> float:
        return float(np.exp(self.centre[0]))

    def excesses(self, hazards: Array, normals: Array) -> Array:
        points = self.centre + normals @ self.factor.T
        grid = self.shape * 25 * np.linspace(0, 1, 300) ** 2
        on_grid = _mixed_hazard(grid, points.T[..., None])
        return np.array([np.interp(*pair, grid) for pair in zip(hazards, on_grid, strict=True)])


def fit_tails(sample: Sample, priors: Priors) -> list[Tail]:
    """The tail models of `sample`, for every family that has some weight in `priors`."""
    bins = _Bins.of(sample)
    with np.errstate(all="ignore"):  # A shape that is far off overflows, and gets no weight.
        tails = [tail for name, one in priors if one.weight for tail in _fitted(name, one, bins)]
        # The mixture is slow to fit, and a smaller sample seldom determines it.
        presence = float(np.interp(len(sample), MIXTURE_SIZES, [0, 1])) ** 2
        if priors.lognormal.weight and presence:
            tails += _mixed(priors.lognormal, bins, presence)
    return tails


@dataclass(frozen=True)
class _Bins:
    """The `thresholds` from the lowest up, each with the score of the bins under it.

    A row of `edges` has the bins' ends as log excesses over one threshold. The same row of `counts`
    has the losses in each bin above that threshold, and `survivors` has those that pass each bin.
    The last bin is narrow, and holds the largest loss.
    """

    thresholds: list[Threshold]
    prior_factors: Array
    body_scores: Array
    edges: Array
    counts: Array
    survivors: Array
    mean_excesses: Array

    @classmethod
    def of(cls, sample: Sample) -> "_Bins":
        """Bin the `sample`, with two thresholds for each doubling of the rank.

        Ranks count from the largest loss, so a new loss leaves the bins well above it as they are.
        The lowest bin grows from nothing as losses are added, and so does the prior weight of the
        threshold that ends it.
        """
        falling = sample.amounts[::-1]
        logs = np.log(falling)
        gaps = np.flatnonzero(-np.diff(logs) > TIE) + 1  # The ranks after which the amount falls.
        if not len(gaps):
            raise InputError("All the losses are of one amount, so they have no tail to weigh.")

        most = np.clip(LARGEST_TAIL * len(sample), gaps[0], gaps[-1])
        fewest = np.clip(SMALLEST_TAIL, gaps[0], most)
        span = 2 * np.log2(most / fewest)
        numbers = np.arange(int(np.ceil(span - TIE)), -1, -1)
        steps = np.minimum(numbers, span)
        top = np.unique(np.maximum(TOP_RANKS, gaps[0]))[::-1]
        ranks = np.append(fewest * 2 ** (steps / 2), top[top < fewest - TIE])
        edges = _smoothed_edges(falling, gaps, ranks)
        width = min(0.005, (logs[0] - edges[-1]) / 2)
        edges = np.append(edges, [logs[0] - width, logs[0] + width])
        ranks = np.append(ranks, [gaps[0], 0])

        # Where collection thresholds differ, the losses have product-limit weights, and a bin
        # counts for its effective number of losses.
        above, squares = (
            np.interp(ranks, np.arange(len(sample) + 1), np.cumsum(np.append(0, one[::-1])))
            for one in (sample.weights, sample.weights**2)
        )
        mean_weights = np.append(np.diff(squares[:-2]) / np.diff(above[:-2]), [1, 1])
        counts, survivors = -np.diff(above) / mean_weights, above[1:] / mean_weights
        at_risk = counts + survivors
        free = xlogy(counts, counts / at_risk) + xlogy(survivors, survivors / at_risk)
        # Smoothed edges leave a narrow bin less than one degree of freedom.
        freedom = counts / (counts + 2 / 3 * WINDOW * np.sqrt(at_risk))

        rows = np.arange(len(numbers))
        amounts = np.exp(edges[rows])
        sizes = len(sample) - sample.amounts.searchsorted(amounts, side="right")
        hazards = np.log(sample.weights.sum() / above[rows])
        return cls(
            list(map(Threshold, *(one.tolist() for one in (numbers, amounts, sizes, hazards)))),
            np.append(1, -np.diff(steps)),
            np.append(0, np.cumsum(free - freedom))[rows],
            np.maximum(edges - edges[rows, None], 0),
            np.where(np.arange(len(counts)) >= rows[:, None], counts, 0.0),
            survivors,
            np.cumsum(logs - logs[0])[sizes - 1] / sizes + logs[0] - edges[rows],
        )


def _smoothed_edges(falling: Array, gaps: NDArray[np.intp], ranks: Array) -> Array:
    """The log amounts that `ranks` of the `falling` losses exceed, each a mean over nearby ranks.

    The quantile function joins the midpoints of the `gaps`, which spreads equal amounts out. No
    window reaches the ten largest losses, as they can lie far from the rest.
    """
    room = np.log(np.minimum(ranks / max(TOP_RANKS[-1], gaps[0]), gaps[-1] / ranks))
    reaches = np.clip(room, 0, WINDOW / np.sqrt(ranks))
    windows = np.log(ranks)[:, None] + reaches[:, None] * np.linspace(-1, 1, 65)
    midpoints = np.log((falling[gaps - 1] + falling[gaps]) / 2)
    return np.interp(windows, np.log(gaps), midpoints).mean(axis=1)


def _fitted(name: str, prior: Prior, bins: _Bins) -> Iterator[Tail]:
    """The family above each threshold. The grid of shapes is narrowed to the posterior's range."""
    family = TAIL_FAMILIES[name]
    count = len(bins.thresholds)
    # A family with no free shape gets two equal heights, one apart, so its integral is its value.
    grid = np.log(np.geomspace(*family.shapes, SHAPES)) if family.shapes else np.arange(2.0)
    log_shapes = np.tile(grid, (count, 1))
    log_slopes = np.tile(-np.log(bins.mean_excesses)[:, None], len(grid))
    heights, spreads = np.empty((2, *log_shapes.shape))
    rows = np.arange(count)
    for narrowings in range(MOST_NARROWINGS + 1):
        found = _best_slopes(family, prior, bins, rows, log_shapes[rows], log_slopes[rows])
        log_slopes[rows], spreads[rows], heights[rows] = found
        chances = softmax(heights, axis=1)
        means = np.sum(chances * log_shapes, axis=1)
        errors = np.sqrt(np.sum(chances * (log_shapes - means[:, None]) ** 2, axis=1))
        spacings = log_shapes[:, 1] - log_shapes[:, 0]
        scores = heights.max(axis=1) + bins.body_scores
        # The first grid is always narrowed, as the result would jump where that began.
        is_coarse = (spacings > errors) | (narrowings == 0)
        rows = np.flatnonzero(is_coarse & (scores > scores.max() - 5 * FAR_BELOW))
        if not (family.shapes and len(rows) and narrowings < MOST_NARROWINGS):
            break
        reaches = np.hypot(GRID_REACH * errors, spacings)
        for row in rows.tolist():
            low, high = means[row] - reaches[row], means[row] + reaches[row]
            closer = np.linspace(max(low, grid[0]), min(high, grid[-1]), len(grid))
            log_slopes[row] = np.interp(closer, log_shapes[row], log_slopes[row])
            log_shapes[row] = closer

    widths = np.diff(log_shapes) / 2
    slices = np.logaddexp(heights[:, :-1], heights[:, 1:]) + np.log(widths)
    evidence = logsumexp(slices, axis=1)
    cumulative = np.pad(np.cumsum(np.exp(slices - evidence[:, None]), axis=1), ((0, 0), (1, 0)))
    for row in range(count):
        yield PlainTail(
            family=name,
            threshold=bins.thresholds[row],
            prior_factor=float(bins.prior_factors[row]),
            evidence=float(evidence[row] + bins.body_scores[row]),
            log_shapes=log_shapes[row],
            cumulative=cumulative[row],
            log_slopes=log_slopes[row],
            spreads=spreads[row],
        )


def _best_slopes(
    family: TailFamily,
    prior: Prior,
    bins: _Bins,
    rows: NDArray[np.intp],
    log_shapes: Array,
    log_slopes: Array,
) -> tuple[Array, Array, Array]:
    """Each shape's best log slope, by Newton's method, with its error and the log posterior."""
    edges = bins.edges[rows, None]
    counts = bins.counts[rows, None]
    shapes = np.exp(log_shapes)[..., None]
    for _ in range(25):
        trials = log_slopes + STEP * np.array([-1, 0, 1])[:, None, None]
        hazards = family.hazard(edges, np.exp(trials)[..., None], shapes)
        log_prior = prior.log_density(log_shapes if family.shapes else -trials)
        below, here, above = np.fmax(_loglik(hazards, counts, bins.survivors) + log_prior, -1e300)
        curvature = np.maximum((2 * here - below - above) / STEP**2, 0.5)
        steps = (above - below) / (2 * STEP) / curvature
        log_slopes = log_slopes + np.clip(steps, -1.5, 1.5)
        gains = curvature * steps**2 / 2
        hopeful = here + 3 * gains > here.max(axis=1, keepdims=True) - 2 * FAR_BELOW
        if not (gains[hopeful & (here > -1e12)] > 0.01).any():
            break
    return log_slopes, curvature**-0.5, here + prior.log_bonus(log_slopes, log_shapes)


def _mixed_hazard(y: Array, point: Array) -> Array:
    """The cumulative hazard of a mixture of two lognormals at the log excesses `y`.

    `point` has each component's log sigma and z-score at the threshold, then the log odds of the
    first.
    """

    def log_survival(log_sigma: Array, z: Array) -> Array:
        return log_ndtr(-z - y / np.exp(log_sigma)) - log_ndtr(-z)

    heavy, light = log_survival(point[0], point[1]), log_survival(point[2], point[3])
    return -np.logaddexp(log_expit(point[4]) + heavy, log_expit(-point[4]) + light)


def _mixed(prior: Prior, bins: _Bins, presence: float) -> Iterator[Tail]:
    """The mixture above the lowest threshold, with up to `presence` times all their prior weight.

    That weight fades out as the losses cease to determine both components.
    """
    edges = bins.edges[0]
    counts = bins.counts[0]
    at_risk = counts + bins.survivors

    def deviances(points: Array) -> Array:
        """Their squares add up to minus twice the log-likelihood, but for a constant."""
        increments = np.diff(_mixed_hazard(edges, np.moveaxis(points, -1, 0)[..., None]))
        stopping = -at_risk * np.expm1(-increments)
        passing = at_risk * np.exp(-increments)
        squares = _deviance(counts, stopping) + _deviance(at_risk - counts, passing)
        return np.sign(counts - stopping) * np.sqrt(squares)

    def cost(points: Array, rows: NDArray[np.intp]) -> Array:
        return np.sum(deviances(points) ** 2, axis=-1) / 2

    def jacobian(point: Array) -> Array:
        moves = newton.WIDE_DIFFERENCE * np.eye(len(point))
        ahead, behind = deviances(point + np.array([moves, -moves]))
        return (ahead - behind).T / (2 * newton.WIDE_DIFFERENCE)

    typical = np.log(bins.mean_excesses[0])
    starts = ([typical + up, -0.5, typical - down, -1, 0] for up, down in ((0, 0.8), (0.4, 0.4)))
    fits = [least_squares(deviances, start, jacobian, max_nfev=100) for start in starts]
    best = min(fits, key=lambda fit: fit.cost)
    if not best.success or np.linalg.norm(best.jac, -2) < 1 / (2 * LARGE_ERROR):
        return  # Its prior weight would be under a millionth.
    wider_first = best.x if best.x[0] > best.x[2] else np.append(best.x[[2, 3, 0, 1]], -best.x[4])
    # The curves are ranked, so an error in the sixth digit here would reorder them.
    unbounded = np.full(len(best.x), np.inf)
    centre, _ = newton.refine(cost, wider_first, -unbounded, unbounded)
    slopes = jacobian(centre)
    covariance = np.linalg.inv(slopes.T @ slopes)
    largest_error = np.sqrt(np.linalg.eigvalsh(covariance)[-1])
    presence *= np.exp(-((largest_error / LARGE_ERROR) ** 4))
    factor = np.linalg.cholesky(covariance)
    over_shapes = prior.log_density(centre[0]) + np.log(np.sqrt(2 * np.pi) * factor[0, 0])
    # It has three parameters more than a plain tail, and each costs 1, as in the AIC.
    evidence = _loglik(_mixed_hazard(edges, centre), counts, bins.survivors) + over_shapes - 3
    prior_factor = float(presence * bins.prior_factors.sum())
    yield MixedTail("lognormal", bins.thresholds[0], prior_factor, float(evidence), centre, factor)


def _deviance(seen: Array, expected: Array) -> Array:
    """2 (x log(x / m) - x + m), in a form that keeps its digits where x is close to m."""
    excess = seen - expected
    relative = np.maximum(excess / np.maximum(expected, 1e-300), -1)
    return 2 * np.maximum(xlog1py(seen, relative) - excess, 0)


def _loglik(hazards: Array, counts: Array, survivors: Array) -> Array:
    """The log-likelihood of the bins between edges with these cumulative `hazards`.

    Of the losses that reach a bin, `counts` end in it and `survivors` pass it.
    """
    increments = np.maximum(np.diff(hazards), 1e-300)
    return (counts * np.log(-np.expm1(-increments)) - survivors * increments).sum(axis=-1)
