"""The one reader of dated series, for a price index, exchange rates and an exposure."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from oprisk_lib.data.columns import DATE_TESTS, Casting, Test, named_columns
from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import SeriesFile
from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.dates import PERIODS, SPANS, Dates, date_kind, read_dates
from oprisk_lib.reading.dialect import TableFile, Text
from oprisk_lib.reading.files import read_table
from oprisk_lib.reading.layout import TOTAL_WORD, set_aside
from oprisk_lib.reading.numbers import read_numbers
from oprisk_lib.reading.series import (
    holds_months,
    holds_values,
    holds_years,
    periods_down,
    selected,
    split_keys,
    take,
    whole_period,
    without_flags,
    without_preamble,
)
from oprisk_lib.reading.table import (
    Column,
    OpenQuestionError,
    Problems,
    Source,
    Table,
    list_unreadable,
    matches,
)
from oprisk_lib.reading.text import quote, says, words
from oprisk_lib.schema import Section

_FRACTION = r"[-+]?[0-9]+[.,][0-9]+"
_WEIGHT = r"^(weights?|gewicht\w*|ponder\w+|pesos?)$"
_VALUE = r"value|valor|valeur|valore|wert|waarde|verdi|varde|indhold"

_EXPOSURE_KEY = "frequency.exposure"


class SeriesTable:
    """A file's observations, one to a row. `topic` is what the column of values is called."""

    def __init__(
        self, file: Path, settings: SeriesFile, columns: Section, key: str, topic: str
    ) -> None:
        def merit(sheet: Table) -> int:
            numeric = [column for column in sheet.columns if holds_values(column)]
            is_dated = len(numeric) > 2 or any(map(DATE_TESTS[1], sheet.columns))
            is_dated = is_dated or any(map(DATE_TESTS[0], sheet.columns))
            return bool(numeric) * (1 + is_dated + 2 * any(says(c.name, topic) for c in numeric))

        named = named_columns(columns)
        table = read_table(Source(file, key, settings, is_series=True), named, merit)
        # Among dates, one that stands alone is a value not published, and no title of a group.
        is_dated = all(map(date_kind, table.columns[0].sample[:3]))
        data = ~np.any([*set_aside(table, groups=not is_dated).values()], axis=0)
        # Statistical offices call a whole series 'Total'; one such row under dates is a sum.
        totals = data & matches(table.columns[0].text, f"{TOTAL_WORD}|(?i:average|mean)")
        is_last = totals.sum() == 1 and not data[totals.argmax() + 1 :].any()
        if is_last and not any(date_kind(column.name) for column in table.columns):
            data &= ~totals
        table = selected(split_keys(without_preamble(take(table, data))), settings.select)
        self.table, self.gathered = periods_down(table, named, topic)
        self.key, self.span = key, SPANS.get(settings.period or "")
        self.casting = Casting(self.table, columns)
        self.problems = Problems(self.table)
        self._in_place = self.table.misshapen == 0
        self.remedy = (
            f"Correct or remove them in {key}.file, or check {key}.columns and {key}.select."
        )
        self._filled: dict[Column, np.ndarray] = {}

    def date_tests(self) -> list[Test]:
        """The day of an update, or any that never changes, dates nothing if another column can."""

        def moves(column: Column) -> bool:
            is_stamp = says(column.name, "update", "other date") or re.search(
                "release|publi[sc]", words(column.name)
            )
            return not is_stamp and len(set(column.sample)) > 1

        def is_time_period(column: Column) -> bool:
            return words(column.name) == "time period" and any(map(date_kind, column.sample))

        def counts_years(column: Column) -> bool:
            others = (one for one in self.table.columns if one is not column)
            is_rate = says(column.name, "rate", "index") or not any(map(holds_values, others))
            is_month = matches(column.text, r"(19|20)\d\d(0[1-9]|1[0-2])").all()
            return (holds_years(column) or bool(is_month)) and not is_rate

        moving = [
            lambda column, test=test: moves(column) and test(column)
            for test in (*DATE_TESTS[:3], counts_years)
        ]
        return [is_time_period, *moving, *DATE_TESTS]

    def value_candidates(self) -> list[Column]:
        return self.casting.candidates(
            lambda one: (
                holds_values(one)
                and not says(one.name, "period")
                and not holds_months(one)
                and not re.search(_WEIGHT, words(one.name))
            )
        )

    def value_column(self, role: str, is_named: Test, could_be: Test) -> Column:
        def holding(test: Test) -> Test:
            return lambda column: test(column) and holds_values(column)

        candidates = self.value_candidates()
        return self.casting.require(
            role,
            lambda column: column is self.gathered or words(column.name) == "obs value",
            holding(is_named),
            holding(lambda column: re.fullmatch(_VALUE, words(column.name))),
            holding(lambda column: column in candidates and could_be(column)),
        )

    def dates(self, monthly: bool = False) -> Dates:
        column = whole_period(self.table, self.casting.cast["date"])
        dates = read_dates(self.table, column, self._in_place, monthly)
        self.problems.add(np.isnat(dates.days), column, "not a date")
        return dates

    def values(self, columns: Sequence[Column], any_scale: bool = False) -> list[np.ndarray]:
        """NaN where nothing was published, or the cell is unreadable."""
        bare = [without_flags(column) for column in columns]
        read = read_numbers(self.table, bare, self._in_place, any_scale)
        for column, numbers in zip(columns, read, strict=True):
            self._filled[column] = ~numbers.column.blank
            if flags := int(((numbers.column.text != column.text) & ~numbers.column.blank).sum()):
                remark = f"passed over, on {plural(flags, 'value')} of {column.name}"
                self.table.log.record("Flags", remark)
        return [numbers.values for numbers in read]

    def is_filled(self, column: Column) -> np.ndarray:
        return self._filled[column]

    def require_positive(self, column: Column, values: np.ndarray, rows: np.ndarray) -> None:
        wrong = rows & self._filled[column] & ~(values > 0)
        self.problems.add(wrong, column, "not a positive number")

    def of_one_period(self, dates: Dates, rows: np.ndarray) -> np.ndarray:
        """The rows of the study's `period`. Those dated by a day may stand for any."""
        if self.span is None:
            return rows
        exact = rows & (dates.months == self.span)
        return exact if exact.any() else rows & (dates.months == 0)

    def one_series(
        self,
        column: Column,
        dates: Dates,
        rows: np.ndarray,
        is_unfit: Callable[[str], object] = lambda label: False,
    ) -> np.ndarray:
        """Those of `rows` that are one series. Of several, all but one must have an unfit label."""
        filled = np.flatnonzero(rows & self._filled[column] & ~np.isnat(dates.days))
        seen = pd.DataFrame({"day": dates.days[filled], "months": dates.months[filled]})
        cells = column.text.iloc[filled].to_numpy()

        def clashes(keys: pd.DataFrame) -> int:
            return int(keys.assign(cell=cells).drop_duplicates().duplicated([*keys]).sum())

        if not (left := clashes(seen)):
            return rows
        labels = {
            f"label {place}": one
            for place, one in enumerate(self.table.columns)
            if one is not column and one is not self.casting.cast.get("date")
            if not matches(one.text, _FRACTION).all()
        }
        texts = pd.DataFrame({key: one.text.iloc[filled].to_numpy() for key, one in labels.items()})
        varied = [key for key in texts if 1 < texts[key].nunique() <= max(len(texts) / 2, 2)]
        telling: list[str] = []
        while left and varied:
            after = {key: clashes(seen.join(texts[[*telling, key]])) for key in varied}
            if after[best := min(after, key=after.__getitem__)] == left:
                break
            left, telling = after[best], [*telling, best]
        if not telling:
            return rows

        series = texts.drop_duplicates(telling)
        is_fit = [not any(map(is_unfit, row)) for row in series[varied].to_numpy()]
        series = series[is_fit] if any(is_fit) else series
        choices = [
            {labels[key].name: label for key, label in row.items()}
            for row in series[telling].head(50).to_dict("records")
        ]
        if len(series) > 1:
            held = (
                f"{quote(labels[key].name)} ({listing(map(quote, series[key].unique()), 12)})"
                for key in telling
            )
            raise OpenQuestionError(
                f"{self.table.name} holds several series, told apart by {listing(held)}. Choose "
                f"one with {self.key}.select, as {json.dumps(choices[0], ensure_ascii=False)}.",
                f"{self.key}.select",
                choices,
            )
        for key in telling:
            rows = rows & (labels[key].text == series[key].iloc[0]).to_numpy()
        self.table.log.record("Series", listing(choices[0].values()))
        return rows

    def labels(self, rows: np.ndarray) -> list[str]:
        """The texts that these rows all share, such as their series' name and unit."""
        cells = (column.text[rows] for column in self.table.columns)
        return [one.iat[0] for one in cells if len(one) and (one == one.iat[0]).all()]

    def close(self, title: str, account: Account) -> None:
        """Stop at unreadable rows; else record the reading."""
        if frames := self.problems.frames(np.ones(len(self.table), bool)):
            raise InputError(list_unreadable(frames, self.remedy))
        log = self.table.log
        lines = [
            (f"{title}: {label.lower()}", value)
            for label, value in self.casting.reading() + log.reading
        ]
        account.record(title, self.table.name)
        account.merge(replace(log, reading=lines))


@dataclass(frozen=True)
class Series:
    """`levels` at rising `periods`, which count spans of `months` from January 1970.

    `labels` are what the file says of them, from the heading outwards.
    """

    name: str
    months: int
    periods: np.ndarray
    levels: np.ndarray
    labels: Sequence[str] = ()

    def label(self, period: int) -> str:
        year, month = divmod(int(period) * self.months, 12)
        part = month // self.months + 1
        return (
            f"{1970 + year}"
            + {1: f"-{part:02}", 3: f"-Q{part}", 6: f"-S{part}", 12: ""}[self.months]
        )


def is_change(label: str) -> bool:
    """Whether a heading or label speaks of a rate of change. Eurostat's codes for one are RCH."""
    pattern = (
        r"\b(rch|pch|pct|per ?cent\w*|prozent|growth|(annual|monthly) rate|\w*steigerung\w*)\b"
    )
    return "%" in label or says(label, "change") or bool(re.search(pattern, words(label)))


def read_series(
    side: SeriesTable,
    column: Column,
    title: str,
    account: Account,
    any_scale: bool = False,
    is_unfit: Callable[[str], object] = is_change,
    floor: float = 0,
) -> Series:
    """One value for each of the shortest periods in the file; each above the `floor`."""
    dates, (levels,) = side.dates(monthly=True), side.values([column], any_scale)
    rows = side.of_one_period(dates, np.ones(len(levels), bool))
    rows = side.one_series(column, dates, rows, is_unfit)
    side.require_positive(column, levels - floor, rows)
    side.close(title, account)

    known = rows & ~np.isnan(levels)
    name, key, role = side.table.name, side.key, list(side.casting.names)[-1]
    if not known.any():
        raise InputError(
            f"{name} holds no {role} value. Check {side.casting.key(role)} and {key}.period."
        )
    # The longer periods beside the shortest are their averages.
    span = max(int(dates.months[known].min()), 1)
    known &= dates.months <= span
    months, levels = dates.days[known].astype("M8[M]").astype(int), levels[known]
    # A yearly or quarterly index is often dated by a day or month in each period.
    steps = np.diff(np.unique(months))
    sizes = (size for size in (3, 12) if len(steps) and not (steps % size).any())
    span = side.span or max([span, *sizes])
    periods, first_rows, inverse = np.unique(months // span, return_index=True, return_inverse=True)
    clash = np.isin(inverse, inverse[levels != levels[first_rows][inverse]])
    if clash.any():
        lines = listing(np.unique(side.table.lines[known][clash]).astype(str))
        raise InputError(
            f"{name} has different values for one {PERIODS[span]}, on lines {lines}. Keep one "
            f"value for each period, or check {side.casting.key('date')} and {key}.select."
        )
    account.record(f"{title}: period", PERIODS[span])
    # A title may speak of any of several columns.
    is_alone = not any(matches(one.text, _FRACTION).any() for one in side.value_candidates())
    labels = [column.caption, *side.labels(known), *(side.table.titles if is_alone else ())]
    return Series(name, span, periods, levels[first_rows], labels)


class ExposureColumns(Section):
    date: Text | None = None
    value: Text | None = None


class ExposureSettings(SeriesFile):
    """`values` by year, or a `file` by year, quarter or month. `planned` is on the same scale."""

    values: dict[Text, Annotated[float, Field(gt=0)]] = Field(default={})
    file: TableFile | None = None
    columns: ExposureColumns = ExposureColumns()
    planned: float = Field(gt=0)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if bool(self.values) == bool(self.file):
            raise ValueError("give either values by year, as {2023: 410, 2024: 440}, or a file.")
        if odd := [year for year in self.values if not re.fullmatch(r"[12]\d{3}", year)]:
            raise ValueError(f"values go by calendar year, not by '{odd[0]}'. Or give a file.")
        return self


def read_exposure(
    settings: ExposureSettings,
    first: pd.Timestamp,
    last: pd.Timestamp,
    account: Account | None = None,
) -> pd.Series:
    """The value for each month from `first` to `last`, by the month's first day."""
    months, span = np.arange(np.datetime64(first, "M"), np.datetime64(last, "M") + 1), 12
    known = {int(year) - 1970: value for year, value in settings.values.items()}
    if settings.file:
        side = SeriesTable(settings.file, settings, settings.columns, _EXPOSURE_KEY, "amount")
        side.casting.require("date", *side.date_tests())
        column = side.value_column("value", lambda column: False, lambda column: True)
        series = read_series(side, column, "Exposure", account or Account())
        known, span = dict(zip(series.periods.tolist(), series.levels, strict=True)), series.months
    periods = months.astype(int) // span
    if missing := sorted(set(periods.tolist()) - known.keys()):
        starts = np.array(missing, int) * span
        lacking = listing(
            starts.astype("M8[M]").astype("M8[Y]" if span == 12 else "M8[M]").astype(str)
        )
        raise InputError(
            f"{_EXPOSURE_KEY} has no value for {lacking}. Add it, or count from a later "
            "frequency.start."
        )
    return pd.Series(
        [known[period] for period in periods], pd.DatetimeIndex(months.astype("M8[us]"))
    )
