"""How often capital at risk and prudent capital are truly exceeded, and how steady the latter is.

    nice python benchmarks/prudent.py PART... [--count N] [--seed S]

The parts are `shared`, `lawsuits`, `own`, `cascade`, `forced`, `banks` and `noise`. The histories
are synthetic, and come from `generators`. Exceedances are in years per 1,000.
"""

import argparse
from functools import partial

from known_truth import OWN, fit  # isort: skip. It limits the threads before NumPy is loaded.

import numpy as np
import pandas as pd
from generators import banks as bank_truth
from generators import tails as truth

from oprisk_lib.model.interval import prudent_capital

# The severities whose form a forced method has right.
RIGHT_FORM = {"lognormal": ["lognormal"], "pareto": ["gpd 0.45", "gpd 0.8", "gpd 1.1"]}


def capitals(table, method="weighed", **choices):
    capital = fit(table, method, **choices).capital()
    return capital.car, capital.prudent_car


def report(title, rows):
    """`rows` have a group, the two figures' true chances of being exceeded, and their ratio."""
    rows = pd.DataFrame(rows, columns=["group", "car", "prudent", "margin"])
    parts = dict(list(rows.groupby("group"))) | {"all": rows}
    table = {
        name: {
            "histories": len(part),
            "car exceeded": 1000 * part["car"].mean(),
            "prudent exceeded": 1000 * part["prudent"].mean(),
            "median margin": part["margin"].median(),
            "largest margin": part["margin"].max(),
        }
        for name, part in parts.items()
    }
    print(f"\n{title}\n{pd.DataFrame(table).T.round(2).to_string()}", flush=True)


def severities(title, laws, options, method="weighed", sizes=truth.SIZES):
    found = {}
    for case in truth.histories(laws, options.count, options.seed, sizes):
        found.setdefault((case.law, case.size), []).append(capitals(case.losses, method))
    rows = []
    for (name, size), figures in found.items():
        chances = truth.exceedances(truth.survival(laws[name]), size / truth.YEARS, figures)
        rows += [(size, *pair, b / a) for pair, (a, b) in zip(chances, figures, strict=True)]
    report(title, rows)


def forced(options):
    for method, names in RIGHT_FORM.items():
        laws = {name: truth.LAWS[name] for name in names}
        severities(f"Forced to the right form: {method}", laws, options, method)


def banks(options):
    """Seven independent units of one severity, whose total is that severity at their total rate."""
    units = {"by": "event_type", "fewest_losses": 10}
    choices = {"approach": "bottom_up", "units": units, "dependence": {"method": "independent"}}
    rate = sum(bank_truth.SIZES) / truth.YEARS
    rows = []
    for number, (name, law) in enumerate(truth.LAWS.items()):
        for bank in bank_truth.banks({name: law}, options.count, 100 * options.seed + number):
            car, prudent = capitals(bank.losses, **choices)
            chances = truth.exceedances(truth.survival(law), rate, [car, prudent])
            rows.append(("banks", *chances, prudent / car))
    report("Seven independent units", rows)


def noise(options):
    """The percentage by which the prudent figure moves."""
    for method in ("weighed", "pareto"):
        rows = []
        for case in truth.histories(truth.LAWS, 1, options.seed):
            fitted = fit(case.losses, method)
            again = partial(prudent_capital, fitted.final_stage, fitted.coarse_capital)
            ordinary = case.losses.sort_values("amount").iloc[[len(case.losses) // 2]]
            figures = {
                "another seed": again(seed=1),
                "twice the replicates": again(count=2047),
                "one more loss": capitals(pd.concat([case.losses, ordinary]), method)[1],
            }
            rows.append(pd.Series(figures) / fitted.capital().prudent_car)
        moves = 100 * np.abs(pd.DataFrame(rows) - 1)
        print(f"\n{method}\n{moves.quantile([0.5, 0.9, 1]).round(1).to_string()}", flush=True)


PARTS = {
    "shared": partial(severities, "Shared severities", truth.LAWS),
    "lawsuits": partial(severities, "Lawsuits", truth.LAWSUITS, sizes=(1000, 5000)),
    "own": partial(severities, "Other severities", OWN),
    "cascade": partial(severities, "Shared severities, cascade", truth.LAWS, method="cascade"),
    "forced": forced,
    "banks": banks,
    "noise": noise,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--count", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for part in options.parts:
        PARTS[part](options)
