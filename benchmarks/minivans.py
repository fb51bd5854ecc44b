"""Petrin's minivan problem, set up alike for fastblp and for PyBLP.

    python benchmarks/minivans.py            # fastblp's fit, and the gain to consumers from the minivan
    python benchmarks/minivans.py --pyblp    # PyBLP's fit too, which takes many minutes

Amil Petrin, "Quantifying the Benefits of New Products: The Case of the Minivan" (2002), with the specification and the
start values of PyBLP's tutorial.
"""

import argparse
import time

import numpy as np

import fastblp as fb

LINEAR = "1 + hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2"
COSTS = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)"
SIGMAS = {"Intercept": 3.23, "hpwt": 4.43, "space": 0.46, "air": 0.01, "mpd": 2.58, "fwd": 4.42}
INCOMES = {"I(low / income)": 7.52, "I(mid / income)": 31.13, "I(high / income)": 34.49}
FAMILY = "I(log(fs) * fv)"
BODIES = {"mi": 0.57, "sw": 0.28, "su": 0.31, "pv": 0.42}
START = {
    **{f"sigma[{term}]": value for term, value in SIGMAS.items()},
    **{f"pi[I(-prices), {term}]": value for term, value in INCOMES.items()},
    **{f"pi[{body}, {FAMILY}]": value for body, value in BODIES.items()},
}
OBSERVATIONS = 29125


def _statistics():
    """Each moment's name, what it averages, its condition and its value."""
    for name, value in fb.datasets.petrin_moments()[0]["value"].items():
        mean, given = name[2:-1].split(" | ")
        yield name, "inside" if mean == "new" else mean, given, value


def fastblp_model(n_threads=1):
    products, agents = fb.datasets.petrin()
    survey = fb.Survey("CEX", observations=OBSERVATIONS)
    return fb.BLP(
        products,
        linear=LINEAR,
        random="1 + hpwt + space + air + mpd + fwd",
        interactions={"I(-prices)": " + ".join(INCOMES), **dict.fromkeys(BODIES, FAMILY)},
        agents=agents,
        supply=fb.Supply(COSTS, log=True),
        micro=[
            fb.MicroMoment(survey, mean=mean, given=given, value=value, name=name)
            for name, mean, given, value in _statistics()
        ],
        n_threads=n_threads,
    )


def fastblp_fit(n_threads=1):
    return fastblp_model(n_threads).fit(start=START, cluster="clustering_ids")


def minivan_gain(results):
    """What consumers would have lost in 1984 without minivans, in millions of dollars."""
    economy = results.economy
    table = economy.products[economy.products["market_ids"] == 1984]
    without = economy.counterfactual(table[table["mi"] == 0])
    # Households and prices are both in thousands.
    return float(table["households"].iloc[0] * (economy.surplus()[1984] - without.surplus()[1984]))


def pyblp_problem():
    """PyBLP's problem, and the arguments of its ``solve`` but for the optimizer."""
    import pyblp

    pyblp.options.verbose = False
    products, agents = fb.datasets.petrin()
    demographics = [*INCOMES, FAMILY, "age", "fs", "mid", "high"]
    random = ["1", "I(-prices)", *list(SIGMAS)[1:], *BODIES]
    formulations = [pyblp.Formulation(formula) for formula in (LINEAR, " + ".join(random), COSTS)]
    of_agents = pyblp.Formulation(" + ".join(["0", *demographics]))
    problem = pyblp.Problem(formulations, products, of_agents, agents, costs_type="log")
    dataset = pyblp.MicroDataset("CEX", OBSERVATIONS, lambda t, p, a: np.ones((a.size, 1 + p.size)))

    def part(*columns):
        def values(t, p, a):
            by_agent, by_choice = np.ones(a.size), np.ones(1 + p.size)
            for column in columns:
                if column in demographics:
                    by_agent = a.demographics[:, demographics.index(column)]
                else:
                    by_choice = np.append(0, p.X2[:, 0 if column == "inside" else random.index(column)])
            return np.outer(by_agent, by_choice)

        return pyblp.MicroPart(" ".join(columns), dataset, values)

    conditions = {given: part(given) for _, _, given, _ in _statistics()}
    moments = [
        pyblp.MicroMoment(
            name,
            value,
            [part(mean, given), conditions[given]],
            lambda v: v[0] / v[1],
            lambda v: [1 / v[1], -v[0] / v[1] ** 2],
        )
        for name, mean, given, value in _statistics()
    ]
    return problem, {
        **pyblp_parameters(START),
        "micro_moments": moments,
        "W_type": "clustered",
        "se_type": "clustered",
        "iteration": pyblp.Iteration("squarem", {"atol": 1e-13}),
        "delta_behavior": "last",
        "check_optimality": "gradient",
    }


def pyblp_parameters(params):
    """PyBLP's sigma and pi from fastblp's parameters."""
    values = [params[name] for name in START]
    pi = np.zeros((11, 8))
    pi[1, :3], pi[7:, 3] = values[6:9], values[9:]
    return {"sigma": np.diag([values[0], 0, *values[1:6], 0, 0, 0, 0]), "pi": pi}


def pyblp_fit():
    import pyblp

    problem, options = pyblp_problem()
    return problem.solve(optimization=pyblp.Optimization("bfgs", {"gtol": 1e-4}), **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pyblp", action="store_true")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    began = time.perf_counter()
    results = fastblp_fit(arguments.threads)
    print(f"fastblp: objective {results.objective:.4f} in {time.perf_counter() - began:.2f} s", flush=True)
    print(results.summary(), results.micro_fit(), sep="\n")
    print(f"The minivan gave consumers {minivan_gain(results):.1f} million dollars in 1984.", flush=True)
    if arguments.pyblp:
        began = time.perf_counter()
        print(f"PyBLP: objective {pyblp_fit().objective.item():.4f} in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
