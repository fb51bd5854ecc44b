"""Markets and matrices too large for a machine of 1 GB are refused before their memory is taken."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import fastblp as fb
from fastblp.kernels import _binding, _memory, _structure
from tests.reliability.markets import build, problem

TRUTH = {"beta[Intercept]": -8, "beta[x]": 1, "beta[prices]": -1}


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(_memory, "machine_memory", lambda: 10**9)


@contextmanager
def refused(message):
    tracemalloc.start()
    try:
        with pytest.raises(fb.SpecificationError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def table(products, markets=1):
    rows = np.arange(products * markets)
    ids = {"market_ids": rows // products, "product_ids": rows % products, "firm_ids": rows % products}
    numbers = {"x": np.sin(rows), "w": np.cos(rows), "prices": 2 + np.cos(2 * rows), "costs": 1.0, "shares": 1e-5}
    return pd.DataFrame(ids | numbers)


def economy(products, markets=1):
    return fb.simulate(table(products, markets), params=TRUTH, linear="1 + x + prices", pricing="fixed").economy


def test_one_huge_market(name):
    products, options = table(5000), {"linear": "1 + prices", "random": "x", "integration": fb.MonteCarlo(20_000)}
    size = r"20,000 agents, would need 0\.8 GB"
    if name == "FlexibleBLP":
        options = {"linear": "1", "tastes": {"prices": fb.Polynomial(2, support=(-4, -1), points=20_000)}}
    elif name != "BLP":
        size = r"20,000 agents × 2 groups, would need 1\.6 GB"
        if name == "LatentGroupsBLP":
            options["groups"] = 2
        else:
            products = products.merge(pd.DataFrame({"group_ids": [1, 2], "group_sizes": 0.5}), how="cross")
    with refused(rf"5,000 products × {size}.*Use fewer draws"):
        getattr(fb, name)(products, instruments="w", **options)


def test_simulations_and_kernels_refuse_it_too():
    model = {"linear": "1 + x + prices", "random": "x", "integration": fb.MonteCarlo(20_000)}
    with refused("5,000 products × 20,000 agents"):
        fb.simulate(table(5000), params=TRUTH | {"sigma[x]": 1}, **model)
    with refused("5,000 products × 20,000 agents"):
        fb.kernels.invert(np.full(5000, 1e-5), np.ones((5000, 1)), np.ones((20_000, 1)), np.full(20_000, 5e-5))


@pytest.mark.skipif(not _binding.has_openmp(), reason="needs threads")
def test_threads_share_a_market_where_each_cannot_hold_one(monkeypatch):
    model, params = build("BLP", n_threads=2), {"sigma[x]": 1, "pi[x, income]": 0.5}
    expected, shared, run = model.evaluate(params).gradient, [], _binding.run
    monkeypatch.setattr(_binding, "run", lambda *arguments: (shared.append(arguments[-1]), run(*arguments)))
    monkeypatch.setattr(_structure, "FEW_NUMBERS", 0)
    monkeypatch.setattr(_memory, "machine_memory", lambda: 1600)  # room for 150 numbers, where a market has 112
    assert model.evaluate(params).gradient.equals(expected)
    assert shared == [True]


@pytest.mark.parametrize("method", ["elasticities", "diversion", "passthrough"])
def test_matrices(method):
    with refused(r"6,000 products would need 0\.9 GB.*own_elasticities"):
        getattr(economy(6000), method)(0)
    with refused(r"100 markets of up to 1,000 products would need 0\.8 GB.*one market at a time"):
        getattr(economy(1000, 100), method)()


def test_passthrough_needs_more_copies():
    with refused(r"4,200 prices would need 1\.0 GB.*counterfactual"):
        economy(4200).passthrough(0)


@pytest.mark.parametrize(("conduct", "firms"), [(0.5, 7000), (lambda firm, other: 0.5, 3000)])
def test_conduct_matrices(conduct, firms):
    with refused(rf"{firms:,} firms.*Use"):
        economy(firms).counterfactual(conduct=conduct)


def test_arrays_of_products_by_agents():
    model = {"linear": "1 + x + prices", "random": "x", "integration": fb.MonteCarlo(10_000), "pricing": "fixed"}
    truth = fb.simulate(table(5000), params=TRUTH | {"sigma[x]": 1}, **model).economy
    with refused("50,010,000 choice probabilities"):
        truth.probabilities(0)
    agents = problem("BLP")[1]["agents"].query("market_ids == 0").drop(columns="nodes0").assign(availability0=1.0)
    with refused("availability, with 50,000,000 pairs"):
        fb.simulate(table(5000), params=TRUTH | {"sigma[x]": 1}, agents=agents, **model)
