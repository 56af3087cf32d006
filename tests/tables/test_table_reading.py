"""A file as people save it gives the values of the clean one, or an error that names the cause."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_samples import HEADER, ROWS, as_csv, changed, save

from bayes_svgd.tables import limits
from bayes_svgd.tables.cells import Cells
from bayes_svgd.tables.errors import DataError
from bayes_svgd.tables.examples import prepare_examples
from bayes_svgd.tables.reading import parse_table, read_numbers, read_table
from bayes_svgd.tables.reading.table import ReadOptions

CLEAN = as_csv([HEADER, *ROWS])
BODY = as_csv(ROWS)
GERMAN = [
    [age, town, f"{income:,.2f}".translate(str.maketrans(".,", ",.")), y] for age, town, income, y in ROWS
]


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(content):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        member = tarfile.TarInfo("folder/table.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


PARQUET = pd.DataFrame(ROWS, columns=HEADER).to_parquet()
WORKBOOK = workbook(data=[HEADER, *ROWS])
WITH_HEADER = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": as_csv([HEADER, *ROWS], delimiter="\t"),
    "pipes": as_csv([HEADER, *ROWS], delimiter="|"),
    "aligned with blanks": as_csv([HEADER, *ROWS], delimiter="|", quoting=csv.QUOTE_ALL).replace("|", "   "),
    "semicolons and decimal commas": as_csv([HEADER, *GERMAN], delimiter=";"),
    "quoted decimal commas": as_csv([HEADER, *GERMAN]),
    "currency": [HEADER, *([age, town, f"${income:,.2f}", y] for age, town, income, y in ROWS)],
    "sep line": "sep=;\n" + as_csv([HEADER, *ROWS], delimiter=";"),
    "blank after each delimiter": as_csv([HEADER, *ROWS], delimiter="|", quoting=csv.QUOTE_ALL).replace(
        "|", ", "
    ),
    "lines wrapped in quotes": as_csv([[line] for line in CLEAN.splitlines()]),
    "title": "Customers, spring 2024\n\n" + CLEAN,
    "padded title and details": "Customers,,,\nExported,2024,,\n,,,\n" + CLEAN,
    "group names": "person,,money,\n" + CLEAN,
    "units": [HEADER, ["years", "", "EUR", ""], *ROWS],
    "dashes for units": [HEADER, ["-", "", "-", ""], *ROWS],
    "empty rows": [HEADER, *ROWS[:5], [], ["  "], [""] * 4, *ROWS[5:], [""] * 4, []],
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": as_csv([HEADER]) + BODY.replace("\n", ",\n"),
    "header repeated": [HEADER, *ROWS[:9], HEADER, *ROWS[9:]],
    "totals": CLEAN + "Total,,1,\n",
    "totals in any language": CLEAN + f"{sum(r[0] for r in ROWS)},Итого,{sum(r[2] for r in ROWS):.2f},\n",
    "footnote": CLEAN + "\nSource: made up\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"t.csv.gz": gzip.compress(CLEAN.encode()), "README.txt": "a", "__MACOSX/._t": "b"}),
    "tar": tarred(CLEAN.encode()),
    "parquet": PARQUET,
    "gzipped parquet": gzip.compress(PARQUET),
    "xlsx": WORKBOOK,
    "xlsx with a cover, a title and a margin": workbook(
        cover=[["Read me"], ["first"]],
        data=[[None, "Customers"], [], *([None, *row] for row in [HEADER, *ROWS])],
    ),
}
WITHOUT_HEADER = {
    "bare": BODY,
    "bom": BODY.encode("utf-8-sig"),
    "title": "Customers\n" + BODY,
    "decimal commas": as_csv(GERMAN, delimiter=";"),
    "xlsx": workbook(data=ROWS),
}


def values(table):
    columns = [Cells(column, table.decimal) for _, column in table.frame.items()]
    return [
        list(row)
        for row in zip(*(c.numbers() if c.is_number.any() else c.texts() for c in columns), strict=True)
    ]


@pytest.mark.parametrize("form", WITH_HEADER)
def test_saved_forms_give_the_clean_values(tmp_path, form):
    table = read_table(save(tmp_path, WITH_HEADER[form], "no extension"))
    assert (list(table.frame), values(table), table.broken) == (HEADER, ROWS, {})


@pytest.mark.parametrize("form", WITHOUT_HEADER)
def test_a_file_without_a_header_keeps_its_first_row(tmp_path, form):
    table = read_table(save(tmp_path, WITHOUT_HEADER[form]))
    assert (table.has_header, table.frame.columns[-1], values(table)) == (False, "column 4", ROWS)


@pytest.mark.parametrize("cell", ["?", "", "ten"])
def test_a_hole_or_word_does_not_make_the_first_row_a_header(tmp_path, cell):
    table = read_table(save(tmp_path, changed(ROWS, 0, 0, cell)))
    assert (table.has_header, len(table.frame)) == (False, len(ROWS))


@pytest.mark.parametrize(
    ("text", "expected", "names"),
    [
        ("colour,size\n" + "red,big\nblue,small\n" * 4, (), ["colour", "size"]),
        ("red,big\nblue,small\n" * 4, (), ["column 1", "column 2"]),
        ("2019,2020,2021,y\n" + "5,6,7,1\n" * 4, ("y",), ["2019", "2020", "2021", "y"]),
        ("0,1,2\n" + "5,6,7\n" * 4, (), ["0", "1", "2"]),
        ("# a b\n" + "1.5 2\n" * 4, (), ["a", "b"]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n"3" 9 9\n', (), ["unnamed 1", "a", "b"]),
        (",,y\n" + "5,6,a\n7,8,b\n" * 2, ("y",), ["unnamed 1", "unnamed 2", "y"]),
        ("ten,no\n" + "5,no\n7,yes\n" * 2, (), ["column 1", "column 2"]),
        ("| a | b |\n|---|---|\n" + "| 5 | 6 |\n" * 3, (), ["a", "b"]),
        ("town\nNew York\nOslo\nRome\n", (), ["town"]),
        ("t x\n5 10:30\n6 11:45\n", (), ["t", "x"]),
    ],
)
def test_column_names(tmp_path, text, expected, names):
    assert list(read_table(save(tmp_path, text), ReadOptions(expected=expected)).frame) == names


@pytest.mark.parametrize(
    "text",
    [
        "1.5 \t2.25\t 3\n4 5.5   6 \n\n",
        "1,5 2,25 3\n4 5,5 6\n",
        "1,5;2,25;3\n4;5,5;6\n",
        " 1.5, 2.25, 3\n4, 5.5, 6",
    ],
)
def test_numbers(tmp_path, text):
    assert read_numbers(save(tmp_path, text)).tolist() == [[1.5, 2.25, 3], [4, 5.5, 6]]


def test_rows_of_the_wrong_length_are_told_from_blank_cells(tmp_path):
    rows = [
        HEADER,
        *changed(ROWS, 0, 1, "two\nlines")[:3],
        [30, 12.5, "no"],
        [30, "a", "b", 1, "no"],
        [30, "a", "", ""],
    ]
    table = read_table(save(tmp_path, rows + ROWS))
    assert table.broken == {6: "has 3 fields where 4 are expected", 7: "has 5 fields where 4 are expected"}


def test_a_mark_that_could_be_either_is_refused_until_named(tmp_path):
    path = save(tmp_path, "a;b\n1.234;1\n2.500;2\n")
    with pytest.raises(DataError, match=r"line 2 of column 'a' holds '1\.234'.*--decimal"):
        read_numbers(path)
    assert values(read_table(path, ReadOptions(decimal=",")))[0] == [1234, 1]
    assert values(read_table(path, ReadOptions(decimal=".")))[0] == [1.234, 1]
    assert read_numbers(save(tmp_path, "a;b\n1.234;0,5\n"))[0, 0] == 1234
    assert read_numbers(save(tmp_path, "a,b\n1.234,5\n"))[0, 0] == 1.234
    assert read_numbers(save(tmp_path, workbook(s=[["a", "b"], [1.234, "0,5"]]))).tolist() == [[1.234, 0.5]]


@pytest.mark.parametrize(("code_page", "town"), [("cp1251", "Москва"), ("gbk", "北京"), ("cp932", "東京都")])
def test_other_scripts_need_their_code_page_named(tmp_path, code_page, town):
    path = save(tmp_path, f"age,town\n3,{town}\n".encode(code_page))
    with pytest.raises(DataError, match=f"line 2 .*--encoding.*{code_page} reads '{town}'"):
        read_table(path)
    assert values(read_table(path, ReadOptions(encoding=code_page))) == [[3, town]]


def test_sheets(tmp_path):
    path = save(tmp_path, workbook(big=[HEADER, *ROWS], small=[["x", "y"], [1, 2]]))
    assert len(read_table(path).frame) == len(ROWS)
    assert values(read_table(path, ReadOptions(sheet="Small"))) == [[1, 2]]
    assert values(read_table(path, ReadOptions(expected=("y",)))) == [[1, 2]]
    with pytest.raises(DataError, match=r"no sheet 'other'.*'big', 'small'"):
        read_table(path, ReadOptions(sheet="other"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_libsvm_keeps_feature_numbers_and_lines(tmp_path, encoding):
    table = read_table(save(tmp_path, "# note\r\n+1 2:0.5 900000:3 \r\n\r\n-1\r\n7:1e2\r\n".encode(encoding)))
    assert list(table.frame) == ["label", "feature 2", "feature 7", "feature 900000"]
    assert list(table.frame.index) == [2, 4, 5]
    np.testing.assert_array_equal(table.frame, [[1, 0.5, 0, 3], [-1, 0, 0, 0], [np.nan, 0, 100, 0]])


REFUSED = {
    "empty": (b"", "empty"),
    "only a mark": (b"\xef\xbb\xbf\n", "empty"),
    "only delimiters": (",,\n,,\n", "no rows"),
    "only a header": ("a,b\n", "no rows of data"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-20], "truncated"),
    "cut bzip2": (bz2.compress(CLEAN.encode())[:-20], "truncated"),
    "cut xz": (lzma.compress(CLEAN.encode())[:-20], "truncated"),
    "cut xlsx": (WORKBOOK[:-200], "truncated"),
    "cut parquet": (PARQUET[:-200], "truncated"),
    "cut utf-16": (CLEAN.encode("utf-16")[:-1], "cut short"),
    "two tables": (zipped(a=CLEAN, b=CLEAN), "several files .'a', 'b'"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), r"old \.xls"),
    "web page": ("<!DOCTYPE html><p>Not found", "web page"),
    "json": ('[{"a": 1}]', "JSON"),
    "binary": (bytes(range(256)) * 4, "not text"),
    "mixed encodings": (CLEAN.encode() + "5,Zürich,1,no\n".encode("cp1252"), "line 42 is not UTF-8"),
    "open quote": ('a,b\n1,x\n2,"y\n3,z\n', "line 3 opens a quote"),
    "open quote at the end": ('a,b\n1,x\n2,"y', "line 3 opens a quote"),
    "quote that swallows rows": ('a,b\n1,"x\n2,y\n3,"z"\n4,w\n', "line 2 opens a quote"),
    "repeated name": ("a,a\n1,2\n", "'a' names more than one"),
    "short header": (as_csv([HEADER[:3], *ROWS]), "3 names, but most rows have 4"),
    "libsvm word": ("1 1:2\n1 1:two\n0 1:3\n", "line 2 .*LIBSVM"),
    "libsvm order": ("1 1:2\n1 3:1 2:1\n", "line 2 .*rising"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_the_file_and_the_cause_on_one_line(tmp_path, case):
    content, cause = REFUSED[case]
    with pytest.raises(DataError, match=rf"table\.csv: .*{cause}") as caught:
        read_table(save(tmp_path, content))
    assert "\n" not in str(caught.value)


def test_wrong_paths(tmp_path):
    with pytest.raises(DataError, match="no such file"):
        read_table(tmp_path / "absent")
    with pytest.raises(DataError, match="a folder"):
        read_table(tmp_path)


def test_a_missing_reader_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match="pip install openpyxl"):
        read_table(save(tmp_path, WORKBOOK))


@pytest.mark.parametrize(
    "content", [CLEAN, PARQUET, WORKBOOK, "1 1:1 2:1\n" * 60], ids=["csv", "parquet", "xlsx", "libsvm"]
)
def test_cell_limit(tmp_path, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    with pytest.raises(DataError, match="limit of 100 values"):
        read_table(save(tmp_path, content))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped(a=data)])
def test_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_BYTES", 2000)
    with pytest.raises(DataError, match="past the limit"):
        read_table(save(tmp_path, pack(b"1,2\n" * 1000)))


PIECES = [
    *',,,;;\t| ""\n\n\n\r#:-%é\0',
    "1",
    "2.5",
    "1,234",
    "a",
    "b",
    "NA",
    "1:1",
    "Total",
    "1,2,a\n",
    "3,4,b\n",
]


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_text_gives_finite_features_or_a_data_error(text):
    try:
        examples = prepare_examples(parse_table(text.encode(), ReadOptions()), "last")
    except DataError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(examples.features).all()
