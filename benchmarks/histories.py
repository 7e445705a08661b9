"""Capital on histories that change over time, and how often a steady one is taken to change.

    nice python benchmarks/histories.py PART... [--count N] [--seed S]

The parts are `capital`, `tails`, `alarms` and `steps`. The synthetic histories come from
`generators`.
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from oprisk_lib.workers import ONE_BLAS_THREAD

os.environ.update(ONE_BLAS_THREAD)

import numpy as np
import pandas as pd
from generators import processes
from generators import tails as truth

from oprisk_lib import LDA, read_losses

KNOWN_FORM = {"force": "lognormal", "reason": "It is the truth"}
ONE_THREAD = {"simulation": {"threads": 1}}
LOWERED = partial(processes.moved_threshold, before=40_000, after=10_000, on="2021-01-01")
RAISED = partial(processes.moved_threshold, before=10_000, after=25_000, on="2019-01-01")


def inflation(rng):
    with tempfile.TemporaryDirectory() as folder:
        table, data, capital = processes.inflation(rng, 0.12, Path(folder, "index.csv"))
        index = pd.read_csv(data["price_index"]["file"])
    return table, data | {"price_index": {"file": index}}, capital


HISTORIES = {
    "Threshold lowered": LOWERED,
    "Threshold raised": RAISED,
    "12% inflation": inflation,
    "10% growth": partial(processes.growth, yearly=0.1),
    "Years vary by 40%": partial(processes.bad_years, spread=0.4),
    "Steady": processes.steady,
}


def ratios(process, severity, seed):
    table, data, capital = process(np.random.default_rng(seed))
    fitted = LDA(read_losses(table, **data), severity=severity, **ONE_THREAD).fit()
    return np.divide([fitted.capital().car, fitted.interval().low, fitted.interval().high], capital)


def capital(options, pool):
    seeds = [[options.seed, number] for number in range(options.count)]
    for title, severity in (("With the form known", KNOWN_FORM), ("With weighed tails", {})):
        rows = {}
        for name, process in HISTORIES.items():
            found, low, high = np.array([*pool.map(partial(ratios, process, severity), seeds)]).T
            rows[name] = {
                "first five": np.median(found[:5]) - 1,
                "median": np.median(found) - 1,
                "typical miss": np.median(np.abs(found - 1)),
                "covered": np.mean((low <= 1) & (high >= 1)),
            }
        print(f"\n{title}\n{pd.DataFrame(rows).T.round(3).to_string()}", flush=True)


def stepped_figures(case):
    """The threshold is the median loss for six years. The truth is that of the whole history."""
    high, table = float(case.losses["amount"].median()), case.losses
    steps = [{"amount": high}, {"from": 2021, "amount": truth.THRESHOLD}]
    recorded = table[(table["amount"] >= high) | (table["date"] >= "2021")]
    found = []
    for rows, threshold in ((table, truth.THRESHOLD), (recorded, steps)):
        losses = read_losses(rows, threshold=threshold, start=truth.START, end=truth.END)
        fitted = LDA(losses, frequency={"families": ["poisson", "empirical"]}, **ONE_THREAD).fit()
        found.append((case, fitted.capital().car, fitted.interval().low, fitted.interval().high))
    return found


def tails(options, pool):
    cases = truth.histories(truth.LAWS, max(options.count // 10, 1), options.seed)
    results = zip(*pool.map(stepped_figures, cases), strict=True)
    for title, rows in zip(("All recorded", "Under a stepped threshold"), results, strict=True):
        print(f"\n{title}\n{truth.score(rows).to_string()}", flush=True)


def steady(rng, rate=600, weekly=0.0, december=1.0):
    weeks = np.arange(len(processes.DAYS)) // 7
    level = rate / processes.RATE * np.where(processes.DAYS.month == 12, december, 1)
    if weekly:
        level = level * rng.gamma(weekly**-2, weekly**2, weeks[-1] + 1)[weeks]
    return processes.losses(rng, level), processes.DATA, None


def thinned(process, rate, rng):
    table, data, _ = process(rng)
    return table[rng.random(len(table)) < rate / processes.RATE], data, None


def triggers(process, seed):
    table, data, _ = process(np.random.default_rng(seed))
    losses = read_losses(table, **data)
    rate = LDA(losses).whole.fitted_rate
    return rate.moves, rate.spread > 0, any(one.id == "threshold-step" for one in losses.findings)


def alarms(options, pool):
    every = {
        "Steady, 600 a year": steady,
        "Steady, 15 a year": partial(steady, rate=15),
        "Weeks vary by 50%": partial(steady, weekly=0.5),
        "December has twice the rate": partial(steady, december=2),
        "Threshold lowered, as stated": LOWERED,
        "12% inflation": inflation,
        "10% growth, 600 a year": HISTORIES["10% growth"],
        "10% growth, 15 a year": partial(thinned, HISTORIES["10% growth"], 15),
        "Years vary by 40%, 600 a year": HISTORIES["Years vary by 40%"],
        "Years vary by 40%, 15 a year": partial(thinned, HISTORIES["Years vary by 40%"], 15),
    }
    seeds = [[options.seed, number] for number in range(10 * options.count)]
    rows = {
        name: np.mean([*pool.map(partial(triggers, process), seeds, chunksize=20)], axis=0)
        for name, process in every.items()
    }
    print(pd.DataFrame(rows, ["trend", "years differ", "step"]).T.round(3).to_string(), flush=True)


def step_found(process, seed):
    table, data, _ = process(np.random.default_rng(seed))
    before, after = data["threshold"]
    losses = read_losses(table, **data | {"threshold": truth.THRESHOLD})
    advice = "".join(one.advice for one in losses.findings if one.id == "threshold-step")
    right = (
        f"[{{amount: {before['amount']}}}, {{from: {after['from']}, amount: {after['amount']}}}]"
    )
    return bool(advice), advice.endswith(right)


def steps(options, pool):
    seeds = [[options.seed, number] for number in range(2 * options.count)]
    rows = {
        f"{name}, {rate} a year": np.mean(
            [*pool.map(partial(step_found, partial(thinned, process, rate)), seeds)], axis=0
        )
        for name, process in (("Lowered", LOWERED), ("Raised", RAISED))
        for rate in (600, 100, 30)
    }
    print(pd.DataFrame(rows, ["found", "exactly"]).T.round(2).to_string())


PARTS = {"capital": capital, "tails": tails, "alarms": alarms, "steps": steps}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for part in options.parts:
            PARTS[part](options, pool)
