"""Scenarios as evidence: each tail gains weight as far as it agrees with what an expert says."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, ndtri, softmax, stdtr

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.pooling import Picks, WeighedTails, joint_picks
from oprisk_lib.fitting.scenarios import Point
from oprisk_lib.fitting.weighing import DEPTHS, spread_evenly

# An expert's error in the log of an amount has the scale of a normal one, and fatter tails. Else
# one who is far from the data would leave all the weight on one curve, and no interval.
DEGREES = 5  # Of Student's t.
ROUNDS = 8  # Of joint draws, so that enough are left after the weighing.
LOG_SPAN = np.linspace(-12, 12, 97)  # The amounts searched, about the one that is stated.


@dataclass(frozen=True)
class View:
    """An expert's `points` for the losses of `units` together, and how well they are known."""

    name: str
    units: tuple[str, ...]
    points: tuple[Point, ...]
    within: float

    def errors(self, log_amounts: Array) -> Array:
        """How far the expert is out, on the scale of the t, if these are the true amounts."""
        stated = np.log([point.amount for point in self.points])
        return (stated - log_amounts) * ndtri(0.95) / np.log(self.within)

    def log_likelihood(self, log_amounts: Array) -> Array:
        """The points of one workshop err together, so they count as one."""
        kernel = -(DEGREES + 1) / 2 * np.log1p(self.errors(log_amounts) ** 2 / DEGREES)
        return kernel.mean(axis=-1) - betaln(DEGREES / 2, 0.5) - np.log(DEGREES) / 2

    def chances_under(self, log_amounts: Array) -> Array:
        """That an expert would state less than this one did, if these are the true amounts."""
        return stdtr(DEGREES, self.errors(log_amounts))


@dataclass(frozen=True, eq=False)
class Draws:
    """Equally likely joint `picks` from the `tails` of some units, with their losses a year."""

    tails: Sequence[WeighedTails]
    rates: Sequence[float]
    picks: Sequence[Picks]

    @classmethod
    def of(cls, tails: Sequence[WeighedTails], rates: Sequence[float]) -> "Draws":
        rng = np.random.default_rng(0)  # A grid would do, were there not so many dimensions.
        rounds = [joint_picks(tails, rng) for _ in range(ROUNDS)]
        return cls(tails, rates, [np.concatenate(own) for own in zip(*rounds, strict=True)])

    def log_amounts(self, points: Iterable[Point]) -> Array:
        """For each draw and point, the log of the loss that is exceeded as often as it says."""
        return np.column_stack([self._log_amounts(point) for point in points])

    def _log_amounts(self, point: Point) -> Array:
        grid, log_rates = np.log(point.amount) + LOG_SPAN, []
        for tails, rate, picks in zip(self.tails, self.rates, self.picks, strict=True):
            distinct, places = np.unique(picks, return_inverse=True)
            depths = [np.interp(grid, curve, DEPTHS) for curve in tails.curves(distinct)]
            log_rates.append(np.log(rate) - np.array(depths)[places])
        surplus = np.logaddexp.reduce(log_rates) - np.log(point.rate)
        # Each step of the grid counts for the share of it in which losses come more often.
        falls = np.maximum(-np.diff(surplus), 1e-12)
        return grid[0] + np.clip(surplus[:, :-1] / falls, 0, 1) @ np.diff(grid)


def informed(
    tails: Mapping[str, WeighedTails], rates: Mapping[str, float], views: Iterable[View]
) -> dict[str, WeighedTails]:
    """The `tails` of each unit after the `views`. `rates` are the units' losses a year.

    Views about the same units are weighed together, and those about fewer units first.
    """
    about: dict[tuple[str, ...], list[View]] = {}
    for view in sorted(views, key=lambda view: len(view.units)):
        if names := tuple(name for name in view.units if name in tails):
            about.setdefault(names, []).append(view)
    result = dict(tails)
    for names, own in about.items():
        draws = Draws.of([result[name] for name in names], [rates[name] for name in names])
        amounts = [draws.log_amounts(view.points) for view in own]
        trust = np.sum(list(map(View.log_likelihood, own, amounts)), axis=0)
        rising = np.argsort(np.hstack(amounts).sum(axis=1), kind="stable")
        kept = rising[spread_evenly(softmax(trust[rising]))[0]]
        leader = max(draws.tails[0].sources, key=lambda source: source.weight).weighing
        for name, picks in zip(names, draws.picks, strict=True):
            result[name] = result[name].narrowed(picks[kept], leader)
    return result
