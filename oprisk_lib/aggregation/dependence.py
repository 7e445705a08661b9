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
    """`correlation` has a row for each of `names`.

    A copula's figures are those of `years` simulated from `seed`, so a model file repeats them.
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
        return cls(method, tuple(names), tuple(map(tuple, np.asarray(matrix).tolist())), **more)

    @property
    def is_copula(self) -> bool:
        return self.method in COPULAS

    @property
    def is_formula(self) -> bool:
        """Whether the total's figures follow from those of the parts alone."""
        return self.method in FORMULAS

    @property
    def has_correlations(self) -> bool:
        return self.method not in ("sum", "independent")

    @property
    def title(self) -> str:
        return _TITLES[self.method] + f" on {self.on.replace('_', ' ')}" * self.is_copula

    @property
    def phrase(self) -> str:
        """The title as it follows "by" in a sentence."""
        article = "a " if self.is_copula else "" if self.method == "independent" else "the "
        return article + self.title

    def places(self, names: Iterable[str]) -> list[int]:
        names = list(names)
        if missing := [name for name in names if name not in self.names]:
            raise InputError(f"dependence.correlation has no row for '{missing[0]}'. Add one.")
        return [self.names.index(name) for name in names]

    def matrix(self, names: Iterable[str]) -> Array:
        """The correlations of these parts, in this order."""
        places = self.places(names)
        return np.array(self.correlation, float)[np.ix_(places, places)]

    def spec(self) -> dict[str, Any]:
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
        """The dependence in a model file whose parts have these `names`."""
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
