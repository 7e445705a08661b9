"""The summary's table and sentences, for a reader with no statistics. Each has a bounded length."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model
from oprisk_lib.capital import CapitalSettings, RiskMeasures
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import in_cells
from oprisk_lib.data.describe import by_year, cell_title
from oprisk_lib.data.taxonomy import UNASSIGNED
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import Driver, Range
from oprisk_lib.report.sentences.plain_findings import clipped
from oprisk_lib.report.table import Table

LONGEST_LABEL = 45  # Basel's longest has 42 characters.

Row = tuple[str, float, str]

# Stresses and confidence levels are left out, as they move capital by as much as is asked.
_DOUBTS = {
    Driver.DEPENDENCE: "how far bad years strike everywhere at once",
    Driver.LARGEST_LOSSES: "a few very large losses",
    Driver.COLLECTION_THRESHOLD: "the amount from which losses are counted",
    Driver.TAIL_THRESHOLD: "where large losses are taken to begin",
    Driver.WINDOW: "which years are used",
}


def one_year_in(level: float) -> str:
    years = 1 / (1 - level)
    return f"one year in {formats.fixed(years, 1 if years < 10 else 0).removesuffix('.0')}"


def key_figures(rows: list[Row], money: Money) -> Table:
    frame = pd.DataFrame(rows, columns=["Measure", "Amount", "Meaning"])
    return Table(frame, {"Amount": money}, f"Amounts in {money.unit}." * (not money.currency), [0])


def measure_rows(measures: RiskMeasures, settings: CapitalSettings) -> list[Row]:
    capital, appetite = (
        f"Exceeded at most {one_year_in(level)} ({formats.level(level)})"
        for level in settings.levels
    )
    meanings = {
        "car": capital + f", for a target rating of {settings.rating}" * bool(settings.rating),
        "risk_appetite": appetite,
        "expected_loss": "The cost of an average year",
        "unexpected_loss": "Capital at risk less expected loss",
    }
    if math.isinf(measures.expected_loss):
        meanings["expected_loss"] = "The model allows losses so large that they have no average"
        del meanings["unexpected_loss"]
    return [(MEASURE_TITLES[name], getattr(measures, name), meanings[name]) for name in meanings]


def steps_taken(adjustments: Adjustments) -> str:
    """What lies between capital at risk and the adjusted capital, if anything does."""
    steps = {
        "scores of controls": adjustments.scored is not None,
        "insurance": adjustments.offered is not None,
        "deducting expected loss": adjustments.deducted,
    }
    return formats.listing(step for step, is_taken in steps.items() if is_taken)


def adjusted_rows(adjustments: Adjustments) -> list[Row]:
    taken = steps_taken(adjustments)
    meaning = f"Capital at risk after {taken}"
    return [("Adjusted capital", adjustments.adjusted_car, meaning)] if taken else []


def worst_year_row(history: LossHistory) -> Row:
    years = by_year(history)
    year = years["total"].idxmax()
    part = "" if years["complete"][year] else "part of "
    prices = (
        history.reference_month and f", in the prices of {formats.month(history.reference_month)}"
    )
    return "Worst year on record", years["total"][year], f"The losses of {part}{year}{prices or ''}"


def regulatory_rows(capital: Mapping[str, float | None]) -> list[Row]:
    """The current rules, or else the withdrawn ones, of those that have a figure."""
    current = {
        "basel_three": ("Basel III formula", "The current international standard"),
        "crr3": ("EU formula (CRR3)", "The current EU rule"),
    }
    withdrawn = {
        "basic_indicator": ("Basel II basic formula", "A withdrawn rule"),
        "standardised": ("Basel II standardised formula", "A withdrawn rule"),
    }
    return [
        (title, figure, f"{standing}, for comparison only")
        for name, (title, standing) in (withdrawn if capital["crr3"] is None else current).items()
        if (figure := capital[name]) is not None
    ]


def change(movement: Mapping[str, Any], money: Money) -> str:
    """`movement` is what `runs.diff.compare` gives."""
    old, new = movement["before"], movement["after"]
    if not movement["bridge"]:
        return "The previous run was in another currency, so the change is not measured."
    before, after = old["car"], new["car"]
    move = f"{'risen' if after > before else 'fallen'} from {money(before)}"
    if money(before) == money(after):
        move = "barely moved" if before != after else "not changed"
    elif before:
        move += f" ({formats.change(after / before - 1)})"
    level = f"; it was then set at {one_year_in(old['level'])}" * (old["level"] != new["level"])
    return f"Since the previous run the figure has {move}{level}."


def kind_of_model(model: Model) -> str:
    parts = len(model.parts())
    joined = {"sum": "added up", "independent": "independent"}
    how = joined.get(model.dependence.method, "correlated")
    scope = f", in {parts} parts that are {how}" if parts > 1 else " in the whole business"
    return f"a statistical model of the number and size of losses{scope}"


def rates_followed(units: Iterable[UnitOfMeasure]) -> str:
    """What the coming year's count allows for, if anything."""
    rates = [unit.rate for unit in units if unit.rate]
    by_time = [rate for rate in rates if rate.moves and rate.periods.exposure is None]
    followed = {
        "a rising number of losses": any(not rate.falls for rate in by_time),
        "a recent fall in the number of losses": any(rate.falls for rate in by_time),
        "the planned size of the business": any(r.periods.exposure is not None for r in rates),
        "good and bad years": any(rate.spread for rate in rates),
    }
    return formats.listing(what for what, is_followed in followed.items() if is_followed)


def span(low: float, high: float, money: Money) -> str:
    end = "upwards" if math.isinf(high) else f"to {money(high, 3)}"
    return f"from {money(low, 3)} {end}"


def doubts(sensitivity: Mapping[str, Any], money: Money) -> str:
    """The interval, the range over distributions, and any other doubt that is wider than both."""
    interval = sensitivity["interval"]
    ranges = {row["driver"]: Range(**row) for row in sensitivity["ranges"]}
    confidence, laws = formats.level(interval["confidence"]), ranges.get(Driver.SEVERITY)
    chance = ranges[Driver.PARAMETERS]
    if interval.get("covers_form"):
        chance = ranges[Driver.PARAMETERS] = Range(
            Driver.PARAMETERS, interval["low"], interval["high"]
        )
        ranges.pop(Driver.SEVERITY, None)  # The interval has that doubt in it.
        laws = None
        text = (
            "A record of losses is partly chance, and cannot show how extreme a loss can be. "
            f"Allowing for both, the true figure could be anywhere "
            f"{span(chance.low, chance.high, money)}, with {confidence} confidence."
        )
        if cascade := next(
            (c for c in sensitivity["cases"] if c["driver"] == Driver.CASCADE and c["car"] > 0),
            None,
        ):
            text += f" Picking one model, by González's method, gives {money(cascade['car'], 3)}."
    elif math.isinf(chance.high):
        text = "Chance in the record of losses leaves the figure with no upper limit."
    elif chance.ratio == 1:
        text = "The figure does not move with chance in the record, so it is given no range."
    else:
        text = (
            "A record of losses is partly chance. Even if the model is of the right kind, the true "
            f"figure could be anywhere {span(chance.low, chance.high, money)}, with {confidence} "
            "confidence."
        )
    if laws and laws.ratio > 1:
        figures = span(laws.low, laws.high, money)
        text += f" Across this model and the others that fit the losses, it runs {figures}."
    elif laws:
        text += (
            " No rival model that was accepted gives another figure, so the risk of a wrong model "
            "could not be measured."
        )
    ranked = (
        ranges[name] for name in (Driver.PARAMETERS, Driver.SEVERITY, *_DOUBTS) if name in ranges
    )
    if (widest := max(ranked, key=lambda one: one.ratio)).driver in _DOUBTS:
        figures = span(widest.low, widest.high, money)
        text += f" It depends most on {_DOUBTS[widest.driver]}, running {figures}."
    return text


def concentration(capital: pd.Series, history: LossHistory) -> str:
    """The business line, event type and cell that are allocated most; `capital` is by cell."""
    capital = capital[capital != 0]
    if capital.empty:
        return "There is no capital to share among the parts of the business."
    if len(capital) == 1:
        (cell,) = capital.index
        if set(cell) == {UNASSIGNED}:
            return "The losses are not labelled by business line or type, so this is not known."
        return f"All of the capital goes to {_cell(cell, history)}."

    leaders = {}
    for axis, kind in (("business_line", "business line"), ("event_type", "type of event")):
        shares = capital.groupby(axis).sum() / capital.sum()
        if len(shares) > 1:
            top = str(shares.idxmax())
            name = f"losses with no {kind}" if top == UNASSIGNED else clipped(top, LONGEST_LABEL)
            leaders[axis, top] = f"{name} ({formats.share(shares.max())}) by {kind}"
    text = f"The largest share of capital goes to {', and to '.join(leaders.values())}."
    top_cell, share = capital.idxmax(), formats.share(capital.max() / capital.sum())
    is_recorded = in_cells(history.events, [top_cell]).any()
    if is_recorded and tuple(top for _, top in leaders) == top_cell:
        return f"{text} That type of event in that line alone takes {share}."
    if len(leaders) == 2 or not is_recorded:
        return f"{text} By both at once, it goes to {_cell(top_cell, history)} ({share})."
    return text


def _cell(cell: Any, history: LossHistory) -> str:
    # A scenario's cell may bear a business line's name, without holding that line's losses.
    whose = "" if in_cells(history.events, [cell]).any() else "the scenarios for "
    line, kind = (clipped(label, LONGEST_LABEL) for label in cell)
    return whose + cell_title((line, kind))
