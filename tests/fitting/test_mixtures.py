"""The second population: its arithmetic against scipy, and its figures on synthetic lawsuits."""

import numpy as np
import pytest
from generators import tails as truth
from scipy import optimize, stats
from scipy.special import expit, logsumexp

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.distributions import Poisson
from oprisk_lib.fitting import mixtures
from oprisk_lib.fitting.averaging import average_tails
from oprisk_lib.fitting.bins import Bins, loglik
from oprisk_lib.fitting.posterior import unpooled_posterior
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.tail_families import LAWSUITS, Priors

SURVIVALS = {name: truth.survival(law) for name, law in (truth.LAWS | truth.LAWSUITS).items()}


def drawn(law, size, seed):
    return truth.amounts(SURVIVALS[law], size, np.random.default_rng(seed))


def quantile(amounts, level=0.999):
    severity = average_tails(amounts, Priors()).median
    model = Model((Unit("", Poisson(len(amounts) / truth.YEARS), severity),))
    return fft.estimate(model, level, 1e-3).var.value


def fit(amounts, **choices):
    table = truth.dated(amounts, np.random.default_rng(0))
    return LDA(read_losses(table, threshold=truth.THRESHOLD, start=2015, end=2024), **choices).fit()


def lawsuit_weight(amounts):
    return unpooled_posterior(amounts, Priors()).lawsuit_weight


def best_tail(amounts):
    bins = Bins.of(Sample.of(amounts))
    tails = mixtures.mixed_tails(bins, Priors())
    lowest = [tail for tail in tails if tail.threshold == bins.thresholds[0]]
    return bins, lowest, max(lowest, key=lambda tail: tail.evidence)


def test_a_drawn_curve_is_the_quantile_function_of_two_lognormals():
    _, _, tail = best_tail(drawn("many lawsuits", 2000, 1))
    sigma, slope, odds, median, second_sigma = tail.centre
    sigma = np.exp(sigma)

    def slope_gap(mu):
        return stats.norm.pdf(0, mu, sigma) / stats.norm.sf(0, mu, sigma) - np.exp(slope)

    routine = stats.norm(optimize.brentq(slope_gap, -10, 10), sigma)
    second = stats.norm(median, np.exp(second_sigma))
    hazards = np.linspace(0.5, 20, 40)
    (y,) = tail.excesses(hazards[None], np.zeros((1, 5)))
    survival = expit(-odds) * routine.sf(y) / routine.sf(0)
    survival += expit(odds) * second.sf(y) / second.sf(0)
    assert -np.log(survival) == pytest.approx(hazards, abs=0.01)


def test_the_evidence_is_the_integral_that_it_approximates():
    """By importance sampling. Maximising over the slope equals integrating, over its width."""
    bins, tails, tail = best_tail(drawn("many lawsuits", 3000, 2))
    proposal = stats.multivariate_t(tail.centre, 1.5 * tail.covariance, df=6, seed=1)
    points = proposal.rvs(20_000)
    sigma, slope, odds, median, second_sigma = points.T
    routine = mixtures.LOGNORMAL.excess(-np.log(expit(odds)), np.exp(slope), np.exp(sigma))
    count = mixtures.LAWSUIT_COUNTS[tails.index(tail)]
    heights = (
        loglik(mixtures._hazard(bins.edges[0], points), bins.counts[0], bins.survivors)
        + mixtures.ROUTINE.log_density(sigma)
        + stats.norm.logpdf(odds, np.log(count / 2700), mixtures.LAWSUIT_COUNT_WIDTH)
        + stats.cauchy.logpdf(median - routine, np.log(mixtures.SEPARATION), 0.65)
        + Priors().lawsuits.log_density(second_sigma)
    )
    integral = logsumexp(heights - proposal.logpdf(points)) - np.log(len(points))
    width = np.sqrt(2 * np.pi / np.linalg.inv(tail.covariance)[1, 1])
    assert tail.evidence == pytest.approx(integral - np.log(width), abs=0.3)


def test_many_lawsuits_are_counted_and_sized():
    found = [best_tail(drawn("many lawsuits", 6000, seed))[2] for seed in range(7)]
    figures = [(tail.second_count, tail.second_median, tail.shape) for tail in found]
    assert np.median(figures, axis=0) == pytest.approx([60, 6e6, 1.2], rel=0.2)


@pytest.mark.parametrize("size", [1000, 5000])
def test_capital_and_the_95_percent_year_are_near_the_truth_with_lawsuits(size):
    ratios = []
    for law in truth.LAWSUITS:
        true = [truth.capital(SURVIVALS[law], size / 10, p, points=1 << 14) for p in (0.999, 0.95)]
        for seed in range(8):
            amounts = drawn(law, size, [size, seed])
            ratios.append(np.divide([quantile(amounts), quantile(amounts, 0.95)], true))
    capital, year = np.log(ratios).T
    assert np.exp(np.sqrt(np.mean(capital**2))) < 2.6
    assert 0.6 < np.exp(np.median(capital)) < 1.5
    assert 0.6 < np.exp(np.median(year)) < 1.3


@pytest.mark.parametrize("law", ["lognormal", "gpd 0.45", "gpd 0.8", "gpd 1.1"])
def test_one_population_is_seldom_taken_for_two(law):
    assert np.median([lawsuit_weight(drawn(law, 2000, seed)) for seed in range(9)]) < 0.15


@pytest.mark.parametrize("law", truth.LAWSUITS)
@pytest.mark.parametrize("size", [150, 1000])
def test_one_more_routine_loss_hardly_moves_capital_beside_lawsuits(law, size):
    for seed in range(4):
        amounts = drawn(law, size, seed)
        for added in np.quantile(amounts, [0.3, 0.75]):
            assert quantile(np.append(amounts, added)) == pytest.approx(quantile(amounts), rel=0.04)


@pytest.mark.parametrize("size", [60, 150, 1000])
def test_capital_is_near_or_above_a_fine_that_dwarfs_every_other_loss(size):
    amounts = drawn("gpd 0.45", size, 1)
    fine = 1000 * amounts.max()
    assert 0.7 < quantile(np.append(amounts, fine)) / fine < 10


def test_lawsuits_scale_with_the_currency():
    amounts = drawn("like fines", 2000, 1)
    assert quantile(1000 * amounts) == pytest.approx(1000 * quantile(amounts), rel=1e-6)


def six_lawsuits():
    routine = truth.survival(truth.lognormal(9, 1.5).sf)
    lawsuits = truth.lognormal(np.log(25e6), 0.9).ppf((np.arange(6) + 0.5) / 6)
    return np.append(truth.amounts(routine, 2000, np.random.default_rng(1)), lawsuits)


def test_the_report_says_when_the_second_population_carries_the_weight():
    fitted = fit(six_lawsuits())
    tails = fitted.severity.tails
    assert tails.by_family().loc[LAWSUITS, "weight"] > 0.5
    assert "second population" in tails.describe()
    assert "second-population" in {one.id for one in fitted.findings()}

    plain = fit(six_lawsuits(), severity={"priors": {"lawsuits": {"weight": 0}}})
    assert "second-population" not in {one.id for one in plain.findings()}
    cases = fitted.sensitivity().judgements()["car"]
    assert cases["With no second population"] == pytest.approx(plain.capital().car, rel=0.01)
    assert LAWSUITS not in plain.severity.tails.by_family().index
    assert "second population" not in fit(drawn("gpd 0.45", 2000, 1)).severity.tails.describe()


def test_the_true_loss_of_a_century_as_evidence_leaves_capital_near_the_truth():
    law = truth.lawsuits(truth.lognormal(9, 1.5), 0.003, 25e6, 0.9)
    survival = truth.survival(law)
    century = np.interp(np.log(200 * 100), -np.log(np.maximum(survival, 1e-300)), truth.GRID)
    estimate = {"name": "Workshop", "use": "evidence", "worst_case": century, "once_in": 100}
    fitted = fit(six_lawsuits(), scenarios={"table": [estimate | {"within": 2}]})
    assert fitted.capital().car == pytest.approx(truth.capital(survival, 200), rel=0.3)
