"""The options of a fit, and the errors of the constructor, on the cereal data."""

import numpy as np
import pandas as pd
import pytest

import fastblp as fb
from benchmarks import cereal
from tests.parity.markets import assert_close

PRODUCTS, AGENTS = cereal.tables()


@pytest.fixture(scope="module")
def model():
    return cereal.fastblp_model(random="1 + prices", interactions={"Intercept": "income", "prices": "income"})


@pytest.fixture(scope="module")
def results(model):
    return model.fit(steps=1)


def test_a_fixed_parameter_equals_a_binding_bound(model, results):
    limit = results.params["pi[Intercept, income]"] - 0.5
    fixed = model.fit(fixed={"pi[Intercept,income]": limit}, steps=1)
    with pytest.warns(fb.ConvergenceWarning, match="on a bound"):
        bounded = model.fit(bounds={"pi[Intercept, income]": (None, limit)}, steps=1)
    assert fixed.objective > results.objective
    assert_close(bounded.params, fixed.params, 1e-5)


@pytest.mark.parametrize("optimizer", ["bfgs", "l-bfgs-b"])
def test_scipy_finds_the_same_minimum(model, results, optimizer):
    found = model.fit(steps=1, optimizer=optimizer)
    assert found.converged
    assert found.objective == pytest.approx(results.objective, rel=1e-8)


def test_several_starts_and_a_warm_restart(model, results):
    several = model.fit(steps=1, starts=3)
    assert len(several.optima) == 3
    assert several.objective == pytest.approx(several.optima["objective"].min())
    assert several.objective <= results.objective * (1 + 1e-9)
    again = model.fit(start=results, steps=1)
    assert again.diagnostics.evaluations < results.diagnostics.evaluations
    assert_close(again.params, results.params)


def test_weak_instruments_are_reported():
    products = PRODUCTS.assign(noise=np.random.default_rng(2).normal(size=len(PRODUCTS)))
    with pytest.warns((fb.IdentificationWarning, fb.EconomyWarning)) as caught:
        results = fb.BLP(products, linear="1 + prices", instruments="noise").fit()
    assert any("instruments are weak" in str(warning.message) for warning in caught)
    explained = products["noise"].corr(products["prices"]) ** 2
    assert results.first_stage["prices"] == pytest.approx(explained / (1 - explained) * (len(products) - 2))


def edited(column, value, row=3):
    products = PRODUCTS.copy()
    products.loc[row, column] = value
    return {"products": products}


LAGS = fb.Autocorrelation("quarter", within="city_ids")
FAULTS = {
    "no column 'shares'": {"products": PRODUCTS.drop(columns="shares")},
    "no column 'market_ids'": {"products": PRODUCTS.drop(columns="market_ids")},
    "sugar": {"products": PRODUCTS.drop(columns="sugar")},
    r"'prices'.*missing.*row 3": edited("prices", np.nan),
    r"'demand_instruments2'.*missing.*row 3": edited("demand_instruments2", np.nan),
    r"'shares'.*zero.*row 3": edited("shares", 0.0),
    r"'shares'.*negative.*row 3": edited("shares", -0.1),
    r"(?s)C01Q1.*outside": edited("shares", 0.9),
    "duplicate rows": {"products": pd.concat([PRODUCTS, PRODUCTS.iloc[:1]], ignore_index=True)},
    "no agents: C01Q1": {"agents": AGENTS[AGENTS["market_ids"] != "C01Q1"]},
    "no column 'nodes3'": {"agents": AGENTS.drop(columns="nodes3")},
    "demand_instruments1 is a linear combination of demand_instruments0": {
        "products": PRODUCTS.assign(demand_instruments1=2 * PRODUCTS["demand_instruments0"])
    },
    "fixed effects absorb sugar": {"linear": "prices + sugar"},
    "14 parameters.*only 2 moments": {"instruments": "demand_instruments0 + demand_instruments1"},
    "within='city_ids'": {"autocorrelation": fb.Autocorrelation("quarter"), "absorb": None},
    "Absorbing effects mixes": {"autocorrelation": LAGS},
    "time=, or a column lag_indices": {"autocorrelation": fb.Autocorrelation(), "absorb": None},
    "3 consecutive periods": {
        "autocorrelation": fb.Autocorrelation("quarter", within="city_ids", demand="differenced_innovations"),
        "absorb": None,
    },
    "empty covariance_instruments": {"supply": fb.Supply("1 + sugar", covariance=0, covariance_instruments=[])},
}


@pytest.mark.parametrize("cause", FAULTS)
def test_errors_name_their_cause(cause):
    with pytest.raises((fb.DataError, fb.SpecificationError), match=cause):
        fb.BLP(**({"products": PRODUCTS, "agents": AGENTS} | cereal.SPECIFICATION | FAULTS[cause])).fit()
