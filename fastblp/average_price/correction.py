"""From the aggregate curve to marginal costs, group demands, the curvature and the bias, with their derivatives.

Everything here is a function of three numbers, the ``point``: the curvature, and the coefficients of log price and of
its centred square.

    cost_t = average price_t * (1 + 1 / elasticity_t)

This inverse elasticity rule gives one cost for each period, unless costs are known. The curvature is that which brings
the groups' simulated curve closest to the regression's. See Shiller and Zhang, "Biases from Overlooking Price
Discrimination and a Solution".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastblp._errors import SpecificationError
from fastblp._types import Flags, Floats, Integers
from fastblp.average_price.demand import Comparison, Demand, Groups, compare_within
from fastblp.average_price.sales import Sales, Smoother

_MATCHED_POINTS = 50
_MOST_POINTS = 10_000
# Relative step of the central differences: far above the solvers' tolerance, and small enough for eight digits.
_STEP = 1e-5


@dataclass(frozen=True)
class Correction:
    """The periods' totals and groups, and the choices that turn them into demand curves."""

    averages: Floats
    totals: Floats
    grouped: Sales
    #: Log sales, log price and its square, net of controls and effects. Only the paper's fitted sales need them.
    net: Floats | None = None
    known_costs: Floats | None = None
    smoother: Smoother | None = None
    quantity_step: float | None = None
    #: How often each period counts, in a bootstrap sample.
    counts: Integers | None = None

    @cached_property
    def centre(self) -> float:
        return float(np.log(self.averages).mean())

    @cached_property
    def drawn(self) -> Flags:
        return np.ones(len(self.totals), dtype=bool) if self.counts is None else self.counts > 0

    def elasticities(self, slopes: Floats) -> Floats:
        return slopes[0] + 2 * slopes[1] * (np.log(self.averages) - self.centre)

    def costs(self, slopes: Floats, *, smooth: bool = True) -> Floats:
        """Each period's marginal cost, by the inverse elasticity rule at its average price."""
        if self.known_costs is not None:
            costs = self.known_costs
        else:
            surprise = 1.0 if self.net is None else np.exp(self.net[:, 0] - self.net[:, 1:] @ slopes)
            costs = self.averages * (1 + surprise / self.elasticities(slopes))
        return self.smoother(costs) if smooth and self.smoother else costs

    def margins(self, slopes: Floats) -> Floats:
        """Price less cost for all groups, also those that are then left out."""
        return self.grouped.prices - self.costs(slopes)[self.grouped.periods]

    def groups(self, slopes: Floats, *, near: Floats | None = None) -> Groups:
        """The groups that pay more than cost; or, for a derivative, those that do at the slopes ``near``."""
        if near is not None:
            return self._groups(slopes, near)
        key, found = self._latest.get("groups", (None, None))
        if key != slopes.tobytes():
            key, found = self._latest["groups"] = slopes.tobytes(), self._groups(slopes, None)
        return found

    @cached_property
    def _latest(self) -> dict[str, Any]:
        """The search and both biases ask for the same groups."""
        return {}

    def _groups(self, slopes: Floats, near: Floats | None) -> Groups:
        sales, margins = self.grouped, self.margins(slopes)
        base = margins if near is None else self.margins(near)
        kept = (base > 0) & self.drawn[sales.periods]
        periods, quantities = sales.periods[kept], sales.quantities[kept]
        if not len(periods):
            raise SpecificationError(
                "No price exceeds its period's marginal cost, so no price can be the seller's best. "
                "Check that costs and prices are in the same unit."
            )
        counts = np.ones(len(self.totals), dtype=np.int64) if self.counts is None else self.counts
        count = int(counts[np.bincount(periods, minlength=len(counts)) > 0].sum())
        margins = np.maximum(margins[kept], base[kept] / 2)
        return Groups(periods, sales.prices[kept], quantities * counts[periods], margins, count)

    def regression(self, slopes: Floats, prices: Floats) -> Floats:
        """Sales on the regression curve, with every period's controls and residual averaged in levels."""

        def shape(at: Floats) -> Floats:
            logs = np.log(at) - self.centre
            return slopes[0] * logs + slopes[1] * logs**2

        level = np.average(self.totals * np.exp(-shape(self.averages)), weights=self.counts)
        return level * np.exp(shape(prices))

    def targets(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The prices and quantities on the regression curve that the simulated curve should pass through."""
        if self.quantity_step is None:
            averages = self.averages[self.drawn]
            prices = np.geomspace(averages.min(), averages.max(), _MATCHED_POINTS)
            return prices, self.regression(slopes, prices)

        low, high = self.totals[self.drawn].min(), self.totals[self.drawn].max()
        count = int((high - low) / self.quantity_step) + 1
        if not 3 <= count <= _MOST_POINTS:
            raise SpecificationError(
                f"quantity_step={self.quantity_step:g} puts {count:,} points between sales of {low:.4g} and "
                f"{high:.4g}, and 3 to {_MOST_POINTS:,} are needed. Try {(high - low) / 100:.2g}."
            )
        quantities = low + self.quantity_step * np.arange(count)
        logs = np.log(quantities / self.regression(slopes, np.exp([self.centre])))
        room = slopes[0] ** 2 + 4 * slopes[1] * logs
        if (room <= 0).any():
            raise SpecificationError(
                "The quadratic curve turns before it spans the observed sales, so it cannot be matched over them. "
                "Omit quantity_step, or use curve='loglog'."
            )
        return np.exp(self.centre + 2 * logs / (slopes[0] - np.sqrt(room))), quantities

    def gaps(self, slopes: Floats, groups: Groups, curvature: float) -> Floats:
        """Simulated less regression prices, at equal quantities."""
        prices, quantities = self.targets(slopes)
        return Demand(groups, curvature).prices_at(quantities) - prices

    def objective(self, point: Floats) -> float:
        return float(np.sum(self.gaps(point[1:], self.groups(point[1:]).condensed, point[0]) ** 2))

    def search(self, slopes: Floats, bounds: tuple[float, float]) -> tuple[float, int]:
        """The curvature that brings the simulated curve closest to the regression's, and the evaluations used."""
        from scipy.optimize import minimize_scalar

        groups, (prices, quantities) = self.groups(slopes).condensed, self.targets(slopes)

        def distance(log: float, points: slice = slice(None)) -> float:
            return float(np.sum((Demand(groups, np.exp(log)).prices_at(quantities[points]) - prices[points]) ** 2))

        # A grid first: on noisy data the distance can have a dip inside and another at a bound.
        grid = np.linspace(np.log(bounds[0]), np.log(bounds[1]), 12)
        values: list[float] = []
        for log in grid:
            # The gap at the lowest price often rules out a high curvature, whose many kinks make the others costly.
            rising = len(values) > 1 and values[-1] > min(values)
            least = distance(log, slice(1)) if rising and log > 0 else 0.0
            values.append(least if rising and least > min(values) else distance(log))
        best = int(np.argmin(values))
        bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = minimize_scalar(distance, bounds=bracket, method="bounded", options={"xatol": 1e-8})
        evaluations = len(grid) + found.nfev
        for end, bound in zip((0, len(grid) - 1), bounds, strict=True):
            if best == end and (values[end] <= found.fun or abs(found.x - grid[end]) < 1e-5):
                return bound, evaluations
        return float(np.exp(found.x if found.fun <= values[best] else grid[best])), evaluations

    def response(self, point: Floats) -> Floats:
        """The derivative of the fitted curvature in the two slopes, from the linearized gaps."""
        cells = self.groups(point[1:]).cells()

        def gaps(at: Floats) -> Floats:
            return self.gaps(at[1:], self.groups(at[1:], near=point[1:]).merged(cells), at[0])

        jacobian = differentiate(gaps, point, np.ones(3, dtype=bool))
        return -(jacobian[:, 0] @ jacobian[:, 1:]) / (jacobian[:, 0] @ jacobian[:, 0])

    def pooled(self, point: Floats, prices: Floats, *, near: Floats | None = None, merge: bool = False) -> Comparison:
        """The bias in the average period's demand. ``merge`` trades the last digits for speed."""
        groups = self.groups(point[1:], near=None if near is None else near[1:])
        if merge:
            groups = groups.condensed if near is None else groups.merged(self.groups(near[1:]).cells())
        return Demand(groups, point[0]).compare(prices)

    def within(self, point: Floats, *, near: Floats | None = None) -> Comparison:
        """The bias in each period, at its own average price."""
        groups = self.groups(point[1:], near=None if near is None else near[1:])
        return compare_within(groups, point[0], len(self.totals))

    def resampled(self, rows: Integers) -> "Correction":
        """These periods, with repeats. Costs are still smoothed over the periods in their true order."""
        return replace(self, counts=np.bincount(rows, minlength=len(self.totals)))


def differentiate(function: Callable[[Floats], Floats], point: Floats, moving: Flags) -> Floats:
    """Central differences in the chosen entries of a point, along a new last axis."""
    steps = np.diag(_STEP * np.abs(point[[0, 1, 1]]))[moving]
    return np.stack([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps], axis=-1)


def delta_errors(compare: Callable[[Floats], Comparison], point: Floats, cov: Floats) -> Floats:
    """The standard errors of a comparison's columns by the delta method. Some entry of the point must vary."""
    moving = np.diag(cov) != 0
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = differentiate(lambda at: compare(at).matrix(), point, moving)
        return np.sqrt(np.maximum(np.sum(slopes @ cov[np.ix_(moving, moving)] * slopes, axis=-1), 0))
