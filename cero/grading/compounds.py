"""The rules for answers that have parts. Each part is judged by all the rules again."""

import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from cero.grading import shapes
from cero.grading.notation import letters_in, renamed, spelling_key
from cero.grading.readings import OR, as_items, as_number, split_outside
from cero.grading.shapes import ORDER, RELATION, SET_BUILDER, Stretch, as_enclosed, as_named, as_tuple

Equal = Callable[[str, str], bool]
T = TypeVar("T")

ON_THE_LINE = re.compile(rf"{ORDER}|\\(?:cup|infty|ne|in|mathbb\{{R\}}|setminus)(?![a-z])")
DOMAIN = re.compile(r"(?<=\\in)(?: ?\\mathbb)?\W*([NZQRC].*?)\W*$|(>.*|\\ge.*)")
FUNCTION_HEAD = re.compile(r"(.+?)(?:\(([a-z](?:, ?[a-z])*)\))?")


def quantifiers(gold: str, answer: str, equal: Equal) -> bool | None:
    """`for all x` may be left off, but its set of numbers may not be changed."""
    (expected, scope), (given, said) = shapes.without_quantifier(gold), shapes.without_quantifier(answer)
    if not (scope or said):
        return None
    domain, named = (DOMAIN.findall(text) for text in (scope, said))
    is_changed = domain and named and spelling_key(str(domain)) != spelling_key(str(named))
    return not is_changed and equal(expected, given)


def set_builders(gold: str, answer: str, equal: Equal) -> bool | None:
    """{x | x > 1} is its condition, whatever the letter."""
    expected, given = (SET_BUILDER.fullmatch(as_named(text)[1]) for text in (gold, answer))
    if not (expected or given):
        return None
    condition, said = expected["condition"] if expected else gold, given["condition"] if given else answer
    if expected and given and spelling_key(expected["variable"]) != spelling_key(given["variable"]):
        if given["variable"] not in letters_in(said) or expected["variable"] in letters_in(said):
            return False
        said = renamed(said, given["variable"], expected["variable"])
    # Between conditions, a comma means "and".
    condition, said = (
        " and ".join(split_outside(text, ",")[0]) if builder and re.search(ORDER, text) else text
        for builder, text in ((expected, condition), (given, said))
    )
    return equal(condition, said)


def regions(gold: str, answer: str, equal: Equal) -> bool | None:
    """Inequalities and intervals are the same if their ends are."""
    if not ON_THE_LINE.search(f"{gold} {answer}"):
        return None
    expected, given = shapes.as_region(gold), shapes.as_region(answer)
    if not (expected and given) or len({spelling_key(name) for name in expected[0] | given[0]}) > 1:
        return None

    def same(one: Stretch, other: Stretch) -> bool:
        return one[2:] == other[2:] and equal(one.low, other.low) and equal(one.high, other.high)

    return _in_any_order(expected[1], given[1], same)


def named_values(gold: str, answer: str, equal: Equal) -> bool | None:
    """A name may be left off, but not changed. A function's variable may be any letter."""
    (names, expected), (called, given) = as_named(gold), as_named(answer)
    if not (names or called) or max(len(as_items(gold)), len(as_items(answer))) > 1:
        return None
    if any(split_outside(value, ORDER)[1] for value in (expected, given)):
        return None  # y = 3x > 0 says more than 3x > 0
    if not (names and called):
        return None if split_outside(answer if names else gold, RELATION)[1] else equal(expected, given)
    if sorted(map(spelling_key, names)) == sorted(map(spelling_key, called)):
        return equal(expected, given)
    own, other = (FUNCTION_HEAD.fullmatch(spelling_key(side[0])) for side in (names, called))
    if not (own and other and own[1] == other[1] and len(names) == len(called) == 1):
        # Two formulas may be one equation, solved for different variables.
        brackets, items = as_enclosed(expected)
        return False if (len(items) > 1 or brackets == "{}") and not names[0].startswith("(") else None
    if own[2] and other[2]:
        if len(own[2]) != len(other[2]) or (letters_in(own[2]) - letters_in(other[2])) & letters_in(given):
            return False
        for place, letter in enumerate(other[2].split(",")):  # in two steps, since letters may swap
            given = renamed(given, letter, chr(0xE000 + place))
        for place, letter in enumerate(own[2].split(",")):
            given = given.replace(chr(0xE000 + place), letter)
    return equal(expected, given)


def matrices(gold: str, answer: str, equal: Equal) -> bool | None:
    """Cell by cell. A lone row or column is also a tuple."""
    expected, given = shapes.as_matrix(gold), shapes.as_matrix(answer)
    if expected and given:
        return _in_order(expected, given, lambda row, other: _in_order(row, other, equal))
    if not (rows := expected or given):
        return None
    cells, items = [cell for row in rows for cell in row], as_tuple(answer if expected else gold)[1]
    sides = (cells, items) if expected else (items, cells)
    return (len(cells) in (len(rows), len(rows[0])) and _in_order(*sides, equal)) if items else None


def tuples(gold: str, answer: str, equal: Equal) -> bool | None:
    """In order. A pair's brackets count, since it may be an interval, and round ones may be left off."""
    (brackets, expected), (used, given) = as_tuple(gold), as_tuple(answer)
    if not (expected or given) or re.search(r"\\pm|\\mp", gold + answer):
        return None
    bare = "" if expected and given else answer if expected else gold
    items = as_items(bare)
    if bare and (len(items) == 1 or split_outside(bare, OR)[1] or any(as_tuple(item)[1] for item in items)):
        return None
    expected, given = expected or as_items(gold), given or as_items(answer)
    if len(expected) == 2 and (brackets or "()") != (used or "()"):
        return False
    return _in_order(_by_name(expected), _by_name(given), equal)


def lists(gold: str, answer: str, equal: Equal) -> bool | None:
    """In any order, and each item as often as the gold has it."""
    expected, given = shapes.as_members(gold), shapes.as_members(answer)
    if (expected, given) == ([gold], [answer]):
        return None
    if len(expected) == 1:
        # One value said twice is that value, and so is one said again as a rounded decimal.
        others = [item for item in given if not equal(expected[0], item)]
        return len(others) < len(given) and all(_is_rounded(expected[0], item, equal) for item in others)
    if len(set(_names(expected))) > 1 and not any(_names(given)):
        return _in_order(expected, given, equal)  # only its place says which value is which
    return _in_any_order(expected, given, equal)


def _is_rounded(value: str, item: str, equal: Equal) -> bool:
    is_decimal = re.fullmatch(r"-?\d*\.\d\d+|-?\d\d[\d.]*\\%", item)
    return bool(is_decimal) and as_number(value) is None and equal(item, f"{value} \\approx {item}")


def _names(items: Sequence[str]) -> list[str]:
    """Without subscripts that are numbers: x₁ and x₂ are the roots in any order."""
    return [re.sub(r"_\{?\d\}?", "", names[0]) for item in items if (names := as_named(item)[0])]


def _by_name(items: list[str]) -> list[str]:
    names = [name for item in items for name in as_named(item)[0][:1] if len(name) == 1]
    is_named = len(set(names)) == len(items)
    return [item for _, item in sorted(zip(names, items, strict=True))] if is_named else items


def _in_order(expected: Sequence[T], given: Sequence[T], same: Callable[[T, T], bool]) -> bool:
    return len(expected) == len(given) and all(map(same, expected, given))


def _in_any_order(expected: Sequence[T], given: Sequence[T], same: Callable[[T, T], bool]) -> bool:
    if len(expected) != len(given):
        return False
    left = list(given)
    for item in expected:
        match = item if item in left else next((other for other in left if same(item, other)), None)
        if match is None:
            return False
        left.remove(match)
    return True
