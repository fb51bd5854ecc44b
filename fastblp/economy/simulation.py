"""Equilibria simulated from primitives."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import SpecificationError, check_option, listing
from fastblp._names import ByName, resolve_numbers
from fastblp.data.products import Products
from fastblp.data.tables import Table
from fastblp.economy.conduct import Conduct
from fastblp.economy.economy import Economy
from fastblp.economy.observed import Observed, Rule, check_observed
from fastblp.economy.state import Pricing, State, check_outcomes
from fastblp.tastes.demand import Demand, Utility
from fastblp.tastes.nesting import nest_columns


@dataclass(frozen=True)
class Simulation:
    """A simulated equilibrium.

    Attributes
    ----------
    economy : Economy
        The truth.
    products : DataFrame
        What an observer sees, ready to be estimated.
    params : Series
        The true parameters.
    specification : dict
        The arguments of the true model, as in ``fb.BLP(simulation.products, **simulation.specification)``.
    """

    economy: Economy
    products: pd.DataFrame
    params: pd.Series
    specification: dict[str, Any]


def simulate(
    products: Any,
    *,
    params: ByName,
    observed: Observed = "max",
    pricing: Pricing = "discriminatory",
    conduct: Conduct = "bertrand",
    columns: Mapping[str, Any] | None = None,
    n_threads: int | None = None,
    **utility: Any,
) -> Simulation:
    """Solve for equilibrium prices and shares, given a table with ``costs`` and ``xi``."""
    check_option("pricing", pricing, Pricing)
    check_observed(observed)
    given = Table(products, columns=columns)
    table = given.replaced({"prices": given.numbers("costs") + 0.1 * np.abs(given.numbers("costs")).mean()})
    grouped, nests = table.has("group_ids"), nest_columns(utility.get("nests"), table)
    layout = Products(table, groups=grouped, nests=nests)
    demand = Demand(layout, Utility(**utility), nests)
    names = demand.parameters.names
    found = resolve_numbers(params, names, argument="params")
    if absent := [name for position, name in enumerate(names) if position not in found]:
        raise SpecificationError(f"params lacks {listing(absent, 12)}.")
    values = np.array([found[position] for position in range(len(names))])
    effects = layout.numbers("effects") if "effects" in table else np.zeros(len(table))
    start = layout.numbers("prices")
    shown = None
    if grouped and observed == "group":
        shown = layout.numbers("pivot") > 0 if "pivot" in table else np.isin(np.arange(len(table)), layout.slot_rows)
    rule = Rule(observed, shown) if grouped else None
    state = State(
        demand, values, layout, layout.numbers("xi"), effects, start, start, layout.numbers("costs"), conduct, pricing, rule,
        n_threads=n_threads,
    )  # fmt: skip
    solution = state.equilibrium(start)
    check_outcomes(layout, solution.outcomes)
    state = replace(state, prices=solution.prices, shares=solution.shares)
    seen = state.prices
    if rule is not None and observed != "all":
        seen = rule.apply(layout, state.prices, state.shares)[0]
        seen = seen if shown is None else np.where(shown, seen, np.nan)
    frame = table.replaced({"prices": layout.unsort(seen), "shares": layout.unsort(state.shares)}).frame
    specification = utility | ({"observed": observed, "pricing": pricing} if grouped else {})
    specification |= {"conduct": conduct} | ({"columns": columns} if columns else {})
    hidden = [name for name in ("costs", "xi", "effects", "pivot") if name in frame]
    return Simulation(Economy(state), frame.drop(columns=hidden), pd.Series(values, names), specification)
