"""Finding the final answer in a response, and the answer in a gold.

This runs in the trainer's process, under no cap, so every scan of a whole response takes linear time.
"""

import re

from cero.config.reward import AnswerFormat
from cero.grading.commitment import committed
from cero.grading.marks import CORRECTION, Span, last_boxes, last_tags, marked_gold
from cero.grading.readings import YES_OR_NO, as_choice, as_items, as_phrase
from cero.grading.sentences import (
    ASIDE,
    MATH_SPAN,
    NUMBER,
    PROSE_OPENING,
    concluding_value,
    from_prose,
    last_match,
)
from cero.grading.spelling import LONGEST_ANSWER, tidy
from cero.grading.thinking import after_thinking
from cero.grading.units import split_unit

# "Check the answer: 3 * 4 = 12" is working, so a bare label must open its line or sentence.
ANSWER_LABEL = re.compile(
    r"(?:(?:^|[.!?。$>])[ \t#*_>-]{0,12}(?:the )?|final |\\text(?:bf)?\{)(?:answer|(?:最终)?答案)"
    r"(?: is)?[ *_}]{0,4}[:：](?:\*\*|__|\s?\})?",
    re.IGNORECASE | re.MULTILINE,
)
STATEMENT = re.compile(
    r"\b(?:the|my|our|final|correct) (?:answer|option|choice) is\b:?|^(?:A:|####)(?=.{1,40}\s*\Z)"
    r"|(?:答案|正确的?选项)应?该?[是为选][:：]?|(?:故|应|所以|因此|本题)选择?[:：]?(?=[ (（$*]*[A-J])",
    re.IGNORECASE | re.MULTILINE,
)
JSON_ANSWER = re.compile(
    r'"(?:final[_ ]?)?answers?"\s*:\s*(?:"((?:[^"\\\n]|\\.){0,500})"|([-+\d.eE]+|true|false)|\[([^\[\]]{1,500})\])',
    re.IGNORECASE,
)
JSON_ENDING = re.compile(r'(?:["\]e\n]|": ?[-\d.]{1,20}) ?\}\s*(?:```\s*)?\Z')
FENCE = re.compile(r"```(?:(?:text|txt|plaintext|json|latex|math|output)?[ \t]*\n)?\s*+([^`]{1,500})```")
LONE_CHOICE = re.compile(r"[ *$]*\(?([A-J])[.)]?[ *$.]*")
CHOICE_LINE = re.compile(r"[ *-]*\(?([A-J])(?:[.):]\**(?: .*)?|\**)")
CLOSING_CHOICE = re.compile(
    r"\b(?:(?:[Oo]ption|[Cc]hoice) \**\(?|is \**\()([A-J])\)?\**(?: is (?:correct|right))?\.?\s*\Z"
)
SAID_YES_OR_NO = re.compile(
    rf"(?:^|[.!?] |\b(?:so|thus|therefore|hence|or|maybe),? |\bis (?=\**(?:true|false)\W*\Z))\**({YES_OR_NO})\**"
    r"(?=[,.!:;]| ?[–—]| -| or\b| *$)",
    re.IGNORECASE | re.MULTILINE,
)
AFTERTHOUGHT = re.compile(
    r"(?<!\.)(?<![ (][A-Z])(?<!^[A-Z])[.!] +[A-Z]|。|．(?!\d)|，(?=[一-鿿])(?!或)| \((?!or\b|mod\b)[A-Za-z]{2,}[ ,)]"
    r"|[,;]? (?:because|since|as|which|where|so|but|and (?:we|I|it|this|that))[ ,]| [-–—] (?:an?|the) [a-z]{2}"
)
# Words after a value, which may hold another number: "36, found in 2 steps".
REMARK = re.compile(
    r"(?<=[\d$*])(?:[,;] (?!and|not|maybe|perhaps|possibly)[a-z]{3,} | (?:after|from|using|with) )"
)
COUNT_AND_ASIDE = re.compile(rf"[$*]*[\d.,]+\**(?: (?!or|and)[a-z]{{3,}}){{1,2}}\**(?= {ASIDE}\d)")


def final_answer(
    response: str, answer_format: AnswerFormat, opens_thinking: bool = False, *, gold: str = ""
) -> str | None:
    """The one answer that a response commits to, tidied and without its unit. None if it commits to none."""
    written = written_answer(response, answer_format, opens_thinking, gold=gold)
    return split_unit(tidy(written))[0] or None


def written_answer(
    response: str,
    answer_format: AnswerFormat,
    opens_thinking: bool = False,
    *,
    verbatim: bool = False,
    gold: str = "",
) -> str:
    """The same answer as the response wrote it, or an empty string. `verbatim` looks no further inside tags.

    Of a tidied `gold` only the kind is used: a list, a choice, or yes or no. Its value never picks the answer.
    """
    text = after_thinking(response, opens_thinking)
    if text.isascii() and text.isdigit():
        return text if answer_format == "any" else ""
    text = text.replace("<|begin_of_box|>", "\\boxed{").replace("<|end_of_box|>", "}")
    readers = {
        "boxed": last_boxes,
        "answer_line": _labelled,
        "tags": last_tags if verbatim else _tagged,
        "any": _latest_mark,
    }
    wants_yes_or_no = re.fullmatch(YES_OR_NO, as_phrase(gold) or "", re.IGNORECASE)
    if not (span := readers[answer_format](text)):
        if answer_format != "any":
            return ""
        return _said_yes_or_no(text) if wants_yes_or_no else _unmarked(text, bool(as_choice(gold)[0]))
    if wants_yes_or_no and span.sentence:
        span = span._replace(text=span.sentence)
    elif (parts := len(as_items(gold))) > 1 and span == last_boxes(text) and _is_one_item(span.text):
        span = last_boxes(text, parts) or span
    return committed(text, span, marked=True)


def gold_answer(gold: str) -> str:
    """The answer in a gold, tidied. The gold may be a whole solution."""
    return tidy(marked_gold(gold))


def _is_one_item(text: str) -> bool:
    return (
        len(text) <= LONGEST_ANSWER and len(as_items(tidy(text))) == 1 and not re.search(r"\\pm|±|\\\{", text)
    )


def _latest_mark(text: str) -> Span | None:
    mark = max(filter(None, (last_boxes(text), _tagged(text))), key=lambda span: span.end, default=None)
    # Whatever the other fields of a closing JSON object say is working.
    field = _json_field(text, mark.end if mark else 0) if JSON_ENDING.search(text[-40:]) else None
    if field and field.text:
        return field
    label = _labelled(text, mark.start if mark else 0)
    if label and (mark is None or _undoes(label, mark)):
        mark = label
    if mark is None:
        return _stated(text)
    # "The answer is" undoes a mark only after words that take it back.
    stated = _stated(text, mark.end)
    return stated if stated and re.search(CORRECTION, text[mark.end : stated.start], re.IGNORECASE) else mark


def _undoes(label: Span, mark: Span) -> bool:
    """A closing remark such as "Answer: see above" undoes no mark, nor does a sentence that repeats it."""
    if label.start < (mark.end if mark.text else mark.start) or not NUMBER.search(label.text):
        return False
    if label.text in ("", label.sentence) or not label.sentence:
        return True
    values = (found[0] for pattern in (NUMBER, MATH_SPAN) for found in pattern.finditer(label.sentence))
    return split_unit(tidy(mark.text))[0] not in {tidy(value) for value in values}


def _tagged(text: str) -> Span | None:
    span = last_tags(text)
    if span is None or not span.text:
        return span
    inner = _latest_mark(span.text) or _fenced(span.text)
    if inner:
        return span._replace(text=committed(span.text, inner, marked=True))
    return span._replace(text=from_prose(span.text), sentence=span.text)


def _labelled(text: str, start: int = 0) -> Span | None:
    label = last_match(ANSWER_LABEL, text, start)
    return _introduced(text, label.end()) if label else None


def _stated(text: str, start: int = 0) -> Span | None:
    """The last "the answer is X" or JSON `answer`, unless the response goes on to correct itself."""
    statement, field = last_match(STATEMENT, text, start), _json_field(text, start)
    if field and (statement is None or field.start > statement.start()):
        span = field
    elif statement:
        span = _introduced(text, statement.end())
        span = span._replace(text=span.text.rstrip("!"))  # in a sentence it is no factorial
    else:
        return None
    corrected = re.search(CORRECTION, text[span.end :], re.IGNORECASE) and NUMBER.search(text, span.end)
    return None if corrected or not span.text else span


def _json_field(text: str, start: int) -> Span | None:
    if (field := last_match(JSON_ANSWER, text, start)) is None:
        return None
    value = (field[1] or field[2] or (field[3] or "").replace('"', "")).replace("\\\\", "\\").strip()
    return Span(from_prose(value), *field.span(), value)


def _fenced(text: str) -> Span | None:
    """A last code fence of one line, with no number after it."""
    fence = last_match(FENCE, text)
    if fence is None or "\n" in fence[1].strip() or NUMBER.search(text, fence.end()):
        return None
    return Span(fence[1].strip(), *fence.span())


def _introduced(text: str, start: int) -> Span:
    """What a label introduces: the rest of its line, or else the next line, fence or displayed formula."""
    start = len(text) - len(text[start:].lstrip())
    if fence := FENCE.match(text, start):
        inner = _stated(fence[1])
        return Span(inner.text if inner else fence[1].strip(), *fence.span())
    display = MATH_SPAN.match(text, start) if text.startswith(("$$", "\\["), start) else None
    line = display[0] if display and "\n" in display[0] else text[start:].partition("\n")[0]
    # A sentence may lead up to a value on the next line.
    if PROSE_OPENING.match(line) and re.search(r"(?:\b(?:is|are|equals|by|be)|[:=])[ :*\r]*\Z", line[-20:]):
        following = len(text) - len(text[start + len(line) :].lstrip())
        if value := MATH_SPAN.match(text, following) or NUMBER.fullmatch(text[following:].strip(" \n*.")):
            return Span(value[0], following, following + len(value[0]), line)
    if mark := last_tags(line) or last_boxes(line):
        return Span(mark.text, start + mark.start, start + mark.end)
    # In "the sum of 3 and 4, which is 7" the value is yet to come.
    sentence = (
        line.replace(" which is ", " equal to ") if PROSE_OPENING.match(line) else REMARK.split(line)[0]
    )
    line = line[: len(AFTERTHOUGHT.split(sentence, maxsplit=1)[0])]
    if counted := COUNT_AND_ASIDE.match(line):
        line = counted[0]
    said = line.strip("* \r")
    # The stars of a value in bold are needed to find it.
    found = from_prose(line.strip() if PROSE_OPENING.match(line) else said)
    return Span(found.strip("* \r"), start, start + len(line), said)


def _unmarked(text: str, wants_choice: bool) -> str:
    *earlier, last = [line for line in text[-2 * LONGEST_ANSWER :].splitlines() if line.strip()] or [""]
    if choice := LONE_CHOICE.fullmatch(last) or (wants_choice and CHOICE_LINE.fullmatch(last)):
        # The last line of a list of options picks none of them.
        previous = CHOICE_LINE.fullmatch(earlier[-1]) if earlier else None
        listed = previous and previous[1] != choice[1] and (choice.re is CHOICE_LINE or len(previous[0]) < 8)
        hedged = earlier and re.search(r"\b(?:or|not)[ :]*\Z", earlier[-1])
        return "" if listed or hedged else last.lstrip(" -")
    if wants_choice and (choice := CLOSING_CHOICE.search(last)):
        hedged = re.search(r"\b(?:or|not|n't|maybe|perhaps|and|out)\b", last[: choice.start(1)][-25:])
        return "" if hedged else choice[1]
    found = _fenced(text) or concluding_value(text)
    return committed(text, found, marked=False) if found else ""


def _said_yes_or_no(text: str) -> str:
    """Empty if it says both."""
    said = {word.lower() for word in SAID_YES_OR_NO.findall(text)}
    return said.pop() if len(said) == 1 else ""
