"""The default optimizer: a trust region for nonlinear least squares within bounds.

Gauss-Newton leaves out the residuals' own curvature, which matters when they are large. Each evaluation gives a whole
Jacobian, so that curvature is fitted for every residual to the latest Jacobians, and weighted by the current residuals
(as in Brown and Dennis's method). Whichever of the two models foretold the last step better takes the next.

    gradient = J'r,    Hessian = J'J + sum_m r_m H_m

These are of half the objective, with the Jacobian J residuals × parameters. See Nocedal and Wright, "Numerical
Optimization".
"""

import math
from collections import deque

import numpy as np

from fastblp import _lapack
from fastblp._types import Floats
from fastblp.gmm.objective import Objective, Point
from fastblp.gmm.optimize.curvature import MEMORY, Curvature, positive_metric, refit, secant_change
from fastblp.gmm.optimize.nonsmooth import descend_on_kinks
from fastblp.gmm.optimize.search import NOISE, Search, SearchResult, Status
from fastblp.gmm.optimize.second_order import examine
from fastblp.gmm.optimize.subproblem import Quadratic, boxed_step

#: The search stops when the minimum is this near, in standard errors.
TOLERANCE = 5e-7
# Where noise from the inner solves prevents that, this is near enough.
_NOISY_TOLERANCE = 1e-4
_MOST_FAILURES = 50
# A fall this many times the promised one shows that downward curvature is real, as near a saddle, and is followed.
_TIMID = 1.8
# While steps take this part off the objective, the residuals are vanishing and Gauss-Newton leads (Fletcher and Xu).
_FAST_FALL = 0.3


def minimize(
    objective: Objective,
    point: Point,
    lower: Floats,
    upper: Floats,
    curvature: Curvature | None = None,
    nearness: float = 0.0,
) -> SearchResult:
    """Search from a point. ``curvature`` comes from an earlier search that ended there.

    Under continuously updated weights, a minimum within ``nearness`` standard errors is near enough.
    """
    if not point.given.any():
        return SearchResult(point, "converged")
    if point.hessian is not None:
        updated = _MovingWeights(objective, point, lower, upper, None)
        updated.tolerance = max(updated.tolerance, nearness)
        return SearchResult(*updated.outcome())
    search = _TrustRegion(objective, point, lower, upper, curvature)
    return SearchResult(*search.outcome(), Curvature(search.curvature, objective.root))


def _along(hessian: Floats, step: Floats) -> float:
    return float(step.dot(hessian).dot(step))


class _TrustRegion(Search):
    tolerance = TOLERANCE

    def __init__(
        self, objective: Objective, point: Point, lower: Floats, upper: Floats, curvature: Curvature | None
    ) -> None:
        super().__init__(objective, point, lower, upper)
        self.radius = math.sqrt(self.size)
        self.resumed = self.curved = curvature is not None
        #: The second derivatives of each residual.
        self.curvature = np.zeros((len(point.residuals), self.size, self.size))
        if curvature is not None:
            self.curvature = curvature.under(objective)
        #: The positions and slopes of points that were left or rejected.
        self.past: deque[tuple[Floats, Floats]] = deque(maxlen=MEMORY)

    def outcome(self) -> tuple[Point, Status, int]:
        status = self.run()
        return self.point, status, self.iterations

    def run(self) -> Status:
        if not self.resumed:
            self._leave_zeros()
        last_failure = self.objective.failures + _MOST_FAILURES
        measured, setbacks, ratio, bold = None, 0, 1.0, False
        while not self.exhausted:
            full = self.gauss_newton + self._bend()
            guess = full if self.curved else self.gauss_newton
            hessian, model = self._convex(guess if measured is None else measured)
            if measured is None and model.decrement() <= self.tolerance * self.unit:
                # A start that is already stationary may be a saddle or a peak in any direction.
                check = examine(self, hessian, self.tolerance, everywhere=not (self.iterations or self.resumed))
                if check.lower is not None:
                    self.go_to(check.lower)
                    self.radius = 1.0
                elif check.distance <= 2 * self.tolerance:
                    return "converged"
                else:
                    measured, setbacks = check.hessian, setbacks + 1
                continue
            measured = None

            bold = self.curved and ratio > (0.7 if bold else _TIMID)
            if bold:
                hessian, model = full, self.model(full)
            ratio, promised = self._try_step(hessian, model, full)
            if promised > 1e-2 * self.unit**2:
                setbacks = 0
            elif ratio < 0.25 and promised < 1e-4 * self.unit**2:
                setbacks += 1
            if setbacks >= 6 or self.objective.failures >= last_failure:
                return self._after_stall(blocked=ratio == -math.inf)
        return "exhausted"

    def _leave_zeros(self) -> None:
        """Move off zeros at which the moments have no slope, as they have none in sigma with symmetric nodes."""
        stuck = (self.position == 0) & (self.gauss_newton.diagonal() <= 1e-16 * self.point.objective)
        if stuck.any():
            other, _ = self.attempt(np.where(self.upper > 0, 0.3, -0.3) * stuck)
            if other is not None and (
                other.residual_jacobian[:, stuck].any() or other.objective < self.point.objective
            ):
                self.go_to(other)

    def _convex(self, hessian: Floats) -> tuple[Floats, Quadratic]:
        """A Hessian and its model. Learned curvature is too rough to follow downwards, so then only its rise counts."""
        model = self.model(hessian)
        if not model.convex:
            values, vectors = _lapack.eigh(hessian - self.gauss_newton)
            hessian = self.gauss_newton + (vectors * np.maximum(values, 0.0)) @ vectors.T
            model = self.model(hessian)
        return hessian, model

    def _try_step(self, hessian: Floats, model: Quadratic, full: Floats) -> tuple[float, float]:
        """Take a step if it goes down. Gives the fall as a part of the promised one, and that promise."""
        step = model.step(self.radius)
        if self.bounded:
            step *= self.movable
            low, high = self.room()
            if ((step < low) | (step > high)).any():
                step = boxed_step(hessian, self.gradient, self.radius, low, high, self.movable)
        length = math.sqrt(step.dot(step))
        linear = -2 * float(self.gradient.dot(step))
        promised = linear - _along(hessian, step)
        other, step = self.attempt(step) if promised > 0 else (None, step)
        if other is None:
            self.radius = length / 4
            return -math.inf, promised

        fall = self.point.objective - other.objective
        # A fall that could be noise is better measured by the slopes at both ends.
        noise = 100 * NOISE * self.unit * math.sqrt(len(self.residual_jacobian) * self.point.objective)
        if max(abs(fall), promised) < noise and (length < 0.9 * self.radius or model.decrement() ** 2 < noise):
            fall = -float((self.gradient + self.gradient_at(other)) @ step)
        bend = linear - fall
        self.curved = fall < _FAST_FALL * self.point.objective and (
            abs(bend - _along(full, step)) < 2 * abs(bend - _along(self.gauss_newton, step))
        )
        ratio = fall / promised
        if ratio < 0.25:
            self.radius = length / (2 if ratio > -1 else 4)
        elif ratio > 0.7:
            self.radius = max(self.radius, 3 * length)
        if ratio > 1e-4:
            other, better = self.point, other
            self.go_to(better)
        self._learn(other)
        return ratio, promised

    def _bend(self) -> Floats:
        """The part of the Hessian that Gauss-Newton leaves out."""
        residuals = self.point.residuals
        return residuals.dot(self.curvature.reshape(len(residuals), -1)).reshape(self.size, self.size)

    def _learn(self, other: Point) -> None:
        """Learn from the point that was left or rejected."""
        self.past.append((other.values[other.given], other.residual_jacobian * self.scales))
        positions, jacobians = map(np.array, zip(*self.past, strict=True))
        steps, metric = (positions - self.position) / self.scales, positive_metric(self.gauss_newton, self._bend())
        refit(self.curvature, steps, jacobians - self.residual_jacobian, metric, near=0.01 * self.unit)

    def _after_stall(self, *, blocked: bool) -> Status:
        """Steps fail however short they are. The cause is noise, a kink, or the edge of where the model solves."""
        if self.model(self.gauss_newton).decrement() > _NOISY_TOLERANCE * self.unit:
            if blocked or not descend_on_kinks(self):
                return "stalled"
            if self.model(self.gauss_newton).decrement() > 10 * _NOISY_TOLERANCE * self.unit:
                return "kink"
        return "converged"


class _MovingWeights(_TrustRegion):
    """Under continuously updated weights, each point knows most of its Hessian. The rest is learned as one matrix."""

    # Rounding in the covariance of the moments adds to the noise.
    tolerance = 20 * TOLERANCE
    _rest: Floats | float = 0.0

    def _known(self, point: Point) -> Floats:
        assert point.hessian is not None
        return point.hessian * np.outer(self.scales, self.scales)

    def _bend(self) -> Floats:
        return self._known(self.point) + self._rest - self.gauss_newton

    def _learn(self, other: Point) -> None:
        step = (other.values[other.given] - self.position) / self.scales
        expected = ((self._known(self.point) + self._known(other)) / 2 + self._rest) @ step
        error = self.gradient_at(other) - self.gradient - expected
        change = secant_change(step, error, positive_metric(self.gauss_newton, self._bend()) @ step)
        self._rest += change + change.T
