"""External losses: other banks' losses, restated in this bank's money and to its size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from oprisk_lib import formats
from oprisk_lib.data.cells import Cell
from oprisk_lib.data.describe import CELL
from oprisk_lib.data.history import LossHistory
from oprisk_lib.data.load import load_losses
from oprisk_lib.data.settings import DataSettings, LossColumns, Span, Threshold
from oprisk_lib.data.taxonomy import UNASSIGNED
from oprisk_lib.data.window import WINDOW_INFERRED
from oprisk_lib.distributions import Array, Counts
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.reading.dialect import Text
from oprisk_lib.schema import Whole

EXTERNAL_SCALED_BY_SIZE = FindingType(
    "external-scaled-by-size",
    topic="sources",
    levels=["note", "warning"],
    when=(
        "External losses are scaled by size. A warning if the median factor is under 1, the bank "
        "is outside the others' sizes, or a fitted exponent is outside 0 to 1 or has a standard "
        "error over 0.1."
    ),
    advice=(
        "Keep the evidence for the sizes and the exponent, and try other exponents: the interval "
        "for capital holds it fixed."
    ),
    articles=["25(d)"],
    assumption="external losses",
)


_OTHER_UNIT = 100  # A size this many times beyond all others is taken for a slip of the unit.
_LARGE_STANDARD_ERROR = 0.1  # A standard error of the exponent.

_LOWEST = -0.5
_HIGHEST = 1.5
_TRIED = np.linspace(_LOWEST, _HIGHEST, 101)
_Z95 = 1.959964
_APART = 1e4  # More than any two logs differ by, so that no loss is ranked in another's cell.


class ExternalColumns(LossColumns):
    """The column names of `data`, and `size` for that of the bank that had the loss."""

    size: Text | None = None


class ExternalSettings(DataSettings):
    """Every key of `data`, for the external file, and how far its losses count."""

    section: ClassVar[str] = "external"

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

    @field_validator("coverage")
    @classmethod
    def _has_no_coverage(cls, spans: list[Span]) -> list[Span]:
        if spans:
            raise ValueError(
                "external losses are never counted over time, so they need no coverage. To leave "
                "some out, use external.start, external.end or external.exclude."
            )
        return spans

    @model_validator(mode="after")
    def _sizes_come_together(self) -> Self:
        given = [self.columns.size is not None, self.own_size is not None]
        if (any(given) or self.size_exponent is not None) and not all(given):
            raise ValueError(
                "to scale losses by size, give both external.columns.size and external.own_size."
            )
        return self


def load_external(
    settings: ExternalSettings, data: DataSettings, internal: LossHistory
) -> LossHistory:
    """Read the external losses, and scale them as `settings` say.

    They are stated in the currency and prices of `internal`, the bank's losses, which were read
    with the settings `data`.
    """
    index = settings.price_index or data.price_index
    if index and not internal.reference_month:
        raise InputError(
            "external.price_index would restate the external losses while the bank's own stay "
            "nominal. Give data.price_index too, or neither."
        )
    if index and index.reference not in (None, internal.reference_month):
        raise InputError(
            f"external.price_index.reference is {index.reference}, but the bank's losses are in "
            f"the money of {internal.reference_month}. Leave it out."
        )
    inherited: dict[str, Any] = {"currency": settings.currency or internal.currency}
    if index:
        inherited["price_index"] = index.model_copy(update={"reference": internal.reference_month})
    try:
        history = load_losses(settings.model_copy(update=inherited))
    except InputError as error:
        raise InputError(f"In the external losses: {error}") from None
    if history.currency != internal.currency:
        raise InputError(
            f"The external losses are in {history.currency}, and the bank's own in "
            f"{internal.currency or 'no stated currency'}. Set data.currency, leave out "
            "external.currency, and give any rates in external.fixed_rates or external.rates."
        )
    findings = [
        replace(finding, message=f"External losses: {finding.message}")
        for finding in history.findings
        # External losses are never counted, so their window does not matter.
        if finding.id != WINDOW_INFERRED.id
    ]
    history = replace(history, findings=findings, bookings=None)
    if settings.own_size:
        history = _scale_by_size(history, settings.own_size, settings.size_exponent)
    events = history.events.copy()
    steps = history.thresholds
    events[events.columns.intersection(["amount", "threshold"])] *= settings.scale
    return replace(
        history,
        events=events,
        threshold=history.threshold * settings.scale,
        thresholds=None if steps is None else steps.assign(amount=steps["amount"] * settings.scale),
    )


def losses_like(
    external: LossHistory, cells: Sequence[Cell], internal: LossHistory
) -> pd.DataFrame:
    """The external losses in `cells`, matched on whichever labels both histories have."""
    axes = [
        axis
        for axis in CELL
        if all((history.events[axis] != UNASSIGNED).any() for history in (external, internal))
    ]
    events = external.events
    if axes:
        wanted = pd.MultiIndex.from_frame(pd.DataFrame(cells, columns=CELL)[axes])
        events = events[pd.MultiIndex.from_frame(events[axes]).isin(wanted)]
    return events


def _scale_by_size(history: LossHistory, own_size: float, stated: float | None) -> LossHistory:
    """The history with each loss and threshold times (own_size / `bank_size`) ^ exponent.

    The exponent is fitted unless it is `stated`.
    """
    events = history.events.drop(columns="group", errors="ignore")
    sizes = events["bank_size"].to_numpy()
    span = f"{formats.amount(sizes.min())} to {formats.amount(sizes.max())}"
    if not sizes.min() / _OTHER_UNIT < own_size < sizes.max() * _OTHER_UNIT:
        raise InputError(
            f"external.own_size is {formats.amount(own_size)}, but the sizes in the external file "
            f"run from {span}. Give it in the unit of external.columns.size."
        )
    events = events.assign(threshold=events.get("threshold", history.threshold))
    exponent, source, is_uncertain = _exponent(events) if stated is None else (stated, "", False)
    factors = (own_size / sizes) ** exponent
    # Further down only the largest banks report, and a few of their losses would decide what
    # share of all losses is large.
    typical = float(np.quantile(factors, 0.5, method="lower"))
    floor = history.threshold * typical
    scaled = events.assign(
        amount=events["amount"] * factors,
        threshold=np.maximum(events["threshold"] * factors, floor),
    )
    kept = scaled["amount"] >= floor

    is_outside = not sizes.min() <= own_size <= sizes.max()
    text = [
        "Each external loss is scaled by the ratio of this bank's size to its own bank's, to the "
        f"power of {formats.number(exponent, 3)}, {source or 'as the study states'}.",
        f"This bank's size is {formats.amount(own_size)}, {'outside' if is_outside else 'within'} "
        f"the others' range of {span}.",
        f"The factors run from {formats.number(factors.min(), 3)} to "
        f"{formats.number(factors.max(), 3)}, with a median of {formats.number(typical, 3)}.",
    ]
    ledger = history.ledger
    excluded = history.excluded
    under = int((~kept).sum())
    if under:
        text.append(
            f"That leaves out {formats.plural(under, 'loss')}, under the median bank's threshold."
        )
        lost = events["amount"][~kept].sum()
        last, rows, amount = ledger.iloc[-1]
        steps = [("Under the threshold once scaled by size", -under, -lost)]
        ending = pd.DataFrame([*steps, (last, rows - under, amount - lost)], columns=ledger.columns)
        ledger = pd.concat([ledger.iloc[:-1], ending], ignore_index=True)
        excluded = excluded | {"under_scaled_threshold": under}
    is_material = is_outside or is_uncertain or typical < 1
    found = Finding.of(
        EXTERNAL_SCALED_BY_SIZE, " ".join(text), "warning" if is_material else "note"
    )
    return replace(
        history,
        events=scaled[kept].reset_index(drop=True),
        threshold=floor,
        thresholds=None,
        ledger=ledger,
        excluded=excluded,
        findings=[*history.findings, found],
    )


def _exponent(events: pd.DataFrame) -> tuple[float, str, bool]:
    """The fitted exponent, the words that describe it, and whether it is uncertain."""
    fit = fit_exponent(
        amounts=events["amount"].to_numpy(float),
        thresholds=events["threshold"].to_numpy(float),
        sizes=events["bank_size"].to_numpy(float),
        cells=events.groupby(CELL).ngroup().to_numpy(),
    )
    words = (
        f"fitted with a standard error of {formats.number(fit.standard_error, 2)} (95% interval "
        f"{formats.fixed(fit.low)} to {formats.fixed(fit.high)})"
    )
    return fit.value, words, fit.standard_error > _LARGE_STANDARD_ERROR or not 0 <= fit.value <= 1


class Exponent(NamedTuple):
    """The estimate and its 95% interval."""

    value: float
    low: float
    high: float

    @property
    def standard_error(self) -> float:
        """The standard error that the interval's width implies."""
        return (self.high - self.low) / (2 * _Z95)


def fit_exponent(amounts: Array, thresholds: Array, sizes: Array, cells: Counts) -> Exponent:
    """Estimate the exponent at which scaled losses no longer depend on size, within cells.

    The arguments have an entry for each loss: its amount, its reporting threshold, its bank's size
    and a number for its cell.

    A regression of log loss on log size is biased towards zero, as a small bank reports only its
    largest losses. This is the log-rank estimate for truncated regression, which assumes no family.
    The interval holds the exponents around it that the test does not reject.
    """
    logs = np.log(np.maximum([thresholds, amounts], np.finfo(float).tiny)) + _APART * cells
    log_sizes = np.log(sizes / np.median(sizes))
    scaled = (logs - exponent * log_sizes for exponent in _TRIED)
    scores = np.array([_score(entries, exits, log_sizes) for entries, exits in scaled])
    rejected = np.flatnonzero(np.abs(scores) > _Z95)
    turns = np.flatnonzero(np.diff(np.sign(scores[rejected])))
    if len(turns) != 1:
        raise InputError(
            f"The external losses do not determine an exponent of size between {_LOWEST:g} and "
            f"{_HIGHEST:g}. They are too few, their banks too alike in size, or their tail too "
            "near a Pareto's, which looks the same at every scale. State external.size_exponent."
        )
    between = slice(rejected[turns[0]], rejected[turns[0] + 1] + 1)
    # Sorting irons out the score's small steps back, so that it passes each level once.
    rising = np.sort(scores[between] * np.sign(scores[between][-1]))
    return Exponent(*np.interp([0, -_Z95, _Z95], rising, _TRIED[between]).tolist())


def _score(entries: Array, exits: Array, log_sizes: Array) -> float:
    """The log-rank statistic, which is standard normal if losses do not depend on size.

    The size of each loss's bank is compared with the risk set: the losses that reach its amount,
    and that would have been reported at it.
    """
    by_entry = np.argsort(entries)
    by_exit = np.argsort(exits)
    entered = entries[by_entry].searchsorted(exits[by_exit], side="right")
    left = exits[by_exit].searchsorted(exits[by_exit], side="left")

    def mean_at_risk(values: Array) -> Array:
        come, gone = (np.append(0, np.cumsum(values[order])) for order in (by_entry, by_exit))
        return (come[entered] - gone[left]) / (entered - left)

    means = mean_at_risk(log_sizes)
    variance = np.sum(mean_at_risk(log_sizes**2) - means**2)
    # Where no two sizes meet, only rounding is left of it.
    return float(np.sum(log_sizes[by_exit] - means) / np.sqrt(variance)) if variance > 1e-4 else 0.0
