"""Seeds as a pure function of what is sampled, so that no rank, order or restart can change them."""

import hashlib


def derive_seed(*parts: int | str) -> int:
    """62 bits, which leaves room for the rollout's index in its group to be added."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8]) >> 2
