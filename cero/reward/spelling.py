"""Removing what is only spelling from an answer, and settling the comparisons that need no sympy."""

import decimal
import re
import unicodedata
from decimal import Decimal

# Longer text is left as it is, which bounds the time that the patterns below can take.
LONGEST_ANSWER = 500
SCALE_WORDS = "(?:hundred|thousand|[mb]illion|trillion|dozen|half|halve|third|quarter|fifth|tenth)s?"
FUNCTION_NAMES = "sqrt|(?:arc)?(?:sin|cos|tan|cot|sec|csc)h?|log|ln|exp|pi|inf|infinity|mod"
TEXT = r"\\(?:text(?:bf|it|rm|normal)?|math(?:rm|bf|it)|mbox)\s?"

SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "×": r"\times ", "·": r"\cdot ", "÷": "/", "⁄": "/", "π": r"\pi ", "∞": r"\infty "}
    | {"≤": r"\le ", "≥": r"\ge ", "∪": r"\cup ", "±": r"\pm ", "°": r"^\circ", "~": " "}
)
REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"(?<=\d)(?:\{,\}|,\\! ?|\\, ?)(?=\d{3}(?!\d))", ""),  # LaTeX's thousands separators
        (r"(?<!\\)\\[()\[\]]|\\?\$|[€£¥`]|\\(?:noindent|displaystyle|left|right)(?![a-zA-Z])|\\!", ""),
        (r"(?<!\\)\\[ ,;:]|\\q?quad|\s+", " "),
        (r"(?:^[ *_]+)|(?:[ *_.,;。]|\\\\)+$", ""),
        (r" +", " "),
        (r"\{,\}", ","),
        (r"\\[dt]frac", r"\\frac"),
        (r"√ ?(?:\(([^()]*)\)|(\d+|[a-z]))", r"\\sqrt{\1\2}"),
        (r"(?<=[\w)])\*\*(?=[\w(-])", "^"),
        (r"\*\*", ""),
        (r"(?<![\\a-zA-Z])(pi|sin|cos|tan|ln|log)(?![a-zA-Z])", r"\\\1"),
        (rf"{TEXT}\{{ ?([ei]|[-+\d.,/ ]+?) ?\}}", r" \1"),  # an upright e, i or number is still maths
        (rf" ?(?:{TEXT}\{{ ?(?:percent|\\?%) ?\}}|percent\b|\\?%)", r"\\%"),
        (r"^ +| +$", ""),
        # The parser takes whole numbers side by side for a mixed number: 1 2 would be 3, and 2(3) 5.
        (r"^(-?\d+) (?=\d{1,2}(?: |$))", r"\1, "),
        (r"(?<![\w_^])(\d+|\(\d+\)) ?(?=\((?:\d|\\frac))", r"\1\\cdot "),
        (r"^(-?\d+) (\d+)/(\d+)$", r"\1\\frac{\2}{\3}"),
    ]
]
SUPERSCRIPTS = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")
VULGAR_FRACTION = re.compile("[¼-¾⅐-⅞]")

# math-verify's own unit removal turns 4t into 4, and cuts 2-\frac{1}{\mathrm{e}} at the \mathrm.
UNIT = re.compile(
    rf"(?<=[\d}})i]) ?(?:{TEXT}\{{[A-Za-z ./]+\}}(?:\^\{{?[23]\}}?)?[ /]*)+$"
    r"|(?<=[\d}]) (?:[A-Za-z]{3,}|[ckm]?m|[km]g|m[lL]|ft|in|lb|oz|hr|sq)(?:[ /][A-Za-z]+)*(?:\^\{?[23]\}?)?$"
    r"|(?<=\d) ?[个元种人次米天岁度]$"
)
NOT_A_UNIT = re.compile(
    rf"\b(?:{SCALE_WORDS}|{FUNCTION_NAMES}|or|and|not|plus|minus|squared|cubed|factorial)\b", re.IGNORECASE
)
PLAIN_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>(?:[1-9]\d{0,2}(?:[, ]\d{3})+|\d+)(?:\.\d+)?|\.\d+)"
    r"(?P<exponent>e[-+]\d{2,3})?(?:(?P<percent>\\%)| ?\^\{?\\circ\}?)?",
    re.ASCII,
)
WORKING = re.compile(r"(?:(?:[-+*/^()\d. ]|\\times|\\cdot|[A-Za-z](?![A-Za-z]))++=)+ ?")
PLACEHOLDER = re.compile(r"nan|null|n/a|proof|unknown|[^\w]*", re.IGNORECASE)
SENTENCE = re.compile(r"(?:(?<![\\A-Za-z])[A-Za-z]{2,}[,.]? ){6}")
ROUNDING = Decimal("1e-6")  # math-verify compares decimals to six places
UNBOUNDED = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


def tidy(text: str) -> str:
    """An answer without its markup, delimiters, closing punctuation and unit."""
    text = " ".join(text.split())
    if len(text) > LONGEST_ANSWER or (text.isascii() and text.isdigit()):
        return text
    if not text.isascii():
        text = SUPERSCRIPTS.sub(r"^{\g<0>}", text)
        text = VULGAR_FRACTION.sub(_as_latex_fraction, text)
        text = unicodedata.normalize("NFKC", text)
    text = text.translate(SYMBOLS)
    for pattern, replacement in REWRITES:
        text = pattern.sub(replacement, text)
    unit = UNIT.search(text)
    return text[: unit.start()] if unit and not NOT_A_UNIT.search(unit[0]) else text


def _as_latex_fraction(match: re.Match[str]) -> str:
    numerator, denominator = unicodedata.normalize("NFKC", match[0]).split("⁄")
    return rf"\frac{{{numerator}}}{{{denominator}}}"


def plainly_usable(gold: str) -> bool | None:
    """Whether a tidied gold can be judged against, or None if only the parser can tell."""
    if PLAIN_NUMBER.fullmatch(gold):
        return True
    return False if PLACEHOLDER.fullmatch(gold) or SENTENCE.search(gold) else None


def plainly_equal(gold: str, answer: str) -> bool | None:
    """Whether a tidied answer is right, or None if only math-verify can tell."""
    if plainly_usable(gold) is False:
        return False
    if gold == answer:
        return True
    working = WORKING.match(answer)
    expected = PLAIN_NUMBER.fullmatch(gold)
    given = PLAIN_NUMBER.fullmatch(answer, working.end() if working else 0)
    if expected is None or given is None:
        return None
    # Against a bare number, 35% may stand for 35 or for 0.35.
    either_way = expected["percent"] != given["percent"]
    gap = min(
        UNBOUNDED.subtract(first, second).copy_abs()
        for first in _readings(expected, either_way)
        for second in _readings(given, either_way)
    )
    return None if 0 < gap <= ROUNDING else gap == 0


def _readings(number: re.Match[str], either_way: bool) -> list[Decimal]:
    value = Decimal(number["sign"] + re.sub("[, ]", "", number["digits"]) + (number["exponent"] or ""))
    return [value, value.scaleb(-2, UNBOUNDED)] if either_way and number["percent"] else [value]
