"""Files as people save them."""

import gzip
import tarfile

import pandas as pd
import pyarrow as pa
import pytest

import fastblp as fb
from benchmarks import saved_tables
from tests.data.panel import model, panel

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return fb.read_table(path, **options).to_dict("list")

    return read


def test_a_sample_of_the_ways_to_save(tmp_path):
    originals = saved_tables.tables()
    wanted = saved_tables.objective(*originals)
    for _, *way in list(saved_tables.ways())[::13]:
        assert saved_tables.outcome(tmp_path, originals, wanted, *way) == "right", way


def test_ambiguous_files_name_the_option_that_settles_them(tmp_path):
    assert set(saved_tables.ambiguous(tmp_path, saved_tables.tables()[0])) == {"asks for an option"}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["(1.5)", "2.5-", "−3.5", "１．５"], [-1.5, -2.5, -3.5, 1.5]),
        (["$1,200.50", "$3"], [1200.5, 3]),
        (["12.5%", "7%"], [0.125, 0.07]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1'234.5", "1.2E+03"], [1234.5, 1200]),
        (["0803.10", "8703.21"], ["0803.10", "8703.21"]),
        (["2020.1", "2020.10"], ["2020.1", "2020.10"]),
        (["2020.1", "2020.4"], [2020.1, 2020.4]),
        (["12E3", "12000"], ["12E3", "12000"]),
        (["007", "70"], ["007", "70"]),
        (['="007"', '="70"'], ["007", "70"]),
        (["9007199254740993", "9007199254740992"], [9007199254740993, 9007199254740992]),
        (["$1", "€1"], ["$1", "€1"]),
        (["NA", "ZA"], ["NA", "ZA"]),
        (["TRUE", "false"], [True, False]),
        (["03/04/2020", "13/04/2020"], [pd.Timestamp("2020-04-03"), pd.Timestamp("2020-04-13")]),
        (["0.1234567890123456789", "0.00012345678901234567"], [0.1234567890123456789, 0.00012345678901234567]),
    ],
)
def test_a_column_is_read_in_one_way(read, cells, values):
    assert read("market_ids\tv\n" + "".join(f"a\t{cell}\n" for cell in cells))["v"] == values


def test_a_late_surprise_is_seen(read):
    found = read("market_ids;v\n" + "1;0.5\n" * 600 + "01;1,234.5\n")
    assert (found["market_ids"][-2:], found["v"][-2:]) == (["1", "01"], [0.5, 1234.5])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        ("market_ids,shares\n", "no rows"),
        ("shares,x,shares\n1,2,3\n", "duplicate column names"),
        ("market_ids,brand,shares\n1,Big, Bran,0.5\n2,Oats,0.25\n", "more fields than the header"),
        # The bytes name the test, and all workers must collect the same names: hence no time in the header.
        (gzip.compress(b"a,b\n1,2\n" * 50, mtime=0)[:-12], "damaged"),
        ("market_ids\tunits\n1\t1.234\n2\t950\n", "decimal="),
        (b"PAR1\0\0\0", "not a sound Parquet file"),
    ],
)
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(fb.DataError, match=cause):
        read(content)


def test_an_encoding_that_is_not_western_is_asked_for(read):
    content = "market_ids,brand\n1,Жигулёвское\n".encode("cp1251")
    with pytest.warns(fb.DataWarning, match="encoding="):
        read(content)
    assert read(content, encoding="cp1251")["brand"] == ["Жигулёвское"]


@pytest.mark.parametrize("sep", " \t")
def test_row_numbers_without_a_name(read, sep):
    assert read('"market_ids" "x"\n"1" 7 0.5\n"2" 8 0.25\n'.replace(" ", sep))["market_ids"] == [7, 8]


def test_stray_quotes_swallow_no_rows_unseen(read):
    with pytest.warns(fb.DataWarning, match="whole rows"):
        read('market_ids,b,x\n1,"Big,2\n2,small,3\n3,"other,4\n')
    assert read('market_ids,b,x\n1,"two\nlines",2\n')["b"] == ["two\nlines"]


def test_further_packings(read, tmp_path):
    assert read(pa.compress(b"a,b\n1,2\n", "zstd", asbytes=True)) == {"a": [1], "b": [2]}
    with tarfile.open(tmp_path / "all.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "table", "table.csv.zst")
    assert fb.read_table(tmp_path / "all.tar.gz").to_dict("list") == {"a": [1], "b": [2]}


def test_a_workbook_with_two_tables_asks_for_the_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for year in (2019, 2020):
            pd.DataFrame({"market_ids": [year], "shares": [0.5]}).to_excel(book, sheet_name=str(year), index=False)
    with pytest.raises(fb.DataError, match="sheet="):
        fb.read_table(path)
    assert fb.read_table(path, sheet="2020")["market_ids"].tolist() == [2020]


def test_a_path_stands_for_every_table(tmp_path):
    def saved(table):
        table.to_csv(tmp_path / "table.csv", index=False)
        return tmp_path / "table.csv"

    table, seller = panel(), fb.simulate_seller(periods=12).sales
    pd.testing.assert_frame_equal(fb.instruments.sums(saved(table), "x"), fb.instruments.sums(table, "x"))
    economy = model(saved(table)).fit().economy
    assert economy.counterfactual(saved(economy.products)).products["prices"].tolist() == pytest.approx(table["prices"])
    fits = [fb.AveragePriceCorrection(sales).fit().params for sales in (seller, saved(seller))]
    pd.testing.assert_series_equal(*fits)
    with pytest.raises(FileNotFoundError, match="no file"):
        model(tmp_path / "absent.csv")
