"""A BLP model as the GMM layer sees it.

The mean moments ``g(theta)`` are its blocks', stacked. Their Jacobian is moments × parameters, and their covariance is
block diagonal: one block for all means over market-products, and one for each independent sample.
See Berry, Levinsohn and Pakes, "Automobile Prices in Market Equilibrium".
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import cast

import numpy as np

from fastblp._errors import SpecificationError
from fastblp._types import Floats, Integers
from fastblp.economy.conducts import is_compiled
from fastblp.economy.cost_curve import CostCurve
from fastblp.economy.state import State
from fastblp.gmm.conditioning import filled
from fastblp.gmm.covariance import moment_covariance
from fastblp.gmm.covariance_slopes import CovarianceSlopes, robust_slopes, unadjusted_slopes
from fastblp.gmm.equations import Residual, unadjusted_covariance
from fastblp.gmm.problem import CovarianceOptions
from fastblp.problem.blocks import MeanValue, SampleValue, Solved, requests_of
from fastblp.problem.solver import Solver
from fastblp.problem.specification import Specification
from fastblp.problem.starts import guess


def _block_diagonal(blocks: list[Floats]) -> Floats:
    edges = [0, *accumulate(map(len, blocks))]
    matrix = np.zeros((edges[-1], edges[-1]))
    for block, first, last in zip(blocks, edges, edges[1:], strict=False):
        matrix[first:last, first:last] = block
    return matrix


class BLPTrial:
    """All blocks of moments at one solved model."""

    def __init__(self, specification: Specification, solved: Solved) -> None:
        self.specification, self.solved = specification, solved
        self.blocks = [block.at(solved) for block in specification.blocks]
        count = sum(not block.independent for block in specification.blocks)
        self._means, self._samples = (
            cast(list[MeanValue], self.blocks[:count]),
            cast(list[SampleValue], self.blocks[count:]),
        )

    def moments(self, values: Floats) -> Floats:
        if len(self.blocks) == 1:
            return self.blocks[0].moments(values)
        return np.concatenate([block.moments(values) for block in self.blocks])

    def jacobian(self, values: Floats) -> Floats:
        if len(self.blocks) == 1:
            return self.blocks[0].jacobian(values)
        return np.concatenate([block.jacobian(values) for block in self.blocks])

    def contributions(self, values: Floats) -> Floats:
        parts = [block.contributions(values) for block in self._means]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def covariance(self, values: Floats, spread: CovarianceOptions) -> Floats:
        """Means over market-products come first. Each other block is independent of them and of the rest."""
        joint, count = self.mean_covariance(values, spread), self.specification.demand_equation.equation.observations
        return _block_diagonal([joint, *(count * block.covariance(values) for block in self._samples)])

    def mean_covariance(self, values: Floats, spread: CovarianceOptions) -> Floats:
        if spread.kind == "unadjusted":
            return unadjusted_covariance(self._residuals("use robust errors"), values)
        clusters, contributions = [self.clusters(column) for column in spread.cluster], self.contributions(values)
        units = min((int(codes.max()) + 1 for codes in clusters), default=len(contributions))
        equations = [cast(Residual, block).equation for block in self._means]
        return filled(moment_covariance(contributions, clusters), equations, units)

    def covariance_slopes(self, values: Floats, spread: CovarianceOptions, direction: Floats) -> CovarianceSlopes:
        residuals = self._residuals("their weights cannot be updated continuously")
        if spread.kind == "unadjusted":
            return unadjusted_slopes(residuals, values, direction)
        return robust_slopes(residuals, values, direction, [self.clusters(column) for column in spread.cluster])

    def _residuals(self, otherwise: str) -> Sequence[Residual]:
        residuals = [block for block in self._means if isinstance(block, Residual)]
        if len(residuals) < len(self._means):
            raise SpecificationError(f"These moments are not instruments times one residual: {otherwise}.")
        return residuals

    def clusters(self, column: Hashable) -> Integers:
        products = self.specification.products
        advice = "A product's groups are one observation, so they must be in one cluster."
        return products.by_product(products.sort(products.table.ids(column).codes), str(column), advice)

    def state(self, values: Floats) -> State:
        """The economy at these parameters."""
        specification, solution = self.specification, self.solved.solution
        products, options, outcome = specification.products, specification.options, self.solved.outcomes["demand"]
        xi = outcome.residuals(values)
        effects = outcome.levels - xi
        if specification.utility.latent:
            xi, effects = xi[products.cells.row_slots], effects[products.cells.row_slots]
        evaluation, inside = (
            specification.demand.evaluation(products),
            specification.demand.parameter_map(specification.variable).inside,
        )
        effects = (
            effects - specification.demand.linear_utility(values, evaluation, ~inside)
            if outcome.equation.effects
            else np.zeros(len(xi))
        )
        prices = specification.task.observed if solution.prices is None else solution.prices
        if self.solved.coefficients.sizes is not None:
            sizes = products.unsort(self.solved.coefficients.sizes[products.cells.row_cells])
            products = specification.demand.lay_out(products.table.replaced({"group_sizes": sizes}))
        costs = specification.costs
        curve = CostCurve.of(costs.design, values[costs.equation.positions], costs.supply.log) if costs else None
        state = State(
            specification.demand,
            values,
            products,
            xi,
            effects,
            specification.shares if solution.shares is None else solution.shares,
            prices,
            conduct=specification.conduct,
            units=specification.units,
            pricing=options.pricing,
            rule=specification.rule,
            rebates=specification.rebates,
            n_threads=options.n_threads,
            cost_curve=curve,
        )
        if solution.margins is None or prices is None:
            return state
        wedges = specification.wedges
        state = replace(state, taxes=wedges.taxes, tax_rates=wedges.tax_rates)
        # Without a cost equation, the price-loop has found only the retailers' margins.
        whole = costs is not None or is_compiled(state.conduct, state.units)
        margins = solution.margins if whole else state.conduct.margins(state)
        return replace(state, costs=wedges.seller_prices(prices) - margins)


class BLPProblem:
    """One fit's or one evaluation's view of a model. It holds warm starts, so threads must not share one."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.solver = Solver(specification.solver_input, requests_of(specification.blocks))
        entries, blocks = specification.parameters.entries, specification.blocks
        self.names: Sequence[str] = specification.parameters.names
        self.moment_names = [name for block in blocks for name in block.names]
        self.observations = specification.demand_equation.equation.observations
        self.affine = np.array([block.affine for block in blocks for _ in block.names], dtype=bool)
        self.linear = np.zeros(len(entries), dtype=bool)
        for side in (specification.demand_equation, specification.costs):
            if side is not None:
                self.linear[side.equation.positions] = True
        self.scales = self.solver.scales
        # Off the diagonal, sigma starts at zero.
        self.sigmas = np.array([entry.family == "sigma" and entry.start != 0 for entry in entries], dtype=bool)
        demand = specification.demand
        terms = [
            *zip(demand.linear, demand.betas, strict=True),
            *((t.characteristic, t.positions) for t in demand.taste_terms),
        ]
        #: The parameters of utility's terms in prices, whatever their column is called.
        self.on_prices = np.zeros(len(entries), dtype=bool)
        for term, positions in terms:
            if positions is not None and "prices" in term.variables:
                self.on_prices[positions[positions >= 0]] = True
        self.price_sigmas = self.sigmas & self.on_prices
        self.lower, self.upper = (
            np.array([getattr(entry, end) for entry in entries], dtype=float) for end in ("lower", "upper")
        )
        if specification.variable is not None:
            # Margins pass through infinity at a price coefficient of zero. This stops them at 1,000 times the price.
            self.upper[specification.mean_price_coefficients] = -1e-3 / specification.price_unit

    def solve(self, values: Floats) -> BLPTrial:
        return BLPTrial(self.specification, self.solver.solve(values))

    def state_near(self, trial: BLPTrial, values: Floats) -> State:
        """The economy next to a trial's parameters, right to first order, without a solve."""
        solved = trial.solved
        if (step := (values - solved.values)[solved.nonlinear]).any():
            solution, coefficients = solved.solution, self.solver.inputs(values)[0]
            moved = {
                name: levels + step @ slopes
                for name in ("delta", "prices", "margins", "shares")
                if (levels := getattr(solution, name)) is not None
                and (slopes := getattr(solution, f"{name.removesuffix('s')}_derivatives")) is not None
            }
            solution, trial = replace(solution, **moved), copy.copy(trial)
            outcomes = self.solver.outcomes(coefficients, solution)
            trial.solved = Solved(values, solved.nonlinear, coefficients, solution, outcomes)
        return trial.state(values)

    def first_weights(self) -> Floats:
        return _block_diagonal([block.first_weights() for block in self.specification.blocks])

    def start(self, given: Floats) -> Floats:
        return guess(self.specification, self.solver, given, self.lower, self.upper)

    def counts(self) -> dict[str, int]:
        return {"delta_iterations": self.solver.passes, "price_iterations": self.solver.price_iterations}

    def reset(self) -> None:
        self.solver.reset()
