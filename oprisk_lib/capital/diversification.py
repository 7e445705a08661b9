"""The study's dependence between units, and capital under every other."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Dependence, Estimate, Model, correlation, total
from oprisk_lib.aggregation.correlation import Correlations, Resolver
from oprisk_lib.aggregation.settings import Basis, DependenceSettings, Method, SimulationSettings
from oprisk_lib.data.counts import period_edges
from oprisk_lib.distributions import Array
from oprisk_lib.workers import Workers

BASES: tuple[Basis, ...] = ("annual_losses", "counts")

# A copula on counts that is shown only for comparison draws no more than this: a few seconds.
MOST_LOSSES, MOST_UNIT_YEARS, FEWEST_YEARS = 2e9, 1.5e7, 20_000


def quarterly(losses: pd.DataFrame | None, start: dt.date, end: dt.date, on: Basis) -> Array:
    """The total or the number of the losses in each complete quarter."""
    edges = period_edges(start, end, "quarter").to_numpy().astype("datetime64[D]")
    quarters = max(len(edges) - 1, 0)
    if losses is None:
        return np.zeros(quarters)
    places = np.searchsorted(edges, losses["date"].to_numpy("datetime64[D]"), side="right")
    weights = losses["amount"].to_numpy(float) if on == "annual_losses" else None
    return np.bincount(places, weights, quarters + 2)[1 : quarters + 1].astype(float)


def correlations(
    settings: DependenceSettings,
    names: list[str],
    losses: Mapping[str, pd.DataFrame],
    window: tuple[dt.date, dt.date],
    named: Resolver | None = None,
    dated_by_year: bool = False,
) -> dict[Basis, Correlations]:
    """For each basis; given correlations serve both. A part may have no `losses`.

    Losses `dated_by_year` give no quarters: every unit would be empty in the same three of four.
    """
    source = settings.correlation
    if not isinstance(source, str):
        return dict.fromkeys(BASES, correlation.given(source, names, named))
    if dated_by_year:
        return dict.fromkeys(BASES, correlation.estimated(np.zeros((len(names), 0)), names, source))
    series = {on: [quarterly(losses.get(name), *window, on) for name in names] for on in BASES}
    return {on: correlation.estimated(np.array(rows), names, source) for on, rows in series.items()}


def dependence(
    settings: DependenceSettings,
    matrices: Mapping[Basis, Correlations],
    simulation: SimulationSettings,
) -> Dependence:
    if not Dependence(settings.method).has_correlations:
        return Dependence(settings.method)
    used = matrices[settings.on]
    return Dependence.of(
        settings.method,
        used.names,
        used.matrix,
        **settings.model_dump(include={"on", "degrees_of_freedom"}),
        **simulation.model_dump(include={"years", "seed"}),
    )


def alternatives(
    model: Model,
    settings: DependenceSettings,
    matrices: Mapping[Basis, Correlations],
    simulation: SimulationSettings,
) -> list[Dependence]:
    """Every method, the model's own among them, and each copula on both bases."""
    choices: list[tuple[Method, Basis]] = [
        ("sum", settings.on),
        ("independent", settings.on),
        ("square_root", settings.on),
        ("gaussian", "annual_losses"),
        ("student_t", "annual_losses"),
        ("gaussian", "counts"),
        ("student_t", "counts"),
    ]
    affordable = min(
        MOST_LOSSES / max(model.losses_per_year, 1), MOST_UNIT_YEARS / len(model.units)
    )
    on_counts = min(max(int(round(affordable, -4)), FEWEST_YEARS), simulation.years)
    found = []
    for method, on in choices:
        changed = settings.model_copy(update={"method": method, "on": on})
        other = dependence(changed, matrices, simulation)
        if other.title == model.dependence.title:
            other = model.dependence
        elif other.is_copula and on == "counts":
            other = replace(other, years=on_counts)
        found.append(other)
    return found


def side_by_side(
    model: Model, own: Estimate, others: Iterable[Dependence], workers: Workers | None = None
) -> pd.DataFrame:
    """Capital under each dependence, given the `own` estimate of the model.

    The `diversification` ratio is the share of the sum of quantiles that a method takes off.
    """
    rows = []
    for other in others:
        headline = other == model.dependence
        found = own if headline else total.estimate(model.under(other), own.level, workers=workers)
        rows.append(
            {
                "method": other.method,
                "on": other.on if other.has_correlations else None,
                "title": other.title,
                "headline": headline,
                "years": other.years if other.is_copula else 0,
                "car": found.var.value,
                "low": found.var.low,
                "high": found.var.high,
            }
        )
    table = pd.DataFrame(rows)
    summed = total.estimate(model.under(Dependence("sum")), own.level).var.value
    return table.assign(diversification=1 - table["car"] / summed if summed else np.nan)


def record(methods: pd.DataFrame, used: Correlations) -> dict[str, Any]:
    """As results.json has it. `methods` is the result of `side_by_side`."""
    matrix = {"units": used.names, "matrix": used.matrix.tolist(), "repair": used.repair}
    return {
        "method": methods.loc[methods["headline"], "method"].iloc[0],
        "correlation": matrix | {"estimator": used.estimator, "quarters": used.quarters},
        "methods": methods.to_dict("records"),
    }


def against_top_down(
    top_down: Model, bottom_up: Model, level: float, own: Estimate | None, workers: Workers | None
) -> pd.DataFrame:
    """`bottom_up` under its dependence and the two plain ones. `own` is its estimate, if known."""
    models = {"Top-down": top_down}
    for other in (bottom_up.dependence, Dependence("sum"), Dependence("independent")):
        title = "Bottom-up" + f", {other.title}" * (len(bottom_up.parts()) > 1)
        models.setdefault(title, bottom_up.under(other))
    rows = []
    for place, (title, model) in enumerate(models.items()):
        found = own if own and place == 1 else total.estimate(model, level, workers=workers)
        rows.append((title, model.losses_per_year, model.expected_loss(), found.var.value))
    table = pd.DataFrame(rows, columns=["title", "losses_per_year", "expected_loss", "car"])
    return table.assign(difference=table["car"] / (table["car"].iloc[0] or np.nan) - 1)
