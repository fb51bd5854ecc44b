"""Markets as the kernels see them: flat arrays, with rows sorted by market and then by group.

A cell is one market and one group. A slot is one product of a market, whatever the group. Agent i's utility from
product j is ``delta_j + sum over columns k of column_k[j] * taste_k[i]``, so delta here is net of everything in the
columns, the mean price term included where price is one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from fastblp._types import Floats, Integers
from fastblp.kernels import _binding
from fastblp.kernels._condensing import FEWEST_AGENTS, LEAST_WORK, condense
from fastblp.kernels._memory import FEW_NUMBERS, FEWER_AGENTS, check_room

Distribution = Literal["normal", "lognormal", "-lognormal", "logit"]
_DISTRIBUTIONS = get_args(Distribution)

#: Features that are no row of the agents' table: a constant outside a taste's transformation, and one inside it.
MEAN = -1
LOCATION = -2
#: As a term's group, every group; as its direction, none.
ALL = NONE = -1
#: The utility of what cannot be bought.
NEVER = -1e200


def offsets_of(counts: Integers) -> Integers:
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.add.accumulate(counts, dtype=np.int64, out=offsets[1:])
    return offsets


def counts_of(offsets: Integers) -> Integers:
    return offsets[1:] - offsets[:-1]


def number_within(outer: Integers, inner: Integers, count: int) -> tuple[Integers, Integers, Integers]:
    """Number the values of ``inner`` from zero within each of ``count`` values of ``outer``.

    Returns each row's number, and the offsets and inner values of the distinct pairs in order.
    """
    width = int(inner.max()) + 1
    keys = outer * width + inner
    if count * width <= 8 * len(keys):
        present = np.bincount(keys, minlength=count * width) > 0
        pairs, codes = present.nonzero()[0], (present.cumsum() - 1)[keys]
    else:
        pairs, codes = np.unique(keys, return_inverse=True)
    offsets = pairs.searchsorted(np.arange(count + 1) * width)
    return codes - offsets[outer], offsets, pairs % width


@dataclass(frozen=True)
class Cells:
    """``market_cells``, ``cell_rows`` and ``market_slots`` are offsets; ``slots`` count from zero in each market."""

    market_cells: Integers
    cell_rows: Integers
    groups: Integers
    sizes: Floats
    slots: Integers
    market_slots: Integers

    @classmethod
    def ungrouped(cls, offsets: Integers) -> "Cells":
        count = len(offsets) - 1
        slots = np.arange(offsets[-1]) - offsets[:-1].repeat(counts_of(offsets))
        return cls(np.arange(count + 1), offsets, np.zeros(count, dtype=np.int64), np.ones(count), slots, offsets)

    @property
    def markets(self) -> int:
        return len(self.market_cells) - 1

    @cached_property
    def products(self) -> Integers:
        """The number of products in each cell."""
        return counts_of(self.cell_rows)

    @cached_property
    def cell_markets(self) -> Integers:
        return np.arange(self.markets).repeat(counts_of(self.market_cells))

    @cached_property
    def row_cells(self) -> Integers:
        return np.arange(len(self.groups)).repeat(self.products)

    @cached_property
    def row_markets(self) -> Integers:
        return self.cell_markets[self.row_cells]

    @cached_property
    def row_slots(self) -> Integers:
        """Each row's market-product, numbered across all markets."""
        return self.market_slots[self.row_markets] + self.slots

    def rows_of(self, cell: int) -> slice:
        return slice(self.cell_rows[cell], self.cell_rows[cell + 1])

    def cells_of(self, market: int) -> range:
        return range(self.market_cells[market], self.market_cells[market + 1])


@dataclass(frozen=True)
class Firms:
    """Firms numbered within each market and, unless they compete, each market's weights on each other's profits."""

    firms: Integers
    firm_counts: Integers
    conduct: Floats | None = None
    conduct_offsets: Integers | None = None

    @classmethod
    def of(cls, cells: Cells, owners: Integers, profit_weights: Callable[[Integers], Floats] | None = None) -> "Firms":
        """``profit_weights`` gives, for some owners, the weight that each (row) puts on each one's (column) profit."""
        firms, offsets, present = number_within(cells.row_markets, owners, cells.markets)
        counts = counts_of(offsets)
        if profit_weights is None:
            return cls(firms, counts)
        check_room(
            2.0 * float(counts @ counts),
            f"The weights on each other's profits of up to {counts.max():,} firms a market",
            "Use conduct='bertrand', 'monopoly' or 'single', which need no matrix, or give small firms one id.",
        )
        weights = [profit_weights(market).ravel() for market in np.split(present, offsets[1:-1])]
        return cls(firms, counts, np.concatenate(weights, dtype=float), offsets_of(counts**2))


@dataclass(frozen=True)
class Nests:
    """Each market's tree: its innermost nests, then any outer ones, then the root. A nest's kind picks its rho."""

    leaves: Integers
    nest_offsets: Integers
    nest_parents: Integers
    nest_kinds: Integers

    @classmethod
    def of(cls, cells: Cells, levels: Sequence[Integers], kinds: Sequence[Integers]) -> "Nests":
        """From each row's nest and kind at each level, outermost first. An inner code lies in one outer nest only."""
        markets = cells.row_markets
        numbered = [number_within(markets, codes, cells.markets) for codes in reversed(levels)]
        counts = [counts_of(offsets) for _, offsets, _ in numbered]
        offsets = offsets_of(np.sum(counts, axis=0) + 1)
        firsts = np.cumsum([np.zeros_like(counts[0]), *counts], axis=0)
        path = [first[markets] + numbers for first, (numbers, _, _) in zip(firsts, numbered, strict=False)]
        path.append(firsts[-1][markets])
        parents, nest_kinds = np.full(offsets[-1], -1), np.zeros(offsets[-1], dtype=np.int64)
        for nests, above, kind in zip(path, path[1:], reversed(kinds), strict=False):
            parents[offsets[markets] + nests] = above
            nest_kinds[offsets[markets] + nests] = kind
        return cls(path[0], offsets, parents, nest_kinds)


@dataclass(frozen=True)
class Column:
    """What one taste multiplies, by row, with any derivatives in price at the structure's ``expansion_prices``.

    ``dense`` multiplies it by a number for each product and agent: each cell's products × agents block in turn. With
    ``income`` it is log(1 - price / income), and what costs more than the income cannot be bought. A ``curve``, from
    `_curve.tabulate`, takes the place of that log.
    """

    values: Floats
    slopes: Floats | None = None
    curvatures: Floats | None = None
    distribution: Distribution = "normal"
    dense: Floats | None = None
    income: bool = False
    curve: Floats | None = None

    @property
    def kind(self) -> int:
        return 2 if self.income else int(self.dense is not None)


@dataclass(frozen=True)
class Agents:
    """Each cell's range of agents (cells may share them), and the agents' features × agents table."""

    agent_starts: Integers
    agent_counts: Integers
    features: Floats
    weights: Floats
    incomes: Floats | None = None


@dataclass(frozen=True)
class Terms:
    """A column's taste is its distribution's transformation of the sum of its terms, value × feature, plus its MEAN."""

    term_columns: Integers
    term_features: Integers
    term_groups: Integers


@dataclass(frozen=True)
class Structure:
    """All that does not depend on parameters. Dense and income columns come after the plain ones."""

    cells: Cells
    agents: Agents
    columns: Sequence[Column]
    terms: Terms
    expansion_prices: Floats | None = None
    firms: Firms | None = None
    nests: Nests | None = None

    def with_firms(self, firms: Firms) -> "Structure":
        """The same, with these decision makers. A state asks for its own several times, so the last answer is kept."""
        if (last := vars(self).get("_with_firms")) is None or last.firms is not firms:
            last = vars(self)["_with_firms"] = replace(self, firms=firms)
            vars(last).update(schedule=self.schedule, work=self.work)
        return last

    @cached_property
    def work(self) -> Integers:
        """Products × agents in each cell."""
        return self.cells.products * self.agents.agent_counts

    @cached_property
    def _scratch(self) -> Integers:
        """By market, the exponentials of all its cells and each agent's sums by nest."""
        cells, nests = self.cells, 1 if self.nests is None else counts_of(self.nests.nest_offsets)
        firsts = cells.market_cells[:-1]
        return np.add.reduceat(self.work, firsts) + (4 * nests + 2) * np.add.reduceat(self.agents.agent_counts, firsts)

    def check_scratch(self, markets: Integers | None = None) -> int:
        """The doubles that a thread holds to solve the largest of some markets, or 0 if few. Too many are refused."""
        if len(self.cells.slots) * len(self.agents.weights) < FEW_NUMBERS or (markets is not None and not len(markets)):
            return 0
        market = int(self._scratch.argmax() if markets is None else markets[self._scratch[markets].argmax()])
        cells = self.cells.cells_of(market)
        products, agents = (part[cells].max() for part in (self.cells.products, self.agents.agent_counts))
        groups = f" × {len(cells)} groups" if len(cells) > 1 else ""
        what = f"The largest market, with {products:,} products × {agents:,} agents{groups},"
        check_room(self._scratch[market], what, FEWER_AGENTS)
        return int(self._scratch[market])

    @cached_property
    def schedule(self) -> Integers:
        """The markets, largest first, so that the threads finish together."""
        if self.cells.markets == 1:
            return np.zeros(1, dtype=np.int64)
        return (-np.add.reduceat(self.work, self.cells.market_cells[:-1])).argsort(kind="stable")

    @cached_property
    def divisible(self) -> bool:
        """Whether threads can share the agents of the largest cell."""
        largest = int(self.work.argmax())
        return _binding.is_divisible(self.cells.products[largest], self.agents.agent_counts[largest])

    @cached_property
    def condensed(self) -> dict[str, Any]:
        """The kernels' arrays for a few agents who stand for all, in the markets where that can pay."""
        agents, cells = self.agents, self.cells
        if len(agents.features) != 1 or len(agents.weights) < FEWEST_AGENTS or any(c.kind for c in self.columns):
            return {}
        large = np.add.reduceat(self.work, cells.market_cells[:-1]) >= LEAST_WORK
        wanted = large[cells.cell_markets] & (agents.agent_counts >= FEWEST_AGENTS)
        return condense(agents.features[0], agents.weights, agents.agent_starts, agents.agent_counts, wanted)

    @cached_property
    def fields(self) -> dict[str, Any]:
        parts: list[Any] = [self.cells, self.agents, self.terms, self.firms, self.nests]
        fields = {name: getattr(part, name) for part in parts if part for name in part.__dataclass_fields__}
        for name in ("values", "slopes", "curvatures"):
            fields[name] = [getattr(column, name) for column in self.columns]
        fields["dense"] = [column.curve if column.income else column.dense for column in self.columns]
        transforms = [_DISTRIBUTIONS.index(column.distribution) for column in self.columns]
        return fields | {
            "markets": self.cells.markets,
            "expansion_prices": self.expansion_prices,
            "kinds": np.array([column.kind for column in self.columns], dtype=np.int64),
            "transforms": np.array(transforms, dtype=np.int64),
            "dense_offsets": offsets_of(self.work) if any(column.kind == 1 for column in self.columns) else None,
        }


@dataclass(frozen=True)
class Coefficients:
    """All that depends on parameters. ``weights`` and ``sizes`` replace those of the structure.

    ``rhos`` is groups × kinds of nest. ``offsets`` is each row's cost above its product's common cost.
    """

    term_values: Floats
    rhos: Floats | None = None
    weights: Floats | None = None
    sizes: Floats | None = None
    offsets: Floats | None = None

    def weights_or(self, agents: Agents) -> Floats:
        return agents.weights if self.weights is None else self.weights

    def sizes_or(self, cells: Cells) -> Floats:
        return cells.sizes if self.sizes is None else self.sizes


@dataclass(frozen=True)
class Directions:
    """The parameters to differentiate in, numbered from zero: the one that each term and each rho is, or NONE.

    A parameter is at most one term in any group. The lists hold, by parameter, the derivative of that input or None.
    """

    directions: int
    term_directions: Integers
    rho_directions: Integers | None = None
    weight_derivatives: Sequence[Floats | None] | None = None
    size_derivatives: Sequence[Floats | None] | None = None
    offset_derivatives: Sequence[Floats | None] | None = None


@dataclass(frozen=True)
class Parts:
    """Survey sums. In each cell, part p is ``part_cells[p, cell]`` times the weighted sum over agents of
    ``part_factors[part_agents[p], agent]`` times the expectation of ``traits[part_firsts[p]]`` of the first choice,
    and of ``traits[part_seconds[p]]`` of the second unless that is NONE. Second choices need a model without nests.
    """

    traits: Floats
    outside_traits: Floats
    part_factors: Floats
    part_agents: Integers
    part_firsts: Integers
    part_seconds: Integers
    part_cells: Floats


@dataclass
class Cache:
    """Exponentials kept between calls, for as many cells as fit. Valid while tastes, rhos and prices stand still."""

    cache: Floats = field(repr=False)
    cache_offsets: Integers

    @classmethod
    def of(cls, structure: Structure, limit_in_bytes: int) -> "Cache":
        cells = structure.cells
        nests = counts_of(structure.nests.nest_offsets) if structure.nests else np.ones(cells.markets, dtype=np.int64)
        shapes = cells.products, structure.agents.agent_counts, nests[cells.cell_markets]
        offsets = offsets_of(np.array(list(map(_binding.cache_size, *(part.tolist() for part in shapes)))))
        fits = 8 * offsets[1:] <= limit_in_bytes
        memory = np.empty(offsets[fits.sum()] + 8)
        aligned = memory[-memory.ctypes.data % 64 // 8 :]
        aligned[offsets[:-1][fits]] = 0  # A cell's first number says whether the others are filled in.
        return cls(aligned, np.where(fits, offsets[:-1], -1))

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy would lose the alignment, so it travels as a cache that holds nothing.
        return Cache, (np.zeros(1), np.full_like(self.cache_offsets, -1))
