"""The simulated market of D'Haultfoeuille, Durrmeyer and Février."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from fastblp.economy.observed import Observed
from fastblp.economy.simulation import Simulation, simulate
from fastblp.economy.state import Pricing

# Table 1 of the paper, but for group 3's intercept: its reported discounts go with the -1 of its Table 3.
_GROUPS = pd.DataFrame(
    {
        "size": [0.3, 0.3, 0.2, 0.2],
        "Intercept": [-1, -0.5, -1, -0.5],
        "x": [1.5, 2, 2, 2],
        "prices": [-1.5, -2, -2.5, -3],
    },
    index=[1, 2, 3, 4],
)


def simulate_discrimination(
    seed: Any = 0,
    *,
    markets: int = 25,
    products: int = 24,
    firms: int = 4,
    draws: int = 300,
    sigma: float = 0.4,
    noise: float = 0.1,
    observed: Observed = "max",
    pricing: Pricing = "discriminatory",
    n_threads: int | None = None,
) -> Simulation:
    """The Monte Carlo design of "Automobile Prices in Market Equilibrium with Unobserved Price Discrimination".

    Four groups differ in their tastes for a constant, a characteristic ``x`` and price, on which they have a normal
    random coefficient. Costs are ``0.7 + 0.7 x + w1 + w2 + w3`` plus a shock.

    Parameters
    ----------
    seed : int
    markets, products, firms, draws : int
        The counts: products and draws are by market. The draws are evenly spaced quantiles of the normal.
    sigma : float
        The standard deviation of the price coefficient within each group.
    noise : float
        The standard deviation of the shocks to utility and to cost.
    observed, pricing, n_threads
        As in `DiscriminationBLP`. With ``observed="group"``, the group that is seen varies by product.

    Returns
    -------
    Simulation
        Fit it with ``fb.DiscriminationBLP(simulation.products, **simulation.specification)``.
    """
    generator, shape = np.random.default_rng(seed), (markets, products)
    x, shifters = generator.uniform(1, 2, shape), generator.uniform(0, 1, (3, *shape))
    expected_costs = 0.7 + 0.7 * x + shifters.sum(axis=0)
    owners = np.arange(products) * firms // products
    same_firm = (owners[:, None] == owners).astype(float)
    appeal = np.exp(2 * (x - expected_costs))
    instruments = [
        *shifters,
        expected_costs**2,
        x * expected_costs,
        x @ same_firm - x,
        x @ (1 - same_firm),
        appeal @ (1 - same_firm),
    ]
    by_product = {
        "market_ids": np.arange(markets)[:, None],
        "product_ids": np.arange(products),
        "firm_ids": owners,
        "x": x,
        **{f"w{number + 1}": shifter for number, shifter in enumerate(shifters)},
        **{f"demand_instruments{number}": column for number, column in enumerate(instruments)},
        "costs": expected_costs + noise * generator.standard_normal(shape),
    }
    table = pd.DataFrame({name: np.broadcast_to(part, shape).repeat(len(_GROUPS)) for name, part in by_product.items()})
    table.insert(1, "group_ids", np.tile(_GROUPS.index, markets * products))
    table.insert(2, "group_sizes", np.tile(_GROUPS["size"], markets * products))
    table["xi"] = noise * generator.standard_normal(len(table))
    table["pivot"] = table["group_ids"] == generator.choice(_GROUPS.index, markets * products).repeat(len(_GROUPS))
    nodes = [NormalDist().inv_cdf((draw + 0.5) / draws) for draw in range(draws)]
    agents = pd.DataFrame(
        {"market_ids": np.arange(markets).repeat(draws), "weights": 1 / draws, "nodes0": nodes * markets}
    )
    params = {
        f"beta[{term} | {group}]": _GROUPS.at[group, term] for term in _GROUPS.columns[1:] for group in _GROUPS.index
    }
    return simulate(
        table, params=params | {"sigma[prices]": sigma}, linear="1 + x + prices", random="prices", agents=agents,
        observed=observed, pricing=pricing, n_threads=n_threads,
    )  # fmt: skip
