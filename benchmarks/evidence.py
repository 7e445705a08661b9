"""What an expert, or a consortium's losses, does to the error of capital and to its interval.

    nice python benchmarks/evidence.py PART... [--count N] [--seed S]

The parts are `experts` and `consortia`. The synthetic histories have 150 or 1,000 losses, from the
severities in known_truth.py to which the priors were not fitted.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from known_truth import OWN, fit, truth  # First, as it limits the threads of what follows.

# isort: split
import numpy as np

WITHIN, YEARS = 2.3, 100
EXTERNAL_LOSSES, EXTERNAL_THRESHOLD = 3000, 50_000
POISSON = {"frequency": {"families": ["poisson", "empirical"]}}  # The truth, and quick to test.


def figures(case, **choices):
    fitted = fit(case.losses, **POISSON, **choices)
    return case, fitted.capital().car, fitted.interval().low, fitted.interval().high


def expert(case, rng):
    depths = -np.log(np.maximum(truth.survival(OWN[case.law]), 1e-300))
    amount = np.interp(np.log(case.size / truth.YEARS * YEARS), depths, truth.GRID)
    stated = amount * WITHIN ** (rng.normal() / 1.645)
    view = {"worst_case": stated, "once_in": YEARS, "within": WITHIN}
    return {"scenarios": {"table": [{"name": "Expert", "use": "evidence"} | view]}}


def consortium(case, rng, is_alike):
    """An unlike one has any of the other severities, shared or not."""
    others = [law for name, law in (OWN | truth.LAWS).items() if name != case.law]
    survival = truth.survival(OWN[case.law] if is_alike else others[rng.integers(len(others))])
    above = np.minimum(survival / np.interp(EXTERNAL_THRESHOLD, truth.GRID, survival), 1)
    table = truth.dated(truth.amounts(above, EXTERNAL_LOSSES, rng), rng)
    return {"external": {"file": table, "threshold": EXTERNAL_THRESHOLD}}


def informed(evidence, seed, case):
    return figures(case, **evidence(case, np.random.default_rng(seed)))


PARTS = {
    "experts": {"With an expert": expert},
    "consortia": {
        "With a like consortium": partial(consortium, is_alike=True),
        "With an unlike one": partial(consortium, is_alike=False),
    },
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--count", type=int, default=7)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    cases = [one for one in truth.histories(OWN, options.count, options.seed) if one.size <= 1000]
    seeds = [[options.seed, number] for number in range(len(cases))]
    with ProcessPoolExecutor() as pool:
        print(f"Own losses alone\n{truth.score([*pool.map(figures, cases)]).to_string()}")
        for part in options.parts:
            for title, evidence in PARTS[part].items():
                results = [*pool.map(partial(informed, evidence), seeds, cases)]
                print(f"\n{title}\n{truth.score(results).to_string()}", flush=True)
