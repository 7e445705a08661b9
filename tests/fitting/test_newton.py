"""The search ends at the minimum, and not merely where rounding stops it."""

import numpy as np
import pytest
from scipy.optimize import minimize

from oprisk_lib import fit_severity
from oprisk_lib.fitting import newton


@pytest.mark.parametrize("seed", range(10))
def test_a_lognormal_and_its_errors_are_those_of_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    mu, sigma = rng.uniform(-3, 12), rng.uniform(0.2, 3)
    size = rng.integers(20, 2000)
    logs = rng.normal(mu, sigma, size)
    fit = fit_severity(np.exp(logs), "lognormal")
    assert fit.params == pytest.approx({"mu": logs.mean(), "sigma": logs.std()}, abs=1e-9)
    errors = {"mu": logs.std() / size**0.5, "sigma": logs.std() / (2 * size) ** 0.5}
    assert fit.standard_errors == pytest.approx(errors, rel=2e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_narrow_valley_is_followed_to_a_bound_and_along_it(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    hessian, centre = (
        turn @ np.diag([1e-4, 1, 10]) @ turn.T,
        8 * turn[:, 0] + rng.normal(size=3) / 9,
    )

    def bowl(points, rows=None):
        return np.einsum("...i,ij,...j", points - centre, hessian, points - centre) / 2

    low, high = np.full(3, -2.0), np.full(3, 2.0)
    found = newton.minimise(bowl, rng.uniform(-2, 2, (30, 3)), low, high, 1e-13, 40)
    exact = minimize(
        bowl,
        np.zeros(3),
        jac=lambda point: hessian @ (point - centre),
        bounds=[(-2, 2)] * 3,
        method="SLSQP",
        tol=1e-15,
    )
    assert found.values == pytest.approx(exact.fun, abs=1e-6)
