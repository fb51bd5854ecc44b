"""The kernels among threads, signals and processes."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastblp as fb
from fastblp import kernels
from fastblp.kernels import _binding
from tests.kernels.markets import market, stack
from tests.kernels.test_arrays import everything

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def child(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2])


def discrimination(**options):
    simulation = fb.simulate_discrimination(markets=12, draws=20)
    return fb.DiscriminationBLP(simulation.products, **simulation.specification | options)


@pytest.mark.parametrize("shapes", [[(3 + 5 * k, 50 + k) for k in range(9)], [(70, 1100)]], ids=["markets", "agents"])
def test_threads_change_no_bit(isa, shapes):
    case, offsets = stack([market(*shape) for shape in shapes])
    assert_array_equal(everything(case, n_threads=2, **offsets), everything(case, n_threads=1, **offsets))


def test_threads_change_no_bit_of_a_fit():
    one, two = (discrimination(n_threads=threads).fit() for threads in (1, 2))
    assert one.params.equals(two.params) and one.cov.equals(two.cov)


def test_the_gil_is_released(monkeypatch):
    """With no forced switches, another thread can run during the compiled call only if that lets it."""
    case, run, inside, seen, done = market(1000, 10_000), _binding.run, [], threading.Event(), threading.Event()

    def marked(*arguments):
        inside.append(True)
        run(*arguments)
        inside.clear()

    def watch():
        while not done.wait(0.001):
            if inside:
                seen.set()

    monkeypatch.setattr(_binding, "run", marked)
    interval, watcher = sys.getswitchinterval(), threading.Thread(target=watch)
    sys.setswitchinterval(1000)
    watcher.start()
    try:
        for _ in range(200):
            if not seen.is_set():
                kernels.shares(case.delta, *case.demand, n_threads=1)
    finally:
        done.set()
        watcher.join()
        sys.setswitchinterval(interval)
    assert seen.is_set()


# 400 billion exponentials: many minutes, were it not stopped.
LONG_CALL = """
import signal, sys, threading
import numpy as np
from fastblp import kernels
from fastblp.kernels import _binding

signal.signal(signal.SIGINT, signal.default_int_handler)
threads, markets = map(int, sys.argv[1:])
rows, agents, run = 200_000, 2_000_000, _binding.run

def announce(*arguments):
    threading.Timer(0.2, lambda: print("running", flush=True)).start()
    run(*arguments)

_binding.run = announce
try:
    kernels.shares(np.zeros(rows), np.ones((rows, 1)), np.ones((agents, 1)), np.ones(agents),
                   product_offsets=np.arange(0, rows + 1, rows // markets), n_threads=threads)
except KeyboardInterrupt:
    _binding.run = run
    print("stopped", kernels.shares([0.0], [[0.0]], [[0.0]], [1.0], n_threads=threads)[0])
"""


@posix
@pytest.mark.parametrize(("threads", "markets"), [(1, 1000), (2, 1000), (2, 1)])
def test_ctrl_c_stops_a_long_call(threads, markets):
    with child(LONG_CALL, threads, markets) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped 0.5\n"
        finally:
            process.kill()


FORK = """
import multiprocessing
import numpy as np
from tests.kernels.markets import market, stack
from fastblp import kernels

def compute():
    case, offsets = stack([market(9, 40)] * 8)
    return kernels.shares(case.delta, *case.demand, n_threads=2, **offsets)

before = compute()  # starts OpenMP's threads, which a child does not inherit
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(np.array_equal(pool.apply_async(compute).get(timeout=60), before))
"""


@posix
def test_a_forked_child_computes():
    with child(FORK) as process:
        assert process.communicate()[0] == "True\n"


def test_one_model_can_be_fitted_from_several_threads():
    model, steps = discrimination(n_threads=2), [1, 2, 1, 2]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda count: model.fit(steps=count), steps))
    expected = {count: model.fit(steps=count) for count in set(steps)}
    for count, results in zip(steps, found, strict=True):
        assert results.params.equals(expected[count].params) and results.cov.equals(expected[count].cov)


def test_an_interrupted_fit_leaves_its_best_point_and_a_usable_model(monkeypatch):
    model, expected = discrimination(), discrimination().fit(steps=1)
    assert model.best_so_far is None
    run = _binding.run

    def interrupt(*arguments):
        run(*arguments)
        if model.best_so_far is not None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_binding, "run", interrupt)
        model.fit(steps=1)
    best = model.best_so_far
    assert model.evaluate(best).objective > expected.objective
    np.testing.assert_allclose(model.fit(steps=1, start=best).params, expected.params, rtol=1e-5)
    assert model.fit(steps=1).params.equals(expected.params)
