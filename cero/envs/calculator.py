"""The built-in `calc` tool. It reads the expression, and never runs it."""

import ast
import operator
from collections.abc import Callable
from fractions import Fraction

from cero.envs.tools import BadCallError

LONGEST_EXPRESSION = 200  # which bounds the size of any result
OPERATIONS: dict[type, Callable[..., Fraction]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
ALLOWED = f"write at most {LONGEST_EXPRESSION} characters of numbers, + - * / and brackets"


async def calc(expression: str) -> str:
    """Works out arithmetic.

    Args:
        expression: Numbers, + - * / and brackets.
    """
    if len(expression) > LONGEST_EXPRESSION:
        raise BadCallError(ALLOWED)
    try:
        value = _value(ast.parse(expression.strip(), mode="eval").body)
    except ZeroDivisionError:
        raise BadCallError("division by zero") from None
    except (SyntaxError, ValueError):
        raise BadCallError(ALLOWED) from None
    return str(value.numerator) if value.denominator == 1 else f"{float(value):.12g}"


def _value(node: ast.expr) -> Fraction:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return Fraction(str(node.value))
    if isinstance(node, ast.BinOp) and type(node.op) in OPERATIONS:
        return OPERATIONS[type(node.op)](_value(node.left), _value(node.right))
    if isinstance(node, ast.UnaryOp) and type(node.op) in OPERATIONS:
        return OPERATIONS[type(node.op)](_value(node.operand))
    raise ValueError(node)
