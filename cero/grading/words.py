"""Telling words from formulas. Text, dates and ranges are compared as they are written, never worked out."""

import re
from functools import lru_cache

from cero.grading.readings import as_digits, as_phrase, without_scale, without_thousands
from cero.grading.spelling import FUNCTION_NAMES, LONGEST_ANSWER, Rewrites, rewriter, tidy, untexted
from cero.grading.units import MEASURES, QUALIFIERS, split_unit

# Letters that stand by themselves. Three or fewer may be a product, unless they are a name or a common word.
WORD = re.compile(
    rf"(?<![^\s(\"'])(?<![-+*/^=<>] )(?!(?:{FUNCTION_NAMES}|and)\b)((?:[A-Z][a-z]{{2,}}|[A-Z]{{4,}}(?=-\d))\b(?![(_^])"
    r"|(?:(?=[a-z]*[aeiouy])[a-z]{4,}|[A-Za-z]{2,}(?= \d)|for|if|is|of|not|all|any|the|odd)(?=[ ,.:)']|$)(?! [-+*/^=]))"
)
RANGE_OR_DATE = re.compile(
    r"\d[\d,.]*(?:\\%)?(?: ?(?:--?|—) ?\d[\d,.]*(?:\\%)?)+|\d{1,4}([./])\d\d?\1\d{1,4}"
)
MONTH = (
    r"(?i:(?:jan|febr?)(?:uary)?|march|april|may|june|july|aug(?:ust)?|(?:sept?|oct|nov|dec)(?:[eo]m?ber)?)"
)
# What follows the number in "7 March", "1972 Olympics" and "12 Angry Men" is no unit.
NAME = re.compile(rf"\d {MONTH}\b|^(?:1\d|20)(?!00)\d\d [A-Z]|\d [A-Z]\w+ .*\b[A-Z][a-z]")
SAME_TEXT: Rewrites = {
    "a range's dash": (r"(?<=[\d%]) ?(?:-+|—|to) ?(?=\d)", "-"),
    "punctuation": (r"(?<=[^\W\d]{2})-(?=\w)|[,.:](?!\d)|(?<!\d),|[\"“”]|(?<=[^\W\d]{2})[!?]+$", " "),
    "an apostrophe, an article, a word's backslash": (r"['’](?=\w\w|s\b)|^ ?[Tt]he |^\\(?=[a-z]+$)", ""),
    "a day before its month": (rf"\b(\d\d?) (?:of )?({MONTH})\b", r"\2 \1"),
}
_plain_text = rewriter(SAME_TEXT)


@lru_cache(4096)
def is_text(text: str) -> bool:
    """Whether a tidied answer is a date or a range, or has words other than its unit."""
    if text.isdigit() or len(text) > LONGEST_ANSWER or as_digits(text):
        return False
    value, unit = split_unit(without_scale(text))
    is_name = unit and not set(unit) & {*MEASURES, *QUALIFIERS} and NAME.search(untexted(text))
    return bool(is_name or RANGE_OR_DATE.fullmatch(value) or as_phrase(value) or around_words(value)[1:])


def around_words(text: str) -> list[str]:
    """The words at the odd places, and what stands between them at the even ones. A subscript is no word."""
    return WORD.split(untexted(re.sub(r"(?<=[_^])(\{?)\\text ?|\\text ?(?=\{\w+\} ?[(\[_^])", r"\1", text)))


def text_key(text: str) -> list[str]:
    """Equal for texts that differ only in punctuation, spaces and, outside formulas, case."""
    text = _plain_text(without_thousands(untexted(text)))
    return re.findall(r"[^\W\d]+|[\d.]+|\S", text if re.search(r"[=^_\\+<>]", text) else text.casefold())


def same_text(gold: str, answer: str) -> bool:
    return len(answer) <= LONGEST_ANSWER and is_text(gold) and text_key(gold) == text_key(answer)


def repeats(written: str, gold: str) -> bool:
    """Whether all that is written is the tidied gold. Mere digits need no such care."""
    return bool(gold.strip("0123456789")) and ((said := tidy(written)) == gold or same_text(gold, said))
