"""Products × products matrices as labelled tables, for one market or all."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fastblp._errors import SpecificationError, listing
from fastblp._types import Floats, Integers
from fastblp.data.products import Products
from fastblp.economy.labels import Lookup, find_cell, product_codes
from fastblp.economy.matrices import BATCH_ENTRIES, Ratio
from fastblp.kernels._memory import FEW_NUMBERS, check_room

Compute = Callable[[Integers], Iterator[Ratio]]
#: By market: a stack's rows and matrices, and the market's place in it.
_Found = dict[int, tuple[Integers, Floats, int]]

# Few computers have room for a larger matrix and the kernels' copies of it.
_MOST_PRODUCTS = 20_000
_NEED_NONE = "own_elasticities(), aggregate_elasticities() and upp() need none."


class ByMarket(Mapping[Hashable, pd.DataFrame]):
    """Every market's matrix, by the market's id. The numbers are all there, and each look-up labels a copy."""

    def __init__(self, frames: "Frames", found: _Found) -> None:
        self._frames, self._found = frames, found

    def __getitem__(self, market: Hashable) -> pd.DataFrame:
        if (place := self._frames.market.positions.get(market, -1)) not in self._found:
            raise KeyError(market)
        return self._frames.frame(*self._found[place])

    def __iter__(self) -> Iterator[Hashable]:
        return (self._frames.market.labels[place] for place in sorted(self._found))

    def __len__(self) -> int:
        return len(self._found)

    def __repr__(self) -> str:
        return f"<Matrices of markets {listing(self)}>"


Matrices: TypeAlias = pd.DataFrame | ByMarket


class Frames:
    """Where the markets are small, the first request for a kind of matrix computes and keeps them all."""

    def __init__(self, products: Products) -> None:
        self.products = products
        self._kept: dict[Any, _Found] = {}
        self._indexes: dict[bytes, pd.Index] = {}

    @cached_property
    def market(self) -> Lookup:
        return Lookup(self.products.markets, "market")

    @cached_property
    def group(self) -> Lookup:
        return Lookup(self.products.groups, "group")

    @cached_property
    def _labels(self) -> tuple[Integers, pd.Index]:
        return product_codes(self.products)

    def index(self, rows: Integers) -> pd.Index:
        """The labels of some rows. Markets often have the same products, and making an index is slow."""
        codes = self._labels[0][rows]
        if (key := codes.tobytes()) not in self._indexes:
            self._indexes[key] = self._labels[1].take(codes)
        return self._indexes[key].view()

    def frame(self, rows: Integers, matrices: Floats, place: int) -> pd.DataFrame:
        """One of a stack of matrices, in the order of the user's table."""
        order = self.products.order[rows[place]].argsort()
        index = self.index(rows[place][order])
        return pd.DataFrame(matrices[place].take(order, axis=0).take(order, axis=1), index, index.view(), copy=False)

    def get(self, kind: Any, compute: Compute, market: Hashable | None, group: Hashable | None) -> Matrices:
        """Matrices are kept under ``kind``, unless that is None."""
        cells = self.products.cells
        member = None if group is None else self.group(group)
        markets = np.arange(cells.markets) if member is None else cells.cell_markets[cells.groups == member]
        if market is None:
            return ByMarket(self, self._compute(compute, markets, member))
        place = self.market(market)
        if member is not None:
            find_cell(self.products, place, member)
        if (kind, member) not in self._kept:
            if kind is None or cells.products @ cells.products > BATCH_ENTRIES:
                return self.frame(*self._compute(compute, np.array([place]), member)[place])
            self._kept[kind, member] = self._compute(compute, markets, member)
        return self.frame(*self._kept[kind, member][place])

    def _compute(self, compute: Compute, markets: Integers, member: int | None) -> _Found:
        cells = self.products.cells
        found: _Found = {}
        if (most := np.diff(cells.market_slots)[markets].max(initial=0)) > _MOST_PRODUCTS:
            raise SpecificationError(
                f"A matrix for {most:,} products would need {8e-9 * most**2:,.0f} GB. {_NEED_NONE}"
            )
        if len(cells.slots) ** 2 > FEW_NUMBERS:
            self._check_room(markets, most)
        ratios = compute(markets)
        if self.products.groups is not None and member is None:
            ratios = self._pooled(ratios)
        for chosen, rows, tops, bottoms in ratios:
            # A product that nobody buys has no ratios.
            tops *= 1 / np.where(bottoms == 0, np.nan, bottoms)[:, :, None]
            wanted = range(len(chosen)) if member is None else np.flatnonzero(cells.groups[chosen] == member).tolist()
            places = cells.cell_markets[chosen].tolist()
            found |= {places[at]: (rows, tops, at) for at in wanted}
        return found

    def _check_room(self, markets: Integers, most: int) -> None:
        """Every cell's matrix is kept, and any pool of them. Labelling one takes two more copies."""
        cells = self.products.cells
        kept = np.add.reduceat(cells.products**2, cells.market_cells[:-1])[markets].sum()
        if self.products.groups is not None:
            kept += (np.diff(cells.market_slots)[markets] ** 2).sum()
        what = f"The matrices of {len(markets):,} markets of up to" if len(markets) > 1 else "A matrix for"
        fewer = "Ask for one market at a time. " if len(markets) > 1 else ""
        check_room(kept + 2 * most**2, f"{what} {most:,} products", fewer + _NEED_NONE)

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
