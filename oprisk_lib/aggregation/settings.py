"""The study's choices for the simulation, and for the dependence between units."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from oprisk_lib.distributions.parameters import Real
from oprisk_lib.errors import InputError
from oprisk_lib.schema import Section, Seed, validate

MOST_YEARS = 200_000_000  # Each simulated year is kept in memory.
MOST_DRAWS = 1e17  # Losses in one simulation: over a year on one core. Days are only announced.

Method = Literal["sum", "independent", "square_root", "gaussian", "student_t"]
Basis = Literal["annual_losses", "counts"]
CorrelationEstimator = Literal["kendall", "pearson"]
Name = Annotated[str, BeforeValidator(str)]


class SimulationSettings(Section):
    """The study's `simulation` section.

    With a target `precision`, `years` is the minimum to simulate, and its default is 100,000.
    """

    years: int = Field(1_000_000, ge=100, le=MOST_YEARS)
    seed: Seed = 1
    precision: float | None = Field(None, gt=0, lt=1)
    headline: Literal["fft", "monte_carlo"] = "fft"
    threads: int | None = Field(None, ge=1, le=10_000)
    scheduler: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _start_small(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("precision"):
            return {"years": 100_000} | given
        return given

    def check_work(self, losses_per_year: float) -> None:
        """Raise `InputError` if `years` at this rate of losses could never be simulated."""
        if self.years * losses_per_year > MOST_DRAWS:
            raise InputError(
                f"{self.years:,} years of {losses_per_year:,.6g} losses each are over "
                f"{MOST_DRAWS:.0e} losses to simulate. Check the frequency, or lower "
                "simulation.years (--years for a model file)."
            )

    def check_room(self, parts: int) -> None:
        """Raise `InputError` if `years` totals for so many `parts` would not fit in memory."""
        if self.years * parts > MOST_YEARS:
            raise InputError(
                f"{self.years:,} years of {parts} units are too many to keep in memory. Lower "
                f"simulation.years to {MOST_YEARS // parts:,} or fewer."
            )


class GivenCorrelation(Section):
    """Named `pairs`, or a `matrix` over `units`. The `default` serves every other pair."""

    pairs: list[tuple[Name, Name, Real]] = Field(default_factory=list)
    units: list[Name] = Field(default_factory=list)
    matrix: list[list[Real]] = Field(default_factory=list)
    default: float | None = None

    @field_validator("pairs", mode="before")
    @classmethod
    def _are_triples(cls, pairs: Any) -> Any:
        for pair in pairs if isinstance(pairs, list) else [pairs]:
            if not isinstance(pair, list | tuple) or len(pair) != 3:
                raise ValueError(f"write each pair as [one unit, another, 0.3], not as {pair}.")
        return pairs

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        size = len(self.units)
        if self.pairs and (self.units or self.matrix):
            raise ValueError("give pairs, or units and a matrix, but not both.")
        if [len(row) for row in self.matrix] != [size] * size:
            raise ValueError(
                f"units has {size} names, so matrix needs {size} rows of {size} numbers. "
                "Name the unit of each row under units."
            )
        twice = [name for name, times in Counter(self.units).items() if times > 1]
        if twice:
            raise ValueError(f"units names '{twice[0]}' twice. Keep one.")
        _check_correlation(self.default or 0, "the default")
        for one, other, value in self.entries():
            _check_correlation(value, f"that of '{one}' and '{other}'")
        for row, one in enumerate(self.units):
            if self.matrix[row][row] != 1:
                raise ValueError(f"that of '{one}' with itself is not 1. Put 1 on the diagonal.")
            for column, other in enumerate(self.units[:row]):
                below, above = self.matrix[row][column], self.matrix[column][row]
                if abs(below - above) > 1e-9:
                    raise ValueError(
                        f"that of '{other}' and '{one}' is both {above:g} and {below:g}. Make the "
                        "matrix symmetric."
                    )
        return self

    def entries(self) -> list[tuple[str, str, float]]:
        """Each given pair as (unit, unit, correlation), from `pairs` or from `matrix`."""
        return self.pairs + [
            (other, one, self.matrix[column][row])
            for row, one in enumerate(self.units)
            for column, other in enumerate(self.units[:row])
        ]


def _check_correlation(value: float, what: str) -> None:
    if not -1 <= value <= 1:
        raise ValueError(f"{what} is {value:g}. Give a correlation from -1 to 1.")


class DependenceSettings(Section):
    """The study's `dependence` section. `correlation` is given, or names its estimator."""

    method: Method = "sum"
    on: Basis = "annual_losses"
    degrees_of_freedom: float = Field(4.0, ge=1, le=1000)
    correlation: CorrelationEstimator | float | GivenCorrelation = "kendall"

    @field_validator("correlation", mode="before")
    @classmethod
    def _one_of_its_forms(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return validate(GivenCorrelation, given)
        if isinstance(given, int | float) and not isinstance(given, bool):
            _check_correlation(given, "it")
            return float(given)
        if isinstance(given, GivenCorrelation) or given in ("kendall", "pearson"):
            return given
        raise ValueError(
            "give kendall, pearson, one number, pairs with a default, or units with a matrix."
        )


class DependenceSpec(DependenceSettings):
    """The `dependence` of a model file: it must name its `method`, and has a seed and years."""

    method: Method
    years: int = Field(SimulationSettings().years, ge=100, le=MOST_YEARS)
    seed: Seed = SimulationSettings().seed
