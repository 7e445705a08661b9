"""How far capital moves: under other distributions, on changed data, and under stress."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib.chapters.evidence import Evidence
from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting import ThresholdRow, tail_benchmark, threshold_table
from oprisk_lib.fitting.selection import title_of
from oprisk_lib.formats import headed
from oprisk_lib.model import rivals, stresses
from oprisk_lib.model.cases import CASCADE, Case, Challenger, driver_title, measured
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.result import Result
from oprisk_lib.report.sentences import sensitivity as sentences
from oprisk_lib.report.tables import sensitivity as tables
from oprisk_lib.report.tables.fits import candidate_thresholds
from oprisk_lib.representation import Card
from oprisk_lib.validation import sensitivity
from oprisk_lib.validation.weighing import case_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ByThreshold = dict[str, tuple[list[ThresholdRow], list[float]]]  # By the family of the tail.


class Sensitivity(Result):
    """Variants of the model. Each repeats its overrides, and is before insurance.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> cases = fitted.sensitivity().refitted_cases()
    >>> bool(cases.loc["Without the largest loss", "car"] < fitted.capital().car)
    True
    """

    def plot_replicates(self) -> "Figure | None":
        """Capital in each replicate of the bootstrap, with the interval."""
        interval, car = self._fitted.interval(), self._car
        is_drawn = car > 0 and interval.low < interval.high
        return figures.sensitivity.replicates(interval, car, self._money) if is_drawn else None

    def intervals(self) -> pd.DataFrame | None:
        """The interval of weighed tails, and beside it the narrower one for a given form."""
        if not self._fitted.averages_tails:
            return None
        both = {"overall": self._fitted.interval(), "given_form": self._fitted.interval_given_form}
        numbers = pd.DataFrame(
            {name: [one.low, one.high] for name, one in both.items()}, ["low", "high"]
        ).T
        return ResultFrame(tables.intervals(numbers, self._car, self._money), numbers)

    def judgements(self) -> pd.DataFrame | None:
        """Where tails are weighed: capital under other priors, and by González's cascade."""
        return self._table(self._by_judgement) if self._fitted.averages_tails else None

    def rivals(self, unit: str | None = None) -> pd.DataFrame:
        """A unit's capital by itself under each candidate severity, and the model's `total`."""
        name, work = self._name(unit), self._fitted
        table = self._rival_capital[name]
        # The unit's own figures have the cap and the overrides too.
        overridden = bool(work.builder.scalings) + bool(work.builder.caps)
        if len(work.model.units) > 1 or len(work.stages) > 1 + overridden:
            table = table.assign(
                total=self._challenger.under_rival(name, self._rivals[name], table)
            )
        return ResultFrame(tables.rivals(table, self._money), table.set_index("title"))

    def rival_ranges(self) -> pd.DataFrame | None:
        """For each unit of a bottom-up model, the least and most capital of those not rejected."""
        if not self._has_units:
            return None
        return ResultFrame(tables.ranges(self._rival_capital, self._money))

    def rivals_by_unit(self) -> pd.DataFrame | None:
        """The capital of every unit of a bottom-up model under each of its candidates."""
        if not self._has_units:
            return None
        table = pd.concat(self._rival_capital, names=["unit"])
        numbers = table.droplevel(1).set_index("title", append=True)
        return ResultFrame(tables.rivals(table, self._money), numbers)

    def rival_totals(self) -> pd.DataFrame | None:
        """A bottom-up model's capital with every unit at its lowest, and at its highest."""
        return self._table(self._by_severity) if self._has_units else None

    def refitted_cases(self) -> pd.DataFrame:
        """Capital after a refit without the largest losses, or with another threshold or window."""
        return self._table(self._by_data)

    def tail_thresholds(self, unit: str | None = None) -> dict[str, pd.DataFrame]:
        """For each family of tail, the unit's capital by itself as the tail's threshold rises."""
        return {
            title: ResultFrame(candidate_thresholds(rows, self._money, capital))
            for title, (rows, capital) in self._by_threshold(self._name(unit)).items()
        }

    def size_stresses(self) -> pd.DataFrame:
        """Capital for each change in the number of losses, down, and in their size, across."""
        return self._grid(self._size_grid, "Size")

    def tail_stresses(self) -> pd.DataFrame:
        """The same for changes in the weight of the tail, across."""
        return self._grid(self._tail_grid, "Tail")

    def neighbouring_levels(self) -> pd.DataFrame | None:
        """Capital at the confidence levels next to the study's."""
        return self._table(self._by_level) if self._by_level else None

    def ranges(self) -> pd.DataFrame:
        """The `low` and `high` of capital under each change. The report prints the main kinds."""
        numbers = pd.DataFrame(map(asdict, self._ranges)).set_index("driver")
        printed = tables.sources(self._ranges, self._car, self._money)
        return ResultFrame(printed, numbers.rename(index=driver_title))

    def plot_tornado(self) -> "Figure | None":
        """Those ranges as bars, the widest first."""
        car = self._car
        return figures.sensitivity.tornado(self._ranges, car, self._money) if car > 0 else None

    def describe_interval(self) -> str:
        work = self._fitted
        interval = work.interval()
        text = f"{sentences.interval(interval, self._money)} {sentences.working(interval)}"
        if work.averages_tails and len(work.parts) > 1:
            under = (work.interval().figures < self._car).mean()
            text += (
                f" Capital is above {under:.0%} of the replicates. It takes each unit at its "
                "median, while a single unit that proves heavy is enough to raise a replicate."
            )
        if work.model.dependence.is_copula:
            text += (
                " The copula is not simulated again in this chapter. On the log scale, its capital "
                f"is taken to stay {work.coarse_capital.place:.0%} of the way from independence to "
                "the sum of quantiles."
            )
        return text

    def describe_tail_threshold(self, family: str, unit: str | None = None) -> str:
        name = self._name(unit)
        capital = self._by_threshold(name)[family][1]
        return headed(name, sentences.by_threshold(family, capital, self._money))

    def describe(self) -> str:
        if self._fitted.averages_tails:
            return sentences.headline_of_weighed(self._fitted.interval(), self._ranges, self._money)
        headline = sentences.headline(self._fitted.interval(), self._ranges, self._money)
        return f"{headline} {sentences.set_aside(self._rival_capital.values())}".strip()

    def brief(self) -> str:
        return f"Sensitivity of a capital of {self._money(self._car)}"

    def card(self) -> Card:
        money = self._money
        rows = [
            {
                "What changes": driver_title(one.driver),
                "From": money(one.low),
                "To": money(one.high),
            }
            for one in self._ranges
        ]
        return Card(self.brief(), {}, rows)

    @property
    def _car(self) -> float:
        return self._fitted.measures.car

    @property
    def _has_units(self) -> bool:
        return self._fitted.lda.bottom_up and bool(self._fitted.lda.fitted_units)

    @cached_property
    def _challenger(self) -> Challenger:
        work, history = self._fitted, self._fitted.lda.history
        return Challenger(
            work.final_stage, work.coarse_capital, history.start, history.end, self._money
        )

    @cached_property
    def _rivals(self) -> dict[str, list[dict[str, Any]]]:
        return {
            name: rivals.rivals_of(
                self._fitted.fits.severity(unit),
                tail_benchmark(unit.sample, unit.severity, unit.fit_tests),
            )
            for name, unit in self._fitted.lda.fitted_units.items()
        }

    @cached_property
    def _rival_capital(self) -> dict[str, pd.DataFrame]:
        work, tables = self._fitted, {}
        for name, fit in work.unit_fits.items():
            how = work.level, work.workers(f"{name}: rival distributions"), work.builder
            tables[name] = rivals.rival_capital(fit.unit, self._rivals[name], fit.frequency, *how)
        return tables

    @cached_property
    def _by_severity(self) -> list[Case]:
        return self._challenger.rival_laws(self._rivals, self._rival_capital)

    @cached_property
    def _by_judgement(self) -> list[Case]:
        if not self._fitted.averages_tails:
            return []
        cascade = measured(CASCADE, "González's cascade", lambda: self._fitted.capital_by_cascade)
        return [*self._challenger.priors(), cascade]

    @cached_property
    def _by_data(self) -> list[Case]:
        challenger = self._challenger
        return [
            *challenger.largest_losses(),
            *challenger.collection_thresholds(),
            *challenger.tail_thresholds(),
            *challenger.windows(),
        ]

    @cached_property
    def _thresholds(self) -> dict[str, ByThreshold]:
        return {}

    def _by_threshold(self, name: str) -> ByThreshold:
        if name not in self._thresholds:
            work, found = self._fitted, ByThreshold()
            unit, counts = work.unit_fits[name].unit, work.unit_fits[name].frequency
            every = threshold_table(unit.sample, unit.severity, unit.threshold)
            for family, group in groupby(every, lambda row: row.family):
                rows = list(group)
                laws = [row.law for row in rows]
                capital = rivals.capital_under(unit, laws, counts, work.level, work.builder)
                found[title_of(family)] = rows, capital
            self._thresholds[name] = found
        return self._thresholds[name]

    @cached_property
    def _size_grid(self) -> pd.DataFrame:
        return self._stressed(stresses.SIZE, self._fitted.study.sensitivity.stresses)

    @cached_property
    def _tail_grid(self) -> pd.DataFrame:
        return self._stressed(stresses.SPREAD, self._fitted.study.sensitivity.tail_stresses)

    def _stressed(self, driver: str, changes: list[float]) -> pd.DataFrame:
        work, rates = self._fitted, self._fitted.study.sensitivity.stresses
        return stresses.stress_grid(work.final_stage, work.coarse_capital, rates, driver, changes)

    @cached_property
    def _by_level(self) -> list[Case]:
        work = self._fitted
        levels = work.study.capital.table_levels(parts=2)  # The full list, even for one unit.
        place = levels.index(work.level)
        nearest = levels[max(place - 1, 0) : place] + levels[place + 1 : place + 2]
        known = [] if work.capital_by_level is None else work.capital_by_level.to_dict("records")
        return sensitivity.level_cases(work.model, nearest, known)

    @cached_property
    def _cases(self) -> list[Case]:
        methods = self._fitted.capital_by_dependence
        joined = [] if methods is None else methods[["title", "car"]].to_numpy().tolist()
        return [
            *self._by_severity,
            *self._by_judgement,
            *self._by_data,
            *stresses.single_stresses(self._size_grid, self._tail_grid),
            *self._by_level,
            *(Case(sensitivity.DEPENDENCE, title, car) for title, car in joined),
        ]

    @cached_property
    def _ranges(self) -> list[sensitivity.Range]:
        work, band = self._fitted, self._fitted.capital_band
        numerical = sensitivity.Range(sensitivity.NUMERICAL, band.low, band.high)
        found = sensitivity.ranges(self._car, numerical, work.interval_given_form, self._cases)
        if work.averages_tails:
            found.append(
                sensitivity.Range(sensitivity.OVERALL, work.interval().low, work.interval().high)
            )
        return sorted(found, key=lambda one: -one.ratio)

    def _table(self, cases: list[Case]) -> pd.DataFrame:
        numbers = pd.DataFrame(map(asdict, cases)).set_index("title")
        numbers["driver"] = numbers["driver"].map(driver_title)
        return ResultFrame(tables.cases(cases, self._car, self._money), numbers)

    def _grid(self, grid: pd.DataFrame, across: str) -> pd.DataFrame:
        numbers = grid.map(lambda case: case.car).rename_axis(index="rate", columns=across.lower())
        return ResultFrame(tables.stress_grid(grid, across, self._money), numbers)

    def _interval_findings(self) -> list[Finding]:
        fitted = self._fitted
        return sensitivity.interval_findings(fitted.measures.car, fitted.interval(), self._money)

    def _findings(self) -> Iterator[Finding]:
        for name, table in self._rival_capital.items():
            if not self._fitted.lda.fitted_units[name].severity.weighs:
                yield from about(name, rivals.findings(name, table, self._money))
        yield from case_findings(self._car, self._by_judgement, self._money)
        yield from sensitivity.findings(
            self._car, self._fitted.interval(), self._cases, self._money
        )

    def _record(self) -> dict[str, Any]:
        grids = {"size": self._size_grid, "tail": self._tail_grid}
        record = {
            "interval": self._fitted.interval().record(),
            "ranges": list(map(asdict, self._ranges)),
            "cases": list(map(asdict, self._cases)),
            "grids": {name: stresses.record(grid) for name, grid in grids.items()},
        }
        if self._fitted.averages_tails:
            record["interval_given_form"] = self._fitted.interval_given_form.record()
        rows = self._fitted.result(Evidence).elements()
        if rows is not None:
            record["elements"] = rows.reset_index().to_dict("records")
        return {"published": {"sensitivity": record}}
