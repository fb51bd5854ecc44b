"""The engine's three calls: ``solve`` from shares, ``describe`` from delta, and ``equilibrate`` from costs."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from fastblp._types import Flags, Floats, Integers
from fastblp.kernels import _binding
from fastblp.kernels._condensing import CONDENSED_FIELDS
from fastblp.kernels._machine import count_threads, instruction_set
from fastblp.kernels._memory import FEW_NUMBERS, FEWER_AGENTS, check_room, most_numbers
from fastblp.kernels._structure import NONE, Cache, Coefficients, Directions, Firms, Nests, Parts, Structure, offsets_of

#: No margins; margins by group at known prices; one price for all groups; or unknown prices by group.
MarginMode = Literal["none", "by_group", "uniform", "loop"]
#: The observed price is the groups' highest, has given weights, or is weighted by the model's own sales.
RuleCode = Literal["highest", "weighted", "by_sales"]
LoopMethod = Literal["joint", "nested", "one_nested_step"]
Output = Literal["foc", "share_matrices", "foc_matrices", "agents", "probabilities"]

_NEED_EXPONENTIALS = ("margins", "foc", "matrix_offsets", "probabilities", "part_sums")
#: The kernels know each option by its place.
_CODES = {option: code for kind in (MarginMode, RuleCode, LoopMethod) for code, option in enumerate(get_args(kind))}

MARGINS_FAILED, PRICES_FAILED = 2, 3
#: What each outcome but zero says of a market.
FAILURES = {
    1: "shares could not be inverted",
    MARGINS_FAILED: "the firms' first-order conditions have no solution",
    PRICES_FAILED: "prices did not converge",
    4: "the solution has no derivatives",
}


@dataclass(frozen=True)
class Task:
    """What ``solve`` is to match, by row, and how.

    With ``pooled``, the groups of a market have the same products and one delta, and ``targets`` are total shares.
    ``observed`` holds the prices or, in the loop, the observed price of each row's product. ``constant_slopes``
    promises that price enters linearly with one coefficient for each group, which makes one step of the loop exact.
    """

    targets: Floats
    observed: Floats | None = None
    pricing: MarginMode = "none"
    rule: RuleCode = "highest"
    rule_weights: Floats | None = None
    solver: LoopMethod = "joint"
    pooled: bool = False
    constant_slopes: bool = False
    tolerance: float = 1e-13
    derivative_tolerance: float = 1e-9
    limit: int = 3000


@dataclass
class Solution:
    """A call's results; what was not asked for is None. Derivatives are directions × rows.

    ``counters`` holds, by market, the outcome, the passes over cells and the price iterations. ``part_sums`` is
    cells × (level, then each direction) × parts. Arrays with offsets hold the cells that were asked for, in turn.
    """

    counters: Integers
    delta: Floats
    shares: Floats | None = None
    prices: Floats | None = None
    margins: Floats | None = None
    delta_derivatives: Floats | None = None
    price_derivatives: Floats | None = None
    margin_derivatives: Floats | None = None
    share_derivatives: Floats | None = None
    part_sums: Floats | None = None
    #: (level, then each direction) × (products, then the outside good) × agents.
    probabilities: Floats | None = None
    probability_offsets: Integers | None = None
    #: By row j, the sum over k of margin_k ds_k/dp_j, weighted by conduct. Optimal untaxed prices make it -s_j.
    foc: Floats | None = None
    #: Products × products, the row's derivative in the column's price: of shares, and of ``foc`` at fixed margins.
    share_matrices: Floats | None = None
    foc_matrices: Floats | None = None
    matrix_offsets: Integers | None = None
    #: By agent: the inclusive value, the outside good's probability, and the first product's price coefficient.
    inclusive_values: Floats | None = None
    outside_probabilities: Floats | None = None
    agent_slopes: Floats | None = None
    agent_offsets: Integers | None = None
    #: By market, the largest step in prices at which ``equilibrate`` stopped.
    residuals: Floats | None = None

    @property
    def outcomes(self) -> Integers:
        return self.counters[0]


@dataclass(frozen=True)
class _Sellers:
    """What ``equilibrate`` adds to a task, by row."""

    costs: Floats
    taxes: Floats
    tax_rates: Floats
    fixed_prices: Integers
    floors: Floats | None
    caps: Floats | None


#: What a call may leave out, and what the kernels then get. The binding refuses any other gap, and any unknown name.
_ABSENT: dict[str, Any] = {
    **{
        name: None
        for kind in (Firms, Nests, Directions, Parts, Cache, Task, _Sellers)
        for name in kind.__dataclass_fields__
    },
    **dict.fromkeys(("rhos", "offsets", *CONDENSED_FIELDS)),
    **dict.fromkeys(("directions", "nest_kind_count", "parts", "trait_count", "pricing", "rule", "solver", "limit"), 0),
    **dict.fromkeys(("tolerance", "derivative_tolerance"), 0.0),
    **dict.fromkeys(("pooled", "warm", "warm_derivatives", "stops_at_failure", "constant_slopes"), False),
}


def _blank(structure: Structure, delta: Floats) -> Solution:
    return Solution(np.zeros((3, structure.cells.markets), dtype=np.int64), delta)


def _room(structure: Structure, sizes: Integers, markets: Integers | None) -> tuple[Integers, int]:
    """Offsets for the chosen markets' cells (-1 for the others), and their total size."""
    if markets is None:
        offsets = offsets_of(sizes)
        return offsets[:-1], int(offsets[-1])
    asked = np.zeros(structure.cells.markets, dtype=bool)
    asked[markets] = True
    chosen = asked[structure.cells.cell_markets]
    offsets = offsets_of(sizes * chosen)
    return np.where(chosen, offsets[:-1], -1), int(offsets[-1])


def _add_reports(
    solution: Solution, structure: Structure, levels: int, parts: Parts | None, probabilities: Integers | None
) -> dict[str, Any]:
    if probabilities is not None:
        sizes = levels * (structure.cells.products + 1) * structure.agents.agent_counts
        solution.probability_offsets, size = _room(structure, sizes, probabilities)
        if size > FEW_NUMBERS:  # they are copied at least once on their way to a table or a moment
            check_room(2 * size, f"{size:,} choice probabilities and their derivatives", FEWER_AGENTS)
        solution.probabilities = np.empty(size)
    if parts is None:
        return {}
    solution.part_sums = np.zeros((len(structure.cells.groups), levels, len(parts.part_firsts)))
    return vars(parts) | {"parts": len(parts.part_firsts), "trait_count": len(parts.traits)}


def _run(
    task: str,
    structure: Structure,
    coefficients: Coefficients,
    solution: Solution,
    request: dict[str, Any],
    markets: Integers | None,
    n_threads: int | None,
) -> Solution:
    given = {name: value for name, value in vars(coefficients).items() if value is not None}
    order = structure.schedule if markets is None else np.ascontiguousarray(markets, dtype=np.int64)
    fields = {**_ABSENT, **structure.fields, **given, **request, **vars(solution), "order": order}
    if coefficients.rhos is not None:
        fields["nest_kind_count"] = coefficients.rhos.shape[1]
    if fields["term_directions"] is None:
        fields["term_directions"] = np.full(len(coefficients.term_values), NONE)
    if coefficients.rhos is not None and fields["rho_directions"] is None:
        fields["rho_directions"] = np.full(coefficients.rhos.shape, NONE)
    threads = count_threads(n_threads)
    within = threads > 1 and len(order) < 2 * threads and len(order) != threads and structure.divisible
    # Only shares and sums by agent can be had without keeping a market's exponentials.
    keeps = task != "describe" or any(fields[name] is not None for name in _NEED_EXPONENTIALS)
    if keeps and (scratch := structure.check_scratch(markets)):
        # Where there is no room for a market on each thread, the threads share one market at a time.
        within |= min(threads, len(order)) * scratch > most_numbers()
    _binding.run(task, fields, instruction_set(), threads, within)
    if fields["stops_at_failure"] and np.count_nonzero(solution.outcomes):
        # What other threads did meanwhile is forgotten, so that counts and messages do not depend on their number.
        solution.counters[:, order[np.flatnonzero(solution.outcomes[order])[0] + 1 :]] = 0
    return solution


def _copy_derivatives(start: Solution, solution: Solution) -> bool:
    """Give the solution the loop's derivatives at the start, if that has them in as many directions."""
    names = "delta_derivatives", "price_derivatives", "margin_derivatives"
    if any(np.shape(getattr(start, name)) != np.shape(getattr(solution, name)) for name in names):
        return False
    for name in names:
        getattr(solution, name)[:] = getattr(start, name)
    return True


def solve(
    structure: Structure,
    coefficients: Coefficients,
    task: Task,
    *,
    directions: Directions | None = None,
    start: Solution | None = None,
    parts: Parts | None = None,
    probabilities: Integers | None = None,
    cache: Cache | None = None,
    markets: Integers | None = None,
    stops_at_failure: bool = False,
    n_threads: int | None = None,
) -> Solution:
    """Solve for delta and, as the task asks, margins and prices; then differentiate, with the observed shares held.

    ``start`` needs the delta, and for the loop the prices and margins, of an earlier solution. A market that fails from
    there is tried from scratch. ``probabilities`` lists the markets whose choice probabilities are wanted. The loop's
    derivatives start from those of ``start``, if it has any. With ``stops_at_failure``, only the first market that
    fails is reported, and the later ones are left unsolved.
    """
    rows, count = len(task.targets), directions.directions if directions else 0
    solution = _blank(structure, np.empty(rows) if start is None else start.delta.copy())
    if task.pricing != "none":
        solution.margins = np.zeros(rows) if start is None or start.margins is None else start.margins.copy()
        solution.margin_derivatives = np.empty((count, rows))
    if task.pricing == "loop":
        solution.prices = np.array(task.observed if start is None or start.prices is None else start.prices)
        solution.price_derivatives = np.empty((count, rows))
    if task.pooled:
        solution.shares, solution.share_derivatives = np.empty(rows), np.empty((count, rows))
    solution.delta_derivatives = np.empty((count, rows))
    warm_derivatives = task.pricing == "loop" and start is not None and _copy_derivatives(start, solution)
    request = vars(task) | _add_reports(solution, structure, count + 1, parts, probabilities)
    request.update(warm_derivatives=warm_derivatives, stops_at_failure=stops_at_failure)
    request.update(
        warm=start is not None, pricing=_CODES[task.pricing], rule=_CODES[task.rule], solver=_CODES[task.solver]
    )
    for extra in (directions, cache):
        request |= vars(extra) if extra else {}
    if not (parts or cache) and probabilities is None and coefficients.weights is None:
        request |= {} if request.get("weight_derivatives") else structure.condensed
    return _run("solve", structure, coefficients, solution, request, markets, n_threads)


def describe(
    structure: Structure,
    coefficients: Coefficients,
    delta: Floats,
    prices: Floats | None = None,
    *,
    outputs: Collection[Output] = (),
    margins: Floats | Literal["by_group", "uniform"] | None = None,
    parts: Parts | None = None,
    markets: Integers | None = None,
    n_threads: int | None = None,
) -> Solution:
    """Shares at delta and the buyers' prices (by default the expansion prices), and the other outputs listed.

    ``margins`` are given, or solved for under that pricing. They, ``foc`` and the matrices need the structure's
    firms. Rows outside ``markets`` are NaN.
    """
    rows, cells = len(delta), structure.cells
    solution = _blank(structure, np.array(delta))
    solution.shares = np.empty(rows) if markets is None else np.full(rows, np.nan)
    if margins is not None:
        solution.margins = np.full(rows, np.nan) if isinstance(margins, str) else np.array(margins)
    if "foc" in outputs:
        solution.foc = np.full(rows, np.nan)
    for name in {"share_matrices", "foc_matrices"}.intersection(outputs):
        solution.matrix_offsets, size = _room(structure, cells.products**2, markets)
        setattr(solution, name, np.empty(size))
    if "agents" in outputs:
        solution.agent_offsets, size = _room(structure, structure.agents.agent_counts, markets)
        solution.inclusive_values, solution.outside_probabilities, solution.agent_slopes = np.empty((3, size))
    if structure.firms is None and (margins is not None or set(outputs) - {"agents", "probabilities"}):
        raise ValueError("Margins and price derivatives need a structure with firms.")
    chosen = (np.arange(cells.markets) if markets is None else markets) if "probabilities" in outputs else None
    request = _add_reports(solution, structure, 1, parts, chosen)
    request["observed"] = structure.expansion_prices if prices is None else prices
    request["pricing"] = _CODES[margins] if isinstance(margins, str) else 0
    return _run("describe", structure, coefficients, solution, request, markets, n_threads)


def equilibrate(
    structure: Structure,
    coefficients: Coefficients,
    delta: Floats,
    costs: Floats,
    start: Floats,
    *,
    uniform: bool = False,
    taxes: Floats | None = None,
    tax_rates: Floats | None = None,
    fixed_prices: Flags | None = None,
    bounds: tuple[Floats, Floats] | None = None,
    accelerate: bool = True,
    tolerance: float = 1e-13,
    limit: int = 5000,
    markets: Integers | None = None,
    n_threads: int | None = None,
) -> Solution:
    """The sellers' prices (``prices``) and the shares in equilibrium. Buyers pay ``price * (1 + tax_rates) + taxes``.

    ``start`` holds sellers' prices, which ``fixed_prices`` rows keep. With ``uniform`` all groups pay one.
    """
    if structure.firms is None:
        raise ValueError("An equilibrium needs a structure with firms.")
    zeros = np.zeros(len(delta))
    solution = _blank(structure, np.array(delta))
    solution.prices, solution.shares = np.array(start), np.full(len(delta), np.nan)
    solution.residuals = np.zeros(structure.cells.markets)
    sellers = _Sellers(
        costs=costs,
        taxes=zeros if taxes is None else taxes,
        tax_rates=zeros if tax_rates is None else tax_rates,
        fixed_prices=(zeros if fixed_prices is None else fixed_prices).astype(np.int64),
        floors=None if bounds is None else bounds[0],
        caps=None if bounds is None else bounds[1],
    )
    request = vars(sellers) | {
        "observed": start,
        "pricing": _CODES["uniform" if uniform else "by_group"],
        "solver": _CODES["joint" if accelerate else "nested"],
        "tolerance": tolerance,
        "limit": limit,
    }
    return _run("equilibrate", structure, coefficients, solution, request, markets, n_threads)
