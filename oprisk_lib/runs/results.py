"""A run's `results.json`, gathered from what its chapters saved."""

from dataclasses import asdict
from typing import Any

from oprisk_lib.model.results import headline_results
from oprisk_lib.runs.run import Run


def gather(run: Run) -> dict[str, Any]:
    simulation = run.load("simulation")
    figures = headline_results(run.history, run.study, simulation) | {
        "engines": simulation["engines"],
        "validation": run.load("validation")["measures"],
        "allocation": run.load("allocation")["cells"],
    }
    findings = [asdict(finding) for finding in run.findings()]
    return figures | run.published | {"findings": findings}
