"""Applying a study's choices, and a unit's own, to a group of cells."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from oprisk_lib.data import LossHistory
from oprisk_lib.data.account import Account
from oprisk_lib.data.cells import in_cells
from oprisk_lib.data.counts import FEWEST_PERIODS, count_losses, counting_period
from oprisk_lib.data.exposure import read_exposure
from oprisk_lib.data.external import losses_like
from oprisk_lib.data.groups import Group, UnitOverride
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import FrequencySettings
from oprisk_lib.fitting.units import External, UnitOfMeasure
from oprisk_lib.model.study import Study
from oprisk_lib.schema import Section, validate

S = TypeVar("S", bound=Section)

MOST_SHUFFLED = 100_000_000  # Counts in all the replicates of a test.


def define_unit(
    group: Group,
    study: Study,
    history: LossHistory,
    external: LossHistory | None,
    own: UnitOverride | None = None,
    rows: Sequence[int] | None = None,
) -> UnitOfMeasure:
    """The group's losses under the study's choices, or its `own`. Known `rows` save a search."""
    own, where = own or UnitOverride(), f"units.overrides.{group.name}." * bool(own)
    threshold = history.threshold if own.threshold is None else own.threshold
    if threshold < history.threshold:
        raise InputError(
            f"{where}threshold is {threshold:,.10g}, but the losses are complete only from "
            f"{history.threshold:,.10g} in reference money. Give at least that."
        )
    events = history.events
    events = events[in_cells(events, group.cells)] if rows is None else events.iloc[rows]
    losses = events[events["amount"] >= threshold]
    schedule = history.thresholds
    if schedule is not None and len(losses):
        schedule = schedule[schedule["group"].isin(losses["group"].unique())]
        threshold = max(threshold, float(schedule["amount"].min()))
    if "file" in (own.frequency.get("exposure") or {}):
        raise InputError(f"{where}frequency.exposure cannot name a file. Give its values by year.")
    follows = {"trend": "auto"} if own.frequency.get("exposure") else {}
    frequency = _overridden(study.frequency, follows | own.frequency, f"{where}frequency")
    period = counting_period(history, frequency.period)
    start = counting_start(history, frequency, f"{where}frequency")
    counts = count_losses(losses["date"], start, history.end, period, history.year_end).to_numpy()
    if len(counts) < FEWEST_PERIODS:
        raise InputError(
            f"From {start} to {history.end} there are under {FEWEST_PERIODS} complete {period}s. "
            f"Give an earlier {where}frequency.start or a shorter {where}frequency.period."
        )
    others = None
    if external and study.external:
        limit = max(external.threshold, threshold)
        theirs = losses_like(external, group.cells, history)
        sample = Sample.of_losses(theirs[theirs["amount"] >= limit], limit)
        amounts = sample.amounts
        weight = study.external.weight if own.external_weight is None else own.external_weight
        enough = len(amounts) >= study.external.fewest_losses and np.ptp(amounts) > 0
        is_evidence = bool(enough and weight is None)
        others = External(amounts, limit, (weight or 0.0) * bool(enough), sample.own, is_evidence)
    elif own.external_weight is not None:
        raise InputError(f"{where}external_weight needs external losses. Add the external section.")
    severity = _overridden(study.severity, own.severity, f"{where}severity")
    tests = _overridden(study.fit_tests, own.fit_tests, f"{where}fit_tests")
    if tests.replicates * len(counts) > MOST_SHUFFLED:
        raise InputError(
            f"{tests.replicates:,} replicates of {len(counts):,} {period}s are too many to keep in "
            f"memory. Lower {where}fit_tests.replicates to {MOST_SHUFFLED // len(counts):,} or "
            f"fewer, or give a longer {where}frequency.period."
        )
    window = pd.Timestamp(start), pd.Timestamp(history.end)
    account = Account()
    exposure = read_exposure(frequency.exposure, *window, account) if frequency.exposure else None
    choices, after = (severity, frequency, tests), window[1] + pd.Timedelta(days=1)
    return UnitOfMeasure(
        *(group, losses, threshold, *choices, period, start, counts),
        *(others, schedule, exposure, after),
        year_end=history.year_end,
        exposure_findings=tuple(account.findings),
    )


def counting_start(history: LossHistory, settings: FrequencySettings, where: str) -> dt.date:
    """The first day of the frequency's window."""
    start = settings.start or history.start
    if not history.start <= start <= history.end:
        raise InputError(
            f"{where}.start is {start}, outside the data's window from {history.start} to "
            f"{history.end}. Give a day within it."
        )
    return start


def _overridden(base: S, changes: dict[str, Any], where: str) -> S:
    # The reason for one forced distribution is no reason for another.
    inherited = base.model_dump(exclude={"reason"} if "force" in changes else None)
    if isinstance(base, FrequencySettings):  # As it is, for its file may be a DataFrame.
        inherited["exposure"] = None if changes.get("trend") == "none" else base.exposure
    if isinstance(priors := changes.get("priors"), dict) and "priors" in inherited:
        changes = changes | {"priors": _merged(inherited["priors"], priors)}
    return validate(type(base), inherited | changes, where) if changes else base


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}
