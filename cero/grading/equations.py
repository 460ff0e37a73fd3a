"""Comparing equations and inequalities. None is solved: two with no solution need not be the same."""

from collections.abc import Sequence

from cero.grading.compounds import Equal
from cero.grading.formulas import Tree, branches, names_in, read_formula
from cero.grading.points import constant_ratio, same_values, sample_at
from cero.grading.readings import as_number, split_outside, without_percent
from cero.grading.shapes import MIRRORED, NAME, RELATION

APPROX = "\\approx"


def same_relation(gold: str, answer: str, equal: Equal) -> bool:
    """At least one of the two holds a relation."""
    (expected, signs), (given, used) = split_outside(gold, RELATION), split_outside(answer, RELATION)
    if not all(expected + given):
        return False
    mirrored = [MIRRORED.get(sign, sign) for sign in reversed(used)]
    is_working = _is_working(expected, signs)
    for sides, their_signs in ((given, used), (given[::-1], mirrored)):
        if their_signs == signs and all(map(equal, expected, sides)):
            return True
    if not {*signs, *used} <= {"=", APPROX}:
        return len(signs) == len(used) == 1 and _is_rearranged(expected, signs[0], given, used[0])
    if is_working and signs and used and not NAME.fullmatch(given[0]):
        # Both show their working, so it is part of the answer.
        ends = equal(expected[0], given[0]) and equal(expected[-1], given[-1])
        return ends and len(expected) != len(given)
    if is_working or (NAME.fullmatch(expected[0]) and len(signs) == 1 and _is_working(given, used)):
        values = [expected[-1], *([expected[signs.index(APPROX)]] if APPROX in signs and is_working else [])]
        return any(equal(value, said) for value in values for said in _results(given, used))
    return len(signs) == len(used) == 1 and _is_rearranged(expected, "=", given, "=")


def _is_working(sides: Sequence[str], signs: Sequence[str]) -> bool:
    """Whether the sides are steps to a value, as in `\\frac{10}{4} = 2.5`, and no condition on a variable."""
    trees = _read(sides)
    is_one_value = trees and (not names_in(*trees) or all(same_values(tree, trees[-1]) for tree in trees))
    return not signs or bool(is_one_value)


def _results(sides: Sequence[str], signs: Sequence[str]) -> list[str]:
    """The last side. After `≈` the exact value too, and that alone if the last is not its rounding."""
    if APPROX not in signs:
        return [sides[-1]]
    exact, rounded = sides[signs.index(APPROX)], as_number(without_percent(sides[-1]))
    tree = read_formula(exact)
    if tree is None or names_in(tree):
        return [sides[-1]]
    try:
        sample = sample_at([tree], {})
    except OverflowError:
        return [exact]
    if sample is None or rounded is None:
        return [exact]
    gap = abs(sample.values[0] - float(rounded))
    return [exact, sides[-1]] if gap < 0.99 * 10.0 ** min(0, int(rounded.as_tuple().exponent)) else [exact]


def _is_rearranged(expected: Sequence[str], sign: str, given: Sequence[str], used: str) -> bool:
    """Whether one becomes the other by moving terms and multiplying through."""
    trees = _read([*expected, *given])
    if not trees or "\\in" in (sign, used) or _is_working(expected, [sign]) or _is_working(given, [used]):
        return False
    first, second = ("-", *trees[:2]), ("-", *trees[2:])
    ratio = constant_ratio(first, second)
    if sign in MIRRORED:
        return bool(ratio) and not ratio.imag and used == (sign if ratio.real > 0 else MIRRORED[sign])
    # y = 1/x is xy = 1, although the factor between them is no constant.
    solved = [
        left[1]
        for left, right in (trees[:2], trees[2:])
        if left[0] == "name" and left[1] not in names_in(right) and _divides_by_a_variable(right)
    ]
    same_names = names_in(first) == names_in(second)
    return sign == used and bool(
        ratio or (same_names and any(constant_ratio(first, second, v) for v in solved))
    )


def _divides_by_a_variable(tree: Tree) -> bool:
    return any(part[0] == "/" and names_in(part[2]) for part in branches(tree))


def _read(sides: Sequence[str]) -> list[Tree]:
    """Empty unless every side is a formula."""
    trees = [tree for side in sides if (tree := read_formula(side))]
    return trees if len(trees) == len(sides) else []
