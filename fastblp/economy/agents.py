"""The agents of every cell in turn: their weights, tastes and choices."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from fastblp._names import compact
from fastblp._types import Flags, Floats, Integers
from fastblp.data.products import Products
from fastblp.economy.state import State
from fastblp.kernels._structure import ALL, LOCATION, MEAN, offsets_of

# Markets are taken in batches with about this many agents.
_BATCH_AGENTS = 2**18


def whose(products: Products, parts: Floats) -> str:
    """Some consumers, from their `CellAgents.parts`."""
    return (
        f"Consumers with {100 * parts.mean():.3g}% of the weight (up to {100 * parts.max():.3g}% of a market's, in "
        f"markets {products.name_markets(parts > 0)})"
    )


def in_batches(state: State) -> Iterator["CellAgents"]:
    """All markets' agents, a few markets at a time: cells may share agents that would not fit in memory for each."""
    counts = np.add.reduceat(state.structure.agents.agent_counts, state.products.cells.market_cells[:-1])
    if counts.sum() <= _BATCH_AGENTS:
        yield CellAgents(state)
        return
    for markets in np.split(np.arange(len(counts)), 1 + np.flatnonzero(np.diff(counts.cumsum() // _BATCH_AGENTS))):
        yield CellAgents(state, markets)


class CellAgents:
    """Arrays have one entry for each agent of each cell of the ``markets``, also where cells share their agents."""

    def __init__(self, state: State, markets: Integers | None = None) -> None:
        self.state, self.markets = state, markets

    @cached_property
    def _described(self) -> tuple[Floats, Floats]:
        found = self.state.describe(outputs=["agents"], markets=self.markets)
        assert found.inclusive_values is not None and found.agent_slopes is not None
        return found.inclusive_values, found.agent_slopes

    @property
    def inclusive_values(self) -> Floats:
        return self._described[0]

    @property
    def slopes(self) -> Floats:
        """The derivative of utility in price, for the cell's first product."""
        return self._described[1]

    @cached_property
    def offsets(self) -> Integers:
        counts, markets = self.state.structure.agents.agent_counts, self.state.products.cells.cell_markets
        if self.markets is None:
            return offsets_of(counts)
        return offsets_of(counts * (np.bincount(self.markets, minlength=markets[-1] + 1) > 0)[markets])

    @cached_property
    def cells(self) -> Integers:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @cached_property
    def agents(self) -> Integers:
        """Positions among the kernels' agents."""
        return np.arange(self.offsets[-1]) + (self.state.structure.agents.agent_starts - self.offsets[:-1])[self.cells]

    @cached_property
    def weights(self) -> Floats:
        """Within the cell."""
        return self.state.coefficients.weights_or(self.state.structure.agents)[self.agents]

    def parts(self, chosen: Flags) -> Floats:
        """By market, the chosen agents' part of the weight."""
        cells = self.state.products.cells
        weights, markets = np.abs(self.weights) * cells.sizes[self.cells], cells.cell_markets[self.cells]
        sums = [np.bincount(markets, part, cells.markets) for part in (weights * chosen, weights)]
        return np.divide(sums[0], sums[1], out=np.zeros(cells.markets), where=sums[1] > 0)

    def index(self, cell: int) -> pd.Index:
        """A cell's agents by their labels in the agents table, or else by number."""
        demand, own = self.state.demand, self.agents[self.offsets[cell] : self.offsets[cell + 1]]
        if demand.agents is None or demand.population.rows is None:
            return pd.RangeIndex(len(own), name="agent")
        return demand.agents.index.take(demand.population.rows[own])

    def taste(self, column: int) -> Floats:
        """The coefficients on one of the kernels' columns."""
        structure, groups = self.state.structure, self.state.products.cells.groups[self.cells]
        terms, (inner, mean) = structure.terms, np.zeros((2, len(groups)))
        for term in np.flatnonzero(terms.term_columns == column):
            feature, group = terms.term_features[term], terms.term_groups[term]
            value = self.state.coefficients.term_values[term] * ((groups == group) | (group == ALL))
            if feature == MEAN:
                mean += value
            else:
                inner += value if feature == LOCATION else value * structure.agents.features[feature, self.agents]
        distribution = structure.columns[column].distribution
        if distribution == "logit":
            return mean + (1 + np.tanh(inner / 2)) / 2
        return mean + (
            inner if distribution == "normal" else np.exp(inner) * (1 if distribution == "lognormal" else -1)
        )

    def tastes(self) -> dict[str, Floats]:
        """The whole coefficient on each term, but for the parts that differ by product."""
        state, found, names = self.state, dict[str, Floats](), dict[str, str]()
        parameter_map, groups = state.demand.parameter_map(state.variable), state.products.cells.groups[self.cells]
        for term, positions, inside in zip(state.demand.linear, state.demand.betas, parameter_map.inside, strict=True):
            names[compact(term.name)] = term.name
            found[term.name] = np.append(state.values, 0.0)[positions][groups] * (not inside)
        for column, term in enumerate(parameter_map.characteristics):
            if term.paired is None:
                name = names.setdefault(compact(term.name), term.name)
                found[name] = found.get(name, 0) + self.taste(column)
        return found
