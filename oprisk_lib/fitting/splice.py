"""Body-and-tail distributions, joined at the lowest threshold above which the tail fits."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammainc, gammaincc, xlogy

from oprisk_lib.distributions import Affine, Array, Severity, Splice
from oprisk_lib.fitting.fit import Fit
from oprisk_lib.fitting.goodness import Outcome, judge_severity, largest_losses
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.selection import Candidate, mean_objections, objections_to
from oprisk_lib.fitting.settings import OBSERVED, FitTests, SeveritySettings
from oprisk_lib.fitting.severity import ParametricFit, fit_between, fit_observed, log_likelihood

TAIL_SHARES = (0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.075, 0.05, 0.03, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 3e-4)
FEWEST_BODY_LOSSES = 10
BENCHMARK_SHARE = 0.05


@dataclass(frozen=True)
class Piece:
    """One distribution fitted to, and tested on, the losses of a range."""

    fit: ParametricFit
    tests: dict[str, Outcome]
    objections: list[str]
    losses: Sample = field(repr=False, compare=False)

    @classmethod
    def of(
        cls,
        sample: Sample,
        family: str,
        limits: tuple[float, float],
        tests: FitTests,
        role: str = "",
        least_squares: bool = False,
    ) -> "Piece":
        fit = fit_between(sample, family, *limits, least_squares)
        outcomes = {} if fit.flaw and fit.flaw.fatal else judge_severity(fit, sample, tests)
        return cls(fit, outcomes, objections_to(fit, outcomes, tests.significance, role), sample)

    @property
    def threshold(self) -> float:
        return self.fit.likelihood.threshold


def tail_thresholds(sample: Array, settings: SeveritySettings) -> list[float]:
    """The thresholds to try, lowest first. The tail is the losses strictly above one."""
    size = len(sample)
    if settings.tail_threshold is not None:
        wanted = [settings.tail_threshold]
    else:
        counts = {max(int(share * size), settings.fewest_tail_losses) for share in TAIL_SHARES}
        wanted = sorted({_under_largest(sample, count) for count in counts if 2 * count <= size})
    return [threshold for threshold in wanted if usable(sample, threshold, settings)]


def usable(sample: Array, threshold: float, settings: SeveritySettings) -> bool:
    """Whether a threshold leaves enough losses on both sides, and a tail with some spread."""
    body, tail = split(sample, threshold)
    enough = len(body) >= FEWEST_BODY_LOSSES and len(tail) >= settings.fewest_tail_losses
    return enough and tail[0] < tail[-1]


def search_tail(
    amounts: Amounts, family: str, settings: SeveritySettings, tests: FitTests
) -> list[Piece]:
    """The tails tried, ending with the first that fits: the one with the most losses."""
    sample, tried = Sample.of(amounts), []
    for joint in tail_thresholds(sample.amounts, settings):
        tried.append(Piece.of(sample.split(joint)[1], family, (joint, np.inf), tests, "tail"))
        if not tried[-1].objections:
            break
    return tried


def splice_candidate(
    name: str,
    stage: str,
    amounts: Amounts,
    threshold: float,
    tails: list[Piece],
    tests: FitTests,
    settings: SeveritySettings = SeveritySettings(),  # noqa: B008
) -> Candidate[Severity]:
    """Join a body to the tail that fits, or else to the one that comes closest."""
    if not tails:
        return Candidate(name, stage, None, ["too few different losses for a body and a tail"])
    sample, tail = Sample.of(amounts, threshold), min(tails, key=_shortfall)
    lower, family = sample.split(tail.threshold)[0], name.split("+")[0]
    body: Fit[Severity] | None
    objections, body_tests = tail.objections, {}
    if not len(lower):  # Only under a shared tail can a body be empty, or short.
        body = None
    elif family in OBSERVED:
        body = fit_observed(lower, family, threshold, tail.threshold)
    elif len(lower) < FEWEST_BODY_LOSSES:
        return Candidate(name, stage, None, ["too few losses under the shared tail to fit a body"])
    elif not np.ptp(lower.amounts):
        return Candidate(name, stage, None, ["every loss in the body has the same amount"])
    else:
        piece = Piece.of(lower, family, (threshold, tail.threshold), tests, "body")
        body, objections, body_tests = piece.fit, piece.objections + objections, piece.tests
    fit = join(sample, body, tail.fit, tail.losses, settings)
    objections = objections + mean_objections(fit.distribution)
    return Candidate(name, stage, fit, objections, tail.tests, body_tests)


def tail_benchmark(
    amounts: Amounts, settings: SeveritySettings, tests: FitTests
) -> Candidate[Severity] | None:
    """The textbook peaks-over-threshold model, in which small losses have no say in the tail.

    It is a yardstick for the distribution selected and never a candidate. None if the tail is too
    thin.
    """
    sample = Sample.of(amounts)
    threshold = _under_largest(sample.amounts, round(BENCHMARK_SHARE * len(sample)))
    tails = search_tail(
        sample, "gpd", settings.model_copy(update={"tail_threshold": threshold}), tests
    )
    return (
        splice_candidate("empirical+gpd", "benchmark", sample, 0, tails, tests) if tails else None
    )


def _under_largest(sample: Array, count: int) -> float:
    """A threshold with at most `count` losses above it, midway between two observed amounts.

    Where amounts are rounded, that is where one value's losses end and the next one's begin.
    """
    below = sample[max(len(sample) - count - 1, 0)]
    above = split(sample, below)[1]
    return float((below + above[0]) / 2 if len(above) else below)


def _shortfall(tail: Piece) -> tuple[bool, float]:
    return bool(tail.objections), -min((test.p_value for test in tail.tests.values()), default=-1)


@dataclass(frozen=True)
class Agreement:
    """How a unit's own losses above the threshold agree with a tail that it shares."""

    p_value: float = 1.0
    heavier: bool = False


@dataclass(frozen=True, kw_only=True)
class SpliceFit(Fit[Severity]):
    """The tail was fitted to `tail_size` losses, and the unit has `own_tail_size` in it.

    Those differ only for a shared tail, which also has an `agreement`.
    `sound_means` has the key of each unsound option in use, with the mean loss were it undone.
    """

    tail_size: int
    own_tail_size: int
    agreement: Agreement | None
    sound_means: dict[str, float]


def split(sample: Array, threshold: float) -> list[Array]:
    """The body and the tail of a sorted sample. The tail is strictly above the threshold."""
    return np.split(sample, [np.searchsorted(sample, threshold, side="right")])


def join(
    sample: Sample,
    body: Fit[Severity] | None,
    tail: ParametricFit,
    tail_losses: Sample,
    settings: SeveritySettings,
) -> SpliceFit:
    """The severity of a unit's `sample`, which has no `body` if every loss is in the tail.

    `tail` was fitted to `tail_losses`, which are those of several units if it is shared.
    """
    threshold, size = tail.likelihood.threshold, len(sample)
    own = sample.split(threshold)[1]
    weight = by_count = tail_share(sample, threshold)
    error = float(np.sqrt(weight * (1 - weight) / trials(sample, threshold)))
    tail_law = truncated = tail.distribution

    def law(upper: Severity, share: float) -> Severity:
        if body is None or share == 1:
            return upper
        return Splice(body.distribution, upper, share) if share else body.distribution

    sound_means = {}
    if settings.tail_form == "shifted":
        tail = fit_between(tail_losses.completed, tail.likelihood.family, 0.0)
        tail_law = Affine(tail.distribution, shift=threshold)
    if settings.tail_weight == "amount" and len(own):
        weight, error = share_of_amounts(sample.completed, threshold), np.nan
        sound_means["tail_weight"] = law(tail_law, by_count).mean()
    if settings.tail_form == "shifted":
        sound_means["tail_form"] = law(truncated, weight).mean()

    estimates = {"tail threshold": threshold, "tail weight": weight}
    errors = {"tail threshold": np.nan, "tail weight": error}
    parts = {"body": body, "tail": tail} if body else {"tail": tail}
    for role, fit in parts.items():
        estimates |= {f"{role} {name}": value for name, value in fit.estimates.items()}
        errors |= {f"{role} {name}": value for name, value in fit.standard_errors.items()}
    flaws = [fit.flaw for fit in reversed(parts.values()) if fit.flaw]
    loglik = np.nan  # Unless the distribution maximises the likelihood of the unit's own losses.
    if body and not (settings.shared_tail or sound_means):
        of_split = xlogy(body.size, 1 - weight) + xlogy(tail.size, weight)
        loglik = float(body.loglik + tail.loglik + of_split)
        if sample.own is not None and np.isfinite(loglik):
            loglik = log_likelihood(law(tail_law, weight), sample)
    return SpliceFit(
        law(tail_law, weight),
        loglik,
        size,
        estimates,
        errors,
        max(flaws, key=lambda flaw: flaw.fatal, default=None),
        tail_size=tail.size,
        own_tail_size=len(own),
        agreement=agreement(truncated, own) if settings.shared_tail else None,
        sound_means=sound_means,
    )


def tail_share(sample: Sample, joint: float) -> float:
    """Of the losses. A unit that has had no large loss yet is not immune from one."""
    return max(float(sample.weights[sample.amounts > joint].sum()), 0.5) / sample.weights.sum()


def trials(sample: Sample, joint: float) -> int:
    """The number of losses, all of one threshold, that would fix that share as well."""
    if sample.own is None:
        return len(sample)
    share, variance = tail_share(sample, joint), float(sample.log_variance(joint))
    return max(round((1 - share) / (share * variance)), 2) if variance else len(sample)


def share_of_amounts(sample: Array, threshold: float) -> float:
    """The tail's share of the money from the 1st to the 99th percentile: Monteiro's equation 4."""
    low, high = np.percentile(sample, [1, 99])
    kept = sample[(sample >= low) & (sample <= high)] if len(sample) > 2 else sample
    return float(kept[kept > threshold].sum() / kept.sum())


def agreement(tail: Severity, losses: Amounts) -> Agreement:
    """Two exact, two-sided tests with Bonferroni's correction: of all losses, and of the largest.

    If k losses follow the tail, the sum of their -log survival is Gamma(k).
    """
    if not len(own := Sample.of(losses)):
        return Agreement()
    total = np.sum(tail.logsf(own.thresholds) - tail.logsf(own.amounts))
    largest = largest_losses(tail, own)
    p_value, heavier = min(
        (2 * gammaincc(len(own), total), True),
        (2 * gammainc(len(own), total), False),
        (largest.p_value, largest.statistic < 1),
    )
    return Agreement(float(min(2 * p_value, 1)), heavier)
