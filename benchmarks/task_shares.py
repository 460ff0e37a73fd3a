"""The simulated table of docs/reference/allocators.md on sharing a budget between two tasks.

python -m benchmarks.task_shares [RULE]
"""

import sys
from dataclasses import dataclass

import numpy as np

from cero.allocation import AllocatorConfig, create_allocator

BATCH, SEEDS = 512, 5
SCORE_WIDTH = 0.6  # a graded score is even between 0 and this, so it never succeeds


@dataclass(frozen=True)
class Task:
    size: int
    beta: tuple[float, float] | None  # of its pass rates. None for a graded score
    hopeless_until: float = 0.0  # a share of the budget


SPREAD, SOLVED, HOPELESS = (0.5, 0.5), (1, 0.005), (0.005, 1)
CASES = {
    "Alike": (Task(1000, SPREAD), Task(1000, SPREAD)),
    "The second is solved": (Task(1000, SPREAD), Task(1000, SOLVED)),
    "The second is hopeless": (Task(1000, SPREAD), Task(1000, HOPELESS)),
    "The first is small": (Task(50, SPREAD), Task(2000, SPREAD)),
    "The first is small, and the second solved": (Task(50, SPREAD), Task(2000, SOLVED)),
    "The first is hopeless for half the run": (Task(1000, SPREAD, 0.5), Task(1000, SPREAD)),
    "The first has a score that never succeeds": (Task(1000, None), Task(1000, SPREAD)),
}


def run(rule: str, pair: tuple[Task, Task], sharing: str, seed: int) -> tuple[float, float]:
    """The first task's share of the budget, and the true contrast of the average rollout."""
    random, sizes = np.random.default_rng([seed, 5]), [task.size for task in pair]
    tasks = np.repeat([0, 1], sizes)
    rates = np.concatenate([random.beta(*(task.beta or SPREAD), task.size) for task in pair])
    allocator = create_allocator(
        AllocatorConfig(name=rule, epochs=10),
        list(map(str, range(len(tasks)))),
        seed=seed,
        batch_rollouts=BATCH,
        tasks=None if sharing == "One pool" else tasks,
        weights={"Weights by size": sizes, "Equal weights": [1, 1]}.get(sharing),
    )
    contrast, filled = 0.0, 0
    while not allocator.finished:
        plan, rewards = allocator.plan(BATCH - filled), []
        for prompt, count in zip(plan.prompts, plan.counts, strict=True):
            task, draws = pair[tasks[prompt]], random.random(count)
            rate = rates[prompt] * (allocator.spent >= task.hopeless_until * allocator.budget)
            rewards.append((1.0 * (draws < rate) if task.beta else SCORE_WIDTH * draws).tolist())
            contrast += count * (2 * rate * (1 - rate) if task.beta else 1 / 3)
        allocator.note_rewards(rewards)
        allocator.observe(plan, [own.count(1) for own in rewards])
        filled += int(plan.counts.sum())
        filled *= filled < BATCH
    return allocator.rollouts[tasks == 0].sum() / allocator.budget, contrast / allocator.budget


def main(rule: str = "cero") -> None:
    ways = ["One pool", "Weights by size", "Equal weights", "No weights"]
    print("| Two tasks | " + " | ".join(ways) + " |\n" + "| --- " * (1 + len(ways)) + "|")
    for name, pair in CASES.items():
        means = (np.mean([run(rule, pair, way, seed) for seed in range(SEEDS)], axis=0) for way in ways)
        print(f"| {name} | " + " | ".join(f"{c:.2f} ({share:.0%})" for share, c in means) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
