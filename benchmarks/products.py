"""The learner on SmolLM2, with and without oneDNN's products: `python -m benchmarks.products`. Run nothing else."""

import time
from statistics import median
from unittest.mock import patch

import numpy as np

from benchmarks.speed.flops import flops_by_kernel
from cero.batch.weighing import for_rewards
from cero.cli.heap import keep_freed_memory
from cero.config import load_config
from cero.distributed.launch import prepare_environment
from cero.distributed.world import join_world
from cero.learner.grpo import Learner
from cero.learner.schedule import learning_rate
from cero.models import cpu_products
from cero.models.source import open_model
from cero.records import Group, Rollout, Verdict

ROLLOUTS, TOKENS, TURNS = 2, 256, 3


def main() -> None:
    prepare_environment()
    keep_freed_memory()
    # The responses are made up, so no sampler agrees with them.
    config = load_config("demo.yaml", ["learner.micro_batch_tokens=320", "trainer.max_logprob_gap=1000"])
    random, seconds = np.random.default_rng(0), {False: list[float](), True: list[float]()}
    with patch.object(cpu_products, "prefers_onednn", lambda: True):
        learner = Learner(config, open_model(config.model), join_world(timeout_minutes=5))
    for step, through_onednn in enumerate([False, True] * (1 + TURNS), 1):
        drawn = random.integers(10_000, size=(ROLLOUTS, TOKENS), dtype=np.int32)
        rollouts = [Rollout(ids, np.full(TOKENS, -20, np.float32)) for ids in drawn]
        group = Group(list(range(40)), rollouts, [Verdict(n, bool(n)) for n in range(ROLLOUTS)])
        with patch.object(cpu_products, "prefers_onednn", lambda choice=through_onednn: choice):
            began = time.perf_counter()
            learner.learn(for_rewards([group], config, learning_rate(config.optimizer, step, 0.0), None))
            seconds[through_onednn].append(time.perf_counter() - began)
    default, onednn = (median(times[1:]) for times in seconds.values())
    print(
        f"An update on {ROLLOUTS} × {TOKENS} tokens: {default:.2f} s by default, {onednn:.2f} s through oneDNN."
    )
    print(
        "The best product, in GFLOP/s:",
        *(f"{name} {rate / 1e9:.0f}" for name, rate in flops_by_kernel().items()),
    )


if __name__ == "__main__":
    main()
