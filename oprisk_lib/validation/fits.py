"""What a validator should know about the distributions selected."""

import numpy as np

from oprisk_lib import formats
from oprisk_lib.distributions import Array, Frequency, Severity
from oprisk_lib.findings import Finding
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.fit import Law
from oprisk_lib.fitting.selection import INFINITE_MEAN
from oprisk_lib.fitting.settings import OBSERVED, FitTests
from oprisk_lib.fitting.splice import Agreement, SpliceFit
from oprisk_lib.formats import Money

THIN_TAIL = 50
FEW_PERIODS = 20
MANY_REPEATS = 0.5


def severity_findings(
    unit: str,
    selection: Selection[Severity],
    tests: FitTests,
    money: Money,
    on_cap: str | None = "",
) -> list[Finding]:
    """`on_cap` says what a cap would do to an infinite mean. It is None if one is in force."""
    found, law, size = (
        _selection_findings(unit, "severity", selection),
        selection.law,
        selection.fit.size,
    )
    if selection.chosen.name in OBSERVED:
        reach = "much above" if selection.chosen.name == "smoothed" else "above"
        cause = "the study asks for it" if selection.forced_because else "every fit was rejected"
        found.append(
            Finding.of(
                "empirical-severity",
                formats.headed(
                    unit,
                    f"the severity is the {selection.chosen.title} distribution, as {cause}. It "
                    f"cannot produce a loss {reach} the largest seen, so capital is probably "
                    "understated.",
                ),
            )
        )
    if np.isinf(law.mean()) and on_cap is not None:
        found.append(
            Finding.of(
                "infinite-mean",
                formats.headed(
                    unit,
                    "the severity has an infinite mean. Expected loss and expected shortfall are "
                    "infinite, unexpected loss is undefined, and capital is extremely sensitive to "
                    f"the tail's shape. {on_cap}".strip(),
                ),
            )
        )
    elif rivals := [c.title for c in selection.candidates if c.objections == [INFINITE_MEAN]]:
        found.append(
            Finding.of(
                "infinite-mean-rival",
                formats.headed(
                    unit,
                    "some distributions pass every test but have an infinite mean, and were set "
                    f"aside for that alone: {formats.listing(rivals)}. The data do not rule out a "
                    "far heavier tail than the one selected.",
                ),
            )
        )
    if isinstance(selection.fit, SpliceFit):
        found += _splice_findings(unit, selection.fit, tests, money)
    elif any(isinstance(c.fit, SpliceFit) and c.fit.sound_means for c in selection.candidates):
        found.append(
            Finding.of(
                "tail-option-unused",
                formats.headed(
                    unit,
                    "the study's choices for the weight and form of a tail have no effect, as the "
                    f"distribution selected ({selection.chosen.title}) is not a body and a tail.",
                ),
            )
        )
    if size > tests.effective_size:
        found.append(
            Finding.of(
                "capped-sample-size",
                formats.headed(
                    unit,
                    f"the {size:,} losses are tested as if they were {tests.effective_size:,}, so "
                    "a distribution that passes is close to the data but need not be exact.",
                ),
            )
        )
    return found


def _splice_findings(unit: str, fit: SpliceFit, tests: FitTests, money: Money) -> list[Finding]:
    found = (
        _shared_tail_findings(unit, fit.own_tail_size, fit.agreement, tests)
        if fit.agreement
        else []
    )
    if fit.tail_size < THIN_TAIL:
        found.append(
            Finding.of(
                "thin-tail",
                formats.headed(
                    unit,
                    f"the tail distribution is fitted to only {fit.tail_size} losses.",
                ),
            )
        )

    def effect(option: str) -> str:
        sound, mean = fit.sound_means[option], fit.distribution.mean()
        move = f" ({formats.change(mean / sound - 1)})" if np.isfinite([sound, mean]).all() else ""
        return f"The mean loss moves from {money(sound)} to {money(mean)}{move}."

    if "tail_weight" in fit.sound_means:
        found.append(
            Finding.of(
                "tail-weight-by-amount",
                formats.headed(
                    unit,
                    "the tail's share of the money is used as the chance that a loss is in the "
                    f"tail. That sends {formats.share(fit.estimates['tail weight'])} of the losses "
                    f"to a tail that held {formats.share(fit.own_tail_size / fit.size)} of them. "
                    + effect("tail_weight"),
                ),
            )
        )
    if "tail_form" in fit.sound_means:
        found.append(
            Finding.of(
                "shifted-tail",
                formats.headed(
                    unit,
                    "the tail distribution is fitted to whole amounts, and the threshold of "
                    f"{money(fit.estimates['tail threshold'])} is then added to each loss, so it "
                    "counts twice. The tests of fit are of the truncated tail, not of this one. "
                    + effect("tail_form"),
                ),
            )
        )
    return found


def _shared_tail_findings(unit: str, losses: int, own: Agreement, tests: FitTests) -> list[Finding]:
    if not losses:
        return [
            Finding.of(
                "shared-tail-unreached",
                formats.headed(
                    unit,
                    "no loss of its own reaches the shared tail, which is given the weight of "
                    "half a loss. The unit's capital rests on that convention.",
                ),
            )
        ]
    if own.p_value > tests.significance:
        return []
    size, error = ("larger", "understated") if own.heavier else ("smaller", "overstated")
    return [
        Finding.of(
            "shared-tail-contradicted",
            formats.headed(
                unit,
                f"its own losses in the shared tail ({losses:,} of them) are {size} than that tail "
                f"makes likely (p-value {formats.p_value(own.p_value)}), so its capital is "
                f"probably {error}.",
            ),
            "serious" if own.heavier else "warning",
        )
    ]


def rounding_findings(unit: str, amounts: Array) -> list[Finding]:
    repeated = 1 - len(np.unique(amounts)) / len(amounts)
    if repeated < MANY_REPEATS:
        return []
    return [
        Finding.of(
            "repeated-amounts",
            formats.headed(
                unit,
                f"{repeated:.0%} of the losses repeat another's amount, so amounts are rounded "
                "or standard. The tests allow for rounding but the fits take amounts as exact, and "
                "coarse rounding can reject a sound distribution.",
            ),
        )
    ]


def frequency_findings(unit: str, selection: Selection[Frequency], period: str) -> list[Finding]:
    found = _selection_findings(unit, "frequency", selection)
    if selection.chosen.name == "empirical" and not selection.forced_because:
        found.append(
            Finding.of(
                "empirical-frequency",
                formats.headed(
                    unit,
                    f"no fitted distribution of counts passed, so each {period}'s count is drawn "
                    f"from those observed and cannot exceed the busiest {period} seen.",
                ),
            )
        )
    if selection.ruled_because and selection.chosen.objections:
        found.append(
            Finding.of(
                "frequency-rule-rejected",
                formats.headed(
                    unit,
                    f"the rule takes the {selection.chosen.title} distribution, as "
                    f"{selection.ruled_because}. It would otherwise be rejected "
                    f"({'; '.join(selection.chosen.objections)}).",
                ),
            )
        )
    if selection.fit.size < FEW_PERIODS:
        found.append(
            Finding.of(
                "few-periods",
                formats.headed(
                    unit,
                    "the frequency is fitted to only "
                    f"{formats.plural(selection.fit.size, period)}, too few to tell one "
                    "distribution of counts from another.",
                ),
            )
        )
    return found


def ground_up_findings(unit: str, factor: float) -> list[Finding]:
    """`factor` is the number of losses modelled for each one recorded."""
    if factor == 1:
        return []
    return [
        Finding.of(
            "ground-up",
            formats.headed(
                unit,
                "the model includes the losses under the threshold, which were never observed. "
                f"The fitted distribution puts {1 - 1 / factor:.1%} of all losses there, so the "
                f"frequency is multiplied by {formats.number(factor, 3)}.",
            ),
            "serious" if factor > 10 else "warning" if factor > 2 else "note",
        )
    ]


def _selection_findings(unit: str, subject: str, selection: Selection[Law]) -> list[Finding]:
    found, chosen, flaw = [], selection.chosen, selection.fit.flaw
    if selection.forced_because:
        faults = "; ".join(chosen.objections)
        found.append(
            Finding.of(
                f"forced-{subject}",
                formats.headed(
                    unit,
                    f"the study forces the {subject} distribution ({chosen.title}), for this "
                    f"reason: “{selection.forced_because}”."
                    + f" It would otherwise be rejected ({faults})."
                    * bool(faults),
                ),
                "serious" if faults else "warning",
            )
        )
    if flaw:
        found.append(
            Finding.of(
                f"ill-identified-{subject}",
                formats.headed(
                    unit,
                    f"the selected {subject} fit ({chosen.title}) {flaw.value}. Its "
                    "parameters mean little one by one.",
                ),
                "serious" if flaw.fatal else "warning",
            )
        )
    return found
