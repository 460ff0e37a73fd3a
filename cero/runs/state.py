"""All that a run knows apart from its weights and optimizer, stored as JSON and plain arrays."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cero.allocation import Allocator
from cero.batch.batcher import Batcher
from cero.batch.partial_rollouts import CarriedGroups
from cero.compat.format_2 import store_arrays
from cero.compat.format_3 import with_extremes
from cero.config import Config

STATE_FILE, ARRAYS_FILE = "state.json", "prompts.npz"
PARTS = ("allocator", "carried", *Batcher.PARTS)  # each has a state_dict, and a file of its name
SCALARS = ("step", "epoch", "evaluated_step", "journal_bytes", "start_costs")
OF_STAGES = ("sft_step", "imitating", "rewards_began", "findings", "fingerprints")


class RunState:
    def __init__(
        self,
        allocator: Allocator,
        prompts: int,
        batch_rollouts: int,
        config: Config | None = None,
        tasks: Sequence[int] | None = None,
    ) -> None:
        """Without `config`, the run has no stage before the rewards. `tasks` is each prompt's, by number."""
        self.allocator = allocator
        self.batcher = Batcher(allocator, prompts, batch_rollouts, tasks)
        self.buffer = self.batcher.buffer
        self.carried = CarriedGroups()
        self.sft_step, self.imitating = 0, bool(config and config.sft.data)
        # After how many steps and rollouts. None until then.
        self.rewards_began: Sequence[int] | None = None if config and config.has_earlier_stages else (0, 0)
        self.findings: dict[str, Any] = {}  # what is measured once, before a stage
        self.fingerprints: dict[str, str] = {}  # of the teacher and the KL reference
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

    @property
    def place(self) -> str:
        return f"update {self.sft_step} of the imitation" if self.imitating else f"step {self.step}"

    @property
    def trained_rollouts(self) -> int:
        """Those that have been through a step."""
        return self.allocator.spent - int(self.buffer.tally["rollouts"]) - self.carried.rollouts

    def expected_tokens(self) -> np.ndarray:
        seen = self.response_tokens > 0
        return np.where(seen, self.response_tokens, self.response_tokens[seen].mean() if seen.any() else 0.0)

    def save(self, folder: Path) -> None:
        scalars = {name: getattr(self, name) for name in (*SCALARS, *OF_STAGES)}
        (folder / STATE_FILE).write_text(json.dumps(scalars))
        np.savez(folder / ARRAYS_FILE, visits=self.visits, response_tokens=self.response_tokens)
        for name in PARTS:
            np.savez(folder / f"{name}.npz", allow_pickle=False, **self._part(name).state_dict())

    def load(self, folder: Path) -> None:
        saved = self.load_scalars(folder)
        if "buffer" in saved:  # format 1
            self.buffer.restore(saved["buffer"])
        with np.load(folder / ARRAYS_FILE) as arrays:
            if not len(arrays["visits"]):  # the run has only imitated so far
                return
            self.visits, self.response_tokens = arrays["visits"], arrays["response_tokens"]
        if not (folder / "store.npz").exists():
            self.batcher.store.load_state_dict(store_arrays(folder))
        # A part that is newer than the checkpoint starts empty. The manifest vouches that no file is lost.
        for path in filter(Path.exists, (folder / f"{name}.npz" for name in PARTS)):
            with np.load(path) as arrays:
                part = dict(arrays)
            if path.stem == "allocator" and part["budget"] < self.allocator.budget:
                part = self.allocator.extended(part)
            if path.stem == "baseline":
                part = with_extremes(part)
            if path.stem == "reuse":  # up to format 3, every further update was made from the start
                part.setdefault("informative_groups", np.array(1000))
            self._part(path.stem).load_state_dict(part)

    def load_scalars(self, folder: Path) -> dict[str, Any]:
        """Enough to tell the step and the stage."""
        saved = json.loads((folder / STATE_FILE).read_text())
        vars(self).update({name: saved[name] for name in (*SCALARS, *OF_STAGES) if name in saved})
        return saved

    def _part(self, name: str) -> Any:
        return getattr(self.batcher if name in Batcher.PARTS else self, name)
