"""What a validator should know about the distributions selected."""

from oprisk_lib import formats
from oprisk_lib.distributions import Frequency
from oprisk_lib.findings import Finding
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.fit import Law

THIN_TAIL = 50
FEW_PERIODS = 20
MANY_REPEATS = 0.5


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
