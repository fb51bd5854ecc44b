"""The engine against NumPy twins and finite differences, for each mix of features."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastblp.kernels import _engine as engine
from fastblp.kernels._structure import (
    ALL,
    NONE,
    Agents,
    Cache,
    Cells,
    Coefficients,
    Column,
    Directions,
    Parts,
    Structure,
    Terms,
)
from tests.kernels import twins
from tests.kernels.cases import Case

CASES = {
    "plain": {},
    "groups": {"groups": 3, "ragged": True},
    "one level": {"levels": 1, "groups": 2},
    "two levels, conduct": {"levels": 2, "groups": 2, "conduct": 0.4, "ragged": True},
    "log price": {"price": "log", "groups": 2},
    "two price terms, nests": {"price": "two", "levels": 2, "groups": 2},
    "lognormal, conduct": {"price": "lognormal", "conduct": 0.5, "groups": 2},
    "income, nests": {"price": "income", "levels": 1, "groups": 2},
    "dense": {"dense": True, "groups": 2},
    "latent": {"pooled": True, "groups": 2},
    "latent, nests": {"pooled": True, "groups": 3, "levels": 1},
}
every_case = pytest.mark.parametrize("case", [Case(**options) for options in CASES.values()], ids=CASES)
LARGE = Case(products=(900,), agents=(90,), groups=2, firms=1, levels=1)


def task_for(case, pricing, rule="highest", solver="joint"):
    """What an observer sees of the case's equilibrium, and the equilibrium itself."""
    truth, cells = case.equilibrium(uniform=pricing == "uniform"), case.cells
    sales = truth.shares * cells.sizes[cells.row_cells]
    totals = np.bincount(cells.row_slots, sales)[cells.row_slots]
    observed = truth.prices
    if pricing == "loop" and rule == "highest":
        highest = np.zeros(cells.market_slots[-1])
        np.maximum.at(highest, cells.row_slots, truth.prices)
        observed = highest[cells.row_slots]
    elif pricing == "loop":
        observed = np.bincount(cells.row_slots, sales / totals * truth.prices)[cells.row_slots]
    targets = totals if case.pooled else truth.shares
    return engine.Task(targets, observed, pricing, rule, sales / totals, solver, case.pooled), truth


@every_case
def test_shares_margins_and_matrices_equal_the_twin(case, isa):
    prices = case.costs + 0.9
    outputs = ["share_matrices", "foc_matrices", "probabilities", "agents"]
    structure = case.structure(case.costs + 0.5)
    found = engine.describe(structure, case.coefficients(), case.delta, prices, margins="by_group", outputs=outputs)
    for cell in range(len(case.cells.groups)):
        rows, count = case.cells.rows_of(cell), case.cells.products[cell]
        probabilities, weights = case.probabilities(cell, prices[rows])

        def conditions(p, margins, cell=cell):
            return (case.ownership(cell) * twins.slopes(lambda p: case.shares(cell, p), p).T) @ margins

        def block(array, offsets, *shape, cell=cell):
            return array[offsets[cell] :][: np.prod(shape)].reshape(shape)

        assert_allclose(found.shares[rows], probabilities @ weights, rtol=1e-12)
        assert_allclose(conditions(prices[rows], found.margins[rows]), -found.shares[rows], rtol=1e-11)
        jacobian = twins.slopes(lambda p, cell=cell: case.shares(cell, p), prices[rows])
        assert_allclose(block(found.share_matrices, found.matrix_offsets, count, count), jacobian, atol=1e-14)
        reported = block(found.probabilities, found.probability_offsets, count + 1, len(weights))
        assert_allclose(reported, np.vstack([probabilities, 1 - probabilities.sum(0)]), atol=1e-14)
        values = block(found.inclusive_values, found.agent_offsets, len(weights))
        assert_allclose(values, -np.log1p(-probabilities.sum(0)), atol=1e-13)
    step = 1e-6 * np.sin(np.arange(count))
    change = conditions(prices[rows] + step, found.margins[rows]) - conditions(prices[rows] - step, found.margins[rows])
    assert_allclose(block(found.foc_matrices, found.matrix_offsets, count, count) @ step, change / 2, atol=1e-14)


@every_case
@pytest.mark.parametrize("uniform", [False, True])
def test_taxed_equilibrium_meets_the_twins_conditions(case, uniform, isa):
    cells, start = case.cells, case.costs + 1
    taxes, rates, fixed_prices = 0.1 * case.shifter, 0.05 * cells.groups[cells.row_cells], cells.slots == 1
    found = engine.equilibrate(
        case.structure(start), case.coefficients(), case.delta, case.costs, start,
        uniform=uniform, taxes=taxes, tax_rates=rates, fixed_prices=fixed_prices,
    )  # fmt: skip
    paid, gaps = found.prices * (1 + rates) + taxes, np.zeros(len(start))
    for cell in range(len(cells.groups)):
        rows = cells.rows_of(cell)
        jacobian = twins.slopes(lambda p, cell=cell: case.shares(cell, p), paid[rows])
        lost = (case.ownership(cell) * jacobian.T) @ (found.prices - case.costs)[rows]
        gaps[rows] = cells.sizes[cell] * (case.shares(cell, paid[rows]) + (1 + rates[rows]) * lost)
    gaps = np.bincount(cells.row_slots, gaps)[cells.row_slots] if uniform else gaps
    assert not found.outcomes.any()
    assert_array_equal(found.prices[fixed_prices], start[fixed_prices])
    assert_allclose(gaps[~fixed_prices], 0, atol=1e-11)


MODES = [
    ("none",),
    ("by_group",),
    ("uniform",),
    ("loop", "highest"),
    ("loop", "weighted", "nested"),
    ("loop", "by_sales"),
]


def check_solution_and_derivatives(case, mode, directions=None):
    task, truth = task_for(case, *mode)
    structure = case.structure(task.observed)
    structure = replace(structure, firms=None) if mode == ("none",) else structure
    found = engine.solve(structure, case.coefficients(), task, directions=case.directions())
    assert not found.outcomes.any()
    for name in ["delta", "margins", "prices"][: {"none": 1, "loop": 3}.get(mode[0], 2)]:
        assert_allclose(getattr(found, name), getattr(truth, name), atol=1e-10)
    for k in directions or range(len(case.theta)):
        step = 1e-5 * (np.arange(len(case.theta)) == k)
        up, down = (
            engine.solve(structure, case.coefficients(case.theta + h), task, start=found) for h in (step, -step)
        )
        for name, derivatives in [("delta",) * 2, ("margins", "margin"), ("prices", "price"), ("shares", "share")]:
            if getattr(found, name) is not None:
                difference = (getattr(up, name) - getattr(down, name)) / 2e-5
                assert_allclose(getattr(found, derivatives + "_derivatives")[k], difference, rtol=1e-6, atol=1e-6)


@every_case
@pytest.mark.parametrize("mode", MODES, ids=" ".join)
def test_solve_recovers_the_truth_with_exact_derivatives(case, mode, isa):
    if mode[-1] == "by_sales" and not case.pooled:
        mode = ("loop", "weighted")
    check_solution_and_derivatives(case, mode)


@pytest.mark.parametrize("mode", [("uniform",), ("loop", "highest")], ids=" ".join)
def test_a_market_too_large_to_factor(mode):
    check_solution_and_derivatives(LARGE, mode, directions=[0, 2, 4])


@pytest.mark.parametrize("levels", [0, 1])
def test_a_parameter_that_moves_no_price_still_has_derivatives(levels):
    """A feature that all agents share only shifts delta, so the prices' derivatives are rounding error."""
    case = Case(groups=2, levels=levels)
    case.people.features[0] = 3.0
    task, _ = task_for(case, "loop")
    found = engine.solve(case.structure(task.observed), case.coefficients(), task, directions=case.directions())
    assert not found.outcomes.any()
    assert_allclose(found.delta_derivatives[0], -3 * case.x, atol=1e-9)
    assert_allclose(found.price_derivatives[0], 0, atol=1e-9)


def parts_of(case, second):
    rng, count = np.random.default_rng(1), len(case.people.weights)
    seconds = np.array([NONE, NONE, 0 if second else NONE])
    traits, cell_weights = np.array([case.x, case.shifter]), rng.random((3, len(case.cells.groups)))
    factors, firsts = rng.random((3, count)), np.array([0, 1, 1])
    return Parts(traits, np.array([0.0, 0.7]), factors, np.arange(3), firsts, seconds, cell_weights)


@every_case
def test_survey_sums_beside_margins_equal_those_found_alone(case, isa):
    task, _ = task_for(case, "by_group")
    parts = parts_of(case, second=False)
    parts = replace(parts, traits=np.array([case.x, 1.0 * (case.shifter < 0.8)]))
    arguments = case.structure(task.observed), case.coefficients()
    options = {"directions": case.directions(), "parts": parts}
    beside, alone = (engine.solve(*arguments, replace(task, pricing=name), **options) for name in ("by_group", "none"))
    assert_allclose(beside.part_sums, alone.part_sums, atol=1e-12)


@every_case
def test_survey_sums_and_probabilities_with_their_derivatives(case, isa):
    task, truth = task_for(case, "loop")
    structure, parts = case.structure(task.observed), parts_of(case, second=not case.levels)
    options = {"parts": parts, "probabilities": np.array([0])}
    found = engine.solve(structure, case.coefficients(), task, directions=case.directions(), **options)
    prices = truth.prices[case.cells.rows_of(0)]
    probabilities, weights = case.probabilities(0, prices)
    probabilities = np.vstack([probabilities, 1 - probabilities.sum(0)])
    traits = np.column_stack([parts.traits[:, case.cells.rows_of(0)], parts.outside_traits])
    expected = traits[parts.part_firsts] @ probabilities
    if not case.levels:
        pairs = (
            probabilities[:, None]
            * probabilities
            / (1 - probabilities[:, None])
            * (1 - np.eye(len(probabilities)))[:, :, None]
        )
        expected[2] = np.einsum("j,k,jki->i", traits[1], traits[0], pairs)
    expected = parts.part_cells[:, 0] * ((expected * parts.part_factors[:, : len(weights)]) @ weights)
    assert_allclose(found.part_sums[0, 0], expected, rtol=1e-9)
    step = 1e-6 * np.cos(np.arange(len(case.theta)))
    up, down = (engine.solve(structure, case.coefficients(case.theta + h), task, **options) for h in (step, -step))
    assert_allclose(step @ found.part_sums[:, 1:], (up.part_sums - down.part_sums)[:, 0] / 2, atol=1e-11)
    derivatives = found.probabilities[: (len(step) + 1) * probabilities.size].reshape(len(step) + 1, -1)[1:]
    assert_allclose(step @ derivatives, (up.probabilities - down.probabilities)[: probabilities.size] / 2, atol=1e-11)


@pytest.mark.parametrize(
    "case", [Case(products=(9,) * 7, agents=(40,) * 7, groups=2), Case((150,), (2000,), groups=2), LARGE]
)
def test_threads_give_the_same_bits(case):
    task, _ = task_for(case, "loop")
    arguments = case.structure(task.observed), case.coefficients(), task
    one, *others = (engine.solve(*arguments, directions=case.directions(), n_threads=n) for n in (1, 2, 3))
    for other in others:
        for name in ["delta", "prices", "margins", "delta_derivatives", "price_derivatives"]:
            assert_array_equal(getattr(one, name), getattr(other, name))


def test_cached_exponentials_serve_other_weights():
    case = Case(levels=1)
    task, _ = task_for(case, "by_group")
    structure = case.structure(task.observed)
    cache = Cache.of(structure, limit_in_bytes=8000)
    assert list(cache.cache_offsets) == [0, -1]
    cache.cache[1:] = np.nan  # Only a cell's first number is set beforehand.
    for tilt in (0.0, 0.1, -0.05):
        coefficients = replace(case.coefficients(), weights=case.people.weights + tilt * case.tilt)
        kept, fresh = (engine.solve(structure, coefficients, task, cache=option) for option in (cache, None))
        assert_allclose(kept.delta, fresh.delta, atol=1e-12)
        assert_allclose(kept.margins, fresh.margins, atol=1e-12)


@pytest.mark.parametrize(("products", "agents"), [(3, 5), (27, 150), (110, 700)])
def test_many_tastes_of_which_some_share_a_column(products, agents, isa):
    """15 columns and 19 parameters fill every size of block in which the kernels take them."""
    rng, columns = np.random.default_rng(0), np.array([*range(15), 14, 0, 7, 0])
    x, features = rng.normal(size=(products, 15)), rng.normal(size=(19, agents))
    values, weights = rng.uniform(0.1, 0.3, 19), np.full(agents, 1 / agents)
    delta = rng.normal(-np.log(products), 0.5, products)
    structure = Structure(
        Cells.ungrouped(np.array([0, products])),
        Agents(np.array([0]), np.array([agents]), features, weights),
        [Column(column.copy()) for column in x.T],
        Terms(columns, np.arange(19), np.full(19, ALL)),
    )
    odds = np.exp(delta[:, None] + x[:, columns] * values @ features)
    choices = odds / (1 + odds.sum(axis=0))
    by_delta = np.diag(choices @ weights) - choices * weights @ choices.T
    by_values = [
        choices * (x[:, [k]] - x[:, k] @ choices) @ (weights * own) for k, own in zip(columns, features, strict=True)
    ]
    task, directions = engine.Task(choices @ weights), Directions(19, np.arange(19))
    found = engine.solve(structure, Coefficients(values), task, directions=directions)
    assert_allclose(found.delta_derivatives, -np.linalg.solve(by_delta, np.transpose(by_values)).T, atol=1e-9)
