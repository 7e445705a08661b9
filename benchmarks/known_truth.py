"""How near capital comes to the truth, and how often its interval holds it.

    nice python benchmarks/known_truth.py PART... [--count N] [--seed S] [--methods METHOD...]

The parts are `shared`, `own`, `lawsuits`, `stability`, `smoothness` and `paper`. The
histories of known capital come from `generators`, and the Danish losses from ../shared/data.
"""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from oprisk_lib.workers import ONE_BLAS_THREAD

os.environ.update(ONE_BLAS_THREAD)

import numpy as np
import pandas as pd
from generators import processes
from generators import tails as truth
from scipy import stats

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.data.synthetic import PAPER_BANK, generate
from oprisk_lib.distributions import Poisson
from oprisk_lib.fitting.posterior import unpooled_posterior
from oprisk_lib.fitting.tail_families import Priors

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Synthetic severities to which the priors were not fitted.
OWN = {
    "beta of the second kind": lambda x: stats.betaprime.sf((x / 3e4) ** 0.8, 2.5, 2.0),
    "inverse Gaussian": stats.invgauss(30, scale=8e3).sf,
    "log-Weibull": lambda x: np.exp(-((np.log(x / 2000) / 1.9) ** 1.5)),
    "lognormal 1.8": stats.lognorm(1.8, scale=np.exp(8.5)).sf,
    "Burr III": stats.burr(1.1, 2, scale=8e3).sf,
    "Weibull body, gpd tail": truth.splice(stats.weibull_min(0.7, scale=3e4), 0.08, 0.55, 0.8),
    "hidden lognormal": truth.mixture(
        (0.9, truth.lognormal(9, 1.5)), (0.1, truth.lognormal(11, 2.1))
    ),
    "gamma": stats.gamma(0.3, scale=3e5).sf,
}
QUANTILES = (0.05, 0.2, 0.35, 0.5, 0.75, 0.9)
METHODS = ("weighed", "cascade", "lognormal", "pareto")


def fit(table, method="weighed", end=truth.END, **choices):
    forced = {"reason": "A yardstick"}
    severity = {
        "lognormal": forced | {"force": "lognormal"},
        "pareto": forced | {"force": "empirical+gpd", "fewest_tail_losses": 10},
    }.get(method, {"method": method})
    if method == "pareto":
        severity["tail_threshold"] = float(table["amount"].quantile(0.9))
    losses = read_losses(table, threshold=truth.THRESHOLD, start=truth.START, end=end)
    return LDA(losses, severity=severity, simulation={"threads": 1}, **choices).fit()


def figures(method, case):
    """Capital, its interval, and the CPU seconds that they took."""
    started = time.process_time()
    fitted = fit(case.losses, method)
    found = fitted.capital().car, fitted.interval().low, fitted.interval().high
    return *found, time.process_time() - started


def severities(laws, options, pool):
    cases = list(truth.histories(laws, options.count, options.seed))
    for method in options.methods:
        found = list(pool.map(partial(figures, method), cases))
        results = [(case, *row[:3]) for case, row in zip(cases, found, strict=True)]
        seconds = np.mean([row[3] for c, row in zip(cases, found, strict=True) if c.size == 1000])
        print(f"\n{method}: {seconds:.2f} s on 1,000 losses\n{truth.score(results).to_string()}")
        rows = {n: truth.score([r for r in results if r[0].law == n]).loc["all"] for n in laws}
        print(pd.DataFrame(rows).T.to_string(), flush=True)


def other_lawsuits(count, seed):
    """Histories whose routine losses and lawsuits have random families and parameters."""
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        size = (300, 1000, 3000)[number % 3]
        routine = [
            truth.lognormal(rng.uniform(8, 10), rng.uniform(1.1, 2)),
            stats.weibull_min(rng.uniform(0.4, 0.7), scale=rng.uniform(1e4, 3e4)),
            truth.gpd(rng.uniform(0.2, 0.55), rng.uniform(1e4, 3e4)),
        ][rng.integers(3)]
        share = min(2 * 30 ** rng.random() / size, 0.03)
        recorded = routine.sf(truth.THRESHOLD)
        median = routine.isf(share * recorded) * 4 * 15 ** rng.random()
        sigma = rng.uniform(0.5, 1.5)
        second = truth.lognormal(np.log(median), sigma)
        if rng.random() < 1 / 3:
            second = stats.weibull_min(1.1 / sigma, scale=1.3 * median)
        sf = truth.survival(truth.mixture(((1 - share) / recorded, routine), (share, second)))
        losses = truth.dated(truth.amounts(sf, rng.poisson(size), rng), rng)
        yield truth.Case("other", size, losses, truth.capital(sf, size / truth.YEARS))


def lawsuit_figures(case):
    """Capital and its interval, and the 95% quantile."""
    fitted = fit(case.losses)
    year = fft.estimate(fitted.model, 0.95, 1e-3).var.value
    return fitted.capital().car, fitted.interval().low, fitted.interval().high, year


def lawsuits(options, pool):
    shared = list(truth.histories(truth.LAWSUITS, options.count, options.seed, (1000, 5000)))
    for cases in (list(other_lawsuits(6 * options.count, options.seed)), shared):
        found = list(pool.map(lawsuit_figures, cases))
        results = [(case, *row[:3]) for case, row in zip(cases, found, strict=True)]
        print(
            f"\n{', '.join(sorted({case.law for case in cases}))}\n"
            + truth.score(results).to_string()
        )
    years = pd.DataFrame([case[:2] for case in shared], columns=["law", "size"])
    years["ratio"] = [row[3] for row in found]
    for (law, size), rows in years.groupby(["law", "size"]).groups.items():
        sf = truth.survival(truth.LAWSUITS[law])
        years.loc[rows, "ratio"] /= truth.capital(sf, size / truth.YEARS, 0.95)
    table = years.pivot_table("ratio", "law", "size", aggfunc="median", margins=True)
    print(f"\nThe 95% quantile's median ratio to the truth\n{table.round(2)}")


def tenth_year(case):
    nine = case.losses[case.losses["date"] < "2024-01-01"]
    return fit(case.losses).capital().car / fit(nine, end=2023).capital().car


def stability(options, pool):
    cases = truth.histories(truth.LAWS, options.count, options.seed)
    moves = np.abs(np.log(list(pool.map(tenth_year, cases))))
    print(f"The tenth year doubles or halves capital in {np.mean(moves > np.log(2)):.1%}")
    for method in options.methods:
        capital = [
            LDA(
                read_losses(SHARED / "data" / "danish-fire.csv", threshold=1, start=1980, end=year),
                severity={"method": method},
                frequency={"trend": "none"},
            )
            .fit()
            .capital()
            .car
            for year in range(1984, 1991)
        ]
        print(f"Danish, {method}: {np.round(capital)}, ratio {max(capital) / min(capital):.2f}")


def poisson_capital(amounts):
    severity = unpooled_posterior(amounts, Priors()).distribution
    model = Model((Unit("", Poisson(len(amounts) / truth.YEARS), severity),))
    return fft.estimate(model, 0.999, 1e-3).var.value


def one_more_loss(amounts):
    """The percentage by which capital moves with one more loss, at each of the `QUANTILES`."""
    added = np.quantile(amounts, QUANTILES, method="nearest")
    moved = [poisson_capital(np.append(amounts, one)) for one in added]
    return 100 * (np.array(moved) / poisson_capital(amounts) - 1)


def smoothness(options, pool):
    """Every second history is rounded to 5,000."""
    severities = [*map(truth.survival, truth.LAWS.values()), processes.SEVERITY]
    rng = np.random.default_rng(options.seed)
    for size in (150, 300, 1000, 5000, 10_000):
        count = options.count * len(severities)
        samples = [
            truth.amounts(sf, size + rng.integers(size // 5), rng)
            for sf in severities * options.count
        ]
        for index in range(1, count, 2):
            samples[index] = 5000 * np.round(samples[index] / 5000)
        moves = pd.DataFrame(pool.map(one_more_loss, samples), columns=QUANTILES)
        sizes = moves.abs()
        rows = {"mean": moves.mean(), "nine in ten": sizes.quantile(0.9), "worst": sizes.max()}
        print(f"\nFrom {size:,} losses\n{pd.DataFrame(rows).T.round(1)}", flush=True)


def paper_capital(seed):
    table, prices = generate(PAPER_BANK, seed)
    fitted = LDA(read_losses(table, price_index={"file": prices})).fit()
    return fitted.capital().car, fitted.interval().low, fitted.interval().high


def paper(options, pool):
    for row in pool.map(paper_capital, range(options.seed, options.seed + options.count)):
        print(
            "Paper scale, over 993.8m: capital and interval", np.round(np.divide(row, 993.8e6), 2)
        )


PARTS = {
    "shared": partial(severities, truth.LAWS),
    "own": partial(severities, OWN),
    "lawsuits": lawsuits,
    "stability": stability,
    "smoothness": smoothness,
    "paper": paper,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--count", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["weighed"])
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for part in options.parts:
            PARTS[part](options, pool)
