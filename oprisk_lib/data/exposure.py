"""A measure of the bank's size over time, such as income, with which its losses grow."""

import re
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from oprisk_lib.data.account import Account
from oprisk_lib.data.series import SeriesTable, read_series
from oprisk_lib.data.settings import SeriesFile
from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.reading.dialect import TableFile, Text
from oprisk_lib.schema import Section

KEY = "frequency.exposure"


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
        side = SeriesTable(settings.file, settings, settings.columns, KEY, "amount")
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
            f"{KEY} has no value for {lacking}. Add it, or count from a later frequency.start."
        )
    return pd.Series(
        [known[period] for period in periods], pd.DatetimeIndex(months.astype("M8[us]"))
    )
