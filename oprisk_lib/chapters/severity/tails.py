"""Weighed tails, as a validator needs them: which, with what weight, and what each would give."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting.pooling import WeighedTails
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES
from oprisk_lib.fitting.tail_fits import MixedTail, Tail
from oprisk_lib.fitting.weighing import DEPTHS
from oprisk_lib.model.rivals import capital_under
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.result import Result
from oprisk_lib.report.tables import weighing as tables
from oprisk_lib.representation import Card
from oprisk_lib.validation.weighing import tail_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_PRICED, LEAST_LISTED = 1e-6, 0.005  # The weight of a family, and of a single tail.
RANKS = (100, 30, 10, 3, 1)


class Tails(Result):
    """The tails behind each weighed severity. It is false if the model has none.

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
        return [name for name in super().detailed_units if name in self._weighed]

    def priors(self, unit: str | None = None) -> pd.DataFrame:
        """Each family's weight and shape before the data: the study's, or one unit's own."""
        lda = self._fitted.lda
        settings = lda.fitted_units[self._name(unit)].severity if unit else lda.study.severity
        numbers = pd.DataFrame(settings.priors.model_dump()).T.rename_axis("family")
        return ResultFrame(tables.priors(settings.priors), numbers)

    def by_family(self, unit: str | None = None) -> pd.DataFrame:
        """Each family's `weight`, its median `threshold` and `shape`, and the `car` that it gives.

        The capital is that of the unit's own losses, were the other families ruled out.
        """
        name, rows = self._unit(unit), {}
        every, priors = self._listed(name), self._fitted.lda.fitted_units[name].severity.priors
        for family, own in every.groupby("family", sort=False):
            weight = own["weight"].sum()
            rows[family] = {"prior": getattr(priors, str(family)).weight, "weight": weight}
            if weight > LEAST_PRICED:
                median = partial(np.quantile, q=0.5, weights=own["weight"], method="inverted_cdf")
                rows[family] |= {key: float(median(own[key])) for key in ("threshold", "shape")}
                rows[family]["car"] = self._capital(name, lambda tail, f=family: tail.family == f)  # type: ignore[misc]
        numbers = pd.DataFrame(rows).T.rename_axis("family")
        numbers["prior"] /= numbers["prior"].sum()
        whole = self._capital(name, lambda _: True)
        return ResultFrame(tables.families(numbers, whole, self._money), numbers)

    def by_threshold(self, unit: str | None = None) -> pd.DataFrame:
        """The same for each family above each threshold, if its weight is 0.5% or more."""
        name = self._unit(unit)
        numbers = self._listed(name).query(f"weight >= {LEAST_LISTED}").reset_index(drop=True)
        tails = numbers.pop("tail")
        numbers["mixed"] = [isinstance(tail, MixedTail) for tail in tails]
        numbers["car"] = [self._capital(name, lambda one, t=tail: one is t) for tail in tails]  # type: ignore[misc]
        return ResultFrame(tables.thresholds(numbers, self._money), numbers)

    def against_data(self, unit: str | None = None) -> pd.DataFrame:
        """Some of the largest losses by their `rank`, and the number `expected` to be as large."""
        tails = self._weighed[self._unit(unit)]
        seen, curves, size = tails.recorded.amounts, tails.even_curves, len(tails.recorded)
        ranks = np.array([rank for rank in RANKS if rank <= size / 2])
        amounts = seen[-ranks] * (1 - 1e-9)
        numbers = pd.DataFrame({"amount": seen[-ranks]}, pd.Index(ranks, name="rank"))
        numbers["observed"] = size - seen.searchsorted(amounts)
        numbers["expected"] = size * tails.recorded.share_beyond(tails.distribution, amounts)
        at_risk = numbers["expected"].to_numpy() / tails.distribution.sf(amounts)
        counts = [at_risk * np.exp(-np.interp(np.log(amounts), one, DEPTHS)) for one in curves]
        numbers["low"], numbers["high"] = np.quantile(counts, [0.05, 0.95], axis=0)
        return ResultFrame(tables.against_data(numbers, self._money), numbers)

    def plot(self, unit: str | None = None) -> "Figure":
        """The median and the spread of the tails against the losses, out to where capital lies."""
        name = self._unit(unit)
        rate = next(one for one in self._fitted.recorded.units if one.name == name).losses_per_year
        return figures.tails.weighed(self._weighed[name], rate, self._fitted.level, self._money)

    def by_unit(self) -> pd.DataFrame | None:
        """How far each of several units leans on `others`, and its weight on an `infinite_mean`."""
        if not (self and self._fitted.lda.bottom_up):
            return None
        rows = {}
        for name, tails in self._weighed.items():
            shared = [one for one in tails.sources if one.start and not one.is_external]
            most = max(shared, key=lambda one: one.weight, default=None)
            rows[name] = {
                "losses": len(tails.recorded),
                "others": tails.pooled_weight,
                "leans_on": "; ".join(one for one in most.units if one != name) if most else "",
                "alike_from": max(most.start, tails.sample[0]) if most else np.nan,
                "infinite_mean": tails.infinite_mean,
            }
        numbers = pd.DataFrame.from_dict(rows, orient="index").rename_axis("unit")
        return ResultFrame(tables.units(numbers, self._money), numbers)

    def describe(self, unit: str | None = None) -> str:
        name = self._unit(unit)
        tails, every = self._weighed[name], self._listed(name)
        others = tails.pooled_weight
        mixed = sum(weight for _, tail, weight in tails.tails() if isinstance(tail, MixedTail))
        text = [
            f"{len(every)} tails were weighed, and the greatest weight of any one is "
            f"{formats.share(every['weight'].max())}.",
            f"Tails of losses pooled with other units' have {others:.0%} of the weight."
            if others
            else "",
            f"Tails of losses pooled with external ones have {tails.external_weight:.0%}."
            if tails.without_experts.before
            else "",
            "The weights are after the scenarios that are evidence." * (tails.picks is not None),
            f"A lognormal with a lighter one mixed in has {mixed:.0%}." if mixed >= 0.01 else "",
            f"Tails with an infinite mean have {tails.infinite_mean:.1%} of the weight.",
            f"The model's mean loss is {self._money(tails.distribution.mean())}, against "
            f"{self._money(tails.sample.mean())} observed.",
        ]
        return formats.headed(name, " ".join(filter(None, text)))

    def brief(self) -> str:
        return f"Weighed tails of {formats.plural(len(self._weighed), 'unit')}"

    def card(self) -> Card:
        rows = [
            {"Unit": name}
            | {TAIL_FAMILIES[family].title: formats.share(one) for family, one in weights.items()}
            for name, weights in self._family_weights().items()
        ]
        return Card(self.brief(), {}, rows)

    @property
    def _weighed(self) -> dict[str, WeighedTails]:
        return {
            name: fit.own.tails for name, fit in self._fitted.unit_fits.items() if fit.own.tails
        }

    def _unit(self, unit: str | None) -> str:
        if (name := self._name(unit)) not in self._weighed:
            raise InputError(
                f"The severity of {name} is forced, or selected by the cascade, so it has no "
                "weighed tails. Set severity.method to weighed, and force none."
            )
        return name

    def _listed(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(
            {"family": tail.family, "threshold": tail.threshold, "losses": tail.losses}
            | {"shape": tail.shape, "weight": weight, "tail": tail}
            for _, tail, weight in self._weighed[name].tails()
        )

    def _family_weights(self) -> dict[str, dict[str, float]]:
        return {
            name: self._listed(name).groupby("family", sort=False)["weight"].sum().to_dict()
            for name in self._weighed
        }

    def _capital(self, name: str, is_kept: Callable[[Tail], bool]) -> float:
        work, fit = self._fitted, self._fitted.unit_fits[name]
        severity = self._weighed[name].among(is_kept).distribution
        return capital_under(fit.unit, [severity], fit.frequency, work.level, work.builder)[0]

    def _findings(self) -> Iterator[Finding]:
        work = self._fitted
        for name, fit in work.unit_fits.items():
            is_capped = name in work.builder.caps
            yield from about(name, tail_findings(fit, work.level, is_capped, self._money))

    def _record(self) -> dict[str, Any]:
        rows = [
            {"unit": name, "families": weights, "infinite_mean": tails.infinite_mean}
            | {"other_units": tails.pooled_weight}
            | ({"external": tails.external_weight} if tails.without_experts.before else {})
            for name, weights in self._family_weights().items()
            for tails in [self._weighed[name]]
        ]
        return {"published": {"weighing": rows}} if rows else {}
