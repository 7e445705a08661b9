"""Fitting the form of a selected distribution to other data."""

import numpy as np
import pytest

from oprisk_lib import InputError
from oprisk_lib.distributions import (
    Empirical,
    GeneralisedPareto,
    Lognormal,
    NegativeBinomial,
    Splice,
)
from oprisk_lib.fitting.refit import Estimator

AMOUNTS = np.random.default_rng(0).lognormal(7, 1.5, 500)


def refit_severity(distribution, amounts, threshold):
    return Estimator().severities(distribution, np.sort(amounts), threshold)[0]


def test_a_lognormal_gets_the_moments_of_the_new_logs():
    distribution = refit_severity(Lognormal(0, 1), AMOUNTS, 0)
    assert (distribution.mu, distribution.sigma) == pytest.approx(
        (np.log(AMOUNTS).mean(), np.log(AMOUNTS).std())
    )


def test_a_splice_keeps_its_joint_and_takes_the_new_share():
    old = Splice(Empirical([1, 2]), GeneralisedPareto(0.5, 1.0, 5000.0), 0.5)
    distribution = refit_severity(old, AMOUNTS, 0)
    body, tail = distribution.components
    assert (tail.threshold, distribution.weights[1]) == (5000, np.mean(AMOUNTS > 5000))
    assert body.mean() == pytest.approx(AMOUNTS[AMOUNTS <= 5000].mean())
    with pytest.raises(InputError, match="too few"):
        refit_severity(old, AMOUNTS[:20], 0)


def test_counts_keep_their_family():
    (distribution,) = Estimator().frequencies(NegativeBinomial(1, 0.5), [0, 9, 1, 14, 2, 4])
    assert (distribution.family, distribution.mean()) == ("negative_binomial", pytest.approx(5))
