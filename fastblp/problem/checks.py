"""Checks of a fit: what a reader must be told about its economics, and whether a fresh solve confirms it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastblp._errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataWarning,
    EconomyWarning,
    Finding,
    IdentificationWarning,
    listing,
    warn,
)
from fastblp._linalg import column_lengths
from fastblp._types import Flags, Floats
from fastblp.data.products import Products
from fastblp.economy.agents import CellAgents
from fastblp.economy.checks import behind_negative_costs, groups_of, is_recovered, sales_in
from fastblp.economy.state import State
from fastblp.gmm.fit import Fit
from fastblp.gmm.weights import invert
from fastblp.problem.problem import BLPProblem, BLPTrial
from fastblp.problem.specification import TINY_OUTSIDE_SHARE, Specification
from fastblp.problem.starts import logit_delta, logit_regression, pilot_sigmas

# The mean price coefficient is measured on this many markets, evenly spaced.
_MARKETS = 20
# The inversion's tolerance grows with the mean utilities. Beyond this they are no longer a model of anyone's choices.
_HUGE_UTILITY = 1e3
# Two solutions count as one if their mean utilities agree to this part of the largest.
_SAME_UTILITY = 1e-6
_HIGH_RHO = 0.95


def findings(problem: BLPProblem, state: State, free: Flags) -> Iterator[Finding]:
    specification = problem.specification
    for message in [*_absorbed_rho(specification, free), *_own_price_as_instrument(specification)]:
        yield Finding(message, IdentificationWarning)
    for message in _against_the_tilt(specification, state):
        yield Finding(message, ConvergenceWarning)
    for message in [*_rising_demand(problem, state), *_negative_amounts(state), *_nest_order(state)]:
        yield Finding(message, EconomyWarning)
    if (outside := specification.smallest_outside_share) < TINY_OUTSIDE_SHARE:
        yield Finding(
            f"An outside share is only {outside:.1g}, so rounding may leave as few as {int(np.log10(outside) + 15)} "
            "correct digits in that market's utilities and markups. Check the number of potential buyers.",
            DataWarning,
        )


def _against_the_tilt(specification: Specification, state: State) -> Iterator[str]:
    """An importance sample has the nodes of those who buy at the pilot's sigma: at the other sign, those who do not."""
    pilot, entries = pilot_sigmas(specification), specification.parameters.entries
    if turned := [entries[k].name for k, value in pilot.items() if state.values[k] / value < -0.25]:
        yield (
            f"The importance sample was drawn for the other sign of {listing(turned)}, so here it has few likely "
            "buyers and simulates shares badly. Start from the fit that it came from, or draw a new one from this fit."
        )


def _absorbed_rho(specification: Specification, free: Flags) -> Iterator[str]:
    """The outer rho is identified by how a nest's share moves against the outside good's."""
    side = specification.demand_equation
    rhos = [position for position, entry in enumerate(specification.parameters.entries) if entry.family == "rho"]
    if not rhos or not free[rhos].all() or not free[side.positions].all():
        return
    odds = logit_delta(specification) - sum(column for _, column in side.nest_shares(specification.shares))
    if np.linalg.norm(odds - side.equation.fitted(odds)) <= 1e-8 * np.linalg.norm(odds):
        yield (
            "The fixed effects absorb each nest's share of its market, so rho is not identified: the data tell only "
            "the other coefficients divided by 1 - rho. The search drives rho to its bound and those coefficients to "
            "zero. Use effects that are coarser than market by nest, or hold rho with fixed=."
        )


def _own_price_as_instrument(specification: Specification) -> Iterator[str]:
    """A mean over the other rows of a set, net of that set's effect, is minus the row's own price."""
    side = specification.demand_equation
    names, instruments = side.equation.moment_names, side.equation.instruments
    exact = max(side.strength.values(), default=0) > 1e12
    suspects = [k for k in side.excluded.nonzero()[0].tolist() if exact or "hausman" in names[k].lower()]
    suspects = [k for k in suspects if "[optimal " not in names[k]]  # that of price is minus its fitted value
    if not suspects or "prices" not in side.endogenous & specification.demand.variables:
        return
    prices, included = specification.products.numbers("prices")[side.rows], instruments[:, ~side.excluded]
    for k in suspects:
        rows = specification.products.row_groups == side.blocks[k] if side.by_group else 1
        pair = np.column_stack([side.effects.remove(prices * rows), instruments[:, k]])
        scaled = included / column_lengths(included)
        pair -= scaled @ np.linalg.lstsq(scaled, pair)[0]
        if np.prod(pair / column_lengths(pair), axis=1).sum() < -0.7:
            yield (
                f"Net of the fixed effects, the instrument {names[k][7:-1]} is little else than the row's own price "
                "with a minus sign, so the fit is least squares whatever its F. That happens to a mean of other "
                "markets' prices when effects for product by period are included. Use coarser effects."
            )
            return


def about_units(problem: BLPProblem, weighting: object) -> list[str]:
    """The usual first step adds squared errors in utility to squared errors in money, as PyBLP's does."""
    supply = problem.specification.options.supply
    if supply is None or supply.log or not isinstance(weighting, str) or weighting != "2sls":
        return []
    if not problem.first_weights().diagonal().all():  # the first step then takes its weights at the start values
        return []
    return [
        "With costs in levels, the first step's 2SLS weights depend on the unit of prices, and so do the estimates. "
        "With weighting='start' they do not."
    ]


def _whose(products: Products, groups: Flags) -> str:
    return "" if products.groups is None else f" for groups {products.name_groups(groups)}"


def mean_slopes(state: State) -> Floats:
    """Each group's mean derivative of utility in price."""
    cells = state.products.cells
    asked = CellAgents(state, np.arange(0, cells.markets, 1 + cells.markets // _MARKETS))
    groups = cells.groups[asked.cells]
    parts = asked.weights * asked.slopes, asked.weights
    sums = [np.bincount(groups, part, state.products.group_count) for part in parts]
    return np.divide(sums[0], sums[1], out=np.full(len(sums[0]), np.nan), where=sums[1] > 0)


def _rising_demand(problem: BLPProblem, state: State) -> Iterator[str]:
    if state.prices is None:
        return
    positions, groups = problem.specification.mean_price_coefficients, state.products.group_count
    evidence = ""
    if positions:
        rising = np.zeros(groups, dtype=bool) | (state.values[positions] >= np.minimum(problem.upper[positions], 0))
        if is_recovered(state) and (hidden := _rising_in_logit(problem.specification) & ~rising).any():
            rising = rising | hidden
            evidence = (
                f" A logit at the observed prices shows this{_whose(state.products, hidden)}, although the estimate, "
                "which also rests on the assumed pricing, is negative."
            )
    else:
        rising = mean_slopes(state) >= 0
    if rising.any():
        yield (
            f"The data want a price coefficient that is not negative{_whose(state.products, rising)}: demand does not "
            f"fall with price, so markups, costs, discounts and welfare mean nothing.{evidence} The usual cause is "
            "weak or invalid instruments, or omitted quality: try cost shifters, or absorb product effects."
        )


def _rising_in_logit(specification: Specification) -> Flags:
    """The groups whose demand rises with the observed prices.

    A coefficient that goes to zero would move the other groups' prices without limit, so the search may stop well
    short of that bound, at a value that looks fine. The (nested) logit at the observed prices has no such bound.
    """
    side, values = specification.demand_equation, np.full(len(specification.parameters), -np.inf)
    products, nesting = specification.products, specification.demand.nesting
    within = [column for _, column in side.nest_shares(specification.shares)]
    if nesting is not None and side.by_group and (nesting.positions != nesting.positions[0]).any():
        within = [column * (products.row_groups == group) for column in within for group in range(products.group_count)]
    columns = np.column_stack([side.linear, *map(side.effects.remove, within)])
    if columns.shape[1] <= side.equation.instruments.shape[1]:
        values[side.positions] = logit_regression(specification, columns)[: len(side.positions)]
    rising = values[specification.mean_price_coefficients] >= 0
    # Latent groups have one logit between them.
    return np.broadcast_to(rising.any() if specification.utility.latent else rising, products.group_count)


def _negative_amounts(state: State) -> Iterator[str]:
    for name, amounts in (("prices", state.prices if state.rule else None), ("costs", state.costs)):
        if amounts is not None and (negative := amounts < 0).any():
            groups = groups_of(state, negative) if name == "prices" else behind_negative_costs(state)
            whose = _whose(state.products, groups)
            if name == "costs" and is_recovered(state):
                whose = f", through the markups of groups {state.products.name_groups(groups)}"
            yield (
                f"The estimates imply negative {name}{whose}, in {negative.sum():,} of {len(negative):,} rows "
                f"({sales_in(state, negative):.1%} of sales). Demand is too flat for the assumed conduct to explain "
                "the observed prices, so do not rely on markups, discounts or counterfactuals."
            )


def _nest_order(state: State) -> Iterator[str]:
    nesting, groups = state.demand.nesting, state.products.row_groups
    if nesting is not None and len(nesting.columns) == 2:
        outer, inner = (state.values[nesting.positions[groups, kinds]] for kinds in nesting.kinds(state.products))
        if (inner < outer).any():
            yield (
                f"The rho of the inner nests ({nesting.columns[1]}) is below that of the outer ones, which utility "
                "maximization does not allow. Try the nests in the other order."
            )


def same_moments(fit: Fit, moments: Floats, problem: BLPProblem, least: float = 0) -> bool:
    """Up to rounding, or to the relative tolerance ``least`` if that is wider."""
    sizes = np.abs(fit.jacobian) @ (np.abs(fit.values) + problem.scales) + np.abs(fit.moments)
    # Rounding in the shares moves utilities by itself over the outside share.
    tolerance = np.clip(1e-13 / problem.specification.smallest_outside_share, 1e-8, 1e-4)
    return bool((np.abs(moments - fit.moments) <= max(tolerance, least) * sizes).all())


def restored(problem: BLPProblem, state: Mapping[str, Any]) -> Fit:
    """A saved fit. Files from before small-sample errors hold the moments of nearly collinear instruments as given."""
    fit = Fit.restore(problem, state)
    if "freedom" in state or not is_rebased(problem):
        return fit
    trial, values = fit.trial, fit.values
    weights = invert(trial.covariance(values, fit.weights_spread))[0] if fit.estimated_weights else None
    return replace(
        fit,
        moments=trial.moments(values),
        jacobian=trial.jacobian(values),
        weights=problem.first_weights() if weights is None else weights,
    )


def is_rebased(problem: BLPProblem) -> bool:
    sides = problem.specification.demand_equation, problem.specification.costs
    return any(side is not None and side.equation.rebased for side in sides)


def confirmed(problem: BLPProblem, fit: Fit) -> Fit:
    """The fit, marked as not converged if only its own path leads to its solution.

    A search solves each trial from the last, so it can follow one of several solutions. The check costs an
    evaluation, and is made where that is a danger.
    """
    task = problem.specification.task
    if not fit.converged or not isinstance(fit.trial, BLPTrial):
        return fit
    curved_loop = problem.specification.recovers_prices and not task.constant_slopes
    largest = np.abs(fit.trial.solved.solution.delta).max()
    rhos = fit.trial.solved.coefficients.rhos
    if largest >= _HUGE_UTILITY:
        cause = f"Mean utilities reach {largest:.2g}"
    elif problem.specification.smallest_outside_share < TINY_OUTSIDE_SHARE:
        cause = "An outside share is so small that rounding matters"
    elif problem.specification.structure.agents.weights.min() < 0:
        cause = "With negative weights, several sets of utilities can give the same shares"
    elif rhos is not None and rhos.max() > _HIGH_RHO:
        cause = f"A rho is {rhos.max():.4g}, where shares are hard to invert"
    elif curved_loop and (task.pooled or fit.diagnostics["failures"]):
        cause = "The prices may not be unique"
    else:
        return fit
    problem.reset()
    try:
        afresh = problem.solve(fit.values.copy())
        # A few rows can be far off while the moments, which average over all, hardly move.
        gap = np.abs(afresh.solved.solution.delta - fit.trial.solved.solution.delta).max()
        if gap <= _SAME_UTILITY * (1 + largest) and same_moments(fit, afresh.moments(fit.values), problem):
            return fit
        finding = "It has a second solution there, with other utilities or moments."
    except ConvergenceError as error:
        finding = str(error)
    note = (
        f"Solved afresh at the estimates, the model does not give what the search found. {finding} {cause}. Do not "
        "rely on these estimates, which may not load from a file: try other values in start=, or fewer parameters."
    )
    warn(note, ConvergenceWarning)
    return replace(fit, converged=False, search_notes=[*fit.search_notes, note])
