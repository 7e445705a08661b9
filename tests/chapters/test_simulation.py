"""The chapter on simulation and capital: its engines, steps, tables and plots."""

import numpy as np
import pandas as pd
import pytest
from chapter_losses import ids
from readable_figures import assert_legible

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import Model, Unit, fft, monte_carlo
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.capital import CapitalSettings, RiskMeasures
from oprisk_lib.chapters.simulation.annual_loss import tolerance_sentence
from oprisk_lib.chapters.simulation.dependence import approach_findings, correlation_heat_map
from oprisk_lib.chapters.simulation.engines import engine_findings, reconcile
from oprisk_lib.chapters.simulation.steps import stage_findings
from oprisk_lib.data.describe import cell_title
from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.formats import Money

RETAIL, TRADING = "Retail Banking", "Trading and Sales"
QUICK = {"fit_tests": {"replicates": 99}, "severity": {"force": "lognormal", "reason": "Known"}}
CAPITAL, MONEY = CapitalSettings(), Money("EUR")
UNIT = Unit("unit", Poisson(2), Lognormal(0, 1), 52)
MODEL = Model((UNIT,))
POLICY = {"name": "Crime", "per_loss": {"deductible": 1e4}, "per_year": {"limit": 1e6}}


@pytest.fixture(scope="module")
def losses():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "date": pd.Timestamp("2015") + pd.to_timedelta(rng.integers(0, 2184, 600), unit="D"),
            "amount": rng.lognormal(8, 1.2, 600),
            "business_line": rng.choice([RETAIL, TRADING], 600, p=[0.7, 0.3]),
        }
    )
    return read_losses(table, start=2015, end="2020-12-23")


@pytest.fixture(scope="module")
def insured(losses):
    return LDA(
        losses,
        approach="bottom_up",
        units={"by": "business_line"},
        insurance={"policies": [POLICY]},
        simulation={"years": 20_000},
        **QUICK,
    ).fit()


def test_engines_agree_unless_they_are_given_different_models():
    exact = [fft.estimate(MODEL, level) for level in CAPITAL.levels]

    def found(model, years, headline="fft"):
        comparisons = reconcile(MODEL, exact, monte_carlo.simulate(model, years, 1))
        return ids(engine_findings(comparisons, SimulationSettings(headline=headline), MONEY))

    assert found(MODEL, 500_000) == set()
    assert found(MODEL.changing(UNIT, periods_per_year=53), 500_000) == {"engines-disagree"}
    assert found(MODEL, 1000, "monte_carlo") == {"numerical-error"}


def test_tolerance_is_the_share_that_gonzalez_gives():
    def said(car, appetite):
        return tolerance_sentence(RiskMeasures(car, appetite, 0.0, car))

    assert "29.9% of risk capacity" in said(926_586_457, 649_253_228)  # He prints 30%.
    assert "no risk tolerance" in said(0, 0)


def test_each_engine_has_a_verdict(insured):
    table = insured.annual_loss().engines().printed().to_frame().set_index(["Measure", "Engine"])
    assert table.loc["Capital at risk", "Verdict"].to_dict() == {
        "FFT": "Reference",
        "Monte Carlo": "Agrees",
        "Single loss": "Approximation",
        "Single loss plus mean": "Approximation",
    }
    assert table.loc[("Expected loss", "Monte Carlo"), "Verdict"] == "Not judged"  # Too few years.


def test_the_steps_mark_capital_at_risk_and_call_adjusted_only_what_is(losses, insured):
    adjusted = insured.scaled(2, reason="Overlay").annual_loss().steps().printed()
    assert (len(adjusted.rows), list(adjusted.strong)) == (3, [1])
    assert "adjusted" in adjusted.note
    unadjusted = LDA(losses, **QUICK).fit().scaled(2, reason="Overlay").annual_loss().steps()
    assert "adjusted" not in unadjusted.printed().note
    assert unadjusted.printed().to_frame()["Relative change"].iloc[-1] == pytest.approx(1, abs=1e-3)


def test_the_policies_and_their_relief_are_numbers(insured):
    layers = insured.annual_loss().policies().set_index("applies_to")
    assert layers.loc["per_loss", "deductible"] == 1e4 and layers.loc["per_year", "limit"] == 1e6
    amounts = insured.annual_loss().insurance()["amount"]
    printed = dict(insured.annual_loss().insurance().printed().rows)
    assert amounts["relief"] == min(amounts["uncapped"], printed["Cap on relief, 20% of gross"])
    assert amounts["gross"] - amounts["relief"] == insured.capital().adjusted_car


def test_each_unit_is_printed_once_with_its_capital_at_every_level(insured):
    table = insured.annual_loss().levels_by_unit()
    printed = table.printed().to_frame().set_index("Unit")
    assert printed.index.tolist() == [RETAIL, TRADING, "Sum of the units"]
    assert printed.loc[TRADING, "99%"] == table.loc[(TRADING, 0.99), "car"]
    assert printed.loc["Sum of the units", "99.9%"] == pytest.approx(insured.capital().car)


def test_no_label_is_clipped_or_overprinted_with_many_units_or_long_names():
    names = [cell_title((line, kind)) for line in BUSINESS_LINES for kind in EVENT_TYPES]
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(len(names), 30)))
    assert_legible(correlation_heat_map(names, matrix))


def test_a_gap_between_the_approaches_and_a_fall_from_external_losses_are_findings():
    levels = [[f.level for f in approach_findings(10, x, Money())] for x in (15, 4, 50)]
    assert levels == [[], ["warning"], ["serious"]]
    assert approach_findings(10, 4, Money())[0].id == "approaches-disagree"
    for after, found in ((9, ["external-lowers-capital"]), (11, [])):
        staged = {"internal": 10, "external": after}
        assert [f.id for f in stage_findings(staged, Money())] == found
