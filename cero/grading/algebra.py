"""math-verify's judgement of two tidied answers. Only workers import this: `harden` patches sympy."""

import logging
from functools import partial
from typing import Any, NoReturn

import sympy
from latex2sympy2_extended import NormalizationConfig, normalize_latex
from latex2sympy2_extended.latex2sympy2 import ConversionConfig, latex2sympy
from math_verify import grader, parser
from sympy.core.cache import clear_cache
from sympy.core.evalf import PrecisionExhausted
from sympy.core.random import seed
from sympy.parsing import sympy_parser

from cero.grading.rules import can_score, compare

NORMALIZATION = NormalizationConfig(basic_latex=True, malformed_operators=True, nits=True, boxed="none")
DECIMAL_TOLERANCE = 1e-3  # relative, on top of math-verify's six decimal places
MOST_DIGITS = 1000
_close_in_absolute_terms = grader.sympy_numeric_eq


def harden() -> None:
    """Close sympy's road from text to `eval`, stop tiny numbers from all being equal, and tell R from r."""
    sympy_parser.parse_expr = _read_literal
    sympy_parser.eval_expr = _refuse_to_evaluate
    grader.sympy_numeric_eq = _numerically_equal
    parser.latex2sympy = partial(latex2sympy, conversion_config=ConversionConfig(lowercase_symbols=False))
    logging.getLogger("math_verify").setLevel(logging.ERROR)  # it warns that its own timeout is off
    # math-verify turns any error into "wrong", so a broken install would score everything 0.
    if not equivalent(r"\frac{(x+1)^2}{2}", r"0.5x^2+x+\sqrt{\frac14}") or equivalent(r"\sqrt{2}", "1.5"):
        raise RuntimeError("math-verify misjudges known answers; reinstall the pinned math-verify")


def equivalent(gold: str, answer: str) -> bool:
    # sympy samples random points and remembers results; neither may carry over from the last answer.
    clear_cache()
    seed(0)
    expected = _parse(gold)
    given = None if expected is None else _parse(answer)
    # The pool's caps replace math-verify's alarm, which cannot interrupt big-integer arithmetic.
    return given is not None and grader.verify(expected, given, timeout_seconds=None)


def right(gold: str, answer: str) -> bool:
    return compare(gold, answer, equivalent)


def usable(gold: str) -> bool:
    return can_score(gold, equivalent)


def _parse(text: str) -> Any:
    """The whole text as maths, or None. `math_verify.parse` would settle for any part that parses."""
    try:
        return parser.parse_latex_cached.__wrapped__(normalize_latex(text, NORMALIZATION))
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
