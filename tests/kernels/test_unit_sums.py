"""Sums by unit equal a product with the units' dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastblp.gmm.clusters import unit_sums


@pytest.mark.parametrize("width", [0, 1, 8, 19])
@pytest.mark.parametrize("layout", ["C", "F", "strided"])
@pytest.mark.parametrize("runs", [[1] * 50, [1, 7, 8, 9, 2, 11, 12], [3, 600, 256]], ids=["mixed", "short", "long"])
def test_sums_equal_a_product_with_dummies(width, layout, runs):
    rng, rows = np.random.default_rng(0), sum(runs)
    codes = np.append(6, rng.integers(7, size=len(runs) - 1)).repeat(runs)
    weights, centres = rng.normal(size=2 * rows)[::2], rng.normal(size=width)
    columns = rng.normal(size=(2 * rows, 2 * width))[::-2, ::2]
    columns = columns if layout == "strided" else np.array(columns, order=layout)
    columns.flags.writeable = False
    dummies = (codes == np.arange(9)[:, None]) * weights
    assert_allclose(unit_sums(codes, columns, weights), dummies[:7] @ columns, atol=1e-13)
    assert_allclose(unit_sums(codes, columns, weights, 9, centres), dummies @ (columns - centres), atol=1e-13)


def test_arrays_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="code -1"):
        unit_sums(np.array([0, -1]), np.ones((2, 1)), np.ones(2))
    with pytest.raises(ValueError, match="differ in length"):
        unit_sums(np.array([0, 1]), np.ones((3, 1)), np.ones(2))
