"""The costs that other owners, or another conduct, imply at an economy's prices and shares."""

import copy
from typing import Any

import numpy as np

from fastblp._errors import DataError, SpecificationError, listing
from fastblp._types import Integers
from fastblp.data.identity import Record, find_partners
from fastblp.data.products import Products
from fastblp.data.tables import Table
from fastblp.economy import checks, product_weights, scenario
from fastblp.economy.columns import record
from fastblp.economy.conducts import check_sellers, conduct_model
from fastblp.economy.costs import with_costs
from fastblp.economy.edits import read_table, same_values
from fastblp.economy.ownership import Conduct
from fastblp.economy.state import UTILITY, ConductModel, State

#: Why a conduct that prices the groups in another way does not fit recovered prices.
OTHER_PRICING = (
    "The groups' prices were recovered under the fitted conduct, and this one would explain them only by costs that "
    "differ between groups. Fit the model again with it, or use Vertical with the same firms as retailers."
)


def implied(old: State, table: Any, conduct: Conduct | None, solved: dict[str, Any]) -> tuple[State, list[str]]:
    """The state, and what is doubtful about it. ``solved`` holds the old state's own columns."""
    model, products = old.conduct if conduct is None else conduct_model(conduct), checks.with_prices(old).products
    if table is not None:
        products = _with_owners(old, model, read_table(table, products.table, solved), solved)
    check_sellers(model, products, chosen=table is None)
    state = old.changed(UTILITY, products=products, conduct=model, costs=None, fixed_prices=None)
    state = checks.with_costs(with_costs(state))
    return state, [OTHER_PRICING] if prices_groups_otherwise(old, state) else []


def prices_groups_otherwise(old: State, new: State) -> bool:
    """Whether costs change by more in one group than in another, although prices were recovered from the old ones."""
    if not checks.is_recovered(old) or old.costs is None or new.costs is None:
        return False
    changes = new.costs - old.costs
    gaps = changes - changes[old.products.slot_rows][old.products.cells.row_slots]
    return bool(np.abs(gaps).max() > 1e-6 * np.abs(old.margins).max())


def _with_owners(old: State, model: ConductModel, given: Table, solved: dict[str, Any]) -> Products:
    """The old rows in their order, with the given table's owners."""
    own = old.products.table
    partners = find_partners(record(old), Record(given), grouped=old.products.groups is not None)
    if not np.array_equal(np.sort(partners), np.arange(len(own))):
        raise DataError(
            "implied keeps prices and shares, so the table must have the economy's own rows: edit a copy of "
            "economy.products. To add or drop products, use counterfactual."
        )
    rows, source = np.argsort(partners), own.columns.get("firm_ids", "firm_ids")
    owners = {"firm_ids", *(source if isinstance(source, list) else [source]), *model.owner_columns()}
    _check_kept(old, given, rows, solved, owners)
    read = owners.union(model.columns(given)).difference(product_weights.weight_columns(given))
    products = copy.copy(old.products)
    products.table = own.replaced({name: given.values(name).take(rows) for name in given.data if name in read})
    products.owners = products.sort(products.table.ids("firm_ids").codes) if "firm_ids" in products.table else None
    if products.owners is not None:
        products.by_product(products.owners, "firm_ids")
    if scenario.reads_owners(old) and not np.array_equal(own.values("firm_ids"), products.table.values("firm_ids")):
        raise SpecificationError(
            "Utility depends on firm_ids, so other owners would change the shares. Estimate the model with a copy of "
            "the column under another name."
        )
    laid_out = old.demand.lay_out(given)
    laid_out.table = product_weights.carried_over(laid_out, old.products, partners, in_use=model.reads_weights)
    products.table = product_weights.reordered(products, laid_out, rows)
    return products


def _check_kept(old: State, given: Table, rows: Integers, solved: dict[str, Any], owners: set[str]) -> None:
    own, edited = old.products.table, []
    for name in sorted({"prices", "shares", "xi", "taxes", "tax_rates", *old.demand.variables} - owners):
        known = [solved[name]] if name in solved else []
        known += [own.values(name)] if name in own else []
        if name in given and not any(same_values(values, given.values(name)[rows]) for values in known):
            edited.append(name)
    if edited:
        raise DataError(
            f"implied keeps prices, shares, taxes and utility, but the table changes {listing(edited, 7)}. It reads "
            "only who owns what. For other changes, use counterfactual."
        )
