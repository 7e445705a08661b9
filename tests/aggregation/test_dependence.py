"""Correlations, formulas and copulas against closed forms and plain simulations."""

import datetime as dt
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer import Typer
from typer.testing import CliRunner

from oprisk_lib import InputError
from oprisk_lib.aggregation import (
    Dependence,
    Model,
    Unit,
    copula,
    dependence,
    fft,
    formulas,
    monte_carlo,
    single_loss,
    total,
)
from oprisk_lib.aggregation.fft import Marginal
from oprisk_lib.aggregation.settings import DependenceSettings, SimulationSettings
from oprisk_lib.capital import CapitalSettings, diversification, measures, risk_measures
from oprisk_lib.chapters.simulation import engines
from oprisk_lib.chapters.simulation.dependence import correlation_findings, method_findings
from oprisk_lib.cli.models import capital
from oprisk_lib.distributions import (
    Binomial,
    EmpiricalCounts,
    Lognormal,
    NegativeBinomial,
    Poisson,
)
from oprisk_lib.distributions.families import Gamma, Lomax
from oprisk_lib.files import read_yaml, write_yaml
from oprisk_lib.formats import Money
from oprisk_lib.model.study import load_study
from oprisk_lib.schema import validate
from oprisk_lib.workers import Workers

ONCE, SURE = Binomial(1, 1.0), 0.9999  # One loss a year; the confidence of every interval here.
MATRIX = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
NAMES = ["a", "b", "c"]
BANK = Model(
    (
        Unit("a", NegativeBinomial(0.5, 0.5), Lognormal(0, 1), 12),
        Unit("b", Poisson(4), Lognormal(1, 1)),
        Unit("c", Poisson(0.5), Lognormal(2, 1), 4),
        Unit("flood", Poisson(0.1), Lognormal(3, 1), adds_to="b"),
    )
)


def joined(model, method, matrix=MATRIX, **more):
    names = list(model.parts())
    if np.isscalar(matrix):
        matrix = np.where(np.eye(len(names)), 1, matrix)
    return model.under(Dependence.of(method, names, matrix, **{"years": 100_000} | more))


def holds(band, value):
    return band.low <= value <= band.high


def test_sum_of_single_lognormal_losses_is_the_sum_of_their_quantiles():
    model = Model(tuple(Unit(n, ONCE, Lognormal(i, 1)) for i, n in enumerate(NAMES)))
    found, scale = total.estimate(model.under(Dependence("sum")), 0.999), np.exp([0, 1, 2]).sum()
    z = stats.norm.ppf(0.999)
    assert holds(found.var, scale * np.exp(z))
    assert found.var.precision < 1e-4
    assert holds(found.expected_shortfall, scale * np.exp(0.5) * stats.norm.sf(z - 1) / 0.001)


def test_nearly_normal_units_meet_the_normal_closed_form():
    spreads = np.array([1.0, 2, 3])
    distributions = [
        Gamma(shape=1e4, scale=spread / 100) for spread in spreads
    ]  # A skewness of 0.02.
    model = Model(
        tuple(
            Unit(name, ONCE, distribution)
            for name, distribution in zip(NAMES, distributions, strict=True)
        )
    )
    unexpected = stats.norm.ppf(0.99) * np.sqrt(spreads @ MATRIX @ spreads)
    for method, error in (("square_root", 0.01), ("gaussian", 0.025)):
        found = total.estimate(joined(model, method), 0.99)
        assert found.var.value - 600 == pytest.approx(unexpected, rel=error)


def test_square_root_formula_has_its_limits_and_the_published_values():
    half = np.array([[1, 0.5], [0.5, 1]])
    assert formulas.square_root([13, 24], [10, 20], np.eye(2)) == 35
    assert formulas.square_root([13, 24], [10, 20], np.ones((2, 2))) == 37
    # A mean above the quantile, or infinite, leaves that unit undiversified.
    assert formulas.square_root([13, 24], [np.inf, 20], half) == 37
    assert formulas.square_root([0, 24], [5, 20], half) == 24
    # Jiménez-Rodríguez, Economic capital, table 6: its first and last rows fix the two quantiles.
    gap = np.sqrt(2 * 315_783**2 - 442_207**2)
    quantiles = [(442_207 + gap) / 2, (442_207 - gap) / 2]
    assert formulas.square_root(quantiles, [0, 0], half) == pytest.approx(384_230, abs=1)


def test_marginal_table_matches_the_lomax_distribution_from_body_to_far_tail():
    table, distribution = Marginal.of(Model((Unit("a", ONCE, Lomax(1.5, 1)),))), stats.lomax(1.5)
    for level in (0.1, 0.5, 0.99, 0.99999):
        assert table.quantile(level) == pytest.approx(distribution.ppf(level), rel=3e-4)
    for amount in (0, 3, 1e3, 1e7):
        assert table.excess(amount) == pytest.approx(2 / np.sqrt(1 + amount), rel=1e-3)


@pytest.mark.parametrize(
    ("method", "rho", "on", "limit"),
    [
        ("gaussian", 0, "annual_losses", "independent"),
        ("gaussian", 0, "counts", "independent"),
        ("gaussian", 1, "annual_losses", "sum"),
        ("student_t", 1, "annual_losses", "sum"),
    ],
)
def test_copulas_reach_the_independent_and_comonotone_limits(method, rho, on, limit):
    found = copula.simulate(joined(BANK, method, rho, on=on)).estimate(0.99, SURE)
    exact = total.estimate(BANK.under(Dependence(limit)), 0.99)
    assert holds(found.var, exact.var.value)
    assert holds(found.expected_shortfall, exact.expected_shortfall.value)
    assert found.expected_loss.value == pytest.approx(exact.expected_loss.value)


@pytest.mark.parametrize("on", ["annual_losses", "counts"])
def test_t_copula_matches_a_plain_simulation(on):
    rng, years = np.random.default_rng(0), 60_000
    ranks = stats.t.cdf(stats.multivariate_t(shape=MATRIX, df=3).rvs(years, rng), 3).T

    def sums(counts, mu):
        owners = np.repeat(np.arange(years), counts.astype(int))
        return np.bincount(owners, rng.lognormal(mu, 1, len(owners)), years)

    distributions = stats.nbinom(6, 0.5), stats.poisson(4), stats.poisson(2)
    flood = sums(rng.poisson(0.1, years), 3)
    if on == "counts":
        plain = flood + sum(
            sums(distribution.ppf(ranks[i]), i) for i, distribution in enumerate(distributions)
        )
    else:
        parts = [
            sums(distribution.rvs(years, rng), i) + flood * (i == 1)
            for i, distribution in enumerate(distributions)
        ]
        plain = sum(np.sort(x)[u.argsort().argsort()] for x, u in zip(parts, ranks, strict=True))
    ours = copula.simulate(joined(BANK, "student_t", on=on, degrees_of_freedom=3)).totals
    assert stats.ks_2samp(ours, plain).pvalue > 0.001
    assert stats.ks_2samp(monte_carlo.simulate(BANK, 100_000, 1).totals, plain).pvalue < 1e-6


@pytest.mark.parametrize("method", ["gaussian", "student_t"])
def test_simulated_units_have_the_kendall_tau_of_their_copula(method):
    model = Model(tuple(Unit(n, ONCE, Lognormal(i, 1)) for i, n in enumerate(NAMES)))
    _, (losses,) = copula.simulate_keeping(joined(model, method, years=16_000), np.copy)
    for i, j in ((0, 1), (0, 2), (1, 2)):
        tau = stats.kendalltau(losses[i], losses[j]).statistic
        assert tau == pytest.approx(2 / np.pi * np.arcsin(MATRIX[i, j]), abs=0.02)


@pytest.mark.parametrize(
    ("distribution", "periods", "annual"),
    [
        (Poisson(1000), 52, stats.poisson(52_000)),
        (NegativeBinomial(0.01, 0.02), 4, stats.nbinom(0.04, 0.02)),
        (EmpiricalCounts([0, 0, 1]), 12, stats.binom(12, 1 / 3)),
        (Poisson(0), 1, stats.poisson(0)),
    ],
)
def test_a_score_gives_the_quantile_of_the_annual_count(distribution, periods, annual):
    scores, unit = np.linspace(-5, 5, 100), Unit("a", distribution, Lognormal(0, 1), periods)
    counts = copula.Scores(np.eye(1)).count_steps(unit).at(scores)
    assert counts.tolist() == annual.ppf(stats.norm.cdf(scores)).tolist()


@pytest.mark.parametrize("on", ["annual_losses", "counts"])
def test_copula_ignores_threads_and_scales_with_the_currency(on):
    model = joined(BANK, "student_t", on=on, years=40_000)
    one, two = (copula.simulate(model, Workers(threads)).totals for threads in (1, 2))
    assert one.tobytes() == two.tobytes()
    for unit in model.units:
        model = model.changing(unit, severity=Lognormal(unit.severity.mu + np.log(1000), 1))
    assert copula.simulate(model).totals == pytest.approx(1000 * one, rel=1e-5)


def test_adding_a_unit_under_a_copula_never_lowers_a_simulated_year():
    whole = joined(BANK, "student_t", years=5000)
    fewer, more = (copula.simulate(replace(whole, units=u)) for u in (BANK.units[1:], BANK.units))
    assert (more.totals >= fewer.totals).all()


def test_monte_carlo_reconciles_a_formula_and_notices_a_wrong_unit():
    settings = SimulationSettings(years=200_000)
    for model in (BANK.under(Dependence("sum")), joined(BANK, "square_root")):
        exact = total.estimates(model, (0.999, 0.95))
        wrong = model.changing(model.units[2], frequency=Poisson(0.55))
        for simulated, agrees in ((model, True), (wrong, False)):
            rows = engines.reconcile(model, exact, total.simulate(simulated, settings, 0.999))
            assert all(row.agrees is not False for row in rows) == agrees


def test_interval_of_a_simulated_sum_covers_95_times_in_100():
    model, runs = BANK.under(Dependence("sum")), 200
    truth = total.estimate(model, 0.98).var.value
    parts = total.simulate(model, SimulationSettings(years=runs * 2000), 0.98).parts
    covered = 0
    for run in range(runs):
        own = {name: replace(part, totals=part.totals[run::runs]) for name, part in parts.items()}
        covered += holds(monte_carlo.PartSimulation(model, own).estimate(0.98).var, truth)
    assert stats.binom.ppf(0.0005, runs, 0.95) <= covered < runs


def test_engines_for_independent_units_refuse_a_dependent_model():
    model = BANK.under(Dependence("sum"))
    for engine in (fft.estimate, fft.cdf, single_loss.estimate):
        with pytest.raises(InputError, match="sum of quantiles"):
            engine(model, 0.9)
    with pytest.raises(InputError, match="sum of quantiles"):
        monte_carlo.simulate(model, 100, 1)


def test_nearest_correlation_matrix_is_highams():
    raw = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    published = [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]]
    assert dependence.nearest(raw) == pytest.approx(np.array(published), abs=5e-5)
    assert dependence.nearest(MATRIX) is MATRIX


def test_estimates_match_scipy_and_56_units_are_repaired():
    series = np.random.default_rng(0).poisson(2, (56, 24))
    names = list(map(str, range(56)))
    pearson, kendall = (dependence.estimated(series, names, e) for e in ("pearson", "kendall"))
    assert (pearson.matrix, pearson.repair) == (pytest.approx(np.corrcoef(series)), 0)
    tau = stats.kendalltau(series[3], series[7]).statistic
    assert kendall.raw[3, 7] == pytest.approx(np.sin(np.pi * tau / 2))
    assert (
        np.linalg.eigvalsh(kendall.raw)[0] < -0.01 < -1e-12 < np.linalg.eigvalsh(kendall.matrix)[0]
    )
    assert (np.diag(kendall.matrix) == 1).all()
    found = correlation_findings(kendall, Dependence("student_t"))
    assert [(f.id, f.level) for f in found] == [
        ("correlation-repaired", "warning"),
        ("correlation-thin", "warning"),
    ]


def test_quarters_are_complete_and_thin_data_is_said_to_be():
    dates = ["2020-03-31", "2020-04-01", "2020-06-30", "2020-12-31", "2021-01-01"]
    losses = pd.DataFrame({"date": pd.to_datetime(dates), "amount": [1.0, 2, 4, 8, 16]})
    window = dt.date(2020, 2, 1), dt.date(2021, 2, 1)
    assert diversification.quarterly(losses, *window, "annual_losses").tolist() == [6, 0, 8]
    assert diversification.quarterly(losses, *window, "counts").tolist() == [2, 0, 1]
    for end in (window[1], dt.date(2020, 3, 1)):
        settings, own = DependenceSettings(), {"a": losses, "b": losses}
        short = diversification.correlations(settings, NAMES, own, (window[0], end))["counts"]
        assert short.pairs.tolist() == [1, 1, 1]
        assert "needs 8 quarters" in correlation_findings(short, Dependence("sum"))[0].message

    rising = np.arange(24.0)
    flat = dependence.estimated([rising, rising % 13, np.full(24, 0.1)], NAMES, "pearson")
    assert flat.pairs == pytest.approx(np.corrcoef(rising, rising % 13)[0, 1])
    (finding,) = correlation_findings(flat, Dependence("sum"))
    assert (finding.level, "varies for c," in finding.message) == ("note", True)
    ample = dependence.estimated([rising, rising % 13, rising % 5], NAMES, "pearson")
    assert correlation_findings(ample, Dependence("student_t")) == []


def given(content, named=None):
    settings = validate(DependenceSettings, {"correlation": content}, "dependence")
    assert validate(DependenceSettings, settings.model_dump(mode="json")) == settings
    return dependence.given(settings.correlation, NAMES, named)


def test_each_way_to_give_correlations():
    assert given(0).pairs.tolist() == [0, 0, 0]
    assert given({"pairs": [["c", "a", 0.5]], "default": 0.1}).pairs.tolist() == [0.1, 0.5, 0.1]
    backwards = {"units": NAMES[::-1], "matrix": MATRIX[::-1, ::-1].tolist()}
    assert given(backwards).matrix.tolist() == MATRIX.tolist()
    line = given({"pairs": [["ab", "c", 0.2], ["ab", "ab", 0.7]]}, lambda names, _: list(names[0]))
    assert line.pairs.tolist() == [0.7, 0.2, 0.2]
    impossible = given(-0.9)  # Three units can be no more opposed than -1/2.
    assert impossible.pairs == pytest.approx(-0.5)
    assert correlation_findings(impossible, Dependence("sum"))[0].id == "correlation-repaired"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (1.2, "dependence.correlation: it is 1.2"),
        (True, "give kendall, pearson"),
        ("spearman", "give kendall, pearson"),
        ({"pairs": [["a", "b", 1.5]]}, "'a' and 'b' is 1.5"),
        ({"pairs": [["a", "b"]]}, "write each pair"),
        ({"pairs": [["a", "d", 0.1]]}, "'d' is not a unit"),
        ({"pairs": [["a", "a", 0.1]]}, "are one unit"),
        ({"pairs": [["a", "b", 0.1]]}, "none for 'a' and 'c'"),
        ({"pairs": [["a", "b", 0.1], ["b", "a", 0.2]]}, "both 0.1 and 0.2"),
        ({"units": ["a", "b"], "matrix": [[1, 0.2], [0.3, 1]]}, "'a' and 'b' is both 0.2 and 0.3"),
        ({"units": ["a", "b"], "matrix": [[1, 0], [0, 0.9]]}, "'b' with itself"),
        ({"units": ["a", "a"], "matrix": [[1, 0], [0, 1]]}, "'a' twice"),
        ({"matrix": [[1]]}, "Name the unit of each row"),
        ({"defaults": 0.1}, "Did you mean 'default'"),
    ],
)
def test_impossible_correlations_are_refused_by_name(content, message):
    with pytest.raises(InputError, match=message):
        given(content)


def test_model_file_keeps_the_dependence_and_checks_its_names():
    model = joined(BANK, "student_t", on="counts", degrees_of_freedom=3.0, seed=9)
    assert Model.from_spec(json.loads(json.dumps(model.spec()))) == model
    assert model.changing(model.units[0], periods_per_year=1).dependence == model.dependence
    assert "dependence" not in BANK.spec()
    a, b, _, flood = BANK.spec()["units"]
    assert len(Model.from_spec({"units": [a, a]}).units) == 2
    for content, message in [
        ({"units": [a, a], "dependence": {"method": "sum"}}, "Two units are named 'a'"),
        ({"units": [a, flood]}, "'flood' adds_to 'b'"),
        ({"units": [b, flood, a | {"adds_to": "flood"}]}, "'a' adds_to 'flood'"),
        ({"units": [a, b], "dependence": {"correlation": 0.2}}, "dependence.method is missing"),
        ({"units": [a, b], "dependence": {"method": "gaussian"}}, "must be given"),
        (BANK.spec() | {"dependence": {"method": "gaussian", "correlation": -0.9}}, "eigenvalue"),
    ]:
        with pytest.raises(InputError, match=message):
            Model.from_spec(content)


def test_command_honours_the_file_with_each_engine_that_can(tmp_path):
    app = Typer()
    app.command()(capital)

    def command(model, *options):
        write_yaml(tmp_path / "model.yml", model.spec())
        arguments = [str(tmp_path / "model.yml"), "--json", *options]
        return json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)

    summed, tied = Model(BANK.units[:3], Dependence("sum")), joined(BANK, "student_t", seed=5)
    for model in (summed, joined(BANK, "square_root"), tied):
        assert command(model)["var"] == risk_measures(model, CapitalSettings()).car
    assert command(tied, "--seed=6")["var"] != command(tied)["var"]
    truth = command(summed)["var"]
    assert command(summed, "--engine=panjer")["var"] == pytest.approx(truth, rel=1e-3)
    assert command(summed, "--engine=single_loss")["var"] == pytest.approx(truth, rel=0.3)
    with pytest.raises(InputError, match="Use --engine monte_carlo"):
        command(tied, "--engine=fft")


def compared(model, method):
    settings = DependenceSettings(method=method, correlation=0.2)
    simulation = SimulationSettings(years=20_000)
    matrices = diversification.correlations(settings, list(model.parts()), {}, None)
    model = model.under(diversification.dependence(settings, matrices, simulation))
    others = diversification.alternatives(model, settings, matrices, simulation)
    table = diversification.side_by_side(model, total.estimate(model, 0.95), others)
    assert (len(table), table["headline"].sum()) == (7, 1)
    return table, {f.id: f.level for f in method_findings(table, None, Money())}


def test_methods_side_by_side_flag_diversification_and_the_gaussian():
    table, found = compared(BANK, "gaussian")
    assert found == {"diversified-capital": "warning", "gaussian-copula": "warning"}
    summed, independent = table["car"][:2]
    assert table["diversification"][:2].tolist() == [0, pytest.approx(1 - independent / summed)]
    assert compared(BANK, "sum")[1] == {}
    assert "numerical-error" in [f.id for f in method_findings(table, 1e-4, Money())]


def test_infinite_means_are_superadditive():
    table, found = compared(Model(tuple(Unit(n, ONCE, Lomax(0.5, 1)) for n in "ab")), "sum")
    assert found == {"superadditive": "serious"}
    # Two such losses, each plus 1, add up to more than x with probability 2 sqrt(x - 1) / x.
    x = table["car"][1] + 2
    assert 2 * np.sqrt(x - 1) / x == pytest.approx(0.05, rel=1e-4)


def test_levels_have_the_exponential_distributions_ratios():
    model = Model((Unit("a", ONCE, Gamma(shape=1, scale=3)), Unit("b", ONCE, Lomax(0.5, 1))))
    table = measures.by_unit(model, [0.9, 0.99]).set_index("unit")
    assert table.loc["a", "expected_share"].tolist() == pytest.approx(1 / np.log([10, 100]), 1e-4)
    assert table.loc["a", "unexpected_loss"].tolist() == pytest.approx(
        3 * np.log([10, 100]) - 3, 1e-3
    )
    assert table.loc["b", "unexpected_share"].isna().all()
    assert CapitalSettings().table_levels(1) == []
    assert CapitalSettings(more_levels=[0.9], rating="AA").table_levels(1) == [0.9, 0.9995]


def test_the_manuals_examples_load(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "capital.md").read_text("utf-8")
    study, model = re.findall("```yaml\n(.*?)```", page, re.S)
    (tmp_path / "study.yml").write_text(study + "data: {file: losses.csv}")
    (tmp_path / "model.yml").write_text(model)
    assert load_study(tmp_path / "study.yml").insurance.policies[0].per_loss.limit == 5e6
    parts = Model.from_spec(read_yaml(tmp_path / "model.yml", "model file")).parts()
    assert list(parts) == ["Retail", "Trading"]
