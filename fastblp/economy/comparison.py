"""What changes from one economy to another."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from fastblp._errors import DataError, SpecificationError
from fastblp._types import Floats
from fastblp.data.ids import match
from fastblp.data.products import Products
from fastblp.data.shares import read_market_sizes
from fastblp.economy.state import State

Level = Literal["market", "group", "firm", "product", "total"]
_CELL = ["market_ids", "group_ids"]


def scale(products: Products, total: bool) -> Floats:
    """By row, what turns an amount per potential buyer into one for the market, if that is asked for."""
    return read_market_sizes(products) if total else np.ones(len(products))


def _rows(state: State, markets: pd.Index, total: bool) -> pd.DataFrame:
    """The rows in the given markets, in the table's order, with markets and groups as positions."""
    products, table = state.products, state.products.table
    buyers = products.sales(scale(products, total))
    sales, unknown = buyers * state.shares, np.full(len(products), np.nan)
    columns = {
        "group_ids": products.row_groups,
        "cell": products.cells.row_cells,
        "xi": state.xi,
        "prices": unknown if state.prices is None else state.prices,
        "shares": state.shares,
        "buyers": buyers,
        "sales": sales,
        "basket": products.over_groups(sales),
        "profits": unknown if state.costs is None else sales * state.margins,
        "public_revenue": 0 * sales if state.prices is None else sales * (state.prices - state.seller_prices),
    }
    frame = pd.DataFrame({name: products.unsort(values) for name, values in columns.items()})
    frame["market_ids"] = match(table.ids("market_ids"), markets, what="market_ids of the two economies")
    frame["label"] = table.frame.index.to_flat_index().to_numpy(dtype=object)
    for name in ("product_ids", "firm_ids"):
        if name in table:
            frame[name] = table.ids(name).labels.to_numpy(dtype=object)[table.ids(name).codes]
    return frame[frame["market_ids"] >= 0].reset_index(drop=True)


def _partners(before: pd.DataFrame, after: pd.DataFrame) -> Any:
    """Each later row's earlier one, or -1. Without ids, a product is known by its xi, and else by its index."""
    keys = ["product_ids"] if "product_ids" in before and "product_ids" in after else ["xi", "label"]
    if keys[0] == "xi" and before.duplicated([*_CELL, "xi"]).any():
        keys = ["label"]
    partners, taken = np.full(len(after), -1), np.zeros(len(before), dtype=bool)
    for key in keys:
        waiting: dict[Any, list[int]] = {}
        for row, identity in reversed(list(enumerate(before[[*_CELL, key]].itertuples(index=False, name=None)))):
            if not taken[row]:
                waiting.setdefault(identity, []).append(row)
        for row, identity in enumerate(after[[*_CELL, key]].itertuples(index=False, name=None)):
            if partners[row] < 0 and waiting.get(identity):
                partners[row] = waiting[identity].pop()
                taken[partners[row]] = True
    return partners


def compare(first: State, second: State, surpluses: Callable[[], list[Floats]], by: Level, total: bool) -> pd.DataFrame:
    """``surpluses`` gives each economy's, by cell."""
    groups, others = first.products.groups, second.products.groups
    if (groups is None) != (others is None) or (groups is not None and not groups.equals(others)):
        raise SpecificationError("The two economies must have the same groups.")
    if by == "group" and groups is None:
        raise SpecificationError("by='group' needs a model with groups. surplus(by=...) splits by a demographic.")
    if by == "firm":
        first.products.table.require("firm_ids")
    markets = first.products.markets[first.products.markets.isin(second.products.markets)]
    if not len(markets):
        raise DataError("The two economies have no market in common.")
    before, after = _rows(first, markets, total), _rows(second, markets, total)
    partners = _partners(before, after)
    stays = partners >= 0
    before["new_prices"] = pd.Series(after["prices"].to_numpy()[stays], partners[stays])
    if "firm_ids" in before and "firm_ids" in after:
        after.loc[stays, "firm_ids"] = before["firm_ids"].to_numpy()[partners[stays]]
    if by == "product":
        return _by_product(before, after, partners, markets, groups, first.products.table.frame.index)
    if by != "firm":
        for rows, surplus in zip((before, after), surpluses(), strict=True):
            rows["surplus"] = surplus[rows["cell"]] * rows["buyers"] * ~rows["cell"].duplicated()
    result = _summed(before, after, "all" if by == "total" else f"{by}_ids", len(markets), total)
    labels = {"market": markets, "group": groups}.get(by)
    return result if labels is None else result.set_axis(labels[result.index].rename(result.index.name))


def _summed(before: pd.DataFrame, after: pd.DataFrame, key: str, markets: int, total: bool) -> pd.DataFrame:
    for rows in (before, after):
        rows["all"] = "total"
        rows["population"] = rows["buyers"] * ~rows["cell"].duplicated()
    change = before["new_prices"] - before["prices"]
    for weights in ("sales", "basket"):
        before[f"{weights}_kept"] = before[weights] * change.notna()
        before[f"{weights}_change"] = (before[weights] * change).fillna(0)
    before["spending"] = (before["sales_kept"] * before["prices"]).fillna(0)
    before["cheaper"], before["dearer"] = (sign * change > 1e-10 * before["prices"].abs() for sign in (-1, 1))
    amounts = ["sales", "profits", "public_revenue", "population", *(["surplus"] if "surplus" in before else [])]
    old, new = (
        rows.groupby(key)[amounts].sum().mask(rows[amounts].isna().groupby(rows[key]).any()) for rows in (before, after)
    )
    index = old.index.union(new.index)
    old, new = old.reindex(index, fill_value=0), new.reindex(index, fill_value=0)
    priced = ["sales_kept", "sales_change", "basket_kept", "basket_change", "spending", "cheaper", "dearer"]
    sums = before.groupby(key)[priced].sum().reindex(index, fill_value=0)
    population = before["population"].sum() if key == "firm_ids" else np.maximum(old["population"], new["population"])
    unit = 1 if total or key == "market_ids" else markets
    result = {
        "prices": sums["sales_change"] / sums["sales_kept"],
        "prices_percent": 100 * sums["sales_change"] / sums["spending"],
        "shares": (new["sales"] - old["sales"]) / population,
    }
    for name in ("surplus", "profits", "public_revenue"):
        if name in old:
            result[name] = (new[name] - old[name]) / unit
    if "surplus" in old:
        result["welfare"] = result["surplus"] + result["profits"] + result["public_revenue"]
        result["surplus_percent"] = 100 * (new["surplus"] / old["surplus"] - 1)
    result["profits_percent"] = 100 * (new["profits"] - old["profits"]) / old["profits"].abs().replace(0, np.nan)
    if key == "firm_ids":
        result |= {"profits_before": old["profits"] / unit, "profits_after": new["profits"] / unit}
    if key == "group_ids":
        result["basket_prices"] = sums["basket_change"] / sums["basket_kept"]
        result |= {"cheaper": sums["cheaper"], "dearer": sums["dearer"]}
        result |= {
            "surplus_before": old["surplus"] / old["population"],
            "surplus_after": new["surplus"] / new["population"],
        }
    return pd.DataFrame(result).rename_axis(None if key == "all" else key)


def _by_product(
    before: pd.DataFrame,
    after: pd.DataFrame,
    partners: Any,
    markets: pd.Index,
    groups: pd.Index | None,
    index: pd.Index,
) -> pd.DataFrame:
    """The earlier rows in order, then the entrants."""
    entrants = partners < 0
    rows = pd.concat([before, after[entrants]], ignore_index=True) if entrants.any() else before
    after = after.set_axis(np.where(entrants, len(before) + np.cumsum(entrants) - 1, partners))
    result = pd.DataFrame({"market_ids": markets[rows["market_ids"]]})
    if groups is not None:
        result["group_ids"] = groups[rows["group_ids"]]
    for name in rows.columns.intersection(["product_ids", "firm_ids"]):
        result[name] = rows[name].infer_objects()
    for name in ("prices", "shares", "profits", "public_revenue"):
        old, new = (
            side[name].reindex(rows.index, fill_value=np.nan if name == "prices" else 0.0) for side in (before, after)
        )
        result[name] = new - old
        if name == "prices":
            result["prices_percent"] = 100 * (new / old - 1)
        if name != "public_revenue":
            result[f"{name}_before"], result[f"{name}_after"] = old, new
    labels = pd.Index(rows["label"].tolist())
    return result.set_axis(labels.set_names(index.names) if labels.nlevels == index.nlevels else labels)
