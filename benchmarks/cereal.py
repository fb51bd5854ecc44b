"""Nevo's cereal problem, set up alike for fastblp and PyBLP. Each fit includes its constructor."""

from functools import cache
from typing import Any

import numpy as np

import fastblp as fb

SPECIFICATION: dict[str, Any] = {
    "linear": "0 + prices",
    "absorb": "product_ids",
    "random": "1 + prices + sugar + mushy",
    "interactions": {
        "Intercept": "income + age",
        "prices": "income + income_squared + child",
        "sugar": "income + age",
        "mushy": "income + age",
    },
}
TERMS = ["Intercept", "prices", "sugar", "mushy"]
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
#: The start values in Nevo's code.
SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array([[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.2650, 0, -0.8091, 0]])
START = {f"sigma[{term}]": SIGMA[k, k] for k, term in enumerate(TERMS)} | {
    f"pi[{TERMS[k]}, {DEMOGRAPHICS[d]}]": PI[k, d] for k, d in zip(*np.nonzero(PI), strict=True)
}

tables = cache(fb.datasets.nevo)


def fastblp_model(n_threads: int | None = 1, **changes: Any) -> fb.BLP:
    products, agents = tables()
    return fb.BLP(products, **(SPECIFICATION | {"agents": agents} | changes), n_threads=n_threads)


def fastblp_fit(n_threads: int | None = 1, steps: int = 1) -> Any:
    return fastblp_model(n_threads).fit(start=START, steps=steps, progress=False)


def pyblp_problem() -> Any:
    import pyblp

    pyblp.options.verbose = False
    products, agents = tables()
    formulations = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(SPECIFICATION["random"])
    return pyblp.Problem(formulations, products, pyblp.Formulation(" + ".join(["0", *DEMOGRAPHICS])), agents)


def pyblp_fit(steps: int = 1) -> Any:
    """As in PyBLP's tutorial, but with warm starts and our tolerance for delta, and no Hessian, which is faster."""
    import pyblp

    optimization = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    return pyblp_problem().solve(
        SIGMA,
        PI,
        method=f"{steps}s",
        optimization=optimization,
        delta_behavior="last",
        check_optimality="gradient",
        iteration=pyblp.Iteration("squarem", {"atol": 1e-13}),
    )


if __name__ == "__main__":  # the figures that tests/parity/test_published.py stores
    for count in (1, 2):
        results = pyblp_fit(count)
        errors = np.sqrt(np.diag(results.parameter_covariances) / results.problem.N)
        print(f"{count}: ({results.objective.item():.10g},")
        for row in (results.parameters.ravel(), errors):
            print(f"    [{', '.join(f'{value:.8g}' for value in np.roll(row, 1))}],")
        print("),")
