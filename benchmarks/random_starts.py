"""How often fastblp and PyBLP reach the best optimum of the cereal problem from random starts.

    python -m benchmarks.random_starts [--only fastblp | pyblp | table] [--starts 50] [--file PATH]

Both get the same starts: each of the 13 nonlinear parameters is drawn from a standard normal. Both do one GMM
step on one thread, with sigma unbounded. Each finished fit is appended to the file, so a run that was stopped resumes.
Delete the file to start anew.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import cereal

#: Objectives this close to the lowest one, relatively, count as the same optimum.
SAME = 1e-5


def start(seed: int) -> np.ndarray:
    """In the order of `cereal.START`: sigma's diagonal, then the free entries of pi by row."""
    return np.random.default_rng(seed).normal(size=len(cereal.START))


def fastblp_fit(values: np.ndarray) -> dict[str, Any]:
    results = cereal.fastblp_model().fit(start=dict(zip(cereal.START, values, strict=True)), steps=1, progress=False)
    return {"objective": float(results.objective), "converged": bool(results.converged)}


def pyblp_fit(values: np.ndarray) -> dict[str, Any]:
    """With the options of `cereal.pyblp_fit`."""
    import pyblp

    pi = np.zeros_like(cereal.PI)
    pi[np.nonzero(cereal.PI)] = values[4:]
    results = cereal.pyblp_problem().solve(
        np.diag(values[:4]),
        pi,
        method="1s",
        optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}),
        delta_behavior="last",
        check_optimality="gradient",
    )
    return {"objective": results.objective.item(), "converged": bool(results.converged)}


def finished(file: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def run(library: str, starts: int, file: Path) -> None:
    done = {row["seed"] for row in finished(file) if row["library"] == library}
    for seed in sorted(set(range(starts)) - done):
        began = time.process_time()
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore")
            try:
                row = {"fastblp": fastblp_fit, "pyblp": pyblp_fit}[library](start(seed))
            except Exception as error:  # a failure is an outcome to count
                row = {"objective": None, "converged": False, "error": repr(error)}
        with file.open("a") as lines:
            print(json.dumps({"library": library, "seed": seed, "cpu": time.process_time() - began} | row), file=lines)


def table(file: Path) -> str:
    fits = pd.DataFrame(finished(file)).astype({"objective": float})
    lowest = fits["objective"].min()
    best, converged, library = fits["objective"] <= lowest * (1 + SAME), fits["converged"], fits["library"]
    outcomes = {
        "starts": best | ~best,
        "best optimum, reported as converged": best & converged,
        "best optimum, not reported as converged": best & ~converged,
        "elsewhere, reported as converged": ~best & converged,
        "elsewhere, not reported as converged": ~best & ~converged,
    }
    counts = pd.DataFrame(outcomes).groupby(library).sum().T
    others = fits[~best & converged].groupby("library")["objective"].agg(lambda found: sorted(set(found.round(3))))
    lines = [f"Lowest objective: {lowest:.6f}", counts.to_string()]
    lines += [f"{name} reported convergence elsewhere at: {found}" for name, found in others.items()]
    lines += [f"{name}: median {cpu:.2f} CPU seconds" for name, cpu in fits.groupby("library")["cpu"].median().items()]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=["fastblp", "pyblp", "table"])
    parser.add_argument("--starts", type=int, default=50)
    parser.add_argument("--file", type=Path, default=Path("build/random_starts.jsonl"))
    options = parser.parse_args()
    options.file.parent.mkdir(parents=True, exist_ok=True)
    for library in ("fastblp", "pyblp"):
        if options.only in (None, library):
            run(library, options.starts, options.file)
    print(table(options.file) if finished(options.file) else "No fit has finished yet.")


if __name__ == "__main__":
    main()
