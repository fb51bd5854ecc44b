"""Each country's car prices, recovered from the highest of five and compared with the actual ones.

python -m benchmarks.european_cars PATH [--verbose]

PATH is the car data of Björnerstedt and Verboven's Stata package mergersim. Years are markets and countries groups.
"""

import argparse
import warnings

import pandas as pd

import fastblp as fb
from benchmarks.discrimination import show

TRAITS = ["horsepower", "fuel", "width", "height"]


def read(path):
    """The models that were sold in all five countries, with ``actual`` prices and their highest as ``prices``."""
    cars = pd.read_stata(path)
    names = {"year": "market_ids", "country": "group_ids", "co": "product_ids", "firm": "firm_ids", "price": "actual"}
    cars = cars.rename(columns=names).astype({"group_ids": str, "firm_ids": str, "segment": str})
    cars = cars.astype(dict.fromkeys([*TRAITS, "actual", "qu", "pop", "domestic"], float))
    keys = ["market_ids", "product_ids"]
    cars = cars[cars.groupby(keys)["group_ids"].transform("size") == 5].reset_index(drop=True)
    cars[TRAITS] = cars.groupby(keys)[TRAITS].transform("mean")
    cars["prices"] = cars.groupby(keys)["actual"].transform("max")
    sums = cars.assign(revenue=cars["actual"] * cars["qu"]).groupby(keys)[["revenue", "qu"]].transform("sum")
    cars["average"] = sums["revenue"] / sums["qu"]
    cars["shares"] = cars["qu"] / (cars["pop"] / 4)
    cars["group_sizes"] = cars["pop"] / cars.groupby(keys)["pop"].transform("sum")
    cars["trend"] = (cars["market_ids"] - 1985) / 10
    # A stand-in for taxes, which are proportional to a car's value and differ by country.
    for country in sorted(set(cars["group_ids"]) - {"Belgium"}):
        cars[f"power_{country}"] = cars["horsepower"] * (cars["group_ids"] == country)
    cell, formula = {"market_ids": ["market_ids", "group_ids"]}, " + ".join(TRAITS)
    sums = fb.instruments.sums(cars, formula, columns=cell)
    within = fb.instruments.sums(cars, "horsepower", within="segment", columns=cell)
    return pd.concat([cars, sums, within], axis=1), list(sums), list(within)


def specifications(sums, within):
    linear = " + ".join(["1", *TRAITS, "prices"])
    logit = {"linear": linear, "instruments": sums}
    effects = logit | {"linear": f"{linear} + trend", "absorb": ["product_ids", "domestic"]}
    nested = effects | {"nests": "segment", "instruments": sums + within, "shared": ["rho"]}
    supply = {"supply": fb.Supply(" + ".join([*TRAITS, "trend"]), instruments=sums, absorb="product_ids")}
    # As in mergersim's own example, prices and shares within nests are taken as exogenous, given the model's effect.
    exogenous = nested | {"endogenous": [], "instruments": []}
    # A cost that rises with horsepower is identified only if the taste for horsepower is common to the countries.
    common = {"shared": ["rho", "beta[horsepower]", "beta[prices]"]}
    taxes = {"cost_differences": "power_France + power_Germany + power_Italy + power_UK"}
    return {
        "logit": logit,
        "effects": effects,
        "effects, nests": nested,
        "effects, nests, supply": nested | supply,
        "effects, nests, common tastes, cost differences": nested | common | taxes,
        "exogenous prices, effects, nests": exogenous,
        "the same, supply": exogenous | supply,
        "the same, common tastes": exogenous | common,
        "the same, common tastes, cost differences": exogenous | common | taxes,
        "average price seen: exogenous prices, effects, nests": exogenous | {"observed": "average"},
    }


def compare(cars, arguments, verbose):
    """Discounts are from the actual highest price, whichever price the estimator sees."""
    seen = cars.assign(prices=cars["average"]) if arguments.get("observed") == "average" else cars
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            results = fb.DiscriminationBLP(seen, **arguments, n_threads=1).fit(steps=1)
        except fb.ConvergenceError as error:
            return [""] * 5, "", "", str(error)
        discounts = results.economy.discounts("equal")
    if verbose:
        print(results, results.diagnostics, sep="\n")
    verdict = [] if results.converged else ["not converged"]
    for phrase, label in (("not negative", "rising demand"), ("negative prices", None), ("negative costs", None)):
        verdict += [label or phrase] * any(phrase in str(warning.message) for warning in caught)
    if discounts.isna().any():
        return ["refused"] * 5, "", "", ", ".join(verdict)
    found, actual = (100 * (1 - paid / cars["prices"]) for paid in (results.economy.products["prices"], cars["actual"]))
    means = [f"{value:.1f}" for value in found.groupby(cars["group_ids"]).mean()]
    return means, f"{(found - actual).abs().mean():.1f}", f"{found.corr(actual):.2f}", ", ".join(verdict)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("--verbose", action="store_true", help="print each fit")
    arguments = parser.parse_args()
    cars, *instruments = read(arguments.path)
    actual = 100 * (1 - cars["actual"] / cars["prices"])
    means = actual.groupby(cars["group_ids"]).mean()
    found = {
        "actual": ([f"{value:.1f}" for value in means], "", "", ""),
        "no discounts": (["0"] * 5, f"{actual.mean():.1f}", "", ""),
    }
    for name, specification in specifications(*instruments).items():
        found[name] = compare(cars, specification, arguments.verbose)
    rows = [
        {"model": name, **dict(zip(means.index, discounts, strict=True))}
        | {"mean absolute error": error, "correlation": correlation, "warnings": verdict}
        for name, (discounts, error, correlation, verdict) in found.items()
    ]
    show(f"Mean discounts from the highest price, in percent, on {len(cars):,} rows", rows)


if __name__ == "__main__":
    main()
