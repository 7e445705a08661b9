"""The summary page. Each sentence has a bounded length, so that one page holds them all."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from oprisk_lib import formats
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.chapters.common import between_or_upwards
from oprisk_lib.chapters.effects import MATERIAL, RunFigures
from oprisk_lib.chapters.severity.severity import INFINITE_MEAN_RIVAL
from oprisk_lib.chapters.simulation.annual_loss import PRUDENT_TITLE
from oprisk_lib.chapters.summary.main_findings import MainFindings, clipped
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import in_cells
from oprisk_lib.data.describe import CELL, by_year, cell_title
from oprisk_lib.data.recorded import continuing
from oprisk_lib.data.taxonomy import UNASSIGNED
from oprisk_lib.distributions import Array
from oprisk_lib.findings import tally
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import CAP_LIFTED, Driver, Range
from oprisk_lib.report import Column, Table, style
from oprisk_lib.runs.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FEW_FINDINGS = 3  # With more rows of findings than this, the plot is made lower.
LONGEST_LABEL = 45  # Basel's longest has 42 characters.
LONGEST_CASE = 70
MOST_LABELLED_YEARS = 6
LOG_SCALE_BEYOND = 30  # Times the worst year. A linear scale would then flatten the years.

# Stresses and confidence levels are left out, as the study chooses how far they move capital.
_DRIVERS_IN_PLAIN_WORDS = {
    Driver.DEPENDENCE: "how far bad years strike everywhere at once",
    Driver.LARGEST_LOSSES: "a few very large losses",
    Driver.COLLECTION_THRESHOLD: "the amount from which losses are counted",
    Driver.TAIL_THRESHOLD: "where large losses are taken to begin",
    Driver.WINDOW: "which years are used",
}
_CURRENT_RULES = {
    "basel_three": ("Basel III formula", "The current international standard"),
    "crr3": ("EU formula (CRR3)", "The current EU rule"),
}
_WITHDRAWN_RULES = {
    "basic_indicator": ("Basel II basic formula", "A withdrawn rule"),
    "standardised": ("Basel II standardised formula", "A withdrawn rule"),
}


class KeyFigure(NamedTuple):
    """One row of a table of key figures."""

    measure: str
    amount: float
    meaning: str


class Summary:
    """The summary of a `run` whose other chapters have saved their results."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._fitted = run.fitted
        self._money = run.money
        self._published = run.published
        self._findings = run.findings()
        self._main_findings = MainFindings(self._findings, RunFigures.of(run))

    # The figure.

    def describe_capital(self) -> str:
        """Return the opening paragraph: capital at risk, what it means, and how it has moved."""
        fitted, money = self._fitted, self._money
        adjustments = _adjustments_made(fitted.adjustments)
        unit = "" if money.currency else f", in {money.unit},"
        text = [
            f"Capital at risk is {money(fitted.measures.car)}{unit} at the "
            f"{formats.level(fitted.level)} confidence level. That is the value at risk, or the "
            "cushion needed for a very bad year of losses from failed processes, people or "
            f"systems, or from outside events: about {_one_year_in(fitted.level)}. Being an "
            "estimate, it is on average exceeded more often than that. Prudent capital of "
            f"{money(fitted.prudent_car)} adds a margin for that error. Capital at risk is the "
            f"headline figure{f', and is before {adjustments}' if adjustments else ''}. It is an "
            "internal estimate for the coming year, and not a regulatory requirement."
        ]
        if "movement" in self._published:
            text.append(describe_change(self._published["movement"], money))
        serious = sum(finding.level == "serious" for finding in self._findings)
        if serious:
            noun = "findings" if serious > 1 else "finding"
            text.append(f"Do not rely on it before reading the serious {noun} below.")
        return " ".join(text)

    def key_figures(self) -> Table:
        """Return the risk measures, the worst year and any Basel formulas.

        By `measure`: its `amount`, and its `meaning` in plain words.
        """
        fitted = self._fitted
        settings = fitted.study.capital
        capital, appetite = (
            f"Best estimate for {_one_year_in(level)} ({formats.level(level)})"
            for level in settings.levels
        )
        if settings.rating:
            capital += f", for a target rating of {settings.rating}"
        meanings = {
            "car": capital,
            "risk_appetite": appetite,
            "expected_loss": "The cost of an average year",
            "unexpected_loss": "Capital at risk less expected loss",
        }
        if math.isinf(fitted.measures.expected_loss):
            meanings["expected_loss"] = "The model allows losses so large that they have no average"
            del meanings["unexpected_loss"]
        headline, *measures = (
            KeyFigure(MEASURE_TITLES[name], getattr(fitted.measures, name), meaning)
            for name, meaning in meanings.items()
        )
        prudent = KeyFigure(
            PRUDENT_TITLE, fitted.prudent_car, "Capital at risk with a margin for estimation error"
        )
        others = [prudent, *measures, self._worst_year(), *self._regulatory_figures()]
        return key_figure_table(headline, fitted.adjustments, others, self._money)

    def _worst_year(self) -> KeyFigure:
        history = self._fitted.lda.history
        years = by_year(history)
        year = years["total"].idxmax()
        meaning = f"The losses of {'' if years['complete'][year] else 'part of '}{year}"
        if history.reference_month:
            meaning += f", in the prices of {formats.month(history.reference_month)}"
        return KeyFigure("Worst year on record", years["total"][year], meaning)

    def _regulatory_figures(self) -> list[KeyFigure]:
        """The current rules if the income table allows them, and otherwise the withdrawn ones."""
        if "regulatory" not in self._published:
            return []
        capital = self._published["regulatory"]["capital"]
        rules = _WITHDRAWN_RULES if capital["crr3"] is None else _CURRENT_RULES
        return [
            KeyFigure(title, capital[name], f"{status}, for comparison only")
            for name, (title, status) in rules.items()
            if capital[name] is not None
        ]

    def plot(self) -> Figure:
        """Draw capital and its interval beside the years observed, and the cells that take most."""
        car, capital = self._fitted.measures.car, self._capital_by_cell
        shares = capital[capital > 0] / (car or 1)
        return overview(
            years=by_year(self._fitted.lda.history),
            car=car,
            interval=self._published.get("sensitivity", {}).get("interval"),
            shares=shares.set_axis([cell_title(cell) for cell in shares.index]),
            money=self._money,
            prudent=self._fitted.prudent_car,
            is_compact=len(self._main_findings.rows) > FEW_FINDINGS,
        )

    # How far it can be trusted.

    def describe_basis(self) -> str:
        """Return sentences on the kind of model, and the information that it rests on."""
        fitted, lda = self._fitted, self._fitted.lda
        parts = len(fitted.model.parts())
        scope = " in the whole business"
        if parts > 1:
            relations = {"sum": "added up", "independent": "independent"}
            relation = relations.get(fitted.model.dependence.method, "correlated")
            scope = f", in {parts} parts that are {relation}"
        sources = {
            "scenarios": lda.scenarios or lda.expert_estimates,
            "scores of controls": fitted.study.environment and fitted.adjustments.scored is None,
            "other banks' losses": lda.uses_external,
            "an override": fitted.overrides,
        }
        used = formats.listing(source for source, is_used in sources.items() if is_used)
        text = (
            f"The figure comes from a statistical model of the number and size of losses{scope}. "
            f"It rests on {len(lda.history.events):,} losses from {formats.day(lda.history.start)} "
            f"to {formats.day(lda.history.end)}{f', and on {used}' if used else ''}."
        )
        events = lda.history.events
        ended = len(events) - len(continuing(events, lda.history.coverage))
        if ended:
            text += f" Of those, {ended:,} are left out, as their part of the business has ended."
        return f"{text} {forecast_sentence(self._published.get('coming_year', []))}".rstrip()

    def describe_uncertainty(self) -> str:
        """Return sentences on the uncertainty of capital, as far as the run has measured it."""
        published = self._published
        text = ["How uncertain it is has not been measured in this run."]
        if "sensitivity" in published:
            sensitivity = published["sensitivity"]
            text = [
                uncertainty_sentences(sensitivity, self._money),
                *reliance_sentences(sensitivity["cases"], self._fitted.measures.car, self._money),
            ]
        if any(finding.id == INFINITE_MEAN_RIVAL.id for finding in self._findings):
            text.append(
                "More extreme models fit too, but were set aside and are in none of these figures."
            )
        if "top_down" in published:
            whole = self._money(published["top_down"][0]["car"], 3)
            text.append(f"As one whole and not in parts, the recorded losses alone give {whole}.")
        return " ".join(text)

    # Where the risk lies, and what the checks found.

    def describe_concentration(self) -> str:
        """Return sentences on the business line, event type and cell that are allocated most."""
        return describe_concentration(self._capital_by_cell, self._fitted.lda.history)

    @property
    def _capital_by_cell(self) -> pd.Series:
        cells = pd.DataFrame(self._run.load("allocation")["cells"]).set_index(CELL)["car"]
        assert cells.sum() == self._fitted.measures.car
        return cells

    def describe_findings(self) -> str:
        """Return a paragraph that counts the findings, and gives the verdict on them."""
        main = self._main_findings
        text = [f"The checks raised {tally(self._findings)}."]
        if self._findings:
            text += [
                main.verdict(),
                "The chapter “Assumptions and limits” has the full register, with what to do.",
            ]
        if main.rows and main.left_out:
            text.append(f"It includes the {tally(main.left_out)} not shown here.")
        return " ".join(text)

    def main_findings(self) -> Table | None:
        """Return the worst findings, by `id`: their `level`, `text` and `effect`. None if none."""
        return self._main_findings.table() if self._main_findings.rows else None


def key_figure_table(
    headline: KeyFigure, adjustments: Adjustments, others: Iterable[KeyFigure], money: Money
) -> Table:
    """Return a table, by `measure`, of the `headline`, any adjusted capital, and the `others`."""
    rows = [headline]
    made = _adjustments_made(adjustments)
    if made:
        meaning = f"Capital at risk after {made}"
        rows.append(KeyFigure("Adjusted capital", adjustments.adjusted_car, meaning))
    return Table(
        pd.DataFrame([*rows, *others]).set_index("measure"),
        columns={"measure": "Measure", "amount": Column("Amount", money), "meaning": "Meaning"},
        note="" if money.currency else f"Amounts in {money.unit}.",
        strong=[0],
    )


def _adjustments_made(adjustments: Adjustments) -> str:
    """What lies between capital at risk and the adjusted capital, if anything does."""
    steps = {
        "scores of controls": adjustments.scored is not None,
        "insurance": adjustments.offered is not None,
        "deducting expected loss": adjustments.deducted,
    }
    return formats.listing(step for step, is_made in steps.items() if is_made)


def _one_year_in(level: float) -> str:
    years = 1 / (1 - level)
    return f"one year in {formats.fixed(years, 1 if years < 10 else 0).removesuffix('.0')}"


def describe_change(movement: Mapping[str, Any], money: Money) -> str:
    """Return a sentence on the change in capital, given `movement` as `results.json` has it."""
    if not movement["bridge"]:
        return "The previous run was in another currency, so the change is not measured."
    previous, current = movement["before"], movement["after"]
    before, after = previous["car"], current["car"]
    if before == after:
        move = "not changed"
    elif money(before) == money(after):
        move = "barely moved"
    else:
        move = f"{'risen' if after > before else 'fallen'} from {money(before)}"
        if before:
            move += f" ({formats.change(after / before - 1)})"
    if previous["level"] != current["level"]:
        move += f"; it was then set at {_one_year_in(previous['level'])}"
    return f"Since the previous run the figure has {move}."


def forecast_sentence(rows: Sequence[Mapping[str, Any]]) -> str:
    """Say what the forecast does to capital, given `coming_year` as `results.json` has it.

    It is empty if the forecast changes nothing.
    """
    before, after = (sum(row[key] or 0.0 for row in rows) for key in ("car_at_average", "car"))
    if not before or before == after:
        return ""
    size = formats.share(abs(after / before - 1))
    effect = f"adds {size} to" if after > before else f"takes {size} off"
    return f"The forecast of the coming year {effect} the capital for the losses modelled."


def uncertainty_sentences(sensitivity: Mapping[str, Any], money: Money) -> str:
    """State the interval, the range over severities, and any other range that is wider than both.

    `sensitivity` is as `results.json` has it.
    """
    interval = sensitivity["interval"]
    confidence = formats.level(interval["confidence"])
    ranges = {row["driver"]: Range(**row) for row in sensitivity["ranges"]}
    if interval.get("covers_form"):  # It then includes the choice of severity.
        ranges[Driver.PARAMETERS] = Range(Driver.PARAMETERS, interval["low"], interval["high"])
        ranges.pop(Driver.SEVERITY, None)

    sampling = ranges[Driver.PARAMETERS]
    ends = between_or_upwards(sampling.low, sampling.high, money)
    anywhere = f"anywhere {ends}, with {confidence} confidence"
    if interval.get("covers_form"):
        text = (
            "A record of losses is partly chance, and cannot show how extreme a loss can be. "
            f"Allowing for both, the true figure could be {anywhere}."
        )
        for case in sensitivity["cases"]:
            if case["driver"] == Driver.CASCADE and case["car"] > 0:
                text += f" Picking one model, by González's method, gives {money(case['car'], 3)}."
    elif math.isinf(sampling.high):
        text = "Chance in the record of losses leaves the figure with no upper limit."
    elif sampling.ratio == 1:
        text = "The figure does not move with chance in the record, so it is given no range."
    else:
        text = (
            "A record of losses is partly chance. Even if the model is of the right kind, the true "
            f"figure could be {anywhere}."
        )

    severities = ranges.get(Driver.SEVERITY)
    if severities and severities.ratio > 1:
        ends = between_or_upwards(severities.low, severities.high, money)
        text += f" Across this model and the others that fit the losses, it runs {ends}."
    elif severities:
        text += (
            " No rival model that was accepted gives another figure, so the risk of a wrong model "
            "could not be measured."
        )

    ranked = (Driver.PARAMETERS, Driver.SEVERITY, *_DRIVERS_IN_PLAIN_WORDS)
    widest = max((ranges[name] for name in ranked if name in ranges), key=lambda one: one.ratio)
    if widest.driver in _DRIVERS_IN_PLAIN_WORDS:
        ends = between_or_upwards(widest.low, widest.high, money)
        text += f" It depends most on {_DRIVERS_IN_PLAIN_WORDS[widest.driver]}, running {ends}."
    return text


def reliance_sentences(cases: Sequence[Mapping[str, Any]], car: float, money: Money) -> list[str]:
    """Give capital without any cap, and without the scenarios if that is much lower.

    `cases` are as `results.json` has them.
    """

    def told(case: Mapping[str, Any]) -> str:
        return (
            f"{clipped(case['title'], LONGEST_CASE)}, the figure would be {money(case['car'], 3)}"
        )

    text = [
        f"{told(case)}; the range and the margin take the cap as certain."
        for case in cases
        if case["title"] == CAP_LIFTED
    ]
    lower = [
        case
        for case in cases
        if case["driver"] == Driver.SCENARIOS and case["car"] < (1 - MATERIAL) * car
    ]
    if lower:
        lowest = min(lower, key=lambda case: case["car"])
        text.append(f"{told(lowest)}; the range allows for error in scenarios.")
    return text


def describe_concentration(capital: pd.Series, history: LossHistory) -> str:
    """Name the business line, event type and cell that have the most of `capital`, by cell."""
    capital = capital[capital != 0]
    if capital.empty:
        return "There is no capital to share among the parts of the business."
    top_cell = capital.idxmax()
    is_recorded = in_cells(history.events, [top_cell]).any()
    business_line, event_type = (clipped(label, LONGEST_LABEL) for label in top_cell)
    cell = cell_title((business_line, event_type))
    # A scenario's cell may bear a business line's name, without holding that line's losses.
    if not is_recorded:
        cell = f"the scenarios for {cell}"
    if len(capital) == 1:
        if set(top_cell) == {UNASSIGNED}:
            return "The losses are not labelled by business line or type, so this is not known."
        return f"All of the capital goes to {cell}."

    share = formats.share(capital.max() / capital.sum())
    if not is_recorded and set(top_cell) == {UNASSIGNED}:
        return f"The largest share of capital, {share}, goes to scenarios for the whole business."

    leaders, phrases = [], []
    for axis, noun in (("business_line", "business line"), ("event_type", "type of event")):
        shares = capital.groupby(axis).sum() / capital.sum()
        if len(shares) > 1:
            top = str(shares.idxmax())
            name = f"losses with no {noun}" if top == UNASSIGNED else clipped(top, LONGEST_LABEL)
            leaders.append(top)
            phrases.append(f"{name} ({formats.share(shares.max())}) by {noun}")
    text = f"The largest share of capital goes to {', and to '.join(phrases)}."
    if is_recorded and tuple(leaders) == top_cell:
        return f"{text} That type of event in that line alone takes {share}."
    if len(leaders) == 2 or not is_recorded:
        return f"{text} By both at once, it goes to {cell} ({share})."
    return text


def overview(
    years: pd.DataFrame,
    car: float,
    interval: Mapping[str, float] | None,
    shares: pd.Series,
    money: Money,
    prudent: float,
    is_compact: bool = False,
) -> Figure:
    """Draw capital beside the years observed and, if there are several cells, their shares of it.

    Parameters
    ----------
    years
        By year: the `total` loss, and whether the year is `complete`.
    car, interval
        Capital at risk, and its interval's `low`, `high` and `confidence` if the run has one.
    shares
        Of capital, by the cells' titles.
    prudent
        The prudent capital.
    is_compact
        If true, the figure is lower, and leaves more of the page to the findings.
    """
    height = 2.0 if is_compact else 2.7
    if len(shares) > 1:
        figure, (axes, beside) = style.new_figure(height, 1, 2)
        _draw_shares(beside, shares, most=5 if is_compact else 7)
    else:
        figure, axes = style.new_figure(height)
    _draw_capital(axes, years, car, prudent, interval or {"low": car, "high": car}, money)
    style.legend(figure, axes, 5)
    return figure


def _draw_capital(
    axes: Axes,
    years: pd.DataFrame,
    car: float,
    prudent: float,
    interval: Mapping[str, float],
    money: Money,
) -> None:
    totals, complete = years["total"].to_numpy(), years["complete"].to_numpy()
    low, high = interval["low"], interval["high"]
    drawn = np.array(
        [amount for amount in (*totals, low, car, prudent, high) if 0 < amount < np.inf]
    )
    is_logarithmic = drawn.max() > LOG_SCALE_BEYOND * totals.max()

    def to_y(amounts: ArrayLike) -> Array:
        values = np.asarray(amounts, dtype=float)
        return np.log10(np.maximum(values, drawn.min() / 3)) if is_logarithmic else values

    bottom = float(to_y(0))
    extent = float(to_y(drawn.max())) - bottom
    top = bottom + extent * (1.1 if np.isfinite(high) else 1.4)
    for label, rows, look in (
        ("Year's losses", complete, style.DARK),
        ("Part year's losses", ~complete, style.HOLLOW),
    ):
        if rows.any():
            heights = to_y(totals[rows]) - bottom
            axes.bar(np.flatnonzero(rows), heights, 0.7, bottom, label=label, **look)

    width = max(len(years), 5)
    x = len(years) - 0.5 + 0.17 * width  # That of the coming year.
    y = float(to_y(car))
    axes.hlines(y, -0.7, x, color=style.RED, linestyle="--", linewidth=0.8)
    axes.plot(x, y, "D", color=style.RED, ms=5, label="Capital at risk", zorder=3)
    prudent_y = min(float(to_y(prudent)), top)
    axes.plot(x, prudent_y, "^", color="black", ms=4, label=PRUDENT_TITLE, zorder=3)
    labels = [(y, formats.amount(car), "bold")]
    if low < high:
        start, end = np.minimum(to_y([low, high]), top)
        label = f"{formats.level(interval['confidence'])} interval"
        axes.bar(x, end - start, 0.05 * width, start, label=label, **style.LIGHT)
        # An end that lies near capital is written a line away from it.
        line = 0.1 * (top - bottom)
        upper = formats.amount(high, 3) if np.isfinite(high) else "no limit"
        labels.append((min(start, y - line), formats.amount(low, 3), "normal"))
        labels.append((max(end, y + line), upper, "normal"))
    lift = max(bottom + 0.04 * extent - min(height for height, *_ in labels), 0)
    for height, text, weight in labels:
        axes.text(x + 0.045 * width, height + lift, text, va="center", size=7, weight=weight)

    stride = math.ceil(len(years) / MOST_LABELLED_YEARS)
    ticks = [*range(0, len(years), stride), x]
    axes.set_xticks(ticks, [*map(str, years.index[::stride]), "Coming\nyear"])
    axes.set(xlim=(-0.7, x + 0.3 * width), ylim=(bottom, top))
    axes.set_title("Capital against the years observed")
    label = style.in_money("Annual loss", money)
    if is_logarithmic:
        style.log_axis(axes.yaxis, f"{label},\nlog scale", 5)
    else:
        style.amount_axis(axes.yaxis, label)


def _draw_shares(axes: Axes, shares: pd.Series, most: int) -> None:
    shares = shares.sort_values(ascending=False, kind="stable")
    if len(shares) > most:
        others = shares.iloc[most - 1 :]
        together = pd.Series({f"The other {len(others)}": others.sum()})
        shares = pd.concat([shares.iloc[: most - 1], together])
    bars = axes.barh(range(len(shares)), shares, 0.36, **style.LIGHT)
    axes.bar_label(bars, list(map(formats.share, shares)), padding=3, size=7)
    for row, label in enumerate(shares.index):
        wide = sum(letter.isalpha() and not letter.islower() for letter in label) / len(label)
        text = style.wrapped(label, round(68 - 28 * wide), 1)
        axes.text(0, row - 0.24, text, size=6, va="bottom", in_layout=False)
    axes.set(xlim=(0, 1.2 * shares.max()), ylim=(max(len(shares), 4) - 0.7, -0.7))
    axes.set_title("Where the risk lies: share of capital")
    axes.set_axis_off()
