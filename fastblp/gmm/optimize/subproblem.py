"""The step that minimizes a quadratic model ``2 g's + s'Hs`` within a ball and a box.

    (H + lambda I) s = -g,    lambda >= 0,    lambda (radius - |s|) = 0

These are the ball's first-order conditions, with H parameters × parameters. A parameter that meets a bound stays on it
while the others go on. See Moré and Sorensen, "Computing a Trust Region Step".
"""

import math
from functools import cached_property

import numpy as np

from fastblp import _lapack
from fastblp._linalg import keeps_digits
from fastblp._types import Flags, Floats

# Curvature below this part of the largest is rounding error.
_FLAT = 1e-15


class Quadratic:
    """A model. Its eigenvectors are computed only if a Cholesky factor, which is far cheaper, does not do."""

    def __init__(self, hessian: Floats, gradient: Floats) -> None:
        self._hessian, self._gradient = hessian, gradient
        factor, newton, failed = _lapack.routines().dposv(hessian, -gradient)
        regular = not failed and keeps_digits(factor, hessian, 1e-10)
        self._length = math.sqrt(newton.dot(newton)) if regular else math.inf
        self._newton: Floats | None = newton if self._length < 1e6 else None
        self.convex = bool(regular or self._spectrum[0][0] > 0)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats, Floats]:
        """The eigenvalues, the eigenvectors, and the way down in their basis."""
        values, vectors = _lapack.eigh(self._hessian)
        floor = _FLAT * max(values[-1], -values[0], 1e-200)
        pull = -(self._gradient @ vectors)
        if values[0] < 10 * floor:
            # Rounding error in the gradient must not send the search along a direction that is exactly flat.
            pull[np.abs(pull) < 1e-9 * math.sqrt(floor * (pull**2 / np.maximum(values, floor)).max())] = 0.0
        return np.maximum(values, floor) if values[0] > -10 * floor else values, vectors, pull

    def decrement(self) -> float:
        """The square root of the fall to the model's minimum."""
        if self._newton is not None:
            return math.sqrt(abs(self._gradient.dot(self._newton)))
        values, _, pull = self._spectrum
        return math.sqrt(pull @ (pull / values)) if self.convex else math.inf

    def step(self, radius: float) -> Floats:
        """The minimum within a ball, by Newton's method on the reciprocal of the step's length."""
        if self._newton is not None and self._length <= radius:
            return self._newton.copy()
        values, vectors, pull = self._spectrum
        damping = 0.0 if values[0] > 0 else -values[0] * (1 + 1e-9)
        if values[0] + damping < (floor := 1e-50 * abs(pull).max() / radius):  # or powers of the step would overflow
            damping = floor - values[0]
        for _ in range(50):
            damped = values + damping
            step = pull / damped
            length = math.sqrt(step.dot(step))
            if length <= 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / step.dot(step / damped)
        return vectors @ step


def boxed_step(hessian: Floats, gradient: Floats, radius: float, low: Floats, high: Floats, movable: Flags) -> Floats:
    """A step between ``low`` and ``high``. Each parameter that meets a bound stays on it, and the others go on."""
    step, movable = np.zeros(len(gradient)), movable.copy()
    while movable.any() and radius > 0:
        direction = np.zeros(len(step))
        model = Quadratic(hessian[np.ix_(movable, movable)], (gradient + hessian @ step)[movable])
        direction[movable] = model.step(radius)
        limits = np.where(direction < 0, low, high)
        room = np.divide(limits - step, direction, out=np.full(len(step), np.inf), where=direction != 0)
        first = int(room.argmin())
        if room[first] > 1:
            return step + direction
        step += room[first] * direction
        step[first], movable[first] = limits[first], False
        radius -= room[first] * math.sqrt(direction @ direction)
    return step
