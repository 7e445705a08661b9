"""The annual loss of any model, with the engine that its dependence calls for."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from oprisk_lib.aggregation import fft, formulas
from oprisk_lib.aggregation.memo import recall
from oprisk_lib.aggregation.model import Estimate, Model
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.workers import Workers

if TYPE_CHECKING:  # Simulation loads the compiler, which the FFT does not need.
    from oprisk_lib.aggregation.monte_carlo import Simulated, Simulation


def estimate(
    model: Model, level: float, tolerance: float = fft.TOLERANCE, workers: Workers | None = None
) -> Estimate:
    """Compute the annual loss's quantile, mean and expected shortfall under any dependence.

    Independent parts and the two formulas use the FFT, and each part's result is cached. A copula
    is simulated for the years and seed that its dependence names. Two models under one copula share
    their random numbers, so their difference has little noise.

    Parameters
    ----------
    model
        The units and their dependence.
    level
        The confidence level, such as 0.999.
    tolerance
        The relative error that the FFT aims for in the quantile.
    workers
        Where a copula's simulation runs. It does not change the result.
    """
    return estimates(model, [level], tolerance, workers)[0]


def estimates(
    model: Model,
    levels: Iterable[float],
    tolerance: float = fft.TOLERANCE,
    workers: Workers | None = None,
) -> list[Estimate]:
    """An `estimate` at each of the `levels`. A copula is simulated once for all of them."""
    if model.is_independent:
        return [recall(fft.estimate, Model(model.units), level, tolerance) for level in levels]
    if model.dependence.is_formula:
        return [formulas.combine(model, stand_alone(model, level, tolerance)) for level in levels]
    from oprisk_lib.aggregation import copula

    return list(map(copula.simulate(model, workers).estimate, levels))


def stand_alone(
    model: Model, level: float, tolerance: float = fft.TOLERANCE
) -> dict[str, Estimate]:
    """The FFT's estimate at `level` for each part of `model` alone, by name."""
    parts = model.parts().items()
    return {name: recall(fft.estimate, part, level, tolerance) for name, part in parts}


def by_engine(engine: Callable[[Model, float], Estimate], model: Model, level: float) -> Estimate:
    """The estimate of `engine(model, level)`, or under a formula the parts' estimates combined."""
    if model.is_independent or not model.dependence.is_formula:
        return engine(model, level)
    return formulas.combine(model, {n: engine(part, level) for n, part in model.parts().items()})


def simulate(
    model: Model, settings: SimulationSettings, level: float, workers: Workers | None = None
) -> "Simulated":
    """Simulate `model` under its dependence, for the years and seed in `settings`.

    If `settings` has a precision, years are added until the quantile at `level` reaches it.
    """
    from oprisk_lib.aggregation import copula, monte_carlo

    settings.check_work(model.losses_per_year)
    if model.is_independent:
        return monte_carlo.simulate_until(model, settings, level, workers)
    if model.dependence.is_formula:
        return monte_carlo.simulate_parts(model, settings, level, workers)

    def draw(years: int, _: "Simulation | None") -> "Simulation":
        dependence = replace(model.dependence, seed=settings.seed, years=years)
        return copula.simulate(model.under(dependence), workers)

    return monte_carlo.until(draw, settings, level)
