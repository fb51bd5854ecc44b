"""Between the kernels' numbering and the user's ids."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, SpecificationError, listing, suggestion
from fastblp._types import Flags, Floats, Integers
from fastblp.data.ids import as_list, spelling
from fastblp.data.products import Products


class Lookup:
    """The positions of some ids, such as those of markets."""

    def __init__(self, labels: pd.Index | None, what: str) -> None:
        self.labels, self._what = [] if labels is None else as_list(labels), what
        self.positions = {label: position for position, label in enumerate(self.labels)}
        self._dates = isinstance(labels, pd.DatetimeIndex)

    def __call__(self, label: Any) -> int:
        if isinstance(label, Hashable) and label in self.positions:
            return self.positions[label]
        alike = [position for position, known in enumerate(self.labels) if spelling(known) == spelling(label)]
        if alike and self._dates:
            return alike[0]
        if not self.labels:
            raise DataError(f"There is no {self._what} {label!r}: the model has no {self._what}s.")
        hint = f" Did you mean {self.labels[alike[0]]!r}?" if alike else suggestion(label, self.labels)
        raise DataError(f"There is no {self._what} {label!r}.{hint} The {self._what}s are {listing(self.labels, 8)}.")


def merging_firms(labels: pd.Index, firms: Any) -> list[int]:
    """The positions of the firms that a user names."""
    lookup = Lookup(labels, "firm")
    codes = [] if isinstance(firms, str) or not np.iterable(firms) else list(dict.fromkeys(map(lookup, firms)))
    if len(codes) < 2:
        raise SpecificationError(f"A merger needs a list of at least two different firms, not {firms!r}.")
    return codes


def by_row(products: Products, values: Floats, name: str) -> pd.Series:
    return pd.Series(products.unsort(values), products.table.index, name=name)


def read_by_row(products: Products, values: Any, name: str, needed: Flags | None = None) -> Floats:
    """Numbers that a user gives by row, in the order of ``products``. Only the ``needed`` rows must have one.

    A Series goes by ``product_ids`` if its index has that name, and otherwise by the table's index, which it must have
    in full or for just the needed rows: any other part could be a table that was renumbered. An array goes by position.
    """
    table, index = products.table, products.table.index
    wanted = np.ones(len(index), dtype=bool) if needed is None else products.unsort(needed)
    try:
        numbers = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers, one for each row of the products.") from None
    labels = pd.Series(values).index if isinstance(values, pd.Series | dict) else None
    if labels is None or labels.equals(index):
        if len(numbers) != len(index):
            raise DataError(f"{name} has {len(numbers):,} values, but the products have {len(index):,} rows.")
    else:
        by_ids = "product_ids" in table and (isinstance(values, dict) or table.role(str(labels.name)) == "product_ids")
        keys = pd.Index(table.values("product_ids")) if by_ids else index
        places = (
            labels.get_indexer(keys) if labels.is_unique and (by_ids or index.is_unique) else np.full(len(keys), -1)
        )
        whole = by_ids or (places >= 0).all() or np.array_equal(places >= 0, wanted)
        if not whole or len(np.unique(places[places >= 0])) < len(labels):
            raise DataError(
                f"It is unclear which rows {name} is for. Give it the index of economy.products, or an index of known "
                "products that is named product_ids."
            )
        numbers = np.where(places < 0, np.nan, numbers[places])
    column = "product_ids" if "product_ids" in table else "market_ids"
    table.check(wanted & ~np.isfinite(numbers), column, f"{name} has no finite value for some rows")
    return products.sort(numbers)


def cell_index(products: Products) -> pd.Index:
    """Markets or, with groups, markets and groups."""
    cells = products.cells
    if products.groups is None:
        return products.markets.rename("market_ids")
    levels, codes = [products.markets, products.groups], [cells.cell_markets, cells.groups]
    return pd.MultiIndex(levels, codes, names=["market_ids", "group_ids"])


def product_codes(products: Products) -> tuple[Integers, pd.Index]:
    """Each row's position among the labels of products: their ids, or else the table's index."""
    if "product_ids" not in products.table:
        return products.order, products.table.index
    codes, labels = products.table.ids("product_ids")
    return products.sort(codes), labels.rename("product_ids")


def find_cell(products: Products, market: int, group: int) -> int:
    cells = products.cells
    own = np.array(cells.cells_of(market))
    if not (found := own[cells.groups[own] == group]).size:
        assert products.groups is not None
        raise DataError(f"Group {products.groups[group]} has no products in market {products.markets[market]}.")
    return int(found[0])
