"""Running an allocator against known pass rates. The rates never react to what is sampled."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cero.allocation.arrays import Floats
from cero.allocation.base import Allocator
from cero.allocation.factory import create_allocator
from cero.allocation.learned import CeroLearned
from cero.allocation.simulation.pools import synthetic_features
from cero.allocation.utility import offline_optimum, utility
from cero.config.allocator import BASELINES, AllocatorConfig

BATCH_GROUPS = 64  # the default batch, in groups of N: a round of the later paper
INFORMATIVE = 0.1  # coverage counts the prompts whose p(1 − p) averages more than this
CERTAIN = 1e15  # evidence that no run can move


@dataclass(frozen=True, slots=True)
class Outcome:
    """One simulated run. A ratio of nothing is None."""

    allocator: Allocator
    measures: dict[str, float | None]


def simulate(
    config: AllocatorConfig,
    pool: Floats,
    seed: int,
    batch_rollouts: int | None = None,
    feature_correlation: float = 0.0,
) -> Outcome:
    """`pool` is [stage, prompt], and the share of the budget that is spent picks the stage."""
    batch_rollouts = batch_rollouts or BATCH_GROUPS * config.rollouts_per_prompt
    allocator = create_allocator(config, _ids(pool.shape[1]), seed=seed, batch_rollouts=batch_rollouts)
    if feature_correlation and isinstance(allocator, CeroLearned) and allocator.wants_features:
        allocator.set_features(synthetic_features(pool, feature_correlation, seed))
    return Outcome(allocator, _run(allocator, pool, seed))


def simulate_warm(
    config: AllocatorConfig,
    pool: Floats,
    seed: int,
    batch_rollouts: int | None = None,
    feature_correlation: float = 0.0,
) -> Outcome:
    """The second of two runs, warm-started from the first, which has another seed."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    earlier = simulate(config, pool, seed + 2**32, batch_rollouts, feature_correlation).allocator
    with tempfile.TemporaryDirectory() as folder:
        table = pa.table({"id": _ids(earlier.size), **earlier.prompt_columns()})
        pq.write_table(table, Path(folder, "prompts.parquet"))
        warm = config.model_copy(update={"warm_start": folder})
        return simulate(warm, pool, seed, batch_rollouts, feature_correlation)


def utility_with_fixed_q(config: AllocatorConfig, size: int, seed: int) -> tuple[float, float]:
    """(OPT, ALG) on prompts whose q is known and uniform in [0.005, 0.25]."""
    q = np.random.default_rng([seed, size, 2]).uniform(0.005, 0.25, size)
    pass_rates = (1 - np.sqrt(1 - 4 * q)) / 2
    allocator = create_allocator(
        config.model_copy(update={"warm_start_rollouts": CERTAIN}),
        _ids(size),
        seed=seed,
        batch_rollouts=BATCH_GROUPS * config.rollouts_per_prompt,
        pass_rates=None if config.name in BASELINES else pass_rates.tolist(),
    )
    _run(allocator, pass_rates[None], seed)
    rate = config.eta * q
    best = offline_optimum(rate, allocator.budget, config.epochs * config.max_rollouts)
    return float(utility(best, rate).sum()), float(utility(allocator.rollouts, rate).sum())


def _run(allocator: Allocator, pool: Floats, seed: int) -> dict[str, float | None]:
    generator = np.random.default_rng([seed, 0, 1])  # apart from the allocator's [seed, epoch]
    buffered = groups = mixed_groups = mixed_rollouts = 0
    signal = 0.0
    while not allocator.finished:
        spent_before = allocator.spent
        plan = allocator.plan(allocator.batch_rollouts - buffered)
        stages = len(pool) * (spent_before + np.cumsum(plan.counts) - plan.counts) // allocator.budget
        rates = pool[stages, plan.prompts]
        successes = generator.binomial(plan.counts, rates)
        buffered += int(plan.counts[allocator.observe(plan, successes)].sum())
        if plan.closes_batch or buffered >= allocator.batch_rollouts:
            buffered = 0
        mixed = (successes > 0) & (successes < plan.counts)
        groups += len(mixed)
        mixed_groups += int(mixed.sum())
        mixed_rollouts += int(plan.counts[mixed].sum())
        signal += float((plan.counts * rates * (1 - rates)).sum())
    informative = (pool * (1 - pool)).mean(axis=0) > INFORMATIVE
    covered = informative & (allocator.rollouts >= allocator.budget / (2 * allocator.size))
    can_mix = allocator.spent > groups  # one rollout cannot be a success and a failure
    return {
        "spent": allocator.spent / allocator.budget,
        "effective_prompt_ratio": ratio(mixed_groups, groups) if can_mix else None,
        "effective_rollout_ratio": ratio(mixed_rollouts, allocator.spent) if can_mix else None,
        "signal_per_rollout": signal / allocator.budget,
        "coverage": ratio(int(covered.sum()), int(informative.sum())),
    }


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _ids(size: int) -> list[str]:
    return [str(index) for index in range(size)]
