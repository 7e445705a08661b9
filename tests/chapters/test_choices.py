"""The findings on a study's choices that weaken its result."""

import numpy as np
import pytest
from chapter_losses import ids
from synthetic_histories import draw_history

from oprisk_lib.chapters import choices
from oprisk_lib.data import DataSettings, load_losses
from oprisk_lib.fitting.settings import SeveritySettings
from oprisk_lib.formats import Money
from oprisk_lib.model.study import Study

FORCED = {"force": "empirical+gpd", "reason": "The policy"}
MONEY = Money("EUR")
OUTSIDE = {"file": "none", "threshold": 0, "weight": 0.5}


def study_with(**sections):
    return Study(**{"data": {"file": "none"}} | sections)


def choice_findings(study, history, most=5000, parts=2):
    return [
        *choices.data_findings(study.data, history, study.external),
        *choices.candidate_findings(
            study.severity, study.frequency, MONEY, not study.severity.is_averaged
        ),
        *choices.strictness_findings(study.fit_tests, study.severity, most),
        *choices.capital_findings(study.capital, study.simulation),
        *choices.dependence_findings(study.dependence, parts),
    ]


@pytest.mark.parametrize(
    ("section", "keys", "expected"),
    [
        ("data", {"date_basis": "detection"}, ""),
        ("data", {"date_basis": "occurrence"}, "warning dated-by-occurrence"),
        ("external", OUTSIDE, ""),
        ("external", OUTSIDE | {"scale": 0.5}, "warning external-scaled"),
        ("severity", {"tail_threshold": 1e5}, ""),
        ("severity", FORCED | {"tail_threshold": 1e5}, "warning fixed-tail-threshold"),
        ("severity", {"tails": ["lognormal", "weibull", "gpd"]}, ""),
        ("severity", {"tails": ["lognormal"]}, "warning candidates-narrowed"),
        ("severity", {"cascade": ["single", "empirical"]}, "warning candidates-narrowed"),
        ("frequency", {"families": ["poisson"]}, "warning candidates-narrowed"),
        ("severity", {"cascade": SeveritySettings().cascade[::-1]}, "note selection-changed"),
        ("frequency", {"rule": "variance_to_mean"}, "note selection-changed"),
        ("severity", {"fewest_tail_losses": 10}, "warning fit-tests-changed"),
        ("fit_tests", {"significance": 0.005}, "warning fit-tests-changed"),
        ("fit_tests", {"significance": 0.05}, "note fit-tests-changed"),
        ("fit_tests", {"effective_size": 500}, "warning fit-tests-changed"),
        ("fit_tests", {"effective_size": 6000}, "note fit-tests-changed"),
        ("fit_tests", {"statistics": ["ks"]}, "warning fit-tests-changed"),
        ("fit_tests", {"statistics": ["ad", "ks"]}, ""),
        ("fit_tests", {"seed": 2}, "note fit-tests-changed"),
        ("capital", {"rating": "BBB"}, "warning low-level"),
        ("capital", {"rating": "AAA"}, ""),
        ("simulation", {"years": 100_000}, ""),
        ("simulation", {"years": 20_000}, "note few-simulated-years"),
        ("dependence", {"method": "student_t"}, ""),
        ("dependence", {"method": "independent"}, "warning weak-tail-dependence"),
        (
            "dependence",
            {"method": "student_t", "degrees_of_freedom": 100},
            "warning weak-tail-dependence",
        ),
        ("dependence", {"correlation": 0.1}, ""),
        ("dependence", {"method": "student_t", "correlation": 0.1}, "note correlation-given"),
    ],
)
def test_a_choice_that_weakens_the_result_is_reported(section, keys, expected):
    study = study_with(**{section: keys | {"file": "none"} if section == "data" else keys})
    found = choice_findings(study, draw_history(0, years=1))
    assert " ".join(f"{finding.level} {finding.id}" for finding in found) == expected


def test_rows_that_the_study_leaves_out_are_reported(tmp_path, write_losses):
    rng = np.random.default_rng(0)
    file = write_losses(tmp_path / "losses.csv", rng.lognormal(5, 1, 100), kind=["a", "b"] * 50)

    def found(**keys):
        settings = DataSettings(file=file, **keys)
        return list(choices.data_findings(settings, load_losses(settings), None))

    assert found(start="2015") == []
    assert ids(found(start="2017")) == {"rows-left-out"}
    assert "50 rows by its filters" in found(exclude={"kind": "a"})[0].message
