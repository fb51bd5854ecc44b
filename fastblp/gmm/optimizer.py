"""The default optimizer: a trust region for nonlinear least squares within bounds.

Gauss-Newton leaves out the residuals' own curvature, which matters when they are large. Each evaluation gives a whole
Jacobian, so that curvature is learned for every residual by secant updates, and weighted by the current residuals
(Brown and Dennis's method). Whichever of the two models foretold the last step better takes the next.
"""

import math

import numpy as np

from fastblp._types import Floats
from fastblp.gmm.kinks import descend_on_kinks
from fastblp.gmm.objective import Objective, Point
from fastblp.gmm.probes import examine
from fastblp.gmm.search import NOISE, Outcome, Search, Status
from fastblp.gmm.trust_region import Quadratic, boxed_step

#: The search stops when the minimum is this near, in standard errors.
TOLERANCE = 5e-7
# Where noise from the inner solves prevents that, this is near enough.
_NOISY_TOLERANCE = 1e-4
_MOST_FAILURES = 50
O = dict(r0=1.0, metric=1e-1, geo=0, grow=2.0, proj=0, v=0, bias=2.0, herm=0, ind=1)


def minimize(
    objective: Objective, point: Point, lower: Floats, upper: Floats, curvature: Floats | None = None
) -> Outcome:
    """Search from a point. ``curvature`` comes from an earlier search that ended there."""
    if not point.given.any():
        return Outcome(point, "converged")
    search = _TrustRegion(objective, point, lower, upper, curvature)
    status = search.run()
    learned = np.tensordot(np.linalg.pinv(objective.root / search.weights) / search.weights[:, None], search.curvature, 1)
    return Outcome(search.point, status, search.iterations, learned)


class _TrustRegion(Search):
    def __init__(
        self, objective: Objective, point: Point, lower: Floats, upper: Floats, curvature: Floats | None
    ) -> None:
        super().__init__(objective, point, lower, upper)
        self.radius = O["r0"] * math.sqrt(self.size)
        self.weights = np.linalg.norm(objective.root, axis=0)
        self.weights[self.weights == 0] = 1.0
        self.resumed = self.curved = curvature is not None
        self.past = []
        #: The second derivatives of each residual.
        self.curvature = np.zeros((len(point.residuals), self.size, self.size))
        if curvature is not None:
            self.curvature = np.tensordot(objective.projection, curvature, 1)

    def run(self) -> Status:
        if not self.resumed:
            self._leave_zeros()
        last_failure = self.objective.failures + _MOST_FAILURES
        smooth, measured = self.gauss_newton, None
        setbacks = 0
        while not self.exhausted:
            weighted = self.point.residuals @ self.curvature.reshape(len(self.slopes), -1)
            full = self.gauss_newton + weighted.reshape(self.size, self.size)
            hessian, model = self._convex(measured if measured is not None else full if self.curved else self.gauss_newton)
            if O["v"]: print(self.objective.evaluations, self.point.objective, f"{model.decrement()/self.unit:.2e} {self.radius:.2e}", self.curved, hessian is full)
            if measured is None and model.decrement() <= TOLERANCE * self.unit:
                # A start that is already stationary may be a saddle or a peak in any direction.
                verdict = examine(self, hessian, TOLERANCE, everywhere=not (self.iterations or self.resumed))
                if verdict.lower is not None:
                    self.go_to(verdict.lower)
                    self.radius = 1.0
                elif verdict.distance <= 2 * TOLERANCE:
                    return "converged"
                else:
                    measured, setbacks = verdict.hessian, setbacks + 1
                continue
            measured = None

            ratio, promised = self._try_step(hessian, model, full)
            if promised > 1e-2 * self.unit**2:
                smooth, setbacks = hessian, 0
            elif ratio < 0.25 and promised < 1e-4 * self.unit**2:
                setbacks += 1
            if setbacks >= 6 or self.objective.failures >= last_failure:
                return self._after_stall(smooth, blocked=ratio == -math.inf)
        return "exhausted"

    def _leave_zeros(self) -> None:
        """Move off zeros at which the moments have no slope, as they have none in sigma with symmetric nodes."""
        stuck = (self.position == 0) & (self.gauss_newton.diagonal() <= 1e-16 * self.point.objective)
        if stuck.any():
            other, _ = self.attempt(np.where(self.upper > 0, 0.3, -0.3) * stuck)
            if other is not None and (other.slopes[:, stuck].any() or other.objective < self.point.objective):
                self.go_to(other)

    def _convex(self, hessian: Floats) -> tuple[Floats, Quadratic]:
        """A Hessian and its model. Learned curvature is too rough to follow downwards, so then only its rise counts."""
        model = self.model(hessian)
        if not model.convex:
            values, vectors = np.linalg.eigh(hessian - self.gauss_newton)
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
        length = math.sqrt(step @ step)
        linear = -2 * (self.gradient @ step)
        promised = linear - step @ hessian @ step
        straight = step
        if O["geo"]:
            correction = -0.5 * model.solve((self.curvature @ step @ step) @ self.slopes)
            if correction @ correction < (O["geo"] * length) ** 2:
                step = step + correction
        other, step = self.attempt(step) if promised > 0 else (None, step)
        if other is None:
            self.radius = length / 4
            return -math.inf, promised

        fall = self.point.objective - other.objective
        if max(abs(fall), promised) < NOISE * self.point.objective:
            fall = -(self.gradient + self.gradient_at(other)) @ step
        bend = linear - fall
        self.curved = abs(bend - straight @ full @ straight) < O["bias"] * abs(bend - straight @ self.gauss_newton @ straight)
        self._learn(other, step)
        ratio = fall / promised
        if ratio < 0.25:
            self.radius = length / (2 if ratio > -1 else 4)
        elif ratio > 0.7:
            self.radius = max(self.radius, O["grow"] * length)
        if ratio > 1e-4:
            self.go_to(other)
        return ratio, promised

    def _learn(self, other: Point, step: Floats) -> None:
        """Change the curvature as little as possible, so that it explains how the slopes changed over a step."""
        change = other.slopes * self.scales - self.slopes
        error = change - (self.curvature.reshape(-1, self.size) @ step).reshape(-1, self.size)
        metric = self.gauss_newton + (O["metric"] * self.gauss_newton.trace() / self.size + 1e-100) * np.eye(self.size)
        fresh = step
        if O["proj"]:
            basis = []
            for old in self.past[::-1][:O["proj"]]:
                for b in basis: old = old - b * (b @ metric @ old)
                old = old / math.sqrt(old @ metric @ old)
                trial = fresh - old * (old @ metric @ fresh)
                if not trial @ metric @ trial > O.get("ang", .2) * step @ metric @ step: break
                fresh = trial; basis.append(old)
            self.past.append(step)
        dual = metric @ fresh
        dual /= dual @ step
        if O["herm"] and other.objective < self.point.objective*(1-1e-4):
            third = 6 * (self.slopes @ step + change @ step / 2 - (other.residuals - self.point.residuals))
            error += O["herm"] * np.outer(third, dual)
        error -= np.outer(error @ step, dual / 2)
        update = error[:, :, None] * dual
        self.curvature += update
        self.curvature += update.transpose(0, 2, 1)

    def _after_stall(self, smooth: Floats, *, blocked: bool) -> Status:
        """Steps fail however short they are. The cause is noise, a kink, or the edge of where the model solves."""
        if self.model(self.gauss_newton).decrement() > _NOISY_TOLERANCE * self.unit:
            if blocked or not descend_on_kinks(self, smooth):
                return "stalled"
            if self.model(smooth).decrement() > 10 * _NOISY_TOLERANCE * self.unit:
                return "kink"
        return "converged"
