"""Keeps an equation's results from depending on how equivalent columns are written.

    z_k <- z_k - its fit on the instruments before it,    S <- S + s² Z'U U'Z / N

The first is for instruments Z, rows × moments, that are nearly collinear, as a calendar year and its square are: the
span stays, and so do the estimates, but weights keep their digits. The second is for combinations U of the terms whose
residuals the fit sets to zero in every cluster, as with a dummy for one row or one cluster. Their moments seem to have
no variance, and are given the mean one, s². That addition lies in the span of the Jacobian, so it moves no efficient
estimate. See Rao, "Unified Theory of Linear Estimation".
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from fastblp import _lapack
from fastblp._linalg import column_lengths
from fastblp._types import Flags, Floats, Integers
from fastblp.data.rank import clearly_independent
from fastblp.gmm.equations import Equation

# The sines of the angles, between a column and those before it, at which it is replaced by what it adds to them.
_DEPENDENT, _CLOSE = 1e-9, 1e-2
# A variance that is this part of the largest is rounding error.
_NO_VARIANCE = 1e-10


def conditioned(equation: Equation, excluded: Flags, blocks: Integers | None = None) -> Equation:
    """The equation, with each instrument that nearly repeats others in its block replaced by its residual on them.

    Exogenous terms come first, so that their span stays too. The order is by name, whatever that of the formula.
    """
    if not len(excluded) or clearly_independent(equation.instruments, equation.products):
        return equation
    names, instruments = equation.moment_names, np.array(equation.instruments, order="F")
    blocks = np.zeros(len(names), dtype=np.int64) if blocks is None else blocks
    order = sorted(
        range(len(names)), key=lambda k: (excluded[k], "[Intercept" not in names[k], len(names[k]), names[k])
    )
    for block in np.unique(blocks):
        basis, count = np.empty((len(instruments), np.sum(blocks == block)), order="F"), 0
        for column in (instruments[:, k] for k in order if blocks[k] == block):
            rest = column - basis[:, :count] @ (column @ basis[:, :count])
            rest -= basis[:, :count] @ (rest @ basis[:, :count])
            length, whole = np.linalg.norm(rest), np.linalg.norm(column)
            if length > _DEPENDENT * whole:
                basis[:, count], count = rest / length, count + 1
                if length < _CLOSE * whole:
                    column[:] = rest
    return replace(equation, instruments=instruments, rebased=True)


def filled(covariance: Floats, equations: Sequence[Equation], units: int) -> Floats:
    """The covariance of some equations' moments over so many clusters or observations, completed in place."""
    edges = [0, *accumulate(len(equation.moment_names) for equation in equations)]
    for equation, first, last in zip(equations, edges, edges[1:], strict=False):
        own = covariance[first:last, first:last]
        if not equation.cross.size or not np.isfinite(own).all() or _is_regular(own, equation):
            continue
        factor = equation.first_root
        design = factor @ equation.cross
        terms, spread = np.linalg.qr(design / column_lengths(design))[0], factor @ own @ factor.T
        variances, vectors = np.linalg.eigh(terms.T @ spread @ terms)
        empty = variances < _NO_VARIANCE * spread.trace()
        # With more terms than clusters, some combinations have no variance by mere counting.
        if empty.any() and np.sum(~empty) < units - 1 and empty.sum() < len(spread):
            lost = equation.products @ factor.T @ terms @ vectors[:, empty] / equation.observations
            own += spread.trace() / (len(spread) - empty.sum()) * lost @ lost.T
    return covariance


def _is_regular(covariance: Floats, equation: Equation) -> bool:
    if (factor := _lapack.cholesky(covariance)) is None:
        return False
    lengths = equation.products.diagonal()
    return bool((factor.diagonal() ** 2 / lengths).min() > 1e-8 * (covariance.diagonal() / lengths).max())
