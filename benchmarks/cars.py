"""The car problem of Berry, Levinsohn and Pakes (1995), set up alike for fastblp and PyBLP.

Each fit includes its constructor.
"""

from functools import cache
from typing import Any

import numpy as np

import fastblp as fb

COSTS = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
SPECIFICATION: dict[str, Any] = {
    "linear": "1 + hpwt + air + mpd + space",
    "random": "1 + hpwt + air + mpd + space",
    "interactions": {"prices": "I(1 / income)"},
    "supply": fb.Supply(COSTS, log=True, min_cost=0.001),
}
#: The paper's estimates.
START = {
    "sigma[Intercept]": 3.612,
    "sigma[hpwt]": 4.628,
    "sigma[air]": 1.818,
    "sigma[mpd]": 1.050,
    "sigma[space]": 2.056,
    "pi[prices, I(1 / income)]": -43.501,
}

tables = cache(fb.datasets.cars)


def fastblp_model(n_threads: int | None = 1, **changes: Any) -> fb.BLP:
    products, agents = tables()
    return fb.BLP(products, **(SPECIFICATION | {"agents": agents} | changes), n_threads=n_threads)


def fastblp_fit(n_threads: int | None = 1) -> Any:
    return fastblp_model(n_threads).fit(start=START, weighting="start", cluster="clustering_ids", progress=False)


def pyblp_problem() -> Any:
    import pyblp

    pyblp.options.verbose = False
    products, agents = tables()
    formulas = SPECIFICATION["linear"], "1 + prices + hpwt + air + mpd + space", COSTS
    demographics = pyblp.Formulation("0 + I(1 / income)")
    return pyblp.Problem(tuple(map(pyblp.Formulation, formulas)), products, demographics, agents, costs_type="log")


def pyblp_fit(start: Any = START, **options: Any) -> Any:
    """As in PyBLP's tutorial, but with warm starts and our tolerance for delta, and no Hessian, which is faster."""
    import pyblp

    *sigma, pi = (start[name] for name in START)
    usual = {
        "costs_bounds": (0.001, None),
        "W_type": "clustered",
        "se_type": "clustered",
        "initial_update": True,
        "delta_behavior": "last",
        "iteration": pyblp.Iteration("squarem", {"atol": 1e-13}),
        "check_optimality": "gradient",
    }
    return pyblp_problem().solve(np.diag(np.insert(sigma, 1, 0)), np.c_[[0, pi, 0, 0, 0, 0]], **(usual | options))
