"""Finding the final answer in a response, and the answer in a gold.

This runs in the trainer's process, under no cap, so every scan of a whole response takes linear time.
"""

import re
from collections import deque

from cero.config.reward import AnswerFormat
from cero.grading.commitment import committed
from cero.grading.marks import CORRECTION, Span, last_boxes, last_tags, marked_gold
from cero.grading.spelling import FUNCTION_NAMES, LONGEST_ANSWER, tidy
from cero.grading.units import QUALIFIERS, SCALE_WORDS, split_unit

# "Check the answer: 3 * 4 = 12" is working, so a bare label must open its line or sentence.
ANSWER_LABEL = re.compile(
    r"(?:(?:^|[.!?。$>])[ \t#*_>-]{0,12}(?:the )?|final |\\text(?:bf)?\{)(?:answer|(?:最终)?答案)"
    r"(?: is)?[ *_}]{0,4}[:：](?:\*\*|__|\s?\})?",
    re.IGNORECASE | re.MULTILINE,
)
STATEMENT = re.compile(
    r"\b(?:the|my|our|final|correct) (?:answer|option|choice) is\b:?|答案[是为]|^(?:A:|####)(?=.{1,40}\s*\Z)",
    re.IGNORECASE | re.MULTILINE,
)
JSON_ANSWER = re.compile(
    r'"(?:final_)?answer"\s*:\s*(?:"((?:[^"\\\n]|\\.){0,500})"|([-+\d.eE]+))', re.IGNORECASE
)
FENCE = re.compile(r"```(?:(?:text|txt|plaintext|json|latex|math|output)?[ \t]*\n)?\s*+([^`]{1,500})```")
LONE_CHOICE = re.compile(r"\s*\**\(?[A-J][.)]?\**\s*")
MATH_SPAN = re.compile(
    r"\$\$[^$]{1,500}\$\$|(?<![\\\d])\$[^$\n]{1,500}\$(?!\d)"
    r"|\\\((?:(?!\\\().){1,500}?\\\)|\\\[(?:(?!\\\[)[\s\S]){1,500}?\\\]"
)
NUMBER = re.compile(
    r"(?:(?<![A-Za-z\d)}-])[-−]\\?\$?)?"
    r"(?:\d{1,3}(?:(?:,|\{,\}|,\\!)\d{3}(?!\d))+(?:\.\d+)?|\d+(?:\.\d+)?|(?<![\w.])\.\d+)"
    rf"(?: ?/ ?\d+)?(?: ?(?:\\?%|(?:percent|{SCALE_WORDS})\b))?"
)
BARE_FORMULA = re.compile(r"[\\^√π](?![$%!])|sqrt|\d(?:[:_]|[eE][-+]?)\d|\d,\d\d?(?!\d)")
QUALIFIER = re.compile(rf" ?(?:[a-z]+ )?(?:{'|'.join(map(re.escape, QUALIFIERS))})(?![a-z])", re.IGNORECASE)
PROSE_OPENING = re.compile(rf"(?!(?:{FUNCTION_NAMES})\b)(?:[A-Za-z']{{2,}}[,:]? +[\w$\\*-]|I |[一-鿿])")
AFTERTHOUGHT = re.compile(
    r"(?<!\.)(?<![ (][A-Z])(?<!^[A-Z])[.!] +[A-Z]|。| \((?!or\b|mod\b)[A-Za-z]{2,}[ ,)]"
    r"|[,;]? (?:because|since|as|which|where|so|but|and (?:we|I|it|this|that))[ ,]"
)
# Words after a value, which may hold another number: "36, found in 2 steps".
REMARK = re.compile(
    r"(?<=[\d$*])(?:[,;] (?!and|not|maybe|perhaps|possibly)[a-z]{3,} | (?:after|from|using|with) )"
)
ALTERNATIVES = re.compile(r"\b(?:or|not)\b|或")


def final_answer(response: str, answer_format: AnswerFormat, opens_thinking: bool = False) -> str | None:
    """The one answer that a response commits to, tidied and without its unit. None if it commits to none."""
    written = written_answer(response, answer_format, opens_thinking)
    return split_unit(tidy(written))[0] or None


def written_answer(
    response: str, answer_format: AnswerFormat, opens_thinking: bool = False, *, verbatim: bool = False
) -> str:
    """The same answer as the response wrote it, or an empty string. `verbatim` looks no further inside tags."""
    _, closed, text = response.rpartition("</think>")
    if "<think>" in text or (opens_thinking and not closed):
        return ""
    if text.isascii() and text.isdigit():
        return text if answer_format == "any" else ""
    readers = {
        "boxed": last_boxes,
        "answer_line": _labelled,
        "tags": last_tags if verbatim else _tagged,
        "any": _latest_mark,
    }
    if span := readers[answer_format](text):
        return committed(text, span, marked=True)
    return _unmarked(text) if answer_format == "any" else ""


def gold_answer(gold: str) -> str:
    """The answer in a gold, tidied. The gold may be a whole solution."""
    return tidy(marked_gold(gold))


def _latest_mark(text: str) -> Span | None:
    mark = max(filter(None, (last_boxes(text), _tagged(text))), key=lambda span: span.end, default=None)
    label = _labelled(text, mark.start if mark else 0)
    # A closing remark such as "Answer: see above" undoes no mark.
    if label and (
        mark is None or (label.start >= (mark.end if mark.text else mark.start) and NUMBER.search(label.text))
    ):
        mark = label
    if mark is None:
        return _stated(text)
    # "The answer is" undoes a mark only after words that take it back.
    stated = _stated(text, mark.end)
    return stated if stated and re.search(CORRECTION, text[mark.end : stated.start], re.IGNORECASE) else mark


def _tagged(text: str) -> Span | None:
    span = last_tags(text)
    if span is None or not span.text:
        return span
    inner = _latest_mark(span.text) or _fenced(span.text)
    if inner:
        return span._replace(text=committed(span.text, inner, marked=True))
    return span._replace(text=_from_prose(span.text))


def _labelled(text: str, start: int = 0) -> Span | None:
    label = _last(ANSWER_LABEL, text, start)
    return _introduced(text, label.end()) if label else None


def _stated(text: str, start: int = 0) -> Span | None:
    """The last "the answer is X" or JSON `answer`, unless the response goes on to correct itself."""
    statement, field = _last(STATEMENT, text, start), _last(JSON_ANSWER, text, start)
    if field and (statement is None or field.start() > statement.start()):
        span = Span((field[1] or field[2] or "").replace("\\\\", "\\"), *field.span())
    elif statement:
        span = _introduced(text, statement.end())
        span = span._replace(text=span.text.rstrip("!"))  # in a sentence it is no factorial
    else:
        return None
    corrected = re.search(CORRECTION, text[span.end :], re.IGNORECASE) and NUMBER.search(text, span.end)
    return None if corrected or not span.text else span


def _fenced(text: str) -> Span | None:
    """A last code fence of one line, with no number after it."""
    fence = _last(FENCE, text)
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
    if mark := last_tags(line) or last_boxes(line):
        return Span(mark.text, start + mark.start, start + mark.end)
    # In "the sum of 3 and 4, which is 7" the value is yet to come.
    sentence = (
        line.replace(" which is ", " equal to ") if PROSE_OPENING.match(line) else REMARK.split(line)[0]
    )
    line = line[: len(AFTERTHOUGHT.split(sentence, maxsplit=1)[0])]
    return Span(_from_prose(line.strip("* \r")), start, start + len(line))


def _from_prose(line: str) -> str:
    """The value in "The total is 46 apples". Anything else stays as it is."""
    if len(line) > LONGEST_ANSWER or not PROSE_OPENING.match(line) or ALTERNATIVES.search(line):
        return line
    span = _last_expression(line)
    return committed(line, span, marked=False) if span else line


def _unmarked(text: str) -> str:
    if LONE_CHOICE.fullmatch(text):
        return text
    span = _fenced(text) or _last_expression(text)
    return committed(text, span, marked=False) if span else ""


def _last(pattern: re.Pattern[str], text: str, start: int = 0) -> re.Match[str] | None:
    return next(iter(deque(pattern.finditer(text, start), maxlen=1)), None)


def _last_expression(text: str) -> Span | None:
    number, formula = _last(NUMBER, text), _last(MATH_SPAN, text)
    # A lone letter after the number names the unknown: "5 is the value of $x$".
    if formula and (number is None or (formula.end() >= number.end() and not _is_letter(formula[0]))):
        return Span(formula[0], *formula.span())
    if number is None:
        return None
    # The 2 of a bare \frac{1}{2}, x^2 or 3:2 is no answer by itself.
    before = re.split(r"[\s=]", text[max(0, number.start() - LONGEST_ANSWER) : number.start()])[-1]
    after = re.split(r"\s", text[number.end() :], maxsplit=1)[0]
    if BARE_FORMULA.search(word := before + number[0] + after):
        return Span(word, number.start() - len(before), number.end() + len(after))
    qualifier = QUALIFIER.match(text, number.end())
    return Span(number[0] + (qualifier[0] if qualifier else ""), *number.span())


def _is_letter(span: str) -> bool:
    return re.fullmatch("[A-Za-z]", tidy(span)) is not None
