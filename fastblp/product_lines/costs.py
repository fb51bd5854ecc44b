"""Cost functions of quality, and step 5, which recovers them from the firms' first-order conditions.

    cost_l(q) = sum_k coefficients[l, k] ((q - centre_l) / radius_l)^k

Coefficients are lines × (degree + 1), and qualities and probabilities are lines × cells. The conditions are linear in
the coefficients, so each firm's are found by least squares.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial

from fastblp._types import Flags, Floats, Integers
from fastblp.product_lines.menu import Menu, Sorting, midpoints


@dataclass(frozen=True)
class Costs:
    """Each line's unit cost: a polynomial over a range of qualities, continued beyond it by a quadratic."""

    centres: Floats
    radii: Floats
    coefficients: Floats  # lines × powers of (quality − centre) / radius

    def select(self, lines: Integers) -> "Costs":
        return Costs(self.centres[lines], self.radii[lines], self.coefficients[lines])

    @cached_property
    def _by_order(self) -> list[np.ndarray]:
        """The coefficients of the polynomials and of their two derivatives, each powers × lines × 1."""
        return [polynomial.polyder(self.coefficients.T, order)[..., None] for order in range(3)]

    def _derivative(self, positions: Floats, order: int) -> Floats:
        return np.asarray(polynomial.polyval(positions, self._by_order[order], tensor=False), dtype=float)

    def __call__(self, qualities: Floats) -> tuple[Floats, Floats, Floats]:
        """Cost, and its first and second derivatives, at one row of qualities for each line."""
        radii = self.radii[:, None]
        positions = (qualities - self.centres[:, None]) / radii
        inside = np.clip(positions, -1, 1)
        beyond = positions - inside
        level, slope, bend = (self._derivative(inside, order) for order in range(3))
        mean_bend = np.diff(self._derivative(np.array([-1.0, 1.0]), 1)) / 2
        bend = np.where(beyond == 0, bend, np.maximum(bend, mean_bend))
        return level + beyond * (slope + bend * beyond / 2), (slope + bend * beyond) / radii, bend / radii**2

    def at(self, lines: Integers, qualities: Floats) -> Floats:
        """The cost of one quality for each entry of ``lines``."""
        return self.select(lines)(qualities[:, None])[0][:, 0]

    def convex(self) -> Flags:
        return self._derivative(np.linspace(-1, 1, 201), 2).min(axis=1) > 0

    def quality_at(self, slopes: Floats) -> Floats:
        """The qualities at which marginal cost equals ``slopes``. Costs must be convex."""
        centres, radii = self.centres[:, None], self.radii[:, None]
        low, high = np.broadcast_arrays(centres - radii, centres + radii, slopes)[:2]
        for _ in range(50):
            middle = (low + high) / 2
            above = self._derivative((middle - centres) / radii, 1) / radii > slopes
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        # Beyond the range marginal cost is linear, so one Newton step from just outside it is exact.
        near = np.where(self(low)[1] > slopes, low - 1e-9 * radii, high + 1e-9 * radii)
        _, slope, bend = self(near)
        return near + (slopes - slope) / bend


def fit_costs(menu: Menu, sorting: Sorting, probabilities: Floats, degree: int) -> Costs:
    """Least squares on the Euler equation, integrated against polynomials in the type.

    A test function is a cut in the price that each type pays. It is held constant over the buyers of a line's end
    versions, so the conditions also hold where types bunch there. A short line has one cost, and one condition,
    which is Bertrand's.
    """
    edges, types, powers = sorting.edges, midpoints(sorting.edges), np.arange(degree + 1)
    top, bottom = sorting.quality[menu.starts], sorting.quality[menu.ends]
    centres, radii = (top + bottom) / 2, np.where(menu.short, 1.0, (top - bottom) / 2)
    basis = polynomial.polyvander((sorting.qualities - centres[:, None]) / radii[:, None], degree)
    slopes = np.roll(basis, 1, axis=-1) * powers / radii[:, None, None]

    low, high = sorting.interior.T[..., None]
    positions = 2 * np.clip((edges - low) / np.maximum(high - low, edges[1] - edges[0]), 0, 1) - 1
    tests = legendre.legvander(positions, degree + 2).transpose(0, 2, 1) / (1 + np.arange(degree + 3)[:, None]) ** 2
    tests[menu.short, 1:] = 0.0
    weights = (sorting.buyers / menu.line_shares[:, None])[:, None]
    on_level, on_slope = weights * midpoints(tests), weights * np.diff(tests) / np.diff(edges)

    coefficients = np.empty((len(centres), degree + 1))
    for firm in np.unique(menu.firms):
        own = np.flatnonzero(menu.firms == firm)
        level, slope, shares = on_level[own], on_slope[own], probabilities[own]
        net_prices = sorting.prices[own] - (shares * sorting.prices[own]).sum(axis=0)
        target = slope @ types - (level * (types * net_prices - 1)[:, None]).sum(axis=2)
        matrix = np.tensordot(level * types, shares[..., None] * basis[own], axes=(2, 1))
        places = np.arange(len(own))
        matrix[places, :, places] += (slope * types**2) @ slopes[own] - (level * types) @ basis[own]
        solution = np.linalg.lstsq(matrix.reshape(target.size, -1), target.ravel())[0]
        coefficients[own] = solution.reshape(len(own), -1)
    coefficients[menu.short, 1:] = powers[1:] == 2  # Any convex curve will do: its quality stays at zero.
    return Costs(centres, radii, coefficients)
