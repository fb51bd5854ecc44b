"""A seller's table, checked and summed by period."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, DataWarning, SpecificationError, listing, warn
from fastblp._types import Flags, Floats, Formula, Integers
from fastblp.average_price.quality import QualityAdjustment, adjust
from fastblp.average_price.regression import Columns, Regression, price_terms
from fastblp.average_price.sales import Sales
from fastblp.data.file_hints import plain_name
from fastblp.data.fixed_effects import parse_absorb
from fastblp.data.formulas.design import Design
from fastblp.data.tables import Table

_QUANTITY = re.compile(
    r"(sales_|total_|n_)?(quantit[a-zé]*|qty|units|volumes?)(_?sold)?|(unit_|number_)?sold|unit_sales"
)
_SINGLE_SALES = "The table has no column 'quantities', so each row counts as one sale. columns= can name another."


class Seller:
    """The rows with sales (``table``), and their totals in the periods that have any (``labels``)."""

    def __init__(
        self,
        source: Any,
        *,
        columns: Mapping[str, Any] | None,
        quality: QualityAdjustment | None,
        costs: str | None,
        bands: int | None,
    ) -> None:
        table = Table(source, name="sales", columns=columns)
        table.require("period_ids", "prices")
        ids = table.ids("period_ids")
        quantities = _quantities(table)
        self.index, self.selling = table.index, quantities > 0
        if not self.selling.any():
            raise DataError("No row of the sales table has a positive quantity.")
        self.table = table if self.selling.all() else _subset(table, self.selling)
        self.quantities, self.bands = quantities[self.selling], bands

        occupied = np.bincount(ids.codes[self.selling], minlength=len(ids.labels)) > 0
        self.labels, self._places = ids.labels[occupied].rename("period_ids"), np.flatnonzero(occupied)
        self.codes = (np.cumsum(occupied) - 1)[ids.codes[self.selling]]
        self.empty = int((~occupied).sum())
        self.notes = [] if "quantities" in table else [_SINGLE_SALES]
        if self.empty:
            self.notes.append(
                f"{self.empty:,} of {len(occupied):,} periods have no sales, and so no average price, and are left "
                f"out ({listing(ids.labels[~occupied])})."
            )
            warn(self.notes[-1], DataWarning)
        self._first = np.empty(len(self.labels), dtype=np.int64)
        self._first[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        self.by_period = _subset(self.table, self._first)
        if quality is None and "product_ids" in table:
            self._check_one_product()

        prices = self.table.numbers("prices")
        self.table.check(prices <= 0, "prices", "prices are not positive")
        self.base_costs, self.quality_weight = None, None
        if quality is not None:
            prices, base_costs, self.quality_weight = adjust(quality, self.table, self.quantities)
            self.base_costs = np.bincount(self.codes, base_costs) / np.bincount(self.codes)
        self.sales = Sales.collect(self.codes, prices, self.quantities)
        #: The columns that the model reads, for the fingerprint of saved results.
        self.used = {"period_ids", "prices"} | ({"quantities"} if "quantities" in table else set())
        if quality is not None:
            within = [quality.within] if isinstance(quality.within, str) else quality.within or []
            self.used.update([quality.costs, *within], *parse_absorb(quality.absorb, self.table))
        self.costs = None
        if costs is not None:
            self.costs = self.by_period.numbers(costs)
            self.require_constant([costs])
            self.used.add(costs)

    def _check_one_product(self) -> None:
        products = self.table.ids("product_ids").codes
        if (mixed := np.unique(self.codes[products != products[self._first][self.codes]])).size:
            self.notes.append(
                f"product_ids has several products in {mixed.size:,} of {len(self.labels):,} periods "
                f"({listing(self.labels[mixed])}), and the gaps between their prices are read as discrimination. Fit "
                "each product alone, or adjust their prices with quality=."
            )
            warn(self.notes[-1], DataWarning)

    def require_constant(self, columns: Sequence[Any]) -> None:
        """Refuse columns that should describe a whole period, but vary within one."""
        for column in columns:
            values = self.table.values(column)
            if values.dtype.kind == "f":
                numbers = self.table.numbers(column)
                differs = np.abs(numbers - numbers[self._first][self.codes]) > 1e-12 * np.abs(numbers).max()
            else:
                codes = self.table.ids(column).codes
                differs = codes != codes[self._first][self.codes]
            advice = (
                "It must have one value for each period. Use shorter periods, or for a number its mean, as from "
                f"sales.groupby('period_ids')[{column!r}].transform('mean')."
            )
            self.table.check(differs, column, "values vary within a period", advice)

    def regression(
        self,
        *,
        curve: str,
        instruments: Formula | None,
        controls: Formula | None,
        absorb: Formula | None,
        prices: Floats | None = None,
    ) -> tuple[Regression, set[Any]]:
        """The aggregate regression, checked, and the columns that it reads. With no instruments it is OLS."""
        table, read = self.by_period, set()
        parts = {}
        for label, formula in (("controls", controls), ("instruments", instruments)):
            parts[label], variables = read_terms(formula, table, label)
            if outcomes := sorted(variables & {"prices", "quantities"}):
                raise SpecificationError(f"{label} must not involve {outcomes[0]}, which demand itself determines.")
            read |= variables
        absorbed = parse_absorb(absorb, table)
        read.update(*absorbed)
        self.require_constant(sorted(read, key=str))
        if instruments is not None and not parts["instruments"].names:
            raise SpecificationError("instruments has no terms. Name cost shifters, or use endogenous=[] for OLS.")

        regression = Regression(
            self.sales.totals if curve == "linear" else np.log(self.sales.totals),
            price_terms(self.sales.averages if prices is None else prices, curve),
            parts["controls"] if absorbed else intercept(len(table)) + parts["controls"],
            None if instruments is None else parts["instruments"],
            [table.ids(columns).codes for columns in absorbed],
        )
        regression.check()
        if regression.quadratic and instruments is not None:
            regression = regression.with_squares()
            regression.check()
        return regression, read

    def clusters(self, columns: Sequence[Any]) -> list[Integers]:
        """Each period's cluster, for each column."""
        self.require_constant(columns)
        return [self.by_period.ids(column).codes for column in columns]

    def times(self) -> Integers:
        """Each period's place among all the table's periods, for smoothing."""
        for label in self.labels:
            if any(isinstance(part, str) for part in (label if isinstance(label, tuple) else [label])):
                raise DataError(
                    f"Smoothing needs the periods in order of time, but period_ids holds text such as {label!r}. "
                    "Use numbers or dates, as from pandas.to_datetime."
                )
        return self._places

    def periods(self) -> pd.DataFrame:
        columns = {"prices": self.sales.averages, "quantities": self.sales.totals}
        base = {} if self.base_costs is None else {"base_costs": self.base_costs}
        return pd.DataFrame(columns | base, index=self.labels, copy=True)

    def upper_bound(self) -> pd.DataFrame:
        below = self.sales.below_average()
        table = self.periods()[["prices", "quantities"]]
        return table.assign(sales_below_average=below, quantity_bias=100 * below / (self.sales.totals - below))


def read_terms(formula: Formula | None, table: Table, label: str) -> tuple[Columns, set[Any]]:
    """A formula's columns beside a constant that is always there, and the table's columns that it reads."""
    if formula is None:
        return Columns([], np.empty((len(table), 0))), set()
    design = Design(formula, table, label=label, constant=False, spanned=True)
    kept = [index for index, name in enumerate(design.names) if name != "Intercept"]
    return Columns(design.names, design.matrix).take(kept), set().union(*design.variables)


def intercept(rows: int) -> Columns:
    return Columns(["Intercept"], np.ones((rows, 1)))


def _quantities(table: Table) -> Floats:
    if "quantities" in table:
        quantities = table.numbers("quantities")
        table.check(quantities < 0, "quantities", "quantities are negative", "Net returns against their sales first.")
        return quantities
    # Counting rows as single sales would be a silent wrong answer if the column merely has another name.
    for name in table.data:
        if _QUANTITY.fullmatch(plain_name(name)):
            raise DataError(
                f"The sales table has no column 'quantities', but it has {name!r}. If that holds the units sold, pass "
                f"columns={{'quantities': {name!r}}}. If each row is one sale, add a column 'quantities' of ones."
            )
    return np.ones(len(table))


def _subset(table: Table, rows: Flags | Integers) -> Table:
    subset = Table(table.frame.iloc[rows], name=table.name)
    subset.columns = table.columns
    return subset
