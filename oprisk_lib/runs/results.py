"""A run's `results.json`, gathered from what its chapters saved."""

from dataclasses import asdict
from typing import Any

from oprisk_lib.errors import InputError
from oprisk_lib.model.results import headline_results
from oprisk_lib.released.notebooks import require_one_model
from oprisk_lib.runs.run import Run


def gather(run: Run) -> dict[str, Any]:
    simulation = run.load("simulation")
    require_one_model(simulation["model"]["units"], run.model.spec()["units"], "model")
    figures = headline_results(run.history, run.study, simulation) | {
        "engines": simulation["engines"],
        "validation": run.load("validation")["measures"],
        "allocation": run.load("allocation")["cells"],
    }
    published, findings = run.published, [asdict(finding) for finding in run.findings()]
    if taken := sorted(published.keys() & {*figures, "findings"}):
        raise InputError(
            f"A chapter publishes '{taken[0]}', which would replace the figures of that name in "
            "results.json. Publish it under another name."
        )
    return figures | published | {"findings": findings}
