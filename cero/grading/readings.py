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
WORKING = re.compile(r"(?:(?:[-+*/^()\d. ]|(?<=[\d)])!|\\times|\\cdot|[A-Za-z](?![A-Za-z]))++=)+ ?")
ABBREVIATION = r"(?:A\.M|A\.D|B\.C)\b"  # not the option A or B
CHOICE = re.compile(
    rf"(?!{ABBREVIATION})(?:(?i:option|choice) )?(?:\( ?([A-Ja-j]) ?\) ?[.:,]?|([A-J])(?: ?[.):](?!\S*\))|$)) ?(.*)"
)
CLOCK = re.compile(r"([01]?\d|2[0-4])((?: ?: ?[0-5]\d){0,2}) ?(?:([ap])\.? ?m\.?)?", re.IGNORECASE)
IN_BASE = re.compile(r"\(?(-?[\dA-F][\dA-F.]*)\)?(?:_\{? ?\(?(\d+|[a-z]{3,})\)? ?\}?| \(?base (\d+)\)?)")
PREFIXED = re.compile(r"(-?)0(?:x([\da-f]+)|o([0-7]+)|b([01]+))", re.IGNORECASE)
AND, OR = (rf"(?:{TEXT}\{{[ ,]*{word} ?\}}|\b{word}\b)" for word in ("and", "or"))
SEPARATOR = rf"[;,]? ?(?:{AND}|{OR})|[;,]"
PHRASE = re.compile(rf"(?!(?:{FUNCTION_NAMES})$)[^\W\d_]{{2,}}(?:(?:,? |['-](?=\w\w|s\b))[^\W\d_]+)*")
PRODUCT = re.compile(
    r"(?!no$)[a-z]{2}(?:[ -][a-z]{1,2})*|[^aeiouA-Z\W]+(?:[ -][^aeiouA-Z\W]+)*|[a-z]+[A-Z]\w*"
)
YES_OR_NO = "yes|no|true|false"
THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3})+(?!\d|,\d)")
ROUNDED_PLACES = 6
RELATIVE_TOLERANCE, FLOAT_NOISE = Decimal("1e-3"), Decimal("1e-15")
UNBOUNDED = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


def as_number(text: str) -> Decimal | None:
    number = PLAIN_NUMBER.fullmatch(text)
    # 2e-1 is more often 2·e − 1 than 0.2.
    if number is None or re.fullmatch(r"-?[2-9]\d*e[-+]1", text):
        return None
    digits = re.sub("[, ]", "", number["digits"])
    return Decimal(f"{number['sign']}{digits}e{number['e'] or number['power'] or 0}")


def is_rounding(number: Decimal, gap: Decimal) -> bool:
    """Whether a decimal that lies `gap` from a value is that value, to six places or more and to 0.1%."""
    places = -int(number.as_tuple().exponent)
    last_place = max(Decimal(1).scaleb(-places), number.copy_abs() * FLOAT_NOISE)
    widest = min(Decimal(5).scaleb(-ROUNDED_PLACES - 1), number.copy_abs() * RELATIVE_TOLERANCE)
    return places >= ROUNDED_PLACES and gap < last_place and gap <= widest


def as_digits(text: str) -> tuple[str, str] | None:
    """The digits and the base of `213_4` or `0xff`."""
    if prefixed := PREFIXED.fullmatch(text := untexted(text).replace("{ ", "{").replace(" _", "_")):
        digits = prefixed[2] or prefixed[3] or prefixed[4]
        return prefixed[1] + digits.upper(), "16" if prefixed[2] else "8" if prefixed[3] else "2"
    found = IN_BASE.fullmatch(text)
    if found is None:
        return None
    base = found[2] or found[3]
    # E_1 and 2A_1 are variables, since no such base has these digits.
    is_variable = re.search("[A-F]", found[1]) and (int(base) <= 10 if base.isdigit() else found[1].isalpha())
    return None if is_variable else (found[1], base)


def as_letters(text: str) -> list[str]:
    """Several choices, as in `A, C`, `(A)(C)` or `AC`."""
    bare = re.sub(r"\band\b|[ ,;&()]", "", untexted(text))
    return list(bare) if re.fullmatch("[A-J]{2,}", bare) and len(set(bare)) == len(bare) else []


def as_choice(text: str) -> tuple[str, str]:
    found = CHOICE.fullmatch(text := untexted(text))
    # (a)(b) is a product, and A:B a ratio.
    if found is None or re.match(r"[A-Z]:\S|\([a-j]\)[^ ,.:]", text) or re.match(r"[+*^=]|- ", found[3]):
        return "", ""
    return (found[1] or found[2]).upper(), found[3]


def as_phrase(text: str) -> str | None:
    """The text, if it is words and no formula. `xy` and `mgh` are products, and `Amy`, `odd` and `no` words."""
    bare = untexted(text).strip(" .!\"'")
    is_product = PRODUCT.fullmatch(bare) and bare.isascii() and "\\text" not in text
    return bare if PHRASE.fullmatch(bare) and not is_product else None


def is_yes_or_no(text: str) -> bool:
    return re.fullmatch(YES_OR_NO, untexted(text).strip(" .!\"'"), re.IGNORECASE) is not None


def as_items(text: str, *, thousands: bool = True) -> list[str]:
    """Split at the commas, semicolons, "and" and "or" that no bracket holds."""
    text = without_thousands(text) if thousands else text
    items = split_outside(text, SEPARATOR)[0]
    return items if all(items) else [text]


def split_outside(text: str, separator: str) -> tuple[list[str], list[str]]:
    """The parts between the separators that no bracket holds, and those separators."""
    parts, separators, depth, start = [], [], 0, 0
    for mark in re.finditer(rf"{separator}|(?P<opens>[(\[{{])|(?P<closes>[)\]}}])", text):
        depth += bool(mark["opens"]) - bool(mark["closes"])
        if depth == 0 and not mark.lastgroup:
            parts.append(text[start : mark.start()].strip())
            separators.append(mark[0])
            start = mark.end()
    return [*parts, text[start:].strip()], separators


def without_thousands(text: str) -> str:
    """1,200 is one number, except where brackets may make it a pair."""

    def join(number: re.Match[str]) -> str:
        before = text[: number.start()]
        inside = len(re.findall(r"[(\[]|\\\{", before)) > len(re.findall(r"[)\]]|\\\}", before))
        return number[0] if inside else number[0].replace(",", "")

    return THOUSANDS.sub(join, text)


def without_scale(text: str) -> str:
    found = re.fullmatch(rf"([-\d.,]+) ?({'|'.join(SCALES)})s?(?![a-z])(.*)", untexted(text), re.IGNORECASE)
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
    scientific = r"(?<![\w.])(\d+\.\d+|1|\d+(?=[eE]\d|[eE][-+](?!1\b)))[eE]([-+]?\d{1,3})$"
    return without_thousands(re.sub(scientific, r"\1\\times10^{\2}", text)).replace("^{+", "^{")
