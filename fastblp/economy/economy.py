"""A solved market, and the questions that can be put to it."""

from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from fastblp._errors import EconomyWarning, SpecificationError, check_option, warn
from fastblp._types import Floats
from fastblp.economy.conduct import needs_firms
from fastblp.economy.state import State, check_outcomes
from fastblp.kernels import _engine as engine

DiscountWeights = Literal["sales", "basket", "equal"]


class Economy:
    """Markets with their prices, shares and costs: those of a fit, a simulation or a counterfactual."""

    def __init__(self, state: State) -> None:
        self._state = state

    @cached_property
    def _costs(self) -> Floats | None:
        state = self._state
        if state.costs is not None or state.prices is None or "prices" not in state.demand.variables:
            return state.costs
        if needs_firms(state.conduct) and state.products.owners is None:
            return None
        pricing: Literal["uniform", "by_group"] = "uniform" if state.pricing == "uniform" else "by_group"
        structure = replace(state.structure, firms=state.firms)
        found = engine.describe(
            structure, state.coefficients, state.net_delta, margins=pricing, n_threads=state.n_threads
        )
        check_outcomes(state.products, found.outcomes)
        return state.prices - found.margins

    @cached_property
    def _observed(self) -> Floats:
        state = self._state
        assert state.rule is not None and state.prices is not None
        return state.rule.apply(state.products, state.prices, state.shares)[0] + (
            0 if state.rebates is None else state.rebates
        )

    @property
    def products(self) -> pd.DataFrame:
        """The input table with the solution's columns."""
        state = self._state
        delta = state.mean_utility(np.ones(len(state.demand.linear), dtype=bool))
        columns = {"shares": state.shares, "delta": delta, "effects": state.effects, "xi": state.xi}
        if state.prices is not None:
            columns["prices"] = state.prices
            if self._costs is not None:
                columns |= {"costs": self._costs, "markups": state.prices - self._costs}
            if state.rule is not None:
                columns["observed_prices"] = self._observed
                columns["discounts"] = 100 * (1 - state.prices / self._observed)
                columns["pivot"] = state.rule.pivots(state.products, state.prices)
        unsorted = {name: state.products.unsort(values) for name, values in columns.items()}
        return state.products.table.replaced(unsorted).frame.copy()

    def discounts(self, weights: DiscountWeights = "sales") -> pd.Series:
        """Each group's mean discount from the observed price, in percent."""
        check_option("weights", weights, DiscountWeights)
        state, products = self._state, self._state.products
        if state.rule is None or state.prices is None:
            raise SpecificationError("Discounts need a model with groups.")
        sales = products.sales(state.shares)
        by_row = {"sales": sales, "basket": products.over_groups(sales), "equal": np.ones(len(sales))}[weights]
        percent = 100 * (1 - state.prices / self._observed)
        means = np.bincount(products.row_groups, by_row * percent) / np.bincount(products.row_groups, by_row)
        absurd = np.bincount(products.row_groups, state.prices <= 0) > 0
        if absurd.any():
            warn(f"The estimates imply negative prices for groups {products.name_groups(absurd)}.", EconomyWarning)
        return pd.Series(np.where(absurd, np.nan, means), products.groups.rename("group_ids"), name="discount")
