"""Mergers under true, normal and flexible tastes, for benchmarks/flexible_tastes.py. Firms 0 and 1 merge."""

from dataclasses import replace

import numpy as np
import pandas as pd

import fastblp as fb
from benchmarks.flexible_designs import TABLE_6

#: For 3 firms with 2 products and 4 with 3: price and Lerner changes in percent, cross and own elasticities.
PAPER_5 = {
    (0, -1): [(3.006, 17.304, 0.811, -7.948), (2.158, 9.935, 0.466, -8.668)],
    (0, 6, 0, -10): [(1.462, 10.453, 0.646, -9.104), (1.312, 7.005, 0.410, -9.618)],
}
#: The normal fit's mean and standard deviation, and the percentage errors in the order of STATISTICS.
PAPER_7 = {
    "Table 6": ((-4.26, 0.82), (7.41, 13.98, 13.62, 35.55, 7.69, 17.14)),
    "Table 10": ((-6.78, 1.28), (7.27, 16.58, 21.47, 46.23, 7.53, 23.12)),
}
STATISTICS = ["own elasticity", "cross elasticity", "merging prices", "other prices", "Lerner index", "surplus"]
# Mergers are simulated in this many of a sample's markets.
MARKETS = 100


def outcomes(economy):
    """By product: the shares before the merger, elasticities, the Lerner index, and the changes in percent."""
    before = economy.counterfactual(economy.products.query(f"market_ids < {MARKETS}"))
    after = before.merger([0, 1])
    old, new = before.products, after.products
    matrices = np.array([before.elasticities(market) for market in range(MARKETS)])
    own, lerner = matrices.diagonal(axis1=1, axis2=2), old["markups"] / old["prices"]
    table = old[["market_ids", "shares"]].assign(merging=old["firm_ids"] < 2, own=own.ravel(), lerner=lerner)
    table["cross"] = ((matrices.sum(axis=2) - own) / (own.shape[1] - 1)).ravel()
    table["price change"] = 100 * (new["prices"] / old["prices"] - 1)
    table["lerner change"] = 100 * (new["markups"] / new["prices"] / lerner - 1)
    try:
        table["surplus change"] = old["market_ids"].map(100 * (after.surplus() / before.surplus() - 1))
    except ValueError:  # some consumers like high prices
        table["surplus change"] = np.nan
    return table


def equilibria(runs):
    """Table 5's polynomial rows. They come closest without cost shifters, and as plain means over all products."""
    rows = []
    for thetas, printed in PAPER_5.items():
        for (firms, products), paper in zip([(3, 2), (4, 3)], printed, strict=True):
            design = replace(TABLE_6, thetas=thetas, markets=MARKETS, firms=firms, products=products, shifters=0)
            means = pd.concat([outcomes(design.simulate(seed).economy) for seed in range(runs)]).mean()
            names = ["price change", "lerner change", "cross", "own"]
            labels = ["price change (%)", "Lerner change (%)", "cross elasticity", "own elasticity"]
            pairs = zip(labels, means[names], paper, strict=True)
            row = {"order": len(thetas), "firms × products": f"{firms} × {products}"}
            rows.append(row | {label: f"{ours:.2f} ({theirs:.2f})" for label, ours, theirs in pairs})
    yield rows


def percentage_errors(found, true):
    """The root mean square percentage error of each statistic's mean by sales, over markets."""
    everyone, merging = true["shares"] > 0, true["merging"]
    parts = [("own", everyone), ("cross", everyone), ("price change", merging), ("price change", ~merging)]
    errors = []
    for name, rows in [*parts, ("lerner", everyone), ("surplus change", everyone)]:
        both = pd.concat([found[name], true[name]], axis=1).mul(true["shares"], axis=0)[rows]
        ours, truth = both.groupby(true["market_ids"]).sum(min_count=1).to_numpy().T
        errors.append(100 * np.sqrt(np.mean((ours / truth - 1) ** 2)))
    return errors


def merger(designs, runs):
    """Tables 6, 7, 10 and 11, with the flexible fit beside the normal one. Figures are medians over the runs."""
    rows = []
    for label, design in designs.items():
        records = {"normal": [], "flexible": []}
        for seed in range(runs):
            simulation, products = design.sample(seed)
            true = outcomes(simulation.economy)
            normal = {"linear": "1 + x + prices", "random": "prices", "integration": fb.GaussHermite(9)}
            models = fb.BLP(products, **normal, n_threads=1), fb.FlexibleBLP(products, **design.arguments())
            for (kind, found), model in zip(records.items(), models, strict=True):
                results = model.fit(steps=1)
                if kind == "normal":
                    moments = results.params["beta[prices]"], abs(results.params["sigma[prices]"])
                else:
                    moments = results.tastes().mean, results.tastes().std
                try:
                    found.append([results.converged, *moments, *percentage_errors(outcomes(results.economy), true)])
                except fb.ConvergenceError:  # there is no equilibrium after the merger
                    found.append([results.converged, *moments, *[np.nan] * len(STATISTICS)])
        tastes, weights = design.truth()
        lines = {"truth": ["", weights @ tastes, np.sqrt(weights @ tastes**2 - (weights @ tastes) ** 2)]}
        if label in PAPER_7:
            lines["normal, paper"] = ["", *PAPER_7[label][0], *PAPER_7[label][1]]
        for kind, found in records.items():
            table = pd.DataFrame(found)
            lines[kind] = [f"{table[0].sum()}, {table[3].count()}", *table.iloc[:, 1:].median()]
        for kind, (counts, *figures) in lines.items():
            texts = ["n/a" if np.isnan(figure) else f"{figure:.2f}" for figure in figures] + [""] * len(STATISTICS)
            row = {"design": label, "fit": kind, "fits converged, mergers solved": counts}
            rows.append(row | dict(zip(["mean", "s.d.", *STATISTICS], texts, strict=False)))
    yield rows
