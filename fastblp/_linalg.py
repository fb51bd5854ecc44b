"""Linear algebra whose answers do not depend on the units of the columns."""

import numpy as np

from fastblp import _lapack
from fastblp._types import Floats

_SINGULAR = 1e-13


def norms(matrix: Floats, axis: int) -> Floats:
    """``np.linalg.norm`` along an axis, without its checks and its copies."""
    vectors = matrix if axis else matrix.T
    return np.sqrt(np.vecdot(vectors, vectors))


def column_lengths(matrix: Floats) -> Floats:
    """The Euclidean length of each column, or one for a column of zeros."""
    lengths = norms(matrix, 0)
    lengths[lengths == 0] = 1.0
    return lengths


def scaled_pinv(matrix: Floats, rtol: float = 1e-15) -> tuple[Floats, Floats]:
    """``pinv(matrix / lengths)``, and the columns' lengths, by which the caller divides its rows."""
    lengths = column_lengths(matrix)
    left, values, right = _lapack.svd(matrix / lengths)
    rank = np.count_nonzero(values > rtol * values[0]) if len(values) else 0
    return right[:rank].T / values[:rank] @ left[:, :rank].T, lengths


def correlation_eigh(matrix: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues and vectors of ``matrix / outer(scales, scales)``, and those scales: the variances' roots."""
    scales = np.sqrt(variances)
    scales[scales == 0] = 1.0
    values, vectors = _lapack.eigh(matrix / (scales[:, None] * scales))
    return values, vectors, scales


def positive_spectrum(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Positive eigenvalues and their vectors after scaling to a unit diagonal, and the scales."""
    values, vectors, scales = correlation_eigh(matrix, np.maximum(matrix.diagonal(), 0.0))
    first = len(values) - np.count_nonzero(values > _SINGULAR * max(values[-1], 0.0)) if len(values) else 0
    return values[first:], vectors[:, first:], scales


def keeps_digits(factor: Floats, matrix: Floats, part: float) -> bool:
    """Whether each pivot of a Cholesky factor is more than this part of the matrix's own diagonal."""
    pairs = zip(factor.diagonal().tolist(), matrix.diagonal().tolist(), strict=True)
    return all(pivot * pivot > part * entry for pivot, entry in pairs)


def root(weights: Floats) -> Floats:
    """``R`` with ``R' R = weights`` and as many rows as the rank."""
    # The usual case, far from singular, needs no eigenvalues.
    if (factor := _lapack.cholesky(weights)) is not None and keeps_digits(factor, weights, 1e-5):
        return factor.T
    values, vectors, scales = positive_spectrum(weights)
    return (vectors * np.sqrt(values)).T * scales


def covariance_root(cov: Floats, variances: Floats | None = None) -> tuple[Floats, Floats]:
    """``R`` with ``R' R = cov`` and as many rows as the rank, and its right inverse.

    What is rounding error beside the ``variances``, by default the matrix's own, adds nothing to the rank.
    """
    values, vectors, scales = correlation_eigh(cov, np.maximum(cov.diagonal() if variances is None else variances, 0))
    kept = values > 1e-15
    roots = np.sqrt(values[kept])
    return (vectors[:, kept] * roots).T * scales, vectors[:, kept] / roots / scales[:, None]
