"""Long text, whose plain numbers take a quicker way, and the formats of Weka and Stata."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from table_samples import HEADER, ROWS, as_csv, changed, sample_rows, save

from bayes_svgd.tables.errors import DataError
from bayes_svgd.tables.examples import prepare_examples
from bayes_svgd.tables.reading import read_table
from bayes_svgd.tables.reading.table import ReadOptions

LONG = sample_rows(600)
CLEAN = as_csv([HEADER, *LONG])
NUMBERS = [["age", "income", "y"], *([age, income, age % 7 / 8] for age, _, income, _ in LONG)]
THOUSANDS = [["a", "b", "y"], *([f"{1 + row / 997:.3f}", f"{row},5", row % 2] for row in range(600))]
FORMS = {
    "clean": CLEAN,
    "no header": LONG,
    "all quoted": as_csv([HEADER, *LONG], quoting=csv.QUOTE_ALL),
    "quoted header": '"age","income","y"\n' + as_csv(NUMBERS[1:]),
    "blanks": as_csv(NUMBERS, delimiter=" "),
    "decimal commas": as_csv([HEADER, *LONG], delimiter=";").replace(".", ","),
    "points that group thousands": as_csv([[a, f"{b} €", y] for a, b, y in THOUSANDS], delimiter=";"),
    "a mark that nothing settles": as_csv([[a, y] for a, _, y in THOUSANDS], delimiter=";"),
    "title and footnote": "Customers,a,b,c,d,e\n\n" + CLEAN + "\nSource: made up\n",
    "totals": CLEAN + "Total,,1,\n",
    "sums": CLEAN + f"{sum(r[0] for r in LONG)},all,{sum(r[2] for r in LONG):.2f},\n",
    "margins": [["", *row, ""] for row in [HEADER, *LONG]],
    "row names": [HEADER, *([number + 1, *row] for number, row in enumerate(LONG))],
    "header repeated": [HEADER, *LONG[:500], HEADER, *LONG[500:]],
    "empty rows": [HEADER, *LONG[:500], [], [""] * 4, *LONG[500:], [""] * 4],
    "a row of marks": [*NUMBERS, ["NA"] * 3, *NUMBERS[1:3]],
    "short and long rows": [HEADER, *LONG[:500], [30, 1.5], [30, "a", 1, "no", 5], *LONG[500:]],
    "versions far down": [["v", "y"], *([["3.1", "3.9", "3.10"][row // 250], row] for row in range(600))],
    "a line break in a cell": [HEADER, *changed(LONG, 450, 1, "two\nlines"), [1]],
    **{
        f"{cell!r} far down": [HEADER, *changed(LONG, 500, 2, cell)]
        for cell in ["", "NA", "-", "ten", "inf", "1e999", "5%", "1,234.5", "9" * 30, "True"]
    },
}


def outcome(path):
    try:
        table = read_table(path)
        found = prepare_examples(table, "last")
        new = found.schema.apply(table)
    except DataError as error:
        return str(error)
    return found.features.tolist(), found.targets.tolist(), found.report, new.features.tolist(), new.remarks


@pytest.mark.parametrize("form", FORMS)
def test_the_quick_way_gives_what_reading_every_cell_as_text_does(tmp_path, monkeypatch, form):
    path = save(tmp_path, FORMS[form])
    assert read_table(path).originals is not None
    quick = outcome(path)
    monkeypatch.setattr("bayes_svgd.tables.reading.delimited.HEAD", 10**6)
    assert read_table(path).originals is None
    assert quick == outcome(path)


def test_plain_columns_are_typed_and_exact_to_the_last_digit(tmp_path):
    values = np.random.default_rng(0).lognormal(0, 9, (600, 3))
    table = read_table(save(tmp_path, [["a", "b", "c"], *values.tolist()]))
    assert table.frame.to_numpy().tolist() == values.tolist()


ARFF = (
    "% A remark, with 'quotes' and commas.\n" * 500
    + "@RELATION made up customers\n\n@attribute age integer [0,99]\n@attribute 'home town' string\n"
    + "@ATTRIBUTE income\tREAL % a month\n@attribute bought {no, yes}\n@data\n% rows follow\n"
    + "".join(f"{age},'{town}',{income},{bought}\n" for age, town, income, bought in ROWS)
)


def stata(frame, **keywords):
    frame.to_stata(data := io.BytesIO(), write_index=False, **keywords)
    return data.getvalue()


FRAME = pd.DataFrame(ROWS, columns=["age", "home_town", "income", "bought"]).astype({"bought": "category"})


@pytest.mark.parametrize(
    "content",
    [ARFF, ARFF.replace("\n", "\r\n").encode("utf-16"), gzip.compress(ARFF.encode())]
    + [stata(FRAME, version=version) for version in (114, 117, 118)],
    ids=["arff", "arff from Windows", "arff.gz", "dta 114", "dta 117", "dta 118"],
)
def test_arff_and_stata_give_the_clean_values(tmp_path, content):
    assert read_table(save(tmp_path, content)).frame.to_numpy().tolist() == ROWS


def test_arff_may_be_sparse_and_hold_dates_gaps_and_declared_codes(tmp_path):
    head = '@relation r\n@attribute x integer\n@attribute day date "yyyy-MM-dd"\n'
    head += "@attribute y {10,20,30}\n@data\n"
    rows = "1.5,2020-01-01,20\n?,2020-01-01,30\n{1 2020-01-01}\n" * 2
    found = prepare_examples(read_table(save(tmp_path, head + rows)), "y", test_fraction=0)
    assert (found.schema.classes, found.targets[:3].tolist()) == (["10", "20", "30"], [1, 2, 0])
    assert found.features[:3].tolist() == [[1.5, 0], [0.75, 1], [0, 0]]


def test_an_arff_comment_may_end_any_line(tmp_path):
    text = "@relation r\n@attribute x real % it's {cm}\n@attribute y {'5 % off',5%} % or {none}\n@data % go\n"
    table = read_table(save(tmp_path, text + "1,'5 % off' % isn't sure\n2,5%\t% checked\n"))
    assert table.frame.to_numpy().tolist() == [[1, "5 % off"], [2, "5%"]]


def test_a_stata_code_does_not_adjoin_sparse_amounts(tmp_path):
    file = stata(pd.DataFrame({"pay": [999, 100, 250, 700]}), value_labels={"pay": {999: "can't say"}})
    assert read_table(save(tmp_path, file)).frame["pay"].tolist() == ["can't say", 100, 250, 700]


def test_a_stata_number_with_one_labelled_value_stays_a_number(tmp_path):
    frame = FRAME.assign(age=[99, *FRAME.age[1:]])
    table = read_table(save(tmp_path, stata(frame, version=118, value_labels={"age": {99: "refused"}})))
    with pytest.raises(DataError, match="'refused' among numbers"):
        prepare_examples(table, "bought")
    assert prepare_examples(table, "bought", missing=["refused"]).features[1, 0] == ROWS[1][0]


@pytest.mark.parametrize(
    ("code", "label", "value"),
    [
        (89, "89 or older", 89),
        (17, "under age", 17),
        (61, "Not ascertained", "Not ascertained"),
        (90, "ninety and over", 90),
        (0, "None", 0),
        (99, "none", "none"),
        (40, "middle", 40),
        (61, "don't know", "don't know"),
        (61, "mine", "mine"),
        (99, "99. verweigert", "99. verweigert"),
        (-1, "trifft nicht zu", "trifft nicht zu"),
    ],
)
def test_a_labelled_stata_value_is_a_number_if_it_is_an_amount(tmp_path, code, label, value):
    file = stata(pd.DataFrame({"age": [code, *range(18, 61)]}), value_labels={"age": {code: label}})
    table = read_table(save(tmp_path, file), ReadOptions(missing=("Mine",)))
    assert table.frame["age"].tolist()[:2] == [value, 18]
    assert (label in table.notes[-1]) == (value == code)


@pytest.mark.parametrize("version", [114, 118])
def test_a_repeated_stata_label_costs_no_variable_its_labels(tmp_path, version):
    frame = pd.DataFrame({"x": [0.5] * 4, "answer": [0, 1, 2, np.nan], "region": [1, 2, 2, 1]})
    labels = {"region": {1: "N", 2: "S"}, "answer": {0: "no", 1: "yes", 2: "no"}}
    found = read_table(save(tmp_path, stata(frame, version=version, value_labels=labels))).frame
    assert found.dtypes.tolist() == [float, "category", "category"]
    assert found["answer"].dropna().tolist() == ["no", "yes", "no"] and "".join(found["region"]) == "NSSN"


def test_arff_values_may_be_parted_by_blanks_and_rows_may_have_weights(tmp_path):
    head = "@relation\tr\n@attribute\tx\treal\n@attribute\ty\t{a\t'b\t{2}'}\n@data\n"
    rows = "1\ta\n2 \t'b\t{2}'\t{3}\n3,\ta, {0.5}\n{0\t4\t1\t'b\t{2}'},{2}\n{0 5}\n6,a,{0}\n"
    table = read_table(save(tmp_path, head + rows))
    assert table.frame["x"].tolist() == [1, 2, 3, 4, 5, 6]
    found = prepare_examples(table, "y", test_fraction=0)
    assert (found.targets.tolist(), found.weights.tolist()) == ([0, 1, 0, 1, 0], [1, 3, 0.5, 2, 1])
    assert found.left_out == {6: "has the weight 0"}


@pytest.mark.parametrize("form", ["USD {}", "CHF{}", "R$ {}", "Rs. {}", "₩{}"])
def test_a_currency_may_stand_before_its_amounts(tmp_path, form):
    amounts = [37.5 * row - 50 for row in range(60)]
    rows = [[form.format(f"{x:,.2f}"), f"INV {1000 + row}", row % 2] for row, x in enumerate(amounts)]
    rows[0][0] = f"({form.format(50)})"
    found = prepare_examples(read_table(save(tmp_path, [["price", "invoice", "y"], *rows])), "y")
    assert found.features.tolist() == [[x] for x in amounts]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ARFF + "5,'Oslo',1,maybe\n", "not valid ARFF.*maybe.*549"),
        (ARFF + "5,'Oslo',1,no,{-2}\n", "line 549 has the weight '-2'"),
        (stata(FRAME, version=118)[:900], "truncated"),
    ],
    ids=["arff", "weight", "dta"],
)
def test_damage_is_named(tmp_path, content, cause):
    with pytest.raises(DataError, match=cause):
        read_table(save(tmp_path, content), ReadOptions())
