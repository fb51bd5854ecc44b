"""Whether prices are an equilibrium, and whether it and any recovered discounts make economic sense."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd

from fastblp._checks import check_option
from fastblp._errors import SpecificationError, listing
from fastblp._types import Flags, Floats, Integers
from fastblp.economy.agents import in_batches, whose
from fastblp.economy.state import UTILITY, State

Unit = Literal["market", "firm"]

#: The second-order check takes products² × agents steps, and solving takes products × agents. So each new equilibrium
#: is checked up to the first of these numbers of prices. On request it goes up to the second, which needs about 1 GB.
ROUTINE_PRICES = 1000
MOST_PRICES = 3000
_FIRST_ORDER_TOLERANCE = 1e-7
# One, and what rounding in the weights may add to it.
_WHOLE = 1 + 1e-9
# A markup of this many times the observed price comes only from a demand that is flat, or rises.
_FLAT = 20
# Fits on real data often leave a few costs below zero. Beyond this part of sales, the discounts are not reported.
_NEGATIVE_COSTS = 0.1


def with_prices(state: State) -> State:
    if state.prices is None:
        raise SpecificationError("This needs demand that responds to price: add prices to the model's utility.")
    return state


def with_costs(state: State) -> State:
    if with_prices(state).costs is None:
        raise SpecificationError(
            "This needs costs, which need firms: add firm_ids to the products, or choose conduct='monopoly' or "
            "'single'. A counterfactual with pricing='fixed' needs neither."
        )
    return state


def negative_costs(state: State) -> Iterator[str]:
    if state.costs is not None and (negative := state.costs < 0).any():
        markets = state.products.name_markets(np.bincount(state.products.cells.row_markets, negative) > 0)
        yield (
            f"Costs are negative in {negative.sum():,} of {len(negative):,} rows, with "
            f"{percent(state.sales @ negative / state.sales.sum())} of sales, in markets {markets}. Demand there is "
            f"too flat for the assumed conduct to explain the prices.{state.conduct.why_high(state)}"
        )


def impossible_shares(state: State) -> Iterator[str]:
    """Shares are sums of probabilities, and are sure to be probabilities only if the agents' weights are."""
    products, cells = state.products, state.products.cells
    totals = np.add.reduceat(state.shares, cells.cell_rows[:-1])
    if state.shares.min() >= 0 and totals.max() <= _WHOLE:
        return
    faults = {
        "are negative": cells.row_markets[state.shares < 0],
        "sum to over one": cells.cell_markets[totals > _WHOLE],
    }
    found = [
        f"{fault} in markets {products.name_markets(np.bincount(markets, minlength=cells.markets) > 0)}"
        for fault, markets in faults.items()
        if len(markets)
    ]
    cause = "The agents' weights sum to more than one there: divide them by their sum."
    if state.structure.agents.weights.min() < 0:
        cause = (
            "Some agents' weights are negative, as in a sparse grid, and the rule is too coarse for these tastes: "
            "use a higher level, GaussHermite, or draws such as Halton(1000)."
        )
    yield f"Shares {', and '.join(found)}, so nothing computed for those markets means anything. {cause}"


def percent(part: float) -> str:
    return f"{100 * part:.3g}%"


def liking_high_prices(state: State) -> Floats:
    """By market, the part of consumers whose utility rises with price."""
    parts = np.zeros(state.products.cells.markets)
    for cell_agents in in_batches(state):
        if (rising := cell_agents.slopes > 0).any():
            parts += cell_agents.parts(rising)
    return parts


def rising_demand(state: State) -> Iterator[str]:
    if (parts := liking_high_prices(state)).any():
        who = whose(state.products, parts)
        yield f"{who} like high prices. Profit has no upper bound, so the equilibrium is a local one."


def _seller(state: State, row: int) -> object:
    table, column = state.products.table, state.conduct.seller_column()
    if column is None:
        return "all"
    if column not in table:
        return table.index[state.products.order[row]]
    codes, labels = table.ids(column)
    return labels[codes[state.products.order[row]]]


def skipped(state: State) -> Iterator[str]:
    routine, most = (limit // state.conduct.check_cost for limit in (ROUTINE_PRICES, MOST_PRICES))
    if (large := state.conduct.unknown_counts(state) > routine).any():
        yield (
            f"Second-order conditions were not checked in markets {state.products.name_markets(large)}, which have "
            f"more than {routine} prices. conditions() checks up to {most:,}."
        )


def saddle_rows(state: State) -> list[int]:
    """A row of each firm whose prices are no maximum of its objective."""
    markets = np.flatnonzero(state.conduct.unknown_counts(state) <= ROUTINE_PRICES // state.conduct.check_cost)
    return sorted(row for row, _ in state.conduct.second_order(state, markets, only_failures=True))


def saddles(state: State, rows: list[int]) -> Iterator[str]:
    if rows:
        products, places = state.products, state.products.cells.row_markets
        names = dict.fromkeys(f"{_seller(state, row)} in market {products.markets[places[row]]}" for row in rows)
        yield (
            f"The second-order condition fails for firms {listing(names)}: they could gain by moving their prices, so "
            "this is no equilibrium there. See conditions()."
        )


def _largest(codes: Integers, values: Floats) -> Floats:
    result = np.full(codes.max() + 1, -np.inf)
    np.maximum.at(result, codes, values)
    return result


def _orders(state: State, codes: Integers) -> tuple[Floats, Floats]:
    """For each code, the largest first-order gap and the largest curvature."""
    eigenvalues = np.full(len(codes), -np.inf)
    for row, value in state.conduct.second_order(
        state, np.flatnonzero(state.conduct.unknown_counts(state) <= MOST_PRICES // state.conduct.check_cost)
    ):
        eigenvalues[row] = value
    return _largest(codes, np.abs(state.conduct.gaps(state))), _largest(codes, eigenvalues)


def report(state: State, by: Unit) -> pd.DataFrame:
    check_option("by", by, Unit)
    products, cells = state.products, state.products.cells
    assert state.costs is not None
    codes, index = cells.row_markets, products.markets.rename("market_ids")
    if by == "firm":
        _, rows, codes = np.unique(
            codes * len(codes) + state.conduct.sellers(state), return_index=True, return_inverse=True
        )
        levels = [products.markets[cells.row_markets[rows]], [_seller(state, row) for row in rows]]
        index = pd.MultiIndex.from_arrays(levels, names=["market_ids", "firm_ids"])
    first, second = _orders(state, codes)
    if state.fixed_prices is not None and (held := np.bincount(codes, ~state.fixed_prices) == 0).any():
        # With no free price there would be nothing to fail, so the question is whether the held ones are optimal.
        first[held], second[held] = (part[held] for part in _orders(state.changed(UTILITY, fixed_prices=None), codes))
    checked = second > -np.inf
    columns = {
        "first_order": first,
        "second_order": np.where(checked, second, np.nan),
        "second_order_checked": checked,
        "optimal": (first < _FIRST_ORDER_TOLERANCE) & (second < 0),
        "negative_costs": np.bincount(codes, state.sales * (state.costs < 0)) / np.bincount(codes, state.sales),
    }
    if by == "market":
        columns["like_high_prices"] = liking_high_prices(state)
    return pd.DataFrame(columns, index)


def is_recovered(state: State) -> bool:
    """Whether the groups' prices come from the model, not from the table."""
    return state.rule is not None and state.rule.observed != "all" and state.pricing == "discriminatory"


def groups_of(state: State, rows: Flags) -> Flags:
    return np.bincount(state.products.row_groups, rows, state.products.group_count) > 0


def sales_in(state: State, rows: Flags) -> float:
    """The part of all sales that some rows have."""
    sales = state.sales
    return float(sales @ rows / sales.sum())


def behind_negative_costs(state: State) -> Flags:
    """Costs are common to groups, so a negative one is put down to the group whose price is seen, or is highest."""
    assert state.costs is not None and state.prices is not None
    negative = state.costs < 0
    if state.rule is not None and is_recovered(state):
        pivots = negative & state.rule.pivots(state.products, state.prices)
        negative = pivots if pivots.any() else negative
    return groups_of(state, negative)


def discount_problems(state: State) -> list[str]:
    """Sentences that say why the discounts mean nothing, with the groups at fault; or none."""
    if state.rule is not None and state.costs is not None and (levels := state.conduct.levels(state)):
        state = state.changed(UTILITY, costs=state.costs + levels["wholesale"])  # discounts rest on retailers' costs
    if state.rule is None or state.prices is None or not is_recovered(state):
        return []
    products, causes = state.products, []
    if state.costs is not None:
        observed = np.abs(state.rule.apply(products, state.prices, state.shares)[0])
        markups = state.prices - state.costs
        absurd = np.bincount(products.row_groups, (markups < 0) | (markups > _FLAT * observed), products.group_count)
        if (flat := absurd > np.bincount(products.row_groups, minlength=products.group_count) / 2).any():
            causes.append(f"Demand hardly falls with price, or rises, for groups {products.name_groups(flat)}.")
    if (negative := state.prices <= 0).any():
        causes.append(
            f"The estimates imply negative prices for groups {products.name_groups(groups_of(state, negative))}."
        )
    if state.costs is not None and sales_in(state, state.costs < 0) > _NEGATIVE_COSTS:
        causes.append(
            f"The estimates imply negative costs on {sales_in(state, state.costs < 0):.0%} of sales, through the "
            f"markups of groups {products.name_groups(behind_negative_costs(state))}."
        )
    if causes:
        causes.append("Each group's price depends on the others' markups, so none of the discounts means anything.")
    return causes
