"""Amounts that are recorded at a limit: those that the study states, and piles that show one.

Whether a limit is the most that can be lost or only the most that can be recorded, a loss at it is
a right-censored observation of the severity. The two readings differ in whether the model is then
capped, which `model/lda.py` asks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import bdtr, bdtrc

from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Money, in_full, listing, plural, share
from oprisk_lib.reading.table import OpenQuestionError

CENSORED_AMOUNTS = FindingType(
    "censored-amounts",
    topic="reading",
    levels=["warning", "note"],
    when="Some amounts are recorded at a limit; a warning if `data.censored_at` states it.",
    advice=(
        "Obtain the full amounts if they exist. Beyond the limit, the severity rests on the "
        "number of losses that reach it and on the form of the tail."
    ),
    effect="either",
    articles=["29(f)"],
    assumption="far tail",
    summary="The largest losses are known only to have reached a limit, so their size is inferred.",
    priority=320,
)
AMOUNTS_AT_LIMIT = FindingType(
    "amounts-at-limit",
    topic="reading",
    levels=["serious", "note"],
    when="Amounts pile up at a maximum, and the study takes them as exact.",
    advice="If they were at least that amount, set {section}.censored_at to {limits}.",
    effect="low",
    articles=["29(f)"],
    assumption="far tail",
    summary="The largest losses seem to be recorded at a limit, but are taken as exact.",
    priority=65,
    stops_reading=True,
)

Marks = NDArray[np.bool_]

_NEAR = 1.01e-4  # An amount this close to a limit, relatively, is at it: 9,999 stands for 10,000.
_PARTS = ("business_line", "event_type", "entity", "file", "currency")
_UNLIKELY = 3e-3
_FEWEST_TIED = 4  # Fewer are never unlikely enough, given `_LEAST_TIE`.
_LEAST_TIE = 0.05  # The least probability that a large loss repeats the one under it.
# The probability of a tie is only an estimate, so its hazard may be so many times as high.
_HAZARD_FACTORS = np.array([1, 2, 4])
_FACTOR_WEIGHTS = np.array([0.9, 0.09, 0.01])
_NEIGHBOURS = 30
_FEWEST_NEIGHBOURS = 10
_MOST_TRIED = 10  # Of the highest repeated amounts in one part.


class _Pile(NamedTuple):
    """The `limit` as the file has it, and the `rows` of the losses at it."""

    limit: float
    rows: NDArray[np.intp]


def is_at(amounts: ArrayLike, limit: float) -> Marks:
    """Which of the `amounts` are at the `limit`, or as near as 999,999 is to 1,000,000."""
    return np.abs(np.asarray(amounts) - limit) <= _NEAR * limit


def as_written(postings: pd.DataFrame) -> pd.DataFrame:
    """By event, the amounts that a limit can apply to, from `postings` not yet converted.

    They are its `net` and `gross` amounts and its largest `posting`, with its `currency`.
    """
    gross = postings["amount"] + postings["provision"]
    rows = pd.DataFrame(
        {
            "net": gross - postings["recovery"],
            "gross": gross,
            "posting": postings["amount"],
            "currency": postings["currency"],
        }
    ).set_index(postings["event"])
    if rows.index.is_unique:
        return rows
    ways = {"net": "sum", "gross": "sum", "posting": "max", "currency": "first"}
    return rows.groupby("event").agg(ways)


def mark_censored(
    losses: pd.DataFrame, written: pd.DataFrame, settings: DataSettings, account: Account
) -> pd.DataFrame:
    """The nominal `losses`, with a column `censored` if any is recorded at a limit.

    A limit that `settings` do not state is also in the columns `written_limit`, as the file has it,
    and `unstated_limit`, in the reporting currency. `written` is the result of `as_written`.
    """
    written = written.loc[losses["event"]]
    views = [written["net"].to_numpy()]
    for kind in ("gross", "posting"):
        if not np.array_equal(written[kind], views[-1]):
            views.append(written[kind].to_numpy())
    censored = _at_stated_limits(views, settings)
    if censored.any():
        message = f"{_count(censored, settings.censored_at)}, as the study states. {_TREATMENT}"
        account.report(CENSORED_AMOUNTS, message)

    labelled = losses.assign(currency=written["currency"].array)
    limits = np.full(len(losses), np.nan)
    for pile in _piles(views, labelled, censored):
        limits[pile.rows] = pile.limit
    is_piled = ~np.isnan(limits)
    if is_piled.any():
        found = np.unique(limits[is_piled]).tolist()
        message = f"{_count(is_piled, found)}, too many at a maximum for chance."
        setting = _as_setting([*settings.censored_at, *found])
        if settings.accept == "all" or AMOUNTS_AT_LIMIT.id in settings.accept:
            account.report(AMOUNTS_AT_LIMIT, f"{message} They are taken as exact.", limits=setting)
        else:
            advice = (
                "A model needs severity.cap at that amount if no loss can be larger, or "
                f"{settings.section}.censored_at: {setting} if they were at least that."
            )
            message = f"{message} {_TREATMENT}"
            account.add(Finding.of(CENSORED_AMOUNTS, message, "note", advice=advice))
            censored |= is_piled
            rates = losses["amount"].to_numpy() / np.where(views[0] > 0, views[0], np.nan)
            converted = limits * np.nan_to_num(rates, nan=1)
            losses = losses.assign(written_limit=limits, unstated_limit=converted)
    return losses.assign(censored=censored) if censored.any() else losses


_TREATMENT = "Each is fitted as right-censored: a loss of at least the amount recorded."


def censored_at_cap(losses: pd.DataFrame, cap: float) -> pd.DataFrame:
    """The `losses`, with any at the `cap` marked as censored, however few they are.

    A cap that losses reach is a nominal limit, so indexing may not lift them above it.
    """
    at_cap = is_at(losses["amount"], cap) | is_at(losses["nominal"], cap)
    if not at_cap.any():
        return losses
    is_lifted = (losses["amount"] > cap) & (at_cap | (losses["nominal"] < cap))
    return losses.assign(
        amount=losses["amount"].mask(is_lifted, cap),
        censored=at_cap | is_lifted | losses.get("censored", False),
    )


def unexplained(losses: pd.DataFrame, cap: float | None) -> pd.DataFrame:
    """Those of the `losses` that are at a limit which is neither stated nor reached by the `cap`.

    A cap is in reference money, so it may be at the nominal limit or at any restatement of it.
    """
    if "unstated_limit" not in losses:
        return losses[:0]
    piled = losses.dropna(subset="unstated_limit")
    if cap is None:
        return piled
    restated = piled["unstated_limit"] * np.maximum(piled["amount"] / piled["nominal"], 1)
    return piled[restated.groupby(piled["written_limit"]).transform("max") * 1.01 < cap]


def limit_question(
    piled: pd.DataFrame, losses: pd.DataFrame, settings: DataSettings, cap_key: str, money: Money
) -> OpenQuestionError:
    """The error that asks what the `piled` losses are, which `unexplained` found.

    `losses` are all those to which the setting `cap_key` would apply.
    """
    section = settings.section
    found = piled["written_limit"].unique().tolist()
    limits = sorted([*settings.censored_at, *found])
    cap = piled.groupby("written_limit")["unstated_limit"].last().max()
    whose = "external losses" if section == "external" else "losses"
    accepted = ", ".join([*settings.accept, AMOUNTS_AT_LIMIT.id])
    capping = f"set {cap_key}: {{amount: {round(cap, 2):.12g}, reason: WHY}}"
    if np.sum(losses["nominal"] > cap * (1 + _NEAR)) > len(piled) / 2:  # It would cap those too.
        capping = "give that part a unit of its own, with a severity.cap in units.overrides"
    return OpenQuestionError(
        f"{len(piled):,} of the {len(losses):,} {whose} are recorded at "
        f"{listing(map(in_full, sorted(found)))}, too many at a maximum for chance. Capital "
        "depends on what that limit is.\n"
        f"  If they were at least that, set {section}.censored_at: {_as_setting(limits)}\n"
        f"  If no such loss can be larger than {money.exact(cap)}, {capping}\n"
        f"  If it is only a standard amount, and no limit, set {section}.accept: [{accepted}]",
        f"{section}.censored_at",
        [limits],
    )


def _as_setting(limits: list[float]) -> str:
    amounts = ", ".join(f"{limit:.12g}" for limit in sorted(limits))
    return f"[{amounts}]" if len(limits) > 1 else amounts


def _count(marks: Marks, limits: list[float]) -> str:
    number = int(marks.sum())
    return (
        f"Of {plural(len(marks), 'loss')}, {number:,} ({share(marks.mean())}) "
        f"{'is' if number == 1 else 'are'} recorded at {listing(map(in_full, limits))}"
    )


def _at_stated_limits(views: list[np.ndarray], settings: DataSettings) -> Marks:
    """A limit that no loss has reached is harmless. One that losses only pass is a mistake."""
    censored = np.zeros(len(views[0]), bool)
    for limit in settings.censored_at:
        at_limit = np.any([is_at(amounts, limit) for amounts in views], axis=0)
        larger = int(np.sum(views[0] > limit))
        if larger and not at_limit.any():
            raise InputError(
                f"{settings.section}.censored_at has {in_full(limit)}, but no loss is recorded at "
                f"that amount, and {larger:,} above it. Give the limit as the file has it, before "
                "any conversion or indexing, or remove it."
            )
        censored |= at_limit
    return censored


def _piles(views: list[np.ndarray], losses: pd.DataFrame, known: Marks) -> Iterator[_Pile]:
    """The piles in all the `losses` or in one part of them, other than the `known` ones.

    A pile has every loss at its limit, in any part, as it would if the study stated that limit.
    """
    parts = [np.arange(len(losses))]
    for key in losses.columns.intersection(_PARTS):
        groups = losses.groupby(key, observed=True).indices
        parts += groups.values() if len(groups) > 1 else []
    days = losses["date"].to_numpy()
    known = known.copy()
    for amounts in map(_snapped, views):
        for part in parts:
            chance = _UNLIKELY if part is parts[0] else _UNLIKELY / (10 * len(parts))
            rows = part[amounts[part] > 0]
            values, counts = np.unique(amounts[rows][~known[rows]], return_counts=True)
            # From the lowest up, so that an earlier, lower limit is not taken for a common amount.
            for limit in values[counts >= _FEWEST_TIED][-_MOST_TRIED:].tolist():
                if _is_pile(limit, amounts[rows], days[rows], known[rows], chance):
                    at_limit = np.any([is_at(view, limit) for view in views], axis=0) & ~known
                    known |= at_limit
                    yield _Pile(limit, np.flatnonzero(at_limit))


def _snapped(amounts: np.ndarray) -> np.ndarray:
    """The `amounts`, with those such as 249,999.99 moved to the round number that they mean."""
    unit = 10 ** (np.floor(np.log10(np.maximum(amounts, 1e-9))) - 1)
    rounded = np.round(np.round(amounts / unit) * unit, 9)
    return np.where(np.abs(amounts - rounded) <= _NEAR * rounded, rounded, amounts.round(6))


def _is_pile(
    limit: float, amounts: np.ndarray, days: np.ndarray, known: Marks, chance: float
) -> bool:
    """Whether so many `amounts` stop at the `limit`, and so few pass it, only with this `chance`.

    The limit may have held only from the first to the last day on which it was reached.
    """
    is_tied = amounts == limit
    is_under = amounts < limit
    tied = int(is_tied.sum())
    if _rounding(np.array([limit]))[0] < 1e-3:  # An odd amount on one day is one loss in shares.
        tied = len(np.unique(days[is_tied]))
    if tied < _FEWEST_TIED or is_under.sum() < _FEWEST_NEIGHBOURS:
        return False
    passing = int(np.sum(amounts > limit))
    few = min(tied / 2, 3 + tied / 5)
    if passing > few:
        meanwhile = (days >= days[is_tied].min()) & (days <= days[is_tied].max())
        ever, passing = passing, int(np.sum(meanwhile & (amounts > limit)))
        # A crowd of rows on a few days does not make those days a long time.
        share_of_days = len(np.unique(days[meanwhile])) / len(np.unique(days))
        share_of_time = min(meanwhile[is_under].mean(), share_of_days)
        is_for_a_time = bdtr(passing, ever, share_of_time) < chance
        if passing > few or not is_for_a_time:
            return False
    ties = 1 - (1 - _chance_of_tie(limit, amounts, known)) ** _HAZARD_FACTORS
    return bool(bdtrc(tied - 2, tied + passing - 1, ties) @ _FACTOR_WEIGHTS < chance)


def _chance_of_tie(limit: float, amounts: np.ndarray, known: Marks) -> float:
    """The probability that a loss which reaches `limit` is recorded as just that, with no limit.

    It is judged by the next smaller losses: by how coarsely they are rounded, given how fast they
    thin out, and by how many of them, or of any larger ones, share one amount.
    """
    under = amounts[(amounts < limit) & ~known]
    if not len(under):
        return 1.0
    width, next_width = _rounding(np.array([limit, under.max()]))
    if next_width <= width and np.sum(amounts == limit) < 1.5 * np.sum(under == under.max()):
        return 1.0  # The next amount is about as common, with no more reason to be.
    first = max(len(under) - _NEIGHBOURS, 0)
    # They reach down to the next amount that is as round as the limit, which may have a heap too.
    neighbours = under[under >= min(np.partition(under, first)[first], limit / np.exp(1.5 * width))]
    lowest = neighbours.min()
    reaching = np.sort(amounts[amounts >= lowest])
    slope = len(neighbours) / np.log(np.minimum(reaching, limit) / lowest).sum()
    widths = np.minimum(_rounding(np.append(neighbours, limit)), width)
    by_rounding = -np.expm1(-slope * widths.mean())
    is_other = (reaching != limit) & (reaching < reaching[-1])
    values, counts = np.unique(reaching[is_other], return_counts=True)
    shared = (counts - 1) / (len(reaching) - reaching.searchsorted(values))
    # An amount that is rounder than the limit draws more losses than it would.
    scales = np.minimum((width + 0.05) / (_rounding(values) + 0.05), 1)
    by_habit = np.max(shared * scales, where=~np.isin(values, amounts[known]), initial=0)
    return float(max(by_rounding, by_habit, _LEAST_TIE))


def _rounding(amounts: np.ndarray) -> np.ndarray:
    """The coarsest step, such as 100 or 500, that each amount may be rounded to, relative to it."""
    steps = 10 ** np.floor(np.log10(amounts) + 1e-9)[:, None] * [1, 0.5, 0.1, 0.05, 0.01]
    multiples = amounts[:, None] / steps
    divides = np.abs(multiples - multiples.round()) < 1e-9
    return np.minimum(np.max(divides / multiples, axis=1), 0.7)
