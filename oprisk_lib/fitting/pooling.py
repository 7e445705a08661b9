"""Partial pooling of the tails of several units.

A unit borrows from other units' losses as far as the data show them alike. Its posterior is a
mixture of model averages: that of the whole bank's pooled losses, those of the units most like it,
and its own. External losses that are used as evidence give one more. Every weight is continuous in
the losses, so no number of losses switches a source on.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from oprisk_lib.distributions import Array
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.averaging import ModelAverage, average_tails, far_amounts, hazard_at
from oprisk_lib.fitting.likeness import log_bayes_factors, risk_sets
from oprisk_lib.fitting.posterior import SeverityPosterior, TailSource, hazards_of, normalised
from oprisk_lib.fitting.sample import JUST_UNDER, Sample
from oprisk_lib.fitting.tail_families import Priors

BORROWED_LOSSES = 20  # A borrowed tail takes the place of up to so many of the largest losses.
MOST_LENDERS = 4
OWN_LOSSES = 10  # With so many losses, a unit's own have half their full prior odds.
SURPRISE = 0.2  # Under this p-value, a borrowed source loses weight in proportion.
MANY_LOSSES = 1000  # With so many, a unit's own average has half its say on a borrowed source.
CLEAR_DIFFERENCE = 0.7  # In the weight on lawsuits, which is up to 0.3 where none has been seen.
NEGLIGIBLE = 1e-4

# A unit's own average fades in between these numbers of losses, other than of its commonest amount.
ENOUGH_TO_AVERAGE = (4, 30)
# A source with a higher threshold fades in as so many of the unit's losses come to reach it.
FEWEST_BESIDE_EXTERNAL = 5
ENOUGH_TO_COMPARE = (FEWEST_BESIDE_EXTERNAL - 1, 10)


def pooled_posteriors(
    samples: Mapping[str, Sample],
    priors: Mapping[str, Priors],
    external: Mapping[str, Sample] | None = None,
) -> dict[str, SeverityPosterior]:
    """The partially pooled severity posterior of each unit that has `priors`, by name.

    `samples` has the losses of every unit in the pool, which must not all be of one amount.
    `external` has the external losses of the units that use them as evidence.
    """
    bank = _Bank(samples)
    posteriors = {}
    for name, tail_priors in priors.items():
        posterior = SeverityPosterior(samples[name], bank.sources(name, tail_priors))
        if external and name in external:
            posterior = _with_external(posterior, external[name], tail_priors)
        posteriors[name] = posterior
    return posteriors


@dataclass(eq=False)
class _Bank:
    """The `samples` of the units that are pooled, with the model averages fitted so far."""

    samples: Mapping[str, Sample]
    _averages: dict[tuple[tuple[str, ...], Priors], ModelAverage] = field(default_factory=dict)

    def sources(self, name: str, priors: Priors) -> list[TailSource]:
        """The components of one unit's posterior, with the whole bank's first."""
        if len(self.samples) == 1:
            return [self._source((name,), priors, 1.0)]
        sample = self.samples[name]
        everyone = tuple(self.samples)
        index = everyone.index(name)

        presence = self._presences[index]
        own = [self._source((name,), priors, presence)] if presence else []
        rest = own
        if presence < 1:
            # Losses too few for an average of their own still give a body, up to their largest.
            start, hazard = self._splice_point(sample, np.inf)
            bank = self._source(everyone, priors, 1 - presence)
            rest = [*_by_population(replace(bank, start=start, hazard=hazard)), *own]

        weights = {everyone: self._homogeneity}
        for other, weight in zip(everyone, self._lending_weights(index), strict=True):
            weights[(other,)] = (1 - self._homogeneity) * weight
        start, hazard = self._splice_point(sample, np.log1p(len(sample) / BORROWED_LOSSES))
        borrowed = [
            replace(self._source(units, priors, weight), start=start, hazard=hazard)
            for units, weight in weights.items()
            if weight > NEGLIGIBLE
        ]
        checked = [
            _checked(source, sample, own, self._lenders_lawsuits(source, name, priors))
            for source in borrowed
        ]
        return _mixed(checked, rest)

    def _lenders_lawsuits(self, source: TailSource, borrower: str, priors: Priors) -> float:
        """The mean weight on lawsuits in the own averages of the units that lend a `source`."""
        presences = dict(zip(self.samples, self._presences, strict=True))
        lenders = [name for name in source.units if name != borrower]
        weights = [
            presences[name] and self._source((name,), priors, 1).lawsuit_weight * presences[name]
            for name in lenders
        ]
        return float(np.average(weights, weights=[len(self.samples[name]) for name in lenders]))

    def _source(self, units: tuple[str, ...], priors: Priors, weight: float) -> TailSource:
        if (units, priors) not in self._averages:
            sample = self.samples[units[0]] if len(units) == 1 else self._pooled
            self._averages[units, priors] = average_tails(sample, priors)
        return TailSource(units, self._averages[units, priors], weight)

    def _splice_point(self, sample: Sample, hazard: float) -> tuple[float, float]:
        """The amount at a cumulative `hazard` of the `sample`, or at its largest loss if sooner.

        Each loss stands at its expected hazard, and the threshold at zero. The result has both.
        """
        amounts = np.append(max(sample.threshold, self._smallest), sample.completed)
        hazards = np.append(0, np.cumsum(1 / np.arange(len(amounts) - 1, 0, -1)))
        hazard = min(hazard, hazards[-max(sample.unresolved, 1)])
        return float(np.exp(np.interp(hazard, hazards, np.log(amounts)))), float(hazard)

    def _lending_weights(self, index: int) -> Array:
        """The weight of each other unit as a source for one, if the bank is not homogeneous.

        Two units that are alike share the odds by their numbers of losses, so a small unit lends
        little to a large one.
        """
        at_risk, stops = self._risk_sets
        sizes = np.array(list(map(len, self.samples.values())))
        shares = sizes / (sizes + sizes[index])
        priors = self._presences * shares**2
        priors[index] = 0
        factors = np.exp(log_bayes_factors(at_risk[index], stops[index], at_risk, stops))
        odds = factors * priors / max(priors.sum(), 1)
        own_odds = sizes[index] / (sizes[index] + OWN_LOSSES)
        return _largest(odds * shares) / (own_odds + odds.sum())

    @cached_property
    def _homogeneity(self) -> float:
        """The probability that all units have one distribution.

        If they do not, each is as likely as not to differ from the rest.
        """
        at_risk, stops = self._risk_sets
        alike = log_bayes_factors(at_risk, stops, at_risk.sum(0) - at_risk, stops.sum(0) - stops)
        return float(expit(np.sum(np.log(2) - np.logaddexp(0, -alike))))

    @cached_property
    def _presences(self) -> Array:
        """For each unit, how far it has a model average of its own, from 0 to 1."""
        counts = []
        for sample in self.samples.values():
            _, repeats = np.unique(np.log(sample.exact).round(8), return_counts=True)
            counts.append(repeats.sum() - repeats.max(initial=0))
        return np.interp(counts, ENOUGH_TO_AVERAGE, [0, 1])

    @cached_property
    def _pooled(self) -> Sample:
        """All the losses, from the lowest threshold up if the units' sizes overlap enough."""
        samples = list(self.samples.values())
        lowest = min(sample.threshold for sample in samples)
        try:
            return Sample.pooled(
                [replace(one, threshold=lowest, truncation=one.thresholds) for one in samples]
            )
        except InputError:
            return Sample.pooled(samples)

    @cached_property
    def _risk_sets(self) -> tuple[Array, Array]:
        return risk_sets(list(self.samples.values()))

    @cached_property
    def _smallest(self) -> float:
        return min(sample.amounts[0] for sample in self.samples.values())


def _largest(odds: Array) -> Array:
    """The same total, shared by the `MOST_LENDERS` largest `odds` as each exceeds the next one."""
    ranked = np.sort(np.append(odds, np.zeros(MOST_LENDERS)))
    kept = np.maximum(odds - ranked[-MOST_LENDERS - 1], 0)
    return kept * odds.sum() / (kept.sum() or 1)


def _mixed(borrowed: list[TailSource], rest: list[TailSource]) -> list[TailSource]:
    """The `borrowed` sources, and then the `rest` with whatever weight those leave."""
    left = 1 - sum(source.weight for source in borrowed)
    sources = [*borrowed, *(replace(source, weight=source.weight * left) for source in rest)]
    return normalised([source for source in sources if source.weight > NEGLIGIBLE])


def _by_population(source: TailSource) -> list[TailSource]:
    """The `source` with and without its lawsuits, by the chance that a loss at its start is one."""
    routine = replace(source, average=source.average.routine)
    around = source.start * np.array([1.5, 1 / 1.5])
    ordinary, every = (np.diff(one.median.sf(around))[0] for one in (routine, source))
    share = min(ordinary / every, 1) if every else 1.0
    return [
        replace(source, weight=source.weight * (1 - share)),
        replace(routine, weight=source.weight * share),
    ]


def _checked(
    source: TailSource, sample: Sample, own: list[TailSource], lenders_lawsuits: float
) -> TailSource:
    """A borrowed `source`, with less weight as far as the unit's `sample` speaks against it.

    Agreement among the many smaller losses is no proof that the far tails agree. `own` has the
    unit's own average, if it has one. `lenders_lawsuits` is the lenders' weight on lawsuits.
    """
    floor = source.average.sample.threshold
    if floor > source.start / JUST_UNDER:
        source = _from_floor(source, sample, floor)
    factor = _plausibility(_quantile_of_largest(source, sample))
    # Lawsuits belong to the unit that has them. They are neither lent to a unit that has none, nor
    # diluted by lenders that have none.
    lawsuits = sum(one.weight * one.lawsuit_weight for one in own)
    factor *= (1 - max(source.lawsuit_weight - lawsuits, 0)) ** 2
    factor *= (1 - np.interp(lawsuits - lenders_lawsuits, [0, CLEAR_DIFFERENCE], [0, 1]) ** 2) ** 2
    for one in own:
        say = one.weight / (1 + (MANY_LOSSES / len(sample)) ** 2)
        factor *= _plausibility(_quantile_in_own(source, sample, one)) ** say
    return replace(source, weight=source.weight * factor)


def _quantile_in_own(source: TailSource, sample: Sample, own: TailSource) -> float:
    """The weight in the unit's `own` average of lighter tails than the `source`'s median."""
    size = len(sample.completed)
    median = source.spliced(sample, np.log(source.median.amounts)[None])
    gaps = far_amounts(median, size) - far_amounts(own.curves, size)
    return float(own.curve_weights @ expit(gaps / 0.05))  # A smooth step, for continuity.


def _quantile_of_largest(source: TailSource, sample: Sample) -> float:
    """The probability under the `source` of a smaller largest loss than that of the `sample`.

    It is near 0 if the source expects larger losses, which never came.
    """
    log_amounts = np.log([source.start * JUST_UNDER, sample.amounts[-1]])
    reached, at_largest = hazards_of(source.curves, log_amounts).T
    count = sample.weights.sum() / sample.mix_weights.mean() * np.exp(-source.hazard)
    below = source.curve_weights @ (-np.expm1(np.minimum(reached - at_largest, 0))) ** count
    # Any censored loss may have been the largest, and of any size.
    return float(below if sample.censored is None else max(below, 0.5))


def _plausibility(quantile: float) -> float:
    """1, or the two-sided p-value of a `quantile` as a share of `SURPRISE` if it is under that."""
    return float(np.clip(2 * min(quantile, 1 - quantile) / SURPRISE, 0, 1))


def _from_floor(source: TailSource, sample: Sample, floor: float) -> TailSource:
    """The `source` from `floor` up. It fades out where few of the unit's losses reach that."""
    overlap = np.sum(sample.amounts >= floor)
    presence = float(np.interp(overlap, ENOUGH_TO_COMPARE, [0, 1]))
    hazard = float(hazard_at(sample, floor)) if overlap else 0.0
    return replace(source, weight=source.weight * presence, start=floor, hazard=hazard)


def _with_external(
    internal: SeverityPosterior, external: Sample, priors: Priors
) -> SeverityPosterior:
    """The posterior with one more source: the unit's losses pooled with the `external` ones.

    The prior odds that the two are alike are even, against all the internal sources together.
    """
    sample = internal.recorded
    pooled = Sample.pooled([sample, external])
    if np.sum(sample.amounts >= pooled.threshold) < FEWEST_BESIDE_EXTERNAL:
        return SeverityPosterior(sample, internal.sources, internal)
    at_risk, stops = risk_sets([sample, external], pooled.threshold)
    alike = float(expit(log_bayes_factors(at_risk[0], stops[0], at_risk[1], stops[1])))
    source = TailSource((), average_tails(pooled, priors), alike, is_external=True)
    source = _from_floor(source, sample, pooled.threshold or pooled.amounts[0])
    return SeverityPosterior(sample, _mixed([source], internal.sources), internal)
