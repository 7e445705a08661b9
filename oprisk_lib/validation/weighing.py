"""What a validator should know about weighed tails, their priors, and caps on single losses."""

from collections.abc import Iterator, Sequence

from oprisk_lib import formats
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.settings import WEIGHED
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES, Priors
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import CASCADE, PRIORS, Case
from oprisk_lib.model.lda import LDA

MUCH_INFINITE = 0.1
TRIAL_CAP = 10  # Times the largest loss.
PRIORS_MATTER, CASCADE_DIFFERS = 1.5, 2.0  # Factors on capital.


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
