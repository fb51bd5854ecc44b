"""A synthetic problem of the size of D'Haultfoeuille, Durrmeyer and Février's French application.

python -m benchmarks.french [--products 550] [--draws 1000] [--threads 2]

Six years, 20 firms, six groups with their own tastes for six characteristics and price, common brand and year effects,
and random coefficients on the constant, price and two characteristics. Prints the time and the peak memory.
"""

import argparse
import resource
import sys
import time

import numpy as np
import pandas as pd

import fastblp as fb

YEARS, FIRMS, BRANDS = 6, 20, 40
SIZES = [0.16, 0.11, 0.17, 0.22, 0.19, 0.15]
SLOPES = [-4.8, -4.5, -4.3, -4.0, -3.9, -3.0]
TRAITS = [f"x{number}" for number in range(6)]
SIGMAS = {"sigma[Intercept]": 1.0, "sigma[prices]": 0.6, "sigma[x0]": 1.0, "sigma[x1]": 0.8}


def primitives(products, generator):
    """Prices are in units of 10,000 euros. The years differ in costs, which identifies the constant's sigma."""
    rows = YEARS * products
    table = pd.DataFrame({"market_ids": np.arange(rows) // products, "product_ids": np.arange(rows) % products})
    table["brand"] = table["product_ids"] % BRANDS
    table["firm_ids"] = table["brand"] % FIRMS
    drift = generator.normal(0, 0.3, (YEARS, len(TRAITS))).repeat(products, axis=0)
    table[TRAITS] = generator.normal(0, 0.5, (rows, len(TRAITS))) + drift
    shifters = generator.uniform(0, 1, (3, rows))
    expected = 0.9 + 0.15 * table[TRAITS[:2]].sum(axis=1) + 0.7 * shifters.sum(axis=0)
    table["costs"] = expected + generator.normal(0, 0.05, rows)
    appeal = np.exp(table[TRAITS].sum(axis=1) / 2 - 3 * expected)
    own = appeal.groupby([table["market_ids"], table["firm_ids"]]).transform("sum") - appeal
    years = np.log(appeal.groupby(table["market_ids"]).transform("mean"))
    columns = [*shifters, expected**2, expected**3, own / own.mean(), years * expected]
    columns += [table[trait] * other for trait in TRAITS[:2] for other in (table[trait], expected, years)]
    table = table.assign(**{f"demand_instruments{number}": column for number, column in enumerate(columns)})
    table["effects"] = generator.normal(0, 0.3, BRANDS)[table["brand"]] + generator.normal(0, 0.1, YEARS).repeat(
        products
    )
    table = table.merge(pd.DataFrame({"group_ids": range(len(SIZES)), "group_sizes": SIZES}), how="cross")
    table["effects"] += -2.5 - np.log(products) - 1.3 * np.array(SLOPES)[table["group_ids"]]
    table["xi"] = generator.normal(0, 0.2, len(table))
    return table


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--products", type=int, default=550)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    generator = np.random.default_rng(0)
    params = {f"beta[{trait} | {g}]": generator.uniform(0.2, 0.8) for trait in TRAITS for g in range(len(SIZES))}
    params |= {f"beta[prices | {group}]": slope for group, slope in enumerate(SLOPES)} | SIGMAS
    model = {
        "linear": " + ".join([*TRAITS, "prices"]),
        "random": "1 + prices + x0 + x1",
        "absorb": ["brand", "market_ids"],
        "integration": fb.Halton(arguments.draws, seed=0),
        "n_threads": arguments.threads,
    }
    simulation = fb.simulate(primitives(arguments.products, generator), params=params, **model)

    began, processor = time.perf_counter(), time.process_time()
    results = fb.DiscriminationBLP(simulation.products, **model).fit()
    errors = results.std_errors
    seconds, processor = time.perf_counter() - began, time.process_time() - processor

    table = pd.DataFrame({"truth": simulation.params, "estimate": results.params, "std_error": errors})
    print(table[table.index.str.contains("prices|sigma")].round(3), end="\n\n")
    discounts = {"true discounts": simulation.economy.discounts(), "estimated": results.economy.discounts()}
    print(pd.DataFrame(discounts).round(2), end="\n\n")
    print(f"{len(simulation.products):,} rows, {len(table)} parameters, {len(results.moments)} moments")
    print(f"converged: {results.converged}, in {results.diagnostics.evaluations} evaluations")
    print(f"constructor, two steps and standard errors: {seconds:.1f} s ({processor:.1f} s of processor time)")
    print(f"peak memory of the process, simulation included: {peak_megabytes():.0f} MB, on {arguments.threads} threads")


if __name__ == "__main__":
    main()
