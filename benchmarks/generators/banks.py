"""Synthetic banks of several units, with the true capital of the whole.

In an `alike` bank every unit has the same severity, so pooling is right. In the others each unit
draws its own, so pooling blindly is wrong. The units are independent.
"""

from collections import namedtuple
from functools import cache

import numpy as np
import pandas as pd

from generators.tails import LAWSUITS, YEARS, amounts, capital, dated, survival

SIZES = (3000, 1500, 600, 200, 100, 60, 40)
SMALL_SIZES = (600, 40, 15, 8, 4, 2, 1)
Bank = namedtuple("Bank", "alike losses sizes capitals")


def banks(laws, count, seed, sizes=SIZES, with_lawsuits=False):
    """`losses` has date, amount and event_type, with ET1 for the first of the `sizes`, and so on.

    `capitals` has the units' 99.9% quantiles. A unit has at least one loss, or it would be unknown.
    With lawsuits, one of the three largest units has a severity from `LAWSUITS`.
    """
    every = [survival(law) for law in (*laws.values(), *LAWSUITS.values())]

    @cache
    def true_capital(law, size):
        return capital(every[law], size / YEARS)

    for number in range(count):
        rng, alike = np.random.default_rng([seed, number]), number % 2 == 0
        chosen = rng.integers(len(laws), size=len(sizes))
        if alike:
            chosen[:] = number // 2 % len(laws)
        if with_lawsuits:
            chosen[rng.integers(3)] = len(laws) + rng.integers(len(LAWSUITS))
        tables = []
        for place, (law, size) in enumerate(zip(chosen, sizes, strict=True), 1):
            drawn = amounts(every[law], max(rng.poisson(size), 1), rng)
            tables.append(dated(drawn, rng).assign(event_type=f"ET{place}"))
        capitals = np.array(list(map(true_capital, chosen, sizes)))
        yield Bank(alike, pd.concat(tables, ignore_index=True), sizes, capitals)
