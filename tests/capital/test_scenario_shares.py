"""A scenario on top shares capital with the fitted unit, against closed forms and a simulation."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from oprisk_lib import LDA, example_table, read_losses
from oprisk_lib.aggregation import Dependence, Model, Unit
from oprisk_lib.capital import CapitalSettings, risk_measures
from oprisk_lib.capital.allocation import split_scenarios, to_cells, unit_shares
from oprisk_lib.data.describe import CELL
from oprisk_lib.distributions import Binomial
from oprisk_lib.distributions.families import Gamma, Lomax

ONCE, SETTINGS = Binomial(1, 1.0), CapitalSettings(level=0.99)
X, Y, NEW, OTHER = (("line", name) for name in ("x", "y", "new", "other"))
# Far under the fitted unit's, as empirical measures are.
OBSERVED = pd.DataFrame(
    dict.fromkeys(("car", "risk_appetite", "expected_loss", "expected_shortfall"), (0.3, 0.1, 1)),
    pd.MultiIndex.from_tuples([X, Y, OTHER], names=CELL),
)


def gamma(name, shape, adds_to=None):
    return Unit(name, ONCE, Gamma(shape=shape, scale=1), adds_to=adds_to)


def allocated(model, method):
    cells = {"own": [X, Y, NEW], "other": [OTHER]}
    homes = zip((unit for unit in model.units if unit.adds_to), (Y, NEW), strict=True)
    placed = [SimpleNamespace(unit=unit, cell=cell, leads=False) for unit, cell in homes]
    split = split_scenarios(model, placed, cells, OBSERVED, SETTINGS)
    measures = risk_measures(model, SETTINGS)
    shares = unit_shares(model, measures, SETTINGS)
    table = to_cells(measures, shares, method, cells, OBSERVED, split)
    assert table["car"].sum() == measures.car
    return table


def shortfall(shape, level):
    return shape * stats.gamma.sf(stats.gamma.ppf(level, shape), shape + 1) / (1 - level)


@pytest.mark.parametrize("others", [(), (gamma("other", 4),)])
@pytest.mark.parametrize("method", ["stand_alone", "matched_shortfall", "euler"])
def test_gammas_share_as_their_closed_forms_say(method, others):
    units = gamma("own", 6), gamma("a", 1, "own"), gamma("b", 3, "own"), *others
    table = allocated(Model(units, Dependence("sum")), method)

    def shares(shapes, total):
        """`total` gives the whole's figure from a function of the shape."""
        car = total(lambda shape: stats.gamma.ppf(0.99, shape))
        level = optimize.brentq(lambda p: total(lambda s: shortfall(s, p)) - car, 0.5, 0.99)
        alone = stats.gamma.ppf(0.99, shapes)
        return car, {"stand_alone": alone, "matched_shortfall": shortfall(shapes, level)}

    parts, shapes = np.array([10.0, 4])[: 1 + len(others)], np.array([6.0, 1, 3])
    car, outer = shares(parts, lambda figure: figure(parts).sum())
    part = outer.get(method, outer["stand_alone"])  # Under the sum, Euler's are the quantiles.
    inner = shares(shapes, lambda figure: figure(10))[1].get(method, shapes)
    own, a, b = car * part[0] / part.sum() * inner / inner.sum()
    expected = [0.75 * own, 0.25 * own + a, b]
    assert table.loc[[X, Y, NEW], "car"].tolist() == pytest.approx(expected, rel=3e-4)
    assert table.loc[[X, Y, NEW], "expected_loss"].tolist() == pytest.approx([4.5, 2.5, 3])


def test_an_infinite_mean_stays_in_its_own_cell():
    wild = Unit("b", ONCE, Lomax(1, 1), adds_to="own")
    table = allocated(Model((gamma("own", 6), gamma("a", 1, "own"), wild)), "matched_shortfall")
    assert table.loc[[X, Y, NEW], "expected_loss"].tolist() == pytest.approx([4.5, 2.5, np.inf])
    alone = 99 + stats.gamma.ppf(0.99, [6, 1]).sum()
    assert table.loc[NEW, "car"] / table["car"].sum() == pytest.approx(99 / alone, rel=3e-4)


def test_a_top_down_scenario_is_charged_less_than_it_needs_alone():
    losses = read_losses(example_table(), threshold=10_000)
    flood = {"name": "Flood", "event_type": "ET5", "frequency": 0.05}
    flood |= {"typical_loss": 2e5, "worst_case": 5e6}
    plain = {"severity": {"force": "lognormal", "reason": "It is quick."}}
    history = LDA(losses, **plain).fit().capital().car
    charged = {}
    for method in ("stand_alone", "euler"):
        model = LDA(losses, scenarios={"table": [flood]}, allocation={"method": method}, **plain)
        fitted = model.fit()
        cells = fitted.allocation().by_cell()["car"]
        charged[method] = cells.xs("Unassigned").item()
        assert fitted.allocation().by_scenario()["allocated"].iloc[1] == pytest.approx(
            charged[method]
        )
    rng, severity = np.random.default_rng(0), fitted.model.units[1].severity
    years = np.repeat(np.arange(4_000_000), rng.poisson(0.05, 4_000_000))
    totals = np.bincount(years, severity.isf(rng.random(len(years))), 4_000_000)
    alone, car = np.quantile(totals, 0.999), fitted.capital().car
    assert charged["stand_alone"] == pytest.approx(car * alone / (alone + history), rel=0.03)
    assert car - history < charged["euler"] < charged["stand_alone"] < alone
