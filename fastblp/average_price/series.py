"""Sums of many groups' sales at many prices, by a few power series in the price.

    sum_g w_g (a_g - c - h) ** k = sum_n binom(k, n) (-h) ** n sum_g w_g (a_g - c) ** (k - n)

Here a_g is a choke price, k is one over the curvature, and c is the centre of a panel of prices. The inner sums are
taken once for each panel, on terms × groups, and then serve every h.
"""

import numpy as np

from fastblp._types import Flags, Floats
from fastblp.kernels._series import evaluate, power_sums

# With h at most this part of a - c, and k h at most so many times a - c, the terms that are cut off are below rounding
# error, and those of opposite signs cancel no more than two digits.
_RATIO, _GROWTH = 0.45, 2.0
_ORDERS, _SHIFTS = np.arange(47), np.arange(3)
_POWERS = _ORDERS[:, None] + _SHIFTS
_MOST_PANELS = 4
# So many of the lowest choke prices may be left to the caller, lest a few thin margins narrow every panel.
_MOST_NEAR = 24


class Series:
    """Groups with log weights ``levels``, at prices from ``low`` as far towards ``high`` as a few panels reach.

    The groups ``near`` are left out of the sums.
    """

    def __init__(self, levels: Floats, chokes: Floats, power: float, low: float, high: float) -> None:
        ratio, lowest = min(_RATIO, _GROWTH / power), chokes.min()
        shrink = (1 - ratio) / (1 + ratio)
        if lowest - high < (lowest - low) * shrink**2 or lowest <= high:
            lowest = np.partition(chokes, _MOST_NEAR)[_MOST_NEAR]
        self.near = np.flatnonzero(chokes < lowest)
        levels, chokes = (np.delete(x, self.near) for x in (levels, chokes)) if len(self.near) else (levels, chokes)
        # Panels narrow in proportion to their distance from the lowest choke price.
        edges = lowest - (lowest - low) * shrink ** np.arange(_MOST_PANELS + 1 if lowest > low else 1)
        self.edges = edges[: np.searchsorted(edges, high) + 1]
        self.radii = np.diff(self.edges) / 2
        self.centres = self.edges[:-1] + self.radii
        self.levels, self.coefficients = np.empty(len(self.radii)), np.empty((len(self.radii), len(_ORDERS), 3))
        binomials = np.ones((len(_ORDERS), 3))
        np.cumprod((_ORDERS[:-1, None] - (power + 1 - _SHIFTS)) / _ORDERS[1:, None], axis=0, out=binomials[1:])
        for panel, (centre, radius) in enumerate(zip(self.centres, self.radii, strict=True)):
            gaps = chokes - centre
            logs = levels + power * np.log(gaps)
            self.levels[panel] = logs.max()
            sums = power_sums(np.exp(logs - self.levels[panel]) * gaps, radius / gaps, _POWERS[-1, -1] + 1)
            self.coefficients[panel] = binomials * sums[_POWERS] / radius**_SHIFTS

    def covers(self, points: Floats) -> Flags:
        return (self.edges[0] < points) & (points <= self.edges[-1])

    def __call__(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The log of the sum, and the weighted means of one over the distance to the choke prices, and of that."""
        panels = self.edges[1:].searchsorted(points)
        above, sums, below = evaluate(self.coefficients, panels, (points - self.centres[panels]) / self.radii[panels])
        return self.levels[panels] + np.log(sums), below / sums, above / sums
