"""What ``by=`` asks of a report: the columns whose values make its rows, and the row for the total."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fastblp._errors import SpecificationError, listing, suggestion
from fastblp._types import Floats, Integers
from fastblp.data.ids import Ids, crossed
from fastblp.data.products import Products
from fastblp.data.tables import Table

By: TypeAlias = str | Sequence[str]
_SHORT = {"market": "market_ids", "group": "group_ids", "firm": "firm_ids", "product": "product_ids"}


def columns_named(table: Table, by: By | None, others: Sequence[Hashable] = ()) -> list[str]:
    """The columns, which are none for the total. ``others`` are further names that the caller knows."""
    if by is None or (isinstance(by, str) and by == "total"):
        return []
    names: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str | int) for name in names):
        raise SpecificationError(f"by must name a column or a list of columns, not be a {type(by).__name__}.")
    names = [
        _SHORT[name] if name in _SHORT and (_SHORT[name] in table or name not in table) else name for name in names
    ]
    for name in names:
        if name not in table and name not in others:
            known = [*table.data, *others]
            if name in _SHORT.values():
                table.require(name)
            raise SpecificationError(
                f"by must be 'market', 'group', 'firm', 'product', 'total' or columns, not {name!r}."
                f"{suggestion(name, [*_SHORT, 'total', *known])} The columns are {listing(known, 12)}."
            )
    return list(dict.fromkeys(names))


class Breakdown:
    """Rows in classes by the values of some columns, with the market and the cell of each row.

    Attributes
    ----------
    codes, index
        Each row's class, and the classes' labels.
    is_whole : bool
        Whether a class takes each of its markets' groups with all their products, so that it has a surplus.
    """

    def __init__(self, columns: Mapping[str, Ids], markets: Integers, cells: Integers) -> None:
        self._markets, self._columns = markets, columns
        self.codes, self._firsts = self._combined(list(columns))
        levels = [ids.labels[ids.codes[self._firsts]].rename(name) for name, ids in columns.items()]
        self.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else [*levels, pd.Index(["total"])][0]
        # A firm that happens to be alone in its markets is still no region.
        self._of_cells = [
            name for name in columns if name not in ("firm_ids", "product_ids") and _is_constant(columns[name], cells)
        ]
        self._of_markets = [n for n in self._of_cells if n != "group_ids" and _is_constant(columns[n], markets)]
        self.is_whole = len(self._of_cells) == len(columns)

    @classmethod
    def of(cls, products: Products, table: Table, columns: Sequence[str]) -> "Breakdown":
        """For rows in the order of ``products``, whose ``table`` may have more columns than their own."""
        found = {name: Ids(products.sort(table.ids(name).codes), table.ids(name).labels) for name in columns}
        return cls(found, products.cells.row_markets, products.cells.row_cells)

    def _combined(self, names: Sequence[str]) -> tuple[Integers, Integers]:
        codes = np.zeros(len(self._markets), dtype=np.int64)
        for name in names:
            codes = crossed(codes, self._columns[name].codes)
        firsts = np.empty(codes.max() + 1, dtype=np.int64)
        firsts[codes] = np.arange(len(codes))
        return codes, firsts

    def sums(self, values: Any, rows: slice = slice(None)) -> Floats:
        return np.asarray(np.bincount(self.codes[rows], values, len(self.index)), dtype=float)

    def means(self, values: Floats, weights: Floats) -> Floats:
        totals = self.sums(weights)
        return self.sums(values * weights) / np.where(totals == 0, np.nan, totals)

    def market_counts(self) -> Floats:
        """By class, the markets that it is a part of: all, unless a column such as a region tells markets apart."""
        codes, firsts = self._combined(self._of_markets)
        present = np.bincount(self._markets) > 0
        by_market = np.zeros(len(present), dtype=np.int64)
        by_market[self._markets] = codes
        return np.bincount(by_market[present], minlength=len(firsts))[codes[self._firsts]].astype(float)

    def around(self, values: Floats, rows: slice = slice(None)) -> Floats:
        """By class, a sum over the markets and groups that it is a part of."""
        codes, firsts = self._combined(self._of_cells)
        return np.asarray(np.bincount(codes[rows], values, len(firsts)), dtype=float)[codes[self._firsts]]


def _is_constant(ids: Ids, places: Integers) -> bool:
    by_place = np.empty(places.max() + 1, dtype=np.int64)
    by_place[places] = ids.codes
    return bool((by_place[places] == ids.codes).all())


def with_total(parts: pd.DataFrame, total: pd.DataFrame) -> pd.DataFrame:
    """The parts, and then the total's one row in the same columns."""
    index, label = parts.index, "total"
    while label in index.get_level_values(0).tolist():
        label += " (all)"
    if isinstance(index, pd.MultiIndex):
        index = pd.MultiIndex.from_tuples([*index, (label, *[""] * (index.nlevels - 1))], names=index.names)
    else:
        index = pd.Index([*index.tolist(), label], dtype=object, name=index.name, tupleize_cols=False)
    return pd.concat([parts.reset_index(drop=True), total[parts.columns]], ignore_index=True).set_axis(index)
