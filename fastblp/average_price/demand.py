"""The demand of groups that each pay their profit-maximizing price, extended to other prices and costs.

A group that buys ``q`` at price ``p`` and margin ``m`` has inverse demand ``a - b Q ** curvature``, with choke price
``a = p + m / curvature``.

    Q(P) = q ((a - P) / (a - p)) ** (1 / curvature),    and zero above the choke price

Sums over groups are taken on arrays of points × groups. See Shiller and Zhang, "Biases from Overlooking Price
Discrimination and a Solution".
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from fastblp._errors import ConvergenceError
from fastblp._types import Floats, Integers
from fastblp.average_price.series import Series
from fastblp.gmm.clusters import unit_sums

# The points evaluated at once, times the groups: temporaries of this size stay in the cache.
_BLOCK = 2**16
# More groups than this are merged where curves are traced many times over.
MANY_GROUPS = 5000
# From so many points, and so many groups, a power series is cheaper than a power for each pair.
_SERIES_POINTS, _SERIES_GROUPS = 10, 100


@dataclass(frozen=True)
class Groups:
    """Buyers who paid one price in one period. Sums over groups are divided by ``count``, the number of periods."""

    periods: Integers
    prices: Floats
    quantities: Floats
    margins: Floats
    count: int

    def cells(self) -> Integers | None:
        """Cells of groups that are alike in cost and margin, or None if there are too few groups to be worth it."""
        if len(self.prices) <= MANY_GROUPS:
            return None
        cells = np.zeros(len(self.prices), dtype=np.int64)
        for values in (self.prices - self.margins, np.log(self.margins)):
            # Quantiles resolve the bulk, and even steps the tails.
            even = np.linspace(values.min(), values.max(), 26)[1:-1]
            ranks = np.floor((len(values) - 1) * np.linspace(0, 1, 41)[1:-1]).astype(np.int64)
            edges = np.sort(np.r_[even, np.sort(values)[ranks]])
            cells = cells * (len(edges) + 1) + np.searchsorted(edges, values)
        return np.cumsum(np.bincount(cells) > 0)[cells] - 1

    def merged(self, cells: Integers | None) -> "Groups":
        """One group for each cell, at its sales-weighted price and margin. The periods lose their meaning."""
        if cells is None:
            return self
        quantities = np.bincount(cells, self.quantities).astype(float)
        prices, margins = (np.bincount(cells, self.quantities * x) / quantities for x in (self.prices, self.margins))
        return Groups(np.zeros(len(prices), dtype=np.int64), prices, quantities, margins, self.count)

    @cached_property
    def condensed(self) -> "Groups":
        """The groups merged in their own cells."""
        cells = self.cells()
        return replace(self) if cells is None else self.merged(cells)


@dataclass(frozen=True)
class Comparison:
    """Sales and slopes at given prices, read as average prices (biased) and as prices that everyone pays."""

    prices: Floats
    biased_quantity: Floats
    corrected_quantity: Floats
    biased_slope: Floats
    corrected_slope: Floats
    #: How many groups buy when everyone pays the price.
    buying: Floats

    def columns(self) -> dict[str, Floats]:
        """The biases in percent, then the levels and their differences."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "quantity_bias": 100 * (self.biased_quantity / self.corrected_quantity - 1),
                "slope_bias": 100 * (self.biased_slope / self.corrected_slope - 1),
                "biased_quantity": self.biased_quantity,
                "corrected_quantity": self.corrected_quantity,
                "quantity_difference": self.biased_quantity - self.corrected_quantity,
                "biased_slope": self.biased_slope,
                "corrected_slope": self.corrected_slope,
                "slope_difference": self.biased_slope - self.corrected_slope,
            }

    def matrix(self) -> Floats:
        """The `columns` × prices."""
        return np.array(list(self.columns().values()))


class Demand:
    """The groups of all periods, pooled into the demand of an average period."""

    def __init__(self, groups: Groups, curvature: float) -> None:
        self.groups, self.curvature = groups, curvature
        self.reach = groups.margins / curvature
        self.chokes = groups.prices + self.reach
        # Sales at price x are exp(levels) * (choke - x) ** (1 / curvature). That power can be 100, hence the logs.
        self.levels = np.log(groups.quantities / groups.count) - np.log(self.reach) / curvature
        self._series: Series | None = None

    def corrected(self, prices: Floats) -> tuple[Floats, Floats]:
        """Sales and their slope when every group pays the same price."""
        logs, log_slopes, _ = self._sums(prices)
        with np.errstate(over="ignore"):
            return np.exp(logs), np.exp(logs) * log_slopes

    def simulated(self, costs: Floats) -> tuple[Floats, Floats, Floats]:
        """Log sales, their derivative in cost, and the average price, when each group pays its best price."""
        logs, log_slopes, gaps = self._sums(costs)
        share = self.curvature / (1 + self.curvature)
        return logs - np.log1p(self.curvature) / self.curvature, log_slopes, costs + share * gaps

    def prices_at(self, quantities: Floats) -> Floats:
        """The simulated average prices at which these quantities are sold."""
        groups, logs = self.groups, np.log(quantities)
        # Each group's sales grow by the wanted factor at a cost of its own, and the common cost lies among those.
        growth = (quantities * groups.count / groups.quantities.sum()) ** self.curvature
        spans = self.reach + groups.margins
        own, moves = groups.prices - groups.margins, np.outer([spans.min(), spans.max()], 1 - growth)
        low, high = own.min() + moves.min(axis=0), own.max() + moves.max(axis=0)
        start = self._mean(self.chokes) - self._mean(spans) * growth
        if len(start) >= _SERIES_POINTS and len(spans) >= _SERIES_GROUPS:
            room = 0.1 * np.ptp(start) + 1e-3 * spans.max()
            self._series = Series(self.levels, self.chokes, 1 / self.curvature, start.min() - room, start.max() + room)

        def excess(costs: Floats, which: Integers) -> tuple[Floats, Floats]:
            values, slopes, _ = self.simulated(costs)
            return logs[which] - values, -slopes

        # The price is stationary in the cost at its root, so one Newton step from this close gives all its digits.
        costs = self._solve(excess, low, high, start, close=1e-5)
        return costs + self._profits(costs) / quantities

    def compare(self, prices: Floats) -> Comparison:
        """The two curves at these prices. Where nobody buys, sales and slopes are zero."""
        sells = prices < self.chokes.max()
        targets = prices[sells]
        low, high, start = (
            (1 + self.curvature) * targets - self.curvature * choke
            for choke in (self.chokes.max(), self.chokes.min(), self._mean(self.chokes))
        )

        def excess(costs: Floats, which: Integers) -> tuple[Floats, Floats]:
            _, slopes, averages = self.simulated(costs)
            return averages - targets[which], (costs - averages) * slopes

        costs = self._solve(excess, low, np.minimum(high, targets), start)
        biased, slopes = np.zeros(len(prices)), np.zeros(len(prices))
        biased[sells] = self._profits(costs) / (targets - costs)
        slopes[sells] = biased[sells] / (costs - targets)
        quantities, corrected_slopes = self.corrected(prices)
        buying = len(self.chokes) - np.searchsorted(np.sort(self.chokes), prices, side="right")
        return Comparison(prices, biased, quantities, slopes, corrected_slopes, buying.astype(float))

    def shares(self, price: float) -> Floats:
        """Each group's part of the simulated sales at one average price."""
        found = self.compare(np.array([price]))
        with np.errstate(invalid="ignore"):
            return self._terms(price + found.biased_quantity / found.biased_slope)[0][0]

    def _profits(self, costs: Floats) -> Floats:
        """Profit is smooth in cost even where sales all but jump, so points of the curve are read off it."""
        logs, _, averages = self.simulated(costs)
        with np.errstate(over="ignore"):
            return np.exp(logs) * (averages - costs)

    def _mean(self, values: Floats) -> float:
        return float(values @ self.groups.quantities / self.groups.quantities.sum())

    def _terms(self, points: Floats, among: Integers | slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        """Shares of sales and distances to the choke prices (points by groups), and log total sales."""
        gaps = self.chokes[among] - points[:, None]
        buys = gaps > 0
        gaps[~buys] = 1.0
        terms = np.log(gaps)
        terms /= self.curvature
        terms += self.levels[among]
        terms[~buys] = -np.inf
        top = terms.max(axis=1, keepdims=True)
        terms -= np.where(np.isfinite(top), top, 0.0)
        np.exp(terms, out=terms)
        # The largest term is one, so the floor only acts where nobody buys.
        totals = np.maximum(terms.sum(axis=1, keepdims=True), 1.0)
        terms /= totals
        return terms, gaps, (top + np.log(totals))[:, 0]

    def _sums(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Log sales at common prices, their derivative, and the sales-weighted distance to the choke prices."""
        if (series := self._series) is None or not (covered := series.covers(points)).any():
            return self._plain_sums(points)
        if not covered.all():
            sums = np.empty((3, len(points)))
            sums[:, covered], sums[:, ~covered] = self._sums(points[covered]), self._plain_sums(points[~covered])
            return sums[0], sums[1], sums[2]
        logs, inverses, gaps = series(points)
        slopes = -inverses / self.curvature
        if not len(series.near):
            return logs, slopes, gaps
        near_logs, near_slopes, near_gaps = self._plain_sums(points, series.near)
        totals = np.logaddexp(logs, near_logs)
        far, rest = np.exp(logs - totals), np.exp(near_logs - totals)
        return totals, far * slopes + rest * near_slopes, far * gaps + rest * near_gaps

    def _plain_sums(self, points: Floats, among: Integers | slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        sums = np.empty((3, len(points)))
        step = max(1, _BLOCK // len(self.chokes[among]))
        for first in range(0, len(points), step):
            block = slice(first, first + step)
            shares, gaps, sums[0, block] = self._terms(points[block], among)
            sums[1, block] = -(shares / gaps).sum(axis=1) / self.curvature
            sums[2, block] = np.einsum("ij,ij->i", shares, gaps)
        return sums[0], sums[1], sums[2]

    def _solve(
        self,
        excess: Callable[[Floats, Integers], tuple[Floats, Floats]],
        low: Floats,
        high: Floats,
        start: Floats,
        close: float = 0.0,
    ) -> Floats:
        """Roots of rising functions by Newton's method, with bisection where a kink throws it off.

        A Newton step from a value within ``close`` of zero is the last.
        """
        now = np.where((low <= start) & (start < high), start, (low + high) / 2)
        costs, last, which = now.copy(), np.full(len(now), np.inf), np.arange(len(now))
        scale = self._mean(self.groups.prices)
        for _ in range(300):
            if not len(which):
                return costs
            values, slopes = excess(now, which)
            low, high = np.where(values < 0, now, low), np.where(values < 0, high, now)
            with np.errstate(divide="ignore", invalid="ignore"):
                newton = now - values / slopes
            tolerance = 1e-14 * (scale + np.abs(now))
            steps = np.abs(newton - now)
            sound = (steps <= tolerance) | ((low < newton) & (newton < high) & (steps < last / 2))
            costs[which] = moved = np.where(sound, newton, (low + high) / 2)
            going = (np.abs(moved - now) > tolerance) & ~(sound & (np.abs(values) < close))
            now, last = moved, np.where(sound, steps, np.inf)
            if not going.all():
                now, last, low, high, which = (part[going] for part in (now, last, low, high, which))
        raise ConvergenceError(
            f"No cost gives the wanted point of the simulated curve at curvature {self.curvature:g}."
        )


def compare_within(groups: Groups, curvature: float, size: int) -> Comparison:
    """Each of ``size`` periods at its own average price; NaN for a period with no group.

    The cost that gives that average price is the period's own, so there is nothing to solve.
    """

    def total(values: Floats) -> Floats:
        return unit_sums(groups.periods, values[:, None], count=size)[:, 0]

    quantities = total(groups.quantities)
    quantities[quantities == 0] = np.nan
    weights = groups.quantities / quantities[groups.periods]
    prices = np.where(np.isnan(quantities), np.nan, total(weights * groups.prices))
    rises = curvature * (prices[groups.periods] - groups.prices) / groups.margins
    buys = rises < 1
    rises[~buys] = 0.0
    sales = np.where(buys, groups.quantities * np.exp(np.log1p(-rises) / curvature), 0.0)
    corrected, slopes = total(sales), -total(sales / (groups.margins * (1 - rises)))
    corrected[np.isnan(prices)] = slopes[np.isnan(prices)] = np.nan
    biased_slopes = -quantities / total(weights * groups.margins)
    return Comparison(prices, quantities, corrected, biased_slopes, slopes, total(buys.astype(float)))


def overall(within: Comparison) -> Comparison:
    """The average period: every period at its own average price, then the mean of sales and of slopes."""
    return Comparison(*(np.nanmean(getattr(within, column.name), keepdims=True) for column in fields(within)))
