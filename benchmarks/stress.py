"""Random problems for the four BLP estimators, with an independent check of every answer reported as converged.

    python -m benchmarks.stress [--problems 1008] [--seeds SEED ...] [--processes 1] [--verbose]

The exit status is 1 if any answer is wrong, or if anything but a fastblp error or warning is raised.
"""

import argparse
import os
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd

import fastblp as fb
from benchmarks.stress_checks import TOLERANCE, errors
from benchmarks.stress_problems import draw

OUTCOMES = ["solved", "solved, with a warning", "not converged", "refused", "wrong", "fault"]
_WARNINGS = (fb.ConvergenceWarning, fb.IdentificationWarning, fb.DataWarning, fb.EconomyWarning)


def attempt(seed: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        problem = draw(seed)
    row = {"seed": seed, "estimator": problem.estimator, "level": problem.level}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            model = getattr(fb, problem.estimator)(problem.products, **problem.arguments)
            results = model.fit(**problem.options)
            results.summary()
            if results.converged:
                results.economy.products  # noqa: B018
        except (fb.DataError, fb.SpecificationError, fb.ConvergenceError) as error:
            return row | {"outcome": "refused", "reason": f"{type(error).__name__}: {error}"}
        except Exception:
            return row | {"outcome": "fault", "reason": traceback.format_exc(-3)}
    if foreign := [item for item in caught if not issubclass(item.category, _WARNINGS)]:
        return row | {"outcome": "fault", "reason": str(foreign[0])}
    row["reason"] = " ".join(str(item.message) for item in caught)
    if not results.converged:
        told = any(item.category is fb.ConvergenceWarning for item in caught)
        return row | {"outcome": "not converged" if told else "fault"}
    with warnings.catch_warnings(action="ignore"):
        found = errors(problem, model, results)
    if failed := {name: error for name, error in found.items() if not error <= TOLERANCE}:
        return row | {"outcome": "wrong", "reason": f"{failed} {row['reason']}"}
    return row | {"outcome": "solved, with a warning" if caught else "solved", "errors": found}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=1008)
    parser.add_argument("--seeds", type=int, nargs="+", help="run only these")
    parser.add_argument("--verbose", action="store_true", help="print every problem's messages")
    parser.add_argument("--processes", type=int, default=1)
    options, rows = parser.parse_args(), []
    with ProcessPoolExecutor(options.processes) as pool:
        for row in pool.map(attempt, options.seeds or range(options.problems)):
            rows.append(row)
            if options.verbose or row["outcome"] in ("wrong", "fault"):
                print("{seed} {estimator} {level}: {outcome}. {reason}".format(**row), flush=True)
    table = pd.DataFrame(rows)
    for by in ("estimator", "level"):
        counts = pd.crosstab(table[by], table["outcome"], margins=True)
        print(counts.reindex(columns=[*OUTCOMES, "All"], fill_value=0).to_string(), end="\n\n")
    largest = pd.DataFrame([row["errors"] for row in rows if "errors" in row]).max()
    print("Largest relative errors among the solved:", largest.map("{:.0e}".format).to_string(), sep="\n")
    print(f"{sum(os.times()[:4]):.0f} CPU seconds")
    return int(table["outcome"].isin(["wrong", "fault"]).any())


if __name__ == "__main__":
    raise SystemExit(main())
