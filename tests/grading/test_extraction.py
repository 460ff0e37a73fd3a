import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cero.grading.extraction import final_answer, gold_answer
from cero.grading.rules import can_score, compare, plainly_equal
from cero.grading.spelling import tidy

PIECES = [r"\boxed{", "}", "{", "$", r"\(", r"\[", "Answer:", "\n", " ", "1", ",000", "-", "=", "*", "½", "²"]
PIECES += [r"\text{a}", "or", ".", "%", "\\", "٣", "e+99"]


@pytest.mark.parametrize(
    ("response", "boxed", "answer_line", "either"),
    [
        (r"So \boxed{1}. Done in 2 steps.", "1", None, "1"),
        ("Answer: 1\nDone in 2 steps.", None, "1", "1"),
        ("It is 1.", None, None, "1"),
        ("\\boxed{1}\nAnswer: 2", "1", "2", "2"),
        ("Answer: 2\nNo: \\boxed{1}", "1", "2", "1"),
        (r"Answer: $\boxed{\frac{1}{2}}$", r"\frac{1}{2}", r"\frac{1}{2}", r"\frac{1}{2}"),
        (r"<think>Answer: \boxed{1}", None, None, None),
    ],
)
def test_each_format_looks_in_its_own_place(response, boxed, answer_line, either):
    found = [final_answer(response, name) for name in ("boxed", "answer_line", "any")]
    assert found == [boxed, answer_line, either]


@pytest.mark.parametrize(
    "response", [r"\boxed{\$18}", "Answer: €18", "She pays $18 for 3 days.", "It is 18 feet."]
)
def test_an_own_reward_gets_the_amount_without_its_currency_or_unit(response):
    assert final_answer(response, "any") == "18"


@pytest.mark.parametrize("piece", PIECES)
def test_a_response_stuck_in_a_loop_is_read_to_its_end(piece):
    loop = piece * 20_000
    for response in (loop, f"Answer: {loop}", rf"\boxed{{{loop}}}"):
        assert not plainly_equal("7", final_answer(response, "any") or "")
    assert final_answer(loop + "\nAnswer: 7", "any") == "7"


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=30).map("".join))
def test_nothing_before_the_last_line_changes_the_answer(noise):
    assert final_answer(f"{noise}\nAnswer: 7", "any") == "7"
    assert gold_answer(f"{noise}\n#### 7") == "7"


ATOMS = [
    "1",
    "0",
    "30",
    ":",
    ",",
    " ",
    "(",
    ")",
    "A",
    "(b)",
    "pm",
    "e",
    "e9",
    "_2",
    r"\%",
    "million",
    "cm",
    "or",
]
ATOMS += [
    r"\text{",
    "}",
    r"\frac",
    r".\overline{3}",
    "^",
    "-",
    "=",
    "x",
    "Amy",
    "٣",
    "²",
    r"\color{red}",
    ".",
]
answers = st.lists(st.sampled_from(ATOMS), max_size=7).map("".join)


@settings(max_examples=1500)
@given(answers, answers)
def test_no_pair_breaks_the_rules(gold, answer):
    gold, answer = gold_answer(gold), tidy(answer)
    assert plainly_equal(gold, answer) in (True, False, None)
    assert compare(gold, answer, lambda *_: False) <= compare(gold, answer, lambda *_: True)
    assert not can_score(gold, lambda *_: True) or compare(gold, gold, lambda *_: False)
