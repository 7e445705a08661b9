"""The annual loss of parts joined by a Gaussian or Student's t copula, by simulation.

Each year draws a correlated score for every part. On annual losses, the score is looked up in the
part's quantiles from the FFT. On counts, it sets the year's number of losses, which are then drawn
one by one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.fft import irfft, next_fast_len
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from oprisk_lib.aggregation import monte_carlo
from oprisk_lib.aggregation.dependence import Dependence, square_root
from oprisk_lib.aggregation.fft import RAREST, Marginal
from oprisk_lib.aggregation.model import Band, Estimate, Model, Unit
from oprisk_lib.aggregation.monte_carlo import Simulation, mean_of, stream
from oprisk_lib.aggregation.sampler import Sampler
from oprisk_lib.distributions import Array, Counts
from oprisk_lib.errors import InputError
from oprisk_lib.workers import Workers

Result = TypeVar("Result")

YEARS_PER_BLOCK = 2**14
TABLE_POINTS = 2**13
MOST_COUNTS = 2**24
FAR_LEVEL = 0.999


@dataclass(frozen=True)
class Scores:
    """A copula's latent variables: correlated normals, or Student's t with `degrees` of freedom.

    `factor` is a square root of the correlation matrix, with a row for each part.
    """

    factor: Array
    degrees: float | None = None

    @classmethod
    def of(cls, dependence: Dependence, names: list[str]) -> "Scores":
        """The scores of the parts `names` under `dependence`.

        A part gets the same scores whichever of the dependence's other parts are present.
        """
        degrees = dependence.degrees_of_freedom if dependence.method == "student_t" else None
        return cls(square_root(np.array(dependence.correlation))[dependence.places(names)], degrees)

    def draw(self, seed: int, block: int, years: int) -> Array:
        """The scores of one `block` of `years`, with a row for each part."""
        rng = stream(seed, 0, block, 1)  # The key's third entry sets it apart from every unit's.
        normal = rng.standard_normal((self.factor.shape[1], years))
        scores = np.einsum("ij,jk->ik", self.factor, normal)
        if self.degrees:
            scores /= np.sqrt(rng.chisquare(self.degrees, years) / self.degrees)
        return scores

    def level(self, scores: Array) -> Array:
        """The marginal distribution function at `scores`."""
        return stdtr(self.degrees, scores) if self.degrees else ndtr(scores)

    def at_level(self, levels: Array) -> Array:
        """The marginal quantiles at `levels`."""
        return stdtrit(self.degrees, levels) if self.degrees else ndtri(levels)

    def count_steps(self, unit: Unit) -> "CountSteps":
        """The map from a score to the annual count of `unit`.

        The count's probabilities come from inverting its generating function by the FFT.
        """
        frequency = unit.frequency
        periods = unit.periods_per_year
        mean = unit.losses_per_year
        variance = frequency.variance() * periods
        reach = 12 * np.sqrt(variance) + 30 * (1 + variance / mean) if mean else 1
        first = int(max(mean - reach, 0))
        size = next_fast_len(int(2 * reach) + 2)
        if size > MOST_COUNTS:
            raise InputError(
                f"{unit.name}: its annual count varies too widely for a copula on counts. Set "
                "dependence.on to annual_losses."
            )
        shift = np.expm1(-2j * np.pi * np.arange(size // 2 + 1) / size)
        chances = np.roll(irfft(frequency.pgf(shift, periods), size), -first)
        levels = np.maximum.accumulate(np.cumsum(chances))
        first += int(np.sum(levels < 1e-10))
        return CountSteps(first, self.at_level(levels[(levels >= 1e-10) & (levels < 1 - 1e-10)]))


@dataclass(frozen=True)
class CountSteps:
    """A step function from score to annual count: `least`, plus 1 for each of `steps` passed."""

    least: int
    steps: Array

    def at(self, scores: Array) -> Counts:
        """The annual count at each of the `scores`."""
        return self.least + np.searchsorted(self.steps, scores)


@dataclass(frozen=True)
class OnLosses:
    """A copula on the parts' annual losses.

    `tables` has each part's annual loss at even steps of asinh(score), from -`reach` to `reach`.
    """

    scores: Scores
    reach: float
    tables: Array

    @classmethod
    def of(cls, scores: Scores, marginals: list[Marginal]) -> "OnLosses":
        """Tabulate the parts' `marginals` against the `scores`."""
        reach = float(np.arcsinh(-scores.at_level(np.array(RAREST))))
        levels = scores.level(np.sinh(np.linspace(-reach, reach, TABLE_POINTS + 1)))
        return cls(scores, reach, np.array([marginal.quantile(levels) for marginal in marginals]))

    def draw(self, seed: int, block: int, years: int) -> Array:
        """The annual losses of one `block` of `years`, with a row for each part."""
        losses = self.scores.draw(seed, block, years)
        for row, table in zip(losses, self.tables, strict=True):
            place = np.clip(np.arcsinh(row) / self.reach + 1, 0, 2 - 1e-9) * (TABLE_POINTS / 2)
            index = place.astype(np.intp)
            row[:] = table[index] + (place - index) * np.diff(table)[index]
        return losses


@dataclass(frozen=True)
class OnCounts:
    """A copula on the count of each part's main unit. Units that add to it are independent."""

    scores: Scores
    model: Model
    steps: list[CountSteps]
    samplers: list[Sampler]

    @classmethod
    def of(cls, scores: Scores, model: Model) -> "OnCounts":
        """Prepare the count tables and the samplers of `model`."""
        steps = [scores.count_steps(part.units[0]) for part in model.parts().values()]
        return cls(scores, model, steps, [Sampler.of(unit.severity) for unit in model.units])

    def draw(self, seed: int, block: int, years: int) -> Array:
        """The annual losses of one `block` of `years`, with a row for each part."""
        scores = self.scores.draw(seed, block, years)
        rows = self.model.part_indices()
        losses = np.zeros_like(scores)
        for index, (unit, sampler) in enumerate(zip(self.model.units, self.samplers, strict=True)):
            rng = stream(seed, index, block)
            row = rows[index]
            if unit.adds_to:
                counts = unit.frequency.sample(rng, years, unit.periods_per_year)
            else:
                counts = self.steps[row].at(scores[row])
            losses[row] += sampler.sums(counts, rng)
        return losses


@dataclass(frozen=True)
class CopulaSimulation(Simulation):
    """Simulated totals, with a control variate for the expected shortfall.

    `far` is each year's sum of the parts' excesses over a high amount, and `far_mean` its exact
    mean, from the FFT. Replacing the one by the other removes most of the noise that a heavy tail
    puts in the shortfall. `mean` is the model's exact expected loss.
    """

    mean: float
    far: Array
    far_mean: float

    def first(self, years: int) -> "CopulaSimulation":
        return replace(self, totals=self.totals[:years], far=self.far[:years])

    def estimate(self, level: float, confidence: float = 0.95) -> Estimate:
        sampled = super().estimate(level, confidence)
        if self.infinite_mean:
            return sampled
        var = sampled.var
        excess = np.maximum(self.totals - var.value, 0) - self.far + self.far_mean
        shortfall = mean_of(var.value + excess / (1 - level), confidence)
        shortfall = Band(*np.maximum(shortfall, var.value).tolist())
        return Estimate(level, var, Band.around(self.mean), shortfall)


def simulate(model: Model, workers: Workers | None = None) -> CopulaSimulation:
    """Simulate `model` for the years and seed of its copula. `workers` changes no figure."""
    return simulate_keeping(model, None, workers)[0]


def simulate_keeping(
    model: Model, keep: Callable[[Array], Result] | None, workers: Workers | None = None
) -> tuple[CopulaSimulation, list[Result]]:
    """As `simulate`, and also return what `keep` makes of each block of losses.

    A block has a row for each part and a column for each year.
    """
    workers = workers or Workers()
    dependence = model.dependence
    parts = model.parts()
    marginals = workers.map(Marginal.of, list(parts.values()))
    scores = Scores.of(dependence, list(parts))
    size = YEARS_PER_BLOCK
    source: OnCounts | OnLosses
    if dependence.on == "counts":
        source = OnCounts.of(scores, model)
        size = monte_carlo.block_size(model, size)
        monte_carlo.warn_if_slow(model.losses_per_year, dependence.years, workers)
    else:
        source = OnLosses.of(scores, marginals)
    high = sum(float(marginal.quantile(FAR_LEVEL)) for marginal in marginals)
    starts = range(0, dependence.years, size)
    blocks = monte_carlo.map_blocks(
        partial(_block, source, dependence.seed, high, keep), starts, workers
    )
    totals, far, kept = zip(*blocks, strict=True)
    mean = model.expected_loss()
    far_mean = sum(marginal.excess(high) for marginal in marginals)
    simulation = CopulaSimulation(
        np.concatenate(totals), np.isinf(mean), mean, np.concatenate(far), far_mean
    )
    return simulation, list(kept)


def _block(
    source: OnCounts | OnLosses,
    seed: int,
    high: float,
    keep: Callable[[Array], Result] | None,
    block: int,
    years: int,
) -> tuple[Array, Array, Result | None]:
    losses = source.draw(seed, block, years)
    totals = losses.sum(axis=0)
    far = np.zeros(losses.shape[1])
    far[totals > high] = np.maximum(losses[:, totals > high] - high, 0).sum(axis=0)
    return totals, far, keep(losses) if keep else None
