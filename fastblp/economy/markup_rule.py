"""What follows for any conduct from a formula for its margins.

    foc = margins(p) - (p - c)

The conditions are in money. Their Jacobians are markets × unknowns × unknowns, where the unknowns are each group's
prices in turn. A conduct that has no formula for the derivatives of its margins gets central differences.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastblp._errors import SpecificationError
from fastblp._types import Floats, Integers
from fastblp.economy.games import Games, games_of
from fastblp.economy.price_search import find_prices
from fastblp.economy.state import ConductModel, State, check_margins
from fastblp.economy.systems import Systems
from fastblp.kernels import _engine as engine

#: As a part of the price, the step that balances the errors of rounding and of a central difference.
STEP = 1e-5


def block_diagonal(matrices: Floats) -> Floats:
    """From a matrix for each group to one for the market."""
    count, groups, size, _ = matrices.shape
    if groups == 1:
        return matrices[:, 0]
    return np.einsum("bgjk,gh->bgjhk", matrices, np.eye(groups)).reshape(count, groups * size, groups * size)


def price_derivatives(games: Games, function: Callable[[Games], Floats]) -> Floats:
    """Markets × values × unknowns. One price of every market moves at a time."""
    state, columns = games.state, []
    assert state.prices is not None
    prices, steps = state.seller_prices, games.take(np.abs(state.prices), 1.0)
    steps = STEP * np.where(steps > 0, steps, steps.mean())
    for place in np.ndindex(steps.shape[1:]):
        step = np.zeros(steps.shape)
        step[:, place[0], place[1]] = size = steps[:, place[0], place[1]]
        moved = (state.at(prices + sign * games.by_row(step), games.markets) for sign in (1, -1))
        up, down = (function(Games(side, games.markets)).reshape(len(size), -1) for side in moved)
        columns.append((up - down) / (2 * size[:, None]))
    return np.stack(columns, axis=2)


@dataclass(frozen=True)
class MarkupRule(ConductModel):
    """A conduct that is known by the margins that it calls for at any prices."""

    check_cost: ClassVar[int] = 4

    @abstractmethod
    def markups(self, games: Games) -> Floats:
        """A vector of margins. Those of held prices are not read."""

    def markup_jacobian(self, games: Games) -> Floats:
        """The derivatives of `markups` in prices."""
        return price_derivatives(games, self.markups)

    def held_effects(self, games: Games) -> Floats:
        """A matrix for each group: the derivatives of `markups` in the margins of held prices."""
        return np.zeros(games.jacobian.shape)

    def check(self, state: State) -> None:
        """Refuse a state that the formulas do not cover."""
        if state.pricing == "uniform" and state.costs is not None:
            products = state.products
            gaps = state.costs - state.costs[products.slot_rows][products.cells.row_slots]
            if np.abs(gaps).max() > 1e-9 * np.abs(state.costs).max():
                raise SpecificationError(
                    f"With one price for all groups, conduct={self.given!r} needs one cost for all groups, but a "
                    "product's costs differ between them. Give its rows the same costs, or use Bertrand conduct."
                )

    def _by_row(self, state: State, markets: Integers | None = None) -> Floats:
        margins = np.zeros(len(state.xi))
        for games in games_of(state, np.arange(state.products.cells.markets) if markets is None else markets):
            games.put(self.markups(games), margins)
        return margins

    def _shortfalls(self, state: State, markets: Integers | None = None) -> Floats:
        return np.where(state.free, self._by_row(state, markets) - state.margins, 0.0)

    def margins(self, state: State) -> Floats:
        self.check(state)
        with np.errstate(all="ignore"):
            margins = self._by_row(state)
        check_margins(state.products, margins)
        return margins

    def equilibrium(self, state: State, start: Floats, **options: Any) -> engine.Solution:
        self.check(state)
        return find_prices(state, start, self._shortfalls, options)

    def foc(self, state: State) -> Floats:
        return self._shortfalls(state)

    def gaps(self, state: State) -> Floats:
        """What each margin lacks, over the market's mean price."""
        assert state.prices is not None
        markets = state.products.cells.row_markets
        return self.foc(state) / (np.bincount(markets, np.abs(state.prices)) / np.bincount(markets))[markets]

    def unknown_counts(self, state: State) -> Integers:
        return state.price_counts

    def pressure(self, state: State, merged: State) -> Floats:
        """The rise in the margins that the conduct calls for, at the old prices."""
        return merged.conduct.foc(merged) - self.foc(state)

    def cost_slopes(self, games: Games) -> Floats:
        """Markets × products × unknowns: how costs that depend on sales move with prices."""
        state = games.state
        assert state.cost_curve is not None and state.costs is not None
        slopes = state.cost_curve.slopes(state.products, state.quantities, state.costs)[games.slot_rows]
        sales = (games.jacobian * (games.rows >= 0)[..., None]).transpose(0, 2, 1, 3)
        return slopes[:, :, None] * sales.reshape(*slopes.shape, -1)

    def derivatives(self, games: Games) -> tuple[Floats, Floats]:
        """Those of the conditions in prices and in the products' margins, with held prices as in `Systems`."""
        count, _, size = games.rows.shape
        free = games.free.reshape(count, -1)
        identity = np.eye(free.shape[1])
        by_margins = (self.held_effects(games) - np.eye(size)).reshape(count, -1, size) * free[:, :, None]
        by_prices = self.markup_jacobian(games) - identity
        if games.state.cost_curve is not None:
            by_prices -= by_margins @ self.cost_slopes(games)
        return np.where(free[:, :, None] & free[:, None, :], by_prices, -identity), by_margins

    def foc_jacobian(self, state: State, markets: Integers) -> Iterator[Systems]:
        self.check(state)
        cells = state.products.cells
        for games in games_of(state, markets):
            by_prices, by_margins = self.derivatives(games)
            firsts, rows = cells.market_cells[games.markets], games.rows.reshape(len(by_prices), -1)
            if state.products.groups is None:
                yield Systems(firsts, rows, by_prices, by_margins)
                continue
            for place, market in enumerate(games.markets.tolist()):
                first, last = cells.cell_rows[cells.market_cells[market : market + 2]]
                kept, unknowns = np.arange(rows.shape[1]), cells.slots[first:last]
                if state.pricing != "uniform":
                    kept, unknowns = np.argsort(rows[place])[first - last :], np.arange(last - first)
                matrices = by_prices[place][np.ix_(kept, kept)][None], by_margins[place, kept][None]
                yield Systems(firsts[place : place + 1], rows[place, kept][None], *matrices, unknowns)
