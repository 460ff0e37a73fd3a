"""Sharing work out evenly."""

import heapq
from collections.abc import Sequence


def balance(costs: Sequence[float], shares: int) -> list[list[int]]:
    """The indices of `costs` in shares of nearly equal cost: the largest item goes to the lightest share."""
    members: list[list[int]] = [[] for _ in range(shares)]
    loads = [(0.0, share) for share in range(shares)]
    for index in sorted(range(len(costs)), key=lambda index: -costs[index]):
        load, share = loads[0]
        members[share].append(index)
        heapq.heapreplace(loads, (load + costs[index], share))
    return members
