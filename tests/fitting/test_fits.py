"""Maximum likelihood against published fits, scipy's optimiser and closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from oprisk_lib import InputError, fit_frequency, fit_severity
from oprisk_lib.distributions import severity_from_spec
from oprisk_lib.fitting.fit import Flaw

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "fits.json").read_text("utf-8"))
TRUTHS = {
    "lognormal": {"mu": 7, "sigma": 1.8},
    "loglogistic": {"shape": 1.4, "scale": 900},
    "burr3": {"c": 1.6, "d": 0.7, "scale": 2000},
    "burr12": {"c": 1.8, "d": 0.8, "scale": 900},
    "beta_prime": {"a": 2.5, "b": 1.6, "scale": 700},
    "weibull": {"shape": 0.6, "scale": 2500},
    "gamma": {"shape": 1.8, "scale": 700},
    "lomax": {"shape": 1.7, "scale": 1500},
    "gpd": {"shape": 0.4, "scale": 1200},
}


def draw(family, size, threshold=0, seed=0):
    distribution = severity_from_spec({"family": family, **TRUTHS[family], "threshold": threshold})
    return distribution.isf(1 - np.random.default_rng(seed).random(size))


@pytest.mark.parametrize("case", REFERENCE["severity"], ids="{0[family]}-{0[threshold]}".format)
def test_published_danish_fit(case, danish):
    fit = fit_severity(danish, case["family"], case["threshold"])
    # The references are rounded to five and four decimals.
    assert {name: fit.params[name] for name in case["params"]} == pytest.approx(
        case["params"], abs=1e-5
    )
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert (fit.flaw is Flaw.ON_RIDGE) == ("ridge" in case.get("note", ""))


@pytest.mark.parametrize("case", REFERENCE["frequency"], ids="{0[name]}".format)
def test_published_count_fit(case):
    fit = fit_frequency(case["counts"], case["family"])
    assert fit.params == pytest.approx(case["params"], abs=5e-6)
    size, p = fit.params.values()
    assert fit.loglik == pytest.approx(stats.nbinom(size, p).logpmf(case["counts"]).sum())


@pytest.mark.parametrize("size", [400, 20_000])  # The larger is fitted on condensed amounts.
@pytest.mark.parametrize("family", TRUTHS)
def test_truncated_fit_is_the_maximum_and_recovers_the_truth(family, size):
    sample, truth = draw(family, size, threshold=200), TRUTHS[family]
    fit = fit_severity(np.append(sample, [5, 199.99]), family, 200)

    def loss(logs):
        params = dict(zip(truth, np.exp(logs).tolist(), strict=True))
        return (
            -severity_from_spec({"family": family, **params, "threshold": 200}).logpdf(sample).sum()
        )

    start = np.log(list(truth.values()))
    slow = optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-6})
    assert fit.size == size
    assert fit.loglik == pytest.approx(-slow.fun, abs=1e-3)
    if size > 400:
        for name, value in truth.items():
            assert abs(fit.params[name] - value) < 4 * fit.standard_errors[name]


def test_lognormal_has_its_closed_form():
    sample = draw("lognormal", 500)
    logs = np.log(sample)
    fit, sigma = fit_severity(sample, "lognormal"), logs.std()
    assert fit.params == pytest.approx({"mu": logs.mean(), "sigma": sigma})
    errors = {"mu": sigma / np.sqrt(500), "sigma": sigma / np.sqrt(1000)}
    assert fit.standard_errors == pytest.approx(errors, rel=1e-4)
    assert (fit.aic, fit.bic) == pytest.approx(
        (4 - 2 * fit.loglik, 2 * np.log(500) - 2 * fit.loglik)
    )


@pytest.mark.parametrize("factor", [1e-6, 1e3, 1e9])
@pytest.mark.parametrize("family", TRUTHS)
def test_fit_scales_with_the_currency_unit(family, factor):
    sample, q = draw(family, 2000, threshold=200), [0.5, 1e-5]
    plain, scaled = (fit_severity(sample * c, family, 200 * c) for c in (1, factor))
    assert scaled.distribution.isf(q) == pytest.approx(factor * plain.distribution.isf(q), rel=1e-5)


def test_mixture_that_closes_on_a_tied_amount_is_never_passed_as_sound():
    fit = fit_severity(np.append(draw("lognormal", 300), np.full(200, 50.0)), "mixture")
    assert fit.flaw is Flaw.COLLAPSED or min(c["sigma"] for c in fit.params["components"]) > 0.1
    assert np.isfinite(fit.loglik)


def test_fit_at_the_edge_of_its_family_is_flagged():
    assert fit_severity(np.linspace(1, 2, 200), "lomax").flaw in (Flaw.ON_BOUND, Flaw.ON_RIDGE)


@pytest.mark.parametrize(
    ("amounts", "family", "threshold", "message"),
    [
        ([1, 2, 3], "pareto1", 0, "Choose from"),
        ([1, 2, np.nan, 4], "gamma", 0, "missing or infinite: 1 of 4"),
        ([0, 1, 2, 3], "gamma", 0, "zero or negative"),
        ([1, 2, 3], "gamma", 3, "Lower the threshold"),
        ([5, 5, 5, 5], "gamma", 0, "no spread"),
        ([1, 2, 3], "gamma", -1, "threshold is -1"),
    ],
)
def test_unfit_amounts_are_refused(amounts, family, threshold, message):
    with pytest.raises(InputError, match=message):
        fit_severity(amounts, family, threshold)


def test_binomial_is_the_best_of_every_n():
    counts = np.random.default_rng(0).binomial(30, 0.5, 200)
    n = np.arange(counts.max(), 500)
    logliks = stats.binom(n, counts.mean() / n).logpmf(counts[:, None]).sum(axis=0)
    fit = fit_frequency(counts, "binomial")
    assert (fit.params["n"], fit.loglik) == pytest.approx((n[logliks.argmax()], logliks.max()))


@pytest.mark.parametrize(
    ("family", "counts", "flaw"),
    [
        ("binomial", [0, 1, 9, 20, 2], Flaw.OVERDISPERSED),
        ("negative_binomial", [4, 5, 5, 6, 5], Flaw.UNDERDISPERSED),
    ],
)
def test_wrong_dispersion_gives_the_poisson_limit_and_says_so(family, counts, flaw):
    fit = fit_frequency(counts, family)
    assert fit.flaw is flaw
    assert fit.loglik == pytest.approx(
        stats.poisson(np.mean(counts)).logpmf(counts).sum(), abs=1e-4
    )


def test_negative_binomial_errors_match_the_spread_of_refits():
    samples = np.random.default_rng(0).negative_binomial(4, 0.1, (6000, 500))
    fits = [fit_frequency(sample, "negative_binomial") for sample in samples]
    for name in ("size", "p"):
        stated = np.mean([fit.standard_errors[name] for fit in fits])
        # The spread is itself known to 1%, and exceeds the asymptotic error by about as much.
        assert stated == pytest.approx(np.std([fit.params[name] for fit in fits]), rel=0.05)


@pytest.mark.parametrize("counts", [[1, -1], [1.5, 2], [0, 0], []])
def test_unfit_counts_are_refused(counts):
    with pytest.raises(InputError):
        fit_frequency(counts, "poisson")


def test_mixture_keeps_its_order_and_its_errors_match_the_spread_of_refits():
    rng, fits = np.random.default_rng(0), []
    for _ in range(60):
        small = rng.random(4000) < 0.55
        amounts = rng.lognormal(np.where(small, 6.4, 7.9), np.where(small, 0.9, 1.9))
        fits.append(fit_severity(amounts, "mixture"))
    assert all(fit.estimates["mu 1"] < fit.estimates["mu 2"] for fit in fits)
    for name in fits[0].estimates:
        stated = np.mean([fit.standard_errors[name] for fit in fits])
        # The spread of 60 refits is itself known to 9%.
        assert stated == pytest.approx(np.std([fit.estimates[name] for fit in fits]), rel=0.3)
