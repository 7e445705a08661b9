"""Findings on a study's choices that weaken its result, where no other check reports them.

A unit's own choices are reported by `units.override_findings`, and a forced one by `fits`.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation.settings import DependenceSettings, SimulationSettings
from oprisk_lib.capital import CapitalSettings
from oprisk_lib.data import DataSettings, LossHistory
from oprisk_lib.data.external import ExternalSettings
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.distances import DISTANCES
from oprisk_lib.fitting.selection import title_of
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.formats import Money, listing, plural
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.overrides import Override, Scaling
from oprisk_lib.schema import Section
from oprisk_lib.validation.weighing import cap_findings, method_findings

USUAL_LEVEL = 0.999
FEWEST_YEARS_BEYOND = 100
NEARLY_GAUSSIAN = 10  # Degrees of freedom.
_SELECTING_KEYS = {"tail_threshold", "least_squares", "moments", "smooth", "shared_tail"}
_SETTINGS = {
    "significance": "the significance level is",
    "replicates": "the number of bootstrap replicates is",
    "effective_size": "the cap on the sample size is",
    "seed": "the bootstrap's seed is",
    "statistics": "the distances tested are",
    "fewest_tail_losses": "the least number of losses in a tail is",
}


def study_findings(lda: LDA) -> list[Finding]:
    study, most_losses = lda.study, max(len(unit.losses) for unit in lda.units_of_measure.values())
    selects = any(not unit.severity.weighs for unit in lda.fitted_units.values())
    return [
        *data_findings(study.data, lda.history, study.external),
        *law_findings(study.severity, study.frequency, Money(lda.history.currency), selects),
        *method_findings(lda),
        *cap_findings(lda, Money(lda.history.currency)),
        *strictness_findings(study.fit_tests, study.severity, most_losses),
        *capital_findings(study.capital, study.simulation),
        *dependence_findings(study.dependence, len(lda.cells)),
    ]


def override_findings(overrides: Iterable[Override]) -> list[Finding]:
    """A forced distribution is reported with its unit's fit, as a study's is."""
    return [
        Finding.of(
            "model-override",
            one.describe(),
            "serious" if min(one.severity, one.frequency) < 1 else "warning",
        )
        for one in overrides
        if isinstance(one, Scaling)
    ]


def data_findings(
    settings: DataSettings, history: LossHistory, external: ExternalSettings | None
) -> list[Finding]:
    found = []
    causes = {
        "filtered": "by its filters",
        "outside_window": "outside its window",
    }
    if left := [
        f"{plural(history.excluded[step], 'row')} {cause}"
        for step, cause in causes.items()
        if history.excluded.get(step)
    ]:
        found.append(
            Finding.of(
                "rows-left-out",
                f"The study leaves out part of the loss file: {listing(left)}. Capital does not "
                "reflect those losses; the data chapter gives their amount.",
            )
        )
    if settings.date_basis == "occurrence":
        found.append(
            Finding.of(
                "dated-by-occurrence",
                "Losses are dated by their occurrence. Those not yet discovered are missing from "
                "the latest periods, which lowers the frequency.",
            )
        )
    if external and external.scale != 1:
        found.append(
            Finding.of(
                "external-scaled",
                f"The study multiplies every external loss by {external.scale:g}.",
                "warning" if external.scale < 1 else "note",
            )
        )
    return found


def law_findings(
    severity: SeveritySettings, frequency: FrequencySettings, money: Money, selects: bool
) -> list[Finding]:
    """Unless some unit `selects` its severity, the cascade's options change only a comparison."""
    found, usual = [], SeveritySettings()
    if not selects:
        severity = severity.model_copy(update=usual.model_dump(include=_SELECTING_KEYS))
    lists: dict[str, tuple[Sequence[str], Sequence[str], Callable[[str], str]]] = {
        "as a severity distribution": (usual.families, severity.families, title_of),
        "as a body": (usual.bodies, severity.bodies, title_of),
        "as a tail": (usual.tails, severity.tails, title_of),
        "as a stage of the cascade": (usual.cascade, severity.cascade, _stage),
        "as a distribution of counts": (FrequencySettings().families, frequency.families, title_of),
    }
    if dropped := [
        f"{listing(missing, 4)} {role}"
        for role, (default, given, title) in lists.items()
        if (missing := [title(name) for name in default if name not in given])
    ]:
        found.append(
            Finding.of(
                "candidates-narrowed",
                "The study tries fewer distributions than the default. It omits "
                f"{'; '.join(dropped)}. A distribution that is not fitted can neither be selected "
                "nor show its capital as a rival.",
            )
        )
    if severity.tail_threshold:
        found.append(
            Finding.of(
                "fixed-tail-threshold",
                f"The study fixes the start of the tail at {money.exact(severity.tail_threshold)}, "
                "in place of the search. A tail's shape, and so capital, can turn on that choice.",
            )
        )
    stages = list(dict.fromkeys(severity.cascade))
    methods = {
        f"the cascade runs in the order {listing(map(_stage, stages))}": stages
        != sorted(stages, key=usual.cascade.index),
        "distributions fitted by least squares are candidates": severity.least_squares,
        "distributions fitted by moments, which understate a heavy tail, are candidates": (
            severity.moments
        ),
        "the empirical distribution is smoothed": severity.smooth,
        "units share a tail": severity.shared_tail,
        "the ratio of variance to mean chooses the distribution of counts": frequency.rule
        != "tests",
    }
    if changed := [text for text, used in methods.items() if used]:
        found.append(
            Finding.of(
                "selection-changed",
                f"The distributions are not chosen in the default way: {'; '.join(changed)}.",
            )
        )
    return found


def strictness_findings(tests: FitTests, severity: SeveritySettings, most: int) -> list[Finding]:
    """`most` is the number of losses in the largest unit, which a cap may not reach."""
    usual, least = FitTests(), SeveritySettings().fewest_tail_losses
    laxer = {
        "significance": tests.significance < usual.significance,
        "replicates": tests.replicates < usual.replicates,
        "effective_size": tests.effective_size < min(usual.effective_size, most),
        "statistics": not set(usual.statistics) <= set(tests.statistics),
    }
    changes = {
        _change(key, tests): laxer.get(key, False)
        for key, value in tests
        if set(np.atleast_1d(value)) != set(np.atleast_1d(getattr(usual, key)))
    }
    if severity.fewest_tail_losses != least:
        weaker = severity.fewest_tail_losses < least
        changes[_change("fewest_tail_losses", severity)] = weaker
    if not changes:
        return []
    weakened = any(changes.values())
    return [
        Finding.of(
            "fit-tests-changed",
            f"The study changes how fits are judged: {'; '.join(changes)}."
            + " A distribution can now pass on weaker evidence." * weakened,
            "warning" if weakened else "note",
        )
    ]


def capital_findings(capital: CapitalSettings, simulation: SimulationSettings) -> list[Finding]:
    found = []
    if capital.level < USUAL_LEVEL:
        found.append(
            Finding.of(
                "low-level",
                f"Capital is set at {formats.level(capital.level)}, under the usual "
                f"{formats.level(USUAL_LEVEL)}. By the model, it is exceeded once in "
                f"{formats.number(round(1 / (1 - capital.level)))} years.",
            )
        )
    beyond = round(simulation.years * (1 - capital.level), 6)
    if beyond < FEWEST_YEARS_BEYOND and not simulation.precision:
        found.append(
            Finding.of(
                "few-simulated-years",
                f"Of the {simulation.years:,} years simulated, only about "
                f"{formats.number(beyond, 2)} lie beyond capital. The simulation is then a rough "
                "estimate of it, and a weak check on the FFT.",
                "warning" if simulation.headline == "monte_carlo" else "note",
            )
        )
    return found


def dependence_findings(dependence: DependenceSettings, parts: int) -> list[Finding]:
    """`parts` is the number of units that the dependence joins."""
    if parts == 1 or dependence.method == "sum":
        return []
    found, freedom = [], dependence.degrees_of_freedom
    structure = {
        "independent": "independent units",
        "square_root": "the square-root formula, which is exact for normal losses",
        "student_t": f"a t copula of {freedom:g} degrees of freedom, which is close to the Gaussian"
        * (freedom > NEARLY_GAUSSIAN),
    }.get(dependence.method)
    if structure:
        found.append(
            Finding.of(
                "weak-tail-dependence",
                f"Capital rests on {structure}. It makes little or no allowance for units having "
                "their extreme years together.",
            )
        )
    if dependence.method != "independent" and not isinstance(dependence.correlation, str):
        found.append(
            Finding.of(
                "correlation-given",
                f"The correlations between the {parts} units are set by the study, and not "
                "estimated from the losses.",
            )
        )
    return found


def _stage(name: str) -> str:
    words = {
        "single": "single distribution",
        "splice": "body and tail",
        "empirical": "empirical distribution",
    }
    return words.get(name, name.replace("_", " "))


def _change(key: str, settings: Section) -> str:
    given, usual = (
        listing(DISTANCES[name].name for name in value) if key == "statistics" else f"{value:,}"
        for value in (getattr(settings, key), getattr(type(settings)(), key))
    )
    return f"{_SETTINGS[key]} {given}, not {usual}"
