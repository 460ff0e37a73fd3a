"""Removing what is only spelling from an answer."""

import re
import unicodedata
from collections.abc import Callable
from functools import partial, reduce

from cero.grading.marks import closing_brace

# Longer text is left as it is, which bounds the time that the patterns below can take.
LONGEST_ANSWER = 500
FUNCTION_NAMES = "sqrt|(?:arc)?(?:sin|cos|tan|cot|sec|csc)h?|log|ln|exp|pi|inf|infinity|mod"
TEXT = r"\\text ?"
ORDINAL = rf"(?:st|nd|rd|th|{TEXT}\{{ ?(?:st|nd|rd|th) ?\}})"
STYLE = re.compile(
    r"\\(?:boxed|fbox|boldsymbol|bm|pmb|underline|math(?:bf|it|sf|tt)|(?:text)?color(?:box)? ?\{[\w#!]*\}) ?(?=\{)"
)
SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "×": r"\times ", "·": r"\cdot ", "÷": "/", "⁄": "/", "π": r"\pi ", "∞": r"\infty "}
    | {"≤": r"\le ", "≥": r"\ge ", "∪": r"\cup ", "±": r"\pm ", "°": r"^\circ ", "~": " ", "Ω": r"\Omega "}
    | {"∅": r"\emptyset ", "μ": r"\mu ", "≠": r"\ne ", "‐": "-", "‒": "-", "∓": r"\mp ", "⋅": r"\cdot "}
)
SUPERSCRIPTS = re.compile("[⁺⁻⁽⁾⁰¹²³⁴⁵⁶⁷⁸⁹ⁿⁱᵃᵇᵏᵐᵖᵗˣʸ]+")
SUBSCRIPTS = re.compile("[₀-₎ₐ-ₜᵢⱼ]+")
NUMBER_SET = re.compile("[ℕℤℚℝℂ]")
ROOT_DEGREES = {"√": "", "∛": "[3]", "∜": "[4]"}
VULGAR_FRACTION = re.compile("[¼-¾⅐-⅞]")
# A dollar sign that is not escaped is money only if it is the only one. The sign ¥ is shared.
CURRENCIES = {
    "dollars": r"\\\$|\\textdollar|^[^$]*\$\d[^$]*$|\bUSD? ?\}? ?\d",
    "cents": "¢",
    "euros": r"€|\\(?:text)?euro\b",
    "pounds": r"£|\\pounds|\\textsterling",
    "rupees": r"₹|\bRs\b",
    "yen yuan": r"[¥￥]|\\(?:text)?yen\b",
}
AMOUNT = re.compile(rf"(?:\w ?= ?|\([A-J]\) )?-?[\d,.]*\d(?: ?{TEXT}\{{[A-Za-z ]+\}}| [a-z]{{3,}})*")
# In order, under their names. Each is a pattern and what replaces it.
Rewrites = dict[str, tuple[str, str | Callable[[re.Match[str]], str]]]


def _repeating_decimal(match: re.Match[str]) -> str:
    whole, fixed, repeated = match[1] or "0", match[2], "".join(re.findall(r"\d", match[3]))
    numerator = int(whole + fixed + repeated) - int(whole + fixed)
    return rf"\frac{{{numerator}}}{{{'9' * len(repeated)}{'0' * len(fixed)}}}"


def rewriter(table: Rewrites) -> Callable[[str], str]:
    steps = [partial(re.compile(pattern).sub, replacement) for pattern, replacement in table.values()]
    return lambda text: reduce(lambda text, step: step(text), steps, text)


SPELLINGS: Rewrites = {
    "LaTeX's thousands separators": (r"(?<=\d)(?:\{,\}|,\\! ?|\\, ?)(?=\d{3}(?!\d))", ""),
    "delimiters": (r"(?<!\\)\\[()\[\]]|\\?\$|`|\\(?:left|right)(?![a-zA-Z])\.?|\\!", ""),
    "switches of style": (
        r"\\(?:noindent|displaystyle|textstyle|mathbf|boldsymbol|bf|rm|it|[lL]arge|[hH]uge|small)"
        r"(?![a-zA-Z])|\\color ?\{\w*\}",
        "",
    ),
    "currency": (
        r"\\(?:pounds|euro|yen|text(?:dollar|euro|sterling|yen))\b(?:\{\})?"
        r"|^(?:\\\w+\{)?(?:Rs\.?|USD?) ?\}? ?(?=\d)",
        "",
    ),
    "kinds of text": (r"\\(?:text(?:bf|it|rm|sf|tt|normal)|mathrm|mbox|emph)(?![a-zA-Z])", r"\\text"),
    "spaces": (r"(?:(?<!\\)\\[ ,;:]|\\q?quad|\s)+", " "),
    "empty text": (rf"{TEXT}\{{ ?\}}", " "),
    "quotation marks": (r"^ ?[\"“']([^\"“”']+)[\"”']\.? ?$", r"\1"),
    # Six places are a rounding, whatever follows.
    "digits or a list that go on": (
        r"((?<![\d.])\d*\.\d{1,5}|(?<![\d.])\d+|,) ?\.{3,}(?=[ *_,;]*$)",
        r"\1\\dots",
    ),
    "Markdown and closing punctuation": (r"(?:^[ *_]+)|(?:[ *_.,;。]|\\\\)+$", ""),
    "a braced comma": (r"\{,\}", ","),
    "sizes of fraction": (r"\\[dtc]frac", r"\\frac"),
    "a fraction without braces": (
        r"\\frac ?(\\[a-zA-Z]++(?!\{)|\w|\{[^{}]*\}) ?(\\[a-zA-Z]++(?!\{)|\w|(?=\{))",
        lambda m: r"\frac" + "".join(p if p[:1] in "{" else f"{{{p}}}" for p in m.groups()),
    ),
    "a root sign": (
        r"([√∛∜]) ?(?:\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}|(\d+(?:\.\d+)?|[A-Za-z]|\\pi))",
        lambda m: rf"\sqrt{ROOT_DEGREES[m[1]]}{{{m[2] or m[3] or m[4] or ''}}}",
    ),
    "Python's power": (r"(?<=[\w)])\*\*(?=[\w(-])", "^"),
    "Markdown's bold": (r"\*\*", ""),
    "a function without its backslash": (r"(?<![\\a-zA-Z])(pi|sin|cos|tan|ln|log)(?![a-zA-Z])", r"\\\1"),
    "degrees": (r"\^ ?\{ ?\\circ ?\}|\^ ?\\circ|\^?\\(?:text)?degree(?![a-zA-Z])", r"^\\circ"),
    "an ordinal": (rf"(?<=\d)\^?(?:{ORDINAL}|\{{{ORDINAL}\}})(?![\w^])", ""),
    "an upright e, i or number": (rf"{TEXT}\{{ ?([ei]|[-+\d.,/ ]+?) ?\}}", r" \1"),
    "percent": (rf" ?(?:{TEXT}\{{ ?(?:percent|\\?%) ?\}}|percent\b|\\?%)", r"\\%"),
    "the empty set": (r"\\varnothing|\\\{ ?\\\}", r"\\emptyset"),
    "a repeating decimal": (
        r"(?<![\d.])(\d*)\.(\d*) ?((?:\\(?:overline|bar|dot) ?(?:\{\d+\}|\d))+(?:\d*\\dot ?\{?\d\}?)?)",
        _repeating_decimal,
    ),
    "a point with no decimals": (r"(?<=\d)\.(?=[/*)}+^-])", ""),
    "outer spaces": (r"^ +| +$| (?= )", ""),
    # The parser takes whole numbers side by side for a mixed number: 1 2 would be 3, and 2(3) 5.
    "numbers side by side": (r"^(-?\d+) (?=\d{1,2}(?: |$))", r"\1, "),
    "a product by brackets": (r"(?<![\w_^])(\d+|\(\d+\)) ?(?=\((?:\d|\\frac))", r"\1\\cdot "),
    "a mixed number": (r"^(-?\d+) (\d+)/(\d+)(?=$| [A-Za-z]{2}| ?\\text|\\%)", r"\1\\frac{\2}{\3}"),
}
_respelt = rewriter(SPELLINGS)


def tidy(text: str) -> str:
    """An answer without its markup, delimiters and closing punctuation. An amount's currency sign becomes its unit."""
    text = written = " ".join(text.split())
    if len(text) > LONGEST_ANSWER or (text.isascii() and text.isdigit()):
        return text
    if not text.isascii():
        text = SUBSCRIPTS.sub(r"_{\g<0>}", SUPERSCRIPTS.sub(r"^{\g<0>}", text))
        text = NUMBER_SET.sub(r"\\mathbb{\g<0>}", text)
        text = unicodedata.normalize("NFKC", VULGAR_FRACTION.sub(_as_latex_fraction, text))
        text = "".join(character for character in text if unicodedata.category(character) != "Sc")
    text = _respelt(_unstyled(text.translate(SYMBOLS)))
    while text.startswith("{") and closing_brace(text, 0, len(text)) == len(text) - 1 and "," not in text:
        text = text[1:-1].strip()
    if AMOUNT.fullmatch(text):
        names = [name for name, sign in CURRENCIES.items() if re.search(sign, written)]
        return " ".join([text, *names])
    return text


def untexted(text: str) -> str:
    """With the words of each `\\text{}` bare."""
    return " ".join(re.sub(rf"{TEXT}\{{((?:[^{{}}]|\{{[^{{}}]*\}})*)\}}", r" \1 ", text).split())


def _unstyled(text: str) -> str:
    while (style := STYLE.search(text)) and (end := closing_brace(text, style.end(), len(text))):
        # A space keeps `\pi\mathbf{r}` from becoming one command.
        gap = " " * text[: style.start()][-1:].isalpha()
        text = text[: style.start()] + gap + text[style.end() + 1 : end] + text[end + 1 :]
    return text


def _as_latex_fraction(match: re.Match[str]) -> str:
    numerator, denominator = unicodedata.normalize("NFKC", match[0]).split("⁄")
    return rf"\frac{{{numerator}}}{{{denominator}}}"
