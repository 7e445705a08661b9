"""Checks for time in which losses were not recorded, and which the study does not state."""

import numpy as np
import pandas as pd

from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.window import Window
from oprisk_lib.findings import FindingType

GAP_IN_HISTORY = FindingType(
    "gap-in-history",
    topic="reading",
    levels=["warning"],
    when="A stretch with no loss is too long for chance.",
    advice=(
        "Check that the export is complete, and set {section}.start and {section}.end to the time"
        " in which all losses were recorded."
    ),
    effect="low",
    articles=["29(c)"],
    assumption="complete data",
    summary="The record has a long stretch with no losses, so some may be missing.",
    priority=310,
)
THIN_FIRST_YEARS = FindingType(
    "thin-first-years",
    topic="reading",
    levels=["warning"],
    when="The first tenth of the window has under 2% of the losses.",
    advice=(
        "Check that the export is complete, and set {section}.start and {section}.end to the time"
        " in which all losses were recorded."
    ),
    effect="low",
)
THIN_LAST_YEARS = FindingType(
    "thin-last-years",
    topic="reading",
    levels=["warning"],
    when="The last tenth of the window has under 2% of the losses.",
    advice=(
        "Check that the export is complete, and set {section}.start and {section}.end to the time"
        " in which all losses were recorded."
    ),
    effect="low",
)

_SLIM_CHANCE = 1e-3


def check_coverage(
    losses: pd.DataFrame, settings: DataSettings, window: Window, months: int, account: Account
) -> None:
    """Report time in the window when losses seem not to have been recorded."""
    # Only the losses above every step of the threshold can be expected to come evenly.
    if len(settings.steps) > 1:
        losses = losses[losses["amount"] >= max(step.amount for step in settings.steps)]
    if len(losses):
        _check_gaps(losses["date"].to_numpy("M8[D]").astype(int), window, months, account)


def _check_gaps(days: np.ndarray, window: Window, months: int, account: Account) -> None:
    """Time in the window when losses were not being recorded lowers the frequency."""
    start, end = (np.datetime64(day).astype(int) for day in (window.start, window.end))
    length = end - start + 1
    edges = np.concatenate([[start - 1], np.unique(days), [end + 1]])
    steps = np.diff(edges)
    at = int(steps.argmax())
    spacing = max(31 * months, min(np.median(steps), 366))
    empty = max(steps[at] - spacing, 0) / length
    if empty > 0.03 and len(days) * (1 - empty) ** len(days) < _SLIM_CHANCE:
        first, last = np.array([edges[at] + 1, edges[at + 1] - 1], dtype="M8[D]")
        message = f"There is no loss from {first} to {last}, which chance cannot explain."
        account.report(GAP_IN_HISTORY, message)
        return
    tenth = length // 10
    for kind, side, held in (
        (THIN_FIRST_YEARS, "first", days < start + tenth),
        (THIN_LAST_YEARS, "last", days > end - tenth),
    ):
        if tenth > 2 * spacing and len(days) >= 200 and held.mean() < 0.02:
            message = (
                f"The {side} tenth of the window holds only {held.sum():,} of {len(days):,} "
                "losses, which lowers the frequency."
            )
            account.report(kind, message)
