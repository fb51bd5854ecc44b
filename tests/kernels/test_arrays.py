"""The public kernels against their twins, at extremes, and on bad arrays."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastblp as fb
from fastblp import kernels
from tests.kernels import twins
from tests.kernels.markets import market, stack

SHAPES = [(1, 1), (1, 40), (2, 15), (3, 16), (7, 17), (15, 1), (16, 33), (17, 100), (65, 31), (130, 530)]


def equilibrium(case, **options):
    prices = np.full(np.shape(case.delta), 1.5)
    return kernels.equilibrium(case.delta, *case.pricing, prices=prices, costs=prices - 0.5, **options)


def everything(case, **options):
    shares = kernels.shares(case.delta, *case.demand, **options)
    delta = kernels.invert(shares, *case.demand, **options).delta
    return shares, delta, kernels.markups(case.delta, *case.pricing, **options), equilibrium(case, **options).prices


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_each_kernel_equals_its_twin(isa, shape):
    case = market(*shape)
    assert kernels.info()["isa"] == isa
    shares, delta, markups, prices = everything(case)
    assert_allclose(shares, twins.shares(case.delta, *case.demand), rtol=1e-13)
    assert_allclose(delta, case.delta, rtol=0, atol=1e-11)
    assert_allclose(markups, twins.markups(case.delta, *case.pricing), rtol=1e-11)
    moved = np.column_stack([case.characteristics, prices - 1.5]), np.column_stack([case.tastes, case.alphas])
    assert_allclose(prices - 1, twins.markups(case.delta, *moved, case.weights, case.alphas, case.firms), rtol=1e-10)


def test_inversion_equals_the_contraction(isa):
    case, targets = market(9, 21), np.linspace(0.01, 0.1, 9)
    assert_allclose(kernels.invert(targets, *case.demand).delta, twins.invert(targets, *case.demand), atol=1e-12)


def test_ragged_markets_equal_each_alone(isa):
    cases = [market(*shape) for shape in SHAPES]
    whole, offsets = stack(cases)
    assert_array_equal(everything(whole, **offsets), np.hstack([everything(case) for case in cases]))


def test_markets_may_share_their_agents(isa):
    case = market(12, 19)
    expected = [twins.shares(case.delta[r], case.characteristics[r], *case.demand[1:]) for r in np.s_[:5, 5:]]
    assert_allclose(kernels.shares(case.delta, *case.demand, product_offsets=[0, 5, 12]), np.concatenate(expected))


def test_no_random_tastes_is_the_logit(isa):
    case = market(5, 1, columns=0)
    assert_allclose(everything(case)[0], np.exp(case.delta) / (1 + np.exp(case.delta).sum()), rtol=1e-14)


@pytest.mark.parametrize("delta", [[700, 699, -700], [-700, -699, -690], [700, 0, 710], [1e5, 1e5 - 1, -1e5]], ids=str)
def test_extreme_utilities(isa, delta):
    case, delta = market(3, 21), np.array(delta, dtype=float)
    expected = twins.shares(delta, *case.demand)
    assert_allclose(kernels.shares(delta, *case.demand), expected, rtol=4e-15 * abs(delta).max(), atol=1e-320)


def assert_inverts(targets, case, rtol=1e-11):
    found = kernels.invert(targets, *case.demand)
    assert found.converged
    assert_allclose(twins.shares(found.delta, *case.demand), targets, rtol=rtol)
    return found.delta


@pytest.mark.parametrize("small", [1e-15, 1e-100, 1e-290])
def test_tiny_shares(isa, small):
    case = market(6, 37)
    assert_inverts(np.full(6, small), case)
    delta = assert_inverts(np.array([small, 0.3, 2 * small, 0.2, 1e-7, 0.1]), case)
    assert_allclose(kernels.markups(delta, *case.pricing), twins.markups(delta, *case.pricing), rtol=1e-9)


@pytest.mark.parametrize("sigma", [10, 50, 250])
@pytest.mark.parametrize("shape", [(5, 40), (30, 200)], ids=str)
def test_very_large_sigma(isa, shape, sigma):
    assert_inverts(np.full(shape[0], 0.6 / shape[0]), market(*shape, sigma=sigma), rtol=1e-9)


def test_no_small_product_is_lost_among_heavy_tailed_tastes(isa):
    """A Newton step that made a share underflow would take some 700 iterations to undo."""
    weights = np.full(200, 1 / 200)
    for rng in map(np.random.default_rng, range(100)):
        prices, slopes = rng.lognormal(0, 0.6, (30, 1)), -10 * rng.lognormal(0, 1.5, (200, 1))
        targets = rng.lognormal(0, 4, 30)
        targets *= 0.1 / targets.sum()
        found = kernels.invert(targets, prices, slopes, weights)
        assert_allclose(twins.shares(found.delta, prices, slopes, weights), targets, rtol=1e-9)
        assert found.iterations < 400


def test_absurd_sigma_is_inverted_or_named(isa, recwarn):
    """Choices are all but certain, so shares are nearly step functions of delta."""
    case, targets = market(5, 40, sigma=1e7), np.full(5, 0.12)
    found = kernels.invert(targets, *case.demand)
    if found.converged:
        assert_allclose(twins.shares(found.delta, *case.demand), targets, rtol=1e-9)
    else:
        assert np.isnan(found.delta).all() and "In markets 0," in str(recwarn.pop(fb.ConvergenceWarning).message)


@pytest.mark.parametrize("sigma", [0.5, 4])
@pytest.mark.parametrize("outside", [1e-6, 1e-10])
def test_a_tiny_outside_share(isa, outside, sigma):
    case = market(8, 50, sigma=sigma)
    delta = assert_inverts(np.arange(1, 9) / 36 * (1 - outside), case)
    utilities = np.vstack([delta[:, None] + case.characteristics @ case.tastes.T, np.zeros(50)])
    assert np.exp(-twins.log_sum_exp(utilities)) @ case.weights == pytest.approx(outside, abs=1e-15)


def test_negative_quadrature_weights(isa):
    nodes, weights = fb.SparseGrid(4).build(3, 1)
    assert weights.min() < 0
    case = replace(market(11, weights.size), tastes=0.6 * nodes[0], weights=weights[0], alphas=nodes[0, :, 0] / 5 - 2)
    shares, delta, markups, _ = everything(case)
    assert_allclose(shares, twins.shares(case.delta, *case.demand), rtol=1e-12)
    assert_allclose(delta, case.delta, rtol=0, atol=1e-11)
    assert_allclose(markups, twins.markups(case.delta, *case.pricing), rtol=1e-10)


def test_a_market_that_fails_is_named_and_blank():
    whole, offsets = stack([market(4, 9, sigma=0), market(6, 30, sigma=5)])
    with pytest.warns(fb.ConvergenceWarning, match="In markets 1,"):
        found = kernels.invert(np.full(10, 0.1), *whole.demand, max_iterations=2, **offsets)
    assert not found.converged and found.failed.tolist() == [1]
    assert np.isnan(found.delta).tolist() == [False] * 4 + [True] * 6


def test_demand_that_ignores_price_has_no_markups(isa):
    case = replace(market(5, 9), alphas=np.zeros(9))
    with pytest.raises(fb.ConvergenceError, match="does not respond to price"):
        kernels.markups(case.delta, *case.pricing)
    with pytest.warns(fb.ConvergenceWarning):
        assert not equilibrium(case).converged


def test_overflow_is_an_error(isa):
    case = market(4, 9)
    huge = 1e200 * case.characteristics, 1e200 * case.tastes, case.weights
    with pytest.raises(fb.DataError, match="overflow"):
        kernels.shares(case.delta, *huge)
    with pytest.warns(fb.ConvergenceWarning):
        assert not kernels.invert(np.full(4, 0.1), *huge).converged


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "read-only": read_only,
    "strided": lambda array: array.repeat(2, axis=0)[::2],
    "backwards": lambda array: array[::-1].copy()[::-1],
    "column-major": np.asfortranarray,
    "byte-swapped": lambda array: array.astype(array.dtype.newbyteorder()),
    "misaligned": lambda array: np.frombuffer(b"0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape),
    "objects": lambda array: array.astype(object),
    "lists": np.ndarray.tolist,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_of_an_array_changes_nothing(layout):
    case, offsets = stack([market(5, 18), market(17, 7)])
    other = replace(case, **{name: LAYOUTS[layout](array) for name, array in vars(case).items()})
    assert_array_equal(everything(other, **offsets), everything(case, **offsets))
    for name, array in vars(case).items():
        assert_array_equal(vars(other)[name], array)


def with_value(array, value):
    array = array.astype(type(value))
    array.flat[-1] = value
    return array


FAULTS = {
    "short": lambda array: array[:-1],
    "empty": lambda array: array[:0],
    "another dimension": lambda array: array[..., None],
    "a number": lambda array: 1.0,
    "none": lambda array: None,
    "nan": lambda array: with_value(array, np.nan),
    "infinite": lambda array: with_value(array, -np.inf),
    "complex": lambda array: with_value(array, 1j),
    "text": lambda array: array.astype(str),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_array_is_refused(fault):
    case = replace(market(5, 9), delta=np.full(5, 0.1))
    calls = {
        lambda bad: kernels.shares(bad.delta, *bad.demand): 4,
        lambda bad: kernels.invert(bad.delta, *bad.demand): 4,
        lambda bad: kernels.markups(bad.delta, *bad.pricing): 6,
        equilibrium: 6,
    }
    for call, count in calls.items():
        for name in list(vars(case))[:count]:
            if name != "firms" or fault not in ("infinite", "complex", "text"):  # any value can be an id
                with pytest.raises(fb.DataError):
                    call(replace(case, **{name: FAULTS[fault](vars(case)[name])}))


@pytest.mark.parametrize("name", ["product_offsets", "agent_offsets"])
@pytest.mark.parametrize(
    "offsets",
    [[], [0], [1, 3, 8], [0, 3, 7], [0, 3, 9], [0, 9, 8], [0, -1, 8], [0, 0, 8], [0, 2.5, 8], [[0, 3, 8]], 8,
     [0, 2, 4, 8], np.array([0, 2**63 + 1, 8], dtype=np.uint64)],
    ids=str,
)  # fmt: skip
def test_bad_offsets_are_refused(name, offsets):
    case, good = market(8, 8), {"product_offsets": [0, 3, 8], "agent_offsets": [0, 3, 8]}
    with pytest.raises(fb.DataError, match=name):
        kernels.shares(case.delta, *case.demand, **good | {name: offsets})


@pytest.mark.parametrize(("share", "cause"), [(0, "positive"), (-0.1, "positive"), (0.6, "outside good")])
def test_impossible_shares_are_refused(share, cause):
    with pytest.raises(fb.DataError, match=cause):
        kernels.invert([0.2, 0.2, share], *market(3, 5).demand)


@pytest.mark.parametrize(
    "options",
    [{"tol": 0}, {"tol": np.nan}, {"max_iterations": 0}, {"max_iterations": 1.5}, {"n_threads": 0}, {"n_threads": "2"}],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(fb.SpecificationError, match=next(iter(options))):
        kernels.invert([0.2, 0.2], *market(2, 5).demand, **options)


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("FASTBLP_ISA", "mmx")
    with pytest.raises(fb.SpecificationError, match="scalar"):
        kernels.info()
