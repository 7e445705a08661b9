"""A price index, and the factors that restate each month's money in the reference month's."""

import re
from dataclasses import dataclass, replace

import numpy as np

from oprisk_lib.data.history import Account
from oprisk_lib.data.series import LevelSeries, SeriesTable, is_change, read_series
from oprisk_lib.data.settings import PriceIndex
from oprisk_lib.data.window import Window
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing
from oprisk_lib.reading.dates import PERIODS
from oprisk_lib.reading.table import RawColumn, RawTable
from oprisk_lib.reading.text import mentions, quote, whole_words, words

AMOUNTS_ALREADY_INDEXED = FindingType(
    "amounts-already-indexed",
    topic="reading",
    levels=["serious", "note"],
    when=(
        "There is a price index, but a heading or title says that the amounts are in constant "
        "money."
    ),
    advice="Remove {section}.price_index, or set {section}.columns.amount to the nominal amounts.",
    effect="either",
    articles=["29(g)"],
    summary="The amounts may have been adjusted for inflation twice.",
    priority=830,
    stops_reading=True,
)
PRICE_INDEX_NOT_LEVELS = FindingType(
    "price-index-not-levels",
    topic="reading",
    levels=["serious", "note"],
    when="The price index looks like rates of inflation, or like ratios to the period before.",
    advice=(
        "Give price levels, not rates of inflation. Or set {section}.price_index.values: to "
        "percent or ratio if each value is the change on the period before, or to level if it is "
        "a level after all."
    ),
    effect="either",
    articles=["29(g)"],
    summary="The price index may be of the wrong kind, and the amounts with it.",
    priority=820,
    stops_reading=True,
)
PRICE_INDEX_INTERPOLATED = FindingType(
    "price-index-interpolated",
    topic="reading",
    levels=["note"],
    when="A gap in the price index is filled.",
    advice="Add the published value if there is one.",
    articles=["29(g)"],
)
PRICE_INDEX_LEAPS = FindingType(
    "price-index-leaps",
    topic="reading",
    levels=["warning"],
    when="The price index moves implausibly far.",
    advice=(
        "Check that {section}.price_index gives price levels on one base, not rates of inflation."
    ),
    articles=["29(g)"],
)


# Missing values in a row that are bridged, by months a value.
_LONGEST_GAP = {1: 3, 3: 1, 6: 1, 12: 1}
# Ratios between consecutive values. No price level moves as the first pair; few as the second.
_IMPOSSIBLE_MOVE = (0.8, 20.0)
_SUSPECT_MOVE = {1: (0.95, 1.1), 3: (0.95, 1.2), 6: (0.95, 1.3), 12: (0.95, 1.5)}

_PREVIOUS = r"""(previous|prior|preceding|last|same|corresponding|anterior|precedente?|prev|vorige
    |vor(monat|jahr|quartal|period)\w*|foregaende|poprzedni\w*|[tn] 1|[mqy] [mqy]|[mqy]o[mqy])"""
_ON_THE_LAST = r"""(previous|prior|preceding) (month|quarter|year|period)|vor(monat|jahr)\w*
    |(mes|ano|mois|annee) (anterior|precedente?)|[mqy] (on )?[mqy]|[mqy]o[mqy]|month on month
    |year on year|chain index|kettenindex"""
_ON_THE_YEAR = r"year\w*|annu[ae]l\w*|yoy|y y|12 months?|vorjahr\w*|annee|ano|\w*anual|rch a"
_PRICES = r"(prices?|money|terms|dollars|euros?|pounds|usd|eur|gbp|chf|preci?os|prix|preisen?)"
_ADJUSTED = r"(adj\w*|correct\w*|restated|ajust\w+|corrig\w+|correg\w+|ac?tualiza\w+)"
_INFLATION = r"(infla\w+|cpi|hicp|rpi|ipca?|vpi)"
_CONSTANT_MONEY = rf"""{_INFLATION} {_ADJUSTED}|{_ADJUSTED} (\w+ ){{0,2}}{_INFLATION}
    |(constant|konstanten?|today s) (\d+ )?{_PRICES}|real (terms|prices|money|\d{{4}})
    |terminos reales|{_PRICES} constant[es]*|(in|at) \d{{4}} {_PRICES}
    |\d{{4}} (prices|money|dollars)|(precios|precos|prix|preisen) (de|von) \d{{4}}
    |(inflations|preis|kaufkraft)bereinigt\w*|(en|em) (euros|dollars|dolares|reais) (de )?\d{{4}}
    |real (loss|amount|cost|damage|value)\w*|(loss|amount|cost|damage)\w* real
    |(?<!be )indexed|indexad[oa]s?|indexee?s?|indexiert\w*|deflated|deflac\w+ad[oa]s?"""
_NOMINAL = r"\b(not|non|no|un|before|without|nominal\w*|nicht|ohne|vor|sin|sem|nao|avant|hors)\b"


@dataclass(frozen=True)
class Indexation:
    """The `factors` into reference money, one for each month from `first_month` on."""

    reference_month: str
    first_month: np.datetime64
    factors: np.ndarray

    def on(self, dates: np.ndarray) -> np.ndarray:
        """The factor for each of the `dates`, which must lie in the window."""
        return self.factors[(dates.astype("M8[M]") - self.first_month).astype(int)]


def read_indexation(
    settings: PriceIndex, window: Window, loss_months: int, account: Account
) -> Indexation:
    """Read the price index, and give the factors for the months of the `window`.

    Losses that are dated only to a period of `loss_months` take that period's mean price level.
    """
    series = _read_series(settings, account)
    first = np.datetime64(window.start, "M")
    last = np.datetime64(window.end, "M")
    reference = np.datetime64(settings.reference) if settings.reference else last
    months = np.arange(first, last + 1).astype(int)
    levels = _levels(series, np.append(months, reference.astype(int)) // series.months, account)
    _, period = np.unique((months - window.year_end) // max(loss_months, 1), return_inverse=True)
    mean_levels = np.bincount(period, levels[:-1]) / np.bincount(period)
    return Indexation(str(reference), first, levels[-1] / mean_levels[period])


def _has_words(pattern: str, text: str) -> bool:
    return bool(whole_words(pattern).search(words(text[:300])))


def check_nominal(table: RawTable, amounts: RawColumn) -> None:
    """Report `amounts` that are already in constant money, which indexing would inflate twice."""
    # A title may speak of a second column of amounts.
    has_twin = any(_has_words(_CONSTANT_MONEY, column.caption) for column in table.columns)
    titles = () if has_twin or _has_words(_NOMINAL, amounts.caption) else table.titles
    for text in (amounts.caption, *titles):
        if _has_words(_CONSTANT_MONEY, text) and not _has_words(_NOMINAL, text):
            message = (
                f"By {quote(text)}, the amounts in {table.name} are already in constant money, so "
                f"{table.source.key}.price_index would inflate them twice."
            )
            table.log.report(AMOUNTS_ALREADY_INDEXED, message)
            return


def _is_ratio(label: str) -> bool:
    """As 'previous month = 100' is. '2015 = 100' and 'same weights' are not."""
    found = re.search(r"([^=]{1,50})=\s*1(00)?\b", label)
    is_dated = found and re.search(r"\d{4}\W*$", found[1])
    return bool(found and not is_dated and _has_words(_PREVIOUS, found[1]))


def _read_series(settings: PriceIndex, account: Account) -> LevelSeries:
    observations = SeriesTable(
        settings.file, settings, settings.columns, f"{account.section}.price_index", "index"
    )
    observations.roles.require("date", *observations.date_tests())
    observations.remedy += (
        f" If they are rates of inflation, set {account.section}.price_index.values to percent."
    )

    def is_unfit(label: str) -> bool:
        kind = "ratio" if _is_ratio(label) else "percent" if is_change(label) else "level"
        return kind != (settings.values or "level")

    # With nothing better in the file, the judging below says what is wrong with it.
    has_fit = any(not is_unfit(column.caption) for column in observations.value_candidates())

    def could_be(column: RawColumn) -> bool:
        return not (has_fit and is_unfit(column.caption))

    column = observations.value_column(
        "index", lambda column: column.mentions("index") and could_be(column), could_be
    )
    passed_over = (
        column.name for column in observations.value_candidates() if _is_ratio(column.name)
    )
    if not column.mentions("index") and any(mentions(name, "index") for name in passed_over):
        account.record_adjustment("price levels beside their ratios")
    floor = -100 if settings.values == "percent" else 0
    series = read_series(observations, column, "Price index", account, not floor, is_unfit, floor)
    if settings.values in ("ratio", "percent"):
        return _chained(series, settings.values, account)
    cause = None if settings.values else _why_no_level(series)
    if cause:
        message = f"{series.name} seems to hold no price level: {cause}."
        # Such a heading is not ambiguous, so the study cannot accept it.
        if is_change(column.name) and "index" not in observations.roles.stated:
            advice = PRICE_INDEX_NOT_LEVELS.advice.format(section=account.section)
            raise InputError(f"{message} {advice}")
        account.report(PRICE_INDEX_NOT_LEVELS, message)
    return series


def _why_no_level(series: LevelSeries) -> str | None:
    """Why the series seems to hold no price levels, or None.

    All its values are judged, as those in the window may rise by chance.
    """
    levels = series.levels
    is_small = np.quantile(levels, 0.75) < 30
    is_flat = np.allclose(levels / (1 if is_small else 100), 1.03, atol=0.07)
    for label in series.labels:
        if _is_ratio(label) or (is_flat and _has_words(_ON_THE_LAST, label)):
            return f"by {quote(label)}, each value is a ratio to a previous month or year"
        is_inflation = _has_words(r"infla\w+|teuerung\w*", label) and not mentions(label, "index")
        if (
            is_small
            and (is_change(label) or is_inflation)
            and 1 not in levels
            and not _has_words("fa[ck]tor", label)
        ):
            return f"by {quote(label)}, its values are rates of inflation"
    moves = levels[1:] / levels[:-1]
    falls = np.flatnonzero(moves < 0.88)
    is_rebased = len(falls) == 1 and abs(levels[falls[0] + 1] - 1) < 0.05
    wanders = len(moves) > 5 and (moves < 0.97).mean() > 0.2
    if is_small and (wanders or (len(falls) and not is_rebased)):
        at = int(moves.argmin())
        return (
            f"it falls from {levels[at]:g} to {levels[at + 1]:g} in "
            f"{series.label(series.periods[at + 1])}, as rates of inflation do"
        )
    if 1 not in levels and levels.max() < 12 and (moves > 1.15).sum() > len(moves) / 2:
        return f"it leaps from {levels[0]:g} to {levels[-1]:g}, as rates of inflation do"
    # A level remembers where it was. Ratios scatter about a mean a little over 100.
    is_long = len(levels) >= (24 if series.months == 1 else 8)
    centre = np.median(levels) / (100 if not is_small else 1)
    if (
        is_long
        and 1 < centre < 1 + 0.02 * series.months
        and np.diff(levels).std() > 1.25 * levels.std() > 0
    ):
        return (
            f"it stays about {np.median(levels):g} from first to last, as ratios to the previous "
            f"{PERIODS[series.months]} do"
        )
    return None


def _chained(series: LevelSeries, kind: str, account: Account) -> LevelSeries:
    """Price levels from each period's move, with 100 in the period before the first."""
    key = f"{account.section}.price_index"
    period = PERIODS[series.months]
    if series.months < 12 and _has_words(
        _ON_THE_YEAR, series.labels[0] if series.labels[0] != "value" else " ".join(series.labels)
    ):
        raise InputError(
            f"{series.name} gives each {period}'s change on the year before, which {key}.values "
            f"cannot chain. Give price levels, or choose other values with {key}.columns.index or "
            f"{key}.select."
        )
    gaps = np.flatnonzero(np.diff(series.periods) > 1)
    if len(gaps):
        series = replace(
            series, periods=series.periods[gaps[-1] + 1 :], levels=series.levels[gaps[-1] + 1 :]
        )
    scale = 100 if np.median(series.levels) > 10 else 1
    moves = 1 + series.levels / 100 if kind == "percent" else series.levels / scale
    periods = np.append(series.periods[0] - 1, series.periods)
    account.record("Price index: levels", f"chained from {series.label(periods[0])}")
    return replace(series, periods=periods, levels=100 * np.cumprod([1, *moves]))


def _levels(series: LevelSeries, wanted: np.ndarray, account: Account) -> np.ndarray:
    """Short gaps are bridged at a constant rate of inflation; nothing is extrapolated."""
    periods = series.periods
    missing = np.setdiff1d(wanted, periods)
    beyond = missing[(missing < periods[0]) | (missing > periods[-1])]
    if len(beyond):
        raise InputError(
            f"{series.name} runs from {series.label(periods[0])} to {series.label(periods[-1])} "
            f"and lacks {listing(map(series.label, beyond))}. Extend "
            f"{account.section}.price_index.file, or keep {account.section}.start, "
            f"{account.section}.end and {account.section}.price_index.reference within it."
        )
    after = np.searchsorted(periods, missing)
    too_long = periods[after] - periods[after - 1] - 1 > _LONGEST_GAP[series.months]
    if too_long.any():
        raise InputError(
            f"{series.name} lacks {listing(map(series.label, missing[too_long]))}, too long a gap "
            f"to interpolate. Add the values to {account.section}.price_index.file, or check "
            f"{account.section}.price_index.period."
        )
    if len(missing):
        account.report(
            PRICE_INDEX_INTERPOLATED,
            f"The price index has no value for {listing(map(series.label, missing), 12)}; it was "
            "interpolated between its neighbours at a constant rate of inflation.",
        )
    _check_moves(series, wanted, account)
    levels = np.exp(np.interp(wanted, periods, np.log(series.levels)))
    published = np.isin(wanted, periods)
    levels[published] = series.levels[np.searchsorted(periods, wanted[published])]
    return levels


def _check_moves(series: LevelSeries, wanted: np.ndarray, account: Account) -> None:
    """A leap betrays a change of base, a slipped decimal mark, or rates in place of levels."""
    used = (series.periods[1:] > wanted.min()) & (series.periods[:-1] < wanted.max())
    moves = series.levels[1:] / series.levels[:-1]

    def leap(low: float, high: float) -> str | None:
        leaps = used & ((moves < low) | (moves > high))
        if not leaps.any():
            return None
        at = leaps.argmax()
        return (
            f"The price index in {series.name} moves from {series.levels[at]:g} to "
            f"{series.levels[at + 1]:g} in {series.label(series.periods[at + 1])}."
        )

    message = leap(*_IMPOSSIBLE_MOVE)
    if message:
        raise InputError(f"{message} {PRICE_INDEX_LEAPS.advice.format(section=account.section)}")
    message = leap(*_SUSPECT_MOVE[series.months])
    if message:
        account.report(PRICE_INDEX_LEAPS, message)
