"""A quick proof that each firm's profit is concave in its prices, which spares large markets their Hessians.

    -H = diag(sum_i P_ij (-2 w_i a_i - b_i e_ij)) - sum_i P_ij P_ik (-2 w_i a_i - b_i (e_ij + e_ik))

This holds without nests where agent i's utility has one slope a_i in all prices. P is products × agents, w holds the
agents' weights, b = w a², and e_ij is product j's margin less the firm's expected profit from agent i. H is negative
definite if the first term outweighs a bound on the second's row sums (Gershgorin). That takes products × agents steps,
and H itself products² × agents. A market that is not proved so may still be concave.
"""

import numpy as np

from fastblp._types import Floats, Integers
from fastblp.economy.state import State
from fastblp.economy.surplus import has_constant_slopes
from fastblp.economy.units import UNITS
from fastblp.kernels._structure import counts_of

# In smaller markets the Hessians cost less than the calls made here.
_FEWEST_PRODUCTS = 60
# So many firms share a product of matrices, whose work grows with their number.
_FIRMS = 8
# The part of the diagonal that must be left over, which is far more than rounding.
_SLACK = 1e-6


def unproved(state: State, markets: Integers) -> Integers:
    """Those of the markets in which the second-order conditions of independent cells are still to be checked."""
    cells, structure = state.products.cells, state.structure
    large = markets[counts_of(cells.market_slots)[markets] >= _FEWEST_PRODUCTS]
    if not len(large) or state.units != UNITS or structure.nests is not None or state.firms.conduct is not None:
        return markets
    if np.ptp(state.tax_factor) or not has_constant_slopes(state):
        return markets
    margins, weights = state.margins * state.tax_factor, state.coefficients.weights_or(structure.agents)

    def is_proved(market: int) -> bool:
        found = state.describe(outputs=["probabilities", "agents"], markets=np.array([market]))
        assert found.probabilities is not None and found.probability_offsets is not None
        assert found.agent_slopes is not None and found.agent_offsets is not None
        for cell in cells.cells_of(market):
            rows, count = cells.rows_of(cell), structure.agents.agent_counts[cell]
            choices = found.probabilities[found.probability_offsets[cell] :][: cells.products[cell] * count]
            own = weights[structure.agents.agent_starts[cell] :][:count]
            slopes = found.agent_slopes[found.agent_offsets[cell] :][:count]
            firms = np.unique(state.firms.firms[rows], return_inverse=True)[1]
            sales = np.abs(state.shares[rows]) + np.finfo(float).tiny
            means = np.bincount(firms, sales * margins[rows]) / np.bincount(firms, sales)
            if not _is_dominant(choices.reshape(-1, count), firms, margins[rows], means, own, slopes):
                return False
        return True

    return np.setdiff1d(markets, np.array([market for market in large.tolist() if is_proved(market)], dtype=np.int64))


def _is_dominant(
    probabilities: Floats, firms: Integers, margins: Floats, means: Floats, weights: Floats, slopes: Floats
) -> bool:
    """Margins are split into each firm's mean and the rest, so that the bound is a sum over agents alone."""
    first, second = -2 * weights * slopes, weights * slopes**2
    for start in range(0, len(means), _FIRMS):
        rows = np.flatnonzero((firms >= start) & (firms < start + _FIRMS))
        block = probabilities[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else probabilities[rows]
        owners, rests = firms[rows] - start, margins[rows] - means[firms[rows]]
        marks = owners == np.arange(owners.max() + 1)[:, None]
        sums = np.concatenate([marks, marks * margins[rows], marks * np.abs(rests)]) @ block
        sold, earned, spread = np.split(sums, 3)
        excess = second * (means[start : start + _FIRMS, None] - earned)
        # An agent for whom the factor of P P' is negative only adds to the concavity.
        left = (
            first - excess - sold * np.maximum(first - 2 * excess, 0) - np.abs(second) * spread - _SLACK * np.abs(first)
        )
        sums, places = block @ np.vstack([left, np.abs(second) * sold, second]).T, np.arange(len(rows))
        if not (sums[places, owners] > np.abs(rests) * sums[places, len(marks) + owners] + rests * sums[:, -1]).all():
            return False
    return True
