"""How near the summed capital of partially pooled units comes to the truth.

    nice python benchmarks/pooling.py PART... [--count N] [--seed S] [--whole]

The parts `shared`, `own`, `lawsuits` and `small` are synthetic banks of known capital. `contagion`
adds six lawsuits to one unit, and `smoothness` adds one ordinary loss.

Each unit's count is Poisson at its observed rate, and the interval comes from the single-loss
approximation of the posterior's curves. `--whole` fits the product's whole model instead.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from known_truth import OWN, fit, truth  # First, as it limits the threads of what follows.

# isort: split
import numpy as np
from generators.banks import SIZES, SMALL_SIZES, banks

from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.distributions import Poisson
from oprisk_lib.fitting.averaging import HAZARDS
from oprisk_lib.fitting.experts import ExpertEstimate, update_with_experts
from oprisk_lib.fitting.pooling import pooled_posteriors
from oprisk_lib.fitting.posterior import joint_curves
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.scenarios import Point
from oprisk_lib.fitting.tail_families import Priors

ROUTINE = truth.survival(truth.lognormal(8.8, 1.8).sf)


def pooled(amounts):
    samples = {name: Sample.of(one, truth.THRESHOLD) for name, one in amounts.items()}
    return pooled_posteriors(samples, dict.fromkeys(samples, Priors()))


def rate_of(tails):
    return len(tails.recorded) / truth.YEARS


def capital(tails):
    model = Model((Unit("", Poisson(rate_of(tails)), tails.distribution),))
    return fft.estimate(model, 0.999, 1e-3).var.value


def rough_capital(curve, rate):
    """The loss of once in 1,000 years, plus the expected total of the smaller ones."""
    hazards = np.linspace(0, np.log(1000 * rate), 100)
    amounts = np.exp(np.interp(hazards, HAZARDS, curve))
    return amounts[-1] + rate * np.trapezoid(amounts * np.exp(-hazards), hazards)


def by_unit(bank):
    return {name: rows["amount"].to_numpy() for name, rows in bank.losses.groupby("event_type")}


def quick_figures(bank):
    """Each unit's capital, and the ends of the interval for their sum."""
    units = list(pooled(by_unit(bank)).values())
    capitals = np.array(list(map(capital, units)))
    draws = np.zeros(199)
    every = joint_curves(units, len(draws), np.random.default_rng(0))
    for tails, car, curves in zip(units, capitals, every, strict=True):
        correction = car / rough_capital(np.log(tails.distribution.amounts), rate_of(tails))
        draws += [correction * rough_capital(curve, rate_of(tails)) for curve in curves]
    return capitals, *np.quantile(draws, [0.05, 0.95])


def whole_figures(bank):
    fitted = fit(bank.losses, approach="bottom_up", units={"by": "event_type"})
    units = sorted(fitted.model.units, key=lambda unit: -unit.losses_per_year)
    capitals = [fft.estimate(Model((unit,)), 0.999, 1e-3).var.value for unit in units]
    return np.array(capitals), fitted.interval().low, fitted.interval().high


def accuracy(laws, options, pool, sizes=SIZES, with_lawsuits=False):
    every = list(banks(laws, options.count, options.seed, sizes, with_lawsuits))
    found = list(pool.map(whole_figures if options.whole else quick_figures, every))
    results = []
    tiny = []
    for bank, (capitals, low, high) in zip(every, found, strict=True):
        case = truth.Case("", "alike" if bank.alike else "unlike", None, bank.capitals.sum())
        results.append((case, capitals.sum(), low, high))
        tiny.append(np.log(capitals[-5:].sum() / bank.capitals[-5:].sum()))
    print(truth.score(results).to_string())
    error, bias = np.exp([np.sqrt(np.mean(np.square(tiny))), np.median(tiny)])
    print(f"The five smallest units together: error {error:.2f}, median ratio {bias:.2f}")


def effect_of_lawsuits(sizes, seed):
    rng = np.random.default_rng(seed)
    amounts = {"IT": truth.amounts(ROUTINE, sizes[0], rng)}
    amounts["Conduct"] = truth.amounts(ROUTINE, sizes[1], rng)
    sued = np.append(amounts["Conduct"], 25e6 * np.exp(rng.normal(size=6)))
    return capital(pooled(amounts | {"Conduct": sued})["IT"]) / capital(pooled(amounts)["IT"])


def contagion(options, pool):
    seeds = [[options.seed, number] for number in range(options.count)]
    for sizes in ((1000, 1000), (300, 1500)):
        ratios = list(pool.map(partial(effect_of_lawsuits, sizes), seeds))
        print(
            f"{sizes[0]:,} IT and {sizes[1]:,} conduct losses. Factor on IT's capital: median "
            f"{np.median(ratios):.2f}, worst {max(ratios):.2f}"
        )


def moves(bank):
    """The largest move in any unit's capital, and in their sum; then the same after an expert."""
    amounts = by_unit(bank)
    stated = Point(float(bank.losses["amount"].max()) * 3, 0.01)
    expert = ExpertEstimate("Expert", tuple(amounts), (stated,), 2.3)

    def capitals(amounts):
        tails = pooled(amounts)
        rates = {name: rate_of(one) for name, one in tails.items()}
        both = tails, update_with_experts(tails, rates, [expert])
        return np.array([list(map(capital, units.values())) for units in both])

    before = capitals(amounts)
    rows = []
    for (name, one), share in zip(amounts.items(), (0.2, 0.5, 0.75), strict=True):
        after = capitals(amounts | {name: np.append(one, np.quantile(one, share))})
        sums = after.sum(axis=1) / before.sum(axis=1)
        rows.append([np.abs(after / before - 1).max(axis=1), np.abs(sums - 1)])
    return np.max(rows, axis=0).T.ravel()


def smoothness(options, pool):
    every = banks(truth.LAWS | OWN, options.count, options.seed, sizes=(170, 600, 250))
    found = 100 * np.array(list(pool.map(moves, every)))
    print("Percentage moves in a unit and in the sum; then both after an expert on all the units")
    for title, share in (("Median", 0.5), ("Nine in ten", 0.9), ("Worst", 1)):
        print(title, np.quantile(found, share, axis=0).round(1))


PARTS = {
    "shared": partial(accuracy, truth.LAWS),
    "own": partial(accuracy, OWN),
    "lawsuits": partial(accuracy, truth.LAWS, with_lawsuits=True),
    "small": partial(accuracy, truth.LAWS, sizes=SMALL_SIZES),
    "contagion": contagion,
    "smoothness": smoothness,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--count", type=int, default=120)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--whole", action="store_true")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        for part in options.parts:
            print(f"\n{part}", flush=True)
            PARTS[part](options, pool)
