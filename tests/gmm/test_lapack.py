"""The short ways to LAPACK give what NumPy gives."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastblp import _lapack
from fastblp._linalg import scaled_pinv

SHAPES = [(1, 1), (6, 3), (3, 6), (5, 5), (4, 0), (0, 2), (70, 60)]


def matrices(shape):
    """One of full rank and, where there is room, one with a repeated column."""
    matrix = np.random.default_rng(0).normal(size=shape)
    return [matrix, matrix[:, [*range(shape[1] - 1), 0]]] if shape[1] > 1 else [matrix]


@pytest.mark.parametrize("shape", SHAPES)
def test_rectangular_matrices(shape):
    for matrix in matrices(shape):
        given = matrix.copy()
        for full in (False, True):
            found, expected = _lapack.svd(matrix, full=full), np.linalg.svd(matrix, full_matrices=full)
            assert [part.shape for part in found] == [part.shape for part in expected]
            assert_allclose(found[1], expected[1], atol=1e-12)
        inverse, lengths = scaled_pinv(matrix, 1e-12)
        assert_allclose(inverse, np.linalg.pinv(matrix / lengths, rtol=1e-12), atol=1e-10)
        basis = _lapack.completed_basis(matrix)
        assert_allclose(basis.T @ basis, np.eye(shape[0]), atol=1e-12)
        assert_allclose(np.tril(basis.T @ matrix, -1), 0, atol=1e-12)
        assert np.array_equal(matrix, given)


@pytest.mark.parametrize("size", [0, 1, 5, 60])
def test_symmetric_matrices(size):
    columns = np.random.default_rng(0).normal(size=(2 * size, size))
    matrix = np.asfortranarray(columns.T @ columns)
    assert_allclose(_lapack.cholesky(matrix), np.linalg.cholesky(matrix), atol=1e-12)
    assert_allclose(_lapack.inverse(matrix) @ matrix, np.eye(size), atol=1e-12)
    values, vectors = _lapack.eigh(np.tril(matrix))
    assert_allclose(values, np.linalg.eigvalsh(matrix))
    assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-11)


def test_failures_are_told():
    assert _lapack.cholesky(np.diag([1.0, -1.0])) is None
    for method, matrix in ((_lapack.inverse, np.ones((2, 2))), (_lapack.svd, np.full((2, 2), np.nan))):
        with pytest.raises(np.linalg.LinAlgError):
            method(matrix)


FIRST_FIT = """
import sys
import numpy as np
import threadpoolctl
import fastblp as fb
from fastblp import _lapack
from fastblp.kernels._machine import serial_blas

{preparation}
table = dict(market_ids=np.arange(60) // 3, x=np.sin(np.arange(60)), shares=0.2 + 0.05 * np.cos(np.arange(60)))
fb.BLP(table, linear="1 + x", endogenous=[]).fit()
print("scipy.linalg" in sys.modules)
with serial_blas():
    import scipy.linalg

    assert all(item["num_threads"] == 1 for item in threadpoolctl.threadpool_info()
               if item["user_api"] == "blas" and item.get("threading_layer") != "openmp")
assert scipy.linalg._flapack.dpotrf(4 * np.eye(1))[0] == _lapack.routines().dpotrf(4 * np.eye(1))[0] == 2
"""


@pytest.mark.parametrize(("preparation", "imported"), [("", False), ("_lapack._WRAPPERS += '_moved'", True)])
def test_a_first_fit_imports_scipy_linalg_only_if_its_wrappers_have_moved(preparation, imported, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    script = FIRST_FIT.format(preparation=preparation)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.stdout.split() == [str(imported)] and not done.returncode, done.stderr
