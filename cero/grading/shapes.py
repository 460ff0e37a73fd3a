"""Taking a compound answer apart: names, tuples, matrices, sets and parts of the number line."""

import re
from itertools import pairwise
from typing import NamedTuple

from cero.grading.formulas import ANGLE_FUNCTIONS, SYMBOL
from cero.grading.readings import AND, OR, as_items, as_number, split_outside
from cero.grading.spelling import TEXT, untexted

EQUALS = r"=|\\approx"
ORDER = r"[<>]|\\[lg]e(?![a-z])"
RELATION = rf"{EQUALS}|{ORDER}|\\(?:ne|in)(?![a-z])"
MIRRORED = {"<": ">", ">": "<", "\\le": "\\ge", "\\ge": "\\le"}
_TERM = rf"(?:(?>{SYMBOL})(?:\^\{{-1\}})?(?:\(-?[\w.\\]+(?:, ?[\w.]+)*\))? ?)++"
NAME = re.compile(
    rf"{_TERM}(?:[:/] ?{_TERM})*|\\frac\{{{_TERM}\}}\{{{_TERM}\}}|\|{_TERM}\|"
    rf"|(?:\\(?:{ANGLE_FUNCTIONS}) ?)?(?:{_TERM}|\({_TERM}(?:, ?{_TERM})*\))"
)
VARIABLE = re.compile(SYMBOL)
MATRIX = re.compile(
    r"(?P<factor>[^&(\[]*?) ?[(\[]? ?\\begin\{(?:[pb]?matrix|array\} ?\{[lcr| ]*)\}(?P<cells>(?:(?!\\begin).)*)"
    r"\\end\{\w+\} ?[)\]]?"
)
SET_BUILDER = re.compile(
    r"\\?\{ ?(?P<variable>[a-z]|\\[a-z]+|\([a-z, ]+\)) ?(?:\\in ?(?:\\mathbb\{R\}|R) ?)?"
    r"(?:\||\\mid|:)(?P<condition>.+?)\\?\}"
)
_NUMBER_SET = r"\\in ?(?:\\mathbb ?\{?[NZQRC]\}?|[NZQRC])(?:[_^]\{?[-+*0]\}?)?"
_KIND = r"(?:(?:an?|any|some|arbitrary|real|positive|non-?negative|natural|rational|integers?|numbers?|constants?) ?)"
_LETTERS = r"[A-Za-z](?:_\{?\d\}?)?(?: ?, ?[A-Za-z](?:_\{?\d\}?)?)* ?"
QUANTIFIER = re.compile(
    rf"(?:(?:for(?: all| every| any| each| some)?|\\forall|where|with) ?{_KIND}*{_LETTERS}"
    rf"(?:{_NUMBER_SET}|(?:is|are) {_KIND}+)?|(?:for (?:all|every)|\\forall) ?{_KIND}*[a-z] ?(?:>|\\ge) ?[01]"
    rf"|{_LETTERS}{_NUMBER_SET}) ?\)?"
)
QUANTIFIER_OPENING = re.compile(
    rf"[,;(] ?|(?={TEXT}\{{[ ,(]*(?:for|where|with)\b|\\forall|(?<= )(?:for|where|with) )"
)


class Stretch(NamedTuple):
    """Of the number line. A point is a closed stretch with equal ends."""

    low: str
    high: str
    low_closed: bool = False
    high_closed: bool = False


WHOLE_LINE = Stretch("-\\infty", "\\infty")


def parts_of(text: str) -> list[str]:
    """What the outermost structure holds, or else the text itself."""
    readings = (
        [without_quantifier(text)[0]],
        as_members(text),
        [as_named(text)[1]],
        split_outside(text, rf"{RELATION}|\\(?:cup|setminus|backslash)")[0],
        [cell for row in as_matrix(text) for cell in row],
        as_tuple(text)[1],
        text.split(":") if text.count(":") > 1 else [],
    )
    return next((parts for parts in readings if parts and parts != [text]), [text])


def as_named(text: str) -> tuple[list[str], str]:
    """`a = b = 3` as its names and its value."""
    sides, signs = split_outside(text, rf"{EQUALS}|\\in(?![a-z])")
    count = 0
    while count < len(signs) and (NAME.fullmatch(sides[count]) or not (count or sides[0])):
        count += 1
    rest = "".join(f"{side} {sign} " for side, sign in zip(sides[count:], signs[count:], strict=False))
    return (sides[:count], rest + sides[-1]) if count and sides[-1] else ([], text)


def as_enclosed(text: str) -> tuple[str, list[str]]:
    """The brackets around the whole text, such as `[)`, and the items between them."""
    found = re.fullmatch(r"(?:([(\[])|\\?(\{))(.+?)\\?([)\]}])", text)
    depth = 0
    for bracket in re.findall(r"[(\[{]|[)\]}]", found[3]) if found else ():
        if (depth := depth + (1 if bracket in "([{" else -1)) < 0:
            break
    if found is None or depth:
        return "", []
    return (found[1] or found[2]) + found[4], as_items(found[3].strip(), thousands=False)


def as_tuple(text: str) -> tuple[str, list[str]]:
    """Brackets and items in order. `(x, y) = (1, 2)` gives each item its name."""
    names, value = as_named(text)
    brackets, items = as_enclosed(value)
    if len(items) < 2 or "{" in brackets:
        return "", []
    labels = as_enclosed(names[0])[1] if names else []
    named = [f"{label}={item}" for label, item in zip(labels, items, strict=False)]
    return brackets, named if len(labels) == len(items) else items


def as_members(text: str) -> list[str]:
    """The items of a list or a set, with both values of each ±."""
    brackets, inner = as_enclosed(as_named(text)[1])
    members: list[str] = []
    for item in inner if brackets == "{}" and not SET_BUILDER.search(text) else as_items(text):
        both = [re.sub(r"\\mp", b, re.sub(r"\\pm(?![a-z])", a, item)) for a, b in ("+-", "-+")]
        # With a plus before it, the 3-2 of 3 ± 2 is no range.
        members += [re.sub(r"^\d[\d. ]*-", r"+\g<0>", each) for each in both] if both[0] != item else [item]
    return members


def as_matrix(text: str) -> list[list[str]]:
    """Its rows, with any factor before it multiplied in. Empty for anything else."""
    found = MATRIX.fullmatch(text)
    if found is None or re.search(rf"{RELATION}|\\det|\\\{{|\||,|.[-+]$", found["factor"]):
        return []
    factor = found["factor"] + "1" * (found["factor"] in ("-", "+"))
    rows = [[cell.strip() for cell in row.split("&")] for row in found["cells"].split("\\\\") if row.strip()]
    return [[f"({factor})*({cell})" if factor else cell for cell in row] for row in rows]


def without_quantifier(text: str) -> tuple[str, str]:
    """`f(x)=3 for all x` as the claim and the quantifier."""
    for opening in QUANTIFIER_OPENING.finditer(text) if re.search(r"for|where|with|\\in", text) else ():
        claim, rest = text[: opening.start()].strip(" ,"), untexted(text[opening.end() :]).strip(" ,(")
        if claim and not NAME.fullmatch(claim) and QUANTIFIER.fullmatch(rest):
            return claim, rest
    return text, ""


def as_region(text: str) -> tuple[set[str], list[Stretch]] | None:
    """The variables and the stretches of intervals or inequalities. None unless every part is one."""
    variables: set[str] = set()
    stretches: list[Stretch] = []
    parts = split_outside(text, rf"\\cup|[;,]? ?{OR}")[0]
    for part in parts:
        pieces, joiners = split_outside(part, rf"[;,]? ?{AND}|[;,]")
        read = [_piece(piece, variables) for piece in pieces]
        found = [stretch for piece in read for stretch in piece or ()]
        if not all(read):
            return None
        if all(re.search(r"\\ne(?![a-z])", piece) for piece in pieces):
            found = _line_without([piece[0].high for piece in read if piece]) or []
        elif "\\ne" in part:
            return None
        elif len(found) == 2 and "and" in "".join(joiners) and re.search(ORDER, part):
            found = _overlap(*found)
        if not found:
            return None
        stretches += found
    return (variables, stretches) if len(variables) < 2 else None


def _piece(text: str, variables: set[str]) -> list[Stretch] | None:
    sides, signs = split_outside(text, RELATION)
    if not signs:
        return _interval(text)
    is_falling = len(signs) == 2 and signs[0] in (">", "\\ge")
    if is_falling or (len(signs) == 1 and not VARIABLE.fullmatch(sides[0])):
        sides, signs = sides[::-1], [MIRRORED.get(sign, sign) for sign in reversed(signs)]
    if not (all(sides) and VARIABLE.fullmatch(variable := sides[len(signs) - 1])):
        return None
    variables.add(variable)
    if len(signs) > 1:
        is_chain = len(signs) == 2 and set(signs) <= {"<", "\\le"}
        return [Stretch(sides[0], sides[2], signs[0] != "<", signs[1] != "<")] if is_chain else None
    sign, bound = signs[0], sides[1]
    if sign in ("<", "\\le"):
        return [WHOLE_LINE._replace(high=bound, high_closed=sign != "<")]
    if sign in (">", "\\ge"):
        return [WHOLE_LINE._replace(low=bound, low_closed=sign != ">")]
    if sign == "\\ne":
        return _line_without([bound])
    return _interval(bound) or (None if sign == "\\in" else [Stretch(bound, bound, True, True)])


def _interval(text: str) -> list[Stretch] | None:
    line, *removed = split_outside(text, r"\\setminus|\\backslash|-(?= ?\\\{)")[0]
    if line in ("\\mathbb{R}", "R") and len(removed) < 2:
        brackets, holes = as_enclosed(removed[0]) if removed else ("{}", [])
        return _line_without(holes) if brackets == "{}" else None
    brackets, items = as_enclosed(text)
    if brackets == "{}" and not re.search(rf"{RELATION}|\||\\mid", text):
        return [Stretch(item, item, True, True) for item in items]
    return [Stretch(items[0], items[1], brackets[0] == "[", brackets[1] == "]")] if len(items) == 2 else None


def _line_without(holes: list[str]) -> list[Stretch] | None:
    if len(holes) > 1 and any(as_number(hole) is None for hole in holes):
        return None
    ends = [WHOLE_LINE.low, *sorted(holes, key=lambda hole: as_number(hole) or 0), WHOLE_LINE.high]
    return [Stretch(low, high) for low, high in pairwise(ends)]


def _overlap(first: Stretch, second: Stretch) -> list[Stretch]:
    """Of a lower and an upper bound. Empty for any other two."""
    for above, below in ((first, second), (second, first)):
        if (above.high, below.low) == (WHOLE_LINE.high, WHOLE_LINE.low):
            return [above._replace(high=below.high, high_closed=below.high_closed)]
    return []
