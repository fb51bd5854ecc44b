"""Costs and taxes that differ between groups."""

import numpy as np
import pandas as pd
import pytest

import fastblp as fb
from tests.models.discrimination_markets import LOGIT, SLOPES, build, check_jacobian, primitives

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")
PLAIN = {"linear": "1 + x + prices", "n_threads": 1}


def dearer_group(noise=0.1):
    table = primitives(noise).assign(b=lambda rows: 1.0 * (rows["group_ids"] == "b"))
    return fb.simulate(table.assign(costs=table["costs"] + 0.3 * table["b"]), params=LOGIT, **PLAIN)


def test_a_known_gap_is_the_same_as_a_column_a_dict_or_a_fixed_coefficient():
    simulation = dearer_group(0.0)
    table = simulation.products.assign(gap=lambda rows: 0.3 * rows["b"])
    ways = [
        ({"cost_gaps": "gap"}, None),
        ({"cost_gaps": {"b": 0.3}}, None),
        ({"cost_differences": "b"}, {"lambda[b]": 0.3}),
    ]
    for arguments, fixed in ways:
        economy = fb.DiscriminationBLP(table, **PLAIN, **arguments).fit(fixed=fixed, steps=1).economy
        np.testing.assert_allclose(economy.discounts(), simulation.economy.discounts(), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The standard errors are too small, because 112 observations")
def test_a_constant_gap_is_estimated_only_with_a_price_moment():
    simulation = dearer_group()
    with pytest.raises(fb.SpecificationError, match=r"lambda\[b\] is constant over products"):
        fb.DiscriminationBLP(simulation.products, **PLAIN, cost_differences="b").fit()
    moment = fb.PriceMoment("discounts", group="c", value=simulation.economy.discounts()["c"], std_error=0.05)
    results = fb.DiscriminationBLP(simulation.products, **PLAIN, cost_differences="b", micro=[moment]).fit()
    assert abs(results.params["lambda[b]"] - 0.3) < 3 * results.std_errors["lambda[b]"] < 0.1


def test_a_shifter_is_its_own_instrument_unless_it_is_one_already():
    model = build("cost differences", 0.1)[1]
    listed = [f"demand_instruments{k}" for k in range(8)]
    given, added = model.fit(), model._replace(instruments=listed).fit()
    np.testing.assert_allclose(added.params, given.params, rtol=1e-6)
    np.testing.assert_allclose(added.std_errors, given.std_errors, rtol=1e-5)
    spanned = model._replace(instruments=" + ".join([*listed, "I(2 * distance + 1)"]))
    endogenous = model._replace(instruments=listed, endogenous=["prices", "distance"])
    counts = [len(other.evaluate(given.params).moments) for other in (spanned, endogenous)]
    assert counts == [len(given.moments), len(given.moments) - 3]


@pytest.mark.parametrize("name", ["cost differences with supply", "taxes"])
@pytest.mark.filterwarnings("ignore:The standard errors are too small")  # 112 observations
def test_files_from_before_taxes_and_shifters_counted_load_as_they_were(name, tmp_path):
    model = build(name, 0.1)[1]
    older = model._with_older_moments().fit()
    older.save(tmp_path / "older.json")
    loaded = model.load(tmp_path / "older.json")
    pd.testing.assert_series_equal(loaded.params, older.params)
    pd.testing.assert_frame_equal(loaded.economy.products, older.economy.products)
    assert "A new fit has them" in " ".join(str(loaded).split())
    assert not np.allclose(model.fit().params, older.params)


@pytest.mark.parametrize("name", ["taxes", "taxes, function", "taxes, uniform with supply", "several groups' prices"])
def test_the_economy_of_a_taxed_fit_is_an_equilibrium(name):
    simulation, model, params = build(name, 0.1)
    economy = model.evaluate(params).economy
    assert economy.conditions()["first_order"].max() < 1e-9
    np.testing.assert_allclose(economy.counterfactual().products["prices"], economy.products["prices"], rtol=1e-9)
    if name != "several groups' prices":
        np.testing.assert_allclose(economy.discounts(), simulation.economy.discounts(), atol=1e-7)


@pytest.mark.parametrize("name", ["taxes", "taxes, function", "several groups' prices"])
def test_the_diagnostics_of_the_loop_follow_taxes(name):
    _, model, params = build(name, 0.1)
    loop = fb.PriceLoop(model, params)
    assert loop.path()["max"].iloc[-1] < 1e-9
    markets = model.evaluate(params).economy.products.groupby("market_ids").cumcount()
    slopes = [abs(loop.step(loop.prices + 1e-6 * (markets == place)) - loop.prices) / 1e-6 for place in range(24)]
    assert loop.lipschitz() == pytest.approx(sum(slopes).max(), rel=1e-3)


def test_seen_prices_stay_as_they_are_at_any_parameters():
    _, model, params = build("several groups' prices", 0.1)
    seen = model._arguments["products"].series("prices").dropna()
    assert len(seen) > 150
    np.testing.assert_allclose(model.evaluate(1.2 * params).economy.products["prices"][seen.index], seen, rtol=1e-14)


def test_the_test_and_optimal_instruments_allow_for_taxes():
    _, model, params = build("taxes", 0.02)
    results = model.fit()
    test = results.test_discrimination()
    assert abs(test.kappa - 1) < 3 * test.std_error_discrimination < 0.5
    optimal = results.optimal_instruments().fit(start=results)
    assert (abs(optimal.params - params) < 4 * optimal.std_errors).all()


@pytest.mark.parametrize("change", [{"taxes": -0.3}, {"tax_rates": -0.1}, {"tax_rates": 0.2}])
def test_what_the_state_gives_or_takes_is_no_discount(change):
    economy = build("logit", 0.1)[0].economy
    table = economy.products
    after = economy.counterfactual(
        table.assign(**{name: size * (table["group_ids"] == "c") for name, size in change.items()})
    )
    rows = after.products
    listed = rows.groupby(["market_ids", "product_ids"])["seller_prices"].transform("max")
    np.testing.assert_allclose(rows["discounts"], 100 * (1 - rows["seller_prices"] / listed), atol=1e-10)
    np.testing.assert_allclose(after.discounts("equal"), rows.groupby("group_ids")["discounts"].mean())


def test_fitted_prices_are_quoted_with_their_rates_unless_the_table_says_otherwise():
    simulation = fb.simulate(
        primitives(0.1).assign(tax_rates=lambda rows: 0.2 * (rows["group_ids"] == "b")), params=LOGIT, **PLAIN
    )
    for table, price in (
        (simulation.products, "prices"),
        (simulation.products.assign(quoted_tax_rates=0), "seller_prices"),
    ):
        rows = fb.DiscriminationBLP(table, **PLAIN).evaluate(SLOPES).economy.products
        listed = rows.groupby(["market_ids", "product_ids"])[price].transform("max")
        np.testing.assert_allclose(rows["discounts"], 100 * (1 - rows[price] / listed), atol=1e-10)


def test_plain_blp_takes_taxes_out_of_the_cost_equation():
    table = primitives(0.0, markets=10).query("group_ids == 'a'").drop(columns=["group_ids", "group_sizes"])
    table = table.assign(tax_rates=0.3 * table["distance"], taxes=0.2 * table["segment"])
    truth = {"beta[Intercept]": -1, "beta[x]": 2, "beta[prices]": -2, "sigma[prices]": 0.3}
    common = PLAIN | {"random": "prices", "integration": fb.GaussHermite(5)}
    model = fb.BLP(fb.simulate(table, params=truth, **common).products, **common, supply=fb.Supply("1 + x + w0 + w1"))
    params = model.evaluate(truth).params
    np.testing.assert_allclose(params.filter(like="gamma"), [0.7, 0.5, 1, 1], atol=1e-9)
    check_jacobian(model, 1.05 * params)


def test_latent_groups_take_gaps_and_taxes():
    table = primitives(0.1).assign(tax_rates=lambda rows: 0.2 * rows["w0"]).drop(columns="xi")
    table["costs"] += 0.2 * (table["group_ids"] == "c")
    simulation = fb.simulate(table, params=LOGIT, **PLAIN, latent=True, observed="average")
    model = fb.LatentGroupsBLP(simulation.products, **simulation.specification, cost_gaps={"c": 0.2})
    np.testing.assert_allclose(model.evaluate(LOGIT).economy.discounts(), simulation.economy.discounts(), atol=1e-8)
    check_jacobian(model, 1.05 * simulation.params)
