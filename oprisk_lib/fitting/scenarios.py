"""A severity from a typical loss and a worst case (Jöhnemark 2012, sections 2.6 and 4.3)."""

from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import AliasChoices, Field, model_validator
from scipy.optimize import brentq
from scipy.special import logit, ndtri

from oprisk_lib.distributions import Array, Lognormal, Severity
from oprisk_lib.distributions.families import LogLogistic
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.reading.dialect import Dialect, TableFile, Text
from oprisk_lib.reading.records import read_records
from oprisk_lib.reading.table import matches
from oprisk_lib.reading.totals import TOTAL_WORD
from oprisk_lib.schema import Section

ScenarioFamily = Literal["lognormal", "loglogistic"]
Typical = Literal["mode", "median"]


class Scenario(Section):
    """`frequency` is in losses a year. What is left out of the last three is the study's."""

    name: Text = Field(validation_alias=AliasChoices("name", "scenario"))
    business_line: Text | None = None
    event_type: Text | None = None
    frequency: float | None = Field(None, gt=0)
    typical_loss: float = Field(gt=0)
    worst_case: float = Field(gt=0)
    use: Literal["on_top", "instead"] = "on_top"
    family: ScenarioFamily | None = None
    typical: Typical | None = None
    worst_case_level: float | None = Field(None, gt=0.5, lt=1)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if matches(pd.Series([self.name]), TOTAL_WORD).item():
            raise ValueError(
                f"'{self.name}' reads as a sum of the other scenarios, which would count them "
                "twice. Remove it, or rename it if it is a scenario."
            )
        if self.worst_case <= self.typical_loss:
            raise ValueError(
                f"the scenario '{self.name}' has a worst case of {self.worst_case:,.10g}, which is "
                f"not above its typical loss of {self.typical_loss:,.10g}. Correct one of them."
            )
        if self.frequency is None and self.use == "on_top":
            raise ValueError(
                f"the scenario '{self.name}' has no frequency. Give its losses a year."
            )
        return self


class ScenarioSettings(Dialect):
    """With no `typical`, a lognormal's typical loss is its mode and a log-logistic's its median."""

    file: TableFile | None = None
    table: list[Scenario] = Field([])
    family: ScenarioFamily = "lognormal"
    typical: Typical | None = None
    worst_case_level: float = Field(0.99, gt=0.5, lt=1)

    def complete(self, scenario: Scenario) -> Scenario:
        """The scenario with the study's choices where it makes none."""
        family = scenario.family or self.family
        usual = "mode" if family == "lognormal" else "median"
        choices = {
            "family": family,
            "typical": scenario.typical or self.typical or usual,
            "worst_case_level": scenario.worst_case_level or self.worst_case_level,
        }
        return scenario.model_copy(update=choices)


def read_scenarios(settings: ScenarioSettings, currency: str | None) -> list[Scenario]:
    """Those of the file, then those in the study, each completed."""
    listed, _ = _read_file(settings, currency)
    scenarios = [*listed, *settings.table]
    names = [scenario.name for scenario in scenarios]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two scenarios are called '{repeated}'. Rename or remove one.")
    return list(map(settings.complete, scenarios))


def reading_findings(settings: ScenarioSettings | None) -> list[Finding]:
    """Any doubt about how the scenario file was read: its encoding, or which of its sheets."""
    return _read_file(settings, None)[1] if settings else []


def _read_file(
    settings: ScenarioSettings, currency: str | None
) -> tuple[list[Scenario], list[Finding]]:
    if not settings.file:
        return [], []
    return read_records(settings.file, settings, "scenarios", Scenario, currency)


def calibrate(scenario: Scenario) -> Severity:
    """The severity with a completed scenario's typical loss, and its worst case as a quantile."""
    assert scenario.worst_case_level
    typical, spread = scenario.typical_loss, np.log(scenario.worst_case / scenario.typical_loss)
    if scenario.family == "lognormal":
        z = ndtri(scenario.worst_case_level)
        if scenario.typical == "median":
            return Lognormal(float(np.log(typical)), float(spread / z))
        sigma = float(spread / (np.sqrt(spread + z * z / 4) + z / 2))
        return Lognormal(float(np.log(typical) + sigma**2), sigma)
    odds = logit(scenario.worst_case_level)
    if scenario.typical == "median":
        return LogLogistic(float(odds / spread), typical)
    # With 1 / shape = tanh(t), the mode is scale exp(-2 t tanh(t)).
    t = brentq(lambda t: np.tanh(t) * (odds + 2 * t) - spread, 0, spread + 1, xtol=1e-15)
    return LogLogistic(float(1 / np.tanh(t)), float(typical * np.exp(2 * t * np.tanh(t))))


def by_pivot(own_pivot: Array, external_pivot: Array, external: Array, level: float) -> Array:
    """A sparse unit's median and `level` quantile, from its `external` losses.

    It is taken to stand to the pivot in the bank as it does in the external data.
    """
    own, theirs, wanted = (
        np.quantile(x, [0.5, level]) for x in (own_pivot, external_pivot, external)
    )
    return own * wanted / theirs
