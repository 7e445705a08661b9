"""The `data:` section of a study: where the losses are and how to read them."""

import datetime as dt
import json
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
    WrapValidator,
    field_validator,
    model_serializer,
    model_validator,
)

from oprisk_lib.findings import READERS, catalogue
from oprisk_lib.reading.dialect import Dialect, TableFile, Text, Texts, as_text
from oprisk_lib.schema import Section, as_day, as_window_end, suggest


def _as_column(value: Any) -> Any:
    return False if value is False or value == "false" else as_text(value)


def _as_month(value: Any) -> Any:
    if isinstance(value, dt.date):
        return f"{value:%Y-%m}"
    found = re.fullmatch(r"([12]\d{3})[-/](0?[1-9]|1[0-2])(-\d\d)?", str(value).strip())
    if not found:
        raise ValueError("write a month as 2019-06")
    return f"{found[1]}-{int(found[2]):02}"


Month = Annotated[str, BeforeValidator(_as_month)]
OptionalColumn = Annotated[str | Literal[False] | None, BeforeValidator(_as_column)]


class LossColumns(Section):
    """Column names. One left out is detected; `false` says that there is no such column."""

    date: Text | None = Field(default=None, description="Date of the loss or posting.")
    amount: Text | None = Field(
        default=None, description="The loss, net of recoveries unless gross."
    )
    business_line: OptionalColumn = Field(default=None, description="Business line.")
    event_type: OptionalColumn = Field(default=None, description="Event type.")
    gross: OptionalColumn = Field(default=None, description="The loss before recoveries.")
    recovery: OptionalColumn = Field(
        default=None, description="Recoveries other than from insurance."
    )
    insurance_recovery: OptionalColumn = Field(
        default=None, description="Insurance recoveries, which are never deducted."
    )
    recovery_date: Text | None = Field(
        default=None, description="When a row's recovery was booked. It is never detected."
    )
    insurance_date: Text | None = Field(
        default=None, description="When a row's insurance was booked. It is never detected."
    )
    provision: OptionalColumn = Field(default=None, description="Provisions; see `provisions`.")
    scale: OptionalColumn = Field(
        default=None, description="Each row's own scale: K or M, 1000, or a power of ten."
    )
    event_id: OptionalColumn = Field(default=None, description="Rows that share it are one loss.")
    currency: OptionalColumn = Field(default=None, description="Currency of the row's amounts.")
    country: OptionalColumn = Field(
        default=None, description="The column that filters call `country`."
    )
    entity: OptionalColumn = Field(
        default=None, description="The column that a step of the threshold calls `entity`."
    )


class Step(Section):
    """A threshold from one day on, for the losses that have every label that it names."""

    business_line: Text | None = Field(default=None, description="Only this business line.")
    event_type: Text | None = Field(default=None, description="Only this event type.")
    entity: Text | None = Field(default=None, description="Only this entity.")
    file: Text | None = Field(default=None, description="Only this one of the loss files.")
    start: dt.date | None = Field(default=None, alias="from", description="Its first day.")
    amount: float = Field(ge=0, description="The threshold, in nominal money.")

    _day = field_validator("start", mode="before")(as_day)

    @property
    def scope(self) -> dict[str, str]:
        return {key: label for key, label in self if isinstance(label, str)}

    @model_serializer
    def as_written(self) -> dict[str, Any]:
        start = {"from": self.start.isoformat()} if self.start else {}
        return {**self.scope, **start, "amount": self.amount}

    def as_yaml(self) -> str:
        pairs = [f"{key}: {json.dumps(x, ensure_ascii=False)}" for key, x in self.scope.items()]
        pairs += [f"from: {self.start}"] * bool(self.start)
        return f"{{{', '.join([*pairs, f'amount: {self.amount:.12g}'])}}}"


_AMOUNT: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(ge=0, allow_inf_nan=False)])
_STEPS: TypeAdapter[list[Step]] = TypeAdapter(Annotated[list[Step], Field(min_length=1)])


def _amount_or_steps(value: Any, _: object) -> float | list[Step]:
    """One or the other, so that a fault is not reported as a fault in both."""
    if isinstance(value, bool):
        raise ValueError(f"give a number, not {str(value).lower()}.")
    if isinstance(value, dict):
        raise ValueError("give an amount, or a list such as [{from: 2015-01-01, amount: 10000}].")
    if not isinstance(value, list | tuple):
        return _AMOUNT.validate_python(value)
    steps = _STEPS.validate_python(value)
    if len({(step.start, *step.scope.items()) for step in steps}) < len(steps):
        raise ValueError("two steps are for the same losses from the same day. Remove one.")
    return steps


Threshold = Annotated[float | list[Step], WrapValidator(_amount_or_steps)]


class SeriesFile(Dialect):
    """How to find one dated series in a table that may hold many."""

    select: dict[Text, Texts] = Field(
        default={}, description="Keep only rows with one of these values, for each column named."
    )
    period: Literal["day", "month", "quarter", "half-year", "year"] | None = Field(
        default=None, description="The period that a value is for; the file's shortest if unset."
    )


class IndexColumns(Section):
    date: Text | None = Field(
        default=None, description="Month, quarter or year of the index value."
    )
    index: Text | None = Field(
        default=None, description="The price level, not a rate of inflation."
    )


class PriceIndex(SeriesFile):
    file: TableFile = Field(description="Table of a monthly, quarterly or yearly price index.")
    reference: Month | None = Field(
        default=None,
        description="Month whose money all losses are stated in; the window's last if unset.",
    )
    values: Literal["level", "ratio", "percent"] | None = Field(
        default=None,
        description="Price levels, or the ratio to the period before, or the change in percent.",
    )
    columns: IndexColumns = Field(
        default=IndexColumns(), description="Column names, detected if unset."
    )


class RateColumns(Section):
    date: OptionalColumn = Field(
        default=None, description="Date or period of the rate, if rates vary."
    )
    currency: Text | None = Field(default=None, description="The foreign currency.")
    rate: Text | None = Field(default=None, description="The exchange rate.")


class Rates(SeriesFile):
    file: TableFile = Field(description="Table of exchange rates.")
    quote: Literal["direct", "indirect"] | None = Field(
        default=None,
        description="direct: reporting currency for one foreign unit; indirect: the inverse.",
    )
    base: Text | None = Field(
        default=None,
        description="The currency that the rates are against, if not the reporting one.",
    )
    series: dict[Text, Text] = Field(
        default={}, description="Headings or labels, each with what it is, such as USD per EUR."
    )
    columns: RateColumns = Field(
        default=RateColumns(), description="Column names, detected if unset."
    )


class DataSettings(Dialect):
    section: ClassVar[str] = "data"  # Its key in a study, by which messages name the settings.

    file: TableFile | Annotated[list[TableFile], Field(min_length=1)] = Field(
        description="The loss file, or a list of files that form one history."
    )
    columns: LossColumns = Field(
        default=LossColumns(), description="Column names, detected if unset."
    )
    threshold: Threshold = Field(
        default=0.0,
        description="Collection threshold, in nominal money, or a list of its steps.",
    )
    start: dt.date | None = Field(default=None, description="First day of the observation window.")
    end: dt.date | None = Field(default=None, description="Last day of the observation window.")
    year_end: int | None = Field(
        default=None, ge=1, le=12, description="The month with which financial years end."
    )
    dated_to: Literal["day", "month", "quarter", "half-year", "year"] | None = Field(
        default=None, description="The period that a date stands for; inferred if unset."
    )
    as_of: dt.date | None = Field(
        default=None, description="Dates after this day are in the future; today if unset."
    )
    bad_rows: Literal["stop", "exclude"] = Field(
        default="stop",
        description="Stop at unreadable rows, or exclude them and list them in the report.",
    )
    accept: Literal["all"] | Texts | Annotated[list[Text], Field(max_length=0)] = Field(
        default=[],
        description="The doubts about the files that are not to stop the reading, by their ids. "
        "With all, each is a serious finding.",
    )
    date_basis: Literal["accounting", "detection", "occurrence"] | None = Field(
        default=None, description="Which of several date columns dates a loss; accounting if unset."
    )
    sign: Literal["positive", "negative"] | None = Field(
        default=None, description="The sign that losses are booked with."
    )
    postings: Literal["movements", "totals"] | None = Field(
        default=None,
        description="Whether the rows of one event are added, or each is its total so far.",
    )
    provisions: Literal["included", "additional"] | None = Field(
        default=None,
        description="Whether the gross loss includes the provision or it is to be added.",
    )
    include: dict[Text, Texts] = Field(
        default={}, description="Keep only rows with one of these values, for each column named."
    )
    exclude: dict[Text, Texts] = Field(
        default={}, description="Leave out rows with one of these values in any column named."
    )
    business_lines: dict[Text, Text] = Field(
        default={},
        description="The file's business lines, each with the label to use in its place.",
    )
    event_types: dict[Text, Text] = Field(
        default={}, description="The file's event types, each with the label to use in its place."
    )
    currency: Text | None = Field(default=None, description="The reporting currency, such as EUR.")
    fixed_rates: dict[Text, Annotated[float, Field(gt=0)]] = Field(
        default={},
        description="Reporting currency for one unit of each foreign currency, at all dates.",
    )
    rates: Rates | None = Field(default=None, description="A table of exchange rates.")
    price_index: PriceIndex | None = Field(
        default=None, description="A price index, to state all losses in the money of one month."
    )

    @property
    def files(self) -> list[Path]:
        return self.file if isinstance(self.file, list) else [self.file]

    @property
    def steps(self) -> list[Step]:
        return self.threshold if isinstance(self.threshold, list) else [Step(amount=self.threshold)]

    @property
    def category_mappings(self) -> dict[str, dict[str, str]]:
        return {"business_line": self.business_lines, "event_type": self.event_types}

    @field_validator("columns", mode="before")
    @classmethod
    def _may_be_empty(cls, value: Any) -> Any:
        """YAML reads a `columns:` with only comments under it as null."""
        return {} if value is None else value

    _days = field_validator("start", "end", "as_of", mode="before")(as_day)
    _window = field_validator("start", "end")(as_window_end)

    @field_validator("accept")
    @classmethod
    def _known_doubts(cls, names: str | list[str]) -> str | list[str]:
        doubts = [name for name, entry in catalogue(READERS).items() if entry.stops_reading]
        for name in [] if names == "all" else names:
            if name not in doubts:
                raise ValueError(f"'{name}' is no doubt about a file. {suggest(name, doubts)}")
        return names

    @model_validator(mode="after")
    def _window_runs_forward(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(
                f"{self.section}.start, {self.start}, is after {self.section}.end, {self.end}"
            )
        return self
