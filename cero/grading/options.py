"""Questions with lettered options: which one a response picks, and the options' own texts."""

import re

from cero.grading.marks import last_match
from cero.grading.readings import ABBREVIATION, as_choice, as_letters
from cero.grading.spelling import LONGEST_ANSWER, tidy, untexted

MARK = re.compile(
    rf"(?:\\(?:text|math)[a-z]* ?\{{ ?|(?<![\w(]))(?<![A-Z]\.)(?!{ABBREVIATION})"
    r"[(（]?([A-J]) ?[)）.:．：、](?:[\\ ]*\})?"
)
SEARCHED_CHARACTERS = 4000
LETTER = r"(?<![\w'-])(?!A [a-z]{3}|I\b[ '’])([A-J])(?![\w'’-])"
THEN_ITS_TEXT = re.compile(
    r"(?:(?i:option|choice) )?\(?([A-J])\)?(?: ?[,;—] ?| - (?=.*[a-z]{2})| (?=\(.*\)$|because|since))(.+)"
)
# In a choice's text: another choice, or words that take it back.
UNPICKED = re.compile(
    r"(?<!\w)(?<!not )\([A-J]\)|(?<![\w(])[A-J][.)] |^(?:[/&]|\([a-j]\)|(?:and|or)\b)|^\W*wrong\W*$"
    rf"|(?:^|[,;] ?|\b(?:or|maybe|perhaps|possibly|also|actually|rather|but|though|option|it's|it is) ){LETTER}"
    r"(?! ?[=+(])|^\W*(?:(?:which|that|this) )?(?:is|was|would be)(?: not\b|n't| wrong| incorrect| false)"
    r"|\bnot (?:right|it|the answer)\W*$"
)
CHOICE_LINE = re.compile(r"[ *$-]*(?:Option )?\(?([A-J])(?:[.):]\**( .*)?|[.)]?[ *$.]*)")
CALLED_RIGHT = re.compile(
    r"(?:\b(?:[Oo]ption|[Cc]hoice) \**\(?|\bis \**\()([A-J])\)?\**\.?\s*\Z"
    rf"|(?:[Oo]ption |[Cc]hoice |\(|(?m:^)|[.,;] |\b[Ss]o )[*(]{{0,3}}{LETTER}"
    r"\)?\** is (?:also |the )?(?:correct|right|best|answer)\b"
)
DOUBTED = re.compile(r"(?:\b(?:or|not|maybe|perhaps|and|out|if|whether)|n't)\b[^.\n]*\Z", re.IGNORECASE)
SECOND_THOUGHT = re.compile(
    r"(?i)\b(?:(oops|wait(?=[,.!])|I made a mistake|I was wrong)|actually|correction|second thought"
    r"|(?:rather|instead)(?! of| than)|no(?=[,:.!][^\n])|(?:that|this)(?:'s| is| was) (?:wrong|incorrect))\b"
)
RULED_OUT = re.compile(r"[^.\n]{0,80}?(?:\b(?:not|wrong|incorrect|false|fails?|only|too|would)|n't)\b")


def picked(answer: str) -> tuple[str, str]:
    """The letter and the text of a tidied answer to such a question, as in `B, the heron`."""
    found = THEN_ITS_TEXT.fullmatch(untexted(answer))
    return (found[1], found[2]) if found else as_choice(answer)


def is_changed(letter: str, reasons: str) -> bool:
    """Whether they call another option right, or think again and name one that they do not rule out."""
    again = SECOND_THOUGHT.search(reasons)
    named = re.compile(LETTER).finditer(reasons, again.end()) if again else ()
    left_open = {other[1] for other in named if not RULED_OUT.match(reasons, other.end())}
    return bool((again and again[1]) or (left_open | _called_right(reasons)) - {letter})


def unmarked_choice(text: str, wanted: bool) -> str | None:
    """A choice on the last or the first line, or the one that is called right. Empty if there are several."""
    *earlier, last = [line for line in text[-2 * LONGEST_ANSWER :].splitlines() if line.strip()] or [""]
    if (choice := CHOICE_LINE.fullmatch(last)) and (wanted or not choice[2]):
        # The last line of a list of options picks none of them.
        previous = CHOICE_LINE.fullmatch(earlier[-1]) if earlier else None
        listed = previous and previous[1] != choice[1] and (choice[2] or len(previous[0]) < 8)
        hedged = earlier and re.search(r"\b(?:or|not)[ :]*\Z", earlier[-1])
        return "" if listed or hedged else last.lstrip(" -")
    if not wanted:
        return None
    first, *reasons = text.strip().split("\n")
    if (opening := CHOICE_LINE.fullmatch(first)) and not any(map(CHOICE_LINE.fullmatch, reasons)):
        return "" if is_changed(opening[1], "\n".join(reasons)) else first
    if (call := last_match(CALLED_RIGHT, text)) is None:
        return None
    # Only the closing words may overrule an earlier call.
    letter, right = call[1] or call[2], _called_right(text)
    is_last_word = letter in right if call[1] else right == {letter} and "also" not in call[0]
    return letter if is_last_word and not is_changed(letter, text[call.end() :]) else ""


def _called_right(text: str) -> set[str]:
    places = (max(call.start(1), call.start(2)) for call in CALLED_RIGHT.finditer(text))
    return {text[place] for place in places if not DOUBTED.search(text, max(0, place - 30), place)}


def option_values(gold: str, answer: str, problem: str) -> list[str]:
    """The text of the gold's option, then those of the others. Empty unless the answer names no letter."""
    letter, value = as_choice(gold)
    right = [letter] if letter and not value else as_letters(gold) if "," in gold else []
    if not right or picked(answer)[0] or (len(right) > 1 and as_letters(answer)):
        return []
    options = _options(problem[-SEARCHED_CHARACTERS:])
    if not (all(options.get(letter) for letter in right) and len(options) > 1):
        return []
    return [", ".join(options.pop(letter) for letter in right), *filter(None, options.values())]


def _options(problem: str) -> dict[str, str]:
    """The last run of marks that goes A, B and so on. An option ends with its line."""
    runs: list[list[re.Match[str]]] = [[]]
    for mark in MARK.finditer(problem):
        if mark[1] == "A":
            runs.append([mark])
        elif ord(mark[1]) - ord("A") == len(runs[-1]):
            runs[-1].append(mark)
    marks = next((run for run in reversed(runs) if len(run) > 1), [])
    ends = [*(mark.start() for mark in marks[1:]), len(problem)]
    texts = (problem[mark.end() : end].strip() for mark, end in zip(marks, ends, strict=False))
    return {mark[1]: tidy(text.partition("\n")[0]) for mark, text in zip(marks, texts, strict=True)}
