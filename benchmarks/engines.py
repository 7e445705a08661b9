"""The speed of the engines and of the commands, as ratios to yardsticks timed in the same run.

python benchmarks/engines.py             the engines and any peers installed, in about a minute
python benchmarks/engines.py --example   the example's report and fit, in about three minutes
python benchmarks/engines.py --report    the commands at paper scale, in about three minutes
"""

import json
import logging
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil

from oprisk_lib.aggregation import Model, Unit, fft, monte_carlo
from oprisk_lib.data.synthetic import PAPER_BANK
from oprisk_lib.distributions import (
    Empirical,
    GeneralisedPareto,
    Lognormal,
    Poisson,
    Severity,
    Splice,
)
from oprisk_lib.files import write_yaml
from oprisk_lib.runs.example import write_example

CASES = Path(__file__).parents[1] / "tests" / "reference" / "capital.json"
EXAMPLE = Path(__file__).resolve().parents[1] / "data" / "study.yml"
OPRISK = ("-m", "oprisk_lib")
IMPORTS = "import pandas, scipy.stats, matplotlib.pyplot, numba"
RATE = 52 * PAPER_BANK.weekly_count.mean()
MU, SIGMA = 7.119, 2.337  # The wide component alone, as not every peer has mixtures.


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def numpy_loop(years: int) -> None:
    rng = np.random.default_rng(1)
    for count in rng.poisson(RATE, years):
        rng.lognormal(MU, SIGMA, count).sum()


def numpy_vectorised(rate: float, years: int) -> None:
    rng = np.random.default_rng(1)
    counts = rng.poisson(rate, years)
    np.add.reduceat(rng.lognormal(MU, SIGMA, counts.sum() + 1), counts.cumsum() - counts)


def prospicio(years: int) -> None:
    from prospicio import aggregate, distributions

    frequency = distributions.Poisson(RATE)
    severity = distributions.Lognormal(MU, SIGMA)
    aggregate.simulate_events(frequency, severity, years, 1).totals()


def riskpy(years: int) -> None:
    from riskpy import mc

    mc.Compound(mc.Poisson(RATE), mc.LogNormal(MU, SIGMA)).sample(years, np.random.default_rng(1))


def gemact(years: int) -> None:
    from gemact import Frequency, LossModel, Severity

    severity = Severity(dist="lognormal", par={"scale": np.exp(MU), "shape": SIGMA})
    frequency = Frequency(dist="poisson", par={"mu": RATE})
    LossModel(severity, frequency, aggr_loss_dist_method="mc", n_sim=years, random_state=1)


def gonzalez(severity: Severity = PAPER_BANK.severity) -> Model:
    return Model((Unit("bank", PAPER_BANK.weekly_count, severity, 52),))


def compare_simulations(loop_year: float) -> None:
    print("Monte Carlo, losses a second as a multiple of the NumPy loop's")
    observed = PAPER_BANK.severity.isf(np.random.default_rng(1).random(456_000))
    splice = Splice(Empirical(observed[observed < 5e4]), GeneralisedPareto(0.6, 6e4, 5e4), 0.03)
    severities = {
        "González's model": PAPER_BANK.severity,
        "empirical": Empirical(observed),
        "spliced": splice,
    }
    for name, severity in severities.items():
        year = seconds(partial(monte_carlo.simulate, gonzalez(severity), 300_000, 1)) / 300_000
        print(f"  oprisk, {name}: {loop_year / year:.0f}")
    logging.disable(logging.WARNING)
    for peer in (prospicio, riskpy, gemact):
        if find_spec(peer.__name__):
            peer(10)
            print(f"  {peer.__name__}: {loop_year * 1000 / seconds(lambda p=peer: p(1000)):.2f}")
        else:
            print(f"  {peer.__name__}: not installed")

    sparse = Model((Unit("unit", Poisson(5), Lognormal(MU, SIGMA)),))
    ours = seconds(lambda: monte_carlo.simulate(sparse, 10**7, 1))
    ratio = seconds(lambda: numpy_vectorised(5, 10**7)) / ours
    print(f"5 losses a year, 10 million years, as a multiple of vectorised NumPy: {ratio:.1f}")


def compare_transforms() -> None:
    times, errors = [], []
    for case in json.loads(CASES.read_text("utf-8")):
        start = time.perf_counter()
        var = fft.estimate(Model.from_spec(case["model"]), case["level"]).var.value
        times.append(time.perf_counter() - start)
        errors.append(abs(var / case["var"] - 1))
    print(f"FFT, worst reference case: {max(times):.2f} s, error {max(errors):.4%}")
    if not find_spec("aggregate"):
        return print("  aggregate: not installed")
    import aggregate

    unit = gonzalez().units[0]
    (first, second), weights = unit.severity.components, list(unit.severity.weights)
    program = (
        f"agg bank {RATE} claims sev [{np.exp(first.mu)} {np.exp(second.mu)}] * lognorm "
        f"[{first.sigma} {second.sigma}] wts [{weights[0]} {weights[1]}] "
        f"mixed gamma {(52 * unit.frequency.size) ** -0.5}"
    )
    start = time.perf_counter()
    theirs = aggregate.build(program).q(0.999)
    middle = time.perf_counter()
    ours = fft.estimate(gonzalez(), 0.999).var.value
    ratio = (middle - start) / (time.perf_counter() - middle)
    return print(
        f"  aggregate {aggregate.__version__}, González's model on its default grid: "
        f"{ratio:.1f} times our time, error {theirs / ours - 1:+.1%}"
    )


def process(*arguments: object) -> tuple[float, float]:
    """The seconds that Python takes, and the peak memory of all its processes together."""
    command, peak = [sys.executable, *map(str, arguments)], 0
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        start = time.perf_counter()
        with psutil.Popen(command, stdout=log, stderr=log, cwd=folder) as run:
            is_done = threading.Event()

            def watch() -> None:
                nonlocal peak
                while not is_done.wait(0.5):
                    with suppress(psutil.NoSuchProcess):  # A kernel may end as it is read.
                        peak = max(peak, sum(map(memory, (run, *run.children(recursive=True)))))

            threading.Thread(target=watch, daemon=True).start()
            has_failed = run.wait()
            is_done.set()
        elapsed = time.perf_counter() - start
        if has_failed:
            sys.exit(Path(log.name).read_text())
    return elapsed, peak


def memory(one: psutil.Process) -> int:
    """Pages that processes share, such as those of libraries, are counted once."""
    return one.memory_full_info().pss if psutil.LINUX else one.memory_info().rss


def time_example() -> None:
    """Each is the median of three, taken in turn, so that all meet the same machine."""
    commands = {
        "imports": ["-c", IMPORTS],
        "report": [*OPRISK, "run", EXAMPLE, "--out", "run"],
        "fit": [*OPRISK, "fit", EXAMPLE],
    }
    process(*commands["imports"])
    rounds = [[process(*command)[0] for command in commands.values()] for _ in range(3)]
    imports, report, fit = np.median(rounds, axis=0)
    print(f'python -c "{IMPORTS}": {imports:.2f} s')
    print(f"The example's report: {report:.1f} s, {report / imports:.1f} times that; target 14")
    print(f"oprisk fit on the example: {fit:.1f} s, {fit / imports:.1f} times that; target 4")


def loop_seconds_a_year() -> float:
    return seconds(lambda: numpy_loop(5000)) / 5000


def time_paper_scale() -> None:
    """The loop and the simulation are each the median of five, taken in turn."""
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.yml")
        write_yaml(model, gonzalez().spec())
        capital = *OPRISK, "capital", model, "--engine", "monte_carlo"
        rounds = [(1e6 * loop_seconds_a_year(), process(*capital)[0]) for _ in range(5)]
        loop, elapsed = np.median(rounds, axis=0)
        print(
            f"oprisk capital, a million years of González's model: {elapsed:.1f} s, "
            f"{loop / elapsed:.0f} times as fast as the NumPy loop; target 100"
        )
        study = write_example(Path(folder, "bank"), paper_scale=True)
        elapsed, peak = process(*OPRISK, "run", study, "--out", "run")
    print(
        f"Whole report at paper scale: {elapsed:.0f} s, 1/{loop / elapsed:.1f} of the NumPy "
        f"loop's million years; target 1/15. Peak memory {peak / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    monte_carlo.simulate(gonzalez(), 100, 1)  # Compiles the kernel, or loads it from the cache.
    if "--example" in sys.argv:
        time_example()
    if "--report" in sys.argv:
        time_paper_scale()
    if not sys.argv[1:]:
        loop_year = loop_seconds_a_year()
        print(f"NumPy loop: {loop_year / RATE * 1e9:.1f} ns a loss")
        compare_simulations(loop_year)
        compare_transforms()
