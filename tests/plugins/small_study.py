"""A study that runs in seconds, and helpers for the tests that add chapters to it."""

import json

import nbformat
import numpy as np
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

STUDY = """\
data: {file: losses.csv, threshold: 1000}
severity: {method: weighed, families: [lognormal], tails: [gpd], cascade: [single, empirical_body]}
fit_tests: {replicates: 99}
sensitivity: {replicates: 39}
simulation: {years: 20000}
"""


def start_study(home, oprisk, write_losses, more=""):
    """Writes the study with `more` keys, its synthetic losses and its notebooks."""
    write_losses(home / "losses.csv", np.random.default_rng(2).lognormal(8, 1.5, 700))
    study = home / "study.yml"
    study.write_text(STUDY + more)
    assert oprisk("init", study, "--out", home).returncode == 0
    return study


def write_chapter(path, *sources):
    cells = [new_markdown_cell("# Our overlay"), *map(new_code_cell, sources)]
    if "run_folder =" in sources[0]:
        cells[1].metadata.tags = ["parameters"]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)
    return path


def results(run):
    return json.loads((run / "results.json").read_text("utf-8"))
