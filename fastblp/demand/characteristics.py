"""What tastes multiply: a formula's column, perhaps times a demographic of the product's own, or disposable income."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastblp._errors import DataError, SpecificationError
from fastblp._types import Floats, Integers
from fastblp.data.formulas.design import Design
from fastblp.data.identity import Record, partners
from fastblp.data.products import Products
from fastblp.data.tables import LARGEST, Table
from fastblp.demand.income import IncomeTerm, IncomeTerms
from fastblp.kernels._memory import FEWER_AGENTS, check_room
from fastblp.kernels._structure import NEVER, Agents, Column, Distribution


def split_terms(formula: str | Sequence[str]) -> list[str]:
    """The terms of a sum, as written."""
    return [term.strip() for term in re.split(r"\+(?![^(]*\))", formula)] if isinstance(formula, str) else list(formula)


@dataclass(frozen=True)
class Characteristic:
    """``paired`` is the prefix of the agents' columns that hold a number for each product; ``design`` None is 1."""

    name: str
    design: Design | None
    index: int = 0
    income: IncomeTerm | None = None
    paired: str | None = None
    distribution: Distribution = "normal"

    @property
    def variables(self) -> frozenset[str]:
        return frozenset() if self.design is None else self.design.variables[self.index]

    def check_same(self, name: str, variables: frozenset[str]) -> None:
        """Terms are known by their names without spaces, so two with one name must read the same columns."""
        if variables != self.variables:
            raise SpecificationError(f"{self.name!r} and {name!r} are different terms with one name. Rename a column.")


class Formulas:
    """Reads the formulas of utility, in which a function of ``income - prices`` may name a column of the agents."""

    def __init__(self, products: Table, agents: Table | None) -> None:
        self.products, self._incomes = products, IncomeTerms(products, agents)

    @property
    def income(self) -> str | None:
        return self._incomes.column

    def read(
        self, formula: str | Sequence[str], label: str, *, constant: bool = False, spanned: bool = False
    ) -> tuple[Design, list[Characteristic]]:
        formula = self._incomes.hide(formula, label)
        # Net of absorbed effects, dummies are sparse no more.
        sparse = label == "linear" and not spanned
        design = Design(formula, self.products, label=label, constant=constant, spanned=spanned, sparse=sparse)
        found = []
        for index, name in enumerate(design.names):
            income = self._incomes.behind(name, label)
            found.append(Characteristic(income.name if income else name, design, index, income))
        return design, found


class Pairing:
    """Finds each product's column among the agents' ``name0``, ``name1``...: its original place in its market."""

    def __init__(self, products: Products, table: Table, rows: Integers) -> None:
        self.table, self.rows, self.products = table, rows, products
        cells = products.cells
        first_seen = np.full(cells.market_slots[-1], len(products))
        np.minimum.at(first_seen, cells.row_slots, products.order)
        markets = cells.row_markets[products.slot_rows]
        ranks = np.argsort(np.lexsort((first_seen, markets)))
        self.places = (ranks - cells.market_slots[markets])[cells.row_slots]

    def places_of(self, products: Products, prefix: str) -> Integers:
        if products is self.products:
            return self.places
        origins = products.origins
        if origins is None:
            found = partners(Record(self.products.table), Record(products.table), grouped=products.groups is not None)
            origins = np.where(found < 0, found, np.argsort(self.products.order)[found])[products.order]
        cause = f"products are new, so the agents table has no column of {prefix} for them"
        products.check(origins < 0, "product_ids", cause)
        return self.places[origins]

    def blocks(self, prefix: str, products: Products, agents: Agents) -> Floats:
        """Each cell's products × agents numbers in turn."""
        places, cells = self.places_of(products, prefix), products.cells
        size = int(cells.products @ agents.agent_counts)
        check_room(2 * size, f"{prefix}, with {size:,} pairs of a product and an agent,", FEWER_AGENTS)
        names = [f"{prefix}{place}" for place in range(places.max() + 1)]
        self.table.require(*names)
        numbers = np.array([self.table.numbers(name, allow_missing=True) for name in names])
        blocks = []
        for cell, (start, count) in enumerate(zip(agents.agent_starts, agents.agent_counts, strict=True)):
            block = numbers[np.ix_(places[cells.rows_of(cell)], self.rows[start : start + count])]
            if np.isnan(block).any():
                name = names[places[cells.rows_of(cell)][np.isnan(block).any(axis=1)][0]]
                market = products.markets[cells.cell_markets[cell]]
                raise DataError(f"In column {name!r} of the agents table, values are missing in market {market}.")
            blocks.append(block.ravel())
        return np.concatenate(blocks)

    def log_availability(self, products: Products, agents: Agents) -> Floats:
        probabilities = self.blocks("availability", products, agents)
        if (probabilities < 0).any():
            raise DataError("In the availability columns of the agents table, values are negative.")
        return np.log(probabilities, out=np.full(len(probabilities), NEVER), where=probabilities > 0)


class CharacteristicValues:
    """Characteristics on one product table, optionally at other prices, with each formula evaluated once."""

    def __init__(self, products: Products, prices: Floats | None, *, fitted: bool) -> None:
        self.products, self._prices, self._fitted = products, prices, fitted
        self._matrices: dict[tuple[int, str | None], tuple[Floats, ...]] = {}

    @cached_property
    def _overrides(self) -> dict[str, Floats] | None:
        return None if self._prices is None else {"prices": self.products.unsort(self._prices)}

    def values(self, characteristic: Characteristic) -> Floats:
        design = characteristic.design
        if design is None:
            return np.ones(len(self.products))
        if self._fitted and (self._prices is None or "prices" not in characteristic.variables):
            return self.products.sort(design.matrix[:, characteristic.index])
        # Price itself needs no formula, unless one must say what is wrong with it.
        prices = self._prices
        if prices is not None and design.is_variable(characteristic.index, "prices") and abs(prices).max() < LARGEST:
            return prices.astype(float)
        if (id(design), None) not in self._matrices:
            self._matrices[id(design), None] = (design.evaluate(self.products.table, self._overrides),)
        return self.products.sort(self._matrices[id(design), None][0][:, characteristic.index])

    def column(self, characteristic: Characteristic, variable: str | None, dense: Floats | None) -> Column:
        """The kernels' column, with derivatives in ``variable`` if it reads that."""
        design, slopes, curvatures = characteristic.design, None, None
        if design is not None and variable in characteristic.variables and not characteristic.income:
            slopes, curvatures = self._derivatives(design, characteristic.index, variable)
        values = self.values(characteristic)
        curve = characteristic.income.curve if characteristic.income else None
        return Column(
            values, slopes, curvatures, characteristic.distribution, dense, bool(characteristic.income), curve
        )

    def _derivatives(self, design: Design, index: int, variable: str) -> tuple[Floats, Floats | None]:
        if design.is_variable(index, variable):
            return np.ones(len(self.products)), None
        if (id(design), variable) not in self._matrices:
            self._matrices[id(design), variable] = design.derivatives(variable, self.products.table, self._overrides)
        slopes, curvatures = (self.products.sort(matrix[:, index]) for matrix in self._matrices[id(design), variable])
        return slopes, curvatures if curvatures.any() else None
