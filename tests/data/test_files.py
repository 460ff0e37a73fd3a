import csv
import io
import json
import os
from decimal import Decimal

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cero.data import table, text_tables
from cero.data.files import open_file, read_rows
from cero.errors import UserError

COLUMNS = ["problem", "answer"]
ROWS = [{"problem": "Café, or\nnot?", "answer": "025"}, {"problem": "二 + 2?", "answer": "4"}]
CSV = 'problem,answer\n"Café, or\nnot?",025\n二 + 2?,4\n'
JSON_LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
SAME_ROWS = {
    "plain.csv": CSV,
    "crlf.csv": CSV.replace("\n", "\r\n"),
    "semicolons.csv": 'sep=;\nproblem;answer\n"Café, or\nnot?";025\n二 + 2?;4',
    "tabs.txt": 'problem\tanswer\n"Café, or\nnot?"\t025\n二 + 2?\t4\n',
    "header_case.csv": CSV.replace("problem,answer", " Problem , ANSWER"),
    "title.csv": "Problems, week 3, final\n,\n\n" + CSV,
    "blank_rows.csv": CSV.replace("025\n", "025\n\n,\n  \n") + "\n",
    "joined.csv": CSV.replace("025\n", "025\n\ufeffproblem,answer\n"),
    "fenced.csv": f"```csv\n{CSV}```\n",
    "plain.jsonl": JSON_LINES,
    "spaced.jsonl": "\n" + JSON_LINES.replace("\n", "\r\n\r\n").replace('"answer"', '"Answer"'),
    "lines.json": JSON_LINES,
    "array.json": json.dumps(ROWS, indent=2),
    "array.jsonl": json.dumps(ROWS),
    "wrapped.json": json.dumps({"version": 1, "data": ROWS}, indent=2),
    "no_suffix": JSON_LINES,
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", SAME_ROWS)
def test_files_as_people_save_them_give_the_same_rows(tmp_path, name, encoding):
    (tmp_path / name).write_bytes(SAME_ROWS[name].encode(encoding))
    assert read_rows(tmp_path / name, COLUMNS) == ROWS


@given(
    st.lists(st.text('a1 ,;|\t"\n\f\u2028é', max_size=12), min_size=1, max_size=6),
    st.sampled_from(list(text_tables.DELIMITERS)),
)
def test_any_cell_survives_a_csv(tmp_path_factory, cells, delimiter):
    rows = [{"problem": cell, "answer": str(index)} for index, cell in enumerate(cells)]
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, delimiter=delimiter)
    writer.writeheader()
    writer.writerows(rows)
    path = tmp_path_factory.mktemp("csv") / "rows.csv"
    path.write_bytes(text.getvalue().encode())
    assert read_rows(path, COLUMNS) == rows


def test_json_golds_keep_their_text(tmp_path):
    golds = ['"025"', "27.0", "9007199254740993", "0.10", '"\\\\pi"', "null"]
    (tmp_path / "golds.jsonl").write_text("".join(f'{{"gold": {gold}}}\n' for gold in golds))
    read = [row["gold"] for row in read_rows(tmp_path / "golds.jsonl", ["gold"])]
    assert read == ["025", "27.0", "9007199254740993", "0.10", "\\pi", ""]


def test_parquet_numbers_become_plain_digits(tmp_path):
    columns = {"A": [2**53 + 1, None], "b": [27.0, 1e-7], "c": [Decimal("1.5"), None]}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "golds.parquet")
    assert read_rows(tmp_path / "golds.parquet", ["a", "b", "c"]) == [
        {"a": "9007199254740993", "b": "27.0", "c": "1.5"},
        {"a": "", "b": "0.0000001", "c": ""},
    ]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", b"", "is empty"),
        ("a.jsonl", b"\n", "is empty"),
        ("a.csv", b"problem,answer\nok,1\nCaf\xe9,2\n", "line 3, is not valid utf-8"),
        ("a.csv", b"problem,answer\nok,1\n1, 2 or 3?,2\n", "line 3: 3 cells under a header of 2"),
        ("a.csv", b'problem,answer\n"open,1\nok,2\n', "line 2: unexpected end of data"),
        ("a.csv", b"problem,answer,Answer\nq,1,2\n", "two columns named 'answer'"),
        ("a.csv", b"problem,result\nq,1\n", "no column 'answer', only .*result"),
        ("a.jsonl", b'{"problem": "q", "answer": 1, "answer": 2}', "two columns named 'answer'"),
        ("a.jsonl", b'{"problem": "q", "answer": 1}\n{"problem": "q", "ans', "line 2, .*not valid JSON"),
        ("a.jsonl", b'{"problem": "\\sqrt2", "answer": 1}', "Double each backslash"),
        ("a.jsonl", b'{"problem": "q", "answer": 1}\n{"problem": "q"}', "line 2, has no text .* 'answer'"),
        ("a.json", b'["q"]', "row 1, is not an object"),
        pytest.param("a.json", b"[" * 100_000, "nests too deeply", id="nested"),
        ("a.parquet", b"PAR1 cut short", "not a whole Parquet file"),
        ("a.parquet", b"version https://git-lfs", "Git LFS pointer"),
        ("a.xlsx", b"PK\x03\x04", "Save it as CSV"),
        ("a.jsonl.gz", b"\x1f\x8b\x08", "not a whole gzip file"),
        ("a.jsonl.zst", b"\x28\xb5\x2f\xfd", "compressed"),
    ],
)
def test_a_bad_file_gets_a_message_that_names_the_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=cause):
        read_rows(tmp_path / name, COLUMNS)


def test_a_named_encoding_is_used(tmp_path, load):
    (tmp_path / "a.csv").write_bytes("problem,answer\nCafé?,1\n".encode("cp1252"))
    assert load(tmp_path / "a.csv", encoding="cp1252").entries[0].problem.text == "Café?"
    with pytest.raises(UserError, match="unknown encoding"):
        load(tmp_path / "a.csv", encoding="western")


def test_a_pipe_is_refused_rather_than_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(UserError, match="not a regular file"):
        read_rows(tmp_path / "pipe", COLUMNS)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("a.json", text_tables.MAX_JSON_BYTES),
        ("a.csv", text_tables.MAX_STREAMED_BYTES),
        ("a.csv", text_tables.MAX_LINE_CHARACTERS + 100),
    ],
)
def test_text_beyond_a_limit_is_refused(tmp_path, name, size):
    (tmp_path / name).write_text("[\n1,\n")
    os.truncate(tmp_path / name, size + 1)  # sparse, so it takes no disk
    with pytest.raises(UserError, match="over the limit"):
        read_rows(tmp_path / name, COLUMNS)


def test_too_many_parquet_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 1)
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(ROWS), tmp_path / "a.parquet")
    with pytest.raises(UserError, match="2 rows, over the limit"):
        read_rows(tmp_path / "a.parquet", COLUMNS)


@pytest.mark.parametrize(
    "header", ["question,answer,P(A|B)", "question,\tanswer", "price, net;question;answer"]
)
def test_the_delimiter_is_the_one_that_gives_the_wanted_columns(tmp_path, header):
    (tmp_path / "rows.csv").write_text(f"{header}\n")
    assert {"question", "answer"} <= set(open_file(tmp_path / "rows.csv", ["question", "answer"]).columns)
