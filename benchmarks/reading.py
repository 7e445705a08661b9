"""The time to read a loss file: against pandas, and as the file grows.

    python benchmarks/reading.py [ROWS]

First, two million rows of day-first dates and decimal commas are read by oprisk, and by
`pandas.read_csv` with `to_datetime`. Then ROWS (500,000) and ten times as many, each in a fresh
process. That file is an awkward one: it also has currency signs, recoveries, and postings to merge
by event id. With 0 for ROWS, only the first part runs.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from timeit import repeat

import numpy as np
import pandas as pd

from oprisk_lib.data import DataSettings, load_losses
from oprisk_lib.data.taxonomy import BUSINESS_LINES


def write_losses(path: Path, rows: int) -> None:
    rng = np.random.default_rng(1)
    days = pd.date_range("2011-01-01", "2019-12-31").strftime("%d/%m/%Y").tolist()
    events = np.arange(rows) * 9 // 10
    cents = (100 + rng.lognormal(11, 2, rows)).astype(int)
    recovered = np.where(rng.random(rows) < 0.2, cents // 4, 0)
    with path.open("w", encoding="utf-8") as file:
        file.write("Event ID;Accounting date;Business line;Event type;Gross loss;Recovery\n")
        file.writelines(
            f"E-{event};{days[event % len(days)]};{BUSINESS_LINES[event % 8]};ET{event % 7 + 1};"
            f"{gross // 100},{gross % 100:02} €;{back // 100},{back % 100:02}\n"
            for event, gross, back in zip(
                *(a.tolist() for a in (events, cents, recovered)), strict=True
            )
        )


def against_pandas(path: Path, labelled: bool, in_order: bool, rows: int = 2_000_000) -> None:
    """The best of three times for each. pandas is told how the file is written.

    It parses each distinct date once only if the first rows repeat, as they do `in_order`.
    """
    rng = np.random.default_rng(1)
    days = pd.date_range("2011-01-01", "2019-12-31").strftime("%d/%m/%Y")
    picks = rng.integers(len(days), size=rows)
    dates = days[np.sort(picks) if in_order else picks]
    table = {"Date": dates, "Amount": (1 + rng.lognormal(7, 2, rows)).round(2)}
    if labelled:
        table["Event ID"] = np.char.add("E", np.arange(rows).astype(str))
        table["Business line"] = rng.choice(BUSINESS_LINES, rows)
    pd.DataFrame(table).to_csv(path, sep=";", decimal=",", index=False)

    def by_pandas() -> None:
        pd.to_datetime(pd.read_csv(path, sep=";", decimal=",")["Date"], format="%d/%m/%Y")

    theirs = min(repeat(by_pandas, number=1, repeat=3))
    ours = min(repeat(lambda: load_losses(DataSettings(file=path)), number=1, repeat=3))
    kind = f"{len(table)} columns, {'in order of date' if in_order else 'in no order'}"
    print(f"{kind}: {ours:.1f} s, {ours / theirs:.2f} times pandas (target: 2.5)")


def measure(path: Path) -> tuple[float, float]:
    """Seconds, and the process's peak memory in GB (as Linux counts it)."""
    start = time.perf_counter()
    load_losses(DataSettings(file=path))
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(rows: int) -> None:
    results = []
    fresh = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        path = Path(folder) / "losses.csv"
        for labelled, in_order in ((False, False), (True, False), (False, True)):
            fresh.submit(against_pandas, path, labelled, in_order).result()
        if not rows:
            return
        for size in (rows, 10 * rows):
            fresh.submit(write_losses, path, size).result()
            seconds, memory = fresh.submit(measure, path).result()
            print(f"{size:>12,} rows {seconds:8.1f} s {memory:6.2f} GB")
            results.append(np.array([seconds, memory]))
    print("{:>17} {:8.1f} x {:6.2f} x".format("ratio", *results[1] / results[0]))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000)
