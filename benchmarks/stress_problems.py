"""Seeded random problems for the four BLP estimators, from easy to extreme."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import fastblp as fb

ESTIMATORS = ("BLP", "DiscriminationBLP", "LatentGroupsBLP", "FlexibleBLP")
LEVELS = ("easy", "hard", "extreme")
INSTRUMENTS = ["w", "v", "ww", "xx", "xw", "rival_x", "rival_w", "nest_x"]
#: What is drawn from at each level. The constant sets the outside share: from about 1e-7 at 16 to 0.99999 at -10.
RANGES: dict[str, tuple[list[Any], ...]] = {
    "markets": ([10, 20], [5, 10, 20], [1, 3, 12]),
    "products": ([5, 8], [3, 6, 12], [2, 8, 30]),
    "constant": ([0, 1], [-3, 1, 5], [-10, 1, 8, 16]),
    "sigma": ([0.5, 1], [0, 2, 4], [0, 3, 10, 30]),
    "rho": ([0.3], [0.05, 0.8], [0.9, 0.98]),
    "shocks": ([0.05, 0.1], [0.1, 0.3], [0.001, 0.1, 1]),
    "unit": ([1], [1e-2, 1, 1e2], [1e-4, 1, 1e5]),
    "conduct": (["bertrand"], ["bertrand", "single", 0.5], ["bertrand", "monopoly", 0.9]),
}


@dataclass
class Problem:
    estimator: str
    level: str
    products: pd.DataFrame
    arguments: dict[str, Any]
    options: dict[str, Any]


def draw(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    estimator, level = ESTIMATORS[seed % 4], seed // 4 % 3

    def pick(choices: list[Any]) -> Any:
        return choices[rng.integers(len(choices))]

    drawn = {name: pick(choices[level]) for name, choices in RANGES.items()}
    if rng.random() < 0.95:  # the rest may have fewer rows than instruments
        drawn["products"] = max(drawn["products"], 48 // drawn["markets"])
    unit, sigma = drawn["unit"], drawn["sigma"]
    latent, flexible = estimator == "LatentGroupsBLP", estimator == "FlexibleBLP"
    small = latent and level == 2  # these often have no solution, and a large one then takes many seconds
    if small:
        drawn |= {"markets": 8, "products": 5}
    table = _table(rng, drawn["markets"], drawn["products"], ragged=level > 0)
    table["omega"] = rng.normal(size=len(table)) * drawn["shocks"] * unit / 3
    model: dict[str, Any] = {"linear": "1 + x + prices", "conduct": drawn["conduct"], "supply": fb.Supply("1 + x + w")}
    truth = {"beta[Intercept]": drawn["constant"] + 2, "beta[x]": 1.0, "beta[prices]": -2 / unit}
    truth |= {"gamma[Intercept]": unit, "gamma[x]": 0.1 * unit, "gamma[w]": unit}
    random = pick([[], [], ["x"]] if latent or flexible else [[], ["x"], ["x"], ["prices"], ["x", "prices"]])
    if random and not small:
        truth |= {f"sigma[{term}]": sigma if term == "x" else min(sigma, 2.5) / 5 / unit for term in random}
        income = pick([1, 1e5])
        model |= {"random": random, "agents": _agents(rng, drawn["markets"], len(random), income, level)}
        if rng.random() < 0.3:
            model["interactions"], truth["pi[x, income]"] = {"x": "income"}, 0.5 / income
    if rng.random() < 0.3:
        model["nests"], truth["rho[nest]"] = "nest", drawn["rho"]
    if flexible:
        order, support = pick([2, 2, 2 + level]), (-(4 + 3 * level) / unit, -1 / (1 + level) / unit)
        model |= {"linear": "1 + x", "tastes": {"prices": fb.Polynomial(order, support=support, points=15)}}
        truth |= {f"theta[prices, {power + 1}]": value for power, value in enumerate([0.5, -2, 1, -1][:order])}
        del truth["beta[prices]"]
    elif estimator != "BLP":
        count = 2 if latent else pick([2, 3])
        sizes = rng.dirichlet(np.full(count, [30, 5, 1][level]))
        table = table.merge(pd.DataFrame({"group_ids": np.arange(1, count + 1), "group_sizes": sizes}), how="cross")
        slope = truth.pop("beta[prices]")
        truth |= {f"beta[prices | {group + 1}]": slope * (0.7 + 0.6 * group) for group in range(count)}
        model["shared"] = ["beta[Intercept]", "beta[x]", "sigma", "pi", "rho"]
        model["observed"] = pick(["max", "average", "group"] + ["all"] * (not latent))
        if model["observed"] in ("max", "average") and rng.random() < 0.15:
            model["pricing"] = "uniform"
    simulate = {"params": truth, "latent": latent, "seed": seed, "xi_scale": drawn["shocks"], "n_threads": 1} | model
    try:
        simulation = fb.simulate(table, **simulate)
    except fb.ConvergenceError:  # with no equilibrium, prices are set by rule of thumb and the model is wrong for them
        prices = unit * (2 + table["w"]) + table["omega"]
        simulation = fb.simulate(table.assign(prices=prices), **simulate | {"pricing": "fixed"})
    arguments = simulation.specification | {"instruments": INSTRUMENTS, "n_threads": 1}
    arguments["supply"] = fb.Supply("1 + x + w", instruments=["rival_x", "rival_w"]) if rng.random() < 0.35 else None
    if latent and rng.random() < 0.3:
        arguments["groups"] = 2
    if estimator == "DiscriminationBLP" and rng.random() < 0.5:
        arguments["shared"] = ["sigma", "pi", "rho"]
    products = simulation.products.sample(frac=1, random_state=seed).reset_index(drop=True)
    return Problem(estimator, LEVELS[level], products, arguments, {"steps": pick([1, 2]), "progress": False})


def _table(rng: np.random.Generator, markets: int, products: int, *, ragged: bool) -> pd.DataFrame:
    counts = rng.integers(products // 2, products + 1, markets) if ragged else np.full(markets, products)
    places, names = np.arange(markets).repeat(counts), np.concatenate([np.arange(count) for count in counts])
    x, (w, v), nest = rng.normal(size=len(names)), rng.random((2, len(names))), rng.integers(2, size=len(names))

    def others(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
        return np.bincount(keys, values)[keys] - values

    ids = {"market_ids": places, "product_ids": names, "firm_ids": names % rng.integers(2, 5), "nest": nest}
    built = {"ww": w * w, "xx": x * x, "xw": x * w, "rival_x": others(x, places), "rival_w": others(w * w, places)}
    if markets == 1:  # where a sum over the others is a constant less the product's own
        built |= {"rival_x": np.abs(x[:, None] - x).sum(axis=1), "rival_w": np.abs(w[:, None] - w).sum(axis=1)}
    return pd.DataFrame(ids | {"x": x, "w": w, "v": v, "nest_x": others(np.exp(x / 2), places * 2 + nest)} | built)


def _agents(rng: np.random.Generator, markets: int, dimensions: int, income: float, level: int) -> pd.DataFrame:
    if level and dimensions == 2 and rng.random() < 0.3:  # some of these weights are negative
        (nodes,), (weights,) = fb.SparseGrid(3).build(2, 1)
        nodes, weights = np.tile(nodes, (markets, 1)), np.tile(weights, markets)
    else:
        nodes, weights = rng.normal(size=(markets * 16, dimensions)), np.full(markets * 16, 1 / 16)
    return pd.DataFrame(nodes, columns=[f"nodes{k}" for k in range(dimensions)]).assign(
        market_ids=np.arange(markets).repeat(len(weights) // markets),
        weights=weights,
        income=rng.normal(size=len(weights)) * income,
    )
