"""What a price index, exchange rates and an exposure share: a small table of positive numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.losses.account import Account
from oprisk_lib.losses.columns import Casting, holds_numbers, named_columns
from oprisk_lib.reading.bad_rows import Problems, list_unreadable
from oprisk_lib.reading.dates import PERIODS, Dates, read_dates
from oprisk_lib.reading.dialect import Dialect
from oprisk_lib.reading.files import read_table
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.layout import footnotes, repeated_headers
from oprisk_lib.reading.numbers import read_numbers
from oprisk_lib.reading.table import Column, Source, Table, matches
from oprisk_lib.reading.text import DASHES
from oprisk_lib.reading.totals import TOTAL_WORD
from oprisk_lib.schema import Section

_NOT_PUBLISHED = {*DASHES, ".", "..", "...", ":"}


class SideTable:
    """`data` marks the rows that hold data. `topic` is what the column of values is called."""

    def __init__(
        self, file: Path, dialect: Dialect, columns: Section, key: str, topic: str
    ) -> None:
        def merit(sheet: Table) -> int:
            numeric = [column for column in sheet.columns if holds_numbers(column)]
            return bool(numeric) + any(says(column.name, topic) for column in numeric)

        self.table = read_table(Source(file, key, dialect), named_columns(columns), merit)
        self.casting = Casting(self.table, columns)
        self.problems = Problems(self.table)
        self.data = ~repeated_headers(self.table) & ~footnotes(self.table)
        # Statistical offices call a whole series 'Total'; one such row is a sum.
        totals = self.data & matches(self.table.columns[0].text, TOTAL_WORD)
        if totals.sum() == 1 and not self.data[totals.argmax() + 1 :].any():
            self.data &= ~totals
        self._in_place = self.data & (self.table.misshapen == 0)

    def dates(self, monthly: bool = False) -> Dates:
        self.casting.join_date_parts()
        column = self.casting.cast["date"]
        dates = read_dates(self.table, column, self._in_place, monthly)
        self.problems.add(np.isnat(dates.days), column, "not a date")
        return dates

    def values(self, columns: Sequence[Column], any_scale: bool = False) -> list[np.ndarray]:
        """NaN where nothing was published."""
        values = []
        for numbers in read_numbers(self.table, columns, self._in_place, any_scale):
            missing = numbers.column.text.isin(_NOT_PUBLISHED).to_numpy()
            wrong = (numbers.unreadable | (numbers.values <= 0)) & ~missing
            self.problems.add(wrong, numbers.column, "not a positive number")
            values.append(np.where(missing, np.nan, numbers.values))
        return values

    def close(self, title: str, account: Account) -> None:
        """Stop at unreadable rows, which no setting can excuse; else record the reading."""
        if frames := self.problems.frames(self.data):
            remedy = f"Correct or remove them in {self.table.source.key}.file."
            raise InputError(list_unreadable(frames, remedy))
        lines = self.casting.reading() + self.table.reading
        account.reading.append((title, self.table.name))
        account.reading += [(f"{title}: {label.lower()}", value) for label, value in lines]
        account.findings += self.table.findings


@dataclass(frozen=True)
class Series:
    """Positive `levels` at rising `periods`, which count spans of `months` from January 1970."""

    name: str
    months: int
    periods: np.ndarray
    levels: np.ndarray

    def label(self, period: int) -> str:
        year, month = divmod(int(period) * self.months, 12)
        suffix = {1: f"-{month + 1:02}", 3: f"-Q{month // 3 + 1}", 12: ""}[self.months]
        return f"{1970 + year}{suffix}"


def read_series(
    side: SideTable, column: Column, title: str, account: Account, any_scale: bool = False
) -> Series:
    """One value for each month, quarter or year."""
    dates, (levels,) = side.dates(monthly=True), side.values([column], any_scale)
    side.close(title, account)

    known = side.data & ~np.isnan(levels)
    name, role = side.table.name, list(side.casting.names)[-1]
    if not known.any():
        raise InputError(f"{name} holds no {role} value. Check {side.casting.key(role)}.")
    months, levels = dates.days[known].astype("M8[M]").astype(int), levels[known]
    span = int(dates.months[known].max())
    if span > max(dates.months[known].min(), 1):
        raise InputError(f"{name} mixes months, quarters or years. Keep the rows of one kind.")
    # A yearly or quarterly index is often dated by a day or month in each period.
    steps = np.diff(np.unique(months))
    span = max(span, 1, *(size for size in (3, 12) if len(steps) and not (steps % size).any()))
    periods, first_rows, inverse = np.unique(months // span, return_index=True, return_inverse=True)
    clash = np.isin(inverse, inverse[levels != levels[first_rows][inverse]])
    if clash.any():
        lines = listing(side.table.lines[known][clash].astype(str))
        raise InputError(
            f"{name} has different values for one {PERIODS[span]}, on lines {lines}. Keep one "
            f"series with one value for each period, or check {side.casting.key('date')}."
        )
    account.reading.append((f"{title}: period", PERIODS[span]))
    return Series(name, span, periods, levels[first_rows])
