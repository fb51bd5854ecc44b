"""Discounts under other costs, conduct and market sizes, against fits that a user would make."""

import numpy as np
import pytest

import fastblp as fb
from tests.models.discrimination_markets import build

# The other assumptions are false, and the fits that are made by hand under them may say so.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Hansen's test rejects the model",
    "ignore:The instruments are weak",
    "ignore:The standard errors are too small",
)


def refitted(model, results, **changes):
    return model._replace(**changes).fit(start=results, steps=1, weighting=results.weighting_matrix).economy


@pytest.mark.parametrize("name", ["logit", "average", "group", "taxes and gaps with supply", "rebate"])
def test_each_figure_is_that_of_another_fit(name):
    _, model, _ = build(name, 0.05)
    results, products = model.fit(), model._arguments["products"].to_frame()
    table, before = results.discount_sensitivity(conduct=0.3, market_size=3), results.economy.discounts()
    np.testing.assert_allclose(table["discount"], before)
    others = {"conduct": {"conduct": 0.3}, "market_size": {"products": products.assign(shares=products["shares"] / 3)}}
    for column, changes in others.items():
        np.testing.assert_allclose(table[column], refitted(model, results, **changes).discounts() - before, atol=1e-3)

    def with_gap(gap):
        gaps = products.get("gap", 0) + gap * (products["group_ids"] == "c")
        return refitted(model, results, products=products.assign(gap=gaps), cost_gaps="gap")

    assert table.at["c", "cost_gap"] == pytest.approx((with_gap(0.02).discounts() - before)["c"] / 0.02, rel=0.05)
    erased = with_gap(table.at["c", "erasing_gap"])
    if name in ("average", "group"):
        assert erased.discounts()["c"] == pytest.approx(0, abs=0.03)
    elif "taxes" not in name:
        wide = erased.products.pivot(index=["market_ids", "product_ids"], columns="group_ids")
        ratios = wide["prices"]["c"] / wide["prices"][["a", "b"]].max(axis=1)
        assert np.average(ratios, weights=wide["shares"]["c"]) == pytest.approx(1, abs=0.003)
        assert table.at["a", "erasing_gap"] == 0


def test_latent_groups_with_quantities_under_other_names():
    simulation = fb.simulate_latent_groups(markets=30, noise=0.01, n_threads=1)
    products = simulation.products.assign(people=1e5, sold=1e5 * simulation.products["shares"]).drop(columns="shares")
    columns = {"market_sizes": "people", "quantities": "sold"}
    model = fb.LatentGroupsBLP(products, **simulation.specification, columns=columns, n_threads=1)
    results = model.fit(start=simulation.params, weighting="continuous")
    table = results.discount_sensitivity(conduct=0.05, market_size=1.05)
    larger = model._replace(products=products.assign(people=1.05e5)).fit(start=results, weighting="continuous")
    np.testing.assert_allclose(table["discount"] + table["market_size"], larger.economy.discounts(), atol=1e-3)


def test_what_has_no_answer_is_missing_with_its_reason():
    results = build("logit", 0.05)[1].fit()
    with pytest.warns(fb.EconomyWarning, match="market_size=0.01 there is no answer.*shares sum to one or more"):
        table = results.discount_sensitivity(conduct=0.1, market_size=0.01)
    assert table["market_size"].isna().all() and table.drop(columns="market_size").notna().all(axis=None)
    for options in ({"market_size": 0}, {"conduct": "cartel"}):
        with pytest.raises(fb.SpecificationError, match="must be"):
            results.discount_sensitivity(**options)
    with pytest.raises(fb.SpecificationError, match="recovers the groups' prices"):
        build("uniform", 0.05)[1].fit().discount_sensitivity()
