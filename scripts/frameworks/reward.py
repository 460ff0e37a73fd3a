"""The reward of every framework's task."""

import re


def last_number(response: str) -> float:
    """It differs between the episodes of a group, which gives each step a gradient."""
    numbers = re.findall(r"\d{6}", response)
    return int(numbers[-1]) / 1e6 if numbers else 0.0
