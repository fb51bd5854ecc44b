"""Random inputs for the public kernels."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Market:
    delta: np.ndarray
    characteristics: np.ndarray
    tastes: np.ndarray
    weights: np.ndarray
    alphas: np.ndarray
    firms: np.ndarray

    @property
    def demand(self):
        return self.characteristics, self.tastes, self.weights

    @property
    def pricing(self):
        return *self.demand, self.alphas, self.firms


def market(products, agents, columns=3, *, sigma=0.7, seed=0):
    random = np.random.default_rng([seed, products, agents])
    weights = random.uniform(0.5, 1.5, agents)
    return Market(
        random.normal(-1 - np.log(products), 1, products),
        random.normal(size=(products, columns)),
        sigma * random.normal(size=(agents, columns)),
        weights / weights.sum(),
        -random.uniform(1, 3, agents),
        random.integers(0, 4, products),
    )


def stack(markets):
    """The markets as one, and their offsets."""
    whole = Market(*(np.concatenate([vars(part)[name] for part in markets]) for name in vars(markets[0])))
    return whole, {
        "product_offsets": np.cumsum([0, *(len(part.delta) for part in markets)]),
        "agent_offsets": np.cumsum([0, *(len(part.weights) for part in markets)]),
    }
