"""Whether a tidied answer equals a tidied gold. The first rule of `RULES` that applies decides.

A rule returns None where it does not apply. Where a pair is ambiguous it refuses: a false accept teaches the
model a trick, and a false reject only wastes a rollout. What no rule settles goes to algebra.
"""

import re
from collections.abc import Callable
from fractions import Fraction
from itertools import islice

from cero.grading import compounds, readings
from cero.grading.compounds import Equal, T, lists
from cero.grading.near_misses import near_misses
from cero.grading.notation import letters_in, one_notation, renamed, spelling_key
from cero.grading.options import UNPICKED, is_changed, picked
from cero.grading.readings import CLOCK, YES_OR_NO, as_choice, as_digits, as_number, without_scale
from cero.grading.shapes import SET_BUILDER, parts_of
from cero.grading.spelling import FUNCTION_NAMES, LONGEST_ANSWER, untexted
from cero.grading.units import QUALIFIERS, split_unit, units_agree
from cero.grading.words import around_words, is_text, same_text, text_key

PLACEHOLDER = re.compile(r"nan|null|n/a|proof|unknown|[^\w]*", re.IGNORECASE)
SENTENCE = re.compile(r"(?:(?<![\\A-Za-z])[A-Za-z]{2,}[,.]? ){6}")
SEASON = re.compile("|".join(rf"(?:1\d|20){year:02}/{(year + 1) % 100:02}" for year in range(100)))
NAME = re.compile(r"[A-Z][A-Za-z]*(?:(?:\. ?|[ &])[A-Za-z]+)+|[A-Z](?:\+\+|#)")  # St. Louis, AT&T, C++
PLACES_TRIED = 12


def plain_numbers(gold: str, answer: str, _: Equal) -> bool | None:
    """Exact at any size, unless one is the other to fewer places. Working such as `12 + 7 =` may come first."""
    working = readings.WORKING.match(answer)
    expected, given = as_number(gold), as_number(answer[working.end() :] if working else answer)
    if expected is None or given is None:
        return None
    gap = readings.UNBOUNDED.subtract(expected, given).copy_abs()
    if gap == 0 or expected.same_quantum(given):
        return gap == 0
    fine, coarse = sorted((expected, given), key=lambda number: number.as_tuple().exponent)
    # A float's noise, as in 0.30000000000000004.
    is_float = int(fine.as_tuple().exponent) < -8 and gap <= fine.copy_abs() * readings.FLOAT_NOISE
    return is_float or readings.is_rounding(coarse, gap)


def yes_or_no(gold: str, answer: str, _: Equal) -> bool | None:
    """A reason may follow, if it does not offer the other word too."""
    if not readings.is_yes_or_no(gold):
        return None
    expected, said = text_key(gold)[0], untexted(answer).lower()
    if not (opening := re.match(rf"({YES_OR_NO})(?: ?[,.;:!(—-]| (?:it|because|since|as)\b)", said)):
        return None
    offered = re.findall(rf"\b({YES_OR_NO})\b(?! [a-z\d])", said[opening.end(1) :])
    rivals = {"yes", "no"} if expected in ("yes", "no") else {"true", "false"}
    unsure = re.search(r"^\W*(?:or|maybe|perhaps|wait|not sure)\b|\bor not\W*$", said[opening.end(1) :])
    return opening[1] == expected and not unsure and not (set(offered) & rivals) - {expected}


def several_choices(gold: str, answer: str, _: Equal) -> bool | None:
    """`A, C` is `CA` too. Letters that the gold runs together may be a sequence, and keep their order."""
    expected, given = map(readings.as_letters, (gold, answer))
    if not (expected and given):
        return None
    is_listed = re.search(r"^[^(].*(?:,|and)|\).*\(", gold)
    return set(expected) == set(given) if is_listed else expected == given


def choices(gold: str, answer: str, equal: Equal) -> bool | None:
    """`(C) 18` is both C and 18. Its text may name no other choice."""
    letter, value = as_choice(gold)
    chosen, said = picked(answer) if letter else as_choice(answer)
    if letter and UNPICKED.search(value):
        return None  # the gold is several choices
    said, *reasons = re.split(r",? ?\b(?:because|since)\b", said, maxsplit=1)
    if chosen and (UNPICKED.search(said) or is_changed(chosen, "".join(reasons))):
        return False
    if letter and chosen:
        return letter == chosen and (not value or not said or equal(value, said))
    if letter and value:
        return equal(value, answer)
    return equal(gold, said) if chosen and said else None


def clock_times(gold: str, answer: str, _: Equal) -> bool | None:
    """2:30 is not 1:15, nor the season 1990/91 3980/182, although the ratios are equal."""
    times = (CLOCK.fullmatch(untexted(text)) for text in (gold, answer))
    expected, given = (time if time and (time[2] or time[3]) else None for time in times)
    if not (expected and given):
        # The gold may be a ratio after all, so its own two terms as a fraction will do.
        keeps_terms = SEASON.fullmatch(gold) or (expected and not expected[3])
        return False if keeps_terms and re.findall(r"\d+", gold) != re.findall(r"\d+", answer) else None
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


def words(gold: str, answer: str, equal: Equal) -> bool | None:
    """Amy is not May, nor 1914-1918 1941-1945. Only the formulas between the same words are worked out."""
    if not (is_text(gold) or (is_text(answer) and split_unit(answer)[0] == answer)):
        return None
    # `abc` may be a product after all, if the other side is plainly a formula.
    word, other = sorted((gold, answer), key=len)
    if re.fullmatch("[a-z]{3,4}", word) and re.search(r"[-+*^\\ ]", other) and not is_text(other):
        return None
    expected, given = ([part.strip(" ,") for part in around_words(text)] for text in (gold, answer))
    return len(expected) == len(given) and all(
        text_key(part) == text_key(said)
        or (len(given) > 1 and bool(said and re.search(r"[=<>^\\]|\d[a-z]\b", part)) and equal(part, said))
        for part, said in zip(expected, given, strict=True)
    )


def number_bases(gold: str, answer: str, _: Equal) -> bool | None:
    """The digits and the base must both agree. An answer may leave off its gold's base."""
    expected, given = as_digits(gold), as_digits(answer)
    if not (expected or given):
        return None
    digits, base = expected or (gold, "10")
    said, said_base = given or (untexted(answer).upper(), base)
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
    return (expected == gold or given == answer) and equal(*map(readings.without_percent, (gold, answer)))


def free_constants(gold: str, answer: str, equal: Equal) -> bool | None:
    """C may be c, K k, and I i, in formulas that each use only one of the two."""
    expected, given = letters_in(gold), letters_in(answer)
    for letter in "cCkKiI":
        other = letter.swapcase()
        if letter in expected - given and other in given - expected and (len(expected) > 1 or letter in "iI"):
            return len(gold) > 1 and equal(gold, renamed(answer, other, letter))
    return None


RULES = (
    *(plain_numbers, yes_or_no, several_choices, choices),
    *(compounds.quantifiers, compounds.named_values, compounds.set_builders, compounds.regions),
    *(clock_times, ratios, compounds.matrices, compounds.tuples, lists),
    *(words, number_bases, scale_words, units, percentages, free_constants),
)


def compare(gold: str, answer: str, algebra: Equal) -> bool:
    def equal(gold: str, answer: str) -> bool:
        gold, answer = gold.strip(), answer.strip()
        # First, or a comma would take a date apart.
        if gold == answer or same_text(gold, answer) or f"\\text{{{gold}}}" == answer:
            return True
        is_long = max(len(gold), len(answer)) > LONGEST_ANSWER
        for rule in RULES[:1] if is_long else RULES:
            if (verdict := rule(gold, answer, equal)) is not None:
                return verdict
        sides = (gold, answer) if is_long else map(readings.for_algebra, (gold, answer))
        return spelling_key(gold) == spelling_key(answer) or algebra(*sides)

    return equal(one_notation(gold), one_notation(answer))


def accepted_near_miss(gold: str, algebra: Equal) -> str:
    """A changed copy that scores, or an empty string.

    Every change at a place must score, since one alone may keep the value, as in (-1)^3 and (-1)^5.
    """
    places = () if gold.isdigit() or len(gold) > LONGEST_ANSWER else islice(near_misses(gold), PLACES_TRIED)
    return next((copies[0] for copies in places if all(compare(gold, copy, algebra) for copy in copies)), "")


def can_score(gold: str, algebra: Equal) -> bool:
    """Whether the gold earns a reward against itself, and a number with a plain unit against its bare value."""
    if PLACEHOLDER.fullmatch(gold) or SENTENCE.search(gold):
        return False
    text = untexted(gold := one_notation(gold))
    is_plain = as_number(gold) is not None or CLOCK.fullmatch(text) or as_digits(text) or as_choice(gold)[0]
    is_text_alone = readings.as_phrase(gold) or NAME.fullmatch(text) or SEASON.fullmatch(text)
    if is_plain or is_text_alone or SET_BUILDER.search(gold):
        return True
    if len(gold) <= LONGEST_ANSWER and (parts := parts_of(gold)) != [gold]:
        return all(can_score(part, algebra) for part in parts)
    value, unit = split_unit(without_scale(gold))
    if value != gold:
        is_needed = is_text(gold) or bool(set(unit) & set(QUALIFIERS))
        return can_score(value, algebra) and (is_needed or compare(gold, value, algebra))
    if re.fullmatch(rf"[-\d.,/]+ \(?(?!(?:{FUNCTION_NAMES})\b)[A-Za-z]{{2,}}(?: [A-Za-z]+)+\)?", text):
        return False  # its words are no unit, so its bare value would not score
    gold = readings.for_algebra(gold.removesuffix("\\%"))
    return as_number(gold) is not None or algebra(gold, gold)


class _NeedsAlgebraError(Exception):
    pass


def _no_algebra(_gold: str, _answer: str) -> bool:
    raise _NeedsAlgebraError


def _plainly(judge: Callable[..., T], *texts: str) -> T | None:
    try:
        return judge(*texts, _no_algebra)
    except _NeedsAlgebraError:
        return None


def plainly_usable(gold: str) -> bool | None:
    """`can_score`, or None if only a worker can tell. So are the next two for their functions."""
    return _plainly(can_score, gold)


def plain_near_miss(gold: str) -> str | None:
    return _plainly(accepted_near_miss, gold)


def plainly_equal(gold: str, answer: str) -> bool | None:
    return not PLACEHOLDER.fullmatch(gold) and _plainly(compare, gold, answer)


def _same_share(first: str, term: str, other_first: str, other_term: str, equal: Equal) -> bool:
    a, b, c, d = (as_number(text.strip()) for text in (first, term, other_first, other_term))
    if a and c and b is not None and d is not None:
        return Fraction(b) / Fraction(a) == Fraction(d) / Fraction(c)
    return equal(term, other_term)
