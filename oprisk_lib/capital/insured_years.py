"""Paired simulation of the same losses, gross and net of insurance.

A sampler given the same random stream draws the same losses, which pairs each claim with its loss.
Under a copula on annual losses, each block's years are reordered to the copula's ranks. Under a
formula they are made comonotonic, so that a shared annual limit has to cover every part's bad year
at once.
"""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from oprisk_lib.aggregation import Band, Model, formulas, monte_carlo
from oprisk_lib.aggregation.copula import CountSteps, Scores
from oprisk_lib.aggregation.sampler import Sampler
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.capital.policies import PolicyCover, Ramped, per_loss, recovered
from oprisk_lib.distributions import Array
from oprisk_lib.workers import Workers

GROUPS = 20  # The jackknife leaves out each of this many groups of years in turn.


@dataclass(frozen=True)
class WorstYears:
    """The largest annual losses in each row, and the jackknife group of each one's year."""

    amounts: Array
    groups: NDArray[np.int8]

    @classmethod
    def of(cls, losses: Array, level: float) -> "WorstYears":
        """Keep enough of a block's `losses` to hold all beyond the overall `level` quantile."""
        expected = losses.shape[1] * (1 - level)
        kept = min(int(1.2 * expected + 8 * np.sqrt(expected)) + 20, losses.shape[1])
        years = np.argpartition(losses, -kept, axis=1)[:, -kept:]
        return cls(np.take_along_axis(losses, years, 1), (years % GROUPS).astype(np.int8))

    @classmethod
    def joined(cls, blocks: tuple["WorstYears", ...]) -> "WorstYears":
        """The largest losses of all the `blocks` together."""
        return cls(np.hstack([b.amounts for b in blocks]), np.hstack([b.groups for b in blocks]))

    def quantiles(self, years: int, level: float, without: int | None) -> Array:
        """Each row's quantile at `level` out of `years`, leaving out any group `without`."""
        if without is not None:
            years -= years // GROUPS
        rank = years - int(np.ceil(years * level * (1 - 1e-15))) + 1
        amounts = np.where(self.groups == without, 0, self.amounts)
        return np.partition(amounts, -rank, axis=1)[:, -rank]


@dataclass(frozen=True)
class InsuredYears:
    """Draws years of losses, and what the `policies` pay on them.

    Each unit has one of the `samplers` for its losses, and one in `claims` for each policy with
    terms per loss. `scores` and `steps` carry any dependence.
    """

    model: Model
    policies: list[PolicyCover]
    samplers: list[Sampler]
    claims: list[dict[int, Sampler]]
    scores: Scores | None
    steps: list[CountSteps]

    @classmethod
    def of(cls, model: Model, policies: list[PolicyCover]) -> "InsuredYears":
        """Prepare the samplers for `model` and its `policies`."""
        parts = model.parts()
        dependence = model.dependence
        names = list(parts)
        scores = None
        steps = []
        claims = []
        if not model.is_independent and dependence.is_formula:
            scores = Scores(np.ones((len(names), 1)))
        elif not model.is_independent:
            scores = Scores.of(dependence, names)
            if dependence.on == "counts":
                steps = [scores.count_steps(part.units[0]) for part in parts.values()]
        for unit, part in zip(model.units, model.part_indices(), strict=True):
            ramps, _ = per_loss(policies, part)
            claims.append({p: Sampler.of(Ramped(unit.severity, r)) for p, r in ramps.items()})
        samplers = [Sampler.of(unit.severity) for unit in model.units]
        return cls(model, policies, samplers, claims, scores, steps)

    @property
    def is_reordered(self) -> bool:
        """Whether dependence is imposed by reordering the years, and not through the counts."""
        return bool(self.scores and not self.steps)

    def draw(self, seed: int, block: int, years: int) -> tuple[Array, Array]:
        """The gross losses and what is recovered of them, with a row for each part."""
        rows = self.model.part_indices()
        gross = np.zeros((max(rows) + 1, years))
        scores = self.scores.draw(seed, block, years) if self.scores else gross
        claims = {p: gross.copy() for p, c in enumerate(self.policies) if c.policy.per_loss}
        for index, unit in enumerate(self.model.units):
            rng = monte_carlo.stream(seed, index, block)
            row = rows[index]
            if self.steps and not unit.adds_to:
                counts = self.steps[row].at(scores[row])
            else:
                counts = unit.frequency.sample(rng, years, unit.periods_per_year)
            for place, sampler in self.claims[index].items():
                claims[place][row] += sampler.sums(counts, copy.deepcopy(rng))
            gross[row] += self.samplers[index].sums(counts, rng)
        if self.is_reordered:
            for row in range(len(gross)):
                worst_last = np.argsort(gross[row], kind="stable")
                places = np.argsort(scores[row])
                for table in (gross, *claims.values()):
                    table[row, places] = table[row, worst_last]
        return gross, recovered(gross, claims, self.policies)


def simulated_relief(
    model: Model,
    policies: list[PolicyCover],
    level: float,
    settings: SimulationSettings,
    workers: Workers,
) -> Band:
    """Gross less net capital at `level` on the same years, with a 95% jackknife interval."""
    source = InsuredYears.of(model, policies)
    years = settings.years
    size = (
        monte_carlo.MOST_YEARS_PER_BLOCK if source.is_reordered else monte_carlo.block_size(model)
    )
    passes = 1 + max(map(len, source.claims))
    monte_carlo.warn_if_slow(passes * model.losses_per_year, years, workers)
    by_part = model.dependence.is_formula and not model.is_independent
    starts = range(0, years, size)
    simulate_block = partial(_block, source, settings.seed, level, by_part)
    blocks = monte_carlo.map_blocks(simulate_block, starts, workers)
    befores, afters, credits = zip(*blocks, strict=True)
    gross = WorstYears.joined(befores)
    net = WorstYears.joined(afters)
    net_means = np.maximum(formulas.part_means(model) - np.sum(credits, axis=0) / years, 0)

    def relief(without: int | None) -> float:
        before, after = (worst.quantiles(years, level, without) for worst in (gross, net))
        if not by_part:
            return float(before[0] - after[0])
        return formulas.formula(model)(before) - formulas.formula(model, net_means)(after)

    spread = np.std([relief(group) for group in range(GROUPS)]) * np.sqrt(GROUPS - 1)
    return Band.around(relief(None), float(stdtrit(GROUPS - 1, 0.975) * spread))


def _block(
    source: InsuredYears, seed: int, level: float, by_part: bool, block: int, years: int
) -> tuple[WorstYears, WorstYears, Array]:
    gross, credited = source.draw(seed, block, years)
    before, after = (
        WorstYears.of(losses if by_part else losses.sum(axis=0, keepdims=True), level)
        for losses in (gross, gross - credited)
    )
    return before, after, credited.sum(axis=1)
