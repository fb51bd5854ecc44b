"""Costs from a seller's own records, in place of those that its prices imply."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastblp._checks import is_number
from fastblp._errors import DataError, DataWarning, warn
from fastblp._types import Floats
from fastblp.data.identity import RECOMPUTED
from fastblp.data.tables import Table
from fastblp.economy.labels import read_by_row
from fastblp.economy.state import UTILITY, State

#: The columns that hold only at the prices at which costs were replaced.
IMPLIED = ("implied_costs", "implied_markups")
MIXED = (
    "One of the two economies has recorded costs and the other those that its prices imply, so the change in profits "
    "and welfare is mostly the gap between the two. Start from economy.with_costs(...), and compare that with its own "
    "counterfactuals."
)


def check_role(table: Table) -> None:
    """An estimator has no use for recorded costs, which one who names them would not expect."""
    if (source := table.columns.get("costs")) is not None:
        warn(
            f"columns= names {source!r} as costs, but the model does not use them: its economy has the costs that "
            f"prices imply, and shows those in that column. For the recorded ones, use economy.with_costs({source!r}).",
            DataWarning,
        )


def with_recorded(state: State, costs: Any) -> State:
    products = state.products
    if isinstance(costs, str):
        values = products.numbers(products.table.own(costs), allow_missing=True)
        advice = "To keep the implied costs there, pass the column with .fillna(economy.costs())."
        products.check(np.isnan(values), costs, "costs are missing", advice)
    elif is_number(costs):
        values = read_by_row(products, np.full(len(products), costs), "costs")
    elif costs is None:
        raise DataError("costs must name a column of the products, or have a value for each row.")
    else:
        values = read_by_row(products, costs, "costs")
    return state.changed(UTILITY, costs=values)


def beside_implied(state: State, implied_costs: Floats | None) -> dict[str, Floats]:
    """Columns in the table's order."""
    if implied_costs is None:
        return {}
    return dict(
        zip(IMPLIED, map(state.products.unsort, (implied_costs, state.seller_prices - implied_costs)), strict=True)
    )


def has_recorded_costs(old: State, new: State, was_recorded: bool) -> bool:
    """Whether a counterfactual's costs are recorded ones, as far as its table shows.

    A shock to costs is worked out from the old ones, and so gives numbers that no column of the data had. Costs that
    are copied from such a column are a record.
    """
    if new.costs is None or new.costs is old.costs:
        return was_recorded
    fresh = new.costs if old.costs is None else new.costs[~np.isin(new.costs, old.costs)]
    if not len(fresh):
        return was_recorded
    table = new.products.table
    if all(name in table for name in IMPLIED):
        return not np.isin(fresh, table.values("implied_costs")).all()
    return was_recorded or any(np.isin(fresh, column).all() for column in _data(old, varied=bool(np.ptp(fresh))))


def _data(state: State, varied: bool) -> Iterator[Floats]:
    """The columns of the model's own table that could be costs. One number is in many a column by chance."""
    table = state.products.table
    for name in filter(state.demand.products.table.__contains__, table.data):
        named = "cost" in str(name).lower()
        kinds = "fiu" if named else "f" if varied else ""
        if table.values(name).dtype.kind in kinds and table.role(name) not in RECOMPUTED:
            yield table.data.series(name).to_numpy(dtype=float, na_value=np.nan)
