"""The reference values are from plain NumPy, and from linearmodels and ivmodels where those give them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastblp as fb
from tests.postestimation.panels import panel, with_shares

CARS = "1 + hpwt + air + mpd + space + prices"


@pytest.fixture(scope="module")
def cars():
    return fb.datasets.cars()[0]


def test_the_effective_f_follows_the_errors_and_first_stage_only_the_clusters(cars):
    robust = fb.BLP(cars, linear=CARS).fit()
    plain, clustered = robust.with_errors(covariance="unadjusted"), robust.with_errors(cluster="clustering_ids")
    for results, effective, shown in ((plain, 47.89052, 47.89052), (robust, 48.36032, 47.89052),
                                      (clustered, 23.21615, 23.21615)):  # fmt: skip
        assert_allclose(results.identification().loc["prices"], effective, atol=5e-6, rtol=0)
        assert results.first_stage["prices"] == pytest.approx(shown, abs=5e-6)


def test_the_share_within_a_nest_has_a_row_and_a_conditional_f(cars):
    table = fb.BLP(cars, linear=CARS, nests="region").fit(covariance="unadjusted").identification()
    assert table.index.tolist() == ["prices", "rho[region]"]
    assert_allclose(table, [[47.89052, 26.18054], [30.67126, 20.63822]], rtol=3e-7)


@pytest.mark.parametrize("cluster", [None, "market_ids"])
def test_the_robust_conditional_f_of_a_random_taste_matches_numpy(cars, cluster):
    model = fb.BLP(cars, linear=CARS, random="prices", integration=fb.GaussHermite(7), n_threads=1)
    with warnings.catch_warnings(action="ignore"):  # with 20 clusters, sigma is in doubt
        results = model.fit(steps=1, cluster=cluster)
    sigma = results.params["sigma[prices]"]
    up, down = (model.evaluate({"sigma[prices]": sigma + step}).economy.products["delta"] for step in (1e-6, -1e-6))
    exogenous = np.column_stack([np.ones(len(cars)), cars[["hpwt", "air", "mpd", "space"]]])
    z, slope = np.column_stack([exogenous, cars.filter(like="demand_instruments")]), (up - down).to_numpy()
    others = np.column_stack([exogenous, cars["prices"]])
    fitted = z @ np.linalg.lstsq(z, others)[0]
    net = slope - others @ np.linalg.lstsq(fitted, slope)[0]
    basis = np.linalg.svd(z - fitted @ np.linalg.lstsq(fitted, z)[0], full_matrices=False)[0][:, :7]
    terms = pd.DataFrame(basis * (net - z @ np.linalg.lstsq(z, net)[0])[:, None])
    noise = ((terms if cluster is None else terms.groupby(cars[cluster]).sum()) ** 2).to_numpy().sum()
    found = results.identification().loc["sigma[prices]", "conditional_f"]
    assert found == pytest.approx(np.sum((net @ basis) ** 2) / noise, rel=1e-5)


@pytest.mark.parametrize("groups", [3, 9])
def test_a_product_s_groups_count_as_one_cluster(groups):
    """Clusters are summed instrument by instrument, and the rows of one product by their cross-products."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"market_ids": np.arange(400) // 8, "product_ids": np.arange(400), "firm_ids": np.arange(400) % 3}
    )
    table[["x", "w"]] = rng.random((400, 2))
    table = table.assign(costs=1 + table["w"] + rng.normal(0, 0.1, 400), w2=table["w"] ** 2, xw=table["x"] * table["w"])
    table = table.merge(pd.DataFrame({"group_ids": range(groups), "group_sizes": 1 / groups}), how="cross")
    table = table[(table["group_ids"] == 0) | (rng.random(len(table)) < 0.9)]
    params = {f"beta[prices | {group}]": -2 - group / groups for group in range(groups)} | {
        "beta[Intercept]": 1,
        "beta[x]": 1,
    }
    market = fb.simulate(table, params=params, linear="1 + x + prices")
    model = fb.DiscriminationBLP(market.products, linear="1 + x + prices", instruments="w + w2 + xw")
    with warnings.catch_warnings(action="ignore"):
        plain, clustered = (model.fit(steps=1, cluster=cluster).identification() for cluster in (None, "product_ids"))
    assert len(plain) == groups
    assert_allclose(plain, clustered, rtol=1e-9)


def test_redundant_effects_are_not_counted():
    table = panel(0, 24, 6).assign(
        region=lambda d: d.market_ids % 3, season=lambda d: (d.market_ids + d.product_ids) % 4
    )
    absorbed = ["market_ids", "region:product_ids", "firm_ids", "season"]
    dummies = np.hstack([pd.get_dummies(table.groupby(name.split(":")).ngroup()) for name in absorbed]) * 1.0
    short, long = (np.column_stack([dummies, table[names]]) for names in (["x"], ["x", "z", "z2"]))
    squares = [np.sum((table.prices - m @ np.linalg.lstsq(m, table.prices)[0]) ** 2) for m in (short, long)]
    expected = (squares[0] - squares[1]) / 2 / (squares[1] / (len(table) - np.linalg.matrix_rank(long)))
    model = fb.BLP(table, linear="0 + x + prices", absorb=absorbed, instruments=["z", "z2"])
    with warnings.catch_warnings(action="ignore"):  # that the effects are many
        results = model.fit(covariance="unadjusted")
    assert_allclose([results.first_stage["prices"], results.identification().loc["prices", "f"]], expected)


def test_noise_that_varies_by_market_is_weak_once_errors_are_clustered():
    table, (noise, cost) = panel(3, 30, 50), np.random.default_rng(5).normal(size=(2, 30))
    table = table.assign(z=noise[table.market_ids], prices=4 + 0.5 * cost[table.market_ids] + 0.2 * table.quality)
    table["prices"] += 0.3 * table.z
    results = fb.BLP(with_shares(table, table.quality - table.prices), linear="1 + prices", instruments="z").fit()
    assert results.first_stage["prices"] > 10
    with pytest.warns(fb.IdentificationWarning, match="instruments are weak"):
        clustered = results.with_errors(cluster="market_ids")
    assert "weak" in clustered.summary() and "weak" not in clustered.with_errors(covariance="robust").summary()


def test_terms_that_one_instrument_moves_together_are_weak():
    table, rng = panel(1, 100, 10), np.random.default_rng(9)
    table = table.assign(ads=table.prices + 0.5 * table.quality + 0.3 * rng.normal(size=1000))
    model = fb.BLP(table, linear="1 + x + prices + ads", instruments=["z", "z2"], endogenous=["prices", "ads"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = model.fit()
    assert results.first_stage.min() > 100 and any("conditional F" in str(item.message) for item in caught)


def test_a_random_taste_needs_instruments_of_its_own():
    table, rng = panel(2, 80, 6), np.random.default_rng(4)
    table = table.assign(x=table.x + 1, noise=rng.normal(size=480), square=(table.x + 1) ** 2)
    model = {"linear": "1 + x + prices", "random": "x", "integration": fb.GaussHermite(7), "n_threads": 1}
    truth = {"beta[Intercept]": 1, "beta[x]": 0.5, "beta[prices]": -1, "sigma[x]": 1}
    table = fb.simulate(table.assign(xi=table.quality), params=truth, pricing="fixed", **model).products
    with pytest.warns(fb.IdentificationWarning, match=r"weakly identified.*for sigma\[x\]"):
        weak = fb.BLP(table, instruments=["z", "z2", "noise"], **model).fit()
    assert weak.first_stage["prices"] > 100
    assert fb.BLP(table, instruments=["z", "z2", "square"], **model).fit().identification().min(axis=None) > 25


@pytest.mark.parametrize("effects", [{"absorb": "market_ids:nest"}, {"absorb": "market_ids", "nests": "all"}])
def test_effects_that_absorb_the_nests_shares_are_named(effects):
    table = panel(0, 40, 10).assign(nest=lambda d: d.product_ids % 2, all=1)
    model = fb.BLP(table, linear="0 + x + prices", instruments=["z", "z2"], **{"nests": "nest"} | effects)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit()
    assert any("rho is not identified" in str(item.message) for item in caught)
    assert "not identified" not in model.fit(fixed={model.parameter_names[-1]: 0.2}).summary()


@pytest.mark.parametrize("name", ["prices", "msrp"])
def test_a_weak_instrument_is_told_whatever_price_is_called(name):
    table = fb.datasets.nevo()[0].rename(columns={"prices": name})
    table["noise"] = np.random.default_rng(0).normal(size=len(table))
    with pytest.warns(Warning) as said:
        fb.BLP(table, linear=f"1 + {name}", instruments="noise", columns={"prices": name}).fit()
    assert any("the first-stage F is" in str(warning.message) for warning in said)
