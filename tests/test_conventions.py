"""What holds across estimators, simulators and bootstraps."""

import pytest

import fastblp as fb


@pytest.fixture(scope="module")
def lines():
    market = fb.simulate_product_lines(versions=15)
    return market, fb.ProductLine(market.versions, quality="power + comfort + economy", market_size=1e6).fit()


@pytest.fixture(scope="module")
def calls(lines):
    model = fb.BLP(fb.datasets.nevo()[0], linear="0 + prices", absorb="product_ids")
    logit, averages = model.fit(), fb.AveragePriceCorrection(fb.simulate_seller().sales).fit()
    bootstraps = [lambda **options: logit.bootstrap(repr, **options), lines[1].bootstrap, averages.bootstrap]
    return bootstraps, [model.fit, logit.optimal_instruments, fb.simulate_seller, fb.simulate_product_lines]


@pytest.mark.parametrize("bad", [-1, 1.5, "1", True])
def test_bad_seeds_and_counts_are_refused_in_the_same_words(calls, bad):
    bootstraps, others = calls
    for call in bootstraps + others:
        with pytest.raises(fb.SpecificationError, match="seed must be a whole number of at least 0"):
            call(seed=bad)
    for call in bootstraps:
        with pytest.raises(fb.SpecificationError, match="draws must be a whole number of at least 2"):
            call(draws=bad)


def test_simulations_give_the_truth_under_the_estimators_names(lines):
    market, results = lines
    assert results.params[market.params.index].tolist() == pytest.approx(market.params.tolist(), rel=0.01)
    study = fb.monte_carlo(
        fb.simulate_seller, lambda seller: fb.AveragePriceCorrection(seller.sales).fit(), replications=2
    )
    assert study.table.loc["curvature", ["truth", "mean"]].tolist() == pytest.approx([0.5, 0.5], rel=0.03)


def test_a_seed_in_place_of_the_lines_is_refused():
    with pytest.raises(fb.SpecificationError, match="lines must be"):
        fb.monte_carlo(fb.simulate_product_lines, repr, replications=1)
