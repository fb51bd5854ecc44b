"""Accuracy, coverage and speed of the average-price correction, on simulated sellers.

python benchmarks/average_price.py [recovery trust kinks false-bias orange-juice speed] [--samples 100] [--draws 49]

The orange juice is read from the folder that FASTBLP_DATA names.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fastblp as fb

HALF = {"curvature": 0.5}
SIZES = {
    "200 periods, shock 0.01": {"demand_shock": 0.01},
    "200 periods, shock 0.05": {"demand_shock": 0.05},
    "50 periods, 750 sales": {"periods": 50, "quantities": 3, "transactions": True},
}


def recovery(options):
    """Curvature and mid-range bias without noise."""
    rows = []
    for curvature in (0.158, 0.5, 1.0):
        seller = fb.simulate_seller(curvature=curvature)
        results = fb.AveragePriceCorrection(seller.sales).fit()
        biases = (source.bias()["quantity_bias"].iloc[2] for source in (results, seller))
        rows.append([curvature, results.params["curvature"], *biases])
    return pd.DataFrame(rows, columns=["true curvature", "estimate", "quantity bias", "true bias"])


def _hits(seller, results, draws):
    """The estimate at mid-range, and the parts of the 95% intervals for the quantity bias that cover the truth."""
    pooled, within, periods = results.bias(), results.mean_bias(), seller.bias(within=True)
    truth = seller.bias(pooled.index)["quantity_bias"].to_numpy()
    overall = 100 * (periods["biased_quantity"].sum() / periods["corrected_quantity"].sum() - 1)
    found = {
        "bias": pooled["quantity_bias"].iloc[2],
        "curvature": results.params["curvature"],
        "pooled": np.mean(abs(pooled["quantity_bias"] - truth) <= 1.96 * pooled["quantity_bias_se"]),
        "within": abs(within["quantity_bias"] - overall) <= 1.96 * within["quantity_bias_se"],
        "assumed": "assumed" in str(results.summary()),
    }
    if draws:
        ends = results.bootstrap(draws, progress=False).conf_int().iloc[2:7]
        found["bootstrap"] = np.mean((ends["lower"] <= truth) & (truth <= ends["upper"]))
    return found


def trust(options):
    """Percent of samples answered and covered, and 10 to 90% ranges. The true bias is 3.6, and the curvature 0.5."""
    rows, fits = {}, {"default": ("quadratic", None), "given": ("quadratic", HALF), "log-log": ("loglog", HALF)}
    for size, arguments in SIZES.items():
        sellers = [fb.simulate_seller(seed, **arguments) for seed in range(options.samples)]
        for label, (curve, fixed) in list(fits.items())[: 3 if "periods" in arguments else 2]:
            # Only some fits are bootstrapped, to keep the run short.
            hits, draws = [], options.draws * ("periods" in arguments or (label == "given" and "0.05" in size))
            for seller in sellers:
                try:
                    hits.append(
                        _hits(seller, fb.AveragePriceCorrection(seller.sales, curve=curve).fit(fixed=fixed), draws)
                    )
                except fb.SpecificationError:
                    continue
            table = pd.DataFrame(hits).astype(float)
            ranges = {
                name: "{:.2f} to {:.2f}".format(*table.pop(name).quantile([0.1, 0.9])) for name in ("bias", "curvature")
            }
            rows[size, label] = {"answered": 100 * len(hits) / len(sellers), **ranges, **(100 * table.mean()).round()}
    return pd.DataFrame(rows).T


def kinks(options):
    """Percent of 95% intervals that cover the true slope bias, where the groups with the lowest prices stop buying."""
    rows = {}
    for curvature in (0.8, 1.0, 1.3, 2.0):
        hits = []
        for seed in range(options.samples):
            seller = fb.simulate_seller(seed, curvature=curvature, markups=(2, 3.5, 5, 6.5, 8), demand_shock=0.03)
            results = fb.AveragePriceCorrection(seller.sales).fit(fixed={"curvature": curvature})
            pooled, within, periods = results.bias(), results.mean_bias(), seller.bias(within=True)
            overall = 100 * (periods["biased_slope"].sum() / periods["corrected_slope"].sum() - 1)
            gaps = abs(pooled["slope_bias"] - seller.bias(pooled.index)["slope_bias"]) / pooled["slope_bias_se"]
            hits.append([np.mean(gaps <= 1.96), abs(within["slope_bias"] - overall) <= 1.96 * within["slope_bias_se"]])
        rows[curvature] = 100 * np.mean(hits, axis=0)
    return pd.DataFrame(rows, index=["pooled", "within"]).T.rename_axis("curvature").round()


def orange_juice(options):
    """Recovered and recorded costs per 64 oz at Dominick's, by brand, with the week's mean cost as the instrument."""
    juice, rows = pd.read_csv(Path(os.environ["FASTBLP_DATA"]) / "orange-juice.csv.gz"), {}
    roles = {"period_ids": "week", "prices": "price", "quantities": "quantity"}
    for brand, sales in juice.groupby("brand"):
        sales = sales.assign(cost_instruments0=sales.groupby("week")["cost"].transform("mean"))
        recorded = sales.groupby("week")["cost"].mean()
        rows[brand] = {"recorded": recorded.mean()}
        for curve in ("quadratic", "loglog"):
            try:
                costs = fb.AveragePriceCorrection(sales, curve=curve, columns=roles).fit().periods["costs"]
            except fb.SpecificationError:
                continue
            rows[brand] |= {curve: costs.mean(), f"{curve}, correlation": costs.corr(recorded)}
    return pd.DataFrame(rows).T


def false_bias(options):
    """Median pooled quantity bias at mid-range when everyone pays one price, so that the truth is zero; shock 0.3."""
    found = []
    for seed in range(options.samples // 2):
        sales = fb.simulate_seller(markups=[5], demand_shock=0.3, seed=seed).sales
        for curve in ("quadratic", "loglog"):
            for rule in ("observed", "fitted"):
                try:
                    results = fb.AveragePriceCorrection(sales, curve=curve).fit(fixed=HALF, sales=rule)
                except fb.SpecificationError:
                    continue
                found.append([curve, rule, results.bias()["quantity_bias"].iloc[2]])
    return pd.DataFrame(found, columns=["curve", "sales", "bias"]).groupby(["curve", "sales"]).agg(["median", "count"])


def speed(options):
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
    parts = {f.__name__.replace("_", "-"): f for f in (recovery, trust, kinks, false_bias, orange_juice, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all but orange-juice")
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--draws", type=int, default=49, help="of each bootstrap; 0 for none")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    for category in (fb.ConvergenceWarning, fb.DataWarning, fb.EconomyWarning, fb.IdentificationWarning):
        warnings.simplefilter("ignore", category)
    for name in options.parts or [name for name in parts if name != "orange-juice"]:
        print(f"\n{parts[name].__doc__}\n{parts[name](options).round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
