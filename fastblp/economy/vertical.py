"""Manufacturers and retailers: double marginalization, and Nash-in-Nash bargaining.

    q_j + sum_k (R_jk r_k + M_jk u_k) dq_k/dp_j = 0

Retail margins r, one for each group, meet this condition given the wholesale margins u, one for each product. R marks
the products k that j's retailer sells, and M those that it makes for other retailers. Each kind of contract adds a
condition for u that is linear in both. Shapes are those of `Games`. See `Vertical` for references.
"""

import copy
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fastblp._errors import SpecificationError
from fastblp._types import Flags, Floats, Integers
from fastblp.data.products import Products
from fastblp.data.tables import Table
from fastblp.economy.channel import Channel, Vertical, bargaining_weights
from fastblp.economy.edits import same_values
from fastblp.economy.games import Games, games_of, times, transposed
from fastblp.economy.labels import merging_firms
from fastblp.economy.markup_rule import STEP, MarkupRule
from fastblp.economy.state import State
from fastblp.economy.systems import solve_or_nan, top_eigenvalues

# Where a retailer supplies its rivals, wholesale margins move the pass-through that sets them, and are iterated.
_TOLERANCE, _ROUNDING, _MOST_ROUNDS = 1e-13, 1e-9, 100


class Chain:
    """The retail level of some games. Wholesale margins and the marks of who owns what have one group."""

    def __init__(self, games: Games, vertical: Vertical) -> None:
        self.games, self.channel = games, Channel.of(games.state.products, vertical)
        self.shops = self.channel.retailers[games.slot_rows][:, None]
        self.makers = self.channel.manufacturers[games.slot_rows][:, None]
        self.traded: Flags = self.shops != self.makers
        self.same_shop: Flags = self.shops[..., None] == self.shops[..., None, :]
        self.same_maker: Flags = self.makers[..., None] == self.makers[..., None, :]
        #: The row's retailer makes the column, and another sells it.
        self.supplies: Flags = (self.shops[..., None] == self.makers[..., None, :]) & self.traded[..., None, :]
        #: The row's manufacturer retails the column.
        self.retails: Flags = transposed(self.supplies)

    @cached_property
    def _responses(self) -> tuple[Floats, Floats | None]:
        """Retail margins with no wholesale ones, and their derivatives in those if there are any."""
        slopes, sides = transposed(self.games.jacobian), self.games.quantities[..., None]
        if not self.supplies.any():
            return -solve_or_nan(self.same_shop * slopes, sides)[..., 0], None
        found = -solve_or_nan(self.same_shop * slopes, np.concatenate([sides, self.supplies * self.sold * slopes], -1))
        return found[..., 0], found[..., 1:]

    @property
    def sold(self) -> Flags:
        """As a factor of matrices: whether the group can buy both the row and the column."""
        present = self.games.rows >= 0
        return present[..., None] & present[..., None, :]

    def retail(self, wholesale: Floats) -> Floats:
        alone, slopes = self._responses
        return alone if slopes is None else alone + times(slopes, wholesale)

    def wholesale(self, constants: Floats, by_wholesale: Floats, by_retail: Floats) -> Floats:
        """The root of constants + by_wholesale u + by_retail r, summed over groups, for the rows that are traded."""
        alone, slopes = self._responses
        matrices = by_wholesale if slopes is None else by_wholesale + by_retail @ slopes
        sides = (constants + times(by_retail, alone)).sum(axis=1, keepdims=True) * self.traded
        both = self.traded[..., None] & self.traded[..., None, :]
        matrices = np.where(both, matrices.sum(axis=1, keepdims=True), np.eye(both.shape[-1]))
        return -solve_or_nan(matrices, sides[..., None])[..., 0]

    def hessians(self, wholesale: Floats) -> Floats:
        """The derivatives of the retailers' conditions in retail prices, at fixed wholesale prices."""
        games, retailers, retail = self.games, self.games.state.firms, self.retail(wholesale)
        total = games.jacobian + self.same_shop * transposed(games.jacobian)
        if not self.supplies.any():
            return total + games.curvature(retailers, retail)
        # The kernels count each firm's own profit in full, so the part for M is a difference.
        owners = self.channel.counting_wholesale
        return total + games.curvature(retailers, retail - wholesale) + games.curvature(owners, wholesale)

    def passthrough(self, wholesale: Floats) -> Floats:
        """The derivative of the row's retail price in the column's wholesale price."""
        pushes = (self.same_shop * 1.0 - self.supplies) * transposed(self.games.jacobian) * self.sold
        return solve_or_nan(self.hessians(wholesale), pushes)


@dataclass(frozen=True)
class VerticalConduct(MarkupRule):
    """What the kinds of contract share."""

    given: Vertical

    @abstractmethod
    def wholesale(self, chain: Chain) -> Floats:
        """The wholesale margins."""

    @abstractmethod
    def upstream_hessians(self, chain: Chain, wholesale: Floats) -> Floats:
        """Markets × products × products: the Hessians in wholesale prices of the objectives that set them."""

    def columns(self, table: Table) -> list[str]:
        weights = self.given.bargaining
        return [*self.owner_columns(), *([weights] if isinstance(weights, str) else [])]

    def owner_columns(self) -> list[str]:
        return [self.given.retailers, self.given.manufacturers]

    def has_sellers(self, products: Products) -> bool:
        return True

    def seller_column(self) -> str:
        return self.given.retailers

    def merged(self, products: Products, firms: Sequence[Hashable]) -> tuple[Products, Flags]:
        """The firms may be at either level."""
        channel, table = Channel.of(products, self.given), products.table
        codes = merging_firms(channel.labels, firms)
        changes: dict[str, Any] = {}
        rows = np.zeros(len(products), dtype=bool)
        for column, owners in zip(self.owner_columns(), (channel.retailers, channel.manufacturers), strict=True):
            rows |= (own := np.isin(owners, codes))
            ids = channel.labels.take(products.unsort(np.where(own, codes[0], owners))).infer_objects()
            source = table.columns.get(column)
            names = [column, table.role(column), *([source] if isinstance(source, str) else [])]
            if "firm_ids" in table and same_values(table.values("firm_ids"), table.values(column)):
                names.append("firm_ids")  # the HHI reads this copy of the level
            changes |= dict.fromkeys(names if own.any() else [], ids.array)
        products = copy.copy(products)
        products.table = table.replaced(changes)
        if "firm_ids" in changes:
            products.owners = products.sort(products.table.ids("firm_ids").codes)
        return products, rows

    def check(self, state: State) -> None:
        super().check(state)
        if state.free.any() and not state.free.all():
            raise SpecificationError(
                "With Vertical, some retail prices cannot be held while others are set: a held price does not respond "
                "to its wholesale price, which is then not determined. Hold all of them with pricing='fixed', or none."
            )
        if state.cost_curve is not None and not self.allows_cost_curve(state):
            raise SpecificationError(
                "Costs that depend on sales need Vertical without bargaining and without store brands. Otherwise the "
                "firms' conditions hold total costs, or the slope of costs, and not marginal costs alone."
            )

    def allows_cost_curve(self, state: State) -> bool:
        return False

    def markups(self, games: Games) -> Floats:
        chain = Chain(games, self.given)
        wholesale = self.wholesale(chain)
        return chain.retail(wholesale) + wholesale

    def levels(self, state: State) -> dict[str, Floats]:
        """Nothing says how the margin on a held price is split."""
        wholesale = np.full(len(state.xi), np.nan)
        if state.fixed_prices is None:
            for games in games_of(state, np.arange(state.products.cells.markets)):
                games.put(self.wholesale(Chain(games, self.given)) + 0.0, wholesale)
        return {"retail": state.margins - wholesale, "wholesale": wholesale}

    def why_high(self, state: State) -> str:
        return (
            " Each price holds two markups. They are lower with a higher bargaining weight, or if retailers compete "
            "with stores that the table lacks."
        )

    def second_order(
        self, state: State, markets: Integers, *, only_failures: bool = False
    ) -> Iterator[tuple[int, float]]:
        """A manufacturer's problem is reported with that of the retailer of its first row."""
        if not state.free.any():
            return
        for games in games_of(state, markets):
            chain, size = Chain(games, self.given), games.rows.shape[-1]
            wholesale, traded = self.wholesale(chain), chain.traded[:, 0]
            shops = np.broadcast_to(chain.shops, games.rows.shape).reshape(-1, size)
            hessians = chain.hessians(wholesale).reshape(-1, size, size)
            worst = dict(top_eigenvalues(games.rows.reshape(-1, size), shops, hessians, only_failures))
            both = traded[:, :, None] & traded[:, None, :]
            hessians = np.where(both, self.upstream_hessians(chain, wholesale), -np.eye(size))
            rows = np.where(traded, games.slot_rows, -1)
            for row, value in top_eigenvalues(rows, chain.makers[:, 0], hessians, only_failures):
                worst[row] = max(value, worst.get(row, -np.inf))
            yield from worst.items()


@dataclass(frozen=True)
class DoubleMarginalization(VerticalConduct):
    """Manufacturers set wholesale prices, and foresee how retail prices respond: by T, so that sales do by DT."""

    # Its check differences the conditions in every wholesale price.
    check_cost: ClassVar[int] = 16

    def allows_cost_curve(self, state: State) -> bool:
        channel = Channel.of(state.products, self.given)
        return bool(channel.traded.all()) and not len(channel.suppliers_of_rivals)

    def _conditions(self, chain: Chain, wholesale: Floats) -> tuple[Floats, Floats, Floats]:
        """The derivative of each manufacturer's profit in each of its wholesale prices, as `Chain.wholesale` takes it.

        A manufacturer that retails too knows that its own retail prices will move.
        """
        games, passed = chain.games, chain.passthrough(wholesale)
        slopes = transposed(games.jacobian @ passed)
        constants = games.quantities + times(chain.retails * transposed(passed), games.quantities)
        return constants, chain.same_maker * slopes, chain.retails * slopes

    def wholesale(self, chain: Chain) -> Floats:
        margins, last = np.zeros(chain.traded.shape), np.inf
        for _ in range(_MOST_ROUNDS):
            earlier, margins = margins, chain.wholesale(*self._conditions(chain, margins))
            if not chain.supplies.any():
                return margins
            changes = (
                np.abs(margins - earlier).max(axis=2)
                / np.abs(margins + chain.retail(margins)).max(axis=(1, 2))[:, None]
            )
            largest = changes[np.isfinite(changes)].max(initial=0)
            if largest <= _TOLERANCE or last <= largest <= _ROUNDING:
                break
            last = largest
        return np.where(changes[..., None] <= _ROUNDING, margins, np.nan)

    def upstream_hessians(self, chain: Chain, wholesale: Floats) -> Floats:
        games, state, passed = chain.games, chain.games.state, chain.passthrough(wholesale)
        assert state.prices is not None
        steps, prices = STEP * np.abs(state.prices[games.slot_rows]).mean(axis=1)[:, None, None], state.seller_prices

        def gradient(slot: int, steps: Floats) -> Floats:
            moved = state.at(prices + games.by_row(steps * passed[..., slot]), games.markets)
            there = Chain(Games(moved, games.markets), self.given)
            margins = wholesale + steps * (np.arange(wholesale.shape[-1]) == slot) * chain.traded
            constants, by_wholesale, by_retail = self._conditions(there, margins)
            return (constants + times(by_wholesale, margins) + times(by_retail, there.retail(margins))).sum(axis=1)

        columns = [gradient(slot, steps) - gradient(slot, -steps) for slot in range(wholesale.shape[-1])]
        hessians = np.stack(columns, axis=2) / (2 * steps)
        if state.cost_curve is not None:
            costs = self.cost_slopes(games) @ passed.reshape(len(passed), -1, passed.shape[-1])
            hessians -= transposed((games.jacobian @ passed).sum(axis=1)) @ costs
        return hessians


@dataclass(frozen=True)
class Bargaining(VerticalConduct):
    """Each wholesale price divides the two firms' gains from trade in the ratio of their weights.

    A firm's gain from product j is the sum over k of L_jk times all that it earns on a unit of k, where L_jk is the
    quantity of k with j on sale, less that without it.
    """

    def _gains(self, chain: Chain) -> tuple[Floats, Floats, Floats, Floats]:
        """The derivatives in wholesale and in retail margins of the manufacturer's gain, then of the retailer's."""
        losses = chain.games.losses
        return chain.same_maker * losses, chain.retails * losses, chain.supplies * losses, chain.same_shop * losses

    def wholesale(self, chain: Chain) -> Floats:
        games, (made, retailed, supplied, stocked) = chain.games, self._gains(chain)
        weights = bargaining_weights(games.state.products, self.given, chain.channel.traded)
        ours = weights[games.slot_rows][:, None, :, None]
        by_wholesale, by_retail = ours * made - (1 - ours) * supplied, ours * retailed - (1 - ours) * stocked
        return chain.wholesale(np.zeros(games.rows.shape), by_wholesale, by_retail)

    def upstream_hessians(self, chain: Chain, wholesale: Floats) -> Floats:
        """The Nash product has its maximum where the gains are divided, unless they are losses."""
        *_, supplied, stocked = self._gains(chain)
        gains = (times(supplied, wholesale) + times(stocked, chain.retail(wholesale))).sum(axis=1)
        return np.where(gains > 0, -1.0, 1.0)[:, :, None] * np.eye(gains.shape[1])
