"""How time and memory grow with the problem. Each size runs in a process of its own, so that its peak is its own."""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller
from unittest import mock

import numpy as np

import fastblp as fb
from benchmarks import synthetic, workloads
from fastblp.kernels import _binding

#: Markets, products and agents: a base, ten times each in turn, and one very large market.
SHAPES = [(100, 50, 500), (1000, 50, 500), (100, 50, 5000), (100, 500, 500), (1, 5000, 1000)]
_MATRICES = ("elasticities", "diversion", "passthrough")
_MEASURES = (
    *("own_elasticities", "aggregate_elasticities", "costs", "markups", "profits", "hhi"),
    *("tastes", "effects", "surplus", "summary", "conditions"),
)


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


def _questions(results, table, people):
    """Every call after a fit, each on an economy that has kept no matrix. The first are about one market."""
    first = table["market_ids"] == 0
    merged, cap = results.economy.merger([0, 1]), table["prices"].quantile(0.8)
    calls = {f"one market's {name}": methodcaller(name, 0) for name in (*_MATRICES, "probabilities", "tastes")}
    calls["one market's elasticities by firm"] = lambda economy: economy.elasticities(0, by="firm_ids")
    calls["one market's diversion by removal"] = lambda economy: economy.diversion(0, removal=True)
    calls["one market's hypothetical monopolist"] = lambda e: e.hypothetical_monopolist(first & (table["x1"] > 0.5))
    cheaper = results.economy.products[first].eval("costs = 0.9 * costs")
    calls["one market's counterfactual"] = lambda economy: economy.counterfactual(cheaper)
    calls["one market's prediction"] = lambda _, rows=table[first]: results.predict(rows)
    calls |= {name: methodcaller(name) for name in (*_MATRICES, *_MEASURES)}
    calls |= {name: methodcaller(name, [0, 1]) for name in ("upp", "screens", "merger")}
    return calls | {
        "products": lambda economy: economy.products,
        "implied": lambda economy: economy.implied(conduct="single"),
        "with_costs": lambda economy: economy.with_costs("x1"),
        "surplus by agents": lambda economy: economy.surplus(by="nodes0", bins=4),
        "compare": lambda economy: economy.compare(merged),
        "compare by agents": lambda economy: economy.compare(merged, by="nodes0", bins=4),
        "hypothetical monopolist": lambda economy: economy.hypothetical_monopolist(table["x1"] > 0.5),
        "price_bounds": lambda economy: economy.counterfactual(price_bounds=(None, cap)),
        "same_price": lambda economy: economy.counterfactual(same_price="product_ids"),
        "predict": lambda _: results.predict(table),
        "identification": lambda _: results.identification(),
        "sensitivity": lambda _: results.sensitivity(),
        "with_errors": lambda _: results.with_errors(cluster="market_ids"),
        "fit_supply": lambda _: results.fit_supply(fb.Supply("1 + x1")),
        "delta_method": lambda _: results.delta_method(lambda economy: economy.hhi().mean()),
        "bootstrap": lambda _: results.bootstrap(lambda economy: economy.markups().mean(), draws=2),
        "optimal_instruments": lambda _: results.optimal_instruments(),
        "integration_error": lambda _: results.integration_error(replications=2),
        "importance_sample": lambda _: results.importance_sample(len(people) // table["market_ids"].nunique() // 4),
    }


def after_fit(markets, products=20, agents=100):
    """By call, its processor time and the peak of the memory that it takes for arrays."""
    warnings.simplefilter("ignore")  # only time and memory count here
    table, people = synthetic.tables(markets, products, agents)
    table = table.assign(product_ids=table.index % products, firm_ids=table.index % 5)
    people["nodes1"] = people["nodes1"].clip(-2, 2)
    results, found = synthetic.fastblp_model(table, people, 1).fit(start=synthetic.PARAMS, optimizer="return"), {}
    for name, call in _questions(results, table, people).items():
        seconds, economies = [], [results.economy.implied() for _ in range(3)]
        for economy in economies:  # what every economy computes once: its costs, columns and list of markets
            economy.products  # noqa: B018
            economy.tastes(1)
        for economy in economies[:2]:
            began = time.process_time()
            call(economy)
            seconds.append(time.process_time() - began)
        tracemalloc.start()
        call(economies[2])
        found[name] = min(seconds), tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return found


def print_after_fit(markets):
    small, large = (alone(after_fit, count) for count in (markets, 10 * markets))
    print(f"| call | {markets:,} markets | {10 * markets:,} markets | ratio | memory, MB |\n" + "|---" * 5 + "|")
    for name, (seconds, memory) in small.items():
        later, more = large[name]
        times = f"{1e3 * seconds:,.1f} ms | {1e3 * later:,.1f} ms | {later / seconds:.1f}"
        print(f"| {name} | {times} | {memory:.1f}, {more:.1f} |")


def import_seconds(statement):
    timed = f"import time; began = time.perf_counter(); {statement}; print(time.perf_counter() - began)"
    # Bytecode is cached, as it is in an installed copy.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return min(float(subprocess.check_output([sys.executable, "-c", timed], env=environment)) for _ in range(5))


def by_groups(groups):
    """The times of a fit with unobserved prices and of its kernels, and its evaluations, parameters and moments."""
    work, spent = workloads.discrimination(products=300, draws=20, groups=groups), []
    work.model["random"] = "0 + prices"

    def timed(*arguments, run=_binding.run):
        began = time.perf_counter()
        run(*arguments)
        spent[-1][1] += time.perf_counter() - began

    with warnings.catch_warnings(action="ignore"), mock.patch.object(_binding, "run", timed):
        for _ in range(5):
            spent.append([-time.perf_counter(), 0.0])
            results = work.fit()
            spent[-1][0] += time.perf_counter()
    return *np.median(spent, axis=0), results.diagnostics.evaluations, len(results.params), len(results.moments)


def print_groups():
    print("| groups | a fit | its kernels | evaluations | parameters | moments |\n" + "|---" * 6 + "|")
    for groups in (3, 10, 30):
        whole, kernels, *counts = alone(by_groups, groups)
        print("", groups, f"{1e3 * whole:,.0f} ms", f"{1e3 * kernels:,.0f} ms", *counts, "", sep=" | ", flush=True)


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--after-fit", action="store_true", help="only the calls after a fit")
    parser.add_argument("--markets", type=int, default=600, help="the smaller size for those calls")
    options = parser.parse_args()
    print_after_fit(options.markets)
    if options.after_fit:
        return
    print()
    print_groups()
    print()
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
