"""Wrong results of earlier releases that have been corrected, and whether one touches a run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from oprisk_lib.capital.basel import annual_losses
from oprisk_lib.capital.contributions import crowded
from oprisk_lib.losses import LossHistory
from oprisk_lib.losses.account import Account
from oprisk_lib.losses.exposure import read_exposure
from oprisk_lib.losses.income import read_income
from oprisk_lib.model.plan import Plan, plan_for
from oprisk_lib.model.scenarios import UNSHARED
from oprisk_lib.model.study import Study
from oprisk_lib.reading.table import REREAD


@dataclass
class Case:
    """A run's study and losses. A correction goes by these, so no forged figure can call it up."""

    study: Study
    history: LossHistory

    @cached_property
    def plan(self) -> Plan:
        return plan_for(self.study, self.history)


@dataclass(frozen=True)
class Correction:
    description: str
    applies: Callable[[Case], bool]

    def touches(self, study: Study, history: LossHistory) -> bool:
        return self.applies(Case(study, history))


def _keeps_earlier_events(case: Case) -> bool:
    return any(finding.id == "events-before-window" for finding in case.history.findings)


def _moves_annual_losses(case: Case) -> bool:
    study, history = case.study, case.history
    if not study.regulatory or history.bookings is None:
        return False
    income = read_income(study.regulatory, history.currency)
    if income.euro_rate is None:
        return False
    threshold, years = annual_losses(income, history, study.regulatory)
    events = history.events[history.events["nominal"] >= threshold]
    year = events["date"].dt.year + (events["date"].dt.month > income.year_end)
    earlier = events.groupby(year)["nominal"].agg(["size", "sum"]).reindex(years.index).fillna(0)
    # These two also change the findings on the loss component.
    is_insured = bool(history.bookings["insurance"].any())
    is_indexed = history.threshold * (events["nominal"] / events["amount"]).max() > threshold
    is_same = np.allclose(earlier, years[["events", "total"]], rtol=1e-9)
    return is_insured or bool(history.reference_month and is_indexed) or not is_same


def _adjusts_unexpected_loss(case: Case) -> bool:
    study = case.study
    has_scores = study.environment and study.environment.adjusts == "capital"
    return study.capital.basis == "unexpected_loss" and bool(study.insurance or has_scores)


def _shares_with_a_scenario(case: Case) -> bool:
    return bool(case.study.scenarios and crowded(case.plan.scenarios, case.plan.cells))


def _correlates_counts(case: Case) -> bool:
    """Whatever the method, as the square-root formula is always shown beside it."""
    dependence = case.study.dependence
    return dependence.on == "counts" and dependence.correlation != 0 and len(case.plan.cells) > 1


def _pivots_across_thresholds(case: Case) -> bool:
    if case.study.units.sparse != "pivot" or case.study.approach != "bottom_up":
        return False
    plan = case.plan
    derived = [plan.units[one.part] for one in plan.scenarios if one.pivot]
    is_lower = any(unit.external and unit.external.threshold > unit.threshold for unit in derived)
    return is_lower or UNSHARED in plan.unpivoted.values()


def _reads_differently(case: Case) -> bool:
    external = case.plan.external if case.study.external else None
    account = Account()
    if exposure := case.study.frequency.exposure:
        end = pd.Timestamp(case.history.end)
        read_exposure(exposure, end, end, account)
    readings = case.history.reading + account.reading + (external.reading if external else [])
    return any(label.lower().endswith(REREAD.lower()) for label, _ in readings)  # Of any file.


CORRECTIONS = {
    "late-postings": Correction(
        "An event that began before the window, with a material posting inside it, was left out of "
        "the model. It is now kept.",
        _keeps_earlier_events,
    ),
    "loss-component": Correction(
        "Basel III's loss component took each modelled event whole, in its first year and before "
        "insurance. It now takes every posting and recovery in the year of its booking, net of "
        "insurance, whatever the model's threshold.",
        _moves_annual_losses,
    ),
    "unexpected-loss-basis": Correction(
        "Under capital.basis: unexpected_loss, scores on capital and the cap on insurance were "
        "taken on the whole quantile. They are now taken on what is left after expected loss.",
        _adjusts_unexpected_loss,
    ),
    "scenario-allocation": Correction(
        "A scenario on top of a unit was weighed against its cells' observed losses, which have "
        "no tail, so its cell was overcharged. It is now weighed against the fitted unit.",
        _shares_with_a_scenario,
    ),
    "count-correlations": Correction(
        "Under dependence.on: counts, the square-root formula took correlations of counts for "
        "those of annual losses. They are now converted.",
        _correlates_counts,
    ),
    "pivot-thresholds": Correction(
        "The pivot multiplied quantiles above the bank's threshold by ratios of ones above the "
        "higher external threshold. It now compares losses above the same threshold.",
        _pivots_across_thresholds,
    ),
    "reading": Correction(
        "The reader passed over something in a file that changes what its rows, amounts, rates or "
        f"dates mean. oprisk check now lists it as '{REREAD}'.",
        _reads_differently,
    ),
}


def corrections_since(known: list[str], study: Study, history: LossHistory) -> dict[str, str]:
    """Those that touch a run, other than the ones `known` to the code that made it."""
    case = Case(study, history)
    later = {name: one for name, one in CORRECTIONS.items() if name not in known}
    return {name: one.description for name, one in later.items() if one.applies(case)}
