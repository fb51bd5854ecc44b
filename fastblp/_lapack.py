"""NumPy's factorizations, but straight from LAPACK for one small matrix: NumPy's checks take several times the work."""

import contextlib
import functools
import importlib.util
import os
import sys
from importlib.machinery import PathFinder
from typing import Any

import numpy as np

from fastblp._types import Floats

# With more entries the checks cost nothing, and NumPy gives LAPACK the room for its blocked methods.
_SMALL = 2500
_WRAPPERS = "scipy.linalg._flapack"


@functools.cache
def routines() -> Any:
    """SciPy's wrappers. Where they can be, they are loaded alone: all of ``scipy.linalg`` takes as long as 25 fits."""
    import scipy

    spec = PathFinder.find_spec(_WRAPPERS, [os.path.join(folder, "linalg") for folder in scipy.__path__])
    if spec is not None and spec.loader is not None and _WRAPPERS not in sys.modules:
        with contextlib.suppress(ImportError):
            wrappers = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(wrappers)
            sys.modules.pop(_WRAPPERS, None)  # or SciPy's own import would not attach it to its package
            return wrappers
    return importlib.import_module("scipy.linalg.lapack")


def _require(failed: int, cause: str) -> None:
    if failed:
        raise np.linalg.LinAlgError(cause)


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None unless the matrix is positive definite."""
    if not matrix.size:
        return matrix
    factor, failed = routines().dpotrf(matrix, lower=True)
    return None if failed else factor


def inverse(matrix: Floats) -> Floats:
    if not 0 < matrix.size <= _SMALL:
        return np.asarray(np.linalg.inv(matrix), dtype=float)
    *_, solution, failed = routines().dgesv(matrix, np.eye(len(matrix)))
    _require(failed, "Singular matrix")
    return solution


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Rising eigenvalues and their vectors, from the lower triangle."""
    if not 0 < matrix.size <= _SMALL:
        return np.linalg.eigh(matrix)
    values, vectors, failed = routines().dsyevd(matrix, lower=True)
    _require(failed, "Eigenvalues did not converge")
    return values, vectors


def svd(matrix: Floats, *, full: bool = False) -> tuple[Floats, Floats, Floats]:
    if not 0 < matrix.size <= _SMALL:
        return np.linalg.svd(matrix, full_matrices=full)
    left, values, right, failed = routines().dgesdd(matrix, full_matrices=full)
    _require(failed, "SVD did not converge")
    return left, values, right


def completed_basis(matrix: Floats) -> Floats:
    """The square Q of the QR factorization."""
    rows, columns = matrix.shape
    if not 0 < columns <= rows or rows**2 > _SMALL:
        return np.asarray(np.linalg.qr(matrix, mode="complete")[0], dtype=float)
    square = np.zeros((rows, rows), order="F")
    square[:, :columns], factors, *_ = routines().dgeqrf(matrix)
    return routines().dorgqr(square, factors)[0]
