"""The residuals' second derivatives, learned from the Jacobians at the points that a search has tried.

    J_m(x + s) - J_m(x) ≈ H_m s

J_m is residual m's row of the Jacobian. The symmetric H_m, together residuals × parameters × parameters, are fitted to
these secant equations over several steps s by least squares.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastblp import _lapack
from fastblp._linalg import scaled_pinv
from fastblp._types import Floats
from fastblp.gmm.objective import Objective

#: So many of the latest points count.
MEMORY = 20
# The weight of what was believed before, where the nearest point has one.
_INERTIA = 0.02


@dataclass(frozen=True)
class Curvature:
    """What one search learned: a head start for one under other weights."""

    derivatives: Floats
    #: What turned moments into those residuals.
    root: Floats

    def under(self, objective: Objective) -> Floats:
        """The second derivatives of another objective's residuals."""
        # Equal column lengths keep the units of the moments out of the pseudo-inverse.
        inverse, lengths = scaled_pinv(self.root)
        change = objective.projection / lengths @ inverse
        return (change @ self.derivatives.reshape(len(self.derivatives), -1)).reshape(-1, *self.derivatives.shape[1:])


def positive_metric(gauss_newton: Floats, bend: Floats) -> Floats:
    """The Hessian, with the residuals' own part turned upwards. Plain distance doubles the steps on hard problems."""
    values, vectors, _ = _lapack.routines().dsyev(bend)
    values = np.abs(values)
    values += 1e-9 * sum(gauss_newton.diagonal().tolist() + values.tolist()) / len(values) + 1e-100
    return gauss_newton + (vectors * values).dot(vectors.T)


def refit(derivatives: Floats, steps: Floats, changes: Floats, metric: Floats, near: float) -> None:
    """Adjust the derivatives (residuals × parameters × parameters) to how the slopes change over several steps.

    This is least squares among symmetric matrices, with lengths taken in ``metric``. A secant's error grows with its
    step, so longer ones weigh less, from the length ``near`` on. The normal equations are Lyapunov's, and fall apart
    in the eigenvectors of the weighted steps.
    """
    size, rank = len(metric), min(steps.shape)
    squares = [square or math.inf for square in np.vecdot(steps.dot(metric), steps).tolist()]
    reach = max(near * near, min(squares))
    weighted = steps.T * [min(reach / square, 1.0) / square for square in squares]
    values, vectors, failed = _lapack.routines().dsygv(weighted.dot(steps), metric, itype=2)
    if failed:
        return
    duals = metric.dot(vectors).T
    mixes = duals[-rank:].dot(weighted)
    errors = mixes.dot(changes.reshape(len(steps), -1)) - mixes.dot(steps).dot(derivatives.reshape(-1, size).T)
    errors = errors.reshape(-1, size).dot(vectors).reshape(rank, -1, size)
    errors /= values[-rank:, None, None] + (values + _INERTIA)
    half = errors.reshape(-1, size).dot(duals).reshape(rank, -1).T.dot(duals[-rank:]).reshape(derivatives.shape)
    derivatives += half
    derivatives += half.transpose(0, 2, 1)


def secant_change(step: Floats, error: Floats, dual: Floats) -> Floats:
    """With its transpose, the least matrix that turns ``step`` into ``error``. ``dual`` is the metric times it."""
    dual = dual / (dual @ step)
    return np.outer(error - (error @ step) * dual / 2, dual)
