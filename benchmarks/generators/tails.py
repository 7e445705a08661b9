"""Synthetic loss histories of known capital, and the score of an estimator on them.

Needs numpy, scipy and pandas, and nothing of the product. A history is ten years of Poisson
arrivals from 10,000 up. An estimator takes its table (date, amount) and returns the 99.9% capital
with the ends of a 90% interval:

    print(score([(case, *estimate(case.losses)) for case in histories(LAWS, count=10, seed=1)]))
"""

from collections import namedtuple

import numpy as np
import pandas as pd
from scipy import fft, stats

THRESHOLD, START, END, YEARS = 10_000.0, "2015-01-01", "2024-12-31", 10
SIZES = (150, 1000, 5000)
GRID = THRESHOLD * np.exp(np.linspace(0, 45, 90_001))
Case = namedtuple("Case", "law size losses truth")


def lognormal(mu, sigma):
    return stats.lognorm(sigma, scale=np.exp(mu))


def gpd(shape, scale, start=THRESHOLD):
    return stats.genpareto(shape, start, scale)


def mixture(*parts):
    return lambda x: sum(weight * law.sf(x) for weight, law in parts)


def splice(body, share, shape, scale_over_joint):
    joint = body.isf(share * body.sf(THRESHOLD))
    tail = gpd(shape, scale_over_joint * joint, joint)
    return lambda x: np.where(x < joint, body.sf(x), body.sf(joint) * tail.sf(x))


def g_and_h(a, b, g, h):
    z = np.linspace(-6, 12, 200_001)
    amounts = a + b * np.expm1(g * z) / g * np.exp(h * z * z / 2)
    return lambda x: stats.norm.sf(np.interp(x, amounts, z))


LAWS = {  # Survival functions, before truncation at the threshold.
    "lognormal": lognormal(9.5, 2.0).sf,
    "lognormal, mostly unseen": lognormal(6.0, 2.6).sf,
    "weibull": stats.weibull_min(0.35, scale=8_000).sf,
    "gpd 0.45": gpd(0.45, 25_000).sf,
    "gpd 0.8": gpd(0.8, 15_000).sf,
    "burr": stats.burr12(2.2, 0.7, scale=22_000).sf,
    "log-gamma": lambda x: stats.gamma.sf(np.log(x), 30, scale=1 / 3.2),
    "g-and-h": g_and_h(8_000, 9_000, 1.9, 0.12),
    "two lognormals": mixture((0.7, lognormal(9.3, 0.8)), (0.3, lognormal(10.3, 2.0))),
    "three lognormals": mixture(
        (0.75, lognormal(9.0, 1.0)), (0.22, lognormal(10.5, 1.4)), (0.03, lognormal(12.5, 1.7))
    ),
    "lognormal body, gpd tail": splice(lognormal(9.6, 1.3), 0.12, 0.7, 0.9),
    "gpd 1.1": gpd(1.1, 14_000).sf,
}


def lawsuits(routine, share, median, sigma):
    """Routine losses, and a `share` of the recorded ones from a population of their own."""
    return mixture(
        ((1 - share) / routine.sf(THRESHOLD), routine), (share, lognormal(np.log(median), sigma))
    )


LAWSUITS = {  # For histories of 1,000 and 5,000 losses.
    "few lawsuits": lawsuits(lognormal(8.8, 1.8), 0.002, 25e6, 1.0),
    "many lawsuits": lawsuits(lognormal(9.3, 1.4), 0.01, 6e6, 1.2),
    "like fines": lawsuits(lognormal(9.0, 1.6), 0.004, 15e6, 0.6),
}


def survival(law):
    """On GRID, given that the threshold is reached."""
    with np.errstate(all="ignore"):
        values = np.nan_to_num(law(GRID))
    return values / values[0]


def capital(sf, rate, level=0.999, spread=0.0, points=1 << 17):
    """The quantile of a Poisson sum, by a tilted FFT on a lattice that keeps the mean.

    With a `spread`, the year's rate is gamma with that coefficient of variation.
    """
    slices = np.diff(GRID) * (sf[1:] + sf[:-1]) / 2
    knots, area = np.append(0, GRID), np.cumsum(np.concatenate([[0, GRID[0]], slices]))
    single = np.interp(np.log(rate / (1 - level)), -np.log(np.maximum(sf, 1e-300)), GRID)
    step = (3 + 8 * spread) * (single + rate * np.interp(single, knots, area)) / points
    mass = -np.diff(np.diff(np.interp(step * np.arange(points + 1), knots, area)) / step, prepend=1)
    damping = np.exp(-16 / points * np.arange(points))
    exponent = rate * (fft.rfft(mass * damping) - 1)
    if spread:
        exponent = -np.log(1 - spread**2 * exponent) / spread**2
    annual = fft.irfft(np.exp(exponent), points) / damping
    cdf = np.maximum.accumulate(np.cumsum(annual)[: 3 * points // 4])
    return float(np.interp(level, cdf, step * (np.arange(len(cdf)) + 0.5)))


def exceedances(sf, rate, figures):
    """The true chance that a year's loss exceeds each of the `figures`, from 1e-5 to 0.1."""
    chances = np.geomspace(0.1, 1e-5, 9)
    quantiles = [capital(sf, rate, 1 - chance, points=1 << 14) for chance in chances]
    return np.exp(np.interp(np.log(figures), np.log(quantiles), np.log(chances)))


def amounts(sf, size, rng):
    hazard = -np.log(np.maximum(sf, 1e-300))
    return np.exp(np.interp(rng.exponential(size=size), hazard, np.log(GRID)))


def dated(values, rng):
    days = pd.date_range(START, END)
    return pd.DataFrame({"date": np.sort(rng.choice(days, len(values))), "amount": values})


def histories(laws, count, seed, sizes=SIZES):
    for number, (name, law) in enumerate(laws.items()):
        sf = survival(law)
        for size in sizes:
            truth = capital(sf, size / YEARS)
            for repeat in range(count):
                rng = np.random.default_rng([seed, number, size, repeat])
                yield Case(name, size, dated(amounts(sf, rng.poisson(size), rng), rng), truth)


def score(results):
    """From (case, capital, low, high), a row for each size and one for all.

    `error` is the root mean square of log(capital / truth), as a factor, and `bias` the median
    ratio. `interval_score` is Winkler's on the log scale: the width plus 20 times any miss, so
    neither a wide interval nor a narrow wrong one does well.
    """
    rows = pd.DataFrame(
        [(case.size, *np.log(np.array(figures, float) / case.truth)) for case, *figures in results],
        columns=["size", "error", "low", "high"],
    )

    def summary(part):
        miss = part.low.clip(lower=0) - part.high.clip(upper=0)
        return {
            "histories": len(part),
            "error": np.exp(np.sqrt((part.error**2).mean())),
            "bias": np.exp(part.error.median()),
            "within_2": (part.error.abs() < np.log(2)).mean(),
            "beyond_5": (part.error.abs() > np.log(5)).mean(),
            "covered": (miss == 0).mean(),
            "width": np.exp((part.high - part.low).median()),
            "interval_score": (part.high - part.low + 20 * miss).mean(),
        }

    parts = dict(list(rows.groupby("size"))) | {"all": rows}
    return pd.DataFrame({name: summary(part) for name, part in parts.items()}).T.round(2)
