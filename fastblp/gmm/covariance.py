"""Covariances of moments and of estimates.

    S = (1 / N) sum_c h_c h_c',    h_c = sum over the rows i of cluster c of (g_i - mean g)

Contributions g are N × moments, and without clusters each row is its own. `sensitivity` inverts the weighted Jacobian,
moments × parameters, in the directions that are identified. Two-way clusters follow Cameron, Gelbach and Miller,
"Robust Inference with Multiway Clustering".
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from fastblp import _lapack
from fastblp._checks import check_option
from fastblp._errors import DataError, SpecificationError
from fastblp._linalg import correlation_eigh, norms
from fastblp._types import Flags, Floats, Integers
from fastblp.data.ids import crossed
from fastblp.data.mixed import MixedMatrix
from fastblp.gmm.clusters import unit_sums
from fastblp.gmm.problem import CovarianceKind, CovarianceOptions

# Rows are centred a block at a time, which stays in the cache and needs no copy of the whole.
_BLOCK_ROWS = 4096
# A direction is flat if the columns cancel to this part of their length...
_COLLINEAR = 1e-8
# ...or if a change that matters moves the moments by this part of their sampling error.
_IMPERCEPTIBLE = 1e-4


def covariance_options(covariance: Any, cluster: Any) -> CovarianceOptions:
    """The user's ``covariance=`` and ``cluster=``, checked."""
    if isinstance(covariance, str) and covariance in ("cluster", "clustered"):
        raise SpecificationError("For clustered errors, leave covariance='robust' and name the column in cluster=.")
    check_option("covariance", covariance, CovarianceKind)
    columns = () if cluster is None else tuple(cluster) if isinstance(cluster, list | tuple) else (cluster,)
    if len(columns) > 2 or not all(isinstance(column, Hashable) for column in columns):
        raise SpecificationError("cluster must be the name of a column, or a list of at most two names.")
    if columns and covariance == "unadjusted":
        raise SpecificationError("Unadjusted errors cannot be clustered. Drop covariance='unadjusted' or cluster=.")
    return CovarianceOptions(covariance, columns)


def moment_covariance(contributions: Floats, clusters: Sequence[Integers] = ()) -> Floats:
    """N times the covariance of the mean of N rows of contributions: centred, with no small-sample factor.

    ``clusters`` holds up to two arrays of codes from zero. Two-way clustering follows Cameron, Gelbach and Miller,
    "Robust Inference with Multiway Clustering".
    """
    if isinstance(contributions, MixedMatrix) and not len(clusters):
        return contributions.covariance()
    rows, size = contributions.shape
    mean = np.ones(rows) @ contributions / rows
    if not len(clusters):
        total = np.zeros((size, size))
        for first in range(0, rows, _BLOCK_ROWS):
            block = contributions[first : first + _BLOCK_ROWS] - mean
            total += block.T @ block
        return total / rows

    def one_way(codes: Integers) -> Floats:
        if codes.min() == codes.max():
            raise DataError("All rows are in one cluster, which leaves nothing to estimate a covariance from.")
        sums = unit_sums(codes, contributions, centres=mean)
        return sums.T @ sums / rows

    if len(clusters) == 1 or not size:
        return one_way(clusters[0])
    both = one_way(clusters[0]) + one_way(clusters[1])
    total = both - one_way(crossed(*clusters))
    # A difference can have negative eigenvalues. They are zeroed on a common scale, so units do not affect the repair.
    values, vectors, scales = correlation_eigh(total, np.diag(both))
    if values[0] >= 0:
        return total
    factor = vectors * np.sqrt(np.maximum(values, 0.0)) * scales[:, None]
    return factor @ factor.T


@dataclass(frozen=True)
class Sensitivity:
    """A weighted Jacobian, inverted in the directions that the moments identify."""

    #: The generalized inverse: parameters × weighted moments.
    inverse: Floats
    #: An orthonormal basis of what the parameters can do to the weighted moments.
    basis: Floats
    #: The parameters that take part in a flat direction.
    flat: Flags

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])


def sensitivity(jacobian: Floats, sizes: Floats, noise: float) -> Sensitivity:
    """Invert the Jacobian of weighted moments whose sampling error is about ``noise``.

    ``sizes`` holds a change that matters for each parameter.
    """
    rows, columns = jacobian.shape
    if not rows or not columns:
        return Sensitivity(np.zeros((columns, rows)), np.zeros((rows, 0)), np.ones(columns, bool))
    lengths = norms(jacobian, 0)
    noise = max(noise, 1e-7 * median((lengths * sizes).tolist()), 1e-150)
    units = np.maximum(lengths, _IMPERCEPTIBLE / _COLLINEAR * noise / sizes)
    left, values, right = _lapack.svd(jacobian / units, full=rows < columns)
    kept = int(np.count_nonzero(values > _COLLINEAR))
    flat = np.zeros(columns, bool)
    if kept < columns:
        # A direction that is only nearly flat leans on all the other parameters by about this much.
        lean = 30 * values[kept] / values[kept - 1] if 0 < kept < len(values) else 0.0
        flat = np.linalg.norm(right[kept:], axis=0) > np.clip(lean, 1e-6, 1e-2)
    inverse = (right[:kept].T / values[:kept] / units[:, None]) @ left[:, :kept].T
    return Sensitivity(inverse, left[:, :kept], flat)
