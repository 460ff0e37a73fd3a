"""Whether a response stands by the answer that was found in it, judged by the words on either side."""

import re

from cero.grading.marks import MATH_EDGE, Span

REACH = 100  # characters on each side
EDGE = r"""(?:[ \t$*_"'`:]|\\[()\[\] ,;])*+"""
VALUE = r"(?:-?\d[\d.,/]*+|\$[^$\n]{1,40}\$|\\\(.{1,40}?\\\)|\([A-J]\))"
UNSURE = r"(?:maybe|perhaps|possibly|alternatively|(?:it )?(?:could|might|may)(?: also)? be)"
DOUBT = rf"(?:{UNSURE}|else|it is|it's)"
FILLER = (
    r"(?:be|equal|equals|to|think|believe|say|true|sure|that|it|it's|is|the|final|answer"
    r"|exactly|really|get|possibly)"
)


def _table(patterns: dict[str, str]) -> dict[str, re.Pattern[str]]:
    return {name: re.compile(pattern, re.IGNORECASE) for name, pattern in patterns.items()}


# Each pattern ends where the answer begins.
BEFORE_ANY = _table(
    {
        "denied": rf"(?:\bnot|n['’]t|\bnever|\bcannot|\bneither|\bnor|\b(?:anything|everything) (?:but|except)"
        rf"|\bother than|≠|\\neq?|!=|不是|不等于)(?: {FILLER})*{EDGE}\Z",
        "ruled out": rf"\b(?:rules? out|reject|discard|exclude){EDGE}\Z",
        "called wrong": rf"\b(?:wrong|incorrect|false) (?:answer|value|guess)(?: is| would be)?{EDGE}\Z",
    }
)
# "We need at least \boxed{4}" does answer a question about a minimum, so a mark is spared these.
BEFORE_UNMARKED = _table(
    {
        "a bound": rf"(?:\bthan(?: or equal to)?|\bat (?:least|most)|\bup to|\b(?:above|below|under|over|exceeds)"
        rf"|(?<![->=])[<>]=?|[≤≥]|\\[lg]eq?|大于|小于){EDGE}\Z",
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
    rf"({VALUE})(?: [a-z]+)??[ .,(*]*(?:\bor|或者?|(?:but )?{UNSURE})(?: {DOUBT})*,? ?[$*\\(]*\Z",
    re.IGNORECASE,
)
LISTED_BEFORE = re.compile(rf"(?<![\w.])({VALUE})\**(?:(?<=,)|[,;]|,? and) +[$*]*\Z")
OTHER_AFTER = re.compile(
    rf"{MATH_EDGE}(?:[a-z]+ )??[.,;(\s]*+(?:(?:or|或者?|(?:but )?{UNSURE}),? ?)++(?:{DOUBT} )*({VALUE})",
    re.IGNORECASE,
)


def committed(text: str, span: Span, *, marked: bool) -> str:
    """The span's text, with any value that is offered beside it. Empty if the response disowns it."""
    before, after = text[max(0, span.start - REACH) : span.start], text[span.end : span.end + REACH]
    values = [span.text]
    if before.strip():
        if any(p.search(before) for p in (BEFORE_ANY if marked else BEFORE_ANY | BEFORE_UNMARKED).values()):
            return ""
        while other := OTHER_BEFORE.search(before) or (None if marked else LISTED_BEFORE.search(before)):
            values.insert(0, other[1].rstrip(".,"))
            before = before[: other.start()]
    if any(pattern.match(after) for pattern in AFTER.values()):
        return ""
    if other := OTHER_AFTER.match(after):
        values.append(other[1].rstrip(".,"))
    return ", ".join(values) if span.text else ""
