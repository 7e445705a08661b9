"""Small synthetic histories for the tests of the chapters, and the ids of their findings."""

import numpy as np
import pandas as pd

from oprisk_lib import read_losses

RETAIL, TRADING = "Retail Banking", "Trading and Sales"
QUICK = {"fit_tests": {"replicates": 99}, "severity": {"force": "lognormal", "reason": "Known"}}


def table(amounts, moments=None, **columns):
    moments = np.random.default_rng(0).random(len(amounts)) if moments is None else moments
    days = pd.to_timedelta((moments * 2184).astype(int), unit="D")
    return pd.DataFrame({"date": pd.Timestamp("2015-01-01") + days, "amount": amounts, **columns})


def read(frame, **keys):
    return read_losses(frame, start=2015, end="2020-12-23", **keys)  # 312 weeks.


def two_lines():
    rng = np.random.default_rng(1)
    lines = rng.choice([RETAIL, TRADING], 900, p=[0.7, 0.3])
    types = [*rng.choice(["ET2", "ET7"], 899), "ET1"]
    return read(table(rng.lognormal(8, 1.2, 900), business_line=lines, event_type=types))


def ids(findings):
    return {finding.id for finding in findings}
