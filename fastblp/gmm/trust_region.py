"""The step that minimizes a quadratic model ``2 g's + s'Hs`` within a ball and a box."""

import math

import numpy as np

from fastblp._types import Flags, Floats

# Curvature below this part of the largest is rounding error.
_FLAT = 1e-15


class Quadratic:
    """A model in the basis of its Hessian's eigenvectors."""

    def __init__(self, hessian: Floats, gradient: Floats) -> None:
        values, self.vectors = np.linalg.eigh(hessian)
        floor = _FLAT * max(values[-1], -values[0], 1e-200)
        self.convex = bool(values[0] > -10 * floor)
        self.values = np.maximum(values, floor) if self.convex else values
        self.pull = -(gradient @ self.vectors)
        if values[0] < 10 * floor:
            # Rounding error in the gradient must not send the search along a direction that is exactly flat.
            noise = np.abs(self.pull) < 1e-9 * math.sqrt(floor * (self.pull**2 / np.maximum(values, floor)).max())
            self.pull[noise] = 0.0

    def decrement(self) -> float:
        """The square root of the fall to the model's minimum."""
        return math.sqrt(self.pull @ (self.pull / self.values)) if self.convex else math.inf

    def step(self, radius: float) -> Floats:
        """The minimum within a ball, by Newton's method on the reciprocal of the step's length."""
        values, pull = self.values, self.pull
        damping = 0.0 if self.convex else -values[0] * (1 + 1e-9)
        for _ in range(50):
            damped = values + damping
            step = pull / damped
            length = math.sqrt(step @ step)
            if length <= 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / (step @ (step / damped))
        return self.vectors @ step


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
