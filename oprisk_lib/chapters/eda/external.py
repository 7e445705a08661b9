"""Other banks' losses beside the bank's, before any model is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import log_label
from oprisk_lib.data import LossHistory
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.formats import Money
from oprisk_lib.report import style
from oprisk_lib.representation import Card, Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_LOSSES = 5  # In each history, for their quantiles to be compared.
MOST_QUANTILES = 200
MOST_DOTS = 1000


@dataclass(frozen=True, eq=False)
class AgainstExternal(Shown):
    """Two loss histories from their common threshold up, with all cells together."""

    _internal: LossHistory
    _external: LossHistory

    @property
    def threshold(self) -> float:
        """The higher of the two collection thresholds."""
        return max(self._internal.threshold, self._external.threshold)

    def quantiles(self) -> pd.DataFrame | None:
        """Return the `own` and `external` quantiles by `level`. None if losses are too few.

        The levels are those of the smaller history's losses, thinned out away from the largest.
        """
        size = min(map(len, self._losses))
        if size < FEWEST_LOSSES:
            return None
        ranks = np.arange(1, size + 1)
        if size > MOST_QUANTILES:
            ranks = np.unique(np.geomspace(1, size, MOST_QUANTILES).round())
        return self._quantiles_at(1 - (ranks[::-1] - 0.5) / size)

    def plot(self) -> Figure:
        """Draw the losses at their dates, beside a Q-Q plot if there are losses enough for one."""
        internal, external = self._losses
        money = self._money
        quantiles = self.quantiles()
        ratios = [1] if quantiles is None else [3, 2]
        figure, panels = style.new_figure(2.6, 1, len(ratios), width_ratios=ratios, squeeze=False)

        axes = panels[0, 0]
        amounts = pd.concat([internal["amount"], external["amount"]])
        least = amounts.nlargest(MOST_DOTS).min()
        for label, losses, look in (
            ("External losses", external, style.RINGS | {"alpha": 0.5}),
            ("Own losses", internal, {"marker": ".", "ls": "", "color": style.RED, "ms": 3}),
        ):
            shown = losses[losses["amount"] >= least].nlargest(MOST_DOTS, "amount")
            axes.plot(shown["date"], np.log10(shown["amount"]), label=label, **look)
        is_cut = len(amounts) > MOST_DOTS
        axes.set_title(f"Over time, from {money(least, 3)} up" if is_cut else "Over time")
        style.date_axis(axes.xaxis)
        style.log_axis(axes.yaxis, log_label("Loss", money), 5)
        style.legend(figure, axes)

        if quantiles is not None:
            axes = panels[0, 1]
            logs = np.log10(quantiles)
            ends = [logs.min(axis=None), logs.max(axis=None)]
            axes.plot(ends, ends, **style.LINES[1])
            axes.plot(logs["own"], logs["external"], **style.RINGS)
            axes.set_title("Q-Q plot")
            style.log_axis(axes.xaxis, log_label("Own", money), 3)
            style.log_axis(axes.yaxis, log_label("External", money), 5)
        return figure

    def describe(self) -> str:
        """Compare the two histories' numbers of losses and their medians, in words."""
        internal, external = map(len, self._losses)
        text = f"The bank has {formats.plural(internal, 'loss')} and the others {external:,}"
        text += f" from {self._money(self.threshold)} up." if self.threshold else "."
        if min(internal, external) < FEWEST_LOSSES:
            return f"{text} That is too few to compare their quantiles."
        ours, theirs = map(self._money, self._quantiles_at(np.array([0.5])).iloc[0])
        text += f" The bank's median among these is {ours}, and the others' {theirs}."
        if any(sample.truncation is not None for sample in self._samples):
            text += " The quantiles allow for the losses that higher thresholds left unrecorded."
        return text

    def brief(self) -> str:
        """Describe the comparison in one line."""
        return f"Own against external losses, from {self._money(self.threshold)}"

    def card(self) -> Card:
        """Return the two numbers of losses, for display."""
        internal, external = (formats.count(len(losses)) for losses in self._losses)
        return Card(self.brief(), {"Own losses": internal, "External losses": external})

    @property
    def _money(self) -> Money:
        return Money(self._internal.currency)

    @cached_property
    def _losses(self) -> list[pd.DataFrame]:
        both = self._internal.events, self._external.events
        return [events[events["amount"] >= self.threshold] for events in both]

    @cached_property
    def _samples(self) -> list[Sample]:
        return [Sample.of_losses(losses, self.threshold) for losses in self._losses]

    def _quantiles_at(self, levels: np.ndarray) -> pd.DataFrame:
        internal, external = (
            np.quantile(sample.completed, levels, method="hazen") for sample in self._samples
        )
        return pd.DataFrame({"own": internal, "external": external}, pd.Index(levels, name="level"))
