"""The `data:` section of a study: where the losses are and how to read them.

The keys are explained in docs/study.md.
"""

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

    date: Text | None = None
    amount: Text | None = None
    business_line: OptionalColumn = None
    event_type: OptionalColumn = None
    gross: OptionalColumn = None
    recovery: OptionalColumn = None
    insurance_recovery: OptionalColumn = None
    recovery_date: Text | None = None
    insurance_date: Text | None = None
    provision: OptionalColumn = None
    scale: OptionalColumn = None
    event_id: OptionalColumn = None
    currency: OptionalColumn = None
    country: OptionalColumn = None
    entity: OptionalColumn = None


class Scoped(Section):
    """A setting that applies from one day on, to the losses that have every label it names."""

    business_line: Text | None = None
    event_type: Text | None = None
    entity: Text | None = None
    file: Text | None = None
    start: dt.date | None = Field(default=None, alias="from")

    _day = field_validator("start", mode="before")(as_day)

    @property
    def scope(self) -> dict[str, str]:
        """The labels that it names, such as {"business_line": "Retail Banking"}."""
        return {key: label for key, label in self if isinstance(label, str)}

    def _yaml_pairs(self) -> list[str]:
        pairs = [f"{key}: {json.dumps(x, ensure_ascii=False)}" for key, x in self.scope.items()]
        if self.start:
            pairs.append(f"from: {self.start}")
        return pairs


class Step(Scoped):
    """A collection threshold from one day on, for the losses that have every label it names."""

    amount: float = Field(ge=0)

    @model_serializer
    def as_written(self) -> dict[str, Any]:
        """The step as a study file has it."""
        start = {"from": self.start.isoformat()} if self.start else {}
        return {**self.scope, **start, "amount": self.amount}

    def as_yaml(self) -> str:
        """The step as one line of YAML, to quote in advice."""
        pairs = [*self._yaml_pairs(), f"amount: {self.amount:.12g}"]
        return f"{{{', '.join(pairs)}}}"


class Span(Scoped):
    """The days, inclusive, on which the losses that have every label it names were recorded."""

    end: dt.date | None = Field(default=None, alias="to")

    _last_day = field_validator("end", mode="before")(as_day)

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if not (self.start or self.end):
            raise ValueError("give `from`, `to` or both: the time in which losses were recorded.")
        if self.start and self.end and self.start > self.end:
            raise ValueError(
                f"`from`, {self.start}, is after `to`, {self.end}. For a break in the record, give "
                "one entry with `to` and another with `from`."
            )
        return self

    @model_serializer
    def as_written(self) -> dict[str, Any]:
        """The span as a study file has it."""
        days = {"from": self.start, "to": self.end}
        return self.scope | {key: day.isoformat() for key, day in days.items() if day}

    def as_yaml(self) -> str:
        """The span as one line of YAML, to quote in advice."""
        pairs = self._yaml_pairs()
        if self.end:
            pairs.append(f"to: {self.end}")
        return f"{{{', '.join(pairs)}}}"


_AMOUNT: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(ge=0, allow_inf_nan=False)])
_STEPS: TypeAdapter[list[Step]] = TypeAdapter(Annotated[list[Step], Field(min_length=1)])


def _amount_or_steps(value: Any, _: object) -> float | list[Step]:
    """Validate as one or the other, so that a fault is not reported for both."""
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

    select: dict[Text, Texts] = Field(default={})
    period: Literal["day", "month", "quarter", "half-year", "year"] | None = None


class IndexColumns(Section):
    """The price index's column names. One that is left out is detected."""

    date: Text | None = None
    index: Text | None = None


class PriceIndex(SeriesFile):
    """A price index, by which all losses are stated in the money of one month."""

    file: TableFile
    reference: Month | None = None
    values: Literal["level", "ratio", "percent"] | None = None
    columns: IndexColumns = IndexColumns()


class RateColumns(Section):
    """The column names of a table of rates. One that is left out is detected."""

    date: OptionalColumn = None
    currency: Text | None = None
    rate: Text | None = None


class Rates(SeriesFile):
    """A table of exchange rates."""

    file: TableFile
    quote: Literal["direct", "indirect"] | None = None
    base: Text | None = None
    series: dict[Text, Text] = Field(default={})
    columns: RateColumns = RateColumns()


class DataSettings(Dialect):
    """The loss files, and how their rows become losses."""

    section: ClassVar[str] = "data"  # Its key in a study, by which messages name the settings.

    file: TableFile | Annotated[list[TableFile], Field(min_length=1)]
    columns: LossColumns = LossColumns()
    threshold: Threshold = 0.0
    censored_at: list[Annotated[float, Field(gt=0)]] = Field(default=[])
    start: dt.date | None = None
    end: dt.date | None = None
    coverage: list[Span] = Field(default=[])
    year_end: int | None = Field(default=None, ge=1, le=12)
    dated_to: Literal["day", "month", "quarter", "half-year", "year"] | None = None
    as_of: dt.date | None = None
    bad_rows: Literal["stop", "exclude"] = "stop"
    accept: Literal["all"] | Texts | Annotated[list[Text], Field(max_length=0)] = Field(default=[])
    date_basis: Literal["accounting", "detection", "occurrence"] | None = None
    sign: Literal["positive", "negative"] | None = None
    postings: Literal["movements", "totals"] | None = None
    provisions: Literal["included", "additional"] | None = None
    include: dict[Text, Texts] = Field(default={})
    exclude: dict[Text, Texts] = Field(default={})
    business_lines: dict[Text, Text] = Field(default={})
    event_types: dict[Text, Text] = Field(default={})
    currency: Text | None = None
    fixed_rates: dict[Text, Annotated[float, Field(gt=0)]] = Field(default={})
    rates: Rates | None = None
    price_index: PriceIndex | None = None

    @property
    def files(self) -> list[Path]:
        """The loss files, as a list even if there is one."""
        return self.file if isinstance(self.file, list) else [self.file]

    @property
    def steps(self) -> list[Step]:
        """The threshold as a list of steps, even if it is one amount."""
        return self.threshold if isinstance(self.threshold, list) else [Step(amount=self.threshold)]

    @property
    def category_mappings(self) -> dict[str, dict[str, str]]:
        """The study's mappings of labels, under "business_line" and "event_type"."""
        return {"business_line": self.business_lines, "event_type": self.event_types}

    @field_validator("columns", mode="before")
    @classmethod
    def _may_be_empty(cls, value: Any) -> Any:
        """YAML reads a `columns:` with only comments under it as null."""
        return {} if value is None else value

    @field_validator("coverage", mode="before")
    @classmethod
    def _as_spans(cls, value: Any) -> Any:
        if value is None:
            return []
        return [value] if isinstance(value, dict | Span) else value

    @field_validator("censored_at", mode="before")
    @classmethod
    def _as_limits(cls, value: Any) -> Any:
        if value is None:
            return []
        limits = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(limit, bool | dict) for limit in limits):
            raise ValueError("give the amount at which losses are recorded, or a list of such.")
        return limits

    _days = field_validator("start", "end", "as_of", mode="before")(as_day)
    _window = field_validator("start", "end")(as_window_end)

    @field_validator("accept")
    @classmethod
    def _known_ambiguities(cls, names: str | list[str]) -> str | list[str]:
        known = [name for name, entry in catalogue(READERS).items() if entry.stops_reading]
        if names == "all":
            return names
        for name in names:
            if name not in known:
                raise ValueError(f"'{name}' is no doubt about a file. {suggest(name, known)}")
        return names

    @model_validator(mode="after")
    def _window_runs_forward(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(
                f"{self.section}.start, {self.start}, is after {self.section}.end, {self.end}"
            )
        return self
