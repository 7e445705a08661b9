"""A model's exact annual loss, with the error that simulating it would have had."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from oprisk_lib.aggregation import Model, fft
from oprisk_lib.aggregation.fft import HEADROOM, Lattice
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.distributions.base import integrate
from oprisk_lib.replication.comparison import Value, read

POINTS = 2**14  # Enough for a density and a sensitivity, which need only two or three digits.
FINER = 4  # Our quantile's band is asked to be this many times narrower than the standard error.


@dataclass(frozen=True)
class ExactAnnualLoss:
    """The exact `mean` and `quantiles` by level, each with the errors that a paper's had.

    `our_error` is the widest of the FFT's bands, in standard errors of the paper's simulation.
    """

    mean: Value
    quantiles: dict[float, Value]
    our_error: float


def annual_loss(
    model: Model, levels: Sequence[float], years: int, others: Sequence[Model] = ()
) -> ExactAnnualLoss:
    """The mean and quantiles by the FFT, with the sampling errors of `years` simulated years.

    `others` are the model with one rounded parameter moved, as `nudged` gives them.
    """
    bands = [fft.estimate(model, level).var for level in levels]
    step = HEADROOM * max(bands).value / POINTS
    grid, *other_grids = (Lattice(step, fft.compound(m, step, POINTS)) for m in (model, *others))

    def measures(one: Model, its_grid: Lattice) -> Array:
        return np.array([one.expected_loss(), *map(its_grid.quantile, levels)])

    centre = measures(model, grid)
    moves = [measures(*pair) - centre for pair in zip(others, other_grids, strict=True)]
    loadings = np.linalg.cholesky(_covariance(model, grid, np.array(levels)) / years)
    errors = np.linalg.norm(loadings, axis=1)[1:]
    for place, (level, band) in enumerate(zip(levels, bands, strict=True)):
        wanted = errors[place] / band.value / FINER
        if band.precision > wanted:
            bands[place] = fft.estimate(model, level, wanted).var
    simulation = object()
    mean, *quantiles = (
        Value(
            number,
            {(simulation, source): float(x) for source, x in enumerate(loadings[row])},
            {(simulation, source): float(move[row]) for source, move in enumerate(moves)},
        )
        for row, number in enumerate([model.expected_loss(), *(band.value for band in bands)])
    )
    our_error = float(np.max([band.high - band.value for band in bands] / errors))
    return ExactAnnualLoss(mean, dict(zip(levels, quantiles, strict=True)), our_error)


def nudged(build: Callable[..., Model], printed: Mapping[str, str]) -> list[Model]:
    """A model from `build` for each `printed` parameter, moved by half its last digit."""
    values = {name: read(text) for name, text in printed.items()}
    numbers = {name: value.number for name, value in values.items()}
    return [
        build(**numbers | {name: value.number + value.rounding_error})
        for name, value in values.items()
    ]


def moments(severity: Severity) -> tuple[float, float, float, float]:
    """The mean, standard deviation, skewness and excess kurtosis of `severity`. They must exist."""
    mean = severity.mean()
    second, third, fourth = (_raw_moment(severity, order) for order in (2, 3, 4))
    variance = second - mean**2
    skew = third - 3 * mean * second + 2 * mean**3
    peak = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    return mean, variance**0.5, skew / variance**1.5, peak / variance**2 - 3


def _raw_moment(severity: Severity, order: int) -> float:
    knots = severity.knots()
    ends = np.array([0, knots.max()])
    return float(integrate(lambda x: order * x ** (order - 1) * severity.sf(x), ends, knots)[0])


def _covariance(model: Model, grid: Lattice, levels: Array) -> Array:
    """Of the sample mean and sample quantiles, times the number of years.

    A sample quantile errs by the error in the share of years above it, over the density there.
    """
    quantiles = np.array([grid.quantile(level) for level in levels])
    densities = np.interp(quantiles, grid.amounts, grid.probabilities) / grid.step
    shares = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    limited = np.array([grid.limited_mean(quantile) for quantile in quantiles])
    with_mean = (levels * model.expected_loss() - limited + (1 - levels) * quantiles) / densities
    variance = sum(
        unit.losses_per_year * (_raw_moment(unit.severity, 2) - unit.severity.mean() ** 2)
        + unit.periods_per_year * unit.frequency.variance() * unit.severity.mean() ** 2
        for unit in model.units
    )
    return np.block(
        [
            [np.array([[variance]]), with_mean[None, :]],
            [with_mean[:, None], shares / np.outer(densities, densities)],
        ]
    )
