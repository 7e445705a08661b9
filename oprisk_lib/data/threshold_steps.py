"""Finding where the smallest losses show a threshold that the study does not state."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import xlogy

from oprisk_lib.data.account import Account
from oprisk_lib.data.dating import period_bounds
from oprisk_lib.data.settings import Step
from oprisk_lib.data.thresholds import Thresholds
from oprisk_lib.formats import day, listing

FEWEST_LOSSES, MOST_LOSSES = 30, 20_000  # More are thinned evenly.
SHORTEST_DAYS = 90
TRIED = np.append([0.005, 0.01, 0.02, 0.035], np.arange(0.05, 0.96, 0.05))  # Quantiles.
STRAYS = 0.05  # Recoveries take some losses under a threshold: about this share of the usual.
SHARPNESS, NEAR = 6, 1.5  # The odds ratio wanted among the losses within this factor of a step.
SEARCHED = 3e4  # Twice the log of this times the losses is a deviance that chance seldom gives.


@dataclass(frozen=True)
class _Spell:
    """The losses from `first` to before `last`, next to none of which is under `amount`."""

    first: int
    last: int
    amount: float
    deviance: float


def check_steps(losses: pd.DataFrame, thresholds: Thresholds, account: Account) -> None:
    """`losses` are in order of date, with the `step` in force on each.

    They include any under the stated threshold, so that one stated too high is noticed too.
    """
    stated, found = thresholds.steps, dict[int, list[Step]]()
    for at, own in losses[["date", "amount"]].groupby(losses["step"]):
        if steps := _steps(own, stated[at]):
            found[at] = steps
    proposed = [new for at, old in enumerate(stated) for new in found.get(at, [old])]
    changes = [(stated[at], steps) for at, steps in found.items()]
    if not changes and len(stated) == 1:  # One part's step can hide among the others' losses.
        for key in ("file", "business_line"):
            parts = losses[["date", "amount"]].groupby(losses[key], observed=True)
            for label, own in parts if not changes and parts.ngroups > 1 else ():
                if steps := _steps(own, stated[0].model_copy(update={key: label})):
                    changes.append((stated[0], steps))
                    proposed += steps
    if not changes:
        return
    money = account.money.exact
    told = (
        f"from {money(old.amount)} to {money(new.amount)} on {day(new.start)}"
        + "".join(f" in {label}" for label in new.scope.values())
        for _, steps in changes
        for old, new in pairwise(steps)
        if new.start
    )
    is_incomplete = any(new.amount > old.amount for old, steps in changes for new in steps)
    account.find(
        "threshold-step",
        f"The smallest losses show that the threshold moved {listing(told)}, which the study does "
        "not state. "
        + (
            "The model takes the losses that were never recorded not to have happened."
            if is_incomplete
            else "The stated threshold is no lower, so the model is sound but leaves losses out."
        ),
        "serious" if is_incomplete else "note",
        advice="If the bank confirms it, set data.threshold to "
        f"[{', '.join(step.as_yaml() for step in proposed)}]",
    )


def check_truncation(amounts: np.ndarray, threshold: float, account: Account) -> None:
    """Losses that crowd against a floor well above the threshold were collected from that floor."""
    if _is_cut_off(amounts, threshold):
        account.find(
            "looks-truncated",
            f"The threshold is {account.money.exact(threshold)}, but the smallest losses crowd at "
            f"{account.money.exact(amounts.min())} and none is lower. The file looks truncated: "
            "losses seem to have been collected from a higher threshold, which a fit must allow "
            "for.",
        )


def _is_cut_off(amounts: np.ndarray, threshold: float) -> bool:
    if len(amounts) < FEWEST_LOSSES:
        return False
    lowest = np.partition(amounts, 9)[:10]
    floor, crowd = lowest.min(), np.ptp(lowest)
    is_sharp = floor > 1.05 * threshold and floor - threshold > 4 * crowd
    return bool(is_sharp and (amounts < 2 * floor).mean() > 0.02)


def _steps(losses: pd.DataFrame, stated: Step) -> list[Step]:
    """Those that would replace the `stated` one, if the losses show a change."""
    thinned = losses[:: len(losses) // MOST_LOSSES + 1]
    days, amounts = thinned["date"].to_numpy("datetime64[D]"), thinned["amount"].to_numpy()
    steps: list[Step] = []
    for start, floor in _floors(days, amounts, stated.start, None, stated.amount):
        if not steps or floor != steps[-1].amount:
            steps.append(stated.model_copy(update={"start": start, "amount": floor}))
    return steps if len(steps) > 1 else []


def _floors(
    days: np.ndarray, amounts: np.ndarray, start: dt.date | None, floor: float | None, stated: float
) -> Iterator[tuple[dt.date | None, float]]:
    """Each first day and threshold, by splitting the losses again and again."""
    if not (spell := _clearest_spell(days, amounts)):
        if floor is None:
            is_off = _is_cut_off(amounts, stated if amounts.min() >= stated else 0)
            floor = _round_floor(amounts) if is_off else stated
        yield start, floor
        return
    first, last = spell.first, spell.last
    inside = np.arange(first, last)[amounts[first:last] >= spell.amount]
    # So many losses in a row may miss the small amounts by chance, and so blur the date.
    usual = (np.delete(amounts, np.s_[first:last]) < spell.amount).mean()
    blur = min(int(np.log(0.02) / np.log1p(-min(usual, 0.9))) + 1, (last - first) // 2)
    if first:
        yield from _floors(days[:first], amounts[:first], start, floor, stated)
        start = _round_day(days[first - 1] + 1, days[first + blur], earliest=True)
    yield from _floors(days[inside], amounts[inside], start, _round_floor(amounts[inside]), stated)
    if last < len(days):
        start = _round_day(days[last - 1 - blur], days[last], earliest=False)
        yield from _floors(days[last:], amounts[last:], start, floor, stated)


def _clearest_spell(days: np.ndarray, amounts: np.ndarray) -> _Spell | None:
    if (size := len(amounts)) < FEWEST_LOSSES:
        return None
    ends = np.append(np.flatnonzero(np.append(True, days[1:] != days[:-1])), size)
    tried = np.unique(np.quantile(amounts, TRIED, method="lower"))
    best = max((_spell(amounts, ends, one) for one in tried), key=lambda spell: spell.deviance)
    enough = 2 * np.log(SEARCHED * size)
    if best.deviance < enough / 2:
        return None
    for _ in range(2):  # The quantiles are coarse: take the best amount, and its own spell.
        best = _spell(amounts, ends, _best_amount(amounts, best))
    inside = np.zeros(size, bool)
    inside[best.first : best.last] = True
    under, near = amounts < best.amount, np.abs(np.log(amounts / best.amount)) < np.log(NEAR)
    (a, b), (c, d) = ((near & side & [under, ~under]).sum(axis=1) for side in (inside, ~inside))
    # A drift in sizes thins the small losses out too, but not all at once at one amount.
    is_sharp = SHARPNESS * a * d <= b * c and b > 0 and c > 0
    is_long = (days[best.last - 1] - days[best.first]).astype(int) >= SHORTEST_DAYS
    return best if best.deviance > enough and is_sharp and is_long else None


def _spell(amounts: np.ndarray, ends: np.ndarray, amount: float) -> _Spell:
    """The run of days that lacks losses under `amount` the most clearly. It lies between `ends`."""
    size, under = len(amounts), np.append(0, np.cumsum(amounts < amount))
    usual, first, last = under[-1] / size, 0, 0
    for _ in range(3):
        usual = min(usual, 0.999)
        gains = np.log1p(-STRAYS * usual) - np.log1p(-usual), np.log(STRAYS)
        score = (ends - under[ends]) * gains[0] + under[ends] * gains[1]
        top = int(np.argmax(score - np.minimum.accumulate(score)))
        first, last = int(ends[np.argmin(score[: top + 1])]), int(ends[top])
        usual = (under[-1] - under[last] + under[first]) / max(size - last + first, 1)
    inside = under[last] - under[first]
    deviance = _deviance(inside, last - first, under[-1] - inside, size - last + first)
    return _Spell(first, last, amount, float(deviance))


def _best_amount(amounts: np.ndarray, spell: _Spell) -> float:
    inside = np.sort(amounts[spell.first : spell.last])
    outside = np.sort(np.delete(amounts, np.s_[spell.first : spell.last]))
    under = inside.searchsorted(inside), outside.searchsorted(inside)
    return float(inside[np.argmax(_deviance(under[0], len(inside), under[1], len(outside)))])


def _deviance(under: np.ndarray, size: int, others_under: np.ndarray, others: int) -> np.ndarray:
    """Of one share of small losses against two. It is zero unless the first share is the lower."""

    def loglik(part: np.ndarray, whole: int) -> np.ndarray:
        return xlogy(part, part) + xlogy(whole - part, whole - part) - xlogy(whole, whole)

    both = loglik(under + others_under, size + others)
    gain = loglik(under, size) + loglik(others_under, others) - both
    return 2 * gain * (under * others < others_under * size)


def _round_floor(amounts: np.ndarray) -> float:
    """The roundest amount that lies as far under the smallest as chance could put it."""
    lowest = np.sort(amounts)[:7]
    least = lowest[0] ** 2 / lowest[-1]
    scale = 10 ** np.floor(np.log10(lowest[0]))
    rounded = (
        lowest[0] * (1 + 1e-12) // (scale * by) * scale * by for by in (5, 1, 0.5, 0.1, 0.01)
    )
    return float(f"{next((one for one in rounded if one >= least), lowest[0]):.12g}")


def _round_day(low: np.datetime64, high: np.datetime64, earliest: bool) -> dt.date:
    """The start of a year, quarter or month between the two days, or else one of them."""
    for months in (12, 3, 1):
        first, last = (period_bounds(pd.Timestamp(one).date(), months) for one in (low - 1, high))
        if first != last:
            return first[1] + dt.timedelta(days=1) if earliest else last[0]
    return pd.Timestamp(low if earliest else high).date()
