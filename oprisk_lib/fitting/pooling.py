"""Partial pooling of the tails of several units.

By partial pooling, a unit borrows from other units' losses as far as the data show them alike. The
units are clustered into groups whose large losses look alike, and each group's pooled losses get a
model average of their own. A unit's severity posterior is then a mixture of the average for its
losses alone and those of the groups. External losses that are used as evidence are one more group.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from oprisk_lib.fitting.averaging import (
    ModelAverage,
    average_tails,
)
from oprisk_lib.fitting.posterior import SeverityPosterior, TailSource
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.tail_families import Priors

# For two unlike units, the difference in the log odds of their hazards is a Gaussian process. It
# has this standard deviation, and this correlation length in cumulative hazard.
DIFFERENCE = 0.4
SPAN = 2.0
# Given that two units are alike, the prior probability that this holds for losses of every size.
ALIKE_THROUGHOUT = 0.7
FEWEST_COMPARED = 20
LEAST_WEIGHT = 0.02
EXTERNAL_ODDS = 1.0  # The prior odds that external losses are like the unit's.
FEWEST_BESIDE_EXTERNAL = 5


def pooled_posteriors(
    samples: Mapping[str, Sample],
    priors: Mapping[str, Priors],
    external: Mapping[str, Sample] | None = None,
) -> dict[str, SeverityPosterior]:
    """The partially pooled severity posterior of each unit that has `priors`, by name.

    `samples` has the losses of every unit that can be pooled with. `external` has the external
    losses of the units that use them as evidence.
    """

    @cache
    def pooled(names: tuple[str, ...]) -> Sample:
        return Sample.pooled([samples[name] for name in names])

    @cache
    def averaged(names: tuple[str, ...], tail_priors: Priors) -> ModelAverage:
        return average_tails(pooled(names), tail_priors)

    def odds(name: str, groups: list[tuple[str, ...]]) -> list[list[tuple[float, float]]]:
        """For each group, the starts from which the unit may be like it, with their log odds.

        The prior odds grow with the group's size: the more alike the other units are, the likelier
        it is that this one is too.
        """
        others = [tuple(one for one in group if one != name) for group in groups]
        count = sum(map(bool, others))
        return [
            _pooling_odds(samples[name], pooled(group), len(group) / count) if group else []
            for group in others
        ]

    groups: list[tuple[str, ...]] = []
    for name in sorted(samples, key=lambda name: -len(samples[name])):
        totals = [logsumexp([-np.inf, *(log for _, log in one)]) for one in odds(name, groups)]
        if max(totals, default=0) > 0:
            groups[int(np.argmax(totals))] += (name,)
        else:
            groups.append((name,))

    def posterior(name: str, external_losses: Sample | None = None) -> SeverityPosterior:
        options: list[tuple[tuple[str, ...], float, float]] = [((name,), 0, 0)]
        for group, found in zip(groups, odds(name, groups), strict=True):
            options += [(group, start, log_odds) for start, log_odds in found]
        if external_losses:
            # The odds are against all the internal options together, however many there are.
            internal = logsumexp([log_odds for _, _, log_odds in options])
            found = _pooling_odds(
                samples[name], external_losses, EXTERNAL_ODDS, FEWEST_BESIDE_EXTERNAL
            )
            options += [((), start, internal + log_odds) for start, log_odds in found]
        weights = softmax([log_odds for _, _, log_odds in options])
        weights[weights < min(LEAST_WEIGHT, weights.max())] = 0

        @cache
        def average_of(group: tuple[str, ...]) -> ModelAverage:
            if external_losses and not group:
                return average_tails(Sample.pooled([samples[name], external_losses]), priors[name])
            return averaged(group, priors[name])

        sources = [
            TailSource(group, average_of(group), start, float(weight / weights.sum()), not group)
            for (group, start, _), weight in zip(options, weights, strict=True)
            if weight
        ]
        return SeverityPosterior(
            samples[name], sources, posterior(name) if external_losses else None
        )

    return {name: posterior(name, (external or {}).get(name)) for name in priors}


def _pooling_odds(
    sample: Sample, other: Sample, prior: float, fewest: int = FEWEST_COMPARED // 2
) -> list[tuple[float, float]]:
    """Amounts from which two samples may share a distribution, each with its posterior log odds.

    `prior` is the prior odds. In each of many bins, the Mantel-Haenszel score compares the two
    samples' hazards. If the distributions are the same, the scores are independent standard
    normals. If not, neighbouring scores are correlated.
    """
    floor = max(sample.threshold, other.threshold)
    both = [one.amounts[one.amounts.searchsorted(floor) :] for one in (sample, other)]
    if len(both[0]) < fewest or len(both[1]) < FEWEST_COMPARED:
        return []
    marks = [one[-np.geomspace(1, len(one), 25).round().astype(np.intp)] for one in both]
    edges = np.unique(np.concatenate(marks))
    # Losses that reach each edge: amounts that differ by rounding alone count as equal.
    lower = edges * (1 - 1e-9)
    (at_risk, sample_stops), (others, other_stops) = (
        one.risk_sets(lower) for one in (sample, other)
    )
    reach = at_risk + others
    stops = sample_stops + other_stops
    share = at_risk / np.maximum(reach, 1)
    variances = stops * share * (1 - share) * (reach - stops) / np.maximum(reach - 1, 1)
    errors = np.sqrt(variances)
    scores = (sample_stops - stops * share) / np.where(variances > 0, errors, 1)

    ours, theirs = (
        len(one.completed) - one.completed.searchsorted(lower) for one in (sample, other)
    )
    fewer = np.minimum(ours / ours[0], theirs / theirs[0])
    hazards = -np.log(np.maximum(fewer, 1e-12))
    covariance = DIFFERENCE**2 * np.exp(-np.abs(hazards - hazards[:, None]) / SPAN)
    factor = np.linalg.cholesky(np.eye(len(edges)) + errors * covariance * errors[:, None])
    whitened = solve_triangular(factor, scores, lower=True)
    unlike = (scores**2 - whitened**2) / 2 - np.log(np.diag(factor))
    unlike_from = np.cumsum(unlike[::-1])[::-1]

    quarterings = np.searchsorted(-ours, -ours[0] / 4.0 ** np.arange(1, 12))
    enough = np.flatnonzero(np.minimum(at_risk, others) >= FEWEST_COMPARED)
    later = np.intersect1d(quarterings, enough[1:])
    shares = {int(at): (1 - ALIKE_THROUGHOUT) / len(later) for at in later}
    shares = {0: 1 - sum(shares.values())} | shares
    starts = np.append(max(floor, np.finfo(float).tiny), edges[1:] * (1 - 1e-9))
    return [
        (float(starts[at]), np.log(prior * one) - unlike_from[at]) for at, one in shares.items()
    ]
