"""How time and memory grow with the problem. Each size runs in a process of its own, so that its peak is its own."""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import fastblp as fb
from benchmarks import synthetic

#: Markets, products and agents: a base, ten times each in turn, and one very large market.
SHAPES = [(100, 50, 500), (1000, 50, 500), (100, 50, 5000), (100, 500, 500), (1, 5000, 1000)]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def evaluation(shape):
    """The time of a cold objective and gradient, and the peak memory beyond that of the imports."""
    before = peak_megabytes()
    model = synthetic.fastblp_model(*synthetic.tables(*shape), n_threads=1)
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        model.evaluate(synthetic.PARAMS)
        seconds.append(time.perf_counter() - began)
    return min(seconds), peak_megabytes() - before


def million_rows(markets=20_000, products=50):
    """A two-step fit with each market's own 200 draws, and effects for 5,000 products and 400 periods."""
    generator, rule = np.random.default_rng(0), fb.Halton(200)
    table = synthetic.product_table(markets, products, generator)
    table["product_ids"] = 100 * np.tile(np.arange(products), markets) + generator.integers(100, size=len(table))
    table["period"] = table["market_ids"] % 400
    for column in ("product_ids", "period"):
        table["delta"] += generator.normal(0, 0.3, table[column].max() + 1)[table[column]]
    table["shares"] = synthetic.true_shares(table, rule.build(4, markets)[0])
    began = time.perf_counter()
    model = fb.BLP(
        table, linear="prices + x1 + x2", random=synthetic.FORMULA, absorb=["product_ids", "period"], integration=rule
    )
    results = model.fit()
    return time.perf_counter() - began, peak_megabytes(), results.converged, results.params.round(3).to_dict()


def import_seconds(statement):
    timed = f"import time; began = time.perf_counter(); {statement}; print(time.perf_counter() - began)"
    # Bytecode is cached, as it is in an installed copy.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return min(float(subprocess.check_output([sys.executable, "-c", timed], env=environment)) for _ in range(5))


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| markets | products | agents | cold evaluation | per product × agent | peak memory |\n" + "|---" * 6 + "|")
    for shape in SHAPES:
        seconds, memory = alone(evaluation, shape)
        sizes = " | ".join(f"{size:,}" for size in shape)
        print(
            f"| {sizes} | {1e3 * seconds:,.0f} ms | {1e9 * seconds / np.prod(shape):.1f} ns | {memory:,.0f} MB |",
            flush=True,
        )
    seconds, memory, converged, estimates = alone(million_rows)
    print(f"\nA million rows: {seconds:.1f} s, {memory:,.0f} MB at the peak, converged: {converged}\n{estimates}")
    ours, theirs = map(import_seconds, ["import fastblp", "import numpy, pandas, threadpoolctl"])
    print(f"import fastblp: {ours:.2f} s; NumPy, pandas and threadpoolctl alone: {theirs:.2f} s")


if __name__ == "__main__":
    main()
