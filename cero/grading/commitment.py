"""Whether a response stands by the answer that was found in it, judged by the words on either side."""

import re

from cero.grading.marks import MATH_EDGE, Span
from cero.grading.units import measure_named

REACH = 100  # characters on each side
EDGE = r"""(?:[ \t$*_"'`:]|\\[()\[\] ,;])*+"""
VALUE = r"(?:-?\d[\d.,/]*+(?: ?\\?%)?|\b(?:yes|no)(?=[.!)]|$)|\$[^$\n]{1,40}\$|\\\(.{1,40}?\\\)|\([A-J]\))"
UNSURE = r"(?:maybe|perhaps|possibly|alternatively|(?:it )?(?:could|might|may)(?: also)? be)"
DOUBT = rf"(?:{UNSURE}|else|it is|it's)"
# A bare "is" ends the question's own negation: "those who do not is 14".
FILLER = (
    r"(?:be|equal|to|think|believe|say|true|sure|(?:that|it|answer)(?: is| equals)?|it's|the|final"
    r"|exactly|really|get|possibly)"
)
# And so does a colon, except in "it is not: 4".
ENDS_A_LABEL = r"(?<!is not)(?<!isn['’]t)(?<!^not)\**:"


def _table(patterns: dict[str, str]) -> dict[str, re.Pattern[str]]:
    return {name: re.compile(pattern, re.IGNORECASE) for name, pattern in patterns.items()}


# Each pattern ends where the answer begins.
BEFORE_ANY = _table(
    {
        "denied": rf"(?:\bnot|n['’]t|\bnever|\bcannot|\bneither|\bnor|\b(?:anything|everything) (?:but|except)"
        rf"|\bother than|不是|不等于)(?!{ENDS_A_LABEL})(?: {FILLER})*{EDGE}\Z",
        "unequal": rf"(?:≠|\\neq?|(?<![\d)}}nk!])!=){EDGE}\Z",  # 4!=24 is a factorial
        "ruled out": rf"\b(?:rules? out|reject|discard|exclude){EDGE}\Z",
        "called wrong": rf"\b(?:wrong|incorrect|false) (?:answer|value|guess)(?: is| would be)?{EDGE}\Z",
    }
)
# "We need at least \boxed{4}" does answer a question about a minimum, so a mark is spared these.
BEFORE_UNMARKED = _table(
    {
        "a bound": rf"(?:\bthan(?: or equal to)?|\bat (?:least|most)|\bup to|\b(?:above|below|under|over|exceeds)"
        rf"|(?<![->=])[<>]=?|[≤≥]|\\[lg]eq?|大于|小于){EDGE}\Z",
        "the end of a sum": rf"(?:\d (?:plus|minus|times|divided by)|\w [+×÷]){EDGE}\Z",
        "the end of a range": rf"\d{EDGE}(?:to|through|\.\.+|–){EDGE}\Z",
        "the last of several": r"(?:\A|\s)-?[\d.]+(?: +|\n\s*(?:[-*•] )?)\Z(?<!\. )(?<!\.\n)(?<!\.\n\n)",
    }
)
# Each pattern begins where the answer ends.
AFTER = _table(
    {
        "taken back": rf"{MATH_EDGE}[.,;:!—(\s-]*+(?:(?:no|wait|but|actually|however)[,.!]? )*"
        r"(?:(?:that|this|which|it)(?: answer)?(?: is|'s| was)|is|would be) "
        r"(?:wrong|incorrect|false|impossible|not (?:right|correct|it\b|(?:the|my) (?:\w+ )?answer))",
        "found wanting": rf"{MATH_EDGE}(?:fails|(?:does|did|will|would)(?: not|n['’]t) (?:work|fit)|cannot be)\b",
        "left open": rf"{MATH_EDGE}[,(]? ?or (?:more|less|fewer|so|greater|higher|lower|above|below|not|something)\b",
    }
)
# Values that are offered beside the answer. They join it in a list, which must be right as a whole.
OTHER_BEFORE = re.compile(
    rf"({VALUE})(?: (?P<unit>[a-z]+))??[ .,(*]*(?:\bor|或者?|(?:but )?{UNSURE})(?: {DOUBT})*,? ?[$*\\(]*\Z",
    re.IGNORECASE,
)
LISTED_BEFORE = re.compile(rf"(?<![\w.])({VALUE})\**(?:(?<=,)|[,;]|,? and) +[$*]*\Z")
OTHER_AFTER = re.compile(
    rf"{MATH_EDGE}(?:[a-z]+\b)??[.,;(\s]*+(?:(?:or|或者?|(?:but )?{UNSURE}),? ?)++(?:{DOUBT} )*({VALUE})",
    re.IGNORECASE,
)
# A value that ends such words is a step on the way: "half of 90, or 45".
WORKED_ON = re.compile(
    r"(?:\b(?:of|times|twice|plus|minus|by|than|from|double|triple|half)|[\d)] ?[-+*/×÷^]) ?\Z"
)


def committed(text: str, span: Span, *, marked: bool) -> str:
    """The span's text, with any value that is offered beside it. Empty if the response disowns it."""
    before, after = text[max(0, span.start - REACH) : span.start], text[span.end : span.end + REACH]
    values = [span.text]
    if before.strip():
        if any(p.search(before) for p in (BEFORE_ANY if marked else BEFORE_ANY | BEFORE_UNMARKED).values()):
            return ""
        while other := OTHER_BEFORE.search(before) or (None if marked else LISTED_BEFORE.search(before)):
            if other.re is OTHER_BEFORE and _leads_up_to(other, span.text + after):
                break
            values.insert(0, _bare(other[1]))
            before = before[: other.start()]
    if any(pattern.match(after) for pattern in AFTER.values()):
        return ""
    other = OTHER_AFTER.match(after)
    if other and not _is_converted(other[0], span.text + after[: other.start(1)], after[other.start(1) :]):
        values.append(_bare(other[1]))
    return ", ".join(values) if span.text else ""


def _leads_up_to(other: re.Match[str], answer: str) -> bool:
    """Whether the "or" after this value brings the same one in other words."""
    if _is_converted(other[0], other[0], answer):
        return True
    is_step = WORKED_ON.search(other.string, 0, other.start()) or re.fullmatch(
        r"\$[^\d]*\$|\\\(\D*", other[1]
    )
    return bool(
        is_step and re.search(r",\$? ?or\b", other[0]) and not re.search(UNSURE, other[0], re.IGNORECASE)
    )


def _is_converted(link: str, first: str, second: str) -> bool:
    """1.5 hours, or 90 minutes."""
    measures = [measure_named(text) for text in (first, second)]
    return (
        any(measures)
        and len(set(measures)) > 1
        and not re.search(UNSURE, link, re.IGNORECASE)
        and (all(measures) or bool(re.search(r"[,(] ?or\b", link)))
    )


def _bare(value: str) -> str:
    return re.sub(r"[.,]+(?=(?:\$|\\\))?\Z)", "", value)
