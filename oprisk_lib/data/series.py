"""Dated series: the reader that price indices and exchange rates share, and the exposure."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from oprisk_lib.data.columns import (
    DATE_TESTS,
    ColumnRoles,
    ColumnTest,
    holds_days,
    holds_named_dates,
    holds_periods,
    named_columns,
)
from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import SeriesFile
from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.dates import PERIODS, SPANS, Dates, PartOfYear, date_kind, read_dates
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
    OpenQuestionError,
    Problems,
    RawColumn,
    RawTable,
    Source,
    matches,
)
from oprisk_lib.reading.text import mentions, quote, words
from oprisk_lib.schema import Section

_FRACTION = r"[-+]?[0-9]+[.,][0-9]+"
_WEIGHT = r"^(weights?|gewicht\w*|ponder\w+|pesos?)$"
_VALUE = r"value|valor|valeur|valore|wert|waarde|verdi|varde|indhold"

_EXPOSURE_KEY = "frequency.exposure"


class SeriesTable:
    """A file of dated series, with one observation to a row.

    `columns` is the study's section of column names, and `key` the file's section, such as
    "data.rates". `topic` is what the column of values would be called, such as "rate".
    """

    def __init__(
        self, file: Path, settings: SeriesFile, columns: Section, key: str, topic: str
    ) -> None:
        def score(sheet: RawTable) -> int:
            numeric = [column for column in sheet.columns if holds_values(column)]
            if not numeric:
                return 0
            is_named = any(column.mentions(topic) for column in numeric)
            is_dated = len(numeric) > 2 or any(
                holds_periods(column) or holds_days(column) for column in sheet.columns
            )
            return (3 if is_named else 1) + is_dated

        named = named_columns(columns)
        table = read_table(Source(file, key, settings, is_series=True), named, score)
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
        self.key = key
        self.span = SPANS.get(settings.period or "")
        self.roles = ColumnRoles(self.table, columns)
        self.problems = Problems(self.table)
        self._in_place = self.table.bad_field_count == 0
        self.remedy = (
            f"Correct or remove them in {key}.file, or check {key}.columns and {key}.select."
        )
        self._filled: dict[RawColumn, np.ndarray] = {}

    def date_tests(self) -> list[ColumnTest]:
        """The tests for the column of dates, in order of preference.

        The day of an update, or a date that never changes, is taken only if no other column can be.
        """

        def moves(column: RawColumn) -> bool:
            is_stamp = column.mentions("update", "other date") or re.search(
                "release|publi[sc]", words(column.name)
            )
            return not is_stamp and len(set(column.sample)) > 1

        def is_time_period(column: RawColumn) -> bool:
            return words(column.name) == "time period" and any(map(date_kind, column.sample))

        def counts_years(column: RawColumn) -> bool:
            others = (one for one in self.table.columns if one is not column)
            is_rate = column.mentions("rate", "index") or not any(map(holds_values, others))
            is_month = matches(column.text, r"(19|20)\d\d(0[1-9]|1[0-2])").all()
            return (holds_years(column) or bool(is_month)) and not is_rate

        moving = [
            lambda column, test=test: moves(column) and test(column)
            for test in (holds_days, holds_periods, holds_named_dates, counts_years)
        ]
        return [is_time_period, *moving, *DATE_TESTS]

    def value_candidates(self) -> list[RawColumn]:
        """The columns without a role that hold numbers, other than periods and weights."""
        return self.roles.candidates(
            lambda column: (
                holds_values(column)
                and not column.mentions("period")
                and not holds_months(column)
                and not re.search(_WEIGHT, words(column.name))
            )
        )

    def value_column(self, role: str, is_named: ColumnTest, could_be: ColumnTest) -> RawColumn:
        """Assign and return the column of values, which has the `role`.

        One that `is_named` is preferred to one that merely `could_be` it.
        """

        def holding(test: ColumnTest) -> ColumnTest:
            return lambda column: test(column) and holds_values(column)

        candidates = self.value_candidates()
        return self.roles.require(
            role,
            lambda column: column is self.gathered or words(column.name) == "obs value",
            holding(is_named),
            holding(lambda column: re.fullmatch(_VALUE, words(column.name))),
            holding(lambda column: column in candidates and could_be(column)),
        )

    def dates(self, monthly: bool = False) -> Dates:
        """Each row's date or period. `monthly` says that the series is not daily."""
        column = whole_period(self.table, self.roles.assigned["date"])
        dates = read_dates(self.table, column, self._in_place, monthly)
        self.problems.add(np.isnat(dates.days), column, "not a date")
        return dates

    def values(self, columns: Sequence[RawColumn], any_scale: bool = False) -> list[np.ndarray]:
        """The numbers in each column, with NaN for an unpublished or unreadable cell.

        `any_scale` is that of `read_numbers`.
        """
        bare = [without_flags(column) for column in columns]
        read = read_numbers(self.table, bare, self._in_place, any_scale)
        for column, numbers in zip(columns, read, strict=True):
            self._filled[column] = ~numbers.column.blank
            flags = int(((numbers.column.text != column.text) & ~numbers.column.blank).sum())
            if flags:
                remark = f"passed over, on {plural(flags, 'value')} of {column.name}"
                self.table.log.record("Flags", remark)
        return [numbers.values for numbers in read]

    def is_filled(self, column: RawColumn) -> np.ndarray:
        """Marks the cells that are not blank, in a column that `values` has read."""
        return self._filled[column]

    def require_positive(self, column: RawColumn, values: np.ndarray, rows: np.ndarray) -> None:
        """Record a problem where one of `rows` is filled, but its value is not above zero."""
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
        column: RawColumn,
        dates: Dates,
        rows: np.ndarray,
        is_unfit: Callable[[str], object] = lambda label: False,
    ) -> np.ndarray:
        """Those of `rows` that form a single series in `column`.

        Where other columns tell several series apart, all but one must have a label that
        `is_unfit`. Otherwise it raises `OpenQuestionError`.
        """
        filled = np.flatnonzero(rows & self._filled[column] & ~np.isnat(dates.days))
        seen = pd.DataFrame({"day": dates.days[filled], "months": dates.months[filled]})
        cells = column.text.iloc[filled].to_numpy()

        def clashes(keys: pd.DataFrame) -> int:
            return int(keys.assign(cell=cells).drop_duplicates().duplicated([*keys]).sum())

        left = clashes(seen)
        if not left:
            return rows
        labels = {
            f"label {place}": other
            for place, other in enumerate(self.table.columns)
            if other is not column and other is not self.roles.assigned.get("date")
            if not matches(other.text, _FRACTION).all()
        }
        texts = pd.DataFrame(
            {key: column.text.iloc[filled].to_numpy() for key, column in labels.items()}
        )
        varied = [key for key in texts if 1 < texts[key].nunique() <= max(len(texts) / 2, 2)]
        telling: list[str] = []
        while left and varied:
            after = {key: clashes(seen.join(texts[[*telling, key]])) for key in varied}
            best = min(after, key=after.__getitem__)
            if after[best] == left:
                break
            left = after[best]
            telling = [*telling, best]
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
        """Stop at unreadable rows, or else add the table's log to `account` under `title`."""
        self.problems.stop_if_any(np.ones(len(self.table), bool), self.remedy)
        log = self.table.log
        lines = [
            (f"{title}: {label.lower()}", value)
            for label, value in self.roles.reading() + log.reading
        ]
        account.record(title, self.table.name)
        account.merge(replace(log, reading=lines))


@dataclass(frozen=True)
class LevelSeries:
    """The `levels` in rising `periods`, which count spans of `months` from January 1970.

    `labels` are what the file says of them, from the heading outwards.
    """

    name: str
    months: int
    periods: np.ndarray
    levels: np.ndarray
    labels: Sequence[str] = ()

    def label(self, period: int) -> str:
        """A period's name, such as '2019-03', '2019-Q1' or '2019'."""
        year, month = divmod(int(period) * self.months, 12)
        return f"{1970 + year}{PartOfYear(self.months, month // self.months + 1).suffix}"


def is_change(label: str) -> bool:
    """Whether a heading or label speaks of a rate of change. Eurostat's codes for one are RCH."""
    pattern = (
        r"\b(rch|pch|pct|per ?cent\w*|prozent|growth|(annual|monthly) rate|\w*steigerung\w*)\b"
    )
    return "%" in label or mentions(label, "change") or bool(re.search(pattern, words(label)))


def read_series(
    observations: SeriesTable,
    column: RawColumn,
    title: str,
    account: Account,
    any_scale: bool = False,
    is_unfit: Callable[[str], object] = is_change,
    floor: float = 0,
) -> LevelSeries:
    """The series in `column`, with one value for each of the shortest periods in the file.

    Each value must be above the `floor`. The reading is recorded in `account` under `title`.
    `any_scale` and `is_unfit` are passed to the methods of `observations`.
    """
    dates = observations.dates(monthly=True)
    (levels,) = observations.values([column], any_scale)
    rows = observations.of_one_period(dates, np.ones(len(levels), bool))
    rows = observations.one_series(column, dates, rows, is_unfit)
    observations.require_positive(column, levels - floor, rows)
    observations.close(title, account)

    known = rows & ~np.isnan(levels)
    name = observations.table.name
    key = observations.key
    role = list(observations.roles.names)[-1]
    if not known.any():
        raise InputError(
            f"{name} holds no {role} value. Check {observations.roles.key(role)} and {key}.period."
        )
    # The longer periods beside the shortest are their averages.
    span = max(int(dates.months[known].min()), 1)
    known &= dates.months <= span
    months = dates.days[known].astype("M8[M]").astype(int)
    levels = levels[known]
    # A yearly or quarterly index is often dated by a day or month in each period.
    steps = np.diff(np.unique(months))
    sizes = (size for size in (3, 12) if len(steps) and not (steps % size).any())
    span = observations.span or max([span, *sizes])
    periods, first_rows, inverse = np.unique(months // span, return_index=True, return_inverse=True)
    clash = np.isin(inverse, inverse[levels != levels[first_rows][inverse]])
    if clash.any():
        lines = listing(np.unique(observations.table.lines[known][clash]).astype(str))
        raise InputError(
            f"{name} has different values for one {PERIODS[span]}, on lines {lines}. Keep one "
            f"value for each period, or check {observations.roles.key('date')} and {key}.select."
        )
    account.record(f"{title}: period", PERIODS[span])
    # A title may speak of any of several columns.
    is_alone = not any(
        matches(column.text, _FRACTION).any() for column in observations.value_candidates()
    )
    labels = [
        column.caption,
        *observations.labels(known),
        *(observations.table.titles if is_alone else ()),
    ]
    return LevelSeries(name, span, periods, levels[first_rows], labels)


class ExposureColumns(Section):
    """The exposure's column names. One that is left out is detected."""

    date: Text | None = None
    value: Text | None = None


class ExposureSettings(SeriesFile):
    """A measure of the bank's size over time, such as income, with which losses grow.

    It is given as `values` by year, or as a `file` by year, quarter or month. `planned` is the
    coming year's, on the same scale.
    """

    values: dict[Text, Annotated[float, Field(gt=0)]] = Field(default={})
    file: TableFile | None = None
    columns: ExposureColumns = ExposureColumns()
    planned: float = Field(gt=0)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if bool(self.values) == bool(self.file):
            raise ValueError("give either values by year, as {2023: 410, 2024: 440}, or a file.")
        odd = [year for year in self.values if not re.fullmatch(r"[12]\d{3}", year)]
        if odd:
            raise ValueError(f"values go by calendar year, not by '{odd[0]}'. Or give a file.")
        return self


def read_exposure(
    settings: ExposureSettings,
    first: pd.Timestamp,
    last: pd.Timestamp,
    account: Account | None = None,
) -> pd.Series:
    """The exposure in each month from `first` to `last`, indexed by the month's first day.

    The reading of a file is recorded in `account`, if one is given.
    """
    months = np.arange(np.datetime64(first, "M"), np.datetime64(last, "M") + 1)
    span = 12
    known = {int(year) - 1970: value for year, value in settings.values.items()}
    if settings.file:
        observations = SeriesTable(
            settings.file, settings, settings.columns, _EXPOSURE_KEY, "amount"
        )
        observations.roles.require("date", *observations.date_tests())
        column = observations.value_column("value", lambda column: False, lambda column: True)
        series = read_series(observations, column, "Exposure", account or Account())
        known = dict(zip(series.periods.tolist(), series.levels, strict=True))
        span = series.months
    periods = months.astype(int) // span
    missing = sorted(set(periods.tolist()) - known.keys())
    if missing:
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
