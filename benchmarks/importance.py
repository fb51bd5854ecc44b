"""Importance sampling against plain Monte Carlo on the car data: ``python -m benchmarks.importance``.

The packaged agents are an importance sample already, so they are no population to draw from. Here tastes are standard
normal, and log income is normal with a standard deviation of 1.72, around a mean that is 2 in the first year and moves
as the packaged incomes do. Shares are simulated by NumPy, at the estimates and the delta of a large Halton sample.
"""

import argparse

import numpy as np
import pandas as pd

import fastblp as fb
from benchmarks import cars

TERMS = ["Intercept", "hpwt", "air", "mpd", "space"]


def population(rule: fb.Halton | fb.MonteCarlo) -> pd.DataFrame:
    packaged = cars.tables()[1]
    means = np.log(packaged["income"]).groupby(packaged["market_ids"]).mean()
    nodes, weights = rule.build(6, len(means))
    columns = {"market_ids": means.index.repeat(rule.size), "weights": weights.ravel()}
    columns["income"] = np.exp((2 + means - means.iloc[0]).to_numpy()[:, None] + 1.72 * nodes[:, :, 5]).ravel()
    return pd.DataFrame(columns | {f"nodes{k}": nodes[:, :, k].ravel() for k in range(5)})


def simulated_shares(products: pd.DataFrame, params: pd.Series, agents: pd.DataFrame) -> np.ndarray:
    shares, sigma = [], params[[f"sigma[{term}]" for term in TERMS]].to_numpy()
    for (_, rows), (_, people) in zip(products.groupby("market_ids"), agents.groupby("market_ids"), strict=True):
        utilities = rows.assign(Intercept=1)[TERMS].to_numpy() * sigma @ people.filter(like="nodes").to_numpy().T
        utilities += params["pi[prices, I(1 / income)]"] * np.outer(rows["prices"], 1 / people["income"])
        odds = np.exp(utilities + rows["delta"].to_numpy()[:, None])
        shares.append(odds / (1 + odds.sum(axis=0)) @ people["weights"].to_numpy() / rows["shares"].to_numpy())
    return np.concatenate(shares)


def compare(size: int = 200, replications: int = 30, candidates: int = 4000, precise: int = 10_000) -> pd.DataFrame:
    """By method: the variance of simulated over actual shares, its factor against Monte Carlo, and their mean.

    Each importance sample has its own pseudo-random candidates, so their noise counts against it.
    """
    results = cars.fastblp_fit()
    model = cars.fastblp_model(agents=population(fb.Halton(precise)), supply=None)
    products = model.evaluate(results.params[list(cars.START)]).economy.products
    methods = {
        "Monte Carlo": lambda seed: population(fb.MonteCarlo(size, seed)),
        "Halton": lambda seed: population(fb.Halton(size, seed)),
        "importance": lambda seed: (
            results.importance_sample(size, agents=population(fb.MonteCarlo(candidates, seed)), seed=seed).agents
        ),
    }
    variances, means = {}, {}
    for name, draw in methods.items():
        ratios = np.array([simulated_shares(products, results.params, draw(seed)) for seed in range(replications)])
        variances[name], means[name] = ratios.var(axis=0, ddof=1), ratios.mean()
    table = pd.DataFrame(variances)
    return pd.DataFrame(
        {
            "mean variance": table.mean(),
            "factor": table["Monte Carlo"].mean() / table.mean(),
            "median factor by car": table.rdiv(table["Monte Carlo"], axis=0).median(),
            "mean ratio": means,
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=200)
    parser.add_argument("--replications", type=int, default=30)
    print(compare(**vars(parser.parse_args())).round(3).to_string())
