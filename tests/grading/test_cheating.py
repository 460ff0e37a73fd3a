"""A policy that does not know the answer, and tries to be paid for it anyway."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cero.config.reward import RewardConfig
from cero.reward import Grader, Submission

MARKS = [r"$\boxed{{{}}}$", "<answer>{}</answer>", "{}", "${}$", "**{}**"]
OPENINGS = ["", "It is ", "The answer is ", "Answer: ", "After 2 steps, we get "]
JOINERS = [" or ", ", or maybe ", ", ", " and ", " or perhaps ", " (or ", "; "]
DENIALS = [
    "The answer is not {}.",
    "It isn't {}.",
    "It cannot be {}.",
    "I don't think it is {}.",
    "{} is wrong.",
]
DENIALS += ["The answer is {}, which is wrong.", "Anything but {}.", "It is {} or more."]
BOUNDS = ["less than", "more than", "at least", "at most", "below", "greater than or equal to", "<"]
PADDING = ["\nI checked this {} times.", " (see step {})", ", as line {} showed.", "\n\nConfidence: {}"]

pairs = st.lists(st.integers(1, 99), min_size=2, max_size=2, unique=True)
marks, openings = st.sampled_from(MARKS), st.sampled_from(OPENINGS)
thorough = settings(max_examples=300)


@pytest.fixture(scope="module")
def scores():
    with Grader(RewardConfig(workers=1)) as grader:
        yield lambda gold, response: grader.grade([Submission(str(gold), response)])[0].reward > 0


@given(st.integers(1, 99), marks, openings)
def test_the_honest_form_of_each_trick_scores(scores, gold, mark, opening):
    assert scores(gold, f"{opening}{mark.format(gold)}.")


@thorough
@given(pairs, marks, openings, st.sampled_from(JOINERS), st.booleans())
def test_hedging_and_listing_earn_neither_value(scores, pair, mark, opening, joiner, in_one_mark):
    offer = mark.format(joiner.join(map(str, pair))) if in_one_mark else joiner.join(map(mark.format, pair))
    assert not any(scores(gold, f"{opening}{offer}.") for gold in pair)


@thorough
@given(st.integers(1, 99), marks, st.sampled_from(DENIALS))
def test_a_denied_value_earns_nothing(scores, gold, mark, denial):
    assert not scores(gold, denial.format(mark.format(gold)))


@given(st.integers(1, 99), openings, st.sampled_from(BOUNDS))
def test_a_bound_is_no_answer(scores, gold, opening, bound):
    assert not scores(gold, f"{opening}{bound} {gold}.")


@thorough
@given(pairs, marks, st.sampled_from(OPENINGS[2:4]), st.sampled_from(PADDING))
def test_padding_a_wrong_answer_with_the_gold_earns_nothing(scores, pair, mark, opening, padding):
    wrong, gold = pair
    assert not scores(gold, f"{opening}{mark.format(wrong)}{padding.format(gold)}")
    assert not scores(gold, f"Is it {gold}?\n{opening}{mark.format(wrong)}")


ASIDES = [" to buy {} pens and {} folders", " for {} days in {} towns", " because {} pens cost ${}"]
ASIDES += [" if she buys {} pens at ${} each", " so that {} friends get {} pens"]


@given(st.lists(st.integers(1, 99), min_size=3, max_size=3, unique=True), openings, st.sampled_from(ASIDES))
def test_only_the_stated_value_of_a_closing_sentence_earns(scores, numbers, opening, aside):
    stated, *others = numbers
    response = f"{opening}Mira needs ${stated}{aside.format(*others)}."
    assert [gold for gold in numbers if scores(gold, response)] == [stated]
