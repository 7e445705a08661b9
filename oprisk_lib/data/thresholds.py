"""Collection thresholds: the one in force for each loss."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oprisk_lib.data.dating import Dating
from oprisk_lib.data.inflation import Indexation
from oprisk_lib.data.scopes import Group, group_losses, group_names, scope_of, with_loss_labels
from oprisk_lib.data.settings import DataSettings, Step
from oprisk_lib.data.window import Window, require_boundary
from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing


@dataclass(frozen=True)
class Thresholds:
    """The study's `steps`, with their labels spelt as the losses have them.

    Losses to which the same steps apply form a group. `section` is the study's, for messages.
    """

    steps: list[Step]
    section: str

    @classmethod
    def of(cls, settings: DataSettings, postings: pd.DataFrame) -> "Thresholds":
        """The thresholds that `settings` state for the `postings`."""
        steps = with_loss_labels(settings.steps, "threshold", settings, postings)
        begun = [step.start for step in steps if step.start and not step.scope]
        if begun and not settings.start and pd.Timestamp(min(begun)) <= postings["date"].min():
            # An inferred window may be widened to before the first loss.
            steps = [
                step.model_copy(update={"start": None})
                if step.start == min(begun) and not step.scope
                else step
                for step in steps
            ]
        return cls(steps, settings.section)

    def on(self, rows: pd.DataFrame) -> pd.DataFrame:
        """For each row, its `group`, the `step` in force by its position, and that `threshold`."""
        groups = group_losses(self.steps, rows)
        days = rows["date"].to_numpy("datetime64[D]")
        steps = np.zeros(len(rows), np.intp)
        for group in groups:
            steps[group.rows] = self._in_force(group, days[group.rows])
        amounts = np.array([step.amount for step in self.steps])[steps]
        table = {"group": group_names(groups), "step": steps, "threshold": amounts}
        return pd.DataFrame(table, rows.index)

    def highest(self, rows: pd.DataFrame) -> np.ndarray:
        """For each row, the highest threshold that its group has at any time."""
        amounts = np.zeros(len(rows))
        for group in group_losses(self.steps, rows):
            stated = [self.steps[at].amount for at in self._applicable(group)]
            amounts[group.rows] = max(stated, default=0)
        return amounts

    def schedule(
        self, losses: pd.DataFrame, window: Window, index: Indexation | None, dating: Dating
    ) -> pd.DataFrame:
        """For each `group` of the losses, the `nominal` threshold from each `start`.

        `amount` is the same in reference money.
        """
        changes = {step.start for step in self.steps if step.start and window.holds(step.start)}
        for change in changes - {window.start}:
            require_boundary(change, 0, dating, f"the step on {change} in {self.section}.threshold")
        if index:
            changes |= set(pd.date_range(window.start, window.end, freq="MS").date)
        days = np.array(sorted({window.start, *changes}), "datetime64[D]")
        tables = []
        for group in group_losses(self.steps, losses):
            nominal = np.array([self.steps[at].amount for at in self._in_force(group, days)])
            amounts = nominal * (index.on(days) if index else 1)
            table = {"group": group.name, "start": days.astype("M8[us]")}
            is_new = np.diff(amounts, prepend=-1) != 0
            tables.append(pd.DataFrame(table | {"nominal": nominal, "amount": amounts})[is_new])
        return pd.concat(tables, ignore_index=True)

    def _applicable(self, group: Group) -> list[int]:
        return [at for at, step in enumerate(self.steps) if scope_of(step) in group.scopes]

    def _in_force(self, group: Group, days: np.ndarray) -> np.ndarray:
        applicable = self._applicable(group)
        starts = sorted({dt.date.min, *(self.steps[at].start or dt.date.min for at in applicable)})
        stretches = np.searchsorted(np.array(starts, "datetime64[D]"), days, side="right") - 1
        steps = np.zeros(len(starts), np.intp)
        for stretch in np.flatnonzero(np.bincount(stretches)).tolist():
            begun = [
                at for at in applicable if (self.steps[at].start or dt.date.min) <= starts[stretch]
            ]
            whose = f"{group.name} on {days[stretches == stretch].min()}"
            steps[stretch] = self._prevailing(begun, whose)
        return steps[stretches]

    def _prevailing(self, begun: list[int], whose: str) -> int:
        """The step that names the most, and of those the latest. `whose` is for messages."""
        if not begun:
            raise InputError(
                f"{self.section}.threshold gives no amount for {whose}. Add a step that has only "
                f"an amount, or begin the window later with {self.section}.start."
            )
        by_date = sorted(begun, key=lambda at: self.steps[at].start or dt.date.min)
        latest = {frozenset(self.steps[at].scope): at for at in by_date}
        best = [at for keys, at in latest.items() if not any(keys < other for other in latest)]
        if len({self.steps[at].amount for at in best}) > 1:
            keys = listing(sorted({key for at in best for key in self.steps[at].scope}))
            raise InputError(
                f"{self.section}.threshold gives different amounts for {whose}. Add a step that "
                f"names its {keys} together."
            )
        return best[0]
