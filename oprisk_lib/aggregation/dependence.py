"""How the parts of a model depend on each other."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation.correlation import given_matrix, is_valid
from oprisk_lib.aggregation.settings import (
    Basis,
    DependenceSpec,
    GivenCorrelation,
    Method,
    SimulationSettings,
)
from oprisk_lib.distributions import Array
from oprisk_lib.errors import InputError
from oprisk_lib.representation import Card, Shown

FORMULAS = ("sum", "square_root")
COPULAS = ("gaussian", "student_t")

_TITLES = {
    "sum": "sum of quantiles",
    "independent": "independence",
    "square_root": "square-root formula",
    "gaussian": "Gaussian copula",
    "student_t": "Student's t copula",
}


@dataclass(frozen=True)
class Dependence(Shown):
    """How the parts of a model are aggregated.

    Parameters
    ----------
    method
        "sum" of quantiles, "independent", the "square_root" formula, or a "gaussian" or "student_t"
        copula.
    names, correlation
        The parts, and their correlation matrix as nested tuples.
    on
        Whether the correlations are those of "annual_losses" or of "counts".
    degrees_of_freedom
        Of a Student's t copula.
    years, seed
        What a copula simulates. They belong to the model, so a model file repeats its figures.
    """

    method: Method = "independent"
    names: tuple[str, ...] = ()
    correlation: tuple[tuple[float, ...], ...] = ()
    on: Basis = "annual_losses"
    degrees_of_freedom: float = 4.0
    years: int = SimulationSettings().years
    seed: int = SimulationSettings().seed

    @classmethod
    def of(cls, method: Method, names: Iterable[str], matrix: Array, **more: Any) -> "Dependence":
        """A dependence from any sequence of `names` and a `matrix`. `more` sets other fields."""
        return cls(method, tuple(names), tuple(map(tuple, np.asarray(matrix).tolist())), **more)

    @property
    def is_copula(self) -> bool:
        """Whether the total has to be simulated from a copula."""
        return self.method in COPULAS

    @property
    def is_formula(self) -> bool:
        """Whether the total's measures follow from the parts' measures alone."""
        return self.method in FORMULAS

    @property
    def has_correlations(self) -> bool:
        """Whether the method uses a correlation matrix."""
        return self.method not in ("sum", "independent")

    @property
    def title(self) -> str:
        """The method in words, such as "Gaussian copula on counts"."""
        title = _TITLES[self.method]
        return f"{title} on {self.on.replace('_', ' ')}" if self.is_copula else title

    @property
    def phrase(self) -> str:
        """The title as it follows "by" in a sentence."""
        if self.method == "independent":
            return self.title
        return f"a {self.title}" if self.is_copula else f"the {self.title}"

    def places(self, names: Iterable[str]) -> list[int]:
        """The row of `correlation` for each of the parts `names`."""
        names = list(names)
        missing = [name for name in names if name not in self.names]
        if missing:
            raise InputError(f"dependence.correlation has no row for '{missing[0]}'. Add one.")
        return [self.names.index(name) for name in names]

    def matrix(self, names: Iterable[str]) -> Array:
        """The correlation matrix of the parts `names`, in that order."""
        places = self.places(names)
        return np.array(self.correlation, float)[np.ix_(places, places)]

    def spec(self) -> dict[str, Any]:
        """The `dependence` section of a model file, with only the keys that the method uses."""
        spec: dict[str, Any] = {"method": self.method}
        if self.is_copula:
            spec |= {"on": self.on, "years": self.years, "seed": self.seed}
        elif self.has_correlations and self.on == "counts":
            spec["on"] = self.on
        if self.method == "student_t":
            spec["degrees_of_freedom"] = self.degrees_of_freedom
        if self.has_correlations:
            matrix = [list(row) for row in self.correlation]
            spec["correlation"] = {"units": list(self.names), "matrix": matrix}
        return spec

    def brief(self) -> str:
        return f"Dependence: {self.title}"

    def card(self) -> Card:
        facts = {}
        if self.has_correlations and len(self.names) > 1:
            pairs = np.array(self.correlation)[np.triu_indices(len(self.names), 1)]
            low, mean, high = map(formats.fixed, (pairs.min(), pairs.mean(), pairs.max()))
            facts["Correlations"] = f"{low} to {high} among {len(self.names)} parts; mean {mean}"
        if self.method == "student_t":
            facts["Degrees of freedom"] = f"{self.degrees_of_freedom:g}"
        if self.is_copula:
            facts["Simulation"] = f"{self.years:,} years from seed {self.seed}"
        return Card(self.brief(), facts)

    @classmethod
    def from_spec(cls, spec: DependenceSpec, names: list[str]) -> "Dependence":
        """The dependence in a model file's validated `spec`, for the parts `names`."""
        if not isinstance(spec.correlation, float | GivenCorrelation):
            if not cls(spec.method).has_correlations:
                return cls(spec.method)
            raise InputError(
                f"dependence.correlation must be given for the method {spec.method}, as a model "
                "file has no losses to estimate it from. Give a number, pairs or a matrix."
            )
        matrix = given_matrix(spec.correlation, names)
        if not is_valid(matrix):
            raise InputError(
                "dependence.correlation is impossible: its matrix has the negative eigenvalue "
                f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Bring the correlations nearer to zero, or "
                "give them in a study, which repairs them."
            )
        more = spec.model_dump(include={"on", "degrees_of_freedom", "years", "seed"})
        return cls.of(spec.method, names, matrix, **more)
