"""All that a run knows apart from its weights and optimizer, stored as JSON and plain arrays."""

import json
from pathlib import Path

import numpy as np

from cero.allocation import Allocator
from cero.training.buffer import Buffer

STATE_FILE, ARRAYS_FILE, ALLOCATOR_FILE = "state.json", "prompts.npz", "allocator.npz"


class RunState:
    def __init__(self, allocator: Allocator, prompts: int, batch_rollouts: int) -> None:
        self.allocator = allocator
        self.buffer = Buffer(batch_rollouts)
        self.step = 0  # also the learning-rate schedule's whole state
        self.epoch = 0  # of the latest rollouts
        self.evaluated_step = -1
        self.journal_bytes: dict[str, int] = {}
        # Each rollout's seed comes from (run seed, prompt, visit), so these are the sampler's random state.
        self.visits = np.zeros(prompts, np.int64)
        self.response_tokens = np.zeros(prompts)  # the mean at the latest visit

    def expected_tokens(self) -> np.ndarray:
        seen = self.visits > 0
        return np.where(seen, self.response_tokens, self.response_tokens[seen].mean() if seen.any() else 0.0)

    def save(self, folder: Path) -> None:
        scalars = {
            "step": self.step,
            "epoch": self.epoch,
            "evaluated_step": self.evaluated_step,
            "journal_bytes": self.journal_bytes,
            "buffer": self.buffer.to_json(),
        }
        (folder / STATE_FILE).write_text(json.dumps(scalars))
        np.savez(folder / ARRAYS_FILE, visits=self.visits, response_tokens=self.response_tokens)
        np.savez(folder / ALLOCATOR_FILE, allow_pickle=False, **self.allocator.state_dict())

    def load(self, folder: Path) -> None:
        saved = json.loads((folder / STATE_FILE).read_text())
        self.step, self.epoch, self.evaluated_step = saved["step"], saved["epoch"], saved["evaluated_step"]
        self.journal_bytes = saved["journal_bytes"]
        self.buffer.restore(saved["buffer"])
        with np.load(folder / ARRAYS_FILE) as arrays, np.load(folder / ALLOCATOR_FILE) as allocator:
            self.visits, self.response_tokens = arrays["visits"], arrays["response_tokens"]
            self.allocator.load_state_dict(dict(allocator))
