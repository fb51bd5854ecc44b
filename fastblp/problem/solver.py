"""Solves a model's markets at trial parameters, each time from the nearest earlier solution.

It finds the delta with ``s(delta, p; theta) = S`` and, with a supply side, the margins ``p - c`` that meet the firms'
first-order conditions. Levels are by row, and their derivatives are nonlinear parameters × rows.
See Berry, Levinsohn and Pakes, "Automobile Prices in Market Equilibrium".
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastblp._errors import ConvergenceError
from fastblp._types import Flags, Floats
from fastblp.economy.state import EXPANSION_TOLERANCE, MOST_EXPANSIONS, check_outcomes, is_curved
from fastblp.gmm.equations import EquationValue
from fastblp.kernels import _engine as engine
from fastblp.kernels._structure import NONE, Cache, Coefficients, Directions, Structure
from fastblp.problem.blocks import Solved
from fastblp.problem.margins import Repriced, with_margins
from fastblp.problem.solver_input import SolverInput

#: The most that is spent on keeping exponentials between evaluations, where parameters move only the weights.
CACHE_BYTES = 2**29


class Solver:
    """One fit's state: its warm starts and counts. ``nonlinear`` lists the parameters that the kernels depend on.

    ``requests`` are further arguments for the kernels' ``solve``, as the blocks of moments ask.
    """

    def __init__(self, source: SolverInput, requests: Mapping[str, Any] | None = None) -> None:
        self.source = source
        demand, differences = source.demand, source.differences
        terms = demand.parameter_map(source.variable).positions
        rhos = np.zeros((1, 0), dtype=np.int64) if demand.nesting is None else demand.nesting.positions
        others = [
            demand.grid_positions.ravel(),
            source.size_positions,
            *([differences.positions] if differences else []),
        ]
        self.nonlinear = np.array(sorted({*np.concatenate([terms, rhos.ravel(), *others]).tolist()} - {NONE}), np.int64)
        self.scales = source.scales
        self._direction_of = np.full(len(self.scales) + 1, NONE)
        self._direction_of[self.nonlinear] = np.arange(len(self.nonlinear))
        groups, count = source.products.cells.groups, len(self.nonlinear)
        sizes = {
            position: (groups == group) - 1.0 * (groups == 0) for group, position in enumerate(source.size_positions, 1)
        }
        offsets = dict(zip(differences.positions, differences.matrix, strict=True)) if differences else {}
        self.directions = Directions(
            count,
            self._direction_of[terms],
            self._direction_of[rhos] if rhos.size else None,
            None,
            self._by_direction(sizes),
            self._by_direction(offsets),
        )
        self.requests = dict(requests or {})
        self._keeps_exponentials = demand.utility.grid is not None and not source.recovers_prices
        self.passes = self.price_iterations = 0
        self.reset()

    def _by_direction(self, derivatives: dict[Any, Floats]) -> list[Floats | None] | None:
        return [derivatives.get(position) for position in self.nonlinear.tolist()] if derivatives else None

    def reset(self) -> None:
        self._recent: list[Solved] = []
        self._cache: tuple[bytes, Cache] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_recent": [], "_cache": None}

    def inputs(self, values: Floats) -> tuple[Coefficients, Directions]:
        """The kernels' coefficients at these parameters, and the directions in which to differentiate."""
        source, directions = self.source, self.directions
        demand = source.demand
        weights, derivatives = (None, {}) if demand.utility.grid is None else demand.grid_weights(values)
        coefficients = demand.coefficients(values, source.variable, weights)
        if coefficients.rhos is not None and coefficients.rhos.max() >= 1:
            raise ConvergenceError("A nest's rho must be below one.")
        if derivatives:
            directions = replace(directions, weight_derivatives=self._by_direction(derivatives))
        if source.differences is not None:
            coefficients = replace(coefficients, offsets=source.differences.offsets(values))
        if len(source.size_positions):
            sizes = values[source.size_positions]
            if sizes.sum() >= 1 or sizes.min() <= 0:
                raise ConvergenceError("The groups' sizes must be positive, and leave something for the first group.")
            coefficients = replace(coefficients, sizes=np.append(1 - sizes.sum(), sizes)[source.products.cells.groups])
        return coefficients, directions

    def solve(self, values: Floats) -> Solved:
        """Raises ``ConvergenceError``, naming the markets, where the model has no solution."""
        start, scales = None, self.scales[self.nonlinear]
        if self._recent:
            steps = [(values - known.values)[self.nonlinear] for known in self._recent]
            distances = [sum(map(abs, (step / scales).tolist())) for step in steps]
            place = distances.index(min(distances))
            nearest, step = self._recent[place], steps[place]
            if not np.count_nonzero(step):
                return replace(nearest, values=values)
            self._recent = [nearest]
            start = _extrapolate(nearest.solution, step)
        coefficients, directions = self.inputs(values)
        structure, task, rule = self.source.structure, self.source.task, self.source.rule
        if self.source.recovers_prices and (is_curved(structure) or (rule is not None and callable(rule.observed))):
            structure, task, start = self._settle(coefficients, start)
        options = {"directions": directions, "cache": self._cache_for(coefficients), **self.requests}
        if self.source.conduct is not None and not self.source.recovers_prices:
            task = replace(task, pricing="none")
        solution = self._run(structure, coefficients, task, start, **options)
        if self.source.conduct is not None:
            solution = with_margins(self.source, values, self.nonlinear, lambda at: self.inputs(at)[0], solution)
        solved = Solved(values, self.nonlinear, coefficients, solution, self.outcomes(coefficients, solution))
        self._recent.append(solved)
        return solved

    def _run(
        self,
        structure: Structure,
        coefficients: Coefficients,
        task: engine.Task,
        start: engine.Solution | None,
        **options: Any,
    ) -> engine.Solution:
        threads = self.source.n_threads
        options["stops_at_failure"] = bool(self._recent)  # a search only needs to know that its trial failed
        solution = self.source.wedges.solve(structure, coefficients, task, start=start, n_threads=threads, **options)
        failures, passes, price_iterations = np.add.reduce(solution.counters, 1).tolist()
        self.passes, self.price_iterations = self.passes + passes, self.price_iterations + price_iterations
        if failures:
            check_outcomes(self.source.products, solution.outcomes)
        return solution

    def _cache_for(self, coefficients: Coefficients) -> Cache | None:
        """Exponentials are kept for as long as only the weights move."""
        if not self._keeps_exponentials:
            return None
        key = coefficients.term_values.tobytes() + (b"" if coefficients.rhos is None else coefficients.rhos.tobytes())
        if self._cache is None:
            self._cache = key, Cache.of(self.source.structure, CACHE_BYTES)
        if self._cache[0] != key:  # the tastes move too, so there is nothing to keep
            self._keeps_exponentials, self._cache = False, None
            return None
        return self._cache[1]

    def _settle(
        self, coefficients: Coefficients, start: engine.Solution | None
    ) -> tuple[Structure, engine.Task, engine.Solution]:
        """Solve with the user's price rule and price terms approximated around the last prices, until those stay."""
        source = self.source
        products, structure, task = source.products, source.structure, source.task
        assert source.rule is not None and task.observed is not None
        observed = task.observed
        prices = observed if start is None or start.prices is None else start.prices
        for _ in range(MOST_EXPANSIONS):
            if callable(source.rule.observed):
                value, weights = source.rule.apply(products, prices, source.shares)
                task = replace(
                    task, observed=observed - value + products.over_groups(weights * prices), rule_weights=weights
                )
            if start is not None:
                structure = source.structure_at(prices)
            start = self._run(structure, coefficients, task, start)
            assert start.prices is not None
            moving: Flags = np.abs(start.prices - prices) > EXPANSION_TOLERANCE * np.abs(prices).max()
            prices = start.prices
            if not moving.any():
                return structure, task, start
        markets = np.bincount(products.cells.row_markets, moving) > 0
        raise ConvergenceError(f"Prices did not converge in markets {products.name_markets(markets)}.")

    def costs(self, coefficients: Coefficients, solution: engine.Solution) -> tuple[Floats, Floats]:
        """Each market-product's common cost, and its derivatives, as new arrays."""
        source = self.source
        products, differences = source.products, source.differences
        assert solution.margins is not None and solution.margin_derivatives is not None
        prices = source.task.observed if solution.prices is None else solution.prices
        assert prices is not None
        costs = source.wedges.seller_prices(prices) - solution.margins
        derivatives = (
            -solution.margin_derivatives
            if solution.price_derivatives is None
            else source.wedges.seller_changes(solution.price_derivatives) - solution.margin_derivatives
        )
        if differences is not None and coefficients.offsets is not None:
            costs = costs - coefficients.offsets
            derivatives[self._direction_of[differences.positions]] -= differences.matrix
        if products.groups is None:
            return costs, derivatives
        if source.task.pricing != "by_group":
            return costs[products.slot_rows], derivatives[:, products.slot_rows]
        # Where every price is seen, each group's implies its own cost. The equation is for their mean by sales.
        sales, slots = products.sales(source.units.quantities(source.shares, prices)), products.cells.row_slots
        means = np.array([np.bincount(slots, sales * row) for row in (costs, *derivatives)]) / np.bincount(slots, sales)
        return means[0], means[1:]

    def outcomes(self, coefficients: Coefficients, solution: engine.Solution) -> dict[str, EquationValue]:
        source, layout = self.source, (self.nonlinear, len(self.scales))
        side = source.demand_equation
        assert solution.delta_derivatives is not None
        outcomes = {
            "demand": EquationValue(
                side.equation, solution.delta[side.rows], solution.delta_derivatives[:, side.rows], *layout
            )
        }
        if source.costs is not None:
            left_side = source.costs.outcome(*self.costs(coefficients, solution))
            outcomes["supply"] = EquationValue(source.costs.equation, *left_side, *layout)
        return outcomes


def _extrapolate(solution: engine.Solution, step: Floats) -> engine.Solution:
    """A solution moved along its derivatives."""

    def extended(levels: Any, derivatives: Any) -> Any:
        return None if levels is None else levels + step @ derivatives

    if isinstance(solution, Repriced):
        solution = replace(solution, margins=solution.retail_margins, margin_derivatives=solution.retail_derivatives)
    start = engine.Solution(solution.counters, extended(solution.delta, solution.delta_derivatives))
    if solution.prices is not None:
        start = replace(
            solution,  # whose derivatives start those of the price-loop
            delta=start.delta,
            prices=extended(solution.prices, solution.price_derivatives),
            margins=extended(solution.margins, solution.margin_derivatives),
        )
    return start
