"""Fitting, testing and selecting severity and frequency distributions."""

from oprisk_lib.fitting.candidates import (
    frequency_candidates,
    search_tails,
    severity_candidates,
)
from oprisk_lib.fitting.fit import Fit
from oprisk_lib.fitting.frequency import fit_frequency
from oprisk_lib.fitting.selection import Candidate, Selection, select
from oprisk_lib.fitting.severity import fit_severity
from oprisk_lib.fitting.splice import ThresholdRow, tail_benchmark, threshold_table

__all__ = [
    "Candidate",
    "Fit",
    "Selection",
    "ThresholdRow",
    "fit_frequency",
    "fit_severity",
    "frequency_candidates",
    "search_tails",
    "select",
    "severity_candidates",
    "tail_benchmark",
    "threshold_table",
]
