"""Products × products matrices as labelled tables, for one market or all."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import SpecificationError
from fastblp._types import Floats, Integers
from fastblp.data.products import Products
from fastblp.economy.labels import Lookup, find_cell, product_codes
from fastblp.economy.matrices import BATCH_ENTRIES, Ratio

Compute = Callable[[Integers], Iterator[Ratio]]
Matrices = pd.DataFrame | dict[Hashable, pd.DataFrame]
_Found = dict[int, tuple[Integers, Floats]]

# No computer is likely to have room for a larger matrix and the kernels' copies of it.
_MOST_PRODUCTS = 20_000


class Frames:
    """Where the markets are small, the first request for a kind of matrix computes and keeps them all."""

    def __init__(self, products: Products) -> None:
        self.products = products
        self.market, self.group = Lookup(products.markets, "market"), Lookup(products.groups, "group")
        self._codes, self._labels = product_codes(products)
        self._small = int(np.sum(products.cells.products**2)) <= BATCH_ENTRIES
        self._kept: dict[Any, _Found] = {}
        self._indexes: dict[bytes, pd.Index] = {}

    def index(self, rows: Integers) -> pd.Index:
        """The labels of some rows. Markets often have the same products, and making an index is slow."""
        codes = self._codes[rows]
        if (key := codes.tobytes()) not in self._indexes:
            self._indexes[key] = self._labels.take(codes)
        return self._indexes[key].view()

    def get(self, kind: Any, compute: Compute, market: Hashable | None, group: Hashable | None) -> Matrices:
        cells = self.products.cells
        member = None if group is None else self.group(group)
        everywhere = np.arange(cells.markets)
        if market is None:
            markets = everywhere if member is None else cells.cell_markets[cells.groups == member]
            found = self._compute(compute, markets, member)
            return {self.market.labels[place]: self._frame(*found[place], copy=False) for place in markets.tolist()}
        place = self.market(market)
        if member is not None:
            find_cell(self.products, place, member)
        if not self._small or kind is None:
            return self._frame(*self._compute(compute, np.array([place]), member)[place], copy=False)
        if (kind, member) not in self._kept:
            self._kept[kind, member] = self._compute(compute, everywhere, member)
        return self._frame(*self._kept[kind, member][place], copy=True)

    def _frame(self, rows: Integers, matrix: Floats, *, copy: bool) -> pd.DataFrame:
        index = self.index(rows)
        return pd.DataFrame(matrix.copy() if copy else matrix, index, index.view(), copy=False)

    def _compute(self, compute: Compute, markets: Integers, member: int | None) -> _Found:
        """By market, the rows and the matrix, in the order of the user's table."""
        cells, found = self.products.cells, {}
        if (most := np.diff(cells.market_slots)[markets].max(initial=0)) > _MOST_PRODUCTS:
            raise SpecificationError(
                f"A matrix for {most:,} products would need {8e-9 * most**2:,.0f} GB. own_elasticities(), "
                "aggregate_elasticities() and upp() need none."
            )
        ratios = compute(markets)
        if self.products.groups is not None and member is None:
            ratios = self._pooled(ratios)
        for chosen, rows, tops, bottoms in ratios:
            with np.errstate(divide="ignore", invalid="ignore"):  # a product that nobody buys has no ratios
                tops /= bottoms[:, :, None]
            order = np.argsort(self.products.order[rows], axis=1)
            if (order == order[0]).all():
                if (np.diff(order[0]) < 0).any():
                    rows, tops = rows[:, order[0]], tops.take(order[0], axis=1).take(order[0], axis=2)
            else:
                rows = np.take_along_axis(rows, order, axis=1)
                tops = tops[np.arange(len(order))[:, None, None], order[:, :, None], order[:, None, :]]
            wanted = np.ones(len(chosen), dtype=bool) if member is None else cells.groups[chosen] == member
            places = cells.cell_markets[chosen].tolist()
            found |= {places[at]: (rows[at], tops[at]) for at in np.flatnonzero(wanted).tolist()}
        return found

    def _pooled(self, ratios: Iterator[Ratio]) -> Iterator[Ratio]:
        """Each market's sums over its groups, weighted by their sizes."""
        cells, sums = self.products.cells, dict[int, tuple[Floats, Floats]]()
        for stack in ratios:
            for cell, rows, top, bottom in zip(*stack, strict=True):
                market, slots = int(cells.cell_markets[cell]), cells.slots[rows]
                if market not in sums:
                    count = cells.market_slots[market + 1] - cells.market_slots[market]
                    sums[market] = np.zeros((count, count)), np.zeros(count)
                sums[market][0][np.ix_(slots, slots)] += cells.sizes[cell] * top
                sums[market][1][slots] += cells.sizes[cell] * bottom
        for market, (top, bottom) in sums.items():
            rows = self.products.slot_rows[cells.market_slots[market] : cells.market_slots[market + 1]]
            yield cells.market_cells[market : market + 1], rows[None], top[None], bottom[None]
