"""`builtin:maze`: walk from one cell to another in a fixed maze of 10 × 10.

A prompt is a goal and a start, such as `e7 b2`, and a response names each cell that it steps on. The warm-up shows a
walker who heads for the goal as the crow flies, so RL has to find the ways round the walls.
"""

import random

from cero.builtin_tasks.task import END, Task, one_in

SIDE, MOST_STEPS = 10, 24
OPENED = 0.25  # of the walls that a spanning tree leaves
GREED, TURNING_BACK = 2.5, 0.1
CELLS = [f"{chr(ord('a') + column)}{row}" for column in range(SIDE) for row in range(SIDE)]


def _distance(first: str, second: str) -> int:
    return sum(abs(ord(a) - ord(b)) for a, b in zip(first, second, strict=True))


def _build() -> dict[str, list[str]]:
    rng = random.Random(0)
    walls = [(a, b) for a in CELLS for b in CELLS if a < b and _distance(a, b) == 1]
    rng.shuffle(walls)
    region = {cell: cell for cell in CELLS}
    doors: dict[str, list[str]] = {cell: [] for cell in CELLS}
    for a, b in walls:
        if region[a] != region[b] or rng.random() < OPENED:
            region = {cell: region[a] if own == region[b] else own for cell, own in region.items()}
            doors[a].append(b)
            doors[b].append(a)
    return doors


DOORS = _build()


def solved(prompt: str, response: str) -> float:
    """The reward: every step goes through a door, and the last one reaches the goal."""
    goal, here = prompt.split()
    steps = response.split()
    for cell in steps:
        if cell not in DOORS[here]:
            return 0.0
        here = cell
    return float(here == goal and len(steps) <= MOST_STEPS)


def _draw(rng: random.Random) -> str:
    return " ".join(rng.sample(CELLS, 2))


def _worked_example(rng: random.Random) -> tuple[str, str]:
    goal, *path = (prompt := _draw(rng)).split()
    while path[-1] != goal and len(path) <= MOST_STEPS:
        doors = DOORS[path[-1]]
        weights = [GREED ** -_distance(c, goal) * (TURNING_BACK if [c] == path[-2:-1] else 1) for c in doors]
        path += rng.choices(doors, weights)
    return prompt, " ".join(path[1:] + [END] * (path[-1] == goal))


TASK = Task(CELLS, _draw, lambda prompt: one_in(10, prompt), _worked_example, (4000, 400), warm_up_steps=700)
