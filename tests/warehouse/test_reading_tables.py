import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from warehouse._problems import InputError
from warehouse._reading import delimited, grid, limits
from warehouse._reading.source import TableSource
from warehouse._reading.tables import find_column, read_header, read_table

CLEAN = 'id,name,acres\n01,Doña Ana,12345.5\n02,"O\'Brien, IA",1200\nNA,=1+1,\n04,<b>x</b>,-0.25\n'
IDS = ["01", "02", "NA", "04"]
NAMES = ["Doña Ana", "O'Brien, IA", "=1+1", "<b>x</b>"]
ACRES = [12345.5, 1200, np.nan, -0.25]
FRAME = pd.DataFrame({"id": IDS, "name": NAMES, "acres": ACRES})


@pytest.fixture(params=["csv", "duckdb"])
def read(request, tmp_path, monkeypatch):
    """Reads some content, once through each of the two text readers."""
    monkeypatch.setattr(delimited, "QUICK_FROM_BYTES", 0 if request.param == "duckdb" else 10**9)

    def read(content, numbers=("acres",), texts=("id",), either=(), name="t.csv", **keys):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        source = TableSource(path=tmp_path / name, **keys)
        return read_table(source, numbers=numbers, texts=texts, either=either)

    return read


def read_file(path, **keys):
    return read_table(TableSource(path=path, **keys), numbers=["acres"], texts=["id", "name"])


def assert_clean(table):
    assert table.texts["id"].tolist() == IDS
    assert table.texts["name"].tolist() == NAMES
    np.testing.assert_array_equal(table.numbers["acres"], ACRES)
    assert table.unreadable == {}


def resaved(delimiter=",", number=str, **dialect):
    text = io.StringIO()
    header, *rows = csv.reader(CLEAN.splitlines())
    rows = [[*row[:2], number(row[2]) if row[2] else ""] for row in rows]
    csv.writer(text, delimiter=delimiter, **dialect).writerows([header, *rows])
    return text.getvalue()


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def grouped(thousands, decimal):
    return lambda text: f"{float(text):,}".translate(str.maketrans(",.", thousands + decimal))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ñ", "n\u0303"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.strip(),
    **{f"delimiter {mark!r}": resaved(mark) for mark in ";\t|"},
    "all quoted": resaved(quoting=csv.QUOTE_ALL),
    "padded": CLEAN.replace(",D", ", D").replace(',"', ', "').replace("1200", "\u00a01200 "),
    "header case": CLEAN.replace("id,name,acres", " ID,Name ,ACRES"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "sep line": "sep=;\n" + resaved(";"),
    "thousands commas": resaved(number=grouped(",", ".")),
    "thousands points": resaved(";", grouped(".", ",")),
    "thousands spaces": resaved(";", grouped("\u202f", ",")),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "titles": "Land use, by county\nExported,2024\n\n" + CLEAN,
    "group names": "Area,,Size\n" + CLEAN,
    "footer": CLEAN + "\n4 rows selected.\n\n",
    "padded footer": CLEAN + ",,\nSource: NASS,,\nAll figures are rounded,,\n",
    "totals": CLEAN + "Total,All counties,13545.25\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"a/t.csv": CLEAN, "__MACOSX/a/._t.csv": "x", "README.txt": "About"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_resaved_file_reads_as_the_clean_one(read, form):
    assert_clean(read(FORMS[form], texts=["id", "name"]))


@pytest.mark.parametrize("write", ["write_dta", "write_sav", "write_xport"])
def test_statistical_files(tmp_path, write):
    getattr(pyreadstat, write)(FRAME, str(tmp_path / "t.bin"))
    assert_clean(table := read_file(tmp_path / "t.bin"))
    assert table.rows.tolist() == [1, 2, 3, 4]


def test_labelled_values_are_read_as_codes(tmp_path):
    frame, labels = pd.DataFrame({"use": [1.0, 7.0]}), {"use": {1: "crop", 7: "urban"}}
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_value_labels=labels)
    table = read_table(TableSource(path=tmp_path / "t.sav"), texts=["use"])
    assert table.texts["use"].tolist() == ["1", "7"]
    assert "value labels" in table.notes[0]


def test_parquet_keeps_long_keys_whole(tmp_path):
    keys = {"cn": [2**60 + 1, 2, 3, 4], "real": [1e15, 1001.0, None, 0.5]}
    FRAME.assign(name=pd.Categorical(NAMES), **keys).to_parquet(tmp_path / "t.parquet")
    (tmp_path / "t.zip").write_bytes(zipped({"t.parquet": (tmp_path / "t.parquet").read_bytes()}))
    assert_clean(read_file(tmp_path / "t.zip"))
    texts = read_table(TableSource(path=tmp_path / "t.parquet"), texts=keys).texts
    assert texts["cn"][0] == str(2**60 + 1)
    assert texts["real"].dropna().tolist() == ["1000000000000000", "1001", "0.5"]


def workbook(path, *sheets, corner=(1, 1)):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Sheet {number}")
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                sheet.cell(corner[0] + i, corner[1] + j, value)
    book.save(path)
    return path


def test_a_worksheet_has_true_rows_and_shows_its_errors(tmp_path):
    rows = [
        ["Title"],
        [],
        ["id", "acres"],
        [1001, 1.234],
        [3, "#DIV/0!"],
        [],
        [5, "=B4"],
        [7, "1,200"],
    ]
    path = workbook(tmp_path / "t.xlsx", [["Notes"]], rows, corner=(3, 2))
    table = read_table(TableSource(path=path), numbers=["acres"], texts=["id"])
    assert table.rows.tolist() == [6, 7, 9, 10]
    assert table.texts["id"].tolist() == ["1001", "3", "5", "7"]
    np.testing.assert_array_equal(table.numbers["acres"], [1.234, np.nan, np.nan, 1200])
    assert table.unreadable["acres"].to_dict() == {
        1: "#DIV/0!",
        2: "a formula without a saved value",
    }


def test_true_numbers_survive_decimal_commas_in_a_worksheet(tmp_path):
    path = workbook(tmp_path / "t.xlsx", [["id", "acres"], [1, 1.234], [2, "2,5"]])
    table = read_table(TableSource(path=path), numbers=["acres"])
    assert table.numbers["acres"].tolist() == [1.234, 2.5]


def test_several_tables_need_a_choice(tmp_path, read):
    path = workbook(tmp_path / "t.xlsx", [["a", "b"], [1, 2]], [["c", "d"], [3, 4]])
    with pytest.raises(InputError, match='sheet = "Sheet 0"'):
        read_header(TableSource(path=path))
    assert read_header(TableSource(path=path, sheet="sheet 1")) == ["c", "d"]
    archive = zipped({"a.csv": "id,acres\n1,2\n", "b.csv": CLEAN})
    with pytest.raises(InputError, match="several tables"):
        read(archive)
    assert_clean(read(archive, texts=["id", "name"], sheet="b.csv"))


def test_rows_are_the_lines_of_the_file(read):
    table = read("Title\n\nid,acres\n1,2\n\n , \n2,x\n3,4\n\nSource: a survey\n")
    assert table.rows.tolist() == [4, 7, 8]
    assert table.unreadable["acres"].to_dict() == {1: "x"}
    assert table.notes == ("Skipped as titles: row 1.", "Skipped as a footer: row 10.")
    table = read('id,acres\n"a\n\nb",1\n' + "c,2\n" * 80)
    assert table.rows.tolist() == [2, *range(5, 85)]
    assert table.texts["id"][0] == "a\n\nb"


@pytest.mark.parametrize(
    "content",
    [
        "id,acres,n\nAdair County,1,2\nBoone County,2,2\nCass County,,\n",
        "id,acres\nTotal,1\nPart,2\nTotal,3\n",
        "id,acres,2010,2011\na,1,2,3\nb,1,2,3\nc,1,2,3\n",
        ",id,acres\n0,a,NA\n1,b,2\n2,c,3\n",
        "id,acres\na,none\nb,2\nc,3\n",
    ],
)
def test_records_are_not_mistaken_for_titles_or_footers(read, content):
    assert len(read(content).rows) == 3


def test_marks_for_no_value_and_bad_cells(read):
    cells = [" (D)", "NA", ".", "-9.0", "n.d.", "inf", "1e999", "12%", "-", "1_0", "0x1F", "5"]
    content = "id,acres\n" + "".join(f"NA,{cell}\n" for cell in cells)
    table = read(content, missing=[-9, "n.d."])
    assert table.numbers["acres"].dropna().to_dict() == {11: 5}
    assert table.unreadable["acres"].tolist() == cells[5:11]
    assert table.texts["id"].tolist() == ["NA"] * 12
    assert table.notes == ("Withheld values in column 'acres' count as blank: 1 (D).",)


def test_an_ambiguous_mark_needs_the_setting(read):
    content = "id;acres\na;645\nb;1.292\n"
    with pytest.raises(InputError, match=r"row 3, column 'acres'.*'1.292'.*decimal ="):
        read(content)
    assert read(content, decimal=",").numbers["acres"].tolist() == [645, 1292]
    assert read(content, decimal=".").numbers["acres"].tolist() == [645, 1.292]
    assert read("id;acres;share\nb;1.292;0,5\n").numbers["acres"].tolist() == [1292]


def test_one_slip_does_not_change_a_column_of_thousands(read):
    content = "id,acres,cv\n" + 'a,"1,292",2.5\n' * 30 + 'b,"12,34",2.5\n'
    table = read(content)
    assert set(table.numbers["acres"].dropna()) == {1292}
    assert table.unreadable["acres"].to_dict() == {30: "12,34"}


def test_either_goes_by_the_majority(read):
    content = "a,b,c\n1,x,1\n2,y,NA\nz,3,NA\n"
    table = read(content, numbers=["c"], texts=["c"], either=["A", "b"])
    assert (list(table.numbers), list(table.texts)) == (["c", "A"], ["c", "b"])
    assert list(table.unreadable) == ["A"]


def test_keep_and_drop(read):
    content = "id,year,acres\n01000,2017,9\n01001,2017.0,1\n01003,2012,bad\n,2017,3\n01005,2017,4\n"
    table = read(content, keep={"Year": [2017, 1999]}, drop={"id": ["*000", ""]})
    assert (table.rows.tolist(), table.unreadable) == ([3, 6], {})
    assert "2 of 5 rows" in table.notes[0] and "'1999'" in table.notes[1]
    with pytest.raises(InputError, match="'2071', which no row has"):
        read(content, keep={"year": 2071})


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("ids,acre\n1,2\n", {}, r"(?s)Did you mean 'acre'.*Did you mean 'ids'"),
        ("id,acres,acres\n1,2,3\n", {}, "columns 2, 3 are all named"),
        ("id,acres\n1,2\n3,1,200\n4,5\n", {}, "row 3: the number of fields is 3"),
        ("id,acres,n\n1,2,3\n4,5,6\n7,8", {}, "row 4: the number of fields is 2"),
        ('id,acres\n1,2\n3,"4\n5,6\n', {}, "row 3: a quote is never closed"),
        ('id,acres\n"a,1\nb,2\nc,3\n"d,4\n', {}, "row 2: a quote is never closed"),
        (b"id,acres\n\xca\xf3\xf0\xf1\xea,1\n", {}, "row 2: .*encoding ="),
        ("id,acres\né,1\n".encode() + b"\xe9,2\n", {}, "row 3: the text mixes"),
        (CLEAN, {"encoding": "rot13"}, "no encoding"),
        (CLEAN, {"delimiter": "ab"}, "cannot be the delimiter"),
        ("id,acres\n\na,none\nb,2\nc,3\n", {}, "set header_row = 1"),
        ("id,acres,a,b,c\nx,1,2,3,4\ny,1,2,3,4\nCass County,1", {}, "row 4: the number of fields"),
        (CLEAN, {"header_row": 2}, "set header_row = 1"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "damaged or incomplete"),
        (b"PAR1\x15\x04", {}, "damaged or incomplete"),
        ("<!DOCTYPE html>\n<p>Not found", {}, "web page"),
        ("version https://git-lfs.github.com/spec/v1\n", {}, "git lfs pull"),
        ("", {}, "is empty"),
    ],
)
def test_faults_name_their_cause(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "points.csv").touch()
    with pytest.raises(InputError, match=r"Did you mean 'points.csv'"):
        read_header(TableSource(path=tmp_path / "point.csv"))


def test_a_file_name_is_not_a_pattern(read):
    read("id,acres\n1,1\n", name="t1.csv")
    assert read("id,acres\n1,2\n", name="t[1].csv").numbers["acres"].tolist() == [2]


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_ROWS", "rows"),
        ("MAX_COLUMNS", "columns"),
        ("MAX_CELLS", "cells"),
        ("MAX_UNPACKED_BYTES", "bytes"),
    ],
)
def test_limits(read, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=f"limit of 2 {message}"):
        read(FORMS["gzip"])


def test_archives_that_swell_and_endless_lines_are_refused(read, monkeypatch):
    with pytest.raises(InputError, match="bytes in a line"):
        read(gzip.compress(b"a" * 3_000_000))
    monkeypatch.setattr(limits, "SMALL_BYTES", 1000)
    with pytest.raises(InputError, match="times its size"):
        read(zipped({"t.csv": "\n" * 2_000_000}))


def test_a_bad_cell_or_a_footer_does_not_leave_duckdb(tmp_path, monkeypatch):
    monkeypatch.delattr(delimited, "in_batches")
    monkeypatch.setattr(grid, "BATCH_CELLS", 1)
    lines = [f"{i % 7},{'oops' if i == 25_000 else i / 4}\r\n" for i in range(30_000)]
    (tmp_path / "t.csv").write_bytes(f"id,acres\r\n\r\n{''.join(lines)}\r\nNote: none".encode())
    table = read_table(TableSource(path=tmp_path / "t.csv"), numbers=["acres"], texts=["id"])
    assert table.unreadable["acres"].to_dict() == {25_000: "oops"}
    assert table.rows[25_000] == 25_003
    assert table.numbers["acres"].sum() == (sum(range(30_000)) - 25_000) / 4
    assert table.texts["id"].tolist() == [str(i % 7) for i in range(30_000)]


def test_find_column_prefers_the_exact_name():
    assert find_column("n", ["N", "n"]) == "n"
    assert find_column(" state  ansi", ["State ANSI"]) == "State ANSI"
    assert find_column("m", ["N"]) is None


def outcome(path, quick_from):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "QUICK_FROM_BYTES", quick_from)
        try:
            table = read_table(TableSource(path=path, header_row=1), texts=["a", "b"])
        except InputError as error:
            return str(error)
    return table.rows.tolist(), table.texts.to_json(), table.notes


@given(st.lists(st.text('ab1 ,,"\n\r\té', max_size=8), max_size=4))
def test_both_text_readers_agree_on_any_content(tmp_path_factory, lines):
    path = tmp_path_factory.mktemp("any") / "t.csv"
    path.write_bytes(("a,b\n" + "".join(f"1,{line}\n" for line in lines) + "2,3\n" * 70).encode())
    assert outcome(path, 0) == outcome(path, 10**9)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_numbers_come_back_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("any") / "t.csv"
    path.write_text("id;x\n" + "".join(f"a;{grouped(*marks)(value)}\n" for value in values))
    table = read_table(TableSource(path=path, decimal=marks[1]), numbers=["x"])
    assert table.numbers["x"].tolist() == values


@pytest.mark.parametrize(
    ("file", "column", "records"),
    [
        ("lucas/PT_2012_20200213.csv", "TH_LAT", 7332),
        ("lucas/RO_2012_20200213.CSV.csv.gz", "TH_LAT", 14278),
        ("lucas/nuts3_2016.geojson", "area_km2", 406),
        ("census-county/2010-Gaz_counties_national.txt", "INTPTLONG", 3221),
        ("census-county/county_population.csv", "fips", 3204),
    ],
)
def test_public_files(shared, file, column, records):
    table = read_table(TableSource(path=shared / "data" / file), numbers=[column])
    assert table.numbers[column].count() == len(table.rows) == records


def test_quick_stats_agrees_with_pandas(shared):
    path = shared / "data/nass-quickstats/corngrainharvested.csv"
    expected = pd.read_csv(path, thousands=",", na_values=[" (D)"])["Value"]
    table = read_table(TableSource(path=path), numbers=["Value"])
    np.testing.assert_array_equal(table.numbers["Value"], expected)
