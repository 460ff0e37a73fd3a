"""Files that could be read wrongly without a word, or refused for the wrong cause."""

import gzip
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.cli.main import main
from cero.config.yaml_text import parse_yaml
from cero.data import text_tables
from cero.data.files import read_rows
from cero.data.sources import eval_sources
from cero.errors import UserError
from cero.records import ALTERNATIVES, problem_id
from cero.training.handed_over import saved_rows

FILES = Path(__file__).parent / "files"
OWN = {"functions": ["rewards:score"]}


def parquet(tmp_path, rows):
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "rows.parquet")
    return str(tmp_path / "rows.parquet")


@pytest.mark.parametrize("reward", [None, OWN])
@pytest.mark.parametrize(
    ("column", "empty", "filled"),
    [("images", [], [{"bytes": b"PNG"}]), ("Image", None, "a.png"), ("audio", "", "a.wav")],
)
def test_a_column_of_images_is_refused_by_name(prepare, jsonl, tmp_path, reward, column, empty, filled):
    rows = [{"problem": f"{n} dots?", "answer": n, column: empty} for n in range(60)]
    assert len(prepare(train=parquet(tmp_path, rows), reward=reward).train) == 60
    late = [{"problem": row["problem"], "answer": 1} for row in rows] + [rows[0] | {column: "a.png"}]
    for path in (parquet(tmp_path, [*rows, rows[0] | {column: filled}]), jsonl(late)):
        with pytest.raises(UserError, match=f"61: .*`ignore_columns` to {column.lower()}"):
            prepare(train=path, reward=reward)
        assert prepare(train=path, reward=reward, ignore_columns=column).train


def test_nothing_advises_showing_what_a_reward_checks(prepare, jsonl):
    for name in ("hidden_tests_column.jsonl", "checks_named_for_the_reward.jsonl"):
        assert prepare(train=str(FILES / name), reward=OWN).warnings == []
    words = [f"first take number {n} and then double it again" for n in ("one", "two")]
    for column, reward in (("body", OWN), ("worked", OWN), ("solution_body", None), ("test_input", None)):
        rows = [{"prompt": f"{n}?", "answer": n, column: text} for n, text in enumerate(words)]
        assert prepare(train=jsonl(rows), reward=reward).warnings == []


def test_a_system_message_tells_problems_apart_unless_it_is_replaced(prepare, jsonl):
    path = FILES / "same_question_other_system_message.jsonl"
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    for train in (jsonl(rows * 2), [jsonl([row], f"{n}.jsonl") for n, row in enumerate(rows)]):
        problems = [prompt.problem for prompt in prepare(train=train).train]
        assert [p.gold for p in problems] == ["6", "15", "4"] and len({p.id for p in problems}) == 3
    assert [
        p.problem.gold for p in prepare(train=str(path), system_prompt="Be kind.", max_dropped=1).train
    ] == ["4"]
    assert prepare(train=jsonl(rows[:1])).train[0].problem.id == problem_id("What is the fee for 3 hours?")


def test_golds_in_a_record_of_one_field_name_the_settings_that_read_them(load, tmp_path):
    gold = {"ground_truth": {"target": ["Nile", "River Nile"]}}
    path, column = (
        parquet(tmp_path, [{"prompt": "Which?", "reward_model": gold}]),
        "reward_model.ground_truth.target",
    )
    with pytest.raises(UserError, match=f"`answer_column` to {column} .*`several_golds` to alternatives"):
        load(path)
    (entry,) = load(path, answer_column=column, several_golds="alternatives").entries
    assert entry.problem.gold == f"Nile{ALTERNATIVES}River Nile"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.jsonl.gz", '{"a": "é"}\n{"a": 2}'),
        ("a.json.gz", '[{"a": "é"},\n{"a": 2}]'),
        ("a.csv.gz", "a\r\né\r\n2"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gzip_is_read(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(packed := gzip.compress(text.encode(encoding)))
    assert read_rows(tmp_path / name, ["a"]) == [{"a": "é"}, {"a": "2"}]
    assert list(eval_sources([str(tmp_path / name)])) == ["a"]
    (tmp_path / name).write_bytes(packed[:-9])
    with pytest.raises(UserError, match="not a whole gzip file"):
        read_rows(tmp_path / name, ["a"])


def test_the_limit_holds_for_what_gzip_unpacks(tmp_path, monkeypatch):
    monkeypatch.setattr(text_tables, "MAX_JSON_BYTES", 1000)
    (tmp_path / "a.json.gz").write_bytes(gzip.compress(json.dumps([{"a": 1}] * 200, indent=1).encode()))
    with pytest.raises(UserError, match="over the limit"):
        read_rows(tmp_path / "a.json.gz", ["a"])


@pytest.mark.parametrize(
    ("delimiter", "golds", "doubted"),
    [
        (";", ["2,5", "1.200"], ["2,5", "1.200"]),
        ("\t", ["2,5", "1.200"], ["2,5", "1.200"]),
        (";", ["2,5", "0.5", "1.5"], ["2,5"]),
        (";", ["1,250"], ["1,250"]),
        ("\t", ["3.142", "1,250"], []),
    ],
)
def test_marks_that_may_be_decimal_or_not_are_doubted(load, tmp_path, delimiter, golds, doubted):
    rows = [("problem", "answer"), *((f"{n}?", gold) for n, gold in enumerate(golds))]
    (tmp_path / "a.csv").write_text("\n".join(map(delimiter.join, rows)))
    assert [fault.split("'")[1] for fault in load(tmp_path / "a.csv").faults] == doubted[:1]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Games, week 3\n\nsecret;tries\n7;3\n8;3", {"secret": "7", "tries": "3"}),
        ("Games,\n,\nsecret,tries\nx,y\nz,w", {"secret": "x", "tries": "y"}),
        ("sep=;\nsecret;tries\n7,1,2;3\n8,1,2;3", {"secret": "7,1,2", "tries": "3"}),
        ("sep=,\nsecret\nx\ny", {"secret": "x"}),
        ("Week 3\nsecret\n7\n8", {"secret": "7"}),
        ("secret\nx\n7", {"secret": "x"}),
        (",secret\n0,x\n1,y", {"": "0", "secret": "x"}),
    ],
)
def test_an_environments_rows_are_found_under_a_title_and_shown(tmp_path, capsys, text, first):
    (path := tmp_path / "a.csv").write_text(text)
    assert main(["data", str(path), "--environment", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["prompts"], report["sample"][0]["problem"]) == (2, repr(first))
    assert main(["data", str(path), "--own-reward"]) == 2 and "--environment" in capsys.readouterr().err


def test_a_deep_row_is_refused_at_the_limit(prepare, jsonl, tmp_path):
    def rows(depth):
        return [{"prompt": "?", "tree": json.loads("[" * (depth - 1) + "]" * (depth - 1))}] * 2

    assert prepare(train=jsonl(rows(100)), reward=OWN).train
    for depth in (101, 600):
        with pytest.raises(UserError, match="line 1, nests too deeply: the limit is 100"):
            prepare(train=jsonl(rows(depth)), reward=OWN)
        with pytest.raises(UserError, match="row 1, nests too deeply"):
            saved_rows(rows(depth), tmp_path, 1024)


def aliases(form, levels):
    lines = [f"a{n + 1}: &a{n + 1} " + form(f"*a{n}") for n in range(levels)]
    return "\n".join(["a0: &a0 {x: 1}", *lines])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (aliases(lambda a: f"[{', '.join([a] * 10)}]", 30), "limit of 1,048,576 characters"),
        (aliases(lambda a: f"{{<<: [{', '.join([a] * 10)}]}}", 30), "limit of 1,048,576 characters"),
        (aliases(lambda a: f"[{a}]", 600), "limit of 100 levels"),
        ("[" * 600 + "]" * 600, "limit of 100 levels"),
        ("a: &a [*a]", "in its own anchor"),
    ],
    ids=["lists", "merges", "a chain", "brackets", "a circle"],
)
def test_yaml_is_measured_before_its_aliases_are_written_out(text, cause):
    assert parse_yaml(aliases(lambda a: f"{{<<: {a}}}", 3), "a.yaml")["a3"] == {"x": 1}
    with pytest.raises(UserError, match=cause):
        parse_yaml(text, "a.yaml")
