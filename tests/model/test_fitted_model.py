"""From a DataFrame to capital, and what an override or a refit does to every figure."""

import doctest
import inspect
import pickle
import re
from dataclasses import FrozenInstanceError
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.figure import Figure
from scipy import stats

import oprisk_lib
from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.model import fits
from oprisk_lib.report.display import TABLE_VALUES, bundle

pytestmark = pytest.mark.xdist_group("fitted model")
ROOT = Path(__file__).parents[2]
DATA = {"threshold": 1000, "start": 2016, "end": 2023, "currency": "EUR"}
QUICK = {
    "fit_tests": {"replicates": 99},
    "sensitivity": {"replicates": 39},
    "simulation": {"years": 20_000},
}
RETAIL, COMMERCIAL = "Retail Banking", "Commercial Banking"


def drawn(size, seed, mu=8):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "date": pd.Timestamp("2016-01-01") + pd.to_timedelta(rng.integers(0, 2922, size), "D"),
            "business_line": rng.choice([RETAIL, COMMERCIAL], size),
            "event_type": rng.choice(["ET1", "ET2"], size),
            "amount": rng.lognormal(mu, 1.5, size).round(2),
        }
    )


TABLE = drawn(900, 1)


@pytest.fixture(scope="module")
def losses():
    return read_losses(TABLE, **DATA)


@pytest.fixture(scope="module")
def fitted(losses):
    return LDA(losses, **QUICK).fit()


@pytest.fixture(scope="module")
def whole_study(losses):
    """Every section of a study, with a DataFrame wherever it takes a file."""
    flood = {"name": "Flood", "frequency": 0.1, "typical_loss": 1e5, "worst_case": 3e6}
    return LDA(
        losses,
        approach="bottom_up",
        units={"by": "business_line"},
        external={"file": drawn(600, 2, mu=10), "threshold": 20_000, "weight": 0.25},
        scenarios={"file": pd.DataFrame([flood | {"business_line": RETAIL}])},
        environment={"adjusts": "frequency", "scores": {RETAIL: 4}},
        dependence={"method": "square_root", "correlation": 0.3},
        insurance={"policies": [{"name": "Crime", "per_loss": {"deductible": 1e5, "limit": 1e6}}]},
        allocation={"method": "euler"},
        regulatory={"file": ROOT / "data" / "synthetic-income.csv"},
        **QUICK,
    ).fit()


def test_capital_is_that_of_a_plain_simulation_of_the_fitted_distributions(losses):
    choices = {"severity": "lognormal", "frequency": "poisson", "reason": "To compare"}
    alike = {"trend": "none", "year_variance": "none"}
    fitted = LDA(losses, capital={"level": 0.99}, frequency=alike).fit().forced(**choices)
    spec, rng = fitted.severity.distribution().spec(), np.random.default_rng(1)
    counts = rng.poisson(len(losses) / 2922 * 364, 100_000)
    whole = stats.lognorm(spec["sigma"], scale=np.exp(spec["mu"]))
    sizes = whole.isf(whole.sf(1000) * rng.random(counts.sum()))
    years = np.add.reduceat(sizes, np.cumsum(counts) - counts)
    assert fitted.capital().car == pytest.approx(np.quantile(years, 0.99), rel=0.02)
    assert fitted.capital().expected_loss == pytest.approx(years.mean(), rel=0.01)


def test_a_dataframe_is_read_as_its_file_is_and_is_left_alone(losses, tmp_path):
    TABLE.to_csv(tmp_path / "losses.csv", index=False)
    columns = ["date", "amount", "business_line", "event_type"]
    from_file = read_losses(tmp_path / "losses.csv", **DATA)
    pd.testing.assert_frame_equal(losses.events[columns], from_file.events[columns])
    pd.testing.assert_frame_equal(TABLE, drawn(900, 1))
    assert len(losses) == (TABLE["amount"] >= 1000).sum()


@pytest.mark.parametrize(
    "dress",
    [
        lambda table: table.set_index("date"),
        lambda table: table.set_index("date")["amount"],
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype(str),
        lambda table: table.astype({"business_line": "category"}),
        lambda table: table.assign(date=table["date"].dt.date),
        lambda table: table.assign(date=table["date"].dt.tz_localize("Asia/Tokyo")),
        lambda table: table.assign(date=table["date"].dt.to_period("D")),
        lambda table: table.set_axis([7] * len(table)),
        lambda table: [table[:400], table[400:]],
    ],
)
def test_a_dataframe_in_any_dress_gives_the_same_losses(losses, dress):
    def sorted_events(history):
        return sorted(zip(history.events["date"], history.events["amount"], strict=True))

    assert sorted_events(read_losses(dress(TABLE), **DATA)) == sorted_events(losses)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda *_: read_losses(3), "takes a DataFrame"),
        (lambda *_: read_losses(TABLE, treshold=1), "threshold"),
        (lambda *_: read_losses(TABLE, threshold=-1), "data.threshold"),
        (lambda *_: read_losses(TABLE[["date"]]), "amount"),
        (lambda *_: read_losses(TABLE[:0]), "DataFrame"),
        (lambda *_: LDA(TABLE), "read_losses"),
        (lambda *_: LDA.from_study("missing.yml"), "missing.yml"),
        (lambda *_: LDA(read_losses(TABLE[:8], **DATA)), "20"),
        (lambda losses, _: LDA(losses, capitol={}), "capital"),
        (lambda losses, _: LDA(losses, capital={"level": 2}), "capital.level"),
        (lambda losses, _: LDA(losses, capital=0.999), "capital"),
        (lambda losses, _: LDA(losses, data={"threshold": 1}), "read_losses"),
        (lambda losses, _: LDA(losses, format=3), "format"),
        (lambda _, fitted: fitted.scaled(severity=2), "reason"),
        (lambda _, fitted: fitted.scaled(severity=0, reason="r"), "severity"),
        (lambda _, fitted: fitted.scaled(severity=np.nan, reason="r"), "severity"),
        (lambda _, fitted: fitted.scaled(severity=2, reason="r", unit="Nowhere"), "Nowhere"),
        (lambda _, fitted: fitted.forced(reason="r"), "Nothing is forced"),
        (lambda _, fitted: fitted.forced(severity="lognormol", reason="r"), "lognormal"),
        (lambda _, fitted: fitted.refit(TABLE), "read_losses"),
        (lambda _, fitted: fitted.severity.plot_tail("Nowhere"), "Nowhere"),
        (lambda _, fitted: fitted.regulatory().comparison(), "regulatory"),
    ],
)
def test_a_bad_argument_is_an_input_error(losses, fitted, call, message):
    with pytest.raises(InputError, match=message):
        call(losses, fitted)


def test_capital_waits_for_nothing_else_and_nothing_is_fitted_twice(losses, monkeypatch):
    asked, original = [], fits.severity_candidates

    def counted(*arguments):
        asked.extend(arguments[-1])
        return original(*arguments)

    monkeypatch.setattr(fits, "severity_candidates", counted)
    fitted = LDA(losses, severity={"method": "cascade"}, **QUICK).fit()
    fitted.capital()
    assert "lognormal" in asked and "mixture" not in asked
    assert not {"_interval", "simulation", "cells"} & vars(fitted).keys()
    fitted.severity.candidates(), fitted.scaled(2, reason="r").severity.verdicts()
    assert "mixture" in asked and len(asked) == len(set(asked))
    assert fitted.interval() is fitted.interval()
    asked.clear()
    LDA(losses, **QUICK).fit().results()
    assert asked == []


def test_a_fitted_model_cannot_be_changed(losses):
    own = read_losses(TABLE, **DATA)
    fitted = LDA(own, **QUICK).fit()
    for table in (own.events, fitted.losses.events):
        table["amount"] *= 2
    cells = fitted.allocation().by_cell()
    cells["car"] = 0
    with pytest.raises(FrozenInstanceError):
        fitted.model = None
    pd.testing.assert_frame_equal(fitted.losses.events, losses.events)
    assert fitted.allocation().by_cell()["car"].sum() == pytest.approx(fitted.capital().car)


def test_a_doubled_severity_doubles_every_figure(fitted):
    doubled = fitted.scaled(severity=2, reason="A new product")

    def figures(model):
        cases = model.sensitivity().refitted_cases()["car"].dropna()
        return [
            *model.summary()["amount"],
            *cases,
            *model.sensitivity().rivals()["car"].dropna(),
            *model.backtest().forecasts()["q95"],
            *model.allocation().by_cell()["car"],
        ]

    assert figures(doubled) == pytest.approx(2 * np.array(figures(fitted)), rel=2e-3)
    (finding,) = (one for one in doubled.findings() if one.id == "model-override")
    assert (finding.level, "“A new product”" in finding.message) == ("warning", True)
    assert fitted.overrides == ()
    lowered = fitted.scaled(frequency=0.5, reason="Closed")
    assert lowered.findings()[0].level == "serious"
    assert lowered.capital().expected_loss == pytest.approx(fitted.capital().expected_loss / 2)


def test_an_override_of_one_unit_leaves_the_others(whole_study):
    scaled = whole_study.scaled(severity=3, unit=RETAIL, reason="r")
    before, after = (one.annual_loss().levels_by_unit()["car"] for one in (whole_study, scaled))
    assert (after / before)[RETAIL].tolist() == pytest.approx([3] * 5, rel=1e-3)
    assert after[COMMERCIAL].equals(before[COMMERCIAL])


def test_a_forced_distribution_is_that_of_a_study_which_forces_it(losses, fitted):
    stated = LDA(losses, severity={"force": "empirical+gpd", "reason": "Policy"}, **QUICK).fit()
    forced = fitted.forced(severity="empirical+gpd", reason="Policy")
    assert forced.summary().equals(stated.summary())
    assert any(one.id == "forced-severity" and "Policy" in one.message for one in forced.findings())


def test_a_refit_keeps_the_form_and_repeats_the_overrides(fitted, losses):
    overlaid = fitted.forced(severity="weibull", reason="r").scaled(severity=1.5, reason="r")
    assert overlaid.refit(losses).capital().car == pytest.approx(overlaid.capital().car, rel=1e-4)
    other = read_losses(drawn(500, 3), **DATA)
    fresh = LDA(other, severity={"force": "weibull", "reason": "r"}, **QUICK).fit()
    for reselect in (False, True):
        again = overlaid.refit(other, reselect=reselect)
        assert again.capital().car == pytest.approx(1.5 * fresh.capital().car, rel=0.01)


def test_a_case_is_the_refit_that_a_quant_would_make(fitted):
    shorter = read_losses(TABLE.drop(TABLE["amount"].idxmax()), **DATA)
    case = fitted.sensitivity().refitted_cases().loc["Without the largest loss", "car"]
    assert fitted.refit(shorter).capital().car == pytest.approx(case, rel=3e-3)


def test_two_scenarios_can_stand_in_for_one_unit(losses):
    def validation(*rates):
        same = {"business_line": RETAIL, "use": "instead", "typical_loss": 3e3, "worst_case": 1e5}
        table = [same | {"name": str(rate), "frequency": rate} for rate in rates]
        units = {"approach": "bottom_up", "units": {"by": "business_line"}}
        return LDA(losses, scenarios={"table": table}, **units, **QUICK).fit().validation()

    one, two = validation(40), validation(10, 30)
    assert two.backtest.forecasts()["q95"].tolist() == pytest.approx(
        one.backtest.forecasts()["q95"].tolist(), rel=0.01
    )
    assert {found.id for found in two.findings()} == {found.id for found in one.findings()}


def results_of(fitted):
    names = ["annual_loss", "allocation", "validation", "backtest", "sensitivity", "regulatory"]
    return [
        fitted.losses,
        fitted.severity,
        fitted.severity.tails,
        fitted.frequency,
        *(getattr(fitted, n)() for n in names),
    ]


def test_every_table_is_a_dataframe_and_every_plot_a_figure(whole_study):
    seen = 0
    for result in results_of(whole_study):
        for name, method in inspect.getmembers(type(result), inspect.isfunction):
            signature = inspect.signature(method)
            kind = str(signature.return_annotation)
            if name.startswith("_") or not re.search("DataFrame|Table|Figure", kind):
                continue
            value = method(result, *[RETAIL] * ("unit" in signature.parameters))
            parts = list(value.values()) if isinstance(value, dict) else value
            for one in parts if isinstance(parts, list) else [parts] * (parts is not None):
                seen += 1
                assert isinstance(one, Figure if name.startswith("plot") else pd.DataFrame), name
                if isinstance(one, pd.DataFrame):
                    figure = re.compile(r"(EUR )?[\d,]+\.\d+(%|k|m|bn)?")
                    texts = (x for x in one.to_numpy(object).flat if isinstance(x, str))
                    assert not any(map(figure.fullmatch, texts)), name
    assert seen > 60


def test_every_result_shows_itself_in_a_cell(whole_study, losses):
    capital, interval = whole_study.capital(), whole_study.interval()
    for one in [LDA(losses), whole_study, capital, interval, *results_of(whole_study)]:
        shown, _ = DisplayFormatter().format(one)
        assert "<table" in shown["text/html"] and " at 0x" not in shown["text/plain"]


def test_the_allocation_of_a_whole_study_adds_up(whole_study):
    capital, cells = whole_study.capital(), whole_study.allocation().by_cell()
    assert capital.adjusted_car < capital.car
    assert cells["car"].sum() == pytest.approx(capital.car)
    assert cells["adjusted_car"].sum() == pytest.approx(capital.adjusted_car)


def test_a_changed_table_is_printed_as_it_now_is(fitted):
    table = fitted.allocation().by_business_line()
    assert any(one["kind"] == "amount" for one in bundle(table)[1][TABLE_VALUES]["columns"])
    table["car"] = 7.0
    assert [row[1] for row in bundle(table)[1][TABLE_VALUES]["rows"][1:]] == [7.0] * 2
    assert type(pickle.loads(pickle.dumps(table))) is type(table * 2) is pd.DataFrame


MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("oprisk_lib/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples_run(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert not doctest.testmod(import_module(name)).failed


def test_each_public_name_has_an_example():
    names = set(oprisk_lib.__all__) - {"InputError"}
    assert [name for name in names if "Examples" not in getattr(oprisk_lib, name).__doc__] == []
