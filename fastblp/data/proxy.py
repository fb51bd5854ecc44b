"""Shares by group, from shares by a proxy for the group.

    class_shares[c, j] = sum_g composition[c, g] * group_shares[g, j]

The composition is classes × groups. Each market's equations are solved by least squares, weighted by the classes'
sizes. See section 4.2 of D'Haultfoeuille, Durrmeyer and Février, "Automobile Prices in Market Equilibrium with
Unobserved Price Discrimination".
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, DataWarning, listing, warn
from fastblp._types import Floats
from fastblp.data.files.reading import read_table
from fastblp.data.ids import match
from fastblp.data.products import Products
from fastblp.data.shares import observed_shares, read_market_sizes
from fastblp.data.tables import Table


def shares_from_proxy(products: Any, *, composition: Any, columns: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Shares by the groups that sellers tell apart, from shares by classes that are related to them.

    Sellers may price by income, say, while sales are recorded by profession. If tastes depend on the class only
    through the group, each class's shares are a mixture of the groups', which can be undone (section 4.2 of
    D'Haultfoeuille, Durrmeyer and Février). With more classes than groups this is least squares, weighted by the
    classes' sizes, which keeps each product's total sales.

    Parameters
    ----------
    products : table
        As for `DiscriminationBLP`, with the classes in ``group_ids`` and their sizes in ``group_sizes``. Every class
        needs a row for each of a market's products; its share may be zero. Other columns must not differ by class.
    composition : DataFrame
        A row for each class and a column for each group: the part of the class that is in the group.
    columns : dict, optional
        The columns that play the roles.

    Returns
    -------
    DataFrame
        One row per market, product and group, with a new index. Shares that come out zero or negative, as sampling
        error can make them, are kept, with a `DataWarning`.
    """
    table = Table(products, columns=columns)
    layout = Products(table, groups=True)
    mixture, groups = _read_composition(composition, layout)
    cells, firsts, classes = layout.cells, layout.slot_rows, layout.group_count
    advice = "Add the missing rows, with shares of zero."
    lacking = layout.over_groups(np.ones(len(layout))) < classes
    layout.check(lacking, "product_ids", "a product has no row in some class", advice)
    given = observed_shares(layout)
    own = {"group_ids", "group_sizes", "shares", "quantities"}
    for name in table.data:
        if name not in own and table.role(name) not in own:
            codes = layout.sort(pd.factorize(table.data.series(name))[0])
            layout.by_product(codes, name, "It has no meaning by group, so drop it first.")

    by_class, sizes = np.empty((len(firsts), classes)), cells.sizes.reshape(-1, classes)
    by_class[cells.row_slots, layout.row_groups] = given
    shares, markets = np.empty((len(firsts), len(groups))), cells.row_markets[firsts]
    for market, roots in enumerate(np.sqrt(sizes)):
        slots = slice(*cells.market_slots[market : market + 2])
        shares[slots] = (by_class[slots] * roots) @ np.linalg.pinv(mixture * roots[:, None]).T

    order = np.argsort(layout.order[firsts])
    rows, values = layout.order[firsts][order].repeat(len(groups)), {"shares": shares[order].ravel()}
    values |= {"group_sizes": (sizes @ mixture)[markets[order]].ravel()}
    if "quantities" in table:
        buyers = layout.unsort(read_market_sizes(layout))[rows]
        values["quantities"] = values["shares"] * values["group_sizes"] * buyers
    frame = table.replaced(values, rows).frame.reset_index(drop=True)
    source = table.columns.get("group_ids", "group_ids")
    frame = frame.drop(columns=source) if isinstance(source, list) else frame
    for name in {"group_ids", source if isinstance(source, str) else "group_ids"}:
        frame[name] = np.tile(groups.to_numpy(), len(firsts))
    if len(bad := np.flatnonzero(values["shares"] <= 0)):
        warn(
            f"The proxy implies shares that are zero or negative in {len(bad):,} of {len(frame):,} rows of the result: "
            f"{listing(bad.tolist())}. No model can fit those. Use fewer groups or broader products, or drop the rows.",
            DataWarning,
        )
    return frame


def _read_composition(composition: Any, layout: Products) -> tuple[Floats, pd.Index]:
    """Classes × groups, in the order of the table's classes, and the groups."""
    if isinstance(composition, str | os.PathLike):  # Its first column has the classes.
        composition = (read := read_table(composition)).set_index(read.columns[0])
    if not isinstance(composition, pd.DataFrame) or not (composition.index.is_unique and composition.columns.is_unique):
        raise DataError("composition must be a DataFrame with one row for each class and one column for each group.")
    table, groups = layout.table, composition.columns
    places = match(table.ids("group_ids"), composition.index, what="the classes of the products and of composition")
    table.check(places < 0, "group_ids", "classes have no row in composition", "Its rows are classes, not groups.")
    rows = np.empty(layout.group_count, dtype=np.int64)
    rows[layout.row_groups] = layout.sort(places)
    given = Table(composition.iloc[rows].rename(columns=str), name="composition")
    mixture = given.matrix(list(given.data))
    if (wrong := (mixture < 0).any(axis=1) | (np.abs(mixture.sum(axis=1) - 1) > 1e-6)).any():
        raise DataError(
            f"In composition, the rows of classes {listing(given.index[wrong])} have negative entries or do not "
            "sum to one. Each row says which part of one class is in each group."
        )
    if (rank := np.linalg.matrix_rank(mixture, rtol=1e-8)) < len(groups):
        raise DataError(
            f"composition has rank {rank}, too low for {len(groups)} groups: the classes do not tell the groups apart. "
            "It needs at least as many classes as groups, with compositions that differ. Merge some groups."
        )
    return mixture / mixture.sum(axis=1, keepdims=True), groups
