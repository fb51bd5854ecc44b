"""The state of one minimization, in the problem's scales, which make it blind to units."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fastblp._types import Floats
from fastblp.gmm.objective import Objective, Point
from fastblp.gmm.optimize.curvature import Curvature
from fastblp.gmm.optimize.subproblem import Quadratic

Status = Literal["converged", "kink", "saddle", "ledge", "stalled", "exhausted"]

#: Inner solves leave noise in the objective. A change below this part of it is not believed.
NOISE = 1e-10


@dataclass(frozen=True)
class SearchResult:
    """Where a search ended, and why."""

    point: Point
    status: Status
    iterations: int = 0
    curvature: Curvature | None = None

    @property
    def converged(self) -> bool:
        return self.status in ("converged", "kink")


class Search:
    """The current point. Gradients and Hessians are those of half the objective."""

    def __init__(self, objective: Objective, point: Point, lower: Floats, upper: Floats) -> None:
        self.objective = objective
        self.lower, self.upper = lower[point.given], upper[point.given]
        self.scales = np.asarray(objective.problem.scales, dtype=float)[point.given]
        self.size = len(self.scales)
        self.bounded = any(map(math.isfinite, self.lower.tolist() + self.upper.tolist()))
        self.movable = np.ones(self.size, bool)
        self.iterations = 0
        self._last_evaluation = objective.evaluations + 400 + 20 * self.size
        self._place(point)

    def _place(self, point: Point) -> None:
        self.point = point
        self.position = point.values[point.given]
        self.residual_jacobian = point.residual_jacobian * self.scales
        self.gradient = self.gradient_at(point)
        self.gauss_newton = self.residual_jacobian.T.dot(self.residual_jacobian)
        if self.bounded:
            pressed = np.where(self.gradient > 0, self.position <= self.lower, self.position >= self.upper)
            self.movable = ~(pressed & (self.gradient != 0))
        # Residuals that go to zero say nothing about sampling error. The inner solves' precision is then the limit.
        typical = math.sqrt(sorted(self.gauss_newton.diagonal().tolist())[(self.size - 1) // 2])
        #: About the sampling error of one residual. A step that moves them so far is about one standard error long.
        self.unit = max(math.sqrt(point.objective / len(self.residual_jacobian)), 1e-4 * typical)

    def go_to(self, point: Point) -> None:
        self.iterations += 1
        self._place(point)

    def gradient_at(self, point: Point) -> Floats:
        return point.gradient * self.scales / 2

    @property
    def exhausted(self) -> bool:
        return self.objective.evaluations >= self._last_evaluation

    def room(self) -> tuple[Floats, Floats]:
        """The steps to the lower and the upper bounds."""
        return (self.lower - self.position) / self.scales, (self.upper - self.position) / self.scales

    def attempt(self, step: Floats) -> tuple[Point | None, Floats]:
        """Evaluate a step, cut back to the bounds. Gives the point, if there is one, and the step as taken."""
        target = self.position + step * self.scales
        if self.bounded:
            rounding = 1e-14 * (np.abs(self.position) + np.abs(target))
            target = np.where(target <= self.lower + rounding, self.lower, target)
            target = np.where(target >= self.upper - rounding, self.upper, target)
        step = (target - self.position) / self.scales
        return self.objective.move(self.point, target) if np.count_nonzero(step) else None, step

    def model(self, hessian: Floats) -> Quadratic:
        """The quadratic model in the parameters that no bound holds."""
        if not self.bounded or self.movable.all():
            return Quadratic(hessian, self.gradient)
        apart = np.where(np.outer(self.movable, self.movable), hessian, np.diag(np.abs(hessian.diagonal())))
        return Quadratic(apart, self.gradient * self.movable)
