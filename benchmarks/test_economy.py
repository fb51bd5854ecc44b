"""A merger in all 94 cereal markets, and all elasticity matrices, here and in PyBLP on one thread.

Each round starts from an economy that knows its costs, as PyBLP is given them, and that has kept no matrix.
"""

import pytest

from tests.economy import markets

pytestmark = pytest.mark.filterwarnings("ignore::fastblp.EconomyWarning", "ignore:::pyblp")


def fresh():
    economy = markets.cereal()
    economy.costs()
    return (economy,), {}


@pytest.fixture(scope="module")
def peer():
    return markets.cereal_peer()


@pytest.mark.benchmark(group="merger")
def test_merger(benchmark):
    """With the shares, and the checks of second-order conditions, costs and price coefficients."""
    after = benchmark.pedantic(lambda economy: economy.merger([1, 2]), setup=fresh, rounds=50)
    assert after.conditions()["optimal"].all()


@pytest.mark.benchmark(group="merger")
def test_merger_pyblp(benchmark, peer):
    firms, costs = markets.cereal().products["firm_ids"].replace(2, 1).to_numpy(), peer.compute_costs()
    shares = benchmark.pedantic(lambda: peer.compute_shares(peer.compute_prices(firm_ids=firms, costs=costs)), rounds=5)
    assert shares.ravel() == pytest.approx(markets.cereal().merger([1, 2]).products["shares"].to_numpy(), rel=1e-7)


@pytest.mark.benchmark(group="elasticities")
def test_elasticities(benchmark):
    assert len(benchmark.pedantic(lambda economy: economy.elasticities(), setup=fresh, rounds=50)) == 94


@pytest.mark.benchmark(group="elasticities")
def test_elasticities_pyblp(benchmark, peer):
    assert benchmark.pedantic(peer.compute_elasticities, rounds=5).shape == (94 * 24, 24)


@pytest.mark.benchmark(group="elasticities")
def test_elasticities_each_as_a_dataframe(benchmark):
    """PyBLP's matrices have no labels. Making 94 DataFrames takes longer than computing their numbers."""
    assert len(benchmark.pedantic(lambda economy: dict(economy.elasticities()), setup=fresh, rounds=50)) == 94
