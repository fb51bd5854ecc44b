"""The GMM objective as a sum of squares in the searched parameters, with the linear ones concentrated out.

    N g'Wg = |r|²,    r = sqrt(N) R g,    R'R = W

The moments g are linear in the concentrated parameters, which least squares therefore gives at each value of the
others. The residuals r have as many entries as W has rank. See Nevo, "A Practitioner's Guide to Estimation of
Random-Coefficients Logit Models of Demand".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastblp._errors import ConvergenceError
from fastblp._linalg import root, scaled_pinv
from fastblp._types import Flags, Floats
from fastblp.gmm.problem import Problem, Trial


@dataclass(slots=True)
class Point:
    """The model solved at one value of the parameters."""

    #: All the parameters, with the linear ones concentrated out.
    values: Floats
    objective: float
    #: The parameters that were given rather than concentrated out.
    given: Flags
    #: The objective's total derivatives in the given parameters, in the order of the problem's names.
    gradient: Floats
    moments: Floats
    #: The partial derivatives of the moments in all parameters.
    jacobian: Floats
    trial: Trial
    #: The weighted moments, whose squares sum to the objective.
    residuals: Floats
    #: Their derivatives in the given parameters, with the concentrated ones following.
    residual_jacobian: Floats
    #: From a change in the moments to the opposite of the change in the concentrated parameters.
    regression: Floats
    #: Where the weights move too: half the Hessian in the given parameters, but for the curvature of the moments.
    hessian: Floats | None = None


class Objective:
    """Evaluates a problem under one weighting matrix, and counts the solves."""

    def __init__(
        self,
        problem: Problem,
        weights: Floats,
        searched: Flags,
        concentrated: Flags,
        watch: Callable[[Point], None] | None = None,
    ) -> None:
        self.problem = problem
        self.searched = searched
        self.root = math.sqrt(problem.observations) * root(weights)
        self.evaluations = 0
        self.failures = 0
        self.last_failure = ""
        self._watch = watch
        self._searched, self._concentrated = searched.nonzero()[0], concentrated.nonzero()[0]
        self._affine = affine = np.asarray(problem.affine, dtype=bool)
        self._affine_root = self.root
        self._all_affine = bool(affine.all())
        if not self._all_affine:
            self._affine_root = math.sqrt(problem.observations) * root(weights * np.outer(affine, affine)) * affine
        self._linked = not self._all_affine and bool(weights[np.ix_(affine, ~affine)].any())
        self._design_bytes: bytes | None = None
        self._affine_bytes: bytes | None = None

    def solve(self, values: Floats) -> Point:
        """The point at these values. Raises ``ConvergenceError`` if the model has no solution there."""
        self.evaluations += 1
        try:
            return self.reweigh(self.problem.solve(values.copy()), values)
        except ConvergenceError as error:
            self.failures += 1
            self.last_failure = str(error)
            raise

    def move(self, origin: Point, position: Floats) -> Point | None:
        """The point at other values of the searched parameters, or None if the model has no solution there."""
        values = origin.values.copy()
        values[self._searched] = position
        try:
            return self.solve(values)
        except ConvergenceError:
            return None

    def reweigh(self, trial: Trial, values: Floats) -> Point:
        """The point of a model that is already solved."""
        point = self._evaluate(trial, values)
        if self._watch is not None:
            self._watch(point)
        return point

    def _evaluate(self, trial: Trial, values: Floats) -> Point:
        moments, jacobian = trial.moments(values), trial.jacobian(values)
        self._require_finite(np.add.reduce(moments) + np.add.reduce(jacobian, None))
        self._factor(jacobian.take(self._concentrated, 1))
        if self._concentrated.size:
            values = values.copy()
            values[self._concentrated] -= self._regression.dot(moments)
            moments, jacobian = trial.moments(values), trial.jacobian(values)
            if not self._all_affine:
                self._factor(jacobian[:, self._concentrated])
        residuals = self.root.dot(moments)
        residual_jacobian = self.projection.dot(jacobian.take(self._searched, 1))
        gradient = 2 * residuals.dot(residual_jacobian)
        if self._coupled:
            gradient += self._design_term(trial, values, moments, jacobian, residuals)
        objective = float(residuals.dot(residuals))
        self._require_finite(objective + sum(gradient.tolist()))
        return Point(
            values,
            objective,
            self.searched,
            gradient,
            moments,
            jacobian,
            trial,
            residuals,
            residual_jacobian,
            self._regression,
        )

    @staticmethod
    def _require_finite(total: float) -> None:
        if not math.isfinite(total):
            raise ConvergenceError("The moments or their derivatives are not finite at these parameters.")

    def _factor(self, design: Floats) -> None:
        """Prepare the regression on the concentrated parameters' columns. In most models they never change."""
        if (content := design.tobytes()) == self._design_bytes:
            return
        self._require_finite(design.sum())
        self._design_bytes = content
        if (affine_content := design[self._affine].tobytes()) != self._affine_bytes:
            self._affine_bytes = affine_content
            inverse, lengths = scaled_pinv(self._affine_root @ design, 1e-12)
            self._inverse = inverse / lengths[:, None]
            self._regression = self._inverse @ self._affine_root
        self._weighted_design = self.root @ design
        #: From a change in the moments to the change in the residuals, once the concentrated parameters have followed.
        self.projection: Floats = self.root - self._weighted_design @ self._regression
        # Unless the regression sees all that its parameters do to the objective, the envelope theorem fails.
        self._coupled = bool(design.size and not self._all_affine and (self._linked or design[~self._affine].any()))

    def _design_term(
        self, trial: Trial, values: Floats, moments: Floats, jacobian: Floats, residuals: Floats
    ) -> Floats:
        """The part of the gradient that comes from the regression's columns moving with the searched parameters."""
        direction = self._inverse @ (self._inverse.T @ (residuals @ self._weighted_design))
        sizes = np.maximum(np.abs(values), self.problem.scales)[self._concentrated]
        length = 10 * np.abs(direction / sizes).max()
        if length == 0:
            return np.zeros(len(self._searched))
        # These rows are affine in the concentrated parameters, so a difference of any size is exact.
        shifted = values.copy()
        shifted[self._concentrated] += direction / length
        change = (trial.jacobian(shifted) - jacobian)[np.ix_(self._affine, self._searched)] * length
        pull = (self._affine_root @ moments) @ self._affine_root
        return -2 * pull[self._affine] @ change
