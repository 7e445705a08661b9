"""Synthetic samples, and quick models of them, for the tests of model averaging and pooling."""

import numpy as np
import pandas as pd

from oprisk_lib import LDA, read_losses

THRESHOLD, YEARS = 10_000.0, 10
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
