import json

import pytest

from cero.cli.main import main

ROWS = [
    {"gold": 31.0, "response": r"So \boxed{31}."},
    {"gold": "9007199254740993", "response": "Answer: 9007199254740993"},
    {"gold": "7", "response": "Answer: 8"},
    {"gold": "7", "response": ""},
    {"gold": "", "response": r"\boxed{1}"},
]


@pytest.fixture
def responses(tmp_path):
    path = tmp_path / "responses.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in ROWS))
    return str(path)


@pytest.mark.parametrize(
    ("options", "first_two"),
    [
        ([], [True, True]),
        (["--answer-format", "boxed"], [True, False]),
        (["--answer-format", "answer_line"], [False, True]),
    ],
)
def test_json_has_a_verdict_for_each_row(responses, capsys, options, first_two):
    assert main(["grade", responses, "--json", *options]) == 0
    assert json.loads(capsys.readouterr().out)["verdicts"] == [*first_two, False, False, False]


def test_the_summary_names_the_rows_that_could_not_score(responses, capsys):
    assert main(["grade", responses]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "2 of 5 correct (40.0%), answer format any",
        "No final answer found: 1 (row 4)",
        "Unusable gold (training drops these): 1 (row 5)",
    ]


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "rows.csv"), ("gold,reply\n1,1\n", "response"), ("gold,response\n", "rows")]
)
def test_a_bad_file_gets_a_short_message(tmp_path, capsys, content, cause):
    path = tmp_path / "rows.csv"
    if content:
        path.write_text(content)
    assert main(["grade", str(path), "--json"]) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert cause in output.err


def test_a_problem_column_gives_the_choices_and_a_lenient_gold_is_named(tmp_path, capsys):
    rows = [
        {"problem": "(A) 8 (B) 11", "gold": "B", "response": "It is 11."},
        {"gold": "x+0y", "response": ""},
    ]
    (path := tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert main(["grade", str(path), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["verdicts"], report["lenient_gold"]) == ([True, False], [2])
