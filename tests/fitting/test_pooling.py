"""Partial pooling of the units' tails, on synthetic banks."""

import numpy as np
import pytest
from generators import banks, tails
from quick_fits import QUICK, THRESHOLD, YEARS, drawn, fit

from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.chapters.eda.units import Units
from oprisk_lib.chapters.severity.pooling import Pooling
from oprisk_lib.distributions import GeneralisedPareto, Lognormal, Pareto, Poisson, truncate
from oprisk_lib.fitting.experts import ExpertEstimate, update_with_experts
from oprisk_lib.fitting.likeness import log_bayes_factors, risk_sets
from oprisk_lib.fitting.pooling import pooled_posteriors
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.scenarios import Point
from oprisk_lib.fitting.tail_families import Priors

LOGNORMAL = truncate(Lognormal(9, 2.2), THRESHOLD)
ROUTINE = truncate(Lognormal(9, 1.6), THRESHOLD)


def pooled(samples):
    units = {name: Sample.of(amounts, THRESHOLD) for name, amounts in samples.items()}
    return pooled_posteriors(units, dict.fromkeys(units, Priors()))


def alone(amounts):
    return pooled({"": amounts})[""]


def capital(posterior, size=None):
    rate = (size or len(posterior.recorded)) / YEARS
    return fft.estimate(
        Model((Unit("", Poisson(rate), posterior.distribution),)), 0.999, 1e-3
    ).var.value


def fit_units(samples, overrides=None, **choices):
    labels = [name for name, amounts in samples.items() for _ in amounts]
    units = {"by": "event_type", "overrides": overrides or {}}
    amounts = np.concatenate(list(samples.values()))
    return fit(amounts, labels=labels, approach="bottom_up", units=units, **choices)


def test_the_bayes_factor_is_calibrated_where_the_samples_are_alike():
    """Under the null, the factor against it has a mean of 1, so it exceeds 10 in under a tenth."""
    found = []
    for seed in range(200):
        samples = [Sample.of(drawn(LOGNORMAL, size, [seed, size])) for size in (60, 400)]
        at_risk, stops = risk_sets(samples)
        found.append(log_bayes_factors(at_risk[0], stops[0], at_risk[1], stops[1]))
    assert np.median(found) > 0 and np.mean(np.less(found, -np.log(10))) < 0.1


@pytest.mark.parametrize(
    ("truth", "factor", "least", "most"),
    [(LOGNORMAL, 1, 0.7, 1), (Pareto(2.5, THRESHOLD), 1, 0, 0.05), (LOGNORMAL, 8, 0, 0.05)],
    ids=["alike", "lighter", "larger"],
)
def test_a_small_unit_leans_on_the_others_only_if_it_is_like_them(truth, factor, least, most):
    def share(seed):
        others = {str(size): drawn(LOGNORMAL, size, [seed, size]) for size in (2000, 500, 200)}
        return pooled(others | {"small": factor * drawn(truth, 40, seed)})["small"].pooled_weight

    assert least <= np.median(list(map(share, range(7)))) <= most


def test_alike_units_add_up_to_the_top_down_figure():
    sizes = {"ET1": 1500, "ET2": 400, "ET3": 100, "ET4": 40}
    labels = [name for name, size in sizes.items() for _ in range(size)]
    units = {"approach": "bottom_up", "units": {"by": "event_type"}}
    gaps = []
    for seed in range(3):
        amounts = np.random.default_rng(seed).permutation(drawn(LOGNORMAL, len(labels), seed))
        parts = fit(amounts, labels=labels, dependence={"method": "independent"}, **units)
        whole = fit(amounts)
        gaps.append(parts.summary()["amount"][:3] / whole.summary()["amount"][:3])
    car, low, high = np.median(gaps, axis=0)
    assert car == pytest.approx(1, abs=0.1)
    # Were the units not wrong together, the interval would be much narrower than the top-down one.
    assert low < 1.2 and high > 0.9


@pytest.mark.parametrize("sizes", [(1000, 1000), (300, 1500)])
def test_another_units_lawsuits_are_not_lent(sizes):
    routine = truncate(Lognormal(8.8, 1.8), THRESHOLD)
    ratios = []
    for seed in range(5):
        it, conduct = (drawn(routine, size, [seed, place]) for place, size in enumerate(sizes))
        sued = np.append(conduct, drawn(Lognormal(np.log(25e6), 1), 6, seed))
        before, after = (pooled({"IT": it, "Conduct": one})["IT"] for one in (conduct, sued))
        ratios.append(capital(after) / capital(before))
    assert np.median(ratios) < 1.4 and max(ratios) < 2


def with_lawsuits(size, seed):
    amounts = drawn(ROUTINE, size, seed)
    return np.append(amounts, Lognormal(np.log(3e7), 0.9).isf((np.arange(6) + 0.5) / 6))


@pytest.mark.parametrize("small", [[12e3, 9e5], [2e4, 3e4, 5e4, 6e4, 9e4, 1e5, 2e5, 1e6]])
def test_nor_are_they_lent_to_a_unit_with_a_few_routine_losses(small):
    plain, sued = (
        capital(pooled({"large": large, "small": small})["small"])
        for large in (drawn(ROUTINE, 1000, 1), with_lawsuits(1000, 1))
    )
    assert sued < 1.5 * plain


def test_a_unit_whose_one_loss_is_a_lawsuit_borrows_from_the_others():
    assert pooled({"large": with_lawsuits(1000, 1), "small": [3e7]})["small"].lawsuit_weight > 0.8


def test_a_units_lawsuits_are_not_diluted_by_units_that_have_none():
    for seed in range(3):
        sued = with_lawsuits(1000, seed)
        beside = pooled({"sued": sued, "other": drawn(ROUTINE, 5000, [seed, 1])})["sued"]
        assert capital(beside) == pytest.approx(capital(alone(sued)), rel=0.05)


def test_a_unit_whose_only_loss_is_censored_has_findings_and_sensitivities():
    amounts = np.minimum(np.append(drawn(LOGNORMAL, 300, 1), 1e6), 1e6)
    table = tails.dated(amounts, np.random.default_rng(0)).assign(
        event_type=["ET1"] * 300 + ["ET2"]
    )
    losses = read_losses(table, threshold=THRESHOLD, start=2015, end=2024, censored_at=1e6)
    fitted = LDA(losses, approach="bottom_up", units={"by": "event_type"}, **QUICK).fit()
    assert "censored-amounts" in {one.id for one in fitted.findings()}
    assert np.isfinite(fitted.sensitivity().ranges()["low"]).all()


def test_an_estimate_about_a_tiny_unit_is_refused():
    samples = {"ET1": drawn(LOGNORMAL, 300, 1), "ET2": [3e4, 8e4]}
    estimate = {"name": "Workshop", "use": "evidence", "event_type": "ET2", "within": 2}
    with pytest.raises(InputError, match="with only 2 losses"):
        fit_units(samples, scenarios={"table": [estimate | {"worst_case": 2e6, "once_in": 50}]})


def test_a_small_heavy_unit_does_not_stretch_a_large_units_interval():
    ratios = []
    for seed in range(6):
        large = drawn(truncate(Lognormal(9, 1.6), THRESHOLD), 2176, seed)
        small = drawn(GeneralisedPareto(1.1, 14_000, THRESHOLD), 132, [seed, 1])
        together = pooled({"Large": large, "Small": small})["Large"]
        assert sum(one.weight for one in together.sources if one.units == ("Small",)) < 0.001
        ends = [np.quantile(one.even_curves[:, 55], 0.95) for one in (together, alone(large))]
        ratios.append(np.exp(ends[0] - ends[1]))
    assert np.median(ratios) < 1.3 and max(ratios) < 2.5


@pytest.mark.parametrize("number", range(4))
def test_one_more_ordinary_loss_hardly_moves_a_pooled_unit_or_an_expert_update(number):
    bank = list(banks.banks(tails.LAWS, 4, 5, sizes=(170, 600, 250)))[number]
    samples = {name: rows["amount"].to_numpy() for name, rows in bank.losses.groupby("event_type")}
    stated = (Point(3 * bank.losses["amount"].max(), 0.01),)
    experts = [ExpertEstimate("", names, stated, 2.3) for names in (("ET1",), tuple(samples))]

    def capitals(samples):
        before = pooled(samples)
        rates = {name: len(amounts) / YEARS for name, amounts in samples.items()}
        after = update_with_experts(before, rates, experts[number // 2 :])
        return [capital(one) for one in (*before.values(), *after.values())]

    base = capitals(samples)
    for (name, amounts), share in zip(samples.items(), (0.5, 0.75, 0.2), strict=True):
        more = np.append(amounts, np.quantile(amounts, share))
        assert capitals(samples | {name: more}) == pytest.approx(base, rel=0.05)


@pytest.mark.parametrize("truth", [LOGNORMAL, GeneralisedPareto(0.4, 60_000, THRESHOLD)])
def test_a_units_own_losses_gain_weight_without_a_jump(truth):
    """Evenly spaced quantiles have no sampling noise, so any unevenness is the method's."""
    other = LOGNORMAL.isf((np.arange(500) + 0.5) / 500)
    for sizes in (range(3, 13), range(18, 23), range(29, 34), range(98, 102)):
        samples = [truth.isf((np.arange(size) + 0.5) / size) for size in sizes]
        found = [capital(pooled({"A": other, "B": one})["B"], 20) for one in samples]
        assert np.abs(np.diff(np.log(found))).max() < 0.01 + 0.8 / sizes[0]


def test_a_unit_with_a_few_ordinary_losses_takes_the_pools_severity():
    other = drawn(LOGNORMAL, 1000, 0)
    ratios = []
    for seed, size in enumerate([1, 1, 2, 2, 3, 5, 8]):
        found = pooled({"A": other, "B": drawn(LOGNORMAL, size, [1, seed])})
        assert found["B"].pooled_weight > 0.9
        ratios.append(capital(found["B"], 5) / capital(found["A"], 5))
    assert np.median(ratios) == pytest.approx(1, abs=0.15)


def test_a_few_losses_that_are_unlike_the_pool_prevail():
    found = pooled(
        {"A": drawn(LOGNORMAL, 1000, 0), "Lawsuit": [5e8], "Fees": np.full(300, 25_000.0)}
    )
    assert 5e8 < capital(found["Lawsuit"]) < 1e10
    assert found["Fees"].distribution.mean() == pytest.approx(25_000, rel=0.05)


@pytest.mark.parametrize("seed", range(25))
def test_any_awkward_units_get_a_distribution(seed):
    rng = np.random.default_rng(seed)
    samples = {"Large": Sample.of(drawn(LOGNORMAL, 12, seed), THRESHOLD)}
    for name in "ABC":
        size, threshold = rng.choice([1, 2, 6, 7, 12, 40]), rng.choice([0, THRESHOLD, 1e6])
        amounts = threshold + rng.lognormal(rng.uniform(6, 15), rng.choice([0, 0.01, 1, 3]), size)
        amounts = rng.choice(amounts, size)
        limit = np.quantile(amounts, 0.7) if seed % 3 == 0 else np.inf
        samples[name] = Sample.of(np.minimum(amounts, limit), threshold, censored=amounts > limit)
    for name, found in pooled_posteriors(samples, dict.fromkeys(samples, Priors())).items():
        assert sum(weight for *_, weight in found.tails()) == pytest.approx(1)
        assert np.isfinite(found.even_curves).all()
        assert found.distribution.isf(1.0) >= samples[name].threshold * (1 - 1e-9)
        assert found.distribution.isf(1e-12) > samples[name].amounts[-1]


def test_the_sum_over_small_units_is_near_the_truth():
    """A small version of benchmarks/pooling.py."""
    errors = []
    for bank in banks.banks(tails.LAWS, 24, 5, banks.SMALL_SIZES):
        found = pooled({name: rows["amount"] for name, rows in bank.losses.groupby("event_type")})
        smallest = list(found.values())[-5:]
        errors.append(np.log(sum(map(capital, smallest)) / bank.capitals[-5:].sum()))
    assert np.exp(np.sqrt(np.mean(np.square(errors)))) < 2.2
    assert 0.7 < np.exp(np.median(errors)) < 1.4


@pytest.fixture(scope="module")
def bank():
    sizes = {"Cards": 400, "Payments": 60, "Trading": 2, "Custody": 1}
    samples = {name: drawn(LOGNORMAL, size, size) for name, size in sizes.items()}
    return samples | {"Fees": np.full(12, 25_000.0)}


@pytest.fixture(scope="module")
def fitted(bank):
    return fit_units(bank, sensitivity={"replicates": 39}, frequency={})


def test_the_whole_model_works_with_tiny_units(bank, fitted):
    assert {name: len(unit.losses) for name, unit in fitted.lda.fitted_units.items()} == {
        name: len(amounts) for name, amounts in bank.items()
    }
    assert fitted.interval().low < fitted.capital().car < fitted.interval().high
    assert np.isfinite(fitted.capital_by_cascade)
    assert fitted.severity.by_unit()["candidate"].eq("weighed").all()
    assert fitted.backtest().forecasts()["units"].max() >= 4
    thin = {one.unit: one.level for one in Units(fitted.lda).findings() if one.id == "thin-unit"}
    assert thin["Custody"] == "warning"
    with pytest.raises(InputError, match=r"units\.sparse: merge"):
        fitted.forced(severity="lognormal", reason="A trial").capital()


def test_a_unit_whose_only_loss_is_removed_adds_nothing(bank):
    model = fit_units({"Cards": bank["Cards"], "Litigation": [5e8]})
    cases = model.sensitivity().refitted_cases()["car"]
    assert cases["Without the largest loss"] == pytest.approx(
        capital(alone(bank["Cards"])), rel=0.02
    )


def test_a_unit_out_of_the_pool_neither_borrows_nor_lends(bank):
    model = fit_units(bank, {"Cards": {"pool": False}})
    rest = pooled({name: amounts for name, amounts in bank.items() if name != "Cards"})
    for name, expected in (rest | {"Cards": alone(bank["Cards"])}).items():
        found = model.severity.distribution(name)
        assert found.isf(1e-4) == pytest.approx(expected.distribution.isf(1e-4))
    assert "keeps Cards out" in Pooling(model).describe()


@pytest.mark.parametrize("name", ["Trading", "Fees"])
def test_a_unit_out_of_the_pool_needs_losses_of_its_own(bank, name):
    with pytest.raises(InputError, match="With pool: false it needs 10 losses"):
        fit_units(bank, {name: {"pool": False}})


def test_a_tiny_unit_needs_a_pool(bank):
    with pytest.raises(InputError, match=r"'Trading' cannot be fitted.*pool: false"):
        fit_units({name: bank[name] for name in ("Cards", "Trading")}, {"Cards": {"pool": False}})


def test_the_report_gives_each_units_capital_with_and_without_pooling(bank):
    model = fit_units(bank)
    table = Pooling(model).table()
    assert table.loc["Payments", ["unpooled_car", "car"]].tolist() == pytest.approx(
        [capital(alone(bank["Payments"])), capital(pooled(bank)["Payments"])], rel=0.01
    )
    assert table["car"].sum() == pytest.approx(model.capital().car, rel=0.01)
    assert set(table.index[table["unpooled_car"].isna()]) == {"Trading", "Custody", "Fees"}


def test_an_estimate_about_all_units_is_not_laid_on_those_that_can_be_fitted_alone(bank):
    expert = {"name": "Workshop", "use": "evidence", "once_in": 100, "within": 2}
    samples = {"Cards": bank["Cards"], "Litigation": [2e8, 5e8]}
    model = fit_units(samples, scenarios={"table": [expert | {"worst_case": 1e9}]})
    cards = Pooling(model).table().loc["Cards"]
    assert cards["unpooled_car"] == pytest.approx(cards["car"], rel=0.1)
