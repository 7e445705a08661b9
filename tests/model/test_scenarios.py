"""Worst cases as workshops state them, and the pivot."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import Model, Unit, total
from oprisk_lib.distributions import Poisson
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.scenarios import (
    ScenarioSettings,
    across_thresholds,
    calibrate,
    read_scenarios,
)
from oprisk_lib.schema import validate

FLOOD = {"name": "Flood", "frequency": 0.1, "typical_loss": 3e5, "worst_case": 25e6}
KNOWN = {"force": "lognormal", "reason": "It is the truth"}
QUICK = {"frequency": {"families": ["poisson", "empirical"]}, "severity": KNOWN}


def table(rng, amounts, **labels):
    days = pd.date_range("2015-01-01", "2024-12-31")
    return pd.DataFrame({"date": rng.choice(days, len(amounts)), "amount": amounts, **labels})


@pytest.fixture(scope="module")
def losses():
    rng = np.random.default_rng(0)
    lines = np.repeat(["BL3", "BL4"], [1500, 500])
    rows = table(rng, rng.lognormal(9, 2, 2000), business_line=lines)
    return read_losses(rows, start=2015, end=2024)


def severity(*rows, **settings):
    (read,) = read_scenarios(validate(ScenarioSettings, {"table": rows} | settings), None)
    return calibrate(read)


def fitted(losses, *rows, **choices):
    return LDA(losses, scenarios={"table": list(rows)}, **QUICK | choices).fit()


def capital(row):
    unit = Unit("Flood", Poisson(row["frequency"]), severity(row))
    return total.estimate(Model((unit,)), 0.999).var.value


def test_once_in_a_hundred_years_gives_the_capital_that_the_workshop_meant():
    assert capital(FLOOD | {"once_in": 100}) == pytest.approx(128.3e6, abs=0.05e6)
    assert capital(FLOOD) == pytest.approx(25.3e6, abs=0.05e6)


def test_a_mode_gives_more_capital_than_a_median_where_that_lies_under_the_worst_case():
    rare = FLOOD | {"frequency": 0.02, "typical_loss": 2e5, "worst_case": 3e7}
    assert capital(rare | {"typical": "median"}) == pytest.approx(6.9e6, abs=0.05e6)
    assert capital(rare | {"typical": "mode"}) == pytest.approx(11.9e6, abs=0.05e6)
    beyond = FLOOD | {"once_in": 100}
    assert capital(beyond | {"typical": "median"}) > capital(beyond | {"typical": "mode"})


@pytest.mark.parametrize("family", ["lognormal", "loglogistic"])
@pytest.mark.parametrize("typical", ["mode", "median"])
def test_each_reading_holds_in_simulated_years(family, typical):
    rng, choices = np.random.default_rng(1), {"family": family, "typical": typical}
    law = severity(FLOOD | {"once_in": 40}, **choices)
    assert 0.1 * law.sf(25e6) == pytest.approx(1 / 40)
    law = severity(FLOOD | {"worst_in": 40}, **choices)
    worst = [law.ppf(rng.random(n)).max(initial=0) for n in rng.poisson(0.1 * 40, 4000)]
    assert np.mean(np.greater(worst, 25e6)) == pytest.approx(0.5, abs=3 * 0.5 / np.sqrt(4000))


def points(amounts, **more):
    rows = zip((10, 40, 100), amounts, strict=True)
    return [FLOOD | {"frequency": 1, "once_in": t, "worst_case": x} | more for t, x in rows]


def test_several_points_are_met_by_least_squares(losses):
    z = stats.norm.isf([1 / 10, 1 / 40, 1 / 100])
    exact = severity(*points(3e5 * np.exp(1.7 * z), typical="median"))
    assert (exact.mu, exact.sigma) == pytest.approx((np.log(3e5), 1.7))

    stated = np.array([1e6, 2e6, 9e7])
    model = fitted(losses, *reversed(points(stated, typical="median")))
    sigma = z @ np.log(stated / 3e5) / (z @ z)
    shown = model.evidence().scenarios()
    assert shown["calibrated"].to_numpy() == pytest.approx(3e5 * np.exp(sigma * z), rel=1e-6)
    assert shown["once_in"].to_numpy() == pytest.approx([10, 40, 100])
    assert [one.id for one in model.evidence().findings()] == ["scenario-misfit"]


def test_the_implied_return_period_is_printed_and_flagged(losses):
    model = fitted(losses, FLOOD)
    assert model.frequency.scenarios()["once_in"].item() == pytest.approx(1000)
    (finding,) = (one for one in model.frequency.findings() if one.id == "scenario-return-period")
    assert "once in 1,000 years" in finding.message
    assert not fitted(losses, FLOOD | {"once_in": 100}).evidence().findings()
    assert "once in 1,000 years" in model.evidence().describe_scenarios()


def test_a_scenario_is_set_beside_the_history_of_its_own_cells(losses):
    about = FLOOD | {"business_line": "BL4", "typical_loss": 1e4, "worst_case": 5e5, "once_in": 50}
    model = fitted(losses, about)
    row, events = model.evidence().scenarios().loc["Flood"], losses.events
    own = events.loc[events["business_line"] == "Commercial Banking", "amount"]
    assert row["seen"] == (own >= 5e5).sum() > 0
    logs = np.log(events["amount"])
    rate = model.recorded.losses_per_year * len(own) / len(events)
    rate *= stats.norm.sf(np.log(5e5), logs.mean(), logs.std(ddof=0))
    assert row["model"] == pytest.approx(1 / rate, rel=0.01)


def test_a_file_takes_the_same_rows(tmp_path):
    path = tmp_path / "scenarios.csv"
    path.write_text(
        "Scenario;Use;Frequency;Typical loss;Worst case;Once in years;Within\n"
        "Flood;;0,5;1000;50000;10;\nFlood;;0,5;1000;900000;100;\nBank;Evidence;;;4000000;40;2,5\n"
    )
    flood, bank = read_scenarios(validate(ScenarioSettings, {"file": path}), None)
    assert flood.points == ((5e4, 0.1), (9e5, 0.01))
    assert (bank.use, bank.points, bank.within) == ("evidence", ((4e6, 1 / 40),), 2.5)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([{"once_in": 20}], "over twice as rare as a loss"),
        ([{"once_in": 50, "worst_case_level": 0.9}], "more than one way"),
        ([{"within": 1}], "within"),
        ([{"typical_loss": None}], "has no typical_loss"),
        ([{"use": "evidence", "within": 2}], "needs once_in"),
        ([{"use": "evidence", "once_in": 50}], "needs within"),
        ([{"once_in": 50}, {}], "Two scenarios are called"),
        ([{"once_in": 50}, {"once_in": 99, "frequency": 1}], "differ in frequency"),
        ([{"once_in": 50}, {"once_in": 99, "worst_case": 1e6}], "must be a rarer one"),
    ],
)
def test_a_scenario_that_cannot_be_read_is_refused_before_any_fit(losses, rows, said):
    with pytest.raises(InputError, match=said):
        _ = LDA(losses, scenarios={"table": [FLOOD | row for row in rows]})


def above(rng, mu, threshold, size):
    law = stats.lognorm(2, scale=np.exp(mu))
    return law.isf(rng.random(size) * law.sf(threshold))


def true_quantiles(mu):
    law = stats.lognorm(2, scale=np.exp(mu))
    return law.isf(np.array([0.5, 0.01]) * law.sf(100))


def pivot_errors(size):
    """In the logs of the median and the worst case, for a bank of `size` times the consortium's."""

    def found(rng):
        samples = [
            Sample.of(above(rng, mu + np.log(size) * (start == 100), start, count), start)
            for mu, start, count in ((7, 100, 5000), (7, 2e4, 2000), (10, 100, 60), (10, 2e4, 2000))
        ]
        return across_thresholds(*samples, 0.99)

    typical = np.median([found(np.random.default_rng(seed)) for seed in range(30)], axis=0)
    return np.log(typical / true_quantiles(10 + np.log(size)))


def test_the_pivot_allows_for_a_higher_external_threshold():
    assert true_quantiles(10)[0] == pytest.approx(22_220, rel=1e-3)
    assert pivot_errors(1) == pytest.approx(0, abs=0.1)


def test_across_thresholds_a_larger_bank_gets_its_worst_case_but_too_low_a_median():
    median, worst = pivot_errors(3)
    assert worst == pytest.approx(0, abs=0.1) and -np.log(3) < median < 0


def test_a_study_with_a_pivot_gives_the_sparse_unit_its_true_severity():
    rng = np.random.default_rng(0)

    def bank(start, pivot, sparse):
        amounts = np.append(above(rng, 7, start, pivot), above(rng, 10, start, sparse))
        return table(rng, amounts, business_line=np.repeat(["BL3", "BL2"], [pivot, sparse]))

    own = read_losses(bank(100, 20_000, 150), threshold=100, start=2015, end=2024)
    external = {"file": bank(2e4, 5000, 5000), "threshold": 2e4, "weight": 0}
    units = {"by": "business_line", "fewest_losses": 200, "sparse": "pivot"}
    (placed,) = LDA(own, approach="bottom_up", units=units, external=external).scenarios
    # Three standard errors, of a median and of a stretch at the 99% quantile.
    found = np.log([placed.scenario.typical_loss, placed.scenario.worst_case] / true_quantiles(10))
    assert (np.abs(found) < [0.3, 0.4]).all()

    limited = external["file"].assign(amount=external["file"]["amount"].clip(upper=1e6))
    external |= {"file": limited, "censored_at": 1e6}
    lda = LDA(own, approach="bottom_up", units=units, external=external)
    assert not lda.scenarios and len(lda.unpivoted) == 1
