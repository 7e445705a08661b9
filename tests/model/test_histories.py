"""Synthetic histories that change over time, against the capital that is known to be true."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.distributions import Lognormal, NegativeBinomial, Poisson, Truncated

DAYS = pd.date_range("2015-01-01", "2024-12-31")
AGE = (DAYS[-1] - DAYS).days.to_numpy() / 365.25 + 0.5  # From the middle of the coming year.
SEVERITY, RATE = Truncated(Lognormal(9, 1.1), 10_000), 600
DATA = {"start": 2015, "end": 2024, "threshold": 10_000}
QUICK = {"fit_tests": {"replicates": 99}, "sensitivity": {"replicates": 99}}
ALIKE = {"trend": "none", "year_variance": "none"}
KNOWN = QUICK | {"severity": {"force": "lognormal", "reason": "It is known"}}


def truth(rate=RATE, spread=0.0):
    counts = NegativeBinomial(spread**-2, 1 / (1 + spread**2 * rate)) if spread else Poisson(rate)
    return fft.estimate(Model((Unit("truth", counts, SEVERITY),)), 0.999).var.value


def table(rng, level=1.0):
    dates = DAYS.repeat(rng.poisson(RATE * level / 365.25, len(DAYS)))
    return pd.DataFrame({"date": dates, "amount": SEVERITY.isf(1 - rng.random(len(dates)))})


def stepped(rng, before=40_000, after=10_000, on="2021-01-01", level=1.0):
    rows, steps = table(rng, level), [{"amount": before}, {"from": on, "amount": after}]
    return rows[rows["amount"] >= np.where(rows["date"] < on, before, after)], {"threshold": steps}


def inflated(rng):
    months = pd.period_range("2015-01", "2024-12", freq="M")
    index, rows = pd.Series(1.12 ** (np.arange(-119, 1) / 12), months), table(rng)
    rows["amount"] *= index[rows["date"].dt.to_period("M")].to_numpy()
    prices = pd.DataFrame({"month": months.astype(str), "index": 100 * index.to_numpy()})
    return rows[rows["amount"] >= 10_000], {"price_index": {"file": prices}}


def by_line(rng):
    rows = table(rng)
    rows["business_line"] = rng.choice(["BL3", "BL4"], len(rows))
    steps = [{"amount": 10_000}, {"business_line": "BL4", "amount": 30_000}]
    return rows[(rows["business_line"] == "BL3") | (rows["amount"] >= 30_000)], {"threshold": steps}


def growing(rng, yearly=0.1):
    return table(rng, (1 + yearly) ** -AGE), {}


def bad_years(rng, spread=0.4):
    return table(rng, rng.gamma(spread**-2, spread**2, 10)[DAYS.year - 2015]), {}


def lda(process, seed=0, data=None, **choices):
    rows, own = process(np.random.default_rng(seed))
    return LDA(read_losses(rows, **DATA | own | (data or {})), **choices)


def coming(fitted):
    return fitted.frequency.coming_year.by_unit().iloc[0]


def found(result):
    return {finding.id: finding for finding in result.findings()}


@pytest.mark.parametrize(
    ("process", "spread", "within"),
    [
        (stepped, 0, 0.05),
        (lambda rng: stepped(rng, 10_000, 25_000, "2019-01-01"), 0, 0.05),
        (inflated, 0, 0.05),
        (by_line, 0, 0.05),
        (growing, 0, 0.1),
        (lambda rng: stepped(rng, level=1.1**-AGE), 0, 0.1),
        (bad_years, 0.4, 0.2),
        (lambda rng: (table(rng), {}), 0, 0.03),
    ],
    ids=["lowered", "raised", "inflation", "lines", "growth", "both", "bad years", "steady"],
)
def test_capital_is_near_the_truth(process, spread, within):
    poisson = {"frequency": {"families": ["poisson", "empirical"]}}
    capital = [lda(process, seed, **KNOWN, **poisson).fit().capital().car for seed in range(5)]
    assert np.median(capital) == pytest.approx(truth(spread=spread), rel=within)


def test_the_slope_is_that_of_the_poisson_likelihood():
    unit = lda(growing).whole
    times, counts = np.arange(-len(unit.counts), 0) * 7 / 365.25, unit.counts

    def loss(point):
        return np.sum(np.exp(point[0] + point[1] * times) - counts * (point[0] + point[1] * times))

    best = optimize.minimize(loss, [2, 0], method="Nelder-Mead", options={"xatol": 1e-9}).x
    assert unit.rate.slope == pytest.approx(best[1], abs=1e-6)
    information = counts.sum() * np.cov(times, aweights=counts, bias=True)
    assert unit.rate.shown.variance([0, 1], 0) == pytest.approx(1 / information, rel=0.15)


def test_a_rise_is_projected_and_can_be_turned_off():
    fitted = lda(growing, **KNOWN).fit()
    row, finding = coming(fitted), found(fitted.frequency)["rate-raised"]
    assert (row["growth"], row["coming"] / RATE) == pytest.approx((0.1, 1), abs=0.05)
    assert row["car"] == pytest.approx(fitted.capital().car, rel=2e-3)
    assert fitted.results()["coming_year"][0]["coming"] == row["coming"]
    assert finding.level == "warning" and "carries the rise on" in finding.message
    assert not {"trend", "serial-correlation"} & set(found(fitted.validation()))
    for choices in ({"frequency": {"trend": "none"}}, {"frequency": ALIKE}):
        flat = lda(growing, **KNOWN, **choices).fit()
        assert flat.capital().car == pytest.approx(row["car_at_average"], rel=0.03)
        assert flat.model.losses_per_year == pytest.approx(row["recorded"])
    assert "trend" in found(flat.validation())


@pytest.mark.parametrize("level", [0.9**-AGE, np.where(DAYS.year < 2020, 2, 1)])
def test_a_fall_stops_at_the_recent_level(level):
    fitted = lda(lambda rng: (table(rng, level), {}), **KNOWN).fit()
    last_year = (fitted.losses.events["date"].dt.year == 2024).sum()
    assert 0.98 * last_year <= fitted.model.losses_per_year <= 1.1 * last_year
    assert "rate-lowered" in found(fitted.frequency)


def test_a_record_that_began_late_is_a_serious_finding():
    fitted = lda(lambda rng: (table(rng, 0.3 * 2.5**-AGE), {}), **QUICK).fit()
    assert found(fitted.frequency)["rate-raised"].level == "serious"


def test_the_annual_count_carries_the_variance_of_the_years():
    fitted = lda(bad_years, **KNOWN).fit()
    yearly = fitted.losses.by_year()["losses"]
    (unit,), row = fitted.model.units, coming(fitted)
    assert unit.periods_per_year == 1 and "years-differ" in found(fitted.frequency)
    assert unit.frequency.variance() == pytest.approx(yearly.var() * 9 / 8.343, rel=0.05)
    assert fitted.interval().high > 1.4 * fitted.capital().car > 2 * row["car_with_trend"]
    off = lda(bad_years, **KNOWN, frequency={"year_variance": "none"}).fit()
    assert off.model.units[0].periods_per_year == 52 and not coming(off)["spread"]


@pytest.mark.parametrize("process", [lambda rng: (table(rng, 0.05), {}), stepped])
def test_a_steady_history_seldom_has_a_trend_or_bad_years(process):
    rates = [lda(process, seed).whole.fitted_rate for seed in range(50)]
    assert sum(rate.moves or rate.spread > 0 for rate in rates) <= 4  # One is to be expected.


@pytest.mark.parametrize(("process", "spread"), [(growing, 0), (stepped, 0), (bad_years, 0.4)])
def test_the_interval_holds_the_truth(process, spread):
    choices = KNOWN | {"frequency": {"families": ["poisson", "empirical"]}}
    ends = [lda(process, seed, **choices).fit().interval() for seed in range(10, 22)]
    assert sum(one.low < truth(spread=spread) < one.high for one in ends) >= 8


INCOME = dict(zip(range(2015, 2025), [4, 5, 7, 9, 6, 5, 7, 10, 12, 10], strict=True))


@pytest.mark.parametrize("power", [1, 0.5])
def test_counts_follow_an_exposure_to_its_planned_value(power):
    def process(rng):
        return table(rng, (DAYS.year.map(INCOME).to_numpy() / 13) ** power), {}

    series = pd.DataFrame({"year": list(INCOME), "income": list(INCOME.values())})
    for source in ({"values": INCOME}, {"file": series}):
        fitted = lda(process, **QUICK, frequency={"exposure": source | {"planned": 13}}).fit()
        assert fitted.model.losses_per_year == pytest.approx(RATE, rel=0.06)
        assert coming(fitted)["elasticity"] == pytest.approx(power, abs=0.1)
        assert ("to the power" in fitted.frequency.coming_year.describe()) == (power != 1)
    assert "backtest-failed" not in found(fitted.backtest())
    assert fitted.forced(frequency="poisson", reason="x").model.losses_per_year == pytest.approx(
        fitted.model.losses_per_year
    )


def test_what_is_found_in_an_exposure_file_is_reported(tmp_path):
    file = tmp_path / "income.xlsx"
    with pd.ExcelWriter(file, engine="xlsxwriter") as book:
        pd.Series(INCOME, name="income").rename_axis("year").to_excel(book)
        book.sheets["Sheet1"].set_row(2, options={"hidden": True})
    fitted = lda(growing, **QUICK, frequency={"exposure": {"file": file, "planned": 13}}).fit()
    assert "hidden-rows" in found(fitted.frequency.coming_year)


def test_counts_that_fall_as_the_exposure_rises_stay_at_the_recent_level():
    exposure = {"values": {year: 1.1**year for year in range(2015, 2025)}, "planned": 1.1**2026}
    fitted = lda(lambda rng: growing(rng, -0.1), **QUICK, frequency={"exposure": exposure}).fit()
    assert coming(fitted)["coming"] == coming(fitted)["recent"] < coming(fitted)["average"]


@pytest.mark.parametrize(
    ("frequency", "words"),
    [
        ({"exposure": {"values": {2015: 1}, "planned": 2}}, "no value for 2016"),
        ({"exposure": {"values": INCOME}}, "planned is missing"),
        ({"exposure": {"planned": 2}}, "either values"),
        ({"exposure": {"values": {"first": 1}, "planned": 2}}, "calendar year"),
        ({"exposure": {"values": INCOME, "planned": 2}, "trend": "none"}, "no effect"),
    ],
)
def test_a_bad_exposure_is_refused(frequency, words):
    with pytest.raises(InputError, match=words):
        lda(growing, frequency=frequency)


def test_the_checks_allow_for_steps_and_growth():
    fitted = lda(lambda rng: stepped(rng, level=0.5 * 1.1**-AGE), 1, **QUICK).fit()
    validation = fitted.validation()
    assert not validation.assumptions()["failed"].any()
    assert validation.against_empirical()["difference"].abs()[1:3].max() < 0.05
    assert 0.25 < validation.years()["percentile"].mean() < 0.75
    assert 0.35 < fitted.backtest().forecasts()["percentile"].mean() < 0.75
    cases = fitted.sensitivity().refitted_cases().query("driver == 'Window'")["car"]
    assert (cases / fitted.capital().car).between(0.8, 1.15).all()
    assert found(fitted.frequency)["unrecorded-losses"].level == "note"
    assert fitted.losses.threshold_steps()["losses"].sum() == len(fitted.losses)
    assert fitted.losses.plot_thresholds() and fitted.frequency.coming_year.plot()


def test_an_unstated_step_is_not_taken_for_shrinking_losses():
    data = {"threshold": 10_000}
    fitted = lda(stepped, data=data, **QUICK).fit()
    assert "threshold-step" in found(fitted) and "size-trend" not in found(fitted.validation())
    alike = lda(stepped, data=data, frequency=ALIKE, **KNOWN).fit().validation()
    assert (
        "size-trend" not in found(alike) and "Disregard that move" in found(alike)["trend"].message
    )


def test_a_unit_starts_at_its_own_lowest_threshold():
    fitted = lda(by_line, approach="bottom_up", units={"by": "business_line"}, **QUICK).fit()
    starts = {unit.name: float(unit.severity.isf(1.0)) for unit in fitted.model.units}
    assert starts == pytest.approx({"Retail Banking": 1e4, "Commercial Banking": 3e4}, rel=0.01)
    assert not {"unit-threshold", "unrecorded-losses"} & set(found(fitted))


def test_a_rise_that_no_sparse_unit_shows_is_reported():
    def process(rng):
        rows = table(rng, 0.1 * 1.1**-AGE)
        cells = {"business_line": [f"BL{n}" for n in range(1, 6)], "event_type": ["ET2", "ET7"]}
        return rows.assign(**{key: rng.choice(cells[key], len(rows)) for key in cells}), {}

    choices = {
        "units": {"by": "cell", "fewest_losses": 10},
        "frequency": {"families": ["poisson", "empirical"]},
    }
    assert "trend-missed-by-units" in found(
        lda(process, approach="bottom_up", **choices, **QUICK).fit()
    )


def test_capital_scales_with_the_currency_unit():
    def in_cents(rng):
        rows, data = stepped(rng, level=1.1**-AGE)
        steps = [step | {"amount": 100 * step["amount"]} for step in data["threshold"]]
        return rows.assign(amount=100 * rows["amount"]), {"threshold": steps}

    plain = lda(lambda rng: stepped(rng, level=1.1**-AGE), **QUICK).fit().capital().car
    assert lda(in_cents, **QUICK).fit().capital().car == pytest.approx(100 * plain, rel=1e-6)
