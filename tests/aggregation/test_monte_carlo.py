"""The compiled sampler against a plain NumPy one, the analytic distributions and the FFT."""

import numpy as np
import pytest
from scipy import stats

from oprisk_lib.aggregation import Model, Unit, fft, monte_carlo, panjer, sampler
from oprisk_lib.aggregation.sampler import Sampler
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.data.synthetic import PAPER_BANK
from oprisk_lib.distributions import Multiplied, NegativeBinomial, Poisson, severity_from_spec
from oprisk_lib.workers import Workers

OBSERVED = {
    "family": "empirical",
    "amounts": np.random.default_rng(0).lognormal(0, 2, 500).tolist(),
}
SPECS = {
    "lognormal": {"mu": 0, "sigma": 2},
    "loglogistic": {"shape": 1.5, "scale": 1},
    "burr3": {"c": 1.4, "d": 2, "scale": 1},
    "burr12": {"c": 4, "d": 0.35, "scale": 1, "threshold": 1},
    "beta_prime": {"a": 1.3, "b": 1.7, "scale": 1},
    "weibull": {"shape": 0.3, "scale": 1},
    "gamma": {"shape": 0.4, "scale": 1},
    "lomax": {"shape": 1.2, "scale": 1},
    "gpd": {"shape": -0.2, "scale": 1, "threshold": 3},
    "exponential": {"scale": 2},
    "gumbel": {"location": 1, "scale": 2},
    "pareto": {"shape": 1.3, "scale": 2},
    "log_gamma": {"shape": 3, "rate": 1.6, "scale": 0.5},
    "log_t": {"mu": 0, "sigma": 1, "df": 4},
    "smoothed": {"amounts": OBSERVED["amounts"], "threshold": min(OBSERVED["amounts"])},
    "affine": {"factor": 3, "shift": 2, "law": {"family": "lomax", "shape": 1.5, "scale": 1}},
    "blend": {
        "threshold": 20,
        "weight": 0.4,
        "internal": {"family": "exponential", "scale": 9},
        "external": {"family": "pareto", "shape": 1.6, "scale": 20},
    },
    "mixture": PAPER_BANK.severity.spec(),
    "empirical": OBSERVED,
    "splice": {
        "tail_weight": 0.05,
        "body": OBSERVED,
        "tail": {"family": "gpd", "shape": 0.5, "scale": 900, "threshold": 5000},
    },
}
DISTRIBUTIONS = {name: severity_from_spec({"family": name} | spec) for name, spec in SPECS.items()}
each_law = pytest.mark.parametrize("distribution", DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)


@pytest.mark.parametrize("years", [1, 2, 17, 1000, 123_457, 10**6, 10**8])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999, 0.9999])
def test_ranks_of_the_interval_are_scipys(years, level):
    for chance in (0.005, 0.025, 0.975, 0.995):
        expected = stats.binom.ppf(chance, years, level)
        assert monte_carlo.binomial_quantile(chance, years, level) == expected


def test_lanes_are_xoshiro256_plus_plus():
    state, outputs = np.repeat(np.array([1, 2, 3, 4, 0], np.uint64), sampler.LANES), []
    for _ in range(4):
        sampler._refill(state, 4 * sampler.LANES)
        outputs.append(int(state[-1]))
    # The reference generator's first outputs from the state 1, 2, 3, 4.
    assert outputs == [41943041, 58720359, 3588806011781223, 3591011842654386]


@each_law
def test_tables_and_far_tail_add_up_to_the_analytic_mean(distribution):
    table_means = Sampler.of(distribution).means.mean(axis=1)
    shares = (1 - sampler.RATIO) * sampler.RATIO ** np.arange(sampler.STRATA)
    start = float(distribution.isf(sampler.FAR_TAIL))
    far = distribution.mean_above(start) + start * (sampler.FAR_TAIL - distribution.sf(start))
    assert shares @ table_means + far == pytest.approx(distribution.mean(), rel=1e-8)


@each_law
def test_single_losses_exceed_each_quantile_as_often_as_they_should(distribution):
    size = 2_000_000
    losses = Sampler.of(distribution).sums(np.ones(size, np.int64), np.random.default_rng(0))
    for q in (0.9, 0.5, 1 / 32, 1e-3, 1e-4, 2e-5):
        x = distribution.isf(q)
        # The table cell that straddles a jump of an empirical distribution is spread over the jump.
        one_cell = min(q / sampler.RATIO, 1) / sampler.CELLS
        slack = (
            one_cell if distribution in (DISTRIBUTIONS["empirical"], DISTRIBUTIONS["splice"]) else 0
        )
        share, expected = np.mean(losses > x * (1 + 1e-9)), distribution.sf(x)
        assert abs(share - expected) <= 4.5 * np.sqrt(expected * (1 - expected) / size) + slack


@each_law
def test_far_tail_is_right_to_one_in_ten_billion(distribution):
    size = 400_000
    losses = Sampler.of(distribution).far_tail(size, np.random.default_rng(0))
    for q in (1e-7, 1e-9, 1e-10):
        x = distribution.isf(q)
        expected = size * distribution.sf(x) / sampler.FAR_TAIL
        assert abs(np.sum(losses > x) - expected) <= 4.5 * np.sqrt(expected)


def test_far_tail_is_reached_as_often_as_it_should_be():
    drawn = []

    class Counting(Sampler):
        def far_tail(self, size, rng):
            drawn.append(size)
            return super().far_tail(size, rng)

    Counting.of(DISTRIBUTIONS["lognormal"]).sums(np.full(1000, 2**20), np.random.default_rng(0))
    assert abs(sum(drawn) - 1000) < 4.5 * np.sqrt(1000)


@pytest.mark.parametrize("weekly", [0.05, 20])  # Without and with the kernel's bulk runs.
def test_annual_losses_match_a_plain_numpy_loop(weekly):
    rng, p = np.random.default_rng(0), 2 / (2 + weekly)
    counts = rng.negative_binomial(2, p, (30_000, 52)).sum(axis=1)
    plain = [rng.lognormal(0, 2, count).sum() for count in counts]
    model = Model((Unit("unit", NegativeBinomial(2, p), DISTRIBUTIONS["lognormal"], 52),))
    assert stats.ks_2samp(monte_carlo.simulate(model, 200_000, 1).totals, plain).pvalue > 0.001


@pytest.mark.parametrize("count", [7, 1000])
def test_sums_keep_the_variance(count):
    totals = Sampler.of(DISTRIBUTIONS["gamma"]).sums(
        np.full(200_000, count), np.random.default_rng(0)
    )
    assert stats.kstest(totals, stats.gamma(0.4 * count).cdf).pvalue > 0.001


@each_law
def test_intervals_cover_the_fft_quantile_about_95_times_in_100(distribution):
    model = Model((Unit("unit", Poisson(8), distribution),))
    truth, runs = fft.estimate(model, 0.99).var.value, 300
    totals = monte_carlo.simulate(model, runs * 5000, seed=1).totals.reshape(runs, -1)
    bands = [monte_carlo.Simulation(run, False).estimate(0.99).var for run in totals]
    covered = sum(band.low <= truth <= band.high for band in bands)
    # Order-statistic intervals cover at least 95%; here 96.1%.
    assert stats.binom.ppf(0.0005, runs, 0.95) <= covered <= stats.binom.isf(0.0005, runs, 0.965)


def test_multiplied_count_gives_the_mixture_of_gamma_sums_in_both_engines():
    model, counts = (
        Model((Unit("unit", Multiplied(Poisson(3), 4), DISTRIBUTIONS["gamma"]),)),
        np.arange(1, 60),
    )
    var = fft.estimate(model, 0.999).var.value
    exact = stats.poisson(3).pmf(counts) @ stats.gamma(0.4 * 4 * counts).sf(var)
    assert exact == pytest.approx(0.001, rel=1e-4)
    band = monte_carlo.simulate(model, 200_000, 1).estimate(0.999, confidence=0.999).var
    assert band.low <= var <= band.high
    assert "no recursion" in panjer.obstacle(model)


def test_log_t_whose_quantiles_overflow_still_gives_capital():
    distribution = severity_from_spec({"family": "log_t", "mu": 0, "sigma": 0.3, "df": 1.5})
    model = Model((Unit("unit", Poisson(2), distribution),))
    band = monte_carlo.simulate(model, 500_000, 1).estimate(0.99, confidence=0.999).var
    assert band.low <= fft.estimate(model, 0.99).var.value <= band.high < 1e4


def test_intervals_of_the_means_cover_too():
    model = Model((Unit("unit", Poisson(8), DISTRIBUTIONS["gamma"]),))
    truth = fft.estimate(model, 0.95)
    totals = monte_carlo.simulate(model, 400 * 5000, seed=1).totals.reshape(400, -1)
    estimates = [monte_carlo.Simulation(run, False).estimate(0.95) for run in totals]
    for name in ("expected_loss", "expected_shortfall"):
        bands, value = [getattr(e, name) for e in estimates], getattr(truth, name).value
        assert (
            stats.binomtest(sum(b.low <= value <= b.high for b in bands), 400, 0.95).pvalue > 0.001
        )


def test_infinite_mean_is_never_reported_as_a_sample_mean():
    distribution = severity_from_spec({"family": "gpd", "shape": 1, "scale": 1})
    estimate = monte_carlo.simulate(
        Model((Unit("unit", Poisson(1), distribution),)), 1000, 1
    ).estimate(0.999)
    assert estimate.expected_loss.value == estimate.expected_shortfall.value == np.inf
    assert estimate.var.high == np.inf  # A thousand years cannot bound it.


TWO_UNITS = Model(
    (
        Unit("a", Poisson(400), DISTRIBUTIONS["mixture"]),
        Unit("b", Poisson(3), DISTRIBUTIONS["splice"]),
    )
)


def test_seed_alone_decides_the_bits():
    one, two, other = (
        monte_carlo.simulate(TWO_UNITS, 200_000, seed, Workers(threads)).totals
        for seed, threads in ((5, 1), (5, 2), (6, 2))
    )
    assert one.tobytes() == two.tobytes() != other.tobytes()
    assert len(np.unique(one)) == len(one)


def test_run_until_a_precision_is_a_plain_run_of_the_years_it_needed():
    model = Model((Unit("unit", Poisson(3), DISTRIBUTIONS["lognormal"]),))
    simulation = monte_carlo.simulate_until(model, SimulationSettings(precision=0.02), 0.999)
    years = len(simulation.totals)
    assert simulation.estimate(0.999).var.precision <= 0.02
    assert simulation.first(years // 4).estimate(0.999).var.precision > 0.02
    assert simulation.totals.tobytes() == monte_carlo.simulate(model, years, 1).totals.tobytes()


def test_long_request_is_announced():
    notices = []
    monte_carlo.warn_if_slow(100, 10**6, Workers(2, notify=notices.append))
    assert notices == []
    monte_carlo.warn_if_slow(10**9, 10**7, Workers(2, notify=notices.append))
    assert len(notices) == 1 and "days" in notices[0]
