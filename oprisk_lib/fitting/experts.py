"""Bayesian updating of the severity by experts' estimates.

The curves of a unit's posterior are reweighted by the likelihood of what the experts state.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln, ndtri, softmax, stdtr

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.averaging import HAZARDS, systematic_sample
from oprisk_lib.fitting.posterior import Picks, SeverityPosterior, joint_picks
from oprisk_lib.fitting.scenarios import Point

# An expert's error in the log of an amount is Student's t. Under a normal error, an expert far from
# the data would put all the weight on one curve, and leave no interval.
DEGREES = 5
ROUNDS = 8  # Sets of joint draws, so that enough distinct ones survive the resampling.
LOG_SPAN = np.linspace(-12, 12, 97)  # The log amounts searched, relative to the stated one.


@dataclass(frozen=True)
class ExpertEstimate:
    """An expert's estimate of how often large losses occur in some `units` together.

    Each of the `points` is an amount and the annual rate at which it is exceeded. The amounts are
    taken to be right to `within` this factor with a probability of about 90%.
    """

    name: str
    units: tuple[str, ...]
    points: tuple[Point, ...]
    within: float

    def errors(self, log_amounts: Array) -> Array:
        """The expert's standardised errors, if `log_amounts` are the logs of the true amounts."""
        stated = np.log([point.amount for point in self.points])
        return (stated - log_amounts) * ndtri(0.95) / np.log(self.within)

    def log_likelihood(self, log_amounts: Array) -> Array:
        """The log-likelihood of the estimate, for each row of true `log_amounts`.

        The points of one workshop err together, so their terms are averaged and count as one.
        """
        kernel = -(DEGREES + 1) / 2 * np.log1p(self.errors(log_amounts) ** 2 / DEGREES)
        return kernel.mean(axis=-1) - betaln(DEGREES / 2, 0.5) - np.log(DEGREES) / 2

    def chances_under(self, log_amounts: Array) -> Array:
        """The probability of an estimate below this one, given the true `log_amounts`."""
        return stdtr(DEGREES, self.errors(log_amounts))


@dataclass(frozen=True, eq=False)
class JointDraws:
    """Equally likely joint draws from the severity posteriors of some units.

    Each unit has its posterior in `tails`, its losses a year in `rates`, and its drawn curves in
    `picks`.
    """

    tails: Sequence[SeverityPosterior]
    rates: Sequence[float]
    picks: Sequence[Picks]

    @classmethod
    def of(cls, tails: Sequence[SeverityPosterior], rates: Sequence[float]) -> "JointDraws":
        """Draw `ROUNDS` sets of curves for units with these `tails` and `rates`."""
        rng = np.random.default_rng(0)  # A grid would do, were there not so many dimensions.
        rounds = [joint_picks(tails, rng) for _ in range(ROUNDS)]
        return cls(tails, rates, [np.concatenate(picks) for picks in zip(*rounds, strict=True)])

    def log_amounts(self, points: Iterable[Point]) -> Array:
        """The log amount exceeded at the rate of each of the `points`, with a row per draw."""
        return np.column_stack([self._log_amounts(point) for point in points])

    def _log_amounts(self, point: Point) -> Array:
        grid = np.log(point.amount) + LOG_SPAN
        log_rates = []
        for tails, rate, picks in zip(self.tails, self.rates, self.picks, strict=True):
            distinct, places = np.unique(picks, return_inverse=True)
            hazards = [np.interp(grid, curve, HAZARDS) for curve in tails.curves(distinct)]
            log_rates.append(np.log(rate) - np.array(hazards)[places])
        surplus = np.logaddexp.reduce(log_rates) - np.log(point.rate)
        # Find where the surplus crosses zero: each step adds the fraction of it that is above zero.
        falls = np.maximum(-np.diff(surplus), 1e-12)
        return grid[0] + np.clip(surplus[:, :-1] / falls, 0, 1) @ np.diff(grid)


def update_with_experts(
    tails: Mapping[str, SeverityPosterior],
    rates: Mapping[str, float],
    expert_estimates: Iterable[ExpertEstimate],
) -> dict[str, SeverityPosterior]:
    """Each unit's posterior in `tails`, updated by the experts' `expert_estimates`.

    `rates` are the units' losses a year. Estimates about the same units are applied together, and
    those about fewer units first.
    """
    by_units: dict[tuple[str, ...], list[ExpertEstimate]] = {}
    for estimate in sorted(expert_estimates, key=lambda estimate: len(estimate.units)):
        names = tuple(name for name in estimate.units if name in tails)
        if names:
            by_units.setdefault(names, []).append(estimate)
    result = dict(tails)
    for names, estimates in by_units.items():
        draws = JointDraws.of([result[name] for name in names], [rates[name] for name in names])
        amounts = [draws.log_amounts(estimate.points) for estimate in estimates]
        log_weights = np.sum(list(map(ExpertEstimate.log_likelihood, estimates, amounts)), axis=0)
        likelihoods = softmax(log_weights)
        rising = np.argsort(np.hstack(amounts).sum(axis=1), kind="stable")
        kept = rising[systematic_sample(likelihoods[rising])[0]]
        reference = max(draws.tails[0].sources, key=lambda source: source.weight).average
        for name, picks in zip(names, draws.picks, strict=True):
            before = result[name]
            after = before.given(_by_curve(likelihoods, picks, len(before.curve_weights)))
            result[name] = replace(
                after, before=before.without_experts, picks=picks[kept], reference=reference
            )
    return result


def _by_curve(likelihoods: Array, picks: Picks, count: int) -> Array:
    """For each of `count` curves, the mean of the `likelihoods` of the draws that picked it.

    The curves are in order of size, so one that no draw picked takes its neighbours' likelihood.
    """
    drawn, places, times = np.unique(picks, return_inverse=True, return_counts=True)
    return np.interp(np.arange(count), drawn, np.bincount(places, likelihoods) / times)
