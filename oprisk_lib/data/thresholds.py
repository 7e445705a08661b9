"""Collection thresholds: the one in force for each loss."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oprisk_lib.data.inflation import Indexation
from oprisk_lib.data.scopes import with_loss_labels
from oprisk_lib.data.settings import DataSettings, Step
from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.data.window import Window, period_bounds
from oprisk_lib.errors import InputError
from oprisk_lib.formats import ALL_LOSSES, listing
from oprisk_lib.reading.dates import PERIODS

OTHERS = "Other losses"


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
        groups = np.zeros(len(rows), np.intp)
        steps = np.zeros(len(rows), np.intp)
        titles = []
        days = rows["date"].to_numpy("datetime64[D]")
        for code, (scope, members) in enumerate(self._groups(rows)):
            titles.append(self._title(scope))
            groups[members] = code
            steps[members] = self._in_force(scope, days[members])
        amounts = np.array([step.amount for step in self.steps])[steps]
        group = pd.Categorical.from_codes(groups, titles)
        return pd.DataFrame({"group": group, "step": steps, "threshold": amounts}, rows.index)

    def schedule(
        self, losses: pd.DataFrame, window: Window, index: Indexation | None, months: int
    ) -> pd.DataFrame:
        """For each `group` of the losses, the `nominal` threshold from each `start`.

        `amount` is the same in reference money. The losses are dated to so many `months`.
        """
        changes = {step.start for step in self.steps if step.start and window.holds(step.start)}
        for change in changes - {window.start}:
            first, _ = period_bounds(change, months, window.year_end)
            if change != first:
                raise InputError(
                    f"Losses are dated only to the {PERIODS[months]}, but {self.section}.threshold "
                    f"changes on {change}, within one. Give a first day, such as {first}."
                )
        if index:
            changes |= set(pd.date_range(window.start, window.end, freq="MS").date)
        days = np.array(sorted({window.start, *changes}), "datetime64[D]")
        tables = []
        for scope, _ in self._groups(losses):
            nominal = np.array([self.steps[at].amount for at in self._in_force(scope, days)])
            amounts = nominal * (index.on(days) if index else 1)
            table = {"group": self._title(scope), "start": days.astype("M8[us]")}
            is_new = np.diff(amounts, prepend=-1) != 0
            tables.append(pd.DataFrame(table | {"nominal": nominal, "amount": amounts})[is_new])
        return pd.concat(tables, ignore_index=True)

    def _groups(self, rows: pd.DataFrame) -> list[tuple[dict[str, str], np.ndarray]]:
        """Each group's labels, as far as a step names them, and the positions of its rows."""
        named: dict[str, set[str]] = {}
        for key, label in (pair for step in self.steps for pair in step.scope.items()):
            named.setdefault(key, set()).add(label)
        if not named:
            return [({}, np.arange(len(rows)))]
        labels = [rows[key].astype("str").where(rows[key].isin(named[key]), "") for key in named]
        found = rows.groupby([*labels, np.zeros(len(rows))]).indices
        return [
            ({key: label for key, label in zip(named, values, strict=False) if label}, members)
            for values, members in sorted(found.items())
        ]

    def _title(self, scope: dict[str, str]) -> str:
        whole = OTHERS if any(step.scope for step in self.steps) else ALL_LOSSES
        words = (label if key in TAXONOMIES else f"{key} {label}" for key, label in scope.items())
        return " / ".join(words) or whole

    def _in_force(self, scope: dict[str, str], days: np.ndarray) -> np.ndarray:
        applicable = [
            at for at, step in enumerate(self.steps) if step.scope.items() <= scope.items()
        ]
        starts = sorted({dt.date.min, *(self.steps[at].start or dt.date.min for at in applicable)})
        stretches = np.searchsorted(np.array(starts, "datetime64[D]"), days, side="right") - 1
        steps = np.zeros(len(starts), np.intp)
        for stretch in np.flatnonzero(np.bincount(stretches)).tolist():
            begun = [
                at for at in applicable if (self.steps[at].start or dt.date.min) <= starts[stretch]
            ]
            steps[stretch] = self._prevailing(begun, scope, days[stretches == stretch].min())
        return steps[stretches]

    def _prevailing(self, begun: list[int], scope: dict[str, str], day: np.datetime64) -> int:
        """The step that names the most, and of those the latest."""
        whose = f"{self._title(scope)} on {day}"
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
