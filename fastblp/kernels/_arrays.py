"""The public kernels: arrays in, arrays out.

    s_j = sum_i w_i exp(delta_j + mu_ij) / (1 + sum_k exp(delta_k + mu_ik))

``shares`` evaluates this and ``invert`` solves it for delta. ``markups`` and ``equilibrium`` solve firms' first-order
conditions for margins and for prices. Results have one entry for each product. See Berry, Levinsohn and Pakes,
"Automobile Prices in Market Equilibrium".
"""

import math
import numbers
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastblp._errors import ConvergenceError, ConvergenceWarning, DataError, SpecificationError, listing, warn
from fastblp._types import Floats, Integers
from fastblp.kernels import _binding, _engine
from fastblp.kernels._containers import check_aligned, check_unmasked
from fastblp.kernels._machine import INSTRUCTION_SETS, count_threads, instruction_set
from fastblp.kernels._structure import ALL, Agents, Cells, Coefficients, Column, Firms, Structure, Terms

#: An outside share below this is lost in the rounding of the inside shares' sum.
SMALLEST_OUTSIDE_SHARE = 1e-12
OVERFLOW = "Utilities overflow: characteristics times tastes is beyond the range of a double."


@dataclass(frozen=True)
class Inversion:
    """The result of `invert`.

    Attributes
    ----------
    delta : ndarray
        Mean utilities; NaN in a market that did not converge.
    iterations : int
        Evaluations of the shares, summed over markets.
    converged : bool
        Whether every market converged.
    failed : ndarray
        The positions of the markets that did not.
    """

    delta: Floats
    iterations: int
    converged: bool
    failed: Integers


@dataclass(frozen=True)
class Equilibrium:
    """The result of `equilibrium`: ``prices`` and ``shares``.

    Its ``iterations``, ``converged`` and ``failed`` are as in `Inversion`.
    """

    prices: Floats
    shares: Floats
    iterations: int
    converged: bool
    failed: Integers


def checked(name: str, values: ArrayLike, dimensions: int, length: int | None = None) -> Floats:
    check_unmasked(name, values)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiubO":
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of real numbers.") from None
    if array.ndim != dimensions or length not in (None, len(array)):
        rows = "" if length is None else f" and {length} rows"
        raise DataError(f"{name} must have {dimensions} dimension(s){rows}, but its shape is {array.shape}.")
    if len(array) == 0:
        raise DataError(f"{name} is empty.")
    if not np.isfinite(array).all():
        rows_at_fault = np.unique(np.nonzero(~np.isfinite(array))[0])
        raise DataError(f"{name} has NaN or infinite values, in rows {listing(rows_at_fault)}.")
    return np.ascontiguousarray(array.T) if array.flags.aligned else array.T.copy()


def _offsets(name: str, offsets: ArrayLike | None, total: int) -> Integers:
    if offsets is None:
        return np.array([0, total])
    array = np.asarray(offsets)
    if array.ndim != 1 or array.dtype.kind not in "iu" or len(array) < 2 or array[0] != 0 or array[-1] != total:
        raise DataError(f"{name} must be whole numbers from 0 to {total}, one more than there are markets.")
    array = np.array(array, dtype=np.int64)
    if (array[1:] <= array[:-1]).any():
        empty = listing(np.flatnonzero(array[1:] <= array[:-1]))
        raise DataError(f"{name} must increase, but markets {empty} are empty or out of order.")
    return array


@lru_cache(maxsize=8)
def _one_market(rows: int) -> Cells:
    """Kept, because laying out a small market takes longer than solving it."""
    return Cells.ungrouped(np.array([0, rows]))


def structure_of(
    rows: int,
    characteristics: ArrayLike,
    tastes: ArrayLike,
    weights: ArrayLike,
    product_offsets: ArrayLike | None,
    agent_offsets: ArrayLike | None,
    pricing: tuple[ArrayLike, ArrayLike] | None = None,
) -> tuple[Structure, Coefficients]:
    """With ``pricing`` (alphas and firms), the last column is the change in price from that behind delta."""
    check_aligned(tastes=tastes, weights=weights, alphas=pricing and pricing[0])
    values, agent_weights = checked("characteristics", characteristics, 2, rows), checked("weights", weights, 1)
    features = checked("tastes", tastes, 2, len(agent_weights))
    if len(values) != len(features):
        raise DataError(f"characteristics has {len(values)} columns, but tastes has {len(features)}.")
    if product_offsets is None:
        cells = _one_market(rows)
    else:
        cells = Cells.ungrouped(_offsets("product_offsets", product_offsets, rows))
    bounds = _offsets("agent_offsets", agent_offsets, len(agent_weights))
    if agent_offsets is not None and len(bounds) != cells.markets + 1:
        raise DataError(f"agent_offsets has {len(bounds) - 1} markets, but product_offsets has {cells.markets}.")
    columns, firms, expansion_prices = [Column(row) for row in values], None, None
    if pricing is not None:
        features = np.vstack([features, checked("alphas", pricing[0], 1, len(agent_weights))])
        expansion_prices = np.zeros(rows)
        columns.append(Column(expansion_prices, slopes=np.ones(rows)))
        firms = Firms.of(cells, _owners(pricing[1], rows))
    starts, counts = bounds[:-1], bounds[1:] - bounds[:-1]
    if len(starts) < cells.markets:
        starts, counts = starts.repeat(cells.markets), counts.repeat(cells.markets)
    numbers = np.arange(len(columns))
    terms = Terms(numbers, numbers, np.full(len(columns), ALL))
    agents = Agents(starts, counts, features, agent_weights)
    return Structure(cells, agents, columns, terms, expansion_prices, firms), Coefficients(np.ones(len(columns)))


def _owners(firms: ArrayLike, rows: int) -> Integers:
    check_unmasked("firms", firms)
    ids = np.asarray(firms)
    if ids.shape != (rows,):
        raise DataError(f"firms must have one id for each of {rows} products, but its shape is {ids.shape}.")
    missing = (ids != ids) | np.equal(ids, None) if ids.dtype.kind in "fO" else np.zeros(rows, dtype=bool)  # type: ignore[call-overload]
    if missing.any():
        raise DataError(f"firms has missing ids, in rows {listing(np.flatnonzero(missing))}.")
    if ids.dtype.kind != "O":
        return np.unique(ids, return_inverse=True)[1]
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(firm, len(codes)) for firm in ids], dtype=np.int64)


def _check_effort(tol: float, max_iterations: int) -> None:
    if not (isinstance(tol, numbers.Real) and 0 < tol < math.inf):
        raise SpecificationError(f"tol must be a positive number, not {tol!r}.")
    if not (isinstance(max_iterations, numbers.Integral) and 0 < max_iterations < 2**62):
        raise SpecificationError(f"max_iterations must be a positive whole number, not {max_iterations!r}.")


def _failed(structure: Structure, solution: _engine.Solution, *arrays: Floats) -> Integers:
    """Warn of the markets that failed, and blank their rows."""
    failed = np.flatnonzero(solution.outcomes)
    if len(failed):
        for array in arrays:
            array[solution.outcomes[structure.cells.row_markets] > 0] = np.nan
        warn(f"In markets {listing(failed)}, {_engine.FAILURES[solution.outcomes[failed[0]]]}.", ConvergenceWarning)
    return failed


def shares(
    delta: ArrayLike,
    characteristics: ArrayLike,
    tastes: ArrayLike,
    weights: ArrayLike,
    *,
    product_offsets: ArrayLike | None = None,
    agent_offsets: ArrayLike | None = None,
    n_threads: int | None = None,
) -> Floats:
    """Market shares of the random-coefficients logit, with an outside good of utility zero.

    Parameters
    ----------
    delta : array_like
        Each product's mean utility.
    characteristics : array_like
        Products × K.
    tastes : array_like
        Agents × K deviations from the mean tastes.
    weights : array_like
        Each agent's weight, used as given.
    product_offsets, agent_offsets : array_like of int, optional
        Where each of several stacked markets starts, and where the last ends. Without ``agent_offsets`` all markets
        have the same agents.
    n_threads : int, optional
        By default the cores that this process may use. The result has the same bits for any number.

    Examples
    --------
    >>> import fastblp as fb
    >>> x, tastes, weights = [[1.0], [2.0]], [[-1.0], [1.0]], [0.5, 0.5]
    >>> fb.kernels.shares([0, 0], x, tastes, weights).round(3).tolist()
    [0.245, 0.378]
    """
    check_aligned(delta=delta, characteristics=characteristics)
    utilities = checked("delta", delta, 1)
    market = structure_of(len(utilities), characteristics, tastes, weights, product_offsets, agent_offsets)
    result = _engine.describe(*market, utilities, n_threads=n_threads).shares
    assert result is not None
    if not np.isfinite(result).all():
        raise DataError(OVERFLOW)
    return result


def invert(
    shares: ArrayLike,
    characteristics: ArrayLike,
    tastes: ArrayLike,
    weights: ArrayLike,
    tol: float = 1e-13,
    *,
    start: ArrayLike | None = None,
    max_iterations: int = 3000,
    product_offsets: ArrayLike | None = None,
    agent_offsets: ArrayLike | None = None,
    n_threads: int | None = None,
) -> Inversion:
    """The mean utilities that give these shares. A market that fails is named in a ``ConvergenceWarning``.

    Parameters
    ----------
    shares : array_like
        Positive, and in each market summing to less than the weights do.
    characteristics, tastes, weights, product_offsets, agent_offsets, n_threads
        As in `shares`.
    tol : float
        The largest error in the log of any share over the outside share; wider where delta is so large that rounding
        is coarser.
    start : array_like, optional
        A guess at delta.
    max_iterations : int
        The iterations allowed to each attempt at a market.

    Examples
    --------
    >>> import fastblp as fb
    >>> x, tastes, weights = [[1.0], [2.0]], [[-1.0], [1.0]], [0.5, 0.5]
    >>> fb.kernels.invert([0.2, 0.3], x, tastes, weights).delta.round(2).tolist()
    [-0.71, -0.92]

    References
    ----------
    Berry, Levinsohn and Pakes, "Automobile Prices in Market Equilibrium".
    """
    _check_effort(tol, max_iterations)
    check_aligned(shares=shares, characteristics=characteristics, start=start)
    targets = checked("shares", shares, 1)
    structure, coefficients = structure_of(
        len(targets), characteristics, tastes, weights, product_offsets, agent_offsets
    )
    if targets.min() <= 0:
        raise DataError(f"shares must be positive, but are not in rows {listing(np.flatnonzero(targets <= 0))}.")
    agents = structure.agents
    totals = np.add.reduceat(agents.weights, agents.agent_starts) if agent_offsets is not None else agents.weights.sum()
    full = totals - np.add.reduceat(targets, structure.cells.cell_rows[:-1]) < SMALLEST_OUTSIDE_SHARE
    if full.any():
        raise DataError(
            f"shares leave nothing for the outside good (buying none of the products) in markets "
            f"{listing(np.flatnonzero(full))}: they must sum to less than the agents' weights."
        )
    guess = None if start is None else _engine.Solution(np.zeros(0, int), checked("start", start, 1, len(targets)))
    task = _engine.Task(targets, tolerance=tol, limit=max_iterations)
    solution = _engine.solve(structure, coefficients, task, start=guess, n_threads=n_threads)
    failed = _failed(structure, solution, solution.delta)
    return Inversion(solution.delta, int(solution.counters[1].sum()), len(failed) == 0, failed)


def markups(
    delta: ArrayLike,
    characteristics: ArrayLike,
    tastes: ArrayLike,
    weights: ArrayLike,
    alphas: ArrayLike,
    firms: ArrayLike,
    *,
    product_offsets: ArrayLike | None = None,
    agent_offsets: ArrayLike | None = None,
    n_threads: int | None = None,
) -> Floats:
    """Price less cost where firms set prices in Bertrand competition.

    Parameters
    ----------
    delta, characteristics, tastes, weights, product_offsets, agent_offsets, n_threads
        As in `shares`, at the observed prices.
    alphas : array_like
        Each agent's whole price coefficient, mean included: negative for those who dislike paying.
    firms : array_like
        Each product's owner.

    Raises
    ------
    ConvergenceError
        If some market's first-order conditions have no solution.

    Examples
    --------
    >>> import fastblp as fb
    >>> x, tastes, weights = [[1.0], [2.0]], [[-1.0], [1.0]], [0.5, 0.5]
    >>> fb.kernels.markups([0, 0], x, tastes, weights, [-2, -1], [0, 1]).round(2).tolist()
    [0.88, 1.95]
    """
    check_aligned(delta=delta, characteristics=characteristics, firms=firms)
    utilities = checked("delta", delta, 1)
    offsets = (product_offsets, agent_offsets)
    market = structure_of(len(utilities), characteristics, tastes, weights, *offsets, (alphas, firms))
    solution = _engine.describe(*market, utilities, margins="by_group", n_threads=n_threads)
    if solution.outcomes.any():
        raise ConvergenceError(
            f"In markets {listing(np.flatnonzero(solution.outcomes))}, "
            f"{_engine.FAILURES[_engine.MARGINS_FAILED]}: some product has no "
            "buyers, or its demand does not respond to price."
        )
    assert solution.margins is not None
    return solution.margins


def equilibrium(
    delta: ArrayLike,
    characteristics: ArrayLike,
    tastes: ArrayLike,
    weights: ArrayLike,
    alphas: ArrayLike,
    firms: ArrayLike,
    *,
    prices: ArrayLike,
    costs: ArrayLike,
    tol: float = 1e-12,
    max_iterations: int = 5000,
    product_offsets: ArrayLike | None = None,
    agent_offsets: ArrayLike | None = None,
    n_threads: int | None = None,
) -> Equilibrium:
    """Prices at which every firm's first-order conditions hold. A market that fails is named in a warning.

    Parameters
    ----------
    delta, characteristics, tastes, weights, alphas, firms, product_offsets, agent_offsets, n_threads
        As in `markups`.
    prices : array_like
        The prices at which ``delta`` and ``characteristics`` hold, and from which the search starts.
    costs : array_like
        Marginal costs.
    tol : float
        The largest remaining step in a price, relative to the largest markup.
    max_iterations : int
        The steps allowed to each attempt at a market.

    Examples
    --------
    >>> import fastblp as fb
    >>> x, tastes, weights = [[1.0], [2.0]], [[-1.0], [1.0]], [0.5, 0.5]
    >>> found = fb.kernels.equilibrium([0, 0], x, tastes, weights, [-2, -1], [0, 1], prices=[2, 2], costs=[1, 1])
    >>> found.prices.round(2).tolist()
    [2.02, 2.75]

    References
    ----------
    Morrow and Skerlos, "Fixed-Point Approaches to Computing Bertrand-Nash Equilibrium Prices Under Mixed-Logit Demand".
    """
    _check_effort(tol, max_iterations)
    check_aligned(delta=delta, characteristics=characteristics, firms=firms, prices=prices, costs=costs)
    utilities = checked("delta", delta, 1)
    start, unit_costs = checked("prices", prices, 1, len(utilities)), checked("costs", costs, 1, len(utilities))
    offsets = (product_offsets, agent_offsets)
    structure, tastes_ = structure_of(len(utilities), characteristics, tastes, weights, *offsets, (alphas, firms))
    structure = replace(structure, expansion_prices=start)
    solution = _engine.equilibrate(
        structure, tastes_, utilities, unit_costs, start, tolerance=tol / 10, limit=max_iterations, n_threads=n_threads
    )
    assert solution.prices is not None and solution.shares is not None
    failed = _failed(structure, solution, solution.prices, solution.shares)
    return Equilibrium(solution.prices, solution.shares, int(solution.counters[2].sum()), len(failed) == 0, failed)


def info() -> dict[str, Any]:
    """The instruction set (``FASTBLP_ISA`` overrides it), whether OpenMP was built in, and the default threads."""
    return {"isa": INSTRUCTION_SETS[instruction_set()], "openmp": _binding.has_openmp(), "threads": count_threads()}
