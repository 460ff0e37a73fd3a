"""A gold, repeated, scores. A stated answer is judged whole."""

from contextlib import ExitStack

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cero.config.reward import RewardConfig
from cero.reward import Grader, Submission, math_term

REPEATS = {
    "boxed": [r"So \boxed{{{}}}."],
    "answer_line": ["I tried 3 ways.\nAnswer: {}"],
    "tags": ["<answer>{}</answer>", "After 2 searches:\n<answer> {} </answer>"],
    "any": [r"\boxed{{{}}}", "**Final Answer:** {}", "<answer>{}</answer>", "The answer is {}.", "{}"],
}
WORDS = "March Route St. all powers of the as which is not half so Cup summer only about Who's A B. even $k$"
LINKS = [" ", " ", " ", ", ", ": ", "-", " and ", " or "]

numbers = st.integers(1, 2030).map(str)
pieces = st.sampled_from(WORDS.split()) | numbers
linked = st.lists(st.tuples(st.sampled_from(LINKS), pieces).map("".join), max_size=4).map("".join)
golds = st.tuples(pieces, linked).map("".join)


@pytest.fixture(scope="module")
def scores():
    """These laws need no algebra, so no worker starts."""
    with ExitStack() as stack:
        graders = {name: stack.enter_context(Grader(RewardConfig(answer_format=name))) for name in REPEATS}
        yield lambda name, gold, response: graders[name].grade([Submission(gold, response)])[0].success


@settings(max_examples=200)
@given(golds)
def test_a_gold_repeated_scores_in_every_format(scores, gold):
    for name, marks in REPEATS.items():
        assert [mark for mark in marks if not scores(name, gold, mark.format(gold))] == []


@given(
    numbers,
    st.sampled_from(["{} of", "all {}s of", "the {} of", "any {} near"]),
    st.text("aeimnrt", min_size=5),
)
def test_unknown_words_before_a_stated_value_are_not_dropped(scores, value, phrase, word):
    for mark in ("Answer: {}", "<answer>{}</answer>", "The answer is {}."):
        assert not scores("any", value, mark.format(f"{phrase.format(word)} {value}"))


@given(st.integers(1, 2000), st.integers(1, 99), st.integers(1, 30), st.sampled_from(["-", "–", " - "]))
def test_a_range_is_not_its_difference(scores, start, length, shift, dash):
    gold = f"{start}{dash}{start + length}"
    for answer in (f"{start + shift}{dash}{start + shift + length}", f"-{length}"):
        assert not scores("tags", gold, f"<answer>{answer}</answer>")


def test_the_gold_check_refuses_a_gold_that_the_format_cannot_hold():
    golds = ["June 1987", "Route 17", "17"]
    with Grader(RewardConfig(answer_format="tags")) as grader, pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            math_term, "plainly_usable", lambda _: True
        )  # all can be read, so only the repeat decides
        assert grader.usable_golds([*golds, "Tag </answer> Two", "Tag <think>"]) == [True] * 3 + [False] * 2


def test_repeating_the_gold_does_not_outrank_a_later_box_on_its_line(scores):
    response = r"Answer: \boxed{Amy}. No, it is \boxed{Bob}"
    assert [scores("answer_line", gold, response) for gold in ("Amy", "Bob")] == [False, True]


def test_the_gold_check_keeps_names_with_punctuation_and_they_score_as_written():
    golds = ["St. Louis", "Dr. No", "U.S.A.", "AT&T", "C++", "C#", "1999/00"]
    with Grader(RewardConfig(answer_format="any")) as grader:
        assert all(grader.usable_golds(golds))
        verdicts = grader.grade(
            Submission(gold, f"<answer>{said}</answer>") for gold in golds for said in golds
        )
    assert [each.success for each in verdicts] == [gold == said for gold in golds for said in golds]
