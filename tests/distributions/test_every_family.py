"""What must hold of any severity family. One that is added is tested here without being named."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from oprisk_lib import LDA, fit_severity, read_losses
from oprisk_lib.aggregation import Model, Unit, fft, monte_carlo, panjer, single_loss
from oprisk_lib.distributions import FAMILIES, Poisson, truncate
from oprisk_lib.fitting.likelihood import Likelihood
from oprisk_lib.fitting.refit import Estimator

pytestmark = pytest.mark.parametrize("family", FAMILIES)

TYPICAL, START = 1000.0, 100.0
# Where in its coordinate each parameter is put. As shapes, these run from 0.6 to 3.3.
PLACES = (-0.5, 0.3, 0.7, 1.2)
each_place = pytest.mark.parametrize("place", PLACES)


def search_space(family):
    return Likelihood(family, TYPICAL, START, np.inf, START)


def point(family, place):
    """No two parameters are alike, so that a formula cannot swap them unseen."""
    space = search_space(family)
    return np.clip(place + 0.15 * np.arange(len(space.coordinates)), *space.bounds)


def example(family, place=0.7):
    return search_space(family).untruncated(point(family, place))


def draw(distribution, size):
    return distribution.isf(1 - np.random.default_rng(0).random(size))


def area(function, low, high):
    """Over the log of the amount, in which no distribution has a spike."""
    ends = np.log([low, high])
    return integrate.quad(lambda y: np.exp(y) * function(np.exp(y)), *ends, epsabs=0)[0]


@each_place
def test_quantiles_invert_the_survival_function(family, place):
    distribution, q = (
        example(family, place),
        np.array([0.999, 0.9, 0.5, 0.1, 1e-3, 1e-5, 1e-12, 1e-30]),
    )
    # Floating point cannot tell amounts apart near a distribution's upper end, nor beyond its own
    # range.
    x = distribution.isf(q)
    q = q[(x > 1e-250) & (x < min(1e250, (1 - 1e-4) * distribution.isf(0.0)))]
    assert len(q) >= 3
    assert distribution.sf(distribution.isf(q)) == pytest.approx(q, rel=1e-8, abs=0)
    assert (distribution.sf(distribution.start), distribution.pdf(-1.0)) == (1, 0)


@each_place
def test_density_integrates_to_the_survival_function(family, place):
    distribution = example(family, place)
    for above, below in ((0.99, 0.6), (0.6, 0.02)):
        assert area(distribution.pdf, *distribution.isf([above, below])) == pytest.approx(
            above - below, rel=1e-7
        )


@each_place
def test_partial_mean_is_the_integral_of_the_density(family, place):
    distribution = example(family, place)
    low, high, far, further = distribution.isf([0.7, 0.01, 1e-15, 1e-30])
    shape = np.log(further / far) / np.log(
        1e15
    )  # Of the Pareto distribution that the tail has come to.
    if shape > 1 or further > 1e250:
        assert distribution.mean() == distribution.mean_above(high) == np.inf
        return
    between = area(lambda x: x * distribution.pdf(x), low, high)
    assert distribution.mean_above(low) - distribution.mean_above(high) == pytest.approx(
        between, rel=1e-7
    )
    # That leaves a constant open, which the far tail settles.
    assert 0 <= distribution.mean_above(further) <= 2e-30 * further / (1 - shape)


def test_parameters_broadcast_as_a_fit_needs(family):
    points, x = np.array([point(family, place) for place in PLACES]), np.array([0.2, 0.4, 0.9])
    together = search_space(family).untruncated(points)
    for method, at in (("logpdf", TYPICAL * x), ("logsf", TYPICAL * x), ("isf", x)):
        alone = [getattr(example(family, place), method)(at) for place in PLACES]
        assert getattr(together, method)(at) == pytest.approx(np.array(alone), rel=1e-12)


def test_fit_above_a_threshold_recovers_the_distribution_in_any_currency_unit(family):
    truth = example(family)
    sample = draw(truncate(truth, START), 20_000)
    fit = fit_severity(sample, family, START)
    assert fit.flaw is None
    assert fit.loglik >= truncate(truth, START).logpdf(sample).sum()
    for name, value in fit.estimates.items():
        assert abs(value - getattr(truth, name)) < 4 * fit.standard_errors[name]
    scaled, q = fit_severity(1e6 * sample, family, 1e6 * START).distribution, [0.5, 0.01]
    assert scaled.isf(q) == pytest.approx(1e6 * fit.distribution.isf(q), rel=1e-5)


def test_study_can_name_it_as_a_distribution_a_body_and_a_tail_and_the_tables_show_it(family):
    named = {key: [family] for key in ("families", "bodies", "tails")}
    sample = np.sort(draw(truncate(example(family), START), 300))
    choices = {"cascade": ["single", "splice"], "tail_threshold": float(np.median(sample))}
    choices |= {"force": family, "reason": "To see it"}
    dates = pd.date_range("2015-01-01", periods=300, freq="5D")
    losses = read_losses(pd.DataFrame({"date": dates, "amount": sample}), threshold=START)
    severity = LDA(losses, severity=named | choices, fit_tests={"replicates": 99}).fit().severity
    assert list(severity.verdicts().index) == [family, f"{family}+{family}"]
    for table in (severity.candidates(), severity.tests(), severity.verdicts()):
        shown = table.printed().to_frame()["Distribution"].iloc[0]
        assert shown.lower() == FAMILIES[family].title.lower()
    (again,) = Estimator().severities(severity.distribution(), sample, START)
    assert again.isf(0.01) == pytest.approx(severity.distribution().isf(0.01), rel=1e-4)


def test_model_file_holds_it_and_the_engines_agree_on_it(family):
    written = Model((Unit("unit", Poisson(3), truncate(example(family), START)),))
    model = Model.from_spec(written.spec())
    assert model == written
    exact, recursion = (engine.estimate(model, 0.99).var for engine in (fft, panjer))
    sampled = monte_carlo.simulate(model, 200_000, 1).estimate(0.99, confidence=0.9999).var
    for band in (recursion, sampled):
        assert band.low <= exact.high and exact.low <= band.high
    largest = single_loss.estimate(model, 0.99, mean_corrected=False).var.value
    assert model.units[0].severity.sf(largest) == pytest.approx(0.01 / 3)
