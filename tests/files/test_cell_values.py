import json

import numpy as np
import pytest
from file_samples import read_column, save

from sksurv_bayes._files.errors import FileError
from sksurv_bayes._files.reading import read_table
from sksurv_bayes._files.schema import Column, from_plain, to_plain
from sksurv_bayes.exceptions import DataWarning


@pytest.mark.parametrize(
    ("cells", "kind", "expected"),
    [
        (["1", "+2.5", "-.5", "1E3", " 4. "], "number", [1, 2.5, -0.5, 1000, 4]),
        (["1,5", "1,234", "2,5E-1", "\N{MINUS SIGN}3"], "number", [1.5, 1.234, 0.25, -3]),
        (["0.125", "1.234"], "number", [0.125, 1.234]),
        (["1.234,5", "1.234.567", "1\xa0234,5"], "number", [1234.5, 1234567, 1234.5]),
        (["1,234.5", "1'234.5", "12 000"], "number", [1234.5, 1234.5, 12000]),
        (["TRUE", "false", " Yes", "n", "1", "WAHR"], "flag", [1, 0, 1, 0, 1, 1]),
        (["007", "012", "113"], "category", ["007", "012", "113"]),
        (["none", " low", "high "], "category", ["none", "low", "high"]),
        (["F", "M"], "category", ["F", "M"]),
        (["0-9", "10-19"], "category", ["0-9", "10-19"]),
        (["yes", "no", "maybe"], "category", ["yes", "no", "maybe"]),
    ],
)
def test_inferred_kind_and_values(tmp_path, cells, kind, expected):
    table = read_column(tmp_path, cells)
    assert table.columns[0].kind == kind
    assert table.frame["x"].tolist() == expected


@pytest.mark.parametrize(
    ("cells", "kind", "message"),
    [
        (
            ["1", "2", "two", "4"],
            "auto",
            r"Line 4, column 'x': 'two' is not a number.*--categorical",
        ),
        (["1", "2", *["lost"] * 9], "auto", r"'lost' is not a number.*\(9 rows"),
        (["1", "1", "1", "<5"], "auto", "'<5' is not a number"),
        (["12%", "15%"], "auto", "'12%' is not a number"),
        (["$5", "$7"], "auto", "not a number"),
        (["2024-01-02", "2024-01-03"], "auto", "is a date"),
        (["01.02.2024", "03.02.2024"], "auto", "is a date"),
        (["07", "8", "120"], "auto", "codes or numbers"),
        (["1.234", "5"], "auto", "'1.234' may hold decimals or thousands"),
        (["1,234", "5"], "auto", "'1,234' may hold decimals or thousands"),
        (["1,5", "1.234"], "auto", "'1.234' may hold decimals or thousands"),
        (["1.5", "1,234"], "auto", "'1,234' may hold decimals or thousands"),
        (["1,5", "2,5", "3.5"], "auto", "'3.5' does not use the file's decimal mark"),
        (["1.5", "2.5", "3,5"], "auto", "'3,5' does not use the file's decimal mark"),
        (["1 2"], "number", "not a number"),
        (["0x1F"], "number", "not a number"),
        (["nan(1)"], "number", "not a number"),
        (["1", "inf"], "number", "'inf' is infinite"),
        (["1e999"], "number", "is infinite"),
        (["-1"], "non_negative", "'-1' is negative"),
        (["-1"], "upper_bound", "'-1' is negative"),
        (["1", "2"], "flag", "Line 3, column 'x': '2' is not 0/1.*--event-value"),
        (["a", "#REF!"], "group", "spreadsheet's error"),
        (["a", ""], "group", "Line 3, column 'x': the value is missing.*--drop-missing"),
        (["\x1b[2J" + "a" * 99], "number", r"'\\x1b\[2Ja{33}\.\.\.'"),
    ],
)
def test_doubtful_cell_is_an_error(tmp_path, cells, kind, message):
    with pytest.raises(FileError, match=message):
        read_column(tmp_path, cells, Column("x", kind))


@pytest.mark.parametrize(("decimal", "expected"), [(".", [1.234, 5678]), (",", [1234, 5.678])])
def test_stated_decimal_mark_settles_thousands(tmp_path, decimal, expected):
    table = read_column(tmp_path, ["1.234", "5,678"], decimal=decimal)
    assert table.frame["x"].tolist() == expected


@pytest.mark.parametrize("text", ["x,y\n1.234,1\n", "x;y\n1,234;0,5\n"])
def test_delimiter_or_another_column_shows_the_decimal_mark(tmp_path, text):
    table = read_table(save(tmp_path, text), [Column("x"), Column("y")])
    assert table.frame["x"].tolist() == [1.234]


@pytest.mark.parametrize("decimal", ".,")
def test_numbers_are_read_to_the_last_bit(tmp_path, decimal):
    rng = np.random.default_rng(0)
    numbers = (rng.normal(size=500) * 10.0 ** rng.integers(-30, 30, 500)).tolist()
    cells = [repr(number).replace(".", decimal) for number in numbers]
    for extra in ([], ["NA"]):
        table = read_column(tmp_path, cells + extra, drop_missing=True)
        assert table.frame["x"].tolist() == numbers


@pytest.mark.parametrize("good", ["2", "yes", "male"])
def test_missing_spellings_are_dropped_on_request_and_counted(tmp_path, good):
    missing = ["", " ", "NA", "n/a", "#N/A", "NaN", "NULL", ".", "?", "-", "<NA>"]
    table = read_column(tmp_path, [*missing, good], drop_missing=True)
    assert table.n_dropped == len(missing)
    assert list(table.frame.index) == [len(missing) + 2]


def test_dropping_missing_rows_hides_no_bad_cell_and_leaves_no_unused_level(tmp_path):
    text = "x,arm\n1,b\n,c\n2,a\n"
    table = read_table(save(tmp_path, text), [Column("x")], rest=True, drop_missing=True)
    assert table.columns[1].levels == ("a", "b") == tuple(table.frame["arm"].cat.categories)
    with pytest.raises(FileError, match="'oops' is not a number"):
        read_table(save(tmp_path, text + "oops,\n"), [Column("x")], rest=True, drop_missing=True)
    with pytest.raises(FileError, match=r"Every row has a missing value.*'x'"):
        read_column(tmp_path, ["", "NA"], drop_missing=True)


def test_missing_upper_bound_is_infinite(tmp_path):
    table = read_column(tmp_path, ["3", "", "NA", "Inf"], Column("x", "upper_bound"))
    assert table.frame["x"].tolist() == [3, np.inf, np.inf, np.inf]


def test_event_value(tmp_path):
    event = Column("x", "flag", event_value="Dead")
    table = read_column(tmp_path, ["dead", "alive", "DEAD"], event)
    assert table.frame["x"].tolist() == [1, 0, 1]
    with pytest.raises(FileError, match="'daed' is not a label"):
        read_column(tmp_path, ["daed"], table.columns[0])
    with pytest.raises(FileError, match="never holds 'Dead'"):
        read_column(tmp_path, ["died", "alive"], event)
    with pytest.warns(DataWarning, match="'0', '1' all count as censored"):
        table = read_column(tmp_path, ["0", "1", "2.0"], Column("x", "flag", event_value="2"))
    assert table.frame["x"].tolist() == [0, 0, 1]


def test_labels_that_differ_in_case_warn(tmp_path):
    with pytest.warns(DataWarning, match="both 'Male' and 'male'"):
        read_column(tmp_path, ["male", "Male"])


def test_schema_survives_json():
    columns = [Column("a", "category", ("007", "é")), Column("b", "flag", ("1", "2"), "2")]
    assert from_plain(json.loads(json.dumps(to_plain(columns)))) == columns


@pytest.mark.parametrize("change", [{"kind": "date"}, {"levels": [1]}, {"name": 3}, {"new": 1}])
def test_damaged_schema_is_refused(change):
    with pytest.raises(FileError, match="damaged"):
        from_plain([to_plain([Column("a", "number")])[0] | change])
