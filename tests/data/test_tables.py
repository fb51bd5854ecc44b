import datetime
import decimal
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyblp
import pytest

from fastblp._errors import DataError, DataWarning, SpecificationError
from fastblp.data.ids import match
from fastblp.data.tables import Table

CSV = "market_ids,shares,prices\na,0.25,1.5\na,0.5,1200.5\nb,0.125,3\n"


def clean():
    return pd.read_csv(io.StringIO(CSV))


def read(source):
    table = Table(source)
    ids = table.ids("market_ids")
    return ids.labels[ids.codes].tolist(), table.matrix(["shares", "prices"]).tolist()


def through_stata(frame):
    file = io.BytesIO()
    frame.astype({"market_ids": "category"}).to_stata(file)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_dict("series"),
        lambda frame: frame.to_records(),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype("category"),
        lambda frame: frame.astype({"shares": "float32", "prices": "Sparse[float]"}),
        lambda frame: frame.assign(prices=frame["prices"].map(decimal.Decimal)),
        lambda frame: frame.set_axis([7, 7, 7]),
        lambda frame: frame.set_index(["market_ids", "shares"], drop=False),
        pl.from_pandas,
        pa.Table.from_pandas,
        through_stata,
        lambda frame: pyblp.Products([pyblp.Formulation("0 + prices"), None, None], frame),
    ],
)
def test_containers_and_dtypes(convert):
    assert read(convert(clean())) == (["a", "a", "b"], [[0.25, 1.5], [0.5, 1200.5], [0.125, 3]])


@pytest.mark.parametrize("dtype", ["bool", "boolean", "uint8", "Int64", "int32[pyarrow]", "bool[pyarrow]", "float16"])
def test_numbers(dtype):
    numbers = Table({"x": pd.Series([1, 0]).astype(dtype)}).numbers("x")
    assert (numbers.dtype, numbers.tolist()) == (np.float64, [1, 0])


@pytest.mark.parametrize("dtype", ["Float64", "double[pyarrow]", object, "category"])
def test_missing_numbers(dtype):
    table = Table({"x": pd.Series([1, None], dtype=dtype), "y": [1, 2]})
    np.testing.assert_array_equal(table.numbers("x", allow_missing=True), [1, np.nan])
    with pytest.raises(DataError, match=r"'x'.*missing.*row 1"):
        table.numbers("x")


def test_matrix_fields_are_numbered():
    records = np.zeros(2, dtype=[("demand_instruments", float, (11,)), ("nodes", float, (1,)), ("none", float, (0,))])
    table = Table(records)
    assert table.numbered("demand_instruments") == [f"demand_instruments{index}" for index in range(11)]
    assert (table.numbered("nodes"), table.has("none")) == (["nodes0"], False)


def test_snapshot_and_roles():
    source = clean().rename(columns={"prices": "price"}).assign(year=[2, 1, 1])
    before = source.copy()
    table = Table(source, columns={"prices": "price", "market_ids": ["market_ids", "year"]})
    pd.testing.assert_frame_equal(source, before)
    source.loc[0, "price"] = 9
    table = pickle.loads(pickle.dumps(table))
    assert (table.numbers("prices")[0], table.role("price"), table.role("year")) == (1.5, "prices", "year")
    ids = table.ids("market_ids")
    assert (ids.codes.tolist(), ids.labels.tolist()) == ([1, 0, 2], [("a", 1), ("a", 2), ("b", 1)])
    assert match(Table(table.frame).ids("market_ids"), ids.labels, what="").tolist() == [1, 0, 2]
    with pytest.raises(SpecificationError, match="The role comes first"):
        Table(source, columns={"price": "prices"})
    with pytest.raises(DataError, match="no column 'cost'"):
        Table(source, columns={"prices": "cost"})
    assert Table(source, columns={"prices": "cost"}, strict=False).columns == {}


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2, 10],
        [2, 10.5, "a", ("x", 1)],
        [False, True],
        list(pd.date_range("2020", periods=3)),
        list(pd.date_range("2020", periods=3, tz="UTC")),
        list(pd.period_range("2020", periods=3, freq="Q")),
    ],
)
def test_labels_do_not_depend_on_row_order(labels):
    for values in labels, labels[::-1]:
        ids = Table({"x": pd.Series(values * 2)}).ids("x")
        assert ids.labels.tolist() == labels
        assert ids.labels[ids.codes].tolist() == values * 2


def test_arrays_outlive_the_table():
    source = clean()
    prices = Table(source).numbers("prices")
    source.loc[0, "prices"] = 9
    assert prices[0] == 1.5


def test_unused_categories_are_dropped():
    assert Table({"x": pd.Categorical(["b", "a"], ["c", "b", "a"])}).ids("x").labels.tolist() == ["a", "b"]


def matched(left, right):
    return match(Table({"x": left}).ids("x"), Table({"x": right}).ids("x").labels, what="market_ids").tolist()


def test_match():
    assert matched([3.0, 1.0, 7.0, 3.0], pd.array([1, 3], dtype="Int64")) == [1, 0, -1, 1]
    assert matched([datetime.date(2020, 1, 2)], pd.date_range("2020", periods=3)) == [1]
    for left, right in ([1], ["1"]), ([1], ["01"]), (["2020-01-01"], pd.date_range("2020", periods=1)):
        with pytest.raises(DataError, match="differ in type"):
            matched(left, right)
    with pytest.raises(DataError, match="stray spaces"):
        matched(["a ", "b"], ["a", "b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("1.5", '"1,5"'), r"decimal commas: row 0 \('1,5'\)"),
        (CSV.replace("1200.5", '"1,200.5"'), "thousands separators: row 1"),
        (CSV.replace("1200.5", '"1,200"'), "decimal commas or thousands separators"),
        (CSV.replace("0.25", "25%"), "percent signs"),
        (CSV.replace("1.5", "$1.5"), "currency signs"),
        (CSV.replace("1.5", "."), "not numbers: row 0"),
        (CSV.replace("1.5", "inf"), "infinite"),
        (CSV.replace(",", ";"), "wrong separator.*sep=';'"),
        (CSV.replace(",", "\t"), "wrong separator"),
        ("Cereal sales\n" + CSV, "title"),
        ("Cereal sales,,\n" + CSV, "title"),
        (CSV.replace("prices", "Prices"), "only by case"),
        (CSV.replace(",shares", ", shares"), "stray spaces"),
        ("ï»¿" + CSV, "byte-order mark"),
        (CSV + ",,\n", "whole rows are empty: row 3"),
        (CSV + CSV, "header is repeated"),
        (CSV.replace("a,0.5", "a ,0.5"), "'a' and 'a ' differ only by stray spaces"),
        (CSV.replace("a,0.5", " ,0.5"), "blank"),
        (CSV.replace("5\n", "5,\n").replace("3\n", "3,\n"), "index_col=False"),
        (CSV.splitlines()[0], "no rows"),
    ],
)
def test_files_as_people_save_them(text, message):
    with pytest.raises(DataError, match=message):
        read(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("products.csv", "no file 'products.csv'"),
        ({"a": [1], "b": [1, 2]}, "differ in length"),
        (clean().set_axis(["a", "b", "a"], axis=1), "duplicate column names: 'a'"),
        (clean().set_index("market_ids"), "reset_index"),
        (clean().assign(market_ids=[1, "1", 2]), "differ only in type"),
        (clean().assign(market_ids=["a b", "a\u00a0b", "c"]), "invisible characters"),
        (clean().assign(market_ids=[[1], [1], [2]]), "hashable"),
        (clean().assign(prices=1j), "complex"),
    ],
)
def test_bad_tables(source, message):
    with pytest.raises(DataError, match=message):
        read(source)


def test_suspect_columns_are_reported():
    with pytest.warns(DataWarning, match="no nodes1"):
        assert Table({"nodes0": [1], "nodes2": [1]}).numbered("nodes") == ["nodes0", "nodes2"]
    with pytest.raises(DataError, match="'nodes1 '"):
        Table({"nodes0": [1], "nodes1 ": [1]}).numbered("nodes")
    with pytest.warns(DataWarning, match="'Firm_IDs'"):
        assert not Table({"Firm_IDs": [1]}).has("firm_ids")
    with pytest.warns(DataWarning, match="only by case"):
        Table({"x": ["Ford", "ford"]}).ids("x")
    with pytest.warns(DataWarning, match="twice"):
        Table(pd.read_csv(io.StringIO("x,x\n1,2"))).numbers("x")


@pytest.mark.parametrize(
    "values", [[7], [3, 1, 2, 1], [-4, 5, -4, 0], [10**9, 0, 5], [2**63 - 1, 2**63 - 3], [2**63 - 1, -(2**63)]]
)
def test_whole_numbers_are_ranked_however_far_apart(values):
    ids = Table({"market_ids": np.array(values)}).ids("market_ids")
    labels, codes = np.unique(values, return_inverse=True)
    assert (ids.labels.tolist(), ids.codes.tolist()) == (labels.tolist(), codes.tolist())


def test_ids_with_signs_in_them_are_still_compared():
    with pytest.warns(DataWarning, match="mark missing values"):
        assert len(Table({"firm_ids": ["a/1", "a.1", "a1", "."]}).ids("firm_ids").labels) == 4
    for alike in (["a/1", "Inc.", "Inc"], ["Inc.", "Inc", "a/1"], ["a/1", "A/1"]):
        with pytest.warns(DataWarning, match="case or a final period"):
            Table({"firm_ids": alike}).ids("firm_ids")
