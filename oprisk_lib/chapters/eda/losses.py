"""A bank's losses as they are modelled: how they were read, their sizes and their timing."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import (
    MOST_ROWS,
    in_words,
    log_label,
    size_column,
)
from oprisk_lib.chapters.eda.cells import cell_table, histograms_by_cell, histograms_by_line
from oprisk_lib.chapters.eda.external import AgainstExternal
from oprisk_lib.data import DataSettings, LossHistory, describe, load_losses
from oprisk_lib.data.counts import PERIODS_PER_YEAR, counting_period
from oprisk_lib.data.recorded import recorded_counts, recorded_time, spans_table
from oprisk_lib.data.timeline import Timeline
from oprisk_lib.data.unstated_thresholds import STEP_FINDINGS
from oprisk_lib.errors import InputError
from oprisk_lib.formats import Money
from oprisk_lib.model.migration import migrate_study, tell
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.grid import Grid
from oprisk_lib.schema import suggest, validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How much of a long table is printed.

MOST_UNREADABLE_ROWS = 500
MOST_EVENT_TYPES = 10

_SHAPE_STATISTICS = ("coefficient_of_variation", "skewness", "excess_kurtosis")


def read_losses(table: Any, **data: Any) -> Losses:
    """Read a bank's loss events, net them, and keep those that a model is fitted to.

    Parameters
    ----------
    table
        A DataFrame, the path of a CSV, Excel or Parquet file, a list of those, or a study's `data`.
        It needs a date and an amount. Other columns are detected by their names.
    **data
        The keys of a study's `data` section, such as `threshold`, `start`, `end`, `currency` and
        `columns`. Wherever a key takes a `file`, it takes a DataFrame too.

    Returns
    -------
    Losses
        `events` is the table of losses, and `reconciliation()` accounts for every row.

    Raises
    ------
    InputError
        If a key is unknown, or the table cannot be read in just one way.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"date": ["2023-03-01", "2024-07-15"], "amount": [800.0, 2500.0]})
    >>> read_losses(table, threshold=1000, start=2023, end=2024)
    <History of 1 loss, 2023-01-01 to 2024-12-31>
    """
    if "file" in data:
        raise InputError("The losses are the first argument of read_losses. Leave out file=.")
    if isinstance(table, DataSettings):
        given = {key: getattr(table, key) for key in table.model_fields_set}
    elif isinstance(table, pd.DataFrame | pd.Series | str | PathLike | list | tuple):
        given = {"file": table}
    else:
        raise InputError(
            f"read_losses takes a DataFrame or the path of a file, not {type(table).__name__}."
        )
    study, notices = migrate_study({"data": given | data})
    settings = validate(DataSettings, study["data"], "data")
    tell(notices)
    return Losses.of(load_losses(settings), settings)


@dataclass(frozen=True, eq=False)
class Losses(LossHistory):
    """The losses to be modelled, as `read_losses` gives them.

    Attributes
    ----------
    events
        A DataFrame with a row for each loss: `date`, `amount`, `nominal` (the amount before any
        price index), `business_line`, `event_type` and `event_id`. Where thresholds differ, it has
        each loss's `threshold` too, and the `group` of losses that share its steps. With a
        `coverage`, it has each loss's `segment`. If any is recorded at a limit, each says whether
        it is `censored`.
    start, end, threshold, currency
        The observation window, the lowest amount from which losses count, and its currency.
    findings
        What a validator should know about how the table was read.
    """

    settings: DataSettings = field(repr=False)

    @classmethod
    def of(cls, history: LossHistory, settings: DataSettings) -> Losses:
        """Copy a `history` that was read under `settings`.

        Every table and list is copied, so that changing one cannot change a model.
        """
        parts = {part.name: deepcopy(getattr(history, part.name)) for part in fields(LossHistory)}
        return cls(**parts, settings=settings)

    def __len__(self) -> int:
        return len(self.events)

    # From rows to losses.

    def reconciliation(self) -> Table:
        """Return each `step` from the rows read to the losses modelled.

        `rows` and `amount` are signed, so that the lines above the last add up to it.
        """
        rows = self.ledger["rows"]
        assert rows.iloc[:-1].sum() == rows.iloc[-1]
        return Table(
            self.ledger,
            columns={
                "step": "Step",
                "rows": Column("Rows", formats.count),
                "amount": Column("Amount", formats.fixed, kind="amount"),
            },
            note=f"Amounts in {self._money.unit}. The lines above the last add up to it.",
            strong=[0, -1],
        )

    def unreadable_rows(self) -> Table | None:
        """Return the rows that `bad_rows="exclude"` left out, and why. None if there are none."""
        rows = self.bad_rows
        if rows.empty:
            return None
        shown = range(min(len(rows), MOST_UNREADABLE_ROWS))
        note = ""
        if len(shown) < len(rows):
            note = (
                f"These are the first {len(shown)} of {len(rows):,}; the run's folder holds them "
                "all."
            )
        columns = {name: name.capitalize() for name in rows}
        return Table(rows, columns=columns, note=note, shown=shown)

    def earlier_events(self) -> Table | None:
        """List the events that began before the window, and are kept for their postings inside it.

        Returns
        -------
        Table or None
            By `event_id`, the largest first: its `date` in the model, the whole `nominal` loss,
            when it `began`, and the amount booked `before` the window.
        """
        events = describe.earlier_events(self)
        if events.empty:
            return None
        shown = range(min(len(events), MOST_ROWS))
        note = f"Amounts in {self._money.unit}, not indexed."
        if len(shown) < len(events):
            note += f" These are the largest {len(shown)} of {len(events):,}."
        return Table(
            events,
            columns={
                "event_id": "Event",
                "began": _date_column("Began"),
                "date": _date_column("Dated"),
                "before": size_column("Booked before the window", events["nominal"].median()),
                "nominal": size_column("Whole loss", events["nominal"].median()),
            },
            note=note,
            shown=shown,
        )

    def describe(self) -> str:
        """State the threshold, the window, and the number and total of the losses."""
        money = self._money
        if not self.highest_threshold:
            text = "No collection threshold applies."
        elif self.thresholds is None:
            text = f"The model's threshold is {money.exact(self.threshold)}."
        else:
            text = (
                f"The threshold runs from {money.exact(self.threshold)} to "
                f"{money.exact(self.highest_threshold)}, and the model is of the losses above "
                "the lowest."
            )
        years = describe.years_covered(self)
        span = f"{years:.1f} years"
        if years < 2:
            span = formats.plural(max(round(12 * years), 1), "month")
        if self._missing_time.days:
            span += " recorded"
        text += (
            f" There are {len(self):,} losses, of {money(self.events['amount'].sum())} in all, in "
            f"the {span} from {formats.day(self.start)} to {formats.day(self.end)}."
        )
        censored = int(np.sum(self.events.get("censored", 0)))
        if censored:
            text += (
                f" Of these, {censored:,} {'is' if censored == 1 else 'are'} recorded at a limit. "
                "Every total and statistic of the observed losses takes them as recorded, while "
                "the severity is fitted to them as censored: at least that large."
            )
        if not self.reference_month:
            text += " No price index is given, so each stays in the money of its own date."
        if not self.currency:
            text += (
                " No currency is stated, so every amount in this report is in the loss file's own "
                "unit."
            )
        return text

    def describe_prices(self) -> str:
        """Say how a price index restated the losses and the threshold. Empty if there is none."""
        if not self.reference_month:
            return ""
        text = f"Losses are stated in the money of {formats.month(self.reference_month)}."
        nominal = f" The nominal threshold is {self._money.exact(self.nominal_threshold)}."
        if self.thresholds is not None:
            if self.thresholds["nominal"].nunique() == 1:
                text += nominal
            text += " Each loss keeps the threshold of its own month, so none is dropped."
        elif self.threshold != self.nominal_threshold:
            text += nominal + " The study takes its highest restated value for every month."
        return text

    # The coverage.

    def recorded_spans(self) -> Table | None:
        """List the time in which each part of the bank was recorded. None without a `coverage`.

        Returns
        -------
        Table or None
            A row for each span: its `segment`, its `first` and `last` day, its length in `years`,
            its number of `losses`, and whether the segment `continues` in the coming year.
        """
        spans = spans_table(self)
        if spans is None:
            return None
        shown = np.sort(spans["losses"].nlargest(MOST_ROWS).index)
        note = "A part counts for the time that it was recorded."
        if not spans["continues"].all():
            note += " One that has ended is left out of the model."
        if len(shown) < len(spans):
            note += f" These are the {len(shown)} of {len(spans):,} spans with the most losses."
        return Table(
            spans,
            columns={
                "segment": "Part",
                "first": _date_column("From"),
                "last": _date_column("To"),
                "years": Column("Years", formats.like(1, 2)),
                "losses": "Losses",
                "continues": "Continues",
            },
            note=note,
            shown=shown,
        )

    # The collection threshold.

    def threshold_steps(self) -> Table | None:
        """List the steps of a threshold that changed, or that differs within the bank.

        Returns
        -------
        Table or None
            A row for each step: the `group` that it applies to, its `start`, its `nominal` amount,
            its `lowest` and `highest` value in reference money, and its number of `losses`.
        """
        steps = describe.threshold_steps(self)
        if steps is None:
            return None
        highest = steps["nominal"].max()
        columns: dict[str, Column | str] = {
            "group": "Applies to",
            "start": _date_column("From"),
            "nominal": size_column("Threshold", highest),
        }
        note = f"Amounts in {self._money.unit}."
        if self.reference_month:
            columns["lowest"] = size_column("Restated, lowest", highest)
            columns["highest"] = size_column("Restated, highest", highest)
            note += f" Restated amounts are in the money of {formats.month(self.reference_month)}."
        columns["losses"] = "Losses"
        return Table(steps, columns=columns, note=note)

    def plot_thresholds(self) -> Figure | None:
        """Draw the smaller losses as booked, above the thresholds that the study states.

        None unless the threshold has steps, or the losses suggest that it has.
        """
        is_suspected = any(finding.id in STEP_FINDINGS for finding in self.findings)
        if not is_suspected and describe.threshold_steps(self) is None:
            return None
        figure, axes = style.new_figure(2.4)
        shown = self.events[:: len(self) // 2500 + 1]
        logs = np.log10(shown["nominal"])
        axes.plot(shown["date"], logs, ".", color=style.NAVY, markersize=1.5, label="Losses")

        steps = self.thresholds
        if steps is None:
            start = pd.Timestamp(self.start)
            steps = pd.DataFrame([{"group": "", "start": start, "nominal": self.nominal_threshold}])
        for number, (_, group) in enumerate(steps[steps["nominal"] > 0].groupby("group")):
            days = [*group["start"], pd.Timestamp(self.end)]
            heights = np.log10(group["nominal"].to_numpy())
            label = None if number else "Stated threshold"
            axes.step(days, [*heights, heights[-1]], where="post", label=label, **style.LINES[0])

        most_losses = np.log10(self.events["nominal"].quantile(0.9))
        highest_step = np.log10(steps["nominal"].max() or 1e-300)
        axes.set_ylim(axes.dataLim.y0 - 0.1, max(most_losses, highest_step + 0.3) + 0.1)
        style.log_axis(axes.yaxis, log_label("Loss", self._money), 5)
        style.date_axis(axes.xaxis)
        style.legend(figure, axes, 2)
        return figure

    # Sizes.

    def statistics(self) -> Table:
        """Return one row with the range, quantiles and moments of the amounts."""
        amounts = self.events["amount"]
        values = {
            "smallest": amounts.min(),
            "first_quartile": amounts.quantile(0.25),
            "median": amounts.quantile(0.5),
            "third_quartile": amounts.quantile(0.75),
            "99th_percentile": amounts.quantile(0.99),
            "largest": amounts.max(),
            "mean": amounts.mean(),
            "standard_deviation": amounts.std(),
            "skewness": amounts.skew(),
            "excess_kurtosis": amounts.kurt(),
        }
        return Table(
            pd.DataFrame([values]),
            columns={name: _statistic_column(name, values["median"]) for name in values},
            note=f"Amounts in {self._money.unit}.",
        )

    def statistics_by_event_type(self, in_full: bool = False) -> Table | None:
        """Return the moments and percentiles by `event_type`, with "All losses" last.

        `in_full` changes only what is printed: every row and column, and not just the main ones.
        None unless there are several event types.
        """
        if self.events["event_type"].nunique() < 2:
            return None
        numbers = describe.statistics(self.events, "event_type")
        names = list(numbers)
        is_shown = pd.Series(True, numbers.index)
        if not in_full:
            names = ["losses", "median", "mean", "largest", *_SHAPE_STATISTICS]
            ranks = numbers["losses"].rank(method="first", ascending=False)
            is_shown = ranks <= MOST_EVENT_TYPES + 1  # "All losses" ranks first.
        note = f"Amounts in {self._money.unit}."
        if in_full or numbers.loc[is_shown, names].isna().any(axis=None):
            note += " A dash marks what is undefined."
        if not is_shown.all():
            note += f" These are the {MOST_EVENT_TYPES} with the most losses."
        typical = numbers["median"].median()
        columns = {name: _statistic_column(name, typical) for name in names}
        return Table(
            numbers,
            columns={"event_type": "Event type", **columns, "losses": "Losses"},
            note=note,
            strong=[-1],
            shown=np.flatnonzero(is_shown),
        )

    def largest(self, number: int = 10) -> Table:
        """Return the `number` largest rows of `events`, the largest first."""
        top = self.events.nlargest(number, "amount")
        top["cell"] = [describe.cell_title(cell) for cell in top[describe.CELL].to_numpy()]
        top["share"] = top["amount"] / self.events["amount"].sum()
        write, scale = self._money.column(top["amount"].max())
        columns: dict[str, Column | str] = {
            "date": _date_column("Date"),
            "cell": "Cell",
            "amount": Column("Amount", write),
            "share": Column("Share of total", formats.share),
        }
        if not Grid.of(self.events).has_cells:
            del columns["cell"]
        if "censored" in top:
            columns["censored"] = "At a limit"
        return Table(
            top, columns=columns, note=f"Amounts in {scale}.", print_only=["cell", "share"]
        )

    def describe_sizes(self) -> str:
        """Say how skewed the amounts are, and what share the largest 1% of the losses have."""
        amounts = np.sort(self.events["amount"])
        top = max(len(amounts) // 100, 1)
        return (
            f"Here the mean loss is {formats.number(amounts.mean() / np.median(amounts), 2)} times "
            f"the median, and the largest {formats.plural(top, 'loss')} of {len(amounts):,} "
            f"{'make' if top > 1 else 'makes'} up "
            f"{formats.share(amounts[-top:].sum() / amounts.sum())} of the total."
        )

    def against(self, external: Losses) -> AgainstExternal:
        """Compare these losses with other banks', such as `LDA.external`.

        Both must be in the same currency and prices. The result has `quantiles()`, `plot()` and
        `describe()`.
        """
        external = require_losses(external, "against")
        if (external.currency, external.reference_month) != (self.currency, self.reference_month):
            raise InputError(
                "The two histories differ in currency or in the month of their prices. Read them "
                "with the same, as LDA(losses, external=...).external does."
            )
        return AgainstExternal(self, external)

    # Timing.

    def by_year(self) -> Table:
        """Summarise each year's losses.

        Returns
        -------
        Table
            By `year`: the number of `losses`, their `total` and the `largest`, and whether the
            `complete` year was recorded.
        """
        years = describe.by_year(self).rename_axis("year")

        recorded = recorded_time(self)

        def label(year: int) -> str:
            if (describe.days_of_year(year, self.year_end) & recorded).days:
                return str(year) if years.loc[year, "complete"] else f"{year} (part)"
            return f"{year} (not recorded)"

        write, scale = self._money.column(years["total"].max())
        return Table(
            years,
            columns={
                "year": Column("Year", label=label),
                "losses": "Losses",
                "total": Column("Total", write),
                "largest": Column("Largest", write),
            },
            note=f"Amounts in {scale}.",
        )

    def plot_over_time(self, period: str | None = None) -> Figure:
        """Draw the count in each `period`, above the largest losses at their dates.

        `period` is "day", "week", "month", "quarter" or "year". By default it is a week, or the
        shortest period that the dates allow.
        """
        period = self._period(period)
        figure, (top, bottom) = style.new_figure(3.0, 2, sharex=True)
        counts = recorded_counts(self, self.events, recorded_time(self), period)
        marker = "." if len(counts) < 60 else ""
        top.plot(counts.index, counts, color=style.NAVY, linewidth=0.7, marker=marker)
        top.set_ylim(0)
        style.amount_axis(top.yaxis, f"Losses a {period}", whole=True)

        largest = self.events.nlargest(1000, "amount")
        logs = np.log10(largest["amount"])
        bottom.plot(largest["date"], logs, ".", color=style.NAVY, markersize=2.5)
        if len(largest) < len(self):
            bottom.set_title(f"The {len(largest):,} largest losses")
        style.log_axis(bottom.yaxis, log_label("Loss", self._money), most=5)
        style.date_axis(bottom.xaxis)
        for axes in (top, bottom):
            for first, last in self._missing_time.dates():
                axes.axvspan(first, last, color=style.FILL, alpha=0.4, linewidth=0)
        if self._missing_time.days:
            style.footnote(figure, "No losses were recorded in the shaded time.")
        return figure

    # The Basel cells. Each of these gives None if the losses lack the labels that it needs.

    def counts_by_cell(self) -> Table | None:
        """Return the number of losses by `business_line`, with a column for each event type."""
        return cell_table(self, of_amounts=False)

    def totals_by_cell(self) -> Table | None:
        """Return the amount lost by `business_line`, with a column for each event type."""
        return cell_table(self, of_amounts=True)

    def plot_sizes_by_cell(self) -> Figure | None:
        """Draw a histogram of the amounts in each cell."""
        return histograms_by_cell(self)

    def plot_counts_by_cell(self, period: str | None = None) -> Figure | None:
        """Draw a histogram of each cell's count in a `period`, as `plot_over_time` takes it."""
        return histograms_by_cell(self, self._period(period))

    def plot_sizes_by_line(self) -> Figure | None:
        """Draw a histogram of the amounts in each business line."""
        return histograms_by_line(self)

    def plot_counts_by_line(self, period: str | None = None) -> Figure | None:
        """Draw a histogram of each line's count in a `period`, as `plot_over_time` takes it."""
        return histograms_by_line(self, self._period(period))

    def describe_cells(self) -> str:
        """Say that the losses have neither business lines nor event types, if that is so."""
        if Grid.of(self.events).has_cells:
            return ""
        return "This file names no business lines or event types, so all its losses form one cell."

    @property
    def _money(self) -> Money:
        return Money(self.currency)

    @property
    def _missing_time(self) -> Timeline:
        return Timeline.between(self.start, self.end) & ~recorded_time(self)

    def _period(self, period: str | None) -> str:
        if period is not None and period not in PERIODS_PER_YEAR:
            raise InputError(f"'{period}' is not a period. {suggest(period, PERIODS_PER_YEAR)}")
        return counting_period(self, period)


def require_losses(losses: object, taker: str) -> Losses:
    """Return a copy of `losses`, which must be from `read_losses`. `taker` names the caller.

    A bare table does not say from what amount, or over what years, its losses were recorded.
    """
    if not isinstance(losses, Losses):
        raise InputError(
            f"{taker} takes the result of read_losses, not {type(losses).__name__}. Read the table "
            "first, with its threshold and window: read_losses(table, threshold=...)."
        )
    least = losses.threshold
    if losses.thresholds is not None:
        least = losses.events.get("threshold", np.inf)
    if not losses.events["amount"].between(least, np.inf, "left").all():
        raise InputError(
            "The events were changed after they were read: some amounts are missing, or under the "
            "threshold. Change the table, and give it to read_losses again."
        )
    return Losses.of(losses, losses.settings)


def _statistic_column(name: str, typical: float) -> Column:
    heading = in_words(name)
    if name in _SHAPE_STATISTICS:
        return Column(heading, formats.like(1, 2))
    return size_column(heading, typical)


def _date_column(heading: str) -> Column:
    return Column(heading, label="{:%Y-%m-%d}".format)
