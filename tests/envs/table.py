"""The tool and the environments of whole runs. Ranks and reward workers import this."""

import asyncio
import os
import random
import threading
import zlib


def roll(sides: int) -> int:
    """Rolls a die.

    Args:
        sides: How many it has.
    """
    return random.randint(1, sides)


class Table:
    """In TRL's style, with replies that come in an order of their own."""

    def reset(self, prompt, **_):
        self.total = 0
        return f" {random.randint(1, 9)}"

    async def roll(self, sides: int) -> int:
        """Rolls a die.

        Args:
            sides: How many it has.
        """
        await asyncio.sleep(random.SystemRandom().random() / 100)
        self.total += (value := random.randint(1, sides))
        return value

    def get_reward(self):
        return float(self.total % 2)


class StuckOnOneRank(Table):
    def roll(self, sides: int) -> int:
        """Rolls a die.

        Args:
            sides: How many it has.
        """
        if os.environ["RANK"] == "1" and sides == 2:
            threading.Event().wait()
        self.total += sides
        return 1


def totals(completions, environments, **_):
    """Fails unless each conversation comes with its own environment."""
    for completion, table in zip(completions, environments, strict=True):
        heard = [m["content"] for m in completion if m["role"] == "tool"]
        assert table.total >= sum(int(text) for text in heard if text.isdigit())
    return [zlib.crc32(f"{table.total}".encode()) / 2**34 for table in environments]
