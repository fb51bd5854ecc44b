"""Each agent's consumer surplus, in the units of prices.

    surplus_i = log(1 + sum_j exp(V_ij)) / alpha_i

That holds where utility falls with price at a constant rate alpha_i. Otherwise surplus is the area under the agent's
probability of buying or, with income effects, a compensating variation. Arrays hold every cell's agents in turn. See
Small and Rosen, "Applied Welfare Economics with Discrete Choice Models".
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import ConvergenceError, SpecificationError
from fastblp._types import Floats
from fastblp.demand.flexible import FlexibleGrid
from fastblp.economy.agents import CellAgents, in_batches, whose
from fastblp.economy.checks import with_prices
from fastblp.economy.labels import cell_index
from fastblp.economy.spending import surplus_by_agent
from fastblp.economy.state import State, is_curved
from fastblp.economy.units import UNITS
from fastblp.kernels import _engine as engine
from fastblp.kernels._curve import on_curve
from fastblp.kernels._structure import Agents

# The area under demand is summed over rises in price that grow by this step in logs, from 1e-10 to 1e7 mean prices.
_STEP = 0.3
_RISES = np.exp(np.arange(-23, 16, _STEP))
_MOST_RANKED = 2**21

#: Agents of a few markets at a time, with their weighted values.
Batches = Iterator[tuple[CellAgents, Floats]]


def has_constant_slopes(state: State) -> bool:
    """Whether a unit of money is worth the same to an agent whatever the product and its price."""
    cells = state.products.cells
    firsts = cells.cell_rows[cells.row_cells]
    priced = [column for column in state.structure.columns if column.slopes is not None or column.income]
    return not is_curved(state.structure) and all(
        column.kind == 0 and column.slopes is not None and np.array_equal(column.slopes, column.slopes[firsts])
        for column in priced
    )


def by_agent(cell_agents: CellAgents) -> Floats:
    """Infinite where there is no surplus, but negative, as the formula has it, where a constant slope is positive."""
    state, values, slopes = cell_agents.state, cell_agents.inclusive_values, cell_agents.slopes
    if state.units != UNITS:
        return surplus_by_agent(cell_agents)
    if state.demand.incomes is not None:
        return _compensating_variation(cell_agents)
    if not has_constant_slopes(state):
        return _area_under_demand(cell_agents)
    return UNITS.surplus(values, slopes, np.ones(1))


def counted(state: State, drop: bool, warn: Callable[[str], None]) -> Batches:
    """In batches, the weighted values to add up. At the end, the user is told of those that mean nothing."""
    parts, infinite = np.zeros(state.products.cells.markets), False
    for cell_agents in in_batches(state):
        values = by_agent(cell_agents)
        endless, negative = ~np.isfinite(values), (cell_agents.slopes > 0) & (values < 0)
        if (endless | negative).any():
            parts += cell_agents.parts(endless | negative)
            infinite |= bool(cell_agents.weights[endless].any())
        yield cell_agents, cell_agents.weights * np.where(endless | (negative & drop), 0.0, values)
    if not parts.any():
        return
    cause = (
        f"{whose(state.products, parts)} like high prices, or mind them too little, so their surplus does not exist."
    )
    if drop:
        warn(f"{cause} They count as zero.")
    elif infinite or isinstance(state.demand.utility.grid, FlexibleGrid):
        raise SpecificationError(
            f"{cause} Keep the price coefficient below zero, by its support or distribution, or leave them out "
            "with drop_undefined=True."
        )
    else:
        warn(f"{cause} The usual formula counts it as negative; drop_undefined=True leaves them out.")


def counted_after(first: State, second: State, drop: bool, warn: Callable[[str], None]) -> Batches:
    """The second state's, in the same markets. With shares of spending: the first's less the compensating variation."""
    if second.units == UNITS:
        yield from counted(second, drop, warn)
        return
    counts = [side.structure.agents.agent_counts for side in (first, second)]
    if not (first.products.markets.equals(second.products.markets) and np.array_equal(counts[0], counts[1])):
        raise SpecificationError("With shares of spending, surplus is compared agent by agent, but the agents differ.")
    for (old, values), new in zip(counted(first, drop, lambda _: None), in_batches(second), strict=True):
        with np.errstate(invalid="ignore", divide="ignore"):
            changes = second.units.surplus_change(surplus_by_agent(old), surplus_by_agent(new))
        yield new, values + new.weights * np.where(np.isfinite(changes) & ~(drop & (new.slopes > 0)), changes, 0.0)


def cell_sums(state: State, batches: Batches) -> Floats:
    sums = np.zeros(len(state.products.cells.groups))
    for batch, values in batches:
        sums += np.bincount(batch.cells, values, len(sums))
    return sums


def class_sums(state: State, batches: Batches, by: str, bins: Any) -> pd.DataFrame:
    """The ``sum`` and the ``weight`` for each cell and class of its agents."""
    classes, pieces = _classes(state, by, bins), []
    for batch, values in batches:
        keys = [batch.cells, classes.take(batch.agents).reset_index(drop=True)]
        frame = pd.DataFrame({"sum": values, "weight": batch.weights})
        pieces.append(frame.groupby(keys, observed=True, dropna=False).sum())
    return pd.concat(pieces)


def by_cell(state: State, by: str | None, bins: Any, drop: bool, warn: Callable[[str], None]) -> pd.Series:
    """The mean in each market and group or, with ``by``, in each class of its agents."""
    state, index = with_prices(state), cell_index(state.products)
    if by is None:
        if bins is not None:
            raise SpecificationError("bins cuts a demographic, so it needs by=.")
        return pd.Series(cell_sums(state, counted(state, drop, warn)), index, name="surplus")
    sums = class_sums(state, counted(state, drop, warn), by, bins)
    cells = index[sums.index.get_level_values(0)]
    levels = [*map(cells.get_level_values, range(cells.nlevels)), sums.index.get_level_values(1)]
    return pd.Series((sums["sum"] / sums["weight"]).to_numpy(), pd.MultiIndex.from_arrays(levels), name="surplus")


def _classes(state: State, name: str, bins: Any) -> pd.Series:
    """For each of the kernels' agents, its value or class in a column of the agents table."""
    demand, agents = state.demand, state.structure.agents
    if demand.agents is None or demand.population.rows is None:
        raise SpecificationError(f"The demographic {name!r} needs a model with a table of agents.")
    demand.agents.require(name)
    values = demand.agents.data.series(name).take(demand.population.rows).reset_index(drop=True)
    if bins is None or np.ndim(bins):
        return values if bins is None else pd.cut(values, bins)
    # Quantiles count an agent once for each cell that has it. Where all are counted alike, once will do.
    starts, stops = (
        np.bincount(ends, minlength=len(values) + 1)
        for ends in (agents.agent_starts, agents.agent_starts + agents.agent_counts)
    )
    uses = np.cumsum(starts - stops)[:-1]
    if uses.sum() > _MOST_RANKED:
        uses //= np.gcd.reduce(uses)
    edges = pd.qcut(values.repeat(uses), bins, duplicates="drop", retbins=True)[1]
    return pd.cut(values, edges, include_lowest=True)


def _area_under_demand(cell_agents: CellAgents) -> Floats:
    """The integral of the probability of buying, as one amount that grows without end is added to all prices."""
    state = cell_agents.state
    assert state.prices is not None
    unit = np.abs(state.prices).mean()
    total, last, before = np.zeros((3, cell_agents.offsets[-1]))
    for rise in unit * _RISES:
        prices = state.prices + rise
        moved = state.changed(("coefficients", "net_delta"), prices=prices) if is_curved(state.structure) else state
        outside = moved.describe(outputs=["agents"], prices=prices, markets=cell_agents.markets).outside_probabilities
        assert outside is not None
        before, last = last, _STEP * rise * np.where(1 - outside < 1e-14, 0, 1 - outside)
        total += last
        if not last.any():
            return total
    # Under log prices the tail follows a power law, whose terms here are a geometric series.
    ratios = np.divide(last, before, out=(last > 0) * 1.0, where=before > 0)
    return total + np.divide(last * ratios, 1 - ratios, out=np.full(len(last), np.inf), where=ratios < 0.999)


def _compensating_variation(cell_agents: CellAgents) -> Floats:
    """The income whose loss brings an agent's expected utility down to that of the outside good alone."""
    state, structure, own = cell_agents.state, cell_agents.state.structure, cell_agents.agents
    assert structure.agents.incomes is not None
    incomes = structure.agents.incomes[own]
    terms = [(cell_agents.taste(k), column.curve) for k, column in enumerate(structure.columns) if column.income]
    # The marginal utility of log income.
    tastes = sum(taste if curve is None else taste * incomes * on_curve(curve, 1, incomes) for taste, curve in terms)
    usable = np.asarray(tastes) > 0
    tastes = np.where(usable, tastes, 1.0)
    features, coefficients = structure.agents.features.take(own, axis=1), replace(state.coefficients, weights=None)

    def excess(losses: Floats) -> Floats:
        """Rises with the loss in log income, and is zero at the solution."""
        agents = Agents(
            cell_agents.offsets[:-1],
            np.diff(cell_agents.offsets),
            features,
            cell_agents.weights,
            incomes * np.exp(-losses),
        )
        poorer = replace(structure, agents=agents)
        found = engine.describe(
            poorer,
            coefficients,
            state.net_delta,
            outputs=["agents"],
            markets=cell_agents.markets,
            n_threads=state.n_threads,
        )
        assert found.inclusive_values is not None
        assert agents.incomes is not None
        lost = sum(
            taste * (losses if curve is None else on_curve(curve, 0, incomes) - on_curve(curve, 0, agents.incomes))
            for taste, curve in terms
        )
        return np.where(usable, lost - found.inclusive_values, 0)

    # False position with the Illinois rule, between no loss and the loss if the products kept their appeal.
    values = np.where(usable, np.maximum(cell_agents.inclusive_values, 0), 0)
    old, new = np.zeros(len(own)), np.minimum(values / tastes, 50)
    old_excess, new_excess = -values, excess(new)
    while (short := (new_excess < -1e-13 * (values + 0.01)) & (new > 0) & (new < 50)).any():  # never with the log
        new = np.where(short, np.minimum(2 * new, 50), new)
        new_excess = excess(new)
    for _ in range(200):
        going = (
            (np.abs(new_excess) > 1e-13 * (values + 0.01))
            & (np.abs(new - old) > 1e-14 * new)
            & (old_excess * new_excess < 0)
        )
        if not going.any():
            return np.where(usable, -incomes * np.expm1(-new), np.inf)
        trial = new - np.divide(new_excess * (new - old), new_excess - old_excess, out=np.zeros(len(own)), where=going)
        found = excess(trial)
        crossed = found * new_excess < 0
        old, old_excess = np.where(crossed, new, old), np.where(crossed, new_excess, old_excess / 2)
        new, new_excess = trial, found
    parts = cell_agents.parts(going)
    message = f"Compensating variations did not converge. {whose(state.products, parts)} are affected."
    raise ConvergenceError(message, markets=state.products.markets[parts > 0])
