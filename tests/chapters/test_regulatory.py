import datetime as dt
import json
import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest
from chapter_losses import read, table

from oprisk_lib import LDA
from oprisk_lib.capital.basel import (
    BETAS,
    BaselThree,
    basic_indicator,
    business_indicator,
    complete_years,
    indicator_component,
    loss_multiplier,
    obstacles,
    standardised,
)
from oprisk_lib.chapters.regulatory.basel_three import loss_component_findings
from oprisk_lib.chapters.regulatory.income import income_findings
from oprisk_lib.chapters.regulatory.regulatory import model_findings
from oprisk_lib.data import LossHistory
from oprisk_lib.data.income import RegulatorySettings, read_income
from oprisk_lib.data.income_table import ITEMS
from oprisk_lib.data.synthetic import synthetic_income
from oprisk_lib.errors import InputError
from oprisk_lib.formats import Money
from oprisk_lib.report import display

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "08_regulatory.ipynb"
RETAIL, TRADING, AGENCY = "Retail Banking", "Trading and Sales", "Agency Services"
QUICK = {"fit_tests": {"replicates": 99}, "severity": {"force": "lognormal", "reason": "Known"}}


def make_history(first=2007, times=1.0, **changes):
    """Each year but 2012 has nominal losses of 19,999, 20,000 and 5m, which indexing doubles."""
    rows = [
        (pd.Timestamp(year, month, 15), times * amount)
        for year in range(first, 2020)
        for month, amount in ((1, 19_999), (2, 20_000), (5, 5e6))
        if year != 2012
    ]
    events = pd.DataFrame(rows, columns=["date", "nominal"])
    window = dt.date(first, 1, 1), dt.date(2019, 6, 30)
    empty = pd.DataFrame({"rows": []})
    events["amount"] = 2 * events["nominal"]
    history = LossHistory(events, *window, 0, 0, None, "EUR", "day", empty, {}, empty, [], [])
    return replace(history, **changes)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    file = tmp_path_factory.mktemp("income") / "income.csv"
    file.write_text(synthetic_income())
    return RegulatorySettings(file=file)


@pytest.fixture(scope="module")
def income(settings):
    return read_income(settings, "EUR")


def test_the_figures_of_jimenez_rodriguez_2009():
    gross = [369_527e3, 459_857e3, 468_553e3]  # Table 16. The results are printed in thousands.
    assert round(basic_indicator(gross), -3) == 64_897_000
    assert round(standardised({"Retail Banking": gross}), -3) == 51_917_000


def test_basic_indicator_leaves_out_years_that_are_not_positive():
    assert basic_indicator([100, -40, 200]) == basic_indicator([100, 0, 200]) == pytest.approx(22.5)
    assert math.isnan(basic_indicator([0, -1, -2]))
    for wrong in ([1, 2], [1, math.nan, 2]):
        with pytest.raises(InputError, match="gross income"):
            basic_indicator(wrong)


def test_standardised_offsets_lines_within_a_year_only():
    incomes = {"Retail Banking": [100, 100, 100], "Trading and Sales": [50, -50, -200]}
    assert standardised(incomes) == pytest.approx((21 + 3 + 0) / 3)
    assert standardised({"Agency Services": [-1, -2, 0]}) == 0
    outside = {"Commercial Banking": [100] * 3, "Corporate Items": [100, -100, 0]}
    assert standardised(outside) == pytest.approx((33 + 3 + 15) / 3)
    assert sorted(BETAS, key=BETAS.get)[:3] == [
        "Retail Banking",
        "Asset Management",
        "Retail Brokerage",
    ]


def test_absolute_values_come_before_the_mean_and_extremes_after():
    rows = [
        *([10, 50, 30], [40, 20, 30], [0, 0, 6000], [1, 2, 3]),
        *([9, 0, 0], [0, 3, 3], [3, 0, 0], [0, 6, 6]),
        *([6, -6, 0], [-3, -3, 3]),
    ]
    items = pd.DataFrame(rows, index=list(ITEMS), dtype=float)
    parts = business_indicator(items)
    assert (parts.ildc, parts.sc, parts.fc, parts.is_capped) == (20 + 2, 3 + 4, 4 + 3, False)
    items.loc["interest_earning_assets"] = 400
    assert business_indicator(items).total == pytest.approx(9 + 2 + 7 + 7)


def test_published_values_of_the_component_and_the_multiplier():
    assert indicator_component(35e9) == pytest.approx(5.37e9)
    assert indicator_component(50e9, 1.5) == pytest.approx(50e9 * 0.12 + (48.5e9 + 5e9) * 0.03)
    for billions in np.random.default_rng(1).lognormal(1, 2, 200):
        lines = (0.12 * billions, 0.12 + 0.15 * (billions - 1), 4.47 + 0.18 * (billions - 30))
        assert indicator_component(billions * 1e9) == pytest.approx(max(lines) * 1e9)
    assert loss_multiplier(7, 7) == pytest.approx(1)
    assert loss_multiplier(0, 7) == pytest.approx(0.5413, abs=5e-5)
    assert loss_multiplier(32, 1) == pytest.approx(math.log(math.e + 15))


@pytest.mark.parametrize(
    ("start", "end", "year_end", "years"),
    [
        ("2011-01-01", "2018-12-31", 12, (2011, 2018)),
        ("2011-01-02", "2018-12-30", 12, (2012, 2017)),
        ("2001-01-01", "2019-06-30", 12, (2009, 2018)),
        ("2011-04-01", "2019-03-31", 3, (2012, 2019)),
        ("2011-04-02", "2019-03-30", 3, (2013, 2018)),
    ],
)
def test_only_complete_years_count(start, end, year_end, years):
    history = make_history(start=dt.date.fromisoformat(start), end=dt.date.fromisoformat(end))
    assert complete_years(history, year_end) == list(range(years[0], years[1] + 1))


def test_the_synthetic_bank_by_hand(income, settings):
    current = BaselThree.of(income, make_history(), settings)
    bi = (1364.3 + 39.6 + 376.8 + 1103.1 + 92.6 + 104.8) / 3 * 1e6
    bic, lc = 120e6 + 0.15 * (bi - 1e9), 15 * 5.02e6 * 9 / 10
    assert (current.indicator.total, current.bic, current.lc) == pytest.approx((bi, bic, lc))
    assert current.capital == pytest.approx(bic * math.log(math.e - 1 + (lc / bic) ** 0.8))
    higher = settings.model_copy(update={"loss_threshold": 100_000})
    assert BaselThree.of(income, make_history(), higher).lc == pytest.approx(15 * 4.5e6)
    march = BaselThree.of(replace(income, year_end=3), make_history(), settings).losses["total"]
    assert march[[2012, 2013, 2019]].tolist() == [5e6, 20_000, 5.02e6]


def test_capital_scales_with_the_currency(income, settings):
    foreign = replace(income, items=income.items * 7.5, euro_rate=7.5)
    capital = BaselThree.of(foreign, make_history(times=7.5), settings).capital
    assert capital == pytest.approx(7.5 * BaselThree.of(income, make_history(), settings).capital)
    assert "no rate for the euro" in obstacles(replace(income, euro_rate=None))["crr3"]


def test_when_the_multiplier_is_one(income, settings):
    current = BaselThree.of(income, make_history(2014), settings)
    assert current.ilm < 0.9
    cases = {
        "national choice": replace(current, multiplier_allowed=False),
        "first bucket": replace(current, euro_rate=1.1),
        "fewer than five": BaselThree.of(income, make_history(2015), settings),
    }
    for reason, case in cases.items():
        assert reason in case.why_one
        assert case.capital == case.bic


def test_each_finding_has_its_cause(income, settings):
    def found(income=income, model=80e6, level=0.999, **changes):
        history = make_history(**changes)
        current = BaselThree.of(income, history, settings)
        findings = [
            *income.findings,
            *income_findings(income, history, current),
            *loss_component_findings(current, history),
            *model_findings(model, level, 75e6, Money("EUR")),
        ]
        return {finding.id for finding in findings} - {"loss-component-insurance"}

    assert found() == found(nominal_threshold=20_000, threshold=40_000) == set()
    assert found(nominal_threshold=20_000, threshold=41_000) == {"loss-component-threshold"}
    assert found(first=2011) == found(first=2016) == {"loss-component-years"}
    assert found(excluded={"filtered": 3}) == {"loss-component-exclusions"}
    assert found(end=dt.date(2019, 12, 31)) == {"income-years"}
    assert found(times=1000) == found(times=0.001) == {"income-scale"}
    assert found(model=74e6, level=0.9995) == {"under-floor", "regulatory-level"}
    assert found(replace(income, gross=-income.gross)) == {"formula-not-computed"}
    outside = income.lines.rename(index={"Agency Services": "Unassigned"})
    assert found(replace(income, lines=outside)) == {"income-outside-lines"}
    items = income.items.copy()
    items.loc["interest_earning_assets"] /= 1000
    assert found(replace(income, items=items)) == {"assets-scale"}
    for first, has_multiplier in ((2007, True), (2016, False)):
        history = make_history(first)
        current = BaselThree.of(income, history, settings)
        raised = loss_component_findings(current, history)
        assert ("loss-component-insurance" in [one.id for one in raised]) == has_multiplier


def income_by_line(**years):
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
    return read(
        table(rng.lognormal(8, 1.2, 900), business_line=lines, event_type=types), currency="EUR"
    )


@pytest.fixture(scope="module")
def fitted(losses):
    years = income_by_line(retail=[1e6, 2e6, 3e6], agency=[2e6, -9e6, 4e6])
    return LDA(losses, regulatory=years, **QUICK).fit()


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
    assert "income table lacks" in display.bundle(lines)[0]["text/html"]


def test_what_does_not_apply_is_left_out(losses):
    bare = read(table(np.random.default_rng(6).lognormal(8, 1, 200)))
    years = income_by_line(retail=[1e6, 2e6, 3e6])
    fitted = LDA(bare, regulatory=years, frequency={"period": "year"}, **QUICK).fit()
    assert fitted.regulatory().by_business_line() is None
    whole = years | {"file": years["file"].drop(columns="business line")}
    assert LDA(losses, regulatory=whole, **QUICK).fit().regulatory().by_business_line() is None


def test_the_tables_hold_numbers_under_ids(losses, fitted, settings):
    gross = fitted.regulatory().gross_income()
    assert gross.loc["gross_income", [2018, 2019, 2020]].tolist() == [3e6, -7e6, 7e6]
    assert gross.loc[RETAIL, "beta"] == 0.12
    comparison = fitted.regulatory().comparison()
    assert comparison.index.tolist() == ["model", "basic_indicator", "standardised", "floor"]
    printed = comparison.printed().to_frame()["Capital"]
    assert len(printed) == 6
    assert sorted(printed.dropna()) == sorted(comparison["capital"])
    steps = (
        LDA(losses, regulatory={"file": settings.file}, **QUICK).fit().regulatory().basel_three()
    )
    assert steps.loc["bic", "amount"] == pytest.approx(124.06e6)
    assert steps.loc["capital", "amount"] == steps.loc["bic", "amount"] * steps.loc["ilm", "factor"]


@pytest.fixture
def chapter(losses, tmp_path, monkeypatch):
    """Runs the notebook's cells in this process. Gives the capital, the record and the text."""

    def chapter(table, **choices):
        if table:
            (tmp_path / "income.csv").write_text(table)
            choices["regulatory"] = {"file": tmp_path / "income.csv"}
        fitted = LDA(losses, **choices, **QUICK).fit()
        saved, shown = {}, []
        run = SimpleNamespace(fitted=fitted, save=saved.__setitem__)
        monkeypatch.setattr("oprisk_lib.Run", lambda *_, **__: run)
        monkeypatch.setattr(display, "display", lambda data, **_: shown.append(data["text/plain"]))
        names = {}
        for cell in nbformat.read(NOTEBOOK, 4).cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
        result = saved["regulatory"]
        return fitted.capital(), result._record() | {"findings": result.findings()}, shown

    return chapter


def test_the_chapter_publishes_every_figure(chapter):
    model, saved, shown = chapter(synthetic_income(), capital={"basis": "unexpected_loss"})
    results = json.loads(json.dumps(saved["published"]["regulatory"], allow_nan=False))
    capital = results["capital"]
    assert capital["basic_indicator"] == pytest.approx(0.05 * (695.7e6 + 726.9e6 + 675.3e6))
    assert capital["floor"] == 0.75 * capital["standardised"]
    assert capital["crr3"] == pytest.approx(124.06e6)
    assert capital["basel_three"] == capital["crr3"] * results["basel_three"]["ilm"]
    assert results["risk_weighted_assets"]["crr3"] == 12.5 * capital["crr3"]
    assert results["model"] == model.adjusted_car < model.car
    assert any(text.startswith("For comparison only, Basel III") for text in shown)


def test_the_chapter_says_what_it_cannot_compute(chapter):
    model, saved, shown = chapter("EUR m,2016,2017,2018\nGross income,-1,0,-3\n")
    results = saved["published"]["regulatory"]
    assert set(results["capital"].values()) == {None}
    assert results["model"] == model.car
    assert all(reason in " ".join(shown) for reason in results["not_computed"].values())


def test_the_chapter_is_silent_without_its_section(chapter):
    assert chapter(None)[1:] == ({"findings": []}, [])
