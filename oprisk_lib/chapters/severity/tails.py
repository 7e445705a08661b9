"""Model averaging of the tail: the priors, each tail's posterior weight, and its capital."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import cached_property, partial
from operator import is_
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import frame_of, log_label, size_column, three_digits
from oprisk_lib.chapters.effects import either_way, of_cases, too_low_if_serious
from oprisk_lib.chapters.severity.caps import INFINITE_MEAN, effect_of_cap
from oprisk_lib.chapters.severity.pooling import Pooling
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType, about
from oprisk_lib.fitting.averaging import HAZARDS
from oprisk_lib.fitting.goodness import LARGEST
from oprisk_lib.fitting.mixtures import MixedTail
from oprisk_lib.fitting.posterior import SeverityPosterior
from oprisk_lib.fitting.tail_families import LAWSUITS, NOTABLE_LAWSUITS, TAIL_FAMILIES, Priors
from oprisk_lib.fitting.tails import Tail
from oprisk_lib.formats import headed
from oprisk_lib.model.cases import WITHOUT_LAWSUITS, Driver
from oprisk_lib.model.challengers import capital_under
from oprisk_lib.model.stages import UnitFit
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TAIL_MISFIT = FindingType(
    "tail-misfit",
    topic="fits",
    levels=["warning", "serious"],
    when="The weighed severity fails the test of the largest losses; serious if it is too light.",
    advice=(
        "Check those losses, and whether they are of another kind that needs a unit or a scenario"
        " of its own."
    ),
    effect="either",
    articles=["31(b), (c)"],
    assumption="severity",
    summary="The model does not match the largest losses on record.",
    priority=340,
    measure=too_low_if_serious,
)
INFINITE_MEAN_WEIGHT = FindingType(
    "infinite-mean-weight",
    topic="fits",
    levels=["warning"],
    when=(
        "Tails with an infinite mean have 10% of the weight, though their median has a finite one."
    ),
    advice=(
        "Prudent capital has a margin for this. If one loss has a real limit, state it in the "
        "setting severity.cap."
    ),
    effect="low",
    articles=["32(h)"],
    assumption="far tail",
    summary="The losses on record do not rule out far larger extremes than the figure reflects.",
    priority=440,
)
SECOND_POPULATION = FindingType(
    "second-population",
    topic="fits",
    levels=["warning"],
    when="Tails with a rare second population of large losses have half of the posterior weight.",
    advice=(
        "Check that the largest losses are of a kind of their own, such as lawsuits and fines. "
        "State any open case that is larger than they are as a scenario."
    ),
    effect="either",
    articles=["31(b), (c)"],
    assumption="far tail",
    summary="Capital rests on a few very large losses, which are modelled as a kind of their own.",
    priority=345,
    measure=either_way(of_cases(Driver.PRIORS, "with one population", only=[WITHOUT_LAWSUITS])),
)

LEAST_FAMILY_WEIGHT = 1e-6  # For a family's capital to be computed.
LEAST_TAIL_WEIGHT = 0.005  # For a single tail to be listed.
MUCH_INFINITE_MEAN = 0.1  # This weight on tails with an infinite mean is a finding.
RANKS = (100, 30, 10, 3, 1)  # Of the largest losses that are set against the model.


class Tails(Result):
    """The tails that each unit's severity is a Bayesian model average of.

    It is false if no unit's severity is such an average. A method's `unit` is the name of a unit of
    measure, as `LDA.units()` lists it, and can be left out if the model has only one.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> tails = LDA(read_losses(example_table(), threshold=10_000)).fit().severity.tails
    >>> round(float(tails.by_family()["weight"].sum()), 9)
    1.0
    """

    def __bool__(self) -> bool:
        return self._fitted.averages_tails

    @property
    def detailed_units(self) -> list[str]:
        """The units that the report shows in full, if their tails are averaged."""
        return [name for name in super().detailed_units if name in self._averages]

    def priors(self, unit: str | None = None) -> Table:
        """Give the study's priors, or those of the unit of measure named `unit`.

        Returns
        -------
        Table
            By `family`: the `weight`, `shape`, `within` and `near_pareto` of `severity.priors`.
        """
        lda = self._fitted.lda
        settings = lda.fitted_units[self._name(unit)].severity if unit else lda.study.severity
        defaults = dict(Priors())
        total = sum(prior.weight for _, prior in settings.priors)
        rows = {}
        for family, prior in settings.priors:
            default = defaults[family]
            is_default = (prior.shape, prior.within) == (default.shape, default.within)
            rows[family] = prior.model_dump() | {
                "prior": prior.weight / total,
                "low": prior.shape / prior.within,
                "high": prior.shape * prior.within,
                "source": TAIL_FAMILIES[family].source if is_default else "Set by the study.",
            }
        titles = {name: f"{_title(name)}, {TAIL_FAMILIES[name].shape_name}" for name in rows}
        return Table(
            frame_of(rows, "family"),
            columns={
                "family": Column("Family", label=titles.__getitem__),
                "prior": Column("Full prior weight", formats.share),
                "shape": Column("Shape", formats.fixed),
                "low": Column("From", formats.fixed),
                "high": Column("To", formats.fixed),
                "source": "What informs the shape",
            },
            note=(
                "Nine times in ten, the shape is taken to lie in this range. A generalised Pareto "
                "tail that is nearly a Pareto has its evidence multiplied by up to "
                f"{settings.priors.gpd.near_pareto:g}. The second population gets only part of its "
                "full weight, as it must be rare among the losses."
            ),
            print_only=["prior", "low", "high", "source"],
        )

    def by_family(self, unit: str | None = None) -> Table:
        """Summarise each family of tail for the unit of measure named `unit`.

        Returns
        -------
        Table
            By `family`: its `prior` and posterior `weight`, its median `threshold` and `shape`, and
            the unit's stand-alone capital, `car`, if the other families were ruled out.
        """
        name = self._unit(unit)
        tails = self._listed(name)
        priors = self._fitted.lda.fitted_units[name].severity.priors
        rows = {}
        for family, members in tails.groupby("family", sort=False):
            weights = members["weight"]
            prior = sum(tail.prior_weight(priors) for tail in members["tail"])
            row = {"prior": prior, "weight": weights.sum()}
            if row["weight"] > LEAST_FAMILY_WEIGHT:
                for key in ("threshold", "shape"):
                    median = np.quantile(members[key], 0.5, weights=weights, method="inverted_cdf")
                    row[key] = float(median)
                row["car"] = self._capital(name, partial(_is_of_family, family))
            rows[family] = row
        numbers = frame_of(rows, "family")
        numbers["prior"] /= numbers["prior"].sum()

        capital = self._capital(name, lambda _: True)
        columns, amounts = self._tail_columns([*numbers["car"], capital])
        return Table(
            numbers,
            columns={key: columns[key] for key in ["family", *numbers]},
            note=(
                "Thresholds and shapes are medians, and capital is that of these losses alone. "
                + amounts
            ),
            totals=[{"family": "The median of all", "prior": 1.0, "weight": 1.0, "car": capital}],
            strong=[-1],
        )

    def by_threshold(self, unit: str | None = None) -> Table:
        """List the tails with a weight of 0.5% or more, for the unit of measure named `unit`.

        Returns
        -------
        Table
            A row for each tail: its `family`, `threshold`, the number of `losses` above that, its
            `shape` and `weight`, whether a lighter lognormal is `mixed` in, and the unit's
            stand-alone capital under it, `car`.
        """
        name = self._unit(unit)
        numbers = self._listed(name)
        numbers = numbers[numbers["weight"] >= LEAST_TAIL_WEIGHT].reset_index(drop=True)
        tails = numbers.pop("tail")
        numbers["mixed"] = list(map(_has_lighter, tails))
        numbers["car"] = [self._capital(name, partial(is_, tail)) for tail in tails]
        columns, amounts = self._tail_columns(numbers["car"])
        return Table(numbers, columns={key: columns[key] for key in numbers}, note=amounts)

    def against_data(self, unit: str | None = None) -> Table:
        """Set some of the largest losses against the model, for the unit of measure named `unit`.

        Returns
        -------
        Table
            By `rank`, where 1 is the largest: the `amount`, and the number of losses at least as
            large: `observed`, `expected` by the model, and its 90% range from `low` to `high`.
        """
        tails = self._averages[self._unit(unit)]
        seen = tails.recorded.amounts
        size = len(tails.recorded)
        ranks = np.array([rank for rank in RANKS if rank <= max(size / 2, 1)])
        ranks = ranks[np.append(True, np.diff(seen[-ranks]) != 0)]  # One row for a pile.
        just_under = seen[-ranks] * (1 - 1e-9)
        expected = size * tails.recorded.share_beyond(tails.distribution, just_under)
        at_risk = expected / tails.distribution.sf(just_under)
        counts = [
            at_risk * np.exp(-np.interp(np.log(just_under), curve, HAZARDS))
            for curve in tails.even_curves
        ]
        low, high = np.quantile(counts, [0.05, 0.95], axis=0)
        numbers = {
            "amount": seen[-ranks],
            "observed": size - seen.searchsorted(just_under),
            "expected": expected,
            "low": low,
            "high": high,
        }

        def write(count: float) -> str:
            return formats.fixed(count, 1 if count >= 1 else 2)

        return Table(
            pd.DataFrame(numbers, pd.Index(ranks, name="rank")),
            columns={
                "amount": size_column("Amount", seen[-ranks].min()),
                "observed": "Losses as large",
                "expected": Column("Expected", write),
                "low": Column("From", write),
                "high": Column("To", write),
            },
            note=(
                f"Amounts in {self._money.unit}. Nine tenths of the weight expects a number in the "
                "range given; the number seen also varies by chance."
            ),
        )

    def plot(self, unit: str | None = None) -> Figure:
        """Draw the median and 90% band of the tails of `unit`, with its losses, by return period.

        The plot reaches the loss that is as rare as a year that exhausts capital.
        """
        name = self._unit(unit)
        tails = self._averages[name]
        rate = next(one for one in self._fitted.recorded.units if one.name == name).losses_per_year
        size = len(tails.sample)
        figure, axes = style.new_figure(2.7)

        # Return periods and amounts are both in logs to base 10.
        years = HAZARDS / np.log(10) - np.log10(rate)
        rarest = np.log10(1 / (1 - self._fitted.level))
        shown = np.searchsorted(years, max(rarest, np.log10(size / rate)) + 0.3) + 1
        years = years[:shown]
        low, high = np.quantile(tails.even_curves, [0.05, 0.95], axis=0)[:, :shown] / np.log(10)
        median = np.log10(tails.distribution.amounts[:shown])
        axes.fill_between(
            years, low, high, color=style.FILL, linewidth=0, label="Nine tenths of the weight"
        )
        first = min(tails.recorded.unresolved + 1, size)  # Censored losses have no known rank.
        ranks = np.unique(np.geomspace(first, size, 120).astype(int))
        observed_years = np.log10(size / (ranks - 0.5) / rate)
        axes.plot(observed_years, np.log10(tails.sample[-ranks]), label="Observed", **style.RINGS)
        axes.plot(years, median, label="The median, which is the model", **style.LINES[0])
        axes.axvline(
            rarest, color=style.GREY, linewidth=0.8, linestyle=":", label="As rare as capital"
        )
        style.log_axis(axes.xaxis, "Years between losses as large, log scale")
        style.log_axis(axes.yaxis, log_label("Loss", self._money))
        style.legend(figure, axes, 4)
        return figure

    def by_unit(self) -> Table | None:
        """Show the partial pooling of the units. None unless a bottom-up model averages tails.

        Returns
        -------
        Table
            By `unit`: its number of `losses`, the weight of tails borrowed from `others`, the
            source that it mainly `leans_on`, the amount that they are `alike_from`, the weight of
            tails with an `infinite_mean`, and its stand-alone capital without and with pooling,
            `unpooled_car` and `car`.
        """
        return self._pooling.table() if self._pooling else None

    def describe_pooling(self) -> str:
        """Say what pooling adds to capital. Empty unless a bottom-up model averages tails."""
        return self._pooling.describe() if self._pooling else ""

    def describe(self, unit: str | None = None) -> str:
        """Say where the weight lies among the tails of `unit`, and give the model's mean loss."""
        name = self._unit(unit)
        tails = self._averages[name]
        weights = self._listed(name)["weight"]
        text = [
            f"{len(weights)} tails were weighed, and the greatest weight of any one is "
            f"{formats.share(weights.max())}."
        ]
        if tails.pooled_weight >= 0.005:
            text.append(f"Tails borrowed from other units have {tails.pooled_weight:.0%}.")
        if tails.without_experts.before:
            text.append(
                f"Tails of losses pooled with external ones have {tails.external_weight:.0%}."
            )
        if tails.picks is not None:
            text.append("The weights are after the scenarios that are evidence.")
        mixed = sum(weight for _, tail, weight in tails.tails() if _has_lighter(tail))
        if mixed >= 0.01:
            text.append(f"A lognormal with a lighter one mixed in has {mixed:.0%}.")
        if tails.lawsuit_weight >= NOTABLE_LAWSUITS:
            text.append(formats.sentence_case(self._describe_second_population(name)))
        text.append(
            f"Tails with an infinite mean have {tails.infinite_mean:.1%} of the weight. The "
            f"model's mean loss is {self._money(tails.distribution.mean())}, against "
            f"{'at least ' if tails.recorded.unresolved else ''}"
            f"{self._money(tails.sample.mean())} observed."
        )
        return headed(name, " ".join(text))

    def brief(self) -> str:
        """Describe the result in one line."""
        return f"Weighed tails of {formats.plural(len(self._averages), 'unit')}"

    def card(self) -> Card:
        """Return the weight of each family in each unit, for display."""
        rows = []
        for name in self._averages:
            row = {"Unit": name}
            for family, weight in self._family_weights(name).items():
                row[TAIL_FAMILIES[family].title] = formats.share(weight)
            rows.append(row)
        return Card(self.brief(), {}, rows)

    @cached_property
    def _pooling(self) -> Pooling | None:
        return Pooling(self._fitted) if self and self._fitted.lda.bottom_up else None

    @property
    def _averages(self) -> dict[str, SeverityPosterior]:
        fits = self._fitted.unit_fits
        return {name: fit.severity.tails for name, fit in fits.items() if fit.severity.tails}

    def _unit(self, unit: str | None) -> str:
        name = self._name(unit)
        if name not in self._averages:
            raise InputError(
                f"The severity of {name} is forced, or selected by the cascade, so it has no "
                "weighed tails. Set severity.method to weighed, and force none."
            )
        return name

    def _listed(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "family": tail.family,
                "threshold": tail.threshold.amount,
                "losses": tail.threshold.losses,
                "shape": tail.shape,
                "weight": weight,
                "tail": tail,
            }
            for _, tail, weight in self._averages[name].tails()
        )

    def _family_weights(self, name: str) -> dict[str, float]:
        return self._listed(name).groupby("family", sort=False)["weight"].sum().to_dict()

    def _capital(self, name: str, is_kept: Callable[[Tail], bool]) -> float:
        """The unit's stand-alone capital, if only some of its tails were kept."""
        fitted = self._fitted
        fit = fitted.unit_fits[name]
        severity = self._averages[name].among(is_kept).distribution
        return capital_under(fit.unit, [severity], fit.frequency, fitted.level, fitted.builder)[0]

    def _describe_second_population(self, name: str) -> str:
        """Its weight and its posterior medians, and the capital without it."""
        tails = self._averages[name]
        found = [
            (weight, tail.second_count / len(average.sample), tail.second_median, tail.shape)
            for average, tail, weight in tails.tails()
            if isinstance(tail, MixedTail) and tail.family == LAWSUITS
        ]
        weights, *figures = np.transpose(found)
        share, median, sigma = np.quantile(figures, 0.5, 1, weights=weights, method="inverted_cdf")
        weight = formats.share(weights.sum())
        count = max(round(share * len(tails.recorded)), 1)
        text = (
            f"a rare second population of large losses has {weight} of the weight. It "
            f"accounts for about {count:,} of the {len(tails.recorded):,} losses, with a median of "
            f"{self._money(median)} and a σ of {sigma:.1f}."
        )
        if weights.sum() > 1 - LEAST_FAMILY_WEIGHT:
            return text
        capital = self._capital(name, lambda _: True)
        without = self._capital(name, lambda tail: tail.family != LAWSUITS)
        return (
            f"{text} If all the losses were of one population, their stand-alone capital would be "
            f"{self._money(without)} instead of {self._money(capital)}."
        )

    def _tail_columns(self, capitals: Collection[float]) -> tuple[dict[str, Column], str]:
        """The columns that a table of tails with these `capitals` can have, and its note."""
        money = self._money
        write, scale = money.estimates(pd.Series(capitals).median())
        columns = {
            "family": Column("Family", label=_title),
            "prior": Column("Prior weight", formats.share),
            "weight": Column("Weight", formats.share),
            "threshold": Column("Threshold", three_digits, kind="amount"),
            "losses": Column("Losses above"),
            "shape": Column("Shape", formats.fixed),
            "mixed": Column("With a lighter lognormal"),
            "car": Column("Capital", write),
        }
        if scale == money.unit:
            return columns, f"Amounts in {scale}."
        return columns, f"Capital is in {scale}, and thresholds in {money.unit}."

    def _findings(self) -> Iterator[Finding]:
        for name, fit in self._fitted.unit_fits.items():
            yield from about(name, self._unit_findings(fit, of_external=False))
            yield from about(name, self._unit_findings(fit, of_external=True))
            if fit.severity.tails and fit.severity.tails.lawsuit_weight >= 0.5:
                message = headed(name, self._describe_second_population(name))
                yield from about(name, [Finding.of(SECOND_POPULATION, message)])

    def _unit_findings(self, fit: UnitFit, of_external: bool) -> Iterator[Finding]:
        """On the tails of the unit's losses, or on those fitted to its external losses alone."""
        name = fit.unit.name
        severity = fit.external if of_external else fit.severity
        if not (severity and severity.tails):
            return
        candidate = severity.tails.candidate(fit.unit.fit_tests)
        if candidate.objections:
            outcome = candidate.tests[LARGEST]
            is_light = outcome.statistic < 1
            message = (
                f"the weighed severity is too {'light' if is_light else 'heavy'} for "
                f"{'the external' if of_external else 'the'} largest losses "
                f"(p-value {formats.p_value(outcome.p_value)})."
            )
            yield Finding.of(
                TAIL_MISFIT, headed(name, message), "serious" if is_light else "warning"
            )

        weight = severity.tails.infinite_mean
        if name in self._fitted.builder.caps or weight < MUCH_INFINITE_MEAN:
            return
        message = f"tails with an infinite mean have {weight:.0%} of the weight"
        if of_external:
            message += " for the external losses"
        if np.isfinite(severity.distribution.mean()):
            message += (
                ". Expected loss and shortfall are those of the median, and could be far higher."
            )
            yield Finding.of(INFINITE_MEAN_WEIGHT, headed(name, message))
            return
        message += (
            ", and so has their median. Expected loss and expected shortfall are infinite, and "
            "unexpected loss is undefined."
        )
        if not of_external:
            message += f" {effect_of_cap(fit, self._fitted.level, self._money)}"
        yield Finding.of(INFINITE_MEAN, headed(name, message))

    def _record(self) -> dict[str, Any]:
        rows = []
        for name, tails in self._averages.items():
            row = {
                "unit": name,
                "families": self._family_weights(name),
                "infinite_mean": tails.infinite_mean,
                "other_units": tails.pooled_weight,
            }
            if self._pooling:
                row |= self._pooling.record(name)
            if tails.without_experts.before:
                row["external"] = tails.external_weight
            rows.append(row)
        return {"published": {"weighing": rows}} if rows else {}


def _title(family: str) -> str:
    return formats.sentence_case(TAIL_FAMILIES[family].title)


def _has_lighter(tail: Tail) -> bool:
    return isinstance(tail, MixedTail) and tail.family != LAWSUITS and tail.second_count > 0


def _is_of_family(family: str, tail: Tail) -> bool:
    return tail.family == family
