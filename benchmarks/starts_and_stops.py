"""False alarms and power of the check for parts that start or stop, on synthetic banks.

Run as `python benchmarks/starts_and_stops.py [histories of each kind]`. A bank has ten years, eight
business lines and five entities, of very different sizes.
"""

import datetime as dt
import sys

import numpy as np
import pandas as pd

from oprisk_lib.data import DataSettings
from oprisk_lib.data.coverage import Coverage
from oprisk_lib.data.dating import Dating
from oprisk_lib.data.gaps import PART_STARTS_OR_STOPS, check_coverage
from oprisk_lib.data.history import Account
from oprisk_lib.data.thresholds import Thresholds
from oprisk_lib.data.window import Window

WINDOW = Window(dt.date(2015, 1, 1), dt.date(2024, 12, 31))
DAYS = pd.date_range(WINDOW.start, WINDOW.end)
YEARS = np.arange(len(DAYS)) / 365.25
LINES = 0.6 ** np.arange(8) / (0.6 ** np.arange(8)).sum()
ENTITIES = [0.6, 0.2, 0.1, 0.07, 0.03]

# The daily level of one business line. Each line draws its own.
LEVELS = {
    "steady": lambda rng: np.ones(len(DAYS)),
    "trends of up to 30% a year": lambda rng: np.exp(rng.uniform(-0.3, 0.3) * YEARS),
    "random walks of 30% a year": lambda rng: np.exp(rng.normal(0, 0.3 / 19.1, len(DAYS)).cumsum()),
    "bad years, 40%": lambda rng: rng.gamma(6.25, 0.16, 10)[DAYS.year - 2015],
    "clusters in a month": lambda rng: rng.gamma(1, 1, 120)[
        (DAYS.year - 2015) * 12 + DAYS.month - 1
    ],
    "seasons": lambda rng: np.maximum(np.sin(2 * np.pi * (YEARS + rng.random())) + 0.5, 0),
}


def bank(rng, rate, level):
    tables = []
    for line, share in enumerate(LINES):
        daily = level(rng)
        dates = DAYS.repeat(rng.poisson(rate * share / 365.25 * daily / daily.mean()))
        entities = rng.choice(list("ABCDE"), len(dates), p=ENTITIES)
        tables.append(pd.DataFrame({"date": dates, "business_line": str(line), "entity": entities}))
    return pd.concat(tables)


def advice(table, months=0):
    """The finding's advice, or an empty text."""
    if months:
        table = table.assign(
            date=table["date"].to_numpy().astype("M8[M]" if months == 1 else "M8[Y]")
        )
    losses = table.sort_values("date", ignore_index=True).assign(amount=1.0)
    settings = DataSettings(file="losses.csv")
    account = Account()
    thresholds = Thresholds.of(settings, losses)
    check_coverage(losses, Coverage([], settings), thresholds, WINDOW, Dating(months), account)
    return "".join(one.advice for one in account.findings if one.id == PART_STARTS_OR_STOPS.id)


def part(rng, entity, rate, first, last):
    """An entity that has its losses from `first` to `last`, and two strays outside."""
    inside = DAYS.isin(pd.date_range(first, last))
    dates = DAYS.repeat(rng.poisson(rate / 365.25 * inside))
    strays = pd.DatetimeIndex(rng.choice(DAYS[~inside], 2))
    return pd.DataFrame({"date": dates.append(strays), "business_line": "0", "entity": entity})


def main(count):
    rng = np.random.default_rng(0)
    print(f"False alarms in {count} histories, at 15, 100 and 600 losses a year")
    for name, level in LEVELS.items():
        for months in (0, 1, 12):
            alarms = [
                sum(bool(advice(bank(rng, rate, level), months)) for _ in range(count))
                for rate in (15, 100, 600)
            ]
            print(f"  {name}, dated to {months} months: {alarms}", flush=True)
    print("A sale in June 2021 and a purchase in January 2023: share found, and dated exactly")
    for rate in (5, 10, 20, 50, 200):
        found = []
        for _ in range(count):
            sold = part(rng, "Sold", rate, "2015-01-01", "2021-06-30")
            bought = part(rng, "Bought", rate, "2023-01-01", "2024-12-31")
            text = advice(pd.concat([bank(rng, 400, LEVELS["steady"]), sold, bought]))
            wanted = ("Sold", "Bought", '"Sold", to: 2021-06-30', '"Bought", from: 2023-01-01')
            found.append([one in text for one in wanted])
        print(f"  {rate} losses a year: {np.mean(found, axis=0).round(2)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
