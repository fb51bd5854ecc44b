"""An edited table of products, or a merger, as the state from which a new equilibrium is sought."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fastblp._checks import is_number
from fastblp._errors import DataWarning, SpecificationError, listing, warn
from fastblp._types import Flags, Floats, Integers
from fastblp.data.identity import Record, find_partners, partners
from fastblp.data.ids import Ids, match
from fastblp.data.products import Products
from fastblp.data.tables import Table
from fastblp.economy import product_weights
from fastblp.economy.columns import record
from fastblp.economy.costs import read_taxes
from fastblp.economy.labels import merging_firms, product_codes, read_by_row
from fastblp.economy.price_rule import highest
from fastblp.economy.state import UTILITY, State

NewPricing = Literal["discriminatory", "uniform", "fixed"]
NO_GROUPS = (
    "pricing='uniform' changes nothing: it gives a product one price for all groups of a market, and the model has no "
    "groups. For one price across markets, use a counterfactual with same_price='product_ids'."
)


def _needed(products: Products, column: str, advice: str, where: Flags | bool = True) -> Floats:
    """A column that must be filled in, or an error that names the products that lack it."""
    products.table.require(column)
    values = products.numbers(column, allow_missing=True)
    if (missing := np.isnan(values) & where).any():
        codes, labels = product_codes(products)
        pairs = zip(labels[codes[missing]], products.markets[products.cells.row_markets[missing]], strict=True)
        names = listing(dict.fromkeys(f"{label} in market {market}" for label, market in pairs))
        products.check(missing, column, f"values are missing for products {names}", advice)
    return values


def _optional(products: Products, column: str) -> Floats:
    if column not in products.table:
        return np.zeros(len(products))
    return np.nan_to_num(products.numbers(column, allow_missing=True))


def held(products: Products, everything: bool) -> Flags | None:
    fixed_prices = np.full(len(products), everything) | (_optional(products, "fixed_prices") != 0)
    return fixed_prices if fixed_prices.any() else None


def _origins(state: State, products: Products) -> Integers:
    """The agents' columns by product follow the rows of the model's own table."""
    old, found = state.products, partners(record(state), Record(products.table))
    origins = old.unsort(np.arange(len(old)) if old.origins is None else old.origins)
    return products.sort(np.where(found < 0, found, origins[found]))


def from_table(state: State, table: Table, fixed: bool) -> State:
    """The table's primitives, with its prices as a start."""
    ids = table.ids("market_ids")
    if (new := match(ids, state.demand.products.markets, what="market_ids") < 0).any():
        table.check(new, "market_ids", f"markets {listing(ids.labels[np.unique(ids.codes[new])])} are not the model's")
    products = state.demand.lay_out(table)
    if product_weights.weight_columns(table):
        found = find_partners(record(state), Record(table), grouped=products.groups is not None)
        products.table = product_weights.carried_over(
            products, state.products, found, in_use=state.conduct.reads_weights
        )
    if "product_ids" not in table and any(term.characteristic.paired for term in state.demand.taste_terms):
        products.origins = _origins(state, products)
    copied = "Give a new product its own, or copy a similar product's."
    xi = _needed(products, "xi", copied)
    effects = _needed(products, "effects", copied) if state.effects.any() else _optional(products, "effects")
    changes: dict[str, Any] = {"products": products, "xi": xi, "effects": effects, "shares": np.zeros(len(xi))}
    if state.prices is None:
        return replace(state, **changes)
    fixed_prices, costs = held(products, fixed), None
    if state.costs is not None or "costs" in table:
        costs = _needed(products, "costs", copied)
    if state.cost_curve is not None:
        changes["shares"] = _needed(products, "shares", "Costs depend on sales, so give the shares at which they hold.")
    changes |= {"taxes": None, "tax_rates": None} | read_taxes(products)
    prices = products.numbers("prices", allow_missing=True) if "prices" in table else np.full(len(xi), np.nan)
    if fixed_prices is not None:
        _needed(products, "prices", "A price that is fixed must be given.", fixed_prices)
    if costs is not None:
        prices = np.where(np.isnan(prices), np.maximum(1.1 * costs, np.abs(state.prices).min()), prices)
    rebates = None if state.rebates is None else _optional(products, "rebates")
    changes |= {"prices": prices, "costs": costs, "fixed_prices": fixed_prices, "rebates": rebates}
    if state.rule is not None and state.rule.shown is not None:
        # A product whose seen group is gone, or was never named, shows its highest price.
        marked = _optional(products, "pivot") != 0
        changes["rule"] = replace(state.rule, shown=highest(products, np.where(marked, np.inf, prices)))
    return replace(state, **changes)


def unchanged(state: State, fixed: bool) -> State:
    return state.changed(UTILITY, fixed_prices=held(state.products, fixed))


def merging_rows(products: Products, firms: Sequence[Hashable]) -> tuple[Flags, Integers]:
    """The merging firms' rows, and each row's owner afterwards."""
    products.table.require("firm_ids")
    labels = products.table.ids("firm_ids").labels
    codes = merging_firms(labels, firms)
    assert products.owners is not None
    merging = np.zeros(len(labels), dtype=bool)
    merging[codes] = True
    rows = merging[products.owners]
    return rows, np.where(rows, codes[0], products.owners)


def read_savings(products: Products, savings: Any, merging: Flags) -> Floats:
    """By row, the part of its cost that is saved."""
    if np.ndim(savings) == 0 and not isinstance(savings, dict):
        if not is_number(savings) or not -np.inf < savings <= 1:
            raise SpecificationError(
                f"savings is the part of costs that is saved, such as 0.05, or a Series by row, not {savings!r}."
            )
        return savings * merging
    parts = read_by_row(products, savings, "savings", merging)
    advice = "They are parts of costs, such as 0.05, and no saving can be more than the whole cost."
    products.check(merging & (parts > 1), "firm_ids", "savings are above one", advice)
    if np.nan_to_num(parts[~merging]).any() and np.nanmin(parts) < np.nanmax(parts):
        warn("Only the merging firms' savings are used. To change others' costs, edit the table.", DataWarning)
    return np.where(merging, parts, 0.0)


def taken_over(state: State, firms: Sequence[Hashable]) -> tuple[Products, Flags]:
    """The products once the first firm has taken over the others, and the rows of them all."""
    if (found := state.conduct.merged(state.products, firms)) is not None:
        return found
    rows, owners = merging_rows(state.products, firms)
    products, table = copy.copy(state.products), state.products.table
    # Each row takes its ids from a row of its new owner, which keeps their type.
    donors = np.empty(owners.max() + 1 + len(owners), dtype=np.int64)
    donors[state.products.owners] = products.order
    donors, source = products.unsort(donors[owners]), table.columns.get("firm_ids", "firm_ids")
    names = {"firm_ids", *(source if isinstance(source, list) else [source])}
    products.table = table.replaced({name: table.values(name).take(donors) for name in names})
    present = np.bincount(owners, minlength=len(labels := table.ids("firm_ids").labels)) > 0
    products.owners = (np.cumsum(present) - 1)[owners]
    products.table._ids["firm_ids",] = Ids(products.unsort(products.owners), labels[present])
    if state.conduct.columns(table):
        products.table = product_weights.joined(products, rows)
    return products, rows


def merged(state: State, firms: Sequence[Hashable], savings: Any) -> State:
    """Rows keep their order, so the kernels' input stays valid."""
    products, rows = taken_over(state, firms)
    assert state.costs is not None
    costs = state.costs * (1 - read_savings(state.products, savings, rows))
    return state.changed(UTILITY, products=products, costs=costs, fixed_prices=held(products, False))


def reads_owners(state: State) -> bool:
    """Whether utility depends on the firm, as with a dummy or a nest for each."""
    table = state.products.table
    read = {*state.demand.variables, *map(table.role, state.demand.nest_columns)}
    source = table.columns.get("firm_ids")
    return bool(read & {"firm_ids", *(source if isinstance(source, list) else [])})
