"""Find a spell in which losses were left-truncated at a higher amount than at other times.

A spell can lack small losses for several reasons. Under a higher collection threshold, the
severity is the same one truncated: its density jumps from about nothing to full at one amount, the
edge, and the losses above the edge keep their rate and their shape. A shift in sizes has a smooth
lower flank, and leaves the rate of all losses as it was.

`find_spell` searches for the spells that lack small losses most clearly, and weighs the evidence
for truncation in each. The constants were set on the histories of benchmarks/generators/steps.py.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, xlogy

FEWEST_LOSSES = 30

_SHORTEST_DAYS = 90
_TRIED_QUANTILES = np.append([0.005, 0.01, 0.02, 0.035], np.arange(0.05, 0.96, 0.05))
_STRAYS = 0.05  # Recoveries take some losses under a threshold: about this share of the usual,
_MOST_STRAYS = 0.2  # and at most this share.
_COST_OF_CHANGE = 6.0  # In log-likelihood. A stray near an end of the history is no further step.
_SEARCHED = 3e4  # Twice the log of this times the losses is a deviance that chance seldom gives.

# Rates are compared over this many days on each side of a change, so that a drift matters little.
_NEARBY_DAYS = 730
_RATE_SPREAD = 0.25  # The standard deviations, beyond sampling error, of the change in the log rate
_SHAPE_SPREAD = 0.1  # and in the log of the mean log excess.

# The steepest flank that counts as smooth is a logistic slope in this range. At the lower one, it
# rises from 10% to 90% as the amount doubles. More losses can tell a steeper flank from a jump.
_STEEPEST_FLANK = (6.0, 30.0)
_LOSSES_IN_FLANK = 15
_LEAST_RATIO = 1.5  # Exchange rates and indexing move a floor by less, and not to a round amount.

# The evidence, a log-likelihood ratio, at which truncation is certain or probable.
_CERTAIN = 6.5
_PROBABLE = 4.5
_AGAINST_MULTIPLIED = -1.5  # Thresholds move more often than all amounts are multiplied.
_MOST_SUPPORT = 2.0  # The rates and the crowding each add no more: smooth severities show them too.

# Banks choose round thresholds. These are the prior weights of the first three digits of one.
_DIGITS = np.arange(100, 1000)
_ROUND = 0.2
_WEIGHTS = np.select(
    [
        np.isin(_DIGITS, [100, 200, 250, 500]),
        np.isin(_DIGITS, [150, 300, 400, 750]),
        np.isin(_DIGITS, [120, 125, 350, 600, 700, 800]),
        _DIGITS % 10 == 0,
    ],
    [1.5, 0.7, _ROUND, 0.02],
    0.001,
)


@dataclass(frozen=True)
class Spell:
    """The losses from position `first` to before `last`, almost none of which is under `edge`.

    `deviance` measures how clearly it has a lower share of such losses than the other times.
    """

    first: int
    last: int
    edge: float
    deviance: float
    is_certain: bool = False

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values inside the spell, and those outside it."""
        return values[self.first : self.last], np.delete(values, np.s_[self.first : self.last])


def find_spell(days: np.ndarray, amounts: np.ndarray) -> Spell | None:
    """The clearest spell under a higher threshold, if one is probable, by sorted day numbers."""
    size = len(amounts)
    if size < FEWEST_LOSSES:
        return None
    ends = np.append(np.flatnonzero(np.append(True, days[1:] != days[:-1])), size)
    enough = 2 * np.log(_SEARCHED * size)
    spells = set()
    for amount in np.unique(np.quantile(amounts, _TRIED_QUANTILES, method="lower")):
        spell = _spell_without(amounts, ends, amount)
        if spell.deviance > enough / 2:
            for _ in range(2):  # The quantiles are coarse, so refine the edge and the days in turn.
                spell = _spell_without(amounts, ends, _best_edge(amounts, spell))
            spells.add(spell)
    probable = None
    for spell in sorted(spells, key=lambda one: (-one.deviance, one.edge, one.first)):
        judged = _judge(days, amounts, spell) if spell.deviance > enough else None
        if judged and judged.is_certain:
            return judged
        probable = probable or judged
    return probable


def round_floor(amounts: np.ndarray) -> float:
    """The roundest amount that lies as far under the smallest as chance could put it."""
    lowest = np.sort(amounts)[:7]
    edges, weights = _edges_near(lowest[0])
    is_under = edges <= lowest[0]
    # The smallest losses arrive as a Poisson process in the log of the amount.
    density = len(lowest) / max(np.log(lowest[-1] / lowest[0]), 1e-6)
    posterior = np.log(weights) + density * np.log(edges)
    return float(edges[is_under][np.argmax(posterior[is_under])])


def _edges_near(amount: float) -> tuple[np.ndarray, np.ndarray]:
    """The amounts of three significant digits within a factor of two, and their prior weights."""
    powers = int(np.floor(np.log10(amount))) + np.arange(-3, 0)
    edges = np.array([float(f"{digits}e{power}") for power in powers for digits in _DIGITS])
    is_near = (edges > amount / 2) & (edges < amount * 2)
    return edges[is_near], np.tile(_WEIGHTS, len(powers))[is_near]


def _spell_without(amounts: np.ndarray, ends: np.ndarray, edge: float) -> Spell:
    """The run of days that most clearly lacks losses under `edge`. It lies between two `ends`."""
    size = len(amounts)
    under = np.append(0, np.cumsum(amounts < edge))
    usual = under[-1] / size
    first = 0
    last = 0
    for _ in range(3):
        usual = min(usual, 0.999)
        gains = np.log1p(-_STRAYS * usual) - np.log1p(-usual), np.log(_STRAYS)
        score = (ends - under[ends]) * gains[0] + under[ends] * gains[1]
        score[0] -= _COST_OF_CHANGE
        score[-1] += _COST_OF_CHANGE
        top = int(np.argmax(score - np.minimum.accumulate(score)))
        first = int(ends[np.argmin(score[: top + 1])])
        last = int(ends[top])
        usual = (under[-1] - under[last] + under[first]) / max(size - last + first, 1)
    inside = under[last] - under[first]
    deviance = _deviance(inside, last - first, under[-1] - inside, size - last + first)
    return Spell(first, last, float(edge), float(deviance))


def _best_edge(amounts: np.ndarray, spell: Spell) -> float:
    inside, outside = map(np.sort, spell.split(amounts))
    if not len(inside):
        return spell.edge
    return float(inside[np.argmax(_deviance_at(inside, inside, outside))])


def _deviance_at(edges: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The deviance for each of the `edges`, between two sorted samples."""
    under = inside.searchsorted(edges)
    return _deviance(under, len(inside), outside.searchsorted(edges), len(outside))


def _deviance(under: np.ndarray, size: int, others_under: np.ndarray, others: int) -> np.ndarray:
    """The likelihood-ratio statistic for two shares of small losses against one.

    It is zero unless the first share is the lower.
    """
    both = _binomial(under + others_under, size + others)
    gain = _binomial(under, size) + _binomial(others_under, others) - both
    return 2 * gain * (under * others < others_under * size)


def _binomial(part: np.ndarray, whole: int) -> np.ndarray:
    """The maximum log-likelihood of `part` successes in `whole` trials."""
    return xlogy(part, part) + xlogy(whole - part, whole - part) - xlogy(whole, whole)


def _judge(days: np.ndarray, amounts: np.ndarray, spell: Spell) -> Spell | None:
    """The spell with its likeliest threshold as the edge, unless something else explains it."""
    if days[spell.last - 1] - days[spell.first] < _SHORTEST_DAYS:
        return None
    samples = [np.sort(sample) for sample in spell.split(amounts)]
    edges, weights = _edges_near(spell.edge)
    posterior = _deviance_at(edges, *samples) / 2 + np.log(weights)
    best = np.argmax(posterior)
    excess = np.log(amounts / edges[best])
    inside, outside = spell.split(excess)
    if min(np.count_nonzero(inside > 0), np.count_nonzero(outside > 0)) < 3:
        return None
    floor = np.quantile(outside, 0.01)
    if weights[best] < _ROUND and -floor < np.log(_LEAST_RATIO):
        return None

    # The small losses must all but vanish. Larger ones that join them lower only their share.
    odds = [np.count_nonzero(one < 0) / np.count_nonzero(one >= 0) for one in (inside, outside)]
    change_in_small, _ = _change_in_rate(days, excess < 0, spell)
    if odds[0] > _MOST_STRAYS * odds[1] or change_in_small > np.log(2 * _MOST_STRAYS):
        return None

    # If every amount was multiplied, their floor moved with them and is as sharp as a threshold.
    # But then the rate of all losses and their shape above the floor are what stayed the same.
    by_rate = _log_density(*_change_in_rate(days, excess >= 0, spell))
    by_rate -= _log_density(*_change_in_rate(days, np.ones(len(days), bool), spell))
    by_shape = _log_density(*_change_in_shape(inside, outside))
    by_shape -= _log_density(*_change_in_shape(inside, outside - floor))
    over_multiplied = by_rate + by_shape
    if over_multiplied < _AGAINST_MULTIPLIED:
        return None

    evidence = logsumexp(posterior) - _gain_of_smooth_odds(inside, outside)
    evidence += min(by_rate, _MOST_SUPPORT)
    evidence += np.clip(_crowding(inside), -2 * _MOST_SUPPORT, _MOST_SUPPORT)
    # Short of certainty, a step is worth a warning only where losses are plainly missing.
    if evidence > _CERTAIN or (evidence > _PROBABLE and by_rate > _MOST_SUPPORT):
        is_certain = bool(evidence > _CERTAIN and over_multiplied > 0)
        return replace(spell, edge=float(edges[best]), is_certain=is_certain)
    return None


def _change_in_rate(days: np.ndarray, counted: np.ndarray, spell: Spell) -> tuple[float, float]:
    """The log of the rate of the `counted` losses just inside the spell over that just outside.

    Returns it with its variance.
    """
    bounds = np.concatenate([[days[0] - 0.5], (days[1:] + days[:-1]) / 2, [days[-1] + 0.5]])
    start, end = bounds[[spell.first, spell.last]]
    inner = min(_NEARBY_DAYS, end - start)
    sides = []  # For each end of the spell, the intervals inside and outside.
    if spell.first > 0:
        sides.append([(start, start + inner), (max(start - _NEARBY_DAYS, bounds[0]), start)])
    if spell.last < len(days):
        sides.append([(end - inner, end), (end, min(end + _NEARBY_DAYS, bounds[-1]))])
    counts = np.diff(days[counted].searchsorted(sides)).sum(axis=(0, 2)) + 0.5
    rates = counts / np.diff(sides).sum(axis=(0, 2))
    return np.log(rates[0] / rates[1]), _RATE_SPREAD**2 + (1 / counts).sum()


def _change_in_shape(inside: np.ndarray, outside: np.ndarray) -> tuple[float, float]:
    """The log of the ratio of two samples' mean positive log excesses, and its variance."""
    inside = inside[inside > 0]
    outside = outside[outside > 0]
    variance = _SHAPE_SPREAD**2 + 1 / len(inside) + 1 / len(outside)
    return np.log(inside.mean() / outside.mean()), variance


def _log_density(change: float, variance: float) -> float:
    """Student's t with four degrees of freedom, up to a constant: real levels sometimes jump."""
    return -2.5 * np.log1p(change**2 / variance / 4) - np.log(variance) / 2


def _crowding(excess: np.ndarray) -> float:
    """The log-likelihood ratio of a flat density from the edge to the median, against a ramp."""
    above = excess[excess >= 0]
    median = np.median(above)
    return -np.log(2 * np.maximum(above[above < median] / median, 0.01)).sum()


def _gain_of_smooth_odds(inside: np.ndarray, outside: np.ndarray) -> float:
    """The log-likelihood that the best smooth model gains over one in which nothing changes.

    The samples are log excesses over the edge. The model gives the odds that a loss of some size
    falls inside the spell. That is the ratio of the two densities, so no severity is assumed. A
    threshold makes the odds jump. A shift in sizes, or a class of small losses that is absent from
    the spell, makes them rise along a logistic flank.
    """
    excess = np.append(inside, outside)
    signs = np.repeat([1.0, -1.0], [len(inside), len(outside)])
    low, high = (
        np.log(((signs[side] > 0).sum() + 0.5) / ((signs[side] < 0).sum() + 0.5))
        for side in (excess < 0, excess >= 0)
    )

    def misfit(parameters: np.ndarray) -> float:
        level, slope, middle, strays = parameters
        log_odds = level + np.log(np.exp(strays) + expit(slope * (excess - middle)))
        return np.logaddexp(0, -signs * log_odds).sum()

    median = np.median(inside[inside > 0])
    near = [np.count_nonzero((one >= 0) & (one <= median)) for one in (inside, outside)]
    density = np.prod(near) / sum(near) / median  # The effective losses per unit of log amount.
    steepest = np.clip(density / _LOSSES_IN_FLANK, *_STEEPEST_FLANK)
    fit = minimize(
        misfit,
        [high, steepest, 0.0, low - high],
        method="L-BFGS-B",
        bounds=[(None, None), (0, steepest), (-3, 3), (-20, 0)],
    )
    return -fit.fun - _binomial(np.array(len(inside)), len(excess))
