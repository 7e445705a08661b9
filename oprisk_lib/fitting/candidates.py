"""Fitting and testing every candidate that a study names."""

from dataclasses import replace
from functools import partial

import numpy as np

from oprisk_lib import formats
from oprisk_lib.distributions import Counts, Frequency, Severity, Truncated
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.frequency import fit_frequency
from oprisk_lib.fitting.goodness import judge_frequency, judge_severity
from oprisk_lib.fitting.likelihood import NEEDS_AMOUNTS
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.selection import (
    Candidate,
    Selection,
    despite_objections,
    mean_objections,
    objections_to,
    select,
)
from oprisk_lib.fitting.settings import (
    LEAST_SQUARES,
    MOMENTS,
    OBSERVED,
    RULE_FAMILIES,
    FitTests,
    FrequencySettings,
    SeveritySettings,
)
from oprisk_lib.fitting.severity import fit_moments, fit_observed
from oprisk_lib.fitting.splice import Piece, search_tail, splice_candidate
from oprisk_lib.workers import Workers

Tails = dict[str, list[Piece]]


def search_tails(
    amounts: Amounts, settings: SeveritySettings, tests: FitTests, workers: Workers | None = None
) -> Tails:
    """Search for a splice point for each tail family that the `settings` name.

    Returns the tails that were fitted to the `amounts` and tested, by family. See `search_tail`.
    """
    families = list(dict.fromkeys(n.split("+")[1] for n in settings.candidates if "+" in n))
    search = partial(search_tail, Sample.of(amounts), settings=settings, tests=tests)
    return dict(zip(families, (workers or Workers()).map(search, families), strict=True))


def severity_candidates(
    amounts: Amounts,
    threshold: float,
    tails: Tails,
    settings: SeveritySettings,
    tests: FitTests,
    workers: Workers | None = None,
    names: list[str] | None = None,
) -> list[Candidate[Severity]]:
    """Fit and test the candidate severities, and return them in the cascade's order.

    Parameters
    ----------
    amounts, threshold
        The losses, and the collection threshold at which they are left-truncated.
    tails
        The result of `search_tails`. With `settings.shared_tail`, that on the pooled losses of
        several units.
    settings, tests
        Which candidates there are, and how they are tested.
    workers
        Where the fits run.
    names
        The candidates to fit. By default, all.
    """
    sample = Sample.of(amounts, threshold)
    assess = partial(_severity_candidate, sample, threshold, tails, settings, tests)
    stages = [(name, settings.stages[name]) for name in names or settings.stages]
    # The later stages take longest, so they go first, and no thread is left with one at the end.
    candidates = (workers or Workers()).map(assess, stages[::-1])[::-1]
    if settings.basis == "ground_up" and threshold > 0:
        return [_needing_ground_up_form(candidate) for candidate in candidates]
    return candidates


def frequency_candidates(
    counts: Counts, settings: FrequencySettings, tests: FitTests
) -> list[Candidate[Frequency]]:
    """Fit and test each frequency in `settings` on the `counts`. The empirical one comes last."""
    candidates = []
    for name in sorted(settings.candidates, key=lambda name: name == "empirical"):
        fit = fit_frequency(counts, name)
        outcomes = {} if name == "empirical" or fit.flaw else judge_frequency(fit, counts, tests)
        stage = "empirical" if name == "empirical" else "single"
        objections = objections_to(fit, outcomes, tests.significance)
        candidates.append(Candidate(name, stage, fit, objections, outcomes))
    return candidates


def choose_frequency(
    candidates: list[Candidate[Frequency]], counts: Counts, settings: FrequencySettings
) -> Selection[Frequency]:
    """Select among the `candidates` by the rule in `settings`.

    The rule is either the cascade of tests, or the ratio of the variance of the `counts` to their
    mean.
    """
    if settings.rule == "tests":
        return select(candidates, settings.force, settings.reason)
    if len(counts) < 2:
        raise InputError(
            "The counts of one period have no variance, which frequency.rule: variance_to_mean "
            "needs. Count by a shorter frequency.period."
        )
    ratio = float(np.var(counts, ddof=1) / np.mean(counts))
    above = ratio > settings.critical_ratio
    ruled = "negative_binomial" if above else "poisson"
    comparison = "above" if above else "not above"
    evidence = (
        f"the variance is {formats.number(ratio)} times the mean, {comparison} "
        f"the critical ratio of {settings.critical_ratio:g}"
    )
    selection = select(candidates, settings.force or ruled, settings.reason)

    def verdict(candidate: Candidate[Frequency]) -> str:

        if candidate.name == settings.force:
            return selection.verdicts[candidate.name]
        if candidate.name == ruled and settings.force:
            return f"The rule's choice, as {evidence}; overruled by the study"
        if candidate.name == ruled:
            return despite_objections(f"Selected, as {evidence}", candidate)
        if candidate.name in RULE_FAMILIES:
            return "Ruled out by the ratio of variance to mean"
        return "Not considered by the rule of variance to mean"

    return replace(
        selection,
        verdicts={candidate.name: verdict(candidate) for candidate in candidates},
        forced_because=settings.reason if settings.force else None,
        ruled_because=None if settings.force else evidence,
    )


def _severity_candidate(
    sample: Sample,
    threshold: float,
    tails: Tails,
    settings: SeveritySettings,
    tests: FitTests,
    entry: tuple[str, str],
) -> Candidate[Severity]:
    name, stage = entry
    if name in OBSERVED:
        is_capped = settings.cap and settings.cap.amount <= 1.01 * sample.amounts[-1]
        is_short = sample.censored is not None and not is_capped
        objections = ["says nothing of how large the censored losses were"] if is_short else []
        return Candidate(name, stage, fit_observed(sample, name, threshold), objections)
    if "+" in name:
        tried = tails[name.split("+")[1]]
        return splice_candidate(name, stage, sample, threshold, tried, tests, settings)
    if name.endswith((MOMENTS, LEAST_SQUARES)) and sample.censored is not None:
        return Candidate(name, stage, None, [f"the method {NEEDS_AMOUNTS}"])
    if name.endswith(MOMENTS):
        return _moment_candidate(name, stage, sample, threshold, tests)
    family = name.removesuffix(LEAST_SQUARES)
    whole = Piece.of(sample, family, (threshold, np.inf), tests, least_squares=family != name)
    objections = whole.objections + mean_objections(whole.fit.distribution)
    return Candidate(name, stage, whole.fit, objections, whole.tests)


def _moment_candidate(
    name: str, stage: str, sample: Sample, threshold: float, tests: FitTests
) -> Candidate[Severity]:
    """If the moments cannot be matched the candidate has no fit, so it cannot be forced."""
    try:
        fit = fit_moments(sample, name.removesuffix(MOMENTS), threshold)
    except InputError:
        return Candidate(
            name, stage, None, ["no parameters in its range match the losses' moments"]
        )
    outcomes = judge_severity(fit, sample, tests)
    return Candidate(name, stage, fit, objections_to(fit, outcomes, tests.significance), outcomes)


def _needing_ground_up_form(candidate: Candidate[Severity]) -> Candidate[Severity]:
    if candidate.fit is None:
        return candidate
    if not isinstance(candidate.fit.distribution, Truncated):
        objection = "says nothing of losses under the threshold, which a ground-up model needs"
    elif candidate.fit.flaw:
        objection = "too ill-determined to extend under the threshold"
    else:
        return candidate
    return replace(candidate, objections=[*candidate.objections, objection])
