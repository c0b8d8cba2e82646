import csv
import gzip
import io
import unicodedata

import numpy as np
import pytest
from file_samples import CLEAN, COLUMNS, VALUES, save, streamed, values

from sksurv_bayes._files import decoding, delimited
from sksurv_bayes._files.errors import MAX_COLUMNS, MAX_ROW_LENGTH, FileError
from sksurv_bayes._files.reading import read_chunks, read_table
from sksurv_bayes._files.schema import Column

HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "utf-16-le": CLEAN.encode("utf-16-le"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr-crlf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Study 4, by time\n\n" + CLEAN,
    "padded title": "Study;;;;\n;;;;\n" + EUROPEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "rows of spaces": CLEAN.replace("\n", "\n  \n , ,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "space before a quote": CLEAN.replace(",Lyon", ', "Lyon"'),
    "header spelling": ' ID ,Time,"STA\nTUS",w_b c,City\xa0\n' + BODY,
    "padded rows": CLEAN.replace("\n", ",,\n"),
    "padded body": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "padded header": HEADER + ",\n" + BODY,
    "index column": "," + HEADER + "\n" + "".join(f"5,{row}\n" for row in BODY.splitlines()),
    "guarded zeros": CLEAN.replace("007", '="007"'),
    "group as float": CLEAN.replace("\n12,", "\n12.0,"),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_clean_table(tmp_path, form):
    path = save(tmp_path, SAME_TABLE[form])
    assert values(path) == VALUES
    frame, problems = streamed(path)
    assert (frame.to_dict("list"), problems) == (VALUES, [])
    assert read_table(path, COLUMNS[:2], rest=True).frame.shape == (3, 5)


def test_code_page_is_asked_for_and_then_used(tmp_path):
    path = save(tmp_path, CLEAN.encode("cp1252"))
    with pytest.raises(FileError, match=r"Line 2 is not utf-8 .*0xfc.*--encoding cp1252"):
        values(path)
    assert values(path, encoding="cp1252") == VALUES
    with pytest.raises(FileError, match="no known encoding"):
        values(path, encoding="windows")


REFUSED = {
    "is empty": "\n\n",
    "no rows": HEADER + "\n,,,,\n",
    "no column 'status'. Did you mean 'state'": CLEAN.replace("status", "state"),
    "no column 'id', 'time'": BODY,
    "Columns 2 and 6 are both named 'time'": CLEAN.replace("\n", ",time\n"),
    "Line 3: the row has 6 cells, but the header has 5": CLEAN.replace("16.5", "16,5"),
    "Line 4: the row has 3 cells": CLEAN[:-14],
    "Line 3: the row has 6 cells": CLEAN.replace("16.5,0,0.25,Lyon", "16,5,0,0.25,"),
    "Line 2: the row has 6 cells": CLEAN.replace("\n", ",\n").replace("rich,", "rich,ZH"),
    "Line 4 opens a quote": CLEAN.replace("125,Lyon", '125,"Lyon'),
    "Line 3 opens a quote": CLEAN.replace(",Lyon", ',"Lyon'),
    "Line 2 opens a quote": CLEAN.replace("Zü", '"Zü') + BODY * 100_000,
    "Line 5 is longer than the limit": CLEAN + "x" * (MAX_ROW_LENGTH + 1),
    "Line 1 is longer than the limit": "x" * (6 * MAX_ROW_LENGTH),
    "the limit is 10,000": HEADER + ",x" * MAX_COLUMNS,
    "Line 5 holds a zero byte": CLEAN + "\0\0\0\0",
    "cut short|not utf-16": CLEAN.encode("utf-16")[:-1],
    "gzip": gzip.compress(CLEAN.encode()),
    "old or password-protected": b"\xd0\xcf\x11\xe0" + bytes(100),
}


@pytest.mark.parametrize("message", REFUSED)
def test_faulty_file_is_refused_with_its_cause(tmp_path, message):
    with pytest.raises(FileError, match=message):
        values(save(tmp_path, REFUSED[message]))


def test_row_at_the_length_limit_is_read(tmp_path):
    path = save(tmp_path, "x,note\n\n1," + "a" * (MAX_ROW_LENGTH - 2) + "\n2,b\n")
    assert read_table(path, [Column("x")]).frame["x"].tolist() == [1, 2]


def test_exact_name_wins_and_one_column_has_one_role(tmp_path):
    path = save(tmp_path, "a,A,b\n1,2,3\n")
    assert read_table(path, [Column("A")], rest=True).frame.iloc[0].to_dict() == {
        "A": 2,
        "a": 1,
        "b": 3,
    }
    with pytest.raises(FileError, match="asked for twice"):
        read_table(path, [Column("b"), Column("B")])


@pytest.mark.parametrize("text", ["x\n1,5\n\n2\n\n", 'x\n1,5\n""\n2'])
def test_empty_line_of_a_lone_column_is_a_missing_value(tmp_path, text):
    frame, problems = streamed(save(tmp_path, text), [Column("x", "number")])
    assert frame["x"].to_dict() == {2: 1.5, 4: 2}
    assert problems == ["Line 3, column 'x': the value is missing."]


@pytest.mark.parametrize("seed", range(12))
def test_cells_and_lines_survive_any_cut_into_pieces(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(decoding, "PIECE_LENGTH", int(rng.integers(30, 200)))
    delimiter = ",;\t"[seed % 3]
    text, notes, line = io.StringIO(), {}, 2
    writer = csv.writer(text, delimiter=delimiter, quoting=seed % 2)
    writer.writerow(["x", "note"])
    for _ in range(150):
        note = "a" + "".join(rng.choice(list('bcdé ,;\t"\n\x0c\u2028'), rng.integers(4)))
        gap = str(rng.choice(["", "\n", delimiter + "\n"], p=[0.9, 0.05, 0.05]))
        writer.writerow([line, note])
        text.write(gap)
        notes[line] = note
        line += 1 + (note + gap).count("\n")
    path = save(tmp_path, text.getvalue())
    chunks = list(read_chunks(path, [Column("x", "number")], id_column="note"))
    assert len(chunks) > 3
    assert [pair for chunk in chunks for pair in chunk.frame["x"].items()] == [
        (line, line) for line in notes
    ]
    assert [note for chunk in chunks for note in chunk.ids[1].to_pylist()] == list(notes.values())


@pytest.mark.parametrize("form", ["clean", "crlf", "utf-16", "empty rows", "quoted decimal commas"])
def test_common_forms_stay_on_the_fast_parser(tmp_path, monkeypatch, form):
    monkeypatch.delattr(delimited.DelimitedSource, "_parse_irregular")
    assert values(save(tmp_path, SAME_TABLE[form])) == VALUES
