"""What `reuse` holds over a run of the paper's size, on made-up rollouts: `python -m benchmarks.reuse_memory`.

It needs about 10 GB of memory and 5 GB of disk.
"""

import re
import tempfile
import zlib
from pathlib import Path

import numpy as np

from cero.batch.store import Store
from cero.config import load_config
from cero.records import Group, Rollout, Verdict

STEPS, PROMPTS, PROMPT_TOKENS, MEAN_TOKENS = 476, 17_000, 150, 1500


def mib(name: str) -> float:
    found = re.findall(rf"{name}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[0]) / 1024


def main() -> None:
    config = load_config("qwen3_4b_replay.yaml")
    prompts = np.random.default_rng(0).integers(150_000, size=(PROMPTS, PROMPT_TOKENS)).tolist()

    def advance(memory: Store, step: int) -> list[list[Group]]:
        random, fresh = np.random.default_rng(step), []
        for index in random.integers(PROMPTS, size=config.trainer.batch_rollouts):
            length = min(1 + int(random.gamma(4, MEAN_TOKENS / 4)), config.rollout.max_new_tokens)
            rollout = Rollout(np.full(length, index, np.int32), np.full(length, -step, np.float32))
            fresh.append(Group(prompts[index], [rollout], [Verdict(1.0, True)], [random.random()]))
        return memory.batches(fresh, step, 0, config.reuse, random)[1:]

    def next_draws(memory: Store) -> list[tuple[int, int, object]]:
        return [
            (zlib.crc32(rollout.token_ids.data), zlib.crc32(rollout.logprobs.data), group.advantages)
            for batch in advance(memory, STEPS + 1)
            for group in batch
            for rollout in group.rollouts
        ]

    def report(when: str) -> None:
        print(f"The peak after {when}: {mib('VmHWM') - before:,.0f} MiB.", flush=True)

    memory, before = Store(), mib("VmRSS")
    for step in range(1, STEPS + 1):
        advance(memory, step)
    print(f"Under a bound of {config.reuse.memory_mib:,.0f} MiB it keeps {len(memory.groups):,} rollouts.")
    report("the run")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "store.npz"), allow_pickle=False, **memory.state_dict())
        report(f"saving {path.stat().st_size / 2**20:,.0f} MiB")
        unbroken, memory = next_draws(memory), Store()
        with np.load(path) as arrays:
            memory.load_state_dict(dict(arrays))
    report("loading")
    if next_draws(memory) != unbroken:
        raise SystemExit("After a resume it draws other rollouts.")
    print("After a resume it draws the same rollouts.")


if __name__ == "__main__":
    main()
