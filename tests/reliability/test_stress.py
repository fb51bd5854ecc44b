"""The stress benchmark's first problems, and whether its checks would notice a wrong answer."""

import pytest

import fastblp as fb
from benchmarks.stress import attempt
from benchmarks.stress_checks import TOLERANCE, errors
from benchmarks.stress_problems import draw


@pytest.mark.parametrize("seed", range(4))
def test_easy_problems_are_solved(seed):
    assert attempt(seed)["outcome"] == "solved"


def test_the_checks_see_a_wrong_answer():
    problem = draw(1)
    model = fb.DiscriminationBLP(problem.products, **problem.arguments)
    results = model.fit()
    name = "beta[prices | 1]"
    off = model.fit(fixed={name: results.params[name] + results.std_errors[name]})
    problem.products["shares"] *= 1.0001
    problem.arguments["conduct"] = 0.01
    failed = {check for check, error in errors(problem, model, off).items() if error > TOLERANCE}
    assert failed == {"shares", "outside shares", "first-order conditions", "lower point nearby"}


def test_negative_weights_with_two_inversions_are_reported():
    found = attempt(472)
    assert found["outcome"] == "not converged"
    assert "negative weights" in found["reason"]
