"""How often an unstated step in the threshold is found, and how often one is seen where none is.

python benchmarks/threshold_steps.py [--count 100] [--seed 1000]
"""

import argparse
from functools import partial

import numpy as np
import yaml
from generators import processes, steps

from oprisk_lib import read_losses
from oprisk_lib.data.settings import Step


def moved(rng, rate, before, after, on):
    table, _, _ = processes.moved_threshold(rng, before, after, on)
    truth = [{"amount": before}, {"from": on, "amount": after}]
    return table[rng.random(len(table)) < rate / processes.RATE], 10_000, truth


def outcome(table, threshold, truth=()):
    """Whether reading would stop or report a probable step, and whether the setting is right."""
    losses = read_losses(table, threshold=threshold, start=2015, end=2024, accept="all")
    advice = {finding.id: finding.advice for finding in losses.findings}
    text = advice.get("threshold-step") or advice.get("probable-threshold-step") or ""
    setting = yaml.safe_load(text[text.find("[") : text.rfind("]") + 1]) or []
    is_right = [Step(**step) for step in setting] == [Step(**step) for step in truth]
    return "threshold-step" in advice, "probable-threshold-step" in advice, is_right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    histories = {process.__name__: process for process in steps.NO_STEP}
    for rate in (30, 100, 600):
        histories |= {
            f"lowered, {rate} a year": partial(
                moved, rate=rate, before=40_000, after=10_000, on="2021-01-01"
            ),
            f"raised, {rate} a year": partial(
                moved, rate=rate, before=10_000, after=25_000, on="2019-01-01"
            ),
            f"varied, {rate} a year": partial(steps.stepped, rate=rate),
            f"varied with recoveries, {rate} a year": partial(
                steps.stepped, rate=rate, strays=0.05
            ),
        }
    print(f"{'':40}stops  probable  exactly right")
    for number, (name, process) in enumerate(histories.items()):
        rngs = (np.random.default_rng([options.seed, number, one]) for one in range(options.count))
        stops, probable, right = np.sum([outcome(*process(rng)) for rng in rngs], axis=0)
        print(f"{name:40}{stops:5}{probable:10}{right:15}", flush=True)


if __name__ == "__main__":
    main()
