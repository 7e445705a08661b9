"""The one refit: the distributions that were chosen, in the same form, on other losses.

A backtest gives it the past, a sensitivity case gives it changed losses, and the bootstrap gives
it an estimator that draws its own. A model average has no one form, so its posterior is updated.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from oprisk_lib.data.counts import FEWEST_PERIODS
from oprisk_lib.distributions import Array, Frequency, Poisson, Severity, Splice
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.bins import TIE
from oprisk_lib.fitting.posterior import unpooled_posterior
from oprisk_lib.fitting.refit import FEWEST_TO_REFIT, Bootstrap, Estimator, splice_point_of, too_few
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import WEIGHED
from oprisk_lib.fitting.units import UnitOfMeasure, tail_pools, unit_posteriors
from oprisk_lib.model.stages import ChosenSeverity, UnitFit

SharedTails = dict[str, list[Severity]]  # By the key of the tail that they replace.


@dataclass(frozen=True)
class Refitted:
    """Each unit's new fits, one for each sample, and the reason for each unit that has none."""

    fits: dict[str, list[UnitFit]]
    faults: dict[str, str]


def refit(
    fits: Mapping[str, UnitFit],
    units: Mapping[str, UnitOfMeasure],
    estimator: Estimator | None = None,
    tail_size: float = 1,
) -> Refitted:
    """Refit the `units`, which hold the new losses, in the form of their `fits`.

    Any other unit that shares a tail or is pooled with them is refitted too. A tail keeps its
    splice point, unless it is to hold `tail_size` times as many losses.
    """
    estimator = estimator or Estimator()
    data = {name: units.get(name, fit.unit) for name, fit in fits.items()}
    wanted = set(units)
    shared: SharedTails = {}
    result = Refitted({}, {})
    for pool in tail_pools(data.values()):
        names = [unit.name for unit in pool.units if unit.severity.shared_tail]
        if units.keys().isdisjoint(names):
            continue
        tails = {fits[name].severity.tail_key: fits[name].severity.tail for name in names}
        for key, tail in tails.items():
            if not tail:
                continue
            users = [name for name in names if fits[name].severity.tail_key == key]
            try:
                shared[key] = estimator.tails(tail, pool.sample, pool.sample.threshold, tail_size)
                wanted.update(users)
            except InputError as error:
                result.faults.update(dict.fromkeys(users, str(error)))

    averages = _model_averages(fits, data, estimator) if units and tail_size == 1 else {}
    for name, unit in data.items():
        if name in result.faults or not (name in wanted or name in averages):
            continue
        try:
            if _has_vanished(unit, data.values()):
                result.fits[name] = [replace(fits[name], unit=unit, frequency=Poisson(0.0))]
                continue
            _require_counts(unit)
            if unit.severity.is_averaged:
                result.fits[name] = _refit_average(fits[name], unit, averages.get(name), estimator)
            else:
                result.fits[name] = _refit_form(fits[name], unit, shared, estimator, tail_size)
        except InputError as error:
            result.faults[name] = str(error)
    return result


def _has_vanished(unit: UnitOfMeasure, units: Iterable[UnitOfMeasure]) -> bool:
    """Whether a pooled unit has no loss left to count while others have. It then adds nothing."""
    if not unit.borrows or unit.counts.any() or len(unit.counts) < FEWEST_PERIODS:
        return False
    return any(other.counts.any() for other in units)


def _require_counts(unit: UnitOfMeasure) -> None:
    if len(unit.counts) < FEWEST_PERIODS:
        raise InputError(f"Under {FEWEST_PERIODS} complete {unit.period}s would be left.")
    if not unit.counts.any():
        raise InputError("No loss would be left to count.")


def _model_averages(
    fits: Mapping[str, UnitFit], units: Mapping[str, UnitOfMeasure], estimator: Estimator
) -> dict[str, list[ChosenSeverity]]:
    """The new posteriors. The bootstrap instead draws from those that stand."""
    if isinstance(estimator, Bootstrap):
        standing = {name: fit.severity.tails for name, fit in fits.items() if fit.severity.tails}
        draws = estimator.posterior_draws(list(standing.values())) if standing else []
        return dict(zip(standing, map(_as_chosen, draws), strict=True))
    posteriors = unit_posteriors(units.values())
    return {name: [ChosenSeverity.averaged(tails)] for name, tails in posteriors.items()}


def _as_chosen(draws: Iterable[Severity]) -> list[ChosenSeverity]:
    return [ChosenSeverity(distribution, WEIGHED) for distribution in draws]


def _is_enough(amounts: Array) -> bool:
    return len(amounts) >= FEWEST_TO_REFIT and np.ptp(np.log(amounts)) > len(amounts) * TIE


def _frequencies(old: UnitFit, unit: UnitOfMeasure, estimator: Estimator) -> Iterable[Frequency]:
    if unit.frequency.uses_periods:
        return estimator.frequencies(old.frequency, unit.restated_counts)
    return repeat(old.frequency)  # It is Poisson, and the rate sets its mean.


def _refit_average(
    old: UnitFit, unit: UnitOfMeasure, severities: list[ChosenSeverity] | None, estimator: Estimator
) -> list[UnitFit]:
    if not severities:
        raise too_few(unit.sample)
    external: Sequence[ChosenSeverity | None] = [old.external] * len(severities)
    outside = unit.external
    if outside and old.external and old.external.tails:
        if isinstance(estimator, Bootstrap):
            (draws,) = estimator.posterior_draws([old.external.tails])
            external = _as_chosen(draws)
        elif outside is not old.unit.external or unit.severity.priors != old.unit.severity.priors:
            if not _is_enough(outside.sample.exact):
                raise too_few(outside.sample)
            tails = unpooled_posterior(outside.sample, unit.severity.priors)
            external = [ChosenSeverity.averaged(tails)]
    counts = _frequencies(old, unit, estimator)
    return list(
        map(UnitFit, repeat(unit), counts, severities, external, estimator.rates(unit.rate))
    )


def _refit_form(
    old: UnitFit, unit: UnitOfMeasure, shared: SharedTails, estimator: Estimator, tail_size: float
) -> list[UnitFit]:
    def severities(form: ChosenSeverity, sample: Sample, size: float) -> list[Severity]:
        tails = shared.get(form.tail_key)
        has_body = isinstance(form.distribution, Splice)
        if form.tail and not tails and (size != 1 or not has_body):
            tails = estimator.tails(form.tail, sample, sample.threshold, size)
        if tails and not has_body and (sample.amounts <= splice_point_of(tails[0])).any():
            raise InputError("Its distribution has no body for the losses under the new joint.")
        return estimator.severities(
            form.distribution,
            sample,
            sample.threshold,
            tails,
            form.least_squares,
            unit.severity.tail_weight == "amount",
            form.moments,
        )

    counts = _frequencies(old, unit, estimator)
    internal = severities(old.severity, unit.sample, tail_size)
    external = None
    if old.external and unit.external:
        is_new = estimator.draws or unit.external is not old.unit.external
        if is_new or old.external.tail_key in shared:
            external = severities(old.external, unit.external.sample, 1)
    parts = zip(
        counts, internal, external or repeat(None), estimator.rates(unit.rate), strict=False
    )
    return [
        old.having(severity, theirs, unit=unit, frequency=frequency, rate=rate)
        for frequency, severity, theirs, rate in parts
    ]
