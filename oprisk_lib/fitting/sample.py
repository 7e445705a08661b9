"""Losses that need not all have been recorded from the same threshold."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from oprisk_lib.distributions import Array, Counts, Severity
from oprisk_lib.errors import InputError

JUST_UNDER = 1 - 1e-9  # A loss that equals its threshold is recorded.
MOST_IMPLIED = 20_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Sorted `amounts` from `threshold` up. Each was recorded because it reached its `own`.

    `own` is None if that is `threshold` for all. Each loss stands for `weights` of its size, of
    which only itself was recorded. They are Lynden-Bell's product-limit estimate, with one more
    loss at risk, so that no single loss can make it infinite. Above the highest threshold they
    are 1.
    """

    amounts: Array = field(repr=False)
    threshold: float
    own: Array | None = field(repr=False)
    weights: Array = field(repr=False)

    @classmethod
    def of(cls, amounts: "Amounts", threshold: float = 0.0, own: Array | None = None) -> "Sample":
        if isinstance(amounts, Sample):
            return amounts
        amounts = np.asarray(amounts, float)
        if own is None or not (own > threshold).any():
            return cls(np.sort(amounts), threshold, None, np.ones(len(amounts)))
        order = np.argsort(amounts, kind="stable")
        amounts, own = amounts[order], np.clip(own, threshold, amounts)[order]
        reaching = np.cumprod(1 + 1 / _at_risk(amounts, own)[::-1])[::-1]
        if reaching[0] > MOST_IMPLIED:
            raise InputError(
                f"Losses recorded from {threshold:,.10g} and from {own.max():,.10g} have too few "
                "sizes in common to be modelled together. Raise the lowest step of data.threshold, "
                "or give those losses a unit of their own."
            )
        weights = np.where(amounts > own.max(), 1, -np.diff(reaching, append=1))
        return cls(amounts, threshold, own, weights)

    @classmethod
    def of_losses(cls, losses: pd.DataFrame, threshold: float) -> "Sample":
        own = losses["threshold"].to_numpy() if "threshold" in losses else None
        return cls.of(losses["amount"].to_numpy(), threshold, own)

    @classmethod
    def pooled(cls, samples: Sequence["Sample"]) -> "Sample":
        """From the highest of their lowest thresholds, which is as far down as all of them go."""
        floor = max(one.threshold for one in samples)
        amounts = np.concatenate([one.amounts for one in samples])
        own = np.concatenate([one.thresholds for one in samples])
        return cls.of(amounts[amounts >= floor], floor, own[amounts >= floor])

    def __len__(self) -> int:
        return len(self.amounts)

    @property
    def thresholds(self) -> Array:
        return np.full(len(self), self.threshold) if self.own is None else self.own

    @cached_property
    def completed(self) -> Array:
        """The amounts, each repeated by its weight: as if all were recorded from `threshold` up."""
        if self.own is None:
            return self.amounts
        reaching = np.round(self._reaching).astype(np.intp)
        return np.repeat(self.amounts, -np.diff(reaching))

    @property
    def effective_size(self) -> int:
        """The number of losses that would tell as much if all had one threshold (Kish)."""
        return round(self.weights.sum() ** 2 / (self.weights @ self.weights))

    def split(self, joint: float) -> tuple["Sample", "Sample"]:
        """The body, and the tail that is strictly above the `joint`."""
        at = self.amounts.searchsorted(joint, side="right")
        own = None if self.own is None else np.minimum(self.own[:at], joint * (1 - 1e-6))
        body = Sample(self.amounts[:at], self.threshold, own, self.weights[:at])
        return body, Sample.of(self.amounts[at:], joint, self.thresholds[at:])

    def survival(self, amounts: ArrayLike) -> Array:
        """The chance that a loss reaches each amount. It is never zero."""
        places = self.amounts.searchsorted(np.multiply(amounts, JUST_UNDER))
        return (self._reaching[places] + 1) / (self._reaching[0] + 1)

    def log_variance(self, amounts: ArrayLike) -> Array:
        """Of the log of that chance, by Greenwood's formula."""
        at_risk = _at_risk(self.amounts, self.thresholds)
        sums = np.append(0, np.cumsum(1 / (at_risk * (at_risk + 1.0))))
        return sums[self.amounts.searchsorted(np.multiply(amounts, JUST_UNDER))]

    def risk_sets(self, edges: Array) -> tuple[Counts, Counts]:
        """How many losses are seen to reach each edge, and how many of them stop before the next.

        A loss counts only at the edges that its own threshold does not exceed.
        """
        first = edges.searchsorted(self.thresholds * JUST_UNDER**2)
        last = edges.searchsorted(self.amounts, side="right") - 1
        entries, stops = (
            np.bincount(at[last >= first], minlength=len(edges)) for at in (first, last)
        )
        return np.cumsum(entries - stops) + stops, stops

    def share_beyond(self, law: Severity, amounts: Array) -> Array:
        """The share of the recorded losses that `law` expects above each amount."""
        if self.own is None:
            return law.sf(amounts)
        limits, repeats = np.unique(self.own, return_counts=True)
        with np.errstate(invalid="ignore"):  # No chance of either counts as none.
            logs = np.nan_to_num(
                law.logsf(amounts)[:, None] - law.logsf(limits * JUST_UNDER), nan=-np.inf
            )
        return np.exp(np.minimum(logs, 0)) @ repeats / len(self)

    def restated(self, amounts: Array, own: Array) -> Array:
        """For each of these losses, the one that is as rare above the lowest threshold."""
        rarity = (self.survival(amounts) + self.survival(amounts / JUST_UNDER**2)) / 2
        chances = np.minimum(rarity / self.survival(own), 1)
        return np.interp(-chances, -self.survival(self.amounts), self.amounts)

    @cached_property
    def _reaching(self) -> Array:
        """The weight of the losses from each one up, and then zero."""
        return np.append(np.cumsum(self.weights[::-1])[::-1], 0)


Amounts = ArrayLike | Sample


def _at_risk(amounts: Array, own: Array) -> Counts:
    """For each of the sorted amounts, the losses from it up that would have been seen at it."""
    return np.sort(own).searchsorted(amounts, side="right") - np.arange(len(amounts))
