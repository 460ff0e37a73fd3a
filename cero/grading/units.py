"""The words after a value: a unit may be left off, but a word that changes the meaning may not."""

import re

from cero.grading.spelling import FUNCTION_NAMES, LONGEST_ANSWER, TEXT, untexted

SCALES = {"dozen": 12, "hundred": 100, "thousand": 10**3, "lakh": 10**5, "crore": 10**7}
SCALES |= {"million": 10**6, "billion": 10**9, "trillion": 10**12, "万": 10**4, "亿": 10**8}
SCALES |= {"quadrillion": 10**15, "quintillion": 10**18}
SCALE_WORDS = f"(?:{'|'.join(SCALES)})s?"


def _spellings(table: str) -> dict[str, str]:
    """From each word of a comma-separated group to the group's first."""
    return {word: group.split()[0] for group in table.split(",") for word in group.split()}


# An answer must repeat those of its gold: 9 AM is not 9 PM, and 9 alone is neither.
QUALIFIERS = _spellings(
    "am a.m. a.m, pm p.m. p.m, bc bce b.c., ad ce, north, south, east, west, northeast, northwest, southeast, "
    "southwest, clockwise, counterclockwise anticlockwise, upward upwards, downward downwards, "
    "increase, decrease, profit gain, loss"
)
# Where both sides name measures, they must be the same ones. None is converted.
MEASURES = _spellings(
    "mm millimeter millimetre, cm centimeter centimetre, m meter metre, km kilometer kilometre, inch in inche, "
    "ft foot feet, yd yard, mi mile, mg milligram, g gram, kg kilogram, lb pound, oz ounce, ml milliliter millilitre, "
    "l liter litre, gal gallon, s sec second, min minute, h hr hour, day, week, month, yr year, "
    "dollar usd, cent, euro eur, rupee inr, yen jpy, yuan 元, peso, franc, "
    "deg degree, rad radian, c celsius, f fahrenheit, k kelvin, ohm omega, n newton, j joule, w watt, v volt, "
    "2 square sq squared, 3 cubic cu cubed"
)
MONEY = {"dollar", "cent", "euro", "rupee", "yen", "yuan", "peso", "franc"}
PER_MONEY = re.compile(rf"(?:\bper |/ ?)({'|'.join(sorted(MONEY))})")
# Words that make another value of the one before them.
CHANGES = (
    r"(?:(?:squared|cubed)(?! ?(?:units?|[a-z]*met[er]{2}s?|inch|f[eo]+t|[ckm]?m\b))|doubled|tripled|halved|factorial"
    r"|repeating|recurring|remainder|pi|(?:raised )?to the (?:\w+ )?power|below zero|root \d+"
    r"|and an? (?:half|third|quarter)|onwards?|(?:more|less) than (?:twice|[b-z])"
    r"|(?:plus|minus|times|over|(?:divid|multipli)ed by) \$?(?:\d++(?! \w)|[b-z]|pi))"
)
FRACTIONS = (
    r"(?:half|halves|(?:third|quarter|(?:four|fif|six|seven|eigh|nin|\w*tee?n|twelf|\w+(?:tie|red|and))th)s?)"
)
# Magnitudes that are not worked out. They are no unit either.
MAGNITUDES = r"(?:[a-z]+illi(?:on|ard)(?:th)?s?|bl?n|mln|googol|grand(?! [a-z]))"
# Nouns are endless, so it is the words that cannot be part of a unit that are listed.
NOT_A_UNIT = re.compile(
    rf"\b(?:{SCALE_WORDS}|{MAGNITUDES}|{FRACTIONS}|(?!sec\b)(?:{FUNCTION_NAMES})"
    r"|or|and|but|if|unless|except|than|least|most|plus|minus"
    r"|is|are|was|be|does|can|cannot|not|no|never|nor|\w+n't|fails?|impossible|invalid"
    r"|wrong|incorrect|false|maybe|perhaps|possibly|probably|otherwise|negative"
    r"|zero|one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve|\w+teen|(?:twen|thir|for|fif|six|seven|eigh|nine)ty)\b"
    rf"|^\W*(?:{CHANGES}\b|(?-i:[b-dknopqrtux-z])$)",
    re.IGNORECASE,
)
POWER = r"(?:\^\{?-?[1-4]\}?)?"
IN_TEXT = rf"{TEXT}\{{(?:[A-Za-z ./'-]|\\cdot|\\mu|\\AA|\^-?[1-4]|\^\{{-?[1-4]\}}|\([A-Za-z ]+\))+\}}"
PIECE = rf"(?:{IN_TEXT}|\\Omega|\\AA|\\cent|\\mu(?= ?\\text)|\^\\circ(?: ?[CF]\b)?){POWER}"
# A lone letter is a variable, unless a space sets off one that only units use.
FIRST_WORD = (
    r"(?:[A-Za-z]{3,}|[ckm]?m|[km]?g|m?[lL]|ft|in|lb|oz|hr|sq|yd|mi|Hz|k[JWN]|Pa|[AaPp]\.?[Mm]\.?|BC|AD)\b\.?"
)
CHINESE_UNIT = "(?:(?![万亿百或不非错上下多少倍半左负和到至])[一-鿿/]){1,5}(?<!千)"
UNIT = re.compile(
    rf"(?<=[\d}})i%]) ?(?:{PIECE}(?:[ /]|\\cdot)*)+(?:{FIRST_WORD}[ /]*)*$"
    rf"|(?<=[\d}}%]) {FIRST_WORD}{POWER}(?:[ /-][A-Za-z.']+{POWER})*$"
    r"|(?<=\d)(?:[ckm]m|[km]g|ft|[ap]m|[AP]M)(?:\^\{?[23]\}?|/[a-z]+)?$"
    rf"|(?<=[\d}}%]) \((?:[A-Za-z][A-Za-z ./'-]+|[mgsLh]){POWER}[23]?\)$"
    rf"|(?<=[\d}}]) ?(?:{TEXT}\{{ ?\(?{CHINESE_UNIT}\)? ?\}}|\(?{CHINESE_UNIT}\)?){POWER}$"
)


def split_unit(text: str) -> tuple[str, list[str]]:
    """A tidied answer's value, and its unit's words in one spelling."""
    if len(text) > LONGEST_ANSWER or (text[-1:].isdigit() and "^" not in text):
        return text, []
    if re.fullmatch(rf"{TEXT}\{{ ?[-\d.,/]+ [^{{}}]*\}}", text):  # the number is inside the text too
        text = untexted(text).rstrip(".")
    unit = UNIT.search(text)
    # A word before a hyphen describes the unit, as in "one-dollar bills".
    if unit is None or NOT_A_UNIT.search(re.sub(r"\w+-(?=[a-z])", "", words := untexted(unit[0]))):
        return text, []
    value = text[: unit.start()]
    if "^\\circ" in words and re.search(FUNCTION_NAMES.replace("|pi", ""), value):  # the angle of a sine
        return text, []
    words = words.replace("^\\circ", " deg ").replace("mph", "mi per h").lower()
    words = PER_MONEY.sub(r"per each\1", words)  # another noun, since pounds per dollar are no price
    found = re.findall(r"[ap]\.m\.?|b\.c\.|[a-z]+|[2-4]|[一-鿿]+", words)
    inverse = ["per"] * bool(re.search(r"/|\bper\b|\^\{?-", words))
    return value, [_one_spelling(w) for w in found if w not in ("per", "cdot", "of", "the")] + inverse


def measure_named(text: str) -> str:
    """The measure that follows the first value in a text, if any."""
    found = re.match(
        r"[^a-zA-Z°]*(?:\\(?!circ|text)[a-z]+[^a-zA-Z°]*)*?(?:(°|\\circ)|(?:\\text\{ ?)?(?<!\\)\b([a-z]{2,}))",
        text[:80],
    )
    word = "" if found is None else "deg" if found[1] else _one_spelling(found[2])
    return word if word in MEASURES and found and found[2] != "in" else ""


def units_agree(gold: list[str], answer: list[str]) -> bool:
    qualifiers, given = (set(words) & set(QUALIFIERS.values()) for words in (gold, answer))
    if qualifiers and qualifiers != given:
        return False
    # A currency is compared as a noun, so that $5 is "5 dollars per hour".
    physical = MEASURES.keys() - MONEY
    measures, named = ([word for word in words if word in physical] for words in (gold, answer))
    rest, others = set(gold) - qualifiers - {"per"}, set(answer) - given - {"unit", "per"}
    if measures and named:
        # "5 kg per box" is 5 kg, but a price per pound is no weight.
        is_rate = len(_measure(measures)[0]) > 1 or not MONEY.isdisjoint(gold + answer)
        if _measure(measures) != _measure(named) or (is_rate and ("per" in gold) != ("per" in answer)):
            return False
        rest, others = rest - set(measures), others - set(named)
    return rest <= others or others <= rest  # red balls are balls, but no blue ones


def _measure(words: list[str]) -> tuple[list[str], list[str]]:
    """Square cm is cm², and °C is Celsius, but m/s is not s/m."""
    plain = [word for word in words if word != "deg" or len(words) == 1]
    return [word for word in plain if word.isalpha()], [word for word in plain if word.isdigit()]


def _one_spelling(word: str) -> str:
    singular = word.removesuffix("s") if len(word) > 2 else word
    return QUALIFIERS.get(word) or MEASURES.get(word) or MEASURES.get(singular, singular)
