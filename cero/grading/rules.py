"""Whether a tidied answer equals a tidied gold. The first rule of `RULES` that applies decides.

A rule returns None where it does not apply. Where a pair is ambiguous it refuses: a false accept teaches the
model a trick, and a false reject only wastes a rollout. What no rule settles goes to algebra.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction

from cero.grading.readings import (
    CLOCK,
    IN_BASE,
    UNBOUNDED,
    WORKING,
    as_choice,
    as_items,
    as_number,
    as_phrase,
    for_algebra,
    is_literal,
    without_percent,
    without_scale,
)
from cero.grading.spelling import FUNCTION_NAMES, LONGEST_ANSWER, untexted
from cero.grading.units import QUALIFIERS, split_unit, units_agree

Equal = Callable[[str, str], bool]

PLACEHOLDER = re.compile(r"nan|null|n/a|proof|unknown|[^\w]*", re.IGNORECASE)
SENTENCE = re.compile(r"(?:(?<![\\A-Za-z])[A-Za-z]{2,}[,.]? ){6}")
ROUNDING = Decimal("1e-6")  # math-verify compares decimals to six places


def plain_numbers(gold: str, answer: str, _: Equal) -> bool | None:
    """Exact at any size. Working such as `12 + 7 =` may come first."""
    working = WORKING.match(answer)
    expected, given = as_number(gold), as_number(answer[working.end() :] if working else answer)
    if expected is None or given is None:
        return None
    gap = UNBOUNDED.subtract(expected, given).copy_abs()
    return None if 0 < gap <= ROUNDING else gap == 0


def choices(gold: str, answer: str, equal: Equal) -> bool | None:
    """`(C) 18` is both C and 18. Its text may name no other choice."""
    (letter, value), (picked, said) = as_choice(gold), as_choice(answer)
    if picked and re.search(
        r"\([A-J]\)|\b[A-J][.)] |^(?:[,/&]|and\b)|\b(?:or|not|wrong|incorrect)\b|^[A-J]$", said
    ):
        return False
    if letter and picked:
        return letter == picked and (not value or not said or equal(value, said))
    if letter and value:
        return equal(value, answer)
    return equal(gold, said) if picked and said else None


def clock_times(gold: str, answer: str, _: Equal) -> bool | None:
    """2:30 is not 1:15, although the ratios are equal."""
    expected, given = (CLOCK.fullmatch(untexted(text)) for text in (gold, answer))
    if not (expected and (expected[2] or expected[3])):
        return None
    if not (given and (given[2] or given[3])):
        # The gold may be a ratio after all, so its own two terms as a fraction will do.
        same_terms = re.findall(r"\d+", gold) == re.findall(r"\d+", answer)
        return None if expected[3] else same_terms and bool(re.search("frac|/", answer))
    if is_literal(gold) and not is_literal(answer) and "\\text" in answer:
        return False
    hours = [int(time[1]) for time in (expected, given)]
    if expected[3] and not given[3] and 1 <= hours[1] <= 12 and not given[1].startswith("0"):
        return False  # it could be either half of the day
    if expected[3] or hours[0] > 12 or hours[0] == 0:
        for side, time in enumerate((expected, given)):
            hours[side] = hours[side] % 12 + 12 * (time[3].lower() == "p") if time[3] else hours[side]
    rests = [time[2].replace(" ", "").removesuffix(":00").removesuffix(":00") for time in (expected, given)]
    return hours[0] == hours[1] and rests[0] == rests[1]


def ratios(gold: str, answer: str, equal: Equal) -> bool | None:
    """Three or more terms are compared in order. Two are a fraction, and are left to algebra."""
    expected, given = gold.split(":"), answer.split(":")
    if max(len(expected), len(given)) < 3 or re.search("[,;]", gold + answer):
        return None
    return len(expected) == len(given) and all(
        _same_share(expected[0], first, given[0], second, equal)
        for first, second in zip(expected, given, strict=True)
    )


def lists(gold: str, answer: str, equal: Equal) -> bool | None:
    """In any order, and each item as often as the gold has it."""
    expected, given = as_items(gold), as_items(answer)
    if len(given) == 1:
        return False if len(set(expected)) < len(expected) else None
    if len(expected) == 1:
        # One value said twice is that value. A set or a ± is for algebra to match with the list.
        if all(equal(gold, item) for item in given):
            return True
        holds_several = re.search(r"\\pm|\\mp|\\cup|[,<>]|\\[lg]e", gold)
        return None if holds_several and len(set(given)) == len(given) else False
    if (
        re.search(r"\\pm|\\mp", gold + answer)
        or len(set(re.findall(r"([a-zA-Z]) ?=", f"{gold} {answer}"))) > 1
    ):
        return None
    for item in expected:
        match = item if item in given else next((other for other in given if equal(item, other)), None)
        if match is None:
            return False
        given.remove(match)
    return not given


def words(gold: str, answer: str, _: Equal) -> bool | None:
    """Amy is not May, although the products are equal. Case does not count."""
    expected, given = as_phrase(gold), as_phrase(answer)
    if expected is None and given is None:
        return None
    spelt = [untexted(text).strip(" .!\"'").casefold() for text in (gold, answer)]
    if spelt[0] == spelt[1]:
        return True
    # `abc` may be a product after all, if the other side is plainly a formula.
    other, word = (answer, gold) if expected else (gold, answer)
    is_formula = not (expected and given) and re.search(r"[-+*^\\ ]", other) and re.search("[a-z]", other)
    return None if is_formula and re.fullmatch("[a-z]{3,4}", word) else False


def number_bases(gold: str, answer: str, _: Equal) -> bool | None:
    """The digits and the base must both agree. An answer may leave off its gold's base."""
    expected, given = (IN_BASE.fullmatch(untexted(text).replace("{ ", "{")) for text in (gold, answer))
    if not any(side and not side[1].isalpha() for side in (expected, given)):
        return None
    digits, base = (expected[1], expected[2] or expected[3]) if expected else (gold, "10")
    said, said_base = (given[1], given[2] or given[3]) if given else (answer, base)
    return digits.lstrip("0") == said.lstrip("0") and base == said_base


def scale_words(gold: str, answer: str, equal: Equal) -> bool | None:
    """3 million is 3000000, and not 3."""
    expected, given = without_scale(gold), without_scale(answer)
    return None if (expected, given) == (gold, answer) else equal(expected, given)


def units(gold: str, answer: str, equal: Equal) -> bool | None:
    (expected, unit), (given, named) = split_unit(gold), split_unit(answer)
    if (expected, given) == (gold, answer):
        return None
    return units_agree(unit, named) and equal(expected, given)


def percentages(gold: str, answer: str, equal: Equal) -> bool | None:
    """Against a bare number, 35% may stand for 35 or for 0.35."""
    expected, given = gold.removesuffix("\\%"), answer.removesuffix("\\%")
    if (expected, given) == (gold, answer) or "%" in expected + given:
        return None
    if equal(expected, given):
        return True
    return (expected == gold or given == answer) and equal(without_percent(gold), without_percent(answer))


RULES = (
    plain_numbers,
    choices,
    clock_times,
    ratios,
    lists,
    words,
    number_bases,
    scale_words,
    units,
    percentages,
)


def compare(gold: str, answer: str, algebra: Equal) -> bool:
    gold, answer = gold.strip(), answer.strip()
    if gold == answer:
        return True
    if max(len(gold), len(answer)) > LONGEST_ANSWER:
        verdict = plain_numbers(gold, answer, algebra)
        return algebra(gold, answer) if verdict is None else verdict
    for rule in RULES:
        verdict = rule(gold, answer, lambda first, second: compare(first, second, algebra))
        if verdict is not None:
            return verdict
    return algebra(for_algebra(gold), for_algebra(answer))


def can_score(gold: str, algebra: Equal) -> bool:
    """Whether the gold earns a reward against itself, and a number with a plain unit against its bare value."""
    if PLACEHOLDER.fullmatch(gold) or SENTENCE.search(gold):
        return False
    text = untexted(gold)
    if (
        as_number(gold) is not None
        or as_phrase(gold)
        or as_choice(gold)[0]
        or CLOCK.fullmatch(text)
        or IN_BASE.fullmatch(text)
    ):
        return True
    if len(gold) <= LONGEST_ANSWER and len(items := as_items(gold)) > 1:
        return all(can_score(item, algebra) for item in items)
    value, unit = split_unit(without_scale(gold))
    if value != gold:
        return can_score(value, algebra) and (
            bool(set(unit) & set(QUALIFIERS)) or compare(gold, value, algebra)
        )
    if re.fullmatch(rf"[-\d.,/]+ \(?(?!(?:{FUNCTION_NAMES})\b)[A-Za-z]{{2,}}(?: [A-Za-z]+)+\)?", text):
        return False  # its words are no unit, so its bare value would not score
    gold = for_algebra(gold.removesuffix("\\%"))
    return as_number(gold) is not None or algebra(gold, gold)


class _NeedsAlgebraError(Exception):
    pass


def _no_algebra(_gold: str, _answer: str) -> bool:
    raise _NeedsAlgebraError


def plainly_usable(gold: str) -> bool | None:
    """`can_score`, or None if only a worker can tell."""
    try:
        return can_score(gold, _no_algebra)
    except _NeedsAlgebraError:
        return None


def plainly_equal(gold: str, answer: str) -> bool | None:
    """`compare`, or None if only a worker can tell."""
    if PLACEHOLDER.fullmatch(gold) or SENTENCE.search(gold):
        return False
    try:
        return compare(gold, answer, _no_algebra)
    except _NeedsAlgebraError:
        return None


def _same_share(first: str, term: str, other_first: str, other_term: str, equal: Equal) -> bool:
    a, b, c, d = (as_number(text.strip()) for text in (first, term, other_first, other_term))
    if a and c and b is not None and d is not None:
        return Fraction(b) / Fraction(a) == Fraction(d) / Fraction(c)
    return equal(term, other_term)
