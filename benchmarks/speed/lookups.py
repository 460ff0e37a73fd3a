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


async def look():  # type: ignore[no-untyped-def]  # noqa: ANN201
    """Looks it up."""
    # It has no return type, which built-in tools would show the model, and OpenAI's API has no place for.
    return await slow()
