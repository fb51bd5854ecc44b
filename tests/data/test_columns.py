"""Columns behave as the DataFrame that they stand for, and share no memory with the user's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from fastblp.data.frames import snapshot
from fastblp.data.tables import Table


class Labelled(pd.DataFrame):
    @property
    def _constructor(self):
        return Labelled


def sample():
    columns = {
        "floats": [0.5, 1.5, np.nan],
        "small": np.array([1, 2, 3], dtype=np.int8),
        "flags": [True, False, True],
        "text": ["a", "b", None],
        "objects": pd.Series(["a", "b", "c"], dtype=object),
        "nullable": pd.array([1, None, 3], dtype="Int64"),
        "categories": pd.Categorical(["y", "x", "y"], ["y", "x"], ordered=True),
        "dates": pd.date_range("2020-01-01", periods=3),
        "zoned": pd.date_range("2020-01-01", periods=3, tz="UTC"),
        "months": pd.period_range("2020-01", periods=3, freq="M"),
        "spans": pd.to_timedelta([1, 2, 3], unit="D"),
    }
    return pd.DataFrame(columns).set_axis(pd.Index([7, 3, 7], name="row"))


@pytest.fixture(params=["as it is", "without pandas' short cuts"])
def any_pandas(request, monkeypatch):
    if request.param != "as it is":
        monkeypatch.setattr("fastblp.data.columns.hasattr", lambda *_: False, raising=False)


@pytest.mark.usefixtures("any_pandas")
@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.rename_axis(columns="variable"),
        lambda frame: frame.set_axis(pd.Index(frame.columns, dtype=object), axis=1),
        lambda frame: frame.set_axis(np.arange(frame.shape[1]), axis=1),
        lambda frame: frame.rename(columns={"small": 3, "text": ("a", 1)}),
        lambda frame: frame.set_index("small", append=True),
        Labelled,
    ],
)
def test_a_frame_comes_back_whole(change):
    frame = change(sample())
    frame.attrs["source"] = "a survey"
    found = pickle.loads(pickle.dumps(snapshot(frame, "products"))).to_frame()
    assert_frame_equal(found, frame)
    assert type(found) is type(frame)
    assert found.attrs == frame.attrs


@pytest.mark.usefixtures("any_pandas")
def test_edits_of_the_source_or_of_a_frame_do_not_reach_the_columns():
    source = sample()
    columns = snapshot(source, "products")
    for frame in (source, columns.to_frame()):
        frame.index.name = frame.columns.name = "renamed"
        for place in range(frame.shape[1]):
            frame.iloc[0, place] = frame.iloc[1, place]
    assert_frame_equal(columns.to_frame(), sample())
    assert_frame_equal(snapshot(sample(), "products").to_frame(), sample())


@pytest.mark.parametrize("rows", [None, np.array([2, 0, 0, 1])])
def test_columns_are_set_as_pandas_sets_them(rows):
    expected = sample() if rows is None else sample().iloc[rows]
    numbers = np.arange(len(expected)) / 2
    values = {"text": numbers, "constant": 1, "listed": ["x"] * len(expected), "floats": pd.Categorical(numbers)}
    table, expected = Table(sample()).replaced(values, rows), expected.assign(**values).copy()
    numbers += 1
    assert_frame_equal(table.frame, expected)
