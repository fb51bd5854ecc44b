"""Weights that are not probabilities can give shares that are not."""

import pandas as pd
import pytest

import fastblp as fb

pytestmark = pytest.mark.filterwarnings("error")


def simulate(x, weights, constant=-3):
    """Two agents, of whom the second loves x. In the market 'plain' they are alike."""
    table = pd.DataFrame({"market_ids": ["plain", "odd"], "x": [0, x], "prices": 1.0, "xi": 0.0})
    agents = pd.DataFrame(
        {"market_ids": ["plain", "plain", "odd", "odd"], "nodes0": [0, 1] * 2, "weights": weights * 2}
    )
    params = {"beta[Intercept]": constant, "beta[prices]": -1, "sigma[x]": 1}
    return fb.simulate(table, params=params, linear="1 + prices", random="x", agents=agents, pricing="fixed")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1.5, -0.5], "are negative in markets odd, so.*weights are negative"),
        ([-0.5, 1.5], "sum to over one in markets odd, so.*weights are negative"),
        ([2, 2], "sum to over one in markets odd, so.*divide them by their sum"),
    ],
)
def test_simulations_and_counterfactuals_name_the_markets(weights, message):
    with pytest.warns(fb.EconomyWarning, match=message) as caught:
        simulation = simulate(10, weights)
    assert simulation.economy.notes == [str(caught[0].message)]
    assert simulation.products["shares"].between(0, 1).tolist() == [True, False]

    sound = simulate(0, weights).economy
    with pytest.warns(fb.EconomyWarning, match=message):
        sound.counterfactual(sound.products.assign(x=[0, 10]), pricing="fixed")


def test_an_outside_share_lost_in_rounding_is_no_such_fault():
    assert simulate(0, [0.5, 0.5 + 1e-15], constant=100).economy.notes == []
