"""Column typing, targets, and the stored preprocessing."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from table_samples import HEADER, ROWS, changed, save

from bayes_svgd.tables import limits
from bayes_svgd.tables.cells import Cells
from bayes_svgd.tables.csv_output import csv_text
from bayes_svgd.tables.errors import DataError
from bayes_svgd.tables.examples import prepare_examples
from bayes_svgd.tables.preprocessing import Preprocessor
from bayes_svgd.tables.reading import read_table
from bayes_svgd.tables.targets import read_target


def cells(values, **keywords):
    return Cells(pd.Series(values, name="c"), **keywords)


def examples(folder, rows, target="bought", **keywords):
    return prepare_examples(read_table(save(folder, rows)), target, **keywords)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (" 1e-3 ", 0.001),
        ("1,234.5", 1234.5),
        ("1.234.567,5", 1234567.5),
        ("1\u202f234,5", 1234.5),
        ("1'234", 1234),
        ("0,125", 0.125),
        ("\u22125", -5),
        ("(5)", -5),
        ("5-", -5),
        ("-$5", -5),
        ("5,5 €", 5.5),
        ("50%", 0.5),
        ("\uff11\uff12", 12),
    ],
)
def test_spellings_of_numbers(text, value):
    assert cells([text]).numbers().tolist() == [value]


@pytest.mark.parametrize("text", ["1_000", "1.2.3", "12,34,5", "inf", "1e999", "0x10", "<5", "1 2", "$"])
def test_near_numbers_are_words(text):
    assert cells([text]).is_word.all()


def test_two_currencies_are_not_one_scale():
    assert cells(["$1", "$2", "€3"]).is_word.tolist() == [False, False, True]


def test_encoding_by_hand_and_through_json():
    frame = pd.DataFrame(
        {"x": ["1", "?", "3", "8"], "c": ["big", " BIG ", "a", "big."], "same": 7, "void": ""}
    )
    fitted = Preprocessor.fit(frame)
    restored = Preprocessor.from_dict(json.loads(json.dumps(fitted.to_dict(), allow_nan=False)))
    assert restored == fitted
    assert restored.feature_names == ["x", "x is missing", "c = a"]
    assert restored.transform(frame).tolist() == [[1, 0, 0], [3, 1, 0], [3, 0, 1], [8, 0, 0]]
    with pytest.warns(UserWarning, match="c was not seen in training: 'new'"):
        assert restored.transform(pd.DataFrame({"C": ["new"], "extra": 0, "X ": [2]})).tolist() == [
            [2, 0, 0.25]
        ]
    with pytest.raises(DataError, match="needs 'c', but the columns are 'x'"):
        restored.transform(frame[["x"]])


def test_stored_preprocessing_that_is_newer_or_damaged():
    with pytest.raises(DataError, match=r"version 4.*Upgrade"):
        Preprocessor.from_dict({"version": 4})
    with pytest.raises(DataError, match="damaged"):
        Preprocessor.from_dict({"version": 1, "columns": [{"kind": "numeric"}]})


def test_statistics_come_from_the_training_rows():
    frame = pd.DataFrame({"x": [1, 3, np.nan, 100, 200], "c": list("aabzz")})
    fitted = Preprocessor.fit(frame, rows=np.arange(3))
    assert (fitted.used[0].median, fitted.used[1].levels) == (2, ["a", "b"])


def test_typed_columns():
    frame = pd.DataFrame(
        {
            0: pd.array([1, None, 3] * 10, dtype="Int64"),
            "flag": [True, False, False] * 10,
            "code": pd.Categorical([5, 5, 7] * 10),
            "day": pd.date_range("2024-01-01", periods=30),
            "lists": [[row] for row in range(30)],
        }
    )
    fitted = Preprocessor.fit(frame)
    assert fitted.feature_names == ["0", "0 is missing", "flag = True", "code = 7"]
    assert fitted.transform(frame)[:3].tolist() == [[1, 0, 1, 0], [2, 1, 0, 0], [3, 0, 0, 1]]
    assert "dates" in fitted.report()[3]


@pytest.mark.parametrize(
    ("name", "values", "reading"),
    [
        ("n", range(1, 41), "counts the rows"),
        ("n", [*range(43, 20, -1), *range(1, 18)], "counts the rows"),
        ("unnamed 1", range(500, 100, -10), "an id"),
        ("CustomerID", range(500, 100, -10), "an id"),
        ("paid", range(500, 100, -10), "numbers from 110 to 500"),
        ("year", range(1980, 2020), "numbers from 1980"),
        ("store_id", [11, 12] * 20, "2 categories"),
        ("name", [f"person {i}" for i in range(40)], "free text"),
        ("children", ["0", "1", "2", "3+"] * 10, "4 categories, against '0'; it mixes numbers with text"),
        ("ticket", [f"{i}" if i % 3 else f"A/{i}" for i in range(40)], "some of them numbers"),
        ("dose", ["none", "low"] * 20, "2 categories"),
        ("amount", ["none", "1.5", "-", "2"] * 10, "20 missing"),
    ],
)
def test_how_a_column_is_read(name, values, reading):
    assert reading in Preprocessor.fit(pd.DataFrame({name: list(values), "x": [0.5, 2] * 20})).report()[0]


def test_a_repeated_word_does_not_make_counts_into_categories():
    with pytest.raises(DataError, match=r"'unknown' among numbers \(3 cells in all\)"):
        Preprocessor.fit(pd.DataFrame({"children": [0, 1, 2, 3] * 9 + ["unknown"] * 3}))


def test_many_levels_each_keep_a_feature_until_the_table_would_grow_too_large(monkeypatch):
    frame = pd.DataFrame({"x": np.linspace(0, 1, 900), "c": [f"v{i:03}" for i in range(300)] * 3})
    fitted = Preprocessor.fit(frame)
    assert fitted.shrunk_spans == [slice(1, 301)]
    np.testing.assert_array_equal(fitted.transform(frame)[:, 1:], np.tile(np.eye(300), (3, 1)))
    monkeypatch.setattr(limits, "MAX_CELLS", 900 * 4 * 200)
    pooled = Preprocessor.fit(frame)
    assert (len(pooled.feature_names), pooled.transform(frame)[:, -1].sum()) == (202, 300)
    assert "the 100 rarest are pooled" in pooled.report()[1]
    assert len(Preprocessor.fit(frame, kinds={"c": "categorical"}).feature_names) == 301


def test_feature_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FEATURES", 2)
    with pytest.raises(DataError, match=r"'c' make 3 features.*limit is 2"):
        Preprocessor.fit(pd.DataFrame({"c": list("abcd") * 5}))


@pytest.mark.parametrize("row", [0, 17, 39])
@pytest.mark.parametrize(
    "ages", [ROWS, [[i % 2, *row[1:]] for i, row in enumerate(ROWS)]], ids=["many", "0/1"]
)
def test_a_stray_word_is_named_wherever_it_is(tmp_path, ages, row):
    with pytest.raises(DataError, match=f"line {row + 2} of column 'age' holds 'ten' among numbers"):
        examples(tmp_path, [HEADER, *changed(ages, row, 0, "ten")])


@pytest.mark.parametrize(
    ("cell", "keywords"),
    [
        ("NA", {}),
        ("#DIV/0!", {}),
        ("ten", {"missing": ["TEN"]}),
        ("-999.0", {"missing": ["-999"]}),
        ("ten", {"kinds": {"numeric": ["age"]}}),
    ],
)
def test_ways_to_say_missing(tmp_path, cell, keywords):
    blank = examples(tmp_path, [HEADER, *changed(ROWS, 3, 0, "")])
    marked = examples(tmp_path, [HEADER, *changed(ROWS, 3, 0, cell)], **keywords)
    np.testing.assert_array_equal(marked.features, blank.features)


@pytest.mark.parametrize(
    ("values", "task", "classes"),
    [
        (["Yes", "yes ", "YES.", "yes", "no", "no"], "auto", ["no", "yes"]),
        (["+1", "1.0", "-1", "-1"], "auto", ["-1", "1"]),
        (["+", "-"] * 2, "auto", ["+", "-"]),
        ([1, 2, 3] * 3, "auto", ["1", "2", "3"]),
        ([1, 2, 3] * 3, "regression", None),
        ([8, 9, 10] * 3, "auto", None),
        ([8, 9, 10] * 3, "classification", ["8", "9", "10"]),
    ],
)
def test_target_kinds(values, task, classes):
    assert read_target(cells(values), task).classes == classes


@pytest.mark.parametrize(
    ("values", "task", "cause"),
    [
        (["yes", "Yes", "?"], "auto", "only one class"),
        ([2.5, 2.5], "regression", "only one"),
        (["", "NA"], "auto", "empty in every row"),
        (["yes", "no"] * 5 + ["yse"], "auto", "row 10 .*'yse', a class that no other row has"),
        (["0", "1"] * 5 + ["maybe"], "auto", "'maybe' among numbers"),
        (["a", "b"] * 2, "regression", "needs numbers"),
        ([f"c{i}" for i in range(300)], "auto", "300 classes"),
    ],
)
def test_target_refusals(values, task, cause):
    with pytest.raises(DataError, match=cause):
        read_target(cells(values), task)


def test_rows_left_out_are_reported_and_classes_are_split_evenly(tmp_path):
    found = examples(tmp_path, [HEADER, [30, "Oslo", 1.5, "?"], [30, 1.5, "no"], *ROWS], "Bought")
    assert found.left_out == {2: "has no target", 3: "has 3 fields where 4 are expected"}
    assert "has no target: line 2" in "\n".join(found.report)
    assert found.targets.tolist() == [row[3] == "yes" for row in ROWS]
    assert np.bincount(found.targets[found.held_out]).tolist() == [
        round(0.2 * n) for n in np.bincount(found.targets)
    ]


@pytest.mark.parametrize(
    ("rows", "target", "keywords", "cause"),
    [
        (ROWS, "price", {}, "'price' is not a column.*'age', 'home town', 'income', 'bought'"),
        (ROWS, None, {}, "--target. The columns are 'age'"),
        (ROWS, "4", {"kinds": {"drop": ["bought"]}}, "both --target and --drop"),
        (ROWS, "last", {"kinds": {"drop": HEADER[:3]}}, "no column is left"),
        (ROWS + [[1, 2]] * 9, "bought", {}, "9 of 49 rows have too few"),
        (ROWS[:3], "income", {}, "3 usable rows"),
    ],
)
def test_tables_that_cannot_train(tmp_path, rows, target, keywords, cause):
    with pytest.raises(DataError, match=cause):
        examples(tmp_path, [HEADER, *rows], target, **keywords)


def test_new_libsvm_rows_line_up_by_feature_number(tmp_path):
    schema = examples(tmp_path, "1 1:1 3:5\n0 2:2\n" * 5, "label").schema
    rows = schema.apply(read_table(save(tmp_path, "0 2:7 9:1\n")))
    assert (rows.features.tolist(), "'feature 9'" in rows.notes[0]) == ([[0, 7, 0]], True)
    with pytest.raises(DataError, match="counts features from 0"):
        schema.apply(read_table(save(tmp_path, "1 0:1 2:5\n")))


def test_new_rows_without_a_header(tmp_path):
    unnamed, named = examples(tmp_path, ROWS, "last"), examples(tmp_path, [HEADER, *ROWS])
    for rows in (ROWS[:1], [ROWS[0][:3]], [HEADER, ROWS[0]]):
        table = read_table(save(tmp_path, rows))
        np.testing.assert_array_equal(unnamed.schema.apply(table).features, unnamed.features[:1])
    table = read_table(save(tmp_path, ROWS))
    with pytest.raises(DataError, match="--header no"):
        named.schema.apply(table)
    np.testing.assert_array_equal(named.schema.apply(table, by_position=True).features, named.features)


def test_a_short_file_takes_the_decimal_mark_of_a_like_training_file(tmp_path):
    schema = examples(tmp_path, "x;y\n" + "1,5;a\n2.000,5;b\n" * 5, "y").schema
    assert schema.apply(read_table(save(tmp_path, "x;y\n1.234;a\n"))).features.item() == 1234
    assert schema.apply(read_table(save(tmp_path, "x,y\n1.234,a\n"))).features.item() == 1.234


def test_text_stays_text_in_a_spreadsheet():
    texts = ["=1+1", "+a", "-a", "@a", " =a", "\ta", "-1", "a\r=b", "é"]
    written = csv_text(pd.DataFrame({"=name": texts, "number": -0.5}))
    assert written.startswith("\ufeff")
    header, *rows = csv.reader(io.StringIO(written[1:], newline=""))
    assert header == ["'=name", "number"]
    assert rows == [["'" * (place < 6) + text, "-0.5"] for place, text in enumerate(texts)]


@pytest.mark.parametrize(
    ("name", "target", "rows", "classes"),
    [
        ("tables/Raisin_Dataset.xlsx", "Class", 900, 2),
        ("tables/adult.trn.bz2", "label", 32561, 2),
        ("tables/adult.tst.bz2", "label", 16281, 2),
        ("tables/bank-additional.csv", "y", 4118, 2),
        ("tables/bank-additional-excel-mangled.csv", "y", 4119, 2),
        ("tables/german.csv", "last", 1000, 2),
        ("tables/heart_scale", "label", 270, 2),
        ("tables/pima-indians-diabetes.csv", "last", 768, 2),
        ("tables/titanic.csv", "Survived", 891, 2),
        ("uci/concrete.txt", "last", 1030, 0),
        ("uci/energy.txt", "last", 768, 0),
        ("uci/power-plant.txt", "last", 9568, 0),
        ("uci/wine-quality-red.txt", "last", 1599, 0),
        ("uci/yacht.txt", "last", 308, 0),
    ],
)
def test_real_tables(data_dir, name, target, rows, classes):
    found = prepare_examples(read_table(data_dir / name), target)
    assert (len(found.features), len(found.schema.classes or ())) == (rows, classes)
    if name.startswith("uci"):
        np.testing.assert_array_equal(
            np.column_stack([found.features, found.targets]), np.loadtxt(data_dir / name)
        )
