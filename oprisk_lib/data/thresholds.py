"""Collection thresholds: the one in force for each loss, and any that the study omits."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import xlogy

from oprisk_lib.data.history import Account
from oprisk_lib.data.inflation import Indexation
from oprisk_lib.data.scopes import with_loss_labels
from oprisk_lib.data.settings import DataSettings, Step
from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.data.window import Window, period_bounds
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import ALL_LOSSES, day, listing
from oprisk_lib.reading.dates import PERIODS

THRESHOLD_STEP = FindingType(
    "threshold-step",
    topic="reading",
    levels=["serious", "note"],
    when=(
        "The smallest losses show a change of threshold that the study does not state; a note if "
        "the stated one is no lower."
    ),
    advice="If the bank confirms it, state the steps in the setting {section}.threshold.",
    effect="either",
    articles=["29(e)"],
    assumption="complete data",
    summary="Small losses were not recorded in some years, which the model does not allow for.",
    priority=70,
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


OTHERS = "Other losses"

_FEWEST_LOSSES = 30
_MOST_LOSSES = 20_000  # More are thinned evenly.
_SHORTEST_DAYS = 90
_TRIED_QUANTILES = np.append([0.005, 0.01, 0.02, 0.035], np.arange(0.05, 0.96, 0.05))  # Quantiles.
_STRAYS = 0.05  # Recoveries take some losses under a threshold: about this share of the usual.
_SHARPNESS = 6
_NEAR = 1.5  # The odds ratio wanted among the losses within this factor of a step.
_SEARCHED = 3e4  # Twice the log of this times the losses is a deviance that chance seldom gives.


@dataclass(frozen=True)
class Thresholds:
    """The study's `steps`, with their labels spelt as the losses have them.

    Losses to which the same steps apply form a group. `section` is the study's, for messages.
    """

    steps: list[Step]

    section: str

    @classmethod
    def of(cls, settings: DataSettings, postings: pd.DataFrame) -> "Thresholds":
        """The thresholds that `settings` state for the `postings`."""
        steps = with_loss_labels(settings.steps, "threshold", settings, postings)
        begun = [step.start for step in steps if step.start and not step.scope]
        if begun and not settings.start and pd.Timestamp(min(begun)) <= postings["date"].min():
            # An inferred window may be widened to before the first loss.
            steps = [
                step.model_copy(update={"start": None})
                if step.start == min(begun) and not step.scope
                else step
                for step in steps
            ]
        return cls(steps, settings.section)

    def on(self, rows: pd.DataFrame) -> pd.DataFrame:
        """For each row, its `group`, the `step` in force by its position, and that `threshold`."""
        groups = np.zeros(len(rows), np.intp)
        steps = np.zeros(len(rows), np.intp)
        titles = []
        days = rows["date"].to_numpy("datetime64[D]")
        for code, (scope, members) in enumerate(self._groups(rows)):
            titles.append(self._title(scope))
            groups[members] = code
            steps[members] = self._in_force(scope, days[members])
        amounts = np.array([step.amount for step in self.steps])[steps]
        group = pd.Categorical.from_codes(groups, titles)
        return pd.DataFrame({"group": group, "step": steps, "threshold": amounts}, rows.index)

    def schedule(
        self, losses: pd.DataFrame, window: Window, index: Indexation | None, months: int
    ) -> pd.DataFrame:
        """For each `group` of the losses, the `nominal` threshold from each `start`.

        `amount` is the same in reference money. The losses are dated to so many `months`.
        """
        changes = {step.start for step in self.steps if step.start and window.holds(step.start)}
        for change in changes - {window.start}:
            first, _ = period_bounds(change, months, window.year_end)
            if change != first:
                raise InputError(
                    f"Losses are dated only to the {PERIODS[months]}, but {self.section}.threshold "
                    f"changes on {change}, within one. Give a first day, such as {first}."
                )
        if index:
            changes |= set(pd.date_range(window.start, window.end, freq="MS").date)
        days = np.array(sorted({window.start, *changes}), "datetime64[D]")
        tables = []
        for scope, _ in self._groups(losses):
            nominal = np.array([self.steps[at].amount for at in self._in_force(scope, days)])
            amounts = nominal * (index.on(days) if index else 1)
            table = {"group": self._title(scope), "start": days.astype("M8[us]")}
            is_new = np.diff(amounts, prepend=-1) != 0
            tables.append(pd.DataFrame(table | {"nominal": nominal, "amount": amounts})[is_new])
        return pd.concat(tables, ignore_index=True)

    def _groups(self, rows: pd.DataFrame) -> list[tuple[dict[str, str], np.ndarray]]:
        """Each group's labels, as far as a step names them, and the positions of its rows."""
        named: dict[str, set[str]] = {}
        for key, label in (pair for step in self.steps for pair in step.scope.items()):
            named.setdefault(key, set()).add(label)
        if not named:
            return [({}, np.arange(len(rows)))]
        labels = [rows[key].astype("str").where(rows[key].isin(named[key]), "") for key in named]
        found = rows.groupby([*labels, np.zeros(len(rows))]).indices
        return [
            ({key: label for key, label in zip(named, values, strict=False) if label}, members)
            for values, members in sorted(found.items())
        ]

    def _title(self, scope: dict[str, str]) -> str:
        whole = OTHERS if any(step.scope for step in self.steps) else ALL_LOSSES
        words = (label if key in TAXONOMIES else f"{key} {label}" for key, label in scope.items())
        return " / ".join(words) or whole

    def _in_force(self, scope: dict[str, str], days: np.ndarray) -> np.ndarray:
        applicable = [
            at for at, step in enumerate(self.steps) if step.scope.items() <= scope.items()
        ]
        starts = sorted({dt.date.min, *(self.steps[at].start or dt.date.min for at in applicable)})
        stretches = np.searchsorted(np.array(starts, "datetime64[D]"), days, side="right") - 1
        steps = np.zeros(len(starts), np.intp)
        for stretch in np.flatnonzero(np.bincount(stretches)).tolist():
            begun = [
                at for at in applicable if (self.steps[at].start or dt.date.min) <= starts[stretch]
            ]
            steps[stretch] = self._prevailing(begun, scope, days[stretches == stretch].min())
        return steps[stretches]

    def _prevailing(self, begun: list[int], scope: dict[str, str], day: np.datetime64) -> int:
        """The step that names the most, and of those the latest."""
        whose = f"{self._title(scope)} on {day}"
        if not begun:
            raise InputError(
                f"{self.section}.threshold gives no amount for {whose}. Add a step that has only "
                f"an amount, or begin the window later with {self.section}.start."
            )
        by_date = sorted(begun, key=lambda at: self.steps[at].start or dt.date.min)
        latest = {frozenset(self.steps[at].scope): at for at in by_date}
        best = [at for keys, at in latest.items() if not any(keys < other for other in latest)]
        if len({self.steps[at].amount for at in best}) > 1:
            keys = listing(sorted({key for at in best for key in self.steps[at].scope}))
            raise InputError(
                f"{self.section}.threshold gives different amounts for {whose}. Add a step that "
                f"names its {keys} together."
            )
        return best[0]


@dataclass(frozen=True)
class _Stretch:
    """A run of losses, from `first` to before `last`, almost none of which is under `amount`."""

    first: int
    last: int
    amount: float
    deviance: float


def check_steps(losses: pd.DataFrame, thresholds: Thresholds, account: Account) -> None:
    """Report changes in the threshold that the smallest losses show, and the study omits.

    `losses` are in order of date, with the `step` in force on each. They include any under the
    stated threshold, so that one stated too high is noticed too.
    """
    stated = thresholds.steps
    found: dict[int, list[Step]] = {}
    for at, group in losses[["date", "amount"]].groupby(losses["step"]):
        steps = _steps(group, stated[at])
        if steps:
            found[at] = steps
    proposed = [new for at, old in enumerate(stated) for new in found.get(at, [old])]
    changes = [(stated[at], steps) for at, steps in found.items()]
    if not changes and len(stated) == 1:  # One part's step can hide among the others' losses.
        for key in ("file", "business_line"):
            parts = losses[["date", "amount"]].groupby(losses[key], observed=True)
            if changes or parts.ngroups < 2:
                continue
            for label, group in parts:
                steps = _steps(group, stated[0].model_copy(update={key: label}))
                if steps:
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
    account.report(
        THRESHOLD_STEP,
        f"The smallest losses show that the threshold moved {listing(told)}, which the study does "
        "not state. "
        + (
            "The model takes the losses that were never recorded not to have happened."
            if is_incomplete
            else "The stated threshold is no lower, so the model is sound but leaves losses out."
        ),
        "serious" if is_incomplete else "note",
        advice=f"If the bank confirms it, set {account.section}.threshold to "
        f"[{', '.join(step.as_yaml() for step in proposed)}]",
    )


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
    if len(amounts) < _FEWEST_LOSSES:
        return False
    lowest = np.partition(amounts, 9)[:10]
    floor = lowest.min()
    crowd = np.ptp(lowest)
    is_sharp = floor > 1.05 * threshold and floor - threshold > 4 * crowd
    return bool(is_sharp and (amounts < 2 * floor).mean() > 0.02)


def _steps(losses: pd.DataFrame, stated: Step) -> list[Step]:
    """Those that would replace the `stated` one, if the losses show a change."""
    thinned = losses[:: len(losses) // _MOST_LOSSES + 1]
    days = thinned["date"].to_numpy("datetime64[D]")
    amounts = thinned["amount"].to_numpy()
    steps: list[Step] = []
    for start, floor in _floors(days, amounts, stated.start, None, stated.amount):
        if not steps or floor != steps[-1].amount:
            steps.append(stated.model_copy(update={"start": start, "amount": floor}))
    return steps if len(steps) > 1 else []


def _floors(
    days: np.ndarray, amounts: np.ndarray, start: dt.date | None, floor: float | None, stated: float
) -> Iterator[tuple[dt.date | None, float]]:
    """Each first day and threshold, by splitting the losses again and again."""
    stretch = _clearest_stretch(days, amounts)
    if not stretch:
        if floor is None:
            is_off = _is_cut_off(amounts, stated if amounts.min() >= stated else 0)
            floor = _round_floor(amounts) if is_off else stated
        yield start, floor
        return
    first = stretch.first
    last = stretch.last
    inside = np.arange(first, last)[amounts[first:last] >= stretch.amount]
    # So many losses in a row may miss the small amounts by chance, and so blur the date.
    usual = (np.delete(amounts, np.s_[first:last]) < stretch.amount).mean()
    blur = min(int(np.log(0.02) / np.log1p(-min(usual, 0.9))) + 1, (last - first) // 2)
    if first:
        yield from _floors(days[:first], amounts[:first], start, floor, stated)
        start = _round_day(days[first - 1] + 1, days[first + blur], earliest=True)
    yield from _floors(days[inside], amounts[inside], start, _round_floor(amounts[inside]), stated)
    if last < len(days):
        start = _round_day(days[last - 1 - blur], days[last], earliest=False)
        yield from _floors(days[last:], amounts[last:], start, floor, stated)


def _clearest_stretch(days: np.ndarray, amounts: np.ndarray) -> _Stretch | None:
    size = len(amounts)
    if size < _FEWEST_LOSSES:
        return None
    ends = np.append(np.flatnonzero(np.append(True, days[1:] != days[:-1])), size)
    tried = np.unique(np.quantile(amounts, _TRIED_QUANTILES, method="lower"))
    best = max(
        (_find_stretch(amounts, ends, one) for one in tried), key=lambda stretch: stretch.deviance
    )
    enough = 2 * np.log(_SEARCHED * size)
    if best.deviance < enough / 2:
        return None
    for _ in range(2):  # The quantiles are coarse: take the best amount, and the stretch for it.
        best = _find_stretch(amounts, ends, _best_amount(amounts, best))
    inside = np.zeros(size, bool)
    inside[best.first : best.last] = True
    under = amounts < best.amount
    near = np.abs(np.log(amounts / best.amount)) < np.log(_NEAR)
    (a, b), (c, d) = ((near & side & [under, ~under]).sum(axis=1) for side in (inside, ~inside))
    # A drift in sizes thins the small losses out too, but not all at once at one amount.
    is_sharp = _SHARPNESS * a * d <= b * c and b > 0 and c > 0
    is_long = (days[best.last - 1] - days[best.first]).astype(int) >= _SHORTEST_DAYS
    return best if best.deviance > enough and is_sharp and is_long else None


def _find_stretch(amounts: np.ndarray, ends: np.ndarray, amount: float) -> _Stretch:
    """The run of days that lacks losses under `amount` the most clearly. It lies between `ends`."""
    size = len(amounts)
    under = np.append(0, np.cumsum(amounts < amount))
    usual = under[-1] / size
    first = 0
    last = 0
    for _ in range(3):
        usual = min(usual, 0.999)
        gains = np.log1p(-_STRAYS * usual) - np.log1p(-usual), np.log(_STRAYS)
        score = (ends - under[ends]) * gains[0] + under[ends] * gains[1]
        top = int(np.argmax(score - np.minimum.accumulate(score)))
        first = int(ends[np.argmin(score[: top + 1])])
        last = int(ends[top])
        usual = (under[-1] - under[last] + under[first]) / max(size - last + first, 1)
    inside = under[last] - under[first]
    deviance = _deviance(inside, last - first, under[-1] - inside, size - last + first)
    return _Stretch(first, last, amount, float(deviance))


def _best_amount(amounts: np.ndarray, stretch: _Stretch) -> float:
    inside = np.sort(amounts[stretch.first : stretch.last])
    outside = np.sort(np.delete(amounts, np.s_[stretch.first : stretch.last]))
    under = inside.searchsorted(inside), outside.searchsorted(inside)
    return float(inside[np.argmax(_deviance(under[0], len(inside), under[1], len(outside)))])


def _deviance(under: np.ndarray, size: int, others_under: np.ndarray, others: int) -> np.ndarray:
    """The likelihood-ratio statistic for two shares of small losses against one.

    It is zero unless the first share is the lower.
    """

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
