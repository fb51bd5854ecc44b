"""Firms that set prices: their first-order conditions, and those conditions' derivatives.

    q_j + t_j sum_k O_jk (p_k - c_k) dq_k/dP_j = 0

Sellers get p and buyers pay P, with t = dP/dp; O holds the profit weights. The conditions' Jacobians are stacked as
systems × prices × prices. Where q is a share of units, the kernels find margins and equilibria by themselves.
See Berry, Levinsohn and Pakes, "Automobile Prices in Market Equilibrium".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastblp._types import Floats, Integers
from fastblp.economy.concavity import unproved
from fastblp.economy.matrices import batches, stacks
from fastblp.economy.ownership import profit_weights
from fastblp.economy.price_search import find_prices
from fastblp.economy.state import (
    EXPANSION_TOLERANCE,
    MOST_EXPANSIONS,
    UTILITY_AND_FIRMS,
    ConductModel,
    State,
    check_margins,
    check_outcomes,
    is_curved,
)
from fastblp.economy.systems import Systems, solve_or_nan, top_eigenvalues
from fastblp.economy.units import UNITS
from fastblp.kernels import _engine as engine
from fastblp.kernels._memory import FEW_NUMBERS, check_room
from fastblp.kernels._structure import Firms


@dataclass(frozen=True)
class Bertrand(ConductModel):
    """Each firm sets its prices, and takes its rivals' as given."""

    sets_prices: ClassVar[bool] = True

    def margins(self, state: State) -> Floats:
        if state.units == UNITS and state.taxes is None:
            found = state.describe(state.firms, margins="uniform" if state.pricing == "uniform" else "by_group")
            check_outcomes(state.products, found.outcomes)
            assert found.margins is not None
            return found.margins
        costs = state.seller_prices if state.costs is None else state.costs
        state = state.changed(UTILITY_AND_FIRMS, costs=costs, cost_curve=None)
        margins = state.margins + _shortfalls(state, np.arange(state.products.cells.markets))
        check_margins(state.products, margins)
        return margins

    def equilibrium(self, state: State, start: Floats, **options: Any) -> engine.Solution:
        if state.units != UNITS:
            return find_prices(state, start, _shortfalls, options)
        assert state.costs is not None
        structure = state.structure.with_firms(state.firms)
        for _ in range(MOST_EXPANSIONS):
            found = engine.equilibrate(
                structure, state.coefficients, state.net_delta, state.costs, start,
                uniform=state.pricing == "uniform", n_threads=state.n_threads, **options,
            )  # fmt: skip
            assert found.prices is not None and structure.expansion_prices is not None
            if not is_curved(structure):
                return found
            start, paid = found.prices, found.prices * (1 + options.get("tax_rates", 0)) + options.get("taxes", 0)
            moved = np.abs(paid - structure.expansion_prices) > EXPANSION_TOLERANCE * np.abs(paid).max()
            if found.outcomes.any() or not moved.any():
                return found
            structure = state.demand.structure(state.products, "prices", prices=paid, firms=state.firms)
        found.outcomes[state.products.cells.row_markets[moved]] = engine.PRICES_FAILED
        return found

    def foc(self, state: State) -> Floats:
        return _conditions(state, None)

    def gaps(self, state: State) -> Floats:
        """The derivative of the seller's objective in the price, over the sales at that price."""
        products, free = state.products, state.free
        slopes, sales = products.sales(_by_member(state, None)) * free, state.sales * free
        if state.pricing == "uniform":
            slopes, sales = products.over_groups(slopes), products.over_groups(sales)
        return np.divide(slopes, sales, out=np.zeros(len(sales)), where=sales > 0)

    def foc_jacobian(self, state: State, markets: Integers) -> Iterator[Systems]:
        return _systems(state, markets)

    def unknown_counts(self, state: State) -> Integers:
        if _is_linked(state):
            return state.price_counts
        cells = state.products.cells
        return np.maximum.reduceat(cells.products, cells.market_cells[:-1])

    def second_order(
        self, state: State, markets: Integers, *, only_failures: bool = False
    ) -> Iterator[tuple[int, float]]:
        if only_failures and not _is_linked(state):
            markets = unproved(state, markets)
        sellers = self.sellers(state)
        for system in _systems(state, markets):
            yield from top_eigenvalues(system.rows, sellers[system.rows], system.by_prices, only_failures)

    def pressure(self, state: State, merged: State) -> Floats:
        """The margins on the sales that a higher price diverts to the partners, for each unit that it loses."""
        products, margins = state.products, state.margins
        gained = _slopes(state, merged.firms, margins) - _slopes(state, state.firms, margins)
        lost = -_slopes(state, Firms.of(products.cells, products.cells.slots), np.ones(len(margins)))
        if state.pricing == "uniform":
            gained, lost = (products.over_groups(products.sales(part * state.tax_factor)) for part in (gained, lost))
        return gained / lost


def _is_linked(state: State) -> bool:
    return state.cost_curve is not None or (state.pricing == "uniform" and state.products.groups is not None)


def _slopes(state: State, firms: Firms, margins: Floats, markets: Integers | None = None) -> Floats:
    """By row j, the sum over k of O_jk margin_k dq_k/dP_j."""
    assert state.prices is not None
    per_share = state.units.per_share(margins, state.prices)
    found = state.describe(firms, outputs=["foc"], margins=per_share, markets=markets).foc
    assert found is not None
    return state.units.weighted_slopes(found, margins, state.shares, state.prices)


def _by_member(state: State, markets: Integers | None) -> Floats:
    """The derivative of the seller's objective in each row's price, per member of the row's group."""
    return state.quantities + state.tax_factor * _slopes(state, state.firms, state.margins, markets)


def _conditions(state: State, markets: Integers | None) -> Floats:
    products, values = state.products, _by_member(state, markets) * state.free
    if _is_linked(state):
        values = products.sales(values)
    return products.over_groups(values) if state.pricing == "uniform" else values


def _shortfalls(state: State, markets: Integers) -> Floats:
    """What the margins lack of meeting the conditions. Those are linear in them, so one step is exact."""
    conditions, steps, free = _conditions(state, markets), np.zeros(len(state.xi)), state.free
    for system in _systems(state, markets, curvatures=False):
        own = free[system.rows]
        matrices = np.where(own[:, :, None] & own[:, None, :], system.by_margins, np.eye(own.shape[1]))
        system.spread(state.products, -solve_or_nan(matrices, conditions[system.rows][:, :, None])[:, :, 0], steps)
    return steps


def _check_room(state: State, markets: Integers) -> None:
    """The kernels give two matrices for each cell. Joining, solving and labelling them takes five more."""
    cells, unknowns = state.products.cells, state.conduct.unknown_counts(state)[markets]
    numbers = 2 * np.add.reduceat(cells.products**2, cells.market_cells[:-1])[markets] + 5 * unknowns**2
    check_room(
        numbers.max(initial=0),
        f"The derivatives of the first-order conditions in one market's {unknowns.max(initial=0):,} prices",
        "For pass-through, use a counterfactual with higher costs, which needs no matrix.",
    )


def _systems(state: State, markets: Integers, *, curvatures: bool = True) -> Iterator[Systems]:
    """Without ``curvatures``, only ``by_margins`` means anything."""
    if len(state.xi) ** 2 > FEW_NUMBERS:
        _check_room(state, markets)
    cells, free, curve, units = state.products.cells, state.free, state.cost_curve, state.units
    assert state.costs is not None and state.prices is not None
    slopes = None if curve is None else curve.slopes(state.products, state.quantities, state.costs)
    margins, outputs = state.margins, ["share_matrices", "foc_matrices"][: 1 + curvatures]
    for batch in batches(cells, markets):
        found = state.describe(
            state.firms, outputs=outputs, margins=units.per_share(margins, state.prices), markets=batch
        )
        seconds = found.foc_matrices if curvatures else np.zeros_like(found.share_matrices)
        parts: dict[int, list[tuple[int, Floats, Floats, Floats]]] = {}
        for chosen, rows, (shares, by_prices) in stacks(cells, found.matrix_offsets, found.share_matrices, seconds):
            weights, levels = profit_weights(state.firms, cells, rows), (state.shares[rows], state.prices[rows])
            by_prices = units.weighted_curvatures(by_prices, weights, margins[rows], shares, *levels)
            sales = units.quantity_jacobian(shares, *levels)
            by_margins = weights * sales.transpose(0, 2, 1)
            if state.tax_rates is not None:
                tax_factor = state.tax_factor[rows]
                by_margins *= tax_factor[:, :, None]
                by_prices *= tax_factor[:, :, None] * tax_factor[:, None, :]
                sales *= tax_factor[:, None, :]
            by_prices += sales
            by_prices += by_margins
            if state.fixed_prices is not None:
                by_margins *= free[rows][:, :, None]
                by_prices *= free[rows][:, :, None] & free[rows][:, None, :]
                sales *= free[rows][:, None, :]
            if not _is_linked(state):
                yield Systems(chosen, rows, by_prices, by_margins).holding(free[rows])
                continue
            for part in zip(chosen.tolist(), by_prices, by_margins, sales, strict=True):
                parts.setdefault(int(cells.cell_markets[part[0]]), []).append(part)
        for market, own in parts.items():
            yield _joined(state, market, own, slopes)


def _joined(
    state: State, market: int, parts: list[tuple[int, Floats, Floats, Floats]], slopes: Floats | None
) -> Systems:
    cells = state.products.cells
    first, last = cells.cell_rows[cells.market_cells[market : market + 2]]
    slot_rows = state.products.slot_rows[cells.market_slots[market] : cells.market_slots[market + 1]]
    uniform = state.pricing == "uniform"
    unknowns = cells.slots[first:last] if uniform else np.arange(last - first)
    rows = slot_rows if uniform else np.arange(first, last)
    by_prices = np.zeros((len(rows), len(rows)))
    by_margins, sales = np.zeros((len(rows), len(slot_rows))), np.zeros((len(slot_rows), len(rows)))
    for cell, prices, margins, shares in parts:
        own, slots = unknowns[cells.cell_rows[cell] - first :][: len(prices)], cells.slots[cells.rows_of(cell)]
        by_prices[np.ix_(own, own)] += cells.sizes[cell] * prices
        by_margins[np.ix_(own, slots)] += cells.sizes[cell] * margins
        sales[np.ix_(slots, own)] += cells.sizes[cell] * shares
    if slopes is not None:
        by_prices -= by_margins @ (slopes[slot_rows, None] * sales)
    system = Systems(cells.market_cells[market : market + 1], rows[None], by_prices[None], by_margins[None], unknowns)
    return system.holding(np.bincount(unknowns, state.free[first:last])[None] > 0)
