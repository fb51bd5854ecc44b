"""The search, on problems from Moré, Garbow and Hillstrom ("Testing Unconstrained Optimization Software") and traps."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear, minimize

from fastblp import ConvergenceError, ConvergenceWarning, IdentificationWarning, SpecificationError
from fastblp.gmm.estimation import estimate
from tests.gmm.problems import Curved, Squares, linear

pytestmark = pytest.mark.filterwarnings("error")


def fit(function, guess, **options):
    return estimate(Squares(function, guess), steps=1, **options)


def rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def bard(x):
    y = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]
    u = np.arange(1, 16)
    return y - (x[0] + u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2]))


def wood(x):
    far = [10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5]
    return [*rosenbrock(x), 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2], *far]


def two_valleys(x):
    return [3 * (x[0] ** 2 - 1), x[0] + 0.5, x[1] - x[0]]


@pytest.mark.parametrize(
    ("function", "guess", "lowest", "most_evaluations"),
    [
        (rosenbrock, [-1.2, 1], 0.0, 30),
        (brown_dennis, [25, 5, -5, -1], 85822.2, 25),
        (bard, [1, 1, 1], 8.21487e-3, 10),
        (wood, [-3, -1, -3, -1], 0.0, 80),
    ],
)
def test_published_minima(function, guess, lowest, most_evaluations):
    result = fit(function, guess)
    assert result.converged
    assert_allclose(result.objective, lowest, rtol=2e-6, atol=1e-16)
    assert result.diagnostics["evaluations"] <= most_evaluations
    assert result.diagnostics["solves"] == result.diagnostics["evaluations"]


def test_a_minimum_with_a_singular_jacobian_is_found_and_has_no_errors():
    def jennrich_sampson(x):
        i = np.arange(1, 11)
        return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])

    with pytest.warns(IdentificationWarning, match="x0, x1"):
        result = fit(jennrich_sampson, [0.3, 0.4])
    assert result.converged
    assert_allclose([result.objective, *result.values], [124.362, 0.257825, 0.257825], rtol=3e-6)


@pytest.mark.parametrize("seed", range(10))
def test_bounds_agree_with_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(12, 6)) + rng.normal(size=(12, 1)), 5 * rng.normal(size=12)
    with pytest.warns(ConvergenceWarning, match="on a bound"):
        result = fit(lambda x: matrix @ x - target, [0] * 6, bounds={f"x{k}": (0, 0.7) for k in range(6)})
    expected = lsq_linear(matrix, target, (0, 0.7), method="bvls")
    assert result.converged
    assert_allclose(result.values, expected.x, atol=1e-8)
    assert_array_equal(np.isnan(np.diag(result.cov)), expected.active_mask != 0)


@pytest.mark.parametrize("bounds", [None, {"x0": (0, None)}])
def test_a_zero_without_slope_is_left(bounds):
    result = fit(lambda x: [x[0] ** 2 - 4, x[1] - 1, x[1] - 2], [0, 0], bounds=bounds)
    assert result.converged
    assert_allclose(result.values, [2, 1.5], rtol=1e-6)


def test_a_minimum_at_a_zero_without_slope():
    with pytest.warns(IdentificationWarning, match="involves x0, so"):
        result = fit(lambda x: [x[0] ** 2 + 1, x[1] - 1, x[1] - 2], [0.5, 0])
    assert result.converged
    assert_allclose(result.values, [0, 1.5], atol=1e-6)
    assert_allclose(np.diag(result.cov), [np.nan, 0.5])


def symmetric(x):
    return [(x[0] - x[1]) ** 2 - 1, x[0] + x[1] - 2, x[0] + x[1] - 4]


@pytest.mark.parametrize(
    ("function", "guess", "lowest"),
    [(symmetric, [1, 1], 2.0), (lambda x: [(x[0] - 1) ** 2 - 2, x[0] - 1], [1], 1.75)],
)
def test_saddles_and_peaks_are_left(function, guess, lowest):
    result = fit(function, guess)
    assert result.converged
    assert_allclose(result.objective, lowest)


def test_a_saddle_at_which_scipy_stops_is_reported():
    with pytest.warns(IdentificationWarning), pytest.warns(ConvergenceWarning, match="saddle.*where it started"):
        assert not fit(symmetric, [1.5, 1.5], optimizer="BFGS").converged


def test_a_start_at_the_minimum_is_checked_and_noted():
    result = fit(bard, fit(bard, [1, 1, 1]).values)
    assert result.converged
    assert "stopped where it started" in result.notes[0]


def test_a_curved_valley_of_equal_fits():
    with pytest.warns(IdentificationWarning, match="involves x0, x1, so"):
        result = fit(lambda x: [x[0] * x[1] - 2, x[0] * x[1] - 3, x[2] - 1, x[2]], [1, 2, 0])
    assert result.converged
    assert_allclose(np.diag(result.cov), [np.nan, np.nan, 0.5])


@pytest.mark.parametrize("seed", range(20))
def test_minima_on_kinks(seed):
    rng = np.random.default_rng(seed)
    matrix, normals = rng.normal(size=(12, 5)), rng.normal(size=(1 + seed % 3, 5))
    target = matrix @ rng.normal(size=5) / 10 + rng.normal(size=12) / 3

    def function(x):
        sides = normals @ x
        return [*(matrix @ x + (matrix @ x) ** 2 / 20 - target), *(2 + sides * np.sign(sides.real))]

    # With each absolute value as a variable that lies above both its signs, the problem is smooth.
    def smooth(v):
        return np.sum(np.square(function(v[:5])[:12])) + np.sum((2 + v[5:]) ** 2)

    above = {"type": "ineq", "fun": lambda v: np.r_[v[5:] - normals @ v[:5], v[5:] + normals @ v[:5]]}
    expected = minimize(smooth, np.zeros(5 + len(normals)), method="SLSQP", constraints=above, tol=1e-14)
    result = fit(function, rng.normal(size=5))
    assert result.converged
    assert_allclose(result.objective, expected.fun, rtol=1e-8)
    assert_allclose(result.values, expected.x[:5], atol=1e-4)


@pytest.mark.parametrize("noise", [1e-13, 1e-11])
@pytest.mark.parametrize(("function", "guess"), [(bard, [1, 1, 1]), (rosenbrock, [-1.2, 1]), (two_valleys, [-3, 2])])
def test_noise_from_inner_solves(function, guess, noise):
    rng = np.random.default_rng(0)
    result = fit(lambda x: np.array(function(x)) + noise * rng.normal(size=len(function(x))), guess)
    assert result.converged
    assert_allclose(result.values, fit(function, guess).values, atol=1e-6)


def walled(function, limit):
    def inside(x):
        if x[0].real > limit:
            raise ConvergenceError("Market 7 has no solution.")
        return function(x)

    return inside


def test_failures_shrink_the_step_and_move_the_start():
    function = walled(lambda x: [np.exp(5 * x[0]) - np.exp(2.5)], 0.6)
    assert fit(function, [-0.2]).diagnostics["failures"] > 0
    result = fit(function, [-0.2], start={"x0": 4})
    assert result.converged
    assert_allclose(result.values, 0.5)
    assert "Market 7" in result.notes[0]
    with pytest.raises(ConvergenceError, match=r"start values.*Market 7"):
        fit(function, [0], fixed={"x0": 4})


def test_a_minimum_beyond_what_solves_is_not_converged():
    with pytest.warns(ConvergenceWarning, match=r"do not hold.*Market 7"):
        result = fit(walled(rosenbrock, 0.5), [-1.2, 1])
    assert not result.converged
    assert result.values[0] <= 0.5


def test_a_wrong_jacobian_is_not_converged():
    problem = Squares(bard, [1, 1, 1])
    problem.jacobian = lambda values: -Squares(bard, [1, 1, 1]).jacobian(values)
    with pytest.warns(ConvergenceWarning, match="where it started"):
        assert not estimate(problem, steps=1).converged


def test_units_change_nothing():
    plain, scaled = estimate(Curved()), estimate(Curved(units=1e5))
    assert plain.diagnostics["evaluations"] == scaled.diagnostics["evaluations"]
    assert_allclose(scaled.values * [1, 1, 1e5, 1], plain.values, rtol=1e-9)
    assert_allclose(np.diag(scaled.cov) * [1, 1, 1e10, 1], np.diag(plain.cov), rtol=1e-8)


@pytest.mark.parametrize(
    "name", ["BFGS", "l-bfgs-b", "cg", "newton-cg", "tnc", "slsqp", "trust-constr", "Nelder-Mead", "powell"]
)
def test_scipy_optimizers_agree(name):
    result = fit(two_valleys, [-2, 0], optimizer=name)
    assert result.converged
    assert_allclose(result.objective, fit(two_valleys, result.values + 0.1).objective, rtol=1e-7)


def test_scipy_keeps_to_bounds_or_refuses_them():
    with pytest.warns(ConvergenceWarning, match="x0 = 0.5"):
        result = fit(rosenbrock, [-1.2, 1], optimizer="l-bfgs-b", bounds={"x0": (None, 0.5)})
    assert result.converged
    assert_allclose(result.values, [0.5, 0.25], atol=1e-6)
    with pytest.raises(SpecificationError, match="cannot keep to bounds"):
        fit(rosenbrock, [-1.2, 1], optimizer="bfgs", bounds={"x0": (None, 0.5)})


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))])
def test_starts_find_the_lower_valley_on_any_executor(pool):
    def run(**options):
        with pytest.warns(ConvergenceWarning, match="starts disagree"):
            return estimate(Squares(two_valleys, [0.5, 0]), starts=8, seed=3, **options)

    serial = run()
    assert serial.values[0] < 0 < serial.optima.loc[0, "x0"]
    objectives = serial.optima["objective"].sort_index()
    # Starts that end in one valley differ by rounding, and the first of them is reported.
    assert serial.objective == objectives[objectives < objectives.min() + 1e-12].iloc[0]
    with pool(2) as executor:
        pd.testing.assert_frame_equal(run(executor=executor).optima, serial.optima, check_exact=True)


def test_starts_that_agree_do_not_warn():
    assert estimate(linear(), starts=3, bounds={"beta[x2]": (None, 0)}).optima["converged"].all()
    assert fit(rosenbrock, [-1.2, 1], starts=4).objective < 1e-16


def test_an_interrupted_fit_leaves_its_best_point():
    seen = []

    def keep(values, objective):
        seen.append((values, objective))
        if len(seen) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(rosenbrock, [-1.2, 1], on_best=keep)
    assert (np.diff([objective for _, objective in seen]) < 0).all()
    assert_allclose(seen[-1][1], np.sum(np.square(rosenbrock(seen[-1][0]))))
