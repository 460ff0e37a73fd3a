"""One tool, with and without a delay."""

import asyncio
import math
import random

MEDIAN_SECONDS, SIGMA = 0.3, 1.0
_delays = random.Random(0)


async def slow() -> str:
    """Looks it up."""
    await asyncio.sleep(_delays.lognormvariate(math.log(MEDIAN_SECONDS), SIGMA))
    return "Found."


async def fast() -> str:
    """Looks it up."""
    return "Found."
