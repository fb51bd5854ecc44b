"""Which row of one table of products is which row of another.

A product is known by its market, group and ``product_ids``. Without those, a row is the product whose numbers it still
carries (the ``delta``, ``xi`` or ``shares`` that an economy gave it) or, with none of them, whose description it has in
full. Where several products fit, it is the one that agrees in every column in which any of the others does. The index
and the order of rows count for nothing, and what remains unclear is refused.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from fastblp._types import Flags, Floats, Integers
from fastblp.data.ids import as_list, match
from fastblp.data.tables import Table

#: A row that is none of the earlier ones, and one that may be several.
NEW, UNCLEAR = -1, -2
#: The columns that an economy computes afresh.
RECOMPUTED = (
    *("delta", "shares", "markups", "prices", "seller_prices", "observed_prices", "discounts"),
    *("retail_markups", "wholesale_markups"),
)
_MARKS = ("delta", "xi", "shares")
# What a counterfactual sets or solves does not describe a product.
_VARYING = {
    *RECOMPUTED,
    *["xi", "effects", "costs", "quantities", "firm_ids", "taxes", "tax_rates", "fixed_prices", "market_sizes"],
}
# A trip through a text file may change the last digits.
_SLACK = 1e-12


@dataclass(frozen=True)
class Record:
    """A table, and the columns that an economy has solved for it, in the table's order."""

    table: Table
    solved: Mapping[str, Floats] = field(default_factory=dict)

    def marks(self, name: str) -> list[Floats]:
        """Zero is what people type for a number that they lack, so it marks nothing."""
        found = [self.solved[name]] if name in self.solved else []
        if name in self.table and self.table.values(name).dtype.kind == "f":
            found.append(self.table.data.series(name).to_numpy(dtype=float, na_value=np.nan))
        return [np.where(values == 0, np.nan, values) for values in found]


def _close(one: Floats, other: Floats) -> Flags:
    return np.abs(one - other) <= _SLACK * np.abs(other)


class _Search:
    """Each row's place is a code for its market, the same in both records."""

    def __init__(self, old: Record, new: Record, places: tuple[Integers, Integers], ignored: set[str]) -> None:
        self.old, self.new, self.places, self.ignored = old, new, places, ignored

    def marks(self) -> Iterator[tuple[Floats, Floats]]:
        for name in _MARKS:
            yield from ((one, other) for one in self.old.marks(name) for other in self.new.marks(name))

    @cached_property
    def columns(self) -> tuple[Floats, Floats, Flags]:
        """Both tables' common columns as numbers, rows × columns, and which of them describe a product."""
        old, new = self.old.table, self.new.table
        names, numbers = [], []
        for name in (name for name in old.data if name in new and name not in self.ignored):
            both = pd.concat([old.data.series(name), new.data.series(name)], ignore_index=True)
            try:
                values = both.to_numpy(float, na_value=np.nan) if both.dtype.kind == "f" else pd.factorize(both)[0]
            except TypeError:  # lists and the like
                continue
            names.append(old.role(name))
            numbers.append(np.nan_to_num(values, nan=-1e300, posinf=1e300, neginf=-2e300))
        matrix = np.array(numbers, dtype=float).reshape(len(names), -1).T
        describes = np.array([name not in _VARYING and name != "market_ids" for name in names], dtype=bool)
        if not describes.any():
            describes = np.array([name not in RECOMPUTED or name == "prices" for name in names], dtype=bool)
        return matrix[: len(old)], matrix[len(old) :], describes

    def agreement(self, olds: Integers, news: Integers) -> Flags:
        return _close(self.columns[0][olds], self.columns[1][news])

    def candidates(self) -> tuple[Integers, dict[int, Integers]]:
        """Each new row's old one, where a mark settles that; and the old rows that the others may be."""
        found, open_rows, tied = np.full(len(self.places[1]), NEW), np.arange(len(self.places[1])), {}
        marks = list(self.marks())
        for position, (one, other) in enumerate(marks):
            known, asked = np.flatnonzero(np.isfinite(one)), open_rows[np.isfinite(other[open_rows])]
            keys = self.places[0][known] + 1j * one[known]  # complex numbers sort by place, then by value
            order, slack = np.argsort(keys, kind="stable"), _SLACK * np.abs(other[asked])
            first = np.searchsorted(keys[order], self.places[1][asked] + 1j * (other[asked] - slack))
            last = np.searchsorted(keys[order], self.places[1][asked] + 1j * (other[asked] + slack), side="right")
            found[asked[last == first + 1]] = known[order[first[last == first + 1]]]
            for at in np.flatnonzero(last > first + 1).tolist():
                olds = np.sort(known[order[first[at] : last[at]]])
                for earlier, later in marks[position + 1 :]:
                    olds = olds[fits] if (fits := _close(earlier[olds], later[asked[at]])).any() else olds
                tied[int(asked[at])] = olds
            if not len(open_rows := np.setdiff1d(open_rows, asked[last > first], assume_unique=True)):
                return found, tied
        order = np.argsort(self.places[0], kind="stable")
        first, last = (np.searchsorted(self.places[0][order], self.places[1][open_rows] + step) for step in (0, 1))
        for row, start, stop in zip(open_rows.tolist(), first, last, strict=True):
            olds = order[start:stop]
            if len(olds := olds[self.agreement(olds, np.array([row]))[:, self.columns[2]].all(axis=1)]):
                tied[row] = olds
        return found, tied

    def best(self, agreement: Flags, rows: Integers, side: int) -> Integers:
        """The rows that agree wherever any does, if they are copies of each other. Otherwise none."""
        rows = rows[(agreement == agreement.any(axis=0)).all(axis=1)]
        values = self.columns[1 if side else 0][rows]
        return rows if _close(values, values[:1]).all() else rows[:0]

    def sources(self) -> Integers:
        found, tied = self.candidates()
        claims = np.bincount(found[found >= 0], minlength=len(self.places[0]))
        for row, olds in sorted(tied.items()):
            if len(olds) > 1:
                olds = self.best(self.agreement(olds, np.array([row])), olds, 0)
            found[row] = olds[claims[olds].argmin()] if len(olds) else UNCLEAR  # copies are interchangeable
            claims[found[row]] += len(olds) > 0
        return found

    def partners(self) -> Integers:
        found = self.sources()
        claims = np.bincount(found[found >= 0], minlength=len(self.places[0]))
        # Of a product and an entrant that was copied from it, the product is the one that has changed less.
        for old in np.flatnonzero(claims > 1).tolist():
            rows = np.flatnonzero(found == old)
            kept = self.best(self.agreement(np.array([old]), rows), rows, 1)
            found[rows], found[kept[:1]] = NEW if len(kept) else UNCLEAR, old
        # Where a product has gone and an unknown one has come, they may be the same.
        found[(found == NEW) & np.isin(self.places[1], self.places[0][claims == 0])] = UNCLEAR
        return found


def _places(old: Table, new: Table, column: str) -> tuple[Integers, Integers]:
    ids = old.ids(column)
    return ids.codes, match(new.ids(column), ids.labels, what=column)


def _by_ids(old: Table, new: Table, grouped: bool) -> Integers:
    keys, known = [np.zeros(len(table), dtype=np.int64) for table in (old, new)], np.ones(len(new), dtype=bool)
    for column in ("market_ids", *["group_ids"] * grouped, "product_ids"):
        ids, theirs = old.ids(column), new.ids(column)
        if column == "product_ids":  # an entrant's id may be of any type
            lookup = {label: code for code, label in enumerate(as_list(ids.labels))}
            codes = np.array([lookup.get(label, NEW) for label in as_list(theirs.labels)])[theirs.codes]
            codes = codes if (codes >= 0).any() else _places(old, new, column)[1]
        else:
            codes = _places(old, new, column)[1]
        keys, known = [keys[0] * len(ids.labels) + ids.codes, keys[1] * len(ids.labels) + codes], known & (codes >= 0)
    if np.array_equal(keys[0], keys[1]) and known.all():
        return np.arange(len(new))
    return np.where(known, pd.Index(keys[0]).get_indexer(keys[1]), NEW)


def find_partners(old: Record, new: Record, *, grouped: bool = False) -> Integers:
    """For each new row, the old row that is the same product, or ``NEW`` or ``UNCLEAR``."""
    if "product_ids" in old.table and "product_ids" in new.table:
        return _by_ids(old.table, new.table, grouped)
    return _Search(old, new, _places(old.table, new.table, "market_ids"), set()).partners()


def partners(old: Record, new: Record, *, grouped: bool = False) -> Integers:
    """The same, with an error for the rows that are unclear."""
    found = find_partners(old, new, grouped=grouped)
    new.table.check(
        found == UNCLEAR,
        "market_ids",
        "it is unclear which of the market's earlier products some rows are, if any",
        "Add a column product_ids to the products before the model is built, and give each entrant an id of its own.",
    )
    return found


def sources(old: Record, new: Record, ignored: set[str]) -> Integers:
    """For each new row, the old one that it was copied from, in any market and whatever its ``ignored`` columns say."""
    places = np.zeros(len(old.table), dtype=np.int64), np.zeros(len(new.table), dtype=np.int64)
    return _Search(old, new, places, ignored).sources()
