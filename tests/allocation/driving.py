"""A stand-in for the training loop."""

import numpy as np

from cero.allocation import AllocatorConfig, create_allocator


def make(size, *, seed=0, batch=64, pass_rates=None, **settings):
    ids = [f"p{index}" for index in range(size)]
    config = AllocatorConfig(**settings)
    return create_allocator(config, ids, seed=seed, batch_rollouts=batch, pass_rates=pass_rates)


def step(allocator, rates, room=64):
    """Rewards depend only on how far the run is, so a restored allocator meets the same ones."""
    plan = allocator.plan(room)
    generator = np.random.default_rng([allocator.spent, plan.epoch, 7])
    allocator.observe(plan, generator.binomial(plan.counts, np.asarray(rates)[plan.prompts]))
    return plan


def finish(allocator, rates, room=64):
    plans = []
    while not allocator.finished:
        plans.append(step(allocator, rates, room))
    return plans


def as_lists(plans):
    return [(plan.epoch, plan.prompts.tolist(), plan.counts.tolist(), plan.closes_batch) for plan in plans]
