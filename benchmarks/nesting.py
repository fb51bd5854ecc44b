"""The cost of one iteration of the price-loop and of the delta-loop, against products, agents and groups."""

import argparse
import time
from dataclasses import replace

import numpy as np
import pandas as pd

import fastblp as fb
from fastblp.kernels import _engine as engine

BASE = {"products": 24, "agents": 300, "groups": 4}
GRIDS = {"products": [12, 24, 48, 96, 192, 384], "agents": [100, 300, 1000, 3000], "groups": [2, 4, 8, 16]}
MARKETS = 4


def solver_inputs(products, agents, groups):
    generator = np.random.default_rng(0)
    ids = pd.MultiIndex.from_product(
        map(range, [MARKETS, products, groups]), names=["market_ids", "product_ids", "group_ids"]
    )
    table = ids.to_frame(index=False).assign(group_sizes=1 / groups, xi=generator.normal(0, 0.1, len(ids)))
    table = table.assign(
        firm_ids=table["product_ids"] // 6, costs=generator.uniform(2, 4, MARKETS * products).repeat(groups)
    )
    params = {f"beta[prices | {group}]": alpha for group, alpha in enumerate(np.linspace(-1.5, -3, groups))}
    params |= {"beta[Intercept]": 5 - np.log(products), "sigma[prices]": 0.25}
    utility = {
        "linear": "1 + prices",
        "random": "prices",
        "integration": fb.MLHS(agents),
        "shared": ["sigma", "beta[Intercept]"],
    }
    simulation = fb.simulate(table, params=params, **utility)
    specification = fb.DiscriminationBLP(simulation.products, **utility, instruments=[])._specification
    values = simulation.params[specification.parameters.names].to_numpy()
    return specification.structure, specification.demand.coefficients(values, "prices"), specification.task


def costs(**sizes):
    """By solver, for one market: microseconds for a cold solve and for each iteration, and the iterations."""
    structure, coefficients, task = solver_inputs(**sizes)
    for solver, changes in {"joint": {}, "nested": {"solver": "nested"}, "delta-loop": {"pricing": "none"}}.items():
        seconds = []
        for _ in range(5):
            began = time.perf_counter()
            found = engine.solve(structure, coefficients, replace(task, **changes), n_threads=1)
            seconds.append(time.perf_counter() - began)
        assert not found.outcomes.any()
        passes, steps = found.counters[1].mean() / sizes["groups"], found.counters[2].mean()
        solve = 1e6 * min(seconds) / MARKETS
        yield sizes | {
            "solver": solver,
            "solve": solve,
            "iteration": solve / (steps or passes),
            "passes": passes,
            "steps": steps,
        }


def plot(table, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    labels = {"nested": "price-loop, nested", "joint": "price-loop, joint", "delta-loop": "delta-loop"}
    for axes, (varied, sizes) in zip(figure.subplots(1, 3, sharey=True), GRIDS.items(), strict=True):
        for solver, label in labels.items():
            rows = table[(table["varied"] == varied) & (table["solver"] == solver)]
            axes.loglog(rows[varied], rows["iteration"], marker="o", label=label)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.set_xlabel(varied)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("µs per iteration and market")
    figure.axes[2].legend(frameon=False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="a file for the picture")
    options = parser.parse_args()
    rows = [
        row | {"varied": name}
        for name, sizes in GRIDS.items()
        for size in sizes
        for row in costs(**BASE | {name: size})
    ]
    table = pd.DataFrame(rows)
    print("| products | agents | groups | delta-loop | joint price-loop | nested price-loop | its Newton passes |")
    print("|---" * 7 + "|")
    for sizes, part in table.drop_duplicates([*BASE, "solver"]).groupby(list(BASE), sort=False):
        delta, joint, nested = (part.set_index("solver").loc[solver] for solver in ("delta-loop", "joint", "nested"))
        print(
            f"| {' | '.join(map(str, sizes))} | {delta['passes']:.0f} × {delta['iteration']:,.0f} µs "
            f"| {joint['steps']:.0f} × {joint['iteration']:,.0f} µs "
            f"| {nested['steps']:.0f} × {nested['iteration']:,.0f} µs | {nested['passes'] / nested['steps']:.1f} |"
        )
    if options.plot:
        plot(table, options.plot)


if __name__ == "__main__":
    main()
