"""The capital that each candidate severity would give."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Model, fft
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.distributions import Frequency, Severity, severity_from_spec
from oprisk_lib.distributions.atoms import with_merged_body
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.findings import Finding
from oprisk_lib.fitting import Candidate, Selection
from oprisk_lib.fitting.splice import BENCHMARK_SHARE
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, headed
from oprisk_lib.model.stages import UnitBuilder
from oprisk_lib.workers import Workers

WIDE_CHOICE = 2.0
TOLERANCE = 1e-3  # Rivals are reported to three digits.


@dataclass(frozen=True)
class Rival:
    """A candidate as one chapter hands it to the next. A `plausible` one passed every test."""

    title: str
    spec: dict[str, Any] | None
    verdict: str
    plausible: bool
    chosen: bool


def rivals_of(
    selection: Selection[Severity], benchmark: Candidate[Severity] | None
) -> list[dict[str, Any]]:
    """Every candidate, then the peaks-over-threshold `benchmark`, in JSON's types."""

    def record(candidate: Candidate[Severity], title: str, verdict: str) -> dict[str, Any]:
        spec = candidate.fit.distribution.spec() if candidate.fit else None
        plausible = bool(candidate.tests) and not candidate.objections
        return vars(Rival(title, spec, verdict, plausible, candidate is selection.chosen))

    records = [record(c, c.title, selection.verdicts[c.name]) for c in selection.candidates]
    if benchmark:
        faults = "; ".join(benchmark.objections) or "passes every test"
        title = f"generalised Pareto on the largest {BENCHMARK_SHARE:.0%}"
        records.append(record(benchmark, title, f"Benchmark only: {faults}"))
    return records


def rival_capital(
    unit: UnitOfMeasure,
    rivals: list[dict[str, Any]],
    recorded: Frequency,
    level: float,
    workers: Workers | None = None,
    builder: UnitBuilder | None = None,
) -> pd.DataFrame:
    """Each rival with the unit's stand-alone `car` and `expected_loss` were it the severity.

    `recorded` is the distribution of counts above the threshold. A rival that has no figure gets
    NaN, and its verdict says why. Of the `builder`, only the overrides apply.
    """
    measure = partial(_with_capital, unit, recorded, level, builder)
    return pd.DataFrame((workers or Workers()).map(measure, rivals))


def _with_capital(
    unit: UnitOfMeasure,
    recorded: Frequency,
    level: float,
    builder: UnitBuilder | None,
    rival: dict[str, Any],
) -> dict[str, Any]:
    row: dict[str, Any] = rival | {"car": np.nan, "expected_loss": np.nan}
    if spec := row.pop("spec"):
        try:
            law = spec if isinstance(spec, Severity) else severity_from_spec(spec)
            other = model_unit(unit, recorded, with_merged_body(law))
            other = builder.scaled(other) if builder else other
            estimate = fft.estimate(Model((other,)), level, TOLERANCE)
            row |= {"car": estimate.var.value, "expected_loss": estimate.expected_loss.value}
        except InputError:
            row["verdict"] += " (it cannot be put on the study's basis)"
        except RunError:
            row["verdict"] += " (its capital is beyond what can be computed)"
    return row


def capital_under(
    unit: UnitOfMeasure,
    laws: list[Severity],
    recorded: Frequency,
    level: float,
    builder: UnitBuilder | None = None,
) -> list[float]:
    """The unit's stand-alone capital with each of `laws`; NaN where there is none."""
    rivals = ({"spec": law, "verdict": ""} for law in laws)
    return [_with_capital(unit, recorded, level, builder, rival)["car"] for rival in rivals]


def not_rejected(rivals: pd.DataFrame) -> pd.DataFrame:
    """The distribution selected and those that pass every test, by rising capital."""
    return rivals[rivals["plausible"] | rivals["chosen"]].dropna(subset="car").sort_values("car")


def findings(unit: str, rivals: pd.DataFrame, money: Money) -> list[Finding]:
    """`rivals` is the result of `rival_capital`."""
    fitted = not_rejected(rivals)
    least, most = fitted.iloc[0], fitted.iloc[-1]
    if not most["car"] > WIDE_CHOICE * least["car"]:
        return []
    selected = fitted.loc[fitted["chosen"], "car"].iloc[0]
    benchmark = fitted[fitted["verdict"].str.startswith("Benchmark")]
    beside = "".join(
        f", and a {row.title} gives {money(row.car, 3)}" for row in benchmark.itertuples()
    )
    return [
        Finding.of(
            "model-choice",
            headed(
                unit,
                f"the data do not settle the tail. By the FFT, the distributions not rejected "
                f"give capital from {money(least['car'], 3)} ({least['title']}) to "
                f"{money(most['car'], 3)} ({most['title']}). The one selected gives "
                f"{money(selected, 3)}{beside}.",
            ),
        )
    ]
