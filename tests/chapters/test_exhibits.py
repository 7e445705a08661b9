"""The papers' exhibits, each against an independent computation, and on odd studies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.capital import RiskMeasures
from oprisk_lib.distributions import Poisson
from oprisk_lib.fitting import fit_frequency
from oprisk_lib.fitting.chi_squared import chi_squared
from oprisk_lib.report.display import bundle
from oprisk_lib.report.sentences.capital import tolerance

RETAIL, TRADING, AGENCY = "Retail Banking", "Trading and Sales", "Agency Services"
QUICK = {"fit_tests": {"replicates": 99}, "severity": {"force": "lognormal", "reason": "Known"}}


def table(amounts, moments=None, **columns):
    moments = np.random.default_rng(0).random(len(amounts)) if moments is None else moments
    days = pd.to_timedelta((moments * 2184).astype(int), unit="D")
    return pd.DataFrame({"date": pd.Timestamp("2015-01-01") + days, "amount": amounts, **columns})


def read(frame, **keys):
    return read_losses(frame, start=2015, end="2020-12-23", **keys)  # 312 weeks.


def income(**years):
    lines = {"retail": RETAIL, "trading": TRADING, "agency": AGENCY}
    rows = [
        (2018 + n, lines[key], x) for key, figures in years.items() for n, x in enumerate(figures)
    ]
    frame = pd.DataFrame(rows, columns=["year", "business line", "gross income"])
    return {"file": frame, "scale": "units"}


@pytest.fixture(scope="module")
def losses():
    rng = np.random.default_rng(1)
    lines = rng.choice([RETAIL, TRADING], 900, p=[0.7, 0.3])
    types = [*rng.choice(["ET2", "ET7"], 899), "ET1"]
    return read(table(rng.lognormal(8, 1.2, 900), business_line=lines, event_type=types))


@pytest.fixture(scope="module")
def fitted(losses):
    years = income(retail=[1e6, 2e6, 3e6], agency=[2e6, -9e6, 4e6])
    return LDA(losses, regulatory=years, **QUICK).fit()


def test_statistics_by_event_type(losses):
    found, events = losses.statistics_by_event_type(), losses.events
    assert found.index[[0, 1, -1]].tolist() == ["Internal Fraud", "External Fraud", "All losses"]
    x = events["amount"][events["event_type"] == "External Fraud"].to_numpy()
    expected = {
        "losses": len(x),
        "median": np.median(x),
        "coefficient_of_variation": stats.variation(x, ddof=1),
        "skewness": stats.skew(x, bias=False),
        "excess_kurtosis": stats.kurtosis(x, bias=False),
        "99%": np.percentile(x, 99),
    }
    assert found.loc["External Fraud", list(expected)].to_dict() == pytest.approx(expected)
    assert found.loc["Internal Fraud", ["mode", "standard_deviation", "skewness"]].isna().all()
    assert found["losses"].iloc[:-1].sum() == found["losses"].iloc[-1] == 900


def test_many_event_types_are_cut_short_in_print_only():
    kinds = np.repeat([f"Kind {letter}" for letter in "ABCDEFGHIJKLMN"], 4)
    losses = read(table(np.full(56, 50.0), event_type=kinds))
    found = losses.statistics_by_event_type()
    assert (found["mode"] == 50).all() and found["skewness"].isna().all()
    brief, full = (
        losses.statistics_by_event_type(flag).printed().to_frame() for flag in (False, True)
    )
    assert (len(brief), len(full), brief.iloc[-1, 0]) == (11, 15, "All losses")


def test_chi_squared_is_scipys_on_the_pooled_classes():
    counts = np.repeat(np.arange(8), [10, 30, 25, 20, 8, 4, 2, 1])
    poisson = stats.poisson(counts.mean())
    expected = 100 * np.append(poisson.pmf(range(5)), poisson.sf(4))
    theirs = stats.chisquare([10, 30, 25, 20, 8, 7], expected, ddof=1)
    assert chi_squared(counts, Poisson(counts.mean()), 1) == pytest.approx((6, 4, *theirs))
    assert np.isnan(chi_squared(counts[::15], Poisson(2), 1).p_value)


@pytest.mark.parametrize(
    ("drawn", "family", "least", "most"),
    [
        (stats.poisson(3), "poisson", 0.025, 0.08),
        (stats.poisson(900), "poisson", 0.025, 0.08),
        (stats.nbinom(5.9, 0.51), "negative_binomial", 0.025, 0.08),
        (stats.nbinom(5.9, 0.51), "poisson", 0.95, 1),
    ],
)
def test_chi_squared_rejects_as_often_as_it_should(drawn, family, least, most):
    def p_value(counts):
        fit = fit_frequency(counts, family)
        return chi_squared(counts, fit.distribution, len(fit.estimates)).p_value

    p_values = np.array([*map(p_value, drawn.rvs((600, 300), np.random.default_rng(2)))])
    assert least <= np.mean(p_values < 0.05) <= most


def test_chi_squared_takes_the_counts_that_were_fitted():
    rng = np.random.default_rng(3)
    rising = read(table(rng.lognormal(8, 1, 3000), np.log1p(9 * rng.random(3000)) / np.log(10)))
    steady = {"trend": "none", "year_variance": "none"}
    followed, ignored = (LDA(rising, frequency=one, **QUICK).fit() for one in ({}, steady))
    row = ("All losses", "Poisson"), "p_value"
    assert ignored.frequency.chi_squared().loc[row] < 1e-9
    assert followed.frequency.chi_squared().loc[row] > 0.01
    assert "<0.001 for the Poisson" in ignored.frequency.describe_chi_squared()


def test_tolerance_is_the_share_that_gonzalez_gives():
    def said(car, appetite):
        return tolerance(RiskMeasures(car, appetite, 0.0, car))

    assert "29.9% of risk capacity" in said(926_586_457, 649_253_228)  # He prints 30%.
    assert "no risk tolerance" in said(0, 0)


def test_a_leading_cell_is_drawn_as_a_simulation_of_its_weeks_gives_it(fitted):
    allocation, events = fitted.allocation(), fitted.losses.events
    figure, cell = allocation.plot_leading_cells(), allocation.by_cell()["car"].idxmax()
    assert len(figure.axes) == 4 and figure.axes[0].get_title("left").startswith(cell[0])
    own = events.groupby(["business_line", "event_type"]).get_group(cell)
    weeks = np.bincount((own["date"] - pd.Timestamp("2015-01-01")).dt.days // 7, minlength=312)
    rng = np.random.default_rng(4)
    counts = rng.choice(weeks, (40_000, 52)).sum(axis=1)
    years = np.bincount(np.repeat(range(40_000), counts), rng.choice(own["amount"], counts.sum()))
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    simulated = np.histogram(np.log10(years), edges)[0] / len(years)
    assert heights == pytest.approx(simulated, abs=0.005) and heights.sum() > 0.995
    marks = [10 ** line.get_xdata()[0] for line in figure.axes[0].lines]
    alone = allocation.cells_alone().loc[cell, ["car", "risk_appetite", "expected_loss"]]
    assert marks == pytest.approx(alone.tolist())


def test_cells_of_one_loss_are_drawn():
    lines = [RETAIL] * 99 + [TRADING]
    losses = read(table(np.random.default_rng(5).lognormal(8, 1, 100), business_line=lines))
    figure = LDA(losses, **QUICK).fit().allocation().plot_leading_cells()
    heights = figure.axes[1].patches[0].get_data().values
    assert heights.sum() == pytest.approx(1 - (311 / 312) ** 52, abs=1e-3)
    assert "no loss in 84.6% of years" in " ".join(bundle(figure)[0]["text/html"].split())


def test_lines_against_their_standardised_charge(fitted):
    lines, totals = fitted.regulatory().by_business_line(), fitted.regulatory().comparison()
    # The second year's total is negative, so it counts for neither line.
    charges = {RETAIL: 0.12 * 4e6 / 3, AGENCY: 0.15 * 6e6 / 3}
    assert lines["standardised"].dropna().to_dict() == pytest.approx(charges)
    for name in ("model", "standardised"):
        assert lines[name].sum() == pytest.approx(totals.loc[name, "capital"])
    retail = fitted.allocation().by_cell().loc[RETAIL, "car"].sum()
    assert lines.loc[RETAIL, "ratio"] == pytest.approx(retail / charges[RETAIL])
    assert lines.loc[AGENCY, "model"] == 0 and np.isnan(lines.loc[TRADING, "ratio"])
    assert "income table lacks" in bundle(lines)[0]["text/html"]


def test_what_does_not_apply_is_left_out(losses):
    bare = read(table(np.random.default_rng(6).lognormal(8, 1, 200)))
    years = income(retail=[1e6, 2e6, 3e6])
    fitted = LDA(bare, regulatory=years, frequency={"period": "year"}, **QUICK).fit()
    assert bare.statistics_by_event_type() is None
    assert fitted.allocation().plot_leading_cells() is None
    assert fitted.regulatory().by_business_line() is None
    assert "too few classes" in fitted.frequency.describe_chi_squared()
    assert bundle(fitted.frequency.chi_squared())
    whole = years | {"file": years["file"].drop(columns="business line")}
    assert LDA(losses, regulatory=whole, **QUICK).fit().regulatory().by_business_line() is None


def test_quantiles_pair_the_losses_above_the_common_threshold():
    own = read(table([5.0, 50, 100, 200, 300, 400, 500]))
    both = own.against(read(table([1000.0, 150, 250, 350, 600]), threshold=100))
    assert (
        pytest.approx(np.array([[100, 200, 300, 400, 500], [150, 250, 350, 600, 1000]]))
        == both.quantiles().to_numpy().T
    )
    assert "median among these is 300, and the others' 350" in both.describe()
    assert len(both.plot().axes) == 2 and "100" in repr(both)


def test_like_losses_lie_on_the_diagonal_although_a_threshold_steps():
    own, external = map(table, np.random.default_rng(7).lognormal(9, 2, (2, 40_000)))
    steps = [{"amount": 1000}, {"from": "2017-01-01", "amount": 100_000}]
    both = read(own, threshold=steps).against(read(external, threshold=20_000))
    pairs = both.quantiles().loc[:0.9]
    assert pairs["own"].to_numpy() == pytest.approx(pairs["external"].to_numpy(), rel=0.12)
    assert "allow for" in both.describe() and bundle(both.plot())


def test_histories_that_do_not_overlap_have_no_quantiles():
    own, theirs = read(table([10.0, 20, 30])), table(np.arange(100.0, 200))
    both = own.against(read(theirs, threshold=100))
    assert both.quantiles() is None and "too few" in both.describe()
    assert len(both.plot().axes) == 1 and bundle(both.plot())
    with pytest.raises(InputError, match="differ in currency"):
        own.against(read(theirs, currency="EUR"))
