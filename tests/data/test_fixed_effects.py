import pickle

import numpy as np
import pandas as pd
import pytest

from fastblp._errors import ConvergenceError, DataError, SpecificationError
from fastblp.data import fixed_effects as module
from fastblp.data.fixed_effects import Effects, parse_absorb
from fastblp.data.rank import check_rank, dependent_columns
from fastblp.data.tables import Table


def dummy_residuals(codes, values):
    dummies = np.hstack([np.eye(part.max() + 1)[part] for part in codes])
    return values - dummies @ np.linalg.lstsq(dummies, values, rcond=1e-10)[0]


def designs():
    rng = np.random.default_rng(0)
    a, b, c = (rng.integers(levels, size=400) for levels in (7, 30, 12))
    yield from ([a], [a, b], [a, b, c], [b, b], [b, b // 5], [a, a * 0], [a, b, a * 30 + b], [np.arange(400), a])
    yield [a, b + 30 * (a > 3)]  # Two sets of levels that never meet.
    yield [a, c, a + c]  # Age, period and cohort.


@pytest.mark.parametrize("codes", list(designs()))
@pytest.mark.parametrize("solver", ["dense", "diagonal", "sparse"])
def test_equals_regression_on_dummies(codes, solver, monkeypatch):
    if solver != "dense":
        monkeypatch.setattr(module, "_DENSE_LEVELS", 0)
    if solver == "sparse":
        monkeypatch.setattr(module, "_DIAGONAL_ITERATIONS", 0)
    values = np.random.default_rng(1).normal(size=(400, 5))
    values[:, 2:] = np.column_stack([np.zeros(400), np.ones(400), np.sin(codes[-1])])
    units = np.array([1e-30, 1e200, 1, 1, 1])
    effects = Effects(codes)
    np.testing.assert_allclose(effects.remove(values * units) / units, dummy_residuals(codes, values), atol=1e-13)
    effects = pickle.loads(pickle.dumps(effects))
    levels = effects.recover(values[:, 0])
    fitted = sum(level[part] for level, part in zip(levels, codes, strict=True))
    np.testing.assert_allclose(fitted + effects.remove(values[:, 0]), values[:, 0], atol=1e-12)
    assert all(level[0] == 0 for level in levels[1:])


@pytest.mark.parametrize("links", [1000, 50_000])
def test_a_chain_of_levels(links):
    # Each pair of levels that meet does so twice, and the pairs form a path, so the effects fit each pair's mean.
    pairs = np.repeat(np.arange(2 * links), 2)
    values = np.random.default_rng(2).normal(size=len(pairs)) + np.linspace(0, 3, len(pairs))
    expected = values - np.repeat(values.reshape(-1, 2).mean(axis=1), 2)
    np.testing.assert_allclose(Effects([pairs // 2, (pairs + 1) // 2]).remove(values), expected, atol=2e-12, rtol=0)


def test_a_columns_bits_do_not_depend_on_the_others():
    rng = np.random.default_rng(5)
    effects, values = Effects(list(rng.integers(2000, size=(3, 20_000)))), rng.normal(size=(20_000, 7))
    values[0, 1] = np.nan
    np.testing.assert_array_equal(effects.remove(values).T, [effects.remove(column) for column in values.T])


def test_failure_is_reported(monkeypatch):
    monkeypatch.setattr(module, "_FACTORED_ITERATIONS", 0)
    rng = np.random.default_rng(3)
    with pytest.raises(ConvergenceError, match="could not be removed"):
        Effects(rng.integers(9, size=(2, 99))).remove(rng.normal(size=99))


def test_empty_cases():
    values = np.arange(4.0)
    assert not Effects([])
    assert Effects([]).count == 0
    np.testing.assert_array_equal(Effects([]).remove(values), values)
    assert Effects([np.array([0, 0, 1, 1])]).remove(np.empty((4, 0))).shape == (4, 0)


def test_parse_absorb():
    table = Table(pd.DataFrame({"a": [1], "b": [1], "make-model": [1]}))
    assert parse_absorb(None, table) == []
    assert parse_absorb("C(a) + a:C(b) + b:a", table) == [("a",), ("a", "b")]
    assert parse_absorb(["make-model", "a : `make-model`"], table) == [("make-model",), ("a", "make-model")]
    with pytest.raises(DataError, match="no column 'c'"):
        parse_absorb("a:c", table)


@pytest.mark.parametrize("units", [np.ones(6), 10.0 ** np.array([-200, 9, 0, 200, -9, 0])])
def test_dependent_columns_ignore_units(units):
    a, b, c = np.random.default_rng(4).normal(size=(3, 40_000))
    matrix = np.column_stack([a, b, 0 * a, c, a - 2 * c, b + 1e-7 * a**2]) * units
    assert dependent_columns(matrix) == [(2, []), (4, [0, 3])]
    assert dependent_columns(matrix[:, [0, 1, 3]]) == []
    assert [index for index, _ in dependent_columns(matrix[:2, [0, 1, 3]])] == [2]


def test_check_rank_names_terms():
    codes = np.arange(60) % 7
    before = np.column_stack([np.sin(np.arange(60)), 0.1 * codes + 0.3, np.sin(np.arange(60)) + codes])
    after = Effects([codes]).remove(before)
    with pytest.raises(SpecificationError, match="fixed effects absorb sugar"):
        check_rank(after, ["prices", "sugar", "size"], what="linear terms", before=before)
    with pytest.raises(SpecificationError, match="removed: size is a linear combination of prices"):
        check_rank(after[:, ::2], ["prices", "size"], what="linear terms", before=before[:, ::2])


def test_a_column_that_varies_only_in_late_rows_is_not_absorbed():
    rows = np.arange(40_000)
    before = np.column_stack([np.sin(rows), rows > 39_994])
    check_rank(Effects([rows // 10]).remove(before), ["prices", "promo"], what="linear terms", before=before)
    with pytest.raises(SpecificationError, match="fixed effects absorb promo"):
        check_rank(Effects([rows // 5]).remove(before), ["prices", "promo"], what="linear terms", before=before)
