"""A model of the annual loss: its units, its model file, and the estimate that engines return."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from oprisk_lib import formats
from oprisk_lib.aggregation.dependence import Dependence
from oprisk_lib.aggregation.settings import DependenceSpec, Name
from oprisk_lib.distributions import Frequency, Severity, frequency_from_spec, severity_from_spec
from oprisk_lib.distributions.base import outline
from oprisk_lib.distributions.parameters import Positive
from oprisk_lib.distributions.specs import check_log_scale
from oprisk_lib.errors import InputError
from oprisk_lib.representation import Card, Shown
from oprisk_lib.schema import MOST_UNITS, Section, check_sizes, suggest, validate

MODEL_FORMAT = 1


@dataclass(frozen=True)
class Unit(Shown):
    """One source of losses: a frequency and a severity, which are independent of each other.

    Parameters
    ----------
    name
        The unit's name in tables and in a `Dependence`.
    frequency
        The distribution of the number of losses in one period.
    severity
        The distribution of the amount of one loss.
    periods_per_year
        A year is the sum of this many independent periods.
    adds_to
        The name of another unit to which this one adds, as a scenario adds to a loss history. The
        two are independent, and form one part of the model.
    """

    name: str
    frequency: Frequency
    severity: Severity
    periods_per_year: float = 1
    adds_to: str | None = None

    @property
    def losses_per_year(self) -> float:
        """The expected number of losses in a year."""
        return self.frequency.mean() * self.periods_per_year

    def expected_loss(self) -> float:
        """The mean annual loss, E[N] E[X]. It may be infinite."""
        return self.losses_per_year * self.severity.mean() if self.losses_per_year else 0.0

    def spec(self) -> dict[str, Any]:
        """The unit's entry in a model file, as a dictionary."""
        frequency = self.frequency.spec() | {"periods_per_year": self.periods_per_year}
        spec = {"name": self.name, "frequency": frequency, "severity": self.severity.spec()}
        return spec | ({"adds_to": self.adds_to} if self.adds_to else {})

    def brief(self) -> str:
        rate = formats.number(self.losses_per_year)
        return f"Unit {self.name}: {rate} losses a year of {self.severity.brief()}"

    def card(self) -> Card:
        facts = {
            "Frequency": self.frequency.brief(),
            "Periods a year": f"{self.periods_per_year:g}",
            "Severity": self.severity.brief(),
        } | _yearly(self)
        if self.adds_to:
            facts["Adds to"] = self.adds_to
        return Card(f"Unit {self.name}", facts)


@dataclass(frozen=True)
class Model(Shown):
    """A model of the annual loss: the sum of all the losses of its units.

    A part is a unit together with any units that add to it. `total.estimate` computes a model's
    capital, and `Model.from_spec` reads one from a model file.

    Parameters
    ----------
    units
        A tuple of `Unit`.
    dependence
        The dependence between the parts. By default they are independent.
    """

    units: tuple[Unit, ...]
    dependence: Dependence = field(default_factory=Dependence)

    @property
    def losses_per_year(self) -> float:
        """The expected number of losses in a year, over all units."""
        return sum(unit.losses_per_year for unit in self.units)

    def expected_loss(self) -> float:
        """The mean annual loss. It may be infinite, and does not depend on `dependence`."""
        return sum(unit.expected_loss() for unit in self.units)

    def parts(self) -> dict[str, "Model"]:
        """Each part by name, as a model of its main unit followed by those that add to it.

        Raises `InputError` if two parts have the same name, or a unit adds to one that is not
        there.
        """
        members: dict[str, list[Unit]] = {u.name: [u] for u in self.units if not u.adds_to}
        names = Counter(unit.name for unit in self.units if not unit.adds_to)
        twice = [name for name, times in names.items() if times > 1]
        if twice:
            raise InputError(f"Two units are named '{twice[0]}'. Give each a name of its own.")
        for unit in self.units:
            if unit.adds_to in members:
                members[unit.adds_to].append(unit)
            elif unit.adds_to:
                raise InputError(
                    f"The unit '{unit.name}' adds_to '{unit.adds_to}', which is not a unit that "
                    f"stands by itself. {suggest(unit.adds_to, members)}"
                )
        return {name: Model(tuple(units)) for name, units in members.items()}

    def part_indices(self) -> list[int]:
        """For each unit, the position of its part in `parts()`."""
        names = list(self.parts())
        return [names.index(unit.adds_to or unit.name) for unit in self.units]

    def under(self, dependence: Dependence) -> "Model":
        """A model with the same units and this `dependence`."""
        return replace(self, dependence=dependence)

    @property
    def is_independent(self) -> bool:
        """Whether the parts are independent. True for one part, whatever `dependence` says."""
        return self.dependence.method == "independent" or len(self.parts()) == 1

    def require_independent(self, engine: str) -> None:
        """Raise `InputError`, naming the `engine`, unless the parts are independent."""
        if not self.is_independent:
            raise InputError(
                f"{engine} adds up independent units, but this model's are joined by "
                f"{self.dependence.phrase}. Use aggregation.total, which honours that."
            )

    def changing(self, unit: Unit, **changes: Any) -> "Model":
        """A copy of the model in which `unit` has the field values in `changes`."""
        changed = replace(unit, **changes)
        units = tuple(changed if other is unit else other for other in self.units)
        return replace(self, units=units)

    def chance_of_no_loss(self) -> float:
        """The probability of a year with no loss. The parts must be independent."""
        self.require_independent("The chance of no loss")
        at_zero = np.array([-1 + 0j])
        chances = [unit.frequency.pgf(at_zero, unit.periods_per_year).real for unit in self.units]
        return float(np.prod(chances))

    def spec(self) -> dict[str, Any]:
        """The content of a model file, as a dictionary that `from_spec` reads."""
        spec = {"format": MODEL_FORMAT, "units": [unit.spec() for unit in self.units]}
        return spec if self.is_independent else spec | {"dependence": self.dependence.spec()}

    def brief(self) -> str:
        text = f"Model of {formats.plural(len(self.units), 'unit')}"
        return f"{text}, joined by {self.dependence.phrase}" if len(self.units) > 1 else text

    def card(self) -> Card:
        if len(self.units) == 1:
            return Card(self.brief(), {"Unit": self.units[0].name, **self.units[0].card().facts})
        rows = [
            {"Unit": f"{unit.name} (adds to {unit.adds_to})" if unit.adds_to else unit.name}
            | {"Frequency": unit.frequency.family, "Severity": outline(unit.severity.spec())}
            | _yearly(unit)
            for unit in self.units
        ]
        return Card(self.brief(), {**_yearly(self), **self.dependence.card().facts}, rows)

    @classmethod
    def from_spec(cls, spec: object, fitted: bool = False) -> "Model":
        """Build a model from the content of a model file. Raises `InputError` if it is invalid.

        Parameters
        ----------
        spec
            The parsed YAML or JSON.
        fitted
            True for a model that a run wrote. The limits on size and the checks for typing mistakes
            are then skipped.
        """
        if not fitted:
            check_sizes(spec, characters=10_000)  # A unit's name may join several labels.
        if isinstance(spec, dict) and spec.get("format", MODEL_FORMAT) != MODEL_FORMAT:
            raise InputError(
                f"The model file has format {spec['format']}, and this version of oprisk reads "
                f"format {MODEL_FORMAT}. Upgrade oprisk to open it."
            )
        given = validate(_ModelSpec, spec)
        if not fitted:
            for index, unit in enumerate(given.units):
                check_log_scale(unit.severity, f"units.{index}.severity")
        model = cls(tuple(_unit(unit, index) for index, unit in enumerate(given.units)))
        if not given.dependence and not any(unit.adds_to for unit in model.units):
            return model  # Nothing refers to a name, so names may repeat.
        names = list(model.parts())
        if not given.dependence:
            return model
        return model.under(Dependence.from_spec(given.dependence, names))


def _yearly(source: Unit | Model) -> dict[str, str]:
    return {
        "Losses a year": formats.number(source.losses_per_year),
        "Expected loss": formats.amount(source.expected_loss()),
    }


class _UnitSpec(Section):
    name: Name | None = None
    frequency: dict[str, Any]
    severity: dict[str, Any]
    adds_to: Name | None = None


class _ModelSpec(Section):
    format: Literal[1] = 1
    units: Annotated[list[_UnitSpec], Field(min_length=1, max_length=2 * MOST_UNITS)]
    dependence: DependenceSpec | None = None


class _Year(Section):
    periods_per_year: Annotated[Positive, Field(le=10_000)]  # Some are drawn one by one.


def _unit(spec: _UnitSpec, index: int) -> Unit:
    where = f"units.{index}"
    counts = dict(spec.frequency)
    year = {"periods_per_year": counts.pop("periods_per_year", 1)}
    periods = validate(_Year, year, f"{where}.frequency").periods_per_year
    frequency = frequency_from_spec(counts, f"{where}.frequency")
    if not (frequency.divisible or periods.is_integer()):
        raise InputError(
            f"{where}.frequency.periods_per_year is {periods:g}, but the {frequency.title} "
            "distribution has no part periods. Give a whole number."
        )
    severity = severity_from_spec(spec.severity, f"{where}.severity")
    name = spec.name or f"unit {index + 1}"
    whole = int(periods) if periods.is_integer() else periods
    return Unit(name, frequency, severity, whole, spec.adds_to)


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
