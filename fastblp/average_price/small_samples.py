"""What is assumed where a sample is too small to show how demand bends, and how that widens the errors.

    Q = (a - P) ** (1 / curvature)    has    d^2 log Q / d (log P)^2 = e - curvature * e ** 2

at the elasticity e. This is the bend that a log-log curve leaves out. Points are the curvature and the two price
coefficients, as in ``correction``.
"""

from collections.abc import Callable, Collection

import numpy as np

from fastblp._types import Floats
from fastblp.average_price.demand import Comparison

SQUARE = "beta[log(prices)^2]"
#: The assumed curvature lies halfway between exponential demand and linear demand, which are the ends of its range.
CURVATURE, CURVATURES = 0.5, (0.01, 1.0)
#: The half-width of a 95% interval, in standard errors.
REACH = 1.96


def assumptions(fixed: Collection[str], bounds: tuple[float, float]) -> dict[str, float]:
    """The values to hold in place of a quadratic curve that slopes upward; none if the user has set its bend."""
    values = {"curvature": float(np.clip(CURVATURE, *bounds)), SQUARE: 0.0}
    return {} if SQUARE in fixed else {name: value for name, value in values.items() if name not in fixed}


def wide_errors(
    compare: Callable[[Floats], Comparison], point: Floats, error: float, curvatures: Floats | None, reach: float
) -> Floats:
    """Standard errors of a comparison's columns, from moving each doubtful number to the ends of its interval.

    The bias grows about as the square of the elasticity, so a tangent would understate how large it can be. ``error``
    is the elasticity's, and ``curvatures`` is the range of an assumed curvature. Log prices lie within ``reach`` of
    their mean.
    """
    curvature, elasticity, _ = point
    # No move takes the elasticity more than halfway to zero, where margins have no limit.
    flattest = min(elasticity + REACH * error, elasticity / 2)
    bend = -min(abs(elasticity - curvature * elasticity**2) / 2, abs(elasticity) / (4 * reach))
    ends = [
        [[curvature, end, 0.0] for end in (elasticity - REACH * error, flattest)],
        [[curvature, elasticity, bend]],
        *([] if curvatures is None else [[[end, elasticity, 0.0] for end in curvatures]]),
    ]

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        centre = compare(point).matrix()
        moves = [np.fmax.reduce([np.abs(compare(np.array(end)).matrix() - centre) for end in pair]) for pair in ends]
        return np.linalg.norm(moves, axis=0) / REACH
