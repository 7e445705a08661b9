"""Other banks' losses beside the bank's own, before any model."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data import LossHistory
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.formats import Money
from oprisk_lib.report import figures
from oprisk_lib.representation import Card, Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST, MOST_POINTS = 5, 200


@dataclass(frozen=True, eq=False)
class AgainstExternal(Shown):
    """Two histories from their common threshold up, with all cells together."""

    _own: LossHistory
    _external: LossHistory

    @property
    def threshold(self) -> float:
        return max(self._own.threshold, self._external.threshold)

    def quantiles(self) -> pd.DataFrame | None:
        """The `own` and `external` amounts at each `level`. None if either has too few losses.

        The levels are those of the smaller history's losses, thinned out away from the largest.
        """
        if (size := min(map(len, self._losses))) < FEWEST:
            return None
        ranks = np.arange(1, size + 1)
        if size > MOST_POINTS:
            ranks = np.unique(np.geomspace(1, size, MOST_POINTS).round())
        return self._at(1 - (ranks[::-1] - 0.5) / size)

    def plot(self) -> "Figure":
        """The quantiles against each other, and the losses at their dates."""
        own, external = self._losses
        return figures.data.against_external(own, external, self.quantiles(), self._money)

    def describe(self) -> str:
        own, external = map(len, self._losses)
        text = f"The bank has {formats.plural(own, 'loss')} and the others {external:,}"
        text += f" from {self._money(self.threshold)} up." if self.threshold else "."
        if min(own, external) < FEWEST:
            return f"{text} That is too few to compare their quantiles."
        ours, theirs = map(self._money, self._at(np.array([0.5])).iloc[0])
        text += f" The bank's median among these is {ours}, and the others' {theirs}."
        if any(sample.own is not None for sample in self._samples):
            text += " The quantiles allow for the losses that higher thresholds left unrecorded."
        return text

    def brief(self) -> str:
        return f"Own against external losses, from {self._money(self.threshold)}"

    def card(self) -> Card:
        own, external = (formats.count(len(losses)) for losses in self._losses)
        return Card(self.brief(), {"Own losses": own, "External losses": external})

    @property
    def _money(self) -> Money:
        return Money(self._own.currency)

    @cached_property
    def _losses(self) -> list[pd.DataFrame]:
        both = self._own.events, self._external.events
        return [events[events["amount"] >= self.threshold] for events in both]

    @cached_property
    def _samples(self) -> list[Sample]:
        return [Sample.of_losses(losses, self.threshold) for losses in self._losses]

    def _at(self, levels: np.ndarray) -> pd.DataFrame:
        own, external = (np.quantile(s.completed, levels, method="hazen") for s in self._samples)
        return pd.DataFrame({"own": own, "external": external}, pd.Index(levels, name="level"))
