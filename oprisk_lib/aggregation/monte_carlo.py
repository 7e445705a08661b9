"""The annual loss by simulation, loss by loss. It shares no grid or result with other engines."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeVar

import numpy as np
from scipy.special import betaincc, ndtri

from oprisk_lib import formats
from oprisk_lib.aggregation import formulas
from oprisk_lib.aggregation.estimate import Band, Estimate, check_level
from oprisk_lib.aggregation.model import Model
from oprisk_lib.aggregation.sampler import Sampler
from oprisk_lib.aggregation.settings import MOST_YEARS, SimulationSettings
from oprisk_lib.distributions import Array
from oprisk_lib.representation import Card, Shown
from oprisk_lib.workers import Workers

LOSSES_PER_BLOCK = 2e8  # A tenth of a second, so that Ctrl-C is heard promptly.
MOST_YEARS_PER_BLOCK = 2**16
SECONDS_PER_LOSS = 5e-10


@dataclass(frozen=True)
class Simulation(Shown):
    """Simulated annual losses, in the order they were drawn."""

    totals: Array
    infinite_mean: bool

    @property
    def years(self) -> int:
        return len(self.totals)

    def first(self, years: int) -> "Simulation":
        return Simulation(self.totals[:years], self.infinite_mean)

    def estimate(self, level: float, confidence: float = 0.95) -> Estimate:
        """The quantile's interval is from order statistics and holds for any distribution.

        Those of the two means are normal approximations, too narrow if the variance is infinite.
        """
        check_level(level)
        years, outside = len(self.totals), (1 - confidence) / 2
        low, high = (binomial_quantile(chance, years, level) for chance in (outside, 1 - outside))
        ranks = [int(np.ceil(years * level * (1 - 1e-15))), low, high + 1]
        ordered = np.partition(np.concatenate([[0], self.totals, [np.inf]]), ranks)
        var = Band(*ordered[ranks].tolist())
        if self.infinite_mean:
            return Estimate(level, var, Band.around(np.inf), Band.around(np.inf))
        shortfalls = var.value + np.maximum(self.totals - var.value, 0) / (1 - level)
        means = (mean_of(sample, confidence) for sample in (self.totals, shortfalls))
        return Estimate(level, var, *means)

    def brief(self) -> str:
        return f"Simulation of {self.years:,} years"

    def card(self) -> Card:
        return _card(self)


def binomial_quantile(chance: float, trials: int, p: float) -> int:
    """scipy.stats has it too, and takes most of a second to import."""
    return bisect_left(range(trials), chance, key=lambda k: betaincc(k + 1, trials - k, p))


def mean_of(sample: Array, confidence: float) -> Band:
    error = -ndtri((1 - confidence) / 2) * sample.std() / np.sqrt(len(sample))
    return Band.around(sample.mean(), error)


@dataclass(frozen=True)
class PartSimulation(Shown):
    """Each part's simulated years, for a model that joins its parts by a formula."""

    model: Model
    parts: dict[str, Simulation]

    @property
    def years(self) -> int:
        return next(iter(self.parts.values())).years

    @property
    def totals(self) -> Array:
        """The annual losses if the parts' bad years all coincide, in ascending order."""
        return reduce(np.add, (np.sort(part.totals) for part in self.parts.values()))

    def first(self, years: int) -> "PartSimulation":
        return PartSimulation(self.model, {n: part.first(years) for n, part in self.parts.items()})

    def estimate(self, level: float, confidence: float = 0.95) -> Estimate:
        """The parts' errors are independent, but with few years in the tail their biases add up."""
        estimates = {name: part.estimate(level, confidence) for name, part in self.parts.items()}
        offsetting = self.years * (1 - level) >= 10 * len(self.parts)
        return formulas.combine(self.model, estimates, offsetting)

    def brief(self) -> str:
        parts = f"{len(self.parts)} parts, joined by {self.model.dependence.phrase}"
        return f"Simulation of {self.years:,} years of {parts}"

    def card(self) -> Card:
        return _card(self)


Simulated = Simulation | PartSimulation
S = TypeVar("S", Simulation, PartSimulation)


def _card(simulation: Simulated) -> Card:
    rows = []
    for level in (0.95, 0.99, 0.999):
        value, low, high = map(formats.amount, simulation.estimate(level).var)
        interval = f"{low} to {high}"
        rows.append({"Level": formats.level(level), "Quantile": value, "95% interval": interval})
    return Card(simulation.brief(), {}, rows)


def simulate(model: Model, years: int, seed: int, workers: Workers | None = None) -> Simulation:
    """Random streams are keyed by seed, unit and block of years, so `workers` changes no bit."""
    return _extend(model, seed, workers or Workers(), years, None)


def simulate_until(
    model: Model, settings: SimulationSettings, level: float, workers: Workers | None = None
) -> Simulation:
    """`settings.years`, and more until the quantile has any precision that `settings` asks for.

    The result is that of `simulate` for the years reached, which are at most `MOST_YEARS`.
    """
    return until(partial(_extend, model, settings.seed, workers or Workers()), settings, level)


def simulate_parts(
    model: Model, settings: SimulationSettings, level: float, workers: Workers | None = None
) -> PartSimulation:
    """As `simulate_until`, from the same streams, but keeping the parts apart."""
    names = list(model.parts())
    settings.check_room(len(names))
    rows = [names.index(unit.adds_to or unit.name) for unit in model.units]
    infinite = [np.isinf(part.expected_loss()) for part in model.parts().values()]

    def draw(years: int, _: PartSimulation | None) -> PartSimulation:
        totals = _draw(model, rows, settings.seed, workers or Workers(), 0, years)
        parts = map(Simulation, totals, infinite)
        return PartSimulation(model, dict(zip(names, parts, strict=True)))

    return until(draw, settings, level, MOST_YEARS // len(names))


def until(
    draw: Callable[[int, S | None], S],
    settings: SimulationSettings,
    level: float,
    most: int = MOST_YEARS,
) -> S:
    """`draw` takes the years wanted and the simulation so far, which it may build on."""
    simulation = draw(settings.years, None)
    while settings.precision and simulation.years < most:
        excess = simulation.estimate(level).var.precision / settings.precision
        if excess <= 1:
            break
        # The error falls with the root of the years. A rough interval earns only a tenfold step.
        wanted = min(int(simulation.years * min(1.1 * excess**2, 10)), most)
        simulation = draw(wanted, simulation)
    return simulation


def block_size(model: Model, most: int = MOST_YEARS_PER_BLOCK) -> int:
    return int(np.clip(LOSSES_PER_BLOCK / max(model.losses_per_year, 1), 1, most))


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def _extend(
    model: Model, seed: int, workers: Workers, years: int, so_far: Simulation | None
) -> Simulation:
    """Keep the whole blocks simulated `so_far`, and simulate the rest of `years`."""
    model.require_independent("This simulation")
    done = so_far.totals if so_far else np.empty(0)
    kept = len(done) - len(done) % block_size(model)
    (rest,) = _draw(model, [0] * len(model.units), seed, workers, kept, years)
    totals = np.concatenate([done[:kept], rest]) if kept else rest
    return Simulation(totals, infinite_mean=np.isinf(model.expected_loss()))


def _draw(
    model: Model, rows: list[int], seed: int, workers: Workers, first: int, years: int
) -> Array:
    """The years from `first` on, with the losses of each unit added to its one of the `rows`."""
    starts = range(first, years, block_size(model))
    if notice := announcement(model.losses_per_year, years - first, workers):
        workers.notify(notice)
    samplers = [Sampler.of(unit.severity) for unit in model.units]
    blocks = workers.map(partial(_simulate_block, model, samplers, rows, seed, starts), starts)
    totals = np.empty((max(rows) + 1, years - first))
    for start in reversed(starts):  # Each block is let go once it is copied.
        totals[:, start - first : start - first + starts.step] = blocks.pop()
    return totals


def announcement(losses_per_year: float, years: int, workers: Workers) -> str | None:
    """A word of warning for a simulation that will take over a minute on this machine."""
    losses = losses_per_year * years
    seconds = losses * SECONDS_PER_LOSS / workers.thread_count
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= length * (1 if unit == "minutes" else 2):
            return (
                f"Simulating {years:,} years draws {losses:.1e} losses: about "
                f"{seconds / length:,.1f} {unit} on {workers.thread_count} threads here. "
                "Ctrl-C stops it; fewer years are quicker."
            )
    return None


def _simulate_block(
    model: Model, samplers: list[Sampler], rows: list[int], seed: int, starts: range, start: int
) -> Array:
    number, years = start // starts.step, min(starts.step, starts.stop - start)
    totals = np.zeros((max(rows) + 1, years))
    for index, (unit, sampler, row) in enumerate(zip(model.units, samplers, rows, strict=True)):
        rng = stream(seed, index, number)
        totals[row] += sampler.sums(unit.frequency.sample(rng, years, unit.periods_per_year), rng)
    return totals
