"""Equilibria simulated from primitives.

    delta = X beta + xi,    cost (or its log) = W gamma + omega

Prices solve the firms' first-order conditions at these mean utilities and costs, each with one entry for each row of
the table. See Berry, Levinsohn and Pakes, "Automobile Prices in Market Equilibrium".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from fastblp._checks import check_option
from fastblp._errors import DataError, DataWarning, SpecificationError, warn
from fastblp._names import ByName, labels_of
from fastblp._types import Floats, Formula
from fastblp.data.products import Products
from fastblp.data.tables import AGENT_ROLE, Table
from fastblp.demand.demand import Demand, Utility
from fastblp.demand.grid import Types, grid_of
from fastblp.demand.integration import Integration
from fastblp.demand.nesting import nest_columns
from fastblp.economy import scenario
from fastblp.economy.conducts import check_sellers, conduct_model
from fastblp.economy.costs import read_taxes
from fastblp.economy.economy import Economy
from fastblp.economy.outcome import solve
from fastblp.economy.ownership import Conduct
from fastblp.economy.price_rule import Observed, Rule, check_observed, quote_tax_rates
from fastblp.economy.scenario import NewPricing
from fastblp.economy.spending import check_cost_terms, check_log_prices
from fastblp.economy.state import State
from fastblp.economy.supply import Supply
from fastblp.economy.units import UNITS, SharesOf, demand_units
from fastblp.kernels._machine import check_threads
from fastblp.kernels._structure import Distribution
from fastblp.simulation import primitives

_HIDDEN = ("costs", "xi", "omega", "effects", "cost_effects", "pivot")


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
    linear: Formula,
    random: Formula | None = None,
    interactions: Mapping[str, Formula] | None = None,
    absorb: Formula | None = None,
    agents: Any = None,
    integration: Integration | None = None,
    nests: Formula | None = None,
    rho_by_nest: bool = False,
    correlated: bool = False,
    distributions: Mapping[str, Distribution] | None = None,
    types: Types | None = None,
    tastes: Mapping[Any, Any] | None = None,
    grid_size: int | None = None,
    estimate_weights: Formula | None = None,
    supply: Supply | None = None,
    conduct: Conduct = "bertrand",
    shares_of: SharesOf = "units",
    pricing: NewPricing = "discriminatory",
    observed: Observed = "max",
    shared: str | Sequence[str] | None = ("sigma", "pi"),
    cost_differences: Formula | None = None,
    latent: bool = False,
    seed: int | None = 0,
    xi_scale: float = 0.2,
    omega_scale: float = 0.2,
    shock_correlation: float = 0.0,
    columns: Mapping[str, Any] | None = None,
    n_threads: int | None = None,
) -> Simulation:
    """Solve for equilibrium prices and shares from products, formulas and true parameters.

    The arguments that are not listed here are those of the estimators.

    Parameters
    ----------
    products : DataFrame
        Ids and characteristics, with a row for each group if there are ``group_ids``. It may have ``xi``, ``omega``,
        absorbed ``effects`` and ``cost_effects``, ``taxes`` and ``tax_rates``.
    params : dict or Series
        Every parameter, by the name that the estimator gives it.
    supply : Supply, optional
        The equation for costs. Without it, they are the table's ``costs``. With it, the result gets instruments for
        each equation that has none.
    pricing : {"discriminatory", "uniform", "fixed"}
        With ``"fixed"``, prices are the table's, and no costs are needed.
    latent : bool
        The groups have one xi for each product, and the result is a table for `LatentGroupsBLP`: one row for each
        product, with its share of the whole market.
    seed, xi_scale, omega_scale, shock_correlation
        The seed, standard deviations and correlation of the normal shocks that the table lacks.

    Returns
    -------
    Simulation

    Raises
    ------
    ConvergenceError
        With the markets in which no equilibrium was found.

    Warns
    -----
    EconomyWarning
        With the markets in which prices are no maximum of profits, or shares are negative or sum to over one.

    Examples
    --------
    >>> import fastblp as fb
    >>> products = {"market_ids": [0, 0], "firm_ids": ["A", "B"], "costs": [1, 2], "xi": [0, 0]}
    >>> market = fb.simulate(products, params={"beta[Intercept]": 2, "beta[prices]": -1}, linear="1 + prices")
    >>> market.products["prices"].round(2).tolist()
    [2.48, 3.19]
    """
    arguments = dict(locals())
    check_option("pricing", pricing, NewPricing)
    check_observed(observed)
    model, units = conduct_model(conduct), demand_units(shares_of)
    check_threads(n_threads)
    given = Table(products, columns=columns)
    grouped, nest_names = given.has("group_ids"), nest_columns(nests, given)
    _check_combination(given, arguments, grouped)
    table = given.replaced(_placeholders(given, priced=supply is not None or "costs" in given))
    layout = Products(table, groups=grouped, nests=nest_names)
    fixed_prices = scenario.held(layout, pricing == "fixed")  # before utility sets the column aside, as a fit's must be
    utility = {item.name: arguments[item.name] for item in fields(Utility) if item.name in arguments}
    demand = Demand(layout, Utility(**utility, grid=grid_of(types)), nest_names)
    guess = 0.5 / layout.cells.products[layout.cells.row_cells]
    side = primitives.Costs(layout, guess, supply, cost_differences)
    check_sellers(model, layout)
    if units != UNITS:
        check_log_prices(demand)
        check_cost_terms(units, side.design)
    names = demand.parameters.names + side.names
    values = primitives.read_params(params, names)
    xi, omega = primitives.shocks(layout, seed, (xi_scale, omega_scale), shock_correlation, latent)
    costs, curve = side.at(values[len(demand.parameters) :], omega)
    effects = layout.numbers("effects") if "effects" in table else np.zeros(len(table))
    state = State(demand, values, layout, xi, effects, guess, None, conduct=model, units=units, n_threads=n_threads)
    if "prices" in demand.variables:
        state = _priced(
            replace(state, costs=costs, cost_curve=curve, fixed_prices=fixed_prices), given, pricing, observed
        )
        if units != UNITS:  # costs are those at the guess, taken as quantities
            state = replace(state, shares=guess * guess / state.quantities)
    outcome = solve(state)
    state, economy = outcome.state, Economy(outcome.state)
    economy._is_counterfactual, economy.notes = True, outcome.notes
    economy._warn_all(outcome.faults)
    added = {} if side.design is None else primitives.instruments(demand, side.design)
    frame = _seen(state, given, added, latent)
    return Simulation(economy, frame, pd.Series(values, labels_of(names)), _specification(arguments, state, frame))


def _check_combination(table: Table, arguments: dict[str, Any], grouped: bool) -> None:
    if not grouped and (arguments["latent"] or arguments["cost_differences"] is not None):
        raise SpecificationError("latent= and cost_differences= need a table with group_ids and group_sizes.")
    if arguments["supply"] is not None and "costs" in table:
        raise SpecificationError("Costs come from supply= or from the table's costs, not both. Drop one of them.")
    if not grouped and arguments["pricing"] == "uniform":
        warn(scenario.NO_GROUPS, DataWarning)
    advice = "If that is meant, add it with zeros. For shares at a fit's effects, use results.predict."
    for column, absorb in (
        ("effects", arguments["absorb"]),
        ("cost_effects", getattr(arguments["supply"], "absorb", None)),
    ):
        if absorb and column not in table:
            warn(
                f"The table has no column {column!r}, so the absorbed effects are taken as zero. {advice}", DataWarning
            )


def _above(costs: Floats) -> Floats:
    """Positive prices a little above these costs."""
    return np.abs(costs) + 0.1 * (np.abs(costs).mean() or 1.0)


def _placeholders(table: Table, *, priced: bool) -> dict[str, Floats]:
    """Columns that formulas must find before the equilibrium fills them in."""
    found = {"quantities": np.ones(len(table))} if "market_sizes" in table else {}
    if "prices" in table or not priced:
        return found
    costs = table.numbers("costs") if "costs" in table else np.linspace(1, 2, len(table))
    return found | {"prices": _above(costs)}


def _priced(state: State, given: Table, pricing: NewPricing, observed: Observed) -> State:
    layout, fixed_prices = state.products, state.fixed_prices
    if fixed_prices is not None:
        given.require("prices")
    if state.costs is None and (fixed_prices is None or not fixed_prices.all()):
        raise DataError("Prices need costs: add a column 'costs' or pass supply=. pricing='fixed' keeps the table's.")
    start = layout.numbers("prices")
    if state.costs is not None:
        above = _above(state.costs)
        start = above if fixed_prices is None else np.where(fixed_prices, start, above)
    rule = None
    if layout.groups is not None:
        shown = None
        if observed == "group":
            marked = (
                layout.numbers("pivot") > 0 if "pivot" in given else np.isin(np.arange(len(start)), layout.slot_rows)
            )
            layout.check(
                layout.over_groups(marked.astype(float)) != 1, "pivot", "a product is not marked in exactly one group"
            )
            shown = marked
        rule = Rule(observed, shown)
        quote_tax_rates(layout, read_taxes(layout).get("tax_rates"))
    regime = "discriminatory" if pricing == "fixed" else pricing
    return replace(state, prices=start, pricing=regime, rule=rule, **read_taxes(layout))  # type: ignore[arg-type]


def _seen(state: State, given: Table, added: dict[str, Floats], latent: bool) -> pd.DataFrame:
    """The table of an observer."""
    layout, rule = state.products, state.rule
    sales = layout.over_groups(state.sales) if latent else state.sales
    found = {} if state.prices is None else {"prices": state.prices}
    if rule is not None and state.prices is not None and rule.observed != "all":
        found["prices"] = rule.apply(layout, state.prices, state.quantities)[0]
        if rule.shown is not None and not latent:
            found["prices"] = np.where(rule.shown, found["prices"], np.nan)
    found["shares"] = layout.over_groups(layout.sales(state.shares)) if latent else state.shares
    if "market_sizes" in given:
        found["quantities"] = sales * layout.numbers("market_sizes")
    seen = given.replaced({name: layout.unsort(values) for name, values in (found | added).items()}).data
    hidden = [*_HIDDEN, given.columns.get("costs")]
    if latent:
        if rule is not None and rule.observed == "all":
            raise SpecificationError("With latent groups only one price is seen, so observed cannot be 'all'.")
        for group, label in enumerate([] if layout.groups is None else layout.groups):
            sizes = np.bincount(layout.cells.cell_markets, layout.cells.sizes * (layout.cells.groups == group))
            if np.ptp(sizes):
                seen = seen.assigned({f"size_{label}": layout.unsort(sizes[layout.cells.row_markets])})
        seen = seen.rows(np.sort(layout.order[layout.slot_rows]))
        hidden += [name for role in ("group_ids", "group_sizes") for name in (role, given.columns.get(role))]
    return seen.without(hidden).to_frame()


def _specification(arguments: dict[str, Any], state: State, frame: pd.DataFrame) -> dict[str, Any]:
    """The estimator's arguments, without those at their defaults."""
    defaults, layout = simulate.__kwdefaults__ or {}, state.products
    names = [item.name for item in fields(Utility) if item.name in arguments and item.name not in ("latent", "shared")]
    found = {
        name: arguments[name]
        for name in [*names, "types", "supply", "shares_of", "cost_differences"]
        if name not in defaults or arguments[name] is not defaults[name]
    }
    found["conduct"] = arguments["conduct"]
    mapping = arguments["columns"] or {}
    if columns := {role: name for role, name in mapping.items() if role in frame or AGENT_ROLE.fullmatch(role)}:
        found["columns"] = columns
    if layout.groups is None:
        return found
    found |= {"observed": arguments["observed"], "pricing": state.pricing}
    if arguments["latent"] or arguments["shared"] != defaults["shared"]:
        found["shared"] = arguments["shared"]
    if arguments["latent"]:
        sizes = [float(layout.cells.sizes[layout.cells.groups == group][0]) for group in range(layout.group_count)]
        pairs = zip(layout.groups.tolist(), sizes, strict=True)
        found["groups"] = {label: f"size_{label}" if f"size_{label}" in frame else size for label, size in pairs}
        if state.rule is not None and state.rule.shown is not None:
            if len(seen := np.unique(layout.row_groups[state.rule.shown])) > 1:
                raise SpecificationError("With latent groups, the column pivot must mark the same group throughout.")
            found["observed_group"] = layout.groups.tolist()[seen[0]]
    return found
