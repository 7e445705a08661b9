"""Challenger models: the capital that a unit would need under each candidate severity."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Estimate, Model, fft
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.distributions import Frequency, Severity, severity_from_spec
from oprisk_lib.distributions.empirical import with_merged_body
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.fitting import Candidate, Selection
from oprisk_lib.fitting.splice import BENCHMARK_SHARE
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.model.stages import UnitBuilder
from oprisk_lib.workers import Workers

TOLERANCE = 1e-3  # A challenger's capital is reported to three digits.


@dataclass(frozen=True)
class Challenger:
    """A severity that a unit could have had.

    Attributes
    ----------
    title, verdict
        Its name, and what became of it in the selection, as the report prints them.
    spec
        The distribution as a model file has it. None if it could not be fitted.
    plausible
        It was tested, and nothing speaks against it.
    chosen
        It is the unit's severity.
    benchmark
        It is the peaks-over-threshold benchmark, which is never selected.
    only_infinite_mean
        It passes every test, but was rejected because its mean is infinite.
    """

    title: str
    spec: dict[str, Any] | None
    verdict: str
    plausible: bool
    chosen: bool
    benchmark: bool = False
    only_infinite_mean: bool = False


def challengers_of(
    selection: Selection[Severity], benchmark: Candidate[Severity] | None
) -> list[Challenger]:
    """Return every candidate of a `selection`, followed by the `benchmark` if there is one."""

    def challenger(candidate: Candidate[Severity], title: str, verdict: str) -> Challenger:
        is_chosen = candidate is selection.chosen
        return Challenger(
            title=title,
            spec=candidate.fit.distribution.spec() if candidate.fit else None,
            verdict=verdict,
            plausible=is_plausible(candidate),
            chosen=is_chosen,
            benchmark=candidate is benchmark,
            only_infinite_mean=candidate.only_infinite_mean and not is_chosen,
        )

    challengers = [
        challenger(candidate, candidate.title, selection.verdicts[candidate.name])
        for candidate in selection.candidates
    ]
    if benchmark:
        outcome = "; ".join(benchmark.objections) or "passes every test"
        title = f"generalised Pareto on the largest {BENCHMARK_SHARE:.0%}"
        challengers.append(challenger(benchmark, title, f"Benchmark only: {outcome}"))
    return challengers


def is_plausible(candidate: Candidate[Severity]) -> bool:
    """Return whether a candidate was tested, and nothing speaks against it."""
    return bool(candidate.tests) and not candidate.objections


def challenger_capital(
    unit: UnitOfMeasure,
    challengers: Sequence[Challenger],
    frequency: Frequency,
    level: float,
    builder: UnitBuilder | None = None,
    workers: Workers | None = None,
) -> pd.DataFrame:
    """Return the unit's stand-alone capital under each challenger.

    The other arguments are those of `capital_under`.

    Returns
    -------
    DataFrame
        A row for each challenger, with its attributes, its `car` and its `expected_loss`. Where
        those cannot be computed they are NaN, and the `verdict` says why.
    """
    measure = partial(_with_capital, unit, frequency, level, builder)
    return pd.DataFrame((workers or Workers()).map(measure, challengers))


def _with_capital(
    unit: UnitOfMeasure,
    frequency: Frequency,
    level: float,
    builder: UnitBuilder | None,
    challenger: Challenger,
) -> dict[str, Any]:
    row: dict[str, Any] = vars(challenger) | {"car": np.nan, "expected_loss": np.nan}
    if not challenger.spec:
        return row
    try:
        severity = severity_from_spec(challenger.spec)
        estimate = _stand_alone(unit, severity, frequency, level, builder)
        row |= {"car": estimate.var.value, "expected_loss": estimate.expected_loss.value}
    except InputError:
        row["verdict"] += " (it cannot be put on the study's basis)"
    except RunError:
        row["verdict"] += " (its capital is beyond what can be computed)"
    return row


def not_rejected(capital: pd.DataFrame) -> pd.DataFrame:
    """Return the chosen and the plausible rows of a `challenger_capital`, by rising capital."""
    accepted = capital[capital["plausible"] | capital["chosen"]]
    return accepted.dropna(subset="car").sort_values("car")


def capital_under(
    unit: UnitOfMeasure,
    severities: Iterable[Severity],
    frequency: Frequency,
    level: float,
    builder: UnitBuilder | None = None,
) -> list[float]:
    """Return the unit's stand-alone capital with each severity, or NaN where there is none.

    `frequency` is the distribution of the number of recorded losses, and `level` the confidence
    level. The `builder` applies the model's overrides and cap, but not its scores.
    """
    capital = []
    for severity in severities:
        try:
            capital.append(_stand_alone(unit, severity, frequency, level, builder).var.value)
        except (InputError, RunError):
            capital.append(np.nan)
    return capital


def _stand_alone(
    unit: UnitOfMeasure,
    severity: Severity,
    frequency: Frequency,
    level: float,
    builder: UnitBuilder | None,
) -> Estimate:
    modelled = model_unit(unit, frequency, with_merged_body(severity))
    if builder:
        modelled = builder.scaled(modelled)
    return fft.estimate(Model((modelled,)), level, TOLERANCE)
