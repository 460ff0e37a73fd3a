"""Finding the boxes and tags that mark an answer. Golds and responses are read by the same rules.

Every scan takes linear time, since the text may be a model's and nothing caps the caller.
"""

import re
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

BOX = re.compile(r"\\(?:boxed|fbox)(?![a-zA-Z])\s*")
TAG, END_TAG = re.compile(r"<answer>", re.IGNORECASE), re.compile(r"</answer>", re.IGNORECASE)
ANY_MARK = re.compile(r"[<#\\]")
BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
BARE_BOX_CONTENT = re.compile(r"[^\s$]*")
THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")

# What may stand between two marks that are offered together, and not one in place of the other.
MATH_EDGE = r"(?:[\s$*]|\\[()\[\] ,;]|\\q?quad)*+"
LISTING = re.compile(
    rf"{MATH_EDGE}(?:(?:[,;/&，、和]|and|or|\\text\{{\s*(?:and|or)\s*\}}){MATH_EDGE})++(?:[a-z](?:_\d)?\s*=\s*)?"
    r"|(?:[ \t$]|\\[() ,;]|\\q?quad)*+"
)
# "Or" and "also" hedge only next to a mark: elsewhere they belong to the working.
HEDGE = (
    r"\b(?:maybe|perhaps|possibly|alternatively|otherwise|(?:could|might|may)(?: also)? be|also (?:be|possible))\b"
    r"|或|^\W*(?:[a-z]+\W+)?or\b|\bor\b(?:\W+\w+){0,2}\W*$|^\W*(?:(?:and|but) )?also\W*(?:[a-z] ?=\W*)?$"
)
CORRECTION = r"\b(?:wait|actually|rather|instead|wrong|incorrect|mistake|oops|correction|no(?=[,:.!]))\b"
LONGEST_GAP = 80  # of a hedge, or between the parts of an answer


class Span(NamedTuple):
    """An answer's text, and where it stands with its marks. The text is empty if a mark never closes."""

    text: str
    start: int
    end: int


def last_match(pattern: re.Pattern[str], text: str, start: int = 0) -> re.Match[str] | None:
    return next(iter(deque(pattern.finditer(text, start), maxlen=1)), None)


def last_boxes(text: str, parts: int = 1) -> Span | None:
    """The last box, as one list with those that are offered beside it.

    An answer in several `parts` reaches back for that many boxes, and takes any more that stand close by.
    """

    def joins(gap: str, count: int) -> bool:
        is_part = parts > 1 and (count < parts or len(gap) <= LONGEST_GAP)
        return bool(LISTING.fullmatch(gap)) or (is_part and not re.search(CORRECTION, gap, re.IGNORECASE))

    return _last_marks(text, BOX, _box_content, joins, parts)


def last_tags(text: str) -> Span | None:
    return _last_marks(text, TAG, _tag_content, lambda gap, _: gap.isspace() or bool(LISTING.fullmatch(gap)))


def marked_gold(cell: str) -> str:
    """The answer in a gold, which may be a whole solution with tags, boxes or a last line `#### 18`."""
    if not ANY_MARK.search(cell):
        return cell.strip()
    if tagged := last_tags(cell):
        cell = tagged.text
    boxed = last_boxes(cell)
    before, hashes, final = (part.strip() for part in cell.rpartition("####"))
    # Markdown's headings look the same. Beside a box, only a later line that opens with a value is no heading.
    heading = boxed and (boxed.start > len(before) or not re.match(r"[-+$\\(.]*(\d|\\)", final))
    if hashes and "\n" not in final and not heading:
        return final.replace(",", "") if THOUSANDS.fullmatch(final) else final
    return boxed.text if boxed else cell.strip()


def closing_brace(text: str, start: int, limit: int) -> int | None:
    """The place of the brace that closes the one at `start`."""
    depth = 0
    for brace in BRACE.finditer(text, start, limit):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return brace.start()
    return None


def _last_marks(
    text: str,
    opening: re.Pattern[str],
    read: Callable[[str, int, int], tuple[str, int]],
    joins: Callable[[str, int], bool],
    parts: int = 1,
) -> Span | None:
    spans: list[Span] = []
    for mark in reversed(list(opening.finditer(text))):
        limit = spans[-1].start if spans else len(text)
        content, end = read(text, mark.end(), limit)
        if spans and not (content and (joins(text[end:limit], len(spans)) or _is_hedge(text[end:limit]))):
            break
        spans.append(Span(content, mark.start(), end))
        if not content:
            break
    if not spans:
        return None
    texts = [span.text for span in reversed(spans)]
    items = texts if len(texts) == parts else dict.fromkeys(texts)
    return Span(", ".join(items), spans[-1].start, spans[0].end)


def _is_hedge(gap: str) -> bool:
    is_hedge = len(gap) <= LONGEST_GAP and re.search(HEDGE, gap, re.IGNORECASE)
    return bool(is_hedge) and not re.search(CORRECTION, gap, re.IGNORECASE)


def _box_content(text: str, start: int, limit: int) -> tuple[str, int]:
    if not text.startswith("{", start):
        bare = BARE_BOX_CONTENT.match(text, start, limit)
        return (bare[0], bare.end()) if bare else ("", limit)
    end = closing_brace(text, start, limit)
    return ("", limit) if end is None else (text[start + 1 : end].strip(), end + 1)


def _tag_content(text: str, start: int, limit: int) -> tuple[str, int]:
    end = END_TAG.search(text, start, limit)
    return (text[start : end.start()].strip(), end.end()) if end else ("", limit)
