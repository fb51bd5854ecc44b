"""Measures of a merger's pressure on prices that need no new equilibrium.

    guppi = ((O2 - O) * d) m / p,    cmcr = (m2 - m) / c,    first-order effect = -(dh/dp)^-1 h

O and O2 are the profit weights before and after, d is diversion and m the margins. The margins m2 make the old prices
optimal for the new owner, and h is its first-order conditions in units of the old owners' margins. Arrays are by row.
See Werden, "A Robust Test for Consumer Welfare Enhancing Mergers Among Sellers of Differentiated Products", and Jaffe
and Weyl, "The First-Order Approach to Merger Analysis".
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, EconomyWarning, listing, warn
from fastblp._types import Flags, Floats
from fastblp.data.products import Products
from fastblp.data.tables import Table
from fastblp.economy import scenario
from fastblp.economy.labels import Lookup, by_row, product_codes
from fastblp.economy.state import UTILITY, UTILITY_AND_FIRMS, State

# Rounding leaves far less of a first-order condition that holds.
_UNMOVED = 1e-7


def upp(state: State, firms: Sequence[Hashable], savings: Any) -> pd.Series:
    rows, products = scenario.taken_over(state, firms)[1], state.products
    saved = scenario.read_savings(products, savings, rows)
    assert state.costs is not None
    pressure = state.conduct.pressure(state, scenario.merged(state, firms, 0.0))
    return by_row(products, np.where(rows, pressure - saved * state.costs, 0.0), "upp")


def of_economy(state: State, firms: Sequence[Hashable], say: Callable[[str], None]) -> pd.DataFrame:
    products, rows = state.products, scenario.taken_over(state, firms)[1]
    merged = scenario.merged(state, firms, 0.0)
    state = state.changed(UTILITY, fixed_prices=merged.fixed_prices)
    assert state.costs is not None and state.prices is not None
    pressure = state.conduct.pressure(state, merged)
    conditions, rows = merged.conduct.foc(merged), rows & merged.free
    cuts = _margins_for(merged, conditions, rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        cmcr = np.where(rows, cuts / state.costs, 0.0)
    restored = merged.changed(UTILITY_AND_FIRMS, costs=state.costs - cuts)
    if (np.abs(restored.conduct.gaps(restored)) > _UNMOVED).any():
        say(
            "The savings in cmcr keep the merging firms at their prices only while the others stay at theirs. Here the "
            "others would move: they count the merging firms' profits, or their prices were not optimal before."
        )
    for message in _doubts(cmcr, np.where(rows, state.costs, 1.0)):
        say(message)
    columns = {
        "guppi": np.where(rows, pressure, 0.0) / state.seller_prices,
        "cmcr": cmcr,
        "first_order": _first_order(state, merged, conditions) * state.tax_factor / state.prices,
    }
    return pd.DataFrame({name: products.unsort(values) for name, values in columns.items()}, products.table.index)


def _doubts(cmcr: Floats, costs: Floats) -> Iterator[str]:
    if count := np.sum(costs <= 0):
        yield f"cmcr means nothing in the {count:,} rows of the merging firms whose costs are zero or negative."
    if count := np.sum((cmcr > 1) & (costs > 0)):
        yield f"cmcr is above one in {count:,} rows: no saving in their costs would keep prices from rising."


def _margins_for(state: State, conditions: Floats, rows: Flags) -> Floats:
    """The rise in these rows' margins that takes so much off their first-order conditions."""
    if not state.conduct.sets_prices:  # such conditions are already what the margins lack
        return conditions * rows
    products, steps = state.products, np.zeros(len(rows))
    if state.cost_curve is not None:
        # A cost curve joins the groups' conditions, as sums over the market. Margins need no such link.
        conditions = conditions / (1 if state.pricing == "uniform" else products.sales(np.ones(len(rows))))
        state = state.changed(UTILITY_AND_FIRMS, cost_curve=None)
    for system in state.conduct.foc_jacobian(state, np.unique(products.cells.row_markets[rows])):
        own = rows[system.rows]
        matrices = np.where(own[:, :, None] & own[:, None, :], system.by_margins, np.eye(own.shape[1]))
        found = system.solve(products, matrices, (conditions[system.rows] * own)[:, :, None])
        system.spread(products, -found[:, :, 0], steps)
    return steps


def _first_order(state: State, merged: State, conditions: Floats) -> Floats:
    """One step of Newton's method in sellers' prices, on the conditions h."""
    assert state.costs is not None
    markets, steps, sides = np.arange(state.products.cells.markets), np.zeros(len(conditions)), [merged]
    if state.conduct.sets_prices:
        # h is the conditions over the old owners' slopes of demand, which move with prices too. The Jacobian is linear
        # in margins, so that part of it is a difference between two levels of them.
        sides += [
            state.changed(UTILITY_AND_FIRMS, costs=state.costs - _margins_for(state, conditions, state.free)),
            state,
        ]
    for system, *old in zip(*(side.conduct.foc_jacobian(side, markets) for side in sides), strict=True):
        matrices = system.by_prices + old[0].by_prices - old[1].by_prices if old else system.by_prices
        found = system.solve(state.products, matrices, conditions[system.rows][:, :, None])
        system.spread(state.products, -found[:, :, 0], steps)
    return steps


def screens(
    products: Any, *, diversion: Any, firms: Sequence[Hashable], columns: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """A merger's pressure on prices from typed-in margins and diversion ratios, with no model of demand.

    Parameters
    ----------
    products : table
        One market's ``firm_ids``, ``prices`` and ``margins``, which are fractions of price. Only the merging firms
        need numbers.
    diversion : matrix, DataFrame or dict
        The part of the row's lost sales that goes to the column; the diagonal is not read. A DataFrame is labelled, and
        a dict keyed ``(from, to)``, by ``product_ids`` or else by the table's index.
    firms : list
        Two or more values of ``firm_ids``.
    columns : dict, optional
        The columns that play the roles, as in ``{"prices": "price"}``.

    Returns
    -------
    DataFrame
        By row, ``guppi`` and ``cmcr`` as in `Economy.screens`, for firms that set prices.

    Examples
    --------
    >>> import fastblp as fb
    >>> market = {"firm_ids": ["A", "B"], "prices": [10, 8], "margins": [0.4, 0.3]}
    >>> fb.screens(market, diversion=[[0, 0.25], [0.2, 0]], firms=["A", "B"])["guppi"].round(2).tolist()
    [0.06, 0.1]

    References
    ----------
    Werden, "A Robust Test for Consumer Welfare Enhancing Mergers Among Sellers of Differentiated Products".
    """
    table = Table(products, columns=columns)
    layout = Products(table if "market_ids" in table else table.replaced({"market_ids": 0}))
    if len(layout.markets) > 1:
        raise DataError(f"screens takes one market, but the table has {listing(layout.markets)}. Select one.")
    merging = layout.unsort(scenario.merging_rows(layout, firms)[0])
    prices, margins = table.numbers("prices", allow_missing=True), read_margins(table, "margins")
    table.check(merging & ~(prices > 0), "prices", "the merging firms' prices are missing, zero or negative")
    table.check(merging & np.isnan(margins), "margins", "the merging firms' margins are missing")
    ratios, owners = _read_diversion(layout, diversion, merging), layout.unsort(layout.owners)[merging]
    prices, markups, same = prices[merging], (margins * prices)[merging], owners[:, None] == owners
    np.fill_diagonal(ratios, -1)
    try:
        joint = np.linalg.solve(ratios, (same * ratios) @ markups)
    except np.linalg.LinAlgError:
        raise DataError(
            "By these diversion ratios the merged firm loses no sales when it raises its prices, so no saving can "
            "offset the merger. Leave some diversion to other firms or to the outside good."
        ) from None
    found = np.zeros((len(table), 2))
    found[merging] = np.c_[(~same * ratios) @ markups / prices, (joint - markups) / (prices - markups)]
    for message in _doubts(found[merging, 1], prices - markups):
        warn(message, EconomyWarning)
    return pd.DataFrame(found, table.index, ["guppi", "cmcr"])


def read_margins(table: Table, column: str) -> Floats:
    """In the table's order, with NaN where they are unknown."""
    margins = table.numbers(column, allow_missing=True)
    advice = "A margin is (price - cost) / price, such as 0.4 for 40%. Leave it missing where it is unknown."
    table.check((margins <= 0) | (margins >= 1), column, "margins are not between 0 and 1", advice)
    return margins


def _read_diversion(products: Products, diversion: Any, merging: Flags) -> Floats:
    """Among the merging firms' products, in the table's order."""
    codes, labels = product_codes(products)
    labels, count = labels[products.unsort(codes)], len(products)
    matrix = np.full((count, count), np.nan)
    try:
        if isinstance(diversion, pd.DataFrame | Mapping):
            if not labels.is_unique:
                raise DataError("The table's index has duplicates, so diversion needs product_ids to name its rows.")
            place = Lookup(labels, "product")
            if isinstance(diversion, pd.DataFrame):
                matrix[np.ix_(*([place(label) for label in axis] for axis in diversion.axes))] = diversion.to_numpy(
                    float
                )
            else:
                for (source, target), ratio in diversion.items():
                    matrix[place(source), place(target)] = ratio
        else:
            matrix = np.array(diversion, dtype=float)
    except DataError:
        raise
    except (TypeError, ValueError):
        raise DataError("diversion must be a matrix of numbers, or a dict of them keyed by (from, to).") from None
    if matrix.shape != (count, count):
        raise DataError(
            f"diversion needs a row and a column for each of {count} products, not the shape {matrix.shape}."
        )
    np.fill_diagonal(matrix, 0)
    missing = np.argwhere(~np.isfinite(matrix) & merging & merging[:, None])
    if len(missing):
        raise DataError(f"diversion has no number from {listing(f'{labels[j]} to {labels[k]}' for j, k in missing)}.")
    if (wrong := merging & ((matrix < 0).any(axis=1) | (np.nansum(matrix, axis=1) > 1 + 1e-9))).any():
        raise DataError(
            f"The diversion ratios from {listing(labels[wrong])} are negative or sum to more than one. Each row holds "
            "fractions of that product's lost sales, such as 0.2 for 20%."
        )
    return matrix[np.ix_(merging, merging)]
