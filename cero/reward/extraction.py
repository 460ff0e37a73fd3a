"""Finding the final answer in a response, and the answer in a gold.

This runs in the trainer's process, under no cap, so every scan of a whole response takes linear time.
"""

import re
from collections import deque

from cero.config.reward import AnswerFormat
from cero.reward.spelling import FUNCTION_NAMES, LONGEST_ANSWER, SCALE_WORDS, tidy

BOX = re.compile(r"\\(?:boxed|fbox)(?![a-zA-Z])\s*")
BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
BARE_BOX_CONTENT = re.compile(r"[^\s$]*")
MATH_EDGE = r"(?:[\s$]|\\[()\[\] ,;]|\\q?quad)*+"
BOX_JOINER = re.compile(
    rf"{MATH_EDGE}(?:(?:[,;]|and|or|\\text\{{\s*(?:and|or)\s*\}}){MATH_EDGE})++(?:[a-z](?:_\d)?\s*=\s*)?"
)
# "Check the answer: 3 * 4 = 12" is working, so a bare label must open its line or sentence.
ANSWER_LABEL = re.compile(
    r"(?:(?:^|[.!?。$>])[ \t#*_>-]{0,12}(?:the )?|final |\\text(?:bf)?\{)(?:answer|(?:最终)?答案)"
    r"(?: is)?[ *_}]{0,4}[:：](?:\*\*|__|\s?\})?",
    re.IGNORECASE | re.MULTILINE,
)
MATH_SPAN = re.compile(
    r"\$\$[^$]{1,500}\$\$|(?<![\\\d])\$[^$\n]{1,500}\$(?!\d)"
    r"|\\\((?:(?!\\\().){1,500}?\\\)|\\\[(?:(?!\\\[)[\s\S]){1,500}?\\\]"
)
NUMBER = re.compile(
    r"(?:(?<![A-Za-z\d)}-])[-−]\\?\$?)?"
    r"(?:\d{1,3}(?:(?:,|\{,\}|,\\!)\d{3}(?!\d))+(?:\.\d+)?|\d+(?:\.\d+)?|(?<![\w.])\.\d+)"
    rf"(?: ?/ ?\d+)?(?: ?(?:\\?%|(?:percent|{SCALE_WORDS})\b))?"
)
BARE_FORMULA = re.compile(r"[\\^√π](?![$%!])|sqrt")
PROSE_OPENING = re.compile(rf"(?!(?:{FUNCTION_NAMES})\b)(?:[A-Za-z']{{2,}}[,:]? +[\w$\\*-]|I |[一-鿿])")
AFTERTHOUGHT = re.compile(r"(?<![A-Z.])\. +[A-Z]|。| \((?!or\b|mod\b)[A-Za-z]{2,}[ ,)]|,? (?:because|since) ")
ALTERNATIVES = re.compile(r"\b(?:or|not)\b|或|[\d$)](?:,| and|, and) [-$\\(]*\d[\d$\\).]*$")


def final_answer(response: str, answer_format: AnswerFormat, opens_thinking: bool = False) -> str | None:
    """The one answer that a response commits to, tidied, or None if it commits to none."""
    _, closed, text = response.rpartition("</think>")
    if "<think>" in text or (opens_thinking and not closed):
        return None
    return tidy(_raw_answer(text, answer_format)) or None


def gold_answer(gold: str) -> str:
    """The answer in a gold, which may be a whole solution that ends in `####` or a box."""
    gold = gold.rpartition("####")[2]
    return tidy(_boxed(gold) if BOX.search(gold) else gold)


def _raw_answer(text: str, answer_format: AnswerFormat) -> str:
    if answer_format == "boxed":
        return _boxed(text)
    label = _last(ANSWER_LABEL, text)
    line = _answer_line(text[label.end() :]) if label else ""
    if answer_format == "answer_line":
        return line
    box = _last(BOX, text)
    if box is None:
        return line if label else _last_expression(text)
    # The later of the two counts, but a closing remark such as "Answer: see above" undoes no box.
    return line if label and label.start() > box.start() and NUMBER.search(line) else _boxed(text)


def _last(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    return next(iter(deque(pattern.finditer(text), maxlen=1)), None)


def _boxed(text: str) -> str:
    """The last box, with those joined to it by a comma, "and" or "or". Empty if it never closes."""
    contents: list[str] = []
    limit = len(text)
    for box in reversed(list(BOX.finditer(text))):
        content, end = _box_content(text, box.end(), limit)
        if not content or (contents and not BOX_JOINER.fullmatch(text, end, limit)):
            break
        contents.append(content)
        limit = box.start()
    return ", ".join(dict.fromkeys(reversed(contents)))


def _box_content(text: str, start: int, limit: int) -> tuple[str, int]:
    if not text.startswith("{", start):
        bare = BARE_BOX_CONTENT.match(text, start, limit)
        return (bare[0], bare.end()) if bare else ("", limit)
    depth = 0
    for brace in BRACE.finditer(text, start, limit):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return text[start + 1 : brace.start()].strip(), brace.end()
    return "", limit


def _answer_line(after_label: str) -> str:
    """What a label introduces: the rest of its line, or else the next line or displayed formula."""
    text = after_label.lstrip()
    display = MATH_SPAN.match(text) if text.startswith(("$$", "\\[")) else None
    line = display[0] if display and "\n" in display[0] else text.partition("\n")[0]
    if BOX.search(line):
        return _boxed(line)
    line = AFTERTHOUGHT.split(line, maxsplit=1)[0].strip("* \r")
    if len(line) <= LONGEST_ANSWER and PROSE_OPENING.match(line) and not ALTERNATIVES.search(line):
        return _last_expression(line) or line
    return line


def _last_expression(text: str) -> str:
    number, span = _last(NUMBER, text), _last(MATH_SPAN, text)
    # A lone letter after the number names the unknown: "5 is the value of $x$".
    if span and (number is None or (span.end() >= number.end() and not _is_letter(span[0]))):
        return span[0]
    if number is None:
        return ""
    # The 2 of a bare \frac{1}{2} or x^2 is no answer by itself.
    before = re.split(r"[\s=]", text[max(0, number.start() - LONGEST_ANSWER) : number.start()])[-1]
    word = before + number[0] + re.split(r"\s", text[number.end() :], maxsplit=1)[0]
    return word if BARE_FORMULA.search(word) else number[0]


def _is_letter(span: str) -> bool:
    return re.fullmatch("[A-Za-z]", tidy(span)) is not None
