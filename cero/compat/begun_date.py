"""The day on which a run began, where an earlier release let its chat template write that into the prompts."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta

from cero.records import Prompt

MOST_DAYS = 1000  # to either side
MOST_BYTES = 20 << 30  # to hash in all
LEADING_TOKENS = 3


def day_of_digest(
    prompts: Sequence[Prompt], digest: str, probe: Callable[[str | None], list[int]], near: date
) -> str | None:
    """The day on which `prompts` would have had this digest. The run recorded nothing else of them.

    `probe` gives the tokens of some prompt on a day, and for None on the day that `prompts` show. Its tokens
    that change are swapped in every prompt, which is far quicker than templating them all for each day.
    """
    hashed = "".join(json.dumps([p.problem.id, p.problem.gold, p.token_ids]) for p in prompts).encode()
    shown = probe(None)
    for day in _days_around(near, min(MOST_DAYS, max(2, MOST_BYTES // len(hashed) // 2))):
        if hashlib.sha256(hashed.replace(*_swap(shown, probe(day)))).hexdigest().startswith(digest):
            return day
    return None


def _days_around(day: date, most: int) -> Iterator[str]:
    for days in sorted(range(-most, most + 1), key=abs):
        yield (day + timedelta(days)).isoformat()


def _swap(old: list[int], new: list[int]) -> tuple[bytes, bytes]:
    """Where they differ, with some tokens around it, as JSON writes the middle of a list."""

    def shared(one: Sequence[int], other: Sequence[int]) -> int:
        pairs = enumerate(zip(one, other, strict=False))
        return next((n for n, (a, b) in pairs if a != b), min(len(one), len(other)))

    start = shared(old, new)
    end = max(0, shared(old[start:][::-1], new[start:][::-1]) - 1)
    before, after = (
        "".join(f" {token}," for token in ids[max(1, start - LEADING_TOKENS) : len(ids) - end]).encode()
        for ids in (old, new)
    )
    return before, after
