"""Synthetic banks of known truth, as a loss export and a price index."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oprisk_lib.data.income_table import ITEMS
from oprisk_lib.data.taxonomy import BUSINESS_LINES
from oprisk_lib.distributions import Lognormal, Mixture, NegativeBinomial, Truncated

START = dt.date(2011, 1, 1)
END = dt.date(2019, 6, 30)

YEARS = (2016, 2017, 2018)

# In thousands of euros. Rows are in the order of ITEMS, then of BUSINESS_LINES.
_ITEMS = (
    (812_400, 798_100, 805_900),
    (371_200, 342_600, 338_300),
    (23_150_000, 23_820_000, 24_460_000),
    (12_300, 14_100, 13_200),
    (352_700, 368_900, 381_500),
    (71_800, 75_200, 79_600),
    (48_500, 51_300, 46_900),
    (118_600, 126_400, 131_800),
    (31_400, 38_700, -22_500),
    (41_900, -27_300, 35_600),
)
_LINES = (
    (21_400, 24_800, 22_100),
    (44_600, 52_300, -9_700),
    (338_900, 349_500, 358_200),
    (187_300, 194_600, 197_400),
    (38_200, 39_900, 41_300),
    (11_700, 12_100, 12_600),
    (36_800, 38_400, 37_900),
    (16_800, 15_300, 15_500),
)


@dataclass(frozen=True)
class Bank:
    """A synthetic bank: the weekly number of losses of any size, and their severity.

    The severity is in the money of the last month. Only losses from `threshold` up are exported.
    """

    weekly_count: NegativeBinomial
    severity: Mixture
    threshold: float


SMALL_BANK = Bank(
    NegativeBinomial(size=12, p=0.2),
    Mixture((0.55, 0.45), (Lognormal(6.4, 0.9), Lognormal(7.9, 1.9))),
    threshold=100,
)

# González (2020), tables 4 and 7. Her mixture is printed in logs to base 10.
PAPER_BANK = Bank(
    NegativeBinomial(size=4.31144, p=0.00418),
    Mixture(
        (0.427, 0.573),
        (
            Lognormal(2.63587 * np.log(10), 0.43235 * np.log(10)),
            Lognormal(3.09189 * np.log(10), 1.01506 * np.log(10)),
        ),
    ),
    threshold=0,
)

# Relative odds of each cell, business lines down and event types across, for a loss from each of
# the mixture's two components. They leave a few cells dense, many sparse and some empty.
_CELL_ODDS = (
    np.array([
        [0,    0,   1,    0,   2, 0,  4],
        [0,    1,   0,    2,   0, 9, 40],
        [25, 3600, 60,  900, 420, 70, 2900],
        [6,   260, 12,  170,  90, 14, 760],
        [0,    16,  0,    2,   0, 22, 120],
        [0,     0,  0,    1,   0, 3,  30],
        [0,     0,  1,    6,   0, 4,  55],
        [0,     0,  0,   45,   1, 25, 210],
    ]),
    np.array([
        [0,     3,   6,    5,   1, 0,  14],
        [2,     0,   0,    6,   0, 16, 110],
        [170, 900, 150, 3100, 200, 60, 1600],
        [35,  240,  30, 1300,  70, 20, 820],
        [0,     6,   0,    2,   0, 12,  50],
        [0,     0,   0,    3,   0, 5,   60],
        [0,     0,   1,   40,   0, 5,   80],
        [0,     0,   0,   90,   0, 15, 130],
    ]),
)  # fmt: skip
_EXTERNAL_MU = np.array([9.0, 8.8, 8.0, 8.4, 8.0, 8.2, 8.4, 8.0])  # For each business line.


def generate(bank: Bank, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The bank's loss export in nominal money, and the monthly price index.

    Net of recoveries and indexed to the last month, the losses follow the bank's distributions
    exactly.
    """
    rng = np.random.default_rng(seed)
    months = pd.date_range(START, END, freq="MS")
    index = np.round(100 * np.exp(np.cumsum(rng.normal(0.0013, 0.002, len(months)))), 2)

    days = (END - START).days + 1
    weeks = -(-days // 7)
    count = bank.weekly_count
    # Negative binomial weeks, given that their total is its mean, so every seed has the same size.
    counts = rng.multinomial(round(weeks * count.mean()), rng.dirichlet(np.full(weeks, count.size)))
    day = np.sort(7 * np.repeat(np.arange(len(counts)), counts) + rng.integers(0, 7, counts.sum()))
    dates = pd.Timestamp(START) + pd.to_timedelta(day[day < days], unit="D")
    size = len(dates)

    component = rng.choice(2, size, p=bank.severity.weights)
    real = np.empty(size)
    cell = np.empty(size, int)
    for number, (severity, odds) in enumerate(
        zip(bank.severity.components, _CELL_ODDS, strict=True)
    ):
        members = component == number
        real[members] = severity.isf(1 - rng.random(members.sum()))
        cell[members] = rng.choice(odds.size, members.sum(), p=odds.ravel() / odds.sum())
    net = np.round(real * index[months.searchsorted(dates, side="right") - 1] / index[-1], 2)

    recovery = np.round(net * rng.uniform(0.05, 1.5, size) * (rng.random(size) < 0.12), 2)
    insurance = np.round(net * rng.uniform(0.3, 0.8, size) * (cell % 7 == 4) * (net > 2000), 2)
    export = pd.DataFrame(
        {
            "accounting_date": dates,
            **_labels(cell),
            "gross_loss": np.round(net + recovery, 2),
            "recovery": recovery,
            "insurance_recovery": insurance,
        }
    )
    export = export[net >= bank.threshold].reset_index(drop=True)
    export.insert(0, "event_id", [f"SYN-{number + 1}" for number in range(len(export))])
    return export, pd.DataFrame({"month": months.strftime("%Y-%m"), "index": index})


def example_table() -> pd.DataFrame:
    """The loss export of the synthetic example bank, in euros, to try the library on.

    Examples
    --------
    >>> example_table().shape
    (20521, 7)
    """
    return generate(SMALL_BANK, seed=1)[0]


def generate_external(size: int, threshold: float, seed: int) -> pd.DataFrame:
    """An export of `size` losses of other banks, from `threshold` up.

    They are spread more evenly over the cells than the bank's, and are larger in some lines.
    """
    rng = np.random.default_rng(seed)
    odds = np.sqrt(_CELL_ODDS[1].ravel())
    cell = rng.choice(odds.size, size, p=odds / odds.sum())
    severity = Truncated(Lognormal(_EXTERNAL_MU[cell // 7], 2.0), threshold)
    days = np.sort(rng.integers(0, (END - START).days + 1, size))
    return pd.DataFrame(
        {
            "date": pd.Timestamp(START) + pd.to_timedelta(days, unit="D"),
            **_labels(cell),
            "loss": severity.isf(1 - rng.random(size)),
        }
    )


def _labels(cell: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "business_line": np.char.add("BL", (cell // 7 + 1).astype(str)),
        "event_type": np.char.add("ET", (cell % 7 + 1).astype(str)),
    }


def synthetic_income() -> str:
    """A CSV text with every item and business line for three years. Its heading gives the scale."""
    rows = [
        ("Synthetic income figures (EUR thousands)", YEARS),
        *zip(ITEMS.values(), _ITEMS, strict=True),
        *zip(BUSINESS_LINES, _LINES, strict=True),
        ("Gross income", tuple(map(sum, zip(*_LINES, strict=True)))),
    ]
    return "".join(f"{label},{','.join(map(str, figures))}\n" for label, figures in rows)
