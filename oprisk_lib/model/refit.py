"""The one refit: the distributions that were chosen, in the same form, on other losses.

A backtest gives it the past, a sensitivity case gives it changed losses, and the bootstrap gives
it an estimator that draws its own. Weighed tails have no one form, and are weighed again.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from oprisk_lib.data.counts import FEWEST_PERIODS
from oprisk_lib.distributions import Array, Severity, Splice
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.averaging import unpooled_posterior
from oprisk_lib.fitting.refit import FEWEST_TO_REFIT, Bootstrap, Estimator, splice_point_of, too_few
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import WEIGHED
from oprisk_lib.fitting.tails import TIE
from oprisk_lib.fitting.units import TailPool, UnitOfMeasure, tail_pools, unit_posteriors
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
    """Refit `units`, which hold the new losses, and any other that shares or weighs its tail.

    A tail keeps its joint, unless it is to hold `tail_size` times as many losses.
    """
    estimator = estimator or Estimator()
    data = {name: units.get(name, fit.unit) for name, fit in fits.items()}
    wanted, shared, result = set(units), SharedTails(), Refitted({}, {})
    for pool in tail_pools(data.values()):
        names = [unit.name for unit in pool.units if unit.severity.shared_tail]
        if units.keys().isdisjoint(names):
            continue
        for key, tail in {
            fits[name].severity.tail_key: fits[name].severity.tail for name in names
        }.items():
            users = [name for name in names if fits[name].severity.tail_key == key]
            try:
                if tail:
                    shared[key] = _pooled_tail(tail, pool, estimator, tail_size)
                    wanted.update(users)
            except InputError as error:
                result.faults.update(dict.fromkeys(users, str(error)))
    weighed = _reweighed(fits, data, estimator) if units and tail_size == 1 else {}
    for name, unit in data.items():
        if (name in wanted or name in weighed) and name not in result.faults:
            try:
                _require_counts(unit)
                if unit.severity.is_averaged:
                    result.fits[name] = _weighed_unit(
                        fits[name], unit, weighed.get(name), estimator
                    )
                else:
                    result.fits[name] = _refit_unit(fits[name], unit, shared, estimator, tail_size)
            except InputError as error:
                result.faults[name] = str(error)
    return result


def _pooled_tail(
    tail: Severity, pool: TailPool, estimator: Estimator, size: float
) -> list[Severity]:
    return estimator.tails(tail, pool.sample, pool.sample.threshold, size)


def _require_counts(unit: UnitOfMeasure) -> None:
    if len(unit.counts) < FEWEST_PERIODS:
        raise InputError(f"Under {FEWEST_PERIODS} complete {unit.period}s would be left.")
    if not unit.counts.any():
        raise InputError("No loss would be left to count.")


def _reweighed(
    fits: Mapping[str, UnitFit], units: Mapping[str, UnitOfMeasure], estimator: Estimator
) -> dict[str, list[ChosenSeverity]]:
    """For the bootstrap, the tails as they stand are the doubt, and are drawn from."""
    if not isinstance(estimator, Bootstrap):
        found = unit_posteriors(unit for unit in units.values() if _can_be_weighed(unit.amounts))
        return {name: [ChosenSeverity.averaged(tails)] for name, tails in found.items()}
    tails = {name: fit.severity.tails for name, fit in fits.items() if fit.severity.tails}
    drawn = estimator.posterior_draws(list(tails.values())) if tails else []
    return {
        name: [ChosenSeverity(distribution, WEIGHED) for distribution in laws]
        for name, laws in zip(tails, drawn, strict=True)
    }


def _weighed_unit(
    old: UnitFit, unit: UnitOfMeasure, own: list[ChosenSeverity] | None, estimator: Estimator
) -> list[UnitFit]:
    if not own:
        raise too_few(unit.sample)
    external = [old.external] * len(own)
    if old.external and old.external.tails and (outside := unit.external):
        if isinstance(estimator, Bootstrap):
            (laws,) = estimator.posterior_draws([old.external.tails])
            external = [ChosenSeverity(distribution, WEIGHED) for distribution in laws]
        elif outside is not old.unit.external or unit.severity.priors != old.unit.severity.priors:
            if not _can_be_weighed(outside.amounts):
                raise too_few(outside.sample)
            tails = unpooled_posterior(outside.sample, unit.severity.priors)
            external = [ChosenSeverity.averaged(tails)]
    counts = estimator.frequencies(old.frequency, unit.restated_counts)
    return list(map(UnitFit, repeat(unit), counts, own, external, estimator.rates(unit.rate)))


def _can_be_weighed(amounts: Array) -> bool:
    return len(amounts) >= FEWEST_TO_REFIT and np.ptp(np.log(amounts)) > len(amounts) * TIE


def _refit_unit(
    old: UnitFit, unit: UnitOfMeasure, shared: SharedTails, estimator: Estimator, tail_size: float
) -> list[UnitFit]:
    def sizes(form: ChosenSeverity, sample: Sample, size: float) -> list[Severity]:
        threshold, tails = sample.threshold, shared.get(form.tail_key)
        has_body = isinstance(form.distribution, Splice)
        if form.tail and not tails and (size != 1 or not has_body):
            tails = estimator.tails(form.tail, sample, threshold, size)
        if tails and not has_body and (sample.amounts <= splice_point_of(tails[0])).any():
            raise InputError("Its distribution has no body for the losses under the new joint.")
        by_amount = unit.severity.tail_weight == "amount"
        return estimator.severities(
            form.distribution, sample, threshold, tails, form.least_squares, by_amount, form.moments
        )

    counts = estimator.frequencies(old.frequency, unit.restated_counts)
    own, external = sizes(old.severity, unit.sample, tail_size), None
    if old.external and (outside := unit.external):
        is_new = estimator.draws or outside is not old.unit.external
        if is_new or old.external.tail_key in shared:
            external = sizes(old.external, outside.sample, 1)
    parts = zip(counts, own, external or repeat(None), estimator.rates(unit.rate), strict=False)
    return [
        old.having(severity, theirs, unit=unit, frequency=frequency, rate=rate)
        for frequency, severity, theirs, rate in parts
    ]
