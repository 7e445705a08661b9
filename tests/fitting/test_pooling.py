"""Partial pooling of the units' tails, on synthetic banks."""

import numpy as np
import pandas as pd
import pytest

from oprisk_lib import LDA, read_losses
from oprisk_lib.distributions import Lognormal, Pareto, truncate
from oprisk_lib.fitting.pooling import pooled_posteriors
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.tail_families import Priors

THRESHOLD, YEARS = 10_000.0, 10
LOGNORMAL = truncate(Lognormal(9, 2.2), THRESHOLD)
STEADY = {"trend": "none", "year_variance": "none", "families": ["poisson", "empirical"]}
QUICK = {"frequency": STEADY, "fit_tests": {"replicates": 99}}


def drawn(truth, size, seed):
    return np.sort(truth.isf(1 - np.random.default_rng(seed).random(size)))


def fit(amounts, threshold=THRESHOLD, labels=None, **choices):
    days = np.random.default_rng(0).integers(0, 3653, len(amounts))
    dates = pd.Timestamp("2015-01-01") + pd.to_timedelta(days, "D")
    table = pd.DataFrame({"date": dates, "amount": amounts, "event_type": labels or "ET1"})
    return LDA(
        read_losses(table, threshold=threshold, start=2015, end=2024), **QUICK | choices
    ).fit()


def leaning(samples):
    units = {name: Sample.of(amounts, THRESHOLD) for name, amounts in samples.items()}
    found = pooled_posteriors(units, dict.fromkeys(units, Priors()))
    return {name: sum(s.weight for s in tails.sources if s.start) for name, tails in found.items()}


@pytest.mark.parametrize(
    ("truth", "factor", "least", "most"),
    [(LOGNORMAL, 1, 0.7, 1), (Pareto(2.5, THRESHOLD), 1, 0, 0.05), (LOGNORMAL, 8, 0, 0.05)],
    ids=["alike", "lighter", "larger"],
)
def test_a_small_unit_leans_on_the_others_only_if_it_is_like_them(truth, factor, least, most):
    def share(seed):
        others = {str(size): drawn(LOGNORMAL, size, [seed, size]) for size in (2000, 500, 200)}
        return leaning(others | {"small": factor * drawn(truth, 40, seed)})["small"]

    assert least <= np.median(list(map(share, range(7)))) <= most


def test_alike_units_add_up_to_the_top_down_figure():
    sizes = {"ET1": 1500, "ET2": 400, "ET3": 100, "ET4": 40}
    labels = [name for name, size in sizes.items() for _ in range(size)]
    units = {"approach": "bottom_up", "units": {"by": "event_type", "fewest_losses": 10}}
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
