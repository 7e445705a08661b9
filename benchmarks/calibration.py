"""Whether the interval for capital and the tests of fit keep their promises.

    nice python benchmarks/calibration.py [HISTORIES]

Draws HISTORIES (60) synthetic histories from each known truth and fits the true form of
distribution. Prints how often the 90% interval holds the true capital, and how often each test
rejects the true distribution.
"""

import datetime as dt
import sys
import time

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.aggregation.coarse_fft import CoarseCapital, exact_quantile
from oprisk_lib.data.cells import Group
from oprisk_lib.data.synthetic import SMALL_BANK
from oprisk_lib.distributions import GeneralisedPareto, Lognormal, NegativeBinomial, Truncated
from oprisk_lib.fitting import fit_frequency, fit_severity
from oprisk_lib.fitting.goodness import judge_frequency, judge_severity
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.model.interval import capital_interval
from oprisk_lib.model.stages import ChosenSeverity, Stage, UnitBuilder, UnitFit
from oprisk_lib.model.study import SensitivitySettings

SEED = 20_260
LEVEL = 0.999
MONTHS = 96
THRESHOLD = 100.0
SEVERITIES = {
    "lognormal": Truncated(Lognormal(6.0, 2.0), THRESHOLD),
    "gpd": GeneralisedPareto(0.7, 500.0, THRESHOLD),
    "mixture": Truncated(SMALL_BANK.severity, THRESHOLD),
}
SMALL = [("lognormal", 200), ("gpd", 200), ("mixture", 1000)]
LARGE = [("lognormal", 5000), ("gpd", 5000), ("mixture", 20_000)]
TESTS = FitTests(replicates=99)  # Half the default, for speed. A close verdict still gets 499.


def history(family, losses, rng):
    """A unit with about so many losses in eight years, and its true capital."""
    counts = NegativeBinomial(5.0, 5 / (5 + losses / MONTHS))
    truth = exact_quantile(Model((Unit("truth", counts, SEVERITIES[family], 12),)), LEVEL)
    observed = counts.sample(rng, MONTHS)
    amounts = pd.DataFrame(
        {"amount": np.sort(SEVERITIES[family].isf(1 - rng.random(observed.sum())))}
    )
    tests = TESTS.model_copy(update={"seed": int(rng.integers(2**32))})
    unit = UnitOfMeasure(
        group=Group("unit", ()),
        losses=amounts,
        threshold=THRESHOLD,
        severity=SeveritySettings(method="cascade"),
        frequency=FrequencySettings(trend="none", year_variance="none"),
        fit_tests=tests,
        period="month",
        counted_from=dt.date(2011, 1, 1),
        counts=observed,
        external=None,
    )
    return unit, truth


def judge_interval(fit, truth):
    model = Model((UnitBuilder().unit_from(fit),))
    capital_of = CoarseCapital(model, LEVEL, exact_quantile(model, LEVEL))
    settings = SensitivitySettings(seed=fit.unit.fit_tests.seed + 1)
    found = capital_interval(Stage(model, {"unit": fit}), capital_of, settings, checked=False)
    return {
        "covered": found.low <= truth <= found.high,
        "truth above": truth > found.high,
        "truth below": truth < found.low,
        "high / low": found.high / found.low,
        "failed": found.failed,
    }


def with_true_form(family, unit, truth):
    sizes = fit_severity(unit.amounts, family, THRESHOLD)
    counts = fit_frequency(unit.counts, "negative_binomial")
    fit = UnitFit(unit, counts.distribution, ChosenSeverity(sizes.distribution, family))
    outcomes = {
        "severity": judge_severity(sizes, unit.amounts, unit.fit_tests),
        "counts": judge_frequency(counts, unit.counts, unit.fit_tests),
    }
    p_values = {
        f"{kind}: {name}": test.p_value
        for kind, tests in outcomes.items()
        for name, test in tests.items()
    }
    return judge_interval(fit, truth) | p_values


def rate(events):
    """A share with its standard error."""
    share = events.mean()
    return f"{share:.1%} ± {np.sqrt(share * (1 - share) / len(events)):.1%}"


def summarise(name, table):
    print(
        f"{name:18} {len(table):4} histories: covered {rate(table['covered'])}, truth above "
        f"{table['truth above'].mean():.1%}, below {table['truth below'].mean():.1%}, median "
        f"high / low {table['high / low'].median():.2f}, failed {table['failed'].sum()}",
        flush=True,
    )


def study(truths, histories):
    tables = []
    for number, (family, losses) in enumerate(truths):
        rngs = (np.random.default_rng([SEED, 0, number, i]) for i in range(histories))
        tables.append(
            pd.DataFrame(with_true_form(family, *history(family, losses, rng)) for rng in rngs)
        )
        summarise(f"{family}, {losses:,}", tables[-1])
    table = pd.concat(tables)
    summarise("all", table)
    for test, p_values in table.filter(like=":").items():
        print(f"{test:34} rejects at 1%: {rate(p_values <= 0.01)}, at 5%: {rate(p_values <= 0.05)}")
    print(f"{time.process_time():.0f} CPU seconds so far\n", flush=True)


if __name__ == "__main__":
    study(SMALL + LARGE, int(sys.argv[1]) if sys.argv[1:] else 60)
