"""Whether a response stands by the answer that was found in it, judged by the words on either side."""

import re

from cero.grading.marks import MATH_EDGE, Span
from cero.grading.units import CHANGES, FRACTIONS, MAGNITUDES, measure_named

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
# Words before a value that leave it as it is.
LEAD = (
    r"(?:therefore|thus|hence|so|then|also|still|now|again|always|indeed|just|only|about|around|approx\.?"
    r"|(?!unlike|hard|scarce|bare|near|possib|doub|wrong|incorrect|false|mistaken|suppos|part)(?:[a-z]{4,}|tru)ly"
    r"|(?:most|very|quite)(?= \w+ly)|(?:equal|equivalent) to|given by|the same as|in fact|of course|already"
    r"|(?:an? )?(?:total|maximum|minimum|profit|gain|loss|increase|decrease|distance|cost) of|(?:an?|the)(?= \d| \Z)"
    r"|(?:the|an?) (?:ordered )?(?:number|value|integer|fraction|point|pair|interval|set|line|function|expression"
    r"|equation|vector|matrix|ratio|angle|year)(?= [-*]*(?:[\d$\\(]|\Z)))"
)
VERB = (
    r"(?:is|are|was|were|be|has|have|had|will|would|can|could|must|should|did|got|made|took|gave|paid|spent|sold|put"
    r"|bought|left|lost|won|(?:equal|get|give|make|take|need|cost|pay|spend|earn|leave|remain|(?:be)?come|finishe?)s?)"
)
# Words that make another value, or a whole family, of the one after them.
OPERATORS = (
    r"(?:half|twice|thrice|double|triple|(?:square |cube )?root|sqrt|except(?: for)?|excluding|besides|modulo|power"
    rf"|(?:{FRACTIONS}|(?:root|square|cube|power|multiple|factor|divisor|reciprocal|inverse|opposite|negative|factorial"
    r"|log|logarithm|sine|cosine|tangent)s?|%|percent) of|(?:divisible|divided|multiplied) by)"
)

# Each pattern ends where the answer begins.
BEFORE_ANY = {
    "denied": rf"(?:\bnot|n['’]t|\bnever|\bcannot|\bneither|\bnor|\b(?:anything|everything) (?:but|except)"
    rf"|\bother than|不是|不等于)(?!{ENDS_A_LABEL})(?: {FILLER})*{EDGE}\Z",
    "unequal": rf"(?:≠|\\neq?|(?<![\d)}}nk!])!=){EDGE}\Z",  # 4!=24 is a factorial
    "ruled out": rf"\b(?:rules? out|reject|discard|exclude){EDGE}\Z",
    "called wrong": rf"\b(?:wrong|incorrect|false) (?:answer|value|guess)(?: is| would be)?{EDGE}\Z",
}
# "We need at least \boxed{4}" does answer a question about a minimum, so a mark is spared these.
BEFORE_UNMARKED = {
    "a bound": rf"(?:\bthan(?: or equal to)?|\bat (?:least|most)|\bup to|\b(?:above|below|under|over|exceeds)"
    rf"|(?<![->=])[<>]=?|[≤≥]|\\[lg]eq?|大于|小于){EDGE}\Z",
    "the end of a sum": r"(?:\w (?:plus|[+×÷])|\b(?:\d+|[b-z]) (?:minus|times|over)|(?-i:[A-Z]{2}) [-−])"
    rf"{EDGE}\Z",
    "worked on": rf"(?<![a-z-])(?<!by a )(?<!has a ){OPERATORS} {EDGE}\Z",
    # In "x is any number coprime to 4" the value only helps to describe x.
    "part of a description": rf"\b(?:is|are|equals) (?:{LEAD},? )*+"
    r"(?!(?:in|at|on|for|by|to|worth|short|able|usd|rs|negative|minus|\w+ed|\w+ing|\w+er by)\b)"
    rf"(?:(?!(?:{VERB}|so|and|then|to)\b)[a-z'-]+ ){{0,6}}(?!{VERB}\b)[a-z'-]+,? {EDGE}\Z",
    "a given number": rf"\b(?:of|for) (?:the|all|these|those) {EDGE}\Z",
    "the end of a range": rf"\d{EDGE}(?:to|through|\.\.+|–){EDGE}\Z",
    "the last of several": r"(?:\A|\s)-?[\d.]+(?: +|\n\s*(?:[-*•] )?)\Z(?<!\. )(?<!\.\n)(?<!\.\n\n)",
}
# Each pattern begins where the answer ends.
AFTER = {
    "taken back": rf"{MATH_EDGE}[.,;:!—(\s-]*+(?:(?:no|wait|but|actually|however)[,.!]? )*"
    r"(?:(?:that|this|which|it)(?: answer)?(?: is|'s| was)|is|would be) "
    r"(?:wrong|incorrect|false|impossible|not (?:right|correct|it\b|(?:the|my) (?:\w+ )?answer))",
    "found wanting": rf"{MATH_EDGE}(?:fails|(?:does|did|will|would)(?: not|n['’]t) (?:work|fit)|cannot be)\b",
    "left open": rf"{MATH_EDGE}(?:[a-z]+\b)?[,(]? ?or "
    r"(?:more|less|fewer|so|greater|higher|lower|above|below|not|something)\b",
    "one of many": rf"{EDGE}(?:[.,;(]? ?or (?:maybe|perhaps) [a-z]{{3}}|(?:,|,? ?and|,? ?or) (?:all|any|every) "
    r"(?:\w+ ){0,2}(?:prime|number|integer|multiple|power|square)s?(?:\.|\Z| of| greater| above))",
    # A box or a tag holds the whole answer, so that in "\boxed{7} with remainder 2" the rest is a remark.
    "changed": rf"(?:(?<![}}>])|(?=\W*re[pc])){EDGE}[,(]? ?(?:with (?:an? |the \d+ )?)?{CHANGES}\b",
}
DISOWNED_AFTER, DISOWNED_BEFORE, UNSTATED_BEFORE = (
    re.compile("|".join(table.values()), re.IGNORECASE)
    for table in (AFTER, BEFORE_ANY, BEFORE_ANY | BEFORE_UNMARKED)
)
CHANGED_UNMARKED = re.compile(
    rf"{EDGE}(?:-?{FRACTIONS}\b(?!-| grade)|{MAGNITUDES}\b|(?:[a-z]+ )?[+×÷] ?[\w$\\(]"
    r"|[-−/]? ?(?<= [-−/*] )[A-Z]{2,3}\b"
    rf"|times the\b|[-−] (?!(?:an?|the|that|this|it|which|we|I|so|{VERB})\b)\w+\W*(?:\n|\Z))"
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
WORKED_ON = re.compile(rf"(?:\b(?:{OPERATORS}|of|times|plus|minus|by|than|from)|[\d)] ?[-+*/×÷^]) ?\Z")


def committed(text: str, span: Span, *, marked: bool) -> str:
    """The span's text, with any value that is offered beside it. Empty if the response disowns it."""
    before, after = text[max(0, span.start - REACH) : span.start], text[span.end : span.end + REACH]
    values = [span.text]
    # A result that is repeated on the next line is no second value.
    repeated = re.search(r"(\S+)\s*\n\s*\Z", before)
    if repeated and repeated[1] == text[span.start : span.end]:
        before = before[: repeated.start()]
    while before.strip():
        if (DISOWNED_BEFORE if marked else UNSTATED_BEFORE).search(before):
            return ""
        other = OTHER_BEFORE.search(before) or (None if marked else LISTED_BEFORE.search(before))
        if other is None or (other.re is OTHER_BEFORE and _leads_up_to(other, span.text + after)):
            break
        values.insert(0, _bare(other[1]))
        before = before[: other.start()]
    is_changed = not marked and CHANGED_UNMARKED.match(after)
    if is_changed or DISOWNED_AFTER.match(text, span.end, span.end + REACH):
        return ""
    other = OTHER_AFTER.match(after)
    if other and not _is_converted(other[0], span.text + after[: other.start(1)], after[other.start(1) :]):
        values.append(_bare(other[1]))
    return ", ".join(values) if span.text else ""


def _leads_up_to(other: re.Match[str], answer: str) -> bool:
    """Whether the "or" after this value brings the same one in other words."""
    is_step = WORKED_ON.search(other.string, 0, other.start()) or re.fullmatch(r"\$\D*\$|\\\(\D*", other[1])
    is_restated = (is_step and re.search(r",\$? ?or\b", other[0])) or _is_converted(
        other[0], other[0], answer
    )
    return bool(is_restated) and not re.search(UNSURE, other[0], re.IGNORECASE)


def _is_converted(link: str, first: str, second: str) -> bool:
    """1.5 hours, or 90 minutes."""
    measures = {measure_named(text) for text in (first, second)}
    is_set_off = all(measures) or re.search(r"[,(] ?or\b", link)
    return len(measures) > 1 and bool(is_set_off) and not re.search(UNSURE, link, re.IGNORECASE)


def _bare(value: str) -> str:
    return re.sub(r"[.,]+(?=(?:\$|\\\))?\Z)", "", value)
