import pytest

from cero.data.overlap import find_overlap
from cero.records import Problem, problem_id

STORY = (
    "A baker fills $12$ trays with $\\dfrac{3}{4}$ of her rolls, and sells the remaining $30$ rolls "
    "at the market before noon on a rainy day in early spring."
)
RETYPESET = (
    STORY.replace("$12$", "\\( 12 \\)").replace("$\\dfrac{3}{4}$", "\\[\\frac 3 4\\]").replace(", ", "\n")
)
STOCK = "The result is m/n, where m and n are relatively prime positive integers. Find m + n."


def problem(text, gold="10"):
    return Problem(problem_id(text), text, gold)


@pytest.mark.parametrize(
    ("candidate", "is_copy"),
    [
        (problem(f"{RETYPESET} How many rolls are on a tray?", "10.0"), True),
        (problem(f"{RETYPESET} Give the digit sum of the rolls on a tray.", "1"), True),
        (problem(f"{STORY.replace('30', '60')} How many rolls are on a tray?", "20"), False),
        (problem("A dozen cups stand in rows. How many rolls are on a tray?"), False),
    ],
)
def test_copies_are_found_through_typesetting_and_rewritten_questions(candidate, is_copy):
    held_out = [problem("Unrelated."), problem(f"{STORY} How many rolls are on a tray?")]
    assert find_overlap([candidate], held_out) == ([(0, 1)] if is_copy else [])


def test_short_problems_must_match_exactly():
    train = [problem("What is 3 - 4?"), problem("What  is 3 + 4?")]
    assert find_overlap(train, [problem("What is 3 + 4?")]) == [(1, 0)]


def test_a_stock_phrase_and_an_equal_gold_are_not_a_copy():
    train = [problem(f"Problem {number}. {STOCK}") for number in range(30)]
    assert find_overlap(train, [problem(f"Toss a fair coin twice. {STOCK}")]) == []
