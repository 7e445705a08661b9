"""Capital on histories that change over time, against the truth, and forecasts of real counts.

    nice python benchmarks/histories.py PART... [--count N] [--seed S]

The parts are `capital`, `counts`, `cliffs` and `tails`. The synthetic histories come from
`generators`. The part `counts` reads banks' published counts from ../shared/data.
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

from oprisk_lib.workers import ONE_BLAS_THREAD

os.environ.update(ONE_BLAS_THREAD)

import numpy as np
import pandas as pd
from generators import processes
from generators import tails as truth

from oprisk_lib import LDA, read_losses
from oprisk_lib.aggregation import fft

REAL_COUNTS = Path(__file__).resolve().parents[2] / "shared" / "data" / "eu-bank-loss-counts.csv"
ONE_THREAD = {"simulation": {"threads": 1}}
LOWERED = partial(processes.moved_threshold, before=40_000, after=10_000, on="2021-01-01")
RAISED = partial(processes.moved_threshold, before=10_000, after=25_000, on="2019-01-01")


def inflation(rng):
    with tempfile.TemporaryDirectory() as folder:
        table, data, capital = processes.inflation(rng, 0.12, Path(folder, "index.csv"))
        index = pd.read_csv(data["price_index"]["file"])
    return table, data | {"price_index": {"file": index}}, capital


# Each history with its tolerance. Those with a star are divided by `large_only` on the same seed,
# which has the same large losses and so the same error in the tail.
HISTORIES = {
    "Steady": (processes.steady, 0.08),
    "10% growth": (partial(processes.growth, yearly=0.1), 0.12),
    "Years vary by 40%": (partial(processes.bad_years, spread=0.4), 0.15),
    "The rate drifts by 20%": (partial(processes.drifting, step=0.2), 0.12),
    "Small losses fall by 30% *": (partial(processes.small_losses_move, yearly=-0.3), 0.15),
    "Small losses rise by 40% *": (partial(processes.small_losses_move, yearly=0.4), 0.15),
    "A burst of 900 rows *": (partial(processes.burst, rows=900), 0.15),
    "Sizes grow by 15%": (partial(processes.sizes_grow, yearly=0.15), 0.2),
    "Years vary in size by 25%": (partial(processes.bad_years_in_size, spread=0.25), 0.15),
    "Threshold lowered": (LOWERED, 0.1),
    "Threshold raised": (RAISED, 0.1),
    "12% inflation": (inflation, 0.1),
}


def fit(table, data):
    return LDA(read_losses(table, **data), **ONE_THREAD).fit()


def ratios(process, seed):
    table, data, capital = process(np.random.default_rng(seed))
    fitted = fit(table, data)
    return np.divide([fitted.capital().car, fitted.interval().low, fitted.interval().high], capital)


def capital(options, pool):
    seeds = [[options.seed, number] for number in range(options.count)]

    def run(process):
        return np.array([*pool.map(partial(ratios, process), seeds)]).T

    large_only = run(processes.large_only)[0]
    rows = {}
    for name, (process, tolerance) in HISTORIES.items():
        found, low, high = run(process)
        if name.endswith("*"):
            found = found / large_only
        rows[name] = {
            "first 15": np.median(found[:15]),
            "median": np.median(found),
            "tolerance": tolerance,
            "typical miss": np.median(np.abs(found - 1)),
            "covered": np.mean((low <= 1) & (high >= 1)),
        }
    print(pd.DataFrame(rows).T.round(2).to_string(), flush=True)


def percentile(case):
    table, data, next_total = case
    return float(fft.cdf(fit(table, data).model, [next_total])[0])


def counts(options, pool):
    percentiles = np.array([*pool.map(percentile, processes.real_counts(REAL_COUNTS))])
    print(
        f"Of {len(percentiles)} forecasts, the 90% band holds "
        f"{np.mean(np.abs(percentiles - 0.5) <= 0.45):.1%}; {np.sum(percentiles > 0.99)} years "
        f"exceed the 99% quantile, and {np.sum(percentiles > 0.999)} the 99.9%.",
        flush=True,
    )


def one_more_loss(case):
    """The moves in capital from one more loss on the last day: at the median, and the 90%."""
    yearly, seed = case
    rng = np.random.default_rng(seed)
    dates = np.concatenate(
        [
            rng.choice(processes.DAYS[processes.DAYS.year == year], count)
            for year, count in enumerate(yearly, start=processes.DAYS.year[0])
        ]
    )
    amounts = truth.amounts(processes.SEVERITY, len(dates), rng)
    table = pd.DataFrame({"date": dates, "amount": amounts})
    before = fit(table, processes.DATA).capital().car
    moves = []
    for amount in np.quantile(amounts, [0.5, 0.9]):
        added = pd.concat([table, pd.DataFrame({"date": processes.DAYS[-1:], "amount": amount})])
        moves.append(fit(added, processes.DATA).capital().car / before - 1)
    return moves


def cliffs(options, pool):
    for usual in (15, 60):
        surges = product((1, 2), (0.5, 1, 1.3, 1.6, 2, 2.5, 3), range(options.count // 10))
        cases = [
            ([usual + 2] * (10 - years) + [round(factor * usual)] * years, [options.seed, repeat])
            for years, factor, repeat in surges
        ]
        moves = np.abs([*pool.map(one_more_loss, cases)])
        print(f"\nAbout {usual} losses a year, in {len(cases)} histories")
        table = pd.DataFrame(moves, columns=["a median loss", "one at the 90% quantile"])
        print(table.describe(percentiles=[0.5, 0.95]).iloc[4:].round(3).to_string(), flush=True)


def stepped_figures(case):
    """The threshold is the median loss for six years. The truth is that of the whole history."""
    high, table = float(case.losses["amount"].median()), case.losses
    steps = [{"amount": high}, {"from": 2021, "amount": truth.THRESHOLD}]
    recorded = table[(table["amount"] >= high) | (table["date"] >= "2021")]
    found = []
    for rows, threshold in ((table, truth.THRESHOLD), (recorded, steps)):
        losses = read_losses(rows, threshold=threshold, start=truth.START, end=truth.END)
        fitted = LDA(losses, **ONE_THREAD).fit()
        found.append((case, fitted.capital().car, fitted.interval().low, fitted.interval().high))
    return found


def tails(options, pool):
    cases = truth.histories(truth.LAWS, max(options.count // 10, 1), options.seed)
    results = zip(*pool.map(stepped_figures, cases), strict=True)
    for title, rows in zip(("All recorded", "Under a stepped threshold"), results, strict=True):
        print(f"\n{title}\n{truth.score(rows).to_string()}", flush=True)


PARTS = {"capital": capital, "counts": counts, "cliffs": cliffs, "tails": tails}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for part in options.parts:
            PARTS[part](options, pool)
