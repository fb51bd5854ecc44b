"""A user's table of versions, checked and arranged as a menu."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fastblp._checks import is_number
from fastblp._errors import DataError, DataWarning, SpecificationError, listing, warn
from fastblp._types import Flags, Floats, Integers
from fastblp.data.formulas.design import Design
from fastblp.data.rank import check_rank
from fastblp.data.tables import Table
from fastblp.product_lines.lumps import lumpiness
from fastblp.product_lines.menu import Menu, arrange
from fastblp.results import storage


@dataclass(frozen=True)
class Catalogue:
    """A menu, with the labels and rows that it came from."""

    menu: Menu
    frame: pd.DataFrame
    kept: Flags  # by row
    offers: Integers  # by kept row
    quantities: Floats  # by kept row
    sizes: Floats  # by market
    terms: list[str]
    models: pd.Index  # with several markets, of markets and models
    firms: pd.Index
    segments: pd.Index | None
    line_segments: pd.Index | None  # A short line's segment may have no scale, and so be missing from ``segments``.
    markets: pd.Index | None
    left_out: pd.Index
    averaged: pd.Index  # the short lines that had several prices
    prices: Floats  # by kept row, as given
    dropped: bool = False  # whether short lines were taken out of the market

    @property
    def line_sizes(self) -> Floats:
        return self.sizes[self.menu.markets]

    @property
    def line_names(self) -> list[str]:
        """As they stand in parameters' names."""
        return [f"{line}" if self.markets is None else f"{line[1]} | {line[0]}" for line in self.models]

    @property
    def lumpiness(self) -> float:
        menu = self.menu.long
        return lumpiness(menu, menu.shares * self.sizes[menu.markets[menu.lines]] if self.counted else None)

    def digest(self) -> str:
        """Of the prices, sales and owners of all lines, short ones too."""
        menu = self.menu
        return storage.fingerprint(menu.markets, menu.firms, menu.lines, menu.prices, menu.shares, self.line_names)

    def without_short_lines(self) -> "Catalogue":
        """With their buyers in the outside good. Files saved before short lines stayed in the market were fitted so."""
        if not self.menu.short.any():
            return self
        menu, long = self.menu.long, ~self.menu.short
        offers = long[self.menu.offer_lines]
        rows, kept = offers[self.offers], self.kept.copy()
        kept[self.kept] = rows
        owners, firms = np.unique(menu.firms, return_inverse=True)
        return replace(
            self,
            menu=replace(menu, firms=firms),
            kept=kept,
            offers=(np.cumsum(offers) - 1)[self.offers[rows]],
            quantities=self.quantities[rows],
            prices=self.prices[rows],
            models=self.models[long],
            firms=self.firms[owners],
            line_segments=None if self.line_segments is None else self.line_segments[long],
            left_out=self.models[~long].append(self.left_out),
            averaged=self.averaged[:0],
            dropped=True,
        )

    @property
    def counted(self) -> bool:
        """Whether quantities look like counts of buyers."""
        whole = self.quantities.round()
        return bool(whole.any() and np.abs(self.quantities - whole).max() < 1e-6)

    def by_row(self, values: Floats) -> Floats:
        """Values by offer, laid out by row of the table. Rows of lines that were left out get NaN."""
        result = np.full(len(self.kept), np.nan)
        result[self.kept] = values[self.offers]
        return result


def _by_line(table: Table, column: str, lines: Integers, kept: Flags) -> tuple[Integers, pd.Index]:
    """An id that belongs to the whole line: its codes by kept line, and their labels."""
    ids = table.ids(column)
    first = ids.codes[np.unique(lines, return_index=True)[1]]
    table.check(ids.codes != first[lines], column, "ids differ among the versions of one model")
    used, codes = np.unique(first[kept], return_inverse=True)
    return codes, ids.labels[used]


def _sales(table: Table, size: Any, markets: Integers, labels: pd.Index | None) -> tuple[Floats, Floats]:
    """Quantities by row, and the size of each market."""
    column = "shares" if "quantities" not in table and "shares" in table else "quantities"
    sales = table.numbers(column)
    table.check(sales < 0, column, "values are negative")
    if size is None and table.has("market_sizes"):
        given = table.numbers("market_sizes")
        sizes = given[np.unique(markets, return_index=True)[1]]
        table.check(given != sizes[markets], "market_sizes", "values differ within one market")
        table.check(given <= 0, "market_sizes", "values are not positive")
    elif size is None and column == "quantities":
        raise SpecificationError("Give market_size=, the number of potential buyers, or a market_sizes column.")
    elif size is not None and not (is_number(size) and 0 < size < np.inf):
        raise SpecificationError(
            f"market_size must be a positive number, not {size!r}. Sizes that differ go in a market_sizes column."
        )
    else:
        sizes = np.full(markets.max() + 1, 1.0 if size is None else float(size))
    totals, limits = np.bincount(markets, sales), np.ones(len(sizes)) if column == "shares" else sizes
    for market in np.flatnonzero(totals > limits * (1 - 1e-12))[:1]:
        advice = "If they are percentages, divide by 100" if column == "shares" else "Check the unit of market_size"
        raise DataError(
            f"The {column}{'' if labels is None else f' of {labels[market]}'} sum to {totals[market]:,.6g} in a market "
            f"of {limits[market]:,.6g}, which leaves nobody for the outside good: the potential buyers who buy none of "
            f"these lines. {advice}."
        )
    return sales * (sizes / limits)[markets], sizes


def _lines(table: Table) -> tuple[Integers, pd.Index, Integers, pd.Index | None]:
    """Each row's line and its market, with their labels. With several markets, a line is a model in one of them."""
    lines, models = table.ids("model_ids")
    if not table.has("market_ids") or len(table.ids("market_ids").labels) == 1:
        return lines, models.rename("model_ids"), np.zeros_like(lines), None
    markets, labels = table.ids("market_ids")
    pairs, lines = np.unique(markets.astype(np.int64) * len(models) + lines, return_inverse=True)
    parts = [labels[pairs // len(models)].to_flat_index(), models[pairs % len(models)].to_flat_index()]
    return lines, pd.MultiIndex.from_arrays(parts, names=["market_ids", "model_ids"]), markets, labels


def _short_lines(counts: Integers, models: pd.Index, needed: int, min_versions: int | None) -> Flags:
    short = counts < (min_versions or 0)
    if (between := ~short & (counts < needed)).any():
        names = listing((f"{name} ({count})" for name, count in zip(models[between], counts[between], strict=True)), 20)
        raise DataError(
            f"These lines have too few versions with different prices, where {needed} are needed: {names}. With "
            f"min_versions={needed} or more they stay in the market as one-price products."
        )
    return short


def _characteristics(table: Table, quality: Any) -> Design:
    design = Design(quality, table, label="quality", constant=False, spanned=True)
    if not design.names or "Intercept" in design.names:
        raise SpecificationError("quality needs at least one characteristic, and no constant: xi absorbs it.")
    outcomes = {"prices", "quantities", "shares"}
    if bad := [name for name, read in zip(design.names, design.variables, strict=True) if read & outcomes]:
        raise SpecificationError(f"quality cannot use prices or sales, as {listing(bad)} does: it must explain them.")
    return design


def _check_copies(table: Table, lines: Integers, prices: Floats, sales: Floats) -> None:
    """Buyers of one price are pooled, so a row that came twice, as from a merge, would double its sales unseen."""
    alike = pd.DataFrame({"line": lines, "price": prices, "sales": sales}).duplicated(keep=False).to_numpy()
    rows = np.flatnonzero(alike & (sales > 0))
    # As text, because a column that the model does not read may hold lists.
    if len(rows) and len(copies := rows[table.frame.iloc[rows].astype(str).duplicated().to_numpy()]):
        warn(
            f"Rows {listing(table.index[copies])} of the versions table repeat earlier rows in every column, and "
            "their sales are added. If they are copies, remove them with drop_duplicates().",
            DataWarning,
        )


def read_catalogue(table: Table, quality: Any, size: Any, needed: int, min_versions: int | None) -> Catalogue:
    """Lines with fewer than ``min_versions`` prices are short. Any other with fewer than ``needed`` is an error."""
    table.require("model_ids", "firm_ids", "prices")
    (lines, models, markets, market_labels), given = _lines(table), table.numbers("prices")
    table.check(given <= 0, "prices", "values are not positive")
    sales, sizes = _sales(table, size, markets, market_labels)
    design = _characteristics(table, quality)
    _check_copies(table, lines, given, sales)

    counts = pd.Series(given).groupby(lines).nunique().to_numpy()
    line_markets = markets[np.unique(lines, return_index=True)[1]]
    short = _short_lines(counts, models, needed, min_versions)
    if (bare := np.bincount(line_markets, ~short) == 0).any():
        where = "" if market_labels is None else f" of {listing(market_labels[bare])}"
        raise DataError(
            f"No line{where} has {min_versions} different prices: there are too few versions to sort buyers among. "
            f"The longest has {counts[bare[line_markets]].max()}."
        )
    sold = pd.Series(given).where(sales > 0).groupby(lines).nunique().to_numpy()
    if (unsold := ~short & (sold < 3)).any():
        raise DataError(f"These lines sell too few versions, where 3 are needed: {listing(models[unsold], 20)}.")
    kept, prices = sold > 0, given.copy()
    for line in np.flatnonzero(short & kept & (counts > 1)):
        own = lines == line
        prices[own] = math.fsum(sales[own] * given[own]) / math.fsum(sales[own])  # The same in any order of the rows.

    firms, firm_labels = _by_line(table, "firm_ids", lines, kept)
    segments, segment_labels, line_segments = np.zeros_like(firms), None, None
    if table.has("segment_ids"):
        codes, labels = _by_line(table, "segment_ids", lines, kept)
        scaled, segments[~short[kept]] = np.unique(codes[~short[kept]], return_inverse=True)
        if len(scaled) > 1:
            segment_labels, line_segments = labels[scaled], labels[codes]
    rows, codes, shares = kept[lines], (np.cumsum(kept) - 1)[lines], sales / sizes[markets]
    by_line = {"markets": line_markets[kept], "firms": firms, "segments": segments}
    whole, offers = arrange(codes[rows], prices[rows], shares[rows], design.matrix[rows], **by_line)

    menu = whole.long
    varying = menu.within(menu.characteristics)
    for segment, members in enumerate(menu.segment_offers):
        where = "" if segment_labels is None else f" in segment {segment_labels[segment]}"
        fixed = np.abs(varying[members]).max(axis=0) <= 1e-11 * np.abs(menu.characteristics[members]).max(axis=0)
        if fixed.any():
            raise SpecificationError(
                f"These terms of quality are constant within every model{where}, so xi absorbs them: "
                f"{listing(np.array(design.names)[fixed])}. Drop them."
            )
        check_rank(varying[members], design.names, what=f"terms of quality within models{where}")
    return Catalogue(
        menu=whole,
        frame=table.frame,
        kept=rows,
        offers=offers,
        quantities=sales[rows],
        sizes=sizes,
        terms=design.names,
        models=models[kept],
        firms=firm_labels,
        segments=segment_labels,
        line_segments=line_segments,
        markets=market_labels,
        left_out=models[~kept],
        averaged=models[short & kept & (counts > 1)],
        prices=given[rows],
    )
