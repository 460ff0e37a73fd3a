"""Time one epoch of each allocator's planning and updating, and `cero` from 17,917 to 1.8 million prompts.

python benchmarks/allocation.py
"""

import argparse
import statistics
import time

import numpy as np

from cero.allocation import AllocatorConfig, create_allocator
from cero.simulation.pools import synthetic_pool

PAPER_PROMPTS = 17_917
BATCH_ROLLOUTS = 2048
EPOCHS = 5


def epoch_seconds(name: str, size: int) -> list[float]:
    """Time inside plan() and observe(), for each epoch's share of the budget. Drawing rewards is left out."""
    ids = [str(index) for index in range(size)]
    config = AllocatorConfig(name=name, epochs=EPOCHS)
    allocator = create_allocator(config, ids, seed=0, batch_rollouts=BATCH_ROLLOUTS)
    rates, generator = synthetic_pool("spread", size)[0], np.random.default_rng(1)
    seconds = [0.0] * EPOCHS
    while not allocator.finished:
        started = time.perf_counter()
        plan = allocator.plan(BATCH_ROLLOUTS)
        planned = time.perf_counter()
        successes = generator.binomial(plan.counts, rates[plan.prompts])
        drawn = time.perf_counter()
        allocator.observe(plan, successes)
        seconds[plan.epoch * EPOCHS // allocator.epochs] += planned - started + time.perf_counter() - drawn
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prompts", type=int, nargs="+", default=[PAPER_PROMPTS, 179_170, 1_791_700])
    sizes = parser.parse_args().prompts
    cases = [("cero", size) for size in sizes]
    cases += [(name, sizes[0]) for name in ("cero_printed", "cero_rounds", "uniform", "dapo", "knapsack")]
    print(f"{'Allocator':<14}{'Prompts':>10}{'Median epoch, s':>17}{'Slowest, s':>12}{'µs a prompt':>13}")
    for name, size in cases:
        seconds = epoch_seconds(name, size)
        median = statistics.median(seconds)
        print(f"{name:<14}{size:>10,}{median:>17.4f}{max(seconds):>12.4f}{1e6 * median / size:>13.2f}")


if __name__ == "__main__":
    main()
