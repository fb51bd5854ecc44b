"""Shares at given prices, in markets that the fit may not have had.

    s_j = E[ s_j(X beta + effects + xi) ]

Shares are convex in xi where they are small, so those at xi = 0 fall short of the mean. The expectation is over
independent draws from the fit's residuals, as in Duan, "Smearing Estimate: A Nonparametric Retransformation Method".
Arrays are by row.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastblp._checks import check_seed, is_number
from fastblp._errors import ConvergenceError, DataError, EconomyWarning, SpecificationError, listing, warn
from fastblp._types import Floats, Integers
from fastblp.data.ids import as_list, match, spelling
from fastblp.data.products import Products
from fastblp.data.shares import read_market_sizes
from fastblp.data.tables import Table
from fastblp.demand.demand import Demand
from fastblp.demand.new_markets import in_markets, needs_agents
from fastblp.economy import checks, edits
from fastblp.economy.costs import read_taxes
from fastblp.economy.labels import read_by_row
from fastblp.economy.price_rule import differs_by_group
from fastblp.economy.state import State
from fastblp.kernels import _engine as engine
from fastblp.postestimation.fitted import FittedModel
from fastblp.postestimation.unobservables import DRAWS, Unobservables, stratum_draws
from fastblp.problem.observed_prices import prices_under, read_gaps, read_observed, uniform_prices
from fastblp.problem.wedges import Wedges

_MOST_STEPS = 300


def predict(
    fitted: FittedModel[Any], known: Unobservables, source: Any, xi: Any, agents: Any, seed: int | None
) -> pd.DataFrame:
    check_seed(seed)
    old, demand = fitted.state, fitted.state.demand
    if read := sorted(demand.variables & {"shares", "quantities"}):
        raise SpecificationError(
            f"Utility reads {listing(read)}, which is what is to be predicted. Use nests= for nests."
        )
    given = edits.read_table(source, old.products.table, known.columns)
    table, origins = given, np.arange(len(given))
    if demand.utility.latent and "group_sizes" not in given:
        table, origins = _by_latent_group(fitted, given)
    products = demand.lay_out(table)
    effects, strata = known.effects(products), None
    if isinstance(xi, str) and xi == "resample":
        strata = known.strata
        unobserved = (np.logaddexp.reduce(strata, axis=1) - np.log(DRAWS))[products.row_groups]
    else:
        unobserved = _read_xi(fitted, known, given, products, origins, xi)
    unobserved, effects = products.unsort(unobserved), products.unsort(effects)
    shares, sales = np.zeros((2, len(table)))
    for own, part, rows in _parts(demand, products, agents):
        by_row = {"xi": part.sort(unobserved[rows]), "effects": part.sort(effects[rows]), "shares": np.zeros(len(rows))}
        blank: Any = dict.fromkeys(("costs", "cost_curve", "rebates", "rule", "taxes", "tax_rates", "fixed_prices"))
        state = replace(old, demand=own, products=part, **by_row, **blank)
        if old.prices is not None:
            state = _at_prices(fitted, state)
        state = replace(state, shares=_shares(state, strata, seed))
        for message in checks.impossible_shares(state):
            warn(message, EconomyWarning)
        shares[rows] = part.unsort(part.sales(state.shares) if table is not given else state.shares)
        if "market_sizes" in table:
            sales[rows] = part.unsort(state.sales * read_market_sizes(part))
    found = {"shares": shares} | ({"quantities": sales} if "market_sizes" in table else {})
    return pd.DataFrame({name: np.bincount(origins, values) for name, values in found.items()}, given.index)


def _read_xi(
    fitted: FittedModel[Any], known: Unobservables, given: Table, products: Products, origins: Integers, xi: Any
) -> Floats:
    if is_number(xi):
        xi = np.full(len(given), xi)
    if not isinstance(xi, str):
        layout = products if products.table is given else Products(given)
        return products.sort(layout.unsort(read_by_row(layout, xi, "xi"))[origins])
    if xi == "zero":
        return np.zeros(len(products))
    if xi == "last":
        if "product_ids" not in given or "product_ids" not in fitted.model._arguments["products"]:
            raise DataError("xi='last' needs product_ids in both tables, to know which product each row is.")
        return known.latest(products)
    if xi not in given:
        raise SpecificationError(f"xi must be 'resample', 'last', 'zero' or a column of the table, not {xi!r}.")
    return products.numbers(xi)


def _by_latent_group(fitted: FittedModel[Any], table: Table) -> tuple[Table, Integers]:
    """Each row once for every group, and the row that each came from."""
    old, arguments = fitted.state.products, fitted.model._arguments
    assert old.groups is not None
    rows, members = np.divmod(np.arange(len(table) * len(old.groups)), len(old.groups))
    sizes = np.tile(old.cells.sizes[: len(old.groups)], (len(table), 1))
    if isinstance(arguments["groups"], Mapping | pd.Series):
        for label, size in arguments["groups"].items():
            if isinstance(size, str):
                sizes[:, old.groups.get_loc(label)] = table.numbers(size)
    values = {"group_ids": old.groups[members].to_numpy(), "group_sizes": sizes.ravel()}
    if arguments["observed"] == "group":
        seen = arguments["observed_group"]
        if seen is not None and seen in old.groups:
            groups = np.full(len(table), old.groups.get_loc(seen))
        else:
            groups = match(table.ids(column := seen or "group_ids"), old.groups, what=str(column))
        values["prices"] = np.where(members == groups[rows], table.numbers("prices")[rows], np.nan)
    return table.replaced(values | ({} if "product_ids" in table else {"product_ids": rows}), rows), rows


def _parts(demand: Demand, products: Products, agents: Any) -> Iterator[tuple[Demand, Products, Integers]]:
    """Markets by where their agents come from: their demand, their products, and their rows of the table."""
    table, ids = products.table, products.table.ids("market_ids")

    def among(labels: pd.Index) -> Any:
        try:
            return match(ids, labels, what="market_ids") >= 0
        except DataError:  # a new market's id may be of any type, unless it looks like a known one
            if not set(map(spelling, as_list(ids.labels))).isdisjoint(map(spelling, as_list(labels))):
                raise
            return np.zeros(len(table), dtype=bool)

    def part(chosen: Any) -> tuple[Products, Integers]:
        rows = np.flatnonzero(chosen)
        return products if chosen.all() else demand.lay_out(table.replaced({}, rows)), rows

    left = np.ones(len(table), dtype=bool)
    sources: list[tuple[Table | None, Any]] = [(None, among(demand.products.markets))]
    if needs_agents(demand):
        assert demand.agents is not None
        # The model's table may have had agents for markets whose products were held out.
        sources.append((demand.agents, among(demand.agents.ids("market_ids").labels)))
        if agents is not None:
            new = Table(agents, name="agents", columns=demand.products.table.columns, strict=False)
            sources.insert(0, (new, among(new.ids("market_ids").labels)))
        advice = "Pass agents= with the columns of the model's agents, for example those of a similar market."
        table.check(~np.any([rows for _, rows in sources], axis=0), "market_ids", "new markets have no agents", advice)
    elif agents is not None:
        raise SpecificationError("The model reads no table of agents, so predict takes no agents=.")
    for people, covered in sources:
        if (left & covered).any():
            own, rows = part(left & covered)
            yield demand if people is None else in_markets(demand, own, people), own, rows
        left &= ~covered
    if left.any():
        own, rows = part(left)
        yield in_markets(demand, own, None), own, rows


def _shares(state: State, strata: Floats | None, seed: int | None) -> Floats:
    if strata is None:
        return np.asarray(state.describe().shares)
    (draws, places), groups = stratum_draws(state.products, seed), state.products.row_groups
    known, total = state.net_delta - state.xi, np.zeros(len(state.xi))
    for draw in draws:
        delta = known + strata[groups, draw[places]]
        total += np.asarray(
            engine.describe(state.structure, state.coefficients, delta, n_threads=state.n_threads).shares
        )
    return total / len(draws)


def _at_prices(fitted: FittedModel[Any], state: State) -> State:
    """The table's prices as the model reads them: where it saw one price for all groups, each group's is recovered."""
    products, options = state.products, fitted.specification.options
    prices = products.numbers("prices", allow_missing=options.observed == "group")
    by_group = not np.isnan(prices).any() and (
        "observed_prices" in products.table or differs_by_group(products, prices)
    )
    if options.observed in (None, "all") or by_group:
        return replace(state, prices=prices)
    assert options.observed is not None
    rule, observed, _ = read_observed(products, options.observed, options.rebate)
    taxes: Any = read_taxes(products)
    wedges, state = Wedges(taxes.get("taxes"), taxes.get("tax_rates")), replace(state, prices=observed, **taxes)
    state, offsets = state.at(state.seller_prices), np.zeros(len(prices))
    if (differences := fitted.specification.differences) is not None:
        offsets = products.sort(differences.design.evaluate(products.table) @ state.values[differences.positions])
        offsets = offsets + (0 if options.cost_gaps is None else read_gaps(products, options.cost_gaps))
    markets, lengths, earlier = products.cells.row_markets, np.ones(products.cells.markets), None
    for _ in range(_MOST_STEPS):
        if state.pricing == "uniform":
            wanted = uniform_prices(products, rule, observed, state.quantities, wedges)
        else:
            margins = state.conduct.margins(state) + offsets
            wanted = prices_under(products, rule, observed, state.quantities, wedges, margins)
        gap = wedges.seller_prices(np.where(~np.isnan(prices) & (rule.shown is not None), prices, wanted))
        gap = gap - state.seller_prices
        if not (moving := ~(np.abs(gap) <= 1e-11 * np.abs(observed).max())).any():
            return state
        if earlier is not None:  # Barzilai and Borwein's step, by market, tames large firms' margins
            squares, product = (np.bincount(markets, part * (earlier - gap)) for part in (earlier - gap, earlier))
            lengths = np.clip(
                lengths * np.abs(np.divide(product, squares, np.ones(len(lengths)), where=squares > 0)), 0.01, 2
            )
        state, earlier = state.at(state.seller_prices + lengths[markets] * gap), gap
    failed = np.bincount(markets, moving) > 0
    raise ConvergenceError(
        f"No prices by group were found that give the table's in markets {products.name_markets(failed)}. Give each "
        "group's own prices, as economy.products has them.",
        markets=products.markets[failed],
    )
