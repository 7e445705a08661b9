"""Correlation matrices: as given or as estimated from quarters, and repaired if impossible."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from oprisk_lib.aggregation.settings import CorrelationEstimator, GivenCorrelation
from oprisk_lib.distributions import Array
from oprisk_lib.errors import InputError, RunError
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


def estimated(series: Array, names: list[str], estimator: CorrelationEstimator) -> Correlations:
    """Estimate correlations from `series`: a row for each of `names`, a column for each quarter.

    Kendall's tau is converted to sin(pi tau / 2). A constant row takes the others' mean
    correlation, or zero if that is negative. With too few quarters, or fewer than two rows that
    vary, every correlation is 1, which gives no diversification benefit.
    """
    series, quarters = np.asarray(series, float), np.shape(series)[1]
    varies = np.zeros(len(names), bool)
    if quarters >= FEWEST_QUARTERS:
        varies = np.ptp(series, axis=1) > 1e-12 * np.abs(series).max(axis=1)
    if varies.sum() < 2:
        ones = np.ones((len(names), len(names)))
        return Correlations(names, ones, ones, estimator, quarters, tuple(names), 1.0)
    measured = _measure(series[varies], estimator)
    stand_in = max(float(measured[np.triu_indices(len(measured), 1)].mean()), 0.0)
    raw = np.full((len(names), len(names)), stand_in)
    raw[np.ix_(varies, varies)] = measured
    np.fill_diagonal(raw, 1)
    constant = tuple(name for name, moves in zip(names, varies, strict=True) if not moves)
    return Correlations(names, raw, nearest(raw), estimator, quarters, constant, stand_in)


def _measure(series: Array, estimator: CorrelationEstimator) -> Array:
    """Both are cosines: Pearson's of the deviations, Kendall's tau-b of the signs of all pairs."""
    if estimator == "pearson":
        return _cosines(series - series.mean(axis=1, keepdims=True))
    earlier, later = np.triu_indices(series.shape[1], 1)
    gaps = series[:, later] - series[:, earlier]
    # Totals that tie in one currency unit can differ by a rounding in another.
    signs = np.sign(gaps) * (np.abs(gaps) > 1e-12 * np.abs(series[:, later]))
    return np.sin(np.pi / 2 * _cosines(signs))


def _cosines(rows: Array) -> Array:
    products = np.einsum("ik,jk->ij", rows, rows)  # Unlike BLAS, the same on any number of threads.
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
