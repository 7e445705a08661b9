"""The study's dependence between units, and capital under every other."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Dependence, Estimate, Model, total
from oprisk_lib.aggregation.dependence import Correlations, Resolver, estimated, given
from oprisk_lib.aggregation.settings import Basis, DependenceSettings, Method, SimulationSettings
from oprisk_lib.data.counts import period_edges
from oprisk_lib.data.recorded import segment_times
from oprisk_lib.data.timeline import Timeline, day_numbers
from oprisk_lib.distributions import Array
from oprisk_lib.workers import Workers

BASES: tuple[Basis, ...] = ("annual_losses", "counts")

# A copula on counts that is shown only for comparison draws no more than this: a few seconds.
MOST_LOSSES = 2e9
MOST_UNIT_YEARS = 1.5e7
FEWEST_YEARS = 20_000
# Two quarters are alike if what only one of them recorded is under this share of a unit's losses.
LIKE_QUARTERS = 0.05


def quarterly(losses: pd.DataFrame | None, start: dt.date, end: dt.date, on: Basis) -> Array:
    """The total, or `on` "counts" the number, of the `losses` in each complete quarter."""
    edges = period_edges(start, end, "quarter").to_numpy().astype("datetime64[D]")
    quarters = max(len(edges) - 1, 0)
    if losses is None:
        return np.zeros(quarters)
    places = np.searchsorted(edges, losses["date"].to_numpy("datetime64[D]"), side="right")
    weights = losses["amount"].to_numpy(float) if on == "annual_losses" else None
    return np.bincount(places, weights, quarters + 2)[1 : quarters + 1].astype(float)


def quarter_strata(
    losses: pd.DataFrame | None, start: dt.date, end: dt.date, times: Mapping[str, Timeline]
) -> Array:
    """A number for each complete quarter, the same where about the same segments were recorded.

    It is NaN where none of the segments of the `losses` was. `times` has each one's recorded time.
    Otherwise a gap or an acquisition that two units share would pass for a correlation.
    """
    edges = day_numbers(period_edges(start, end, "quarter"))
    strata = np.full(max(len(edges) - 1, 0), np.nan)
    if losses is None or losses.empty:
        return strata
    sizes = losses.groupby("segment")["amount"].agg(["size", "sum"])
    spans = [times[segment] for segment in sizes.index]
    rates = sizes.to_numpy() / np.array([[time.days] for time in spans])
    shares = np.array([np.diff(time.elapsed(edges)) / np.diff(edges) for time in spans]).T
    firsts: list[Array] = []
    for quarter in np.flatnonzero(shares.any(axis=1)):
        share = shares[quarter]
        for stratum, first in enumerate(firsts):
            if (np.abs(share - first) @ rates <= LIKE_QUARTERS * (first @ rates)).all():
                strata[quarter] = stratum
                break
        else:
            strata[quarter] = len(firsts)
            firsts.append(share)
    return strata


def correlations(
    settings: DependenceSettings,
    names: list[str],
    losses: Mapping[str, pd.DataFrame],
    window: tuple[dt.date, dt.date],
    named: Resolver | None = None,
    dated_by_year: bool = False,
    coverage: pd.DataFrame | None = None,
) -> dict[Basis, Correlations]:
    """The correlations of the parts `names` on each basis, as given or estimated.

    Parameters
    ----------
    settings
        Gives the correlations, which then serve both bases, or names their estimator.
    losses, window
        Each part's table of losses, if it has one, and the first and last day observed.
    named
        Resolves the names in given correlations.
    dated_by_year
        True if the losses have no finer date than a year, and so give no quarters.
    coverage
        The history's, if it has one. A part's quarters are then compared only with those in which
        the same segments were recorded.
    """
    source = settings.correlation
    if not isinstance(source, str):
        return dict.fromkeys(BASES, given(source, names, named))
    if dated_by_year:
        return dict.fromkeys(BASES, estimated(np.zeros((len(names), 0)), names, source))
    series = {on: [quarterly(losses.get(name), *window, on) for name in names] for on in BASES}
    strata = None
    if coverage is not None:
        times = segment_times(coverage)
        strata = np.array([quarter_strata(losses.get(name), *window, times) for name in names])
    return {on: estimated(np.array(rows), names, source, strata) for on, rows in series.items()}


def dependence(
    settings: DependenceSettings,
    matrices: Mapping[Basis, Correlations],
    simulation: SimulationSettings,
) -> Dependence:
    """The `Dependence` that `settings` choose, with its one of the `matrices`.

    A copula takes its years and seed from `simulation`.
    """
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
    """Every method of aggregation, with each copula on both bases, to compare with `model`.

    The model's dependence is among them. Other copulas on counts get fewer years, if they would
    otherwise be slow.
    """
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
        if method == model.dependence.method and (not other.is_copula or on == model.dependence.on):
            other = model.dependence
        elif other.is_copula and on == "counts":
            other = replace(other, years=on_counts)
        found.append(other)
    return found


def side_by_side(
    model: Model, known: Estimate, others: Iterable[Dependence], workers: Workers | None = None
) -> pd.DataFrame:
    """A row of capital for `model` under each of the dependences `others`.

    `known` is its estimate under the dependence that it has. The `diversification` column is the
    share of the sum of quantiles that a method takes off.
    """
    rows = []
    for other in others:
        headline = other == model.dependence
        found = (
            known if headline else total.estimate(model.under(other), known.level, workers=workers)
        )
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
    summed = total.estimate(model.under(Dependence("sum")), known.level).var.value
    return table.assign(diversification=1 - table["car"] / summed if summed else np.nan)


def record(methods: pd.DataFrame, used: Correlations) -> dict[str, Any]:
    """The dependence as results.json has it: the table of `methods` and the matrix `used`."""
    matrix = {"units": used.names, "matrix": used.matrix.tolist(), "repair": used.repair}
    return {
        "method": methods.loc[methods["headline"], "method"].iloc[0],
        "correlation": matrix | {"estimator": used.estimator, "quarters": used.quarters},
        "methods": methods.to_dict("records"),
    }


def against_top_down(
    top_down: Model, bottom_up: Model, level: float, known: Estimate | None, workers: Workers | None
) -> pd.DataFrame:
    """Capital at `level` for `top_down`, and for `bottom_up` under three dependences.

    Those are the one that it has, the sum, and independence. `known` may give the estimate under
    the first. `difference` is relative to the top-down figure.
    """
    models = {"Top-down": top_down}
    for other in (bottom_up.dependence, Dependence("sum"), Dependence("independent")):
        title = f"Bottom-up, {other.title}" if len(bottom_up.parts()) > 1 else "Bottom-up"
        models.setdefault(title, bottom_up.under(other))
    rows = []
    for place, (title, model) in enumerate(models.items()):
        found = known if known and place == 1 else total.estimate(model, level, workers=workers)
        rows.append((title, model.losses_per_year, model.expected_loss(), found.var.value))
    table = pd.DataFrame(rows, columns=["title", "losses_per_year", "expected_loss", "car"])
    return table.assign(difference=table["car"] / (table["car"].iloc[0] or np.nan) - 1)
