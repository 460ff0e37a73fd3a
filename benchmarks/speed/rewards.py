"""A reward under which no group can be skipped."""

import zlib


def scattered(response: str) -> float:
    """Differs between responses, so that every rollout has an advantage."""
    return zlib.crc32(response.encode()) / 2**32
