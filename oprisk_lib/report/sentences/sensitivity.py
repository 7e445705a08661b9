"""Sentences on how far capital can be trusted."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.fitting.selection import INFINITE_MEAN
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import LAW, PRIORS
from oprisk_lib.model.interval import Interval
from oprisk_lib.validation.sensitivity import DEPENDENCE, OF_DATA, PARAMETERS, Range

_ONLY_INFINITE = [f"{standing}: {INFINITE_MEAN}" for standing in ("Rejected", "Benchmark only")]


def interval(found: Interval, money: Money) -> str:
    confidence = formats.level(found.confidence)
    if found.covers_form:
        ends = _between(found.low, found.high, money)
        return (
            f"Parameters, threshold and form together give capital a {confidence} interval {ends}."
        )
    if np.isinf(found.high):
        return f"Parameter uncertainty leaves capital's {confidence} interval without an upper end."
    if found.low == found.high:
        return "Capital does not move with any fitted parameter, so it has no interval."
    ends = _between(found.low, found.high, money)
    return f"Parameter uncertainty alone gives capital a {confidence} interval {ends}."


def working(found: Interval) -> str:
    """What became of the replicates."""
    text = f"Of {len(found.figures):,} replicates, {found.failed or 'none'} failed."
    if found.failed:
        text += f" Each counts as beyond both ends. {found.reasons[0]}"
    if found.unsettled:
        text += (
            f" Of {found.fits:,} searches for parameters, {found.unsettled:,} did not settle, and "
            "the best point found is used."
        )
    if not found.covers_form:
        text += f" Centring multiplies the replicates by {formats.fixed(found.centring, 3)}."
    if np.isnan(found.grid_error):
        return text + " The coarse grid could not be checked against the full FFT."
    gap = formats.level(max(round(found.grid_error, 4), 1e-4))
    if found.covers_form:
        return text + f" The two ends are those of the full FFT, which moves them by at most {gap}."
    return text + f" At the two ends, the coarse grid is within {gap} of the full FFT."


def headline(found: Interval, ranges: Sequence[Range], money: Money) -> str:
    """`ranges` come widest first. Levels and stresses are not ranked, as their size is chosen."""
    ranked = PARAMETERS, LAW, DEPENDENCE, *OF_DATA
    doubts = [one for one in ranges if one.driver in ranked and one.ratio > 1]
    if found.low == found.high:
        return interval(found, money)
    laws = next((one for one in doubts if one.driver == LAW), None)
    others = (
        "The doubt over the severity distribution could not be measured, as no rival that is not "
        "rejected gives another figure. Of the rest,"
    )
    if laws:
        span = _between(laws.low, laws.high, money)
        others = f"Under the severity distributions not rejected it runs {span}, and"
    widest = doubts[0] if doubts else Range(PARAMETERS, found.low, found.high)
    name = {PARAMETERS: "the fit of the parameters", LAW: "the choice of distribution"}.get(
        widest.driver, f"the {widest.driver.lower()}, {_between(widest.low, widest.high, money)}"
    )
    return f"{interval(found, money)} {others} the largest source of doubt is {name}."


def headline_of_weighed(found: Interval, ranges: Sequence[Range], money: Money) -> str:
    """`ranges` come widest first."""
    outside = (one for one in ranges if one.driver in (PRIORS, DEPENDENCE) and one.ratio > 1)
    text = interval(found, money)
    if widest := next(outside, None):
        text += (
            f" Of the choices that it takes as given, the {widest.driver.lower()} can move capital "
            f"most, {_between(widest.low, widest.high, money)}."
        )
    return text


def set_aside(rivals: Collection[pd.DataFrame]) -> str:
    """What the range over severities leaves out. Each of `rivals` is from `rival_capital`."""
    factors = [
        car / selected
        for table in rivals
        if (selected := table.loc[table["chosen"], "car"].iloc[0]) > 0
        for car in table.loc[table["verdict"].isin(_ONLY_INFINITE), "car"].dropna()
    ]
    if max(factors, default=0) <= 1:
        return ""
    whose = "a unit's " * (len(rivals) > 1)
    return (
        "Distributions that pass every test but have an infinite mean count as rejected; they "
        f"give up to {formats.number(max(factors), 2)} times {whose}capital."
    )


def by_threshold(title: str, capital: Sequence[float], money: Money) -> str:
    known = [car for car in capital if np.isfinite(car)]
    if not known:
        return f"under the {title} tail, capital cannot be computed at any threshold."
    return f"under the {title} tail, capital runs {_between(min(known), max(known), money)}."


def _between(low: float, high: float, money: Money) -> str:
    return f"from {money(low, 3)} to {money(high, 3)}"
