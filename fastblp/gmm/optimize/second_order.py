"""The check that a point is a minimum. Curvature that the verdict rests on is measured, not taken on trust."""

import math
from dataclasses import dataclass

import numpy as np

from fastblp import _lapack
from fastblp._types import Floats
from fastblp.gmm.objective import Point
from fastblp.gmm.optimize.curvature import secant_change
from fastblp.gmm.optimize.search import NOISE, Search

# The length of a step that measures curvature, and those of the steps that look for a way down from a saddle or
# from a bound.
_PROBE = 1e-4
_ESCAPES = (0.3, 0.03, 0.003)
# A smaller fall than the square of this, in standard errors, is not worth a new search.
_CLEAR_FALL = 1e-3


@dataclass(frozen=True)
class SecondOrderCheck:
    #: How far away the minimum is, in units of `Search.unit`.
    distance: float
    #: The Hessian, corrected by what was measured.
    hessian: Floats
    #: A lower point, if this one is a saddle.
    lower: Point | None = None


def examine(search: Search, hessian: Floats, tolerance: float, *, everywhere: bool = False) -> SecondOrderCheck:
    """Judge a point that seems to be within ``tolerance`` of a minimum, given a guess at the Hessian.

    Where the Jacobian alone shows that the first-order conditions hold, this costs no evaluation.
    """
    movable = search.movable
    if not (count := np.count_nonzero(movable)) or math.sqrt(search.point.objective) <= tolerance * search.unit:
        return SecondOrderCheck(0.0, hessian)
    jacobian = search.residual_jacobian[:, movable]
    lengths, directions = np.zeros(count), np.zeros((count, search.size))
    _, lengths[: len(jacobian)], directions[:, movable] = _lapack.svd(jacobian, full=bool(len(jacobian) < count))
    flat = lengths <= max(1e-4 * search.unit, 1e-7 * lengths[0])
    doubtful = flat | (np.abs(directions @ search.gradient) > 20 * tolerance * search.unit * lengths) | everywhere

    for direction in directions[doubtful]:
        other, step = _probe(search, direction)
        if other is None:
            return SecondOrderCheck(math.inf, hessian)
        error = search.gradient_at(other) - search.gradient - hessian @ step
        change = secant_change(step, error, step)
        hessian = hessian + change + change.T

    # A unit diagonal keeps small curvature apart from rounding error, however poor the scales.
    block = hessian[movable][:, movable]
    norms = np.sqrt(np.maximum(np.abs(block.diagonal()), (1e-4 * search.unit) ** 2))
    values, vectors = _lapack.eigh(block / (norms[:, None] * norms))
    vectors = vectors / norms[:, None]
    pull = search.gradient[movable] @ vectors
    distance = math.sqrt(pull @ (pull / np.maximum(np.abs(values), 1e-15))) / search.unit
    if doubtful.any():
        for value, vector in zip(values, vectors.T, strict=True):
            direction = np.zeros(search.size)
            direction[movable] = vector / np.linalg.norm(vector)
            curvature = value / (vector @ vector)
            if curvature < 1e-6 * search.unit**2 and (lower := _escape(search, direction, curvature, tolerance)):
                return SecondOrderCheck(distance, hessian, lower)
    return SecondOrderCheck(distance, hessian)


def look_inwards(search: Search) -> Point | None:
    """A clearly lower point some way inside a bound on which the search stands.

    A bound is often where the model degenerates, as at a rho of 0.999, and the objective turns sharply there. A slope
    that presses on the bound may then hold over a tiny distance only.
    """
    inwards = 1.0 * (search.position <= search.lower) - (search.position >= search.upper)
    goal = search.point.objective * (1 - 10 * NOISE) - (_CLEAR_FALL * search.unit) ** 2
    for direction in np.diag(inwards)[inwards != 0] if goal > 0 else ():
        for length in _ESCAPES:
            other, _ = search.attempt(length * direction)
            if other is not None and other.objective < goal:
                return other
    return None


def _probe(search: Search, direction: Floats) -> tuple[Point | None, Floats]:
    """A nearby point along a direction, on the side with more room."""
    low, high = search.room()
    sides = [np.clip(sign * _PROBE * direction, low, high) for sign in (1, -1)]
    for side in sorted(sides, key=lambda step: -(step @ step)):
        other, step = search.attempt(side)
        if other is not None:
            break
    return other, step


def _escape(search: Search, direction: Floats, curvature: float, tolerance: float) -> Point | None:
    """A clearly lower point along a direction that is flat or curves down."""
    goal = search.point.objective * (1 - 10 * NOISE) - (tolerance * search.unit) ** 2
    # The sign of an eigenvector is arbitrary. Where both sides fall alike, as from sigma = 0, take the positive one.
    direction = direction * np.sign(direction[np.abs(direction).argmax()])
    for length in _ESCAPES if curvature < -1e-6 * search.unit**2 else _ESCAPES[:1]:
        for sign in (1, -1):
            other, _ = search.attempt(sign * length * direction)
            if other is not None and other.objective < goal:
                return other
    return None
