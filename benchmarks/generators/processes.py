"""Ten-year histories that change over time, each with the true 99.9% capital for the next year.

Every function returns the losses, the `data` settings that describe them, and the truth. The
severity is a narrow lognormal and losses are many, so that the tail adds little doubt.
"""

import numpy as np
import pandas as pd

from generators.tails import END, START, THRESHOLD, YEARS, amounts, capital, lognormal, survival

DAYS = pd.date_range(START, END)
AGE = (DAYS[-1] - DAYS).days.to_numpy() / 365.25
RATE, SEVERITY = 600, survival(lognormal(9.0, 1.1).sf)
DATA = {"start": START, "end": END, "threshold": THRESHOLD}


def losses(rng, level=1.0):
    dates = DAYS.repeat(rng.poisson(RATE * level / 365.25, len(DAYS)))
    return pd.DataFrame({"date": dates, "amount": amounts(SEVERITY, len(dates), rng)})


def moved_threshold(rng, before, after, on):
    """The lower of the two thresholds is 10,000."""
    table = losses(rng)
    recorded = table[table.amount >= np.where(table.date < on, before, after)]
    steps = [{"from": START, "amount": before}, {"from": on, "amount": after}]
    return recorded, DATA | {"threshold": steps}, capital(SEVERITY, RATE)


def inflation(rng, yearly, index_file):
    """A threshold fixed in nominal money. The price index is written to `index_file`."""
    months = pd.period_range(START, END, freq="M")
    index = pd.Series((1 + yearly) ** ((np.arange(len(months)) + 1 - len(months)) / 12), months)
    (100 * index).rename_axis("month").rename("index").to_csv(index_file)
    table = losses(rng)
    table["amount"] *= index[table.date.dt.to_period("M")].to_numpy()
    settings = DATA | {"price_index": {"file": str(index_file)}}
    return table[table.amount >= THRESHOLD], settings, capital(SEVERITY, RATE)


def growth(rng, yearly):
    return losses(rng, (1 + yearly) ** -(AGE + 0.5)), DATA, capital(SEVERITY, RATE)


def bad_years(rng, spread):
    """Each calendar year has its own rate, with this coefficient of variation."""
    level = rng.gamma(spread**-2, spread**2, YEARS)[DAYS.year - DAYS.year[0]]
    return losses(rng, level), DATA, capital(SEVERITY, RATE, spread=spread)


def steady(rng):
    return losses(rng), DATA, capital(SEVERITY, RATE)


# In the histories below, small and large losses do not move together.
LARGE = survival(lognormal(13.0, 0.8).sf)


def large_only(rng):
    """25 large losses a year, at a steady rate. The next two add small ones to the same draw.

    Divide their ratio to the truth by this one's, which has the same error in the tail.
    """
    dates = DAYS.repeat(rng.poisson(25 / 365.25, len(DAYS)))
    return (
        pd.DataFrame({"date": dates, "amount": amounts(LARGE, len(dates), rng)}),
        DATA,
        capital(LARGE, 25),
    )


def joined(tables, small_rate):
    table = pd.concat(tables).sort_values("date", ignore_index=True)
    return (
        table,
        DATA,
        capital((small_rate * SEVERITY + 25 * LARGE) / (small_rate + 25), small_rate + 25),
    )


def small_losses_move(rng, yearly):
    """Small losses grow at this rate to 300 a year, or fall at it from there."""
    last = 0.5 * min(1, (1 + yearly) ** YEARS)
    return joined(
        [large_only(rng)[0], losses(rng, last * (1 + yearly) ** -(AGE + 0.5))], RATE * last
    )


def burst(rng, rows):
    """One incident is booked as many rows of just over the threshold."""
    large, day = large_only(rng)[0], rng.choice(DAYS)
    incident = pd.DataFrame({"date": day, "amount": THRESHOLD * rng.uniform(1, 1.1, rows)})
    return joined([large, losses(rng, 0.05), incident], RATE * 0.05)


def unstated_step(rng, before, on):
    """The threshold was lowered to 10,000, and the study does not say so."""
    table, _, truth = moved_threshold(rng, before, THRESHOLD, on)
    return table, DATA, truth


def sizes_grow(rng, yearly):
    table = losses(rng)
    table["amount"] *= (1 + yearly) ** -((DAYS[-1] - table.date).dt.days / 365.25 + 0.5)
    return table[table.amount >= THRESHOLD], DATA, capital(SEVERITY, RATE)


def bad_years_in_size(rng, spread):
    """A year's losses share a lognormal factor. The truth takes the year's sum as lognormal."""
    dates, sigma, rate = DAYS.repeat(rng.poisson(200 / 365.25, len(DAYS))), 0.6, 200
    factors = rng.normal(0, spread, YEARS)[dates.year - DAYS.year[0]]
    table = pd.DataFrame({"date": dates, "amount": rng.lognormal(12 + factors, sigma)})
    own = np.log1p(np.exp(sigma**2) / rate)
    truth = rate * np.exp(12 + sigma**2 / 2 - own / 2 + 3.0902 * np.sqrt(own + spread**2))
    return table[table.amount >= THRESHOLD], DATA, truth


def drifting(rng, step):
    """The log of the rate takes a normal step each year, the coming one included."""
    walk = np.cumsum(rng.normal(0, step, YEARS))
    level = np.exp(walk - walk[-1] - step**2 / 2)[DAYS.year - DAYS.year[0]]
    return losses(rng, level), DATA, capital(SEVERITY, RATE, spread=step)


def real_counts(path):
    """Real banks' yearly counts, for forecasts of their last three years from the years before.

    Yields the losses, the `data` settings and the next year's total. Days and amounts are
    synthetic. The amounts are nearly equal, so a forecast of the total is one of the count.
    """
    for bank, counts in pd.read_csv(path, index_col="bank").iterrows():
        rng, years = np.random.default_rng(bank), counts.index.astype(int).repeat(counts)
        dates = pd.to_datetime(years.astype(str), format="%Y") + pd.to_timedelta(
            rng.integers(365, size=len(years)), "D"
        )
        table = pd.DataFrame({"date": dates, "amount": rng.lognormal(12, 0.3, len(years))})
        for year in (2023, 2024, 2025):
            yield (
                table[years < year],
                {"start": 2016, "end": year - 1},
                table.amount[years == year].sum(),
            )
