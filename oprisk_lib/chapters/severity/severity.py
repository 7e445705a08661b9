"""The severity of each unit: its candidates, the choice among them, and their plots."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.selections import Selections
from oprisk_lib.chapters.severity.caps import cap_findings, effect_of_cap
from oprisk_lib.chapters.severity.tails import Tails
from oprisk_lib.distributions import Blend, Severity
from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.distances import DISTANCES
from oprisk_lib.fitting.selection import CASCADES_CHOICE, title_of
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import headed
from oprisk_lib.model.fits import EXTERNAL, uses_external
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.tables import fits as tables
from oprisk_lib.report.tables import units as unit_tables
from oprisk_lib.validation.fits import rounding_findings, severity_findings
from oprisk_lib.validation.sources import external_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SeverityFit(Selections):
    """The size of one loss. A method's `unit` can be left out if the model has only one.

    These are the distributions as fitted to the bank's own losses, with any evidence on their
    tails. They are before a blend with external losses, and before scores and scaling.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> severity = LDA(read_losses(example_table(), threshold=10_000)).fit().severity
    >>> int(severity.verdicts()["selected"].sum())
    1
    >>> figure = severity.plot_tail()
    """

    _subject = "severity"

    def _select(self, unit: UnitOfMeasure) -> Selection[Severity]:
        return self._fitted.fits.severity(unit)

    @cached_property
    def tails(self) -> Tails:
        """The tails that were weighed, with their priors, weights and capitals."""
        return Tails(self._fitted)

    def distribution(self, unit: str | None = None) -> Severity:
        """The one selected, conditional on the threshold: `sf`, `ppf`, `mean()` and so on."""
        return self._fitted.fits.chosen(self._unit(unit)).own.law

    def by_unit(self) -> pd.DataFrame | None:
        """Each unit's choice with its fitted and observed mean, then the top-down comparison."""
        if not self._fitted.lda.bottom_up:
            return None
        return ResultFrame(unit_tables.severities(self._selections, self._units, self._money))

    @property
    def detailed_tails(self) -> dict[str, str]:
        """A title for each tail that the report shows in full, and a unit that has it."""
        pools = self._fitted.fits.pools
        shown = (p for p in pools if len(p.units) > 1 or p.units[0].name in self.detailed_units)
        return {pool.title: pool.units[0].name for pool in shown}

    def thresholds(self, unit: str | None = None) -> dict[str, pd.DataFrame]:
        """For each family of tail, the thresholds that were tried, up to the first that fits."""
        tails = self._fitted.fits.tails(self._unit(unit).name)
        return {
            title_of(family): ResultFrame(tables.thresholds(tried, self._money))
            for family, tried in tails.items()
            if tried
        }

    def plot_peaks_over_threshold(self, unit: str | None = None) -> "Figure | None":
        """The mean excess, Hill's estimate and the fitted shape, as the threshold rises."""
        fits, name = self._fitted.fits, self._unit(unit).name
        tails = fits.tails(name)
        if not (tried := tails.get("gpd") or next(filter(None, tails.values()), None)):
            return None
        amounts = fits.pool_of(name).amounts
        return figures.tails.peaks_over_threshold(amounts, self._money, tried[-1].threshold)

    def plot_density(self, unit: str | None = None) -> "Figure":
        """The selected distribution and its leading rivals, over a histogram of the losses."""
        return figures.fits.density(
            self._unit(unit).sample.completed, self._selection(unit), self._money
        )

    def plot_tail(self, unit: str | None = None) -> "Figure":
        """The same distributions against the largest losses, on log scales."""
        return figures.fits.tail(
            self._unit(unit).sample.completed, self._selection(unit), self._money
        )

    def plot_pp(self, unit: str | None = None) -> "Figure":
        """A probability plot of each candidate."""
        return figures.fits.probabilities(self._unit(unit).sample.completed, self._selection(unit))

    def plot_qq(self, unit: str | None = None) -> "Figure":
        """A quantile plot of each candidate."""
        return figures.fits.quantiles(
            self._unit(unit).sample.completed, self._selection(unit), self._money
        )

    def plot_unit_tails(self) -> "list[Figure]":
        """A log-log tail plot for each unit of a bottom-up model, a page at a time."""
        lda = self._fitted.lda
        if not (lda.bottom_up and lda.fitted_units):
            return []
        return list(figures.tails.tails(lda.fitted_units, self._own, self._money))

    def external(self) -> pd.DataFrame | None:
        """Each unit's external losses, their weight, and the mean loss before and after."""
        units = self._fitted.lda.fitted_units
        if not (self._fitted.study.external and units):
            return None
        weights = {
            name: fit.own.tails.without_experts.external_weight
            for name, fit in self._fitted.unit_fits.items()
            if fit.own.tails and fit.unit.external_evidence
        }
        laws = self._external, self._internal, self._blended
        return ResultFrame(unit_tables.external(units, *laws, self._money, weights))

    def external_candidates(self) -> pd.DataFrame | None:
        """Every candidate for each unit's external losses, with its tests and verdict."""
        return ResultFrame(unit_tables.every_candidate(self._external)) if self._external else None

    def external_parameters(self) -> pd.DataFrame | None:
        """The estimates of those candidates."""
        return ResultFrame(tables.every_estimate(self._external)) if self._external else None

    def plot_external(self) -> "list[Figure]":
        """Each unit's own, external and blended tail, a page at a time."""
        if not self._blended:
            return []
        units = self._fitted.lda.fitted_units
        return list(figures.tails.tails(units, self._internal, self._money, self._blended))

    def describe_scope(self) -> str:
        lda = self._fitted.lda
        if not lda.fitted_units:
            return (
                "A scenario stands in for every unit, so distributions are fitted for the top-down "
                "comparison only."
            )
        if not lda.bottom_up:
            return ""
        return (
            f"Distributions are fitted for {formats.plural(len(lda.fitted_units), 'unit')}, "
            "and for all "
            "losses together as a top-down comparison. The working is shown in brief for each, and "
            f"in full for {formats.listing(lda.detailed_units)}."
        )

    def describe_method(self) -> str:
        work = self._fitted
        caps = [one.message for one in cap_findings(work.lda, self._money)]
        method = (
            "In this study the tails are weighed. The tests of fit and the cascade that follow do "
            "not set capital: they are diagnostics, and a comparison."
        )
        if not work.averages_tails:
            method = "In this study no tails are weighed: one distribution is taken for each unit."
        elif others := [n for n, unit in work.lda.fitted_units.items() if not unit.severity.weighs]:
            method = (
                f"In this study the tails are weighed, except for {formats.listing(others, 3)}. "
                "Where they are, the tests of fit and the cascade are only a comparison."
            )
        return " ".join([method, *caps])

    def describe_thresholds(self) -> str:
        if all(unit.sample.own is None for unit in self._fitted.lda.fitted_units.values()):
            return ""
        return (
            "The threshold is not the same for every loss here. Each fit and test is conditional "
            "on a loss's own. Plots, observed means and empirical distributions give each loss the "
            "weight of those like it that a higher threshold hid, by the product-limit estimate."
        )

    def describe_tests(self) -> str:
        tests = self._fitted.study.fit_tests
        return (
            f"A distribution is rejected if any p-value is {formats.level(tests.significance)} or "
            f"less. The bootstrap uses {tests.replicates:,} replicates: five times as many "
            "where the verdict is close, and none where a bound shows that they could not change "
            "the p-value. As a very large sample rejects every distribution, one of "
            f"more than {tests.effective_size:,} losses is judged as if it had that many: its "
            "distances are measured on all losses and compared with bootstrap samples of that "
            "size, with AD scaled down in proportion."
        )

    def describe_further_tests(self) -> str:
        units = self._fitted.lda.fitted_units.values()
        more = {name for unit in units for name in unit.fit_tests.statistics} - {"ks", "ad"}
        names = formats.listing(sorted(DISTANCES[name].name for name in more))
        return f"Also in use: {names}." if more else ""

    def describe_tail(self, unit: str | None = None) -> str:
        own, fits, text = self._unit(unit), self._fitted.fits, []
        pool = fits.pool_of(own.name)
        if len(pool.units) > 1:
            names = formats.listing((one.name for one in pool.units), 4)
            text.append(
                f"One tail is fitted to the pooled losses of {names}. Each gives it its own weight."
            )
        if fixed := own.severity.tail_threshold:
            amount = self._money.exact(fixed)
            text.append(headed(pool.title, f"the study fixes the threshold at {amount}."))
        if not any(fits.tails(own.name).values()):
            reason = "no tail is fitted: the study names none, or losses are too few."
            text.append(headed(pool.title, reason))
        return " ".join(text)

    def describe(self, unit: str | None = None) -> str:
        if self._unit(unit).severity.weighs:
            selection = self._selection(unit)
            chosen = (
                c for c in selection.candidates if selection.verdicts[c.name] == CASCADES_CHOICE
            )
            choice = next((f"the candidate “{one.title}”" for one in chosen), "no distribution")
            text = (
                f"the cascade would select {choice}. The model is the median of the weighed tails."
            )
            return headed(self._unit(unit).name, text)
        fitted, observed = (
            self._selection(unit).law.mean(),
            self._unit(unit).sample.completed.mean(),
        )
        return (
            f"{super().describe(unit)} Its mean loss is {self._money(fitted)}, against "
            f"{self._money(observed)} observed."
        )

    @cached_property
    def _external(self) -> dict[str, Selection[Severity]]:
        units = filter(uses_external, self._fitted.lda.fitted_units.values())
        return {unit.name: self._fitted.fits.severity(unit, EXTERNAL) for unit in units}

    @property
    def _own(self) -> dict[str, Severity]:
        return {name: fit.own.law for name, fit in self._fitted.unit_fits.items()}

    @property
    def _internal(self) -> dict[str, Severity]:
        return {name: fit.internal().own.law for name, fit in self._fitted.unit_fits.items()}

    @property
    def _blended(self) -> dict[str, Any]:
        """Each severity that external losses enter, before any expert is heard."""
        blended: dict[str, Severity] = {}
        for name, fit in self._fitted.unit_fits.items():
            own = fit.without_experts().own.law
            if fit.external and (outside := fit.unit.external):
                blended[name] = Blend(own, fit.external.law, outside.threshold, outside.weight)
            elif fit.own.tails_take_external:
                blended[name] = own
        return blended

    def _findings(self) -> Iterator[Finding]:
        lda, money = self._fitted.lda, self._money
        selected = {
            name: unit for name, unit in lda.fitted_units.items() if not unit.severity.weighs
        }
        for name in (name for name, unit in selected.items() if uses_external(unit)):
            selection = self._fitted.fits.severity(selected[name], EXTERNAL)
            source = f"{name}, external losses"
            title = source if lda.bottom_up else "External losses"
            tests = lda.fitted_units[name].fit_tests
            yield from about(source, severity_findings(title, selection, tests, money))
        if lda.study.external and lda.fitted_units:
            fewest = lda.study.external.fewest_losses
            yield from external_findings(list(lda.fitted_units.values()), fewest)
        yield from self.tails.findings()
        for name, unit in lda.fitted_units.items():
            if name in selected:
                how = unit.fit_tests, money, self._on_cap(name)
                yield from about(name, severity_findings(name, self._selection(name), *how))
            yield from about(name, rounding_findings(name, unit.amounts))

    def _on_cap(self, name: str) -> str | None:
        work, fit = self._fitted, self._fitted.unit_fits[name]
        if name in work.builder.caps:
            return None
        return effect_of_cap(fit, work.level, self._money) if np.isinf(fit.own.law.mean()) else ""

    def _record(self) -> dict[str, Any]:
        return self.tails._record()
