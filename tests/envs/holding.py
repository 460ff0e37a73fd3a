"""A tool and a reward that hang for as long as the file that $HOLD names exists. Each first says so in another."""

import asyncio
import os
import time
from pathlib import Path

from tests.envs import table


def is_held():
    hold = Path(os.environ["HOLD"])
    if hold.exists():
        hold.with_name("hanging").touch()
    return hold.exists()


def roll(sides: int) -> int:
    """Rolls a die.

    Args:
        sides: How many it has.
    """
    while is_held():
        time.sleep(0.01)
    return table.roll(sides)


async def judge(response):
    while is_held():
        await asyncio.sleep(0.01)
    return len(response) % 2
