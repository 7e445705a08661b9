"""What the policies pay on a loss and on a year.

Policies with terms per loss pay first, and then those with annual terms alone. Of each kind the
highest deductible goes first, and each policy applies its terms to what is left. Layers written
one above another then pay as written, and no part of a loss is recovered twice.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oprisk_lib.aggregation.dependence import Resolver, by_name
from oprisk_lib.aggregation.memo import knots
from oprisk_lib.capital.settings import InsuranceSettings, Layer, Policy
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.distributions.base import DirectSurvival, integrate


@dataclass(frozen=True)
class PolicyCover:
    """A policy, and for each part of the model whether it is `covered`."""

    policy: Policy
    covered: NDArray[np.bool_]


def covers(
    settings: InsuranceSettings, names: list[str], named: Resolver | None
) -> list[PolicyCover]:
    """The policies of `settings` in the order in which they pay, for the parts `names`.

    `named` resolves the names of units in a policy. By default they must be among `names`.
    """
    named = named or by_name(names)
    found = []
    for index, policy in enumerate(settings.policies):
        where = f"insurance.policies.{index}.units"
        units = named(policy.units, where) if policy.units else names
        found.append(PolicyCover(policy, np.isin(names, units)))

    def turn(cover: PolicyCover) -> tuple[bool, float]:
        terms = cover.policy.per_loss or cover.policy.per_year or Layer()
        return not cover.policy.per_loss, -terms.deductible

    return sorted(found, key=turn)


def insured_parts(
    settings: InsuranceSettings | None, names: list[str], named: Resolver | None
) -> list[str]:
    """Those of the parts `names` that some policy covers. See `covers`."""
    policies = covers(settings, names, named) if settings else []
    return [name for i, name in enumerate(names) if any(cover.covered[i] for cover in policies)]


def recovered(gross: Array, claims: Mapping[int, Array], policies: list[PolicyCover]) -> Array:
    """The recoveries after haircuts on `gross`, which has parts in rows and years in columns.

    `claims` has the sums due under terms per loss, by the index of the policy. A year's payment is
    shared among the parts in proportion to their claims.
    """
    left = gross.copy()
    credited = np.zeros_like(gross)
    for place, cover in enumerate(policies):
        paid = np.minimum(claims.get(place, left), left) * cover.covered[:, None]
        terms = cover.policy.per_year
        if terms:
            claimed = paid.sum(axis=0)
            due = np.clip(claimed - terms.deductible, 0, terms.limit or np.inf)
            paid *= due / np.where(claimed > 0, claimed, 1)
        left -= paid
        credited += (1 - cover.policy.haircut) * paid
    return credited


@dataclass(frozen=True)
class Ramp:
    """A piecewise linear function of a loss, zero at zero, with `slopes[i]` from `starts[i]` on."""

    starts: Array
    slopes: Array

    @property
    def heights(self) -> Array:
        """The function's values at `starts`."""
        return np.concatenate([[0], np.cumsum(self.slopes[:-1] * np.diff(self.starts))])

    def __call__(self, x: ArrayLike) -> Array:
        x = np.asarray(x, float)
        beyond = self.slopes[-1] * np.maximum(x - self.starts[-1], 0) if self.slopes[-1] else 0
        return np.interp(x, self.starts, self.heights) + beyond

    def inverse(self, y: ArrayLike) -> Array:
        """The largest loss whose value is at most y >= 0, which is infinite if all are."""
        heights = self.heights
        y = np.asarray(y, float)
        piece = np.searchsorted(heights, y, side="right") - 1
        rise = y - heights[piece]
        slope = self.slopes[piece]
        return self.starts[piece] + np.where(slope > 0, rise / np.where(slope, slope, 1), np.inf)


def per_loss(policies: list[PolicyCover], part: int) -> tuple[dict[int, Ramp], Ramp]:
    """For one loss of the `part` with this index: the claim on each policy, and what is kept.

    The claims are keyed by the policy's index in `policies`.
    """
    starts = [0.0]  # Where each layer of a loss begins.
    owners = [-1]  # The policy that pays each layer, or -1.

    def cut(amount: float) -> int:
        piece = int(np.searchsorted(starts, amount, side="right"))
        if starts[piece - 1] == amount:
            return piece - 1
        starts.insert(piece, amount)
        owners.insert(piece, owners[piece - 1])
        return piece

    for place, cover in enumerate(policies):
        terms = cover.policy.per_loss
        if terms and cover.covered[part]:
            piece = cut(terms.deductible)
            room = terms.limit or np.inf
            while room > 0 and piece < len(starts):
                if owners[piece] < 0:
                    width = np.diff([*starts, np.inf])[piece]
                    if room < width:
                        cut(starts[piece] + room)
                    owners[piece] = place
                    room = room - width if room > width else 0
                piece += 1
    edges = np.array(starts)
    claims = {p: Ramp(edges, 1.0 * np.equal(owners, p)) for p in sorted(set(owners) - {-1})}
    kept = [policies[owner].policy.haircut if owner >= 0 else 1.0 for owner in owners]
    return claims, Ramp(edges, np.array(kept))


@dataclass(frozen=True)
class Ramped(DirectSurvival):
    """The severity `ramp(X)`, for the engines alone: it is neither fitted nor written to a file."""

    base: Severity
    ramp: Ramp

    def logpdf(self, x: ArrayLike) -> Array:
        raise TypeError("An insured loss has atoms as well as a density, so it has no likelihood.")

    def spec(self) -> dict[str, Any]:
        raise TypeError("A model file holds losses gross of insurance.")

    def brief(self) -> str:
        return f"part of {self.base.brief()}, by the terms of insurance"

    def sf(self, x: ArrayLike) -> Array:
        gross = self.ramp.inverse(np.maximum(x, 0))
        reached = np.isfinite(gross)
        return np.where(reached, self.base.sf(np.where(reached, gross, 1)), 0)

    def isf(self, q: ArrayLike) -> Array:
        return self.ramp(self.base.isf(q))

    def mean_above(self, x: float) -> float:
        """Each piece adds its slope times the area under the gross survival function."""
        first = float(self.ramp.inverse(x))
        if np.isinf(first):
            return 0.0
        edges = np.concatenate([[first], self.ramp.starts[self.ramp.starts > first]])
        slopes = self.ramp.slopes[-len(edges) :]
        last = float(edges[-1])
        mean = x * float(self.sf(x))
        if len(edges) > 1:
            mean += float(np.sum(slopes[:-1] * integrate(self.base.sf, edges, knots(self.base))))
        if slopes[-1]:
            mean += slopes[-1] * self.base.stop_loss(last)
        return mean

    def knots(self) -> Array:
        return np.concatenate([self.ramp(knots(self.base)), self.ramp.heights])
