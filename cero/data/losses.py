"""How many of a source's rows may be dropped before it is refused."""

import math

NOTABLE_LOSS = 0.05
FEW_ROWS = 2  # so many never refuse a small training source, unless they are half of it


def is_too_large(lost: int, total: int, max_dropped: float | None, *, held_out: bool = False) -> bool:
    if max_dropped is not None:
        return lost > 0 and lost / total > max_dropped
    if held_out:  # any loss changes what the score means
        return lost > 0
    return lost > NOTABLE_LOSS * total and (lost > FEW_ROWS or 2 * lost >= total)


def how_to_accept(lost: int, total: int) -> str:
    return f"To go on without them, set `max_dropped` to {math.ceil(100 * lost / total) / 100:g}."
