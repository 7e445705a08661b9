"""Finding where a stream of losses stops or starts abruptly, and giving that a round date.

A *silence* is a stretch with almost no losses, next to a time in which they came steadily. It is
judged by the nearest losses, against a falling rate, so that a drift does not pass for a stop. A
week counts once however many losses it has, so that one incident does not pass for a steady stream.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from oprisk_lib.data.dating import Dating
from oprisk_lib.data.timeline import END, FIRST, Timeline, period_ends

FEWEST_WEEKS = 10  # Fewer weeks with a loss show no steady stream.

_REFERENCE_WEEKS = 40  # The rate next to a silence is taken from so many weeks with a loss.
_DRIFT = 0.25 / 365.25  # A rate that falls by this much a day must not explain the silence.
_SHORTEST_DAYS = 120
_STRAY_RATE = 0.1  # The most that a silence may have of the rate next to it.
_STRAY_SHARE = 0.05  # The most that it may have of all weeks with a loss,
_FEW_STRAYS = 3  # though so many are always allowed.
_OTHERS_CHANCE = 1e-3  # The level at which the rest of the bank must be shown to have gone on,
_FEWEST_OTHERS = 5  # with at least so many losses.
_MOST_SILENCES = 6

# The prior chance that a business starts, or a threshold moves, on a given first day of a year,
# quarter or month, or on a given other day.
_YEAR, _QUARTER, _MONTH, _OTHER_DAY = 0.35, 0.1, 0.03, 3e-4
_DAYS_PER_STRAY = 730  # Outside its time, a stream is taken to have a loss this seldom.


@dataclass(frozen=True)
class Stream:
    """The sorted `days` of some losses, which lie in the recorded `time` and have this `dating`."""

    days: np.ndarray
    time: Timeline
    dating: Dating

    def silences(self, level: float, bank: np.ndarray) -> Iterator[Timeline]:
        """The silences that chance gives less often than `level`, while the other losses went on.

        `bank` has the sorted days of all losses, these included. A silence at an end of the
        recorded time is open at that end.
        """
        stream = self
        for _ in range(_MOST_SILENCES):
            found = stream._clearest(level)
            if not found:
                return
            silence, reference, weeks, strays = found
            others, usual = (
                (span & stream.time).count(bank) - span.count(stream.days)
                for span in (silence, reference)
            )
            chance = bdtr(strays, weeks + strays, others / (others + usual + 1))
            if others >= _FEWEST_OTHERS and chance < _OTHERS_CHANCE:
                yield silence
            days = stream.days[~silence.holds(stream.days)]
            stream = Stream(days, stream.time & ~silence, self.dating)

    def rounded(self, start: int, end: int) -> Timeline:
        """A span of a `Timeline` that lies between two losses, with its likeliest round dates."""
        first = start if start == FIRST else self.boundary(start - 1, end, is_stop=True)
        after = end if end == END else self.boundary(end, start - 1, is_stop=False)
        return Timeline.of([(first, after)])

    def boundary(self, near: int, far: int, is_stop: bool) -> int:
        """The likeliest first day of a silence, or first day after it, about the loss on `near`.

        `far` is the silence's other end. Round dates are more likely.
        """
        days = self.days if self.dating.months else np.unique(self.days)
        if is_stop:
            busy = days[days <= near][-_REFERENCE_WEEKS * 5 :]
        else:
            busy = days[days >= near][: _REFERENCE_WEEKS * 5]
        busy_days = np.ptp(self.time.elapsed(busy[[0, -1]])) + max(30 * self.dating.months, 7)
        rate = len(busy) / busy_days

        # The candidates run from the middle of the losses to a third of the way into the silence.
        far = np.clip(far, self.time.spans[0][0], self.time.spans[-1][1])
        low, high = sorted((int(np.median(busy)), near + (far - near) // 3))
        margin = 31 * self.dating.months
        bounds = np.array([low - margin, high + margin]).astype("M8[D]").astype("M8[M]").astype(int)
        months = np.arange(bounds[0], bounds[1] + 1)
        months = months[(months - self.dating.year_end) % max(self.dating.months, 1) == 0]
        candidates = months.astype("M8[M]").astype("M8[D]").astype(int)
        is_year = (months % 12 == 0) | ((months - self.dating.year_end) % 12 == 0)
        priors = np.select([is_year, months % 3 == 0], [_YEAR, _QUARTER], _MONTH)
        if not self.dating.months:
            exact = days[(days >= low) & (days <= high)] + is_stop
            is_near = (candidates >= low) & (candidates <= high + 1)
            candidates = np.append(candidates[is_near], exact)
            priors = np.append(priors[is_near], np.full(len(exact), _OTHER_DAY))

        # The log-likelihood of a Poisson process that stops there, up to a constant.
        stops = np.searchsorted(days, candidates) * np.log(
            max(rate * _DAYS_PER_STRAY, 1 / _STRAY_RATE)
        )
        stops -= rate * self.time.elapsed(candidates)
        return int(candidates[np.argmax(np.log(priors) + (stops if is_stop else -stops))])

    def _clearest(self, level: float) -> tuple[Timeline, Timeline, int, int] | None:
        """A silence, the time that it is judged by, and the weeks with a loss in that and in it."""
        days, places, length = self._weeks()
        size = len(days)
        if size < FEWEST_WEEKS:
            return None
        # A candidate lies between the weeks `before` and `after`; -1 and `size` are the two ends.
        edges = np.concatenate([[0], places + length / 2, [self.time.days + length]])
        if np.diff(edges).max() < _SHORTEST_DAYS / 3:  # Even its strays would leave such a break.
            return None
        most = max(_FEW_STRAYS, int(_STRAY_SHARE * size))
        before = np.arange(-1, size)[:, None]
        strays = np.arange(most + 1)
        after = np.minimum(before + strays + 1, size)
        quiet = edges[after + 1] - edges[before + 1] - length
        rows, strays = np.nonzero((quiet >= _SHORTEST_DAYS) & (before + strays < size))
        quiet, after, before = quiet[rows, strays], after[rows, strays], rows - 1

        chances = np.zeros(len(quiet))
        is_possible = (before >= 0) | (after < size)
        for nearest, held, step in ((before, before + 1, -1), (after, size - after, 1)):
            is_end = held == 0
            weeks = np.clip(held, 1, _REFERENCE_WEEKS)
            ends = np.clip([nearest, nearest + step * (weeks - 1)], 0, size - 1)
            busy = np.ptp(places[ends], axis=0) + length
            # The silence's share of the losses, had the rate only been falling towards it.
            due = -np.expm1(-_DRIFT * quiet)
            chance = bdtr(strays, weeks + strays, due / (due + np.expm1(_DRIFT * busy)))
            is_sharp = strays * busy <= _STRAY_RATE * weeks * quiet
            is_possible &= is_end | is_sharp
            chances = np.maximum(chances, np.where(is_end, 0, chance))
        # A silence in the middle could have begun at any week.
        chances *= np.where((before >= 0) & (after < size), size, 1)
        chances[~is_possible] = 1
        if chances.min(initial=1) >= level:
            return None

        best = np.argmin(chances)
        count, first = before[best] + 1, after[best]
        sides = [np.arange(count)[-_REFERENCE_WEEKS:], np.arange(first, size)[:_REFERENCE_WEEKS]]
        sides = [side for side in sides if len(side)]
        # Losses that come in seasons or in spells leave such stretches all the time.
        longest = max(np.diff(places[side]).max(initial=0) for side in sides) - length
        if quiet[best] < 2 * longest:
            return None
        silence = self.rounded(
            days[count - 1] + 1 if count else FIRST, days[first] if first < size else END
        )
        reference = Timeline.of((days[side[0]], days[side[-1]] + 1) for side in sides)
        return silence, reference, sum(map(len, sides)), strays[best]

    def _weeks(self) -> tuple[np.ndarray, np.ndarray, float]:
        """A day in each week with a loss, its place in the recorded time, and a week's length.

        Where dates stand for a longer period, the length is its own, and it counts once for each
        loss, up to its number of weeks or 26.
        """
        months = self.dating.months
        if not months:
            weeks = self.time.elapsed(self.days) // 7
            firsts = np.flatnonzero(np.diff(weeks, prepend=-1))
            return self.days[firsts], 7 * weeks[firsts] + 3.5, 7
        starts = period_ends(self.days, months, self.dating.year_end)[0].astype(int)
        _, firsts, counts = np.unique(starts, return_index=True, return_counts=True)
        firsts = firsts.repeat(np.minimum(counts, min(4 * months, 26)))
        length = months * 365.25 / 12
        return self.days[firsts], self.time.elapsed(starts[firsts]) + length / 2, length
