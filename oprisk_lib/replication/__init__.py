"""The five papers' printed numbers, and the means to set ours beside them."""

from oprisk_lib.replication.annual import ExactAnnualLoss, annual_loss, moments, nudged
from oprisk_lib.replication.comparison import (
    Cause,
    FigureComparison,
    Gap,
    Paper,
    Value,
    Verdict,
    derive,
    read,
    results,
    total,
)

__all__ = [
    "Cause",
    "ExactAnnualLoss",
    "FigureComparison",
    "Gap",
    "Paper",
    "Value",
    "Verdict",
    "annual_loss",
    "derive",
    "moments",
    "nudged",
    "read",
    "results",
    "total",
]
