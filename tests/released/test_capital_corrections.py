"""The corrections to capital are named for the studies that they change, and for no others."""

from pathlib import Path

import pytest

from oprisk_lib.losses import load_losses
from oprisk_lib.model.study import load_study
from oprisk_lib.released.corrections import CORRECTIONS

STUDY = Path(__file__).parents[2] / "data" / "study.yml"
UNEXPECTED = "capital.basis=unexpected_loss"
INSURED = "insurance.policies=[{name: Crime, per_year: {limit: 1e6}}]"
BY_LINE = ["approach=bottom_up", "units.by=business_line"]
FLOOD = (
    "scenarios.table="
    "[{name: Flood, event_type: ET5, frequency: 0.05, typical_loss: 2e5, worst_case: 1e7}]"
)
COUNTS = "dependence.on=counts"
SCORED = "environment.scores={Retail Banking: 4}"


@pytest.mark.parametrize(
    ("name", "settings", "touches"),
    [
        ("unexpected-loss-basis", [UNEXPECTED, INSURED], True),
        ("unexpected-loss-basis", [UNEXPECTED, SCORED], True),
        ("unexpected-loss-basis", [UNEXPECTED, SCORED, "environment.adjusts=severity"], False),
        ("unexpected-loss-basis", [UNEXPECTED], False),
        ("unexpected-loss-basis", [INSURED, SCORED], False),
        ("scenario-allocation", [FLOOD], True),
        ("scenario-allocation", [*BY_LINE, FLOOD.replace("ET5", "ET5, business_line: BL3")], True),
        ("scenario-allocation", [*BY_LINE, FLOOD], False),  # It is a unit by itself.
        ("scenario-allocation", [], False),
        ("count-correlations", [*BY_LINE, COUNTS], True),
        ("count-correlations", [*BY_LINE, COUNTS, "dependence.correlation=0"], False),
        ("count-correlations", [*BY_LINE, "dependence.method=square_root"], False),
        ("count-correlations", [COUNTS], False),
    ],
)
def test_what_a_correction_touches(name, settings, touches):
    study = load_study(STUDY, settings)
    assert CORRECTIONS[name].touches(study, load_losses(study.data)) is touches
