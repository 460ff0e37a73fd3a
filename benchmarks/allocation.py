"""Time one epoch of each allocator's planning and updating, and `cero` from 17,917 to 1.8 million prompts.

python benchmarks/allocation.py
"""

import argparse
import statistics
import time

import numpy as np

from cero.allocation import AllocatorConfig, create_allocator
from cero.allocation.simulation.pools import synthetic_pool

PAPER_PROMPTS = 17_917
BATCH_ROLLOUTS = 2048
EPOCHS = 5
HIDDEN_SIZE, LEARNED_STEPS = 2560, 8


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


def learned_step_seconds(size: int) -> tuple[float, list[float]]:
    """`cero_learned` at its slowest, with every prompt seen: compressing the features, and then each step."""
    generator = np.random.default_rng(0)
    features = generator.standard_normal((size, HIDDEN_SIZE), np.float32)
    features *= np.arange(1, HIDDEN_SIZE + 1, dtype=np.float32) ** -0.5
    features += features[:, :1] + np.roll(features[:, :1], 1, axis=0) * np.sign(features[0])
    rates = 1 / (1 + np.exp(-2 * features[:, 0]))
    config, started = AllocatorConfig(name="cero_learned", warm_start_rollouts=1), time.perf_counter()
    known = generator.binomial(1, rates).tolist()
    allocator = create_allocator(
        config,
        [str(n) for n in range(size)],
        seed=0,
        batch_rollouts=BATCH_ROLLOUTS,
        pass_rates=known,
        features=features,
    )
    once, seconds = time.perf_counter() - started, []
    for _ in range(LEARNED_STEPS):
        started = time.perf_counter()
        plan = allocator.plan(BATCH_ROLLOUTS)
        allocator.observe(plan, generator.binomial(plan.counts, rates[plan.prompts]))
        seconds.append(time.perf_counter() - started)
    return once, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prompts", type=int, nargs="+", default=[PAPER_PROMPTS, 179_170, 1_791_700])
    sizes = parser.parse_args().prompts
    import scipy.optimize  # noqa: F401 - so that no step pays for the import

    for size in (17_000, 170_000):
        once, seconds = learned_step_seconds(size)
        print(
            f"cero_learned, {size:,} prompts of {HIDDEN_SIZE:,} dimensions: {once:.1f} s once, then "
            f"{statistics.median(seconds):.3f} s a step (slowest {max(seconds):.3f})"
        )
    cases = [("cero", size) for size in sizes]
    cases += [(name, sizes[0]) for name in ("cero_printed", "cero_rounds", "uniform", "dapo", "knapsack")]
    print(f"{'Allocator':<14}{'Prompts':>10}{'Median epoch, s':>17}{'Slowest, s':>12}{'µs a prompt':>13}")
    for name, size in cases:
        seconds = epoch_seconds(name, size)
        median = statistics.median(seconds)
        print(f"{name:<14}{size:>10,}{median:>17.4f}{max(seconds):>12.4f}{1e6 * median / size:>13.2f}")


if __name__ == "__main__":
    main()
