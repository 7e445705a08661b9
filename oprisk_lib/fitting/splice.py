"""Spliced distributions: the search for a splice point, and diagnostics for choosing it by eye."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammainc, gammaincc, gammaincinv, ndtri, xlogy

from oprisk_lib.distributions import Affine, Array, Counts, Severity, Splice
from oprisk_lib.fitting.fit import Fit, Flaw
from oprisk_lib.fitting.goodness import Outcome, judge_severity, largest_losses
from oprisk_lib.fitting.likelihood import NEEDS_AMOUNTS
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.selection import Candidate, mean_objections, objections_to
from oprisk_lib.fitting.settings import OBSERVED, FitTests, SeveritySettings
from oprisk_lib.fitting.severity import ParametricFit, fit_between, fit_observed, log_likelihood

TAIL_SHARES = (0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.075, 0.05, 0.03, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 3e-4)
FEWEST_BODY_LOSSES = 10
BENCHMARK_SHARE = 0.05


@dataclass(frozen=True)
class Piece:
    """A distribution fitted to the `losses` in one range of amounts, with its `tests`."""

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
        """Fit a `family` to `sample` between the two `limits`, and run the `tests`.

        `role` is "body" or "tail" for part of a splice, and appears in the objections.
        """
        fit = fit_between(sample, family, *limits, least_squares)
        outcomes = {} if fit.flaw and fit.flaw.fatal else judge_severity(fit, sample, tests)
        return cls(fit, outcomes, objections_to(fit, outcomes, tests.significance, role), sample)

    @property
    def threshold(self) -> float:
        """The lower end of the range: for a tail, the splice point."""
        return self.fit.likelihood.threshold


def _splice_points(sample: Array, settings: SeveritySettings) -> list[float]:
    """The splice points to try for a sorted `sample`, lowest first."""
    size = len(sample)
    if settings.tail_threshold is not None:
        wanted = [settings.tail_threshold]
    else:
        counts = {max(int(share * size), settings.fewest_tail_losses) for share in TAIL_SHARES}
        wanted = sorted({_under_largest(sample, count) for count in counts if 2 * count <= size})
    return [threshold for threshold in wanted if usable(sample, threshold, settings)]


def usable(sample: Array, threshold: float, settings: SeveritySettings) -> bool:
    """Whether `threshold` splits a sorted `sample` into a body and a tail that can be fitted."""
    body, tail = _split(sample, threshold)
    enough = len(body) >= FEWEST_BODY_LOSSES and len(tail) >= settings.fewest_tail_losses
    return enough and tail[0] < tail[-1]


def search_tail(
    amounts: Amounts, family: str, settings: SeveritySettings, tests: FitTests
) -> list[Piece]:
    """Fit and test a tail of `family` at rising splice points, until one passes the `tests`.

    Returns every tail that was tried. Only the last can have passed.
    """
    sample = Sample.of(amounts)
    tried = []
    for splice_point in _splice_points(sample.exact, settings):
        tried.append(
            Piece.of(sample.split(splice_point)[1], family, (splice_point, np.inf), tests, "tail")
        )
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
    """The candidate `name`, such as "lognormal+gpd", for `amounts` from `threshold` up.

    It takes the one of the `tails` from `search_tail` that passes, or else the one that comes
    closest, and fits and tests a body under it.
    """
    if not tails:
        return Candidate(name, stage, None, ["too few different losses for a body and a tail"])
    sample = Sample.of(amounts, threshold)
    tail = min(tails, key=_shortfall)
    is_censored = sample.censored is not None or tail.losses.censored is not None
    if is_censored and (settings.tail_form == "shifted" or settings.tail_weight == "amount"):
        return Candidate(name, stage, None, [f"the tail's form or weight {NEEDS_AMOUNTS}"])
    lower = sample.split(tail.threshold)[0]
    family = name.split("+")[0]
    body: Fit[Severity] | None
    objections = tail.objections
    body_tests = {}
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
        body = piece.fit
        objections = piece.objections + objections
        body_tests = piece.tests
    fit = join(sample, body, tail.fit, tail.losses, settings)
    objections = objections + mean_objections(fit.distribution)
    return Candidate(name, stage, fit, objections, tail.tests, body_tests)


def tail_benchmark(
    amounts: Amounts, settings: SeveritySettings, tests: FitTests
) -> Candidate[Severity] | None:
    """The textbook peaks-over-threshold model: a generalised Pareto on the largest 5%.

    It is a benchmark for the selected distribution, and never a candidate for selection. Returns
    None if the `amounts` have too few large losses.
    """
    sample = Sample.of(amounts)
    if not len(sample.exact):
        return None
    threshold = _under_largest(sample.exact, round(BENCHMARK_SHARE * len(sample)))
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
    above = _split(sample, below)[1]
    return float((below + above[0]) / 2 if len(above) else below)


def _shortfall(tail: Piece) -> tuple[bool, float]:
    return bool(tail.objections), -min((test.p_value for test in tail.tests.values()), default=-1)


@dataclass(frozen=True)
class Agreement:
    """A test of a unit's large losses against a shared tail, and whether they are `heavier`."""

    p_value: float = 1.0
    heavier: bool = False


@dataclass(frozen=True, kw_only=True)
class SpliceFit(Fit[Severity]):
    """The fit of a splice.

    Attributes
    ----------
    tail_size, own_tail_size
        The number of losses that the tail was fitted to, and how many are the unit's. They differ
        only for a shared tail.
    agreement
        For a shared tail, how well it describes the unit's losses.
    sound_means
        For each statistically unsound option in use, by its study key, the mean loss without it.
    """

    tail_size: int
    own_tail_size: int
    agreement: Agreement | None
    sound_means: dict[str, float]


def _split(sample: Array, threshold: float) -> list[Array]:
    """The body and the tail of a sorted sample. The tail is strictly above the threshold."""
    return np.split(sample, [np.searchsorted(sample, threshold, side="right")])


def join(
    sample: Sample,
    body: Fit[Severity] | None,
    tail: ParametricFit,
    tail_losses: Sample,
    settings: SeveritySettings,
) -> SpliceFit:
    """Splice the fits of a `body` and a `tail` into the severity of a unit's `sample`.

    `body` is None if every loss is in the tail. `tail` was fitted to `tail_losses`, which are those
    of several units if it is shared. `settings` choose the tail's weight and form.
    """
    threshold = tail.likelihood.threshold
    size = len(sample)
    unit_tail = sample.split(threshold)[1]
    weight = by_count = tail_share(sample, threshold)
    error = float(np.sqrt(weight * (1 - weight) / binomial_size(sample, threshold)))
    tail_severity = truncated = tail.distribution

    def spliced(upper: Severity, share: float) -> Severity:
        if body is None or share == 1:
            return upper
        return Splice(body.distribution, upper, share) if share else body.distribution

    sound_means = {}
    if settings.tail_form == "shifted":
        tail = fit_between(tail_losses.completed, tail.likelihood.family, 0.0)
        tail_severity = Affine(tail.distribution, shift=threshold)
    if settings.tail_weight == "amount" and len(unit_tail):
        weight = share_of_amounts(sample.completed, threshold)
        error = np.nan
        sound_means["tail_weight"] = spliced(tail_severity, by_count).mean()
    if settings.tail_form == "shifted":
        sound_means["tail_form"] = spliced(truncated, weight).mean()

    estimates = {"tail threshold": threshold, "tail weight": weight}
    errors = {"tail threshold": np.nan, "tail weight": error}
    parts = {"body": body, "tail": tail} if body else {"tail": tail}
    for role, fit in parts.items():
        estimates |= {f"{role} {name}": value for name, value in fit.estimates.items()}
        errors |= {f"{role} {name}": value for name, value in fit.standard_errors.items()}
    flaws = [fit.flaw for fit in reversed(parts.values()) if fit.flaw]
    loglik = np.nan  # Unless the distribution maximises the likelihood of the unit's losses.
    if body and not (settings.shared_tail or sound_means):
        of_split = xlogy(body.size, 1 - weight) + xlogy(tail.size, weight)
        loglik = float(body.loglik + tail.loglik + of_split)
        is_plain = sample.truncation is None and sample.censored is None
        if not is_plain and np.isfinite(loglik):
            loglik = log_likelihood(spliced(tail_severity, weight), sample)
    return SpliceFit(
        spliced(tail_severity, weight),
        loglik,
        size,
        estimates,
        errors,
        max(flaws, key=lambda flaw: flaw.fatal, default=None),
        tail_size=tail.size,
        own_tail_size=len(unit_tail),
        agreement=agreement(truncated, unit_tail) if settings.shared_tail else None,
        sound_means=sound_means,
    )


def tail_share(sample: Sample, splice_point: float) -> float:
    """The share of `sample` above `splice_point`, counting at least half a loss there."""
    in_tail = (sample.amounts > splice_point) | sample.is_censored
    return max(float(sample.masses[in_tail].sum()), 0.5) / sample.weights.sum()


def binomial_size(sample: Sample, splice_point: float) -> int:
    """The binomial sample size that would estimate `tail_share` as precisely as `sample` does."""
    if sample.truncation is None and sample.censored is None:
        return len(sample)
    share = tail_share(sample, splice_point)
    variance = float(sample.log_variance(splice_point))
    return max(round((1 - share) / (share * variance)), 2) if variance else len(sample)


def share_of_amounts(sample: Array, threshold: float) -> float:
    """The share of the money in losses over `threshold`: Monteiro's equation 4.

    Only the losses from the 1st to the 99th percentile of `sample` count.
    """
    low, high = np.percentile(sample, [1, 99])
    kept = sample[(sample >= low) & (sample <= high)] if len(sample) > 2 else sample
    return float(kept[kept > threshold].sum() / kept.sum())


def agreement(tail: Severity, losses: Amounts) -> Agreement:
    """Test a unit's `losses` above the splice point against a shared `tail`.

    Combines two exact, two-sided tests by Bonferroni's correction. One is `largest_losses`. The
    other uses that the cumulative hazards of k losses from the tail add up to a Gamma(k) variable.
    Censored losses add their hazards, but do not count in k.
    """
    sample = Sample.of(losses)
    if not len(sample):
        return Agreement()
    total = np.sum(tail.logsf(sample.thresholds) - tail.logsf(sample.amounts))
    largest = largest_losses(tail, sample)
    ended = len(sample.exact)
    p_value, heavier = min(
        (2 * gammaincc(ended + (sample.censored is not None), total), True),
        (2 * gammainc(ended, total) if ended else 1, False),
        (largest.p_value, largest.statistic < 1),
    )
    return Agreement(float(min(2 * p_value, 1)), heavier)


PERCENTILES = (50, 60, 70, 80, *range(90, 100))

OUTSIDE = 0.025  # The chance left out on each side of a band.
FEWEST_PEAKS = 5
FEWEST_FITTED = 10


@dataclass(frozen=True)
class ThresholdRow:
    """One candidate splice point, at a `percentile` of the losses.

    `distribution` splices an empirical body to a tail of `family`, with parameters `estimates`.
    """

    family: str
    percentile: int
    threshold: float
    body_losses: int
    tail_losses: int
    tail_weight: float
    estimates: dict[str, float]
    flaw: Flaw | None
    distribution: Severity


def threshold_table(
    amounts: Amounts, settings: SeveritySettings, threshold: float = 0.0
) -> list[ThresholdRow]:
    """A row for each tail family and each percentile of `amounts` that leaves enough losses.

    The splices take their form of body, weight and tail from `settings`, and are not tested. The
    collection `threshold` matters only to a smoothed body, which stays above it.
    """
    sample = Sample.of(amounts, threshold)
    rows = []
    unshared = settings.model_copy(update={"shared_tail": False})
    for family in dict.fromkeys(settings.tails):
        for percentile in PERCENTILES if len(sample) else ():
            splice_point = float(np.percentile(sample.completed, percentile))
            if not usable(sample.exact, splice_point, settings):
                continue
            lower, upper = sample.split(splice_point)
            body = fit_observed(lower, settings.observed, threshold, splice_point)
            fit = join(sample, body, fit_between(upper, family, splice_point), upper, unshared)
            estimates = {name.removeprefix("tail "): value for name, value in fit.estimates.items()}
            rows.append(
                ThresholdRow(
                    family=family,
                    percentile=percentile,
                    threshold=estimates.pop("threshold"),
                    body_losses=len(lower),
                    tail_losses=len(upper),
                    tail_weight=estimates.pop("weight"),
                    estimates=estimates,
                    flaw=fit.flaw,
                    distribution=fit.distribution,
                )
            )
    return rows


@dataclass(frozen=True)
class ThresholdCurve:
    """A measure of the `counts` losses above each of `thresholds`, with a pointwise 95% band."""

    thresholds: Array
    counts: Counts
    values: Array
    low: Array
    high: Array


def mean_excess(amounts: Amounts, points: int = 150) -> ThresholdCurve:
    """The mean excess E[X - u | X > u] of the `amounts`, at up to `points` thresholds u.

    It is linear in u for a generalised Pareto tail. The band is normal on the log scale, and too
    narrow if the variance is infinite. Censored amounts have no known mean, and give no points.
    """
    sample = Sample.of(amounts)
    largest, thresholds, counts = _peaks(sample, FEWEST_PEAKS, points * (sample.censored is None))
    mean = np.cumsum(largest)[counts - 1] / counts
    variance = np.maximum(np.cumsum(largest**2)[counts - 1] / counts - mean**2, 0)
    excess = mean - thresholds
    factor = np.exp(-ndtri(OUTSIDE) * np.sqrt(variance / (counts - 1)) / excess)
    return ThresholdCurve(thresholds, counts, excess, excess / factor, excess * factor)


def hill(amounts: Amounts, points: int = 150) -> ThresholdCurve:
    """Hill's estimator, the mean of log(X / u) above u, at up to `points` thresholds u.

    It estimates the shape of a power tail. The band is exact for a Pareto tail, where the sum of
    those logs is gamma. Censored losses add to the sum, but not to the number that divides it.
    """
    sample = Sample.of(amounts)
    largest, thresholds, counts = _peaks(sample, FEWEST_PEAKS, points)
    total = np.cumsum(np.log(largest))[counts - 1] - counts * np.log(thresholds)
    ended = np.cumsum(~sample.is_censored[::-1])[counts - 1]
    low, high = (total / gammaincinv(ended, chance) for chance in (1 - OUTSIDE, OUTSIDE))
    return ThresholdCurve(thresholds, counts, total / ended, low, high)


def shape_stability(amounts: Amounts, points: int = 20) -> ThresholdCurve:
    """The generalised Pareto shape fitted to the `amounts` above up to `points` thresholds.

    It is constant where that distribution holds. The value is NaN where the fit failed, and the
    band where there is no standard error.
    """
    sample = Sample.of(amounts)
    # Close under a limit, the range of the exact amounts is too short to show a shape.
    fewest = max(FEWEST_FITTED, min(len(sample) - len(sample.exact), len(sample.exact) // 4))
    _, thresholds, counts = _peaks(sample, fewest, points)
    shapes, errors = np.full((2, len(counts)), np.nan)
    for index, threshold in enumerate(thresholds):
        fit = fit_between(sample.split(threshold)[1], "gpd", threshold)
        if not (fit.flaw and fit.flaw.fatal):
            shapes[index] = fit.estimates["shape"]
            errors[index] = fit.standard_errors["shape"]
    margin = -ndtri(OUTSIDE) * errors
    return ThresholdCurve(thresholds, counts, shapes, shapes - margin, shapes + margin)


def _peaks(sample: Sample, fewest: int, points: int) -> tuple[Array, Array, Counts]:
    """The losses from the largest down, rising thresholds among them, and the number above each.

    From half of the exact amounts to `fewest` are above. Too few losses give no threshold.
    """
    exact = sample.exact
    size = len(exact)
    most = min(max(size // 2, 2 * fewest), size - 1)
    wanted = np.geomspace(fewest, most, points).round() if most >= fewest else np.empty(0)
    thresholds = np.unique(exact[size - 1 - wanted.astype(int)])
    thresholds = thresholds[size - exact.searchsorted(thresholds, side="right") >= fewest]
    counts = len(sample) - sample.amounts.searchsorted(thresholds, side="right")
    return sample.amounts[::-1], thresholds, counts
