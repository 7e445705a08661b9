"""The deterministic engines against reference values and closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from oprisk_lib import InputError
from oprisk_lib.aggregation import Model, fft, panjer, single_loss

CASES = json.loads((Path(__file__).parents[1] / "reference" / "capital.json").read_text("utf-8"))
BY_NAME = {case["name"]: case for case in CASES}


def model_of(frequency, severity, copies=1):
    return Model.from_spec({"units": [{"frequency": frequency, "severity": severity}] * copies})


def poisson(rate):
    return {"family": "poisson", "rate": rate}


@pytest.mark.parametrize("case", CASES, ids=BY_NAME)
def test_fft_reference(case):
    var = fft.estimate(Model.from_spec(case["model"]), case["level"]).var
    assert var.value == pytest.approx(case["var"], rel=1e-4)
    assert var.low <= case["var"] <= var.high
    assert var.high - var.low < 1e-3 * case["var"]


@pytest.mark.parametrize("case", CASES, ids=BY_NAME)
def test_panjer_reference(case):
    model = Model.from_spec(case["model"])
    if len(model.units) > 1 or case["events_per_year"] > panjer.MOST_LOSSES:
        with pytest.raises(InputError, match="Use the fft engine"):
            panjer.estimate(model, case["level"])
    else:
        var = panjer.estimate(model, case["level"]).var
        assert var.value == pytest.approx(case["var"], rel=1e-3)
        assert var.low <= case["var"] <= var.high


@pytest.mark.parametrize(("weeks", "capital", "mean"), [(52, 993.8, 596.8), (48, 934.6, 550.9)])
def test_gonzalez_model(weeks, capital, mean):
    estimate = fft.estimate(Model.from_spec(BY_NAME[f"top-down-{weeks}-weeks"]["model"]), 0.999)
    assert round(estimate.var.value / 1e6, 1) == capital
    assert round(estimate.expected_loss.value / 1e6, 1) == mean


def exact_gamma(counts, shape, scale, level):
    """Given n losses, a sum of gammas is gamma, so quantile and shortfall are series."""
    n = np.arange(max(counts.ppf(1e-15), 1), counts.isf(1e-15) + 2)
    weights = counts.pmf(n)
    if weights.sum() <= 1 - level:
        return 0, counts.mean() * shape * scale / (1 - level)
    var = optimize.brentq(
        lambda x: weights @ stats.gamma.sf(x, n * shape) - (1 - level),
        0,
        1e8,
        xtol=1e-300,
        maxiter=999,
    )
    beyond = (weights * n * shape) @ stats.gamma.sf(var, n * shape + 1)
    return var * scale, beyond * scale / (1 - level)


@pytest.mark.parametrize("seed", range(40))
def test_random_gamma_models_match_their_series(seed):
    rng = np.random.default_rng(seed)
    rate, shape, scale = 10 ** rng.uniform([-4, -0.7, -6], [5, 1.5, 9])
    level, size = 1 - 10 ** rng.uniform(-4, -1), 10 ** rng.uniform(0.5, 2)
    frequency, counts = [
        (poisson(rate), stats.poisson(rate)),
        (
            {
                "family": "negative_binomial",
                "size": size / 4,
                "p": size / (size + rate),
                "periods_per_year": 4,
            },
            stats.nbinom(size, size / (size + rate)),
        ),
        (
            {"family": "binomial", "n": int(3 * rate + 3), "p": rate / int(3 * rate + 3)},
            stats.binom(int(3 * rate + 3), rate / int(3 * rate + 3)),
        ),
    ][seed % 3]
    model = model_of(frequency, {"family": "gamma", "shape": shape, "scale": scale})
    var, shortfall = exact_gamma(counts, shape, scale, level)
    for engine, tolerance in ((fft, 1e-4), (panjer, 1e-3))[: 1 + (rate <= 5000)]:
        estimate = engine.estimate(model, level)
        assert estimate.var.value == pytest.approx(var, rel=tolerance, abs=0)
        assert estimate.var.low <= var <= estimate.var.high
        assert estimate.expected_shortfall.value == pytest.approx(shortfall, rel=tolerance, abs=0)


def test_shortfall_counts_what_lies_beyond_the_grid():
    one_loss = {"family": "binomial", "n": 1, "p": 1}
    estimate = fft.estimate(model_of(one_loss, {"family": "gpd", "shape": 0.9, "scale": 1}), 0.999)
    var = stats.genpareto(0.9).ppf(0.999)
    assert estimate.var.value == pytest.approx(var, rel=1e-4)
    assert estimate.expected_shortfall.value == pytest.approx((var + 1) / 0.1, rel=1e-4)


def test_infinite_mean_gives_infinite_means():
    estimate = fft.estimate(Model.from_spec(BY_NAME["infinite-mean-rate-1"]["model"]), 0.999)
    assert estimate.expected_loss.value == estimate.expected_shortfall.value == np.inf


def test_empirical_distributions_match_exact_convolution():
    amounts, counts = [3, 10, 10, 47, 120], [0, 0, 1, 2, 5]
    one = np.bincount(amounts) / 5
    powers = [np.ones(1)]
    for _ in range(5):
        powers.append(np.convolve(powers[-1], one))
    month = sum(np.pad(powers[k], (0, 601 - len(powers[k]))) for k in counts) / 5
    year = np.ones(1)
    for _ in range(12):
        year = np.convolve(year, month)
    model = model_of(
        {"family": "empirical", "counts": counts, "periods_per_year": 12},
        {"family": "empirical", "amounts": amounts},
    )
    for level in (0.5, 0.95, 0.999):
        var = fft.estimate(model, level).var
        assert var.low <= np.searchsorted(year.cumsum(), level) <= var.high
        assert var.high - var.low < 1e-3 * var.value
    assert fft.cdf(model, [0, 50.5, 900.5]) == pytest.approx(year.cumsum()[[0, 50, 900]], abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_capital_rises_with_level_scales_with_currency_and_merges_poisson_units(seed):
    rng = np.random.default_rng(seed)
    rate, sigma, factor = 10 ** rng.uniform(0, 4), rng.uniform(0.3, 3), 10 ** rng.uniform(-9, 9)

    def capital(level, unit=1.0, copies=1):
        severity = {"family": "lognormal", "mu": np.log(unit), "sigma": sigma}
        return fft.estimate(model_of(poisson(rate / copies), severity, copies), level).var.value

    assert np.all(np.diff([capital(level) for level in (0.9, 0.95, 0.99, 0.999, 0.9999)]) > 0)
    assert capital(0.999, factor) == pytest.approx(factor * capital(0.999), rel=1e-7)
    assert capital(0.999, copies=3) == pytest.approx(capital(0.999), rel=2 * fft.TOLERANCE)


def test_band_widens_where_the_grid_runs_out(monkeypatch):
    monkeypatch.setattr("oprisk_lib.aggregation.fft.MOST_POINTS", 2**13)
    case = BY_NAME["lognormal-rate-100000"]
    var = fft.estimate(Model.from_spec(case["model"]), case["level"]).var
    assert var.high - var.low > 1e-3 * var.value
    assert var.low <= case["var"] <= var.high


def test_single_loss_formulas():
    model = model_of(poisson(100), {"family": "lognormal", "mu": 0, "sigma": 2})
    plain = np.exp(2 * stats.norm.isf(0.001 / 100))
    assert single_loss.estimate(model, 0.999, mean_corrected=False).var.value == pytest.approx(
        plain
    )
    assert single_loss.estimate(model, 0.999).var.value == pytest.approx(plain + 100 * np.exp(2))


@pytest.mark.parametrize("case", CASES[:3], ids=list(BY_NAME)[:3])
def test_model_survives_its_file_form(case):
    model = Model.from_spec(case["model"])
    assert Model.from_spec(json.loads(json.dumps(model.spec()))) == model


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"units": []}, "at least 1"),
        ([1], "must hold 'key: value' lines"),
        ({"format": 2, "units": []}, "Upgrade oprisk"),
        ({"unit": []}, "Did you mean 'units'"),
        ({"units": [{"frequency": poisson(1)}]}, "units.0.severity is missing"),
        ({"units": [{"frequency": poisson(-1), "severity": {}}]}, "units.0.frequency.rate is -1"),
    ],
)
def test_bad_model_is_refused_by_name(spec, message):
    with pytest.raises(InputError, match=message):
        Model.from_spec(spec)


@pytest.mark.parametrize("rate", [3, 100, 500, 2000])
def test_band_holds_the_truth_when_every_loss_is_the_same(rate):
    model = model_of(poisson(rate), {"family": "empirical", "amounts": [100]})
    truth = 100 * stats.poisson(rate).ppf(0.999)
    by_fft, by_panjer = (engine.estimate(model, 0.999).var for engine in (fft, panjer))
    assert by_fft.value == pytest.approx(truth, rel=1e-4)
    assert max(by_fft.low, by_panjer.low) <= truth <= min(by_fft.high, by_panjer.high)
