"""Partial pooling: what each unit borrows from the others, and what that adds to its capital."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import frame_of, three_digits
from oprisk_lib.fitting.posterior import SeverityPosterior
from oprisk_lib.fitting.units import FEWEST_TO_FIT, unit_posteriors, with_experts
from oprisk_lib.model.challengers import capital_under
from oprisk_lib.report import Column, Table

if TYPE_CHECKING:
    from oprisk_lib.model.fitted import FittedModel

LEAST_NAMED = 0.01  # The weight from which a source is named.
WHOLE_BANK = "All pooled units"


@dataclass(frozen=True, eq=False)
class Pooling:
    """The partial pooling of a bottom-up model's units, of which some have averaged tails."""

    _fitted: FittedModel

    def table(self) -> Table:
        """Return the table that `Tails.by_unit` describes."""
        money = self._fitted.money
        numbers = self._numbers
        write, scale = money.estimates(numbers["car"].median())
        note = f"Amounts in {scale}."
        if scale != money.unit:
            note = f"Capital is in {scale}, and other amounts in {money.unit}."
        if numbers["unpooled_car"].isna().any():
            note += (
                f" A unit with under {FEWEST_TO_FIT} losses, or all of one amount, has no capital "
                "without pooling."
            )
        return Table(
            numbers,
            columns={
                "unit": "Unit",
                "losses": "Losses",
                "others": Column("Weight on borrowed tails", formats.share),
                "leans_on": "Mainly from",
                "alike_from": Column("Above", three_digits, kind="amount"),
                "infinite_mean": Column("Weight on infinite means", formats.share),
                "unpooled_car": Column("Capital unpooled", write),
                "car": Column("Capital pooled", write),
            },
            note=(
                "Capital is stand-alone, before any blend with external losses, scenarios on top "
                f"or scores. {note}"
            ),
        )

    def describe(self) -> str:
        """Say what pooling adds to the units' stand-alone capital, and which stay out of it."""
        money = self._fitted.money
        compared = self._numbers[["unpooled_car", "car"]].dropna()
        changes = compared["car"] - compared["unpooled_car"]
        text = []
        if changes.any():
            before, after = compared.sum()
            name = changes.abs().idxmax()
            its_before, its_after = compared.loc[name]
            text.append(
                "Of the units that can be fitted alone, pooling moves the sum of stand-alone "
                f"capital by {formats.change(after / before - 1, 1)}, to {money(after, 3)}. It "
                f"moves {name} most, from {money(its_before, 3)} to {money(its_after, 3)}."
            )
        apart = [name for name, fit in self._fitted.unit_fits.items() if not fit.unit.pool]
        if apart:
            text.append(f"The study keeps {formats.listing(apart, 4)} out of the pool.")
        return " ".join(text)

    def record(self, name: str) -> dict[str, float]:
        """Return one unit's stand-alone capital with and without pooling, for `results.json`."""
        return {key: float(self._numbers[key][name]) for key in ("car", "unpooled_car")}

    @cached_property
    def _numbers(self) -> pd.DataFrame:
        fitted = self._fitted
        unpooled = self._unpooled()
        rows = {}
        for name, fit in fitted.unit_fits.items():
            tails = fit.severity.tails
            if not tails:
                continue
            severities = [one.distribution for one in (tails, unpooled.get(name)) if one]
            car, *alone = capital_under(
                fit.unit, severities, fit.frequency, fitted.level, fitted.builder
            )
            lender, start = _main_source(tails)
            rows[name] = {
                "losses": len(tails.recorded),
                "others": tails.pooled_weight,
                "leans_on": lender,
                "alike_from": start,
                "infinite_mean": tails.infinite_mean,
                "unpooled_car": alone[0] if alone else np.nan,
                "car": car,
            }
        return frame_of(rows, "unit")

    def _unpooled(self) -> dict[str, SeverityPosterior]:
        """The posteriors without pooling, of the units that have losses enough for one."""
        fits = self._fitted.unit_fits
        units = [fit.unit for fit in fits.values()]
        alone = unit_posteriors(replace(unit, pool=False, expert_estimates=()) for unit in units)
        # The other units still bear their part of an expert's estimate about several.
        pooled = {
            name: fit.severity.tails.without_experts
            for name, fit in fits.items()
            if fit.severity.tails
        }
        updated = with_experts(units, pooled | alone)
        return {name: updated[name] for name in alone}


def _main_source(tails: SeverityPosterior) -> tuple[str, float]:
    """The name of the internal source that lends most, and the amount from which it applies."""
    borrowed = [source for source in tails.sources if source.start and not source.is_external]
    main = max(borrowed, key=lambda source: source.weight, default=None)
    if not main or main.weight < LEAST_NAMED:
        return "", np.nan
    return main.units[0] if len(main.units) == 1 else WHOLE_BANK, main.start
