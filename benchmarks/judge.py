"""What a slow judge adds to a step: `python -m benchmarks.judge`. Run nothing else meanwhile."""

import asyncio
import tempfile
from statistics import median

import cero

ROLLOUTS, CONCURRENCY, JUDGE_SECONDS, STEPS = 256, 64, 0.5, 5


def step_seconds(delay: float) -> float:
    async def judge(response: str) -> float:
        await asyncio.sleep(delay)
        return float(len(response) % 2)

    seconds: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        overrides = {
            "output_dir": folder,
            "eval.sets": [],
            "allocator.name": "uniform",
            "trainer": {"batch_rollouts": ROLLOUTS, "max_steps": 1 + STEPS},
            "reward": {"concurrency": CONCURRENCY, "score_truncated": True},
        }
        cero.train(
            "tiny.yaml",
            reward=judge,
            overrides=overrides,
            on_step=lambda m: seconds.append(m["step_seconds"]),
        )
    return median(seconds[1:])


if __name__ == "__main__":
    instant, slow = step_seconds(0), step_seconds(JUDGE_SECONDS)
    print(
        f"A step of {ROLLOUTS} rollouts takes {instant:.2f} s with an instant judge, and {slow:.2f} s with one that"
    )
    print(f"takes {JUDGE_SECONDS} s, at a concurrency of {CONCURRENCY}. That adds {slow - instant:.2f} s.")
