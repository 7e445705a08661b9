"""The evidence that samples of losses share a distribution, from a comparison of their hazards."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.sample import JUST_UNDER, Sample

# For two unlike samples, the difference in the log odds of their hazards is a Gaussian process in
# the cumulative hazard. It has one of these standard deviations, and this correlation length.
DIFFERENCES = (0.4, 1.0)
SPAN = 2.0
KNOTS = np.arange(13.0)  # The process is linear between these cumulative hazards.
BINS = 200  # So narrow that it hardly matters where their edges fall.


def risk_sets(samples: Sequence[Sample], floor: float = 0.0) -> tuple[Array, Array]:
    """Each sample's losses at risk, and those that end, in common bins from `floor` up."""
    amounts = np.sort(np.concatenate([sample.amounts for sample in samples]))
    amounts = amounts[amounts >= floor]
    ranks = np.geomspace(1, len(amounts), BINS).round().astype(np.intp)
    edges = np.unique(amounts[-ranks]) * JUST_UNDER
    at_risk, stops = np.swapaxes([sample.risk_sets(edges) for sample in samples], 0, 1)
    return at_risk.astype(float), stops.astype(float)


def log_bayes_factors(at_risk: Array, stops: Array, others: Array, other_stops: Array) -> Array:
    """The log Bayes factor for one distribution against two, for each row of risk sets.

    One sample has losses `at_risk` in each bin, of which `stops` end there. The other has `others`
    and `other_stops`. The Mantel-Haenszel scores that compare them are taken to be normal.
    """
    reach = at_risk + others
    ending = stops + other_stops
    share = at_risk / np.maximum(reach, 1)
    scores = stops - ending * share
    variances = ending * share * (1 - share) * (reach - ending) / np.maximum(reach - 1, 1)

    steps = ending / np.maximum(reach, 1)
    hazards = np.minimum(np.cumsum(steps, axis=-1) - steps / 2, KNOTS[-1])
    hats = np.maximum(1 - np.abs(hazards[..., None] - KNOTS), 0)
    basis = hats @ np.linalg.cholesky(np.exp(-np.abs(KNOTS - KNOTS[:, None]) / SPAN))
    sizes, directions = np.linalg.eigh(basis.mT @ (variances[..., None] * basis))
    projected = (scores[..., None, :] @ basis @ directions)[..., 0, :]
    unlike = [
        np.sum(projected**2 / (sizes + spread**-2) - np.log1p(sizes * spread**2), axis=-1) / 2
        for spread in DIFFERENCES
    ]
    return np.log(len(unlike)) - logsumexp(unlike, axis=0)
