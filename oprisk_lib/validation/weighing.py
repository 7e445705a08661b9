"""What a validator should know about weighed tails, their priors, and caps on single losses."""

from collections.abc import Iterator, Sequence

import numpy as np

from oprisk_lib import formats
from oprisk_lib.distributions import Capped
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.goodness import LARGEST
from oprisk_lib.fitting.settings import WEIGHED
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES, Priors
from oprisk_lib.formats import Money, headed
from oprisk_lib.model.cases import CASCADE, PRIORS, Case
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.rivals import capital_under
from oprisk_lib.model.stages import UnitFit

MUCH_INFINITE = 0.1
TRIAL_CAP = 10  # Times the largest loss.
PRIORS_MATTER, CASCADE_DIFFERS = 1.5, 2.0  # Factors on capital.


def tail_findings(fit: UnitFit, level: float, is_capped: bool, money: Money) -> Iterator[Finding]:
    """On the unit's own weighed tails, and on those of its external losses."""
    name, tests = fit.unit.name, fit.unit.fit_tests
    for chosen, whose in ((fit.own, "the"), (fit.external, "the external")):
        if not (chosen and (tails := chosen.tails)):
            continue
        if (candidate := tails.candidate(tests)).objections:
            outcome = candidate.tests[LARGEST]
            is_light = outcome.statistic < 1
            message = (
                f"the weighed severity is too {'light' if is_light else 'heavy'} for {whose} "
                f"largest losses (p-value {formats.p_value(outcome.p_value)})."
            )
            yield Finding.of(
                "tail-misfit", headed(name, message), "serious" if is_light else "warning"
            )
        if is_capped or tails.infinite_mean < MUCH_INFINITE:
            continue
        share = f"tails with an infinite mean have {tails.infinite_mean:.0%} of the weight"
        share += "" if chosen is fit.own else " for the external losses"
        if np.isfinite(chosen.law.mean()):
            message = f"{share}. Expected loss and shortfall are those of the median, and could be "
            yield Finding.of("infinite-mean-weight", headed(name, message + "far higher."))
        else:
            message = (
                f"{share}, and so has their median. Expected loss and expected shortfall are "
                "infinite, and unexpected loss is undefined."
            )
            effect = f" {effect_of_cap(fit, level, money)}" if chosen is fit.own else ""
            yield Finding.of("infinite-mean", headed(name, message + effect))


def effect_of_cap(fit: UnitFit, level: float, money: Money) -> str:
    cap = TRIAL_CAP * float(fit.unit.amounts.max())
    laws = [fit.own.law, Capped(fit.own.law, cap)]
    free, capped = capital_under(fit.unit, laws, fit.frequency, level)
    before, after = money(free, 3), money(capped, 3)
    move = f"leave their capital at {after}"
    if before != after:
        move = f"take their capital from {before} to {after}"
    return (
        f"A cap of {money(cap, 3)} on one loss, {TRIAL_CAP} times the largest seen, would give "
        f"these losses a mean of {money(laws[1].mean(), 3)}, and {move}."
    )


def cap_findings(lda: LDA, money: Money) -> Iterator[Finding]:
    for cap in dict.fromkeys(lda.caps.values()):
        names = [name for name, own in lda.caps.items() if own == cap]
        where = f" in {formats.listing(names, 3)}" if len(names) < len(lda.cells) else ""
        largest = max(
            (lda.units_of_measure[n].amounts.max() for n in names if n in lda.units_of_measure),
            default=0,
        )
        is_low = largest > cap.amount
        yield Finding.of(
            "losses-capped",
            f"The study caps a single loss{where} at {money.exact(cap.amount)}"
            + (f", under the {money(largest)} already seen" if is_low else "")
            + f", for this reason: “{cap.reason}”.",
            "serious" if is_low else "warning",
        )


def method_findings(lda: LDA) -> Iterator[Finding]:
    """Departures from the default weighing of the tails."""
    settings = [unit.severity for unit in lda.fitted_units.values() if unit.severity.force is None]
    changed = [
        TAIL_FAMILIES[name].title
        for name, default in Priors()
        if any(one.weighs and getattr(one.priors, name) != default for one in settings)
    ]
    if changed:
        yield Finding.of(
            "priors-changed",
            f"The study sets its own prior for the {formats.listing(changed)} tail.",
        )
    if any(one.method != WEIGHED for one in settings):
        yield Finding.of(
            "cascade-selects",
            "The study has the cascade select one severity in place of weighing the tails. The "
            "interval then leaves out the doubt over its form, and holds the truth far less often "
            "than it says.",
        )


def case_findings(car: float, cases: Sequence[Case], money: Money) -> Iterator[Finding]:
    def beyond(factor: float, driver: str) -> list[Case]:
        own = (one for one in cases if one.driver == driver)
        return [one for one in own if one.car > factor * car or factor * one.car < car]

    if moved := beyond(PRIORS_MATTER, PRIORS):
        evidence = formats.listing(f"{money(one.car, 3)} {one.title.lower()}" for one in moved)
        message = f"Capital of {money(car, 3)} rests much on the priors. It is {evidence}."
        yield Finding.of("priors-matter", message)
    for one in beyond(CASCADE_DIFFERS, CASCADE):
        yield Finding.of(
            "cascade-differs",
            f"González's cascade, which selects one severity, gives {money(one.car, 3)} where the "
            f"weighed tails give {money(car, 3)}.",
        )
