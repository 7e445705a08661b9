"""Weighed tails: their arithmetic against scipy, and their promises on synthetic histories."""

import numpy as np
import pytest
from quick_fits import THRESHOLD, YEARS, drawn, fit
from scipy import integrate, optimize, stats

from oprisk_lib import InputError, example_table, read_losses
from oprisk_lib.aggregation import Model, Unit, fft, monte_carlo, panjer, single_loss
from oprisk_lib.distributions import (
    Capped,
    GeneralisedPareto,
    Lognormal,
    Mixture,
    Pareto,
    Poisson,
    Tabulated,
    severity_from_spec,
    truncate,
)
from oprisk_lib.distributions.families import LogLogistic, Weibull
from oprisk_lib.fitting.averaging import HAZARDS, average_tails, median_of
from oprisk_lib.fitting.mixtures import LIGHTER_SIZES, MixedTail
from oprisk_lib.fitting.posterior import unpooled_posterior
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES, Priors
from oprisk_lib.model.study import Study
from oprisk_lib.schema import validate

TRUTHS = [
    truncate(Lognormal(9, 2.2), THRESHOLD),
    truncate(Weibull(0.4, 15_000), THRESHOLD),
    truncate(LogLogistic(1.5, 20_000), THRESHOLD),
    GeneralisedPareto(0.5, 30_000, THRESHOLD),
    Pareto(1.2, THRESHOLD),
]
LOGNORMAL, HEAVY = TRUTHS[0], Pareto(0.7, THRESHOLD)


def capital_of(severity, size):
    return fft.estimate(Model((Unit("", Poisson(size / YEARS), severity),)), 0.999, 1e-3).var.value


def levels(fitted):
    return {one.id: one.level for one in fitted.findings()}


@pytest.mark.parametrize(
    ("family", "twin", "shape"),
    [
        ("lognormal", stats.lognorm(2.0, scale=0.3), 2.0),
        ("weibull", stats.weibull_min(0.4, scale=0.7), 0.4),
        ("gpd", stats.genpareto(0.6, 1, 2.5), 0.6),
        ("pareto", stats.pareto(1.3), 1 / 1.3),
    ],
)
def test_a_family_is_its_twin_above_a_threshold_of_one(family, twin, shape):
    y, slope = np.linspace(0, 9, 10), twin.pdf(1) / twin.sf(1)
    depths = twin.logsf(1) - twin.logsf(np.exp(y))
    assert TAIL_FAMILIES[family].hazard(y, slope, shape) == pytest.approx(depths, rel=1e-4)


@pytest.mark.parametrize("family", TAIL_FAMILIES.values(), ids=TAIL_FAMILIES)
def test_a_family_starts_at_its_slope_and_inverts(family):
    y = np.array([1e-6, 0.5, 4.0])
    depths = family.hazard(y, 0.8, 1.25)
    assert depths[0] == pytest.approx(0.8e-6, rel=1e-3)
    assert family.excess(depths, 0.8, 1.25) == pytest.approx(y, rel=1e-6)


def test_a_prior_holds_nine_tenths_within_its_factor():
    prior = Priors().gpd

    def mass(reach):
        ends = np.log(prior.shape) + np.array([-reach, reach])
        return integrate.quad(lambda x: np.exp(prior.log_density(x)), *ends)[0]

    assert mass(np.log(prior.within)) / mass(10) == pytest.approx(0.9, abs=1e-3)


def test_the_posterior_is_that_of_the_exact_likelihood():
    """By a plain profile likelihood of every loss, with no bins."""
    sample = drawn(TRUTHS[3], 3000, 1)
    tail = next(one for one in average_tails(sample, Priors()).tails if one.family == "gpd")
    excess, shapes = (
        sample[sample > tail.threshold.amount] - tail.threshold.amount,
        np.geomspace(0.3, 0.8, 120),
    )

    def profile(shape):
        def loss(log_scale):
            return -stats.genpareto.logpdf(excess, shape, 0, np.exp(log_scale)).sum()

        return -optimize.minimize_scalar(loss, bounds=(8, 13)).fun

    heights = np.array(list(map(profile, shapes))) + Priors().gpd.log_density(np.log(shapes))
    chances = np.cumsum(np.exp(heights - heights.max()))
    places = np.array([0.05, 0.5, 0.95])
    plain = np.interp(places, chances / chances[-1], shapes)
    assert tail.parameters(places, np.zeros(3))[1] == pytest.approx(plain, abs=0.015)


def test_a_table_of_a_pareto_is_that_pareto():
    twin, x = stats.pareto(1.6, scale=50), np.array([10, 50, 77, 1e4, 1e9])
    table = Tabulated(twin.isf([1, 0.3, 1e-3]), [1, 0.3, 1e-3], 1 / 1.6)
    assert table.sf(x) == pytest.approx(twin.sf(x))
    assert table.pdf(x[2:]) == pytest.approx(twin.pdf(x[2:]))
    assert table.isf([0.5, 1e-12]) == pytest.approx(twin.isf([0.5, 1e-12]))
    for start in (0, 77, 1e6):
        edge = max(start, 50)
        assert table.mean_above(start) == pytest.approx(twin.sf(edge) * edge * 1.6 / 0.6)
    assert Tabulated([5, 5, 9], [1, 0.4, 0.1], 1).sf([4.99, 5]) == pytest.approx([1, 0.4])
    assert Capped(table, 1000).mean() == pytest.approx(50 + integrate.quad(twin.sf, 50, 1000)[0])
    with pytest.raises(InputError, match="not a table of quantiles"):
        severity_from_spec(table.spec() | {"amounts": [3, 2, 1]})


@pytest.mark.parametrize("cap", [None, 3e7])
def test_the_stored_distribution_gives_one_figure_in_all_four_engines(cap):
    choices = {"severity": {"cap": {"amount": cap, "reason": "A limit"}}} if cap else {}
    fitted = fit(drawn(LOGNORMAL, 300, 2), **choices)
    model, car = Model.from_spec(fitted.model.spec()), fitted.capital().car
    assert fft.estimate(model, 0.999).var.value == pytest.approx(car, rel=1e-9)
    assert panjer.estimate(model, 0.999).var.value == pytest.approx(car, rel=2e-3)
    assert single_loss.estimate(model, 0.999).var.value == pytest.approx(car, rel=0.15)
    simulated = monte_carlo.simulate(model, 1_000_000, 1).estimate(0.999).var
    assert simulated.value == pytest.approx(car, abs=simulated.high - simulated.low)


def test_capital_is_near_the_truth_and_its_interval_holds_it():
    """A small version of benchmarks/known_truth.py. Its bounds allow for 40 histories."""
    rows = []
    for number, truth in enumerate(TRUTHS):
        for size in (150, 1500):
            for seed in range(4):
                fitted = fit(drawn(truth, size, [number, size, seed]))
                found = fitted.capital().car, fitted.interval().low, fitted.interval().high
                rows.append(np.log(np.divide(found, capital_of(truth, size))))
    errors, low, high = np.transpose(rows)
    assert np.exp(np.sqrt(np.mean(errors**2))) < 2.5
    assert 0.7 < np.exp(np.median(errors)) < 1.4
    assert np.mean((low < 0) & (high > 0)) >= 0.8
    assert np.mean(high - low + 20 * (low.clip(min=0) - high.clip(max=0))) < 4


@pytest.mark.parametrize("unit", [1e-6, 1000, np.pi])
def test_the_result_scales_with_the_currency(unit):
    sample = drawn(LOGNORMAL, 800, 3).round(-2)
    one, other = (fit(factor * sample, factor * THRESHOLD).summary() for factor in (1, unit))
    assert other["amount"].to_numpy() == pytest.approx(unit * one["amount"], rel=2e-4)


@pytest.mark.parametrize(
    ("truth", "within"),
    [
        (stats.lognorm(0.4, scale=500), 0.05),
        (stats.expon(0, 500), 0.08),
        (stats.uniform(900, 100), 0.02),
    ],
)
def test_a_light_tail_with_no_threshold_stays_light(truth, within):
    sample = drawn(truth, 2000, 4)
    rng = np.random.default_rng(0)
    counts = rng.poisson(200, 50_000)
    years = np.add.reduceat(truth.rvs(counts.sum(), random_state=rng), np.cumsum(counts) - counts)
    assert fit(sample, 0).capital().car == pytest.approx(np.quantile(years, 0.999), rel=within)


@pytest.mark.parametrize("step", [1000, 10_000, 50_000])
def test_rounded_amounts_give_about_the_same_capital(step):
    sample = drawn(LOGNORMAL, 1500, 5)
    rounded = np.maximum(np.round(sample / step) * step, THRESHOLD)
    one, other = (
        capital_of(unpooled_posterior(x, Priors()).distribution, 1500) for x in (sample, rounded)
    )
    assert 1 / 1.6 < other / one < 1.6


@pytest.mark.parametrize("seed", range(60))
def test_any_awkward_sample_gives_a_distribution(seed):
    rng = np.random.default_rng(seed)
    size, spread = int(np.exp(rng.uniform(2.4, 8))), np.exp(rng.uniform(-6, 1.5))
    sample = np.exp(
        rng.uniform(-8, 20) + spread * rng.standard_t(rng.choice([3, 50]), size).clip(-9, 9)
    )
    if seed % 3 == 0:
        sample = rng.choice(sample[: rng.integers(2, 9)], size)
    if seed % 4 == 0:
        sample = np.minimum(sample, np.quantile(sample, 0.8))
    sample = np.sort(np.append(sample, sample.min() / 1.01))
    tails = unpooled_posterior(sample, Priors())
    severity = severity_from_spec(tails.distribution.spec())
    assert sum(weight for *_, weight in tails.tails()) == pytest.approx(1)
    assert severity.isf(1.0) == pytest.approx(sample[0])
    assert sample[size // 10] / 3 < severity.isf(0.5) < 3 * sample[-size // 10]
    assert severity.isf(np.exp(-HAZARDS[-1])) > sample[-1]


def test_a_very_heavy_tail_is_not_lightened_and_can_be_capped():
    samples = [drawn(HEAVY, 5000, seed) for seed in range(15)]
    found = [capital_of(unpooled_posterior(one, Priors()).distribution, 5000) for one in samples]
    assert np.median(found) > 0.5 * capital_of(HEAVY, 5000)
    sample = samples[np.argsort(found)[7]]
    fitted = fit(sample)
    assert fitted.capital().expected_loss == np.inf
    assert fitted.interval().low < capital_of(HEAVY, 5000) < fitted.interval().high
    (finding,) = (one for one in fitted.findings() if one.id == "infinite-mean")
    assert "of the weight" in finding.message and "A cap of" in finding.message
    cap = 2 * sample[-1]
    capped = fit(sample, severity={"cap": {"amount": cap, "reason": "All our assets"}})
    assert capped.capital().expected_loss < capped.capital().car < capped.interval().high < 6 * cap
    assert (levels(capped)["losses-capped"], "infinite-mean" in levels(capped)) == (
        "serious",
        False,
    )
    low = fit(sample, severity={"cap": {"amount": 1e6, "reason": "r"}})
    assert levels(low)["losses-capped"] == "serious"
    assert low.scaled(severity=2, reason="r").model.units[0].severity.isf(0) == 1e6


def test_weight_on_infinite_means_is_told():
    found = [levels(fit(drawn(Pareto(1.05, THRESHOLD), 200, seed))) for seed in range(4)]
    assert any("infinite-mean-weight" in one for one in found)


def test_a_loss_beyond_every_tail_is_a_serious_finding():
    sample = np.append(drawn(TRUTHS[1], 3000, 1), 1e15)
    one_population = {"priors": {"lawsuits": {"weight": 0}}}
    assert levels(fit(sample, severity=one_population))["tail-misfit"] == "serious"
    assert levels(fit(sample))["dominant-loss"] == "serious"


def test_priors_are_settings_and_their_effect_is_shown():
    sample = drawn(LOGNORMAL, 150, 7)
    fitted = fit(sample)
    cases, car = fitted.sensitivity().judgements()["car"], fitted.capital().car
    assert cases["With lighter priors"] < car < cases["With heavier priors"]
    assert cases["González's cascade"] == pytest.approx(
        fit(sample, severity={"method": "cascade"}).capital().car, rel=2e-3
    )
    stated = fit(sample, severity={"priors": Priors().heavier(1.25).model_dump()})
    assert stated.capital().car == pytest.approx(cases["With heavier priors"], rel=0.01)
    assert "priors-changed" in levels(stated)
    raised = {one.id for one in fitted.sensitivity().findings()}
    assert "priors-matter" in raised and "model-choice" not in raised
    assert ("cascade-differs" in raised) == (not 0.5 < cases["González's cascade"] / car < 2)
    (low, high), (narrow_low, narrow_high) = fitted.sensitivity().intervals().to_numpy()
    assert low < narrow_low < car < narrow_high < high
    without = fit(sample, severity={"priors": {"pareto": {"weight": 0}}})
    assert "pareto" not in without.severity.tails.by_family().index


@pytest.mark.parametrize(
    ("given", "weighs"),
    [
        ({}, True),
        ({"format": 1}, True),
        ({"severity": {"families": ["gpd"], "tail_threshold": 1e5}}, True),
        ({"severity": {"moments": ["gamma"]}}, True),
        ({"severity": {"method": "cascade"}}, False),
        ({"severity": {"force": "lognormal", "reason": "r"}}, False),
    ],
)
def test_only_method_and_force_choose_the_method_and_it_survives_being_stored(given, weighs):
    study = validate(Study, {"data": {"file": "losses.csv"}} | given)
    assert (
        study.severity.is_averaged == validate(Study, study.spec()).severity.is_averaged == weighs
    )


@pytest.mark.parametrize(
    ("severity", "message"),
    [
        ({"basis": "ground_up"}, "Set method to cascade"),
        ({"cap": {"amount": 1e9}}, "reason"),
        ({"cap": {"amount": 1e9, "reason": " "}}, "reason"),
        ({"priors": {"gdp": {"weight": 1}}}, "gpd"),
        ({"priors": {"gpd": {"within": 1}}}, "within"),
        ({"priors": {name: {"weight": 0} for name in TAIL_FAMILIES}}, "at least one"),
    ],
)
def test_a_bad_setting_is_named(severity, message):
    with pytest.raises(InputError, match=message):
        fit(drawn(LOGNORMAL, 50, 1), severity=severity)


def test_the_cascade_is_a_finding():
    assert "cascade-selects" in levels(
        fit(drawn(LOGNORMAL, 100, 1), severity={"method": "cascade", "families": ["lognormal"]})
    )


def test_many_losses_reveal_a_mixture_and_its_heavier_component():
    truth = Mixture((0.6, 0.4), (Lognormal(6, 0.8), Lognormal(7.5, 2.1)))
    weighing = average_tails(drawn(truth, 60_000, 1), Priors())
    mixed = weighing.among(
        np.array(
            [isinstance(tail, MixedTail) and tail.family == "lognormal" for tail in weighing.tails]
        )
    )
    low, high = np.quantile(mixed.drawn[0], [0.005, 0.995], axis=0)
    true_curve, far = np.log(truth.isf(np.exp(-HAZARDS))), (HAZARDS > 1) & (HAZARDS < 16)
    assert np.all((low < true_curve)[far] & (true_curve < high)[far])
    plain_low, plain_high = np.quantile(weighing.drawn[0], [0.005, 0.995], axis=0)
    assert (high - low)[far][-1] < (plain_high - plain_low)[far][-1]
    assert weighing.weights[-1] == weighing.weights.max()


def weighed_capital(amounts):
    return capital_of(unpooled_posterior(amounts, Priors()).distribution, len(amounts))


@pytest.mark.parametrize("step", [0.01, 5000], ids=["exact", "rounded"])
@pytest.mark.parametrize("size", [150, 300, 1000, 5000])
def test_one_more_ordinary_loss_hardly_moves_capital(size, step):
    light = truncate(Lognormal(9, 1.1), THRESHOLD)
    for number, truth in enumerate([*TRUTHS, light]):
        sample = np.round(drawn(truth, size + 7 * number, [number, size]) / step) * step
        before = weighed_capital(sample)
        for share, most in ((0.2, 0.02), (0.5, 0.02), (0.75, 0.04)):
            after = weighed_capital(np.append(sample, sample[int(share * len(sample))]))
            assert after == pytest.approx(before, rel=most)


def test_capital_does_not_jump_when_a_threshold_is_added():
    """Evenly spaced quantiles have no sampling noise, so any unevenness is the method's."""
    samples = [TRUTHS[3].isf((np.arange(size) + 0.5) / size) for size in range(180, 200)]
    counts = [len(average_tails(one, Priors()).tails) for one in (samples[0], samples[-1])]
    assert counts[0] < counts[1]
    moves = np.diff(np.log(list(map(weighed_capital, samples))))
    assert np.abs(moves - moves.mean()).max() < 0.005


def test_a_change_in_the_weights_brings_no_sampling_noise():
    sample = drawn(LOGNORMAL, 200, 1)
    medians = [
        average_tails(sample, Priors(pareto={"weight": weight})).median
        for weight in np.linspace(0.15, 0.2, 11)
    ]
    moves = np.diff(np.log([one.isf(1e-5) for one in medians]))
    assert moves.min() > 0 and np.ptp(moves) < 0.003


def test_the_median_of_weighted_curves_is_the_mean_of_their_middle_half():
    shapes = np.linspace(0, 1, 2001)
    twin = stats.beta(6, 4)
    median = median_of(shapes[:, None] * HAZARDS, twin.pdf(shapes) / twin.pdf(shapes).sum())
    middle = twin.expect(lb=twin.ppf(0.25), ub=twin.ppf(0.75), conditional=True)
    assert median.isf(1e-4) == pytest.approx(1e4**middle, rel=5e-3)


@pytest.fixture(scope="module")
def example_amounts():
    return read_losses(example_table(), threshold=100).events["amount"].to_numpy()


@pytest.mark.parametrize("size", [LIGHTER_SIZES[0], 9999, LIGHTER_SIZES[1]])
@pytest.mark.parametrize("seed", range(3))
def test_the_mixture_enters_gradually(example_amounts, size, seed):
    sample = np.random.default_rng(seed).choice(example_amounts, size, replace=False)
    after = weighed_capital(np.append(sample, np.median(sample)))
    assert after == pytest.approx(weighed_capital(sample), rel=0.01)


def test_the_collection_threshold_hardly_moves_the_examples_capital(example_amounts):
    found = [weighed_capital(example_amounts[example_amounts >= x]) for x in (117, 118, 300, 500)]
    assert max(found) / min(found) < 1.1


def test_losses_under_a_higher_collection_threshold_are_allowed_for():
    """Two thirds of the losses are recorded only from 60,000, against the same losses in full."""
    ratios = []
    for seed in range(8):
        amounts = drawn(LOGNORMAL, 3000, seed)
        limits = np.where(np.arange(3000) % 3, 60_000, THRESHOLD)
        seen = amounts >= limits
        sample = Sample.of(amounts[seen], THRESHOLD, limits[seen])
        severity = unpooled_posterior(sample, Priors()).distribution
        ratios.append(capital_of(severity, 3000) / weighed_capital(amounts))
    assert np.median(ratios) == pytest.approx(1, abs=0.1)
