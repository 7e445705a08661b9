"""Each distribution against scipy's own implementation, or against plain integration."""

import numpy as np
import pytest
from scipy import integrate, stats

from oprisk_lib import InputError
from oprisk_lib.distributions import frequency_from_spec, severity_from_spec


class LogOf:
    """The distribution of an amount whose logarithm follows one of scipy's."""

    def __init__(self, distribution):
        self.distribution = distribution

    def isf(self, q):
        return np.exp(self.distribution.isf(q))

    def logpdf(self, x):
        return self.distribution.logpdf(np.log(x)) - np.log(x)

    def mean(self):
        return np.inf


TWINS = {
    "lognormal": lambda a, b, s: ({"mu": np.log(s), "sigma": a}, stats.lognorm(a, scale=s)),
    "loglogistic": lambda a, b, s: ({"shape": a, "scale": s}, stats.fisk(a, scale=s)),
    "burr3": lambda a, b, s: ({"c": a, "d": b, "scale": s}, stats.burr(a, b, scale=s)),
    "burr12": lambda a, b, s: ({"c": a, "d": b, "scale": s}, stats.burr12(a, b, scale=s)),
    "beta_prime": lambda a, b, s: ({"a": a, "b": b, "scale": s}, stats.betaprime(a, b, scale=s)),
    "weibull": lambda a, b, s: ({"shape": a, "scale": s}, stats.weibull_min(a, scale=s)),
    "gamma": lambda a, b, s: ({"shape": a, "scale": s}, stats.gamma(a, scale=s)),
    "lomax": lambda a, b, s: ({"shape": a, "scale": s}, stats.lomax(a, scale=s)),
    "gpd": lambda a, b, s: (
        {"shape": a / 2 - 0.7, "scale": s, "threshold": b * s},
        stats.genpareto(a / 2 - 0.7, b * s, s),
    ),
    "exponential": lambda a, b, s: ({"scale": s}, stats.expon(scale=s)),
    "pareto": lambda a, b, s: ({"shape": a, "scale": s}, stats.pareto(a, scale=s)),
    # So far from zero that scipy's distribution is positive too.
    "gumbel": lambda a, b, s: (
        {"location": (4 + a) * s, "scale": s},
        stats.gumbel_r((4 + a) * s, s),
    ),
    "log_gamma": lambda a, b, s: (
        {"shape": a + 0.5, "rate": b / 4, "scale": s},
        LogOf(stats.gamma(a + 0.5, np.log(s), 4 / b)),
    ),
    "log_t": lambda a, b, s: (
        {"mu": np.log(s), "sigma": a, "df": 15 + b},
        LogOf(stats.t(15 + b, np.log(s), a)),
    ),
}


def twins(family, seed):
    rng = np.random.default_rng(seed)
    params, twin = TWINS[family](*rng.uniform(0.6, 3.6, 2), 10 ** rng.uniform(-3, 6))
    return {"family": family, **params}, twin


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", TWINS)
def test_family_matches_scipy(family, seed):
    spec, twin = twins(family, seed)
    distribution, q = severity_from_spec(spec), np.array([0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6])
    x = twin.isf(q)
    assert distribution.isf(q) == pytest.approx(x, rel=1e-7)
    assert distribution.sf(x) == pytest.approx(q, rel=1e-7)
    assert distribution.logpdf(x) == pytest.approx(twin.logpdf(x), rel=1e-7)
    assert distribution.spec() == spec
    assert (distribution.sf(0.0), distribution.pdf(-1.0)) == (1, 0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", TWINS)
def test_partial_mean_is_the_integral_of_the_density(family, seed):
    spec, twin = twins(family, seed)
    distribution, (low, high) = severity_from_spec(spec), twin.isf([0.7, 0.01])
    with np.errstate(invalid="ignore"):
        mean = twin.mean()
    if not np.isfinite(mean):
        assert distribution.mean() == distribution.mean_above(high) == np.inf
        return
    between = integrate.quad(lambda x: x * twin.pdf(x), low, high, epsabs=0)[0]
    assert distribution.mean() == pytest.approx(mean, rel=1e-9)
    assert distribution.mean_above(low) - distribution.mean_above(high) == pytest.approx(
        between, rel=1e-7
    )


@pytest.mark.parametrize(("family", "d"), [("burr3", 1.5e-3), ("burr12", 2.5e-3)])
@pytest.mark.parametrize("x", [0.01, 0.4, 0.6, 0.99, 1.5, 3])
def test_partial_mean_of_a_burr_that_has_become_a_power_distribution(family, d, x):
    """Small samples drive a fit there, where (x / scale)^c leaves the range of a float."""
    distribution = severity_from_spec({"family": family, "c": 1000, "d": d, "scale": 1})
    between = integrate.quad(distribution.sf, x, 4, points=[0.98, 1, 1.02], epsabs=1e-13)[0]
    expected = between + x * distribution.sf(x) - 4 * distribution.sf(4)
    assert distribution.mean_above(x) - distribution.mean_above(4) == pytest.approx(
        expected, rel=1e-8, abs=1e-12
    )


@pytest.mark.parametrize("family", sorted(set(TWINS) - {"gpd"}))
def test_far_tail_inverts(family):
    distribution, q = severity_from_spec(twins(family, 0)[0]), 10.0 ** -np.arange(6, 31, 4)
    assert distribution.sf(distribution.isf(q)) == pytest.approx(q, rel=1e-8, abs=0)


def test_pareto_of_shape_zero_is_exponential():
    distribution = severity_from_spec({"family": "gpd", "shape": 0, "scale": 2})
    assert (
        distribution.sf(3.0),
        distribution.isf(np.exp(-4)),
        distribution.mean(),
    ) == pytest.approx((np.exp(-1.5), 8, 2))


def test_truncated_lognormal_matches_a_truncated_normal():
    distribution = severity_from_spec(
        {"family": "lognormal", "mu": 1, "sigma": 2, "threshold": 5, "upper": 900}
    )
    twin = stats.truncnorm((np.log(5) - 1) / 2, (np.log(900) - 1) / 2, 1, 2)
    x = np.array([5.5, 20, 800])
    assert distribution.sf(x) == pytest.approx(twin.sf(np.log(x)))
    assert distribution.isf(distribution.sf(x)) == pytest.approx(x)
    assert distribution.pdf(x) == pytest.approx(twin.pdf(np.log(x)) / x)
    assert distribution.mean() == pytest.approx(twin.expect(np.exp), rel=1e-8)
    assert distribution.sf([1, 1000]).tolist() == [1, 0]


def test_truncated_lomax_is_a_generalised_pareto():
    lomax = severity_from_spec({"family": "lomax", "shape": 2, "scale": 3, "threshold": 5})
    assert lomax.isf([0.5, 1e-9]) == pytest.approx(stats.genpareto(0.5, 5, 4).isf([0.5, 1e-9]))
    assert lomax.mean() == pytest.approx(5 + 4 / 0.5)


def test_mixture_weights_its_components():
    parts = [(0.3, 0, 0.5), (0.7, 6, 2)]
    components = [{"weight": w, "family": "lognormal", "mu": m, "sigma": s} for w, m, s in parts]
    distribution, q = (
        severity_from_spec({"family": "mixture", "components": components}),
        [0.9, 0.69, 1e-12],
    )
    x = distribution.isf(q)
    survival = sum(w * stats.norm(m, s).sf(np.log(x)) for w, m, s in parts)
    assert survival == pytest.approx(q, rel=1e-10, abs=0)
    assert distribution.mean() == pytest.approx(sum(w * np.exp(m + s * s / 2) for w, m, s in parts))


def test_splice_on_an_empirical_body():
    spec = {
        "family": "splice",
        "tail_weight": 0.2,
        "body": {"family": "empirical", "amounts": [1, 2, 2, 7]},
        "tail": {"family": "gpd", "shape": 0.5, "scale": 4, "threshold": 10},
    }
    distribution = severity_from_spec(spec)
    assert distribution.sf([0.5, 1, 2, 8, 18]) == pytest.approx([1, 0.8, 0.4, 0.2, 0.05])
    assert distribution.isf([0.9, 0.5, 0.3, 0.05]) == pytest.approx([1, 2, 7, 18])
    assert distribution.mean() == pytest.approx(0.8 * 3 + 0.2 * 18)
    assert distribution.spec() == spec


@pytest.mark.parametrize("location", [-200, -25, -3, 1])
def test_gumbel_is_conditional_on_a_positive_amount(location):
    distribution = severity_from_spec({"family": "gumbel", "location": location, "scale": 2})
    twin, x = stats.gumbel_r(location, 2), np.array([0.01, 1, 30])
    assert distribution.sf(x) == pytest.approx(twin.sf(x) / twin.sf(0), rel=1e-10, abs=0)
    assert distribution.pdf(x) == pytest.approx(twin.pdf(x) / twin.sf(0), rel=1e-10, abs=0)
    assert distribution.isf(distribution.sf(x)) == pytest.approx(x)
    area = integrate.quad(lambda x: twin.sf(x) / twin.sf(0), 0, 100)[0]
    assert distribution.mean() == pytest.approx(area, rel=1e-9)


def test_smoothed_distribution_joins_the_midpoints_of_the_jumps():
    # The midpoints are 1/8 at 10, 1/2 at 16 and 7/8 at 40, so the lines run on to 8 and 48.
    spec = {"family": "smoothed", "amounts": [10, 16, 16, 40]}
    distribution = severity_from_spec(spec)
    assert distribution.cdf([7, 8, 10, 13, 40, 48]) == pytest.approx(
        [0, 0, 1 / 8, 5 / 16, 7 / 8, 1]
    )
    assert distribution.isf([1, 0.5, 0.25, 0]) == pytest.approx([8, 16, 32, 48])
    assert distribution.pdf([7, 9, 45, 50]) == pytest.approx([0, 1 / 16, 1 / 64, 0])
    assert (distribution.mean(), distribution.mean_above(16)) == pytest.approx(
        (12 / 2 + 32 / 2, 32 / 2)
    )
    limited = spec | {"threshold": 10, "upper": 44}
    inside = severity_from_spec(limited)
    assert inside.sf([9.99, 10, 42, 44]) == pytest.approx([1, 7 / 8, 1 / 16, 0])
    assert inside.mean() == pytest.approx((10 + 3 * 13 + 3 * 28 + 42) / 8)
    assert (distribution.spec(), inside.spec()) == (spec, limited)
    assert severity_from_spec({"family": "smoothed", "amounts": [5, 5]}).mean() == pytest.approx(5)


def test_affine_lognormal_is_scipys_with_a_location():
    inner = {"family": "lognormal", "mu": 0, "sigma": 1.5}
    spec = {"family": "affine", "factor": 3, "shift": 20, "law": inner}
    distribution, twin, x = (
        severity_from_spec(spec),
        stats.lognorm(1.5, 20, 3),
        np.array([5, 21, 900]),
    )
    assert distribution.sf(x) == pytest.approx(twin.sf(x))
    assert distribution.pdf(x) == pytest.approx(twin.pdf(x))
    assert distribution.isf([0.9, 1e-9]) == pytest.approx(twin.isf([0.9, 1e-9]))
    assert distribution.mean() == pytest.approx(twin.mean())
    assert distribution.mean_above(50) == pytest.approx(twin.expect(lb=50))
    assert distribution.spec() == spec


def test_affine_keeps_every_atom_on_its_own_side():
    amounts = np.random.default_rng(0).lognormal(0, 2, 1000)
    inner = {"family": "empirical", "amounts": amounts.tolist()}
    distribution = severity_from_spec(
        {"family": "affine", "factor": 1.1, "shift": 70.3, "law": inner}
    )
    assert distribution.sf(70.3 + 1.1 * np.sort(amounts)) == pytest.approx(
        np.arange(999, -1, -1) / 1000
    )


@pytest.mark.parametrize("weight", [0, 0.3, 1])
@pytest.mark.parametrize("shape", [0.8, 2.5])
def test_blend_weights_the_two_distributions_above_its_threshold(weight, shape):
    inside, outside = stats.lomax(shape, scale=2), stats.genpareto(0.3, 10, 40)
    spec = {
        "family": "blend",
        "threshold": 10,
        "weight": weight,
        "internal": {"family": "lomax", "shape": shape, "scale": 2},
        "external": {"family": "gpd", "shape": 0.3, "scale": 40, "threshold": 10},
    }
    distribution, x, share = (
        severity_from_spec(spec),
        np.array([1, 9.9, 10.1, 300, 1e6]),
        inside.sf(10),
    )
    survival = np.where(
        x < 10, inside.sf(x), (1 - weight) * inside.sf(x) + weight * share * outside.sf(x)
    )
    assert distribution.sf(x) == pytest.approx(survival, rel=1e-12, abs=0)
    assert distribution.logsf(x) == pytest.approx(np.log(survival))
    assert distribution.isf(survival) == pytest.approx(x)
    assert distribution.pdf(x) == pytest.approx(
        (distribution.sf(x * 0.9999) - distribution.sf(x * 1.0001)) / (0.0002 * x)
    )
    below = integrate.quad(lambda x: x * inside.pdf(x), 0, 10)[0]
    own = (1 - weight) * (inside.mean() - below) if weight < 1 else 0
    assert distribution.mean() == pytest.approx(
        below + own + weight * share * outside.mean(), rel=1e-8
    )
    assert distribution.spec() == spec


COUNTS = [
    ({"family": "poisson", "rate": 3.5}, stats.poisson(3.5)),
    ({"family": "negative_binomial", "size": 1.7, "p": 0.3}, stats.nbinom(1.7, 0.3)),
    ({"family": "binomial", "n": 9, "p": 0.4}, stats.binom(9, 0.4)),
    ({"family": "geometric", "p": 0.25}, stats.geom(0.25, loc=-1)),
    (
        {"family": "empirical", "counts": [0, 3, 3, 8]},
        stats.rv_discrete(values=([0, 3, 8], [0.25, 0.5, 0.25])),
    ),
    (
        {"family": "multiplied", "factor": 5, "law": {"family": "binomial", "n": 2, "p": 0.5}},
        stats.rv_discrete(values=([0, 5, 10], [0.25, 0.5, 0.25])),
    ),
]


@pytest.mark.parametrize(("spec", "twin"), COUNTS, ids=[spec["family"] for spec, _ in COUNTS])
def test_distribution_of_counts_matches_scipy(spec, twin):
    distribution, k, z = (
        frequency_from_spec(spec),
        np.arange(200),
        np.array([0.9j, 0.95 - 0.2j, 0, 1]),
    )
    assert np.exp(distribution.logpmf(k)) == pytest.approx(twin.pmf(k))
    assert distribution.sf(k) == pytest.approx(twin.sf(k))
    assert (distribution.mean(), distribution.variance()) == pytest.approx(
        (twin.mean(), twin.var())
    )
    assert distribution.pgf(z - 1, 4) == pytest.approx((z[:, None] ** k @ twin.pmf(k)) ** 4)
    assert distribution.spec() == spec
    years = distribution.sample(np.random.default_rng(0), 100_000, 12)
    assert abs(years.mean() - 12 * twin.mean()) < 4 * np.sqrt(12 * twin.var() / len(years))
    assert years.var() == pytest.approx(12 * twin.var(), rel=0.025)  # Five standard errors.


@pytest.mark.parametrize("spec", [spec for spec, _ in COUNTS[:4]])
def test_thinning_undoes_the_scaling_for_a_threshold(spec):
    distribution, shift = frequency_from_spec(spec), np.array([-0.3 + 0.2j])
    assert distribution.before_thinning(0.6).pgf(0.6 * shift, 1) == pytest.approx(
        distribution.pgf(shift, 1)
    )


LOGNORMAL = {"family": "lognormal", "mu": 0, "sigma": 1}
BLEND = {"family": "blend", "threshold": 5, "weight": 0.5} | dict.fromkeys(
    ("internal", "external"), LOGNORMAL
)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"family": "lognormall"}, "Did you mean 'lognormal'"),
        ({"mu": 0}, "severity.family is missing"),
        (LOGNORMAL | {"sigma": -1}, "severity.sigma is -1"),
        (LOGNORMAL | {"sigma": True}, "severity.sigma: give a number"),
        (LOGNORMAL | {"mu": float("nan")}, "finite"),
        (LOGNORMAL | {"sigm": 1}, "Unknown key severity.sigm. Did you mean 'sigma'"),
        (LOGNORMAL | {"threshold": 9, "upper": 3}, "no probability"),
        ({"family": "mixture", "components": [LOGNORMAL | {"weight": 0.5}]}, "add to 0.5"),
        ({"family": "mixture", "components": [LOGNORMAL]}, "components.0.weight is missing"),
        ({"family": "splice", "tail_weight": 0.1, "body": LOGNORMAL, "tail": LOGNORMAL}, "'upper'"),
        ({"family": "affine", "shift": -1, "law": LOGNORMAL}, "severity.shift is -1"),
        ({"family": "affine", "law": {"family": "gamma"}}, "severity.law.shape is missing"),
        ({"family": "smoothed", "amounts": [1, 9], "upper": 5}, "from 1 to 9, outside"),
        (BLEND, "external starts at 0, under the blend's threshold of 5"),
        (BLEND | {"weight": 1.5}, "severity.weight is 1.5"),
    ],
)
def test_impossible_distribution_is_refused_by_name(spec, message):
    with pytest.raises(InputError, match=message):
        severity_from_spec(spec)
