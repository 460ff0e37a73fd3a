"""The value that unmarked prose arrives at. Every scan of a whole response takes linear time."""

import re

from cero.grading.clauses import ASIDE, SIGNS, stated_value
from cero.grading.commitment import LEAD, VERB, committed
from cero.grading.marks import Span, last_match
from cero.grading.readings import is_yes_or_no
from cero.grading.spelling import FUNCTION_NAMES, LONGEST_ANSWER, tidy
from cero.grading.units import MEASURES, QUALIFIERS, SCALE_WORDS, split_unit
from cero.grading.words import RANGE_OR_DATE, repeats

MATH_SPAN = re.compile(
    r"\$\$[^$]{1,500}\$\$|(?<![\\\d])\$[^$\n]{1,500}\$(?!\d)"
    r"|\\\((?:(?!\\\().){1,500}?\\\)|\\\[(?:(?!\\\[)[\s\S]){1,500}?\\\]"
)
MINUS = "-−–‑‒‐﹣－"
NUMBER = re.compile(
    rf"(?:(?<![A-Za-z\d)}}{MINUS}])[{MINUS}]\\?\$?)?"
    r"(?:\d{1,3}(?:(?:,|\{,\}|,\\!|\\,|[ \u00a0\u2009\u202f])\d{3}(?!\d))+(?:\.\d+)?|\d+(?:\.\d+)?|(?<![\w.])\.\d+)"
    rf"(?: ?[¼-¾⅐-⅞]|(?: \d+(?=/))? ?/ ?\d+)?(?: ?(?:\\?%|(?:percent|{SCALE_WORDS})\b|[万亿]))?|[¼-¾⅐-⅞]"
)
# A sign that is set apart. After other words, a dash is punctuation.
LOOSE_SIGN = re.compile(
    rf"(?:(?:=|\b(?:is|was|be|equals|gets?|gives|to|of)) +[{MINUS}] *|(?<![\w-])(?<!\d )(?i:negative|minus) +)[$*]*\Z"
)
BARE_FORMULA = re.compile(
    r"[\\^√∛∜π²³](?![$%!])|sqrt|\d(?:[:_]|[eE][-+]?)\d|\d,\d\d?(?!\d)|\b0[xbo][\da-fA-F]|\d[kKMB]\b"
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
QUALIFIER = re.compile(rf"(?i) ?(?:[a-z]+ )?(?:{'|'.join(map(re.escape, QUALIFIERS))})(?![a-z])")
PROSE_OPENING = re.compile(rf"(?:{_WORD}[,:]? +[\w$\\*{MINUS}]|[AI] [a-z]{{2}}|[一-鿿])")
# Before a word, a capital may open a name: "Only You".
LEADS = re.compile(rf"^(?:, )?(?:{LEAD},? |(?i:{LEAD})(?:, | (?![A-Za-z]{{2}})))*")
# A sentence has a verb, or a subject and a word that may be one. "Pier 39" and "numbers that end in 5" are none.
SENTENCE = re.compile(
    rf"(?<!that )(?<!\w which )\b(?:{VERB}|[a-z]{{3,}}ed(?! by))\b|\b(?:I|[Ww]e|[Ss]?[Hh]e|[Ii]t|[Tt]hey|That's)\b|: "
    r"|[=一-鿿]|^(?!All|Any|Every)[A-Z].* (?!(?:(?<!total )of|in|to|by|with|from|before|after|first) )[a-z]+,? \W*\d"
)

# A title's full stop ends no sentence.
TITLES = "Mr Mrs Ms Mx Dr Prof Rev Capt Gen Col Lt Sgt Gov Sen St Mt Ft Rs vs"
NO_TITLE = "".join(rf"(?<!\b{title})" for title in TITLES.split())
# A clause begins after a sentence, after "so", and after an opening reason.
CLAUSE_END = re.compile(
    rf"{NO_TITLE}(?!(?<=\.[Mm])\. [a-z])[.!?] |[\n。]|所以"
    r"|\b(?:so(?! far| that (?!is|means|leaves|gives|makes))|thus|therefore|hence)\b"
    r"|\b(?:Since|Because|If|When|As|Given|After|(?:and|So|Thus,) (?:since|if))\b(?:[^.\n]|\.\d)*?, "
)
COUNT_AND_ASIDE = re.compile(
    rf"[$*]*[\d.,]+\**(?: (?!or|and)[a-z]{{3,}}){{1,2}}\**(?= (?:{ASIDE.pattern})(?: [a-z]+)? \d)"
)
# A rate such as "5 miles a day" is left off whole, since half of it would be another unit.
UNIT_AFTER = re.compile(
    rf"(?i) ?[€£¥₹¢](?!\d)|(?= [a-z]{{2}}| m\b)(?:(?: per | |/)(?!in\b)(?:{'|'.join(MEASURES)}|unit)s?"
    r"[²³]?(?![\w^-]))++(?! an? | each| every| per |/)"
)
AFTERTHOUGHT = re.compile(
    rf"{NO_TITLE}(?<!\.)(?<![ (][A-Z])(?<!^[A-Z])[.!] +[A-Z]|。|．(?!\d)|，(?=[一-鿿])(?!或)"
    r"| \((?!or\b|mod\b)[A-Za-z]{2,}[ ,)]"
    r"|[,;]? (?:because|since|as|which|where|so|but|and (?:we|I|it|this|that))[ ,]| [-–—] (?:an?|the) [a-z]{2}"
)
# Words after a value, which may hold another number: "36, found in 2 steps".
REMARK = re.compile(
    r"(?<=[\d$*])(?:[,;] (?!and|not|maybe|perhaps|possibly)[a-z]{3,} | (?:after|from|using|with) )"
)


def opening(line: str, gold: str) -> str:
    """A stated answer without the reasons or remarks that follow it. The gold's own full stop opens none."""
    cuts = [cut.start() for cut in AFTERTHOUGHT.finditer(line, 0, LONGEST_ANSWER)]
    if end := next((end for end in (len(line), *cuts[4::-1]) if repeats(line[:end], gold)), 0):
        return line[:end]
    # In "the sum of 3 and 4, which is 7" the value is yet to come.
    is_prose = PROSE_OPENING.match(LEADS.sub("", line))
    sentence = line.replace(" which is ", " equal to ") if is_prose else REMARK.split(line)[0]
    line = line[: len(AFTERTHOUGHT.split(sentence, maxsplit=1)[0])]
    return counted[0] if (counted := COUNT_AND_ASIDE.match(line)) else line


def from_prose(statement: str, gold: str) -> str:
    """The value in the sentence "The total is 46 apples". Anything else is judged whole."""
    if len(statement) > LONGEST_ANSWER or repeats(statement, gold):
        return statement
    is_sentence = PROSE_OPENING.match(statement) and SENTENCE.search(statement) and not is_yes_or_no(gold)
    span = is_sentence and not re.search(r"\b(?:or|not)\b|或", statement) and concluding_value(statement)
    return committed(statement, span, marked=False) if span else LEADS.sub("", statement)


def concluding_value(text: str) -> Span | None:
    """The value that the last clause with a number or formula states, with its unit."""
    last = _last_expression(text)
    if last is None:
        return None
    head = CLAUSE_END.split(text[max(0, last.start - LONGEST_ANSWER) : last.start])[-1]
    start = last.start - len(head)
    values = [last]
    while earlier := _last_expression(text[start : values[0].start].rstrip("$= ")):
        values.insert(0, Span(earlier.text, start + earlier.start, start + earlier.end))
    answer = stated_value(text, start, values)
    return _with_unit(text, answer) if answer and answer.text else answer


def _with_unit(text: str, value: Span) -> Span:
    """A currency sign, a measure or a qualifier belongs to the amount: 6 feet are not 6 metres."""
    sign = text[value.start - 1] if text.endswith(tuple(SIGNS), 0, value.start) else ""
    amount = sign + value.text
    qualifier, unit = QUALIFIER.match(text, value.end), UNIT_AFTER.match(text, value.end)
    if qualifier:
        amount += qualifier[0]
    elif unit and split_unit(tidy(amount + unit[0]))[1]:
        amount += unit[0]
    return value._replace(text=amount)


def _last_expression(text: str) -> Span | None:
    number, formula = last_match(NUMBER, text), last_match(MATH_SPAN, text)
    # A lone letter after the number names the unknown: "5 is the value of $x$".
    is_last = formula and number and formula.end() >= number.end()
    if formula and (number is None or (is_last and not re.fullmatch("[A-Za-z]", tidy(formula[0])))):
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
    tail = re.split(r"[\s，。一-鿿]", text[number.end() : ceiling], maxsplit=1)[0]
    end = number.end() + len(tail if tail.endswith("...") else tail.rstrip(".,;"))
    word = start, end
    while joined := JOINED_BEFORE.search(text, floor, start) or (
        re.match(r"[\\√π(]", text[start]) and COEFFICIENT.search(text, floor, start)
    ):
        start = joined.start()
    while joined := JOINED_AFTER.match(text, end, ceiling):
        end = joined.end()
    is_range = RANGE_OR_DATE.fullmatch(whole := text[start:end])
    if is_range or (start, end) != word or BARE_FORMULA.search(whole):
        # A response that only repeats "12 + 7" has not added them.
        return Span("" if UNWORKED_SUM.fullmatch(whole) and not is_range else whole, start, end)
    goes_on = text.startswith(("...", "…"), number.end())
    return Span(f"{number[0]}..." if goes_on else number[0], *number.span())
