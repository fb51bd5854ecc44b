"""Products by blocks equal the dense ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastblp.gmm.stacked import Stacked


@pytest.mark.parametrize(("count", "common", "blocks"), [(9, 0, 9), (9, 2, 9), (9, 40, 0), (3, 2, 0)])
def test_products_equal_the_dense_ones(count, common, blocks):
    rng = np.random.default_rng(0)
    kinds = rng.integers(count, size=200)
    own = [rng.normal(size=200) * (kinds == kind) for _ in range(3) for kind in range(count)]
    instruments = np.column_stack([*rng.normal(size=(common, 200)), *own, np.zeros(200)])
    stacked, series = Stacked(instruments, kinds), rng.normal(size=(4, 200))
    assert len(stacked.blocks) == blocks
    assert_allclose(stacked.weigh(series), series @ instruments, atol=1e-12)
    assert_allclose(stacked.weigh(series[0]), series[0] @ instruments, atol=1e-12)
    assert_allclose(stacked.times(series.T), instruments.T @ series.T, atol=1e-12)
    assert_allclose(stacked.products(), instruments.T @ instruments, atol=1e-12)
    coefficients = rng.normal(size=(instruments.shape[1], 2))
    assert_allclose(stacked.combine(coefficients), instruments @ coefficients, atol=1e-12)
    observations = np.array([np.sum(kinds[:row] == kind) for row, kind in enumerate(kinds)])
    members = observations == np.arange(90)[:, None]
    assert_allclose(stacked.sums(observations, 90, series[0]), members * series[0] @ instruments, atol=1e-12)
