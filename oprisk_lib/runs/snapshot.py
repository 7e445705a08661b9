"""What a comparison reads of a run, whether it is finished or still being made."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.bridge import Footing, Position
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import Cell
from oprisk_lib.errors import InputError, concerning
from oprisk_lib.findings import Finding
from oprisk_lib.formats import numbered_repeats
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.overrides import Scaling, override_from_spec
from oprisk_lib.model.study import Study
from oprisk_lib.runs.manifest import CIRCUMSTANCES, hash_file, run_digest
from oprisk_lib.runs.run import Run
from oprisk_lib.runs.stored import StoredRun


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One side of a comparison of two runs."""

    digest: str | None  # A run that is still being made has none.
    settings: dict[str, Any]  # By their full keys, such as "capital.level".
    files: dict[str, str]  # The hash of each input.
    history: LossHistory
    position: Position
    is_simulated: bool
    findings: list[Finding]
    allocation: dict[Cell, float]  # Each cell's share of capital at risk.

    @classmethod
    def of_stored(cls, run: StoredRun) -> "Snapshot":
        """Of a finished run. Raises `InputError` if it is altered or lacks a result."""
        study = run.study
        results = run.results
        if run.manifest.digest not in (None, run_digest(run.folder, run.manifest.files)):
            raise InputError(
                f"The run {run.folder} is not as it was sealed: its digest does not match its "
                "inputs, study and results. Get a sound copy; oprisk verify shows what differs."
            )
        with _as_written(run.folder), concerning(f"The run {run.folder}"):
            external = run.saved_history("external") if study.external else None
            for section in (study.scenarios, study.frequency.exposure):
                if section and section.file:
                    run.sealed_input(section.file)
            # The earliest runs have no adjustments.
            adjustments = run.chapter("simulation").get("adjustments", {})
            return cls._of(
                digest=run.manifest.digest,
                lda=LDA.of(study, run.history, external),
                hash_of=lambda path: run.manifest.files[run.name_of(path)],
                model=run.model,
                adjustments=adjustments | {"car": float(results["capital"]["car"])},
                findings=[Finding(**finding) for finding in results["findings"]],
                cells=results["allocation"],
                overrides=results.get("overrides", []),
            )

    @classmethod
    def of_draft(cls, run: Run) -> "Snapshot":
        """Of the run that a chapter after the allocation is working in."""
        simulation = run.load("simulation")
        return cls._of(
            digest=None,
            lda=run.lda,
            hash_of=hash_file,
            model=Model.from_spec(simulation["model"], fitted=True),
            adjustments=simulation["adjustments"],
            findings=list(run.findings()),
            cells=run.load("allocation")["cells"],
            overrides=simulation.get("published", {}).get("overrides", []),
        )

    @classmethod
    def _of(
        cls,
        digest: str | None,
        lda: LDA,
        hash_of: Callable[[Path], str],
        model: Model,
        adjustments: dict[str, Any],
        findings: list[Finding],
        cells: list[dict[str, Any]],
        overrides: list[dict[str, Any]],
    ) -> "Snapshot":
        study, files = _named_inputs(lda.study, hash_of)
        footings = _footings(lda, model)
        scalings = [one for one in map(override_from_spec, overrides) if isinstance(one, Scaling)]
        factors = partial(_factors, scalings) if scalings else None
        position = Position(
            model, study.capital.level, Adjustments(**adjustments), footings, factors
        )
        has_copula = model.dependence.is_copula and not model.is_independent
        allocation = {(one["business_line"], one["event_type"]): float(one["car"]) for one in cells}
        return cls(
            digest=digest,
            settings=dict(_settings(study, overrides)),
            files=files,
            history=lda.history,
            position=position,
            is_simulated=has_copula or study.simulation.headline == "monte_carlo",
            findings=findings,
            allocation=allocation,
        )


def flattened(content: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each value by its full key. A member of a list of mappings goes by its name or number.

    The later ones of one name, such as the further points of a scenario, are numbered.
    """
    if isinstance(content, list) and content and all(isinstance(one, dict) for one in content):
        names = (str(one.get("name", place)) for place, one in enumerate(content, start=1))
        content = dict(zip(numbered_repeats(names), content, strict=True))
    if isinstance(content, dict):
        for name, value in content.items():
            yield from flattened(value, f"{key}.{name}" if key else str(name))
    elif content is not None:
        yield key, content


def _settings(study: Study, overrides: list[dict[str, Any]]) -> Iterator[tuple[str, Any]]:
    """With all the `overrides` in force, whether the study states them or a chapter adopts them."""
    shown = [{key: one[key] for key in one if key != "kind"} for one in overrides]
    for key, value in flattened(study.spec() | {"overrides": shown}):
        if key.partition(".")[2] not in CIRCUMSTANCES:
            yield key, value


def _named_inputs(study: Study, hash_of: Callable[[Path], str]) -> tuple[Study, dict[str, str]]:
    """The study with bare file names, as a folder says nothing, and the files' hashes."""
    names: dict[Path, str] = {}

    def named(path: Path) -> Path:
        taken = sum(other.name == path.name for other in names)
        return Path(names.setdefault(path, f"{path.name} ({taken + 1})" if taken else path.name))

    report = study.report.model_copy(update={"commentary": None})  # It is no choice of model.
    study = study.model_copy(update={"previous_run": None, "report": report}).with_paths(named)
    return study, {name: hash_of(path) for path, name in names.items()}


def _factors(scalings: list[Scaling], unit: Unit) -> tuple[float, float]:
    """The factors by which the overrides scale the unit's severity and its frequency."""
    applied = [one for one in scalings if one.covers(unit.adds_to or unit.name)]
    return math.prod(one.severity for one in applied), math.prod(one.frequency for one in applied)


def _footings(lda: LDA, model: Model) -> dict[str, Footing]:
    """The cells and threshold of each unit. One that an edited notebook made up has neither."""
    history = lda.history
    scenarios = {placed.unit.name for placed in lda.scenarios}
    footings = {unit.name: Footing() for unit in model.units if unit.name not in scenarios}
    with_losses = frozenset(chain.from_iterable(lda.cells[name] for name in lda.units_of_measure))
    for name, unit in lda.fitted_units.items():
        # Indexing to a later month moves the threshold with the amounts, and cuts off no more.
        is_overridden = unit.threshold != history.threshold
        stated = unit.threshold if is_overridden else history.nominal_threshold
        kind = bool(history.reference_month), unit.schedule is None, unit.severity.basis
        if unit.schedule is not None and unit.threshold == unit.schedule["amount"].min():
            stated = unit.schedule["nominal"].min()
        scope = (stated, *kind) if stated else None
        cells = frozenset(lda.cells[name])
        if name in footings:
            footings[name] = Footing(cells, with_losses - cells, scope)
    return footings


@contextmanager
def _as_written(folder: Path) -> Iterator[None]:
    """A run's notebooks can be edited to save anything."""
    try:
        yield
    except (KeyError, TypeError) as error:
        raise InputError(
            f"The run {folder} does not hold its results as oprisk writes them ({error!r}). "
            "Run its study.yml again with the installed notebooks, and compare that run."
        ) from None
