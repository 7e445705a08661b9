"""Caps on a single loss: those that a study sets, and what one would do to an infinite mean."""

from collections.abc import Iterator

from oprisk_lib import formats
from oprisk_lib.chapters.effects import of_stage
from oprisk_lib.distributions import Capped
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.fitting.settings import Cap
from oprisk_lib.formats import Money
from oprisk_lib.model.challengers import capital_under
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.stages import UnitFit

LOSSES_CAPPED = FindingType(
    "losses-capped",
    topic="choices",
    levels=["warning", "serious"],
    when=(
        "`severity.cap` is set; serious if a larger loss has been seen, or if capital would be "
        "over 25% higher with no cap."
    ),
    advice=(
        "Have the cap approved. It should be a limit that the bank can show, and not a way to a "
        "finite mean."
    ),
    effect="lowered",
    articles=["32(h)"],
    assumption="far tail",
    summary="",
    priority=350,
    measure=of_stage("cap"),
)
INFINITE_MEAN = FindingType(
    "infinite-mean",
    topic="fits",
    levels=["serious"],
    when="The severity, forced or weighed, has no finite mean.",
    advice=(
        "Do not lighten the tail to make the mean finite. If one loss has a real limit, state it "
        "in the setting severity.cap."
    ),
    effect="either",
    articles=["32(h)"],
    assumption="severity",
    summary="The model allows losses so large that it has no average yearly loss.",
    priority=330,
)

TRIAL_CAP = 10  # Times the largest loss.
LARGE_RISE, SLIGHT_RISE = 0.25, 0.01  # In capital, when a cap is lifted.


def describe_caps(lda: LDA) -> dict[Cap, str]:
    """Return a sentence on each cap that the study sets."""
    sentences = {}
    for cap in dict.fromkeys(lda.caps.values()):
        names = [name for name, other in lda.caps.items() if other == cap]
        largest = _largest_loss(lda, cap)
        where = f" in {formats.listing(names, 3)}" if len(names) < len(lda.cells) else ""
        seen = f", under the {lda.money(largest)} already seen" if largest > cap.amount else ""
        sentences[cap] = (
            f"The study caps a single loss{where} at {lda.money.exact(cap.amount)}{seen}, for this "
            f"reason: “{cap.reason}”."
        )
    return sentences


def cap_findings(fitted: FittedModel) -> Iterator[Finding]:
    """Report each cap, with the capital that lifting it would give."""
    lda, money = fitted.lda, fitted.money
    for cap, sentence in describe_caps(lda).items():
        car = fitted.measures.car
        lifted = uncapped = fitted.uncapped_car
        others = {name: other.amount for name, other in lda.caps.items() if other != cap}
        together = ""
        if others:
            lifted = fitted.capital_under_caps(others)
            together = f", and without any cap {money(uncapped, 3)}"
        # Several caps can hold capital down together, though none does so alone.
        holds_down = uncapped > (1 + LARGE_RISE) * car and lifted > (1 + SLIGHT_RISE) * car
        yield Finding.of(
            LOSSES_CAPPED,
            f"{sentence} Capital is {money(car, 3)}. Without this cap it would be "
            f"{money(lifted, 3)}{together}.",
            "serious" if holds_down or _largest_loss(lda, cap) > cap.amount else "warning",
        )


def _largest_loss(lda: LDA, cap: Cap) -> float:
    capped = (unit for name, unit in lda.units_of_measure.items() if lda.caps.get(name) == cap)
    return max((unit.amounts.max() for unit in capped), default=0)


def effect_of_cap(fit: UnitFit, level: float, money: Money) -> str:
    """Say what a trial cap would do to a unit's mean loss, and to its capital at `level`."""
    cap = TRIAL_CAP * float(fit.unit.amounts.max())
    capped = Capped(fit.severity.distribution, cap)
    capitals = capital_under(fit.unit, [fit.severity.distribution, capped], fit.frequency, level)
    before, after = (money(capital, 3) for capital in capitals)
    move = f"take their capital from {before} to {after}"
    if before == after:
        move = f"leave their capital at {after}"
    return (
        f"A cap of {money(cap, 3)} on one loss, {TRIAL_CAP} times the largest seen, would give "
        f"these losses a mean of {money(capped.mean(), 3)}, and {move}."
    )
