"""Which of a clause's several values is its answer: the one that it states, if only asides follow."""

import re
from itertools import pairwise

from cero.grading.commitment import LEAD, VERB
from cero.grading.marks import Span

SIGNS = "$€£¥₹¢"
# A verb, an equals sign or bold type states a value.
BEFORE_STATED = re.compile(
    rf"(?:\b(?:{VERB}|total of|(?:comes?|amounts?|equal) to|leaving|giving|making|total+ing"
    r"|(?!(?:as|t?his|its|plus|minus|times|across|towards)\b)(?<!['’])[a-z]+(?:s|ed)"
    r"|(?:[Tt]hey|[Ww]e|each|will|must|should|can|(?:has|have|needs?) to) (?!of)[a-z]+)|[=≈→是为得：]|等于|->|: )"
    rf"(?: {LEAD})? ?(?:negative |minus )?[{SIGNS}*]*\Z|(?<!\S)\*\*[{SIGNS}]?\Z"
)
# The first number of "The 3 workers finish in 12 days" only sets the scene.
BEFORE_GIVEN = re.compile(r"(?i)\W*(?:(?:after|in|over|for|with|during|at|on|each|of|all|the|step|day) )+\W*")
REASON = re.compile(r"\b(?:because|since|as|if|when|while|where|given|so that)\b")
PURPOSE = re.compile(r"\bto [a-z]+ \W*\Z")
# What opens an aside. The "in" of "1 in 4" does not.
ASIDE = re.compile(
    rf"{REASON.pattern}|\b(?:for|at|per|due to|owing to|among|across|during|within|every|after"
    r"|to (?!get|give|be\b|obtain)[a-z]+|(?:in|on|over|with|from|into|between)(?! \d++(?![.,]\d| [a-z])))\b"
)
NEW_RESULT = re.compile(r"[\d)] ?=|\b(?:total\w*|which|but|then|leaving|giving|making)\b")
NEW_STATEMENT = re.compile(rf"=|\b(?:and|is|are)\b|{NEW_RESULT.pattern}")
# A statement that stands beside the one before it, and does not replace it.
BESIDE = re.compile(r"\bor\b|\b(?:which|that|who|whose)\b.*\b(?:is|are)\b|\band \w ?= ?\Z")
# After "and", only these show that a statement concludes: "Tom has 5 and Sue has 6" has no answer.
CONCLUSION = re.compile(r"=|\b(?:then|total\w*|(?:al)?together|combined|sum|in all|now|left|remain\w*)\b")
LISTED = re.compile(rf"\**(?:[,;]|,? and|(?: [a-z]+)?[ ,(*]+or) [{SIGNS}*]*")
# In "$20 for 4 hours and $30 for 6", the second amount is as much an answer as the first.
SECOND_ANSWER = re.compile(r"(\w+) .*\band \W?[\d.,]+(?: \w+)? \1\b")


def stated_value(text: str, start: int, values: list[Span]) -> Span | None:
    """The answer among the values of the clause that begins at `start`, or None if that is unclear."""
    if len(values) > 1 and BEFORE_GIVEN.fullmatch(text, start, values[0].start):
        start, values = values[0].end, values[1:]
    if len(values) == 1:
        return values[0]
    answer = None
    for previous, value in pairwise([Span("", start, start), *values]):
        gap = text[previous.end : value.start]
        is_in_reason = REASON.search(text, (answer or values[0]).end, value.start)
        if answer and (is_in_reason or (previous == answer and PURPOSE.search(gap))):
            break
        # The main verb may follow a reason: "the chance of 2 heads when 3 coins fall is 3/8".
        if is_in_reason and (REASON.search(gap) or not gap.endswith(" is ")):
            continue
        if previous == answer and LISTED.fullmatch(gap):
            answer = value  # `committed` joins them in a list
        elif value.text and BEFORE_STATED.search(gap):
            if answer and (BESIDE.search(gap) or not NEW_STATEMENT.search(text, answer.end, value.start)):
                return None
            if answer and re.search(r"\band\b", gap) and not CONCLUSION.search(text, answer.end):
                return None
            answer = value
    return answer if answer and _only_asides_follow(text, answer, values) else None


def _only_asides_follow(text: str, answer: Span, values: list[Span]) -> bool:
    if answer.text == values[-1].text:
        return True
    following, last = values[values.index(answer) + 1], values[-1]
    aside = ASIDE.search(text, answer.end)
    if aside is None or aside.start() > following.start:
        return False
    return not (
        NEW_STATEMENT.search(text, answer.end, aside.start())
        or NEW_RESULT.search(text, answer.end, last.start)
        or SECOND_ANSWER.match(text, aside.start(), last.end)
    )
