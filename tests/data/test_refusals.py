"""What is probably read wrongly is refused, and the setting that the message names settles it either way."""

import json

import pytest

from cero.cli.main import main
from cero.errors import UserError


def rows(*golds):
    return [{"problem": f"Question {n}?", "answer": gold} for n, gold in enumerate(golds)]


def golds_of(data):
    return [prompt.problem.gold for prompt in data.train]


def test_a_decimal_comma(prepare, jsonl):
    written = ["2,5", "1.200", "-1.234,5", "0,75 m", "So\n#### 1,250", "(1,2)", "1,2,3", 3.142]
    path = jsonl(rows(*written))
    with pytest.raises(UserError, match=r"'2,5' \(lines 1, 2, 3, 4, 8\).*`decimal_mark`"):
        prepare(train=path)
    as_decimals = ["2.5", "1200", "-1234.5", "0.75 m", "1.250", "(1,2)", "1,2,3", "3.142"]
    assert golds_of(prepare(train=path, decimal_mark="comma")) == as_decimals
    assert golds_of(prepare(train=path, decimal_mark="point"))[:4] == written[:4]


@pytest.mark.parametrize("faulty", [[], [9]])
def test_a_guessed_choice_index(prepare, jsonl, faulty):
    path = jsonl([row | {"choices": list("wxyz")} for row in rows(1, 2, 3, *faulty)])
    with pytest.raises(UserError, match="`choice_gold`"):
        prepare(train=path)
    assert golds_of(prepare(train=path, choice_gold="from_0")) == ["B", "C", "D"]
    assert golds_of(prepare(train=path, choice_gold="from_1")) == ["A", "B", "C"]


@pytest.mark.parametrize(
    ("row", "restored"),
    [
        ({"problem": "\frac{1}{2} \times 4 \neq 3?", "answer": "2"}, (r"\frac{1}{2} \times 4 \neq 3?", "2")),
        ({"problem": "Half?", "answer": "\frac{1}{2}"}, ("Half?", r"\frac{1}{2}")),
        (
            {"prompt": [{"role": "user", "content": "\beta?"}], "answer": str(["\frac12"])},
            (r"\beta?", r"\frac12"),
        ),
    ],
)
def test_a_lost_backslash(prepare, jsonl, row, restored):
    path = jsonl([row])
    with pytest.raises(UserError, match="`lost_backslashes`"):
        prepare(train=path)
    mended, kept = (prepare(train=path, lost_backslashes=way).train[0].problem for way in ("restore", "keep"))
    assert (mended.text, mended.gold) == restored and "\\" not in kept.text + kept.gold


def test_code_has_lost_no_backslash(prepare, jsonl):
    code = "def f():\n\text = 1\n\textra = 2\neq = 3\fPage two\tan apple"
    assert prepare(train=jsonl([{"problem": code, "answer": 1}])).train[0].problem.text == code


def test_a_column_that_the_model_would_not_see(prepare, jsonl):
    path = jsonl([row | {"table": f"hens: {n + 7}"} for n, row in enumerate(rows(1, 2))])
    with pytest.raises(UserError, match=r"`prompt_column` to table\+problem.*`ignore_columns` to table"):
        prepare(train=path)
    assert "hens" in prepare(train=path, prompt_column="table+problem").train[0].problem.text
    assert "hens" not in prepare(train=path, ignore_columns="table").train[0].problem.text


def test_a_large_loss_of_unreadable_rows(prepare, jsonl):
    assert len(prepare(train=jsonl(rows(*range(95), *["unreadable"] * 5))).train) == 95
    path = jsonl(rows(*range(94), *["unreadable"] * 6))
    with pytest.raises(UserError, match=r"6 of its 100 distinct rows.*`max_dropped` to 0.06"):
        prepare(train=path)
    assert len(prepare(train=path, max_dropped=0.06).train) == 94


def test_a_large_loss_of_long_prompts_is_judged_source_by_source(prepare, jsonl, make_tokenizer):
    short = jsonl(rows(*range(100)), "short.jsonl")
    mixed = jsonl([{"problem": "?" * size, "answer": 1} for size in (1, 50, 51, 52)], "mixed.jsonl")
    settings = {"max_prompt_tokens": 30, "instruction": ""}
    with pytest.raises(
        UserError, match=r"mixed: 3 of 4 prompts are over data.max_prompt_tokens.*`max_dropped`"
    ):
        prepare(make_tokenizer(), train=[short, mixed], **settings)
    assert len(prepare(make_tokenizer(), train=[short, f"{mixed}?max_dropped=0.75"], **settings).train) == 101


def test_any_loss_from_an_evaluation_set(prepare, jsonl):
    path = jsonl(rows(*range(99), None))
    with pytest.raises(UserError, match=r"eval set problems: 1 of its 100 .*`max_dropped` to 0.01"):
        prepare(sets=[path], max_dropped=0.5)
    assert len(prepare(sets=[f"{path}?max_dropped=0.01"]).evals["problems"]) == 99


def test_the_data_command_shows_its_findings_before_it_refuses(jsonl, capsys):
    command = ["data", jsonl([{"prompt": "\frac12?"}]), "--own-reward", "--json"]
    assert main(command) == 2
    shown = capsys.readouterr()
    assert json.loads(shown.out)["prompts"] == 1 and "`lost_backslashes`" in shown.err
    assert main([*command, "--lost-backslashes", "restore"]) == 0
    assert json.loads(capsys.readouterr().out)["sample"][0]["problem"] == r"\frac12?"
