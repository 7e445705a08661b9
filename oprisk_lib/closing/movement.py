"""The change since the previous run that the study names."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.sentences import movement as words
from oprisk_lib.report.tables import movement as tables
from oprisk_lib.runs.audit.diff import compare
from oprisk_lib.runs.previous import open_previous
from oprisk_lib.runs.run import Run
from oprisk_lib.runs.snapshot import Snapshot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 12


class Movement:
    """It is false if the study names no `previous_run`."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def __bool__(self) -> bool:
        return self._run.study.previous_run is not None

    @cached_property
    def changes(self) -> dict[str, Any]:
        """All that differs, as `oprisk diff --json` gives it."""
        if not (previous := self._run.study.previous_run):
            raise InputError("There is no run to compare with. Name one in previous_run.")
        before = Snapshot.of_stored(open_previous(previous))
        return compare(before, Snapshot.of_draft(self._run), self._run.workers("bridging"))

    def overview(self) -> pd.DataFrame:
        return ResultFrame(tables.overview(self.changes))

    def bridge(self) -> pd.DataFrame | None:
        return ResultFrame(tables.bridge(self.changes)) if self.changes["bridge"] else None

    def plot_bridge(self) -> "Figure | None":
        if not (bridge := self.changes["bridge"]):
            return None
        money = words.money_of(self.changes)
        return figures.capital.waterfall(bridge["car"], "Capital at risk", money)

    def details(self) -> dict[str, pd.DataFrame]:
        """By caption, a table for each kind of thing that differs."""
        found = tables.details(self.changes, MOST_ROWS, "results.json")
        return {caption: ResultFrame(table) for caption, table in found.items()}

    def caveats(self) -> list[str]:
        return [caveat["message"] for caveat in self.changes["caveats"]]

    def describe(self) -> str:
        return words.headline(self.changes)

    def describe_digest(self) -> str:
        digest = self.changes["before"]["digest"]
        return f"The previous run's digest is {digest}." if digest else ""

    def describe_details(self) -> str:
        return "" if self.details() else "No input, setting, model, finding or allocation differs."
