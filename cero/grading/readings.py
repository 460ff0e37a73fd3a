"""The ways to read one tidied answer: as a number, a choice, words, a list. `rules` compares two."""

import decimal
import re
from decimal import Decimal

from cero.grading.spelling import FUNCTION_NAMES, TEXT, untexted
from cero.grading.units import SCALES

PLAIN_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>(?:[1-9]\d{0,2}(?:[, ]\d{3})+|\d+)(?:\.\d+)?|\.\d+)"
    r"(?:[eE](?P<e>[-+]?\d{1,3})| ?(?:\\times|\\cdot|\*) ?10\^\{?(?P<power>(?<=\{)[-+]?\d{1,3}|[-+]?\d\d?)\}?)?",
    re.ASCII,
)
WORKING = re.compile(r"(?:(?:[-+*/^()\d. ]|\\times|\\cdot|[A-Za-z](?![A-Za-z]))++=)+ ?")
CHOICE = re.compile(
    r"(?:(?i:option|choice) )?(?:\( ?([A-Ja-j]) ?\)[.:]?|([A-J])(?: ?[.):](?!\S*\))|$)) ?(.*)"
)
CLOCK = re.compile(r"([01]?\d|2[0-4])((?: ?: ?[0-5]\d){0,2}) ?(?:([ap])\.? ?m\.?)?", re.IGNORECASE)
IN_BASE = re.compile(r"\(?(-?[\dA-F][\dA-F.]*)\)?(?:_\{? ?\(?(\d+|[a-z]{3,})\)? ?\}?| \(?base (\d+)\)?)")
SEPARATOR = re.compile(rf"[;,]? ?(?:{TEXT}\{{ ?(?:and|or) ?\}}|\b(?:and|or)\b)|[;,]|[(\[{{]|[)\]}}]")
THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3})+(?!\d|,\d)")
UNBOUNDED = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


def as_number(text: str) -> Decimal | None:
    number = PLAIN_NUMBER.fullmatch(text)
    # 2e-1 is more often 2·e − 1 than 0.2.
    if number is None or re.fullmatch(r"-?[2-9]\d*e[-+]1", text):
        return None
    return Decimal(
        f"{number['sign']}{re.sub('[, ]', '', number['digits'])}e{number['e'] or number['power'] or 0}"
    )


def as_choice(text: str) -> tuple[str, str]:
    found = CHOICE.fullmatch(untexted(text))
    # (a)(b) is a product, and A:B a ratio.
    if (
        found is None
        or re.match(r"[A-Z]:\S|\([a-j]\)[^ ]", untexted(text))
        or re.match(r"[+*^=]|- ", found[3])
    ):
        return "", ""
    return (found[1] or found[2]).upper(), found[3]


def as_phrase(text: str) -> str | None:
    """The text, if it is words and no formula. `xy` and `mgh` are products, and `Amy`, `odd` and `no` words."""
    bare = untexted(text).strip(" .!\"'")
    if not re.fullmatch(r"[^\W\d_]{2,}(?:(?:,? |['-](?=\w\w|s\b))[^\W\d_]+)*", bare) or re.fullmatch(
        FUNCTION_NAMES, bare
    ):
        return None
    is_product = re.fullmatch(
        r"(?!no$)[a-z]{2}(?:[ -][a-z]{1,2})*|[^aeiouA-Z\W]+(?:[ -][^aeiouA-Z\W]+)*|[a-z]+[A-Z]\w*", bare
    )
    return bare if "\\text" in text or not bare.isascii() or not is_product else None


def is_literal(text: str) -> bool:
    """Digits and words inside one `\\text{}`: such a gold asks for the same mark-up, or for none."""
    return re.fullmatch(rf"{TEXT}\{{[^{{}}]*\d[^{{}}]*[A-Za-z][^{{}}]*\}}", text) is not None


def as_items(text: str) -> list[str]:
    """Split at the commas, semicolons, "and" and "or" that no bracket holds."""
    text = _without_thousands(text)
    items, depth, start = [], 0, 0
    for mark in SEPARATOR.finditer(text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if depth == 0 and mark[0] not in ")]}":
            items.append(text[start : mark.start()].strip())
            start = mark.end()
    items.append(text[start:].strip())
    return items if all(items) else [text]


def _without_thousands(text: str) -> str:
    """1,200 is one number, except where brackets may make it a pair."""

    def join(number: re.Match[str]) -> str:
        before = text[: number.start()]
        inside = len(re.findall(r"[(\[]|\\\{", before)) > len(re.findall(r"[)\]]|\\\}", before))
        return number[0] if inside else number[0].replace(",", "")

    return THOUSANDS.sub(join, text)


def without_scale(text: str) -> str:
    found = re.fullmatch(rf"([-\d.,]+) ?({'|'.join(SCALES)})s?\b(.*)", untexted(text), re.IGNORECASE)
    if found is None or (number := as_number(found[1])) is None:
        return text
    return f"{UNBOUNDED.multiply(number, SCALES[found[2].lower()]):f}{found[3]}"


def without_percent(text: str) -> str:
    if not text.endswith("\\%"):
        return text
    value = text.removesuffix("\\%").rpartition("=")[2].strip()
    number = as_number(value)
    return rf"\frac{{{value}}}{{100}}" if number is None else f"{number.scaleb(-2, UNBOUNDED):f}"


def for_algebra(text: str) -> str:
    """The parser would read 4e2 as 4·e·2, and 1,200π as a list."""
    text = re.sub(
        r"(?<![\w.])(\d+\.\d+|1|\d+(?=[eE]\d|[eE][-+](?!1\b)))[eE]([-+]?\d{1,3})$", r"\1\\times10^{\2}", text
    )
    return _without_thousands(text).replace("^{+", "^{")
