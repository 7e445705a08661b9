"""How far each kind of figure may move in another environment: by its own error, and no further.

Another processor changes the last bits of every exponential. Fits converge far beyond that, but
the bits can still decide which grid is used, or on which side of the data a replicate falls.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

from oprisk_lib.aggregation import coarse_fft, fft
from oprisk_lib.model.study import Study

ROUNDING = 1e-6  # For the losses, and whatever is only summed from them.
# The run and the rerun can each be out by a grid's tolerance.
FINE_GRID, COARSE_GRID = 2 * fft.TOLERANCE, 2 * coarse_fft.TOLERANCE
STANDARD_ERROR = 0.01  # It is printed to two digits, and its own sampling error is larger.

# Fields, without the brackets that name the members of lists.
_DATA = re.compile(r"data\.")
_HEADLINE = re.compile(r"(capital|measures|adjustments)\.|adjusted_car|(model\.)?units\.")
_CAPITAL = re.compile(r"(capital|measures)\.|(.*\.)?(adjusted_)?car$")
_INTERVAL = re.compile(
    r"(published\.)?sensitivity\.(interval\w*|ranges|elements)\.(low|high|centring|grid_error)$"
)
_FAILURES = re.compile(r"(published\.)?sensitivity\.interval\w*\.(failed|unsettled)$")
_P_VALUE = re.compile(r"candidates\..*tests\..*\.p_value$")
_STANDARD_ERROR = re.compile(r"candidates\..*\.standard_errors\.")
_DIFFERENCES = (".unexpected_loss", ".risk_tolerance")  # They keep the error of the capital.
_INTERVAL_COLUMNS = ("From", "To", "Down", "Up", "To / from")


@dataclass(frozen=True)
class Tolerances:
    """The relative errors of `capital` and of its `interval`, and a test's `replicates`."""

    capital: float = FINE_GRID
    interval: float = COARSE_GRID
    replicates: int = 199

    @classmethod
    def of(cls, rerun: dict[str, Any], study: Study) -> "Tolerances":
        """From the rerun's results, so that no stored figure can widen its own tolerance.

        A simulated capital has a larger error than the coarse grid's. But the rerun draws the same
        random numbers, so it is held to that.
        """
        car = rerun["capital"]["car"]
        is_simulated = rerun["capital"].get("engine") == "monte_carlo"
        interval = rerun.get("sensitivity", {}).get("interval", {})
        ends = [interval[end] for end in ("low", "high") if car and interval.get(end)]
        nearer = min((abs(math.log(end / car)) for end in ends), default=0.0)
        # The standard error of an end is a tenth of its log distance at 199 replicates.
        sampling = nearer / 10 * math.sqrt(199 / study.sensitivity.replicates)
        return cls(
            capital=COARSE_GRID if is_simulated else FINE_GRID,
            interval=max(sampling, COARSE_GRID),
            replicates=study.fit_tests.replicates,
        )

    def for_field(self, field: str, value: float, car: float = 0, is_data: bool = False) -> float:
        """The gap allowed in a field of the results, the model or what a chapter saved.

        `car` is the capital that stands beside it, if any does.
        """
        path = re.sub(r"\[.*?\](?=[.\[]|$)", "", field)
        if _FAILURES.match(path):
            return 2 * math.sqrt(value + 1)
        if isinstance(value, int):
            return 0.0
        if _P_VALUE.match(path):
            return self._for_p_value(value)
        if path.endswith(_DIFFERENCES) and car:
            return self.capital * (abs(value) + car)
        share = COARSE_GRID
        if is_data or _DATA.match(path):
            share = ROUNDING
        elif _HEADLINE.match(path):
            share = self.capital
        elif _INTERVAL.match(path):
            share = self.interval
        elif _STANDARD_ERROR.match(path):
            share = STANDARD_ERROR
        return share * (abs(value) if _CAPITAL.match(path) else _scale(value))

    def for_cell(self, chapter: str, heading: str, value: float, largest: float) -> float:
        """The same in a table. `largest` is the largest amount in the row, if this is an amount."""
        if chapter == "eda":
            return ROUNDING * _scale(value)
        if heading.endswith(" p"):
            return self._for_p_value(value)
        if heading == "Standard error":
            return STANDARD_ERROR * _scale(value)
        if chapter == "sensitivity" and heading in _INTERVAL_COLUMNS:
            return self.interval * (abs(value) + 1)  # A relative change has the error of a ratio.
        # A small difference of large amounts keeps their error.
        return max(COARSE_GRID * _scale(value), FINE_GRID * largest)

    def _for_p_value(self, p: float) -> float:
        """Two of the bootstrap's standard errors, and one replicate."""
        return 2 * math.sqrt(abs(p * (1 - p)) / self.replicates) + 1 / self.replicates


def _scale(value: float) -> float:
    """A ratio less one has the absolute error that its terms have relatively."""
    return max(abs(value), 1.0)
