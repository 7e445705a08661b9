"""Bayesian model averaging over the ways in which an annual level can move.

Year t's count is Poisson with mean m(t) exp(f(t)), where m is known and

    f(t) = a + trend(t) + drift(t) + shock(t) + b z(t).

The drift is a random walk, the shocks are independent, and z is an optional covariate. The first
years may also be unsettled, as when collection was still being set up: the level then takes large
steps from below, which say nothing of the later years. Given the standard deviations f is Gaussian,
so Laplace's approximation gives each model's posterior and its marginal likelihood.
"""

from dataclasses import dataclass, fields
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import binom, log_ndtr, ndtr, softmax, xlogy

from oprisk_lib.distributions import Array

SIGMAS = np.geomspace(0.02, 1.28, 9)  # The standard deviations that a drift or a shock may have.
UNSETTLED_SIGMA = 1.5
INTERCEPT_VARIANCE = 9.0  # Wide enough to be uninformative.
MOST_STEPS = 60
TOLERANCE = 1e-4  # On a Newton step. The error that is left is about its square.


class Trend(NamedTuple):
    """A trend's prior `probability`, and the standard deviations of its `slope` and of the yearly
    change in that slope, `bend`.
    """

    probability: float
    slope: float = 0.0
    bend: float = 0.0


@dataclass(frozen=True)
class LevelPriors:
    """The prior over the models.

    Attributes
    ----------
    steady
        The probability of neither drift nor shocks. The rest is split evenly between the two.
    trends
        The alternatives for the trend.
    unsettled
        The probability that the first years are unsettled. Each number of them is equally likely.
    median, log_width
        The parameters of the lognormal prior on the standard deviation of a drift or a shock.
    coefficient
        The standard deviation of b. It is otherwise 0, with the same probability.
    """

    steady: float
    trends: tuple[Trend, ...]
    unsettled: float = 0.0
    median: float = 0.2
    log_width: float = 0.6
    coefficient: float = 0.4

    @cache  # noqa: B019  (The priors are constants, and a backtest asks hundreds of times.)
    def models(self, years: int, has_covariate: bool) -> dict[str, Array]:
        """The models for so many past `years`, as an array for each of their properties.

        These are the prior `probability`, the standard deviation of each term, and the number of
        years that are `unsettled`.
        """
        midpoints = np.sqrt(SIGMAS[1:] * SIGMAS[:-1])
        masses = np.diff(
            ndtr(np.log(midpoints / self.median) / self.log_width), prepend=0, append=1
        )
        noises = [(self.steady, 0.0, 0.0)]
        for sigma, mass in zip(SIGMAS, masses * (1 - self.steady) / 2, strict=True):
            noises += [(mass, sigma, 0.0), (mass, 0.0, sigma)]
        coefficients = [0.0, self.coefficient] if has_covariate else [0.0]
        most = years - 1 if self.unsettled else 0
        starts = [(1 - self.unsettled * bool(most), 0)]
        starts += [(self.unsettled / most, first) for first in range(1, most + 1)]
        rows = []
        for noise, trend, b, start in product(noises, self.trends, coefficients, starts):
            probability = noise[0] * trend.probability * start[0] / len(coefficients)
            rows.append((probability, *noise[1:], trend.slope, trend.bend, b, start[1]))
        names = ("probability", "drift", "shock", "slope", "bend", "coefficient", "unsettled")
        return dict(zip(names, np.array(rows).T, strict=True))


@dataclass(frozen=True, eq=False)
class Levels:
    """The posterior of f. Each array has a row for each model, and any columns are years.

    Attributes
    ----------
    models
        As `LevelPriors.models`.
    variant
        Which alternative for the means m each model uses.
    weights
        The models' posterior probabilities.
    fitted, path
        The posterior mean of f, with each year's shock and without it.
    predicted, predicted_variance
        The mean and variance of each year's f given only the other years. For a year that is yet
        to come, these are the forecast.
    slope, coefficient
        The posterior means of the trend's final slope, and of b.
    """

    models: dict[str, Array]
    variant: NDArray[np.intp]
    weights: Array
    fitted: Array
    path: Array
    predicted: Array
    predicted_variance: Array
    slope: Array
    coefficient: Array

    @cached_property
    def annual_variance(self) -> Array:
        """The variance of the drift or shock that one year adds."""
        return self.models["drift"] ** 2 + self.models["shock"] ** 2

    def blended(self, other: "Levels", share: float) -> "Levels":
        """These models and the `other`'s together, which get that `share` of the weight."""
        names = (field.name for field in fields(self) if field.name != "models")
        arrays = {key: np.concatenate([getattr(self, key), getattr(other, key)]) for key in names}
        models = {key: np.append(values, other.models[key]) for key, values in self.models.items()}
        shares = np.repeat([1 - share, share], [len(self.weights), len(other.weights)])
        arrays["weights"] *= shares
        models["probability"] *= shares
        return Levels(models, **arrays)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[NDArray[np.intp], Array]:
        """Draw `count` models, and for each the coming year's f before its drift or shock."""
        positions = (rng.permutation(count) + 0.5) / count
        rows = np.searchsorted(np.cumsum(self.weights), positions)
        errors = np.maximum(self.predicted_variance[:, -1] - self.annual_variance, 0) ** 0.5
        return rows, self.predicted[rows, -1] + errors[rows] * rng.standard_normal(count)


def fit_levels(
    observed: Array,
    expected: Array,
    times: Array,
    priors: LevelPriors,
    covariance: Array | float = 0.0,
    covariate: Array | None = None,
    variants: Array | None = None,
) -> Levels:
    """Fit every model in `priors` to the annual counts, and weight it by its evidence.

    Parameters
    ----------
    observed, expected
        Each year's count, and the known factor m in its mean. Both are 0 for a year without data.
    times
        The middle of each year, in years from that of the last, which is the coming one.
    covariance
        The covariance of any further error in log m.
    covariate
        Each year's z.
    variants
        If `expected` has a row for each of several alternatives, their prior probabilities.
    """
    variants = np.ones(1) if variants is None else variants
    basic = priors.models(len(times) - 1, covariate is not None)
    models = {name: np.tile(values, len(variants)) for name, values in basic.items()}
    variant = np.repeat(np.arange(len(variants)), len(basic["probability"]))
    models["probability"] *= variants[variant]

    identity = np.eye(len(times))
    z = np.zeros(len(times)) if covariate is None else covariate
    kinks = np.maximum(-times[:, None] - np.arange(2, len(times)), 0)
    kernels = {
        "drift": np.minimum.outer(-times, -times),
        "shock": identity,
        "slope": np.outer(times, times),
        "bend": kinks @ kinks.T,
        "coefficient": np.outer(z, z),
    }
    variances = np.array([models[name] for name in kernels]) ** 2
    prior = np.einsum("km,kij->mij", variances, list(kernels.values()))
    before = np.maximum(times[models["unsettled"].astype(int), None] - times, 0)
    unsettled = UNSETTLED_SIGMA**2 * np.minimum(before[:, :, None], before[:, None, :])
    prior += unsettled + INTERCEPT_VARIANCE + covariance

    # With f centred on the average, a steady model's level is that average exactly.
    expected = np.atleast_2d(expected)[variant]
    average = observed.sum() / expected.sum(axis=1, keepdims=True)
    expected = expected * average
    f, scores = _posterior_mode(observed, expected, prior)

    means = expected * np.exp(f)
    curvature = identity + means[..., None] * prior
    inverse = np.linalg.inv(curvature)
    evidence = np.sum(xlogy(observed, means) - means - scores * f / 2, axis=1)
    evidence -= np.linalg.slogdet(curvature)[1] / 2
    evidence += _log_odds_of_lower(unsettled, scores, inverse * means[:, None, :])
    posterior_variance = np.einsum("mij,mji->mi", prior, inverse)
    variance = np.maximum(posterior_variance / np.einsum("mii->mi", inverse), 0)
    fitted = f + np.log(average)
    return Levels(
        models=models,
        variant=variant,
        weights=softmax(evidence + np.log(models["probability"])),
        fitted=fitted,
        path=fitted - models["shock"][:, None] ** 2 * scores,
        predicted=fitted - variance * scores,
        predicted_variance=variance,
        slope=models["slope"] ** 2 * (scores @ times),
        coefficient=models["coefficient"] ** 2 * (scores @ z),
    )


def _log_odds_of_lower(prior: Array, scores: Array, precision: Array) -> Array:
    """The gain in log evidence from requiring the unsettled years to be lower than the rest.

    Without that, an early bad year could be passed over. `prior` is the covariance of their steps'
    sums, and `precision` that of the data. The years are taken as independent in the posterior.
    """
    variances = np.einsum("mii->mi", prior)
    is_unsettled = variances > 0
    variances = variances - np.einsum("mij,mij->mi", prior @ precision, prior)
    means = np.einsum("mij,mj->mi", prior, scores)
    posterior = log_ndtr(-means / np.sqrt(np.maximum(variances, 1e-12))) * is_unsettled
    # The probability that a random walk of so many steps stays under its start (Sparre Andersen).
    steps = is_unsettled.sum(axis=1)
    return posterior.sum(axis=1) - np.log(binom(2 * steps, steps) / 4.0**steps)


def _posterior_mode(observed: Array, expected: Array, prior: Array) -> tuple[Array, Array]:
    """By Newton's method: each model's mode f, and the `scores` for which f = prior @ scores."""
    f = np.log((observed + 0.5) / (expected + 0.5))
    scores = np.zeros_like(f)
    moving = np.arange(len(f))
    for _ in range(MOST_STEPS):
        old = f[moving]
        means = expected[moving] * np.exp(old)
        curvature = np.eye(len(observed)) + means[..., None] * prior[moving]
        target = means * old + observed - means
        scores[moving] = np.linalg.solve(curvature, target[..., None])[..., 0]
        # A first step can overshoot so far that exp would overflow.
        f[moving] = np.einsum("mij,mj->mi", prior[moving], scores[moving]).clip(-200, 20)
        moving = moving[np.abs(f[moving] - old).max(axis=1) > TOLERANCE]
        if not len(moving):
            break
    return f, scores
