"""The annual loss of any model, under its own dependence."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from oprisk_lib.aggregation import fft, formulas
from oprisk_lib.aggregation.estimate import Estimate
from oprisk_lib.aggregation.memo import recall
from oprisk_lib.aggregation.model import Model
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.workers import Workers

if TYPE_CHECKING:  # Simulation loads the compiler, which the FFT does not need.
    from oprisk_lib.aggregation.monte_carlo import Simulated, Simulation


def estimate(
    model: Model, level: float, tolerance: float = fft.TOLERANCE, workers: Workers | None = None
) -> Estimate:
    """By the FFT, or for a copula from the years and seed that its dependence names.

    What was computed for a part is remembered, so a model changed in one part costs that part.
    Two models under one copula share their random numbers, so their difference is hardly noisy.
    """
    return estimates(model, [level], tolerance, workers)[0]


def estimates(
    model: Model,
    levels: Iterable[float],
    tolerance: float = fft.TOLERANCE,
    workers: Workers | None = None,
) -> list[Estimate]:
    """As `estimate`; a copula's one simulation serves all the `levels`."""
    if model.is_independent:
        return [recall(fft.estimate, Model(model.units), level, tolerance) for level in levels]
    if model.dependence.is_formula:
        return [formulas.combine(model, stand_alone(model, level, tolerance)) for level in levels]
    from oprisk_lib.aggregation import copula

    return list(map(copula.simulate(model, workers).estimate, levels))


def stand_alone(
    model: Model, level: float, tolerance: float = fft.TOLERANCE
) -> dict[str, Estimate]:
    """Each part by itself, by the FFT."""
    parts = model.parts().items()
    return {name: recall(fft.estimate, part, level, tolerance) for name, part in parts}


def by_engine(engine: Callable[[Model, float], Estimate], model: Model, level: float) -> Estimate:
    """By an `engine` for independent units, which under a formula takes the parts one by one."""
    if model.is_independent or not model.dependence.is_formula:
        return engine(model, level)
    return formulas.combine(model, {n: engine(part, level) for n, part in model.parts().items()})


def simulate(
    model: Model, settings: SimulationSettings, level: float, workers: Workers | None = None
) -> "Simulated":
    """Monte Carlo under any dependence, for the years, seed and precision of `settings`."""
    from oprisk_lib.aggregation import copula, monte_carlo

    settings.check_work(model.losses_per_year)
    if model.is_independent:
        return monte_carlo.simulate_until(model, settings, level, workers)
    if model.dependence.is_formula:
        return monte_carlo.simulate_parts(model, settings, level, workers)
    seeded = partial(replace, model.dependence, seed=settings.seed)

    def draw(years: int, _: "Simulation | None") -> "Simulation":
        return copula.simulate(model.under(seeded(years=years)), workers)

    return monte_carlo.until(draw, settings, level)
