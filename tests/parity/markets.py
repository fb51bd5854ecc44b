"""Small ragged markets in shuffled rows, and the comparison of a model with PyBLP's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fastblp as fb
from fastblp.gmm.inference import with_errors

INSTRUMENTS = 16


def tables(markets=12, agents=15, seed=0):
    """Products and agents. No model generated the shares: two programs must agree on any data."""
    rng = np.random.default_rng(seed)
    products = pd.DataFrame(
        [(t, j) for t in range(markets) for j in range(10) if j < 2 or rng.random() < 0.85],
        columns=["market_ids", "product_ids"],
    )
    rows, names = len(products), products["product_ids"]
    products = products.assign(
        firm_ids=names % 3,
        segment=names % 2,
        origin=names // 5,
        clustering_ids=rng.integers(45, size=rows),
        period=products["market_ids"] // 2,
        city=products["market_ids"] % 2,
        x=rng.normal(size=rows),
        y=rng.random(rows),
        w=rng.random(rows),
        shares=rng.uniform(0.01, 0.07, rows),
    )
    for side in ("demand", "supply"):
        for k in range(INSTRUMENTS):
            products[f"{side}_instruments{k}"] = rng.normal(size=rows)
    products["prices"] = 3 + products["w"] + 0.5 * rng.random(rows) + 0.3 * products["demand_instruments0"]
    count = markets * agents
    people = pd.DataFrame({"market_ids": np.arange(markets).repeat(agents), "weights": rng.uniform(1, 2, count)})
    people["weights"] /= people.groupby("market_ids")["weights"].transform("sum")
    people = people.assign(income=rng.uniform(6, 20, count), age=rng.normal(size=count))
    for k in range(3):
        people[f"nodes{k}"] = rng.normal(size=count)
    return tuple(table.sample(frac=1, random_state=1).reset_index(drop=True) for table in (products, people))


def peer():
    pyblp = pytest.importorskip("pyblp")
    pyblp.options.verbose = False
    return pyblp


def peer_at(problem, **options):
    """PyBLP's results at its start values."""
    usual = {
        "method": "1s",
        "optimization": peer().Optimization("return"),
        "check_optimality": "gradient",
        "fp_type": "nonlinear",
    }
    return problem.solve(**(usual | options))


def peer_errors(results):
    return np.sqrt(np.diag(results.parameter_covariances) / results.problem.N)


def results_at(model, params, **options):
    """Our results, had the optimizer stopped at these parameters."""
    results = model.fit(fixed=params, steps=1, **options)
    fit = replace(results._fit, free=np.ones(len(model.parameter_names), dtype=bool))
    return type(results)(model, results._problem, with_errors(results._problem, fit, fit.spread), [])


def assert_close(ours, theirs, tolerance=1e-6):
    np.testing.assert_allclose(np.ravel(ours), np.ravel(theirs), rtol=tolerance, atol=0)


def assert_same(model, params, theirs, *, errors=True, **options):
    """``params`` is in the order of PyBLP's theta, which the linear parameters follow."""
    found = model.evaluate(params)
    order = [*params, *(name for name in model.parameter_names if name not in params)]
    assert_close(found.objective, theirs.objective)
    assert_close(found.params[order], theirs.parameters)
    if params:
        assert_close(found.gradient[list(params)], theirs.gradient)
    if errors:
        assert_close(results_at(model, params, **options).std_errors[order], peer_errors(theirs))


def assert_exact_derivatives(model, params):
    """The gradient, and the moments' derivatives in every parameter, against central differences."""
    found = model.evaluate(params)

    def slope(values, name, read):
        ends = [read(model.evaluate({**values, name: values[name] + step})) for step in (1e-5, -1e-5)]
        return (ends[0] - ends[1]) / 2e-5

    for name in params:
        expected = slope(params, name, lambda point: point.objective)
        assert found.gradient[name] == pytest.approx(expected, rel=1e-5, abs=1e-7 * found.gradient.abs().max())
    for name, column in found.partial_jacobian.items():
        expected = slope(dict(found.params), name, lambda point: point.moments)
        np.testing.assert_allclose(column, expected, rtol=0, atol=1e-6 * column.abs().max(), err_msg=name)


def simulated(params, columns=None, **changes):
    """An equilibrium in 60 markets of 8 products, with a supply side."""
    rng, names = np.random.default_rng(3), np.tile(np.arange(8), 60)
    products = pd.DataFrame({"market_ids": np.arange(60).repeat(8), "product_ids": names, "firm_ids": names % 3})
    products = products.assign(segment=rng.integers(2, size=480), origin=rng.integers(2, size=480))
    products = products.assign(x=rng.normal(size=480), w=rng.random(480), **(columns or {}))
    usual = {"linear": "1 + x + prices", "supply": fb.Supply("1 + x + w")}
    usual |= {"integration": fb.GaussHermite(7)} if "random" in changes else {}
    truth = {"beta[Intercept]": 2, "beta[x]": 1, "gamma[Intercept]": 1.5, "gamma[x]": 0.1, "gamma[w]": 1}
    return fb.simulate(products, params=truth | params, **(usual | changes))
