"""What the price index and the exchange rates share: a small table of positive numbers."""

from collections.abc import Sequence

import numpy as np

from oprisk_lib.errors import InputError
from oprisk_lib.losses.account import Account
from oprisk_lib.losses.columns import Casting, holds_numbers, named_columns
from oprisk_lib.losses.settings import PriceIndex, Rates
from oprisk_lib.reading.bad_rows import Problems, list_unreadable
from oprisk_lib.reading.dates import Dates, read_dates
from oprisk_lib.reading.files import read_table
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.layout import footnotes, repeated_headers
from oprisk_lib.reading.numbers import read_numbers
from oprisk_lib.reading.table import Column, Source, Table, matches
from oprisk_lib.reading.text import DASHES
from oprisk_lib.reading.totals import TOTAL_WORD

_NOT_PUBLISHED = {*DASHES, ".", "..", "...", ":"}


class SideTable:
    """`data` marks the rows that hold data. `topic` is what the column of values is called."""

    def __init__(self, settings: PriceIndex | Rates, key: str, topic: str) -> None:
        def merit(sheet: Table) -> int:
            numeric = [column for column in sheet.columns if holds_numbers(column)]
            return bool(numeric) + any(says(column.name, topic) for column in numeric)

        source = Source(settings.file, key, settings)
        self.table = read_table(source, named_columns(settings.columns), merit)
        self.casting = Casting(self.table, settings.columns)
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
