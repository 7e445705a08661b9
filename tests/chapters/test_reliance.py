"""Neither a cap nor a scenario may pass for precision."""

import numpy as np
import pandas as pd
import pytest

from oprisk_lib import LDA, read_losses
from oprisk_lib.chapters.summary.summary import reliance_sentences
from oprisk_lib.errors import InputError
from oprisk_lib.model.cases import CAP_LIFTED, Driver

KNOWN = {"force": "lognormal", "reason": "It is the truth"}
UNITS = {"approach": "bottom_up", "units": {"by": "business_line"}}
FLOOD = {"name": "Flood", "frequency": 0.1, "typical_loss": 3e6, "worst_case": 25e7, "once_in": 100}
SPILL = {"name": "Spill", "frequency": 1, "typical_loss": 1e4, "worst_case": 1e5, "once_in": 50}
WILD = {
    "name": "Wild",
    "frequency": 0.5,
    "typical_loss": 1e4,
    "typical": "median",
    "worst_case": 2e7,
    "once_in": 25,
}


@pytest.fixture(scope="module")
def losses():
    rng = np.random.default_rng(0)
    table = {
        "date": rng.choice(pd.date_range("2015-01-01", "2024-12-31"), 600),
        "amount": rng.lognormal(9, 2, 600),
        "business_line": np.repeat(["BL3", "BL4"], 300),
    }
    return read_losses(pd.DataFrame(table), start=2015, end=2024)


def fit(losses, *scenarios, cap=None, **choices):
    severity = KNOWN | ({"cap": {"amount": cap, "reason": "Our assets"}} if cap else {})
    quick = {"severity": severity, "fit_tests": {"replicates": 99}}
    return LDA(losses, **quick | {"scenarios": {"table": list(scenarios)}} | choices).fit()


def levels(fitted, name):
    return [finding.level for finding in fitted.findings() if finding.id == name]


def cases(fitted):
    return fitted.sensitivity().caps_and_scenarios()["car"]


def told(fitted):
    found = [vars(case) for case in fitted.sensitivity()._stated_cases]
    return " ".join(reliance_sentences(found, fitted.capital().car, fitted.money))


@pytest.mark.parametrize("choices", [{}, UNITS], ids=["top-down", "bottom-up"])
def test_a_binding_cap_is_lifted_and_doubled_and_is_serious(losses, choices):
    cap = 1.05 * losses.events["amount"].max()
    fitted = fit(losses, cap=cap, **choices)
    free, doubled = (fit(losses, cap=other, **choices).capital().car for other in (None, 2 * cap))
    assert cases(fitted).tolist() == pytest.approx([free, doubled], rel=2e-3)
    assert levels(fitted, "losses-capped") == ["serious"]
    assert f"{CAP_LIFTED}, the figure would be {fitted.money(free, 3)}" in told(fitted)


def test_a_cap_that_does_not_bind_is_a_warning_and_is_in_the_ranges(losses):
    fitted = fit(losses, cap=1e12)
    assert levels(fitted, "losses-capped") == ["warning"]
    ends = fitted.sensitivity().ranges().loc[Driver.CAP.label, ["low", "high"]]
    assert ends.tolist() == pytest.approx([fitted.capital().car] * 2, rel=2e-3)


def test_of_two_caps_only_the_one_that_binds_is_serious(losses):
    own = {"BL3": {"severity": {"cap": {"amount": 3e8, "reason": "Its assets"}}}}
    units = {"by": "business_line", "overrides": own}
    flood = FLOOD | {"business_line": "BL3"}
    fitted = fit(losses, flood, cap=1e12, approach="bottom_up", units=units)
    found = {
        "Its assets" in f.message: f.level for f in fitted.findings() if f.id == "losses-capped"
    }
    assert found == {True: "serious", False: "warning"}


@pytest.mark.parametrize(
    ("rows", "choices"),
    [
        ([WILD], {}),
        ([WILD | {"family": "loglogistic"}], {}),
        ([WILD | {"once_in": None, "worst_in": 17}], {}),
        ([WILD | {"once_in": None, "worst_case_level": 0.92}], {}),
        ([WILD, WILD | {"worst_case": 1e6, "once_in": 10}], {}),
        ([WILD | {"use": "instead", "business_line": "BL4"}], UNITS),
        (
            [WILD | {"use": "instead", "business_line": "BL4", "frequency": None, "once_in": 1}],
            UNITS,
        ),
    ],
)
def test_a_scenario_far_beyond_its_worst_case_stops_unless_confirmed(losses, rows, choices):
    with pytest.raises(InputError, match=r"'Wild'.* times its worst case.*cap.*confirmed: true"):
        fit(losses, *rows, **choices)
    confirmed = fit(losses, *(row | {"confirmed": True} for row in rows), **choices)
    assert confirmed.capital().car > 100 * 2e7
    assert levels(confirmed, "rests-on-scenario") == ["serious"]
    assert confirmed.interval().high > 4 * confirmed.interval().low


def test_each_remedy_lets_the_scenario_through(losses):
    assert levels(fit(losses, WILD, cap=5e8), "losses-capped") == ["serious"]
    assert fit(losses, WILD, WILD | {"worst_case": 2e8, "once_in": 1000}).capital().car < 2e10
    assert fit(losses, WILD | {"typical": "mode"}).capital().car < 2e9


@pytest.mark.parametrize(("suffix", "yes", "no"), [("csv", "Yes", "no"), ("xlsx", True, False)])
def test_a_scenario_file_can_confirm(losses, tmp_path, suffix, yes, no):
    def fit_file(answer):
        path = tmp_path / f"{answer}.{suffix}"
        table = pd.DataFrame([WILD | {"Confirmed": answer}, SPILL])
        (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
        return fit(losses, scenarios={"file": path})

    assert fit_file(yes).capital().car == pytest.approx(57.8e9, rel=0.01)
    with pytest.raises(InputError, match="confirmed: true"):
        fit_file(no)


def test_many_ordinary_losses_may_add_up_to_far_more_than_the_worst_case(losses):
    cards = {"name": "Cards", "frequency": 1e5, "typical_loss": 500, "worst_case": 5000}
    fitted = fit(losses, cards)
    assert fitted.capital().car > 1000 * 5000
    assert levels(fitted, "rests-on-scenario") == ["warning"]


def test_each_scenario_is_left_out_and_enlarged(losses):
    fitted = fit(losses, SPILL, FLOOD | {"within": 3})
    larger = FLOOD | {"typical_loss": 9e6, "worst_case": 75e7}
    others = [[SPILL], [SPILL, larger], [FLOOD], [FLOOD], []]
    expected = [fit(losses, *rows).capital().car for rows in others]
    assert cases(fitted).tolist() == pytest.approx(expected, rel=0.005)
    assert [f.unit for f in fitted.findings() if f.id == "rests-on-scenario"] == ["Flood"]
    assert fitted.money(expected[-1], 3) in told(fitted)
    slight = fit(losses, SPILL)
    assert (levels(slight, "rests-on-scenario"), told(slight)) == ([], "")


def test_scenarios_that_make_most_of_capital_only_together_are_found(losses):
    fitted = fit(losses, *(FLOOD | {"name": name} for name in "ABC"))
    assert [f.unit for f in fitted.findings() if f.id == "rests-on-scenario"] == [None]


def test_an_experts_estimate_is_left_out(losses):
    expert = {"name": "E", "use": "evidence", "worst_case": 1e8, "once_in": 100, "within": 2}
    with_expert, without = fit(losses, expert, severity={}), fit(losses, severity={})
    assert cases(with_expert).tolist() == pytest.approx([without.capital().car], rel=0.005)


@pytest.mark.parametrize("within", [2, 5])
def test_capital_that_is_a_scenarios_worst_case_is_as_uncertain_as_that(losses, within):
    rare = {"frequency": 0.01, "typical_loss": 1e8, "worst_case": 1e11, "once_in": 1000}
    fitted = fit(losses, FLOOD | rare | {"typical": "median", "within": within})
    interval, capital = fitted.interval(), fitted.capital()
    assert [interval.low, capital.car, interval.high] == pytest.approx(
        [1e11 / within, 1e11, 1e11 * within], rel=0.05
    )


def test_the_margin_grows_with_the_error_in_a_scenario(losses):
    capitals = [fit(losses, FLOOD | {"within": within}).capital() for within in (1.1, 2, 5)]
    sure, usual, vague = (capital.prudent_car / capital.car for capital in capitals)
    assert sure < 1.02 < usual < vague
