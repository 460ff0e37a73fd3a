"""One notation for what can be written in several. Unlike `tidy`, this is only for comparing."""

import re
import unicodedata

from cero.grading.spelling import FUNCTION_NAMES, LONGEST_ANSWER, TEXT, Rewrites, rewriter

_LETTERS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
GREEK = "|".join(f"[{name[0]}{name[0].upper()}]{name[1:]}" for name in _LETTERS.split())
# Words that are functions only before a bracket: "5 sec" is a time.
CALLED = "sec|abs|floor|ceil|max|min|gcd|lcm|lg"
UPRIGHT = rf"(?:{TEXT}|\\operatorname ?)"
SIGNS = str.maketrans(
    {"≈": r"\approx ", "∈": r"\in ", "∀": r"\forall ", "⩽": r"\le ", "⩾": r"\ge ", "、": ","}
)


def _greek_command(letter: re.Match[str]) -> str:
    name = unicodedata.name(letter[0]).split()[-1].replace("LAMDA", "LAMBDA")
    return f"\\{name.title() if letter[0].isupper() else name.lower()} "


NOTATIONS: Rewrites = {
    "a Greek letter": (r"(?<![Α-ώ])[Α-ΡΣ-Ωα-ω](?![Α-ώ])", _greek_command),
    "a variant letter": (r"\\var(?=epsilon|phi|theta)", r"\\"),
    "an upright function": (rf"{UPRIGHT}\{{ ?\\?({FUNCTION_NAMES}|{CALLED}) ?\}}(?= ?[(\\\w^])", r"\\\1 "),
    "a name without its backslash": (
        rf"({TEXT}\{{[^{{}}]*\}})|(?<![\\A-Za-z])(?<![A-Za-z]{{2}} )"
        rf"((?:{GREEK}|(?!sec|inf|mod)(?:{FUNCTION_NAMES}))(?![A-Za-z]| [A-Za-z]{{3}})|(?:{CALLED})(?=\())",
        lambda found: found[1] or f"\\{found[2]}",
    ),
    "a short inverse": (r"(?<![A-Za-z])\\?a(?=(?:sin|cos|tan)\()|\\ar(?=(?:sin|cos|tan)h)", r"\\arc"),
    "infinity": (r"(?<![\\A-Za-z{])(?:infinity|inf|oo)(?![A-Za-z])|\\text\{infinity\}", r"\\infty"),
    "a sign in words": (rf"^(?:{TEXT}\{{ ?)?(?i:negative|minus) ?(?:\}} ?)?(?=[\d\\][^{{}}]*(?:\{{|$))", "-"),
    "Chinese or": (rf"{TEXT}\{{ ?或者? ?\}}|(?<![一-鿿])或者?(?![一-鿿])", " or "),
    "Chinese and": (rf"{TEXT}\{{ ?[和且与] ?\}}|(?<![一-鿿])[和且与](?![一-鿿])", " and "),
    "at most": (r"<=|\\leq(?:slant)?(?![a-z])", r"\\le "),
    "at least": (r">=|\\geq(?:slant)?(?![a-z])", r"\\ge "),
    "less": (r"\\lt(?![a-z])", "<"),
    "more": (r"\\gt(?![a-z])", ">"),
    "unequal": (r"(?<![\d)}nk!])!=|\\neq|\\not ?=", r"\\ne "),
    "an arrow": (r"\\rightarrow", r"\\to "),
    "a prime": (r"\^\{((?: ?\\prime)+) ?\}|\^\\prime", lambda found: "'" * found[0].count("prime")),
    "dots": (r"\\[lc]dots|\.\.\.", r"\\dots "),
    "empty braces": (r"(?<=[\w}])\{ ?\}", ""),
    "braces round an argument": (r"(?<![\\A-Za-z])([A-Za-z])\{\(([^(){}]*?) ?\)\}", r"\1(\2)"),
    "a power before a subscript": (r"(\^(?:\{[^{}]*\}|\w))(_(?:\{[^{}]*\}|\w))", r"\2\1"),
    "a bracketed bound": (r"^([^=]+=.*?[^,( ]) ?\(([^()]*(?:[<>]|\\(?:le|ge|ne) )[^()]*)\)$", r"\1, \2"),
    "bars": (r"\\[lr]?vert(?![a-z])", "|"),
    "sizes of bracket": (r"\\(?:[bB]igg?[lr]?|middle)(?![a-z])", ""),
    "a vector's brackets": (r"\\langle(.*?,.*?)\\rangle", r"(\1)"),
    "an upright d": (rf"{TEXT}\{{ ?d ?\}} ?(?=[a-z\\])", "d"),
    "a system": (
        r"^(?:\\begin\{cases\}|\\\{ ?\\begin\{array\}\{l\})([^&]*)\\end\{\w+\}$",
        lambda found: ", ".join(filter(None, (line.strip(" ,") for line in found[1].split("\\\\")))),
    ),
    "the real line": (rf"(?i:^(?:{TEXT}\{{ ?)?all real numbers(?: ?\}})?$)|\\mathbb ?R", r"\\mathbb{R}"),
    "a list inside one text": (rf"^{TEXT}\{{([^{{}}]*(?:,| and | or )[^{{}}]*)\}}$", r"\1"),
    "outer spaces": (r"^ +| +$| (?= )", ""),
}
_renotated = rewriter(NOTATIONS)


def one_notation(text: str) -> str:
    return text if len(text) > LONGEST_ANSWER or text.isdigit() else _renotated(text.translate(SIGNS))


def spelling_key(text: str) -> str:
    """Equal for texts that differ only in spaces and in the braces of a short script."""
    text = re.sub(r"(?<!\d) | (?!\d)", "", text)
    return re.sub(r"(?<=[_^])(?:\d+|\\[A-Za-z]+(?![A-Za-z{])|[A-Za-z])", r"{\g<0>}", text)


def renamed(text: str, letter: str, new: str) -> str:
    """With another letter for a variable. Commands and words stay."""
    token = rf"{TEXT}\{{[^{{}}]*\}}|\\[A-Za-z]+|\b(?:and|or)\b|[A-Za-z]"
    return re.sub(token, lambda found: f" {new} " if found[0] == letter else found[0], text).strip()


def letters_in(text: str) -> set[str]:
    return set(re.findall("[A-Za-z]", re.sub(rf"{TEXT}\{{[^{{}}]*\}}|\\[A-Za-z]+|\b(?:and|or)\b", "", text)))
