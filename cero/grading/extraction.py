"""Finding the final answer in a response, and the answer in a gold.

This runs in the trainer's process, under no cap, so every scan of a whole response takes linear time.
"""

import re

from cero.config.reward import AnswerFormat
from cero.grading.commitment import committed
from cero.grading.marks import CORRECTION, Span, last_boxes, last_match, last_tags, marked_gold
from cero.grading.options import is_changed, picked, unmarked_choice
from cero.grading.readings import YES_OR_NO, as_choice, as_items, is_yes_or_no
from cero.grading.sentences import MATH_SPAN, NUMBER, PROSE_OPENING, concluding_value, from_prose, opening
from cero.grading.spelling import LONGEST_ANSWER, tidy
from cero.grading.thinking import after_thinking
from cero.grading.units import split_unit
from cero.grading.words import is_text, repeats

# "Check the answer: 3 * 4 = 12" is working, so a bare label must open its line or sentence.
ANSWER_LABEL = re.compile(
    r"(?:(?:^|[.!?。$>])[ \t#*_>-]{0,12}(?:the )?|final |\\text(?:bf)?\{)(?:answer|(?:最终)?答案)"
    r"(?: is)?[ *_}]{0,4}[:：](?:\*\*|__|\s?\})?",
    re.IGNORECASE | re.MULTILINE,
)
STATEMENT = re.compile(
    r"\b(?:the|my|our|final|correct|right|best) (?:answer|option|choice) is\b:?|^(?:A:|####)(?=.{1,40}\s*\Z)"
    r"|\banswer (?:must|would|should) be(?= [*(]*(?-i:[A-J])\b(?! [a-z]))"
    r"|(?:答案|正确的?选项)应?该?[是为选][:：]?|(?:故|应|所以|因此|本题)选择?[:：]?(?=[ (（$*]*[A-J])",
    re.IGNORECASE | re.MULTILINE,
)
JSON_ANSWER = re.compile(
    r'"(?:final[_ ]?)?answers?"\s*:\s*(?:"((?:[^"\\\n]|\\.){0,500})"|([-+\d.eE]+|true|false)|\[([^\[\]]{1,500})\])',
    re.IGNORECASE,
)
JSON_ENDING = re.compile(r'(?:["\]e\n]|": ?[-\d.]{1,20}) ?\}\s*(?:```\s*)?\Z')
FENCE = re.compile(r"```(?:(?:text|txt|plaintext|json|latex|math|output)?[ \t]*\n)?\s*+([^`]{1,500})```")
SAID_YES_OR_NO = re.compile(
    rf"(?:^|[.!?] |\b(?:so|thus|therefore|hence|or|maybe),? |\bis (?=\**(?:true|false)\W*\Z))\**({YES_OR_NO})\**"
    r"(?=[,.!:;]| ?[–—]| -| or\b| *$)",
    re.IGNORECASE | re.MULTILINE,
)


def final_answer(
    response: str, answer_format: AnswerFormat, opens_thinking: bool = False, *, gold: str = ""
) -> str | None:
    """The one answer that a response commits to, tidied and without its unit. None if it commits to none."""
    written = written_answer(response, answer_format, opens_thinking, gold=gold)
    return (tidy(written) if is_text(gold) else split_unit(tidy(written))[0]) or None


def written_answer(
    response: str,
    answer_format: AnswerFormat,
    opens_thinking: bool = False,
    *,
    verbatim: bool = False,
    gold: str = "",
) -> str:
    """The same answer as the response wrote it, or an empty string. `verbatim` looks no further inside tags.

    The tidied `gold` never picks among answers. A statement that repeats it is kept whole, and its kind steers.
    """
    text = after_thinking(response, opens_thinking)
    if text.isascii() and text.isdigit():
        return text if answer_format == "any" else ""
    if answer_format == "any" and len(text) <= LONGEST_ANSWER and repeats(text, gold):
        return text
    text = text.replace("<|begin_of_box|>", "\\boxed{").replace("<|end_of_box|>", "}")
    read = {"answer_line": _labelled, "tags": _tagged, "any": _latest_mark}.get(answer_format)
    span = last_tags(text) if verbatim and read is _tagged else read(text, gold) if read else last_boxes(text)
    if not span:
        return _unmarked(text, gold) if answer_format == "any" else ""
    if (parts := len(as_items(gold))) > 1 and len(span.text) <= LONGEST_ANSWER and span == last_boxes(text):
        is_one_item = len(as_items(tidy(span.text))) == 1 and not re.search(r"\\pm|±|\\\{", span.text)
        span = (is_one_item and last_boxes(text, parts)) or span
    return committed(text, span, marked=True)


def gold_answer(gold: str) -> str:
    """The answer in a gold, tidied. The gold may be a whole solution."""
    return tidy(marked_gold(gold))


def _latest_mark(text: str, gold: str) -> Span | None:
    mark = max(filter(None, (last_boxes(text), _tagged(text, gold))), key=lambda span: span.end, default=None)
    # Whatever the other fields of a closing JSON object say is working.
    field = _json_field(text, gold, mark.end if mark else 0) if JSON_ENDING.search(text[-40:]) else None
    if field and field.text:
        return field
    label = _labelled(text, gold, mark.start if mark else 0)
    if label and (mark is None or _undoes(text, label, mark)):
        mark = label
    if mark is None:
        return _stated(text, gold)
    # "The answer is" undoes a mark only after words that take it back.
    stated = _stated(text, gold, mark.end)
    return stated if stated and re.search(CORRECTION, text[mark.end : stated.start], re.IGNORECASE) else mark


def _undoes(text: str, label: Span, mark: Span) -> bool:
    """A closing remark such as "Answer: see above" undoes no mark, nor does a sentence that repeats it."""
    if label.start < (mark.end if mark.text else mark.start) or not NUMBER.search(label.text):
        return False
    sentence = text[label.start : label.end].strip("* \r")
    values = (tidy(found[0]) for pattern in (NUMBER, MATH_SPAN) for found in pattern.finditer(sentence))
    return label.text == sentence or split_unit(tidy(mark.text))[0] not in values


def _tagged(text: str, gold: str) -> Span | None:
    span = last_tags(text)
    if span is None or not span.text or repeats(span.text, gold):
        return span
    inner = _latest_mark(span.text, gold) or _fenced(span.text)
    said = committed(span.text, inner, marked=True) if inner else from_prose(span.text, gold)
    return span._replace(text=said)


def _labelled(text: str, gold: str, start: int = 0) -> Span | None:
    label = last_match(ANSWER_LABEL, text, start)
    return _introduced(text, gold, label.end()) if label else None


def _stated(text: str, gold: str, start: int = 0) -> Span | None:
    """The last "the answer is X" or JSON `answer`, unless the response goes on to correct itself."""
    statement, field = last_match(STATEMENT, text, start), _json_field(text, gold, start)
    if field and (statement is None or field.start > statement.start()):
        span = field
    elif statement:
        span = _introduced(text, gold, statement.end())
        span = span._replace(text=span.text if "!" in gold else span.text.rstrip("!"))  # no factorial
    else:
        return None
    if letter := as_choice(gold)[0] and picked(tidy(span.text))[0]:
        return None if is_changed(letter, text[span.end :]) else span
    corrected = re.search(CORRECTION, text[span.end :], re.IGNORECASE) and NUMBER.search(text, span.end)
    return None if corrected or not span.text else span


def _json_field(text: str, gold: str, start: int) -> Span | None:
    if (field := last_match(JSON_ANSWER, text, start)) is None:
        return None
    value = (field[1] or field[2] or (field[3] or "").replace('"', "")).replace("\\\\", "\\").strip()
    return Span(from_prose(value, gold), *field.span())


def _fenced(text: str) -> Span | None:
    """A last code fence of one line, with no number after it."""
    fence = last_match(FENCE, text)
    if fence is None or "\n" in fence[1].strip() or NUMBER.search(text, fence.end()):
        return None
    return Span(fence[1].strip(), *fence.span())


def _introduced(text: str, gold: str, start: int) -> Span:
    """What a label introduces: the rest of its line, or else the next line, fence or displayed formula."""
    start = len(text) - len(text[start:].lstrip())
    if fence := FENCE.match(text, start):
        inner = _stated(fence[1], gold)
        return Span(inner.text if inner else fence[1].strip(), *fence.span())
    display = MATH_SPAN.match(text, start) if text.startswith(("$$", "\\["), start) else None
    line = display[0] if display and "\n" in display[0] else text[start:].partition("\n")[0]
    # A sentence may lead up to a value on the next line.
    if PROSE_OPENING.match(line) and re.search(r"(?:\b(?:is|are|equals|by|be)|[:=])[ :*\r]*\Z", line[-20:]):
        following = len(text) - len(text[start + len(line) :].lstrip())
        if value := MATH_SPAN.match(text, following) or NUMBER.fullmatch(text[following:].strip(" \n*.")):
            return Span(value[0], following, following + len(value[0]))
    if mark := last_tags(line) or last_boxes(line):
        return Span(mark.text, start + mark.start, start + mark.end)
    said = opening(line, gold)
    # The stars of a value in bold are needed to find it.
    found = from_prose(said.strip() if PROSE_OPENING.match(said) else said.strip("* \r"), gold)
    return Span(found.strip("* \r"), start, start + len(said))


def _unmarked(text: str, gold: str) -> str:
    if is_yes_or_no(gold):
        said = {word.lower() for word in SAID_YES_OR_NO.findall(text)}
        return said.pop() if len(said) == 1 else ""
    if (choice := unmarked_choice(text, bool(as_choice(gold)[0]))) is not None:
        return choice
    found = _fenced(text) or concluding_value(text)
    return committed(text, found, marked=False) if found else ""
