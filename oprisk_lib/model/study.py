"""The study file: a run's inputs and choices."""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from oprisk_lib.aggregation.settings import DependenceSettings, SimulationSettings
from oprisk_lib.capital import CapitalSettings
from oprisk_lib.capital.adjustments import EnvironmentSettings
from oprisk_lib.capital.settings import AllocationSettings, InsuranceSettings
from oprisk_lib.data import DataSettings
from oprisk_lib.data.cells import UnitSettings
from oprisk_lib.data.external import ExternalSettings
from oprisk_lib.data.income import RegulatorySettings
from oprisk_lib.errors import InputError
from oprisk_lib.files import LARGEST_STUDY, check_format, parse_value, read_yaml
from oprisk_lib.fitting.scenarios import ScenarioSettings
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.model.migration import STUDY_FORMAT, migrate_study, tell
from oprisk_lib.model.overrides import StatedOverride
from oprisk_lib.reading.dialect import Text
from oprisk_lib.schema import MOST_REPLICATES, Section, Seed, Whole, as_day, check_sizes, validate

STUDY, MANIFEST = "study.yml", "manifest.json"  # Together they mark a finished run.
STUDY_SUFFIXES = (".yml", ".yaml", ".json")

Change = Annotated[float, Field(gt=-1, le=10)]
FEWEST_BEYOND = 2
MOST_OVERRIDES = 100


class CellSettings(Section):
    """González (2020) asks for 1,000 losses before she would model a group alone."""

    fewest_losses: Whole = Field(1000, ge=1)


class CommentarySettings(Section):
    """The bank's own words, in Markdown. `responses` go by the ids of findings."""

    file: Path | None = None
    purpose: Text | None = None
    scope: Text | None = None
    governance: Text | None = None
    responses: dict[Text, Text | None] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _a_name_is_the_file(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return {key: value for key, value in given.items() if value is not None}
        return {"file": given} if isinstance(given, str | Path) else given


class ReportSettings(Section):
    title: Text = "Operational risk capital"
    entity: Text | None = None
    date: dt.date | None = None
    docx: bool = False
    detailed_units: Whole = Field(2, ge=1)
    commentary: CommentarySettings | None = None

    _day = field_validator("date", mode="before")(as_day)


class SensitivitySettings(Section):
    """How far the model is challenged. The bootstrap has its own seed."""

    confidence: float = Field(0.9, ge=0.5, le=0.9999)
    replicates: int = Field(199, ge=1, le=MOST_REPLICATES)
    seed: Seed = 1
    stresses: list[Change] = Field([-0.2, -0.1, 0.1, 0.2], min_length=1, max_length=6)
    tail_stresses: list[Change] = Field([-0.1, -0.05, 0.05, 0.1], min_length=1, max_length=6)

    @model_validator(mode="after")
    def _reaches_the_ends(self) -> Self:
        fewest = round(2 * FEWEST_BEYOND / (1 - self.confidence)) - 1
        if self.replicates < fewest:
            raise ValueError(
                f"{self.replicates} replicates cannot place the ends of an interval with "
                f"confidence {self.confidence:g}. Use at least {fewest}."
            )
        return self


class Study(Section):
    """Every input and choice of a run. docs/study.md describes each key."""

    format: int = STUDY_FORMAT  # How the file is laid out. It selects no method.
    approach: Literal["top_down", "bottom_up"] = "top_down"
    report: ReportSettings = ReportSettings()
    previous_run: Path | None = None
    data: DataSettings
    external: ExternalSettings | None = None
    scenarios: ScenarioSettings | None = None
    environment: EnvironmentSettings | None = None
    cells: CellSettings = CellSettings()
    units: UnitSettings = UnitSettings()
    severity: SeveritySettings = SeveritySettings()
    frequency: FrequencySettings = FrequencySettings()
    fit_tests: FitTests = FitTests()
    overrides: list[StatedOverride] = Field(default=[], max_length=MOST_OVERRIDES)
    capital: CapitalSettings = CapitalSettings()
    dependence: DependenceSettings = DependenceSettings()
    allocation: AllocationSettings = AllocationSettings()
    insurance: InsuranceSettings | None = None
    regulatory: RegulatorySettings | None = None
    sensitivity: SensitivitySettings = SensitivitySettings()
    simulation: SimulationSettings = SimulationSettings()

    @model_validator(mode="before")
    @classmethod
    def _is_of_modest_size(cls, given: Any) -> Any:
        check_sizes(given)
        return given

    @field_validator("format")
    @classmethod
    def _known_format(cls, number: int) -> int:
        if not 1 <= number <= STUDY_FORMAT:
            raise ValueError(
                f"this version of oprisk reads formats 1 to {STUDY_FORMAT}, not {number}. Choose "
                "one of those, or upgrade oprisk."
            )
        return number

    def with_paths(self, change: Callable[[Path], Path]) -> "Study":
        """This study with `change` applied to every file that it names."""
        return _map_paths(self, change)

    def spec(self) -> dict[str, Any]:
        """In JSON's types, with the forward slashes that every system reads in a path."""
        return _map_paths(self, PurePath.as_posix).model_dump(mode="json")


def load_study(source: Path, settings: Iterable[str] = (), base: Path = Path()) -> Study:
    """Read a study, or make one for a loss file, and apply the KEY=VALUE `settings`.

    Paths are relative to the study file; with a bare loss file, to `base`. Whatever the study
    means differently now than under an earlier version is printed to standard error.
    """
    study, notices = read_study(source, settings, base)
    tell(notices)
    return study


def read_study(
    source: Path, settings: Iterable[str] = (), base: Path = Path()
) -> tuple[Study, list[str]]:
    """As `load_study`, but the notices of the migration are returned and not printed."""
    content: Any = {"data": {"file": str(source)}}
    if is_study(source):
        content, base = read_yaml(source, "study", LARGEST_STUDY), source.parent
        if not isinstance(content, dict):
            raise InputError(
                f"The study {source} holds no 'key: value' lines. Begin one with: oprisk init"
            )
        check_format(content, STUDY_FORMAT, f"The study {source}")
    settings, notices = list(settings), list[str]()
    is_of_run = source.name == STUDY and (source.parent / MANIFEST).is_file()
    if is_of_run:  # As it was stored, for the settings say nothing of what the run used.
        content, notices = migrate_study(content, of_run=True)
    if settings or not is_of_run:
        content, more = migrate_study(apply_settings(content, settings))
        notices += more
    # A heading with nothing under it, as when its keys are commented out, means the defaults.
    content = {
        key: value
        for key, value in content.items()
        if value is not None or key not in Study.model_fields
    }
    return validate(Study, content).with_paths(lambda path: base / path.expanduser()), notices


def is_study(source: Path) -> bool:
    """By its suffix; but JSON may as well be an export, with rows and without `data.file`."""
    suffix = source.suffix.lower()
    if suffix != ".json" or not source.is_file():
        return suffix in STUDY_SUFFIXES
    with source.open("rb") as file:
        text = file.read(2**20).replace(b"\0", b"")
    has_settings = re.search(rb'(?s)"data"\s*:\s*\{.*?"file"\s*:|"format"\s*:\s*[12]\b', text)
    has_rows = re.search(rb'\[|"0"\s*:|\}\s*\{', text)
    return bool(has_settings or not has_rows)


def apply_settings(content: dict[str, Any], settings: Iterable[str]) -> dict[str, Any]:
    """Set each KEY=VALUE of `settings` in a study's `content`, and return that."""
    for setting in settings:
        key, equals, text = setting.partition("=")
        *parents, name = key.strip().split(".")
        if not equals or not name:
            raise InputError(f"--set {setting} is not KEY=VALUE. Write it as data.threshold=1000.")
        section = content
        for parent in parents:
            if section.get(parent) is None:
                section[parent] = {}
            section = section[parent]
            if not isinstance(section, dict):
                raise InputError(f"--set {key}: {parent} is a value, and has no keys under it.")
        section[name] = parse_value(text)
    return content


def _map_paths(value: Any, change: Callable[[Any], object]) -> Any:
    if isinstance(value, PurePath):
        return change(value)
    if isinstance(value, list):
        return [_map_paths(member, change) for member in value]
    if isinstance(value, BaseModel):
        return value.model_copy(update={name: _map_paths(field, change) for name, field in value})
    return value
