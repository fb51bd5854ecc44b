"""Start values, from the logit: 2SLS on ``log(s / s0) = X beta + xi``, with ``X`` rows × linear terms.

See Berry, "Estimating Discrete-Choice Models of Product Differentiation".
"""

import numpy as np

from fastblp._errors import ConvergenceError
from fastblp._types import Floats
from fastblp.demand.characteristics import Characteristic
from fastblp.problem.solver import Solver
from fastblp.problem.specification import Specification

# Where the logit's demand does not fall with price, or hardly, the search starts from this own-price elasticity.
_USUAL_ELASTICITY = -3.0


def logit_delta(specification: Specification) -> Floats:
    """By row of the demand equation."""
    cells, shares = specification.products.cells, specification.shares
    outside = 1 - np.add.reduceat(shares, cells.cell_rows[:-1])
    return np.log(shares / outside[cells.row_cells])[specification.demand_equation.rows]


def logit_regression(specification: Specification, columns: Floats) -> Floats:
    """2SLS coefficients of the logit's delta on some columns, which are net of effects."""
    return specification.demand_equation.equation.two_stage(logit_delta(specification), columns)


def pilot_sigmas(specification: Specification) -> dict[int, float]:
    """By position, the sigmas for which an importance sample was drawn, if the agents are one."""
    pilot = getattr(specification.utility.integration, "_pilot", {})
    entries = enumerate(specification.parameters.entries)
    return {k: pilot[entry.name] for k, entry in entries if entry.family == "sigma" and entry.name in pilot}


def guess(specification: Specification, solver: Solver, given: Floats, lower: Floats, upper: Floats) -> Floats:
    """``given``, with each NaN replaced."""
    values = np.array([entry.start for entry in specification.parameters.entries])
    side, demand = specification.demand_equation, specification.demand
    values[side.positions] = logit_regression(specification, side.linear)
    if specification.utility.latent:
        _separate_groups(specification, values)
    price_terms = _start_price_terms(specification, values)
    for position, sigma in pilot_sigmas(specification).items():
        values[position] = np.copysign(values[position] or sigma, sigma)
    if specification.variable is None or not np.isnan(given[price_terms]).any():
        return np.where(np.isnan(given), values, given)
    located = np.array([demand.parameters.entries[position].family == "location" for position in price_terms])

    def steeper(doublings: int) -> Floats:
        moved, own = values.copy(), values[price_terms]
        moved[price_terms] = np.where(located, own + doublings * np.log(2), own * 2.0**doublings)
        return np.where(np.isnan(given), np.clip(moved, lower, upper), given)

    # Too flat a demand implies negative costs or no prices at all, so it is made steeper until it does not.
    solved = None
    for doublings in range(7):
        negative = _negative_costs(solver, steeper(doublings))
        solved = solved if negative is None else doublings
        if negative is not None and negative < 0.02:
            break
    if solved is None:  # Strong nests inflate the logit's slope, so it may have been too steep all along.
        solved = next((less for less in (-1, -2, -4, -6) if _negative_costs(solver, steeper(less)) is not None), 0)
    return steeper(solved)


def _negative_costs(solver: Solver, values: Floats) -> float | None:
    """The part of the products whose costs are negative, if the model has a solution."""
    try:
        solved = solver.solve(values)
    except ConvergenceError:
        return None
    return float(np.mean(solver.costs(solved.coefficients, solved.solution)[0] <= 0))


def _separate_groups(specification: Specification, values: Floats) -> None:
    """Latent groups all start from the one logit, but not at the same point, where nothing tells them apart."""
    demand = specification.demand
    for term, positions in zip(demand.linear, demand.betas, strict=True):
        if positions.min() >= 0 and len(set(positions.tolist())) > 1:
            values[positions] = values[positions[0]] * (
                np.linspace(0.8, 1.3, len(positions)) if "prices" in term.variables else 1
            )


def _slope(specification: Specification, characteristic: Characteristic) -> float:
    """The mean derivative in price of what a taste multiplies."""
    demand = specification.demand
    if characteristic.income and demand.incomes is not None:
        return -1 / characteristic.income.worth_one(demand.incomes)
    slopes = demand.evaluation(demand.products).column(characteristic, "prices", None).slopes
    return 0.0 if slopes is None else float(slopes.mean())


def _start_price_terms(specification: Specification, values: Floats) -> list[int]:
    """Make demand fall with price wherever the kernels need that. Returns the parameters that set the mean slope."""
    demand, usual = specification.demand, _USUAL_ELASTICITY / specification.price_unit
    linear = [index for index, term in enumerate(demand.linear) if "prices" in term.variables]
    taste_terms = [
        taste_term
        for taste_term in demand.taste_terms
        if "prices" in taste_term.characteristic.variables and taste_term.positions is not None
    ]
    families = [demand.parameters.entries[taste_term.positions[0]].family for taste_term in taste_terms]  # type: ignore[index]
    if linear and specification.variable is None and demand.incomes is None:
        return []
    if linear:
        slopes = np.array([_slope(specification, demand.linear[index]) for index in linear])
        positions = demand.betas[linear]
        flat = slopes @ values[positions] > usual / 4
        main = int(np.abs(slopes * [demand.size_of(demand.linear[index]) for index in linear]).argmax())
        values[positions[:, flat]] = 0
        values[positions[main, flat]] = usual / slopes[main] if slopes[main] else 0
        means, slope = np.unique(positions).tolist(), float((slopes @ values[positions]).max())
    elif taste_terms:
        side, prices = specification.demand_equation, specification.products.numbers("prices")
        slope = float(
            logit_regression(specification, np.column_stack([side.effects.remove(prices[side.rows]), side.linear]))[0]
        )
        slope = slope if slope < usual / 4 else usual
        means = _start_mean_slope(specification, values, taste_terms, families, slope)
    else:
        return []
    for taste_term, family in zip(taste_terms, families, strict=True):
        # Consumers who like high prices can make profits unbounded, so at the start there are next to none.
        if (
            family == "sigma"
            and taste_term.characteristic.distribution == "normal"
            and (own := _slope(specification, taste_term.characteristic))
        ):
            values[taste_term.positions] = np.minimum(values[taste_term.positions], 0.2 * abs(slope / own))
    return means


def _start_mean_slope(
    specification: Specification, values: Floats, taste_terms: list, families: list[str], slope: float
) -> list[int]:
    """Without a linear price term, a location or else the demographics must give the logit's slope on average."""
    for taste_term, family in zip(taste_terms, families, strict=True):
        if family == "location" and taste_term.characteristic.distribution != "logit":
            values[taste_term.positions] = np.log(abs(slope / (_slope(specification, taste_term.characteristic) or 1)))
            return np.unique(taste_term.positions).tolist()
    shifters = [
        taste_term
        for taste_term, family in zip(taste_terms, families, strict=True)
        if family in ("pi", "point") and taste_term.feature >= 0
    ]
    if not shifters or specification.utility.grid is not None:
        return []
    features = specification.demand.features[[taste_term.feature for taste_term in shifters]]
    design = features * np.array([_slope(specification, taste_term.characteristic) for taste_term in shifters])[:, None]
    for taste_term, value in zip(
        shifters, np.linalg.lstsq(design.T, np.full(design.shape[1], slope), rcond=None)[0], strict=True
    ):
        values[taste_term.positions] = value
    return np.unique([taste_term.positions for taste_term in shifters]).tolist()
