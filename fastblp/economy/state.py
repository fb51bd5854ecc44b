"""The facts of a solved economy, from which everything else about it is computed."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from fastblp._errors import ConvergenceError
from fastblp._types import Flags, Floats, Integers
from fastblp.data.products import Products
from fastblp.data.tables import Table
from fastblp.demand.demand import Demand
from fastblp.economy import product_weights
from fastblp.economy.cost_curve import CostCurve
from fastblp.economy.ownership import READ_WEIGHTS, Conduct, firms_of, needs_firms
from fastblp.economy.price_rule import Rule
from fastblp.economy.systems import Systems
from fastblp.economy.units import UNITS, DemandUnits
from fastblp.kernels import _engine as engine
from fastblp.kernels._structure import Coefficients, Firms, Structure, counts_of

Pricing = Literal["discriminatory", "uniform"]

#: The kernels follow powers and logs of price exactly. Other curves they approximate around expansion prices, which
#: are moved to the solution until that moves by less than this part of the largest price.
EXPANSION_TOLERANCE = 1e-11
MOST_EXPANSIONS = 50
#: A state's cached properties that stay valid when only its supply side changes.
UTILITY = ("structure", "coefficients", "net_delta")
#: Those that stay valid when the owners and their weights stay too.
UTILITY_AND_FIRMS = (*UTILITY, "firms")
# A fall in utility that leaves a product no buyers, in double precision.
_REMOVAL = 500.0


def is_curved(structure: Structure) -> bool:
    return any(column.curvatures is not None for column in structure.columns)


def expanded_at(structure: Structure, prices: Floats) -> Structure:
    """Straight columns follow prices without their formulas, which would take longer than an equilibrium."""
    assert structure.expansion_prices is not None
    change = prices - structure.expansion_prices
    columns = [
        column if column.slopes is None else replace(column, values=column.values + column.slopes * change)
        for column in structure.columns
    ]
    return replace(structure, columns=columns, expansion_prices=prices)


def check_outcomes(products: Products, outcomes: Integers) -> None:
    """Raise an error that names the markets that the kernels could not solve."""
    if np.count_nonzero(outcomes):
        causes = [
            f"{cause} in markets {products.name_markets(outcomes == code)}"
            for code, cause in engine.FAILURES.items()
            if (outcomes == code).any()
        ]
        message = "; ".join(causes)
        raise ConvergenceError(f"{message[0].upper()}{message[1:]}.", markets=products.markets[outcomes != 0])


def check_margins(products: Products, margins: Floats) -> None:
    """Raise an error that names the markets whose margins are no numbers."""
    failed = np.bincount(products.cells.row_markets, ~np.isfinite(margins)) > 0
    check_outcomes(products, engine.MARGINS_FAILED * failed)


@dataclass(frozen=True)
class ConductModel(ABC):
    """How firms compete. `conducts.conduct_model` makes one from the argument that the user has ``given``.

    The methods read demand through the state's ``units``, and allow for its groups, pricing, taxes, held prices and
    cost curve. Arrays are by row; prices and margins are the sellers'. ``markets`` are positions, in ascending order.
    """

    given: Conduct
    #: Whether each firm chooses its buyers' prices, takes its rivals' as given, and has no supplier who reacts.
    sets_prices: ClassVar[bool] = False
    #: The limits on the prices of a market whose second-order conditions are checked are divided by this.
    check_cost: ClassVar[int] = 1

    @property
    def reads_weights(self) -> bool:
        """Whether columns ``ownership0``, ``ownership1``... say whose profits count, if the table has them."""
        return self.given in READ_WEIGHTS

    def columns(self, table: Table) -> list[str]:
        """The columns that it reads besides ``firm_ids``."""
        return product_weights.weight_columns(table) if self.reads_weights else []

    def owner_columns(self) -> list[str]:
        """The columns of ids that stand in for ``firm_ids``."""
        return []

    def has_sellers(self, products: Products) -> bool:
        """Whether the table says enough about who sells what for there to be costs."""
        return products.owners is not None or not needs_firms(self.given) or bool(self.columns(products.table))

    def firms(self, products: Products) -> Firms:
        """Those who sell to buyers, and their weights on each other's profits."""
        return firms_of(products, self.given)

    def seller_column(self) -> str | None:
        """The ids by which messages name a seller, or None if one firm sells everything."""
        return None if self.given == "monopoly" else "product_ids" if self.given == "single" else "firm_ids"

    def sellers(self, state: "State") -> Integers:
        """By row, a code within its market for whoever chooses its price or quantity."""
        by_product = self.reads_weights and state.firms.conduct is not None
        return product_weights.sellers(state.products) if by_product else state.firms.firms

    def merged(self, products: Products, firms: Sequence[Hashable]) -> tuple[Products, Flags] | None:
        """The products once the first firm owns the others, and the rows of them all; None if ``firm_ids`` decide."""
        return None

    @abstractmethod
    def margins(self, state: "State") -> Floats:
        """The margins, of all levels together, at which the state's prices are an equilibrium. None may be held."""

    def levels(self, state: "State") -> dict[str, Floats]:
        """The state's margins by level of trade, such as retail and wholesale, if there are several."""
        return {}

    def why_high(self, state: "State") -> str:
        """A sentence, with a space before it, on what in this conduct may have pushed markups above prices."""
        return ""

    @abstractmethod
    def equilibrium(self, state: "State", start: Floats, **options: Any) -> engine.Solution:
        """See `State.equilibrium`."""

    @abstractmethod
    def foc(self, state: "State") -> Floats:
        """The first-order conditions at the state's prices and costs: zero in equilibrium, and where a price is held.

        One is positive where its price is too low. Rows that must have one price have one condition.
        """

    @abstractmethod
    def gaps(self, state: "State") -> Floats:
        """`foc` on a scale that has no units."""

    @abstractmethod
    def foc_jacobian(self, state: "State", markets: Integers) -> Iterator[Systems]:
        """The derivatives of ``foc(state)[system.rows]`` in prices and in margins."""

    @abstractmethod
    def unknown_counts(self, state: "State") -> Integers:
        """By market, the most prices in one of the systems of `foc_jacobian`."""

    @abstractmethod
    def second_order(
        self, state: "State", markets: Integers, *, only_failures: bool = False
    ) -> Iterator[tuple[int, float]]:
        """For each firm's problem: one of its rows, and the top eigenvalue of its Hessian scaled to a unit diagonal."""

    @abstractmethod
    def pressure(self, state: "State", merged: "State") -> Floats:
        """The rise in cost that would move each price as a merger does at first: its upward pricing pressure."""


@dataclass(frozen=True)
class State:
    """Arrays are by row, in the order of ``products``. ``prices`` are those that buyers pay."""

    demand: Demand
    values: Floats
    products: Products
    xi: Floats
    effects: Floats
    shares: Floats
    #: None for a model without prices.
    prices: Floats | None
    #: None until they are known. They are the costs that make the prices optimal.
    costs: Floats | None = None
    conduct: ConductModel = field(kw_only=True)
    units: DemandUnits = field(default=UNITS, kw_only=True)
    pricing: Pricing = "discriminatory"
    #: With groups: how the observed price comes about, and what lies between it and the list price.
    rule: Rule | None = None
    rebates: Floats | None = None
    n_threads: int | None = None
    #: How costs respond to sales, if they do.
    cost_curve: CostCurve | None = None
    #: Both or neither. Buyers pay ``seller_prices * (1 + tax_rates) + taxes``.
    taxes: Floats | None = None
    tax_rates: Floats | None = None
    #: The rows whose prices are held, so that no firm's condition applies to them.
    fixed_prices: Flags | None = None

    @property
    def seller_prices(self) -> Floats:
        assert self.prices is not None
        return self.prices if self.taxes is None else (self.prices - self.taxes) / self.tax_factor

    @property
    def tax_factor(self) -> Floats:
        """The derivative of each buyers' price in the seller's."""
        return np.ones(len(self.xi)) if self.tax_rates is None else 1 + self.tax_rates

    @property
    def margins(self) -> Floats:
        assert self.costs is not None
        return self.seller_prices - self.costs

    @property
    def free(self) -> Flags:
        """The rows whose prices are not held."""
        return np.ones(len(self.xi), dtype=bool) if self.fixed_prices is None else ~self.fixed_prices

    @property
    def price_counts(self) -> Integers:
        """By market: one for each row or, under one price for all groups, for each product."""
        cells = self.products.cells
        return counts_of(cells.market_slots if self.pricing == "uniform" else cells.cell_rows[cells.market_cells])

    @property
    def quantities(self) -> Floats:
        """Units sold per member of the row's group or, with shares of spending, per unit of its budget."""
        return self.shares if self.prices is None else self.units.quantities(self.shares, self.prices)

    @property
    def sales(self) -> Floats:
        """Units sold per potential buyer, or unit of budget, of the whole market."""
        return self.products.sales(self.quantities)

    def changed(self, keep: tuple[str, ...], **changes: Any) -> "State":
        """Another state, which takes over the cached properties in ``keep``: the changes must leave them valid."""
        other = replace(self, **changes)
        vars(other).update({name: getattr(self, name) for name in keep})
        return other

    def at(self, seller_prices: Floats, markets: Integers | None = None) -> "State":
        """The state at other prices, with the shares that they give; outside ``markets`` those are NaN."""
        prices = seller_prices if self.taxes is None else seller_prices * self.tax_factor + self.taxes
        other = self.changed(("coefficients", "net_delta", *({"firms"} & vars(self).keys())), prices=prices)
        if not is_curved(self.structure):
            vars(other)["structure"] = expanded_at(self.structure, prices)
        kept = (*UTILITY, *({"firms"} & vars(self).keys()))
        return other.changed(kept, shares=other.describe(markets=markets).shares)

    def shares_without(self, removed: Flags, markets: Integers) -> Floats:
        """The shares in these markets once some rows are off sale."""
        delta = self.net_delta - _REMOVAL * removed
        found = engine.describe(self.structure, self.coefficients, delta, markets=markets, n_threads=self.n_threads)
        assert found.shares is not None
        return found.shares

    def describe(self, firms: Firms | None = None, **options: Any) -> engine.Solution:
        """The kernels' description of these markets, with the given decision makers."""
        structure = self.structure if firms is None else self.structure.with_firms(firms)
        return engine.describe(structure, self.coefficients, self.net_delta, n_threads=self.n_threads, **options)

    @cached_property
    def firms(self) -> Firms:
        return self.conduct.firms(self.products)

    @cached_property
    def structure(self) -> Structure:
        """The kernels' input, without firms, able to follow prices."""
        return self.demand.structure(self.products, self.variable, prices=self.prices)

    @property
    def variable(self) -> str | None:
        return None if self.prices is None else "prices"

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.demand.coefficients(self.values, self.variable)

    def mean_utility(self, terms: Flags) -> Floats:
        """xi, the effects, and the chosen linear terms."""
        evaluation = self.demand.evaluation(self.products, self.prices)
        return self.xi + self.effects + self.demand.linear_utility(self.values, evaluation, terms)

    @cached_property
    def net_delta(self) -> Floats:
        """The kernels' delta, which lacks the linear terms that are among their columns."""
        return self.mean_utility(~self.demand.parameter_map(self.variable).inside)

    def equilibrium(self, start: Floats, **options: Any) -> engine.Solution:
        """The sellers' prices and the shares at which this state's costs are optimal, from a guess at the former.

        ``options`` are those of the kernels' ``equilibrate``: taxes, tax rates, fixed prices, markets and limits.
        """
        return self.conduct.equilibrium(self, start, **options)
