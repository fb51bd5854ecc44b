"""What changes from one economy to another."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, SpecificationError
from fastblp._types import Floats, Integers
from fastblp.data import identity
from fastblp.data.identity import Record
from fastblp.data.ids import Ids, as_list, factorize, match, ordered_like
from fastblp.data.products import Products
from fastblp.data.shares import read_market_sizes
from fastblp.economy import levels, surplus
from fastblp.economy.breakdown import Breakdown, By, columns_named, with_total
from fastblp.economy.checks import with_prices
from fastblp.economy.columns import record
from fastblp.economy.cost_curve import buyers as implied_sizes
from fastblp.economy.levels import Rows
from fastblp.economy.state import State
from fastblp.economy.subset import restricted


def scale(products: Products, total: bool) -> Floats:
    """By row, what turns an amount per potential buyer into one for the market, if that is asked for."""
    if not total:
        return np.ones(len(products))
    sizes = None if "market_sizes" in products.table else implied_sizes(products)
    return read_market_sizes(products) if sizes is None else sizes


def _rows(state: State, markets: pd.Index, total: bool, by_level: bool, named: bool) -> Rows:
    """In the table's order. Those that are ``named`` have their labels and products too."""
    products, table, cells = state.products, state.products.table, state.products.cells
    buyers = products.sales(scale(products, total))
    sales, unknown = buyers * state.quantities, np.full(len(products), np.nan)
    columns = {
        "group_ids": products.row_groups,
        "cell": cells.row_cells,
        "xi": state.xi,
        "prices": unknown if state.prices is None else state.prices,
        "shares": state.shares,
        # A cell's buyers are counted on its first row.
        "population": buyers * (np.arange(len(products)) == cells.cell_rows[cells.row_cells]),
        "sales": sales,
        "bought": buyers * state.shares,
        "basket": products.over_groups(sales),
        "profits": unknown if state.costs is None else sales * state.margins,
        "public_revenue": 0 * sales if state.prices is None else sales * (state.prices - state.seller_prices),
    }
    columns |= levels.level_columns(state, sales) if by_level else {}
    rows = {name: products.unsort(values) for name, values in columns.items()}
    rows["market_ids"] = match(table.ids("market_ids"), markets, what="market_ids of the two economies")
    if named:
        rows["label"] = table.index.to_flat_index().to_numpy(dtype=object)
    for name in ("product_ids", "firm_ids") if named else ("firm_ids",):
        if name in table:
            rows[name] = table.ids(name).labels.to_numpy(dtype=object)[table.ids(name).codes]
    return rows


def _partners(first: State, second: State) -> Integers:
    """Each later row's earlier one, or -1."""
    if first.products.order is second.products.order:  # a merger, or any other change that took no table
        return np.arange(len(second.xi))
    named = "product_ids" in first.products.table and "product_ids" in second.products.table
    old, new = (Record(side.products.table) if named else record(side) for side in (first, second))
    return identity.partners(old, new, grouped=first.products.groups is not None)


def _surpluses(first: State, second: State, drop: bool, warn: Callable[[str], None]) -> list[Floats]:
    """Each economy's, by cell."""
    try:
        before = surplus.cell_sums(first, surplus.counted(with_prices(first), drop, warn))
        return [before, surplus.cell_sums(second, surplus.counted_after(first, with_prices(second), drop, warn))]
    except SpecificationError as error:
        warn(f"Surplus and welfare are NaN. {error}")
        return [np.full(len(state.products.cells.groups), np.nan) for state in (first, second)]


def _in_common(first: State, second: State) -> list[State]:
    """The two in the markets that both have."""
    groups, others = first.products.groups, second.products.groups
    if (groups is None) != (others is None) or (groups is not None and not groups.equals(others)):
        raise SpecificationError("The two economies must have the same groups.")
    if first.units != second.units:
        raise SpecificationError("One economy has shares of units and the other of spending, so their amounts differ.")
    kept = [
        np.flatnonzero(one.products.markets.isin(other.products.markets))
        for one, other in ((first, second), (second, first))
    ]
    if not len(kept[0]):
        raise DataError("The two economies have no market in common.")
    return [
        state if len(markets) == len(state.products.markets) else restricted(state, markets)[0]
        for state, markets in zip((first, second), kept, strict=True)
    ]


def compare(
    first: State, second: State, by: By, bins: Any, overall: bool, total: bool, drop: bool, warn: Callable[[str], None]
) -> pd.DataFrame:
    first, second = _in_common(first, second)
    products, by_level = first.products, levels.has_levels(first, second)
    if isinstance(by, str) and by == "group" and products.groups is None and by not in products.table:
        raise SpecificationError("by='group' needs a model with groups. by= can also name a column of the agents.")
    demographics = [] if first.demand.agents is None else list(first.demand.agents.data)
    by_rows = isinstance(by, str) and by == "product"
    names = [] if by_rows else columns_named(products.table, by, [*demographics, *["firm_ids"] * by_level])
    if set(names) & (set(demographics) - set(products.table.data)):
        return _by_agents(first, second, names, bins, overall, total, drop, warn)
    if bins is not None:
        raise SpecificationError("bins cuts a demographic, so by= must name a column of the agents table.")
    before, after = (_rows(state, products.markets, total, by_level, by_rows) for state in (first, second))
    partners = _partners(first, second)
    stays = partners >= 0
    before["change"] = np.full(len(before["xi"]), np.nan)
    before["change"][partners[stays]] = after["prices"][stays] - before["prices"][partners[stays]]
    if "firm_ids" in before and "firm_ids" in after:
        after["firm_ids"][stays] = before["firm_ids"][partners[stays]]
    if by_rows:
        if overall:
            raise SpecificationError("by='product' gives each row of the table. For a total, use by='product_ids'.")
        return _by_product(before, after, partners, products.markets, products.groups, products.table.index)
    columns = {name: _classes(first, second, partners, name) for name in names if name != "firm_ids"}
    sides = before, after
    if by_level and "firm_ids" in names:
        sides, count = levels.by_firm(before, after, partners), len(before["xi"])
        twice = np.concatenate([np.tile(part, 2) for part in np.split(np.arange(count + len(partners)), [count])])
        columns = {name: Ids(ids.codes[twice], ids.labels) for name, ids in columns.items()}
    if "firm_ids" in names:
        if not by_level:
            second.products.table.require("firm_ids")
        columns["firm_ids"] = factorize(np.concatenate([rows["firm_ids"] for rows in sides]))
        if "firm_ids" in first.products.table:
            columns["firm_ids"] = ordered_like(columns["firm_ids"], first.products.table.ids("firm_ids").labels)
    parts = _breakdown({name: columns[name] for name in names}, *sides)
    if parts.is_whole:
        for rows, by_cell in zip((before, after), _surpluses(first, second, drop, warn), strict=True):
            rows["surplus"] = by_cell[rows["cell"]] * rows["population"]
    with np.errstate(divide="ignore", invalid="ignore"):  # an entrant has nothing to be a percentage of
        found = _summed(*sides, parts, names, total)
        if overall and names:
            found = with_total(found, _summed(before, after, _breakdown({}, before, after), names, total))
    return found


def _classes(first: State, second: State, partners: Integers, name: str) -> Ids:
    """For the earlier rows and then the later ones. A product keeps its class, and an entrant may add one."""
    codes, labels = first.products.table.ids(name)
    later, entrants = codes[partners], np.flatnonzero(partners < 0)
    if len(entrants):
        own, known = second.products.table.replaced({}, entrants).ids(name), set(as_list(labels))
        labels = labels.append(own.labels[np.array([label not in known for label in as_list(own.labels)])])
        later[entrants] = match(own, labels, what=name)
    return Ids(np.concatenate([codes, later]), labels)


def _breakdown(columns: dict[str, Ids], before: Rows, after: Rows) -> Breakdown:
    markets, groups = (np.concatenate([before[name], after[name]]) for name in ("market_ids", "group_ids"))
    return Breakdown(columns, markets, markets * (groups.max() + 1) + groups)


def _summed(before: Rows, after: Rows, parts: Breakdown, names: list[str], total: bool) -> pd.DataFrame:
    """Sums by class. The ``names`` of the columns that were asked for decide which there are."""
    amounts = ["bought", "population", "surplus", "profits", *levels.PROFITS, "public_revenue"]
    amounts = [name for name in amounts if name in before]
    sides = (before, slice(len(before["xi"]))), (after, slice(len(before["xi"]), None))
    old, new = ({name: parts.sums(rows[name], span) for name in amounts} for rows, span in sides)
    change, prices, sales = before["change"], before["prices"], before["sales"]
    markets = 1 if total else parts.market_counts()

    def kept(values: Any) -> Any:
        """The sums over the products that stay."""
        return parts.sums(np.where(np.isnan(change), 0.0, values), sides[0][1])

    population = np.maximum(*(parts.around(rows["population"], span) for rows, span in sides))
    result = {
        "prices": kept(sales * change) / kept(sales),
        "prices_percent": 100 * kept(sales * change) / kept(sales * prices),
        "shares": (new["bought"] - old["bought"]) / population,
    }
    result |= {name: (new[name] - old[name]) / markets for name in amounts[2:]}
    if "surplus" in old:
        result["welfare"] = result["surplus"] + result["profits"] + result["public_revenue"]
    for name in ("surplus", "profits"):
        if name in old:
            result[f"{name}_percent"] = _percent(old[name], new[name])
    if set(names) - {"market_ids", "group_ids"}:
        result |= {"profits_before": old["profits"] / markets, "profits_after": new["profits"] / markets}
    if "group_ids" in names:
        result["basket_prices"] = kept(before["basket"] * change) / kept(before["basket"])
        if "group_ids" not in parts.index.names:  # the groups' baskets are alike, so each counts by its own sales
            groups, basket = before["group_ids"], np.where(np.isnan(change), 0.0, before["basket"])
            weights = basket * (np.bincount(groups, sales) / np.bincount(groups, basket))[groups]
            result["basket_prices"] = kept(weights * change) / kept(weights)
        for name, sign in (("cheaper", -1), ("dearer", 1)):
            result[name] = kept(sign * change > 1e-10 * np.abs(prices)).astype(np.int64)
    if "surplus" in old and set(names) - {"market_ids"}:
        for name, sums in (("surplus_before", old), ("surplus_after", new)):
            result[name] = sums["surplus"] / sums["population"]
    return pd.DataFrame(result, parts.index)


def _percent(old: Any, new: Any) -> Any:
    return 100 * (new - old) / np.where(old == 0, np.nan, abs(old))


def _by_agents(
    first: State,
    second: State,
    names: list[str],
    bins: Any,
    overall: bool,
    total: bool,
    drop: bool,
    warn: Callable[[str], None],
) -> pd.DataFrame:
    """Surplus alone, since the rest is not known by buyer."""
    if len(names) > 1:
        raise SpecificationError("by= takes columns of the products, or one column of the agents, but not both.")
    sides = []
    for state, batches in (
        (with_prices(first), surplus.counted(first, drop, warn)),
        (with_prices(second), surplus.counted_after(first, second, drop, warn)),
    ):
        products, sums = state.products, surplus.class_sums(state, batches, names[0], bins)
        members = products.sales(scale(products, total))[products.cells.cell_rows[sums.index.get_level_values(0)]]
        sides.append(sums.mul(members, axis=0).groupby(level=1, observed=True, dropna=False).sum())
    if not sides[0].index.equals(sides[1].index):
        raise SpecificationError(f"The two economies' agents fall into different classes of {names[0]!r}.")

    def rows(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
        found = {"surplus": (new["sum"] - old["sum"]) / (1 if total else len(first.products.markets))}
        found["surplus_percent"] = _percent(old["sum"], new["sum"])
        found |= {"surplus_before": old["sum"] / old["weight"], "surplus_after": new["sum"] / new["weight"]}
        return pd.DataFrame(found).rename_axis(names[0])

    return with_total(rows(*sides), rows(*(side.sum().to_frame().T for side in sides))) if overall else rows(*sides)


def _by_product(
    before: Rows, after: Rows, partners: Integers, markets: pd.Index, groups: pd.Index | None, index: pd.Index
) -> pd.DataFrame:
    """The earlier rows in order, then the entrants."""
    entrants, count = partners < 0, len(before["xi"])
    places = np.where(entrants, count + np.cumsum(entrants) - 1, partners)
    rows = {name: np.concatenate([before[name], after[name][entrants]]) for name in before if name in after}
    result: dict[str, Any] = {"market_ids": markets[rows["market_ids"]]}
    if groups is not None:
        result["group_ids"] = groups[rows["group_ids"]]
    result |= {name: rows[name] for name in ("product_ids", "firm_ids") if name in rows}
    for name in ("prices", "shares", "profits", *(name for name in levels.PROFITS if name in rows), "public_revenue"):
        old, new = np.full((2, len(rows["xi"])), np.nan if name == "prices" else 0.0)
        old[:count], new[places] = before[name], after[name]
        result[name] = new - old
        if name == "prices":
            result["prices_percent"] = 100 * np.divide(new - old, old, out=np.full(len(old), np.nan), where=old != 0)
        if name in ("prices", "shares", "profits"):
            result[f"{name}_before"], result[f"{name}_after"] = old, new
    labels = pd.Index(rows["label"].tolist())
    labels = labels.set_names(index.names) if labels.nlevels == index.nlevels else labels
    return pd.DataFrame(result).infer_objects().set_axis(labels)
