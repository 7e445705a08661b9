"""Synthetic ten-year histories with and without a step in the collection threshold.

Each function draws its own severity, size and dates, and returns the losses and the stated
threshold. Those with a step also return the true `data.threshold`.
"""

import numpy as np
import pandas as pd

from generators import processes, tails

DAYS = processes.DAYS
YEAR = (DAYS.year - DAYS.year[0]).to_numpy()
SEVERITIES = [tails.survival(law) for law in tails.LAWS.values()] + [processes.SEVERITY]


def dates(rng, rate, level=1.0):
    return DAYS.repeat(rng.poisson(rate * level / 365.25, len(DAYS)))


def any_rate(rng):
    return np.exp(rng.uniform(np.log(15), np.log(1500)))


def any_level(rng):
    """A steady, growing, drifting or unsteady rate."""
    levels = [
        np.ones(10),
        rng.uniform(0.87, 1.15) ** (np.arange(10) - 5.0),
        np.exp(np.cumsum(rng.normal(0, 0.2, 10))),
        rng.gamma(11, 1 / 11, 10),
    ]
    return levels[rng.integers(4)][YEAR]


def any_spell(rng):
    first = rng.integers(0, 9)
    return (first <= YEAR) & (first + rng.integers(1, 6) > YEAR)


def smooth(rng, level=1.0, median=30_000.0, rate=None):
    """Losses whose log is normal, logistic, or skewed either way. They have no floor."""
    days = dates(rng, rate or any_rate(rng), level)
    draw = [rng.normal, rng.logistic, rng.gumbel, lambda size: -rng.gumbel(size=size)]
    logs = draw[rng.integers(4)](size=len(days)) * rng.uniform(0.3, 1.6)
    return pd.DataFrame({"date": days, "amount": median * np.exp(logs)})


def truncated(rng, level=1.0, rate=None):
    days = dates(rng, rate or any_rate(rng), level)
    severity = SEVERITIES[rng.integers(len(SEVERITIES))]
    return pd.DataFrame({"date": days, "amount": tails.amounts(severity, len(days), rng)})


def recorded(rng, *tables):
    table = pd.concat(tables).sort_values("date", ignore_index=True)
    threshold = float(rng.choice([0, 10_000]))
    return table[table.amount >= threshold], threshold


def times(table, factors):
    return table.assign(amount=table.amount * factors[DAYS.get_indexer(table.date)])


def steady(rng):
    return recorded(rng, truncated(rng, any_level(rng)))


def larger_for_a_spell(rng):
    factors = np.where(any_spell(rng), rng.uniform(1.5, 10), 1)
    return recorded(rng, times(smooth(rng, any_level(rng)), factors))


def multiplied_with_their_floor(rng):
    factors = np.where(any_spell(rng), rng.choice([2, 2.7, 3, 5]), 1)
    return recorded(rng, times(truncated(rng), factors))


def bad_years_in_size(rng):
    return recorded(rng, times(smooth(rng), rng.lognormal(0, rng.uniform(0.2, 0.8), 10)[YEAR]))


def sizes_drift(rng):
    return recorded(rng, times(smooth(rng), rng.uniform(0.75, 1.3) ** (processes.AGE - 5)))


def small_losses_move(rng):
    small = smooth(rng, rng.uniform(0.6, 1.6) ** -processes.AGE / 10, 15_000)
    return recorded(rng, small, smooth(rng, median=rng.uniform(1e5, 1e6), rate=25))


def small_losses_join(rng):
    small = smooth(rng, ~any_spell(rng), 15_000)
    return recorded(rng, small, smooth(rng, median=rng.uniform(1e5, 1e6), rate=any_rate(rng) / 3))


def large_losses_join(rng):
    large = truncated(rng, any_spell(rng))
    return recorded(rng, truncated(rng), large.assign(amount=large.amount * rng.choice([5, 100])))


def burst(rng):
    sizes = rng.choice([10_000, 10]) * rng.uniform(1, 1.1, 900)
    incident = pd.DataFrame({"date": rng.choice(DAYS), "amount": sizes})
    return recorded(rng, incident, rng.choice([smooth, truncated])(rng))


NO_STEP = [
    steady,
    larger_for_a_spell,
    multiplied_with_their_floor,
    bad_years_in_size,
    sizes_drift,
    small_losses_move,
    small_losses_join,
    large_losses_join,
    burst,
]


def stepped(rng, rate, strays=0.0):
    """The threshold moves between 10,000 and a higher amount, while the rate drifts."""
    table = truncated(rng, any_level(rng), rate)
    before, after = rng.permutation([10_000, rng.choice([20_000, 25_000, 40_000, 50_000])]).tolist()
    change = pd.Timestamp(int(rng.integers(2018, 2023)), int(rng.choice([1, 1, 7])), 1)
    table = table[table.amount >= np.where(table.date < change, before, after)]
    recovered = np.where(rng.random(len(table)) < strays, rng.random(len(table)), 1)
    steps = [{"amount": before}, {"from": str(change.date()), "amount": after}]
    return table.assign(amount=table.amount * recovered), 10_000, steps
