"""The chapters on a legal but unusual study, run in this process and without being rendered."""

from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest

from oprisk_lib import report
from oprisk_lib.runs.run import Run

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
CHAPTERS = ["eda", "severity", "frequency", "simulation", "validation", "allocation"]
CHAPTERS += ["limits", "appendix", "summary"]
STUDY = """
approach: bottom_up
data: {file: losses.csv, start: 2011, end: 2020}
units: {by: business_line}
external: {file: losses.csv, threshold: 0, weight: 0.5}
frequency: {trend: none, year_variance: none}
severity: {method: cascade, families: [lognormal], cascade: [single, empirical]}
fit_tests: {replicates: 99}
scenarios:
  table:
    - {name: a, business_line: BL3, use: instead, typical_loss: 3000, worst_case: 1e5}
    - {name: b, business_line: BL4, use: instead, typical_loss: 3000, worst_case: 3e5}
    - {name: c, business_line: BL4, event_type: ET1, frequency: 1,
       typical_loss: 1e5, worst_case: 1e7}
environment: {adjusts: severity, scores: {BL3: 4, BL4: 4}}
simulation: {years: 5000, headline: monte_carlo}
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two independent synthetic lines, dated by year, with a scenario in place of each."""
    folder, rng, said = tmp_path_factory.mktemp("unusual"), np.random.default_rng(0), []
    losses = {
        "date": [f"{year}-12-31" for year in rng.integers(2011, 2021, 240)],
        "business_line": ["BL3", "BL4"] * 120,
        "amount": rng.lognormal(8, 1, 240),
    }
    pd.DataFrame(losses).to_csv(folder / "losses.csv", index=False)
    (folder / "study.yml").write_text(STUDY)
    parameters = {"study_file": str(folder / "study.yml"), "run_folder": str(folder / "draft")}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report, "say", lambda *sentences: said.extend(sentences))
        patch.setattr(report, "show", lambda *_: None)
        for chapter in CHAPTERS:
            (notebook,), names = NOTEBOOKS.glob(f"*_{chapter}.ipynb"), {}
            for cell in nbformat.read(notebook, 4).cells:
                if cell.cell_type == "code":
                    exec(cell.source, names)
                    names |= parameters
    run = Run(**parameters)
    return SimpleNamespace(run=run, simulation=run.load("simulation"), text=" ".join(said))


def test_scenarios_can_stand_in_for_every_unit(made):
    assert made.run.fitted.model.losses_per_year == pytest.approx(240 / 10 + 1)
    assert "with scenarios in place of some or all of it" in made.text
    assert "from internal losses, scenarios and business-environment scores" in made.text


def test_losses_dated_by_year_give_no_estimate_of_correlation(made):
    correlation = made.simulation["published"]["dependence"]["correlation"]
    assert (correlation["quarters"], correlation["matrix"]) == (0, [[1, 1], [1, 1]])
    assert "dated only to the year, so they cannot be placed in quarters" in made.text


def test_a_cell_of_scenarios_alone_is_said_to_be_one(made):
    assert "goes to the scenarios for Commercial Banking / Internal Fraud" in made.text
    assert "no recorded loss: Commercial Banking / Internal Fraud." in made.text


def test_sampling_noise_is_a_step_of_its_own(made):
    *_, unscored, scored, simulated = (step["car"] for step in made.simulation["steps"])
    assert scored / unscored == pytest.approx(1.05, rel=1e-3)
    assert simulated == made.simulation["measures"]["car"]
