"""Banks of seven units, from 3,000 losses down to 40, with the true capital of the whole.

In an `alike` bank every unit has the same severity, so pooling is right. In the others each unit
draws its own, so pooling blindly is wrong. The units are independent.
"""

from collections import namedtuple

import numpy as np
import pandas as pd

from generators.tails import YEARS, amounts, capital, dated, survival

SIZES = (3000, 1500, 600, 200, 100, 60, 40)
Bank = namedtuple("Bank", "alike losses summed independent")


def banks(laws, count, seed):
    """`losses` has date, amount and event_type. `summed` adds the units' 99.9% quantiles."""
    every = [survival(law) for law in laws.values()]
    for number in range(count):
        rng, alike = np.random.default_rng([seed, number]), number % 2 == 0
        sizes, chosen = rng.permutation(SIZES), rng.integers(len(every), size=len(SIZES))
        units = [
            (every[chosen[0] if alike else i], size) for i, size in zip(chosen, sizes, strict=True)
        ]
        tables = [
            dated(amounts(sf, rng.poisson(size), rng), rng).assign(event_type=f"ET{place}")
            for place, (sf, size) in enumerate(units, 1)
        ]
        summed = sum(capital(sf, size / YEARS) for sf, size in units)
        pooled = sum(sf * size for sf, size in units) / sum(SIZES)
        yield Bank(
            alike, pd.concat(tables, ignore_index=True), summed, capital(pooled, sum(SIZES) / YEARS)
        )
