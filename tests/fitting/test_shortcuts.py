"""The bootstrap's quick ways give what the plain ones do."""

import numpy as np
import pytest
from scipy import stats

from oprisk_lib.fitting.likelihood import interpolate, likelihood_of


def test_interpolation_on_an_even_grid_is_numpys():
    grid = np.linspace(-20, 40, 6001)
    x = np.append(np.random.default_rng(0).normal(0, 20, 100_000), [-np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(interpolate(x, grid, grid**3), np.interp(x, grid, grid**3))


@pytest.mark.parametrize("threshold", [0, 100])
def test_gamma_replicates_have_scipys_survival(threshold):
    amounts = np.geomspace(100, 1e5, 300)[None]
    likelihood = likelihood_of("gamma", amounts[0], threshold, np.inf)
    points = np.array([[-7, 3], [-7, -1], [-2, 0], [0, -2], [3, -3]], float)
    shape, scale = likelihood.parameters(points).values()
    law = stats.gamma(shape, scale=scale)
    expected = law.logsf(amounts) - law.logsf(threshold)
    np.testing.assert_allclose(likelihood.logsf(points, amounts), expected, 1e-9, 1e-10)
