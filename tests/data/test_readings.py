"""Files in the shapes of public sets, read with the real grader. Their right readings are model-labelled."""

import json
import subprocess
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.config import Config
from cero.config.data import SourceOptions
from cero.config.reward import RewardConfig
from cero.data.prepare import prepare_data
from cero.data.problems import load_problems
from cero.data.sources import Source
from cero.errors import UserError
from cero.reward import Grader, Submission
from tests.commands import BIN

FILES = Path(__file__).parent / "files"
QWEN = (
    "{% if messages[0].role != 'system' %}<s>[system]Put your answer in \\boxed{}.</s>{% else %}<s>{% endif %}"
    "{% for m in messages %}[{{ m.role }}]{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}[assistant]{% endif %}"
)


@pytest.fixture(scope="module")
def grader():
    with Grader(RewardConfig(workers=1)) as grader:
        yield grader


@pytest.fixture
def read(grader):
    return lambda path, **options: load_problems(
        Source(str(path), SourceOptions(**options)), grader.usable_golds, near_misses=grader.near_misses
    )


def pairs(found):
    return [(entry.problem.text, entry.problem.gold) for entry in found.entries]


def scores(grader, found, answer):
    return grader.grade([Submission(found.entries[0].problem.gold, rf"\boxed{{{answer}}}")])[0].success


@pytest.mark.parametrize(
    ("name", "text", "golds"),
    [
        (
            "story_and_question.jsonl",
            "A shelf holds 14 jars. Five are taken away.\nHow many are left?",
            ["9", "17"],
        ),
        (
            "choices_with_index.jsonl",
            "Which of these is prime?\n\n(A) 21\n(B) 27\n(C) 29\n(D) 33",
            ["C", "A"],
        ),
        ("options_with_letter.jsonl", "Its speed in km/h is\n\n(A) 40\n(B) 45\n(C) 50", ["B"]),
        ("gold_with_unit.jsonl", "how many?", ["9 (pears)"]),
        ("list_saved_as_text.jsonl", "Halve 48.8.", ["24.4", r"\frac{1}{2}"]),
        ("several_golds.jsonl", "Write one half.", ["0.5", "12"]),
        ("two_boxes_in_solution.jsonl", "5x - 6.", ["2, 3"]),
        ("markdown_heading.jsonl", "Add 8 and 7.", ["15"]),
        ("tagged_gold.jsonl", "Add 8 and 9.", ["17"]),
        ("from_value_turns.json", "What is 6 times 7?", ["42"]),
        ("content_parts.jsonl", "What is 6 times 8?", ["48"]),
        ("messages_in_a_cell.csv", "What is 6 times 9?", ["54"]),
        ("domain_is_a_topic.jsonl", "What is 6 times 7?", ["42", "6", "6"]),
        ("gold_in_label_answer_null.jsonl", "(C) 11\n(D) 15", ["C", "A"]),
        ("nemo_gym_shape.jsonl", "Which is prime?\nA: 8\nB: 11", ["B", "A"]),
        ("one_line_with_a_list_column.jsonl", "Which is prime?\n\n(A) 8\n(B) 11", ["B"]),
        (
            "set_builder_gold.jsonl",
            "< 0.",
            [r"\{x \mid 1 < x < 6\}", r"\{x|x \geq 4\}", r"2(3 \pm 2\sqrt{2})", "42"],
        ),
        ("several_right_choices.jsonl", "(D) 15", ["A, C", "A"]),
        ("two_roots_no_decimal_comma.jsonl", "= 0.", ["1,4", "2.5"]),
    ],
)
def test_each_shape_needs_no_options(read, name, text, golds):
    found = read(FILES / name)
    assert pairs(found)[0][0].endswith(text) and [gold for _, gold in pairs(found)] == golds
    assert found.warnings() == found.faults == []


@pytest.mark.parametrize(
    "row",
    [
        {"choices": {"text": ["x", "y", "z", "w"], "label": list("ABCD")}, "answerKey": "B"},
        {"options": "A) x B) y C) z D) w", "Answer": "B"},
        {"options": "['x', 'y', 'z', 'w']", "correct": "(b)"},
        {"options": "['x' 'y' 'z' 'w']", "answer": "y"},
        {"options": ["(A)x", "(B)y", "(C)z", "(D)w"], "label": 1},
        {"options": [{"key": k, "value": v} for k, v in zip("ABCD", "xyzw", strict=True)], "answer": "B"},
        {"choices": None, "options": list("xyzw"), "answer": "", "gold": None, "label": "B"},
        {"prompt": None, "options": list("xyzw"), "reward_model": {"style": "rule"}, "answer": "B"},
        {"A": "x", "B": "y", "C": "z", "D": "w", "answer": "B. y"},
    ],
)
def test_other_spellings_of_choices(read, jsonl, row):
    assert pairs(read(jsonl([{"question": "Which?", **row}] * 2))) == [
        ("Which?\n\n(A) x\n(B) y\n(C) z\n(D) w", "B")
    ]


@pytest.mark.parametrize("gold", ["CA", "A,C", "A and C", "(A)(C)", ["C", "A"], [0, 2], ["x", "z"]])
def test_several_right_choices_are_all_needed(read, jsonl, grader, gold):
    found = read(jsonl([{"question": "Which?", "options": list("xyzw"), "label": gold}]))
    assert pairs(found)[0][1] == "A, C"
    assert [scores(grader, found, each) for each in ("CA", "A, C", "A", "ABC")] == [True, True, False, False]


def test_letters_that_are_the_text_of_a_choice_name_that_choice(read, jsonl):
    assert (
        pairs(read(jsonl([{"question": "Which side?", "options": ["BC", "AC", "AB"], "label": "AC"}])))[0][1]
        == "B"
    )


def test_a_column_that_is_filled_only_late_is_still_the_gold(read, jsonl):
    rows = [{"question": str(n), "answer": 7 if n == 59 else None, "label": "easy"} for n in range(60)]
    assert pairs(read(jsonl(rows))) == [("59", "7")]


def test_a_wrapper_with_a_usual_name_still_holds_the_rows(read, jsonl):
    path = jsonl([{"instruction": "Sums.", "data": [{"question": "1 + 1?", "answer": 2}]}])
    assert pairs(read(path)) == [("1 + 1?", "2")]


def test_a_few_nested_golds_are_reported_and_dropped(read):
    found = read(FILES / "one_nested_gold.jsonl")
    assert [gold for _, gold in pairs(found)] == ["42", "17"] and found.dropped["unusable_gold"] == [2]
    assert found.faults == []
    assert found.warnings()[0].startswith("line 2: the gold is a record or a nested list")


@pytest.mark.parametrize(
    ("question", "warns"), [("Find all x with x² + 10 = 7x.", False), ("What is half of 5?", True)]
)
def test_a_comma_is_doubted_unless_several_values_are_asked_for(read, jsonl, question, warns):
    assert len(read(jsonl([{"question": question, "answer": "2,5"}])).faults) == warns


def test_a_path_of_topics_is_no_part_of_the_problem(read, jsonl):
    rows = [
        {"question": f"{n}?", "answer": 1, "area": f"Pure maths > Number theory > {n} numbers"} for n in "abc"
    ]
    assert read(jsonl(rows)).faults == []


def test_a_gold_that_accepts_a_changed_copy_is_reported_and_kept(read, jsonl):
    golds = ["(-1)^3", "|x-1|", "2x+0y", "f(x)=3", r"x=k\pi, k\in\mathbb{Z}", r"\{x \mid x>1\}", "5 m", "-0"]
    found = read(jsonl([{"problem": gold, "answer": gold} for gold in golds]))
    (warning,) = found.warnings()
    assert "'2x+0y' also accepts the changed copy '2x+0w' (line 3)" in warning
    assert len(found.entries) == len(golds)


def test_a_gold_that_could_be_a_place_or_a_text_needs_a_setting(read, jsonl):
    path = jsonl([{"question": "1 + 1?", "choices": [1, 2, 3], "answer": 2}])
    with pytest.raises(UserError, match="choice_gold"):
        read(path)
    assert [pairs(read(path, choice_gold=style))[0][1] for style in ("from_0", "text")] == ["C", "B"]


def test_unequal_golds_need_a_setting(read, jsonl, grader):
    path = jsonl(
        [
            {"problem": "x² = 2?", "answer": [r"\sqrt2", r"-\sqrt2"]},
            {"problem": "[2, 5]?", "answer": "[2, 5]"},
        ]
    )
    found = read(path)
    assert pairs(found) == [("[2, 5]?", "[2, 5]")] and "`several_golds`" in found.warnings()[0]
    for meaning, expected in (("parts", [False, True]), ("alternatives", [True, False])):
        found = read(path, several_golds=meaning)
        assert [scores(grader, found, answer) for answer in (r"-\sqrt{2}", r"-\sqrt2, \sqrt2")] == expected


def test_unread_text_and_a_large_loss_are_named(read, jsonl):
    rows = [
        {"setting": f"A farm has {n} hens and sells two.", "question": "How many?", "answer": n}
        for n in range(9)
    ]
    path = jsonl([*rows, {"setting": "", "question": "1 + 1?", "answer": 2}])
    unread, loss = read(path).faults
    assert "`setting` looks like part of the problem" in unread and "9 of its 10 distinct rows" in loss
    assert len(read(path, prompt_column="setting+question").entries) == 10


def test_a_gold_whose_bare_value_cannot_score_is_reported(read, jsonl):
    golds = ["9 (apples)", "9 AM", "3 million", "5 is the largest"]
    assert read(jsonl([{"problem": g, "answer": g} for g in golds])).dropped["unusable_gold"] == [4]


def test_an_own_reward_gets_each_cell_as_written(read, jsonl):
    with pytest.raises(UserError, match="needs your own reward"):
        read(FILES / "structured_gold.jsonl")
    golds = [r" \boxed{2}", "a #### b", {"Target": 24, "of": [3, 0.5]}, ["x"], None]
    path = jsonl([{"prompt": str(n), "answer": gold} for n, gold in enumerate(golds)])
    config = Config(output_dir="run", model={"path": "m"}, data={"train": path}, reward={"function": "a:b"})
    data = prepare_data(config, None, lambda golds: [True] * len(golds))
    assert [prompt.problem.row.gold for prompt in data.train] == golds


@pytest.mark.parametrize("rows", [1, 40], ids=["by the footer", "by the cell"])
def test_a_huge_parquet_cell_is_refused_at_the_limit(read, tmp_path, rows):
    texts = ["x" * (17 << 20), *map(str, range(rows - 1))]
    pq.write_table(pa.table({"problem": texts, "answer": ["1"] * rows}), tmp_path / "big.parquet")
    with pytest.raises(
        UserError, match="cell of at least 17 MiB in the column 'problem', over the limit of 16 MiB"
    ):
        read(tmp_path / "big.parquet")


def test_an_ascii_locale_works(tmp_path, environment):
    path = tmp_path / "größe.jsonl"
    path.write_text(json.dumps({"problem": "Größe π?", "answer": 1}), encoding="utf-8")
    ascii_only = {**environment, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "Größe π?" in subprocess.check_output([BIN / "cero", "data", path], env=ascii_only).decode()


def test_the_templates_own_system_prompt_is_warned_of_and_can_be_removed(prepare, jsonl, make_tokenizer):
    tokenizer = make_tokenizer(QWEN)
    path = jsonl([{"problem": 'Add 1 and 1. End with "Answer:".', "answer": 2}])
    kept, removed = (prepare(tokenizer, train=path, system_prompt=system) for system in (None, ""))
    assert "adds a system prompt that asks for a \\boxed{} answer" in kept.warnings[0]
    assert (
        tokenizer.decode(removed.train[0].token_ids)
        == '<s>[user]Add 1 and 1. End with "Answer:".</s>[assistant]'
    )
    assert removed.warnings == []


def test_a_system_prompt_goes_with_its_bos_where_every_turn_opens_with_one(prepare, jsonl, make_tokenizer):
    tokenizer = make_tokenizer(
        "{% if messages[0].role != 'system' %}<s>system Be kind.</s>{% endif %}"
        "{% for turn in messages %}<s>{{ turn.role }} {{ turn.content }}</s>{% endfor %}"
        "{% if add_generation_prompt %}<s>assistant {% endif %}"
    )
    data = prepare(
        tokenizer, train=jsonl([{"problem": "Go.", "answer": 2}]), system_prompt="", instruction=""
    )
    assert tokenizer.decode(data.train[0].token_ids) == "<s>user Go.</s><s>assistant "


def test_a_tokenizer_that_corrupts_the_prompts_is_refused(prepare, make_tokenizer):
    from tokenizers import normalizers

    tokenizer = make_tokenizer()
    tokenizer.backend_tokenizer.normalizer = normalizers.Replace(" ", "")
    with pytest.raises(UserError, match="the tokenizer changes 32 of 32 sampled prompts"):
        prepare(tokenizer)
