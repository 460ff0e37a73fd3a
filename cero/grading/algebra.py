"""Judging two formulas: by their values, and by math-verify where those cannot tell.

Only workers import this: `harden` patches sympy.
"""

import logging
import re
from decimal import Decimal
from typing import Any, NoReturn

import mpmath
import sympy
from latex2sympy2_extended import NormalizationConfig, normalize_latex
from latex2sympy2_extended.latex2sympy2 import ConversionConfig, latex2sympy
from math_verify import grader
from sympy.core.cache import clear_cache
from sympy.core.evalf import PrecisionExhausted
from sympy.core.random import seed
from sympy.parsing import sympy_parser

from cero.grading.equations import same_relation
from cero.grading.formulas import CALCULUS, Tree, names_in, read_formula
from cero.grading.points import can_be_written_out, same_values, sample_at
from cero.grading.readings import as_number, is_rounding, split_outside
from cero.grading.rules import accepted_near_miss, can_score, compare
from cero.grading.shapes import RELATION

NORMALIZATION = NormalizationConfig(basic_latex=True, malformed_operators=True, nits=True, boxed="none")
# What math-verify's parser would drop, or read as something else.
MISREAD = re.compile(r"'|I|\^\\circ|\\gamma|\d ?\\binom|!!|gcd|lcm|dots|\[")
DECIMAL_TOLERANCE = 1e-3  # relative, on top of math-verify's six decimal places
MOST_DIGITS = 1000
_close_in_absolute_terms = grader.sympy_numeric_eq


def harden() -> None:
    """Close sympy's road from text to `eval`, and stop tiny numbers from all being equal."""
    sympy_parser.parse_expr = _read_literal
    sympy_parser.eval_expr = _refuse_to_evaluate
    grader.sympy_numeric_eq = _numerically_equal
    logging.getLogger("math_verify").setLevel(logging.ERROR)  # it warns that its own timeout is off
    # math-verify turns any error into "wrong", so a broken install would go unnoticed.
    if not _verified(r"\frac{(x+1)^2}{2}", r"0.5x^2+x+\sqrt{\frac14}") or _verified(r"\sqrt{2}", "1.5"):
        raise RuntimeError("math-verify misjudges known answers; reinstall the pinned math-verify")


def equivalent(gold: str, answer: str) -> bool:
    if split_outside(gold, RELATION)[1] or split_outside(answer, RELATION)[1]:
        return same_relation(gold, answer, right)
    expected, given = read_formula(gold), read_formula(answer)
    if expected is None or given is None:
        return False
    verdict = same_values(expected, given)
    # The points take a sum, an integral or a named operator for an unknown function of its parts.
    unworked = [bool(re.search(rf"{CALCULUS}|\\operatorname", text)) for text in (gold, answer)]
    result, task = (given, expected) if unworked[0] else (expected, given)
    if verdict is None or (sum(unworked) == 1 and names_in(result) <= names_in(task)):
        return can_be_written_out(expected) and _verified(gold, answer)
    return verdict or _rounds(gold, given) or _rounds(answer, expected)


def right(gold: str, answer: str) -> bool:
    return compare(gold, answer, equivalent)


def usable(gold: str) -> bool:
    return can_score(gold, _is_readable)


def near_miss(gold: str) -> str:
    return accepted_near_miss(gold, equivalent)


def _is_readable(text: str, _: str) -> bool:
    """What only math-verify can parse still scores, when it is spelt as the gold is."""
    tree = read_formula(text)
    return same_values(tree, tree) is not False if tree else _parse(text) is not None


def _rounds(decimal: str, tree: Tree) -> bool:
    number = as_number(decimal)
    if number is None or "." not in decimal or names_in(tree):
        return False
    sample = sample_at([("-", tree, read_formula(f"{number:f}"))], {})
    if sample is None or sample.is_rough:
        return False
    return is_rounding(number, Decimal(mpmath.nstr(abs(sample.values[0]), 15)))


def _verified(gold: str, answer: str) -> bool:
    if MISREAD.search(f"{gold} {answer}"):
        return False
    # sympy samples random points and remembers results; neither may carry over from the last answer.
    clear_cache()
    seed(0)
    expected = _parse(gold)
    given = None if expected is None else _parse(answer)
    # The pool's caps replace math-verify's alarm, which cannot interrupt big-integer arithmetic.
    return given is not None and grader.verify(expected, given, timeout_seconds=None)


def _parse(text: str) -> Any:
    """The whole text as maths, or None. math-verify's own readers would settle for a part that parses."""
    try:
        return latex2sympy(
            normalize_latex(text, NORMALIZATION),
            is_real=not grader.should_treat_as_complex(text),
            normalization_config=None,
            conversion_config=ConversionConfig(lowercase_symbols=False),
        )
    except Exception:  # noqa: BLE001 - the parser reports a syntax error as a bare Exception
        return None


def _read_literal(text: str, *_: Any, **__: Any) -> Any:
    """Stands in for `parse_expr`, through which sympy reads number literals and a few names of its own."""
    if text.isidentifier():
        return sympy.Symbol(text)
    return sympy.Float(text) if set(text) & set(".eE") else sympy.Rational(text)


def _refuse_to_evaluate(*_: Any, **__: Any) -> NoReturn:
    raise ValueError("text is never evaluated as Python")


def _numerically_equal(first: Any, second: Any, float_rounding: int, numeric_precision: int) -> bool:
    """math-verify's numeric test, less its false matches. After a refusal it tries algebra."""
    if not _close_in_absolute_terms(first, second, float_rounding, numeric_precision):
        return False
    if first.is_Matrix or grader.get_pct_val(first, first) == grader.get_pct_val(second, second):
        return True  # a matrix has been through here entry by entry
    first, second = first.doit(), second.doit()
    difference = first - second
    if difference == 0 or not difference.is_number:
        return bool(difference == 0)
    if first.has(sympy.Float) or second.has(sympy.Float):
        return bool(abs(difference.evalf()) <= DECIMAL_TOLERANCE * abs(first.evalf()))
    try:
        return bool(difference.evalf(strict=True, maxn=MOST_DIGITS) == 0)
    except PrecisionExhausted:
        return True  # no digit tells them apart
