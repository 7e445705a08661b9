"""The estimation error in capital: an interval, and a prudent figure that allows for it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation import Model
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.distributions import Array
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.fitting.refit import Bootstrap
from oprisk_lib.model.refit import refit
from oprisk_lib.model.stages import Stage
from oprisk_lib.model.study import SensitivitySettings
from oprisk_lib.representation import Card, Shown

# The prudent figure's own, so that no setting of the interval moves it.
PRUDENT_REPLICATES = 1023
PRUDENT_SEED = 0
# The most that one replicate's chance of exceeding it counts for, as a multiple of the level's.
# The figure would otherwise hang on a few extreme replicates. A model average has many of those,
# from heavy tails that the data cannot rule out. Both limits were set on synthetic histories.
AVERAGE_INFLUENCE = 6
BOOTSTRAP_INFLUENCE = 30


@dataclass(frozen=True)
class Interval(Shown):
    """An interval for capital at risk.

    Attributes
    ----------
    low, high, confidence
        Its two ends, and the probability that it is meant to cover.
    covers_form
        Whether it allows for the threshold and the form of the tails, as well as for parameters.
    figures, reasons
        Each bootstrap replicate's capital. It is NaN where that failed, for one of the `reasons`.
    centring
        The factor that takes the replicates' median to the model's capital.
    fits, unsettled
        The number of refits, and of those that did not converge.
    grid_error
        The larger relative gap between the coarse grids and the FFT engine, at the two ends.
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
        """The number of replicates that gave no capital."""
        return int(np.isnan(self.figures).sum())

    def record(self) -> dict[str, Any]:
        """The interval as `results.json` has it."""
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
    capital: CoarseCapital,
    settings: SensitivitySettings,
    checked: bool = True,
    given_form: bool = False,
) -> Interval:
    """Refit each distribution to samples of itself, and compute `capital` from each set of fits.

    If `checked`, the replicates at the two ends are computed again by the full FFT. With
    `given_form`, each model average is taken to be its most probable tail.
    """
    bootstrap = Bootstrap(settings.replicates, np.random.default_rng(settings.seed), given_form)
    replicates = _replicates(fitted, bootstrap)
    figures = np.full(len(replicates), np.nan)
    reasons = []
    for index, build in enumerate(replicates):
        try:
            figures[index] = capital(build())
        except (InputError, RunError) as error:
            reasons.append(str(error))
    covers_form = not given_form and any(fit.severity.tails for fit in fitted.fits.values())
    low, high, centring = centred_percentiles(figures, capital.car, settings.confidence)

    ratios = []
    usable = np.flatnonzero(np.isfinite(figures) & (figures > 0))
    for end in (low, high) if checked and len(usable) else ():
        index = usable[np.abs(centring * figures[usable] - end).argmin()]
        try:
            ratios.append(capital.exactly(replicates[index]()) / figures[index])
        except RunError:
            ratios.append(np.nan)  # The report then says that the check could not be made.
    error_of_grid = float(np.max(np.abs(np.subtract(ratios, 1)))) if ratios else np.nan
    if covers_form:
        # Drawn by their weights, the tails have no bias to take out. But the ends are far from
        # the model for which the grid was chosen, so they take the full FFT's figures.
        down, up = np.nan_to_num(ratios or [1, 1], nan=1).tolist()
        low, high = min(down * low / centring, capital.car), max(up * high / centring, capital.car)
        centring = 1.0
    return Interval(
        confidence=settings.confidence,
        low=low,
        high=high,
        centring=centring,
        figures=figures,
        reasons=list(dict.fromkeys(reasons)),
        fits=bootstrap.fits,
        unsettled=bootstrap.unsettled,
        grid_error=error_of_grid,
        covers_form=covers_form,
    )


def prudent_capital(
    fitted: Stage,
    capital: CoarseCapital,
    count: int = PRUDENT_REPLICATES,
    seed: int = PRUDENT_SEED,
) -> float:
    """Capital with a margin for estimation error: the predictive quantile of `count` replicates.

    An estimate that is too low adds more exceedances than one too high saves, so capital at risk
    is exceeded more often than its level says. This amount is not, on average over the replicates.
    """
    models = []
    for build in _replicates(fitted, Bootstrap(count, np.random.default_rng(seed))):
        with suppress(InputError):  # The interval reports replicates that fail.
            models.append(build())
    is_averaged = any(fit.severity.tails for fit in fitted.fits.values())
    influence = AVERAGE_INFLUENCE if is_averaged else BOOTSTRAP_INFLUENCE
    return max(capital.predictive(models, influence), capital.car)


def _replicates(fitted: Stage, bootstrap: Bootstrap) -> list[Callable[[], Model]]:
    """For each replicate, a function that builds its model from new fits and scenarios."""
    drawn = refit(fitted.fits, {name: fit.unit for name, fit in fitted.fits.items()}, bootstrap)
    if drawn.faults:
        name, reason = next(iter(drawn.faults.items()))
        raise InputError(f"The bootstrap cannot refit {name}. {reason}")
    scenarios = [one.replicates(bootstrap.count, bootstrap.rng) for one in fitted.scenarios]
    return [
        partial(
            fitted.rebuilt,
            {name: fits[index] for name, fits in drawn.fits.items()},
            {position: units[index] for position, units in enumerate(scenarios)},
        )
        for index in range(bootstrap.count)
    ]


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
