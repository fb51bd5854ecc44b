"""Accuracy, coverage and speed of the average-price correction, on simulated sellers.

python benchmarks/average_price.py [recovery coverage curvature false-bias bootstrap speed] [--samples 400]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import fastblp as fb

HALF = {"curvature": 0.5}


def recovery(samples):
    """Curvature and mid-range bias without noise."""
    rows = []
    for curvature in (0.158, 0.5, 1.0):
        seller = fb.simulate_seller(curvature=curvature)
        results = fb.AveragePriceCorrection(seller.sales).fit()
        biases = (source.bias()["quantity_bias"].iloc[2] for source in (results, seller))
        rows.append([curvature, results.params["curvature"], *biases])
    return pd.DataFrame(rows, columns=["true curvature", "estimate", "quantity bias", "true bias"])


def coverage(samples):
    """Percent of 95% intervals that cover the truth, with the curvature fixed at its true value."""
    rows = {}
    for periods, shock in ((200, 0.01), (200, 0.05), (200, 0.1), (50, 0.05)):
        hits = []
        for seed in range(samples):
            seller = fb.simulate_seller(periods=periods, demand_shock=shock, seed=seed)
            try:
                results = fb.AveragePriceCorrection(seller.sales).fit(fixed=HALF)
            except fb.SpecificationError:
                continue
            hit = {}
            for place, within in (("pooled", False), ("within", True)):
                found, truth = results.bias(within=within), seller.bias(within=within)
                for name in ("quantity_bias", "slope_bias", "corrected_quantity")[: 2 if within else 3]:
                    hit[f"{place} {name}"] = np.mean(abs(found[name] - truth[name]) <= 1.96 * found[f"{name}_se"])
            hits.append(hit)
        rows[f"{periods} periods, shock {shock}"] = {
            **(100 * pd.DataFrame(hits).mean()),
            "refused": samples - len(hits),
        }
    return pd.DataFrame(rows)


def curvature(samples):
    """The fitted curvature when the truth is 0.5, on a tenth of the samples."""
    rows = {}
    for shock in (0.01, 0.05):
        sellers = (fb.simulate_seller(demand_shock=shock, seed=seed) for seed in range(samples // 10))
        fits = [fb.AveragePriceCorrection(seller.sales).fit() for seller in sellers]
        table = pd.DataFrame([fit.tidy().loc["curvature"] for fit in fits])
        inside = table.dropna()
        rows[f"shock {shock}"] = {
            "10%": table["estimate"].quantile(0.1),
            "90%": table["estimate"].quantile(0.9),
            "% at a bound": 100 * np.mean([not fit.converged for fit in fits]),
            "% of the others covered": 100 * np.mean((inside["lower"] < 0.5) & (inside["upper"] > 0.5)),
        }
    return pd.DataFrame(rows)


def false_bias(samples):
    """Median pooled quantity bias at mid-range when everyone pays one price, so that the truth is zero; shock 0.3."""
    found = []
    for seed in range(samples // 10):
        sales = fb.simulate_seller(markups=[5], demand_shock=0.3, seed=seed).sales
        for curve in ("quadratic", "loglog"):
            for rule in ("observed", "fitted"):
                try:
                    results = fb.AveragePriceCorrection(sales, curve=curve).fit(fixed=HALF, sales=rule)
                except fb.SpecificationError:
                    continue
                found.append([curve, rule, results.bias()["quantity_bias"].iloc[2]])
    return pd.DataFrame(found, columns=["curve", "sales", "bias"]).groupby(["curve", "sales"]).agg(["median", "count"])


def bootstrap(samples):
    """Percent of 95% bootstrap intervals (199 draws) that cover, with the curvature fixed; 200 periods, shock 0.05."""
    hits = []
    for seed in range(samples // 2):
        seller = fb.simulate_seller(demand_shock=0.05, seed=seed)
        table = fb.AveragePriceCorrection(seller.sales).fit(fixed=HALF).bootstrap(199, seed=seed, progress=False)
        truth = seller.bias()["quantity_bias"].to_numpy()
        pooled = table.conf_int().iloc[2:7]
        hits.append(((pooled["lower"] < truth) & (truth < pooled["upper"])).to_numpy())
    return pd.Series(100 * np.mean(hits, axis=0), index=["10%", "25%", "50%", "75%", "90% of the price range"])


def speed(samples):
    """Seconds for a million transactions, and the ratio to a pandas groupby of the same table by period and price."""
    rows = {}
    for label, segments, bands in (
        ("5 prices a period", 5, None),
        ("all prices differ", 0, None),
        ("in 10 bands", 0, 10),
    ):
        sales = fb.simulate_seller(quantities=1000, transactions=True).sales
        if not segments:
            sales["prices"] += np.random.default_rng(0).uniform(-0.3, 0.3, len(sales))
        marks = [time.perf_counter()]
        sales.groupby(["period_ids", "prices"])["quantities"].sum()
        marks.append(time.perf_counter())
        results = fb.AveragePriceCorrection(sales, bands=bands).fit()
        marks.append(time.perf_counter())
        results.bias()
        marks.append(time.perf_counter())
        plain, fit, bias = np.diff(marks)
        rows[label] = {"rows": len(sales), "build and fit": fit, "ratio": fit / plain, "bias with errors": bias}
    return pd.DataFrame(rows).T


def main():
    parts = {f.__name__.replace("_", "-"): f for f in (recovery, coverage, curvature, false_bias, bootstrap, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all but bootstrap")
    parser.add_argument("--samples", type=int, default=400)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    for category in (fb.ConvergenceWarning, fb.DataWarning, fb.EconomyWarning, fb.IdentificationWarning):
        warnings.simplefilter("ignore", category)
    for name in options.parts or [name for name in parts if name != "bootstrap"]:
        print(f"\n{parts[name].__doc__}\n{parts[name](options.samples).round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
