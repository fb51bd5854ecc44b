"""What PyBLP lacks, against finite differences, plain NumPy and simulated truth."""

import numpy as np
import pandas as pd
import pytest

import fastblp as fb
from tests.parity.markets import assert_close, assert_exact_derivatives, results_at, simulated, tables

PRODUCTS, AGENTS = tables()
SIGMAS = {"sigma[x]": 0.7, "sigma[prices]": 0.2}
SUPPLY = fb.Supply("1 + x + w")
RHOS = {"rho[segment]": 0.3, "rho[origin]": 0.5}
INCOME = "log(income - prices)"


def model(products=PRODUCTS, **changes):
    return fb.BLP(products, **({"linear": "1 + x + prices", "random": "0 + x + prices", "agents": AGENTS} | changes))


def assert_recovered(results, truth):
    assert results.converged
    assert ((results.params - truth) / results.std_errors).abs().max() < 3.5


CASES = {
    "two levels": ({"nests": ["segment", "origin"]}, SIGMAS | RHOS | {"beta[prices]": -2}),
    "two levels by nest": (
        {"nests": ["segment", "origin"], "rho_by_nest": True, "random": None},
        {"rho[segment, 0]": 0.2, "rho[segment, 1]": 0.3, "beta[prices]": -2}
        | {f"rho[origin, {s}, {o}]": 0.4 + 0.1 * s + 0.2 * o for s in (0, 1) for o in (0, 1)},
    ),
    "types": (
        {"types": fb.Types(2, "1 + prices"), "random": "x"},
        {"sigma[x]": 0.7, "beta[prices]": -2, "point[Intercept, 2]": 1, "point[prices, 2]": -0.5, "mass[2]": 0.3},
    ),
    "income": ({"linear": f"1 + x + {INCOME}", "random": "x"}, {"sigma[x]": 0.7, f"beta[{INCOME}]": 15}),
    "restrictions with effects": (
        {
            "linear": "x + prices",
            "absorb": "product_ids",
            "supply": fb.Supply("w", absorb="market_ids", covariance_instruments="1 + y"),
        },
        SIGMAS | {"beta[prices]": -2},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_derivatives(case):
    changes, params = CASES[case]
    assert_exact_derivatives(model(**({"supply": SUPPLY} | changes)), params)


def test_two_levels_have_the_closed_form():
    found = model(nests=["segment", "origin"], random=None).evaluate(RHOS).economy.products
    market, outer, inner = (
        PRODUCTS.groupby(["market_ids", "segment", "origin"][:depth])["shares"].transform("sum") for depth in (1, 2, 3)
    )
    shares = PRODUCTS["shares"]
    expected = np.log(shares / (1 - market)) - 0.5 * np.log(shares / inner) - 0.3 * np.log(inner / outer)
    assert_close(found["delta"], expected, 1e-10)


@pytest.mark.parametrize("outside", [0.5, 1e-3, 1e-6])
@pytest.mark.parametrize("products", [4, 30, 300])
def test_the_nested_logit_has_the_closed_form_derivative(products, outside):
    rng = np.random.default_rng(0)
    shares = np.exp(3 * rng.normal(size=(8, products)))
    shares *= (1 - outside) / shares.sum(axis=1, keepdims=True)
    table = pd.DataFrame(rng.random((shares.size, 3)), columns=["prices", "demand_instruments0", "demand_instruments1"])
    table = table.assign(market_ids=table.index // products, shares=shares.ravel(), segment=table.index % 3)
    point = fb.BLP(table, linear="1 + prices", nests="segment").evaluate({"rho[segment]": 0.9})._point
    within = table["shares"] / table.groupby(["market_ids", "segment"])["shares"].transform("sum")
    found = point.trial.specification.products.unsort(point.trial.solved.solution.delta_derivatives[0])
    np.testing.assert_allclose(found, -np.log(within), rtol=0, atol=1e-13 / outside)


def shares_from(found, utilities, weights):
    """``utilities`` gives a market's products × agents deviations from delta."""
    shares = pd.Series(np.nan, found.index)
    for market, rows in found.groupby("market_ids"):
        odds = np.exp(rows["delta"].to_numpy()[:, None] + utilities(rows, market))
        shares[rows.index] = odds / (1 + odds.sum(axis=0)) @ weights(market)
    return shares


def test_what_costs_more_than_the_income_cannot_be_bought():
    agents = AGENTS.assign(income=np.where(np.arange(len(AGENTS)) % 5 == 0, 3.7, AGENTS["income"]))
    people = dict(list(agents.groupby("market_ids")))
    found = model(linear=f"1 + x + {INCOME}", random=None, agents=agents).evaluate({f"beta[{INCOME}]": 4})

    def utilities(rows, market):
        left = 1 - rows["prices"].to_numpy()[:, None] / people[market]["income"].to_numpy()
        return np.where(left > 0, 4 * np.log(np.abs(left)), -np.inf)

    shares = shares_from(found.economy.products, utilities, lambda market: people[market]["weights"].to_numpy())
    assert_close(shares, PRODUCTS["shares"], 1e-10)


def test_types_are_a_mixture_of_logits():
    found = model(types=fb.Types(2, "x"), random=None, agents=None).evaluate({"point[x, 2]": 1.5, "mass[2]": np.log(3)})
    shares = shares_from(found.economy.products, lambda rows, _: np.outer(rows["x"], [0, 1.5]), lambda _: [0.25, 0.75])
    assert_close(shares, PRODUCTS["shares"], 1e-10)


def test_demographics_with_a_rule():
    people, params = AGENTS[["market_ids", "weights", "age"]], {"sigma[x]": 0.7, "pi[x, age]": 0.5}
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    crossed = people.merge(pd.DataFrame({"nodes0": nodes, "mass": weights / weights.sum()}), how="cross")
    crossed["weights"] *= crossed["mass"]

    def delta(**agents):
        return model(random="x", interactions={"x": "age"}, **agents).evaluate(params).economy.products["delta"]

    expected = delta(agents=crossed)
    assert_close(delta(agents=people, integration=fb.GaussHermite(9)), expected, 1e-10)
    np.testing.assert_allclose(delta(agents=people, integration=fb.Halton(6000)), expected, atol=0.005)


@pytest.mark.filterwarnings("ignore::fastblp.EconomyWarning", "ignore::fastblp.IdentificationWarning")
def test_two_way_clusters():
    logit = model(random=None, agents=None, instruments="demand_instruments0")
    table = PRODUCTS.assign(pair=PRODUCTS["market_ids"] * 100 + PRODUCTS["clustering_ids"])
    results = results_at(logit._replace(products=table), {})
    first, second, both = (results.with_errors(cluster=c).cov for c in ("market_ids", "clustering_ids", "pair"))
    assert_close(results.with_errors(cluster=["market_ids", "clustering_ids"]).cov, first + second - both)


TRUTHS = {
    "two levels": ({"nests": ["segment", "origin"]}, {"beta[prices]": -2} | RHOS),
    "nests and tastes": ({"nests": "segment", "random": "x"}, {"beta[prices]": -2, "sigma[x]": 1, "rho[segment]": 0.4}),
    "lognormal": (
        {"linear": "1 + x", "random": "prices", "distributions": {"prices": "-lognormal"}},
        {"location[prices]": 0.7, "sigma[prices]": 0.15},
    ),
    "types": ({"types": fb.Types(2, "x")}, {"beta[prices]": -2, "point[x, 2]": -2, "mass[2]": 0.3}),
    "income": (
        {
            "linear": f"1 + x + {INCOME}",
            "agents": pd.DataFrame(
                {"market_ids": np.arange(60).repeat(3), "weights": 1 / 3, "income": [6, 9, 14] * 60}
            ),
        },
        {f"beta[{INCOME}]": 15},
    ),
}


@pytest.mark.parametrize("case", TRUTHS)
def test_recovery_without_start_values(case):
    changes, params = TRUTHS[case]
    simulation = simulated(params, **changes)
    results = fb.BLP(simulation.products, **simulation.specification).optimal_instruments(params).fit()
    truth = simulation.params.copy()
    if case == "types" and results.params["point[x, 2]"] > 0:  # the types may change places
        truth[["beta[x]", "point[x, 2]", "mass[2]"]] = -1, 2, -0.3
    signs = truth.index.str.startswith("sigma")
    assert_recovered(results, truth.where(~signs, np.copysign(truth, results.params)))


def test_a_covariance_restriction_stands_in_for_instruments():
    simulation = simulated({"beta[prices]": -2})
    supply = fb.Supply("1 + x", instruments=[], covariance=0)
    results = fb.BLP(simulation.products, linear="1 + x + prices", instruments=[], supply=supply).fit()
    assert abs(results.params["beta[prices]"] + 2) < 3 * results.std_errors["beta[prices]"] < 1


def test_autocorrelation_is_recovered():
    shocks = np.random.default_rng(1).normal(0, 0.2, (2, 60, 8))
    for period in range(1, 60):
        shocks[:, period] += [[0.7], [0.3]] * shocks[:, period - 1]
    simulation = simulated({"beta[prices]": -2}, columns={"xi": shocks[0].ravel(), "omega": shocks[1].ravel()})
    errors = fb.Autocorrelation("market_ids", cross=True)
    results = fb.BLP(simulation.products, **simulation.specification, autocorrelation=errors).fit()
    phis = pd.Series({"phi[xi]": 0.7, "phi[xi, omega]": 0, "phi[omega, xi]": 0, "phi[omega]": 0.3})
    assert_recovered(results, pd.concat([simulation.params, phis]))
    assert results.std_errors[phis.index].max() < 0.25


def test_both_are_open_to_groups():
    simulation = fb.simulate_discrimination(markets=4)
    supply = fb.Supply("1 + x", instruments=[], covariance_instruments="1")
    changes = {"supply": supply, "autocorrelation": fb.Autocorrelation("market_ids")}
    grouped = fb.DiscriminationBLP(simulation.products, **(simulation.specification | changes))
    params = dict(simulation.params.filter(regex="prices")) | {"phi[xi]": 0.2, "phi[omega]": 0.1}
    assert grouped.evaluate(params).moments.index.str.startswith("covariance").sum() == 4
    assert_exact_derivatives(grouped, params)


def test_a_column_that_is_zero_for_a_group_gives_it_no_moment():
    simulation = fb.simulate_discrimination(markets=4)
    products = simulation.products.assign(
        local=lambda t: (t["group_ids"] > 1) * np.random.default_rng(0).random(len(t))
    )
    changes = {"linear": "1 + x + local + prices", "shared": ["sigma", "beta[local]"]}
    found = fb.DiscriminationBLP(products, **(simulation.specification | changes)).evaluate(simulation.params)
    assert list(found.moments.filter(like="local").index) == [f"demand[local | {group}]" for group in (2, 3, 4)]
