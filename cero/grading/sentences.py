"""The value that unmarked prose arrives at. Every scan of a whole response takes linear time."""

import re
from collections import deque

from cero.grading.commitment import committed
from cero.grading.marks import Span
from cero.grading.spelling import FUNCTION_NAMES, LONGEST_ANSWER, tidy
from cero.grading.units import QUALIFIERS, SCALE_WORDS

MATH_SPAN = re.compile(
    r"\$\$[^$]{1,500}\$\$|(?<![\\\d])\$[^$\n]{1,500}\$(?!\d)"
    r"|\\\((?:(?!\\\().){1,500}?\\\)|\\\[(?:(?!\\\[)[\s\S]){1,500}?\\\]"
)
MINUS = "-−–‑‒‐﹣－"
NUMBER = re.compile(
    rf"(?:(?<![A-Za-z\d)}}{MINUS}])[{MINUS}]\\?\$?)?"
    r"(?:\d{1,3}(?:(?:,|\{,\}|,\\!|\\,|[ \u00a0\u2009\u202f])\d{3}(?!\d))+(?:\.\d+)?|\d+(?:\.\d+)?|(?<![\w.])\.\d+)"
    rf"(?: ?/ ?\d+)?(?: ?(?:\\?%|(?:percent|{SCALE_WORDS})\b|[万亿]))?"
)
# A sign that is set apart. After other words, a dash is punctuation.
LOOSE_SIGN = re.compile(
    rf"(?:(?:=|\b(?:is|was|be|equals|gets?|gives|to|of)) +[{MINUS}] *|(?<![\w-])(?<!\d )(?i:negative|minus) +)[$*]*\Z"
)
BARE_FORMULA = re.compile(
    r"[\\^√∛∜π²³](?![$%!])|sqrt|\d(?:[:_]|[eE][-+]?)\d|\d,\d\d?(?!\d)|\b0[xbo][\da-fA-F]"
    r"|[\w)][+*×·][\w(]|(?<![A-Za-z])[a-z)][-/][\d(]|\d[-/][a-z](?![a-z])"
)
OPERATOR = rf"(?:[{MINUS}+/^×·÷±]|(?<!\*)\*(?!\*)|\\(?:times|cdot|div|pm))"
_WORD = rf"(?!(?:{FUNCTION_NAMES})\b)(?:[A-Za-z'’]{{2,}}|[一-鿿])"
# A run of characters that is no word and ends no clause.
OPERAND = rf"(?![(*]*{_WORD})(?=[^\s=]*[\w)}}])[^\s=]*[^\s=.,;:]"
JOINED_BEFORE = re.compile(rf"(?<![^\s=]){OPERAND}(?: +{OPERATOR} *|{OPERATOR} +)\Z")
JOINED_AFTER = re.compile(rf"(?: +{OPERATOR} +|{OPERATOR} +| +(?=\\(?!text|math|q?quad)[a-z]|[√π])){OPERAND}")
COEFFICIENT = re.compile(rf"(?<![^\s=])(?:-?[\d.]*\d|\\?(?:{FUNCTION_NAMES})) \Z")
UNWORKED_SUM = re.compile(rf"[{MINUS}+*/×·÷()\d.,$?! ]+")
QUALIFIER = re.compile(rf" ?(?:[a-z]+ )?(?:{'|'.join(map(re.escape, QUALIFIERS))})(?![a-z])", re.IGNORECASE)
PROSE_OPENING = re.compile(rf"(?!(?:{FUNCTION_NAMES})\b)(?:[A-Za-z']{{2,}}[,:]? +[\w$\\*{MINUS}]|I |[一-鿿])")
ALTERNATIVES = re.compile(r"\b(?:or|not)\b|或")

# In "there are 10 ways to pick 2 cards", the 10 is stated and the 2 is an aside.
ASIDE = (
    r"\b(?:(?<!results )in|for|per|among|across|during|after|over|on|with|from|into|between"
    r"|to (?!get|give|make|be|obtain|reach|total|have|equal)[a-z]+|(?:when|if|for) \$?[a-z] ?(?:=|is))"
    r"(?: the| all| each| every| these| those| a| an| her| his| their)*+ ?"
)
BEFORE_ASIDE = re.compile(rf"(?:[A-Za-z,$] |\d (?=when|if|for)){ASIDE}[$*]*\Z")
BEFORE_STATED = re.compile(
    r"(?:\b(?:are|were|be|have|had|made|bought|spent|sold|need|total of|(?![Tt]hus|as|his|plus|minus)\w+(?:s|ed))|=)"
    r"(?: exactly| only)? [$*]*\Z"
)
IN_BOLD = re.compile(r"\*\*(?![A-Za-z])[^*]*\d[^*]*\*\*")
GOES_ON = re.compile(
    r"[=+×]|\b(?:is|are|so|gives?|gets?|makes?|leaves?|total|equals?|but|and|or|then|to \d)\b|^[ ,;]*$"
)


def last_match(pattern: re.Pattern[str], text: str, start: int = 0) -> re.Match[str] | None:
    return next(iter(deque(pattern.finditer(text, start), maxlen=1)), None)


def from_prose(line: str) -> str:
    """The value in "The total is 46 apples". Anything else stays as it is."""
    if len(line) > LONGEST_ANSWER or not PROSE_OPENING.match(line) or ALTERNATIVES.search(line):
        return line
    span = concluding_value(line)
    return committed(line, span, marked=False) if span else line


def concluding_value(text: str) -> Span | None:
    """The last number or formula, unless its sentence stresses or states an earlier one."""
    if (last := _last_expression(text)) is None:
        return None
    head = re.split(r"[.!?] |\n", text[max(0, last.start - LONGEST_ANSWER) : last.start])[-1]
    earlier = _stressed(head) or _stated_before_asides(head)
    offset = last.start - len(head)
    return earlier._replace(start=earlier.start + offset, end=earlier.end + offset) if earlier else last


def _stressed(head: str) -> Span | None:
    bold = list(IN_BOLD.finditer(head))
    if len(bold) != 1 or "**" in (rest := head[bold[0].end() :]) or GOES_ON.search(rest):
        return None
    return _last_expression(head[: bold[0].end()])


def _stated_before_asides(head: str) -> Span | None:
    while BEFORE_ASIDE.search(head) and (span := _last_expression(head)):
        if GOES_ON.search(re.sub(r"[a-z] ?(?:=|is) ?$", "", head[span.end :])):
            return None
        if BEFORE_STATED.search(head := head[: span.start]):
            return span
    return None


def _last_expression(text: str) -> Span | None:
    number, formula = last_match(NUMBER, text), last_match(MATH_SPAN, text)
    # A lone letter after the number names the unknown: "5 is the value of $x$".
    if formula and (number is None or (formula.end() >= number.end() and not _is_letter(formula[0]))):
        span = Span(formula[0], *formula.span())
    elif number:
        span = _around(text, number)
    else:
        return None
    if span.text and LOOSE_SIGN.search(text, max(0, span.start - 30), span.start):
        return span._replace(text=f"-{span.text}")
    return span


def _around(text: str, number: re.Match[str]) -> Span:
    """The 2 of a bare \\frac{1}{2}, 3:2 or x + 2 is no answer by itself."""
    floor, ceiling = max(0, number.start() - LONGEST_ANSWER), number.end() + LONGEST_ANSWER
    start = number.start() - len(re.split(r"[\s=：一-鿿]", text[floor : number.start()])[-1])
    end = number.end() + len(
        re.split(r"[\s，。一-鿿]", text[number.end() : ceiling], maxsplit=1)[0].rstrip(".,;")
    )
    word = start, end
    while joined := JOINED_BEFORE.search(text, floor, start) or (
        re.match(r"[\\√π(]", text[start]) and COEFFICIENT.search(text, floor, start)
    ):
        start = joined.start()
    while joined := JOINED_AFTER.match(text, end, ceiling):
        end = joined.end()
    if (start, end) != word or BARE_FORMULA.search(text[start:end]):
        # A response that only repeats "12 + 7" has not added them.
        return Span("" if UNWORKED_SUM.fullmatch(text, start, end) else text[start:end], start, end)
    qualifier = QUALIFIER.match(text, number.end())
    return Span(number[0] + (qualifier[0] if qualifier else ""), *number.span())


def _is_letter(span: str) -> bool:
    return re.fullmatch("[A-Za-z]", tidy(span)) is not None
