"""Experts and external losses as evidence on the weighed tails."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from oprisk_lib import LDA, read_losses
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.averaging import HAZARDS
from oprisk_lib.fitting.experts import ExpertEstimate, JointDraws, update_with_experts
from oprisk_lib.fitting.pooling import pooled_posteriors
from oprisk_lib.fitting.posterior import unpooled_posterior
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.scenarios import Point
from oprisk_lib.fitting.tail_families import Priors

TRUTH = stats.genpareto(0.6, 1e4, 2e4)
QUICK = {"frequency": {"families": ["poisson", "empirical"]}, "sensitivity": {"replicates": 39}}
UNITS = {"approach": "bottom_up", "units": {"by": "business_line", "fewest_losses": 50}}
EXPERT = {"name": "Workshop", "use": "evidence", "once_in": 100, "within": 2}


def table(rng, amounts, **labels):
    days = pd.date_range("2015-01-01", "2024-12-31")
    return pd.DataFrame({"date": rng.choice(days, len(amounts)), "amount": amounts, **labels})


def history(seed=0, size=300):
    rng = np.random.default_rng(seed)
    rows = table(rng, TRUTH.rvs(size, rng), business_line=rng.choice(["BL3", "BL4"], size))
    return read_losses(rows, threshold=1e4, start=2015, end=2024)


def advised(worst_case, losses=None, about=None, **choices):
    scenarios = {"table": [EXPERT | {"worst_case": worst_case} | (about or {})]}
    return LDA(losses or history(), scenarios=scenarios, **QUICK, **choices).fit()


def once_in_a_century(tails, rate):
    return np.array([np.interp(np.log(100 * rate), HAZARDS, one) for one in tails.even_curves])


def test_the_tails_after_an_expert_are_those_of_bayes_rule():
    before = unpooled_posterior(TRUTH.rvs(200, np.random.default_rng(0)), Priors())
    view = ExpertEstimate("Expert", ("A",), (Point(2e7, 0.01),), 2.0)
    after = update_with_experts({"A": before}, {"A": 20}, [view])["A"]
    logs, levels = once_in_a_century(before, 20), [0.05, 0.5, 0.95]
    error = stats.t(5, scale=np.log(2) / 1.645)
    trust = error.pdf(np.log(2e7) - logs)
    expected = np.quantile(logs, levels, weights=trust, method="inverted_cdf")
    assert np.quantile(once_in_a_century(after, 20), levels) == pytest.approx(expected, abs=0.02)
    assert sum(weight for *_, weight in after.tails()) == pytest.approx(1)
    assert after.without_experts is before


def test_a_view_of_several_units_is_of_their_losses_together():
    rng = np.random.default_rng(0)
    samples = {"A": TRUTH.rvs(200, rng), "B": rng.lognormal(11, 1.5, 200)}
    tails = {name: unpooled_posterior(amounts, Priors()) for name, amounts in samples.items()}
    view = ExpertEstimate("Expert", ("A", "B"), (Point(3e7, 0.01),), 1.1)
    after = update_with_experts(tails, {"A": 20, "B": 5}, [view])
    chances = [
        np.exp([-np.interp(np.log(3e7), curve, HAZARDS) for curve in one.even_curves])
        for one in after.values()
    ]
    rates = np.dot([20, 5], chances)
    assert np.median(rates) == pytest.approx(0.01, rel=0.05)
    drawn = JointDraws.of(list(after.values()), [20, 5]).log_amounts(view.points)
    inside = np.mean(np.abs(drawn - np.log(3e7)) < np.log(1.1))
    assert inside == pytest.approx(1 - 2 * stats.t(5).sf(1.645), abs=0.04)


def test_a_sound_expert_cuts_the_error_and_the_interval_stays_honest():
    """The true tails differ, as on any one the priors may happen to be right already."""
    errors, covered = [], []
    for seed, shape in enumerate(np.linspace(0.2, 1.2, 30)):
        rng, law = np.random.default_rng(seed), stats.genpareto(shape, 1e4, 2e4)
        true, before = np.log(law.isf(1 / 1500)), unpooled_posterior(law.rvs(150, rng), Priors())
        stated = Point(np.exp(true) * 2.3 ** (rng.normal() / 1.645), 0.01)
        after = update_with_experts(
            {"A": before}, {"A": 15}, [ExpertEstimate("Expert", ("A",), (stated,), 2.3)]
        )["A"]
        logs = [once_in_a_century(one, 15) for one in (before, after)]
        errors.append(np.median(logs, axis=1) - true)
        covered.append(0.05 < np.mean(logs[1] < true) < 0.95)
    alone, together = np.sqrt(np.mean(np.square(errors), axis=0))
    assert together < 0.8 * alone and np.mean(covered) >= 0.8


def test_evidence_adds_no_losses_and_narrows_the_interval():
    alone, model = LDA(history(), **QUICK).fit(), advised(TRUTH.isf(1 / 3000))
    assert len(model.model.units) == 1
    assert model.model.losses_per_year == alone.model.losses_per_year
    first, last = model.evidence().elements()[["car", "low", "high"]].to_numpy()
    assert first == pytest.approx(
        [alone.capital().car, alone.interval().low, alone.interval().high]
    )
    assert last.tolist() == [model.capital().car, model.interval().low, model.interval().high]
    assert last[2] / last[1] < first[2] / first[1] / 2
    assert [one.id for one in model.evidence().findings()] == ["scenario-evidence"]
    assert model.results()["evidence"][0]["p_value"] > 0.05
    assert model.severity.tails.by_family()["weight"].sum() == pytest.approx(1)
    assert model.refit(history()).capital().car == pytest.approx(model.capital().car, rel=1e-6)
    forecasts = (one.backtest().forecasts()["q50"].tolist() for one in (alone, model))
    assert next(forecasts) == next(forecasts)


def test_evidence_under_a_stepped_threshold_is_not_taken_for_losses_under_it():
    rng = np.random.default_rng(0)
    rows = table(rng, TRUTH.rvs(400, rng))
    steps = [{"amount": 3e4}, {"from": 2020, "amount": 1e4}]
    external = {"file": table(rng, consortium(rng, TRUTH, 500, 1e4)), "threshold": 1e4}
    losses = read_losses(rows, threshold=steps, start=2015, end=2024)
    found = advised(1e7, losses, external=external).frequency.findings()
    assert {one.id for one in found} & {"ground-up", "scenario-evidence"} == {"scenario-evidence"}


@pytest.mark.parametrize("worst_case", [1e5, 1e10])
def test_a_conflict_is_named_with_both_figures(worst_case):
    model = advised(worst_case)
    (finding,) = model.evidence().findings()
    heard = model.evidence().experts().iloc[0]
    assert (finding.id, finding.level) == ("evidence-conflict", "serious")
    assert (heard["car_after"] > heard["car_before"]) == (worst_case > heard["before"])
    assert heard["car_after"] == pytest.approx(model.capital().car, rel=0.01)
    assert all(model.money(heard[key], 3) in finding.message for key in ("car_before", "stated"))
    assert model.interval().high > 1.5 * model.interval().low


def test_evidence_on_one_unit_leaves_the_others_alone():
    alone = LDA(history(), **QUICK, **UNITS).fit().severity
    model = advised(3e7, about={"business_line": "BL4"}, **UNITS)
    ratios = [
        model.severity.distribution(name).isf(1e-4) / alone.distribution(name).isf(1e-4)
        for name in ("Retail Banking", "Commercial Banking")
    ]
    assert ratios[0] == 1 and ratios[1] > 1.5
    forced = model.forced(severity="lognormal", reason="A trial")
    assert [one.level for one in forced.evidence().findings()] == ["serious"]


@pytest.mark.parametrize(
    ("worst_case", "about", "choices", "said"),
    [
        (1e7, {"business_line": "BL4"}, {}, "only a part of the unit"),
        (1e7, {"business_line": "BL1"}, UNITS, "has no losses"),
        (1e7, {}, {"severity": {"method": "cascade"}}, "no tails are weighed"),
        (5e3, {}, {}, "not above the threshold"),
        (1e7, {"once_in": 0.01}, {}, "as frequent as any recorded loss"),
    ],
)
def test_evidence_that_cannot_be_used_is_refused(worst_case, about, choices, said):
    with pytest.raises(InputError, match=said):
        advised(worst_case, about=about, **choices)


def consortium(rng, law, size=3000, threshold=5e4):
    return law.isf(rng.random(size) * law.sf(threshold))


def test_like_external_losses_help_and_unlike_ones_get_little_weight():
    true, rows = TRUTH.isf(1e-5), []
    for seed in range(200):  # The errors are so skewed that 50 histories give their ratio to ±0.1.
        rng = np.random.default_rng(seed)
        own = {"A": Sample.of(TRUTH.rvs(600, rng), 1e4)}
        like, unlike = (
            pooled_posteriors(own, {"A": Priors()}, {"A": Sample.of(consortium(rng, law), 5e4)})[
                "A"
            ]
            for law in (TRUTH, stats.lognorm(2.5, scale=1e5))
        )
        errors = [
            np.log(one.distribution.isf(1e-5) / true) for one in (like.internal, like, unlike)
        ]
        rows.append([*np.abs(errors), like.external_weight, unlike.external_weight])
    alone, like, unlike, like_weight, unlike_weight = np.mean(rows, axis=0)
    assert like < 0.8 * alone and unlike < 1.2 * alone
    assert like_weight > 0.6 and unlike_weight < 0.1


def test_the_four_elements_are_added_in_turn():
    rng = np.random.default_rng(1)
    external = {"file": table(rng, consortium(rng, TRUTH)), "threshold": 5e4}
    scores = {"scores": {"Retail Banking": 5, "Commercial Banking": 5}}
    model = advised(5e6, external=external, environment=scores)
    steps = model.evidence().elements()[["car", "low", "high"]]
    assert list(steps.index) == [
        "Internal losses",
        "With external losses",
        "With scenarios as evidence",
        "With scores on capital",
    ]
    outside = LDA(history(), external=external, **QUICK).fit()
    assert steps.iloc[1, [0, 2]].tolist() == pytest.approx(
        [outside.capital().car, outside.interval().high]
    )
    assert steps.iloc[3].to_numpy() == pytest.approx(1.1 * steps.iloc[2].to_numpy())
    assert 0.3 < outside.results()["weighing"][0]["external"] <= 1
    assert outside.severity.external()["use"].item() == "evidence"
    with pytest.raises(InputError, match=r"Give external\.weight"):
        LDA(history(), external=external, severity={"method": "cascade"}).fit()


def test_external_losses_beyond_the_banks_own_get_no_weight_and_a_finding():
    rng = np.random.default_rng(1)
    external = {"file": table(rng, consortium(rng, TRUTH, threshold=2e6)), "threshold": 2e6}
    model = LDA(history(), external=external, **QUICK).fit()
    assert model.capital().car == LDA(history(), **QUICK).fit().capital().car
    assert any("have no weight" in one.message for one in model.severity.findings())


def test_validation_says_that_its_model_keeps_the_evidence():
    words = "keep the evidence of any external losses and experts"
    assert words in advised(2e7, **UNITS).validation().describe_model()
    plain = LDA(history(), **QUICK, **UNITS).fit().validation().describe_model()
    assert "recorded losses" in plain and words not in plain
