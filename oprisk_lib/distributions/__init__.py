"""Severity and frequency distributions. Truncation, mixture and splice wrap any severity."""

from oprisk_lib.distributions.base import Array, Severity
from oprisk_lib.distributions.composite import (
    Affine,
    Blend,
    Capped,
    Mixture,
    Splice,
    Truncated,
    truncate,
)
from oprisk_lib.distributions.empirical import Empirical, Smoothed, Tabulated
from oprisk_lib.distributions.families import FAMILIES, Family, GeneralisedPareto, Lognormal, Pareto
from oprisk_lib.distributions.frequency import (
    FREQUENCIES,
    Binomial,
    Counts,
    EmpiricalCounts,
    Frequency,
    Geometric,
    Multiplied,
    NegativeBinomial,
    Poisson,
)
from oprisk_lib.distributions.specs import frequency_from_spec, severity_from_spec

__all__ = [
    "FAMILIES",
    "FREQUENCIES",
    "Affine",
    "Array",
    "Binomial",
    "Blend",
    "Capped",
    "Counts",
    "Empirical",
    "EmpiricalCounts",
    "Family",
    "Frequency",
    "GeneralisedPareto",
    "Geometric",
    "Lognormal",
    "Mixture",
    "Multiplied",
    "NegativeBinomial",
    "Pareto",
    "Poisson",
    "Severity",
    "Smoothed",
    "Splice",
    "Tabulated",
    "Truncated",
    "frequency_from_spec",
    "severity_from_spec",
    "truncate",
]
