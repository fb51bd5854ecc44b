"""Each market's agents: from a table, from an integration rule, or from both."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastblp._errors import DataError, DataWarning, SpecificationError, listing, warn
from fastblp._types import Floats, Integers
from fastblp.data.ids import as_list, keeps_order, match, sorted_ranks
from fastblp.data.products import Products
from fastblp.data.tables import Table
from fastblp.demand.characteristics import Characteristic
from fastblp.demand.integration import GaussHermite, Integration

_MOST_NUMBERS = 10**9


@dataclass(frozen=True)
class Population:
    """All agents, and the range of them that serves each market and group. Ranges may coincide."""

    #: Markets × groups.
    starts: Integers
    counts: Integers
    #: Dimensions × agents.
    nodes: Floats
    weights: Floats
    #: Each agent's row of the agents table, if there is one.
    rows: Integers | None = None

    def take(self, agents: Integers, weights: Floats, starts: Integers, counts: Integers) -> "Population":
        check_size(len(agents), len(self.nodes))
        rows = None if self.rows is None else self.rows[agents]
        return Population(starts, counts, self.nodes.take(agents, axis=1), weights, rows)

    def crossed(self, points: int, copies: int) -> "Population":
        """Each agent at each of some points, which run fastest; and all of that once for each of some groups."""
        check_size(len(self.weights) * points * copies, len(self.nodes))
        agents = np.tile(np.arange(len(self.weights)).repeat(points), copies)
        shifts = np.arange(copies) * len(self.weights) * points
        return self.take(agents, self.weights[agents], self.starts * points + shifts, self.counts * points)


def check_size(agents: int, dimensions: int) -> None:
    if agents * (dimensions + 2) > _MOST_NUMBERS:
        raise SpecificationError(
            f"The model would have {agents:,} agents over all markets, which needs "
            f"{8e-9 * agents * (dimensions + 2):,.0f} GB. Use fewer nodes or points, or draws such as Halton(1000)."
        )


def populate(products: Products, table: Table | None, rule: Integration | None, dimensions: int) -> Population:
    if rule is not None and not isinstance(rule, Integration):
        raise SpecificationError(f"integration must be a rule such as fb.Halton(1000), not {rule!r}.")
    shape = (len(products.markets), products.group_count)
    if table is None:
        if rule is None and dimensions:
            raise SpecificationError(
                "Random coefficients need draws: pass integration=fb.Halton(1000), or agents= with nodes."
            )
        return _from_rule(rule if dimensions else None, dimensions, shape, sorted_ranks(products.markets))
    listed = _from_table(products, table, needs_weights=rule is None)
    assert listed.rows is not None
    if rule is not None and dimensions:
        if "nodes0" in table or "nodes" in table:
            warn("The agents table has nodes, but integration= takes their place.", DataWarning)
        return _combine(listed, table, rule, dimensions)
    names = node_columns(table, dimensions)
    if absent := [name for name in names if name not in table]:
        table.numbered("nodes")  # explains a misspelled one
        raise DataError(
            f"The agents table has no column {absent[0]!r}. Each of the {dimensions} random terms needs a column of "
            f"nodes ({listing(names)}), unless integration= supplies them."
        )
    nodes = table.matrix(names).T
    return replace(listed, nodes=nodes if keeps_order(listed.rows, len(table)) else nodes.take(listed.rows, axis=1))


def node_columns(table: Table, dimensions: int) -> list[str]:
    """PyBLP gives no number to a single column."""
    if dimensions == 1 and "nodes" in table and "nodes0" not in table:
        return ["nodes"]
    return [f"nodes{dimension}" for dimension in range(dimensions)]


def spare_nodes(
    table: Table | None, random: Sequence[Characteristic], interacted: Iterable[Characteristic]
) -> list[str]:
    """A note on the columns of nodes that no term uses. One table often serves several models, so that is all.

    It is a warning too if there are enough for every term with demographics: PyBLP then deals them out otherwise.
    """
    names = [] if table is None else [name for name in table.data if re.fullmatch(r"nodes\d+", str(name))]
    if table is None or not random or len(names) <= len(random):
        return []
    used, terms = node_columns(table, len(random)), [term.name for term in random]
    pairs = listing((f"{term} takes {name}" for term, name in zip(terms, used, strict=True)), 8)
    note = f"Of the agents' nodes, {pairs}; {listing(name for name in names if name not in used)} go unused."
    others = list(dict.fromkeys(term.name for term in interacted if term.name not in terms))
    if others and len(names) >= len(terms) + len(others):
        cause = f"PyBLP would count {listing(others)} too, which here takes no nodes. Keep only the columns meant."
        warn(f"{note} {cause}", DataWarning)
    return [note]


def _from_rule(rule: Integration | None, dimensions: int, shape: tuple[int, int], ranks: Integers) -> Population:
    nodes, weights = (np.zeros((1, 1, 0)), np.ones((1, 1))) if rule is None else rule.build(dimensions, shape[0])
    starts = (ranks % len(weights) * weights.shape[1]).repeat(shape[1]).reshape(shape)
    return Population(
        starts, np.full(shape, weights.shape[1]), nodes.reshape(weights.size, dimensions).T, weights.ravel()
    )


def _from_table(products: Products, table: Table, *, needs_weights: bool) -> Population:
    """The table's agents, without nodes. Those of markets that have no products are left out."""
    markets = match(table.ids("market_ids"), products.markets, what="market_ids of the agents and the products")
    grouped = products.groups is not None and table.has("group_ids")
    width, blocks = 1, markets
    if grouped:
        groups = match(table.ids("group_ids"), products.groups, what="group_ids of the agents and the products")
        table.check((groups < 0) & (markets >= 0), "group_ids", "groups are not among the products'")
        width, blocks = products.group_count, np.where(markets < 0, -1, markets * products.group_count + groups)
    # Agents lie in the order of the sorted labels, so that ordering the categories deals no other draws.
    ranks = (
        sorted_ranks(products.markets)[:, None] * width + sorted_ranks(products.groups if grouped else None)
    ).ravel()
    blocks = np.append(ranks, -1)[blocks]
    order = blocks.argsort(kind="stable")
    edges = blocks.searchsorted(np.arange(len(products.markets) * width + 1), sorter=order)
    rows, sizes = order[edges[0] :], edges[1:] - edges[:-1]
    shape, cells = (len(products.markets), products.group_count), products.cells
    starts, counts = (np.broadcast_to(part[ranks].reshape(-1, width), shape) for part in (edges[:-1] - edges[0], sizes))
    empty = counts[cells.cell_markets, cells.groups] == 0
    if empty.any():
        names = products.markets[cells.cell_markets[empty]]
        places = as_list(names.unique())
        if grouped:
            assert products.groups is not None
            places = [
                f"{name} (group {group})"
                for name, group in zip(names, products.groups[cells.groups[empty]], strict=True)
            ]
        unused = table.ids("market_ids").labels[np.unique(table.ids("market_ids").codes[markets < 0])]
        hint = f" It has others, which may be the same in another spelling: {listing(unused)}." if len(unused) else ""
        raise DataError(
            f"In column 'market_ids' of the agents table, these markets have no agents: {listing(places)}.{hint}"
        )
    if needs_weights or table.has("weights"):
        weights = table.numbers("weights")
        weights = weights if keeps_order(rows, len(table)) else weights[rows]
    else:
        weights = 1 / sizes[blocks[rows]]
    return Population(starts, counts, np.zeros((0, len(rows))), weights, rows)


def _combine(listed: Population, table: Table, rule: Integration, dimensions: int) -> Population:
    """Give the table's demographics a rule's nodes: all of a quadrature's to each row, or draws shared out by row."""
    assert listed.rows is not None
    negative = np.zeros(len(table), dtype=bool)
    negative[listed.rows] = listed.weights < 0
    table.check(negative, "weights", "weights are negative, so demographics cannot be drawn from them")
    firsts, blocks = np.unique(np.where(listed.counts > 0, listed.starts, 0), return_inverse=True)
    lengths = np.diff(firsts, append=len(listed.weights))
    if isinstance(rule, GaussHermite):  # before the rule itself takes its memory
        check_size(len(listed.weights) * rule.level**dimensions, dimensions)
    nodes, weights = rule.build(dimensions, len(firsts))
    size = weights.shape[1]
    if not rule.random:
        check_size(len(listed.weights) * size, dimensions)
        crossed = listed.crossed(size, 1)
        everyone = np.tile(np.arange(size), len(listed.weights))
        return replace(crossed, nodes=nodes[0].T.take(everyone, axis=1), weights=crossed.weights * weights[0][everyone])
    generator = np.random.default_rng([getattr(rule, "seed", 0), 1])
    agents, shares = np.empty((len(firsts), size), dtype=np.int64), np.empty((len(firsts), size))
    for block, (first, length) in enumerate(zip(firsts, lengths, strict=True)):
        own = listed.weights[first : first + length]
        if length <= size:  # every row keeps its exact weight
            chosen = np.arange(size) * length // size
            shares[block] = (own / np.bincount(chosen))[chosen]
        else:  # systematic sampling
            steps = (np.arange(size) + generator.random()) / size * own.sum()
            chosen = np.minimum(np.searchsorted(np.cumsum(own), steps, side="right"), length - 1)
            shares[block] = own.sum() / size
        agents[block] = first + chosen
    starts = blocks.reshape(listed.starts.shape) * size
    drawn = listed.take(agents.ravel(), shares.ravel(), starts, np.where(listed.counts > 0, size, 0))
    return replace(drawn, nodes=nodes.reshape(-1, dimensions).T)
