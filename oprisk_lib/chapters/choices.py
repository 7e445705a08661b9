"""Findings on a study's choices that weaken its result, where no other check reports them.

Choices for a single unit are reported in the data chapter, and a forced distribution with its fit.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation.settings import DependenceSettings, SimulationSettings
from oprisk_lib.capital import CapitalSettings
from oprisk_lib.chapters.common import (
    OVERRIDE_ADVICE,
    TAIL_DEPENDENCE_ADVICE,
    TAIL_DEPENDENCE_SUMMARY,
)
from oprisk_lib.chapters.effects import OF_CHALLENGERS, OF_DEPENDENCE, of_cases, of_stage
from oprisk_lib.data import DataSettings, LossHistory
from oprisk_lib.data.external import ExternalSettings
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.fitting.distances import DISTANCES
from oprisk_lib.fitting.selection import title_of
from oprisk_lib.fitting.settings import WEIGHED, FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES, Priors
from oprisk_lib.formats import Money, listing, plural
from oprisk_lib.model.cases import Driver
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.overrides import Override, Scaling

MODEL_OVERRIDE = FindingType(
    "model-override",
    topic="choices",
    levels=["warning", "serious"],
    when="The study, a chapter or a program scales the fitted model; serious if that lowers it.",
    advice=OVERRIDE_ADVICE,
    effect="either",
    measure=of_stage("overrides"),
    articles=["31(a)"],
    assumption="overrides",
    summary="",
    priority=20,
)
ROWS_LEFT_OUT = FindingType(
    "rows-left-out",
    topic="choices",
    levels=["warning"],
    when="`data.include`, `data.exclude`, `data.start` or `data.end` drops rows.",
    advice="Have the exclusions approved, and check that no large loss is among them.",
    effect="low",
    articles=["29(f)"],
    assumption="complete data",
    summary="Part of the loss file was left out by choice, and is not in the figure.",
    priority=150,
)
DATED_BY_OCCURRENCE = FindingType(
    "dated-by-occurrence",
    topic="choices",
    levels=["warning"],
    when="`data.date_basis` is `occurrence`.",
    advice="Set data.date_basis to accounting or detection.",
    articles=["29(d)"],
    assumption="complete data",
)
EXTERNAL_SCALED = FindingType(
    "external-scaled",
    topic="choices",
    levels=["note", "warning"],
    when="`external.scale` is not 1; a note if it is higher.",
    advice="Keep the evidence for that factor, above all for a reduction.",
    articles=["25(d)"],
    assumption="external losses",
)
CANDIDATES_NARROWED = FindingType(
    "candidates-narrowed",
    topic="choices",
    levels=["warning"],
    when="A list of families, bodies, tails or stages omits one of the defaults.",
    advice="Run once with the default lists, and compare the capital.",
    effect="either",
    articles=["31(a)"],
    assumption="far tail",
    summary="Fewer models than usual were tried, so the doubt may be understated.",
    priority=550,
)
FIXED_TAIL_THRESHOLD = FindingType(
    "fixed-tail-threshold",
    topic="choices",
    levels=["warning"],
    when="`severity.tail_threshold` is set.",
    advice="Justify that threshold by the capital at other thresholds.",
    articles=["31(e), (f)"],
    assumption="severity",
)
SELECTION_CHANGED = FindingType(
    "selection-changed",
    topic="choices",
    levels=["note"],
    when=(
        "The cascade is reordered, or least squares, moments, smoothing, a shared tail or the "
        "variance-to-mean rule is on."
    ),
    advice="Record why, and compare the capital with that of the default method.",
    articles=["31(a)"],
)
PRIORS_CHANGED = FindingType(
    "priors-changed",
    topic="choices",
    levels=["warning"],
    when="`severity.priors` is not the default.",
    advice="Keep the evidence for it, and compare the capital with that of the default priors.",
    articles=["31(a)"],
    assumption="priors",
)
CASCADE_SELECTS = FindingType(
    "cascade-selects",
    topic="choices",
    levels=["warning"],
    when="The study has the cascade select a severity.",
    advice=(
        "Set severity.method to weighed, or quote the range over distributions with the interval."
    ),
    effect="either",
    measure=OF_CHALLENGERS,
    articles=["31(a)"],
    assumption="far tail",
    summary=(
        "The range given for the figure leaves out the risk that the model is of the wrong kind."
    ),
    priority=420,
)
FIT_TESTS_CHANGED = FindingType(
    "fit-tests-changed",
    topic="choices",
    levels=["note", "warning"],
    when=(
        "A key of `fit_tests`, or `severity.fewest_tail_losses`, is not the default; a note "
        "unless that makes a distribution easier to pass."
    ),
    advice="Check that the same distributions are selected under the defaults.",
    effect="either",
    articles=["31(a)"],
    assumption="severity",
    summary="The tests were changed, so that a model can pass on weaker evidence.",
    priority=560,
)
LOW_LEVEL = FindingType(
    "low-level",
    topic="choices",
    levels=["warning"],
    when="`capital.level` is under 0.999.",
    advice="State the level wherever the figure is quoted.",
    effect="low",
    measure=of_cases(Driver.LEVEL, "at the next level up", upwards_only=True),
    summary="The figure is set to be exceeded more often than is usual for capital.",
    priority=320,
)
FEW_SIMULATED_YEARS = FindingType(
    "few-simulated-years",
    topic="choices",
    levels=["note", "warning"],
    when=(
        "Under 100 simulated years lie beyond capital, and no `precision` is set; a note unless "
        "Monte Carlo is the headline."
    ),
    advice="Raise the setting simulation.years for the final run.",
    articles=["32(d), (e)"],
    assumption="computation",
)
WEAK_TAIL_DEPENDENCE = FindingType(
    "weak-tail-dependence",
    topic="choices",
    levels=["warning"],
    when=(
        "Several units are joined by independence, the square-root formula, or a t copula of over"
        " 10 degrees of freedom."
    ),
    advice=TAIL_DEPENDENCE_ADVICE,
    effect="low",
    measure=OF_DEPENDENCE,
    articles=["34(f), (g)"],
    assumption="dependence",
    summary=TAIL_DEPENDENCE_SUMMARY,
    priority=520,
)
CORRELATION_GIVEN = FindingType(
    "correlation-given",
    topic="choices",
    levels=["note"],
    when="The headline uses correlations that the study sets.",
    advice="Keep the evidence for them, and compare them with the estimates.",
    articles=["34(a), (b), (h)"],
    assumption="correlations",
)


USUAL_LEVEL = 0.999
FEWEST_YEARS_BEYOND = 100  # Of simulated years that exceed capital.
NEARLY_GAUSSIAN = 10  # Degrees of freedom.

# These severity settings reach capital only if the cascade selects some unit's severity.
CASCADE_KEYS = {"tail_threshold", "least_squares", "moments", "smooth", "shared_tail"}
STAGE_TITLES = {
    "single": "single distribution",
    "splice": "body and tail",
    "empirical": "empirical distribution",
}
EXCLUSION_CAUSES = {"filtered": "by its filters", "outside_window": "outside its window"}
TEST_SETTINGS = {
    "significance": "the significance level is",
    "replicates": "the number of bootstrap replicates is",
    "effective_size": "the cap on the sample size is",
    "seed": "the bootstrap's seed is",
    "statistics": "the distances tested are",
    "fewest_tail_losses": "the least number of losses in a tail is",
}


def study_findings(lda: LDA) -> list[Finding]:
    """Return every finding on the study's choices, apart from its overrides and caps."""
    study = lda.study
    most_losses = max(len(unit.losses) for unit in lda.units_of_measure.values())
    severities = [unit.severity for unit in lda.fitted_units.values()]
    uses_cascade = not all(severity.is_averaged for severity in severities)
    return [
        *data_findings(study.data, lda.history, study.external),
        *candidate_findings(study.severity, study.frequency, lda.money, uses_cascade),
        *averaging_findings(severities),
        *strictness_findings(study.fit_tests, study.severity, most_losses),
        *capital_findings(study.capital, study.simulation),
        *dependence_findings(study.dependence, len(lda.cells)),
    ]


def override_findings(overrides: Iterable[Override]) -> Iterator[Finding]:
    """Report each override that scales the model. It is serious if it lowers losses."""
    for override in overrides:
        if isinstance(override, Scaling):
            lowers = min(override.severity, override.frequency) < 1
            yield Finding.of(
                MODEL_OVERRIDE, override.describe(), "serious" if lowers else "warning"
            )


def data_findings(
    settings: DataSettings, history: LossHistory, external: ExternalSettings | None
) -> Iterator[Finding]:
    """Report rows that the study leaves out, dating by occurrence, and scaled external losses."""
    left_out = [
        f"{plural(history.excluded[step], 'row')} {cause}"
        for step, cause in EXCLUSION_CAUSES.items()
        if history.excluded.get(step)
    ]
    if left_out:
        yield Finding.of(
            ROWS_LEFT_OUT,
            f"The study leaves out part of the loss file: {listing(left_out)}. Capital does not "
            "reflect those losses; the data chapter gives their amount.",
        )
    if settings.date_basis == "occurrence":
        yield Finding.of(
            DATED_BY_OCCURRENCE,
            "Losses are dated by their occurrence. Those not yet discovered are missing from "
            "the latest periods, which lowers the frequency.",
        )
    if external and external.scale != 1:
        yield Finding.of(
            EXTERNAL_SCALED,
            f"The study multiplies every external loss by {external.scale:g}.",
            "warning" if external.scale < 1 else "note",
        )


def candidate_findings(
    severity: SeveritySettings, frequency: FrequencySettings, money: Money, uses_cascade: bool
) -> Iterator[Finding]:
    """Report candidate distributions that are left out, and changes to how one is selected.

    `uses_cascade` is true if some unit's severity is no model average. Otherwise the cascade's
    options change only a comparison, and are not reported.
    """
    default = SeveritySettings()
    if not uses_cascade:
        severity = severity.model_copy(update=default.model_dump(include=CASCADE_KEYS))

    omitted = {
        "as a severity distribution": _omitted(default.families, severity.families),
        "as a body": _omitted(default.bodies, severity.bodies),
        "as a tail": _omitted(default.tails, severity.tails),
        "as a stage of the cascade": _omitted(default.cascade, severity.cascade, _stage_title),
        "as a distribution of counts": _omitted(FrequencySettings().families, frequency.families),
    }
    omissions = [f"{names} {role}" for role, names in omitted.items() if names]
    if omissions:
        yield Finding.of(
            CANDIDATES_NARROWED,
            "The study tries fewer distributions than the default. It omits "
            f"{'; '.join(omissions)}. A distribution that is not fitted can neither be selected "
            "nor show its capital as a rival.",
        )
    if severity.tail_threshold:
        yield Finding.of(
            FIXED_TAIL_THRESHOLD,
            f"The study fixes the start of the tail at {money.exact(severity.tail_threshold)}, "
            "in place of the search. A tail's shape, and so capital, can turn on that choice.",
        )

    stages = list(dict.fromkeys(severity.cascade))
    is_reordered = stages != sorted(stages, key=default.cascade.index)
    options = {
        f"the cascade runs in the order {listing(map(_stage_title, stages))}": is_reordered,
        "distributions fitted by least squares are candidates": severity.least_squares,
        "distributions fitted by moments, which understate a heavy tail, are candidates": (
            severity.moments
        ),
        "the empirical distribution is smoothed": severity.smooth,
        "units share a tail": severity.shared_tail,
        "the ratio of variance to mean chooses the distribution of counts": (
            frequency.rule != "tests"
        ),
    }
    changes = [text for text, is_chosen in options.items() if is_chosen]
    if changes:
        yield Finding.of(
            SELECTION_CHANGED,
            f"The distributions are not chosen in the default way: {'; '.join(changes)}.",
        )


def _omitted(
    default: Sequence[str], given: Sequence[str], title: Callable[[str], str] = title_of
) -> str:
    return listing((title(name) for name in default if name not in given), 4)


def _stage_title(stage: str) -> str:
    return STAGE_TITLES.get(stage, stage.replace("_", " "))


def averaging_findings(severities: Iterable[SeveritySettings]) -> Iterator[Finding]:
    """Report departures from the default model averaging, given each fitted unit's settings."""
    unforced = [severity for severity in severities if severity.force is None]
    changed = [
        TAIL_FAMILIES[name].title
        for name, default in Priors()
        if any(one.is_averaged and getattr(one.priors, name) != default for one in unforced)
    ]
    if changed:
        yield Finding.of(
            PRIORS_CHANGED, f"The study sets its own prior for the {listing(changed)} tail."
        )
    if any(severity.method != WEIGHED for severity in unforced):
        yield Finding.of(
            CASCADE_SELECTS,
            "The study has the cascade select one severity in place of weighing the tails. The "
            "interval then leaves out the doubt over its form, and holds the truth far less often "
            "than it says.",
        )


def strictness_findings(
    tests: FitTests, severity: SeveritySettings, most_losses: int
) -> Iterator[Finding]:
    """Report changes to the tests of fit. It is a warning if any makes a test easier to pass.

    `most_losses` is the size of the largest unit. A cap on the sample size above it has no effect.
    """
    given = dict(tests, fewest_tail_losses=severity.fewest_tail_losses)
    default: dict[str, Any] = dict(
        FitTests(), fewest_tail_losses=SeveritySettings().fewest_tail_losses
    )
    changes = [
        f"{TEST_SETTINGS[key]} {_setting_text(key, value)}, not {_setting_text(key, default[key])}"
        for key, value in given.items()
        if set(np.atleast_1d(value)) != set(np.atleast_1d(default[key]))
    ]
    if not changes:
        return
    message = f"The study changes how fits are judged: {'; '.join(changes)}."
    is_weaker = (
        tests.significance < default["significance"]
        or tests.replicates < default["replicates"]
        or tests.effective_size < min(default["effective_size"], most_losses)
        or not set(default["statistics"]) <= set(tests.statistics)
        or severity.fewest_tail_losses < default["fewest_tail_losses"]
    )
    if is_weaker:
        message += " A distribution can now pass on weaker evidence."
    yield Finding.of(FIT_TESTS_CHANGED, message, "warning" if is_weaker else "note")


def _setting_text(key: str, value: Any) -> str:
    if key == "statistics":
        return listing(DISTANCES[name].name for name in value)
    return f"{value:,}"


def capital_findings(capital: CapitalSettings, simulation: SimulationSettings) -> Iterator[Finding]:
    """Report a low confidence level, and a simulation with few years beyond capital."""
    if capital.level < USUAL_LEVEL:
        yield Finding.of(
            LOW_LEVEL,
            f"Capital is set at {formats.level(capital.level)}, under the usual "
            f"{formats.level(USUAL_LEVEL)}. By the model, it is exceeded once in "
            f"{formats.number(round(1 / (1 - capital.level)))} years.",
        )
    beyond = round(simulation.years * (1 - capital.level), 6)
    if beyond < FEWEST_YEARS_BEYOND and not simulation.precision:
        yield Finding.of(
            FEW_SIMULATED_YEARS,
            f"Of the {simulation.years:,} years simulated, only about "
            f"{formats.number(beyond, 2)} lie beyond capital. The simulation is then a rough "
            "estimate of it, and a weak check on the FFT.",
            "warning" if simulation.headline == "monte_carlo" else "note",
        )


def dependence_findings(dependence: DependenceSettings, parts: int) -> Iterator[Finding]:
    """Report weak tail dependence between a number of `parts`, and correlations that are given."""
    if parts == 1 or dependence.method == "sum":
        return
    weak_structures = {
        "independent": "independent units",
        "square_root": "the square-root formula, which is exact for normal losses",
    }
    if dependence.degrees_of_freedom > NEARLY_GAUSSIAN:
        weak_structures["student_t"] = (
            f"a t copula of {dependence.degrees_of_freedom:g} degrees of freedom, which is close "
            "to the Gaussian"
        )
    if dependence.method in weak_structures:
        yield Finding.of(
            WEAK_TAIL_DEPENDENCE,
            f"Capital rests on {weak_structures[dependence.method]}. It makes little or no "
            "allowance for units having their extreme years together.",
        )
    if dependence.method != "independent" and not isinstance(dependence.correlation, str):
        yield Finding.of(
            CORRELATION_GIVEN,
            f"The correlations between the {parts} units are set by the study, and not "
            "estimated from the losses.",
        )
