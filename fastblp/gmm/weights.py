"""Weighting matrices. Ranks are judged on the scale of correlations, so the units of the moments do not matter.

    W = S^-

Efficient weights W are a generalized inverse of the moments' covariance S. Both are moments × moments. See Hansen,
"Large Sample Properties of Generalized Method of Moments Estimators".
"""

from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import ConvergenceError, SpecificationError, listing
from fastblp._linalg import positive_spectrum
from fastblp._types import Floats
from fastblp.gmm.problem import Problem


def rank(matrix: Floats) -> int:
    """The rank of a symmetric matrix without negative eigenvalues."""
    return len(positive_spectrum(matrix)[0])


def invert(covariance: Floats) -> tuple[Floats, int]:
    """A generalized inverse of the moments' covariance, and its rank."""
    if not np.isfinite(covariance).all():
        raise ConvergenceError("The covariance of the moments is not finite, so they cannot be weighted.")
    values, vectors, scales = positive_spectrum(covariance)
    factor = vectors / np.sqrt(values) / scales[:, None]
    return factor @ factor.T, len(values)


def in_order(given: Any, problem: Problem, argument: str) -> Any:
    """A moments × moments matrix. A table with labels is read by them, and anything else by position."""
    if not isinstance(given, pd.DataFrame) or not hasattr(problem, "moment_names"):
        return given
    names = list(problem.moment_names)
    for axis, labels in enumerate(given.axes):
        if labels.tolist() == names or labels.equals(pd.RangeIndex(len(labels))):
            continue
        if labels.has_duplicates or set(labels) != set(names):
            strays, absent = [x for x in labels if x not in names], [name for name in names if name not in labels]
            causes = [f"it has {listing(strays)}"] * bool(strays) + [f"it lacks {listing(absent)}"] * bool(absent)
            raise SpecificationError(
                f"The labels of {argument} are not this model's moments: {', and '.join(causes) or 'some repeat'}. "
                "To use it by position, pass its .to_numpy()."
            )
        given = given.take(labels.get_indexer(names), axis=axis)
    return given


def check_matrix(given: Any, problem: Problem) -> Floats:
    """A user's weighting matrix, as a symmetric copy."""
    given, size = in_order(given, problem, "weighting"), len(problem.affine)
    try:
        matrix: Floats = np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise SpecificationError("weighting must be '2sls', 'start', 'continuous' or a matrix of numbers.") from error
    if matrix.shape != (size, size):
        raise SpecificationError(f"weighting has shape {matrix.shape}, but {size} moments need ({size}, {size}).")
    if not np.isfinite(matrix).all() or not matrix.any():
        raise SpecificationError("The weighting matrix must be finite, and not all zero.")
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales[scales == 0] = 1.0
    scaled = matrix / np.outer(scales, scales)
    if np.abs(scaled - scaled.T).max() > 1e-6:
        raise SpecificationError("The weighting matrix is not symmetric.")
    if np.linalg.eigvalsh(scaled)[0] < -1e-8:
        raise SpecificationError("The weighting matrix has a negative eigenvalue, so the objective has no minimum.")
    return (matrix + matrix.T) / 2
