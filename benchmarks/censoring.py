"""Capital, tests of fit and the search for piles, on synthetic losses that are right-censored.

    nice python benchmarks/censoring.py PART... [--count N] [--seed S]

The parts are `capital`, `tests` and `piles`.
"""

import argparse
import os

from oprisk_lib.workers import ONE_BLAS_THREAD

os.environ.update(ONE_BLAS_THREAD)

import numpy as np
import pandas as pd
from generators import tails as truth

from oprisk_lib import LDA, read_losses
from oprisk_lib.fitting.goodness import judge_severity
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import FitTests
from oprisk_lib.fitting.severity import fit_between

DATA = {"threshold": truth.THRESHOLD, "start": truth.START, "end": truth.END}


def quantile(law, level):
    return float(truth.GRID[np.searchsorted(-truth.survival(law), level - 1)].round(-3))


def capital(count, seed):
    """The score of capital and its interval, by the quantile at which amounts are censored."""
    for level in (None, 0.99, 0.92):
        results = []
        for case in truth.histories(truth.LAWS, count, seed):
            limits = [quantile(truth.LAWS[case.law], level)] if level else []
            table = case.losses.assign(amount=case.losses["amount"].clip(0, *limits))
            losses = read_losses(table, censored_at=limits, **DATA)
            fitted = LDA(losses, simulation={"threads": 1}).fit()
            interval = fitted.interval()
            results.append((case, fitted.capital().car, interval.low, interval.high))
        print(
            f"Censored at the quantile {level}",
            truth.score(results).to_string(),
            sep="\n",
            flush=True,
        )


def tests(count, seed):
    """How often a lognormal is rejected at 5%, when it is true and when it is not."""
    settings = FitTests(significance=0.05, replicates=59)
    for name in ("lognormal", "two lognormals"):
        law = truth.LAWS[name]
        for level, spread in ((0.99, 0), (0.92, 0), (0.92, 0.3)):
            p_values = []
            for repeat in range(100 * count):
                rng = np.random.default_rng([seed, repeat])
                amounts = truth.amounts(truth.survival(law), 500, rng)
                index = 1 + spread * rng.random(len(amounts))
                limits = quantile(law, level) * index
                sample = Sample.of(
                    np.minimum(amounts, limits), truth.THRESHOLD, censored=amounts > limits
                )
                fit = fit_between(sample, "lognormal", truth.THRESHOLD)
                outcomes = judge_severity(fit, sample, settings.model_copy(update={"seed": repeat}))
                p_values.append({test: one.p_value for test, one in outcomes.items()})
            rejected = (pd.DataFrame(p_values) <= 0.05).mean().round(3).to_dict()
            print(f"{name}, {level}, limits spread by {spread}: {rejected}", flush=True)


def to_digits(amounts, digits):
    unit = 10 ** (np.floor(np.log10(amounts)) + 1 - digits)
    return np.round(amounts / unit) * unit


def to_round_figures(amounts):
    """To the nearest of 1, 2 and 5 times a power of ten."""
    figures = np.outer(10.0 ** np.arange(4, 25), [1, 2, 5]).ravel()
    return figures[np.sqrt(figures[:-1] * figures[1:]).searchsorted(amounts)]


ROUNDINGS = {
    "to the cent": lambda amounts, rng: amounts.round(2),
    "to 10,000": lambda amounts, rng: amounts.round(-4),
    "to two digits": lambda amounts, rng: to_digits(amounts, 2),
    "to one digit": lambda amounts, rng: to_digits(amounts, 1),
    "to 1, 2 or 5": lambda amounts, rng: to_round_figures(amounts),
    "a third to 1, 2 or 5": lambda amounts, rng: np.where(
        rng.random(len(amounts)) < 1 / 3, to_round_figures(amounts), amounts.round(2)
    ),
}


def piles(count, seed):
    """How often a pile is found, by the rounding and by the number of losses held at a limit."""
    rows = []
    rng = np.random.default_rng(seed)
    for case in truth.histories(truth.LAWS, count, seed, sizes=(150, 1000)):
        lines = rng.choice(list("ABCDE"), len(case.losses), p=[0.5, 0.25, 0.1, 0.1, 0.05])
        for name, rounding in ROUNDINGS.items():
            amounts = rounding(case.losses["amount"].to_numpy(), rng)
            for held in (0, 4, 8, 16):
                limit = float(to_digits(np.sort(amounts)[-held], 2)) if held else np.inf
                is_held = amounts >= np.sort(amounts)[-held] if held else False
                recorded = np.where(is_held, limit, np.minimum(amounts, limit))
                table = case.losses.assign(amount=recorded, business_line=lines)
                rows.append((name, held, "censored" in read_losses(table, **DATA).events))
    found = pd.DataFrame(rows, columns=["rounding", "held", "found"])
    print(f"Of {len(found) // 4 // len(ROUNDINGS)} histories each")
    print(found.pivot_table("found", "rounding", "held", "sum", sort=False))


def main():
    parts = {part.__name__: part for part in (capital, tests, piles)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--count", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.count, options.seed)


if __name__ == "__main__":
    main()
