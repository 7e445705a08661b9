"""The sensitivity cases, the stresses, and the range of capital that each driver leaves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import total
from oprisk_lib.aggregation.coarse_fft import TOLERANCE
from oprisk_lib.chapters.common import between
from oprisk_lib.chapters.effects import OF_ONE_LOSS, either_way, of_cases, relative_move
from oprisk_lib.chapters.sensitivity.challengers import ChallengerSection, describe_infinite_means
from oprisk_lib.chapters.sensitivity.interval import (
    IntervalSection,
    capital_axis,
    log_positions,
    state_interval,
)
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import (
    CAP_LIFTED,
    DATA_DRIVERS,
    LARGEST_DOUBLED,
    NO_SEPARATE_TAIL,
    WITHOUT_LARGEST,
    Case,
    Driver,
    Range,
    ranges_of,
)
from oprisk_lib.report import Column, Table, style
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LARGE_MOVE_BY_ONE_LOSS = 0.25  # As a share of capital.
LARGE_FACTOR_BY_PRIORS = 1.5
LARGE_FACTOR_BY_CASCADE = 2.0

ONE_LOSS_MOVES_CAPITAL = FindingType(
    "one-loss-moves-capital",
    topic="sensitivity",
    levels=["warning"],
    when="Removing or doubling the largest loss moves capital by over 25%.",
    advice=(
        "Check that loss's amount and classification, and expect the next large loss to move "
        "capital as much."
    ),
    effect="either",
    measure=OF_ONE_LOSS,
    articles=["32(a), (b), (c), (f)", "32(i)"],
    assumption="enough history",
    summary="A single loss moves the figure a long way, as the next large one may.",
    priority=480,
)
PRIORS_MATTER = FindingType(
    "priors-matter",
    topic="sensitivity",
    levels=["warning"],
    when="Other priors on the tails move capital by a factor of 1.5.",
    advice="Have the priors approved, or narrow the doubt with external losses.",
    effect="either",
    measure=of_cases(Driver.PRIORS, "under other judgements"),
    articles=["31(h)"],
    assumption="priors",
    summary="The figure rests much on a judgement of how extreme losses can be.",
    priority=430,
)
CASCADE_DIFFERS = FindingType(
    "cascade-differs",
    topic="sensitivity",
    levels=["note"],
    when="González's cascade and the weighed tails differ in capital by a factor of two.",
    advice="Explain the gap if earlier figures came from the cascade.",
    measure=either_way(of_cases(Driver.CASCADE, "by González's method")),
    articles=["31(j), (k)"],
)

# The sources of uncertainty that the report tabulates, each with what would narrow it.
_REMEDIES = {
    Driver.NUMERICAL: "More computing",
    Driver.PARAMETERS: "More losses",
    Driver.PARAMETERS_AND_FORM: "Evidence on the far tail",
    Driver.PRIORS: "Evidence on the far tail",
    Driver.SEVERITY: "Judgement, or evidence on the far tail",
    Driver.DEPENDENCE: "Judgement, or many more years",
    Driver.CAP: "Evidence that the limit is real",
    Driver.SCENARIOS: "Review by the workshop",
}
# The tornado's legend: each kind of bar, its look, and its drivers.
_BARS = (
    ("Computation", style.HOLLOW, [Driver.NUMERICAL]),
    ("Sampling", style.STRIPED, [Driver.PARAMETERS, Driver.PARAMETERS_AND_FORM]),
    (
        "Model choice",
        style.CROSSED,
        [Driver.SEVERITY, Driver.PRIORS, Driver.CASCADE, Driver.DEPENDENCE],
    ),
    ("Stated in the study", style.HOLLOW | {"hatch": "....."}, [Driver.CAP, Driver.SCENARIOS]),
    ("Refitted to other data", style.DARK, DATA_DRIVERS),
    (
        "A step of chosen size",
        style.LIGHT,
        [Driver.RATE, Driver.SIZE, Driver.TAIL_WEIGHT, Driver.LEVEL],
    ),
)


class Sensitivity(ChallengerSection, IntervalSection):
    """Variants of the model. Each repeats its overrides, and is before insurance.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> cases = fitted.sensitivity().refitted_cases()
    >>> bool(cases.loc["Without the largest loss", "car"] < fitted.capital().car)
    True
    """

    # The cases.

    def refitted_cases(self) -> Table:
        """Return capital after a refit to other data: other large losses, thresholds or years.

        By the case's `title`: its `driver`, total capital as `car`, and a `note` on any unit that
        could not be refitted. Where none could, `car` is NaN.
        """
        return self._case_table(self._data_cases)

    def judgements(self) -> Table | None:
        """Return capital under other priors and by González's cascade, laid out as other cases.

        The index and columns are those of `refitted_cases`. None unless tails are averaged.
        """
        return self._case_table(self._judgement_cases) if self._judgement_cases else None

    def caps_and_scenarios(self) -> Table | None:
        """Return capital with the caps lifted or doubled, and each scenario left out or larger.

        The index and columns are those of `refitted_cases`. None if the study has neither.
        """
        return self._case_table(self._stated_cases) if self._stated_cases else None

    def rival_totals(self) -> Table | None:
        """Return capital with every unit under its lowest severity not rejected, and its highest.

        The index and columns are those of `refitted_cases`. None unless the model is bottom-up.
        """
        return self._case_table(self._severity_cases) if self._has_units else None

    def neighbouring_levels(self) -> Table | None:
        """Return capital at the confidence levels next to the study's, or None if it has none.

        The index and columns are those of `refitted_cases`.
        """
        return self._case_table(self._level_cases) if self._level_cases else None

    @cached_property
    def _data_cases(self) -> list[Case]:
        return [
            *self._fitted.variants.largest_losses(),
            *self._fitted.variants.collection_thresholds(),
            *self._fitted.variants.tail_thresholds(),
            *self._fitted.variants.windows(),
        ]

    @cached_property
    def _judgement_cases(self) -> list[Case]:
        fitted = self._fitted
        if not fitted.averages_tails:
            return []
        cascade = Case.computed(
            Driver.CASCADE, "González's cascade", lambda: fitted.capital_by_cascade
        )
        return [*self._fitted.variants.priors(), cascade]

    @cached_property
    def _stated_cases(self) -> list[Case]:
        fitted = self._fitted
        doubled = {name: 2 * amount for name, amount in fitted.builder.caps.items()}
        if not doubled:
            return fitted.variants.scenarios()
        return [
            Case(Driver.CAP, CAP_LIFTED, fitted.uncapped_car),
            Case.computed(
                Driver.CAP, "With the cap doubled", partial(fitted.capital_under_caps, doubled)
            ),
            *fitted.variants.scenarios(),
        ]

    @cached_property
    def _severity_cases(self) -> list[Case]:
        return self._fitted.variants.extreme_severities(self._challengers)

    @cached_property
    def _level_cases(self) -> list[Case]:
        fitted = self._fitted

        def capital_at(level: float) -> float:
            known = fitted.capital_by_level
            if known is not None and level in known["level"].to_numpy():
                return float(known.set_index("level").loc[level, "car"])
            return total.estimate(fitted.model, level, TOLERANCE).var.value

        levels = fitted.study.capital.table_levels(parts=2)  # The full list, even for one unit.
        position = levels.index(fitted.level)
        return [
            Case.computed(Driver.LEVEL, formats.level(level), partial(capital_at, level))
            for other, level in enumerate(levels)
            if abs(other - position) == 1
        ]

    @cached_property
    def _cases(self) -> list[Case]:
        """Every case that changes one thing alone."""
        cases = [
            *self._severity_cases,
            *self._judgement_cases,
            *self._stated_cases,
            *self._data_cases,
            *self._size_grid[0.0].drop(0.0),
            *self._size_grid.loc[0.0].drop(0.0),
            *self._tail_grid.loc[0.0].drop(0.0),
            *self._level_cases,
        ]
        methods = self._fitted.capital_by_dependence
        if methods is not None:
            cases += [Case(Driver.DEPENDENCE, row.title, row.car) for row in methods.itertuples()]
        return cases

    def _case_table(self, cases: list[Case]) -> Table:
        numbers = pd.DataFrame(
            {
                "title": case.title,
                "driver": case.driver.label,
                "car": case.car,
                "note": case.note,
                "change": relative_move(self._car, case.car),
            }
            for case in cases
        ).set_index("title")
        shown = [row for row, case in enumerate(cases) if case is not NO_SEPARATE_TAIL]
        write, note = self._near_capital()
        columns: dict[str, Column | str] = {
            "driver": "What changes",
            "title": "Case",
            "car": Column("Capital", write),
            "change": Column("Change", formats.change),
        }
        if any(cases[row].note for row in shown):
            columns["note"] = "Note"
        return Table(numbers, columns=columns, note=note, shown=shown, print_only=["change"])

    # The stresses.

    def size_stresses(self) -> Table:
        """Return capital when every fitted unit has more or fewer losses, larger or smaller.

        The index has the relative changes in the `rate` of losses, and the columns those in their
        `size`. Both are the study's `sensitivity.stresses`, and 0.
        """
        return self._stress_table(self._size_grid, "size")

    def tail_stresses(self) -> Table:
        """Return capital when every fitted unit has more or fewer losses, and another tail.

        The index is that of `size_stresses`. The columns have the relative changes in the weight
        of the `tail`: the study's `sensitivity.tail_stresses`, and 0.
        """
        return self._stress_table(self._tail_grid, "tail")

    @cached_property
    def _size_grid(self) -> pd.DataFrame:
        stresses = self._fitted.study.sensitivity.stresses
        return self._fitted.variants.stress_grid(stresses, Driver.SIZE, stresses)

    @cached_property
    def _tail_grid(self) -> pd.DataFrame:
        settings = self._fitted.study.sensitivity
        return self._fitted.variants.stress_grid(
            settings.stresses, Driver.TAIL_WEIGHT, settings.tail_stresses
        )

    def _stress_table(self, grid: pd.DataFrame, across: str) -> Table:
        def write_step(change: float) -> str:
            return formats.change(change).replace(".0%", "%") if change else "As fitted"

        numbers = grid.map(lambda case: case.car).rename_axis(index="rate", columns=across)
        write, scale = self._money.estimates(numbers.stack().median())
        columns = {"rate": Column("Number of losses", write_step, kind="change")}
        for change in grid.columns:
            step = write_step(change)
            columns[change] = Column(f"{across.capitalize()} {step}" if change else step, write)
        reasons = dict.fromkeys(case.note for case in grid.to_numpy().flat if case.note)
        return Table(
            numbers,
            columns=columns,
            note=" ".join([f"Amounts in {scale}.", *reasons]),
            strong=np.flatnonzero(grid.index == 0),
        )

    # What matters most.

    def ranges(self) -> Table:
        """Return the range of capital under each `driver`, the widest first.

        The columns are its ends, `low` and `high`. Both are the model's capital for the severity
        distribution if no other one is accepted. The report prints a dash for those, and only the
        main sources of uncertainty.
        """
        rows = []
        write, note = self._near_capital()
        for one in self._ranges:
            low, high = one.low, one.high
            if _is_unmeasured(one):
                low = high = np.nan
                note += " A dash marks a doubt that could not be measured."
            source = one.driver.label
            if one.driver in (Driver.SEVERITY, Driver.DEPENDENCE):
                source = f"Model choice: {source.lower()}"
            rows.append(
                {
                    "driver": one.driver.label,
                    "low": one.low,
                    "high": one.high,
                    "from": low,
                    "to": high,
                    "down": relative_move(self._car, low),
                    "up": relative_move(self._car, high),
                    "source": source,
                    "remedy": _REMEDIES.get(one.driver, ""),
                }
            )

        def write_change(change: float) -> str:
            return formats.change(change, 2 if 0 < abs(change) < 0.01 else 0)

        drivers = [one.driver for one in self._ranges]
        return Table(
            pd.DataFrame(rows).set_index("driver"),
            columns={
                "source": "Source",
                "from": Column("From", write, error="interval"),
                "to": Column("To", write, error="interval"),
                "down": Column("Down", write_change, kind="change", error="interval"),
                "up": Column("Up", write_change, kind="change", error="interval"),
                "remedy": "Narrowed by",
            },
            note=note,
            shown=[drivers.index(driver) for driver in _REMEDIES if driver in drivers],
            print_only=["from", "to", "down", "up", "source", "remedy"],
        )

    def plot_tornado(self) -> Figure | None:
        """Draw the `ranges` as bars, the widest first. None if capital is 0."""
        return tornado(self._ranges, self._car, self._money) if self._car > 0 else None

    def describe(self) -> str:
        """Return the chapter's conclusion: the interval, and what moves capital most."""
        text = [state_interval(self._fitted.interval(), self._money)]
        if self._fitted.averages_tails:
            text.append(self._describe_largest_choice())
        else:
            text.append(self._describe_largest_uncertainty())
            text.append(describe_infinite_means(self._challengers.values()))
        return " ".join(filter(None, text))

    def _describe_largest_choice(self) -> str:
        """For averaged tails, whose interval covers the choice of severity."""
        widest = self._widest(Driver.PRIORS, Driver.DEPENDENCE, Driver.CAP, Driver.SCENARIOS)
        if not widest:
            return ""
        return (
            f"Of the study's choices, the {widest.driver.label.lower()} can move "
            f"capital most, {between(widest.low, widest.high, self._money)}."
        )

    def _describe_largest_uncertainty(self) -> str:
        """Levels and stresses are not ranked, as the study chooses their size."""
        interval, money = self._fitted.interval(), self._money
        if interval.low == interval.high:
            return ""
        opening = (
            "The doubt over the severity distribution could not be measured, as no rival that is "
            "not rejected gives another figure. Of the rest,"
        )
        severities = self._widest(Driver.SEVERITY)
        if severities:
            ends = between(severities.low, severities.high, money)
            opening = f"Under the severity distributions not rejected it runs {ends}, and"

        choices = Driver.SEVERITY, Driver.DEPENDENCE, Driver.CAP, Driver.SCENARIOS
        widest = self._widest(Driver.PARAMETERS, *choices, *DATA_DRIVERS)
        if not widest or widest.driver is Driver.PARAMETERS:
            source = "the fit of the parameters"
        elif widest.driver is Driver.SEVERITY:
            source = "the choice of distribution"
        else:
            source = f"the {widest.driver.label.lower()}, {between(widest.low, widest.high, money)}"
        return f"{opening} the largest source of doubt is {source}."

    def _widest(self, *drivers: Driver) -> Range | None:
        """The widest of these drivers' ranges, if any of them moves capital."""
        return next((one for one in self._ranges if one.driver in drivers and one.ratio > 1), None)

    @cached_property
    def _ranges(self) -> list[Range]:
        fitted = self._fitted
        given_form, band = fitted.interval_given_form, fitted.capital_band
        ranges = [
            *ranges_of(self._cases, self._car),
            Range(Driver.PARAMETERS, given_form.low, given_form.high),
            Range(Driver.NUMERICAL, band.low, band.high),
        ]
        if fitted.averages_tails:
            overall = fitted.interval()
            ranges.append(Range(Driver.PARAMETERS_AND_FORM, overall.low, overall.high))
        return sorted(ranges, key=lambda one: -one.ratio)

    # The result as a whole.

    def brief(self) -> str:
        return f"Sensitivity of a capital of {self._money(self._car)}"

    def card(self) -> Card:
        money = self._money
        rows = [
            {"What changes": one.driver.label, "From": money(one.low), "To": money(one.high)}
            for one in self._ranges
        ]
        return Card(self.brief(), {}, rows)

    def _findings(self) -> Iterator[Finding]:
        yield from self._challenger_findings()
        yield from judgement_findings(self._car, self._judgement_cases, self._money)
        yield from self._interval_findings()
        yield from one_loss_findings(self._car, self._data_cases, self._money)

    def _record(self) -> dict[str, Any]:
        fitted = self._fitted
        grids = {"size": self.size_stresses(), "tail": self.tail_stresses()}
        record = {
            "interval": fitted.interval().record(),
            "ranges": list(map(asdict, self._ranges)),
            "cases": list(map(asdict, self._cases)),
            "grids": {
                name: {
                    "rates": grid.index.tolist(),
                    "changes": grid.columns.tolist(),
                    "car": grid.to_numpy().tolist(),
                }
                for name, grid in grids.items()
            },
        }
        if fitted.averages_tails:
            record["interval_given_form"] = fitted.interval_given_form.record()
        elements = fitted.evidence().elements()
        if elements is not None:
            record["elements"] = elements.reset_index().to_dict("records")
        return {"published": {"sensitivity": record}}


def tornado(ranges: Sequence[Range], car: float, money: Money) -> Figure:
    """Draw a bar for each range around `car`. One that is cut short keeps its true labels."""
    ranges = [one for one in ranges if not _is_unmeasured(one)]
    bars = {driver: (kind, look) for kind, look, drivers in _BARS for driver in drivers}
    figure, axes = style.new_figure(1.0 + 0.21 * len(ranges))
    in_legend = set()
    for row, one in enumerate(ranges):
        kind, look = bars[one.driver]
        left, right = log_positions([one.low, one.high], car)
        axes.barh(row, right - left, 0.62, left, label=None if kind in in_legend else kind, **look)
        in_legend.add(kind)
        for x, amount, align, gap in ((left, one.low, "right", -4), (right, one.high, "left", 4)):
            axes.annotate(
                formats.amount(amount, 3),
                xy=(x, row),
                xytext=(gap, 0),
                textcoords="offset points",
                ha=align,
                va="center",
                size=7,
            )
    axes.axvline(np.log10(car), color="black", linewidth=0.6)
    axes.set_yticks(range(len(ranges)), [one.driver.label for one in ranges])
    axes.tick_params(axis="y", length=0)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.12)
    capital_axis(axes.xaxis, money)
    style.legend(figure, axes, 5 if len(in_legend) <= 5 else 3)
    return figure


def _is_unmeasured(one: Range) -> bool:
    """With no accepted challenger, a range of no width would pass for no uncertainty."""
    return one.driver is Driver.SEVERITY and one.ratio == 1


def judgement_findings(car: float, cases: Sequence[Case], money: Money) -> Iterator[Finding]:
    """Yield a finding if other priors move capital far from `car`, and one if the cascade does."""

    def beyond(factor: float, driver: Driver) -> list[Case]:
        return [
            case
            for case in cases
            if case.driver is driver and (case.car > factor * car or factor * case.car < car)
        ]

    moved = beyond(LARGE_FACTOR_BY_PRIORS, Driver.PRIORS)
    if moved:
        evidence = formats.listing(f"{money(case.car, 3)} {case.title.lower()}" for case in moved)
        message = f"Capital of {money(car, 3)} rests much on the priors. It is {evidence}."
        yield Finding.of(PRIORS_MATTER, message)
    for case in beyond(LARGE_FACTOR_BY_CASCADE, Driver.CASCADE):
        yield Finding.of(
            CASCADE_DIFFERS,
            f"González's cascade, which selects one severity, gives {money(case.car, 3)} where the "
            f"weighed tails give {money(car, 3)}.",
        )


def one_loss_findings(car: float, cases: Sequence[Case], money: Money) -> Iterator[Finding]:
    """Yield a finding if removing or doubling the largest loss moves capital far from `car`."""
    phrases = {
        WITHOUT_LARGEST: "without the largest loss",
        LARGEST_DOUBLED: "with the largest loss doubled",
    }
    evidence = formats.listing(
        f"{money(case.car)} {phrases[case.title]}"
        for case in cases
        if case.title in phrases and abs(case.car - car) > LARGE_MOVE_BY_ONE_LOSS * car
    )
    if evidence:
        message = f"Capital of {money(car)} hangs on one loss. Refitted, it is {evidence}."
        yield Finding.of(ONE_LOSS_MOVES_CAPITAL, message)
