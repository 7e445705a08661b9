"""The bins on which every tail model is scored.

The losses are binned by rank. A tail model has to explain the bins above its threshold. The bins
under it are fitted freely, and pay for their degrees of freedom as in the AIC. Every model is
therefore scored on the same data, and all can be compared. The edges, the penalties and the prior
weights are all continuous in the data, so that one more loss cannot make the average jump.

Only exact amounts have ranks. A censored loss survives the bins under its amount, as in a life
table, and the bins end with the largest amount of either kind.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from oprisk_lib.distributions import Array
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.sample import Sample

LARGEST_TAIL = 0.9  # The share of the losses above the lowest threshold.
SMALLEST_TAIL = 15  # The number of losses above the highest.
TOP_RANKS = (1, 2, 3, 5, 7, 10)
WINDOW = 2.0  # An edge is a mean over this many times the square root of its rank on either side.
TIE = 1e-9
CENSORED_BINS = 4


@dataclass(frozen=True)
class Threshold:
    """An `amount` that so many `losses` exceed, and the empirical cumulative `hazard` there.

    `number` counts the thresholds from the highest, which is 0.
    """

    number: int
    amount: float
    losses: int
    hazard: float


@dataclass(frozen=True)
class Bins:
    """The `thresholds` from the lowest up, each with the score of the bins under it.

    A row of `edges` has the bins' ends as log excesses over one threshold. The same row of `counts`
    has the losses in each bin above that threshold, and `survivors` has those that pass each bin.
    The last bin that has a count is narrow, and holds the largest exact amount. Only censored
    losses reach any bins after it.
    """

    thresholds: list[Threshold]
    prior_factors: Array
    body_scores: Array
    edges: Array
    counts: Array
    survivors: Array
    mean_excesses: Array

    @classmethod
    def of(cls, sample: Sample) -> "Bins":
        """Bin the `sample`, with two thresholds for each doubling of the rank.

        Ranks count from the largest loss, so a new loss leaves the bins well above it as they are.
        The lowest bin grows from nothing as losses are added, and so does the prior weight of the
        threshold that ends it.
        """
        is_exact = ~sample.is_censored
        falling = sample.exact[::-1]
        logs = np.log(falling)
        gaps = np.flatnonzero(-np.diff(logs) > TIE) + 1  # The ranks after which the amount falls.
        if not len(gaps) and sample.censored is not None:
            raise InputError(
                f"Of {len(sample):,} losses, {np.sum(~is_exact):,} are censored, which leaves too "
                "few exact amounts for a tail. Model them in a unit with other losses."
            )
        if not len(gaps):
            raise InputError("All the losses are of one amount, so they have no tail to weigh.")

        most = np.clip(LARGEST_TAIL * len(falling), gaps[0], gaps[-1])
        fewest = np.clip(SMALLEST_TAIL, gaps[0], most)
        span = 2 * np.log2(most / fewest)
        numbers = np.arange(int(np.ceil(span - TIE)), -1, -1)
        steps = np.minimum(numbers, span)
        top = np.unique(np.maximum(TOP_RANKS, gaps[0]))[::-1]
        ranks = np.append(fewest * 2 ** (steps / 2), top[top < fewest - TIE])
        edges = _smoothed_edges(falling, gaps, ranks)
        width = min(0.005, (logs[0] - edges[-1]) / 2)
        edges = np.append(edges, [logs[0] - width, logs[0] + width])
        ranks = np.append(ranks, [gaps[0], 0])

        # Where collection thresholds differ, the losses have product-limit weights, and a bin
        # counts for its effective number of losses.
        # The weights of the mix differ between losses of one size. They are averaged over all that
        # reach a bin, as the mean of the few that end in it would bias the hazard.
        weights, mix = sample.weights, sample.mix_weights
        above, squares, mixed, mixed_squares, mass = (
            np.interp(ranks, np.arange(len(logs) + 1), np.cumsum(np.append(0, one[is_exact][::-1])))
            for one in (weights, weights**2 / mix, mix, mix**2, sample.masses)
        )
        mean_weights = np.append(np.diff(squares[:-2]) / np.diff(above[:-2]), [1, 1])
        mean_weights *= mixed_squares[:-1] / mixed[:-1]
        counts, survivors = -np.diff(above) / mean_weights, above[1:] / mean_weights
        if sample.censored is not None:
            edges, counts, survivors = _with_censored(
                sample, edges, counts, survivors, mean_weights
            )
        at_risk = counts + survivors
        free = xlogy(counts, counts / at_risk) + xlogy(survivors, survivors / at_risk)
        # Smoothed edges leave a narrow bin less than one degree of freedom.
        freedom = counts / (counts + 2 / 3 * WINDOW * np.sqrt(at_risk))

        rows = np.arange(len(numbers))
        amounts = np.exp(edges[rows])
        sizes = len(sample) - sample.amounts.searchsorted(amounts, side="right")
        hazards = np.log(weights.sum() / (mass[rows] + sample.masses[~is_exact].sum()))
        excesses = np.cumsum(np.log(sample.amounts[::-1]) - logs[0])[sizes - 1]
        excesses += sizes * (logs[0] - edges[rows])
        return cls(
            list(map(Threshold, *(one.tolist() for one in (numbers, amounts, sizes, hazards)))),
            np.append(1, -np.diff(steps)),
            np.append(0, np.cumsum(free - freedom))[rows],
            np.maximum(edges - edges[rows, None], 0),
            np.where(np.arange(len(counts)) >= rows[:, None], counts, 0.0),
            survivors,
            excesses / np.cumsum(is_exact[::-1])[sizes - 1],
        )


def _with_censored(
    sample: Sample, edges: Array, counts: Array, survivors: Array, mean_weights: Array
) -> tuple[Array, Array, Array]:
    """The `edges`, `counts` and `survivors` of the exact amounts, with the censored losses added.

    One that is censored inside a bin survives that share of its width.
    """
    logs = np.log(sample.amounts[sample.is_censored])
    if logs[-1] > edges[-1] + TIE:
        edges = np.append(edges, np.linspace(edges[-1], logs[-1], CENSORED_BINS + 1)[1:])
    added = (0, len(edges) - 1 - len(counts))
    passed = np.clip((logs[:, None] - edges[:-1]) / np.maximum(np.diff(edges), TIE), 0, 1)
    passing = sample.weights[sample.is_censored] @ passed / np.pad(mean_weights, added, "edge")
    return edges, np.pad(counts, added), np.pad(survivors, added) + passing


def _smoothed_edges(falling: Array, gaps: NDArray[np.intp], ranks: Array) -> Array:
    """The log amounts that `ranks` of the `falling` losses exceed, each a mean over nearby ranks.

    The quantile function joins the midpoints of the `gaps`, which spreads equal amounts out. No
    window reaches the ten largest losses, as they can lie far from the rest.
    """
    room = np.log(np.minimum(ranks / max(TOP_RANKS[-1], gaps[0]), gaps[-1] / ranks))
    reaches = np.clip(room, 0, WINDOW / np.sqrt(ranks))
    windows = np.log(ranks)[:, None] + reaches[:, None] * np.linspace(-1, 1, 65)
    midpoints = np.log((falling[gaps - 1] + falling[gaps]) / 2)
    return np.interp(windows, np.log(gaps), midpoints).mean(axis=1)


def loglik(hazards: Array, counts: Array, survivors: Array) -> Array:
    """The log-likelihood of the bins between edges with these cumulative `hazards`.

    Of the losses that reach a bin, `counts` end in it and `survivors` pass it.
    """
    increments = np.maximum(np.diff(hazards), 1e-300)
    return (counts * np.log(-np.expm1(-increments)) - survivors * increments).sum(axis=-1)
