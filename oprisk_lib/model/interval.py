"""An interval for capital from the doubt over parameters and over any weighed tails."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.distributions import Array
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.fitting.refit import Bootstrap
from oprisk_lib.model.refit import refit
from oprisk_lib.model.stages import Stage
from oprisk_lib.model.study import SensitivitySettings
from oprisk_lib.representation import Card, Shown


@dataclass(frozen=True)
class Interval(Shown):
    """`figures` has each replicate's capital: NaN where it failed, for one of the `reasons`.

    `centring` is the factor that takes their median to the model's capital. `grid_error` is the
    larger relative gap between the coarse grids and the FFT engine, at the interval's two ends.
    One that `covers_form` allows for the threshold and the form of the tails too.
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
    covers_form: bool = False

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
        record = {name: getattr(self, name) for name in names} | {"replicates": len(self.figures)}
        return record | {"covers_form": True} if self.covers_form else record

    def brief(self) -> str:
        ends = f"{formats.amount(self.low)} to {formats.amount(self.high)}"
        return f"{formats.level(self.confidence)} interval for capital: {ends}"

    def card(self) -> Card:
        facts = {
            "Covers": "parameters, threshold and form" if self.covers_form else "parameters alone",
            "Replicates": f"{len(self.figures):,}, of which {self.failed:,} failed",
            "Refits": f"{self.fits:,}, of which {self.unsettled:,} did not settle",
            "Centring factor": formats.number(self.centring),
            "Error of the grid": formats.share(self.grid_error),
        }
        return Card(self.brief(), facts)


def capital_interval(
    fitted: Stage,
    gauge: CoarseCapital,
    settings: SensitivitySettings,
    checked: bool = True,
    given_form: bool = False,
) -> Interval:
    """Refit each distribution to samples of itself, and compute capital from each set of fits."""
    bootstrap = Bootstrap(settings.replicates, np.random.default_rng(settings.seed), given_form)
    drawn = refit(fitted.fits, {name: fit.unit for name, fit in fitted.fits.items()}, bootstrap)
    if drawn.faults:
        name, reason = next(iter(drawn.faults.items()))
        raise InputError(f"The bootstrap cannot refit {name}. {reason}")
    replicates = [
        {name: own[i] for name, own in drawn.fits.items()} for i in range(bootstrap.count)
    ]
    figures, reasons = np.full(len(replicates), np.nan), []
    for index, fits in enumerate(replicates):
        try:
            figures[index] = gauge(fitted.rebuilt(fits))
        except (InputError, RunError) as error:
            reasons.append(str(error))
    covers_form = not given_form and any(fit.severity.tails for fit in fitted.fits.values())
    low, high, centring = centred_percentiles(figures, gauge.car, settings.confidence)

    ratios = []
    usable = np.flatnonzero(np.isfinite(figures) & (figures > 0))
    for end in (low, high) if checked and len(usable) else ():
        index = usable[np.abs(centring * figures[usable] - end).argmin()]
        try:
            ratios.append(gauge.exactly(fitted.rebuilt(replicates[index])) / figures[index])
        except RunError:
            ratios.append(np.nan)  # The report then says that the check could not be made.
    error_of_grid = float(np.max(np.abs(np.subtract(ratios, 1)))) if ratios else np.nan
    if covers_form:
        # Drawn by their weights, the tails have no bias to take out. But the ends are far from
        # the model for which the grid was chosen, so they take the full FFT's figures.
        down, up = np.nan_to_num(ratios or [1, 1], nan=1).tolist()
        low, high = min(down * low / centring, gauge.car), max(up * high / centring, gauge.car)
        centring = 1.0
    ends = settings.confidence, low, high, centring
    searches = bootstrap.fits, bootstrap.unsettled
    return Interval(
        *ends, figures, list(dict.fromkeys(reasons)), *searches, error_of_grid, covers_form
    )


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
