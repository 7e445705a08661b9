"""A sample of losses that is left-truncated at their thresholds, and may be right-censored."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from oprisk_lib.distributions import Array, Capped, Counts, Mixture, Severity
from oprisk_lib.errors import InputError

JUST_UNDER = 1 - 1e-9  # A loss that equals its threshold is recorded.
MOST_IMPLIED = 20_000_000
FEWEST_BALANCED = 50
FEWEST_FOR_MIX = 20  # The mix of the largest losses is taken from no fewer.
LIMIT_QUANTILES = 20  # The distribution of the censoring limits is represented by so many.

Marks = NDArray[np.bool_]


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
        highest threshold they are 1, or the `mix`.
    mix
        If the losses' segments were recorded for different times, each loss's weight in the coming
        year, from 1 up. It is part of the `weights`. Only model averaging and the forecast allow
        for it, so any other fit takes the `balanced` sample.
    censored
        Which losses were at least their amount, or None if all are exact. Among equal amounts they
        come last. The `weights` are of the amounts as recorded; `survival` and `completed` then
        pass a censored loss's weight on to the larger losses, as Kaplan and Meier's estimate does.
    """

    amounts: Array = field(repr=False)
    threshold: float
    truncation: Array | None = field(repr=False)
    weights: Array = field(repr=False)
    mix: Array | None = field(default=None, repr=False)
    censored: Marks | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        amounts: "Amounts",
        threshold: float = 0.0,
        truncation: Array | None = None,
        mix: Array | None = None,
        censored: Marks | None = None,
    ) -> "Sample":
        """A sample of `amounts` from `threshold` up, in any order.

        `truncation` has each loss's threshold, if they differ, and `mix` its relative weight.
        `censored` marks the amounts that are lower bounds. A `Sample` is returned as it is.
        """
        if isinstance(amounts, Sample):
            return amounts
        amounts = np.asarray(amounts, float)
        if censored is None or not censored.any():
            order, censored = np.argsort(amounts, kind="stable"), None
        else:
            order = np.lexsort((censored, amounts))
            censored = censored[order]
        amounts = amounts[order]
        mix = mix[order] / mix.min() if mix is not None and len(mix) and np.ptp(mix) else None
        own = np.ones(len(amounts)) if mix is None else mix
        if truncation is None or not (truncation > threshold).any():
            return cls(amounts, threshold, None, own, mix, censored)
        truncation = np.clip(truncation[order], threshold, amounts)
        others = _at_risk(amounts, truncation, own) - own
        reaching = np.cumprod(1 + (own / (others + 1))[::-1])[::-1]
        if reaching[0] > MOST_IMPLIED:
            raise InputError(
                f"Losses recorded from {threshold:,.10g} and from {truncation.max():,.10g} "
                "have too few sizes in common to be modelled together. Raise the lowest step of "
                "data.threshold, or give those losses a unit of their own."
            )
        weights = np.where(amounts > truncation.max(), own, -np.diff(reaching, append=1))
        return cls(amounts, threshold, truncation, weights, mix, censored)

    @classmethod
    def of_losses(
        cls, losses: pd.DataFrame, threshold: float, mix: Array | None = None
    ) -> "Sample":
        """The sample in a table of `losses`, with `amount` and any `threshold` and `censored`."""
        truncation = losses["threshold"].to_numpy() if "threshold" in losses else None
        censored = losses["censored"].to_numpy() if "censored" in losses else None
        return cls.of(losses["amount"].to_numpy(), threshold, truncation, mix, censored)

    @classmethod
    def pooled(cls, samples: Sequence["Sample"]) -> "Sample":
        """The `samples` as one, from the highest of their `threshold` values up."""
        floor = max(one.threshold for one in samples)
        amounts = np.concatenate([one.amounts for one in samples])
        truncation = np.concatenate([one.thresholds for one in samples])
        mix = np.concatenate([one.mix_weights for one in samples])
        censored = np.concatenate([one.is_censored for one in samples])
        kept = amounts >= floor
        return cls.of(amounts[kept], floor, truncation[kept], mix[kept], censored[kept])

    def __len__(self) -> int:
        return len(self.amounts)

    @property
    def thresholds(self) -> Array:
        """The collection threshold of each loss, always as an array."""
        return np.full(len(self), self.threshold) if self.truncation is None else self.truncation

    @property
    def mix_weights(self) -> Array:
        """The `mix`, always as an array."""
        return np.ones(len(self)) if self.mix is None else self.mix

    @property
    def is_censored(self) -> Marks:
        """Whether each loss is `censored`, always as an array."""
        return np.zeros(len(self), bool) if self.censored is None else self.censored

    @property
    def exact(self) -> Array:
        """The amounts that are not censored."""
        return self.amounts if self.censored is None else self.amounts[~self.censored]

    @cached_property
    def balanced(self) -> "Sample":
        """A sample of Kish's effective size that has the `mix` without weights.

        The weighted losses are cut into equal slices, and each gives its geometric mean. That keeps
        the mean of the logs, and is continuous in the losses.
        """
        mix = self.mix
        if mix is None:
            return self
        size = max(round(mix.sum() ** 2 / (mix @ mix)), min(len(self), FEWEST_BALANCED))
        ends = np.cumsum(np.append(0, mix))
        cuts = np.linspace(0, ends[-1], size + 1)
        logs = np.interp(cuts, ends, np.cumsum(np.append(0, mix * np.log(self.amounts))))
        first, middle, last = (
            ends.searchsorted(cuts[:-1] + share * cuts[1]) - 1 for share in (1e-6, 0.5, 1 - 1e-6)
        )
        # Clipping keeps equal amounts exactly equal.
        amounts = np.exp(np.diff(logs) / cuts[1]).clip(self.amounts[first], self.amounts[last])
        censored = self.is_censored[middle]
        amounts[censored] = self.amounts[middle[censored]]
        return Sample.of(amounts, self.threshold, self.thresholds[middle], censored=censored)

    @cached_property
    def completed(self) -> Array:
        """The amounts with unrecorded losses imputed, by repeating each according to its weight.

        The last `unresolved` of them are lower bounds.
        """
        if self.censored is None and np.all(self.weights == 1):
            return self.amounts
        reaching = np.round(self._reaching).astype(np.intp)
        return np.repeat(self.amounts, -np.diff(reaching))

    @property
    def masses(self) -> Array:
        """The `weights`, with those of censored losses passed on, unless there is no larger."""
        return self.weights if self.censored is None else -np.diff(self._reaching)

    @property
    def unresolved(self) -> int:
        """How many of the `completed` losses are known only to be at least the largest amount."""
        return 0 if self.censored is None or not self.censored[-1] else round(self._reaching[-2])

    @cached_property
    def limits(self) -> Array:
        """Equally likely limits at which a loss would be censored, ascending. Infinity is none."""
        shares = 1 - (np.arange(LIMIT_QUANTILES) + 0.5) / LIMIT_QUANTILES
        places = np.searchsorted(-self._observable[1:], -shares)
        return np.append(self.amounts, np.inf)[places]

    def as_recorded(self, severity: Severity) -> Severity:
        """The distribution of the amounts that would be recorded of losses from `severity`."""
        limits, repeats = np.unique(self.limits, return_counts=True)
        parts = [Capped(severity, limit) if limit < np.inf else severity for limit in limits]
        return Mixture(tuple(repeats / repeats.sum()), tuple(parts)) if parts[1:] else parts[0]

    @property
    def effective_size(self) -> int:
        """Kish's effective sample size, (sum of weights)² / (sum of squared weights)."""
        return round(self.weights.sum() ** 2 / (self.weights @ self.weights))

    def split(self, splice_point: float) -> tuple["Sample", "Sample"]:
        """The body, up to and including the `splice_point`, and the tail above it.

        A loss that is censored under that point could be in either, so it only adds to the weights.
        """
        if self.mix is not None:
            return self.balanced.split(splice_point)
        at = self.amounts.searchsorted(splice_point, side="right")
        rows = np.flatnonzero(~self.is_censored[:at])
        truncation = (
            None
            if self.truncation is None
            else np.minimum(self.truncation[rows], splice_point * (1 - 1e-6))
        )
        body = Sample(self.amounts[rows], self.threshold, truncation, self.masses[rows])
        censored = self.is_censored[at:]
        return body, Sample.of(
            self.amounts[at:], splice_point, self.thresholds[at:], None, censored
        )

    def survival(self, amounts: ArrayLike) -> Array:
        """The product-limit estimate of P(X >= x) at the `amounts`. It is never zero."""
        places = self.amounts.searchsorted(np.multiply(amounts, JUST_UNDER))
        return (self._reaching[places] + 1) / (self._reaching[0] + 1)

    def log_variance(self, amounts: ArrayLike) -> Array:
        """The variance of the log of `survival` at the `amounts`, by Greenwood's formula."""
        at_risk = _at_risk(self.amounts, self.thresholds, np.ones(len(self)))
        sums = np.append(0, np.cumsum(~self.is_censored / (at_risk * (at_risk + 1.0))))
        return sums[self.amounts.searchsorted(np.multiply(amounts, JUST_UNDER))]

    def risk_sets(self, edges: Array) -> tuple[Counts, Counts]:
        """For each of the `edges`, the losses at risk, and how many end before the next edge.

        A loss is at risk at the edges from its collection threshold up to its amount. A censored
        one ends nowhere, and is at risk only where it passes the middle of the bin.
        """
        if self.mix is not None:
            return self.balanced.risk_sets(edges)
        first = edges.searchsorted(self.thresholds * JUST_UNDER**2)
        last = edges.searchsorted(self.amounts, side="right") - 1
        censored = self.is_censored
        last[censored] = np.sqrt(edges[:-1] * edges[1:]).searchsorted(self.amounts[censored]) - 1
        seen = last >= first
        entries, exits, stops = (
            np.bincount(at, minlength=len(edges))
            for at in (first[seen], last[seen], last[seen & ~censored])
        )
        return np.cumsum(entries - exits) + exits, stops

    def share_beyond(self, severity: Severity, amounts: Array) -> Array:
        """The share of the recorded losses that `severity` expects to reach the `amounts`."""
        dilution = self._observable[self.amounts.searchsorted(amounts)]
        if self.mix is not None:
            above = np.maximum(len(self) - self.amounts.searchsorted(amounts), FEWEST_FOR_MIX)
            means = np.cumsum(self.mix[::-1]) / np.arange(1, len(self) + 1)
            dilution *= means[-1] / means[np.minimum(above, len(self)) - 1]
        if self.truncation is None:
            return dilution * severity.sf(amounts)
        limits, repeats = np.unique(self.truncation, return_counts=True)
        with np.errstate(invalid="ignore"):  # No chance of either counts as none.
            logs = np.nan_to_num(
                severity.logsf(amounts)[:, None] - severity.logsf(limits * JUST_UNDER),
                nan=-np.inf,
            )
        return dilution * (np.exp(np.minimum(logs, 0)) @ repeats) / len(self)

    def restated(self, amounts: Array, truncation: Array) -> Array:
        """Map `amounts` to the same quantiles above the lowest threshold.

        `truncation` has the threshold at which each was truncated.
        """
        survival = (self.survival(amounts) + self.survival(amounts / JUST_UNDER**2)) / 2
        chances = np.minimum(survival / self.survival(truncation), 1)
        return np.interp(-chances, -self.survival(self.amounts), self.amounts)

    @cached_property
    def _reaching(self) -> Array:
        """The weight of the losses that are truly as large as each one, and then zero."""
        return np.append(np.cumsum(self.weights[::-1])[::-1] / self._observable[:-1], 0)

    @cached_property
    def _observable(self) -> Array:
        """The probability that a loss is not censored before each amount, and then after all."""
        leaving = self.is_censored * self.weights / np.cumsum(self.weights[::-1])[::-1]
        return np.cumprod(np.append(1, 1 - leaving))


Amounts = ArrayLike | Sample


def _at_risk(amounts: Array, truncation: Array, weights: Array) -> Array:
    """For each of the sorted `amounts`, the weight of the losses with threshold <= it <= amount."""
    order = np.argsort(truncation)
    entered = np.cumsum(weights[order])[truncation[order].searchsorted(amounts, side="right") - 1]
    return entered - np.cumsum(weights) + weights
