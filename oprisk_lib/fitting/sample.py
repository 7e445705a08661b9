"""A left-truncated sample of losses, whose collection thresholds may differ."""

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
    """A left-truncated sample. Build one with `Sample.of`.

    Attributes
    ----------
    amounts
        The losses, ascending.
    threshold
        The lowest collection threshold.
    truncation
        The collection threshold of each loss, or None if that is `threshold` for all.
    weights
        How many losses each recorded one represents, itself included. They are the Lynden-Bell
        product-limit estimate, with one more loss at risk so that none can be infinite. Above the
        highest threshold they are 1.
    """

    amounts: Array = field(repr=False)
    threshold: float
    truncation: Array | None = field(repr=False)
    weights: Array = field(repr=False)

    @classmethod
    def of(
        cls, amounts: "Amounts", threshold: float = 0.0, truncation: Array | None = None
    ) -> "Sample":
        """A sample of `amounts` from `threshold` up, in any order.

        `truncation` has each loss's threshold, if they differ. A `Sample` is returned as it is.
        """
        if isinstance(amounts, Sample):
            return amounts
        amounts = np.asarray(amounts, float)
        if truncation is None or not (truncation > threshold).any():
            return cls(np.sort(amounts), threshold, None, np.ones(len(amounts)))
        order = np.argsort(amounts, kind="stable")
        amounts, truncation = amounts[order], np.clip(truncation, threshold, amounts)[order]
        reaching = np.cumprod(1 + 1 / _at_risk(amounts, truncation)[::-1])[::-1]
        if reaching[0] > MOST_IMPLIED:
            raise InputError(
                f"Losses recorded from {threshold:,.10g} and from {truncation.max():,.10g} "
                "have too few sizes in common to be modelled together. Raise the lowest step of "
                "data.threshold, or give those losses a unit of their own."
            )
        weights = np.where(amounts > truncation.max(), 1, -np.diff(reaching, append=1))
        return cls(amounts, threshold, truncation, weights)

    @classmethod
    def of_losses(cls, losses: pd.DataFrame, threshold: float) -> "Sample":
        """The sample in a table of `losses`, with columns `amount` and optionally `threshold`."""
        truncation = losses["threshold"].to_numpy() if "threshold" in losses else None
        return cls.of(losses["amount"].to_numpy(), threshold, truncation)

    @classmethod
    def pooled(cls, samples: Sequence["Sample"]) -> "Sample":
        """The `samples` as one, from the highest of their `threshold` values up."""
        floor = max(one.threshold for one in samples)
        amounts = np.concatenate([one.amounts for one in samples])
        truncation = np.concatenate([one.thresholds for one in samples])
        return cls.of(amounts[amounts >= floor], floor, truncation[amounts >= floor])

    def __len__(self) -> int:
        return len(self.amounts)

    @property
    def thresholds(self) -> Array:
        """The collection threshold of each loss, always as an array."""
        return np.full(len(self), self.threshold) if self.truncation is None else self.truncation

    @cached_property
    def completed(self) -> Array:
        """The amounts with unrecorded losses imputed, by repeating each according to its weight."""
        if self.truncation is None:
            return self.amounts
        reaching = np.round(self._reaching).astype(np.intp)
        return np.repeat(self.amounts, -np.diff(reaching))

    @property
    def effective_size(self) -> int:
        """Kish's effective sample size, (sum of weights)² / (sum of squared weights)."""
        return round(self.weights.sum() ** 2 / (self.weights @ self.weights))

    def split(self, splice_point: float) -> tuple["Sample", "Sample"]:
        """The body, up to and including the `splice_point`, and the tail above it."""
        at = self.amounts.searchsorted(splice_point, side="right")
        truncation = (
            None
            if self.truncation is None
            else np.minimum(self.truncation[:at], splice_point * (1 - 1e-6))
        )
        body = Sample(self.amounts[:at], self.threshold, truncation, self.weights[:at])
        return body, Sample.of(self.amounts[at:], splice_point, self.thresholds[at:])

    def survival(self, amounts: ArrayLike) -> Array:
        """The product-limit estimate of P(X >= x) at the `amounts`. It is never zero."""
        places = self.amounts.searchsorted(np.multiply(amounts, JUST_UNDER))
        return (self._reaching[places] + 1) / (self._reaching[0] + 1)

    def log_variance(self, amounts: ArrayLike) -> Array:
        """The variance of the log of `survival` at the `amounts`, by Greenwood's formula."""
        at_risk = _at_risk(self.amounts, self.thresholds)
        sums = np.append(0, np.cumsum(1 / (at_risk * (at_risk + 1.0))))
        return sums[self.amounts.searchsorted(np.multiply(amounts, JUST_UNDER))]

    def risk_sets(self, edges: Array) -> tuple[Counts, Counts]:
        """For each of the `edges`, the losses at risk, and how many end before the next edge.

        A loss is at risk at the edges from its collection threshold up to its amount.
        """
        first = edges.searchsorted(self.thresholds * JUST_UNDER**2)
        last = edges.searchsorted(self.amounts, side="right") - 1
        entries, stops = (
            np.bincount(at[last >= first], minlength=len(edges)) for at in (first, last)
        )
        return np.cumsum(entries - stops) + stops, stops

    def share_beyond(self, severity: Severity, amounts: Array) -> Array:
        """The share of the recorded losses that `severity` expects above each of the `amounts`."""
        if self.truncation is None:
            return severity.sf(amounts)
        limits, repeats = np.unique(self.truncation, return_counts=True)
        with np.errstate(invalid="ignore"):  # No chance of either counts as none.
            logs = np.nan_to_num(
                severity.logsf(amounts)[:, None] - severity.logsf(limits * JUST_UNDER),
                nan=-np.inf,
            )
        return np.exp(np.minimum(logs, 0)) @ repeats / len(self)

    def restated(self, amounts: Array, truncation: Array) -> Array:
        """Map `amounts` to the same quantiles above the lowest threshold.

        `truncation` has the threshold at which each was truncated.
        """
        survival = (self.survival(amounts) + self.survival(amounts / JUST_UNDER**2)) / 2
        chances = np.minimum(survival / self.survival(truncation), 1)
        return np.interp(-chances, -self.survival(self.amounts), self.amounts)

    @cached_property
    def _reaching(self) -> Array:
        """The weight of the losses from each one up, and then zero."""
        return np.append(np.cumsum(self.weights[::-1])[::-1], 0)


Amounts = ArrayLike | Sample


def _at_risk(amounts: Array, truncation: Array) -> Counts:
    """For each of the sorted `amounts`, the number of losses with threshold <= it <= amount."""
    return np.sort(truncation).searchsorted(amounts, side="right") - np.arange(len(amounts))
