import importlib.util

import pytest

from fastblp import datasets


@pytest.mark.parametrize(
    ("load", "rows", "markets", "size"),
    [(datasets.nevo, 2256, 94, 20), (datasets.cars, 2217, 20, 200), (datasets.petrin, 2407, 13, 1000)],
)
def test_tables(load, rows, markets, size):
    products, agents = load()
    assert (len(products), products["market_ids"].nunique(), len(agents)) == (rows, markets, markets * size)


def test_moments():
    values, covariances = datasets.petrin_moments()
    assert values.loc["E[age | mi]", "value"] == 0.783
    assert list(values.index) == list(covariances.index) == list(covariances.columns)


def test_missing_extra(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"fastblp\[data\]"):
        datasets.nevo()
