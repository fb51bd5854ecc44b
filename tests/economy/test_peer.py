"""The same numbers as PyBLP's, at the same parameters."""

import numpy as np
import pytest

from tests.economy import markets

pyblp = pytest.importorskip("pyblp")
pytestmark = pytest.mark.filterwarnings("ignore::fastblp.EconomyWarning", "ignore:::pyblp")


@pytest.fixture(scope="module", params=["cereal", "cars"])
def pair(request):
    return getattr(markets, request.param)(), getattr(markets, f"{request.param}_peer")()


def same(ours, theirs):
    np.testing.assert_allclose(np.ravel(ours), np.ravel(theirs), rtol=1e-7, atol=1e-10)


def test_matrices(pair):
    economy, peer = pair
    ids, other = peer.problem.unique_market_ids, "sugar" if "sugar" in economy.products else "hpwt"
    for market in ids[:: len(ids) // 3]:
        same(economy.elasticities(market), peer.compute_elasticities(market_id=market))
        same(economy.elasticities(market, variable=other), peer.compute_elasticities(other, market_id=market))
        same(economy.diversion(market), peer.compute_diversion_ratios(market_id=market))
    same(economy.diversion(ids[0], removal=True), peer.compute_long_run_diversion_ratios(market_id=ids[0]))
    same(economy.passthrough(ids[0]), peer.compute_passthrough(market_id=ids[0]))
    same(economy.probabilities(ids[1]).T, peer.compute_probabilities(market_id=ids[1]))
    theirs = peer.compute_elasticities()
    ours = economy.elasticities()
    same(
        np.concatenate([np.ravel(ours[market]) for market in economy.products["market_ids"].unique()]),
        theirs[~np.isnan(theirs)],
    )
    same(economy.own_elasticities(), peer.extract_diagonals(theirs))


def test_costs_and_surplus(pair):
    economy, peer = pair
    costs = peer.compute_costs()
    same(economy.products["costs"], costs)
    same(economy.markups(relative=True), peer.compute_markups(costs=costs))
    same(economy.profits(), peer.compute_profits(costs=costs))
    same(economy.hhi(), peer.compute_hhi())
    same(economy.surplus(), peer.compute_consumer_surpluses())
    same(economy.products["xi"], peer.xi)


def test_merger(pair):
    economy, peer = pair
    firms = [1, 2] if "sugar" in economy.products else [18, 19]
    after = economy.merger(firms)
    prices = peer.compute_prices(firm_ids=after.products["firm_ids"].to_numpy(), costs=peer.compute_costs())
    same(after.products["prices"], prices)
    same(after.products["shares"], peer.compute_shares(prices))
    same(after.surplus(), peer.compute_consumer_surpluses(prices))
    assert after.conditions()["optimal"].all()
