"""All that a run knows apart from its weights and optimizer, stored as JSON and plain arrays."""

import json
from pathlib import Path

import numpy as np

from cero.allocation import Allocator
from cero.batch.baseline import PosteriorBaseline
from cero.batch.buffer import Buffer
from cero.batch.carry_over import CarriedGroups
from cero.batch.entropy import EntropyLeft
from cero.batch.outcomes import RelativeOutcomes
from cero.batch.replay import Replay
from cero.batch.reuse import Memory
from cero.batch.reuse_control import ReuseControl

STATE_FILE, ARRAYS_FILE = "state.json", "prompts.npz"
# Each has a state_dict, and a file of its name.
PARTS = ("allocator", "baseline", "replay", "carried", "buffer", "memory", "entropy", "outcomes", "reuse")


class RunState:
    def __init__(self, allocator: Allocator, prompts: int, batch_rollouts: int) -> None:
        self.allocator = allocator
        self.buffer = Buffer(batch_rollouts)
        self.baseline = PosteriorBaseline(prompts)
        self.replay = Replay()
        self.memory = Memory()
        self.reuse = ReuseControl()
        self.entropy = EntropyLeft()
        self.outcomes = RelativeOutcomes()
        self.carried = CarriedGroups()
        self.step = 0
        self.epoch = 0  # of the latest rollouts
        self.evaluated_step = -1
        self.journal_bytes: dict[str, int] = {}
        self.start_costs: dict[str, float] = {}  # of work that a run does once, for its summary
        # Each rollout's seed comes from (run seed, prompt, visit), so these are the sampler's random state.
        self.visits = np.zeros(prompts, np.int64)
        self.response_tokens = np.zeros(prompts)  # the mean at the latest visit

    @property
    def spent_and_landed(self) -> bool:
        return self.allocator.finished and not self.carried.flights

    def expected_tokens(self) -> np.ndarray:
        seen = self.response_tokens > 0
        return np.where(seen, self.response_tokens, self.response_tokens[seen].mean() if seen.any() else 0.0)

    def save(self, folder: Path) -> None:
        scalars = {
            "step": self.step,
            "epoch": self.epoch,
            "evaluated_step": self.evaluated_step,
            "journal_bytes": self.journal_bytes,
            "start_costs": self.start_costs,
        }
        (folder / STATE_FILE).write_text(json.dumps(scalars))
        np.savez(folder / ARRAYS_FILE, visits=self.visits, response_tokens=self.response_tokens)
        for part in PARTS:
            np.savez(folder / f"{part}.npz", allow_pickle=False, **getattr(self, part).state_dict())

    def load(self, folder: Path) -> None:
        saved = json.loads((folder / STATE_FILE).read_text())
        self.step, self.epoch, self.evaluated_step = saved["step"], saved["epoch"], saved["evaluated_step"]
        self.journal_bytes, self.start_costs = saved["journal_bytes"], saved.get("start_costs", {})
        if "buffer" in saved:  # format 1
            self.buffer.restore(saved["buffer"])
        with np.load(folder / ARRAYS_FILE) as arrays:
            self.visits, self.response_tokens = arrays["visits"], arrays["response_tokens"]
        # A part that is newer than the checkpoint starts empty. The manifest vouches that no file is lost.
        for path in filter(Path.exists, (folder / f"{part}.npz" for part in PARTS)):
            with np.load(path) as arrays:
                part = dict(arrays)
            if path.stem == "allocator" and part["budget"] < self.allocator.budget:
                part = self.allocator.extended(part)
            getattr(self, path.stem).load_state_dict(part)
