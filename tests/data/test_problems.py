import pytest

from cero.data.instructions import INSTRUCTIONS
from cero.errors import UserError
from cero.records import problem_id

QUESTION = "What is half of 1?"


def user(text):
    return {"role": "user", "content": text}


@pytest.mark.parametrize(
    ("row", "gold"),
    [
        ({"prompt": [user(QUESTION)], "reward_model": {"ground_truth": "0.5"}}, "0.5"),
        ({"prompt": QUESTION, "solution": "0.5"}, "0.5"),
        ({"problem": QUESTION, "solution": "So \\boxed{9}.", "answer": 0.5}, "0.5"),
        ({"problem": QUESTION, "solution": "Not \\boxed{9}, but $\\boxed{\\frac{1}{2}}$."}, "\\frac{1}{2}"),
        ({"problem": QUESTION, "solution": "\\boxed{\\left\\{1\\right.} it is"}, "\\left\\{1\\right."),
        ({"question": QUESTION, "answer": "It is <<9*2=18>>18.\n#### 1,250"}, "1250"),
        ({"Question": QUESTION, "Final Answer": ["0.5"]}, "0.5"),
    ],
)
def test_the_usual_schemas_need_no_options(jsonl, load, row, gold):
    (entry,) = load(jsonl([row])).entries
    assert (entry.problem.text, entry.problem.gold) == (QUESTION, gold)


def test_named_columns_override_the_usual_ones(jsonl, load):
    path = jsonl([{"problem": "no", "answer": "no", "Task": QUESTION, "info": {"key": "1", "rate": 0.25}}])
    (entry,) = load(
        path, prompt_column="task", answer_column="info.key", pass_rate_column="info.rate"
    ).entries
    assert (entry.problem.text, entry.problem.gold, entry.problem.pass_rate) == (QUESTION, "1", 0.25)
    with pytest.raises(UserError, match=r"no column named tsak.*'task'.*prompt_column"):
        load(path, prompt_column="tsak")


def test_the_id_ignores_instructions_white_space_and_accent_encoding(jsonl, load):
    copies = [
        "Café:  1 +\n1?",
        "Cafe\u0301: 1 + 1? Let's think step by step and output the final answer within \\boxed{}.",
        *(wording.replace("{problem}", "Café: 1 + 1?") for wording in INSTRUCTIONS.values()),
    ]
    found = load(jsonl([{"problem": text, "answer": 2} for text in copies]))
    assert [entry.problem.id for entry in found.entries] == [problem_id("Café: 1 + 1?")]
    assert found.duplicates == len(copies) - 1


def test_earlier_turns_tell_problems_apart(jsonl, load):
    rows = [
        {
            "prompt": [user(f"x is {x}."), {"role": "assistant", "content": "Fine."}, user("2x?")],
            "answer": 2 * x,
        }
        for x in (1, 2)
    ]
    assert len(load(jsonl(rows)).entries) == 2


@pytest.mark.parametrize(
    ("first", "second", "conflict"),
    [
        ("27", 27.0, False),
        ("025", 25, False),
        ("1,000", "1000", False),
        ("$\\dfrac{1}{2}$", "\\frac{1} {2}", False),
        ("27", "-27", True),
        (2**53, 2**53 + 1, True),
    ],
)
def test_only_different_values_conflict(jsonl, load, first, second, conflict):
    rows = [
        {"problem": "a", "answer": first},
        {"problem": "a", "answer": second},
        {"problem": "b", "answer": 1},
    ]
    found = load(jsonl(rows))
    assert found.dropped["conflicting_golds"] == ([1] if conflict else [])
    assert len(found.entries) == (1 if conflict else 2)


def test_every_row_is_accounted_for(jsonl, load):
    pairs = [
        ("a", 0),
        ("a", 0),
        ("b", 1),
        ("b", 2),
        (" ", 3),
        ("c", None),
        ("d", [1, 2]),
        ("e", "unreadable"),
    ]
    found = load(jsonl([{"problem": text, "answer": gold} for text, gold in pairs]))
    assert [entry.problem.text for entry in found.entries] == ["a"]
    assert (found.rows, found.duplicates) == (8, 2)
    assert found.dropped == {
        "no_problem": [5],
        "no_gold": [6, 7],
        "conflicting_golds": [3],
        "unusable_gold": [8],
        "suspect_gold": [],
    }
    assert "dropped 2 with no single gold (lines 6, 7)" in found.drop_lines()


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"prompt": [user("q"), {"role": "assistant", "content": "1"}]}, "last message is not the user's"),
        ({"prompt": ["q"]}, "needs a `role`"),
        ({"prompt": [user([{"type": "image"}])]}, "1 place.s. for an image, and 0"),
        ({"prompt": {"text": "q"}}, "neither text nor"),
        ({"prompt": "q\ud83d"}, "surrogate"),
        ({"prompt": "q", "rate": 25}, "not a number from 0 to 1"),
        ({"prompt": "q", "rate": "0,5"}, "not a number from 0 to 1"),
    ],
)
def test_a_malformed_row_stops_the_read_at_its_line(jsonl, load, row, cause):
    path = jsonl([{"prompt": "fine", "answer": 1, "rate": ""}, {"answer": 1, **row}])
    with pytest.raises(UserError, match=f"line 2: .*{cause}"):
        load(path, pass_rate_column="rate")


def test_a_set_with_nothing_usable_is_an_error(jsonl, load):
    with pytest.raises(UserError, match=r"no usable problem.*grader cannot read"):
        load(jsonl([{"problem": "a", "answer": "unreadable"}]))


@pytest.mark.parametrize(
    ("gold", "doubt"),
    [
        ("1.23457E+15", "rounded by a spreadsheet"),
        ("2-Jan", "turned into a date"),
        ("First we add. " * 30, "worked solution"),
    ],
)
def test_a_damaged_gold_is_dropped_unless_it_is_to_be_kept(jsonl, load, gold, doubt):
    path = jsonl([{"problem": "a", "answer": "1,250"}, {"problem": "b", "answer": gold}])
    found = load(path)
    (fault,) = found.faults
    assert doubt in fault and "(line 2)" in fault and "`suspect_rows`" in fault and len(found.entries) == 1
    kept = load(path, suspect_rows="keep")
    assert kept.entries[1].problem.gold == gold.strip() and kept.faults == []
