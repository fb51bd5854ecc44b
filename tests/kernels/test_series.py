"""The loops of a power series equal NumPy's polynomials."""

import numpy as np
import pytest
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose

from fastblp.kernels._series import evaluate, power_sums


@pytest.mark.parametrize("groups", [0, 1, 15, 16, 37])
def test_power_sums_equal_a_vandermonde_product(groups):
    weights, ratios = np.random.default_rng(0).uniform(0, 1, (2, groups))
    assert_allclose(power_sums(weights, ratios, 49), weights @ polynomial.polyvander(ratios, 48), rtol=1e-13)


def test_each_point_has_its_own_panels_series():
    rng = np.random.default_rng(0)
    coefficients, panels, points = rng.normal(size=(4, 47, 3)), rng.integers(4, size=9), rng.uniform(-1, 1, 9)
    expected = [polynomial.polyval(point, coefficients[panel]) for panel, point in zip(panels, points, strict=True)]
    assert_allclose(evaluate(coefficients, panels, points).T, expected, atol=1e-13)


def test_arrays_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="differ in length"):
        power_sums(np.ones(2), np.ones(3), 5)
    with pytest.raises(ValueError, match="do not match"):
        evaluate(np.ones((1, 5, 2)), np.zeros(1, dtype=np.int64), np.ones(1))
    with pytest.raises(ValueError, match="no panel 1"):
        evaluate(np.ones((1, 5, 3)), np.ones(1, dtype=np.int64), np.ones(1))
