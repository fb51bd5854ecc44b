"""Whether the prices that were recovered for the groups can be believed."""

import numpy as np

from fastblp._types import Flags
from fastblp.economy.state import State

# A markup of this many times the observed price comes only from a demand that is flat, or rises.
_FLAT = 20
# Fits on real data often leave a few costs below zero. Beyond this part of sales, the discounts are not reported.
_NEGATIVE_COSTS = 0.1


def is_recovered(state: State) -> bool:
    """Whether the groups' prices come from the model, not from the table."""
    return state.rule is not None and state.rule.observed != "all" and state.pricing == "discriminatory"


def groups_of(state: State, rows: Flags) -> Flags:
    return np.bincount(state.products.row_groups, rows, state.products.group_count) > 0


def sales_in(state: State, rows: Flags) -> float:
    """The part of all sales that some rows have."""
    sales = state.products.sales(state.shares)
    return float(sales @ rows / sales.sum())


def behind_negative_costs(state: State) -> Flags:
    """Costs are common to groups, so a negative one is put down to the group whose price is seen, or is highest."""
    assert state.costs is not None and state.prices is not None
    negative = state.costs < 0
    if state.rule is not None and is_recovered(state):
        pivots = negative & state.rule.pivots(state.products, state.prices)
        negative = pivots if pivots.any() else negative
    return groups_of(state, negative)


def senseless(state: State) -> list[str]:
    """Sentences that say why the discounts mean nothing, with the groups at fault; or none."""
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
