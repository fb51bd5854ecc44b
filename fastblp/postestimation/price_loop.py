"""Diagnostics of the iteration that recovers the groups' prices: ``p = observed - f(m(p)) + m(p)``.

The markups ``m`` are by row, and ``f`` is the rule that gives the observed price from a product's prices by group. See
D'Haultfoeuille, Durrmeyer and Février, "Automobile Prices in Market Equilibrium with Unobserved Price
Discrimination".
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fastblp._checks import MOST_REPETITIONS, check_count, check_positive, check_seed
from fastblp._errors import ConvergenceError, ConvergenceWarning, DataError, SpecificationError, listing, warn
from fastblp._names import ByName, resolve_numbers
from fastblp._random import stream
from fastblp._types import Floats
from fastblp.economy.state import check_outcomes
from fastblp.kernels import _engine as engine
from fastblp.postestimation.fitted import Model
from fastblp.problem.observed_prices import prices_under
from fastblp.problem.solver import Solver

# Prices are the same solution if they differ by less than this part of the mean price.
_SAME = 1e-8
# The step of the differences behind the Lipschitz coefficient, as a part of the mean price.
_STEP = 1e-6


class PriceLoop:
    """The paper's iteration on the groups' prices, at given parameters. ``results.price_loop`` is at the estimates.

    One step inverts shares at the present prices, solves for markups, and gives each group the observed price, less
    the rule's summary of the markups, plus its own. Prices go in and come out in the order of ``economy.products``.

    Parameters
    ----------
    model : DiscriminationBLP or LatentGroupsBLP
    params : dict or Series
        As in ``model.evaluate``.
    """

    def __init__(self, model: Model, params: ByName) -> None:
        self._specification = specification = model._specification
        specification.require_loop("The price-loop")
        self._solver, names = Solver(specification.solver_input), specification.parameters.names
        given = resolve_numbers(params, names, argument="params")
        if absent := [names[position] for position in self._solver.nonlinear.tolist() if position not in given]:
            raise SpecificationError(f"params lacks {listing(absent, 12)}. Only linear parameters can be left out.")
        self._values = np.array([given.get(position, 0.0) for position in range(len(names))])
        self._coefficients = self._solver.inputs(self._values)[0]
        self._products = specification.products
        assert specification.task.observed is not None
        self._observed: Floats = specification.task.observed

    @cached_property
    def _solution(self) -> Floats:
        prices = self._solver.solve(self._values).solution.prices
        assert prices is not None
        return prices

    @property
    def prices(self) -> pd.Series:
        """The prices that the model's own solver finds. Raises ``ConvergenceError`` if it finds none."""
        return self._labelled(self._solution)

    def _labelled(self, prices: Floats) -> pd.Series:
        return pd.Series(self._products.unsort(prices), self._products.table.index, name="prices")

    def _read(self, prices: Any) -> Floats:
        if prices is None:
            return self._observed
        index = self._products.table.index
        if isinstance(prices, pd.Series) and index.is_unique and not prices.index.equals(index):
            prices = prices.reindex(index)
        values = np.asarray(prices, dtype=float)
        if values.shape != self._observed.shape or not np.isfinite(values).all():
            raise DataError(f"Prices must be one finite number for each of the {len(index):,} rows of the economy.")
        return self._products.sort(values)

    def _step(self, prices: Floats, near: engine.Solution | None) -> engine.Solution:
        """The image of some prices. ``near`` is an earlier step, whose delta is a good start."""
        specification = self._specification
        task = replace(specification.task, solver="one_nested_step")
        delta = np.log(specification.shares) if near is None else near.delta
        solution = specification.wedges.solve(
            self._solver.source.structure_at(prices), self._coefficients, task,
            start=engine.Solution(np.zeros(0, dtype=np.int64), delta, prices=prices),
            n_threads=specification.options.n_threads,
        )  # fmt: skip
        check_outcomes(self._products, solution.outcomes)
        if specification.rule is not None and callable(specification.rule.observed):
            solution.prices = prices_under(
                self._products, specification.rule, self._observed, specification.shares, specification.wedges,
                self._margins(solution),
            )  # fmt: skip
        return solution

    def _margins(self, solution: engine.Solution) -> Floats:
        """Each row's price above its product's common cost."""
        assert solution.margins is not None
        return solution.margins + (0 if self._coefficients.offsets is None else self._coefficients.offsets)

    def step(self, prices: Any = None) -> pd.Series:
        """The prices after one step from these, by default the observed ones."""
        image = self._step(self._read(prices), None).prices
        assert image is not None
        return self._labelled(image)

    def _iterate(self, prices: Floats, tolerance: float, limit: int) -> tuple[list[Floats], bool]:
        check_positive("tolerance", tolerance)
        check_count("limit", limit, 1)
        visited, solution = [prices], None
        for _ in range(limit):
            try:
                solution = self._step(visited[-1], solution)
            except ConvergenceError:
                break
            assert solution.prices is not None
            visited.append(solution.prices)
            if np.abs(visited[-1] - visited[-2]).max() <= tolerance * self._specification.price_unit:
                return visited, True
        return visited, False

    def path(self, start: Any = None, *, tolerance: float = 1e-12, limit: int = 200) -> pd.DataFrame:
        """The plain iteration from some prices, by default the observed ones.

        It stops when the largest step is below ``tolerance`` times the mean price. If it does not get there within
        ``limit`` steps, or a step fails, there is a `ConvergenceWarning`.

        Returns
        -------
        DataFrame
            By iteration, where 0 is the start: the ``mean`` and ``max`` distance from `prices` (NaN if there are
            none), and the largest ``step`` that led there.
        """
        visited, converged = self._iterate(self._read(start), tolerance, limit)
        if not converged:
            warn(
                f"The plain price-loop had not converged when it stopped, at step {len(visited) - 1}.",
                ConvergenceWarning,
            )
        gaps = np.abs(np.array(visited) - self._solution_or_nan())
        steps = np.append(np.nan, np.abs(np.diff(visited, axis=0)).max(axis=1))
        table = pd.DataFrame({"mean": gaps.mean(axis=1), "max": gaps.max(axis=1), "step": steps})
        return table.rename_axis("iteration")

    def _solution_or_nan(self) -> Floats:
        try:
            return self._solution
        except ConvergenceError:
            return np.full(len(self._observed), np.nan)

    def restarts(
        self, count: int = 20, *, seed: int | None = 0, tolerance: float = 1e-12, limit: int = 200
    ) -> pd.DataFrame:
        """Whether many starting prices reach one solution. Each row starts at 25 to 100% of its observed price.

        Parameters
        ----------
        count : int
            The number of starts.
        seed : int, optional
            The seed of the random numbers.
        tolerance, limit
            As in `path`.

        Returns
        -------
        DataFrame
            By start: ``iterations``, ``converged``, the largest ``distance`` of its end from `prices`, and whether it
            is the ``same`` solution.
        """
        check_count("count", count, 1, MOST_REPETITIONS)
        check_seed(seed)
        generator, solution, rows = stream(seed, "restarts"), self._solution, []
        for _ in range(count):
            start = self._observed * generator.uniform(0.25, 1, len(solution))
            visited, converged = self._iterate(start, tolerance, limit)
            distance = np.abs(visited[-1] - solution).max()
            same = distance <= max(_SAME, 100 * tolerance) * self._specification.price_unit
            rows.append((len(visited) - 1, converged, distance, converged and same))
        return pd.DataFrame(rows, columns=["iterations", "converged", "distance", "same"]).rename_axis("start")

    def lipschitz(self, prices: Any = None) -> float:
        """The most by which one step can stretch a small change in prices, in the supremum norm.

        It is the largest absolute row sum of the step's Jacobian at ``prices``, by default the solution. Below one,
        the iteration is a contraction around them. It takes about one step for each product of the largest market.
        """
        specification, products = self._specification, self._products
        prices = self._solution if prices is None else self._read(prices)
        cells, size = products.cells, _STEP * specification.price_unit
        centre = self._step(prices, None)
        sums = np.zeros(len(prices))
        # Markets are independent, so one step moves a price in each.
        if specification.task.pooled:
            places = np.arange(len(prices)) - cells.cell_rows[cells.market_cells[:-1]][cells.row_markets]
            for place in range(places.max() + 1):
                moved = self._step(prices + size * (places == place), centre)
                sums += np.abs(moved.prices - centre.prices) / size  # type: ignore[operator]
            return float(sums.max())
        # With shares by group, a group's markups depend on its own prices alone, so it moves one in each group too.
        for slot in range(cells.slots.max() + 1):
            moved = self._step(prices + size * (cells.slots == slot), centre)
            sums += np.abs(self._margins(moved) - self._margins(centre)) / size
        assert specification.rule is not None and centre.prices is not None
        wedges = specification.wedges
        factors = 1 / wedges.seller_changes(np.ones(len(prices)))
        weights = specification.rule.apply(products, centre.prices, specification.shares)[1] * factors
        weights /= products.over_groups(weights)
        others = products.over_groups(np.abs(weights) * sums) - np.abs(weights) * sums
        stretches = factors * (np.abs(1 - weights) * sums + others)
        return float((stretches if wedges.given is None else stretches[~wedges.given]).max())
