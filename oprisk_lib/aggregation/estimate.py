"""What every engine returns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from oprisk_lib import formats
from oprisk_lib.errors import InputError
from oprisk_lib.representation import Card, Shown


class Band(NamedTuple):
    """A computed `value`, with the range from `low` to `high` that its numerical error allows."""

    value: float
    low: float
    high: float

    @property
    def precision(self) -> float:
        """Half the width of the range, relative to the value."""
        if self.high == self.low:
            return 0.0
        return (self.high - self.low) / 2 / self.value if self.value else math.inf

    @classmethod
    def around(cls, value: float, error: float = 0.0) -> "Band":
        """The band `value` ± `error`, cut off at zero."""
        return cls(float(value), float(max(value - error, 0)), float(value + error))


@dataclass(frozen=True)
class Estimate(Shown):
    """Measures of the annual loss at one confidence `level`, each with its numerical error.

    `var` is the value at risk, the quantile at that level, and `expected_shortfall` is the mean of
    the quantiles above it. If the severity's mean is infinite, so are `expected_loss` and
    `expected_shortfall`.
    """

    level: float
    var: Band
    expected_loss: Band
    expected_shortfall: Band

    def brief(self) -> str:
        figures = (f"{name} {formats.amount(band.value, 6)}" for name, band in self._bands.items())
        return f"Annual loss at {formats.level(self.level)}: {', '.join(figures)}"

    def card(self) -> Card:
        rows = [
            {"Measure": name}
            | {end.capitalize(): formats.amount(x, 6) for end, x in band._asdict().items()}
            for name, band in self._bands.items()
        ]
        unbounded = {"Error": "unknown, as this is an approximation"}
        facts = unbounded if math.isnan(self.var.low) else {}
        return Card(f"Annual loss at {formats.level(self.level)}", facts, rows)

    @property
    def _bands(self) -> dict[str, Band]:
        return {name: band for name, band in vars(self).items() if isinstance(band, Band)}


def check_level(level: float) -> None:
    """Raise `InputError` unless the confidence `level` is strictly between 0 and 1."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level:g}. Give a probability under 1, such as 0.999.")
