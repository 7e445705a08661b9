"""Other banks' losses, in the money of the bank's own."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from pydantic import Field, field_validator, model_validator

from oprisk_lib.data.cells import Cell
from oprisk_lib.data.describe import CELL
from oprisk_lib.data.history import LossHistory
from oprisk_lib.data.load import load_losses
from oprisk_lib.data.settings import DataSettings, LossColumns, Threshold
from oprisk_lib.data.sizes import scale_by_size
from oprisk_lib.data.taxonomy import UNASSIGNED
from oprisk_lib.errors import InputError
from oprisk_lib.reading.dialect import Text
from oprisk_lib.schema import Whole


class ExternalColumns(LossColumns):
    size: Text | None = Field(
        default=None, description="The size of the bank that had the loss. It is never detected."
    )


class ExternalSettings(DataSettings):
    """Every key of `data`, for the external file, and how far its losses count."""

    threshold: Threshold
    weight: float | None = Field(None, ge=0, le=1)  # With none, they are evidence on the tails.
    scale: float = Field(1, gt=0)
    fewest_losses: Whole = Field(30, ge=10)
    columns: ExternalColumns = ExternalColumns()
    own_size: float | None = Field(None, gt=0)
    size_exponent: float | None = Field(None, ge=0, le=1)

    @field_validator("columns", mode="before")
    @classmethod
    def _may_be_those_of_data(cls, value: Any) -> Any:
        return value.model_dump(exclude_unset=True) if type(value) is LossColumns else value

    @model_validator(mode="after")
    def _sizes_come_together(self) -> Self:
        given = [self.columns.size is not None, self.own_size is not None]
        if (any(given) or self.size_exponent is not None) and not all(given):
            raise ValueError(
                "to scale losses by size, give both external.columns.size and external.own_size."
            )
        return self


def load_external(settings: ExternalSettings, data: DataSettings, own: LossHistory) -> LossHistory:
    """Read them as `own` was read, in its currency and prices, and scale them as the study says."""
    index = settings.price_index or data.price_index
    if index and not own.reference_month:
        raise InputError(
            "external.price_index would restate the external losses while the bank's own stay "
            "nominal. Give data.price_index too, or neither."
        )
    if index and index.reference not in (None, own.reference_month):
        raise InputError(
            f"external.price_index.reference is {index.reference}, but the bank's losses are in "
            f"the money of {own.reference_month}. Leave it out."
        )
    inherited: dict[str, Any] = {"currency": settings.currency or own.currency}
    if index:
        inherited["price_index"] = index.model_copy(update={"reference": own.reference_month})
    try:
        history = load_losses(settings.model_copy(update=inherited))
    except InputError as error:
        raise InputError(f"In the external losses: {_rekeyed(str(error))}") from None
    if history.currency != own.currency:
        raise InputError(
            f"The external losses are in {history.currency}, and the bank's own in "
            f"{own.currency or 'no stated currency'}. Set data.currency, leave out "
            "external.currency, and give any rates in external.fixed_rates or external.rates."
        )
    findings = [
        replace(f, message=f"External losses: {_rekeyed(f.message)}", advice=_rekeyed(f.advice))
        for f in history.findings
        if f.id != "window-inferred"  # They are never counted, so their window does not matter.
    ]
    history = replace(history, findings=findings, bookings=None)
    if settings.own_size:
        history = scale_by_size(history, settings.own_size, settings.size_exponent)
    events, steps = history.events.copy(), history.thresholds
    events[events.columns.intersection(["amount", "threshold"])] *= settings.scale
    return replace(
        history,
        events=events,
        threshold=history.threshold * settings.scale,
        thresholds=None if steps is None else steps.assign(amount=steps["amount"] * settings.scale),
    )


def losses_like(external: LossHistory, cells: Sequence[Cell], own: LossHistory) -> pd.DataFrame:
    """The external losses in `cells`, matched on whichever labels both files have."""
    axes = [a for a in CELL if all((h.events[a] != UNASSIGNED).any() for h in (external, own))]
    events = external.events
    if axes:
        wanted = pd.MultiIndex.from_frame(pd.DataFrame(cells, columns=CELL)[axes])
        events = events[pd.MultiIndex.from_frame(events[axes]).isin(wanted)]
    return events


def _rekeyed(text: str) -> str:
    """The reader names the keys of the `data` section."""
    return re.sub(r"(?<![\w/.-])data\.(?!csv|xls|txt|ods|tsv)(?=[a-z])", "external.", text)
