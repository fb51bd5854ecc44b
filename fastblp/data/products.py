"""A product table laid out for the kernels: sorted by market, group, nest and firm."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, listing
from fastblp._types import Flags, Floats, Integers
from fastblp.data.ids import as_list, keeps_order, match
from fastblp.data.tables import Table
from fastblp.kernels._structure import Cells, counts_of, number_within, offsets_of

MOST_GROUPS = 1000


class Products:
    """The rows of a table in the kernels' order. Arrays that pass through here are in that order unless said.

    Parameters
    ----------
    table
        One row per market and product or, with groups, per market, group and product.
    groups
        Whether there are groups, or the groups that the table's must be among.
    nests
        The columns of the nests, outermost first.
    """

    #: For an edited table without ``product_ids``: each row's place among the model's own rows, or below zero.
    origins: Integers | None = None

    def __init__(self, table: Table, *, groups: bool | pd.Index = False, nests: Sequence[str] = ()) -> None:
        self.table = table
        markets, self.markets = table.ids("market_ids")
        self.groups: pd.Index | None = None
        members = np.zeros(len(table), dtype=np.int64)
        if groups is not False:
            table.require("group_ids", "group_sizes", "product_ids")
            self.groups = table.ids("group_ids").labels if groups is True else groups
            if len(self.groups) > MOST_GROUPS:
                raise DataError(f"group_ids has {len(self.groups):,} groups, and the limit is {MOST_GROUPS:,}.")
            members = match(table.ids("group_ids"), self.groups, what="group_ids")
            table.check(members < 0, "group_ids", f"groups are not among the model's ({listing(self.groups)})")
        names = table.ids("product_ids").codes if table.has("product_ids") else None
        owners = table.ids("firm_ids").codes if table.has("firm_ids") else None
        nest_codes = [table.ids(nests[: depth + 1]).codes for depth in range(len(nests))]
        cell_codes = markets * self.group_count + members
        self.order: Integers = _sorting([cell_codes, *nest_codes[-1:], owners, names])
        self.owners = None if owners is None else self.sort(owners)
        self.nest_codes = [self.sort(codes) for codes in nest_codes]
        self.cells = self._lay_out(self.sort(cell_codes), None if names is None else self.sort(names))
        if self.groups is not None:
            for column, codes in zip(["firm_ids", *nests], [self.owners, *self.nest_codes], strict=True):
                if codes is not None:
                    self.by_product(codes, column)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def group_count(self) -> int:
        return 1 if self.groups is None else len(self.groups)

    @cached_property
    def row_groups(self) -> Integers:
        return self.cells.groups[self.cells.row_cells]

    @cached_property
    def slot_rows(self) -> Integers:
        """The first row of each market-product."""
        return _first_rows(self.cells.row_slots)

    @cached_property
    def _came_sorted(self) -> bool:
        return keeps_order(self.order, len(self.order))

    def sort(self, values: Any) -> Any:
        """From the table's order. A matrix comes back with each column contiguous."""
        if self._came_sorted:
            return values.copy(order="F")
        return values.T.take(self.order, axis=-1).T

    def unsort(self, values: Any) -> Any:
        """To the table's order."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def numbers(self, column: str, *, allow_missing: bool = False) -> Floats:
        return self.sort(self.table.numbers(column, allow_missing=allow_missing, copy=False))

    def check(self, bad: Flags, column: str, cause: str, advice: str = "") -> None:
        if np.count_nonzero(bad):
            self.table.check(self.unsort(bad), column, cause, advice)

    def by_product(self, values: Any, column: str, advice: str = "") -> Any:
        """One value for each market-product, from values that its groups must share."""
        if self.groups is None:
            return values
        first = values[self.slot_rows]
        self.check(
            _differ(values, first[self.cells.row_slots]), column, "values differ across a product's groups", advice
        )
        return first

    def over_groups(self, values: Floats) -> Floats:
        """Each row's sum over the rows of its market-product."""
        slots = self.cells.row_slots
        return np.asarray(np.bincount(slots, values), dtype=float)[slots]

    def sales(self, shares: Floats) -> Floats:
        """Shares of the whole market, from shares within groups."""
        return shares * self.cells.sizes[self.cells.row_cells]

    def name_markets(self, chosen: Flags) -> str:
        return listing(as_list(self.markets[chosen]))

    def name_groups(self, chosen: Flags) -> str:
        assert self.groups is not None
        return listing(as_list(self.groups[chosen]), 12)

    def _lay_out(self, cell_codes: Integers, names: Integers | None) -> Cells:
        cell_rows = np.concatenate([[0], (cell_codes[1:] != cell_codes[:-1]).nonzero()[0] + 1, [len(cell_codes)]])
        if names is not None:
            self._check_duplicates(cell_codes, names)
        if self.groups is None:
            return Cells.ungrouped(cell_rows)
        assert names is not None
        cell_markets, cell_groups = np.divmod(cell_codes[cell_rows[:-1]], self.group_count)
        markets = cell_codes // self.group_count
        numbers, market_slots, _ = number_within(markets, names, len(self.markets))
        # Numbered in order of appearance, so that where every group has every product a slot is a place in the cell.
        slots = market_slots[markets] + numbers
        slots = np.argsort(np.argsort(_first_rows(slots)))[slots] - market_slots[markets]
        sizes = self._read_group_sizes(cell_rows, cell_markets)
        return Cells(offsets_of(np.bincount(cell_markets)), cell_rows, cell_groups, sizes, slots, market_slots)

    def _check_duplicates(self, cell_codes: Integers, names: Integers) -> None:
        keys = cell_codes * (names.max() + 1) + names
        ordered = keys.astype(np.int32 if keys.max() < 2**31 else np.int64)  # narrower keys sort faster
        ordered.sort()
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(repeated):
            advice = "Drop or combine the duplicates."
            if self.groups is None and "group_ids" in self.table:
                advice = "A table with a row for each group is for DiscriminationBLP."
            place = "market" if self.groups is None else "market and group"
            self.check(np.isin(keys, repeated), "product_ids", f"a product has duplicate rows in one {place}", advice)

    def _read_group_sizes(self, cell_rows: Integers, cell_markets: Integers) -> Floats:
        by_row, counts = self.numbers("group_sizes"), counts_of(cell_rows)
        sizes = by_row[cell_rows[:-1]]
        self.check(by_row <= 0, "group_sizes", "sizes are zero or negative")
        self.check(_differ(by_row, sizes.repeat(counts)), "group_sizes", "sizes differ within one market and group")
        totals = np.bincount(cell_markets, sizes)
        # A group that buys nothing in some market has no rows there, and its part is missing from the sum.
        complete = np.bincount(cell_markets) == self.group_count
        wrong = (totals > 1 + 1e-6) | (complete & (totals < 1 - 1e-6))
        if wrong.any():
            assert self.groups is not None
            raise DataError(
                f"In column 'group_sizes' of the {self.table.name} table, the groups' sizes do not sum to one in "
                f"markets {self.name_markets(wrong)}: they sum to {listing(f'{total:.7g}' for total in totals[wrong])}."
                f" The groups are {listing(map(repr, as_list(self.groups)), 12)}. If those are right, divide the "
                "sizes by their sum: each is the group's part of the market's population."
            )
        return sizes


def _sorting(keys: Sequence[Integers | None]) -> Integers:
    """The order by several codes, the first slowest."""
    given = [key for key in keys if key is not None]
    widths = [int(key.max()) + 1 for key in given]
    bits = len(given[0]).bit_length()
    if math.prod(widths) << bits > 2**62:
        return np.lexsort(given[::-1])
    # With its row in the low bits of each key, a plain sort is stable, and three times as quick as an argsort.
    packed = np.ravel_multi_index(given, widths) << bits | np.arange(len(given[0]))
    if not keeps_order(packed, len(packed)):
        packed.sort()
    return packed & ((1 << bits) - 1)


def _first_rows(codes: Integers) -> Integers:
    rows = np.empty(codes.max() + 1, dtype=np.int64)
    rows[codes[::-1]] = np.arange(len(codes) - 1, -1, -1)
    return rows


def _differ(values: Any, others: Any) -> Flags:
    return np.abs(values - others) > 1e-12 * np.abs(others) if values.dtype.kind == "f" else values != others
