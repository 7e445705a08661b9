"""How often the tests of the validation chapter fail, on synthetic histories of known truth.

    python benchmarks/validation.py [HISTORIES]

Prints the share of HISTORIES (200) that raise each finding: first on sound histories, where it
should be near the significance level of 1%, then on histories with one fault.
"""

import sys
from collections import Counter
from pathlib import Path

from oprisk_lib.aggregation import Unit
from oprisk_lib.chapters.validation.backtest import backtest_findings
from oprisk_lib.distributions import NegativeBinomial
from oprisk_lib.model import assumptions, backtests
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.stages import ChosenSeverity, UnitFit
from oprisk_lib.model.study import Study

sys.path.append(str(Path(__file__).parents[1] / "tests" / "plugins"))
from synthetic_histories import FAULTS, SIZES, draw_history

ALIKE = {"trend": "none", "year_variance": "none"}  # So that the faults are left for the tests.
STUDY = Study(data={"file": "synthetic"}, severity={"method": "cascade"}, frequency=ALIKE)
LEVEL = STUDY.capital.level
SIGNIFICANCE = STUDY.fit_tests.significance


def raised(seed: int, fault: str, weekly: float) -> list[str]:
    history = draw_history(seed, fault, weekly)
    data = LDA.of(STUDY, history, None).whole
    counts = NegativeBinomial(10, 10 / (10 + weekly))
    found = []
    if not fault.startswith("backtest"):
        checks = assumptions.check_counts(Unit("", counts, SIZES, 52), data, LEVEL, price_all=False)
        found += [check.test for check in checks + assumptions.check_sizes(data) if check.failed]
    if not fault or fault.startswith("backtest"):
        fit = UnitFit(data, counts, ChosenSeverity(SIZES, "lognormal"))
        backtest = backtests.backtest([backtests.Subject(data, fit)], history)
        tests = backtests.coverage(backtest, LEVEL, SIGNIFICANCE)
        for finding in backtest_findings(backtest, tests, SIGNIFICANCE):
            found.append(finding.id)
            if finding.level == "serious":
                found.append("serious")
    return found


def main(histories: int) -> None:
    for fault, weekly in [("", 5), ("", 0.3), *((fault, 5) for fault in FAULTS)]:
        times = Counter(name for seed in range(histories) for name in raised(seed, fault, weekly))
        shares = ", ".join(f"{name} {times[name] / histories:.1%}" for name in sorted(times))
        print(f"{FAULTS.get(fault, 'sound')}, {weekly:g} losses a week: {shares}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
