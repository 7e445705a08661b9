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

from oprisk_lib.aggregation.correlation import Resolver, by_name
from oprisk_lib.aggregation.memo import knots
from oprisk_lib.capital.settings import InsuranceSettings, Layer, Policy
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.distributions.base import integrate


@dataclass(frozen=True)
class Cover:
    """A policy, and for each part of the model whether it is `covered`."""

    policy: Policy
    covered: NDArray[np.bool_]


def covers(settings: InsuranceSettings, names: list[str], named: Resolver | None) -> list[Cover]:
    """In the order in which they pay."""
    named, found = named or by_name(names), []
    for index, policy in enumerate(settings.policies):
        where = f"insurance.policies.{index}.units"
        units = named(policy.units, where) if policy.units else names
        found.append(Cover(policy, np.isin(names, units)))

    def turn(cover: Cover) -> tuple[bool, float]:
        terms = cover.policy.per_loss or cover.policy.per_year or Layer()
        return not cover.policy.per_loss, -terms.deductible

    return sorted(found, key=turn)


def insured_parts(
    settings: InsuranceSettings | None, names: list[str], named: Resolver | None
) -> list[str]:
    policies = covers(settings, names, named) if settings else []
    return [name for i, name in enumerate(names) if any(cover.covered[i] for cover in policies)]


def recovered(gross: Array, claims: Mapping[int, Array], policies: list[Cover]) -> Array:
    """What is credited after haircuts, with a row for each part and a column for each year.

    `claims` are the sums due under the terms per loss, by the policy's place. A year's payment is
    shared among the parts in proportion to their claims.
    """
    left, credited = gross.copy(), np.zeros_like(gross)
    for place, cover in enumerate(policies):
        paid = np.minimum(claims.get(place, left), left) * cover.covered[:, None]
        if terms := cover.policy.per_year:
            claimed = paid.sum(axis=0)
            due = np.clip(claimed - terms.deductible, 0, terms.limit or np.inf)
            paid *= due / np.where(claimed > 0, claimed, 1)
        left -= paid
        credited += (1 - cover.policy.haircut) * paid
    return credited


@dataclass(frozen=True)
class Ramp:
    """A function of a loss that is zero at zero, and has `slopes[i]` from `starts[i]` on."""

    starts: Array
    slopes: Array

    @property
    def heights(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.slopes[:-1] * np.diff(self.starts))])

    def __call__(self, x: ArrayLike) -> Array:
        x = np.asarray(x, float)
        beyond = self.slopes[-1] * np.maximum(x - self.starts[-1], 0) if self.slopes[-1] else 0
        return np.interp(x, self.starts, self.heights) + beyond

    def inverse(self, y: ArrayLike) -> Array:
        """The largest loss whose value is at most y >= 0, which is infinite if all are."""
        heights, y = self.heights, np.asarray(y, float)
        piece = np.searchsorted(heights, y, side="right") - 1
        rise, slope = y - heights[piece], self.slopes[piece]
        return self.starts[piece] + np.where(slope > 0, rise / np.where(slope, slope, 1), np.inf)


def per_loss(policies: list[Cover], part: int) -> tuple[dict[int, Ramp], Ramp]:
    """The claim on each policy, by its place, for a loss of this `part`; and what is retained."""
    starts, owners = [0.0], [-1]  # The pieces of a loss, and the policy that takes each, if any.

    def cut(amount: float) -> int:
        piece = int(np.searchsorted(starts, amount, side="right"))
        if starts[piece - 1] == amount:
            return piece - 1
        starts.insert(piece, amount)
        owners.insert(piece, owners[piece - 1])
        return piece

    for place, cover in enumerate(policies):
        if (terms := cover.policy.per_loss) and cover.covered[part]:
            piece, room = cut(terms.deductible), terms.limit or np.inf
            while room > 0 and piece < len(starts):
                if owners[piece] < 0:
                    width = np.diff([*starts, np.inf])[piece]
                    if room < width:
                        cut(starts[piece] + room)
                    owners[piece], room = place, room - width if room > width else 0
                piece += 1
    edges = np.array(starts)
    claims = {p: Ramp(edges, 1.0 * np.equal(owners, p)) for p in sorted(set(owners) - {-1})}
    kept = [policies[owner].policy.haircut if owner >= 0 else 1.0 for owner in owners]
    return claims, Ramp(edges, np.array(kept))


@dataclass(frozen=True)
class Ramped(Severity):
    """The severity `ramp(X)`, for the engines alone: it is neither fitted nor written to a file."""

    law: Severity
    ramp: Ramp

    def logpdf(self, x: ArrayLike) -> Array:
        raise TypeError("An insured loss has atoms as well as a density, so it has no likelihood.")

    def spec(self) -> dict[str, Any]:
        raise TypeError("A model file holds losses gross of insurance.")

    def brief(self) -> str:
        return f"part of {self.law.brief()}, by the terms of insurance"

    def sf(self, x: ArrayLike) -> Array:
        gross = self.ramp.inverse(np.maximum(x, 0))
        reached = np.isfinite(gross)
        return np.where(reached, self.law.sf(np.where(reached, gross, 1)), 0)

    def logsf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(x))

    def isf(self, q: ArrayLike) -> Array:
        return self.ramp(self.law.isf(q))

    def mean_above(self, x: float) -> float:
        """Each piece adds its slope times the area under the gross survival function."""
        first = float(self.ramp.inverse(x))
        if np.isinf(first):
            return 0.0
        edges = np.concatenate([[first], self.ramp.starts[self.ramp.starts > first]])
        slopes, last = self.ramp.slopes[-len(edges) :], float(edges[-1])
        mean = x * float(self.sf(x))
        if len(edges) > 1:
            mean += float(np.sum(slopes[:-1] * integrate(self.law.sf, edges, knots(self.law))))
        if slopes[-1]:
            mean += slopes[-1] * (self.law.mean_above(last) - last * float(self.law.sf(last)))
        return mean

    def knots(self) -> Array:
        return np.concatenate([self.ramp(knots(self.law)), self.ramp.heights])
