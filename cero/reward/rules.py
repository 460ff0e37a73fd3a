"""Whether a tidied answer equals a tidied gold. The first rule of `RULES` that applies decides.

A rule returns None where it does not apply. Where a pair is ambiguous it refuses: a false accept teaches the
model a trick, and a false reject only wastes a rollout. What no rule settles goes to algebra.
"""

import decimal
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction

from cero.reward.spelling import FUNCTION_NAMES, LONGEST_ANSWER, TEXT, untexted
from cero.reward.units import QUALIFIERS, SCALES, split_unit, units_agree

Equal = Callable[[str, str], bool]

PLAIN_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>(?:[1-9]\d{0,2}(?:[, ]\d{3})+|\d+)(?:\.\d+)?|\.\d+)"
    r"(?:[eE](?P<e>[-+]?\d{1,3})| ?(?:\\times|\\cdot|\*) ?10\^\{?(?P<power>(?<=\{)[-+]?\d{1,3}|[-+]?\d\d?)\}?)?",
    re.ASCII,
)
WORKING = re.compile(r"(?:(?:[-+*/^()\d. ]|\\times|\\cdot|[A-Za-z](?![A-Za-z]))++=)+ ?")
PLACEHOLDER = re.compile(r"nan|null|n/a|proof|unknown|[^\w]*", re.IGNORECASE)
SENTENCE = re.compile(r"(?:(?<![\\A-Za-z])[A-Za-z]{2,}[,.]? ){6}")
CHOICE = re.compile(
    r"(?:(?i:option|choice) )?(?:\( ?([A-Ja-j]) ?\)[.:]?|([A-J])(?: ?[.):](?!\S*\))|$)) ?(.*)"
)
CLOCK = re.compile(r"([01]?\d|2[0-4])((?: ?: ?[0-5]\d){0,2}) ?(?:([ap])\.? ?m\.?)?", re.IGNORECASE)
IN_BASE = re.compile(r"\(?(-?[\dA-F][\dA-F.]*)\)?(?:_\{? ?\(?(\d+|[a-z]{3,})\)? ?\}?| \(?base (\d+)\)?)")
SEPARATOR = re.compile(rf"[;,]? ?(?:{TEXT}\{{ ?(?:and|or) ?\}}|\b(?:and|or)\b)|[;,]|[(\[{{]|[)\]}}]")
THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3})+(?!\d|,\d)")
ROUNDING = Decimal("1e-6")  # math-verify compares decimals to six places
UNBOUNDED = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


def plain_numbers(gold: str, answer: str, _: Equal) -> bool | None:
    """Exact at any size. Working such as `12 + 7 =` may come first."""
    working = WORKING.match(answer)
    expected, given = _number(gold), _number(answer[working.end() :] if working else answer)
    if expected is None or given is None:
        return None
    gap = UNBOUNDED.subtract(expected, given).copy_abs()
    return None if 0 < gap <= ROUNDING else gap == 0


def choices(gold: str, answer: str, equal: Equal) -> bool | None:
    """`(C) 18` is both C and 18. Its text may name no other choice."""
    (letter, value), (picked, said) = _choice(gold), _choice(answer)
    if picked and re.search(
        r"\([A-J]\)|\b[A-J][.)] |^(?:[,/&]|and\b)|\b(?:or|not|wrong|incorrect)\b|^[A-J]$", said
    ):
        return False
    if letter and picked:
        return letter == picked and (not value or not said or equal(value, said))
    if letter and value:
        return equal(value, answer)
    return equal(gold, said) if picked and said else None


def clock_times(gold: str, answer: str, _: Equal) -> bool | None:
    """2:30 is not 1:15, although the ratios are equal."""
    expected, given = (CLOCK.fullmatch(untexted(text)) for text in (gold, answer))
    if not (expected and (expected[2] or expected[3])):
        return None
    if not (given and (given[2] or given[3])):
        # The gold may be a ratio after all, so its own two terms as a fraction will do.
        return (
            None
            if expected[3]
            else re.findall(r"\d+", gold) == re.findall(r"\d+", answer) and bool(re.search("frac|/", answer))
        )
    if _is_literal(gold) and not _is_literal(answer) and "\\text" in answer:
        return False
    hours = [int(time[1]) for time in (expected, given)]
    if expected[3] and not given[3] and 1 <= hours[1] <= 12 and not given[1].startswith("0"):
        return False  # it could be either half of the day
    if expected[3] or hours[0] > 12 or hours[0] == 0:
        for side, time in enumerate((expected, given)):
            hours[side] = hours[side] % 12 + 12 * (time[3].lower() == "p") if time[3] else hours[side]
    rests = [time[2].replace(" ", "").removesuffix(":00").removesuffix(":00") for time in (expected, given)]
    return hours[0] == hours[1] and rests[0] == rests[1]


def ratios(gold: str, answer: str, equal: Equal) -> bool | None:
    """Three or more terms are compared in order. Two are a fraction, and are left to algebra."""
    expected, given = gold.split(":"), answer.split(":")
    if max(len(expected), len(given)) < 3 or re.search("[,;]", gold + answer):
        return None
    return len(expected) == len(given) and all(
        _same_share(expected[0], first, given[0], second, equal)
        for first, second in zip(expected, given, strict=True)
    )


def lists(gold: str, answer: str, equal: Equal) -> bool | None:
    """In any order, and each item as often as the gold has it."""
    expected, given = _items(gold), _items(answer)
    if len(given) == 1:
        return False if len(set(expected)) < len(expected) else None
    if len(expected) == 1:
        # One value said twice is that value. A set or a ± is for algebra to match with the list.
        if all(equal(gold, item) for item in given):
            return True
        return (
            None
            if re.search(r"\\pm|\\mp|\\cup|[,<>]|\\[lg]e", gold) and len(set(given)) == len(given)
            else False
        )
    if (
        re.search(r"\\pm|\\mp", gold + answer)
        or len(set(re.findall(r"([a-zA-Z]) ?=", f"{gold} {answer}"))) > 1
    ):
        return None
    for item in expected:
        match = item if item in given else next((other for other in given if equal(item, other)), None)
        if match is None:
            return False
        given.remove(match)
    return not given


def words(gold: str, answer: str, _: Equal) -> bool | None:
    """Amy is not May, although the products are equal. Case does not count."""
    expected, given = _phrase(gold), _phrase(answer)
    if expected is None and given is None:
        return None
    spelt = [untexted(text).strip(" .!\"'").casefold() for text in (gold, answer)]
    if spelt[0] == spelt[1]:
        return True
    # `abc` may be a product after all, if the other side is plainly a formula.
    other, word = (answer, gold) if expected else (gold, answer)
    is_formula = not (expected and given) and re.search(r"[-+*^\\ ]", other) and re.search("[a-z]", other)
    return None if is_formula and re.fullmatch("[a-z]{3,4}", word) else False


def number_bases(gold: str, answer: str, _: Equal) -> bool | None:
    """The digits and the base must both agree. An answer may leave off its gold's base."""
    expected, given = (IN_BASE.fullmatch(untexted(text).replace("{ ", "{")) for text in (gold, answer))
    if not any(side and not side[1].isalpha() for side in (expected, given)):
        return None
    digits, base = (expected[1], expected[2] or expected[3]) if expected else (gold, "10")
    said, said_base = (given[1], given[2] or given[3]) if given else (answer, base)
    return digits.lstrip("0") == said.lstrip("0") and base == said_base


def scale_words(gold: str, answer: str, equal: Equal) -> bool | None:
    """3 million is 3000000, and not 3."""
    expected, given = _scaled(gold), _scaled(answer)
    return None if (expected, given) == (gold, answer) else equal(expected, given)


def units(gold: str, answer: str, equal: Equal) -> bool | None:
    (expected, unit), (given, named) = split_unit(gold), split_unit(answer)
    if (expected, given) == (gold, answer):
        return None
    return units_agree(unit, named) and equal(expected, given)


def percentages(gold: str, answer: str, equal: Equal) -> bool | None:
    """Against a bare number, 35% may stand for 35 or for 0.35."""
    expected, given = gold.removesuffix("\\%"), answer.removesuffix("\\%")
    if (expected, given) == (gold, answer) or "%" in expected + given:
        return None
    if equal(expected, given):
        return True
    return (expected == gold or given == answer) and equal(_share(gold), _share(answer))


RULES = (
    plain_numbers,
    choices,
    clock_times,
    ratios,
    lists,
    words,
    number_bases,
    scale_words,
    units,
    percentages,
)


def compare(gold: str, answer: str, algebra: Equal) -> bool:
    gold, answer = gold.strip(), answer.strip()
    if gold == answer:
        return True
    if max(len(gold), len(answer)) > LONGEST_ANSWER:
        verdict = plain_numbers(gold, answer, algebra)
        return algebra(gold, answer) if verdict is None else verdict
    for rule in RULES:
        verdict = rule(gold, answer, lambda first, second: compare(first, second, algebra))
        if verdict is not None:
            return verdict
    return algebra(_for_algebra(gold), _for_algebra(answer))


def can_score(gold: str, algebra: Equal) -> bool:
    """Whether the gold earns a reward against itself, and a number with a plain unit against its bare value."""
    if PLACEHOLDER.fullmatch(gold) or SENTENCE.search(gold):
        return False
    text = untexted(gold)
    if (
        _number(gold) is not None
        or _phrase(gold)
        or _choice(gold)[0]
        or CLOCK.fullmatch(text)
        or IN_BASE.fullmatch(text)
    ):
        return True
    if len(gold) <= LONGEST_ANSWER and len(items := _items(gold)) > 1:
        return all(can_score(item, algebra) for item in items)
    value, unit = split_unit(_scaled(gold))
    if value != gold:
        return can_score(value, algebra) and (
            bool(set(unit) & set(QUALIFIERS)) or compare(gold, value, algebra)
        )
    if re.fullmatch(rf"[-\d.,/]+ \(?(?!(?:{FUNCTION_NAMES})\b)[A-Za-z]{{2,}}(?: [A-Za-z]+)+\)?", text):
        return False  # its words are no unit, so its bare value would not score
    gold = _for_algebra(gold.removesuffix("\\%"))
    return _number(gold) is not None or algebra(gold, gold)


class _NeedsAlgebraError(Exception):
    pass


def _no_algebra(_gold: str, _answer: str) -> bool:
    raise _NeedsAlgebraError


def plainly_usable(gold: str) -> bool | None:
    """`can_score`, or None if only a worker can tell."""
    try:
        return can_score(gold, _no_algebra)
    except _NeedsAlgebraError:
        return None


def plainly_equal(gold: str, answer: str) -> bool | None:
    """`compare`, or None if only a worker can tell."""
    if PLACEHOLDER.fullmatch(gold) or SENTENCE.search(gold):
        return False
    try:
        return compare(gold, answer, _no_algebra)
    except _NeedsAlgebraError:
        return None


def _number(text: str) -> Decimal | None:
    number = PLAIN_NUMBER.fullmatch(text)
    # 2e-1 is more often 2·e − 1 than 0.2.
    if number is None or re.fullmatch(r"-?[2-9]\d*e[-+]1", text):
        return None
    return Decimal(
        f"{number['sign']}{re.sub('[, ]', '', number['digits'])}e{number['e'] or number['power'] or 0}"
    )


def _choice(text: str) -> tuple[str, str]:
    found = CHOICE.fullmatch(untexted(text))
    # (a)(b) is a product, and A:B a ratio.
    if (
        found is None
        or re.match(r"[A-Z]:\S|\([a-j]\)[^ ]", untexted(text))
        or re.match(r"[+*^=]|- ", found[3])
    ):
        return "", ""
    return (found[1] or found[2]).upper(), found[3]


def _phrase(text: str) -> str | None:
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


def _is_literal(text: str) -> bool:
    """Digits and words inside one `\\text{}`: such a gold asks for the same mark-up, or for none."""
    return re.fullmatch(rf"{TEXT}\{{[^{{}}]*\d[^{{}}]*[A-Za-z][^{{}}]*\}}", text) is not None


def _items(text: str) -> list[str]:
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


def _scaled(text: str) -> str:
    found = re.fullmatch(rf"([-\d.,]+) ?({'|'.join(SCALES)})s?\b(.*)", untexted(text), re.IGNORECASE)
    if found is None or (number := _number(found[1])) is None:
        return text
    return f"{UNBOUNDED.multiply(number, SCALES[found[2].lower()]):f}{found[3]}"


def _share(text: str) -> str:
    if not text.endswith("\\%"):
        return text
    value = text.removesuffix("\\%").rpartition("=")[2].strip()
    number = _number(value)
    return rf"\frac{{{value}}}{{100}}" if number is None else f"{number.scaleb(-2, UNBOUNDED):f}"


def _same_share(first: str, term: str, other_first: str, other_term: str, equal: Equal) -> bool:
    a, b, c, d = (_number(text.strip()) for text in (first, term, other_first, other_term))
    if a and c and b is not None and d is not None:
        return Fraction(b) / Fraction(a) == Fraction(d) / Fraction(c)
    return equal(term, other_term)


def _for_algebra(text: str) -> str:
    """The parser would read 4e2 as 4·e·2, and 1,200π as a list."""
    text = re.sub(
        r"(?<![\w.])(\d+\.\d+|1|\d+(?=[eE]\d|[eE][-+](?!1\b)))[eE]([-+]?\d{1,3})$", r"\1\\times10^{\2}", text
    )
    return _without_thousands(text).replace("^{+", "^{")
