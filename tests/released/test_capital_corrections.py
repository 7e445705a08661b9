"""The corrections to capital are named for the studies that they change, and for no others."""

from pathlib import Path

import pytest

from oprisk_lib.losses import load_losses
from oprisk_lib.model.study import load_study
from oprisk_lib.released.corrections import CORRECTIONS

STUDY = Path(__file__).parents[2] / "data" / "study.yml"
UNEXPECTED = "capital.basis=unexpected_loss"
INSURED = "insurance.policies=[{name: Crime, per_year: {limit: 1e6}}]"
SCORED = "environment.scores={Retail Banking: 4}"


@pytest.mark.parametrize(
    ("name", "settings", "touches"),
    [
        ("unexpected-loss-basis", [UNEXPECTED, INSURED], True),
        ("unexpected-loss-basis", [UNEXPECTED, SCORED], True),
        ("unexpected-loss-basis", [UNEXPECTED, SCORED, "environment.adjusts=severity"], False),
        ("unexpected-loss-basis", [UNEXPECTED], False),
        ("unexpected-loss-basis", [INSURED, SCORED], False),
    ],
)
def test_what_a_correction_touches(name, settings, touches):
    study = load_study(STUDY, settings)
    assert CORRECTIONS[name].touches(study, load_losses(study.data)) is touches
