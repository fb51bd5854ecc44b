"""Importance sampling: agents drawn from among the likely buyers.

A candidate with weight ``w`` enters with a probability ``q`` that rises with ``w (1 - s0)``, and then has the weight
``w / q``. The sample is markets × agents. See Berry, Levinsohn and Pakes, "Automobile Prices in Market Equilibrium".
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, ClassVar, Generic

import numpy as np
import pandas as pd

from fastblp._checks import check_count, is_number
from fastblp._errors import DataError, SpecificationError
from fastblp._types import Floats, Integers
from fastblp.data.tables import Table
from fastblp.demand.demand import Demand
from fastblp.demand.integration import Halton, Integration, MonteCarlo
from fastblp.demand.population import populate
from fastblp.economy.state import State
from fastblp.kernels import _engine as engine
from fastblp.kernels import _sampling
from fastblp.kernels._machine import count_threads
from fastblp.kernels._structure import offsets_of
from fastblp.postestimation.fitted import M

# By default there are this many candidates for each agent, unless all markets together would have more than the most.
_CANDIDATES = 50
_MOST_CANDIDATES = 2_000_000
#: Of the inversion among the candidates. Processors stop at different points within it, and so differ in the weights.
PILOT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class _Design(Generic[M]):
    """How a sample is drawn. The population is ``table``, with the rule's nodes if there is a rule."""

    model: M
    state: State
    table: Table | None
    rule: Integration | None
    size: int
    untilted: float


@dataclass(frozen=True, eq=False)
class ImportanceSample(Integration, Generic[M]):
    """Agents who are likely to buy, with weights that undo the tilt. Pass it as ``integration=``.

    Attributes
    ----------
    agents : DataFrame
        The same sample as a table, for ``agents=``. A market's weights sum to the population's only on average.
    effective_sizes : Series
        By market, the number of equally weighted buyers that the sample is worth: ``sum(b) ** 2 / sum(b ** 2)``, where
        ``b`` is an agent's weight times the probability of buying.
    """

    agents: pd.DataFrame = field(compare=False)
    effective_sizes: pd.Series = field(compare=False)
    _design: _Design[M] = field(compare=False)
    _seed: int = field(compare=False)
    random: ClassVar[bool] = True

    def to_model(self) -> M:
        """The model that the sample came from, with the sample for its agents."""
        return self._design.model._replace(agents=None, integration=self)

    def build(self, dimensions: int, markets: int) -> tuple[Floats, Floats]:
        """Refused: the nodes belong with their markets and demographics, so read them from ``agents``."""
        raise SpecificationError("An importance sample's nodes belong to its own markets and agents: see its .agents.")

    @property
    def _pilot(self) -> dict[str, float]:
        """The parameters of demand for which the sample is tilted, but for those that are too small to tilt it."""
        state = self._design.state
        pairs = zip(state.demand.parameters.entries, state.values.tolist(), strict=False)
        return {entry.name: value for entry, value in pairs if abs(value) > 0.1 * entry.scale}

    def _redrawn(self, seed: int) -> "ImportanceSample[M]":
        """An independent sample, drawn in the same way."""
        return _draw(self._design, MonteCarlo(1, self._seed)._redrawn(seed).seed)

    def __repr__(self) -> str:
        sizes = self.effective_sizes
        return (
            f"<ImportanceSample: {len(self.agents):,} agents in {len(sizes):,} markets; effective sizes from "
            f"{sizes.min():,.0f} to {sizes.max():,.0f}>"
        )


def importance_sample(
    model: M, state: State, size: int, agents: Any, rule: Integration | None, untilted: float, seed: int
) -> ImportanceSample[M]:
    check_count("size", size, 1)
    check_count("seed", seed, 0)
    if not (is_number(untilted) and 0 <= untilted <= 1):
        raise SpecificationError(f"untilted must lie between 0 and 1, not {untilted!r}.")
    if rule is not None and (not isinstance(rule, Integration) or not rule.random or hasattr(rule, "agents")):
        raise SpecificationError(f"candidates must be draws such as fb.Halton(20000), not {rule!r}.")
    demand, own = state.demand, state.demand.utility.integration
    if not demand.random and not demand.agent_variables:
        raise SpecificationError("Importance sampling needs random coefficients or demographics.")
    table, drawn = demand.agents, own is not None
    if isinstance(own, ImportanceSample):  # a second sample comes from the first one's population
        table, drawn = own._design.table, own._design.rule is not None
    if agents is not None:
        table = Table(agents, name="agents", columns=state.products.table.columns, strict=False)
        drawn = "nodes0" not in table
    if rule is None and drawn and demand.random:
        rule = Halton(max(2 * size, min(_CANDIDATES * size, _MOST_CANDIDATES // len(state.products.markets))))
    return _draw(_Design(model, state, table, rule, int(size), float(untilted)), int(seed))


def _candidates(design: _Design, seed: int) -> tuple[Table, Integers, Integers]:
    """The candidates as a table, the offsets of the blocks (markets, or their groups) in it, and each one's market."""
    products, table, dimensions = design.state.products, design.table, len(design.state.demand.random)
    rule = None if design.rule is None else design.rule._redrawn(seed)
    if table is not None and rule is not None:
        nodes = table.numbered("nodes")
        sources = [table.columns[name] for name in nodes if name in table.columns]
        table = Table(table.frame.drop(columns=nodes + sources), name="agents", columns=table.columns, strict=False)
    population = populate(products, table, rule, dimensions)
    filled = population.counts > 0
    firsts, places = np.unique(population.starts[filled], return_index=True)
    offsets, markets = np.append(firsts, len(population.weights)), np.nonzero(filled)[0][places]
    columns = {"weights": population.weights} | {f"nodes{k}": nodes for k, nodes in enumerate(population.nodes)}
    if table is not None:
        return table.replaced(columns, population.rows), offsets, markets
    ids = products.markets.to_numpy()[markets.repeat(np.diff(offsets))]
    return Table({"market_ids": ids} | columns, name="agents"), offsets, markets


def _purchases(state: State, candidates: Table) -> Floats:
    """Each candidate's weight times the probability of buying, over the groups and the points of any grid."""
    utility = replace(state.demand.utility, agents=candidates, integration=None)
    demand = Demand(state.demand.products, utility, state.demand.nest_columns)
    pool = replace(state, demand=demand)
    structure, coefficients, threads = pool.structure, pool.coefficients, state.n_threads
    # The candidates may differ much from the pilot's few agents, so they get the delta that gives them the same shares.
    task = engine.Task(state.shares, state.prices, tolerance=PILOT_TOLERANCE)
    solved = engine.solve(structure, coefficients, task, n_threads=threads)
    cells, agents = structure.cells, structure.agents
    delta = np.where(solved.outcomes[cells.row_markets] == 0, solved.delta, pool.net_delta)
    found = engine.describe(structure, coefficients, delta, outputs=["agents"], n_threads=threads)
    assert found.outside_probabilities is not None and demand.population.rows is not None
    shifts = agents.agent_starts - offsets_of(agents.agent_counts)[:-1]
    listed = np.arange(len(found.outside_probabilities)) + shifts.repeat(agents.agent_counts)
    weights = coefficients.weights_or(agents)
    purchases = (
        weights[listed] * cells.sizes.repeat(agents.agent_counts) * np.maximum(1 - found.outside_probabilities, 0)
    )
    return np.bincount(demand.population.rows[listed], purchases, len(candidates)).astype(float)


def _draw(design: _Design[M], seed: int) -> ImportanceSample[M]:
    state, count, generator = design.state, design.size, np.random.default_rng([seed, 2])
    candidates, offsets, markets = _candidates(design, seed)
    weights = np.ascontiguousarray(candidates.numbers("weights"))
    if (weights < 0).any():
        raise DataError("In column 'weights' of the agents table, weights are negative, so they are no population.")
    purchases = _purchases(state, candidates)
    # The sizes are summed by NumPy, so that a released seed gives its sample to the last bit.
    sizes = np.empty(len(weights))
    for block, (first, last) in enumerate(pairwise(offsets)):
        own, bought = weights[first:last], purchases[first:last]
        sizes[first:last] = design.untilted * own / own.sum() + (1 - design.untilted) * bought / (bought.sum() or 1)
        if (eligible := np.count_nonzero(sizes[first:last] > 0)) <= count:
            raise SpecificationError(
                f"Market {state.products.markets[markets[block]]} has {eligible:,} candidates, too few to "
                f"choose {count:,} from. Pass the population as agents=, or candidates=fb.Halton({20 * count}) if its "
                "nodes are standard normal and independent of the demographics."
            )
    starts, threads = generator.random(len(markets)), count_threads(state.n_threads)
    places, probabilities, _ = _sampling.draw(
        offsets, weights, purchases, design.untilted, sizes, count, starts, threads
    )
    rows = offsets[:-1, None] + places
    frame = candidates.replaced({"weights": (weights[rows] / probabilities).ravel()}, rows.ravel()).frame
    parts = purchases[rows] / probabilities
    effective = np.bincount(markets, parts.sum(axis=1)) ** 2 / np.bincount(markets, (parts**2).sum(axis=1))
    by_market = pd.Series(effective, state.products.markets.to_flat_index().rename("market_ids"), name="effective_size")
    return ImportanceSample(frame.reset_index(drop=True), by_market, design, seed)
