"""Collection thresholds that the losses show and the study does not state."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib.data.dating import Dating
from oprisk_lib.data.history import Account
from oprisk_lib.data.scopes import Scope, scope_of
from oprisk_lib.data.settings import Step
from oprisk_lib.data.silences import Stream
from oprisk_lib.data.thresholds import Thresholds
from oprisk_lib.data.timeline import Timeline, as_date
from oprisk_lib.data.truncation import FEWEST_LOSSES, find_spell, round_floor
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import day, listing
from oprisk_lib.reading.table import OpenQuestionError

THRESHOLD_STEP = FindingType(
    "threshold-step",
    topic="reading",
    levels=["serious", "note"],
    when="For some time, losses were recorded only from a higher threshold than the study states.",
    advice="Set {section}.threshold to {steps}.",
    effect="either",
    articles=["29(e)"],
    assumption="complete data",
    summary="Small losses were not recorded in some years, which the model does not allow for.",
    priority=70,
    stops_reading=True,
)
PROBABLE_THRESHOLD_STEP = FindingType(
    "probable-threshold-step",
    topic="reading",
    levels=["serious"],
    when="Small losses are missing for some time, but too few losses show whether at a threshold.",
    advice="If the bank confirms it, set {section}.threshold to {steps}.",
    effect="either",
    articles=["29(e)"],
    assumption="complete data",
    summary="Small losses seem not to have been recorded in some years.",
    priority=71,
)
COVERED_THRESHOLD_STEP = FindingType(
    "covered-threshold-step",
    topic="reading",
    levels=["note"],
    when="The collection threshold changed, but was never above the one that the study states.",
    advice="To use the smaller losses too, set {section}.threshold to {steps}.",
    articles=["29(e)"],
    assumption="complete data",
)
LOOKS_TRUNCATED = FindingType(
    "looks-truncated",
    topic="reading",
    levels=["warning"],
    when="The smallest losses crowd at an amount above the threshold.",
    advice="Set {section}.threshold to the amount from which losses were collected.",
    articles=["29(e)", "31(g)"],
    assumption="complete data",
)

STEP_FINDINGS = (THRESHOLD_STEP.id, PROBABLE_THRESHOLD_STEP.id, COVERED_THRESHOLD_STEP.id)

_PARTS = ("file", "entity", "business_line")
_MOST_LOSSES = 20_000  # More are thinned evenly.
_MOST_ROUNDS = 10
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples fill an interval evenly, in no order.


class _Floor(NamedTuple):
    """The threshold from the day `start`, and whether the losses leave no doubt of it."""

    start: dt.date | None
    amount: float
    is_certain: bool = False


class _Change(NamedTuple):
    """The `steps` that the losses show in place of the `stated` one."""

    stated: Step
    steps: list[Step]
    is_certain: bool

    @property
    def is_understated(self) -> bool:
        """Whether the study counts on losses that were not recorded."""
        return any(step.amount > self.stated.amount for step in self.steps)


def check_steps(
    losses: pd.DataFrame, thresholds: Thresholds, dating: Dating, account: Account
) -> None:
    """Stop at a change of threshold that the study omits, if it is certain and does harm.

    `losses` are in order of date, with the `step` in force on each. They include any under the
    stated threshold, so that one stated too high is noticed too.
    """
    proposed, changes = _propose(losses, thresholds.steps, dating)
    if not any(change.is_understated or change.is_certain for change in changes):
        return
    harmful = [change for change in changes if change.is_understated]
    proposed = _without_repeats(proposed)
    # The proposal is checked as a study that states it would be, so that it does not stop again.
    for _ in range(_MOST_ROUNDS):
        in_force = replace(thresholds, steps=proposed).on(losses)["step"]
        refined, further = _propose(losses.assign(step=in_force), proposed, dating)
        if not any(change.is_understated for change in further):
            break
        proposed = _without_repeats(refined)
        changes += further

    money = account.money.exact
    moves = listing(
        f"from {money(old.amount)} to {money(new.amount)} on {day(new.start)}"
        + "".join(f" in {label}" for label in new.scope.values())
        for change in changes
        for old, new in pairwise(change.steps)
        if new.start
    )
    shown = f"that the collection threshold moved {moves}, which the study does not state."
    harm = "The model takes the losses that were never recorded not to have happened."
    setting = f"[{', '.join(step.as_yaml() for step in proposed)}]"
    if not harmful:
        sound = "The stated threshold is no lower, so the model is sound but leaves losses out."
        message = f"The smallest losses show {shown} {sound}"
        account.report(COVERED_THRESHOLD_STEP, message, steps=setting)
    elif not any(change.is_certain for change in harmful):
        message = f"The smallest losses suggest {shown} {harm}"
        account.report(PROBABLE_THRESHOLD_STEP, message, steps=setting)
    else:
        try:
            message = f"The smallest losses show {shown} {harm}"
            account.report(THRESHOLD_STEP, message, steps=setting)
        except OpenQuestionError as question:
            # The answer to offer is the right threshold, rather than accepting a wrong one.
            key = f"{account.section}.threshold"
            answer = [step.as_written() for step in proposed]
            raise OpenQuestionError(str(question), key, [answer]) from None


def check_truncation(amounts: np.ndarray, threshold: float, account: Account) -> None:
    """Report `amounts` that crowd against a floor well above the stated `threshold`."""
    if _is_cut_off(amounts, threshold):
        account.report(
            LOOKS_TRUNCATED,
            f"The threshold is {account.money.exact(threshold)}, but the smallest losses crowd at "
            f"{account.money.exact(amounts.min())} and none is lower. The file looks truncated: "
            "losses seem to have been collected from a higher threshold, which a fit must allow "
            "for.",
        )


def _is_cut_off(amounts: np.ndarray, threshold: float) -> bool:
    if len(amounts) < FEWEST_LOSSES:
        return False
    lowest = np.partition(amounts, 9)[:10]
    floor = lowest.min()
    crowd = np.ptp(lowest)
    is_sharp = floor > 1.05 * threshold and floor - threshold > 4 * crowd
    return bool(is_sharp and (amounts < 2 * floor).mean() > 0.02)


def _without_repeats(steps: list[Step]) -> list[Step]:
    """The steps without those that only repeat the amount of the one before."""
    latest: dict[Scope, float] = {}
    repeats = []
    for step in sorted(steps, key=lambda step: step.start or dt.date.min):
        scope = scope_of(step)
        if latest.get(scope) == step.amount:
            repeats.append(step)
        latest[scope] = step.amount
    return [step for step in steps if step not in repeats]


def _propose(
    losses: pd.DataFrame, stated: list[Step], dating: Dating
) -> tuple[list[Step], list[_Change]]:
    """The steps that the losses show, for the whole bank or else for some of its parts."""
    columns = losses[["date", "amount", "step"]]
    proposed, changes = _restate(columns, stated, dating)
    if any(step.scope for step in stated):  # Steps for other parts could contradict these.
        return proposed, changes
    is_under = np.zeros(len(losses), bool)
    if changes:
        is_under = losses["amount"] < Thresholds(proposed, "").on(losses)["threshold"]
    for key in _PARTS:
        if key not in losses or losses[key].nunique() < 2:
            continue
        # A step of the whole stands, unless it was only a large part's and another ignores it.
        if changes and not _has_exempt_part(is_under, losses[key]):
            continue
        of_parts: list[Step] = []
        part_changes: list[_Change] = []
        for label, part in columns.groupby(losses[key], observed=True):
            scoped = [step.model_copy(update={key: label}) for step in stated]
            steps, found = _restate(part, scoped, dating)
            if label and found:
                of_parts += steps
                part_changes += found
        if part_changes and (not changes or any(one.is_understated for one in part_changes)):
            return stated + of_parts, part_changes
    return proposed, changes


def _has_exempt_part(is_under: np.ndarray, labels: pd.Series) -> bool:
    """Whether one part has many losses under the proposed threshold, and far more than the rest."""
    parts = pd.Series(is_under, labels.index).groupby(labels, observed=True).agg(["sum", "size"])
    others = parts.sum() - parts
    is_far_more = parts["sum"] * others["size"] > 5 * others["sum"] * parts["size"]
    return bool((is_far_more & (parts["sum"] >= 20)).any())


def _restate(
    losses: pd.DataFrame, stated: list[Step], dating: Dating
) -> tuple[list[Step], list[_Change]]:
    """The `stated` steps, with each one replaced under which the losses show a change."""
    proposed: list[Step] = []
    changes: list[_Change] = []
    for at, old in enumerate(stated):
        days, amounts = _sample(losses[losses["step"] == at], dating)
        found = list(_floors(days, amounts, _Floor(old.start, old.amount), False, dating))
        floors = {floor.start: floor.amount for floor in found}
        steps: list[Step] = []
        for start in sorted(floors, key=lambda start: start or dt.date.min):
            if not steps or floors[start] != steps[-1].amount:
                steps.append(old.model_copy(update={"start": start, "amount": floors[start]}))
        if len(steps) > 1:
            changes.append(_Change(old, steps, any(floor.is_certain for floor in found)))
        proposed += steps if len(steps) > 1 else [old]
    return proposed, changes


def _sample(losses: pd.DataFrame, dating: Dating) -> tuple[np.ndarray, np.ndarray]:
    """The day numbers and amounts to search, in order of day.

    Losses that are dated only to a period are spread over it, and an incident that is booked as
    many rows counts as no more than any busy day.
    """
    thinned = losses[:: len(losses) // _MOST_LOSSES + 1]
    firsts, lasts = dating.bounds(thinned["date"].to_numpy("datetime64[D]"))
    evenly = np.arange(len(thinned)) * _GOLDEN_RATIO % 1
    days = firsts.astype(int) + ((lasts - firsts + 1).astype(int) * evenly).astype(int)
    order = np.argsort(days, kind="stable")
    days = days[order]
    amounts = thinned["amount"].to_numpy()[order]
    if len(days) < FEWEST_LOSSES:
        return days, amounts
    _, starts, counts = np.unique(days, return_index=True, return_counts=True)
    busy = np.quantile(counts, 0.95, method="lower")
    strides = np.repeat(np.where(counts > 3 * busy, counts // busy, 1), counts)
    kept = (np.arange(len(days)) - np.repeat(starts, counts)) % strides == 0
    return days[kept], amounts[kept]


def _floors(
    days: np.ndarray, amounts: np.ndarray, floor: _Floor, is_measured: bool, dating: Dating
) -> Iterator[_Floor]:
    """The thresholds of these losses in turn, by binary segmentation.

    `floor` holds outside any spell. Unless it `is_measured`, it is only what the study states.
    """
    spell = find_spell(days, amounts)
    if spell is None:
        stated = floor.amount if (amounts >= floor.amount).all() else 0
        if not is_measured and _is_cut_off(amounts, stated):
            floor = floor._replace(amount=round_floor(amounts))
        yield floor
        return
    first = spell.first
    last = spell.last
    # The small losses stop and start as a part of the bank would, and are dated in the same way.
    is_small = amounts < spell.edge
    is_small[first - 1 : first] = is_small[last : last + 1] = True  # These bound the spell.
    small = Stream(days[is_small], Timeline.of([(days[0], days[-1] + 1)]), dating)
    start = floor.start
    if first:
        yield from _floors(days[:first], amounts[:first], floor, is_measured, dating)
        start = as_date(small.boundary(days[first - 1], days[last - 1], is_stop=True))
    inside = np.arange(first, last)[amounts[first:last] >= spell.edge]
    higher = _Floor(start, spell.edge, spell.is_certain)
    yield from _floors(days[inside], amounts[inside], higher, True, dating)
    if last < len(days):
        start = as_date(small.boundary(days[last], days[first], is_stop=False))
        after = floor._replace(start=start)
        yield from _floors(days[last:], amounts[last:], after, is_measured, dating)
