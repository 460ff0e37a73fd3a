"""The learning rate of a step."""

import math

from cero.config.learner import OptimizerConfig


def learning_rate(config: OptimizerConfig, step: int, progress: float) -> float:
    """`step` counts from 1. `progress` is the share of the budget spent before this step's rollouts."""
    decay = {"constant": 1.0, "linear": 1 - progress, "cosine": (1 + math.cos(math.pi * progress)) / 2}
    return config.lr * min(1.0, step / max(1, config.warmup_steps)) * decay[config.schedule]
