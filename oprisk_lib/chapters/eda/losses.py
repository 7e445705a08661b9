"""A bank's losses as they are modelled, and the exhibits that describe them."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.eda.external import AgainstExternal
from oprisk_lib.data import DataSettings, LossHistory, describe, load_losses
from oprisk_lib.data.counts import PERIODS_PER_YEAR, counting_period
from oprisk_lib.errors import InputError
from oprisk_lib.formats import Money
from oprisk_lib.model.migration import migrate_study, tell
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.grid import Grid
from oprisk_lib.report.tables import data as tables
from oprisk_lib.schema import suggest, validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def read_losses(table: Any, **data: Any) -> "Losses":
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
        each loss's own `threshold` too, and the `group` of losses that share its steps.
    start, end, threshold, currency
        The observation window, the lowest amount from which losses count, and its currency.
    findings
        What a validator should know about how the table was read.
    """

    settings: DataSettings = field(repr=False)

    @classmethod
    def of(cls, history: LossHistory, settings: DataSettings) -> "Losses":
        """With events of its own, so that a change to one table reaches no other."""
        parts = {name: getattr(history, name) for name in LossHistory.__dataclass_fields__}
        return cls(**parts | {"events": history.events.copy()}, settings=settings)

    def __len__(self) -> int:
        return len(self.events)

    def reconciliation(self) -> pd.DataFrame:
        """The steps from the rows read to the losses modelled, in signed `rows` and `amount`."""
        steps, modelled = self.ledger.iloc[:-1], self.ledger.iloc[-1]
        assert steps["rows"].sum() == modelled["rows"]
        return ResultFrame(tables.ledger(self), self.ledger)

    def unreadable_rows(self) -> pd.DataFrame | None:
        """The rows that `bad_rows="exclude"` left out, if any."""
        return ResultFrame(tables.bad_rows(self), self.bad_rows) if len(self.bad_rows) else None

    def threshold_steps(self) -> pd.DataFrame | None:
        """Each step of a threshold that changed, or that differs within the bank."""
        steps = describe.threshold_steps(self)
        return None if steps is None else ResultFrame(tables.threshold_steps(steps, self), steps)

    def plot_thresholds(self) -> "Figure | None":
        """The smaller losses over time, if the threshold has steps or seems to have."""
        is_found = any(finding.id == "threshold-step" for finding in self.findings)
        has_steps = is_found or describe.threshold_steps(self) is not None
        return figures.data.thresholds(self) if has_steps else None

    def earlier_events(self) -> pd.DataFrame | None:
        """The events that began before the window, and are kept for their postings inside it."""
        events = describe.earlier_events(self)
        return (
            ResultFrame(tables.earlier_events(events, self._money), events) if len(events) else None
        )

    def statistics(self) -> pd.DataFrame:
        """The quartiles and moments of the amounts."""
        return ResultFrame(tables.statistics(self))

    def statistics_by_event_type(self, in_full: bool = False) -> pd.DataFrame | None:
        """The same for each of several event types. `in_full` has the report print every column."""
        if self.events["event_type"].nunique() < 2:
            return None
        numbers = describe.statistics(self.events, "event_type")
        return ResultFrame(tables.statistics_by_event_type(numbers, self._money, in_full), numbers)

    def against(self, external: "Losses") -> AgainstExternal:
        """These losses beside other banks', such as `LDA.external`."""
        external = require_losses(external, "against")
        if (external.currency, external.reference_month) != (self.currency, self.reference_month):
            raise InputError(
                "The two histories differ in currency or in the month of their prices. Read them "
                "with the same, as LDA(losses, external=...).external does."
            )
        return AgainstExternal(self, external)

    def largest(self, number: int = 10) -> pd.DataFrame:
        """The largest events."""
        return ResultFrame(tables.largest(self, number), self.events.nlargest(number, "amount"))

    def by_year(self) -> pd.DataFrame:
        """The number, total and largest of each year's losses."""
        years = describe.by_year(self)
        return ResultFrame(tables.years(years, self._money), years.rename_axis("year"))

    def counts_by_cell(self) -> pd.DataFrame | None:
        """The number of losses, with business lines down and event types across."""
        return self._matrix("losses", None)

    def totals_by_cell(self) -> pd.DataFrame | None:
        """The amount lost, with business lines down and event types across."""
        return self._matrix("total", self._money)

    def plot_over_time(self, period: str | None = None) -> "Figure":
        """The count in each `period`, by default a week, above the largest losses."""
        return figures.data.over_time(self, self._period(period))

    def plot_sizes_by_cell(self) -> "Figure | None":
        """A histogram of the amounts in each cell."""
        return figures.data.by_cell(self, self._grid) if self._grid.has_cells else None

    def plot_counts_by_cell(self, period: str | None = None) -> "Figure | None":
        """A histogram of the count in a `period`, for each cell."""
        grid = self._grid
        return figures.data.by_cell(self, grid, self._period(period)) if grid.has_cells else None

    def plot_sizes_by_line(self) -> "Figure | None":
        """A histogram of the amounts in each business line."""
        return figures.data.by_line(self, self._grid) if self._grid.has_lines else None

    def plot_counts_by_line(self, period: str | None = None) -> "Figure | None":
        """A histogram of the count in a `period`, for each business line."""
        grid = self._grid
        return figures.data.by_line(self, grid, self._period(period)) if grid.has_lines else None

    def describe(self) -> str:
        money, years = self._money, describe.years_covered(self)
        span = formats.plural(max(round(12 * years), 1), "month")
        limit = f"The model's threshold is {money.exact(self.threshold)}."
        if self.thresholds is not None:
            limit = (
                f"The threshold runs from {money.exact(self.threshold)} to "
                f"{money.exact(self.highest_threshold)}, and the model is of the losses above "
                "the lowest."
            )
        text = [
            limit if self.highest_threshold else "No collection threshold applies.",
            f"There are {len(self):,} losses, of {money(self.events['amount'].sum())} in all, in "
            f"the {f'{years:.1f} years' if years >= 2 else span} from {formats.day(self.start)} to "
            f"{formats.day(self.end)}.",
        ]
        if not self.reference_month:
            text.append("No price index is given, so each stays in the money of its own date.")
        if not self.currency:
            text.append(
                "No currency is stated, so every amount in this report is in the loss file's own "
                "unit."
            )
        return " ".join(text)

    def describe_prices(self) -> str:
        if not self.reference_month:
            return ""
        text = f"Losses are stated in the money of {formats.month(self.reference_month)}."
        nominal = f" The nominal threshold is {self._money.exact(self.nominal_threshold)}."
        if self.thresholds is not None:
            text += nominal * (self.thresholds["nominal"].nunique() == 1)
            return text + " Each loss keeps the threshold of its own month, so none is dropped."
        if self.threshold != self.nominal_threshold:
            text += nominal + " The study takes its highest restated value for every month."
        return text

    def describe_sizes(self) -> str:
        amounts = np.sort(self.events["amount"])
        top = max(len(amounts) // 100, 1)
        return (
            f"Here the mean loss is {formats.number(amounts.mean() / np.median(amounts), 2)} times "
            f"the median, and the largest {formats.plural(top, 'loss')} of {len(amounts):,} "
            f"{'make' if top > 1 else 'makes'} up "
            f"{formats.share(amounts[-top:].sum() / amounts.sum())} of the total."
        )

    def describe_cells(self) -> str:
        if self._grid.has_cells:
            return ""
        return "This file names no business lines or event types, so all its losses form one cell."

    @property
    def _money(self) -> Money:
        return Money(self.currency)

    @property
    def _grid(self) -> Grid:
        return Grid.of(self.events)

    def _period(self, period: str | None) -> str:
        if period is not None and period not in PERIODS_PER_YEAR:
            raise InputError(f"'{period}' is not a period. {suggest(period, PERIODS_PER_YEAR)}")
        return counting_period(self, period)

    def _matrix(self, column: str, money: Money | None) -> pd.DataFrame | None:
        grid, values = self._grid, describe.by_cell(self.events)[column]
        if not grid.has_cells:
            return None
        return ResultFrame(tables.matrix(grid, values, money), grid.matrix(values))


def require_losses(losses: object, taker: str) -> Losses:
    """A bare table does not say from what amount, or over what years, its losses were recorded."""
    if not isinstance(losses, Losses):
        raise InputError(
            f"{taker} takes the result of read_losses, not {type(losses).__name__}. Read the table "
            "first, with its threshold and window: read_losses(table, threshold=...)."
        )
    least = (
        losses.threshold if losses.thresholds is None else losses.events.get("threshold", np.inf)
    )
    if not losses.events["amount"].between(least, np.inf, "left").all():
        raise InputError(
            "The events were changed after they were read: some amounts are missing, or under the "
            "threshold. Change the table, and give it to read_losses again."
        )
    return Losses.of(losses, losses.settings)


def year_labels(years: pd.DataFrame) -> list[str]:
    """Label the rows of `by_year`, marking those that the window covers only in part."""
    return [str(year) if whole else f"{year} (part)" for year, whole in years["complete"].items()]
