"""Objective, estimates, gradient and standard errors against PyBLP's, feature by feature."""

import numpy as np
import pytest

import fastblp as fb
from tests.parity.markets import (
    assert_close,
    assert_exact_derivatives,
    assert_same,
    peer,
    peer_at,
    peer_errors,
    results_at,
    tables,
)

# The data come from no model, so the verdicts on a fit are beside the point.
pytestmark = pytest.mark.filterwarnings("ignore::fastblp.EconomyWarning", "ignore::fastblp.IdentificationWarning")

PRODUCTS, AGENTS = tables()
LINEAR, RANDOM, COSTS = "1 + x + prices", "0 + x + prices", "1 + x + w"
SIGMA, SIGMAS = np.diag([0.7, 0.2]), {"sigma[x]": 0.7, "sigma[prices]": 0.2}
BETA, PRICE = [np.nan, np.nan, -2], {"beta[prices]": -2}


def ours(products=PRODUCTS, **changes):
    return fb.BLP(products, **({"linear": LINEAR, "random": RANDOM, "agents": AGENTS} | changes))


def theirs(*formulas, products=PRODUCTS, agents=AGENTS, demographics=None, problem=None, **options):
    pyblp = peer()
    formulas = [pyblp.Formulation(f) if isinstance(f, str) else f for f in formulas or (LINEAR, RANDOM)]
    agents = agents if len(formulas) > 1 and formulas[1] is not None else None
    demographics = demographics and pyblp.Formulation(demographics)
    return peer_at(pyblp.Problem(formulas, products, demographics, agents, **(problem or {})), **options)


ERRORS = {
    "robust": ({}, {}),
    "unadjusted": ({"covariance": "unadjusted"}, {"se_type": "unadjusted"}),
    "clustered": ({"cluster": "clustering_ids"}, {"se_type": "clustered"}),
}


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("supply", [False, True])
def test_errors(kind, supply):
    options, peer_options = ERRORS[kind]
    if supply:
        found = theirs(LINEAR, RANDOM, COSTS, sigma=SIGMA, beta=BETA, **peer_options)
        assert_same(ours(supply=fb.Supply(COSTS)), SIGMAS | PRICE, found, **options)
    else:
        assert_same(ours(), SIGMAS, theirs(sigma=SIGMA, **peer_options), **options)


@pytest.mark.parametrize("kind", ERRORS)
def test_two_steps(kind):
    options, peer_options = ERRORS[kind]
    found = theirs(LINEAR, method="2s", W_type=kind, **peer_options)
    results = ours(random=None, agents=None).fit(**options)
    assert_close(results.params, found.beta)
    assert_close(results.std_errors, peer_errors(found))
    assert_close(results.hansen().statistic, found.run_hansen_test())


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("by_nest", [False, True])
@pytest.mark.parametrize("supply", [False, True])
def test_nests(random, by_nest, supply):
    rhos = {"rho[segment, 0]": 0.3, "rho[segment, 1]": 0.6} if by_nest else {"rho[segment]": 0.4}
    model = ours(
        random=RANDOM if random else None,
        nests="segment",
        rho_by_nest=by_nest,
        supply=fb.Supply(COSTS) if supply else None,
    )
    found = theirs(
        LINEAR,
        RANDOM if random else None,
        COSTS if supply else None,
        products=PRODUCTS.assign(nesting_ids=PRODUCTS["segment"]),
        sigma=SIGMA if random else None,
        rho=list(rhos.values()),
        beta=BETA if supply else None,
    )
    assert_same(model, (SIGMAS if random else {}) | rhos | (PRICE if supply else {}), found)


def test_correlated_tastes_and_demographics():
    model = ours(correlated=True, interactions={"x": "age", "prices": "log(income) + age"}, supply=fb.Supply(COSTS))
    params = {"sigma[x]": 0.7, "sigma[prices, x]": -0.1, "sigma[prices]": 0.2}
    params |= {"pi[x, age]": 0.3, "pi[prices, log(income)]": 0.1, "pi[prices, age]": -0.1}
    sigma, pi = [[0.7, 0], [-0.1, 0.2]], [[0, 0.3], [0.1, -0.1]]
    found = theirs(LINEAR, RANDOM, COSTS, demographics="0 + log(income) + age", sigma=sigma, pi=pi, beta=BETA)
    assert_same(model, params | PRICE, found)

    results = results_at(model, params | PRICE)
    lower, covariance = np.tril_indices(2), results.taste_covariance()
    assert_close(covariance["estimate"], found.sigma_squared[lower])
    assert_close(covariance["std_error"], found.sigma_squared_se[lower])
    order = [*params, *PRICE, *(name for name in model.parameter_names if name not in params | PRICE)]
    assert_close(results.sensitivity().loc[order], found.parameter_sensitivity)


def test_lognormal_and_logit_tastes():
    model = ours(
        linear="1 + y",
        distributions={"x": "logit", "prices": "-lognormal"},
        interactions={"prices": "age"},
        supply=fb.Supply(COSTS, log=True),
    )
    params = SIGMAS | {"location[x]": 0.4, "location[prices]": 0.6, "pi[prices, age]": 0.1}
    problem = {"rc_types": ["logit", "log"], "costs_type": "log"}
    formulas = "1 + y", "0 + x + I(-prices)", COSTS
    found = theirs(*formulas, demographics="1 + age", problem=problem, sigma=SIGMA, pi=[[0.4, 0], [0.6, 0.1]])
    assert_same(model, params, found)


def test_price_in_logs_and_interactions():
    linear = "1 + x + log(prices) + prices:y"
    found = theirs(linear, RANDOM, COSTS, sigma=SIGMA, beta=[np.nan, np.nan, -7, -0.3])
    params = SIGMAS | {"beta[log(prices)]": -7, "beta[prices:y]": -0.3}
    assert_same(ours(linear=linear, supply=fb.Supply(COSTS)), params, found)


@pytest.mark.parametrize("prefix", ["distance", "availability"])
def test_columns_by_product(prefix):
    numbers = np.random.default_rng(0).choice([0, 0.5, 1, 1, 1], (10, len(AGENTS)))
    agents = AGENTS.assign(**{f"{prefix}{j}": row for j, row in enumerate(numbers)})
    paired = prefix == "distance"
    model = ours(agents=agents, interactions={"x": "distance"} if paired else None, supply=fb.Supply(COSTS))
    options = {"demographics": "0 + distance", "pi": [[-0.5], [0]]} if paired else {}
    found = theirs(LINEAR, RANDOM, COSTS, agents=agents, sigma=SIGMA, beta=BETA, **options)
    assert_same(model, SIGMAS | ({"pi[x, distance]": -0.5} if paired else {}) | PRICE, found)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("costs", [COSTS, "1 + w + log(shares)"])
def test_costs_with_a_floor(log, costs):
    problem = {"costs_type": "log" if log else "linear"}
    found = theirs(LINEAR, RANDOM, costs, problem=problem, sigma=SIGMA, beta=BETA, costs_bounds=(2.7, None))
    assert 0 < found.clipped_costs.mean() < 0.5
    assert_same(ours(supply=fb.Supply(costs, log=log, min_cost=2.7)), SIGMAS | PRICE, found)


def one_way(firm, other):
    return 1.0 if firm == other else 0.5 * (firm < other)


@pytest.mark.parametrize(
    ("conduct", "kappa"),
    [("monopoly", "monopoly"), ("single", "single"), (0.3, lambda f, g: 1 if f == g else 0.3), (one_way, one_way)],
)
def test_conduct(conduct, kappa):
    products = dict(PRODUCTS) | {"ownership": peer().build_ownership(PRODUCTS, kappa)}
    found = theirs(LINEAR, RANDOM, COSTS, products=products, sigma=SIGMA, beta=BETA)
    assert_same(ours(supply=fb.Supply(COSTS), conduct=conduct), SIGMAS | PRICE, found)


def test_several_absorbed_effects():
    pyblp = peer()
    linear = pyblp.Formulation("0 + x + prices", absorb="C(product_ids) + C(market_ids)", absorb_method="dummy")
    costs = pyblp.Formulation("0 + w", absorb="C(firm_ids):C(city)")
    model = ours(
        linear="x + prices", absorb=["product_ids", "market_ids"], supply=fb.Supply("w", absorb="firm_ids:city")
    )
    assert_same(model, SIGMAS | PRICE, theirs(linear, RANDOM, costs, sigma=SIGMA, beta=BETA[1:]))


def test_a_quadrature():
    found = theirs(agents=None, problem={"integration": peer().Integration("product", 4)}, sigma=SIGMA)
    assert_same(ours(agents=None, integration=fb.GaussHermite(4)), SIGMAS, found)


def test_covariance_restrictions():
    products = PRODUCTS.assign(covariance_instruments0=1.0, covariance_instruments1=PRODUCTS["y"])
    model = ours(products, supply=fb.Supply(COSTS, covariance=0.1))
    found = theirs(LINEAR, RANDOM, COSTS, products=products, sigma=SIGMA, beta=BETA, covariance_moments_mean=0.1)
    assert_same(model, SIGMAS | PRICE, found, errors=False)
    assert_exact_derivatives(model, SIGMAS | PRICE)

    # With every parameter searched over, PyBLP's Jacobian has the linear parameters' part in these moments.
    params = (
        SIGMAS
        | {"beta[Intercept]": 4, "beta[x]": 0.1}
        | PRICE
        | {"gamma[Intercept]": 2, "gamma[x]": 0.1, "gamma[w]": 1}
    )
    linear = {"beta": [4, 0.1, -2], "gamma": [2, 0.1, 1], "covariance_moments_mean": 0.1}
    for options, peer_options in ERRORS.values():
        found = theirs(LINEAR, RANDOM, COSTS, products=products, sigma=SIGMA, **linear, **peer_options)
        assert_same(model, params, found, **options)


def with_lags(products):
    rows = {key: row for row, key in enumerate(zip(products["market_ids"], products["product_ids"], strict=True))}
    return products.assign(lag_indices=[rows.get((t - 2, j), row) for (t, j), row in rows.items()])


@pytest.mark.parametrize("kind", ["innovations", "differenced_innovations"])
@pytest.mark.parametrize("sides", ["demand", "both", "cross"])
def test_autocorrelation(kind, sides):
    products, supply = with_lags(PRODUCTS), None if sides == "demand" else fb.Supply("0 + x + w")
    phis = {"phi[xi]": 0.6, "phi[xi, omega]": 0.1, "phi[omega, xi]": -0.2, "phi[omega]": 0.3}
    names = {"demand": ["phi[xi]"], "both": ["phi[xi]", "phi[omega]"], "cross": list(phis)}[sides]
    phi = 0.6 if supply is None else np.reshape([value * (name in names) for name, value in phis.items()], (2, 2))
    options = {"beta": BETA[1:], "supply_moment_types": kind} if supply else {}
    formulas = "0 + x + prices", RANDOM, supply and supply.formula
    found = theirs(*formulas, products=products, sigma=SIGMA, phi=phi, demand_moment_types=kind, **options)
    params = SIGMAS | {name: phis[name] for name in names} | (PRICE if supply else {})
    for lags in ({}, {"time": "period", "within": "city"}):
        errors = fb.Autocorrelation(**lags, demand=kind, supply=kind, lagged=[], cross=sides == "cross")
        assert_same(ours(products, linear=formulas[0], supply=supply, autocorrelation=errors), params, found)


def test_stacked_kinds_of_moments():
    names = [f"demand_instruments{k}" for k in range(16)]
    kinds = {"differenced_innovations": names[:10], "levels": [*names[10:], "Intercept", "x"]}
    counts = [(kind, len(listed)) for kind, listed in kinds.items()]
    found = theirs(products=with_lags(PRODUCTS), sigma=SIGMA, phi=0.6, demand_moment_types=counts)
    model = ours(autocorrelation=fb.Autocorrelation("period", within="city", demand=kinds, lagged=[]))
    assert_same(model, SIGMAS | {"phi[xi]": 0.6}, found)


@pytest.mark.parametrize("case", ["demand", "absorbed", "nests", "supply", "log"])
def test_optimal_instruments(case):
    pyblp, supplied = peer(), case in ("supply", "log")
    changes = {"absorbed": {"absorb": "product_ids", "linear": "x + prices"}, "nests": {"nests": "segment"}}.get(
        case, {}
    )
    model = ours(**changes, supply=fb.Supply(COSTS, log=case == "log") if supplied else None)
    params = SIGMAS | ({"rho[segment]": 0.4} if case == "nests" else {}) | (PRICE if supplied else {})
    start = {"sigma": SIGMA, "rho": 0.4 if case == "nests" else None, "beta": BETA if supplied else None}
    found = theirs(
        pyblp.Formulation("0 + x + prices", absorb="C(product_ids)") if case == "absorbed" else LINEAR,
        RANDOM,
        COSTS if supplied else None,
        products=PRODUCTS.assign(nesting_ids=PRODUCTS["segment"]) if case == "nests" else PRODUCTS,
        problem={"costs_type": "log" if case == "log" else "linear"},
        **start,
    )
    optimal = peer_at(found.compute_optimal_instruments().to_problem(), **start)
    assert_same(model.optimal_instruments(params), params, optimal)


def test_wald_lm_and_distance_statistics():
    model = ours(linear="1 + x + y + prices", random=None, agents=None)
    results, found = model.fit(), theirs("1 + x + y + prices", method="2s")
    tested = np.eye(4)[1:3]
    assert_close(results.wald({"beta[x]": 0, "beta[y]": 0}).statistic, found.run_wald_test(tested @ found.beta, tested))

    # In a linear model under one efficient weighting matrix, the three tests are the same.
    restricted = model.fit(fixed={"beta[x]": 0, "beta[y]": 0}, weighting=results.weighting_matrix, steps=1)
    peer_restricted = theirs("1 + x + y + prices", beta=[np.nan, 0, 0, np.nan], W=found.W)
    assert_close(results.distance_test(restricted).statistic, peer_restricted.run_distance_test(found))
    restricted = model.fit(fixed={"beta[x]": 0, "beta[y]": 0})
    free = model.fit(weighting=restricted.weighting_matrix, steps=1)
    assert_close(restricted.lm_test().statistic, restricted.objective - free.objective)
