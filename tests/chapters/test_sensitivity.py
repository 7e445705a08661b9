"""What the sensitivity chapter prints, and its findings."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from readable_figures import assert_differ_in_grey, assert_legible

from oprisk_lib import LDA, read_losses
from oprisk_lib.chapters.sensitivity.challengers import (
    describe_infinite_means,
    model_choice_findings,
)
from oprisk_lib.chapters.sensitivity.interval import interval_findings
from oprisk_lib.chapters.sensitivity.sensitivity import (
    judgement_findings,
    one_loss_findings,
    tornado,
)
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.fitting import Candidate, Fit, select
from oprisk_lib.fitting.selection import INFINITE_MEAN
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import LARGEST_DOUBLED, WITHOUT_LARGEST, Case, Driver, Range
from oprisk_lib.model.challengers import Challenger, challenger_capital, challengers_of
from oprisk_lib.model.interval import Interval

EUR = Money("EUR")
INTERVAL = Interval(0.9, 8, 13, 1, np.ones(199), [], 199, 0, 0.001)


@pytest.fixture(scope="module")
def fitted():
    """A model whose only candidate is the lognormal, with too few losses for a benchmark."""
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 2191, 150), "D")
    return LDA(
        read_losses(pd.DataFrame({"date": days, "amount": rng.lognormal(8, 1, 150)})),
        severity={"method": "cascade", "families": ["lognormal"], "cascade": ["single"]},
        frequency={"period": "week", "trend": "none", "year_variance": "none"},
        fit_tests={"replicates": 99},
        sensitivity={"replicates": 39},
    ).fit()


def test_rival_laws_are_priced_and_a_wide_range_is_found(fitted):
    (unit,) = fitted.lda.fitted_units.values()

    def table(sigma, plausible, benchmark=False):
        challengers = [
            Challenger("one", Lognormal(0, 1).spec(), "Selected", True, True),
            Challenger("two", Lognormal(0, sigma).spec(), "Passes", plausible, False, benchmark),
            Challenger("none", None, "Rejected", False, False),
        ]
        return challenger_capital(unit, challengers, Poisson(2), 0.999)

    wide = table(2, True)
    assert wide["expected_loss"][:2].tolist() == pytest.approx(104 * np.exp([0.5, 2]))
    (finding,) = model_choice_findings("unit", wide, EUR)
    assert (finding.id, finding.unit) == ("model-choice", "unit")
    assert "and a two gives" not in finding.message
    assert "and a two gives" in model_choice_findings("unit", table(2, True, True), EUR)[0].message
    assert model_choice_findings("unit", table(2, False), EUR) == []
    assert model_choice_findings("unit", table(1.1, True), EUR) == []


def test_the_range_over_laws_owns_up_to_those_with_an_infinite_mean():
    def caveat(objections, is_benchmark=False):
        fit = Fit(Lognormal(0, 1), 0, 9, {}, {})
        selected = Candidate("lognormal", "single", fit, [])
        other = Candidate("lomax", "single", fit, objections)
        challengers = challengers_of(select([selected, other]), None)
        if is_benchmark:
            challengers = challengers_of(select([selected]), other)
        capital = pd.DataFrame(map(vars, challengers)).assign(car=[2.0, 108.0])
        return describe_infinite_means([capital])

    assert "up to 54 times capital" in caveat([INFINITE_MEAN])
    assert "up to 54 times capital" in caveat([INFINITE_MEAN], is_benchmark=True)
    assert caveat(["fails the Anderson-Darling test", INFINITE_MEAN]) == ""


def test_a_law_with_no_rival_is_not_shown_as_free_of_doubt(fitted):
    sensitivity = fitted.sensitivity()
    assert "could not be measured" in sensitivity.describe()
    ranges = sensitivity.ranges()
    assert ranges.loc[Driver.SEVERITY.label].tolist() == [fitted.capital().car] * 2
    printed = sensitivity.ranges().printed().to_frame()
    assert printed[["From", "To", "Down", "Up"]].isna().sum(axis=1).tolist() == [0, 0, 4]
    (axes,) = sensitivity.plot_tornado().axes
    drawn = [label.get_text() for label in axes.get_yticklabels()]
    assert drawn == ranges.index.drop(Driver.SEVERITY.label).tolist()


def test_a_case_that_does_not_apply_is_returned_but_not_printed(fitted):
    cases = fitted.sensitivity().refitted_cases()
    assert np.isnan(cases.loc["Raised", "car"])
    assert cases.printed().to_frame()["Case"].tolist() == cases.index.drop("Raised").tolist()
    assert cases.printed().to_frame()["Change"].dropna().tolist() == pytest.approx(
        (cases["car"].dropna() / fitted.capital().car - 1).tolist()
    )


def wide_tornado():
    drivers = (
        Driver.NUMERICAL,
        Driver.PARAMETERS,
        Driver.SEVERITY,
        Driver.LARGEST_LOSSES,
        Driver.LEVEL,
    )
    ranges = [Range(driver, 4e7 / 2**k, 4e7 * 9**k) for k, driver in enumerate(drivers)]
    return tornado(ranges, 4e7, EUR)


def test_kinds_of_bar_differ_in_grey():
    kinds = wide_tornado().legends[0].get_patches()
    assert len(kinds) == 5
    assert_differ_in_grey(kinds)


def test_no_label_is_clipped_or_overprinted_with_many_units_or_long_names():
    assert_legible(wide_tornado())


def test_every_driver_has_a_kind_of_bar():
    (axes,) = tornado([Range(driver, 5, 20) for driver in Driver], 10, EUR).axes
    assert len(axes.patches) == len(Driver)


@pytest.mark.parametrize(
    ("change", "without", "raised"),
    [
        ({}, 9.0, {}),
        ({"high": 40.0}, 9.0, {"wide-interval": "warning"}),
        ({"high": np.inf}, 9.0, {"wide-interval": "serious"}),
        ({"unsettled": 30}, 9.0, {"interval-unsound": "warning"}),
        ({"grid_error": 0.1}, 9.0, {"interval-unsound": "warning"}),
        ({}, 7.0, {"one-loss-moves-capital": "warning"}),
    ],
)
def test_findings(change, without, raised):
    findings = [
        *interval_findings(10, replace(INTERVAL, **change), EUR),
        *one_loss_findings(10, [Case(Driver.LARGEST_LOSSES, WITHOUT_LARGEST, without)], EUR),
    ]
    assert {finding.id: finding.level for finding in findings} == raised


def test_a_finding_on_one_loss_gives_each_figure_with_its_case():
    cases = [
        Case(Driver.LARGEST_LOSSES, WITHOUT_LARGEST, 7.0),
        Case(Driver.LARGEST_LOSSES, LARGEST_DOUBLED, 14.0),
    ]
    (finding,) = one_loss_findings(10, cases, EUR)
    both = f"{EUR(7)} without the largest loss and {EUR(14)} with the largest loss doubled."
    assert finding.message.endswith(both)


@pytest.mark.parametrize(
    ("driver", "car", "raised"),
    [
        (Driver.PRIORS, 14.0, []),
        (Driver.PRIORS, 6.0, ["priors-matter"]),
        (Driver.CASCADE, 6.0, []),
        (Driver.CASCADE, 21.0, ["cascade-differs"]),
        (Driver.CASCADE, np.nan, []),
    ],
)
def test_a_judgement_that_moves_capital_far_is_found(driver, car, raised):
    findings = judgement_findings(10, [Case(driver, "Another", car)], EUR)
    assert [finding.id for finding in findings] == raised
