"""Multiple choice: showing a row's choices, lettered, and turning its gold into a letter."""

import re
from collections.abc import Sequence
from string import ascii_uppercase as LETTERS
from typing import Any

from cero.data.table import cell_text
from cero.errors import UserError
from cero.packed import unpacked

OWN_LETTER = r"\(?{}\s?[).:]\s*"
STYLES = ("from_0", "from_1", "text")
TEXT_FIELDS = ("text", "content", "value", "option", "choice")


def read_choices(cells: Sequence[Any]) -> list[str]:
    """Without letters of their own. `cells` is one cell with all the choices, or a cell for each."""
    value = unpacked(cells[0]) if len(cells) == 1 else [cell for cell in cells if cell not in (None, "")]
    if isinstance(value, dict):  # ARC's {"text": [...], "label": [...]}, or a choice under each letter
        value = (
            value["text"]
            if "text" in value
            else [value[key] for key in sorted(value) if value[key] is not None]
        )
    if isinstance(value, str):
        value = _split_at_letters(value)
    texts = [cell_text(_text_of(item) if isinstance(item, dict) else item) for item in value or []]
    if None in texts or len(texts) > len(LETTERS):
        raise ValueError(f"its choices are not a list of at most {len(LETTERS)} texts")
    choices = [str(text).strip() for text in texts]
    for _ in range(2):  # AQuA has some as "A)A)40"
        marks = [
            re.match(OWN_LETTER.format(LETTERS[n]), text, re.IGNORECASE) for n, text in enumerate(choices)
        ]
        if all(marks):
            choices = [mark.string[mark.end() :] for mark in marks if mark]
    return choices


def with_choices(question: str, choices: Sequence[str]) -> str:
    lettered = list(zip(LETTERS, choices, strict=False))
    if all(re.search(OWN_LETTER.format(letter) + re.escape(text), question) for letter, text in lettered):
        return question
    return "\n".join([question, "", *(f"({letter}) {text}" for letter, text in lettered)])


def gold_style(rows: Sequence[tuple[str, Sequence[str]]], name: str) -> tuple[str, list[str]]:
    """How golds that are no letters name their choices, and a fault if that is a guess. `rows` are (gold, choices)."""
    rows = [(gold, choices) for gold, choices in rows if gold and choices and not _letter(gold, choices)]
    fitting = [style for style in STYLES if all(gold_letter(*row, style) for row in rows)]
    fix = "Set `choice_gold` to from_0, from_1 or text"
    if not rows or not fitting:
        # Some rows are faulty, and are dropped. The style that most follow is the source's.
        letters = {style: tuple(gold_letter(*row, style) for row in rows) for style in STYLES}
        followers = {style: sum(map(bool, letters[style])) for style in STYLES}
        best = [style for style in STYLES if followers[style] == max(followers.values())]
        if len({letters[style] for style in best}) > 1:
            return best[0], [f"as many golds name their choice {best[0]} as {best[1]}. {fix}."]
        return best[0], []
    if "text" in fitting and len({tuple(gold_letter(*row, style) for row in rows) for style in fitting}) > 1:
        raise UserError(f"{name}: its golds could be the places of the right choices or their texts. {fix}.")
    if fitting[:2] == ["from_0", "from_1"]:
        return "from_0", [f"the golds may count the choices from 0 or from 1, since none is 0. {fix}."]
    return fitting[0], []


def gold_letter(gold: str, choices: Sequence[str], style: str) -> str:
    """Empty if the gold names none of the choices."""
    if letter := _letter(gold, choices):
        return letter
    if style == "text":
        return LETTERS[choices.index(gold)] if choices.count(gold) == 1 else ""
    place = int(float(gold)) - (style == "from_1") if re.fullmatch(r"[0-9]{1,2}(\.0)?", gold) else -1
    return LETTERS[place] if 0 <= place < len(choices) else ""


def several_letters(gold: str, choices: Sequence[str]) -> list[str]:
    """`AC` or `A, C` as its letters, unless it is the text of a choice. Any other gold stays whole."""
    letters = list(re.sub(r"\band\b|[\s,;&()、，\[\]]", "", gold))
    names_choices = len(set(letters)) == len(letters) > 1 and set(letters) <= set(LETTERS[: len(choices)])
    return letters if names_choices and gold not in choices else [gold]


def _text_of(choice: dict[str, Any]) -> Any:
    """Of {"label": "A", "text": "8"} or {"A": "8"}. Any other record stays one, and is refused."""
    filled = {name.lower(): value for name, value in choice.items() if value is not None}
    names = [name for name in TEXT_FIELDS if name in filled] or list(filled)
    return None if not names else filled[names[0]] if len(names) == 1 or names[0] in TEXT_FIELDS else choice


def _letter(gold: str, choices: Sequence[str]) -> str:
    found = re.fullmatch(r"\(?([A-Za-z])(?:\s?[).:]\s*(.*))?", gold)
    place = LETTERS.index(found[1].upper()) if found else len(choices)
    if found is None or place >= len(choices) or found[2] not in (None, "", choices[place]):
        return ""
    return "" if gold.islower() and gold in choices else LETTERS[place]  # the choices may be variables


def _split_at_letters(text: str) -> list[str]:
    """ "A) 1 B) 2" as its two choices."""
    starts: list[int] = []
    for letter in LETTERS:
        mark = re.compile(rf"(?:^|(?<=[\s,;$]))\(?{letter}\s?[).:]", re.IGNORECASE)
        if not (found := mark.search(text, starts[-1] + 1 if starts else 0)):
            break
        starts.append(found.start())
    if text.strip() and len(starts) < 2:
        raise ValueError("its choices are one text that is neither a list nor lettered A), B) and so on")
    return [
        text[start:end].strip(" \n,;") for start, end in zip(starts, [*starts[1:], len(text)], strict=False)
    ]
