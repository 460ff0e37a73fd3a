"""Copies of a gold with one digit, sign or letter changed, which a sound grader refuses."""

import re
from collections.abc import Iterator

from cero.grading.notation import letters_in
from cero.grading.shapes import without_quantifier

# The first group is what changes. The rest are places where a change may leave the meaning as it is.
PLACE = re.compile(
    r"\\(?:text|begin|end) ?\{[^{}\d]*\}(?:\{[lcr| ]*\})?|\\[A-Za-z]+|(?<=[\w'}])\([a-z, ]+\) ?="
    r"|(\d|(?:^|(?<=[\w)}])|(?<=[\w)}] ))[-+](?! ?0(?![.\d]))|(?<![A-Za-z.'])[A-Za-z](?![A-Za-z.']))"
)


def near_misses(gold: str) -> Iterator[list[str]]:
    """For each place in a tidied gold, the copies that are changed there."""
    unused = [letter for letter in "wqzvuypb" if not {letter, letter.upper()} & letters_in(gold)][:2]
    for place in PLACE.finditer(without_quantifier(gold)[0]):
        if not (old := place[1]):
            continue
        if old.isdigit():
            changes = [str((int(old) + step) % 9 + 1) for step in (0, 2)]
        else:
            changes = unused if old.isalpha() else ["+" if old == "-" else "-"]
        if changes:
            yield [gold[: place.start()] + new + gold[place.end() :] for new in changes]
