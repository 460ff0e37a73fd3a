"""Reading one formula into a tree. All of the text is read, or none of it."""

import re
from fractions import Fraction
from functools import lru_cache
from typing import Any

from cero.grading.notation import GREEK, spelling_key

# ("number", Fraction), ("name", text), ("call", name, *arguments), or an operation and its operands.
Tree = tuple[Any, ...]

BRACED = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
ACCENTS = "vec|(?:wide)?(?:hat|tilde)|bar|overline|overrightarrow|d?dot|math(?:bb|cal|scr|frak)|text"
DERIVATIVE = r"\\frac\{(?:d|\\partial)[^{}+-]+\}\{(?:d|\\partial)[^{}+-]+\}"
SYMBOL = (
    rf"(?:{DERIVATIVE}|\\(?:{ACCENTS}) ?(?:{BRACED}|[A-Za-z])|\\(?:angle|triangle) ?(?:[A-Z]{{1,3}}|\d)"
    rf"|(?:\\Delta ?)?(?:\\(?:{GREEK}|hbar|ell|aleph|emptyset|dots)(?![A-Za-z])|[^\W\d_]))"
    rf"'*(?: ?_ ?(?:{BRACED}|\\[A-Za-z]+(?:{BRACED})?|\d+|\w))?(?:'|\^\*|\^\{{\*\}})*"
)
ANGLE_FUNCTIONS = "sin|cos|tan|cot|sec|csc"
OTHER_FUNCTIONS = r"ln|lg|log|exp|abs|floor|ceil|max|min|gcd|lcm|Gamma(?= ?\()"
FUNCTION = rf"\\((?:arc)?(?:{ANGLE_FUNCTIONS})h?|{OTHER_FUNCTIONS})(?![A-Za-z])"
CALCULUS = r"\\(?:sum|prod|int|lim)(?![A-Za-z])|\\frac\{d\}\{d ?[a-z]\}"
NUMBER = r"\d+\.?\d*|\.\d+"
BRACKETS = {"(": ")", "[": "]", "{": "}", "\\{": "\\}"}
BRACKETS |= {"|": "|", "\\lfloor": "\\rfloor", "\\lceil": "\\rceil"}
BRACKET_MEANINGS = {"|": "abs", "\\lfloor": "floor", "\\lceil": "ceil"}
END_OF_PRODUCT = r"$|[-+*/:,=)\]}]|\\(?:\}|(?:cdot|times|div|b?mod|rfloor|rceil|choose|to)(?![A-Za-z]))"
LONGEST_FORMULA, DEEPEST_TREE = 2000, 150
CONSTANTS = {"\\pi": "pi", "e": "e", "i": "i"}


class _UnreadableError(Exception):
    pass


@lru_cache(4096)
def read_formula(text: str) -> Tree | None:
    if len(text) > LONGEST_FORMULA:
        return None
    reader = _Reader(text)
    try:
        tree = reader.ratio()
        reader.expect("$")
        return tree if _depth(tree) <= DEEPEST_TREE else None
    except (_UnreadableError, RecursionError):
        return None


def branches(tree: Tree) -> list[Tree]:
    """The tree and every tree in it."""
    return [tree, *(inner for part in tree if isinstance(part, tuple) for inner in branches(part))]


def names_in(*trees: Tree) -> set[str]:
    return {part[1] for tree in trees for part in branches(tree) if part[0] in ("name", "call")}


def _depth(tree: Tree) -> int:
    return 1 + max((_depth(part) for part in tree if isinstance(part, tuple)), default=0)


def _number(value: int | str) -> Tree:
    return ("number", Fraction(value))


class _Reader:
    """Recursive descent, from the loosest binding to the tightest."""

    def __init__(self, text: str) -> None:
        self._text, self._place = text, 0
        self._closers = [""]
        self._in_angle = False

    def sees(self, pattern: str) -> re.Match[str] | None:
        while self._text.startswith(" ", self._place):
            self._place += 1
        return re.compile(pattern).match(self._text, self._place)

    def take(self, pattern: str) -> re.Match[str] | None:
        if found := self.sees(pattern):
            self._place = found.end()
        return found

    def expect(self, pattern: str) -> re.Match[str]:
        if found := self.take(pattern):
            return found
        raise _UnreadableError

    def ratio(self) -> Tree:
        tree = self.sum()
        if found := self.take(r":|\\choose|\\b?mod"):
            return ({":": "/", "\\choose": "binomial"}.get(found[0], "mod"), tree, self.sum())
        return tree

    def sum(self) -> Tree:
        tree = self.term()
        while sign := self.take("[-+]"):
            tree = (sign[0], tree, self.term())
        return tree

    def term(self) -> Tree:
        tree = self.product()
        while found := self.take(r"(/|\\div)|\*|\\(?:cdot|times)(?![A-Za-z])"):
            tree = ("/" if found[1] else "*", tree, self.product())
        return tree

    def product(self, *, is_argument: bool = False) -> Tree:
        """Factors side by side. The argument of `\\sin 2x \\cos x` ends at the next function."""
        if sign := self.take("[-+]"):
            return (sign[0], _number(0), self.product(is_argument=is_argument))
        tree = last = self.factor()
        while not (self.sees(END_OF_PRODUCT) or (self._closers[-1] == "|" and self.sees(r"\|"))):
            if is_argument and (self.sees(FUNCTION) or (self.sees(r"\(") and last[0] != "number")):
                break
            # `2 3` and the code `a1b2` are no products, but `n2^n` is.
            after_letter = self._text[self._place - 1].isalpha() and not self.sees(r"\d+ ?\^")
            if self.sees(NUMBER) and (last[0] == "number" or after_letter):
                raise _UnreadableError
            last = self.factor()
            tree = ("*", tree, last)
        return tree

    def factor(self) -> Tree:
        mixed = self.sees(r"(\d+) ?\\frac\{(\d+)\}\{(\d+)\}")
        if mixed and int(mixed[2]) < int(mixed[3]):
            self._place = mixed.end()
            tree: Tree = ("number", int(mixed[1]) + Fraction(int(mixed[2]), int(mixed[3])))
        else:
            tree = self.atom()
        while found := self.take(r"\^\\circ|\\%|!!?|\^"):
            if found[0] == "^":
                tree = ("^", tree, self.exponent())
            elif found[0] == "\\%":
                tree = ("/", tree, _number(100))
            elif found[0] != "^\\circ":
                tree = (found[0], tree)
            elif self._in_angle:
                tree = ("*", tree, ("/", ("pi",), _number(180)))
        return tree

    def exponent(self) -> Tree:
        if sign := self.take("[-+]"):
            return (sign[0], _number(0), self.exponent())
        tree = self.atom(may_call=False)
        return ("^", tree, self.exponent()) if self.take(r"\^(?!\\circ)") else tree

    def atom(self, *, may_call: bool = True) -> Tree:
        if found := self.take(rf"(?:{NUMBER})(?:E[-+]?\d{{1,3}}(?!\d))?"):
            return _number(found[0])
        if found := self.take("|".join(map(re.escape, BRACKETS))):
            return self.bracketed(found[0])
        if found := self.take(FUNCTION):
            return self.function(found[1])
        if found := self.take(CALCULUS):
            return ("calculus", ("call", found[0], *self.limits(), self.term()))
        if found := self.take(r"\\operatorname ?\{\w+\}"):
            return ("call", found[0], *self.arguments())
        if found := self.take(SYMBOL):
            return self.symbol(spelling_key(found[0]), may_call)
        command = self.expect(r"\\(frac|[dt]?binom|sqrt|infty)")[1]
        if command == "infty":
            return ("infinity",)
        if command == "sqrt":
            degree = self.atom() if self.sees(r"\[") else _number(2)
            return ("^", self.atom(may_call=False), ("/", _number(1), degree))
        return ("/" if command == "frac" else "binomial", self.atom(), self.atom())

    def bracketed(self, opening: str) -> Tree:
        self._closers.append(BRACKETS[opening])
        tree = self.ratio()
        self.expect(re.escape(self._closers.pop()))
        if opening == "\\{":  # a fractional part or a set
            return ("call", opening, tree)
        is_last_term = self._closers == [""] and self.sees(r"$|[-+]")
        if opening == "[" and tree[0] == "/" and names_in(tree) and is_last_term:
            return ("floor", tree)  # as older books write it
        return (BRACKET_MEANINGS.get(opening, "()"), tree)

    def symbol(self, name: str, may_call: bool) -> Tree:
        if name in CONSTANTS:
            return (CONSTANTS[name],)
        # u(t) and f(x+1) are values of functions, and n(n+1) is a product.
        if may_call and self.sees(r"\(" if name.rstrip("'") == "f" else r"\( ?(?:\w|\d+|[^()]*,[^()]*) ?\)"):
            return ("call", name, *self.arguments())
        return ("name", name)

    def arguments(self) -> list[Tree]:
        self.expect(r"\(|\\\{")
        trees = [self.sum()]
        while self.take(","):
            trees.append(self.sum())
        self.expect(r"\)|\\\}")
        return trees

    def function(self, name: str) -> Tree:
        if name in ("max", "min", "gcd", "lcm"):
            return (name, *self.arguments())
        base = _number(10) if name in ("log", "lg") else None
        if name == "log" and self.take("_"):
            digit = self.take(r"\d+(?=[ (\\{a-z])|\d")
            base = _number(digit[0]) if digit else self.atom(may_call=False)
        power = self.atom(may_call=False) if self.take(r"\^") else None
        if power == ("()", ("-", _number(0), _number(1))) and re.match(ANGLE_FUNCTIONS, name):
            name, power = f"arc{name}", None
        outer, self._in_angle = self._in_angle, bool(re.fullmatch(ANGLE_FUNCTIONS, name))
        argument = self.atom() if self.sees(r"[({\[]") else self.product(is_argument=True)
        self._in_angle = outer
        tree = ("/", ("ln", argument), ("ln", base)) if base else (name, argument)
        return ("^", tree, power) if power else tree

    def limits(self) -> list[Tree]:
        """Of a sum, an integral or a limit."""
        self.take(r"\\limits")
        trees = []
        if self.take(r"_ ?\{"):
            trees.append(self.sum())
            if self.take(r"=|\\to"):
                trees.append(self.sum())
            self.expect(r"\}")
        elif self.take("_"):
            trees.append(self.atom(may_call=False))
        return [*trees, self.atom(may_call=False)] if self.take(r"\^") else trees
