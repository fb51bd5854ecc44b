"""A solved market, and the questions that can be put to it."""

from collections import deque
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import ConvergenceWarning, DataError, DataWarning, EconomyWarning, SpecificationError, warn
from fastblp._types import Floats
from fastblp.economy import (
    checks,
    choices,
    columns,
    comparison,
    costs,
    counterfactual,
    matrices,
    measures,
    monopolist,
    recorded,
    screens,
    surplus,
)
from fastblp.economy.breakdown import By
from fastblp.economy.checks import Unit
from fastblp.economy.frames import Frames, Matrices
from fastblp.economy.implied import implied
from fastblp.economy.labels import by_row
from fastblp.economy.matrices import BATCH_ENTRIES, Response
from fastblp.economy.measures import DiscountWeights
from fastblp.economy.monopolist import HypotheticalMonopolist
from fastblp.economy.outcome import OnFailure, solve
from fastblp.economy.ownership import Conduct
from fastblp.economy.scenario import NewPricing
from fastblp.economy.sets import Sets
from fastblp.economy.state import State
from fastblp.economy.subset import restricted
from fastblp.economy.summary import summary

# Setting one market apart takes about as long as passing over this many rows of the others, or computing for this many.
_PASSED_ROWS, _COMPUTED_ROWS = 100_000, 2000
# After so many questions about single markets, more are likely, and computing all at once is quicker.
_FEW_QUESTIONS = 16


class Economy:
    """Markets with their prices, shares and costs: those of a fit, a simulation or a counterfactual.

    Matrices are labelled by ``product_ids``, or else by the table's index. Their methods take a market's id and give
    its matrix; without one they give a mapping of all. With groups, ``group=`` picks one; the default is their pool.

    Attributes
    ----------
    notes : list of str
        What the checks of a new equilibrium found or skipped.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self.notes: list[str] = []
        self._is_counterfactual, self._questions = False, 0
        # Whether costs are the user's records and, at the prices of `with_costs`, those that they replaced.
        self._has_recorded_costs = False
        self._implied_costs: Floats | None = None
        # The numbers in the latest tables of this economy and its relatives, by which edits are noticed.
        self._handed_out: deque[dict[str, Floats]] = deque(maxlen=16)
        # A bootstrap collects the warnings of its draws here, since filters of warnings are shared by threads.
        self._collected: list[str] | None = None

    def __repr__(self) -> str:
        products = self._state.products
        groups = "" if products.groups is None else f", {len(products.groups)} groups, {self._state.pricing} pricing"
        return "\n".join([f"<Economy: {len(products.markets):,} markets, {len(products):,} rows{groups}>", *self.notes])

    def _warn(self, message: str, category: type[Warning] = EconomyWarning) -> None:
        if self._collected is None:
            warn(message, category)
        else:
            self._collected.append(message)

    def _warn_all(self, messages: Iterable[str], category: type[Warning] = EconomyWarning) -> None:
        for message in messages:
            self._warn(message, category)

    @cached_property
    def _full(self) -> State:
        """The state with its costs, if it can have any."""
        return costs.with_costs(self._state)

    def _with_costs(self) -> State:
        return checks.with_costs(self._full)

    def _with_sound_costs(self) -> State:
        self._warn_all(checks.negative_costs(self._with_costs()))
        return self._full

    @cached_property
    def _frames(self) -> Frames:
        return Frames(self._state.products)

    @cached_property
    def _columns(self) -> dict[str, Any]:
        found = columns.solution(self._full, self._is_counterfactual)
        return found | recorded.beside_implied(self._full, self._implied_costs)

    def _about(self, market: Hashable | None) -> "Economy":
        """The economy to ask about a market: that market alone, where the others would add to the cost."""
        products, self._questions = self._state.products, self._questions + 1
        if market is None or len(products) <= _COMPUTED_ROWS or products.cells.markets == 1:
            return self
        if self._questions > _FEW_QUESTIONS and (len(products) <= _PASSED_ROWS or self._entries <= BATCH_ENTRIES):
            return self
        return Economy(restricted(self._state, np.array([self._frames.market(market)]))[0])

    def _around(self, table: Any) -> "Economy":
        """The economy that an edited table is read against: its markets alone, where they are a few among many."""
        rows = len(self._state.products)
        if not isinstance(table, pd.DataFrame) or not 0 < 10 * len(table) < rows - 5 * _COMPUTED_ROWS:
            return self
        ids = table["market_ids"].tolist() if list(table.columns).count("market_ids") == 1 else [None]
        places = [self._frames.market.positions.get(label, -1) if isinstance(label, Hashable) else -1 for label in ids]
        return self if min(places) < 0 else self._relative(restricted(self._full, np.unique(places))[0])

    @cached_property
    def _entries(self) -> int:
        return int(self._state.products.cells.products @ self._state.products.cells.products)

    @property
    def products(self) -> pd.DataFrame:
        """A new copy of the input table, with the solution's columns.

        These are ``shares``, ``delta``, ``effects``, ``xi``, the ``prices`` that buyers pay and, with firms, ``costs``
        and ``markups`` (the seller's price less cost). `Vertical` adds ``retail_markups`` and ``wholesale_markups``.
        Taxes add ``seller_prices``. Groups add ``observed_prices``,
        ``discounts`` (in percent), ``pivot`` and any ``rebates``.
        """
        if not any(given is self._columns for given in list(self._handed_out)):
            self._handed_out.append(self._columns)
        frame = self._state.products.table.replaced(self._columns).frame
        if self._implied_costs is None and self._is_counterfactual and set(recorded.IMPLIED) <= set(frame):
            return frame.drop(columns=list(recorded.IMPLIED))
        return frame

    def effects(self) -> dict[str, pd.Series]:
        """Each absorbed effect by level. All but the first effect are zero at their first level."""
        return measures.effects(self._state)

    def elasticities(
        self, market: Hashable | None = None, *, group: Hashable | None = None, variable: str = "prices", by: Any = None
    ) -> Matrices:
        """The elasticity of the row's share in the column's price, or other ``variable``.

        Parameters
        ----------
        market : id, optional
            By default every market, in a mapping by id.
        group : id, optional
            By default the groups are pooled.
        variable : str
            The column to which shares respond.
        by : column or list of columns, optional
            Sets of products, such as brands or segments, in place of products. A set's prices rise in proportion.

        Returns
        -------
        DataFrame
            Products × products, or sets × sets.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("ABC"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.elasticities(0).round(2).to_numpy().tolist()
        [[-2.5, 0.35, 0.53], [0.44, -3.18, 0.53], [0.44, 0.35, -2.12]]
        """
        about = self._about(market)
        if by is not None:
            return Sets(about._state, about._frames, by, market, group).elasticities(variable)
        response = Response.to(about._state, variable)
        return about._frames.get(("elasticities", variable), partial(matrices.elasticities, response), market, group)

    def own_elasticities(self, *, variable: str = "prices") -> pd.Series:
        """By row, the elasticity of its share in its own price, or other ``variable``."""
        return measures.own_elasticities(self._state, variable)

    def aggregate_elasticities(self, *, variable: str = "prices") -> pd.Series:
        """By market and group, the elasticity of total sales in all prices at once, or in another ``variable``."""
        return measures.aggregate_elasticities(self._state, variable)

    def diversion(
        self,
        market: Hashable | None = None,
        *,
        group: Hashable | None = None,
        variable: str = "prices",
        removal: bool = False,
        by: Any = None,
    ) -> Matrices:
        """The part of the row's lost sales that goes to the column, with the outside good on the diagonal.

        The sales are lost to a small change in the row's price, or other ``variable``, or with ``removal`` to its exit.

        Parameters
        ----------
        market : id, optional
            By default every market, in a mapping by id.
        group : id, optional
            By default the groups are pooled.
        variable : str
            The column to which shares respond.
        removal : bool
            Whether the row's product exits.
        by : column or list of columns, optional
            Sets of products, such as brands or segments, in place of products. A set's prices all rise by one amount,
            or it exits as a whole.

        Returns
        -------
        DataFrame
            Products × products, or sets × sets.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("ABC"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.diversion(0).iloc[0].round(2).tolist()
        [0.65, 0.12, 0.24]

        References
        ----------
        Conlon and Mortimer, "Empirical Properties of Diversion Ratios".
        """
        about = self._about(market)
        if by is not None:
            return Sets(about._state, about._frames, by, market, group).diversion(variable, removal)
        if removal:
            return about._frames.get(None, partial(matrices.removal_diversion, about._state), market, group)
        response = Response.to(about._state, variable)
        return about._frames.get(("diversion", variable), partial(matrices.diversion, response), market, group)

    def passthrough(self, market: Hashable | None = None, *, group: Hashable | None = None) -> Matrices:
        """The derivative of the price that the row's buyers pay in the column's cost. Groups are pooled by sales.

        Parameters
        ----------
        market : id, optional
            By default every market, in a mapping by id.
        group : id, optional
            By default the groups are pooled.

        Returns
        -------
        DataFrame
            Products × products.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("ABC"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.passthrough(0).iloc[0].round(2).tolist()
        [0.85, 0.02, 0.03]
        """
        about = self._about(market)
        return about._frames.get("passthrough", partial(costs.passthrough, about._with_costs()), market, group)

    def probabilities(self, market: Hashable, *, group: Hashable | None = None) -> pd.DataFrame:
        """Each agent's probability of buying each product. What a row lacks of one is the outside good's.

        The rows are those of `tastes` for the same market and group, which has their weights.
        """
        about = self._about(market)
        return choices.probabilities(about._state, about._frames, market, group)

    def tastes(self, market: Hashable | None = None, *, group: Hashable | None = None) -> pd.DataFrame:
        """Each agent's market, group, ``weights`` within them, and coefficient on each term of utility."""
        about = self._about(market)
        return choices.tastes(about._state, about._frames, market, group)

    def costs(self) -> pd.Series:
        """By row, the marginal cost, which is never clipped. Negative ones get a warning."""
        state = self._with_sound_costs()
        assert state.costs is not None
        return by_row(state.products, state.costs, "costs")

    def markups(self, *, relative: bool = False) -> pd.Series:
        """By row, the seller's price less cost or, if ``relative``, that as a part of the seller's price."""
        state = self._with_sound_costs()
        return by_row(state.products, state.margins / (state.seller_prices if relative else 1), "markups")

    def profits(self, *, total: bool = False) -> pd.Series:
        """By row, markup times sales: per potential buyer of the market or, if ``total``, times ``market_sizes``."""
        state = self._with_sound_costs()
        return by_row(state.products, state.margins * state.sales * comparison.scale(state.products, total), "profits")

    def hhi(self, *, pooled: bool = False) -> pd.Series:
        """The Herfindahl-Hirschman index of firms' sales, up to 10,000: by market and, unless ``pooled``, by group."""
        return measures.hhi(self._state, pooled)

    def upp(self, firms: Sequence[Hashable], savings: Any = 0.0) -> pd.Series:
        """By row, the upward pricing pressure of a `merger`: the margins on sales diverted to partners, less savings.

        It is in the units of the seller's price, and zero for other firms' rows.
        """
        return screens.upp(self._with_sound_costs(), firms, savings)

    def screens(self, firms: Sequence[Hashable]) -> pd.DataFrame:
        """What a `merger` would do to prices, by three measures that need no new equilibrium.

        Parameters
        ----------
        firms : list
            Two or more values of ``firm_ids``.

        Returns
        -------
        DataFrame
            By row, as fractions. ``guppi`` is `upp` over the seller's price. ``cmcr`` is the compensating reduction in
            marginal cost: as the ``savings`` of the merger, it leaves every price as it was. Both are zero for other
            firms. ``first_order`` approximates the change in each price, theirs too.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("ABC"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.screens(["A", "B"])["guppi"].round(3).tolist()
        [0.044, 0.056, 0.0]

        References
        ----------
        Werden, "A Robust Test for Consumer Welfare Enhancing Mergers Among Sellers of Differentiated Products". Jaffe
        and Weyl, "The First-Order Approach to Merger Analysis".
        """
        return screens.of_economy(self._with_sound_costs(), firms, self._warn)

    def hypothetical_monopolist(
        self, rows: Any, rise: float = 0.05, *, firms: Sequence[Hashable] | None = None
    ) -> HypotheticalMonopolist:
        """Whether some products are a market: their one owner would raise prices, at today's costs and other prices.

        With `Vertical`, that owner is a retailer, who pays today's wholesale prices.

        Parameters
        ----------
        rows : Series or array of bool
            The candidate's rows of `products`. Each market that has any is tested.
        rise : float
            The rise in prices that counts, as a fraction.
        firms : list, optional
            Only the products of these firms, usually the merging ones, count for ``largest_rise``.

        Returns
        -------
        HypotheticalMonopolist
            ``price_changes`` by row, to the monopolist's best prices. ``markets`` has the ``largest_rise`` among them,
            and ``is_market`` if that reaches ``rise``; and for a uniform rise, the ``profit_change``, the ``loss`` of
            sales and the ``critical_loss``. All are fractions. With a high ``rho`` the best prices lie far outside the
            data, and the uniform rise is the more credible test.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("ABC"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.hypothetical_monopolist([True, True, False]).markets["largest_rise"].round(3).tolist()
        [0.051]
        """
        return monopolist.examine(self._with_sound_costs(), rows, rise, firms, self._warn)

    def surplus(self, *, by: str | None = None, bins: Any = None, drop_undefined: bool = False) -> pd.Series:
        """Consumer surplus per potential buyer, by market and group, in the units of prices.

        Where utility is linear in price, it is the log-sum over the price coefficient. With ``log(income - prices)`` it
        is the compensating variation. With other curves it is the area under demand as all prices rise by one amount.

        Parameters
        ----------
        by : str, optional
            A column of the agents table. The result is then the mean among the agents with each of its values.
        bins : int or list, optional
            Cuts that column at these edges, or into so many classes with equal numbers of agents.
        drop_undefined : bool
            Count as zero those who have no surplus because they do not mind high prices. By default they get a warning
            and the formula's negative value; an infinite value, or flexible tastes, make that an error.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("ABC"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.surplus().round(2).tolist()
        [2.03]

        References
        ----------
        Small and Rosen, "Applied Welfare Economics with Discrete Choice Models".
        """
        return surplus.by_cell(self._state, by, bins, drop_undefined, self._warn)

    def discounts(
        self, weights: DiscountWeights = "sales", *, percent: bool = True, by: By = "group", overall: bool = False
    ) -> pd.Series:
        """Mean discounts from the observed price.

        Subsidies and taxes are no discounts, except for the rates that the fitted prices are quoted with
        (``quoted_tax_rates``).

        Parameters
        ----------
        weights : {"sales", "basket", "equal"}
            Each group's own sales, all groups' sales, or none. Sales are per potential buyer, so markets count alike;
            `summary` weights them by ``market_sizes``.
        percent : bool
            Otherwise in money.
        by : column or list of columns
            Of the products, as in `summary`.
        overall : bool
            Add a last row for the total.

        Returns
        -------
        Series

        Examples
        --------
        >>> import fastblp as fb
        >>> fb.simulate_discrimination(markets=5, draws=10).economy.discounts().round().to_dict()
        {1: 0.0, 2: 7.0, 3: 12.0, 4: 15.0}
        """
        return measures.discounts(self._state, weights, percent, by, overall, self._warn)

    def summary(
        self, by: By | None = None, *, weights: DiscountWeights = "sales", total: bool | None = None
    ) -> pd.DataFrame:
        """Mean prices, costs, markups, elasticities and discounts, with sales, revenue and profits.

        Parameters
        ----------
        by : column or list of columns, optional
            Of `products`, such as a brand or a region. ``"market"``, ``"group"``, ``"firm"`` and ``"product"`` stand
            for their ids. The last row, and by default the only one, is the total.
        weights : {"sales", "basket", "equal"}
            For the means: each row's sales, its product's sales to all groups, or none.
        total : bool, optional
            Whether markets count by their ``market_sizes`` and are added up, as they are by default if sizes are known.
            Otherwise amounts are per potential buyer, and markets are averaged.

        Returns
        -------
        DataFrame
            As far as the model has them: the means of ``prices``, ``costs``, ``markups``, ``markups_percent``,
            ``own_elasticity``, ``discounts`` (in percent) and ``discount_amounts``; the amounts ``sales``, ``revenue``
            (the sellers') and ``profits``; and, where rows are whole markets or groups, ``surplus`` per member. After
            `with_costs`, the implied costs and markups stand beside the recorded ones.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("AAB"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.summary("firm")["markups"].round(2).to_dict()
        {'A': 4.0, 'B': 3.75, 'total': 3.89}
        """
        state = self._full
        self._warn_all(checks.negative_costs(state))
        table = state.products.table.replaced(self._columns)
        return summary(state, table, by, weights, total, self._implied_costs, self._warn)

    def conditions(self, *, by: Unit = "market") -> pd.DataFrame:
        """Whether prices maximize each firm's objective, by market or by market and firm.

        A price on a bound passes if its firm would gain only beyond the bound, and tied prices move together.
        Fixed prices are left out, unless a market or firm has no others: then the question is put to them.

        Returns
        -------
        DataFrame
            ``first_order`` is the largest derivative of an objective in a price, over that product's sales.
            ``second_order`` is the largest eigenvalue of a firm's Hessian, scaled to a unit diagonal; it is negative at
            a maximum, and NaN where a market is too large for it to be ``second_order_checked``. ``optimal`` says that
            no check failed. ``negative_costs`` is the part of sales with such costs, and ``like_high_prices`` the part
            of consumers who do.
        """
        return checks.report(self._with_costs(), by)

    def counterfactual(
        self,
        table: Any = None,
        *,
        pricing: NewPricing | None = None,
        conduct: Conduct | None = None,
        price_bounds: tuple[Any, Any] | None = None,
        same_price: By | None = None,
        on_failure: OnFailure = "raise",
    ) -> "Economy":
        """The economy at a new equilibrium.

        Parameters
        ----------
        table : DataFrame, optional
            An edited copy of `products`: rows dropped or added; other ``firm_ids``, ``costs``, ``xi``, ``effects`` or
            characteristics; ``taxes`` (per unit) and ``tax_rates``, both negative for a subsidy; and ``fixed_prices``,
            true on the rows whose ``prices`` are held.
        pricing : {"discriminatory", "uniform", "fixed"}, optional
            Whether groups have their own prices. ``"fixed"`` takes the table's ``prices`` as what buyers pay.
        conduct : optional
            As in the estimators. Costs stay as they are. By default, pricing, conduct and the next two stay too.
        price_bounds : (lower, upper), optional
            On what buyers pay. Each is None, a number, a column or values by row of the table, with NaN for no bound.
            They become the columns ``price_floors`` and ``price_caps``; ``(None, None)`` lifts them.
        same_price : column or list of columns, optional
            Rows that are alike in them get one seller's price, also across markets, which count by their
            ``market_sizes`` or else alike. ``["product_ids", "zone"]`` is zone pricing, and ``[]`` lifts the ties. A
            fixed price stays its row's own.
        on_failure : {"raise", "skip"}
            Where no equilibrium is found, ``"skip"`` leaves those markets out, with a warning, and keeps the others.

        Returns
        -------
        Economy
            Its prices have passed a check of the first-order or, under bounds, the Kuhn-Tucker conditions.

        Raises
        ------
        ConvergenceError
            With the cause, and the ``markets`` in which no equilibrium was found.
        DataError
            With the rows whose bounds cross, or that are tied but have different owners.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("AAB"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.counterfactual(same_price="firm_ids", price_bounds=(None, 10.5)).products.prices.round(1).tolist()
        [10.5, 10.5, 9.0]

        References
        ----------
        Morrow and Skerlos, "Fixed-Point Approaches to Computing Bertrand-Nash Equilibrium Prices Under Mixed-Logit
        Demand".
        """
        request, doubts = (table, pricing, conduct, price_bounds, same_price), None
        if (old := self._around(table)) is not self:
            # Only a table that these markets alone cannot account for needs the others.
            with suppress(DataError):
                start, doubts = counterfactual.edited(old._full, *request, lambda: old._columns, ())
        if doubts != []:
            old = self
            start, doubts = counterfactual.edited(self._full, *request, lambda: self._columns, self._handed_out)
        other = self._solved(start, doubts, on_failure)
        other._has_recorded_costs = recorded.has_recorded_costs(old._full, start, self._has_recorded_costs)
        return other

    def with_costs(self, costs: Any) -> "Economy":
        """The economy at the same prices and shares, with recorded costs in place of those that prices imply.

        Today's prices are then no longer optimal: its `counterfactual` gives those that are, and its `compare` what
        they would gain.

        Parameters
        ----------
        costs : column, Series or array
            Marginal costs, net of taxes: a column of the model's table, or values by row.

        Returns
        -------
        Economy
            If the model has sellers, `products` and `summary` also show ``implied_costs`` and ``implied_markups``.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": ["A", "B"], "prices": [10, 8], "shares": [0.2, 0.3], "margins": [0.4, None]}
        >>> today = fb.calibrate(market).economy.with_costs([5, 4])
        >>> today.products[["markups", "implied_markups"]].round(2).to_numpy().tolist()
        [[5.0, 4.0], [4.0, 4.57]]
        """
        other = self._relative(recorded.with_recorded(checks.with_prices(self._full), costs))
        other._has_recorded_costs = True
        other._implied_costs = self._implied_costs if self._has_recorded_costs else self._full.costs
        return other

    def implied(self, table: Any = None, *, conduct: Conduct | None = None) -> "Economy":
        """The economy at the same prices and shares, with the costs that other owners or another conduct imply.

        A `counterfactual` keeps costs and moves prices. This keeps prices, takes all of them as the firms' choices, and
        moves costs: it changes what is assumed about the market as it is.

        Parameters
        ----------
        table : DataFrame, optional
            A copy of `products` with other ``firm_ids``, ownership columns, or columns for a `Vertical`.
        conduct : optional
            As in the estimators. By default it stays.

        Returns
        -------
        Economy

        Examples
        --------
        >>> import fastblp as fb
        >>> economy = fb.BLP(fb.datasets.nevo()[0], linear="0 + prices", absorb="product_ids").fit().economy
        >>> float(economy.implied(conduct="competitive").markups().max())
        0.0
        """
        state, doubts = implied(self._full, table, conduct, self._columns)
        self._warn_all(doubts)
        other = self._relative(state)
        other._has_recorded_costs = False
        return other

    def merger(self, firms: Sequence[Hashable], savings: Any = 0.0, *, on_failure: OnFailure = "raise") -> "Economy":
        """The economy after the first firm takes over the others, and their costs fall by the part ``savings``.

        Parameters
        ----------
        firms : list
            Two or more values of ``firm_ids`` or, with `Vertical`, ids at either level.
        savings : float or Series
            Such as 0.05 for costs that are 5% lower; or by row, with the index of `products` or one of
            ``product_ids``. Only the merging firms' rows are read.
        on_failure : {"raise", "skip"}
            Where no equilibrium is found, ``"skip"`` leaves those markets out, with a warning, and keeps the others.

        Returns
        -------
        Economy
            At the new equilibrium.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("ABC"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.merger(["A", "B"], savings=0.05).products["prices"].round(1).tolist()
        [10.2, 12.3, 9.0]

        References
        ----------
        Nevo, "Mergers with Differentiated Products: The Case of the Ready-to-Eat Cereal Industry".
        """
        start, doubts = counterfactual.merger(self._with_costs(), firms, savings, lambda: self._columns)
        return self._solved(start, doubts, on_failure)

    def _solved(self, start: State, doubts: list[str], on_failure: OnFailure) -> "Economy":
        self._warn_all(doubts, DataWarning)
        outcome = solve(start, on_failure)
        other = self._relative(outcome.state)
        other._is_counterfactual, other.notes = True, outcome.notes
        self._warn_all(outcome.left_out, ConvergenceWarning)
        self._warn_all([*outcome.faults, *outcome.doubts])
        return other

    def _relative(self, state: State) -> "Economy":
        """Another economy, which knows this one's tables and sends its warnings the same way."""
        other = Economy(state)
        other._is_counterfactual, other._has_recorded_costs = self._is_counterfactual, self._has_recorded_costs
        other._handed_out, other._collected = self._handed_out, self._collected
        return other

    def compare(
        self,
        other: "Economy",
        *,
        by: By = "market",
        overall: bool = False,
        bins: Any = None,
        total: bool = False,
        drop_undefined: bool = False,
    ) -> pd.DataFrame:
        """The changes from this economy to the other, in the markets that both have.

        Parameters
        ----------
        other : Economy
        by : {"market", "group", "firm", "product", "total"}, column or list of columns
            ``"product"`` gives each row of the table. A product counts for the firm, or the value of a column, that it
            has in this economy. A column of the agents table gives surplus alone.
        overall : bool
            Add a last row for the total.
        bins : int or list, optional
            Cuts a column of the agents, as in `surplus`.
        total : bool
            Multiply amounts by ``market_sizes`` and add up markets. By default amounts are per potential buyer of a
            whole market, and markets are averaged. Either way groups and firms add up to the total.
        drop_undefined : bool
            As in `surplus`. Where that would raise an error, surplus and welfare are NaN here, with a warning.

        Returns
        -------
        DataFrame
            Changes in ``prices`` (weighted by this economy's sales), ``shares``, ``surplus``, ``profits``,
            ``public_revenue`` and ``welfare``, which is the sum of those three, with some also in percent. Firms and
            products have no surplus. Groups add the price change of the common basket, the numbers of products that
            get ``cheaper`` and ``dearer``, and surplus per member before and after.

        Warns
        -----
        EconomyWarning
            If one economy has recorded costs and the other implied ones. See `with_costs`.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = {"firm_ids": list("ABC"), "prices": [10, 12, 9], "shares": [0.15, 0.1, 0.2]}
        >>> economy = fb.calibrate(market | {"margins": [0.4, None, None]}).economy
        >>> economy.compare(economy.merger(["A", "B"]), by="firm")["prices_percent"].round(1).to_dict()
        {'A': 3.9, 'B': 5.1, 'C': 0.3}
        """
        if not isinstance(other, Economy):
            raise SpecificationError(
                f"compare takes another Economy, such as a counterfactual, not a {type(other).__name__}."
            )
        first, second = self._full, other._full
        if self._has_recorded_costs != other._has_recorded_costs and all(
            side.costs is not None for side in (first, second)
        ):
            self._warn(recorded.MIXED)
        return comparison.compare(first, second, by, bins, overall, total, drop_undefined, self._warn)
