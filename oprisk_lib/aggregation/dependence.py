"""How the parts of a model depend on each other, and the correlations between them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation.settings import (
    Basis,
    CorrelationEstimator,
    DependenceSpec,
    GivenCorrelation,
    Method,
    SimulationSettings,
)
from oprisk_lib.distributions import Array
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.representation import Card, Shown
from oprisk_lib.schema import suggest

# Maps names as a user wrote them, and their key in the study, to the names of the parts they mean.
Resolver = Callable[[list[str], str], list[str]]

FEWEST_QUARTERS = 8
ROUNDING = 1e-9


@dataclass(frozen=True)
class Correlations:
    """The correlations between the parts of a model.

    Attributes
    ----------
    names
        The part in each row.
    raw
        The correlations as given or estimated, which need not be positive semi-definite.
    matrix
        The valid correlation matrix nearest to `raw`.
    estimator, quarters
        How they were estimated and from how many quarters, unless they were given.
    unmeasured, stand_in
        The parts that have no estimate, and the correlation that they take with every other.
    """

    names: list[str]
    raw: Array = field(repr=False)
    matrix: Array = field(repr=False)
    estimator: CorrelationEstimator | None = None
    quarters: int = 0
    unmeasured: tuple[str, ...] = ()
    stand_in: float = np.nan

    @property
    def repair(self) -> float:
        """The largest absolute difference between `matrix` and `raw`."""
        return float(np.abs(self.matrix - self.raw).max())

    @property
    def pairs(self) -> Array:
        """The correlations above the diagonal, as a flat array."""
        return self.matrix[np.triu_indices(len(self.names), 1)]


def by_name(parts: Sequence[str]) -> Resolver:
    """A `Resolver` that accepts exactly the names in `parts`."""

    def resolve(names: list[str], where: str) -> list[str]:
        for name in names:
            if name not in parts:
                raise InputError(f"{where}: '{name}' is not a unit. {suggest(name, parts)}")
        return list(dict.fromkeys(names))

    return resolve


def given(
    correlation: float | GivenCorrelation, names: list[str], named: Resolver | None = None
) -> Correlations:
    """The `given_matrix` for the parts `names`, with the nearest valid correlation matrix."""
    raw = given_matrix(correlation, names, named)
    return Correlations(names, raw, nearest(raw))


def given_matrix(
    correlation: float | GivenCorrelation, names: list[str], named: Resolver | None = None
) -> Array:
    """The matrix that a study's `correlation` states, with a row for each of the parts `names`.

    `named` resolves the names that the study uses. One that means several parts gives its
    correlation to each. Raises `InputError` if a pair is missing or has two values.
    """
    if not isinstance(correlation, GivenCorrelation):
        correlation = GivenCorrelation(default=correlation)
    where = "dependence.correlation"
    named = named or by_name(names)
    written = [*correlation.units, *(name for pair in correlation.pairs for name in pair[:2])]
    places = {name: [names.index(part) for part in named([name], where)] for name in written}
    matrix = np.where(np.eye(len(names)), 1, np.nan)
    for one, other, value in correlation.entries():
        pairs = [(i, j) for i, j in product(places[one], places[other]) if i != j]
        if not pairs:
            raise InputError(f"{where}: '{one}' and '{other}' are one unit. Remove that pair.")
        for i, j in pairs:
            if abs(matrix[i, j] - value) > 0:
                raise InputError(
                    f"{where}: that of '{names[i]}' and '{names[j]}' is both {matrix[i, j]:g} and "
                    f"{value:g}. Keep one."
                )
            matrix[i, j] = matrix[j, i] = value
    if correlation.default is None and np.isnan(matrix).any():
        i, j = np.argwhere(np.isnan(matrix))[0]
        raise InputError(
            f"{where} gives none for '{names[i]}' and '{names[j]}'. Add it, or a default for all "
            "the pairs that are not named."
        )
    return np.nan_to_num(matrix, nan=correlation.default or 0.0)


def estimated(
    series: Array, names: list[str], estimator: CorrelationEstimator, strata: Array | None = None
) -> Correlations:
    """Estimate correlations from `series`: a row for each of `names`, a column for each quarter.

    Kendall's tau is converted to sin(pi tau / 2). A constant row takes the others' mean
    correlation, or zero if that is negative, and so do two rows that share too few quarters. If no
    correlation can be estimated, every one is 1, which gives no diversification benefit.

    `strata` has the shape of `series`. Two quarters of a row are compared only if their strata are
    equal, and NaN marks a quarter in which the row was not recorded.
    """
    series = np.asarray(series, float)
    if strata is None:
        strata = np.zeros(series.shape)
    quarters = int((np.isfinite(strata).sum(axis=0) >= min(len(names), 2)).sum())
    raw = _measure(series, strata, estimator)
    np.fill_diagonal(raw, np.nan)
    is_known = np.isfinite(raw)
    if not is_known.any():
        ones = np.ones((len(names), len(names)))
        return Correlations(names, ones, ones, estimator, quarters, tuple(names), 1.0)
    stand_in = max(float(raw[np.triu(is_known)].mean()), 0.0)
    raw[~is_known] = stand_in
    np.fill_diagonal(raw, 1)
    unmeasured = tuple(name for name, row in zip(names, is_known, strict=True) if not row.any())
    return Correlations(names, raw, nearest(raw), estimator, quarters, unmeasured, stand_in)


def _measure(series: Array, strata: Array, estimator: CorrelationEstimator) -> Array:
    """Both are cosines over pairs of quarters: Pearson's of the changes, Kendall's of their signs.

    Two rows use the pairs that both can compare. The result is NaN where those are too few.
    """
    earlier, later = np.triu_indices(series.shape[1], 1)
    comparable = (strata[:, later] == strata[:, earlier]).astype(float)
    changes = series[:, later] - series[:, earlier]
    # Totals that tie in one currency unit can differ by a rounding in another.
    changes *= comparable * (np.abs(changes) > 1e-12 * np.abs(series[:, later]))
    if estimator == "kendall":
        changes = np.sign(changes)
    lengths = np.sqrt(_products(changes**2, comparable))
    scales = lengths * lengths.T
    is_enough = _products(comparable, comparable) >= math.comb(FEWEST_QUARTERS, 2)
    cosines = _products(changes, changes) / np.where(is_enough & (scales > 0), scales, np.nan)
    cosines = np.clip((cosines + cosines.T) / 2, -1, 1)
    return np.sin(np.pi / 2 * cosines) if estimator == "kendall" else cosines


def _products(rows: Array, others: Array) -> Array:
    return np.einsum("ik,jk->ij", rows, others)  # Unlike BLAS, the same on any number of threads.


def _cosines(rows: Array) -> Array:
    products = _products(rows, rows)
    lengths = np.sqrt(np.diag(products))
    cosines = np.clip(products / np.outer(lengths, lengths), -1, 1)
    np.fill_diagonal(cosines, 1)
    return (cosines + cosines.T) / 2


def is_valid(matrix: Array) -> bool:
    """Whether a symmetric `matrix` is positive semi-definite, up to rounding."""
    return bool(np.linalg.eigvalsh(matrix)[0] >= -ROUNDING)


def nearest(matrix: Array) -> Array:
    """The correlation matrix nearest to `matrix` in the Frobenius norm (Higham, 2002).

    Alternates projections on the positive semi-definite matrices and on those with a unit diagonal,
    with Dykstra's correction.
    """
    if is_valid(matrix):
        return matrix
    unit_diagonal = matrix
    correction = np.zeros_like(matrix)
    for _ in range(20_000):
        shifted = unit_diagonal - correction
        factor = square_root(shifted)
        definite = np.einsum("ik,jk->ij", factor, factor)
        correction = definite - shifted
        unit_diagonal = definite.copy()
        np.fill_diagonal(unit_diagonal, 1)
        if np.abs(np.diag(definite) - 1).max() < ROUNDING:
            return _cosines(factor)
    raise RunError("The correlation matrix could not be repaired. Give dependence.correlation.")


def square_root(matrix: Array) -> Array:
    """The symmetric square root of `matrix`, with negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.where(values > 1e-14 * values[-1], values, 0)
    return np.einsum("ik,jk->ij", vectors * np.sqrt(values), vectors)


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
