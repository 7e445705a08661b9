"""An interval for capital from the uncertainty of the fitted parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.fitting.refit import Bootstrap, joint_of
from oprisk_lib.fitting.splice import split
from oprisk_lib.fitting.units import TailPool
from oprisk_lib.model.calibration import Fitted, Laws, Sizes
from oprisk_lib.model.study import SensitivitySettings
from oprisk_lib.representation import Card, Shown


@dataclass(frozen=True)
class Interval(Shown):
    """`figures` has each replicate's capital: NaN where it failed, for one of the `reasons`.

    `centring` is the factor that takes their median to the model's capital. `grid_error` is the
    larger relative gap between the coarse grids and the FFT engine, at the interval's two ends.
    """

    confidence: float
    low: float
    high: float
    centring: float
    figures: Array
    reasons: list[str]
    fits: int
    unsettled: int
    grid_error: float

    @property
    def failed(self) -> int:
        return int(np.isnan(self.figures).sum())

    def record(self) -> dict[str, Any]:
        names = (
            "confidence",
            "low",
            "high",
            "centring",
            "failed",
            "fits",
            "unsettled",
            "grid_error",
        )
        return {name: getattr(self, name) for name in names} | {"replicates": len(self.figures)}

    def brief(self) -> str:
        ends = f"{formats.amount(self.low)} to {formats.amount(self.high)}"
        return f"{formats.level(self.confidence)} interval for capital: {ends}"

    def card(self) -> Card:
        facts = {
            "Replicates": f"{len(self.figures):,}, of which {self.failed:,} failed",
            "Refits": f"{self.fits:,}, of which {self.unsettled:,} did not settle",
            "Centring factor": formats.number(self.centring),
            "Error of the grid": formats.share(self.grid_error),
        }
        return Card(self.brief(), facts)


def capital_interval(
    fitted: Fitted, gauge: CoarseCapital, settings: SensitivitySettings, checked: bool = True
) -> Interval:
    """Refit every law to samples drawn from it, and compute capital from each set of fits."""
    bootstrap = Bootstrap(settings.replicates, np.random.default_rng(settings.seed))
    replicates = _replicates(fitted, bootstrap)
    figures, reasons = np.full(len(replicates), np.nan), []
    for index, laws in enumerate(replicates):
        try:
            figures[index] = gauge(fitted.rebuilt(laws))
        except (InputError, RunError) as error:
            reasons.append(str(error))
    low, high, centring = centred_percentiles(figures, gauge.car, settings.confidence)

    gaps = []
    usable = np.flatnonzero(np.isfinite(figures) & (figures > 0))
    for end in (low, high) if checked and len(usable) else ():
        index = usable[np.abs(centring * figures[usable] - end).argmin()]
        try:
            gaps.append(abs(gauge.exactly(fitted.rebuilt(replicates[index])) / figures[index] - 1))
        except RunError:
            gaps.append(np.nan)  # The report then says that the check could not be made.
    error_of_grid = float(np.max(gaps)) if gaps else np.nan
    ends = settings.confidence, low, high, centring
    searches = bootstrap.fits, bootstrap.unsettled
    return Interval(*ends, figures, list(dict.fromkeys(reasons)), *searches, error_of_grid)


def centred_percentiles(
    figures: Array, car: float, confidence: float
) -> tuple[float, float, float]:
    """The two ends, and the factor that took the replicates' median to `car`.

    A fit's bias is in `car` once and in a replicate twice, and the factor takes the second out.
    A failed replicate could have lain anywhere, so it counts as beyond each end in turn.
    """
    known = np.sort(figures[~np.isnan(figures)])
    median = float(np.median(known)) if len(known) else np.nan
    centring = car / median if car > 0 and 0 < median < np.inf else 1.0
    rank = int((len(figures) + 1) * (1 - confidence) / 2 + 1e-9) - (len(figures) - len(known))
    if rank < 1:
        return 0.0, np.inf, centring
    return centring * float(known[rank - 1]), centring * float(known[-rank]), centring


def _replicates(fitted: Fitted, bootstrap: Bootstrap) -> list[dict[str, Laws]]:
    tails = {}
    for key, (tail, names) in fitted.shared_tails.items():
        pooled = np.sort(TailPool("", [fitted.laws[name].unit for name in names]).amounts)
        tails[key] = bootstrap.severities(tail, split(pooled, joint_of(tail))[1], joint_of(tail))

    def draw(sizes: Sizes, amounts: Array, threshold: float, weight: str) -> list[Severity]:
        how = tails.get(sizes.tail_key), sizes.least_squares, weight == "amount"
        return bootstrap.severities(sizes.law, np.sort(amounts), threshold, *how)

    replicates: list[dict[str, Laws]] = [{} for _ in range(bootstrap.count)]
    for name, laws in fitted.laws.items():
        unit, weight = laws.unit, laws.unit.severity.tail_weight
        counts = bootstrap.frequencies(laws.frequency, len(unit.counts))
        own, outside = draw(laws.own, unit.amounts, unit.threshold, weight), None
        if laws.external and unit.external:
            outside = draw(laws.external, unit.external.amounts, unit.external.threshold, weight)
        for index, replicate in enumerate(replicates):
            external = outside[index] if outside else None
            replicate[name] = laws.having(own[index], external, frequency=counts[index])
    return replicates
