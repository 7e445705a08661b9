"""The risk measures read from the annual loss distribution."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from oprisk_lib import formats
from oprisk_lib.aggregation import Estimate, Model, fft, total
from oprisk_lib.representation import Card, Shown
from oprisk_lib.schema import Section

# Frachot, Georges and Roncalli (2001), as given in González (2020), table 3.
RATING_LEVELS = {"BBB": 0.9975, "A": 0.999, "AA": 0.9995, "AAA": 0.9997}

USUAL_LEVELS = (0.9, 0.95, 0.99, 0.999, 0.9999)

MEASURE_TITLES = {
    "car": "Capital at risk",
    "risk_appetite": "Risk appetite",
    "expected_loss": "Expected loss",
    "unexpected_loss": "Unexpected loss",
    "expected_shortfall": "Expected shortfall",
    "risk_tolerance": "Risk tolerance",
    "risk_capacity": "Risk capacity",
}


Confidence = Annotated[float, Field(ge=0.5, le=0.99999)]


class CapitalSettings(Section):
    """The study's `capital` section. A target `rating` sets `level`."""

    level: Confidence = 0.999
    rating: Literal["BBB", "A", "AA", "AAA"] | None = None
    appetite_level: float = Field(0.95, ge=0.5, lt=1)
    more_levels: list[Confidence] | None = Field(None, max_length=8)
    basis: Literal["total", "unexpected_loss"] = "total"

    @model_validator(mode="before")
    @classmethod
    def _level_from_rating(cls, given: Any) -> Any:
        if isinstance(given, dict) and str(given.get("rating")) in RATING_LEVELS:
            return {"level": RATING_LEVELS[given["rating"]]} | given
        return given

    @model_validator(mode="after")
    def _levels_agree(self) -> Self:
        if self.rating and self.level != RATING_LEVELS[self.rating]:
            raise ValueError(
                f"rating {self.rating} means a level of {RATING_LEVELS[self.rating]}, not "
                f"{self.level}. Give only one of rating and level."
            )
        if self.appetite_level > self.level:
            raise ValueError(
                f"appetite_level {self.appetite_level} is above level {self.level}. "
                "Lower appetite_level."
            )
        return self

    @property
    def levels(self) -> tuple[float, float]:
        """The confidence levels of capital and of the risk appetite."""
        return self.level, self.appetite_level

    def table_levels(self, parts: int) -> list[float]:
        """The levels to tabulate for a model of so many `parts`. For one, only on request."""
        if parts == 1 and not self.more_levels:
            return []
        return sorted(
            {self.level, *(USUAL_LEVELS if self.more_levels is None else self.more_levels)}
        )


@dataclass(frozen=True)
class RiskMeasures(Shown):
    """Measures of the annual loss.

    `car`, the capital at risk, and `risk_appetite` are its quantiles at the two levels in
    `CapitalSettings`. `expected_shortfall` is the mean of the quantiles above `car`.
    """

    car: float
    risk_appetite: float
    expected_loss: float
    expected_shortfall: float

    @classmethod
    def of(cls, at_capital: Estimate, at_appetite: Estimate) -> Self:
        """The measures from an engine's estimates at the levels of capital and of the appetite."""
        return cls(
            car=at_capital.var.value,
            risk_appetite=at_appetite.var.value,
            expected_loss=at_capital.expected_loss.value,
            expected_shortfall=at_capital.expected_shortfall.value,
        )

    @property
    def unexpected_loss(self) -> float:
        """Capital at risk less expected loss. NaN if the expected loss is infinite."""
        return self.car - self.expected_loss if np.isfinite(self.expected_loss) else np.nan

    @property
    def risk_capacity(self) -> float:
        """The same as capital at risk."""
        return self.car

    @property
    def risk_tolerance(self) -> float:
        """Risk capacity less risk appetite."""
        return self.risk_capacity - self.risk_appetite

    def as_dict(self) -> dict[str, float]:
        """Every measure by name, the derived ones included."""
        derived = ("unexpected_loss", "risk_tolerance", "risk_capacity")
        return asdict(self) | {name: getattr(self, name) for name in derived}

    def brief(self) -> str:
        figures = (f"{name} {formats.amount(value)}" for name, value in asdict(self).items())
        return f"Risk measures: {', '.join(figures)}"

    def card(self) -> Card:
        rows = [
            {"Measure": title, "Attribute": name, "Amount": formats.amount(getattr(self, name))}
            for name, title in MEASURE_TITLES.items()
        ]
        return Card("Risk measures", {}, rows)


def risk_measures(
    model: Model, settings: CapitalSettings, tolerance: float = fft.TOLERANCE
) -> RiskMeasures:
    """The measures of `model` at the levels in `settings`. See `total.estimate`."""
    return RiskMeasures.of(*total.estimates(model, settings.levels, tolerance))


def in_total(estimates: Iterable[Estimate]) -> pd.DataFrame:
    """A row for each of the `estimates`, with capital split into expected and unexpected loss.

    Their shares are NaN if the mean is infinite or capital is zero.
    """
    rows = [(found.level, *found.var, found.expected_loss.value) for found in estimates]
    table = pd.DataFrame(rows, columns=["level", "car", "low", "high", "expected_loss"])
    mean = table["expected_loss"].where(np.isfinite(table["expected_loss"]))
    expected = mean / table["car"].where(table["car"] > 0)
    return table.assign(
        unexpected_loss=table["car"] - mean,
        expected_share=expected,
        unexpected_share=1 - expected,
    )


def by_unit(model: Model, levels: Iterable[float]) -> pd.DataFrame:
    """As `in_total`, for each part standing alone, with its name under `unit`."""
    alone: list[Mapping[str, Estimate]] = [total.stand_alone(model, level) for level in levels]
    tables = {name: in_total(found[name] for found in alone) for name in model.parts()}
    return pd.concat(tables, names=["unit"]).reset_index("unit").reset_index(drop=True)
