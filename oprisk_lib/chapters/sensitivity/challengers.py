"""Capital under challenger models: the other candidate severities, and other splice points."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.chapters.common import between, size_column
from oprisk_lib.chapters.effects import OF_CHALLENGERS
from oprisk_lib.chapters.selections import FLAWS, parameter_heading
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.fitting import ThresholdRow, tail_benchmark, threshold_table
from oprisk_lib.fitting.selection import title_of
from oprisk_lib.formats import Money, headed, sentence_case
from oprisk_lib.model.challengers import (
    capital_under,
    challenger_capital,
    challengers_of,
    not_rejected,
)
from oprisk_lib.report import Column, Table
from oprisk_lib.report.result import Result

WIDE_CHOICE = 2.0  # The highest capital over the lowest, among the severities not rejected.

MODEL_CHOICE = FindingType(
    "model-choice",
    topic="sensitivity",
    levels=["warning"],
    when=(
        "No tails are weighed, and distributions that were not rejected differ in capital by more"
        " than a factor of two."
    ),
    advice=(
        "Read the figure as one point in that range, and defend the distribution on business "
        "grounds."
    ),
    effect="either",
    measure=OF_CHALLENGERS,
    articles=["31(j), (k)"],
    assumption="far tail",
    summary="Models that all fit the losses give very different figures.",
    priority=450,
)


@dataclass(frozen=True, eq=False)
class ChallengerSection(Result):
    """The part of `Sensitivity` that is about other severities."""

    # By unit and family of tail: the fit at each threshold, and the capital that it gives.
    _by_threshold: dict[str, dict[str, tuple[list[ThresholdRow], list[float]]]] = field(
        default_factory=dict, init=False
    )

    def rivals(self, unit: str | None = None) -> Table:
        """Return a unit's stand-alone capital under each candidate severity.

        Parameters
        ----------
        unit
            The name of a fitted unit of measure. A model of only one needs none.

        Returns
        -------
        Table
            By the candidate's `title`: its `verdict`, whether it is `plausible` (it passed every
            test) or `chosen`, and the unit's `car` and `expected_loss` under it. If the model has
            more than this unit's losses, `total` is its capital under each one not rejected.
        """
        fitted, name = self._fitted, self._name(unit)
        capital = self._challengers[name]
        # The stand-alone figures include the overrides and the cap, but no other later stage.
        included_stages = 1 + bool(fitted.builder.scalings) + bool(fitted.builder.caps)
        if len(fitted.model.units) > 1 or len(fitted.stages) > included_stages:
            capital = capital.assign(total=self._fitted.variants.total_by_challenger(name, capital))
        return self._challenger_table(capital.set_index("title"))

    def rivals_by_unit(self) -> Table | None:
        """Return `rivals` for all units, by `unit` and `title`. None unless it is bottom-up."""
        if not self._has_units:
            return None
        tables = {name: table.set_index("title") for name, table in self._challengers.items()}
        return self._challenger_table(pd.concat(tables, names=["unit"]))

    def rival_ranges(self) -> Table | None:
        """Return the range of each unit's stand-alone capital over the severities not rejected.

        By `unit`: the capital `selected`, the `lowest` and the `highest`, and the `lowest_title`
        and `highest_title` of the severities that give those. None unless the model is bottom-up.
        """
        if not self._has_units:
            return None
        rows = []
        for name, capital in self._challengers.items():
            accepted = not_rejected(capital)
            lowest, highest = accepted.iloc[0], accepted.iloc[-1]
            rows.append(
                {
                    "unit": name,
                    "selected": _selected(capital),
                    "lowest": lowest["car"],
                    "lowest_title": lowest["title"],
                    "highest": highest["car"],
                    "highest_title": highest["title"],
                }
            )
        numbers = pd.DataFrame(rows).set_index("unit")
        write, scale = self._money.estimates(numbers["selected"].median())
        return Table(
            numbers,
            columns={
                "unit": "Unit",
                "selected": Column("Selected", write),
                "lowest": Column("Lowest", write),
                "lowest_title": Column("Distribution of the lowest", label=sentence_case),
                "highest": Column("Highest", write),
                "highest_title": Column("Distribution of the highest", label=sentence_case),
            },
            note=f"Amounts in {scale}.",
        )

    def tail_thresholds(self, unit: str | None = None) -> dict[str, Table]:
        """Return a unit's stand-alone capital as the threshold of its tail rises.

        `unit` is the name of a fitted unit of measure. A model of only one needs none. The result
        has a `threshold_capital` table for each family of tail, by the family's title.
        """
        fitted, name = self._fitted, self._name(unit)
        if name not in self._by_threshold:
            fit = fitted.unit_fits[name]
            every_row = threshold_table(fit.unit.sample, fit.unit.severity, fit.unit.threshold)
            families = {}
            for family, group in groupby(every_row, lambda row: row.family):
                rows = list(group)
                severities = [row.distribution for row in rows]
                capital = capital_under(
                    fit.unit, severities, fit.frequency, fitted.level, fitted.builder
                )
                families[title_of(family)] = rows, capital
            self._by_threshold[name] = families
        return {
            title: threshold_capital(rows, capital, self._money)
            for title, (rows, capital) in self._by_threshold[name].items()
        }

    def describe_tail_threshold(self, family: str, unit: str | None = None) -> str:
        """Return a sentence on the range of capital in `tail_thresholds(unit)[family]`."""
        capital = self.tail_thresholds(unit)[family]["car"]
        known = capital[np.isfinite(capital)]
        outcome = "cannot be computed at any threshold"
        if len(known):
            outcome = f"runs {between(known.min(), known.max(), self._money)}"
        return headed(self._name(unit), f"under the {family} tail, capital {outcome}.")

    @property
    def _has_units(self) -> bool:
        return self._fitted.lda.bottom_up and bool(self._fitted.lda.fitted_units)

    @cached_property
    def _challengers(self) -> dict[str, pd.DataFrame]:
        """The `challenger_capital` of each fitted unit."""
        fitted = self._fitted
        tables = {}
        for name, unit in fitted.lda.fitted_units.items():
            fit = fitted.unit_fits[name]
            benchmark = tail_benchmark(unit.sample, unit.severity, unit.fit_tests)
            tables[name] = challenger_capital(
                fit.unit,
                challengers_of(fitted.fits.severity(unit), benchmark),
                fit.frequency,
                fitted.level,
                builder=fitted.builder,
                workers=fitted.workers(f"{name}: rival distributions"),
            )
        return tables

    def _challenger_table(self, capital: pd.DataFrame) -> Table:
        write, scale = self._money.estimates(capital.loc[capital["chosen"], "car"].median())
        columns = {
            "unit": Column("Unit"),
            "title": Column("Severity", label=sentence_case),
            "car": Column(MEASURE_TITLES["car"], write),
            "expected_loss": Column(MEASURE_TITLES["expected_loss"], write),
            "total": Column("Total capital", write),
            "verdict": Column("Verdict"),
        }
        present = [*capital.index.names, *capital.columns]
        return Table(
            capital.drop(columns=["spec", "benchmark", "only_infinite_mean"]),
            columns={name: column for name, column in columns.items() if name in present},
            note=f"Amounts in {scale}.",
            strong=np.flatnonzero(capital["chosen"]),
        )

    def _challenger_findings(self) -> Iterator[Finding]:
        for name, unit in self._fitted.lda.fitted_units.items():
            if not unit.severity.is_averaged:
                yield from model_choice_findings(name, self._challengers[name], self._money)


def threshold_capital(
    rows: Sequence[ThresholdRow], capital: Sequence[float], money: Money
) -> Table:
    """Return Monteiro's table for one family of tail, with the `capital` that each row gives.

    By the `percentile` at which the tail begins: that `threshold`, the `body_losses` and
    `tail_losses`, the `tail_weight`, each of the tail's parameters, `car`, and a `caution` about
    the fit, which is empty if it is sound.
    """
    numbers = pd.DataFrame(
        {
            "percentile": row.percentile,
            "threshold": row.threshold,
            "body_losses": row.body_losses,
            "tail_losses": row.tail_losses,
            "tail_weight": row.tail_weight,
            **row.estimates,
            "car": car,
            "caution": FLAWS[row.flaw] if row.flaw else "",
        }
        for row, car in zip(rows, capital, strict=True)
    ).set_index("percentile")
    write, scale = money.estimates(numbers["car"].median())
    columns: dict[str, Column | str] = {
        "percentile": "Percentile",
        "threshold": size_column("Threshold", numbers["threshold"].min()),
        "body_losses": "In body",
        "tail_losses": "In tail",
        "tail_weight": Column("Tail weight", formats.share),
        **{name: parameter_heading(name) for name in rows[0].estimates},
        "car": Column("Capital", write),
    }
    if any(row.flaw for row in rows):
        columns["caution"] = "Caution"
    note = f"Capital is in {scale}, and other amounts in {money.unit}."
    if scale == money.unit:
        note = f"Amounts in {scale}."
    return Table(numbers, columns=columns, note=note)


def describe_infinite_means(challengers: Collection[pd.DataFrame]) -> str:
    """Say how much more capital the severities that were rejected for their mean alone give.

    `challengers` has each unit's `challenger_capital`. The text is empty if none gives more.
    """
    factors = [
        car / _selected(capital)
        for capital in challengers
        if _selected(capital) > 0
        for car in capital.loc[capital["only_infinite_mean"], "car"].dropna()
    ]
    if max(factors, default=0) <= 1:
        return ""
    base = "a unit's capital" if len(challengers) > 1 else "capital"
    return (
        "Distributions that pass every test but have an infinite mean count as rejected; they "
        f"give up to {formats.number(max(factors), 2)} times {base}."
    )


def model_choice_findings(unit: str, capital: pd.DataFrame, money: Money) -> list[Finding]:
    """Return a finding if the severities not rejected differ widely in a `challenger_capital`."""
    accepted = not_rejected(capital)
    lowest, highest = accepted.iloc[0], accepted.iloc[-1]
    if not highest["car"] > WIDE_CHOICE * lowest["car"]:
        return []
    message = (
        "the data do not settle the tail. By the FFT, the distributions not rejected give capital "
        f"from {money(lowest['car'], 3)} ({lowest['title']}) to {money(highest['car'], 3)} "
        f"({highest['title']}). The one selected gives {money(_selected(accepted), 3)}"
    )
    for benchmark in accepted[accepted["benchmark"]].itertuples():
        message += f", and a {benchmark.title} gives {money(benchmark.car, 3)}"
    return [Finding.of(MODEL_CHOICE, headed(unit, f"{message}."), unit=unit)]


def _selected(capital: pd.DataFrame) -> float:
    return capital.loc[capital["chosen"], "car"].iloc[0]
