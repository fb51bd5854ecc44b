"""Recover transaction prices from list prices in a simulated market, then fit real data on cereals."""

import time

import pandas as pd

import fastblp as fb

pd.options.display.float_format = "{:.3f}".format

market = fb.simulate_discrimination(seed=0)
print("Four groups of buyers each pay their own price for 24 products in 25 markets. We see only the highest.\n")
began = time.perf_counter()
results = fb.DiscriminationBLP(market.products, **market.specification).fit()
print(f"Fitted in {time.perf_counter() - began:.2f} seconds.\n")
print(pd.DataFrame({"truth": market.params, "estimate": results.params, "std. error": results.std_errors}))

print("\nMean discount from the list price, in percent:")
print(pd.DataFrame({"truth": market.economy.discounts("equal"), "estimate": results.economy.discounts("equal")}))

print("\nWhat each group pays for the first two products:")
found = results.economy.products.set_index(["product_ids", "group_ids"])
prices = {
    "list": found["observed_prices"],
    "truth": market.economy.products["prices"].to_numpy(),
    "estimate": found["prices"],
}
print(pd.DataFrame(prices).head(8))

print("\n\nNevo's cereal data, with no start values given:\n")
products, agents = fb.datasets.nevo()
began = time.perf_counter()
model = fb.BLP(
    products,
    linear="0 + prices",
    absorb="product_ids",
    random="1 + prices + sugar + mushy",
    interactions={
        "Intercept": "income + age",
        "prices": "income + income_squared + child",
        "sugar": "income + age",
        "mushy": "income + age",
    },
    agents=agents,
)
results = model.fit(steps=1)
print(f"{results.summary()}\n\nFitted in {time.perf_counter() - began:.2f} seconds.")
