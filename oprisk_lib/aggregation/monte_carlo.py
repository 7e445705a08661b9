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
from oprisk_lib.aggregation.model import Band, Estimate, Model, check_level
from oprisk_lib.aggregation.sampler import Sampler
from oprisk_lib.aggregation.settings import MOST_YEARS, SimulationSettings
from oprisk_lib.distributions import Array
from oprisk_lib.representation import Card, Shown
from oprisk_lib.workers import Workers

Result = TypeVar("Result")

LOSSES_PER_BLOCK = 2e8  # A tenth of a second, so that Ctrl-C takes effect promptly.
MOST_YEARS_PER_BLOCK = 2**16
SECONDS_PER_LOSS = 5e-10


@dataclass(frozen=True)
class Simulation(Shown):
    """Simulated annual losses, `totals`, in the order in which they were drawn.

    `infinite_mean` records that the model's mean is infinite, which no sample can show.
    """

    totals: Array
    infinite_mean: bool

    @property
    def years(self) -> int:
        """The number of years simulated."""
        return len(self.totals)

    def first(self, years: int) -> "Simulation":
        """The simulation cut to its first `years` years."""
        return Simulation(self.totals[:years], self.infinite_mean)

    def estimate(self, level: float, confidence: float = 0.95) -> Estimate:
        """The sample's measures at `level`, each with a `confidence` interval.

        The quantile's interval comes from order statistics, and holds for any distribution. Those
        of the two means are normal approximations, and too narrow if the variance is infinite.
        """
        check_level(level)
        years = len(self.totals)
        outside = (1 - confidence) / 2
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
    """The quantile at `chance` of Binomial(`trials`, `p`). scipy.stats is slow to import."""
    return bisect_left(range(trials), chance, key=lambda k: betaincc(k + 1, trials - k, p))


def mean_of(sample: Array, confidence: float) -> Band:
    """The mean of `sample`, with a normal `confidence` interval."""
    error = -ndtri((1 - confidence) / 2) * sample.std() / np.sqrt(len(sample))
    return Band.around(sample.mean(), error)


@dataclass(frozen=True)
class PartSimulation(Shown):
    """Each part's simulated years, for a model that joins its parts by a formula."""

    model: Model
    parts: dict[str, Simulation]

    @property
    def years(self) -> int:
        """The number of years simulated for each part."""
        return next(iter(self.parts.values())).years

    @property
    def totals(self) -> Array:
        """The total annual losses if the parts were comonotonic, in ascending order."""
        return reduce(np.add, (np.sort(part.totals) for part in self.parts.values()))

    def first(self, years: int) -> "PartSimulation":
        """The simulation cut to its first `years` years."""
        return PartSimulation(self.model, {n: part.first(years) for n, part in self.parts.items()})

    def estimate(self, level: float, confidence: float = 0.95) -> Estimate:
        """The parts' measures at `level`, combined by the formula, with `confidence` intervals.

        The parts' errors are independent. With few years in the tail they are added in full all the
        same, because their biases add up.
        """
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
    """Simulate the annual loss of a model of independent units.

    Parameters
    ----------
    model
        Its parts must be independent. `total.simulate` handles any dependence.
    years
        The number of years to draw.
    seed
        Random streams are keyed by the seed, the unit and the block of years.
    workers
        Where the blocks run. It does not change the result.

    Returns
    -------
    Simulation
        The annual `totals`. Its `estimate(level)` gives the risk measures.
    """
    return _extend(model, seed, workers or Workers(), years, None)


def simulate_until(
    model: Model, settings: SimulationSettings, level: float, workers: Workers | None = None
) -> Simulation:
    """Simulate `settings.years`, then more until the quantile has any `settings.precision`.

    The result is that of `simulate` for the years reached, which are at most `MOST_YEARS`.
    """
    return until(partial(_extend, model, settings.seed, workers or Workers()), settings, level)


def simulate_parts(
    model: Model, settings: SimulationSettings, level: float, workers: Workers | None = None
) -> PartSimulation:
    """As `simulate_until`, from the same streams, but keeping the parts apart."""
    names = list(model.parts())
    settings.check_room(len(names))
    rows = model.part_indices()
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
    """Call `draw` for more and more years, until the quantile has the precision in `settings`.

    `draw` takes the number of years wanted and the simulation so far, which it may extend. No more
    than `most` years are asked for.
    """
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
    """The number of years of `model` to simulate in one job, up to `most`."""
    return int(np.clip(LOSSES_PER_BLOCK / max(model.losses_per_year, 1), 1, most))


def stream(seed: int, *key: int) -> np.random.Generator:
    """A random generator for `seed` that is independent of those with any other `key`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def map_blocks(
    function: Callable[[int, int], Result], starts: range, workers: Workers
) -> list[Result]:
    """The results of `function(block number, years in it)` for the blocks at `starts`."""
    return workers.map(partial(_run_block, function, starts), starts)


def _run_block(function: Callable[[int, int], Result], starts: range, start: int) -> Result:
    return function(start // starts.step, min(starts.step, starts.stop - start))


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
    """Simulate years `first` to `years`. The losses of unit i are added to row `rows[i]`."""
    starts = range(first, years, block_size(model))
    warn_if_slow(model.losses_per_year, years - first, workers)
    samplers = [Sampler.of(unit.severity) for unit in model.units]
    blocks = map_blocks(partial(_simulate_block, model, samplers, rows, seed), starts, workers)
    totals = np.empty((max(rows) + 1, years - first))
    for start in reversed(starts):  # Each block is let go once it is copied.
        totals[:, start - first : start - first + starts.step] = blocks.pop()
    return totals


def warn_if_slow(losses_per_year: float, years: int, workers: Workers) -> None:
    """Notify `workers` if simulating `years` at this rate of losses will take over a minute."""
    losses = losses_per_year * years
    seconds = losses * SECONDS_PER_LOSS / workers.thread_count
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= length * (1 if unit == "minutes" else 2):
            workers.notify(
                f"Simulating {years:,} years draws {losses:.1e} losses: about "
                f"{seconds / length:,.1f} {unit} on {workers.thread_count} threads here. "
                "Ctrl-C stops it; fewer years are quicker."
            )
            return


def _simulate_block(
    model: Model, samplers: list[Sampler], rows: list[int], seed: int, block: int, years: int
) -> Array:
    totals = np.zeros((max(rows) + 1, years))
    for index, (unit, sampler, row) in enumerate(zip(model.units, samplers, rows, strict=True)):
        rng = stream(seed, index, block)
        totals[row] += sampler.sums(unit.frequency.sample(rng, years, unit.periods_per_year), rng)
    return totals
