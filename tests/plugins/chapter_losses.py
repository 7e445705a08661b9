"""Small synthetic histories for the tests of the chapters, and the ids of their findings."""

import numpy as np
import pandas as pd

from oprisk_lib import read_losses


def table(amounts, moments=None, **columns):
    moments = np.random.default_rng(0).random(len(amounts)) if moments is None else moments
    days = pd.to_timedelta((moments * 2184).astype(int), unit="D")
    return pd.DataFrame({"date": pd.Timestamp("2015-01-01") + days, "amount": amounts, **columns})


def read(frame, **keys):
    return read_losses(frame, start=2015, end="2020-12-23", **keys)  # 312 weeks.


def ids(findings):
    return {finding.id for finding in findings}
