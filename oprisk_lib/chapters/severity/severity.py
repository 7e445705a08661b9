"""The severity of each unit: its candidates, the choice among them, and any external losses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.chapters.common import frame_of, three_digits
from oprisk_lib.chapters.selections import (
    Selections,
    candidate_table,
    parameter_table,
    selection_findings,
)
from oprisk_lib.chapters.severity import goodness, splices
from oprisk_lib.chapters.severity.caps import INFINITE_MEAN, describe_caps, effect_of_cap
from oprisk_lib.chapters.severity.tails import Tails
from oprisk_lib.distributions import Array, Blend, Severity
from oprisk_lib.findings import Finding, FindingType, about
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.distances import DISTANCES
from oprisk_lib.fitting.pooling import FEWEST_BESIDE_EXTERNAL
from oprisk_lib.fitting.selection import cascade_choice, title_of
from oprisk_lib.fitting.settings import OBSERVED, FitTests
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, headed, listing
from oprisk_lib.model.fits import EXTERNAL, uses_external
from oprisk_lib.report import Column, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EMPIRICAL_SEVERITY = FindingType(
    "empirical-severity",
    topic="fits",
    levels=["serious"],
    when="No distribution fits, or the study asks for the empirical one.",
    advice=(
        "Look for rounded, capped or mixed amounts, or force a distribution with a fitted tail."
    ),
    effect="low",
    articles=["31(d)"],
    assumption="severity",
    summary="The model allows no loss much above those seen, so the figure is probably too low.",
    priority=370,
)
INFINITE_MEAN_RIVAL = FindingType(
    "infinite-mean-rival",
    topic="fits",
    levels=["warning"],
    when="A distribution was set aside for its infinite mean alone.",
    advice="Read the capital under these distributions in the sensitivity chapter as a stress.",
    effect="low",
    articles=["32(h)"],
    assumption="far tail",
    summary="The losses on record do not rule out far larger extremes than the model allows.",
    priority=470,
)
CAPPED_SAMPLE_SIZE = FindingType(
    "capped-sample-size",
    topic="fits",
    levels=["note"],
    when="The tests used the effective sample size.",
    advice="For a stricter test, raise the setting fit_tests.effective_size.",
    articles=["31(b), (c)"],
)
REPEATED_AMOUNTS = FindingType(
    "repeated-amounts",
    topic="fits",
    levels=["warning"],
    when="Half the losses repeat another's amount.",
    advice="Use unrounded amounts if there are any, or raise the setting data.threshold.",
    articles=["31(b), (c)"],
    assumption="severity",
)
EXTERNAL_UNUSED = FindingType(
    "external-unused",
    topic="sources",
    levels=["note", "warning"],
    when="A unit has too few external losses; a warning if all have.",
    advice="Check the external file's labels and threshold, or add scenarios.",
    assumption="external losses",
)
EXTERNAL_OVERLAP = FindingType(
    "external-overlap",
    topic="sources",
    levels=["warning"],
    when="Under five of a unit's own losses reach the external threshold.",
    advice="Use external losses collected from a lower threshold, or a scenario.",
    articles=["20(c)"],
    assumption="external losses",
)

MANY_REPEATS = 0.5  # The share of losses that repeat another's amount.


class SeverityFit(Selections):
    """The distribution of the size of one loss, in each unit of measure.

    These are the distributions as fitted to the internal losses, with any evidence on their
    tails. They are before a blend with external losses, and before scores and scaling.

    A method's `unit` is the name of a unit of measure, as `LDA.units()` lists it, or "All losses"
    for the top-down comparison. It can be left out if the model has only one.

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

    # The method.

    @cached_property
    def tails(self) -> Tails:
        """The tails that are averaged, with their priors, weights and capitals."""
        return Tails(self._fitted)

    @property
    def thresholds_differ(self) -> bool:
        """Whether the losses of any fitted unit had different collection thresholds."""
        return any(
            unit.sample.truncation is not None for unit in self._fitted.lda.fitted_units.values()
        )

    def describe_method(self) -> str:
        """Say for which units the tails are averaged, and state any censoring or cap."""
        lda = self._fitted.lda
        selected = [
            name for name, unit in lda.fitted_units.items() if not unit.severity.is_averaged
        ]
        if not self._fitted.averages_tails:
            method = "In this study no tails are weighed: one distribution is taken for each unit."
        elif selected:
            method = (
                f"In this study the tails are weighed, except for {listing(selected, 3)}. Where "
                "they are, the tests of fit and the cascade are only a comparison."
            )
        else:
            method = (
                "In this study the tails are weighed. The tests of fit and the cascade that follow "
                "do not set capital: they are diagnostics, and a comparison."
            )
        caps = describe_caps(lda).values()
        return " ".join(filter(None, [method, self._describe_censoring(), *caps]))

    def _describe_censoring(self) -> str:
        units = self._fitted.lda.fitted_units.values()
        number = sum(int(unit.weighted_sample.is_censored.sum()) for unit in units)
        if not number:
            return ""
        return (
            f"{number:,} of the losses {'is' if number == 1 else 'are'} recorded at a limit, and "
            "right-censored. Such a loss enters every likelihood by the probability of exceeding "
            "its amount. The tests of fit compare the amounts under the limit and the number that "
            "reach it, with bootstrap samples that are censored alike. The plots leave censored "
            "losses out, and an observed mean is a lower bound."
        )

    def describe_scope(self) -> str:
        """Say which units are fitted, and which are shown in full. Empty for a top-down model."""
        lda = self._fitted.lda
        if not lda.fitted_units:
            return (
                "A scenario stands in for every unit, so distributions are fitted for the top-down "
                "comparison only."
            )
        if not lda.bottom_up:
            return ""
        return (
            f"Distributions are fitted for {formats.plural(len(lda.fitted_units), 'unit')}, and "
            "for all losses together as a top-down comparison. The working is shown in brief for "
            f"each, and in full for {listing(lda.detailed_units)}."
        )

    def describe_further_tests(self) -> str:
        """Name the tests of fit that are in use besides the default ones. Empty if none is."""
        units = self._fitted.lda.fitted_units.values()
        further = {name for unit in units for name in unit.fit_tests.statistics} - {"ks", "ad"}
        names = sorted(DISTANCES[name].name for name in further)
        return f"Also in use: {listing(names)}." if names else ""

    # The distribution selected.

    def distribution(self, unit: str | None = None) -> Severity:
        """Return the severity of `unit`, conditional on its threshold: `sf`, `mean()` and so on."""
        return self._fitted.fits.chosen(self._unit(unit)).severity.distribution

    def by_unit(self) -> Table | None:
        """List each unit's severity, and then the top-down comparison. None unless bottom-up.

        Returns
        -------
        Table
            By `unit`: the `candidate` selected, the `lowest_p_value` among its tests, its
            `fitted_mean` and the `observed_mean`.
        """
        if not self._fitted.lda.bottom_up:
            return None
        means = {
            name: {
                "fitted_mean": self._select(unit).distribution.mean(),
                "observed_mean": unit.sample.completed.mean(),
            }
            for name, unit in self._units.items()
        }
        return self._selected_by_unit(
            frame_of(means, "unit"),
            columns={
                "fitted_mean": Column("Fitted mean", three_digits, kind="amount"),
                "observed_mean": Column("Observed mean", three_digits, kind="amount"),
            },
            note=(
                f"Amounts in {self._money.unit}. The lowest p-value is among the selected "
                "distribution's tests."
            ),
        )

    def describe(self, unit: str | None = None) -> str:
        """Name the distribution that the cascade selects for `unit`, or would select."""
        selection = self._selection(unit)
        if not self._unit(unit).severity.is_averaged:
            mean = self._money(selection.distribution.mean())
            sample = self._unit(unit).sample
            observed = self._money(sample.completed.mean())
            if sample.censored is not None:
                observed = f"at least {observed}"
            return f"{super().describe(unit)} Its mean loss is {mean}, against {observed} observed."
        best = cascade_choice([one for one in selection.candidates if one is not selection.chosen])
        choice = f"the candidate “{best.title}”" if best else "no distribution"
        text = f"the cascade would select {choice}. The model is the median of the weighed tails."
        return headed(self._unit(unit).name, text)

    def plot_density(self, unit: str | None = None) -> Figure:
        """Draw the severity of `unit` and the best other candidates, over a histogram."""
        return goodness.density_plot(self._unit(unit).sample, self._selection(unit), self._money)

    def plot_tail(self, unit: str | None = None) -> Figure:
        """Draw the same distributions against the largest losses of `unit`, on log scales."""
        return goodness.tail_plot(self._unit(unit).sample, self._selection(unit), self._money)

    def plot_pp(self, unit: str | None = None) -> Figure:
        """Draw a probability plot of each candidate for `unit`."""
        return goodness.pp_plots(self._unit(unit).sample, self._selection(unit))

    def plot_qq(self, unit: str | None = None) -> Figure:
        """Draw a quantile plot of each candidate for `unit`."""
        return goodness.qq_plots(self._unit(unit).sample, self._selection(unit), self._money)

    def plot_unit_tails(self) -> list[Figure]:
        """Draw a log-log tail plot for each unit of a bottom-up model, and return the pages."""
        lda = self._fitted.lda
        if not (lda.bottom_up and lda.fitted_units):
            return []
        severities = {
            name: fit.severity.distribution for name, fit in self._fitted.unit_fits.items()
        }
        return goodness.unit_tail_plots(lda.fitted_units, severities, self._money)

    # Where the tail of a splice begins.

    @property
    def detailed_tails(self) -> dict[str, str]:
        """The title of each tail that the report shows in full, with a unit that has it."""
        return {
            pool.title: pool.units[0].name
            for pool in self._fitted.fits.pools
            if len(pool.units) > 1 or pool.units[0].name in self.detailed_units
        }

    def thresholds(self, unit: str | None = None) -> dict[str, Table]:
        """Give the thresholds tried for the tail of `unit`, up to the first that fits.

        Returns
        -------
        dict
            A table by the title of each family of tail. A row has the `threshold`, the number of
            `losses` above it, the estimates, the tests' p-values, and whether the tail `fits`.
        """
        searches = self._fitted.fits.tails(self._unit(unit).name)
        return {
            title_of(family): splices.threshold_search(tried, self._money)
            for family, tried in searches.items()
            if tried
        }

    def plot_peaks_over_threshold(self, unit: str | None = None) -> Figure | None:
        """Draw the mean excess, Hill's estimate and the fitted shape, as the threshold rises.

        The losses are those that the tail of `unit` is fitted to. None if no tail is fitted.
        """
        name = self._unit(unit).name
        searches = self._fitted.fits.tails(name)
        tried = searches.get("gpd") or next(filter(None, searches.values()), None)
        if not tried:
            return None
        sample = self._fitted.fits.pool_of(name).sample
        amounts = sample.completed if sample.censored is None else sample
        return splices.peaks_over_threshold(amounts, self._money, tried[-1].threshold)

    def describe_tail(self, unit: str | None = None) -> str:
        """Say if the tail of `unit` is shared, has a fixed threshold, or is not fitted at all."""
        name = self._unit(unit).name
        pool = self._fitted.fits.pool_of(name)
        text = []
        if len(pool.units) > 1:
            names = listing((member.name for member in pool.units), 4)
            text.append(
                f"One tail is fitted to the pooled losses of {names}. Each gives it its own weight."
            )
        threshold = self._unit(unit).severity.tail_threshold
        if threshold:
            amount = self._money.exact(threshold)
            text.append(headed(pool.title, f"the study fixes the threshold at {amount}."))
        if not any(self._fitted.fits.tails(name).values()):
            reason = "no tail is fitted: the study names none, or losses are too few."
            text.append(headed(pool.title, reason))
        return " ".join(text)

    # External losses.

    def external(self) -> Table | None:
        """Show how external losses enter each unit's severity. None if the study has none.

        Returns
        -------
        Table
            By `unit`: the numbers of `internal_losses` and `external_losses` from the external
            threshold up; their `use`, which is "none", "evidence" or the candidate that is blended
            in; their `weight`; and the mean loss without and with them, `mean_before` and
            `mean_after`.
        """
        if not (self._fitted.study.external and self._fitted.unit_fits):
            return None
        before = self._without_external
        after = before | self._with_external
        rows = {}
        for name, fit in self._fitted.unit_fits.items():
            external = fit.unit.external
            assert external
            use = "none"
            weight = external.weight
            if name in self._external_selections:
                use = self._external_selections[name].chosen.name
            elif fit.severity.tails and fit.unit.external_evidence:
                use = "evidence"
                weight = round(fit.severity.tails.without_experts.external_weight, 2)
            rows[name] = {
                "internal_losses": np.sum(fit.unit.amounts >= external.threshold),
                "external_losses": len(external.amounts),
                "use": use,
                "weight": weight,
                "mean_before": before[name].mean(),
                "mean_after": after[name].mean(),
            }
        numbers = frame_of(rows, "unit")
        write, scale = self._money.estimates(numbers["mean_before"].median())

        def label(use: str) -> str:
            words = {"none": "Not used", "evidence": "As evidence"}
            return words.get(use) or formats.sentence_case(title_of(use))

        return Table(
            numbers,
            columns={
                "unit": "Unit",
                "internal_losses": "Own losses",
                "external_losses": "External losses",
                "use": Column("External distribution", label=label),
                "weight": Column("Weight", formats.level),
                "mean_before": Column("Mean before", write),
                "mean_after": Column("Mean after", write),
            },
            note=(
                f"Amounts in {scale}. Losses are counted from the external threshold up, and the "
                "means are of the whole distribution."
            ),
        )

    def external_candidates(self) -> Table | None:
        """As `candidates_by_unit`, for external losses that are blended in. None if none are."""
        return candidate_table(self._external_selections) if self._external_selections else None

    def external_parameters(self) -> Table | None:
        """As `parameters`, for external losses that are blended in. None if none are."""
        return parameter_table(self._external_selections) if self._external_selections else None

    def plot_external(self) -> list[Figure]:
        """Draw each unit's tail without and with its external losses, and return the pages."""
        with_external = self._with_external
        if not with_external:
            return []
        units = self._fitted.lda.fitted_units
        return goodness.unit_tail_plots(units, self._without_external, self._money, with_external)

    @cached_property
    def _external_selections(self) -> dict[str, Selection[Severity]]:
        units = filter(uses_external, self._fitted.lda.fitted_units.values())
        return {unit.name: self._fitted.fits.severity(unit, EXTERNAL) for unit in units}

    @property
    def _without_external(self) -> dict[str, Severity]:
        return {
            name: fit.internal().severity.distribution
            for name, fit in self._fitted.unit_fits.items()
        }

    @property
    def _with_external(self) -> dict[str, Severity]:
        """Each severity that external losses enter, before any expert's estimate updates it."""
        severities: dict[str, Severity] = {}
        for name, fit in self._fitted.unit_fits.items():
            severity = fit.without_experts().severity.distribution
            data = fit.unit.external
            if fit.external and data:
                severities[name] = Blend(
                    severity, fit.external.distribution, data.threshold, data.weight
                )
            elif fit.severity.tails_take_external:
                severities[name] = severity
        return severities

    def _external_findings(self) -> Iterator[Finding]:
        lda = self._fitted.lda
        if not lda.study.external:
            return
        for name, unit in lda.fitted_units.items():
            if uses_external(unit) and not unit.severity.is_averaged:
                source = f"{name}, external losses"
                title = source if lda.bottom_up else "External losses"
                selection = self._fitted.fits.severity(unit, EXTERNAL)
                found = severity_findings(title, selection, unit.fit_tests, self._money)
                yield from about(source, found)
        yield from external_findings(lda.fitted_units, lda.study.external.fewest_losses)

    # What a run keeps.

    def _findings(self) -> Iterator[Finding]:
        yield from self._external_findings()
        yield from self.tails.findings()
        for name, unit in self._fitted.lda.fitted_units.items():
            if not unit.severity.is_averaged:
                found = severity_findings(
                    name, self._selection(name), unit.fit_tests, self._money, self._cap_effect(name)
                )
                yield from about(name, found)
            yield from about(name, rounding_findings(name, unit.weighted_sample.exact))

    def _cap_effect(self, name: str) -> str | None:
        if name in self._fitted.builder.caps:
            return None
        fit = self._fitted.unit_fits[name]
        if np.isinf(fit.severity.distribution.mean()):
            return effect_of_cap(fit, self._fitted.level, self._money)
        return ""

    def _record(self) -> dict[str, Any]:
        return self.tails._record()


def severity_findings(
    unit: str,
    selection: Selection[Severity],
    tests: FitTests,
    money: Money,
    cap_effect: str | None = "",
) -> Iterator[Finding]:
    """Check a severity that the cascade selected, or the study forced, for the `unit` named.

    `cap_effect` says what a cap would do to an infinite mean. It is None if a cap is in force.
    """
    yield from selection_findings(unit, "severity", selection)
    chosen = selection.chosen
    if chosen.name in OBSERVED:
        reach = "much above" if chosen.name == "smoothed" else "above"
        cause = "the study asks for it" if selection.forced_because else "every fit was rejected"
        message = (
            f"the severity is the {chosen.title} distribution, as {cause}. It cannot produce a "
            f"loss {reach} the largest seen, so capital is probably understated."
        )
        yield Finding.of(EMPIRICAL_SEVERITY, headed(unit, message))

    set_aside = [
        candidate.title for candidate in selection.candidates if candidate.only_infinite_mean
    ]
    if np.isinf(selection.distribution.mean()) and cap_effect is not None:
        message = (
            "the severity has an infinite mean. Expected loss and expected shortfall are infinite, "
            "unexpected loss is undefined, and capital is extremely sensitive to the tail's shape. "
            + cap_effect
        )
        yield Finding.of(INFINITE_MEAN, headed(unit, message.strip()))
    elif set_aside:
        message = (
            "some distributions pass every test but have an infinite mean, and were set aside for "
            f"that alone: {listing(set_aside)}. The data do not rule out a far heavier tail than "
            "the one selected."
        )
        yield Finding.of(INFINITE_MEAN_RIVAL, headed(unit, message))

    yield from splices.splice_findings(unit, selection, tests, money)
    if selection.fit.size > tests.effective_size:
        message = (
            f"the {selection.fit.size:,} losses are tested as if they were "
            f"{tests.effective_size:,}, so a distribution that passes is close to the data but "
            "need not be exact."
        )
        yield Finding.of(CAPPED_SAMPLE_SIZE, headed(unit, message))


def rounding_findings(unit: str, amounts: Array) -> Iterator[Finding]:
    """Report if many of the `amounts` of the `unit` named are the same."""
    repeated = (len(amounts) - len(np.unique(amounts))) / max(len(amounts), 1)
    if repeated >= MANY_REPEATS:
        message = (
            f"{repeated:.0%} of the losses repeat another's amount, so amounts are rounded or "
            "standard. The tests allow for rounding but the fits take amounts as exact, and coarse "
            "rounding can reject a sound distribution."
        )
        yield Finding.of(REPEATED_AMOUNTS, headed(unit, message))


def external_findings(units: Mapping[str, UnitOfMeasure], fewest: int) -> Iterator[Finding]:
    """Report units with under `fewest` external losses, or few internal ones as large."""
    offered = {name: unit.external for name, unit in units.items() if unit.external}
    short = [name for name, external in offered.items() if len(external.amounts) < fewest]
    if short:
        yield Finding.of(
            EXTERNAL_UNUSED,
            f"There are under {fewest:,} external losses for {listing(short, 4)}, where the model "
            "rests on the bank's own losses alone.",
            "warning" if len(short) == len(offered) else "note",
        )
    for name, external in offered.items():
        overlap = np.sum(units[name].amounts >= external.threshold)
        if (external.weight or external.is_evidence) and overlap < FEWEST_BESIDE_EXTERNAL:
            effect = "How often the external sizes apply is therefore extrapolated."
            if external.is_evidence:
                effect = "The two cannot be compared, so the external losses have no weight."
            message = (
                f"the external threshold is reached by {overlap or 'none'} of the bank's own "
                f"losses. {effect}"
            )
            yield Finding.of(EXTERNAL_OVERLAP, headed(name, message), unit=name)
