"""The forecast of the coming year: its number of losses, its money, and its spread.

The annual counts are fitted first, and then the winsorised money given those counts. Both use the
models of `levels`. The second fit also estimates how far the money follows the count, so that small
losses can come and go without moving the large ones.

A burst of rows is left out of both fits. Its money is spread over all years, and is a shock as far
as an ordinary bad year does not cover it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.annual import AnnualTotals
from oprisk_lib.fitting.levels import LevelPriors, Levels, Trend, fit_levels
from oprisk_lib.fitting.outliers import burst_rows, credibility_of_low_years, shortfall_variances

# The median and the width of the count's prior are near those that best fit the annual counts that
# 42 EU banks publish. The rest is judgement, checked on synthetic histories.
COUNT_PRIORS = LevelPriors(
    steady=0.25,
    trends=(Trend(0.65), Trend(0.25, slope=0.1), Trend(0.1, slope=0.2, bend=0.04)),
    unsettled=0.1,
)
SIZE_PRIORS = LevelPriors(steady=0.6, trends=(Trend(0.8), Trend(0.2, slope=0.07)))

# The elasticities of the money to the count, at the average count, and their prior probabilities.
ELASTICITIES = np.array([1, 0, 0.05, 0.1, 0.2, 0.35, 0.6, 1.5, 2.5])
IN_PROPORTION = 0.7
ELASTICITY_PRIOR = np.where(
    ELASTICITIES == 1, IN_PROPORTION, (1 - IN_PROPORTION) / (len(ELASTICITIES) - 1)
)

COVERED = 3  # The standard deviations of a year's money that capital covers without any spread.
FEW_STRAYS = 6


@dataclass(frozen=True, eq=False)
class Forecast:
    """The forecast from a unit's annual `totals`.

    Each array has a value for each past year and then for the coming one. Rates are for a whole
    year at the coming year's exposure, with every loss above the lowest threshold recorded. Money
    is in *equivalent losses*: the number of losses of the sample's sizes that would cost as much.
    """

    totals: AnnualTotals

    @cached_property
    def bursts(self) -> pd.DataFrame:
        """The losses that are rows of a burst."""
        return self.totals.losses[self._is_burst]

    @cached_property
    def shortfalls(self) -> Array:
        """The further variance of each past year's log count, for having very few losses."""
        return shortfall_variances(self._ordinary.counts, self.base * self._ordinary.offsets)

    @cached_property
    def credibility(self) -> float:
        """The weight of the fit that takes any years with very few losses at face value."""
        return credibility_of_low_years(self._ordinary.counts, self.base * self._ordinary.offsets)

    @cached_property
    def counts(self) -> Levels:
        """The posterior of the log count, relative to `base`."""
        totals = self._ordinary
        covariate = None
        if totals.exposure is not None:
            covariate = np.append(np.log(totals.mean_by_year(totals.daily_exposure)), 0)

        def fit(shortfalls: Array) -> Levels:
            return fit_levels(
                observed=np.append(totals.counts, 0),
                expected=np.append(self.base * totals.offsets, 0),
                times=totals.times,
                priors=COUNT_PRIORS,
                covariance=totals.offset_covariance + np.diag(np.append(shortfalls, 0)),
                covariate=covariate,
            )

        doubting = fit(self.shortfalls)
        if not self.credibility:
            return doubting
        return doubting.blended(fit(np.zeros_like(self.shortfalls)), self.credibility)

    @cached_property
    def sizes(self) -> Levels:
        """The posterior of the log money, beyond what the count explains.

        Divided by its dispersion, the money varies like a count, so this is a quasi-likelihood.
        """
        totals = self._ordinary
        count = np.exp(self.counts.weights @ self.counts.fitted)
        # A few strays in a year that was hardly recorded must not settle the elasticity.
        trust = 1 / (1 + self.shortfalls * (FEW_STRAYS / np.maximum(totals.counts, 1)) ** 2)
        usual = np.append(trust * totals.usual_money, 0) / totals.dispersion
        return fit_levels(
            observed=np.append(trust * totals.money, 0) / totals.dispersion,
            expected=usual * _money_at(count, ELASTICITIES[:, None]) / count,
            times=totals.times,
            priors=SIZE_PRIORS,
            variants=ELASTICITY_PRIOR,
        )

    @cached_property
    def base(self) -> float:
        """The average annual count, without any bursts."""
        return len(self._ordinary.losses) / float(self._ordinary.offsets.sum())

    @cached_property
    def count(self) -> Array:
        """Each year's expected count, given the other years."""
        return self.base * _mean(self.counts, self.counts.predicted)

    @cached_property
    def money(self) -> Array:
        """Each year's expected money, given the other years."""
        return self._money(self.count, self.sizes.predicted)

    @property
    def count_path(self) -> Array:
        """Each year's expected count before its shock, given all years."""
        return self.base * _mean(self.counts, self.counts.path)

    @property
    def money_path(self) -> Array:
        """Each year's expected money before its shock, given all years."""
        return self._money(self.count_path, self.sizes.path)

    @cached_property
    def count_spread(self) -> Array:
        """The standard deviation of the log of each year's rate of losses, given the others."""
        return np.sqrt(self.counts.weights @ self.counts.predicted_variance)

    @cached_property
    def spread(self) -> Array:
        """The same for the money."""
        response = _response(self.count / self.base, self.elasticities[:, None])
        variances = (response * self.count_spread) ** 2 + self.sizes.predicted_variance
        spreads = np.sqrt(self.sizes.weights @ variances + self._burst_variance)
        # A lone year has no others to be predicted from.
        return np.minimum(spreads, max(spreads[-1], 1))

    @property
    def elasticities(self) -> Array:
        """The elasticity of the money to the count, in each model of `sizes`."""
        return ELASTICITIES[self.sizes.variant]

    @property
    def growth(self) -> float:
        """The yearly change in the log count that the trend carries on."""
        return float(self.counts.weights @ self.counts.slope)

    @property
    def exposure_elasticity(self) -> float:
        """The power of the exposure that the count follows."""
        return 1 + float(self.counts.weights @ self.counts.coefficient)

    def draws(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw `count` values of the coming year's true expected money, and of its spread."""
        count_rows, count_logs = self.counts.draw(count, rng)
        size_rows, size_logs = self.sizes.draw(count, rng)
        count_variance = self.counts.annual_variance[count_rows]
        size_variance = self.sizes.annual_variance[size_rows]
        counts = np.exp(count_logs + count_variance / 2)
        elasticity = self.elasticities[size_rows]
        money = _money_at(counts, elasticity) * np.exp(size_logs + size_variance / 2)
        variance = _response(counts, elasticity) ** 2 * count_variance + size_variance
        return self._base_money * money, np.sqrt(variance + self._burst_variance)

    @cached_property
    def _is_burst(self) -> NDArray[np.bool_]:
        return burst_rows(self.totals)

    @cached_property
    def _ordinary(self) -> AnnualTotals:
        totals = self.totals
        return (
            totals if self.bursts.empty else replace(totals, losses=totals.losses[~self._is_burst])
        )

    @cached_property
    def _burst_variance(self) -> float:
        """The variance of the log money from the bursts, as far as they exceed what is covered."""
        if self.bursts.empty:
            return 0.0
        totals = self._ordinary
        amounts = np.minimum(self.totals.losses["amount"].to_numpy(), totals.limit)
        years = totals.lengths.sum()
        covered = COVERED * np.sqrt(np.sum(amounts[~self._is_burst] ** 2) / years)
        excess = np.maximum(self.totals.total_by_year(amounts * self._is_burst) - covered, 0)
        return float(np.sum(np.log1p(excess * years / amounts.sum()) ** 2) / years)

    @property
    def _base_money(self) -> float:
        """The average money, with any bursts, as the severity has their rows."""
        return len(self.totals.losses) / float(self.totals.offsets.sum()) * self.totals.scale

    def _money(self, count: Array, size_logs: Array) -> Array:
        explained = _money_at(count / self.base, self.elasticities[:, None])
        return self._base_money * _mean(self.sizes, size_logs + np.log(explained))


def _mean(levels: Levels, logs: Array) -> Array:
    """The lognormal mean in each model, averaged in logs so that no wild model rules it."""
    return np.exp(levels.weights @ (logs + levels.annual_variance[:, None] / 2))


def _money_at(count: Array, elasticity: Array) -> Array:
    """The money at this `count`, both relative to their averages.

    An `elasticity` under 1 is the share of the money that moves with the count, while the rest
    stays. Above 1, losses are larger when there are more of them.
    """
    return np.where(elasticity < 1, 1 + elasticity * (count - 1), count**elasticity)


def _response(count: Array, elasticity: Array) -> Array:
    """The derivative of the log of `_money_at` by the log of the `count`."""
    return np.where(elasticity < 1, elasticity * count / _money_at(count, elasticity), elasticity)
