"""Simulated tables are estimable; the bootstrap; and the plots."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from operator import methodcaller

import numpy as np
import pandas as pd
import pytest

import fastblp as fb
from tests.economy import markets

ARGUMENTS = {"params": markets.LOGIT | markets.SUPPLY, "linear": "1 + x + prices", "supply": fb.Supply("1 + w")}


def table():
    return markets.primitives(markets=100).filter(regex="^(?!demand_instruments)")


@pytest.fixture(scope="module")
def results():
    simulation = fb.simulate(table(), **ARGUMENTS)
    return fb.BLP(simulation.products, **simulation.specification).fit()


def test_a_simulated_table_is_ready_to_be_estimated(results):
    assert ((results.params - pd.Series(ARGUMENTS["params"])).abs() < 3.5 * results.std_errors).all()


def test_shocks_follow_the_seed_and_their_distribution():
    options = ARGUMENTS | {"xi_scale": 0.5, "omega_scale": 0.1, "shock_correlation": 0.8}
    first, again, other = (fb.simulate(table(), seed=seed, **options).economy.products for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not np.allclose(first["xi"], other["xi"])
    cov = np.cov(first["xi"], first["costs"] - 1 - 0.8 * first["w"])
    np.testing.assert_allclose(cov, [[0.25, 0.04], [0.04, 0.01]], rtol=0.2)


def test_the_simulator_says_what_it_lacks():
    with pytest.raises(fb.SpecificationError, match=r"lacks gamma\[Intercept\]"):
        fb.simulate(table(), **ARGUMENTS | {"params": markets.LOGIT})
    with pytest.raises(fb.DataError, match="need costs"):
        fb.simulate(table().assign(prices=1.0), params=markets.LOGIT, linear="1 + x + prices")


def test_the_bootstrap_follows_the_price_coefficient(results):
    table = results.economy.products
    found = results.bootstrap(lambda economy: economy.own_elasticities().mean(), draws=300)
    factor = (table["prices"] * (1 - table["shares"])).mean()
    np.testing.assert_allclose(found.draws["value"], factor * found.params["beta[prices]"])
    error = factor * results.std_errors["beta[prices]"]
    assert found.std_errors["value"] == pytest.approx(error, rel=0.15)
    np.testing.assert_allclose(
        found.conf_int().iloc[0], factor * results.conf_int().loc["beta[prices]"], atol=0.5 * error
    )
    np.testing.assert_allclose(found.params.corr(), results.cov / np.outer(*[results.std_errors] * 2), atol=0.2)


def test_draws_do_not_depend_on_their_number_or_the_executor(results):
    function = methodcaller("elasticities", 3)
    serial = results.bootstrap(function, draws=6, seed=4)
    assert serial.tidy().loc[("a", "b"), "estimate"] == results.economy.elasticities(3).loc["a", "b"]
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn"))):
        with pool:
            pd.testing.assert_frame_equal(
                results.bootstrap(function, draws=4, seed=4, executor=pool).draws, serial.draws[:4], check_exact=True
            )


def test_failed_draws_are_counted(results):
    limit = results.economy.surplus().mean()
    with pytest.warns(fb.ConvergenceWarning, match=r"\d+ of 20 draws failed"):
        found = results.bootstrap(lambda economy: np.where(economy.surplus().mean() <= limit, 1.0, np.nan), draws=20)
    flatter = found.params["beta[prices]"] > results.params["beta[prices]"]
    assert found.failures.index.tolist() == flatter.index[flatter].tolist()


def test_shares_are_inverted_at_each_draw():
    model, params = markets.cereal_model()
    results = model.fit(start=params, steps=1)

    def largest_gap(economy):
        return (economy.counterfactual(pricing="fixed").products["shares"] - economy.products["shares"]).abs().max()

    assert results.bootstrap(largest_gap, draws=3).draws["value"].max() < 1e-12


def test_plots_show_the_economy():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    economy, axes = markets.evaluated("groups"), figure.subplots(5)
    after = economy.merger(["P", "Q"])
    assert fb.plots.elasticities(economy, 1, group="old", ax=axes[0]) is axes[0]
    np.testing.assert_allclose(axes[0].images[0].get_array().data, economy.elasticities(1, group="old"))
    np.testing.assert_allclose(
        fb.plots.diversion(economy, 1, ax=axes[1]).images[0].get_array().data, economy.diversion(1)
    )
    density, edges, _ = fb.plots.tastes(economy, ax=axes[2]).patches[0].get_data()
    assert (density * np.diff(edges)) @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(-1.2, abs=0.06)
    np.testing.assert_allclose(fb.plots.discounts(economy, ax=axes[3]).lines[-1].get_xdata(), economy.discounts())
    means = fb.plots.price_changes(economy, after, ax=axes[4]).lines[-1].get_xdata()
    np.testing.assert_allclose(means, economy.compare(after, by="firm", total=False)["prices_percent"])
